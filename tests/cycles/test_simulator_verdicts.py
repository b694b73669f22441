"""The simulator's check is shown sound results with one small fault each."""

from copy import deepcopy
from dataclasses import replace
from math import nan

import pytest
from helpers import general

import invopt
from invopt.cycles.simulation.check import confirm

ITEM = {"demand_rate": 100, "order_cost": 30, "unit_cost": 2, "holding_cost": 0.3, "price": 5}
SHORT = {"backorder_cost": 1.1, "stockout_time": 1.5, "cycle_length": 2}
LOSSES = {"decay_rate": 0.2, "backlog_fraction": 0.6, "lost_sale_cost": 0.7, "lead_time": 1}
FIGURES = [
    "order_quantity", "peak_stock", "average_stock", "peak_backlog", "fill_rate", "lost_fraction",
    "spoiled_fraction", "orders_per_time", "revenue_rate", "cost_rate", "profit_rate", "objective",
]  # fmt: skip


def solved(**parameters):
    return invopt.solve(general(**ITEM | parameters))


def checked(result, field="values", **changes):
    fields = {name: deepcopy(getattr(result, name)) for name in ("values", "costs", "schedule")}
    fields[field] |= changes
    copy = replace(result, **fields, check={})
    assert confirm(copy) == copy.has_plan
    return copy


@pytest.mark.parametrize(("error", "status"), [(1.5e-6, "failed"), (-0.7e-6, "optimal")])
def test_every_figure_and_cost_line_is_held_to_a_millionth(error, status):
    sound = solved(**SHORT, **LOSSES)
    lines = ["ordering", "purchasing", "holding", "backorders", "lost_sales"]
    for field, names in [("values", FIGURES), ("costs", lines)]:
        for name in names:
            wrong = checked(sound, field, **{name: getattr(sound, field)[name] * (1 + error)})
            assert wrong.status == status, name
            assert wrong.check["deviation"] == pytest.approx(abs(error), rel=0.01)
            assert wrong.has_plan or f"{name}, so" in wrong.message


def test_a_figure_near_zero_is_measured_against_what_it_comes_from():
    # It orders 200 units, and its revenue and its cost are both 245.
    sound = solved(cycle_length=2, price=2.45, lead_time=0)
    scales = {"lost_fraction": 0.01, "peak_backlog": 2, "reorder_point": 200}
    for name, scale in (scales | {"objective": 2.45, "profit_rate": 4.9}).items():
        wrong = checked(sound, **{name: 1e-5 * scale})
        assert wrong.check["deviation"] == pytest.approx(1e-5, rel=0.01), name
    wrong = checked(sound, "costs", lost_sales=2.45e-5)
    assert wrong.check["deviation"] == pytest.approx(1e-5, rel=0.01)


def test_nothing_is_left_of_a_result_that_fails():
    wrong = checked(solved(**SHORT, **LOSSES, max_peak_stock=500), cost_rate=nan)
    assert (wrong.status, wrong.objective, wrong.schedule) == ("failed", None, [])
    assert wrong.values == wrong.costs == wrong.constraints == wrong.waste == {}


@pytest.mark.parametrize(
    ("terms", "changes", "units"),
    [
        ({"own_capacity": 250, "cycle_length": 2}, {"own_capacity": 150}, 50),
        (
            {"cycle_length": 2, "horizon": 2, "cycles": 1},
            {"horizon": 2.5, "cycle_length": None},
            40,
        ),
    ],
)
def test_a_policy_that_does_not_fit_its_item_fails(terms, changes, units):
    sound = solved(**terms)
    wrong = checked(replace(sound, instance=sound.instance.changed(**changes)))
    assert "the balance of stock" in wrong.message
    assert wrong.check["deviation"] == pytest.approx(units / 200)


def test_each_order_of_a_horizon_is_checked():
    result = solved(horizon=4, cycles=2, cycle_length=[2.5, 1.5])
    result.schedule[1]["order_quantity"] += 0.25
    assert checked(result).check["deviation"] == pytest.approx(0.25 / 250)


def test_a_slow_seller_that_is_not_stocked_loses_its_demand_over_the_horizon():
    slow = {"demand_rate": 0.2, "order_cost": 30, "holding_cost": 0.3, "lost_sale_cost": 2}
    result = invopt.solve(general(**slow, horizon=10, optional=True))
    assert (result.case, result.objective) == ("not stocked", pytest.approx(0.2 * 10 * 2))
    assert checked(result).status == "optimal"
    assert checked(result, "costs", lost_sales=4.001).status == "failed"
