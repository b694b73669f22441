"""Reads ods (OpenDocument) from its XML.

calamine tells neither its formats, nor what is merged or hidden, and it expands repeated cells
before their number can be checked.

The XML is streamed, and each run of repeated cells is kept as one area until its sheet is asked
for. Number styles are translated into Excel's format codes, which `shown_values` interprets.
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
from invopt.files.workbooks.sheets import ERROR, NOT_CALCULATED, Area, Worksheet, rows_of
from invopt.files.workbooks.shown_values import EXACT_BELOW, reader_of, without_point

_OFFICE, _TABLE, _TEXT, _STYLE, _NUMBER = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}"
    for name in ("office", "table", "text", "style", "datastyle")
)
_CALC = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}"
_CALCULATING_PROGRAM = re.compile(rb"generator>[^<]*(Office|Gnumeric|Calligra)")
_ERROR_TEXT = re.compile(r"#[A-Z/0]+[!?]|#N/A|Err:[0-9]+")
_DURATION = re.compile(r"(-?)P(?:([0-9]+)D)?T?(?:([0-9]+)H)?(?:([0-9]+)M)?(?:([0-9.]+)S)?")
_MOST_COLUMNS = 2**14
_MOST_SPACES = 1000
_MOST_DIGITS = 100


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
        self._styles = _Styles()
        members = archive.namelist()
        about = archive.read("meta.xml") if "meta.xml" in members else b""
        self._is_calculated = bool(_CALCULATING_PROGRAM.search(about))
        styles = _elements(archive, "styles.xml") if "styles.xml" in members else ()
        table = _Table()
        for element in chain(styles, _elements(archive, "content.xml")):
            if element.tag == f"{_TABLE}table-row":
                self._add_row(table, element)
                element.clear()
            elif element.tag == f"{_TABLE}table-column":
                self._add_column(table, element)
            elif element.tag == f"{_TABLE}table":
                # A table without a name is the cache of a link to another file.
                if name := element.get(f"{_TABLE}name"):
                    self._tables[name], self.is_visible[name] = table, not self._is_hidden(element)
                table = _Table()
            elif element.tag in (f"{_OFFICE}styles", f"{_OFFICE}automatic-styles"):
                self._styles.add(element)

    def sheet(self, name: str) -> Worksheet:
        table = self._tables[name]
        table.layout.rows = rows_of(table.filled)
        return table.layout

    def _is_hidden(self, element: Element) -> bool:
        is_visible = element.get(f"{_TABLE}visibility", "visible") == "visible"
        return not is_visible or self._styles.hides(element.get(f"{_TABLE}style-name"))

    def _add_column(self, table: _Table, column: Element) -> None:
        left = len(table.column_styles)
        width = min(_count(column, "columns-repeated"), _MOST_COLUMNS - left)
        table.column_styles += [column.get(f"{_TABLE}default-cell-style-name")] * width
        if self._is_hidden(column):
            table.layout.hidden_columns.append(range(left, left + width))

    def _add_row(self, table: _Table, row: Element) -> None:
        top, left, height = table.row_count, 0, _count(row, "rows-repeated")
        table.row_count += height
        if self._is_hidden(row):
            table.layout.hidden_rows.append(range(top, top + height))
        row_style = row.get(f"{_TABLE}default-cell-style-name")
        for cell in row:
            width = _count(cell, "columns-repeated")
            if (value := self._value(cell)) != "":
                style = cell.get(f"{_TABLE}style-name") or row_style
                self._fill(table, Area(top, left, height, width), value, cell, style)
            spans = _count(cell, "rows-spanned"), _count(cell, "columns-spanned")
            if spans != (1, 1):
                table.layout.merged.append(Area(top, left, max(spans[0], height), spans[1]))
            left += width

    def _fill(
        self, table: _Table, area: Area, value: Any, cell: Element, style: str | None
    ) -> None:
        """Add a run of equal cells. Without a style of its own, it has each column's in turn."""
        top, left, height, width = area
        by_column = [] if style else table.column_styles[left : left + width]
        for place, own_style in enumerate(by_column, left):
            table.filled.append((Area(top, place, height), self._shown(value, cell, own_style)))
        if rest := width - len(by_column):
            area = Area(top, left + len(by_column), height, rest)
            table.filled.append((area, self._shown(value, cell, style)))

    def _shown(self, value: Any, cell: Element, style: str | None) -> Any:
        """The value with the meaning that its number format gives it."""
        read = reader_of(self._styles.number_format(style))
        if read is None and cell.get(f"{_OFFICE}value-type") == "percentage":
            read = reader_of("0%")
        return read(value) if read else value

    def _value(self, cell: Element) -> Any:
        """The cell's value, or the marker of an error or of a formula that was never calculated."""
        kind, paragraphs = cell.get(f"{_OFFICE}value-type"), cell.findall(f"{_TEXT}p")
        text, is_formula = "\n".join(map(_text, paragraphs)), f"{_TABLE}formula" in cell.attrib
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
    """How often an element is repeated, or how many rows or columns it spans."""
    return max(int(element.get(f"{_TABLE}number-{what}", 1)), 1)


