"""The price elasticity e of demand = rate · (price / reference price)^-e, beside the weekdays."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from invopt.numerics import NOISE, Array
from invopt.studies.fitting.intervals import Estimate, TooLittleError, student
from invopt.studies.fitting.likelihood import Sample, height_of, log_density, moments, most_likely

_FEWEST_PERIODS, _FEWEST_OTHER_PRICES = 8, 2
_LEAST_MOVE = 0.005
"""As a share of the price. Less is rounding."""
_STEEPEST, _SETTLED = 50, 1e-7


class Response(NamedTuple):
    elasticity: Estimate
    reference_price: float
    exposure: Array
    """Each period's demand, as a multiple of that at the reference price."""
    error: float
    """The relative error that the elasticity's own adds to the demand at the reference price."""


def nearest_prices(prices: Array, periods: Array) -> Array:
    """A till log has no price for a period without a sale, which takes that of the nearest."""
    known = np.flatnonzero(~np.isnan(prices))
    if not len(known):
        raise TooLittleError("it has no prices")
    return np.asarray(prices[known[np.searchsorted((known[1:] + known[:-1]) / 2, periods)]])


def response_of(sample: Sample, prices: Array) -> Response:
    usual = float(np.sort(prices)[len(prices) // 2])
    discount = np.log(usual / prices)
    if not (is_moved := np.abs(discount) > _LEAST_MOVE).any():
        raise TooLittleError("the price never moved")
    # If one price always sold out, or never sold, no elasticity is too steep.
    is_telling = (sample.sold > 0) & ~sample.is_censored
    moved = (is_moved & is_telling).sum()
    is_varied = moved >= _FEWEST_OTHER_PRICES and np.ptp(discount[is_telling]) > _LEAST_MOVE
    if not is_varied or is_telling.sum() < _FEWEST_PERIODS:
        raise TooLittleError("there are too few sales at different prices")
    if np.abs(_within(sample, discount, is_telling + NOISE)[is_telling]).max() < _LEAST_MOVE / 2:
        raise TooLittleError("the price moved only with the weekday")
    with np.errstate(all="ignore"):
        fit = _by_likelihood if sample.is_censored.any() else _by_regression
        value, variance, freedom = fit(sample, discount)
    if not (abs(value) < _STEEPEST and 0 <= variance < _STEEPEST**2):
        raise TooLittleError("there are too few sales at different prices")
    half = float(student(freedom)) * variance**0.5
    # At this price demand is the records' mean, which a plan that sets no price needs.
    shift = np.log(np.exp(value * discount).mean()) / value if abs(value) > NOISE else 0
    reference = float(f"{usual * np.exp(-shift):.6g}")
    discount = np.log(reference / prices)
    exposure = np.exp(value * discount)
    error = abs(float(exposure @ discount / exposure.sum())) * variance**0.5
    return Response(Estimate(value, value - half, value + half), reference, exposure, error)


def _within(sample: Sample, values: Array, weights: Array) -> Array:
    """Less their weighted mean on the same weekday."""
    return np.asarray(
        values - (sample.sums(weights * values) / sample.sums(weights))[sample.groups]
    )


def _by_regression(sample: Sample, discount: Array) -> tuple[float, float, float]:
    """Poisson regression; or least squares on the logs, if scatter in percent is more likely."""
    value, sold = 0.0, sample.sold
    for _ in range(2 * _STEEPEST):
        _, expected, dispersion = moments(sample, np.exp(value * discount))
        centred = _within(sample, discount, expected)
        step = float(centred @ (sold - expected) / (expected @ centred**2))
        if not abs(step) > _SETTLED:
            break
        value += min(max(step, -2), 2)
    if sold.all() and dispersion > 0:
        ones, logs = np.ones(len(sold)), np.log(sold)
        plain = _within(sample, discount, ones)
        slope = float(plain @ logs / (plain @ plain))
        residuals = _within(sample, logs, ones) - slope * plain
        spread = np.log(residuals @ residuals / (len(sold) - sample.group_count))
        height = log_density("lognormal", sold, logs - residuals, spread).sum()
        families = sample.families(sold.mean(), dispersion)
        if all(height > height_of(each, sample, expected, dispersion) for each in families):
            return slope, *_robust_error(sample, plain, residuals, ones)
    return value, *_robust_error(sample, centred, sold - expected, expected)


def _robust_error(
    sample: Sample, centred: Array, residuals: Array, weights: Array
) -> tuple[float, float]:
    """The slope's sandwich variance (HC2), and Satterthwaite's degrees of freedom for it."""
    parts = weights * centred**2 / (weights @ centred**2)
    leverage = parts + weights / sample.sums(weights)[sample.groups]
    squares = (centred * residuals) ** 2 / np.maximum(1 - leverage, NOISE)
    freedom = min(1 / float(parts @ parts), len(parts) - sample.group_count - 1)
    return float(squares.sum() / (weights @ centred**2) ** 2), max(freedom, 1)


def _by_likelihood(sample: Sample, discount: Array) -> tuple[float, float, float]:
    count, fitted = len(discount), sample.group_count + 1
    best = most_likely(sample, np.zeros(count), discount, ["lognormal"] * bool(sample.sold.all()))
    freedom = max(int((~sample.is_censored).sum()) - fitted, 1)
    variance = float(best.covariance[-2, -2]) * count / (count - fitted)
    return float(best.parameters[-2]), variance, freedom
