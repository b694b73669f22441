"""What one item costs at best for each base cycle T, over its multiples k·T and its curves."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from invopt.cycles.nlp.runaways import Runaway
from invopt.cycles.nlp.trials import Trial
from invopt.cycles.portfolios.cost_curves import JUST_BEYOND, Curve
from invopt.cycles.portfolios.supplied_items import Request, Supplied
from invopt.cycles.search import Search
from invopt.engines.status import Termination, is_feasible
from invopt.modelling.vocabulary import BREAKPOINTS, EVENTS
from invopt.numerics import NOISE, TIGHT, Array

MOST_MULTIPLES = 64
"""The bound looks at so many one by one. For higher ones, it lets the cycle be any length."""
_MOST_TRIED = 100_000
_SPACING, _MARGIN = 1.4, 3
"""The ratio between the first samples, and by what factor they reach past the likely cycles."""


class Option(NamedTuple):
    """A multiple, with the bound on its net cost and the curve that gives that."""

    rate: float
    multiple: int
    curve: Curve


class Multiples:
    """`alone` is the item's search with a free cycle, at the same charges."""

    def __init__(self, member: Supplied, alone: Search) -> None:
        self.member, self.alone, self.step = member, alone, member.step
        self.idle = next((t for t in alone.trials if not t.case.is_stocked), None)
        self.idle_rate = self.idle.value if self.idle else math.inf
        found = [
            trial
            for trial in alone.trials
            if trial.case.is_stocked
            and trial.state not in (Termination.INFEASIBLE, Termination.FAILED)
            and is_feasible(trial.violation)
        ]
        self._finite = [t for t in found if t.runaway in (0, Runaway.SHORT_CYCLE)]
        away = min((t.value for t in found if t not in self._finite), default=math.inf)
        settled = [t for t in self._finite if t.state is not Termination.ON_BORDER]
        self._best = min(settled, key=lambda trial: trial.value, default=None)
        self.runs_away = self._best is None and away < math.inf
        """Whether it has no best cycle even alone, which no base cycle can mend."""
        self.has_better_runaway = self._best is not None and away < self._best.value
        self._far_rate = math.inf if self.has_better_runaway else away
        self.shortest = self.longest = math.nan
        """The range that has been sampled."""
        self._is_cut = bool(member.fixed_cycle)
        cases = () if self.runs_away else member.timed.structure.cases
        self.curves = [
            Curve(case, branch_bounds) for case in cases for branch_bounds in alone.choices()
        ]

    @property
    def usable(self) -> list[Curve]:
        return [curve for curve in self.curves if curve.has_policy()]

    def first_requests(self, shortest: float, usual: float) -> list[Request]:
        """An even spread of cycles, the limits, and a policy of each case, however narrow."""
        if fixed := self.member.fixed_cycle:
            self.shortest, self.longest = 0, fixed
            return self._requests(self.curves, [fixed])
        numbers, structure = self.member.alone.numbers, self.member.alone.structure
        limits = {float(end) for name in EVENTS for end in structure.known_range(name, numbers)}
        limits |= {self.step, *(numbers.get(name, 0) for name in BREAKPOINTS)}
        limits -= {0, math.inf}
        seeds = {
            _cycle_of(t)
            for t in self._finite
            if not (t.runaway or t.state is Termination.ON_BORDER)
        }
        likely = max(usual, self.step, *seeds, structure.known_range("cycle_length", numbers)[0])
        self.shortest = min([shortest, *(each / 2 for each in (*seeds, *limits))])
        self.longest = _MARGIN * (likely if seeds else max(likely, numbers["scale.time"]))
        cycles = [t * (1 + side * JUST_BEYOND) for t in limits for side in (0, -1, 1)]
        for cycle in (*seeds, *_spread(self.shortest, self.longest)):
            if all(abs(cycle / other - 1) > JUST_BEYOND / 2 for other in cycles):
                cycles.append(cycle)
        self.longest = max(cycles)
        return self._requests(self.curves, cycles)

    def reach_down(self, shortest: float) -> list[Request]:
        if not shortest < self.shortest:
            return []
        cycles, self.shortest = _spread(shortest, self.shortest)[:-1], shortest
        return self._requests(self.curves, cycles)

    def cut_at_ridge(self) -> None:
        """As for a single item, the slope down to a runaway holds no usable policy."""
        if self._is_cut or not self.has_better_runaway or not self._best:
            return
        cycles = np.array(_spread(max(_cycle_of(self._best), self.shortest), self.longest))
        least = np.full(len(cycles), np.inf)
        for curve in self.usable:
            least = np.minimum(least, curve.outline.smooth_rates(cycles))
        if len(falls := np.flatnonzero(least[2:] < least[1:-1])):
            self._is_cut, self.longest = True, cycles[falls[0] + 1]
            self.curves = [
                Curve(c.case, c.branch_bounds, c.pack_range, kept, c.is_loose)
                for c in self.curves
                for kept in [{t: s for t, s in c.samples.items() if t <= self.longest}]
            ]

    @property
    def beyond_samples(self) -> float:
        """A bound on the rate of longer cycles than were sampled. They are past the best one."""
        ends = [c.outline.last_rate for c in self.usable if c.outline.is_open_ended]
        return min(*ends, self._far_rate) if ends and not self._is_cut else math.inf

    @property
    def least(self) -> float:
        """A bound for any base cycle."""
        sampled = (curve.outline.least for curve in self.usable)
        return min(self.idle_rate, self.beyond_samples, *sampled, *(t.value for t in self._finite))

    def corners(self, low: float, high: float) -> Array:
        """The base cycles between which T times the bound is concave, and so above its chords."""
        multiples, ends = self._multiples(low), []
        for curve in self.usable:
            ends += [curve.outline.start * (1 - NOISE), curve.outline.end * (1 + NOISE)]
        knots = np.concatenate([ends, *(curve.outline.knots for curve in self.usable)])
        cycles = (knots / multiples[:, None]).ravel()
        return np.unique(np.concatenate([[low, high], cycles[(cycles > low) & (cycles < high)]]))

    def bounds(self, bases: Array, *, in_steps: bool = False) -> Array:
        """For each of these rising base cycles, a lower bound on the item's net cost."""
        least = self.bounds_without_multiples(bases)
        cycles = self._multiples(bases[0])[:, None] * bases
        for curve in self.usable:
            least = np.minimum(least, self._rates(curve, cycles, in_steps=in_steps).min(0))
        return least

    def bounds_without_multiples(self, bases: Array) -> Array:
        """The bound of all that the listed multiples do not cover."""
        least = np.full(len(bases), min(self.idle_rate, self.beyond_samples))
        if bases[0] * MOST_MULTIPLES < self.longest:
            for curve in self.usable:
                least = np.minimum(least, curve.outline.least_beyond(MOST_MULTIPLES * bases))
        return least

    def options(self, base: float, count: int) -> list[Option]:
        """The most promising multiples of one base cycle, the best first."""
        if not (curves := self.usable):
            return []
        cycles = base * self._multiples(base, _MOST_TRIED)
        rates = np.array([self._rates(curve, cycles, in_steps=True) for curve in curves])
        least = rates.min(0)
        return [
            Option(float(least[place]), place + 1, curves[int(rates[:, place].argmin())])
            for place in np.argsort(least)[:count].tolist()
            if least[place] < math.inf
        ]

    def requests_for(self, bases: Array, allowed_doubt: float, splits: int) -> list[Request]:
        """The samples that would tighten the bound at these base cycles.

        At the first `splits` of them, a curve that is loose is split by its count of packs.
        """
        if not (curves := self.usable):
            return []
        multiples = self._multiples(bases.min(), 4 * MOST_MULTIPLES)
        cycles = multiples[:, None] * bases
        rates = np.vstack([self._rates(curve, cycles, in_steps=True) for curve in curves])
        least, (chosen, rows) = rates.min(0), np.divmod(rates.argmin(0), len(multiples))
        is_stocked, requests = least < self.idle_rate, []
        for place, curve in enumerate(curves):
            where = np.flatnonzero(is_stocked & (chosen == place))
            if not len(where):
                continue
            used = cycles[rows[where], where]
            if wanted := curve.outline.wanted(used, allowed_doubt) - curve.samples.keys():
                requests += self._requests([curve], wanted)
            elif curve.is_loose:
                requests += self._split(curve, used[where < splits])
        is_tempting = self.beyond_samples < np.minimum(least, self.idle_rate).max()
        if is_tempting and self.longest < self.member.timed.numbers["scale.longest"]:
            farther = _spread(self.longest, _MARGIN**2 * self.longest)[1:]
            self.longest = farther[-1]
            requests += self._requests(self.curves, farther)
        return requests

    def _split(self, curve: Curve, cycles: Array) -> list[Request]:
        counts = {
            whole
            for packs in map(curve.outline.packs_at, cycles.tolist())
            if abs(packs - round(packs)) > TIGHT
            for whole in (math.floor(packs), math.ceil(packs))
        }
        if not counts:
            return []
        parts = curve.split_at(counts)
        self.curves = [*(each for each in self.curves if each is not curve), *parts]
        return [r for p in parts for r in self._requests([p], curve.samples.keys() - p.samples)]

    def _rates(self, curve: Curve, cycles: Array, *, in_steps: bool) -> Array:
        rates = curve.outline.rates(cycles)
        if in_steps and self.step:
            steps = cycles / self.step
            rates[np.abs(steps - np.rint(steps)) > NOISE * steps] = np.inf
        return rates

    def _multiples(self, base: float, most: int = MOST_MULTIPLES) -> Array:
        longest = max((curve.outline.end for curve in self.usable), default=base)
        return np.arange(1.0, min(longest / base * (1 + NOISE), most) // 1 + 1 + (longest < base))

    def _requests(self, curves: Iterable[Curve], cycles: Iterable[float]) -> list[Request]:
        cycles = sorted(cycles)
        return [Request(self.member, curve, cycle) for curve in curves for cycle in cycles]


def _cycle_of(trial: Trial) -> float:
    return trial.quantities()["cycle_length"]


def _spread(shortest: float, longest: float) -> list[float]:
    """Both ends, and evenly spaced ratios between them."""
    count = max(math.ceil(math.log(longest / shortest, _SPACING)), 1)
    return [*(shortest * (longest / shortest) ** (n / count) for n in range(count)), longest]
