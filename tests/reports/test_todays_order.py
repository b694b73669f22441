"""Today's order: on one screen, checked by eye, and as tomorrow's stock."""

import json
import re
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
from pytest import approx

import invopt
from invopt.cli.output import write_description
from invopt.files.examples import example_path
from invopt.reports import terminal
from invopt.reports.descriptions import describe
from invopt.reports.pages import page

WEEK = {"start": "2027-01-08", "time_unit": "day", "currency": "EUR", "demand": [10] * 7, "unit_cost": 1, "price": 3, "lead_time": 1}  # fmt: skip
ORDERS = [0, 24, 0, 0, 30, 0, 0]
LOTS = [
    {"quantity": 9},
    {"quantity": 4, "arrives": "2027-01-08"},
    {"quantity": 5, "arrives": "2027-01-10"},
]


def milk(name="milk", supplier=None, **changes):
    given = WEEK | {"order_quantity": ORDERS, "order_multiple": 6, "stock": LOTS} | changes
    return invopt.Instance("dated", given, name=name, supplier=supplier)


@pytest.fixture
def screen(capsys, monkeypatch):
    """The lines of a terminal of 80 by 24, in which the prompt needs one."""

    def show(result, width=80, height=24):
        monkeypatch.setenv("COLUMNS", str(width))
        monkeypatch.setenv("LINES", str(height))
        terminal.show_on_one_screen(describe(result).screens())
        lines = re.sub("\x1b.*?m", "", capsys.readouterr().out).splitlines()
        assert len(lines) < height and max(map(len, lines)) <= width
        return [" ".join(line.split()) for line in lines]

    return show


def sheet_rows(result, name, folder):
    write_description(folder / "plan.xlsx", describe(result))
    rows = openpyxl.load_workbook(folder / "plan.xlsx")[name].values
    return [[cell for cell in row if cell not in (None, "")] for row in rows if any(row)]


def store_of(count, suppliers):
    """Copies of one solved item. Each has a warning with figures of its own."""
    one = invopt.solve(milk())
    items = [
        replace(
            one,
            name=f"product {n}",
            instance=None,
            delivery={"supplier": f"farm {n % suppliers}"},
            warnings=[f"Lot 1, of {n} units, expired on {'Mon' if n % 2 else 'Tue'} 2027-01-0{n % 2 + 4}."],
        )
        for n in range(count)
    ]  # fmt: skip
    warnings = [f"{each.name}: {each.warnings[0]}" for each in items]
    return invopt.PortfolioResult("shop", "feasible", "", warnings, "maximize", 9, items=items, currency="EUR")  # fmt: skip


def test_a_line_has_its_stock_and_the_sales_until_the_delivery_after_it(screen, tmp_path):
    result = invopt.solve(milk())
    # 9 on hand, 4 + 5 on order and 24 more cover the 40 that sell from Friday to Monday.
    assert "4 24 9 9 40 Tue 2027-01-12" in screen(result)
    assert sheet_rows(result, "Today", tmp_path)[-1][-4:] == [9, 9, 40, datetime(2027, 1, 12)]
    text = " ".join(re.sub("<[^>]*>", " ", page(describe(result).report())).split())
    assert "On hand On order Expected sales Until next delivery 4 6 24 24.00 9 9 40 Tue" in text


def test_missed_sales_waste_and_the_plans_end_are_not_hidden(screen, tmp_path):
    stock = [{"quantity": 25, "expires": 1}, {"quantity": 7, "arrives": 30}]
    result = invopt.solve(milk(stock=stock, order_quantity=[0, 24, 0, 0, 0, 0, 0]))
    text = " ".join(screen(result))
    assert "4 24 25 7 34 after the plan" in text and "they end with Thu 2027-01-14" in text
    assert "Missed sales by then: 36 units. Waste by then: 15 units." in text
    assert sheet_rows(result, "Today", tmp_path)[-1][-4:] == [34, 15, 36, "after the plan"]


def test_each_of_an_items_arrivals_is_a_line(screen, tmp_path):
    weekend = {"order_days": "Mon-Fri", "shelf_life": 9, "min_remaining_life": 2}
    result = invopt.solve(milk(order_quantity=[0, 6, 12, 0, 30, 0, 0], **weekend))
    lines = screen(result)
    first = lines.index("To arrive on Sat 2027-01-09: 6.00 EUR")
    assert lines[first + 1 : first + 4] == [
        "1 6 9 9 19 Sun 2027-01-10",
        "To arrive on Sun 2027-01-10: 12.00 EUR",
        "2 12 9 15 36 Tue 2027-01-12",
    ]
    form = sheet_rows(result, "Order", tmp_path)
    assert form[2] == ["Please deliver on Sat 2027-01-09 and on Sun 2027-01-10."]
    assert [row[0] for row in form[-3:]] == [datetime(2027, 1, 9), datetime(2027, 1, 10), "Total"]
    lots = describe(result).on_order()[["quantity", "expires"]].astype(str).values.tolist()
    assert lots == [["6.0", "2027-01-17"], ["12.0", "2027-01-18"]]


