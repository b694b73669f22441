"""Units, shelf lives, reference prices, price lists, and the figures beside a policy."""

import math
import subprocess
import sys

import pandas as pd
import pytest
from helpers import EOQ, SINGLE_EXAMPLES, general, outcome, shipped
from pytest import approx

import invopt

MILK = {
    "demand_rate": 120,
    "order_cost": 40,
    "unit_cost": 0.9,
    "holding_cost": 0.004,
    "decay_rate": 0.02,
}


def solved(**parameters):
    return invopt.solve(general(**parameters))


@pytest.mark.parametrize(
    ("name", "text", "per_week"),
    [
        ("demand_rate", "10/day", 70), ("demand_rate", "40 per 4 weeks", 10), ("holding_rate", "36.5 % p.a.", 0.007),
        ("shelf_life", "3 months", 365 / 28), ("demand_slope", "2/day²", 98), ("decay_slope", "1 %/day/week", 0.07),
        ("holding_cost", "€0.5 per unit and day", 3.5), ("max_cycle_length", "84 hours", 0.5), ("min_fill_rate", "95 %", 0.95),
        ("max_orders_per_time", "365 a year", 7), ("price_slope", "3/day", 21), ("weibull_scale", "0.1/day", 4.9),
    ],
)  # fmt: skip
def test_a_unit_is_converted_by_its_parameters_dimension(name, text, per_week):
    given = MILK | {"weibull_scale": 0.1, "weibull_shape": 2, name: text, "time_unit": "week"}
    assert general(**given).parameters[name] == approx(per_week)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"shelf_life": "9/day"}, "does not fit"),
        ({"holding_cost": "25 %/year", "time_unit": "day"}, "as holding_rate"),
        ({"demand_rate": "840/week", "decay_rate": "2 %/day"}, "time_unit is missing"),
        ({"holding_rate": "25 %/year"}, "time_unit is missing"),
        ({"demand_rate": "840/weak"}, "is text"),
        ({"min_order_quantity": "5 cases"}, "Only units of time are converted"),
        ({"time_unit": "season"}, "not a choice"),
        ({"unit_cost_breaks": "0: 1; 50: 0.8"}, "Leave unit_cost out"),
    ],
)
def test_a_unit_that_cannot_be_meant_is_one_fault(changes, words):
    with pytest.raises(invopt.InputError, match=words) as failure:
        general(**MILK | changes)
    assert len(failure.value.faults) == 1


def test_a_copy_converts_its_units_afresh():
    item = general(demand_rate="840/week", order_cost=40, holding_cost="0.004/day", time_unit="day")
    daily, weekly = invopt.solve(item), invopt.solve(item.changed(time_unit="week"))
    assert (weekly.time_unit, weekly.objective) == ("week", approx(7 * daily.objective))
    with pytest.raises(invopt.InputError, match="one time_unit"):
        invopt.Portfolio([item, item.changed(time_unit="week")])


@pytest.mark.parametrize("name", ["yoghurt", "delayed_decay", "production", "season"])
def test_a_shelf_life_is_the_oldest_age(name):
    life = 0.7 * invopt.solve(shipped(name)).values["stockout_time"]
    limited = invopt.solve(shipped(name, max_stockout_time=life))
    assert invopt.solve(shipped(name, shelf_life=life)).objective == approx(limited.objective)


def test_a_shelf_life_is_named_in_a_conflict_and_priced_once():
    assert set(outcome(general(**MILK, shelf_life=3, min_cycle_length=4)).conflict) == {
        "shelf_life",
        "min_cycle_length",
    }
    own = invopt.solve(general({"shelf_life": "stockout_time <= shelf_life"}, **MILK, shelf_life=3))
    assert own.constraints == solved(**MILK, shelf_life=3).constraints
    assert own.constraints["shelf_life"]["shadow_price"] > 1


@pytest.mark.parametrize(
    "name", ["shelf_life", "lead_time", "reference_price", "currency", "current_cycle_length"]
)
def test_data_with_a_new_name_stay_data(name):
    parameters = MILK | {"price_slope": 10}
    item = invopt.Instance("general", parameters, [f"cycle_length <= 2 * {name}"], {name: 1.5})
    result = invopt.solve(item)
    assert result.values == approx(solved(**parameters, max_cycle_length=3).values)
    assert (result.currency, result.current) == ("", {})


