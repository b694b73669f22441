"""Linear Pyomo expressions as the columns, rows and costs of a `Milp`.

Pyomo's `LinearStandardFormCompiler` takes a whole linear model at once, and numbers its columns
afresh each time. Our programs gain rows between solves, need columns that no row mentions yet,
and take the linear terms out of nonlinear models. So they are built one expression at a time.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any

from pyomo.repn import generate_standard_repn

from invopt.engines.milp import Milp


def _declared_bounds(variable: Any) -> tuple[float, float]:
    return _interval(*variable.bounds)


def _interval(lower: float | None, upper: float | None) -> tuple[float, float]:
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


class LinearForm:
    """A growing `Milp`, in which each Pyomo variable gets a column when it is first met."""

    def __init__(self, bounds_of: Callable[[Any], tuple[float, float]] = _declared_bounds) -> None:
        self.milp = Milp()
        self.one = self.milp.column(1, 1)
        """A column that is fixed at 1. Constants are its coefficients."""
        self.variables: dict[int, Any] = {}
        """The Pyomo variable of each column that has one."""
        self._column_by_id: dict[int, int] = {}
        self._bounds_of = bounds_of

    def column(self, variable: Any) -> int:
        column = self._column_by_id.get(id(variable))
        if column is None:
            column = self.milp.column(*self._bounds_of(variable), whole=variable.is_integer())
            self.assign(variable, column)
        return column

    def assign(self, variable: Any, column: int) -> None:
        """Let a column that exists already stand for this variable."""
        self._column_by_id[id(variable)] = column
        self.variables[column] = variable

    def terms(self, expression: Any) -> dict[int, float]:
        """The coefficient of each column in a linear expression. Fixed variables are constants."""
        form = generate_standard_repn(expression, quadratic=False)
        terms = dict(zip(map(self.column, form.linear_vars), form.linear_coefs, strict=True))
        if form.constant:
            terms[self.one] = form.constant
        return terms

    def add_row(self, lower: float | None, body: Any, upper: float | None) -> int:
        """Add lower ≤ body ≤ upper, where None is no bound. Returns the row's index."""
        return self.milp.row(self.terms(body), *_interval(lower, upper))

    def add_constraints(self, constraints: Iterable[Any]) -> None:
        for constraint in constraints:
            self.add_row(*constraint.to_bounded_expression())

    def minimise(self, expression: Any) -> None:
        """Set the cost of each column in this expression."""
        for column, cost in self.terms(expression).items():
            self.milp.cost[column] = cost
