"""What a buyer gets of a dated plan: the terminal, files, the report and plots."""

import json
from dataclasses import replace
from datetime import date, datetime

import openpyxl
import pandas as pd
import pytest
from helpers import outcome
from matplotlib.figure import Figure
from matplotlib.patches import StepPatch
from pytest import approx

import invopt
from invopt.cli.output import write_description
from invopt.files.workbooks.writing import sheet_names
from invopt.files.writing import write_frame
from invopt.reports import terminal
from invopt.reports.common import Origin
from invopt.reports.descriptions import describe
from invopt.reports.document import Plot
from invopt.reports.pages import page as html_page

WEEK = {"demand": [10] * 6, "unit_cost": 1.1, "price": 7.77, "holding_cost": 0.01, "shelf_life": 3, "order_multiple": 6}  # fmt: skip
DATES = {"start": "2027-01-04", "time_unit": "day", "currency": "EUR"}
HOSTILE = "=1+1 <script>alert(1)</script> [red]$x^$"
MARKUP = "<r>&</r>"
FARM, DAIRY = "Bob's farm: A/B!", "Summary"


def item(name="", supplier=None, **changes):
    return invopt.Instance("dated", WEEK | changes, name=name, supplier=supplier)


@pytest.fixture(scope="module")
def milk():
    """5 units expire on Monday, Tuesday is missed, and two orders serve the rest."""
    orders = {"order_quantity": [0, 0, 24, 0, 18, 0], "lead_time": 2, "max_peak_stock": 24}
    return invopt.solve(item("milk", **DATES, **orders, stock=[{"quantity": 15, "expires": 1}]))


@pytest.fixture(scope="module")
def store():
    items = [
        item(HOSTILE, FARM, **DATES, order_quantity=[0, 30, 0, 0, 18, 0]),
        item("eggs", FARM, **DATES, order_quantity=[0, 12, 0, 0, 0, 0], lead_time=0),
        item(MARKUP, DAIRY, **DATES, order_quantity=[0, 0, 0, 36, 0, 0]),
        item("salt", None, **DATES, order_quantity=[6, 0, 0, 0, 0, 0]),
    ]
    suppliers = {FARM: {"order_cost": 5, "lead_time": 1}, DAIRY: {"lead_time": 1}}
    limits = {"room": "sum(peak_stock) <= 500"}
    result = invopt.solve(invopt.Portfolio(items, limits, name="shop", suppliers=suppliers))
    result.items[0].sku = "007"
    return result


@pytest.fixture(scope="module")
def no_plan():
    return outcome(invopt.Instance("dated", {"demand": [5, 5], "lead_time": 1, "order_cost": 1}))


@pytest.fixture
def shown(capsys):
    def show(result):
        terminal.show(describe(result).summary())
        return " ".join(capsys.readouterr().out.split())

    return show


@pytest.fixture
def book(tmp_path):
    def read(result):
        write_description(tmp_path / "plan.xlsx", describe(result))
        return openpyxl.load_workbook(tmp_path / "plan.xlsx")

    return read


def page_of(subject, file_name="plan.toml", account=()):
    return html_page(describe(subject, Origin(file_name, account)).report())


def rows_of(sheet):
    rows = ([cell for cell in row if cell not in (None, "")] for row in sheet.values)
    return [row for row in rows if row]


def assert_in_order(text, *parts):
    for part in parts:
        assert part in text
        text = text.partition(part)[2]


def axes():
    return Figure().subplots()


def test_an_item_starts_with_todays_order(milk, shown):
    assert_in_order(
        shown(milk),
        "milk: optimal To order today, Mon 2027-01-04 Order 4 packs (24 units) for 26.40 EUR, to arrive on Wed 2027-01-06.",
        "2 orders for 46.20 EUR",
        "Wed 2027-01-06 Fri 2027-01-08 3 6 18 19.80",
        "5 units will expire unsold.",
        "10 units will be missed, which is 16.7 % of demand.",
        "Tue 2027-01-05 10 10",
        f"The profit is {milk.objective:.2f} EUR over 6 days. No plan earns more than",
        f"Profit {milk.objective:.2f}",
        "max_peak_stock binds 0",
    )


def test_a_store_names_each_suppliers_order_or_its_next_one(store, shown):
    assert_in_order(
        shown(store),
        "Order 1 pack (6 units) of salt with no supplier for 6.60 EUR",
        f"from {FARM} for 33.00 EUR plus 5.00 EUR for delivery, to arrive on Tue 2027-01-05.",
        "will also bring 1 more item for 13.20 EUR, to be ordered later.",
        "Together that is 44.60 EUR.",
        f"Nothing from {DAIRY} is due today. The next order is on Wed 2027-01-06",
        f"{HOSTILE} 007 5 6 30 33.00",
        "5 orders for 112.20 EUR plus 10.00 EUR for delivery.",
        "eggs Order by Arrives",
        "Tue 2027-01-05 Tue 2027-01-05 2 6 12 13.20",
        "Deliveries 10.00",
        f"Profit {store.objective:.2f}",
        "room",
    )


