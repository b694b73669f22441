"""How a solver ends: the one status that every engine reports."""

from __future__ import annotations

from enum import IntEnum
from typing import Any

import numpy as np

from invopt.numerics import FEASIBLE, TIGHT, Array


class Termination(IntEnum):
    """The most useful ending comes first, so that trials can be sorted by it."""

    OPTIMAL = 0
    """For a nonlinear program, a local optimum."""
    UNBOUNDED = 1
    """The objective improves without end, or the point rests on a search limit."""
    ON_BORDER = 2
    """It lies on the border of its case, and the next case improves on it."""
    BRANCHED = 3
    """It was not integral, and has been solved again on both sides."""
    ITERATION_LIMIT = 4
    """Of iterations, or of nodes in a branch and bound."""
    INFEASIBLE = 5
    FAILED = 6
    TIME_LIMIT = 7


def violation_of(excess: Array) -> Array:
    """For each point, the most by which a row is broken. A row without a value is broken."""
    return np.asarray(np.nan_to_num(excess, nan=1).max(-1, initial=0))


def is_feasible(violation: Any) -> Any:
    return violation <= FEASIBLE


def judged(
    ending: Array | Termination, value: Array, violation: Array, is_at_limit: Array
) -> Array:
    """Each point's `Termination`: its solver's, corrected by what was measured there.

    A point without a value has failed. A feasible or converged one on a search limit is unbounded.
    """
    is_sound = (ending == Termination.OPTIMAL) | is_feasible(violation)
    tests = [
        np.asarray(ending == Termination.INFEASIBLE),
        ~np.isfinite(value),
        is_at_limit & is_sound,
    ]
    return np.select(
        tests, [Termination.INFEASIBLE, Termination.FAILED, Termination.UNBOUNDED], ending
    )


def is_on_border(case_excess: Array, room: Array) -> Array:
    """Whether each point lies on the border between its case of a disjunction and another.

    It does if a row of the case is active, or if there is no `room` left in a variable at whose
    lower bound another case begins.
    """
    return np.asarray((case_excess > -TIGHT).any(-1) | (room <= TIGHT).any(-1))
