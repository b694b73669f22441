"""Adaptive sampling of an item's optimum f(v), as one of its numbers v varies.

The aim is points so close that f is all but straight between neighbours.

1. Start from a grid that is no coarser than a fixed width or a fixed ratio.
2. Solve the new points as one batch.
3. Bisect each interval that may still hide a bend, a jump or an end of feasibility, and go to 2.

If the slope of the chords changes by at most s at the ends of an interval of width h, a kink inside
it leaves the chord by at most s·h / 2. A smooth bend leaves it by a quarter of that.

Each point is a whole solve by the item's own method, because the curve must be the optimum itself,
with whole packs and with a status. The local searches of `cycles.policy_samples` give neither.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from invopt.embedding.linear.host_quantity import HostRange
from invopt.errors import InputError
from invopt.methods import Budget, solve_all
from invopt.modelling.cases import NOT_STOCKED
from invopt.numerics import CLEARLY, MINOR, NOISE, Array
from invopt.problems.instance import Instance, model_of, rebuilt
from invopt.problems.result import Result
from invopt.problems.solution import Solution, to_result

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
_MOST_POINTS, _MOST_POINTS_OVER_HORIZON = 30_000, 3_000
_NO_DEMAND = "It is not stocked, because it has no demand."


def solved_points(
    item: VariedItem, host_range: HostRange, least: float, tolerance: float
) -> SampledCurve:
    """The item's optimum at enough values of the range to follow it within the tolerance.

    `least` is how near to 0 the points go, if the item has no ordinary optimum there.

    Raises:
        InputError: If the item has no optimum somewhere, or is too rough to be followed.
    """
    solved: dict[float, SolvedPoint] = {}
    wanted = _first_values(host_range, least)
    most_points = _MOST_POINTS_OVER_HORIZON if item.has_horizon else _MOST_POINTS
    while True:
        solved.update(zip(wanted, map(point_of, item.results(wanted)), strict=True))
        intervals = _Intervals(solved, host_range, tolerance)
        intervals.refuse_without_optimum(item.name)
        if not (wanted := intervals.next_values()):
            intervals.refuse_without_policy(item.name)
            return intervals.points()
        if len(solved) + len(wanted) > most_points:
            raise InputError(
                f"{item.name}: after {len(solved):,} solves, the curve still has bends between "
                f"{wanted[0]:.6g} and {wanted[-1]:.6g} that a tolerance of {tolerance:g} cannot "
                "ignore. Give a larger tolerance or narrower bounds, or use invopt.block."
            )


@dataclass(frozen=True)
class VariedItem:
    """An item with one number left open.

    Two are equal if they have the same optimum at every value, whatever they are called.
    """

    name: str
    """Of the parameter, limit or datum that varies."""
    identity: Hashable
    instance: Instance = field(compare=False)
    others: Mapping[str, Any] = field(compare=False)
    """Further values in place of the instance's. They may be valid only along with the open one."""

    @classmethod
    def of(cls, instance: Instance, name: str, others: Mapping[str, Any]) -> VariedItem:
        numbers = {**instance.parameters, **instance.data, **others, name: None}
        texts = sorted(numbers.items(), key=str), instance.decisions, instance.laws, instance.costs
        constraints = tuple(instance.constraints.items())
        return cls(name, (instance.formulation, repr(texts), constraints), instance, others)

    @property
    def has_horizon(self) -> bool:
        return {**self.instance.parameters, **self.others, self.name: 1}.get("horizon") is not None

    def at(self, value: float) -> Instance:
        """The instance with this value for the open number."""
        instance, values = self.instance, {**self.others, self.name: value}
        if data := {name: values.pop(name) for name in instance.data if name in values}:
            instance = rebuilt(instance, data={**instance.data, **data})
        return instance.changed(**values) if values else instance

    def results(self, values: Sequence[float], *, checked: bool = False) -> list[Result]:
        """One for each value, whatever its status. They are solved as one batch."""
        cases = [self._instance_or_result(value) for value in values]
        instances = [case for case in cases if isinstance(case, Instance)]
        solved = iter(solve_all(instances, Budget(simulate=checked, diagnose=checked)))
        return [next(solved) if isinstance(case, Instance) else case for case in cases]

    def _instance_or_result(self, value: float) -> Instance | Result:
        """The instance to solve, or at once the result if the value is invalid or ends demand."""
        is_zero_rate = value == 0 and self.name == "demand_rate"
        try:
            instance = self.at(value)
        except InputError as error:
            # A datum of the user's own law of demand can end the demand too.
            ends_demand = any(fault.code == "no demand" for fault in error.faults)
            if is_zero_rate or (value == 0 and ends_demand):
                return self._without_demand()
            return Result(self.instance.name, self.instance.formulation, "invalid", str(error))
        return self._without_demand() if is_zero_rate and not _may_grow(instance) else instance

    def _without_demand(self) -> Result:
        instance, (structure, numbers) = self.instance, model_of(self.instance)
        values = dict.fromkeys(structure.quantities, 0.0)
        if "price" in numbers:
            values["price"] = numbers["price"]
        check = {"method": "nothing to check", "deviation": 0.0, "nodes": 0}
        solution = Solution(
            "optimal", _NO_DEMAND, case=NOT_STOCKED.name, values=values, check=check
        )
        return to_result(instance, solution)


