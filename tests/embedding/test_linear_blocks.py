import pickle

import depots
import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import general, outcome, shipped
from pyomo.gdp import Disjunct, Disjunction
from pyomo.repn import generate_standard_repn

import invopt
from invopt.embedding.linear import curve_points
from invopt.methods import Budget, solve_all

STOCK = {"demand_rate": 60, "order_cost": 50, "holding_cost": 0.02}
STOCK |= {"spoilage_cost": 2, "decay_rate": 0.03}
ITEM = general(**STOCK)


def host(item=ITEM, name="demand_rate", bounds=(0, 500), within=pyo.Reals, **keywords):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=bounds, within=within)
    model.item = invopt.linear_block(item, **{name: model.x}, **keywords)
    model.goal = pyo.Objective(expr=model.item.cost_rate)
    return model


def solved(model, sense=pyo.minimize):
    """Whether the model is feasible."""
    model.goal.sense = sense
    results = pyo.SolverFactory("highs").solve(
        model, load_solutions=False, options={"mip_rel_gap": 0}
    )
    if is_optimal := pyo.check_optimal_termination(results):
        model.solutions.load_from(results)
    return is_optimal


def solved_at(value, model, sense=pyo.minimize):
    model.x.fix(value)
    return solved(model, sense)


def on_curve(block, value):
    """The cost rate and the profit rate, or None in a gap."""
    for start, end, at_start, at_end in block._invopt_curve.curve.pieces:
        if start <= value <= end:
            return (at_start + (at_end - at_start) * (value - start) / (end - start or 1))[:2]
    return None


PRICED = {"price": 2, "unit_cost": 1}
CURVES = {
    "square root": ("demand_rate", {}),
    "jump at zero": ("demand_rate", {"max_cycle_length": 10}),
    "packs": ("demand_rate", {"order_multiple": 100, "shelf_life": 3, "unit_cost": 1}),
    "whole days": ("demand_rate", {"cycle_multiple": 1}),
    "cost break": ("demand_rate", {"unit_cost_breaks": "0: 1; 400: 0.7", "max_cycle_length": 4}),
    "minimum order": ("demand_rate", {"min_order_quantity": 10, "max_cycle_length": 10}),
    "profit crosses zero": ("demand_rate", PRICED),
    "optional": ("demand_rate", PRICED | {"optional": True}),
    "lost sales": ("demand_rate", {"optional": True, "lost_sale_cost": 1}),
    "a parameter": ("unit_cost", {}),
}
SLOW_CURVES = {"minimum order", "lost sales", "whole days", "optional", "cost break"}


@pytest.mark.parametrize(
    "kind", [pytest.param(k, marks=pytest.mark.slow) if k in SLOW_CURVES else k for k in CURVES]
)
def test_the_curve_keeps_the_tolerance_wherever_there_is_a_policy(kind):
    name, changes = CURVES[kind]
    item, draw = ITEM.changed(**changes), np.random.default_rng(0)
    block = host(item, name).item
    values = np.r_[draw.uniform(0.05, 500, 60), 500 * 10 ** draw.uniform(-4, 0, 60)].tolist()
    instances = [item.changed(**{name: value}) for value in values]
    results = solve_all(instances, Budget(diagnose=False))
    for value, result in zip(values, results, strict=True):
        figures = on_curve(block, value)
        assert (figures is not None) == (result.status == "optimal")
        if figures is not None:
            exact = [result.values["cost_rate"], result.values["profit_rate"]]
            turnover = max(exact[0], result.values["revenue_rate"])
            assert figures == pytest.approx(exact, rel=1e-3, abs=1e-5 * turnover)
    assert len(block.entered) < 60


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_it_is_right_whichever_way_the_host_pushes(sense):
    model = host()
    for demand in (0.05, 3.3, 77, 500):
        assert solved_at(demand, model, sense)
        result, exact = invopt.result_of(model.item), invopt.solve(ITEM.changed(demand_rate=demand))
        assert model.item.cost_rate.value == pytest.approx(exact.objective, rel=1e-3)
        assert model.item.profit_rate.value == pytest.approx(-model.item.cost_rate.value)
        assert result.values == pytest.approx(exact.values)
        assert result.check["method"] == "simulation"


