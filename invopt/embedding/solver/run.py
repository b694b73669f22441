"""One solve of a whole host: its parts in turn, and what each block should remember of it."""

from __future__ import annotations

import math
import time
from typing import Any

from pyomo.opt import TerminationCondition as Condition

from invopt.embedding.blocks import follow
from invopt.embedding.contents import Solved, linear_blocks_of, values_in
from invopt.embedding.results import chosen, policy_of, prices_from
from invopt.embedding.solver.linear_parts import solve_linear
from invopt.embedding.solver.nonlinear_parts import solve_nonlinear
from invopt.embedding.solver.parts import parts_of
from invopt.embedding.solver.reading import statement_of
from invopt.embedding.solver.settings import OutOfTimeError, Settings
from invopt.embedding.solver.solution import Outcome, loaded
from invopt.embedding.solver.statement import Statement

_MOST_REBUILDS = 12
_MOVED = 3
"""A Param that has changed by this factor gives its block new scales and starting points."""
_LIMITS = {
    Condition.maxTimeLimit: "The time limit was reached.",
    Condition.maxEvaluations: "The node limit was reached. Raise the option node_limit, and give "
    "every integer variable bounds.",
}


class Run:
    def __init__(self, model: Any, settings: Settings) -> None:
        self.model, self.settings = model, settings
        self.whole = statement_of(model, warm=settings.warm)
        self._spread_out: set[int] = set()
        self._solved: dict[frozenset[int], Outcome] = {}

    def solve(self) -> Outcome:
        self.parts, self._constant = parts_of(self.whole)
        for member in self.whole.members:
            linked = member.block.linked
            follow(member.block, {n: linked[n]() for n in linked if n not in member.inputs}, _MOVED)
        self._outdate("the last solve of its model was interrupted")
        outcome = self._solve_parts()
        outcome.message = outcome.message or _LIMITS.get(outcome.condition, "")
        self._outdate(f"the last solve of its model ended as {outcome.condition}")
        if outcome.has_plan:
            self._outdate("the solution of its model has not been loaded")
            self._remember(outcome)
        return outcome

    def _outdate(self, fault: str) -> None:
        for member in self.whole.members:
            member.about.solves = [Solved(policy_of(member.block), fault)]

    def _solve_parts(self) -> Outcome:
        if not all(fork.allowed for fork in self.whole.forks):
            message = "The fixed indicators of a disjunction leave no choice."
            return Outcome(Condition.infeasible, message)
        for rebuilds in range(_MOST_REBUILDS):
            self.outcomes = []
            for place, part in enumerate(self.parts):
                outcome = self._solve_part(part, len(self.parts) - place, rebuilds < 2)
                self.outcomes.append(outcome)
                if outcome and outcome.condition == Condition.infeasible:
                    return outcome
            if all(self.outcomes):
                return self._together([outcome for outcome in self.outcomes if outcome])
            self.whole = statement_of(self.model, warm=self.settings.warm)
            self.parts, self._constant = parts_of(self.whole)
        message = "The number of cycles keeps changing. Give the block cycles=."
        return Outcome(Condition.maxEvaluations, message)

    def _solve_part(self, part: Statement, parts_left: int, may_rescale: bool) -> Outcome | None:
        settings, key = self.settings, frozenset(id(member.block) for member in part.members)
        if key in self._solved:
            return self._solved[key]
        deadline, settings.stopped_by = settings.deadline, None
        if parts_left > 1:  # A hard part must not leave the others without a plan.
            settings.deadline = (time.monotonic() + deadline) / 2
        try:
            if part.is_linear and not part.members:
                outcome: Outcome | None = solve_linear(part, settings)
            else:
                outcome = solve_nonlinear(part, settings, self._spread_out, may_rescale=may_rescale)
        except OutOfTimeError:
            outcome = Outcome(Condition.maxTimeLimit)
        settings.deadline = deadline
        if outcome and outcome.has_plan:
            outcome.condition = settings.stopped_by or outcome.condition
        if outcome and key:
            self._solved[key] = outcome
        return outcome

    def _together(self, outcomes: list[Outcome]) -> Outcome:
        if lacking := [outcome for outcome in outcomes if not outcome.has_plan]:
            # One part's endless gain is worth nothing while another has no plan.
            return min(lacking, key=lambda outcome: outcome.condition == Condition.unbounded)
        offset = self.whole.sign * self._constant
        whole = Outcome(Condition.optimal, "", offset, offset)
        for outcome in outcomes:
            whole.goal += outcome.goal
            whole.bound += outcome.bound
            whole.values.update(
                i for i in outcome.values.items() if i[0].parent_block() is not None
            )
            whole.duals.update(outcome.duals)
            whole.warnings += [each for each in outcome.warnings if each not in whole.warnings]
            whole.has_open_gap |= outcome.has_open_gap
            if outcome.condition != Condition.optimal and whole.condition not in _LIMITS:
                whole.condition = outcome.condition
        if whole.condition in _LIMITS:
            words = [_LIMITS[whole.condition], "This is the best plan found."]
        elif whole.has_open_gap:
            words = ["HiGHS has not shown this plan to be the best."]
            if whole.bound > -math.inf:
                words.append(f"No plan is better by more than {whole.goal - whole.bound:.3g}.")
        elif whole.bound > -math.inf:
            words = ["The model is linear, and HiGHS has proved this optimum."]
        else:
            words = ["A local optimum" + ", checked by simulation" * bool(self.whole.members) + "."]
        whole.message = " ".join(words + whole.warnings)
        return whole

    def _remember(self, whole: Outcome) -> None:
        is_closed = whole.condition == Condition.optimal and not whole.has_open_gap
        with loaded(whole.values):
            for block in linear_blocks_of(self.model):
                block._invopt_unfinished = None if is_closed else values_in(block)
            for part, outcome in zip(self.parts, self.outcomes, strict=True):
                assert outcome is not None
                constants = {id(each): each for each in part.constants}.values()
                given = [(each, each.value) for each in constants]
                for member in part.members:
                    block, is_finished = member.block, outcome.condition == Condition.optimal
                    solved = Solved(policy_of(block), "it lies in a disjunct that was not chosen")
                    if all(option.indicator.value for option in member.within):
                        linked = {name: each() for name, each in block.linked.items()}
                        prices = prices_from(whole.duals, chosen(block))
                        solved = Solved(
                            solved.policy, "", given, linked, prices, outcome.warnings, is_finished
                        )
                    member.about.solves.insert(0, solved)
