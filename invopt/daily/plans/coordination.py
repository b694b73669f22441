"""Plans a group item by item: block coordinate descent, with a penalty method for its limits.

It starts from the solution of the MILP's relaxation. In each pass, an item's orders are sized again
by beam search while the others' are held. The item feels a constraint in two ways:

- by its Lagrange multiplier, which is the relaxation's dual, as a price on the item's flows;
- if it is of one period, by a penalty for going beyond the room that the other items leave.

Penalties rise from pass to pass, and the items take turns in reverse, until the plan is feasible.
A few last passes, without the multipliers of single periods, then use the room that is left.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator

import numpy as np

from invopt.daily.plans.beam_search import BeamSearch, SoftLimit
from invopt.daily.plans.items import GroupPlan, Orders
from invopt.daily.plans.milp import ConstraintRow, GroupProgram
from invopt.modelling.periods import FLOWS
from invopt.numerics import FEASIBLE, PROVED, Array

_BEAM_WIDTH, _HURRIED_WIDTH = 120, 15
"""The second is for finishing the first plan after the time is up."""
_PENALTIES = (0.03, 0.3, 3, 1e3, 1e3, 1e3)
"""For a unit beyond a shared limit in each pass, as a multiple of that unit's `_price_scale`."""
_STRICT_PENALTY = 1e5
"""For an item's own limits, and for all limits in the last passes."""
_LAST_PASSES = 3


class CoordinateDescent:
    """`x` solves the relaxed program, and `duals` price its rows. A `place` is an item's index."""

    def __init__(
        self, program: GroupProgram, x: Array, duals: Array, is_late: Callable[[], bool]
    ) -> None:
        self._program, self._group, self._is_late = program, program.group, is_late
        self._x = x.copy()
        """The flows of the present orders. An item that has none yet keeps the relaxation's."""
        self._orders: list[Orders] = [{} for _ in self._group.items]
        self._turns = list(range(len(self._orders)))
        self._turnover = float(np.abs(np.array(program.milp.cost) * x).sum()) or 1.0
        self._multipliers = {
            each.row: -duals[each.row]
            for each in program.constraints
            if each.period is None or each.owner is None
        }
        self._flow_at = np.full((len(x), 3), -1)
        """For each column that is a flow: its item, flow and period."""
        self._flow_at[program.flows.ravel()] = np.indices(program.flows.shape).reshape(3, -1).T
        self._constraints_on: dict[int, list[ConstraintRow]] = defaultdict(list)
        for constraint in program.constraints:
            for place in set(self._flow_at[constraint.columns, 0].tolist()):
                self._constraints_on[place].append(constraint)

    def plans(self) -> Iterator[GroupPlan]:
        """The plan after each pass."""
        for number, penalty in enumerate(_PENALTIES):
            for place in self._turns:
                if number == 0 or self._breaks_a_constraint(place):
                    width = _HURRIED_WIDTH if self._is_late() else _BEAM_WIDTH
                    self._take(place, self._best_orders(place, penalty, width))
            yield (plan := self._plan())
            if plan.is_feasible:
                yield from self._improvements_on(plan)
                return
            self._raise_multipliers(number)
            self._turns.reverse()

    def _raise_multipliers(self, number: int) -> None:
        """Those of broken limits on the whole plan, which the beam search feels in no other way."""
        for constraint in self._program.constraints:
            if constraint.period is None and (excess := self._excess(constraint)):
                step = 0.02 * self._price_scale(constraint) * np.sign(excess) * 4**number
                self._multipliers[constraint.row] = self._multipliers[constraint.row] * 1.3 + step

    def _improvements_on(self, plan: GroupPlan) -> Iterator[GroupPlan]:
        """The last passes, which keep the plan feasible and end when one gains too little."""
        constraints = self._program.constraints
        if not any(each.owner is None and each.period for each in constraints):
            return
        self._multipliers = {
            each.row: self._multipliers[each.row] for each in constraints if each.period is None
        }
        for _ in range(_LAST_PASSES):
            for place in self._turns:
                if not self._is_late():
                    orders = self._best_orders(place, _STRICT_PENALTY, _BEAM_WIDTH)
                    self._take_if_better(place, orders)
            before, plan = plan, self._plan()
            yield plan
            if plan.net_cost > before.net_cost - PROVED * abs(before.net_cost):
                return

    def _best_orders(self, place: int, penalty: float, width: int) -> Orders:
        """One item's orders by beam search, on its supplier's days and with the others' held."""
        program, item = self._program, self._group.items[place]
        prices, limits = np.array(program.milp.cost, float)[program.flows[place]], defaultdict(list)
        for constraint in self._constraints_on[place]:
            columns, weights = constraint.columns, constraint.weights
            is_own = self._flow_at[columns, 0] == place
            _, flows, periods = self._flow_at[columns[is_own]].T
            prices[flows, periods] += self._multipliers.get(constraint.row, 0) * weights[is_own]
            if constraint.period is not None and (periods == constraint.period - 1).all():
                own = np.bincount(flows, weights[is_own], len(FLOWS))
                room = -float(weights[~is_own] @ self._x[columns[~is_own]])
                factor = penalty if constraint.owner is None else _STRICT_PENALTY
                price = self._price_scale(constraint) * factor
                limits[constraint.period].append(SoftLimit(own, room, price))
                if constraint.is_equality:
                    limits[constraint.period].append(SoftLimit(-own, -room, price))
        supplier = item.instance.supplier
        days = [
            period
            for period in item.periods.deliveries
            if self._x[program.delivers.get((supplier, period), program.one)] > 0.5
        ]
        return BeamSearch(item.periods, prices, days, limits, width).orders()

    def _take(self, place: int, orders: Orders) -> float:
        """Make these the item's orders. Returns its net cost."""
        self._orders[place], followed = orders, self._group.items[place].follow(orders)
        flows = [list(followed.days.flows[name].values()) for name in FLOWS]
        self._x[self._program.flows[place]] = flows
        return followed.net_cost

    def _take_if_better(self, place: int, orders: Orders) -> None:
        before = self._orders[place]
        cost_before = self._take(place, before)
        if self._take(place, orders) > cost_before or self._breaks_a_constraint(place):
            self._take(place, before)

    def _plan(self) -> GroupPlan:
        """The present orders, simulated. A delivery that no item uses is closed from now on."""
        days = self._group.deliveries(self._orders)
        for day, column in self._program.delivers.items():
            self._x[column] = day in days
        return self._group.follow(list(self._orders))

    def _breaks_a_constraint(self, place: int) -> bool:
        return any(map(self._excess, self._constraints_on[place]))

    def _excess(self, constraint: ConstraintRow) -> float:
        """By how much the present orders break it. It is 0 within the tolerance."""
        terms = constraint.weights * self._x[constraint.columns]
        excess = float(terms.sum())
        is_broken = excess > 0 or constraint.is_equality
        return excess if is_broken and abs(excess) > FEASIBLE / 2 * np.abs(terms).sum() else 0

    def _price_scale(self, constraint: ConstraintRow) -> float:
        """Roughly the money that goes with one unit of a constraint: turnover over its usage."""
        columns, weights = constraint.columns, constraint.weights
        usage = np.abs(weights * self._x[columns]).sum() or np.abs(weights).sum() or 1
        periods = 1 if constraint.period is None else len(self._group.periods)
        return float(self._turnover / periods / usage)
