"""A store's forecast, stock and products, as forecasters and stock systems write them."""

import json
from datetime import date, timedelta
from pathlib import Path
from statistics import NormalDist

import openpyxl
import pandas as pd
import pytest
from pytest import approx

import invopt

Z = NormalDist().inv_cdf
BUN = "shelf_life = 1\nunit_cost = 1\nprice = 3\n"
SHELF = "start = 2027-05-03\ndemand_rate = 4\nperiods = 5\norder_cost = 1\n"


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written(parameters, top="", **tables):
    lines = ['formulation = "dated"', top]
    for key, text in tables.items():
        Path(f"{key}.csv").write_text(text, encoding="utf-8")
        lines.append(f'{key} = "{key}.csv"')
    Path("shop.toml").write_text("\n".join([*lines, "[parameters]", parameters]))
    return "shop.toml"


def days(header, *rows, first=date(2027, 5, 3)):
    """Each row has {} where its date goes."""
    lines = (row.format(first + timedelta(place)) for place, row in enumerate(rows))
    return "\n".join([header, *lines]) + "\n"


def notes(problem):
    return " ".join(problem.notes)


# Other people's forecasts.

SAMPLES = ",".join(f"bun_s{each}" for each in range(10))


@pytest.mark.parametrize(
    ("header", "row", "sd"),
    [
        ("unique_id,ds,AutoARIMA", "bun,{},30", None),
        ("unique_id,ds,Theta,Theta-lo-80,Theta-hi-80", "bun,{},30,24,36", 6 / Z(0.9)),
        (",unique_id,ds,MSTL,MSTL-lo-99.5,MSTL-hi-99.5", "0,bun,{},30,20,40", 10 / Z(0.9975)),
        ("unique_id,ds,M,M-lo-95,M-lo-80,M-hi-80,M-hi-95", "1,{},30,9,25,35,70", 5 / Z(0.9)),
        (",ds,trend,yhat_lower,yhat_upper,trend_lower,trend_upper,yhat", "7,{},28,26,34,1,99,30", 4 / Z(0.9)),
        ("ds,yhat,yhat-lo-95,yhat-hi-95", "{},30,26,34", 4 / Z(0.975)),
        ("time,0", "{},30", None),
        (",sales", "{},30", None),
        ("date,y_q0.050,y_q0.500,y_q0.950", "{},22,30,40", 9 / Z(0.95)),
        ("time,bun_0.25,bun_0.75", "{},27,33", 3 / Z(0.75)),
        ("time,0_q0.50", "{},30", None),
        (f"time,{SAMPLES}", "{}" + ",27,33" * 5, 3),
        ("date,p10,p50,p90", "{},24,30,36", 6 / Z(0.9)),
        ("item_id,timestamp,mean,0.1,0.5,0.9", "bun,{},30,24,29,36", 6 / Z(0.9)),
        ("date,forecast,forecast_q0.9", "{},30,36", 6 / Z(0.9)),
        ("date,demand,Q1,Q2", "{},30,1,2", None),
    ],
)  # fmt: skip
def test_a_forecasters_layout_gives_the_mean_and_the_spread(header, row, sd):
    item = invopt.load(written(BUN, forecast=days(header, row, row)))
    assert item.parameters["demand"] == approx([30, 30])
    assert item.parameters.get("demand_sd") == (sd and approx([sd, sd]))
    assert not item.notes


def test_the_interval_sizes_the_order():
    forecast = days("ds,yhat_lower,yhat_upper,yhat", *["{},32,48,40"] * 3)
    order = invopt.solve(invopt.load(written(BUN, forecast=forecast))).values["order_today"]
    assert order == approx(40 + Z(2 / 3) * 8 / Z(0.9), abs=0.01)


def test_each_component_is_a_product_with_its_own_spread():
    header = "time,Rye_q0.100,Rye_q0.500,Rye_q0.900,Bun_q0.100,Bun_q0.500,Bun_q0.900"
    forecast = days(header, "{},8,10,12,14,20,26")
    bun, rye = invopt.load(written(BUN, items="name\nBun\nRye\n", forecast=forecast)).items
    assert (bun.parameters["demand"], rye.parameters["demand"]) == ([20], [10])
    assert bun.parameters["demand_sd"] + rye.parameters["demand_sd"] == approx(
        [6 / Z(0.9), 2 / Z(0.9)]
    )


