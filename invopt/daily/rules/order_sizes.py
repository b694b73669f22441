"""From a rule's wishes to orders that can be placed.

1. Round each wish to packs, raise it to the least order or to a near price break, and cut it to
   the item's own caps.
2. Where a supplier's order is below its minimum, raise all its wishes together until it is not.
3. Where a shared cap is broken, lower all wishes together until it is not. A supplier whose order
   is then below its minimum does not come.

Steps 2 and 3 are bisections, so the items that are nearest to another pack give way first. A cap on
stock counts on no sales before the arrival. Arrays have the axes of a batch.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from invopt.daily.rules.batches import Batch
from invopt.daily.rules.limits import Linear
from invopt.daily.rules.shelf import Shelves
from invopt.numerics import TINY_IN_SINGLE, Array

_PRECISIONS = {np.dtype(np.float32): (1e-4, 7), np.dtype(float): (1e-11, 12)}
"""The share by which a limit may be missed, and the steps of a bisection. Tuning needs less."""
_NEVER = 1e15
"""An order or a price break that is never reached."""


class Wishes(NamedTuple):
    units: Array
    """Below half of the least order where none is due."""
    if_due: Array
    needed: Array | None
    """What a floor on stock asks for."""
    decides: Array
    """1 for the items whose order for this arrival is placed now."""
    lowering: Array
    raising: Any = 0
    """The steps by which the wishes move together."""
    is_called: Array | None = None
    """By supplier, if any links its items."""
    is_last_call: Any = True
    """By supplier, whether the minimum must be reached now, as none of its items orders later."""


class Orders(NamedTuple):
    units: Array
    value: Array
    is_delivery: Array | None = None
    """By supplier, whether they bring about a delivery."""


class _Slot(NamedTuple):
    """What bounds each item's order for one phase of arrival, if anything does."""

    arrival: int
    needed: Array | None
    room: Array | None


