"""A buyer's own tables: headings, units, totals, joins, and outputs that are solved again."""

import io
import json
import sys
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
from pytest import approx

import invopt

MILK, BRIE, RYE = 672.5914, 230.2, 137.7
HEADER = "name,demand_rate,order_cost,unit_cost,holding_cost,decay_rate\n"
ROWS = "Milk,120,40,0.9,0.004,0.02\nBrie,35,40,4.2,0.012,0.01\nRye,80,15,1.1,0.003,0.12\n"
COSTS = ["--set", "order_cost=40", "--set", "unit_cost=0.9", "--set", "holding_cost=0.004"]


@pytest.fixture
def plan(cli):
    def run(text, *flags, status=0):
        if text is not None:
            Path("a.csv").write_text(text, encoding="utf-8")
        done = cli(
            "solve", "a.csv" if text is not None else flags[0], "--json", *flags[text is None :]
        )
        assert done.status == status, done.err
        run.err = done.err
        return json.loads(done.out)["items"] if done.out else None

    return run


def orders(items):
    return [item["values"].get("order_quantity") for item in items]


@pytest.mark.parametrize(
    "text",
    [
        "name,Demand (units/week),order_cost,Unit Cost (€/kg),holding_cost,Decay (%/day)\nMilk,840,40,0.9,0.004,2\n",
        "name,Weekly demand,order_cost,unit_cost,holding_cost_per_year,decay_rate\nMilk,840,40,0.9,1.46,2 %/day\n",
        HEADER + ",per week,EUR,EUR/unit,EUR/unit/day,%/day\nMilk,840,40,0.9,0.004,2\n",
        ",per week,EUR,EUR/unit,EUR/unit/day,%/day\n" + HEADER + "Milk,840,40,0.9,0.004,2%\n",
        HEADER.replace("decay_rate", "Decay Rate (%)") + ",,,,,%/week\nMilk,5/hour,40 EUR,0.9,0.004,14\n",
        "Product,Demand,Cost,,,Decay\n,Rate,Order,Unit,Holding,Rate\nMilk,120,40,0.9,0.004,0.02\n",
        "Spring list\nname,,Costs,,,\n,demand_rate,order_cost,unit_cost,holding_cost,decay_rate\nMilk,120,40,0.9,0.004,0.02\n",
        "name;demand_rate;order_cost;unit_cost;holding_cost;decay_rate\nMilk;43.800,0/Jahr;40;0,9;0,004;2 % pro Tag\n",
    ],
)  # fmt: skip
def test_headers_and_units_as_people_write_them(plan, text):
    (item,) = plan(text, "--set", "time_unit=day")
    assert (item["name"], item["values"]["order_quantity"]) == ("Milk", approx(MILK))


@pytest.mark.parametrize("heading", ["decay_rate", "Decay Rate (%)", "Decay (%/day)"])
@pytest.mark.parametrize("units", [None, "%/day"])
def test_a_percentage_counts_once_and_again_when_the_output_is_read(cli, plan, heading, units):
    book = openpyxl.Workbook()
    rows = [["demand_rate", heading], *([[None, units]] if units else []), [120, 0.02]]
    for row in rows:
        book.active.append(row)
    book.active.cell(len(rows), 2).number_format = "0.0%"
    book.save("a.xlsx")
    assert orders(plan(None, "a.xlsx", *COSTS)) == [approx(MILK)]
    for output in ("b.csv", "b.xlsx"):
        cli("solve", "a.xlsx", *COSTS, "-o", output)
        assert orders(plan(None, output)) == [approx(MILK)]


def test_mixed_units_need_a_time_unit(plan):
    text = "demand_rate,order_cost,unit_cost,holding_rate,decay_rate\n120,40,0.9,25 %/year,2%\n"
    plan(text, status=2)
    assert "time_unit is missing" in plan.err
    assert orders(plan(text, "--set", "time_unit=day")) == [approx(732.3, abs=0.05)]
    bare = text.replace(" %/year", "%")
    plan(bare)
    assert "--column holding_rate='holding_rate (per year)'" in plan.err
    flags = ["--column", "holding_rate=holding_rate (per year)", "--set", "time_unit=day"]
    assert orders(plan(bare, *flags)) == [approx(732.3, abs=0.05)]


def test_rows_may_have_their_own_time_units(plan):
    text = "time_unit,demand_rate,order_cost,holding_cost\ndays,7/day,4,14/week\nWeek,7/day,4,14/week\n"
    items = plan(text)
    assert [item["values"]["cycle_length"] for item in items] == approx(
        [(4 / 7) ** 0.5, (4 / 7) ** 0.5 / 7]
    )


