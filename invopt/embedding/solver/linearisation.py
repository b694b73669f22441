"""A host as a mixed-integer linear program (MILP), in which an item's quantities are free columns.

For a linear host that is the whole problem. For any other, it is the frame of the master MILP.

- A disjunct has a binary column, and its rows are relaxed by a big M where that is 0.
- A product with a bounded integer is made exactly linear, through the integer's binary digits.
- A function of one bounded variable becomes piecewise linear.
- Any other nonlinear term enters as its tangent at a given point, as in outer approximation.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import casadi
import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn

from invopt.embedding.solver.gdp import (
    Disjunct,
    Disjunction,
    Gdp,
    HostItem,
    Within,
    auxiliary_variable,
    is_linear,
    leaves,
    terms_of,
    translated,
)
from invopt.embedding.solver.nlp_setup import Point, Selection
from invopt.engines.from_pyomo import Translator
from invopt.engines.highs import solve_milp
from invopt.engines.linear_form import LinearForm
from invopt.engines.milp import Milp
from invopt.engines.program import Program
from invopt.engines.status import Termination
from invopt.numerics import Array

_GUESSED_M = 1e4
"""The big M of a row whose variables have no bounds, in multiples of the row's own size."""
_WIDEST_INTEGER = 1000
"""The largest range of an integer whose products are made exact."""
_MOST_PIECEWISE = 20
"""So many variables may have piecewise linear functions."""
_BREAKPOINTS = 24
_NEARBY = np.array([0.9, 0.97, 1, 1.03, 1.1])
"""Further breakpoints, in multiples of a variable's present value."""


class MilpRow(NamedTuple):
    terms: dict[int, float]
    lower: float
    upper: float
    within: Within = ()
    source: Any = None
    """The Pyomo component that it states."""
    size: float | None = None
    """What a violation is measured against. If None, its largest coefficient."""

    def add_to(self, milp: Milp) -> int:
        """Add it as it is, whatever its disjuncts. Returns its index."""
        return milp.row(self.terms, self.lower, self.upper)


