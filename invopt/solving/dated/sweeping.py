"""Sweeps a group's items in turn, each within what the others leave of the shared limits."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator

import numpy as np

from invopt.modelling.periods import FLOWS
from invopt.numerics import FEASIBLE, PROVED, Array
from invopt.solving.dated.groups import Plan
from invopt.solving.dated.items import Orders
from invopt.solving.dated.program import GroupProgram, RuleRow
from invopt.solving.dated.sweep import Limit, Sweep

_KINDS = 120
_PRESSURES = (0.03, 0.3, 3, 1e3, 1e3, 1e3)
"""In each pass: the penalty for passing a shared limit, against what a unit of it costs to buy."""
_STRICT, _LAST_PASSES = 1e5, 3


class Sweeping:
    """`x` solves the relaxed program, and `duals` price its rows."""

    def __init__(self, program: GroupProgram, x: Array, duals: Array) -> None:
        self.program, self.group, self.x = program, program.group, x.copy()
        self.charges = {
            r.row: -duals[r.row] for r in program.rules if r.period is None or r.owner is None
        }
        flows = program.flows
        self.place = np.full((len(x), 3), -1)
        """For each column that is a flow: its item, flow and period."""
        self.place[flows.ravel()] = np.indices(flows.shape).reshape(3, -1).T
        self.of_item = defaultdict(list)
        for rule in program.rules:
            for item in set(self.place[rule.columns, 0].tolist()):
                self.of_item[item].append(rule)
        self.orders: list[Orders] = [{} for _ in self.group.items]
        self.turnover = float(np.abs(np.array(program.milp.cost) * x).sum()) or 1.0

    def plans(self, is_late: Callable[[], bool]) -> Iterator[Plan]:
        """Until one keeps every rule, and then while using the room that is left gains."""
        due, rules = list(range(len(self.orders))), self.program.rules
        for number, pressure in enumerate(_PRESSURES):
            for place in due:
                if number and not any(map(self._excess, self.of_item[place])):
                    continue
                self._take(place, self._sweep(place, pressure, _KINDS // (8 if is_late() else 1)))
            yield (plan := self._plan())
            if plan.is_feasible:
                break
            for rule in rules:  # A limit on the whole plan acts only through its charge.
                if rule.period is None and (excess := self._excess(rule)):
                    floor = 0.02 * self._unit_price(rule) * np.sign(excess)
                    self.charges[rule.row] = self.charges[rule.row] * 1.3 + floor * 4**number
            due.reverse()
        self.charges = {rule.row: self.charges[rule.row] for rule in rules if rule.period is None}
        is_linked = any(rule.owner is None and rule.period for rule in rules)
        for _ in range(_LAST_PASSES * (plan.is_feasible and is_linked)):
            for place in due:
                if not is_late():
                    self._take_if_better(place, self._sweep(place, _STRICT, _KINDS))
            before, plan = plan, self._plan()
            yield plan
            if plan.net_cost > before.net_cost - PROVED * abs(before.net_cost):
                break

    def _take(self, place: int, orders: Orders) -> float:
        """Returns the item's net cost."""
        self.orders[place], followed = orders, self.group.items[place].follow(orders)
        self.x[self.program.flows[place]] = [list(followed.days.flows[n].values()) for n in FLOWS]
        return followed.net_cost

    def _take_if_better(self, place: int, orders: Orders) -> None:
        cost = self._take(place, before := self.orders[place])
        if self._take(place, orders) > cost or any(map(self._excess, self.of_item[place])):
            self._take(place, before)

    def _plan(self) -> Plan:
        days = self.group.deliveries(self.orders)
        for day, column in self.program.delivers.items():
            self.x[column] = day in days
        return self.group.follow(list(self.orders))

    def _excess(self, rule: RuleRow) -> float:
        columns, weights = rule.columns, rule.weights
        terms = weights * self.x[columns]
        excess = float(terms.sum())
        is_broken = excess > 0 or rule.is_equality
        return excess if is_broken and abs(excess) > FEASIBLE / 2 * np.abs(terms).sum() else 0

    def _unit_price(self, rule: RuleRow) -> float:
        """The group's turnover, for each unit that this rule sees of it."""
        columns, weights = rule.columns, rule.weights
        size = np.abs(weights * self.x[columns]).sum() or np.abs(weights).sum() or 1
        share = 1 if rule.period is None else len(self.group.periods)
        return float(self.turnover / share / size)

    def _sweep(self, place: int, pressure: float, kinds: int) -> Orders:
        program, item = self.program, self.group.items[place]
        prices, limits = np.array(program.milp.cost, float)[program.flows[place]], defaultdict(list)
        for rule in self.of_item[place]:
            columns, weights = rule.columns, rule.weights
            is_own = self.place[columns, 0] == place
            _, flows, periods = self.place[columns[is_own]].T
            prices[flows, periods] += self.charges.get(rule.row, 0) * weights[is_own]
            if rule.period is not None and (periods == rule.period - 1).all():
                own = np.bincount(flows, weights[is_own], len(FLOWS))
                room = -float(weights[~is_own] @ self.x[columns[~is_own]])
                penalty = self._unit_price(rule) * (pressure if rule.owner is None else _STRICT)
                for sign in (1, -1)[: 1 + rule.is_equality]:
                    limits[rule.period].append(Limit(sign * own, sign * room, penalty))
        supplier = item.instance.supplier
        days = [
            period
            for period in item.periods.deliveries
            if self.x[program.delivers.get((supplier, period), program.one)] > 0.5
        ]
        return Sweep(item.periods, prices, days, limits, kinds).orders()
