"""Adds the entries of sales records up by product and period, and finds what is likely a slip.

Such a *doubt* changes no figure. It goes with its product into the notes of the estimates.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from invopt.daily.demand.records import Calendar
from invopt.inputs.sales.entries import Entries
from invopt.inputs.sales.schema import EVENTS
from invopt.numerics import NOISE, Array

_MOST_EXPORTS = 5
"""With more rows for one product and period, the records are a till's, whose rows may be alike."""
_FAR_ABOVE = 50
"""Times a product's median sale. Promotions and holidays stay below that."""
_FEWEST = 3
"""A coincidence in fewer periods says nothing."""
_OFTEN, _NEARLY_ALL = 0.1, 0.9


class PeriodSums:
    """Adds up the entries of each product and period. `rows` counts them."""

    def __init__(self, products: Array, periods: Array, shape: tuple[int, int]) -> None:
        self._places, self._shape = products * shape[1], shape
        self._places += periods
        self.rows = self.sum(None)

    def sum(self, values: Array | None) -> Array:
        size = self._shape[0] * self._shape[1]
        return np.bincount(self._places, values, size).reshape(self._shape)

    def known_sum(self, values: Array) -> Array:
        """The sum of the values that are not NaN, and NaN where there is none."""
        if not (is_blank := np.isnan(values)).any():
            sums, known = self.sum(values), self.rows
        else:
            sums, known = self.sum(np.where(is_blank, 0, values)), self.sum(~is_blank)
        sums[known == 0] = np.nan
        return sums

    def alike(self, values: Array) -> Array:
        """True where there are several rows, and all have the same value."""
        one = np.zeros(self.rows.size)
        one[self._places] = values
        return np.asarray((self.rows > 1) & (self.sum(values != one[self._places]) == 0))


def series_of(by_period: PeriodSums, entries: Entries, notes: list[str]) -> dict[str, Array]:
    """The arrays of a `History` by their names, each by product and period."""
    figures = entries.figures
    units = figures["quantity"] if "quantity" in figures else np.ones(len(entries.products))
    sold = by_period.sum(units)
    if (is_blank := np.isnan(units)).any():
        sold = np.where(by_period.rows > 0, by_period.known_sum(units), 0)
        notes.append(
            f"an empty quantity is unknown, and left out: {entries.named(is_blank)}. Write 0 where "
            "nothing sold."
        )
    if (is_return := units < 0).any():
        notes.append(
            "a negative quantity is a return, and is taken off its period's sales, down to 0: "
            f"{entries.named(is_return)}."
        )
        sold[sold < NOISE * np.nanmax(np.abs(units))] = 0
    series = {"sold": sold}
    for role in sorted(figures.keys() & {"stock", "spoiled", "order_quantity"}):
        series[role] = _of_period(by_period, role, figures[role], notes)
    for role in figures.keys() & {"sold_out", *EVENTS}:
        series[role] = by_period.sum(figures[role]) > 0
    if "holiday" in series:  # It is the whole shop's.
        series["holiday"][:] = series["holiday"].any(axis=0)
    if (price := figures.get("price")) is not None:
        # A row without a sale gives the price only where no sale does. A gift has no price.
        weights = np.where(units > 0, units, 1e-12) * (price > 0)
        with np.errstate(invalid="ignore"):
            series["price"] = by_period.sum(weights * np.fmax(price, 0)) / by_period.sum(weights)
    return series


def _of_period(by_period: PeriodSums, role: str, values: Array, notes: list[str]) -> Array:
    """Each period's stock, waste or delivery. A join with a till's rows may have repeated it."""
    sums = by_period.known_sum(values)
    if by_period.rows.max() == 1:
        return sums
    possible = (by_period.rows > 1) & (sums > 0)
    repeated = by_period.alike(values) & possible
    is_repeated = _is_habitual(repeated, possible)
    if is_repeated and role == "order_quantity":
        notes.append(
            "order_quantity is the same on each row of a product and period, so it is taken for "
            "one delivery. If they are several, give their sum on one row."
        )
        return np.where(repeated, sums / np.maximum(by_period.rows, 1), sums)
    if is_repeated or (role == "order_quantity" and repeated.any()):
        notes.append(
            f"{role} is the same on each row of a product in {np.count_nonzero(repeated):,} of "
            "the periods, and is added up. If it is the period's figure, give it on one row only."
        )
    return sums


def _is_habitual(repeated: Array, possible: Array) -> bool:
    """Whether rows repeat each other in nearly all the periods in which they could."""
    count = np.count_nonzero(repeated & possible)
    return bool(count >= max(_FEWEST, _NEARLY_ALL * np.count_nonzero(possible)))


def duplicates(sold: Array, by_period: PeriodSums, units: Array | None) -> Array | None:
    """By product and period, where two exports seem to overlap. None if they do nowhere.

    A till's rows are alike too, but then nearly always at one unit, or at the product's one pack.
    """
    rows = by_period.rows
    if units is None or not 1 < rows.max() <= _MOST_EXPORTS:
        return None
    alike = by_period.alike(units)
    if _is_habitual(alike, rows > 1):
        each = np.where(alike, sold / np.maximum(rows, 1), np.nan)
        varies = np.fmax.reduce(each, axis=1) > np.fmin.reduce(each, axis=1)
        telling = alike & (each != 1) & varies[:, None]
        if np.count_nonzero(telling) >= max(_FEWEST, np.count_nonzero(alike) / 3):
            return alike
    return None


def doubts_of(
    series: Mapping[str, Array], doubled: Array | None, calendar: Calendar
) -> Iterator[tuple[int, str]]:
    """Each doubt, with its product's place. The arrays are by product and period."""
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
