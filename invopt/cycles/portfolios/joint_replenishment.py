"""The joint replenishment problem: a supplier's base cycle, and each item's integer multiple.

A delivery costs K and comes every T. Item i joins every k_i-th, and N_i(t) is its net cost over a
cycle of length t.

    minimise  K / T + Σ_i N_i(k_i·T) / (k_i·T)    over T > 0 and k_i = 1, 2, …

Given T, the items are independent, so this is a search in one variable, as in Goyal (1974). There
N_i has a closed form. Here it has none, and sampled lower bounds (`multiples`) take its place.
Each round has four steps, which all suppliers take together:

1. Sample the items' cost curves.
2. Add their bounds up to a lower bound on the total at every T.
3. Solve the items exactly at the T with the least bound. The best such plan is the incumbent.
4. Prune the T whose bound is above the incumbent, and ask for samples where it is still below.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from invopt.cycles.nlp.trials import Trial
from invopt.cycles.portfolios.multiples import MOST_MULTIPLES, ItemBound, Multiple
from invopt.cycles.portfolios.supplied_items import CostRequest, Supplier, sample_costs
from invopt.cycles.search import Search
from invopt.cycles.solve import search_all
from invopt.engines.status import Termination
from invopt.numerics import MINOR, NOISE, TIGHT, Array

_FIRST_REACH = 3
"""The range of T starts this factor below its guess."""
_WIDENING, _MOST_WIDENINGS = 8, 4
"""It reaches down by this factor at a time, and without an incumbent only so often."""
_MOST_PROBES = 40
"""At so many base cycles, a round tightens the bound or looks for an untried plan."""
_MOST_SOLVED_MULTIPLES = 6
"""For each item at one base cycle."""
_MOST_STEPPED_BASES = 3000
"""Of the base cycles that suit whole steps, so many get the tighter bound that keeps to them."""
_SAME_VALLEY = 5e-3
"""Base cycles that differ by less than this share count as one runner-up."""

_Line: TypeAlias = tuple[Array, Array]
"""An item's corners in T, and at each of them T times its bound."""


class Effort(NamedTuple):
    """How hard a search for a base cycle tries."""

    gap: float
    """It ends when its plan is within this share of the bound."""
    rounds: int
    branchings: int
    """At how many base cycles a round may branch on whole packs."""
    slack: float = 0
    """Base cycles that cost up to so much more than the best are looked into as well."""


class ItemChoice(NamedTuple):
    """One item's part in a plan. Its multiple is 0 if it joins no delivery."""

    search: Search
    trial: Trial
    multiple: int = 0


class DeliveryPlan(NamedTuple):
    """A supplier's plan. Its base cycle is 0 if nothing is delivered."""

    net_cost: float
    cycle: float
    choices: list[ItemChoice]


def best_trial(search: Search) -> Trial | None:
    """The winner, or else the best runaway: at other multipliers, the item may have an optimum."""
    return search.winner or min(
        search.in_state(Termination.UNBOUNDED), key=lambda t: t.value, default=None
    )


def search_base_cycles(searches: Sequence[BaseCycleSearch]) -> None:
    """Run the suppliers' searches in lockstep, until each has nothing more to ask."""
    requests = [request for search in searches for request in search.first_requests()]
    for rounds_left in reversed(range(max((s.effort.rounds for s in searches), default=0))):
        sample_costs(requests)
        for search in searches:
            search.update_bound()
        _solve_exactly([(search, base) for search in searches if (base := search.next_base())])
        if not rounds_left:
            return
        unfinished, requests = [], []
        for search in searches:
            low = search.low
            more = search.next_requests()
            if more or search.low < low:
                unfinished.append(search)
            requests += more
        if not (searches := unfinished):
            return


