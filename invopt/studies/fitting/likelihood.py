"""Maximum likelihood for sales of which some are only lower bounds on demand (right-censored).

The log of a period's mean is linear in the design. Its variance is the mean times a dispersion, as
in a dated plan; for "lognormal", the dispersion is the variance of the log.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from invopt.numerics import Array
from invopt.studies.fitting.intervals import TooLittleError

NEARLY_POISSON = 0.01
"""The least log of the dispersion of a negative binomial, which at 0 is Poisson's."""
_STEP = 2e-3
_STENCIL = _STEP * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1], [1, 1], [-1, -1]])
_MOST_STEPS, _MOST_HALVINGS, _SETTLED = 60, 20, 1e-4
_FURTHEST = 2
"""A mean of so many times the most that ever sold rests on the distribution alone."""
HEAD_START = 2
"""In log-likelihood, for the usual family: a choice by a hair would add its own error."""
NORMAL_FROM = 2
"""A normal demand is cut off at zero, so its mean must be so many deviations above that."""


@dataclass(frozen=True)
class Sample:
    """The periods of one product that say something about its demand."""

    sold: Array
    is_censored: Array
    groups: Array
    """Each period's weekday, counted from 0 among those with sales; or all 0."""

    @cached_property
    def is_whole(self) -> bool:
        return bool((self.sold == np.rint(self.sold)).all())

    @cached_property
    def group_count(self) -> int:
        return int(self.groups.max()) + 1

    def sums(self, values: Array | None) -> Array:
        return np.bincount(self.groups, values)

    def families(self, mean: float, dispersion: float) -> list[str]:
        """The distributions that such demand may have."""
        skewed = ["negative_binomial"] if self.is_whole else ["gamma"] * bool(self.sold.all())
        return skewed + ["normal"] * bool(not skewed or mean >= NORMAL_FROM**2 * dispersion)

    def head_start(self, family: str) -> float:
        return HEAD_START * (family == ("negative_binomial" if self.is_whole else "normal"))


class Maximum(NamedTuple):
    family: str
    height: float
    parameters: Array
    """The log of each group's mean, then any elasticity, then the log of the dispersion."""
    covariance: Array


def log_density(family: str, sold: Array, log_mean: Array, log_dispersion: Array | float) -> Array:
    mean, dispersion = np.exp(log_mean), np.exp(log_dispersion)
    if family == "negative_binomial":
        size = mean / (dispersion - 1)
        ways = special.gammaln(sold + size) - special.gammaln(size) - special.gammaln(sold + 1)
        return np.asarray(ways - size * log_dispersion + sold * np.log1p(-1 / dispersion))
    if family == "gamma":
        shape, scaled = mean / dispersion, sold / dispersion
        return np.asarray(shape * np.log(scaled) - scaled - special.gammaln(shape) - np.log(sold))
    if family == "lognormal":
        squares = (np.log(sold) - log_mean) ** 2 / dispersion
        return np.asarray(-(squares + log_dispersion + np.log(2 * np.pi)) / 2 - np.log(sold))
    squares = (sold - mean) ** 2 / (dispersion * mean)
    return np.asarray(-(squares + log_dispersion + log_mean + np.log(2 * np.pi)) / 2)


def _log_tail(family: str, least: Array, log_mean: Array, log_dispersion: Array) -> Array:
    """Of the chance that demand is `least` or more."""
    mean, dispersion = np.exp(log_mean), np.exp(log_dispersion)
    if family == "negative_binomial":
        tail = special.betainc(np.ceil(least), mean / (dispersion - 1), 1 - 1 / dispersion)
    elif family == "gamma":
        tail = special.gammaincc(mean / dispersion, least / dispersion)
    elif family == "lognormal":
        return np.asarray(special.log_ndtr((log_mean - np.log(least)) / np.sqrt(dispersion)))
    else:
        return np.asarray(special.log_ndtr((mean - least) / np.sqrt(dispersion * mean)))
    return np.asarray(np.log(np.maximum(tail, 1e-300)))


def moments(sample: Sample, exposure: Array) -> tuple[Array, Array, float]:
    """Each group's mean at an exposure of 1, each period's mean, and Pearson's dispersion."""
    means = sample.sums(sample.sold) / sample.sums(exposure)
    expected = means[sample.groups] * exposure
    squares = ((sample.sold - expected) ** 2 / expected).sum()
    return means, expected, float(squares / (len(expected) - len(means)))


