"""Maximum likelihood for right-censored sales: a period that sold out only bounds its demand.

A product's log-likelihood is

    Σ ln f(y)  over the periods that did not sell out,  +  Σ ln P(demand ≥ y)  over the others,

where ln(mean) = ln(its group's mean) + elasticity · discount, and variance = dispersion · mean, as
in a dated plan. For the family "lognormal", the first formula gives the mean of the log of demand,
and the dispersion is the variance of that log. With the normal family this is a Tobit model.

A product so has nine parameters: the logs of seven groups' means, the elasticity, and the log of
the dispersion. Each family that it may have is fitted by Newton's method with step halving, and the
likeliest wins. Where the observed information is indefinite, the outer product of the scores takes
its place (BHHH: Berndt, Hall, Hall and Hausman, 1974). The covariance is the inverse information.

All products take their steps together. `samples` defines group, cell, discount and tally.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from invopt.daily.demand.samples import GroupedSales, Tally
from invopt.numerics import Array

ELASTICITY, LOG_DISPERSION = 7, 8
"""Their places among a product's parameters, after the seven groups."""
NEARLY_POISSON = 0.01
"""The least log of the dispersion of a negative binomial, which at 0 is Poisson's."""
USUAL_FAMILY_BONUS = 2
"""Added to the usual family's log-likelihood: a choice by a hair would add its own error."""
NORMAL_FROM = 2
"""A normal demand is cut off at zero, so its mean must be so many deviations above that."""
NO_MAXIMUM = "the periods that did not sell out say too little"

_MOST_STEPS, _MOST_HALVINGS = 60, 20
_CONVERGED = 1e-4
"""For the squared Newton decrement, gradient · step."""
_FURTHEST = 2
"""A mean of so many times the most that ever sold rests on the distribution alone."""
_STEP = 2e-3
_STENCIL = _STEP * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1], [1, 1], [-1, -1]])
"""The points of the central differences, in the logs of a cell's mean and dispersion."""
_MOST_TERMS = 256
"""Longer sums of probabilities could underflow."""
_TERMS_A_BETA = 16
"""So many terms of such a sum take less time than one `betainc`."""
_LEAST_REMAINDER = 1e-3
"""A smaller tail loses too many digits as 1 less a sum."""


class LikelihoodFit(NamedTuple):
    """Each has an entry for each product."""

    family: Array
    """Empty where there is no maximum."""
    log_likelihood: Array
    parameters: Array
    covariance: Array


def maximum_likelihood(sample: GroupedSales, *, fits_elasticity: bool) -> LikelihoodFit:
    """Each product's fit in its likeliest family.

    An elasticity that is not fitted is 1, which makes the discount an offset.
    """
    count, elasticity = len(sample.is_whole), 0 if fits_elasticity else 1
    # The start is the quasi-Poisson fit that ignores the censoring.
    exposure = np.exp(elasticity * sample.discount)
    means, expected = sample.means(exposure)
    mean = np.nansum(means, axis=1) / sample.has_group.sum(axis=1)
    dispersion = sample.by_product(sample.squares(expected) / expected) / sample.dof
    cell, sold, _ = sample.tally
    highest_log_mean = np.log(_FURTHEST * sample.largest(sold / exposure[cell], cell))
    is_free = np.column_stack([sample.has_group, np.tile([fits_elasticity, True], (count, 1))])
    families = candidates(sample, mean, dispersion)
    families["lognormal"] = is_positive(sample) & fits_elasticity

    best = _no_fits(count)
    for family, is_candidate in families.items():
        first = dispersion / mean if family == "lognormal" else dispersion
        first = np.maximum(first, 1.2 if family == "negative_binomial" else 1e-6)
        start = np.column_stack([np.log(means), np.full(count, elasticity), np.log(first)])
        fit = _newton(family, sample, np.flatnonzero(is_candidate & (mean > 0)), start, is_free)
        fit.log_likelihood[:] += family_bonus(family, sample.is_whole)
        is_plausible = np.fmax.reduce(fit.parameters[:, :7], axis=1) < highest_log_mean
        is_better = is_plausible & (fit.family != "") & (fit.log_likelihood > best.log_likelihood)
        for part, own in zip(best, fit, strict=True):
            part[is_better] = own[is_better]
    return best


