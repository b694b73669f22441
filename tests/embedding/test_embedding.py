import itertools
import re
import runpy
from functools import cache

import depots
import pyomo.environ as pyo
import pytest
from helpers import EOQ, SINGLE_EXAMPLES, general, host_of, shipped
from pyomo.gdp import Disjunct, Disjunction
from pyscipopt import Model as Scip
from pytest import approx

import invopt
from invopt.files.examples import example_path

Condition = pyo.TerminationCondition


def solve(model, expected=Condition.optimal, **keywords):
    results = pyo.SolverFactory("invopt").solve(model, **keywords)
    assert results.solver.termination_condition == expected, results.solver.message
    return results


def example(name):
    is_slow = name.startswith(("two_warehouse", "variable_cycle_", "season"))
    return pytest.param(name, marks=pytest.mark.slow) if is_slow else name


@pytest.mark.parametrize("name", [example(name) for name in SINGLE_EXAMPLES])
def test_one_block_gives_the_same_optimum(name, capfd):
    model, alone = host_of(shipped(name)), invopt.solve(shipped(name))
    solve(model)
    result = invopt.result_of(model.item)
    assert model.goal() == approx(alone.objective, rel=1e-8)
    assert result.values == approx(alone.values, rel=1e-4, abs=1e-6)
    assert {name: model.item.component(name)() for name in result.values} == approx(result.values)
    for key, entry in alone.constraints.items():
        assert result.constraints[key] == approx(entry, rel=1e-4, abs=1e-6)
    assert capfd.readouterr() == ("", "")


@pytest.mark.slow
def test_the_shipped_portfolios_items_embed_too():
    for instance in invopt.load(example_path("grocery_store")).items[::41]:
        model = host_of(instance)
        solve(model)
        assert model.goal() == approx(invopt.solve(instance).objective, rel=1e-8)


def test_a_block_has_a_disjunction_and_no_objective():
    block = invopt.block(shipped("delayed_decay"))
    assert not list(block.component_objects(pyo.Objective))
    assert len(block.case.disjuncts) == 2


def test_a_clone_is_independent():
    model = host_of(shipped("delayed_decay"))
    twin = model.clone()
    twin.shelf = pyo.Constraint(expr=twin.item.peak_stock <= 9)
    solve(twin)
    assert invopt.result_of(twin.item).objective == approx(73548.20756)
    with pytest.raises(invopt.InputError, match="no solution"):
        invopt.result_of(model.item)


def test_quantities_can_be_fixed_and_bounded():
    model = host_of(shipped("delayed_decay"))
    model.item.price.fix(600)
    model.item.fill_rate.setlb(0.9)
    solve(model)
    assert model.goal() == approx(
        invopt.solve(shipped("delayed_decay", price=600, min_fill_rate=0.9)).objective
    )


@pytest.mark.parametrize(
    ("name", "parameter", "value"),
    [
        ("delayed_decay", "unit_cost", 150),
        ("delayed_decay", "decay_start", 0.1),
        ("delayed_decay", "price", 640),
        ("trade_credit", "credit_period", 1.2),
        pytest.param("two_warehouse", "own_capacity", 600, marks=pytest.mark.slow),
        pytest.param("production", "weibull_shape", 2, marks=pytest.mark.slow),
        pytest.param("variable_cycle", "horizon", 40, marks=pytest.mark.slow),
        ("cold_room", "unit_volume", 0.005),
        ("waste_cap", "max_spoiled_fraction", 0.02),
    ],
)
def test_the_host_can_decide_any_parameter(name, parameter, value):
    model = pyo.ConcreteModel()
    model.half = pyo.Var(initialize=0.45 * value)
    model.pin = pyo.Constraint(expr=model.half == value / 2)
    model.item = invopt.block(shipped(name), **{parameter: 2 * model.half})
    model.goal = pyo.Objective(expr=model.item.profit_rate, sense=pyo.maximize)
    solve(model)
    result = invopt.result_of(model.item)
    assert {**result.instance.parameters, **result.instance.data}[parameter] == approx(value)
    assert result.objective == approx(invopt.solve(result.instance).objective, rel=1e-7)


def test_a_mutable_parameter_is_read_at_each_solve():
    model = pyo.ConcreteModel()
    model.fee = pyo.Param(initialize=8, mutable=True)
    model.item = invopt.block(general(**EOQ), order_cost=model.fee)
    model.goal = pyo.Objective(expr=model.item.cost_rate)
    for fee in (8, 32):
        model.fee = fee
        solve(model)
        assert model.goal() == approx((2 * fee * 1300 * 0.225) ** 0.5)


