"""Products, forecasts, stock and sales go through one reader, and accept the same spellings."""

import json
from datetime import date, timedelta
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
from pytest import approx

import invopt
from invopt.errors import InputError
from invopt.inputs.items import Context, Settings
from invopt.inputs.sales.schema import SALES
from invopt.inputs.schemas import FORECAST, STOCK, product_schema
from invopt.tables.headings import Role, Schema
from invopt.tables.options import Reading
from invopt.tables.reader import read

PRODUCTS = product_schema(Context(Settings(), ()))
SCHEMAS = {"products": PRODUCTS, "forecast": FORECAST, "stock": STOCK, "sales": SALES}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def roles(text, schema, **options):
    Path("table.csv").write_text(text, encoding="utf-8")
    rows = read(Path("table.csv"), schema, Reading(**options))
    return {role: column.title for role, column in rows.roles.items()}


def item(forecast, more=""):
    Path("forecast.csv").write_text(forecast, encoding="utf-8")
    Path("item.toml").write_text(
        f'formulation = "dated"\nname = "Milk"\nforecast = "forecast.csv"\n{more}\n'
        "[parameters]\nunit_cost = 1\n"
    )
    return invopt.load("item.toml").parameters


def write_book(name="book.xlsx"):
    days = [date(2027, 1, 4) + timedelta(day) for day in range(28)]
    costs = ["name", "demand_rate", "order_cost", "holding_cost"]
    sheets = {
        "Items": [costs, ["Milk", 50, 4, 1]],
        "Last year": [costs, ["Milk", 200, 4, 1]],
        "Sales": [["date", "name", "quantity"], *([day, "Milk", 7] for day in days)],
    }
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(name)


def test_a_schema_alone_makes_a_new_kind_of_table():
    events = Schema(roles=(Role("date", ("day",)), Role("event", ("occasion", "what"))))
    text = "Our year\n\nWhat;Day;Occasion;Who\nx;4.1.2027;Fair;Ann\n"
    assert roles(text, events) == {"date": "Day", "event": "Occasion"}
    assert roles(text, events, columns={"event": "who"}) == {"date": "Day", "event": "Who"}


@pytest.mark.parametrize("kind", SCHEMAS)
def test_every_kind_finds_its_products_by_the_same_headings(kind):
    text = "Description,Item Code,Product Name\nfresh,0071,Milk\n"
    assert roles(text, SCHEMAS[kind]) == {"name": "Product Name", "sku": "Item Code"}


@pytest.mark.parametrize("kind", SCHEMAS)
def test_every_fault_of_a_mapping_is_named(kind):
    with pytest.raises(InputError) as failure:
        roles("Item,Qty\nMilk,3\n", SCHEMAS[kind], columns={"name": "Itme", "nme": "Item"})
    flag = f"--column {SCHEMAS[kind].flag_prefix}"
    assert [fault.places for fault in failure.value.faults] == [(f"{flag}name",), (f"{flag}nme",)]


@pytest.mark.parametrize("schema", [STOCK, SALES])
def test_a_tie_is_left_to_the_user(schema):
    text = "Item,Qty,Units\nMilk,3,4\n"
    with pytest.raises(InputError, match="could each be the quantity"):
        roles(text, schema)
    assert roles(text, schema, repeated_columns="last")["quantity"] == "Units"


@pytest.mark.parametrize(
    "forecast",
    [
        "Item,Week,Forecast\nMilk,2027-W01,70\nMilk,2027-W02,140\n",
        "Item,Week beginning,Units sold\nMilk,4 Jan 2027,70\nMilk,11 Jan 2027,140\n",
        "Item,2027-W01,2027-W02,Total\nMilk,70,140,210\n",
        "Week beginning,Milk\n2027W01,70\n2027W02,140\n",
    ],
)
def test_a_forecast_takes_weeks_as_sales_do(forecast):
    found = item(forecast)
    assert (found["start"], found["time_unit"]) == ("2027-01-04", "day")
    assert found["demand"] == approx([10] * 7 + [20] * 7)


@pytest.mark.parametrize(
    ("cell", "days"), [("2027-W05", 7), ("2027-02", 28), ("02/2027", 28), ("Feb 2027", 28)]
)
def test_a_single_week_or_month_covers_all_its_days(cell, days):
    found = item(f"name,date,demand\nMilk,{cell},56\n")
    assert (found["start"], found["demand"]) == ("2027-02-01", approx([56 / days] * days))


def test_a_missing_week_is_a_gap_and_not_a_longer_week():
    found = item("name,2027-W01,2027-W03\nMilk,7,14\n")
    assert found["demand"] == approx([1] * 7 + [0] * 7 + [2] * 7)


@pytest.mark.parametrize(
    "forecast",
    [
        "name,Timestamp,2027-01-04,2027-01-05,Jan 2027,Sold\nMilk,2026-12-01,3,4,7,9\n",
        "name,Week beginning,Day,Units sold,Qty\nMilk,2027-01-04,1,9,3\nMilk,2027-01-04,2,9,4\n",
    ],
)
def test_the_headings_of_sales_yield_to_a_forecasts_own(forecast):
    assert item(forecast)["demand"] == [3, 4]


