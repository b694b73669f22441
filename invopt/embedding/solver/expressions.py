"""Takes a host's Pyomo expressions apart."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import pyomo.environ as pyo
from pyomo.core import expr as nodes
from pyomo.core.expr.numvalue import native_types

from invopt.engines.from_pyomo import Translator
from invopt.errors import InputError


def is_linear(expression: Any) -> bool:
    return pyo.polynomial_degree(expression) in (0, 1)


def translated(translator: Translator, expression: Any, component: Any) -> Any:
    try:
        return translator(expression)
    except InputError as error:
        raise error.within(component.name) from None
    except RecursionError:
        raise InputError(f"{component.name}: it is nested too deeply. Split it up.") from None


def spare_variable(domain: Any = pyo.Reals, bounds: tuple[Any, Any] = (None, None)) -> Any:
    """One that belongs to no model."""
    variable = pyo.Var(within=domain, bounds=bounds)
    variable.construct()
    return variable


def leaves(expression: Any) -> Iterator[Any]:
    """Its variables and mutable parameters."""
    waiting, seen = [expression], set()
    while waiting:
        node = waiting.pop()
        if type(node) not in native_types and id(node) not in seen:
            seen.add(id(node))
            if node.is_expression_type():
                waiting += node.args
            elif node.is_variable_type() or node.is_parameter_type():
                yield node


def terms_of(expression: Any, factor: Any = 1) -> Iterator[Any]:
    """Expressions that add up to this one."""
    if type(expression) in native_types or not expression.is_expression_type():
        yield factor * expression
    elif expression.is_named_expression_type():
        yield from terms_of(expression.expr, factor)
    elif isinstance(expression, nodes.SumExpression):
        for term in expression.args:
            yield from terms_of(term, factor)
    elif isinstance(expression, nodes.NegationExpression):
        yield from terms_of(expression.arg(0), -factor)
    elif isinstance(expression, nodes.DivisionExpression) and pyo.is_fixed(expression.arg(1)):
        yield from terms_of(expression.arg(0), factor / expression.arg(1))
    elif isinstance(expression, nodes.ProductExpression) and any(
        map(pyo.is_fixed, expression.args)
    ):
        varying, constant = sorted(expression.args, key=pyo.is_fixed)
        yield from terms_of(varying, factor * constant)
    else:
        yield factor * expression
