"""What feeds and shows a reorder rule: forecasts with deviations, tables, files and pages."""

import math
from dataclasses import replace
from pathlib import Path

import openpyxl
import pandas as pd
import pyomo.environ as pyo
import pytest
from matplotlib.figure import Figure
from pytest import approx
from scipy.stats import norm

import invopt
from invopt.cli.output import write_description
from invopt.files.examples import example_path
from invopt.reports import pages, terminal
from invopt.reports.descriptions import describe

DATES = {"start": "2027-01-04", "time_unit": "day", "currency": "EUR", "periods": 4}
KNOWN = DATES | {"demand_rate": 20, "unit_cost": 1, "price": 3, "shelf_life": 1}
BREAD = KNOWN | {"demand_sd": 4}
Z = norm.ppf(2 / 3)
ORDER, PROFIT = 20 + 4 * Z, 2 * 20 - 3 * 4 * norm.pdf(Z)
"""The newsvendor's, for BREAD."""


def bread(**changes):
    return invopt.Instance("dated", BREAD | changes, name="bread")


def shown(result, capsys):
    terminal.show(describe(result).summary())
    return " ".join(capsys.readouterr().out.split())


@pytest.fixture(scope="module")
def mixed():
    items = [
        invopt.Instance("dated", BREAD, name="bread", supplier="baker"),
        invopt.Instance("dated", KNOWN, name="rolls", supplier="baker"),
    ]
    return invopt.solve(invopt.Portfolio(items, suppliers={"baker": {"order_cost": 5}}))


def test_the_details_have_the_expectations_then_the_schedule_and_the_order_last(cli):
    run = cli(
        "solve", example_path("dated_milk"), "-o", "milk.json", "--time-limit", "1", "--details"
    )
    result, text = invopt.load_result("milk.json"), run.out
    assert run.status == 0 and "--time-limit does not apply" in run.err
    order = f"({result.values['order_today']:g} units)"
    parts = ["What to expect", "EUR a day", "Safety stock", "is firm", order]
    assert sorted(parts, key=text.index) == parts
    low, high = result.intervals["objective"]
    value, error = map(float, text.split("profit is ")[1].split(" EUR")[0].split(" ± "))
    assert value == approx(result.objective, abs=0.005)
    assert (high - low) / 2 <= error <= (high - low) / 2 + 0.01
    assert "horizon" not in text and "What to expect" in result._repr_html_()


def test_an_exact_figure_has_no_interval(capsys):
    text = shown(invopt.solve(bread()), capsys)
    assert f"Order {ORDER:.2f} units" in text
    assert f"profit is {PROFIT:.2f} EUR a day" in text and "no rule is better" in text


def test_figures_of_a_forecast_that_is_not_steady_say_their_span(capsys):
    steady = replace(invopt.solve(bread()), check={})
    season = replace(steady, name="buns", check={"over": [2, 4]})
    span = "from Tue 2027-01-05 to Thu 2027-01-07"
    assert "EUR a day, in the long run" in shown(steady, capsys)
    text = shown(season, capsys)
    assert f"EUR a day, {span}." in text and "long run" not in text and "long-run" not in text
    both = invopt.PortfolioResult("", "feasible", objective=2 * PROFIT, items=[steady, season])
    text = shown(both, capsys)
    assert "each item over its own span" in text and "The forecast of 1 item is not steady" in text
    assert "newsvendor in the long run" in text and f"newsvendor {span}" in text


def test_nothing_today_names_the_next_order(capsys):
    text = shown(invopt.solve(bread(delivery_days=["Wed"])), capsys)
    assert "Order nothing today. The next order is expected on Wed 2027-01-06" in text
    text = shown(invopt.solve(bread(delivery_days=["Sun"])), capsys)
    assert "Order nothing today. No order is expected to arrive by Thu 2027-01-07." in text


def test_todays_order_is_shown_though_it_arrives_after_the_plan(capsys, tmp_path):
    result = invopt.solve(bread(lead_time=5, order_multiple=11, unit_cost=1.5))
    words = "Order 2 packs (22 units) for 33.00 EUR, to arrive on Sat 2027-01-09."
    assert words in shown(result, capsys)
    last = describe(result).frame().iloc[-1]
    assert (last["period"], last["order_quantity"], str(last["order_by"])) == (6, 22, "2027-01-04")
    write_description(tmp_path / "plan.xlsx", describe(result))
    rows = list(openpyxl.load_workbook(tmp_path / "plan.xlsx")["Order"].values)
    assert any(33 in row for row in rows) and rows[2][0] == "Please deliver on Sat 2027-01-09."
    assert str(describe(result).on_order()["arrives"][0]) == "2027-01-09"
    assert "after the plan, they end with Thu 2027-01-07" in shown(result, capsys)
    result.delivery, result.values["order_today"] = {}, 22  # As in a file that lacks the rows.
    assert "Order 22 units, to arrive after Thu 2027-01-07." in shown(result, capsys)
    table = invopt.solve_table(pd.DataFrame([BREAD | {"lead_time": 5}]), "dated")
    assert table["arrivals"][0] == f"after 2027-01-07: {ORDER:.6g}"


