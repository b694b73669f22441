"""Follows a reorder rule through random demands, and measures its long-run figures."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.special import stdtrit

from invopt.daily.rules.uncertain import UncertainItem
from invopt.numerics import ROUNDING, TINY, Array

Orders: TypeAlias = Callable[[int, Array], Array]
"""Each run's order in a phase. Its stock has a row for each age, the oldest first, and then one
for each period up to that in which the order arrives."""

LONGEST_INTERVAL = 400
"""Runs cover several intervals between orders, unless these are longer than this."""
_WIDE = 200


@dataclass(frozen=True)
class Runs:
    """Each starts empty in phase 0, and is judged once it has forgotten that."""

    item: UncertainItem

    @cached_property
    def weights(self) -> Array:
        """They rise and fall, so that it matters little where between two orders a run ends."""
        item = self.item
        interval = min(item.interval, LONGEST_INTERVAL)
        half = item.phases * math.ceil(max(28, 3 * interval, 2 * item.lead_time) / item.phases)
        settling = math.ceil(2 * item.lead_time + 2 * interval + item.ages + 6)
        rising = np.arange(half) + 0.5
        return np.concatenate([np.zeros(settling), rising, rising[::-1]]) / half**2

    @property
    def length(self) -> int:
        return len(self.weights)

    @cached_property
    def phases(self) -> Array:
        return np.arange(self.length) % self.item.phases

    def demands(self, random: np.random.Generator, runs: int, *, even: bool = False) -> Array:
        """With `even`, a period's demands are spread over its whole range (a Latin hypercube)."""
        chances = random.random((self.length, runs))
        if even:
            chances = random.permuted((np.arange(runs) + chances) / runs, axis=1)
        chances = np.clip(chances, ROUNDING, 1 - ROUNDING)
        for phase, demand in enumerate(self.item.demand):
            rows = slice(phase, None, self.item.phases)
            chances[rows] = demand.quantile(chances[rows])
        return np.asarray(chances)

    def flows(self, orders: Orders, demands: Array) -> dict[str, Array]:
        """What happens in each period of each run, in the precision of the demands."""
        item, (length, runs) = self.item, demands.shape
        ages, lead_time = item.ages, item.lead_time
        # A lot keeps its row for life, and the shelf is a window that moves down the rows.
        lots = np.zeros((length + ages + lead_time, runs), demands.dtype)
        arriving = np.zeros((length + lead_time, runs), demands.dtype)
        lost, (held, stock) = demands.copy(), np.zeros((2, length, runs), demands.dtype)
        survival = item.survival_at(np.arange(ages))[::-1, None].astype(demands.dtype)
        for t in range(length):
            if item.delivers[(t + lead_time) % item.phases]:
                units = orders(t % item.phases, lots[t : t + ages + lead_time])
                lots[t + ages + lead_time - 1] += units
                arriving[t + lead_time] = units
            shelf = lots[t : t + ages]
            _serve(shelf[::-1] if item.sells_freshest else shelf, lost[t])
            kept = slice(item.expires, None)
            shelf[kept].sum(0, out=held[t])
            if item.decays:
                shelf[kept] *= survival[kept]
                shelf[kept].sum(0, out=stock[t])
            if not item.expires:
                lots[t + 1] += lots[t]
        stock, arrived = stock if item.decays else held, arriving[:length]
        list_costs = item.series["unit_cost"][self.phases[:length], None].astype(demands.dtype)
        return {
            "ordered": (arrived > 0).astype(demands.dtype),
            "order_quantity": arrived,
            "order_value": item.value_of(arrived, list_costs),
            "sold": demands - lost,
            "lost": lost,
            "held": held,
            "stock": stock,
            "spoiled": held - stock + (lots[:length] if item.expires else 0),
        }

    def averages(self, flows: dict[str, Array], *, at_start: bool = False) -> dict[str, Array]:
        """In the long run, or over the periods before that."""
        if not at_start:
            return self.item.averages(flows, self.phases, self.weights)
        count = int(np.count_nonzero(self.weights == 0))
        early = {name: values[:count] for name, values in flows.items()}
        return self.item.averages(early, self.phases[:count], np.full(count, 1 / count))


def running_totals(rows: Array) -> Array:
    """Like cumsum down the rows, which takes several times as long where they are wide."""
    if rows.shape[1] < _WIDE:
        return np.cumsum(rows, 0)
    totals = rows.copy()
    for before, row in pairwise(totals):
        row += before
    return totals


def _serve(queue: Array, wanted: Array) -> None:
    """Takes from the lots in turn, in place. What is still wanted afterwards is lost."""
    beyond = running_totals(queue) - wanted
    np.maximum(-beyond[-1], 0, out=wanted)
    np.minimum(queue, np.maximum(beyond, 0, out=beyond), out=queue)


_PERIODS, _BATCHES = 200_000, 50
_FEW_AGES = 30
"""With more, fewer periods are followed."""


class Measured(NamedTuple):
    figures: dict[str, float]
    errors: dict[str, float]
    """Half the width of each 95 % interval."""
    periods: int


def measured(item: UncertainItem, orders: Orders, random: np.random.Generator) -> Measured:
    """Batches of independent runs give the intervals."""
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
    """The periods that are the last of an order's, and by how much their stock exceeds demand."""
    item = runs.item
    is_open = (item.is_servable & (item.means > 0))[runs.phases, None]
    ends = is_open[:-1] & ((flows["ordered"][1:] > 0) | ~is_open[1:])
    spare = flows["stock"] + flows["spoiled"] - flows["lost"]
    if item.lead_time or item.shelf_life == 1:  # The next order cannot depend on this demand.
        spare = spare + flows["sold"] + flows["lost"] - item.means[runs.phases, None]
    weights = runs.weights[:-1, None] * ends * flows["ordered"].any(0)
    return {"ends": weights.sum(0), "spare": (weights * spare[:-1]).sum(0)}
