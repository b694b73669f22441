"""One solve of a whole host.

1. Read it as a generalized disjunctive program (`read_gdp`).
2. Split that into parts that share no variable (`decompose`).
3. Solve each part: with HiGHS if it is linear (`solve_linear`), or else by a search over its
   discrete choices (`solve_nonlinear`). Where that rebuilds a block, go back to step 1.
4. Add the parts up, and leave in each block the record that `result_of` needs.
"""

from __future__ import annotations

import logging
import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pyomo.opt import TerminationCondition

from invopt.cycles.solve import SOLVER_LOCK
from invopt.embedding.blocks import rescale_if_moved
from invopt.embedding.contents import SolveRecord, linear_blocks_of, values_in
from invopt.embedding.results import chosen, policy_of, shadow_prices_from
from invopt.embedding.solver.decomposition import decompose
from invopt.embedding.solver.gdp import Gdp, read_gdp
from invopt.embedding.solver.linear_parts import solve_linear
from invopt.embedding.solver.nonlinear_parts import solve_nonlinear
from invopt.embedding.solver.outcome import Outcome, loaded
from invopt.embedding.solver.settings import HostSettings, OutOfTimeError

_MOST_PASSES = 12
_PASSES_THAT_RESCALE = 2
_RESCALE_FACTOR = 3
"""A Param that has changed by this factor gives its block new scales and starting points."""
_LIMIT_MESSAGES = {
    TerminationCondition.maxTimeLimit: "The time limit was reached.",
    TerminationCondition.maxEvaluations: "The node limit was reached. Raise the option "
    "node_limit, and give every integer variable bounds.",
}
_SECONDS_BEFORE_NOTICE = 60
_NOTICE = (
    "invopt is still searching. To bound the search and keep the best plan found, give solve() "
    "timelimit=SECONDS or options={'node_limit': NODES}."
)
_LOGGER = logging.getLogger("invopt")


def solve_host(model: Any, settings: HostSettings) -> tuple[Gdp, Outcome]:
    """The model as it was read, and how its solve ended. No value is loaded."""
    with SOLVER_LOCK, _notice_if_slow(settings):
        run = _Run(model, settings)
        outcome = run.solve()
    is_linear = not run.whole.items and all(part.is_linear for part in run.parts)
    for warning in settings.ignored_options(is_linear=is_linear):
        _LOGGER.warning(warning)
        outcome.message += f" {warning}"
    settings.log(f"{outcome.condition}. {outcome.message}")
    return run.whole, outcome


@contextmanager
def _notice_if_slow(settings: HostSettings) -> Iterator[None]:
    """A long search with no time limit logs how to give it one."""
    notice = threading.Timer(_SECONDS_BEFORE_NOTICE, _LOGGER.warning, [_NOTICE])
    notice.daemon = True
    try:
        if settings.deadline == math.inf:
            notice.start()
        yield
    finally:
        notice.cancel()
        if notice.is_alive():
            notice.join()