def test_a_mixed_store_is_added_up_for_one_period(mixed, capsys):
    accounts = dict(describe(mixed).accounts())
    assert accounts["Deliveries"] == 5
    assert accounts["Profit"] == approx(mixed.objective)
    low, high = mixed.items[0].intervals["profit_rate"]  # Beside a fee, the bread is simulated.
    assert mixed.objective == approx(PROFIT + 40 - 5, abs=high - low)
    text = shown(mixed, capsys)
    assert "rolls 40.00 100 % 0 known demand" in text
    assert "5.00 EUR a day for deliveries" in text
    ax = invopt.plots.costs(mixed, Figure().subplots())
    assert sum(bar.get_width() for bar in ax.patches) == approx(accounts["Total cost"])
    assert "a day" in ax.get_xlabel() and "expected" in ax.get_title("left").lower()


def test_a_mixed_stores_files(mixed, tmp_path):
    write_description(tmp_path / "plan.xlsx", describe(mixed))
    book = openpyxl.load_workbook(tmp_path / "plan.xlsx")
    assert book.sheetnames[:2] == ["Today", "Expected"]
    rows = {row[0]: row for row in book["Expected"].values}
    profit = rows["Item"].index("Profit (EUR a day)")
    assert (rows["bread"][profit], rows["rolls"][profit]) == approx((mixed.items[0].objective, 40))
    write_description(tmp_path / "plan.parquet", describe(mixed))
    frame = pd.read_parquet(tmp_path / "plan.parquet")
    assert frame["expected_profit_rate"].sum() == approx(mixed.items[0].objective)
    assert frame["order_today"].sum() == approx(mixed.items[0].values["order_today"] + 20)
    assert set(frame["basis"]) == {"mean demand", "known demand"}
    page = pages.page(describe(mixed).report())
    assert "stock by age, at the mean demand" in page and "over the horizon" not in page


def test_a_table_says_each_rows_basis_and_can_be_solved_again(cli):
    Path("rows.csv").write_text(
        "name,demand_rate,demand_sd,demand_distribution,safety_stock\n"
        "a,20,4,,7\nb,20,8;4,,7\nc,20,,,7\nd,20,,Poisson,7\n"
    )
    given = "unit_cost=1 price=3 shelf_life=1 periods=2 random_seed=3"
    flags = [part for each in given.split() for part in ("--set", each)]
    assert cli("solve", "rows.csv", "--formulation", "dated", *flags, "-o", "one.csv").status == 0
    one = pd.read_csv("one.csv")
    assert list(one["order_today"]) == approx([ORDER, 20 + 8 * Z, 20, 22], rel=1e-3)
    assert list(one["basis"][1:3]) == ["expected per period", "total over the plan"]
    assert [one[f"objective{end}"][0] for end in ("", "_low", "_high")] == approx([PROFIT] * 3)
    assert set(one["safety_stock"]) == {7}
    assert one["safety_stock_low"][0] <= one["planned_safety_stock"][0] == approx(4 * Z, rel=0.02)
    assert cli("solve", "one.csv", "--formulation", "dated", "-o", "two.csv").status == 0
    pd.testing.assert_frame_equal(pd.read_csv("two.csv"), one)


def test_set_gives_the_parameters_of_chance(cli):
    Path("rows.csv").write_text("name,demand_rate,unit_cost,price,shelf_life\na,20,1,3,1\n")
    given = "start=2027-01-05 periods=2 demand_pattern=1;2;1;1;1;1;1 pattern_start=Mon"
    given += " demand_sd=4;8 demand_distribution=normal"
    flags = [part for each in given.split() for part in ("--set", each)]
    cli("solve", "rows.csv", "--formulation", "dated", *flags, "-o", "one.csv")
    cli("solve", "one.csv", "--formulation", "dated", "-o", "two.json")
    (again,) = invopt.load_result("two.json")
    assert pd.read_csv("one.csv")["order_today"][0] == approx(20 + ORDER)
    assert again.values["order_today"] == approx(20 + ORDER) and again.intervals


def store(folder, forecast, rest="", products="name\nmilk\neggs\n", **keywords):
    (folder / "forecast.csv").write_text(forecast)
    (folder / "products.csv").write_text(products or "")
    (folder / "store.toml").write_text(
        'formulation = "dated"\nforecast = "forecast.csv"\n'
        + 'items = "products.csv"\n' * bool(products)
        + f"[parameters]\nunit_cost = 1\nprice = 3\nholding_cost = 0.1\n{rest}"
    )
    return invopt.load(folder / "store.toml", **keywords)


def deviations(problem):
    return [each.parameters.get("demand_sd") for each in getattr(problem, "items", [problem])]


