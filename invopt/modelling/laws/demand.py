"""Laws of demand. Where several are given, they multiply."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any, ClassVar

from invopt.errors import Fault
from invopt.modelling.algebra import Expr, exp, is_zero, positive_part, product, smaller, total
from invopt.modelling.declaration import ANY, POSITIVE
from invopt.modelling.laws.base import Law, borrowed, parameter
from invopt.modelling.quadrature import Instant
from invopt.numerics import ROUNDING, TINY_IN_MODEL


class DemandLaw(Law):
    kind: ClassVar[str] = "demand"

    def __call__(self, at: Instant) -> Expr:
        """The units asked for per time unit."""
        raise NotImplementedError

    def per_stock(self) -> Expr:
        """The extra demand that each unit in the own store draws."""
        return 0

    def has_trend(self) -> bool:
        """Whether it can give a much longer cycle an optimum of its own."""
        return True

    def limits(self, end: Instant, may_end: bool) -> Iterable[Any]:
        """Comparisons that keep it from turning negative before the end."""
        return ()


class Demand(DemandLaw):
    """(rate + slope·τ + curvature·τ² − price_slope·(p − p₀)) · (p/p₀)^−elasticity · e^(growth·t).

    τ is t until `ramp_end`, and stays there afterwards. Without a reference price, p₀ drops out.
    """

    # fmt: off
    rate: Expr = parameter("demand_rate", "units/time", "the demand per time unit, before any effect of price or time")
    slope: Expr = parameter("demand_slope", "units/time²", "the rise of demand per time unit", range=ANY)
    curvature: Expr = parameter("demand_curvature", "units/time³", "the coefficient of t² in demand", range=ANY)
    ramp_end: Expr = parameter("ramp_end", "time", "the time at which demand's slope and curvature stop", default=None, needs="demand_slope or demand_curvature")
    growth: Expr = parameter("demand_growth", "1/time", "the exponential growth rate of demand", range=ANY)
    price: Expr = borrowed("price")
    price_slope: Expr = parameter("price_slope", "units/time per unit of price", "the demand lost per unit of price", sets_price=True)
    elasticity: Expr = parameter("price_elasticity", "", "the percentage of demand lost per percent of price; a minus sign is ignored", sets_price=True)
    reference_price: Expr = parameter("reference_price", "money/unit", "the price at which demand is demand_rate", range=POSITIVE, default=None)
    stock_effect: Expr = parameter("demand_per_stock", "1/time", "the extra demand drawn by each unit in the own store")
    # fmt: on

    @cached_property
    def _if_free(self) -> Expr:
        reference = 0 if self.reference_price is None else self.reference_price
        return total([self.rate, product(self.price_slope, reference)])

    @cached_property
    def _at_start(self) -> Expr:
        return self._if_free - product(self.price_slope, self.price)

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

    def _tau(self, at: Instant) -> Expr:
        if at.passed is None and self.ramp_end is not None:
            return smaller(at.calendar, self.ramp_end)
        return self.ramp_end if "ramp_end" in (at.passed or ()) else at.calendar

    def __call__(self, at: Instant) -> Expr:
        has_trend = self.has_trend()
        level = self.polynomial(self._tau(at)) * self._price_factor if has_trend else self._steady
        return level if is_zero(self.growth) else level * exp(self.growth * at.calendar)

    def per_stock(self) -> Expr:
        return self.stock_effect

    def has_trend(self) -> bool:
        return not (is_zero(self.slope) and is_zero(self.curvature))

    def limits(self, end: Instant, may_end: bool) -> Iterator[Any]:
        if not is_zero(self.price_slope):
            yield self.price_slope * self.price <= self._if_free
        if not may_end:
            return
        moments = [last := self._tau(end)]
        if not is_zero(self.curvature) and not is_zero(self.slope):
            # A convex polynomial is lowest at its vertex, if the cycle gets that far.
            vertex = positive_part(-self.slope / (2 * abs(self.curvature) + TINY_IN_MODEL))
            moments.append(last * vertex / (last + positive_part(vertex - last) + TINY_IN_MODEL))
        yield from (self.rate - self.polynomial(tau) <= self.rate for tau in moments)

    @classmethod
    def may_end(cls, given: Mapping[str, Any]) -> bool:
        return not (given.get("demand_slope", 0) >= 0 and given.get("demand_curvature", 0) >= 0)

    def why_unbounded(self, decision: str, is_priced: bool) -> str:
        if decision == "price" and self.elasticity <= 1 and not self.price_slope:
            return (
                "With price_elasticity at or below 1 and no price_slope, a higher price always pays"
            )
        if decision == "cycle_length" and self.stock_effect and is_priced:
            return "With this demand_per_stock, stock on show earns more than it costs"
        if decision == "cycle_length" and self.growth and (self.growth > 0) == is_priced:
            return "demand_growth starts afresh in every cycle, and favours long ones"
        return ""

    @classmethod
    def faults(cls, given: Mapping[str, Any]) -> Iterator[str]:
        if "demand_rate" not in given:
            return
        get, place = given.get, "price" if "price" in given else "price_points"
        rate, price = given["demand_rate"], get("price", min(get("price_points", [0])))
        price = min(price) if isinstance(price, list) else price  # A dated item's, by period.
        slope, curvature = get("demand_slope", 0), get("demand_curvature", 0)
        first = rate - get("price_slope", 0) * (price - get("reference_price", 0))
        if first < -ROUNDING * rate:
            yield (
                f"{place}: demand is negative ({first:g}) at a price of {price:g}. "
                f"Give a price below {price + first / given['price_slope']:g}."
            )
        elif rate == 0 and (slope, curvature) <= (0, 0):
            cause, mend = "0 leaves no demand to plan for.", "Give the demand per time unit."
            yield Fault(cause, mend, code="no demand").within("demand_rate")
        elif "horizon" in given and (slope < 0 or curvature < 0):
            end = min(given["horizon"], get("ramp_end", math.inf))
            for time in (end, min(max(-slope / (2 * curvature), 0), end) if curvature else 0):
                if first + (slope + curvature * time) * time < -ROUNDING * rate:
                    yield (
                        f"demand_slope: demand is negative at time {time:g}, inside the horizon. "
                        "Shorten the horizon, or stop the fall with ramp_end."
                    )
                    break
        if price == 0 and get("price_elasticity") and place in given:
            yield f"{place}: demand has no limit at a price of 0. Give a positive price."
        is_known = "price" in given or not (
            get("price_slope") or (get("price_elasticity") and not price)
        )
        if "production_rate" in given and is_known and (price or not get("price_elasticity")):
            demand = cls.of({**given, "price": price}.get)(Instant(0, 0))
            if given["production_rate"] <= demand:
                yield (
                    f"production_rate: {given['production_rate']:g} does not exceed the demand of "
                    f"{demand:g}, so no stock can build. Give a higher rate."
                )