def test_a_quantity_as_small_as_the_solvers_tolerance():
    item = general(demand_rate=10, order_cost=5, max_cycle_length=1e4)
    model = host(item, "holding_cost", (0, 1e-4))
    assert solved_at(3e-7, model)
    assert model.goal() == pytest.approx(invopt.result_of(model.item).objective, rel=1e-3)


def test_a_cost_that_crosses_zero_leaves_no_gap():
    block = host(shipped("carbon_trading"), bounds=(0.5, 2)).item
    assert block.cost_rate.lb < 0 < block.cost_rate.ub
    assert block.gaps == ()


def test_it_is_a_plain_bounded_milp_whose_relaxation_is_the_convex_hull():
    model = host()
    assert set(model.item.collect_ctypes()) == {pyo.Var, pyo.Constraint, pyo.Expression}
    assert all(None not in each.bounds for each in model.component_data_objects(pyo.Var))
    rows = model.component_data_objects(pyo.Constraint)
    assert all(generate_standard_repn(row.body).is_linear() for row in rows)
    pyo.TransformationFactory("core.relax_integer_vars").apply_to(model)
    assert solved_at(250, model)
    assert model.goal() == pytest.approx(on_curve(model.item, 500)[0] / 2)
    with pytest.raises(invopt.InputError, match="kept whole"):
        invopt.result_of(model.item)


@pytest.mark.parametrize("changes", [{}, {"max_cycle_length": 10}, PRICED])
def test_no_demand_costs_nothing(changes):
    model = host(ITEM.changed(**changes))
    assert solved_at(0, model, pyo.maximize)
    assert model.item.cost_rate.value == model.item.profit_rate.value == pytest.approx(0)
    result = invopt.result_of(model.item)
    assert (result.case, result.objective, result.values["order_quantity"]) == ("not stocked", 0, 0)
    assert not result.warnings
    assert "no demand" in result._repr_html_()


def test_a_trend_is_demand_even_from_a_rate_of_zero():
    item = ITEM.changed(demand_slope=5)
    model = host(item, bounds=(0, 20))
    assert solved_at(0, model)
    assert model.goal() == pytest.approx(outcome(item.changed(demand_rate=0)).objective, rel=1e-3)


def test_the_gap_near_zero_is_listed_ruled_out_and_warned_of():
    model = host()
    assert model.item.gaps == ((0, 0.05, "near zero"),)
    assert not solved_at(0.02, model)
    assert solved_at(0.05, model)
    assert "leaves out" in invopt.result_of(model.item).warnings[0]
    assert host(bounds=(0, 1e6), tolerance=0.05).item.gaps[0].high == pytest.approx(0.6)


@pytest.mark.parametrize("count", [3, 40])
def test_a_sum_of_binaries_starts_at_its_least_positive_value(count):
    demands = [0.001, *np.random.default_rng(0).uniform(5, 50, count - 1).tolist()]
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(count), within=pyo.Binary)
    flow = sum(demand * model.x[shop] for shop, demand in enumerate(demands))
    block = invopt.linear_block(ITEM, demand_rate=flow)
    assert block.gaps == ()
    assert block.position.bounds == pytest.approx((0, sum(demands)))
    for demand in demands[:3]:
        exact = invopt.solve(ITEM.changed(demand_rate=demand)).objective
        assert on_curve(block, demand)[0] == pytest.approx(exact, rel=1e-3)


def test_a_limit_with_a_jump_at_a_round_number():
    item = ITEM.changed(unit_cost_breaks="0: 1; 400: 0.7")
    model = host(item, "max_order_quantity", (300, 500))
    assert [gap.reason for gap in model.item.gaps] == ["jump"]
    for limit in (399.9, 400):
        exact = invopt.solve(item.changed(max_order_quantity=limit)).objective
        assert solved_at(limit, model)
        assert model.goal() == pytest.approx(exact, rel=1e-3)
        assert invopt.result_of(model.item).objective == pytest.approx(exact)


