"""Writes xlsx workbooks. Text is never written as a formula, a link or markup."""

from __future__ import annotations

import io
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cache
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, NamedTuple

import xlsxwriter

from invopt.errors import InputError
from invopt.files.replacing import atomically
from invopt.files.workbooks.sheet_columns import (
    CELL_CHARACTERS,
    SheetColumn,
    SheetLayout,
    SheetTable,
    cell_text,
    pieces,
    sheet_columns,
)

if TYPE_CHECKING:
    import pandas as pd

_MOST_ROWS, _MOST_COLUMNS = 2**20, 2**14
_MEND = "Write CSV or Parquet."
_NAME_LENGTH = 31
"""In UTF-16 units."""
_NOT_IN_NAMES = re.compile(r"[\[\]:*?/\\\x00-\x1f\x7f-\x9f\ufffe\uffff]")
_WIDEST_COLUMN, _LEAST_PAGE, _PORTRAIT_PAGE = 50, 80, 110
"""In characters."""
_LINE_HEIGHT, _TALLEST_ROW = 15, 409
"""In points."""
_A4, _MOST_FROZEN_ROWS = 9, 8
_HEADER = {"bold": True, "bottom": 1, "bg_color": "#EEEEEE"}
_CLEAR_OF_BUTTON = {"align": "right", "indent": 2}
"""For a heading with a filter. Numbers have no indent, which LibreOffice drops in some cells."""


class SheetLine(NamedTuple):
    """Text that runs across the columns."""

    text: str
    is_heading: bool = False


class OutputSheet(NamedTuple):
    name: str
    parts: Sequence[SheetLine | SheetTable]
    layout: SheetLayout


def write_workbook(path: Path, sheets: Sequence[OutputSheet]) -> None:
    archive = _Archive()
    # Rows can stream through a file, which saves memory. But each sheet would keep one open.
    storage = "constant_memory" if len(sheets) == 1 else "in_memory"
    with (
        atomically(path) as scratch,
        # Beside the output, so that a full disk is the one that the message names.
        TemporaryDirectory(prefix=".invopt-", dir=scratch.parent) as folder,
    ):
        options = {storage: True, "remove_timezone": True, "use_zip64": True, "tmpdir": folder}
        workbook = xlsxwriter.Workbook(archive, options)
        try:
            for name, sheet in zip(sheet_names(each.name for each in sheets), sheets, strict=True):
                writer = _DataWriter if sheet.layout == "data" else _SheetWriter
                if writer(workbook, name, sheet).write() > _MOST_ROWS:
                    raise InputError(f'{path}: "{name}" does not fit a worksheet. {_MEND}')
            workbook.close()
        finally:
            _close_files(workbook)
        scratch.write_bytes(archive.getbuffer())


def data_sheet(frame: pd.DataFrame, path: Path) -> OutputSheet:
    """The frame, if a worksheet can hold it. Messages name the path."""
    if len(frame) >= _MOST_ROWS:
        raise InputError(f"{path}: {len(frame):,} rows do not fit a worksheet. {_MEND}")
    columns = list(sheet_columns(frame))
    if len(columns) > _MOST_COLUMNS:
        raise InputError(f"{path}: {len(columns):,} columns do not fit a worksheet. {_MEND}")
    for number, column in enumerate(columns, 1):
        if len(pieces(column.heading)) > 1:
            raise InputError(
                f"{path}, row 1, column {number}: the heading is longer than a cell's "
                f"{CELL_CHARACTERS:,} characters. Shorten it."
            )
    return OutputSheet("results", [SheetTable(columns)], "data")


def sheet_names(wanted: Iterable[str]) -> Iterator[str]:
    """Names as Excel takes them: short, without some signs, and unlike each other in any case."""
    taken = {"history"}  # Excel keeps this one for itself.
    for text in wanted:
        safe = " ".join(_NOT_IN_NAMES.sub(" ", cell_text(text)).split()).strip("' ") or "Sheet"
        for number in count(1):
            ending = f" ({number})" if number > 1 else ""
            units = safe.encode("utf-16-le")[: 2 * (_NAME_LENGTH - len(ending))]
            name = units.decode("utf-16-le", "ignore").rstrip("' ") + ending
            if name.casefold() not in taken:
                break
        taken.add(name.casefold())
        yield name


