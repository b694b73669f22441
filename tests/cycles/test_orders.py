"""Leftovers, whole days, items that are left out, and the verdicts on those that do not pay."""

import json
import math
import random
from itertools import product
from pathlib import Path

import ordinary_items
import pandas as pd
import pyomo.environ as pyo
import pytest
from helpers import general, host_of, outcome, shipped
from pytest import approx
from slow_tails import slow_after

import invopt
from invopt.methods import Budget, solve_all
from invopt.studies.sensitivity import base_policy

MILK = {
    "demand_rate": 120,
    "order_cost": 40,
    "unit_cost": 0.9,
    "holding_cost": 0.004,
    "decay_rate": 0.02,
}
ITEM = {
    "demand_rate": 20,
    "order_cost": 50,
    "unit_cost": 4,
    "holding_cost": 0.02,
    "decay_rate": 0.01,
}
SLOW = {"demand_rate": 0.5, "order_cost": 4, "unit_cost": 3, "price": 12, "holding_cost": 0.004}
PLAIN = {"demand_rate": 100, "order_cost": 40, "unit_cost": 2, "holding_cost": 0.02}
LOST = {"demand_rate": 12000, "order_cost": 50, "holding_cost": 2}


@pytest.mark.parametrize(
    ("parameters", "objective", "values"),
    slow_after(3, [
        (MILK | {"cycle_length": 7, "order_multiple": 12}, 124.7713108, {"order_quantity": 912, "written_off": 912 * math.exp(-0.14) - 6000 * (1 - math.exp(-0.14))}),
        (SLOW | {"shelf_life": 10, "order_multiple": 12}, 1.962, {"cycle_length": 10, "written_off": 7, "spoiled_fraction": 7 / 12}),
        (ITEM | {"shelf_life": 4, "min_order_quantity": 100, "salvage_value": 1.5}, 106.1710889, {"order_quantity": 100}),
        (MILK | {"cycle_multiple": 1}, 122.8256119, {"cycle_length": 5}),
        (ITEM | {"demand_rate": 100, "price_slope": 10, "cycle_multiple": 1, "order_multiple": 100, "shelf_life": 9}, 76.34299382, {"cycle_length": 7, "price": 7.2416906}),
        (LOST | {"lost_sale_cost": 1}, 1549.193338, {"fill_rate": 1}),
        (LOST | {"lost_sale_cost": 0.1, "backlog_fraction": 0, "optional": True}, 1200, {"order_quantity": 0}),
    ]),
)  # fmt: skip
def test_known_optima_alone_in_a_table_and_in_a_block(parameters, objective, values):
    result = invopt.solve(general(**parameters))
    assert result.objective == approx(objective, rel=1e-8)
    assert {name: result.values[name] for name in values} == approx(values, rel=1e-6)
    assert invopt.solve_table(pd.DataFrame([parameters]))["objective"][0] == approx(objective)
    model = host_of(general(**parameters))
    pyo.assert_optimal_termination(pyo.SolverFactory("invopt").solve(model))
    assert invopt.result_of(model.item).objective == approx(objective)


@pytest.mark.parametrize(
    "extra",
    slow_after(1, [{"backorder_cost": 0.3}, {"unit_cost_breaks": "250: 3.8"}, {"discount_rate": 0.002, "lead_time": 9}, {"production_rate": 70}, {"own_capacity": 60}]),
)  # fmt: skip
def test_whole_days_and_packs_are_the_best_of_all_of_them(extra):
    item = general(**ITEM, **extra, cycle_multiple=2, order_multiple=70)
    every = [
        item.changed(cycle_length=2 * n, min_order_quantity=70 * k, max_order_quantity=70 * k)
        for n in range(3, 9)
        for k in range(2, 6)
    ]
    best = min(r.objective for r in solve_all(every, Budget(diagnose=False)) if r.objective)
    result = invopt.solve(item)
    assert result.objective == approx(best, rel=1e-7)
    assert (result.values["cycle_length"] % 2, result.values["order_quantity"] % 70) == (0, 0)


