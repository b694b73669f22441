"""The bounding step of the interval branch and bound: what enclosures say about a box.

Row 0 is the goal, and every other row must be at most 0. Everything here is in units of the box:
each variable u runs from −1 to 1 around its centre.

1. Each row's range is narrowed by the mean value form: its value at the centre, plus its slopes
   times the step.
2. The rows are added to the goal with multipliers fitted to the box, which gives a Lagrangian.
3. That lies above a convex quadratic, by a diagonal shift of its interval Hessian as in αBB
   (Adjiman, Dallwig, Floudas and Neumaier, 1998). A tangent plane of the quadratic bounds the goal.
4. The linearised rows and that plane contract the box, one variable at a time, as in the interval
   Gauss–Seidel step.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from invopt.engines.intervals.arithmetic import SLACK, interval, magnitude, scaled, widened
from invopt.engines.intervals.enclosures import Enclosures
from invopt.numerics import NOISE, TINY, Array

_REWEIGHTINGS, _NEWTON_STEPS = 6, 3
_RIDGE = 1e-9
_HUGE = 1e100


class Bounds(NamedTuple):
    """What is known of each box after the bounding step."""

    floor: Array
    """The least that the goal can be where the other rows hold; infinite if they never do."""
    low: Array
    high: Array
    """What is left of the box."""
    doubt: Array
    """Each variable's share of what keeps the bounds loose."""
    estimate: Array
    """Roughly the goal at the feasible point nearest to the centre."""


def bound(found: Enclosures, radius: Array, is_equality: Array) -> Bounds:
    """Bound the goal on each box, and contract the box. `found` encloses the goal and the rows."""
    with np.errstate(all="ignore"):
        unit = radius[:, None, None]
        gradients, centre = (
            _in_units(each, unit) for each in (found.gradients, found.centre_gradients)
        )
        hessians = _in_units(found.hessians, unit[..., None] * unit[..., None, :])
        # From the centre to any point, a row changes by one of these slopes times the step.
        bend = magnitude(hessians).sum(-1) / 2
        slopes = _within(gradients, interval(centre[:, 0] - bend, centre[:, 1] + bend))
        reach, at_centre = magnitude(slopes).sum(-1), found.centre_values
        values = _within(found.values, interval(at_centre[:, 0] - reach, at_centre[:, 1] + reach))
        is_broken = (values[:, 0] > 0) | (is_equality & (values[:, 1] < 0))
        may_bind = is_equality | ~(values[:, 1] <= 0)

        weights = _multipliers(at_centre.mean(1), centre.mean(1), hessians, may_bind, is_equality)
        combined = [_weighted(each, weights) for each in (at_centre, centre, hessians)]
        plane, tilt = _plane_below(*combined)
        floor = np.fmax(np.fmax(values[:, 0, 0], plane - np.abs(tilt).sum(1)), -np.inf)

        mirrored = (-each[:, ::-1, is_equality] for each in (at_centre, slopes))
        rows = zip((at_centre, slopes), mirrored, (plane, tilt), strict=True)
        low, high = _contracted(
            *(np.concatenate([a, b, interval(c, c)[:, :, None]], 2) for a, b, c in rows)
        )
        return Bounds(
            np.where(is_broken[:, 1:].any(1), np.inf, floor),
            low,
            high,
            _doubt(slopes, may_bind, combined[2]),
            np.fmin(combined[0][:, 1], np.inf),
        )


def _in_units(derivatives: Array, unit: Array) -> Array:
    """Derivatives in units of the box. Those by a fixed variable are 0, even if unknown."""
    return widened(np.where(unit > 0, derivatives * unit, 0))


def _within(a: Array, b: Array) -> Array:
    """The intersection of two enclosures of one thing."""
    return interval(np.fmax(a[:, 0], b[:, 0]), np.fmin(a[:, 1], b[:, 1]))


def _weighted(rows: Array, weights: Array) -> Array:
    """The weighted sum of the rows."""
    weights = weights.reshape(len(rows), 1, -1, *[1] * (rows.ndim - 3))
    return np.asarray(np.where(weights != 0, scaled(rows, weights), 0).sum(2))


