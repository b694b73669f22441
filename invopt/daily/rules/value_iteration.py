"""The exact rule for an item with few states, by relative value iteration.

A state's value is what starting from it costs more than starting empty. Going back one period,

    value(state) = the period's expected cost + min over orders (its cost + expected next value).

Once a round raises every value by the same amount, that is the least long-run cost of a round.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from invopt.daily.rules.uncertain import UncertainItem, Whole
from invopt.modelling.periods import Owned
from invopt.numerics import NOISE, TINY, Array

_LARGEST_LOT = 3000


class Stock(NamedTuple):
    shelf: list[int]
    """By age, the freshest first. Without a shelf life there is one entry."""
    coming: list[int]
    """What arrives in each period after today and before a new order could."""


def stock_of(item: UncertainItem, lots: Sequence[Owned]) -> Stock | None:
    """None if the lots are not whole, or are unlike those that orders bring."""
    stock = Stock([0] * item.ages, [0] * max(item.lead_time - 1, 0))
    for units, arrives, expires in (lot for lot in lots if lot.units > NOISE):
        age = item.shelf_life - 1 - expires + arrives if item.expires else 0
        is_usual = item.expires or expires == math.inf
        if abs(units - round(units)) > NOISE or arrives > len(stock.coming) or not is_usual:
            return None
        if age < 0 or (arrives and age):
            return None
        (stock.coming if arrives else stock.shelf)[int(age) + arrives - bool(arrives)] += round(
            units
        )
    return stock


def largest_useful(item: UncertainItem) -> float:
    """No best rule needs a larger lot or, without a shelf life, more stock on hand and on order.

    One unit more can gain at most one sale, and only if all the units before it are sold. Past
    this size, that is worth less than buying it, holding it and writing it off.
    """
    gain, holding = (
        max(item.shortage.max(), -item.disposal.min()),
        item.series["holding_cost"].min(),
    )
    asked = max([item.least_order, *(start for start, _ in item.breaks)])
    if not item.expires:
        nights = max(gain - item.least_unit_cost, 0) / holding if holding else math.inf
        useful = item.means.max() * (nights + item.lead_time + 1) + asked + item.pack
        return float(np.floor(min(useful, item.most_stock)))
    useful, most = asked, item.room(0)
    size = int(min(most, _LARGEST_LOT, 30 + 3 * item.ages * item.means.max()))
    for first in np.flatnonzero(item.delivers).tolist():
        so_far, unsold = np.ones(1), []
        for age in range(item.ages):
            chances = _whole(item, first + age).up_to(size + 1)
            so_far = np.convolve(so_far, np.trim_zeros(chances, "b"))[: size + 1]
            unsold.append(np.cumsum(np.pad(so_far, (0, size + 1 - len(so_far)))))
        loss = item.least_unit_cost + holding * sum(unsold[:-1]) + item.disposal.min() * unsold[-1]
        is_loss = loss >= gain * (1 - unsold[-1])
        useful = max(useful, int(is_loss.argmax()) if is_loss.any() else math.inf)
    return float(min(item.in_packs(useful, np.ceil), most))


def _whole(item: UncertainItem, phase: int) -> Whole:
    demand = item.demand[phase % item.phases]
    assert isinstance(demand, Whole)
    return demand


class States:
    """A state is a shelf, and a size for each order on its way.

    A shelf is its freshest lot and a `left`: the older lots, which are what yesterday left.
    """

    def __init__(self, item: UncertainItem, largest: int, met: Collection[Stock]) -> None:
        """There is room for orders up to `largest`, and for all the stocks that were `met`."""
        self.item = item
        self.choices = np.append(
            0, np.arange(item.least_order, min(largest, item.most_order) + 1, item.pack)
        ).astype(int)
        fresh = {units for shelf, coming in met for units in (*shelf[: item.expires], *coming)}
        self.sizes = np.union1d(self.choices, list(fresh)).astype(int)
        """Of an order on its way, and of the freshest lot."""
        self.top = max([largest, *(sum(shelf + coming) for shelf, coming in met)])
        if item.expires:
            self.top = max([self.sizes[-1], *(max(shelf) for shelf, _ in met)])
        if item.expires and not item.lead_time:  # The order joins today's fresh lot.
            self.top = max([self.top, *(shelf[0] + largest for shelf, _ in met)])
            self.sizes = np.arange(self.top + 1)
        self.left_count = (int(self.top) + 1) ** max(item.ages - 1, 1)
        self.shelf_count = self.left_count * (len(self.sizes) if item.expires else 1)
        self.coming_count = len(self.sizes) ** max(item.lead_time - 1, 0)
        widest = max(_whole(item, phase).values[-1] for phase in range(item.phases))
        self.most_demand = int(min(widest, self.top * item.ages))

    def index_of(self, shelf: Any, coming: Any) -> tuple[Any, Any]:
        """For one stock, or for arrays of them."""
        left = waiting = 0
        for units in shelf[self.item.expires :]:
            left = left * (self.top + 1) + units
        for units in coming:
            waiting = waiting * len(self.sizes) + self._place[units]
        return left + (self._place[shelf[0]] * self.left_count if self.item.expires else 0), waiting

    def holds(self, stock: Stock) -> bool:
        shelf, coming = stock
        if not self.item.expires:
            return sum(shelf + coming) <= self.top and all(self._place[u] >= 0 for u in coming)
        joined = shelf[0] + (0 if self.item.lead_time else self.choices[-1])
        is_small = max(joined, *shelf, *coming) <= self.top
        return is_small and all(self._place[units] >= 0 for units in (shelf[0], *coming))

    @cached_property
    def _place(self) -> Array:
        places = np.full(self.top + 1, -1)
        places[self.sizes] = np.arange(len(self.sizes))
        return places

    @cached_property
    def shelves(self) -> Array:
        """A row for each age, the freshest first."""
        item = self.item
        if not item.expires:
            return np.arange(self.top + 1)[None]
        grid = np.indices((len(self.sizes), *[self.top + 1] * (item.ages - 1))).reshape(
            item.ages, -1
        )
        return np.vstack([self.sizes[grid[0]], grid[1:]])

    @cached_property
    def joined(self) -> Array:
        """The shelf of each left and each size that arrives."""
        lefts = np.arange(self.left_count)[:, None]
        if self.item.expires:
            return np.asarray(lefts + np.arange(len(self.sizes)) * self.left_count)
        return np.asarray(np.minimum(lefts + self.sizes, self.top))

    @cached_property
    def topped_up(self) -> Array:
        """Each shelf with each size added at once, as far as there is room."""
        shelves = np.arange(self.shelf_count)[:, None]
        added = np.minimum(self.sizes, self.top - self.shelves[0][:, None])
        return np.asarray(shelves + added * (self.left_count if self.item.expires else 1))

    @cached_property
    def is_forbidden(self) -> Array:
        """For each shelf, each set of orders on their way, and each size of a new one."""
        item, waits = self.item, max(self.item.lead_time - 1, 0)
        coming = self.sizes[np.indices([len(self.sizes)] * waits).reshape(waits, self.coming_count)]
        shelves, room = self.shelves, min(item.most_stock, self.top)
        if item.expires:  # Only what lasts until the order arrives takes its room.
            shelves, room = shelves[: max(item.ages - item.lead_time, 0)], item.most_stock
            coming = coming[max(item.lead_time - item.ages, 0) :]
        kept = shelves.sum(0)[:, None, None] + coming.sum(0)[:, None]
        is_forbidden = (self.sizes > room - kept) | ~np.isin(self.sizes, self.choices)
        if not item.lead_time:
            is_forbidden |= self.sizes > self.top - self.shelves[0][:, None, None]
        return np.asarray(is_forbidden & (self.sizes > 0))

    @cached_property
    def _after_demand(self) -> tuple[Array, Array, Array]:
        """For each shelf and each demand: its left, the units in that, and those that expire."""
        item, way = self.item, 1 if self.item.sells_freshest else -1
        queue = self.shelves[::way, :, None].astype(np.int32)
        demands = np.arange(self.most_demand + 1, dtype=np.int32)
        lots = np.clip(np.cumsum(queue, 0, np.int32) - demands, 0, queue)[::way]
        kept, left = lots[: item.ages - item.expires], np.zeros_like(lots[0])
        for units in kept:
            left = left * (int(self.top) + 1) + units
        return left, kept.sum(0), lots[-1] * item.expires

    def period(self, phase: int) -> tuple[Any, dict[str, Array]]:
        """The chance of each left after each shelf, and each shelf's expected flows."""
        demand, (left, held, expired) = _whole(self.item, phase), self._after_demand
        chances = demand.up_to(self.most_demand)
        starts = np.arange(0, left.size + 1, len(chances))
        moves = sparse.csr_array(
            (np.tile(chances, len(left)), left.flatten(), starts), (len(left), self.left_count)
        )
        moves.sum_duplicates()
        lost = np.where(self.shelves.any(0), demand.beyond(self.shelves.sum(0)), demand.mean)
        held, spoiled = (np.einsum("sd,d->s", units, chances) for units in (held, expired))
        flows = {"sold": demand.mean - lost, "lost": lost, "spoiled": spoiled}
        return moves, flows | {"held": held, "stock": held}


