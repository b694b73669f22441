"""Runs the interval searches side by side, and hands boxes that stay open to the local solver."""

from __future__ import annotations

import math
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from invopt.cycles.nlp.guesses import USUAL_STARTS
from invopt.cycles.nlp.local_solves import explore, in_lockstep
from invopt.cycles.nlp.starts import lay_out
from invopt.cycles.nlp.trials import BranchBounds, Task, Trial
from invopt.cycles.proofs.claims import Claim, Lead, Region
from invopt.cycles.proofs.quadrature import end_where_levels_part, trusted_regions
from invopt.cycles.search import Steps
from invopt.engines.intervals.branch_and_bound import Round
from invopt.engines.status import Termination, is_feasible
from invopt.numerics import MINOR, NOISE, Array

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
    branch_bounds = tuple(zip(names, low.tolist(), high.tolist(), strict=True))
    start = tuple(zip(names, centre.tolist(), strict=True))
    return Task(
        claim.search.item, case.case, case.level, branch_bounds, USUAL_STARTS[:1], start_at=start
    )


def look_into(claim: Claim, suspects: Sequence[Suspect]) -> Steps[None]:
    """A better optimum outdates the claim. Any other better policy ends its range."""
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
        Task(item, case, _FINE_LEVEL, branch_bounds, USUAL_STARTS[:1], start_at=start)
        for _, case, branch_bounds, start in leads[:_MOST_RELEASED]
    ]
    optima = (trial for found in answers for trial in found if trial.state is Termination.OPTIMAL)
    best = min(optima, key=lambda trial: trial.value, default=None)
    if best and best.value < claim.bar:
        yield from claim.search.resume_from(best)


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
    """A free search can leap out of a narrow region, or off whole counts that are worth keeping.

    So this one stays in a box, which moves and grows until its faces hold nothing back.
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


def _cycle_of(trial: Trial) -> float:
    return trial.quantities()["cycle_length"]


_BUDGET = 6e7
"""Boxes times the terms that each takes, so that a larger model gets fewer boxes."""
_MOST_BOXES, _FEWEST_BOXES = 60_000, 3000
_FIRST_DOUBT = 0.04
"""After this share of its budget, and at each doubling, a claim's open boxes are looked into."""
_SUSPECTS, _RECHECKED = 2, 128
_MOST_ATTEMPTS = 8
_AT_ONCE = 250


def prove(claims: Sequence[Claim], time_limit: float | None = None) -> None:
    """A time limit takes the place of the budget. A search's winner may change, or go."""
    started = time.monotonic()
    for first in range(0, len(claims), _AT_ONCE):
        pending = claims[first : first + _AT_ONCE]
        share = (first + len(pending)) / len(claims)
        deadline = None if time_limit is None else started + share * time_limit
        while pending:
            for claim in pending:
                claim.begin()
            again = _Attempt(pending, deadline).run()
            pending = [c for c in again if c.search.winner and c.attempts < _MOST_ATTEMPTS]
            for claim in set(again).difference(pending):
                claim.bound = -math.inf


class _Attempt:
    def __init__(self, claims: Sequence[Claim], deadline: float | None) -> None:
        self._claims, self._deadline = claims, deadline
        self._searches = {region: region.box_search() for region in trusted_regions(claims)}
        self._centres: dict[Region, list[tuple[Array, Array]]] = defaultdict(list)
        self._next_doubt = dict.fromkeys(claims, _FIRST_DOUBT)

    def run(self) -> list[Claim]:
        """Returns the claims that need another attempt."""
        while rounds := self._step():
            self._hand_over(rounds)
        for region, seen in self._centres.items():
            end_where_levels_part(region, *_some_of(*map(np.concatenate, zip(*seen, strict=True))))
        in_lockstep(list(map(follow_leads, self._claims)), explore)
        self._conclude()
        again = [claim for claim in self._claims if claim.is_outdated or claim.wants_finer]
        for claim in again:
            claim.level += claim.wants_finer
        return again

    def _is_served(self, claim: Claim) -> bool:
        is_allowed = (
            claim.effort < 1 if self._deadline is None else time.monotonic() < self._deadline
        )
        is_over = claim.is_outdated or claim.is_beaten or claim.wants_finer or claim.is_lost
        return is_allowed and not is_over

    def _step(self) -> dict[Region, Round]:
        rounds, served = {}, set(filter(self._is_served, self._claims))
        for region, search in self._searches.items():
            search.highest_rank = region.column("longest")
            this = search.step(np.array([claim in served for claim in region.claims]))
            if not len(this.boxes):
                continue
            rounds[region] = this
            self._centres[region].append((this.boxes.owner, (this.boxes.low + this.boxes.high) / 2))
            budget = np.clip(_BUDGET / search.terms, _FEWEST_BOXES, _MOST_BOXES)
            for problem, count in zip(
                *np.unique(this.boxes.owner, return_counts=True), strict=True
            ):
                region.claims[problem].effort += count / budget
        return rounds

    def _hand_over(self, rounds: dict[Region, Round]) -> None:
        doubted = {claim for claim, effort in self._next_doubt.items() if claim.effort > effort}
        suspects = defaultdict(list)
        for region, this in rounds.items():
            is_doubted = np.array([claim in doubted for claim in region.claims])
            for suspect in _suspects(region, this, is_doubted):
                suspects[region.claims[suspect.problem]].append(suspect)
        for claim in doubted:
            self._next_doubt[claim] = 2 * claim.effort
        in_lockstep([look_into(*pair) for pair in suspects.items()], explore)

    def _conclude(self) -> None:
        """The range ends before the shortest open box. If that is too soon, the claim is open."""
        for region, search in self._searches.items():
            boxes, cycles = search.open, region.column("cycle")
            ranks, floors = np.full((2, len(cycles)), np.inf)
            np.minimum.at(ranks, boxes.owner, boxes.rank)
            is_near = boxes.rank <= cycles[boxes.owner]
            np.minimum.at(floors, boxes.owner[is_near], boxes.floor[is_near])
            for claim, rank, floor in zip(
                region.claims, ranks.tolist(), floors.tolist(), strict=True
            ):
                claim.end_before(math.nextafter(rank, 0))
                if floor < math.inf:
                    claim.bound = min(claim.bound, math.nextafter(claim.bar + floor, -math.inf))


def _suspects(region: Region, this: Round, is_doubted: Array) -> Iterator[Suspect]:
    """Of the boxes that may hold a better policy: the shortest, and the most promising."""
    boxes = this.boxes
    is_likely = is_doubted[boxes.owner] & (boxes.estimate < 0)
    for problem in np.unique(boxes.owner[this.is_met | is_likely]).tolist():
        is_own = boxes.owner == problem
        own = boxes[is_own & (this.is_met if this.is_met[is_own].any() else is_likely)]
        for place in dict.fromkeys([0, len(own) // 2, *np.argsort(own.estimate)[:_SUSPECTS]]):
            yield Suspect(region, problem, own.low[place], own.high[place])


def _some_of(owners: Array, points: Array) -> tuple[Array, Array]:
    """Evenly through each problem's search."""
    order = np.argsort(owners, kind="stable")
    owners, points = owners[order], points[order]
    turn = np.arange(len(owners)) - np.searchsorted(owners, owners)
    is_taken = turn % (1 + np.bincount(owners)[owners] // _RECHECKED) == 0
    return owners[is_taken], points[is_taken]
