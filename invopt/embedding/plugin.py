"""SolverFactory("invopt"), in Pyomo's legacy interface and in that of `pyomo.contrib.solver`.

Each passes its keywords to `solve_host`, and reports the outcome in its own terms. Pyomo's
`LegacySolverWrapper` cannot make the first out of the second: it refuses `warmstart` and `logfile`,
drops the message, and has no `feasible`, `noSolution` or `maxEvaluations`.
"""

from __future__ import annotations

import io
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Self

import pyomo.environ as pyo
import pyomo.opt as legacy
from pyomo.common.collections import Bunch, ComponentMap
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
)
from pyomo.core.expr.symbol_map import SymbolMap

from invopt.embedding.solver.gdp import Gdp
from invopt.embedding.solver.outcome import Outcome, load, loaded
from invopt.embedding.solver.settings import HostSettings
from invopt.embedding.solver.solve import solve_host
from invopt.version import VERSION

_VERSION = tuple(map(int, VERSION.split(".")))
_LEGACY_STATUSES = {
    legacy.TerminationCondition.optimal: legacy.SolverStatus.ok,
    legacy.TerminationCondition.maxTimeLimit: legacy.SolverStatus.aborted,
    legacy.TerminationCondition.maxEvaluations: legacy.SolverStatus.aborted,
    legacy.TerminationCondition.solverFailure: legacy.SolverStatus.error,
}
_NEW_CONDITIONS = {
    legacy.TerminationCondition.optimal: TerminationCondition.convergenceCriteriaSatisfied,
    legacy.TerminationCondition.maxTimeLimit: TerminationCondition.maxTimeLimit,
    legacy.TerminationCondition.maxIterations: TerminationCondition.iterationLimit,
    legacy.TerminationCondition.maxEvaluations: TerminationCondition.iterationLimit,
    legacy.TerminationCondition.unbounded: TerminationCondition.unbounded,
    # Ipopt's verdict on a nonconvex model is no proof.
    legacy.TerminationCondition.infeasible: TerminationCondition.locallyInfeasible,
    legacy.TerminationCondition.solverFailure: TerminationCondition.error,
}
# Earlier releases of Pyomo have the second name.
_Loader: Any = (
    getattr(solution_loader, "SolutionLoader", None) or solution_loader.SolutionLoaderBase
)


class InvoptSolver:
    """The solver in the legacy interface. docs/embedding.md lists its options."""

    name = "invopt"

    def __init__(self, options: Mapping[str, Any] | None = None, **_: Any) -> None:
        self.options = Bunch(**(options or {}))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        return None

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def warm_start_capable(self) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        return _VERSION

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        load_solutions: bool = True,
        options: Mapping[str, Any] | None = None,
        timelimit: float | None = None,
        time_limit: float | None = None,
        warmstart: bool = False,
        logfile: str | Path | None = None,
        symbolic_solver_labels: bool = False,
        keepfiles: bool = False,
    ) -> Any:
        """Solve the model. It gets values only from an optimum, or the best plan at a limit."""
        began, given = time.monotonic(), {**self.options, **(options or {})}
        for name, limit in (("timelimit", timelimit), ("time_limit", time_limit)):
            if limit is not None:
                given[name] = limit
        settings = HostSettings(given, tee=tee, logfile=logfile, warm_start=warmstart)
        gdp, outcome = solve_host(model, settings)

        results = _legacy_results(gdp, outcome)
        results.solver.name, results.problem.name = self.name, model.name
        results.solver.time = results.solver.wallclock_time = time.monotonic() - began
        if outcome.has_plan and load_solutions:
            load(outcome.values)
            _load_duals(model, outcome.duals)
        elif outcome.has_plan:
            _attach_solution(results, outcome)
        return results


def _legacy_results(gdp: Gdp, outcome: Outcome) -> Any:
    results = legacy.SolverResults()
    results.solver.message = results.solver.termination_message = outcome.message
    results.solver.termination_condition = outcome.condition
    results.solver.status = _LEGACY_STATUSES.get(outcome.condition, legacy.SolverStatus.warning)
    results.problem.sense = gdp.objective.sense
    results.problem.number_of_variables = len(outcome.values)
    results.problem.number_of_constraints = len(gdp.constraints)
    if outcome.has_plan:
        ends = sorted([gdp.sign * outcome.goal, gdp.sign * outcome.bound])
        results.problem.lower_bound, results.problem.upper_bound = ends
    return results


