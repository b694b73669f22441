"""A host as a mixed-integer linear program, in which a block's quantities are free variables."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import casadi
import numpy as np
import pyomo.environ as pyo

from invopt.embedding.solver.expressions import is_linear, terms_of, translated
from invopt.embedding.solver.layout import Point, Selection
from invopt.embedding.solver.stand_ins import Row, StandIns
from invopt.embedding.solver.statement import Member, Option, Statement, Within
from invopt.engines.from_pyomo import Translator
from invopt.engines.highs import solve_milp
from invopt.engines.linear_form import LinearForm
from invopt.engines.milp import Milp
from invopt.engines.program import Program
from invopt.engines.status import Termination
from invopt.numerics import Array

_GUESSED_M = 1e4
"""Times a row's own size, where its variables have no bounds."""


class Outline(LinearForm):
    def __init__(self, part: Statement) -> None:
        super().__init__(part.bounds_of)
        self.part = part
        self.sources: list[tuple[int, Any]] = []
        """Rows of the `milp`, each with the constraint that it states."""
        self.optional: list[Row] = []
        self.curved: list[Row] = []
        self.switch_of: dict[Option, int] = {}
        self.inputs: dict[tuple[Member, str], int] = {}
        self._symbols: dict[int, Any] = {}
        self._curves: list[Any] = []
        self.stand_ins = StandIns(part, self.column)
        self._translator = Translator(self._symbol)

        for fork in part.forks:
            for option in fork.options:
                column = self.milp.column(0, option.is_allowed, whole=True)
                self.switch_of[option] = column
                if option.indicator is not None:
                    self.assign(option.indicator, column)
            taken = dict.fromkeys(map(self.switch_of.__getitem__, fork.options), 1.0)
            self.milp.row(taken | {self.switch(fork.within): -1}, 0, 0)
        for member in part.members:
            if not member.is_transformed:
                self._add_member(member)
        for lower, body, upper, within, source, owner in part.conditions:
            if owner is None:
                terms, curve = self._split([body], source)
                self._add(Row(terms, lower, upper, within, curve, source))
        terms, self._goal_curve = self._split(part.terms, part.objective)
        for column, coefficient in terms.items():
            self.milp.cost[column] = part.sign * coefficient

    def switch(self, within: Within) -> int:
        return self.switch_of[within[-1]] if within else self.one

    def _add_member(self, member: Member) -> None:
        for name in member.used:
            variable = member.block.component(name)
            column = self.column(variable)
            self.milp.lower[column], self.milp.upper[column] = -math.inf, math.inf
            self._add(Row({column: 1}, *self.part.bounds_of(variable), member.within))
        for name in member.inputs:
            self.inputs[member, name] = self.milp.column(-math.inf)
            terms, curve = self._split([member.block.linked[name]], member.block.linked[name])
            self._add(Row(terms | {self.inputs[member, name]: -1}, 0, 0, (), curve))

    def _split(
        self, expressions: Iterable[Any], source: Any
    ) -> tuple[dict[int, float], int | None]:
        """The linear terms of their sum, and the place of the rest."""
        linear, curved = list[Any](), list[Any]()
        for expression in expressions:
            if is_linear(expression):
                linear.append(expression)
            else:
                for term in map(self.stand_ins.replace, terms_of(expression)):
                    (linear if is_linear(term) else curved).append(term)
        terms = self.terms(linear[0] if len(linear) == 1 else sum(linear))
        if not curved:
            return terms, None
        self._curves.append(translated(self._translator, sum(curved), source))
        return terms, len(self._curves) - 1

    def _symbol(self, leaf: Any) -> Any:
        if leaf.is_fixed():
            return float(pyo.value(leaf))
        return self._symbols.setdefault(self.column(leaf), casadi.SX.sym("x"))

    def _add(self, row: Row) -> None:
        if row.lower == -math.inf and row.upper == math.inf:
            return
        if row.curve is not None:
            self.curved.append(row)
        elif row.within:
            self.optional.append(row)
        else:
            self.sources.append((self.milp.row(row.terms, row.lower, row.upper), row.source))

    @property
    def curved_columns(self) -> list[int]:
        return list(self._symbols)

    @cached_property
    def _program(self) -> Program:
        x, curves = casadi.vertcat(*self._symbols.values()), casadi.vertcat(*self._curves)
        return Program(x, casadi.SX(0, 1), casadi.SX(0), casadi.densify(curves), np.zeros(0))

    def tangents(self, point: Point) -> tuple[list[Row], dict[int, float]]:
        """The curved rows, and the curved part of the goal, made linear at a point."""
        if not self._curves:
            return [], {}
        columns, program = self.curved_columns, self._program
        x = np.array([[self.value_at(point, column) for column in columns]])
        values = program.values(x, np.zeros((1, 0)))[1][0]
        slopes = np.nan_to_num(program.slopes(x, np.zeros((1, 0)))[1][0], posinf=0, neginf=0)
        lines = [{self.one: value} for value in np.nan_to_num(values, posinf=0, neginf=0).tolist()]
        for curve, place, slope in zip(*program.jacobian_pattern, slopes.tolist(), strict=True):
            lines[curve][columns[place]] = slope
            lines[curve][self.one] -= slope * x[0, place]
        rows = [row._replace(terms=_added(row.terms, lines[row.curve or 0])) for row in self.curved]
        goal = {} if self._goal_curve is None else lines[self._goal_curve]
        return rows, {column: self.part.sign * slope for column, slope in goal.items()}

    def value_at(self, point: Point, column: int) -> float:
        return float(np.nan_to_num(point.get(id(self.variables[column]), 0)))

    def range_of(self, column: int, options: Mapping[str, Any]) -> tuple[float, float]:
        """As far as the linear rows limit it."""
        relaxed, ends = replace(self.milp, is_whole=[False] * len(self.milp.cost)), []
        for sign in (1, -1):
            relaxed.cost = [float(sign * (place == column)) for place in range(len(relaxed.cost))]
            answer = solve_milp(relaxed, options)
            ends.append(
                sign * (answer.value if answer.ending is Termination.OPTIMAL else -math.inf)
            )
        return ends[0], ends[1]

    def impose(
        self, milp: Milp, rows: Sequence[Row], *, guess: bool = False
    ) -> tuple[list[tuple[int, Any]], list[Row]]:
        """Add rows, each relaxed by a big M where its option is off.

        A side whose variables have no bounds has no M. It gets a `guess`, or else is left out.
        Returns the places of the rows, and those that were left out.
        """
        places = [(milp.row(*row[:3]), row.source) for row in rows if not row.within]
        optional, left_out = [row for row in rows if row.within], list[Row]()
        lower, upper = milp.tightened_bounds() if optional else (np.zeros(0),) * 2
        for row in optional:
            columns, entries = list(row.terms), np.array(list(row.terms.values()))
            ends = entries * np.where(entries, [lower[columns], upper[columns]], 0)
            for sign, limit in ((1, row.upper), (-1, -row.lower)):
                if limit == math.inf:
                    continue
                big_m = max((sign * ends).max(0, initial=-math.inf).sum() - limit, 0)
                if big_m == math.inf and guess:
                    big_m = _GUESSED_M * (abs(limit) + np.abs(entries).sum())
                    big_m += 10 * np.abs(ends[np.isfinite(ends)]).sum()
                if big_m == math.inf:
                    left_out += [row] * (row not in left_out[-1:])
                else:
                    terms = _added(row.terms, {self.switch(row.within): sign * big_m})
                    sides = (-math.inf, limit + big_m) if sign > 0 else (-limit - big_m, math.inf)
                    places.append((milp.row(terms, *sides), row.source))
        return places, left_out

    def point_of(self, x: Array) -> Point:
        return {id(variable): float(x[column]) for column, variable in self.variables.items()}

    def selection_of(self, x: Array) -> Selection:
        return tuple(
            int(np.argmax([x[self.switch_of[option]] for option in fork.allowed]))
            for fork in self.part.forks
        )

    def unlike(self, x: Array, binaries: Sequence[int] = ()) -> Row:
        """The row that rules out this choice of options, with these values of binary columns."""
        terms = {column: -1.0 for column in self.switch_of.values() if x[column] > 0.5}
        terms |= {column: -1.0 if x[column] > 0.5 else 1.0 for column in binaries}
        return Row(terms, 1 - sum(entry < 0 for entry in terms.values()), math.inf)


def _added(first: Mapping[int, float], second: Mapping[int, float]) -> dict[int, float]:
    total = defaultdict(float, first)
    for column, entry in second.items():
        total[column] += entry
    return total