class _SheetWriter:
    """Writes one sheet from top to bottom, laid out as a form or a list."""

    def __init__(self, workbook: Any, name: str, sheet: OutputSheet) -> None:
        self.cells = workbook.add_worksheet(name, _ExactWorksheet)
        self.style = cache(lambda **look: workbook.add_format(look))
        self.sheet, self.row = sheet, 0
        self.widths = self.column_widths()

    def write(self) -> int:
        """Returns the number of rows."""
        for part in self.sheet.parts:
            if isinstance(part, SheetLine):
                self.write_line(part)
            elif part.height:
                self.row += 1  # An empty row stands above and below each table.
                self.write_table(part)
                self.row += 1
        self.set_up_page()
        return self.row

    def write_line(self, line: SheetLine) -> None:
        scale, font = (1.3, {"bold": True, "font_size": 14}) if line.is_heading else (1, {})
        style = self.style(valign="top", text_wrap=True, **font)
        if len(self.widths) > 1:
            self.cells.merge_range(self.row, 0, self.row, len(self.widths) - 1, "", style)
        self.write_text(self.row, 0, cell_text(line.text), style)
        # A merged cell does not grow with its text.
        lines = math.ceil(1.05 * scale * len(line.text) / sum(self.widths)) + line.text.count("\n")
        self.cells.set_row(self.row, min(max(lines, 1) * scale * _LINE_HEIGHT, _TALLEST_ROW))
        self.row += 1

    def write_table(self, table: SheetTable) -> None:
        top = self.row
        for place, column in enumerate(table.columns):
            self.write_text(top, place, column.heading, self.heading_style(column))
        self.write_rows(table.columns, top + 1)
        self.row = top + 1 + table.height
        self.write_totals(table)
        if self.sheet.layout != "form":
            self.cells.autofilter(top, 0, top + table.height, max(len(table.columns) - 1, 0))
            if top < _MOST_FROZEN_ROWS:
                self.cells.freeze_panes(top + 1, 1 if self.sheet.layout == "data" else 0)
        if self.sheet.layout != "form" or table is self.sheet.parts[-1]:
            self.cells.repeat_rows(top)

    def write_rows(self, columns: Sequence[SheetColumn], first_row: int) -> None:
        style, write_other = cache(self.cell_style), self.cells.write
        writers = dict.fromkeys((float, int), self.cells.write_number) | {str: self.write_text}
        by_column = (zip(column.cells, column.formats, strict=True) for column in columns)
        for row, cells in enumerate(zip(*by_column, strict=True), first_row):
            for place, (cell, shown) in enumerate(cells):
                if cell is not None:
                    write = writers.get(type(cell), write_other)
                    write(row, place, cell, style(shown.code if shown else None))

    def write_totals(self, table: SheetTable) -> None:
        """Each label stands beside its amount. A rule is above the first, and the last is bold."""
        last = len(table.columns) - 1
        for number, (label, amount) in enumerate(table.totals, 1):
            look = {"bold": number == len(table.totals), "top": 1 if number == 1 else 0}
            for place in range(last):
                text = label if place == last - 1 else ""
                self.write_text(
                    self.row, place, text, self.style(valign="top", align="right", **look)
                )
            style = self.cell_style(_code(table.columns[last]), **look)
            self.cells.write_number(self.row, last, amount, style)
            self.row += 1

    def write_text(self, row: int, place: int, text: str, style: Any) -> None:
        if text.startswith("<r>") and text.endswith("</r>"):  # XlsxWriter would take it for XML.
            self.cells.write_rich_string(row, place, "<", "r", text[2:], *filter(None, [style]))
        else:
            self.cells.write_string(row, place, text, style)

    def heading_style(self, column: SheetColumn) -> Any:
        alignment = _alignment(_code(column))
        if alignment["align"] == "right" and self.sheet.layout == "list":
            alignment = _CLEAR_OF_BUTTON
        return self.style(valign="top", **_HEADER, **alignment)

    def cell_style(self, code: str | None, **look: Any) -> Any:
        """For a cell with this number format, or without one for text."""
        look |= {"num_format": code} if code else {"num_format": "@", "text_wrap": True}
        return self.style(valign="top", **look, **_alignment(code))

    def column_widths(self) -> list[int]:
        margin = 4  # With room for a filter's button.
        widths: dict[int, int] = {}
        for table in self.sheet.parts:
            if isinstance(table, SheetTable) and table.height:
                for place, column in enumerate(table.columns):
                    width = max(_widest_cell(column), len(column.heading)) + margin
                    widths[place] = max(min(width, _WIDEST_COLUMN), widths.get(place, 0))
        # Lines run across the columns, so a narrow table gets an empty one beside it.
        spare = _LEAST_PAGE - sum(widths.values())
        return [*widths.values(), spare] if spare > 0 else [*widths.values()]

    def set_up_page(self) -> None:
        self.set_widths()
        if sum(self.widths) > _PORTRAIT_PAGE:
            self.cells.set_landscape()
        self.cells.set_paper(_A4)
        self.cells.fit_to_pages(1, 0)
        self.cells.set_footer("&L&A&R&P / &N")

    def set_widths(self) -> None:
        for place, width in enumerate(self.widths):
            self.cells.set_column(place, place, width)