@pytest.mark.parametrize(
    ("heading", "words"),
    [
        ("Sold (days²)", "does not fit"),
        ("Sold (thousands/day)", "scaled"),
        ("Sold (cases/day)", "cases"),
    ],
)
def test_a_mapped_column_in_a_unit_that_cannot_be_converted_stops(plan, heading, words):
    flags = ["--column", f"demand_rate={heading}", "--column", "min_order_quantity=2", *COSTS]
    plan(f"{heading},Least (kg)\n5,3\n", *flags, status=2)
    assert words.rstrip("s") in plan.err


def test_the_account_and_the_hints(plan):
    text = (
        "Product Name,SKU,Production Date,safety_stock,demand_rate,Waste %,MOQ,Pack size,Selling Price,Use by (days)\n"
        "Milk,0071,2024-01-02,50,120,5,24,12,1.5,7\n"
    )
    (item,) = plan(text, *COSTS)
    assert (item["name"], item["sku"]) == ("Milk", "0071")
    assert '"Product Name" is name.' in plan.err
    assert 'Not used: "Production Date", "safety_stock", "Waste %"' in plan.err
    flags = [warning.partition("--column ")[2] for warning in item["warnings"]]
    assert flags == [
        "decay_rate='Waste %'.", "min_order_quantity=MOQ.", "order_multiple='Pack size'.",
        "price='Selling Price'.", "shelf_life='Use by (days)'.",
    ]  # fmt: skip


def test_a_missing_column_is_one_message(plan):
    plan("name,Sales,order_cost\n" + "a,5,8\n" * 9, status=2)
    assert plan.err.count("\n") == 1
    assert "demand_rate is missing. Give --column demand_rate=Sales" in plan.err


def test_an_item_that_nothing_holds_back_says_so(plan):
    (item,) = plan("demand_rate,order_cost,unit_cost,Loss Rate (%)\n9,5,4.2,18.5\n", status=1)
    assert "Nothing costs anything to keep, and nothing spoils" in item["message"]
    assert "Loss Rate (%)" in item["warnings"][0]


def test_columns_by_number_and_no_header(plan):
    flags = ["--column", "name=1", "--column", "demand_rate=3", "--column", "decay_rate=2", *COSTS]
    for text in (
        "Milk;0,02;120\nCream;0,02;120\n",
        "Ware;Verlust;Menge\nMilk;0,02;120\nCream;0,02;120\n",
    ):
        items = plan(text, *flags)
        assert [item["name"] for item in items] == ["Milk", "Cream"]
        assert orders(items) == approx([MILK, MILK])


def test_a_mapped_column_loses_its_own_meaning(cli):
    Path("a.csv").write_text("Sold,Price\n120,0.9\n")
    Path("a.toml").write_text(
        'items = "a.csv"\n[columns]\ndemand_rate = "sold"\nunit_cost = 2\n'
        "[parameters]\norder_cost = 40\nholding_cost = 0.004\ndecay_rate = 0.02\n"
    )
    result = invopt.solve(invopt.load("a.toml"))
    assert (result.sense, result.items[0].values["order_quantity"]) == ("minimize", approx(MILK))
    frame = invopt.solve_table(
        pd.read_csv("a.csv"),
        columns={"demand_rate": "Sold", "unit_cost": "Price"},
        parameters={
            "order_cost": 40,
            "holding_cost": 0.004,
            "decay_rate": "14 %/week",
            "time_unit": "day",
        },
    )
    assert (frame["Price"][0], frame["order_quantity"][0]) == (0.9, approx(MILK))
    assert '"Price" is unit_cost, in money/unit.' in frame.attrs["account"]
    for flag, words in (
        ("unit_cost=Prise", 'Did you mean "Price"'),
        ("unit_cots=Price", "unit_cost"),
    ):
        assert words in cli("solve", "a.toml", "--column", flag).err


@pytest.mark.parametrize(
    "total",
    ["Summe,235,95,6.2,,", "Dairy Total,155,80,5.1,0.016,0.03", "合计,235,,,,", ",235,40,1,1,", "Everything,235,95,6.2,0.019,0.15"],
)  # fmt: skip
def test_totals_are_marked(plan, total):
    lines = ROWS.splitlines()
    lines.insert(2 if "Dairy" in total else 3, total)
    items = plan(HEADER + "\n".join(lines), status=1)
    assert ["is a total" in item["message"] for item in items] == [line == total for line in lines]


