"""Demand at a dated item's price, and inputs that would otherwise mislead without a word."""

import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pytest import approx
from typer.testing import CliRunner

import invopt
from invopt.cli.commands import app
from invopt.daily.plans.items import ItemGroup
from invopt.daily.rules.groups import Group

BREAD = {"shelf_life": 1, "unit_cost": 1, "price": 4}
FLAGS = ["--formulation=dated", *(f"--set={name}={value}" for name, value in BREAD.items())]
ELASTIC = BREAD | {"demand_rate": 40, "price_elasticity": 2, "reference_price": 2, "periods": 3}
SOLD = np.random.default_rng(2).poisson(20, 28)
SALES = pd.DataFrame({"date": pd.date_range("2027-01-04", periods=28), "quantity": SOLD})


def solve(*arguments):
    return CliRunner().invoke(app, ["solve", *map(str, arguments), *FLAGS])


def said(done):
    return " ".join(f"{done.output} {done.exception}".split())


@pytest.mark.parametrize("sd", ["20%", "20 percent", [3, "20 %", 3]])
def test_a_percentage_is_no_standard_deviation(sd):
    with pytest.raises(invopt.InputError, match="demand_sd: it cannot be a percentage"):
        invopt.Instance("dated", ELASTIC | {"demand_sd": sd})


@pytest.mark.parametrize(
    ("heading", "cell", "flag"),
    [
        ("demand_sd", "20%", None),
        ("demand_sd", "20%; 30%", None),
        ("demand_sd (%)", "20", None),
        ("demand_sd %", "20", None),
        ("demand_sd", "8", "20%"),
        ("demand_sd", "8", "[8, 20%]"),
    ],
)
def test_nor_is_it_in_a_table_or_a_flag(tmp_path, heading, cell, flag):
    (path := tmp_path / "items.csv").write_text(
        f"name,demand_rate,periods,{heading}\nA,40,2,{cell}"
    )
    done = solve(path, *[f"--set=demand_sd={flag}"] * bool(flag))
    assert done.exit_code and "cannot be a percentage" in said(done)
    assert solve(path, "--set=demand_sd=8").exit_code == 0


def test_nor_in_a_workbooks_percent_cell(tmp_path):
    book = openpyxl.Workbook()
    for row in (["name", "demand_rate", "demand_sd"], ["A", 40, 0.2], ["B", 40, 8]):
        book.active.append(row)
    book.active["C2"].number_format = "0%"
    book.save(tmp_path / "items.xlsx")
    first, second = json.loads(solve(tmp_path / "items.xlsx", "--json").stdout)["items"]
    assert "cannot be a percentage" in first["message"] and second["status"] != "invalid"


@pytest.mark.parametrize(
    ("changes", "demand"),
    [
        ({}, [10, 10, 10]),
        ({"price_elasticity": -1}, [20, 20, 20]),
        ({"price_elasticity": 0.5, "price": 8}, [20, 20, 20]),
        ({"price": "2 * reference_price"}, [10, 10, 10]),
        ({"price": [4, 2, 4], "demand_pattern": [1, 0.5]}, [10, 20, 10]),
        ({"reference_price": None}, [2.5, 2.5, 2.5]),
        ({"price": [4, 2, 4], "price_elasticity": None}, [40, 40, 40]),
        ({"price": None}, [40, 40, 40]),
        ({"demand_rate": None, "demand": [5, 6, 7], "price": [4, 0, 4]}, [5, 6, 7]),
        ({"demand_rate": None, "demand": [5, 6, 7], "price": 0}, [5, 6, 7]),
    ],
)
def test_demand_follows_the_price(changes, demand):
    plan = invopt.solve(invopt.Instance("dated", ELASTIC).changed(**changes))
    assert [day["demand"] for day in plan.schedule] == approx(demand)


def test_the_variance_grows_with_the_prices_factor():
    instance = invopt.Instance("dated", ELASTIC | {"price": [4, 2, 4], "demand_sd": 4})
    (item,) = Group.of(ItemGroup([instance])).items
    assert item.means == approx([10, 40, 10], rel=1e-3)
    assert item.variances == approx([4, 16, 4], rel=1e-2)


@pytest.mark.parametrize("price", [0, [4, 0, 4]])
def test_an_elastic_demand_needs_a_price_above_zero(price):
    with pytest.raises(invopt.InputError, match="price: demand has no limit at a price of 0"):
        invopt.Instance("dated", ELASTIC | {"price": price})


