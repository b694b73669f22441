"""A quick local search that runs thousands of small problems side by side.

In one stacked Ipopt solve every item takes the step length of the worst. Here each lane has its
own, so many starting points cost little, and Ipopt has only the winners to finish. The method is
an active-set Newton iteration on an augmented Lagrangian.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import reduce
from typing import Any

import numpy as np

from invopt.engines.program import Lanes
from invopt.engines.status import Termination
from invopt.numerics import TIGHT, TINY, Array

MOST_VARIABLES = 16
"""Larger programs go straight to Ipopt, which exploits their sparsity."""

_ITERATIONS, _PATIENCE = 160, 30
_SAME_BASIN = 0.2
_SHRUNK = 1e-3
_SETTLED = 1e-10
"""The violation at which the multipliers need no further update."""
_NOISE = 1e-14
_LAST_STEP = (3e-4, 1e-5)
"""A step this short ends a search without constraints, and one with."""


@dataclass
class _Search:
    """The lanes that are still moving. The goal, rows and multipliers here are scaled."""

    lanes: Lanes
    place: Array
    goal: Array
    rows: Array
    row_scales: Array
    multipliers: Array
    estimate: Array
    """The multipliers that the last step predicted."""
    penalty: Array
    first_penalty: Array
    last_violation: Array

    def __getitem__(self, which: Any) -> _Search:
        return replace(self, **{f.name: getattr(self, f.name)[which] for f in fields(self)})

    def measure(self, x: Array, which: Any = slice(None)) -> tuple[Array, Array]:
        lanes = self.lanes
        goal, rows = lanes.program.values(x, lanes.inputs[which])
        rows = np.where(lanes.live[which], rows / self.row_scales[which], 0)
        return goal[:, 0] / lanes.size[which], rows

    def pressure(self, rows: Array, which: Any = slice(None)) -> Array:
        """The multipliers that the penalty implies at these values of the rows."""
        shifted = self.multipliers[which] + self.penalty[which, None] * rows
        return np.asarray(np.where(self.lanes.program.is_equality, shifted, np.maximum(shifted, 0)))

    def merit(self, goal: Array, rows: Array, which: Any = slice(None)) -> Array:
        if not self.lanes.live.any():
            return goal
        shifted, old = self.pressure(rows, which), self.multipliers[which]
        penalties = ((shifted - old) * (shifted + old)).sum(1) / (2 * self.penalty[which])
        return np.asarray(goal + penalties)


def batched_newton(lanes: Lanes, problems: Array, *, stay_close: bool = False) -> Array:
    """Move each lane to a local optimum, and say how it ended.

    Lanes with the same number in `problems` differ only in where they start.
    """
    _, firsts, families = np.unique(problems, return_index=True, return_inverse=True)
    with np.errstate(all="ignore"):
        first_scales = lanes.scales
        endings = _descend(lanes, 1e4 if stay_close else 100, firsts[families])
        for _ in range(2 * bool(lanes.live.any())):
            # Rows scaled at a far-off start can look satisfied when they are not.
            rows = _begin(lanes, 1).rows
            rows = np.where(lanes.program.is_equality, np.abs(rows), rows)
            again = (endings == Termination.OPTIMAL) & (rows > 30 * _SETTLED).any(1)
            # Or they look out of reach, where only a far shorter cycle keeps them.
            shrunk = (lanes.scales < _SHRUNK * first_scales)[:, lanes.program.cycle_parts].any(1)
            shrunk &= (endings != Termination.OPTIMAL) & (rows > TIGHT).any(1)
            lanes.multipliers[shrunk], first_scales = 0, lanes.scales
            again |= shrunk
            if not again.any():
                break
            doubtful = lanes[again]
            endings[again] = _descend(doubtful, 1e3, np.arange(len(doubtful)))
            lanes.adopt(again, doubtful)
    return endings


def _descend(lanes: Lanes, stiffness: float, elders: Array) -> Array:
    endings = np.full(len(lanes), Termination.FAILED.value)
    goals = np.full(len(lanes), np.inf)
    search = _begin(lanes, stiffness)
    search = search[np.isfinite(search.merit(search.goal, search.rows))]
    for iteration in range(_ITERATIONS):
        if not len(search.place):
            break
        ending, done = _iterate(search)
        done |= iteration == _ITERATIONS - 1
        # A lane that comes close to where its elder ended would end there too.
        elder = elders[search.place]
        apart = np.abs(search.lanes.x - lanes.x[elder]) / search.lanes.scales
        joins = (endings[elder] != Termination.FAILED) & (_row_max(apart) < _SAME_BASIN)
        if iteration >= _PATIENCE:  # One that is still far behind its elder is only crawling back.
            joins |= search.goal > goals[elder] + 3
        if done.any() or joins.any():
            place, size = search.place[done], search.lanes.size[done, None]
            endings[place], lanes.x[place] = ending[done], search.lanes.x[done]
            goals[place] = np.where(ending == Termination.OPTIMAL, search.goal, np.inf)[done]
            lanes.multipliers[place] = search.multipliers[done] * size / search.row_scales[done]
            place, elder = search.place[joins], elder[joins]
            endings[place], lanes.x[place] = endings[elder], lanes.x[elder]
            lanes.multipliers[place] = lanes.multipliers[elder]
            search = search[~(done | joins)]
    return endings


def _row_max(array: Array) -> Array:
    """NumPy reduces short rows slowly, but long columns fast."""
    return np.asarray(reduce(np.maximum, array.T))


def _begin(lanes: Lanes, stiffness: float) -> _Search:
    count, program = len(lanes), lanes.program
    goal, rows = program.values(lanes.x, lanes.inputs)
    row_scales, penalty = np.ones_like(rows), np.ones(count)
    if lanes.live.any():
        gradient, jacobian = program.slopes(lanes.x, lanes.inputs)
        row_scales = program.row_scales(rows, jacobian, lanes.scales)
        penalty = stiffness * np.fmax(np.abs(gradient * lanes.scales).max(1) / lanes.size, 1)
    multipliers = np.where(lanes.live, lanes.multipliers * row_scales / lanes.size[:, None], 0)
    return _Search(
        lanes=lanes[np.arange(count)],
        place=np.arange(count),
        goal=goal[:, 0] / lanes.size,
        rows=np.where(lanes.live, rows / row_scales, 0),
        row_scales=row_scales,
        multipliers=multipliers,
        estimate=multipliers.copy(),
        penalty=penalty,
        first_penalty=penalty.copy(),
        last_violation=np.full(count, np.inf),
    )


def _iterate(search: _Search) -> tuple[Array, Array]:
    """One Newton step. Returns each lane's ending, and whether it has ended."""
    lanes, program, scales = search.lanes, search.lanes.program, search.lanes.scales
    pressure = search.pressure(search.rows)
    gradient, jacobian, hessian = program.curvature(
        lanes.x, lanes.inputs, 1 / lanes.size[:, None], search.estimate / search.row_scales
    )
    gradient *= scales / lanes.size[:, None]
    hessian = program.dense_hessian(hessian) * scales[:, :, None] * scales[:, None, :]
    is_constrained = lanes.live.any()
    if is_constrained:
        holding = lanes.live & (program.is_equality | (pressure > 0))
        jacobian = program.dense_jacobian(jacobian) * scales[:, None, :]
        jacobian = np.where(holding[:, :, None], jacobian / search.row_scales[:, :, None], 0)
        gradient += np.einsum("lr,lrv->lv", pressure, jacobian)
        hessian += search.penalty[:, None, None] * (jacobian.transpose(0, 2, 1) @ jacobian)
    broken = ~np.isfinite(gradient.sum(1) + hessian.sum((1, 2)))
    gradient[broken], hessian[broken] = 0, 0

    step = _bounded_step(gradient, hessian, lanes.x <= lanes.lower, lanes.x >= lanes.upper)
    length, descent = _row_max(np.abs(step)), -np.einsum("lv,lv->l", gradient, step)
    merit = search.merit(search.goal, search.rows)
    noise = _NOISE * (1 + np.abs(merit) + np.abs(search.multipliers).sum(1))
    rows_before, x_before = search.rows.copy(), lanes.x.copy()
    moved = _line_search(search, step * scales, merit + noise, descent)
    # Convergence is quadratic, so the step just taken leaves an error of its square.
    at_rest = (length < _LAST_STEP[bool(is_constrained)]) | (descent < noise / 10)
    if not is_constrained:
        ending = np.where(at_rest & ~broken, Termination.OPTIMAL.value, Termination.FAILED.value)
        return ending, at_rest | ~moved

    slack = -search.multipliers / search.penalty[:, None]
    violation = np.abs(np.where(program.is_equality, search.rows, np.maximum(search.rows, slack)))
    violation = violation.max(1)
    converged = at_rest & (violation < _SETTLED) & ~broken
    # Multipliers are worth updating once the step is no longer than the distance to feasibility.
    update = at_rest | ~moved | (length < np.minimum(0.03, 3 * violation))
    # The rows' linear prediction is free of the second-order error that the penalty would amplify.
    predicted = rows_before + np.einsum("lrv,lv->lr", jacobian, (lanes.x - x_before) / scales)
    search.estimate = search.pressure(np.where(holding, predicted, search.rows))
    search.multipliers[update] = search.estimate[update]
    progress = violation / search.last_violation
    slow = update & (progress > 0.1) & (violation >= _SETTLED)
    search.penalty[slow] *= np.where(progress[slow] > 0.7, 100, 10)
    search.last_violation[update] = np.maximum(violation[update], _SETTLED)
    exhausted = search.penalty > 1e11 * search.first_penalty
    stuck = slow & (progress > 0.999) & (search.penalty > 1e7 * search.first_penalty)
    infeasible = (stuck | exhausted) & (violation > TIGHT) & ~broken
    ending = np.select(
        [converged, infeasible], [Termination.OPTIMAL, Termination.INFEASIBLE], Termination.FAILED
    )
    return ending, converged | infeasible | exhausted | broken | (~moved & (violation < _SETTLED))


