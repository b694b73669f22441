"""Ipopt on many problems stacked into one, through cyipopt or else CasADi's own build."""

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


class Build(NamedTuple):
    name: str
    version: str
    problem: Any
    """`cyipopt.Problem`, or a class that is used in the same way."""


def ipopt_build() -> Build:
    """Loading it takes longer than a solve does, so only solving should ask for it."""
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
    code: int
    message: str


class _Part:
    """One group of lanes, and where its variables and rows sit in the stack."""

    def __init__(self, lanes: Lanes, size: Array, terms: Array, first_variable: int) -> None:
        program = self.program = lanes.program
        self.lanes, self.weight, self.terms = lanes, 1 / size[:, None], terms
        self.variables = first_variable + np.arange(lanes.x.size).reshape(lanes.x.shape)
        self.span = slice(first_variable, first_variable + lanes.x.size)
        _, rows = program.values(lanes.x, lanes.inputs)
        _, jacobian, hessian = program.curvature(
            lanes.x, lanes.inputs, 1 / lanes.size[:, None], lanes.multipliers / lanes.size[:, None]
        )
        # A price bends the goal thousands of times as much as a duration does.
        first, second = program.hessian_pattern
        bend = np.zeros_like(lanes.x)
        bend[:, first[first == second]] = np.abs(hessian[:, first == second])
        bend = np.nan_to_num(bend * lanes.scales**2, posinf=0)
        self.scales = lanes.scales / np.sqrt(np.clip(bend, 1, 1e8))
        self.row_scales = program.row_scales(rows, jacobian, self.scales)
        self.rows = np.full(rows.shape, -1)

    def x(self, scaled: Array) -> Array:
        return np.asarray(scaled[self.span].reshape(self.scales.shape) * self.scales)

    def place_rows(self, first_row: int, shared: SharedRows, group: int) -> None:
        live = self.lanes.live
        self.rows[live] = first_row + np.arange(live.sum())
        places = shared.places[group] if shared.places else np.arange(len(self.terms))
        self.rows[:, self.terms] = places
        self.row_scales[:, self.terms] = np.append(shared.scales, 1)[places]
        self.used = self.rows >= 0
        self.used_nonzeros = self.used[:, self.program.jacobian_pattern[0]]

    def multipliers(self, stacked: Array) -> Array:
        values = np.zeros(self.rows.shape)
        values[self.used] = stacked[self.rows[self.used]] / self.row_scales[self.used]
        return values


class _Stack:
    """The callbacks that Ipopt wants, in scaled variables and rows."""

    def __init__(self, parts: Sequence[_Part], shared: SharedRows) -> None:
        self.parts, self.row_count = parts, len(shared.limits)
        for group, part in enumerate(parts):
            part.place_rows(self.row_count, shared, group)
            self.row_count += int(part.lanes.live.sum())
        self._cache: dict[str, tuple[bytes, list[list[Array]]]] = {}

    def _evaluate(self, kernel: str, y: Array) -> list[list[Array]]:
        key = y.tobytes()
        if kernel not in self._cache or self._cache[kernel][0] != key:
            results = [getattr(p.program, kernel)(p.x(y), p.lanes.inputs) for p in self.parts]
            self._cache[kernel] = (key, results)
        return self._cache[kernel][1]

    def _each(self, kernel: str, y: Array) -> Any:
        return zip(self.parts, self._evaluate(kernel, y), strict=True)

    def objective(self, y: Array) -> float:
        return float(sum((goal * part.weight).sum() for part, (goal, _) in self._each("values", y)))

    def constraints(self, y: Array) -> Array:
        stacked = np.zeros(self.row_count)
        for part, (_, rows) in self._each("values", y):
            np.add.at(stacked, part.rows[part.used], (rows / part.row_scales)[part.used])
        return stacked

    def gradient(self, y: Array) -> Array:
        return _joined(slope * p.weight * p.scales for p, (slope, _) in self._each("slopes", y))

    def jacobianstructure(self) -> tuple[Array, Array]:
        return (
            _joined(p.rows[:, p.program.jacobian_pattern[0]][p.used_nonzeros] for p in self.parts),
            _joined(
                p.variables[:, p.program.jacobian_pattern[1]][p.used_nonzeros] for p in self.parts
            ),
        )

    def jacobian(self, y: Array) -> Array:
        pieces = []
        for part, (_, nonzeros) in self._each("slopes", y):
            rows, columns = part.program.jacobian_pattern
            scaled = nonzeros * part.scales[:, columns] / part.row_scales[:, rows]
            pieces.append(scaled[part.used_nonzeros])
        return _joined(pieces)

    def hessianstructure(self) -> tuple[Array, Array]:
        return (
            _joined(part.variables[:, part.program.hessian_pattern[0]] for part in self.parts),
            _joined(part.variables[:, part.program.hessian_pattern[1]] for part in self.parts),
        )

    def hessian(self, y: Array, multipliers: Array, weight: float) -> Array:
        pieces = []
        for part in self.parts:
            *_, nonzeros = part.program.curvature(
                part.x(y), part.lanes.inputs, weight * part.weight, part.multipliers(multipliers)
            )
            rows, columns = part.program.hessian_pattern
            pieces.append(nonzeros * part.scales[:, rows] * part.scales[:, columns])
        return _tamed(_joined(pieces))

    def intermediate(self, *_: Any) -> bool:
        """Whether to go on. What a signal's handler raises is raised again once Ipopt has ended."""
        try:
            safe_point()
        except BaseException:
            return False
        return True


