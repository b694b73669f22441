"""Every renderer shows a document's text, and only as text."""

import html
import re
from typing import get_args

import openpyxl
import pytest
from helpers import EOQ, general

import invopt
from invopt import InputError, PortfolioResult
from invopt.files.workbooks.sheet_columns import SheetColumn, SheetTable
from invopt.reports import pages, terminal
from invopt.reports.descriptions import describe
from invopt.reports.document import (
    Beside,
    Block,
    Bullets,
    Caveat,
    FlagHint,
    Folded,
    Heading,
    ItemList,
    LeadText,
    Note,
    Plot,
    SheetDocument,
    Stacked,
    Text,
    TextTable,
    Title,
)
from invopt.reports.workbook import write_sheets

HOSTILE = "=[red]</script><b>"
EVERYWHERE = {"heading", "lead", "text", "note", "caveat", "table"}


def table(word):
    return TextTable("", ["name", "n"], [[HOSTILE + word, "1"]], range(1, 2))


DOCUMENT = [
    Title(HOSTILE + "title"),
    Heading(HOSTILE + "heading"),
    LeadText([HOSTILE + "lead"]),
    Text([HOSTILE + "text"]),
    Note([HOSTILE + "note"]),
    Caveat(HOSTILE + "caveat"),
    table("table"),
    Beside([table("beside")]),
    Stacked([table("stacked")]),
    FlagHint(HOSTILE + "hint"),
    Bullets([HOSTILE + "bullet"]),
    Folded(table("folded"), is_open=False),
    ItemList(table("item"), [HOSTILE + "fault"], [HOSTILE]),
    SheetTable([SheetColumn.of_text("name", [HOSTILE + "cell"])]),
]


def words_in(text):
    return set(re.findall(re.escape(HOSTILE) + r"(\w+)", text))


def test_the_document_has_every_kind_of_block_with_text():
    assert set(map(type, DOCUMENT)) == set(get_args(Block)) - {Plot}


def test_a_terminal(capsys):
    terminal.show(DOCUMENT)
    assert words_in(capsys.readouterr().out) == EVERYWHERE | {"title", "beside", "stacked", "hint"}


def test_a_page():
    page = pages.page(DOCUMENT)
    assert "<b>" not in page
    own = {"title", "beside", "bullet", "folded", "item", "fault"}
    assert words_in(html.unescape(page)) == EVERYWHERE | own


def test_a_workbook(tmp_path):
    write_sheets(tmp_path / "a.xlsx", [SheetDocument("a", DOCUMENT)])
    rows = openpyxl.load_workbook(tmp_path / "a.xlsx").active.rows
    cells = [cell for row in rows for cell in row if cell.value]
    assert {cell.data_type for cell in cells} == {"s"}
    assert words_in(" ".join(cell.value for cell in cells)) == EVERYWHERE | {"cell"}


def test_a_notebook_says_what_a_terminal_does(capsys):
    result = invopt.solve(general(**EOQ, max_peak_stock=100), prove=True)
    terminal.show(describe(result).summary())
    printed = capsys.readouterr().out.replace("─", "")
    assert html.unescape(re.sub("<[^>]*>", " ", result._repr_html_())).split() == printed.split()


def test_what_is_no_result_has_no_description():
    with pytest.raises(TypeError, match="not a result"):
        describe(general(**EOQ))


def test_a_list_of_what_are_no_results_is_refused():
    with pytest.raises(TypeError, match="A str is not an item's result"):
        describe("yoghurt.toml")


@pytest.mark.parametrize("kind", ["stock", "contours", "cycles"])
def test_a_portfolio_of_cycles_has_no_plot_of_one_item(kind):
    with pytest.raises(InputError, match=f"has a plot of (its whole )?{kind}"):
        describe(PortfolioResult("shop", "optimal")).plot(kind)
