"""Further starting points, for three kinds of item whose best optimum the usual ones can miss.

- An oversized lot, where shortages are allowed, has an optimum for each way to use it up.
- A law that oscillates has one for each wave.
- Salvage above the unit cost has one at the largest order and the shortest cycle.

The interval search of `proofs` finds most of these optima too. But it takes up to twenty times as
long, and it can end without having found them.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import product

from invopt.cycles.nlp.guesses import BRIEF_STARTS, LOT_STARTS, SCAN_STARTS, WRITE_OFF_STARTS
from invopt.cycles.nlp.runaways import Runaway, salvage_may_pay
from invopt.cycles.nlp.sampling import is_wavy
from invopt.cycles.nlp.trials import BranchBounds, Steps, Task, Trial
from invopt.cycles.search_state import SearchState
from invopt.engines.status import is_feasible
from invopt.modelling.cases import Case
from invopt.modelling.vocabulary import EVENTS

_GRID_LEVEL = 5
"""The level of quadrature for a law that oscillates: 128 nodes."""
_MOST_VALLEYS = 6


def try_extra_starts(
    search: SearchState, cases: Sequence[Case], choices: Sequence[BranchBounds]
) -> Steps[None]:
    """Add the trials from whichever of these starts the item calls for."""
    structure, nodes = search.item.structure, list(product(cases, choices))
    if tasks := [task for node in nodes for task in oversized_lot_tasks(search, *node)]:
        for found in (yield tasks):
            search.add_new(found)
    if is_wavy(structure):
        yield from _grid_search(search, nodes)
    if structure.has("salvage_value") and salvage_may_pay(structure, search.item.numbers):
        yield from _start_from_write_off(search, nodes)
        yield from _probe_instant_write_off(search, nodes)


def oversized_lot_tasks(search: SearchState, case: Case, branch_bounds: BranchBounds) -> list[Task]:
    """Starts in which a lot above the usual order fills a backlog, is kept, or is written off."""
    item = search.item
    if not item.structure.has_shortages or item.structure.has("horizon"):
        return []
    if (lot := item.numbers["scale.lot"]) <= item.numbers["scale.quantity"]:
        return []
    task = Task(item, case, search.first_level(), branch_bounds, LOT_STARTS)
    if not item.structure.has_leftovers:
        return [task]
    return [task, task._replace(origin=WRITE_OFF_STARTS, start_at=(("leftover", lot),))]


def _grid_search(search: SearchState, nodes: Sequence[tuple[Case, BranchBounds]]) -> Steps[None]:
    """Evaluate a grid of cycle lengths, and solve from its best local minima."""
    item = search.item
    grids = yield [
        Task(item, case, _GRID_LEVEL, bounds, SCAN_STARTS, "measure") for case, bounds in nodes
    ]
    valleys = [trial for grid in grids for trial in _deepest_valleys(grid)]
    for found in (yield [Task(item, t.case, _GRID_LEVEL, t.branch_bounds, t) for t in valleys]):
        search.trials += found


def _deepest_valleys(grid: Sequence[Trial]) -> list[Trial]:
    """The best local minima along a grid, and the best of those that are feasible."""
    values = [math.inf, *(trial.value for trial in grid), math.inf]
    valleys = [
        trial
        for trial, before, after in zip(grid, values, values[2:], strict=False)
        if trial.value <= min(before, after)
    ]
    valleys.sort(key=lambda trial: trial.value)
    feasible = [trial for trial in valleys if is_feasible(trial.violation)]
    return list(dict.fromkeys([*valleys[:_MOST_VALLEYS], *feasible[:_MOST_VALLEYS]]))


def _start_from_write_off(
    search: SearchState, nodes: Sequence[tuple[Case, BranchBounds]]
) -> Steps[None]:
    """Solve from a very short cycle: with the usual leftover, and with the largest."""
    item = search.item
    largest = (("leftover", item.numbers["scale.most_left"]),)
    tasks = [
        Task(item, case, search.least_level, bounds, BRIEF_STARTS, start_at=start)
        for case, bounds in nodes
        for start in ((), largest)
    ]
    for found in (yield tasks):
        search.trials += found


def _probe_instant_write_off(
    search: SearchState, nodes: Sequence[tuple[Case, BranchBounds]]
) -> Steps[None]:
    """Hold the cycle below its search limit, to see whether a write-off pays for its own order.

    The objective falls too steeply towards that limit for a free solve to keep its constraints.
    """
    item, instant = search.item, search.item.numbers["scale.shortest"] / 10
    tasks = []
    for case, bounds in nodes:
        has_free_times = all(name in EVENTS and name not in item.numbers for name in case.order)
        if instant and has_free_times:
            held = [(f"until_{name}", instant, instant) for name in case.order[-1:]]
            held += [(f"until_{name}", 0.0, instant) for name in case.order[:-1]]
            tasks.append(Task(item, case, search.least_level, (*bounds, *held), BRIEF_STARTS))
    for found in (yield tasks):
        search.trials += (trial for trial in found if trial.runaway & Runaway.LEFTOVERS)
