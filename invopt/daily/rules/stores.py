"""A store with uncertain demand: the plan for the mean picks the days, and rules size the orders.

An item is *linked* if its supplier has a fee or a minimum, or the store has a shared limit. It is
also *tied* if a minimum or a limit can rule out the sizes of its orders.

1. Plan the linked items at their mean demand (certainty equivalence), with the items whose demand
   is known. That picks each supplier's days.
2. Add a delivery for today's order where waiting for the first of those days risks too much.
3. Find each uncertain item's rule for its supplier's days, as a job of its own.
4. Move the tied items' orders towards the plan of step 1, as far as the limits ask.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from copy import copy
from typing import NamedTuple

import numpy as np

from invopt.daily.plans.items import ItemGroup, Orders
from invopt.daily.plans.results import dated_result, deliveries_of, joint_of, shared_slacks
from invopt.daily.plans.store import Runner, linking_suppliers
from invopt.daily.rules.distributions import Normal
from invopt.daily.rules.results import result_of_rule
from invopt.daily.rules.rule import ReorderPolicy
from invopt.daily.rules.uncertain import UncertainItem
from invopt.errors import InputError
from invopt.modelling.structure import Constraint
from invopt.problems.dated import is_long_run, is_uncertain
from invopt.problems.instance import Instance, model_of, rebuilt
from invopt.problems.portfolio import Portfolio, limits_of
from invopt.problems.result import PortfolioResult, Result, Status
from invopt.problems.shared_limits import names_shared
from invopt.problems.solution import JointSolution, Solution, constraints_of, to_portfolio_result

_SHARES = (1, 0.75, 0.5, 0.25)
"""Of the way from the plan for the mean to the rules' orders, in the order that they are tried."""
_RANDOM_TOTALS = {"cost", "cost_rate", "profit_rate", "objective"}
_MOVED = (
    "Some orders are moved towards the plan for the mean, to keep a shared limit or a "
    "min_order_value. The expected figures are those of the rules alone."
)


def solve_with_rules(
    store: Portfolio, plan_for: Callable[[Portfolio], PortfolioResult], run: Runner
) -> PortfolioResult:
    """The store's result, whatever its status. `plan_for` solves a store whose demand is known."""
    _refuse_limits_on_money(store)
    solve = _StoreSolve(store)
    mean = solve.plan_for_the_mean(plan_for)
    if mean is not None and not mean.has_plan:
        for place in solve.uncertain:
            failure = Solution(mean.status, mean.message)
            solve.results[place] = dated_result(store.items[place], failure)
        return solve.without_plan(mean.status, mean.message)
    solve.find_rules({} if mean is None else solve.delivery_days(mean), run)
    for place in solve.uncertain:
        if not (result := solve.results[place]).has_plan:
            name = result.name or "An item"
            return solve.without_plan(result.status, f"{name}: {result.message}")
    is_moved = solve.keep_limits()
    joint = solve.summed()
    if is_moved:
        joint.warnings.append(_MOVED)
    return to_portfolio_result(store, joint)


def _refuse_limits_on_money(store: Portfolio) -> None:
    for limit in limits_of(store):
        if names := names_shared([limit]) & _RANDOM_TOTALS:
            raise InputError(
                f'constraint "{limit.name}": {min(names)} cannot be shared when demand is '
                "uncertain. For a budget, limit sum(order_value), which holds in each period."
            )


