"""A dated item's result, in the simulator's own figures."""

from __future__ import annotations

from typing import Any

from invopt.modelling.periods import Periods
from invopt.problems.dated import lot_notes
from invopt.problems.result import Result, Status
from invopt.solving.dated.items import DatedItem, Followed, least_slacks
from invopt.solving.results import blank_result

_ROW = (
    "order_quantity", "order_value", "arriving", "peak_stock", "sold", "lost", "spoiled", "expired",
    "stock",
)  # fmt: skip


def moment_of(item: Periods, period: int) -> str | int:
    """Its date if the plan has dates, and otherwise its number."""
    return day.isoformat() if (day := item.date_of(period)) else period


def result_of_plan(item: DatedItem, followed: Followed, status: Status) -> Result:
    result, periods, (days, figures) = blank_result(item.instance, status), item.periods, followed
    flows = days.flows
    result.values = {name: float(value) for name, value in figures.totals.items()}
    result.values |= {name: max(flows[name].values()) for name in ("order_quantity", "peak_stock")}
    result.values |= {"periods": len(periods.periods), "orders": round(figures.total("ordered"))}
    result.values["order_today"] = flows["order_quantity"].get(1 + periods.lead_time, 0.0)
    result.objective, result.case = result.values["objective"], "one case"
    result.costs = {line: cost for line, cost in days.costs.items() if cost}
    for name, slack in least_slacks(item.rules(figures)).items():
        result.constraints[name] = {"slack": slack, "shadow_price": None}
    result.schedule = [_row(periods, period, followed) for period in periods.periods]
    if spoiled := figures.total("spoiled"):
        bought = figures.total("order_quantity")
        each = figures.total("order_value") / bought if bought else periods.series["unit_cost"][1]
        within = {"purchasing": each * min(spoiled, bought), "spoilage": days.costs["spoilage"]}
        within = {line: cost for line, cost in within.items() if cost}
        result.waste = {"units": spoiled, "cost": sum(within.values()), "within": within}
    result.check = {"method": "day-by-day simulation"}
    result.warnings += lot_notes(item.instance.parameters, periods)
    return result


def _row(item: Periods, period: int, followed: Followed) -> dict[str, Any]:
    flows, day = followed.days.flows, item.date_of(period)
    row = {"period": period, "date": day and day.isoformat(), "demand": item.demand[period]}
    row |= {name: flows[name][period] for name in _ROW}
    units = row["order_quantity"]
    row["order_by"] = moment_of(item, period - item.lead_time) if units else None
    return row | ({"packs": round(units / item.pack)} if item.pack else {})
