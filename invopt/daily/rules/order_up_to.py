"""An order-up-to rule for stock that spoils, with a reorder point where orders are lumpy: (s, S).

It is a variant of Haijema and Minner's (2019) BSP-low-EW: a base-stock policy that orders less
steeply when stock is low, and adds the expected waste. With the inventory *position* for all that
is on hand and on order,

    spare = position − expected waste − demand in the lead time − safety stock
    order = demand to cover + min(−slope · spare, knee − low_slope · spare)

Where an order has a fixed cost or a least size, it waits until the position falls below the reorder
point. It is then rounded to packs, raised to a minimum or a near break, and cut to the room left.

`tuning` chooses the settings. Arrays have a column for each run, and each run may have its own.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from invopt.daily.rules.shelf import running_totals
from invopt.daily.rules.uncertain import UncertainItem
from invopt.modelling.periods import Owned
from invopt.numerics import NOISE, Array


class OrderUpToSettings(NamedTuple):
    """Amounts are in standard deviations of demand."""

    safety: Array
    """The safety stock."""
    slope: Array
    knee: Array
    low_slope: Array
    headroom: Array
    """How far the shelf may be filled above its usual level."""
    waste_demand: Array
    """The share of the mean demand at which the waste is reckoned."""
    cover: Array
    """The periods that an order is to last, beyond the next chance of a delivery."""
    reorder_safety: Array
    """The safety stock in the reorder point."""
    break_reach: Array
    """An order of this share of a cost break is raised to it."""
    order_shifts: Array
    reorder_shifts: Array
    """Added to the order and to the reorder point. They have a row for each `kinds_of_day`."""


class _Levels(NamedTuple):
    """The settings in units, for the orders of one phase. Periods count from today."""

    expected: Array
    """The demand from today to the end of each period."""
    until_next: int
    """The periods until the delivery after this order's can come."""
    until_covered: int
    """The periods until this order is to be used up."""
    no_spare: Array
    """The demand in the lead time, and the safety stock."""
    to_cover: Array
    knee: Array
    reorder_point: Array
    ceiling: Array
    """The most that the position may be after ordering."""


class _Inventory(NamedTuple):
    """What the formula needs to know of the lots."""

    position: Array
    expiring: Array
    """A row for each period from today."""
    pipeline: Array
    """A row for each period from tomorrow, until the order arrives."""
    kept: Array
    """What can still be there then."""
    late: Any = 0
    """The part of the position that comes too late to put off an order."""


def kinds_of_day(item: UncertainItem) -> Array:
    """For each phase, a number below 7 that it shares with the delivery days that are like it.

    A few delivery days are each their own kind. More are told apart by the wait for the next one,
    or else by their weekday.
    """
    days = np.flatnonzero(item.delivers)
    keys = days if len(days) <= 7 else item.gaps[days]
    if len(days) > 7 and item.phases % 7 == 0 and len(set(keys)) == 1:
        keys = days % 7
    kinds = np.zeros(item.phases, int)
    kinds[days] = np.minimum(np.unique(keys, return_inverse=True)[1], 6)
    return kinds


def has_reorder_point(item: UncertainItem) -> bool:
    """Whether a fixed cost, a break or a large minimum can make it pay to skip a delivery."""
    is_lumpy = item.least_order > max(item.means.mean() / 4, 1 if item.pack == 1 else 0)
    return bool(item.series["order_cost"].any() or item.breaks or is_lumpy)


