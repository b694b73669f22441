"""Reads CSV, whatever its separator.

A first line like `sep=;` declares the separator. Otherwise each candidate is tried on the first
rows, and the one that brings out the most known headings wins, or else the most regular table.
"""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

from invopt.errors import InputError
from invopt.files.grids import MOST_CELLS, TITLE_ROWS, Grid, Recogniser, check_size
from invopt.files.text import count_lines, lines_of

SEPARATORS = ",;\t|"
_DECLARATION = re.compile(r'"?sep=([^"\r\n])"?[,;\t ]*(?=[\r\n])', re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?[0-9][0-9.,]*")
SAMPLE_LETTERS = 100_000
"""How much of the text the separator is detected from."""


def read_csv(text: str, recognise: Recogniser) -> Grid:
    """The text's cells, each as text."""
    separator, text = separator_and_rest(text, recognise)
    check_size(_count_cells(text, separator), 1)
    if '" ' in text:
        # A space after a closing quote is harmless; a quote that never closes would swallow rows.
        spaces = rf"(?: +(?![^{re.escape(separator)}\r\n]))?" if separator != " " else ""
        text = re.sub(f"({_quoted_cell(separator)}){spaces}", r"\1", text)
    rows: list[Sequence[Any]] = []
    try:
        rows.extend(_rows(lines_of(text), separator, strict=True))
    except csv.Error as error:
        raise InputError(
            f"row {len(rows) + 1} cannot be read ({error}). Check that its quotes close."
        ) from None
    return Grid(rows, separator=separator)


def separator_and_rest(text: str, recognise: Recogniser) -> tuple[str, str]:
    """The separator, and the text without its declaration.

    The line of a declaration stays, empty, so that the rows keep their numbers.
    """
    if declared := _DECLARATION.match(text):
        return declared[1], text[declared.end() :]
    return _separator(text[:SAMPLE_LETTERS], recognise), text


def _rows(lines: Iterator[str], separator: str, *, strict: bool = False) -> Iterator[list[str]]:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _quoted_cell(separator: str) -> str:
    """A regular expression for a cell in quotes, from the start of the cell."""
    return rf'(?<![^{re.escape(separator)}\r\n]) *+"(?:[^"]++|"")*+"'


def _count_cells(text: str, separator: str) -> int:
    """The number of cells, without parsing. Quotes are heeded only if it would be too many."""
    count = text.count(separator) + count_lines(text)
    if count > MOST_CELLS and '"' in text:
        for cell in re.finditer(_quoted_cell(separator), text):
            count -= cell[0].count(separator) + count_lines(cell[0]) - 1
    return count


def _separator(sample: str, recognise: Recogniser) -> str:
    """Detect the separator from the start of a text."""
    tops = {
        separator: list(islice(_rows(lines_of(sample), separator), TITLE_ROWS))
        for separator in SEPARATORS
        if separator in sample or separator == ","
    }
    if len(tops) == 1:
        return ","
    names = {separator: max(map(recognise, rows)) for separator, rows in tops.items()}
    if any(names.values()):
        return max(names, key=names.__getitem__)
    # In a tie the comma loses, because it also stands in numbers and in names.
    return max(reversed(tops), key=lambda separator: _regularity(tops[separator], separator))


def _regularity(rows: list[list[str]], separator: str) -> tuple[int, float]:
    """How many rows have the usual number of columns, and the share of cells that are numbers."""
    widths = Counter(len(row) for row in rows if len(row) > 1)
    if not widths:
        return 0, 1.0 if separator == "," else 0.0  # A single column is comma-separated.
    cells = [cell for row in rows for cell in row]
    return max(widths.values()), sum(bool(_NUMBER.fullmatch(cell)) for cell in cells) / len(cells)
