"""Tells the periods in which the shop was closed from those in which nobody happened to buy."""

from __future__ import annotations

import numpy as np

from invopt.daily.demand.records import Calendar
from invopt.numerics import Array

_BY_CHANCE = 0.1
"""Empty periods may be chance if it would give at least this share of them."""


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
