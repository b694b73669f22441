"""A table of items: one row each, with its parameters and the user's own columns."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import Any

from invopt.errors import InputError
from invopt.files import cells
from invopt.files.grids import TITLE_ROWS, Grid, check_size, read_grid
from invopt.files.headers import (
    LABELS,
    Column,
    columns_of,
    known_names,
    near_miss,
    with_repeats_renamed,
)
from invopt.files.records import Record
from invopt.modelling.vocabulary import QUANTITIES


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
                formulation=_spelled(formulation),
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

    rows, positions, faults = [], [], {}
    for position, row in enumerate(body):
        tidy = [(cell.strip() or None) if type(cell) is str else cell for cell in row]
        if keep_empty_rows or any(cell is not None for cell in tidy):
            if any(cell is not None for cell in tidy[named_width:]):
                faults[len(rows)] = (
                    f"it has {len(tidy)} cells under {named_width} headings. "
                    f'Put a value that holds "{grid.separator}" in quotes.'
                )
            rows.append(tidy + [None] * (width - len(tidy)))
            positions.append(position)
    if not rows and not keep_empty_rows:
        raise InputError("it has a header but no items. Give one item on each row.")
    typed = [list(each) for each in zip(*rows, strict=True)] or [[] for _ in columns]
    kept = [
        c for c in columns[:named_width] if c.title or any(v is not None for v in typed[c.place])
    ]

    numbers = [grid.first_number + top + 1 + position for position in positions]
    table = Table(source, kept, [typed[column.place] for column in kept], {}, numbers, faults)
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


def _surprise(column: Column) -> str | None:
    if column.key in QUANTITIES and not column.is_known:
        return (
            f'the column "{column.title}" sets nothing, because {column.key} is a result. '
            f"To limit it, use min_{column.key} or max_{column.key}."
        )
    return near_miss(column)


def _spelled(choice: Any) -> Any:
    """ "Trade Credit" as "trade_credit"."""
    return "_".join(choice.lower().replace("-", " ").split()) if isinstance(choice, str) else choice


def _read_numbers(
    table: Table, decimal: str | None, wanted: Collection[str], separator: str
) -> None:
    numeric = {
        place: column
        for place, column in enumerate(table.columns)
        if column.key not in LABELS
        and (column.parameter or {column.key, column.title} & set(wanted))
    }
    evidence = {place: cells.decimal_evidence(table.typed[place]) for place in numeric}
    overall = sum((shown for shown, _ in evidence.values()), Counter[str]())
    for place, column in numeric.items():
        mark = decimal or _decimal_mark(column, *evidence[place], overall, separator)
        read = _reader(column, mark, insist=decimal is not None)
        is_plain = mark == "." and not column.is_percent and column.kind in ("number", "times")
        values = is_plain and cells.plain_numbers(table.typed[place])
        values = values or [None if cell is None else read(cell) for cell in table.typed[place]]
        if column.parameter:
            table.typed[place] = values
        else:
            table.data[column.title if column.title in wanted else column.key] = values


def _decimal_mark(
    column: Column,
    own: Counter[str],
    unclear: Mapping[str, str],
    overall: Counter[str],
    separator: str,
) -> str:
    for shown in (own, overall):
        for mark, other in (".,", ",."):
            if shown[mark] > 9 * shown[other]:
                return mark
    is_continental = separator == ";" or overall[","]
    if cell := unclear.get(",") or (unclear.get(".") if is_continental else None):
        raise InputError(
            f'column "{column.title}": "{cell}" could be a decimal or have a thousands separator, '
            'and the other numbers do not say which. Give --decimal "," or --decimal ".".'
        )
    return "."


def _reader(column: Column, mark: str, *, insist: bool) -> Callable[[Any], Any]:
    kind = column.kind
    others: dict[str, Callable[[Any], Any]] = {
        "choice": _spelled,
        "flag": cells.to_flag,
        "breaks": partial(cells.to_breaks, decimal=mark),
        "numbers": partial(cells.to_list, decimal=mark),
    }

    def number(cell: Any) -> Any:
        if type(cell) is float and not column.is_percent:
            return cell
        value = (
            float(cell) if isinstance(cell, Decimal) else cells.to_number(cell, mark, insist=insist)
        )
        if kind == "times" and hasattr(value, "__len__"):
            listed = cells.to_list(value, mark)
            return listed if isinstance(listed, list) else value
        is_bare = column.is_percent and type(value) in (int, float) and "%" not in str(cell)
        return value / 100 if is_bare else value

    return others.get(kind, number)
