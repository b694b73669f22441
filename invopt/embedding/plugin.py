"""SolverFactory("invopt"): solves a Pyomo model that holds invopt blocks."""

from __future__ import annotations

import logging
import math
import threading
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import pyomo.environ as pyo
from pyomo.common.collections import Bunch
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus
from pyomo.opt import TerminationCondition as Condition

from invopt.cycles.solve import SOLVER_LOCK
from invopt.embedding.solver.run import Run
from invopt.embedding.solver.settings import Settings
from invopt.embedding.solver.solution import Outcome, load
from invopt.version import VERSION

_SECONDS_BEFORE_NOTICE = 60
_NOTICE = (
    "invopt is still searching. To bound the search and keep the best plan found, give solve() "
    "timelimit=SECONDS or options={'node_limit': NODES}."
)
_STATUSES = {
    Condition.optimal: SolverStatus.ok,
    Condition.maxTimeLimit: SolverStatus.aborted,
    Condition.maxEvaluations: SolverStatus.aborted,
    Condition.solverFailure: SolverStatus.error,
}


class InvoptSolver:
    """docs/embedding.md lists its options."""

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
        return tuple(map(int, VERSION.split(".")))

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
            given[name] = given.get(name) if limit is None else limit
        settings = Settings(given, tee=tee, logfile=logfile, warm=warmstart)
        notice = threading.Timer(
            _SECONDS_BEFORE_NOTICE, logging.getLogger("invopt").warning, [_NOTICE]
        )
        notice.daemon = True
        with SOLVER_LOCK:
            try:
                if settings.deadline == math.inf:
                    notice.start()
                run = Run(model, settings)
                outcome = run.solve()
            finally:
                notice.cancel()
                if notice.is_alive():
                    notice.join()
        is_linear = not run.whole.members and all(part.is_linear for part in run.parts)
        for warning in settings.ignored_options(is_linear=is_linear):
            logging.getLogger("invopt").warning(warning)
            outcome.message += f" {warning}"
        settings.say(f"{outcome.condition}. {outcome.message}")

        results, whole = SolverResults(), run.whole
        results.solver.name = self.name
        results.solver.message = results.solver.termination_message = outcome.message
        results.solver.termination_condition = outcome.condition
        results.solver.status = _STATUSES.get(outcome.condition, SolverStatus.warning)
        results.solver.time = results.solver.wallclock_time = time.monotonic() - began
        results.problem.name, results.problem.sense = model.name, whole.objective.sense
        results.problem.number_of_variables = len(outcome.values)
        results.problem.number_of_constraints = len(whole.conditions)
        if outcome.has_plan:
            ends = sorted([whole.sign * outcome.goal, whole.sign * outcome.bound])
            results.problem.lower_bound, results.problem.upper_bound = ends
            if load_solutions:
                _load(model, outcome)
            else:
                _attach(results, outcome)
        return results


def _load(model: Any, outcome: Outcome) -> None:
    load(outcome.values)
    suffix = model.component("dual")
    if isinstance(suffix, pyo.Suffix) and suffix.import_enabled():
        suffix.clear()
        suffix.update(outcome.duals)


def _attach(results: Any, outcome: Outcome) -> None:
    solution, symbols = Solution(), SymbolMap()
    is_optimal = outcome.condition == Condition.optimal
    solution.status = SolutionStatus.optimal if is_optimal else SolutionStatus.feasible
    for table, field, values in (
        (solution.variable, "Value", outcome.values),
        (solution.constraint, "Dual", outcome.duals),
    ):
        for component, value in values.items():
            symbols.addSymbol(component, component.name)
            table[component.name] = {field: value}
    results.solution.insert(solution)
    results._smap = symbols
