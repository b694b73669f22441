"""Pyomo's expressions as CasADi's, which have exact sparse derivatives.

`Translator` copies an expression as it is. `Fractions` also clears its denominators.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

import casadi
from pyomo.core import expr as nodes
from pyomo.core.expr import numeric_expr
from pyomo.core.expr.numvalue import is_potentially_variable

from invopt.errors import InputError
from invopt.numerics import NOISE, TINY_IN_MODEL

_OPERATIONS = {
    nodes.SumExpression: casadi.OP_ADD,
    nodes.ProductExpression: casadi.OP_MUL,
    nodes.DivisionExpression: casadi.OP_DIV,
    nodes.PowExpression: casadi.OP_POW,
    numeric_expr.MaxExpression: casadi.OP_FMAX,
    numeric_expr.MinExpression: casadi.OP_FMIN,
    nodes.EqualityExpression: casadi.OP_EQ,
}
_SMOOTH = [
    "exp",
    "log",
    "sqrt",
    "sin",
    "cos",
    "tan",
    "asin",
    "acos",
    "atan",
    "sinh",
    "cosh",
    "tanh",
]
_FUNCTIONS = {name: getattr(casadi, f"OP_{name.upper()}") for name in _SMOOTH}
_FUNCTIONS |= {"abs": casadi.OP_FABS, "asinh": casadi.OP_ASINH, "acosh": casadi.OP_ACOSH}
_FUNCTIONS |= {"atanh": casadi.OP_ATANH, "whole_part": casadi.OP_FLOOR}
_MOST_DIVISORS = 3
"""An expression with more divisors than this keeps them."""

_Fraction = tuple[Any, Counter[int]]
"""A numerator, and how often each divisor, by its id, goes into the denominator."""


class Translator:
    """Translates from Pyomo to CasADi, and each shared or repeated subexpression only once.

    `leaf` turns a variable or parameter into a CasADi symbol, a number or another expression.
    `stand_in` may give something in place of a named expression, an abs or an Expr_if.
    """

    def __init__(
        self, leaf: Callable[[Any], Any], stand_in: Callable[[Any], Any] = lambda _: None
    ) -> None:
        self._leaf, self._stand_in = leaf, stand_in
        self._seen: dict[int, tuple[Any, Any]] = {}
        self._numbers: dict[float, Any] = {}
        self._results: dict[tuple[int, ...], Any] = {}
        self._operation_of: dict[type, int | None] = {}

    def define(self, node: Any, value: Any) -> None:
        """Let a number or a CasADi expression stand for a node."""
        self._seen[id(node)] = (node, value if isinstance(value, casadi.SX) else self(value))

    def vector(self, expressions: Iterable[Any]) -> Any:
        return casadi.vertcat(casadi.SX(0, 1), *map(self, expressions))

    def __call__(self, node: Any) -> Any:
        if isinstance(node, float | int):
            if node not in self._numbers:
                self._numbers[node] = casadi.SX(float(node))
            return self._numbers[node]
        if (known := self._seen.get(id(node))) is None:
            # Holding the node keeps its id from being used again.
            known = self._seen[id(node)] = (node, self._translate(node))
        return known[1]

    def _translate(self, node: Any) -> Any:
        """The common nodes: arithmetic, named expressions and leaves."""
        kind = type(node)
        if kind not in self._operation_of:
            matches = (op for base, op in _OPERATIONS.items() if issubclass(kind, base))
            self._operation_of[kind] = next(matches, None)
        if (operation := self._operation_of[kind]) is not None:
            first, *others = node.args or [0]
            if operation == casadi.OP_POW and is_potentially_variable(others[0]):
                return _variable_power(self(first), self(others[0]))
            result = self(first)
            for other in others:
                result = self._binary(operation, result, self(other))
            return result
        if not hasattr(node, "is_expression_type"):
            return self(float(node))
        if node.is_named_expression_type():
            stand_in = self._stand_in(node)
            return self(node.expr) if stand_in is None else stand_in
        if not node.is_expression_type():
            value = node() if node.is_constant() else self._leaf(node)
            return value if isinstance(value, casadi.SX) else self(value)
        return self._translate_rare(node)

    def _translate_rare(self, node: Any) -> Any:
        """Functions and comparisons. An unknown function can be used only on constants."""
        if isinstance(node, nodes.NegationExpression):
            return self._unary(casadi.OP_NEG, self(node.arg(0)))
        is_kinked = isinstance(node, nodes.AbsExpression | nodes.Expr_ifExpression)
        if is_kinked and (stand_in := self._stand_in(node)) is not None:
            return stand_in
        if isinstance(node, nodes.UnaryFunctionExpression):
            if node.getname() in _FUNCTIONS:
                return self._unary(_FUNCTIONS[node.getname()], self(node.arg(0)))
            if node.getname() == "log10":
                return casadi.log10(self(node.arg(0)))
        if isinstance(node, nodes.Expr_ifExpression):
            return casadi.if_else(*map(self, node.args))
        if isinstance(node, nodes.InequalityExpression):
            return self._binary(
                casadi.OP_LT if node.strict else casadi.OP_LE, *map(self, node.args)
            )
        if isinstance(node, nodes.RangedExpression):
            low, middle, high = map(self, node.args)
            above, below = (casadi.OP_LT if strict else casadi.OP_LE for strict in node.strict)
            return self._binary(above, low, middle) * self._binary(below, middle, high)
        arguments = [each if isinstance(each, str) else self(each) for each in node.args]
        if all(isinstance(each, str) or each.is_constant() for each in arguments):
            numbers = [each if isinstance(each, str) else float(each) for each in arguments]
            return self(float(node._apply_operation(numbers)))
        raise InputError(
            f"{node.getname()}, in {str(node)[:120]}, cannot be translated. "
            "Write it with arithmetic, abs, Expr_if and smooth functions such as exp and log."
        )

    def _unary(self, operation: int, operand: Any) -> Any:
        key = (operation, id(operand))
        if key not in self._results:
            self._results[key] = casadi.SX.unary(operation, operand)
        return self._results[key]

    def _binary(self, operation: int, left: Any, right: Any) -> Any:
        key = (operation, id(left), id(right))
        if (result := self._results.get(key)) is None:
            # SX.binary is seven times as fast as the overloaded operators.
            result = self._results[key] = casadi.SX.binary(operation, left, right)
        return result


def _variable_power(base: Any, exponent: Any) -> Any:
    """A power whose exponent is a variable, written as a magnitude times a sign.

    The plain derivative in the exponent takes the log of the base, which may be zero or negative.
    """
    is_negative = base < 0
    size = (base * (1 - 2 * is_negative) + TINY_IN_MODEL) ** exponent
    angle = casadi.pi * exponent * is_negative
    # Only whole powers of a negative number exist. For others, this root has no value either.
    if_whole = TINY_IN_MODEL * casadi.sqrt(NOISE**2 - casadi.sin(angle) ** 2)
    return size * (casadi.cos(angle) + if_whole)


class Fractions:
    """Puts an expression over a common denominator: a/T + b becomes (a + b·T) / T.

    `is_positive` says which divisors to clear. Those inside a function stay where they are.
    """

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
        """The node as a fraction, or None if it has nothing to clear."""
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
