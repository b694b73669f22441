"""Interval arithmetic (Moore, 1966) on arrays whose second axis holds the lower and the upper end.

NaN means that nothing is known. It passes through every operation, and rules nothing out.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from invopt.numerics import Array

SLACK = 2.0**-40
"""Each result is widened by this share: 8,000 roundings, so it covers the sums that follow too."""
_LARGEST_EXPONENT = 700

Derivatives: TypeAlias = tuple[Array, Array, Array]
"""What a function of one variable, its slope and its curvature can be on each interval."""


def interval(low: Any, high: Any) -> Array:
    return np.stack([low, high], 1)


def widened(x: Array) -> Array:
    """Rounds outwards, in place."""
    margin = np.abs(x)
    margin *= SLACK
    x[:, 0] -= margin[:, 0]
    x[:, 1] += margin[:, 1]
    return x


def times(a: Array, b: Array) -> Array:
    """The product of two intervals: the least and the greatest product of their ends."""
    alike, crossed = a * b, a * b[:, ::-1]
    lows, highs = np.minimum(alike, crossed), np.maximum(alike, crossed, out=alike)
    np.minimum(lows[:, 0], lows[:, 1], out=crossed[:, 0])
    np.maximum(highs[:, 0], highs[:, 1], out=crossed[:, 1])
    return np.asarray(crossed)


def scaled(x: Array, factor: Any) -> Array:
    """Intervals times plain numbers."""
    product = x * factor
    return product if np.all(factor >= 0) else _ordered(product)


def _ordered(ends: Array) -> Array:
    return interval(np.minimum(ends[:, 0], ends[:, 1]), np.maximum(ends[:, 0], ends[:, 1]))


def magnitude(x: Array) -> Array:
    """The largest absolute value in each interval."""
    return np.asarray(np.maximum(-x[:, 0], x[:, 1]))


def _holds_zero(x: Array) -> Array:
    return np.asarray((x[:, :1] <= 0) & (x[:, 1:] >= 0))


def _to_the(x: Array, exponent: Any) -> Array:
    """x to a power. If the exponent is not whole, the negative part of x is left out."""
    is_whole = exponent % 1 == 0
    x = np.where(is_whole | (x[:, 1:] < 0), x, np.maximum(x, 0)) + 0.0  # This makes −0 into 0.
    ends = _ordered(x**exponent)
    is_across = (x[:, :1] < 0) & (x[:, 1:] >= 0)
    is_even = exponent % 2 == 0
    ends[:, :1] = np.where(is_across & is_even & (exponent > 0), 0, ends[:, :1])
    return np.where(is_across & (exponent < 0), np.nan, ends)


def power(x: Array, exponent: Any) -> Derivatives:
    def term(factor: Any, less: int) -> Array:
        return np.where(factor == 0, 0, scaled(_to_the(x, exponent - less), factor))

    return _to_the(x, exponent), term(exponent, 1), term(exponent * (exponent - 1), 2)


def _square(x: Array) -> Derivatives:
    value = _ordered(x * x)
    value[:, :1] *= ~_holds_zero(x)
    return value, 2 * x, np.full_like(x, 2)


def _inverse(x: Array) -> Derivatives:
    value = np.where(_holds_zero(x), np.nan, 1 / x[:, ::-1])
    square = value * value
    return value, _ordered(-square), 2 * square * value


def _exp(x: Array) -> Derivatives:
    value = np.exp(x)
    np.minimum(value[:, 0], np.exp(_LARGEST_EXPONENT), out=value[:, 0])
    return value, value.copy(), value.copy()


def _log(x: Array) -> Derivatives:
    x = np.where(x[:, 1:] > 0, np.maximum(x, 0) + 0.0, np.nan)
    return np.log(x), 1 / x[:, ::-1], -1 / (x * x)


def _wave(x: Array, function: Any, crest: float) -> Array:
    """The range of a sine or cosine: its values at the ends, and ±1 if a peak lies between them."""
    ends = _ordered(function(x))
    for end, phase in ((0, crest + np.pi), (1, crest)):
        turns = (x - phase) / (2 * np.pi)
        blur = SLACK * (1 + np.abs(turns).sum(1))
        is_reached = np.floor(turns[:, 1] + blur) >= turns[:, 0] - blur
        ends[:, end] = np.where(is_reached, 2 * end - 1, ends[:, end])
    return ends


def _sin(x: Array) -> Derivatives:
    value = _wave(x, np.sin, np.pi / 2)
    return value, _wave(x, np.cos, 0), -value[:, ::-1]


def _cos(x: Array) -> Derivatives:
    value = _wave(x, np.cos, 0)
    return value, -_wave(x, np.sin, np.pi / 2)[:, ::-1], -value[:, ::-1]


def _positive_part(x: Array) -> Derivatives:
    """max(x, 0). Across its kink it has no second derivative."""
    slope = np.where(np.isnan(x).any(1, keepdims=True), np.nan, interval(x[:, 0] >= 0, x[:, 1] > 0))
    slope = _ordered(slope)
    return np.maximum(x, 0), slope, np.where(slope[:, :1] == slope[:, 1:], 0 * slope, np.nan)


def _step(x: Array) -> Derivatives:
    """1 above zero and 0 below. At zero it may be either, and has no slope."""
    is_known = ~np.isnan(x).any(1, keepdims=True)
    slope = np.where(is_known & ~_holds_zero(x), np.zeros_like(x), np.nan)
    return np.where(is_known, interval(x[:, 0] > 0, x[:, 1] >= 0), np.nan), slope, slope.copy()


def _unknown(x: Array) -> Derivatives:
    return x * np.nan, x * np.nan, x * np.nan


FUNCTIONS: dict[str, Callable[[Array], Derivatives]] = {
    "square": _square,
    "inverse": _inverse,
    "exp": _exp,
    "log": _log,
    "sqrt": lambda x: power(x, 0.5),
    "sin": _sin,
    "cos": _cos,
    "positive part": _positive_part,
    "step": _step,
    "unknown": _unknown,
}
