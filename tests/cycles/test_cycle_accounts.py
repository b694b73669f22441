"""Fixed cycles, priced from their stock curves in closed form.

A solve returns only what the simulator confirms, so each test holds the model and the simulator
to the same figures.
"""

from math import exp, expm1, log

import pytest
from helpers import general
from pytest import approx
from scipy.integrate import quad

import invopt

ITEM = {"demand_rate": 100, "order_cost": 30, "unit_cost": 2, "holding_cost": 0.3}


def solved(**parameters):
    result = invopt.solve(general(**ITEM | parameters))
    assert (result.status, result.check["method"]) == ("optimal", "simulation")
    return result


def some(figures, wanted):
    return {name: figures[name] for name in wanted}


def present_value(flow, start, end, rate):
    return quad(lambda t: flow(t) * exp(-rate * t), start, end)[0]


@pytest.mark.parametrize(
    ("rate", "discounting", "duration"),
    [(0, None, 2), (0.1, "per_cycle", 2), (0.1, "annuity", -expm1(-0.2) / 0.1)],
)
def test_a_cycle_with_decay_a_backlog_and_lost_sales(rate, discounting, duration):
    terms = {"decay_rate": 0.2, "spoilage_cost": 0.5, "salvage_value": 0.2, "price": 5}
    terms |= {"backorder_cost": 1.1, "backlog_fraction": 0.6, "lost_sale_cost": 0.7}
    if rate:
        terms |= {"discount_rate": rate, "discounting": discounting}
    result = solved(**terms, stockout_time=1.5, cycle_length=2)

    def stock(t):
        return 500 * expm1(0.2 * (1.5 - t))

    # Of the 50 units asked for in the shortage, 30 wait, and are bought and paid for at its end.
    spoiled, late = stock(0) - 150, 30 * exp(-2 * rate)
    held = present_value(stock, 0, 1.5, rate)
    lines = {
        "ordering": 30,
        "purchasing": 2 * (stock(0) + late),
        "holding": 0.3 * held,
        "spoilage": (0.5 - 0.2) * 0.2 * held,
        "backorders": 1.1 * present_value(lambda t: 60 * (t - 1.5), 1.5, 2, rate),
        "lost_sales": 0.7 * present_value(lambda _: 40, 1.5, 2, rate),
    }
    revenue = 5 * (present_value(lambda _: 100, 0, 1.5, rate) + late) / duration
    cost = sum(lines.values()) / duration
    assert result.costs == approx({line: paid / duration for line, paid in lines.items()})
    wanted = {
        "price": 5,
        "cycle_length": 2,
        "stockout_time": 1.5,
        "order_quantity": stock(0) + 30,
        "peak_stock": stock(0),
        "average_stock": spoiled / 0.2 / 2,
        "peak_backlog": 30,
        "fill_rate": 0.75,
        "lost_fraction": 0.1,
        "spoiled_fraction": spoiled / (stock(0) + 30),
        "orders_per_time": 0.5,
        "revenue_rate": revenue,
        "cost_rate": cost,
        "profit_rate": revenue - cost,
        "objective": revenue - cost,
    }
    assert some(result.values, wanted) == approx(wanted)
    assert (result.sense, result.objective) == ("maximize", approx(revenue - cost))


@pytest.mark.parametrize("supply", [{"production_rate": 250}, {"production_ratio": 2.5}])
def test_a_production_run_and_a_second_that_clears_the_backlog(supply):
    terms = {"production_cost": 300, "backorder_cost": 1.1, "price": 9, "discount_rate": 0.1}
    result = solved(**supply, **terms, stockout_time=1.5, cycle_length=2, lead_time=0.2)

    # Stock rises at 150 to 90, and the backlog at 100 to 30. A unit costs 300 / 100 to make.
    runs = [present_value(lambda _: 250, *span, 0.1) for span in [(0, 0.6), (1.8, 2)]]
    lines = {
        "ordering": 30,
        "purchasing": 2 * sum(runs),
        "production": 3 * sum(runs),
        "holding": 0.3 * present_value(lambda t: min(150 * t, 150 - 100 * t), 0, 1.5, 0.1),
        "backorders": 1.1 * present_value(lambda t: min(100 * t - 150, 300 - 150 * t), 1.5, 2, 0.1),
    }
    annuity = 0.1 / -expm1(-0.2)
    assert result.costs == approx({line: paid * annuity for line, paid in lines.items()})
    wanted = {"production_end": 0.6, "production_restart": 1.8, "order_quantity": 200}
    wanted |= {"peak_stock": 90, "peak_backlog": 30, "average_stock": 33.75, "fill_rate": 0.75}
    wanted["revenue_rate"] = 9 * annuity * (present_value(lambda _: 100, 0, 1.5, 0.1) + runs[1])
    wanted["reorder_point"] = -10
    assert some(result.values, wanted) == approx(wanted)


