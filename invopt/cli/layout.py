"""Fits a table of numbers to a terminal, so that no number is broken across lines."""

from __future__ import annotations

import re
import textwrap

from rich.cells import cell_len

from invopt.reports.text import TextTable

_GAP = 3
_EASY_WIDTH = 100
"""A wider table is hard to follow, even where it fits."""


def fitted(grid: TextTable, width: int) -> list[TextTable]:
    """Headings take several lines if they must. Then columns move on to further tables."""
    ends_in_numbers = grid.header and len(grid.header) - 1 in grid.numeric
    if not ends_in_numbers or sum(_widths(grid)) <= min(width, _EASY_WIDTH):
        return [grid]
    grid = _stacked(grid)
    widths = _widths(grid)
    parts = [[0]]  # Each repeats the first column, which says what the row is.
    for place in range(1, len(widths)):
        if len(parts[-1]) > 1 and sum(widths[each] for each in (*parts[-1], place)) > width:
            parts.append([0])
        parts[-1].append(place)
    return [
        TextTable(
            grid.title if part is parts[0] else f"{grid.title}, continued",
            [grid.header[place] for place in part],
            [[row[place] for place in part] for row in grid.rows],
            [new for new, place in enumerate(part) if place in grid.numeric],
        )
        for part in parts
    ]


def _widths(grid: TextTable) -> list[int]:
    return [
        _GAP + max(map(cell_len, [*heading.splitlines(), *cells]))
        for heading, *cells in zip(grid.header, *grid.rows, strict=True)
    ]


def _stacked(grid: TextTable) -> TextTable:
    header = []
    for heading, *cells in zip(grid.header, *grid.rows, strict=True):
        width = max(11, *map(cell_len, cells))
        label_and_unit = re.split(r" (?=\()", heading, maxsplit=1)
        lines = (textwrap.fill(part, width, break_long_words=False) for part in label_and_unit)
        header.append("\n".join(lines))
    return grid._replace(header=header)
