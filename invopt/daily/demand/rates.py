"""Each product's mean demand, its weekday pattern, and its scatter around them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from invopt.daily.demand import intervals
from invopt.daily.demand.intervals import Estimate
from invopt.daily.demand.likelihood import (
    HEAD_START,
    NEARLY_POISSON,
    NO_MAXIMUM,
    NORMAL_FROM,
    SPREAD,
    most_likely,
)
from invopt.daily.demand.prices import Response
from invopt.daily.demand.samples import Selection
from invopt.numerics import NOISE, Array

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
    """Each has an entry for each product."""

    means: Array
    """Of the seven weekdays."""
    covariance: Array
    dispersion: Array
    is_normal: Array
    freedom: Array
    freedom_of_variance: Array
    """The degrees of a chi-squared variable that is as uncertain as the variance."""


def demands_of(selection: Selection, responses: Mapping[int, Response]) -> list[Demand | str]:
    """For each product its demand, or why there is none. `responses` to price are by row."""
    exposure, further_error = selection.is_used.astype(float), np.zeros(len(selection.sold))
    for row, response in responses.items():
        np.copyto(exposure[row], response.exposure, where=selection.is_sampled[row])
        further_error[row] = response.error
    reasons = list(selection.no_demand)
    with np.errstate(all="ignore"):  # The rows that have a reason are worked out too, in vain.
        fit = _by_moments(selection, exposure)
        if (is_censored := np.asarray(selection.is_censored.any(axis=1))).any():
            likeliest, is_found = _by_likelihood(selection, exposure, is_censored)
            # Zeros and lower bounds alone cannot tell the mean from the scatter.
            is_found &= ((selection.sold > 0) & ~selection.is_censored).any(axis=1)
            for part, own in zip(fit, likeliest, strict=True):
                part[is_found] = own[is_found]
            for row in np.flatnonzero(is_censored & ~is_found).tolist():
                reasons[row] = reasons[row] or NO_MAXIMUM
        rate = fit.means.mean(axis=1)
        variance = fit.covariance.mean(axis=(1, 2)) + (further_error * rate) ** 2
        deviation = intervals.of_deviation(np.sqrt(fit.dispersion * rate), fit.freedom_of_variance)
        rates, deviations = intervals.of_mean(rate, variance, fit.freedom).each(), deviation.each()
        patterns = _patterns(selection, fit, rate).each()
        flat = (selection.is_open / selection.is_open.mean()).tolist()
    names = _distributions(selection.is_whole, fit, rate, deviation)
    demands: list[Demand | str] = []
    for row, reason in enumerate(reasons):
        closures = None if selection.is_open.all() else Estimate(list(flat))
        pattern = closures if selection.no_pattern[row] else patterns[row]
        is_shown = selection.selling_periods[row] >= FEWEST_SALES
        assumed = "poisson" if selection.is_whole[row] else None  # As rare events mostly are.
        scatter = (deviations[row], names[row]) if is_shown else (None, assumed)
        demands.append(reason or Demand(rates[row], pattern, *scatter))
    return demands


def _distributions(is_whole: Array, fit: _Fit, rate: Array, deviation: Estimate) -> list[str]:
    may_be_poisson = (deviation.low**2 <= rate) & (rate <= deviation.high**2)
    choices = {
        "poisson": is_whole & (may_be_poisson | ((fit.dispersion <= 1) & ~fit.is_normal)),
        "negative_binomial": is_whole & ~fit.is_normal,
        "gamma": ~fit.is_normal & (rate >= _ROUNDING_IS_HARMLESS),
    }
    return list(np.select(list(choices.values()), list(choices), "normal").tolist())


def _by_moments(selection: Selection, exposure: Array) -> _Fit:
    """The weekdays' own means, whatever the distribution (quasi-Poisson)."""
    is_pooled = selection.is_pooled
    units, periods = selection.units, exposure @ selection.of_weekday
    units, periods = (np.where(is_pooled, x.sum(axis=1)[:, None], x) for x in (units, periods))
    means = np.where(selection.is_open, units / periods, 0)
    expected = (means @ selection.of_weekday.T) * exposure
    is_counted = expected > 0
    inverse = is_counted / np.maximum(expected, 1e-100)
    residuals = selection.sold - expected
    squares = residuals * residuals * inverse
    count = is_counted.sum(axis=1)
    freedom = count - np.where(is_pooled[:, 0], 1, (means > 0).sum(axis=1))
    dispersion = squares.sum(axis=1) / freedom
    dispersion[dispersion < NOISE**2 * means.max(axis=1)] = 0

    # The negative binomial, or for weights the gamma, is told from the normal by its skew.
    is_whole, rarity = selection.is_whole, inverse.sum(axis=1) / count
    skew = np.where(is_whole, 2 * dispersion - 1, 2 * dispersion)
    third = np.einsum("ij,ij,ij->i", squares, residuals, inverse)
    gain = (skew * third / dispersion**2 - count * skew**2 * rarity / (2 * dispersion)) / 6
    is_normal = np.where(is_whole, (gain < -HEAD_START) | (dispersion < 1), gain < HEAD_START)
    is_normal &= means.sum(axis=1) >= NORMAL_FROM**2 * dispersion * (means > 0).sum(axis=1)
    is_normal |= dispersion == 0

    # Short records seldom show their tails, so the kurtosis is at least the distribution's own.
    excess = np.einsum("ij,ij->i", squares, squares) * count / (dispersion * freedom) ** 2 - 3
    spread = np.maximum(dispersion, 1)
    of_family = np.where(is_whole, 6 * (spread - 1) + 1 / spread, 6 * dispersion) * rarity
    excess = np.where(dispersion > 0, np.maximum(excess, of_family * ~is_normal), 0)
    errors = np.where(selection.is_open, np.sqrt(dispersion[:, None] * means / periods), 0)
    covariance = errors[:, :, None] * errors[:, None] * np.maximum(np.eye(7), is_pooled[:, None])
    return _Fit(
        means, covariance, dispersion, is_normal, freedom, 2 / (2 / freedom + excess / count)
    )


