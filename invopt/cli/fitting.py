"""What `invopt fit` does."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Any

from invopt.cli.flags import Flags
from invopt.cli.output import RESULT_SUFFIXES, is_json
from invopt.cli.running import tell, tell_account, tell_what_was_read
from invopt.cli.settings import reading_of
from invopt.daily.demand.estimates import table_of
from invopt.daily.demand.records import Sales
from invopt.files.writing import (
    check_target,
    csv_text,
    frame_records,
    to_json,
    write_frame,
    write_text,
)
from invopt.inputs.sales.reader import read_sales
from invopt.problems.result import FORMAT
from invopt.reports import terminal
from invopt.reports.document import Document, FlagHint, TextTable
from invopt.reports.text import number
from invopt.tables.options import Reading

_SHOWN = ("demand_rate", "demand_sd", "price_elasticity", "reference_price", "decay_rate")


def fit(flags: Flags) -> None:
    reading, output = reading_of(flags), flags.output
    check_target(output, RESULT_SUFFIXES)
    frame = table_of(read_and_tell(flags.sales, reading, flags.date_order))
    rows = list(frame_records(frame))
    as_json = to_json({"format": FORMAT, "items": rows}) + "\n"
    if output and is_json(output):
        write_text(output, [as_json])
    elif output:
        write_frame(output, frame)
    if flags.as_json:
        sys.stdout.write(as_json)
    elif not output and sys.stdout.isatty():
        terminal.show(_estimates(rows))
    elif not output:
        sys.stdout.write(csv_text(frame))
    message = f"Estimated the demand of {frame['demand_rate'].notna().sum():,} of {len(frame):,}."
    if noted := (frame["notes"] != "").sum():
        message += f" See the notes on {noted:,}."
    tell(message)


def read_and_tell(path: Path, reading: Reading, date_order: str | None) -> Sales:
    """Read sales records, and say how they were read."""
    sales = read_sales(path, reading, date_order)
    tell_account(path, sales.rows, sales.account)
    tell_what_was_read(path, None, sales.notes)
    return sales


def _estimates(rows: list[dict[str, Any]]) -> Document:
    names = [name for name in _SHOWN if name in rows[0]]
    cells = [[row["name"], *(_with_interval(row, name) for name in names)] for row in rows]
    title = "Estimates, with 95 % intervals"
    return [
        TextTable(title, ["name", *names], cells, range(1, len(names) + 1)),
        TextTable("Notes", [], [[row["name"], row["notes"]] for row in rows if row["notes"]]),
        FlagHint("For the whole table, with the weekday patterns, write a file with -o."),
    ]


def _with_interval(row: dict[str, Any], name: str) -> str:
    value, low, high = (number(row.get(name + end), 3) for end in ("", "_low", "_high"))
    return f"{value} ({low} to {high})" if value and low else value
