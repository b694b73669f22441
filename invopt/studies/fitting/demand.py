"""One product's mean demand, its weekday pattern, and its scatter around them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from invopt.numerics import NOISE, Array
from invopt.studies.fitting import intervals
from invopt.studies.fitting.intervals import Estimate
from invopt.studies.fitting.likelihood import (
    NEARLY_POISSON,
    Sample,
    height_of,
    moments,
    most_likely,
)
from invopt.studies.fitting.weekdays import Selection

FEWEST_SALES = 3
"""The periods with a sale that a standard deviation takes."""
_ROUNDING_IS_HARMLESS = 10
"""From this mean on, the gamma distribution in whole units also serves for weights."""


@dataclass(frozen=True)
class Demand:
    rate: Estimate
    pattern: Estimate | None
    deviation: Estimate | None
    distribution: str | None

    def parameters(self) -> dict[str, Any]:
        """Those of a dated item. What is not known is left out."""
        known = {
            "demand_rate": self.rate.value,
            "demand_pattern": self.pattern and self.pattern.value,
            "pattern_start": self.pattern and "Mon",
            "demand_sd": self.deviation and self.deviation.value,
            "demand_distribution": self.distribution,
        }
        return {name: value for name, value in known.items() if value is not None}


class _Fit(NamedTuple):
    means: Array
    """Of the groups."""
    covariance: Array
    dispersion: float
    family: str
    freedom: float
    freedom_of_variance: float
    """The degrees of a chi-squared variable that is as uncertain as the variance."""


def demand_of(
    selection: Selection, exposure: Array | None = None, further_error: float = 0
) -> Demand:
    """`exposure` is each period's factor for its price, which adds a relative error to the rate."""
    sample, shares = selection.sample, selection.shares
    exposure = np.ones(len(sample.sold)) if exposure is None else exposure
    fit = (_by_likelihood if sample.has_sold_out else _by_moments)(sample, exposure)
    weights = shares.mean(axis=0)
    rate = float(weights @ fit.means)
    variance = float(weights @ fit.covariance @ weights) + (further_error * rate) ** 2
    mean = intervals.of_mean(rate, variance, fit.freedom)
    pattern = _pattern(selection, fit, rate)
    if np.count_nonzero(sample.sold) < FEWEST_SALES:
        return Demand(mean, pattern, None, None)
    deviation = intervals.of_deviation((fit.dispersion * rate) ** 0.5, fit.freedom_of_variance)
    distribution = fit.family
    may_be_poisson = deviation.low**2 <= rate <= deviation.high**2
    if sample.is_whole and (may_be_poisson or (fit.dispersion <= 1 and distribution != "normal")):
        distribution = "poisson"
    elif distribution == "gamma" and rate < _ROUNDING_IS_HARMLESS:
        distribution = "normal"
    return Demand(mean, pattern, deviation, distribution)


def _by_moments(sample: Sample, exposure: Array) -> _Fit:
    """The weekdays' own means, whatever the distribution (quasi-Poisson)."""
    means, expected, dispersion = moments(sample, exposure)
    count, freedom = len(expected), len(expected) - len(means)
    if dispersion < NOISE**2 * means.max():
        return _Fit(means, np.zeros((len(means),) * 2), 0, "normal", freedom, freedom)
    family, *others = sample.families(means.mean(), dispersion)
    if others:
        family = max(family, *others, key=lambda f: height_of(f, sample, expected, dispersion))
    # Short records seldom show their tails, so the kurtosis is at least the distribution's own.
    squares = (sample.sold - expected) ** 2 / expected
    excess = max(float(squares @ squares) * count / squares.sum() ** 2 - 3, 0)
    if family != "normal":
        spread = max(dispersion, 1)
        of_family = 6 * (spread - 1) + 1 / spread if sample.is_whole else 6 * dispersion
        excess = max(excess, of_family * float((1 / expected).sum()) / count)
    covariance = np.diag(dispersion * means / sample.sums(exposure))
    return _Fit(means, covariance, dispersion, family, freedom, 2 / (2 / freedom + excess / count))


def _by_likelihood(sample: Sample, exposure: Array) -> _Fit:
    best = most_likely(sample, np.log(exposure))
    means, spread = np.exp(best.parameters[:-1]), best.parameters[-1]
    freedom = max(int((~sample.is_censored).sum()) - len(means), 2)
    # Each fitted mean hides some scatter, as the n - 1 of a sample's variance allows for.
    count = len(sample.sold) - sample.is_censored.sum() / 2
    is_poisson = best.family == "negative_binomial" and spread <= NEARLY_POISSON
    correction = 1 if is_poisson else count / (count - len(means))
    covariance = best.covariance * correction
    slopes = np.append(means / means.sum(), 1)
    return _Fit(
        means,
        covariance[:-1, :-1] * np.outer(means, means),
        1 if is_poisson else float(np.exp(spread) * correction),
        best.family,
        freedom,
        max(2 / float(slopes @ covariance @ slopes), 1),
    )


def _pattern(selection: Selection, fit: _Fit, rate: float) -> Estimate | None:
    shares, is_open = selection.shares, selection.open_weekdays
    if selection.no_pattern:
        return None if is_open.all() else Estimate((is_open / is_open.mean()).tolist())
    share = shares @ fit.means / (7 * rate)
    slopes = (shares - share[:, None]) / (7 * rate)
    variance = ((slopes @ fit.covariance) * slopes).sum(axis=1)
    # A weekday without a sale has no variance of its own to go by.
    units = float(selection.sample.sold.sum()) / max(fit.dispersion, NOISE)
    is_inner = (variance > 0) & (share < 1 - NOISE)
    trials = np.divide(share * (1 - share), variance, np.full(7, units), where=is_inner)
    low, high = intervals.of_share(share, trials, fit.freedom)
    return Estimate(*((7 * each * is_open).tolist() for each in (share, low, high)))
