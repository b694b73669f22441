"""How a local search ends, for a single item and for a host alike."""

from __future__ import annotations

from enum import IntEnum
from typing import Any

import numpy as np

from invopt.numerics import FEASIBLE, TIGHT, Array


class State(IntEnum):
    """The most useful ending comes first."""

    OPTIMUM = 0
    RUNAWAY = 1
    """It rests on a search limit."""
    PASSED = 2
    """It lies on the border of its case, and the next case improves on it."""
    BRANCHED = 3
    """It was not whole, and has been solved again on both sides."""
    OUT_OF_ITERATIONS = 4
    INFEASIBLE = 5
    STALLED = 6


def violation_of(excess: Array) -> Array:
    """For each point, the most by which a row is broken. A row without a value is broken."""
    return np.asarray(np.nan_to_num(excess, nan=1).max(-1, initial=0))


def is_feasible(violation: Any) -> Any:
    return violation <= FEASIBLE


def judged(ending: Array | State, value: Array, violation: Array, is_at_limit: Array) -> Array:
    """The state of each point, from its solver's word and what was measured there."""
    is_sound = (ending == State.OPTIMUM) | is_feasible(violation)
    tests = [np.asarray(ending == State.INFEASIBLE), ~np.isfinite(value), is_at_limit & is_sound]
    return np.select(tests, [State.INFEASIBLE, State.STALLED, State.RUNAWAY], ending)


def is_on_border(case_excess: Array, room: Array) -> Array:
    """Whether a row of the case binds, or a duration at whose end another case begins is gone."""
    return np.asarray((case_excess > -TIGHT).any(-1) | (room <= TIGHT).any(-1))
