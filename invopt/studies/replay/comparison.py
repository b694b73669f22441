"""Matches items to their records, backtests each, and adds up what each way of ordering earned."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from difflib import get_close_matches
from typing import Any, NamedTuple

import pandas as pd
from scipy.special import stdtrit

from invopt.daily.demand.events import Event
from invopt.daily.demand.records import Sales
from invopt.errors import Fault, InputError, SolveError, first_few, some_of
from invopt.studies.replay.backtest import PREFIXES, walk
from invopt.studies.replay.items import Backtest, ReplayItem, ReplayItems, backtest_of
from invopt.tables.keys import Key, Products

_FEWEST_BATCHES = 4
"""With fewer, a gain has no interval."""
_Walked = tuple[pd.DataFrame, list[str]]
"""One product's rows and notes."""
_Errors = dict[int, InputError | SolveError]
"""By an item's place, why it cannot be replayed."""


class Replayed(NamedTuple):
    place: int
    outcome: _Walked | InputError | SolveError


Job = tuple[int, Backtest]
Run = Callable[[Callable[[Job], Replayed], Iterator[Job]], Iterable[Replayed]]


def replay_all(
    items: ReplayItems, sales: Sales, run: Run = map, events: Sequence[Event] = ()
) -> pd.DataFrame:
    """What `invopt.replay` returns. `run` does the jobs, in any order.

    It raises only if no item can be replayed.
    """
    if sales.is_week_of_means:
        raise InputError("the records have one figure for each weekday. Give the sales day by day.")
    notes = list(items.notes)
    backtests, errors = _matched(items.entries, sales, notes)
    walked: dict[int, _Walked] = {}
    jobs = ((place, replace(each, events=_own(events, each))) for place, each in backtests.items())
    for place, outcome in run(_replay_one, jobs):
        if isinstance(outcome, tuple):
            walked[place] = outcome
        else:
            errors[place] = outcome
    names, places = _names(items.entries, backtests), sorted(walked)
    if not walked:
        raise _joined(errors, names)

    terms = [backtests[place].terms.parameters for place in places]
    is_priced = any("price" in each for each in terms)
    frames = {names[place]: walked[place][0] for place in places}
    frame = _stacked(frames, is_priced=is_priced)
    currencies = sorted({each.get("currency", "") for each in terms} - {""})
    if len(currencies) > 1:
        notes.append(f"{' and '.join(currencies)} are added as if they were one currency.")
    if is_priced and not all("price" in each for each in terms):
        notes.append("An item without a price has costs, but no revenue.")
    notes += _by_product({names[place]: walked[place][1] for place in places})
    frame.attrs = {
        "goal": "profit" if is_priced else "cost",
        "currency": currencies[0] if len(currencies) == 1 else "",
        "time_unit": sales.calendar.time_unit or terms[0].get("time_unit", ""),
        "comparison": _totals(frame, is_priced=is_priced),
        "gain": _gains(frame, is_priced=is_priced, week=backtests[places[0]].week),
        "items": {name: _totals(each, is_priced=is_priced) for name, each in frames.items()},
        "not_replayed": {names[place]: str(errors[place]) for place in sorted(errors)},
        "notes": [*notes, *_notes_on_records(frame, sales)],
        "account": [*sales.account, *sales.notes],
    }
    return frame


def _own(events: Sequence[Event], backtest: Backtest) -> list[Event]:
    product = backtest.history.name, backtest.history.sku
    return [event for event in events if event.product in (None, product)]


def _matched(
    entries: Sequence[ReplayItem], sales: Sales, notes: list[str]
) -> tuple[dict[int, Backtest], _Errors]:
    """By each item's place, its backtest on its own records, or why it has none."""
    products = Products([Key(each.name, each.sku) for each in sales.products])
    has_rows = sales.has_rows if len(sales.products) == 1 else None
    backtests: dict[int, Backtest] = {}
    errors: _Errors = {}
    taken: set[int] = set()
    for place, entry in enumerate(entries):
        try:
            found = _find(entry.key, products, notes, is_alone=len(entries) == 1)
            if found in taken:
                raise InputError("an earlier item has the same sales. Give each product once.")
            taken.add(found)
            backtests[place] = backtest_of(entry, sales.products[found], sales.calendar, has_rows)
        except InputError as error:
            errors[place] = error
    if len(entries) > 1 and (rest := [k for p, k in enumerate(products.keys) if p not in taken]):
        notes.append(f"No item is given for the sales of {first_few(rest, 5)}.")
    return backtests, errors


def _find(key: Key, products: Products, notes: list[str], *, is_alone: bool) -> int:
    """The place of this item's product in the records."""
    if (found := products.find(key)) is not None:
        return found
    known = [str(each) for each in products.keys]
    if is_alone and len(known) == 1:
        if str(key) and known[0]:
            notes.append(f'"{key}" is replayed on the only product in the records, "{known[0]}".')
        return 0
    if known == [""]:
        raise InputError("the records name no products. Give --column name=HEADER.")
    if not str(key):
        raise InputError(f"the item has no name. Give it one of the records': {first_few(known)}.")
    folded = {name.casefold(): name for name in known}
    wish = (key.name or key.sku).casefold()
    near = [*get_close_matches(wish, folded, 3), *(name for name in folded if wish in name)]
    advice = first_few([f'"{folded[name]}"' for name in dict.fromkeys(near)], 5)
    advice = f"The nearest are {advice}." if near else f"They have {first_few(known)}."
    raise InputError(f'the records have no product "{key}". {advice}')


