"""One case of one structure, built in Pyomo and translated once to CasADi for exact derivatives.

The mutable Pyomo parameters become the inputs of the compiled program, so one compilation serves
every item of that structure.
"""

from __future__ import annotations

import math
from functools import cached_property, lru_cache
from typing import Any

import casadi
import numpy as np
import pyomo.environ as pyo

from invopt.engines.from_pyomo import Fractions, Translator
from invopt.engines.program import Kernel, Program
from invopt.errors import InputError
from invopt.modelling.algebra import is_whole_of_ratio
from invopt.modelling.assembly import assemble, goal
from invopt.modelling.cases import Case
from invopt.modelling.structure import Structure
from invopt.numerics import Array


class CompiledCase:
    """A case's nonlinear program, at one level of quadrature. Parts compile when first used."""

    def __init__(self, structure: Structure, case: Case, level: int) -> None:
        self.structure, self.case, self.level = structure, case, level
        block = pyo.ConcreteModel()
        block.numbers = pyo.Param(pyo.Any, mutable=True, within=pyo.Any)

        def number(name: str) -> Any:
            if name not in block.numbers:
                block.numbers[name] = math.nan
            return block.numbers[name]

        model = self._model = assemble(block, structure, case, level, number)
        self._goal, self._goal_size = goal(model)
        self._reorder_point = []
        if model.cycle and model.has("lead_time"):
            self._reorder_point = [model.cycle.reorder_point(number("lead_time"))]
        self.input_names = sorted(block.numbers)
        self.variable_names = [unknown.variable.index() for unknown in model.unknowns]
        self.durations = np.array([name.startswith("until_") for name in self.variable_names], bool)
        self.borders_case = np.array([unknown.borders_case for unknown in model.unknowns], bool)
        self.row_kinds = np.array([row.kind for row in model.rows], dtype=str)
        self.row_names = [row.name for row in model.rows]
        self.is_equality = np.array([row.is_equality for row in model.rows], dtype=bool)
        self.cost_names = list(model.costs)

        self._x = casadi.SX.sym("x", len(model.unknowns))
        self._inputs = casadi.SX.sym("inputs", len(self.input_names))
        leaves = [*(u.variable for u in model.unknowns), *map(number, self.input_names)]
        symbols = dict(
            zip(map(id, leaves), self._x.nonzeros() + self._inputs.nonzeros(), strict=True)
        )

        def symbol(leaf: Any) -> Any:
            if id(leaf) in symbols:
                return casadi.SX(symbols[id(leaf)])
            raise InputError(
                f"a constraint uses {leaf.name}, which belongs to another Pyomo model. "
                "Put the item into that model with invopt.block."
            )

        self._translate = Translator(symbol)

    @cached_property
    def _sides(self) -> tuple[Any, Any]:
        rows, vector = self._model.rows, self._translate.vector
        return vector(row.left for row in rows), vector(row.right for row in rows)

    @cached_property
    def program(self) -> Program:
        """The goal and the rows, each row as left − right, with their derivatives."""
        left, right = self._sides
        rows = casadi.densify(left - right)
        program = Program(
            self._x, self._inputs, self._translate(self._goal), rows, self.is_equality
        )
        if self.case.order and self.durations.sum() == len(self.case.order):
            program.cycle_parts = self.durations
        return program

    @cached_property
    def is_constant(self) -> Array:
        """For each row, whether it has no variable."""
        return ~np.isin(np.arange(len(self.row_names)), self.program.jacobian_pattern[0])

    @cached_property
    def is_straight(self) -> Array:
        """For each nonzero of the Jacobian, whether its row is surely linear in its variable."""
        rows, columns = self.program.jacobian_pattern
        is_straight = np.zeros(len(rows), dtype=bool)
        leftovers = np.array([name.startswith("leftover") for name in self.variable_names], bool)
        for among in (np.ones_like(leftovers), leftovers):
            if among[columns].any():
                variables = self._x[np.flatnonzero(among).tolist()]
                bends = np.array(casadi.which_depends(self.program.rows, variables, 2, True), bool)
                is_straight |= among[columns] & ~bends[rows]
        return is_straight

    @cached_property
    def setup(self) -> Kernel:
        """x, inputs -> start, typical, lower, upper, the goal's size."""
        unknowns = self._model.unknowns
        columns = [
            [unknown.start for unknown in unknowns],
            [unknown.typical for unknown in unknowns],
            [-math.inf if u.variable.lower is None else u.variable.lower for u in unknowns],
            [math.inf if u.variable.upper is None else u.variable.upper for u in unknowns],
            [self._goal_size],
        ]
        return self._kernel(*map(self._translate.vector, columns))

    @cached_property
    def report(self) -> Kernel:
        """x, inputs -> goal, quantities, costs, schedule, reorder point, the rows' two sides."""
        model = self._model
        schedule = [cycle[name] for cycle in model.schedule for name in self.structure.per_cycle]
        columns = [[self._goal], model.quantities.values(), model.costs.values(), schedule]
        columns.append(self._reorder_point)
        return self._kernel(*map(self._translate.vector, columns), *self._sides)

    @property
    def is_whole(self) -> Array:
        """For each variable, whether it must be an integer."""
        return np.array([unknown.variable.is_integer() for unknown in self._model.unknowns], bool)

    def without_divisions(self) -> tuple[Any, Any, Any, Any]:
        """A cycle's length, the goal's numerator and denominator, and each row's numerator.

        As a cycle shrinks to nothing these stay finite, where rates and shares do not.
        """
        model, translate = self._model, self._translate
        length = model.quantities["cycle_length"]
        times = [translate(each) for each in (length, model.duration)]

        def is_time(divisor: Any) -> bool:
            return any(translate(divisor) is each for each in times)

        of_rows = Fractions(translate, lambda each: is_time(each) or is_whole_of_ratio(each))
        rows = [of_rows(row.left - row.right)[0] for row in model.rows]
        goal = Fractions(translate, is_time)(self._goal)
        return times[0], *goal, casadi.vertcat(casadi.SX(0, 1), *rows)

    def _kernel(self, *results: Any) -> Kernel:
        return Kernel([self._x, self._inputs], [casadi.densify(result) for result in results])


compiled = lru_cache(maxsize=256)(CompiledCase)