@pytest.mark.parametrize("name", ["Total", "Total 0% yoghurt", "Dim sum"])
@pytest.mark.parametrize("place", [0, 1, 3])
def test_a_product_may_be_called_total(plan, name, place):
    lines = ROWS.splitlines()
    lines.insert(place, f"{name},64,40,0.9,0.004,0.02")
    assert len(plan(HEADER + "\n".join(lines))) == 4


def test_a_portfolio_goes_on_without_its_totals(cli):
    Path("a.csv").write_text(HEADER + "Total,235,95,6.2,,\n" + ROWS)
    assert (
        cli("solve", "a.csv", "--constraint", "sum(peak_stock) <= 2000", "-o", "b.csv").status == 0
    )
    frame = pd.read_csv("b.csv")
    assert list(frame["status"]) == ["invalid", "optimal", "optimal", "optimal"]
    assert list(frame["order_quantity"][1:]) == approx([MILK, BRIE, RYE], abs=0.05)


def test_a_join_names_its_missing_and_repeated_keys(plan):
    Path("b.csv").write_text(
        "Item Code,name,decay_rate\n7.00,Milk,2%\n9,Rye,1%\n9,Rye,3%\n11,Edam,1%\n"
    )
    text = "Item Code,name,demand_rate\n7,Milk,120\n8,Brie,120\n9,Rye,120\n"
    milk, brie, rye = plan(text, "--join", "b.csv", *COSTS, status=1)
    assert milk["values"]["order_quantity"] == approx(MILK)
    assert "no row for 8" in brie["warnings"][0]
    assert "rows 3, 4, which differ" in rye["message"]
    for words in ("missing from b.csv: 8.", "repeated in b.csv: 9.", "not planned: 11."):
        assert words in plan.err


def test_a_joined_column_that_differs_is_a_clash(plan):
    Path("b.csv").write_text("Ware,demand_rate,decay_rate\nMilk,120,0.02\n")
    flags = ["--join", "b.csv", "--on", "name=Ware", *COSTS]
    plan("name,demand_rate\nMilk,99\n", *flags, status=2)
    assert "for Milk they differ" in plan.err
    assert orders(plan("name,demand_rate\nMilk,99\n", *flags, "--repeated-columns", "last")) == [
        approx(MILK)
    ]


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_an_edited_output_gives_the_new_optimum(cli, suffix):
    rows = pd.DataFrame(
        {
            "demand_rate": 120,
            "order_cost": [40, 40, 40, -1],
            "unit_cost": 0.9,
            "holding_cost": 0.004,
        }
        | {"price_slope": 20, "price": [None, 2, None, 3], "cycle_length": [None, None, 7, None]}
    ).assign(status="listed", packs=3, order_multiple=[6, 6, None, 6])
    rows.to_csv("a.csv", index=False)
    cli("solve", "a.csv", "-o", f"b.{suffix}")
    edited = (pd.read_csv if suffix == "csv" else pd.read_excel)(f"b.{suffix}")
    assert list(edited["fixed_decisions"].fillna("")) == ["", "price", "cycle_length", "price"]
    again = invopt.solve_table(edited.assign(demand_rate=300, order_cost=40))
    fresh = invopt.solve_table(rows.assign(demand_rate=300, order_cost=40))
    assert list(again.columns) == list(fresh.columns)
    for name in ("price", "cycle_length", "order_quantity", "packs", "planned_packs"):
        assert list(again[name]) == approx(list(fresh[name]), nan_ok=True)


def test_an_output_of_the_first_format_is_chosen_again(plan):
    header = (
        HEADER.strip()
        + ",status,objective,price,cycle_length,stockout_time,order_quantity,fill_rate,case\n"
    )
    (item,) = plan(
        header + "Milk,1200,40,0.9,0.004,0.02,optimal,57.2,1.5,5.3124,5.3124,672.59,1,one case\n"
    )
    assert (item["values"]["price"], item["values"]["order_quantity"]) == (
        1.5,
        approx(2101, abs=0.5),
    )


def test_a_column_with_a_new_name_passes_through_and_works_in_constraints(cli):
    Path("a.csv").write_text("demand_rate,Shelf Life (days),lead_time\n120,8,1\n")
    rule = "cycle_length <= shelf_life_days / 2 - lead_time"
    assert cli("solve", "a.csv", *COSTS, "--constraint", rule, "-o", "b.csv").status == 0
    row = pd.read_csv("b.csv").iloc[0]
    assert list(row[["Shelf Life (days)", "lead_time", "cycle_length", "reorder_point"]]) == approx(
        [8, 1, 3, 120]
    )


