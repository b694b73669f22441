"""The Ipopt inside CasADi, with as much of `cyipopt.Problem`'s interface as invopt uses.

Like cyipopt, this calls Ipopt's C interface, so codes, multipliers and options mean the same.
"""

from __future__ import annotations

import ctypes
import re
from collections.abc import Callable
from ctypes import CFUNCTYPE, c_bool, c_char_p, c_double, c_int, c_void_p
from functools import cache
from pathlib import Path
from typing import Any

import casadi
import numpy as np

from invopt.numerics import Array

_FOLDER = Path(casadi.__file__).parent
_LIBRARY = re.compile(r"(lib)?ipopt(\.so\.\d+|\.\d+\.dylib|(-\d+)?\.dll)")
"""The name under which CasADi's own plugin loads it, on Linux, macOS and Windows."""

# The arguments' types, as in IpStdCInterface.h. Arrays are passed by their addresses.
_POINT = (c_int, c_void_p, c_bool)
_MATRIX = (c_int, c_void_p, c_void_p, c_void_p)
_OBJECTIVE = _GRADIENT = CFUNCTYPE(c_bool, *_POINT, c_void_p, c_void_p)
_CONSTRAINTS = CFUNCTYPE(c_bool, *_POINT, c_int, c_void_p, c_void_p)
_JACOBIAN = CFUNCTYPE(c_bool, *_POINT, c_int, *_MATRIX, c_void_p)
_HESSIAN = CFUNCTYPE(c_bool, *_POINT, c_double, c_int, c_void_p, c_bool, *_MATRIX, c_void_p)
_INTERMEDIATE = CFUNCTYPE(c_bool, c_int, c_int, *[c_double] * 8, c_int, c_void_p)
_BOUNDS = (c_int, c_void_p, c_void_p)
_SIGNATURES: dict[str, tuple[Any, ...]] = {
    "CreateIpoptProblem": (c_void_p, *_BOUNDS, *_BOUNDS, *[c_int] * 3, *[c_void_p] * 5),
    "FreeIpoptProblem": (None, c_void_p),
    "AddIpoptIntOption": (c_bool, c_void_p, c_char_p, c_int),
    "AddIpoptNumOption": (c_bool, c_void_p, c_char_p, c_double),
    "AddIpoptStrOption": (c_bool, c_void_p, c_char_p, c_char_p),
    "SetIntermediateCallback": (c_bool, c_void_p, c_void_p),
    "IpoptSolve": (c_int, *[c_void_p] * 8),
}


@cache
def _library() -> ctypes.CDLL:
    paths = [path for path in sorted(_FOLDER.iterdir()) if _LIBRARY.fullmatch(path.name)]
    if not paths:
        raise ImportError(
            f"{_FOLDER} holds no Ipopt. Install cyipopt, or install CasADi's wheel with pip."
        )
    casadi.has_nlpsol("ipopt")  # This loads it, and CasADi knows where the libraries it needs are.
    library = ctypes.CDLL(str(paths[0]))
    for name, (result, *arguments) in _SIGNATURES.items():
        function = getattr(library, name)
        function.restype, function.argtypes = result, arguments
    return library


def version() -> str:
    """Ipopt's version, from its header files, since older libraries do not tell it."""
    for header in _FOLDER.glob("include/*/IpoptConfig.h"):
        if found := re.search(r'IPOPT_VERSION "(.*?)"', header.read_text()):
            return found[1]
    return f"of CasADi {casadi.__version__}"


def _at(address: int | None, count: int, kind: Any = c_double) -> Array:
    """A view of Ipopt's memory, valid during one callback."""
    if not (address and count):
        return np.zeros(count, kind)
    return np.frombuffer((kind * count).from_address(address), kind)


def _numbers(values: Array | None, count: int) -> Array:
    return np.zeros(count) if values is None else np.array(values, dtype=float)


