"""Estimates with their 95 % intervals, each by a formula that also holds for few sales."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from invopt.numerics import Array

_TAIL = 0.025


class Estimate(NamedTuple):
    """Three numbers, lists or arrays. The ends are None where there is no interval."""

    value: Any
    low: Any = None
    high: Any = None

    def each(self) -> list[Estimate]:
        """Of arrays with a row for each product, each product's own."""
        return list(map(Estimate, *(part.tolist() for part in self)))


def student(freedom: Any) -> Any:
    """The half-width of an interval, in standard errors."""
    return special.stdtrit(freedom, 1 - _TAIL)


def of_mean(mean: Array, variance: Array, freedom: Array) -> Estimate:
    """Jeffreys' interval for the Poisson count that has the same relative error.

    It is widened as Student's t is, because the variance is itself estimated.
    """
    count = mean**2 / variance
    tails = special.ndtr(np.outer([-1, 1], student(freedom)))
    ends = np.where(variance > 0, special.gammaincinv(count + 0.5, tails) * mean / count, mean)
    return Estimate(mean, *ends)


def of_deviation(deviation: Array, freedom: Array) -> Estimate:
    """The chi-squared interval. Heavy tails come in as fewer degrees of freedom."""
    ends = deviation * np.sqrt(freedom / special.chdtri(freedom, [[_TAIL], [1 - _TAIL]]))
    return Estimate(deviation, *ends)


def of_share(share: Any, trials: Any, freedom: Any) -> tuple[Any, Any]:
    """Wilson's interval for a share of so many independent trials."""
    pull = student(freedom) ** 2 / trials
    half = np.sqrt(pull * (share * (1 - share) + pull / 4))
    low, high = (share + pull / 2 - half) / (1 + pull), (share + pull / 2 + half) / (1 + pull)
    return np.clip(low, 0, share), np.clip(high, share, 1)
