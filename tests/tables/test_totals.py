"""Subtotals that stand away from the rows they add up, as in a summary below a list."""

import pandas as pd
import pytest

import invopt

COLUMNS = ["name", "demand_rate", "order_cost", "holding_cost"]
PRODUCTS = [
    ("Milk", 120, 40, 0.5),
    ("Brie", 35, 30, 0.25),
    ("Rye", 80, 15, 0.125),
    ("Buns", 210, 12, 0.75),
    ("Figs", 17, 22, 1.5),
    ("Kale", 9, 21, 2.0),
]
DAIRY, BAKERY = ("Dairy total", 155, 70, 0.75), ("Bakery total", 290, 27, 0.875)


def left_out(*last_rows):
    plan = invopt.solve_table(pd.DataFrame([*PRODUCTS, *last_rows], columns=COLUMNS))
    totals = plan[plan["status"] != "optimal"]
    assert all("is a total" in message for message in totals["message"])
    return totals["name"].tolist()


@pytest.mark.parametrize("summary", [[DAIRY], [BAKERY], [DAIRY, BAKERY]])
def test_a_distant_subtotal_is_not_ordered(summary):
    assert left_out(*summary) == [row[0] for row in summary]


def test_one_figure_is_enough_under_another_total():
    assert left_out(DAIRY, ("Bakery total", 290, None, None)) == ["Dairy total", "Bakery total"]


def test_a_product_whose_demand_is_a_sum_by_chance_is_ordered():
    assert left_out(("Total yoghurt", 155, 40, 0.5)) == []
