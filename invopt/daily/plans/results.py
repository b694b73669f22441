"""A dated item's result, in the simulator's own figures."""

from __future__ import annotations

from typing import Any

from invopt.daily.plans.items import DatedItem, Followed, least_slacks
from invopt.modelling.periods import Periods
from invopt.problems.dated import lot_notes
from invopt.problems.instance import Instance
from invopt.problems.result import Result, Status
from invopt.problems.solution import Solution, to_result

_ROW = (
    "order_quantity", "order_value", "arriving", "peak_stock", "sold", "lost", "spoiled", "expired",
    "stock",
)  # fmt: skip


def moment_of(item: Periods, period: int) -> str | int:
    """Its date if the plan has dates, and otherwise its number."""
    return day.isoformat() if (day := item.date_of(period)) else period


def dated_result(instance: Instance, solution: Solution) -> Result:
    """It names its supplier even without a plan, so that it is listed with that one's items."""
    if instance.supplier:
        solution.delivery = {"supplier": instance.supplier}
    return to_result(instance, solution)


def solution_of_plan(item: DatedItem, followed: Followed, status: Status) -> Solution:
    periods, (days, figures) = item.periods, followed
    flows = days.flows
    values = {name: float(value) for name, value in figures.totals.items()}
    values |= {name: max(flows[name].values()) for name in ("order_quantity", "peak_stock")}
    values |= {"periods": len(periods.periods), "orders": round(figures.total("ordered"))}
    values["order_today"] = flows["order_quantity"].get(1 + periods.lead_time, 0.0)
    spoiled, bought = figures.total("spoiled"), figures.total("order_quantity")
    return Solution(
        status,
        warnings=list(lot_notes(item.instance.parameters, periods)),
        case="one case",
        values=values,
        costs={line: cost for line, cost in days.costs.items() if cost},
        slacks=least_slacks(item.rules(figures)),
        schedule=[_row(periods, period, followed) for period in periods.periods],
        check={"method": "day-by-day simulation"},
        spoiled_units=spoiled,
        # What spoils beyond the purchases was on hand, and is not paid for within the plan.
        spoiled_share=min(spoiled / bought, 1) if bought else 0,
    )


def _row(item: Periods, period: int, followed: Followed) -> dict[str, Any]:
    flows, day = followed.days.flows, item.date_of(period)
    row = {"period": period, "date": day and day.isoformat(), "demand": item.demand[period]}
    row |= {name: flows[name][period] for name in _ROW}
    units = row["order_quantity"]
    row["order_by"] = moment_of(item, period - item.lead_time) if units else None
    return row | ({"packs": round(units / item.pack)} if item.pack else {})
