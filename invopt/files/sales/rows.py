"""The rows of a file or a frame as whole columns, so that each distinct cell is read only once."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.compute
import pyarrow.csv

from invopt.errors import InputError, first_few
from invopt.files.delimited import read_csv
from invopt.files.grids import TABLE_SUFFIXES, Grid, grid_of_frame
from invopt.files.headers import Column
from invopt.files.layout import Sheet, sheet_of
from invopt.files.reading import Reading, listed, split_sheet
from invopt.files.sales.headings import SalesHeadings, find_roles
from invopt.files.sources import parquet_table, read_grid, suffix_of
from invopt.files.text import decode, read_bytes
from invopt.numerics import Array

_HEAD_BYTES, _HEAD_ROWS = 2**13, 100
"""So much of a long file goes through the tolerant reader, which finds its separator and header."""
_CODED = pyarrow.dictionary(pyarrow.int32(), pyarrow.string())
_BINARY = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1")
_DAY_LETTERS = len("2027-01-04T")
_DAY_OF_TIMESTAMP = re.compile(r"(\d{4}[-/]\d\d[-/]\d\d|\d\d[-./]\d\d[-./]\d{4})[T ]?|")


class Coded(NamedTuple):
    """A column with its distinct cells, the last of them empty, and each row's place among them."""

    column: Column
    codes: Array

    def where(self, holds: Callable[[Any], bool]) -> Array:
        """For each row, whether a function of its cell is true."""
        found = np.array([holds(cell) for cell in self.column.cells], bool)
        if not found[:-1].any():
            return np.asarray((self.codes < 0) & found[-1])
        return np.asarray(found[self.codes])

    def cell(self, row: int) -> Any:
        return self.column.cells[self.codes[row]]


@dataclass
class Rows:
    cells: dict[Column, pd.Series]
    """The columns themselves hold only their first cells."""
    numbers: Array
    """By which the user knows the rows."""

    def coded(self, column: Column, *, is_date: bool = False) -> Coded:
        cells = _without_times(self.cells[column]) if is_date else self.cells[column]
        try:
            codes, distinct = _factorized(cells)
        except (TypeError, pyarrow.ArrowException):  # Lists, which are then refused as text.
            codes, distinct = pd.factorize(cells.map(str, na_action="ignore"))
        tidy = [(c.strip() or None) if isinstance(c, str) else c for c in distinct.tolist()]
        if is_date:
            tidy = [
                c.removesuffix("T") if isinstance(c, str) and c[-2:-1].isdigit() else c
                for c in tidy
            ]
        return Coded(replace(column, cells=[*tidy, None]), codes)

    def named(self, which: Array) -> str:
        return f"row {first_few(self.numbers[which].tolist(), 5)}"

    def refuse(self, which: Array, column: Column, cause: object) -> InputError:
        return InputError(f"{self.named(which)}, {listed([column])}: {cause}")


def rows_of_frame(frame: pd.DataFrame, reading: Reading, notes: list[str]) -> Rows:
    if isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex) and frame.index.name is None:
        frame = frame.rename_axis("date")
    if levels := [name for name in frame.index.names if name is not None and name not in frame]:
        frame = frame.reset_index(levels)[[*frame.columns, *levels]]
    if list(frame.columns) == list(range(frame.shape[1])):  # As pandas reads a file with no header.
        frame = frame.set_axis([""] * frame.shape[1], axis=1)
    head = sheet_of(grid_of_frame(frame.head(_HEAD_ROWS)), reading, notes, is_frame=True)
    cells = {column: frame.iloc[:, column.number - 1] for column in head.columns}
    return Rows(cells, np.arange(len(frame)) + 1)


def rows_of_file(path: Path, reading: Reading, notes: list[str]) -> Rows:
    path, sheet_name = split_sheet(path)
    sheet_name, known = sheet_name or reading.sheet, SalesHeadings(reading)
    if (suffix := suffix_of(path)) not in TABLE_SUFFIXES:
        raise InputError(f"it is not a table. Use one of {', '.join(TABLE_SUFFIXES)}.")
    if sheet_name is None and suffix in (".csv", ".tsv", ".txt", ".parquet"):
        own_notes: list[str] = []
        quick = _parquet_rows if suffix == ".parquet" else _regular_rows
        if rows := quick(read_bytes(path), reading, own_notes):
            notes += own_notes
            return rows
    sheet = _sheet(read_grid(path, known, reading.encoding, sheet_name, notes), reading, notes)
    for place, fault in sheet.faults.items():
        raise InputError(f"row {sheet.row_numbers[place]}: {fault}")
    cells = {column: pd.Series(column.cells, dtype=object) for column in sheet.columns}
    return Rows(cells, np.array(sheet.row_numbers))


