"""Solves a part of a host that is linear and holds no nonlinear block, with HiGHS.

Disjunctions go to HiGHS in their big-M form. A row whose variables have no bounds has no M, so it
is left out, and enforced by a depth-first branch and bound on its disjunct: off in one branch, and
on with its rows as they are in the other. The plan is then checked against the constraints as the
user wrote them.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.opt import TerminationCondition
from pyomo.repn import generate_standard_repn

from invopt.embedding.solver.gdp import Gdp
from invopt.embedding.solver.linearisation import HostMilp, MilpRow
from invopt.embedding.solver.outcome import INFEASIBLE_MESSAGE, UNBOUNDED_MESSAGE, Outcome, loaded
from invopt.embedding.solver.settings import HostSettings
from invopt.engines.highs import Answer, solve_milp
from invopt.engines.milp import Milp
from invopt.engines.status import Termination
from invopt.numerics import CLEARLY, FEASIBLE, MINOR, NOISE, Array

_WITHOUT_PLAN = {
    Termination.INFEASIBLE: (TerminationCondition.infeasible, INFEASIBLE_MESSAGE),
    Termination.UNBOUNDED: (TerminationCondition.unbounded, UNBOUNDED_MESSAGE),
    Termination.FAILED: (
        TerminationCondition.solverFailure,
        "HiGHS ended without an answer that holds for this model; tee=True shows its log. "
        "Coefficients of very different sizes can be the cause.",
    ),
}

_Node = dict[int, bool]
"""The binary columns of the disjuncts that have been branched on, each with its value."""


def solve_linear(part: Gdp, settings: HostSettings) -> Outcome:
    host = HostMilp(part)
    plan, x, bound = _DisjunctBranching(host, settings).run()
    if x is None:
        return plan
    if (broken := _first_broken(host, plan, x)) is not None:
        message = (
            f"HiGHS's plan breaks {broken.name}. Write its coefficients and variables in units "
            "of a similar size, and leave HiGHS's tolerances as they are."
        )
        return Outcome(TerminationCondition.solverFailure, message)
    _judge_gap(plan, bound, x * host.milp.cost, settings)
    return plan


class _DisjunctBranching:
    """Most hosts have a big M for every row, and then the root is the only node."""

    def __init__(self, host: HostMilp, settings: HostSettings) -> None:
        self.host, self.settings = host, settings
        with_big_m, left_out = host.add_rows(host.milp, host.disjunctive_rows)
        self._sources = host.sources + with_big_m
        self._left_out = [(host.switch(row.within), row) for row in left_out]

    def run(self) -> tuple[Outcome, Array | None, float]:
        """The best plan, its columns and a lower bound; or why there is none, with no columns."""
        settings, best = self.settings, Outcome(TerminationCondition.infeasible, INFEASIBLE_MESSAGE)
        best_x, bound = None, math.inf
        waiting: list[_Node] = [{}]
        while waiting and not settings.stopped_by:
            node = waiting.pop()
            outcome, x = self._solve_node(node)
            is_unbounded = outcome.condition == TerminationCondition.unbounded
            may_improve = is_unbounded or outcome.goal < best.goal
            if may_improve and (switch := self._branching_column(node, x)) is not None:
                waiting += [node | {switch: False}, node | {switch: True}]
            elif outcome.has_plan:
                if outcome.goal < best.goal:
                    best, best_x = outcome, x
                bound = min(bound, outcome.bound)
            elif outcome.condition != TerminationCondition.infeasible:
                if not settings.stopped_by:
                    return outcome, None, -math.inf
                bound = -math.inf
        if best_x is None and settings.stopped_by:
            best = Outcome(settings.stopped_by)
        return best, best_x, -math.inf if waiting else bound

    def _branching_column(self, node: _Node, x: Array | None) -> int | None:
        """The first open disjunct that `x` chooses and breaks; or without an `x`, the first."""
        for switch, row in self._left_out:
            if switch not in node and (x is None or (x[switch] > 0.5 and _breaks(x, row))):
                return switch
        return None

    def _solve_node(self, node: _Node) -> tuple[Outcome, Array | None]:
        host, milp = self.host, self.host.milp.copy()
        for switch, is_on in node.items():
            milp.lower[switch], milp.upper[switch] = is_on, min(is_on, milp.upper[switch])
        enforced = [row for switch, row in self._left_out if node.get(switch)]
        sources = self._sources + [(row.add_to(milp), row.source) for row in enforced]
        answer, exact = self._solve_milp(milp)
        if exact.x is None:
            condition, message = _WITHOUT_PLAN.get(answer.ending, _WITHOUT_PLAN[Termination.FAILED])
            return Outcome(condition, message), None

        outcome = Outcome(TerminationCondition.optimal, goal=exact.value, bound=answer.bound)
        for column, variable in host.variables.items():
            value = float(exact.x[column]) + 0.0  # The sum turns −0 into 0.
            outcome.values[variable] = round(value) if milp.is_whole[column] else value
        if exact.ending is Termination.OPTIMAL:
            for row, source in sources:
                outcome.add_dual(source, host.part.sign * float(exact.duals[row]) + 0.0)
        return outcome, exact.x

    def _solve_milp(self, milp: Milp) -> tuple[Answer, Answer]:
        """HiGHS's answer; and that of the LP with its integers rounded and fixed, with duals."""
        settings, start = self.settings, {}
        if settings.warm_start:
            values = {c: v.value for c, v in self.host.variables.items() if milp.is_whole[c]}
            start = {column: value for column, value in values.items() if value is not None}
        # Where a big M lets a binary that is nearly 0 do the work of a 1, the tolerance shrinks.
        for tolerance in (FEASIBLE, NOISE):
            options = settings.highs(
                mip_rel_gap=CLEARLY, mip_abs_gap=0, mip_feasibility_tolerance=tolerance
            )
            answer = exact = solve_milp(milp, options, start)
            if answer.ending is Termination.TIME_LIMIT:
                settings.record_limit(by_time=True)
            # HiGHS ends alike at a limit on its solutions, which only leaves the gap open.
            elif answer.ending is Termination.ITERATION_LIMIT and settings.limits_nodes:
                settings.record_limit(by_time=False)
            if answer.x is None or not any(milp.is_whole):
                break
            exact = solve_milp(milp.with_integers_fixed(answer.x), {})
            is_as_good = exact.value <= answer.value + 10 * FEASIBLE * (abs(answer.value) + 1)
            if is_as_good or (settings.stopped_by and exact.x is not None):
                break
        return answer, exact


