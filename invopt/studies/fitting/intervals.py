"""Estimates with their 95 % intervals, each by a formula that also holds for few sales."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import special

_TAIL = 0.025
_SIDES = np.array([-1.0, 1.0])


class Estimate(NamedTuple):
    """Three numbers, or for a pattern three lists. The ends are None where there is no interval."""

    value: Any
    low: Any = None
    high: Any = None


class TooLittleError(Exception):
    """The records do not give an estimate. The message says why."""


def student(freedom: float) -> float:
    """The half-width of an interval, in standard errors."""
    return float(special.stdtrit(freedom, 1 - _TAIL))


def _tails(freedom: float) -> Any:
    """Widened as Student's t is, for a variance that is itself estimated."""
    return special.ndtr(_SIDES * min(student(freedom), 7))


def of_mean(mean: float, variance: float, freedom: float) -> Estimate:
    """Jeffreys' interval for the Poisson count that has the same relative error."""
    if variance <= (1e-9 * mean) ** 2:
        return Estimate(mean, mean, mean)
    count = mean**2 / variance
    low, high = special.gammaincinv(count + 0.5, _tails(freedom)) * mean / count
    return Estimate(mean, float(low), float(high))


def of_deviation(deviation: float, freedom: float) -> Estimate:
    """The chi-squared interval. Heavy tails come in as fewer degrees of freedom."""
    low, high = deviation * np.sqrt(freedom / special.chdtri(freedom, [_TAIL, 1 - _TAIL]))
    return Estimate(deviation, float(low), float(high))


def of_share(share: Any, trials: Any, freedom: float) -> tuple[Any, Any]:
    """Wilson's interval for a share of so many independent trials."""
    pull = student(freedom) ** 2 / trials
    half = np.sqrt(pull * (share * (1 - share) + pull / 4))
    low, high = (share + pull / 2 - half) / (1 + pull), (share + pull / 2 + half) / (1 + pull)
    return np.clip(low, 0, share), np.clip(high, share, 1)
