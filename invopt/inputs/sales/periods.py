"""Lays sales records on one calendar of days, weeks, months or periods, and finds the closures."""

from __future__ import annotations

import re
from contextlib import suppress
from datetime import date, tzinfo
from typing import Any

import numpy as np
import pandas as pd

from invopt.daily.demand.records import Calendar
from invopt.errors import Fault, InputError, shown
from invopt.inputs.sales.date_parts import weekday_in
from invopt.inputs.sales.entries import Entries
from invopt.inputs.sales.time_zones import local_days
from invopt.numerics import Array
from invopt.problems.dates import DateOrder
from invopt.tables.moments import Moment, MomentReader, week_or_month

_ISO_DAY = re.compile(r"\d{4}-\d\d-\d\d")
_MENDS = {"date order": "Give --date-order day-first or month-first.", "no year": "Add it."}
"""By a fault's code, the mend that fits sales records, which have no instance file and no start."""
_BY_CHANCE = 0.1
"""Empty periods may be chance if it would give at least this share of them."""
_IN_ORDER = 3
"""Rows are in order if they step forward so many times as often as back."""
_LONGEST_GAP = 3 * 366
"""In days. A date so far from all others is a slip, or stands for an empty cell."""


def place_entries(
    entries: Entries, order: DateOrder | None, zone: tzinfo | None
) -> tuple[Calendar, Array]:
    """The calendar, and each entry's period. Without dates, a product's rows are its periods."""
    if "date" not in entries.coded:
        periods = _in_turn(entries.products)
        return Calendar(int(periods.max()) + 1), periods
    dates, products = entries.coded["date"], entries.products
    # Each distinct cell that is in use gets its period, as `ticks`.
    cells = dates.column.cells
    is_used = np.zeros(len(cells), bool)
    is_used[dates.codes] = True
    used = np.flatnonzero(is_used)
    ticks = np.zeros(len(cells), int)
    if all(weekday_in(cells[code]) is not None for code in used):
        ticks[used] = [weekday_in(cells[code]) for code in used]
        first = int(ticks[dates.codes[0]])
        days = (ticks[dates.codes] - first) % 7
        periods = days + 7 * _in_turn(7 * products + days)
        return Calendar(max(int(periods.max()) + 1, 7), None, "day", first), periods
    moments = _moments(entries, used, order)
    if isinstance(moments[0], date):
        ordinals = np.array([each.toordinal() for each in moments if isinstance(each, date)])
        _check_gaps(entries, used, ordinals)
        if zone and (minutes := entries.figures.get("utc_minutes")) is not None:
            ticks[used] = ordinals
            codes, ordinals = pd.factorize(local_days(ticks[dates.codes], minutes, zone))
            calendar, periods = _of_dates(ordinals)
            return calendar, periods[codes]
        calendar, ticks[used] = _of_dates(ordinals)
    else:
        ticks[used] = np.array(moments) - np.min(np.array(moments))
        unit = re.search("day|week|month", f"{dates.column.key} {cells[used[0]]}".lower())
        calendar = Calendar(int(ticks.max()) + 1, None, unit[0] if unit else None)
    return calendar, ticks[dates.codes]


def starts_over(products: Array, periods: Array) -> bool:
    """Whether some product's rows run through the periods, and then through them again.

    So do the days of several months. Rows in no order at all say nothing.
    """
    order = np.argsort(products, kind="stable")
    steps = np.diff(periods[order])[np.diff(products[order]) == 0]
    if np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0):  # The latest come first.
        steps = -steps
    is_in_order = _IN_ORDER * np.count_nonzero(steps < 0) <= np.count_nonzero(steps > 0)
    return bool(is_in_order and (steps < -periods.max() / 2).any())


def _in_turn(groups: Array) -> Array:
    """For each row, how many of its group come before it."""
    return np.asarray(pd.Series(groups).groupby(groups).cumcount())


def _first_day(cell: Any) -> Any:
    """That of a week or a month. An ISO date is read here too, which is far quicker."""
    if isinstance(cell, str) and _ISO_DAY.fullmatch(cell):
        with suppress(ValueError):
            return date.fromisoformat(cell)
    return week_or_month(cell)[1]


