"""Each quantity in a buyer's terms: what it is called, its unit, and how it is rounded."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

from invopt.problems.result import PortfolioResult, Result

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


def rounded(value: float, digits: int, decimals: int = 0, *, padded: bool = False) -> str:
    """At least `digits` significant digits and `decimals` decimals, so only 0 reads as 0.

    Zeros at the end are dropped; if `padded`, only those beyond `decimals`.
    """
    if value and not 1e-6 <= abs(value) < 1e15:
        return f"{value:.2g}"
    places = max(digits - 1 - math.floor(math.log10(abs(value) or 1)), decimals)
    whole, _, fraction = f"{value or 0:,.{places}f}".partition(".")
    fraction = fraction.rstrip("0").ljust(decimals * padded, "0")
    return f"{whole}.{fraction}" if fraction else whole


def _in_tenths(days_or_hours: float, finer: int = 0) -> str:
    return rounded(days_or_hours, 2 + finer, 1 if days_or_hours < 100 else 0)


def percent(share: float) -> str:
    """Only the whole reads as 100 %."""
    is_nearly_whole = 0.9995 <= share < 1 - 1e-8
    decimals = -math.floor(math.log10(100 * (1 - share))) if is_nearly_whole else 1
    return f"{rounded(100 * share, 2, decimals)} %"


def counted(figure: str, noun: str) -> str:
    return f"{figure} {noun}{'s' * (figure != '1')}"


def capitalised(text: str) -> str:
    """Unlike str.capitalize, this leaves "EUR" alone."""
    return text[:1].upper() + text[1:]


def spaced(name: str) -> str:
    return name.replace("_", " ") if name.isidentifier() else name


def is_dated(result: Result | PortfolioResult) -> bool:
    items = result.items if isinstance(result, PortfolioResult) else [result]
    return any(item.formulation == "dated" for item in items[:1])


def is_uncertain(result: Result | PortfolioResult) -> bool:
    """Whether a reorder rule sizes some of its orders. Its money is then for one period."""
    items = result.items if isinstance(result, PortfolioResult) else [result]
    return any(item.intervals for item in items)


def period_noun(time_unit: str, schedule: Sequence[Mapping[str, Any]]) -> str:
    return time_unit or ("day" if schedule[0]["date"] else "period")


def _kind(name: str) -> Kind:
    return _QUANTITIES[name][1] if name in _QUANTITIES else "plain"


class Terms(NamedTuple):
    """The units of one result, and the words that follow from them."""

    time_unit: str = ""
    currency: str = ""
    sense: str | None = None
    has_horizon: bool = False

    @classmethod
    def of(cls, result: Result | PortfolioResult) -> Terms:
        if result.has_plan and is_uncertain(result):
            first = result.items[0] if isinstance(result, PortfolioResult) else result
            return cls(period_noun(result.time_unit, first.schedule), result.currency, result.sense)
        has_horizon = isinstance(result, Result) and "cycles" in result.values
        return cls(result.time_unit, result.currency, result.sense, has_horizon or is_dated(result))

    @classmethod
    def of_document(cls, result: Mapping[str, Any]) -> Terms:
        units = (result.get("time_unit", ""), result.get("currency", ""))
        if result.get("intervals"):
            return cls(period_noun(units[0], result["schedule"]), units[1], result.get("sense"))
        has_horizon = "cycles" in result.get("values", ()) or result.get("formulation") == "dated"
        return cls(*units, result.get("sense"), has_horizon)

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
        unit = self.unit(name)
        return capitalised(self.label(name)) + f" ({unit})" * bool(unit)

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

    def aside(self, name: str, value: float | None) -> str:
        """A time of less than one unit again in a shorter unit, such as " (28.7 days)"."""
        if _kind(name) != "time" or self.time_unit not in _SHORTER_UNIT or not 0 < (value or 0) < 1:
            return ""
        unit, factor = _SHORTER_UNIT[self.time_unit]
        return f" ({counted(_in_tenths((value or 0) * factor), unit)})"

    def unit_after(self, figure: str, name: str) -> str:
        unit = self.unit(name)
        if figure == "1" and _kind(name) in ("time", "units", "units_total"):
            return unit.replace("s", "", 1)
        return unit

    def amount(self, name: str, value: float) -> str:
        """Such as "122.80 EUR a day"."""
        figure = self.figure(name, value)
        return f"{figure} {self.unit_after(figure, name)}".rstrip() + self.aside(name, value)
