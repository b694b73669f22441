"""Selects the periods that say something about demand, and groups them for fitting.

Many products are fitted at once, so the arrays run over all of them. The terms:

censored   A period that sold out. Its sales are only a lower bound on its demand.
group      One weekday of a product, or all its days if it gets no pattern. It has its own mean.
discount   The covariate of the fits: the log of the usual price over the period's price.
cell       The periods of a group that have one discount, and so one expected demand.
tally      A frequency table: how many periods of each cell sold each amount.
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

FEWEST_PERIODS = 5
_FEWEST_UNITS_A_WEEKDAY = 4
"""On average. With fewer, a weekday without a sale would often pass for one without demand."""
_FEWEST_SELL_OUTS = 4
"""A weekday that sold out so many times, and never did not, has a demand of its own."""


class Selection:
    """Which periods are used, and what can be estimated, for products on one calendar.

    The arrays have a row for each product. Periods without weekdays all count as Mondays, and
    never get a pattern.
    """

    def __init__(self, histories: Sequence[History]) -> None:
        first, sold = histories[0], np.array([each.sold for each in histories])
        self._has_weekdays = first.first_weekday is not None
        self._weekdays = np.zeros(sold.shape[1], int)
        if first.first_weekday is not None:
            self._weekdays = (np.arange(sold.shape[1]) + first.first_weekday) % 7
        self.of_weekday = np.eye(7)[self._weekdays]
        """Indicators, with a row for each period: `x @ of_weekday` adds up x by weekday."""
        # A weekday is a day of rest once it was closed twice, and never open.
        self.is_open = (first.is_open @ self.of_weekday > 0) | (self.of_weekday.sum(axis=0) < 2)
        self.sold = np.fmax(sold, 0)
        self.is_used, self.is_censored = sold >= 0, np.zeros(sold.shape, bool)
        if first.sold_out is not None:
            self.is_censored = np.array([each.sold_out for each in histories]) & self.is_used
            self.is_used &= ~self.is_censored | (sold > 0)  # A lower bound of 0 says nothing.
            self.is_censored &= self.is_used
        self.is_whole = (self.sold == np.rint(self.sold)).all(axis=1)
        self.selling_periods = (self.sold > 0).sum(axis=1)
        self.units = self.sold @ self.of_weekday
        used = self.is_used @ self.of_weekday
        uncensored = used - self.is_censored @ self.of_weekday if self.is_censored.any() else used
        self.no_demand = self._why_no_demand(used, uncensored)
        """For each product, why it gets no estimate of demand, or an empty text."""
        self.no_pattern = self._why_no_pattern(used, uncensored)
        """Likewise, why it gets no weekday pattern."""
        self.is_pooled = np.array(self.no_pattern)[:, None] != ""
        """Whether all its weekdays are one group."""

    def _why_no_demand(self, used: Array, uncensored: Array) -> list[str]:
        """From the counts of periods by weekday. A later reason replaces an earlier one."""
        reasons = [""] * len(used)
        is_capped = (uncensored == 0) & (used >= _FEWEST_SELL_OUTS)
        for row in np.flatnonzero(self.selling_periods == 0):
            reasons[row] = "it never sold"
        for row in np.flatnonzero(is_capped.any(axis=1) & self._has_weekdays):
            days = weekday_names(is_capped[row])
            reasons[row] = f"it sold out on every {days}, so it has no upper bound"
        for row in np.flatnonzero(uncensored.sum(axis=1) < FEWEST_PERIODS):
            which = " that did not sell out" if self.is_censored[row].any() else ""
            count = uncensored[row].sum()
            reasons[row] = f"it takes {FEWEST_PERIODS} periods{which}, and has {count:g}"
        return reasons

    def _why_no_pattern(self, used: Array, uncensored: Array) -> list[str]:
        if not self._has_weekdays:
            return ["the records are not by days with dates"] * len(used)
        reasons, days, is_selling = [""] * len(used), self.is_open.sum(), self.units > 0
        # Weights may be in any unit, so a period with a sale counts as two.
        sales = np.where(self.is_whole, self.units.sum(axis=1), 2 * self.selling_periods)
        is_slow = (sales < _FEWEST_UNITS_A_WEEKDAY * days) | (self.selling_periods < days)
        residual_dof = ((uncensored - 1) * is_selling).sum(axis=1)
        for row in np.flatnonzero(is_slow | (residual_dof < 2)):
            reasons[row] = "there is too little to tell the weekdays apart"
        is_always_censored = self.is_open & (uncensored == 0)
        for row in np.flatnonzero(is_always_censored.any(axis=1)):
            reasons[row] = f"no {weekday_names(is_always_censored[row])} shows its whole demand"
        for row in np.flatnonzero(used.sum(axis=1) < 2 * days):
            reasons[row] = "it takes two weeks of records"
        return reasons

    @cached_property
    def is_sampled(self) -> Array:
        """The used periods, less the weekdays on which a product with a pattern never sold."""
        is_fitted = (self.is_pooled | (self.units > 0)) & (np.array(self.no_demand)[:, None] == "")
        return np.asarray(self.is_used & is_fitted[:, self._weekdays])

    def sample(self, is_wanted: Array, discount: Array) -> GroupedSales:
        """The sampled periods of these products. `discount` is by product and period."""
        groups = 7 * np.arange(len(self.sold))[:, None] + self._weekdays * ~self.is_pooled
        is_kept = self.is_sampled & is_wanted[:, None]
        columns = groups, discount, self.sold, self.is_censored
        return tallied(self.is_whole, *(each[is_kept] for each in columns))


def weekday_names(weekdays: Array) -> str:
    """Such as "Sat and Sun", from seven flags."""
    return " and ".join(WEEKDAYS[day] for day in np.flatnonzero(weekdays))


class Tally(NamedTuple):
    """Each entry says that so many `periods` of this `cell` each `sold` this amount."""

    cell: Array
    sold: Array
    periods: Array


@dataclass(frozen=True)
class GroupedSales:
    """The sampled periods of many products, with sums by cell, by group and by product."""

    is_whole: Array
    """For each product, also one without cells, whether it sells in whole units."""
    group: Array
    """For each cell, 7 times its product's row, plus its weekday."""
    discount: Array
    """For each cell. Its demand is that of the group, times e^(elasticity · discount)."""
    uncensored: Tally
    censored: Tally

    @cached_property
    def product(self) -> Array:
        """For each cell, its product's row."""
        return self.group // 7

    @cached_property
    def tally(self) -> Tally:
        """The periods that did not sell out, and then the others."""
        return Tally(*map(np.concatenate, zip(self.uncensored, self.censored, strict=True)))

    @cached_property
    def periods(self) -> Array:
        """Each cell's number of periods."""
        return self.by_cell(1)

    @cached_property
    def units(self) -> Array:
        """Each cell's sales."""
        return self.by_cell(self.tally.sold)

    @cached_property
    def has_group(self) -> Array:
        """For each product and weekday, whether that group has any periods."""
        return self.by_group(self.periods) > 0

    @cached_property
    def dof(self) -> Array:
        """Each product's residual degrees of freedom: its periods, less its groups."""
        return np.asarray(self.by_product(self.periods) - self.has_group.sum(axis=1))

    def by_cell(self, values: Array | float) -> Array:
        """The sum over each cell's periods, of a value for each entry of the tally."""
        return np.bincount(self.tally.cell, self.tally.periods * values, len(self.group))

    def by_group(self, values: Array) -> Array:
        """The sums of a value for each cell, by product (rows) and weekday (columns)."""
        return np.bincount(self.group, values, 7 * len(self.is_whole)).reshape(-1, 7)

    def by_product(self, values: Array) -> Array:
        """The sums of a value for each cell, by product."""
        return np.bincount(self.product, values, len(self.is_whole))

    def count(self, tally: Tally) -> Array:
        """Each product's number of periods in this tally."""
        return np.bincount(self.product[tally.cell], tally.periods, len(self.is_whole))

    def largest(self, values: Array, cells: Array) -> Array:
        """Each product's maximum, of values that belong to these cells."""
        found = np.full(len(self.is_whole), -np.inf)
        np.maximum.at(found, self.product[cells], values)
        return found

    def means(self, exposure: Array) -> tuple[Array, Array]:
        """The Poisson estimate of each group's mean, and each cell's expected sales.

        A cell's `exposure` is its demand as a multiple of its group's mean.
        """
        means = self.by_group(self.units) / self.by_group(self.periods * exposure)
        return means, means.take(self.group) * exposure

    def squares(self, expected: Array) -> Array:
        """Each cell's sum of squared residuals."""
        return self.by_cell((self.tally.sold - expected[self.tally.cell]) ** 2)

    def only(self, is_wanted: Array) -> GroupedSales:
        """With the cells of these products alone. The products keep their rows."""
        if (is_kept := is_wanted[self.product]).all():
            return self
        places = np.cumsum(is_kept) - 1

        def kept(tally: Tally) -> Tally:
            cell, sold, periods = (part[is_kept[tally.cell]] for part in tally)
            return Tally(places[cell], sold, periods)

        cells = self.group[is_kept], self.discount[is_kept]
        return GroupedSales(self.is_whole, *cells, kept(self.uncensored), kept(self.censored))