def test_stock_can_peak_before_production_stops():
    # With demand 100 e^(-t) and decay 2, stock is 50 (e^(-t) - e^(-2t)) while the run lasts.
    result = solved(demand_growth=-1, decay_rate=2, production_ratio=1.5, production_end=1)
    assert result.values["peak_stock"] == approx(12.5)
    assert result.values["order_quantity"] == approx(150 * -expm1(-1))


@pytest.mark.parametrize(
    ("capacity", "own", "rented"), [(60, 60 * 1.4 + 60 * 0.6 / 2, 140 * 1.4 / 2), (250, 200, 0)]
)
def test_the_rented_store_is_emptied_first(capacity, own, rented):
    result = solved(own_capacity=capacity, rented_holding_cost=0.8, cycle_length=2)
    assert result.costs["holding"] == approx(0.3 * own / 2)
    assert result.costs.get("rented_holding", 0) == approx(0.8 * rented / 2)
    wanted = {"order_quantity": 200, "peak_stock": 200, "average_stock": 100}
    assert some(result.values, wanted) == approx(wanted)


def test_the_own_store_draws_customers_and_decays_while_the_rented_one_serves():
    stores = {"own_capacity": 60, "decay_rate": 0.2, "rented_decay_rate": 0}
    result = solved(**stores, demand_per_stock=0.3, rented_empty_time=0.8)
    left = 60 * exp(-0.2 * 0.8)
    assert result.values["order_quantity"] == approx(60 + 80 + 0.3 * (60 - left) / 0.2)
    assert result.values["cycle_length"] == approx(0.8 + log(1 + 0.5 * left / 100) / 0.5)


@pytest.mark.parametrize(
    ("kind", "length", "paid"),
    [
        ("all_units", 0.5, 50 * 2),
        ("all_units", 1.5, 150 * 1.5),
        ("incremental", 2.5, 80 * 2 + 70 * 1.8 + 100 * 1.5),
    ],
)
def test_stock_is_valued_at_the_mean_price_paid(kind, length, paid):
    breaks = {"unit_cost_breaks": "80: 1.8; 150: 1.5", "unit_cost_break_kind": kind}
    result = solved(**breaks, holding_cost=0, holding_rate=0.1, cycle_length=length)
    lines = {"ordering": 30 / length, "purchasing": paid / length, "holding": 0.1 * paid / 2}
    assert result.costs == approx(lines)


def test_interest_is_earned_until_the_bill_is_due_and_charged_after():
    credit = {"credit_period": 0.5, "interest_charged": 0.15, "interest_earned": 0.1, "price": 5}
    result = solved(**credit, backorder_cost=1, stockout_time=1.5, cycle_length=2)
    assert result.costs["interest_charged"] == approx(0.15 * 2 * (100 * 1 / 2) / 2)
    assert result.costs["interest_earned"] == approx(-0.1 * 5 * (50 * 0.5 / 2 + 50 * 0.5) / 2)


def test_decay_that_starts_late_and_at_an_infinite_rate():
    result = solved(weibull_scale=0.3, weibull_shape=0.5, decay_start=0.5, cycle_length=1.5)
    # The integral of e^(a √s) from 0 to 1 is 2 (1 + (a - 1) e^a) / a².
    assert result.values["order_quantity"] == approx(50 + 200 * (1 - 0.7 * exp(0.3)) / 0.09)


def test_few_wait_through_a_long_shortage():
    result = solved(backorder_cost=1, impatience=50, stockout_time=1, cycle_length=41)
    assert result.values["peak_backlog"] == approx(100 / 50)
    assert result.costs["backorders"] == approx(100 / 50**2 / 41)


@pytest.mark.parametrize(("lead_time", "point"), [(0.2, -30), (1.1, 60), (4.7, 420)])
def test_the_reorder_point_is_the_demand_in_the_lead_time_less_the_backlog(lead_time, point):
    result = solved(backorder_cost=1, stockout_time=1.5, cycle_length=2, lead_time=lead_time)
    assert result.values["reorder_point"] == approx(point)


