"""What the search learns about the laws by evaluating them, for a column of items at once."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np

from invopt.modelling.item_laws import Laws, with_decisions
from invopt.modelling.laws import DecayLaw
from invopt.modelling.quadrature import Instant
from invopt.modelling.structure import Structure
from invopt.numerics import Array

Columns: TypeAlias = Mapping[str, Array]
"""Numbers by name, each with an entry for every item of a group."""

_DECADES = 14
"""Times and prices are sought between 1e-14 and 1e14."""


def laws_of(structure: Structure, numbers: Mapping[str, Any], price: Any) -> Laws:
    """The laws at this price, with the user's own decisions at the middle of their ranges."""
    known = with_decisions(structure, numbers, structure.formulation.own.middle)
    return Laws(structure, known.__getitem__, price, numbers.get("cycle_length"))


@lru_cache(maxsize=4096)
def shape_of(structure: Structure) -> Laws:
    """The laws without their numbers, for what can be asked of them without any."""
    return Laws(structure, lambda _: np.ones(1), np.ones(1))


@lru_cache(maxsize=4096)
def is_rough(structure: Structure) -> bool:
    """Whether a law starts like a root of the age, so that its slope there is infinite."""
    return any(law.is_rough() for law in shape_of(structure).all)


@lru_cache(maxsize=4096)
def is_wavy(structure: Structure) -> bool:
    """Whether a law oscillates, which gives the objective many local optima."""
    return any(law.is_wavy() for law in shape_of(structure).all)


def at(time: Any) -> Instant:
    """The moment at which both the age of the stock and the calendar read `time`."""
    return Instant(time, time)


def exposure(decay: DecayLaw, time: Array) -> Array:
    """The cumulative hazard of decay: e^−exposure of a unit survives until this time.

    Without a closed form, it is estimated by the midpoint rule.
    """
    if (exact := decay.exposure_at(at(time))) is not None:
        return np.asarray(exact)
    age = decay.age(at(time))
    rough = np.where(age > 0, age * decay.hazard(age / 2), 0)
    return np.where(rough >= 0, rough, np.inf)


def where_reached(is_reached: Callable[[Array], Any], count: int, halvings: int = 16) -> Array:
    """By bisection, where a condition starts to hold for good; NaN if always or never."""
    # The odd start keeps the samples off round numbers, where users' laws have their zeros.
    low, step = np.full(count, math.pi / 100 - _DECADES), 2.0 * _DECADES
    for _ in range(halvings):
        step /= 2
        low = np.where(is_reached(10 ** (low + step)), low, low + step)
    return np.where(abs(low) < _DECADES - 0.1, 10**low, np.nan)


def last_valid_time(rate: Callable[[Array], Any], count: int) -> Array:
    """The time just before a rate first turns negative or undefined; infinite if it never does."""
    low, high = np.zeros(count), np.full(count, np.inf)
    for decade in range(-9, 9):
        times = 10 ** np.linspace(decade, decade + 1, 33)[:, None] + np.zeros(count)
        is_bad = np.broadcast_to(~(np.asarray(rate(times)) >= 0), times.shape)
        first = is_bad.argmax(0)
        is_new = is_bad.any(0) & (high == np.inf)
        low[is_new] = times[np.maximum(first - 1, 0), 0][is_new]
        high[is_new] = times[first, 0][is_new]
    if (high < np.inf).any():
        for _ in range(46):  # Bisection, from the grid's spacing down to the last digit.
            middle = (low + high) / 2
            is_good = np.asarray(rate(middle)) >= 0
            low, high = np.where(is_good, middle, low), np.where(is_good, high, middle)
    return np.where(low > 0, low, np.inf)


def first_known(*candidates: Any) -> Array:
    """Element by element, the first candidate that is finite and positive."""
    chosen = candidates[-1]
    for candidate in reversed(candidates[:-1]):
        chosen = np.where(np.isfinite(candidate) & (candidate > 0), candidate, chosen)
    return np.asarray(chosen)


def least_known(*candidates: Any) -> Array:
    """Element by element, the least candidate that is finite and positive; else infinity."""
    least: Any = np.inf
    for candidate in candidates:
        least = np.minimum(least, first_known(candidate, np.inf))
    return np.asarray(least)
