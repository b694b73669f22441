"""A dated plan as a file: a workbook for the buyer, a table for programs, or a page."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from invopt.files.writing import write_frame
from invopt.problems.result import PortfolioResult, Result


def write(output: Path, result: Result | PortfolioResult) -> None:
    """For any of FRAME_SUFFIXES. Without a plan it still writes, so no old orders stay behind."""
    if output.suffix.lower() == ".xlsx":
        from invopt.files.workbooks.forms import write_sheets
        from invopt.reports.dated.workbook import sheets

        write_sheets(output, sheets(result))
    else:
        from invopt.reports.dated.schedule import schedule_frame

        write_frame(output, schedule_frame(result))


def page(title: str, result: Result | PortfolioResult, account: Sequence[str] = ()) -> str:
    """`account` says how the tables were read."""
    from invopt.reports.dated_page import dated_page

    return dated_page(title, result, account)
