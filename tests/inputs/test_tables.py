import csv
import io
import json
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
from helpers import EOQ, general, shipped
from pytest import approx

import invopt
from invopt.files import cells

CLEAN = """sku,name,demand_rate,order_cost,holding_cost,unit_cost,decay_rate
00123,Crème,1300,8,0.225,1.5,0.12
00007,Brie,24000,12.5,0.4,3,
"""
MESSY = """Price list, spring;;;;;;;
;;;;;;;
;sku; Name ;Demand Rate;Order cost (€);HoldingCost;UNIT_COST;decay-rate
;00123; Crème ;1.300;8,00 €;0,225;€ 1,50;12 %

;00007;Brie;24 000;12,5;0,4;3;
;;;;;;;
"""


def solved(cli, name, *flags, status=0):
    run = cli("solve", name, "--json", *flags)
    assert run.status == status, run.err
    return json.loads(run.out)["items"]


def write_workbook(path, **sheets):
    workbook = openpyxl.Workbook()
    workbook.remove(workbook.active)
    for title, rows in sheets.items():
        sheet = workbook.create_sheet(title)
        for row in rows:
            sheet.append(row)
    workbook.save(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text", [CLEAN, CLEAN.replace(",", "\t"), "sep=;\n" + MESSY], ids=["comma", "tab", "messy"]
)
def test_a_file_as_people_save_it_gives_the_clean_result(cli, text, encoding):
    Path("clean.csv").write_text(CLEAN, encoding="utf-8")
    Path("saved.csv").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    items = solved(cli, "saved.csv")
    assert items == solved(cli, "clean.csv")
    assert (items[0]["name"], items[0]["data"]) == ("Crème", {"sku": "00123"})


@pytest.mark.parametrize(
    ("encoding", "name"),
    [("cp1251", "Молоко свежее"), ("cp1252", "Müsli"), ("cp1250", "Žluťoučký sýr")],
)
def test_code_pages(cli, encoding, name):
    Path("a.csv").write_bytes(CLEAN.replace("Crème", name).encode(encoding))
    assert solved(cli, "a.csv")[0]["name"] == name
    assert "--encoding" in cli("solve", "a.csv").err
    assert solved(cli, "a.csv", "--encoding", encoding)[0]["name"] == name


@pytest.mark.parametrize(
    ("text", "mark", "number"),
    [
        ("1,234.5", ",", 1234.5), ("1.234,5", ".", 1234.5), ("1,234", ".", 1234), ("1,234", ",", 1.234),
        ("1'234.5", ".", 1234.5), ("1\u202f234,5", ",", 1234.5), ("12,5 %", ",", 0.125), ("$1,200.00", ".", 1200),
        ("(0.5)", ".", -0.5), ("−0,98", ",", -0.98), ("1,5E-3", ",", 0.0015), ("USD 7", ".", 7), (".5", ".", 0.5),
        ("1,2,3", ".", None), ("12 34", ".", None), ("n/a", ".", None), ("5 kg", ".", None), ("1.2.2024", ".", None),
    ],
)  # fmt: skip
def test_numbers_as_people_write_them(text, mark, number):
    assert cells.to_number(text, mark) == (text if number is None else number)


@pytest.mark.parametrize(
    ("text", "flags", "demand"),
    [
        ('demand_rate,order_cost,holding_cost\n"1,234",8,2\n', ["--decimal", "."], 1234),
        ("demand_rate;order_cost;holding_cost\n1.234;8;2\n", ["--decimal", ","], 1234),
        (
            "demand_rate,order_cost,holding_cost,Demand Rate\n5,8,2,7\n",
            ["--repeated-columns", "last"],
            7,
        ),
    ],
)
def test_an_ambiguous_file_names_the_flag_that_settles_it(cli, text, flags, demand):
    Path("a.csv").write_text(text)
    refused = cli("solve", "a.csv")
    assert refused.status == 2
    assert flags[0] in refused.err
    assert solved(cli, "a.csv", *flags)[0]["objective"] == approx((2 * 8 * 2 * demand) ** 0.5)