@pytest.mark.parametrize(
    "name", slow_after(1, ["delayed_decay", "trade_credit", "two_warehouse", "production"])
)
def test_a_papers_model_takes_leftovers(name):
    free = invopt.solve(shipped(name)).values
    limits = {"shelf_life": free["stockout_time"] / 2, "min_peak_stock": 0.7 * free["peak_stock"]}
    result = invopt.solve(shipped(name, **limits, price=free.get("price")))
    assert result.values["written_off"] > 0.05 * free["peak_stock"]


@pytest.mark.slow
def test_a_results_own_decisions_give_it_again():
    items = [
        general(**ITEM | {"demand_rate": demand, "decay_rate": decay}, order_multiple=pack, **extra)
        for demand in (3, 10, 45, 200)
        for decay in (0.004, 0.02, 0.1)
        for pack in (6, 24, 100)
        for extra in ({}, {"backorder_cost": 0.5}, {"price_slope": demand / 12})
    ]
    first = [result for result in solve_all(items) if result.status == "optimal"]
    again = solve_all([r.instance.changed(**base_policy(r)) for r in first])
    assert len(first) > 90
    assert [r.objective for r in again] == approx([r.objective for r in first], rel=1e-7)
    assert {r.values["written_off"] for r in again} == {0}


def test_an_infeasible_limit_on_time_points_to_shelf_life():
    assert (
        "give shelf_life in place of max_stockout_time"
        in outcome(general(**SLOW, max_stockout_time=10, order_multiple=12)).message
    )
    assert (
        "shelf_life"
        not in outcome(general(**SLOW, max_order_quantity=10, order_multiple=12)).message
    )


@pytest.mark.parametrize(
    ("changes", "words"),
    slow_after(5, [
        ({"demand_rate": 10, "price_slope": 2}, ["no price that customers pay", "approaches 0 "]),
        ({"demand_rate": 100, "price_slope": 10, "production_rate": 35}, ["without a stop", "approaches 87.5 "]),
        ({"backlog_fraction": 0, "lost_sale_cost": 2}, ["lost_sale_cost, 2", "unit_cost, 4", "approaches 40 "]),
        ({"lost_sale_cost": 2, "order_multiple": 12, "cycle_multiple": 1}, ["best not to stock", "approaches 40 "]),
        (PLAIN | {"decay_rate": None, "lost_sale_cost": 1, "order_multiple": 12, "cycle_multiple": 1}, ["best not to stock", "approaches 100 "]),
        ({"demand_rate": 43.75532455366957, "order_cost": 3.171216799238979, "price_slope": 9.296334924764151, "decay_rate": 0.09645122473388024, "impatience": 0.4253602550770577, "unit_cost": 3.9641918751722574, "holding_cost": None, "holding_rate": 0.001376156729732108, "backorder_cost": 0.34681952523558857, "lost_sale_cost": 2.1893259170728507, "production_rate": 31.56856452625078}, ["no price that customers pay", "approaches 0 "]),
        ({"salvage_value": 9}, ["only to be written off", "salvage_value"]),
    ]),
)  # fmt: skip
def test_an_item_without_an_optimum_says_why(changes, words):
    result = outcome(general(**ITEM).changed(**changes))
    assert result.status == "unbounded"
    assert [each for each in words if each not in result.message] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "parameters",
    [
        {"demand_rate": 0.72, "order_cost": 25.2, "impatience": 0.0355, "unit_cost": 0.795, "holding_rate": 0.00047, "backorder_cost": 0.01, "lost_sale_cost": 0.88, "production_rate": 2.39, "order_multiple": 24, "shelf_life": 9},
        {"demand_rate": 156.75242224199346, "order_cost": 15.657370787530253, "decay_rate": 0.01468878508577715, "unit_cost": 0.934398207329791, "holding_rate": 0.00084002487975809, "lost_sale_cost": 0.2056203687364185, "production_rate": 354.48754503296055},
    ],
)  # fmt: skip
def test_a_plant_that_is_best_left_idle_is_neither_infeasible_nor_failed(parameters):
    result = outcome(general(**parameters))
    assert result.status == "unbounded"
    assert (
        f"approaches {parameters['demand_rate'] * parameters['lost_sale_cost']:.4g} "
        in result.message
    )


