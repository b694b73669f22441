"""A store with uncertain demand: its groups are solved apart, on any workers, and added up.

A group without any uncertain item gets a plan for its known demand. The store's objective is for
one period, as a rule's is.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from invopt.daily.plans.items import ItemGroup
from invopt.daily.plans.results import GroupResult, joint_of
from invopt.daily.plans.store import Runner, group_at, independent_groups
from invopt.daily.rules.batches import BATCH_SIZE, in_portions
from invopt.daily.rules.results import solve_groups
from invopt.errors import InputError
from invopt.problems.dated import is_uncertain
from invopt.problems.portfolio import Portfolio, limits_of
from invopt.problems.result import PortfolioResult
from invopt.problems.shared_limits import names_shared
from invopt.problems.solution import to_portfolio_result

_RANDOM_TOTALS = {"cost", "objective"}


class _Done(NamedTuple):
    places: list[int]
    groups: list[GroupResult]


def solve_with_rules(
    store: Portfolio, plan: Callable[[list[list[int]]], list[GroupResult]], run: Runner
) -> PortfolioResult:
    """The store's result, whatever its status. `plan` solves the groups whose demand is known."""
    _refuse_limits_on_totals(store)
    known, uncertain, items = [], [], store.items
    for places in independent_groups(store):
        if any(is_uncertain(items[place].parameters) for place in places):
            uncertain.append(sorted(places, key=lambda place: items[place].supplier))
        else:
            known.append(places)
    # Groups with one calendar are likely to make one batch.
    terms = ("lead_time", "order_days", "delivery_days", "closed_dates", "sold_first")
    uncertain.sort(key=lambda places: [str(items[places[0]].parameters.get(n)) for n in terms])
    portions = list(in_portions(uncertain, list(map(len, uncertain)), BATCH_SIZE))
    jobs = ([(places, group_at(store, places)) for places in portion] for portion in portions)
    groups = plan(known) + [
        each for done in run(_solve, jobs, len(portions)) for each in done.groups
    ]

    joint = joint_of(store, sorted(groups, key=lambda each: each.places))
    if all(item.has_plan for item in joint.items):
        fees = sum(each["cost_rate"] for each in joint.suppliers.values())
        joint.net_cost = fees - sum(item.values["profit_rate"] for item in joint.items)
        if any(item.status != "optimal" for item in joint.items):
            joint.status = "feasible"
            joint.message = "Demand is uncertain, and better rules may exist."
        elif not any("over" in item.check for item in joint.items):
            joint.least_net_cost = joint.net_cost
    return to_portfolio_result(store, joint)


def _solve(job: list[tuple[list[int], ItemGroup]]) -> _Done:
    """Each group comes with the places of its items in the store."""
    # The search gets copies, so that the job does not hold on to what the groups cache.
    answers = solve_groups([replace(group) for _, group in job])
    groups = [
        replace(answer.result, places=places)
        for (places, _), answer in zip(job, answers, strict=True)
    ]
    return _Done([place for places, _ in job for place in places], groups)


def _refuse_limits_on_totals(store: Portfolio) -> None:
    for limit in limits_of(store):
        if names := names_shared([limit]) & _RANDOM_TOTALS:
            raise InputError(
                f'constraint "{limit.name}": {min(names)} cannot be shared when demand is '
                "uncertain. For a budget, limit sum(order_value), which holds in each period, or "
                "sum(cost_rate), which holds on average."
            )
