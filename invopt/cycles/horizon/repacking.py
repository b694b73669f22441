"""Other ways to split a finished plan's orders into packs.

Longer shortages or another price can save a whole pack, but only if every order gives a little.
A grid misses that, so the total is held while the orders' packs go free, and these are rounded.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import product

import numpy as np

from invopt.cycles.nlp.trials import BranchBounds, Item, Task, Trial, packs_of
from invopt.cycles.search import Steps
from invopt.engines.status import Termination
from invopt.modelling.billing import reach_variable
from invopt.numerics import CLEARLY, TIGHT, Array

_SWAPS = 2
"""So many of the orders nearest to rounding the other way, on each side, trade a pack."""


def repacked(item: Item, best: Trial, bar: float) -> Steps[list[Trial]]:
    """Plans with a pack fewer in all, as many, or one more, wherever one may get below `bar`."""
    (total_name, total), *orders = packs_of(best)
    names = [name for name, _ in orders]
    others = tuple(pin for pin in best.branch_bounds if pin[0] not in (total_name, *names))

    def task(origin: Trial, branch_bounds: BranchBounds) -> Task:
        return Task(item, best.case, best.compiled.level, others + branch_bounds, origin)

    floors = tuple(
        (name, _fewest_packs(item, others, cycle), math.inf) for cycle, name in enumerate(names, 1)
    )
    totals = (round(total) + change for change in (-1, 0, 1))
    relaxed = yield [task(best, ((total_name, n, n), *floors)) for n in totals if n >= len(names)]
    tasks = [
        task(trial, branch_bounds)
        for found in relaxed
        for trial in found
        if trial.state is Termination.OPTIMAL and trial.value < bar - CLEARLY * trial.size
        for packs in _roundings(np.array([count for _, count in packs_of(trial)[1:]]))
        if others + (branch_bounds := tuple(zip(names, packs, packs, strict=True)))
        != best.branch_bounds
    ]
    return [trial for found in (yield tasks) for trial in found]


def _fewest_packs(item: Item, branch_bounds: BranchBounds, cycle: int) -> int:
    """That keep an order at its minimum and in its tier."""
    sizes = [item.structure.known_range("order_quantity", item.numbers)[0]]
    for step in range(1, item.structure.break_count + 1):
        if (reach_variable(cycle, step), 1, 1) in branch_bounds:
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
