"""What a rule costs and serves in the long run, on demands that it was not tuned on."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from invopt.modelling.uncertain import UncertainItem
from invopt.numerics import TINY, Array
from invopt.simulation.by_chance import Orders, Runs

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
