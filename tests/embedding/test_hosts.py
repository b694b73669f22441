"""Hosts that are large or coupled, or that change between solves."""

import itertools
import logging
import random
from functools import cache

import pyomo.environ as pyo
import pytest
from helpers import EOQ, general, host_of, shipped
from pyomo.gdp import Disjunct, Disjunction
from pyscipopt import Model as Scip
from pytest import approx
from random_hosts import random_host, searched_and_enumerated
from test_embedding import Condition, solve

import invopt
from invopt.embedding.solver.search import HostSearch

YOGHURT = {"demand_rate": 120, "order_cost": 40, "unit_cost": 0.9, "holding_cost": 0.004, "decay_rate": 0.02}  # fmt: skip
SHOP = {"holding_cost": 0.02, "order_cost": 60, "spoilage_cost": 2, "decay_rate": 0.1, "decay_start": 2}  # fmt: skip


def best(**parameters):
    return invopt.solve(general(**parameters)).objective


def on_one_cycle(items):
    model = pyo.ConcreteModel()
    model.cycle = pyo.Var(bounds=(0.1, 20))
    model.shop = pyo.Block(range(len(items)), rule=lambda _, i: invopt.block(items[i]))
    model.same = pyo.Constraint(
        range(len(items)), rule=lambda m, i: m.shop[i].cycle_length == m.cycle
    )
    model.goal = pyo.Objective(expr=sum(model.shop[:].cost_rate))
    return model


def lot_sizing(model, demands):
    """Adds Wagner and Whitin's problem. Returns its cost, and its optimum by their recursion."""
    periods = range(len(demands))
    model.orders = pyo.Var(periods, within=pyo.Binary)
    model.bought = pyo.Var(periods, within=pyo.NonNegativeReals)
    model.kept = pyo.Var(periods, within=pyo.NonNegativeReals)
    model.balance = pyo.Constraint(
        periods,
        rule=lambda m, t: (m.kept[t - 1] if t else 0) + m.bought[t] == demands[t] + m.kept[t],
    )
    model.only_if = pyo.Constraint(
        periods, rule=lambda m, t: m.bought[t] <= sum(demands) * m.orders[t]
    )
    least = [0]
    for end in range(1, len(demands) + 1):
        holding = (sum((k - j) * demands[k] for k in range(j, end)) for j in range(end))
        least.append(300 + min(map(sum, zip(least, holding, strict=True))))
    return 300 * sum(model.orders.values()) + sum(model.kept.values()), least[-1]


@pytest.mark.slow
def test_shops_on_one_van_change_case_together():
    demands = [90 + 15 * i for i in range(8)]
    model = on_one_cycle([general(**SHOP, demand_rate=each) for each in demands])
    model.van = pyo.Constraint(expr=sum(model.shop[:].order_quantity) <= 1.25 * sum(demands))
    solve(model)
    assert model.goal() == approx(8 * 60 / 1.25 + 0.02 * sum(demands) * 1.25 / 2, rel=1e-8)


@pytest.mark.parametrize(
    "seed", [2, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (0, 1, 3, 4, 5))]
)
def test_the_search_agrees_with_enumeration(seed):
    searched, enumerated = searched_and_enumerated(seed, count=4, limit=1)
    assert searched == approx(enumerated, rel=1e-8)


def test_blocks_cross_a_border_together_without_a_proposal(monkeypatch):
    def only_the_first_case(search):
        search._solve(search._combination_at((0,) * 7, {}))

    model = on_one_cycle([general(**SHOP | {"order_cost": 2}, demand_rate=100)] * 7)
    monkeypatch.setattr(HostSearch, "_outer_approximation", only_the_first_case)
    solve(model)
    assert model.goal() == approx(7 * (2 * 2 * 100 * 0.02) ** 0.5, rel=1e-8)


@pytest.mark.slow
def test_infeasible_means_that_every_choice_is_ruled_out():
    items = [general(**SHOP, demand_rate=100 + i, min_order_quantity=150) for i in range(12)]
    model = on_one_cycle(items)
    model.space = pyo.Constraint(expr=sum(model.shop[:].peak_stock) <= 12 * 149)
    solve(model, Condition.infeasible)
    # Only the blocks' mathematics ties these two together, so no range rules it out.
    model.same.deactivate()
    model.space.set_value(sum(model.shop[:].peak_stock) <= 50 * sum(model.shop[:].cycle_length))
    solve(model, Condition.noSolution, options={"enumeration_limit": 1})


