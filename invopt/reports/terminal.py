"""Renders a document on a terminal. No number or date is broken across lines."""

from __future__ import annotations

import re
import shutil
import sys
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise

from rich import box
from rich.align import VerticalAlignMethod
from rich.cells import cell_len
from rich.console import Console, JustifyMethod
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
    Stacked,
    Text,
    TextTable,
    Title,
    in_one_piece,
)
from invopt.reports.text import DATE

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_NARROWEST_NAME = len("Mon 2027-01-04")
_GAP = 3
_EASY_WIDTH = 100
"""A wider table is hard to follow, even where it fits."""
_WIDE_PIPE = 200
_SCREEN_OF_A_PIPE = (80, 40)
"""Columns and lines, unless COLUMNS and LINES say otherwise."""


def show(document: Document) -> None:
    """Print it on standard output. Blocks that only a page or a workbook can hold are left out.

    A pipe gets each paragraph in one line.
    """
    is_terminal = sys.stdout.isatty()
    console = Console(width=None if is_terminal else _WIDE_PIPE, highlight=False)
    print(_Printer(console, wraps=is_terminal).text_of(document), end="")


def show_on_one_screen(documents: Iterable[Document]) -> None:
    """Print the first that leaves room for the prompt, or else the last."""
    width, height = shutil.get_terminal_size(_SCREEN_OF_A_PIPE)
    printer, text = _Printer(Console(width=width, highlight=False), wraps=True, is_tight=True), ""
    for document in documents:
        if (text := printer.text_of(document)).count("\n") < height:
            break
    print(text, end="")


def wrapped(text: str, width: int) -> str:
    """In lines that break at spaces, but not at the one within a date."""
    lines = DATE.sub(lambda date: date[0].replace(" ", "\0"), text).split("\n")
    filled = []
    for line in lines:
        indent = "    " if line.startswith(" ") else ""
        filled.append(textwrap.fill(line, width, subsequent_indent=indent, break_on_hyphens=False))
    return "\n".join(filled).replace("\0", " ")


def printable(text: str) -> str:
    """Without the control characters, with which users' text could steer the terminal."""
    return _CONTROL.sub("?", text)


def _plain(text: str, style: str = "") -> RichText:
    """Text that Rich does not take for its markup."""
    return RichText(printable(text), style)


@dataclass
class _Printer:
    console: Console
    wraps: bool
    is_tight: bool = False
    """Whether it saves the empty lines between warnings."""

    def text_of(self, document: Document) -> str:
        with self.console.capture() as capture:
            self._blocks(document)
        return "".join(f"{line.rstrip(' ')}\n" for line in capture.get().split("\n")[:-1])

    def _blocks(self, document: Document) -> None:
        for before, block in pairwise([None, *document]):
            match block:
                case Title(text, status):
                    self._say(f"{text}: {status}" if status else text, "bold")
                case Heading(text):
                    self._say(f"\n{text}", "bold underline")
                case LeadText(paragraphs) | Text(paragraphs) if paragraphs:
                    self._say("\n".join(paragraphs))
                case Note(paragraphs) if paragraphs:
                    self._say("\n" + "\n".join(paragraphs))
                case FlagHint(text):
                    self._say(f"\n{text}")
                case Caveat(text):
                    space = "" if self.is_tight and isinstance(before, Caveat) else "\n"
                    self._say(f"{space}Warning: {text}", "yellow")
                case TextTable():
                    self._table(block)
                case Beside(tables):
                    self._blocks(list(tables))
                case Stacked(tables) if tables:
                    self._stacked(tables)

    def _say(self, text: str, style: str = "") -> None:
        text = wrapped(printable(text), self.console.width) if self.wraps else text
        self.console.print(_plain(text, style), soft_wrap=True)

    def _table(self, table: TextTable) -> None:
        if not table.rows:
            return
        shown = table._replace(rows=table.rows[: table.most_rows])
        fit = _with_wrapped_names if table.wraps_names else fitted
        for part in fit(shown, self.console.width):
            self._say(f"\n{part.title}" if table.title else "", "bold")
            self.console.print(_rich_table(part))
        if left_out := len(table.rows) - len(shown.rows):
            self._say(f" And {left_out:,} more. Write them all to a file with -o.")

    def _stacked(self, tables: Sequence[TextTable]) -> None:
        """With narrow gaps and headings of two lines. The first column wraps if it must."""
        header, numeric = list(map(_in_two_lines, tables[0].header)), tables[0].numeric
        rows = [row for table in tables for row in table.rows]
        widths = [each - _GAP for each in _widths(TextTable("", header, rows))]
        room = self.console.width - sum(widths[1:]) - 2 * len(widths)
        if room < min(widths[0], _NARROWEST_NAME):
            self._blocks([*in_one_piece(tables, most_rows=None)])
            return
        widths[0] = min(widths[0], room)

        def draw(rows: Sequence[Sequence[str]], vertical: VerticalAlignMethod) -> None:
            drawn = RichTable(box=None, show_header=False)
            for place, width in enumerate(widths):
                side: JustifyMethod = "right" if place in numeric else "left"
                drawn.add_column(justify=side, vertical=vertical, width=width, overflow="fold")
            for row in rows:
                drawn.add_row(*map(_plain, row))
            self.console.print(drawn)

        draw([header], "bottom")
        self._say("─" * (sum(widths) + 2 * len(widths)))
        for table in tables:
            if table.title:
                self._say(table.title, "bold")
            draw(table.rows, "top")


def _in_two_lines(heading: str) -> str:
    return "\n".join(heading.rsplit(" ", 1))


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
            rows = [[wrapped(printable(cell), most) for cell in row] for row in table.rows]
            return [parts[0]._replace(rows=rows)]
    return fitted(table, width)


def fitted(table: TextTable, width: int) -> list[TextTable]:
    """A table of numbers, in parts that fit the width.

    Headings take several lines if they must. Then columns move on to further tables.
    """
    ends_in_numbers = table.header and len(table.header) - 1 in table.numeric
    can_split = ends_in_numbers or (table.header and table.wraps_names)
    if not can_split or sum(_widths(table)) <= min(width, _EASY_WIDTH):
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
