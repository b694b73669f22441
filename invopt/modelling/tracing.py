"""Learns what a constraint says when it is a function, by calling it on symbols.

The comparisons that come back are written as text, so that all that is known of a text, such as
its names and its plain limits, is known of the function too.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Mapping
from numbers import Real
from typing import Any

from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.numvalue import NumericValue
from pyomo.core.expr.template_expr import TemplateExpressionError

from invopt.modelling.algebra import Expr, sides_of
from invopt.modelling.expressions import constant_value, parse

_OPERATORS = {
    nodes.SumExpression: " + ",
    nodes.ProductExpression: " * ",
    nodes.DivisionExpression: " / ",
    nodes.PowExpression: " ^ ",
}


class _Symbol(NumericValue):
    """A function that branches on it fails. Only a given number has a `pyo.value`."""

    def __init__(self, word: str, number: float | None) -> None:
        self.word, self._number = word, number

    def is_potentially_variable(self) -> bool:
        return True

    def __call__(self, exception: bool = True) -> float:
        if self._number is None:
            raise TemplateExpressionError(self)  # The one error that Pyomo passes on unlogged.
        return self._number

    value = property(__call__)


class _Symbols:
    def __init__(self, names: Container[str], numbers: Mapping[str, Any]) -> None:
        self._names, self._numbers, self._is_complete = names, numbers, True

    def __getattr__(self, name: str) -> _Symbol:
        if name not in self._names:
            self._is_complete = False  # The function may catch the error, and go another way.
            raise AttributeError(name)
        return _Symbol(name, self._numbers.get(name))


def traced(
    function: Callable[[Any], Any], names: Container[str], numbers: Mapping[str, Any]
) -> list[str]:
    """A text for each of its comparisons, or none if text cannot say what the function does.

    >>> traced(lambda block: block.stock >= 2 * block.demand, ["stock", "demand"], {})
    ['(2.0 * demand) <= stock']
    """
    symbols = _Symbols(names, numbers)
    try:
        stated = function(symbols)
        texts = [
            f"{_written(left)} {'==' if is_equality else '<='} {_written(right)}"
            for comparison in (stated if isinstance(stated, list) else [stated])
            for left, right, is_equality in sides_of(comparison)
        ]
        for text in texts:
            for part in parse(text).comparisons:
                constant_value(part.left, numbers)
                constant_value(part.right, numbers)
    except Exception:  # It is then called on the model itself, which reports any fault of its own.
        return []
    return texts if symbols._is_complete else []


def _written(expr: Expr) -> str:
    if isinstance(expr, _Symbol):
        return expr.word
    if isinstance(expr, Real) and math.isfinite(expr):
        return f"({float(expr)!r})" if expr < 0 else repr(abs(float(expr)))
    if isinstance(expr, nodes.NegationExpression):
        return f"(-{_written(expr.args[0])})"
    if isinstance(expr, nodes.UnaryFunctionExpression):
        return f"{expr.getname()}({_written(expr.args[0])})"
    for kind, operator in _OPERATORS.items():
        if isinstance(expr, kind):
            return f"({operator.join(map(_written, expr.args))})"
    raise TypeError(f"text has no {type(expr).__name__}")
