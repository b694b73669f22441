"""One run of Ipopt, the interior-point method of Wächter and Biegler (2006).

Many lanes, also of different programs, are *stacked* into one block-diagonal problem, which shared
rows may link. Variables and rows are scaled here, and not by Ipopt. It is reached through cyipopt,
or else through CasADi's own build.
"""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np

from invopt.engines.interrupts import HeldSignals, safe_point
from invopt.engines.options import Value, ipopt_settings
from invopt.engines.program import Lanes
from invopt.errors import InputError
from invopt.numerics import BINDING, Array

_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",  # A stray ipopt.opt must not change an answer.
    "nlp_scaling_method": "none",
    "bound_relax_factor": 0.0,  # Laws such as t^β have no value at negative times.
    "tol": 1e-10,
    "acceptable_tol": 1e-8,
    "acceptable_iter": 5,
    "max_iter": 300,
    "mu_init": 1e-3,
    # MUMPS crashes the process on a matrix that is not finite, in the code that permutes it.
    "check_derivatives_for_naninf": "yes",
    "mumps_permuting_scaling": 0,
    "mumps_pivot_order": 6,  # QAMD copes with the dense rows of shared limits.
}
_WARM = {"warm_start_init_point": "yes", "mu_init": 1e-11} | {
    f"warm_start_{name}": 1e-11
    for name in (
        "bound_push",
        "bound_frac",
        "slack_bound_push",
        "slack_bound_frac",
        "mult_bound_push",
    )
}
_INFINITY = 2e19
"""Ipopt takes a bound beyond 1e19 for none."""

# Ipopt's return codes.
SOLVED, INFEASIBLE, DIVERGED = (0, 1, 6), (2,), (4,)
OUT_OF_ITERATIONS, OUT_OF_TIME = (-1,), (-4, -5)
STOPPED = DIVERGED + OUT_OF_ITERATIONS + OUT_OF_TIME
_MESSAGES = {
    0: "It converged.",
    1: "It converged to the acceptable tolerances only.",
    2: "It converged to a point of local infeasibility. The problem may be infeasible.",
    3: "Its steps became too small to make progress.",
    4: "The iterates diverge.",
    6: "It found a feasible point of a problem that leaves no choice.",
    -1: "It reached the maximum number of iterations (max_iter).",
    -2: "Its restoration phase found no way back to feasibility.",
    -3: "It could not compute a step.",
    -4: "It reached its limit of processor time (max_cpu_time).",
    -5: "It reached its time limit (max_wall_time).",
    -10: "There are more equalities than free variables.",
    -11: "The problem is not well defined, as when a lower bound exceeds an upper one.",
    -12: "An option cannot be used, such as a linear solver that is not installed.",
    -13: "A function or a derivative is not a finite number.",
    -102: "It ran out of memory.",
}


@dataclass
class SharedRows:
    """Rows that add up across lanes: their sums are at most, or equal to, `limits`."""

    limits: Array = field(default_factory=lambda: np.zeros(0))
    is_equality: Array = field(default_factory=lambda: np.zeros(0, dtype=bool))
    scales: Array = field(default_factory=lambda: np.zeros(0))
    multipliers: Array = field(default_factory=lambda: np.zeros(0))
    terms: Sequence[Array] = ()
    """For each group of lanes, which of its program's rows are the terms of the sums."""
    places: Sequence[Array] = ()
    """For each group, the sum that each lane's terms go into, or -1. Without them, in order."""


class Verdict(NamedTuple):
    """Ipopt's return code, and what it means."""

    code: int
    message: str


def run_ipopt(
    groups: Sequence[Lanes],
    *,
    warm: bool,
    leeway: float = 0,
    shared: SharedRows | None = None,
    options: Mapping[str, Any] | None = None,
) -> Verdict:
    """Solve all the lanes as one problem, leaving the last iterate and its multipliers in them.

    A `warm` start uses the lanes' multipliers too. `leeway` relaxes each scaled inequality.
    """
    with HeldSignals(), np.errstate(all="ignore"):
        stack = _Stack(groups, shared)
        start = stack.start()
        problem = ipopt_build().problem(
            n=len(start), m=stack.row_count, problem_obj=stack, **stack.bounds(leeway)
        )
        duals = stack.start_duals(start) if warm else {}
        chosen = {**_OPTIONS, **(_WARM if warm else {}), **(options or {})}
        with ipopt_settings(chosen) as settings, closing(problem):
            for name, value in settings.items():
                _set_option(problem, name, value)
            solution, info = problem.solve(start, **duals)
        safe_point()  # An interrupted run leaves the lanes as they were.
        stack.store(solution, info["mult_g"])
    code = info["status"]
    return Verdict(code, _MESSAGES.get(code, f"It failed with the code {code}."))


def _set_option(problem: Any, name: str, value: Value) -> None:
    try:
        problem.add_option(name, value)
    except TypeError:
        raise InputError(f"Ipopt has no option {name} = {value!r}. See its manual.") from None


