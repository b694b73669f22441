"""Linear stand-ins for two common nonlinear terms, which a tangent would only describe nearby.

They are a product with a bounded integer, and any function of one bounded variable.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import casadi
import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn

from invopt.embedding.solver.expressions import leaves, spare_variable
from invopt.embedding.solver.statement import Statement, Within
from invopt.engines.from_pyomo import Translator
from invopt.engines.milp import Milp

_MOST_STEPS, _POINTS, _MOST_FUNCTIONS = 1000, 24, 20
_NEARBY = np.array([0.9, 0.97, 1, 1.03, 1.1])


class Row(NamedTuple):
    terms: dict[int, float]
    lower: float
    upper: float
    within: Within = ()
    curve: int | None = None
    """The place of its nonlinear part."""
    source: Any = None


class StandIns:
    def __init__(self, part: Statement, column: Callable[[Any], int]) -> None:
        self._part, self._column = part, column
        self._products: list[tuple[int, int, int]] = []
        self._functions: dict[int, dict[int, Any]] = {}
        """By the column of their variable, and then of their stand-in."""

    def replace(self, term: Any) -> Any:
        """A linear expression in place of the term, or else the term itself."""
        if (degree := pyo.polynomial_degree(term)) in (0, 1):
            return term
        variables = [leaf for leaf in leaves(term) if not leaf.is_fixed()]
        if len(variables) == 1 and len(self._functions) < _MOST_FUNCTIONS:
            return self._function(term, variables[0])
        return self._with_products(term) if degree == 2 else term

    def _function(self, term: Any, variable: Any) -> Any:
        if not math.isfinite(np.ptp(self._part.bounds_of(variable))):
            return term
        x, stand_in = casadi.SX.sym("x"), spare_variable()
        value = Translator(lambda leaf: x if leaf is variable else float(pyo.value(leaf)))(term)
        function = casadi.Function("term", [x], [value])
        self._functions.setdefault(self._column(variable), {})[self._column(stand_in)] = function
        return stand_in

    def _with_products(self, term: Any) -> Any:
        form = generate_standard_repn(term)
        pairs = [sorted(pair, key=self._span) for pair in form.quadratic_vars]
        if any(self._span(whole) > _MOST_STEPS for whole, _ in pairs):
            return term
        products = [spare_variable() for _ in pairs]
        for product, (whole, other) in zip(products, pairs, strict=True):
            self._products.append((self._column(product), self._column(whole), self._column(other)))
        coefficients = (*form.linear_coefs, *form.quadratic_coefs)
        parts = zip(coefficients, (*form.linear_vars, *products), strict=True)
        return form.constant + sum(coefficient * variable for coefficient, variable in parts)

    def _span(self, variable: Any) -> float:
        low, high = self._part.bounds_of(variable)
        return high - low if variable.is_integer() else math.inf

    def rows(self, milp: Milp, value_at: Callable[[int], float]) -> Iterator[Row]:
        """Tie each stand-in to its variables. `value_at` gives a column's value so far."""
        for column, functions in self._functions.items():
            grid = _grid(milp, column, value_at(column))
            table = np.vstack([grid, *(each(grid[None]).full() for each in functions.values())])
            table = table[:, np.isfinite(table).all(0)]
            weights = milp.between(table.shape[1])
            milp.row(dict.fromkeys(weights, 1.0), 1, 1)
            for target, numbers in zip((column, *functions), table.tolist(), strict=True):
                milp.row(dict(zip(weights, numbers, strict=True)) | {target: -1}, 0, 0)
        lower, upper = milp.tightened_bounds() if self._products else (np.zeros(0),) * 2
        for product, whole, other in self._products:
            if math.isfinite(upper[other] - lower[other]):
                milp.multiply(product, whole, other, (lower[other], upper[other]))
            else:
                first, second = value_at(whole), value_at(other)
                yield Row(
                    {product: -1, whole: second, other: first}, first * second, first * second
                )


def _grid(milp: Milp, column: int, here: float) -> Any:
    """Across a column's range, and more densely around its value so far."""
    low, high = milp.lower[column], milp.upper[column]
    across = np.linspace(low, high, _POINTS)
    if low >= 0 and high > 0:
        across = np.append(low, np.geomspace(max(low, high / 300), high, _POINTS))
    grid = np.clip(np.append(across, here * _NEARBY), low, high)
    return np.unique(np.round(grid) if milp.is_whole[column] else grid)