class HostMilp(LinearForm):
    """Its `milp` has only the rows that are linear and always hold. `add_rows` adds others."""

    def __init__(self, part: Gdp) -> None:
        super().__init__(part.bounds_of)
        self.part = part
        self.sources: list[tuple[int, Any]] = []
        """Rows of the `milp`, each with the constraint that it states."""
        self.disjunctive_rows: list[MilpRow] = []
        """The linear rows that lie in a disjunct."""
        self.binary_of: dict[Disjunct, int] = {}
        self.inputs: dict[tuple[HostItem, str], int] = {}
        """The column of each parameter of an item that the host decides."""
        self.reformulations = _Reformulations(part, self.column)
        self._symbols: dict[int, Any] = {}
        self._nonlinear_terms: list[Any] = []
        self._nonlinear_rows: list[tuple[MilpRow, int]] = []
        """The linear terms of each, and the place of the rest in `_nonlinear_terms`."""
        self._translator = Translator(self._symbol)

        for disjunction in part.disjunctions:
            self._add_disjunction(disjunction)
        for item in part.intact_items:
            self._add_item(item)
        for lower, body, upper, within, source, owner in part.constraints:
            if owner is None:
                terms, nonlinear = self._split([body], source)
                self._add(MilpRow(terms, lower, upper, within, source), nonlinear)
        terms, self._nonlinear_goal = self._split(part.terms, part.objective)
        for column, coefficient in terms.items():
            self.milp.cost[column] = part.sign * coefficient

    def switch(self, within: Within) -> int:
        """The column that is 1 if these nested disjuncts are all chosen, and otherwise 0."""
        return self.binary_of[within[-1]] if within else self.one

    def _add_disjunction(self, disjunction: Disjunction) -> None:
        for disjunct in disjunction.disjuncts:
            column = self.milp.column(0, 1 if disjunct.is_allowed else 0, whole=True)
            self.binary_of[disjunct] = column
            if disjunct.indicator is not None:
                self.assign(disjunct.indicator, column)
        chosen = {self.binary_of[disjunct]: 1.0 for disjunct in disjunction.disjuncts}
        self.milp.row(chosen | {self.switch(disjunction.within): -1}, 0, 0)

    def _add_item(self, item: HostItem) -> None:
        for variable in map(item.block.component, item.used):
            column = self.column(variable)
            # Its bounds hold only where the item's disjuncts are chosen, so they become a row.
            self.milp.lower[column], self.milp.upper[column] = -math.inf, math.inf
            self._add(MilpRow({column: 1}, *self.part.bounds_of(variable), item.within))
        for name in item.inputs:
            column = self.inputs[item, name] = self.milp.column(-math.inf)
            terms, nonlinear = self._split([item.block.linked[name]], item.block.linked[name])
            self._add(MilpRow(terms | {column: -1}, 0, 0), nonlinear)

    def _add(self, row: MilpRow, nonlinear: int | None = None) -> None:
        if row.lower == -math.inf and row.upper == math.inf:
            return
        if nonlinear is not None:
            self._nonlinear_rows.append((row, nonlinear))
        elif row.within:
            self.disjunctive_rows.append(row)
        else:
            self.sources.append((row.add_to(self.milp), row.source))

    def _split(
        self, expressions: Iterable[Any], source: Any
    ) -> tuple[dict[int, float], int | None]:
        """The linear terms of their sum, and the place of any rest in `_nonlinear_terms`."""
        linear, nonlinear = [], []
        for expression in expressions:
            if is_linear(expression):
                linear.append(expression)
                continue
            for term in map(self.reformulations.replace, terms_of(expression)):
                if is_linear(term):
                    linear.append(term)
                else:
                    nonlinear.append(term)
        terms = self.terms(linear[0] if len(linear) == 1 else sum(linear))
        if not nonlinear:
            return terms, None
        self._nonlinear_terms.append(translated(self._translator, sum(nonlinear), source))
        return terms, len(self._nonlinear_terms) - 1

    def _symbol(self, leaf: Any) -> Any:
        if leaf.is_fixed():
            return float(pyo.value(leaf))
        return self._symbols.setdefault(self.column(leaf), casadi.SX.sym("x"))

    @property
    def tangent_columns(self) -> list[int]:
        """The columns of the terms that enter as tangents."""
        return list(self._symbols)

    @cached_property
    def _program(self) -> Program:
        x, terms = casadi.vertcat(*self._symbols.values()), casadi.vertcat(*self._nonlinear_terms)
        return Program(x, casadi.SX(0, 1), casadi.SX(0), casadi.densify(terms), np.zeros(0))

    def tangents(self, point: Point) -> tuple[list[MilpRow], dict[int, float]]:
        """The nonlinear rows, and the nonlinear part of the goal, made linear at a point."""
        if not self._nonlinear_terms:
            return [], {}
        columns, program = self.tangent_columns, self._program
        x = np.array([[self.value_at(point, column) for column in columns]])
        values = program.values(x, np.zeros((1, 0)))[1][0]
        slopes = np.nan_to_num(program.slopes(x, np.zeros((1, 0)))[1][0], posinf=0, neginf=0)
        lines = [{self.one: value} for value in np.nan_to_num(values, posinf=0, neginf=0).tolist()]
        for term, place, slope in zip(*program.jacobian_pattern, slopes.tolist(), strict=True):
            lines[term][columns[place]] = slope
            lines[term][self.one] -= slope * x[0, place]
        rows = [row._replace(terms=_sum(row.terms, lines[t])) for row, t in self._nonlinear_rows]
        goal = {} if self._nonlinear_goal is None else lines[self._nonlinear_goal]
        return rows, {column: self.part.sign * slope for column, slope in goal.items()}

    def add_rows(
        self, milp: Milp, rows: Sequence[MilpRow], *, guess_big_m: bool = False
    ) -> tuple[list[tuple[int, Any]], list[MilpRow]]:
        """Add rows to `milp`. A side a·x ≤ b in a disjunct y becomes a·x ≤ b + M·(1 − y).

        M is the most by which a·x can exceed b, within the propagated bounds. A side for which
        that is infinite gets a guess, or else is left out. Returns the index and source of each
        row that was added, and the rows of which a side was left out.
        """
        sources = [(row.add_to(milp), row.source) for row in rows if not row.within]
        disjunctive = [row for row in rows if row.within]
        if not disjunctive:
            return sources, []
        bounds, left_out = milp.tightened_bounds(), []
        for row in disjunctive:
            sides = _big_ms(row, *bounds, may_guess=guess_big_m)
            for sign, limit, big_m in sides:
                if big_m != math.inf:
                    terms = _sum(row.terms, {self.switch(row.within): sign * big_m})
                    ends = (-math.inf, limit + big_m) if sign > 0 else (-limit - big_m, math.inf)
                    sources.append((milp.row(terms, *ends), row.source))
            if any(big_m == math.inf for _, _, big_m in sides):
                left_out.append(row)
        return sources, left_out

    def no_good_cut(self, x: Array, binaries: Sequence[int] = ()) -> MilpRow:
        """The row that rules out this choice of disjuncts, with these values of binary columns."""
        terms = {column: -1.0 for column in self.binary_of.values() if x[column] > 0.5}
        terms |= {column: -1.0 if x[column] > 0.5 else 1.0 for column in binaries}
        return MilpRow(terms, 1 - sum(entry < 0 for entry in terms.values()), math.inf)

    def range_of(self, column: int, options: Mapping[str, Any]) -> tuple[float, float]:
        """The least and the most that a column can be in the linear relaxation."""
        relaxed, ends = replace(self.milp, is_whole=[False] * len(self.milp.cost)), []
        for sign in (1, -1):
            relaxed.cost = [0.0] * len(relaxed.cost)
            relaxed.cost[column] = sign
            answer = solve_milp(relaxed, options)
            least = answer.value if answer.ending is Termination.OPTIMAL else -math.inf
            ends.append(sign * least)
        return ends[0], ends[1]

    def value_at(self, point: Point, column: int) -> float:
        """The column's value, or 0 if the point has none."""
        return float(np.nan_to_num(point.get(id(self.variables[column]), 0)))

    def point_of(self, x: Array) -> Point:
        return {id(variable): float(x[column]) for column, variable in self.variables.items()}

    def selection_of(self, x: Array) -> Selection:
        return tuple(
            int(np.argmax([x[self.binary_of[disjunct]] for disjunct in disjunction.allowed]))
            for disjunction in self.part.disjunctions
        )


