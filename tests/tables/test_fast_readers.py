"""Each quick way of reading gives what the tolerant one gives, or leaves the file to it."""

import random
import sys
from datetime import date, timedelta
from itertools import product

import pandas as pd
import pyarrow
import pyarrow.parquet
import pytest

import invopt
from invopt.errors import InputError
from invopt.files import cells, grids
from invopt.inputs.sales.schema import SALES
from invopt.tables import long_tables, regular_csv
from invopt.tables.headings import HeaderRecogniser
from invopt.tables.options import Reading
from invopt.tables.reader import read_unmatched
from invopt.tables.regular_csv import read_regular

SPACES = "".join(letter for letter in map(chr, range(sys.maxunicode)) if letter.isspace())
ODD_CELLS = [
    *('"5"000', '"5', '5"', '5"0"', ' "5"', '"5" ', '\t"5"', '"5"\t', '""', '"""', '"a""b"'),
    *('"a\nb"', '"a\r\nb"', '"a\rb"', '"a{0}b"', '"a"{0}"b"', '" 5 "', "5\r", "\r5", "5\0", "\0"),
    *("", " ", " 5 ", "\ufeff5", "\x1a", "\u200b", "é", "NA", "null", "nan", "1e3", "0x10", "\\"),
    SPACES.translate({10: None, 13: None}),
    "x" * 140_000,
]
ODD_LINES = ["", " ", "\r", "{0}{0}{0}", " {0}\xa0{0}{0}", "Total", "Cakes{0}Cakes{0}{0}", "a{0}b"]
ODD_LINES += ['""{0}""{0}""{0}""', "7{0}7{0}7{0}7", "a{0}b{0}c{0}d{0}e", "a{0}b{0}c{0}d{0}"]
TOPS = ["Sales\n", "\n\n", "sep={0}\n", '"Two\nlines"\n', "\ufeff", "\ufeff\ufeff", '5" pies\n']
ENDS = ["", "\n\n", "\r", "\x1a", "\n\x1a", "\n\0\0", '\n"', '{0}"', "\n "]


def sales(count):
    days = (date(2027, 1, 4) + timedelta(place) for place in range(count))
    body = [[str(day), "Bun", str(10 + day.day % 3), "2.5"] for day in days]
    return [["Date", "Item", "Qty", "Price"], *body]


def text_of(table, separator=",", ending="\n"):
    return ending.join(map(separator.join, table)) + ending


def odd_file(draw):
    table, separator = sales(230), draw.choice(",,;\t|")
    shape = draw.randrange(9)
    if shape == 0:
        table = [[f'"{cell}"' for cell in row] for row in table]
    elif shape == 1:
        table = [[*row, ""] for row in table]
    elif shape == 2:
        table[0].append("")
    elif shape == 3:
        table[1:] = [[*row, ""] for row in table[1:]]
    elif shape == 4:
        table = [row[2:3] for row in table]
    elif shape == 5:
        table[1:] = [[f"{day} 08:15", *rest] for day, *rest in table[1:]]
    for _ in range(draw.randrange(3)):
        row = table[draw.choice([0, 1, 199, 200, -9, -9, -2, -1, -1])]
        if draw.random() < 0.7:
            row[draw.randrange(len(row))] = draw.choice(ODD_CELLS).format(separator)
        else:
            row[:] = [draw.choice(ODD_LINES).format(separator)]
    text = text_of(table, separator, draw.choice(["\n", "\r\n"]))
    if draw.random() < 0.2:
        text = draw.choice(TOPS).format(separator) + text
    if draw.random() < 0.3:
        text = text.rstrip("\r\n") + draw.choice(ENDS).format(separator)
    return text.encode(draw.choice(["utf-8"] * 5 + ["utf-16", "utf-16-le", "cp1252"]), "replace")


def reading_of(path):
    """All that the later steps see, or the refusal."""
    try:
        found = read_unmatched(path, SALES, Reading())
    except InputError as error:
        return str(error)
    columns = [
        (c.title, c.number, c.separator, c.cells[:20], [None if pd.isna(x) else x for x in whole])
        for c in found.columns
        for whole in [found.series.get(c, c.cells)]
    ]
    for column in found.columns:
        distinct, codes = long_tables.encode(found, column, is_date=column.number == 1)
        columns.append((distinct.cells, codes.tolist()))
    return columns, found.row_numbers.tolist(), found.notes


def is_regular(content):
    return (
        read_regular(content, Reading(), HeaderRecogniser(SALES, Reading()), list, []) is not None
    )