def test_the_hosts_own_disjunctions_change_together():
    costs, model = [1.25, 1.1, 1.02], pyo.ConcreteModel()
    model.paid, model.contract = pyo.Var(range(4)), pyo.Var(range(3), within=pyo.Binary)

    def source(disjunct, i, j):
        disjunct.item = invopt.block(
            general(**YOGHURT | {"demand_rate": 90 + i, "unit_cost": costs[j]})
        )
        disjunct.pays = pyo.Constraint(expr=model.paid[i] == disjunct.item.cost_rate)
        disjunct.signed = pyo.Constraint(expr=model.contract[j] == 1)

    model.source = Disjunct(range(4), range(3), rule=source)
    model.one = Disjunction(range(4), rule=lambda m, i: list(m.source[i, :]))
    model.goal = pyo.Objective(expr=sum(model.paid.values()) + 70 * sum(model.contract.values()))
    solve(model)
    cheapest = sum(best(**YOGHURT | {"demand_rate": 90 + i, "unit_cost": 1.02}) for i in range(4))
    assert model.goal() == approx(cheapest + 70, rel=1e-8)
    with pytest.raises(invopt.InputError, match="not chosen"):
        invopt.result_of(model.source[0, 0].item)


def assignment_host(seed, depots=3, shops=6):
    """Binaries set each depot's demand, order cost and decay. Also the optimum, by brute force."""
    draw, model = random.Random(seed), pyo.ConcreteModel()
    demand = [draw.randint(10, 60) for _ in range(shops)]
    freight = [[draw.uniform(0, 0.35) for _ in demand] for _ in range(depots)]
    fridge = [draw.uniform(2, 9) for _ in range(depots)]
    given = {"order_cost": 50, "holding_cost": 0.02, "spoilage_cost": 2, "decay_rate": 0.05, "max_cycle_length": 10}  # fmt: skip
    model.serves = pyo.Var(range(depots), range(shops), within=pyo.Binary)
    model.open, model.cools = (pyo.Var(range(depots), within=pyo.Binary) for _ in range(2))
    model.once = pyo.Constraint(range(shops), rule=lambda m, j: sum(m.serves[:, j]) == 1)
    model.if_open = pyo.Constraint(
        model.serves.index_set(), rule=lambda m, i, j: m.serves[i, j] <= m.open[i]
    )
    model.depot = pyo.Block(
        range(depots),
        rule=lambda _, i: invopt.block(
            general(**given, demand_rate=60),
            demand_rate=sum(demand[j] * model.serves[i, j] for j in range(shops)),
            order_cost=50 * model.open[i],
            decay_rate=0.05 - 0.035 * model.cools[i],
        ),
    )
    model.goal = pyo.Objective(
        expr=sum(model.depot[i].cost_rate + fridge[i] * model.cools[i] for i in range(depots))
        + sum(freight[i][j] * demand[j] * model.serves[i, j] for i, j in model.serves)
    )
    at = cache(lambda load, decay: best(**given | {"demand_rate": load, "decay_rate": decay}))

    def cost(plan):
        loads = {i: sum(q for q, to in zip(demand, plan, strict=True) if to == i) for i in plan}
        stock = (min(at(q, 0.05), at(q, 0.015) + fridge[i]) for i, q in loads.items())
        return sum(stock) + sum(freight[i][j] * demand[j] for j, i in enumerate(plan))

    return model, min(map(cost, itertools.product(range(depots), repeat=shops)))


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_binaries_that_set_parameters_match_brute_force(seed):
    model, optimum = assignment_host(seed, shops=5)
    solve(model)
    assert model.goal() == approx(optimum, rel=1e-7)


@pytest.mark.slow
def test_blocks_in_packs_agree_with_the_portfolio():
    items = [general(**SHOP, demand_rate=60 + 25 * i, order_multiple=24) for i in range(7)]
    model = pyo.ConcreteModel()
    model.shop = pyo.Block(range(7), rule=lambda _, i: invopt.block(items[i]))
    model.space = pyo.Constraint(expr=sum(model.shop[:].peak_stock) <= 2000)
    model.goal = pyo.Objective(expr=sum(model.shop[:].cost_rate))
    solve(model)
    together = invopt.solve(invopt.Portfolio(items, ["sum(peak_stock) <= 2000"]))
    assert model.goal() == approx(together.objective, rel=1e-8)


