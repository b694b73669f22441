"""An order-up-to rule with few settings, tuned by the cross-entropy method.

It follows Haijema and Minner's BSP-low-EW. With `spare` for the stock on hand and on order, less
the waste expected, the demand until the order arrives and a safety stock:

    order = demand to cover + min(−slope · spare, knee − low_slope · spare)

Where an order has a fixed cost or a least size, it waits until the stock falls below a trigger.

Each round draws rival settings, follows them all through the same random demands, and moves
towards the best. A last search over the safety stock, on many more demands, settles the limits.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from invopt.daily.rules.items import Targets
from invopt.daily.rules.monte_carlo import LONGEST_INTERVAL, Runs, running_totals
from invopt.daily.rules.uncertain import UncertainItem
from invopt.modelling.periods import Owned
from invopt.numerics import NOISE, TINY, Array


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


_RIVALS, _ELITE = 64, 12
_ROUNDS = 14
_PERIODS_A_ROUND, _PERIODS_AT_LAST = 2400, 40_000
_BATCHES = 16
_MARGIN = 3
"""Standard errors by which a limit must hold, so that it holds for other demands too."""
_LONGEST_LIFE = 120
"""Settings are tuned as if a longer shelf life had no end."""
_PLAIN = len(Settings._fields) - 2
_OF_SAFETY = [Settings._fields.index(name) for name in ("safety", "trigger")]
_START_WEIGHT = 0.1
_NEVER = -1e6


def tuned(item: UncertainItem, targets: Targets, random: np.random.Generator) -> Levels:
    tuner = _Tuner(item, targets, random)
    mean = tuner.settled(*tuner.searched())
    return Levels(item, tuner.settings(mean[:, None]))


def as_simulated(item: UncertainItem) -> UncertainItem:
    """Without its shelf life, if no stock can get that old. One age is then enough to follow."""
    if not item.expires or item.sells_freshest or len(item.survival) > 1:
        return item
    life, busy = item.shelf_life, item.lead_time + 3 * item.interval + 7
    mean, sd = item.means.mean(), math.sqrt(item.variances.mean())
    outlasts = mean * life - 6 * sd * math.sqrt(life) > mean * busy + 6 * sd * math.sqrt(busy)
    return replace(item, shelf_life=math.inf) if outlasts and life > 2 * item.phases else item


class _Tuner:
    """A rival is a column of numbers: the plain settings, and then the two kinds of shifts."""

    def __init__(self, item: UncertainItem, targets: Targets, random: np.random.Generator) -> None:
        self._longest_cover = min(item.shelf_life, 5 * LONGEST_INTERVAL)
        item = as_simulated(item)
        if _LONGEST_LIFE < item.shelf_life < math.inf:
            self._longest_cover = 0.8 * item.shelf_life
            item = replace(item, shelf_life=math.inf)
        self._item, self._targets, self._random, self._runs = item, targets, random, Runs(item)

    def settings(self, rivals: Array) -> Settings:
        rule = Settings(*rivals[:_PLAIN], *np.split(rivals[_PLAIN:], 2))
        return rule._replace(
            slope=np.maximum(rule.slope, 0.05),
            low_slope=np.maximum(rule.low_slope, 0),
            waste_demand=np.maximum(rule.waste_demand, 0),
            cover=np.clip(rule.cover, 0, self._longest_cover),
        )

    def _start(self) -> tuple[Array, Array]:
        """Where each setting is first looked for, and how widely."""
        item, is_lumpy = self._item, has_trigger(self._item)
        gap, cost = float(item.gaps[item.delivers].mean()), item.usual("unit_cost")
        lasts = min(max(item.economic_interval, gap), self._longest_cover)
        wasted = 0.5 * min((lasts + item.sells_freshest) / item.shelf_life, 1.4) ** 2
        over = item.keeping * lasts + wasted * max(cost + item.disposal.mean(), 0)
        under = max(item.shortage.mean() - cost, 0)
        chance = max(under / (under + over + TINY), self._targets.least_fill - 0.08)
        safety = float(ndtri(np.clip(chance, 0.3, 0.999)))
        looked_for = {
            "safety": (safety, 0.8),
            "slope": (1, 0.15),
            "knee": (1, 0.7),
            "low_slope": (0.4, 0.25),
            "headroom": (0.5, 0.25 * bool(item.lead_time)),
            "waste_demand": (0.9, 0.2 * item.expires),
            "cover": (
                lasts - gap,
                (0.5 + 0.3 * min(item.interval, self._longest_cover)) * is_lumpy,
            ),
            "trigger": (safety, 0.8 * is_lumpy),
            "break_reach": (0.6, 0.4 * bool(item.breaks)),
        }
        rows = [looked_for[name] for name in Settings._fields[:_PLAIN]]
        kinds = int(kinds_of_day(item).max()) + 1
        rows += [(0, 0.4 * (kinds > 1))] * kinds + [(0, 0.6 * (kinds > 1) * is_lumpy)] * kinds
        mean, spread = np.array(rows, float).T
        return mean, spread

    def searched(self) -> tuple[Array, Array]:
        mean, spread = self._start()
        weights = np.log(_ELITE + 0.5) - np.log(np.arange(_ELITE) + 1)
        weights /= weights.sum()
        rounds = _ROUNDS + np.count_nonzero(spread) // 2
        periods = _PERIODS_A_ROUND * (3 if self._targets.names else 1)
        for _ in range(rounds):
            steps = self._random.standard_normal((len(mean), _RIVALS // 2)) * spread[:, None]
            steps = np.hstack([steps, -steps])
            elite = steps[:, self._ranking(mean[:, None] + steps, periods, 1)[:_ELITE]]
            mean = mean + (elite * weights).sum(1)
            # Measured from the old mean, the spread grows along a way that keeps paying.
            spread = np.sqrt(0.5 * spread**2 + 0.5 * (elite**2 * weights).sum(1))
        return mean, spread

    def settled(self, mean: Array, spread: Array) -> Array:
        """With the safety stock that does best, or else a rule that never orders."""
        way = np.isin(np.arange(len(mean)), _OF_SAFETY)[:, None]
        steps = [way * np.array([0, -0.2, -0.1, -0.05, 0.05, 0.1, 0.2, _NEVER])]
        if self._targets.names:
            # In whole units a limit is passed in jumps, so other settings get a chance too.
            nearby = self._random.standard_normal((2, len(mean), 15)) * spread[:, None]
            steps = [
                way * np.array([0, -0.3, -0.15, 0.15, 0.3, 0.45, 0.7, 1, 1.5, 2.5, 5, _NEVER]),
                *np.pad(nearby, ((0, 0), (0, 0), (1, 0))),
                way * np.array([0, *np.linspace(-0.16, 0.16, 10)]),
            ]
        for step in steps:
            rivals = mean[:, None] + step
            mean = rivals[:, self._ranking(rivals, _PERIODS_AT_LAST, _BATCHES)[0]]
        return mean

    def _ranking(self, rivals: Array, periods: int, batches: int) -> Array:
        """The rivals' places, the best first: by how far they break the limits, then by cost."""
        item, count = self._item, rivals.shape[1]
        each = batches * math.ceil(max(periods / self._runs.length, 10) / batches)
        # Single precision is twice as fast, and ample for a comparison.
        demands = self._runs.demands(self._random, each, even=batches == 1).astype(np.float32)
        levels = Levels(item, self.settings(np.tile(rivals, each).astype(np.float32)))
        flows = self._runs.flows(levels.orders, demands.repeat(count, 1))
        found = self._runs.averages(flows)
        by_batch = {name: runs.reshape(batches, -1, count).mean(1) for name, runs in found.items()}
        figures = item.long_run({name: rows.mean(0) for name, rows in by_batch.items()})
        excess = self._targets.excess(figures)
        if batches > 1:
            spread = self._targets.excess(item.long_run(by_batch)).std(1, ddof=1)
            excess = excess + _MARGIN * spread / math.sqrt(batches)
        profit = figures["profit_rate"]
        if batches == 1 and not self._targets.names:
            # The way up from an empty shelf counts too, as today's stock may be anything.
            early = self._runs.averages(flows, at_start=True)
            early = {name: runs.reshape(-1, count).mean(0) for name, runs in early.items()}
            profit = profit + _START_WEIGHT * item.long_run(early)["profit_rate"]
        return np.lexsort((-profit, np.maximum(excess, 0).sum(0)))