class _DataWriter(_SheetWriter):
    """Lays out data: its table starts in the corner, and its cells have only their formats."""

    @property
    def table(self) -> SheetTable:
        (table,) = self.sheet.parts
        assert isinstance(table, SheetTable)
        return table

    def write(self) -> int:
        self.write_table(self.table)
        self.set_widths()
        self.cells.set_landscape()
        self.cells.repeat_columns(0)
        return self.row

    def heading_style(self, column: SheetColumn) -> Any:
        alignment = _CLEAR_OF_BUTTON if any(column.formats) else {}
        return self.style(**_HEADER, **alignment)

    def cell_style(self, code: str | None, **look: Any) -> Any:
        return self.style(num_format=code, **look) if code else None

    def column_widths(self) -> list[int]:
        margin, button = 2, 3
        widest = (
            max(len(column.heading) + button, len("FALSE"), _widest_cell(column))
            for column in self.table.columns
        )
        return [min(width + margin, _WIDEST_COLUMN) for width in widest]


def _code(column: SheetColumn) -> str | None:
    """The number format of a column whose cells all share one."""
    return shown.code if (shown := column.formats[0]) else None


def _alignment(code: str | None) -> dict[str, Any]:
    """Numbers stand on the right, and text and dates on the left."""
    return {"align": "right"} if code and "yy" not in code else {"align": "left", "indent": 1}


def _widest_cell(column: SheetColumn) -> int:
    texts = {len(cell) for cell in column.cells if type(cell) is str}
    numbers = {shown.width for shown in column.formats if shown}
    return max(texts | numbers, default=0)


def _close_files(workbook: Any) -> None:
    """XlsxWriter leaves a sheet's files open when it fails."""
    for sheet in workbook.worksheets():
        for file in filter(None, (sheet.fh, sheet.row_data_fh)):
            with suppress(OSError):
                file.close()


class _ExactWorksheet(xlsxwriter.worksheet.Worksheet):
    def _xml_number_element(self, number: float, attributes: Iterable[Any] = ()) -> None:
        # XlsxWriter writes 16 digits, but a float may need 17.
        tag = ""
        for key, value in attributes:
            tag += f' {key}="{value}"'
        self.fh.write(f"<c{tag}><v>{number}</v></c>")


class _Archive(io.BytesIO):
    def close(self) -> None:
        """After a failure, XlsxWriter's ZipFile still writes here when it is collected."""