@pytest.mark.parametrize(
    ("changes", "objective", "words"),
    slow_after(
        1,
        [
            ({"demand_rate": 10, "price_slope": 2}, 0, "the less it sells"),
            ({}, 0, "no price and no lost_sale_cost"),
            ({"price": 4.1}, 0, "does worse by"),
            ({"price": 3, "lost_sale_cost": 0.5}, -10, "not worth"),
            ({"price": 9, "max_order_quantity": 5, "order_multiple": 12}, 0, "no policy meets"),
            ({"demand_rate": 100, "price_slope": 22, "horizon": 30}, 0, "does worse by 50"),
        ],
    ),
)
def test_an_optional_item_is_left_out(cli, changes, objective, words):
    Path("a.json").write_text(json.dumps({"parameters": ITEM | changes | {"optional": True}}))
    result = invopt.solve(invopt.load("a.json"))
    assert (result.case, result.values["order_quantity"], result.objective) == (
        "not stocked",
        0,
        approx(objective),
    )
    assert words in result.message
    assert "Order none." in cli("solve", "a.json").out
    assert cli("report", "a.json", "-o", "a.html").status == 0


def test_an_optional_item_that_pays_is_stocked():
    assert (
        invopt.solve(general(**ITEM, price=6, optional=True)).values
        == invopt.solve(general(**ITEM, price=6)).values
    )
    assert outcome(general(**ITEM, price_elasticity=0.5, optional=True)).status == "unbounded"
    frame = invopt.sensitivity(general(**ITEM, price=4.3, optional=True), ["price"], [50])
    assert frame["regret"][0] == approx(frame["objective"][0])


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"price": 4.1}, "Not stocking"),
        ({"demand_rate": 100, "price_slope": 22, "horizon": 30}, "Skipping the season"),
    ],
)
def test_a_plan_that_is_worse_than_none_says_so(changes, words):
    assert any(words in warning for warning in invopt.solve(general(**ITEM | changes)).warnings)


@pytest.mark.parametrize(
    "limit",
    ["order_quantity <= 1e-4", "2 * order_quantity <= 2e-4", "peak_stock + order_quantity <= 2e-4"],
)
def test_a_limit_that_allows_only_a_very_short_cycle(limit):
    assert invopt.solve(general([limit], **MILK)).objective == approx(40 * 120 / 1e-4 + 108)


@pytest.mark.parametrize("extra", [{}, {"shelf_life": 4, "salvage_value": 0.1}])
def test_a_cap_on_waste_that_allows_only_a_very_short_cycle(extra):
    result = invopt.solve(general(**PLAIN, **extra, decay_rate=0.1, max_spoiled_fraction=1e-6))
    assert result.values["cycle_length"] == approx(2e-5, rel=1e-5)


@pytest.mark.parametrize(
    ("parameters", "objective", "quantity"),
    [
        ({"demand_rate": 7, "order_cost": 10, "shelf_life": 7, "order_multiple": 50, "cycle_multiple": 7, "salvage_value": 1.8, "unit_cost_breaks": "0: 3; 106: 2.7; 212: 2.1"}, 25.55335139, 250),
        ({"demand_rate": 120, "order_cost": 2, "shelf_life": 7, "order_multiple": 12, "cycle_multiple": 1, "spoilage_cost": 0.3, "unit_cost_breaks": "0: 10; 961: 9; 1922: 7"}, 1257.595717, 972),
        ({"demand_rate": 2, "order_cost": 40, "holding_cost": 0.2, "decay_rate": 0.15, "order_multiple": 6, "cycle_length": 7, "salvage_value": 2, "price": 20, "unit_cost_breaks": "0: 10; 17: 9; 34: 7", "min_order_quantity": 20, "spoilage_cost": 0.3, "shelf_life": 21}, 0.1867166266, 36),
    ],
)  # fmt: skip
def test_a_tier_is_searched_though_fractional_packs_do_better_below_it(
    parameters, objective, quantity
):
    result = invopt.solve(general(**{"holding_cost": 0.004, "decay_rate": 0.03} | parameters))
    assert (result.objective, result.values["order_quantity"]) == (approx(objective), quantity)