def most_likely(
    sample: Sample, offset: Array, discount: Array | None = None, further: Sequence[str] = ()
) -> Maximum:
    """The best of the families. `discount` is minus the log of the price, for an elasticity."""
    means, _, dispersion = moments(sample, np.exp(offset))
    found = []
    for family in [*sample.families(means.mean(), dispersion), *further]:
        spread = dispersion / means.mean() if family == "lognormal" else dispersion
        spread = max(spread, 1.2 if family == "negative_binomial" else 1e-6)
        start = np.array([*np.log(means), *[0.0] * (discount is not None), np.log(spread)])
        with np.errstate(all="ignore"):
            found.append(_Likelihood(family, sample, offset, discount).maximum(start))
    ceiling = np.log(_FURTHEST * (sample.sold / np.exp(offset)).max())
    sound = [each for each in found if each and each.parameters[: len(means)].max() < ceiling]
    if not sound:
        raise TooLittleError("the periods that did not sell out say too little")
    return max(sound, key=lambda each: each.height + sample.head_start(each.family))


class _Likelihood:
    def __init__(self, family: str, sample: Sample, offset: Array, discount: Array | None) -> None:
        self._family = family
        self._floor = NEARLY_POISSON if family == "negative_binomial" else -np.inf
        # Like periods count once, with a weight. Those that sold out come last.
        rows = np.argsort(sample.is_censored)
        self._weights: Array = np.ones(len(offset))
        if discount is None and sample.is_whole and not offset.any():
            alike = sample.sold * sample.group_count + sample.groups
            alike += sample.is_censored * (alike.max() + 1)
            _, rows, self._weights = np.unique(alike, return_index=True, return_counts=True)
        self._cut = int((~sample.is_censored[rows]).sum())
        self._seen = sample.sold[rows[: self._cut]]
        self._least = sample.sold[rows[self._cut :]] - sample.is_whole / 2
        self._offset, self._design = offset[rows], np.eye(sample.group_count)[sample.groups[rows]]
        if discount is not None:
            self._design = np.column_stack([self._design, discount[rows]])

    def _terms(self, parameters: Array, shifts: Array) -> Array:
        """For each shift of the two logs, each period's log-likelihood."""
        mean = self._design @ parameters[:-1] + self._offset + shifts[:, :1]
        dispersion = parameters[-1] + shifts[:, 1:]
        seen = log_density(self._family, self._seen, mean[:, : self._cut], dispersion)
        tails = _log_tail(self._family, self._least, mean[:, self._cut :], dispersion)
        return np.asarray(np.hstack([seen, tails]))

    def _slopes(self, parameters: Array) -> tuple[float, Array, Array]:
        """The height, the gradient and the information, by central differences."""
        at, up, down, wide, narrow, both, neither = self._terms(parameters, _STENCIL)
        design, weights = self._design, self._weights
        scores = np.column_stack([design * (up - down)[:, None], wide - narrow]) / (2 * _STEP)
        in_mean, in_spread = 2 * at - up - down, 2 * at - wide - narrow
        across = (2 * at - both - neither - in_mean - in_spread) / 2
        information = np.empty((len(parameters),) * 2)
        information[:-1, :-1] = (design.T * (weights * in_mean)) @ design
        information[-1, :-1] = information[:-1, -1] = (weights * across) @ design
        information[-1, -1] = weights @ in_spread
        information /= _STEP**2
        if np.isfinite(information).all() and np.linalg.eigvalsh(information)[0] <= 0:
            information = (scores.T * weights) @ scores  # The BHHH estimate, which always climbs.
        return float(weights @ at), weights @ scores, information

    def maximum(self, parameters: Array) -> Maximum | None:
        """By Newton's method. None if there is none."""
        for _ in range(_MOST_STEPS):
            height, gradient, information = self._slopes(parameters)
            free = len(parameters) - int(parameters[-1] <= self._floor and gradient[-1] < 0)
            step = np.zeros(len(parameters))
            try:
                step[:free] = np.linalg.solve(information[:free, :free], gradient[:free])
                if step @ gradient < _SETTLED:
                    covariance = np.linalg.inv(information)
                    is_sound = (np.diag(covariance) > 0).all()
                    return (
                        Maximum(self._family, height, parameters, covariance) if is_sound else None
                    )
            except np.linalg.LinAlgError:
                return None
            step /= max(np.abs(step).max(), 1)
            for halvings in range(_MOST_HALVINGS):
                trial = parameters + step / 2**halvings
                trial[-1] = max(trial[-1], self._floor)
                if self._terms(trial, _STENCIL[:1])[0] @ self._weights > height:
                    break
            else:
                return None
            parameters = trial
        return None


def height_of(family: str, sample: Sample, expected: Array, dispersion: float) -> float:
    """The log-likelihood of a sample in which nothing sold out, with any head start."""
    floor = NEARLY_POISSON if family == "negative_binomial" else -np.inf
    spread = max(np.log(dispersion), floor)
    return float(
        log_density(family, sample.sold, np.log(expected), spread).sum()
    ) + sample.head_start(family)
