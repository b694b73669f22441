"""Dated plans and stores, against books that are kept here day by day."""

from math import exp, inf, log

import pytest
from helpers import outcome
from pytest import approx

import invopt
from invopt.daily.plans import search
from invopt.daily.plans.search import LotSizingSearch
from invopt.engines.status import Termination


def solved(constraints=None, **parameters):
    return invopt.solve(invopt.Instance("dated", parameters, constraints))


def column(result, name):
    return [row[name] for row in result.schedule]


def test_every_line_of_a_plan_with_two_days_of_shelf_life():
    result = solved(
        {"room": "peak_stock <= 50"},
        demand=[4, 6, 5, 30, 3],
        order_quantity=[0, 20, 0, 25, 10],
        stock=[{"quantity": 7, "expires": 1}],
        start="2027-01-04",
        lead_time=1,
        shelf_life=2,
        order_multiple=5,
        order_cost=[1, 2, 3, 4, 5],
        unit_cost=[9, 2, 9, 3, 4],
        holding_cost=0.1,
        spoilage_cost=0.5,
        salvage_value=0.2,
        lost_sale_cost=0.7,
        price=[6, 7, 8, 9, 10],
    )
    columns = {
        "period": [1, 2, 3, 4, 5],
        "date": [f"2027-01-0{day}" for day in range(4, 9)],
        "order_by": [None, "2027-01-04", None, "2027-01-06", "2027-01-07"],
        "demand": [4, 6, 5, 30, 3],
        "order_quantity": [0, 20, 0, 25, 10],
        "packs": [0, 4, 0, 5, 2],
        "order_value": [0, 40, 0, 75, 40],
        "arriving": [7, 0, 0, 0, 0],
        "peak_stock": [7, 20, 14, 25, 10],
        "sold": [4, 6, 5, 25, 3],
        "lost": [0, 0, 0, 5, 0],
        "expired": [3, 0, 9, 0, 0],
        "spoiled": [3, 0, 9, 0, 0],
        "stock": [0, 14, 0, 0, 7],
    }
    assert {name: column(result, name) for name in result.schedule[0]} == columns
    lines = {"ordering": 11, "purchasing": 155, "holding": 2.1, "spoilage": 3.6, "lost_sales": 3.5}
    assert result.costs == approx(lines)
    cost, revenue = 175.2, 24 + 42 + 40 + 225 + 30
    assert result.values == approx(
        {
            "cost": cost,
            "revenue": revenue,
            "objective": revenue - cost,
            "cost_rate": cost / 5,
            "revenue_rate": revenue / 5,
            "profit_rate": (revenue - cost) / 5,
            "fill_rate": 43 / 48,
            "lost_fraction": 5 / 48,
            "spoiled_fraction": 12 / 62,
            "average_stock": 21 / 5,
            "orders_per_time": 3 / 5,
            "orders": 3,
            "periods": 5,
            "order_quantity": 25,
            "peak_stock": 25,
            "order_today": 20,
        }
    )
    assert (result.sense, result.objective) == ("maximize", approx(revenue - cost))
    assert result.proof == {"status": "proved", "bound": approx(revenue - cost)}
    assert result.constraints == {"room": {"slack": 25, "shadow_price": None}}
    assert result.waste["within"] == approx({"purchasing": 9 * 2, "spoilage": 3.6})
    assert (result.waste["units"], result.waste["cost"]) == approx((12, 3 * 9 + 9 * 2 + 3.6))


@pytest.mark.parametrize(("sold_first", "expired"), [("oldest", 0), ("freshest", 6)])
def test_the_lot_that_customers_take_decides_what_expires(sold_first, expired):
    plan = {"demand": [4, 8, 1], "order_quantity": [10, 10, 0], "shelf_life": 2}
    result = solved(**plan, unit_cost=1, sold_first=sold_first)
    assert column(result, "expired")[:2] == [0, expired]
    assert column(result, "order_by") == [1, 2, None]