def test_a_day_without_orders_names_the_next_one(screen):
    lines = screen(invopt.solve(milk(order_quantity=[0, 0, 0, 0, 30, 0, 0], order_days="Mon")))
    assert " ".join(lines).endswith(
        "Order nothing today. The next order is on Mon 2027-01-11: 5 packs (30 units) for "
        "30.00 EUR, to arrive on Tue 2027-01-12."
    )


def test_a_small_store_has_its_lines_on_the_screen(screen):
    lines = screen(store_of(6, 2))
    assert lines[:2] == ["shop: feasible", "The profit of 6 items is 9.00 EUR over 7 days."]
    assert "From farm 1, to arrive on Sat 2027-01-09: 72.00 EUR" in lines
    assert "product 5 4 24 13 5 40 Tue 2027-01-12" in lines


def test_a_large_store_has_a_row_for_each_supplier_and_a_repeated_warning_once(screen):
    lines = screen(store_of(3000, 10))
    assert all(f"farm {n} Sat 2027-01-09 300 7,200.00" in lines for n in range(10))
    text = " ".join(lines)
    assert "Together that is 72,000.00 EUR. --details and -o plan.xlsx list the 3,000 lines" in text
    assert text.count("Warning") == 1 and text.endswith("product 2 and 2,997 more.")


def test_what_is_left_off_the_screen_is_counted_and_in_the_details(screen, capsys):
    store = store_of(200, 50)
    store.warnings[:0] = [f"Check {letter}: {'cheese, ' * 99}and mend it." for letter in "abcdefgh"]
    text = " ".join(screen(store))
    others = re.search(r"(\d+) other suppliers (\d+) ", text)
    assert text.count("farm ") + int(others[1]) == 50 and int(others[2]) == 4 * int(others[1])
    assert f"And {9 - text.count('and mend it.')} more warnings" in text
    terminal.show(describe(store).details())
    details = capsys.readouterr().out
    assert all(each in details for each in store.warnings)
    assert len(re.findall(r"product \d+ +4 +24 +13 ", details)) == 200


@pytest.mark.parametrize("width", range(44, 100, 9))
def test_no_date_is_broken_on_a_terminal(screen, capsys, monkeypatch, width):
    store = store_of(2, 2)
    store.items[0].name = "a cheese with a name that is far too long for its column"
    monkeypatch.setattr("sys.stdout.isatty", lambda: True)
    lines = screen(store, width, 99)
    terminal.show(describe(store).details())
    text = "\n".join(lines) + capsys.readouterr().out
    whole = re.findall(r"(Fri|Sat|Sun|Mon|Tue|Wed|Thu) 2027-01-\d\d", text)
    assert len(whole) == text.count("2027") > 10


def test_the_screen_comes_last_and_the_rest_on_request(cli):
    brief, full = (cli("solve", example_path("dated_bread"), *f).out for f in ([], ["--details"]))
    assert brief.startswith("sourdough: optimal\nThe profit is") and full.endswith(brief)
    for part in ("Calendar of orders", "will expire", "will be lost", "Total cost"):
        assert part in full and part not in brief


STORE = """formulation = "dated"
name = "shop"
items = "products.csv"
stock = "{stock}"
[parameters]
{calendar}
periods = {periods}
demand_rate = 7.125
price = 3
unit_cost = 1
order_cost = 50
holding_cost = 0.01
lost_sale_cost = 20
lead_time = 2
"""
PRODUCTS = {
    "codes": "sku,name,shelf_life\n007,Brie,9\n7,Brie,\n0012,=1+1,8\n",
    "names": 'name,shelf_life\n=1+1,9\n"-5 %, ""light""",\n0012,8\n',
}


def write_store(products, stock, calendar, periods=7):
    Path("products.csv").write_text(PRODUCTS[products])
    Path("store.toml").write_text(STORE.format(stock=stock, calendar=calendar, periods=periods))