def _sheet(grid: Grid, reading: Reading, notes: list[str]) -> Sheet:
    return sheet_of(grid, reading, notes, known=SalesHeadings(reading), may_be_empty=True)


def _parquet_rows(content: bytes, reading: Reading, notes: list[str]) -> Rows | None:
    """None leaves it to the tolerant reader to say what is wrong."""
    if not content.startswith(b"PAR1"):
        return None
    frame = parquet_table(content).to_pandas(ignore_metadata=True, use_threads=False)
    return rows_of_frame(frame, reading, notes)


def _regular_rows(content: bytes, reading: Reading, notes: list[str]) -> Rows | None:
    """A long CSV file with one row on each line, all equally wide. None for any other file."""
    if len(content) < 2 * _HEAD_BYTES or content.startswith(_BINARY):
        return None
    if reading.encoding or not content.isascii() or b"\0" in content:
        content = decode(content, reading.encoding, notes).encode(errors="replace")
    try:
        top = content[: content.rindex(b"\n", 0, _HEAD_BYTES) + 1].decode()
        grid = read_csv(top, SalesHeadings(reading))
        head = _sheet(grid, reading, notes)
        skipped = head.row_numbers[0] - 1
        names = [str(place + 1) for place in range(len(grid.rows[skipped]))]
        if head.faults or top.count("\n") != len(grid.rows):
            return None
        if b'"' in content and f'{grid.separator} "'.encode() in content:
            return None
        types = dict.fromkeys(names, pyarrow.string())
        for column in find_roles(head.columns, reading.columns).values():
            types[str(column.number)] = pyarrow.string() if _has_times(column.cells) else _CODED
        table = pyarrow.csv.read_csv(
            pyarrow.BufferReader(content),
            pyarrow.csv.ReadOptions(
                use_threads=False, block_size=2**20, skip_rows=skipped, column_names=names
            ),
            pyarrow.csv.ParseOptions(delimiter=grid.separator, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=types, check_utf8=False),
        )
        cells = {
            column: pd.Series(pd.arrays.ArrowExtensionArray(table[str(column.number)]))
            for column in head.columns
        }
    except (ValueError, LookupError, pyarrow.ArrowException):
        return None
    # A quote that never closes swallows lines.
    if b'"' in content and skipped + len(table) != content.count(b"\n") + (content[-1:] != b"\n"):
        return None
    return Rows(cells, np.arange(len(table)) + skipped + 1)


def _factorized(cells: pd.Series) -> tuple[Array, Any]:
    if getattr(cells.dtype, "pyarrow_dtype", None) != _CODED:
        codes, distinct = pd.factorize(cells)
        return codes, distinct
    whole = cells.array.__arrow_array__().unify_dictionaries().combine_chunks()
    return whole.indices.to_numpy().astype(np.intp), whole.dictionary


def _has_times(cells: Iterable[Any]) -> bool:
    return any(isinstance(cell, str) and ":" in cell for cell in cells)


def _without_times(cells: pd.Series) -> pd.Series:
    """Timestamps are nearly all distinct, and their days are few."""
    if isinstance(cells.dtype, pd.PeriodDtype):
        cells = cells.dt.start_time
    if cells.dtype.kind == "M":
        return cells.dt.tz_localize(None).dt.floor("D") if hasattr(cells.dt, "tz") else cells
    if not _has_times(cells.head(_HEAD_ROWS)) or pd.api.types.infer_dtype(cells) != "string":
        return cells
    texts = cells.astype(pd.ArrowDtype(pyarrow.string()))
    with suppress(pyarrow.ArrowInvalid):  # Where the cut falls within a letter.
        starts = pyarrow.compute.binary_slice(pyarrow.array(texts).cast("binary"), 0, _DAY_LETTERS)
        days = starts.fill_null(b"").dictionary_encode().cast(_CODED)
        coded = pd.Series(pd.arrays.ArrowExtensionArray(days))
        if all(map(_DAY_OF_TIMESTAMP.fullmatch, _factorized(coded)[1].tolist())):
            return coded
    return texts.str.replace(r"[T ]\d\d?:\d\d.*$", "", regex=True)
