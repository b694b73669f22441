"""Sparse Jacobians and Hessians whose cost grows with their nonzeros.

CasADi finds many columns, or many rows, in one sweep if they share no entry. A matrix with both a
full row and a full column, such as a limit on all shops and a cycle common to them, allows neither,
and takes a sweep per variable. So the few crowded columns are found apart from the others.
"""

from __future__ import annotations

from typing import Any

import casadi
import numpy as np

from invopt.numerics import Array

_MANY_VARIABLES = 300
"""Up to here, CasADi's steps that take quadratic time are quick too."""
_CROWDED = 30
"""A column with more entries than this is found apart."""


def pattern_of(matrix: Any) -> tuple[Array, Array]:
    """The row and the column of each nonzero."""
    rows, columns = matrix.sparsity().get_triplet()
    return np.array(rows, dtype=int), np.array(columns, dtype=int)


def jacobian_of(rows: Any, x: Any) -> Any:
    groups = _column_groups(rows, x)
    if groups is None:
        return casadi.jacobian(rows, x)
    entries = []
    for group in groups:
        part = casadi.jacobian(rows, x[group.tolist()])
        row, column = pattern_of(part)
        entries.append((row, group[column], part.nz[:]))
    return _assembled(entries, rows.numel(), x.numel())


def lower_hessian_of(gradient: Any, x: Any) -> Any:
    groups = _column_groups(gradient, x)
    if groups is None:
        return casadi.tril(casadi.jacobian(gradient, x, {"symmetric": True}))
    thin, crowded = groups
    inner = casadi.tril(
        casadi.jacobian(gradient[thin.tolist()], x[thin.tolist()], {"symmetric": True})
    )
    row, column = pattern_of(inner)
    entries = [(thin[row], thin[column], inner.nz[:])]

    border = casadi.jacobian(gradient, x[crowded.tolist()])
    row, column = pattern_of(border)
    column = crowded[column]
    # An entry between two crowded columns is found twice.
    once = np.flatnonzero((row >= column) | ~np.isin(row, crowded))
    row, column = row[once], column[once]
    entries.append((np.maximum(row, column), np.minimum(row, column), border.nz[once.tolist()]))
    return _assembled(entries, x.numel(), x.numel())


def _column_groups(expressions: Any, x: Any) -> tuple[Array, Array] | None:
    """The thin columns and the crowded ones, or None if nothing is gained by parting them."""
    if x.numel() <= _MANY_VARIABLES or expressions.numel() <= _CROWDED:
        return None
    is_crowded = np.diff(casadi.jacobian_sparsity(expressions, x).colind()) > _CROWDED
    if is_crowded.all() or not is_crowded.any():
        return None
    return np.flatnonzero(~is_crowded), np.flatnonzero(is_crowded)


def _assembled(entries: list[tuple[Array, Array, Any]], height: int, width: int) -> Any:
    rows, columns, values = zip(*entries, strict=True)
    return casadi.SX.triplet(
        np.concatenate(rows).tolist(),
        np.concatenate(columns).tolist(),
        casadi.vertcat(*map(casadi.vec, values)),
        height,
        width,
    )
