"""A dynamic programme that chooses the orders of a horizon: their number, times, tiers and packs.

The state is a time t at which the shelf is empty. A decision is the next order: its arrival s ≥ t,
after a shortage if those are allowed, its size q, and the time e at which its stock runs out or is
written off. With c the present net cost of that step (`next_orders.py`), the cost to go is

    V(horizon) = 0,        V(t) = min over s, q, e of  c(t, s, q, e) + V(e)

This is the recursion of Wagner and Whitin (1958), in continuous time. As there, an order arrives
only when stock is gone, so the state needs no stock level. Here that is an assumption of the
model, which keeps the recursion valid with decay, shortages, packs and price breaks.

Packs run out between the points of any grid, so it is solved approximately, in three passes:

1. Backward induction estimates V on a grid of times, with linear interpolation.
2. A beam search builds plans forwards, an order at a time and with exact times. Of the partial
   plans that end in the same cell of time, it keeps the one with the least cost so far plus V.
3. The same search refines a plan in ever narrower corridors around its times, as in discrete
   differential dynamic programming.

A limit on the number of orders is no part of the state. Pass 1 relaxes it by a Lagrange multiplier
on each order, and passes 2 and 3 enforce it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, count, pairwise
from typing import NamedTuple, TypeAlias

import numpy as np

from invopt.cycles.horizon.counts import largest_order
from invopt.cycles.horizon.next_orders import NextOrders, Orders, spaced
from invopt.cycles.nlp.local_solves import in_lockstep
from invopt.modelling.structure import Structure
from invopt.numerics import NOISE, Array
from invopt.problems.validation import MOST_CYCLES

_GRID_PER_CYCLE = 12
_WAITS = np.array([0, 0.02, 0.05, 0.1, 0.16, 0.24, 0.34, 0.46, 0.6, 0.8, 1.1, 1.6, 2.5, 5, np.inf])
"""The shortages that the backward pass tries, in typical cycles."""
_ROWS_AT_ONCE = 500

_CELLS_PER_CYCLE, _BEAM_WIDTH = 24, 48
_FEW_ORDERS = 12
"""Up to so many, the beam search can afford to be twice as fine."""
_BEAM_WAITS = np.array([0, 0.3, 0.6, 0.8, 1, 1.2, 1.5, 2.2, np.inf])
"""The shortages that the beam search tries, as multiples of the backward pass's median."""
_COUNTS_BEYOND = 3
"""The beam search goes on for so many orders past the count of its best plan."""
_PLANS_PER_COUNT = 6
_GOLDEN = (math.sqrt(5) - 1) / 2

_CORRIDOR = np.arange(-6, 7)
"""The offsets, in steps, that a refinement tries for each stock-out."""
_MOST_REFINEMENTS = 12


class OrderPlan(NamedTuple):
    value: float
    """Its net cost, as far as the programme knows it."""
    orders: Orders

    @property
    def cycles(self) -> int:
        return len(self.orders.time)


class _Transitions(NamedTuple):
    """For each time of the grid, an array of the orders that can follow a stock-out then."""

    grid: Array
    arrivals: list[Array]
    stockouts: list[Array]
    costs: list[Array]


@dataclass
class _CostToGo:
    """V at each time of the grid, and the policy that attains it."""

    grid: Array
    values: Array
    counts: Array
    """The number of orders still to come."""
    waits: Array
    """The shortage before the next order."""
    ages: Array
    """How long that order's stock lasts."""

    def __call__(self, times: Array) -> Array:
        return np.asarray(np.interp(times, *self._finite))

    @property
    def has_plan(self) -> bool:
        return bool(np.isfinite(self.values[0]))

    @cached_property
    def _finite(self) -> tuple[Array, Array]:
        # Next to an infeasible time, the grid cannot tell which side of the border a time is on.
        is_finite = np.isfinite(self.values)
        return self.grid[is_finite], self.values[is_finite]


