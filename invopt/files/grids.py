"""The cells of a table file, before anything is known about what they mean."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from invopt.errors import InputError

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".parquet", ".jsonl", ".ndjson")
MOST_CELLS = 50_000_000
MOST_UNPACKED_BYTES = 1_000_000_000
TITLE_ROWS = 50
"""The header must lie within this many rows of the top."""

Recogniser = Callable[[Sequence[Any]], int]
"""How many cells of a row are names that invopt knows."""


@dataclass
class Grid:
    rows: list[Sequence[Any]]
    """The header is among them. An empty cell is None or an empty text."""
    first_number: int = 1
    """The number by which the user knows the first row."""
    separator: str = ""
    hidden_rows: frozenset[int] = frozenset()
    hidden_columns: frozenset[int] = frozenset()
    """Like the hidden rows, by their places from 0."""


def check_size(rows: int, columns: int) -> None:
    if rows * columns > MOST_CELLS:
        raise InputError(
            f"it spans more than {MOST_CELLS:,} cells. Split it, or clear stray cells."
        )


def grid_of_frame(frame: Any) -> Grid:
    cells = frame.astype(object).where(frame.notna(), None)
    return Grid([list(frame.columns), *cells.to_numpy().tolist()], first_number=0)
