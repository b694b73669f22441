"""Reads xlsx: the values through calamine, and from the XML what calamine leaves out.

The XML of a sheet is searched with regular expressions, which is ten times as fast as parsing it.
"""

from __future__ import annotations

import io
import posixpath
import re
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any
from xml.etree import ElementTree
from zipfile import ZipFile

from python_calamine import CalamineWorkbook

from invopt.files.grids import check_size
from invopt.files.workbooks.sheets import ERROR, NOT_CALCULATED, Area, Worksheet
from invopt.files.workbooks.shown_values import EXACT_BELOW, reader_of, without_point

_YES = ("1", "true")
# 14 and 22 follow the reader's region, which the file does not tell.
_BUILT_IN_FORMATS = {
    "9": "0%", "10": "0.00%", "14": "yyyy-mm-dd", "15": "d-mmm-yy", "16": "d-mmm", "17": "mmm-yy",
    "22": "yyyy-mm-dd h:mm",
}  # fmt: skip
_CELL = rb'<c r="([A-Z]+)([0-9]+)"'
_FILLED_CELL = re.compile(_CELL + rb"[^>]*+(?<!/)>\s*+(?!</c>|<v ?/>)")
_ERROR_CELL = re.compile(_CELL + rb"""[^>]*?\st=["']e["']""")
_LONG_NUMBER = re.compile(rb"<v>([0-9]{16,30})</v>")
_FORMULA_WITHOUT_RESULT = re.compile(
    _CELL + rb"(?P<cell>[^>]*+)>\s*+<f(?P<formula>[^>]*+)(?:(?<=/)>|>[^<]*+</f>)\s*+"
    rb"(?P<result><v ?/>|<v>(?P<zero>0|0\.0)?</v>)?\s*+</c>"
)
_UNUSUAL_TAG = re.compile(rb'<(?:c(?! r="[A-Z]+[0-9]+")|row(?! r="))[\s/>]')
_ATTRIBUTE = re.compile(r"""([\w:]+)\s*=\s*["']([^"']*)""")
_PIECE_BYTES = 2**20
_XLSXWRITER_CALC_ID = "124519"


