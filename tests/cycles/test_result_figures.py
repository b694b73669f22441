"""What a result says beside its policy, for items and portfolios whose optimum is known."""

from math import expm1, sqrt

import pytest
from helpers import general, outcome, shipped
from pytest import approx

import invopt

# An order of Q costs 5000 / Q + Q / 4 a time unit.
LOT = {"demand_rate": 100, "order_cost": 50, "holding_cost": 0.5}
LEAST_COST = sqrt(5000)
LABELS = {"currency": "EUR", "time_unit": "week"}


def solved(constraints=None, **parameters):
    return invopt.solve(general(constraints, **LOT | parameters))


def test_slack_and_shadow_price():
    result = solved({"shelf": "peak_stock <= 50", "van": "order_quantity <= 80"}, **LABELS)
    assert result.constraints == {
        "shelf": {"slack": 0, "shadow_price": approx(5000 / 50**2 - 1 / 4)},
        "van": {"slack": approx(30), "shadow_price": approx(0)},
    }
    assert (result.sense, result.objective) == ("minimize", approx(112.5))
    assert (result.currency, result.time_unit, result.formulation) == ("EUR", "week", "general")
    assert (result.waste, result.warnings, result.delivery) == ({}, [], {})
    assert result.candidates == [
        {"case": result.case, "status": "optimal", "objective": approx(112.5)}
    ]


@pytest.mark.parametrize(
    ("times", "per"), [({"cycle_length": 2}, 0.5), ({"horizon": 4, "cycles": 2}, 2)]
)
def test_waste_is_the_spoiled_units_at_their_purchase_and_disposal(times, per):
    result = solved(**times, decay_rate=0.2, unit_cost=2, spoilage_cost=0.5, salvage_value=0.2)
    units = per * (500 * expm1(0.4) - 200)
    assert result.waste == {
        "units": approx(units),
        "cost": approx(2.3 * units),
        "within": approx({"purchasing": 2 * units, "spoilage": 0.3 * units}),
    }


def test_whole_packs_and_whole_steps_read_as_whole():
    packed = solved(order_multiple=10.1).values
    assert (packed["packs"], packed["order_quantity"], packed["peak_stock"]) == (14, 141.4, 141.4)
    timed = solved(cycle_multiple=0.1).values
    assert (timed["cycle_length"], timed["stockout_time"]) == (1.4, 1.4)
    both = solved(cycle_multiple=0.7, order_multiple=70).values
    assert (both["cycle_length"], both["order_quantity"], both["written_off"]) == (1.4, 140, 0)


def test_each_price_point_is_listed_with_its_own_profit():
    result = solved(price_slope=10, price_points=[4, 6], unit_cost=1)
    profits = {p: (p - 1) * (100 - 10 * p) - sqrt(50 * (100 - 10 * p)) for p in (4, 6)}
    listed = {each["price"]: each for each in result.candidates if "price" in each}
    assert {p: each["objective"] for p, each in listed.items()} == approx(profits)
    assert [listed[p]["status"] for p in (4, 6)] == ["worse", "optimal"]


def test_a_loss_is_named_and_an_optional_item_says_how_much_it_would_lose():
    assert "makes a loss" in solved(price=0.7).warnings[0]
    assert solved(price=0.71).warnings == []
    left_out = solved(price=0.5, optional=True)
    assert left_out.objective == 0
    assert f"does worse by {LEAST_COST - 50:.4g}." in left_out.message


def shop(constraints=None, suppliers=None, **changes):
    supplier = {"supplier": "mill"} if suppliers else {}
    items = [invopt.Instance("general", LOT | LABELS | changes, name=n, **supplier) for n in "ab"]
    return invopt.Portfolio(items, constraints, suppliers=suppliers, name="shop")


@pytest.mark.parametrize(
    ("price", "sense", "objective"), [({}, "minimize", 225), ({"price": 3}, "maximize", 375)]
)
def test_two_like_items_halve_a_shelf(price, sense, objective):
    limits = {"shelf": "sum(peak_stock) <= 100", "van": "sum(order_quantity) >= 70"}
    result = invopt.solve(shop(limits, **price))
    assert (result.sense, result.warnings) == (sense, [])
    assert (result.objective, result.bound) == approx((objective, objective))
    assert result.constraints == {
        "shelf": approx({"slack": 0, "shadow_price": 1.75}, abs=1e-5),
        "van": approx({"slack": 30, "shadow_price": 0}, abs=1e-5),
    }
    for item in result.items:
        assert item.usage == approx({"shelf": 50, "van": 50})
        assert item.check["method"] == "simulation"
    assert (result.name, result.currency, result.time_unit) == ("shop", "EUR", "week")


