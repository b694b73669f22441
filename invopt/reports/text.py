"""Results as sentences and tables of text, for the terminal, the report and notebooks."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from invopt.modelling.vocabulary import HORIZON_TOTALS, PER_CYCLE, QUANTITIES
from invopt.problems.result import PortfolioResult, Result
from invopt.reports.totals import NOISE, cost_lines
from invopt.reports.wording import Terms, capitalised, counted, is_dated, percent, rounded, spaced

_POLICY = (
    "price", "packs", "order_quantity", "reorder_point", "cycles", "cycle_step", "cycle_length",
    "rented_empty_time", "production_end", "stockout_time", "production_restart",
)  # fmt: skip
_SCHEDULE_COLUMNS = (
    "cycle", "start", "packs", "order_quantity", "reorder_point", "cycle_length", "stockout_time",
    "peak_backlog",
)  # fmt: skip
_ITEM_COLUMNS = (
    "packs", "order_quantity", "order_today", "safety_stock", "cycle_length", "reorder_point",
    "price", "cost", "profit", "fill_rate", "spoiled_fraction", "waste_units", "waste_cost",
    "saving",
)  # fmt: skip

Row = tuple[Terms, Mapping[str, Any]]
"""Values by name, and the terms that they are in."""


class TextTable(NamedTuple):
    """A titled table of text. `numeric` are the columns to align on the right."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    numeric: Sequence[int] = ()


def number(value: Any, digits: int = 6) -> str:
    if value is None or value != value:
        return ""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    if 1e3 <= abs(value) < 1e15:
        decimals = max(digits - 1 - int(math.log10(abs(value))), 0)
        text = f"{value:,.{decimals}f}"
        return text.rstrip("0").rstrip(".") if decimals else text
    return f"{value + 0:.{digits}g}" if value else "0"


def _figure(terms: Terms, values: Mapping[str, Any], name: str, finer: int = 0) -> str:
    if name == "order_quantity" and "packs" in values:  # 45 packs of 2.5 are 112.5, not 112.
        return number(values[name], 9)
    return terms.figure(name, values.get(name), finer)


def tabulated(
    title: str,
    texts: Mapping[str, Sequence[str]],
    rows: Sequence[Row],
    names: Iterable[str],
    finer: int = 0,
) -> TextTable:
    """Columns of text by heading, then a column for each of the quantities that some row has.

    A unit stands in the heading if the rows share it, and otherwise in each cell.
    """
    header, columns = list(texts), list(texts.values())
    for name in names:
        used = {terms for terms, values in rows if name in values}
        if not used:
            continue
        is_alike, some = len({terms.unit(name) for terms in used}) == 1, used.pop()
        header.append(some.heading(name) if is_alike else capitalised(some.label(name)))
        cells = []
        for terms, values in rows:
            cell = _figure(terms, values, name, finer)
            if cell and not is_alike:
                cell = f"{cell} {terms.unit_after(cell, name)}".rstrip()
            cells.append(cell + terms.aside(name, values.get(name)))
        columns.append(cells)
    return TextTable(
        title, header, list(zip(*columns, strict=True)), range(len(texts), len(header))
    )


def order_size(result: Result) -> str:
    """Such as "56 packs (672 units)", or over a horizon "296 to 563 units"."""
    terms, cycles = Terms.of(result), result.schedule or [result.values]

    def span(name: str, noun: str) -> str:
        ordered = sorted(cycles, key=lambda cycle: cycle[name])
        ends = dict.fromkeys(_figure(terms, ordered[end], name) for end in (0, -1))
        return counted(" to ".join(ends), noun)

    units = span("order_quantity", "unit")
    return f"{span('packs', 'pack')} ({units})" if "packs" in cycles[0] else units


def _every(terms: Terms, cycle_length: float) -> str:
    return f"every {terms.amount('cycle_length', cycle_length).removeprefix('1 ')}"


def _when(terms: Terms, reorder_point: float) -> str:
    level = terms.figure("reorder_point", abs(reorder_point))
    if reorder_point < 0:
        return f"when the backlog, less what is on order, reaches {level}"
    return f"when stock on hand and on order falls to {level}"


