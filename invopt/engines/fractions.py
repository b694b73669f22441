"""Multiplies a Pyomo expression by its positive divisors, so that it has none."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from typing import Any

import casadi
from pyomo.core import expr as nodes

from invopt.engines.from_pyomo import Translator

_MOST_DIVISORS = 3

_Fraction = tuple[Any, Counter[int]]
"""A numerator, and how often each divisor goes into the denominator."""


class Fractions:
    """`is_positive` says which divisors to clear. Those inside a function stay where they are."""

    def __init__(self, translate: Translator, is_positive: Callable[[Any], bool]) -> None:
        self._translate, self._is_positive = translate, is_positive
        self._divisors: dict[int, Any] = {}
        self._seen: dict[int, tuple[Any, _Fraction]] = {}

    def __call__(self, node: Any) -> tuple[Any, Any]:
        """Its numerator and its denominator, in CasADi."""
        numerator, divisors = self._of(node)
        return numerator, self._times(casadi.SX(1), divisors)

    def _times(self, value: Any, divisors: Counter[int]) -> Any:
        for key in divisors.elements():
            value = value * self._divisors[key]
        return value

    def _of(self, node: Any) -> _Fraction:
        if id(node) not in self._seen:
            found = self._cleared(node)
            if not found or found[1].total() > _MOST_DIVISORS:
                found = self._translate(node), Counter()
            self._seen[id(node)] = node, found
        return self._seen[id(node)][1]

    def _cleared(self, node: Any) -> _Fraction | None:
        """None if it has nothing to clear."""
        if isinstance(node, nodes.DivisionExpression):
            (top, divisors), bottom = self._of(node.arg(0)), self._translate(node.arg(1))
            if not self._is_positive(node.arg(1)):
                return (top / bottom, divisors) if divisors else None
            self._divisors[id(bottom)] = bottom
            return top, divisors + Counter([id(bottom)])
        if not isinstance(
            node, nodes.SumExpression | nodes.ProductExpression | nodes.NegationExpression
        ):
            return None
        parts = [self._of(each) for each in node.args]
        if not any(divisors for _, divisors in parts):
            return None
        if isinstance(node, nodes.NegationExpression):
            return -parts[0][0], parts[0][1]
        if isinstance(node, nodes.ProductExpression):
            return parts[0][0] * parts[1][0], parts[0][1] + parts[1][1]
        common = Counter[int]()
        for _, divisors in parts:
            common |= divisors
        return sum(self._times(top, common - divisors) for top, divisors in parts), common
