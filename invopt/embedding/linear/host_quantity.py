"""The values that a host's variable or linear expression can take within its bounds."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.expr.visitor import identify_variables
from pyomo.repn import generate_standard_repn

from invopt.errors import InputError, first_few
from invopt.numerics import ROUNDING, Array

_MOST_LISTED = 20_000
"""Beyond so many values, a sum of integers is treated like a continuous quantity."""


class _Term(NamedTuple):
    """A term of the sum, less its least value: from 0 to `width`, in steps unless `step` is 0."""

    width: float
    step: float


@dataclass(frozen=True)
class HostRange:
    """The values that a host's quantity can take: `low` plus a sum of terms."""

    low: float
    high: float
    terms: tuple[_Term, ...] = ()

    @property
    def size(self) -> float:
        return max(abs(self.low), abs(self.high))

    @property
    def first_step(self) -> float:
        """The least by which it can exceed `low`; 0 if one of its variables is continuous."""
        return min((term.step for term in self.terms), default=0.0)

    @cached_property
    def listed(self) -> Array | None:
        """Every value in rising order, if they are few enough."""
        return _subset_sums(self)

    def nearest(self, value: float) -> float:
        """The nearest value that the quantity can take."""
        if self.listed is None:
            return min(max(value, self.low), self.high)
        return float(self.listed[np.abs(self.listed - value).argmin()])


def host_range_of(name: str, quantity: Any) -> HostRange:
    """Its range, by interval arithmetic. Raises InputError unless it is linear and bounded."""
    if not hasattr(quantity, "is_fixed"):
        return HostRange(float(quantity), float(quantity))
    low, parts = _linear_parts(name, quantity)
    if unbounded := [variable.name for _, variable, bounds in parts if None in bounds]:
        raise InputError(
            f"{name}: {first_few(unbounded, 3)} lacks a bound, so the curve would have no end. "
            "Give a lower and an upper one, as in Var(bounds=(0, 500))."
        )
    terms, size = [], abs(low)
    for factor, variable, (least, most) in parts:
        if variable.is_integer():
            least, most = math.ceil(least), math.floor(most)
        if least > most:
            raise InputError(
                f"{name}: no value lies within the bounds of {variable.name}. Widen them."
            )
        low += min(factor * least, factor * most)
        size += abs(factor) * max(abs(least), abs(most))
        if least < most:
            step = abs(factor) if variable.is_integer() else 0.0
            terms.append(_Term(abs(factor) * (most - least), step))
    ends = low, low + math.fsum(term.width for term in terms)
    low, high = (0.0 if abs(end) <= ROUNDING * size else _tidy(end) for end in ends)
    return HostRange(low, high, tuple(sorted(terms)))


def _linear_parts(name: str, quantity: Any) -> tuple[float, list[tuple[float, Any, Any]]]:
    """The constant, and each variable with its factor and its bounds."""
    # A fixed variable may be freed later, so its bounds count, unless it serves as a factor.
    fixed = [v for v in identify_variables(quantity) if v.fixed and None not in v.bounds]
    for freed in (fixed, []):
        try:
            for variable in freed:
                variable.unfix()
            form = generate_standard_repn(quantity, quadratic=False)
        except ValueError:
            raise InputError(f"{name}: a Param in it has no value. Give it one first.") from None
        finally:
            for variable in freed:
                variable.fixed = True
        if form.is_linear():
            pairs = zip(form.linear_coefs, form.linear_vars, strict=True)
            return float(form.constant), [(float(a), v, v.bounds) for a, v in pairs if a]
    raise InputError(
        f"{name}: the host's expression is not linear. "
        "Give a variable or a linear expression, or use invopt.block."
    )


def _tidy(value: float) -> float:
    """So that 0.1 + 0.2 is 0.3, and the order of a sum does not matter."""
    return float(f"{value:.14g}")


@lru_cache(maxsize=64)
def _subset_sums(host_range: HostRange) -> Array | None:
    """Every sum of the terms, by the subset-sum recursion. None if there are too many."""
    sums = np.array([host_range.low])
    for width, step in host_range.terms:
        if not step or width / step > _MOST_LISTED:
            return None
        # Any count up to n is a sum of some of 1, 2, 4 ... and a rest.
        left, count = round(width / step), 1
        while left:
            sums = np.sort(np.concatenate([sums, sums + count * step]), kind="stable")
            sums = sums[np.diff(sums, prepend=-math.inf) > ROUNDING * host_range.size]
            if len(sums) > _MOST_LISTED:
                return None
            left -= count
            count = min(2 * count, left)
    sums[np.abs(sums) <= ROUNDING * host_range.size] = 0
    return np.array([_tidy(value) for value in sums.tolist()])
