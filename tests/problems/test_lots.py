"""Lots in plans by week and by month, and what their waste costs."""

import json
import math
from pathlib import Path

import pytest
from pytest import approx

import invopt

WEEKS = {"time_unit": "week", "start": "2027-05-03", "demand": [35] * 3, "unit_cost": 2, "holding_cost": 0.01}  # fmt: skip
MONTHS = {"time_unit": "month", "start": "2027-01-01", "demand": [31, 28, 31, 30], "unit_cost": 2, "holding_cost": 0.01}  # fmt: skip


def solved(given, *lots):
    stock = [{"quantity": quantity, "expires": expires} for quantity, expires in lots]
    return invopt.solve(invopt.Instance("dated", given | {"stock": stock}))


def column(result, name):
    return [row[name] for row in result.schedule]


@pytest.mark.parametrize(
    ("given", "lots", "orders"),
    [
        (WEEKS, [(99, "2027-05-11")], [0, 25, 35]),
        (WEEKS, [(99, "2027-05-16")], [0, 0, 35]),
        (WEEKS, [(40, "2027-05-11")], [0, 30, 35]),
        (WEEKS, [(50, "2027-05-10"), (50, "2027-05-13")], [0, 15, 35]),
        (WEEKS | {"lead_time": 1}, [(30, "2027-05-07"), (10, "2027-06-01")], [0, 35, 35]),
        (WEEKS | {"min_remaining_life": 1}, [(99, "2027-05-18")], [0, 25, 35]),
        (MONTHS, [(99, "2027-02-10")], [0, 18, 31, 30]),
        (MONTHS, [(99, "2027-02")], [0, 0, 31, 30]),
    ],
)
def test_a_lot_sells_only_up_to_its_date(given, lots, orders):
    assert column(solved(given, *lots), "order_quantity") == approx(orders)


def test_a_lot_that_ends_or_comes_inside_a_period_is_told():
    (warning,) = solved(WEEKS, (99, "2027-05-11")).warnings
    assert "on 2027-05-11, so at most 10 sell in week 2" in warning
    late = invopt.Instance("dated", WEEKS | {"stock": [{"quantity": 5, "arrives": "2027-05-13"}]})
    assert "counts from 2027-05-10 on" in invopt.solve(late).warnings[0]


def test_a_rule_does_not_count_on_a_lot_past_its_date():
    given = WEEKS | {"demand_sd": 1, "price": 5, "shelf_life": 3, "lead_time": 1}
    result = solved(given, (99, "2027-05-11"))
    assert result.values["order_today"] > 24
    assert "paid_already" not in result.waste


def test_a_plan_by_month_has_the_calendars_dates(cli):
    given = MONTHS | {"start": "2027-01-31", "lead_time": 1, "shelf_life": 1, "stock": 31}
    result = invopt.solve(invopt.Instance("dated", given))
    dates = ["2027-01-31", "2027-02-28", "2027-03-31", "2027-04-30"]
    assert (column(result, "date"), column(result, "order_by")) == (dates, [None, *dates[:3]])
    Path("a.json").write_text(json.dumps({"formulation": "dated", "parameters": given}))
    assert "2027-02-28" in cli("solve", "a.json", "--on-order", "rows.csv").out
    assert Path("rows.csv").read_text().split()[1].endswith("2027-03-30,2027-02-28")
    assert cli("report", "a.json", "-o", "a.html").status == 0


def test_waste_costs_what_its_own_lots_cost(cli):
    given = {"demand": [0, 10, 0], "unit_cost": 5, "unit_cost_breaks": "12: 4", "shelf_life": 1}
    given |= {"spoilage_cost": 0.5, "stock": [{"quantity": 7, "expires": 1}]}
    result = invopt.solve(invopt.Instance("dated", given))
    assert column(result, "order_quantity") == approx([0, 12, 0])
    assert result.waste.pop("within") == approx({"purchasing": 2 * 4, "spoilage": 9 * 0.5})
    assert result.waste == approx({"units": 9, "cost": 35 + 8 + 4.5, "paid_already": 35})
    Path("a.json").write_text(json.dumps({"formulation": "dated", "parameters": given}))
    words = " ".join(cli("solve", "a.json", "--details").out.split())
    assert "That waste costs 47.50. Of that, 35.00 is for stock that is paid already" in words
    assert "Total cost 52.50" in words


def test_decay_is_charged_to_the_lot_that_decays():
    given = {"demand": [0, 30], "unit_cost": [3, 1], "decay_rate": 0.1, "stock": 10}
    waste = invopt.solve(invopt.Instance("dated", given)).waste
    assert waste["cost"] == waste["paid_already"] == approx(3 * 10 * (1 - math.exp(-0.1)))