def test_a_suppliers_fee_is_paid_once_for_both_items():
    # Together they cost (100 + 2 * 50) / T + 50 T, which is least at T = 2.
    result = invopt.solve(shop(suppliers={"mill": {"order_cost": 100}}), prove=True)
    assert (result.objective, result.proof) == (approx(200), {"status": "open", "bound": None})
    assert result.suppliers == {
        "mill": approx({"cycle_length": 2, "orders_per_time": 0.5, "cost_rate": 50})
    }
    assert [item.objective for item in result.items] == approx([75, 75])
    assert [item.delivery for item in result.items] == [{"supplier": "mill", "every": 1}] * 2


@pytest.mark.parametrize(
    ("price", "objective"), [({}, 2 * LEAST_COST), ({"price": 3}, 600 - 2 * LEAST_COST)]
)
def test_the_proved_bounds_of_items_add_up(price, objective):
    result = invopt.solve(shop(**price), prove=True)
    assert result.objective == approx(objective)
    assert result.proof == {"status": "proved", "bound": approx(objective, rel=1e-4)}
    assert result.bound == result.proof["bound"]
    assert result.bound >= result.objective if price else result.bound <= result.objective


def test_a_shared_limit_is_proved_through_its_items():
    assert invopt.solve(shop(["sum(peak_stock) <= 100"])).proof == {}
    result = invopt.solve(shop(["sum(peak_stock) <= 100"]), prove=True)
    assert result.proof == {"status": "proved", "bound": approx(225, rel=1e-4)}
    assert [item.proof["status"] for item in result.items] == ["proved"] * 2
    assert [item.candidates[0]["status"] for item in result.items] == ["optimal"] * 2


def test_a_portfolio_has_no_total_if_one_item_has_no_policy():
    items = [general(**LOT), general(["peak_stock <= 50", "order_quantity >= 60"], **LOT)]
    result = outcome(invopt.Portfolio(items))
    assert (result.status, result.objective, result.bound) == ("infeasible", None, None)
    assert result.message.startswith("Item 2: ")
    assert [item.status for item in result.items] == ["optimal", "infeasible"]


def test_a_bound_that_the_plan_does_not_reach_is_kept_and_proves_nothing():
    # The shelf takes one pack of 60 and one of 40, which no price on its room brings about.
    items = [general(**LOT, order_multiple=size) for size in (60, 40)]
    result = invopt.solve(invopt.Portfolio(items, ["sum(peak_stock) <= 110"]), prove=True)
    assert result.objective == approx(5000 / 60 + 15 + 5000 / 40 + 10)
    # The bound fills the last 10 places with a quarter of a second pack of 40, which saves 52.5.
    assert result.proof == {
        "status": "open",
        "bound": approx(result.objective - 52.5 / 4, rel=1e-3),
    }
    assert result.bound == result.proof["bound"]


def test_waste_is_counted_once_where_only_spoiled_units_are_charged():
    item = shipped("variable_cycle_fixed_price_no_shortages", charge_all_units=True, cycles=2)
    result = invopt.solve(item)
    assert result.costs["purchasing"] > 0
    assert result.waste["within"] == {"spoilage": result.costs["spoilage"]}


def test_a_whole_decision_of_ones_own_enters_the_costs():
    # With n vans an order costs 50 / n, so the total is √(5000 / n) + 10 n: least at n = 2.
    item = invopt.Instance(
        "general",
        LOT | {"order_cost": "50 / vans"},
        decisions={"vans": {"min": 1, "max": 4, "integer": True}},
        costs={"fleet": "10 * vans"},
    )
    result = invopt.solve(item)
    assert result.values["vans"] == 2
    assert result.costs == approx({"ordering": 25, "holding": 25, "fleet": 20})


def test_each_count_of_orders_is_listed_with_its_own_cost():
    result = solved(horizon=4)
    assert result.values["cycles"] == 3
    priced = {each["cycles"]: each["objective"] for each in result.candidates if each["objective"]}
    assert 3 in priced
    assert priced == approx({count: 50 * count + 400 / count for count in priced})


@pytest.mark.parametrize(
    ("size", "packs", "units"), [(12, 12, 144), (0.3, 471, 141.3), (7, 20, 140)]
)
def test_an_order_is_exactly_its_packs(size, packs, units):
    result = solved(order_multiple=size, horizon=2 * units / 100, cycles=2)
    assert [(row["packs"], row["order_quantity"]) for row in result.schedule] == [
        (packs, units)
    ] * 2


def test_a_profits_bound_lies_above_it_by_the_gap():
    items = [general(**LOT, order_multiple=size, price=3) for size in (60, 40)]
    result = invopt.solve(invopt.Portfolio(items, ["sum(peak_stock) <= 110"]))
    assert result.objective == approx(600 - (5000 / 60 + 15 + 5000 / 40 + 10))
    assert (result.bound, result.warnings) == (approx(result.objective + 52.5 / 4, rel=1e-3), [])


def test_items_that_share_nothing_are_simulated_and_leave_no_gap():
    result = invopt.solve(shop())
    assert (result.objective, result.bound) == approx((2 * LEAST_COST, 2 * LEAST_COST))
    checks = [(item.name, item.check["method"]) for item in result.items]
    assert checks == [("a", "simulation"), ("b", "simulation")]
