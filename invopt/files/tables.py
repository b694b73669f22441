"""A table of items: one row each, with its parameters and the user's own columns."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from invopt.errors import InputError
from invopt.files.cells import to_choice
from invopt.files.columns import read_columns
from invopt.files.grids import TITLE_ROWS, Grid, check_size
from invopt.files.headers import (
    Column,
    columns_of,
    known_names,
    near_miss,
    with_repeats_renamed,
)
from invopt.files.records import Record
from invopt.files.sources import read_grid
from invopt.modelling.vocabulary import QUANTITIES

_TOTAL = re.compile(r"(grand |sub-?)?totals?:?|sum:?", re.IGNORECASE)


@dataclass(frozen=True)
class Reading:
    """The flags that settle what a file leaves open."""

    encoding: str | None = None
    sheet: str | None = None
    decimal: str | None = None
    repeated_columns: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f'--decimal: "{self.decimal}" is no decimal mark. Give "." or ",".')
        if self.repeated_columns not in (None, "first", "last"):
            raise InputError(
                f'--repeated-columns: "{self.repeated_columns}" is no choice. Give first or last.'
            )


@dataclass
class Table:
    source: str
    columns: list[Column]
    typed: list[list[Any]]
    """Column by column, with the numbers of parameters read. An empty cell is None."""
    data: dict[str, list[Any]]
    """The user's own columns that constraints name, with their numbers read."""
    row_numbers: list[int]
    faults: dict[int, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    """About the whole table. Every row's result repeats them."""

    def __len__(self) -> int:
        return len(self.row_numbers)

    def part(self, rows: Sequence[int]) -> Table:
        """Some of the rows, as a table of their own."""
        return replace(
            self,
            typed=[[each[row] for row in rows] for each in self.typed],
            data={key: [each[row] for row in rows] for key, each in self.data.items()},
            row_numbers=[self.row_numbers[row] for row in rows],
            faults={
                place: self.faults[row] for place, row in enumerate(rows) if row in self.faults
            },
        )

    def own_cells(self, row: int) -> dict[str, Any]:
        """A row's cells in the user's own columns, as typed."""
        pairs = zip(self.columns, self.typed, strict=True)
        return {column.heading: each[row] for column, each in pairs if not column.is_known}

    def records(self, rows: Sequence[int]) -> Iterator[Record]:
        by_key = {column.key: each for column, each in zip(self.columns, self.typed, strict=True)}
        parameters = [(c.key, by_key[c.key]) for c in self.columns if c.parameter]
        names, formulations = by_key.get("name"), by_key.get("formulation")
        for row in rows:
            name = "" if names is None or names[row] is None else str(names[row])
            formulation = formulations[row] if formulations else None
            yield Record(
                place=f"{self.source}row {self.row_numbers[row]}" + (f" ({name})" if name else ""),
                name=name,
                formulation=to_choice(formulation),
                parameters={key: each[row] for key, each in parameters if each[row] is not None},
                data={key: each[row] for key, each in self.data.items() if each[row] is not None},
                fault=self.faults.get(row, ""),
            )


def read_table(path: Path, reading: Reading, wanted: Collection[str], notes: list[str]) -> Table:
    """`wanted` are the names that constraints use."""
    grid = read_grid(path, known_names, reading.encoding, reading.sheet, notes)
    return table_of(grid, reading, wanted, notes, f"{path}, ")


def table_of(
    grid: Grid,
    reading: Reading,
    wanted: Collection[str],
    notes: list[str],
    source: str = "",
    *,
    keep_empty_rows: bool = False,
) -> Table:
    top = _header_row(grid, notes)
    header, body = list(grid.rows[top]), grid.rows[top + 1 :]
    width, named_width = max(map(len, grid.rows[top:])), len(header)
    check_size(len(body), width)
    if reading.repeated_columns:
        header = with_repeats_renamed(header, reading.repeated_columns)
    columns = columns_of(header + [""] * (width - len(header)))

    tidy = ([(cell.strip() or None) if type(cell) is str else cell for cell in row] for row in body)
    filled = {
        grid.first_number + top + 1 + position: row
        for position, row in enumerate(tidy)
        if keep_empty_rows or any(cell is not None for cell in row)
    }
    faults = _row_faults(filled, named_width, grid.separator, notes)
    rows = [row + [None] * (width - len(row)) for row in filled.values()]
    if not rows and not keep_empty_rows:
        raise InputError("it has a header but no items. Give one item on each row.")
    typed = [list(each) for each in zip(*rows, strict=True)] or [[] for _ in columns]
    kept = [
        c for c in columns[:named_width] if c.title or any(v is not None for v in typed[c.place])
    ]

    table = Table(source, kept, [typed[column.place] for column in kept], {}, list(filled), faults)
    _read_numbers(table, reading.decimal, wanted, grid.separator)
    table.warnings = [note for c in kept if c.key not in wanted and (note := _surprise(c))]
    notes += table.warnings
    return table


def _header_row(grid: Grid, notes: list[str]) -> int:
    scores = [known_names(row) for row in grid.rows[:TITLE_ROWS]]
    if not any(scores):
        raise InputError(
            "no row names any parameter. Give a header with names such as demand_rate; "
            "invopt describe lists them."
        )
    top = next(place for place, score in enumerate(scores) if score >= min(max(scores), 2))
    if any(cell not in (None, "") for row in grid.rows[:top] for cell in row):
        notes.append(f"the header is in row {top + 1}; what stands above it was skipped.")
    return top


def _row_faults(
    rows: Mapping[int, list[Any]], headings: int, separator: str, notes: list[str]
) -> dict[int, str]:
    """The rows that would be misread, by their place among those given."""
    widths = Counter(map(len, rows.values()))
    usual = max([headings, *(width for width, _ in widths.most_common(1))])
    faults = {}
    for place, row in enumerate(rows.values()):
        label = next((cell for cell in row if cell is not None), None)
        if len(row) > usual or any(cell is not None for cell in row[headings:]):
            faults[place] = (
                f"it has {len(row)} cells under {headings} headings. "
                f'Put a value that holds "{separator}" in quotes.'
            )
        elif type(label) is str and _TOTAL.fullmatch(label):
            faults[place] = f'"{label}" looks like a sum of other rows. Delete it, or rename it.'
    if short := [number for number, row in rows.items() if len(row) < headings]:
        notes.append(
            f"{len(short)} rows, first row {short[0]}, have fewer cells than the header. "
            "Their last columns were taken as empty."
        )
    return faults


def _surprise(column: Column) -> str | None:
    if column.key in QUANTITIES and not column.is_known:
        return (
            f'the column "{column.title}" sets nothing, because {column.key} is a result. '
            f"To limit it, use min_{column.key} or max_{column.key}."
        )
    return near_miss(column)


def _read_numbers(
    table: Table, decimal: str | None, wanted: Collection[str], separator: str
) -> None:
    numeric = {
        column: cells
        for column, cells in zip(table.columns, table.typed, strict=True)
        if column.parameter or (not column.is_known and {column.key, column.title} & set(wanted))
    }
    for column, values in read_columns(numeric, decimal, separator).items():
        if column.parameter:
            table.typed[table.columns.index(column)] = values
        else:
            table.data[column.title if column.title in wanted else column.key] = values
