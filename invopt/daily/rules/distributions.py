"""The distribution of one period's demand: its quantiles and its loss function."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special

from invopt.numerics import Array

_TAIL = 1e-14
"""The chance of all the demands that a table leaves out."""
_MOST_VALUES = 20_000
"""A wider table has only every third, fifth, … unit."""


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
    """In whole units, from a table of `values` and the chance of `at_most` each."""

    def __init__(self, values: Array, at_most: Array) -> None:
        self.values, self._at_most = values, np.append(at_most[:-1], 1.0)
        self.chances = np.diff(self._at_most, prepend=0)
        self.mean = float(np.sum(self.chances * values))
        self.sd = math.sqrt(np.sum(self.chances * (values - self.mean) ** 2))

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
    if not mean or (kind == "gamma" and not sd):
        return Discrete(np.array([float(round(mean))]), np.ones(1))
    is_poisson = kind == "poisson" or (kind == "negative_binomial" and sd**2 <= mean * (1 + 1e-9))
    variance = mean if is_poisson else sd**2

    def at_most(units: Array) -> Any:
        """The distribution function. A gamma demand is rounded to the nearest unit."""
        if kind == "gamma":
            return special.gammainc(mean**2 / variance, (units + 0.5) * mean / variance)
        if is_poisson:
            return special.gammaincc(units + 1, mean)
        return special.betainc(mean**2 / (variance - mean), units + 1, mean / variance)

    ends = mean + (math.sqrt(variance) + 1) * 1.3 ** np.arange(120)
    highest = ends[np.argmax(at_most(np.floor(ends)) >= 1 - _TAIL)]
    lowest = max(math.floor(mean - 9 * math.sqrt(variance)), 0)
    step = 2 * int((highest - lowest) / _MOST_VALUES / 2 + 0.5) + 1
    values = np.arange(lowest, highest + step, step, dtype=float)
    return Discrete(values, at_most(values + step // 2))