def _multipliers(
    values: Array, gradients: Array, hessians: Array, may_bind: Array, is_equality: Array
) -> Array:
    """1 for the goal, and for each row a weight that makes their sum's least value large.

    Any weights give a valid bound. These come from least squares on the sum's gradient, reweighted
    so that a variable which ends on a face of the box may keep its slope.
    """
    sizes = np.abs(gradients).sum(-1) + TINY
    is_usable = may_bind & (sizes + np.abs(values) + magnitude(hessians).sum((-1, -2)) < _HUGE)
    weights = np.zeros_like(values)
    weights[:, 0] = 1
    is_usable &= sizes > 1 / _HUGE
    boxes = np.flatnonzero(is_usable[:, 1:].any(1) & is_usable[:, 0])
    rows = 1 + np.flatnonzero(is_usable[boxes, 1:].any(0))
    if not len(boxes):
        return weights
    which = np.ix_(boxes, rows)
    may_bind, is_free = is_usable[which], is_equality[rows]
    curvature = np.diagonal(hessians[boxes, :, 0].mean(1), axis1=1, axis2=2)
    size = sizes[boxes, :1] + np.abs(curvature).sum(1, keepdims=True)
    goal, least = gradients[boxes, 0] / size, np.maximum(curvature / size, 1e-3)
    normals = np.where(may_bind[..., None], gradients[which] / sizes[which][..., None], 0)
    excess = np.where(may_bind, values[which] / sizes[which], 0)

    is_active, stiffness = may_bind & (is_free | (excess > -1)), np.ones_like(goal)
    for _ in range(_REWEIGHTINGS):
        active = normals * is_active[..., None]
        pulled = active / stiffness[:, None]
        system = np.einsum("brv,bsv->brs", pulled, active) + _RIDGE * np.eye(len(rows))
        target = excess * is_active - np.einsum("brv,bv->br", pulled, goal)
        found = np.linalg.solve(system, target[..., None])[..., 0]
        is_wrong = ~is_free & (found < 0)
        found[is_wrong] = 0
        residual = goal + np.einsum("br,brv->bv", found, normals)
        is_sound = ~is_wrong.any(1, keepdims=True)
        stiffness = np.where(is_sound, np.maximum(np.abs(residual), least), stiffness)
        is_passed = excess - np.einsum("brv,bv->br", normals, residual / stiffness) > 0
        is_active = may_bind & ~is_wrong & (is_active | (is_passed & is_sound))
    weights[which] = found * size / sizes[which]
    return weights


def _plane_below(value: Array, gradient: Array, hessian: Array) -> tuple[Array, Array]:
    """A height at the centre and a tilt: a plane that lies below the function in all the box.

    The function lies above a convex quadratic, and the plane touches that at its lowest point.
    """
    count = gradient.shape[-1]
    is_known = magnitude(gradient).sum(1) + magnitude(hessian).sum((1, 2)) < _HUGE
    gradient, hessian = np.where(is_known[:, None, None], gradient, 0), hessian.copy()
    hessian[~is_known] = 0
    slope, matrix, identity = gradient.mean(1), hessian.mean(1), np.eye(count)
    # |uᵢ·uⱼ| ≤ (uᵢ² + uⱼ²)/2 moves all the Hessian's uncertainty onto its diagonal.
    matrix -= identity * (hessian[:, 1] - matrix).sum(-1)[:, None]
    # shift·(uᵢ² − 1) is nowhere positive, and enough of it makes the quadratic convex.
    sizes = np.abs(matrix).sum(2)
    roots = np.sqrt(sizes + 1 / _HUGE)
    lowest = np.linalg.eigvalsh(matrix / roots[:, None] / roots[..., None]).min(1, initial=0)
    rounding = 1e3 * SLACK * (sizes.sum(1) + np.abs(slope).sum(1))[:, None] + 1 / _HUGE
    shift = rounding - lowest[:, None] * sizes
    matrix += identity * shift[:, None]
    height = value[:, 0] - (gradient[:, 1] - slope + shift / 2 + rounding).sum(1)

    point = _lowest_point(slope, matrix)
    pull = np.einsum("bij,bj->bi", matrix, point)
    return np.where(is_known, height - (pull * point).sum(1) / 2, np.nan), slope + pull


def _lowest_point(slope: Array, matrix: Array) -> Array:
    """Of slope·u + u·matrix·u/2 in the box, roughly: Newton steps, with sweeps along the axes."""
    point, identity = np.zeros_like(slope), np.eye(slope.shape[1])
    for _ in range(_NEWTON_STEPS):
        gradient = slope + np.einsum("bij,bj->bi", matrix, point)
        is_free = (np.abs(point) < 1) | (gradient * point > 0)
        system = np.where(is_free[:, None] & is_free[..., None], matrix, identity)
        step = np.linalg.solve(system, (gradient * is_free)[..., None])[..., 0]
        point = np.clip(point - step, -1, 1)
        for axis in range(len(identity)):
            along = slope[:, axis] + (matrix[:, axis] * point).sum(1)
            point[:, axis] = np.clip(point[:, axis] - along / matrix[:, axis, axis], -1, 1)
    return point


def _contracted(values: Array, slopes: Array) -> tuple[Array, Array]:
    """Where each row can still be at most 0, if the other variables help all they can."""
    steepest = magnitude(slopes)
    whole = steepest.sum(-1, keepdims=True)
    room = whole * (1 + SLACK) - steepest - values[:, 0, :, None]
    limits = room[:, None] / slopes
    highs = np.where(slopes[:, 0] > 0, limits.max(1), np.inf)
    lows = np.where(slopes[:, 1] < 0, limits.min(1), -np.inf)
    return np.fmax.reduce(lows, 1, initial=-1) - SLACK, np.fmin.reduce(highs, 1, initial=1) + SLACK


def _doubt(slopes: Array, may_bind: Array, hessian: Array) -> Array:
    """The branching scores: each variable's share in the width of the slopes and of the Hessian."""

    def shares(amounts: Array) -> Array:
        return np.asarray(np.nan_to_num(amounts / amounts.sum(-1, keepdims=True), posinf=0))

    widths = slopes[:, 1] - slopes[:, 0]
    is_curved = may_bind & ~(widths.sum(-1) < NOISE * magnitude(slopes).sum(-1))
    of_rows = (shares(widths) * is_curved[..., None]).sum(1)
    bent = np.abs(hessian.mean(1)) * 0.1 + hessian[:, 1] - hessian[:, 0]
    return np.asarray(shares(of_rows) + shares(bent.sum(-1)) * may_bind[:, :1])
