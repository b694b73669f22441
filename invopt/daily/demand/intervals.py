"""95 % confidence intervals, each by a formula that also holds for few sales.

Throughout, `dof` is the degrees of freedom of the estimated variance, and t is the 97.5 % quantile
of Student's distribution with that many.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from invopt.numerics import Array

_TAIL = 0.025


class IntervalEstimate(NamedTuple):
    """Three numbers, lists or arrays. The ends are None where there is no interval."""

    value: Any
    low: Any = None
    high: Any = None

    def each(self) -> list[IntervalEstimate]:
        """Split arrays that have a row for each product into each product's estimate."""
        return list(map(IntervalEstimate, *(part.tolist() for part in self)))


def t_quantile(dof: Any) -> Any:
    """The half-width of an interval, in standard errors."""
    return special.stdtrit(dof, 1 - _TAIL)


def of_mean(mean: Array, variance: Array, dof: Array) -> IntervalEstimate:
    """Jeffreys' interval for a Poisson count, rescaled to this mean.

    The count n = mean² / variance has the same relative error as the mean. The ends are mean / n
    times the quantiles of Gamma(n + ½) at Φ(∓t), which widens them for the estimated variance.
    """
    count = mean**2 / variance
    tails = special.ndtr(np.outer([-1, 1], t_quantile(dof)))
    ends = np.where(variance > 0, special.gammaincinv(count + 0.5, tails) * mean / count, mean)
    return IntervalEstimate(mean, *ends)


def of_deviation(deviation: Array, dof: Array) -> IntervalEstimate:
    """The chi-squared interval: deviation · √(dof / χ²), at the two quantiles of χ² with `dof`.

    Heavy tails come in as fewer degrees of freedom.
    """
    ends = deviation * np.sqrt(dof / special.chdtri(dof, [[_TAIL], [1 - _TAIL]]))
    return IntervalEstimate(deviation, *ends)


def of_share(share: Any, trials: Any, dof: Any) -> tuple[Any, Any]:
    """Wilson's score interval for a share p of n independent trials.

    With k = t² / n, the ends are (p + k/2 ∓ √(k · (p · (1 − p) + k/4))) / (1 + k).
    """
    k = t_quantile(dof) ** 2 / trials
    half = np.sqrt(k * (share * (1 - share) + k / 4))
    low, high = (share + k / 2 - half) / (1 + k), (share + k / 2 + half) / (1 + k)
    return np.clip(low, 0, share), np.clip(high, share, 1)
