"""Solves an item at so many values of one number that its optimum is straight between them.

Each round halves every interval that may still hide a bend, and solves the new points as one batch.
"""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from invopt.embedding.linear.host_quantity import Reach
from invopt.embedding.linear.varied_item import NO_DEMAND, VariedItem
from invopt.errors import InputError
from invopt.numerics import CLEARLY, MINOR, NOISE, Array
from invopt.problems.instance import model_of
from invopt.problems.result import Result

FIGURES = ("cost_rate", "profit_rate", "objective", "cost")
"""What a curve follows. Without a horizon, `cost` stands for `cost_rate`."""
BETWEEN_POINTS = 0.2
"""The share of the tolerance that is kept for what lies between the solved points."""

_RESOLUTION = 1e-5
"""A jump, or an end of feasibility, is located to this share of its value."""
_FIRST_RATIO, _FIRST_INTERVALS = 1.3, 24
"""The first points are no further apart than this factor, and than this part of the range."""
_ISLAND, _HOLE = 0.05, 1e-3
"""The relative widths down to which feasible values are sought among infeasible ones, and back."""
_MOST_POINTS, _MOST_HORIZONS = 30_000, 3_000


class Point(NamedTuple):
    status: str
    message: str
    figures: list[float]
    turnover: list[float]
    """For each figure, the larger of the gross cost and the revenue that it comes from."""
    choices: Hashable
    """The discrete part of the policy. Where it changes, the curve has a kink or a jump."""


@dataclass
class Points:
    """Solved points in rising order. The rows of `figures` are NaN where there is no policy."""

    values: Array
    figures: Array
    allowed: Array
    """The error that each figure may have."""
    is_joined: Array
    """For each interval, whether a line may cross it."""
    statuses: list[str]


def point_of(result: Result) -> Point:
    if result.status != "optimal":
        unknown = [math.nan] * len(FIGURES)
        return Point(result.status, result.message, unknown, unknown, None)
    values = {"cost": result.values["cost_rate"], "revenue": result.values["revenue_rate"]}
    values |= result.values
    # Earnings among the costs, such as interest, can cancel the others.
    gross = sum(map(abs, result.costs.values()))
    per_time = values["cost_rate"] / values["cost"] if values["cost"] else 1.0
    rate, total = max(gross * per_time, values["revenue_rate"]), max(gross, values["revenue"])
    figures = [values[name] for name in FIGURES]
    return Point("optimal", result.message, figures, [rate, rate, total, total], _choices(result))


def allowed_errors(figures: Array, turnover: Array, tolerance: float) -> Array:
    """A profit near zero has no size of its own, so it is measured against its turnover."""
    return np.asarray(tolerance * np.maximum(np.abs(figures), MINOR * turnover))


def _choices(result: Result) -> Hashable:
    best = next((each for each in result.candidates if each["status"] == "optimal"), {})
    step = model_of(result.instance)[1].get("cycle_multiple") if result.instance else None
    steps = round(result.values["cycle_length"] / step) if step else None
    named = tuple(value for key, value in best.items() if key != "objective")
    return named, steps, result.values.get("packs")


def solved_points(item: VariedItem, reach: Reach, least: float, tolerance: float) -> Points:
    """`least` is how near to 0 the points go, if the item has no ordinary optimum there.

    Raises:
        InputError: If the item has no optimum somewhere, or is too rough to be followed.
    """
    solved: dict[float, Point] = {}
    wanted = _first_values(reach, least)
    while True:
        solved.update(zip(wanted, map(point_of, item.results(wanted)), strict=True))
        survey = _Survey(solved, reach, tolerance)
        survey.refuse_without_optimum(item.name)
        if not (wanted := survey.next_values()):
            survey.refuse_without_policy(item.name)
            return survey.points()
        if len(solved) + len(wanted) > (_MOST_HORIZONS if item.has_horizon else _MOST_POINTS):
            raise InputError(
                f"{item.name}: after {len(solved):,} solves, the curve still has bends between "
                f"{wanted[0]:.6g} and {wanted[-1]:.6g} that a tolerance of {tolerance:g} cannot "
                "ignore. Give a larger tolerance or narrower bounds, or use invopt.block."
            )


