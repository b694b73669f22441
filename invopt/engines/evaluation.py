"""Evaluates a CasADi function at many points at once."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import casadi
import numpy as np

from invopt.numerics import Array

_FEW = 150
"""Below this many points, CasADi's own interpreter is the faster one."""
_MOST_NUMBERS = 4_000_000
"""In the working arrays of one pass."""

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


class Kernel:
    """Arguments and results have one row per point, and one column per nonzero."""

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
        if count >= _FEW and self._tape is not None:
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


class _Tape:
    """The function's instructions as NumPy operations on columns: several times as fast."""

    def __init__(self, function: Any) -> None:
        self.work_size = function.sz_w()
        sizes = [function.nnz_in(i) for i in range(function.n_in())]
        sizes += [function.nnz_out(i) for i in range(function.n_out())]
        # Registers are the work rows, then the inputs' rows, the outputs' rows and the constants.
        offsets = np.cumsum([self.work_size, *sizes]).tolist()
        self._constants: list[Any] = []
        self._steps: list[tuple[Any, int, int, int]] = []
        holder: dict[int, int] = {}
        for k in range(function.n_instructions()):
            code = function.instruction_id(k)
            sources, target = function.instruction_input(k), function.instruction_output(k)
            if code == casadi.OP_CONST:
                holder[target[0]] = offsets[-1] + len(self._constants)
                self._constants.append(np.array(function.instruction_constant(k)))
            elif code == casadi.OP_INPUT:
                holder[target[0]] = offsets[sources[0]] + sources[1]
            elif code == casadi.OP_OUTPUT:
                output = offsets[function.n_in() + target[0]] + target[1]
                self._steps.append((np.positive, holder[sources[0]], -1, output))
            else:
                second = holder[sources[1]] if len(sources) > 1 else -1
                self._steps.append((_UFUNCS[code], holder[sources[0]], second, target[0]))
                holder[target[0]] = target[0]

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
