"""Laws that the user types as formulas. Each takes the place of all laws of its kind."""

from __future__ import annotations

import ast
from collections.abc import Callable, Iterator
from functools import lru_cache, reduce
from typing import Any, ClassVar

import numpy as np

from invopt.modelling.algebra import Expr
from invopt.modelling.expressions import as_function, names_in, parse_formula
from invopt.modelling.laws.costs import CostLaw, Order
from invopt.modelling.laws.decay import DecayLaw
from invopt.modelling.laws.demand import DemandLaw
from invopt.modelling.laws.patience import PatienceLaw
from invopt.modelling.quadrature import Instant
from invopt.numerics import TINY_IN_MODEL

TIMES = frozenset(["age", "time", "wait"])


class Formula:
    """A law's text, with everything in it but the times filled in."""

    def __init__(self, text: str, value_of: Callable[[str], Expr], knows_cycle: bool) -> None:
        self.text, self._value_of = text, value_of
        self.is_steady = TIMES.isdisjoint(names_in(parse_formula(text)))
        self._free = TIMES if knows_cycle else TIMES | {"cycle_length"}
        self._function = self.function_of(parse_formula(text))

    def function_of(self, tree: ast.expr) -> Callable[[Expr, Expr], Expr]:
        """Of the age (or the wait) and the calendar time."""
        function, is_rough = as_function(tree, self._value_of, self._free), is_root_like(self.text)

        def at(age: Expr, time: Expr) -> Expr:
            if isinstance(age, int | float):  # NumPy gives NaN where Python would raise.
                age, time = (
                    np.float64(age),
                    np.float64(time) if isinstance(time, int | float) else time,
                )
            if is_rough:  # Roots have no derivative at 0, nor where rounding leaves a hair less.
                age, time = age * (1 + 1e-15) + TINY_IN_MODEL, time + TINY_IN_MODEL
            # While the laws are only sampled, the cycle is taken to be twice the age.
            return function(
                {"age": age, "wait": age, "time": time, "cycle_length": 2 * age + TINY_IN_MODEL}
            )

        return at

    def __call__(self, age: Expr, time: Expr = 0) -> Expr:
        return self._function(age, time)


class _Typed:
    formula: Any

    def is_rough(self) -> bool:
        return is_root_like(self.formula.text)

    def is_wavy(self) -> bool:
        calls = (n for n in ast.walk(parse_formula(self.formula.text)) if isinstance(n, ast.Call))
        return any(
            getattr(c.func, "id", "") in ("sin", "cos") and TIMES & {*names_in(c)} for c in calls
        )


class TypedDemand(_Typed, DemandLaw):
    formula: Any = None

    def __call__(self, at: Instant) -> Expr:
        return self.formula(at.time, at.calendar)

    def has_trend(self) -> bool:
        return not self.formula.is_steady


class TypedDecay(_Typed, DecayLaw):
    formula: Any = None

    def hazard(self, age: Expr) -> Expr:
        return self.formula(self.start + age)

    def hazard_at(self, at: Instant) -> Expr:
        has_begun = self.has_begun(at)
        if at.passed is None:
            return np.where(has_begun, self.formula(at.time), 0)
        return self.formula(at.time) if has_begun else 0

    def exposure(self, age: Expr) -> Expr | None:
        return self.formula(0) * age if self.formula.is_steady else None

    def has_closed_form(self) -> bool:
        return bool(self.formula.is_steady)


class TypedHolding(_Typed, CostLaw):
    kind: ClassVar[str] = "holding"
    line: ClassVar[str] = "holding"
    formula: Any = None

    def held(self, at: Instant, order: Order) -> Expr:
        return self.formula(at.time, at.calendar)


class TypedPatience(_Typed, PatienceLaw):
    formula: Any = None

    def __call__(self, wait: Expr) -> Expr:
        return self.formula(wait)

    def is_steady(self) -> bool:
        return bool(self.formula.is_steady)


TYPED: dict[str, Any] = {
    law.kind: law for law in (TypedDemand, TypedDecay, TypedHolding, TypedPatience)
}


def _is_whole(node: ast.expr) -> bool:
    return (
        isinstance(node, ast.Constant)
        and isinstance(node.value, int | float)
        and node.value % 1 == 0
    )


def _root_of(node: ast.AST) -> ast.expr | None:
    """What a root, a logarithm or a power that may be a fraction is taken of."""
    match node:
        case ast.Call(ast.Name("sqrt" | "log"), [argument]):
            return argument
        case ast.BinOp(base, ast.Pow(), power) if not _is_whole(getattr(power, "operand", power)):
            return base
    return None


@lru_cache(maxsize=1024)
def is_root_like(text: str) -> bool:
    roots = filter(None, map(_root_of, ast.walk(parse_formula(text))))
    return any(TIMES.intersection(names_in(root)) for root in roots)


@lru_cache(maxsize=1024)
def margins(text: str, unsure: frozenset[str]) -> tuple[ast.expr, ...]:
    """The parts that must not be negative for a law to have a value that is not negative.

    Names are not negative, apart from the `unsure` ones. Of "90 * exp(-price) * (1 - age / 9)"
    only the last factor is left, which makes a plain bound on the cycle.
    """

    def doubtful(node: ast.expr) -> Iterator[ast.expr]:
        """The factors whose sign is not known."""
        match node:
            case ast.BinOp(left, ast.Mult() | ast.Div(), right):
                yield from (*doubtful(left), *doubtful(right))
            case ast.BinOp(left, ast.Add(), right) if not any(
                map(any, (doubtful(left), doubtful(right)))
            ):
                pass
            case ast.BinOp(base, ast.Pow(), power) if _root_of(node) is None:
                if ast.literal_eval(power) % 2:  # An even power is never negative.
                    yield from doubtful(base)
            case ast.Call(ast.Name("exp" | "sqrt")) | ast.BinOp(op=ast.Pow()) | ast.Constant():
                pass
            case _ if not isinstance(node, ast.Name) or node.id in unsure:
                yield node

    tree = parse_formula(text)
    parts = [list(doubtful(each)) for each in (tree, *filter(None, map(_root_of, ast.walk(tree))))]
    return tuple(reduce(lambda a, b: ast.BinOp(a, ast.Mult(), b), each) for each in parts if each)
