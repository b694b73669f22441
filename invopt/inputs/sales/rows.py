"""The rows of a file or a frame as whole columns, so that each distinct cell is read only once."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.compute

from invopt.errors import InputError, first_few
from invopt.files.grids import TABLE_SUFFIXES, grid_of_frame
from invopt.files.sources import binary_suffix, parquet_table, read_grid, suffix_of
from invopt.files.text import read_bytes
from invopt.inputs.sales.headings import SalesHeadings, find_roles
from invopt.numerics import Array
from invopt.tables.headers import Column
from invopt.tables.layout import sheet_of
from invopt.tables.reading import Reading, listed, split_sheet
from invopt.tables.regular_csv import HEAD_ROWS, read_regular

_DAY = r"(?:\d{4}[-/]\d\d[-/]\d\d|\d\d[-./]\d\d[-./]\d{4})"
_DAY_LETTERS = len("2027-01-04")
_TIME = r"[T ]\d\d?:\d\d"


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
    head = sheet_of(grid_of_frame(frame.head(HEAD_ROWS)), reading, notes, is_frame=True)
    cells = {column: frame.iloc[:, column.number - 1] for column in head.columns}
    return Rows(cells, np.arange(len(frame)) + 1)


def rows_of_file(path: Path, reading: Reading, notes: list[str]) -> Rows:
    path, sheet_name = split_sheet(path)
    sheet_name, known = sheet_name or reading.sheet, SalesHeadings(reading)
    if (suffix := suffix_of(path)) not in TABLE_SUFFIXES:
        raise InputError(f"it is not a table. Use one of {', '.join(TABLE_SUFFIXES)}.")
    if sheet_name is None and (rows := _whole_columns(path, suffix, reading, notes)):
        return rows
    grid = read_grid(path, known, reading.encoding, sheet_name, notes)
    sheet = sheet_of(grid, reading, notes, known=known, may_be_empty=True)
    for place, fault in sheet.faults.items():
        raise InputError(f"row {sheet.row_numbers[place]}: {fault}")
    cells = {column: pd.Series(column.cells, dtype=object) for column in sheet.columns}
    return Rows(cells, np.array(sheet.row_numbers))


def _whole_columns(path: Path, suffix: str, reading: Reading, notes: list[str]) -> Rows | None:
    """Parquet, or a regular CSV file. None leaves it to the tolerant reader."""
    content = read_bytes(path)
    suffix = binary_suffix(content) or suffix
    if suffix == ".parquet":
        # Beside an empty cell, pandas would round long codes to floats.
        frame = parquet_table(content).to_pandas(
            ignore_metadata=True, use_threads=False, integer_object_nulls=True
        )
        return rows_of_frame(frame, reading, notes)
    if suffix not in (".csv", ".tsv", ".txt"):
        return None
    repeating = partial(_repeating, reading)
    if not (table := read_regular(content, reading, SalesHeadings(reading), repeating, notes)):
        return None
    cells = {column: _series(texts) for column, texts in table.cells.items()}
    return Rows(cells, table.row_numbers)


def _repeating(reading: Reading, columns: list[Column]) -> list[Column]:
    """Those with a role, but for timestamps."""
    used = find_roles(columns, reading.columns).values()
    return [column for column in used if ":" not in str(column.cells[0])]


def _is_coded(cells: pd.Series) -> bool:
    return isinstance(getattr(cells.dtype, "pyarrow_dtype", None), pyarrow.DictionaryType)


def _factorized(cells: pd.Series) -> tuple[Array, Any]:
    if not _is_coded(cells):
        codes, distinct = pd.factorize(cells)
        return codes, distinct
    whole = cells.array.__arrow_array__().unify_dictionaries().combine_chunks()
    return whole.indices.cast("int64").fill_null(-1).to_numpy(), whole.dictionary


def _series(texts: Any) -> pd.Series:
    return pd.Series(pd.arrays.ArrowExtensionArray(texts))


def _without_times(cells: pd.Series) -> pd.Series:
    """Timestamps are nearly all distinct, and their days are few."""
    if isinstance(cells.dtype, pd.PeriodDtype):
        cells = cells.dt.start_time
    if cells.dtype.kind == "M":
        return cells.dt.tz_localize(None).dt.floor("D") if hasattr(cells.dt, "tz") else cells
    if _is_coded(cells):
        codes, distinct = _factorized(cells)
        if distinct.type != pyarrow.string() or not _has_times(distinct):
            return cells
        return _series(_days(distinct).take(pyarrow.array(codes, mask=codes < 0)))
    if pd.api.types.infer_dtype(cells) != "string":
        return cells
    try:
        texts = pyarrow.array(cells, pyarrow.string(), from_pandas=True)
    except UnicodeError:  # Half a surrogate pair, which JSON allows.
        return cells
    return _series(_days(texts)) if _has_times(texts[:HEAD_ROWS]) or _has_times(texts) else cells


def _has_times(texts: Any) -> bool:
    return bool(pyarrow.compute.any(pyarrow.compute.match_substring(texts, ":")).as_py())


def _days(texts: Any) -> Any:
    # Where every day is equally long, a cut is several times as fast as a replacement.
    is_usual = pyarrow.compute.match_substring_regex(texts, f"^{_DAY}(?:{_TIME}|$)")
    if pyarrow.compute.all(is_usual).as_py():
        days = pyarrow.compute.binary_slice(texts.cast("binary"), 0, _DAY_LETTERS)
        return days.dictionary_encode().cast(pyarrow.dictionary(pyarrow.int32(), pyarrow.string()))
    return pyarrow.compute.replace_substring_regex(texts, f"(?s){_TIME}.*", "").dictionary_encode()