@pytest.mark.slow
def test_with_its_case_a_block_is_a_plain_nlp_for_a_second_solver(tmp_path):
    instance = general(
        **EOQ,
        unit_cost=1,
        decay_rate=0.4,
        decay_start=0.05,
        max_cycle_length=1,
        min_cycle_length=0.01,
    )
    alone = invopt.solve(instance)
    model = host_of(instance, case=alone.case)
    assert not list(model.component_objects((Disjunct, Disjunction)))
    model.write(str(tmp_path / "item.nl"))
    scip = Scip()
    scip.hideOutput()
    scip.readProblem(str(tmp_path / "item.nl"))
    scip.setParam("limits/gap", 1e-6)
    scip.optimize()
    assert scip.getObjVal() == approx(alone.objective, rel=1e-5)


@pytest.mark.parametrize(
    "name",
    [
        "variable_cycle",
        "two_warehouse",
        pytest.param("production_shortages", marks=pytest.mark.slow),
        pytest.param("season", marks=pytest.mark.slow),
    ],
)
def test_every_kind_of_block_writes_to_a_file(name, tmp_path):
    alone = invopt.solve(shipped(name))
    model = host_of(shipped(name), case=alone.case, cycles=alone.values.get("cycles"))
    model.write(str(tmp_path / "item.nl"))
    assert all(each.is_continuous() for each in model.component_data_objects(pyo.Var))
    solve(model)
    assert model.goal() == approx(alone.objective)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize(
    "rule", [lambda q, v: q <= v, lambda q, v: q == v, lambda q, v: q >= v + 200]
)
def test_duals_are_the_objectives_change_per_unit_of_the_bound(sense, rule):
    def solved(limit):
        model = pyo.ConcreteModel()
        model.item = invopt.block(general(**EOQ))
        model.goal = pyo.Objective(expr=sense * model.item.cost_rate, sense=sense)
        model.limit = pyo.Constraint(expr=rule(model.item.order_quantity, limit))
        model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        solve(model)
        return model

    model = solved(200)
    assert model.dual[model.limit] == approx(
        (solved(200.1).goal() - solved(199.9).goal()) / 0.2, rel=1e-5
    )


@pytest.mark.parametrize("limit", [64, 2])
@pytest.mark.slow
def test_enumerating_and_switching_agree_with_the_portfolio(limit):
    items = [shipped("delayed_decay", decay_start=start) for start in (0.03, 0.045, 0.055)]
    model = pyo.ConcreteModel()
    model.item = pyo.Block(range(3), rule=lambda _, i: invopt.block(items[i]))
    model.space = pyo.Constraint(expr=sum(model.item[:].peak_stock) <= 24)
    model.goal = pyo.Objective(expr=sum(model.item[:].profit_rate), sense=pyo.maximize)
    results = solve(model, options={"enumeration_limit": limit})
    assert model.goal() == approx(
        invopt.solve(invopt.Portfolio(items, ["sum(peak_stock) <= 24"])).objective, rel=1e-9
    )
    assert ("block by block" in results.solver.message) == (limit == 2)


@pytest.mark.slow
def test_the_number_of_cycles_follows_the_host():
    model = host_of(shipped("variable_cycle"))
    last_offered = invopt.solve(shipped("variable_cycle")).values["cycles"] + 3
    model.shelf = pyo.Constraint(expr=model.item.peak_stock <= 17)
    solve(model)
    alone = invopt.solve(shipped("variable_cycle", max_peak_stock=17))
    assert alone.values["cycles"] > last_offered
    assert (model.goal(), model.item.cycles.value) == approx(
        (alone.objective, alone.values["cycles"])
    )


def test_over_a_horizon_a_quantity_is_really_the_largest():
    model = host_of(shipped("variable_cycle"), cycles=4)
    model.truck = pyo.Constraint(expr=model.item.order_quantity >= 45)
    solve(model)
    assert invopt.result_of(model.item).values["order_quantity"] == approx(45)


def test_a_block_inside_the_hosts_own_disjunction():
    model = pyo.ConcreteModel()
    model.cost = pyo.Var(bounds=(0, 1e4))
    model.source = Disjunct(["near", "far"])
    for name, fee in (("near", 8), ("far", 2)):
        source = model.source[name]
        source.item = invopt.block(general(**EOQ | {"order_cost": fee}))
        source.pays = pyo.Constraint(expr=model.cost >= source.item.cost_rate)
    model.one = Disjunction(expr=list(model.source.values()))
    model.goal = pyo.Objective(expr=model.cost)
    solve(model)
    assert model.source["far"].indicator_var.value
    assert model.goal() == approx((2 * 2 * 1300 * 0.225) ** 0.5)


def test_a_fixed_indicator_is_kept():
    model = host_of(shipped("delayed_decay"))
    model.item.choice[1].indicator_var.fix(True)
    solve(model)
    assert invopt.result_of(model.item).case == "stockout_time <= decay_start"


