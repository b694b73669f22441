"""Tunes an order-up-to rule by the cross-entropy method (Rubinstein and Kroese, 2004).

The settings have independent normal distributions, which start around the newsvendor's safety stock
and the economic order interval. Each round:

1. Draw candidates, in antithetic pairs.
2. Follow them all through the same random demands (common random numbers).
3. Rank them by how far they break the limits on averages, and then by profit.
4. Move the mean and the spread towards the best few, the elite, weighted by rank as in CMA-ES.

A last line search over the safety stock, on many more demands, settles the limits.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from invopt.daily.rules.items import Targets
from invopt.daily.rules.monte_carlo import LONGEST_INTERVAL, Runs
from invopt.daily.rules.order_up_to import (
    OrderUpTo,
    OrderUpToSettings,
    has_reorder_point,
    kinds_of_day,
)
from invopt.daily.rules.uncertain import UncertainItem
from invopt.numerics import TINY, Array

_CANDIDATES, _ELITE = 64, 12
_LEAST_ROUNDS = 14
"""There is one more for every two settings that matter to the item."""
_PERIODS_A_ROUND, _PERIODS_AT_LAST = 2400, 40_000
"""Of each candidate."""
_BATCHES = 16
"""Of runs in the line search, which give the standard errors of the limits."""
_MARGIN = 3
"""Standard errors by which a limit must hold, so that it holds for other demands too."""
_WARM_UP_WEIGHT = 0.1
"""Of the profit on the way up from an empty shelf, beside that in the long run."""
_LONGEST_LIFE = 120
"""Settings are tuned as if a longer shelf life had no end."""
_NEVER_ORDER = -1e6
"""A step in the safety stock after which no order is due."""
_SCALARS = OrderUpToSettings._fields[:-2]
"""The settings that are one number. The two shifts have one for each kind of delivery day."""
_SAFETY_ROWS = [_SCALARS.index("safety"), _SCALARS.index("reorder_safety")]


def tuned(item: UncertainItem, targets: Targets, random: np.random.Generator) -> OrderUpTo:
    """The rule with the best settings that are found."""
    tuner = _Tuner(item, targets, random)
    best = tuner.line_search(*tuner.cross_entropy())
    return OrderUpTo(item, tuner.settings_of(best[:, None]))


def as_simulated(item: UncertainItem) -> UncertainItem:
    """The item without its shelf life, if no stock can get that old. One age class is then enough.

    That is so if, by six standard deviations, the demand within a shelf life is more than the
    demand that the stock on hand and on order is for.
    """
    if not item.expires or item.sells_freshest or len(item.survival) > 1:
        return item
    life, stocked = item.shelf_life, item.lead_time + 3 * item.interval + 7
    mean, sd = item.means.mean(), math.sqrt(item.variances.mean())
    least_sold = mean * life - 6 * sd * math.sqrt(life)
    most_stocked = mean * stocked + 6 * sd * math.sqrt(stocked)
    if least_sold > most_stocked and life > 2 * item.phases:
        return replace(item, shelf_life=math.inf)
    return item


class _Tuner:
    """A candidate is a column of numbers: the `_SCALARS`, and then the two kinds of shifts."""

    def __init__(self, item: UncertainItem, targets: Targets, random: np.random.Generator) -> None:
        self._longest_cover = min(item.shelf_life, 5 * LONGEST_INTERVAL)
        item = as_simulated(item)
        if _LONGEST_LIFE < item.shelf_life < math.inf:
            self._longest_cover = 0.8 * item.shelf_life
            item = replace(item, shelf_life=math.inf)
        self._item, self._targets, self._random, self._runs = item, targets, random, Runs(item)

    def settings_of(self, candidates: Array) -> OrderUpToSettings:
        """The candidates' settings, each kept within the range in which it makes sense."""
        scalars, shifts = np.split(candidates, [len(_SCALARS)])
        settings = OrderUpToSettings(*scalars, *np.split(shifts, 2))
        return settings._replace(
            slope=np.maximum(settings.slope, 0.05),
            low_slope=np.maximum(settings.low_slope, 0),
            waste_demand=np.maximum(settings.waste_demand, 0),
            cover=np.clip(settings.cover, 0, self._longest_cover),
        )

    def cross_entropy(self) -> tuple[Array, Array]:
        """The mean and the spread of each setting, after the last round."""
        mean, spread = self._first_distribution()
        weights = np.log(_ELITE + 0.5) - np.log(np.arange(_ELITE) + 1)
        weights /= weights.sum()
        for _ in range(_LEAST_ROUNDS + np.count_nonzero(spread) // 2):
            steps = self._random.standard_normal((len(mean), _CANDIDATES // 2)) * spread[:, None]
            steps = np.hstack([steps, -steps])
            elite = steps[:, self._quick_ranking(mean[:, None] + steps)[:_ELITE]]
            mean = mean + (elite * weights).sum(1)
            # Measured from the old mean, the spread grows along a way that keeps paying.
            spread = np.sqrt(0.5 * spread**2 + 0.5 * (elite**2 * weights).sum(1))
        return mean, spread

    def line_search(self, best: Array, spread: Array) -> Array:
        """The settings with the safety stock that does best, or else those that never order."""
        safety = np.isin(np.arange(len(best)), _SAFETY_ROWS)[:, None]
        if self._targets.names:
            # In whole units a limit is passed in jumps, so other settings get a chance too.
            nearby = self._random.standard_normal((2, len(best), 15)) * spread[:, None]
            coarse = [0, -0.3, -0.15, 0.15, 0.3, 0.45, 0.7, 1, 1.5, 2.5, 5, _NEVER_ORDER]
            stages = [
                safety * np.array(coarse),
                *np.pad(nearby, ((0, 0), (0, 0), (1, 0))),  # Each stage has a step of 0.
                safety * np.array([0, *np.linspace(-0.16, 0.16, 10)]),
            ]
        else:
            stages = [safety * np.array([0, -0.2, -0.1, -0.05, 0.05, 0.1, 0.2, _NEVER_ORDER])]
        for steps in stages:
            candidates = best[:, None] + steps
            best = candidates[:, self._careful_ranking(candidates)[0]]
        return best

    def _first_distribution(self) -> tuple[Array, Array]:
        """Each setting's first mean and spread. One that cannot matter has no spread."""
        item, is_lumpy = self._item, has_reorder_point(self._item)
        gap = float(item.gaps[item.delivers].mean())
        lasts = min(max(item.economic_interval, gap), self._longest_cover)
        safety = self._newsvendor_safety(lasts)
        cover_spread = 0.5 + 0.3 * min(item.interval, self._longest_cover)
        scalars = {
            "safety": (safety, 0.8),
            "slope": (1, 0.15),
            "knee": (1, 0.7),
            "low_slope": (0.4, 0.25),
            "headroom": (0.5, 0.25 if item.lead_time else 0),
            "waste_demand": (0.9, 0.2 if item.expires else 0),
            "cover": (lasts - gap, cover_spread if is_lumpy else 0),
            "reorder_safety": (safety, 0.8 if is_lumpy else 0),
            "break_reach": (0.6, 0.4 if item.breaks else 0),
        }
        kinds = int(kinds_of_day(item).max()) + 1
        order_shifts = [(0, 0.4 if kinds > 1 else 0)] * kinds
        reorder_shifts = [(0, 0.6 if kinds > 1 and is_lumpy else 0)] * kinds
        rows = [*(scalars[name] for name in _SCALARS), *order_shifts, *reorder_shifts]
        mean, spread = np.array(rows, float).T
        return mean, spread

    def _newsvendor_safety(self, lasts: float) -> float:
        """The safety factor of a rough critical fractile, for orders that last so many periods."""
        item, unit_cost = self._item, self._item.usual("unit_cost")
        wait = lasts + 1 if item.sells_freshest else lasts
        chance_of_waste = 0.5 * min(wait / item.shelf_life, 1.4) ** 2
        overage = item.keeping * lasts + chance_of_waste * max(unit_cost + item.disposal.mean(), 0)
        underage = max(item.shortage.mean() - unit_cost, 0)
        fractile = max(underage / (underage + overage + TINY), self._targets.least_fill - 0.08)
        return float(ndtri(np.clip(fractile, 0.3, 0.999)))

    def _quick_ranking(self, candidates: Array) -> Array:
        """The candidates' indices, the best first, from a few runs on stratified demands."""
        item, count = self._item, candidates.shape[1]
        periods = 3 * _PERIODS_A_ROUND if self._targets.names else _PERIODS_A_ROUND
        flows = self._simulate(candidates, self._runs_for(periods, 1), stratified=True)

        def figures_of(averages: dict[str, Array]) -> dict[str, Array]:
            return item.long_run({k: v.reshape(-1, count).mean(0) for k, v in averages.items()})

        figures = figures_of(self._runs.averages(flows))
        profit = figures["profit_rate"]
        if not self._targets.names:  # The warm-up counts too, as today's stock may be anything.
            warm_up = figures_of(self._runs.warm_up_averages(flows))
            profit = profit + _WARM_UP_WEIGHT * warm_up["profit_rate"]
        return _ranked(self._targets.excess(figures), profit)

    def _careful_ranking(self, candidates: Array) -> Array:
        """The same from many independent runs, in which a limit must hold by a margin."""
        item, count = self._item, candidates.shape[1]
        runs = self._runs_for(_PERIODS_AT_LAST, _BATCHES)
        averages = self._runs.averages(self._simulate(candidates, runs, stratified=False))
        batches = {k: v.reshape(_BATCHES, -1, count).mean(1) for k, v in averages.items()}
        figures = item.long_run({name: rows.mean(0) for name, rows in batches.items()})
        sd = self._targets.excess(item.long_run(batches)).std(1, ddof=1)
        excess = self._targets.excess(figures) + _MARGIN * sd / math.sqrt(_BATCHES)
        return _ranked(excess, figures["profit_rate"])

    def _runs_for(self, periods: int, batches: int) -> int:
        """How many runs make so many periods: at least 10, and the same number in each batch."""
        return batches * math.ceil(max(periods / self._runs.length, 10) / batches)

    def _simulate(self, candidates: Array, runs: int, *, stratified: bool) -> dict[str, Array]:
        """The flows of every candidate on the same demands. Columns are by run, then candidate."""
        # Single precision is twice as fast, and ample for a comparison.
        demands = self._runs.demands(self._random, runs, stratified=stratified).astype(np.float32)
        rule = OrderUpTo(self._item, self.settings_of(np.tile(candidates, runs).astype(np.float32)))
        return self._runs.flows(rule.orders_of_runs, demands.repeat(candidates.shape[1], 1))


def _ranked(excess: Array, profit: Array) -> Array:
    """The best first: by how far the limits are broken in all, and then by profit."""
    return np.lexsort((-profit, np.maximum(excess, 0).sum(0)))
