"""A reorder rule's long-run figures, against sums over the demand's distribution."""

import numpy as np
import pytest
from pytest import approx
from scipy.stats import poisson

import invopt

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
