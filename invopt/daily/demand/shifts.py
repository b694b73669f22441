"""Tests whether a product's recent sales have left the mean of its records.

It is a quasi-Poisson likelihood ratio test of two rates, the recent and the earlier, against one.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy import special

from invopt.daily.demand.prices import PriceResponse
from invopt.daily.demand.records import Calendar
from invopt.daily.demand.samples import Selection
from invopt.numerics import TINY

_RECENT_DAYS, _RECENT_PERIODS, _FEWEST_RECENT = 28, 8, 4
_FALSE_ALARMS = 0.002
_LEAST_SHIFT = 0.15
"""As a share of the mean. A smaller one may be real, and matters little."""


@np.errstate(all="ignore")  # Products with too few sales give NaN, which is no shift.
def notes_on_shifts(
    selection: Selection, responses: Mapping[int, PriceResponse], calendar: Calendar
) -> dict[int, str]:
    """A note for each product that has, by its row. Weekdays and prices are allowed for."""
    count = min(
        _RECENT_DAYS if calendar.time_unit == "day" else _RECENT_PERIODS, calendar.count // 3
    )
    if count < _FEWEST_RECENT:
        return {}
    exposure = selection.is_used.astype(float)
    for row, response in responses.items():
        exposure[row] *= response.exposure
    by_weekday = selection.units / (exposure @ selection.of_weekday + TINY)
    exposure *= np.where(selection.is_pooled, 1, by_weekday) @ selection.of_weekday.T
    is_counted = exposure > 0
    squares = np.divide(selection.sold**2, exposure, out=np.zeros_like(exposure), where=is_counted)
    parts = [0, calendar.count - count]
    sold, size, squares = (
        np.add.reduceat(each, parts, axis=1) for each in (selection.sold, exposure, squares)
    )
    changes = sold / size / (sold.sum(axis=1) / size.sum(axis=1))[:, None]
    deviance = 2 * special.xlogy(sold, changes).sum(axis=1)
    dof = is_counted.sum(axis=1) - np.where(selection.is_pooled[:, 0], 2, 8)
    dispersion = (squares * size / sold - sold).sum(axis=1, where=sold > 0) / dof
    dispersion = np.maximum(dispersion, selection.is_whole)  # Counts are at least Poisson.
    chance, shift = special.fdtrc(1, dof, deviance / dispersion), changes[:, 1] - 1
    recent = f"Its last {count} {calendar.time_unit or 'period'}s"
    return {
        row: f"{recent} sold {100 * abs(shift[row]):.0f} % {'more' if shift[row] > 0 else 'less'} "
        "than the mean of its records, which demand_rate stands for. To follow recent sales, use "
        "invopt forecast."
        for row in np.flatnonzero((chance < _FALSE_ALARMS) & (abs(shift) > _LEAST_SHIFT)).tolist()
    }
