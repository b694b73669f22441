"""Chooses the periods that say something about demand, and whether each weekday gets a mean."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from invopt.files.sales.records import History
from invopt.numerics import Array
from invopt.problems.dates import WEEKDAYS
from invopt.studies.fitting.intervals import TooLittleError
from invopt.studies.fitting.likelihood import Sample

FEWEST_PERIODS = 5
_FEWEST_UNITS_A_WEEKDAY = 4
"""On average. With fewer, a weekday without a sale would often pass for one without demand."""
_ALWAYS = 4
"""A weekday that sold out so many times, and never did not, has a demand of its own."""


class Selection(NamedTuple):
    sample: Sample
    periods: Array
    """Of the sample."""
    shares: Array
    """A row for each weekday from Monday on, with a 1 under its group. One row without weekdays."""
    open_weekdays: Array
    no_pattern: str
    """Why the weekdays have one mean, if they do."""


def select(history: History) -> Selection:
    sold = history.sold
    is_censored = np.zeros(len(sold), bool) if history.sold_out is None else history.sold_out
    periods = np.flatnonzero(np.where(is_censored, sold > 0, sold >= 0))  # At least 0 says nothing.
    sold, is_censored = sold[periods], is_censored[periods]
    if (count := int((~is_censored).sum())) < FEWEST_PERIODS:
        which = " that did not sell out" * bool(history.sold_out is not None)
        raise TooLittleError(f"it takes {FEWEST_PERIODS} periods{which}, and there are {count}")
    if not sold.any():
        raise TooLittleError("it never sold")
    pooled = Sample(sold, is_censored, np.zeros(len(sold), int))
    if history.first_weekday is None:
        why = "the records are not by days with dates"
        return Selection(pooled, periods, np.ones((1, 1)), np.ones(1, bool), why)

    every = (np.arange(len(history.sold)) + history.first_weekday) % 7
    # A weekday is a day of rest once it was closed twice, and never open.
    is_open = (np.bincount(every, history.is_open, 7) > 0) | (np.bincount(every, None, 7) < 2)
    weekdays = every[periods]
    seen, units = np.bincount(weekdays, ~is_censored, 7), np.bincount(weekdays, sold, 7)
    is_unseen = is_open & (seen == 0)
    if (
        is_unseen.any()
        and (is_capped := is_unseen & (np.bincount(weekdays, None, 7) >= _ALWAYS)).any()
    ):
        raise TooLittleError(
            f"it sold out on every {named(is_capped)}, so demand has no upper bound"
        )
    days, selling = int(is_open.sum()), units > 0
    sales = units.sum() if pooled.is_whole else np.count_nonzero(sold) * _FEWEST_UNITS_A_WEEKDAY / 2
    if len(sold) < 2 * days or seen[selling].sum() < selling.sum() + 2:
        why = "it takes two weeks of records"
    elif is_unseen.any():
        why = f"no {named(is_unseen)} shows its whole demand"
    elif sales < _FEWEST_UNITS_A_WEEKDAY * days or np.count_nonzero(sold) < days:
        why = "too little sold to tell the weekdays apart"
    else:
        kept = selling[weekdays]
        sample = Sample(sold[kept], is_censored[kept], (np.cumsum(selling) - 1)[weekdays[kept]])
        return Selection(sample, periods[kept], np.eye(7)[:, selling], is_open, "")
    return Selection(pooled, periods, is_open[:, None].astype(float), is_open, why)


def named(weekdays: Array) -> str:
    return " and ".join(WEEKDAYS[day] for day in np.flatnonzero(weekdays))
