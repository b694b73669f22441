"""Batched Newton: a quick local solver for thousands of small programs side by side.

The method is the augmented Lagrangian, or method of multipliers (Hestenes 1969; Powell 1969), with
the bounds handled by an active set. With a goal f, rows c, multipliers λ and a penalty ρ, the
merit function is

    f + Σ (λ̃² − λ²) / 2ρ,    where λ̃ = λ + ρ·c, or for an inequality max(λ + ρ·c, 0)

Each iteration, in every lane at once:

1. Take a modified Newton step on the merit, in the variables that no bound holds.
2. Backtrack along it until Armijo's condition holds.
3. If the step was short, set λ to λ̃, and raise ρ unless the violation has fallen tenfold.

In one stacked Ipopt solve every item takes the step length of the worst. Here each lane has its
own, so many starting points cost little, and Ipopt has only the winners to finish.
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

_ITERATIONS = 160
_PATIENCE = 30
"""After so many iterations, a start that is far worse than the first start's optimum is stopped."""
_SAME_BASIN = 0.2
"""A point within this many scales of an optimum is taken to lie in its basin."""
_SHRUNK = 1e-3
"""A scale that has fallen to this share of its first value calls for a restart."""
_CONVERGED = 1e-10
"""The violation at which the multipliers need no further update."""
_MERIT_NOISE = 1e-14
_LAST_STEP, _LAST_CONSTRAINED_STEP = 3e-4, 1e-5
"""A step this short is the last: convergence is quadratic, so it leaves an error of its square."""
_ARMIJO, _BACKTRACK = 1e-4, 0.4


def batched_newton(lanes: Lanes, problems: Array, *, stay_close: bool = False) -> Array:
    """Move each lane to a local optimum, and return its `Termination`.

    Lanes with the same number in `problems` differ only in where they start. `stay_close` begins
    with a high penalty, for starts that are nearly solved.
    """
    _, firsts, problem_of = np.unique(problems, return_index=True, return_inverse=True)
    with np.errstate(all="ignore"):
        first_scales = lanes.scales
        endings = _minimise(lanes, 1e4 if stay_close else 100, firsts[problem_of])
        if lanes.live.any():
            _restart_rescaled(lanes, endings, first_scales)
    return endings


def _restart_rescaled(lanes: Lanes, endings: Array, first_scales: Array) -> None:
    """Solve again, up to twice, where the scales of a far-off start may have misjudged the rows."""
    for _ in range(2):
        rows = _first_iterates(lanes, 1).rows
        rows = np.where(lanes.program.is_equality, np.abs(rows), rows)
        # They can look satisfied when they are not.
        again = (endings == Termination.OPTIMAL) & (rows > 30 * _CONVERGED).any(1)
        # Or they look out of reach, where only a far shorter cycle keeps them.
        shrunk = (lanes.scales < _SHRUNK * first_scales)[:, lanes.program.cycle_parts].any(1)
        shrunk &= (endings != Termination.OPTIMAL) & (rows > TIGHT).any(1)
        lanes.multipliers[shrunk], first_scales = 0, lanes.scales
        again |= shrunk
        if not again.any():
            return
        doubtful = lanes[again]
        endings[again] = _minimise(doubtful, 1e3, np.arange(len(doubtful)))
        lanes.adopt(again, doubtful)


def _minimise(lanes: Lanes, penalty_factor: float, first_starts: Array) -> Array:
    """Iterate until all have ended. `first_starts` has, for each lane, its problem's first lane."""
    endings = np.full(len(lanes), Termination.FAILED.value)
    optima = np.full(len(lanes), np.inf)
    moving = _first_iterates(lanes, penalty_factor)
    moving = moving[np.isfinite(moving.merit(moving.goal, moving.rows))]
    for iteration in range(_ITERATIONS):
        if not len(moving.place):
            break
        ending, done = _iterate(moving)
        done |= iteration == _ITERATIONS - 1
        # Stop a start that enters the first start's basin, and give it that start's result.
        first = first_starts[moving.place]
        apart = np.abs(moving.lanes.x - lanes.x[first]) / moving.lanes.scales
        merges = (endings[first] != Termination.FAILED) & (_row_max(apart) < _SAME_BASIN)
        if iteration >= _PATIENCE:  # One that is still far worse is only crawling towards it.
            merges |= moving.goal > optima[first] + 3
        if done.any() or merges.any():
            place, size = moving.place[done], moving.lanes.size[done, None]
            endings[place], lanes.x[place] = ending[done], moving.lanes.x[done]
            optima[place] = np.where(ending == Termination.OPTIMAL, moving.goal, np.inf)[done]
            lanes.multipliers[place] = moving.multipliers[done] * size / moving.row_scales[done]
            place, first = moving.place[merges], first[merges]
            endings[place], lanes.x[place] = endings[first], lanes.x[first]
            lanes.multipliers[place] = lanes.multipliers[first]
            moving = moving[~(done | merges)]
    return endings


