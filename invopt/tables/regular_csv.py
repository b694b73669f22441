"""Reads a long, regular CSV file with pyarrow, to the very cells that the tolerant reader gives.

Regular means one row on each line, all equally wide, with quotes only around whole cells. Any other
file is left to the tolerant reader, which alone decides what is refused, and with which words.
"""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Callable, Collection, Iterable
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pyarrow
import pyarrow.compute as arrow
import pyarrow.csv

from invopt.files.delimited import SAMPLE_LETTERS, SEPARATORS, read_csv, separator_and_rest
from invopt.files.grids import MOST_CELLS, TITLE_ROWS
from invopt.files.text import as_utf8
from invopt.numerics import Array
from invopt.tables.columns import Column
from invopt.tables.headings import HeaderRecogniser
from invopt.tables.layout import rows_of_grid
from invopt.tables.options import Reading

HEAD_ROWS = 100
"""At least so many rows go through the tolerant reader, which finds the header and the columns."""
_HEAD_LINES = 2 * TITLE_ROWS + HEAD_ROWS
_MOST_BYTES_A_LETTER = 4
_CODED = pyarrow.dictionary(pyarrow.int32(), pyarrow.string())

Chooser = Callable[[list[Column]], Iterable[Column]]


class RegularTable(NamedTuple):
    cells: dict[Column, Any]
    """Arrow's texts, with null for an empty cell. The columns hold only their first cells."""
    row_numbers: Array


def read_regular(
    content: bytes, reading: Reading, known: HeaderRecogniser, repeating: Chooser, notes: list[str]
) -> RegularTable | None:
    """A regular file's whole columns. None, and no notes, for a file that is short or not regular.

    `repeating` chooses the columns with few distinct cells, which come dictionary-encoded.
    """
    own_notes: list[str] = []
    try:
        content = as_utf8(content, reading.encoding, own_notes)
        table = _read(content, reading, known, repeating, own_notes)
    except (ValueError, pyarrow.ArrowException):
        return None
    if table:
        notes += own_notes
    return table


def _read(
    content: bytes, reading: Reading, known: HeaderRecogniser, repeating: Chooser, notes: list[str]
) -> RegularTable | None:
    top = b"".join(islice(io.BytesIO(content), _HEAD_LINES))
    if len(top) == len(content):
        return None
    sample = content[: _MOST_BYTES_A_LETTER * SAMPLE_LETTERS].decode(errors="ignore")
    separator, _ = separator_and_rest(sample, known)
    if separator not in SEPARATORS or not _has_plain_quotes(content, separator):
        return None
    grid = read_csv(top.decode(), known)
    head = rows_of_grid(grid, known, reading, notes)
    if grid.separator != separator or len(grid.rows) != _HEAD_LINES:
        return None
    if head.faults or len(head) < HEAD_ROWS:
        return None
    skipped = int(head.row_numbers[0]) - 1
    width = len(grid.rows[skipped])
    lines = np.count_nonzero(
        np.frombuffer(content, np.uint8) == ord("\n")
    )  # bytes.count is slower.
    if not content.endswith(b"\n"):
        lines += 1
    if width < max(map(len, grid.rows)) or lines * width > MOST_CELLS:
        return None

    coded = {column.number - 1 for column in repeating(head.columns)}
    columns = _columns(content, separator, skipped, width, coded)
    if skipped + len(columns[0]) != lines:  # A lone carriage return ends a row too.
        return None
    if any(_longest(cells) > csv.field_size_limit() for cells in columns):
        return None
    columns = list(map(_tidied, columns))
    # A column without a title may begin below the head.
    unseen = set(range(width)) - {column.number - 1 for column in head.columns}
    if any(columns[place].null_count < len(columns[place]) for place in unseen):
        return None
    if _has_merged_heading(columns):
        return None
    numbers = np.arange(len(columns[0])) + skipped + 1
    if all(cells.null_count for cells in columns):
        is_filled = np.logical_or.reduce([np.asarray(cells.is_valid()) for cells in columns])
        columns, numbers = [cells.filter(is_filled) for cells in columns], numbers[is_filled]
    return RegularTable({column: columns[column.number - 1] for column in head.columns}, numbers)


