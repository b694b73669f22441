"""Writes workbooks that are read and printed: sheets of headings, sentences and tables."""

from __future__ import annotations

import io
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

from xlsxwriter import Workbook

from invopt.errors import InputError
from invopt.files.replacing import atomically
from invopt.files.workbooks.number_formats import NumberFormat
from invopt.files.workbooks.sheet_columns import cell_text
from invopt.files.workbooks.writing import HEADER_STYLE, MOST_ROWS, WIDEST, write_plain_text

_NAME_LENGTH = 31
"""In UTF-16 units."""
_NOT_IN_NAMES = re.compile(r"[\[\]:*?/\\\x00-\x1f\x7f-\x9f\ufffe\uffff]")
_LEAST_PAGE, _PORTRAIT_PAGE, _MARGIN = 80, 110, 4
"""In characters. The margin has room for a filter's button."""
_LINE_HEIGHT, _TALLEST_ROW, _A4, _MOST_FROZEN_ROWS = 15, 409, 9, 8


class Heading(NamedTuple):
    text: str


class Field(NamedTuple):
    """A column of text; or with a format, of numbers or dates. An empty cell is None."""

    heading: str
    cells: Sequence[Any]
    shown: NumberFormat | None = None


class Table(NamedTuple):
    """One without rows is left out. `totals` are labelled amounts under its last column."""

    fields: Sequence[Field]
    totals: Sequence[tuple[str, float]] = ()
    repeats_headings: bool = False
    """On each later page, in print. A sheet can do so for one table."""


Part = Heading | str | Table


class Sheet(NamedTuple):
    name: str
    parts: Sequence[Part]
    is_list: bool = False
    """Whether it ends in its only table, which can then be filtered."""


def write_sheets(path: Path, sheets: Sequence[Sheet]) -> None:
    archive = io.BytesIO()
    workbook = Workbook(archive, {"in_memory": True})
    for name, sheet in zip(sheet_names(each.name for each in sheets), sheets, strict=True):
        if _SheetWriter(workbook, name, sheet).write() > MOST_ROWS:
            raise InputError(f'{path}: "{name}" does not fit a worksheet. Write CSV or Parquet.')
    workbook.close()
    with atomically(path) as scratch:
        scratch.write_bytes(archive.getbuffer())


def sheet_names(wanted: Iterable[str]) -> Iterator[str]:
    """As Excel takes them: short, without some signs, and unlike each other in any case."""
    taken = {"history"}  # Excel keeps this one for itself.
    for text in wanted:
        safe = " ".join(_NOT_IN_NAMES.sub(" ", cell_text(text)).split()).strip("' ") or "Sheet"
        for number in count(1):
            ending = f" ({number})" * (number > 1)
            units = safe.encode("utf-16-le")[: 2 * (_NAME_LENGTH - len(ending))]
            name = units.decode("utf-16-le", "ignore").rstrip("' ") + ending
            if name.casefold() not in taken:
                break
        taken.add(name.casefold())
        yield name


def _widths(tables: Iterable[Table]) -> list[int]:
    widths: dict[int, int] = {}
    for table in tables:
        for place, (heading, cells, shown) in enumerate(table.fields):
            widest = shown.width if shown else max(len(cell or "") for cell in cells)
            width = min(max(widest, len(heading)) + _MARGIN, WIDEST)
            widths[place] = max(width, widths.get(place, 0))
    # Sentences run across the columns, so a narrow table gets an empty one beside it.
    spare = _LEAST_PAGE - sum(widths.values())
    return [*widths.values(), *[spare] * (spare > 0)]


class _SheetWriter:
    def __init__(self, workbook: Any, name: str, sheet: Sheet) -> None:
        self._parts = [p for p in sheet.parts if not isinstance(p, Table) or p.fields[0].cells]
        self._widths = _widths(part for part in self._parts if isinstance(part, Table))
        self._sheet, self._is_list, self._row = workbook.add_worksheet(name), sheet.is_list, 0
        self._style = cache(lambda **style: workbook.add_format({"valign": "top", **style}))

    def write(self) -> int:
        """Returns the number of rows."""
        for part in self._parts:
            if isinstance(part, Table):
                self._table(part)
            elif isinstance(part, Heading):
                self._across(part.text, 1.3, bold=True, font_size=14)
            else:
                self._across(part)
        self._set_up_page()
        return self._row

    def _across(self, text: str, scale: float = 1, **look: Any) -> None:
        style = self._style(text_wrap=True, **look)
        if len(self._widths) > 1:
            self._sheet.merge_range(self._row, 0, self._row, len(self._widths) - 1, "", style)
        write_plain_text(self._sheet, self._row, 0, cell_text(text), style)
        # A merged cell does not grow with its text.
        lines = math.ceil(1.05 * scale * len(text) / sum(self._widths)) + text.count("\n")
        self._sheet.set_row(self._row, min(max(lines, 1) * scale * _LINE_HEIGHT, _TALLEST_ROW))
        self._row += 1

    def _table(self, table: Table) -> None:
        sheet, top, last = self._sheet, self._row + 1, len(table.fields) - 1
        for place, (heading, cells, shown) in enumerate(table.fields):
            is_number = shown is not None and "yy" not in shown.code
            side = {"align": "right", "indent": 2} if is_number else {"align": "left"}
            header = self._style(**HEADER_STYLE, **side)
            write_plain_text(sheet, top, place, cell_text(heading), header)
            look = {"num_format": shown.code} if shown else {"num_format": "@", "text_wrap": True}
            style = self._style(**look, **side)
            for row, cell in enumerate(cells, top + 1):
                if isinstance(cell, str):
                    write_plain_text(sheet, row, place, cell_text(cell), style)
                elif cell is not None:
                    sheet.write(row, place, cell, style)
        bottom = top + len(table.fields[0].cells)
        for row, (label, amount) in enumerate(table.totals, bottom + 1):
            rule = {"bold": row == bottom + len(table.totals), "top": int(row == bottom + 1)}
            for place in range(last):
                write_plain_text(sheet, row, place, label * (not place), self._style(**rule))
            sheet.write_number(row, last, amount, self._style(**look, **side, **rule))
        if self._is_list:
            sheet.autofilter(top, 0, bottom, last)
            sheet.repeat_rows(top)
            if top < _MOST_FROZEN_ROWS:
                sheet.freeze_panes(top + 1, 0)
        elif table.repeats_headings:
            sheet.repeat_rows(top)
        self._row = bottom + len(table.totals) + 2

    def _set_up_page(self) -> None:
        sheet = self._sheet
        for place, width in enumerate(self._widths):
            sheet.set_column(place, place, width)
        if sum(self._widths) > _PORTRAIT_PAGE:
            sheet.set_landscape()
        sheet.set_paper(_A4)
        sheet.fit_to_pages(1, 0)
        sheet.set_footer("&L&A&R&P / &N")
