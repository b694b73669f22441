"""Users' constraints and formulas as text: parsed against an allow-list, and never run."""

from __future__ import annotations

import ast
import keyword
import math
import operator
import re
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any

import numpy as np

from invopt.errors import InputError, shown
from invopt.modelling.algebra import Expr, cos, exp, log, sin, sqrt

MAX_LENGTH = 2000
MAX_DEPTH = 100

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "exp": exp,
    "log": log,
    "sqrt": sqrt,
    "sin": sin,
    "cos": cos,
}
_ALLOWED = (
    "Use numbers, names, + - * / ^, exp, log, sqrt, sin and cos, and in a constraint <=, >= or ==."
)


@dataclass(frozen=True)
class Comparison:
    """left <= right, or left == right."""

    left: ast.expr
    right: ast.expr
    is_equality: bool


@dataclass(frozen=True)
class Statement:
    """A parsed constraint: one comparison, or two for a range."""

    tree: ast.Compare
    comparisons: tuple[Comparison, ...]

    @cached_property
    def names(self) -> tuple[str, ...]:
        return names_in(self.tree)

    @cached_property
    def is_shared(self) -> bool:
        return any(map(is_sum, ast.walk(self.tree)))

    @cached_property
    def can_be_undefined(self) -> bool:
        return any(isinstance(node, ast.Call | ast.Div | ast.Pow) for node in ast.walk(self.tree))


def is_sum(node: ast.AST) -> bool:
    return isinstance(node, ast.Call) and getattr(node.func, "id", "") == "sum"


def _operands(node: ast.AST) -> Iterator[ast.expr]:
    if isinstance(node, ast.Call):
        return iter(node.args)
    return (child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr))


@lru_cache(maxsize=4096)
def names_in(node: ast.AST) -> tuple[str, ...]:
    if isinstance(node, ast.Name):
        return (node.id,)
    return tuple(dict.fromkeys(name for child in _operands(node) for name in names_in(child)))


@lru_cache(maxsize=1024)
def parse(text: str) -> Statement:
    """Raises InputError for anything but a comparison of plain arithmetic."""
    source, tree = _syntax_tree(text)
    if not isinstance(tree, ast.Compare):
        _check_allowed(tree, source, 0)
        raise InputError(f'{shown(text)} compares nothing. Write it like "peak_stock <= 400".')
    relations = {type(relation) for relation in tree.ops}
    if relations & {ast.Lt, ast.Gt}:
        raise InputError(f"{shown(text)} is strict, so no best value exists. Use <= or >=.")
    is_range = len(tree.ops) == 2 and relations in ({ast.LtE}, {ast.GtE})
    if not relations <= {ast.LtE, ast.GtE, ast.Eq} or (len(tree.ops) > 1 and not is_range):
        raise InputError(
            f'{shown(text)} is not allowed. Use <=, >=, ==, or a range like "1 <= x <= 2".'
        )
    sides = [tree.left, *tree.comparators]
    for side in sides:
        _check_allowed(side, source, 0)
        constant_value(side, {})
    if ast.GtE in relations:
        sides.reverse()
    return Statement(
        tree, tuple(Comparison(*pair, ast.Eq in relations) for pair in pairwise(sides))
    )


@lru_cache(maxsize=1024)
def parse_formula(text: str) -> ast.expr:
    """Raises InputError for anything but what may stand on one side of an item's constraint."""
    source, tree = _syntax_tree(text)
    _check_allowed(tree, source, 0)
    if any(map(is_sum, ast.walk(tree))):
        raise InputError("sum(...) adds up several items. Use it in a constraint.")
    return tree


def arithmetic(text: str) -> float | None:
    """The value of "0.25 / 365"; None if the text is anything but arithmetic on numbers."""
    try:
        source, tree = _syntax_tree(text)
        _check_allowed(tree, source, 0)
    except InputError:
        return None
    return constant_value(tree, {})