def test_several_candidate_sheets_need_a_flag(cli):
    rows = [list(EOQ), list(EOQ.values())]
    write_workbook("one.xlsx", notes=[["Read me"]], items=[["Spring"], [], *rows])
    write_workbook("two.xlsx", spring=rows, autumn=rows)
    assert "--sheet" in cli("solve", "two.xlsx").err
    assert solved(cli, "two.xlsx", "--sheet", "autumn") == solved(cli, "one.xlsx")


@pytest.mark.parametrize("cell", ["#DIV/0!", "=1/10"])
def test_a_cell_without_a_value_is_not_taken_for_an_empty_one(cli, cell):
    write_workbook("a.xlsx", items=[[*EOQ, "decay_rate"], [*EOQ.values(), cell]])
    assert "row 2, decay_rate" in solved(cli, "a.xlsx", status=1)[0]["message"]


def test_a_bad_row_is_reported_and_the_others_are_solved(cli):
    Path("a.csv").write_text(CLEAN + "1,Feta,50,8,1,2,-0.2\n2,Edam,5,0,8,1,2,0.1\n3,Free,5,8,,,\n")
    items = solved(cli, "a.csv", status=1)
    assert [item["status"] for item in items] == [
        "optimal",
        "optimal",
        "invalid",
        "invalid",
        "unbounded",
    ]
    assert items[2]["message"].startswith("a.csv, row 4 (Feta), decay_rate: -0.2 is negative.")
    assert "8 cells under 7 headings" in items[3]["message"]
    assert cli("solve", "a.csv").err.endswith("5 items: 2 optimal, 2 invalid, 1 unbounded.\n")


def test_a_near_miss_is_reported(cli):
    Path("a.csv").write_text(CLEAN.replace("decay_rate", "decay_rte"))
    assert 'Did you mean "decay_rate"' in cli("solve", "a.csv").err
    assert "decay_rte" in solved(cli, "a.csv")[0]["warnings"][0]


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.csv", b"", "empty"),
        ("a.csv", b"demand_rate,order_cost\n", "no items"),
        ("a.csv", b"a,b\n1,2\n", "no row names"),
        ("a.csv", b'name,demand_rate\n"open,1\nnext,2\n', "quotes"),
        ("a.csv", b"PK\x03\x04\x00\x00\x01" * 9, "not a text file"),
        ("a.xlsx", b"not a zip", "not a readable workbook"),
        ("a.parquet", b"not arrow", "not a readable Parquet"),
        ("a.jsonl", b'{"demand_rate": 1}\n[2]\n', "line 2"),
    ],
)
def test_an_unusable_table(cli, name, content, words):
    Path(name).write_bytes(content)
    run = cli("solve", name)
    assert (run.status, run.out) == (2, "")
    assert words in run.err


READERS = {
    "csv": lambda path: pd.read_csv(path, dtype={"sku": str}),
    "tsv": lambda path: pd.read_csv(path, dtype={"sku": str}, sep="\t"),
    "xlsx": lambda path: pd.read_excel(path, engine="openpyxl", dtype={"sku": str}),
    "parquet": pd.read_parquet,
    "jsonl": lambda path: pd.read_json(path, lines=True, dtype={"sku": str}),
}


@pytest.mark.parametrize("suffix", READERS)
def test_each_format_goes_in_and_out(cli, suffix):
    Path("a.csv").write_text(CLEAN, encoding="utf-8")
    assert cli("solve", "a.csv", "-o", f"b.{suffix}")[:2] == (0, "")
    frame, objectives = (
        READERS[suffix](f"b.{suffix}"),
        [i["objective"] for i in solved(cli, "a.csv")],
    )
    assert frame["sku"].tolist() == ["00123", "00007"]
    assert frame["objective"].tolist() == approx(objectives, rel=1e-12)
    assert [item["objective"] for item in solved(cli, f"b.{suffix}")] == approx(objectives)
    assert sorted(path.name for path in Path().iterdir()) == ["a.csv", f"b.{suffix}"]