class _Expansion(NamedTuple):
    """A beam search's request for the orders that can follow its partial plans."""

    last: Orders
    times: Array
    ages: Array


_BeamSearch: TypeAlias = Generator[list[_Expansion], list[Orders], list[OrderPlan]]
_Moves: TypeAlias = Callable[[int, Orders], tuple[Array, Callable[[Array], Array]]]
"""From a stage and its partial plans: the order times to try, and for those, the ages to try."""


class Programme:
    """For one item, with its price and its own decisions fixed in `numbers`.

    Making one runs the backward pass.
    """

    def __init__(self, structure: Structure, numbers: Mapping[str, float]) -> None:
        self._next = NextOrders(structure, numbers)
        self.limits, self._has_shortages = self._next.limits, structure.has_shortages
        self.pack_cost = self._next.pack_cost
        self._horizon = numbers["horizon"]
        self._money = numbers["scale.money"] * self._horizon
        self._surcharge = 0.0
        """On each order: the Lagrange multiplier that steers the count into its allowed range."""
        self._least_refined = math.inf
        """The best value that any refinement has reached."""
        share_allowed = min(largest_order(structure, numbers) / numbers["scale.quantity"], 1)
        self._typical = self._within_limits(numbers["scale.time"] * share_allowed)
        """The length of a typical cycle, which sets the spacing of every grid."""
        with np.errstate(all="ignore"):
            self._to_go = self._fitted_cost_to_go()
            self._heuristics = [self._to_go]
            """The estimates of V that rank partial plans."""
            if self.limits.pack and np.isfinite(self.estimate):
                # With packs V is a sawtooth, which a grid can misjudge. Without them it is smooth.
                relaxed = replace(structure, given=structure.given - {"order_multiple"})
                smooth = self._backward(self._transitions(NextOrders(relaxed, numbers)))
                if smooth.has_plan:
                    self._heuristics.append(smooth)

    @property
    def estimate(self) -> float:
        """Roughly the least net cost, V(0); infinite if the grid holds no plan."""
        return self._without_surcharge(self._to_go)

    @property
    def low_estimate(self) -> float:
        """The same, but free of the errors that packs cause on a grid."""
        return min(map(self._without_surcharge, self._heuristics))

    def _without_surcharge(self, to_go: _CostToGo) -> float:
        return float(to_go.values[0] - self._surcharge * to_go.counts[0])

    @property
    def cycles(self) -> float:
        """Roughly the best count."""
        return float(self._to_go.counts[0])

    # Pass 1: backward induction.

    def _fitted_cost_to_go(self) -> _CostToGo:
        """V, on a grid that is redrawn until it suits the length of the cycles found on it."""
        for tries_left in (3, 2, 1, 0):
            to_go = self._with_allowed_count(self._transitions(self._next))
            found = self._horizon / to_go.counts[0] if to_go.has_plan else self._typical / 4
            found = self._within_limits(found)
            if 0.7 < found / self._typical < 2 or not tries_left:
                break
            self._typical = found
        return to_go

    def _within_limits(self, length: float) -> float:
        """The nearest mean length of a cycle that the limits allow."""
        limits, horizon = self.limits, self._horizon
        length = max(length, limits.step, horizon / min(limits.most, MOST_CYCLES))
        return min(length, horizon / limits.fewest)

    def _with_allowed_count(self, transitions: _Transitions) -> _CostToGo:
        """V with the surcharge, found by bisection, at which the best count is an allowed one."""
        limits, self._surcharge = self.limits, 0.0
        low, high, middle = -20.0, 20.0, 0.0
        for _ in range(16):
            to_go = self._backward(transitions)
            cycles = to_go.counts[0]
            if limits.fewest - 0.5 <= cycles <= limits.most + 0.5 or np.isinf(to_go.values[0]):
                break
            low, high = (middle, high) if cycles > limits.most else (low, middle)
            middle = (low + high) / 2
            self._surcharge = 0.01 * self._money / limits.fewest * math.sinh(middle)
        return to_go

    def _backward(self, transitions: _Transitions) -> _CostToGo:
        """The recursion itself."""
        grid, arrivals, stockouts, costs = transitions
        grid = np.append(grid, self._horizon)
        values, counts, waits, ages = np.zeros((4, len(grid)))
        values[:-1] = np.inf
        # V is held flat for a hair on each side of a grid point. Otherwise rounding could move a
        # stock-out on that point into a cell whose other end is infinite.
        hair = NOISE * self._horizon
        knots = np.maximum.accumulate((grid[:, None] + [-hair, hair]).ravel())
        at_knots = values.repeat(2)
        for here in reversed(range(len(grid) - 1)):
            totals = np.fmin(costs[here] + np.interp(stockouts[here], knots, at_knots), np.inf)
            best = totals.argmin()
            arrival, stockout = arrivals[here][best], stockouts[here][best]
            at_knots[2 * here : 2 * here + 2] = values[here] = totals[best] + self._surcharge
            counts[here] = 1 + np.interp(stockout, grid, counts)
            waits[here], ages[here] = arrival - grid[here], stockout - arrival
        return _CostToGo(grid, values, counts, waits, ages)

    def _grid(self) -> Array:
        """The states: the times at which orders may come and, with shortages, those between."""
        limits, horizon = self.limits, self._horizon
        cells = max(math.ceil(_GRID_PER_CYCLE * horizon / self._typical), 4 * _GRID_PER_CYCLE)
        even = allowed = np.linspace(0, horizon, cells + 1)[:-1]
        if limits.times is not None:
            allowed = limits.times[:-1]
        elif limits.step:
            allowed = np.floor(even / limits.step + NOISE) * limits.step
        return np.unique(np.append(allowed, even) if self._has_shortages else allowed)

    def _transitions(self, next_orders: NextOrders) -> _Transitions:
        grid, limits, typical = self._grid(), self.limits, self._typical
        # The state does not say when the last order came, so a typical time stands in for that.
        last_times = grid - min(typical, limits.ages[1]) / 2
        if limits.times is not None:
            last_times = limits.times[np.maximum(np.searchsorted(limits.times, grid) - 1, 0)]
        times = grid[:, None]
        if self._has_shortages:
            wished = times + typical * _WAITS
            times = limits.order_times(wished, last_times[:, None], times, knows_last=False)
            times[0] = 0
        ages = self._distinct_ages(spaced(typical, limits.ages[1], _GRID_PER_CYCLE))

        found, width = _Transitions(grid, [], [], []), times.shape[1]
        for first in range(0, len(grid), size := _ROWS_AT_ONCE // width):
            block = slice(first, first + size)
            last = Orders.ending_at(grid[block].repeat(width), last_times[block].repeat(width))
            orders = next_orders.after(last, times[block].ravel(), ages, typical, knows_last=False)
            by_state = len(grid[block]), -1
            found.arrivals.extend((orders.time + 0 * orders.age).reshape(by_state))
            found.stockouts.extend(orders.stockout.reshape(by_state))
            found.costs.extend(orders.cost.reshape(by_state))
        return found

    def _distinct_ages(self, ages: Array) -> Array:
        """The nearest allowed ages, each once."""
        if self.limits.times is not None:
            return ages
        return np.unique(self.limits.stock_times(ages, np.zeros(1)))

    # Pass 2: the beam search.

    def plans(self) -> list[OrderPlan]:
        """The best few plans for each count near the best, in order of value."""
        if not np.isfinite(self.estimate):
            return []
        to_go, typical, cells = self._to_go, self._typical, _CELLS_PER_CYCLE * self._fineness
        is_finite = np.isfinite(to_go.values)
        oldest = min(1.5 * max(to_go.ages[is_finite].max(), typical), self.limits.ages[1])
        waits = _BEAM_WAITS * max(np.median(to_go.waits[is_finite]), _WAITS[1] * typical)

        def moves(stage: int, last: Orders) -> tuple[Array, Callable[[Array], Array]]:
            # Ages that shift from order to order favour no count over its neighbours.
            ages = self._distinct_ages(spaced(typical, oldest, cells, stage * _GOLDEN % 1))
            best_wait = np.interp(last.stockout, to_go.grid, to_go.waits)[:, None]
            times = last.stockout[:, None] + np.hstack([waits + 0 * best_wait, best_wait])
            return times, lambda _: ages

        with np.errstate(all="ignore"):
            search = self._beam_search(moves, typical / cells, _BEAM_WIDTH * self._fineness**2)
            (plans,) = in_lockstep([search], self._expand)
        return sorted(plans, key=lambda plan: plan.value)

    @property
    def _fineness(self) -> int:
        return 2 if self.cycles <= _FEW_ORDERS and not self._has_shortages else 1

    def _beam_search(
        self, moves: _Moves, cell: float, width: int, cycles: int | None = None
    ) -> _BeamSearch:
        """Each stage adds an order to every partial plan. With `cycles`, only that count ends one.

        `cell` is the span of time within which partial plans compete, and `width` is how many
        cells survive a stage.
        """
        limits, last = self.limits, Orders.before_first()
        history: list[tuple[Array, Array]] = []
        plans, best_value, best_count = [], math.inf, MOST_CYCLES
        for placed in count(1):
            times, ages = moves(placed - 1, last)
            parents, times = self._distinct_times(times, last, is_first=placed == 1)
            if not len(parents):
                break
            (found,) = yield [_Expansion(last.take(parents), times, ages(times))]
            found = found._replace(cost=found.cost + last.cost[parents, None])
            ends, costs = found.stockout, found.cost

            is_complete = ends >= self._horizon * (1 - NOISE)
            if cycles in (None, placed) and is_complete.any() and limits.allows_count(placed):
                for row, column in _cheapest_entries(np.where(is_complete, costs, np.inf)):
                    plan = _traced_back(found.take((row, column)), parents[row], history)
                    best_value, best_count = min((best_value, best_count), (plan.value, placed))
                    plans.append(plan)
            if placed >= (cycles or min(limits.most, best_count + _COUNTS_BEYOND, MOST_CYCLES)):
                break

            # Short of the fewest orders, a complete plan may go on with empty ones.
            may_go_on = ~is_complete | (placed < limits.fewest)
            rows, columns = np.nonzero(np.isfinite(costs) & may_go_on)
            kept = self._survivors(ends[rows, columns], costs[rows, columns], cell, width)
            last = found.take((rows[kept], columns[kept]))
            history.append((np.array(last), parents[rows[kept]]))
        return plans

    def _expand(self, requests: list[_Expansion]) -> list[Orders]:
        """Price a stage of several beam searches at once, which takes little longer than one."""
        lasts, times, ages = zip(*requests, strict=True)
        last = Orders(*map(np.concatenate, zip(*lasts, strict=True)))
        found = self._next.after(last, np.concatenate(times), np.concatenate(ages), self._typical)
        found, ends = found.broadcast(), accumulate(map(len, times), initial=0)
        return [found.take(slice(first, end)) for first, end in pairwise(ends)]

    def _distinct_times(self, times: Array, last: Orders, *, is_first: bool) -> tuple[Array, Array]:
        """The partial plan that each allowed time for the next order continues, and those times."""
        if is_first or not self._has_shortages:
            return np.arange(len(last.time)), last.stockout
        times = self.limits.order_times(times, last.time[:, None], last.stockout[:, None])
        times = np.sort(times, 1)
        is_new = np.diff(times, prepend=-1) > 0
        return np.nonzero(is_new)[0], times[is_new]

    def _survivors(self, ends: Array, costs: Array, cell: float, width: int) -> Array:
        """The partial plans to keep: by each heuristic, the best one in each of the best cells."""
        if not len(ends):
            return np.zeros(0, int)
        cell_of = np.round(ends / cell).astype(int)
        cell_of -= cell_of.min()
        if cell_of.max() > 10 * len(cell_of):  # Most cells are empty, so number only the others.
            cell_of = np.unique(cell_of, return_inverse=True)[1]
        cell_count, kept = cell_of.max() + 1, np.zeros(len(ends), bool)
        for to_go in self._heuristics:
            totals = costs + to_go(ends)
            least, winners = np.full(cell_count, np.inf), np.zeros(cell_count, int)
            np.minimum.at(least, cell_of, totals)
            leaders = np.flatnonzero(totals == least[cell_of])
            winners[cell_of[leaders]] = leaders
            best = np.argsort(least)[:width]
            kept[winners[best[least[best] < least[best[0]] + self._most_behind]]] = True
        return np.flatnonzero(kept)

    @property
    def _most_behind(self) -> float:
        """A partial plan that is further behind the best than this will not catch up."""
        if self._surcharge:  # Then the best may be heading for a count that is not allowed.
            return math.inf
        return 2 * self._money / self.cycles + self.pack_cost

    # Pass 3: corridors.

    def refined(self, plans: Sequence[OrderPlan]) -> list[list[OrderPlan]]:
        """For each plan, the best few of its count in ever narrower corridors around it."""
        with np.errstate(all="ignore"):
            return in_lockstep([self._refine(plan) for plan in plans], self._expand)

    def _refine(self, plan: OrderPlan) -> _BeamSearch:
        """The corridor follows the plan while that gains near its edge, and otherwise narrows."""
        step = self._typical / (_CELLS_PER_CYCLE * self._fineness)
        limits, found = self.limits, [plan]
        pack_time = limits.pack * self._horizon / plan.orders.quantity.sum() if limits.pack else 0
        finest = max(min(step / 8, (pack_time or step) / 2, (limits.step or step) / 2), step / 1e3)
        for _ in range(_MOST_REFINEMENTS):
            best = found[0]
            moves = _corridor(best.orders, step)
            found += yield from self._beam_search(moves, step / 2, 4 * len(_CORRIDOR), best.cycles)
            found.sort(key=lambda plan: plan.value)
            moved = np.abs(found[0].orders.stockout - best.orders.stockout).max()
            self._least_refined = min(self._least_refined, found[0].value)
            # A plan that creeps far behind another is not worth more passes of this width.
            worthwhile = max(NOISE * self._money, (found[0].value - self._least_refined) / 10)
            has_gained = found[0].value < best.value - worthwhile
            if not has_gained or moved < 0.7 * step * _CORRIDOR[-1]:
                if step <= finest:
                    break
                step = max(step / 4, finest)
        return found


def _corridor(around: Orders, step: float) -> _Moves:
    """The moves that keep each shortage and each stock-out within a few steps of a plan's."""
    stockouts = around.stockout
    waits = around.time - np.append(0, stockouts[:-1])

    def moves(stage: int, last: Orders) -> tuple[Array, Callable[[Array], Array]]:
        times = last.stockout[:, None] + waits[stage] + step * _CORRIDOR[3:-3]
        ends = stockouts[stage] + step * _CORRIDOR
        return times, lambda time: np.maximum(ends - time[:, None], 0)

    return moves


def _cheapest_entries(costs: Array) -> Iterator[tuple[int, int]]:
    """The row and column of the least finite cost in each of the few best rows."""
    columns, least = costs.argmin(1), costs.min(1)
    for row in np.argsort(least)[:_PLANS_PER_COUNT]:
        if np.isfinite(least[row]):
            yield int(row), int(columns[row])


def _traced_back(final: Orders, parent: int, history: list[tuple[Array, Array]]) -> OrderPlan:
    """The plan that ends with this order. `history` has each stage's survivors and parents."""
    orders = [np.array(final)]
    for survivors, parents in reversed(history):
        orders.append(survivors[:, parent])
        parent = parents[parent]
    return OrderPlan(float(final.cost), Orders(*np.array(orders[::-1], float).T))