class OrderSizes:
    def __init__(self, batch: Batch, break_reach: Array, dtype: Any) -> None:
        self._batch, self._suppliers = batch, batch.by_supplier
        self._reach, self._dtype = break_reach, dtype
        self._slack, self._halvings = _PRECISIONS[np.dtype(dtype)]
        self._pack = self._column(batch.each("grain"))
        self.least = np.maximum(self._column(batch.each("least_order")), self._pack)
        by_rank = zip_longest(*(item.breaks for item in batch.items), fillvalue=(_NEVER, 0))
        self._breaks = [tuple(map(self._column, zip(*rank, strict=True))) for rank in by_rank]
        """Each has every item's quantity, and its unit cost from there on."""
        self._is_incremental = self._column(batch.each("is_incremental"))
        bounds = ("most_order", "most_stock", "most_value", "fixed_order")
        self._has = {name for name in bounds if np.isfinite(batch.each(name)).any()}
        self.least_values = self._column([each.least_value for each in batch.suppliers])
        self._caps = [limit.form for limit, _ in batch.limits if limit.is_shared and limit.is_cap]

    def _column(self, values: Any) -> Array:
        return np.asarray(values, self._dtype)[:, None, None]

    def _at(self, name: str, arrival: int) -> Array:
        return self._column(self._batch.each(name)[arrival])

    def value_of(self, units: Array, arrival: int) -> Array:
        """Each break that is reached changes the cost of all units, or of those beyond it."""
        before = self._at("unit_cost", arrival)
        value = units * before
        for start, cost in self._breaks:
            is_reached = units >= start * (1 - self._slack)
            value += is_reached * (units - self._is_incremental * start) * (cost - before)
            before = cost
        return value

    def _in_packs(self, units: Array, rounding: Any) -> Array:
        slack = self._slack if rounding is np.floor else -self._slack
        return np.asarray(self._pack * rounding(units / self._pack * (1 + slack)))

    def orders(self, wishes: Wishes, time: int, wait: int, shelves: Shelves) -> Orders:
        suppliers, arrival = self._suppliers, self._batch.timeline.phase(time + wait)
        kept = shelves.kept(wait) if "most_stock" in self._has or self._caps else np.zeros(1)
        slot = _Slot(arrival, self._needed(wishes, arrival), self._room(arrival, kept))
        wished, is_called, booked = wishes.units, wishes.is_called, np.zeros(1, self._dtype)
        if self._batch.is_slower.any():  # Such items may have called their supplier already.
            is_earlier = self._at("waits", arrival) > wait
            booked = self._total_value(is_earlier * shelves.arriving(wait), arrival)
        if is_called is not None:
            is_called = is_called | (booked > 0)
            if slot.needed is not None:
                is_called = is_called | (suppliers.sums(slot.needed) > 0)
            wished = wished * is_called[suppliers.of_item]

        units = self._placed(wished, slot)
        missing = (self.least_values * (1 - self._slack) - booked) * wishes.is_last_call
        if self.least_values.any():
            is_coming = (suppliers.sums(units) > 0) | (booked > 0)
            if (is_short := is_coming & (self._total_value(units, arrival) < missing)).any():
                wished = self._raised(wished, wishes.raising, missing * is_short, slot)
                units = self._placed(wished, slot)
        for cap in self._caps:
            for most, gone in self._levels_of(cap, arrival):
                use = partial(self._use_of, cap, arrival, kept - gone, shelves.arriving(wait))
                units = self._lowered(units, wished, wishes.lowering, slot, cap, most, use)
        if self.least_values.any():
            is_kept = (self._total_value(units, arrival) >= missing) | (booked > 0)
            units = units * is_kept[suppliers.of_item]
        is_delivery = None if is_called is None else (suppliers.sums(units) > 0) & (booked == 0)
        return Orders(units, self.value_of(units, arrival), is_delivery)

    def _total_value(self, units: Array, arrival: int) -> Array:
        return self._suppliers.sums(self.value_of(np.asarray(units, self._dtype), arrival))

    # 1. Each item alone.

    def _needed(self, wishes: Wishes, arrival: int) -> Array | None:
        """The least orders that floors and given plans ask for."""
        needed = wishes.needed
        if "fixed_order" in self._has:
            fixed = np.nan_to_num(self._at("fixed_order", arrival)) * wishes.decides
            needed = np.maximum(np.zeros_like(wishes.units) if needed is None else needed, fixed)
        if needed is None:
            return None
        is_needed = needed > self._pack * 1e-3 + self._slack * np.abs(wishes.if_due)
        return np.asarray(np.maximum(self._in_packs(needed, np.ceil), self.least) * is_needed)

    def _room(self, arrival: int, kept: Array) -> Array | None:
        """The largest order that the item's own caps on units allow."""
        if self._has <= {"most_value"}:
            return None
        most = np.fmin(self._at("most_order", arrival), self._at("fixed_order", arrival))
        if "most_stock" in self._has:
            most = np.minimum(most, self._at("stock_ceiling", arrival) - kept)
        return self._in_packs(np.clip(most, 0, _NEVER), np.floor)

    def _placed(self, wished: Array, slot: _Slot) -> Array:
        units = np.maximum(self._pack * np.rint(wished / self._pack), self.least)
        for start, _ in self._breaks:
            is_near = units >= start * self._reach
            units = np.maximum(units, self._in_packs(start, np.ceil) * is_near)
        units *= wished > self.least / 2
        if slot.needed is not None:
            units = np.maximum(units, slot.needed)
        if slot.room is not None:
            units = np.minimum(units, slot.room)
        if "most_value" in self._has:
            units = self._affordable(units, slot.arrival)
        if self._has or slot.room is not None:
            units *= units >= self.least * (1 - self._slack)
        return np.asarray(units)

    def _affordable(self, units: Array, arrival: int) -> Array:
        """The most of these units within `most_value`. Each tier of the price list has its most."""
        most, best = np.minimum(self._at("most_value", arrival), _NEVER), np.zeros_like(units)
        first_tier: tuple[Array, ...] = np.zeros_like(most), self._at("unit_cost", arrival)
        for start, cost in [first_tier, *self._breaks]:
            in_tier = start + (most - self.value_of(start, arrival)) / np.maximum(cost, 1e-9)
            tried = np.minimum(units, self._in_packs(np.clip(in_tier, 0, _NEVER), np.floor))
            is_within = self.value_of(tried, arrival) <= most * (1 + 2 * self._slack)
            best = np.maximum(best, tried * is_within)
        return best

    # 2 and 3. All together.

    def _raised(self, wished: Array, steps: Array, missing: Array, slot: _Slot) -> Array:
        """The wishes, with each supplier's goods worth what is `missing`, where anything is."""
        of_item, arrival = self._suppliers.of_item, slot.arrival
        lacking = self._total_value(np.maximum(self.least - wished, 0) * (steps > 0), arrival)
        enough = 2 * (missing + lacking) / (self._total_value(steps, arrival) + TINY_IN_SINGLE)
        steps = steps * (enough * (missing > 0))[of_item]

        def reach_it(shares: Array) -> Array:
            units = self._placed(wished + steps * shares[of_item], slot)
            return np.asarray(self._total_value(units, arrival) >= missing)

        return np.asarray(wished + steps * self._least_shares(reach_it, missing)[of_item])

    def _levels_of(self, cap: Linear, arrival: int) -> Iterator[tuple[float, Any]]:
        """Its limit at the arrival; and any lower ones on later stock, with what is gone then."""
        yield float(cap.most[arrival]), 0
        if cap.weights.keys() == {"peak_stock"}:
            for ahead, most in self._batch.timeline.falls(cap.most, arrival):
                gone = [item.surely_gone(arrival, ahead) for item in self._batch.items]
                yield most, self._column(np.minimum(gone, _NEVER))

    def _use_of(self, cap: Linear, arrival: int, kept: Array, earlier: Any, units: Array) -> Array:
        """In each copy and run, by these orders and the `earlier` ones for the same arrival."""
        arriving = units + earlier
        flows = {
            "order_quantity": arriving,
            "ordered": arriving > 0,
            "peak_stock": np.maximum(kept + units, 0),
        }
        if "order_value" in cap.weights:
            flows["order_value"] = self.value_of(arriving, arrival)
        parts = [self._column(each[:, arrival]) * flows[name] for name, each in cap.weights.items()]
        return np.asarray(np.sum(parts, (0, 1)))

    def _lowered(
        self,
        units: Array,
        wished: Array,
        steps: Array,
        slot: _Slot,
        cap: Linear,
        most: float,
        use: Callable[[Array], Array],
    ) -> Array:
        """The orders within a shared cap. Only its users give way, and their floors too."""
        most *= 1 + self._slack
        if not (is_over := use(units) > most).any():
            return units
        per_unit = {"order_value": self._at("unit_cost", slot.arrival), "ordered": 1 / self.least}
        weights = np.sum(
            [self._column(w[:, slot.arrival]) * per_unit.get(n, 1) for n, w in cap.weights.items()],
            0,
        )
        steps = steps * weights
        if slot.needed is not None:
            wished = np.maximum(wished, slot.needed)
        gives_way, slot = (weights > 0) & is_over, _Slot(slot.arrival, None, units)
        # Items differ widely in how fast they give way, so the search is finer for small steps.
        to_nothing = np.maximum(wished, 0) * (units > 0) * gives_way / (steps + TINY_IN_SINGLE)
        steps = steps * to_nothing.max(0)

        def lowered(shares: Array) -> Array:
            return np.where(gives_way, self._placed(wished - steps * shares**3, slot), units)

        return lowered(self._least_shares(lambda shares: use(lowered(shares)) <= most, is_over))

    def _least_shares(self, suffice: Callable[[Array], Array], like: Array) -> Array:
        """About the least numbers from 0 to 1 that suffice, or else 1."""
        shares = np.ones(like.shape, self._dtype)
        for halving in range(1, self._halvings + 1):
            step = 0.5**halving
            shares -= step * suffice(shares - step).astype(self._dtype)
        return shares
