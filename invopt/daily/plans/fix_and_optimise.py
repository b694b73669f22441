"""Fix-and-optimise: a few items' orders are sized again by beam search, while the rest are held.

The free items feel a constraint by its Lagrange multiplier, which is the relaxation's dual, as a
price on their flows; and by a penalty for going beyond the room that the held items leave.

1. First plans. From the relaxation's solution and on its days, each item in turn is made whole.
   Penalties rise from pass to pass, until no constraint is broken.
2. Improvements. A round frees all items with their delivery days, then each item, then pairs. A
   large group starts with single items, and adds pairs from the second round. A change is kept if
   it breaks less, or else if it costs less.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from invopt.daily.plans.beam_search import BeamSearch, SoftLimit
from invopt.daily.plans.items import GroupPlan, Orders
from invopt.daily.plans.joint_search import Deliveries, JointLimits, JointSearch, Member
from invopt.daily.plans.limits import ConstraintTable, Limits
from invopt.daily.plans.milp import GroupProgram
from invopt.modelling.periods import FLOWS
from invopt.numerics import NOISE, TINY, Array

_ORDERED, _VALUE, _LOST = map(FLOWS.index, ("ordered", "order_value", "lost"))
_WIDTH, _GUIDE_WIDTH, _HURRIED_WIDTH = 120, 40, 15
"""Of an item's beam: alone, as a guide to a joint search, and after the time is up."""
_JOINT_WIDTH = 400
"""The states of a joint search. Each round of improvements adds as many."""
MOST_TOGETHER = 12
"""A group with more items is large."""
_PENALTIES = (0.03, 0.3, 3, 1e3, 1e3, 1e3)
"""For a unit beyond a shared limit in each of the first passes, as a multiple of its scale."""
_STRICT_PENALTY = 1e5
"""For an item's own limits, and for all limits in the improvements."""
_MINIMUM_AS_FEE = 0.1
"""The share of a min_order_value that an item's estimates count as a fee."""


