"""Solves with Ipopt whose answers are checked: nothing is optimal until `conditions` says so.

`finish` polishes many lanes that are nearly solved, by a warm start. `solve_alone` takes one lane
from anywhere, by a cold start.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from invopt.engines.ipopt import INFEASIBLE, STOPPED, Verdict, run_ipopt
from invopt.engines.optimality import conditions
from invopt.engines.program import Lanes
from invopt.engines.status import Termination
from invopt.numerics import MINOR, NOISE, Array

_LAST_DIGITS = 1e-14
_NO_BARRIER = {"mu_init": _LAST_DIGITS / 10, "tol": _LAST_DIGITS, "acceptable_iter": 8}
"""With a barrier this faint, Ipopt ends on the active bounds and not just inside them."""
_LANES_PER_SOLVE = 5000
_ESCAPE_STEP = 0.2
"""How far to move off a saddle point, along its direction of negative curvature."""


def finish(lanes: Lanes, *, onto_bounds: bool = False) -> Array:
    """Polish the lanes in stacks, solve alone any that fail, and return each one's `Termination`.

    `onto_bounds` is for variables that rows tie to others, which cannot be put on a bound later.
    """
    options = {"max_iter": 15} | (_NO_BARRIER if onto_bounds else {})
    optimal = np.zeros(len(lanes), dtype=bool)
    _snap_to_bounds(lanes)
    for first in range(0, len(lanes), _LANES_PER_SOLVE):
        places = np.arange(first, min(first + _LANES_PER_SOLVE, len(lanes)))
        stack = lanes[places]
        run_ipopt([stack], warm=True, options=options)
        _snap_to_bounds(stack)
        good = _are_accepted(stack, starts=lanes[places])
        lanes.adopt(places[good], stack[good])
        optimal[places[good]] = True
    if not optimal.all():  # One awkward lane can spoil a stack for lanes that were already right.
        optimal[~optimal] = conditions(lanes[~optimal]).optimal
    endings = np.full(len(lanes), Termination.OPTIMAL.value)
    for lane in np.flatnonzero(~optimal):
        endings[lane], _ = solve_alone(lanes, int(lane))
    return endings


def solve_alone(
    lanes: Lanes, lane: int, options: Mapping[str, Any] | None = None
) -> tuple[Termination, Verdict]:
    """Solve one lane afresh, and step off any saddle point that Ipopt stops on."""
    alone, ending = lanes[[lane]], Termination.FAILED
    alone.multipliers[:] = 0
    for attempt in range(3):
        # Constraints that only just admit a point leave an interior-point method no interior.
        leeway = 2 * NOISE if attempt else 0
        verdict = run_ipopt([alone], warm=False, leeway=leeway, options=options)
        if verdict.code in INFEASIBLE:
            ending = Termination.INFEASIBLE
        if verdict.code in INFEASIBLE + STOPPED or not np.isfinite(alone.x).all():
            break
        _snap_to_bounds(alone)
        found = conditions(alone)
        if not found.stationary[0]:
            # The scales of a far-off start can be too coarse for the point that was reached.
            verdict = run_ipopt([alone], warm=True, options={"max_iter": 50, **(options or {})})
            found = conditions(alone)
        if found.optimal[0]:
            ending = Termination.OPTIMAL
        if found.optimal[0] or (attempt and not found.escape.any()):
            break
        alone.x[:] = np.clip(alone.x + _ESCAPE_STEP * found.escape, alone.lower, alone.upper)
    if np.isfinite(alone.x).all():
        lanes.adopt([lane], alone)
    return ending, verdict


def _are_accepted(solved: Lanes, starts: Lanes) -> Array:
    """Which lanes are optimal, and no worse than a start that was optimal already.

    Ipopt keeps a hair inside each constraint, so a start that was exact can be the better.
    """
    after, before = _goals(solved), _goals(starts)
    good = conditions(solved).optimal
    worse = np.flatnonzero(
        good & (after > before + 10 * _LAST_DIGITS * (solved.size + abs(before)))
    )
    if worse.size:
        good[worse] = ~conditions(starts[worse]).optimal
    return good


def _goals(lanes: Lanes) -> Array:
    return lanes.program.values(lanes.x, lanes.inputs)[0][:, 0]


def _snap_to_bounds(lanes: Lanes) -> None:
    """Put variables onto the bounds near them, where the point is then optimal and no worse.

    Ipopt stops just short of a bound that is only weakly active, but zero should read as zero.
    """
    snapped = lanes[np.arange(len(lanes))]
    snapped.snap_to_bounds(MINOR * lanes.scales)
    if len(moved := np.flatnonzero((snapped.x != lanes.x).any(1))):
        snapped = snapped[moved]
        before = _goals(lanes[moved])
        is_as_good = _goals(snapped) <= before + _LAST_DIGITS * np.abs(before)
        if is_as_good.any():
            is_as_good[is_as_good] = conditions(snapped[is_as_good]).optimal
        lanes.adopt(moved[is_as_good], snapped[is_as_good])