_MOST_OUTCOMES, _MOST_CHOICES = 1_500_000, 2_500_000
"""Of shelves times demands, and of states times orders."""
_MOST_STEPS = 4e9
"""Multiplications in all. Counting them keeps the choice of method the same on any machine."""
_STEP_OVERHEAD = 50_000
_MOST_AGES, _LONGEST_LEAD_TIME = 16, 16
_SETTLED = 1e-8
_UNDAMPED, _DAMPING = 12, 0.7
"""After so many rounds, each goes only this share of its way, so that no rhythm persists."""


def exact_table(item: UncertainItem, met: Sequence[Stock] = ()) -> OrderTable | None:
    """None if the item's states are too many, or are not whole."""
    is_whole = isinstance(item.demand[0], Whole) and item.pack % 1 == 0 and not item.decays
    if not is_whole or item.ages > _MOST_AGES or item.lead_time > _LONGEST_LEAD_TIME:
        return None
    if max([largest := largest_useful(item), *(sum(a + b) for a, b in met)]) > _MOST_OUTCOMES**0.5:
        return None
    states = States(item, int(largest), met)
    outcomes = states.shelf_count * (states.most_demand + 1)
    choices = states.shelf_count * states.coming_count * len(states.sizes)
    if outcomes * item.phases**0.5 > _MOST_OUTCOMES or choices > _MOST_CHOICES:
        return None
    work = choices * (min(states.most_demand, 25) * bool(item.lead_time) + 6) + outcomes
    rounds = int(_MOST_STEPS / (work + _STEP_OVERHEAD) / item.phases)
    if rounds < max(5, 40 / item.phases):
        return None
    table = OrderTable(states, met, rounds)
    return table if table.is_settled else None


