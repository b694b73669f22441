"""Lagrangian relaxation: multipliers for the shared limits, at which items are solved one by one.

A policy stays feasible when the charges change, and its value there is its net cost plus the
charges for what it uses. A search that ends above that has missed something.

A supplier and its items count as one.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from invopt.cycles.nlp.local_solves import explore, in_lockstep
from invopt.cycles.nlp.trials import Item, Trial
from invopt.cycles.portfolios.base_cycle import (
    BaseCycleSearch,
    Effort,
    choice_of,
    search_base_cycles,
)
from invopt.cycles.portfolios.supplied_items import Supplier
from invopt.cycles.search import Search, Steps
from invopt.cycles.solve import search_all
from invopt.engines.status import Termination
from invopt.numerics import CLEARLY, Array
from invopt.problems.shared_limits import SharedLimit


class KnownPolicies:
    """A row for each set of policies that was added, and a column for each item."""

    def __init__(self) -> None:
        self._trials: list[Sequence[Trial | None]] = []
        self._net_costs: list[Array] = []
        self._usages: list[Array] = []

    def add(self, trials: Sequence[Trial | None], limit_count: int) -> None:
        net_costs, usages = np.full(len(trials), math.inf), np.zeros((len(trials), limit_count))
        for place, trial in enumerate(trials):
            if trial and trial.state is Termination.OPTIMAL and trial.case.is_stocked:
                # Solvers and the quadrature may each flatter a policy a little.
                net_cost = -trial.quantities()["profit_rate"]
                doubt = trial.error + CLEARLY * (trial.size + abs(net_cost) + abs(trial.value))
                net_costs[place], usages[place] = net_cost + doubt, trial.usage()
        self._trials.append(trials)
        self._net_costs.append(net_costs)
        self._usages.append(usages)

    def _values(self, charges: Array) -> Array:
        return np.asarray(np.array(self._net_costs) + np.array(self._usages) @ charges)

    def beat(self, values: Array, charges: Array) -> bool:
        """Whether some item has a known policy that is below its value at these charges."""
        return bool((self._values(charges).min(0) < values).any())

    def mend(self, searches: Sequence[Search], charges: Array) -> None:
        """Resume each search that may have missed an optimum, from its best known policy."""
        if not self._trials:
            return
        values, resumed = self._values(charges), []
        for place, (search, row) in enumerate(zip(searches, values.argmin(0), strict=True)):
            known, value = self._trials[row][place], float(values[row, place])
            if known and value < math.inf:
                has_optimum = any(t.case.is_stocked for t in search.in_state(Termination.OPTIMAL))
                if not has_optimum or value < value_of(search):
                    resumed.append(_resume(search, known, value))
        in_lockstep(resumed, explore)


def value_of(search: Search) -> float:
    return choice.value if (choice := choice_of(search)) else math.inf


def _resume(search: Search, known: Trial, bar: float) -> Steps[None]:
    bar = min(bar, value_of(search))
    yield from search.resume_from(known)
    # A local optimum above the bar would overstate the bound, so a runaway below it is taken.
    if value_of(search) > bar and any(
        t.value <= bar for t in search.in_state(Termination.UNBOUNDED)
    ):
        search.winner = None


_MOST_ROUNDS = 150
_HOPELESS = 1e6
"""A bound this many times the items' ordering and holding costs above its start has no end."""


class Mix(NamedTuple):
    """A policy for each item, and how they join the deliveries."""

    trials: list[Trial]
    multiples: list[int]
    """For each item; 0 if it joins none."""
    cycles: list[float]
    """For each supplier; 0 if it never delivers."""

    @property
    def is_settled(self) -> bool:
        return all(trial.state is not Termination.UNBOUNDED for trial in self.trials)


@dataclass
class Round:
    """What the items choose at one set of charges."""

    charges: Array
    value: float
    """The net cost of their choice, with its excess charged."""
    bound: float
    """No plan within the limits has a lower net cost. It is the value less the suppliers' gaps."""
    excess: Array
    """The usage less the limits, which is the value's gradient."""
    searches: list[Search]
    base_cycles: list[BaseCycleSearch]
    mix: Mix
    item_values: Array
    """What each item's own search reached, with its cycle free."""
    is_revised: bool = False

    @property
    def net_cost(self) -> float:
        return self.value - float(self.charges @ self.excess)


