"""The results of a dated item, a group and a store, in the simulator's own figures."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from invopt.daily.plans.constraints import least_slacks
from invopt.daily.plans.items import DatedItem, Followed, ItemGroup
from invopt.daily.plans.search import LotSizingSearch, gap_between
from invopt.daily.plans.verdicts import DailyVerdict, verdict_on_gap, verdict_on_search
from invopt.errors import first_few
from invopt.modelling.periods import Periods
from invopt.numerics import CLEARLY
from invopt.problems.calendars import calendar_notes
from invopt.problems.dated import margin_notes
from invopt.problems.idle_parameters import idle_parameters, withdraw_for_shared
from invopt.problems.instance import Instance
from invopt.problems.lots import lot_notes
from invopt.problems.portfolio import Portfolio, limits_of
from invopt.problems.result import PortfolioResult, Result, Status
from invopt.problems.solution import (
    JointSolution,
    Solution,
    constraints_of,
    to_portfolio_result,
    to_result,
)

_SCHEDULED_FLOWS = (
    "order_quantity", "order_value", "arriving", "peak_stock", "sold", "lost", "spoiled", "expired",
    "stock",
)  # fmt: skip
_BY_DAY = {"method": "day-by-day simulation"}
_MOST_CAUSES = 3
"""A store without a plan gives the messages of so many of its groups."""


# One item.


def dated_result(instance: Instance, solution: Solution) -> Result:
    """An item's result. It names its supplier even without a plan, to be listed under that one."""
    if instance.supplier:
        solution.delivery = {"supplier": instance.supplier} | solution.delivery
    if solution.check != _BY_DAY:  # A rule's averages charge all goods as they sell or spoil.
        solution.paid_waste = 0
    return to_result(instance, solution)


def solution_of_plan(item: DatedItem, followed: Followed, status: Status) -> Solution:
    """The totals, the schedule and today's order of an item's simulated orders."""
    periods, (days, figures) = item.periods, followed
    flows = days.flows
    values = {name: float(value) for name, value in figures.totals.items()}
    values |= {name: max(flows[name].values()) for name in ("order_quantity", "peak_stock")}
    values |= {"periods": len(periods.periods), "orders": round(figures.total("ordered"))}
    orders = flows["order_quantity"].items()
    values["order_today"] = sum((q for t, q in orders if periods.calendar.order_by(t) == 1), 0.0)
    stated = item.instance.parameters
    warnings = [*lot_notes(stated, periods), *calendar_notes(stated), *margin_notes(periods)]
    return Solution(
        status,
        warnings=[*warnings, *item.waivers.warnings],
        case="one case",
        values=values,
        costs={line: cost for line, cost in days.costs.items() if cost},
        slacks=least_slacks(item.constraints(figures)),
        schedule=[_schedule_row(periods, period, followed) for period in periods.periods],
        check=dict(_BY_DAY),
        spoiled_units=figures.total("spoiled"),
        spoiled_share=days.wasted_orders / (days.costs["purchasing"] or 1),
        paid_waste=days.wasted_stock,
    )


def _schedule_row(item: Periods, period: int, followed: Followed) -> dict[str, Any]:
    row = {"period": period, "date": _date_text(item, period), "demand": item.demand[period]}
    row |= {name: followed.days.flows[name][period] for name in _SCHEDULED_FLOWS}
    units = row["order_quantity"]
    row["order_by"] = _order_by(item, period) if units else None
    if item.pack:
        row["packs"] = round(units / item.pack)
    return row


def _date_text(item: Periods, period: int) -> str | None:
    day = item.date_of(period)
    return day.isoformat() if day else None


def _order_by(item: Periods, arrival: int) -> str | int:
    """The last date, or period, on which to order for this arrival."""
    period = item.calendar.order_by(arrival) or 0
    return _date_text(item, period) or period


def late_row(item: Periods, period: int, units: float) -> dict[str, Any]:
    """An order that arrives after the last period, at that period's unit cost."""
    value = item.value_of(units, item.series["unit_cost"][item.periods[-1]])
    row: dict[str, Any] = {"period": period, "date": _date_text(item, period)}
    row |= {"order_by": _order_by(item, period)}
    row |= {"order_quantity": units, "order_value": float(value)}
    return row | {"packs": round(units / item.pack)} if item.pack else row


# A group.