def _first_values(reach: Reach, least: float) -> list[float]:
    if reach.listed is not None and len(reach.listed) <= 2 * _FIRST_INTERVALS:
        return list(reach.listed.tolist())
    near_zero = (reach.nearest(value) for value in (-least, 0.0, least))
    values = {reach.low, reach.high, *near_zero}
    widest = (reach.high - reach.low) / _FIRST_INTERVALS
    while added := {
        middle
        for left, right in pairwise(sorted(values))
        if left * right > 0
        and (right - left > widest or max(left / right, right / left) > _FIRST_RATIO)
        and (middle := _between(left, right, reach)) is not None
    }:
        values |= added
    return sorted(values)


def _between(left: float, right: float, reach: Reach) -> float | None:
    """The value at which to split an interval. None if it is as narrow as it gets."""
    width, size = right - left, max(abs(left), abs(right))
    # Off centre by a varying amount, so that the points do not keep step with whole packs.
    middle = left + width * (0.4 + 0.2 * (1e3 * math.log(size) % 1))
    if reach.listed is not None:
        first, last = (
            np.searchsorted(reach.listed, left, "right"),
            np.searchsorted(reach.listed, right),
        )
        place = min(max(np.searchsorted(reach.listed, middle), first), last - 1)
        return float(reach.listed[place]) if first < last else None
    if width <= _RESOLUTION * size or size <= NOISE * reach.size:
        return None
    if left == reach.low and width <= reach.first_step * (1 + NOISE):
        return None
    if width < _HOLE * size:
        # Jumps tend to lie at round numbers, which a host will ask for exactly.
        digits = -math.ceil(math.log10(width))
        for rounded in (round(middle, digits + more) for more in (-1, 0, 1)):
            if left < rounded < right:
                return rounded
    return middle