@pytest.mark.parametrize("extra", [{}, {"horizon": 20}, {"price_slope": 9}])
def test_demand_rate_is_the_demand_at_the_reference_price(extra):
    juice = {"order_cost": 20, "unit_cost": 2.01, "holding_rate": 0.005, "price_elasticity": -2.712}
    today = solved(**juice, **extra, demand_rate=217, reference_price=2.87, price=2.87)
    assert today.values["revenue_rate"] == approx(217 * 2.87)
    slope, scale = extra.get("price_slope", 0), 2.87**2.712
    plain = solved(
        **juice | extra | {"price_slope": slope * scale}, demand_rate=(217 + slope * 2.87) * scale
    )
    assert solved(**juice, **extra, demand_rate=217, reference_price=2.87).objective == approx(
        plain.objective
    )


@pytest.mark.parametrize(
    "changes", [{"min_order_quantity": 10}, {}, {"unit_cost_breaks": "0: 5; 100: 4.5"}]
)
def test_a_price_list_needs_no_unit_cost(changes):
    item = {
        "demand_rate": 20,
        "order_cost": 2,
        "holding_rate": 0.25,
        "unit_cost_breaks": "10: 5; 100: 4.5",
    }
    assert solved(**item | changes).objective == approx(
        110 if "unit_cost_breaks" in changes else 110.25
    )


@pytest.mark.parametrize("lead_time", [0, 2, 9.5, 25])
def test_the_reorder_point_covers_sales_and_decay_during_the_lead_time(lead_time):
    values = solved(**MILK, cycle_length=5, lead_time=lead_time).values
    whole, rest = divmod(lead_time, 5)
    expected = whole * values["order_quantity"] + 120 / 0.02 * math.expm1(0.02 * rest)
    assert values["reorder_point"] == approx(expected, abs=1e-5)


def test_the_reorder_point_with_a_backlog_and_over_a_horizon():
    values = solved(**EOQ, backorder_cost=0.1, lead_time=0.05).values
    assert values["reorder_point"] == approx(1300 * 0.05 - values["peak_backlog"])
    season = pd.DataFrame([EOQ | {"horizon": 1, "lead_time": 0.3}])
    assert invopt.solve_table(season)["reorder_point"][0] == approx(390)


@pytest.mark.parametrize(
    "name", [name for name in SINGLE_EXAMPLES if "horizon" not in shipped(name).parameters]
)
def test_the_simulator_confirms_the_reorder_point(name):
    length = invopt.solve(shipped(name)).values["cycle_length"]
    result = invopt.solve(shipped(name, lead_time=1.9 * length))
    assert 0.5 < result.values["reorder_point"] / result.values["order_quantity"] < 2


@pytest.mark.parametrize(("size", "packs", "order"), [(12, 56, 672), (0.1, 6726, 672.6)])
def test_an_order_is_exactly_its_packs(size, packs, order):
    values = solved(**MILK, order_multiple=size).values
    assert (values["packs"], values["order_quantity"]) == (packs, order)


def test_waste_stands_beside_the_costs():
    result = solved(**MILK, spoilage_cost=0.1)
    units = result.values["order_quantity"] / result.values["cycle_length"] - 120
    assert (result.waste["units"], result.waste["cost"]) == approx((units, units))
    assert result.costs["purchasing"] == approx(0.9 * (120 + units))
    paper = invopt.solve(shipped("variable_cycle", charge_all_units=True))
    assert paper.waste["cost"] == approx(
        paper.waste["units"] * paper.instance.parameters["unit_cost"]
    )


@pytest.mark.parametrize(
    "today", [{"current_order_quantity": 100}, {"current_cycle_length": 1 / 13}]
)
def test_the_saving_against_todays_policy(today):
    result = solved(**EOQ, **today)
    assert result.current["saving"] == approx(8 * 13 + 0.225 * 50 - result.objective)
    limited = solved(**EOQ, **today, max_order_quantity=50)
    assert limited.current["saving"] < 0
    assert "breaks a limit" in limited.warnings[0]


def test_help_imports_no_numerical_library():
    command = [sys.executable, "-X", "importtime", "-m", "invopt", "solve", "--help"]
    imported = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert not [name for name in ("casadi", "scipy", "pyomo.core", "pandas") if name in imported]


def test_importing_invopt_registers_its_solver():
    code = "import invopt, pyomo.environ as pyo; print(pyo.SolverFactory('invopt').name)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "invopt\n"