def _may_grow(instance: Instance) -> bool:
    """Whether there can be demand although demand_rate is 0."""
    numbers = model_of(instance)[1]
    has_trend = any(numbers.get(name, 0) > 0 for name in ("demand_slope", "demand_curvature"))
    return has_trend or "demand" in instance.laws


class SolvedPoint(NamedTuple):
    """What a curve needs of one result."""

    status: str
    message: str
    figures: list[float]
    turnover: list[float]
    """For each figure, the larger of the gross cost and the revenue that it comes from."""
    choices: Hashable
    """The discrete part of the policy. Where it changes, the curve has a kink or a jump."""


@dataclass
class SampledCurve:
    """Solved points in rising order. The rows of `figures` are NaN where there is no policy."""

    values: Array
    figures: Array
    allowed: Array
    """The error that each figure may have."""
    is_joined: Array
    """For each interval, whether a line may cross it."""
    statuses: list[str]


def point_of(result: Result) -> SolvedPoint:
    if result.status != "optimal":
        unknown = [math.nan] * len(FIGURES)
        return SolvedPoint(result.status, result.message, unknown, unknown, None)
    values = {"cost": result.values["cost_rate"], "revenue": result.values["revenue_rate"]}
    values |= result.values
    # Earnings among the costs, such as interest, can cancel the others.
    gross = sum(map(abs, result.costs.values()))
    per_time = values["cost_rate"] / values["cost"] if values["cost"] else 1.0
    rate, total = max(gross * per_time, values["revenue_rate"]), max(gross, values["revenue"])
    figures = [values[name] for name in FIGURES]
    return SolvedPoint(
        "optimal", result.message, figures, [rate, rate, total, total], _choices(result)
    )


def allowed_errors(figures: Array, turnover: Array, tolerance: float) -> Array:
    """The error that each figure may have. A profit near zero is measured against its turnover."""
    return np.asarray(tolerance * np.maximum(np.abs(figures), MINOR * turnover))


def _choices(result: Result) -> Hashable:
    """Its case with any other listed choice, its count of days, and its count of packs."""
    best = next((each for each in result.candidates if each["status"] == "optimal"), {})
    step = model_of(result.instance)[1].get("cycle_multiple") if result.instance else None
    steps = round(result.values["cycle_length"] / step) if step else None
    named = tuple(value for key, value in best.items() if key != "objective")
    return named, steps, result.values.get("packs")


def _first_values(host_range: HostRange, least: float) -> list[float]:
    """The first grid, which is all the values if the host can take only a few."""
    if host_range.listed is not None and len(host_range.listed) <= 2 * _FIRST_INTERVALS:
        return list(host_range.listed.tolist())
    near_zero = (host_range.nearest(value) for value in (-least, 0.0, least))
    values = {host_range.low, host_range.high, *near_zero}
    widest = (host_range.high - host_range.low) / _FIRST_INTERVALS
    while added := {
        middle
        for left, right in pairwise(sorted(values))
        if left * right > 0
        and (right - left > widest or max(left / right, right / left) > _FIRST_RATIO)
        and (middle := _split_point(left, right, host_range)) is not None
    }:
        values |= added
    return sorted(values)


def _split_point(left: float, right: float, host_range: HostRange) -> float | None:
    """The value at which to split an interval. None if it is as narrow as it gets."""
    width, size = right - left, max(abs(left), abs(right))
    # Off centre by a varying amount, so that the points do not keep step with whole packs.
    middle = left + width * (0.4 + 0.2 * (1e3 * math.log(size) % 1))
    if host_range.listed is not None:
        first = np.searchsorted(host_range.listed, left, "right")
        last = np.searchsorted(host_range.listed, right)
        place = min(max(np.searchsorted(host_range.listed, middle), first), last - 1)
        return float(host_range.listed[place]) if first < last else None
    if width <= _RESOLUTION * size or size <= NOISE * host_range.size:
        return None
    if left == host_range.low and width <= host_range.first_step * (1 + NOISE):
        return None
    if width < _HOLE * size:
        # Jumps tend to lie at round numbers, which a host will ask for exactly.
        digits = -math.ceil(math.log10(width))
        for rounded in (round(middle, digits + more) for more in (-1, 0, 1)):
            if left < rounded < right:
                return rounded
    return middle