class _Survey:
    """What the points solved so far say about the intervals between them."""

    def __init__(self, solved: dict[float, Point], reach: Reach, tolerance: float) -> None:
        self.values = np.array(sorted(solved))
        self.solved = [solved[value] for value in self.values.tolist()]
        self.reach = reach
        self.figures = np.array([point.figures for point in self.solved])
        self.has_policy = ~np.isnan(self.figures[:, 0])
        self.widths = np.diff(self.values)
        self.shares = self.widths / np.maximum(abs(self.values[:-1]), abs(self.values[1:]))
        self.allowed = self._allowed(tolerance)
        self.spare = BETWEEN_POINTS * np.minimum(self.allowed[:-1], self.allowed[1:])
        self.slopes = np.diff(self.figures, axis=0) / self.widths[:, None]
        is_idle = np.array([point.message == NO_DEMAND for point in self.solved])
        is_singular = (self.values == 0) & (is_idle | ~self.has_policy)
        self.is_beside_zero = is_singular[:-1] | is_singular[1:]
        # The change of slope at each point; NaN where a stretch of the curve ends.
        slopes = np.where(self.is_beside_zero[:, None], math.nan, self.slopes)
        self.bends = np.abs(np.diff(slopes, axis=0, prepend=math.nan, append=math.nan))

    def _allowed(self, tolerance: float) -> Array:
        turnover = np.array([point.turnover for point in self.solved])
        # A figure that nears zero between two points is held to its strictest at both.
        signs = np.sign(self.figures) * (np.abs(self.figures) > MINOR * turnover)
        changes = np.pad(np.abs(np.diff(signs, axis=0)) > 0, ((1, 1), (0, 0)))
        changes[1:-1] &= (turnover[:-1] > 0) & (turnover[1:] > 0)
        figures = np.where(changes[:-1] | changes[1:], 0, self.figures)
        return allowed_errors(figures, turnover, tolerance)

    def next_values(self) -> list[float]:
        switches = np.array([a.choices != b.choices for a, b in pairwise(self.solved)], dtype=bool)
        left, right = self.has_policy[:-1], self.has_policy[1:]
        is_open = np.where(left & right, self._may_bend(switches), left | right)
        if any(point.status == "infeasible" for point in self.solved):
            # Whole packs between limits can be feasible in patches.
            is_open |= self.shares > np.where(left & right, np.where(switches, _HOLE, 1), _ISLAND)
        if self.reach.listed is None:
            is_open &= ~self.is_beside_zero
        ends = zip(
            self.values[:-1][is_open].tolist(), self.values[1:][is_open].tolist(), strict=True
        )
        middles = (_between(start, end, self.reach) for start, end in ends)
        return [middle for middle in middles if middle is not None]

    def _may_bend(self, switches: Array) -> Array:
        """A kink inside an interval of width h, where the slope changes by at most s at its ends,
        leaves the chord by at most s h / 2. A smooth bend leaves it by a quarter of that."""
        left, right = self.bends[:-1], self.bends[1:]
        bend = np.where(np.isnan(left + right), 2, 1) * np.fmax(left, right)
        # Across discrete choices the curve is scalloped, and four points may line up by chance.
        wider = np.pad(self.bends, ((1, 1), (0, 0)))
        bend = np.where(switches[:, None], np.maximum(bend, np.fmax(wider[:-3], wider[3:])), bend)
        return np.asarray(~(bend * self.widths[:, None] / 2 <= self.spare).all(axis=1))

    def points(self) -> Points:
        is_joined = self.has_policy[:-1] & self.has_policy[1:]
        if self.reach.listed is None:
            # A jump bends the curve at both ends of its interval; its neighbours, only at one.
            bend = np.fmin(self.bends[:-1], self.bends[1:]) * self.widths[:, None] / 2
            rise = np.abs(np.diff(self.figures, axis=0))
            is_joined &= ~(np.fmin(bend, rise) > self.spare).any(axis=1) | self.is_beside_zero
        for place in np.flatnonzero(self.is_beside_zero):
            # Only a cost in proportion to demand, such as that of lost sales, is followed to 0.
            slopes = self.slopes[place : place + 2]
            is_joined[place] &= len(slopes) == 2 and np.allclose(slopes[0], slopes[1], CLEARLY, 0)
        statuses = [point.status for point in self.solved]
        return Points(self.values, self.figures, self.allowed, is_joined, statuses)

    def refuse_without_optimum(self, name: str) -> None:
        """Leaving such values out would hide from the host what may be its best choice."""
        statuses = np.array([point.status for point in self.solved])
        is_failed = statuses == "failed"
        if self.reach.listed is None:  # A failure that is as narrow as a jump becomes a gap.
            is_failed &= np.append(is_failed[1:] & (self.shares > _HOLE), False)
        if not len(places := np.flatnonzero(is_failed | (statuses == "unbounded"))):
            return
        first, last = self.values[places[[0, -1]]]
        where = f"{first:.6g}" if first == last else f"values from {first:.6g} to {last:.6g}"
        raise InputError(
            f"{name}: the item has no optimum at {where}. {self.solved[places[-1]].message} "
            "Or give the host's quantity bounds that leave this out."
        )

    def refuse_without_policy(self, name: str) -> None:
        others = [point for point in self.solved if point.message != NO_DEMAND]
        if not others or any(point.status == "optimal" for point in others):
            return
        if all(point.status == "invalid" for point in others):
            raise InputError(*others[-1].message.splitlines())
        if len(others) < len(self.solved):  # The host can still do without the item.
            return
        raise InputError(
            f"{name}: no policy meets the item's constraints at any value tried from "
            f"{self.reach.low:g} to {self.reach.high:g}. Solve the item alone to see which "
            "of them conflict, or widen the bounds."
        )