def recommendation(result: Result) -> str:
    """The policy in plain words."""
    if not result.has_plan:
        return result.message
    terms, values = Terms.of(result), result.values
    if not values["orders_per_time"]:
        money = f"The {terms.goal} is {terms.amount('objective', values['objective'])}."
        return " ".join(filter(None, ["Order none.", result.message, money]))
    if result.schedule:
        text = f"Place {counted(f'{len(result.schedule):,}', 'order')} of {order_size(result)}"
    else:
        verb = "Make" if "production_end" in values else "Order"
        text = f"{verb} {order_size(result)} {_every(terms, values['cycle_length'])}"
        if "reorder_point" in values:
            text += f", {_when(terms, values['reorder_point'])}"
    text += f", and sell at {terms.amount('price', values['price'])}." if "price" in values else "."
    if values.get("written_off"):
        left = "at most " * bool(result.schedule) + terms.amount(
            "written_off", values["written_off"]
        )
        text += f" Of each order, {left} are left over."
    if values["fill_rate"] < 0.9995:
        text += f" Stock serves {percent(values['fill_rate'])} of demand at once."
    text += f" The {terms.goal} is {terms.amount('objective', values['objective'])}."
    return f"{text} {_against_today(result)}" if result.current else text


def _saving(result: Result) -> float:
    saving = result.current["saving"]
    return saving if abs(saving) > NOISE * abs(result.current["objective"]) else 0.0


def _against_today(result: Result) -> str:
    terms, current, saving = Terms.of(result), result.current, _saving(result)
    size = terms.amount("order_quantity", current["order_quantity"])
    today = f"{size} {_every(terms, current['cycle_length'])}"
    if not saving:
        return f"Today's {today} is as good."
    gain = terms.amount("saving", abs(saving))
    if saving < 0:
        return f"Today's {today} is better by {gain}, but breaks a limit."
    if current["objective"]:
        gain += f" ({percent(saving / abs(current['objective']))})"
    return f"Against today's {today}, that {'gains' if terms.goal == 'profit' else 'saves'} {gain}."


def status_count(statuses: Iterable[str]) -> str:
    counts = Counter(statuses)
    parts = ", ".join(f"{count:,} {status}" for status, count in counts.most_common())
    return f"{counts.total():,} item{'s' * (counts.total() != 1)}: {parts}."


def _described(title: str, result: Result, names: Iterable[str]) -> TextTable:
    terms, rows = Terms.of(result), []
    for name in names:
        is_largest = terms.has_horizon and name in (*PER_CYCLE, "packs", "reorder_point")
        figure = _figure(terms, result.values, name)
        unit = terms.unit_after(figure, name) + terms.aside(name, result.values[name])
        rows.append((capitalised(terms.label(name)) + " (largest)" * is_largest, figure, unit))
    return TextTable(title, (), rows, [1])


def own_decisions(result: Result) -> list[str]:
    """The user's own, which are whatever the vocabulary does not know."""
    known = {"written_off", *_POLICY, *QUANTITIES, *HORIZON_TOTALS}
    return [name for name in result.values if name not in known]


def policy(result: Result) -> TextTable:
    values = result.values
    names = [name for name in (*_POLICY, *own_decisions(result)) if name in values]
    if values["stockout_time"] == values["cycle_length"] or result.schedule:
        names.remove("stockout_time")
    return _described("Policy", result, names)


def outcomes(result: Result) -> TextTable:
    names = [
        name
        for name, value in result.values.items()
        if value and name not in (*_POLICY, *own_decisions(result))
    ]
    hidden = ("objective",) if "price" in result.values else ("objective", "profit_rate")
    return _described("Outcome", result, (name for name in names if name not in hidden))


def costs(result: Result) -> TextTable:
    terms = Terms.of(result)
    lines = [*cost_lines(result).labelled(terms), ("Total", sum(result.costs.values()))]
    rows = [(label, terms.figure("cost", cost)) for label, cost in lines]
    return TextTable(f"Costs ({terms.unit('cost')})", (), rows, [1])


def constraints(result: Result | PortfolioResult) -> TextTable:
    terms = Terms.of(result)
    rows = [
        (
            name,
            "binds" if entry["slack"] == 0 else "",
            rounded(entry["slack"], 3),
            terms.figure("objective", entry["shadow_price"]),
        )
        for name, entry in result.constraints.items()
    ]
    header = ("Constraint", "", "Room left", f"Gain per unit relaxed ({terms.unit('objective')})")
    return TextTable("Constraints", header, rows, [2, 3])