def tallied(
    is_whole: Array, group: Array, discount: Array, sold: Array, is_censored: Array
) -> GroupedSales:
    """Group periods into cells and tallies. All arrays but the first have an entry for each."""
    discount_code, discounts = _factorized(discount)
    amount_code, amounts = _factorized(sold)
    # One integer for each period, with the digits (group, discount, amount, is_censored).
    cell_key = group * len(discounts) + discount_code
    keys = (cell_key * len(amounts) + amount_code) * 2 + is_censored
    keys, periods = np.unique(keys, return_counts=True)

    cell_key, amount_code = np.divmod(keys >> 1, len(amounts))
    opens_cell = np.diff(cell_key, prepend=-1) > 0
    group, discount_code = np.divmod(cell_key[opens_cell], len(discounts))
    entries = np.cumsum(opens_cell) - 1, amounts[amount_code], periods.astype(float)

    def tally(censoring_bit: int) -> Tally:
        which = np.flatnonzero(keys & 1 == censoring_bit)
        return Tally(*(part[which] for part in entries))

    return GroupedSales(is_whole, group, discounts[discount_code], tally(0), tally(1))


def _factorized(values: Array) -> tuple[Array, Array]:
    """Each value's place in a list of values. Small counts are their own, which saves hashing."""
    most = values.max(initial=0)
    if most < len(values) and ((counts := np.abs(values).astype(np.intp)) == values).all():
        return counts, np.arange(most + 1.0)
    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    return codes, distinct
