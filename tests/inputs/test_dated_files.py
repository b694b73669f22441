"""Dated plans from files: forecasts, stock lists, flags and workers."""

import json
import shutil
from datetime import date, timedelta
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
from helpers import shipped
from pytest import approx

import invopt
from invopt.files.examples import example_path, examples

PRODUCTS = "sku,name,unit_cost,price,order_cost\n0071,Milk,1,2,5\n0072,Brie,4,7,5\n"
FORECAST = "name,2027-01-12,2027-01-13,2027-01-14\nMilk,10,11,12\nBrie,1,2,3\n"
DEMANDS = {"Milk": [10, 11, 12], "Brie": [1, 2, 3]}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def store(forecast=FORECAST, stock=None, products=PRODUCTS, more=""):
    lines = ['formulation = "dated"']
    for key, text in {"items": products, "forecast": forecast, "stock": stock}.items():
        if text is not None:
            Path(f"{key}.csv").write_text(text, encoding="utf-8")
            lines.append(f'{key} = "{key}.csv"')
    Path("store.toml").write_text("\n".join([*lines, more]), encoding="utf-8")
    return "store.toml"


def given(path, name, **keywords):
    return {item.name: item.parameters.get(name) for item in invopt.load(path, **keywords).items}


def long(header, dates, names=DEMANDS):
    rows = (f"{n},{d},{v}" for n, own in zip(names, DEMANDS.values(), strict=True) for d, v in zip(dates, own, strict=True))  # fmt: skip
    return "\n".join([header, *rows]) + "\n"


ISO = ["2027-01-12", "2027-01-13", "2027-01-14"]


@pytest.mark.parametrize(
    "forecast",
    [
        FORECAST,
        long("name,date,demand", ISO),
        long("Product,Day,Forecast qty", ["12/01/2027", "13/01/2027", "14/01/2027"]),
        long("Item code,Date,Units", ["1/12/27", "1/13/27", "1/14/27"], ["71", "72"]),
        long("what,date,demand", ["46399", "46400", "46401"], [" MILK", "0072"]),
        long("name,date,demand", ISO) + "Total,,39\n",
        long("name,date,demand", ISO) + "Milk,Total,33\n,,39\n",
        "Forecast;2027-01-12\n\nSKU;Di;12.01.2027;13.01.2027;14.01.2027;Total\n0071;x;10,0;11;12;33\n0072;y;1;2;3;6\nSumme;;11;13;15;39\n",
        ",Thu 14 Jan 2027,Wed 13 Jan 2027,Tue 12 Jan 2027\nDairy,,,\nMilk,12,11,10\nBrie,3,2,1\n",
        "date,Milk,Brie,Total\n2027-01-12,10,1,11\n2027-01-13,11,2,13\n2027-01-14,12,3,15\nTotal,33,6,39\n",
    ],
)  # fmt: skip
def test_a_forecast_as_people_keep_it(forecast):
    assert given(store(forecast), "demand") == DEMANDS
    assert given("store.toml", "start") == dict.fromkeys(DEMANDS, "2027-01-12")


@pytest.mark.parametrize("numbers", [["1", "2", "3"], ["Day 1", "Day 2", "Day 3"], ["P1", "P2", "P3"]])  # fmt: skip
def test_period_numbers_serve_as_dates(numbers):
    wide = f"name,{','.join(numbers)}\nMilk,10,11,12\nBrie,1,2,3\n"
    for forecast in (wide, long("name,period,demand", numbers)):
        assert given(store(forecast), "demand") == DEMANDS
        assert given("store.toml", "start") == dict.fromkeys(DEMANDS)


@pytest.mark.parametrize(
    ("dates", "more", "start"),
    [
        (["03/04/2027", "04/04/2027", "05/04/2027"], 'date_order = "day first"', "2027-04-03"),
        (["03/04/2027", "03/05/2027", "03/06/2027"], "parameters.start = 2027-03-04", "2027-03-04"),
        (["31 Dec", "1 Jan", "2 Jan"], "parameters.start = 2026-12-31", "2026-12-31"),
        (["4.1.", "5.1.", "6.1."], "parameters.start = 2027-01-04", "2027-01-04"),
    ],
)  # fmt: skip
def test_the_file_settles_open_dates(dates, more, start):
    assert given(store(long("name,date,demand", dates), more=more), "demand") == DEMANDS
    assert given("store.toml", "start")["Milk"] == start


