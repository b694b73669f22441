"""Laws of how many customers wait. Where several are given, they multiply."""

from __future__ import annotations

from typing import ClassVar

from invopt.modelling.algebra import Expr, exp, is_zero, product
from invopt.modelling.declaration import Range
from invopt.modelling.laws.base import Law, parameter


class PatienceLaw(Law):
    kind: ClassVar[str] = "patience"

    def __call__(self, wait: Expr) -> Expr:
        """The share of customers who accept this wait."""
        raise NotImplementedError

    def is_steady(self) -> bool:
        """Whether the share is the same for every wait."""
        return False


class Patience(PatienceLaw):
    """fraction·e^(−impatience·wait), or fraction/(1 + impatience·wait)."""

    # fmt: off
    fraction: Expr = parameter("backlog_fraction", "", "the share of customers who would accept a very short wait", range=Range(0, 1), default=1, needs="backorder_cost")
    impatience: Expr = parameter("impatience", "1/time", "the rate at which customers give up as the wait grows", needs="backorder_cost")
    law: str = parameter("backlog_law", "", "how the share who wait falls with the wait", kind="choice", choices=("exponential", "reciprocal"), default="exponential", needs="impatience")
    # fmt: on

    def __call__(self, wait: Expr) -> Expr:
        if self.law == "reciprocal":
            return self.fraction / (1 + product(self.impatience, wait))
        return self.fraction * exp(product(-self.impatience, wait))

    def is_steady(self) -> bool:
        return is_zero(self.impatience)
