"""From a file or a frame of sales records to each product's history.

`read` gives the columns their roles. Then the rows become entries (`entries`), the entries get
their periods (`periods`), and those of one product and period are added up (`histories`).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from invopt.daily.demand.records import Calendar, History, Sales
from invopt.errors import InputError, first_few
from invopt.files.cells import holds_number
from invopt.files.grids import MOST_CELLS, within_memory
from invopt.inputs.sales.entries import Entries, read_entries
from invopt.inputs.sales.histories import PeriodSums, doubts_of, duplicates, series_of
from invopt.inputs.sales.periods import open_periods, place_entries
from invopt.inputs.sales.schema import SALES, mostly
from invopt.numerics import Array
from invopt.problems.dates import DateOrder
from invopt.tables.columns import listed
from invopt.tables.filtering import check_filter_found
from invopt.tables.headings import KEYS
from invopt.tables.moments import checked_order, is_date
from invopt.tables.options import Reading
from invopt.tables.reader import read
from invopt.tables.rows import Rows


def read_sales(
    source: Any, reading: Reading, date_order: str | None = None, *, is_only_table: bool = True
) -> Sales:
    """The sales records in a DataFrame, or at a path.

    As the only table, they must have each column of `reading.where`. A caller with further tables
    calls `check_filter_found` once all are read.
    """
    order = checked_order(date_order)
    if isinstance(source, pd.DataFrame):
        return _sales_of(source, reading, order, is_only_table)
    if not isinstance(source, str | Path):
        raise InputError(
            f"a {type(source).__name__} is no sales record. Give a DataFrame or a path."
        )
    try:
        return within_memory(lambda: _sales_of(Path(source), reading, order, is_only_table))
    except InputError as error:
        raise error.within(source) from None


def _sales_of(
    source: Path | pd.DataFrame, reading: Reading, order: DateOrder | None, is_only_table: bool
) -> Sales:
    rows = read(source, SALES, reading)
    if is_only_table:
        check_filter_found(replace(reading, where_found=set(rows.filtered_by)), rows.columns)
    _check_header(rows)
    entries = read_entries(rows, reading.decimal)
    calendar, periods = place_entries(entries, order)
    shape = (len(entries.keys), calendar.count)
    if shape[0] * shape[1] > MOST_CELLS:
        names = rows.roles.get("name") or rows.roles["sku"]
        raise InputError(
            f"{shape[0]:,} products over {shape[1]:,} periods are too many. Check that "
            f"{listed([names])} names the products, or split the file."
        )
    by_period = PeriodSums(entries.products, periods, shape)
    is_added = by_period.rows.max() > 1
    _check_meaning(rows, calendar, is_added=is_added)
    histories = _histories(entries, by_period, calendar, rows.notes)
    account = _account(rows, len(histories), calendar, histories[0].is_open, is_added=is_added)
    has_rows = np.asarray(by_period.rows.any(axis=0)) if "date" in rows.roles else None
    return Sales(histories, calendar, len(rows), list(account), rows.notes, has_rows)


def _histories(
    entries: Entries, by_period: PeriodSums, calendar: Calendar, notes: list[str]
) -> list[History]:
    """Each product's figures, without those of the periods in which the shop was closed."""
    series, on_closures = series_of(by_period, entries, notes), list[str]()
    sold = series["sold"]
    if "date" in entries.coded:
        is_open = open_periods(sold, by_period.rows, series.get("sold_out"), calendar, on_closures)
        sold[:, ~is_open] = np.nan
    else:
        is_open = np.ones(calendar.count, bool)
        sold[by_period.rows == 0] = np.nan
    notes += on_closures
    doubts = [[note[0].upper() + note[1:] for note in on_closures] for _ in entries.keys]
    doubled = duplicates(sold, by_period, entries.figures.get("quantity"))
    for place, doubt in doubts_of(series, doubled, calendar):
        doubts[place].append(doubt)
    return [
        History(
            name=key.name,
            sku=key.sku,
            is_open=is_open,
            first_weekday=calendar.first_weekday,
            doubts=tuple(doubts[place]),
            **{role: table[place] for role, table in series.items()},
        )
        for place, key in enumerate(entries.keys)
    ]


def _check_header(rows: Rows) -> None:
    """Refuse a table that has dates as headings, or neither dates nor quantities."""
    if dated := next((column for column in rows.columns if is_date(column.title)), None):
        raise InputError(
            f'its first row has the date "{dated.title}", so it is no header of sales records. '
            "Give a row for each product and date. Without a header, give the columns by their "
            f"numbers, as in --column date={dated.number} --column name=NUMBER."
        )
    if not rows.roles.keys() & {"date", "quantity"}:
        raise InputError(
            "no column gives the date or the quantity. Name them with --column date=HEADER and "
            f"--column quantity=HEADER, or by their numbers from 1. It has {listed(rows.columns)}."
        )


def _check_meaning(rows: Rows, calendar: Calendar, *, is_added: bool) -> None:
    """Stop or warn where the quantity or the name seems to stand under an unknown heading."""
    roles, unused, notes = rows.roles, rows.unused(), rows.notes
    numeric = [column for column in unused if mostly(holds_number, column)]
    if "quantity" not in roles and not is_added and (numeric or not calendar.dates):
        candidates = f" It has {listed(numeric)}." if numeric else ""
        raise InputError(
            "no column gives the quantity, and no product has two rows in a period, so a row is "
            f"hardly one sale. Name the column with --column quantity=HEADER.{candidates}"
        )
    if unused and not roles.keys() & KEYS and (is_added or numeric != unused):
        notes.append(
            "no column names the products, so all rows are taken for one. If one does, give "
            "--column name=HEADER."
        )
    if len(given := roles.keys() & {"stock", "spoiled"}) == 1:
        lacking = "stock" if "spoiled" in given else "spoiled"
        notes.append(f"decay_rate also needs a column {lacking}. Name it with --column {lacking}=.")


def _account(
    rows: Rows, products: int, calendar: Calendar, is_open: Array, *, is_added: bool
) -> Iterator[str]:
    """Sentences that say what was read."""
    yield from rows.account_of_roles()
    if unused := rows.unused():
        yield f"Not used: {listed(unused)}."
    unit = calendar.time_unit or "period"
    if "quantity" not in rows.roles:
        yield "With no quantity, each row is one unit."
    elif is_added:
        yield f"The rows of one product and {unit} are added up."
    if "date" not in rows.roles:
        yield "With no date, each row is one period."
    extent = f"{_counted(products, 'product')} over {_counted(calendar.count, unit)}"
    if calendar.dates:
        extent += f", from {calendar.label(0)} to {calendar.label(calendar.count - 1)}"
    yield f"{extent}."
    if closed := [calendar.label(period) for period in np.flatnonzero(~is_open).tolist()]:
        yield f"Closed, as nothing at all sold, and left out: {first_few(closed, 5)}."


def _counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"