class BaseCycleSearch:
    """One supplier's search. `alone` are its items' searches with free cycles."""

    def __init__(self, supplier: Supplier, alone: Sequence[Search], effort: Effort) -> None:
        self.supplier, self.effort = supplier, effort
        self.members = list(map(ItemBound, supplier.members, alone))
        self.joining = [each for each in self.members if not each.runs_away]
        self._stepped = [each for each in self.joining if each.step]
        """Those whose cycle must be a whole number of steps, such as days."""
        self._runaways = {
            each: ItemChoice(each.alone, trial)
            for each in self.members
            if each.runs_away and (trial := best_trial(each.alone))
        }
        self._runaway_cost = sum(choice.trial.value for choice in self._runaways.values())
        self._size = supplier.order_cost / supplier.usual_cycle
        self._size += sum(each.member.timed.numbers["scale.money"] for each in self.joining)

        self.best: DeliveryPlan | None = None
        """The incumbent."""
        self.bound = -math.inf
        self.low = min([supplier.usual_cycle / _FIRST_REACH, *(m.step for m in self._stepped)])
        self.high = math.inf
        """The range of T that is still searched."""
        self._is_low_proved, self._widenings = False, 0
        self._bases = self._bounds = np.zeros(0)
        """Rising values of T, and the bound at each. Its minima lie among them."""
        self._is_allowed = np.zeros(0, dtype=bool)
        """For each of those, whether the items that keep to whole steps can have it."""
        self._tried: set[tuple[float, tuple[int, ...]]] = set()
        idle = {m: ItemChoice(m.alone, m.idle) for m in self.joining if m.idle}
        if len(idle) == len(self.joining):
            self.record(0, idle)

    def first_requests(self) -> list[CostRequest]:
        usual = self.supplier.usual_cycle
        return [request for m in self.joining for request in m.first_requests(self.low, usual)]

    @property
    def allowed_error(self) -> float:
        """In one item's bound. Together, the items may use up half the allowed gap."""
        return self._allowed_gap / (2 * len(self.joining))

    @property
    def _allowed_gap(self) -> float:
        cost = abs(self.best.net_cost) if self.best else self._size
        return self.effort.gap * max(cost, MINOR * self._size)

    @property
    def _ceiling(self) -> float:
        """A base cycle whose bound is above this is pruned."""
        return self.best.net_cost + self.effort.slack if self.best else math.inf

    @property
    def _cutoff(self) -> float:
        """Only a bound below this is worth a closer look."""
        return self._ceiling - self._allowed_gap

    # Step 2: the lower bound

    def update_bound(self) -> None:
        """Bound the total over the range of T, from the samples so far."""
        if not self.joining:
            return
        for each in self.joining:
            each.cut_at_ridge()
        high = max(min(self.high, max(each.longest for each in self.joining)), self.low)
        lines: dict[ItemBound, _Line] = {}
        for each in self.joining:
            corners = each.corners(self.low, high)
            lines[each] = corners, corners * each.bounds(corners)
        bases = np.unique(np.concatenate([corners for corners, _ in lines.values()]))
        # At a T that suits no whole steps, an item that keeps to them has no listed multiple.
        bounds = self._total(bases, [line for m, line in lines.items() if not m.step])
        bounds += sum(each.bounds_without_multiples(bases) for each in self._stepped)
        is_allowed = np.full(len(bases), all(each.idle for each in self._stepped))
        if self._stepped:
            if self._has_one_step:
                bounds[:] = np.inf
            whole = self._bases_in_steps(high)
            bases = np.append(bases, whole)
            bounds = np.append(bounds, self._bounds_in_steps(whole, lines, high))
            is_allowed = np.append(is_allowed, np.ones(len(whole), dtype=bool))
        order = np.argsort(bases)
        self._bases, self._bounds, self._is_allowed = bases[order], bounds[order], is_allowed[order]
        self.bound = min(float(self._bounds.min()), self._bound_outside(high))

    def _total(self, bases: Array, lines: Sequence[_Line]) -> Array:
        """The rate of the deliveries, the runaways and the items with these lines, at each T."""
        costs = np.full(len(bases), self.supplier.order_cost)
        with np.errstate(invalid="ignore"):
            for line in lines:
                costs += np.interp(bases, *line)
        return np.asarray(np.where(np.isnan(costs), np.inf, costs) / bases + self._runaway_cost)

    @property
    def _has_one_step(self) -> bool:
        """Whether all the items keep to the same step. Then T is in whole steps too."""
        return len({each.step for each in self.joining}) == 1

    def _bases_in_steps(self, high: float) -> Array:
        """The base cycles step·n/k, of which the k-th multiple is n whole steps for some item."""
        most_multiples = 1 if self._has_one_step else MOST_MULTIPLES
        found = []
        for step in {each.step for each in self._stepped}:
            longest = max(each.longest for each in self._stepped if each.step == step)
            for k in range(1, most_multiples + 1):
                first = max(math.ceil(self.low * k / step * (1 - NOISE)), 1)
                counts = np.arange(first, min(high * k, longest) / step * (1 + NOISE))
                found.append(step * counts[np.gcd(counts.astype(int), k) == 1] / k)
        return np.unique(np.concatenate(found))

    def _bounds_in_steps(self, bases: Array, lines: dict[ItemBound, _Line], high: float) -> Array:
        """All get the bound that ignores steps, and the lowest get the one that keeps to them."""
        inside = np.clip(bases, self.low, high)
        bounds = self._total(inside, list(lines.values()))
        lowest = np.sort(np.argsort(bounds)[:_MOST_STEPPED_BASES])
        if len(lowest):
            free = [line for each, line in lines.items() if not each.step]
            bounds[lowest] = self._total(inside[lowest], free)
            bounds[lowest] += sum(m.bounds(bases[lowest], in_steps=True) for m in self._stepped)
        return bounds

    def _bound_outside(self, high: float) -> float:
        """For the base cycles below `low` and above `high`."""
        bounds = [self.best.net_cost if self.best else math.inf]
        if not self._is_low_proved:
            bounds.append(self.supplier.order_cost / self.low + self._least_of_items)
        if high < self.high:
            bounds.append(self._bound_beyond_samples)
        return min(bounds)

    @property
    def _least_of_items(self) -> float:
        return self._runaway_cost + sum(each.least for each in self.joining)

    @property
    def _bound_beyond_samples(self) -> float:
        return self._runaway_cost + sum(min(m.idle_rate, m.beyond_samples) for m in self.joining)

    # Step 3: the incumbent

    def next_base(self) -> float | None:
        """The base cycle with the least bound, unless it has been tried with the same multiples.

        While there is no incumbent, the next best will do.
        """
        if not self.joining:
            return None
        promising = self._promising()
        for place in promising[np.argsort(self._bounds[promising])[:_MOST_PROBES]]:
            base, multiples = self._nearest_feasible(float(self._bases[place]))
            if (base, multiples) not in self._tried:
                self._tried.add((base, multiples))
                return base
            if self.best:
                break
        return None

    def _promising(self) -> Array:
        return np.flatnonzero(self._is_allowed & (self._bounds < self._cutoff))

    def _nearest_feasible(self, base: float) -> tuple[float, tuple[int, ...]]:
        """The nearest T at which the bound's multiples are known to be feasible, and those.

        The bound is optimistic about where a limit or a pack ends, so its minimum may lie beyond.
        """
        low, high, is_held, multiples = 0.0, math.inf, False, []
        for each in self.joining:
            for rate, k, curve in each.best_multiples(base, 1):
                if rate < each.idle_rate:
                    first, last = curve.bound.feasible_range(k * base)
                    low, high = max(low, first / k), min(high, last / k)
                    is_held |= bool(each.step)
                    multiples.append(k)
        if not is_held:
            if base > high * (1 - TIGHT):
                base = high
            elif base < low * (1 + TIGHT):
                base = low
        return base, tuple(multiples)

    def record(self, base: float, choices: dict[ItemBound, ItemChoice]) -> None:
        """Make this plan the incumbent, if it has a policy for every item and is better."""
        choices = self._runaways | choices
        if len(choices) < len(self.members):
            return
        net_cost = sum(choice.trial.value for choice in choices.values())
        if any(choice.multiple for choice in choices.values()):
            net_cost += self.supplier.order_cost / base
        else:
            base = 0
        if self.best is None or net_cost < self.best.net_cost:
            self.best = DeliveryPlan(net_cost, base, [choices[each] for each in self.members])
        if not self.joining:
            self.bound = net_cost

    # Step 4: pruning and refining

    def next_requests(self) -> list[CostRequest]:
        """Narrow or widen the range of T, and ask for the samples that could close the gap."""
        if not self.joining:
            return []
        requests = [] if self._is_low_proved else self._extend_down()
        below = np.flatnonzero(self._bounds < self._cutoff)
        is_open_above = self.high == math.inf and self._bound_beyond_samples < self._cutoff
        if not len(below):
            if not is_open_above:
                return requests
            below = np.array([len(self._bases) - 1])
        if self.best:
            self._prune(is_open_above)
        probes = self._probes_among(below)
        if is_open_above:
            probes = np.append(probes, self._bases[-1] * 2)
        for each in self.joining:
            requests += each.refine_at(probes, self.allowed_error, self.effort.branchings)
        return requests

    def _extend_down(self) -> list[CostRequest]:
        """Lower `low` towards the T below which the deliveries alone rule a better plan out.

        That is K / (the incumbent's cost − the least that the items can cost).
        """
        if self.best:
            spare = max(self._ceiling - self._least_of_items, NOISE * self._size)
            shortest = self.supplier.order_cost / spare
            if shortest >= self.low:
                self._is_low_proved = True
                return []
            self.low = max(shortest, self.low / _WIDENING) * (1 - MINOR)
        elif self._widenings < _MOST_WIDENINGS:
            self.low /= _WIDENING
            self._widenings += 1
        else:
            return []
        return [request for each in self.joining for request in each.extend_down(self.low)]

    def _prune(self, is_open_above: bool) -> None:
        """Draw the range of T in to where the bound does not exceed the ceiling."""
        if not len(kept := np.flatnonzero(self._bounds <= self._ceiling)):
            return
        if self._is_low_proved:
            self.low = float(self._bases[max(kept[0] - 1, 0)])
        if kept[-1] + 1 < len(self._bases) and not is_open_above:
            self.high = float(self._bases[kept[-1] + 1])

    def _probes_among(self, places: Array) -> Array:
        """Of the base cycles at these places, the one with the least bound and then a spread."""
        bases = self._bases[places]
        spread = np.geomspace(bases[0], bases[-1], _MOST_PROBES)
        nearest = np.minimum(np.searchsorted(bases, spread), len(places) - 1)
        return np.asarray(bases[[self._bounds[places].argmin(), *np.unique(nearest)]])

    # Other good base cycles, for when the best one breaks a shared limit

    def runners_up(self, count: int) -> set[float]:
        """The base cycles in the bound's deepest valleys, and an even spread beside them."""
        if not self.joining or not len(promising := self._promising()):
            return set()
        bases, bounds = self._bases[promising], self._bounds[promising]
        if all(each.idle for each in self._stepped):
            padded = np.concatenate([[np.inf], bounds, [np.inf]])
            valleys = np.flatnonzero((bounds <= padded[:-2]) & (bounds <= padded[2:]))
        else:  # T takes only isolated values, and each is a valley.
            valleys = np.arange(len(bases))
        kept: list[float] = []
        for base in bases[valleys[np.argsort(bounds[valleys])]].tolist():
            if len(kept) < count and all(abs(base / other - 1) > _SAME_VALLEY for other in kept):
                kept.append(base)
        spread = np.geomspace(bases[0], bases[-1], count // 2).tolist()
        return {*(self._nearest_feasible(base)[0] for base in kept), *map(self._in_steps, spread)}

    def _in_steps(self, base: float) -> float:
        """The nearest multiple or divisor of the shortest step, if any item keeps to one."""
        if not self._stepped:
            return base
        step = min(each.step for each in self._stepped)
        return round(base / step) * step if base >= step else step / round(step / base)


class _MultipleSearch:
    """One item at one base cycle. Its multiples are solved by rising bound, while one may win."""

    def __init__(self, item: ItemBound, base: float, allowed_error: float) -> None:
        self.item, self.base, self._allowed_error = item, base, allowed_error
        self.multiples: list[Multiple] = item.best_multiples(base, _MOST_SOLVED_MULTIPLES)
        self.choice = ItemChoice(item.alone, item.idle) if item.idle else None

    def wants(self, rank: int) -> bool:
        """Whether to solve the multiple of this rank."""
        if rank >= len(self.multiples):
            return False
        if rank == 0 or self.choice is None:
            return True
        return self.multiples[rank].rate < self.choice.trial.value - self._allowed_error

    def take(self, rank: int, search: Search) -> None:
        """Note what the search found at the multiple of this rank."""
        rate, k, curve = self.multiples[rank]
        trial, before = best_trial(search), self.choice
        error = self._allowed_error + 2 * curve.bound.error_at(k * self.base)
        if trial is None or trial.value > rate + error:
            curve.needs_branching = True
        if trial is None:
            return
        if trial.case.is_stocked and (before is None or trial.value < before.trial.value):
            self.choice = ItemChoice(search, trial, k)
        elif before and rank == 0:  # This search knows why the item is left out.
            self.choice = before._replace(search=search)


def _solve_exactly(bases: Sequence[tuple[BaseCycleSearch, float]]) -> None:
    """Find each item's best multiple of its supplier's base cycle, and record the plans."""
    by_supplier = [
        [_MultipleSearch(item, base, supplier.allowed_error) for item in supplier.joining]
        for supplier, base in bases
    ]
    waiting = [each for items in by_supplier for each in items]
    for rank in range(_MOST_SOLVED_MULTIPLES):
        waiting = [each for each in waiting if each.wants(rank)]
        timed = [each.item.member.at(each.multiples[rank].k * each.base) for each in waiting]
        found = search_all(timed, finish=False, thorough=False)
        for each, search in zip(waiting, found, strict=True):
            each.take(rank, search)
    for (supplier, base), items in zip(bases, by_supplier, strict=True):
        supplier.record(base, {each.item: each.choice for each in items if each.choice})
