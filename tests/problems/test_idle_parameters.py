"""A parameter that cannot affect the answer gets a warning, and one that can gets none."""

import pandas as pd
import pytest
from helpers import EOQ
from pytest import approx

import invopt

COSTS = {"unit_cost": 1, "order_cost": 30, "holding_cost": 0.01}
RATE, LISTED = COSTS | {"demand_rate": 20, "periods": 4}, COSTS | {"demand": [20, 9, 30, 5]}
ELASTIC = {"price_elasticity": 2, "reference_price": 2}
BOTH = list(ELASTIC)
WEEK = {"demand_pattern": [1, 2, 3, 1, 1, 1, 4], "pattern_start": "Mon"}
CHANCE = {"demand_distribution": "poisson", "shelf_life": 1, "lost_sale_cost": 4}
OTHER = {
    "price_elasticity": 3, "reference_price": 2.5, "price_slope": 7, "spoilage_cost": 0.7,
    "salvage_value": 0.3, "lost_sale_cost": 0.001, "pattern_start": "Tue",
}  # fmt: skip
CASES = [
    ("dated", RATE | ELASTIC, BOTH),
    ("dated", RATE | ELASTIC | CHANCE, BOTH),
    ("dated", LISTED | ELASTIC | {"price": 3}, BOTH),
    ("dated", RATE | ELASTIC | {"price": 3}, []),
    ("dated", RATE | ELASTIC | {"price": 2}, ["price_elasticity"]),
    ("dated", RATE | ELASTIC | {"price": [2, 2, 3, 2]}, []),
    ("dated", RATE | {"price": 3, "reference_price": 2}, ["reference_price"]),
    ("dated", RATE | {"spoilage_cost": 1, "salvage_value": 0.5}, ["spoilage_cost", "salvage_value"]),
    ("dated", RATE | {"spoilage_cost": 1, "decay_rate": 0.1}, []),
    ("dated", RATE | {"salvage_value": 0.5, "stock": [{"quantity": 50, "expires": 1}]}, []),
    ("dated", RATE | WEEK, ["pattern_start"]),
    ("dated", RATE | WEEK | {"start": "2027-01-06"}, []),
    ("general", EOQ | {"reference_price": 2}, ["reference_price"]),
    ("general", EOQ | {"reference_price": 2, "price": 3}, ["reference_price"]),
    ("general", EOQ | ELASTIC | {"unit_cost": 1}, []),
    ("general", EOQ | ELASTIC | {"price": 3}, []),
    ("general", EOQ | ELASTIC | {"price": 2}, ["price_elasticity"]),
    ("general", EOQ | {"price_slope": 5, "reference_price": 2, "price": 2}, ["price_slope"]),
    ("general", EOQ | {"spoilage_cost": 1}, ["spoilage_cost"]),
    ("general", EOQ | {"spoilage_cost": 1, "decay_rate": 0.1}, []),
    ("general", EOQ | {"backorder_cost": 1, "lost_sale_cost": 2}, ["lost_sale_cost"]),
    ("general", EOQ | {"backorder_cost": 1, "lost_sale_cost": 0.1, "impatience": 1}, []),
]  # fmt: skip


def warned(result):
    return [each.split()[0] for each in result.warnings if " has no effect " in each]


@pytest.mark.parametrize(("formulation", "given", "idle"), CASES)
def test_just_those_are_named_that_leave_the_answer_as_it_is(formulation, given, idle):
    item = invopt.Instance(formulation, given)
    result = invopt.solve(item)
    assert warned(result) == idle
    for name in OTHER.keys() & given.keys():
        changed = invopt.solve(item.changed(**{name: OTHER[name]}))
        assert (changed.objective == approx(result.objective, 1e-7)) == (name in idle), name


def test_a_warning_has_the_cause_and_the_mend():
    given = RATE | {"price_elasticity": 2, "random_seed": 3, "sold_first": "freshest"}
    assert invopt.solve(invopt.Instance("dated", given)).warnings == [
        "price_elasticity has no effect without a price. Give price, or leave price_elasticity out.",
        "sold_first has no effect where nothing spoils. Give decay_rate or shelf_life, or leave sold_first out.",
        "random_seed has no effect on a known demand. Give demand_sd, or leave random_seed out.",
    ]  # fmt: skip


@pytest.mark.parametrize(
    "keywords",
    [
        {"parameters": RATE | {"price_elasticity": 0, "spoilage_cost": 0}},
        {"parameters": RATE, "data": ELASTIC},
        {"parameters": RATE | {"reference_price": 2, "holding_cost": "0.01 * reference_price"}},
        {"constraints": ["reference_price * stock <= 50"]},
        {"constraints": [lambda b: b.reference_price * b.stock <= 50]},
        {"constraints": [lambda b: b.stock <= max(b.reference_price, 25)]},
    ],
)
def test_no_warning_for_a_default_or_for_what_the_user_reads(keywords):
    item = invopt.Instance("dated", **{"parameters": RATE | {"reference_price": 2}} | keywords)
    assert invopt.solve(item).warnings == []


def test_a_store_warns_once_and_not_of_what_its_limits_read():
    items = [invopt.Instance("dated", RATE | ELASTIC, name=name) for name in ("Bun", "Rye")]
    result = invopt.solve(invopt.Portfolio(items, ["sum(reference_price * stock) <= 100"]))
    assert [each[:40] for each in result.warnings] == ["Bun, Rye: price_elasticity has no effect"]
    assert list(map(warned, result.items)) == [["price_elasticity"]] * 2


@pytest.mark.parametrize("demand", [{}, {"demand_rate": 20}])
def test_a_replay_notes_an_idle_elasticity(demand):
    sales = pd.DataFrame({"date": pd.date_range("2027-01-04", periods=10), "quantity": 20})
    item = {"unit_cost": 1, "shelf_life": 1, "lost_sale_cost": 4} | ELASTIC | demand
    notes = invopt.replay(item, sales).attrs["notes"]
    assert sum("price_elasticity has no effect" in note for note in notes) == 1


def test_a_table_warns_in_the_rows_concerned():
    table = pd.DataFrame([RATE | ELASTIC, RATE | ELASTIC | {"price": 3}])
    plan = invopt.solve_table(table, "dated")
    assert list(plan["status"]) == ["optimal"] * 2
    assert ["price_elasticity has no" in str(each) for each in plan["warnings"]] == [True, False]


@pytest.mark.parametrize(
    "price", [{"price": 1}, {"price_points": [3], "reference_price": 3}], ids=["one", "listed"]
)
def test_an_elasticity_is_idle_at_the_only_price_where_it_drops_out(price):
    assert warned(
        invopt.solve(invopt.Instance("general", EOQ | price | {"price_elasticity": 2}))
    ) == ["price_elasticity"]
