"""Gives each product of a dated file its demand: from a forecast, or from the sales."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from datetime import date
from typing import TYPE_CHECKING, Any

from invopt.errors import InputError, first_few
from invopt.inputs.dated.forecasts import Forecast, tell_of_negative
from invopt.inputs.dated.periods import PlanPeriods
from invopt.inputs.dated.product_rows import (
    MOST_NAMES,
    ProductRows,
    faults_within,
    unknown_notes,
)
from invopt.modelling.formulation import find_formulation
from invopt.modelling.period_dates import PeriodDates
from invopt.modelling.units import time_unit_named
from invopt.problems.dated import is_uncertain, pattern_of, prices_lost_sales
from invopt.problems.validation import validated
from invopt.tables.keys import Products

if TYPE_CHECKING:
    from invopt.inputs.dated.records import DailyDemand, SalesRecords

_REMARKS = {
    "own demand": "Not in it, and planned on their own demand",
    "replaced demand": "It takes the place of the demand_rate of",
    "replaced sd": "It takes the place of the demand_sd of",
    "no sd": "Without a standard deviation, and so planned for a known demand",
}
"""What a forecast's account says before the names of such products."""


def valid_value(stated: Mapping[str, Any], name: str) -> Any:
    """A stated parameter, checked. None if it is not valid, which the item itself reports."""
    given = {name: stated[name]} if name in stated else {}
    valid, faults = validated(find_formulation("dated"), given)
    return None if faults else valid.get(name)


def name_of(products: Products, place: int) -> str:
    return str(products.keys[place]) or f"item {place + 1}"


def _without_own_demand(stated: Mapping[str, Any]) -> dict[str, Any]:
    """The changes that make room for a list of demands."""
    changes: dict[str, Any] = {"demand_rate": None, "demand_pattern": None}
    return changes | {"pattern_start": None} if valid_value(stated, "pattern_start") else changes


def _told(remarks: Mapping[str, Sequence[str]]) -> list[str]:
    return [
        f"{_REMARKS[r]}: {first_few(names, MOST_NAMES)}." for r, names in remarks.items() if names
    ]


def _pattern(stated: Mapping[str, Any], start: date | None) -> list[float]:
    """A product's pattern of demand, from period 1 on."""
    given = {name: valid_value(stated, name) for name in ("demand_pattern", "pattern_start")}
    given["start"] = start.isoformat() if start else None
    return pattern_of({name: value for name, value in given.items() if value})


class ForecastDemands:
    """Gives each product its demand from the forecast, and lists those to remark on."""

    def __init__(self, table: ProductRows, forecast: Forecast, named: Collection[str]) -> None:
        self._table, self._forecast, self._named = table, forecast, named
        self._without_risk: list[str] = []
        self._plans: dict[tuple[Any, ...], PlanPeriods] = {}
        self._without_demand: list[str] = []
        self._with_gaps: list[str] = []
        self._remarks: dict[str, list[str]] = {remark: [] for remark in _REMARKS}

    def give(
        self,
        products: Products,
        stated: Sequence[Mapping[str, Any]],
        changes: Sequence[dict[str, Any]],
    ) -> None:
        """Add to each product's `changes`, and to the table's account and notes."""
        for place, own in enumerate(stated):
            plan = self._plan(own, changes[place].get("start"))
            changes[place].update(start=plan.start, periods=own.get("periods", plan.periods))
            changes[place].update(self._demand(place, name_of(products, place), own, plan))
        if self._without_demand:
            raise InputError(_without_forecast(self._without_demand, self._forecast.unknown))
        self._give_account()

    def _plan(self, own: Mapping[str, Any], start: date | None) -> PlanPeriods:
        """A product's periods. Most products share theirs."""
        time_unit = time_unit_named(own.get("time_unit", ""))
        if time_unit is None and "time_unit" in own:
            time_unit = "day"  # The item itself reports it.
        terms = (start, valid_value(own, "periods"), time_unit)
        if terms not in self._plans:
            self._plans[terms] = PlanPeriods(self._forecast, *terms)
        return self._plans[terms]

    def _demand(
        self, place: int, name: str, own: Mapping[str, Any], plan: PlanPeriods
    ) -> dict[str, Any]:
        """The parameters with which the forecast replaces a product's own demand."""
        figures = self._forecast.demands.get(place, {})
        has_own = "demand_rate" in own or "demand" in own
        if lacking := plan.lacking(figures):
            if len(lacking) == len(plan.lacking({})):
                (self._remarks["own demand"] if has_own else self._without_demand).append(name)
                return {}
            self._with_gaps.append(f"{name} ({first_few(lacking, 3)})")
        if has_own:
            self._remarks["replaced demand"].append(name)
        pattern = _pattern(own, plan.start)
        changes = _without_own_demand(own) | {"demand": plan.demand(figures, pattern)}
        if place in self._forecast.variances and not self._takes_spread(own):
            self._without_risk.append(name)
        elif place in self._forecast.variances:
            sds = list(map(math.sqrt, plan.demand(self._forecast.variances[place], pattern)))
            is_known = not any(sds) and "demand_distribution" not in own
            changes["demand_sd"] = None if is_known else sds
            if "demand_sd" in own:
                self._remarks["replaced sd"].append(name)
        elif "demand_sd" in self._table.roles and not is_uncertain(own):
            self._remarks["no sd"].append(name)
        return changes

    def _takes_spread(self, own: Mapping[str, Any]) -> bool:
        """Intervals come unasked with a forecast, so they must not stop a plan for known demand."""
        if "demand_sd" in self._table.roles or is_uncertain(own):
            return True
        return prices_lost_sales(own, self._named) and "order_quantity" not in own

    def _give_account(self) -> None:
        account, notes = self._table.account, self._table.notes
        used = {moment for plan in self._plans.values() for moment in plan.used}
        tell_of_negative(self._table, self._forecast, used)
        if self._without_risk:
            notes.append(
                f"its spread is not used for {first_few(self._without_risk)}, so there is no "
                "safety stock. For that, give price, lost_sale_cost or min_fill_rate."
            )
        for plan in self._plans.values():
            notes += plan.notes
            since = f" from {plan.start}" if plan.start else ""
            account.append(f"The plan has {plan.periods} periods{since}.")
        account += _told(self._remarks)
        if self._with_gaps:
            notes.append(f"figures are missing, and taken as 0, for {first_few(self._with_gaps)}.")
        notes += unknown_notes(self._forecast.unknown)


