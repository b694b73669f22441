"""A table's columns as a worksheet can hold them: no digit rounded and no text cut."""

from __future__ import annotations

import datetime
import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import zip_longest
from typing import TYPE_CHECKING, Any

import numpy as np

from invopt.files.cells import Percent
from invopt.files.workbooks.number_formats import (
    CELL_DIGITS,
    SOLVER_NOISE,
    NumberFormat,
    as_typed,
    for_measures,
)
from invopt.modelling.parameters import CATALOGUE
from invopt.modelling.vocabulary import QUANTITIES, SHARES

if TYPE_CHECKING:
    import pandas as pd

CELL_CHARACTERS = 32_767
"""In UTF-16 units, of which an emoji takes two."""
EXACT_FLOATS = 2**53
"""Below this, a float holds every whole number."""

_DATE = NumberFormat("yyyy-mm-dd", 10)
_DATE_AND_TIME = NumberFormat("yyyy-mm-dd hh:mm:ss", 19)
_TIME = NumberFormat("hh:mm:ss", 8)
_FIRST_DATE = datetime.date(1900, 3, 1)
"""Spreadsheets disagree on the days before it."""


@dataclass
class SheetColumn:
    heading: str
    cells: list[Any]
    """Numbers, flags, dates and text. An empty cell is None."""
    formats: list[NumberFormat | None]


def sheet_columns(frame: pd.DataFrame) -> Iterator[SheetColumn]:
    """Results start at `status`. A column before it is a parameter, or else the user's own."""
    headings = [cell_text(name) for name in frame.columns]
    results = {*QUANTITIES, *headings[headings.index("status") :]} if "status" in headings else {}
    for heading, (_, series) in zip(headings, frame.items(), strict=True):
        cells = _cells(series)
        formats = _formats(heading, cells, is_result=heading in results)
        yield from _continued(SheetColumn(heading, cells, formats), headings)


def cell_text(cell: Any) -> str:
    text = "; ".join(map(str, cell)) if isinstance(cell, list) else str(cell)
    return text if text.isascii() else text.encode(errors="replace").decode()


def pieces(text: str) -> list[str]:
    """The text, cut into as many cells as it needs."""
    units, parts = memoryview(text.encode("utf-16-le")), []
    while units:
        parts.append(str(units[: 2 * CELL_CHARACTERS], "utf-16-le", "ignore"))
        units = units[len(parts[-1].encode("utf-16-le")) :]
    return parts


def _cells(series: pd.Series) -> list[Any]:
    if series.dtype == float and (series.abs() < 10**CELL_DIGITS).all():  # Most columns.
        return list(series.tolist())
    pairs = zip(series.tolist(), series.isna().tolist(), strict=True)
    return [None if is_empty else _held(cell) for cell, is_empty in pairs]


def _held(cell: Any) -> Any:
    if isinstance(cell, str):
        return cell_text(cell) or None
    if isinstance(cell, np.number | np.bool_):
        cell = cell.item()
    if isinstance(cell, int | float):
        if abs(cell) < 10**CELL_DIGITS:
            return cell
        if isinstance(cell, int) or (abs(cell) < EXACT_FLOATS and cell.is_integer()):
            return str(int(cell))
        return cell if math.isfinite(cell) else None
    is_date = isinstance(cell, datetime.date) and cell.toordinal() >= _FIRST_DATE.toordinal()
    return cell if is_date or isinstance(cell, datetime.time) else cell_text(cell) or None


def _formats(heading: str, cells: list[Any], *, is_result: bool) -> list[NumberFormat | None]:
    by_type: dict[type, NumberFormat] = {}
    if percentages := [cell for cell in cells if type(cell) is Percent]:
        by_type[Percent] = for_measures(percentages, is_share=True)
    if is_result or heading in CATALOGUE:
        numbers = [cell for cell in cells if type(cell) in (int, float)]
        by_type[int] = by_type[float] = for_measures(
            numbers, is_share=heading in SHARES, noise=SOLVER_NOISE if is_result else 0
        )
    return [by_type.get(type(cell)) or _own(cell) for cell in cells]


def _own(cell: Any) -> NumberFormat | None:
    """The format of a cell that does not share its column's."""
    if cell is None or isinstance(cell, str | bool):
        return None
    if isinstance(cell, int | float):
        return as_typed(cell)
    if isinstance(cell, datetime.datetime) and cell.time() != datetime.time():
        return _DATE_AND_TIME
    return _TIME if isinstance(cell, datetime.time) else _DATE


def _continued(column: SheetColumn, taken: Collection[str]) -> Iterator[SheetColumn]:
    """The column, then further ones for the rest of any text that is too long for a cell."""
    if not any(type(cell) is str and 2 * len(cell) > CELL_CHARACTERS for cell in column.cells):
        yield column
        return
    first, *rest = zip_longest(
        *(pieces(cell) if type(cell) is str else [cell] for cell in column.cells)
    )
    yield SheetColumn(column.heading, list(first), column.formats)
    names = (f"{column.heading} (part {part})" for part in range(2, len(rest) + len(taken) + 2))
    for cells, name in zip(rest, (name for name in names if name not in taken), strict=False):
        yield SheetColumn(name, list(cells), [None] * len(cells))
