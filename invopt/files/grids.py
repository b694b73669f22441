"""The cells of a table file, before anything is known about what they mean."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from invopt.errors import InputError
from invopt.files.documents import parse_json
from invopt.files.text import decode, read_bytes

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


def read_grid(
    path: Path, recognise: Recogniser, encoding: str | None, sheet: str | None, notes: list[str]
) -> Grid:
    suffix, content = path.suffix.lower(), read_bytes(path)
    if suffix in (".xlsx", ".xlsm"):
        from invopt.files.workbooks import read_workbook

        return read_workbook(content, recognise, sheet)
    if sheet is not None:
        raise InputError("it is not a workbook, so it has no sheets. Leave --sheet out.")
    if suffix == ".parquet":
        return _read_parquet(content)
    text = decode(content, encoding, notes)
    return _read_json_lines(text) if suffix in (".jsonl", ".ndjson") else _read_csv(text, recognise)


def check_size(rows: int, columns: int) -> None:
    if rows * columns > MOST_CELLS:
        raise InputError(
            f"it spans more than {MOST_CELLS:,} cells. Split it, or clear stray cells."
        )


def grid_of_frame(frame: Any) -> Grid:
    cells = frame.astype(object).where(frame.notna(), None)
    return Grid([list(frame.columns), *cells.to_numpy().tolist()], first_number=0)


def _read_csv(text: str, recognise: Recogniser) -> Grid:
    def reader(source: str, separator: str, strict: bool = False) -> Any:
        lines = io.StringIO(source, newline="")
        return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)

    def known_names(separator: str) -> int:
        top = zip(range(TITLE_ROWS), reader(text[:100_000], separator), strict=False)
        return max(recognise(row) for _, row in top)

    separator = max(",;\t|", key=known_names)
    # A space after a closing quote is harmless; a quote that never closes would swallow rows.
    source = re.sub(f'" +(?={re.escape(separator)}|\r|\n|$)', '"', text)
    rows: list[Sequence[Any]] = []
    try:
        rows.extend(reader(source, separator, strict=True))
    except csv.Error as error:
        raise InputError(
            f"row {len(rows) + 1} cannot be read ({error}). Check that its quotes close."
        ) from None
    return Grid(rows, separator=separator)


def _read_json_lines(text: str) -> Grid:
    records: list[dict[str, Any]] = []
    for number, line in enumerate(re.split("\r\n?|\n", text), 1):
        try:
            record = parse_json(line) if line.strip() else {}
            if not isinstance(record, dict):
                raise ValueError("it is not an object")
        except (ValueError, RecursionError) as error:
            cause = getattr(error, "msg", error)
            raise InputError(
                f"line {number}: {cause}. Give one JSON object on each line."
            ) from None
        records.append(record)
    names = list({name: None for record in records for name in record})
    check_size(len(records), len(names))
    return Grid([names, *([record.get(name) for name in names] for record in records)], 0)


def _read_parquet(content: bytes) -> Grid:
    import pyarrow
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(content))
        check_size(file.metadata.num_rows, file.metadata.num_columns)
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        if sum(group.total_byte_size for group in groups) > MOST_UNPACKED_BYTES:
            raise InputError(
                f"it unpacks to more than {MOST_UNPACKED_BYTES // 10**6} MB. Split it."
            )
        table = file.read()
        columns = [column.to_pylist() for column in table.columns]
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"it is not a readable Parquet file ({error}). Write it again.") from None
    # pandas writes an empty cell as NaN.
    rows = ([None if cell != cell else cell for cell in row] for row in zip(*columns, strict=True))
    return Grid([table.column_names, *rows], first_number=0)