@pytest.mark.parametrize(
    ("files", "words"),
    [
        ({"forecast": long("name,date,demand", ["03/04/2027", "04/04/2027", "05/04/2027"])}, r'forecast.csv: row 2, "date": "03/04/2027" could be 4 March or 3 April.*date_order'),
        ({"forecast": long("name,date,demand", ["13/01/2027", "01/14/2027", "15/01/2027"])}, "has the day first, and .* the month"),
        ({"forecast": long("name,date,demand", ["4 Jan", "5 Jan", "6 Jan"])}, "has no year"),
        ({"forecast": long("name,date,demand", [*ISO[:2], "2072-01-14"])}, "nothing between 2027-01-13 and 2072-01-14"),
        ({"forecast": long("name,date,demand", [*ISO[:2], "3"])}, "both dates and period numbers"),
        ({"forecast": long("name,period,demand", "012")}, "begin at 0"),
        ({"forecast": long("name,date,demand", ISO) + "Milk,2027-01-13,11\n"}, "row 8: Milk has a demand for 2027-01-13 in row 3 too"),
        ({"forecast": long("name,date,demand", ISO) + "Milk,,4\n"}, "row 8.*Give the date"),
        ({"forecast": long("name,date,demand", ISO) + ",2027-01-15,4\n"}, "row 8: it names no product"),
        ({"forecast": long("name,date,demand (€)", ISO)}, "does not fit"),
        ({"forecast": long("name,when,demand", ISO)}, "--column forecast.date=HEADER"),
        ({"forecast": FORECAST.replace(",11,", ",n/a,")}, 'row 2, "2027-01-13": "n/a" is no number'),
        ({"forecast": FORECAST.replace(",11,", ",-4,")}, "is negative"),
        ({"forecast": FORECAST.replace("01-14", "01-41")}, '"2027-01-41" is no date'),
        ({"forecast": FORECAST.replace("Brie", "Bire")}, "no demand for Brie .*Only in the forecast: Bire"),
        ({"products": PRODUCTS.replace("Brie", "Milk")}, '2 products are "Milk"'),
        ({"more": "parameters.periods = 4"}, "but the plan to 2027-01-15. Give periods = 3"),
        ({"more": "parameters.start = 2027-01-11"}, "Give a start within it"),
        ({"more": 'date_order = "dmy"'}, "date_order"),
        ({"stock": "name,quantity,expires\nMilk,4,02/01/2027\n"}, "stock.csv: row 2.*could be"),
        ({"stock": "name,quantity\nMilk,-400\n"}, "is negative"),
        ({"stock": "name,quantity (cases)\nMilk,4\n"}, 'counts the stock in "case"'),
        ({"stock": "sku,name,quantity\n0071,Brie,4\n"}, 'is that of "Milk"'),
        ({"stock": "name,quantity,expires,arrives\nMilk,4,2027-01-12,2027-01-13\n"}, "row 2: Milk expires before"),
        ({"more": "parameters.periods = 2.5"}, "periods: 2.5 is not a whole number"),
        ({"forecast": None}, "demand_rate and periods are missing. Give --column"),
        ({"more": '[parameters]\nstock = "lots.csv"'}, "Put it at the top"),
        ({"more": "stock = 5"}, "give the path of a table, or a list of rows"),
    ],
)  # fmt: skip
def test_what_could_be_misread_is_a_stop(files, words):
    with pytest.raises(invopt.InputError, match=words):
        invopt.load(store(**files))


