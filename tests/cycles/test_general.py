import math
import random

import pytest
from helpers import EOQ, general, outcome
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from random_items import random_item, wide
from slow_tails import slow_after
from stockpyl import eoq

import invopt
from invopt.cycles.nlp.compilation import compiled
from invopt.problems.instance import model_of

draws = st.integers(0, 10**6).map(random.Random)
# fmt: off
CREDIT = {"demand_rate": 1000, "price": 30, "unit_cost": 20, "holding_cost": 4, "interest_charged": 0.09, "interest_earned": 0.06, "credit_period": 30 / 365}
MANY_LAWS = {
    "demand_rate": 200, "price_slope": 4, "demand_slope": 30, "ramp_end": 0.6, "demand_per_stock": 0.02,
    "decay_start": 0.2, "decay_rate": 0.05, "weibull_scale": 0.04, "weibull_shape": 2, "impatience": 0.3,
    "order_cost": 150, "unit_cost": 20, "holding_cost": 1, "holding_cost_slope": 0.3, "spoilage_cost": 2,
    "backorder_cost": 5, "lost_sale_cost": 10,
}
RECIPROCAL = {
    "demand_rate": 200, "price_slope": 4, "order_cost": 250, "unit_cost": 20, "holding_cost": 1, "backorder_cost": 5,
    "lost_sale_cost": 25, "decay_rate": 0.08, "decay_start": 1 / 12, "impatience": 0.1, "backlog_law": "reciprocal",
}
TREND = {"demand_rate": 0, "demand_slope": 900, "order_cost": 9, "holding_cost": 2}
OPTIMA = [
    (EOQ | {"order_multiple": 48}, 68.51111111, {"order_quantity": 288}),
    ({"demand_rate": 200, "production_rate": 1000, "order_cost": 100, "holding_cost": 5, "backorder_cost": 10}, 326.5986324, {"order_quantity": 122.4745}),
    ({"demand_rate": 12000, "order_cost": 50, "holding_cost": 2, "spoilage_cost": 10, "decay_rate": 0.05}, 1732.883941, {"order_quantity": 693.1536}),
    (RECIPROCAL, 660.9175532, {"price": 35.9722, "peak_backlog": 26.48036}),
    (CREDIT | {"order_cost": 10}, 9807.357478, {"order_quantity": 58.72202}),
    (CREDIT | {"order_cost": 60}, 9313.679061, {"order_quantity": 143.839}),
    (MANY_LAWS, 937.7536507, {"price": 37.61671, "fill_rate": 0.8091834}),
    (MANY_LAWS | {"discount_rate": 0.12}, 845.0269211, {"cycle_length": 1.339371}),
    (TREND | {"horizon": 1}, 125.2604104, {"cycles": 7}),
    (TREND | {"horizon": 2}, 345.7768199, {"cycles": 20}),
    ({"horizon": 11, "demand_rate": 6, "demand_slope": 1, "order_cost": 30, "holding_cost": 1}, 291.2136299, {"cycles": 5}),
]
# fmt: on


@pytest.mark.parametrize(("parameters", "objective", "values"), slow_after(6, OPTIMA))
def test_optimum(parameters, objective, values):
    result = invopt.solve(general(**parameters))
    assert result.objective == approx(objective, rel=1e-8)
    assert {key: result.values[key] for key in values} == approx(values, rel=1e-5)
    assert not result.warnings


def agrees(parameters, quantity, cost):
    result = invopt.solve(general(**parameters))
    assert result.values["order_quantity"] == approx(quantity, rel=1e-6)
    assert result.objective == approx(cost, rel=1e-8)


