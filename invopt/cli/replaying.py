"""What `invopt replay` does."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from invopt.bulk.workers import in_processes
from invopt.cli import terminal
from invopt.cli.fitting import read_and_tell
from invopt.cli.options import NO_OPTIMUM
from invopt.cli.running import progress
from invopt.cli.table_run import tell_what_was_read
from invopt.errors import InputError
from invopt.files.writing import (
    FRAME_SUFFIXES,
    PAGE_SUFFIXES,
    PICTURE_SUFFIXES,
    check_target,
    frame_records,
    to_json,
    write_frame,
    write_text,
)
from invopt.inputs.records import Settings
from invopt.inputs.sales.headings import ROLES
from invopt.problems.result import FORMAT
from invopt.reports.replay import sections, title_of
from invopt.studies.replay.comparison import replay_all
from invopt.studies.replay.items import read_items
from invopt.tables.reading import Reading

if TYPE_CHECKING:
    import pandas as pd

_MOST_PRODUCTS = 20


def replay(
    file: Path,
    sales: Path,
    settings: Settings,
    reading: Reading,
    date_order: str | None,
    output: Path | None,
    *,
    as_json: bool,
    workers: int,
) -> None:
    """The reading flags are for the sales; joins, and columns that sales lack, for the items."""
    if str(file) == str(sales) == "-":
        raise InputError("FILE and --sales cannot both be standard input. Give a file for one.")
    check_target(output, (".json", *FRAME_SUFFIXES, *PICTURE_SUFFIXES, *PAGE_SUFFIXES))
    of_items = {n: h for n, h in reading.columns.items() if n in settings.under("dated").parameters}
    of_items = {name: heading for name, heading in of_items.items() if name not in ROLES}
    of_sales = {name: heading for name, heading in reading.columns.items() if name not in of_items}
    for_items = Reading(None, None, None, reading.repeated_columns, of_items, reading.joins)
    items = read_items(file, settings, for_items)
    tell_what_was_read(items.source or file, items.table, items.remarks)
    records = read_and_tell(sales, replace(reading, columns=of_sales, joins=()), date_order)

    with progress(len(items.entries)) as advance:

        def run(work: Any, jobs: Any) -> Iterator[Any]:
            for done in in_processes(workers, work, jobs) if workers > 1 else map(work, jobs):
                advance(1)
                yield done

        try:
            days = replay_all(items, records, run)
        except InputError as error:
            if all(str(file) in fault for fault in error.faults):
                raise
            raise error.within(file) from None
    if output:
        _write(output, days)
    if as_json:
        sys.stdout.write(_document(days))
    else:
        _show(days)
    if faults := days.attrs["not_replayed"]:
        terminal.tell(f"{len(faults):,} of {len(items.entries):,} could not be replayed.")
        raise typer.Exit(NO_OPTIMUM)


def _bare(days: pd.DataFrame) -> pd.DataFrame:
    """pandas copies `attrs` at every step."""
    bare = days.copy(deep=False)
    bare.attrs = {}
    return bare


def _document(days: pd.DataFrame) -> str:
    rows = list(frame_records(_bare(days)))
    return to_json({"format": FORMAT, **days.attrs, "schedule": rows}) + "\n"


def _write(output: Path, days: pd.DataFrame) -> None:
    suffix = output.suffix.lower()
    if suffix in PICTURE_SUFFIXES:
        from invopt.reports.figures import save
        from invopt.reports.replay_plots import replay_figure

        save(replay_figure(days), output)
    elif suffix in PAGE_SUFFIXES:
        from invopt.reports.replay_page import replay_page

        write_text(output, [replay_page(days)])
    elif suffix == ".json":
        write_text(output, [_document(days)])
    else:
        write_frame(output, _bare(days))


def _show(days: pd.DataFrame) -> None:
    terminal.say(f"Replay of {title_of(days) or 'the sales'}", "bold")
    for section in sections(days):
        terminal.show_section(section, _MOST_PRODUCTS)
