"""The price elasticity e of demand = rate · (price / reference price)^-e, beside the weekdays."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from invopt.daily.demand import likelihood
from invopt.daily.demand.intervals import Estimate, student
from invopt.daily.demand.likelihood import ELASTICITY, NO_MAXIMUM, most_likely
from invopt.daily.demand.samples import Sample, Selection
from invopt.numerics import NOISE, Array

_FEWEST_PERIODS, _FEWEST_OTHER_PRICES = 8, 2
_LEAST_MOVE = 0.005
"""As a share of the price. Less is rounding."""
_STEEPEST, _SETTLED = 50, 1e-7
_TOO_FEW = "there are too few sales at different prices"


class Response(NamedTuple):
    elasticity: Estimate
    reference_price: float
    exposure: Array
    """Each period's demand, as a multiple of that at the reference price."""
    error: float
    """The relative error that the elasticity's own adds to the demand at the reference price."""


@np.errstate(all="ignore")  # The rows that have a reason are worked out too, in vain.
def responses_of(selection: Selection, prices: Array) -> list[Response | str]:
    """For each product its response, or why there is none. `prices` has a row for each."""
    prices, is_sampled = _nearest(prices), selection.is_sampled
    ordered = np.sort(np.where(is_sampled, prices, np.inf))
    usual = ordered[np.arange(len(prices)), is_sampled.sum(axis=1) // 2]
    discount, has_prices = np.log(usual[:, None] / prices), ~np.isnan(prices[:, 0])
    sample = selection.sample(has_prices, discount)
    reasons = np.where(has_prices, _why_not(sample), "it has no prices").astype(object)
    is_censored, is_possible = selection.is_censored.any(axis=1), reasons == ""
    fit = np.full((3, len(prices)), np.nan)
    if (rows := is_possible & ~is_censored).any():
        fit[:, rows] = _by_regression(sample.only(rows))[:, rows]
    if (rows := is_possible & is_censored).any():
        fit[:, rows] = _by_likelihood(sample.only(rows))[:, rows]
        reasons[rows & np.isnan(fit[0])] = NO_MAXIMUM
    value, error, freedom = fit
    reasons[(reasons == "") & ~((np.abs(value) < _STEEPEST) & (error < _STEEPEST))] = _TOO_FEW

    # At the reference price demand is the records' mean, which a plan that sets no price needs.
    weights = sample.periods * np.exp(value[sample.product] * sample.discount)
    total = sample.by_product(weights)
    shift = np.log(total / sample.by_product(sample.periods)) / value
    references = usual * np.exp(-np.where(np.abs(value) > NOISE, shift, 0))
    references = np.array([float(f"{each:.6g}") for each in references.tolist()])
    shift = np.log(references / usual)
    exposure = np.exp(value[:, None] * (discount + shift[:, None]))
    further = np.abs(sample.by_product(weights * sample.discount) / total + shift) * error
    half = student(freedom) * error
    elasticities = Estimate(value, value - half, value + half).each()
    responses = map(Response, elasticities, references.tolist(), exposure, further.tolist())
    return [reason or response for reason, response in zip(reasons, responses, strict=True)]


def _nearest(prices: Array) -> Array:
    """A till log has no price for a period without a sale, which takes that of the nearest."""
    prices, is_known, periods = prices.copy(), ~np.isnan(prices), np.arange(prices.shape[1])
    for row in np.flatnonzero(is_known.any(axis=1) & ~is_known.all(axis=1)):
        known = np.flatnonzero(is_known[row])
        prices[row] = prices[row, known[np.searchsorted((known[1:] + known[:-1]) / 2, periods)]]
    return prices


def _why_not(sample: Sample) -> Array:
    """For each product a reason, or an empty text."""
    discount, (level, sold, periods) = sample.discount, sample.seen
    is_moved = np.abs(discount) > _LEAST_MOVE
    # If one price always sold out, or never sold, no elasticity is too steep.
    telling = np.bincount(level, periods * (sold > 0), len(discount))
    levels = np.flatnonzero(telling)
    span = sample.largest(discount[levels], levels) + sample.largest(-discount[levels], levels)
    is_few = (sample.by_product(telling * is_moved) < _FEWEST_OTHER_PRICES) | (span <= _LEAST_MOVE)
    centred = _within(sample, discount, telling + NOISE * sample.periods)
    faults = {
        "the price never moved": sample.by_product(is_moved) == 0,
        _TOO_FEW: is_few | (sample.by_product(telling) < _FEWEST_PERIODS),
        "the price moved only with the weekday": (
            sample.largest(np.abs(centred[levels]), levels) < _LEAST_MOVE / 2
        ),
    }
    return np.select(list(faults.values()), list(faults), "")


def _within(sample: Sample, values: Array, weights: Array) -> Array:
    """Less their weighted mean on the same weekday."""
    means = sample.by_group(weights * values) / sample.by_group(weights)
    return np.asarray(values - means.take(sample.group))


def _by_regression(sample: Sample) -> Array:
    """Poisson regression; or least squares on the logs, if scatter in percent is more likely.

    Like `_by_likelihood`, it gives the elasticities, their errors and the degrees of freedom.
    """
    value, total = np.zeros(len(sample.is_whole)), sample.by_product
    for _ in range(2 * _STEEPEST):
        _, expected = sample.means(np.exp(value[sample.product] * sample.discount))
        weights = sample.periods * expected
        centred = _within(sample, sample.discount, weights)
        step = total(centred * (sample.units - weights)) / total(weights * centred**2)
        if not (is_moving := np.abs(step) > _SETTLED).any():
            break
        value[is_moving] += step[is_moving].clip(-2, 2)
    squares = sample.squares(expected)
    dispersion = total(squares / expected) / sample.freedom
    fit = np.array([value, *_robust_error(sample, centred, squares, expected)])

    of_logs, height = _by_logs(sample)
    is_likelier = likelihood.is_positive(sample) & (dispersion > 0)
    mean = total(sample.units) / total(sample.periods)
    for family, is_candidate in likelihood.candidates(sample, mean, dispersion).items():
        if (rows := is_candidate & is_likelier).any():
            spread = np.maximum(np.log(dispersion), likelihood.least_spread(family))
            rival = _height(
                family, sample.only(rows), np.log(expected[rows[sample.product]]), spread
            )
            is_likelier &= ~rows | (height > rival + likelihood.head_start(family, sample.is_whole))
    return np.where(is_likelier, of_logs, fit)


def _by_logs(sample: Sample) -> tuple[Array, Array]:
    """The least-squares fit, and its log-likelihood."""
    logs, periods, total = np.log(sample.tally.sold), sample.periods, sample.by_product
    means, centred = sample.by_level(logs) / periods, _within(sample, sample.discount, periods)
    slope = total(periods * centred * means) / total(periods * centred**2)
    fitted = means - _within(sample, means, periods) + slope[sample.product] * centred
    squares = sample.by_level((logs - fitted[sample.tally.level]) ** 2)
    fit = np.array([slope, *_robust_error(sample, centred, squares, np.ones(len(periods)))])
    return fit, _height("lognormal", sample, fitted, np.log(total(squares) / sample.freedom))


def _height(family: str, sample: Sample, log_mean: Array, spread: Array) -> Array:
    terms = likelihood.log_density(family, sample.seen, log_mean, spread[sample.product])
    return sample.by_product(sample.by_level(terms))


def _robust_error(
    sample: Sample, centred: Array, squares: Array, weights: Array
) -> tuple[Array, Array]:
    """The slope's sandwich error (HC2), and Satterthwaite's degrees of freedom for it."""
    information = sample.by_product(sample.periods * weights * centred**2)
    parts = weights * centred**2 / information[sample.product]
    leverage = parts + weights / sample.by_group(sample.periods * weights).take(sample.group)
    scatter = sample.by_product(centred**2 * squares / np.maximum(1 - leverage, NOISE))
    freedom = np.minimum(1 / sample.by_product(sample.periods * parts**2), sample.freedom - 1)
    return np.sqrt(scatter) / information, np.maximum(freedom, 1)


def _by_likelihood(sample: Sample) -> Array:
    best, count = most_likely(sample, fits_elasticity=True), sample.count(sample.tally)
    variance = best.covariance[:, ELASTICITY, ELASTICITY] * count / (sample.freedom - 1)
    freedom = np.maximum(sample.freedom - sample.count(sample.censored) - 1, 1)
    return np.array([best.parameters[:, ELASTICITY], np.sqrt(variance), freedom])