@pytest.mark.slow
@given(draw=draws)
def test_the_classic_models_agree_with_stockpyl(draw):
    fixed, holding, demand = wide(draw, 1, 1e3), wide(draw, 0.01, 100), wide(draw, 1, 1e6)
    base = {"order_cost": fixed, "holding_cost": holding, "demand_rate": demand}
    agrees(base, *eoq.economic_order_quantity(fixed, holding, demand))
    waiting, rate = holding * wide(draw, 0.1, 100), demand * wide(draw, 1.05, 20)
    quantity, _, cost = eoq.economic_order_quantity_with_backorders(fixed, holding, waiting, demand)
    agrees(base | {"backorder_cost": waiting}, quantity, cost)
    agrees(
        base | {"production_rate": rate},
        *eoq.economic_production_quantity(fixed, holding, demand, rate),
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["all_units", "incremental"])
@given(draw=draws)
def test_discounts_agree_with_stockpyl(kind, draw):
    fixed, rate, demand, cost = (
        wide(draw, 5, 500),
        wide(draw, 0.1, 0.5),
        wide(draw, 100, 1e5),
        wide(draw, 1, 100),
    )
    first = math.ceil(math.sqrt(2 * fixed * demand / rate / cost) * wide(draw, 0.4, 4))
    breaks, costs = (
        [0, first, 3 * first],
        [cost, cost * draw.uniform(0.98, 1), cost * draw.uniform(0.95, 0.98)],
    )
    reference = getattr(eoq, f"economic_order_quantity_with_{kind}_discounts")
    quantity, _, total = reference(fixed, rate, demand, breaks, costs)
    parameters = {
        "order_cost": fixed,
        "holding_rate": rate,
        "demand_rate": demand,
        "unit_cost": cost,
    }
    text = f"{breaks[1]}: {costs[1]}; {breaks[2]}: {costs[2]}"
    agrees(parameters | {"unit_cost_breaks": text, "unit_cost_break_kind": kind}, quantity, total)


@pytest.mark.parametrize(
    "formulation", slow_after(1, ["delayed_decay", "two_warehouse", "trade_credit", "production"])
)
@given(draw=draws)
def test_matching_settings_give_a_papers_optimum(formulation, draw):
    instance = random_item(formulation, draw)
    settings = model_of(instance)[0].formulation.conventions
    paper, ours = invopt.solve(instance), invopt.solve(general(**instance.parameters, **settings))
    assert ours.objective == approx(paper.objective, rel=1e-8)
    assert ours.values["order_quantity"] == approx(paper.values["order_quantity"], rel=1e-5)


@pytest.mark.slow
@given(draw=draws)
def test_free_order_times_are_never_worse_than_variable_cycle(draw):
    instance = random_item("variable_cycle", draw).changed(charge_all_units=True)
    free = invopt.solve(general(**instance.changed(charge_all_units=None).parameters))
    assert free.objective >= invopt.solve(instance).objective - 1e-8 * abs(free.objective)


def test_a_part_left_out_adds_no_variable_and_no_case():
    structure, _ = model_of(general(**EOQ))
    (case,) = structure.cases
    assert compiled(structure, case, 0).variable_names == ["until_cycle_length"]
    assert list(invopt.solve(general(**EOQ)).costs) == ["ordering", "holding"]


def test_the_data_rule_cases_out_before_solving():
    result = invopt.solve(general(**CREDIT, order_cost=60, decay_rate=0.1, decay_start=0.2))
    endings = {each["case"]: each["status"] for each in result.candidates}
    assert endings["decay_start <= credit_period <= cycle_length"] == "ruled out"
    assert list(endings.values()).count("ruled out") == 2


@pytest.mark.parametrize("shape", [0.2, 0.5, 1, 1.3, 8])
def test_any_weibull_shape_is_confirmed(shape):
    result = invopt.solve(
        general(**EOQ, unit_cost=2, weibull_scale=0.3, weibull_shape=shape, decay_start=0.05)
    )
    assert result.check["deviation"] < 1e-7


def test_falling_demand_limits_the_cycle():
    result = invopt.solve(
        general(demand_rate=100, demand_slope=-200, order_cost=50, holding_cost=1)
    )
    assert result.values["cycle_length"] == approx(0.5)
    assert "demand falls to zero" in result.warnings[0]


def test_a_dip_in_demand_limits_the_cycle_too():
    dip = {"demand_rate": 100, "demand_slope": -300, "demand_curvature": 200}
    result = invopt.solve(general(**dip, order_cost=500, holding_cost=1))
    assert result.values["cycle_length"] == approx(0.5)