class Problem:
    """`problem_obj` has the callbacks. lb and ub bound the n variables, cl and cu the m rows."""

    def __init__(
        self, n: int, m: int, problem_obj: Any, lb: Array, ub: Array, cl: Array, cu: Array
    ) -> None:
        self._row_count, self._source = m, problem_obj
        self._jacobian_pattern = problem_obj.jacobianstructure()
        self._hessian_pattern = problem_obj.hessianstructure()
        self._error: BaseException | None = None
        # Ipopt holds only their addresses, so they must be kept alive here.
        self._callbacks = [
            _OBJECTIVE(self._guarded(self._objective)),
            _CONSTRAINTS(self._guarded(self._constraints)),
            _GRADIENT(self._guarded(self._gradient)),
            _JACOBIAN(self._guarded(self._jacobian)),
            _HESSIAN(self._guarded(self._hessian)),
            _INTERMEDIATE(self._guarded(problem_obj.intermediate)),
        ]
        bounds = [np.array(bound, dtype=float) for bound in (lb, ub, cl, cu)]
        addresses = [bound.ctypes.data if bound.size else None for bound in bounds]
        counts = len(self._jacobian_pattern[0]), len(self._hessian_pattern[0])
        self._handle = _library().CreateIpoptProblem(
            n, *addresses[:2], m, *addresses[2:], *counts, 0, *self._callbacks[:-1]
        )
        if not self._handle:
            raise ValueError(f"Ipopt cannot take a problem of {n} variables and {m} rows.")
        _library().SetIntermediateCallback(self._handle, self._callbacks[-1])

    def add_option(self, name: str, value: int | float | str) -> None:
        library, key = _library(), name.encode()
        if isinstance(value, str):
            is_taken = library.AddIpoptStrOption(self._handle, key, value.encode())
        elif isinstance(value, float):
            is_taken = library.AddIpoptNumOption(self._handle, key, value)
        else:
            is_taken = library.AddIpoptIntOption(self._handle, key, value)
        if not is_taken:
            raise TypeError(f"Ipopt refuses {name} = {value!r}.")

    def solve(
        self,
        x: Array,
        lagrange: Array | None = None,
        zl: Array | None = None,
        zu: Array | None = None,
    ) -> tuple[Array, dict[str, Any]]:
        x, multipliers = _numbers(x, len(x)), _numbers(lagrange, self._row_count)
        duals = multipliers, _numbers(zl, len(x)), _numbers(zu, len(x))
        status = _library().IpoptSolve(
            self._handle, x.ctypes.data, None, None, *(dual.ctypes.data for dual in duals), None
        )
        if self._error is not None:
            raise self._error
        return x, {"status": status, "mult_g": multipliers}

    def close(self) -> None:
        if self._handle:
            _library().FreeIpoptProblem(self._handle)
        self._handle, self._callbacks = None, []

    def _guarded(self, callback: Callable[..., bool | None]) -> Callable[..., bool]:
        """The callback, but an exception stops Ipopt and is raised later: none can pass C."""

        def call(*arguments: Any) -> bool:
            try:
                return self._error is None and callback(*arguments[:-1]) is not False
            except BaseException as error:
                self._error = error
                return False

        return call

    def _objective(self, n: int, x: int, _: bool, value: int) -> None:
        _at(value, 1)[:] = self._source.objective(_at(x, n))

    def _gradient(self, n: int, x: int, _: bool, values: int) -> None:
        _at(values, n)[:] = self._source.gradient(_at(x, n))

    def _constraints(self, n: int, x: int, _: bool, m: int, values: int) -> None:
        _at(values, m)[:] = self._source.constraints(_at(x, n))

    def _jacobian(self, n: int, x: int, _: bool, __: int, *matrix: Any) -> None:
        _fill(matrix, self._jacobian_pattern, lambda: self._source.jacobian(_at(x, n)))

    def _hessian(
        self, n: int, x: int, _: bool, weight: float, m: int, duals: int, __: bool, *matrix: Any
    ) -> None:
        hessian = self._source.hessian
        _fill(matrix, self._hessian_pattern, lambda: hessian(_at(x, n), _at(duals, m), weight))


def _fill(matrix: tuple[Any, ...], pattern: Any, nonzeros: Callable[[], Any]) -> None:
    """Write a sparse matrix for Ipopt, which asks once for its pattern and then for its values."""
    count, rows, columns, values = matrix
    if values:
        _at(values, count)[:] = nonzeros()
    else:
        _at(rows, count, c_int)[:], _at(columns, count, c_int)[:] = pattern
