"""A nonlinear program with exact sparse derivatives, and many instances of it side by side.

    minimise goal(x, inputs)    subject to    rows(x, inputs) ≤ 0 or = 0,    lower ≤ x ≤ upper

A `Program` holds these functions as CasADi expressions: the *goal* is the objective, the *rows* are
the constraints, and the *inputs* are the parameters. `Lanes` holds the numbers of many instances.
A `Kernel` evaluates expressions for all of them in one call.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import casadi
import numpy as np

from invopt.numerics import Array

_FEW_VARIABLES = 20
"""Up to here, a program is small enough for steps that make its Hessian quicker to evaluate."""
_MANY_VARIABLES = 300
"""Up to here, the steps of CasADi's differentiation that take quadratic time are quick too."""
_DENSE_COLUMN = 30
"""A column with more nonzeros than this is differentiated apart from the others."""
_FEW_POINTS = 150
"""Below this many points, CasADi's own interpreter is faster than the tape."""
_MOST_NUMBERS = 4_000_000
"""In the working arrays of one run of a tape."""


class Program:
    """Minimise goal(x, inputs) subject to rows(x, inputs) <= 0, or == 0 where `is_equality`."""

    def __init__(self, x: Any, inputs: Any, goal: Any, rows: Any, is_equality: Array) -> None:
        self.x, self.inputs, self.goal, self.rows = x, inputs, casadi.densify(goal), rows
        self.is_equality = np.asarray(is_equality, dtype=bool)
        self.variable_count, self.row_count = x.numel(), rows.numel()
        self.cycle_parts = np.zeros(self.variable_count, dtype=bool)
        """The variables that add up to one whole, such as a cycle. Their scales shrink with it."""
        self._gradient = casadi.densify(casadi.gradient(goal, x))
        self._jacobian = _jacobian_of(rows, x)
        self.jacobian_pattern = _pattern_of(self._jacobian)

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
        """The symbols of the Lagrangian, weight · goal + multipliers · rows, and its Hessian."""
        weight, multipliers = casadi.SX.sym("weight"), casadi.SX.sym("multipliers", self.row_count)
        if self.variable_count > _FEW_VARIABLES:  # One reverse sweep keeps a large graph small.
            gradient = casadi.gradient(
                weight * self.goal + casadi.dot(multipliers, self.rows), self.x
            )
        else:
            gradient = weight * self._gradient + self._jacobian.T @ multipliers
        return weight, multipliers, _lower_hessian_of(gradient, self.x)

    @cached_property
    def hessian_pattern(self) -> tuple[Array, Array]:
        return _pattern_of(self._hessian[2])

    @cached_property
    def curvature(self) -> Kernel:
        """x, inputs, the goal's weight, multipliers -> gradient, Jacobian, lower Hessian."""
        weight, multipliers, hessian = self._hessian
        results = [self._gradient, self._jacobian, hessian]
        # In a large graph, merging common subexpressions costs more than it saves.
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
    """Instances of one program that are solved side by side.

    A *lane*, as in a vector processor, is one of them: its own inputs, bounds and iterate. Each is
    one row of these arrays. Two lanes may be two items, or two starts for the same item.
    """

    program: Program
    inputs: Array
    x: Array
    lower: Array
    upper: Array
    typical: Array
    """The usual magnitude of each variable."""
    size: Array
    """The goal's scale: the magnitude of the part of it that the variables can change."""
    multipliers: Array
    live: Array
    """The rows that a solver must enforce. The others are constant, or have become bounds."""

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
        """Put each variable that is this near to a bound onto it."""
        x = np.where(self.x < self.lower + near, self.lower, self.x)
        self.x[:] = np.where(x > self.upper - near, self.upper, x)

    def adopt(self, which: Any, solved: Lanes) -> None:
        """Copy the points and multipliers of `solved` into these lanes."""
        self.x[which], self.multipliers[which] = solved.x, solved.multipliers