class _Intervals:
    """What the points solved so far say about the intervals between them."""

    def __init__(
        self, solved: dict[float, SolvedPoint], host_range: HostRange, tolerance: float
    ) -> None:
        self.values = np.array(sorted(solved))
        self.solved = [solved[value] for value in self.values.tolist()]
        self.host_range = host_range
        self.figures = np.array([point.figures for point in self.solved])
        self.has_policy = ~np.isnan(self.figures[:, 0])
        self.widths = np.diff(self.values)
        self.shares = self.widths / np.maximum(abs(self.values[:-1]), abs(self.values[1:]))
        self.allowed = self._allowed(tolerance)
        self.allowed_between = BETWEEN_POINTS * np.minimum(self.allowed[:-1], self.allowed[1:])
        self.slopes = np.diff(self.figures, axis=0) / self.widths[:, None]
        is_idle = np.array([point.message == _NO_DEMAND for point in self.solved])
        is_singular = (self.values == 0) & (is_idle | ~self.has_policy)
        self.touches_singular_zero = is_singular[:-1] | is_singular[1:]
        """For each interval, whether it ends at a 0 without demand or without a policy."""
        # The change of slope at each point; NaN where a stretch of the curve ends.
        slopes = np.where(self.touches_singular_zero[:, None], math.nan, self.slopes)
        self.bends = np.abs(np.diff(slopes, axis=0, prepend=math.nan, append=math.nan))

    def _allowed(self, tolerance: float) -> Array:
        """The error that each figure may have at each point."""
        turnover = np.array([point.turnover for point in self.solved])
        # A figure that nears zero between two points is held to its strictest at both.
        signs = np.sign(self.figures) * (np.abs(self.figures) > MINOR * turnover)
        changes = np.pad(np.abs(np.diff(signs, axis=0)) > 0, ((1, 1), (0, 0)))
        changes[1:-1] &= (turnover[:-1] > 0) & (turnover[1:] > 0)
        figures = np.where(changes[:-1] | changes[1:], 0, self.figures)
        return allowed_errors(figures, turnover, tolerance)

    def next_values(self) -> list[float]:
        """A value inside each interval that needs bisecting and is not yet too narrow."""
        switches = np.array([a.choices != b.choices for a, b in pairwise(self.solved)], dtype=bool)
        left, right = self.has_policy[:-1], self.has_policy[1:]
        is_open = np.where(left & right, self._may_bend(switches), left | right)
        if any(point.status == "infeasible" for point in self.solved):
            # Whole packs between limits can be feasible in patches.
            widest_between_policies = np.where(switches, _HOLE, 1)
            is_open |= self.shares > np.where(left & right, widest_between_policies, _ISLAND)
        if self.host_range.listed is None:
            is_open &= ~self.touches_singular_zero
        ends = zip(
            self.values[:-1][is_open].tolist(), self.values[1:][is_open].tolist(), strict=True
        )
        middles = (_split_point(start, end, self.host_range) for start, end in ends)
        return [middle for middle in middles if middle is not None]

    def _may_bend(self, switches: Array) -> Array:
        """For each interval, whether s·h / 2 may exceed the error that is allowed inside it.

        `switches` says where the discrete choices differ between its ends.
        """
        left, right = self.bends[:-1], self.bends[1:]
        bend = np.where(np.isnan(left + right), 2, 1) * np.fmax(left, right)
        # Across discrete choices the curve is scalloped, and four points may line up by chance.
        wider = np.pad(self.bends, ((1, 1), (0, 0)))
        bend = np.where(switches[:, None], np.maximum(bend, np.fmax(wider[:-3], wider[3:])), bend)
        return np.asarray(~(bend * self.widths[:, None] / 2 <= self.allowed_between).all(axis=1))

    def points(self) -> SampledCurve:
        """The points, joined wherever no jump or lack of a policy lies between them."""
        is_joined = self.has_policy[:-1] & self.has_policy[1:]
        if self.host_range.listed is None:
            # A jump bends the curve at both ends of its interval; its neighbours, only at one.
            bend = np.fmin(self.bends[:-1], self.bends[1:]) * self.widths[:, None] / 2
            rise = np.abs(np.diff(self.figures, axis=0))
            is_joined &= (
                ~(np.fmin(bend, rise) > self.allowed_between).any(axis=1)
                | self.touches_singular_zero
            )
        for place in np.flatnonzero(self.touches_singular_zero):
            # Only a cost in proportion to demand, such as that of lost sales, is followed to 0.
            slopes = self.slopes[place : place + 2]
            is_joined[place] &= len(slopes) == 2 and np.allclose(slopes[0], slopes[1], CLEARLY, 0)
        statuses = [point.status for point in self.solved]
        return SampledCurve(self.values, self.figures, self.allowed, is_joined, statuses)

    def refuse_without_optimum(self, name: str) -> None:
        """Raise if the item is unbounded somewhere, or if its solves fail over a range.

        Leaving such values out would hide from the host what may be its best choice.
        """
        statuses = np.array([point.status for point in self.solved])
        is_failed = statuses == "failed"
        if self.host_range.listed is None:  # A failure that is as narrow as a jump becomes a gap.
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
        """Raise if no value at all has a policy."""
        others = [point for point in self.solved if point.message != _NO_DEMAND]
        if not others or any(point.status == "optimal" for point in others):
            return
        if all(point.status == "invalid" for point in others):
            raise InputError(*others[-1].message.splitlines())
        if len(others) < len(self.solved):  # The host can still do without the item.
            return
        raise InputError(
            f"{name}: no policy meets the item's constraints at any value tried from "
            f"{self.host_range.low:g} to {self.host_range.high:g}. Solve the item alone to see "
            "which of them conflict, or widen the bounds."
        )
