"""Samples of an item's best policy, each at other values of a few of its numbers.

Sampling has three steps, and thousands of samples take each step together.

1. `trials.items_with` makes items of a variant of their structure, in which what varies is an input
   of the compiled model: a fixed cycle, say, or a target for some quantity.
2. `with_numbers` gives a copy of an item the values of one sample.
3. `sample_policies` or `best_policies` runs one local search for each sample and case. That costs
   far less than the full search, since it neither branches on counts nor proves that it failed.

Where to sample next is up to the caller. A supplier's cost curves are refined where their lower
bound is weak, and a block's menu around the policy that its host has chosen.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

from invopt.cycles.nlp.local_solves import explore
from invopt.cycles.nlp.trials import Item, Task, Trial
from invopt.engines.status import Termination, is_feasible
from invopt.modelling.quadrature import LEVELS
from invopt.numerics import RESOLVED

_FINEST_LEVEL = len(LEVELS) - 3


def with_numbers(item: Item, numbers: Mapping[str, float]) -> Item:
    """A copy with other values for some of its numbers. It keeps its scales."""
    row = item.row.copy()
    for name, value in numbers.items():
        row[item.names.index(name)] = value
    return Item(item.instance, item.structure, item.names, row)


def sample_policies(tasks: Sequence[Task]) -> list[list[Trial]]:
    """For each task, the feasible policies at which its searches ended, optimal or not."""
    return [
        [t for t in trials if t.state is not Termination.INFEASIBLE and is_feasible(t.violation)]
        for trials in explore(tasks)
    ]


def best_policies(tasks: Sequence[Task]) -> list[Trial | None]:
    """For each task, its best feasible policy, at a quadrature that resolves the policy's value."""
    best: list[Trial | None] = [None] * len(tasks)
    waiting = dict(enumerate(tasks))
    while waiting:
        finer = {}
        for place, policies in zip(waiting, sample_policies([*waiting.values()]), strict=True):
            finite = (policy for policy in policies if policy.value < math.inf)
            trial = best[place] = min(finite, key=lambda policy: policy.value, default=None)
            if trial and _needs_finer_quadrature(trial):
                finer[place] = tasks[place]._replace(level=trial.compiled.level + 1, origin=trial)
        waiting = finer
    return best


def _needs_finer_quadrature(trial: Trial) -> bool:
    is_unresolved = trial.error > RESOLVED * (abs(trial.value) + trial.size)
    return is_unresolved and trial.compiled.level < _FINEST_LEVEL
