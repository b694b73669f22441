"""The distribution of one period's demand: its quantiles and its loss function."""

from __future__ import annotations

import math
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import special

from invopt.numerics import Array

_TAIL = 1e-14
"""The chance of all the demands that a table leaves out."""
_MOST_VALUES = 20_000
"""A wider table has only every third, fifth, … unit."""
_GROWING = 1.3 ** np.arange(120)


class Normal:
    """Continuous, and cut off at zero: what would be negative is no demand."""

    def __init__(self, centre: float, sd: float) -> None:
        self._centre, self.sd = centre, sd
        self.mean = float(self.beyond(0.0))

    def quantile(self, chance: Any) -> Array:
        return np.asarray(np.maximum(self._centre + self.sd * special.ndtri(chance), 0))

    def beyond(self, stock: Any) -> Array:
        """The loss function: the expected demand that this stock leaves unserved."""
        if not self.sd:
            return np.asarray(np.maximum(self._centre - stock, 0))
        z = (stock - self._centre) / self.sd
        density = np.exp(-z * z / 2) / math.sqrt(2 * math.pi)
        return np.asarray(self.sd * (density - z * special.ndtr(-z)))


class Discrete:
    """In whole units: "poisson", "negative_binomial", or "gamma" rounded to the nearest unit.

    Its table of `values` and their `chances` is made when it is first needed.
    """

    def __init__(self, kind: str, mean: float, variance: float) -> None:
        self._kind, self._mean, self._variance = kind, mean, variance
        self.mean, self.sd = mean, math.sqrt(variance)
        if kind == "gamma":  # Rounding moves them a little.
            self.mean = float(self.chances @ self.values)
            self.sd = math.sqrt(self.chances @ (self.values - self.mean) ** 2)

    def _chance_of_at_most(self, units: Array) -> Any:
        mean, variance = self._mean, self._variance
        if not variance:
            return np.ones_like(units)
        if self._kind == "gamma":
            return special.gammainc(mean**2 / variance, (units + 0.5) * mean / variance)
        if self._kind == "poisson":
            return special.gammaincc(units + 1, mean)
        return special.betainc(mean**2 / (variance - mean), units + 1, mean / variance)

    @cached_property
    def values(self) -> Array:
        mean, sd = self._mean, math.sqrt(self._variance)
        if not sd:
            return np.array([float(round(mean))])
        ends = mean + (sd + 1) * _GROWING
        highest = ends[np.argmax(self._chance_of_at_most(np.floor(ends)) >= 1 - _TAIL)]
        lowest = max(math.floor(mean - 9 * sd), 0)
        step = 2 * int((highest - lowest) / _MOST_VALUES / 2 + 0.5) + 1
        return np.arange(lowest, highest + step, step, dtype=float)

    @cached_property
    def _at_most(self) -> Array:
        half_step = np.diff(self.values[:2]).sum() // 2
        return np.append(self._chance_of_at_most(self.values[:-1] + half_step), 1.0)

    @cached_property
    def chances(self) -> Array:
        return np.diff(self._at_most, prepend=0)

    def quantile(self, chance: Any) -> Array:
        return np.asarray(self.values[np.searchsorted(self._at_most[:-1], chance)])

    def beyond(self, stock: Any) -> Array:
        """The loss function: the expected demand that this stock leaves unserved."""
        first = np.searchsorted(self.values, stock)
        chance, demand = (
            np.append(np.cumsum(each[::-1])[::-1], 0)[first]
            for each in (self.chances, self.chances * self.values)
        )
        return np.asarray(demand - chance * stock)

    def up_to(self, most: int) -> Array:
        """The chance of each demand from 0 on. The last is that of `most` or more."""
        return np.bincount(np.minimum(self.values, most).astype(int), self.chances, most + 1)


@lru_cache(maxsize=1024)
def distribution(kind: str, mean: float, sd: float) -> Normal | Discrete:
    """One period's demand, for a `demand_distribution`.

    A mean of 0 is no demand. A negative binomial that is too narrow to exist is Poisson.
    """
    if kind == "normal":
        return Normal(mean, sd if mean else 0.0)
    if not mean:
        return Discrete("poisson", 0.0, 0.0)
    if kind == "poisson" or (kind == "negative_binomial" and sd**2 <= mean * (1 + 1e-9)):
        return Discrete("poisson", mean, mean)
    return Discrete(kind, mean, sd**2)