def _no_fits(count: int) -> LikelihoodFit:
    families, likelihoods = np.full(count, "", object), np.full(count, -np.inf)
    parameters, covariance = np.full((count, 9), np.nan), np.zeros((count, 9, 9))
    return LikelihoodFit(families, likelihoods, parameters, covariance)


def _newton(
    family: str, sample: GroupedSales, rows: Array, trial: Array, is_free: Array
) -> LikelihoodFit:
    """Newton's method from `trial`, for the products in `rows`, which drop out as they finish.

    A step changes no parameter by more than 1, and is halved until the likelihood rises.
    """
    count, floor = len(trial), least_log_dispersion(family)
    fit, step = _no_fits(count), np.zeros(trial.shape)
    steps, halvings = np.zeros((2, count), int)
    while len(rows):
        sample = sample.only(np.bincount(rows, minlength=count) > 0)
        value, gradient, information = _derivatives(family, sample, trial, is_free, rows)
        is_higher = value > fit.log_likelihood[rows]
        halvings[rows] = np.where(is_higher, 0, halvings[rows] + 1)

        # A product whose information is singular is neither moved nor tried again.
        is_accepted = is_higher & np.isfinite(np.linalg.slogdet(information)[1])
        moved, gradient = rows[is_accepted], gradient[is_accepted]
        covariance = np.linalg.inv(information[is_accepted])
        fit.log_likelihood[moved] = value[is_accepted]
        fit.parameters[moved], fit.covariance[moved] = trial[moved], covariance

        direction = _direction(covariance, gradient, trial[moved, LOG_DISPERSION] <= floor)
        is_converged = (direction * gradient).sum(axis=1) < _CONVERGED
        has_variances = (covariance.diagonal(axis1=1, axis2=2) > 0).all(axis=1)
        fit.family[moved[is_converged & has_variances]] = family
        step[moved] = direction / np.maximum(np.abs(direction).max(axis=1, keepdims=True), 1)
        steps[moved] += 1

        rows = np.concatenate([moved[~is_converged], rows[~is_higher]])
        rows = rows[(steps[rows] < _MOST_STEPS) & (halvings[rows] < _MOST_HALVINGS)]
        trial[rows] = fit.parameters[rows] + step[rows] / 2 ** halvings[rows, None]
        trial[:, LOG_DISPERSION] = np.maximum(trial[:, LOG_DISPERSION], floor)
    return fit


def _direction(covariance: Array, gradient: Array, is_at_floor: Array) -> Array:
    """Newton's step. Where the dispersion presses on its floor, the best step that holds it."""
    direction: Array = np.einsum("ijk,ik->ij", covariance, gradient)
    is_held = is_at_floor & (gradient[:, LOG_DISPERSION] < 0)
    column = covariance[is_held, LOG_DISPERSION]
    direction[is_held] -= column / column[:, LOG_DISPERSION:] * direction[is_held, LOG_DISPERSION:]
    return direction


