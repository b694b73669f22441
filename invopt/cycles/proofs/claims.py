"""What is to be proved of each item, and its policies as boxes.

A `Claim` says that no policy with a cycle in its *range*, from 0 to `longest`, has a value below
its *bar*, which lies just under the best value known. A `Region` holds the policies of one case,
for all the claims that share it.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import compress
from typing import Any, NamedTuple

import casadi
import numpy as np

from invopt.cycles.nlp.compilation import CompiledCase, compiled
from invopt.cycles.nlp.guesses import USUAL_STARTS
from invopt.cycles.nlp.starts import lay_out, relative_excess
from invopt.cycles.nlp.trials import BranchBounds, Report, Task
from invopt.cycles.search import Search
from invopt.engines.intervals.branch_and_bound import BoxSearch
from invopt.engines.intervals.graph import Graph
from invopt.engines.status import Termination, is_feasible, violation_of
from invopt.modelling.cases import Case
from invopt.numerics import MINOR, TIGHT, Array
from invopt.problems.solution import sign_of

GAP = 1e-6
"""No policy is better by more than this share of the objective."""
AIM = 10
"""The range that a proof aims at, in multiples of the best cycle."""
_WORTH = {0: AIM, 1: 2.5, 2: 2, 3: 1}
"""For each level of quadrature, the range in best cycles below which the next is worth its cost."""
_FINEST_TYPED = 6
"""The finest level of quadrature for an item with typed laws."""
_NO_BAR = 1e9
"""Times the usual cost: with no policy known, any will do."""
_CLEAR_OF_DOUBT = 0.9
"""The range ends at this share of the shortest cycle whose quadrature is in doubt."""
_LAST_NODE = 0.8
"""No quadrature has its last node earlier in a cycle than this."""
_MOST_PACKS = 2.0**52
"""Beyond this, floating point cannot tell whole numbers apart."""


class Lead(NamedTuple):
    """A policy that a doubtful quadrature makes out to be better than the best."""

    value: float
    case: Case
    branch_bounds: BranchBounds
    start: tuple[tuple[str, float], ...]


@dataclass(eq=False)
class Claim:
    """No policy with a cycle of up to `longest` has a value below `bar`."""

    search: Search
    least_cycle: float = 0
    """A cycle that the range must hold, besides the best one."""
    level: int = 0
    """Of the quadrature."""
    attempts: int = 0

    def begin(self) -> None:
        """Start an attempt, from the search's present winner if it has one."""
        search = self.search
        self.winner, self.attempts = search.winner, self.attempts + 1
        self.gap, self.bar = 0.0, _NO_BAR * search.item.numbers["scale.money"]
        if winner := self.winner:
            # An objective near zero is measured against the costs that make it up.
            self.gap = 0.999 * GAP * max(abs(winner.value), MINOR * winner.size)
            self.bar = winner.value - self.gap
        stocked = (
            t for t in (winner, *search.in_state(Termination.OPTIMAL)) if t and t.case.is_stocked
        )
        best = min(stocked, key=lambda trial: trial.value, default=None)
        cycle = best.quantities()["cycle_length"] if best else search.item.numbers["scale.time"]
        self.cycle = max(cycle, self.least_cycle)
        self.level = max(self.level, best.compiled.level if best else 0)
        self.bound = self.bar
        """No policy in the range has a lower value. Open boxes lower it."""
        self.effort = 0.0
        """The share of its budget of boxes that is spent."""
        self.handovers = 0
        self.is_cut_short = False
        """Whether a better policy was met that leads to no optimum."""
        self.is_beaten = False
        """Whether such a policy has a cycle no longer than the winner's."""
        self.ends_at_runaway = False
        self.leads: list[Lead] = []
        self._aim()

    @property
    def has_typed_laws(self) -> bool:
        return bool(self.search.item.structure.formulation.own.laws)

    @property
    def _seen_share(self) -> float:
        """The share of the range that can be vouched for.

        A spike in a typed law shows only in cycles so long that their last node reaches it.
        """
        return _LAST_NODE if self.has_typed_laws else 1

    def _aim(self) -> None:
        """Set the range to its full length, with nothing in doubt."""
        self.longest = AIM * self.cycle / self._seen_share
        self.doubted_from = math.inf
        """The shortest cycle at which a finer quadrature was seen to differ."""

    @property
    def is_lost(self) -> bool:
        """Whether it is in doubt at the best policy's own cycle, so that no range can be proved."""
        return self.doubted_from <= self.cycle * (1 + TIGHT)

    def doubt(self, cycle: float) -> None:
        """Note that the quadrature is unreliable at this cycle, and end the range before it."""
        self.doubted_from = min(self.doubted_from, cycle)
        self.end_before(_CLEAR_OF_DOUBT * cycle)

    @property
    def wants_finer(self) -> bool:
        """Whether doubt has cut the range so short that a finer quadrature is worth its cost."""
        if self.has_typed_laws and self.is_lost and self.level < _FINEST_TYPED:
            return True
        return _CLEAR_OF_DOUBT * self.doubted_from < _WORTH.get(self.level, 0) * self.cycle

    def refine(self) -> None:
        self.level += 1
        self._aim()

    @property
    def is_outdated(self) -> bool:
        """Whether the search has found a better policy since."""
        now = self.search.winner
        return now.value < self.bar if now else self.winner is not None

    def end_before(self, cycle: float) -> None:
        """Shorten the range, but not below the best cycle: it would then say nothing of that."""
        self.longest = min(self.longest, max(cycle, self.cycle))

    def warnings(self) -> list[str]:
        if not self.is_cut_short or self.as_dict()["status"] == "open":
            return []
        why = "on the way to a search limit" if self.ends_at_runaway else "but give no optimum"
        return [f"The proof ends before the longer cycles that do better, {why}."]

    def as_dict(self) -> dict[str, Any]:
        """The result's `proof`, with the bound in the objective's own sign."""
        sign = sign_of(self.search.item.instance)
        bound = -math.inf if self.is_lost else self.bound
        return {
            "status": "proved" if bound >= self.bar else "open",
            "bound": sign * bound if math.isfinite(bound) else None,
            "longest_cycle": max(self.longest * self._seen_share, self.cycle),
        }


