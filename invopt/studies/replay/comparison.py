"""Matches items to records, replays each, and adds up what each way of ordering earned."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from difflib import get_close_matches
from typing import Any, NamedTuple

import pandas as pd

from invopt.daily.demand.records import Sales
from invopt.errors import InputError, SolveError, first_few, some_of
from invopt.inputs.dated.products import Key, Products
from invopt.studies.replay.items import Entry, Items, Setting, setting_of
from invopt.studies.replay.walk import PREFIXES, walk


class Replayed(NamedTuple):
    place: int
    outcome: tuple[pd.DataFrame, list[str]] | InputError | SolveError


Job = tuple[int, Setting]
Run = Callable[[Callable[[Job], Replayed], Iterator[Job]], Iterable[Replayed]]


def replay_all(items: Items, sales: Sales, run: Run = map) -> pd.DataFrame:
    """`run` does the jobs, in any order. Raises only if no item can be replayed."""
    if sales.is_week_of_means:
        raise InputError("the records have one figure for each weekday. Give the sales day by day.")
    entries, notes = items.entries, list(items.notes)
    products = Products([Key(each.name, each.sku) for each in sales.products])
    written = sales.has_rows if len(sales.products) == 1 else None
    settings: dict[int, Setting] = {}
    errors: dict[int, InputError | SolveError] = {}
    taken: dict[int, int] = {}
    for place, entry in enumerate(entries):
        try:
            found = _find(entry.key, products, notes, is_alone=len(entries) == 1)
            if taken.setdefault(found, place) != place:
                raise InputError("an earlier item has the same sales. Give each product once.")
            settings[place] = setting_of(entry, sales.products[found], sales.calendar, written)
        except InputError as error:
            errors[place] = error
    walked = {}
    for place, outcome in run(_replay_one, iter(settings.items())):
        if isinstance(outcome, tuple):
            walked[place] = outcome
        else:
            errors[place] = outcome
    names = _names(entries, settings)
    if not walked:
        raise _joined(errors, names)
    if len(entries) > 1 and (rest := [k for p, k in enumerate(products.keys) if p not in taken]):
        notes.append(f"No item is given for the sales of {first_few(rest, 5)}.")

    frames = {place: walked[place][0] for place in sorted(walked)}
    for place, each in frames.items():
        each.insert(0, "name", names[place])
    frame = pd.concat(frames.values(), ignore_index=True)
    terms = [settings[place].terms.parameters for place in frames]
    is_priced = any("price" in each for each in terms)
    currencies = sorted({each.get("currency", "") for each in terms} - {""})
    if len(currencies) > 1:
        notes.append(f"{' and '.join(currencies)} are added as if they were one currency.")
    if not all("price" in each for each in terms) and is_priced:
        notes.append("An item without a price has costs, but no revenue.")
    for prefix in PREFIXES.values():
        if is_priced and f"{prefix}cost" in frame:
            profit = frame[f"{prefix}revenue"] - frame[f"{prefix}cost"]
            frame.insert(list(frame).index(f"{prefix}cost") + 1, f"{prefix}profit", profit)
    notes += _by_product({names[place]: walked[place][1] for place in frames})
    frame.attrs = {
        "goal": "profit" if is_priced else "cost",
        "currency": "".join(currencies * (len(currencies) == 1)),
        "time_unit": sales.calendar.time_unit or terms[0].get("time_unit", ""),
        "comparison": _compared(frame, is_priced=is_priced),
        "items": {names[p]: _compared(each, is_priced=is_priced) for p, each in frames.items()},
        "not_replayed": {names[place]: str(errors[place]) for place in sorted(errors)},
        "notes": [*notes, *_on_records(frame, sales)],
        "account": [*sales.account, *sales.notes],
    }
    return frame


def _find(key: Key, products: Products, notes: list[str], *, is_alone: bool) -> int:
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


def _names(entries: Sequence[Entry], settings: dict[int, Setting]) -> list[str]:
    """No two are the same."""
    names: dict[str, None] = {}
    for place, entry in enumerate(entries):
        name = str(entry.key) or (settings[place].history.name if place in settings else "")
        if len(entries) > 1 and (not name or name in names):
            name = f"{name} (item {place + 1})".lstrip()
        names[name] = None
    return list(names)


def _joined(errors: dict[int, InputError | SolveError], names: list[str]) -> Exception:
    if len(set(map(str, errors.values()))) == 1:
        return errors[0]
    return InputError(*some_of([f"{names[place]}: {errors[place]}" for place in sorted(errors)], 5))


def _compared(frame: pd.DataFrame, *, is_priced: bool) -> dict[str, dict[str, Any]]:
    """For each way of ordering that all the rows have."""
    is_compared, ways = frame["compared"].to_numpy(), dict[str, dict[str, Any]]()
    is_last = frame["period"].to_numpy() == frame["period"].max()
    for way, prefix in PREFIXES.items() if is_compared.any() else ():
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


def _by_product(notes: dict[str, list[str]]) -> Iterator[str]:
    """Each note once, with its products unless it is on all."""
    whose = defaultdict(list)
    for name, own in notes.items():
        for note in own:
            whose[note].append(name)
    for note, names in whose.items():
        yield note if len(names) == len(notes) else f"{first_few(names, 5)}: {note}"


def _on_records(frame: pd.DataFrame, sales: Sales) -> Iterator[str]:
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
        yield "Neither the rule nor the habit is told of a closure. Stock ages during it."
    if unknown := int((records == "unknown").sum()):
        yield f"Periods with no figure are not compared ({unknown:,}); last week's stands in."
