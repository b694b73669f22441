"""The periods of many products, with like periods counted once, for fits of all of them at once.

A group is one weekday of a product, or all its days if it gets no pattern. A level is the periods
of a group that have one discount, and so one mean demand. A tally counts a level's like sales.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from invopt.numerics import Array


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