@pytest.mark.parametrize(
    ("products", "is_dated", "rows"),
    [
        ("codes", True, "rows.csv"), ("names", True, "rows.csv"), ("names", False, "rows.tsv"),
        ("codes", False, "rows.parquet"), ("names", True, "rows.jsonl"), ("codes", True, "rows.xlsx"),
        ("codes", True, "plan.xlsx#On order"), ("names", False, "plan.xlsx#On order"),
    ],
)  # fmt: skip
def test_tomorrow_nothing_is_ordered_twice(cli, products, is_dated, rows):
    today, tomorrow = (f"start = 2027-01-0{day}" if is_dated else "" for day in (4, 5))
    Path("stock.csv").write_text("name,quantity\n0012,0\n")
    write_store(products, "stock.csv", today)
    flags = ["-o", "plan.xlsx"] if "#" in rows else ["--on-order", rows]
    first = json.loads(cli("solve", "store.toml", "--json", *flags).out)
    assert [item["values"]["order_today"] for item in first["items"]] == approx([35.625] * 3)

    write_store(products, rows, tomorrow, periods=6)
    second = json.loads(cli("solve", "store.toml", "--json").out)
    assert [each for each in second["warnings"] if "no shelf_life" not in each] == []
    for item in second["items"]:
        assert [row["arriving"] for row in item["schedule"]] == approx([0, 35.625, 0, 0, 0, 0])
        assert item["values"]["orders"] == 0
    ends = [each.parameters["stock"][0].get("expires") for each in invopt.load("store.toml").items]
    assert ends == (["2027-01-14", None, "2027-01-13"] if is_dated else [10, None, 9])


@pytest.mark.parametrize(
    ("changes", "lot"),
    [
        ({"start": "2027-01-04", "time_unit": "week"}, {"expires": "2027-01-24", "arrives": "2027-01-11"}),
        ({"lead_time": 0}, {"expires": 1, "arrives": 0}),
        ({"shelf_life": 10**6}, {"arrives": 1}),
    ],
)  # fmt: skip
def test_the_rows_of_one_item_without_a_name(cli, changes, lot):
    given = {"demand": [5, 5, 5], "unit_cost": 1, "price": 3, "order_cost": 4, "lead_time": 1, "shelf_life": 2}  # fmt: skip
    document = {"formulation": "dated", "parameters": given | changes}
    if changes.get("lead_time") == 0:
        document["parameters"]["demand"] = [5, 5, 0]
    Path("a.json").write_text(json.dumps(document))
    cli("solve", "a.json", "--on-order", "rows.csv")
    Path("a.json").write_text(json.dumps(document | {"stock": "rows.csv"}))
    assert invopt.load("a.json").parameters["stock"] == [lot | {"quantity": 10}]


def test_without_an_order_no_old_row_stays_and_the_table_can_be_read(cli):
    Path("stock.csv").write_text("name,quantity\n0012,0\n")
    write_store("names", "stock.csv", "")
    idle = ["--set", "lead_time=9"]
    cli("solve", "store.toml", *idle, "--on-order", "rows.csv", "-o", "plan.xlsx")
    for rows in ("rows.csv", "plan.xlsx#On order"):
        write_store("names", rows, "")
        assert cli("solve", "store.toml").status == 0
    Path("old.csv").write_text("name,quantity\nBrie,5\n")
    assert (
        cli("solve", "store.toml", "--set", "min_fill_rate=1", "--on-order", "old.csv").status == 1
    )
    assert pd.read_csv("old.csv").empty


def test_the_rows_never_replace_an_input_and_need_a_dated_plan(cli):
    Path("stock.csv").write_text(stock := "name,quantity\n0012,3\n")
    write_store("names", "stock.csv", "")
    for arguments, words in (
        (["store.toml", "--on-order", "stock.csv"], "it is an input"),
        (["store.toml", "--on-order", "a.csv", "-o", "a.csv"], "the same file"),
        (["store.toml", "--on-order", "a.html"], "cannot write this format"),
        ([example_path("yoghurt"), "--on-order", "a.csv"], "no dated item or store"),
        (["products.csv", "--on-order", "a.csv"], "no dated item or store"),
    ):
        run = cli("solve", *arguments)
        assert run.status == 2 and words in run.err
    assert Path("stock.csv").read_text() == stock and not Path("a.csv").exists()


def test_what_was_noticed_in_reading_is_among_the_warnings(cli):
    Path("stock.csv").write_text("name,quantity\n0012,3\nFeta,2\n")
    write_store("names", "stock.csv", "")
    warnings = " ".join(cli("solve", "store.toml").out.split()).split("Warning: ")[1:]
    for words in ("left out: Feta", "and so without stock: =1+1", "each arrives fresh"):
        assert sum(words in each for each in warnings) == 1