def test_a_horizon_runs_on_calendar_time_and_adds_up_present_values():
    times = {"horizon": 4, "cycles": 3, "cycle_length": [2, 1.5, 0.5], "stockout_time": [1.5, 1, 0.5]}  # fmt: skip
    terms = {"demand_slope": 20, "ramp_end": 2.5, "backorder_cost": 1.1, "price": 5}
    result = solved(**times, **terms, discount_rate=0.1, lead_time=0.75)

    def demand(t):
        return 100 + 20 * min(t, 2.5)

    def asked(start, end):
        return 100 * (end - start) + sum(
            sign * (10 * min(t, 2.5) ** 2 + 50 * max(t - 2.5, 0))
            for sign, t in [(1, end), (-1, start)]
        )

    orders = {0: asked(0, 1.5), 2: asked(1.5, 3), 3.5: asked(3, 4)}
    stocked, short = [(0, 1.5), (2, 3), (3.5, 4)], [(1.5, 2), (3, 3.5)]
    held = sum(present_value(lambda t, b=b: asked(t, b), a, b, 0.1) for a, b in stocked)
    waited = sum(present_value(lambda t, a=a: asked(a, t), a, b, 0.1) for a, b in short)
    lines = {
        "ordering": sum(30 * exp(-0.1 * t) for t in orders),
        "purchasing": sum(2 * units * exp(-0.1 * t) for t, units in orders.items()),
        "holding": 0.3 * held,
        "backorders": 1.1 * waited,
    }
    revenue = 5 * sum(present_value(demand, a, b, 0.1) for a, b in stocked)
    revenue += 5 * sum(asked(a, b) * exp(-0.1 * b) for a, b in short)
    cost = sum(lines.values())
    assert result.costs == approx(lines)
    wanted = {"cost": cost, "revenue": revenue, "objective": revenue - cost, "cycles": 3}
    wanted |= {"orders_per_time": 0.75, "cost_rate": cost * 0.1 / -expm1(-0.4)}
    assert some(result.values, wanted) == approx(wanted)
    columns = {
        "cycle": [1, 2, 3],
        "start": list(orders),
        "order_quantity": list(orders.values()),
        "peak_backlog": [asked(*short[0]), asked(*short[1]), 0],
        "reorder_point": [0, asked(1.25, 1.5), asked(2.75, 3)],
    }
    for name, column in columns.items():
        assert [cycle[name] for cycle in result.schedule] == approx(column), name


def test_the_rest_of_a_pack_is_held_and_then_written_off():
    terms = {"order_multiple": 120, "cycle_length": 2, "spoilage_cost": 0.5, "lead_time": 0.5}
    result = solved(**terms, discount_rate=0.1, discounting="per_cycle")
    assert some(result.values, ["packs", "order_quantity"]) == {"packs": 2, "order_quantity": 240}
    wanted = {"written_off": 40, "spoiled_fraction": 1 / 6, "average_stock": 140}
    wanted["reorder_point"] = 90
    assert some(result.values, wanted) == approx(wanted)
    assert result.costs["spoilage"] == approx(0.5 * 40 * exp(-0.2) / 2)


@pytest.mark.parametrize(
    ("terms", "formula", "paid"),
    [
        ({"cycle_length": 2}, "0.01 * pi * peak_stock + 0.02 * revenue_rate", 2 * 3.14159265 + 10),
        ({"horizon": 2, "cycles": 1}, "0.02 * revenue + order_cost", 20 + 30),
    ],
)
def test_a_cost_line_of_ones_own(terms, formula, paid):
    item = invopt.Instance("general", ITEM | terms | {"price": 5}, costs={"rent": formula})
    result = invopt.solve(item)
    assert result.costs["rent"] == approx(paid)
    margin = 1000 - 400 - 30 - 60
    assert result.objective == approx((margin if "horizon" in terms else margin / 2) - paid)


@pytest.mark.parametrize(
    ("terms", "objective"),
    [
        ({}, 70),
        ({"price": 1}, -70),
        ({"price": 1.5, "price_slope": 10, "demand_slope": 20}, -0.7 * 85),
        ({"price_slope": 50, "max_price": 1.5}, -0.7 * 25),
        (
            {"horizon": 2, "cycles": 1, "discount_rate": 0.1, "demand_slope": 20, "ramp_end": 1},
            0.7 * present_value(lambda t: 100 + 20 * min(t, 1), 0, 2, 0.1),
        ),
    ],
)
def test_an_item_that_is_not_stocked_pays_for_its_lost_sales(terms, objective):
    result = solved(**terms, optional=True, backorder_cost=50, lost_sale_cost=0.7)
    assert result.objective == approx(objective)
    assert result.costs == approx({"lost_sales": abs(objective)})
    assert result.values["order_quantity"] == result.values["spoiled_fraction"] == 0


def test_an_item_that_is_priced_away_loses_no_sales():
    result = solved(price_slope=50, optional=True, backorder_cost=50, lost_sale_cost=0.7)
    assert (result.objective, result.values["order_quantity"]) == (0, 0)


def test_on_the_papers_basis_a_sale_earns_for_its_time_and_for_the_credit_that_is_left():
    credit = {"credit_period": 3, "interest_earned": 0.1, "interest_earned_basis": "paper"}
    result = solved(**credit, price=5, cycle_length=2)
    assert result.costs["interest_earned"] == approx(-0.1 * 5 * 100 * (2 / 2 + 3 - 2))