@pytest.mark.parametrize("cells", ["chilled,2", "0,2", "7 days,2 weeks", "2024-05-01,2"])
def test_a_column_that_does_not_fit_stays_the_users_own(plan, cells):
    (item,) = plan(f"demand_rate,shelf_life,lead_time\n120,{cells}\n", *COSTS)
    assert item["values"]["order_quantity"] == approx(1549.193)
    assert item["data"]["shelf_life"] == cells.split(",")[0]
    assert "not used as shelf_life" in item["warnings"][0]


def test_data_keep_a_new_name_in_a_portfolio(cli):
    Path("a.csv").write_text("demand_rate,shelf_life\n120,3\n120,\n")
    Path("a.toml").write_text(
        'items = "a.csv"\nconstraints = ["cycle_length <= 2 * shelf_life"]\n[data]\nshelf_life = 4\n'
    )
    items = json.loads(cli("solve", "a.toml", *COSTS, "--json").out)["items"]
    assert [item["values"]["cycle_length"] for item in items] == approx([6, 8])


@pytest.mark.parametrize(
    "text", [HEADER + ROWS, "items = [{parameters = {demand_rate = 120, decay_rate = 0.02}}]"]
)
def test_standard_input(cli, monkeypatch, text):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
    run = cli("solve", "-", "--json", *COSTS)
    assert orders(json.loads(run.out)["items"])[0] == approx(MILK)


@pytest.mark.parametrize(
    "demand", ["840/7", "2*60", "(400+440)/week", "50%*240", "1.2*700 per week"]
)
def test_set_takes_arithmetic(plan, demand):
    flags = ["--set", f"demand_rate={demand}", "--set", "time_unit=day", *COSTS]
    assert orders(plan("name,decay_rate\nMilk,0.02\n", *flags)) == [approx(MILK)]


def test_the_report_has_the_account(cli):
    Path("a.csv").write_text("Product,Weekly demand,Colour\nMilk,840,white\n")
    cli("report", "a.csv", *COSTS, "-o", "a.html")
    assert "Not used: &#34;Colour&#34;" in Path("a.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("heading", "wish"),
    [
        ("demand_rate", "demand_rate (per week)"),
        ("Wochenabsatz", "1"),
        ("Ventes hebdo", "1"),
        ("Sold", "Sold (/wk)"),
    ],
)
def test_a_unit_is_converted_once_also_when_the_output_is_solved_again(cli, plan, heading, wish):
    flags = [
        "--column",
        f"demand_rate={wish}",
        "--column",
        "unit_cost=Price",
        "--set",
        "time_unit=day",
    ]
    Path("a.csv").write_text(
        f"{heading},Price,decay_rate,order_cost,holding_cost\n840,0.9,0.02,40,0.004\n"
    )
    cli("solve", "a.csv", *flags, "--set", "price=2", "-o", "b.csv")
    assert orders(plan(None, "b.csv", *flags)) == [approx(MILK)]


def test_headings_averages_and_stale_totals_are_no_products(cli):
    book = openpyxl.Workbook()
    rows = [
        line.split(",")
        for line in (
            HEADER + "Dairy\n" + ROWS + "Average,78,32,2,1,1\nTotal,237,95,6,1,1"
        ).splitlines()
    ]
    for row in rows:
        book.active.append(row)
    book.active.merge_cells("A2:F2")
    book.save("a.xlsx")
    Path("a.toml").write_text('items = "a.xlsx"')
    assert orders(json.loads(cli("solve", "a.toml", "--json").out)["items"]) == approx(
        [MILK, BRIE, RYE], abs=0.05
    )


def test_a_row_with_a_code_is_a_product(plan):
    text = "sku,name,demand_rate\n1,a,10\n2,b,20\n3,Total Greek,30\n"
    assert len(plan(text, *COSTS)) == 3


def test_a_column_with_a_new_name_can_be_kept_ones_own(plan):
    text, flags = (
        "demand_rate,shelf_life\n120,1\n",
        [*COSTS, "--constraint", "cycle_length <= 7 * shelf_life"],
    )
    assert orders(plan(text, *flags)) == [approx(120)]
    assert "--set shelf_life= " in plan.err
    assert orders(plan(text, *flags, "--set", "shelf_life=")) == [approx(840)]


def test_a_heading_may_stand_over_two_units(plan):
    text = "name,Sales,Sales,decay_rate\n,per week,per year,\nMilk,840,1,0.02\n"
    flags = ["--column", "demand_rate=Sales per week", "--set", "time_unit=day", *COSTS]
    assert orders(plan(text, *flags)) == [approx(MILK)]