def _moments(entries: Entries, used: Array, order: DateOrder | None) -> list[Moment]:
    """The moments of the `used` cells of the column of dates."""
    dates = entries.coded["date"]
    cells = [_first_day(dates.column.cells[code]) for code in used]
    try:
        read = MomentReader(cells, None, order)
    except InputError as error:
        raise error.within(f'column "{dates.column.heading}"') from None
    moments: list[Moment] = []
    for code, cell in zip(used, cells, strict=True):
        try:
            if cell is None:
                raise InputError("it is empty. Give each row its date.")
            moments.append(read(cell))
            if type(moments[-1]) is not type(moments[0]):
                raise InputError(f"{shown(cell)} is unlike {shown(cells[0])}. Give only dates.")
        except InputError as error:
            (fault,) = error.faults
            which = dates.codes % len(dates.column.cells) == code
            mended = Fault(fault.cause, _MENDS.get(fault.code, fault.mend))
            raise entries.refusal(which, "date", mended) from None
    return moments


def _check_gaps(entries: Entries, used: Array, ordinals: Array) -> None:
    """Refuse the date beside a gap of years, on the side with fewer dates."""
    days = np.unique(ordinals)
    for gap in np.flatnonzero(np.diff(days) > _LONGEST_GAP):
        stray = days[gap] if 2 * gap < len(days) - 1 else days[gap + 1]
        raise entries.refusal(
            np.isin(entries.coded["date"].codes, used[ordinals == stray]),
            "date",
            f"{date.fromordinal(stray)} lies years away from the other dates. Check its year.",
        )


def _of_dates(ordinals: Array) -> tuple[Calendar, Array]:
    """The calendar of some dates, and their periods. The commonest gap is a period's length."""
    days = np.unique(ordinals)
    gaps = np.diff(days)
    usual = int(np.bincount(gaps).argmax()) if len(gaps) > 1 else 1
    slack = 3 if usual > 27 else 0  # Months differ in length.
    is_regular = 3 * np.sum(np.abs(gaps - usual) <= slack) >= 2 * len(gaps)
    if is_regular and 28 <= usual <= 31 and not np.all(gaps == 28):
        months = np.array([12 * d.year + d.month - 1 for d in map(date.fromordinal, ordinals)])
        every = range(months.min(), months.max() + 1)
        starts = [date(month // 12, month % 12 + 1, 1) for month in every]
        return Calendar(len(starts), starts, "month"), months - months.min()
    if is_regular and usual > 7:
        raise InputError(
            f"its dates are {usual} days apart, which is no day, week or month. Give the sales "
            "for one of those, or number the periods from 1."
        )
    step = 7 if usual == 7 and (is_regular or not np.any(gaps % 7)) else 1
    # A week's date may slip, as on a holiday, so each goes to the nearest usual weekday.
    offset = np.bincount(days % step).argmax()
    steps = (ordinals - offset + step // 2) // step
    first, periods = int(steps.min() * step + offset), steps - steps.min()
    starts = [date.fromordinal(first + step * each) for each in range(periods.max() + 1)]
    if step == 7:
        return Calendar(len(starts), starts, "week"), periods
    return Calendar(len(starts), starts, "day", starts[0].weekday()), periods


def open_periods(
    sold: Array, rows: Array, sold_out: Array | None, calendar: Calendar, notes: list[str]
) -> Array:
    """For each period, whether the shop was open. The arrays are by product and period.

    A period in which nothing at all sold is closed, and not one in which nobody happened to buy.
    But one product says little about its shop, so its written 0 is a zero if chance explains it.
    """
    totals, has_rows = np.fmax(sold, 0).sum(axis=0), rows.any(axis=0)
    is_open = (totals > 0) | np.isnan(sold).all(axis=0)
    if sold_out is not None:
        is_open |= sold_out.any(axis=0)
    is_doubtful = ~is_open
    if calendar.first_weekday is not None:
        weekdays = np.arange(calendar.count) % 7
        is_doubtful &= np.isin(weekdays, weekdays[is_open])
    if not is_doubtful.any() or not totals.any():
        return np.asarray(is_open if totals.any() else has_rows)
    expected = _chance_of_nothing(totals[totals > 0]) * (is_open | is_doubtful).sum()
    is_written = is_doubtful & has_rows
    if len(sold) == 1 and is_written.any() and expected > _BY_CHANCE * is_written.sum():
        return np.asarray(is_open | is_written)
    if expected > max(_BY_CHANCE * is_doubtful.sum(), 1):
        notes.append(
            "so little sells that some periods without a sale may not have been closed, and then "
            "the rates are too high. Give the sales of the whole shop, or one product's alone "
            "with a row of 0 for each open period without a sale."
        )
    return np.asarray(is_open)


def _chance_of_nothing(totals: Array) -> float:
    """P(0) under the negative binomial distribution with their mean and variance, or Poisson's."""
    mean = totals.mean()
    excess = totals.var() / mean - 1
    return float(np.exp(-mean * (np.log1p(excess) / excess if excess > 0 else 1)))