@pytest.mark.parametrize(
    ("header", "row", "choice", "sd"),
    [
        ("unique_id,ds,Naive,AutoETS", "bun,{},9,30", "AutoETS", None),
        ("unique_id,ds,Naive,Naive-lo-80,Naive-hi-80,ETS,ETS-lo-80,ETS-hi-80", "bun,{},9,1,17,30,27,33", "ETS", 3),
        ("ds,sales,ETS,ETS-lo-80,ETS-hi-80", "{},9,30,27,33", "ETS", 3),
        ("time,a_q0.1,a_q0.5,a_q0.9,b_q0.1,b_q0.5,b_q0.9", "{},1,9,17,27,30,33", "b_q0.5", 3),
    ],
)  # fmt: skip
def test_of_several_models_the_user_chooses(header, row, choice, sd):
    path = written(BUN, forecast=days(header, row))
    with pytest.raises(invopt.InputError, match=r"several models: .*--column forecast\.demand="):
        invopt.load(path)
    given = invopt.load(path, columns={"forecast.demand": choice}).parameters
    assert (given["demand"], given.get("demand_sd")) == ([30], sd and approx([sd / Z(0.9)]))


@pytest.mark.parametrize(
    ("forecast", "words"),
    [
        (days("ds,yhat,yhat_lower,yhat_upper", "{},30,35,25"), "row 2: .*quantiles rise"),
        (days("ds,yhat,yhat_lower,yhat_upper", "{},30,low,35"), '"low" is no number'),
        (days("time,bun_q0.900", "{},30"), "only one quantile"),
        (days("ds,y", "{},30"), "no column gives the demand"),
        (",ds,yhat\n0,2027-05-03,4\n1,2027-05-03,4\n", "in row 2 too"),
        (days("ds,yhat", "{},30", "{},-9"), 'row 3, "yhat": "-9" is negative'),
    ],
)
def test_a_forecasters_file_that_cannot_be_right_is_a_stop(forecast, words):
    with pytest.raises(invopt.InputError, match=words):
        invopt.load(written(BUN, forecast=forecast))


def test_history_before_the_start_is_no_demand():
    rows = ["{},1,-50"] + ["{},1,5"] * 39 + ["{},1,8"] * 2
    prophet = days("ds,trend,yhat", *rows, first=date(2027, 3, 24))
    item = invopt.load(written(BUN + "start = 2027-05-03", forecast=prophet))
    assert item.parameters["demand"] == [8, 8]
    assert "negative" not in notes(item)
    unstarted = invopt.load(written(BUN, forecast=prophet.replace("-50", "5")))
    assert "repeats the history" in notes(unstarted)
    fitted = days("unique_id,ds,y,ETS", "a,{},4,5", "a,{},,5", "a,{},6,5", "a,{},,8")
    given = invopt.load(written(BUN, forecast=fitted)).parameters
    assert (given["start"], given["demand"]) == ("2027-05-06", [8])


def test_an_interval_does_not_stop_a_plan_that_prices_no_lost_sale(cli):
    forecast = days("ds,yhat,yhat_lower,yhat_upper", "{},9,5,13", "{},-0.4,-4,4")
    item = invopt.load(written("unit_cost = 1", forecast=forecast))
    assert item.parameters["demand"] == [9, 0]
    assert "demand_sd" not in item.parameters
    assert "taken as 0: row 3" in notes(item)
    assert "no safety stock" in notes(item)
    served = invopt.load(written("", 'constraints = ["fill_rate >= 0.9"]', forecast=forecast))
    assert served.parameters["demand_sd"] == approx([4 / Z(0.9), 0])
    run = cli("solve", written(BUN, forecast=forecast), "--set", "demand_sd=", "--json")
    assert json.loads(run.out)["values"]["order_today"] == approx(9)


@pytest.mark.parametrize("dates", [("2027-02", "2027-03"), ("2027-02-28", "2027-03-31")])
def test_a_plan_by_month_takes_a_forecast_by_month(dates):
    forecast = "date,demand\n{},56\n{},93\n".format(*dates)
    item = invopt.load(written('time_unit = "month"', forecast=forecast))
    assert (item.parameters["start"], item.notes) == ("2027-02-01", [])
    assert item.parameters["demand"] == approx([56, 93])
    later = invopt.load(written('time_unit = "month"\nstart = 2027-02-15', forecast=forecast))
    assert later.parameters["demand"] == approx([14 * 2 + 14 * 3])