@pytest.mark.parametrize("heading", ["demand_sd", "SD", "std", "Sigma", "Standard deviation"])
def test_variances_add_over_rows(tmp_path, heading):
    rows = "milk,1,10,3,a\nmilk,1,20,4,b\nmilk,2,5,2,a\neggs,1,5,,a\neggs,2,5,,a\n"
    assert deviations(store(tmp_path, f"name,day,demand,{heading},shop\n{rows}")) == [[5, 2], None]


def test_variances_add_up_to_weeks_and_split_over_days(tmp_path):
    days = "day,demand,error\n" + "".join(f"{day},10,3\n" for day in range(1, 8))
    item = store(
        tmp_path, days, 'time_unit = "week"', None, columns={"forecast.demand_sd": "error"}
    )
    assert deviations(item) == [approx([3 * math.sqrt(7)])]
    pattern = 'demand_pattern = [4, 1, 1, 1, 1, 1, 0]\npattern_start = "Mon"'
    item = store(tmp_path, "week of,demand,sd\n2027-01-05,90,6\n2027-01-12,0,\n", pattern, None)
    assert item.parameters["demand"][:7] == approx([10, 10, 10, 10, 10, 0, 40])
    assert item.parameters["demand_sd"][:7] == approx([2, 2, 2, 2, 2, 0, 4])


def test_empty_and_bad_deviations(tmp_path):
    item = store(tmp_path, "day,demand,sd\n1,10,3\n2,40,\n", products=None)
    assert deviations(item) == [approx([3, 6])] and "is empty in row 3" in item.notes[0]
    for cell in ("-1", "wide", "20 %"):
        with pytest.raises(invopt.InputError, match=r'row 2, "sd"'):
            store(tmp_path, f"day,demand,sd\n1,10,{cell}\n", products=None)
    with pytest.raises(invopt.InputError, match="not that of the demand"):
        store(tmp_path, "day,demand,sd (units/week)\n1,10,3\n", products=None)


def test_deviations_in_the_wide_layouts(tmp_path):
    by_date = store(tmp_path, "name,sd,Day 1,Day 2\nmilk,3,10,20\neggs,,5,5\n")
    assert deviations(by_date) == [[3, 3], None]
    by_product = store(tmp_path, "day,milk,eggs,sd\n1,10,5,3\n2,20,5,3\n")
    assert deviations(by_product) == [None, None] and '"sd" is not used' in by_product.notes[0]
    named = store(tmp_path, "day,milk,Sigma\n1,10,5\n", products="name\nmilk\nSigma\n")
    assert [each.parameters["demand"] for each in named.items] == [[10], [5]]


@pytest.mark.parametrize(
    ("products", "data"),
    [
        ("name,demand_sd\nmilk,2\n", ""),
        ("name\nmilk\n", "[data]\ndemand_sd = 2\n"),
        (None, "[data]\ndemand_sd = 2\n"),
    ],
)
def test_a_constraints_own_demand_sd_leaves_demand_known(tmp_path, products, data):
    rest = f'{data}[constraints]\nreserve = "stock >= 1.65 * demand_sd"'
    result = invopt.solve(store(tmp_path, "name,day,demand,sd\nmilk,1,10,9\n", rest, products))
    (item,) = getattr(result, "items", [result])
    assert not item.intervals and item.values["order_today"] == approx(13.3)


def test_so_does_one_in_a_table_or_after_set():
    rows = pd.DataFrame([{"demand_rate": 10, "periods": 1, "unit_cost": 1}])
    keywords = {"formulation": "dated", "constraints": ["stock >= 1.65 * demand_sd"]}
    for plan in (
        invopt.solve_table(rows.assign(demand_sd=2), **keywords),
        invopt.solve_table(rows, parameters={"demand_sd": 2}, **keywords),
    ):
        assert plan["order_today"][0] == approx(13.3) and "safety_stock" not in plan


@pytest.mark.parametrize("sd", [4, [4] * 4])
def test_sensitivity_changes_the_deviation_and_never_the_seed(sd):
    item = bread(demand_sd=sd, random_seed=3)
    frame = invopt.sensitivity(item, steps=[-50]).set_index("parameter")
    assert "random_seed" not in frame.index and frame["regret"].isna().all()
    assert list(frame.loc["demand_sd", ["value", "order_today"]]) == approx([2, 20 + 2 * Z])
    with pytest.raises(invopt.InputError, match="random_seed"):
        invopt.sensitivity(item, ["random_seed"])


def test_blocks_refuse_an_uncertain_item():
    host = pyo.ConcreteModel()
    host.cost = pyo.Var(bounds=(1, 2))
    for embed in (invopt.block, invopt.linear_block):
        with pytest.raises(invopt.InputError, match="known demand"):
            embed(bread(), unit_cost=host.cost)
        with pytest.raises(invopt.InputError, match="known demand"):
            embed(invopt.Instance("dated", KNOWN), demand_sd=host.cost)
