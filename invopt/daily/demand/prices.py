"""The price elasticity e in  demand = weekday's mean · (price / reference price)^−e.

In logs this is a regression on the discount, ln(usual price / price), with a fixed effect for each
weekday. One of three estimators gives e:

- Quasi-Poisson regression, by Newton's method on e with the weekdays' means profiled out.
- Least squares on the logs of the sales, where a lognormal scatter is likelier than any other.
- Censored maximum likelihood (`likelihood`), where some periods sold out.

The first two have sandwich standard errors (HC2: MacKinnon and White, 1985), with Satterthwaite's
degrees of freedom. `samples` defines group, cell and tally.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from invopt.daily.demand import likelihood
from invopt.daily.demand.intervals import IntervalEstimate, t_quantile
from invopt.daily.demand.likelihood import ELASTICITY, NO_MAXIMUM, maximum_likelihood
from invopt.daily.demand.samples import GroupedSales, Selection
from invopt.numerics import NOISE, Array

_FEWEST_PERIODS, _FEWEST_OTHER_PRICES = 8, 2
_LEAST_MOVE = 0.005
"""As a share of the price. Less is rounding."""
_STEEPEST = 50
"""An elasticity, or a standard error, beyond this is no estimate."""
_MOST_STEPS, _CONVERGED = 100, 1e-7
_TOO_FEW = "there are too few sales at different prices"


class PriceResponse(NamedTuple):
    elasticity: IntervalEstimate
    reference_price: float
    exposure: Array
    """Each period's demand, as a multiple of that at the reference price."""
    error: float
    """The relative error that the elasticity's own adds to the demand at the reference price."""


