"""Renders documents as the sheets of an xlsx workbook."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from invopt.files.workbooks.sheet_columns import SheetColumn, SheetTable
from invopt.files.workbooks.writing import OutputSheet, SheetLine, write_workbook
from invopt.reports.document import (
    Block,
    Caveat,
    Heading,
    LeadText,
    Note,
    SheetDocument,
    Text,
    TextTable,
)


def write_sheets(path: Path, sheets: Sequence[SheetDocument]) -> None:
    worksheets = []
    for name, blocks, layout in sheets:
        parts = [part for block in blocks for part in _parts(block)]
        worksheets.append(OutputSheet(name, parts, layout))
    write_workbook(path, worksheets)


def _parts(block: Block) -> Sequence[SheetLine | SheetTable]:
    """Nothing for a block that only a terminal or a page can hold."""
    match block:
        case Heading(text):
            return [SheetLine(text, is_heading=True)]
        case LeadText(paragraphs) | Text(paragraphs) | Note(paragraphs):
            return [SheetLine(text) for text in paragraphs]
        case Caveat(text):
            return [SheetLine(f"Warning: {text}")]
        case TextTable(_, header, rows) if rows:
            columns = zip(header, zip(*rows, strict=True), strict=True)
            return [SheetTable([SheetColumn.of_text(*each) for each in columns])]
        case SheetTable():
            return [block]
    return []