def _has_plain_quotes(content: bytes, separator: str) -> bool:
    """Whether quotes stand only around whole cells, each within one line.

    Arrow reads "5"000 as 5000, keeps a quote that follows a space, and lets one stay open.
    """
    if b'"' not in content:
        return True
    mark = re.escape(separator)
    quoted, bare = r'"(?:[^"\r\n]|"")*"', rf' *(?:[^ "{mark}\r\n][^{mark}\r\n]*)?'
    cell = f"(?:{quoted}|{bare})"
    # Arrow's expressions take linear time, and the array shares the content's memory.
    ends = pyarrow.py_buffer(np.array([0, len(content)], np.int64))
    buffers = [None, ends, pyarrow.py_buffer(content)]
    whole = pyarrow.Array.from_buffers(pyarrow.large_binary(), 1, buffers)
    pattern = rf"\A{cell}(?:(?:{mark}|\r?\n){cell})*\z"
    return bool(arrow.match_substring_regex(whole, pattern)[0].as_py())


def _columns(
    content: bytes, separator: str, skipped: int, width: int, coded: Collection[int]
) -> list[Any]:
    """Every cell as text, by column. An empty line is a row of empty cells.

    Raises ArrowInvalid for a row of another width.
    """
    types = {str(place): _CODED if place in coded else pyarrow.string() for place in range(width)}
    table = pyarrow.csv.read_csv(
        pyarrow.BufferReader(content),
        pyarrow.csv.ReadOptions(
            use_threads=False, block_size=2**20, skip_rows=skipped, column_names=list(types)
        ),
        pyarrow.csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
        pyarrow.csv.ConvertOptions(column_types=types, check_utf8=False),
    )
    return [cells.combine_chunks() for cells in table.unify_dictionaries().columns]


def _texts(cells: Any) -> Any:
    """Each text of a column, at least once."""
    return cells.dictionary if cells.type == _CODED else cells


def _longest(cells: Any) -> int:
    return int(arrow.max(arrow.binary_length(_texts(cells))).as_py())


def _tidied(cells: Any) -> Any:
    """The cells without spaces around them, and null where nothing is left."""
    if _is_tidy(_texts(cells)):
        return cells
    texts = arrow.utf8_trim_whitespace(_texts(cells))
    texts = arrow.if_else(arrow.equal(texts, ""), None, texts)
    return texts.dictionary_encode().take(cells.indices) if cells.type == _CODED else texts


def _is_tidy(texts: Any) -> bool:
    """Whether each begins and ends in visible ASCII, which is far quicker to see than to trim."""
    _, offsets, letters = texts.buffers()
    edges = np.frombuffer(offsets, np.int32, len(texts) + 1, 4 * texts.offset)
    if not np.diff(edges).all():
        return False
    signed = np.frombuffer(letters, np.int8)  # Beyond ASCII, a byte is negative.
    return bool(min(signed[edges[:-1]].min(), signed[edges[1:] - 1].min()) > ord(" "))


def _has_merged_heading(columns: list[Any]) -> bool:
    """Whether a row only repeats its first cell, which the tolerant reader may count once."""
    if len(columns) < 3:
        return False
    # Two full columns with no text in common rule it out, and their dictionaries are short.
    full = [cells.dictionary for cells in columns if cells.type == _CODED and not cells.null_count]
    if len(full) > 1 and not arrow.any(arrow.is_in(full[0], full[1])).as_py():
        return False
    first, second, *others = columns
    repeats = arrow.equal(first, second)
    for cells in others:
        if not arrow.any(repeats).as_py():
            return False
        repeats = arrow.and_(repeats, arrow.equal(first, cells).fill_null(True))
    return bool(arrow.any(repeats).as_py())
