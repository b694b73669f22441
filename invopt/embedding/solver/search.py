"""The search over the discrete choices of a nonlinear host.

A *combination* is a disjunct of every disjunction and a value for every integer. It leaves an NLP
subproblem, and the best subproblem so far is the *incumbent*. If there are few combinations, all
are solved. Otherwise:

1. A master MILP proposes a combination, and its subproblem is solved. The solution gives the
   master new columns and a new point for its tangents, and a no-good cut removes the proposal.
   Repeat until a few proposals in a row promise no gain. This is a variant of logic-based outer
   approximation (Duran and Grossmann, 1986; Türkay and Grossmann, 1996), in which the items are
   approximated from within, by sampled policies, as in column generation.
2. Local search: items that rest on the border of their case cross it, together and alone. Then
   one disjunction changes at a time.
3. Branch and bound (Bonmin) chooses the integers anew, from the incumbent.
4. If there is still no plan, solve every choice of disjuncts that the linear rows allow.

Last, the local search tries the smooth pieces of each `abs` and `Expr_if`.

The subproblems are not convex and the master gives no bound, so nothing here is a proof.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from invopt.embedding.contents import Choice
from invopt.embedding.solver.gdp import Gdp, HostItem
from invopt.embedding.solver.master import MasterMilp, Proposal
from invopt.embedding.solver.menus import Menu, MenuPolicy, cases_beyond
from invopt.embedding.solver.nlp_setup import Combination, Integers, NlpSetup, Point, Selection
from invopt.embedding.solver.settings import HostSettings, OutOfTimeError
from invopt.embedding.solver.subproblems import Subproblem, SubproblemSolver
from invopt.embedding.solver.switched_nlp import SwitchedNlp
from invopt.engines.status import Termination
from invopt.numerics import CLEARLY, NOISE

_MOST_PROPOSALS = 60
_PATIENCE = 3
"""Proposals end after so many that promise no gain, since the incumbent last improved."""
_MOST_SIMPLEX_ITERATIONS = 200_000
"""Of all the master's solves together, once there is a plan."""
_MOST_SINGLE_MOVES = 24
"""Up to so many disjunctions, each is changed alone; and so many items cross a border alone."""
_MOST_INTEGERS_IF_LINEAR, _MOST_INTEGERS = 30, 300
"""Step 3 is taken with up to so many open integers: in a linear host, and in any other."""
_BRANCHING_NODES = 2000
_HORIZON_NODES = 200
"""Over a horizon, the ways to split an order into packs are all but endless."""
_LAST_RESORT = 16
"""Step 4 gives up after so many times the enumeration limit."""
_ENDLESS_GAIN = 1e3
"""A diverging subproblem shows the host unbounded if it gains so many times the goal's size."""


class _Move(NamedTuple):
    disjunction: int
    """Its place in a selection."""
    disjunct: int
    """The place of its new disjunct among those allowed."""


