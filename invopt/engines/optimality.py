"""The check of a local optimum, and its shadow prices.

A solver's word is not enough: Ipopt can report success on a saddle point. So two conditions are
tested, in scaled variables and rows.

1. First order (Karush–Kuhn–Tucker): the point is feasible, and the gradient of the Lagrangian
   vanishes, except where it presses a variable against its bound.
2. Second order: the Lagrangian's Hessian H has no negative curvature along the active constraints.
   With N their unit normals, a penalty stands in for the projection onto N's null space: the point
   is a saddle if H + 1e8·NᵀN has an eigenvalue below −1e-5.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import casadi
import numpy as np

from invopt.engines.program import Lanes, Program
from invopt.numerics import BINDING, MINOR, NOISE, TINY, Array

_STATIONARY = 1e-6
_ACTIVE = 1e-6
"""A constraint with less slack than this, in its own scale, is active."""
_PENALTY = 1e8
_NEGATIVE = 1e-5
"""An eigenvalue counts as negative if it is this far below zero."""
_MOST_DENSE = 40_000
"""The entries of one lane's Hessian and Jacobian, up to which dense algebra is the faster."""
_CLOSE_SHIFT, _INVERSE_ITERATIONS = 1.1, 12
"""At a shift this close, each iteration shrinks the parts of positive curvature elevenfold."""


class Conditions(NamedTuple):
    stationary: Array
    """The lanes that meet the first-order conditions."""
    escape: Array
    """At a saddle point, a direction of negative curvature; elsewhere zero."""

    @property
    def optimal(self) -> Array:
        return np.asarray(self.stationary & ~self.escape.any(1))


def conditions(lanes: Lanes) -> Conditions:
    """Test each lane's point and multipliers."""
    program, scales, weight = lanes.program, lanes.scales, 1 / lanes.size[:, None]
    (row, column), (first, second) = program.jacobian_pattern, program.hessian_pattern
    with np.errstate(all="ignore"):
        _, rows = program.values(lanes.x, lanes.inputs)
        multipliers = lanes.multipliers * weight
        gradient, nonzeros, hessian = program.curvature(lanes.x, lanes.inputs, weight, multipliers)
        row_scales = program.row_scales(rows, nonzeros, scales)
        rows = np.where(lanes.live, rows / row_scales, 0)
        # An inequality's multiplier counts only if it has the right sign.
        signed = np.where(program.is_equality, multipliers, np.maximum(multipliers, 0))
        active = lanes.live & (program.is_equality | _is_active(-rows, signed * row_scales))
        jacobian = np.where(active[:, row], nonzeros * scales[:, column], 0)
        hessian *= scales[:, first] * scales[:, second]
        gradient *= weight * scales
        residual = gradient.copy()  # It becomes the gradient of the Lagrangian.
        np.add.at(residual.T, column, (signed[:, row] * jacobian).T)

        # First order. Divided by the curvature, a residual is the length of a Newton step.
        diagonal = np.zeros_like(gradient)
        diagonal[:, first[first == second]] = hessian[:, first == second]
        curvature = np.maximum(np.abs(diagonal), 1) + np.abs(gradient)
        at_lower = _is_active((lanes.x - lanes.lower) / scales, np.abs(residual) / curvature)
        at_upper = _is_active((lanes.upper - lanes.x) / scales, np.abs(residual) / curvature)
        is_blocked = np.where(residual > 0, at_lower, at_upper)
        balanced = (np.abs(residual) <= _STATIONARY * curvature) | is_blocked
        feasible = np.where(program.is_equality, np.abs(rows), rows) <= BINDING
        stationary = balanced.all(1) & feasible.all(1) & np.isfinite(hessian.sum(1))

        # Second order, in the variables that are off their bounds.
        unit = np.where(at_lower | at_upper, 0, curvature**-0.5)
        hessian *= unit[:, first] * unit[:, second]
        # A slope may be infinite on a bound, as that of a square root is at zero.
        jacobian = np.where(unit[:, column] > 0, jacobian * unit[:, column], 0)
        directions = _negative_curvature(program, hessian, jacobian, stationary)
        escape = np.where(directions != 0, directions * unit * scales, 0)
    return Conditions(stationary, escape)


def _is_active(slack: Array, multiplier: Array) -> Array:
    """Whether a constraint has no slack, or only what complementarity allows its multiplier.

    An interior-point method stops short of a constraint that is only weakly active.
    """
    return np.asarray((slack <= _ACTIVE) | ((slack <= MINOR) & (slack * multiplier <= NOISE)))


def _negative_curvature(program: Program, hessian: Array, jacobian: Array, asked: Array) -> Array:
    """For each lane that is `asked` about, a direction of negative curvature, or else zero.

    The matrices are given by their scaled nonzeros, which are zero for an inactive row and for a
    variable that is held on a bound.
    """
    count = program.variable_count
    directions = np.zeros((len(asked), count))
    if count * (count + program.row_count) <= _MOST_DENSE:
        directions[asked] = _dense_directions(program, hessian[asked], jacobian[asked])
    else:
        for lane in np.flatnonzero(asked):
            directions[lane] = _sparse_direction(program, hessian[lane], jacobian[lane])
    return directions


def _dense_directions(program: Program, hessian: Array, jacobian: Array) -> Array:
    """The eigenvector of the least eigenvalue, where that is negative."""
    normals = program.dense_jacobian(jacobian)
    normals /= np.linalg.norm(normals, axis=2, keepdims=True) + TINY
    matrix = program.dense_hessian(hessian) + _PENALTY * normals.transpose(0, 2, 1) @ normals
    saddle = np.linalg.eigvalsh(matrix)[:, 0] < -_NEGATIVE
    directions = np.zeros(matrix.shape[:2])
    directions[saddle] = np.linalg.eigh(matrix[saddle])[1][:, :, 0]
    return directions