def _by_likelihood(selection: Selection, exposure: Array, is_wanted: Array) -> tuple[_Fit, Array]:
    """The fit of these products, and for which of them there is one."""
    sample = selection.sample(is_wanted, np.log(exposure))
    best, has_group = most_likely(sample, fits_elasticity=False), sample.has_group
    means, spread = np.exp(best.parameters[:, :7]), best.parameters[:, SPREAD]
    means[~has_group] = 0
    # Each fitted mean hides some scatter, as the n - 1 of a sample's variance allows for.
    censored = sample.count(sample.censored)
    freedom = sample.freedom - censored / 2
    is_poisson = (best.family == "negative_binomial") & (spread <= NEARLY_POISSON)
    correction = np.where(is_poisson, 1, 1 + has_group.sum(axis=1) / freedom)
    covariance = best.covariance * correction[:, None, None]
    slopes = np.column_stack([means / means.sum(axis=1)[:, None], np.tile([0, 1], (len(means), 1))])
    # What each group gives to each weekday. Without a pattern, the first serves all open days.
    pooled = np.outer(selection.is_open, np.eye(7)[0])
    parts = np.where(selection.is_pooled[:, None], pooled, np.eye(7)) * means[:, None]
    fit = _Fit(
        parts.sum(axis=2),
        parts @ covariance[:, :7, :7] @ parts.transpose(0, 2, 1),
        np.where(is_poisson, 1, np.exp(spread) * correction),
        best.family == "normal",
        np.maximum(sample.freedom - censored, 2),
        np.maximum(2 / np.einsum("ij,ijk,ik->i", slopes, covariance, slopes), 1),
    )
    return fit, best.family != ""


def _patterns(selection: Selection, fit: _Fit, rate: Array) -> Estimate:
    week = 7 * rate[:, None]
    share = fit.means / week
    slopes = np.eye(7) - share[:, :, None]
    variance = ((slopes @ fit.covariance) * slopes).sum(axis=2) / week**2
    # A weekday without a sale has no variance of its own to go by.
    units = selection.units.sum(axis=1) / np.maximum(fit.dispersion, NOISE)
    is_inner = (variance > 0) & (share < 1 - NOISE)
    trials = np.where(is_inner, share * (1 - share) / variance, units[:, None])
    low, high = intervals.of_share(share, trials, fit.freedom[:, None])
    return Estimate(*(7 * each * selection.is_open for each in (share, low, high)))