def test_the_host_cannot_go_where_packs_are_infeasible():
    item = general(demand_rate=60, order_cost=50, holding_cost=0.02, order_multiple=100)
    model = host(item, bounds=(21, 45), min_cycle_length=4, max_cycle_length=5)
    assert model.item.gaps == ((pytest.approx(25), pytest.approx(40), "infeasible"),)
    assert not solved_at(30, model)
    assert solved_at(40, model)
    assert invopt.result_of(model.item).values["cycle_length"] == pytest.approx(5)


def test_an_item_that_is_never_feasible_can_only_be_left_out():
    limits = {"min_order_quantity": 100, "max_cycle_length": 10}
    model = host(bounds=(0, 3), within=pyo.Integers, **limits)
    assert model.item.gaps == ((0, 3, "infeasible"),)
    assert model.item.position.bounds == (0, 0)
    with pytest.raises(invopt.InputError, match="no policy meets"):
        host(bounds=(1, 3), within=pyo.Integers, **limits)


def test_a_horizon_has_totals_too():
    item = ITEM.changed(horizon=12)
    model = host(item, bounds=(0, 3), within=pyo.Integers)
    assert solved_at(2, model)
    exact = invopt.solve(item.changed(demand_rate=2)).values
    for name in ("cost", "cost_rate", "objective"):
        assert model.item.component(name).value == pytest.approx(exact[name], rel=1e-3)
    assert invopt.result_of(model.item).schedule
    assert not hasattr(host().item, "cost")


def test_a_datum_and_a_paper():
    item = invopt.Instance("general", STOCK, {"space": "2 * peak_stock <= room"}, {"room": 300})
    model = host(item, "room", (100, 400), order_cost=40)
    assert solved_at(150, model)
    exact = invopt.solve(ITEM.changed(order_cost=40, max_peak_stock=75)).objective
    assert model.goal() == pytest.approx(exact, rel=1e-3)
    paper = shipped("delayed_decay")
    cost = paper.parameters["order_cost"]
    model = host(paper, "order_cost", (cost / 2, cost * 2))
    assert solved_at(cost, model)
    assert model.item.objective.value == pytest.approx(invopt.solve(paper).objective, rel=1e-3)


def test_a_datum_that_ends_the_demand():
    laws = {"demand": "20 * shops"}
    item = invopt.Instance(
        "general", {"order_cost": 50, "holding_cost": 1}, data={"shops": 2}, laws=laws
    )
    model = host(item, "shops", (0, 3), pyo.Integers)
    assert solved(model)
    assert (model.x.value, model.goal()) == pytest.approx((0, 0))


def test_bounds_come_from_the_expression_and_fixed_variables_keep_theirs():
    model = pyo.ConcreteModel()
    model.a, model.b, model.factor = pyo.Var(bounds=(0, 10)), pyo.Var(bounds=(-5, 5)), pyo.Var()
    model.a.fix(1)
    model.factor.fix(2)
    flow = 100 - 3 * model.a + model.factor * model.b
    assert invopt.linear_block(ITEM, demand_rate=flow).position.bounds == (60, 110)
    assert model.a.fixed
    assert invopt.linear_block(ITEM, demand_rate=sum([])).cost_rate.bounds == (0, 0)


def test_identical_items_share_a_curve_that_is_filled_in_batches(monkeypatch):
    batches = []

    def counted(instances, budget):
        batches.append(len(instances))
        return solve_all(instances, budget)

    monkeypatch.setattr(curve_points, "solve_all", counted)
    host(invopt.Instance(parameters=STOCK, name="north"), bounds=(7, 311))
    assert len(batches) < 8 < max(batches)
    batches.clear()
    model = host(invopt.Instance(parameters=STOCK, name="south"), bounds=(7, 311))
    assert not batches
    assert solved(model)
    assert invopt.result_of(model.item).name == "south"
    assert host(bounds=(7, 311), order_cost=60).item.cost_rate.lb > model.item.cost_rate.lb