class HostSearch:
    def __init__(self, part: Gdp, settings: HostSettings) -> None:
        self.part, self.settings = part, settings
        self.nlp = SwitchedNlp(part)
        self.setup = NlpSetup(self.nlp)
        self.solver = SubproblemSolver(self.setup, settings)
        self.solved: dict[object, Subproblem] = {}
        self.is_exhaustive = False
        """Whether every combination has been solved or ruled out."""
        self._selection_count = math.prod(len(each.allowed) for each in part.disjunctions)
        self._as_written = (0,) * (len(self.nlp.disjunctions) - len(part.disjunctions))
        """The end of a selection that leaves every abs and Expr_if as it was written."""
        self._is_master_unbounded = False

    def run(self) -> Subproblem | None:
        """The best true local optimum; or, if there is none, the subproblem that says most."""
        try:
            self._search()
            self._reject_false_optima()
        except OutOfTimeError:
            self.settings.record_limit(by_time=True)
        return self._incumbent if self.solved else None

    @property
    def is_unbounded(self) -> bool:
        """Whether a variable of the host improves on the best plan without end."""
        if not self._has_plan:
            return False
        best = self._incumbent
        far = best.value - _ENDLESS_GAIN * (abs(best.value) + best.lanes.size[0])
        diverged = (s for s in self.solved.values() if s.is_unbounded and not s.runaways)
        gains = any(each.value < far or each.value == math.inf for each in diverged)
        return self._is_master_unbounded or gains

    def _search(self) -> None:
        count = len(self.part.disjunctions)
        assignments = self._assignments(self.setup.host_integers, self._selection_count)
        if assignments is not None:
            self._enumerate(assignments)
        else:
            self._outer_approximation()
            self._local_search(range(count) if count <= _MOST_SINGLE_MOVES else ())
            self._branch_and_bound()
            if not self.solved or not self._incumbent.has_value:
                self._try_possible_selections()
        if self.solved and self._as_written:
            self._local_search(range(count, len(self.nlp.disjunctions)), across_borders=False)

    # Subproblems, each solved once

    @property
    def _incumbent(self) -> Subproblem:
        return min(self.solved.values(), key=lambda subproblem: subproblem.rank)

    @property
    def _has_plan(self) -> bool:
        return bool(self.solved) and self._incumbent.is_optimal

    def _solve(
        self, combination: Combination, start: Point | None = None, nodes: float = math.inf
    ) -> Subproblem:
        if (key := self._key(combination)) not in self.solved:
            self.settings.seconds_left()
            cutoff = math.inf
            if self._has_plan:
                # A relaxation is a bound only within a block, where the cost of packs is convex.
                if len(combination.integers) >= len(self.setup.host_integers):
                    cutoff = self._incumbent.value
                if any(item.about.counts[0] for item in self.part.items):
                    nodes = _HORIZON_NODES
            self.solved[key] = self.solver.solve(combination, start or {}, cutoff, nodes)
        return self.solved[key]

    def _key(self, combination: Combination) -> object:
        """It is the same for combinations that differ only inside a disjunct that is off."""
        return self.setup.switches(combination.selection).tobytes(), combination.integers

    def _combination_at(self, selection: Selection, point: Point) -> Combination:
        """With the integers that the point has, rounded. A block's over a horizon are left open."""
        in_blocks = self.setup.block_integers(selection, over_horizons=False)
        integers = []
        for column in self.setup.host_integers + in_blocks:
            if (value := point.get(id(self.nlp.variables[column]))) is not None:
                integers.append((column, round(value)))
        return Combination(selection, tuple(integers))

    @cached_property
    def _menus(self) -> list[Menu]:
        return [Menu(item) for item in self.part.intact_items]

    def _policies(self, solved: Subproblem) -> list[tuple[Menu, MenuPolicy]]:
        """The policy of each item that is switched on, as a sample."""
        policies, value_of = [], self.setup.evaluator(solved.lanes)
        for menu in self._menus:
            item = menu.host_item
            if choice := self.setup.choice_of(item, solved.lanes.inputs[0]):
                sample = MenuPolicy(
                    next(p for p, each in enumerate(item.about.choices) if each is choice),
                    tuple(value_of(item.block.linked[name]) for name in item.inputs),
                    {name: value_of(choice.quantities[name]) for name in {*item.used, *menu.aimed}},
                    {name: value_of(each) for name, each in choice.holder.variables.items()},
                )
                policies.append((menu, sample))
        return policies

    # Enumeration

    def _selections(self) -> Iterator[Selection]:
        places = product(*(range(len(each.allowed)) for each in self.part.disjunctions))
        return (selection + self._as_written for selection in places)

    def _assignments(self, columns: list[int], times: int) -> list[Integers] | None:
        """Every assignment of these integers. None if so many `times` that is too many to solve."""
        ends = list(zip(self.setup.lower[columns], self.setup.upper[columns], strict=True))
        bits = math.log2(times) + sum(math.log2(max(high - low + 1, 1)) for low, high in ends)
        if bits == math.inf or bits > math.log2(max(self.settings.enumeration_limit, 1)) + NOISE:
            return None
        values = product(*(range(int(low), int(max(low, high)) + 1) for low, high in ends))
        return [tuple(zip(columns, each, strict=True)) for each in values]

    def _enumerate(self, assignments: Sequence[Integers]) -> None:
        """Solve every combination: first with each item's own packs and days, for a cutoff."""
        combinations = [Combination(*each) for each in product(self._selections(), assignments)]
        as_alone = {}
        for combination in combinations:
            if columns := self.setup.block_integers(combination.selection):
                own = tuple((column, round(self.setup.start[column])) for column in columns)
                as_alone[combination] = combination._replace(integers=combination.integers + own)
                self._solve(as_alone[combination])
        for combination in combinations:
            has_failed = self._solve(combination).termination is Termination.FAILED
            if has_failed and combination in as_alone:
                # Without Bonmin's answer, nothing says that the items' own counts are good.
                self.solved.pop(self._key(as_alone[combination]), None)
        self.is_exhaustive = True

    # Step 1

    @cached_property
    def _master(self) -> MasterMilp:
        return MasterMilp(self.part, self._menus, self.settings)

    def _outer_approximation(self) -> None:
        first = self._first_selection()
        if self.settings.warm_start:
            self._solve_warm_start(first)
        point: Point = {}
        if not self.part.is_linear:  # The first tangents are taken at the relaxation's optimum.
            relaxed = self.solver.solve(Combination(first), {}, cutoff=-math.inf)
            point = self.setup.point(relaxed.lanes)
        self._follow_proposals(point)
        self._is_master_unbounded = self._master.was_unbounded and self.part.is_linear
        if not self.solved and not self.setup.host_integers:
            self._solve(Combination(first))

    def _first_selection(self) -> Selection:
        places = (
            each.allowed.index(each.first) if each.first in each.allowed else 0
            for each in self.part.disjunctions
        )
        return (*places, *self._as_written)

    def _solve_warm_start(self, selection: Selection) -> None:
        """Solve for the model's present integers, if all of the host's own have a value."""
        variables = self.nlp.variables
        if all(variables[column].value is not None for column in self.setup.host_integers):
            values = {id(each): each.value for each in variables if each.value is not None}
            self._solve(self._combination_at(selection, values))

    def _follow_proposals(self, point: Point) -> None:
        master, fruitless = self._master, 0
        for _ in range(_MOST_PROPOSALS):
            if self._has_plan:
                point = self.setup.point(self._incumbent.lanes)
            proposal = master.propose(point, may_be_elastic=not self._has_plan)
            if proposal is None:
                return
            self.settings.log(f"the linear model promises {self.part.sign * proposal.value:.10g}")
            before = self._incumbent if self.solved else None
            solved = self._solve_proposal(proposal)
            if solved is None:
                return
            if not self._has_plan:
                point = self.setup.point(solved.lanes)
            if before is None or solved.beats(before):
                fruitless = 0
            elif not (self._has_plan and -math.inf < proposal.value < before.value):
                fruitless += 1
            is_spent = self._has_plan and master.simplex_iterations > _MOST_SIMPLEX_ITERATIONS
            if fruitless >= _PATIENCE or is_spent:
                return

    def _solve_proposal(self, proposal: Proposal) -> Subproblem | None:
        """Solve its subproblem, and update the master. None if a limit makes it the last."""
        setup, master = self.setup, self._master
        combination = self._combination_at(proposal.selection + self._as_written, proposal.point)
        key = self._key(combination)
        if self.settings.stopped_by:
            self.solved[key] = self.solver.solve_late(combination, proposal.point)
            return None
        is_new = key not in self.solved
        solved = self._solve(combination, proposal.point)
        is_new_plan = is_new and solved.is_optimal
        if is_new_plan:
            master.add_columns(self._policies(solved))
        # A cut would also remove other values of the general integers, which are worth proposing.
        has_general_integers = (setup.is_integer & (setup.upper - setup.lower > 1)).any()
        if not (is_new_plan and has_general_integers):
            master.cut_off(proposal)
        return solved

    # Step 2

    def _local_search(self, disjunctions: Sequence[int], *, across_borders: bool = True) -> None:
        """While the incumbent improves: cross borders, or else change each of `disjunctions`."""
        best = None
        while self.solved and (best is None or self._incumbent.beats(best)):
            best = self._incumbent
            if across_borders and best.is_optimal:
                self._cross_borders(best)
            if self._incumbent.beats(best):
                continue
            for disjunction in disjunctions:
                for move in self._moves_at(self._incumbent, disjunction):
                    self._solve_neighbour(self._incumbent, [move])

    def _cross_borders(self, best: Subproblem) -> None:
        """Items cross until that gains: those on the same border together, then all, then each."""
        by_border = self._crossings(best)
        every = [move for moves in by_border for move in moves]
        singles = [[move] for move in every[:_MOST_SINGLE_MOVES]]
        for moves in (*by_border, every, *singles):
            if moves and self._solve_neighbour(best, moves).beats(best):
                return

    def _crossings(self, solved: Subproblem) -> list[list[_Move]]:
        """The moves of the items that rest on a border, grouped by the cases on its two sides."""
        policies = [pair for pair in self._policies(solved) if pair[0].host_item.disjunction]
        by_border = defaultdict(list)
        for (menu, sample), beyond in zip(policies, cases_beyond(policies), strict=True):
            cases, choices = menu.host_item.disjunction, menu.host_item.about.choices
            assert cases is not None
            for place in beyond:
                if (disjunct := cases.disjuncts[place]).is_allowed:
                    border = choices[sample.place].case.name, choices[place].case.name
                    move = _Move(self.part.disjunctions.index(cases), cases.allowed.index(disjunct))
                    by_border[border].append(move)
        return list(by_border.values())

    def _moves_at(self, solved: Subproblem, place: int) -> list[_Move]:
        """The moves to each other disjunct of one disjunction."""
        disjunction, on = self.nlp.disjunctions[place], solved.lanes.inputs[0]
        for epigraph in self.nlp.epigraphs:
            if epigraph.signs is disjunction and self.setup.is_on((epigraph.relaxed,), on):
                return []  # The epigraph of this abs is tight, so it has covered both signs.
        others = range(len(disjunction.allowed))
        return [_Move(place, other) for other in others if other != solved.selection[place]]

    def _solve_neighbour(self, solved: Subproblem, moves: Sequence[_Move]) -> Subproblem:
        """Solve with some disjuncts changed. An item keeps its counts of packs and days."""
        selection, point = list(solved.selection), self.setup.point(solved.lanes)
        for move in moves:
            selection[move.disjunction] = move.disjunct
        for item in self.part.items:
            if chosen := self.setup.choice_of(item, solved.lanes.inputs[0]):
                point |= _counts_in_every_case(item, chosen, point)
        start = point if solved.is_optimal else {}
        return self._solve(self._combination_at(tuple(selection), point), start)

    # Step 3

    def _branch_and_bound(self) -> None:
        """Bonmin sees what samples and tangents blur: neighbouring counts, and nonlinear terms."""
        if not self._has_plan or self.settings.stopped_by:
            return
        setup, best = self.setup, self._incumbent
        are_few = self._selection_count <= self.settings.enumeration_limit
        selections = list(self._selections()) if are_few else [best.selection]
        assignments: Sequence[Integers]
        if self.part.is_linear:  # The master has chosen the binaries well.
            assignments = [tuple((c, round(best.lanes.x[0, c])) for c in setup.host_binaries)]
            most_open = _MOST_INTEGERS_IF_LINEAR
        else:
            assignments = self._assignments(setup.host_binaries, len(selections)) or [()]
            most_open = _MOST_INTEGERS
        point = setup.point(best.lanes)
        lanes = setup.lanes(Combination(best.selection, assignments[0]), point)
        if 0 < np.sum(setup.is_integer & (lanes.lower < lanes.upper)) <= most_open:
            for selection, binaries in product(selections, assignments):
                self._solve(Combination(selection, binaries), point, _BRANCHING_NODES)

    # Step 4

    def _try_possible_selections(self) -> None:
        """Look for any plan. The host is infeasible only if every combination is ruled out."""
        most = _LAST_RESORT * max(self.settings.enumeration_limit, 1)
        assignments = self._assignments(self.setup.host_binaries, 1) or [()]
        for count, selection in enumerate(self._master.possible_selections(), 1):
            if count > most:
                return
            for binaries in assignments:
                self._solve(Combination(selection + self._as_written, binaries))
            if self._has_plan:
                self._local_search(range(len(self.part.disjunctions)))
                return
        self.is_exhaustive = not self.settings.stopped_by

    # The last check

    def _reject_false_optima(self) -> None:
        """A point on the border of a case is no optimum if the case beyond runs away from it."""
        while self._has_plan:
            best = self._incumbent
            if (runaway := self._runaway_beyond(best)) is None:
                return
            best.termination, best.runaways = Termination.UNBOUNDED, runaway.runaways

    def _runaway_beyond(self, best: Subproblem) -> Subproblem | None:
        """A better neighbour that runs away, where its item has no crossing to an equal optimum."""
        margin = CLEARLY * (abs(best.value) + best.lanes.size[0])

        def runs_away(other: Subproblem) -> bool:
            return other.is_unbounded and other.value < best.value - margin

        if not any(map(runs_away, self.solved.values())):
            return None
        by_item = defaultdict(list)
        for moves in self._crossings(best):
            for move in moves:
                by_item[move.disjunction].append(self._solve_neighbour(best, [move]))
        for neighbours in by_item.values():
            if any(each.is_optimal and each.value <= best.value + margin for each in neighbours):
                continue
            if runaway := next(filter(runs_away, neighbours), None):
                return runaway
        return None


def _counts_in_every_case(item: HostItem, chosen: Choice, point: Point) -> Point:
    """The values of the chosen case's integers, for the variables of those names in all cases."""
    counts = {}
    for name, variable in chosen.holder.variables.items():
        if variable.is_integer() and id(variable) in point:
            for choice in item.about.choices:
                if name in choice.holder.variables:
                    counts[id(choice.holder.variables[name])] = point[id(variable)]
    return counts
