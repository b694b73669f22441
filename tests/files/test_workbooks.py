"""From the bytes of a file to its grid of cells."""

import io
import json
import pickle
import re
import sys
import zipfile
from datetime import date, datetime
from pathlib import Path
from typing import NamedTuple

import openpyxl
import pandas as pd
import pytest
import xlsxwriter
import xlwt

from invopt import InputError
from invopt.files import delimited, grids, sources
from invopt.files.cells import Percent
from invopt.files.sources import read_grid, suffix_of
from invopt.files.text import read_bytes
from invopt.files.workbooks.shown_values import reader_of
from invopt.files.writing import write_frame


def read(path, sheet=None, notes=None):
    def recognise(row):
        return len({"name", "demand_rate"}.intersection(row))

    return read_grid(Path(path), recognise, None, sheet, [] if notes is None else notes)


class Styled(NamedTuple):
    value: object
    number_format: str


def cells_of(rows):
    for top, row in rows.items() if isinstance(rows, dict) else enumerate(rows):
        for left, cell in row.items() if isinstance(row, dict) else enumerate(row):
            yield top, left, *(cell if isinstance(cell, Styled) else (cell, "General"))


def write_xlsx(path, rows, merged=(), hidden_rows=(), hidden_columns=()):
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet()
        sheet.merge.extend(merged)
        for top, left, value, number_format in cells_of(rows):
            sheet.write(top, left, value, book.add_format({"num_format": number_format}))
        for row in hidden_rows:
            sheet.set_row(row, options={"hidden": True})
        for column in hidden_columns:
            sheet.set_column(column, column, options={"hidden": True})


def write_xls(path, rows, merged=(), hidden_rows=(), hidden_columns=()):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Sheet1")
    for top, left, value, number_format in cells_of(rows):
        if value == "#DIV/0!":
            sheet.row(top).set_cell_error(left, value)
        else:
            value = xlwt.Formula(value[1:]) if str(value).startswith("=") else value
            sheet.write(top, left, value, xlwt.easyxf(num_format_str=number_format))
    sheet.merged_ranges.extend((top, bottom, left, right) for top, left, bottom, right in merged)
    for line in [*map(sheet.row, hidden_rows), *map(sheet.col, hidden_columns)]:
        line.hidden = True
    book.save(path)


ODS_FORMATS = {
    "0.0%": '<number:percentage-style style:name="{}"><number:number/><number:text>%</number:text></number:percentage-style>',
    '0.0"%"': '<number:number-style style:name="{}"><number:number number:decimal-places="1"/><number:text>%</number:text></number:number-style>',
    "000000": '<number:number-style style:name="{}"><number:number number:min-integer-digits="6"/></number:number-style>',
    "000-000": '<number:number-style style:name="{}"><number:number number:min-integer-digits="6"><number:embedded-text number:position="3">-</number:embedded-text></number:number></number:number-style>',
}
ODS_STYLES = {number_format: f"ce{place}" for place, number_format in enumerate(ODS_FORMATS)}


def write_ods_table(path, table, generator="a library"):
    prefixes = {name: name for name in ("office", "table", "text", "style")} | {
        "number": "datastyle"
    }
    namespaces = " ".join(
        f'xmlns:{prefix}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for prefix, name in prefixes.items()
    )
    styles = "".join(
        ODS_FORMATS[number_format].format(f"N{name}")
        + f'<style:style style:name="{name}" style:data-style-name="N{name}"/>'
        for number_format, name in ODS_STYLES.items()
    )
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr("meta.xml", f"<generator>{generator}</generator>")
        archive.writestr(
            "content.xml",
            f"<office:document-content {namespaces}><office:automatic-styles>{styles}</office:automatic-styles>"
            f'<table:table table:name="Sheet1">{table}</table:table></office:document-content>',
        )


def ods_cell(value, attributes=""):
    if isinstance(value, date):
        stored, value = f'office:value-type="date" office:date-value="{value}"', f"{value:%b-%y}"
    elif isinstance(value, int | float):
        stored = f'office:value-type="float" office:value="{value}"'
    elif value and value[0] in "=#":
        stored = 'table:formula="of:=1/0" office:value-type="float" office:value="0"'
    else:
        stored = 'office:value-type="string"' if value else ""
    return f"<table:table-cell {stored} {attributes}><text:p>{'' if value is None else value}</text:p></table:table-cell>"