@dataclass
class Lagrangian:
    items: Sequence[Item]
    limits: Sequence[SharedLimit]
    suppliers: Sequence[Supplier]
    effort: Effort
    rounds: list[Round] = field(default_factory=list)
    best: Round | None = None
    bound: float = -math.inf
    without_plan: list[BaseCycleSearch] = field(default_factory=list)
    """The suppliers for which the last charges gave no base cycle."""

    def __post_init__(self) -> None:
        self._known = KnownPolicies()
        self.amounts = np.array([limit.limit for limit in self.limits])
        self.is_equality = np.array([limit.is_equality for limit in self.limits], dtype=bool)
        self.supplied = {
            member.place: (number, member)
            for number, supplier in enumerate(self.suppliers)
            for member in supplier.members
        }
        if first := self.try_charges(np.zeros(len(self.limits))):
            self.size = sum(trial.size for trial in first.mix.trials)
            self.size += self.delivery_cost(first.mix)
            settled = [trial for trial in first.mix.trials if trial.state is Termination.OPTIMAL]
            used = sum((np.abs(trial.usage()) for trial in settled), np.zeros(len(self.limits)))
            self.magnitudes = np.maximum(used, np.abs(self.amounts))
            self.magnitudes[self.magnitudes == 0] = 1

    def set_charges(self, charges: Array) -> None:
        self._charges = charges
        for item in self.items if self.limits else ():
            item.row[-len(charges) :] = charges

    def items_of(self, mix: Mix) -> list[Item]:
        """At the current charges, and with the cycles that the deliveries give them."""
        items = list(self.items)
        for place, (number, member) in self.supplied.items():
            if mix.multiples[place]:
                items[place] = member.at(mix.multiples[place] * mix.cycles[number])
        return items

    def delivery_cost(self, mix: Mix) -> float:
        cycles = zip(self.suppliers, mix.cycles, strict=True)
        return sum(supplier.order_cost / cycle for supplier, cycle in cycles if cycle)

    def excess_of(self, mix: Mix) -> Array:
        return np.asarray(np.sum([trial.usage() for trial in mix.trials], axis=0) - self.amounts)

    def try_charges(self, charges: Array) -> Round | None:
        if (this := self._round_at(charges)) is None:
            return None
        self.rounds.append(this)
        place = len(self.rounds) - 1
        self._revise()
        return self.rounds[place]

    def learn(self, mix: Mix) -> None:
        """A plan's policies may show that the search behind the bound missed an optimum."""
        free = [None if place in self.supplied else t for place, t in enumerate(mix.trials)]
        self._known.add(free, len(self.limits))
        self._revise()

    def _revise(self) -> None:
        """Find the best round and the bound, and repeat those that a later policy undercuts."""
        charges = self._charges
        while True:
            self.best = max(self.rounds, key=lambda each: each.value)
            highest = max(self.rounds, key=lambda each: each.bound)
            self.bound = highest.bound
            unrevised = (each for each in (self.best, highest) if not each.is_revised)
            stale = next((r for r in unrevised if self._known.beat(r.item_values, r.charges)), None)
            if stale is None:
                break
            again = self._round_at(stale.charges) or stale
            again.is_revised = True
            self.rounds[:] = [again if each is stale else each for each in self.rounds]
        if self._charges is not charges:
            self.set_charges(charges)

    def _round_at(self, charges: Array) -> Round | None:
        self.set_charges(charges)
        searches = search_all(self.items, finish=False, thorough=not self.rounds)
        self._known.mend(searches, charges)
        self._known.add([search.winner for search in searches], len(self.limits))
        item_values = np.array(list(map(value_of, searches)))
        base_cycles = [
            BaseCycleSearch(each, [searches[member.place] for member in each.members], self.effort)
            for each in self.suppliers
        ]
        search_base_cycles(base_cycles)
        self.without_plan = [each for each in base_cycles if each.best is None]
        choices, multiples = list(map(choice_of, searches)), [0] * len(searches)
        offers = [each.best for each in base_cycles if each.best]
        if self.without_plan:
            return None
        for supplier, offer in zip(self.suppliers, offers, strict=True):
            for member, pick in zip(supplier.members, offer.picks, strict=True):
                searches[member.place], choices[member.place], multiples[member.place] = pick
        if len(trials := [choice for choice in choices if choice]) < len(choices):
            return None
        mix = Mix(trials, multiples, [offer.cycle for offer in offers])
        value = sum(trial.value for trial in trials) + self.delivery_cost(mix)
        value -= float(charges @ self.amounts)
        gaps = sum(offer.net_cost - s.bound for offer, s in zip(offers, base_cycles, strict=True))
        excess = self.excess_of(mix)
        return Round(charges, value, value - gaps, excess, searches, base_cycles, mix, item_values)

    @property
    def feasible_rounds(self) -> list[Round]:
        """Those that keep the limits, if only by running away. The cheapest comes first."""
        rounds = (r for r in self.rounds if ((r.excess == 0) | ~self.is_equality).all())
        return sorted((r for r in rounds if (r.excess <= 0).all()), key=lambda r: r.net_cost)

    @property
    def is_hopeless(self) -> bool:
        """Whether no charges are high enough, so that the limits cannot be met."""
        assert self.best is not None
        has_no_end = self.best.value - self.rounds[0].value > _HOPELESS * self.size
        return bool(has_no_end and not self.feasible_rounds)

    def ascend(self, tolerance: float) -> None:
        """Raise the bound by cutting planes, which cope with the kinks of discrete choices."""
        unit, radius = self.size / self.magnitudes, 1.0
        while len(self.rounds) < _MOST_ROUNDS and not self.is_hopeless:
            assert self.best is not None
            before, centre = self.best, self.best.charges / unit
            reach = radius * (1 + np.abs(centre))
            low = np.where(self.is_equality, centre - reach, np.maximum(centre - reach, 0))
            slopes = np.array([each.excess / self.magnitudes for each in self.rounds])
            heights = [
                (r.value - before.value + (before.charges - r.charges) @ r.excess) / self.size
                for r in self.rounds
            ]
            master = linprog(
                [*np.zeros(len(centre)), -1],
                A_ub=np.column_stack([-slopes, np.ones(len(slopes))]),
                # A plane that an inexact search left below the best value would cut it off.
                b_ub=np.maximum(heights, 0),
                bounds=[*zip(low - centre, reach, strict=True), (None, None)],
            )
            if not master.success or master.x[-1] <= tolerance * min(radius, 1):
                return
            step = master.x[:-1]
            this = self.try_charges(np.maximum(centre + step, low) * unit)
            if this is None or this.value < before.value - master.x[-1] * self.size:
                radius /= 3
            elif this is self.best and (np.abs(step) > 0.99 * reach).any():
                radius = min(2 * radius, 4)
            if radius < 1e-6:
                return