@pytest.mark.parametrize("name", ["demand_rate", "order_cost"])
def test_the_scales_follow_a_param(name):
    model = pyo.ConcreteModel()
    model.value = pyo.Param(initialize=YOGHURT[name], mutable=True)
    model.item = invopt.block(general(**YOGHURT), **{name: model.value})
    model.goal = pyo.Objective(expr=model.item.cost_rate)
    for factor in (1, 1e9, 1e-7):
        model.value = factor * YOGHURT[name]
        solve(model)
        alone = invopt.solve(general(**YOGHURT | {name: model.value()}))
        assert model.item.cycle_length() == approx(alone.values["cycle_length"], rel=1e-5)
        assert invopt.result_of(model.item).objective == approx(alone.objective, rel=1e-8)


@pytest.mark.parametrize(
    "domain",
    [lambda: pyo.RangeSet(0, 1000, 250), lambda: pyo.RangeSet(0.5, 1000, 149.9), lambda: pyo.Set(initialize=[3, 400, 750, 1999])],
)  # fmt: skip
def test_a_domain_with_gaps_is_kept(domain):
    model = host_of(general(**YOGHURT))
    model.sizes = domain()
    model.lot = pyo.Var(within=model.sizes)
    model.tied = pyo.Constraint(expr=model.item.order_quantity == model.lot)
    solve(model)
    assert model.lot.value == approx(750, rel=1e-12)


def scaled(name, **keywords):
    model = host_of(general(**YOGHURT))
    model.room = pyo.Var(bounds=(0, 500))
    model.fits = pyo.Constraint(expr=model.item.order_quantity <= model.room)
    model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    model.scaling_factor[model.find_component(name)] = 0.01
    return pyo.TransformationFactory("core.scale_model").create_using(model, **keywords)


def test_scaling_is_honoured_or_refused_by_name():
    solve(model := scaled("room", rename=False))
    assert model.goal() == approx(best(**YOGHURT, max_order_quantity=500), rel=1e-8)
    with pytest.raises(
        invopt.InputError, match=r"item.order_quantity: .* scale_model|core.scale_model"
    ):
        solve(scaled("item.order_quantity", rename=False))
    with pytest.raises(invopt.InputError, match="rename=False"):
        solve(scaled("room"))


def test_edited_numbers_are_refused():
    solve(model := host_of(general(**YOGHURT)))
    model.item.numbers["demand_rate"] = 1200
    for call in (lambda: solve(model), lambda: invopt.result_of(model.item)):
        with pytest.raises(invopt.InputError, match=r'numbers\["demand_rate"\].*mutable Param'):
            call()


@pytest.mark.parametrize("changed", ["demand", "room", "cap", "fee"])
def test_a_result_is_withheld_once_its_model_changes(changed):
    model = pyo.ConcreteModel()
    for name, value in {"demand": 120, "room": 500, "cap": 2, "fee": 1}.items():
        model.add_component(name, pyo.Param(initialize=value, mutable=True))
    model.extra = pyo.Var(bounds=(0, model.cap))
    model.item = invopt.block(general(**YOGHURT), demand_rate=model.demand)
    model.fits = pyo.Constraint(expr=model.item.peak_stock - 50 * model.extra <= model.room)
    model.goal = pyo.Objective(expr=model.item.cost_rate + 0.01 * model.fee * model.extra)
    solve(model)
    twin = model.clone()
    model.component(changed).value *= 2
    with pytest.raises(invopt.InputError, match=f"{changed} has changed"):
        invopt.result_of(model.item)
    assert invopt.result_of(twin.item).values["peak_stock"] == approx(600)


def test_a_result_is_withheld_after_a_solve_that_failed():
    solve(model := host_of(general(**YOGHURT, min_order_quantity=100)))
    model.fits = pyo.Constraint(expr=model.item.peak_stock <= 50)
    solve(model, Condition.infeasible)
    with pytest.raises(invopt.InputError, match="ended as infeasible"):
        invopt.result_of(model.item)