def _sparse_direction(program: Program, hessian: Array, jacobian: Array) -> Array:
    """The same for one large program, by the inertia of a factorisation and inverse iteration."""
    count, (first, second) = program.variable_count, program.hessian_pattern
    # Gershgorin's bound on the eigenvalues settles linear and separable convex programs at once.
    deficits = np.bincount(first, np.where(first == second, -hessian, np.abs(hessian)), count)
    deficits = deficits + np.bincount(second, np.abs(hessian) * (first != second), count)
    most_negative = deficits.max()
    if most_negative <= _NEGATIVE:
        return np.zeros(count)
    system = _AugmentedSystem(program, hessian, jacobian)
    if system.solver(_NEGATIVE) is not None:
        return np.zeros(count)

    # Bisect for the least shift that makes the matrix positive definite, for inverse iteration.
    too_small, enough = _NEGATIVE, 2 * most_negative
    solve = system.solver(enough)
    while enough > _CLOSE_SHIFT * too_small:
        shift = np.sqrt(too_small * enough)
        if (closer := system.solver(shift)) is None:
            too_small = shift
        else:
            enough, solve = shift, closer
    assert solve is not None
    direction = np.random.default_rng(0).standard_normal(count)
    for _ in range(_INVERSE_ITERATIONS):
        direction = solve(direction)
        direction /= np.abs(direction).max()
    return np.asarray(direction)


class _AugmentedSystem:
    """[[H + shift·I, Nᵀ], [N, −I/penalty]], which stays sparse where NᵀN would be full.

    It has one positive pivot per variable just if H + shift·I + penalty·NᵀN is positive definite.
    """

    def __init__(self, program: Program, hessian: Array, jacobian: Array) -> None:
        from scipy import sparse  # Slow to import, and only large nonconvex programs need it.

        count = self._count = program.variable_count
        size = count + program.row_count
        (first, second), (rows, columns) = program.hessian_pattern, program.jacobian_pattern
        normals = jacobian / (np.sqrt(np.bincount(rows, jacobian**2))[rows] + TINY)
        values = np.concatenate([np.where(first == second, hessian / 2, hessian), normals])
        places = np.concatenate([first, count + rows]), np.concatenate([second, columns])
        half = sparse.csc_matrix((values, places), shape=(size, size))
        is_variable = np.arange(size) < count
        matrix = (half + half.T - sparse.diags(~is_variable / _PENALTY)).tocsc()
        # SuperLU's own symmetric ordering takes quadratic time on a full row.
        filled = (abs(matrix) + sparse.identity(size)).tocsc().sorted_indices()
        pattern = casadi.Sparsity(size, size, filled.indptr.tolist(), filled.indices.tolist())
        self._order = np.array(pattern.amd())
        self._matrix = matrix[self._order][:, self._order]
        self._shifted = sparse.diags(is_variable[self._order].astype(float))

    def solver(self, shift: float) -> Callable[[Array], Array] | None:
        """b -> (H + shift·I + penalty·NᵀN)⁻¹ b, or None if that matrix is not positive definite."""
        factors = self._factors(shift) or self._factors(1.001 * shift)
        if factors is None or (factors.U.diagonal() > 0).sum() < self._count:
            return None

        def solve(target: Array) -> Array:
            padded = np.zeros(len(self._order))
            padded[: self._count] = target
            padded[self._order] = factors.solve(padded[self._order])
            return padded[: self._count]

        return solve

    def _factors(self, shift: float) -> Any:
        """LU factors with pivots from the diagonal, whose signs are the eigenvalues' signs.

        None if a pivot is exactly zero, which a slightly different shift avoids.
        """
        from scipy.sparse.linalg import splu

        matrix = (self._matrix + shift * self._shifted).tocsc()
        try:
            factors = splu(matrix, "NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})
        except RuntimeError:
            return None
        return factors if (factors.perm_r == factors.perm_c).all() else None


def shadow_prices(
    lanes: Lanes, lower: Array, upper: Array, counted: Array, rules: Mapping[str, Array]
) -> list[dict[str, float]]:
    """For each lane, what the goal gains per unit by which each rule's rows are relaxed.

    `lower` and `upper` are the variables' own bounds, `counted` the rows that are constraints, and
    `rules` has a mask of the rows of each. The multipliers are found afresh from stationarity,
    since the solver has none for a row that became a bound.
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
                weights = np.zeros(len(normals))
                weights[: len(on)] = members[on] * lanes.size[lane] / row_scales[lane, on]
                prices[lane][name] = _least_price(normals.T, target, either_sign, weights)
    return prices


def _least_price(normals: Array, target: Array, either_sign: Array, weights: Array) -> float:
    """The least weights · |λ| among the multipliers λ for which normals @ λ = target."""
    multipliers, _, rank, _ = np.linalg.lstsq(normals, target, rcond=1e-8)
    if rank == len(multipliers):
        sizes = np.where(either_sign, np.abs(multipliers), np.maximum(multipliers, 0))
        return float(weights @ sizes)

    # The point is degenerate: constraints that say the same thing share their multiplier, and
    # relaxing one of them gains nothing. So the least is found by a linear program.
    from scipy.optimize import linprog, nnls

    normals = np.hstack([normals, -normals[:, either_sign]])
    weights = np.concatenate([weights, weights[either_sign]])
    some, _ = nnls(normals, target, maxiter=50 * len(weights))
    least = linprog(weights / weights.max(), A_eq=normals, b_eq=normals @ some)
    return max(float(weights @ (least.x if least.success else some)), 0.0)
