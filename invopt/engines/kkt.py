"""Whether a point is a local optimum, and what its constraints cost."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from invopt.engines.curvature import downward_directions
from invopt.engines.program import Lanes
from invopt.numerics import BINDING, MINOR, NOISE, Array

_STATIONARY = 1e-6
_ACTIVE = 1e-6


class Conditions(NamedTuple):
    stationary: Array
    """The lanes that meet the first-order conditions."""
    escape: Array
    """At a saddle point, a direction in which the goal bends downwards; elsewhere zero."""

    @property
    def optimal(self) -> Array:
        return np.asarray(self.stationary & ~self.escape.any(1))


def conditions(lanes: Lanes) -> Conditions:
    """A solver's word is not enough: Ipopt can report success on a saddle point."""
    program, scales, weight = lanes.program, lanes.scales, 1 / lanes.size[:, None]
    (row, column), (first, second) = program.jacobian_pattern, program.hessian_pattern
    with np.errstate(all="ignore"):
        _, rows = program.values(lanes.x, lanes.inputs)
        multipliers = lanes.multipliers * weight
        gradient, nonzeros, hessian = program.curvature(lanes.x, lanes.inputs, weight, multipliers)
        row_scales = program.row_scales(rows, nonzeros, scales)
        rows = np.where(lanes.live, rows / row_scales, 0)
        signed = np.where(program.is_equality, multipliers, np.maximum(multipliers, 0))
        active = lanes.live & (program.is_equality | _is_held(-rows, signed * row_scales))
        jacobian = np.where(active[:, row], nonzeros * scales[:, column], 0)
        hessian *= scales[:, first] * scales[:, second]
        gradient *= weight * scales
        pull = gradient.copy()
        np.add.at(pull.T, column, (signed[:, row] * jacobian).T)

        diagonal = np.zeros_like(gradient)
        diagonal[:, first[first == second]] = hessian[:, first == second]
        stiffness = np.maximum(np.abs(diagonal), 1) + np.abs(gradient)
        at_lower = _is_held((lanes.x - lanes.lower) / scales, np.abs(pull) / stiffness)
        at_upper = _is_held((lanes.upper - lanes.x) / scales, np.abs(pull) / stiffness)
        balanced = (np.abs(pull) <= _STATIONARY * stiffness) | np.where(
            pull > 0, at_lower, at_upper
        )
        feasible = np.where(program.is_equality, np.abs(rows), rows) <= BINDING
        stationary = balanced.all(1) & feasible.all(1) & np.isfinite(hessian.sum(1))

        unit = np.where(at_lower | at_upper, 0, stiffness**-0.5)
        hessian *= unit[:, first] * unit[:, second]
        # A slope may be infinite on a bound, as that of a square root is at zero.
        jacobian = np.where(unit[:, column] > 0, jacobian * unit[:, column], 0)
        directions = downward_directions(program, hessian, jacobian, stationary)
        escape = np.where(directions != 0, directions * unit * scales, 0)
    return Conditions(stationary, escape)


def _is_held(distance: Array, force: Array) -> Array:
    """An interior-point method stops short of a limit that binds only faintly."""
    return np.asarray((distance <= _ACTIVE) | ((distance <= MINOR) & (distance * force <= NOISE)))


def shadow_prices(
    lanes: Lanes, lower: Array, upper: Array, counted: Array, rules: Mapping[str, Array]
) -> list[dict[str, float]]:
    """For each lane, what the goal gains per unit by which each rule's rows are relaxed.

    `lower` and `upper` are the variables' own bounds, and `counted` the rows that are constraints.
    """
    program, scales = lanes.program, lanes.scales
    _, rows = program.values(lanes.x, lanes.inputs)
    gradient, nonzeros = program.slopes(lanes.x, lanes.inputs)
    row_scales = program.row_scales(rows, nonzeros, scales)
    active = counted & (program.is_equality | (rows > -_ACTIVE * row_scales))
    at_lower, at_upper = lanes.x <= lower + _ACTIVE * scales, lanes.x >= upper - _ACTIVE * scales
    identity = np.eye(program.variable_count)
    in_rule = np.any(list(rules.values()), axis=0)

    prices = [dict.fromkeys(rules, 0.0) for _ in range(len(lanes))]
    for lane in np.flatnonzero((active & in_rule).any(1) & (program.variable_count > 0)):
        on, free = np.flatnonzero(active[lane]), ~(at_lower[lane] & at_upper[lane])
        jacobian = program.dense_jacobian(nonzeros[lane, None])[0, on]
        normals = np.vstack(
            [
                jacobian * scales[lane] / row_scales[lane, on, None],
                -identity[at_lower[lane] & free],
                identity[at_upper[lane] & free],
            ]
        )[:, free]
        either_sign = np.zeros(len(normals), dtype=bool)
        either_sign[: len(on)] = program.is_equality[on]
        target = -(gradient[lane] * scales[lane])[free] / lanes.size[lane]
        for name, members in rules.items():
            if members[on].any() and free.any():
                worth = np.zeros(len(normals))
                worth[: len(on)] = members[on] * lanes.size[lane] / row_scales[lane, on]
                prices[lane][name] = _least_worth(normals.T, target, either_sign, worth)
    return prices


def _least_worth(normals: Array, target: Array, either_sign: Array, worth: Array) -> float:
    """The least worth·|multipliers| among the multipliers that balance the gradient."""
    multipliers, _, rank, _ = np.linalg.lstsq(normals, target, rcond=1e-8)
    if rank == len(multipliers):
        return float(worth @ np.where(either_sign, np.abs(multipliers), np.maximum(multipliers, 0)))

    # Constraints that say the same thing share their multiplier, and relaxing one gains nothing.
    from scipy.optimize import linprog, nnls

    normals = np.hstack([normals, -normals[:, either_sign]])
    worth = np.concatenate([worth, worth[either_sign]])
    some, _ = nnls(normals, target, maxiter=50 * len(worth))
    least = linprog(worth / worth.max(), A_eq=normals, b_eq=normals @ some)
    return max(float(worth @ (least.x if least.success else some)), 0.0)
