"""Arithmetic on Pyomo expressions that keeps absent parts out of the model."""

import math
from collections.abc import Iterable
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import EqualityExpression, InequalityExpression, RangedExpression
from pyomo.core.expr.numeric_expr import MaxExpression, UnaryFunctionExpression

from invopt.numerics import TINY_IN_MODEL

Expr: TypeAlias = Any
"""A number, an array of them, or a Pyomo parameter, variable or expression."""

_LONGEST_SUM = 64
"""Pyomo nests a sum of parameters one level deeper with each term, so long ones are halved."""


def is_zero(expr: Expr) -> bool:
    """True for the plain number 0, which stands for a part that the user left out."""
    return isinstance(expr, int | float) and expr == 0


def total(terms: Iterable[Expr]) -> Expr:
    present = [term for term in terms if not is_zero(term)]
    if len(present) > _LONGEST_SUM:
        return total(present[: len(present) // 2]) + total(present[len(present) // 2 :])
    return sum(present)


def product(*factors: Expr) -> Expr:
    result: Expr = 1
    for factor in factors:
        if is_zero(factor):
            return 0
        result = result * factor
    return result


def exp(exponent: Expr) -> Expr:
    return 1 if is_zero(exponent) else _apply("exp", exponent)


def _apply(function: str, argument: Expr) -> Expr:
    if type(argument) is float:
        return getattr(math, function)(argument)
    return getattr(np if isinstance(argument, np.ndarray | np.generic) else pyo, function)(argument)


log, sqrt, sin, cos = (partial(_apply, name) for name in ("log", "sqrt", "sin", "cos"))


def ratio(part: Expr, whole: Expr) -> Expr:
    """part / whole, and 0 where both vanish, as for an item with no demand."""
    return 0 if is_zero(part) else part / (whole + TINY_IN_MODEL)


def is_whole_of_ratio(divisor: Expr) -> bool:
    """Whether `ratio` made this divisor, which is then known to be positive."""
    last = (getattr(divisor, "args", None) or [0])[-1]
    return isinstance(last, float) and last == TINY_IN_MODEL


def positive_part(expr: Expr) -> Expr:
    # .nl files can hold abs, but not max.
    return (expr + abs(expr)) / 2


def smaller(first: Expr, second: Expr) -> Expr:
    if isinstance(first, np.ndarray):
        return np.minimum(first, second)
    return first - positive_part(first - second)


def whole_part(expr: Expr) -> Expr:
    """floor, for figures that are only reported. Its own name keeps hosts from using it."""
    return UnaryFunctionExpression((expr,), "whole_part", math.floor)


def largest(terms: Iterable[Expr]) -> Expr:
    present = tuple(term for term in terms if not is_zero(term)) or (0,)
    return present[0] if len(present) == 1 else MaxExpression(present)


def sides_of(comparison: Any) -> list[tuple[Expr, Expr, bool]]:
    """A Pyomo comparison as left <= right, or left == right where the flag is set."""
    if isinstance(comparison, bool):
        return [(0 if comparison else 1, 0, False)]
    if isinstance(comparison, RangedExpression):
        low, middle, high = comparison.args
        return [(low, middle, False), (middle, high, False)]
    if isinstance(comparison, EqualityExpression | InequalityExpression):
        left, right = comparison.args
        return [(left, right, isinstance(comparison, EqualityExpression))]
    raise TypeError(f"{type(comparison).__name__} is not a comparison")
