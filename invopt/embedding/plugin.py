"""SolverFactory("invopt"): solves a Pyomo model that holds invopt blocks."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from typing import Any, Self

import pyomo.environ as pyo
from pyomo.common.collections import Bunch, ComponentMap
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus
from pyomo.opt import TerminationCondition as Condition

from invopt.embedding.blocks import build_choices, counts_around
from invopt.embedding.combinations import Attempt, Combinations, OutOfTimeError
from invopt.embedding.enumeration import ENUMERATION_LIMIT, Enumeration
from invopt.embedding.host import Host
from invopt.embedding.results import measured
from invopt.engines.from_pyomo import Translator
from invopt.engines.status import State
from invopt.errors import InputError
from invopt.modelling.quadrature import LEVELS
from invopt.problems.instance import model_of
from invopt.solving.runaways import explanation
from invopt.solving.solve import SOLVER_LOCK
from invopt.version import VERSION

_MOST_REBUILDS = 12
_CONDITIONS = {
    State.RUNAWAY: Condition.unbounded,
    State.OUT_OF_ITERATIONS: Condition.maxIterations,
    State.INFEASIBLE: Condition.infeasible,
    State.STALLED: Condition.solverFailure,
}
_STATUSES = {
    Condition.optimal: SolverStatus.ok,
    Condition.maxTimeLimit: SolverStatus.aborted,
    Condition.solverFailure: SolverStatus.error,
}


class InvoptSolver:
    """Options go to Ipopt, except `enumeration_limit`, `time_limit` and those named `bonmin.*`."""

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
        symbolic_solver_labels: bool = False,
        keepfiles: bool = False,
    ) -> Any:
        """Solve the model. It gets no values unless the solve succeeds. No files are written."""
        began, settings = time.monotonic(), {**self.options, **(options or {})}
        limits = [
            timelimit,
            time_limit,
            settings.pop("time_limit", None),
            settings.pop("timelimit", None),
        ]
        deadline = began + min((limit for limit in limits if limit is not None), default=math.inf)
        run = _Run(model, settings, deadline, tee)
        try:
            with SOLVER_LOCK:
                condition, message = run.solve()
        except OutOfTimeError:
            condition, message = Condition.maxTimeLimit, "The time limit was reached."

        results = SolverResults()
        results.solver.name, results.solver.message = self.name, message
        results.solver.termination_condition = condition
        results.solver.termination_message = message
        results.solver.status = _STATUSES.get(condition, SolverStatus.warning)
        results.solver.time = results.solver.wallclock_time = time.monotonic() - began
        results.problem.name, results.problem.sense = model.name, run.host.objective.sense
        results.problem.number_of_variables = len(run.host.variables)
        results.problem.number_of_constraints = len(run.host.rows)
        if condition == Condition.optimal:
            side = "upper_bound" if run.host.sign > 0 else "lower_bound"
            setattr(results.problem, side, run.objective_value)
            run.deliver(results, load_solutions)
        return results


class _Run:
    def __init__(self, model: Any, options: dict[str, Any], deadline: float, tee: bool) -> None:
        self.model, self.options, self.deadline, self.tee = model, options, deadline, tee
        self.limit = options.pop("enumeration_limit", ENUMERATION_LIMIT)
        self.values, self.duals = ComponentMap(), ComponentMap()
        self.objective_value = math.nan
        self.warnings: list[str] = []

    def solve(self) -> tuple[Any, str]:
        for _ in range(_MOST_REBUILDS):
            self.host = Host(self.model)
            for member in self.host.members:
                member.about.shadow_prices = None
            if not all(fork.options for fork in self.host.forks):
                return (
                    Condition.infeasible,
                    "The fixed indicators of a disjunction leave no choice.",
                )
            self.combinations = Combinations(self.host, self.options, self.deadline, self.tee)
            search = Enumeration(self.combinations, self.limit)
            best = search.best()
            if self._widen_counts(best):
                continue
            if best.outcome is not State.OPTIMUM:
                return _CONDITIONS[best.outcome], " ".join(
                    [self._reason(best), *self._method(search)]
                )
            self._read(best)
            self.warnings = [*self._method(search), *self._doubts(search, best)]
            if (failure := self._check()) is None:
                return Condition.optimal, " ".join(
                    ["A local optimum, checked by simulation.", *self.warnings]
                )
            if failure:
                return Condition.solverFailure, failure
        return (
            Condition.maxEvaluations,
            "The number of cycles keeps changing. Give the block cycles=.",
        )

    def _method(self, search: Enumeration) -> list[str]:
        if search.is_complete:
            return []
        return [
            f"The {search.count:,} combinations of choices are too many to enumerate, so choices "
            "were switched block by block until none improved."
        ]

    def _doubts(self, search: Enumeration, best: Attempt) -> list[str]:
        doubts, others = [], search.attempts.values()
        if any(other.outcome is State.RUNAWAY and other.value < best.value for other in others):
            doubts.append(
                "The objective is better still at a search limit, which is no usable policy."
            )
        if failed := sum(o.outcome in (State.STALLED, State.OUT_OF_ITERATIONS) for o in others):
            doubts.append(
                f"{failed} combinations of choices did not converge, and may hide a better one."
            )
        if self.combinations.is_integer.any():
            doubts.append(
                "Bonmin chose the integer variables, which proves nothing for a nonconvex model."
            )
        return doubts

    def _reason(self, best: Attempt) -> str:
        for place, flags in best.runaways.items():
            member = self.host.members[place]
            structure = model_of(member.about.instance)[0]
            return f"{member.block.name}: {explanation(flags, structure, member.about.scales)}"
        if best.outcome is State.RUNAWAY:
            return "The objective improves without end. Give the host's variables bounds."
        return (
            "No point meets all the constraints."
            if best.outcome is State.INFEASIBLE
            else best.message
        )

    def _widen_counts(self, best: Attempt) -> bool:
        """The numbers of cycles on offer are a search limit: move on from the last of them."""
        widened = False
        for member in self.host.members:
            about, choice = member.about, self.combinations.choice_of(member, best.lanes.inputs[0])
            if not about.are_counts_open or choice is None:
                continue
            count = choice.case.cycles
            is_fixed = any(each.holder.indicator_var.fixed for each in about.choices)
            if is_fixed or count == 1 or count not in (about.counts[0], about.counts[-1]):
                continue
            direction = 1 if count == about.counts[-1] else -1
            # A stride that grows reaches a far count soon. Turning back starts it again.
            about.stride = 2 * about.stride if about.stride * direction > 0 else 2 * direction
            build_choices(member.block, counts_around(max(count + about.stride, 1)), about.level)
            widened = True
        return widened

    def _read(self, best: Attempt) -> None:
        """Collect the value of every variable, and the duals."""
        host, lanes, on = self.host, best.lanes, best.lanes.inputs[0]
        self.objective_value = host.sign * best.value
        self.values = ComponentMap(zip(host.variables, lanes.x[0].tolist(), strict=True))
        for switch, disjunct in host.disjuncts.items():
            self.values[disjunct.binary_indicator_var] = int(on[switch])
        definitions = ComponentMap()
        for variable, member, name in host.inlined_quantities():
            choice = self.combinations.choice_of(member, on)
            definitions[variable] = choice.quantities[name] if choice else 0

        def value_of(leaf: Any) -> Any:
            if leaf in definitions:
                return evaluate(definitions[leaf])
            return self.values[leaf] if leaf in self.values else pyo.value(leaf)

        evaluate = Translator(value_of)
        self.values.update((variable, float(evaluate(variable))) for variable in definitions)
        self.duals = ComponentMap()
        for row, multiplier in zip(host.rows, lanes.multipliers[0].tolist(), strict=True):
            if row.constraint is not None and all(on[switch] for switch in row.switches):
                # Pyomo's convention: the change in the objective per unit of the bound.
                dual = -host.sign * row.sign * multiplier
                self.duals[row.constraint] = self.duals.get(row.constraint, 0) + dual
        self.active = [m for m in host.members if on[list(m.within)].all()]

    def _load(self, values: Any) -> Any:
        """Set the variables, and return what they held."""
        before = ComponentMap((variable, variable.value) for variable in values)
        for variable, value in values.items():
            if not variable.fixed:
                variable.set_value(value, skip_validation=True)
        return before

    def _check(self) -> str | None:
        """None if the simulator confirms every block; "" if a finer quadrature is to be tried."""
        before, failures = self._load(self.values), []
        for member in self.active:
            member.about.shadow_prices = {}
            try:
                result = measured(member.block, member.about)
            except InputError:  # Such as a closed depot, with no demand to simulate.
                continue
            finally:
                member.about.shadow_prices = None
            if result.status != "optimal":
                failures.append((member, result.message))
        self._load(before)
        for member, message in failures:
            if member.about.level + 3 > len(LEVELS):
                return f"{member.block.name}: {message}"
            build_choices(member.block, member.about.counts, member.about.level + 1)
        return "" if failures else None

    def deliver(self, results: Any, load: bool) -> None:
        for member in self.active:
            prices: dict[str, float] = {}
            for choice in member.about.choices:
                for (kind, name), row in zip(
                    choice.rows, choice.holder.constraints.values(), strict=True
                ):
                    if kind == "rule":
                        prices[name] = prices.get(name, 0) + abs(self.duals.get(row, 0))
            member.about.shadow_prices, member.about.warnings = (
                prices if load else None,
                self.warnings,
            )
        if load:
            self._load(self.values)
            suffix = self.model.component("dual")
            if isinstance(suffix, pyo.Suffix) and suffix.import_enabled():
                suffix.clear()
                suffix.update(self.duals)
            return
        solution, symbols = Solution(), SymbolMap()
        solution.status = SolutionStatus.optimal
        for table, field, values in (
            (solution.variable, "Value", self.values),
            (solution.constraint, "Dual", self.duals),
        ):
            for component, value in values.items():
                symbols.addSymbol(component, component.name)
                table[component.name] = {field: value}
        results.solution.insert(solution)
        results._smap = symbols
