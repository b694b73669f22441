"""Solves a part of a host that is linear and holds no nonlinear block, with HiGHS."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.opt import TerminationCondition as Condition
from pyomo.repn import generate_standard_repn

from invopt.embedding.solver.outline import Outline
from invopt.embedding.solver.settings import Settings
from invopt.embedding.solver.solution import Outcome, loaded
from invopt.embedding.solver.stand_ins import Row
from invopt.embedding.solver.statement import Statement
from invopt.engines.highs import solve_milp
from invopt.engines.milp import Milp
from invopt.engines.status import Termination
from invopt.numerics import CLEARLY, FEASIBLE, MINOR, NOISE, Array

NO_POINT = "No point meets all the constraints."
NO_END = "The objective improves without end. Give the host's variables bounds."

_WITHOUT_PLAN = {
    Termination.INFEASIBLE: (Condition.infeasible, NO_POINT),
    Termination.UNBOUNDED: (Condition.unbounded, NO_END),
    Termination.FAILED: (
        Condition.solverFailure,
        "HiGHS ended without an answer that holds for this model; tee=True shows its log. "
        "Coefficients of very different sizes can be the cause.",
    ),
}


def solve_linear(part: Statement, settings: Settings) -> Outcome:
    """A disjunct whose variables have no bounds has no big M, so the search branches on it."""
    outline = Outline(part)
    optional, left_out = outline.impose(outline.milp, outline.optional)
    best, bounds = Outcome(Condition.infeasible, NO_POINT), list[float]()
    best_x: Array | None = None
    waiting: list[dict[int, bool]] = [{}]
    while waiting and not settings.stopped_by:
        milp, sources, held = outline.milp.copy(), outline.sources + optional, waiting.pop()
        for switch, is_on in held.items():
            milp.lower[switch], milp.upper[switch] = is_on, min(is_on, milp.upper[switch])
        switched = [(outline.switch(row.within), row) for row in left_out]
        sources += [(milp.row(*row[:3]), row.source) for s, row in switched if held.get(s)]
        outcome, x = _solve(outline, milp, sources, settings)
        is_open = outcome.condition == Condition.unbounded or outcome.goal < best.goal
        unmet = (s for s, row in switched if s not in held and (x is None or _breaks(x, s, row)))
        if is_open and (split := next(unmet, None)) is not None:
            waiting += [held | {split: False}, held | {split: True}]
        elif outcome.has_plan:
            if outcome.goal < best.goal:
                best, best_x = outcome, x
            bounds.append(outcome.bound)
        elif outcome.condition != Condition.infeasible:
            if not settings.stopped_by:
                return outcome
            bounds.append(-math.inf)
    if best_x is None:
        return Outcome(settings.stopped_by) if settings.stopped_by else best
    if (broken := _first_broken(outline, best, best_x)) is not None:
        message = (
            f"HiGHS's plan breaks {broken.name}. Write its coefficients and variables in units "
            "of a similar size, and leave HiGHS's tolerances as they are."
        )
        return Outcome(Condition.solverFailure, message)
    _judge_gap(best, -math.inf if waiting else min(bounds), best_x * outline.milp.cost, settings)
    return best


def _judge_gap(best: Outcome, bound: float, terms: Array, settings: Settings) -> None:
    """`terms` add up to the goal. They set the scale where they all but cancel."""
    closed = 10 * FEASIBLE * (max(abs(best.goal), MINOR * np.abs(terms).sum()) or 1)
    if bound > best.goal + closed:  # The plan itself refutes that bound.
        bound = -math.inf
    best.bound = min(bound, best.goal)
    best.has_open_gap = bool(best.goal - bound > closed)
    if best.goal - bound > closed + settings.allowed_gap(best.goal):
        best.condition = Condition.feasible


def _first_broken(outline: Outline, plan: Outcome, x: Array) -> Any:
    """The first of the user's own constraints and bounded variables that the plan breaks."""
    for variable, value in plan.values.items():
        if _is_outside(value, *outline.part.bounds_of(variable), size=1):
            return variable
    with loaded(plan.values):
        for lower, body, upper, within, source, _ in outline.part.conditions:
            is_on = all(x[outline.switch_of[option]] > 0.5 for option in within)
            if is_on and not lower <= (value := pyo.value(body)) <= upper:
                form = generate_standard_repn(body, quadratic=False)
                terms = list(zip(form.linear_coefs, form.linear_vars, strict=True))
                size = sum(abs(entry * variable.value) for entry, variable in terms)
                size += min(max((abs(entry) for entry, _ in terms), default=1), 1)
                if _is_outside(value, lower, upper, size):
                    return source
    return None


def _is_outside(value: float, lower: float, upper: float, size: float) -> bool:
    return max(lower - value, value - upper) > FEASIBLE * (size + abs(value))


def _breaks(x: Array, switch: int, row: Row) -> bool:
    value = sum(entry * x[column] for column, entry in row.terms.items())
    return bool(x[switch] > 0.5 and not row.lower - NOISE <= value <= row.upper + NOISE)


def _solve(
    outline: Outline, milp: Milp, sources: list[tuple[int, Any]], settings: Settings
) -> tuple[Outcome, Array | None]:
    wholes = {c: v.value for c, v in outline.variables.items() if milp.is_whole[c]}
    start = {c: value for c, value in wholes.items() if value is not None and settings.warm}
    # Where a big M lets a binary that is nearly 0 do the work of a 1, the tolerance must shrink.
    for tolerance in (FEASIBLE, NOISE):
        options = settings.highs(
            mip_rel_gap=CLEARLY, mip_abs_gap=0, mip_feasibility_tolerance=tolerance
        )
        answer = exact = solve_milp(milp, options, start)
        if answer.ending in (Termination.TIME_LIMIT, Termination.ITERATION_LIMIT):
            settings.stop(by_time=answer.ending is Termination.TIME_LIMIT)
        if answer.x is None or not any(milp.is_whole):
            break
        exact = solve_milp(milp.at_wholes_of(answer.x), {})
        is_as_good = exact.value <= answer.value + 10 * FEASIBLE * (abs(answer.value) + 1)
        if is_as_good or (settings.stopped_by and exact.x is not None):
            break
    if exact.x is None:
        return Outcome(*_WITHOUT_PLAN.get(answer.ending, _WITHOUT_PLAN[Termination.FAILED])), None

    outcome = Outcome(Condition.optimal, "", exact.value, answer.bound)
    for column, variable in outline.variables.items():
        value = float(exact.x[column]) + 0.0
        outcome.values[variable] = round(value) if milp.is_whole[column] else value
    for row, source in sources if exact.ending is Termination.OPTIMAL else ():
        outcome.add_dual(source, outline.part.sign * float(exact.duals[row]) + 0.0)
    return outcome, exact.x