@pytest.mark.parametrize(
    ("forecast", "cause"),
    [
        ("name,Week ending,demand\nMilk,2027-01-10,70\n", "no column gives the date"),
        ("name,Forecast,Jan 2027\nMilk,70,300\n", "no column gives the date"),
        ("name,date,demand\nMilk,2027-01-04,3\nMilk,Jan 2027,3\n", '"Jan 2027" is not a date'),
        ("name,date,demand\nMilk,2027-W01,3\nMilk,2027-02,3\n", '"2027-02" is not a date'),
    ],
)
def test_what_could_be_misread_as_a_week_or_a_month_is_refused(forecast, cause):
    with pytest.raises(InputError, match=cause):
        item(forecast)


def test_a_stock_list_takes_the_heading_of_the_stock_in_sales():
    found = item("name,1\nMilk,3\n", 'stock = [{ Item = "Milk", "Closing stock" = 5 }]')
    assert found["stock"] == [{"quantity": 5}]


def test_a_path_may_name_a_sheet_wherever_a_table_is_read(cli):
    write_book()
    for sheet, order in (("Items", 20), ("Last year", 40)):
        run = cli("solve", f"book.xlsx#{sheet}", "--json")
        assert json.loads(run.out)["items"][0]["values"]["order_quantity"] == approx(order)
    assert invopt.load("book.xlsx#Last year").items[0].parameters["demand_rate"] == 200
    assert invopt.fit("book.xlsx#Sales")["demand_rate"][0] == approx(7)
    assert 'it has no sheet "Itemz"' in cli("solve", "book.xlsx#Itemz").err


def test_the_items_of_a_replay_may_be_a_sheet():
    book = openpyxl.Workbook()
    book.active.title = "Items"
    for row in (["name", "unit_cost", "price", "shelf_life"], ["Milk", 1, 3, 1]):
        book.active.append(row)
    book.save("book.xlsx")
    sales = pd.DataFrame({"date": pd.date_range("2027-01-04", periods=28), "name": "Milk"})
    days = invopt.replay("book.xlsx#Items", sales.assign(quantity=[6, 8] * 14))
    assert set(days["name"]) == {"Milk"}


def test_a_workbook_is_not_overwritten_by_the_plan_of_its_sheet(cli):
    write_book()
    before = Path("book.xlsx").read_bytes()
    assert cli("solve", "book.xlsx#Items", "-o", "book.xlsx").status != 0
    assert Path("book.xlsx").read_bytes() == before


def test_a_hash_may_be_part_of_a_files_name():
    Path("shop#2.csv").write_text("name,demand_rate,order_cost,holding_cost\nMilk,50,4,1\n")
    assert invopt.load("shop#2.csv").items[0].name == "Milk"
    with pytest.raises(InputError, match=r"^shop#3\.csv: there is no such file"):
        invopt.load("shop#3.csv")


def test_resume_starts_afresh_on_another_sheet(cli, monkeypatch):
    write_book()
    monkeypatch.setattr("invopt.files.journal.Journal.discard", lambda _: None)
    cli("solve", "book.xlsx#Items", "-o", "plan.csv")
    assert "after 1 rows" in cli("solve", "book.xlsx#Items", "-o", "plan.csv", "--resume").err
    assert "after 0 rows" in cli("solve", "book.xlsx#Last year", "-o", "plan.csv", "--resume").err
    assert pd.read_csv("plan.csv")["order_quantity"].tolist() == approx([40])


def test_the_flag_overrides_the_sheet_of_a_path_and_says_so(cli):
    write_book()
    run = cli("solve", "book.xlsx#Items", "--sheet", "Last year", "--json")
    assert json.loads(run.out)["items"][0]["values"]["order_quantity"] == approx(40)
    for said in (run.err, cli("fit", "book.xlsx#Items", "--sheet", "Sales").err):
        assert 'is read, in place of "Items"' in said


def test_a_hash_may_be_part_of_a_sheets_name_and_a_bad_row_names_its_sheet(cli):
    book = openpyxl.Workbook()
    book.active.title = "No#2"
    for row in (["demand_rate", "order_cost", "holding_cost"], [50, 4, 1], [50, -4, 1]):
        book.active.append(row)
    book.save("book.xlsx")
    assert "book.xlsx#No#2, row 3" in cli("solve", "book.xlsx#No#2").err


def test_a_join_with_several_sheets_is_told_to_name_one(cli):
    write_book()
    Path("items.csv").write_text("name,unit_cost\nMilk,1\n")
    assert '"book.xlsx#Sheet"' in cli("solve", "items.csv", "--join", "book.xlsx").err


def test_one_row_under_week_beginning_is_a_week():
    assert item("Week beginning,demand\n2027-01-04,70\n")["demand"] == approx([10] * 7)


@pytest.mark.parametrize(
    ("first", "second", "cause"),
    [("2027-W52", "2027-W53", "no week of that year"), ("2027-01-04", "2027-W02", "among days")],
)
def test_a_week_that_cannot_be_read_gets_its_cause(first, second, cause):
    with pytest.raises(InputError, match=cause):
        item(f"date,demand\n{first},70\n{second},70\n")