def _derivatives(
    family: str, sample: GroupedSales, parameters: Array, is_free: Array, rows: Array
) -> tuple[Array, Array, Array]:
    """These products' log-likelihoods, gradients and information matrices.

    A cell's likelihood depends only on the logs of its mean and dispersion. Central differences in
    those two, and the chain rule, give the derivatives in all nine parameters.
    """
    elasticity, log_dispersion = parameters[sample.product, ELASTICITY:].T
    log_mean = parameters[sample.product, sample.group % 7] + elasticity * sample.discount
    logs = log_mean + _STENCIL[:, :1], log_dispersion + _STENCIL[:, 1:]
    terms = np.hstack(
        [log_density(family, sample.uncensored, *logs), log_tail(family, sample, *logs)]
    )
    centre, up, down, wide, narrow, up_wide, down_narrow = map(sample.by_cell, terms)

    slopes = sample.by_product((up - down) * sample.discount), sample.by_product(wide - narrow)
    gradient = np.column_stack([sample.by_group(up - down), *slopes]) * is_free / (2 * _STEP)
    in_mean, in_dispersion = 2 * centre - up - down, 2 * centre - wide - narrow
    mixed = (2 * centre - up_wide - down_narrow - in_mean - in_dispersion) / 2
    information = _information(sample, is_free, np.array([in_mean, mixed, in_dispersion]))[rows]
    if (is_saddle := _is_indefinite(information)).any():
        information[is_saddle] = _bhhh_information(sample, is_free, terms)[rows[is_saddle]]
    return sample.by_product(centre)[rows], gradient[rows], information


def _bhhh_information(sample: GroupedSales, is_free: Array, terms: Array) -> Array:
    """The sum of the outer products of the periods' scores. Its steps always lead uphill."""
    _, up, down, wide, narrow, *_ = terms
    in_mean, in_dispersion = (up - down) / 2, (wide - narrow) / 2
    products = in_mean**2, in_mean * in_dispersion, in_dispersion**2
    return _information(sample, is_free, np.array([sample.by_cell(each) for each in products]))


def _is_indefinite(matrices: Array) -> Array:
    is_finite = np.isfinite(matrices).all(axis=(1, 2), keepdims=True)
    matrices = np.where(is_finite, matrices, np.eye(9))
    try:
        np.linalg.cholesky(matrices)  # Far quicker than the eigenvalues, and seldom fails.
    except np.linalg.LinAlgError:
        return np.asarray(np.linalg.eigvalsh(matrices)[:, 0] <= 0)
    return np.zeros(len(matrices), bool)


def _information(sample: GroupedSales, is_free: Array, differences: Array) -> Array:
    """The 9 × 9 matrices, from each cell's three negated second differences.

    A parameter that is not free gets a row and a column of the identity.
    """
    in_mean, mixed, in_dispersion = differences / _STEP**2
    matrix = np.zeros((len(is_free), 9, 9))
    matrix[:, range(7), range(7)] = sample.by_group(in_mean)
    for place, values in ((ELASTICITY, in_mean * sample.discount), (LOG_DISPERSION, mixed)):
        edge = np.column_stack(
            [sample.by_group(values), sample.by_product(values * sample.discount)]
        )
        matrix[:, place, :LOG_DISPERSION] = matrix[:, :LOG_DISPERSION, place] = edge
    matrix[:, LOG_DISPERSION, LOG_DISPERSION] = sample.by_product(in_dispersion)
    return np.where(is_free[:, None] & is_free[:, :, None], matrix, np.eye(9))


def is_positive(sample: GroupedSales) -> Array:
    """For each product, whether it sold in every period."""
    return np.asarray(sample.by_product(sample.by_cell(sample.tally.sold == 0)) == 0)


def candidates(sample: GroupedSales, mean: Array, dispersion: Array) -> dict[str, Array]:
    """For each family, the products whose demand may have it."""
    is_gamma = ~sample.is_whole & is_positive(sample)
    is_normal = ~(sample.is_whole | is_gamma) | (mean >= NORMAL_FROM**2 * dispersion)
    return {"negative_binomial": sample.is_whole, "gamma": is_gamma, "normal": is_normal}


def family_bonus(family: str, is_whole: Array) -> Array:
    """For each product. The negative binomial is usual for counts, and the normal for weights."""
    is_usual = np.where(is_whole, family == "negative_binomial", family == "normal")
    return np.where(is_usual, USUAL_FAMILY_BONUS, 0)