def _replay_one(job: Job) -> Replayed:
    try:
        return Replayed(job[0], walk(job[1]))
    except (InputError, SolveError) as error:
        return Replayed(job[0], error)


def _names(entries: Sequence[ReplayItem], backtests: dict[int, Backtest]) -> list[str]:
    """A name for each item, no two the same."""
    names: dict[str, None] = {}
    for place, entry in enumerate(entries):
        name = str(entry.key) or (backtests[place].history.name if place in backtests else "")
        if len(entries) > 1 and (not name or name in names):
            name = f"{name} (item {place + 1})".lstrip()
        names[name] = None
    return list(names)


def _joined(errors: _Errors, names: list[str]) -> Exception:
    """One error for all the items."""
    if len(set(map(str, errors.values()))) == 1:
        return errors[0]
    faults = [_as_one_fault(errors[place]).within(names[place]) for place in sorted(errors)]
    return InputError(*some_of(faults, 5))


def _as_one_fault(error: InputError | SolveError) -> Fault:
    if isinstance(error, InputError) and len(error.faults) == 1:
        return error.faults[0]
    return Fault(str(error))


def _stacked(frames: dict[str, pd.DataFrame], *, is_priced: bool) -> pd.DataFrame:
    """The products' rows in one frame, with their names, and with a profit beside each cost."""
    for name, each in frames.items():
        each.insert(0, "name", name)
    frame = pd.concat(frames.values(), ignore_index=True)
    for prefix in PREFIXES.values():
        if is_priced and f"{prefix}cost" in frame:
            profit = frame[f"{prefix}revenue"] - frame[f"{prefix}cost"]
            frame.insert(list(frame).index(f"{prefix}cost") + 1, f"{prefix}profit", profit)
    return frame


def _totals(frame: pd.DataFrame, *, is_priced: bool) -> dict[str, dict[str, Any]]:
    """The sums over the compared periods, for each way of ordering that all the rows have."""
    is_compared = frame["compared"].to_numpy()
    if not is_compared.any():
        return {}
    is_last = frame["period"].to_numpy() == frame["period"].max()
    ways: dict[str, dict[str, Any]] = {}
    for way, prefix in PREFIXES.items():
        if f"{prefix}cost" not in frame or frame[f"{prefix}cost"].isna().any():
            continue
        revenue, cost, sold, lost, spoiled = (
            float(frame[prefix + name].to_numpy()[is_compared].sum())
            for name in ("revenue", "cost", "sold", "lost", "spoiled")
        )
        ways[way] = {"profit": revenue - cost, "revenue": revenue} if is_priced else {}
        ways[way] |= {
            "cost": cost,
            "waste_units": spoiled,
            "spoiled_fraction": spoiled / (sold + spoiled) if spoiled else 0.0,
            "fill_rate": sold / (sold + lost) if lost else 1.0,
            "stock_left": float(frame[f"{prefix}stock"].to_numpy()[is_last].sum()),
            "periods": len(set(frame["period"].to_numpy()[is_compared])),
        }
    return ways


def _gains(frame: pd.DataFrame, *, is_priced: bool, week: int) -> dict[str, dict[str, Any]]:
    """By how much the rule did better than each other way, with the 95 % interval of that.

    Days depend on those before them, so the interval is from the means of batches of whole weeks.
    """
    compared, gains = frame[frame["compared"]], {}
    for way in list(_totals(frame, is_priced=is_priced))[1:]:
        prefix = PREFIXES[way]
        by_row = (
            compared["revenue"]
            - compared["cost"]
            - compared[f"{prefix}revenue"]
            + compared[f"{prefix}cost"]
        )
        by_period = by_row.groupby(compared["period"]).sum().to_numpy()
        size = week * max(round((len(by_period) / week) ** 0.5 / 2), 1)
        count, total = len(by_period) // size, float(by_period.sum())
        gains[way] = {"gain": total, "low": None, "high": None}
        if count >= _FEWEST_BATCHES:
            means = by_period[-count * size :].reshape(count, size).mean(1)
            error = float(
                stdtrit(count - 1, 0.975) * means.std(ddof=1) / count**0.5 * len(by_period)
            )
            gains[way] |= {"low": total - error, "high": total + error}
    return gains


def _by_product(notes: dict[str, list[str]]) -> Iterator[str]:
    """Each note once, with its products unless it is on all."""
    whose = defaultdict(list)
    for name, own in notes.items():
        for note in own:
            whose[note].append(name)
    for note, names in whose.items():
        yield note if len(names) == len(notes) else f"{first_few(names, 5)}: {note}"


def _notes_on_records(frame: pd.DataFrame, sales: Sales) -> Iterator[str]:
    """Notes on what the records themselves cannot show."""
    records = frame["record"]
    if not frame["compared"].any():
        yield "The records end before the habit's first order arrives, so nothing is compared."
    if sold_out := int((frame["compared"] & (records == "sold out")).sum()):
        yield (
            f"{sold_out:,} of the compared figures sold out, so the demand was higher. A larger "
            "order gets no credit for that: the share served is too high for all, and whoever "
            "orders less looks better than they were."
        )
    if "actual_cost" in frame:
        is_flagged = sales.products[0].sold_out is not None
        if sold_out or not is_flagged:
            yield "Sales are taken for demand, so what your own orders missed does not show."
        if frame["actual_cost"].isna().any():
            yield "Your own orders have no total, as some products are without them."
    if (frame["compared"] & (records == "closed")).any():
        yield "Stock ages during a closure. Only the rule can be told of one, by an event."
    if unknown := int((records == "unknown").sum()):
        yield f"Periods with no figure are not compared ({unknown:,}); last week's stands in."
