"""Solves a part of a host that is linear and holds no nonlinear block, with HiGHS."""

from __future__ import annotations

from pyomo.opt import TerminationCondition as Condition

from invopt.embedding.solver.outline import Outline
from invopt.embedding.solver.settings import Settings
from invopt.embedding.solver.solution import Outcome
from invopt.embedding.solver.statement import Statement
from invopt.engines.highs import solve_milp
from invopt.numerics import CLEARLY, FEASIBLE, NOISE

NO_POINT = "No point meets all the constraints."
NO_END = "The objective improves without end. Give the host's variables bounds."

_WITHOUT_PLAN = {
    "infeasible": (Condition.infeasible, NO_POINT),
    "unbounded": (Condition.unbounded, NO_END),
    "failed": (Condition.solverFailure, "HiGHS ended without an answer; tee=True shows its log."),
}


def solve_linear(part: Statement, settings: Settings) -> Outcome | None:
    """None if a disjunct's variables lack the bounds that make it linear."""
    outline = Outline(part)
    milp = outline.milp
    if (optional := outline.impose(milp, outline.optional)) is None:
        return None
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
        unknown = (settings.stopped_by, "") if settings.stopped_by else _WITHOUT_PLAN["failed"]
        return Outcome(*_WITHOUT_PLAN.get(answer.ending, unknown))

    outcome = Outcome(Condition.optimal, "", exact.value, min(answer.bound, exact.value))
    for column, variable in outline.variables.items():
        value = float(exact.x[column]) + 0.0
        outcome.values[variable] = round(value) if milp.is_whole[column] else value
    for row, source in outline.sources + optional if exact.ending == "optimal" else ():
        outcome.add_dual(source, part.sign * float(exact.duals[row]) + 0.0)
    return outcome
