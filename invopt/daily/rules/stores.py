"""A store with uncertain demand: the plan for the mean picks the days; rules size the orders."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from typing import NamedTuple

import numpy as np

from invopt.daily.plans.items import Group, Orders, least_slacks
from invopt.daily.plans.results import dated_result
from invopt.daily.plans.store import Runner, deliveries_of, joint_of, linking_suppliers
from invopt.daily.rules.results import as_planned, expected_orders, result_of_rule
from invopt.daily.rules.rule import Rule
from invopt.daily.rules.uncertain import Normal, UncertainItem
from invopt.errors import InputError
from invopt.modelling.structure import Constraint
from invopt.problems.dated import is_long_run, is_uncertain, period_count
from invopt.problems.instance import Instance, model_of, rebuilt
from invopt.problems.portfolio import Portfolio, limits_of
from invopt.problems.result import PortfolioResult, Result
from invopt.problems.shared_limits import names_shared
from invopt.problems.solution import JointSolution, Solution, constraints_of, to_portfolio_result


def with_timely_start(group: Group, supplier: str, days: Sequence[int], is_used: bool) -> list[int]:
    """With a delivery for today's order, if waiting risks more than coming sooner costs.

    The first of the `days` gives way to it, unless an item with a known demand `is_used` to that.
    """
    members = (group.instances[place] for place in group.members(supplier))
    rules = [Rule(each) for each in members if is_uncertain(each.parameters)]
    rules = [r for r in rules if r.item.delivers[r.item.lead_time % r.item.phases]]
    soonest = 1 + max((rule.item.lead_time for rule in rules), default=math.inf)
    first, second, *_ = (*days, *[group.periods.stop] * 2)
    if not soonest < first:
        return list(days)
    soonest = int(soonest)
    interval = max(second - first, first - soonest)
    wait = min(int(rule.item.gaps[rule.item.lead_time % rule.item.phases]) for rule in rules)
    risk = sum(_risk(rule, range(soonest, min(soonest + wait, first)), interval) for rule in rules)
    if risk <= group.fee(supplier, soonest) * wait / interval:
        return list(days)
    lasts = all(second - soonest <= rule.item.shelf_life for rule in rules)
    # A cheap delivery is added, and a dear one is moved.
    is_moved = lasts and not is_used and risk < group.fee(supplier, soonest)
    return [soonest, *days[is_moved:]]


def _risk(rule: Rule, periods: range, interval: int) -> float:
    """The cost of the sales that the present stock is expected to miss in these periods."""
    item, flows = rule.item, as_planned(rule).follow({}).days.flows
    phases = np.arange(periods.stop - 1) % item.phases
    means, deviations = item.means[phases], np.sqrt(np.cumsum(item.variances[phases]))
    lost = sum(
        min(
            float(Normal(means[t - 1], deviations[t - 1]).beyond(flows["peak_stock"][t])),
            means[t - 1],
        )
        for t in periods
    )
    if (least := rule.targets.least_fill) and lost > (1 - least) * item.means.mean() * interval:
        return math.inf
    return float(lost * max(item.shortage.mean() - item.usual("unit_cost"), 0))


_SHARES = (1, 0.75, 0.5, 0.25)
"""Of the way from the plan for the mean to the rules' orders."""
_BY_CHANCE = {"cost", "cost_rate", "profit_rate", "objective"}
_MOVED = (
    "Some orders are moved towards the plan for the mean, to keep a shared limit or a "
    "min_order_value. The expected figures are those of the rules alone."
)


class _Job(NamedTuple):
    place: int
    instance: Instance
    days: list[int] | None
    is_tied: bool


class _Done(NamedTuple):
    places: list[int]
    result: Result
    rule: Rule | None
    """Where the store may yet change its orders."""