@pytest.mark.parametrize(
    ("files", "milk", "words"),
    [
        ({"forecast": FORECAST + "Feta,1,1,1\n"}, [10, 11, 12], "left out: Feta"),
        ({"forecast": FORECAST.replace(",11,", ",,")}, [10, 0, 12], "taken as 0, for Milk (0071) (2027-01-13)"),
        ({"forecast": FORECAST.replace("01-14", "01-15")}, [10, 11, 0, 12], "demand is 0, for 2027-01-14"),
        ({"forecast": "name,shop,1,2\nMilk,a,1,2\nMilk,b,3,4\nBrie,a,1,1\n"}, [4, 6], 'differ in "shop", and are added up: row 3'),
        ({"more": "[parameters]\nstart = 2027-01-13\nperiods = 1"}, [11], "takes 2027-01-13 to 2027-01-13"),
        ({"forecast": "name,2027-01-04,2027-01-11\nMilk,7,14\nBrie,7,7\n"}, [1] * 7 + [2] * 7, "spread evenly"),
        ({"forecast": "name,Week 1\nMilk,8\nBrie,7\n", "more": "parameters.demand_pattern = [1, 1, 1, 1, 1, 3, 0]"}, [1, 1, 1, 1, 1, 3, 0], "demand_pattern"),
        ({"forecast": "name,2027-02-01,2027-03-01\nMilk,28,62\nBrie,7,7\n"}, [1] * 28 + [2] * 31, "up to 31 days"),
        ({"forecast": "date,Milk,Brie\n" + "".join(f"2027-01-{d:02},{d},1\n" for d in range(1, 16)), "more": 'parameters.time_unit = "week"'}, [28, 77], "takes 2027-01-01 to 2027-01-14"),
    ],
)  # fmt: skip
def test_what_is_decided_is_said(files, milk, words):
    loaded = invopt.load(store(**files))
    assert loaded.items[0].parameters["demand"] == approx(milk)
    assert words in " ".join(loaded.notes)


def test_a_rate_in_the_heading_is_converted():
    demands = given(store(long("name,date,Demand (per week)", ISO)), "demand")
    assert demands["Brie"] == approx([1 / 7, 2 / 7, 3 / 7])


def test_a_product_without_a_forecast_takes_its_own_rate():
    products = "name,Weekly demand,order_cost\nMilk,700,5\nBrie,,5\nEggs,14,5\n"
    result = invopt.solve(invopt.load(store(products=products)))
    demands = [[row["demand"] for row in item.schedule] for item in result.items]
    assert demands == [*DEMANDS.values(), approx([2, 2, 2])]


def test_the_stock_list_gives_lots_and_its_doubts_reach_the_result(cli):
    stock = (
        "Item,On hand,Best before,ETA\nMilk,5,13 Jan,\nMilk,7,10 Jan,\nBrie,2,,14 Jan\nFeta,3,,\n"
        "Total,17,,\n"
    )
    products = "name,order_cost,In stock\nMilk,5,99\nBrie,5,1\n"
    assert given(store(stock=stock, products=products), "stock") == {
        "Milk": [{"quantity": 5, "expires": "2027-01-13"}, {"quantity": 7, "expires": "2027-01-10"}],
        "Brie": [{"quantity": 1}, {"quantity": 2, "arrives": "2027-01-14"}],
    }  # fmt: skip
    run = cli("solve", "store.toml", "--json")
    warnings = " ".join(json.loads(run.out)["warnings"])
    for words in ("left out: Feta", "row 6", "Milk (12, not 99)", "7 units, expired"):
        assert words in warnings
    for words in ("items.csv: read 2", "forecast.csv: read 2", '"Best before" is expires'):
        assert words in run.err


def test_a_subtotal_under_a_products_name_is_no_lot():
    stock = "name,batch,quantity\nMilk,a,2\nMilk,b,3\nMilk,Total,5\nBrie,Total,4\n"
    lots = {"Milk": [{"quantity": 2}, {"quantity": 3}], "Brie": [{"quantity": 4}]}
    assert given(store(stock=stock), "stock") == lots