def _bounded_step(gradient: Array, hessian: Array, at_lower: Array, at_upper: Array) -> Array:
    """Newton's step, holding each variable that it would push through the bound it is on."""
    held = (at_lower & (gradient >= 0)) | (at_upper & (gradient <= 0))
    step = _newton_step(gradient, hessian, held)
    while True:
        blocked = (at_lower & (step < 0)) | (at_upper & (step > 0))
        again = _row_max(blocked)
        if not again.any():
            return step
        held |= blocked
        step[again] = _newton_step(gradient[again], hessian[again], held[again])


def _newton_step(gradient: Array, hessian: Array, held: Array) -> Array:
    """A descent step of at most one scale, by Gaussian elimination across all lanes at once.

    A pivot that is negative, or too small for its slope, is raised. Near an optimum none is.
    """
    size, free = gradient.shape[1], ~held.T
    table = np.empty((size, size + 1, len(gradient)))
    table[:, :size] = hessian.transpose(1, 2, 0) * (free[:, None] & free)
    table[:, size] = -gradient.T * free
    for k in range(size):
        pivot = np.maximum(np.abs(table[k, k]), np.abs(table[k, size])) + TINY
        row = table[k, k + 1 :] / pivot
        table[:, k + 1 :] -= table[:, k, None] * row
        table[k, k + 1 :] = row
    step = table[:, size]
    return np.asarray((step / np.maximum(np.abs(step).max(0), 1)).T)


def _line_search(search: _Search, step: Array, ceiling: Array, descent: Array) -> Array:
    """Move each lane as far along its step as lowers its merit. Returns which lanes moved."""
    lanes = search.lanes
    bound = np.where(step > 0, lanes.upper, lanes.lower)
    room = np.where(step != 0, (bound - lanes.x) / step, np.inf)
    share = np.minimum(-_row_max(-room), 1)
    moved = np.zeros(len(share), dtype=bool)
    waiting = np.arange(len(share))
    for _ in range(30):
        here = share[waiting, None]
        x = np.where(here >= room[waiting], bound[waiting], lanes.x[waiting] + here * step[waiting])
        goal, rows = search.measure(x, waiting)
        merit = search.merit(goal, rows, waiting)
        good = merit <= ceiling[waiting] - 1e-4 * share[waiting] * descent[waiting]
        good &= np.isfinite(merit)
        accepted, waiting = waiting[good], waiting[~good]
        lanes.x[accepted], moved[accepted] = x[good], True
        search.goal[accepted], search.rows[accepted] = goal[good], rows[good]
        share[waiting] *= 0.4
        if not len(waiting):
            break
    return moved
