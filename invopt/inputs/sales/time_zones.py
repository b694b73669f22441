"""Finds the shop's own day for timestamps in UTC, or with an offset from it.

A timestamp that names no zone is in the shop's time already, unless its heading says UTC.
"""

from __future__ import annotations

import re
from datetime import date, tzinfo

import numpy as np
import pandas as pd

from invopt.inputs.sales.schema import mostly
from invopt.numerics import Array
from invopt.tables.columns import Column, flag_for, listed
from invopt.tables.filtering import sampled_cells
from invopt.tables.options import OFFSET, minutes_of_offset
from invopt.tables.rows import Rows

_SAYS_UTC = re.compile(r"(?i)(?<![a-z])(utc|gmt)(?![a-z]|\s*[-+−]\s*\d)")
_SAYS_ZERO = re.compile(r"(?i)z|utc|gmt|[-+]00")
_TIME = re.compile(
    r"(?i)(?P<hour>\d\d?):(?P<minute>\d\d)\s*(?:(?P<half>[ap])\.?m\.?)?\s*(?P<utc>z\b|utc|gmt)?"
    rf"\s*(?P<offset>{OFFSET})?"
)
_UP_TO_SECONDS = r"^(?:.*?[T ])?(\d\d?:\d\d)(?::\d\d(?:[.,]\d+)?)?"
_HOUR, _DAY = 60, 24 * 60
_MORNING, _NOON, _EVENING = 6 * _HOUR, 12 * _HOUR, 20 * _HOUR
_EPOCH = date(1970, 1, 1).toordinal()


def utc_minutes(rows: Rows, dates: Column, zone: tzinfo | None) -> Array | None:
    """For each row, the minutes from 00:00 UTC on its written date. NaN is in the shop's time.

    None if no date is to be moved. The rows' notes then say where that may be wrong.
    """
    column = _column_of_times(rows, dates)
    added = rows.matches.mapped["date"].text if "date" in rows.matches.mapped else ""
    is_called_utc = _SAYS_UTC.search(f"{dates.title} {column.title} {added}")
    if zone is None:
        sample = sampled_cells(rows, column)
        if not is_called_utc and not _SAYS_ZERO.search(" ".join(map(str, sample))):
            return None
        cells = pd.Series(sample, dtype=object)
    else:
        cells = rows.series[column] if rows.series else pd.Series(column.cells, dtype=object)
    clock, offsets = _clock_and_offsets(cells)
    if is_called_utc:
        offsets[np.isnan(offsets) & ~np.isnan(clock)] = 0
    if not np.nansum(clock) and not np.nansum(offsets):  # Programs write a date as 00:00 UTC.
        if zone and (stamps := next(filter(_has_times, rows.unused()), None)):
            rows.notes.append(
                f"--time-zone moves nothing, as the dates under {listed([dates])} have no times. "
                f"To go by {listed([stamps])}, give {flag_for('date', stamps)}."
            )
        return None
    if zone is None:
        if _may_be_other_days(clock, offsets):
            rows.notes.append(
                f"the times under {listed([column])} are in UTC, so a sale may count for the wrong "
                "day. Give the shop's zone, as in --time-zone America/Chicago or --time-zone UTC-6."
            )
        return None
    if np.isnan(offsets).all():
        rows.notes.append(
            f"the times under {listed([column])} name no zone, so they are taken for the shop's "
            f'own. If they are in UTC, give --column "date={dates.title or dates.number} (UTC)".'
        )
        return None
    rows.account.append(f"The times under {listed([column])} are moved to the time zone {zone}.")
    if column is not dates:
        rows.columns.remove(column)
    return np.asarray(clock - offsets)


def local_days(ordinals: Array, minutes: Array, zone: tzinfo) -> Array:
    """The days in a zone, from the written ones and their `utc_minutes`. Both are ordinals."""
    seconds = 60 * (_DAY * (ordinals - _EPOCH) + np.nan_to_num(minutes).astype(np.int64))
    instants = pd.DatetimeIndex(seconds.astype("datetime64[s]"), tz="UTC")
    local = instants.tz_convert(zone).tz_localize(None).to_numpy().astype("datetime64[D]")
    return np.where(np.isnan(minutes), ordinals, local.astype(np.int64) + _EPOCH)


def _has_times(column: Column) -> bool:
    """Whether most of its cells have a time of day other than 00:00."""
    return mostly(lambda cell: bool(re.search(r"[1-9]0?:\d|\d:0?[1-9]", str(cell))), column)


def _column_of_times(rows: Rows, dates: Column) -> Column:
    """That of the dates, unless the times of day have a column of their own."""
    if not _has_times(dates):
        for column in rows.unused():
            if mostly(lambda cell: bool(re.match(r"\d\d?:\d\d", str(cell))), column):
                return column
    return dates


def _clock_and_offsets(cells: pd.Series) -> tuple[Array, Array]:
    """In minutes: each cell's time of day as written, and its offset from UTC. NaN for none."""
    if isinstance(cells.dtype, pd.DatetimeTZDtype):
        written, minute = cells.dt.tz_localize(None), pd.Timedelta(minutes=1)
        clock = (written - written.dt.floor("D")) // minute
        offsets = (written - cells.dt.tz_convert(None)) / minute
        return np.array(clock, float), np.array(offsets, float)
    # Without their days and seconds, the timestamps are few enough to be read one by one.
    times = cells.astype("string[pyarrow]").str.replace(_UP_TO_SECONDS, r"\1", regex=True)
    codes, distinct = pd.factorize(times)
    read = np.array([*map(_time, distinct), (np.nan, np.nan)])[codes]
    return read[:, 0], read[:, 1]


def _time(text: str) -> tuple[float, float]:
    if not (found := _TIME.match(text)):
        return np.nan, np.nan
    hour = int(found["hour"])
    if found["half"]:
        hour = hour % 12 + (12 if found["half"].lower() == "p" else 0)
    clock = _HOUR * hour + int(found["minute"])
    if found["offset"]:
        return clock, minutes_of_offset(found["offset"])
    return clock, 0 if found["utc"] else np.nan


def _may_be_other_days(clock: Array, offsets: Array) -> bool:
    """Whether some times are in UTC, and do not look like a shop's day that lies within UTC's."""
    times = clock[offsets == 0]
    if not len(times) or set(offsets.tolist()) == {0, _HOUR}:  # As in London, winter and summer.
        return False
    return not (_MORNING <= times.min() <= _NOON and times.max() < _EVENING)
