"""A dynamic programme that chooses the orders of a horizon: their number, times, tiers and packs.

A backward pass estimates the cost to go from each time of a grid. A forward pass then builds plans
one order at a time. Their times are exact, since packs run out between the points of any grid, and
of the plans that reach the same cell it keeps the one with the least cost so far plus cost to go.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, count, pairwise, starmap
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from invopt.cycles.horizon.next_orders import NextOrders, Orders, spaced
from invopt.modelling.structure import Structure
from invopt.numerics import NOISE, Array
from invopt.problems.validation import MOST_CYCLES

_GRID_PER_CYCLE = 12
_WAITS = np.array([0, 0.02, 0.05, 0.1, 0.16, 0.24, 0.34, 0.46, 0.6, 0.8, 1.1, 1.6, 2.5, 5, np.inf])
"""The shortages that the backward pass tries, in typical cycles."""
_FEW_ORDERS = 12
"""Up to so many, the forward pass can afford to be twice as fine."""
_CELLS_PER_CYCLE, _BEAM = 24, 48
_COUNTS_BEYOND = 3
_PLANS_PER_COUNT = 6
_ROWS_AT_ONCE = 500
_GOLDEN = (math.sqrt(5) - 1) / 2
_CORRIDOR = np.arange(-6, 7)
_MOST_REFINEMENTS = 12


class Plan(NamedTuple):
    value: float
    """Its net cost, as far as the programme knows it."""
    orders: Orders

    @property
    def cycles(self) -> int:
        return len(self.orders.time)


Rows: TypeAlias = list[Array]
Offer: TypeAlias = Callable[[int, Orders], tuple[Array, Callable[[Array], Array]]]
"""For the next order of each partial plan: the times to try, and for those, the ages to try."""
Pass: TypeAlias = Generator[tuple[Orders, Array, Array], Orders, list[Plan]]
"""A search that asks for the orders after these partial plans, at these times and ages."""


@dataclass
class _CostToGo:
    """From a stock-out at each time of the grid: the least net cost, and how it is reached."""

    grid: Array
    values: Array
    counts: Array
    waits: Array
    ages: Array

    def __call__(self, times: Array) -> Array:
        return np.asarray(np.interp(times, *self._open))

    @cached_property
    def _open(self) -> tuple[Array, Array]:
        # Next to a dead end, the grid cannot tell which side a time is on.
        is_open = np.isfinite(self.values)
        return self.grid[is_open], self.values[is_open]


class Programme:
    """For one item, with its price and its own decisions settled in `numbers`."""

    def __init__(self, structure: Structure, numbers: Mapping[str, float]) -> None:
        self._next = NextOrders(structure, numbers)
        self.limits, self._has_shortages = self._next.limits, structure.has_shortages
        self.pack_cost = self._next.pack_cost
        self._horizon = numbers["horizon"]
        self._surcharge = 0.0
        """On each order: a Lagrange multiplier that steers the count into its allowed range."""
        self._least_refined = math.inf
        largest = min(self.limits.range_of(name)[1] for name in ("order_quantity", "peak_stock"))
        usual = numbers["scale.time"] * min(largest / numbers["scale.quantity"], 1)
        self._money = numbers["scale.money"] * self._horizon
        self._typical = self._within_limits(usual)
        with np.errstate(all="ignore"):
            self._guides = [self._fitted_cost_to_go()]
            if self.limits.pack and np.isfinite(self.estimate):
                # With packs the cost to go is a sawtooth, which a grid can misjudge.
                loose = replace(structure, given=structure.given - {"order_multiple"})
                smooth = self._cost_to_go(*self._steps(NextOrders(loose, numbers)))
                self._guides += [smooth] * bool(np.isfinite(smooth.values[0]))

    @property
    def estimate(self) -> float:
        """Roughly the least net cost; infinite if the grid holds no plan."""
        return self._estimate_by(self._guides[0])

    @property
    def low_estimate(self) -> float:
        """The same, but free of the errors that packs cause on a grid."""
        return min(map(self._estimate_by, self._guides))

    def _estimate_by(self, guide: _CostToGo) -> float:
        return float(guide.values[0] - self._surcharge * guide.counts[0])

    @property
    def cycles(self) -> float:
        """Roughly the best count."""
        return float(self._guides[0].counts[0])

    def _within_limits(self, length: float) -> float:
        limits, horizon = self.limits, self._horizon
        length = max(length, limits.step, horizon / min(limits.most, MOST_CYCLES))
        return min(length, horizon / limits.fewest)

    def _fitted_cost_to_go(self) -> _CostToGo:
        """On a grid that suits the length of the cycles that it finds."""
        for tries_left in (3, 2, 1, 0):
            guide = self._steered(*self._steps(self._next))
            is_open = np.isfinite(guide.values[0])
            found = self._horizon / guide.counts[0] if is_open else self._typical / 4
            found = self._within_limits(found)
            if 0.7 < found / self._typical < 2 or not tries_left:
                break
            self._typical = found
        return guide

    def _grid(self) -> Array:
        limits, horizon = self.limits, self._horizon
        cells = max(math.ceil(_GRID_PER_CYCLE * horizon / self._typical), 4 * _GRID_PER_CYCLE)
        even = np.linspace(0, horizon, cells + 1)[:-1]
        allowed = np.floor(even / limits.step + NOISE) * limits.step if limits.step else even
        allowed = allowed if limits.times is None else limits.times[:-1]
        return np.unique(np.append(allowed, even) if self._has_shortages else allowed)

    def _steps(self, following: NextOrders) -> tuple[Array, Rows, Rows, Rows]:
        """The grid; and from each of its times, the time, end and cost of every next order."""
        grid, limits, typical = self._grid(), self.limits, self._typical
        since = grid - min(typical, limits.ages[1]) / 2
        if limits.times is not None:
            since = limits.times[np.maximum(np.searchsorted(limits.times, grid) - 1, 0)]
        times = grid[:, None]
        if self._has_shortages:
            times = limits.order_times(
                times + typical * _WAITS, since[:, None], times, is_guess=True
            )
            times[0] = 0
        ages = self._usable(spaced(typical, limits.ages[1], _GRID_PER_CYCLE))
        width, parts = times.shape[1], []
        for first in range(0, len(grid), size := _ROWS_AT_ONCE // width):
            block = slice(first, first + size)
            last = Orders.ending_at(grid[block].repeat(width), since[block].repeat(width))
            found = following.after(last, times[block].ravel(), ages, typical, is_guess=True)
            fields = found.time + 0 * found.age, found.empty, found.cost
            parts.append([field.reshape(len(grid[block]), -1) for field in fields])
        starts, ends, costs = ([row for part in parts for row in part[field]] for field in range(3))
        return grid, starts, ends, costs

    def _usable(self, ages: Array) -> Array:
        """Without those that the limits make alike."""
        if self.limits.times is not None:
            return ages
        return np.unique(self.limits.stock_times(ages, np.zeros(1)))

    def _cost_to_go(self, grid: Array, starts: Rows, ends: Rows, costs: Rows) -> _CostToGo:
        grid = np.append(grid, self._horizon)
        values, counts, waits, ages = np.zeros((4, len(grid)))
        values[:-1] = np.inf
        # Rounding must not move an end that is on the grid into a cell beside a dead end.
        hair = NOISE * self._horizon
        wide, doubled = (grid[:, None] + [-hair, hair]).ravel(), values.repeat(2)
        wide = np.maximum.accumulate(wide)
        for here in reversed(range(len(grid) - 1)):
            totals = np.fmin(costs[here] + np.interp(ends[here], wide, doubled), np.inf)
            best = totals.argmin()
            start, end = starts[here][best], ends[here][best]
            doubled[2 * here : 2 * here + 2] = values[here] = totals[best] + self._surcharge
            counts[here] = 1 + np.interp(end, grid, counts)
            waits[here], ages[here] = start - grid[here], end - start
        return _CostToGo(grid, values, counts, waits, ages)

    def _steered(self, grid: Array, starts: Rows, ends: Rows, costs: Rows) -> _CostToGo:
        """With the surcharge, found by bisection, at which the best count is an allowed one."""
        limits, self._surcharge = self.limits, 0.0
        low, high, power = -20.0, 20.0, 0.0
        for _ in range(16):
            guide = self._cost_to_go(grid, starts, ends, costs)
            cycles = guide.counts[0]
            if limits.fewest - 0.5 <= cycles <= limits.most + 0.5 or np.isinf(guide.values[0]):
                break
            low, high = (power, high) if cycles > limits.most else (low, power)
            power = (low + high) / 2
            self._surcharge = 0.01 * self._money / limits.fewest * math.sinh(power)
        return guide

    @property
    def _fineness(self) -> int:
        return 2 if self.cycles <= _FEW_ORDERS and not self._has_shortages else 1

    def plans(self) -> list[Plan]:
        """The best few plans for each count near the best, in order of value."""
        if not np.isfinite(self.estimate):
            return []
        guide, typical, cells = self._guides[0], self._typical, _CELLS_PER_CYCLE * self._fineness
        is_open = np.isfinite(guide.values)
        waits, ages = guide.waits[is_open], guide.ages[is_open]
        oldest = min(1.5 * max(ages.max(), typical), self.limits.ages[1])
        usual = max(np.median(waits), _WAITS[1] * typical)
        tried = np.array([0, 0.3, 0.6, 0.8, 1, 1.2, 1.5, 2.2, np.inf]) * usual

        def offer(stage: int, last: Orders) -> tuple[Array, Callable[[Array], Array]]:
            # Ages that shift from order to order favour no count over its neighbours.
            shifted = self._usable(spaced(typical, oldest, cells, stage * _GOLDEN % 1))
            favoured = np.interp(last.empty, guide.grid, guide.waits)[:, None]
            times = last.empty[:, None] + np.hstack([tried + 0 * favoured, favoured])
            return times, lambda _: shifted

        with np.errstate(all="ignore"):
            search = self._forward(offer, typical / cells, _BEAM * self._fineness**2, None)
            return sorted(self._together([search])[0], key=lambda plan: plan.value)

    def refined(self, plans: Sequence[Plan]) -> list[list[Plan]]:
        """For each plan, the best few of its count in ever narrower corridors around it."""
        with np.errstate(all="ignore"):
            return self._together([self._refine(plan) for plan in plans])

    def _together(self, passes: Sequence[Pass]) -> list[list[Plan]]:
        """Prices a step of all the passes at once, which takes little longer than that of one."""
        plans: list[list[Plan]] = [[] for _ in passes]
        answers: dict[int, Any] = dict.fromkeys(range(len(passes)))
        while True:
            asked = {}
            for place, answer in answers.items():
                try:
                    asked[place] = passes[place].send(answer)
                except StopIteration as end:
                    plans[place] = end.value
            if not asked:
                return plans
            lasts, times, ages = zip(*asked.values(), strict=True)
            last = Orders(*map(np.concatenate, zip(*lasts, strict=True)))
            found = self._next.after(
                last, np.concatenate(times), np.concatenate(ages), self._typical
            ).filled()
            blocks = starmap(slice, pairwise(accumulate(map(len, times), initial=0)))
            answers = dict(zip(asked, map(found.take, blocks), strict=True))

    def _refine(self, plan: Plan) -> Pass:
        step = self._typical / (_CELLS_PER_CYCLE * self._fineness)
        limits, found = self.limits, [plan]
        pack_time = limits.pack * self._horizon / plan.orders.quantity.sum() if limits.pack else 0
        finest = max(min(step / 8, (pack_time or step) / 2, (limits.step or step) / 2), step / 1e3)
        for _ in range(_MOST_REFINEMENTS):
            best = found[0]
            offer = self._corridor(best.orders, step)
            found += yield from self._forward(offer, step / 2, 4 * len(_CORRIDOR), best.cycles)
            found.sort(key=lambda plan: plan.value)
            moved = np.abs(found[0].orders.empty - best.orders.empty).max()
            self._least_refined = min(self._least_refined, found[0].value)
            # A plan that creeps far behind another is not worth more passes of this width.
            worthwhile = max(NOISE * self._money, (found[0].value - self._least_refined) / 10)
            has_gained = found[0].value < best.value - worthwhile
            if not has_gained or moved < 0.7 * step * _CORRIDOR[-1]:
                if step <= finest:
                    break
                step = max(step / 4, finest)
        return found

    def _corridor(self, around: Orders, step: float) -> Offer:
        empty = around.empty
        waits = around.time - np.append(0, empty[:-1])

        def offer(stage: int, last: Orders) -> tuple[Array, Callable[[Array], Array]]:
            times = last.empty[:, None] + waits[stage] + step * _CORRIDOR[3:-3]
            ends = empty[stage] + step * _CORRIDOR
            return times, lambda time: np.maximum(ends - time[:, None], 0)

        return offer

    def _forward(self, offer: Offer, cell: float, beam: int, cycles: int | None) -> Pass:
        """A beam search, an order at a time. With `cycles`, for plans of that count only."""
        limits = self.limits
        last = Orders.ending_at(np.zeros(1), np.zeros(1))._replace(quantity=np.full(1, np.nan))
        history: list[tuple[Array, Array]] = []
        plans, best_value, best_count = [], math.inf, MOST_CYCLES
        for stage in count():
            times, ages = offer(stage, last)
            parents, times = self._distinct_times(times, last, is_first=not stage)
            if not len(parents):
                break
            found = yield last.take(parents), times, ages(times)
            found = found._replace(cost=found.cost + last.cost[parents, None])
            ends, costs = found.empty, found.cost
            is_complete = ends >= self._horizon * (1 - NOISE)
            if cycles in (None, stage + 1) and is_complete.any() and limits.allows_count(stage + 1):
                for row, column in _best_rows(np.where(is_complete, costs, np.inf)):
                    plan = _traced(found.take((row, column)), parents[row], history)
                    best_value, best_count = min((best_value, best_count), (plan.value, stage + 1))
                    plans.append(plan)
            if stage + 1 >= (cycles or min(limits.most, best_count + _COUNTS_BEYOND, MOST_CYCLES)):
                break
            # Short of the fewest orders, a plan may end on empty ones.
            rows, columns = np.nonzero(
                np.isfinite(costs) & (~is_complete | (stage + 1 < limits.fewest))
            )
            kept = self._survivors(ends[rows, columns], costs[rows, columns], cell, beam)
            last = found.take((rows[kept], columns[kept]))
            history.append((np.array(last), parents[rows[kept]]))
        return plans

    def _distinct_times(self, times: Array, last: Orders, *, is_first: bool) -> tuple[Array, Array]:
        """The allowed times for the next order, each with the partial plan that it continues."""
        if is_first or not self._has_shortages:
            return np.arange(len(last.time)), last.empty
        empty = last.empty[:, None]
        times = np.sort(
            self.limits.order_times(times, last.time[:, None], empty, is_guess=False), 1
        )
        is_new = np.diff(times, prepend=-1) > 0
        return np.nonzero(is_new)[0], times[is_new]

    @property
    def _reach(self) -> float:
        """A partial plan that is further behind the best than this will not catch up."""
        if self._surcharge:  # Then the best may be heading for a count that is not allowed.
            return math.inf
        return 2 * self._money / self.cycles + self.pack_cost

    def _survivors(self, ends: Array, costs: Array, cell: float, beam: int) -> Array:
        """By each cost to go, the best partial plan of each cell, in the best cells."""
        if not len(ends):
            return np.zeros(0, int)
        cells = np.round(ends / cell).astype(int)
        own = cells - cells.min()
        if own.max() > 10 * len(own):
            own = np.unique(own, return_inverse=True)[1]
        size, kept = own.max() + 1, np.zeros(len(ends), bool)
        for guide in self._guides:
            totals = costs + guide(ends)
            least, winners = np.full(size, np.inf), np.zeros(size, int)
            np.minimum.at(least, own, totals)
            leaders = np.flatnonzero(totals == least[own])
            winners[own[leaders]] = leaders
            best = np.argsort(least)[:beam]
            kept[winners[best[least[best] < least[best[0]] + self._reach]]] = True
        return np.flatnonzero(kept)


def _best_rows(costs: Array) -> Iterator[tuple[int, int]]:
    columns, least = costs.argmin(1), costs.min(1)
    for row in np.argsort(least)[:_PLANS_PER_COUNT]:
        if np.isfinite(least[row]):
            yield int(row), int(columns[row])


def _traced(final: Orders, parent: int, history: list[tuple[Array, Array]]) -> Plan:
    orders = [np.array(final)]
    for stage, parents in reversed(history):
        orders.append(stage[:, parent])
        parent = parents[parent]
    return Plan(float(final.cost), Orders(*np.array(orders[::-1], float).T))