def _attach_solution(results: Any, outcome: Outcome) -> None:
    """Put the values and duals where `model.solutions.load_from(results)` finds them."""
    solution, symbols = legacy.Solution(), SymbolMap()
    is_optimal = outcome.condition == legacy.TerminationCondition.optimal
    solution.status = (
        legacy.SolutionStatus.optimal if is_optimal else legacy.SolutionStatus.feasible
    )
    for table, field, values in (
        (solution.variable, "Value", outcome.values),
        (solution.constraint, "Dual", outcome.duals),
    ):
        for component, value in values.items():
            symbols.addSymbol(component, component.name)
            table[component.name] = {field: value}
    results.solution.insert(solution)
    results._smap = symbols


def _load_duals(model: Any, duals: Any) -> None:
    suffix = model.component("dual")
    if isinstance(suffix, pyo.Suffix) and suffix.import_enabled():
        suffix.clear()
        suffix.update(duals)


class Invopt(SolverBase):
    """The solver in the newer interface. `solver_options` are the legacy solver's `options`."""

    name = "invopt"

    def available(self) -> Any:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return _VERSION

    def solve(self, model: Any, **keywords: Any) -> Any:
        config = self.config(value=keywords, preserve_implicit=True)
        options = config.solver_options.value()
        if config.time_limit is not None:
            options["timelimit"] = config.time_limit
        started_at, began, log = datetime.now(UTC), time.monotonic(), io.StringIO()
        with ExitStack() as stack:
            if config.tee:
                stack.enter_context(capture_output(TeeStream(log, *config.tee), capture_fd=True))
            gdp, outcome = solve_host(model, HostSettings(options, tee=bool(config.tee)))

        results = _new_results(model, gdp, outcome)
        results.timing_info.start_timestamp = started_at
        results.timing_info.wall_time = time.monotonic() - began
        results.solver_name, results.solver_version = self.name, self.version()
        results.solver_config, results.solver_log = config, log.getvalue()
        is_optimal = results.solution_status is SolutionStatus.optimal
        if config.raise_exception_on_nonoptimal_result and not is_optimal:
            raise _noted(NoOptimalSolutionError(), outcome.message)
        if config.load_solutions:
            if not outcome.has_plan:
                raise _noted(NoFeasibleSolutionError(), outcome.message)
            results.solution_loader.load_solution()
        return results


def _new_results(model: Any, gdp: Gdp, outcome: Outcome) -> Any:
    results = Results()
    results.extra_info.message = outcome.message
    condition = _NEW_CONDITIONS.get(outcome.condition, TerminationCondition.unknown)
    results.termination_condition = condition
    results.solution_loader = _OutcomeLoader(model, outcome)
    results.objective_bound = gdp.sign * outcome.bound
    if outcome.has_plan:
        is_optimal = condition is TerminationCondition.convergenceCriteriaSatisfied
        results.solution_status = SolutionStatus.optimal if is_optimal else SolutionStatus.feasible
        with loaded(outcome.values):
            results.incumbent_objective = float(pyo.value(gdp.objective))
    return results


def _noted(error: Exception, note: str) -> Exception:
    """The error with a note. In earlier releases of Pyomo, these errors take no message."""
    error.add_note(note)
    return error


class _OutcomeLoader(_Loader):
    """The values and duals of an outcome, as the newer interface's `solution_loader`."""

    def __init__(self, model: Any, outcome: Outcome) -> None:
        self._pyomo_model = model
        self._is_found, self._values, self._duals = outcome.has_plan, outcome.values, outcome.duals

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
            return dict(self._duals.items())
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
        _load_duals(self._pyomo_model, self._duals)

    def _has_constraints(self) -> bool:
        rows = self._pyomo_model.component_data_objects(pyo.Constraint, active=True)
        return next(rows, None) is not None