class Kernel:
    """A function of CasADi expressions, evaluated at many points in one call.

    Arguments and results have one row per point, and one column per nonzero.
    """

    def __init__(self, arguments: Sequence[Any], results: Sequence[Any]) -> None:
        function = self._function = casadi.Function("kernel", list(arguments), list(results))
        self._inputs = [np.zeros(function.nnz_in(i)) for i in range(function.n_in())]
        self._outputs = [np.zeros(function.nnz_out(i)) for i in range(function.n_out())]
        self._buffer, self._run = function.buffer()
        for index, array in enumerate(self._inputs):
            self._buffer.set_arg(index, array.data)
        for index, array in enumerate(self._outputs):
            self._buffer.set_res(index, array.data)

    def __call__(self, *arguments: Array) -> list[Array]:
        count = len(arguments[0])
        results = [np.empty((count, len(output))) for output in self._outputs]
        if count >= _FEW_POINTS and self._tape is not None:
            size = _MOST_NUMBERS // (self._tape.work_size + 1) + 1
            with np.errstate(all="ignore"):
                for first in range(0, count, size):
                    block = slice(first, first + size)
                    self._tape.run([a[block] for a in arguments], [r[block] for r in results])
            return results
        for point in range(count):
            for buffer, argument in zip(self._inputs, arguments, strict=True):
                buffer[:] = argument[point]
            self._run()
            for result, buffer in zip(results, self._outputs, strict=True):
                result[point] = buffer
        return results

    @cached_property
    def _tape(self) -> _Tape | None:
        try:
            return _Tape(self._function)
        except KeyError:  # An operation that only a user's own function can bring in.
            return None


_UFUNCS: dict[int, Any] = {
    casadi.OP_ADD: np.add,
    casadi.OP_SUB: np.subtract,
    casadi.OP_MUL: np.multiply,
    casadi.OP_DIV: np.divide,
    casadi.OP_POW: np.power,
    casadi.OP_CONSTPOW: np.power,
    casadi.OP_FMAX: np.fmax,
    casadi.OP_FMIN: np.fmin,
    casadi.OP_LE: np.less_equal,
    casadi.OP_LT: np.less,
    casadi.OP_NEG: np.negative,
    casadi.OP_EXP: np.exp,
    casadi.OP_LOG: np.log,
    casadi.OP_SIN: np.sin,
    casadi.OP_COS: np.cos,
    casadi.OP_SQRT: np.sqrt,
    casadi.OP_SQ: np.square,
    casadi.OP_INV: np.reciprocal,
    casadi.OP_FABS: np.abs,
    casadi.OP_FLOOR: np.floor,
    casadi.OP_SIGN: np.sign,
    casadi.OP_TWICE: lambda x, out: np.add(x, x, out),
}


class _Tape:
    """A CasADi function's straight-line code, replayed by NumPy on all the points at once.

    Each register is an array with an entry for each point, so the interpreter's overhead is paid
    once for each instruction. That is about ten times as fast as CasADi's own `map`.
    """

    def __init__(self, function: Any) -> None:
        self.work_size = function.sz_w()
        sizes = [function.nnz_in(i) for i in range(function.n_in())]
        sizes += [function.nnz_out(i) for i in range(function.n_out())]
        # Registers are the work rows, then the inputs' rows, the outputs' rows and the constants.
        offsets = np.cumsum([self.work_size, *sizes]).tolist()
        self._constants: list[Any] = []
        self._steps: list[tuple[Any, int, int, int]] = []
        """An operation, the registers of its operands (−1 for none) and that of its result."""
        # For each of CasADi's work slots. Loading an input or a constant needs no step.
        register_of: dict[int, int] = {}
        for k in range(function.n_instructions()):
            code = function.instruction_id(k)
            sources, target = function.instruction_input(k), function.instruction_output(k)
            if code == casadi.OP_CONST:
                register_of[target[0]] = offsets[-1] + len(self._constants)
                self._constants.append(np.array(function.instruction_constant(k)))
            elif code == casadi.OP_INPUT:
                register_of[target[0]] = offsets[sources[0]] + sources[1]
            elif code == casadi.OP_OUTPUT:
                output = offsets[function.n_in() + target[0]] + target[1]
                self._steps.append((np.positive, register_of[sources[0]], -1, output))
            else:
                second = register_of[sources[1]] if len(sources) > 1 else -1
                self._steps.append((_UFUNCS[code], register_of[sources[0]], second, target[0]))
                register_of[target[0]] = target[0]

    def run(self, arguments: Sequence[Array], results: Sequence[Array]) -> None:
        count = len(arguments[0])
        outputs = [np.empty(result.shape[::-1]) for result in results]
        inputs = [np.ascontiguousarray(argument.T, dtype=float) for argument in arguments]
        blocks = [np.empty((self.work_size, count)), *inputs, *outputs]
        registers = [*(row for block in blocks for row in block), *self._constants]
        for operation, first, second, target in self._steps:
            if second < 0:
                operation(registers[first], registers[target])
            else:
                operation(registers[first], registers[second], registers[target])
        for result, output in zip(results, outputs, strict=True):
            result[:] = output.T