def test_without_dates_periods_go_by_their_unit(shown, book):
    given = {"demand": [0, 0, 7.25], "order_cost": 3, "lead_time": 1, "time_unit": "week"}
    result = invopt.solve(invopt.Instance("dated", given | {"holding_cost": 1}))
    assert_in_order(
        shown(result),
        "Order nothing now. The next order is in week 2: 7.25 units, to arrive in week 3.",
        "give order_multiple",
        "Nothing will expire.",
        "All demand will be served.",
        "The cost is 3.00 over 3 weeks. No plan costs less than 3.00",
    )
    assert rows_of(book(result)["Calendar"])[-2:] == [
        ["Order by (week)", "Arrives (week)", "Item", "Units"],
        [2, 3, "item 1", approx(7.25)],
    ]


def test_a_plan_without_orders_says_so(shown, book):
    result = invopt.solve(item(price=0.5))
    assert "The plan orders nothing at all." in shown(result)
    assert "Order" not in book(result).sheetnames
    assert "60 units will be missed" in page_of(result)


@pytest.mark.parametrize(
    ("bound", "words"),
    [(110, "than 110.00 EUR, so this one is within 10.00 EUR (10 %)"), (None, "There is no bound")],
)
def test_an_open_bound_is_not_called_optimal(milk, shown, bound, words):
    text = shown(replace(milk, status="feasible", objective=100, proof={"bound": bound}))
    assert words in text
    assert "optimal" not in text


def test_a_large_store_keeps_all_of_todays_lines_and_shortens_the_rest(store, shown):
    items = [replace(store.items[0], name=f"p{place}x") for place in range(320)]
    large = replace(store, items=items)
    today, _, rest = shown(large).partition("Calendar of orders")
    assert all(each.name in today for each in items)
    assert_in_order(rest, f"{FARM} 320 10,560.00 5.00", "310 other items 3,720")
    plots = [block for block in describe(large).report() if isinstance(block, Plot)]
    assert sum(plot.subject is not large for plot in plots) == 6


def test_among_a_tables_rows_a_dated_item_gives_todays_order(milk):
    page = page_of([milk])
    assert_in_order(page, "To order today (units)", "<td>24</td>", "Order 4 packs (24 units)")
    assert "Order quantity" not in page


def test_no_plan_gives_only_its_message(no_plan, shown, book, tmp_path):
    assert shown(no_plan) == f"Dated plan: infeasible {no_plan.message}"
    assert [rows_of(each) for each in book(no_plan)] == [
        [["No plan: infeasible"], [no_plan.message]]
    ]
    write_description(tmp_path / "plan.csv", describe(no_plan))
    assert pd.read_csv(tmp_path / "plan.csv").empty
    for html in (page_of(no_plan), no_plan._repr_html_()):
        assert "cannot be served" in html
        assert "To order" not in html
    with pytest.raises(invopt.InputError, match="no plan to draw"):
        invopt.plots.stock(no_plan)


def test_a_suppliers_sheet_has_what_is_ordered_now_and_nothing_else(store, book):
    sheets = book(store)
    assert sheets.sheetnames == ["Today", "Calendar", "Expiring", "Lost sales", "Summary", "Items", "On order", "No supplier", "Bob's farm A B!"]  # fmt: skip
    sheet = sheets["Bob's farm A B!"]
    assert rows_of(sheet) == [
        ["Order from shop"],
        [f"To: {FARM}"],
        ["Ordered on Mon 2027-01-04."],
        ["Please deliver on Tue 2027-01-05."],
        ["Item", "SKU", "Packs", "Pack size", "Units", "Unit price (EUR)", "Value (EUR)"],
        [HOSTILE, "007", 5, 6, 30, approx(1.1), 33],
        ["Goods", 33],
        ["Delivery", 5],
        ["Total", 38],
    ]
    assert sheet.sheet_properties.pageSetUpPr.fitToPage
    assert sheet.column_dimensions["A"].width > len(HOSTILE)
    # LibreOffice drops an indent in some cells, which would put the totals out of line.
    looks = {(c.number_format, c.alignment.horizontal, c.alignment.indent) for c in sheet["G"][6:]}
    assert looks == {("#,##0.00", "right", 0)}
    assert [cell.value for cell in sheet["F"][-3:]] == ["Goods", "Delivery", "Total"]


def test_a_unit_price_is_the_one_paid_with_all_its_decimals(book):
    sheet = book(invopt.solve(item(unit_cost_breaks="12: 0.875", order_cost=9)))["Order"]
    *_, units, price, value = next(row for row in sheet.iter_rows() if row[0].value == "item 1")[:6]
    assert (price.value, price.number_format) == (approx(0.875), "#,##0.000")
    assert value.value == approx(units.value * 0.875)


