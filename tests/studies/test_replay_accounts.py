"""A replay's money, against books that are kept here."""

import numpy as np
import pandas as pd
import pytest
from mornings import order_of_solve
from pytest import approx

import invopt
from invopt.daily.rules import search
from invopt.daily.rules.exact import ExactRule
from invopt.daily.rules.tuning import first_settings
from invopt.studies.replay import policies

SOLD = [10] * 7 + [8, 12, 10, 4, 6, 15, 9]
DELIVERED = [10] * 7 + [25, 0, 10, 20, 0, 15, 12]
TERMS = {"demand_rate": 10, "demand_distribution": "poisson", "shelf_life": 1, "unit_cost": 2}
PREFIXES = {"rule": "", "habit": "habit_", "actual": "actual_"}


def records(sold=SOLD, **columns):
    dates = pd.date_range("2027-01-04", periods=len(sold))
    return pd.DataFrame({"date": dates, "quantity": sold, **columns})


def test_each_cost_of_ones_own_orders():
    costs = {"order_cost": 3, "holding_cost": 0.1, "spoilage_cost": 0.5, "salvage_value": 0.2}
    terms = TERMS | costs | {"shelf_life": 2, "lost_sale_cost": 0.7, "price": 5}
    days = invopt.replay(terms, records(order_quantity=DELIVERED))
    week = days[7:]
    assert week["actual_stock"].tolist() == [17, 0, 0, 16, 0, 0, 3]
    assert week["actual_spoiled"].tolist() == [0, 5, 0, 0, 10, 0, 0]
    assert week["actual_cost"].tolist() == approx(
        [16 + 3 + 1.7, 34 + 1.5, 20 + 3, 8 + 3 + 1.6, 32 + 3, 30 + 3, 18 + 3 + 0.3]
    )
    # 64 units sell and 15 spoil, in 5 deliveries and 36 nights on the shelf. The last 3 are free.
    cost = 2 * (64 + 15) + 3 * 5 + 0.1 * 36 + (0.5 - 0.2) * 15
    assert days.attrs["comparison"]["actual"] == approx(
        {
            "profit": 320 - cost,
            "revenue": 320,
            "cost": cost,
            "waste_units": 15,
            "spoiled_fraction": 15 / 79,
            "fill_rate": 1,
            "stock_left": 3,
            "periods": 7,
        }
    )
    for way, prefix in PREFIXES.items():
        ordered, sold, lost, spoiled, stock = (
            days[prefix + name] for name in ("order_quantity", "sold", "lost", "spoiled", "stock")
        )
        paid = 2 * (sold + spoiled) + 3 * (ordered > 0) + 0.1 * stock + 0.3 * spoiled + 0.7 * lost
        assert days[f"{prefix}profit"].tolist() == approx((5 * sold - paid).tolist())
        assert days.attrs["comparison"][way]["cost"] == approx(paid[7:].sum())


@pytest.mark.parametrize(
    ("terms", "extra"),
    [
        ({}, 0),
        ({"salvage_value": 0.5}, -0.5 * 13),
        ({"spoilage_cost": 0.5}, 0.5 * 13),
        ({"order_cost": 3}, 3 * 7),
        ({"holding_cost": 0.1}, 0),
    ],
)
def test_the_habit_orders_ten_a_day_and_pays_for_what_it_misses(terms, extra):
    days = invopt.replay(TERMS | terms | {"lost_sale_cost": 4, "currency": "EUR"}, records())
    assert days.attrs["comparison"]["habit"] == approx(
        {
            "cost": 2 * 70 + 4 * 7 + extra,
            "waste_units": 13,
            "spoiled_fraction": 13 / 70,
            "fill_rate": 57 / 64,
            "stock_left": 0,
            "periods": 7,
        }
    )
    about = days.attrs
    assert (about["goal"], about["currency"], about["time_unit"]) == ("cost", "EUR", "day")


def test_goods_are_charged_at_the_mean_price_paid():
    terms = TERMS | {"price": 5, "unit_cost_breaks": "20: 1.5"}
    days = invopt.replay(terms, records([10] * 8, order_quantity=[10] * 7 + [30]))
    assert days["actual_cost"][7] == approx(30 * (70 * 2 + 30 * 1.5) / 100)


@pytest.mark.parametrize(("paid", "earned"), [(18, 18), (19, 6), (2, 2), (1.9, 6)])
def test_sales_earn_recorded_prices_unless_those_are_on_another_scale(paid, earned):
    sales = records([10] * 8, order_quantity=10, price=[paid] * 7 + [np.nan])
    days = invopt.replay(TERMS | {"price": 6}, sales)
    assert days["actual_revenue"].tolist() == [10 * earned] * 7 + [60]