def _big_ms(
    row: MilpRow, lower: Array, upper: Array, *, may_guess: bool
) -> list[tuple[int, float, float]]:
    """For each side of the row, written as sign · terms ≤ limit: the sign, the limit and its M."""
    columns, entries = list(row.terms), np.array(list(row.terms.values()))
    ends = entries * np.where(entries, [lower[columns], upper[columns]], 0)
    sides = []
    for sign, limit in ((1, row.upper), (-1, -row.lower)):
        if limit == math.inf:
            continue
        big_m = max((sign * ends).max(0, initial=-math.inf).sum() - limit, 0)
        if big_m == math.inf and may_guess:
            big_m = _GUESSED_M * (abs(limit) + np.abs(entries).sum())
            big_m += 10 * np.abs(ends[np.isfinite(ends)]).sum()
        sides.append((sign, limit, big_m))
    return sides


def _sum(first: Mapping[int, float], second: Mapping[int, float]) -> dict[int, float]:
    total = defaultdict(float, first)
    for column, entry in second.items():
        total[column] += entry
    return total


class _Reformulations:
    """Auxiliary columns for two common nonlinear terms, which a tangent describes only nearby.

    They are a product with a bounded integer, and any function of one bounded variable.
    """

    def __init__(self, part: Gdp, column: Callable[[Any], int]) -> None:
        self._part, self._column = part, column
        self._products: list[tuple[int, int, int]] = []
        """The columns of each product, its integer and its other factor."""
        self._functions: dict[int, dict[int, Any]] = {}
        """By the column of their variable, and then by their own."""

    def replace(self, term: Any) -> Any:
        """A linear expression in place of the term, or else the term itself."""
        if (degree := pyo.polynomial_degree(term)) in (0, 1):
            return term
        variables = [leaf for leaf in leaves(term) if not leaf.is_fixed()]
        if len(variables) == 1 and len(self._functions) < _MOST_PIECEWISE:
            return self._replace_function(term, variables[0])
        return self._replace_products(term) if degree == 2 else term

    def _replace_function(self, term: Any, variable: Any) -> Any:
        if not math.isfinite(np.ptp(self._part.bounds_of(variable))):
            return term
        x, auxiliary = casadi.SX.sym("x"), auxiliary_variable()
        value = Translator(lambda leaf: x if leaf is variable else float(pyo.value(leaf)))(term)
        function = casadi.Function("term", [x], [value])
        self._functions.setdefault(self._column(variable), {})[self._column(auxiliary)] = function
        return auxiliary

    def _replace_products(self, term: Any) -> Any:
        form = generate_standard_repn(term)
        pairs = [sorted(pair, key=self._integer_range) for pair in form.quadratic_vars]
        if any(self._integer_range(integer) > _WIDEST_INTEGER for integer, _ in pairs):
            return term
        products = [auxiliary_variable() for _ in pairs]
        column = self._column
        for product, (integer, other) in zip(products, pairs, strict=True):
            self._products.append((column(product), column(integer), column(other)))
        coefficients = (*form.linear_coefs, *form.quadratic_coefs)
        parts = zip(coefficients, (*form.linear_vars, *products), strict=True)
        return form.constant + sum(coefficient * variable for coefficient, variable in parts)

    def _integer_range(self, variable: Any) -> float:
        low, high = self._part.bounds_of(variable)
        return high - low if variable.is_integer() else math.inf

    def add_to(self, milp: Milp, value_at: Callable[[int], float]) -> list[MilpRow]:
        """Tie each auxiliary column to its variables. `value_at` gives a column's present value.

        A product whose other factor has no bounds gets a tangent, which is returned and not added.
        """
        for column, functions in self._functions.items():
            grid = _breakpoints(milp, column, value_at(column))
            table = np.vstack([grid, *(each(grid[None]).full() for each in functions.values())])
            table = table[:, np.isfinite(table).all(0)]
            weights = milp.add_sos2(table.shape[1])
            milp.row(dict.fromkeys(weights, 1.0), 1, 1)
            for target, numbers in zip((column, *functions), table.tolist(), strict=True):
                milp.row(dict(zip(weights, numbers, strict=True)) | {target: -1}, 0, 0)
        if not self._products:
            return []
        (lower, upper), tangents = milp.tightened_bounds(), []
        for product, integer, other in self._products:
            if math.isfinite(upper[other] - lower[other]):
                milp.add_product(product, integer, other, (lower[other], upper[other]))
            else:
                first, second = value_at(integer), value_at(other)
                terms = {product: -1, integer: second, other: first}
                tangents.append(MilpRow(terms, first * second, first * second))
        return tangents


def _breakpoints(milp: Milp, column: int, here: float) -> Any:
    """Values across a column's range, and more densely around its present value."""
    low, high = milp.lower[column], milp.upper[column]
    if low >= 0 and high > 0:
        across = np.append(low, np.geomspace(max(low, high / 300), high, _BREAKPOINTS))
    else:
        across = np.linspace(low, high, _BREAKPOINTS)
    grid = np.clip(np.append(across, here * _NEARBY), low, high)
    return np.unique(np.round(grid) if milp.is_whole[column] else grid)