def test_the_workbook_agrees_with_the_result_and_has_no_formula(store, book):
    sheets = book(store)
    assert not [c for sheet in sheets for row in sheet.rows for c in row if c.data_type == "f"]
    assert [datetime(2027, 1, 9), MARKUP, DAIRY, 6] in rows_of(sheets["Expiring"])
    assert ["Profit", approx(store.objective)] in rows_of(sheets["Summary"])
    bought = sum(row[-1] for row in rows_of(sheets["Calendar"])[3:])
    assert bought == approx(sum(each.costs["purchasing"] for each in store.items))
    missed = sum(row[-2] for row in rows_of(sheets["Lost sales"])[3:])
    assert missed == approx(sum(row["lost"] for each in store.items for row in each.schedule))


def test_text_like_a_worksheets_markup_stays_text_in_any_table(tmp_path):
    write_frame(tmp_path / "rows.xlsx", pd.DataFrame({MARKUP: [MARKUP]}))
    assert rows_of(openpyxl.load_workbook(tmp_path / "rows.xlsx").active) == [[MARKUP], [MARKUP]]


def test_sheet_names_are_safe_and_unique():
    wanted = ["History", "a", "A", "'[?]'", "x" * 40, "x" * 41, "🥛" * 20, "y" * 30 + "'s"]
    assert list(sheet_names(wanted)) == ["History (2)", "a", "A (2)", "Sheet", "x" * 31, "x" * 27 + " (2)", "🥛" * 15, "y" * 30]  # fmt: skip


@pytest.mark.parametrize(
    ("suffix", "read", "monday"),
    [
        (".csv", pd.read_csv, "2027-01-04"),
        (".tsv", pd.read_table, "2027-01-04"),
        (".parquet", pd.read_parquet, date(2027, 1, 4)),
        (".jsonl", lambda path: pd.read_json(path, lines=True), "2027-01-04"),
    ],
)
def test_tables_have_a_row_for_each_item_and_period(store, tmp_path, suffix, read, monday):
    write_description(path := tmp_path / f"plan{suffix}", describe(store))
    frame = read(path)
    assert list(frame["sold"]) == [row["sold"] for each in store.items for row in each.schedule]
    assert list(frame.loc[1, ["supplier", "period", "order_by", "packs"]]) == [FARM, 2, monday, 5]
    assert frame["name"][0] == (f"'{HOSTILE}" if suffix.endswith("sv") else HOSTILE)


def test_pages_escape_and_keep_the_order(store):
    page = page_of(replace(store, name=f"{HOSTILE} shop"), account=[HOSTILE])
    for html in (page, store._repr_html_()):
        assert "<script>" not in html
        assert_in_order(html, "To order today", "&lt;script&gt;", "Calendar", "will expire", "will be lost", "Summary")  # fmt: skip
    assert_in_order(page, "shop: stock by age, all 4 items", "costs of 4 items", "eggs: stock by")


def test_a_saved_result_shows_all_but_its_ages(milk, store, shown, tmp_path):
    def saved(result):
        (tmp_path / "result.json").write_text(json.dumps(result.to_dict()))
        return invopt.load_result(tmp_path / "result.json")

    assert shown(saved(milk)) == shown(milk)
    assert f"{store.objective:.2f}" in saved(store)._repr_html_()
    assert "stock by age" not in page_of(saved(milk))
    with pytest.raises(invopt.InputError, match="Solve the item again"):
        invopt.plots.stock(saved(milk))


def test_the_plot_stacks_the_shelf_by_age(milk):
    ax = invopt.plots.stock(milk, axes())
    steps = {p.get_label(): p.get_data() for p in ax.patches if isinstance(p, StepPatch)}
    units = {label: list(s.values - s.baseline) for label, s in steps.items() if "old" in label}
    assert units == {"1 day old": [0, 0, 0, 14, 0, 12], "2 days old": [15, 0, 0, 0, 4, 0]}
    assert list(steps["fresh"].values) == [row["peak_stock"] for row in milk.schedule]
    marks = {line.get_label(): list(line.get_xdata()) for line in ax.lines}
    assert marks["delivery"] == [3, 5]
    assert (marks["expires: 5 units"], marks["lost sales: 10 units"]) == ([1], [2])


def test_the_costs_of_a_store_include_its_deliveries(store):
    ax = invopt.plots.costs(store, axes())
    costs = sum(each.values["cost"] for each in store.items)
    assert sum(bar.get_width() for bar in ax.patches) == approx(costs + 10)
    assert ax.get_xlabel() == "Cost (EUR over the horizon)"


@pytest.mark.parametrize("kind", ["contours", "cycles"])
def test_plots_of_cycles_are_refused(milk, kind):
    with pytest.raises(invopt.InputError, match=f"no plot of {kind}. Choose stock or costs"):
        getattr(invopt.plots, kind)(milk)
