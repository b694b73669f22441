"""A worksheet, as the readers of xlsx, xls and ods hand it over."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple, Protocol

from invopt.files.grids import Grid, check_size

ERROR = "#ERROR"
NOT_CALCULATED = "#NOT CALCULATED"


class Area(NamedTuple):
    """A rectangle of cells. Places count from 0."""

    top: int
    left: int
    height: int = 1
    width: int = 1


@dataclass
class Worksheet:
    rows: list[list[Any]]
    """Equally long, from A1 to the last filled row and column. An empty cell is an empty text."""
    merged: list[Area] = field(default_factory=list)
    hidden_rows: list[range] = field(default_factory=list)
    hidden_columns: list[range] = field(default_factory=list)

    @property
    def width(self) -> int:
        return len(self.rows[0]) if self.rows else 0

    def grid(self) -> Grid:
        self._fill_merged_areas()
        return Grid(
            list(self.rows),
            hidden_rows=_places(self.hidden_rows, len(self.rows)),
            hidden_columns=_places(self.hidden_columns, self.width),
        )

    def _fill_merged_areas(self) -> None:
        """Copy each merged area's value to all its cells.

        A row or column with no value of its own stays empty. It only makes its neighbour taller or
        wider: filled, it would repeat an item or a heading.
        """
        row_is_used = cache(lambda row: any(cell != "" for cell in self.rows[row]))
        column_is_used = cache(lambda column: any(row[column] != "" for row in self.rows))
        fills, cells = [], 0
        for top, left, height, width in self.merged:
            rows = range(len(self.rows))[top : top + height]
            columns = range(self.width)[left : left + width]
            cells += len(rows) * len(columns)
            check_size(cells, 1)  # Only areas that overlap can add up to so many.
            if rows and columns:
                used = list(filter(row_is_used, rows)), list(filter(column_is_used, columns))
                fills.append((self.rows[top][left], *used))
        for value, used_rows, used_columns in fills:
            for row in used_rows:
                for column in used_columns:
                    self.rows[row][column] = value


class Workbook(Protocol):
    """What the reader of each format offers."""

    is_visible: dict[str, bool]
    """For each sheet, by name."""

    def sheet(self, name: str) -> Worksheet: ...


def rows_of(filled: Sequence[tuple[Area, Any]]) -> list[list[Any]]:
    """The rows in which each area has its value."""
    row_count = max((area.top + area.height for area, _ in filled), default=0)
    column_count = max((area.left + area.width for area, _ in filled), default=0)
    check_size(row_count, column_count)
    rows = [[""] * column_count for _ in range(row_count)]
    for (top, left, height, width), value in filled:
        for row in rows[top : top + height]:
            row[left : left + width] = [value] * width
    return rows


def _places(spans: list[range], count: int) -> frozenset[int]:
    """The places below `count` that lie in any of the spans, which may overlap or be huge."""
    places, reached = list[int](), 0
    for span in sorted(spans, key=lambda span: span.start):
        places += range(max(span.start, reached), min(span.stop, count))
        reached = max(reached, span.stop)
    return frozenset(places)