def test_text_that_looks_like_a_formula_stays_text(cli):
    Path("a.csv").write_text(CLEAN.replace("Brie", "=1+1").replace("sku", "@sku"), encoding="utf-8")
    cli("solve", "a.csv", "-o", "b.xlsx")
    cell = openpyxl.load_workbook("b.xlsx").active["B3"]
    assert (cell.value, cell.data_type) == ("=1+1", "s")
    cli("solve", "a.csv", "-o", "b.csv")
    rows = list(csv.reader(io.StringIO(Path("b.csv").read_text(encoding="utf-8"))))
    assert (rows[0][0], rows[2][1]) == ("'@sku", "'=1+1")


def test_the_input_is_never_written_over(cli):
    Path("a.csv").write_text(CLEAN, encoding="utf-8")
    Path("link.csv").symlink_to("a.csv")
    Path("all.toml").write_text('items = "a.csv"')
    for arguments in (
        ("a.csv", "-o", "./a.csv"),
        ("a.csv", "-o", "link.csv"),
        ("all.toml", "-o", "a.csv"),
    ):
        assert cli("solve", *arguments).status == 2
    assert Path("a.csv").read_text(encoding="utf-8") == CLEAN


def test_flags_apply_to_every_row(cli):
    Path("a.csv").write_text("demand_rate,holding_cost,Unit Volume\n1300,0.225,1\n1300,0.225,2\n")
    flags = ["--set", "order_cost=8", "--constraint", "unit_volume * peak_stock <= 200"]
    assert [item["values"]["peak_stock"] for item in solved(cli, "a.csv", *flags)] == approx(
        [200, 100]
    )
    shared = ["--set", "order_cost=8", "--constraint", "sum(peak_stock) <= 300"]
    assert [item["values"]["peak_stock"] for item in solved(cli, "a.csv", *shared)] == approx(
        [150, 150]
    )
    assert cli("solve", "a.csv", "--set", "order_cots=8").status == 2


def test_a_frame_keeps_its_order_index_and_columns():
    items = [
        shipped(name) for name in ("trade_credit", "fill_rate", "variable_cycle", "minimum_order")
    ]
    rows = [{"formulation": item.formulation, **item.parameters} for item in items] + [{}]
    frame = pd.DataFrame(rows, index=list("edcba")).assign(status="listed", bin=range(5))
    before = frame.copy(deep=True)
    result = invopt.solve_table(frame, verify=True)
    assert result["objective"][:4].tolist() == approx(
        [invopt.solve(item).objective for item in items]
    )
    assert result["status"].tolist() == ["optimal"] * 4 + ["invalid"]
    assert (list(result.index), list(result["bin"])) == (list("edcba"), list(range(5)))
    assert set(result["input_status"]) == {"listed"}
    pd.testing.assert_frame_equal(frame, before)


def test_lists_and_breaks_in_cells(cli):
    header = (
        "demand_rate;price_slope;order_cost;holding_cost;unit_cost;price_points;unit_cost_breaks\n"
    )
    Path("a.csv").write_text(header + '90;3;15;0,5;11;"19,99; 20,99";"50: 10,5"\n')
    expected = general(
        demand_rate=90, price_slope=3, order_cost=15, holding_cost=0.5, unit_cost=11,
        price_points=[19.99, 20.99], unit_cost_breaks="50: 10.5",
    )  # fmt: skip
    assert solved(cli, "a.csv")[0]["objective"] == approx(invopt.solve(expected).objective)


def test_an_empty_frame():
    assert invopt.solve_table(pd.DataFrame(columns=list(EOQ)))["status"].tolist() == []


def test_rows_that_would_be_misread_are_not(cli):
    Path("a.csv").write_text(CLEAN + "8,Feta,1,300,8,1,2,\nTotal,,25300,20.5,1,1,\n9,Edam,50,8,1\n")
    items = solved(cli, "a.csv", status=1)
    assert [item["status"] for item in items[2:]] == ["invalid", "invalid", "optimal"]
    assert "first row 6, have fewer cells" in cli("solve", "a.csv").err


def test_one_stray_byte_does_not_garble_the_rest(cli):
    Path("a.csv").write_bytes(
        CLEAN.replace("Crème", "Crème brûlée à côté").encode() + b"9,\xe9,5,8,1,1,\n"
    )
    assert solved(cli, "a.csv")[0]["name"] == "Crème brûlée à côté"
