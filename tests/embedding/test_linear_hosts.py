"""A linear host is called proved, infeasible or unbounded only where that is known."""

import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from pyomo.opt import TerminationCondition as Condition

import invopt
from invopt.engines.highs import solve_milp
from invopt.engines.milp import Milp
from invopt.engines.status import Termination

WEEK = {
    "demand": [16, 15, 18, 20, 27, 33, 12],
    "stock": [{"quantity": 20, "expires": 2}, {"quantity": 6, "arrives": 3}],
    "lead_time": 1,
    "shelf_life": 3,
    "order_multiple": 6,
    "order_cost": 12,
    "unit_cost": 1.6,
    "price": 3,
    "decay_rate": 0.02,
    "min_fill_rate": 0.9,
}
BEST_PROFIT = 206.46


def solved(model, **options):
    options = {f"highs.{name}": value for name, value in options.items()}
    return pyo.SolverFactory("invopt").solve(model, options=options).solver


def shop():
    model = pyo.ConcreteModel()
    model.milk = invopt.block(invopt.Instance("dated", WEEK, {"room": "peak_stock <= 70"}))
    model.profit = pyo.Objective(expr=model.milk.profit, sense=pyo.maximize)
    return model


def two_variables(domain=pyo.NonNegativeReals, most=1e13):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(within=domain, bounds=(0, most))
    model.y = pyo.Var(within=domain, bounds=(0, 10))
    return model


def test_a_wide_gap_is_no_proof_and_the_next_full_solve_is_one():
    model = shop()
    loose = solved(model, mip_rel_gap=0.5)
    assert loose.termination_condition == Condition.optimal
    assert "proved" not in loose.message and "No plan is better by more than" in loose.message
    assert invopt.result_of(model.milk).status == "feasible"

    assert "proved this optimum" in solved(model).message
    assert model.profit() == pytest.approx(BEST_PROFIT, abs=0.005)
    assert invopt.result_of(model.milk).status == "optimal"


@pytest.mark.parametrize(
    "option",
    [
        {"mip_rel_gap": 0.1},
        {"mip_abs_gap": 50},
        {"mip_max_improving_sols": 1},
        {"objective_target": -100},
        {"objective_bound": -300},
        {"objective_bound": -200},
        {"solve_relaxation": True},
        {"solver": "ipm"},
        {"mip_feasibility_tolerance": 0.4},
        {"small_matrix_value": 1e-3},
    ],
    ids=str,
)
def test_no_option_of_highs_leads_to_a_false_claim(option):
    model = shop()
    solver = solved(model, **option)
    assert solver.termination_condition not in (Condition.infeasible, Condition.unbounded)
    is_best = pyo.value(model.profit, exception=False) == pytest.approx(BEST_PROFIT, abs=0.005)
    assert is_best or "proved" not in solver.message


@pytest.mark.parametrize("domain", [pyo.NonNegativeReals, pyo.NonNegativeIntegers])
@pytest.mark.parametrize("scale", [1e-30, 1e-12, 1e-10, 1e-8, 1e16, 1e25])
def test_a_constraint_holds_in_any_unit(scale, domain):
    model = two_variables(domain, 1000)
    model.room = pyo.Constraint(expr=scale * model.x + 4 * scale * model.y <= 100.5 * scale)
    model.goal = pyo.Objective(expr=model.x + 5 * model.y, sense=pyo.maximize)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert "proved" in solved(model).message
    assert model.goal() == pytest.approx(110 if model.x.is_integer() else 110.5)
    if not model.x.is_integer():
        assert model.dual[model.room] * scale == pytest.approx(1)


@pytest.mark.parametrize("domain", [pyo.NonNegativeReals, pyo.NonNegativeIntegers])
@pytest.mark.parametrize("scale", [1e-12, 1e-8, 1e22])
def test_an_objective_counts_in_any_unit(scale, domain):
    model = two_variables(domain, 1000)
    model.room = pyo.Constraint(expr=model.x + 4 * model.y <= 100)
    model.goal = pyo.Objective(expr=scale * (model.x + 5 * model.y), sense=pyo.maximize)
    assert "proved" in solved(model).message
    assert (model.x(), model.y()) == pytest.approx((60, 10))


@pytest.mark.parametrize("most", [1e13, None])
def test_a_tiny_coefficient_beside_an_ordinary_one_still_binds(most):
    model = two_variables(most=most)
    model.carbon = pyo.Constraint(expr=1e-10 * model.x + model.y <= 1)
    model.goal = pyo.Objective(expr=model.x + model.y, sense=pyo.maximize)
    assert "proved" in solved(model).message
    assert model.x() == pytest.approx(1e10)