class _StoreSolve:
    """The steps of one solve. Items are known by their place in the store."""

    def __init__(self, store: Portfolio) -> None:
        self._store, self._limits, items = store, limits_of(store), store.items
        self._linking = linking_suppliers(store)
        self._tied = {
            place
            for place, item in enumerate(items)
            if self._limits or store.suppliers.get(item.supplier, {}).get("min_order_value")
        }
        self._linked = self._tied | {p for p, i in enumerate(items) if i.supplier in self._linking}
        self.uncertain = [p for p, item in enumerate(items) if is_uncertain(item.parameters)]
        self._rules = {place: ReorderPolicy(items[place]) for place in self.uncertain}
        """After step 3, only those of tied items, as a rule's table can be large."""
        self._planned = list(items)
        """The items, with each linked uncertain one as step 1 plans it."""
        for place, rule in self._rules.items():
            if place in self._linked:
                self._planned[place] = _certainty_equivalent(rule, is_tied=place in self._tied)
        self._mean_orders: dict[int, Orders] = {}
        self.results: dict[int, Result] = {}

    def plan_for_the_mean(
        self, plan_for: Callable[[Portfolio], PortfolioResult]
    ) -> PortfolioResult | None:
        """Step 1. None if no item needs it."""
        places = [p for p in range(len(self._planned)) if p in self._linked or p not in self._rules]
        if not places:
            return None
        part = copy(self._store)
        part.items = tuple(self._planned[place] for place in places)
        mean = plan_for(part)
        self.results.update(zip(places, mean.items, strict=True))
        self._mean_orders = {place: _orders_in(self.results[place]) for place in self._linked}
        return mean

    def delivery_days(self, mean: PortfolioResult) -> dict[str, list[int]]:
        """Step 2: the periods in which each linking supplier delivers."""
        group, days = ItemGroup(self._store.items, self._store.suppliers), {}
        for supplier in self._linking & mean.suppliers.keys():
            chosen = [each["period"] for each in mean.suppliers[supplier]["deliveries"]]
            members = group.members(supplier)
            rules = [self._rules[place] for place in members if place in self._rules]
            certain = [self._mean_orders[place] for place in members if place not in self._rules]
            is_first_needed = bool(chosen) and any(orders[chosen[0]] for orders in certain)
            days[supplier] = _with_delivery_for_today(
                group, supplier, rules, chosen, is_first_needed=is_first_needed
            )
        return days

    def find_rules(self, days: dict[str, list[int]], run: Runner) -> None:
        """Step 3."""
        items, solved = self._store.items, {}
        jobs = (
            _Job(
                place, self._rules.pop(place), days.get(items[place].supplier), place in self._tied
            )
            for place in self.uncertain
        )
        for (place,), result, rule in run(_find_rule, jobs, len(self.uncertain)):
            self.results[place] = result
            if rule is not None:
                solved[place] = rule
        self._rules = solved

    def keep_limits(self) -> bool:
        """Step 4. Returns whether any order was moved."""
        groups = defaultdict(list)
        for place in sorted(self._tied):
            groups["" if self._limits else self._store.items[place].supplier].append(place)
        is_moved = False
        for places in groups.values():
            items = [self._planned[place] for place in places]
            group = ItemGroup(items, self._store.suppliers, self._limits)
            rules = {k: self._rules[p] for k, p in enumerate(places) if p in self._rules}
            mean = [self._mean_orders[place] for place in places]
            for k, orders in _within_limits(group, rules, mean).items():
                if orders != rules[k].expected_orders({}):
                    self.results[places[k]], is_moved = result_of_rule(rules[k], orders), True
        return is_moved

    def summed(self) -> JointSolution:
        """The store's figures. Its objective is for one period, as a rule's is."""
        for place in self._linked.intersection(self.uncertain):
            if self.results[place].status == "optimal":  # It is so only on the days that it got.
                self.results[place].status, self.results[place].proof = "feasible", {}
        joint = self._joint()
        group = ItemGroup(self._planned, self._store.suppliers, self._limits)
        plan = group.follow(_placed([_orders_in(each) for each in joint.items], group.periods))
        joint.constraints = constraints_of(shared_slacks(group, plan))
        named = {item.supplier for item in self._store.items}
        joint.suppliers = {n: each for n, each in deliveries_of(group, plan).items() if n in named}
        fees = sum(each["cost"] for each in joint.suppliers.values())
        profit = sum(item.values["profit_rate"] for item in joint.items)
        joint.net_cost = fees / len(group.periods) - profit
        if all(item.status == "optimal" for item in joint.items):
            joint.least_net_cost = joint.net_cost
        else:
            joint.status = "feasible"
            joint.message = "Demand is uncertain, and better rules or delivery days may exist."
        return joint

    def without_plan(self, status: Status, message: str) -> PortfolioResult:
        joint = self._joint()
        joint.status, joint.message = status, message
        return to_portfolio_result(self._store, joint)

    def _joint(self) -> JointSolution:
        return joint_of(self._store, [self.results[place] for place in range(len(self._planned))])


def _orders_in(result: Result) -> Orders:
    """The units of every period of its schedule, also where they are 0."""
    return {row["period"]: row["order_quantity"] for row in result.schedule}


def _placed(orders: Sequence[Orders], periods: range) -> list[Orders]:
    """Each item's orders, without those of 0 units and those that arrive after the plan."""
    return [{t: units for t, units in own.items() if units and t in periods} for own in orders]


# 1. The plan for the mean.


def _certainty_equivalent(rule: ReorderPolicy, *, is_tied: bool) -> Instance:
    """The item without its limits on averages. A fill rate becomes a high cost of a lost sale."""
    instance, stated = rule.instance, model_of(rule.instance)[0].rules
    limits = {each.name for each in stated if each.is_limit and is_long_run(each)}
    parameters = {name: value for name, value in instance.parameters.items() if name not in limits}
    if rule.targets.least_fill or not rule.item.shortage.any():
        parameters["lost_sale_cost"] = _prohibitive_cost(rule.item)
    if is_tied and rule.item.pack:  # Its orders may be taken as they are.
        parameters["order_multiple"] = rule.item.pack
    constraints: dict[str, Constraint] = {}
    for each in stated:
        if not is_long_run(each) and each.name in instance.constraints:
            name = each.name
            while name in constraints:  # A function may have given several of one name.
                name += "'"
            constraints[name] = each.statement
    return rebuilt(instance, parameters=parameters, constraints=constraints)