def solve_with_rules(
    store: Portfolio, plan_for: Callable[[Portfolio], PortfolioResult], run: Runner
) -> PortfolioResult:
    """`plan_for` solves a store as if its demand were known."""
    items, linking, limits = store.items, linking_suppliers(store), limits_of(store)
    _refuse_limits_on_money(store)
    uncertain = [place for place, item in enumerate(items) if is_uncertain(item.parameters)]
    tied = {
        place
        for place, item in enumerate(items)
        if limits or store.suppliers.get(item.supplier, {}).get("min_order_value")
    }
    linked = tied | {place for place, item in enumerate(items) if item.supplier in linking}
    stand_ins = {p: _for_the_mean(items[p], is_tied=p in tied) for p in uncertain}
    known = [stand_ins.get(place, item) for place, item in enumerate(items)]

    results, days = dict[int, Result](), dict[str, list[int]]()
    if planned := [p for p in range(len(items)) if p in linked or p not in stand_ins]:
        part = copy(store)
        part.items = tuple(known[place] for place in planned)
        mean = plan_for(part)
        results = dict(zip(planned, mean.items, strict=True))
        if not mean.has_plan:
            for place in uncertain:
                results[place] = dated_result(items[place], Solution(mean.status, mean.message))
            return _without_plan(store, results, mean)
        whole = Group(items, store.suppliers)
        for name in linking & mean.suppliers.keys():
            chosen = [each["period"] for each in mean.suppliers[name]["deliveries"]]
            certain = (results[p] for p in whole.members(name) if p not in stand_ins)
            is_used = any(_orders_in(each)[t] for each in certain for t in chosen[:1])
            days[name] = with_timely_start(whole, name, chosen, is_used)
    for_the_mean = {place: _orders_in(results[place]) for place in tied}

    jobs = (_Job(p, items[p], days.get(items[p].supplier), p in tied) for p in uncertain)
    rules: dict[int, Rule] = {}
    for (place,), result, rule in run(_solve, jobs, len(uncertain)):
        results[place] = result
        rules |= {place: rule} if rule else {}
    if lacking := [results[place] for place in uncertain if not results[place].has_plan]:
        return _without_plan(store, results, lacking[0], f"{lacking[0].name or 'An item'}: ")

    is_moved = False
    for places in _tied_groups(store, tied):
        group = Group([known[place] for place in places], store.suppliers, limits)
        own = {k: rules[place] for k, place in enumerate(places) if place in rules}
        for k, orders in _kept_within(group, own, [for_the_mean[p] for p in places]).items():
            if orders != expected_orders(own[k], {}):
                results[places[k]], is_moved = result_of_rule(own[k], orders), True
    for place in linked.intersection(uncertain):
        if results[place].status == "optimal":  # It is so only on the days that it was given.
            results[place].status, results[place].proof = "feasible", {}

    joint = _summed(store, known, [results[place] for place in range(len(items))])
    if is_moved:
        joint.warnings.append(_MOVED)
    return to_portfolio_result(store, joint)


def _refuse_limits_on_money(store: Portfolio) -> None:
    for limit in limits_of(store):
        for name in names_shared([limit]) & _BY_CHANCE:
            raise InputError(
                f'constraint "{limit.name}": {name} cannot be shared when demand is uncertain. '
                "For a budget, limit sum(order_value), which holds in each period."
            )


def _solve(job: _Job) -> _Done:
    rule = Rule(job.instance, job.days)
    return _Done([job.place], result_of_rule(rule), rule if job.is_tied else None)


def _for_the_mean(item: Instance, *, is_tied: bool) -> Instance:
    """Without its limits on averages. A fill rate becomes a high cost of a lost sale."""
    rules = model_of(item)[0].rules
    limits = {rule.name for rule in rules if rule.is_limit and is_long_run(rule)}
    parameters = {name: value for name, value in item.parameters.items() if name not in limits}
    rule = Rule(item)
    if rule.targets.least_fill or not rule.item.shortage.any():
        parameters["lost_sale_cost"] = _prohibitive(rule.item)
    if is_tied and rule.item.pack:  # Its orders may be taken as they are.
        parameters["order_multiple"] = rule.item.pack
    constraints: dict[str, Constraint] = {}
    for each in rules:
        if not is_long_run(each) and each.name in item.constraints:
            name = each.name
            while name in constraints:  # A function may have given several of one name.
                name += "'"
            constraints[name] = each.statement
    return rebuilt(item, parameters=parameters, constraints=constraints)