@pytest.mark.parametrize("is_coupled", [False, True])
def test_what_is_linear_never_reaches_bonmin(is_coupled, monkeypatch):
    monkeypatch.setattr("invopt.embedding.solver.subproblems.choose_integers", None)
    model = host_of(general(**YOGHURT))
    cost, least = lot_sizing(model, [177, 45, 126, 90, 196, 56, 61, 152, 76, 171, 47, 186])
    model.goal.expr += cost
    if is_coupled:
        model.space = pyo.Constraint(expr=model.item.peak_stock + model.kept[11] <= 600)
    solve(model)
    assert model.goal() == approx(
        least + best(**YOGHURT, max_peak_stock=600 if is_coupled else 1e4)
    )


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_a_linear_host_has_duals_and_a_bound(sense):
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(bounds=(0, 9)), pyo.Var(within=pyo.Integers, bounds=(0, 2))
    model.enough = pyo.Constraint(expr=model.x + 2 * model.y + 1 >= 7.5)
    model.side = Disjunction(expr=[[model.x <= 1], [model.x >= 2]])
    model.goal = pyo.Objective(expr=sense * (3 * model.x + model.y + 5), sense=sense)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    problem = solve(model).problem
    assert (model.x(), model.y(), model.dual[model.enough]) == approx((2.5, 2, 3 * sense))
    assert (problem.lower_bound, problem.upper_bound) == approx((14.5 * sense,) * 2)
    model.x.setub(1)
    solve(model, Condition.infeasible)


@pytest.mark.parametrize("has_block", [False, True])
def test_a_disjunction_needs_no_bounds(has_block):
    model = host_of(general(**YOGHURT)) if has_block else pyo.ConcreteModel()
    model.x, model.y = pyo.Var(within=pyo.NonNegativeReals), pyo.Var(within=pyo.NonNegativeReals)
    model.side = Disjunction(expr=[[model.y >= 9e6, model.x == 0], [model.x >= 5e6, model.y == 0]])
    if has_block:
        model.tie = pyo.Constraint(expr=model.item.peak_stock <= model.x + model.y)
    else:
        model.goal = pyo.Objective(expr=0)
    model.goal.expr += model.x + model.y
    solve(model)
    assert (model.x(), model.y()) == approx((5e6, 0))
    model.goal.expr -= 2 * model.y
    solve(model, Condition.unbounded)


def test_an_integer_can_improve_without_end():
    model = host_of(general(**YOGHURT))
    model.count = pyo.Var(within=pyo.NonNegativeIntegers)
    model.above = pyo.Constraint(expr=model.count >= model.item.peak_stock)
    model.goal.expr -= model.count
    solve(model, Condition.unbounded)


@pytest.mark.parametrize(
    ("name", "before"), [pytest.param("decay_start", 9, marks=pytest.mark.slow), ("decay_rate", 20)]
)
def test_a_param_can_go_to_zero(name, before):
    given, model = YOGHURT | {"decay_start": 3}, pyo.ConcreteModel()
    model.value = pyo.Param(initialize=before, mutable=True)
    model.item = invopt.block(general(**given), **{name: model.value})
    model.goal = pyo.Objective(expr=model.item.cost_rate)
    for model.value in (before, 0, 0):
        solve(model)
        assert model.goal() == approx(best(**given | {name: model.value()}), rel=1e-8)


def test_a_wild_start_gives_no_false_optimum():
    model = host_of(general(**YOGHURT))
    model.item.only_case.variables["until_cycle_length"].value = 1e-11
    solve(model)
    assert model.goal() == approx(best(**YOGHURT), rel=1e-9)


@pytest.mark.parametrize(
    ("room", "cycles"), [(50, 9), pytest.param(14, 32, marks=pytest.mark.slow)]
)
def test_a_horizon_finds_the_count_that_fits(room, cycles):
    model = host_of(general(demand_rate=37, order_cost=56, holding_cost=0.05, horizon=12))
    model.fits = pyo.Constraint(expr=model.item.peak_stock <= room)
    solve(model)
    assert model.goal() == approx(56 * cycles + 0.05 * 37 * 12**2 / 2 / cycles, rel=1e-9)


@pytest.mark.slow
def test_multiples_of_a_cycle_with_cost_breaks_match_enumeration():
    rows = [(60, 500), (150, 700), (25, 260)]
    items = [
        general(**YOGHURT | {"demand_rate": d}, unit_cost_breaks=f"{q}: 0.84") for d, q in rows
    ]
    model = on_one_cycle(items)
    model.times = pyo.Var(range(3), within=pyo.Integers, bounds=(1, 2))
    for i, tie in model.same.items():
        tie.set_value(model.shop[i].cycle_length == model.times[i] * model.cycle)
    model.goal.expr += 30 / model.cycle
    solve(enumerated := model.clone())
    solve(model, options={"enumeration_limit": 1})
    assert model.goal() == approx(enumerated.goal(), rel=1e-8)