def test_a_reference_price_may_stay_the_users_own():
    given, limit = BREAD | {"demand_rate": 40, "periods": 1}, ["sold <= 10 * reference_price"]
    item = invopt.Instance(
        "dated", given, ["order_quantity <= 10 * reference_price"], {"reference_price": 3}
    )
    assert invopt.solve(item).schedule[0]["order_quantity"] == approx(30)
    table = pd.DataFrame([given | {"reference_price": 3}])
    plan = invopt.solve_table(table, "dated", constraints=limit)
    assert plan.at[0, "order_quantity"] == approx(30)


def test_a_replay_moves_only_the_items_own_demand_to_its_price():
    elastic = invopt.replay(ELASTIC | {"demand_sd": 8}, SALES)
    plain = invopt.replay(BREAD | {"demand_rate": 10, "demand_sd": 4}, SALES)
    assert set(elastic["estimate_from"]) == {"item", "records"}
    assert elastic["order_quantity"].tolist() == approx(plain["order_quantity"].tolist())


@pytest.mark.parametrize(
    ("life", "orders"),
    [
        (1, [np.nan] * 14 + [40] * 14),
        pytest.param(30, [0] * 20 + [300] + [0] * 7, marks=pytest.mark.slow),
    ],
)
def test_real_orders_that_cannot_have_served_the_sales_are_left_out(life, orders):
    days = invopt.replay(BREAD | {"shelf_life": life}, SALES.assign(order_quantity=orders))
    assert list(days.attrs["comparison"]) == ["rule", "habit"]
    assert any("Your own orders are left out" in note for note in days.attrs["notes"])


def test_a_small_gap_in_the_real_orders_is_noted():
    days = invopt.replay(BREAD, SALES.assign(order_quantity=SOLD - (SALES.index == 20)))
    assert days["actual_lost"].sum() == 1
    assert any("cannot supply 1 of" in note for note in days.attrs["notes"])


def test_a_delivery_on_each_till_row_counts_once():
    till = pd.concat([SALES, SALES.assign(quantity=1)]).assign(order_quantity=40)
    days = invopt.replay(BREAD, till)
    assert set(days["actual_order_quantity"]) == {40}
    assert any("one delivery" in line for line in days.attrs["account"])


SLOW = np.random.default_rng(1).poisson(0.5, (2, 28))


@pytest.mark.parametrize(
    ("sales", "words"),
    [
        (SALES.assign(quantity=[4006381333931, *SOLD[1:]]), "4006381333931 on 2027-01-04"),
        (pd.concat([SALES, SALES[18:]]), "in 10 of its periods, first on 2027-01-22"),
        (pd.concat([SALES, SALES]), "in 28 of its periods"),
        (SALES.assign(stock=[0, 4] * 14), "ended at 0 in 14 periods"),
        (
            pd.concat(SALES.assign(name=n, quantity=q) for n, q in zip("AB", SLOW, strict=True)),
            "may not have been closed",
        ),
    ],
)
def test_fit_raises_a_doubt(sales, words):
    assert all(words in note for note in invopt.fit(sales)["notes"])


@pytest.mark.parametrize(
    "sales",
    [
        SALES.assign(stock=[0, 4] * 14, sold_out=False),
        pd.concat([SALES, SALES]).assign(quantity=6),
        pd.concat([SALES, SALES.assign(quantity=SOLD[::-1])]),
    ],
)
def test_and_none_on_sound_records(sales):
    assert invopt.fit(sales).at[0, "notes"] == ""


@pytest.mark.parametrize(
    ("own", "other", "rates"),
    [
        (["71", "072"], ["0071", "72"], [10, 20]),
        (["71", "0071"], ["0071", "71"], [20, 10]),
        (["71", "5"], ["071", "0071", "5"], [None, 30]),
        (["71", "071", "5"], ["0071", "5"], [None, None, 20]),
    ],
)
def test_a_join_matches_codes_without_their_zeros_unless_two_could(tmp_path, own, other, rates):
    pd.DataFrame({"sku": own, "name": "Milk"}).to_csv(tmp_path / "a.csv", index=False)
    demands = {"sku": other, "demand_rate": 10 * np.arange(1, len(other) + 1), "periods": 1}
    pd.DataFrame(demands).to_csv(tmp_path / "b.csv", index=False)
    done = solve(tmp_path / "a.csv", "--join", tmp_path / "b.csv", "--json")
    items = json.loads(done.stdout)["items"]
    assert [each.get("values", {}).get("order_quantity") for each in items] == rates