def test_a_short_shelf_life_orders_just_what_it_needs():
    cheap = {"order_cost": 40, "unit_cost": 0.9, "holding_cost": 0.004, "salvage_value": 0.18}
    grid = list(product((0.5, 100), (0.001, 0.005), (1, 3)))
    items = [general(**cheap, demand_rate=d, decay_rate=r, shelf_life=t) for d, r, t in grid]
    ordered = [
        each.values.get("order_quantity") for each in solve_all(items, Budget(simulate=True))
    ]
    assert ordered == approx([d * math.expm1(r * t) / r for d, r, t in grid], rel=1e-10)


@pytest.mark.parametrize("extra", [{}, {"spoilage_cost": 0.3}, {"backorder_cost": 5}])
def test_whole_days_that_just_use_up_their_packs_are_exact(extra):
    lots = {"demand_rate": 30, "decay_rate": 0, "order_multiple": 144, "cycle_multiple": 1}
    item = general(**MILK | lots, **extra)
    result = invopt.solve(item)
    assert (result.values["cycle_length"], result.values["order_quantity"]) == (24, 720)
    lengths = [24] if "backorder_cost" in extra else [24, 24.00000003]
    for length in lengths:
        assert invopt.solve(item.changed(cycle_length=length)).objective == approx(result.objective)


@pytest.mark.parametrize(
    "changes",
    [
        {"salvage_value": 2.05},
        {"salvage_value": 3, "max_order_quantity": 900},
        {"salvage_value": 0.5, "unit_cost": None},
        {"salvage_value": 1.5, "unit_cost_breaks": "1000: 1.2", "max_order_quantity": 1200},
        {"salvage_value": 2.05, "cycle_multiple": 1},
        {"salvage_value": 2.05, "horizon": 20},
        {"salvage_value": 3, "horizon": 20, "max_order_quantity": 900, "backorder_cost": 1},
    ],
)
def test_a_write_off_that_pays_for_its_order_has_no_optimum(changes):
    result = outcome(general(**PLAIN, shelf_life=5).changed(**changes))
    assert result.status == "unbounded"
    assert f"salvage_value ({changes['salvage_value']}) is above" in result.message


@pytest.mark.parametrize(
    ("changes", "objective"),
    [
        ({"salvage_value": 2.05, "order_multiple": 500}, 213),
        ({"salvage_value": 3, "min_cycle_length": 1}, 40 + 1800 + 17 - 2400),
        ({"salvage_value": 3, "cycle_multiple": 1, "horizon": 20}, 20 * (40 + 1800 + 17 - 2400)),
    ],
)
def test_limits_stop_a_gain_on_write_offs(changes, objective):
    item = general(**PLAIN, shelf_life=5, max_order_quantity=900, **changes)
    assert invopt.solve(item).objective == approx(objective)


def test_a_plant_that_no_price_pays_and_that_must_start_often_sells_nothing():
    plant = {"demand_rate": 3.55, "price_slope": 1.374, "production_rate": 5.27, "shelf_life": 14}
    costs = {"order_cost": 87.09, "unit_cost": 2.669, "holding_rate": 0.00084}
    result = invopt.solve(general(**plant, **costs, decay_rate=0.0126))
    assert result.objective == approx(-87.09 / 14)


@pytest.mark.slow
def test_a_runaway_that_only_a_coarse_quadrature_favours_gives_no_warning():
    result = invopt.solve(general(**PLAIN, production_rate=101, decay_rate=0.05, cycle_multiple=1))
    assert (result.objective, result.warnings) == (approx(202.3021335), [])


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"horizon": 30, "cycle_length": 7}, ["7 does not divide the horizon of 30", "cycle_multiple = 7"]),
        ({"horizon": 30, "cycle_length": [7, 7]}, ["add up to 14"]),
        ({"cycle_length": 2, "min_order_quantity": 500}, ["give shelf_life or salvage_value."]),
        ({"cycle_length": 24.00001, "cycle_multiple": 1}, ["= 24.00001 ", "by 1e-05"]),
    ],
)  # fmt: skip
def test_a_cycle_that_cannot_be_says_what_to_give(changes, words):
    message = outcome(general(**PLAIN | changes)).message
    assert [each for each in words if each not in message] == []