def _pattern_of(matrix: Any) -> tuple[Array, Array]:
    """The row and the column of each nonzero."""
    rows, columns = matrix.sparsity().get_triplet()
    return np.array(rows, dtype=int), np.array(columns, dtype=int)


def _jacobian_of(rows: Any, x: Any) -> Any:
    """The sparse Jacobian, with any dense columns differentiated apart from the others.

    By graph colouring, CasADi finds many columns, or many rows, in one sweep if they share no
    entry. A matrix with both a dense row and a dense column, such as a limit on all shops and a
    cycle common to them, allows neither, and would take a sweep for each variable.
    """
    groups = _column_groups(rows, x)
    if groups is None:
        return casadi.jacobian(rows, x)
    entries = []
    for group in groups:
        part = casadi.jacobian(rows, x[group.tolist()])
        row, column = _pattern_of(part)
        entries.append((row, group[column], part.nz[:]))
    return _assembled(entries, rows.numel(), x.numel())


def _lower_hessian_of(gradient: Any, x: Any) -> Any:
    """The Hessian's lower triangle, with its dense columns apart for the same reason."""
    groups = _column_groups(gradient, x)
    if groups is None:
        return casadi.tril(casadi.jacobian(gradient, x, {"symmetric": True}))
    sparse, dense = groups
    inner = casadi.tril(
        casadi.jacobian(gradient[sparse.tolist()], x[sparse.tolist()], {"symmetric": True})
    )
    row, column = _pattern_of(inner)
    entries = [(sparse[row], sparse[column], inner.nz[:])]

    border = casadi.jacobian(gradient, x[dense.tolist()])
    row, column = _pattern_of(border)
    column = dense[column]
    # An entry between two dense columns is found twice.
    once = np.flatnonzero((row >= column) | ~np.isin(row, dense))
    row, column = row[once], column[once]
    entries.append((np.maximum(row, column), np.minimum(row, column), border.nz[once.tolist()]))
    return _assembled(entries, x.numel(), x.numel())


def _column_groups(expressions: Any, x: Any) -> tuple[Array, Array] | None:
    """The sparse columns and the dense ones, or None if nothing is gained by parting them."""
    if x.numel() <= _MANY_VARIABLES or expressions.numel() <= _DENSE_COLUMN:
        return None
    is_dense = np.diff(casadi.jacobian_sparsity(expressions, x).colind()) > _DENSE_COLUMN
    if is_dense.all() or not is_dense.any():
        return None
    return np.flatnonzero(~is_dense), np.flatnonzero(is_dense)


def _assembled(entries: list[tuple[Array, Array, Any]], height: int, width: int) -> Any:
    """One sparse matrix from several lists of rows, columns and values."""
    rows, columns, values = zip(*entries, strict=True)
    return casadi.SX.triplet(
        np.concatenate(rows).tolist(),
        np.concatenate(columns).tolist(),
        casadi.vertcat(*map(casadi.vec, values)),
        height,
        width,
    )
