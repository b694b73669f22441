import io
import math
import subprocess
import sys

import pyomo.environ as pyo
import pytest
from helpers import EOQ, general, host_of
from pyomo.contrib.solver.common.base import SolverBase
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import (
    NoFeasibleSolutionError,
    NoOptimalSolutionError,
    NoSolutionError,
)

import invopt
from invopt.embedding import plugin

LENIENT = {"raise_exception_on_nonoptimal_result": False}
COST = 8 * 1300 / 200 + 0.225 * 200 / 2
DUAL = 0.225 / 2 - 8 * 1300 / 200**2


@pytest.fixture
def model():
    model = host_of(general(**EOQ))
    model.shelf = pyo.Constraint(expr=model.item.peak_stock <= 200)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return model


@pytest.mark.parametrize("first", ["invopt", "pyomo.environ"])
@pytest.mark.slow
def test_each_factory_gives_its_own_class_whichever_is_imported_first(first):
    code = f"""
import sys, {first}
print("numpy" in sys.modules or "pyomo.core" in sys.modules)
import invopt, pyomo.environ as pyo
from pyomo.contrib.solver.common.factory import SolverFactory
print(*(type(factory("invopt")).__name__ for factory in (SolverFactory, pyo.SolverFactory)))
"""
    printed = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert printed == [str(first != "invopt"), "Invopt", "InvoptSolver"]


def test_a_solve_loads_values_and_duals(model):
    solver = SolverFactory("invopt")
    assert isinstance(solver, SolverBase)
    assert (solver.name, bool(solver.available())) == ("invopt", True)
    results = solver.solve(model)
    assert ".".join(map(str, results.solver_version)) == invopt.__version__
    assert results.termination_condition is TerminationCondition.convergenceCriteriaSatisfied
    assert results.solution_status is SolutionStatus.optimal
    assert results.objective_bound <= results.incumbent_objective == pytest.approx(COST)
    assert model.dual[model.shelf] == pytest.approx(DUAL)
    assert invopt.result_of(model.item).objective == pytest.approx(COST)


def test_values_can_be_loaded_later(model):
    stock, before = model.item.peak_stock, model.item.peak_stock.value
    results = SolverFactory("invopt", load_solutions=False).solve(model)
    loader = results.solution_loader
    assert results.incumbent_objective == pytest.approx(COST)
    assert loader.get_vars([stock])[stock] == pytest.approx(200)
    assert loader.get_duals([model.shelf]) == {model.shelf: pytest.approx(DUAL)}
    assert stock.value == before
    loader.load_vars()
    assert stock.value == pytest.approx(200)


def test_no_solution(model):
    model.floor = pyo.Constraint(expr=model.item.order_quantity >= 300)
    solver = SolverFactory("invopt")
    with pytest.raises(NoOptimalSolutionError):
        solver.solve(model)
    with pytest.raises(NoFeasibleSolutionError):
        solver.solve(model, **LENIENT)
    results = solver.solve(model, load_solutions=False, **LENIENT)
    assert results.termination_condition is TerminationCondition.locallyInfeasible
    assert results.solution_status is SolutionStatus.noSolution
    assert (results.incumbent_objective, results.objective_bound) == (None, -math.inf)
    with pytest.raises(NoSolutionError):
        results.solution_loader.load_vars()


def test_a_plan_cut_short_is_feasible_and_settings_are_passed_on(model, monkeypatch):
    solve_host, settings_of, passed = plugin.solve_host, plugin.HostSettings, {}

    def noted(options, **keywords):
        passed.update(options)
        return settings_of(options, **keywords)

    def cut_short(model, settings):
        gdp, outcome = solve_host(model, settings)
        outcome.condition = pyo.TerminationCondition.maxTimeLimit
        return gdp, outcome

    monkeypatch.setattr(plugin, "HostSettings", noted)
    monkeypatch.setattr(plugin, "solve_host", cut_short)
    solver = SolverFactory("invopt", solver_options={"max_iter": 500})
    results = solver.solve(model, time_limit=600, **LENIENT)
    assert passed == {"timelimit": 600, "max_iter": 500}
    assert results.termination_condition is TerminationCondition.maxTimeLimit
    assert results.solution_status is SolutionStatus.feasible
    assert model.goal() == pytest.approx(COST)


def test_the_log_goes_to_the_stream_of_tee(model):
    stream = io.StringIO()
    results = SolverFactory("invopt").solve(model, tee=stream)
    assert results.solver_log == stream.getvalue() != ""
