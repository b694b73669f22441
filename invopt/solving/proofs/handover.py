"""Boxes that will not close go to the local solver, which finds out whether they hold better."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from invopt.engines.status import State, is_feasible
from invopt.numerics import MINOR, NOISE, Array
from invopt.solving.cycle_search import Steps
from invopt.solving.guesses import USUAL_STARTS
from invopt.solving.proofs.claims import Claim, Lead
from invopt.solving.proofs.regions import Region
from invopt.solving.starts import lay_out
from invopt.solving.trials import Pins, Task, Trial

_MOST_RELEASED, _MOST_STRIDES, _FINE_LEVEL = 4, 40, 6
_CLEAR = 0.97


class Suspect(NamedTuple):
    region: Region
    problem: int
    low: Array
    high: Array


def _within(claim: Claim, suspect: Suspect) -> Task:
    case, (_, _, low, high) = suspect.region.case, suspect
    centre = (low + high) / 2
    low, high = (np.where(case.is_whole, np.floor(centre), each) for each in (low, high))
    names = case.variable_names
    pins = tuple(zip(names, low.tolist(), high.tolist(), strict=True))
    start = tuple(zip(names, centre.tolist(), strict=True))
    return Task(claim.search.item, case.case, case.level, pins, USUAL_STARTS[:1], start_at=start)


def look_into(claim: Claim, suspects: Sequence[Suspect]) -> Steps[None]:
    """A better optimum outdates the claim. Any other better policy ends its range."""
    answers = yield [_within(claim, each) for each in suspects]
    better = [
        (trial, suspect.region.pins[suspect.problem])
        for suspect, found in zip(suspects, answers, strict=True)
        for trial in found
        if is_feasible(trial.violation) and trial.value < claim.bar
    ]
    # A gain that is no larger than the quadrature's error says nothing yet.
    unsure = [t for t, _ in better if 2 * t.error > claim.bar - t.value or t.deviation > MINOR]
    for trial, pins in (each for each in better if each[0] in unsure):
        claim.doubt(_cycle_of(trial))
        start = tuple(zip(trial.compiled.variable_names, trial.x.tolist(), strict=True))
        claim.leads.append(Lead(trial.value, trial.case, pins, start))
    if not (better := [each for each in better if each[0] not in unsure]) or claim.wants_finer:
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


def follow_leads(claim: Claim) -> Steps[None]:
    """A node may have struck a narrow feature of a typed law, which more nodes can make out."""
    item, leads = claim.search.item, sorted(claim.leads, key=lambda lead: lead.value)
    if not claim.has_typed_laws or claim.is_outdated:
        return
    answers = yield [
        Task(item, case, _FINE_LEVEL, pins, USUAL_STARTS[:1], start_at=start)
        for _, case, pins, start in leads[:_MOST_RELEASED]
    ]
    optima = (trial for found in answers for trial in found if trial.state is State.OPTIMUM)
    best = min(optima, key=lambda trial: trial.value, default=None)
    if best and best.value < claim.bar:
        yield from claim.search.resume_from(best)


def _release(claim: Claim, trial: Trial, pins: Pins) -> Steps[None]:
    """Frees a policy of its box, so that it goes on to an optimum or runs away."""
    search, known = claim.search, set(claim.search.trials)

    def runs_away() -> bool:
        away = (t for t in search.in_state(State.RUNAWAY) if t.value < claim.bar)
        return any(each not in known or each.case == trial.case for each in away)

    yield from search.resume_from(trial, pins)
    if not runs_away() and not claim.is_outdated:
        if end := (yield from _walk(claim, trial, pins)):
            yield from search.resume_from(end)
        if not runs_away() and not claim.is_outdated:  # The result must own up to this policy.
            search.trials.append(replace(trial, state=State.STALLED, finished=True, pins=pins))
    claim.ends_at_runaway |= runs_away()


def _walk(claim: Claim, trial: Trial, pins: Pins) -> Steps[Trial | None]:
    """A free search can leap out of a narrow region, or off whole counts that are worth keeping.

    So this one stays in a box, which moves and grows until its faces hold nothing back.
    """
    item, case = claim.search.item, trial.compiled
    layout = lay_out(case, [Task(item, case.case, case.level, pins, USUAL_STARTS[:1])])
    lowest, highest = layout.own_lower[0], layout.own_upper[0]
    reach = np.array([high - low for _, low, high in trial.pins]) / 2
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
        if found.state is State.RUNAWAY or not is_held.any():
            return found
        reach = np.where(is_held, 4 * reach, reach)
    return None


def _cycle_of(trial: Trial) -> float:
    return trial.quantities()["cycle_length"]