def test_days_add_up_to_calendar_months():
    forecast = days("date,demand", *["{},1"] * 70, first=date(2027, 2, 1))
    item = invopt.load(written('time_unit = "month"', forecast=forecast))
    assert item.parameters["demand"] == [28, 31]


# Stock.


def lots(stock, parameters="", top=""):
    item = invopt.load(written(SHELF + parameters, top, stock=stock))
    return item.parameters.get("stock", []), notes(item)


@pytest.mark.parametrize(
    ("cell", "life", "expires", "words"),
    [
        ("2028-02", "", "2028-02-29", ""),
        ("02/2028", "", "2028-02-29", ""),
        ("Feb 2028", "", "2028-02-29", ""),
        ("Feb-30", "", "2030-02-28", ""),
        ("Sep-29", "", "2029-09-30", "taken as a month"),
        ("09/29", "shelf_life = 900", "2029-09-30", "taken as a month"),
        ("Sep 29", 'shelf_life = "3 years"\ntime_unit = "day"', "2029-09-30", "taken as a month"),
        ("09/29", "", "2027-09-29", "taken as a day"),
        ("May-27", "shelf_life = 30", "2027-05-27", ""),
        ("May-09", "", "2027-05-09", ""),
        ("29-Sep", "shelf_life = 900", "2027-09-29", ""),
    ],
)
def test_an_expiry_may_be_only_a_month(cell, life, expires, words):
    (lot,), said = lots(f"Qty,Expiry\n7,{cell}\n", life)
    assert lot["expires"] == expires
    assert words in said if words else not said


def test_a_workbooks_month_lasts_to_its_end():
    book = openpyxl.Workbook()
    book.active.append(["Qty", "Expiry"])
    for row, shown in enumerate(["mmm-yy", "d mmm", "mmm-dd"], 2):
        book.active.append([row, date(2027, 9, 1)])
        book.active.cell(row, 2).number_format = shown
    book.save("stock.xlsx")
    stock = invopt.load(written(SHELF, 'stock = "stock.xlsx"')).parameters["stock"]
    assert [lot["expires"] for lot in stock] == ["2027-09-30", "2027-09-01", "2027-09-01"]


@pytest.mark.parametrize(
    ("heading", "units", "words"),
    [
        ("ETA", [3, 8], "not having come, and are left out: row 3"),
        ("Due date", [3, 8], "not having come"),
        ("arrives", [3, 20, 8], "count as on the shelf: row 3"),
        ("Received", [3, 20, 8], ""),
    ],
)
def test_a_delivery_that_was_due_before_the_start(heading, units, words):
    stock, said = lots(f"Qty,{heading}\n3,\n20,2027-04-30\n8,2027-05-03\n")
    assert [lot["quantity"] for lot in stock] == units
    assert words in said if words else not said


@pytest.mark.parametrize(
    ("rows", "units"),
    [
        ("9,2027-05-09,\n5,2027-05-04,\n-7,,\n", [7]),
        ("9,2027-05-09,\n5,2027-05-04,\n-7,2027-05-09,\n", [2, 5]),
        ("-3,,\n12,,2027-05-05\n", [12]),
        ("-3,,\n", []),
    ],
)
def test_a_slightly_negative_stock_is_netted(rows, units):
    stock, said = lots(f"quantity,expires,arrives\n{rows}")
    assert [lot["quantity"] for lot in stock] == units
    assert "negative quantities" in said


def test_a_stock_far_below_zero_is_a_stop():
    with pytest.raises(invopt.InputError, match='row 3, "quantity": "-90" is negative'):
        lots("quantity\n20\n-90\n")


@pytest.mark.parametrize(
    ("heading", "kept", "other"),
    [("Branch", "Quay", "Hill"), ("Size", "Small", "Large"), ("Move", "In", "Out")],
)
def test_a_column_that_splits_the_stock_is_named_with_its_mend(heading, kept, other):
    table = f"{heading},Qty\n{kept},6\n{other},11\n"
    assert f"--where {heading}=" in lots(table)[1]
    assert lots(table, top=f'where = {{ {heading} = "{kept}" }}') == ([{"quantity": 6}], "")


