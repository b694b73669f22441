"""Local search among a host's combinations, in which blocks cross a border together."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property

from invopt.embedding.solver.attempts import Attempts
from invopt.embedding.solver.combinations import Attempt
from invopt.embedding.solver.menus import Menu, Sample, cases_beyond
from invopt.embedding.solver.solution import evaluator
from invopt.engines.status import Termination
from invopt.numerics import CLEARLY

FEW_FORKS = 24
"""Up to this many, every single change of an option is tried."""


class LocalSearch(Attempts):
    @cached_property
    def _menus(self) -> list[Menu]:
        return [Menu(member) for member in self.host.members if not member.is_transformed]

    def _improve(self, forks: Sequence[int], *, across_borders: bool = True) -> None:
        """Local search: blocks cross a border together, and `forks` change one at a time."""
        best = None
        while self.attempts and (best is None or self._leader.beats(best)):
            best = self._leader
            if across_borders and best.outcome is Termination.OPTIMAL:
                groups = list(self._crossings(best).values())
                singles = [[move] for group in groups for move in group]
                together = [move for (move,) in singles]
                for moves in (*groups, together, *singles[:FEW_FORKS]):
                    if moves and self._moved(best, moves).beats(best):
                        break
            for fork in forks if not self._leader.beats(best) else ():
                for option in self._other_options(self._leader, fork):
                    self._moved(self._leader, [(fork, option)])

    def _other_options(self, attempt: Attempt, place: int) -> list[int]:
        fork, on = self.host.forks[place], attempt.lanes.inputs[0]
        ceiling = next((each for each in self.host.ceilings if each.sides is fork), None)
        if ceiling and self.layout.is_on((ceiling.as_ceiling,), on):
            return []  # The ceiling is tight, so it has covered both signs.
        return [option for option in range(len(fork.allowed)) if option != attempt.selection[place]]

    def _moved(self, attempt: Attempt, moves: Sequence[tuple[int, int]]) -> Attempt:
        """With other options at some forks. A block keeps its counts of packs and days."""
        selection, point = list(attempt.selection), self.layout.point(attempt.lanes)
        for fork, option in moves:
            selection[fork] = option
        for member in self.host.members:
            if taken := self.layout.choice_of(member, attempt.lanes.inputs[0]):
                for name, variable in taken.holder.variables.items():
                    for choice in member.about.choices * variable.is_integer():
                        if name in choice.holder.variables and id(variable) in point:
                            point[id(choice.holder.variables[name])] = point[id(variable)]
        start = point if attempt.outcome is Termination.OPTIMAL else {}
        return self._attempt(self._pick_at(tuple(selection), point), start)

    def _crossings(self, attempt: Attempt) -> dict[tuple[str, str], list[tuple[int, int]]]:
        """The moves of the blocks that rest on a border, by the cases on its two sides."""
        found = [(menu, sample) for menu, sample in self._policies(attempt) if menu.member.fork]
        crossings = defaultdict(list)
        for (menu, sample), beyond in zip(found, cases_beyond(found), strict=True):
            fork, choices = menu.member.fork, menu.member.about.choices
            for place in beyond:
                if fork and fork.options[place].is_allowed:
                    move = self.forks.index(fork), fork.allowed.index(fork.options[place])
                    crossings[choices[sample.place].case.name, choices[place].case.name].append(
                        move
                    )
        return crossings

    def _policies(self, attempt: Attempt) -> list[tuple[Menu, Sample]]:
        """Those of the blocks that are switched on."""
        found, value_of = [], evaluator(self.layout, attempt.lanes)
        for menu in self._menus:
            member = menu.member
            if choice := self.layout.choice_of(member, attempt.lanes.inputs[0]):
                names = {*member.used, *menu.aimed}
                sample = Sample(
                    next(p for p, each in enumerate(member.about.choices) if each is choice),
                    tuple(value_of(member.block.linked[name]) for name in member.inputs),
                    {name: value_of(choice.quantities[name]) for name in names},
                    {name: value_of(each) for name, each in choice.holder.variables.items()},
                )
                found.append((menu, sample))
        return found

    def _way_out(self, best: Attempt) -> Attempt | None:
        """A point on the border of a case is no optimum if the case beyond runs away from it."""
        margin = CLEARLY * (abs(best.value) + best.lanes.size[0])
        runaways = (
            each for each in self.attempts.values() if each.outcome is Termination.UNBOUNDED
        )
        if not any(each.value < best.value - margin for each in runaways):
            return None
        by_fork = defaultdict(list)
        for moves in self._crossings(best).values():
            for move in moves:
                by_fork[move[0]].append(self._moved(best, [move]))
        for others in by_fork.values():
            if not any(
                o.outcome is Termination.OPTIMAL and o.value <= best.value + margin for o in others
            ):
                for other in others:
                    if other.outcome is Termination.UNBOUNDED and other.value < best.value - margin:
                        return other
        return None