def schedule(result: Result) -> TextTable:
    has_backlog = any(cycle["peak_backlog"] for cycle in result.schedule)
    runs_out = any(cycle["stockout_time"] != cycle["cycle_length"] for cycle in result.schedule)
    says_something = {"peak_backlog": has_backlog, "stockout_time": runs_out}
    names = [name for name in _SCHEDULE_COLUMNS if says_something.get(name, True)]
    terms = Terms.of(result)
    return tabulated("Schedule", {}, [(terms, cycle) for cycle in result.schedule], names)


def candidates(result: Result) -> TextTable:
    def label(entry: Mapping[str, Any]) -> str:
        extras = [f"{key} {number(entry[key])}" for key in ("price", "packs") if key in entry]
        return "; ".join([entry["case"], *extras])

    rows = [  # Unrounded, because candidates can differ by less than a cent.
        (label(each), each["status"], number(each["objective"], 8)) for each in result.candidates
    ]
    header = ("Choice", "How it ended", Terms.of(result).heading("objective"))
    return TextTable("Candidates", header, rows, [2])


def check(result: Result) -> str:
    deviation = max(result.check["deviation"], 1e-15)
    return f"Checked by {result.check['method']}, to within {deviation:.0e}."


def full_name(result: Result) -> str:
    """The name and the SKU, where they differ."""
    return ", ".join(dict.fromkeys(filter(None, (result.name, result.sku))))


def naming(places_and_items: Sequence[tuple[int, Result]]) -> dict[str, list[str]]:
    """The columns that say which item a row is. One without a name goes by its place."""
    columns = {"Item": [item.name or item.sku or str(place) for place, item in places_and_items]}
    skus = [item.sku for _, item in places_and_items]
    if any(sku and sku != name for sku, name in zip(skus, columns["Item"], strict=True)):
        columns["SKU"] = skus
    return columns


def _item_row(item: Result) -> Row:
    terms = Terms.of(item)
    values: dict[str, Any] = {k: v for k, v in item.values.items() if k != "cost"}
    if is_dated(item):  # Its largest order must not be taken for the one to place.
        values.pop("order_quantity", None)
    if item.has_plan:
        values[terms.goal] = item.objective
        if item.waste:
            values |= {"waste_units": item.waste["units"], "waste_cost": item.waste["cost"]}
        if item.current:
            values["saving"] = _saving(item)
    return terms, values


def _joins(every: int | None) -> str:
    return {None: "", 0: "none", 1: "each delivery"}.get(every, f"1 in {every}")


def items(results: Sequence[Result]) -> TextTable:
    texts = naming(list(enumerate(results, 1)))
    if any(each.status != "optimal" for each in results):
        texts["Status"] = [each.status for each in results]
    if any(each.delivery for each in results):
        texts["Supplier"] = [each.delivery.get("supplier", "") for each in results]
        texts["Joins"] = [_joins(each.delivery.get("every")) for each in results]
    says_something = {
        "fill_rate": any(each.values.get("fill_rate", 1) < 1 - NOISE for each in results),
        "spoiled_fraction": any(each.values.get("spoiled_fraction") for each in results),
    }
    names = [name for name in _ITEM_COLUMNS if says_something.get(name, True)]
    return tabulated("Items", texts, [_item_row(each) for each in results], names)


def sensitivity(base: Mapping[str, Any], records: Sequence[Mapping[str, Any]]) -> TextTable:
    terms, noise = Terms.of_document(base), NOISE * abs(base["objective"])
    texts = {"If": [f"{spaced(each['parameter'])} {each['step']:+g} %" for each in records]}
    if any(each["case"] != base["case"] for each in records):
        texts["Case"] = [each["case"] for each in records]
    rows = []
    for record in records:
        values = dict(record)
        for name, least in (("regret", noise), ("change_percent", 100 * NOISE)):
            if values.get(name) is not None and abs(values[name]) < least:
                values[name] = 0.0
        rows.append((terms, values))
    hidden = ("parameter", "step", "case", "message", "status", "value")
    names = [name for name in records[0] if name not in hidden] if records else []
    return tabulated("Sensitivity", texts, rows, names, finer=1)


def of_records(title: str, records: Sequence[Mapping[str, Any]], names: Sequence[str]) -> TextTable:
    rows = [[number(record[name]) for name in names] for record in records]
    numeric = [
        p for p, name in enumerate(names) if not any(isinstance(r[name], str) for r in records)
    ]
    return TextTable(title, names, rows, numeric)
