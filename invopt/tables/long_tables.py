"""Tables of millions of rows, kept as whole columns in pandas and Arrow.

Such a table has few distinct cells, so its columns are dictionary-encoded (`Coded`): each distinct
cell is read once, by the same code as in a short table, and NumPy spreads the result over the rows.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.compute

from invopt.files.grids import grid_of_frame
from invopt.files.sources import binary_suffix, parquet_table, suffix_of
from invopt.files.text import read_bytes
from invopt.numerics import Array
from invopt.tables.columns import Column
from invopt.tables.headings import HeaderRecogniser, Schema, match_headings
from invopt.tables.layout import rows_of_named_grid
from invopt.tables.options import Reading
from invopt.tables.regular_csv import HEAD_ROWS, read_regular
from invopt.tables.rows import Rows

_DAY = r"(?:\d{4}[-/]\d\d[-/]\d\d|\d\d[-./]\d\d[-./]\d{4})"
_DAY_LETTERS, _MINUTE_LETTERS = len("2027-01-04"), len("2027-01-04 09:30")
_TIME = r"[T ]\d\d?:\d\d"
_FEW_VALUES = 10


class Coded(NamedTuple):
    """A column with its distinct cells, the last of them empty, and each row's place among them."""

    column: Column
    codes: Array
    """That of an empty cell may be -1."""

    def where(self, holds: Callable[[Any], bool]) -> Array:
        """For each row, whether a function of its cell is true."""
        found = np.array([holds(cell) for cell in self.column.cells], bool)
        if not found[:-1].any():
            return np.asarray((self.codes < 0) & found[-1])
        return np.asarray(found[self.codes])

    def cell(self, row: int) -> Any:
        return self.column.cells[self.codes[row]]


def long_rows_of_file(file: Path, schema: Schema, reading: Reading) -> Rows | None:
    """The rows of Parquet, or of a regular CSV file. None leaves it to the tolerant reader."""
    content = read_bytes(file)
    suffix = binary_suffix(content) or suffix_of(file)
    if suffix == ".parquet":
        # Beside an empty cell, pandas would round long codes to floats.
        frame = parquet_table(content).to_pandas(
            ignore_metadata=True, use_threads=False, integer_object_nulls=True
        )
        return long_rows_of_frame(frame, schema)
    if suffix not in (".csv", ".tsv", ".txt"):
        return None

    def repeating(columns: list[Column]) -> list[Column]:
        """Those with a role or with few values, but for timestamps."""
        used = match_headings(columns, schema, reading).columns.values()
        few = [c for c in columns if c.cells[0] and len(set(c.cells)) <= _FEW_VALUES]
        return [column for column in (*used, *few) if ":" not in str(column.cells[0])]

    notes: list[str] = []
    table = read_regular(content, reading, HeaderRecogniser(schema, reading), repeating, notes)
    if table is None:
        return None
    series = {column: _series(texts) for column, texts in table.cells.items()}
    return Rows(schema, list(series), table.row_numbers, notes, series=series)


def long_rows_of_frame(frame: pd.DataFrame, schema: Schema) -> Rows:
    """The rows of a frame. An index of dates, or one with a name, counts as a column."""
    if isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex) and frame.index.name is None:
        frame = frame.rename_axis("date")
    if levels := [name for name in frame.index.names if name is not None and name not in frame]:
        frame = frame.reset_index(levels)[[*frame.columns, *levels]]
    if list(frame.columns) == list(range(frame.shape[1])):  # As pandas reads a file with no header.
        frame = frame.set_axis([""] * frame.shape[1], axis=1)
    head = rows_of_named_grid(grid_of_frame(frame.head(HEAD_ROWS)), schema)
    series = {column: frame.iloc[:, column.number - 1] for column in head.columns}
    return Rows(schema, head.columns, np.arange(len(frame)) + 1, head.notes, series=series)


def take_rows(rows: Rows, places: Array) -> None:
    """Keep only these rows of a long table's columns."""
    series = {}
    for column, whole in rows.series.items():
        cells = whole.iloc[places]
        if _is_coded(cells):  # The dictionary must lose the cells that no row has any more.
            codes, distinct = _factorized(cells)
            left = pyarrow.array(codes, mask=codes < 0).dictionary_encode()
            texts = distinct.take(left.dictionary)
            cells = _series(pyarrow.DictionaryArray.from_arrays(left.indices, texts))
        head = grid_of_frame(cells.head(HEAD_ROWS).to_frame("cells")).rows[1:]
        series[replace(column, cells=_tidied([cell for (cell,) in head]))] = cells
    rows.columns, rows.series = list(series), series


def _tidied(cells: list[Any]) -> list[Any]:
    return [(cell.strip() or None) if isinstance(cell, str) else cell for cell in cells]


def encode(rows: Rows, column: Column, *, is_date: bool = False) -> Coded:
    """A column with each distinct cell once. Dates lose their times of day."""
    cells = rows.series[column] if rows.series else pd.Series(column.cells, dtype=object)
    if is_date:
        cells = _without_times(cells)
    try:
        codes, distinct = _factorized(cells)
    except (TypeError, pyarrow.ArrowException):  # Lists, which are then refused as text.
        codes, distinct = pd.factorize(cells.map(str, na_action="ignore"))
    return Coded(replace(column, cells=[*_tidied(distinct.tolist()), None]), codes)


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
    """Timestamps cut down to their days: the former are nearly all distinct, the latter few."""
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
    # Where every day is equally long, a cut is several times as fast as a replacement. Days and
    # minutes repeat, so only the distinct ones need to be looked at.
    letters = texts.cast("binary")
    days = pyarrow.compute.binary_slice(letters, 0, _DAY_LETTERS).dictionary_encode()
    times = pyarrow.compute.binary_slice(letters, _DAY_LETTERS, _MINUTE_LETTERS)
    if _all_match(days, f"^{_DAY}$") and _all_match(times, f"^(?:{_TIME}|$)"):
        return days.cast(pyarrow.dictionary(pyarrow.int32(), pyarrow.string()))
    return pyarrow.compute.replace_substring_regex(texts, f"(?s){_TIME}.*", "").dictionary_encode()


def _all_match(texts: Any, pattern: str) -> bool:
    distinct = pyarrow.compute.unique(texts).cast("binary")
    return bool(
        pyarrow.compute.all(pyarrow.compute.match_substring_regex(distinct, pattern)).as_py()
    )