def _without_forecast(names: Sequence[str], unknown: Sequence[str]) -> str:
    spare = f" Only in the forecast: {first_few(unknown, MOST_NAMES)}." if unknown else ""
    return (
        f"it has no demand for {first_few(names, MOST_NAMES)}. Add theirs, give them a "
        f"demand_rate, which may be 0, or take them out of the items.{spare}"
    )


def give_from_sales(
    records: SalesRecords,
    overrides: tuple[ProductRows, Forecast] | None,
    products: Products,
    stated: Sequence[Mapping[str, Any]],
    changes: Sequence[dict[str, Any]],
    longest_life: float,
) -> None:
    """Add each product's demand to its `changes`. All have the first one's calendar."""
    start = changes[0].get("start", records.next_day)
    unit = time_unit_named(stated[0].get("time_unit")) or records.time_unit
    dates, overridden = PeriodDates(start, unit), overrides[1].demands if overrides else {}
    usual = records.usual_periods(dates, set().union(*overridden.values()), longest_life)
    periods = int(valid_value(stated[0], "periods") or usual)
    with faults_within("sales", records.account.source):
        demand = records.demand(products, dates, periods)
    has_own = [not {"demand", "demand_rate"}.isdisjoint(own) for own in stated]
    # An item's own figures stay as they are, unless some days differ from them.
    differs = [place in overridden or demand.is_closed.any() for place in range(len(stated))]
    for place in range(len(stated)):
        if has_own[place] and differs[place] and place not in demand.is_whole:
            with faults_within(name_of(products, place), None):
                demand.take_own(place, stated[place])
    if overrides:
        with faults_within("forecast", overrides[0].path):
            _override(*overrides, demand, records.time_unit)
    remarks = defaultdict(list)
    for place, own in enumerate(stated):
        name, has_sold = name_of(products, place), place in demand.is_whole
        changes[place].update(start=changes[place].get("start", start))
        changes[place].update(periods=own.get("periods", periods))
        if not has_sold:
            remarks["own demand" if has_own[place] else "no demand"].append(name)
        elif has_own[place]:
            remarks["replaced demand"].append(name)
        if has_sold or differs[place] or not has_own[place]:
            changes[place].update(_without_own_demand(own), **demand.parameters(place))
    if names := remarks.pop("no demand", None):
        beyond = " but for the forecast's" if overrides else ""
        records.account.notes.append(
            f"these have no sales, and so no demand{beyond}: {first_few(names, MOST_NAMES)}. "
            "Check their names, or give them a demand_rate."
        )
    records.account.account += [
        f"The plan has {periods} periods from {start}.",
        *_told(remarks),
    ]


def _override(table: ProductRows, forecast: Forecast, demand: DailyDemand, span: str) -> None:
    """Lay a forecast over that from the sales, in which a date stands for this `span`."""
    used = [m for place in forecast.demands for m in demand.override(place, forecast, span)]
    tell_of_negative(table, forecast, set(used))
    count = sum(map(len, forecast.demands.values()))
    table.account.append(f"Of its {count:,} figures, {len(used):,} override the plan's demand.")
    if span != "day" and not forecast.span and any(isinstance(m, date) for m in used):
        table.notes.append(
            f"as the sales are by the {span}, each figure is that of a whole {span} from its date."
        )
    table.notes.extend(unknown_notes(forecast.unknown))
