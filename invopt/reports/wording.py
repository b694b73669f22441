"""Each quantity in a buyer's terms: what it is called, its unit, and how it is rounded."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

from invopt.problems.result import PortfolioResult, Result
from invopt.reports.document import TextTable
from invopt.reports.text import capitalised, counted, number, percent, rounded, spaced, with_unit

Kind = Literal[
    "units", "time", "share", "percent", "price", "plain",
    "money_rate", "per_time", "money_total", "units_total",
]  # fmt: skip
"""A total is on the basis of the objective: per time unit, or over the horizon."""

_QUANTITIES: dict[str, tuple[str, Kind]] = {
    "price": ("selling price", "price"),
    "packs": ("packs", "plain"),
    "order_quantity": ("order quantity", "units"),
    "order_today": ("to order today", "units"),
    "safety_stock": ("safety stock", "units"),
    "reorder_point": ("reorder point", "units"),
    "cycles": ("number of orders", "plain"),
    "cycle": ("order", "plain"),
    "start": ("arrives at", "time"),
    "cycle_step": ("each cycle shorter by", "time"),
    "cycle_length": ("cycle length", "time"),
    "rented_empty_time": ("rented store empty after", "time"),
    "production_end": ("production stops after", "time"),
    "stockout_time": ("stock lasts", "time"),
    "production_restart": ("production restarts after", "time"),
    "decay_start": ("decay starts", "time"),
    "ramp_end": ("demand levels off", "time"),
    "credit_period": ("payment is due", "time"),
    "own_capacity": ("own store is full", "units"),
    "written_off": ("left over and written off", "units"),
    "peak_stock": ("peak stock", "units"),
    "average_stock": ("average stock", "units"),
    "peak_backlog": ("peak backlog", "units"),
    "fill_rate": ("served from stock", "share"),
    "lost_fraction": ("demand lost", "share"),
    "spoiled_fraction": ("share spoiled", "share"),
    "orders_per_time": ("orders", "per_time"),
    "revenue_rate": ("revenue", "money_rate"),
    "cost_rate": ("cost", "money_rate"),
    "profit_rate": ("profit", "money_rate"),
    "objective": ("objective", "money_total"),
    "revenue": ("revenue", "money_total"),
    "cost": ("cost", "money_total"),
    "profit": ("profit", "money_total"),
    "waste_units": ("waste", "units_total"),
    "waste_cost": ("waste", "money_total"),
    "saving": ("saving", "money_total"),
    "regret": ("regret", "money_total"),
    "change_percent": ("change", "percent"),
}
_SHORTER_UNIT = {
    "year": ("day", 365),
    "month": ("day", 365 / 12),
    "week": ("day", 7),
    "day": ("hour", 24),
}


def items_of(result: Result | PortfolioResult) -> list[Result]:
    return result.items if isinstance(result, PortfolioResult) else [result]


def expected(words: str, items: Iterable[Result]) -> str:
    """Such as "expected profit", if the demand of any of the items is uncertain."""
    return f"expected {words}" if any(item.intervals for item in items) else words


def full_name(result: Result | PortfolioResult) -> str:
    """The name and the SKU, where they differ."""
    sku = result.sku if isinstance(result, Result) else ""
    return ", ".join(dict.fromkeys(filter(None, (result.name, sku))))


def _in_tenths(days_or_hours: float, finer: int = 0) -> str:
    return rounded(days_or_hours, 2 + finer, 1 if days_or_hours < 100 else 0)


def _kind(name: str) -> Kind:
    return _QUANTITIES[name][1] if name in _QUANTITIES else "plain"


class Terms(NamedTuple):
    """The units of one result, and the words that follow from them."""

    time_unit: str = ""
    currency: str = ""
    sense: str | None = None
    has_horizon: bool = False
    """Whether totals are over a horizon. Otherwise they are per time unit."""

    @classmethod
    def of_cycles(cls, result: Result | PortfolioResult) -> Terms:
        """For one item's cycle, its cycles over a horizon, or a portfolio of cycles."""
        has_horizon = isinstance(result, Result) and "cycles" in result.values
        return cls(result.time_unit, result.currency, result.sense, has_horizon)

    @property
    def goal(self) -> str:
        return {"maximize": "profit", "minimize": "cost"}.get(self.sense or "", "objective")

    @property
    def per_time(self) -> str:
        article = "an" if self.time_unit == "hour" else "a"
        return f"{article} {self.time_unit}" if self.time_unit else "per time unit"

    @property
    def basis(self) -> str:
        return "over the horizon" if self.has_horizon else self.per_time

    def label(self, name: str) -> str:
        if name == "objective":
            return self.goal
        return _QUANTITIES[name][0] if name in _QUANTITIES else spaced(name)

    def unit(self, name: str) -> str:
        match _kind(name):
            case "units":
                return "units"
            case "time":
                return f"{self.time_unit or 'time unit'}s"
            case "price":
                return self.currency
            case "per_time":
                return self.per_time
            case "money_rate":
                return f"{self.currency} {self.per_time}".lstrip()
            case "money_total":
                return f"{self.currency} {self.basis}".lstrip()
            case "units_total":
                return f"units {self.basis}"
        return ""

    def heading(self, name: str) -> str:
        """Such as "Cost (EUR a day)"."""
        return with_unit(capitalised(self.label(name)), self.unit(name))

    def figure(self, name: str, value: float | None, finer: int = 0) -> str:
        """The rounded number without its unit. `finer` adds significant digits."""
        if value is None or value != value:
            return ""
        match _kind(name):
            case "units" | "units_total":
                return rounded(value, 2 + finer)
            case "time" if self.time_unit in ("hour", "day"):
                return _in_tenths(value, finer)
            case "share":
                return percent(value)
            case "percent":
                return ("+" if value > 0 else "") + percent(value / 100)
            case "price":
                return rounded(value, 3 + finer, 2, padded=True)
            case "money_rate" | "money_total":
                return rounded(value, 2, 2 if abs(value) < 10_000 else 0, padded=True)
        return rounded(value, 3 + finer)

    def figure_in(self, values: Mapping[str, Any], name: str, finer: int = 0) -> str:
        """Like `figure`, but an order in packs is exact: 45 packs of 2.5 are 112.5, not 112."""
        if name == "order_quantity" and "packs" in values:
            return number(values[name], 9)
        return self.figure(name, values.get(name), finer)

    def aside(self, name: str, value: float | None) -> str:
        """A time of less than one unit again in a shorter unit, such as " (28.7 days)"."""
        if _kind(name) != "time" or self.time_unit not in _SHORTER_UNIT or not 0 < (value or 0) < 1:
            return ""
        unit, factor = _SHORTER_UNIT[self.time_unit]
        return f" ({counted(_in_tenths((value or 0) * factor), unit)})"

    def unit_after(self, figure: str, name: str) -> str:
        """The unit, in the singular after "1"."""
        unit = self.unit(name)
        if figure == "1" and _kind(name) in ("time", "units", "units_total"):
            return unit.replace("s", "", 1)
        return unit

    def amount(self, name: str, value: float) -> str:
        """Such as "122.80 EUR a day"."""
        figure = self.figure(name, value)
        return f"{figure} {self.unit_after(figure, name)}".rstrip() + self.aside(name, value)


def tabulated(
    title: str,
    texts: Mapping[str, Sequence[str]],
    rows: Sequence[tuple[Terms, Mapping[str, Any]]],
    names: Iterable[str],
    finer: int = 0,
) -> TextTable:
    """Columns of text by heading, then a column for each of the quantities that some row has.

    A row is its values by name, with the terms that they are in. A unit stands in the heading if
    the rows share it, and otherwise in each cell.
    """
    header, columns = list(texts), list(texts.values())
    for name in names:
        used = {terms for terms, values in rows if name in values}
        if not used:
            continue
        share_a_unit, some = len({terms.unit(name) for terms in used}) == 1, used.pop()
        header.append(some.heading(name) if share_a_unit else capitalised(some.label(name)))
        cells = []
        for terms, values in rows:
            cell = terms.figure_in(values, name, finer)
            if cell and not share_a_unit:
                cell = f"{cell} {terms.unit_after(cell, name)}".rstrip()
            cells.append(cell + terms.aside(name, values.get(name)))
        columns.append(cells)
    return TextTable(
        title, header, list(zip(*columns, strict=True)), range(len(texts), len(header))
    )
