"""The cells of a table file, before anything is known about what they mean."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from typing import Any, TypeVar

from invopt.errors import InputError

WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xls", ".ods")
TABLE_SUFFIXES = (".csv", ".tsv", ".txt", *WORKBOOK_SUFFIXES, ".parquet", ".jsonl", ".ndjson")
MOST_CELLS = 50_000_000
MOST_UNPACKED_BYTES = 1_000_000_000
TITLE_ROWS = 50
"""The header must lie within this many rows of the top."""

Recogniser = Callable[[Sequence[Any]], int]
"""How many cells of a row are names that invopt knows."""
_Read = TypeVar("_Read")


class ShownDate(date):
    """A workbook's date. It may be a code that the spreadsheet took for one, such as Mar-24."""

    shown: str = ""
    """The text that the sheet shows."""

    @classmethod
    def of(cls, day: date, shown: str) -> ShownDate:
        dated = cls(day.year, day.month, day.day)
        dated.shown = shown
        return dated

    def __reduce__(self) -> tuple[Any, ...]:
        return ShownDate, (self.year, self.month, self.day), {"shown": self.shown}


@dataclass
class Grid:
    """What every reader of a table file returns."""

    rows: list[Sequence[Any]]
    """The header is among them. An empty cell is None or an empty text."""
    first_number: int = 1
    """The number by which the user knows the first row."""
    separator: str = ""
    """That of a CSV file."""
    hidden_rows: frozenset[int] = frozenset()
    hidden_columns: frozenset[int] = frozenset()
    """Like the hidden rows, by their places from 0."""


def check_size(rows: int, columns: int) -> None:
    if rows * columns > MOST_CELLS:
        raise InputError(
            f"it spans more than {MOST_CELLS:,} cells. Split it, or clear stray cells."
        )


def check_unpacked_size(size: int) -> None:
    if size > MOST_UNPACKED_BYTES:
        raise InputError(f"it unpacks to more than {MOST_UNPACKED_BYTES // 10**6} MB. Split it.")


def within_memory(read: Callable[[], _Read]) -> _Read:
    """What `read` returns. A file within the limits can still be too much for a small machine."""
    with suppress(MemoryError):  # Leaving the block frees what was read so far.
        return read()
    raise InputError("there is not enough memory to read it. Split it into smaller files.")


def grid_of_frame(frame: Any) -> Grid:
    """A DataFrame's cells, under its column names as the header."""
    cells = frame.astype(object).where(frame.notna(), None)
    return Grid([list(frame.columns), *cells.to_numpy().tolist()], first_number=0)