def test_an_empty_stock_list_is_no_stock():
    assert given(store(stock="name,quantity,expires\n"), "stock") == dict.fromkeys(DEMANDS)


def test_columns_are_mapped_in_the_file_by_flag_and_in_python(cli):
    path = store(
        long("Ware,Wann,Wieviel", ISO),
        "Ware,Da\nMilk,4\n",
        "Ware,order_cost\nMilk,5\nBrie,5\n",
        '[columns]\nname = "Ware"\nforecast.date = "Wann"\nquantity = "Da"',
    )
    assert given(path, "demand", columns={"forecast.demand": 3}) == DEMANDS
    run = cli("solve", path, "--column", "demand=Wieviel", "--json")
    assert json.loads(run.out)["items"][0]["schedule"][0]["arriving"] == 4


def test_the_three_tables_may_be_sheets_of_one_workbook(cli):
    book, days = openpyxl.Workbook(), [date(2027, 1, 4) + timedelta(k) for k in range(3)]
    sheets = {
        "Range": [["name", "order_cost"], ["Milk", 5], ["Brie", 5]],
        "Sales": [["name", *days], *([name, *own] for name, own in DEMANDS.items())],
        "Lots": [["name", "quantity", "expires"], ["Milk", 4, days[1]]],
    }
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    for cell in book["Sales"][1][1:]:
        cell.number_format = "dd/mm"
    book.save("book.xlsx")
    keys = 'items = "book.xlsx#Range"\nforecast = "book.xlsx#Sales"\nstock = "book.xlsx#Lots"'
    milk = invopt.load(store(None, None, None, keys)).items[0].parameters
    assert (milk["start"], milk["demand"]) == ("2027-01-04", [10, 11, 12])
    assert milk["stock"] == [{"quantity": 4, "expires": "2027-01-05"}]
    assert cli("solve", "store.toml", "-o", "book.xlsx").status == 2


def test_a_single_item_takes_a_table_and_inline_rows():
    more = "stock = [{ quantity = 3, expires = 2027-01-12 }]\nparameters.order_cost = 5"
    path = store("date,demand\n2027-01-12,4\n2027-01-14,6\n", products=None, more=more)
    result = invopt.solve(invopt.load(path))
    assert [row["order_quantity"] for row in result.schedule] == approx([7, 0, 0])
    assert "2027-01-13" in result.warnings[0]


def test_a_table_of_dated_rows(cli):
    Path("range.csv").write_text(
        'name,Demand,On hand,Delivery days,Sold first,order_cost,holding_cost,lead_time\n'
        'Milk,10,30,"Mon, Thu",Freshest,5,1,1\nBrie,2,,daily,,5,0.01,0\n'
    )  # fmt: skip
    flags = ["--formulation", "dated", "--set", "start=2027-11-15", "--set", "periods=7"]
    assert cli("solve", "range.csv", *flags, "-o", "plan.csv").status == 0
    arrivals = ["2027-11-18: 40", "2027-11-15: 14"]
    assert pd.read_csv("plan.csv")["arrivals"].tolist() == arrivals
    assert cli("solve", "plan.csv", *flags[:2], "-o", "again.csv").status == 0
    assert pd.read_csv("again.csv").equals(pd.read_csv("plan.csv"))
    frame = pd.read_csv("range.csv").assign(formulation="dated", start="15/11/2027", periods=7)
    assert invopt.solve_table(frame)["arrivals"].tolist() == arrivals


def test_in_a_table_with_cycles_these_columns_stay_the_users_own():
    own = {"demand": 3, "stock": 40, "start": "soon", "periods": 2, "On hand": 9}
    frame = pd.DataFrame([{"demand_rate": 1300, "order_cost": 8, "holding_cost": 0.225, **own}])
    plan = invopt.solve_table(frame, constraints=["order_quantity <= stock * periods"])
    assert plan.loc[0, [*own, "order_quantity"]].tolist() == [*own.values(), approx(80)]


