"""A nonlinear program with its exact derivatives, and many copies of one side by side."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import casadi
import numpy as np

from invopt.engines.derivatives import jacobian_of, lower_hessian_of, pattern_of
from invopt.engines.evaluation import Kernel
from invopt.numerics import Array

_FEW_VARIABLES = 20


class Program:
    """Minimise goal(x, inputs) subject to rows(x, inputs) <= 0, or == 0 where `is_equality`."""

    def __init__(self, x: Any, inputs: Any, goal: Any, rows: Any, is_equality: Array) -> None:
        self.x, self.inputs, self.goal, self.rows = x, inputs, casadi.densify(goal), rows
        self.is_equality = np.asarray(is_equality, dtype=bool)
        self.variable_count, self.row_count = x.numel(), rows.numel()
        self.cycle_parts = np.zeros(self.variable_count, dtype=bool)
        """The variables that add up to a whole cycle, where some do."""
        self._gradient = casadi.densify(casadi.gradient(goal, x))
        self._jacobian = jacobian_of(rows, x)
        self.jacobian_pattern = pattern_of(self._jacobian)

    @cached_property
    def values(self) -> Kernel:
        """x, inputs -> goal, rows."""
        return Kernel([self.x, self.inputs], [self.goal, self.rows])

    @cached_property
    def slopes(self) -> Kernel:
        """x, inputs -> gradient, Jacobian."""
        return Kernel([self.x, self.inputs], [self._gradient, self._jacobian])

    @cached_property
    def _hessian(self) -> tuple[Any, Any, Any]:
        weight, multipliers = casadi.SX.sym("weight"), casadi.SX.sym("multipliers", self.row_count)
        if self.variable_count > _FEW_VARIABLES:  # One reverse sweep keeps a large graph small.
            gradient = casadi.gradient(
                weight * self.goal + casadi.dot(multipliers, self.rows), self.x
            )
        else:
            gradient = weight * self._gradient + self._jacobian.T @ multipliers
        return weight, multipliers, lower_hessian_of(gradient, self.x)

    @cached_property
    def hessian_pattern(self) -> tuple[Array, Array]:
        return pattern_of(self._hessian[2])

    @cached_property
    def curvature(self) -> Kernel:
        """x, inputs, the goal's weight, multipliers -> gradient, Jacobian, lower Hessian."""
        weight, multipliers, hessian = self._hessian
        results = [self._gradient, self._jacobian, hessian]
        # In a large graph, merging costs more than it saves.
        if self.variable_count <= _FEW_VARIABLES:
            results = casadi.cse(results)
        return Kernel([self.x, self.inputs, weight, multipliers], results)

    def dense_jacobian(self, nonzeros: Array) -> Array:
        matrix = np.zeros((len(nonzeros), self.row_count, self.variable_count))
        matrix[:, *self.jacobian_pattern] = nonzeros
        return matrix

    def dense_hessian(self, nonzeros: Array) -> Array:
        rows, columns = self.hessian_pattern
        matrix = np.zeros((len(nonzeros), self.variable_count, self.variable_count))
        matrix[:, rows, columns] = matrix[:, columns, rows] = nonzeros
        return matrix

    def row_scales(self, rows: Array, jacobian: Array, variable_scales: Array) -> Array:
        """For each row, the larger of its value and its change over one scale of a variable."""
        which, variables = self.jacobian_pattern
        scales = np.abs(rows)
        np.fmax.at(scales.T, which, np.abs(jacobian * variable_scales[:, variables]).T)
        return np.where((scales > 0) & np.isfinite(scales), scales, 1)


@dataclass
class Lanes:
    """Copies of one program. Each row of these arrays is a lane: a problem of its own."""

    program: Program
    inputs: Array
    x: Array
    lower: Array
    upper: Array
    typical: Array
    """The usual magnitude of each variable."""
    size: Array
    """The magnitude of the part of the goal that the variables can change."""
    multipliers: Array
    live: Array
    """The rows that a solver must hold."""

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, which: Any) -> Self:
        arrays = {field.name: getattr(self, field.name)[which] for field in fields(self)[1:]}
        return replace(self, **arrays)

    @property
    def scales(self) -> Array:
        """What counts as a large change in each variable, here."""
        floors, parts = self.typical, self.program.cycle_parts
        if parts.any():  # In a very short cycle, every duration is small.
            length = self.x @ parts
            floors = np.where(parts, np.minimum(floors, length[:, None]), floors)
        return np.asarray(np.abs(self.x) + 0.1 * floors)

    def snap_to_bounds(self, near: Array) -> None:
        x = np.where(self.x < self.lower + near, self.lower, self.x)
        self.x[:] = np.where(x > self.upper - near, self.upper, x)

    def adopt(self, which: Any, solved: Lanes) -> None:
        self.x[which], self.multipliers[which] = solved.x, solved.multipliers