@np.errstate(all="ignore")  # Products without an estimate are computed too, then dropped.
def responses_of(selection: Selection, prices: Array) -> list[PriceResponse | str]:
    """For each product its response, or why there is none. `prices` has a row for each."""
    prices, is_sampled = _with_gaps_filled(prices), selection.is_sampled
    ordered = np.sort(np.where(is_sampled, prices, np.inf))
    usual = ordered[np.arange(len(prices)), is_sampled.sum(axis=1) // 2]  # The median.
    discount, has_prices = np.log(usual[:, None] / prices), ~np.isnan(prices[:, 0])
    sample = selection.sample(has_prices, discount)
    is_censored = np.asarray(selection.is_censored.any(axis=1))
    (value, error, dof), reasons = _fit(sample, has_prices, is_censored)

    # At the reference price demand is the records' mean, which a plan that sets no price needs.
    weights = sample.periods * np.exp(value[sample.product] * sample.discount)
    total = sample.by_product(weights)
    shift = np.log(total / sample.by_product(sample.periods)) / value
    references = usual * np.exp(-np.where(np.abs(value) > NOISE, shift, 0))
    references = np.array([float(f"{each:.6g}") for each in references.tolist()])
    shift = np.log(references / usual)
    exposure = np.exp(value[:, None] * (discount + shift[:, None]))
    rate_error = np.abs(sample.by_product(weights * sample.discount) / total + shift) * error

    half_width = t_quantile(dof) * error
    elasticities = IntervalEstimate(value, value - half_width, value + half_width).each()
    responses = map(PriceResponse, elasticities, references.tolist(), exposure, rate_error.tolist())
    return [reason or response for reason, response in zip(reasons, responses, strict=True)]


def _fit(sample: GroupedSales, has_prices: Array, is_censored: Array) -> tuple[Array, Array]:
    """Each product's fit by the estimator that suits it, and the reason where it has none.

    A fit, here and below, has three rows: elasticities, standard errors and degrees of freedom.
    """
    reasons = np.where(has_prices, _why_not(sample), "it has no prices").astype(object)
    is_possible = reasons == ""
    fit = np.full((3, len(reasons)), np.nan)
    if (rows := is_possible & ~is_censored).any():
        fit[:, rows] = _likelier_regression(sample.only(rows))[:, rows]
    if (rows := is_possible & is_censored).any():
        fit[:, rows] = _censored_likelihood(sample.only(rows))[:, rows]
        reasons[rows & np.isnan(fit[0])] = NO_MAXIMUM
    value, error, _ = fit
    is_bounded = (np.abs(value) < _STEEPEST) & (error < _STEEPEST)
    reasons[(reasons == "") & ~is_bounded] = _TOO_FEW
    return fit, reasons


def _with_gaps_filled(prices: Array) -> Array:
    """A till log has no price for a period without a sale, which takes that of the nearest."""
    prices, is_known, periods = prices.copy(), ~np.isnan(prices), np.arange(prices.shape[1])
    for row in np.flatnonzero(is_known.any(axis=1) & ~is_known.all(axis=1)):
        known = np.flatnonzero(is_known[row])
        prices[row] = prices[row, known[np.searchsorted((known[1:] + known[:-1]) / 2, periods)]]
    return prices


def _why_not(sample: GroupedSales) -> Array:
    """For each product, why its prices cannot identify an elasticity, or an empty text."""
    discount, (cell, sold, periods) = sample.discount, sample.uncensored
    is_moved = np.abs(discount) > _LEAST_MOVE
    # If one price always sold out, or never sold, no elasticity is too steep.
    informative = np.bincount(cell, periods * (sold > 0), len(discount))
    cells = np.flatnonzero(informative)
    span = sample.largest(discount[cells], cells) + sample.largest(-discount[cells], cells)
    is_few = (sample.by_product(informative * is_moved) < _FEWEST_OTHER_PRICES) | (
        span <= _LEAST_MOVE
    )
    centred = _within(sample, discount, informative + NOISE * sample.periods)
    faults = {
        "the price never moved": sample.by_product(is_moved) == 0,
        _TOO_FEW: is_few | (sample.by_product(informative) < _FEWEST_PERIODS),
        "the price moved only with the weekday": (
            sample.largest(np.abs(centred[cells]), cells) < _LEAST_MOVE / 2
        ),
    }
    return np.select(list(faults.values()), list(faults), "")


def _within(sample: GroupedSales, values: Array, weights: Array) -> Array:
    """The within transformation: each cell's value less its group's weighted mean."""
    means = sample.by_group(weights * values) / sample.by_group(weights)
    return np.asarray(values - means.take(sample.group))


def _likelier_regression(sample: GroupedSales) -> Array:
    """The quasi-Poisson fit; or that on the logs, if the lognormal beats every other family."""
    total = sample.by_product
    poisson_fit, expected, dispersion = _poisson_regression(sample)
    log_fit, of_lognormal = _least_squares_on_logs(sample)
    is_lognormal = likelihood.is_positive(sample) & (dispersion > 0)
    mean = total(sample.units) / total(sample.periods)
    for family, is_candidate in likelihood.candidates(sample, mean, dispersion).items():
        if (rows := is_candidate & is_lognormal).any():
            log_mean = np.log(expected[rows[sample.product]])
            log_dispersion = np.maximum(np.log(dispersion), likelihood.least_log_dispersion(family))
            of_rival = _log_likelihood(family, sample.only(rows), log_mean, log_dispersion)
            bonus = likelihood.family_bonus(family, sample.is_whole)
            is_lognormal &= ~rows | (of_lognormal > of_rival + bonus)
    return np.where(is_lognormal, log_fit, poisson_fit)


def _poisson_regression(sample: GroupedSales) -> tuple[Array, Array, Array]:
    """The fit, each cell's expected sales, and each product's Pearson dispersion."""
    value, total = np.zeros(len(sample.is_whole)), sample.by_product
    for _ in range(_MOST_STEPS):
        _, expected = sample.means(np.exp(value[sample.product] * sample.discount))
        weights = sample.periods * expected
        centred = _within(sample, sample.discount, weights)
        step = total(centred * (sample.units - weights)) / total(weights * centred**2)
        if not (is_moving := np.abs(step) > _CONVERGED).any():
            break
        value[is_moving] += step[is_moving].clip(-2, 2)
    squares = sample.squares(expected)
    fit = np.array([value, *_robust_error(sample, centred, squares, expected)])
    return fit, expected, total(squares / expected) / sample.dof


def _least_squares_on_logs(sample: GroupedSales) -> tuple[Array, Array]:
    """The fit, and its log-likelihood."""
    logs, periods, total = np.log(sample.tally.sold), sample.periods, sample.by_product
    means, centred = sample.by_cell(logs) / periods, _within(sample, sample.discount, periods)
    slope = total(periods * centred * means) / total(periods * centred**2)
    fitted = means - _within(sample, means, periods) + slope[sample.product] * centred
    squares = sample.by_cell((logs - fitted[sample.tally.cell]) ** 2)
    fit = np.array([slope, *_robust_error(sample, centred, squares, np.ones(len(periods)))])
    return fit, _log_likelihood("lognormal", sample, fitted, np.log(total(squares) / sample.dof))


def _log_likelihood(
    family: str, sample: GroupedSales, log_mean: Array, log_dispersion: Array
) -> Array:
    """Of each product's uncensored sales. The mean is by cell, and the dispersion by product."""
    by_cell = log_dispersion[sample.product]
    terms = likelihood.log_density(family, sample.uncensored, log_mean, by_cell)
    return sample.by_product(sample.by_cell(terms))


def _robust_error(
    sample: GroupedSales, centred: Array, squares: Array, weights: Array
) -> tuple[Array, Array]:
    """The slope's sandwich error (HC2), and Satterthwaite's degrees of freedom for it."""
    information = sample.by_product(sample.periods * weights * centred**2)
    parts = weights * centred**2 / information[sample.product]
    leverage = parts + weights / sample.by_group(sample.periods * weights).take(sample.group)
    scatter = sample.by_product(centred**2 * squares / np.maximum(1 - leverage, NOISE))
    dof = np.minimum(1 / sample.by_product(sample.periods * parts**2), sample.dof - 1)
    return np.sqrt(scatter) / information, np.maximum(dof, 1)


def _censored_likelihood(sample: GroupedSales) -> Array:
    """The fit. Its variance is corrected for the number of parameters."""
    best, count = maximum_likelihood(sample, fits_elasticity=True), sample.count(sample.tally)
    variance = best.covariance[:, ELASTICITY, ELASTICITY] * count / (sample.dof - 1)
    dof = np.maximum(sample.dof - sample.count(sample.censored) - 1, 1)
    return np.array([best.parameters[:, ELASTICITY], np.sqrt(variance), dof])
