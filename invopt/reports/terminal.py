"""Renders a document on a terminal. No number is broken across lines."""

from __future__ import annotations

import re
import sys
import textwrap

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text as RichText

from invopt.reports.document import (
    Beside,
    Caveat,
    Document,
    FlagHint,
    Heading,
    LeadText,
    Note,
    Text,
    TextTable,
    Title,
)

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_NARROWEST_NAME = len("Mon 2027-01-04")
_GAP = 3
_EASY_WIDTH = 100
"""A wider table is hard to follow, even where it fits."""


def show(document: Document) -> None:
    """Print it on standard output. Blocks that only a page or a workbook can hold are left out."""
    for block in document:
        match block:
            case Title(text, status):
                _say(f"{text}: {status}" if status else text, "bold")
            case Heading(text):
                _say(f"\n{text}", "bold underline")
            case LeadText(paragraphs) | Text(paragraphs) if paragraphs:
                _say("\n".join(paragraphs))
            case Note(paragraphs) if paragraphs:
                _say("\n" + "\n".join(paragraphs))
            case FlagHint(text):
                _say(f"\n{text}")
            case Caveat(text):
                _say(f"\nWarning: {text}", "yellow")
            case TextTable():
                _show_table(block)
            case Beside(tables):
                show(list(tables))


def printable(text: str) -> str:
    """Without the control characters, with which users' text could steer the terminal."""
    return _CONTROL.sub("?", text)


def _plain(text: str, style: str = "") -> RichText:
    """Text that Rich does not take for its markup."""
    return RichText(printable(text), style)


def _console() -> Console:
    return Console(width=None if sys.stdout.isatty() else 200, highlight=False)


def _say(text: str, style: str = "") -> None:
    _console().print(_plain(text, style), soft_wrap=True)


def _show_table(table: TextTable) -> None:
    if not table.rows:
        return
    console, shown = _console(), table._replace(rows=table.rows[: table.most_rows])
    fit = _with_wrapped_names if table.wraps_names else fitted
    for part in fit(shown, console.width):
        with console.capture() as capture:
            title = part.title if table.title else ""
            console.print(_plain(f"\n{title}".rstrip(), "bold"), _rich_table(part), sep="\n")
        print("\n".join(line.rstrip() for line in capture.get().splitlines()))
    if left_out := len(table.rows) - len(shown.rows):
        _say(f" And {left_out:,} more. Write them all to a file with -o.")


def _rich_table(table: TextTable) -> RichTable:
    drawn = RichTable(box=box.SIMPLE_HEAD, show_header=bool(table.header), show_edge=False)
    for place in range(len(table.rows[0])):
        is_number = place in table.numeric
        drawn.add_column(
            _plain(table.header[place]) if table.header else "",
            justify="right" if is_number else "left",
            no_wrap=place == 0 and len(table.rows[0]) > 1,
            overflow="fold",
        )
    for row in table.rows:
        drawn.add_row(*map(_plain, row))
    return drawn


def _with_wrapped_names(table: TextTable, width: int) -> list[TextTable]:
    """Long names take several lines, so that an order's figures stay in one row if they can."""
    for most in range(width, _NARROWEST_NAME - 1, -1):
        cut = [[cell[:most] for cell in row] for row in table.rows]
        if len(parts := fitted(table._replace(rows=cut), width)) == 1:
            rows = [[textwrap.fill(cell, most) for cell in row] for row in table.rows]
            return [parts[0]._replace(rows=rows)]
    return fitted(table, width)


def fitted(table: TextTable, width: int) -> list[TextTable]:
    """A table of numbers, in parts that fit the width.

    Headings take several lines if they must. Then columns move on to further tables.
    """
    ends_in_numbers = table.header and len(table.header) - 1 in table.numeric
    if not ends_in_numbers or sum(_widths(table)) <= min(width, _EASY_WIDTH):
        return [table]
    table = _with_stacked_headings(table)
    widths = _widths(table)
    parts = [[0]]  # Each repeats the first column, which says what the row is.
    for place in range(1, len(widths)):
        if len(parts[-1]) > 1 and sum(widths[each] for each in (*parts[-1], place)) > width:
            parts.append([0])
        parts[-1].append(place)
    return [
        TextTable(
            table.title if part is parts[0] else f"{table.title}, continued",
            [table.header[place] for place in part],
            [[row[place] for place in part] for row in table.rows],
            [new for new, place in enumerate(part) if place in table.numeric],
        )
        for part in parts
    ]


def _widths(table: TextTable) -> list[int]:
    return [
        _GAP + max(map(cell_len, [*heading.splitlines(), *cells]))
        for heading, *cells in zip(table.header, *table.rows, strict=True)
    ]


def _with_stacked_headings(table: TextTable) -> TextTable:
    """With each heading in several lines, of which its unit starts one."""
    header = []
    for heading, *cells in zip(table.header, *table.rows, strict=True):
        width = max(11, *map(cell_len, cells))
        label_and_unit = re.split(r" (?=\()", heading, maxsplit=1)
        lines = (textwrap.fill(part, width, break_long_words=False) for part in label_and_unit)
        header.append("\n".join(lines))
    return table._replace(header=header)
