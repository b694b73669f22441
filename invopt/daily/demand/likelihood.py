"""Maximum likelihood for sales of which some are only lower bounds on demand (right-censored).

The variance is the mean times a dispersion, as in a dated plan; for "lognormal", the dispersion is
the variance of the log. The logs of both have a column for each level of a sample.

A product has nine parameters: the log of each group's mean, the elasticity, and the log of the
dispersion. All products take their Newton steps together.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from invopt.daily.demand.samples import Sample, Tally
from invopt.numerics import Array

NEARLY_POISSON = 0.01
"""The least log of the dispersion of a negative binomial, which at 0 is Poisson's."""
HEAD_START = 2
"""In log-likelihood, for the usual family: a choice by a hair would add its own error."""
NORMAL_FROM = 2
"""A normal demand is cut off at zero, so its mean must be so many deviations above that."""
_MOST_TERMS, _TERMS_A_BETA = 256, 16
"""Longer sums of chances could underflow; and so many terms take less time than one `betainc`."""
_LEAST_REMAINDER = 1e-3
"""A smaller tail loses too many digits as 1 less a sum."""


def is_positive(sample: Sample) -> Array:
    """For each product, whether it sold in every period."""
    return np.asarray(sample.by_product(sample.by_level(sample.tally.sold == 0)) == 0)


def candidates(sample: Sample, mean: Array, dispersion: Array) -> dict[str, Array]:
    """For each family, the products whose demand may have it."""
    is_gamma = ~sample.is_whole & is_positive(sample)
    is_normal = ~(sample.is_whole | is_gamma) | (mean >= NORMAL_FROM**2 * dispersion)
    return {"negative_binomial": sample.is_whole, "gamma": is_gamma, "normal": is_normal}


def head_start(family: str, is_whole: Array) -> Array:
    return HEAD_START * np.where(is_whole, family == "negative_binomial", family == "normal")


def least_spread(family: str) -> float:
    """The least log of the dispersion."""
    return NEARLY_POISSON if family == "negative_binomial" else -np.inf


def log_density(family: str, tally: Tally, log_mean: Array, log_dispersion: Array) -> Array:
    def each(of_level: Array) -> Array:
        return of_level.take(tally.level, axis=-1)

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


def log_tail(family: str, sample: Sample, log_mean: Array, log_dispersion: Array) -> Array:
    """Of the chance that demand reaches the sales, for the periods that sold out."""
    level, sold, _ = sample.censored
    mean, dispersion = np.exp(log_mean), np.exp(log_dispersion)
    least = sold - sample.is_whole[sample.product[level]] / 2
    if family == "negative_binomial":
        tail = _tail_of_counts(sample.censored, mean / (dispersion - 1), 1 - 1 / dispersion)
    elif family == "gamma":
        tail = special.gammaincc((mean / dispersion)[:, level], least / dispersion[:, level])
    elif family == "lognormal":
        score = (log_mean[:, level] - np.log(least)) / np.sqrt(dispersion)[:, level]
        return np.asarray(special.log_ndtr(score))
    else:
        score = (mean[:, level] - least) / np.sqrt(dispersion * mean)[:, level]
        return np.asarray(special.log_ndtr(score))
    return np.asarray(np.log(np.maximum(tail, 1e-300)))


def _tail_of_counts(tally: Tally, size: Array, ratio: Array) -> Array:
    """A level's tails share one running sum of P(k) = P(k - 1) · ratio · (size + k - 1) / k."""
    level, sold, _ = tally
    tail, terms = np.zeros((len(size), len(sold))), int(min(sold.max(initial=1), _MOST_TERMS))
    if terms * size.shape[1] <= _TERMS_A_BETA * np.count_nonzero(sold <= terms):
        counts = np.arange(terms)
        factors = (size[..., None] + (counts - 1)) * (ratio[..., None] / np.maximum(counts, 1))
        factors[..., 0] = (1 - ratio) ** size
        below = factors.cumprod(axis=-1).cumsum(axis=-1).reshape(len(size), -1)
        places = level * terms + np.minimum(sold, terms).astype(np.intp) - 1
        tail = (1 - below.take(places, axis=1)) * (sold <= terms)
    rest = np.flatnonzero(~(tail[0] > _LEAST_REMAINDER))
    tail[:, rest] = special.betainc(sold[rest], size[:, level[rest]], ratio[:, level[rest]])
    return tail


