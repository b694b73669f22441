"""Turns rows into bounds, where the data and the pins leave them one variable or none.

What whole days and packs settle then comes out exact, and an order that just uses up its packs
needs no interior for a solver to move in.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from invopt.numerics import ROUNDING, Array
from invopt.solving.compilation import CompiledCase


class Narrowed(NamedTuple):
    lower: Array
    upper: Array
    live: Array
    """For each lane, the rows that a solver must still hold."""
    doubtful: Array
    """The lanes whose bounds may not keep the other rows."""


def narrowed(
    compiled: CompiledCase, x: Array, inputs: Array, lower: Array, upper: Array, typical: Array
) -> Narrowed:
    """Bounds that cross close on one point, which lies within those given."""
    program, own_lower = compiled.program, lower
    rows, columns = program.jacobian_pattern
    live = np.tile(~compiled.is_constant & (compiled.row_kinds != "usage"), (len(x), 1))
    doubtful = np.zeros(len(x), dtype=bool)
    while live.any():
        free = lower < upper
        lane, nonzero = np.nonzero(free[:, columns] & live[:, rows])
        counts = np.bincount(lane * live.shape[1] + rows[nonzero], minlength=live.size)
        counts = counts.reshape(live.shape)
        doubtful |= (live & (counts == 0)).any(1)
        live &= counts > 0
        is_bound = (counts[lane, rows[nonzero]] == 1) & compiled.is_straight[nonzero]
        if not is_bound.any():
            break
        lane, nonzero = lane[is_bound], nonzero[is_bound]
        row, column = rows[nonzero], columns[nonzero]
        offset = program.values(np.where(free, 0, lower), inputs)[1][lane, row]
        slope = program.slopes(np.clip(x, lower, upper), inputs)[1][lane, nonzero]
        limit, is_equality = -offset / slope, program.is_equality[row]
        is_known = np.isfinite(limit)
        caps, floors = (is_known & (is_equality | side) for side in (slope > 0, slope < 0))
        lower, upper = lower.copy(), upper.copy()
        np.minimum.at(upper, (lane[caps], column[caps]), limit[caps])
        np.maximum.at(lower, (lane[floors], column[floors]), limit[floors])
        live[lane, row], doubtful[lane[~is_known]] = False, True
        doubtful |= (lower > upper + ROUNDING * (np.abs(upper) + typical)).any(1)
        lower = np.minimum(lower, np.maximum(upper, own_lower))
        upper = np.where(upper < lower + ROUNDING * typical, lower, upper)
        own_lower = np.where(lower < upper, own_lower, lower)
    return Narrowed(lower, upper, live, doubtful)