def test_slips_in_optional_and_suppliers_say_what_to_write(tmp_path):
    with pytest.raises(invopt.InputError, match="Give true or false"):
        general(**PLAIN, optional="maybe")
    path = tmp_path / "a.json"
    path.write_text(json.dumps({"supplier": {"farm": {}}, "items": [{"parameters": PLAIN}]}))
    with pytest.raises(invopt.InputError, match='Did you mean "suppliers"'):
        invopt.load(path)


@pytest.mark.slow
def test_a_small_sweep_has_no_wrong_verdict():
    draw = random.Random(0)
    results, wrong = ordinary_items.wrong_verdicts(
        ordinary_items.items(draw, 16, seasons=0), draw, 3, simulated=1
    )
    assert wrong == []
    assert {"optimal", "unbounded"} <= {result.status for result in results}


@pytest.mark.slow
def test_a_plant_with_a_free_price_in_packs_is_worth_running():
    plant = general(
        demand_rate=1.4337228961544797, order_cost=3.943538056530057, price_elasticity=2.8514964303833557,
        reference_price=12.104044736659107, decay_rate=0.05664482384330324, impatience=0.04056756325755234,
        unit_cost=4.891869122836809, holding_rate=0.0009105049294750123, backorder_cost=0.6643874940605704,
        lost_sale_cost=8.907746144881616, production_rate=3.874467905035317, order_multiple=6, shelf_life=14,
    )  # fmt: skip
    assert "without a stop. The profit approaches 14.1" in outcome(plant).message


@pytest.mark.parametrize("lot", ["order_multiple", "min_order_quantity"])
def test_an_oversized_lot_fills_a_backlog_and_the_rest_is_written_off_at_once(lot):
    costs = {"order_cost": 10, "unit_cost": 0.9, "holding_cost": 0.2, "backorder_cost": 0.5}
    item = general(demand_rate=0.5, decay_rate=0.005, salvage_value=0.18, **costs, **{lot: 144})
    # With no stock, a cycle costs its order less the salvage, and the wait of its backlog.
    fixed = 10 + (0.9 - 0.18) * 144
    result = invopt.solve(item)
    assert result.objective == approx(math.sqrt(2 * fixed * 0.5 * 0.5) + 0.18 * 0.5)
    assert result.values["cycle_length"] == approx(math.sqrt(2 * fixed / (0.5 * 0.5)), rel=1e-5)


def test_a_plant_that_is_best_idle_makes_and_sells_exactly_nothing():
    draw, plants = random.Random(0), []
    for _ in range(60):
        demand, cost = draw.uniform(10, 30), draw.uniform(2, 15)
        given = {"demand_rate": demand, "unit_cost": cost, "price_slope": 1.05 * demand / cost}
        given |= {"production_rate": demand * draw.uniform(0.5, 2), "shelf_life": 20}
        given |= {"decay_rate": draw.uniform(0.02, 0.2), "order_cost": draw.uniform(2, 6)}
        plants.append(general(**given, holding_rate=0.001))
    for plant, result in zip(plants, solve_all(plants, Budget(simulate=True)), strict=True):
        given, values = plant.parameters, result.values
        assert result.objective == approx(-given["order_cost"] / 20)
        assert values["price"] == approx(given["demand_rate"] / given["price_slope"], rel=1e-14)
        assert values["order_quantity"] == values["spoiled_fraction"] == 0


def test_a_plant_that_pays_by_making_just_what_sells_is_not_told_to_close():
    plant = {
        "demand_rate": 0.8165,
        "order_cost": 3.218,
        "price_elasticity": 2.952,
        "unit_cost": 7.549,
    }
    plant |= {"reference_price": 14.32, "decay_rate": 0.009923, "holding_rate": 0.00168}
    result = outcome(general(**plant, production_rate=1.8896))
    price = 14.32 * (0.8165 / 1.8896) ** (1 / 2.952)
    assert "best run without a stop" in result.message
    assert result.candidates[0]["approaches"] == approx((price - 7.549) * 1.8896, rel=1e-4)
