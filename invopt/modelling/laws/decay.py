"""Laws of decay. Where several are given, their hazards add up."""

from __future__ import annotations

from dataclasses import KW_ONLY
from typing import ClassVar

from invopt.modelling.algebra import Expr, is_zero, product, total
from invopt.modelling.declaration import POSITIVE
from invopt.modelling.laws.base import Law, borrowed, parameter
from invopt.modelling.quadrature import Instant

_JUST_OLD = 1e-14
"""This offset keeps derivatives finite at age 0, and is far too small to show elsewhere."""


class DecayLaw(Law):
    """Nothing spoils before `start`, and ages count from there."""

    kind: ClassVar[str] = "decay"
    _: KW_ONLY
    start: Expr = borrowed("decay_start")

    def hazard(self, age: Expr) -> Expr:
        """The share of stock that spoils per time unit. The simulator uses only this."""
        raise NotImplementedError

    def exposure(self, age: Expr) -> Expr | None:
        """The hazard's integral, for the model: e^−exposure of a fresh unit is left.

        Without this closed form, the model integrates the hazard by quadrature.
        """
        return None

    def has_begun(self, at: Instant) -> Expr:
        return 1 if is_zero(self.start) else at.is_past("decay_start", self.start)

    def age(self, at: Instant) -> Expr:
        return at.time if is_zero(self.start) else at.since("decay_start", self.start)

    def hazard_at(self, at: Instant) -> Expr:
        has_begun = self.has_begun(at)
        return 0 if is_zero(has_begun) else has_begun * self.hazard(self.age(at) + _JUST_OLD)

    def exposure_at(self, at: Instant) -> Expr | None:
        if is_zero(self.has_begun(at)) and self.has_closed_form():
            return 0
        return self.exposure(self.age(at))

    def has_closed_form(self) -> bool:
        return type(self).exposure is not DecayLaw.exposure


class Decay(DecayLaw):
    """rate + slope·age + the Weibull hazard scale·shape·age^(shape − 1)."""

    # fmt: off
    rate: Expr = parameter("decay_rate", "1/time", "the share of stock that spoils per time unit")
    slope: Expr = parameter("decay_slope", "1/time²", "the rise of the decay rate per time unit of age")
    weibull_scale: Expr = parameter("weibull_scale", "1/time^shape", "the scale of Weibull decay")
    weibull_shape: Expr = parameter("weibull_shape", "", "the shape of Weibull decay", range=POSITIVE, default=1, needs="weibull_scale")
    # fmt: on

    def is_rough(self) -> bool:
        return not is_zero(self.weibull_scale)

    def _weibull(self, age: Expr) -> Expr:
        return self.weibull_scale * age ** (self.weibull_shape - 1) if self.is_rough() else 0

    def hazard(self, age: Expr) -> Expr:
        weibull = product(self.weibull_shape, self._weibull(age))
        return total([self.rate, product(self.slope, age), weibull])

    def exposure(self, age: Expr) -> Expr:
        mean = total([self.rate, product(0.5, self.slope, age), self._weibull(age + _JUST_OLD)])
        return product(age, mean)


class RentedDecay(Decay):
    is_rented: ClassVar[bool] = True
    # fmt: off
    rate: Expr = parameter("rented_decay_rate", "1/time", "the share of rented stock that spoils per time unit", needs="own_capacity")
    slope: Expr = parameter("rented_decay_slope", "1/time²", "the rise of the rented store's decay rate per time unit", needs="own_capacity")
    # fmt: on
    weibull_scale: Expr = borrowed("")
    weibull_shape: Expr = borrowed("", default=1)