def _stored_value(cell: Element, kind: str | None, text: str) -> Any:
    """The value of a cell of this `kind`, from its attributes."""
    if kind in ("float", "percentage", "currency") and (number := cell.get(f"{_OFFICE}value")):
        is_long_code = number.isdecimal() and float(number) >= EXACT_BELOW and len(number) <= 30
        return int(number) if is_long_code else without_point(float(number))
    if kind == "boolean":
        return cell.get(f"{_OFFICE}boolean-value", "").lower() in ("true", "1")
    if kind == "date":
        try:
            moment = datetime.fromisoformat(cell.get(f"{_OFFICE}date-value", ""))
        except ValueError:  # A year beyond 9999.
            return text or ERROR
        return (
            ShownDate.of(moment, text or f"{moment:%Y-%m-%d}")
            if moment.time() == time()
            else moment
        )
    if kind == "time" and (parts := _DURATION.fullmatch(cell.get(f"{_OFFICE}time-value", ""))):
        days, hours, minutes, seconds = (float(part or 0) for part in parts.groups()[1:])
        span = timedelta(days, seconds, minutes=minutes, hours=hours) * (-1 if parts[1] else 1)
        return span if span.days else (datetime.min + span).time()
    return cell.get(f"{_OFFICE}string-value") or text


def _text(element: Element) -> str:
    """A paragraph's text, with its spaces, tabs and line breaks restored."""
    if element.tag == f"{_TEXT}s":
        return " " * min(int(element.get(f"{_TEXT}c", 1)), _MOST_SPACES)
    own = {f"{_TEXT}tab": "\t", f"{_TEXT}line-break": "\n"}.get(element.tag, element.text or "")
    return own + "".join(_text(child) + (child.tail or "") for child in element)


class _Styles:
    """The file's styles by name: their number formats, and whether they hide what has them."""

    def __init__(self) -> None:
        self._formats: dict[str | None, str] = {}
        self._hiding: set[str | None] = set()
        self._data_styles: dict[str | None, Element] = {}

    def add(self, styles: Element) -> None:
        """Takes in a list of styles. Those that they inherit from must have come before."""
        self._data_styles |= {s.get(f"{_STYLE}name"): s for s in styles if _NUMBER in s.tag}
        for style in styles.iterfind(f"{_STYLE}style[@{_STYLE}name]"):
            name, data_style = style.get(f"{_STYLE}name"), style.get(f"{_STYLE}data-style-name")
            if data_style in self._data_styles:
                self._formats[name] = self._with_conditions(self._data_styles[data_style])
            elif style.get(f"{_STYLE}family") == "table-cell":
                self._formats[name] = self.number_format(style.get(f"{_STYLE}parent-style-name"))
            if any(map(_hides, style)):
                self._hiding.add(name)

    def number_format(self, name: str | None) -> str:
        return self._formats.get(name, "")

    def hides(self, name: str | None) -> bool:
        """Whether a sheet, row or column in this style is out of sight."""
        return name in self._hiding

    def _with_conditions(self, style: Element) -> str:
        """A data style as a format code, with a section for each of its conditions."""
        sections = []
        for case in style.iterfind(f"{_STYLE}map"):
            condition = case.get(f"{_STYLE}condition", "").removeprefix("value()")
            if (other := self._data_styles.get(case.get(f"{_STYLE}apply-style-name"))) is not None:
                sections.append(f"[{condition.replace('!=', '<>')}]{_format_section(other)}")
        return ";".join([*sections, _format_section(style)])


def _hides(properties: Element) -> bool:
    size = properties.get(f"{_STYLE}row-height") or properties.get(f"{_STYLE}column-width") or ""
    return properties.get(f"{_TABLE}display") == "false" or bool(re.fullmatch("[0.]+[a-z]*", size))


def _format_section(style: Element) -> str:
    """One data style as a section of a format code. A date needs none: its cell has its text."""
    if style.tag == f"{_NUMBER}percentage-style":
        return "0%"
    if style.tag != f"{_NUMBER}number-style":
        return "General"
    symbols = []
    for part in style:
        if part.tag == f"{_NUMBER}text":
            symbols.append(_literal(part))
        elif part.tag == f"{_NUMBER}number":
            symbols.append(_digit_placeholders(part))
        elif part.tag in (f"{_NUMBER}scientific-number", f"{_NUMBER}fraction"):
            symbols.append("0.0")
    return "".join(symbols)


def _digit_placeholders(number: Element) -> str:
    """The digits' part of a format code, such as 000-000. Decimals are all alike: 0.0."""

    def count(element: Element, name: str) -> int:
        return min(int(element.get(_NUMBER + name, 0)), _MOST_DIGITS)

    if count(number, "decimal-places") or number.get(f"{_NUMBER}grouping") == "true":
        return "0.0"
    embedded = {count(text, "position"): _literal(text) for text in number}
    zeros = count(number, "min-integer-digits")
    from_right = range(max(zeros, max(embedded, default=0) + 1))
    return "".join(("0" if p < zeros else "#") + embedded.get(p, "") for p in reversed(from_right))


def _literal(text: Element) -> str:
    return "".join(f"\\{letter}" for letter in text.text or "")
