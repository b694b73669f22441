"""What `invopt fit` does."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Any

from invopt.cli import terminal
from invopt.cli.table_run import tell_account, tell_what_was_read
from invopt.daily.demand.estimates import table_of
from invopt.daily.demand.records import Sales
from invopt.files.writing import (
    FRAME_SUFFIXES,
    check_target,
    csv_text,
    frame_records,
    to_json,
    write_frame,
    write_text,
)
from invopt.inputs.sales.reader import read_sales
from invopt.problems.result import FORMAT
from invopt.reports.text import TextTable, number
from invopt.tables.reading import Reading

_SHOWN = ("demand_rate", "demand_sd", "price_elasticity", "reference_price", "decay_rate")


def read_and_tell(path: Path, reading: Reading, date_order: str | None) -> Sales:
    sales = read_sales(path, reading, date_order)
    tell_account(path, sales.rows, sales.account)
    tell_what_was_read(path, None, sales.notes)
    return sales


def fit(
    path: Path, reading: Reading, date_order: str | None, output: Path | None, *, as_json: bool
) -> None:
    check_target(output, (".json", *FRAME_SUFFIXES))
    frame = table_of(read_and_tell(path, reading, date_order))
    rows = list(frame_records(frame))
    document = to_json({"format": FORMAT, "items": rows}) + "\n"
    if output and output.suffix.lower() == ".json":
        write_text(output, [document])
    elif output:
        write_frame(output, frame)
    if as_json:
        sys.stdout.write(document)
    elif not output and sys.stdout.isatty():
        _show(rows)
    elif not output:
        sys.stdout.write(csv_text(frame))
    estimated, noted = frame["demand_rate"].notna().sum(), (frame["notes"] != "").sum()
    terminal.tell(
        f"Estimated the demand of {estimated:,} of {len(frame):,}."
        + f" See the notes on {noted:,}." * bool(noted)
    )


def _show(rows: list[dict[str, Any]]) -> None:
    names = [name for name in _SHOWN if name in rows[0]]
    cells = [[row["name"], *(_with_interval(row, name) for name in names)] for row in rows]
    title = "Estimates, with 95 % intervals"
    terminal.show(TextTable(title, ["name", *names], cells, range(1, len(names) + 1)))
    terminal.show(TextTable("Notes", [], [[r["name"], r["notes"]] for r in rows if r["notes"]]))
    terminal.say("\nFor the whole table, with the weekday patterns, write a file with -o.")


def _with_interval(row: dict[str, Any], name: str) -> str:
    value, low, high = (number(row.get(name + end), 3) for end in ("", "_low", "_high"))
    return f"{value} ({low} to {high})" if value and low else value
