"""Each product's mean demand, its weekday pattern, and its scatter around them.

The model is quasi-Poisson (Wedderburn, 1974). A period's sales y have the mean μ = m · x and the
variance φ · μ, where m is its weekday's mean, and the exposure x is the effect of its price, or 1.

Where nothing sold out, the estimates have a closed form, whatever the distribution:

    m = Σ y / Σ x  over the weekday,    φ = Σ (y − μ)² / μ / (periods − means)    (Pearson's)

Otherwise they come from censored maximum likelihood (`likelihood`). Then

    demand_rate = the mean of the seven m,    demand_pattern = m / demand_rate,
    demand_sd = √(φ · demand_rate),

and the delta method carries the covariance of the m over to the intervals.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from invopt.daily.demand import intervals
from invopt.daily.demand.intervals import IntervalEstimate
from invopt.daily.demand.likelihood import (
    LOG_DISPERSION,
    NEARLY_POISSON,
    NO_MAXIMUM,
    NORMAL_FROM,
    USUAL_FAMILY_BONUS,
    maximum_likelihood,
)
from invopt.daily.demand.prices import PriceResponse
from invopt.daily.demand.samples import Selection
from invopt.numerics import NOISE, Array

FEWEST_SALES = 3
"""The periods with a sale that a standard deviation takes."""
_ROUNDING_IS_HARMLESS = 10
"""From this mean on, the gamma distribution in whole units also serves for weights."""


@dataclass(frozen=True)
class DemandEstimate:
    rate: IntervalEstimate
    pattern: IntervalEstimate | None
    deviation: IntervalEstimate | None
    distribution: str | None

    def parameters(self) -> dict[str, Any]:
        """Those of a dated item. What is not known is left out."""
        known = {"demand_rate": self.rate.value}
        if self.pattern:
            known |= {"demand_pattern": self.pattern.value, "pattern_start": "Mon"}
        if self.deviation:
            known["demand_sd"] = self.deviation.value
        if self.distribution:
            known["demand_distribution"] = self.distribution
        return known


class _Fit(NamedTuple):
    """Each has an entry for each product."""

    means: Array
    """Of the seven weekdays."""
    covariance: Array
    """Of those means."""
    dispersion: Array
    is_normal: Array
    dof: Array
    """The degrees of freedom for the means' intervals."""
    dof_of_variance: Array
    """Those of a chi-squared variable that is as uncertain as the variance (Satterthwaite's)."""


@np.errstate(all="ignore")  # Products without an estimate are computed too, then dropped.
def demands_of(
    selection: Selection, responses: Mapping[int, PriceResponse]
) -> list[DemandEstimate | str]:
    """For each product its demand, or why there is none. `responses` to price are by row."""
    exposure, price_error = selection.is_used.astype(float), np.zeros(len(selection.sold))
    for row, response in responses.items():
        np.copyto(exposure[row], response.exposure, where=selection.is_sampled[row])
        price_error[row] = response.error
    fit, reasons = _fit(selection, exposure)

    rate = fit.means.mean(axis=1)
    variance = fit.covariance.mean(axis=(1, 2)) + (price_error * rate) ** 2
    deviation = intervals.of_deviation(np.sqrt(fit.dispersion * rate), fit.dof_of_variance)
    rates, deviations = intervals.of_mean(rate, variance, fit.dof).each(), deviation.each()
    patterns = _patterns(selection, fit, rate)
    families = _distributions(selection.is_whole, fit, rate, deviation)
    demands: list[DemandEstimate | str] = []
    for row, reason in enumerate(reasons):
        if reason:
            demands.append(reason)
        elif selection.selling_periods[row] >= FEWEST_SALES:
            demands.append(
                DemandEstimate(rates[row], patterns[row], deviations[row], families[row])
            )
        else:
            assumed = "poisson" if selection.is_whole[row] else None  # As rare events mostly are.
            demands.append(DemandEstimate(rates[row], patterns[row], None, assumed))
    return demands