def write_ods(path, rows, merged=(), hidden_rows=(), hidden_columns=()):
    def gap(tag, what, count):
        return f'<table:table-{tag} table:number-{what}-repeated="{count}"/>' * (count > 0)

    spans = {
        (top, left): (bottom - top + 1, right - left + 1) for top, left, bottom, right in merged
    }
    lines, ends = {}, {}
    for top, left, value, number_format in cells_of(rows):
        height, width = spans.get((top, left), (1, 1))
        attributes = f'table:style-name="{ODS_STYLES.get(number_format)}" table:number-rows-spanned="{height}" table:number-columns-spanned="{width}"'
        cell = gap("cell", "columns", left - ends.get(top, 0)) + ods_cell(value, attributes)
        lines[top], ends[top] = lines.get(top, "") + cell, left + 1
    table = "".join(
        f'<table:table-column table:visibility="{"collapse" if column in hidden_columns else "visible"}"/>'
        for column in range(5)
    )
    for previous, top in zip([-1, *lines], lines, strict=False):
        table += gap("row", "rows", top - previous - 1)
        table += f'<table:table-row table:visibility="{"filter" if top in hidden_rows else "visible"}">{lines[top]}</table:table-row>'
    write_ods_table(path, table)


WRITERS = {".xlsx": write_xlsx, ".xls": write_xls, ".ods": write_ods}


@pytest.fixture(autouse=True)
def in_an_empty_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(params=WRITERS)
def saved(request):
    """Saves rows as a workbook of each format, and gives its path."""

    def save(rows, **layout):
        WRITERS[request.param](f"a{request.param}", rows, **layout)
        return Path(f"a{request.param}")

    return save


def rewrite(path, pattern, replacement):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name).decode() for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in members.items():
            is_edited = name in ("xl/workbook.xml", "xl/worksheets/sheet1.xml")
            archive.writestr(name, re.sub(pattern, replacement, text) if is_edited else text)


def typed(cells):
    return [(type(cell), cell) for cell in cells]


def test_values_mean_what_the_sheet_shows(saved):
    cases = [
        ("Crème", "Crème"), (1.5, 1.5), (0, 0), (1029000051151680, 1029000051151680),
        (1.23456789012346e17, 123456789012346000),
        (Styled(0.02, "0.0%"), Percent(0.02)), (Styled(1, "0.0%"), Percent(1)),
        (Styled(2, '0.0"%"'), "2%"), (Styled(2.25, '0.0"%"'), "2.25%"), (Styled("n/a", "0.0%"), "n/a"),
        (Styled(123, "000000"), "000123"), (Styled(1234, "000-000"), "001-234"),
        ("=1/10", "#NOT CALCULATED"),
    ]  # fmt: skip
    stored, shown = zip(*cases, strict=True)
    assert typed(read(saved([stored])).rows[0]) == typed(shown)


@pytest.mark.parametrize(
    ("number_format", "value", "shown"),
    [
        ("0.0\\%", 2.5, "2.5%"), ('0" %/day"', 2, "2 %/day"), ("0.0_%", 2.5, 2.5), ('0"%"', 1.234, "1.2340%"),
        ("0%;[Red]\\(0%\\)", -0.5, Percent(-0.5)), ('0"%";\\(0"%"\\)', -2, "-2%"), ('General"%"', 2, "2%"),
        ("[<1]0%;0", 0.5, Percent(0.5)), ("[<1]0%;0", 5, 5), ('0 "days"', 9, "9 days"), ('00 "kg"', 9, 9),
        ("#,##0.00", 1200, 1200), ("#\\ ##0", 1200, 1200), ('"€"0', 7, 7), ("0.00E+00", 7, 7), ("0;-0", -7, -7),
        ("000", 12345, "12345"), ("000", 1.5, 1.5), ('"SKU-"0000', 12, "SKU-0012"), ("###-####", 5551234, "555-1234"),
    ],
)  # fmt: skip
def test_number_formats(number_format, value, shown):
    reader = reader_of(number_format)
    assert typed([reader(value) if reader else value]) == typed([shown])


