"""Search limits: telling a true runaway from a local solve that went astray.

Each decision has an artificial bound far out, and a point that rests on one is a *runaway* (see
`nlp.runaways`). Near such a limit the objective is almost flat and the quadrature is at its worst,
so a solver can stall short of a true runaway, or be drawn to a false one. This module has the tests
for both, and the means to look again. `Search.look_harder` applies them in turn.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from operator import or_

from invopt.cycles.nlp.guesses import LIMIT_STARTS
from invopt.cycles.nlp.runaways import Runaway
from invopt.cycles.nlp.scales import REACH
from invopt.cycles.nlp.trials import BranchBounds, Steps, Task, Trial, with_longest
from invopt.cycles.refinement import MISLEADING
from invopt.cycles.search_state import SearchState
from invopt.engines.status import Termination
from invopt.modelling.cases import Case
from invopt.modelling.vocabulary import EVENTS
from invopt.numerics import MINOR, NOISE

SHORTER_REACHES = (300, 20)
"""In time scales, the limits on the cycle under which a search that went astray is repeated."""
_PROBE_LEVEL = 4


def yields_to_runaway(search: SearchState, best: Trial) -> bool:
    """Whether a local optimum is to be given up for a runaway that does better.

    Usually it stands, with a warning. It is given up if write-offs gain without end, or if it lies
    on a plateau itself: it sells nothing, or its cycle is very long too.
    """
    away = [trial for trial in search.in_state(Termination.UNBOUNDED) if trial.value < best.value]
    if not away:
        return False
    flags = reduce(or_, (trial.runaway for trial in away if trial.deviation < MINOR), 0)
    values, numbers = best.quantities(), search.item.numbers
    is_idle = values["order_quantity"] < NOISE * numbers["scale.quantity"]
    is_far = values["cycle_length"] > MINOR * REACH * numbers["scale.time"]
    return bool(
        flags & Runaway.LEFTOVERS
        or (is_idle and search.item.structure.is_priced)
        or (is_far and flags & Runaway.LONG_CYCLE)
    )


def may_have_stalled_short_of_limit(search: SearchState) -> bool:
    """Whether some solve stalled, with no runaway known or with a value well below the best one."""
    stalled = search.in_state(Termination.FAILED)
    if search.winner or not stalled:
        return False
    bar = min((trial.value for trial in search.in_state(Termination.UNBOUNDED)), default=math.inf)
    return bar == math.inf or any(
        trial.value < bar - trial.size and trial.violation < MISLEADING for trial in stalled
    )


def probe_limits(
    search: SearchState, cases: Sequence[Case], choices: Sequence[BranchBounds]
) -> Steps[None]:
    """Hold each free duration in turn near its search limit, and solve for the rest.

    That is a runaway if the rest converges, and a still longer cycle would do better.
    """
    item, tasks = search.item, list[Task]()
    for case in cases:
        for held in _durations_at_limit(case, item.numbers):
            tasks += (
                Task(item, case, _PROBE_LEVEL, (*choice, held), LIMIT_STARTS) for choice in choices
            )
    for found in (yield tasks):
        search.trials += (
            trial
            for trial in found
            if trial.state is Termination.UNBOUNDED and trial.deviation < MISLEADING
            if trial.approaches is not None and trial.approaches <= trial.value
        )


def _durations_at_limit(
    case: Case, numbers: dict[str, float]
) -> Iterator[tuple[str, float, float]]:
    """For each free duration of a repeating cycle, the bound that fixes it near its limit."""
    if case.cycles:
        return
    last_with_stock = "stockout_time" if "stockout_time" in case.order else "cycle_length"
    for place, name in enumerate(case.order):
        if name in EVENTS and name not in numbers:
            has_stock = place <= case.order.index(last_with_stock)
            length = 0.85 * numbers["scale.longest_stock" if has_stock else "scale.longest"]
            yield f"until_{name}", length, length


def is_lost_in_long_shortage(search: SearchState) -> bool:
    """Whether solves ran out to a very long shortage, and none ended in an optimum or a runaway.

    Customers wait only near the end of such a shortage, so the quadrature misses the backlog.
    """
    structure = search.item.structure
    if not structure.has_shortages or structure.has("horizon"):
        return False
    if search.winner or search.in_state(Termination.UNBOUNDED):
        return False
    return any(trial.runaway & Runaway.LONG_CYCLE for trial in search.trials)


def may_hide_steady_run(search: SearchState) -> bool:
    """Whether a plant that seems best closed may yet pay, by making just what it sells.

    Solves are drawn past such a run to very long ones, where the quadrature fails.
    """
    structure = search.item.structure
    if search.winner or not structure.is_priced or "production_end" not in structure.decisions:
        return False
    if any(map(surely_pays, search.in_state(Termination.UNBOUNDED))):
        return False
    return any(trial.deviation > MISLEADING for trial in search.trials)


def surely_pays(trial: Trial) -> bool:
    """Whether it makes a profit, by a quadrature that can be trusted."""
    return trial.value < 0 and trial.deviation < MISLEADING


@contextmanager
def shorter_limits(search: SearchState, reach: float) -> Iterator[None]:
    """Within this block, the search limit on the cycle is at most `reach` time scales."""
    item = search.item
    search.item = with_longest(item, reach * item.numbers["scale.time"])
    try:
        yield
    finally:
        search.item = item