def _fit(selection: Selection, exposure: Array) -> tuple[_Fit, list[str]]:
    """Each product's fit by the estimator that suits it, and the reason where it has none."""
    fit, reasons = _quasi_poisson(selection, exposure), list(selection.no_demand)
    if (is_censored := np.asarray(selection.is_censored.any(axis=1))).any():
        likeliest, is_found = _censored_likelihood(selection, exposure, is_censored)
        # Zeros and lower bounds alone cannot tell the mean from the scatter.
        is_found &= ((selection.sold > 0) & ~selection.is_censored).any(axis=1)
        for part, own in zip(fit, likeliest, strict=True):
            part[is_found] = own[is_found]
        for row in np.flatnonzero(is_censored & ~is_found).tolist():
            reasons[row] = reasons[row] or NO_MAXIMUM
    return fit, reasons


class _Moments(NamedTuple):
    """Each product's sums over its periods, of powers of the residuals r = y − μ."""

    periods: Array
    """The number of those with μ > 0."""
    dispersion: Array
    """Σ r² / μ, over the degrees of freedom."""
    third: Array
    """Σ r³ / μ²"""
    fourth: Array
    """Σ r⁴ / μ²"""
    inverse_mean: Array
    """The mean of 1 / μ."""


def _quasi_poisson(selection: Selection, exposure: Array) -> _Fit:
    """The closed-form fit, which takes all sales for demand."""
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
    dof = count - np.where(is_pooled[:, 0], 1, (means > 0).sum(axis=1))
    dispersion = squares.sum(axis=1) / dof
    dispersion[dispersion < NOISE**2 * means.max(axis=1)] = 0
    moments = _Moments(
        count,
        dispersion,
        third=np.einsum("ij,ij,ij->i", squares, residuals, inverse),
        fourth=np.einsum("ij,ij->i", squares, squares),
        inverse_mean=inverse.sum(axis=1) / count,
    )

    is_normal = _looks_normal(moments, means, selection.is_whole)
    kurtosis = _excess_kurtosis(moments, dof, selection.is_whole, is_normal)
    errors = np.where(selection.is_open, np.sqrt(dispersion[:, None] * means / periods), 0)
    # Weekdays with means of their own are independent. Pooled ones are one estimate.
    correlation = np.maximum(np.eye(7), is_pooled[:, None])
    covariance = errors[:, :, None] * errors[:, None] * correlation
    return _Fit(means, covariance, dispersion, is_normal, dof, 2 / (2 / dof + kurtosis / count))


def _looks_normal(moments: _Moments, means: Array, is_whole: Array) -> Array:
    """Whether the normal beats the skewed family: the negative binomial, or for weights the gamma.

    That family's third cumulant is `skew` · φ · μ. From the skewness alone, an Edgeworth expansion
    gives its `gain` in log-likelihood over the normal.
    """
    count, dispersion, third, _, inverse_mean = moments
    skew = np.where(is_whole, 2 * dispersion - 1, 2 * dispersion)
    gain = (skew * third / dispersion**2 - count * skew**2 * inverse_mean / (2 * dispersion)) / 6
    is_likelier = np.where(
        is_whole, (gain < -USUAL_FAMILY_BONUS) | (dispersion < 1), gain < USUAL_FAMILY_BONUS
    )
    is_clear_of_zero = means.sum(axis=1) >= NORMAL_FROM**2 * dispersion * (means > 0).sum(axis=1)
    return np.asarray((is_likelier & is_clear_of_zero) | (dispersion == 0))


def _excess_kurtosis(moments: _Moments, dof: Array, is_whole: Array, is_normal: Array) -> Array:
    """That of the residuals, but at least the family's own: short records seldom show tails."""
    count, dispersion, _, fourth, inverse_mean = moments
    observed = fourth * count / (dispersion * dof) ** 2 - 3
    at_least_poisson = np.maximum(dispersion, 1)
    of_counts = 6 * (at_least_poisson - 1) + 1 / at_least_poisson
    of_family = np.where(is_whole, of_counts, 6 * dispersion) * inverse_mean
    return np.where(dispersion > 0, np.maximum(observed, of_family * ~is_normal), 0)


