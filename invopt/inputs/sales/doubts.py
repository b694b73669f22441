"""Finds what is read as the manual says, but is likely a slip in the records."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from invopt.daily.demand.records import Calendar
from invopt.numerics import Array

_FAR_ABOVE = 50
"""Times a product's median sale. Promotions and holidays stay below that."""
_FEWEST = 3
"""A coincidence in fewer periods says nothing."""
_OFTEN, _NEARLY_ALL = 0.1, 0.9


def is_habitual(repeated: Array, possible: Array) -> bool:
    """Whether rows repeat each other in nearly all the periods in which they could."""
    count = np.count_nonzero(repeated & possible)
    return bool(count >= max(_FEWEST, _NEARLY_ALL * np.count_nonzero(possible)))


def duplicates(sold: Array, rows: Array, alike: Array) -> Array:
    """By product and period, where exports seem to overlap.

    A till's rows are alike too, but then nearly always at one unit, or at the product's one pack.
    """
    if is_habitual(alike, rows > 1):
        each = np.where(alike, sold / np.maximum(rows, 1), np.nan)
        varies = np.fmax.reduce(each, axis=1) > np.fmin.reduce(each, axis=1)
        telling = alike & (each != 1) & varies[:, None]
        if np.count_nonzero(telling) >= max(_FEWEST, np.count_nonzero(alike) / 3):
            return alike
    return np.zeros_like(alike)


def doubts_of(
    series: Mapping[str, Array], doubled: Array | None, calendar: Calendar
) -> Iterator[tuple[int, str]]:
    """Each with its product's place. The arrays are by product and period."""
    sold = series["sold"]

    def when(period: int) -> str:
        return f"{'on' if calendar.dates else 'in period'} {calendar.label(int(period))}"

    most = np.fmax.reduce(sold, axis=1)
    near = np.count_nonzero(sold > most[:, None] / _FAR_ABOVE, axis=1)
    for place in np.flatnonzero(2 * near < np.count_nonzero(sold > 0, axis=1)).tolist():
        yield (
            place,
            f"It sold {most[place]:.15g} {when(int(np.nanargmax(sold[place])))}, over {_FAR_ABOVE} "
            "times its usual. If that is a slip, such as a barcode, demand_rate is too high.",
        )
    if doubled is not None:
        for place in np.flatnonzero(doubled.any(axis=1)).tolist():
            periods = np.flatnonzero(doubled[place])
            yield (
                place,
                f"Duplicate rows are added up in {len(periods)} of its periods, first "
                f"{when(periods[0])}. If two exports overlap, demand_rate is too high: keep one.",
            )
    if "stock" in series and "sold_out" not in series:
        is_known = sold >= 0
        empty = np.count_nonzero(is_known & (series["stock"] == 0), axis=1)
        least = np.maximum(_FEWEST, _OFTEN * np.count_nonzero(is_known, axis=1))
        for place in np.flatnonzero(empty >= least).tolist():
            yield (
                place,
                f"Its stock ended at 0 in {empty[place]} periods. If it sold out then, "
                "demand_rate is too low: mark them in a column sold_out.",
            )
