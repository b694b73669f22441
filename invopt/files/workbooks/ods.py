"""Reads ods from its XML.

calamine tells neither its formats, nor what is merged or hidden, and it expands repeated cells
before their number can be checked.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime, time, timedelta
from itertools import chain
from typing import Any
from xml.etree.ElementTree import Element, iterparse
from zipfile import ZipFile

from invopt.files.grids import ShownDate
from invopt.files.workbooks.ods_styles import OFFICE, TABLE, TEXT, Styles
from invopt.files.workbooks.sheets import ERROR, NOT_CALCULATED, Area, Worksheet, rows_of
from invopt.files.workbooks.shown_values import EXACT_BELOW, reader_of, without_point

_CALC = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}"
_CALCULATING_PROGRAM = re.compile(rb"generator>[^<]*(Office|Gnumeric|Calligra)")
_ERROR_TEXT = re.compile(r"#[A-Z/0]+[!?]|#N/A|Err:[0-9]+")
_DURATION = re.compile(r"(-?)P(?:([0-9]+)D)?T?(?:([0-9]+)H)?(?:([0-9]+)M)?(?:([0-9.]+)S)?")
_MOST_COLUMNS = 2**14
_MOST_SPACES = 1000


@dataclass
class _Table:
    """A sheet whose repeated cells are not yet expanded."""

    filled: list[tuple[Area, Any]] = field(default_factory=list)
    layout: Worksheet = field(default_factory=lambda: Worksheet([]))
    column_styles: list[str | None] = field(default_factory=list)
    row_count: int = 0


class OdsWorkbook:
    def __init__(self, archive: ZipFile) -> None:
        self.is_visible: dict[str, bool] = {}
        self._tables: dict[str, _Table] = {}
        self._styles = Styles()
        members = archive.namelist()
        about = archive.read("meta.xml") if "meta.xml" in members else b""
        self._is_calculated = bool(_CALCULATING_PROGRAM.search(about))
        styles = _elements(archive, "styles.xml") if "styles.xml" in members else ()
        table = _Table()
        for element in chain(styles, _elements(archive, "content.xml")):
            if element.tag == f"{TABLE}table-row":
                self._add_row(table, element)
                element.clear()
            elif element.tag == f"{TABLE}table-column":
                self._add_column(table, element)
            elif element.tag == f"{TABLE}table":
                # A table without a name is the cache of a link to another file.
                if name := element.get(f"{TABLE}name"):
                    self._tables[name], self.is_visible[name] = table, not self._is_hidden(element)
                table = _Table()
            elif element.tag in (f"{OFFICE}styles", f"{OFFICE}automatic-styles"):
                self._styles.add(element)

    def sheet(self, name: str) -> Worksheet:
        table = self._tables[name]
        table.layout.rows = rows_of(table.filled)
        return table.layout

    def _is_hidden(self, element: Element) -> bool:
        is_visible = element.get(f"{TABLE}visibility", "visible") == "visible"
        return not is_visible or self._styles.hides(element.get(f"{TABLE}style-name"))

    def _add_column(self, table: _Table, column: Element) -> None:
        left = len(table.column_styles)
        width = min(_count(column, "columns-repeated"), _MOST_COLUMNS - left)
        table.column_styles += [column.get(f"{TABLE}default-cell-style-name")] * width
        if self._is_hidden(column):
            table.layout.hidden_columns.append(range(left, left + width))

    def _add_row(self, table: _Table, row: Element) -> None:
        top, left, height = table.row_count, 0, _count(row, "rows-repeated")
        table.row_count += height
        if self._is_hidden(row):
            table.layout.hidden_rows.append(range(top, top + height))
        row_style = row.get(f"{TABLE}default-cell-style-name")
        for cell in row:
            width = _count(cell, "columns-repeated")
            if (value := self._value(cell)) != "":
                # One run of equal cells can cross columns of different formats.
                style = cell.get(f"{TABLE}style-name") or row_style
                by_column = [] if style else table.column_styles[left : left + width]
                for place, own_style in enumerate(by_column, left):
                    table.filled.append(
                        (Area(top, place, height), self._shown(value, cell, own_style))
                    )
                if rest := width - len(by_column):
                    area = Area(top, left + len(by_column), height, rest)
                    table.filled.append((area, self._shown(value, cell, style)))
            spans = _count(cell, "rows-spanned"), _count(cell, "columns-spanned")
            if spans != (1, 1):
                table.layout.merged.append(Area(top, left, max(spans[0], height), spans[1]))
            left += width

    def _shown(self, value: Any, cell: Element, style: str | None) -> Any:
        is_percentage = cell.get(f"{OFFICE}value-type") == "percentage"
        read = reader_of(self._styles.number_format(style)) or (is_percentage and reader_of("0%"))
        return read(value) if read else value

    def _value(self, cell: Element) -> Any:
        kind, paragraphs = cell.get(f"{OFFICE}value-type"), cell.findall(f"{TEXT}p")
        text, is_formula = "\n".join(map(_text, paragraphs)), f"{TABLE}formula" in cell.attrib
        if "error" in (kind, cell.get(f"{_CALC}value-type")):
            return ERROR
        if is_formula and _ERROR_TEXT.fullmatch(text):
            return ERROR
        value = _stored_value(cell, kind, text)
        if is_formula and value in ("", 0):
            has_result = value == 0 or paragraphs or kind == "string"
            return value if has_result and self._is_calculated else NOT_CALCULATED
        return value


def _elements(archive: ZipFile, member: str) -> Iterator[Element]:
    with archive.open(member) as file:
        yield from (element for _, element in iterparse(file))


def _count(element: Element, what: str) -> int:
    return max(int(element.get(f"{TABLE}number-{what}", 1)), 1)


def _stored_value(cell: Element, kind: str | None, text: str) -> Any:
    if kind in ("float", "percentage", "currency") and (number := cell.get(f"{OFFICE}value")):
        is_long_code = number.isdecimal() and float(number) >= EXACT_BELOW and len(number) <= 30
        return int(number) if is_long_code else without_point(float(number))
    if kind == "boolean":
        return cell.get(f"{OFFICE}boolean-value", "").lower() in ("true", "1")
    if kind == "date":
        try:
            moment = datetime.fromisoformat(cell.get(f"{OFFICE}date-value", ""))
        except ValueError:  # A year beyond 9999.
            return text or ERROR
        return (
            ShownDate.of(moment, text or f"{moment:%Y-%m-%d}")
            if moment.time() == time()
            else moment
        )
    if kind == "time" and (parts := _DURATION.fullmatch(cell.get(f"{OFFICE}time-value", ""))):
        days, hours, minutes, seconds = (float(part or 0) for part in parts.groups()[1:])
        span = timedelta(days, seconds, minutes=minutes, hours=hours) * (-1 if parts[1] else 1)
        return span if span.days else (datetime.min + span).time()
    return cell.get(f"{OFFICE}string-value") or text


def _text(element: Element) -> str:
    if element.tag == f"{TEXT}s":
        return " " * min(int(element.get(f"{TEXT}c", 1)), _MOST_SPACES)
    own = {f"{TEXT}tab": "\t", f"{TEXT}line-break": "\n"}.get(element.tag, element.text or "")
    return own + "".join(_text(child) + (child.tail or "") for child in element)