def _syntax_tree(text: str) -> tuple[str, ast.expr]:
    if len(text) > MAX_LENGTH:
        raise InputError(f"it has {len(text)} characters. Keep it to {MAX_LENGTH}.")
    # Python's own ^ binds more loosely than +, so it is replaced before parsing.
    source = " ".join(text.split()).replace("^", "**")
    if "#" in source:
        raise InputError(f'{shown(text)} has a "#". Put comments outside the quotes.')
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return source, ast.parse(source, mode="eval").body
    except SyntaxError as error:
        if word := next(filter(keyword.iskeyword, re.findall(r"\w+", source)), None):
            raise InputError(f'"{word}" is a reserved word, and not allowed. {_ALLOWED}') from None
        if "nested" not in error.msg:
            rest = source[max((error.offset or 1) - 1, 0) :]
            place = f"at {shown(rest)}" if rest and error.offset else "at its end"
            raise InputError(f"{shown(text)} cannot be read {place}. {_ALLOWED}") from None
    except ValueError:
        raise InputError(f"it holds characters that cannot be read. {_ALLOWED}") from None
    except (RecursionError, MemoryError):
        pass
    raise _too_deep()


def _too_deep() -> InputError:
    return InputError(f"it nests more than {MAX_DEPTH} operations deep. Make it simpler.")


def _check_allowed(node: ast.expr, source: str, depth: int) -> None:
    if depth > MAX_DEPTH:
        raise _too_deep()
    match node:
        case ast.Name():
            allowed = True
        case ast.Constant(value):
            allowed = type(value) in (int, float)
        case ast.BinOp(op=op) | ast.UnaryOp(op=op):
            allowed = type(op) in _OPERATORS
        case ast.Call(ast.Name(function), [_], []):
            allowed = function in _FUNCTIONS or function == "sum"
        case _:
            allowed = False
    if not allowed:
        part = shown(ast.get_source_segment(source, node))
        raise InputError(f"{part}, at column {node.col_offset + 1}, is not allowed. {_ALLOWED}")
    for child in _operands(node):
        _check_allowed(child, source, depth + 1)


def _operation(node: ast.expr) -> Callable[..., Any]:
    if isinstance(node, ast.BinOp | ast.UnaryOp):
        return _OPERATORS[type(node.op)]
    assert isinstance(node, ast.Call) and isinstance(node.func, ast.Name)
    return _FUNCTIONS[node.func.id]


def constant_value(node: ast.expr, known: Mapping[str, Any]) -> float | None:
    """The value of a part made of numbers and known names; None if anything in it is decided.

    Raises InputError if such a part, at any depth, has no finite value.
    """
    if isinstance(node, ast.Name):
        return known.get(node.id)
    operands = [constant_value(child, known) for child in _operands(node)]
    divides = isinstance(node, ast.BinOp) and isinstance(node.op, ast.Div)
    if (None in operands and not (divides and operands[1] == 0)) or is_sum(node):
        return None
    try:
        # Floats overflow at once where integers, as in 9**9**9, would grind on.
        if isinstance(node, ast.Constant):
            value = float(node.value)  # type: ignore[arg-type]
        else:
            value = _operation(node)(*(1.0 if x is None else float(x) for x in operands))
    except (ArithmeticError, ValueError):
        value = math.nan
    if isinstance(value, complex) or not math.isfinite(value):
        raise InputError(
            f"{shown(ast.unparse(node))} is too large or undefined. Give it a finite value."
        )
    return float(value)


def evaluate(
    node: ast.expr, value_of: Callable[[str], Expr], number: Callable[[Any], Any] = float
) -> Expr:
    """What an allowed tree stands for. With NumPy's floats as `number`, it never raises."""
    if isinstance(node, ast.Name):
        return value_of(node.id)
    if isinstance(node, ast.Constant):
        return number(min(node.value, math.inf if type(node.value) is float else 10**300))  # type: ignore[type-var]
    return _operation(node)(*(evaluate(child, value_of, number) for child in _operands(node)))


def as_function(
    node: ast.expr, value_of: Callable[[str], Expr], free: Collection[str]
) -> Callable[[Mapping[str, Expr]], Expr]:
    """A function of the `free` names. Each part without them is worked out once, and shared."""
    if not any(name in free for name in names_in(node)):
        constant = evaluate(node, lambda name: _quiet(value_of(name)), np.float64)
        constant = float(constant) if isinstance(constant, float) else constant
        return lambda _: constant
    if isinstance(node, ast.Name):
        return operator.itemgetter(node.id)
    operation, operands = (
        _operation(node),
        [as_function(n, value_of, free) for n in _operands(node)],
    )
    return lambda values: operation(*[operand(values) for operand in operands])


def _quiet(value: Expr) -> Expr:
    return np.float64(value) if isinstance(value, int | float) else value