def least_log_dispersion(family: str) -> float:
    """The floor of that parameter in this family."""
    return NEARLY_POISSON if family == "negative_binomial" else -np.inf


def log_density(family: str, tally: Tally, log_mean: Array, log_dispersion: Array) -> Array:
    """ln f(sold), for each entry of the tally. The two logs have a column for each cell."""

    def each(of_cell: Array) -> Array:
        return of_cell.take(tally.cell, axis=-1)

    sold, mean, dispersion = tally.sold, np.exp(log_mean), np.exp(log_dispersion)
    if family == "negative_binomial":
        size = mean / (dispersion - 1)
        ways = special.gammaln(sold + each(size)) - special.gammaln(sold + 1)
        scale = special.gammaln(size) + size * log_dispersion
        return np.asarray(ways - each(scale) + sold * each(np.log1p(-1 / dispersion)))
    if family == "gamma":
        shape = mean / dispersion
        scale = special.gammaln(shape) + shape * log_dispersion
        return np.asarray(each(shape - 1) * np.log(sold) - sold / each(dispersion) - each(scale))
    if family == "lognormal":
        logs = np.log(sold)
        squares = (logs - each(log_mean)) ** 2 / each(2 * dispersion)
        return np.asarray(-each((log_dispersion + np.log(2 * np.pi)) / 2) - squares - logs)
    squares = (sold - each(mean)) ** 2 / each(2 * dispersion * mean)
    return np.asarray(each(-(log_dispersion + log_mean + np.log(2 * np.pi)) / 2) - squares)


def log_tail(family: str, sample: GroupedSales, log_mean: Array, log_dispersion: Array) -> Array:
    """The log survival function, ln P(demand ≥ sold), for each entry of the censored tally."""
    cell, sold, _ = sample.censored
    mean, dispersion = np.exp(log_mean), np.exp(log_dispersion)
    least = sold - sample.is_whole[sample.product[cell]] / 2  # The continuity correction.
    if family == "negative_binomial":
        tail = _tail_of_counts(sample.censored, mean / (dispersion - 1), 1 - 1 / dispersion)
    elif family == "gamma":
        tail = special.gammaincc((mean / dispersion)[:, cell], least / dispersion[:, cell])
    elif family == "lognormal":
        score = (log_mean[:, cell] - np.log(least)) / np.sqrt(dispersion)[:, cell]
        return np.asarray(special.log_ndtr(score))
    else:
        score = (mean[:, cell] - least) / np.sqrt(dispersion * mean)[:, cell]
        return np.asarray(special.log_ndtr(score))
    return np.asarray(np.log(np.maximum(tail, 1e-300)))


def _tail_of_counts(tally: Tally, size: Array, ratio: Array) -> Array:
    """P(demand ≥ sold) under the negative binomial.

    A cell's tails share one running sum of P(k) = P(k − 1) · ratio · (size + k − 1) / k. Where
    that is too long, or loses digits, the incomplete beta function gives the tail.
    """
    cell, sold, _ = tally
    tail, terms = np.zeros((len(size), len(sold))), int(min(sold.max(initial=1), _MOST_TERMS))
    if terms * size.shape[1] <= _TERMS_A_BETA * np.count_nonzero(sold <= terms):
        counts = np.arange(terms)
        factors = (size[..., None] + (counts - 1)) * (ratio[..., None] / np.maximum(counts, 1))
        factors[..., 0] = (1 - ratio) ** size
        below = factors.cumprod(axis=-1).cumsum(axis=-1).reshape(len(size), -1)
        places = cell * terms + np.minimum(sold, terms).astype(np.intp) - 1
        tail = (1 - below.take(places, axis=1)) * (sold <= terms)
    rest = np.flatnonzero(~(tail[0] > _LEAST_REMAINDER))
    tail[:, rest] = special.betainc(sold[rest], size[:, cell[rest]], ratio[:, cell[rest]])
    return tail