@pytest.mark.parametrize(("life", "lead_time"), [(1, 1), (2, 0), (9, 0), (2, 2), (3, 1), (9, 2)])
def test_each_order_is_that_of_a_solve_on_its_morning(life, lead_time, tmp_path, monkeypatch):
    if life > 1:  # A replay leaves out the last refinements; benchmarks/replay.py measures them.
        monkeypatch.setattr(ExactRule, "of", lambda _: None)
        for module in (search, policies):
            monkeypatch.setattr(module, "tuned", first_settings)
        monkeypatch.setattr(search, "todays_orders", lambda *_: {})
    terms = {
        "shelf_life": life,
        "lead_time": lead_time,
        "unit_cost": 2,
        "price": 5,
        "holding_cost": 0.05,
    }
    sales = records(np.random.default_rng(0).poisson(np.tile([20, 20, 25, 25, 30, 45, 15], 6)))
    days = invopt.replay(terms, sales)
    assert days["order_by"][30] == days["date"][30 - lead_time]
    for today in (29, 32, 33):
        order = order_of_solve(terms, sales, days, today, tmp_path)
        # Only the replay's calendar has the deliveries within the lead time.
        tolerance = 1 if life > 1 and lead_time else 0
        assert days["order_quantity"][today + lead_time] == approx(order, abs=tolerance)


def test_products_are_added_up_and_one_without_a_price_has_only_costs():
    items = [
        invopt.Instance("dated", TERMS | {"price": 5}, name="Rye"),
        invopt.Instance("dated", TERMS | {"lost_sale_cost": 4}, name="Bun"),
    ]
    sales = pd.concat([records(name="Rye", order_quantity=20), records(name="Bun")])
    days = invopt.replay(invopt.Portfolio(items), sales)
    about = days.attrs
    assert days["name"].tolist() == ["Rye"] * 14 + ["Bun"] * 14
    assert set(days["record"]) == {"open"}
    profits = {name: ways["habit"]["profit"] for name, ways in about["items"].items()}
    assert profits == approx({"Rye": 5 * 57 - 140, "Bun": -140 - 4 * 7})
    assert about["comparison"]["habit"]["profit"] == approx(145 - 168)
    assert about["items"]["Rye"]["actual"]["profit"] == approx(5 * 64 - 280)
    assert list(about["comparison"]) == ["rule", "habit"]
    assert any("without a price" in note for note in about["notes"])


@pytest.mark.parametrize(("last", "is_compared"), [(49, True), (48, False)])
def test_own_orders_may_miss_a_fiftieth_of_the_sales(last, is_compared):
    sales = records([50] * 8, order_quantity=[50] * 7 + [last])
    about = invopt.replay(TERMS | {"price": 5}, sales).attrs
    assert ("actual" in about["comparison"]) == is_compared
    assert any(f"cannot supply {50 - last} of the 50 units" in note for note in about["notes"])


def test_a_habit_that_meets_the_demand_wastes_and_misses_nothing():
    days = invopt.replay(TERMS | {"price": 5, "order_multiple": 5}, records([10] * 8))
    habit = days.attrs["comparison"]["habit"]
    assert (habit["profit"], habit["spoiled_fraction"], habit["fill_rate"]) == (30, 0, 1)
    assert (5 * days["packs"]).tolist() == days["order_quantity"].tolist()


@pytest.mark.parametrize(("shelf_life", "periods"), [(1, 6), (2, 7)])
def test_a_closed_day_counts_only_for_stock_that_keeps(shelf_life, periods):
    sales = records([50] * 14).drop(9)
    days = invopt.replay(TERMS | {"price": 5, "shelf_life": shelf_life}, sales)
    assert days["record"][9] == "closed"
    assert days.attrs["comparison"]["habit"]["periods"] == periods


@pytest.mark.parametrize(
    ("money", "goal"), [({"price": 5}, "profit"), ({"lost_sale_cost": 5}, "cost")]
)
def test_the_schedule_has_the_demand_and_a_date_for_each_order_alone(money, goal):
    terms = TERMS | money | {"shelf_life": 3, "order_cost": 20, "lead_time": 1}
    days = invopt.replay(terms, records())
    assert days.attrs["goal"] == goal
    assert days["demand"].tolist() == SOLD
    is_ordered = days["order_quantity"] > 0
    assert 0 < is_ordered.sum() < len(days)
    assert days["order_by"].notna().tolist() == is_ordered.tolist()


def test_the_notes_count_the_compared_days_that_sold_out():
    flags = [day in (2, 9, 12) for day in range(len(SOLD))]  # The first week is not compared.
    with_flags, without = (
        " ".join(invopt.replay(TERMS | {"price": 5}, sales).attrs["notes"])
        for sales in (records(sold_out=flags), records())
    )
    assert "2 of the compared figures sold out" in with_flags
    assert "compared figures sold out" not in without
    for untrue in ("nothing is compared", "closure", "no figure"):
        assert untrue not in with_flags + without
