"""How demand, decay, patience and the value of money depend on time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

from invopt.modelling.algebra import Expr, exp, is_zero, product, total
from invopt.modelling.quadrature import Instant

Law: TypeAlias = Callable[[Instant], Expr]


@dataclass(frozen=True)
class Demand:
    """(rate + slope·τ + curvature·τ² − price_slope·p) · p^−elasticity · e^(growth·t).

    τ is t until `ramp_end`, and stays there afterwards. With a reference price p₀, the slope
    acts on p − p₀ and the elasticity on p/p₀.
    """

    rate: Expr
    slope: Expr = 0
    curvature: Expr = 0
    ramp_end: Expr = None
    growth: Expr = 0
    price: Expr = 0
    price_slope: Expr = 0
    elasticity: Expr = 0
    reference_price: Expr = None

    @cached_property
    def rate_if_free(self) -> Expr:
        """The bracket at the time 0 and a price of 0."""
        reference = 0 if self.reference_price is None else self.reference_price
        return total([self.rate, product(self.price_slope, reference)])

    @cached_property
    def _at_start(self) -> Expr:
        return self.rate_if_free - product(self.price_slope, self.price)

    @cached_property
    def _price_factor(self) -> Expr:
        relative = self.price if self.reference_price is None else self.price / self.reference_price
        return 1 if is_zero(self.elasticity) else relative**-self.elasticity

    @cached_property
    def _steady(self) -> Expr:
        # One shared object, which lets quadrature see that the demand is constant.
        return self._at_start * self._price_factor

    def polynomial(self, tau: Expr) -> Expr:
        """The bracket: the only factor that can turn negative."""
        trend = product(tau, total([self.slope, product(self.curvature, tau)]))
        return total([self._at_start, trend])

    def tau(self, at: Instant) -> Expr:
        return self.ramp_end if "ramp_end" in at.passed else at.calendar

    def __call__(self, at: Instant) -> Expr:
        flat = is_zero(self.slope) and is_zero(self.curvature)
        level = self._steady if flat else self.polynomial(self.tau(at)) * self._price_factor
        return level * exp(product(self.growth, at.calendar))


@dataclass(frozen=True)
class Decay:
    """None before `start`; at age s past it, rate + slope·s + the Weibull hazard of s."""

    rate: Expr = 0
    slope: Expr = 0
    weibull_scale: Expr = 0
    weibull_shape: Expr = 1
    start: Expr = 0

    @property
    def is_weibull(self) -> bool:
        return not is_zero(self.weibull_scale)

    def _age(self, at: Instant) -> Expr:
        """None while the stock is fresh."""
        if is_zero(self.start):
            return at.time
        return at.time - self.start if "decay_start" in at.passed else None

    def _weibull_average(self, age: Expr) -> Expr:
        if not self.is_weibull:
            return 0
        # The offset keeps the derivatives finite at age 0, and is far too small to show elsewhere.
        return self.weibull_scale * (age + 1e-14) ** (self.weibull_shape - 1)

    def hazard(self, at: Instant) -> Expr:
        """The share of stock that spoils per time unit."""
        if (age := self._age(at)) is None:
            return 0
        weibull = product(self.weibull_shape, self._weibull_average(age))
        return total([self.rate, product(self.slope, age), weibull])

    def exposure(self, at: Instant) -> Expr:
        """The hazard's integral so far: e^−exposure of a fresh unit is left."""
        if (age := self._age(at)) is None:
            return 0
        average = total([self.rate, product(0.5, self.slope, age), self._weibull_average(age)])
        return product(age, average)


@dataclass(frozen=True)
class Patience:
    """The share of customers who accept a given wait."""

    fraction: Expr = 1
    impatience: Expr = 0
    law: str = "exponential"

    def __call__(self, wait: Expr) -> Expr:
        if self.law == "reciprocal":
            return self.fraction / (1 + product(self.impatience, wait))
        return self.fraction * exp(product(-self.impatience, wait))


@dataclass(frozen=True)
class Discount:
    """The present value of one unit of money."""

    rate: Expr = 0

    def __call__(self, at: Instant) -> Expr:
        return exp(product(-self.rate, at.calendar))

    def of(self, law: Law) -> Law:
        return lambda at: product(self(at), law(at))


def linear(intercept: Expr, slope: Expr) -> Law:
    """intercept + slope·t."""
    return lambda at: total([intercept, product(slope, at.time)])


def after(breakpoint: str) -> Law:
    """0 before the breakpoint and 1 after it."""
    return lambda at: int(breakpoint in at.passed)


def time_left(breakpoint: str, time: Expr) -> Law:
    """The time until the breakpoint, which comes at `time`, and 0 after it."""
    return lambda at: 0 if breakpoint in at.passed else time - at.time


EVERYONE_WAITS = Patience()
UNDISCOUNTED = Discount()