class XlsxWorkbook:
    def __init__(self, content: bytes, archive: ZipFile) -> None:
        self._archive = archive
        book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
        relations = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        parts = {
            relation.get("Id"): posixpath.join("/xl", relation.get("Target", "")).lstrip("/")
            for relation in relations
        }
        self._parts, self.is_visible = {}, {}
        for sheet in book.iterfind(".//{*}sheet"):
            name = sheet.attrib["name"]
            self.is_visible[name] = sheet.get("state", "visible") == "visible"
            relation = next((value for key, value in sheet.items() if key.endswith("}id")), "")
            self._parts[name] = parts.get(relation, "")
        self._is_uncalculated = any(map(_awaits_calculation, book.iterfind("{*}calcPr")))
        styles = [part for part in archive.namelist() if part.lower() == "xl/styles.xml"]
        self._readers = _readers_by_style(archive.read(styles[0])) if styles else {}
        texts = (m for m in archive.infolist() if "sharedstrings" in m.filename.lower())
        self._text_bytes = sum(member.file_size for member in texts)
        _check_memory(2 * len(content) + 4 * self._text_bytes)
        self._values = CalamineWorkbook.from_filelike(io.BytesIO(content))

    def sheet(self, name: str) -> Worksheet:
        xml = _in_usual_form(self._archive.read(self._parts[name]))
        if not (rows := self._values_of(name, xml)):
            return Worksheet([])
        sheet = Worksheet(rows, hidden_rows=_hidden_rows(xml), hidden_columns=_hidden_columns(xml))
        sheet.merged = [_area(tag["ref"]) for tag in _tags(b"mergeCell", xml)]
        _restore_long_numbers(rows, xml)
        self._apply_formats(rows, xml)
        self._mark_missing_values(sheet, xml)
        return sheet

    def _values_of(self, name: str, xml: bytes) -> list[list[Any]]:
        """calamine's values, in rows of equal length, with whole numbers as ints."""
        height, width, filled = _extent(xml)
        if not filled:
            return []
        # calamine makes room for the whole rectangle, however few cells are filled.
        check_size(height, width)
        _check_memory(80 * height * width + 120 * filled + 2 * self._text_bytes)
        rows: list[list[Any]] = self._values.get_sheet_by_name(name).to_python(
            skip_empty_area=False
        )
        rows += ([] for _ in range(height - len(rows)))
        for row in rows:
            row[:] = [
                (int(cell) if abs(cell) < EXACT_BELOW else without_point(cell))
                if type(cell) is float and cell.is_integer()
                else cell
                for cell in row
            ]
            row += [""] * (width - len(row))
        return rows

    def _apply_formats(self, rows: list[list[Any]], xml: bytes) -> None:
        """Give each value the meaning of its number format, such as a percentage or a code."""
        if not self._readers:
            return
        if b"0" in self._readers:  # Also the style of a cell that names none.
            style = rb"""(?:[^>]*?\ss=["']([0-9]+))?"""
        else:
            style = rb"""[^>]*?\ss=["'](%s)["']""" % b"|".join(self._readers)
        for letters, digits, number in _find_all(re.compile(_CELL + style), xml):
            row, column, read = int(digits) - 1, _column(letters), self._readers.get(number or b"0")
            if read and row < len(rows) and column < len(rows[row]):
                rows[row][column] = read(rows[row][column])

    def _mark_missing_values(self, sheet: Worksheet, xml: bytes) -> None:
        """Mark errors, and formulas that were never calculated.

        calamine shows these as empty or as 0, which would pass for the user's own entry.
        """
        if b'"e"' in xml or b"'e'" in xml:
            for letters, digits in _find_all(_ERROR_CELL, xml):
                if int(digits) <= len(sheet.rows) and _column(letters) < sheet.width:
                    sheet.rows[int(digits) - 1][_column(letters)] = ERROR
        if b"<f" not in xml:
            return
        for match in _FORMULA_WITHOUT_RESULT.finditer(xml):
            kind = _attributes(match["cell"]).get("t")
            could_be_result = match["zero"] or (kind == "str" and match["result"])
            if self._is_uncalculated or not could_be_result:
                sheet.rows[int(match[2]) - 1][_column(match[1])] = NOT_CALCULATED
                formula = _attributes(match["formula"])
                if formula.get("t") == "array" and "ref" in formula:
                    sheet.merged.append(_area(formula["ref"]))


def _awaits_calculation(settings: ElementTree.Element) -> bool:
    """Whether the formulas' stored results are mere placeholders.

    Libraries store 0 for each result, and leave the rest to the program that opens the file.
    """
    is_from_xlsxwriter = settings.get("calcId") == _XLSXWRITER_CALC_ID
    is_on_manual = settings.get("calcOnSave") == "0"
    return settings.get("fullCalcOnLoad") in _YES or (is_from_xlsxwriter and is_on_manual)


def _check_memory(size: int) -> None:
    """Raises MemoryError where calamine would abort the process. The bytes are never touched."""
    bytes(size)


def _readers_by_style(xml: bytes) -> dict[bytes, Callable[[Any], Any]]:
    """By a style's number, the reader of its number format, if that adds a meaning."""
    styles = ElementTree.fromstring(xml)
    formats = _BUILT_IN_FORMATS | {
        each.get("numFmtId", ""): each.get("formatCode", "")
        for each in styles.iterfind("{*}numFmts/{*}numFmt")
    }
    return {
        b"%d" % number: reader
        for number, style in enumerate(styles.iterfind("{*}cellXfs/{*}xf"))
        if (reader := reader_of(formats.get(style.get("numFmtId", ""), "")))
    }