def _breaks(x: Array, row: MilpRow) -> bool:
    value = sum(entry * x[column] for column, entry in row.terms.items())
    return not row.lower - NOISE <= value <= row.upper + NOISE


def _first_broken(host: HostMilp, plan: Outcome, x: Array) -> Any:
    """The first of the user's own constraints and bounded variables that the plan breaks."""
    for variable, value in plan.values.items():
        if _is_outside(value, *host.part.bounds_of(variable), size=1):
            return variable
    with loaded(plan.values):
        for lower, body, upper, within, source, _ in host.part.constraints:
            if not all(x[host.binary_of[disjunct]] > 0.5 for disjunct in within):
                continue
            value = pyo.value(body)
            if not lower <= value <= upper and _is_outside(value, lower, upper, _size_of(body)):
                return source
    return None


def _size_of(body: Any) -> float:
    """Its terms' sizes added up; plus its largest coefficient, up to 1, in case they are all 0."""
    form = generate_standard_repn(body, quadratic=False)
    terms = zip(form.linear_coefs, form.linear_vars, strict=True)
    size = sum(abs(entry * variable.value) for entry, variable in terms)
    return float(size + min(max(map(abs, form.linear_coefs), default=1), 1))


def _is_outside(value: float, lower: float, upper: float, size: float) -> bool:
    return max(lower - value, value - upper) > FEASIBLE * (size + abs(value))


def _judge_gap(plan: Outcome, bound: float, terms: Array, settings: HostSettings) -> None:
    """Give the plan its bound, and call it only feasible if the gap is wider than was asked for.

    `terms` add up to the goal. They set the scale where they all but cancel.
    """
    closed = 10 * FEASIBLE * (max(abs(plan.goal), MINOR * np.abs(terms).sum()) or 1)
    if bound > plan.goal + closed:  # The plan itself refutes that bound.
        bound = -math.inf
    plan.bound = min(bound, plan.goal)
    plan.has_open_gap = bool(plan.goal - bound > closed)
    if plan.goal - bound > closed + settings.allowed_gap(plan.goal):
        plan.condition = TerminationCondition.feasible
