"""Hands boxes that will not close to the local solver, which looks in them for a better policy.

This is the upper-bounding half of the branch and bound. A better policy in a box is freed of the
box and solved on, and then one of three things happens:

- It reaches a better optimum. That becomes the search's winner, and the proof starts again.
- It runs away, or stalls. The claim's range then ends before its cycle.
- Its gain is within the quadrature's error. The range ends there too, or the quadrature is refined.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from invopt.cycles.nlp.guesses import USUAL_STARTS
from invopt.cycles.nlp.starts import lay_out
from invopt.cycles.nlp.trials import BranchBounds, Steps, Task, Trial
from invopt.cycles.proofs.claims import Claim, Lead, Region
from invopt.engines.status import Termination, is_feasible
from invopt.numerics import MINOR, NOISE, Array

_MOST_RELEASED = 4
"""Policies that are solved on, in one attempt at a claim."""
_MOST_STRIDES = 40
_FINE_LEVEL = 6
_CLEAR = 0.97
"""The range ends at this share of the cycle of a better policy."""


class Suspect(NamedTuple):
    """A box that may hold a better policy."""

    region: Region
    problem: int
    low: Array
    high: Array


def look_into(claim: Claim, suspects: Sequence[Suspect]) -> Steps[None]:
    """Solve in each box. A better optimum outdates the claim; any other gain ends its range."""
    answers = yield [_within(claim, each) for each in suspects]
    better = [
        (trial, suspect.region.branch_bounds[suspect.problem])
        for suspect, found in zip(suspects, answers, strict=True)
        for trial in found
        if is_feasible(trial.violation) and trial.value < claim.bar
    ]
    # A gain that is no larger than the quadrature's error says nothing yet.
    unsure = [t for t, _ in better if 2 * t.error > claim.bar - t.value or t.deviation > MINOR]
    for trial, branch_bounds in (each for each in better if each[0] in unsure):
        claim.doubt(_cycle_of(trial))
        start = tuple(zip(trial.compiled.variable_names, trial.x.tolist(), strict=True))
        claim.leads.append(Lead(trial.value, trial.case, branch_bounds, start))
    better = [each for each in better if each[0] not in unsure]
    if not better or claim.wants_finer:
        return
    shortest = min(better, key=lambda each: _cycle_of(each[0]))
    if claim.handovers < _MOST_RELEASED:
        claim.handovers += 1
        best = min(better, key=lambda each: each[0].value)
        yield from _release(claim, *(best if claim.handovers == 1 else shortest))
    cycle = _cycle_of(shortest[0])
    claim.end_before(_CLEAR * cycle)
    claim.is_cut_short = True
    claim.is_beaten |= cycle <= claim.cycle


def _within(claim: Claim, suspect: Suspect) -> Task:
    """A local solve from the box's centre that stays in the box, with its integers fixed."""
    case, (_, _, low, high) = suspect.region.case, suspect
    centre = (low + high) / 2
    low, high = (np.where(case.is_whole, np.floor(centre), each) for each in (low, high))
    names = case.variable_names
    branch_bounds = tuple(zip(names, low.tolist(), high.tolist(), strict=True))
    start = tuple(zip(names, centre.tolist(), strict=True))
    return Task(
        claim.search.item, case.case, case.level, branch_bounds, USUAL_STARTS[:1], start_at=start
    )


def _release(claim: Claim, trial: Trial, branch_bounds: BranchBounds) -> Steps[None]:
    """Frees a policy of its box, so that it goes on to an optimum or runs away."""
    search, known = claim.search, set(claim.search.trials)

    def runs_away() -> bool:
        away = (t for t in search.in_state(Termination.UNBOUNDED) if t.value < claim.bar)
        return any(each not in known or each.case == trial.case for each in away)

    yield from search.resume_from(trial, branch_bounds)
    if not runs_away() and not claim.is_outdated:
        if end := (yield from _walk(claim, trial, branch_bounds)):
            yield from search.resume_from(end)
        if not runs_away() and not claim.is_outdated:  # The result must own up to this policy.
            search.trials.append(
                replace(trial, state=Termination.FAILED, finished=True, branch_bounds=branch_bounds)
            )
    claim.ends_at_runaway |= runs_away()


def _walk(claim: Claim, trial: Trial, branch_bounds: BranchBounds) -> Steps[Trial | None]:
    """A trust-region descent: a box around the policy moves and grows until no face of it binds.

    A free local solve can leap out of a narrow region, or off whole counts that are worth keeping.
    """
    item, case = claim.search.item, trial.compiled
    layout = lay_out(case, [Task(item, case.case, case.level, branch_bounds, USUAL_STARTS[:1])])
    lowest, highest = layout.own_lower[0], layout.own_upper[0]
    reach = np.array([high - low for _, low, high in trial.branch_bounds]) / 2
    for _ in range(_MOST_STRIDES):
        low, high = np.maximum(trial.x - reach, lowest), np.minimum(trial.x + reach, highest)
        held = tuple(zip(case.variable_names, low.tolist(), high.tolist(), strict=True))
        ((found,),) = yield [Task(item, case.case, case.level, held, trial)]
        if not is_feasible(found.violation) or found.value > trial.value + NOISE * trial.size:
            reach = reach / 4
            continue
        trial, near = found, MINOR * reach
        is_held = (found.x < low + near) & (low > lowest)
        is_held |= (found.x > high - near) & (high < highest)
        if found.state is Termination.UNBOUNDED or not is_held.any():
            return found
        reach = np.where(is_held, 4 * reach, reach)
    return None


def follow_leads(claim: Claim) -> Steps[None]:
    """Solve the claim's best leads again with many more nodes.

    A node may have struck a narrow feature of a typed law, which only more nodes can make out.
    """
    item, leads = claim.search.item, sorted(claim.leads, key=lambda lead: lead.value)
    if not claim.has_typed_laws or claim.is_outdated:
        return
    answers = yield [
        Task(item, case, _FINE_LEVEL, branch_bounds, USUAL_STARTS[:1], start_at=start)
        for _, case, branch_bounds, start in leads[:_MOST_RELEASED]
    ]
    optima = (trial for found in answers for trial in found if trial.state is Termination.OPTIMAL)
    best = min(optima, key=lambda trial: trial.value, default=None)
    if best and best.value < claim.bar:
        yield from claim.search.resume_from(best)


def _cycle_of(trial: Trial) -> float:
    return trial.quantities()["cycle_length"]
