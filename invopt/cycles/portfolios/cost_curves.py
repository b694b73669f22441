"""An item's net cost against the length of its cycle: samples, and a lower bound between them.

The bound is a piecewise-linear underestimator from secants, as in sandwich algorithms for convex
functions. The cost of one cycle, N(t), is smooth within a case. Where it is convex it lies above
the extended chords of the neighbouring segments, and where it is concave above its own chord.

Take a segment of width w, where the slope of the chords changes by l at its left end and by r at
its right. The two extended chords meet

    at the share r / (l + r) of its width,  and  w·l·r / (l + r)  below its own chord.

The bound runs through the samples and these apexes, so its error falls with the square of the
spacing. It presumes that N bends one way between neighbouring samples.

Samples may have a fractional count of packs, p(t). Rounding that up adds the sawtooth
c(t)·(⌈p(t)⌉ − p(t)), where c is the cost of a pack that is left over.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from invopt.cycles.nlp.trials import BranchBounds
from invopt.modelling.cases import Case
from invopt.numerics import FEASIBLE, ROUNDING, TIGHT, TINY, Array

JUST_BEYOND = 3 * FEASIBLE
"""The share by which a cycle must pass a limit to count as breaking it."""
PACKS = "packs[0]"
_MOST_TEETH = 200
"""Beyond so many packs in an order, the bound ignores that they are whole."""
_MOST_PIECES = 6
"""A segment is cut into at most so many at a time."""


class CostSample(NamedTuple):
    """The best policy at one cycle, with a count of packs that need not be whole."""

    cost: float
    """Of one cycle. Infinite if there is no policy."""
    packs: float = 0
    pack_cost: float = 0
    """What one more pack adds, where nothing else can adapt to it."""


@dataclass(eq=False)
class CostCurve:
    """The samples of one discrete choice, by their cycle."""

    case: Case
    branch_bounds: BranchBounds
    pack_range: tuple[float, float] = (1, math.inf)
    samples: dict[float, CostSample] = field(default_factory=dict)
    needs_branching: bool = False
    """Whether whole packs were seen to cost more than its bound says."""
    _bound: Underestimator | None = None

    @property
    def bounds_with_packs(self) -> BranchBounds:
        if self.pack_range == (1, math.inf):
            return self.branch_bounds
        return (*self.branch_bounds, (PACKS, *self.pack_range))

    def add(self, cycle: float, sample: CostSample) -> None:
        self.samples[cycle], self._bound = sample, None

    def has_policy(self) -> bool:
        return self._bound is not None or any(s.cost < math.inf for s in self.samples.values())

    @property
    def bound(self) -> Underestimator:
        if self._bound is None:
            self._bound = Underestimator(self.samples)
        return self._bound

    def up_to(self, longest: float) -> CostCurve:
        """The curve without its samples of longer cycles."""
        kept = {cycle: sample for cycle, sample in self.samples.items() if cycle <= longest}
        return replace(self, samples=kept, _bound=None)

    def branch_at(self, counts: set[int]) -> list[CostCurve]:
        """A curve for each of these counts of packs, and one for each range between them."""
        low, high = self.pack_range
        ranges = []
        for count in sorted(count for count in counts if low <= count <= high):
            if low < count:
                ranges.append((low, count - 1.0))
            ranges.append((float(count), float(count)))
            low = count + 1
        if low <= high:
            ranges.append((low, high))
        return [self._with_packs_within(*each) for each in ranges]

    def _with_packs_within(self, low: float, high: float) -> CostCurve:
        """A sample stays valid if its count lies in the narrower range, or if it has no policy."""
        kept = {
            cycle: sample
            for cycle, sample in self.samples.items()
            if sample.cost == math.inf or low - TIGHT <= sample.packs <= high + TIGHT
        }
        return CostCurve(self.case, self.branch_bounds, (low, high), kept, needs_branching=True)


class Underestimator:
    """The lower bound of a curve that has a policy somewhere.

    The cycles with a policy are taken to form one range. Samples show that it covers `first` to
    `last`, and it is presumed to reach the nearest samples without a policy, `start` and `end`.
    """

    def __init__(self, samples: dict[float, CostSample]) -> None:
        cycles = sorted(samples)
        feasible = [place for place, cycle in enumerate(cycles) if samples[cycle].cost < math.inf]
        self.first, self.last = cycles[feasible[0]], cycles[feasible[-1]]
        self.is_open_ended = feasible[-1] == len(cycles) - 1
        self.start = cycles[max(feasible[0] - 1, 0)]
        self.end = cycles[min(feasible[-1] + 1, len(cycles) - 1)]
        if self.start > self.first * (1 - 2 * JUST_BEYOND):
            self.start = self.first
        if self.end < self.last * (1 + 2 * JUST_BEYOND):
            self.end = self.last

        self.cycles = np.array([cycles[place] for place in feasible])
        self._costs, self._packs, self._pack_costs = np.array(
            [samples[cycles[place]] for place in feasible]
        ).T
        self.last_rate = self._costs[-1] / self.last
        self._has_sawtooth = bool(self._pack_costs.any()) and len(feasible) > 2
        knots, costs, self._errors = self._line_below(self._costs)
        if self._has_sawtooth:
            knots, costs = self._with_sawtooth(knots, costs)
        self.knots, self._values = knots, costs
        # A cycle that was divided by k and multiplied again must not fall off the end.
        self._padded = knots.copy() if len(knots) > 1 else np.repeat(knots, 2)
        self._padded[0] *= 1 - ROUNDING
        self._padded[-1] *= 1 + ROUNDING

    def rates(self, cycles: Array) -> Array:
        """A lower bound on the net cost per time unit at each of these cycles."""
        values = self._values if len(self._values) > 1 else np.repeat(self._values, 2)
        return np.asarray(np.interp(cycles, self._padded, values, np.inf, np.inf) / cycles)

    def smooth_rates(self, cycles: Array) -> Array:
        """An estimate of those rates from the chords, as if packs could be split."""
        return np.asarray(np.interp(cycles, self.cycles, self._costs, np.inf, np.inf) / cycles)

    @property
    def least(self) -> float:
        """A lower bound on the rate at any cycle."""
        return float(self._least_from_knot[0])

    def least_beyond(self, cycles: Array) -> Array:
        """A lower bound on the rate at each of these cycles and all longer ones."""
        before = np.maximum(np.searchsorted(self.knots, cycles) - 1, 0)
        return np.where(cycles <= self.end, self._least_from_knot[before], np.inf)

    @cached_property
    def _least_from_knot(self) -> Array:
        return np.minimum.accumulate((self._values / self.knots)[::-1])[::-1]

    def packs_at(self, cycle: float) -> float:
        return float(np.interp(cycle, self.cycles, self._packs))

    def error_at(self, cycle: float) -> float:
        """By how much the bound on the rate may fall short here, for want of samples."""
        if not self.first * (1 - ROUNDING) <= cycle <= self.last * (1 + ROUNDING):
            return math.inf
        if not len(self._errors):
            return 0.0
        return float(self._errors[self._segment_of(cycle)] / cycle)

    def feasible_range(self, cycle: float) -> tuple[float, float]:
        """The cycles at which the policy that the bound counts on here is known to exist."""
        last = self.last
        if self._has_sawtooth:
            count = math.ceil(float(np.interp(cycle, *self._fewest_packs)) - TIGHT)
            knots, most = self._most_packs
            if most[0] <= count <= min(most[-1], _MOST_TEETH):
                last = min(last, float(np.interp(count + ROUNDING, most, knots)))
        return self.first, last

    def cycles_to_sample(self, cycles: Array, allowed_error: float) -> set[float]:
        """Where to sample, so that the bound at these cycles is within the allowed error."""
        wanted: list[float] = []
        if self.start < self.first and (cycles < self.first * (1 - ROUNDING)).any():
            wanted += [self.first * (1 - JUST_BEYOND), *_inside(self.start, self.first)]
        if self.end > self.last and (cycles > self.last * (1 + ROUNDING)).any():
            wanted += [self.last * (1 + JUST_BEYOND), *_inside(self.last, self.end)]
        if len(self._errors):
            for segment in set(self._segment_of(cycles).tolist()):
                left, right = self.cycles[segment : segment + 2].tolist()
                excess = self._errors[segment] / left / allowed_error
                if excess > 1 and right > left * (1 + JUST_BEYOND):
                    pieces = math.ceil(min(math.sqrt(excess), _MOST_PIECES))
                    wanted += _inside(left, right, pieces)
        return set(wanted)

    def _segment_of(self, cycles: Array | float) -> Array:
        return np.asarray(np.searchsorted(self.cycles[1:-1], cycles))

    def _line_below(self, values: Array) -> tuple[Array, Array, Array]:
        """The knots and values of a line below these samples, and its depth in each segment."""
        cycles = self.cycles
        if len(cycles) < 3:  # Too few to tell the curvature.
            depth = np.abs(values).max() if self.end > self.start * (1 + 4 * JUST_BEYOND) else 0.0
            knots = np.unique([self.start, self.end])
            return knots, np.full(len(knots), values.min() - depth), np.full(len(cycles) - 1, depth)
        widths = cycles[1:] - cycles[:-1]
        slopes = (values[1:] - values[:-1]) / widths
        bends = np.abs(slopes[1:] - slopes[:-1]) + TINY
        # An end has no chord beyond it, so its apex lies next to it.
        left = np.concatenate([bends[:1] / TIGHT, bends])
        right = np.concatenate([bends, bends[-1:] / TIGHT])
        share = right / (left + right)
        depths = widths * left * share
        share = np.minimum(np.maximum(share, TIGHT), 1 - TIGHT)

        # Samples and apexes alternate. Out to `start` and `end`, the line bends down twice as much.
        knots, lowered = np.empty((2, 2 * len(cycles) + 1))
        knots[1::2], lowered[1::2] = cycles, values
        knots[2:-1:2] = cycles[:-1] + share * widths
        lowered[2:-1:2] = values[:-1] + share * widths * slopes - depths
        knots[0], knots[-1] = self.start, self.end
        lowered[0] = values[0] - (slopes[0] + 2 * bends[0]) * (self.first - self.start)
        lowered[-1] = values[-1] + (slopes[-1] - 2 * bends[-1]) * (self.end - self.last)
        kept = slice(1 if self.start == self.first else 0, -1 if self.end == self.last else None)
        return knots[kept], lowered[kept], depths

    def _with_sawtooth(self, knots: Array, costs: Array) -> tuple[Array, Array]:
        """Add a lower bound on what it costs to round the order up to whole packs.

        With lines `fewest` below p(t) and `most` above it, ⌈fewest⌉ − most packs are surely spare.
        """
        low_knots, fewest, pack_errors = self._line_below(self._packs)
        high_knots, negated, _ = self._line_below(-self._packs)
        cost_knots, pack_costs, cost_errors = self._line_below(self._pack_costs)
        fewest = np.minimum.accumulate(np.maximum(fewest, self._packs.min())[::-1])[::-1]
        most = np.maximum.accumulate(-negated)
        self._fewest_packs, self._most_packs = (low_knots, fewest), (high_knots, most)
        self._errors = self._errors + 2 * pack_errors * self._pack_costs[1:] + cost_errors

        # A tooth gets a knot on each side of its jump.
        counts = np.arange(math.ceil(fewest[0] - TIGHT), min(fewest[-1], _MOST_TEETH + 1))
        jumps = np.interp(
            np.concatenate([counts + TIGHT / 2, counts + 2 * TIGHT]), fewest, low_knots
        )
        finer = np.unique(np.concatenate([knots, low_knots, cost_knots, jumps]))
        whole = np.ceil(np.interp(finer, low_knots, fewest) - TIGHT)
        spare = np.where(whole <= _MOST_TEETH, whole - np.interp(finer, high_knots, most), 0)
        rounding = np.maximum(np.interp(finer, cost_knots, pack_costs), 0) * spare
        return finer, np.interp(finer, knots, costs) + rounding


def _inside(left: float, right: float, pieces: int = _MOST_PIECES) -> list[float]:
    """The points that cut an interval into equal pieces."""
    return [left + (right - left) * piece / pieces for piece in range(1, pieces)]
