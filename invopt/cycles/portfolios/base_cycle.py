"""Joint replenishment: each supplier's base cycle T, and the multiple k of it for each item.

The items' cost curves give a lower bound for every T at once. The T with the least bound is
solved exactly. Wherever the bound is still below the best plan, the curves get more samples.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from invopt.cycles.nlp.trials import Trial
from invopt.cycles.portfolios.multiples import MOST_MULTIPLES, Multiples, Option
from invopt.cycles.portfolios.supplied_items import Request, Supplier, sample
from invopt.cycles.search import Search
from invopt.cycles.solve import search_all
from invopt.engines.status import Termination
from invopt.numerics import MINOR, NOISE, TIGHT, Array

_FIRST_REACH, _FURTHER, _MOST_FURTHER = 3, 8, 4
"""The range of T starts this far below its guess. Without a plan, it grows so much, so often."""
_MOST_PROBES, _MOST_OPTIONS, _MOST_STEPPED = 40, 6, 3000
_SAME_VALLEY = 5e-3


class Effort(NamedTuple):
    gap: float
    """The search ends when its plan is within this share of the bound."""
    rounds: int
    splits: int
    """At how many base cycles a round may branch on whole packs."""
    slack: float = 0
    """Base cycles that cost up to so much more than the best are looked into as well."""


class Pick(NamedTuple):
    """One item's part in a plan. Its multiple is 0 if it joins no delivery."""

    search: Search
    trial: Trial
    multiple: int = 0


class Offer(NamedTuple):
    """A supplier's plan. Its cycle is 0 if nothing is delivered."""

    net_cost: float
    cycle: float
    picks: list[Pick]


def choice_of(search: Search) -> Trial | None:
    """An item that runs away at these charges may not at the final ones, so it takes part."""
    return search.winner or min(
        search.in_state(Termination.UNBOUNDED), key=lambda t: t.value, default=None
    )