@dataclass
class _Iterates:
    """The state of the lanes that are still moving. The goal, rows and multipliers are scaled."""

    lanes: Lanes
    place: Array
    """Each one's index among all the lanes."""
    goal: Array
    rows: Array
    row_scales: Array
    multipliers: Array
    estimate: Array
    """The multipliers that the last step predicted, which weight the rows in the Hessian."""
    penalty: Array
    first_penalty: Array
    last_violation: Array
    """At the last update of the multipliers."""

    def __getitem__(self, which: Any) -> _Iterates:
        return replace(self, **{f.name: getattr(self, f.name)[which] for f in fields(self)})

    def evaluate(self, x: Array, which: Any = slice(None)) -> tuple[Array, Array]:
        """The scaled goal and rows at other points."""
        lanes = self.lanes
        goal, rows = lanes.program.values(x, lanes.inputs[which])
        rows = np.where(lanes.live[which], rows / self.row_scales[which], 0)
        return goal[:, 0] / lanes.size[which], rows

    def shifted_multipliers(self, rows: Array, which: Any = slice(None)) -> Array:
        """λ̃ at these values of the rows."""
        shifted = self.multipliers[which] + self.penalty[which, None] * rows
        return np.asarray(np.where(self.lanes.program.is_equality, shifted, np.maximum(shifted, 0)))

    def merit(self, goal: Array, rows: Array, which: Any = slice(None)) -> Array:
        """The augmented Lagrangian."""
        if not self.lanes.live.any():
            return goal
        shifted, old = self.shifted_multipliers(rows, which), self.multipliers[which]
        penalties = ((shifted - old) * (shifted + old)).sum(1) / (2 * self.penalty[which])
        return np.asarray(goal + penalties)