class _Run:
    def __init__(self, model: Any, settings: HostSettings) -> None:
        self.model, self.settings = model, settings
        self._read()
        self._outcomes: list[Outcome] = []
        """One for each part, once all are solved."""
        self._solved: dict[frozenset[int], Outcome] = {}
        """Parts that a later pass need not solve again, by the `id` of their blocks."""
        self._widened: set[int] = set()

    def _read(self) -> None:
        self.whole = read_gdp(self.model, warm_start=self.settings.warm_start)
        self.parts, self._constant = decompose(self.whole)

    def solve(self) -> Outcome:
        for item in self.whole.items:
            known = {n: each() for n, each in item.block.linked.items() if n not in item.inputs}
            rescale_if_moved(item.block, known, _RESCALE_FACTOR)
        self._mark_stale("the last solve of its model was interrupted")
        outcome = self._solve_parts()
        outcome.message = outcome.message or _LIMIT_MESSAGES.get(outcome.condition, "")
        if outcome.has_plan:
            self._mark_stale("the solution of its model has not been loaded")
            self._record(outcome)
        else:
            self._mark_stale(f"the last solve of its model ended as {outcome.condition}")
        return outcome

    def _solve_parts(self) -> Outcome:
        if not all(disjunction.allowed for disjunction in self.whole.disjunctions):
            message = "The fixed indicators of a disjunction leave no choice."
            return Outcome(TerminationCondition.infeasible, message)
        for passes in range(_MOST_PASSES):
            may_rescale, self._outcomes = passes < _PASSES_THAT_RESCALE, []
            for part in self.parts:
                outcome = self._solve_part(part, may_rescale)
                if outcome is None:
                    continue
                if outcome.condition == TerminationCondition.infeasible:
                    return outcome
                self._outcomes.append(outcome)
            if len(self._outcomes) == len(self.parts):
                return self._sum_of_parts()
            self._read()
        message = "The number of cycles keeps changing. Give the block cycles=."
        return Outcome(TerminationCondition.maxEvaluations, message)

    def _solve_part(self, part: Gdp, may_rescale: bool) -> Outcome | None:
        """None if one of its blocks was rebuilt or rescaled, so that it needs another pass."""
        settings, blocks = self.settings, frozenset(id(item.block) for item in part.items)
        if blocks in self._solved:
            return self._solved[blocks]
        deadline, settings.stopped_by = settings.deadline, None
        if part is not self.parts[-1]:  # A hard part must not leave the others without a plan.
            settings.deadline = (time.monotonic() + deadline) / 2
        outcome: Outcome | None
        try:
            if part.is_linear and not part.items:
                outcome = solve_linear(part, settings)
            else:
                outcome = solve_nonlinear(part, settings, self._widened, may_rescale=may_rescale)
        except OutOfTimeError:
            outcome = Outcome(TerminationCondition.maxTimeLimit)
        settings.deadline = deadline
        if outcome and outcome.has_plan:
            outcome.condition = settings.stopped_by or outcome.condition
        if outcome and blocks:
            self._solved[blocks] = outcome
        return outcome

    def _sum_of_parts(self) -> Outcome:
        if lacking := [outcome for outcome in self._outcomes if not outcome.has_plan]:
            # One part's endless gain is worth nothing while another has no plan.
            failures = (o for o in lacking if o.condition != TerminationCondition.unbounded)
            return next(failures, lacking[0])
        offset = self.whole.sign * self._constant
        total = Outcome(TerminationCondition.optimal, goal=offset, bound=offset)
        for outcome in self._outcomes:
            total.goal += outcome.goal
            total.bound += outcome.bound
            for variable, value in outcome.values.items():
                if variable.parent_block() is not None:  # The others are auxiliary.
                    total.values[variable] = value
            total.duals.update(outcome.duals)
            total.warnings += [each for each in outcome.warnings if each not in total.warnings]
            total.has_open_gap |= outcome.has_open_gap
            is_optimal = outcome.condition == TerminationCondition.optimal
            if not is_optimal and total.condition not in _LIMIT_MESSAGES:
                total.condition = outcome.condition
        total.message = " ".join([self._claim(total), *total.warnings])
        return total

    def _claim(self, plan: Outcome) -> str:
        """What is known of how good the plan is."""
        if plan.condition in _LIMIT_MESSAGES:
            return f"{_LIMIT_MESSAGES[plan.condition]} This is the best plan found."
        if plan.has_open_gap:
            claim = "HiGHS has not shown this plan to be the best."
            if plan.bound > -math.inf:
                claim += f" No plan is better by more than {plan.goal - plan.bound:.3g}."
            return claim
        if plan.bound > -math.inf:
            return "The model is linear, and HiGHS has proved this optimum."
        return "A local optimum, checked by simulation." if self.whole.items else "A local optimum."

    def _mark_stale(self, fault: str) -> None:
        """Let `result_of` refuse the values that the blocks have now, for this reason."""
        for item in self.whole.items:
            item.about.solves = [SolveRecord(policy_of(item.block), fault)]

    def _record(self, plan: Outcome) -> None:
        """Let `result_of` know the plan, once its values are loaded."""
        is_closed = plan.condition == TerminationCondition.optimal and not plan.has_open_gap
        with loaded(plan.values):
            for block in linear_blocks_of(self.model):
                block._invopt_unfinished = None if is_closed else values_in(block)
            for part, outcome in zip(self.parts, self._outcomes, strict=True):
                _record_part(part, outcome, plan.duals)


def _record_part(part: Gdp, outcome: Outcome, duals: Any) -> None:
    constants = {id(each): each for each in part.constants}.values()
    given = [(each, each.value) for each in constants]
    for item in part.items:
        block = item.block
        if all(disjunct.indicator.value for disjunct in item.within):
            record = SolveRecord(
                policy_of(block),
                given=given,
                linked={name: each() for name, each in block.linked.items()},
                shadow_prices=shadow_prices_from(duals, chosen(block)),
                warnings=outcome.warnings,
                is_finished=outcome.condition == TerminationCondition.optimal,
            )
        else:
            record = SolveRecord(policy_of(block), "it lies in a disjunct that was not chosen")
        item.about.solves.insert(0, record)
