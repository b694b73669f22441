"""Finds a rule's settings by the cross-entropy method.

Each round draws rival settings, follows them all through the same random demands, and moves
towards the best. A last search over the safety stock, on many more demands, settles the limits.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from invopt.modelling.uncertain import UncertainItem
from invopt.numerics import TINY, Array
from invopt.simulation.by_chance import LONGEST_INTERVAL, Runs
from invopt.solving.rules.items import Targets
from invopt.solving.rules.levels import Levels, Settings, has_trigger, kinds_of_day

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
