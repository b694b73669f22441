"""An order-up-to rule for stock that spoils, with a reorder point where orders are lumpy: (s, S).

It orders up to a projected inventory level (van Jaarsveld and Arts, 2024), and adds the expected
waste (Broekmeulen and van Donselaar, 2009). For each arrival that can be ordered now:

1. Project the stock to the arrival at the mean demand, and take off what will then still expire.
2. Size the order. With soft(x) for max(x, 0) with its corner rounded, as chance rounds it,

       order = usual order − slope · (soft(projected stock) − soft(usual stock)).

3. Decide whether it is due. A lumpy item waits for its reorder point. A supplier is called once
   its items together would lose more by waiting than their patience, and can take its minimum.
4. Hand the wishes to `order_sizes`, for packs, minimums and caps.

The `levels` follow the real forecast and calendar. Arrays have the axes of a batch.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from invopt.daily.rules.batches import Batch
from invopt.daily.rules.covers import LOGISTIC_SCALE, MOST_PATIENCE
from invopt.daily.rules.levels import Levels, Settings
from invopt.daily.rules.order_sizes import Orders, OrderSizes, Wishes
from invopt.daily.rules.shelf import Shelves
from invopt.numerics import TINY_IN_SINGLE, Array


class OrderUpTo:
    """The rule of every item and copy of a batch.

    `today` has, for some waits, the orders that take the place of its own in the first period.
    """

    def __init__(
        self,
        batch: Batch,
        settings: Settings,
        dtype: Any = float,
        today: Mapping[int, Array] | None = None,
    ) -> None:
        self._batch, self._suppliers, self.dtype = batch, batch.by_supplier, dtype
        self._settings, self._today = Settings(*np.array(settings, dtype)[..., None]), today or {}
        self._sizes = OrderSizes(batch, self._settings.break_reach, dtype)
        self._is_free = np.array([not each.links for each in batch.suppliers])[:, None, None]
        self._levels: dict[tuple[int, int], Levels] = {}

    def orders(self, time: int, wait: int, shelves: Shelves) -> Orders | None:
        """Those that are placed at this time, to arrive in so many periods. None if none can be."""
        if (wishes := self.wishes(time, wait, shelves)) is None:
            return None
        if not shelves.time and wait in self._today:
            units = np.empty_like(wishes.units)
            units[:] = self._today[wait][..., None] * wishes.decides
            wishes = wishes._replace(units=units, is_called=self._suppliers.sums(units) > 0)
        return self._sizes.orders(wishes, time, wait, shelves)

    def wishes(self, time: int, wait: int, shelves: Shelves) -> Wishes | None:
        """Steps 1 to 3."""
        arrival = self._batch.timeline.phase(time + wait)
        if wait not in self._batch.each("waits")[arrival]:
            return None
        if (arrival, wait) not in self._levels:
            self._levels[arrival, wait] = Levels(self._batch, self._settings, arrival, wait)
        levels, half_least = self._levels[arrival, wait], self._sizes.least / 2
        plan, stock = levels.plan, levels.projection(shelves)

        full = levels.order_for(stock)
        due_by = full - half_least + self._settings.reorder * plan.sd
        if plan.is_lumpy.any():
            due_by += plan.is_lumpy * (plan.reorder_point - stock.for_gap - due_by)
        is_due = (due_by * levels.is_on > 0).astype(self.dtype)
        # An order that is not due keeps its distance from being so, in case more must be ordered.
        waiting = (0.99 * half_least + np.minimum(due_by, 0)) * levels.is_on
        units = waiting + is_due * (np.maximum(full, 1.01 * half_least) - waiting)

        needed = None
        if levels.floor is not None:
            needed = np.maximum(levels.floor - stock.for_floor, 0) * levels.decides
        wishes = Wishes(units, full, needed, levels.decides, levels.lowering)
        if self._is_free.all():
            return wishes
        is_called = self._is_urgent(levels, stock.for_gap, shelves) | self._is_free
        if self._sizes.least_values.any():
            has_room, raising = self._room_for_minimum(wishes, levels)
            is_called, wishes = is_called & has_room, wishes._replace(raising=raising)
        return wishes._replace(is_called=is_called, is_last_call=self._is_last_call(levels))

    def _is_urgent(self, levels: Levels, stock: Array, shelves: Shelves) -> Array:
        """For each supplier. What a logistic demand leaves unserved is a softplus of the stock."""
        plan, suppliers = levels.plan, self._suppliers
        counts, further = levels.is_on, np.zeros(1, self.dtype)
        if self._batch.is_slower.any():
            # Items with a longer lead time call for the others too, unless they have just done so.
            # The others then call again only if waiting for that delivery loses a whole fee.
            is_booked = self._is_booked_nearby(levels, shelves)
            counts = counts + levels.is_later * ~is_booked[suppliers.of_item]
            fees = self._batch.fees[levels.arrival, :, None, None]
            further = fees * (is_booked & self._is_last_call(levels))
        scale = LOGISTIC_SCALE * plan.gap_sd + TINY_IN_SINGLE
        short = (plan.gap_demand + self._settings.haste * plan.gap_sd - stock) / scale
        unserved = np.minimum(scale * np.log(1 + np.exp(np.minimum(short, 60))), plan.gap_demand)
        losses = suppliers.sums(np.maximum(plan.margin * counts * unserved - plan.patience, 0))
        if_empty = suppliers.sums((plan.margin * plan.gap_demand - plan.patience) * counts)
        patience = np.minimum(
            suppliers.sums(plan.joint_patience * counts), MOST_PATIENCE * if_empty
        )
        return np.asarray(losses > patience + further)

    def _is_booked_nearby(self, levels: Levels, shelves: Shelves) -> Array:
        """For each supplier, whether its slower items have another delivery within a cycle."""
        coming = np.zeros_like(shelves.on_hand)
        for wait in range(1, max(self._batch.waits) + 1):
            if wait != levels.wait:
                coming += shelves.arriving(wait) * (abs(wait - levels.wait) < levels.plan.cycle)
        return np.asarray(self._suppliers.sums(coming * self._batch.is_slower[:, None, None]) > 0)

    def _is_last_call(self, levels: Levels) -> Array:
        return np.asarray(self._suppliers.sums(levels.is_later) == 0)

    def _room_for_minimum(self, wishes: Wishes, levels: Levels) -> tuple[Array, Array]:
        """Whether each supplier's items have room for about its minimum, and each one's part in it.

        Where even their usual orders are below the minimum, those take its place.
        """
        plan, sizes, suppliers = levels.plan, self._sizes, self._suppliers
        most = wishes.units + plan.top_up * levels.is_on
        most = np.maximum(most, sizes.least) * (most > sizes.least / 2)
        usual, value = (
            suppliers.sums(sizes.value_of(units, levels.arrival))
            for units in (plan.lot * levels.is_on, most)
        )
        reach = self._settings.value_reach[[members.start for members in suppliers.slices]]
        has_room = value >= reach * np.minimum(sizes.least_values, usual)
        # Those with room take the most. Beyond that, each takes in proportion to its usual order.
        room = np.maximum(most - np.maximum(wishes.units, 0), 0)
        raising = (room + plan.lot * (0.05 * (most > 0) + 1e-3)) * levels.is_on
        return has_room, raising