@pytest.mark.parametrize(
    ("law", "nights"),
    [
        ({"decay_rate": log(2)}, [0.5, 0.5, 0.5]),
        ({"decay_slope": 0.2}, [exp(-0.1), exp(-0.3), exp(-0.5)]),
        (
            {"weibull_scale": 0.3, "weibull_shape": 0.5, "decay_start": 1.75},
            [1, exp(-0.3 * 0.5), exp(-0.3 * (1.25**0.5 - 0.5))],
        ),
    ],
)
def test_holding_is_paid_before_the_night_decays_the_stock(law, nights):
    plan = {"demand": [0, 10, 10, 10], "order_quantity": [0, 100, 0, 0]}
    result = solved(**law, **plan, holding_cost=0.1, spoilage_cost=2)
    held, stock = [], [100]
    for share in nights:
        held.append(stock[-1] - 10)
        stock.append(held[-1] * share)
    assert column(result, "stock") == approx([0, *stock[1:]])
    assert result.costs == approx({"holding": 0.1 * sum(held), "spoilage": 2 * (70 - stock[-1])})
    assert result.proof["bound"] == approx(result.objective)


@pytest.mark.parametrize(
    ("kind", "values"), [("all_units", [1, 15, 25]), ("incremental", [1, 20, 20 + 15 + 5])]
)
def test_an_order_is_valued_at_its_breaks(kind, values):
    breaks = {"unit_cost": 2, "unit_cost_breaks": "10: 1.5; 20: 1", "unit_cost_break_kind": kind}
    result = solved(**breaks, demand=[0.5, 10, 25], order_quantity=[0.5, 10, 25], order_cost=3)
    assert column(result, "order_value") == approx(values)
    assert result.costs == approx({"ordering": 9, "purchasing": sum(values)})
    assert result.waste == {}


@pytest.mark.parametrize("bought", [0, 2])
def test_the_waste_of_stock_on_hand_is_paid_already(bought):
    lots = [{"quantity": 9, "expires": 1}]
    result = solved(demand=[4, bought], order_quantity=[0, bought], stock=lots, unit_cost=3)
    assert result.waste == {"units": 5, "cost": 15, "within": {}, "paid_already": 15}


def store(terms, constraints=None, **changes):
    """Milk costs 2 and cream 5. Both come from the dairy, and cream takes a day longer."""
    shared = {"start": "2027-01-04", "holding_cost": 0.1, "currency": "EUR", "time_unit": "day"}
    milk = shared | {"demand": [0, 10, 10, 10], "unit_cost": 2, "shelf_life": 2} | changes
    cream = shared | {"demand": [0, 4, 0, 0], "unit_cost": 5, "lead_time": 1} | changes
    items = [
        invopt.Instance("dated", each, name=name, supplier="dairy")
        for name, each in [("milk", milk), ("cream", cream)]
    ]
    return invopt.Portfolio(items, constraints, suppliers={"dairy": terms}, name="shop")


def delivery(period, order_by, value, cost):
    dates = {"date": f"2027-01-0{3 + period}", "order_by": f"2027-01-0{3 + order_by}"}
    return {"period": period, "order_value": approx(value), "cost": cost} | dates


@pytest.mark.parametrize(
    ("price", "sense", "objective"), [({}, "minimize", 92), ({"price": 9}, "maximize", 306 - 92)]
)
def test_a_store_pays_for_each_delivery_once(price, sense, objective):
    result = invopt.solve(
        store({"order_cost": [9, 6, 7, 5]}, {"room": "sum(stock) <= 25"}, **price)
    )
    assert (result.status, result.sense) == ("optimal", sense)
    assert (result.objective, result.bound) == approx((objective, objective))
    assert result.suppliers == {
        "dairy": {
            "deliveries": [delivery(2, 1, 60, 6), delivery(4, 4, 20, 5)],
            "cost": 11,
            "cost_rate": 11 / 4,
            "orders_per_time": 2 / 4,
        }
    }
    assert result.constraints == {"room": {"slack": approx(15), "shadow_price": None}}
    assert [item.values["cost"] for item in result.items] == approx([61, 20])
    assert [item.delivery for item in result.items] == [{"supplier": "dairy"}] * 2
    assert (result.name, result.currency, result.time_unit) == ("shop", "EUR", "day")


def test_free_deliveries_are_listed_for_all_items_together():
    result = invopt.solve(store({"order_cost": 0}))
    assert (result.objective, result.bound) == approx((80, 80))
    assert result.suppliers["dairy"] == {
        "deliveries": [delivery(2, 1, 40, 0), delivery(3, 3, 20, 0), delivery(4, 4, 20, 0)],
        "cost": 0,
        "cost_rate": 0,
        "orders_per_time": 3 / 4,
    }