class OrderUpTo:
    method = "tuned by simulation"

    def __init__(self, item: UncertainItem, settings: OrderUpToSettings) -> None:
        self._item, self.settings = item, settings
        self._has_reorder_point = has_reorder_point(item)
        self._levels_by_phase: dict[int, _Levels] = {}

    def order(self, phase: int, lots: Sequence[Owned]) -> float:
        """The order for these lots, whatever their dates."""
        levels, lead_time = self._levels(phase), self._item.lead_time
        position, late = np.zeros(1), 0.0
        expiring, pipeline = np.zeros((levels.until_covered, 1)), np.zeros((lead_time, 1))
        for units, arrives, expires in lots:
            if arrives > lead_time:  # A late lot helps only with the demand after it comes.
                in_time, units = (
                    min(units, levels.expected[end - 1] - levels.expected[min(arrives, end) - 1])
                    for end in (levels.until_next, levels.until_covered)
                )
                late += units - in_time
            position += units
            if expires < len(expiring):
                expiring[int(expires)] += units
            if arrives and lead_time:
                pipeline[min(arrives, lead_time) - 1] += units
        kept = np.array([sum(lot.units for lot in lots if lot.expires >= lead_time)])
        return float(self._orders(levels, _Inventory(position, expiring, pipeline, kept, late))[0])

    def orders_of_runs(self, phase: int, stock: Array) -> Array:
        """Each Monte Carlo run's order."""
        item = self._item
        kept = position = stock.sum(0)
        expiring = stock if item.expires else stock[:0]
        if item.most_stock < np.inf:
            kept = position - expiring[: item.lead_time].sum(0)
        inventory = _Inventory(position, expiring, stock[item.ages :], kept)
        return self._orders(self._levels(phase), inventory)

    def _orders(self, levels: _Levels, inventory: _Inventory) -> Array:
        """The formula at the top of this module."""
        item, settings, position = self._item, self.settings, inventory.position
        still_to_come = running_totals(inventory.pipeline[::-1])[::-1]
        waste_soon, waste = self._expected_waste(levels, inventory, still_to_come)
        usable = position - waste
        spare = usable - levels.no_spare
        adjustment = np.minimum(-settings.slope * spare, levels.knee - settings.low_slope * spare)
        units = levels.to_cover + adjustment
        if item.lead_time:
            # Sales that are lost before the order arrives are not to be made up for. This keeps
            # the rule sound from an empty shelf, which tuning seldom meets.
            expected = levels.expected[: item.lead_time, None].astype(position.dtype)
            lost = (expected + still_to_come - position).max(0, initial=0)
            units = np.minimum(units, levels.ceiling - np.maximum(usable + lost, expected[-1]))
        if self._has_reorder_point:
            is_due = (units > 0) & (position - inventory.late - waste_soon < levels.reorder_point)
        else:
            is_due = units > item.least_order / 2
        return np.asarray(np.where(is_due, self._allowed(units, inventory.kept), 0))

    def _allowed(self, units: Array, kept: Array) -> Array:
        """The nearest order that can be placed, or 0 if there is no room for the least."""
        item = self._item
        units = np.maximum(item.in_packs(units), item.least_order)
        for start, _ in item.breaks:
            is_near = units >= start * self.settings.break_reach
            units = np.where(is_near, np.maximum(units, item.in_packs(start, np.ceil)), units)
        if item.most_stock < np.inf or item.most_order < np.inf:
            units = np.minimum(units, item.room(kept))
            units = np.where(units >= item.least_order * (1 - NOISE), units, 0)
        return units

    def _expected_waste(
        self, levels: _Levels, inventory: _Inventory, still_to_come: Array
    ) -> tuple[Any, Any]:
        """What expires at a steady demand: before the next delivery, and while the order lasts."""
        lots = inventory.expiring[: levels.until_covered - 1]
        if not len(lots):
            return 0, 0
        demand = levels.expected[: len(lots), None].astype(lots.dtype) * self.settings.waste_demand
        expired_by, soon = running_totals(lots), slice(levels.until_next - 1)
        if not self._item.sells_freshest:
            unsold = expired_by - demand
            return unsold[soon].max(0, initial=0), unsold.max(0, initial=0)
        # A lot sells only what the fresher lots that have arrived leave of the demand.
        unsold = inventory.position - expired_by + lots - demand
        unsold[: len(still_to_come)] -= still_to_come[: len(lots)]
        unsold = np.minimum(np.maximum(unsold, 0), lots)
        return unsold[soon].sum(0), unsold.sum(0)

    @cached_property
    def _kinds(self) -> Array:
        return kinds_of_day(self._item)

    def _levels(self, phase: int) -> _Levels:
        if phase not in self._levels_by_phase:
            self._levels_by_phase[phase] = self._new_levels(phase)
        return self._levels_by_phase[phase]

    def _new_levels(self, phase: int) -> _Levels:
        item, settings, lead_time = self._item, self.settings, self._item.lead_time
        arrival = item.arrival(phase)
        gap = int(min(item.gaps[arrival], item.shelf_life))
        lasts = np.clip(gap + settings.cover, gap, item.shelf_life)
        span = int(np.ceil(lasts.max()))
        phases = (phase + np.arange(lead_time + span)) % item.phases
        expected, variances = np.cumsum(item.means[phases]), item.variances[phases]
        # The order that meets the mean demand of its first 1, 2, … periods, in spite of decay.
        surviving = np.cumprod(np.append(1, item.survival_at(np.arange(span - 1))))
        needed = np.cumsum(item.means[phases[lead_time:]] / np.maximum(surviving, 0.05))
        # A steady or slow demand still needs steps that are large enough to change an order.
        least_sd = max(0.05 * needed[gap - 1], 0.1 * item.least_order if needed[-1] > 0 else 0)

        def sd_until_next_delivery(first: int) -> float:
            return float(max(np.sqrt(variances[first : lead_time + gap].sum()), least_sd))

        sd, sd_after_arrival = sd_until_next_delivery(0), sd_until_next_delivery(lead_time)
        kind, in_lead_time = self._kinds[arrival], expected[lead_time - 1] if lead_time else 0
        no_spare = in_lead_time + sd * settings.safety
        to_cover = np.interp(lasts, np.arange(span) + 1, needed)
        to_cover += sd_after_arrival * settings.order_shifts[kind]
        until_next = needed[gap - 1] * (1 + settings.reorder_shifts[kind])
        reorder_point = in_lead_time + (sd * settings.reorder_safety + until_next)
        precision = settings.safety.dtype
        return _Levels(
            expected,
            until_next=lead_time + gap,
            until_covered=lead_time + round(float(np.median(lasts))),
            no_spare=no_spare.astype(precision),
            to_cover=to_cover.astype(precision),
            knee=(sd_after_arrival * settings.knee).astype(precision),
            reorder_point=reorder_point.astype(precision),
            ceiling=(no_spare + to_cover + sd * settings.headroom).astype(precision),
        )
