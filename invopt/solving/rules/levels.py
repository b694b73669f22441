"""A rule with few settings, for any item: order up to a level, less steeply when stock is low.

It follows Haijema and Minner's BSP-low-EW. With `spare` for the stock on hand and on order, less
the waste expected, the demand until the order arrives and a safety stock:

    order = demand to cover + min(−slope · spare, knee − low_slope · spare)

Where an order has a fixed cost or a least size, it waits until the stock falls below a trigger.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from invopt.modelling.periods import Owned
from invopt.modelling.uncertain import UncertainItem
from invopt.numerics import NOISE, Array
from invopt.simulation.by_chance import running_totals


class Settings(NamedTuple):
    """Each has an entry for each rival rule. Amounts are in standard deviations of demand."""

    safety: Array
    slope: Array
    knee: Array
    low_slope: Array
    headroom: Array
    """How far the shelf may be filled above its usual level."""
    waste_demand: Array
    """The share of the mean demand at which the waste is reckoned."""
    cover: Array
    """The periods that an order is to last, beyond the next chance of a delivery."""
    trigger: Array
    break_reach: Array
    """An order of this share of a cost break is raised to it."""
    order_shifts: Array
    trigger_shifts: Array
    """These two have a row for each kind of delivery day."""


class _Day(NamedTuple):
    """What a rule needs on one day of ordering."""

    expected: Array
    """The demand from today to the end of each period."""
    until_next: int
    until_covered: int
    centre: Array
    base: Array
    knee: Array
    trigger: Array
    ceiling: Array


class _Stock(NamedTuple):
    position: Array
    """On hand and on order."""
    expiring: Array
    """A row for each period from today."""
    coming: Array
    """A row for each period from tomorrow, until the order arrives."""
    kept: Array
    """What can still be there then."""
    late: Any = 0
    """The part of the position that comes too late to put off an order."""


def kinds_of_day(item: UncertainItem) -> Array:
    """For each phase, a number that it shares with the delivery days that are like it."""
    days = np.flatnonzero(item.delivers)
    keys = days if len(days) <= 7 else item.gaps[days]
    if len(days) > 7 and item.phases % 7 == 0 and len(set(keys)) == 1:
        keys = days % 7
    kinds = np.zeros(item.phases, int)
    kinds[days] = np.minimum(np.unique(keys, return_inverse=True)[1], 6)
    return kinds


def has_trigger(item: UncertainItem) -> bool:
    is_lumpy = item.least_order > max(item.means.mean() / 4, 1 if item.pack == 1 else 0)
    return bool(item.series["order_cost"].any() or item.breaks or is_lumpy)


class Levels:
    def __init__(self, item: UncertainItem, settings: Settings) -> None:
        self._item, self._settings = item, settings
        self._has_trigger, self._days = has_trigger(item), dict[int, _Day]()

    def for_item(self, item: UncertainItem) -> Levels:
        return Levels(item, self._settings)

    @cached_property
    def _kinds(self) -> Array:
        return kinds_of_day(self._item)

    def _day(self, phase: int) -> _Day:
        if phase in self._days:
            return self._days[phase]
        item, rule, lead_time = self._item, self._settings, self._item.lead_time
        arrival = (phase + lead_time) % item.phases
        gap = int(min(item.gaps[arrival], item.shelf_life))
        lasts = np.clip(gap + rule.cover, gap, item.shelf_life)
        span = int(np.ceil(lasts.max()))
        phases = (phase + np.arange(lead_time + span)) % item.phases
        expected, variances = np.cumsum(item.means[phases]), item.variances[phases]
        surviving = np.cumprod(np.append(1, item.survival_at(np.arange(span - 1))))
        needed = np.cumsum(item.means[phases[lead_time:]] / np.maximum(surviving, 0.05))

        def deviation(first: int) -> float:
            """Of the demand up to the next delivery. A slow mover's steps are whole units."""
            sd = np.sqrt(variances[first : lead_time + gap].sum())
            return float(max(sd, 0.05 * needed[gap - 1], 0.1 * item.least_order * (needed[-1] > 0)))

        whole, own, kind = deviation(0), deviation(lead_time), self._kinds[arrival]
        before = expected[lead_time - 1] if lead_time else 0
        base = np.interp(lasts, np.arange(span) + 1, needed) + own * rule.order_shifts[kind]
        trigger = whole * rule.trigger + needed[gap - 1] * (1 + rule.trigger_shifts[kind])
        centre = before + whole * rule.safety
        ceiling = centre + base + whole * rule.headroom
        amounts = (centre, base, own * rule.knee, before + trigger, ceiling)
        day = self._days[phase] = _Day(
            expected,
            lead_time + gap,
            lead_time + round(float(np.median(lasts))),
            *(each.astype(rule.safety.dtype) for each in amounts),
        )
        return day

    def orders(self, phase: int, stock: Array) -> Array:
        """For the simulator."""
        item = self._item
        position, expiring = stock.sum(0), stock if item.expires else stock[:0]
        kept = (
            position - expiring[: item.lead_time].sum(0) if item.most_stock < np.inf else position
        )
        return self._orders(self._day(phase), _Stock(position, expiring, stock[item.ages :], kept))

    def order(self, phase: int, lots: Sequence[Owned]) -> float:
        day, lead_time = self._day(phase), self._item.lead_time
        position, expiring, coming = (np.zeros((n, 1)) for n in (1, day.until_covered, lead_time))
        late = 0.0
        for units, arrives, expires in lots:
            if arrives > lead_time:  # A late lot helps only with the demand after it comes.
                in_time, units = (
                    min(units, day.expected[end - 1] - day.expected[min(arrives, end) - 1])
                    for end in (day.until_next, day.until_covered)
                )
                late += units - in_time
            position += units
            if expires < len(expiring):
                expiring[int(expires)] += units
            if arrives and lead_time:
                coming[min(arrives, lead_time) - 1] += units
        kept = np.array([sum(lot.units for lot in lots if lot.expires >= lead_time)])
        return float(self._orders(day, _Stock(position[0], expiring, coming, kept, late))[0])

    def _orders(self, day: _Day, stock: _Stock) -> Array:
        item, rule, position, kept = self._item, self._settings, stock.position, stock.kept
        absent = running_totals(stock.coming[::-1])[::-1]
        soon, later = self._waste(day, stock, absent)
        usable = position - later
        spare = usable - day.centre
        units = day.base + np.minimum(-rule.slope * spare, day.knee - rule.low_slope * spare)
        if item.lead_time:
            # Sales that are lost before the order arrives are not to be made up for. This keeps
            # the rule sound from an empty shelf, which tuning seldom meets.
            expected = day.expected[: item.lead_time, None].astype(position.dtype)
            lost = (expected + absent - position).max(0, initial=0)
            units = np.minimum(units, day.ceiling - np.maximum(usable + lost, expected[-1]))
        is_due = units > (0 if self._has_trigger else item.least_order / 2)
        if self._has_trigger:
            is_due &= position - stock.late - soon < day.trigger
        units = np.maximum(item.in_packs(units), item.least_order)
        for start, _ in item.breaks:
            is_near = units >= start * rule.break_reach
            units = np.where(is_near, np.maximum(units, item.in_packs(start, np.ceil)), units)
        if item.most_stock < np.inf or item.most_order < np.inf:
            units = np.minimum(units, item.room(kept))
            is_due &= units >= item.least_order * (1 - NOISE)
        return np.asarray(np.where(is_due, units, 0))

    def _waste(self, day: _Day, stock: _Stock, absent: Array) -> tuple[Any, Any]:
        """What expires at a steady demand: before the next delivery, and while the order lasts."""
        item, lots = self._item, stock.expiring[: day.until_covered - 1]
        if not len(lots):
            return 0, 0
        demand = day.expected[: len(lots), None].astype(lots.dtype) * self._settings.waste_demand
        older, soon = running_totals(lots), slice(day.until_next - 1)
        if not item.sells_freshest:
            unsold = older - demand
            return unsold[soon].max(0, initial=0), unsold.max(0, initial=0)
        unsold = stock.position - older + lots - demand
        unsold[: len(absent)] -= absent[: len(lots)]
        unsold = np.minimum(np.maximum(unsold, 0), lots)
        return unsold[soon].sum(0), unsold.sum(0)
