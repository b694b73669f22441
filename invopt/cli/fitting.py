"""What `invopt fit` and `invopt forecast` do."""

from __future__ import annotations

import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from invopt.cli.flags import Flags
from invopt.cli.output import RESULT_SUFFIXES, is_json
from invopt.cli.running import tell, tell_account, tell_what_was_read
from invopt.cli.settings import reading_of
from invopt.daily.demand.estimates import table_of
from invopt.daily.demand.forecast import forecast_table
from invopt.daily.demand.records import Sales
from invopt.errors import InputError
from invopt.files.writing import (
    check_target,
    csv_text,
    frame_records,
    to_json,
    write_frame,
    write_text,
)
from invopt.inputs.events import read_events, split_reading
from invopt.inputs.sales.reader import read_sales
from invopt.problems.result import FORMAT
from invopt.reports import terminal
from invopt.reports.demand import estimates_summary, forecast_summary
from invopt.reports.document import Document
from invopt.reports.text import counted
from invopt.tables.options import Reading

if TYPE_CHECKING:
    import pandas as pd


def fit(flags: Flags) -> None:
    check_target(flags.output, RESULT_SUFFIXES)
    frame = table_of(_read_and_tell(flags.sales, reading_of(flags), flags.date_order))
    _write(frame, flags, lambda: estimates_summary(list(frame_records(frame))))
    message = f"Estimated the demand of {frame['demand_rate'].notna().sum():,} of {len(frame):,}."
    if noted := (frame["notes"] != "").sum():
        message += f" See the notes on {noted:,}."
    tell(message)


def forecast(flags: Flags) -> None:
    if str(flags.sales) == str(flags.events) == "-":
        raise InputError("SALES and --events cannot both be standard input. Give a file for one.")
    check_target(flags.output, RESULT_SUFFIXES)
    reading, event_columns = split_reading(reading_of(flags))
    sales = _read_and_tell(flags.sales, reading, flags.date_order)
    events, notes = read_events(flags.events, sales, reading, flags.date_order, event_columns)
    frame = forecast_table(sales, flags.periods, events)
    warnings = [*notes, *frame.attrs["warnings"]]
    _write(frame, flags, lambda: forecast_summary(frame, sales), warnings=warnings)
    for warning in warnings:
        tell(warning)
    periods = counted(flags.periods, sales.calendar.time_unit or "period")
    start = f"from {frame['date'][0]}" if sales.calendar.dates else "numbered from 1"
    tell(f"Forecast {counted(len(sales.products), 'product')} for {periods}, {start}.")


def _read_and_tell(path: Path | None, reading: Reading, date_order: str | None) -> Sales:
    """Read sales records, and say how they were read."""
    assert path, "Both commands require SALES."
    sales = read_sales(path, reading, date_order)
    tell_account(path, sales.rows, sales.account)
    tell_what_was_read(path, None, sales.notes)
    return sales


def _write(
    frame: pd.DataFrame, flags: Flags, summary: Callable[[], Document], **further: list[str]
) -> None:
    """To the file of -o, as JSON with `further` keys, as a terminal's summary, or to a pipe."""
    output = flags.output

    def as_json() -> str:
        return to_json({"format": FORMAT, **further, "items": list(frame_records(frame))}) + "\n"

    if output and is_json(output):
        write_text(output, [as_json()])
    elif output:
        write_frame(output, frame)
    if flags.as_json:
        sys.stdout.write(as_json())
    elif not output and sys.stdout.isatty():
        terminal.show(summary())
    elif not output:
        sys.stdout.write(csv_text(frame))
