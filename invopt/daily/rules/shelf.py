"""Many shelves at once, as stacks of lots in the order in which they expire.

A lot's *height* is the sum of all units that were ever stacked up to it, and `gone` is the height
below which nothing is left. Selling the oldest and writing off both raise `gone`, so a period takes
the same few steps however long the shelf life is. Selling the freshest lowers the top instead.

Arrays have the axes of a batch. Times count from the start of the simulation.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from invopt.daily.rules.batches import Batch
from invopt.modelling.periods import Owned
from invopt.numerics import Array


class Day(NamedTuple):
    sold: Array
    expired: Array
    held: Array
    """What pays for the night."""
    stock: Array
    """What lasts it."""


class Shelves:
    """A row of `_heights` is for each given lot that is older than today's, and then each period.

    Args:
        lots: Those of each item, on hand and on their way.
        start: The time of its first period, from today.
        shape: The copies and the runs.
    """

    def __init__(
        self,
        batch: Batch,
        lots: Sequence[Sequence[Owned]],
        start: int,
        periods: int,
        shape: tuple[int, int],
        dtype: Any,
    ) -> None:
        self._batch, self._items, self.time = batch, np.arange(len(batch)), -1
        self._life, self._season_end = batch.each("shelf_life"), batch.each("season_end") - start
        older = [
            sorted({lot.expires for lot in own if _birth(lot, life) < 0})
            for own, life in zip(lots, self._life, strict=True)
        ]
        self._first_new = 1 + max(map(len, older))
        self._expiries = np.full((self._first_new - 1, len(batch)), math.inf)
        for place, expiries in enumerate(older):
            self._expiries[: len(expiries), place] = expiries
        self._given: dict[int, list[tuple[int, int, float]]] = defaultdict(list)
        """By time of arrival: each lot's item, row and units."""
        for place, own in enumerate(lots):
            for lot in own:
                born = min(_birth(lot, self._life[place]), periods + max(batch.waits, default=0))
                row = (
                    self._first_new + int(born)
                    if born >= 0
                    else 1 + older[place].index(lot.expires)
                )
                self._given[lot.arrives].append((place, row, lot.units))

        self._bottoms, self._top = np.zeros(len(batch), int), self._first_new - 1
        """The rows that may hold anything."""
        rows = self._first_new + periods + max(batch.waits, default=0) + 1
        self._heights = np.zeros((rows, len(batch), *shape), dtype)
        self._gone = np.zeros((len(batch), *shape), dtype)
        self._coming: dict[int, Array] = {}
        """The orders on their way, by time of arrival."""
        self._delivered: Any = 0
        if any(lots) and not start:
            self._delivered = batch.each("delivered")[:, None, None].astype(dtype)
        is_dated = np.isfinite(self._life) | np.isfinite(self._expiries).any(0)
        is_ageing = np.array([len(item.survival) > 1 for item in batch.items])
        self.is_lifo = (batch.each("sells_freshest") * (is_dated | is_ageing))[
            :, None, None
        ].astype(dtype)
        self.has_lifo, self.decays = bool(self.is_lifo.any()), bool(batch.each("decays").any())
        self._last_expired = self._rows_expired_by(np.arange(periods))

    @property
    def on_hand(self) -> Array:
        return np.asarray(self._heights[self._top] - self._gone)

    def arriving(self, wait: int) -> Any:
        """The orders and the given lots that arrive in so many periods. It may be a plain 0."""
        if not wait:
            return self._delivered
        units = self._coming.get(self.time + wait, 0)
        if lots := self._given.get(self.time + wait):
            places, _, amounts = zip(*lots, strict=True)
            units = (
                units
                + np.bincount(places, amounts, len(self._items)).astype(self._gone.dtype)[
                    :, None, None
                ]
            )
        return units

    def expiring(self, waits: Array, arrived: Sequence[Any] = ()) -> Array:
        """For each number of periods, what would expire within so many more if nothing sold.

        `arrived` has what will have come by each period from now, where that is to count too.
        """
        rows = self._rows_expired_by(self.time + waits)
        units = self._heights[np.minimum(rows, self._top), self._items]
        units -= self._gone
        np.maximum(units, 0, out=units)
        ahead = np.minimum(rows - self._first_new - self.time, len(arrived) - 1)
        for wait in np.unique(ahead[ahead > 0]):
            marks, places = np.nonzero(ahead == wait)
            units[marks, places] += arrived[wait][places] if np.ndim(arrived[wait]) else 0
        return np.asarray(units)

    def kept(self, wait: int) -> Array:
        """The most that can be on the shelf from an arrival in so many periods on, without it.

        A given lot that comes later counts less the mean demand until then.
        """
        arrived = self.arrived(max(self._batch.waits))
        kept = self.on_hand + arrived[-1]
        if wait:
            kept -= self.expiring(np.array([wait - 1]), arrived)[0]
        for place, later, units in self._later_than(len(arrived) - 1):
            kept[place] += max(units - (later - wait) * self._batch.items[place].means.mean(), 0)
        return np.asarray(kept)

    def arrived(self, wait: int) -> list[Any]:
        """What will have come by each period from now, up to so many."""
        return list(accumulate(map(self.arriving, range(1, wait + 1)), initial=0))

    def late(self, wait: int, cover: Array, demand: Array) -> Any:
        """How much of the `demand` of so many periods from an arrival the later lots can serve."""
        served: Any = 0
        for place, later, units in self._later_than(wait):
            if not np.ndim(served):
                served = np.zeros_like(demand)
            share = np.maximum(1 - (later - wait) / cover[place], 0)
            served[place] = np.maximum(
                served[place], np.minimum(served[place] + units, share * demand[place])
            )
        return served

    def _later_than(self, wait: int) -> Iterator[tuple[int, int, float]]:
        """The item, wait and units of each given lot that takes longer, the latest first."""
        for time in sorted(self._given, reverse=True):
            if time > self.time + wait:
                yield from (
                    (place, time - self.time, units) for place, _, units in self._given[time]
                )

    def _rows_expired_by(self, times: Array) -> Array:
        """For each of these times and each item, the top row that has expired at its end."""
        times = times[:, None]
        born = np.where(times >= self._season_end, len(self._heights), times - self._life + 1)
        rows = np.where(
            born >= 0, self._first_new + born, (self._expiries <= times[:, None]).sum(1)
        )
        return rows.astype(int)

    def open(self) -> None:
        """Begin the next period, with its deliveries."""
        if self.time >= 0:
            self._delivered = self.arriving(1)
        self.time += 1
        self._stack(self._first_new + self.time, self._coming.pop(self.time, 0), slice(None))
        for place, row, units in self._given.pop(self.time, ()):
            self._stack(row, units, place)

    def order(self, wait: int, units: Array) -> None:
        """Fresh units, to arrive in so many periods."""
        if wait:
            self._coming[self.time + wait] = self._coming.get(self.time + wait, 0) + units
        else:
            self._stack(self._first_new + self.time, units, slice(None))

    def _stack(self, row: int, units: Any, items: int | slice) -> None:
        heights = self._heights
        if row == self._top + 1 and isinstance(items, slice):
            np.add(heights[self._top], units, out=heights[row])
        else:  # It may belong under lots that have begun to sell.
            heights[self._top + 1 : row + 1] = heights[self._top]
            above = heights[row : max(self._top, row) + 1, items]
            above[:] = np.maximum(above, self._gone[items]) + units
            self._bottoms[items] = np.minimum(self._bottoms[items], row)
        self._top = max(self._top, row)

    def close(self, demand: Array) -> Day:
        """Sell, write off and decay."""
        heights, sold = self._heights, np.minimum(self.on_hand, demand)
        if self.has_lifo:
            self._gone += sold * (1 - self.is_lifo)
            for place in np.flatnonzero(self.is_lifo).tolist():
                lots = self._lots_of(place)
                np.minimum(lots, lots[-1] - sold[place], out=lots)
        else:
            self._gone += sold
        rows = np.minimum(self._last_expired[self.time], self._top)
        past_date = heights[rows, self._items]
        expired = np.maximum(past_date - self._gone, 0)
        np.maximum(self._gone, past_date, out=self._gone)
        np.minimum(self._gone, heights[self._top], out=self._gone)  # Rounding may take it past.
        held = self.on_hand
        for place in np.flatnonzero(self._batch.each("decays")).tolist():
            self._decay(place)
        return Day(sold, expired, held, self.on_hand if self.decays else held)

    def _lots_of(self, place: int) -> Array:
        """A view of one item's heights, from the first that is above `gone` in any run."""
        heights, bottom = self._heights[:, place], self._bottoms[place]
        while bottom < self._top and (heights[bottom] <= self._gone[place]).all():
            bottom += 1
        self._bottoms[place] = bottom
        return heights[bottom : self._top + 1]

    def _decay(self, place: int) -> None:
        item, heights, gone = self._batch.items[place], self._lots_of(place), self._gone[place]
        above = np.maximum(heights - gone, 0)
        if len(item.survival) == 1:
            above *= float(item.survival[0])
        else:
            births = self._births[self._bottoms[place] : self._top + 1, place]
            shares = item.survival_at(np.maximum(self.time - births, 0))[:, None, None]
            above = np.cumsum(np.diff(above, axis=0, prepend=0) * shares, 0)
        heights[:] = gone + above

    @cached_property
    def _births(self) -> Array:
        """By row and item. Without a shelf life, a lot that has a date is fresh at the start."""
        births = np.tile(np.arange(len(self._heights))[:, None] - self._first_new, len(self._items))
        is_known = np.isfinite(self._expiries + self._life)
        older = np.subtract(self._expiries + 1, self._life, where=is_known, out=0.0 * is_known)
        births[1 : self._first_new] = older
        return births


def _birth(lot: Owned, life: float) -> float:
    """When a fresh lot with its date would arrive. It is negative if none could."""
    if life == math.inf:
        return lot.arrives if lot.expires == math.inf else -1
    return lot.expires - life + 1