def test_set_gives_dates_weekdays_and_lists(cli):
    sets = ["start=2027-11-15", "demand=4,5,6", "delivery_days=Tue,Wed", "lead_time=0"]
    sets += ["order_cost=[1, 1, 99]", "stock=[{quantity=4, expires=1}]", "order_multiple="]
    run = cli("solve", example_path("dated_bread"), "--json", *(f"--set={each}" for each in sets))
    schedule = json.loads(run.out)["schedule"]
    assert [(row["date"][-2:], row["order_quantity"]) for row in schedule] == [
        ("15", 0), ("16", approx(11)), ("17", 0),
    ]  # fmt: skip


def test_a_plan_cut_short_is_status_0_and_opens_again(cli):
    run = cli("solve", example_path("dated_bread"), "--time-limit", "1e-6", "-o", "plan.json")
    assert (run.status, invopt.load_result("plan.json").status) == (0, "feasible")
    assert (
        "only on dated"
        in cli("solve", example_path("yoghurt"), "--time-limit", "5", "--no-prove").err
    )
    assert cli("solve", example_path("dated_bread"), "--time-limit", "0").status == 2


@pytest.mark.slow
def test_the_shipped_store_is_the_same_on_workers_and_on_a_cluster(cli):
    for name, path in examples().items():
        if name.startswith("dated"):
            shutil.copy(path, ".")
    short = (
        Path("dated_store.toml").read_text().replace("[parameters]", "[parameters]\nperiods = 3")
    )
    Path("dated_store.toml").write_text(short)
    loaded = invopt.load("dated_store.toml")
    serial = invopt.solve(loaded)
    assert (serial.status, len(serial.suppliers)) == ("optimal", 2)
    assert invopt.solve(loaded, workers=2) == serial
    assert cli("solve", "dated_store.toml", "--workers", "2", "-o", "plan.json").status == 0
    stored = invopt.load_result("plan.json")
    assert (stored.suppliers, stored.items[0].sku) == (serial.suppliers, "0101")
    distributed = pytest.importorskip("distributed")
    local = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None}
    with distributed.Client(processes=False, **local) as client:
        assert invopt.solve(loaded, client=client) == serial


def test_sensitivity_scales_a_list_as_a_whole():
    item = shipped("dated_bread", periods=5)
    (row,) = invopt.sensitivity(item, ["demand"], [50]).to_dict("records")
    more = item.changed(demand=[1.5 * each for each in item.parameters["demand"]])
    orders = [each["order_quantity"] for each in invopt.solve(item).schedule]
    kept = invopt.solve(more.changed(order_quantity=orders))
    assert row["objective"] == approx(invopt.solve(more).objective)
    assert row["regret"] == approx(row["objective"] - kept.objective)
    assert invopt.sensitivity(item, ["shelf_life"], [50])["status"].tolist() == ["invalid"]


def test_goods_on_order_in_a_column_of_their_own_get_a_warning(tmp_path):
    (tmp_path / "stock.csv").write_text("name,On hand,On order\nmilk,4,24\n")
    (tmp_path / "shop.toml").write_text(
        'formulation = "dated"\nstock = "stock.csv"\n'
        '[[items]]\nname = "milk"\nparameters = { demand = [5, 5], order_cost = 1 }\n'
    )
    warnings = invopt.solve(invopt.load(tmp_path / "shop.toml")).warnings
    assert any('"On order" is not used' in each for each in warnings)


@pytest.mark.parametrize(
    ("row", "words"),
    [("50%,,", "is no number"), ("5,2027,", "a year for a date"), ("1,200,2027-01-05,", "stray")],
)
def test_a_doubtful_lot_is_refused(row, words, tmp_path):
    (tmp_path / "stock.csv").write_text(f"name,quantity,expires,arrives\nmilk,{row}\n")
    (tmp_path / "shop.toml").write_text(
        'formulation = "dated"\nstock = "stock.csv"\n'
        '[[items]]\nname = "milk"\nparameters = { demand = [5, 5], start = 2027-01-04 }\n'
    )
    with pytest.raises(invopt.InputError, match=words):
        invopt.load(tmp_path / "shop.toml")
