"""What `invopt replay` does."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import typer

from invopt.bulk.executor import Executor
from invopt.cli.flags import NO_OPTIMUM, Flags
from invopt.cli.output import RESULT_SUFFIXES, write_result
from invopt.cli.running import progress, tell, tell_account, tell_what_was_read
from invopt.cli.settings import reading_of, settings_of
from invopt.errors import InputError
from invopt.files.writing import (
    PAGE_SUFFIXES,
    PICTURE_SUFFIXES,
    check_target,
    frame_records,
    to_json,
)
from invopt.inputs.items import Settings
from invopt.problems.result import FORMAT
from invopt.reports import terminal
from invopt.reports.descriptions import describe
from invopt.studies.replay.comparison import replay_all
from invopt.studies.replay.sources import read_sources
from invopt.tables.options import Reading

if TYPE_CHECKING:
    import pandas as pd


def replay(flags: Flags) -> None:
    settings, reading, output = settings_of(flags), reading_of(flags), flags.output
    if [str(flags.file), str(flags.sales), str(flags.events)].count("-") > 1:
        raise InputError("Only one of FILE, --sales and --events can be standard input.")
    check_target(output, (*RESULT_SUFFIXES, *PICTURE_SUFFIXES, *PAGE_SUFFIXES))
    days, item_count = _replayed(flags, settings, reading)
    description = describe(days)

    def data() -> dict[str, Any]:
        schedule = list(frame_records(description.frame()))
        return {"format": FORMAT, **days.attrs, "schedule": schedule}

    if output and output.suffix.lower() in PICTURE_SUFFIXES:
        from invopt.reports.plots.figures import replay_figure, save

        save(replay_figure(days), output)
    elif output:
        write_result(output, description, data)
    if flags.as_json:
        print(to_json(data()))
    else:
        terminal.show(description.summary())
    if faults := days.attrs["not_replayed"]:
        tell(f"{len(faults):,} of {item_count:,} could not be replayed.")
        raise typer.Exit(NO_OPTIMUM)


def _replayed(flags: Flags, settings: Settings, reading: Reading) -> tuple[pd.DataFrame, int]:
    """The replay, and the number of items in the file."""
    file, workers = flags.file, flags.workers
    items, records, events, path = read_sources(
        file, flags.sales, flags.events, settings, reading, flags.date_order
    )
    tell_what_was_read(items.source or file, items.table, items.remarks)
    tell_account(path, records.rows, records.account)
    tell_what_was_read(path, None, records.notes)

    with progress(len(items.entries)) as advance:

        def run(work: Any, jobs: Any) -> Iterator[Any]:
            for done in Executor(workers).map(work, jobs, len(items.entries)):
                advance(1)
                yield done

        try:
            return replay_all(items, records, run, events), len(items.entries)
        except InputError as error:
            if all(str(file) in fault.places for fault in error.faults):
                raise
            raise error.within(file) from None