def test_arrow_reads_a_file_as_the_tolerant_reader_does(draw, monkeypatch, tmp_path):
    path, regular = tmp_path / "sales.csv", 0
    for _ in range(30):
        path.write_bytes(odd_file(draw))
        regular += is_regular(path.read_bytes())
        quick = reading_of(path)
        with monkeypatch.context() as patch:
            patch.setattr(long_tables, "read_regular", lambda *_: None)
            assert quick == reading_of(path)
    assert 0 < regular < 30


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("name", ["Crème", '"Bun, ""large"""', '9" pie', " Bun "])
def test_usual_files_take_the_quick_way(name, encoding):
    text = "Sales\r\n\r\n" + text_of(sales(300), ending="\r\n").replace("Bun", name) + ",,,\r\n\r\n"
    assert is_regular(text.encode(encoding))


@pytest.mark.parametrize("count", [40, 900])
@pytest.mark.parametrize("quantity", ['"7"00', '"7', '"7"x"'])
def test_a_stray_quote_is_refused_at_any_length(tmp_path, count, quantity):
    table = sales(count)
    table[-1][2] = quantity
    (tmp_path / "sales.csv").write_text(text_of(table))
    with pytest.raises(InputError, match=f"row {count + 1} cannot be read"):
        invopt.fit(tmp_path / "sales.csv")


def test_the_limit_on_cells_holds_for_a_regular_file(tmp_path, monkeypatch):
    for module in (grids, regular_csv):
        monkeypatch.setattr(module, "MOST_CELLS", 1000)
    (tmp_path / "sales.csv").write_text(text_of(sales(250)))
    with pytest.raises(InputError, match="more than 1,000 cells"):
        invopt.fit(tmp_path / "sales.csv")


@pytest.mark.parametrize("count", [40, 9000])
def test_a_blank_line_is_no_period_at_any_length(tmp_path, count):
    (tmp_path / "sales.csv").write_text("quantity\n" + "4\n6\n\n" * count)
    found = invopt.fit(tmp_path / "sales.csv")
    assert f"1 product over {2 * count:,} periods." in found.attrs["account"]


@pytest.mark.parametrize("first", ["2027-01-04", "2027-01-04 09:30", "2027-1-4T9:30"])
@pytest.mark.parametrize("is_file", [False, True])
def test_only_a_time_is_cut_from_a_timestamp(first, is_file, tmp_path):
    def fit(frame):
        frame.to_csv(tmp_path / "sales.csv", index=False)
        return invopt.fit(tmp_path / "sales.csv" if is_file else frame)

    frame = pd.DataFrame(sales(200)[1:], columns=["date", "name", "quantity", "price"])
    frame.loc[0, "date"], frame.loc[150, "date"] = first, "2027-06-03T23:59:59+02:00"
    assert fit(frame)["observations"][0] == 200
    frame.loc[150, "date"] = "2027-06-03 to 2027-06-09"
    with pytest.raises(InputError, match=rf"row {151 + is_file}.*is not a date"):
        fit(frame)


@pytest.mark.parametrize("name", ["sales.parquet", "sales.csv"])
def test_parquet_keeps_long_codes_apart_beside_an_empty_one(tmp_path, name):
    codes = [10**17 + 1, 10**17 + 2]
    table = pyarrow.table({"sku": [*codes * 20, None], "quantity": [*[3, 8] * 20, None]})
    pyarrow.parquet.write_table(table, tmp_path / name)
    found = invopt.fit(tmp_path / name)
    assert dict(zip(found["sku"], found["demand_rate"], strict=True)) == {
        str(codes[0]): 3,
        str(codes[1]): 8,
    }


def test_plain_numbers_are_what_the_tolerant_reader_makes_of_them():
    short = ("".join(each) for size in range(1, 6) for each in product("01.eE+-", repeat=size))
    longer = ["+1e000000005", "1.234", "+1.234", "1e400", "1_000", "inf", "nan", "١٢", " 1", "0x1"]
    for text in [*short, *longer]:
        if quick := cells.plain_numbers([text]):
            # The space keeps the text from the shortcut for a single cell.
            assert quick == [cells.to_measure(text, ".")] == [cells.to_measure(f" {text}", ".")]


@pytest.mark.parametrize(
    ("text", "value"),
    [("7%", 0.07), ("1,234.5 %", 12.345), (".5%", 0.005), ("-1.1e2%", -1.1), ("1,000,000%", 1e4)],
)
def test_a_percentage_is_rounded_once(text, value):
    assert cells.to_number(text, ".") == value


def test_every_cell_of_a_long_column_is_evidence_of_its_decimal_mark():
    draw = random.Random(0)
    column = ["2.5"] * 300
    column += ["".join(draw.choices("00159.,", k=draw.randint(1, 7))) for _ in range(3000)]
    singly = [cells.decimal_evidence([cell]) for cell in column]
    shown, unclear = cells.decimal_evidence(column)
    assert dict(shown) == {mark: sum(each[mark] for each, _ in singly) for mark in ".,"}
    assert unclear.keys() == {mark for _, each in singly for mark in each} == {".", ","}
