"""Solves dated items and stores. Suppliers that share no limit are solved apart."""

from __future__ import annotations

import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from invopt.daily.plans.conflicts import Conflict
from invopt.daily.plans.items import Group, Plan, least_slacks
from invopt.daily.plans.results import dated_result, moment_of, solution_of_plan
from invopt.daily.plans.search import PlanSearch, gap_between
from invopt.errors import first_few
from invopt.numerics import CLEARLY, PROVED
from invopt.problems.idle_parameters import idle_parameters, withdraw_for_shared
from invopt.problems.instance import Instance
from invopt.problems.portfolio import Portfolio, limits_of
from invopt.problems.result import PortfolioResult, Result, Status
from invopt.problems.solution import JointSolution, Solution, constraints_of, to_portfolio_result


class Job(NamedTuple):
    places: list[int]
    group: Group
    time_limit: float | None


class Done(NamedTuple):
    places: list[int]
    results: list[Result]
    net_cost: float = 0
    bound: float = 0
    constraints: dict[str, float] | None = None
    suppliers: dict[str, dict[str, Any]] | None = None


Runner = Callable[[Callable[[Any], Any], Iterator[Any], int], Iterable[Any]]
"""Does the work for so many jobs, in any order."""


def solve_item(instance: Instance, time_limit: float | None = None) -> Result:
    return solve_group(Job([0], Group([instance]), time_limit)).results[0]


def solve_group(job: Job) -> Done:
    search = PlanSearch(replace(job.group), job.time_limit)
    search.run()
    group = search.group
    status, message, conflict = _verdict(search)
    if (plan := search.plan) is None or status not in ("optimal", "feasible"):
        results = [dated_result(each, Solution(status, message)) for each in group.instances]
        results[0].conflict = conflict
        return Done(job.places, results)
    bound = plan.net_cost if search.gap < CLEARLY else search.bound
    results = []
    for item, followed in zip(group.items, plan.followed, strict=True):
        solution = solution_of_plan(item, followed, status)
        solution.warnings += idle_parameters(item.instance).values()
        if len(group.items) == 1 and not group.suppliers:
            solution.message, solution.least_net_cost = message, bound
        results.append(dated_result(item.instance, solution))
    slacks = least_slacks(group.shared_rules([each.figures for each in plan.followed]))
    return Done(job.places, results, plan.net_cost, bound, slacks, deliveries_of(group, plan))


def _verdict(search: PlanSearch) -> tuple[Status, str, dict[str, float | None]]:
    if search.bound == math.inf:
        return "infeasible", *Conflict(search.program).explain()
    if search.plan is None:
        cause = "the time limit" if search.is_late() else "the usual effort"
        return "failed", f"No plan was found within {cause}. Give a longer time limit.", {}
    if search.beats_its_bound:
        return "failed", "The simulator and the model disagree. Please report this fault.", {}
    if search.reach.is_endless:
        message = (
            "There is no optimum: more is bought only to be written off. "
            "Give a salvage_value below the unit cost, or max_order_quantity."
        )
        return "unbounded", message, {}
    return ("optimal", "", {}) if search.gap <= PROVED else ("feasible", _gap_words(search.gap), {})


def _gap_words(gap: float) -> str:
    known = (
        f"No plan is better by more than {100 * gap:.2g} %"
        if gap < math.inf
        else "It has no bound yet"
    )
    return f"{known}. A time limit lets the search go on for that long."


def deliveries_of(group: Group, plan: Plan) -> dict[str, dict[str, Any]]:
    suppliers: dict[str, dict[str, Any]] = {name: {"deliveries": []} for name in group.suppliers}
    for name, period in group.deliveries(plan.orders):
        members = [place for place in group.members(name) if period in plan.orders[place]]
        first = min(period - group.items[place].periods.lead_time for place in members)
        day = group.items[0].periods.date_of(period)
        value = sum(plan.followed[place].days.flows["order_value"][period] for place in members)
        suppliers[name]["deliveries"].append(
            {"period": period, "date": day and day.isoformat(), "order_value": value}
            | {
                "order_by": moment_of(group.items[0].periods, first),
                "cost": group.fee(name, period),
            }
        )
    for terms in suppliers.values():
        cost, count = sum(each["cost"] for each in terms["deliveries"]), len(group.periods)
        terms |= {"cost": cost, "cost_rate": cost / count}
        terms["orders_per_time"] = len(terms["deliveries"]) / count
    return suppliers


