"""The invopt solver behind the interface of `pyomo.contrib.solver`."""

from __future__ import annotations

import io
import math
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from datetime import UTC, datetime
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.common.tee import TeeStream, capture_output
from pyomo.contrib.solver.common import solution_loader
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import (
    NoDualsError,
    NoFeasibleSolutionError,
    NoOptimalSolutionError,
    NoReducedCostsError,
    NoSolutionError,
    get_objective,
)
from pyomo.core.expr.visitor import identify_variables, replace_expressions
from pyomo.opt import TerminationCondition as Legacy

from invopt.embedding.plugin import InvoptSolver

_CONDITIONS = {
    Legacy.optimal: TerminationCondition.convergenceCriteriaSatisfied,
    Legacy.locallyOptimal: TerminationCondition.convergenceCriteriaSatisfied,
    Legacy.maxTimeLimit: TerminationCondition.maxTimeLimit,
    Legacy.maxIterations: TerminationCondition.iterationLimit,
    Legacy.maxEvaluations: TerminationCondition.iterationLimit,
    Legacy.unbounded: TerminationCondition.unbounded,
    # Ipopt's verdict on a nonconvex model is no proof.
    Legacy.infeasible: TerminationCondition.locallyInfeasible,
    Legacy.infeasibleOrUnbounded: TerminationCondition.infeasibleOrUnbounded,
    Legacy.solverFailure: TerminationCondition.error,
    Legacy.error: TerminationCondition.error,
}
# Earlier releases of Pyomo have the second name.
_Loader: Any = (
    getattr(solution_loader, "SolutionLoader", None) or solution_loader.SolutionLoaderBase
)


class Invopt(SolverBase):
    """`solver_options` are the `options` of the legacy solver."""

    name = "invopt"

    def available(self) -> Any:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return InvoptSolver().version()

    def solve(self, model: Any, **keywords: Any) -> Any:
        config = self.config(value=keywords, preserve_implicit=True)
        results, began = Results(), time.monotonic()
        results.timing_info.start_timestamp = datetime.now(UTC)
        legacy, results.solver_log = _legacy_solve(model, config)
        results.timing_info.wall_time = time.monotonic() - began
        results.solver_name, results.solver_version = self.name, self.version()
        results.solver_config = config
        results.extra_info.message = message = str(legacy.solver.message)
        results.termination_condition = condition = _CONDITIONS.get(
            legacy.solver.termination_condition, TerminationCondition.unknown
        )
        results.solution_loader = loader = Solution(model, legacy)
        if loader.get_number_of_solutions():
            is_optimal = condition is TerminationCondition.convergenceCriteriaSatisfied
            results.solution_status = (
                SolutionStatus.optimal if is_optimal else SolutionStatus.feasible
            )
        if (objective := get_objective(model)) is not None:
            results.objective_bound = _bound(legacy.problem, objective)
            if loader.get_number_of_solutions():
                results.incumbent_objective = loader.value_of(objective.expr)

        is_optimal = results.solution_status is SolutionStatus.optimal
        if config.raise_exception_on_nonoptimal_result and not is_optimal:
            raise _noted(NoOptimalSolutionError(), message)
        if config.load_solutions:
            if not loader.get_number_of_solutions():
                raise _noted(NoFeasibleSolutionError(), message)
            loader.load_solution()
        return results


def _legacy_solve(model: Any, config: Any) -> tuple[Any, str]:
    """Its results, and the log that went to the streams of `tee`."""
    log = io.StringIO()
    with ExitStack() as stack:
        if config.tee:
            stack.enter_context(capture_output(TeeStream(log, *config.tee), capture_fd=True))
        legacy = InvoptSolver().solve(
            model,
            tee=bool(config.tee),
            timelimit=config.time_limit,
            options=config.solver_options.value(),
            load_solutions=False,
        )
    return legacy, log.getvalue()


def _noted(error: Exception, note: str) -> Exception:
    """In earlier releases of Pyomo, these errors take no message."""
    error.add_note(note)
    return error


def _bound(problem: Any, objective: Any) -> float:
    is_minimised = objective.sense == pyo.minimize
    bound = problem.lower_bound if is_minimised else problem.upper_bound
    if isinstance(bound, int | float) and not math.isnan(bound):
        return float(bound)
    return -math.inf if is_minimised else math.inf


class Solution(_Loader):
    """The values and duals in the legacy solver's results."""

    def __init__(self, model: Any, legacy: Any) -> None:
        self._pyomo_model = model
        self._is_found = len(legacy.solution) > 0
        self._values, self._duals = ComponentMap(), {}
        if self._is_found:
            solution, components = legacy.solution(0), legacy._smap.bySymbol
            for symbol, entry in solution.variable.items():
                self._values[components[symbol]] = entry["Value"]
            for symbol, entry in solution.constraint.items():
                if "Dual" in entry:
                    self._duals[components[symbol]] = entry["Dual"]

    def get_number_of_solutions(self) -> int:
        return int(self._is_found)

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> Any:
        if not self._is_found:
            raise NoSolutionError
        if vars_to_load is None:
            return ComponentMap((v, value) for v, value in self._values.items() if not v.fixed)
        return ComponentMap((v, self._values.get(v, v.value)) for v in vars_to_load)

    get_primals = get_vars  # Its name in earlier releases of Pyomo.

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> dict[Any, float]:
        if not self._is_found:
            raise NoSolutionError
        if not self._duals and (cons_to_load or self._has_constraints()):
            raise NoDualsError
        if cons_to_load is None:
            return dict(self._duals)
        # A constraint that the solver left out, as in a disjunct not chosen, binds nothing.
        return {constraint: self._duals.get(constraint, 0.0) for constraint in cons_to_load}

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> Mapping[Any, float]:
        raise _noted(
            NoReducedCostsError(), "invopt gives no reduced costs. State the bound as a constraint."
        )

    def load_solution(self) -> None:
        self.load_vars()
        self.load_import_suffixes()

    def load_import_suffixes(self) -> None:
        suffix = self._pyomo_model.component("dual")
        if isinstance(suffix, pyo.Suffix) and suffix.import_enabled():
            suffix.clear()
            suffix.update(self._duals)

    def value_of(self, expression: Any) -> float:
        """At the solution, which need not have been loaded."""
        values = self.get_vars(list(identify_variables(expression)))
        known = {id(variable): value for variable, value in values.items() if value is not None}
        return float(pyo.value(replace_expressions(expression, known)))

    def _has_constraints(self) -> bool:
        rows = self._pyomo_model.component_data_objects(pyo.Constraint, active=True)
        return next(rows, None) is not None