def regions_of(claims: Sequence[Claim]) -> list[Region]:
    """A region for each compiled case that any of these claims has to cover."""
    groups: dict[Any, list[tuple[Claim, BranchBounds]]] = defaultdict(list)
    for claim in claims:
        search = claim.search
        for case in search.possible_cases():
            key = search.item.structure, case, claim.level
            groups[key] += [(claim, branch_bounds) for branch_bounds in search.choices()]
    regions = (Region(compiled(*key), members) for key, members in groups.items())
    return [region for region in regions if region.claims]


class Region:
    """The policies of one compiled case.

    Its arrays have a row for each *problem*: an item with one mix of its listed choices.
    """

    def __init__(self, case: CompiledCase, members: Sequence[tuple[Claim, BranchBounds]]) -> None:
        self.case = case
        tasks = [
            Task(c.search.item, case.case, case.level, p, USUAL_STARTS[:1]) for c, p in members
        ]
        layout = lay_out(case, tasks)
        lanes = layout.lanes
        # Rows between given numbers hold as far as the solver asks, since users round those.
        excess = relative_excess(case, Report(*case.report(lanes.x, lanes.inputs)))
        is_open = is_feasible(violation_of(excess[:, case.is_constant]))
        kept = list(compress(members, is_open))
        self.claims = [claim for claim, _ in kept]
        self.branch_bounds = [branch_bounds for _, branch_bounds in kept]
        self.inputs, self.typical = lanes.inputs[is_open], lanes.typical[is_open]
        self.start, self.size = lanes.x[is_open], lanes.size[is_open]
        self.low, self._high = layout.own_lower[is_open], layout.own_upper[is_open]
        columns = layout.columns
        self._shortest = (columns["scale.shortest"] * (columns["scale.order_cost"] <= 0))[is_open]

    def column(self, name: str) -> Array:
        """An attribute of each problem's claim."""
        return np.array([getattr(claim, name) for claim in self.claims])

    @property
    def high(self) -> Array:
        """The upper bounds. The claim's range limits a duration, and no search limit does."""
        longest = self.column("longest")[:, None]
        return np.where(self.case.durations, longest, np.minimum(self._high, _MOST_PACKS))

    def box_search(self) -> BoxSearch:
        """The interval search for a policy below the bar, with the cycle length as its rank."""
        case = self.case
        return BoxSearch(
            _graph_of(case),
            np.column_stack([self.inputs, self.column("bar"), self._shortest]),
            (self.low, self.high),
            self.typical,
            is_whole=case.is_whole,
            is_equality=np.append(case.is_equality[_rows_of(case)], False),
            highest_rank=self.column("longest"),
        )


def _rows_of(case: CompiledCase) -> Array:
    """The rows that constrain a policy of the item alone."""
    return np.flatnonzero(~case.is_constant & (case.row_kinds != "usage"))


@lru_cache(maxsize=256)
def _graph_of(case: CompiledCase) -> Graph:
    """The case in the form that `BoxSearch` takes. A goal N/D is below the bar z if N − z·D < 0."""
    length, numerator, denominator, rows = case.without_divisions()
    bar, shortest = casadi.SX.sym("bar"), casadi.SX.sym("shortest")
    kept = (rows[row] for row in _rows_of(case).tolist())
    results = [length, denominator, numerator - bar * denominator, *kept, shortest - length]
    program = case.program
    return Graph(program.x, casadi.vertcat(program.inputs, bar, shortest), casadi.vertcat(*results))
