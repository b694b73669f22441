"""From a file or a frame of sales records to each product's history.

`read` gives the columns their roles. Dates in parts are put together (`date_parts`), and a column
for each product becomes rows (`unused`). Then the rows become entries (`entries`), the entries get
their periods (`periods`, `time_zones`), and those of one product and period are added up
(`histories`).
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
from invopt.files.grids import MOST_CELLS, within_memory
from invopt.inputs.sales.date_parts import JoinedDates, joined_dates
from invopt.inputs.sales.entries import Entries, read_entries
from invopt.inputs.sales.histories import PeriodSums, doubts_of, duplicates, series_of
from invopt.inputs.sales.periods import open_periods, place_entries, starts_over
from invopt.inputs.sales.schema import EVENTS, SALES
from invopt.inputs.sales.time_zones import utc_minutes
from invopt.inputs.sales.unused import check_name, check_quantity, product_columns, stacked
from invopt.numerics import Array
from invopt.problems.dates import DateOrder
from invopt.tables.columns import listed
from invopt.tables.filtering import check_filter_found
from invopt.tables.long_tables import Coded, encode
from invopt.tables.moments import checked_order, is_date
from invopt.tables.options import Reading, zone_called
from invopt.tables.reader import read
from invopt.tables.rows import Rows
from invopt.tables.splits import Split, splitting_columns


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
    joined = joined_dates(rows)
    if joined:  # Its parts are then neither unused, nor the date on their own.
        rows.roles.pop("date", None)
        rows.columns = [column for column in rows.columns if column not in joined.parts]
        rows.account.append(joined.account)
    else:
        _check_header(rows)
    zone = None if reading.time_zone is None else zone_called(reading.time_zone)
    dates = joined.parts[0] if joined else rows.roles.get("date")
    minutes = utc_minutes(rows, dates, zone) if dates else None
    entries = read_entries(rows, _coded_columns(rows, joined), minutes, reading.decimal)
    calendar, periods = place_entries(entries, order, zone)
    if joined and not joined.has_year:
        calendar = _without_year(calendar, joined, rows.notes)
    shape = (len(entries.keys), calendar.count)
    if shape[0] * shape[1] > MOST_CELLS:
        names = entries.coded.get("name") or entries.coded["sku"]
        raise InputError(
            f"{shape[0]:,} products over {shape[1]:,} periods are too many. Check that "
            f"{listed([names.column])} names the products, or split the file."
        )
    by_period = PeriodSums(entries.products, periods, shape)
    is_added = by_period.rows.max() > 1
    _check_meaning(rows, entries, calendar, periods, is_added=is_added)
    histories = _histories(entries, by_period, calendar, rows.notes)
    account = _account(rows, entries, calendar, histories[0].is_open, is_added=is_added)
    has_rows = np.asarray(by_period.rows.any(axis=0)) if "date" in entries.coded else None
    return Sales(histories, calendar, len(rows), list(account), rows.notes, has_rows)


def _coded_columns(rows: Rows, joined: JoinedDates | None) -> dict[str, Coded]:
    """By role. A table with a column for each product becomes one with a row for each."""
    coded = {role: encode(rows, c, is_date=role == "date") for role, c in rows.roles.items()}
    if joined:
        coded["date"] = joined.coded
    if not (products := product_columns(rows, coded.get("date"))):
        return coded
    for role in coded.keys() - {"date", *EVENTS}:  # One price or stock cannot be every product's.
        del coded[role], rows.roles[role]
    rows.columns = [column for column in rows.columns if column not in products]
    return stacked(rows, coded, products)


def _without_year(calendar: Calendar, joined: JoinedDates, notes: list[str]) -> Calendar:
    """The calendar without the dates of the stand-in year."""
    unknown = "the dates" if joined.has_weekdays else "the dates and the weekdays"
    notes.append(
        f"no column gives the year, so the days are counted, but {unknown} are unknown. For "
        "those, add a column Year."
    )
    first_weekday = calendar.first_weekday if joined.has_weekdays else None
    return replace(calendar, dates=None, first_weekday=first_weekday)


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


def _check_meaning(
    rows: Rows, entries: Entries, calendar: Calendar, periods: Array, *, is_added: bool
) -> None:
    """Stop or warn where the table seems to mean something else than was read."""
    roles, notes = rows.roles, rows.notes
    is_stacked = "name" in entries.coded and "name" not in roles
    if not is_stacked:
        check_quantity(rows, has_dates=bool(calendar.dates), is_added=is_added)
        check_name(rows, is_added=is_added)
    if rows.unused():
        notes += (split.note for split in _splits(rows, entries, periods, is_stacked=is_stacked))
    is_numbered = not calendar.dates and (calendar.first_weekday is None or "date" not in roles)
    if is_numbered and is_added and starts_over(entries.products, periods):
        notes.append(
            f"the periods under {listed([entries.coded['date'].column])} start over, and those "
            "with one number are added up. If they are of several months or years, add columns "
            "Month and Year, or name a column of dates with --column date=HEADER."
        )
    if len(given := roles.keys() & {"stock", "spoiled"}) == 1:
        lacking = "stock" if "spoiled" in given else "spoiled"
        notes.append(f"decay_rate also needs a column {lacking}. Name it with --column {lacking}=.")


def _splits(rows: Rows, entries: Entries, periods: Array, *, is_stacked: bool) -> list[Split]:
    """Only the rows that add to the sales count, so that netted refunds split nothing."""
    products = entries.products
    if "quantity" in entries.figures:
        products = np.where(entries.figures["quantity"] > 0, products, -1)
    if len(products) == len(rows) and not is_stacked:
        return splitting_columns(rows, products, periods)
    places = np.searchsorted(rows.row_numbers, entries.row_numbers)
    product_of, period_of = np.full(len(rows), -1), np.zeros(len(rows), int)
    product_of[places[products >= 0]] = 0 if is_stacked else products[products >= 0]
    period_of[places] = periods
    return splitting_columns(rows, product_of, period_of)


def _account(
    rows: Rows, entries: Entries, calendar: Calendar, is_open: Array, *, is_added: bool
) -> Iterator[str]:
    """Sentences that say what was read."""
    yield from rows.account_of_roles()
    if unused := rows.unused():
        yield f"Not used: {listed(unused)}."
    unit = calendar.time_unit or "period"
    if "quantity" not in entries.coded:
        yield "With no quantity, each row is one unit."
    elif is_added:
        yield f"The rows of one product and {unit} are added up."
    if "date" not in entries.coded:
        yield "With no date, each row is one period."
    extent = f"{_counted(len(entries.keys), 'product')} over {_counted(calendar.count, unit)}"
    if calendar.dates:
        extent += f", from {calendar.label(0)} to {calendar.label(calendar.count - 1)}"
    yield f"{extent}."
    if closed := [calendar.label(period) for period in np.flatnonzero(~is_open).tolist()]:
        yield f"Closed, as nothing at all sold, and left out: {first_few(closed, 5)}."


def _counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"
