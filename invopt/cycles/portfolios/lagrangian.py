"""Lagrangian relaxation of the shared limits, with its dual solved by cutting planes.

Item i has a policy x_i with net cost c_i(x_i), which uses a_i(x_i) of the limits b:

    minimise  Σ_i c_i(x_i)    subject to  Σ_i a_i(x_i) ≤ b

With a multiplier λ ≥ 0 for each limit (of either sign for an equality), the items come apart:

    L(λ) = Σ_i min [c_i(x_i) + λ·a_i(x_i)] − λ·b

A supplier and its items count as one term. Every L(λ) is a lower bound on the plan's net cost
(Fisher, 1981). L is concave, with kinks where a discrete choice changes, and the excess
g = Σ_i a_i(x_i) − b is a subgradient. A *round* evaluates L and g at one λ.

Kelley's (1960) cutting-plane method maximises L. After the rounds r, the next λ solves the master

    maximise  θ    subject to  θ ≤ L(λ_r) + g_r·(λ − λ_r)  for every r,

within a box around the best λ so far. That trust region grows after a good step to its edge, and
shrinks after a bad one.

The inner minima come from local searches, and one that misses its optimum overstates the bound.
So every policy is kept in a pool. It is feasible at any λ, and a search that ends above it resumes.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from invopt.cycles.nlp.local_solves import explore, in_lockstep
from invopt.cycles.nlp.trials import Item, Steps, Trial
from invopt.cycles.portfolios.joint_replenishment import (
    BaseCycleSearch,
    Effort,
    best_trial,
    search_base_cycles,
)
from invopt.cycles.portfolios.supplied_items import Supplier
from invopt.cycles.search import Search
from invopt.cycles.solve import search_all
from invopt.engines.highs import solve_milp
from invopt.engines.milp import Milp
from invopt.engines.status import Termination
from invopt.numerics import CLEARLY, Array
from invopt.problems.shared_limits import SharedLimit

_MOST_ROUNDS = 150
_LEAST_RADIUS, _MOST_RADIUS = 1e-6, 4
"""Of the trust region, as a share of the scaled multipliers' size plus 1."""
_ENDLESS_RISE = 1e6
"""L is taken to be unbounded once it has risen by this many times the items' usual costs."""


class Mix(NamedTuple):
    """A policy for each item, and how they join the deliveries. It need not keep the limits."""

    trials: list[Trial]
    multiples: list[int]
    """For each item; 0 if it joins none."""
    cycles: list[float]
    """For each supplier; 0 if it never delivers."""

    @property
    def has_runaway(self) -> bool:
        return any(trial.state is Termination.UNBOUNDED for trial in self.trials)


@dataclass
class DualRound:
    """The relaxed problem, solved at one set of multipliers."""

    multipliers: Array
    value: float
    """L(λ): the net cost of the mix, plus λ times its excess."""
    bound: float
    """No plan within the limits has a lower net cost. It is the value less the suppliers' gaps."""
    excess: Array
    """The usage less the limits: a subgradient of L."""
    searches: list[Search]
    base_cycles: list[BaseCycleSearch]
    mix: Mix
    item_values: Array
    """What each item's own search reached, with its cycle free."""
    is_repeated: bool = False
    """Whether it has been solved a second time, because the pool showed a better policy."""

    @property
    def net_cost(self) -> float:
        return self.value - float(self.multipliers @ self.excess)