def _first_iterates(lanes: Lanes, penalty_factor: float) -> _Iterates:
    """Scale the rows at the lanes' points, and set the penalty by the goal's steepest slope."""
    count, program = len(lanes), lanes.program
    goal, rows = program.values(lanes.x, lanes.inputs)
    row_scales, penalty = np.ones_like(rows), np.ones(count)
    if lanes.live.any():
        gradient, jacobian = program.slopes(lanes.x, lanes.inputs)
        row_scales = program.row_scales(rows, jacobian, lanes.scales)
        penalty = penalty_factor * np.fmax(np.abs(gradient * lanes.scales).max(1) / lanes.size, 1)
    multipliers = np.where(lanes.live, lanes.multipliers * row_scales / lanes.size[:, None], 0)
    return _Iterates(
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


def _iterate(state: _Iterates) -> tuple[Array, Array]:
    """Steps 1 to 3. Returns each lane's ending, and whether it has ended."""
    lanes, program, scales = state.lanes, state.lanes.program, state.lanes.scales
    is_constrained = lanes.live.any()
    gradient, jacobian, hessian = program.curvature(
        lanes.x, lanes.inputs, 1 / lanes.size[:, None], state.estimate / state.row_scales
    )
    gradient *= scales / lanes.size[:, None]
    hessian = program.dense_hessian(hessian) * scales[:, :, None] * scales[:, None, :]
    if is_constrained:
        shifted = state.shifted_multipliers(state.rows)
        active = lanes.live & (program.is_equality | (shifted > 0))
        jacobian = program.dense_jacobian(jacobian) * scales[:, None, :]
        jacobian = np.where(active[:, :, None], jacobian / state.row_scales[:, :, None], 0)
        gradient += np.einsum("lr,lrv->lv", shifted, jacobian)
        hessian += state.penalty[:, None, None] * (jacobian.transpose(0, 2, 1) @ jacobian)
    broken = ~np.isfinite(gradient.sum(1) + hessian.sum((1, 2)))
    gradient[broken], hessian[broken] = 0, 0

    step = _bounded_step(gradient, hessian, lanes.x <= lanes.lower, lanes.x >= lanes.upper)
    length, descent = _row_max(np.abs(step)), -np.einsum("lv,lv->l", gradient, step)
    merit = state.merit(state.goal, state.rows)
    noise = _MERIT_NOISE * (1 + np.abs(merit) + np.abs(state.multipliers).sum(1))
    rows_before, x_before = state.rows.copy(), lanes.x.copy()
    moved = _line_search(state, step * scales, merit + noise, descent)
    last_step = _LAST_CONSTRAINED_STEP if is_constrained else _LAST_STEP
    stationary = (length < last_step) | (descent < noise / 10)
    if not is_constrained:
        converged = stationary & ~broken
        ending = np.where(converged, Termination.OPTIMAL.value, Termination.FAILED.value)
        return ending, stationary | ~moved

    # For an inequality, the violation also counts a multiplier on a row with slack.
    slack = -state.multipliers / state.penalty[:, None]
    violation = np.abs(np.where(program.is_equality, state.rows, np.maximum(state.rows, slack)))
    violation = violation.max(1)
    # The rows' linear prediction is free of the second-order error that the penalty would amplify.
    predicted = rows_before + np.einsum("lrv,lv->lr", jacobian, (lanes.x - x_before) / scales)
    state.estimate = state.shifted_multipliers(np.where(active, predicted, state.rows))
    # Multipliers are worth updating once the step is no longer than the distance to feasibility.
    is_due = stationary | ~moved | (length < np.minimum(0.03, 3 * violation))
    gives_up = _update_multipliers(state, is_due, violation)

    converged = stationary & (violation < _CONVERGED) & ~broken
    infeasible = gives_up & (violation > TIGHT) & ~broken
    ending = np.select(
        [converged, infeasible], [Termination.OPTIMAL, Termination.INFEASIBLE], Termination.FAILED
    )
    return ending, converged | gives_up | broken | (~moved & (violation < _CONVERGED))


def _update_multipliers(state: _Iterates, is_due: Array, violation: Array) -> Array:
    """Step 3, in the lanes where it is due. Returns those where no higher penalty will help."""
    state.multipliers[is_due] = state.estimate[is_due]
    ratio = violation / state.last_violation
    is_slow = is_due & (ratio > 0.1) & (violation >= _CONVERGED)
    state.penalty[is_slow] *= np.where(ratio[is_slow] > 0.7, 100, 10)
    state.last_violation[is_due] = np.maximum(violation[is_due], _CONVERGED)
    is_exhausted = state.penalty > 1e11 * state.first_penalty
    is_stuck = is_slow & (ratio > 0.999) & (state.penalty > 1e7 * state.first_penalty)
    return np.asarray(is_exhausted | (is_stuck & (violation > TIGHT)))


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
    """A descent step of at most one scale, by Gauss–Jordan elimination in all lanes at once.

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


def _line_search(state: _Iterates, step: Array, ceiling: Array, descent: Array) -> Array:
    """Backtrack from the whole step, or from the first bound on it. Returns which lanes moved.

    `ceiling` is the merit to get below, and `descent` the fall that the whole step predicts.
    """
    lanes = state.lanes
    bound = np.where(step > 0, lanes.upper, lanes.lower)
    room = np.where(step != 0, (bound - lanes.x) / step, np.inf)
    share = np.minimum(-_row_max(-room), 1)
    moved = np.zeros(len(share), dtype=bool)
    waiting = np.arange(len(share))
    for _ in range(30):
        here = share[waiting, None]
        x = np.where(here >= room[waiting], bound[waiting], lanes.x[waiting] + here * step[waiting])
        goal, rows = state.evaluate(x, waiting)
        merit = state.merit(goal, rows, waiting)
        good = merit <= ceiling[waiting] - _ARMIJO * share[waiting] * descent[waiting]
        good &= np.isfinite(merit)
        accepted, waiting = waiting[good], waiting[~good]
        lanes.x[accepted], moved[accepted] = x[good], True
        state.goal[accepted], state.rows[accepted] = goal[good], rows[good]
        share[waiting] *= _BACKTRACK
        if not len(waiting):
            break
    return moved


def _row_max(array: Array) -> Array:
    """`array.max(1)`, but faster: NumPy reduces short rows slowly, and long columns quickly."""
    return np.asarray(reduce(np.maximum, array.T))
