"""A document is a list of blocks: what is to be said, and nothing of how it looks.

All text in a block is plain, so a renderer escapes all of it and users' text stays text.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

from invopt.files.workbooks.sheet_columns import SheetLayout, SheetTable

MOST_ROWS = 300
"""A terminal prints no more of a table, unless the table says otherwise."""


class Title(NamedTuple):
    text: str
    status: str = ""


class Heading(NamedTuple):
    text: str


class LeadText(NamedTuple):
    """The answer itself, which a page sets off from the rest."""

    paragraphs: Sequence[str]


class Text(NamedTuple):
    paragraphs: Sequence[str]


class Note(NamedTuple):
    """Text that follows a table."""

    paragraphs: Sequence[str]


class Caveat(NamedTuple):
    """A warning."""

    text: str


class TextTable(NamedTuple):
    """A table of text. One without rows is left out."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    numeric: Sequence[int] = ()
    """The columns to align on the right."""
    most_rows: int | None = MOST_ROWS
    """How many a terminal prints; None for all."""
    wraps_names: bool = False
    """Whether a narrow terminal wraps long names before it splits the table into several."""


class Beside(NamedTuple):
    """Tables that stand side by side where there is room."""

    tables: Sequence[TextTable]


class Stacked(NamedTuple):
    """Tables with the same columns. A terminal saves lines by showing the header once."""

    tables: Sequence[TextTable]


class FlagHint(NamedTuple):
    """Advice on the command's flags, which only a terminal shows."""

    text: str


class Bullets(NamedTuple):
    lines: Sequence[str]


class Folded(NamedTuple):
    """A long table, of which a page shows the title until the reader opens it."""

    table: TextTable
    is_open: bool


class ItemList(NamedTuple):
    """A row for each item, which the reader of a page can filter, sort and open."""

    table: TextTable
    faults: Sequence[str]
    """For each row, why it has no plan, or else ""."""
    notes: Sequence[str]
    """What each row opens to."""


class Plot(NamedTuple):
    """It is not drawn until it is needed. `kind` is a key of `plots.figures.DRAWINGS`."""

    kind: str
    subject: Any


Block: TypeAlias = (
    Title | Heading | LeadText | Text | Note | Caveat | TextTable | Beside
    | Stacked | FlagHint  # For a terminal.
    | Bullets | Folded | ItemList | Plot  # For a page.
    | SheetTable  # For a workbook: its cells are numbers and dates, and not their words.
)  # fmt: skip
Document: TypeAlias = list[Block]


class SheetDocument(NamedTuple):
    """The document of one sheet of a workbook."""

    name: str
    blocks: Document
    layout: SheetLayout = "form"


def caveats(warnings: Iterable[str]) -> Document:
    return [Caveat(warning) for warning in warnings]


def section(
    title: str,
    paragraphs: Sequence[str],
    tables: Iterable[TextTable] = (),
    notes: Sequence[str] = (),
) -> Document:
    """A heading, its text, its tables, and the notes on those."""
    return [Heading(title), Text(paragraphs), Beside(in_one_piece(tables)), Note(notes)]


def in_one_piece(tables: Iterable[TextTable], most_rows: int | None = MOST_ROWS) -> list[TextTable]:
    """The tables, marked so that a terminal keeps each row's figures together if it can."""
    return [table._replace(wraps_names=True, most_rows=most_rows) for table in tables]