def test_the_rented_store_follows_the_own_one_unless_told_otherwise():
    perishable = EOQ | {"unit_cost": 1, "decay_rate": 0.3}
    two_stores = invopt.solve(general(**perishable, own_capacity=50))
    assert two_stores.objective == approx(invopt.solve(general(**perishable)).objective)
    assert two_stores.values["rented_empty_time"] > 0


def test_orders_over_a_horizon_may_take_different_cost_tiers():
    parameters = {
        "demand_rate": 100,
        "horizon": 5,
        "order_cost": 5,
        "holding_cost": 0.1,
        "unit_cost": 10,
    }
    result = invopt.solve(
        general(**parameters, unit_cost_breaks="400: 9.5", max_order_quantity=400)
    )
    assert max(cycle["order_quantity"] for cycle in result.schedule) == approx(400)
    assert result.objective == approx(400 * 9.5 + 100 * 10 + 2 * 5 + 0.1 * (800 + 50))


@pytest.mark.parametrize(
    ("extra", "words"),
    [
        ({"production_ratio": 2, "credit_period": 1, "interest_charged": 0.1, "unit_cost": 1}, "combined with credit_period"),
        ({"production_ratio": 2, "own_capacity": 5}, "combined with own_capacity"),
        ({"own_capacity": 5, "horizon": 3}, "combined with horizon"),
        ({"production_rate": 2000, "horizon": 3}, "combined with horizon"),
        ({"production_rate": 1000}, "does not exceed the demand"),
        ({"impatience": 0.5}, "no effect without backorder_cost"),
        ({"rented_holding_cost": 1}, "no effect without own_capacity"),
        ({"interest_earned": 0.1, "credit_period": 1}, "no effect without price"),
        ({"holding_rate": 0.2}, "Give unit_cost"),
        ({"cycles": 3}, "no effect without horizon"),
        ({"max_price": 3}, 'no number called "price"'),
        ({"demand_slope": -500, "horizon": 3}, "negative at time 3"),
        ({"unit_cost": 1, "unit_cost_breaks": "800: 0.7; 400: 0.8"}, "rising order"),
    ],
)  # fmt: skip
def test_nothing_given_is_ignored(extra, words):
    with pytest.raises(invopt.InputError, match=words):
        general(**EOQ | extra)


def test_stock_that_costs_nothing_has_no_best_cycle():
    assert outcome(general(demand_rate=10, order_cost=5)).status == "unbounded"


@pytest.mark.slow
def test_growing_demand_can_give_a_far_longer_cycle_the_best_optimum():
    item = general(
        demand_rate=152, demand_slope=8, demand_curvature=2, price_slope=1.125, order_cost=158,
        unit_cost=24.7, holding_cost=14, decay_rate=0.38, decay_slope=0.13, production_rate=636,
        backorder_cost=5.75, backlog_fraction=0.86, impatience=0.2, backlog_law="reciprocal",
        lost_sale_cost=69, discount_rate=0.039, discounting="per_cycle",
    )  # fmt: skip
    best, near = invopt.solve(item), invopt.solve(item.changed(max_cycle_length=2))
    assert near.values["cycle_length"] < 1 < 10 < best.values["cycle_length"]
    assert best.objective > 3 * near.objective


def test_a_vanishing_phase_does_not_stall_the_simulator():
    spoiling = EOQ | {"unit_cost": 1, "decay_rate": 0.1}
    result = invopt.solve(general(**spoiling, decay_start=1e-300))
    assert result.objective == approx(invopt.solve(general(**spoiling)).objective)


@pytest.mark.parametrize("limit", ["max_cycle_length", "max_order_quantity"])
def test_a_cycle_crushed_by_a_limit_is_infeasible(limit):
    assert outcome(general(**EOQ, **{limit: 0})).status == "infeasible"


@pytest.mark.parametrize("call", [invopt.solve, invopt.sensitivity])
def test_numbers_that_overflow_get_a_message(call):
    with pytest.raises(invopt.InputError, match="one time unit"):
        call(general(**EOQ, horizon=365, demand_growth=5))
