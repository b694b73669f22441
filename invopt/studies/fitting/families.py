"""The distributions that demand may have, and the log-likelihood of sales under each.

The variance is the mean times a dispersion, as in a dated plan; for "lognormal", the dispersion is
the variance of the log. The logs of both have a column for each level of a sample.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from invopt.numerics import Array
from invopt.studies.fitting.samples import Sample, Tally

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
