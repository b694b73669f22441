"""Chooses the periods that say something about demand, and whether each weekday gets a mean."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from invopt.files.sales.records import History
from invopt.numerics import Array
from invopt.problems.dates import WEEKDAYS
from invopt.studies.fitting.samples import Sample, tallied

FEWEST_PERIODS = 5
_FEWEST_UNITS_A_WEEKDAY = 4
"""On average. With fewer, a weekday without a sale would often pass for one without demand."""
_ALWAYS = 4
"""A weekday that sold out so many times, and never did not, has a demand of its own."""


class Selection:
    """Of products on one calendar. The arrays have a row for each, so that many take little time.

    Periods without weekdays all count as Mondays, and never get a pattern.
    """

    def __init__(self, histories: Sequence[History]) -> None:
        first, sold = histories[0], np.array([each.sold for each in histories])
        self._has_weekdays = first.first_weekday is not None
        self._weekdays = (np.arange(sold.shape[1]) + (first.first_weekday or 0)) % 7
        self._weekdays *= self._has_weekdays
        self.of_weekday = np.eye(7)[self._weekdays]
        """A row for each period. A product with it adds up the periods of each weekday."""
        # A weekday is a day of rest once it was closed twice, and never open.
        self.is_open = (first.is_open @ self.of_weekday > 0) | (self.of_weekday.sum(axis=0) < 2)
        self.sold = np.fmax(sold, 0)
        self.is_used, self.is_censored = sold >= 0, np.zeros(sold.shape, bool)
        if first.sold_out is not None:
            self.is_censored = np.array([each.sold_out for each in histories]) & self.is_used
            self.is_used &= ~self.is_censored | (sold > 0)  # At least 0 says nothing.
            self.is_censored &= self.is_used
        self.is_whole = (self.sold == np.rint(self.sold)).all(axis=1)
        self.selling_periods = (self.sold > 0).sum(axis=1)
        self.units = self.sold @ self.of_weekday
        used = self.is_used @ self.of_weekday
        seen = used - self.is_censored @ self.of_weekday if self.is_censored.any() else used
        self.no_demand = self._why_no_demand(used, seen)
        self.no_pattern = self._why_no_pattern(used, seen)
        """Like `no_demand`, for each product a reason or an empty text."""
        self.is_pooled = np.array(self.no_pattern)[:, None] != ""

    def _why_no_demand(self, used: Array, seen: Array) -> list[str]:
        reasons = [""] * len(used)
        is_capped = (seen == 0) & (used >= _ALWAYS)
        for row in np.flatnonzero(self.selling_periods == 0):
            reasons[row] = "it never sold"
        for row in np.flatnonzero(is_capped.any(axis=1) & self._has_weekdays):
            reasons[row] = f"it sold out on every {named(is_capped[row])}, so it has no upper bound"
        for row in np.flatnonzero(seen.sum(axis=1) < FEWEST_PERIODS):
            which = " that did not sell out" * bool(self.is_censored[row].any())
            reasons[row] = f"it takes {FEWEST_PERIODS} periods{which}, and has {seen[row].sum():g}"
        return reasons

    def _why_no_pattern(self, used: Array, seen: Array) -> list[str]:
        if not self._has_weekdays:
            return ["the records are not by days with dates"] * len(used)
        reasons, days, is_selling = [""] * len(used), self.is_open.sum(), self.units > 0
        # Weights may be in any unit, so a period with a sale counts as two.
        sales = np.where(self.is_whole, self.units.sum(axis=1), 2 * self.selling_periods)
        is_slow = (sales < _FEWEST_UNITS_A_WEEKDAY * days) | (self.selling_periods < days)
        for row in np.flatnonzero(is_slow | (((seen - 1) * is_selling).sum(axis=1) < 2)):
            reasons[row] = "there is too little to tell the weekdays apart"
        is_unseen = self.is_open & (seen == 0)
        for row in np.flatnonzero(is_unseen.any(axis=1)):
            reasons[row] = f"no {named(is_unseen[row])} shows its whole demand"
        for row in np.flatnonzero(used.sum(axis=1) < 2 * days):
            reasons[row] = "it takes two weeks of records"
        return reasons

    @cached_property
    def is_sampled(self) -> Array:
        """The used periods, less the weekdays on which a product with a pattern never sold."""
        is_fitted = (self.is_pooled | (self.units > 0)) & (np.array(self.no_demand)[:, None] == "")
        return np.asarray(self.is_used & is_fitted[:, self._weekdays])

    def sample(self, is_wanted: Array, discount: Array) -> Sample:
        """Of these products. `discount` is by product and period."""
        groups = 7 * np.arange(len(self.sold))[:, None] + self._weekdays * ~self.is_pooled
        is_kept = self.is_sampled & is_wanted[:, None]
        columns = groups, discount, self.sold, self.is_censored
        return tallied(self.is_whole, *(each[is_kept] for each in columns))


def named(weekdays: Array) -> str:
    return " and ".join(WEEKDAYS[day] for day in np.flatnonzero(weekdays))
