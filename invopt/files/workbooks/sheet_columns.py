"""A table's columns as a worksheet can hold them: no digit rounded and no text cut.

A number's format decides how it is shown, and never changes the value that the cell holds.
"""

from __future__ import annotations

import datetime
import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from itertools import zip_longest
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from invopt.files.cells import Percent
from invopt.modelling.parameters import CATALOGUE
from invopt.modelling.vocabulary import QUANTITIES, SHARES

if TYPE_CHECKING:
    import pandas as pd

CELL_CHARACTERS = 32_767
"""In UTF-16 units, of which an emoji takes two."""
EXACT_FLOATS = 2**53
"""Below this, a float holds every whole number."""

SheetLayout = Literal["form", "list", "data"]
"""A form prints one page wide. So does a list, which ends in its only table, with filters.

Data is one table alone, of any size.
"""

_CELL_DIGITS = 15
"""The significant digits that a spreadsheet keeps."""
_SOLVER_NOISE = 1e-6
"""A result below this is a zero that the solver did not quite reach, and may show as zero."""
_GENERAL_WIDTH = 11
"""A spreadsheet's General format rounds a longer number, or gives it an exponent."""
_TYPICAL_DIGITS = 3


@dataclass(frozen=True)
class NumberFormat:
    code: str
    width: int
    """The characters of the longest number shown."""


_DATE = NumberFormat("yyyy-mm-dd", 10)
_DATE_AND_TIME = NumberFormat("yyyy-mm-dd hh:mm:ss", 19)
_TIME = NumberFormat("hh:mm:ss", 8)
_FIRST_DATE = datetime.date(1900, 3, 1)
"""Spreadsheets disagree on the days before it."""


@dataclass
class SheetColumn:
    heading: str
    cells: Sequence[Any]
    """Numbers, flags, dates and text. An empty cell is None."""
    formats: Sequence[NumberFormat | None]
    """One for each cell; None for text and flags."""

    @classmethod
    def of_text(cls, heading: str, texts: Sequence[str | None]) -> SheetColumn:
        cells = [None if text is None else cell_text(text) for text in texts]
        return cls(cell_text(heading), cells, [None] * len(cells))

    @classmethod
    def of_values(cls, heading: str, values: Sequence[Any], shown: NumberFormat) -> SheetColumn:
        """Numbers or dates in one format."""
        return cls(cell_text(heading), values, [shown] * len(values))


class SheetTable(NamedTuple):
    columns: Sequence[SheetColumn]
    totals: Sequence[tuple[str, float]] = ()
    """Labelled amounts, under the last column."""

    @property
    def height(self) -> int:
        """The number of rows between the headings and the totals."""
        return len(self.columns[0].cells) if self.columns else 0


def sheet_columns(frame: pd.DataFrame) -> Iterator[SheetColumn]:
    """A frame's columns, with formats that suit their values.

    Results start at `status`. A column before it is a parameter, or else the user's own, whose
    numbers may be codes.
    """
    headings = [cell_text(name) for name in frame.columns]
    results = {*QUANTITIES, *headings[headings.index("status") :]} if "status" in headings else {}
    for heading, (_, series) in zip(headings, frame.items(), strict=True):
        cells = _cells(series)
        formats = _formats(heading, cells, is_result=heading in results)
        yield from _continued(SheetColumn(heading, cells, formats), headings)


def cell_text(cell: Any) -> str:
    """With a question mark for half a surrogate pair, which no workbook can hold."""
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
    if series.dtype == float and (series.abs() < 10**_CELL_DIGITS).all():  # Most columns.
        return list(series.tolist())
    pairs = zip(series.tolist(), series.isna().tolist(), strict=True)
    return [None if is_empty else _storable(cell) for cell, is_empty in pairs]


def _storable(cell: Any) -> Any:
    """The value itself if a worksheet can hold it exactly, and otherwise its text."""
    if isinstance(cell, str):
        return cell_text(cell) or None
    if isinstance(cell, np.number | np.bool_):
        cell = cell.item()
    if isinstance(cell, int | float):
        if abs(cell) < 10**_CELL_DIGITS:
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
            numbers, is_share=heading in SHARES, noise=_SOLVER_NOISE if is_result else 0
        )
    return [by_type.get(type(cell)) or _own_format(cell) for cell in cells]


def _own_format(cell: Any) -> NumberFormat | None:
    """The format of a cell that does not share its column's."""
    if cell is None or isinstance(cell, str | bool):
        return None
    if isinstance(cell, int | float):
        return _as_typed(cell)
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


def for_measures(values: Sequence[float], *, is_share: bool, noise: float = 0) -> NumberFormat:
    """A format that shows three digits of the typical value, and the smallest's first digit."""
    sizes = np.abs(np.array(values, dtype=float))
    if sizes.max(initial=0) >= 10**_CELL_DIGITS:
        return NumberFormat("General", _GENERAL_WIDTH + 1)
    scale, fewest, whole, sign = (100, 1, "0", "%") if is_share else (1, 2, "#,##0", "")
    sizes *= scale
    decimals = _decimals(sizes[sizes > noise * scale], fewest)
    fraction = "." + "0" * decimals if decimals else ""
    widest = f"-{sizes.max(initial=0):,.{decimals}f}{sign}"
    return NumberFormat(f"{whole}{fraction}{sign}", len(widest))


def _as_typed(value: float) -> NumberFormat:
    """A format with every digit and no separator, for a number that may be a code."""
    text = f"{value:.{_CELL_DIGITS}g}"
    if text.lstrip("-").isdecimal():
        return NumberFormat("0", len(text))
    if len(text) <= _GENERAL_WIDTH or "e" in text:
        return NumberFormat("General", len(text))
    return NumberFormat("0." + "0" * -int(Decimal(text).as_tuple().exponent), len(text))


def _decimals(sizes: np.ndarray, fewest: int) -> int:
    """0 for whole numbers. Otherwise at least `fewest`, and no more than are needed."""

    def suffice(decimals: int) -> bool:
        return np.allclose(sizes.round(decimals), sizes, rtol=1e-12, atol=0)

    if suffice(0):
        return 0
    for_typical = _TYPICAL_DIGITS - 1 - math.floor(math.log10(np.median(sizes)))
    for_smallest = -math.floor(math.log10(sizes.min()))
    most = min(max(fewest, for_typical, for_smallest), _CELL_DIGITS)
    return next(filter(suffice, range(fewest, most)), most)
