"""A replay's money, against books that are kept here."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import invopt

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
