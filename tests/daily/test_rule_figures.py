"""A reorder rule's long-run figures, against sums over the demand's distribution."""

import numpy as np
import pytest
from pytest import approx
from scipy.stats import poisson

import invopt
from invopt.daily.rules.measurement import Measured, note_limit
from invopt.daily.rules.monte_carlo import Window

COSTS = {"unit_cost": 2, "order_cost": 1.5, "spoilage_cost": 0.5, "salvage_value": 0.2}
BREAD = {"demand_rate": 6, "demand_distribution": "poisson", "shelf_life": 1, "periods": 3}


def solved(**parameters):
    return invopt.solve(invopt.Instance("dated", parameters))


def left_and_lost(level, mean):
    demand = np.arange(80)
    chances = poisson.pmf(demand, mean)
    return chances @ np.maximum(level - demand, 0), chances @ np.maximum(demand - level, 0)


@pytest.mark.parametrize("terms", [{"price": 7, "lost_sale_cost": 0.7}, {"lost_sale_cost": 7.7}])
def test_a_newsvendors_books(terms):
    result = solved(**BREAD, **COSTS, **terms, lead_time=1)
    baked = poisson.ppf((7.7 - 2) / (7.7 + 0.3), 6)
    left, lost = left_and_lost(baked, 6)
    lines = {"ordering": 1.5, "purchasing": 2 * baked, "spoilage": 0.3 * left}
    lines["lost_sales"] = terms["lost_sale_cost"] * lost
    cost, revenue = sum(lines.values()), terms.get("price", 0) * (6 - lost)
    objective = revenue - cost if "price" in terms else cost
    assert (result.status, result.case, result.warnings) == ("optimal", "newsvendor", [])
    assert result.objective == approx(objective)
    assert result.proof == {"status": "proved", "bound": approx(objective)}
    assert result.costs == approx(lines)
    expected = {
        "objective": objective,
        "cost_rate": cost,
        "revenue_rate": revenue,
        "profit_rate": revenue - cost,
        "fill_rate": 1 - lost / 6,
        "lost_fraction": lost / 6,
        "spoiled_fraction": left / baked,
        "average_stock": 0,
        "orders_per_time": 1,
    }
    planned = dict.fromkeys(["order_today", "order_quantity", "peak_stock"], baked)
    planned |= {"periods": 3, "orders": 2, "safety_stock": approx(baked - 6, abs=0.05)}
    assert result.values == {name: approx(each) for name, each in expected.items()} | planned
    for name, figure in (expected | {"waste_units": left}).items():
        assert result.intervals[name] == approx([figure, figure])
    assert result.waste == {
        "units": approx(left),
        "cost": approx(2.3 * left),
        "within": approx({"purchasing": 2 * left, "spoilage": 0.3 * left}),
    }
    assert [row["order_quantity"] for row in result.schedule] == [0, baked, baked]


def test_stock_that_keeps_is_filled_up_to_one_level():
    terms = {"demand_rate": 3, "demand_distribution": "poisson", "periods": 2}
    result = solved(**terms, unit_cost=2, holding_cost=0.5, price=5)
    level = poisson.ppf(3 / 3.5, 3)
    left, lost = left_and_lost(level, 3)
    assert (result.status, result.waste) == ("optimal", {})
    assert result.costs == approx({"purchasing": 2 * (3 - lost), "holding": 0.5 * left}, rel=1e-4)
    assert [row["order_quantity"] for row in result.schedule] == [level, 3]


def test_the_schedule_counts_what_is_on_the_shelf_and_on_its_way():
    terms = {"demand_rate": 2, "demand_distribution": "poisson", "periods": 6, "lead_time": 2}
    lots = [{"quantity": 3}, {"quantity": 1, "arrives": 2}]
    item = invopt.Instance("dated", terms | {"holding_cost": 1, "lost_sale_cost": 9, "stock": lots})
    result, rule = invopt.solve(item), invopt.reorder_rule(item)
    shelf, coming, orders = 3, 1, []
    for _ in range(4):
        orders.append(rule.order([shelf], [coming]))
        shelf, coming = max(shelf - 2, 0) + coming, orders[-1]
    assert [row["order_quantity"] for row in result.schedule] == [0, 0, *orders]
    assert (result.status, result.values["order_today"]) == ("optimal", orders[0])


