"""Monte Carlo simulation of a reorder rule, for many independent runs at once.

A run starts empty, and counts only after a warm-up. In each period it orders, takes its delivery,
sells, writes off and decays. Long-run figures are means over the runs, and their 95 % intervals
come from the jackknife over batches of runs.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.special import stdtrit

from invopt.daily.rules.shelf import sell
from invopt.daily.rules.uncertain import UncertainItem
from invopt.numerics import ROUNDING, TINY, Array

OrdersOfRuns: TypeAlias = Callable[[int, Array], Array]
"""Each run's order, from the phase and the stock. The stock has a column for each run, and a row
for each age, the oldest first, and then for each period up to that in which the order arrives."""

LONGEST_INTERVAL = 400
"""Runs cover several intervals between orders, unless these are longer than this."""
_PERIODS, _BATCHES = 200_000, 50
"""Of a measurement, in all its runs together."""
_FEW_AGES = 30
"""With more age classes, fewer periods are followed."""


@dataclass(frozen=True)
class Runs:
    """Runs of one item, from phase 0. In arrays, periods are rows and runs are columns."""

    item: UncertainItem

    @cached_property
    def weights(self) -> Array:
        """Each period's weight in a run's averages: 0 in the warm-up, and then a triangle.

        As they rise and fall, it matters little where between two orders a run ends.
        """
        item = self.item
        interval = min(item.interval, LONGEST_INTERVAL)
        half = item.phases * math.ceil(max(28, 3 * interval, 2 * item.lead_time) / item.phases)
        warm_up = math.ceil(2 * item.lead_time + 2 * interval + item.ages + 6)
        rising = np.arange(half) + 0.5
        return np.concatenate([np.zeros(warm_up), rising, rising[::-1]]) / half**2

    @property
    def length(self) -> int:
        return len(self.weights)

    @cached_property
    def phases(self) -> Array:
        return np.arange(self.length) % self.item.phases

    def demands(self, random: np.random.Generator, runs: int, *, stratified: bool = False) -> Array:
        """Random demands, by inversion. If `stratified`, they are a Latin hypercube sample."""
        draws = random.random((self.length, runs))
        if stratified:
            draws = random.permuted((np.arange(runs) + draws) / runs, axis=1)
        draws = np.clip(draws, ROUNDING, 1 - ROUNDING)
        for phase, demand in enumerate(self.item.demand):
            rows = slice(phase, None, self.item.phases)
            draws[rows] = demand.quantile(draws[rows])
        return np.asarray(draws)

    def flows(self, orders: OrdersOfRuns, demands: Array) -> dict[str, Array]:
        """What happens in each period of each run, in the precision of the demands."""
        item, (length, runs) = self.item, demands.shape
        ages, lead_time, decays = item.ages, item.lead_time, item.decays
        # A lot keeps its row for life, and the shelf is a window that moves down the rows.
        lots = np.zeros((length + ages + lead_time, runs), demands.dtype)
        arriving = np.zeros((length + lead_time, runs), demands.dtype)
        lost, held, stock = np.zeros((3, length, runs), demands.dtype)
        survival = item.survival_at(np.arange(ages))[::-1, None].astype(demands.dtype)
        unexpired = slice(1 if item.expires else 0, None)
        for t in range(length):
            if item.delivers[item.arrival(t)]:
                units = orders(t % item.phases, lots[t : t + ages + lead_time])
                lots[t + ages + lead_time - 1] += units
                arriving[t + lead_time] = units
            shelf = lots[t : t + ages]
            queue = shelf[::-1] if item.sells_freshest else shelf
            _, lost[t] = sell(queue, demands[t], in_place=True)
            shelf[unexpired].sum(0, out=held[t])
            if decays:
                shelf[unexpired] *= survival[unexpired]
                shelf[unexpired].sum(0, out=stock[t])
            if not item.expires:  # The oldest class takes all older stock too.
                lots[t + 1] += lots[t]
        if not decays:
            stock = held
        expired = lots[:length] if item.expires else 0  # What the window has left behind.
        return item.flows_of_orders(arriving[:length], self.phases[:length, None]) | {
            "sold": demands - lost,
            "lost": lost,
            "held": held,
            "stock": stock,
            "spoiled": held - stock + expired,
        }

    def averages(self, flows: dict[str, Array]) -> dict[str, Array]:
        """Each run's averages in the long run."""
        return self.item.averages(flows, self.phases, self.weights)

    def warm_up_averages(self, flows: dict[str, Array]) -> dict[str, Array]:
        """Each run's averages on its way up from an empty shelf."""
        count = int(np.count_nonzero(self.weights == 0))
        early = {name: values[:count] for name, values in flows.items()}
        return self.item.averages(early, self.phases[:count], np.full(count, 1 / count))


class Measured(NamedTuple):
    """A rule's long-run figures, from so many `periods`."""

    figures: dict[str, float]
    errors: dict[str, float]
    """Half the width of each 95 % interval."""
    periods: int


def measured(item: UncertainItem, orders: OrdersOfRuns, random: np.random.Generator) -> Measured:
    """The long-run figures of these orders, and their intervals."""
    runs = Runs(item)
    each = math.ceil(_PERIODS * min(_FEW_AGES / item.ages, 1) / runs.length / _BATCHES)
    flows = runs.flows(orders, runs.demands(random, each * _BATCHES))
    averages = runs.averages(flows) | _before_deliveries(runs, flows)
    batches = {name: values.reshape(_BATCHES, -1).mean(1) for name, values in averages.items()}

    def figures_of(means: dict[str, Any]) -> dict[str, Any]:
        return item.long_run(means) | {"safety_stock": means["spare"] / (means["ends"] + TINY)}

    whole = figures_of({name: values.mean() for name, values in batches.items()})
    # The jackknife, which leaves out a batch at a time, suits ratios like the fill rate too.
    others = figures_of({name: (v.sum() - v) / (_BATCHES - 1) for name, v in batches.items()})
    width = stdtrit(_BATCHES - 1, 0.975) * math.sqrt(_BATCHES - 1)
    return Measured(
        {name: float(value) for name, value in whole.items()},
        {name: float(width * np.std(values)) for name, values in others.items()},
        each * _BATCHES * int(np.count_nonzero(runs.weights)),
    )


def _before_deliveries(runs: Runs, flows: dict[str, Array]) -> dict[str, Array]:
    """The two sums whose ratio is the safety stock.

    `ends` counts the periods that are the last that an order serves, and `spare` adds up by how
    much their stock exceeds their demand.
    """
    item = runs.item
    is_open = (item.is_servable & (item.means > 0))[runs.phases, None]
    ends = is_open[:-1] & ((flows["ordered"][1:] > 0) | ~is_open[1:])
    spare = flows["stock"] + flows["spoiled"] - flows["lost"]
    # If the next order cannot depend on this period's demand, its mean stands in, with less noise.
    if item.lead_time or item.shelf_life == 1:
        spare = spare + flows["sold"] + flows["lost"] - item.means[runs.phases, None]
    weights = runs.weights[:-1, None] * ends * flows["ordered"].any(0)
    return {"ends": weights.sum(0), "spare": (weights * spare[:-1]).sum(0)}
