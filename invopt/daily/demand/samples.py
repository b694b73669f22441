"""The periods that say something about demand, for fits of many products at once.

A group is one weekday of a product, or all its days if it gets no pattern. A level is the periods
of a group that have one discount, and so one mean demand. A tally counts a level's like sales.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from invopt.daily.demand.records import History
from invopt.numerics import Array
from invopt.problems.dates import WEEKDAYS


class Tally(NamedTuple):
    level: Array
    sold: Array
    periods: Array


@dataclass(frozen=True)
class Sample:
    is_whole: Array
    """For each product, also for those that have no level."""
    group: Array
    """For each level, 7 times its product's row, plus its weekday."""
    discount: Array
    """For each level. Its demand is that of the group, times e^(elasticity · discount)."""
    seen: Tally
    censored: Tally

    @cached_property
    def product(self) -> Array:
        return self.group // 7

    @cached_property
    def tally(self) -> Tally:
        """The periods that did not sell out, and then the others."""
        return Tally(*map(np.concatenate, zip(self.seen, self.censored, strict=True)))

    @cached_property
    def periods(self) -> Array:
        return self.by_level(1)

    @cached_property
    def units(self) -> Array:
        return self.by_level(self.tally.sold)

    @cached_property
    def has_group(self) -> Array:
        return self.by_group(self.periods) > 0

    @cached_property
    def freedom(self) -> Array:
        """Each product's periods, less its groups."""
        return np.asarray(self.by_product(self.periods) - self.has_group.sum(axis=1))

    def by_level(self, values: Array | float) -> Array:
        """The sum over each level's periods, of a value for each entry of the tally."""
        return np.bincount(self.tally.level, self.tally.periods * values, len(self.group))

    def by_group(self, values: Array) -> Array:
        """The sums of a value for each level, with a row for each product."""
        return np.bincount(self.group, values, 7 * len(self.is_whole)).reshape(-1, 7)

    def by_product(self, values: Array) -> Array:
        return np.bincount(self.product, values, len(self.is_whole))

    def count(self, tally: Tally) -> Array:
        """Each product's periods in it."""
        return np.bincount(self.product[tally.level], tally.periods, len(self.is_whole))

    def largest(self, values: Array, levels: Array) -> Array:
        """For each product, of values that belong to these levels."""
        found = np.full(len(self.is_whole), -np.inf)
        np.maximum.at(found, self.product[levels], values)
        return found

    def means(self, exposure: Array) -> tuple[Array, Array]:
        """Each group's mean sales at an exposure of 1, and each level's at its own."""
        means = self.by_group(self.units) / self.by_group(self.periods * exposure)
        return means, means.take(self.group) * exposure

    def squares(self, expected: Array) -> Array:
        """Each level's sum of squared residuals."""
        return self.by_level((self.tally.sold - expected[self.tally.level]) ** 2)

    def only(self, is_wanted: Array) -> Sample:
        """With the levels of these products alone. The products keep their rows."""
        if (is_kept := is_wanted[self.product]).all():
            return self
        places = np.cumsum(is_kept) - 1

        def kept(tally: Tally) -> Tally:
            level, sold, periods = (part[is_kept[tally.level]] for part in tally)
            return Tally(places[level], sold, periods)

        levels = self.group[is_kept], self.discount[is_kept]
        return Sample(self.is_whole, *levels, kept(self.seen), kept(self.censored))


def tallied(
    is_whole: Array, group: Array, discount: Array, sold: Array, is_censored: Array
) -> Sample:
    """All arrays but the first have an entry for each period."""
    (discount, discounts), (sold, amounts) = _coded(discount), _coded(sold)
    keys = ((group * len(discounts) + discount) * len(amounts) + sold) * 2 + is_censored
    keys, periods = np.unique(keys, return_counts=True)
    levels, sold = np.divmod(keys >> 1, len(amounts))
    is_first = np.diff(levels, prepend=-1) > 0
    group, discount = np.divmod(levels[is_first], len(discounts))
    whole = np.cumsum(is_first) - 1, amounts[sold], periods.astype(float)
    seen, censored = (np.flatnonzero(keys & 1 == bit) for bit in (0, 1))
    tallies = (Tally(*(part[which] for part in whole)) for which in (seen, censored))
    return Sample(is_whole, group, discounts[discount], *tallies)


def _coded(values: Array) -> tuple[Array, Array]:
    """Each value's place in a list of values. Small counts are their own, which saves hashing."""
    most = values.max(initial=0)
    if most < len(values) and ((counts := np.abs(values).astype(np.intp)) == values).all():
        return counts, np.arange(most + 1.0)
    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    return codes, distinct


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