def _prohibitive(item: UncertainItem) -> float:
    fee = item.usual("order_cost") / (item.means.mean() or 1)
    return float(100 * (item.usual("unit_cost") + item.keeping + fee) + item.shortage.max()) or 1.0


def _orders_in(result: Result) -> Orders:
    return {row["period"]: row["order_quantity"] for row in result.schedule}


def _placed(orders: Sequence[Orders], periods: range) -> list[Orders]:
    return [{t: units for t, units in own.items() if units and t in periods} for own in orders]


def _tied_groups(store: Portfolio, tied: set[int]) -> Iterator[list[int]]:
    keys = {
        place: "" if limits_of(store) else store.items[place].supplier for place in sorted(tied)
    }
    for key in dict.fromkeys(keys.values()):
        yield [place for place in keys if keys[place] == key]


def _kept_within(group: Group, rules: dict[int, Rule], mean: list[Orders]) -> dict[int, Orders]:
    """The rules' orders, moved towards the plan for the mean as far as the group's limits ask.

    Period by period, the orders so far and the rest of that plan always keep the limits.
    """

    def holds(orders: dict[int, Orders]) -> bool:
        every = [orders.get(place, planned) for place, planned in enumerate(mean)]
        return group.follow(_placed(every, group.periods)).is_feasible

    settled: dict[int, Orders] = {place: {} for place in rules}
    for period in group.periods:
        wished = {place: expected_orders(rule, settled[place]) for place, rule in rules.items()}
        if holds(wished):
            return wished
        chosen = {place: mean[place][period] for place in rules}
        for share in _SHARES:
            tried = {
                place: _between(rules[place].item, units, wished[place].get(period, 0.0), share)
                for place, units in chosen.items()
            }
            if tried == chosen or holds(
                {p: mean[p] | settled[p] | {period: tried[p]} for p in rules}
            ):
                chosen = tried
                break
        for place, units in chosen.items():
            if period > rules[place].item.lead_time:
                settled[place][period] = units
    return {place: expected_orders(rule, settled[place]) for place, rule in rules.items()}


def _between(item: UncertainItem, planned: float, wished: float, share: float) -> float:
    units = float(item.in_packs(planned + share * (wished - planned)))
    return max(units, item.least_order) if units >= item.least_order / 2 else 0.0


def _without_plan(
    store: Portfolio, results: dict[int, Result], cause: Result | PortfolioResult, lead: str = ""
) -> PortfolioResult:
    joint = joint_of(store, [results[place] for place in range(len(store.items))])
    joint.status, joint.message = cause.status, lead + cause.message
    return to_portfolio_result(store, joint)


def _summed(store: Portfolio, known: Sequence[Instance], items: list[Result]) -> JointSolution:
    """The objective is for one period, as a rule's is."""
    joint, group = joint_of(store, items), Group(known, store.suppliers, limits_of(store))
    plan = group.follow(_placed(list(map(_orders_in, items)), group.periods))
    shared = group.shared_rules([each.figures for each in plan.followed])
    joint.constraints = constraints_of(least_slacks(shared))
    named = {item.supplier for item in store.items}
    joint.suppliers = {n: each for n, each in deliveries_of(group, plan).items() if n in named}
    fees = sum(each["cost"] for each in joint.suppliers.values())
    profit = sum(item.values["profit_rate"] for item in items)
    joint.net_cost = fees / period_count(known[0].parameters) - profit
    if all(item.status == "optimal" for item in items):
        joint.least_net_cost = joint.net_cost
    else:
        joint.status = "feasible"
        joint.message = "Demand is uncertain, and better rules or delivery days may exist."
    return joint
