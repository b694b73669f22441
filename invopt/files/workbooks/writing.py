"""Writes a table as an xlsx workbook that a buyer can read and filter."""

from __future__ import annotations

import io
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

from xlsxwriter import Workbook
from xlsxwriter.worksheet import Worksheet

from invopt.errors import InputError
from invopt.files.workbooks.sheet_columns import CELL_CHARACTERS, SheetColumn, pieces, sheet_columns

if TYPE_CHECKING:
    import pandas as pd

MOST_ROWS, _MOST_COLUMNS = 2**20, 2**14
WIDEST, _MARGIN, _FILTER_BUTTON = 50, 2, 3
"""In characters."""
HEADER_STYLE = {"bold": True, "bottom": 1, "bg_color": "#EEEEEE"}


class _ExactWorksheet(Worksheet):
    def _xml_number_element(self, number: float, attributes: Iterable[Any] = ()) -> None:
        # XlsxWriter writes 16 digits, but a float may need 17.
        tag = ""
        for key, value in attributes:
            tag += f' {key}="{value}"'
        self.fh.write(f"<c{tag}><v>{number}</v></c>")


class _Archive(io.BytesIO):
    def close(self) -> None:
        """After a failure, XlsxWriter's ZipFile still writes here when it is collected."""


def write_workbook(path: Path, frame: pd.DataFrame, shown_as: Path) -> None:
    """Messages call the file `shown_as`."""
    columns = _fitting_columns(frame, shown_as)
    archive = _Archive()
    # Beside the output, so that a full disk is the one that the message names.
    with TemporaryDirectory(prefix=".invopt-", dir=path.parent) as folder:
        options = {"constant_memory": True, "remove_timezone": True, "use_zip64": True}
        workbook = Workbook(archive, {**options, "tmpdir": folder})
        sheet = workbook.add_worksheet("results", _ExactWorksheet)
        try:
            _write_header(sheet, columns, len(frame), workbook)
            _write_rows(sheet, columns, workbook)
            workbook.close()
        finally:
            for file in filter(None, (sheet.fh, sheet.row_data_fh)):
                with suppress(OSError):
                    file.close()
    path.write_bytes(archive.getbuffer())


def write_plain_text(sheet: Any, row: int, column: int, text: str, style: Any) -> None:
    """Never as a formula, a link or markup."""
    if text.startswith("<r>") and text.endswith("</r>"):  # XlsxWriter would take it for its XML.
        sheet.write_rich_string(row, column, "<", "r", text[2:], *filter(None, [style]))
    else:
        sheet.write_string(row, column, text, style)


def _fitting_columns(frame: pd.DataFrame, path: Path) -> list[SheetColumn]:
    mend = "Write CSV or Parquet."
    if len(frame) >= MOST_ROWS:
        raise InputError(f"{path}: {len(frame):,} rows do not fit a worksheet. {mend}")
    columns = list(sheet_columns(frame))
    if len(columns) > _MOST_COLUMNS:
        raise InputError(f"{path}: {len(columns):,} columns do not fit a worksheet. {mend}")
    for number, column in enumerate(columns, 1):
        if len(pieces(column.heading)) > 1:
            raise InputError(
                f"{path}, row 1, column {number}: the heading is longer than a cell's "
                f"{CELL_CHARACTERS:,} characters. Shorten it."
            )
    return columns


def _write_header(sheet: Any, columns: Sequence[SheetColumn], rows: int, workbook: Any) -> None:
    over_text = workbook.add_format(HEADER_STYLE)
    # The indent keeps the heading clear of its filter button.
    over_numbers = workbook.add_format({**HEADER_STYLE, "align": "right", "indent": 2})
    for place, column in enumerate(columns):
        sheet.set_column(place, place, _width(column))
        write_plain_text(
            sheet, 0, place, column.heading, over_numbers if any(column.formats) else over_text
        )
    sheet.freeze_panes(1, 1)
    sheet.autofilter(0, 0, rows, max(len(columns) - 1, 0))
    sheet.set_landscape()
    sheet.repeat_rows(0)
    sheet.repeat_columns(0)


def _width(column: SheetColumn) -> int:
    texts = {len(cell) for cell in column.cells if type(cell) is str}
    numbers = {each.width for each in column.formats if each}
    widest = max(len(column.heading) + _FILTER_BUTTON, len("FALSE"), *texts, *numbers)
    return min(widest + _MARGIN, WIDEST)


def _write_rows(sheet: Any, columns: Sequence[SheetColumn], workbook: Any) -> None:
    style = cache(lambda code: workbook.add_format({"num_format": code}))
    writers = dict.fromkeys((float, int), sheet.write_number)
    writers[str] = partial(write_plain_text, sheet)
    by_column = (zip(column.cells, column.formats, strict=True) for column in columns)
    for row, cells in enumerate(zip(*by_column, strict=True), 1):
        for place, (cell, shown) in enumerate(cells):
            if cell is not None:
                writers.get(type(cell), sheet.write)(row, place, cell, shown and style(shown.code))
