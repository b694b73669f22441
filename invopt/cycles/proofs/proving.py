"""The proof of global optimality: an interval branch and bound for each claim, all side by side.

One attempt at a claim has these steps.

1. Choose the level of quadrature, and the range of cycles in which it holds (`quadrature`).
2. Search the boxes of every case, shortest cycles first, until all close or the budget is spent.
3. On the way, hand boxes that may hold a better policy to the local solver (`handover`).
4. Compare some of the boxes that were visited with a finer quadrature.
5. End the range before the shortest box that is still open.

If a better optimum turns up, or a finer quadrature is called for, another attempt follows.
"""

from __future__ import annotations

import math
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from invopt.cycles.nlp.local_solves import explore, in_lockstep
from invopt.cycles.proofs.claims import Claim, Region
from invopt.cycles.proofs.handover import Suspect, follow_leads, look_into
from invopt.cycles.proofs.quadrature import end_where_levels_part, trusted_regions
from invopt.engines.intervals.branch_and_bound import BoxRound
from invopt.numerics import Array

_BUDGET = 6e7
"""Boxes times the terms that each takes, so that a larger model gets fewer boxes."""
_MOST_BOXES, _FEWEST_BOXES = 60_000, 3000
_FIRST_DOUBT = 0.04
"""After this share of its budget, and at each doubling, a claim's open boxes are looked into."""
_SUSPECTS = 2
"""The most promising boxes of a problem that are looked into at a time."""
_RECHECKED = 128
"""About so many of the boxes that a problem visited are compared with a finer quadrature."""
_MOST_ATTEMPTS = 8
_AT_ONCE = 250
"""Claims that are searched side by side."""


def prove(claims: Sequence[Claim], time_limit: float | None = None) -> None:
    """Settle the bound and the range of each claim. A search's winner may change, or go.

    A time limit takes the place of the budget of boxes.
    """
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
    """One interval search for each of some claims, against their present winners."""

    def __init__(self, claims: Sequence[Claim], deadline: float | None) -> None:
        self._claims, self._deadline = claims, deadline
        self._searches = {region: region.box_search() for region in trusted_regions(claims)}
        self._centres: dict[Region, list[tuple[Array, Array]]] = defaultdict(list)
        self._next_doubt = dict.fromkeys(claims, _FIRST_DOUBT)

    def run(self) -> list[Claim]:
        """Search until all is closed or spent. Returns the claims that need another attempt."""
        while rounds := self._step():
            self._hand_over(rounds)
        for region, seen in self._centres.items():
            end_where_levels_part(region, *_some_of(*map(np.concatenate, zip(*seen, strict=True))))
        in_lockstep(list(map(follow_leads, self._claims)), explore)
        self._conclude()
        again = [claim for claim in self._claims if claim.is_outdated or claim.wants_finer]
        for claim in again:
            if claim.wants_finer:
                claim.level += 1
        return again

    def _is_served(self, claim: Claim) -> bool:
        """Whether its search goes on: it still stands, and has budget left."""
        if claim.is_outdated or claim.is_beaten or claim.wants_finer or claim.is_lost:
            return False
        return claim.effort < 1 if self._deadline is None else time.monotonic() < self._deadline

    def _step(self) -> dict[Region, BoxRound]:
        """One round of boxes in each region, charged to the claims' budgets."""
        rounds, served = {}, set(filter(self._is_served, self._claims))
        for region, search in self._searches.items():
            search.highest_rank = region.column("longest")
            this = search.step(np.array([claim in served for claim in region.claims]))
            if not len(this.boxes):
                continue
            rounds[region] = this
            self._centres[region].append((this.boxes.owner, (this.boxes.low + this.boxes.high) / 2))
            budget = np.clip(_BUDGET / search.terms, _FEWEST_BOXES, _MOST_BOXES)
            problems, counts = np.unique(this.boxes.owner, return_counts=True)
            for problem, count in zip(problems, counts, strict=True):
                region.claims[problem].effort += count / budget
        return rounds

    def _hand_over(self, rounds: dict[Region, BoxRound]) -> None:
        """Run the local solver in this round's suspect boxes."""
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


def _suspects(region: Region, this: BoxRound, is_doubted: Array) -> Iterator[Suspect]:
    """Of the boxes that may hold a better policy: the shortest, and the most promising."""
    boxes = this.boxes
    is_likely = is_doubted[boxes.owner] & (boxes.estimate < 0)
    for problem in np.unique(boxes.owner[this.is_met | is_likely]).tolist():
        is_own = boxes.owner == problem
        own = boxes[is_own & (this.is_met if this.is_met[is_own].any() else is_likely)]
        for place in dict.fromkeys([0, len(own) // 2, *np.argsort(own.estimate)[:_SUSPECTS]]):
            yield Suspect(region, problem, own.low[place], own.high[place])


def _some_of(owners: Array, points: Array) -> tuple[Array, Array]:
    """A sample of the points, spread evenly through each problem's search."""
    order = np.argsort(owners, kind="stable")
    owners, points = owners[order], points[order]
    turn = np.arange(len(owners)) - np.searchsorted(owners, owners)
    is_taken = turn % (1 + np.bincount(owners)[owners] // _RECHECKED) == 0
    return owners[is_taken], points[is_taken]