@dataclass
class GroupResult:
    """One job's answer. Without a plan, it has only its items' results."""

    places: list[int]
    """Of its items in the store."""
    results: list[Result]
    net_cost: float = 0
    bound: float = 0
    slacks: dict[str, float] = field(default_factory=dict)
    """Of the shared limits."""
    suppliers: dict[str, dict[str, Any]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    """About the shared limits."""


def result_of_group(search: LotSizingSearch, places: list[int]) -> GroupResult:
    group, plan, verdict = search.group, search.plan, verdict_on_search(search)
    if plan is None or not verdict.has_plan:
        return without_plan(group, verdict, places)
    bound = plan.net_cost if search.gap < CLEARLY else search.bound
    results = []
    for item, followed in zip(group.items, plan.followed, strict=True):
        solution = solution_of_plan(item, followed, verdict.status)
        solution.warnings += idle_parameters(item.instance).values()
        if len(group.items) == 1 and not group.suppliers:  # The group's bound is the item's.
            solution.message, solution.least_net_cost = verdict.message, bound
        results.append(dated_result(item.instance, solution))
    slacks = least_slacks(group.shared_limits([each.figures for each in plan.followed]))
    suppliers, warnings = deliveries_of(group, results), group.waivers.warnings
    return GroupResult(places, results, plan.net_cost, bound, slacks, suppliers, warnings)


def without_plan(group: ItemGroup, verdict: DailyVerdict, places: list[int]) -> GroupResult:
    results = [
        dated_result(instance, Solution(verdict.status, verdict.message))
        for instance in group.instances
    ]
    results[0].conflict = dict.fromkeys(verdict.conflict)
    return GroupResult(places, results)


def deliveries_of(group: ItemGroup, results: Sequence[Result]) -> dict[str, dict[str, Any]]:
    """For each supplier: the deliveries in its items' schedules, and their cost and frequency."""
    suppliers, count = {}, len(group.periods)
    for name in group.suppliers:
        schedules = [results[place].schedule for place in group.members(name)]
        on_board = (
            [row for row in day if row["order_quantity"]] for day in zip(*schedules, strict=True)
        )
        rows = [
            {
                "period": lines[0]["period"],
                "date": lines[0]["date"],
                "order_value": sum(line["order_value"] for line in lines),
                "order_by": min(line["order_by"] for line in lines),
                "cost": group.fee(name, lines[0]["period"]),
            }
            for lines in filter(None, on_board)
        ]
        cost = sum(row["cost"] for row in rows)
        suppliers[name] = {
            "deliveries": rows,
            "cost": cost,
            "cost_rate": cost / count,
            "orders_per_time": len(rows) / count,
        }
    return suppliers


# A store.


def result_of_store(store: Portfolio, groups: Sequence[GroupResult]) -> PortfolioResult:
    """The groups' results, added up."""
    joint = joint_of(store, groups)
    if all(item.has_plan for item in joint.items):
        joint.net_cost = sum(group.net_cost for group in groups)
        joint.least_net_cost = sum(group.bound for group in groups)
        costs = sum(abs(item.values["cost"]) for item in joint.items)
        verdict = verdict_on_gap(gap_between(joint.net_cost, joint.least_net_cost, costs))
        joint.status, joint.message = verdict.status, verdict.message
    return to_portfolio_result(store, joint)


def joint_of(store: Portfolio, groups: Sequence[GroupResult]) -> JointSolution:
    """A store's solution without its objective, or else why it has none."""
    results: dict[int, Result] = {}
    for group in groups:
        results.update(zip(group.places, group.results, strict=True))
    items = [results[place] for place in range(len(store.items))]
    withdraw_for_shared(items, limits_of(store))
    warned = defaultdict(list)
    for item in items:
        for warning in item.warnings:
            warned[warning].append(item.name or "An item")
    warnings = [f"{first_few(names, 5)}: {warning}" for warning, names in warned.items()]

    joint = JointSolution(warnings=warnings, items=items)
    for group in groups:
        joint.constraints |= constraints_of(group.slacks)
        joint.warnings += group.warnings
        for name, summary in group.suppliers.items():
            known = joint.suppliers.get(name)
            joint.suppliers[name] = summary if known is None else _merged(known, summary)
    if unplanned := [group for group in groups if not group.results[0].has_plan]:
        joint.status, joint.message = unplanned[0].results[0].status, _why_unplanned(unplanned)
    return joint


def _merged(known: dict[str, Any], more: dict[str, Any]) -> dict[str, Any]:
    """One supplier's deliveries to two groups. It charges no fee, or they would be one group."""
    by_period = {row["period"]: dict(row) for row in known["deliveries"]}
    for row in more["deliveries"]:
        if (same := by_period.setdefault(row["period"], row)) is not row:
            same["order_value"] += row["order_value"]
            same["order_by"] = min(same["order_by"], row["order_by"])
    counted = known if known["deliveries"] else more
    rate_of_one = counted["orders_per_time"] / (len(counted["deliveries"]) or 1)
    deliveries = [by_period[period] for period in sorted(by_period)]
    return known | {"deliveries": deliveries, "orders_per_time": rate_of_one * len(deliveries)}


def _why_unplanned(groups: Sequence[GroupResult]) -> str:
    """The first groups' messages. One of a single item has that item's name before it.

    A failed search says nothing of its items, so groups that failed alike share one message.
    """
    alike: dict[str | int, list[GroupResult]] = defaultdict(list)
    for number, group in enumerate(groups):
        first = group.results[0]
        alike[first.message if first.status == "failed" else number].append(group)
    messages = []
    for same in list(alike.values())[:_MOST_CAUSES]:
        message = same[0].results[0].message
        if all(len(group.places) == 1 for group in same):
            names = [group.results[0].name or f"item {group.places[0] + 1}" for group in same]
            message = f"{first_few(names, 5)}: {message}"
        messages.append(message)
    return " ".join(messages)