class Build(NamedTuple):
    """An installed Ipopt."""

    name: str
    version: str
    problem: Any
    """`cyipopt.Problem`, or a class that is used in the same way."""


def ipopt_build() -> Build:
    """The one that INVOPT_IPOPT names, or else the best. Loading it takes longer than a solve."""
    return _loaded(os.environ.get("INVOPT_IPOPT", "").strip().lower())


@cache
def _loaded(wanted: str) -> Build:
    if wanted not in ("", "cyipopt", "casadi"):
        raise InputError(f'INVOPT_IPOPT is "{wanted}". Set it to cyipopt or casadi, or unset it.')
    if wanted != "casadi" and find_spec("cyipopt"):
        cyipopt = import_module("cyipopt")
        return Build("cyipopt", ".".join(map(str, cyipopt.IPOPT_VERSION)), cyipopt.Problem)
    if wanted == "cyipopt":
        raise InputError("INVOPT_IPOPT asks for cyipopt, which is not installed. Unset it.")
    from invopt.engines import casadi_ipopt

    return Build("casadi", casadi_ipopt.version(), casadi_ipopt.Problem)


class _Group:
    """The lanes of one program, their scales, and where their variables and rows are stacked."""

    def __init__(self, lanes: Lanes, size: Array, terms: Array, first_variable: int) -> None:
        program = self.program = lanes.program
        self.lanes, self.weight, self.terms = lanes, 1 / size[:, None], terms
        self.variables = first_variable + np.arange(lanes.x.size).reshape(lanes.x.shape)
        self.span = slice(first_variable, first_variable + lanes.x.size)
        _, rows = program.values(lanes.x, lanes.inputs)
        _, jacobian, hessian = program.curvature(
            lanes.x, lanes.inputs, 1 / lanes.size[:, None], lanes.multipliers / lanes.size[:, None]
        )
        # Scale by the Hessian's diagonal: a price has thousands of times a duration's curvature.
        first, second = program.hessian_pattern
        curvature = np.zeros_like(lanes.x)
        curvature[:, first[first == second]] = np.abs(hessian[:, first == second])
        curvature = np.nan_to_num(curvature * lanes.scales**2, posinf=0)
        self.scales = lanes.scales / np.sqrt(np.clip(curvature, 1, 1e8))
        self.row_scales = program.row_scales(rows, jacobian, self.scales)
        self.rows = np.full(rows.shape, -1)
        """The stack's row for each of these, or −1 if it is left out."""

    def x(self, scaled: Array) -> Array:
        return np.asarray(scaled[self.span].reshape(self.scales.shape) * self.scales)

    def place_rows(self, first_row: int, shared: SharedRows, number: int) -> None:
        """Give each live row a place, and each term that of its sum. `number` is this group's."""
        live = self.lanes.live
        self.rows[live] = first_row + np.arange(live.sum())
        places = shared.places[number] if shared.places else np.arange(len(self.terms))
        self.rows[:, self.terms] = places
        self.row_scales[:, self.terms] = np.append(shared.scales, 1)[places]
        self.used = self.rows >= 0
        self.used_nonzeros = self.used[:, self.program.jacobian_pattern[0]]

    def multipliers(self, stacked: Array) -> Array:
        """Those of this group's unscaled rows, from the stack's."""
        values = np.zeros(self.rows.shape)
        values[self.used] = stacked[self.rows[self.used]] / self.row_scales[self.used]
        return values


