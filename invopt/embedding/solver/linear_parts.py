"""Solves a part of a host that is linear and holds no nonlinear block, with HiGHS."""

from __future__ import annotations

import math
from typing import Any

from pyomo.opt import TerminationCondition as Condition

from invopt.embedding.solver.outline import Outline
from invopt.embedding.solver.settings import Settings
from invopt.embedding.solver.solution import Outcome
from invopt.embedding.solver.stand_ins import Row
from invopt.embedding.solver.statement import Statement
from invopt.engines.highs import Milp, solve_milp
from invopt.numerics import CLEARLY, FEASIBLE, NOISE, Array

NO_POINT = "No point meets all the constraints."
NO_END = "The objective improves without end. Give the host's variables bounds."

_WITHOUT_PLAN = {
    "infeasible": (Condition.infeasible, NO_POINT),
    "unbounded": (Condition.unbounded, NO_END),
    "failed": (Condition.solverFailure, "HiGHS ended without an answer; tee=True shows its log."),
}


def solve_linear(part: Statement, settings: Settings) -> Outcome:
    """A disjunct whose variables have no bounds has no big M, so the search branches on it."""
    outline = Outline(part)
    optional, left_out = outline.impose(outline.milp, outline.optional)
    best, bounds = Outcome(Condition.infeasible, NO_POINT), list[float]()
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
            best = min(best, outcome, key=lambda each: each.goal)
            bounds.append(outcome.bound)
        elif outcome.condition != Condition.infeasible and not settings.stopped_by:
            return outcome
    if settings.stopped_by and not best.has_plan:
        return Outcome(settings.stopped_by)
    best.bound = -math.inf if waiting else min(bounds, default=-math.inf)
    return best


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
        options = settings.highs(mip_rel_gap=CLEARLY, mip_feasibility_tolerance=tolerance)
        answer = exact = solve_milp(milp, options, start)
        if answer.ending in ("time", "nodes"):
            settings.stop(by_time=answer.ending == "time")
        if answer.x is None or not any(milp.is_whole):
            break
        exact = solve_milp(milp.at_wholes_of(answer.x), {})
        is_as_good = exact.value <= answer.value + 10 * FEASIBLE * (abs(answer.value) + 1)
        if is_as_good or (settings.stopped_by and exact.x is not None):
            break
    if exact.x is None:
        return Outcome(*_WITHOUT_PLAN.get(answer.ending, _WITHOUT_PLAN["failed"])), None

    outcome = Outcome(Condition.optimal, "", exact.value, min(answer.bound, exact.value))
    for column, variable in outline.variables.items():
        value = float(exact.x[column]) + 0.0
        outcome.values[variable] = round(value) if milp.is_whole[column] else value
    for row, source in sources if exact.ending == "optimal" else ():
        outcome.add_dual(source, outline.part.sign * float(exact.duals[row]) + 0.0)
    return outcome, exact.x
