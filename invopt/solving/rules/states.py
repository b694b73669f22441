"""Every shelf that an item in whole units can have, and what a period's demand does to it."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from invopt.modelling.distributions import Whole
from invopt.modelling.periods import Owned
from invopt.modelling.uncertain import UncertainItem
from invopt.numerics import NOISE, Array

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
