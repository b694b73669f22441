"""Reads the xls of Excel 97 to 2003, with xlrd: calamine does not tell its number formats."""

from __future__ import annotations

import io
import re
import struct
from collections.abc import Iterator
from datetime import time, timedelta
from typing import Any

import xlrd

from invopt.files.workbooks.sheets import ERROR, NOT_CALCULATED, Area, Worksheet, rows_of
from invopt.files.workbooks.shown_values import reader_of, without_point

# The file is a series of records, each of a numbered kind (the format BIFF).
_BEGIN, _END, _FORMULA, _CALCULATION_ENGINE = 0x0809, 0x000A, 0x0006, 0x01C1
_REGIONAL_DATE = 14
"""The built-in format that follows the reader's region, which the file does not tell."""
_EMPTY_TEXT = re.compile(rb"\x03.{5}\xff\xff", re.DOTALL)


class XlsWorkbook:
    def __init__(self, content: bytes) -> None:
        self._book = book = xlrd.open_workbook(
            file_contents=content,
            formatting_info=True,
            on_demand=True,
            ragged_rows=True,
            logfile=io.StringIO(),
        )
        # xlrd has no public way to these two without loading every sheet.
        names, visibility = book.sheet_names(), book._sheet_visibility
        self._starts = dict(zip(names, book._sh_abs_posn, strict=True))
        self.is_visible = {name: not hidden for name, hidden in zip(names, visibility, strict=True)}
        formats = {key: each.format_str or "" for key, each in book.format_map.items()}
        formats[_REGIONAL_DATE] = "yyyy-mm-dd"
        self._formats = [formats.get(style.format_key, "") for style in book.xf_list]

    def sheet(self, name: str) -> Worksheet:
        source = self._book.sheet_by_name(name)
        self._book.unload_sheet(name)
        filled = [
            (Area(row, column), self._value(source.cell(row, column)))
            for row in range(source.nrows)
            for column, value in enumerate(source.row_values(row))
            if value != ""
        ]
        filled += ((area, NOT_CALCULATED) for area in self._uncalculated(name))
        rows, columns = source.rowinfo_map.items(), source.colinfo_map.items()
        merged = [
            Area(top, left, end - top, right - left)
            for top, end, left, right in source.merged_cells
        ]
        return Worksheet(
            rows_of(filled),
            merged,
            hidden_rows=[range(p, p + 1) for p, row in rows if row.hidden or not row.height],
            hidden_columns=[range(p, p + 1) for p, col in columns if col.hidden or not col.width],
        )

    def _value(self, cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return ERROR
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        if cell.ctype == xlrd.XL_CELL_TEXT:
            return cell.value
        value, number_format = without_point(float(cell.value)), self._formats[cell.xf_index]
        if cell.ctype == xlrd.XL_CELL_DATE:
            value = self._moment(value, number_format)
        read = reader_of(number_format)
        return read(value) if read else value

    def _moment(self, days: float, number_format: str) -> Any:
        """A serial date as a duration, a time of day, a date, or a date with its time."""
        try:
            if re.match(r"\[[hms]+]", number_format, re.IGNORECASE):
                return timedelta(days)
            moment = xlrd.xldate_as_datetime(days, self._book.datemode)
        except (OverflowError, ValueError):
            return days
        if 0 <= days < 1:
            return moment.time()
        return moment.date() if moment.time() == time() else moment

    def _uncalculated(self, name: str) -> list[Area]:
        """The cells of a sheet's formulas, if those were never calculated.

        Libraries store 0 or an empty text for every result. Excel and Calc leave their signature.
        """
        kinds = {kind for kind, _ in self._records(self._book.base)}
        if _CALCULATION_ENGINE in kinds or self._book.user_name.strip() == "Calc":
            return []
        formulas = [data for kind, data in self._records(self._starts[name]) if kind == _FORMULA]
        cells = [struct.unpack_from("<HH2x8s", formula) for formula in formulas]
        if all(result == bytes(8) or _EMPTY_TEXT.match(result) for _, _, result in cells):
            return [Area(row, column) for row, column, _ in cells]
        return []

    def _records(self, start: int) -> Iterator[tuple[int, bytes]]:
        """The kind and data of each record of one substream, with the charts nested in it."""
        depth = 0
        while True:
            kind, size = struct.unpack_from("<HH", self._book.mem, start)
            yield kind, self._book.mem[start + 4 : start + 4 + size]
            start += 4 + size
            if kind == _BEGIN:
                depth += 1
            elif kind == _END:
                depth -= 1
            if depth <= 0:
                return