def test_a_tiny_coefficient_can_make_a_plan_possible():
    model = two_variables()
    model.floor = pyo.Constraint(expr=1e-10 * model.x + model.y >= 11)
    model.goal = pyo.Objective(expr=model.x)
    assert "proved" in solved(model).message
    assert model.x() == pytest.approx(1e10)


def test_a_tiny_coefficient_binds_inside_a_disjunct():
    model = two_variables(most=1000)
    model.way = Disjunction(expr=[[1e-10 * model.x <= 3e-8], [model.x + 100 * model.y <= 200]])
    model.goal = pyo.Objective(expr=model.x + model.y, sense=pyo.maximize)
    assert "proved" in solved(model).message
    assert model.goal() == pytest.approx(310)


def test_a_plan_that_breaks_what_highs_cannot_see_is_not_returned():
    model = two_variables(most=1e19)
    model.carbon = pyo.Constraint(expr=1e-18 * model.x + 100 * model.y <= 1)
    model.goal = pyo.Objective(expr=model.x + model.y, sense=pyo.maximize)
    solver = solved(model)
    assert solver.termination_condition == Condition.solverFailure
    assert "breaks carbon" in solver.message and model.x.value is None


def test_what_highs_cannot_see_is_not_called_infeasible():
    model = two_variables(most=1e19)
    model.floor = pyo.Constraint(expr=1e-18 * model.x + 100 * model.y >= 1001)
    model.goal = pyo.Objective(expr=model.x)
    assert solved(model).termination_condition == Condition.solverFailure


@pytest.mark.parametrize("entry", [float("nan"), float("inf")])
def test_a_program_that_highs_refuses_has_failed(entry):
    milp = Milp()
    milp.row({milp.column(0, 1): entry}, upper=1)
    assert solve_milp(milp, {}).ending is Termination.FAILED


@pytest.mark.parametrize("scale", [1e-12, 1e-8, 1e12])
def test_a_nonlinear_host_keeps_a_constraint_in_any_unit(scale):
    item = {"demand_rate": 1300, "order_cost": 8, "holding_cost": 0.225}
    model = pyo.ConcreteModel()
    model.item = invopt.block(invopt.Instance(parameters=item))
    model.room = pyo.Constraint(expr=scale * model.item.order_quantity <= 100 * scale)
    model.cost = pyo.Objective(expr=model.item.cost_rate)
    assert solved(model).termination_condition == Condition.optimal
    assert model.item.order_quantity() == pytest.approx(100)


@pytest.mark.parametrize(
    ("option", "advice"),
    [
        ("ipop.max_iter", 'Did you mean "ipopt"'),
        ("gurobi.MIPGap", '"highs."'),
        ("mip_rel_gap", '"highs."'),
        ("bonmin.nope", '"highs."'),
    ],
)
def test_an_option_that_reaches_no_solver_is_warned_of(option, advice, caplog):
    solver = pyo.SolverFactory("invopt").solve(shop(), options={option: 1}).solver
    for said in (solver.message, caplog.text):
        assert option in said and advice in said


def test_a_limit_on_solutions_is_not_called_the_node_limit():
    solver = solved(shop(), mip_max_improving_sols=1)
    assert solver.termination_condition == Condition.feasible
    assert "node limit" not in solver.message


@pytest.mark.parametrize("big_m", [1e8, 1e10, 1e12])
def test_a_huge_big_m_gives_the_optimum_or_claims_none(big_m):
    rent, freight, demand = [150, 178, 112], [[19, 17, 9], [2, 12, 5], [9, 13, 11]], [7, 3, 12]
    model = pyo.ConcreteModel()
    model.open = pyo.Var(range(3), within=pyo.Binary)
    model.flow = pyo.Var(range(3), range(3), bounds=(0, None))
    model.only_if_open = pyo.Constraint(
        range(3), rule=lambda m, d: sum(m.flow[d, :]) <= big_m * m.open[d]
    )
    model.served = pyo.Constraint(range(3), rule=lambda m, s: sum(m.flow[:, s]) >= demand[s])
    model.cost = pyo.Objective(
        expr=sum(rent[d] * model.open[d] for d in range(3))
        + sum(freight[d][s] * flow for (d, s), flow in model.flow.items())
    )
    solver = solved(model)
    assert solver.termination_condition != Condition.infeasible
    if big_m <= 1e8 or solver.termination_condition == Condition.optimal:
        assert model.cost() == pytest.approx(178 + 2 * 7 + 12 * 3 + 5 * 12)