def test_one_filter_serves_all_tables_and_some_table_must_have_it(cli):
    forecast = "Shop,date,demand\nQuay,2027-05-03,5\nHill,2027-05-03,7\n"
    path = written("", items="name,unit_cost\nBun,1\n", forecast=forecast, stock="Qty\n1\n")
    assert "give --where Shop=Quay" in notes(invopt.load(path))
    Path(path).write_text('where = "Shop=Hill"\n' + Path(path).read_text())
    assert invopt.load(path).items[0].parameters["demand"] == [7]
    Path(path).write_text(Path(path).read_text().replace("Shop=", "Town="))
    with pytest.raises(invopt.InputError, match='no table has a column "Town"'):
        invopt.load(path)


# Products.

DAIRY = "[suppliers.Dale]\norder_cost = 2\nlead_time = 1"
PRODUCTS = "name,supplier,unit_cost,price,shelf_life,decay_rate\nMilk,Dale,1,2,5,\n"


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("Curd,Dale,1,2,,", "no shelf_life, so they keep for ever: Curd"),
        ("Curd,Dale,1,2,,0.1", ""),
        ("Curd,,1,2,5,", "no supplier, so"),
        ("Curd, DALE,1,2,5,", ""),
        ("Curd,Dale,12,2,5,", "Curd: unit_cost, 12, is above the price, 2"),
    ],
)
def test_a_slip_among_the_products_is_told(row, words):
    result = invopt.solve(invopt.load(written(SHELF + DAIRY, items=f"{PRODUCTS}{row}\n")))
    assert words in " ".join(result.warnings) if words else not result.warnings
    assert list(result.suppliers) == ["Dale"]


def test_a_blank_lead_time_is_told_unless_a_default_fills_it():
    items = "name,lead_time,price\nMilk,2,1\nCurd,,1\n"
    assert "day of the order: Curd" in notes(invopt.load(written(SHELF, items=items)))
    assert not invopt.load(written(SHELF + "lead_time = 1", items=items)).notes


@pytest.fixture
def fitted():
    """Sixty days at 4 and at 5, to 2027-03-01, with an elasticity of about 3."""
    prices = [4 if day % 5 < 2 else 5 for day in range(60)]
    sold = [round(20 * (5 / price) ** 3) + day % 3 - 1 for day, price in enumerate(prices)]
    dates = pd.date_range("2027-01-01", periods=60)
    return invopt.fit(pd.DataFrame({"date": dates, "name": "Pie", "qty": sold, "price": prices}))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"price": 3.9}, ""),
        ({"price": 2}, "price, 2, is far outside the prices that were fitted, 4 to 5"),
        ({"price": [5, 9]}, "price, 9, is far outside"),
        ({"start": "2027-06-01"}, "end on 2027-03-01, 92 days before the start"),
    ],
)
def test_a_fit_that_is_used_far_from_its_records_is_told(fitted, changes, words):
    given = {"price": 5, "unit_cost": 1, "shelf_life": 1, "periods": 2, "start": "2027-03-09"}
    given |= changes
    row = invopt.solve_table(fitted, "dated", parameters=given).iloc[0]
    fitted.to_csv("fit.csv", index=False)
    document = {"formulation": "dated", "items": "fit.csv", "parameters": given}
    Path("shop.json").write_text(json.dumps(document))
    store = invopt.load("shop.json")
    for said in (str(row.get("warnings")), notes(store)):
        assert words in said if words else "fitted" not in said
    if changes == {"price": 2}:
        (fit,) = fitted.itertuples()
        demand = fit.demand_rate * (2 / fit.reference_price) ** -fit.price_elasticity
        assert f"taken to be {demand:.1f} a day" in notes(store)


def test_a_table_on_its_own_tells_of_such_slips_on_the_terminal(fitted, cli):
    fitted.to_csv("fit.csv", index=False)
    given = ["--set", "price=2", "--set", "unit_cost=3", "--set", "shelf_life=1"]
    said = cli("solve", "fit.csv", "--formulation", "dated", *given).err
    assert "Pie: price, 2, is far outside" in said
    assert "Pie: unit_cost, 3, is above the price" in said


def test_a_chosen_price_far_from_the_fitted_ones_is_told(fitted):
    costs = {"unit_cost": 1, "order_cost": 5, "holding_cost": 0.01}
    steady = fitted.drop(columns=["demand_sd", "demand_distribution"])
    row = invopt.solve_table(steady, parameters=costs).iloc[0]
    assert row["price"] < 2
    assert "far outside" in row["warnings"]
