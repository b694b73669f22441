"""Other ways to split a finished plan's orders into packs.

Longer shortages or another price can save a whole pack, but only if every order gives a little.
A grid misses that, so the total is held while the orders' packs go free, and these are rounded.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import product

import numpy as np

from invopt.engines.status import State
from invopt.modelling.cost_breaks import reach_variable
from invopt.numerics import CLEARLY, TIGHT, Array
from invopt.solving.cycle_search import Steps
from invopt.solving.trials import Item, Pins, Task, Trial
from invopt.solving.whole_counts import packs_of

_SWAPS = 2
"""So many of the orders nearest to rounding the other way, on each side, trade a pack."""


def repacked(item: Item, best: Trial, bar: float) -> Steps[list[Trial]]:
    """Plans with a pack fewer in all, as many, or one more, wherever one may get below `bar`."""
    (total_name, total), *orders = packs_of(best)
    names = [name for name, _ in orders]
    others = tuple(pin for pin in best.pins if pin[0] not in (total_name, *names))

    def task(origin: Trial, pins: Pins) -> Task:
        return Task(item, best.case, best.compiled.level, others + pins, origin)

    floors = tuple(
        (name, _fewest_packs(item, others, cycle), math.inf) for cycle, name in enumerate(names, 1)
    )
    totals = (round(total) + change for change in (-1, 0, 1))
    relaxed = yield [task(best, ((total_name, n, n), *floors)) for n in totals if n >= len(names)]
    tasks = [
        task(trial, pins)
        for found in relaxed
        for trial in found
        if trial.state is State.OPTIMUM and trial.value < bar - CLEARLY * trial.size
        for packs in _roundings(np.array([count for _, count in packs_of(trial)[1:]]))
        if others + (pins := tuple(zip(names, packs, packs, strict=True))) != best.pins
    ]
    return [trial for found in (yield tasks) for trial in found]


def _fewest_packs(item: Item, pins: Pins, cycle: int) -> int:
    """That keep an order at its minimum and in its tier."""
    sizes = [item.structure.known_range("order_quantity", item.numbers)[0]]
    for step in range(1, item.structure.break_count + 1):
        if (reach_variable(cycle, step), 1, 1) in pins:
            sizes.append(item.numbers[f"break_quantity[{step}]"])
    return max(math.ceil(max(sizes) / item.numbers["order_multiple"] - TIGHT), 1)


def _roundings(packs: Array) -> Iterator[list[float]]:
    """By largest remainder, which keeps the total, and then with one pack moved."""
    rounded = np.floor(packs + TIGHT)
    order = np.argsort(rounded - packs, kind="stable")
    raised = round(packs.sum() - rounded.sum())
    rounded[order[:raised]] += 1
    yield rounded.tolist()
    for giver, taker in product(order[:raised][-_SWAPS:], order[raised:][:_SWAPS]):
        moved = rounded.copy()
        moved[[giver, taker]] += (-1, 1)
        yield moved.tolist()