def test_the_hosts_integers_are_not_relaxed(capfd):
    model = host_of(general(**EOQ))
    model.pallets = pyo.Var(within=pyo.PositiveIntegers)
    model.whole = pyo.Constraint(expr=model.item.order_quantity == 70 * model.pallets)
    solve(model)
    assert (model.pallets.value, model.item.order_quantity.value) == approx((4, 280))
    assert capfd.readouterr() == ("", "")


def test_the_depots_match_brute_force():
    @cache
    def stock_cost(demand):
        return invopt.solve(depots.DEPOT.changed(demand_rate=demand)).objective

    def cost(assignment):
        demands = list(depots.DEMAND.values())
        loads = {
            d: sum(q for q, to in zip(demands, assignment, strict=True) if to == d)
            for d in assignment
        }
        freight = sum(depots.FREIGHT[d][shop] * demands[shop] for shop, d in enumerate(assignment))
        return freight + sum(depots.RENT[d] + stock_cost(load) for d, load in loads.items())

    model = depots.network()
    solve(model)
    assert model.cost() == approx(
        min(map(cost, itertools.product(depots.RENT, repeat=5))), rel=1e-8
    )


def test_a_closed_depot_does_not_run_away(monkeypatch):
    monkeypatch.setattr(depots, "DEPOT", depots.DEPOT.changed(max_cycle_length=None))
    model = depots.network()
    solve(model)
    assert (model.cost(), model.open["middle"].value) == approx((118.38, 0), abs=0.005)


def test_the_supplier_leaves_each_retailer_just_enough():
    model = runpy.run_module("supplier_and_retailers")["model"]
    assert min(shop.profit_rate.value for shop in model.shop.values()) == approx(180)


@pytest.mark.parametrize(
    ("instance", "condition", "words"),
    [
        (shipped("delayed_decay", unit_cost=1200), Condition.unbounded, "item: .*cycle_length grows"),
        (shipped("production", order_cost=0), Condition.unbounded, "shrinks"),
        pytest.param(shipped("two_warehouse", discount_rate=0.6), Condition.unbounded, "grows", marks=pytest.mark.slow),
        (general(**EOQ, min_order_quantity=400, max_peak_stock=300), Condition.infeasible, "No point"),
    ],
)  # fmt: skip
def test_a_failed_solve_loads_nothing(instance, condition, words):
    model = host_of(instance)
    variables = list(model.component_data_objects(pyo.Var, descend_into=(pyo.Block, Disjunct)))
    before = [each.value for each in variables]
    results = solve(model, condition)
    assert [each.value for each in variables] == before
    assert not pyo.check_optimal_termination(results)
    assert re.search(words, results.solver.message)


def test_the_hosts_own_variable_can_run_away():
    model = host_of(general(**EOQ))
    model.free = pyo.Var()
    model.goal.expr += model.free
    solve(model, Condition.unbounded)


def test_limits_on_time_and_iterations():
    model = host_of(general(**EOQ))
    model.shelf = pyo.Constraint(expr=model.item.peak_stock <= 9)
    solve(model, Condition.maxTimeLimit, timelimit=1e-9)
    solve(model, Condition.maxIterations, options={"max_iter": 1})


def test_tee_shows_ipopts_log(capfd):
    solve(host_of(general(**EOQ)), tee=True)
    assert "Number of Iterations" in capfd.readouterr().out


def test_a_solution_can_be_loaded_later():
    model = host_of(shipped("delayed_decay"))
    model.shelf = pyo.Constraint(expr=model.item.peak_stock <= 9)
    results = solve(model, load_solutions=False)
    assert model.item.peak_stock.value > 11
    model.solutions.load_from(results)
    assert invopt.result_of(model.item).values["peak_stock"] == approx(9)


def test_what_cannot_be_translated_is_named():
    model = host_of(general(**EOQ))
    model.rounded = pyo.Constraint(expr=pyo.floor(model.item.order_quantity) <= 9)
    with pytest.raises(invopt.InputError, match=r"rounded: floor"):
        solve(model)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [({"unit_cots": 3}, "unit_cost"), ({"case": "nope"}, "no case"), ({"cycles": 3}, "no horizon")],
)
def test_a_bad_argument_is_refused(keywords, words):
    with pytest.raises(invopt.InputError, match=words):
        invopt.block(shipped("delayed_decay"), **keywords)


def test_a_failure_inside_bonmin_is_a_failed_solve():
    model = host_of(general(**EOQ, order_multiple=48))
    results = solve(model, Condition.solverFailure, options={"bonmin.algorithm": "nonsense"})
    assert "Bonmin" in results.solver.message
