"""Chooses among a host's disjuncts: all combinations, or one block at a time."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import product

from invopt.embedding.combinations import Attempt, Combinations, Selection
from invopt.engines.status import State
from invopt.numerics import CLEARLY, NOISE

ENUMERATION_LIMIT = 64


class Enumeration:
    def __init__(self, combinations: Combinations, limit: int) -> None:
        self.combinations, self.forks = combinations, combinations.host.forks
        self.count = math.prod(len(fork.options) for fork in self.forks)
        self.is_complete = self.count <= limit
        self.attempts: dict[bytes, Attempt] = {}

    def best(self) -> Attempt:
        """The best true local optimum; or, if there is none, the attempt that says most."""
        if self.is_complete:
            for selection in product(*(range(len(fork.options)) for fork in self.forks)):
                self._attempt(selection)
        else:
            self._switch_until_none_improves()
        while True:
            best = min(self.attempts.values(), key=lambda attempt: attempt.rank)
            if best.outcome is not State.OPTIMUM or not (away := self._way_out(best)):
                return best
            best.outcome, best.runaways = State.RUNAWAY, away.runaways

    def _attempt(self, selection: Selection, near: Attempt | None = None) -> Attempt:
        # Choices inside a disjunct that is off make no difference.
        key = self.combinations.switches(selection).tobytes()
        if key not in self.attempts:
            self.attempts[key] = self.combinations.solve(selection, near)
        return self.attempts[key]

    def _neighbours(self, attempt: Attempt, fork: int) -> Iterator[Attempt]:
        selection = attempt.selection
        for option in range(len(self.forks[fork].options)):
            if option != selection[fork]:
                yield self._attempt((*selection[:fork], option, *selection[fork + 1 :]), attempt)

    def _switch_until_none_improves(self) -> None:
        best, before = self._attempt(tuple(fork.first for fork in self.forks)), None
        while best is not before:
            before = best
            for fork in range(len(self.forks)):
                for other in self._neighbours(best, fork):
                    *kind, value = best.rank
                    if other.rank < (*kind, value - NOISE * abs(value)):
                        best = other

    def _way_out(self, best: Attempt) -> Attempt | None:
        """A point on the border of a case is no optimum if the case beyond runs away from it."""
        margin = CLEARLY * (abs(best.value) + best.lanes.size[0])
        for fork in self.combinations.borders(best):
            others = list(self._neighbours(best, fork))
            if not any(
                o.outcome is State.OPTIMUM and o.value <= best.value + margin for o in others
            ):
                for other in others:
                    if other.outcome is State.RUNAWAY and other.value < best.value - margin:
                        return other
        return None