def test_nothing_is_ordered_today_for_a_day_without_a_delivery():
    week = {"start": "2027-01-04", "delivery_days": ["Tue"]}
    result = solved(**BREAD, **week, unit_cost=2, price=8)
    baked = poisson.ppf(6 / 8, 6)
    assert [row["order_quantity"] for row in result.schedule] == [0, baked, 0]
    assert result.values["order_today"] == 0
    assert result.values["orders_per_time"] == approx(1 / 7)


def test_the_slack_of_a_limit_on_an_average():
    result = solved(**BREAD, unit_cost=2, price=8, min_fill_rate=0.5)
    _, lost = left_and_lost(poisson.ppf(6 / 8, 6), 6)
    slack = approx(0.5 - lost / 6)
    assert result.constraints == {"min_fill_rate": {"slack": slack, "shadow_price": None}}


def test_a_tuned_rules_simulated_books():
    # Stock costs next to nothing, so every order fills the shelf to its cap, the mean demand.
    terms = {"demand_rate": 3, "demand_sd": 0.5, "max_peak_stock": 3, "periods": 2}
    result = solved(**terms, decay_rate=0.1, unit_cost=1, holding_cost=0.2, price=100)
    left = lost = 0.5 / np.sqrt(2 * np.pi)
    spoiled = left * -np.expm1(-0.1)
    lines = {"purchasing": 3 - lost + spoiled, "holding": 0.2 * left}
    assert (result.status, result.proof) == ("feasible", {})
    assert result.costs == approx(lines, rel=0.02)
    exact = {"average_stock": left - spoiled, "lost_fraction": lost / 3, "waste_units": spoiled}
    for name, figure in exact.items():
        low, high = result.intervals[name]
        assert 0 < high - low < 0.05 * figure
        assert (low + high) / 2 == approx(figure, abs=high - low)


def test_a_rule_with_a_delivery_day_and_a_lead_time_bakes_for_that_day():
    week = {"start": "2027-01-04", "delivery_days": ["Wed"], "lead_time": 2}
    result = solved(**BREAD, **week, unit_cost=2, order_cost=1.4, price=8)
    baked = poisson.ppf(6 / 8, 6)
    assert result.values["order_today"] == baked
    assert result.costs == approx({"purchasing": 2 * baked / 7, "ordering": 0.2})
    assert result.values["safety_stock"] == approx(baked - 6, abs=0.05)


def test_lots_outside_the_exact_rule_leave_its_order_unproved():
    terms = {"demand_rate": 2, "demand_distribution": "poisson", "periods": 2, "max_peak_stock": 6}
    result = solved(**terms, holding_cost=1, lost_sale_cost=9, stock=7.5)
    assert (result.status, result.proof, result.values["order_today"]) == ("feasible", {}, 0)
    assert '"max_peak_stock" is missed by up to 1.5 in period 1' in result.warnings[0]
    assert result.check["method"] == "simulation of random demands"


@pytest.mark.parametrize(
    ("fill_rate", "is_broken", "is_doubtful"),
    [(0.96, False, False), (0.945, False, True), (0.935, True, False)],
)
def test_a_limit_must_hold_within_the_interval(fill_rate, is_broken, is_doubtful):
    found, least = Measured([], [], [], 0), np.full((1, 1, 16), 0.95)
    jackknifed = fill_rate + 0.0012 * np.resize([1, -1], (1, 16))  # An interval of ± 0.01.
    note_limit(found, (0, "fill"), (least[..., :1], np.array([[fill_rate]])), (least, jackknifed))
    assert found.slacks == {(0, "fill"): approx(fill_rate - 0.95)}
    assert (bool(found.broken), bool(found.doubtful)) == (is_broken, is_doubtful)


def test_an_exact_rule_that_its_simulation_contradicts_is_withheld(monkeypatch):
    demands = Window.demands
    monkeypatch.setattr(Window, "demands", lambda *given, **named: demands(*given, **named) + 1)
    with pytest.raises(invopt.SolveError, match="disagree"):
        solved(**BREAD, unit_cost=2, price=8)
