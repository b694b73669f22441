"""Writes a result to the file of `-o`, in the format that the file's name ends in."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

from invopt.files.writing import FRAME_SUFFIXES, PAGE_SUFFIXES, to_json, write_frame, write_text
from invopt.reports.common import Description

RESULT_SUFFIXES = (".json", *FRAME_SUFFIXES)


def is_json(path: Path | None) -> bool:
    return path is not None and path.suffix.lower() == ".json"


def write_result(path: Path, description: Description, data: Callable[[], Any]) -> None:
    """`data` gives what a JSON file holds. It is called only for one, since it can be slow."""
    if is_json(path):
        write_text(path, [to_json(data()), "\n"])
    else:
        write_description(path, description)


def write_description(path: Path, description: Description) -> None:
    """As a page, a workbook or a table."""
    suffix = path.suffix.lower()
    if suffix in PAGE_SUFFIXES:
        from invopt.reports.pages import page

        write_text(path, [page(description.report())])
    elif suffix == ".xlsx" and (sheets := description.sheets()):
        from invopt.reports.workbook import write_sheets

        write_sheets(path, sheets)
    else:
        write_frame(path, description.frame())