def _in_usual_form(xml: bytes) -> bytes:
    """The XML as Excel writes it: no prefixes, and each row and cell begins with its place."""
    if b"<sheetData" not in xml:
        xml = re.sub(rb"(</?)[\w.-]+:", rb"\1", xml)
    if not _UNUSUAL_TAG.search(xml):
        return xml
    row = column = 0

    def with_place(tag: re.Match[bytes]) -> bytes:
        nonlocal row, column
        place = _attributes(tag[2]).get("r")
        if tag[1] == b"row":
            row, column = int(place or row + 1), 0
            return b'<row r="%d"%s' % (row, tag[2])
        top, column = _area(place)[:2] if place else (row - 1, column)
        column += 1
        return b'<c r="%s%d"%s' % (_letters(column), top + 1, tag[2])

    return re.sub(rb"<(row|c)(?=[\s/>])([^>]*>)", with_place, xml)


def _extent(xml: bytes) -> tuple[int, int, int]:
    """The rows and columns up to the last filled cell, and how many cells are filled."""
    height = width = filled = 0
    for piece in _pieces(xml):
        if cells := _FILLED_CELL.findall(piece):
            height = max(height, *map(int, {digits for _, digits in cells}))
            width = max(width, 1 + max(map(_column, {letters for letters, _ in cells})))
            filled += len(cells)
    return height, width, filled


def _pieces(xml: bytes) -> Iterator[bytes]:
    """The XML, cut between cells so that a large sheet's matches are never all held at once."""
    start = 0
    while (end := xml.find(b"<c ", start + _PIECE_BYTES)) > 0:
        yield xml[start:end]
        start = end
    yield xml[start:]


def _find_all(pattern: re.Pattern[bytes], xml: bytes) -> Iterator[Any]:
    for piece in _pieces(xml):
        yield from pattern.findall(piece)


def _restore_long_numbers(rows: list[list[Any]], xml: bytes) -> None:
    """Take codes of more than 15 digits from the XML, since calamine's floats round them."""
    for number in _LONG_NUMBER.finditer(xml):
        if cell := _FILLED_CELL.match(xml, xml.rfind(b"<c ", 0, number.start())):
            row, column = rows[int(cell[2]) - 1], _column(cell[1])
            if type(row[column]) is int:
                row[column] = int(number[1])


def _hidden_rows(xml: bytes) -> list[range]:
    if b"hidden=" not in xml and b' ht="0' not in xml and b" ht='0" not in xml:
        return []
    rows = re.finditer(rb'<row r="([0-9]+)"([^>]*)', xml)
    numbers = (int(row[1]) for row in rows if _is_hidden(_attributes(row[2]), "ht"))
    return [range(number - 1, number) for number in numbers]


def _hidden_columns(xml: bytes) -> list[range]:
    columns = _tags(b"col", xml[: xml.find(b"<sheetData")])
    return [range(int(c["min"]) - 1, int(c["max"])) for c in columns if _is_hidden(c, "width")]


def _is_hidden(attributes: dict[str, str], size: str) -> bool:
    return attributes.get("hidden") in _YES or float(attributes.get(size) or 1) == 0


def _tags(name: bytes, xml: bytes) -> Iterator[dict[str, str]]:
    return map(_attributes, re.findall(rb"<%s\s([^>]*)" % name, xml))


def _attributes(tag: bytes) -> dict[str, str]:
    return dict(_ATTRIBUTE.findall(tag.decode()))


def _area(reference: str) -> Area:
    """The area of B2:C5, or of B2 alone."""
    corners = re.findall(rb"([A-Z]+)\$?([0-9]+)", reference.upper().encode())
    rows, columns = [int(row) - 1 for _, row in corners], [_column(c) for c, _ in corners]
    top, left = min(rows), min(columns)
    return Area(top, left, max(rows) - top + 1, max(columns) - left + 1)


@cache
def _column(letters: bytes) -> int:
    """0 for A, and 26 for AA."""
    number = 0
    for letter in letters:
        number = 26 * number + letter - ord("A") + 1
    return number - 1


def _letters(number: int) -> bytes:
    """A for 1, and AA for 27."""
    rest, last = divmod(number - 1, 26)
    return (_letters(rest) if rest else b"") + bytes([ord("A") + last])