def test_both_routes_of_the_example_agree():
    exact, linear = depots.network(), depots.network(stock=depots.linear_stock).clone()
    pyo.assert_optimal_termination(pyo.SolverFactory("invopt").solve(exact))
    pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(linear))
    assert linear.cost() == pytest.approx(exact.cost(), rel=1e-3)
    for depot in depots.RENT:
        cost = invopt.result_of(linear.depot[depot]).objective
        assert cost == pytest.approx(exact.depot[depot].cost_rate.value, abs=1e-5)


@pytest.mark.parametrize("transformation", ["gdp.bigm", "gdp.hull"])
def test_inside_disjuncts(transformation):
    model = pyo.ConcreteModel()
    model.x, model.cost = pyo.Var(bounds=(40, 500)), pyo.Var(bounds=(0, 1000))
    model.supplier = Disjunct([80, 50])
    for order_cost, supplier in model.supplier.items():
        supplier.item = invopt.linear_block(ITEM, demand_rate=model.x, order_cost=order_cost)
        supplier.pays = pyo.Constraint(expr=model.cost == supplier.item.cost_rate)
    model.either = Disjunction(expr=list(model.supplier.values()))
    model.goal = pyo.Objective(expr=model.cost)
    pyo.TransformationFactory(transformation).apply_to(model)
    assert solved(model)
    exact = invopt.solve(ITEM.changed(demand_rate=40)).objective
    assert model.cost.value == pytest.approx(exact, rel=1e-3)
    assert invopt.result_of(model.supplier[50].item).objective == pytest.approx(exact)
    with pytest.raises(invopt.InputError, match="was not chosen"):
        invopt.result_of(model.supplier[80].item)


def test_unsolved_and_stale_blocks_have_no_result():
    original = host()
    model = pickle.loads(pickle.dumps(original.clone()))
    assert solved_at(100, model)
    assert invopt.result_of(model.item).status == "optimal"
    with pytest.raises(invopt.InputError, match="no solution yet"):
        invopt.result_of(original.item)
    model.x.setub(900)
    assert "widened" in invopt.result_of(model.item).warnings[0]
    model.item.cost_rate.value *= 1.01
    assert "misses the tolerance" in invopt.result_of(model.item).warnings[0]
    model.x.fix(101)
    with pytest.raises(invopt.InputError, match="is now 101"):
        invopt.result_of(model.item)


def test_a_curve_too_rough_to_follow_is_refused(monkeypatch):
    monkeypatch.setattr(curve_points, "_MOST_POINTS", 100)
    with pytest.raises(invopt.InputError, match="Give a larger tolerance"):
        host(tolerance=1e-6)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        (lambda m: {"demand_rate": m.x + m.free}, "free lacks a bound"),
        (lambda m: {"demand_rate": m.x**2}, "not linear"),
        (lambda m: {"demand_rate": m.many}, "many is indexed"),
        (lambda m: {"demand_rate": m.x >= 1}, "is not a number"),
        (lambda m: {"demand_rate": m.x, "order_cost": m.x}, "only one"),
        (lambda m: {"demand_rate": m.x, "order_cost": m.p}, "made only once"),
        (lambda m: {"demand_rate": m.x, "order_cost": -1}, "order_cost: -1 is negative"),
        (lambda m: {"demand_rate": m.x, "tolerance": 0}, "tolerance: 0"),
        (lambda m: {"demand_rat": m.x}, 'Did you mean "demand_rate"'),
        (lambda m: {"optional": m.x}, "shapes the model"),
        (lambda m: {"order_cost": m.x}, "no optimum at 0"),
        (lambda m: {}, "no keyword"),
    ],
)
def test_bad_input_is_named(keywords, message):
    model = pyo.ConcreteModel()
    model.x, model.free, model.many = pyo.Var(bounds=(0, 9)), pyo.Var(), pyo.Var([1, 2])
    model.p = pyo.Param(initialize=3, mutable=True)
    with pytest.raises(invopt.InputError, match=message):
        invopt.linear_block(ITEM, **keywords(model))
