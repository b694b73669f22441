"""Directions along the active constraints in which a goal bends downwards.

With H the Hessian of the Lagrangian and N the constraints' unit normals, leaving a constraint is
made very costly, and the point is a saddle if H + 1e8·NᵀN has an eigenvalue below −1e-5.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import casadi
import numpy as np

from invopt.engines.program import Program
from invopt.numerics import TINY, Array

_PENALTY = 1e8
_BENDS_DOWN = 1e-5
_MOST_DENSE = 40_000
"""The entries of one lane's Hessian and Jacobian, up to which dense algebra is the faster."""
_CLOSE_SHIFT, _INVERSE_ITERATIONS = 1.1, 12
"""At a shift this close, each iteration shrinks the parts that bend upwards elevenfold."""


def downward_directions(program: Program, hessian: Array, jacobian: Array, asked: Array) -> Array:
    """For each lane that is `asked` about, such a direction, or zero if there is none.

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
    normals = program.dense_jacobian(jacobian)
    normals /= np.linalg.norm(normals, axis=2, keepdims=True) + TINY
    bend = program.dense_hessian(hessian) + _PENALTY * normals.transpose(0, 2, 1) @ normals
    saddle = np.linalg.eigvalsh(bend)[:, 0] < -_BENDS_DOWN
    directions = np.zeros(bend.shape[:2])
    directions[saddle] = np.linalg.eigh(bend[saddle])[1][:, :, 0]
    return directions


def _sparse_direction(program: Program, hessian: Array, jacobian: Array) -> Array:
    count, (first, second) = program.variable_count, program.hessian_pattern
    # Gershgorin's bound on the eigenvalues settles linear and separable convex programs at once.
    deficits = np.bincount(first, np.where(first == second, -hessian, np.abs(hessian)), count)
    deepest = np.max(deficits + np.bincount(second, np.abs(hessian) * (first != second), count))
    if deepest <= _BENDS_DOWN:
        return np.zeros(count)
    system = _AugmentedSystem(program, hessian, jacobian)
    if system.solver(_BENDS_DOWN) is not None:
        return np.zeros(count)

    # Bisect for the least shift that makes the matrix positive definite, then iterate inversely.
    too_small, enough = _BENDS_DOWN, 2 * deepest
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