ELASTICITY, SPREAD = 7, 8
NO_MAXIMUM = "the periods that did not sell out say too little"
_STEP = 2e-3
_STENCIL = _STEP * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1], [1, 1], [-1, -1]])
_MOST_STEPS, _MOST_HALVINGS, _SETTLED = 60, 20, 1e-4
_FURTHEST = 2
"""A mean of so many times the most that ever sold rests on the distribution alone."""


class Maxima(NamedTuple):
    """Each has an entry for each product."""

    family: Array
    """Empty where there is no maximum."""
    height: Array
    parameters: Array
    covariance: Array


def most_likely(sample: Sample, *, fits_elasticity: bool) -> Maxima:
    """The best of the families. An elasticity that is not fitted is 1."""
    count, elasticity = len(sample.is_whole), 0 if fits_elasticity else 1
    exposure = np.exp(elasticity * sample.discount)
    means, expected = sample.means(exposure)
    mean = np.nansum(means, axis=1) / sample.has_group.sum(axis=1)
    dispersion = sample.by_product(sample.squares(expected) / expected) / sample.freedom
    level, sold, _ = sample.tally
    ceiling = np.log(_FURTHEST * sample.largest(sold / exposure[level], level))
    is_free = np.column_stack([sample.has_group, np.tile([fits_elasticity, True], (count, 1))])
    possible = candidates(sample, mean, dispersion)
    possible["lognormal"] = is_positive(sample) & fits_elasticity
    best = _no_maxima(count)
    for family, is_candidate in possible.items():
        spread = dispersion / mean if family == "lognormal" else dispersion
        spread = np.maximum(spread, 1.2 if family == "negative_binomial" else 1e-6)
        start = np.column_stack([np.log(means), np.full(count, elasticity), np.log(spread)])
        found = _climb(family, sample, np.flatnonzero(is_candidate & (mean > 0)), start, is_free)
        found.height[:] += head_start(family, sample.is_whole)
        is_sound = np.fmax.reduce(found.parameters[:, :7], axis=1) < ceiling
        is_better = is_sound & (found.family != "") & (found.height > best.height)
        for part, own in zip(best, found, strict=True):
            part[is_better] = own[is_better]
    return best


def _no_maxima(count: int) -> Maxima:
    names, heights = np.full(count, "", object), np.full(count, -np.inf)
    return Maxima(names, heights, np.full((count, 9), np.nan), np.zeros((count, 9, 9)))


def _climb(family: str, sample: Sample, rows: Array, trial: Array, is_free: Array) -> Maxima:
    """Newton's method from `trial`, for these products. A step that does not climb is halved."""
    count, floor = len(trial), least_spread(family)
    found, step = _no_maxima(count), np.zeros(trial.shape)
    steps, halvings = np.zeros((2, count), int)
    while len(rows):
        sample = sample.only(np.bincount(rows, minlength=count) > 0)
        height, gradient, information = _slopes(family, sample, trial, is_free, rows)
        is_higher = height > found.height[rows]
        halvings[rows] = np.where(is_higher, 0, halvings[rows] + 1)
        is_usable = is_higher & np.isfinite(np.linalg.slogdet(information)[1])
        moved, gradient, information = rows[is_usable], gradient[is_usable], information[is_usable]
        found.height[moved], found.parameters[moved] = height[is_usable], trial[moved]
        covariance = found.covariance[moved] = np.linalg.inv(information)
        newton = np.einsum("ijk,ik->ij", covariance, gradient)
        # At its floor the dispersion is held, and the rest take the best step given that.
        is_held = (trial[moved, SPREAD] <= floor) & (gradient[:, SPREAD] < 0)
        pull = covariance[is_held, SPREAD]
        newton[is_held] -= pull / pull[:, SPREAD:] * newton[is_held, SPREAD:]
        is_settled = (newton * gradient).sum(axis=1) < _SETTLED
        is_sound = (covariance.diagonal(axis1=1, axis2=2) > 0).all(axis=1)
        found.family[moved[is_settled & is_sound]] = family
        step[moved] = newton / np.maximum(np.abs(newton).max(axis=1, keepdims=True), 1)
        steps[moved] += 1
        rows = np.concatenate([moved[~is_settled], rows[~is_higher]])
        rows = rows[(steps[rows] < _MOST_STEPS) & (halvings[rows] < _MOST_HALVINGS)]
        trial[rows] = found.parameters[rows] + step[rows] / 2 ** halvings[rows, None]
        trial[:, SPREAD] = np.maximum(trial[:, SPREAD], floor)
    return found