class FixAndOptimise:
    """`x` solves the relaxed program, and `duals` price its rows. A `place` is an item's index."""

    def __init__(
        self, program: GroupProgram, x: Array, duals: Array, is_late: Callable[[], bool]
    ) -> None:
        self._program, self._group, self._is_late = program, program.group, is_late
        self._x = x.copy()
        """The flows of the present orders. An item that has none yet keeps the relaxation's."""
        self._orders: list[Orders] = [{} for _ in self._group.items]
        self._costs = np.array(program.milp.cost, float)

        self._table = table = ConstraintTable(program)
        self._multipliers = np.where(table.is_shared | table.is_total, table.multipliers(duals), 0)
        turnover = float(np.abs(self._costs * x).sum()) or 1.0
        self._turnovers = turnover / np.where(table.is_total, 1, len(self._group.periods))

        row_of = {name: row for row, name in enumerate(self._group.suppliers)}
        self._supplier_of = np.array(
            [row_of.get(each.supplier or "", len(row_of)) for each in self._group.instances]
        )
        """Each item's row in the program's `days`."""
        self._fees = np.where(program.days < 0, np.inf, self._costs[program.days])
        self._fees[-1] = 0

    def first_plans(self) -> Iterator[GroupPlan]:
        """The plan after each pass, until one is feasible."""
        turns = list(range(len(self._orders)))
        for number, penalty in enumerate(_PENALTIES):
            is_open = self._present_days()
            days = Deliveries(np.where(is_open, self._fees, np.inf), is_open)
            for place in turns:
                if number == 0 or self._table.is_broken_by(place, self._x):
                    (orders,) = self._best_orders([place], days, self._multipliers, penalty)
                    self._take(place, orders)
            self._close_unused_days()
            yield (plan := self._group.follow(list(self._orders)))
            if plan.is_feasible:
                return
            turns.reverse()

    def improvements(self, plan: GroupPlan | None, number: int) -> Iterator[GroupPlan]:
        """The plans of the round with this number, from `plan` or else the latest orders."""
        count, width = len(self._orders), (number + 1) * _JOINT_WIDTH
        everything, is_large = list(range(count)), count > MOST_TOGETHER
        if plan:
            self._take_all(everything, plan.orders)
        passes = [[[place] for place in everything]]
        if count > 1 and not is_large:
            self._try(everything, width, moves_days=True)
            passes.insert(0, [everything])
        if count > 2 and (number > 0 or not is_large):
            step = 1 + number % (count - 1)
            passes.append([[place, (place + step) % count] for place in everything])
        for neighbourhoods in passes:
            for places in neighbourhoods:
                self._try(places, width)
            yield self._group.follow(list(self._orders))

    def _try(self, places: list[int], width: int, *, moves_days: bool = False) -> None:
        """Free these items, and keep their new orders if they are better."""
        if self._is_late():
            return
        days, multipliers = Deliveries(self._fees, self._days_without(places)), self._multipliers
        if len(places) == 1:  # It may have all the room that the others leave.
            multipliers = np.where(self._table.is_total, multipliers, 0)
        found = self._best_orders(places, days, multipliers, _STRICT_PENALTY, width, moves_days)
        if found != (before := [self._orders[place] for place in places]):
            faults = self._faults_and_cost()
            self._take_all(places, found)
            if self._faults_and_cost() >= faults:
                self._take_all(places, before)

    def _faults_and_cost(self) -> tuple[float, float, float]:
        """The demand that is lost but may not be, the excess over the limits, and the net cost."""
        must_serve = [not item.periods.may_lose for item in self._group.items]
        unserved = self._x[self._program.flows[must_serve, _LOST]].sum()
        return unserved, self._table.excess(self._x).sum(), float((self._costs * self._x).sum())

    # The search for the free items.

    def _best_orders(
        self,
        places: list[int],
        days: Deliveries,
        multipliers: Array,
        penalty: float,
        width: int = _JOINT_WIDTH,
        moves_days: bool = False,
    ) -> list[Orders]:
        """These items' orders. With `moves_days`, no price favours the present days."""
        table, limits = self._table, self._table.limits_on(places, self._x)
        prices, sizes = limits.at_rows(multipliers), table.sizes(self._x)
        if moves_days:
            prices[:] = prices.mean(1, keepdims=True)
            prices[limits.on_delivery.any((1, 2))] = 0  # A minimum counts as a fee.
        scales = self._turnovers / np.where(sizes > 0, sizes, 1)
        penalties = limits.at_rows(scales * np.where(table.is_shared, penalty, _STRICT_PENALTY))
        is_joint = limits.is_total | (limits.weights.any((2, 3)).sum(1) > 1)
        is_alone = len(places) == 1 and not is_joint.any()
        own_width = _HURRIED_WIDTH if self._is_late() else _WIDTH if is_alone else _GUIDE_WIDTH

        flows = self._program.flows[places]
        uses = np.einsum("lmft,mft->lmt", limits.weights, self._x[flows])
        surcharges = np.einsum("lt,lmft->mft", prices, limits.weights)
        surcharges[:, _ORDERED] += self._fee_shares(places, days, moves_days)
        # A limit that the joint search keeps only suggests a size of order to its members.
        own_penalties, members = np.where(is_joint[:, None], 0, penalties), []
        for m, place in enumerate(places):
            item, supplier = self._group.items[place].periods, self._supplier_of[place]
            held = limits.held + np.delete(uses, m, 1).sum(1)
            own = _soft_limits(limits._replace(held=held), m, supplier, days, own_penalties)
            open_days = [t for t in item.deliveries if days.fees[supplier, t - 1] < np.inf]
            search = BeamSearch(
                item, self._costs[flows[m]] + surcharges[m], open_days, own, own_width
            )
            members.append(Member(search, surcharges[m], limits.weights[is_joint, m], supplier))
        if is_alone:
            return [members[0].search.orders()]

        used = uses.sum(1).cumsum(1)
        joint = JointLimits(
            limits.is_total,
            limits.held - NOISE * limits.at_rows(sizes),
            limits.on_delivery,
            np.where(limits.is_total[:, None], used[:, -1:] - used, 0),
            prices,
            limits.at_rows(scales),
            penalties,
        )
        joint = JointLimits(*(each[is_joint] for each in joint))
        return JointSearch(members, days, joint, width).orders()

    def _fee_shares(self, places: list[int], days: Deliveries, moves_days: bool) -> Array:
        """What each item's own search counts for a delivery, in each period."""
        suppliers = self._supplier_of[places]
        fees = np.where(days.is_certain | np.isinf(days.fees), 0, days.fees)[suppliers]
        if len(places) == 1:
            return np.asarray(fees)
        minimums = [each.get("min_order_value", 0) for each in self._group.suppliers.values()]
        fees += _MINIMUM_AS_FEE * np.array([*minimums, 0])[suppliers, None]
        if not moves_days:
            return np.where(self._present_days()[suppliers], 0, fees)
        values = self._x[self._program.flows[places, _VALUE]].sum(1) + TINY
        return np.asarray(fees * (values / np.bincount(suppliers, values)[suppliers])[:, None])

    # The present orders.

    def _take(self, place: int, orders: Orders) -> None:
        self._orders[place], followed = orders, self._group.items[place].follow(orders)
        flows = [list(followed.days.flows[name].values()) for name in FLOWS]
        self._x[self._program.flows[place]] = flows

    def _take_all(self, places: Sequence[int], every: Sequence[Orders]) -> None:
        for place, orders in zip(places, every, strict=True):
            if orders != self._orders[place]:
                self._take(place, orders)
        self._close_unused_days()

    def _close_unused_days(self) -> None:
        """Make the deliveries just those that some item uses."""
        days = self._program.days
        self._x[days[days >= 0]] = self._days_without([])[days >= 0]

    def _days_without(self, places: list[int]) -> Array:
        """By supplier and period: whether it comes for an item other than these."""
        is_ordered = self._x[self._program.flows[:, _ORDERED]] > 0
        is_ordered[places] = False
        comes = np.zeros(self._fees.shape, bool)
        np.logical_or.at(comes, self._supplier_of, is_ordered)
        comes[-1] = True
        return comes

    def _present_days(self) -> Array:
        comes = (self._program.days >= 0) & (self._x[self._program.days] > 0.5)
        comes[-1] = True
        return np.asarray(comes)


def _soft_limits(
    limits: Limits, member: int, supplier: int, days: Deliveries, penalties: Array
) -> dict[int, list[SoftLimit]]:
    """The limits of each period on one of the free items."""
    by_period = defaultdict(list)
    is_felt = limits.weights[:, member].any(1) & ~limits.is_total[:, None]
    for limit, t in np.argwhere(is_felt).tolist():
        weights, room = limits.weights[limit, member, :, t].copy(), -limits.held[limit, t]
        if days.is_certain[supplier, t]:
            room -= limits.on_delivery[limit, supplier, t]
        else:  # Its order brings the delivery.
            weights[_ORDERED] += limits.on_delivery[limit, supplier, t]
        by_period[t + 1].append(SoftLimit(weights, room, penalties[limit, t]))
    return by_period
