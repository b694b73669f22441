"""The combinations of a host's discrete choices that have been solved, and the best of them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import product

from invopt.embedding.solver.combinations import Attempt, Combinations, Pick
from invopt.embedding.solver.layout import Point, Selection
from invopt.engines.status import Termination
from invopt.numerics import NOISE

_HORIZON_NODES = 200
"""Over a horizon, the ways to split an order into packs are all but endless."""


class Attempts:
    def __init__(self, combinations: Combinations) -> None:
        self.combinations, self.settings = combinations, combinations.settings
        self.layout, self.host = combinations.layout, combinations.host
        self.part, self.forks = self.host.part, self.host.part.forks
        self.count = math.prod(len(fork.allowed) for fork in self.forks)
        self.attempts: dict[object, Attempt] = {}
        self.is_complete = False
        """Whether every combination has been solved or ruled out."""
        self._as_written = (0,) * (len(self.host.forks) - len(self.forks))

    @property
    def _leader(self) -> Attempt:
        return min(self.attempts.values(), key=lambda attempt: attempt.rank)

    @property
    def _is_solved(self) -> bool:
        return bool(self.attempts) and self._leader.outcome is Termination.OPTIMAL

    def _selections(self) -> Iterator[Selection]:
        options = product(*(range(len(fork.allowed)) for fork in self.forks))
        return (selection + self._as_written for selection in options)

    def _listed(self, columns: list[int], times: int) -> list[tuple[tuple[int, int], ...]] | None:
        """Every assignment of these integers, if so many `times` as many can be enumerated."""
        ends = list(zip(self.layout.lower[columns], self.layout.upper[columns], strict=True))
        bits = math.log2(times) + sum(math.log2(max(high - low + 1, 1)) for low, high in ends)
        if bits == math.inf or bits > math.log2(max(self.settings.enumeration_limit, 1)) + NOISE:
            return None
        values = product(*(range(int(low), int(max(low, high)) + 1) for low, high in ends))
        return [tuple(zip(columns, each, strict=True)) for each in values]

    def _pick_at(self, selection: Selection, point: Point) -> Pick:
        """With the integers at this point, as far as it has them. Over a horizon it has none."""
        columns = self.layout.host_wholes + self.layout.block_wholes(selection, cycles=False)
        values = ((column, point.get(id(self.host.variables[column]))) for column in columns)
        return Pick(selection, tuple((c, round(v)) for c, v in values if v is not None))

    def _key(self, pick: Pick) -> object:
        """Choices inside a disjunct that is off make no difference."""
        return self.layout.switches(pick.selection).tobytes(), pick.wholes

    def _attempt(self, pick: Pick, start: Point | None = None, nodes: float = math.inf) -> Attempt:
        if (key := self._key(pick)) not in self.attempts:
            self.settings.seconds_left()
            # Fractions give a bound only within a block, where the cost of packs is convex.
            is_bounding = self._is_solved and len(pick.wholes) >= len(self.layout.host_wholes)
            bar = self._leader.value if is_bounding else math.inf
            if self._is_solved and any(member.about.counts[0] for member in self.host.members):
                nodes = _HORIZON_NODES
            self.attempts[key] = self.combinations.solve(pick, start or {}, bar, nodes)
        return self.attempts[key]
