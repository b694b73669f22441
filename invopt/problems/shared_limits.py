"""Constraints with sum(...), as limits on what a portfolio's items use together."""

from __future__ import annotations

import ast
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from invopt.errors import InputError, shown
from invopt.modelling.expressions import Statement, constant_value, is_sum, names_in
from invopt.modelling.structure import Usage


class SharedLimit(NamedTuple):
    """The items' usage adds up to at most `limit`, or to exactly that."""

    name: str
    usage: Usage
    limit: float
    is_equality: bool
    by_period: tuple[float, ...] = ()
    """The limit of each period, where it comes from a list. `limit` is then the least of these."""

    def limit_in(self, period: int) -> float:
        """Periods count from 1. Beyond a list, its last entry holds."""
        return self.by_period[:period][-1] if self.by_period else self.limit


def names_shared(limits: Iterable[SharedLimit]) -> set[str]:
    """All that these limits read of each item."""
    return {name for limit in limits for _, tree in limit.usage for name in names_in(tree)}


def shared_limits(
    name: str,
    statement: Statement,
    known: Mapping[str, float],
    lists: Mapping[str, Sequence[float]],
) -> list[SharedLimit]:
    """One limit for each comparison. `known` numbers and `lists` may stand outside a sum."""
    limits = []
    for part in statement.comparisons:
        excess = ast.BinOp(part.left, ast.Sub(), part.right)
        listed = [each for each in _names_outside_sums(excess) if each in lists]
        rows = zip(*(lists[each] for each in listed), strict=False) if listed else [()]
        forms = [_linear(excess, {**known, **dict(zip(listed, row, strict=True))}) for row in rows]
        if len({usage for usage, _ in forms}) > 1:
            raise InputError(f'the list "{listed[0]}" scales a sum. Move it inside sum(...).')
        amounts = tuple(-offset for _, offset in forms)
        by_period = amounts if listed else ()
        limits.append(SharedLimit(name, forms[0][0], min(amounts), part.is_equality, by_period))
    return limits


def _names_outside_sums(node: ast.AST) -> list[str]:
    if is_sum(node):
        return []
    if isinstance(node, ast.Name):
        return [node.id]
    return [name for child in ast.iter_child_nodes(node) for name in _names_outside_sums(child)]


def _linear(node: ast.expr, known: Mapping[str, float]) -> tuple[Usage, float]:
    """The weight of each sum in an expression, and the rest of it."""
    if isinstance(node, ast.Call) and is_sum(node):
        if any(map(is_sum, ast.walk(node.args[0]))):
            raise InputError("it has a sum inside a sum. Leave the inner one out.")
        return ((1.0, node.args[0]),), 0.0
    if not any(map(is_sum, ast.walk(node))):
        if (value := constant_value(node, known)) is None:
            unknown = next(name for name in names_in(node) if name not in known)
            raise InputError(
                f'"{unknown}" stands outside sum(...), where only numbers shared by all items can. '
                "Move it inside, or give it under the portfolio's [data]."
            )
        return (), value
    if isinstance(node, ast.UnaryOp):
        return _times(_linear(node.operand, known), -1 if isinstance(node.op, ast.USub) else 1)
    if isinstance(node, ast.BinOp):
        left, right = _linear(node.left, known), _linear(node.right, known)
        if isinstance(node.op, ast.Add | ast.Sub):
            right = _times(right, -1 if isinstance(node.op, ast.Sub) else 1)
            return left[0] + right[0], left[1] + right[1]
        if isinstance(node.op, ast.Mult) and not (left[0] and right[0]):
            return _times(left, right[1]) if left[0] else _times(right, left[1])
        if isinstance(node.op, ast.Div) and not right[0] and right[1]:
            return _times(left, 1 / right[1])
    raise InputError(
        f"{shown(ast.unparse(node))} does more to a sum than add or scale it. "
        'Multiply it out, as in "sum(a) >= 0.9 * sum(b)".'
    )


def _times(form: tuple[Usage, float], factor: float) -> tuple[Usage, float]:
    return tuple((weight * factor, tree) for weight, tree in form[0]), form[1] * factor
