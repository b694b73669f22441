"""Functions of time that weight an integral, to price or to discount it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from invopt.modelling.algebra import Expr, exp, product, total
from invopt.modelling.quadrature import Instant

Weight: TypeAlias = Callable[[Instant], Expr]


@dataclass(frozen=True)
class Discount:
    """The present value of one unit of money."""

    rate: Expr = 0

    def __call__(self, at: Instant) -> Expr:
        return exp(product(-self.rate, at.calendar))

    def of(self, weight: Weight) -> Weight:
        return lambda at: product(weight(at), self(at))


def linear(intercept: Expr, slope: Expr) -> Weight:
    """intercept + slope·t."""
    return lambda at: total([intercept, product(slope, at.time)])


def after(breakpoint: str) -> Weight:
    """0 before the breakpoint and 1 after it."""
    return lambda at: int(breakpoint in (at.passed or ()))


UNDISCOUNTED = Discount()