def test_a_supplier_is_listed_though_its_first_item_orders_nothing():
    terms = {"unit_cost": 2, "holding_cost": 1}
    items = [
        invopt.Instance("dated", terms | {"demand": each}, supplier="mill")
        for each in ([0, 0], [0, 5])
    ]
    for order in (items, items[::-1]):
        result = invopt.solve(invopt.Portfolio(order, suppliers={"mill": {"order_cost": 0}}))
        assert result.suppliers["mill"]["orders_per_time"] == 1 / 2
        assert [item.proof for item in result.items] == [{}, {}]


def test_a_store_with_an_item_that_cannot_be_served_has_no_figures():
    result = outcome(store({"order_cost": 0}, max_order_quantity=5))
    assert (result.status, result.objective, result.bound) == ("infeasible", None, None)
    assert result.message.startswith("milk: ")
    milk, cream = result.items
    assert (milk.name, milk.status, milk.values) == ("milk", "infeasible", {})
    assert list(milk.conflict) == ["max_order_quantity"]
    assert (cream.status, cream.objective) == ("optimal", approx(20))


def test_nothing_is_ordered_today_that_would_arrive_after_the_plan():
    result = solved(demand=[4], stock=4, lead_time=1, unit_cost=1)
    assert result.values["order_today"] == 0


def test_a_gap_that_is_left_open_is_reported(monkeypatch):
    run = LotSizingSearch.run

    def stop_short(self):
        run(self)
        self.bound -= 2

    monkeypatch.setattr(LotSizingSearch, "run", stop_short)
    result = solved(demand=[10, 10], unit_cost=2, holding_cost=1)
    assert (result.status, result.objective) == ("feasible", approx(40))
    assert result.proof == {"status": "open", "bound": approx(38)}
    assert "more than 5 %" in result.message
    result = invopt.solve(store({"order_cost": 0}))
    assert (result.status, result.objective, result.bound) == ("feasible", approx(80), approx(76))
    assert "more than 5 %" in result.message


def test_a_store_whose_search_has_no_bound_claims_none(monkeypatch):
    run = LotSizingSearch.run

    def forget_the_bound(self):
        run(self)
        self.bound = -inf

    monkeypatch.setattr(LotSizingSearch, "run", forget_the_bound)
    result = invopt.solve(store({"order_cost": 0}))
    assert (result.status, result.objective, result.bound) == ("feasible", approx(80), None)
    assert result.message.startswith("It has no bound yet.")


def end_highs_without_a_plan(monkeypatch, ending):
    solve_milp = search.solve_milp

    def without_a_plan(*arguments):
        return solve_milp(*arguments)._replace(ending=ending, x=None, value=inf, bound=-inf)

    monkeypatch.setattr(search, "solve_milp", without_a_plan)
    monkeypatch.setattr("invopt.daily.plans.delivery_days.solve_milp", without_a_plan)


@pytest.mark.parametrize(
    ("ending", "words"),
    [(Termination.FAILED, "HiGHS, failed"), (Termination.ITERATION_LIMIT, "the usual effort")],
)
def test_a_search_without_a_plan_says_what_happened_once(ending, words, monkeypatch):
    end_highs_without_a_plan(monkeypatch, ending)
    alone = outcome(invopt.Instance("dated", {"demand": [10, 10], "unit_cost": 2}))
    assert alone.status == "failed"
    assert words in alone.message
    together, apart = (outcome(store({"order_cost": fee})) for fee in (5, 0))
    assert (together.status, together.message) == ("failed", alone.message)
    assert (apart.status, apart.message) == ("failed", f"milk, cream: {alone.message}")


def test_lots_of_one_age_are_all_on_the_shelf():
    lots = [{"quantity": 3, "expires": 1}, {"quantity": 4}]
    result = solved(demand=[1, 1], order_quantity=[0, 0], stock=lots, holding_cost=1)
    assert column(result, "peak_stock") == [7, 4]
    assert result.costs == {"holding": 4 + 3}


def test_a_least_order_value_joins_a_suppliers_items():
    # All the goods cost 80, so they come in one delivery, and milk is held for 30 nights.
    result = invopt.solve(store({"min_order_value": 70}, shelf_life=3))
    assert result.suppliers["dairy"]["deliveries"] == [delivery(2, 1, 80, 0)]
    assert result.objective == approx(83)


def test_a_salvage_value_above_the_cost_gives_no_plan():
    terms = {"demand": [5, 5], "shelf_life": 1, "unit_cost": 1, "salvage_value": [2, 2]}
    result = outcome(invopt.Instance("dated", terms))
    assert (result.status, result.objective, result.schedule) == ("unbounded", None, [])
    assert "salvage_value" in result.message
