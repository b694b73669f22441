"""Repacking: a relax-and-round heuristic for other ways to split a solved plan into packs.

Longer shortages or another price can save a whole pack, but only if every order gives a little,
which the dynamic programme's grid misses. So for a total of one pack fewer, as many, and one more:

1. Fix the plan's total, relax each order's packs to a real number, and solve.
2. If that beats the incumbent, round by largest remainder, and also with one pack moved.
3. Solve each rounding with its packs fixed.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import chain, product

import numpy as np

from invopt.cycles.branching import packs_of
from invopt.cycles.nlp.trials import BranchBounds, Item, Steps, Task, Trial
from invopt.engines.status import Termination
from invopt.modelling.billing import reach_variable
from invopt.numerics import CLEARLY, TIGHT, Array

_SWAPS = 2
"""So many of the orders nearest to rounding the other way, on each side, trade a pack."""


def repacked(item: Item, plan: Trial, cutoff: float) -> Steps[list[Trial]]:
    """The trials of step 3, for each total whose relaxation gets below the cutoff."""
    (total_name, total), *orders = packs_of(plan)
    names = [name for name, _ in orders]
    kept = tuple(bound for bound in plan.branch_bounds if bound[0] not in (total_name, *names))

    def task(origin: Trial, on_packs: BranchBounds) -> Task:
        return Task(item, plan.case, plan.compiled.level, kept + on_packs, origin)

    floors = tuple(
        (name, _fewest_packs(item, kept, cycle), math.inf) for cycle, name in enumerate(names, 1)
    )
    totals = (round(total) + change for change in (-1, 0, 1))
    relaxed = yield [task(plan, ((total_name, n, n), *floors)) for n in totals if n >= len(names)]

    tasks = []
    for trial in chain.from_iterable(relaxed):
        if trial.state is Termination.OPTIMAL and trial.value < cutoff - CLEARLY * trial.size:
            for packs in _roundings(np.array([count for _, count in packs_of(trial)[1:]])):
                fixed = tuple(zip(names, packs, packs, strict=True))
                if kept + fixed != plan.branch_bounds:
                    tasks.append(task(trial, fixed))
    return [trial for found in (yield tasks) for trial in found]


def _fewest_packs(item: Item, branch_bounds: BranchBounds, cycle: int) -> int:
    """The fewest that keep this cycle's order above its minimum and in its tier."""
    sizes = [item.structure.known_range("order_quantity", item.numbers)[0]]
    for step in range(1, item.structure.break_count + 1):
        if (reach_variable(cycle, step), 1, 1) in branch_bounds:
            sizes.append(item.numbers[f"break_quantity[{step}]"])
    return max(math.ceil(max(sizes) / item.numbers["order_multiple"] - TIGHT), 1)


def _roundings(packs: Array) -> Iterator[list[float]]:
    """Rounded by largest remainder, which keeps the total, and then with one pack moved."""
    rounded = np.floor(packs + TIGHT)
    order = np.argsort(rounded - packs, kind="stable")
    raised = round(packs.sum() - rounded.sum())
    rounded[order[:raised]] += 1
    yield rounded.tolist()
    for giver, taker in product(order[:raised][-_SWAPS:], order[raised:][:_SWAPS]):
        moved = rounded.copy()
        moved[[giver, taker]] += (-1, 1)
        yield moved.tolist()