def test_a_date_keeps_its_text(saved):
    day = read(saved([[Styled(date(2024, 3, 1), "mmm-yy")]])).rows[0][0]
    assert (day, pickle.loads(pickle.dumps(day)).shown) == (date(2024, 3, 1), "Mar-24")
    assert reader_of('[$-409]d\\ mmmm", "yyyy;@')(date(2024, 3, 1)).shown == "1 March, 2024"


def test_a_time_of_day_is_kept(saved):
    noon = datetime(2024, 3, 1, 12, 30)
    assert read(saved([[Styled(noon, "yyyy-mm-dd h:mm")]])).rows == [[noon]]


@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".parquet", ".jsonl"])
def test_a_shown_date_is_written_like_any_other(suffix):
    day = date(2024, 3, 1)
    for name, cell in (("plain", day), ("shown", grids.ShownDate.of(day, "Mar-24"))):
        write_frame(Path(name + suffix), pd.DataFrame({"day": [cell]}))
    assert read(f"shown{suffix}").rows == read(f"plain{suffix}").rows


def test_merged_cells_share_their_value(saved):
    rows = [["name", "cost", None], ["Milk", 1, Styled(0.02, "0.0%")], ["Brie", 2, None]]
    grid = read(saved(rows, merged=[(0, 1, 0, 2), (1, 2, 2, 2)]))
    assert grid.rows == [["name", "cost", "cost"], ["Milk", 1, 0.02], ["Brie", 2, 0.02]]
    assert type(grid.rows[2][2]) is Percent


def test_merging_repeats_no_item_and_no_column(saved):
    rows = [["Milk", None, 1], [None] * 3, ["Brie", None, 2]]
    grid = read(saved(rows, merged=[(0, 0, 1, 1), (0, 2, 1, 2), (2, 2, 65535, 255)]))
    assert grid.rows == [["Milk", "", 1], ["", "", ""], ["Brie", "", 2]]


def test_hidden_rows_and_columns_are_read_and_listed(saved):
    rows = [["name", "a", "b"], ["Milk", 1, 2], ["Brie", 3, 4]]
    grid = read(saved(rows, hidden_rows=[1, 90], hidden_columns=[2, 4]))
    assert (grid.rows, grid.hidden_rows, grid.hidden_columns) == (rows, {1}, {2})


def test_a_row_without_height_is_hidden():
    write_xlsx("a.xlsx", [["name"], ["Milk"]], hidden_rows=[1])
    rewrite("a.xlsx", 'hidden="1"', 'ht="0"')
    assert read("a.xlsx").hidden_rows == {1}


def test_an_error_is_not_an_empty_cell(saved):
    path = saved([["name", "#DIV/0!"]])
    if path.suffix == ".xlsx":
        book = openpyxl.load_workbook(path)
        book.active["B1"] = "#DIV/0!"
        book.save(path)
    assert read(path).rows == [["name", "#ERROR"]]