def _prohibitive_cost(item: UncertainItem) -> float:
    """A cost of a lost sale that is far above that of serving it."""
    fee = item.usual("order_cost") / (item.means.mean() or 1)
    return float(100 * (item.usual("unit_cost") + item.keeping + fee) + item.shortage.max()) or 1.0


# 2. A delivery for today's order.


def _with_delivery_for_today(
    group: ItemGroup,
    supplier: str,
    rules: list[ReorderPolicy],
    days: list[int],
    *,
    is_first_needed: bool,
) -> list[int]:
    """The days, with one for today's order if waiting risks more than coming sooner costs.

    The plan for the mean runs the shelf down before its first delivery. That delivery may give way
    to the new one, unless an item with a known demand needs it.
    """
    rules = [rule for rule in rules if rule.item.delivers[rule.item.arrival(0)]]
    if not rules:
        return days
    soonest = 1 + max(rule.item.lead_time for rule in rules)
    first, second, *_ = *days, group.periods.stop, group.periods.stop
    if first <= soonest:
        return days
    interval = max(second - first, first - soonest)
    wait = min(int(rule.item.gaps[rule.item.arrival(0)]) for rule in rules)
    exposed = range(soonest, min(soonest + wait, first))
    risk = sum(_risk_of_waiting(rule, exposed, interval) for rule in rules)
    fee = group.fee(supplier, soonest)
    if risk <= fee * wait / interval:
        return days
    # A cheap delivery is added, and a dear one is moved.
    lasts = all(second - soonest <= rule.item.shelf_life for rule in rules)
    if risk < fee and lasts and not is_first_needed:
        return [soonest, *days[1:]]
    return [soonest, *days]


def _risk_of_waiting(rule: ReorderPolicy, periods: range, interval: int) -> float:
    """The margin that the present stock is expected to miss in these periods.

    It is infinite if that is more sales than the fill rate lets go in an `interval` between orders.
    """
    item, shelf = rule.item, rule.at_mean_demand().follow({}).days.flows["peak_stock"]
    phases = np.arange(periods.stop - 1) % item.phases
    means, deviations = item.means[phases], np.sqrt(np.cumsum(item.variances[phases]))
    lost = sum(
        min(float(Normal(means[t - 1], deviations[t - 1]).beyond(shelf[t])), means[t - 1])
        for t in periods
    )
    if (least := rule.targets.least_fill) and lost > (1 - least) * item.means.mean() * interval:
        return math.inf
    return float(lost * max(item.shortage.mean() - item.usual("unit_cost"), 0))


# 3. The rules.


class _Job(NamedTuple):
    place: int
    rule: ReorderPolicy
    days: list[int] | None
    is_tied: bool


class _Done(NamedTuple):
    places: list[int]
    result: Result
    rule: ReorderPolicy | None
    """Where step 4 may yet change its orders."""


def _find_rule(job: _Job) -> _Done:
    # A supplier's chosen days give the item another round, and so another rule.
    rule = job.rule if job.days is None else ReorderPolicy(job.rule.instance, job.days)
    return _Done([job.place], result_of_rule(rule), rule if job.is_tied else None)


# 4. The limits.


def _within_limits(
    group: ItemGroup, rules: dict[int, ReorderPolicy], mean: list[Orders]
) -> dict[int, Orders]:
    """The rules' orders, moved towards the plan for the mean as far as the group's limits ask.

    Periods are settled in turn. The orders so far, with the rest of that plan, keep the limits.
    """

    def is_feasible(orders: dict[int, Orders]) -> bool:
        every = [orders.get(place, planned) for place, planned in enumerate(mean)]
        return group.follow(_placed(every, group.periods)).is_feasible

    def furthest_towards(wished: dict[int, Orders], period: int) -> dict[int, float]:
        planned = {place: mean[place][period] for place in rules}
        for share in _SHARES:
            tried = {
                place: _between(rules[place].item, units, wished[place].get(period, 0.0), share)
                for place, units in planned.items()
            }
            orders = {p: mean[p] | settled[p] | {period: tried[p]} for p in rules}
            if tried == planned or is_feasible(orders):
                return tried
        return planned

    settled: dict[int, Orders] = {place: {} for place in rules}
    for period in group.periods:
        wished = {place: rule.expected_orders(settled[place]) for place, rule in rules.items()}
        if is_feasible(wished):
            return wished
        for place, units in furthest_towards(wished, period).items():
            if period > rules[place].item.lead_time:
                settled[place][period] = units
    return {place: rule.expected_orders(settled[place]) for place, rule in rules.items()}


def _between(item: UncertainItem, planned: float, wished: float, share: float) -> float:
    """The order that can be placed nearest to this share of the way from `planned` to `wished`."""
    return item.minimum_or_nothing(float(item.in_packs(planned + share * (wished - planned))))
