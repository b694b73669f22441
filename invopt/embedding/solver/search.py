"""Searches a host's discrete choices: all combinations, or those that a linear model proposes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import product

import numpy as np

from invopt.embedding.solver.combinations import Attempt, Pick
from invopt.embedding.solver.moves import FEW_FORKS, LocalSearch
from invopt.embedding.solver.outline import Outline
from invopt.embedding.solver.settings import OutOfTimeError
from invopt.embedding.solver.surrogate import Surrogate
from invopt.engines.status import Termination

_MOST_ROUNDS, _PATIENCE, _MOST_ITERATIONS = 60, 3, 200_000
"""Proposals end after so many; or so many that promise no gain; or so many simplex steps."""
_FEW_WHOLES, _MOST_WHOLES, _LAST_NODES = 30, 300, 2000
"""Bonmin has the last word on so many integers in a linear host, or in another, for so long."""
_ENDLESS = 1e3
_LAST_RESORT = 16
"""Times the enumeration limit: the combinations tried before giving up on finding any plan."""


class HostSearch(LocalSearch):
    _has_ray = False

    def best(self) -> Attempt | None:
        """The best true local optimum; or, if there is none, the attempt that says most."""
        try:
            self._search()
            while self._is_solved and (away := self._way_out(leader := self._leader)):
                leader.outcome, leader.runaways = Termination.UNBOUNDED, away.runaways
        except OutOfTimeError:
            self.settings.stop(by_time=True)
        return self._leader if self.attempts else None

    @property
    def is_endless(self) -> bool:
        """Whether a variable of the host improves on the best plan without end."""
        if not self._is_solved:
            return False
        far = self._leader.value - _ENDLESS * (abs(self._leader.value) + self._leader.lanes.size[0])
        away = (
            e
            for e in self.attempts.values()
            if e.outcome is Termination.UNBOUNDED and not e.runaways
        )
        return self._has_ray or any(each.value < far or each.value == math.inf for each in away)

    def _search(self) -> None:
        if (listed := self._listed(self.layout.host_wholes, self.count)) is not None:
            self._enumerate([Pick(*each) for each in product(self._selections(), listed)])
            self.is_complete = True
        else:
            self._follow_proposals()
            self._improve(range(len(self.forks) * (len(self.forks) <= FEW_FORKS)))
            self._branch()
            if not self.attempts or self._leader.outcome > Termination.UNBOUNDED:
                self._try_survivors()
        if self.attempts and self._as_written:
            self._improve(range(len(self.forks), len(self.host.forks)), across_borders=False)

    def _enumerate(self, picks: Sequence[Pick]) -> None:
        """First with the packs and days that suit each block alone, for Bonmin to beat."""
        as_alone = {}
        for pick in picks:
            if columns := self.layout.block_wholes(pick.selection):
                own = tuple((column, round(self.layout.start[column])) for column in columns)
                as_alone[pick] = pick._replace(wholes=pick.wholes + own)
                self._attempt(as_alone[pick])
        for pick in picks:
            if self._attempt(pick).outcome is Termination.FAILED and pick in as_alone:
                self.attempts.pop(self._key(as_alone[pick]), None)  # Nothing says that it is good.

    @cached_property
    def _surrogate(self) -> Surrogate:
        return Surrogate(Outline(self.part), self._menus, self.settings)

    def _follow_proposals(self) -> None:
        first = tuple(f.allowed.index(f.first) if f.first in f.allowed else 0 for f in self.forks)
        first, point = first + self._as_written, {}
        if self.settings.warm:
            values = {id(v): v.value for v in self.host.variables if v.value is not None}
            if all(id(self.host.variables[column]) in values for column in self.layout.host_wholes):
                self._attempt(self._pick_at(first, values))
        if not self.part.is_linear:
            point = self.layout.point(self.combinations.solve(Pick(first), {}, -math.inf).lanes)
        surrogate, idle = self._surrogate, 0
        has_counts = (self.layout.is_whole & (self.layout.upper - self.layout.lower > 1)).any()
        for _ in range(_MOST_ROUNDS):
            if self._is_solved:
                point = self.layout.point(self._leader.lanes)
            if (proposal := surrogate.propose(point, stretch=not self._is_solved)) is None:
                break
            pick = self._pick_at(proposal.selection + self._as_written, proposal.point)
            before = self._leader if self.attempts else None
            is_new = self._key(pick) not in self.attempts
            self.settings.say(f"the linear model promises {self.part.sign * proposal.value:.10g}")
            if self.settings.stopped_by:
                self.attempts[self._key(pick)] = self.combinations.solve_late(pick, proposal.point)
                break
            attempt = self._attempt(pick, proposal.point)
            if is_new and attempt.outcome is Termination.OPTIMAL:
                surrogate.learn(self._policies(attempt))
            elif not self._is_solved:
                point = self.layout.point(attempt.lanes)
            # With the same options and binaries, other counts may still be proposed.
            if not is_new or not has_counts or attempt.outcome is not Termination.OPTIMAL:
                surrogate.exclude(proposal)
            if not before or attempt.beats(before):
                idle = 0
            elif (
                proposal.value == -math.inf or not self._is_solved or proposal.value >= before.value
            ):
                idle += 1
            if idle >= _PATIENCE or (self._is_solved and surrogate.iterations > _MOST_ITERATIONS):
                break
        self._has_ray = surrogate.has_ray and self.part.is_linear
        if not self.attempts and not self.layout.host_wholes:
            self._attempt(Pick(first))

    def _branch(self) -> None:
        """Bonmin sees what samples and tangents blur: neighbouring counts, and nonlinear terms."""
        layout, is_few = self.layout, self.count <= self.settings.enumeration_limit
        if not self._is_solved or self.settings.stopped_by:
            return
        leader, point = self._leader, layout.point(self._leader.lanes)
        binaries = layout.host_binaries
        selections = list(self._selections()) if is_few else [leader.selection]
        helds: Sequence[tuple[tuple[int, int], ...]]
        if self.part.is_linear:
            helds = [tuple((column, round(leader.lanes.x[0, column])) for column in binaries)]
        else:
            helds = self._listed(binaries, len(selections)) or [()]
        lanes = layout.lanes(leader.selection, dict(helds[0]), point)
        open_count = np.sum(layout.is_whole & (lanes.lower < lanes.upper))
        if 0 < open_count <= (_FEW_WHOLES if self.part.is_linear else _MOST_WHOLES):
            for selection, held in product(selections, helds):
                self._attempt(Pick(selection, held), point, _LAST_NODES)

    def _try_survivors(self) -> None:
        """No plan is known, so every combination must be solved or ruled out."""
        tries = _LAST_RESORT * max(self.settings.enumeration_limit, 1)
        helds = self._listed(self.layout.host_binaries, 1) or [()]
        for selection in self._surrogate.survivors():
            if (tries := tries - 1) < 0:
                return
            for held in helds:
                self._attempt(Pick(selection + self._as_written, held))
            if self._is_solved:
                self._improve(range(len(self.forks)))
                return
        self.is_complete = not self.settings.stopped_by