def _censored_likelihood(
    selection: Selection, exposure: Array, is_wanted: Array
) -> tuple[_Fit, Array]:
    """The maximum-likelihood fit of these products, and for which of them there is one."""
    sample = selection.sample(is_wanted, np.log(exposure))
    best, has_group = maximum_likelihood(sample, fits_elasticity=False), sample.has_group
    means, log_dispersion = np.exp(best.parameters[:, :7]), best.parameters[:, LOG_DISPERSION]
    means[~has_group] = 0

    # Bessel's correction for the fitted means, with a censored period counted as half.
    censored = sample.count(sample.censored)
    is_poisson = (best.family == "negative_binomial") & (log_dispersion <= NEARLY_POISSON)
    correction = np.where(is_poisson, 1, 1 + has_group.sum(axis=1) / (sample.dof - censored / 2))
    covariance = best.covariance * correction[:, None, None]

    # The delta method, from the nine parameters to the weekdays' means and to ln(φ · rate).
    # Without a pattern, the first group serves all the open days.
    pooled = np.outer(selection.is_open, np.eye(7)[0])
    jacobian = np.where(selection.is_pooled[:, None], pooled, np.eye(7)) * means[:, None]
    slopes = np.column_stack([means / means.sum(axis=1)[:, None], np.tile([0, 1], (len(means), 1))])
    variance_of_log = np.einsum("ij,ijk,ik->i", slopes, covariance, slopes)
    fit = _Fit(
        means=jacobian.sum(axis=2),
        covariance=jacobian @ covariance[:, :7, :7] @ jacobian.transpose(0, 2, 1),
        dispersion=np.where(is_poisson, 1, np.exp(log_dispersion) * correction),
        is_normal=best.family == "normal",
        dof=np.maximum(sample.dof - censored, 2),
        dof_of_variance=np.maximum(2 / variance_of_log, 1),
    )
    return fit, best.family != ""


def _patterns(selection: Selection, fit: _Fit, rate: Array) -> list[IntervalEstimate | None]:
    """Each product's weekday factors. Without its own, it has only the days of rest, if any.

    A factor is 7 times the weekday's share of the week. It has Wilson's interval, for the number of
    trials that would give the share the variance that the delta method finds.
    """
    week = 7 * rate[:, None]
    share = fit.means / week
    slopes = np.eye(7) - share[:, :, None]
    variance = ((slopes @ fit.covariance) * slopes).sum(axis=2) / week**2
    # A weekday without a sale has no variance of its own to go by.
    units = selection.units.sum(axis=1) / np.maximum(fit.dispersion, NOISE)
    is_inner = (variance > 0) & (share < 1 - NOISE)
    trials = np.where(is_inner, share * (1 - share) / variance, units[:, None])
    low, high = intervals.of_share(share, trials, fit.dof[:, None])
    fitted = IntervalEstimate(*(7 * each * selection.is_open for each in (share, low, high)))

    def days_of_rest() -> IntervalEstimate | None:
        if selection.is_open.all():
            return None
        return IntervalEstimate((selection.is_open / selection.is_open.mean()).tolist())

    pairs = zip(selection.no_pattern, fitted.each(), strict=True)
    return [days_of_rest() if reason else pattern for reason, pattern in pairs]


def _distributions(
    is_whole: Array, fit: _Fit, rate: Array, deviation: IntervalEstimate
) -> list[str]:
    """For each product, the first family that suits it, or else the normal."""
    may_be_poisson = (deviation.low**2 <= rate) & (rate <= deviation.high**2)
    choices = {
        "poisson": is_whole & (may_be_poisson | ((fit.dispersion <= 1) & ~fit.is_normal)),
        "negative_binomial": is_whole & ~fit.is_normal,
        "gamma": ~fit.is_normal & (rate >= _ROUNDING_IS_HARMLESS),
    }
    return list(np.select(list(choices.values()), list(choices), "normal").tolist())