def _tamed(values: Array) -> Array:
    """For numbers that only steer the search, where a wrong one costs iterations and no more."""
    return np.asarray(np.clip(np.nan_to_num(values), -1e40, 1e40))


def _joined(arrays: Any) -> Array:
    return np.concatenate([array.ravel() for array in arrays])


def _set_option(problem: Any, name: str, value: Value) -> None:
    try:
        problem.add_option(name, value)
    except TypeError:
        raise InputError(f"Ipopt has no option {name} = {value!r}. See its manual.") from None


def run_ipopt(
    groups: Sequence[Lanes],
    *,
    warm: bool,
    leeway: float = 0,
    shared: SharedRows | None = None,
    options: Mapping[str, Any] | None = None,
) -> Verdict:
    """Solve all the lanes as one problem, leaving the last iterate and its multipliers in them."""
    # Independent lanes each get their own scale; linked ones must share one.
    common = np.mean(_joined(lanes.size for lanes in groups)) if shared else None
    shared = shared or SharedRows(terms=[np.zeros(0, dtype=int)] * len(groups))
    parts, count = [], 0
    with HeldSignals(), np.errstate(all="ignore"):
        for lanes, terms in zip(groups, shared.terms, strict=True):
            size = lanes.size if common is None else np.full(len(lanes), common)
            parts.append(_Part(lanes, size, terms, count))
            count += lanes.x.size
        stack = _Stack(parts, shared)
        upper, is_equality = np.zeros(stack.row_count), np.zeros(stack.row_count, dtype=bool)
        start_multipliers = np.zeros(stack.row_count)
        linked = slice(len(shared.limits))
        upper[linked], is_equality[linked] = shared.limits / shared.scales, shared.is_equality
        start_multipliers[linked] = shared.multipliers * shared.scales / (common or 1)
        for part in parts:
            live, place = part.lanes.live, part.rows[part.lanes.live]
            is_equality[place] = np.broadcast_to(part.program.is_equality, live.shape)[live]
            start_multipliers[place] = (part.lanes.multipliers * part.row_scales * part.weight)[
                live
            ]
        start = _joined(part.lanes.x / part.scales for part in parts)
        problem = ipopt_build().problem(
            n=count,
            m=stack.row_count,
            problem_obj=stack,
            lb=np.maximum(_joined(part.lanes.lower / part.scales for part in parts), -2e19),
            ub=np.minimum(_joined(part.lanes.upper / part.scales for part in parts), 2e19),
            cl=np.where(is_equality, upper, -2e19),
            cu=upper + leeway * ~is_equality,
        )
        duals = {}
        if warm:
            pull = stack.gradient(start)
            rows, columns = stack.jacobianstructure()
            np.add.at(pull, columns, stack.jacobian(start) * start_multipliers[rows])
            duals = {
                "lagrange": start_multipliers,
                "zl": np.where(_joined(g.x <= g.lower for g in groups), np.maximum(pull, 0), 0),
                "zu": np.where(_joined(g.x >= g.upper for g in groups), np.maximum(-pull, 0), 0),
            }
        chosen = {**_OPTIONS, **(_WARM if warm else {}), **(options or {})}
        with ipopt_settings(chosen) as settings, closing(problem):
            for name, value in settings.items():
                _set_option(problem, name, value)
            solution, info = problem.solve(start, **{k: _tamed(v) for k, v in duals.items()})
        safe_point()  # An interrupted run leaves the lanes as they were.
        for part in parts:
            lanes = part.lanes
            lanes.x[:] = part.x(solution)
            lanes.snap_to_bounds(BINDING * part.scales)
            lanes.multipliers[:] = part.multipliers(info["mult_g"]) / part.weight * lanes.live
        shared.multipliers = info["mult_g"][linked] / shared.scales * (common or 1)
    code = info["status"]
    return Verdict(code, _MESSAGES.get(code, f"It failed with the code {code}."))