@pytest.mark.slow
def test_a_nonlinear_parameter_among_many_choices():
    model = pyo.ConcreteModel()
    model.cooling = pyo.Var(bounds=(0, 30))
    rate, items = (
        0.1 * pyo.exp(-model.cooling / 4),
        [general(**SHOP, demand_rate=d) for d in (90, 150)],
    )
    model.shop = pyo.Block(range(2), rule=lambda _, i: invopt.block(items[i], decay_rate=rate))
    model.goal = pyo.Objective(expr=sum(model.shop[:].cost_rate) + model.cooling)
    solve(enumerated := model.clone())
    solve(model, options={"enumeration_limit": 1})
    assert model.goal() == approx(enumerated.goal(), rel=1e-8)


def test_a_node_limit_keeps_the_best_plan():
    draw, model = random.Random(1), host_of(general(**YOGHURT))
    model.take = pyo.Var(range(30), within=pyo.Binary)
    model.over = pyo.Var(range(4), bounds=(0, None))
    model.split = pyo.ConstraintList()
    for over in model.over.values():
        weights = [draw.randint(1, 99) for _ in model.take]
        taken = sum(w * x for w, x in zip(weights, model.take.values(), strict=True))
        model.split.add(taken - over == sum(weights) // 2)
    model.goal.expr += sum(model.over.values())
    results = solve(model, Condition.maxEvaluations, options={"node_limit": 3})
    assert results.solver.status == pyo.SolverStatus.aborted
    assert model.goal() == approx(results.problem.upper_bound)
    assert invopt.result_of(model.item).objective == approx(best(**YOGHURT))


def test_a_time_limit_keeps_the_best_plan(monkeypatch):
    def expire(search, *_, **__):
        search.settings.deadline = 0
        search.settings.seconds_left()

    monkeypatch.setattr(HostSearch, "_local_search", expire)
    model = random_host(1, 4)
    results = solve(model, Condition.maxTimeLimit, options={"enumeration_limit": 1})
    result = invopt.result_of(model.shop[0])
    assert model.goal() == approx(results.problem.upper_bound)
    assert (result.status, result.check["method"]) == ("feasible", "simulation")
    assert "Order " in result._repr_html_()


def test_a_long_search_says_how_to_bound_it(monkeypatch, caplog):
    monkeypatch.setattr("invopt.embedding.solver.solve._SECONDS_BEFORE_NOTICE", 0)
    with caplog.at_level(logging.WARNING, "invopt"):
        solve(host_of(general(**EOQ)), timelimit=600)
        assert not caplog.text
        solve(host_of(general(**EOQ)))
    assert "timelimit=" in caplog.text


def test_an_integer_without_a_bound_ends():
    model = pyo.ConcreteModel()
    model.count, model.on = pyo.Var(within=pyo.NonNegativeIntegers), pyo.Var(within=pyo.Binary)
    model.most = pyo.Constraint(expr=model.count * model.on <= 7.5)
    model.goal = pyo.Objective(expr=(model.count - 2) * model.on, sense=pyo.maximize)
    solve(model)
    assert model.goal() == 5


@pytest.mark.parametrize(
    "name",
    [
        "delayed_decay",
        "trade_credit",
        pytest.param("variable_cycle", marks=pytest.mark.slow),
        pytest.param("two_warehouse", marks=pytest.mark.slow),
    ],
)
def test_big_m_takes_a_block_as_it_comes(name):
    model = host_of(shipped(name), **({"cycles": range(3, 6)} if name == "variable_cycle" else {}))
    solve(plain := model.clone())
    variables = model.component_data_objects(pyo.Var, descend_into=(pyo.Block, Disjunct))
    assert all(None not in each.bounds for each in variables)
    pyo.TransformationFactory("gdp.bigm").apply_to(model)
    solve(model)
    assert model.goal() == approx(plain.goal(), rel=1e-8)


def test_another_solver_takes_a_block_under_big_m(tmp_path):
    item = general(
        **EOQ, unit_cost=1, unit_cost_breaks="400: 0.98", max_cycle_length=1, min_cycle_length=0.01
    )
    pyo.TransformationFactory("gdp.bigm").apply_to(model := host_of(item))
    model.write(str(tmp_path / "item.nl"))
    scip = Scip()
    scip.hideOutput()
    scip.readProblem(str(tmp_path / "item.nl"))
    scip.setParam("limits/gap", 1e-6)
    scip.optimize()
    assert scip.getObjVal() == approx(invopt.solve(item).objective, rel=1e-5)


def test_default_bounds_do_not_hold_our_solver_back():
    model = host_of(general(**EOQ))
    model.long = pyo.Constraint(expr=model.item.order_quantity >= 2 * model.item.order_quantity.ub)
    solve(model)
    assert model.item.order_quantity() == approx(model.long.lb)


@pytest.mark.parametrize("form", ["SOS2", "INC", "CC", "DCC", "MC", "LOG", "DLOG"])
def test_piecewise_in_every_form(form):
    model = host_of(general(**YOGHURT))
    model.carried, model.freight = pyo.Var(bounds=(0, 2000)), pyo.Var(bounds=(0, 500))
    model.loaded = pyo.Constraint(expr=model.carried == model.item.order_quantity)
    model.tariff = pyo.Piecewise(
        model.freight, model.carried, pw_pts=[0, 200, 500, 1100, 2000], f_rule=[0, 80, 110, 122, 400],
        pw_constr_type="EQ", pw_repn=form,
    )  # fmt: skip
    model.goal.expr += model.freight * model.item.orders_per_time
    solve(model)
    at_corner = general(
        **YOGHURT | {"order_cost": 162}, min_order_quantity=1100, max_order_quantity=1100
    )
    assert model.goal() == approx(invopt.solve(at_corner).objective, rel=1e-8)


@pytest.mark.parametrize(
    ("term", "limits", "extra"),
    [
        (lambda m: pyo.ceil(m.fee) + pyo.floor(m.fee * m.fixed), {}, 5 + 9),
        (lambda m: 5 * abs(m.item.cycle_length - 7), {"cycle_length": 7}, 0),
        (lambda m: 1e-9 * abs(m.item.cycle_length - 7), {}, 0),
        (lambda m: pyo.Expr_if(pyo.inequality(100, m.item.order_quantity, 200), 1, 0), {}, 0),
        (lambda m: pyo.Expr_if(pyo.inequality(300, m.item.order_quantity, 800), 9, 0), {"min_order_quantity": 800}, 0),
        (lambda m: pyo.Expr_if(m.item.order_quantity >= 900, 0, 5), {"min_order_quantity": 900}, 0),
    ],
)  # fmt: skip
def test_kinks_jumps_and_functions_of_parameters(term, limits, extra):
    model = host_of(general(**YOGHURT))
    model.fee, model.fixed = pyo.Param(initialize=4.5, mutable=True), pyo.Var()
    model.fixed.fix(2)
    model.goal.expr += term(model)
    solve(model)
    assert model.goal() == approx(best(**YOGHURT, **limits) + extra, rel=1e-7)


def test_an_abs_that_is_pushed_up_tries_both_signs():
    model = host_of(general(**YOGHURT))
    model.away = pyo.Constraint(expr=abs(model.item.cycle_length - 5.2) >= 2)
    solve(model)
    assert model.goal() == approx(best(**YOGHURT, cycle_length=7.2), rel=1e-8)


def test_a_warm_start_is_the_first_plan_and_the_log_is_written(tmp_path):
    solve(model := random_host(1, 4))
    chosen = tuple(int(shop.choice[1].indicator_var.value) for shop in model.shop.values())
    options = {"enumeration_limit": 1, "max_iter": 1e3, "bound_push": 1}
    solve(model, warmstart=True, logfile=tmp_path / "solve.log", options=options)
    log = (tmp_path / "solve.log").read_text()
    assert log.index(f"invopt: choices {chosen}: optimum") == log.index("invopt: ")
    assert "Number of Iterations" in log


@pytest.mark.slow
def test_a_horizon_in_packs_and_days_starts_from_its_own_plan():
    given = {"demand_rate": 100, "order_cost": 40, "unit_cost": 2, "holding_cost": 0.02}
    item = general(**given, horizon=14, order_multiple=144, cycle_multiple=1)
    solve(model := host_of(item, cycles=range(2, 4)))
    assert model.goal() == approx(invopt.solve(item).objective, rel=1e-8)


def test_an_option_of_highs_is_checked_where_highs_is_not_needed():
    solve(host_of(general(**EOQ)), options={"highs.mip_rel_gap": 0.01})
    with pytest.raises(invopt.InputError, match="HiGHS has no option foo"):
        solve(host_of(general(**EOQ)), options={"highs.foo": 1})