def test_a_calculated_formula_keeps_its_result():
    with xlsxwriter.Workbook("a.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_formula("A1", "=1/10", None, 0.1)
        sheet.write_array_formula("B1:C1", "{=A2:B2}")
    assert read("a.xlsx").rows == [[0.1, "#NOT CALCULATED", "#NOT CALCULATED"]]
    rewrite("a.xlsx", ' fullCalcOnLoad="1"', "")
    assert read("a.xlsx").rows == [[0.1, 0, 0]]

    row = f"<table:table-row>{ods_cell('=1-1')}</table:table-row>"
    write_ods_table("a.ods", row, generator="LibreOffice/7.4")
    assert read("a.ods").rows == [[0]]

    write_xls("a.xls", [["=1-1"]])
    content = Path("a.xls").read_bytes().replace(b"\x03\0\0\0\0\0\xff\xff", bytes(8))
    Path("a.xls").write_bytes(content)
    assert read("a.xls").rows == [["#NOT CALCULATED"]]
    Path("a.xls").write_bytes(content.replace(b"None   ", b"\x04\0\0Calc"))
    assert read("a.xls").rows == [[0]]


@pytest.mark.parametrize(
    ("pattern", "replacement"),
    [
        (r' r="\w+"', ""),
        (r'<c (r="\w+") (s="\w+")', r"<c \2 \1"),
        (r'(?<= [rs]=)"(\w+)"', r"'\1'"),
        (r"<(/?)(?=\w)|( xmlns)(?==)", lambda m: f"{m[2]}:x" if m[2] else f"<{m[1]}x:"),
        ("><(?=[cvf/])", ">\n <"),
    ],
    ids=["no places", "other order", "single quotes", "prefixes", "indented"],
)
def test_xlsx_as_other_programs_write_it(pattern, replacement):
    write_xlsx("a.xlsx", [[1, 2], [Styled(0.5, "0%"), "=1/2"]], hidden_rows=[1])
    rewrite("a.xlsx", pattern, replacement)
    grid = read("a.xlsx")
    assert typed(grid.rows[1]) == typed([Percent(0.5), "#NOT CALCULATED"])
    assert grid.hidden_rows == {1}


def test_a_long_code_keeps_every_digit_that_the_file_has():
    write_xlsx("a.xlsx", [[77]])
    rewrite("a.xlsx", ">77<", ">123456789012345678<")
    write_ods("a.ods", [[123456789012345678]])
    assert read("a.xlsx").rows == read("a.ods").rows == [[123456789012345678]]


def test_stray_formatting_has_no_size(saved, monkeypatch):
    monkeypatch.setattr(grids, "MOST_CELLS", 100)
    assert read(saved({0: ["name"], 65535: {255: Styled(None, "0.0%")}})).rows == [["name"]]
    with pytest.raises(InputError, match="cells"):
        read(saved({0: ["name"], 65535: {255: 1}}))


def test_repeats_in_ods():
    def write(rows, columns):
        cell = ods_cell(1, f'table:number-columns-repeated="{columns}"')
        write_ods_table(
            "a.ods",
            '<table:table-column/><table:table-column table:default-cell-style-name="ce0"/>'
            f'<table:table-row table:number-rows-repeated="{rows}">{cell}</table:table-row>'
            '<table:table-row table:number-rows-repeated="1048000"><table:table-cell table:number-columns-repeated="16384"/></table:table-row>',
        )

    write(2, 3)
    assert list(map(typed, read("a.ods").rows)) == [typed([1, Percent(1), 1])] * 2
    write(10**9, 10**9)
    with pytest.raises(InputError, match="cells"):
        read("a.ods")


def test_oversized_workbooks_are_refused(cli, monkeypatch):
    write_xlsx("sparse.xlsx", {0: ["demand_rate"], 1048575: {16383: 1}})
    assert "cells" in cli("solve", "sparse.xlsx").err
    monkeypatch.setattr(grids, "MOST_UNPACKED_BYTES", 10**6)
    with zipfile.ZipFile("bomb.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", " " * 2 * 10**6)
    assert "unpacks" in cli("solve", "bomb.xlsx").err


def test_cells_are_counted_before_they_are_parsed(monkeypatch):
    for module in (grids, delimited):
        monkeypatch.setattr(module, "MOST_CELLS", 10)
    Path("a.csv").write_text('a,"b\n' + "1,2\n" * 5)
    Path("a.jsonl").write_text('{"a": 1, "b": 2}\n' + "broken\n" * 5)
    for name in ("a.csv", "a.jsonl"):
        with pytest.raises(InputError, match="more than 10 cells"):
            read(name)
    Path("a.csv").write_text('name,b\n"' + ",\n" * 20 + '",2\n')
    assert len(read("a.csv").rows) == 2


def test_lack_of_memory_is_an_input_error(monkeypatch):
    monkeypatch.setattr(sources, "read_csv", lambda *_: bytes(2**62))
    Path("a.csv").write_text("name\nMilk\n")
    with pytest.raises(InputError, match=r"not enough memory.*Split"):
        read("a.csv")


def test_the_sheet_is_chosen_without_known_names():
    book = openpyxl.Workbook()
    book.create_sheet("Ware").append(["Artikel"])
    book.create_sheet("Alt").append(["Posten"])
    book.save("two.xlsx")
    book["Alt"].sheet_state = "hidden"
    book.save("one.xlsx")
    assert read("one.xlsx").rows == [["Artikel"]]
    assert read("one.xlsx", "Alt").rows == [["Posten"]]
    with pytest.raises(InputError, match=r"Ware, Alt .* --sheet"):
        read("two.xlsx")
    with pytest.raises(InputError, match="nothing in Sheet"):
        read("two.xlsx", "Sheet")


@pytest.mark.parametrize("name", ["b.xls", "b.xlsx", "b.ods", "b.csv"])
def test_a_workbook_is_read_whatever_its_ending(saved, name):
    assert read(saved([["name", 1]]).rename(name)).rows == [["name", 1]]


def test_text_under_the_ending_of_a_workbook():
    notes = []
    Path("a.xls").write_text("name\tb\nMilk\t1\n", encoding="utf-16")
    assert read("a.xls", notes=notes).rows == [["name", "b"], ["Milk", "1"]]
    assert "read as CSV" in notes[0]
    Path("a.xls").write_text("<html><table><tr><td>a, b")
    with pytest.raises(InputError, match="web page"):
        read("a.xls")


def test_xlsb_is_refused():
    with zipfile.ZipFile("a.xlsx", "w") as archive:
        archive.writestr("xl/workbook.bin", "")
    with pytest.raises(InputError, match=r"xlsb.*Save it as xlsx"):
        read("a.xlsx")


def test_a_damaged_workbook(saved):
    path = saved([["name"]])
    path.write_bytes(path.read_bytes()[:1000])
    with pytest.raises(InputError, match="not a readable workbook"):
        read(path)


@pytest.mark.parametrize(
    ("text", "last_row"),
    [
        ('name,b\n"Pizza 12"" , thin" ,"x"  \n', ['Pizza 12" , thin', "x"]),
        ('name,b\n12" pie, "a"" \nb" ', ['12" pie', 'a" \nb']),
        ("Liste, Mai\nArtikel;Preis\nMilch;1,5\nBrie;2\n", ["Brie", "2"]),
        ("1,5;2,5;3,5\n4,5;5,5;6,5\n", ["4,5", "5,5", "6,5"]),
        ("Milk,1,2,50: 9; 99: 8\nBrie,3,4,50: 7; 99: 6\n", ["Brie", "3", "4", "50: 7; 99: 6"]),
        ("Lait, entier\t1\nBrie, doux\t2\n", ["Brie, doux", "2"]),
        ("sep=|\r\nname,demand_rate|b\r\n1,2|3\r\n", ["1,2", "3"]),
    ],
)
def test_csv(text, last_row):
    Path("a.csv").write_bytes(text.encode())
    assert read("a.csv").rows[-1] == last_row


@pytest.fixture
def pipe(monkeypatch):
    return lambda content: monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))


