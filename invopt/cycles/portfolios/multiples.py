"""One item's part in joint replenishment: its best integer multiple k of a base cycle T.

    f(T) = min over k = 1, 2, … and over the item's discrete choices c of  N_c(k·T) / (k·T)

N_c is the net cost of one cycle, which `cost_curves` bounds from below. An optional item may also
stay idle, that is, not be stocked. This module bounds f, and says which samples would tighten that.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from invopt.cycles.nlp.runaways import Runaway
from invopt.cycles.nlp.trials import Trial
from invopt.cycles.portfolios.cost_curves import JUST_BEYOND, CostCurve
from invopt.cycles.portfolios.supplied_items import CostRequest, SuppliedItem
from invopt.cycles.search import Search
from invopt.engines.status import Termination, is_feasible
from invopt.modelling.vocabulary import BREAKPOINTS, EVENTS
from invopt.numerics import NOISE, TIGHT, Array

MOST_MULTIPLES = 64
"""The bound looks at so many one by one. For higher ones, it lets the cycle be any length."""
_MOST_TRIED = 100_000
"""The highest multiple that a plan may have."""
_SPACING = 1.4
"""The ratio between neighbours among the first samples."""
_MARGIN = 3
"""The factor by which the first samples reach past the likely cycles."""


class Multiple(NamedTuple):
    """A multiple k, with the lower bound on its net cost rate and the curve that gives that."""

    rate: float
    k: int
    curve: CostCurve


class ItemBound:
    """The lower bound on f(T). `alone` is the item's search with a free cycle."""

    def __init__(self, member: SuppliedItem, alone: Search) -> None:
        self.member, self.alone, self.step = member, alone, member.step
        self.idle = next((t for t in alone.trials if not t.case.is_stocked), None)
        self.idle_rate = self.idle.value if self.idle else math.inf

        policies = [
            trial
            for trial in alone.trials
            if trial.case.is_stocked
            and trial.state not in (Termination.INFEASIBLE, Termination.FAILED)
            and is_feasible(trial.violation)
        ]
        # A cycle that shrinks without end is no runaway here: the base cycle stops it.
        self._finite = [t for t in policies if t.runaway in (0, Runaway.SHORT_CYCLE)]
        runaway_rate = min((t.value for t in policies if t not in self._finite), default=math.inf)
        optima = [t for t in self._finite if t.state is not Termination.ON_BORDER]
        self._best = min(optima, key=lambda trial: trial.value, default=None)
        self.runs_away = self._best is None and runaway_rate < math.inf
        """Whether it has no best cycle even alone, which no base cycle can mend."""
        self._has_better_runaway = self._best is not None and runaway_rate < self._best.value
        self._far_rate = math.inf if self._has_better_runaway else runaway_rate

        self.shortest = self.longest = math.nan
        """The range of cycles that has been sampled."""
        self._ends_at_longest = bool(member.fixed_cycle)
        cases = () if self.runs_away else member.timed.structure.cases
        self.curves = [CostCurve(case, bounds) for case in cases for bounds in alone.choices()]

    @property
    def feasible_curves(self) -> list[CostCurve]:
        return [curve for curve in self.curves if curve.has_policy()]

    # The bound

    def bounds(self, bases: Array, *, in_steps: bool = False) -> Array:
        """A lower bound on f at each of these rising base cycles.

        With `in_steps`, a multiple counts only if it makes the cycle a whole number of steps.
        """
        least = self.bounds_without_multiples(bases)
        cycles = self._multiples(bases[0])[:, None] * bases
        for curve in self.feasible_curves:
            least = np.minimum(least, self._rates(curve, cycles, in_steps=in_steps).min(0))
        return least

    def bounds_without_multiples(self, bases: Array) -> Array:
        """The bound for staying idle, for unsampled cycles, and for k beyond `MOST_MULTIPLES`."""
        least = np.full(len(bases), min(self.idle_rate, self.beyond_samples))
        if bases[0] * MOST_MULTIPLES < self.longest:
            for curve in self.feasible_curves:
                least = np.minimum(least, curve.bound.least_beyond(MOST_MULTIPLES * bases))
        return least

    @property
    def beyond_samples(self) -> float:
        """A bound on the rate of longer cycles than were sampled. They are past the best one."""
        ends = [c.bound.last_rate for c in self.feasible_curves if c.bound.is_open_ended]
        if not ends or self._ends_at_longest:
            return math.inf
        return float(min(*ends, self._far_rate))

    @property
    def least(self) -> float:
        """A bound for any base cycle."""
        sampled = (curve.bound.least for curve in self.feasible_curves)
        return min(self.idle_rate, self.beyond_samples, *sampled, *(t.value for t in self._finite))

    def corners(self, low: float, high: float) -> Array:
        """The base cycles between which T times the bound is concave, and so above its chords."""
        bounds = [curve.bound for curve in self.feasible_curves]
        ends = [end for b in bounds for end in (b.start * (1 - NOISE), b.end * (1 + NOISE))]
        knots = np.concatenate([ends, *(bound.knots for bound in bounds)])
        bases = (knots / self._multiples(low)[:, None]).ravel()
        return np.unique(np.concatenate([[low, high], bases[(bases > low) & (bases < high)]]))

    def best_multiples(self, base: float, count: int) -> list[Multiple]:
        """Up to `count` multiples of one base cycle, by rising bound."""
        if not (curves := self.feasible_curves):
            return []
        cycles = base * self._multiples(base, _MOST_TRIED)
        rates = np.array([self._rates(curve, cycles, in_steps=True) for curve in curves])
        least = rates.min(0)
        return [
            Multiple(float(least[place]), place + 1, curves[int(rates[:, place].argmin())])
            for place in np.argsort(least)[:count].tolist()
            if least[place] < math.inf
        ]

    def _rates(self, curve: CostCurve, cycles: Array, *, in_steps: bool) -> Array:
        rates = curve.bound.rates(cycles)
        if in_steps and self.step:
            steps = cycles / self.step
            rates[np.abs(steps - np.rint(steps)) > NOISE * steps] = np.inf
        return rates

    def _multiples(self, base: float, most: int = MOST_MULTIPLES) -> Array:
        """1, 2, … as far as the curves reach."""
        longest = max((curve.bound.end for curve in self.feasible_curves), default=base)
        highest = math.floor(min(longest / base * (1 + NOISE), most))
        return np.arange(1.0, max(highest, 1) + 1)

    # Where to sample

    def first_requests(self, shortest: float, usual: float) -> list[CostRequest]:
        """An even spread of cycles, the limits, and a policy of each case, however narrow."""
        if fixed := self.member.fixed_cycle:
            self.shortest, self.longest = 0, fixed
            return self._requests(self.curves, [fixed])
        numbers, structure = self.member.alone.numbers, self.member.alone.structure
        limits = {float(end) for name in EVENTS for end in structure.known_range(name, numbers)}
        limits |= {self.step, *(numbers.get(name, 0) for name in BREAKPOINTS)}
        limits -= {0, math.inf}
        optima = {
            _cycle_of(trial)
            for trial in self._finite
            if not (trial.runaway or trial.state is Termination.ON_BORDER)
        }
        likely = max(usual, self.step, *optima, structure.known_range("cycle_length", numbers)[0])
        if not optima:
            likely = max(likely, numbers["scale.time"])
        self.shortest = min([shortest, *(each / 2 for each in (*optima, *limits))])
        cycles = [limit * (1 + side * JUST_BEYOND) for limit in limits for side in (0, -1, 1)]
        for cycle in (*optima, *_spread(self.shortest, _MARGIN * likely)):
            if all(abs(cycle / other - 1) > JUST_BEYOND / 2 for other in cycles):
                cycles.append(cycle)
        self.longest = max(cycles)
        return self._requests(self.curves, cycles)

    def extend_down(self, shortest: float) -> list[CostRequest]:
        """The samples that carry the curves down to this cycle."""
        if not shortest < self.shortest:
            return []
        cycles, self.shortest = _spread(shortest, self.shortest)[:-1], shortest
        return self._requests(self.curves, cycles)

    def cut_at_ridge(self) -> None:
        """End the curves at the local maximum between the best optimum and a better runaway.

        As for a single item, the slope down to a runaway holds no usable policy.
        """
        if self._ends_at_longest or not self._has_better_runaway or not self._best:
            return
        cycles = np.array(_spread(max(_cycle_of(self._best), self.shortest), self.longest))
        least = np.full(len(cycles), np.inf)
        for curve in self.feasible_curves:
            least = np.minimum(least, curve.bound.smooth_rates(cycles))
        if len(falls := np.flatnonzero(least[2:] < least[1:-1])):
            self._ends_at_longest, self.longest = True, cycles[falls[0] + 1]
            self.curves = [curve.up_to(self.longest) for curve in self.curves]

    def refine_at(self, bases: Array, allowed_error: float, branchings: int) -> list[CostRequest]:
        """The samples that would tighten the bound at these base cycles.

        At the first `branchings` of them, a curve with samples enough may branch on its packs.
        """
        if not (curves := self.feasible_curves):
            return []
        multiples = self._multiples(bases.min(), 4 * MOST_MULTIPLES)
        cycles = multiples[:, None] * bases
        rates = np.vstack([self._rates(curve, cycles, in_steps=True) for curve in curves])
        least = rates.min(0)
        best_curve, best_multiple = np.divmod(rates.argmin(0), len(multiples))
        requests = []
        for place, curve in enumerate(curves):
            where = np.flatnonzero((least < self.idle_rate) & (best_curve == place))
            if not len(where):
                continue
            used = cycles[best_multiple[where], where]
            if wanted := curve.bound.cycles_to_sample(used, allowed_error) - curve.samples.keys():
                requests += self._requests([curve], wanted)
            elif curve.needs_branching:
                requests += self._branch(curve, used[where < branchings])
        if self.beyond_samples < np.minimum(least, self.idle_rate).max():
            requests += self._extend_up()
        return requests

    def _extend_up(self) -> list[CostRequest]:
        if not self.longest < self.member.timed.numbers["scale.longest"]:
            return []
        farther = _spread(self.longest, _MARGIN**2 * self.longest)[1:]
        self.longest = farther[-1]
        return self._requests(self.curves, farther)

    def _branch(self, curve: CostCurve, cycles: Array) -> list[CostRequest]:
        """Branch on the counts of packs that are fractional at these cycles."""
        counts = {
            whole
            for packs in map(curve.bound.packs_at, cycles.tolist())
            if abs(packs - round(packs)) > TIGHT
            for whole in (math.floor(packs), math.ceil(packs))
        }
        if not counts:
            return []
        children = curve.branch_at(counts)
        self.curves = [*(each for each in self.curves if each is not curve), *children]
        requests = []
        for child in children:
            requests += self._requests([child], curve.samples.keys() - child.samples)
        return requests

    def _requests(self, curves: Iterable[CostCurve], cycles: Iterable[float]) -> list[CostRequest]:
        cycles = sorted(cycles)
        return [CostRequest(self.member, curve, cycle) for curve in curves for cycle in cycles]


def _cycle_of(trial: Trial) -> float:
    return trial.quantities()["cycle_length"]


def _spread(shortest: float, longest: float) -> list[float]:
    """Both ends, and a geometric series between them."""
    count = max(math.ceil(math.log(longest / shortest, _SPACING)), 1)
    return [*(shortest * (longest / shortest) ** (n / count) for n in range(count)), longest]
