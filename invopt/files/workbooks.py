"""The cells of an xlsx workbook."""

from __future__ import annotations

import io
import posixpath
import re
import zipfile
import zlib
from typing import Any
from xml.etree import ElementTree

from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

from invopt.errors import InputError, did_you_mean
from invopt.files.grids import MOST_UNPACKED_BYTES, TITLE_ROWS, Grid, Recogniser, check_size

_REFERENCE = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)([0-9]+)"')
_ERROR = re.compile(rb'<(?:\w+:)?c [^>]*?\bt="e"')
_FORMULA_WITHOUT_VALUE = re.compile(
    rb'<c (?![^>]*t="str")[^>]*><f[^>]*?(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
)


def read_workbook(content: bytes, recognise: Recogniser, sheet: str | None) -> Grid:
    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
        if sum(member.file_size for member in archive.infolist()) > MOST_UNPACKED_BYTES:
            raise InputError(
                f"it unpacks to more than {MOST_UNPACKED_BYTES // 10**6} MB. Split it."
            )
        workbook, parts = CalamineWorkbook.from_filelike(io.BytesIO(content)), _sheet_parts(archive)
        names = [s.name for s in workbook.sheets_metadata if s.visible == SheetVisibleEnum.Visible]
        if sheet is not None and sheet not in parts:
            advice = did_you_mean(sheet, parts, f"It has: {', '.join(parts)}.")
            raise InputError(f'it has no sheet "{sheet}". {advice}')
        sheets = {
            name: _cells(workbook, name, archive.read(parts[name]))
            for name in (names if sheet is None else [sheet])
        }
    except (
        CalamineError,
        zipfile.BadZipFile,
        zlib.error,
        KeyError,
        ElementTree.ParseError,
    ) as error:
        raise InputError(
            f"it is not a readable workbook ({error}). Save it again as xlsx."
        ) from None
    scores = {
        name: max(map(recognise, rows[:TITLE_ROWS]), default=0) for name, rows in sheets.items()
    }
    best = max(scores.values(), default=0)
    found = [name for name, score in scores.items() if score >= min(best, 2)]
    if best and len(found) > 1:
        raise InputError(f"the sheets {', '.join(found)} could each hold the items. Give --sheet.")
    return Grid(sheets[found[0]] if found else [])


def _sheet_parts(archive: zipfile.ZipFile) -> dict[str, str]:
    """The archive's member for each sheet."""
    relations = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {relation.get("Id"): relation.get("Target", "") for relation in relations}
    return {
        element.attrib["name"]: posixpath.join("/xl", targets[value]).lstrip("/")
        for element in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(
            ".//{*}sheet"
        )
        for key, value in element.attrib.items()
        if key.endswith("}id")
    }


def _position(letters: bytes, digits: bytes) -> tuple[int, int]:
    column = 0
    for letter in letters:
        column = 26 * column + letter - ord("A") + 1
    return int(digits) - 1, column - 1


def _cells(workbook: Any, name: str, xml: bytes) -> list[Any]:
    # calamine makes room for the whole rectangle, however few cells are filled.
    if references := _REFERENCE.findall(xml):
        last_row = max(int(digits) for _, digits in references)
        check_size(last_row, max(_position(c, b"1")[1] for c in {c for c, _ in references}) + 1)
    if b"<sheetData" not in xml and b":sheetData" not in xml:  # A chart.
        return []
    rows = [
        [
            int(cell)
            if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e15
            else cell
            for cell in row
        ]
        for row in workbook.get_sheet_by_name(name).to_python(skip_empty_area=False)
    ]
    # calamine shows these as empty, which here would mean "not given".
    for pattern, text in ((_ERROR, "#ERROR"), (_FORMULA_WITHOUT_VALUE, "#NOT CALCULATED")):
        for match in pattern.finditer(xml):
            if reference := _REFERENCE.match(xml, match.start()):
                row, column = _position(*reference.groups())
                rows += [[] for _ in range(row + 1 - len(rows))]
                rows[row] += [""] * (column + 1 - len(rows[row]))
                rows[row][column] = rows[row][column] or text
    return rows