def test_a_workbook_on_standard_input(saved, pipe):
    path = saved([["name", 1]])
    pipe(path.read_bytes())
    assert (suffix_of(Path("-")), read("-").rows) == (path.suffix, [["name", 1]])


@pytest.mark.parametrize(
    ("content", "suffix"),
    [
        (b"sep=;\nname;b\n", ".csv"),
        (b"items: 2\nname,b\nMilk,1\nBrie,2\n", ".csv"),
        (b'{"name": "Milk"}\n', ".jsonl"),
        ('{"name": "Milk"}\n{"name": "Brie"}'.encode("utf-16"), ".jsonl"),
        (b'{"parameters": {"demand_rate": 1}}\n', ".json"),
        (json.dumps({"items": []}, indent=2).encode(), ".json"),
        (b"# Milk, fresh\n[parameters]\ndemand_rate = 1\n", ".toml"),
        (b"---\nname: Milk\nparameters:\n  demand_rate: 1\n", ".yaml"),
        (pd.DataFrame({"name": ["Milk"]}).to_parquet(), ".parquet"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_format_of_standard_input(pipe, content, suffix):
    pipe(content)
    assert (suffix_of(Path("-")), read_bytes(Path("-"))) == (suffix, content)


def test_too_much_standard_input_is_refused_each_time(pipe):
    pipe(b"a" * 11)
    for _ in range(2):
        with pytest.raises(InputError, match="larger"):
            read_bytes(Path("-"), 10)
