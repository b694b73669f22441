"""Refinement: solving a trial again with a finer quadrature, or with Ipopt.

The model's integrals are Gauss–Legendre sums, and each *level* doubles their nodes. Every trial
is also evaluated at the next level. The change of its value is its `error`, and the largest
relative change of any of its figures is its `deviation`. It is *resolved* once that is at most
RESOLVED.

The search starts at the coarsest level, and refines only the trials that can decide its answer.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from invopt.cycles.nlp.trials import BranchBounds, Steps, Task, Trial
from invopt.cycles.search_state import SearchState
from invopt.engines.status import Termination, is_feasible
from invopt.modelling.cases import Case
from invopt.modelling.quadrature import LEVELS
from invopt.numerics import MINOR, RESOLVED

MISLEADING = 1e-3
"""A quadrature that deviates by more than this can lead a local solve to a false ending."""
FINEST_FOR_VERDICTS = len(LEVELS) - 3
"""A trial that is no optimum is refined up to this level, and no further."""
_SAFETY = 10
"""A value's true error is taken to be at most so many times its estimate."""


def is_resolved(trial: Trial) -> bool:
    return trial.deviation <= RESOLVED


def is_surely_below(trial: Trial, bar: float) -> bool:
    """Whether a value below the bar would stay there, though its error is known only roughly."""
    return bar == math.inf or trial.deviation < MINOR or trial.value + _SAFETY * trial.error < bar


def unresolved_optima(optima: Sequence[Trial], bar: float) -> list[Trial]:
    """The local optima that are not resolved, and that within their error may reach the bar."""
    return [t for t in optima if t.deviation > RESOLVED and t.value - _SAFETY * t.error <= bar]


def unresolved_verdicts(trials: Sequence[Trial], bar: float) -> list[Trial]:
    """The trials below the bar that may be infeasible or unbounded only by a quadrature error."""
    found = []
    for trial in trials:
        if trial.deviation > RESOLVED and trial.value < bar:
            if trial.state is Termination.INFEASIBLE:
                is_unsure = trial.violation < min(3 * trial.deviation, MISLEADING)
            else:
                is_unsure = trial.state is Termination.UNBOUNDED and not is_surely_below(trial, bar)
            if is_unsure and trial.compiled.level < FINEST_FOR_VERDICTS:
                found.append(trial)
    return found


def stalled_contenders(trials: Sequence[Trial], bar: float) -> list[Trial]:
    """The stalled trials that deserve Ipopt: at most one for each case and branch, and only once.

    One does if it is feasible and below the bar, or if nothing else there has come to an end.
    """
    stalled = [t for t in trials if t.state is Termination.FAILED and t.value < math.inf]
    if not stalled:
        return []
    tried = {(t.case, t.branch_bounds) for t in stalled if t.finished}
    ended = {(t.case, t.branch_bounds) for t in trials if t.state is not Termination.FAILED}
    chosen: dict[tuple[Case, BranchBounds], Trial] = {}
    for trial in sorted(stalled, key=lambda t: (not is_feasible(t.violation), t.value)):
        node = trial.case, trial.branch_bounds
        leads = is_feasible(trial.violation) and trial.value < bar
        if node not in tried and (leads or node not in ended):
            chosen.setdefault(node, trial)
    return list(chosen.values())


def refine(search: SearchState, trials: list[Trial]) -> Steps[None]:
    """Replace each trial by its solution at the next level. One at the finest level has failed."""
    tasks = []
    for trial in trials:
        level = trial.compiled.level + 1
        if level == len(LEVELS):
            trial.state, trial.finished = Termination.FAILED, True
        else:
            search.trials.remove(trial)
            tasks.append(Task(search.item, trial.case, level, trial.branch_bounds, trial))
    for found in (yield tasks):
        search.trials += found


def polish(
    search: SearchState, trials: list[Trial], branch_bounds: BranchBounds = ()
) -> Steps[None]:
    """Replace each trial by Ipopt's solution from it, under its own branch bounds or these."""
    tasks = []
    for trial in trials:
        search.trials.remove(trial)
        bounds = branch_bounds or trial.branch_bounds
        tasks.append(Task(search.item, trial.case, trial.compiled.level, bounds, trial, "ipopt"))
    is_of_winner = trials == [search.winner]
    for found in (yield tasks):
        if is_of_winner:  # The other side of its border has been searched already.
            for trial in found:
                trial.on_border = False
        search.trials += found
