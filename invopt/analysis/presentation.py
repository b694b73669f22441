"""Results as sentences and tables of text, for the terminal, the report and notebooks."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from invopt.modelling.parameters import CATALOGUE
from invopt.modelling.vocabulary import HORIZON_TOTALS, PER_CYCLE, QUANTITIES, SHARES
from invopt.result import PortfolioResult, Result

_POLICY = (
    "price", "order_quantity", "cycles", "cycle_step", "cycle_length", "rented_empty_time",
    "production_end", "stockout_time", "production_restart",
)  # fmt: skip
ITEM_COLUMNS = ("price", "order_quantity", "cycle_length", "fill_rate", "spoiled_fraction")


class Grid(NamedTuple):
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


def quantity(name: str, value: Any) -> str:
    return (
        f"{number(round(100 * value, 8), 4)} %"
        if name in SHARES and value is not None
        else number(value)
    )


def objective_name(result: Result | PortfolioResult) -> str:
    kind = "profit" if result.sense == "maximize" else "cost"
    return (
        f"{kind} over the horizon" if getattr(result, "schedule", ()) else f"{kind} per time unit"
    )


def recommendation(result: Result) -> str:
    """The policy in plain words."""
    if result.status != "optimal":
        return result.message
    values = {name: number(value, 4) for name, value in result.values.items()}
    verb = "Make" if "production_end" in values else "Order"
    if result.schedule:
        sizes = sorted(
            {number(cycle["order_quantity"], 4) for cycle in result.schedule}, key=_value
        )
        amount = sizes[0] if len(sizes) == 1 else f"{sizes[0]} to {sizes[-1]}"
        text = f"Place {values['cycles']} order{'s' * (len(result.schedule) > 1)} of {amount} units"
    else:
        text = f"{verb} {values['order_quantity']} units every {values['cycle_length']} time units"
    text += f", and sell at {number(result.values['price'], 5)}." if "price" in values else "."
    if result.values["fill_rate"] < 0.9995:
        text += f" Stock serves {number(100 * result.values['fill_rate'], 3)} % of demand at once."
    return f"{text} The {objective_name(result)} is {number(result.objective)}."


def _value(text: str) -> float:
    return float(text.replace(",", ""))


def portfolio_summary(result: PortfolioResult) -> str:
    if result.status != "optimal":
        return result.message
    return (
        f"The {len(result.items):,} items together have a {objective_name(result)} of "
        f"{number(result.objective, 7)}. The bound on any plan is {number(result.bound, 7)}."
    )


def status_count(statuses: Iterable[str]) -> str:
    counts = Counter(statuses)
    parts = ", ".join(f"{count:,} {status}" for status, count in counts.most_common())
    return f"{counts.total():,} item{'s' * (counts.total() != 1)}: {parts}."


def _meaning(name: str) -> str:
    return (QUANTITIES | HORIZON_TOTALS).get(name) or CATALOGUE[name].meaning.removeprefix("the ")


def _described(title: str, result: Result, names: Iterable[str]) -> Grid:
    rows = [
        (name, quantity(name, result.values[name]), _meaning(name) + " (largest)" * is_largest)
        for name in names
        for is_largest in [bool(result.schedule) and name in PER_CYCLE]
    ]
    return Grid(title, (), rows, [1])


def policy(result: Result) -> Grid:
    values = result.values
    names = [name for name in _POLICY if name in values]
    if values["stockout_time"] == values["cycle_length"] or result.schedule:
        names.remove("stockout_time")
    return _described("Policy", result, names)


def outcomes(result: Result) -> Grid:
    names = [name for name, value in result.values.items() if name not in _POLICY and value]
    hidden = ("objective",) if "price" in result.values else ("objective", "profit_rate")
    return _described("Outcome", result, (name for name in names if name not in hidden))


def costs(result: Result) -> Grid:
    rows = [(name.replace("_", " "), number(cost)) for name, cost in result.costs.items()]
    rows.append(("total", number(sum(result.costs.values()))))
    return Grid(
        "Costs over the horizon" if result.schedule else "Costs per time unit", (), rows, [1]
    )


def constraints(result: Result | PortfolioResult) -> Grid:
    rows = [
        (
            name,
            "binds" if entry["slack"] == 0 else "",
            number(entry["slack"]),
            number(entry["shadow_price"]),
        )
        for name, entry in result.constraints.items()
    ]
    return Grid("Constraints", ("constraint", "", "slack", "gain per unit relaxed"), rows, [2, 3])


def schedule(result: Result) -> Grid:
    names = ("cycle", "start", "cycle_length", "stockout_time", "order_quantity", "peak_backlog")
    rows = [[number(cycle[name]) for name in names] for cycle in result.schedule]
    return Grid("Schedule", names, rows, range(len(names)))


def candidates(result: Result) -> Grid:
    def label(entry: Mapping[str, Any]) -> str:
        extras = [f"{key} {number(entry[key])}" for key in ("price", "packs") if key in entry]
        return "; ".join([entry["case"], *extras])

    rows = [
        (label(each), each["status"], number(each["objective"], 8)) for each in result.candidates
    ]
    return Grid("Candidates", ("choice", "how it ended", "objective"), rows, [2])


def check(result: Result) -> str:
    deviation = max(result.check["deviation"], 1e-15)
    return f"Checked by {result.check['method']}, to within {deviation:.0e}."


def items(results: Sequence[Result]) -> Grid:
    names = [name for name in ITEM_COLUMNS if any(name in each.values for each in results)]
    rows = [
        (
            each.name or str(place),
            each.status,
            number(each.objective),
            *(quantity(name, each.values.get(name)) for name in names),
        )
        for place, each in enumerate(results, 1)
    ]
    return Grid("Items", ("item", "status", "objective", *names), rows, range(2, 3 + len(names)))


def of_records(title: str, records: Sequence[Mapping[str, Any]], names: Sequence[str]) -> Grid:
    rows = [[number(record[name]) for name in names] for record in records]
    numeric = [
        p for p, name in enumerate(names) if not any(isinstance(r[name], str) for r in records)
    ]
    return Grid(title, names, rows, numeric)