class BaseCycleSearch:
    """`alone` are the searches of its items with free cycles, at the current charges."""

    def __init__(self, supplier: Supplier, alone: Sequence[Search], effort: Effort) -> None:
        self.supplier, self.effort = supplier, effort
        self.members = list(map(Multiples, supplier.members, alone))
        self.joining = [each for each in self.members if not each.runs_away]
        self._apart = {
            each: Pick(each.alone, trial)
            for each in self.members
            if each.runs_away and (trial := choice_of(each.alone))
        }
        self._apart_cost = sum(pick.trial.value for pick in self._apart.values())
        self.size = supplier.order_cost / supplier.usual_cycle
        self.size += sum(each.member.timed.numbers["scale.money"] for each in self.joining)
        self.best: Offer | None = None
        self.offers: list[Offer] = []
        self.bound = -math.inf
        self.low = min(
            [supplier.usual_cycle / _FIRST_REACH, *(m.step for m in self.joining if m.step)]
        )
        self.high = math.inf
        self._is_low_proved, self._widenings = False, 0
        self._bases = self._bounds = np.zeros(0)
        self._possible = np.zeros(0, dtype=bool)
        self._tried: set[tuple[float, tuple[int, ...]]] = set()
        idle = {m: Pick(m.alone, m.idle) for m in self.joining if m.idle}
        if len(idle) == len(self.joining):
            self.record(0, idle)

    @property
    def bar(self) -> float:
        """Only a bound below this is worth a closer look."""
        return self._ceiling - self._allowance

    @property
    def _ceiling(self) -> float:
        return self.best.net_cost + self.effort.slack if self.best else math.inf

    @property
    def _allowance(self) -> float:
        cost = abs(self.best.net_cost) if self.best else self.size
        return self.effort.gap * max(cost, MINOR * self.size)

    def first_requests(self) -> list[Request]:
        usual = self.supplier.usual_cycle
        return [request for m in self.joining for request in m.first_requests(self.low, usual)]

    def scan(self) -> float | None:
        """Bound the range of T, and return the most promising one if it is new."""
        if not self.joining:
            return None
        for each in self.joining:
            each.cut_at_ridge()
        high = max(min(self.high, max(each.longest for each in self.joining)), self.low)
        lines = {m: (c, c * m.bounds(c)) for m in self.joining for c in [m.corners(self.low, high)]}
        stepped = [each for each in self.joining if each.step]
        bases = np.unique(np.concatenate([corners for corners, _ in lines.values()]))
        bounds = self._total(bases, [line for m, line in lines.items() if not m.step])
        bounds += sum(each.bounds_without_multiples(bases) for each in stepped)
        possible = np.full(len(bases), all(each.idle for each in stepped))
        if stepped:
            if len({each.step for each in self.joining}) == 1:  # Then T is in whole steps too.
                bounds[:] = np.inf
            whole, their_bounds = self._in_whole_steps(stepped, lines, high)
            bases, bounds = np.append(bases, whole), np.append(bounds, their_bounds)
            possible = np.append(possible, np.ones(len(whole), dtype=bool))
        order = np.argsort(bases)
        self._bases, self._bounds, self._possible = bases[order], bounds[order], possible[order]
        self.bound = min(float(self._bounds.min()), self._bound_outside(high))
        hopeful = self._hopeful()
        for place in hopeful[np.argsort(self._bounds[hopeful])[:_MOST_PROBES]]:
            if (candidate := self._made_sure(float(self._bases[place]))) not in self._tried:
                self._tried.add(candidate)
                return candidate[0]
            if self.best:
                break
        return None

    def _hopeful(self) -> Array:
        return np.flatnonzero(self._possible & (self._bounds < self.bar))

    def runners_up(self, count: int) -> set[float]:
        """The base cycles in the bound's deepest valleys, and an even spread beside them."""
        if not self.joining or not len(hopeful := self._hopeful()):
            return set()
        bases, bounds = self._bases[hopeful], self._bounds[hopeful]
        padded = np.concatenate([[np.inf], bounds, [np.inf]])
        valleys = np.flatnonzero((bounds <= padded[:-2]) & (bounds <= padded[2:]))
        if any(each.step and not each.idle for each in self.joining):
            valleys = np.arange(len(bases))
        kept: list[float] = []
        for base in bases[valleys[np.argsort(bounds[valleys])]].tolist():
            if len(kept) < count and all(abs(base / other - 1) > _SAME_VALLEY for other in kept):
                kept.append(base)
        spread = np.geomspace(bases[0], bases[-1], count // 2).tolist()
        return {*(self._made_sure(base)[0] for base in kept), *map(self._fitted, spread)}

    def _total(self, bases: Array, lines: Sequence[tuple[Array, Array]]) -> Array:
        costs = np.full(len(bases), self.supplier.order_cost)
        with np.errstate(invalid="ignore"):
            for line in lines:
                costs += np.interp(bases, *line)
        return np.asarray(np.where(np.isnan(costs), np.inf, costs) / bases + self._apart_cost)

    def _in_whole_steps(
        self, stepped: list[Multiples], lines: dict[Multiples, tuple[Array, Array]], high: float
    ) -> tuple[Array, Array]:
        """The base cycles with a multiple that is whole days for some item, and their bounds."""
        is_shared = len({each.step for each in self.joining}) == 1
        found = []
        for step in {each.step for each in stepped}:
            longest = max(each.longest for each in stepped if each.step == step)
            for parts in range(1, 2 if is_shared else MOST_MULTIPLES + 1):
                first = max(math.ceil(self.low * parts / step * (1 - NOISE)), 1)
                counts = np.arange(first, min(high * parts, longest) / step * (1 + NOISE))
                found.append(step * counts[np.gcd(counts.astype(int), parts) == 1] / parts)
        bases = np.unique(np.concatenate(found))
        inside = np.clip(bases, self.low, high)
        bounds = self._total(inside, list(lines.values()))
        best = np.sort(np.argsort(bounds)[:_MOST_STEPPED])
        if len(best):
            bounds[best] = self._total(inside[best], [e for m, e in lines.items() if not m.step])
            bounds[best] += sum(each.bounds(bases[best], in_steps=True) for each in stepped)
        return bases, bounds

    @property
    def _least_of_items(self) -> float:
        return self._apart_cost + sum(each.least for each in self.joining)

    def _bound_outside(self, high: float) -> float:
        """For the base cycles that were not scanned."""
        bounds = [self.best.net_cost if self.best else math.inf]
        if not self._is_low_proved:
            bounds.append(self.supplier.order_cost / self.low + self._least_of_items)
        if high < self.high:
            bounds.append(self._bound_beyond_samples)
        return min(bounds)

    @property
    def _bound_beyond_samples(self) -> float:
        return self._apart_cost + sum(min(m.idle_rate, m.beyond_samples) for m in self.joining)

    def _made_sure(self, base: float) -> tuple[float, tuple[int, ...]]:
        """The bound is hopeful about where a limit or a pack ends. Step back to what is known.

        Also returns the multiples that the bound counts on.
        """
        low, high, is_held, multiples = 0.0, math.inf, False, []
        for each in self.joining:
            for rate, multiple, curve in each.options(base, 1):
                if rate < each.idle_rate:
                    first, last = curve.outline.sure_range(multiple * base)
                    low, high = max(low, first / multiple), min(high, last / multiple)
                    is_held |= bool(each.step)
                    multiples.append(multiple)
        if not is_held:
            base = high if base > high * (1 - TIGHT) else low if base < low * (1 + TIGHT) else base
        return base, tuple(multiples)

    def _fitted(self, base: float) -> float:
        """The nearest base cycle that suits whole days, where items must keep to them."""
        step = min((each.step for each in self.joining if each.step), default=0)
        if not step:
            return base
        return round(base / step) * step if base >= step else step / round(step / base)

    def record(self, base: float, picks: dict[Multiples, Pick]) -> None:
        picks = self._apart | picks
        if len(picks) < len(self.members):
            return
        base *= any(pick.multiple for pick in picks.values())
        net_cost = sum(pick.trial.value for pick in picks.values())
        net_cost += self.supplier.order_cost / base if base else 0
        self.offers.append(Offer(net_cost, base, [picks[each] for each in self.members]))
        self.best = min(self.offers, key=lambda offer: offer.net_cost)
        self.bound = net_cost if not self.joining else self.bound

    @property
    def allowed_doubt(self) -> float:
        """For one item."""
        return self._allowance / (2 * len(self.joining))

    def next_requests(self) -> list[Request]:
        """Narrow or widen the range of T, and ask for the samples that could close the gap."""
        if not self.joining:
            return []
        requests = [] if self._is_low_proved else self._reach_down()
        hopeful = np.flatnonzero(self._bounds < self.bar)
        is_far_hopeful = self.high == math.inf and self._bound_beyond_samples < self.bar
        if not len(hopeful) and is_far_hopeful:
            hopeful = np.array([len(self._bases) - 1])
        if not len(hopeful):
            return requests
        if self.best:
            kept = np.flatnonzero(self._bounds <= self._ceiling)
            if len(kept) and self._is_low_proved:
                self.low = float(self._bases[max(kept[0] - 1, 0)])
            if len(kept) and kept[-1] + 1 < len(self._bases) and not is_far_hopeful:
                self.high = float(self._bases[kept[-1] + 1])
        spread = np.geomspace(self._bases[hopeful[0]], self._bases[hopeful[-1]], _MOST_PROBES)
        places = np.minimum(np.searchsorted(self._bases[hopeful], spread), len(hopeful) - 1)
        lowest = hopeful[self._bounds[hopeful].argmin()]
        probes = self._bases[[lowest, *np.unique(hopeful[places])]]
        if is_far_hopeful:
            probes = np.append(probes, self._bases[-1] * 2)
        for each in self.joining:
            requests += each.requests_for(probes, self.allowed_doubt, self.effort.splits)
        return requests

    def _reach_down(self) -> list[Request]:
        """Below some T, the deliveries alone cost more than the best plan leaves for them."""
        if self.best:
            spare = max(self._ceiling - self._least_of_items, NOISE * self.size)
            shortest = self.supplier.order_cost / spare
            if shortest >= self.low:
                self._is_low_proved = True
                return []
            self.low = max(shortest, self.low / _FURTHER) * (1 - MINOR)
        elif self._widenings < _MOST_FURTHER:
            self.low, self._widenings = self.low / _FURTHER, self._widenings + 1
        else:
            return []
        return [request for each in self.joining for request in each.reach_down(self.low)]


def search_base_cycles(searches: Sequence[BaseCycleSearch]) -> None:
    """Run all the suppliers in lockstep."""
    requests = [request for search in searches for request in search.first_requests()]
    for rounds_left in reversed(range(max((s.effort.rounds for s in searches), default=0))):
        sample(requests)
        solve_at([(search, base) for search in searches if (base := search.scan())])
        if not rounds_left:
            return
        lows = [search.low for search in searches]
        asked = [search.next_requests() for search in searches]
        going = zip(searches, asked, lows, strict=True)
        searches = [search for search, more, low in going if more or search.low < low]
        requests = [request for more in asked for request in more]
        if not searches:
            return


def solve_at(bases: Sequence[tuple[BaseCycleSearch, float]]) -> None:
    """Each item's best multiple of these base cycles, with whole packs, as an offer."""
    waiting = [
        (place, each, each.options(base, _MOST_OPTIONS))
        for place, (search, base) in enumerate(bases)
        for each in search.joining
    ]
    picks: list[dict[Multiples, Pick]] = [{} for _ in bases]
    for place, each, _ in waiting:
        if each.idle:
            picks[place][each] = Pick(each.alone, each.idle)
    for rank in range(_MOST_OPTIONS):
        waiting = [
            (place, each, options)
            for place, each, options in waiting
            if rank < len(options)
            and (not rank or _may_improve(options[rank], picks[place].get(each), bases[place][0]))
        ]
        items = [m.member.at(o[rank].multiple * bases[place][1]) for place, m, o in waiting]
        found = search_all(items, finish=False, thorough=False)
        for (place, each, options), search in zip(waiting, found, strict=True):
            (rate, multiple, curve), (owner, base) = options[rank], bases[place]
            trial, before = choice_of(search), picks[place].get(each)
            doubt = owner.allowed_doubt + 2 * curve.outline.doubt_at(multiple * base)
            curve.is_loose |= trial is None or trial.value > rate + doubt
            if trial and trial.case.is_stocked and (not before or trial.value < before.trial.value):
                picks[place][each] = Pick(search, trial, multiple)
            elif trial and before and not rank:  # This search knows why it is left out.
                picks[place][each] = before._replace(search=search)
    for (owner, base), chosen in zip(bases, picks, strict=True):
        owner.record(base, chosen)


def _may_improve(option: Option, pick: Pick | None, search: BaseCycleSearch) -> bool:
    return pick is None or option.rate < pick.trial.value - search.allowed_doubt