def linking_suppliers(store: Portfolio) -> set[str]:
    """Those whose items must be planned together."""
    terms = store.suppliers.items()
    return {name for name, each in terms if each.get("order_cost") or each.get("min_order_value")}


def _jobs(store: Portfolio, time_limit: float | None, at_once: int) -> tuple[Iterator[Job], int]:
    limits, places = limits_of(store), defaultdict(list)
    linking = linking_suppliers(store)
    for place, item in enumerate(store.items):
        places["" if limits else item.supplier if item.supplier in linking else place].append(place)
    deadline = None if time_limit is None else time.monotonic() + time_limit

    def jobs() -> Iterator[Job]:
        waiting = len(store.items)
        for members in sorted(places.values(), key=len):
            items = [store.items[place] for place in members]
            suppliers = {i.supplier: store.suppliers[i.supplier] for i in items if i.supplier}
            share = min(at_once * len(members) / waiting, 1)
            seconds = None if deadline is None else max(deadline - time.monotonic(), 0) * share
            waiting -= len(members)
            yield Job(members, Group(items, suppliers, limits), seconds)

    return jobs(), len(places)


def joint_of(store: Portfolio, items: list[Result]) -> JointSolution:
    """With its items and their warnings, but no figures yet."""
    withdraw_for_shared(items, limits_of(store))
    warned = defaultdict(list)
    for item in items:
        for warning in item.warnings:
            warned[warning].append(item.name or "An item")
    warnings = [f"{first_few(names, 5)}: {warning}" for warning, names in warned.items()]
    return JointSolution(warnings=warnings, items=items)


def solve_store(
    store: Portfolio, time_limit: float | None, run: Runner, at_once: int
) -> PortfolioResult:
    """The result, whatever its status. `run` may do so many jobs `at_once`."""
    done = sorted(
        run(solve_group, *_jobs(store, time_limit, at_once)), key=lambda each: each.places
    )
    results = {p: r for each in done for p, r in zip(each.places, each.results, strict=True)}
    joint = joint_of(store, [results[place] for place in range(len(store.items))])
    for each in done:
        joint.constraints |= constraints_of(each.constraints or {})
        for name, terms in (each.suppliers or {}).items():
            joint.suppliers[name] = _merged(joint.suppliers.get(name), terms)
    if lacking := [each for each in done if not each.results[0].has_plan]:
        joint.status = lacking[0].results[0].status
        joint.message = " ".join(_about(each) for each in lacking[:3])
        return to_portfolio_result(store, joint)
    joint.net_cost = sum(each.net_cost for each in done)
    joint.least_net_cost = sum(each.bound for each in done)
    costs = sum(abs(item.values["cost"]) for item in joint.items)
    if (gap := gap_between(joint.net_cost, joint.least_net_cost, costs)) > PROVED:
        joint.status, joint.message = "feasible", _gap_words(gap)
    return to_portfolio_result(store, joint)


def _merged(known: dict[str, Any] | None, terms: dict[str, Any]) -> dict[str, Any]:
    """The items of a supplier who asks nothing for a delivery are solved apart."""
    if known is None:
        return terms
    by_period = {each["period"]: dict(each) for each in known["deliveries"]}
    for each in terms["deliveries"]:
        if (same := by_period.setdefault(each["period"], each)) is not each:
            same["order_value"] += each["order_value"]
            same["order_by"] = min(same["order_by"], each["order_by"])
    counted = known if known["deliveries"] else terms
    each_delivery = counted["orders_per_time"] / (len(counted["deliveries"]) or 1)
    deliveries = [by_period[period] for period in sorted(by_period)]
    return known | {"deliveries": deliveries, "orders_per_time": each_delivery * len(deliveries)}


def _about(done: Done) -> str:
    first = done.results[0]
    name = first.name or f"item {done.places[0] + 1}"
    return f"{name}: {first.message}" if len(done.places) == 1 else first.message