class Relaxation:
    """The dual function L and its rounds so far. Making one solves the round at λ = 0.

    If that finds no policy for some item, `best` stays None and nothing else may be called.
    """

    def __init__(
        self,
        items: Sequence[Item],
        limits: Sequence[SharedLimit],
        suppliers: Sequence[Supplier],
        effort: Effort,
    ) -> None:
        self.items, self.limits, self.suppliers, self.effort = items, limits, suppliers, effort
        self.amounts = np.array([limit.limit for limit in limits])
        """b."""
        self.is_equality = np.array([limit.is_equality for limit in limits], dtype=bool)
        self.supplier_numbers = {
            member.place: number
            for number, supplier in enumerate(suppliers)
            for member in supplier.members
        }
        """By the place of each item that has a supplier."""
        self.rounds: list[DualRound] = []
        self.best: DualRound | None = None
        """The round with the highest value."""
        self.bound = -math.inf
        self.without_plan: list[BaseCycleSearch] = []
        """The suppliers for which the last multipliers gave no base cycle."""
        self._pool = _PolicyPool(len(limits))
        if first := self.evaluate(np.zeros(len(limits))):
            self.size = sum(trial.size for trial in first.mix.trials)
            """The usual size of the costs that the decisions can change."""
            self.size += self.delivery_cost(first.mix)
            optima = [trial for trial in first.mix.trials if trial.state is Termination.OPTIMAL]
            used = sum((np.abs(trial.usage()) for trial in optima), np.zeros(len(limits)))
            self.magnitudes = np.maximum(used, np.abs(self.amounts))
            """The usual size of each limit."""
            self.magnitudes[self.magnitudes == 0] = 1

    def set_multipliers(self, multipliers: Array) -> None:
        """Write them into the items' rows, where every later solve reads them."""
        self._multipliers = multipliers
        if self.limits:
            for item in self.items:
                item.row[-len(multipliers) :] = multipliers

    def items_of(self, mix: Mix) -> list[Item]:
        """The items at the current multipliers, with the cycles that the deliveries give them."""
        items = list(self.items)
        for supplier, base in zip(self.suppliers, mix.cycles, strict=True):
            for member in supplier.members:
                if multiple := mix.multiples[member.place]:
                    items[member.place] = member.at(multiple * base)
        return items

    def delivery_cost(self, mix: Mix) -> float:
        cycles = zip(self.suppliers, mix.cycles, strict=True)
        return sum(supplier.order_cost / cycle for supplier, cycle in cycles if cycle)

    def excess_of(self, mix: Mix) -> Array:
        return np.asarray(np.sum([trial.usage() for trial in mix.trials], axis=0) - self.amounts)

    @property
    def feasible_rounds(self) -> list[DualRound]:
        """Those that keep the limits, if only by running away. The cheapest comes first."""
        feasible = (
            each
            for each in self.rounds
            if np.where(self.is_equality, each.excess == 0, each.excess <= 0).all()
        )
        return sorted(feasible, key=lambda each: each.net_cost)

    @property
    def is_dual_unbounded(self) -> bool:
        """Whether no multipliers are high enough, so that the limits cannot be met."""
        assert self.best is not None
        has_no_end = self.best.value - self.rounds[0].value > _ENDLESS_RISE * self.size
        return bool(has_no_end and not self.feasible_rounds)

    # The cutting-plane method

    def maximise(self, tolerance: float) -> None:
        """Add rounds until the master promises a rise of at most `tolerance` times `size`."""
        unit, radius = self.size / self.magnitudes, 1.0
        while len(self.rounds) < _MOST_ROUNDS and not self.is_dual_unbounded:
            assert self.best is not None
            before, centre = self.best, self.best.multipliers / unit
            reach = radius * (1 + np.abs(centre))
            lowest = np.where(self.is_equality, centre - reach, np.maximum(centre - reach, 0))
            if (solution := self._solve_master(before, lowest - centre, reach)) is None:
                return
            step, promised = solution[:-1], solution[-1]
            if promised <= tolerance * min(radius, 1):
                return
            this = self.evaluate(np.maximum(centre + step, lowest) * unit)
            if this is None or this.value < before.value - promised * self.size:
                radius /= 3
            elif this is self.best and (np.abs(step) > 0.99 * reach).any():
                radius = min(2 * radius, _MOST_RADIUS)
            if radius < _LEAST_RADIUS:
                return

    def _solve_master(self, centre: DualRound, least_step: Array, most_step: Array) -> Array | None:
        """The step from the centre's multipliers, and last the rise in L that the cuts allow.

        The rise is in units of `size`, and the step in units of `size / magnitudes`.
        """
        master = Milp()
        steps = [master.column(*ends) for ends in zip(least_step, most_step, strict=True)]
        rise = master.column(-math.inf)
        master.cost[rise] = -1
        for cut in self.rounds:
            slopes = dict(zip(steps, (-cut.excess / self.magnitudes).tolist(), strict=True))
            height = cut.value - centre.value + (centre.multipliers - cut.multipliers) @ cut.excess
            # A cut that an inexact search left below the best value would cut that value off.
            master.row(slopes | {rise: 1}, upper=max(float(height) / self.size, 0))
        answer = solve_milp(master, {})
        return answer.x if answer.ending is Termination.OPTIMAL else None

    # Rounds

    def evaluate(self, multipliers: Array) -> DualRound | None:
        """Add the round at these multipliers. None if some item or supplier has no policy."""
        if (this := self._solve_relaxed(multipliers)) is None:
            return None
        self.rounds.append(this)
        self._update_best()
        return self.rounds[-1]

    def add_to_pool(self, mix: Mix) -> None:
        """Keep a plan's policies, which may show that a search behind the bound missed an optimum.

        A supplied item's policy is left out, since it is one of the model with a fixed cycle.
        """
        self._pool.add(
            [None if p in self.supplier_numbers else trial for p, trial in enumerate(mix.trials)]
        )
        self._update_best()

    def _update_best(self) -> None:
        """Find the best round and the bound. A round that the pool undercuts is solved again."""
        multipliers = self._multipliers
        while True:
            self.best = max(self.rounds, key=lambda each: each.value)
            highest = max(self.rounds, key=lambda each: each.bound)
            self.bound = highest.bound
            stale = next(filter(self._is_stale, (self.best, highest)), None)
            if stale is None:
                break
            again = self._solve_relaxed(stale.multipliers) or stale
            again.is_repeated = True
            self.rounds[:] = [again if each is stale else each for each in self.rounds]
        if self._multipliers is not multipliers:
            self.set_multipliers(multipliers)

    def _is_stale(self, each: DualRound) -> bool:
        return not each.is_repeated and self._pool.undercuts(each.item_values, each.multipliers)

    def _solve_relaxed(self, multipliers: Array) -> DualRound | None:
        """Solve every item alone, and then each supplier's base cycle."""
        self.set_multipliers(multipliers)
        searches = search_all(self.items, finish=False, thorough=not self.rounds)
        self._pool.resume_undercut(searches, multipliers)
        self._pool.add([search.winner for search in searches])
        item_values = np.array(list(map(_value_of, searches)))

        base_cycles = [
            BaseCycleSearch(each, [searches[member.place] for member in each.members], self.effort)
            for each in self.suppliers
        ]
        search_base_cycles(base_cycles)
        self.without_plan = [each for each in base_cycles if each.best is None]
        if self.without_plan:
            return None
        plans = [each.best for each in base_cycles if each.best]
        chosen, multiples = list(map(best_trial, searches)), [0] * len(searches)
        for supplier, plan in zip(self.suppliers, plans, strict=True):
            for member, choice in zip(supplier.members, plan.choices, strict=True):
                searches[member.place], chosen[member.place], multiples[member.place] = choice
        if len(trials := [trial for trial in chosen if trial]) < len(chosen):
            return None

        mix = Mix(trials, multiples, [plan.cycle for plan in plans])
        value = sum(trial.value for trial in trials) + self.delivery_cost(mix)
        value -= float(multipliers @ self.amounts)
        gaps = sum(plan.net_cost - s.bound for plan, s in zip(plans, base_cycles, strict=True))
        bound, excess = value - gaps, self.excess_of(mix)
        return DualRound(multipliers, value, bound, excess, searches, base_cycles, mix, item_values)