class _Stack:
    """The stacked problem, in scaled variables y and scaled rows. The shared rows come first."""

    def __init__(self, groups: Sequence[Lanes], shared: SharedRows | None) -> None:
        # Independent lanes each scale their own goal. Linked ones must share a scale.
        common_size = np.mean(_joined(lanes.size for lanes in groups)) if shared else None
        self._shared_size = common_size or 1
        self._shared = shared or SharedRows(terms=[np.zeros(0, dtype=int)] * len(groups))
        self._shared_rows = slice(len(self._shared.limits))
        self.groups: list[_Group] = []
        variable_count, self.row_count = 0, len(self._shared.limits)
        for number, (lanes, terms) in enumerate(zip(groups, self._shared.terms, strict=True)):
            size = lanes.size if common_size is None else np.full(len(lanes), common_size)
            group = _Group(lanes, size, terms, variable_count)
            group.place_rows(self.row_count, self._shared, number)
            self.groups.append(group)
            variable_count += lanes.x.size
            self.row_count += int(lanes.live.sum())
        self._cache: dict[str, tuple[bytes, list[list[Array]]]] = {}

    def start(self) -> Array:
        return _joined(group.lanes.x / group.scales for group in self.groups)

    def bounds(self, leeway: float) -> dict[str, Array]:
        """Of the variables and the rows, under cyipopt's names."""
        upper, is_equality = np.zeros(self.row_count), np.zeros(self.row_count, dtype=bool)
        upper[self._shared_rows] = self._shared.limits / self._shared.scales
        is_equality[self._shared_rows] = self._shared.is_equality
        for group in self.groups:
            live = group.lanes.live
            own = np.broadcast_to(group.program.is_equality, live.shape)
            is_equality[group.rows[live]] = own[live]
        return {
            "lb": np.maximum(_joined(g.lanes.lower / g.scales for g in self.groups), -_INFINITY),
            "ub": np.minimum(_joined(g.lanes.upper / g.scales for g in self.groups), _INFINITY),
            "cl": np.where(is_equality, upper, -_INFINITY),
            "cu": np.where(is_equality, upper, upper + leeway),
        }

    def start_duals(self, y: Array) -> dict[str, Array]:
        """The rows' multipliers, and those of the active bounds that make y stationary."""
        multipliers, shared = np.zeros(self.row_count), self._shared
        multipliers[self._shared_rows] = shared.multipliers * shared.scales / self._shared_size
        for group in self.groups:
            scaled = group.lanes.multipliers * group.row_scales * group.weight
            multipliers[group.rows[group.lanes.live]] = scaled[group.lanes.live]
        residual = self.gradient(y)
        rows, columns = self.jacobianstructure()
        np.add.at(residual, columns, self.jacobian(y) * multipliers[rows])
        at_lower = _joined(group.lanes.x <= group.lanes.lower for group in self.groups)
        at_upper = _joined(group.lanes.x >= group.lanes.upper for group in self.groups)
        return {
            "lagrange": _made_finite(multipliers),
            "zl": _made_finite(np.where(at_lower, np.maximum(residual, 0), 0)),
            "zu": _made_finite(np.where(at_upper, np.maximum(-residual, 0), 0)),
        }

    def store(self, y: Array, multipliers: Array) -> None:
        """Write a solution, unscaled, into the lanes and the shared rows."""
        for group in self.groups:
            lanes = group.lanes
            lanes.x[:] = group.x(y)
            lanes.snap_to_bounds(BINDING * group.scales)
            lanes.multipliers[:] = group.multipliers(multipliers) / group.weight * lanes.live
        shared = self._shared
        shared.multipliers = multipliers[self._shared_rows] / shared.scales * self._shared_size

    def _evaluate(self, kernel: str, y: Array) -> list[list[Array]]:
        """Each group's results. Ipopt asks for the goal and the rows apart, so they are kept."""
        key = y.tobytes()
        if kernel not in self._cache or self._cache[kernel][0] != key:
            results = [getattr(g.program, kernel)(g.x(y), g.lanes.inputs) for g in self.groups]
            self._cache[kernel] = (key, results)
        return self._cache[kernel][1]

    def _each(self, kernel: str, y: Array) -> Any:
        return zip(self.groups, self._evaluate(kernel, y), strict=True)

    # The callbacks, under the names that cyipopt wants.

    def objective(self, y: Array) -> float:
        return float(
            sum((goal * group.weight).sum() for group, (goal, _) in self._each("values", y))
        )

    def constraints(self, y: Array) -> Array:
        stacked = np.zeros(self.row_count)
        for group, (_, rows) in self._each("values", y):
            np.add.at(stacked, group.rows[group.used], (rows / group.row_scales)[group.used])
        return stacked

    def gradient(self, y: Array) -> Array:
        return _joined(slope * g.weight * g.scales for g, (slope, _) in self._each("slopes", y))

    def jacobianstructure(self) -> tuple[Array, Array]:
        return (
            _joined(g.rows[:, g.program.jacobian_pattern[0]][g.used_nonzeros] for g in self.groups),
            _joined(
                g.variables[:, g.program.jacobian_pattern[1]][g.used_nonzeros] for g in self.groups
            ),
        )

    def jacobian(self, y: Array) -> Array:
        pieces = []
        for group, (_, nonzeros) in self._each("slopes", y):
            rows, columns = group.program.jacobian_pattern
            scaled = nonzeros * group.scales[:, columns] / group.row_scales[:, rows]
            pieces.append(scaled[group.used_nonzeros])
        return _joined(pieces)

    def hessianstructure(self) -> tuple[Array, Array]:
        return (
            _joined(group.variables[:, group.program.hessian_pattern[0]] for group in self.groups),
            _joined(group.variables[:, group.program.hessian_pattern[1]] for group in self.groups),
        )

    def hessian(self, y: Array, multipliers: Array, weight: float) -> Array:
        pieces = []
        for group in self.groups:
            *_, nonzeros = group.program.curvature(
                group.x(y),
                group.lanes.inputs,
                weight * group.weight,
                group.multipliers(multipliers),
            )
            rows, columns = group.program.hessian_pattern
            pieces.append(nonzeros * group.scales[:, rows] * group.scales[:, columns])
        return _made_finite(_joined(pieces))

    def intermediate(self, *_: Any) -> bool:
        """Whether to go on. What a signal's handler raises is raised again once Ipopt has ended."""
        try:
            safe_point()
        except BaseException:
            return False
        return True


def _made_finite(values: Array) -> Array:
    """Only for numbers that steer the search, where a wrong one costs iterations and no more."""
    return np.asarray(np.clip(np.nan_to_num(values), -1e40, 1e40))


def _joined(arrays: Any) -> Array:
    return np.concatenate([array.ravel() for array in arrays])
