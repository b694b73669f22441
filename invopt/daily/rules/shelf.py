"""One period's sales from many shelves at once: Monte Carlo's runs, or value iteration's states.

A *queue* has a row for each age class, in the order in which customers take them, and a column for
each shelf. With x_k units in class k and a demand of d,

    left_k = min(x_k, max(x_1 + … + x_k − d, 0)),        lost = max(d − x_1 − … − x_n, 0).
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from invopt.numerics import Array

_WIDE = 200
"""From so many columns on, adding row to row is faster than `np.cumsum`."""


def sell(queue: Array, demand: Array, *, in_place: bool = False) -> tuple[Array, Array]:
    """What is left of each age class, and the demand that is lost."""
    surplus = running_totals(queue) - demand
    lost = np.maximum(-surplus[-1], 0)
    np.maximum(surplus, 0, out=surplus)
    return np.minimum(queue, surplus, out=queue if in_place else surplus), lost


def running_totals(rows: Array) -> Array:
    """The cumulative sums down the rows."""
    if rows.shape[1] < _WIDE:
        return np.cumsum(rows, 0, rows.dtype)
    totals = rows.copy()
    for before, row in pairwise(totals):
        row += before
    return totals