def _slopes(
    family: str, sample: Sample, parameters: Array, is_free: Array, rows: Array
) -> tuple[Array, Array, Array]:
    """These products' heights, gradients and information, by central differences."""
    elasticity, spread = parameters[sample.product, ELASTICITY:].T
    log_mean = parameters[sample.product, sample.group % 7] + elasticity * sample.discount
    logs = log_mean + _STENCIL[:, :1], spread + _STENCIL[:, 1:]
    terms = np.hstack([log_density(family, sample.seen, *logs), log_tail(family, sample, *logs)])
    at, up, down, wide, narrow, both, neither = map(sample.by_level, terms)
    slopes = sample.by_product((up - down) * sample.discount), sample.by_product(wide - narrow)
    gradient = np.column_stack([sample.by_group(up - down), *slopes]) * is_free / (2 * _STEP)
    in_mean, in_spread = 2 * at - up - down, 2 * at - wide - narrow
    across = (2 * at - both - neither - in_mean - in_spread) / 2
    information = _information(sample, is_free, np.array([in_mean, across, in_spread]))[rows]
    if (is_saddle := _is_indefinite(information)).any():  # The BHHH estimate always climbs.
        of_mean, of_spread = (terms[1] - terms[2]) / 2, (terms[3] - terms[4]) / 2
        squares = map(sample.by_level, (of_mean**2, of_mean * of_spread, of_spread**2))
        information[is_saddle] = _information(sample, is_free, np.array([*squares]))[
            rows[is_saddle]
        ]
    return sample.by_product(at)[rows], gradient[rows], information


def _is_indefinite(matrices: Array) -> Array:
    is_finite = np.isfinite(matrices).all(axis=(1, 2), keepdims=True)
    matrices = np.where(is_finite, matrices, np.eye(9))
    try:
        np.linalg.cholesky(matrices)  # Far quicker than the eigenvalues, and seldom fails.
    except np.linalg.LinAlgError:
        return np.asarray(np.linalg.eigvalsh(matrices)[:, 0] <= 0)
    return np.zeros(len(matrices), bool)


def _information(sample: Sample, is_free: Array, differences: Array) -> Array:
    """From each level's second differences. What is not free gets a row of the identity."""
    in_mean, across, in_spread = differences / _STEP**2
    matrix = np.zeros((len(is_free), 9, 9))
    matrix[:, range(7), range(7)] = sample.by_group(in_mean)
    for place, values in ((ELASTICITY, in_mean * sample.discount), (SPREAD, across)):
        edge = np.column_stack(
            [sample.by_group(values), sample.by_product(values * sample.discount)]
        )
        matrix[:, place, :SPREAD] = matrix[:, :SPREAD, place] = edge
    matrix[:, SPREAD, SPREAD] = sample.by_product(in_spread)
    return np.where(is_free[:, None] & is_free[:, :, None], matrix, np.eye(9))