class OrderTable:
    method = "value iteration"

    def __init__(self, states: States, met: Sequence[Stock], rounds: int) -> None:
        self._states, self._item, self._met, self._rounds = states, states.item, met, rounds
        self._periods = [states.period(phase) for phase in range(self._item.phases)]
        self._larger: OrderTable | None = None
        self._empty = np.zeros((states.shelf_count, states.coming_count))
        item = self._item
        money = item.usual("order_cost") / item.interval + TINY
        self._money = money + item.means.mean() * (item.shortage.mean() + item.usual("unit_cost"))
        self._best: list[Array] = [self._empty] * item.phases
        """For each phase and state, the place of its order among the sizes."""
        self._flows: dict[str, Array] = {}
        self.is_settled = self._settle_values() and self._settle_chances()

    def _repeat(
        self, start: Array, once: Callable[[Array], Array], is_done: Callable[[Array], Any]
    ) -> bool:
        for count in range(self._rounds):
            change = once(start) - start
            if is_done(change):
                return True
            start = start + change * (1 if count < _UNDAMPED else _DAMPING)
        return False

    def _settle_values(self) -> bool:
        def round_before(values: Array) -> Array:
            for phase in reversed(range(self._item.phases)):
                values = self._period_before(phase, values)
            return np.asarray(values - values[0, 0])

        tolerance = _SETTLED * self._money * self._item.phases
        return self._repeat(self._empty, round_before, lambda change: np.ptp(change) <= tolerance)

    def _period_before(self, phase: int, values: Array) -> Array:
        item, states, (moves, flows) = self._item, self._states, self._periods[phase]
        costs = item.shortage[phase] * flows["lost"] + item.disposal[phase] * flows["spoiled"]
        costs += item.series["holding_cost"][phase] * flows["held"]
        shape = states.is_forbidden.shape
        if item.lead_time:
            totals = (moves @ values[states.joined].reshape(states.left_count, -1)).reshape(shape)
        else:
            totals = (costs + moves @ values[states.joined[:, 0], 0])[states.topped_up].reshape(
                shape
            )
        arrival, sizes = (phase + item.lead_time) % item.phases, states.sizes
        prices = item.value_of(sizes, item.series["unit_cost"][arrival])
        prices = prices + (sizes > 0) * item.series["order_cost"][arrival]
        # Of two orders that are as good, the smaller is taken.
        totals += prices + NOISE * 1e-3 * self._money * np.arange(len(sizes))
        np.putmask(totals, states.is_forbidden, np.inf)
        best = totals.argmin(2) if item.delivers[arrival] else np.zeros(shape[:2], int)
        self._best[phase] = best
        least = np.take_along_axis(totals, best[..., None], 2)[..., 0]
        return np.asarray(least + costs[:, None] * bool(item.lead_time))

    def _settle_chances(self) -> bool:
        """Follows each state's chance from an empty shelf, until a round leaves it as it is."""

        def round_after(chances: Array) -> Array:
            for phase in range(self._item.phases):
                chances = self._period_after(phase, chances)
            return chances

        start = self._empty.copy()
        start[0, 0] = 1
        return self._repeat(start, round_after, lambda change: np.abs(change).sum() < _SETTLED / 10)

    def _period_after(self, phase: int, chances: Array) -> Array:
        item, states, (moves, flows) = self._item, self._states, self._periods[phase]
        shelf, coming = np.nonzero(chances)
        chance, best = chances[shelf, coming], self._best[phase][shelf, coming]
        arrival, units = (phase + item.lead_time) % item.phases, states.sizes[best]
        bought = {"ordered": units > 0, "order_quantity": units}
        bought["order_value"] = item.value_of(units, item.series["unit_cost"][arrival])
        if item.lead_time:
            coming, width = coming * len(states.sizes) + best, states.joined.shape[1]
        else:
            shelf, width = states.topped_up[shelf, best], 1
        for when, amounts in ((arrival, bought), (phase, {k: v[shelf] for k, v in flows.items()})):
            for name, amount in amounts.items():
                self._flows.setdefault(name, np.zeros(item.phases))[when] = np.sum(chance * amount)
        before = np.zeros((states.shelf_count, width * states.coming_count))
        np.add.at(before, (shelf, coming), chance)
        after, lefts = self._empty.copy(), (moves.T @ before).reshape(states.left_count, width, -1)
        np.add.at(after, states.joined[:, :width], lefts)
        return after

    def flows(self) -> dict[str, Array]:
        """Those expected in each phase."""
        return self._flows

    def orders(self, phase: int, stock: Array) -> Array:
        """For the simulator."""
        ages, stock = self._item.ages, stock.astype(int)
        index = self._states.index_of(stock[:ages][::-1], stock[ages:-1])
        return np.asarray(self._states.sizes[self._best[phase][index]])

    def order(self, phase: int, lots: Sequence[Owned]) -> float | None:
        """A stock that the table lacks gets a larger table. None if there can be none."""
        if (stock := stock_of(self._item, lots)) is None:
            return None
        if self._states.holds(stock):
            return float(self._states.sizes[self._best[phase][self._states.index_of(*stock)]])
        if not (self._larger and self._larger._states.holds(stock)):
            met = [*(self._larger or self)._met, stock]
            larger = exact_table(self._item, met)
            larger = larger or (exact_table(self._item, [stock]) if len(met) > 1 else None)
            if larger is None:
                return None
            self._larger = larger
        return self._larger.order(phase, lots)