class _PolicyPool:
    """The optima seen so far: a row for each set that was added, and a column for each item."""

    def __init__(self, limit_count: int) -> None:
        self._limit_count = limit_count
        self._trials: list[Sequence[Trial | None]] = []
        self._net_costs: list[Array] = []
        self._usages: list[Array] = []

    def add(self, trials: Sequence[Trial | None]) -> None:
        net_costs = np.full(len(trials), math.inf)
        usages = np.zeros((len(trials), self._limit_count))
        for place, trial in enumerate(trials):
            if trial and trial.state is Termination.OPTIMAL and trial.case.is_stocked:
                # Solvers and the quadrature may each flatter a policy a little.
                net_cost = -trial.quantities()["profit_rate"]
                margin = trial.error + CLEARLY * (trial.size + abs(net_cost) + abs(trial.value))
                net_costs[place], usages[place] = net_cost + margin, trial.usage()
        self._trials.append(trials)
        self._net_costs.append(net_costs)
        self._usages.append(usages)

    def undercuts(self, values: Array, multipliers: Array) -> bool:
        """Whether some item has a known policy that is below its value at these multipliers."""
        return bool((self._values(multipliers).min(0) < values).any())

    def resume_undercut(self, searches: Sequence[Search], multipliers: Array) -> None:
        """Resume each search that may have missed an optimum, from its best known policy."""
        if not self._trials:
            return
        values, resumed = self._values(multipliers), []
        for place, (search, row) in enumerate(zip(searches, values.argmin(0), strict=True)):
            known, value = self._trials[row][place], float(values[row, place])
            if known and value < math.inf:
                has_optimum = any(t.case.is_stocked for t in search.in_state(Termination.OPTIMAL))
                if not has_optimum or value < _value_of(search):
                    resumed.append(_resume(search, known, value))
        in_lockstep(resumed, explore)

    def _values(self, multipliers: Array) -> Array:
        """c + λ·a for every policy."""
        return np.asarray(np.array(self._net_costs) + np.array(self._usages) @ multipliers)


def _value_of(search: Search) -> float:
    return trial.value if (trial := best_trial(search)) else math.inf


def _resume(search: Search, known: Trial, known_value: float) -> Steps[None]:
    attained = min(known_value, _value_of(search))
    yield from search.resume_from(known)
    # A local optimum above an attained value would overstate the bound, so a lower runaway counts.
    runaways = search.in_state(Termination.UNBOUNDED)
    if _value_of(search) > attained and any(trial.value <= attained for trial in runaways):
        search.winner = None
