"""The Lagrangian heuristic: from the relaxation's rounds to a plan within the limits.

Each step proposes mixes of the items' discrete choices, and `joint_nlp` solves the continuous
decisions of each. The best plan so far is the incumbent. The gap is its distance from the bound.

1. Maximise the dual, roughly and then finely. Try the best round's mix, and the mixes at the
   incumbent's own multipliers. Stop if the gap has closed, as it does without discrete choices.
2. Raise the multipliers until a round keeps the limits.
3. Pick a mix from all the policies seen and their runners-up, by the multiple-choice knapsack.
4. With few items and no supplier, try by rising loss every mix that could beat the incumbent.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from invopt.cycles.nlp.trials import Trial, prepare
from invopt.cycles.portfolios.joint_nlp import PortfolioPlan, plan_of, solve_jointly
from invopt.cycles.portfolios.joint_replenishment import Effort
from invopt.cycles.portfolios.knapsack import ItemPolicy, Knapsack
from invopt.cycles.portfolios.lagrangian import DualRound, Mix, Relaxation
from invopt.cycles.portfolios.runners_up import (
    by_rising_loss,
    choice_of,
    enumerate_within,
    fully_determined,
    other_deliveries,
    ranked_choices,
)
from invopt.cycles.portfolios.supplied_items import supplier_of
from invopt.modelling.structure import Structure
from invopt.numerics import CLEARLY, NOISE, PROVED
from invopt.problems.instance import Instance, model_of
from invopt.problems.shared_limits import SharedLimit

FEW_ITEMS = 30
"""Up to this many items are always simulated, and searched until the gap is closed."""
_CLOSED = 1e-8
"""With few items, a gap of this share counts as none."""
_ROUGH = 1e-3
"""The tolerance of the dual's first maximisation."""
_THOROUGH = Effort(gap=3 * CLEARLY, rounds=40, branchings=40)
_BRISK = Effort(gap=PROVED / 2, rounds=10, branchings=1)
_RAISES = (1e-3, 1e-2, 0.05, 0.3, 2, 30)
"""The shares by which step 2 raises the multipliers."""
_OVERRUNS = (0, 0.01, 0.03, 0.1, 0.3)
"""The shares by which a mix may pass the limits before its policies are solved together."""
_NEAR_COUNTS = 6
"""With few items, the knapsack gets the policies with up to so many packs or days more or fewer."""
_BEST_ROUNDS = 4
"""With many items, it gets the policies of only so many rounds."""
_OTHER_CYCLES, _OVERRUN_OF_OTHER_CYCLES = 5, 0.03
_MOST_LOOKS = 60_000
"""In step 4, the mixes times their items. Most of them need no solve."""


class LagrangianHeuristic:
    """The search for a plan. `fees` has the cost of a delivery, by supplier."""

    def __init__(
        self,
        instances: Sequence[Instance],
        limits: Sequence[SharedLimit],
        fees: Mapping[str, float],
    ) -> None:
        self.plan: PortfolioPlan | None = None
        """The incumbent."""
        self.runaway: PortfolioPlan | None = None
        """The best mix within the limits in which some item has no optimum."""
        self.is_exhausted = False
        """Whether every mix of the known choices was tried that could improve the plan."""
        self.is_proved = False
        """Whether no other choice could, either."""
        self._is_small = len(instances) <= FEW_ITEMS
        self._solved_mixes: set[int] = set()

        @cache
        def with_usages(structure: Structure) -> Structure:
            return replace(structure, usages=tuple(limit.usage for limit in limits))

        items = prepare(instances, [with_usages(model_of(item)[0]) for item in instances])
        suppliers = []
        for name, fee in fees.items():
            own = {p: item for p, item in enumerate(items) if item.instance.supplier == name}
            suppliers.append(supplier_of(name, fee, own))
        self._effort = _THOROUGH if self._is_small else _BRISK
        first_effort = self._effort._replace(gap=_ROUGH / 3) if limits else self._effort
        self.relaxation = Relaxation(items, limits, suppliers, first_effort)

    def run(self) -> None:
        relaxation = self.relaxation
        if relaxation.best is None:
            return
        if not relaxation.limits:
            self._try(relaxation.best.mix)
            return
        for tolerance in (_ROUGH, self._fine_tolerance(relaxation.best)):
            relaxation.maximise(tolerance)
            if relaxation.is_dual_unbounded:
                return
            relaxation.effort = self._effort
            self._try_round(relaxation.best)
            if self._is_gap_closed():
                return
        self._try_higher_multipliers(relaxation.best)

        best = relaxation.best
        relaxation.set_multipliers(best.multipliers)
        reach = _NEAR_COUNTS if self._is_small else 0
        choices = ranked_choices(best.searches, best.mix.trials, reach)
        self._try_knapsack(best, choices)
        if relaxation.suppliers:
            self._try_own_multipliers()
        elif self._is_small or self.plan is None:
            self._try_runners_up(best, choices)

    def resume_with(self, mix: Mix) -> None:
        """Search again, now that some items are known to have these better policies."""
        self._solved_mixes.clear()
        self.relaxation.add_to_pool(mix)
        self.run()

    @property
    def gap(self) -> float:
        return self.plan.net_cost - self.relaxation.bound if self.plan else math.inf

    def _gap_to(self, relaxed: DualRound) -> float:
        return self.plan.net_cost - relaxed.bound if self.plan else math.inf

    def _is_gap_closed(self) -> bool:
        if self.plan is None:
            return False
        share = _CLOSED if self._is_small else PROVED / 10
        if self.relaxation.suppliers:  # Their own searches leave a gap.
            share = max(share, 2 * self._effort.gap)
        return self.gap <= share * max(abs(self.plan.net_cost), self.relaxation.size)

    def _fine_tolerance(self, relaxed: DualRound) -> float:
        tolerance = CLEARLY
        if not self._is_small:  # A bound that is close beside the whole objective is close enough.
            enough = PROVED / 10 * abs(relaxed.value) / self.relaxation.size
            tolerance = min(max(enough, CLEARLY), _ROUGH)
        if self.relaxation.suppliers:
            tolerance = max(tolerance, PROVED / 10)
        return tolerance

    # The incumbent

    def _try(self, mix: Mix) -> None:
        """Offer the mix as it stands if it keeps the limits, and then at its joint optimum."""
        relaxation = self.relaxation
        key = hash((*map(choice_of, mix.trials), *mix.multiples, *self._fixed_base_cycles(mix)))
        if key in self._solved_mixes:
            return
        as_it_stands, solved = self._as_it_stands(mix), None
        if self._is_small or not mix.has_runaway:
            self._solved_mixes.add(key)
            solved = solve_jointly(relaxation, mix, relaxation.amounts)
        if solved and solved.mix.has_runaway and relaxation.limits:
            as_it_stands = None  # It is only a point on the way to that runaway.
        # Within noise, the joint optimum is preferred: it is converged, and has its multipliers.
        if as_it_stands:
            self._offer(as_it_stands, allowed_noise=-1)
        if solved:
            self._offer(solved, allowed_noise=10)

    def _offer(self, plan: PortfolioPlan, allowed_noise: float) -> None:
        """Make the plan the incumbent, unless it is worse by `allowed_noise` times `NOISE`."""
        if plan.mix.has_runaway:
            if self.runaway is None or plan.net_cost < self.runaway.net_cost:
                self.runaway = plan
            return
        margin = NOISE * (abs(plan.net_cost) + self.relaxation.size) * allowed_noise
        if self.plan is None or plan.net_cost < self.plan.net_cost + margin:
            self.plan = plan
            if self.relaxation.limits:
                self.relaxation.add_to_pool(plan.mix)

    def _as_it_stands(self, mix: Mix) -> PortfolioPlan | None:
        relaxation = self.relaxation
        return plan_of(relaxation, mix, relaxation.amounts, np.zeros(len(relaxation.limits)))

    def _is_improvement(self, net_cost: float) -> bool:
        return self.plan is None or net_cost < self.plan.net_cost

    def _fixed_base_cycles(self, mix: Mix) -> list[float]:
        """Those that keep to whole steps, and so are discrete choices too."""
        cycles = zip(self.relaxation.suppliers, mix.cycles, strict=True)
        return [cycle for each, cycle in cycles if any(member.step for member in each.members)]

    # Step 1

    def _try_round(self, relaxed: DualRound) -> None:
        # If many items are held by whole counts, a joint solve takes long to find them infeasible.
        if self._is_small or (relaxed.excess <= 0).all() or not _is_mostly_discrete(relaxed.mix):
            self._try(relaxed.mix)
            self._try_own_multipliers()

    def _try_own_multipliers(self) -> None:
        """Solve a round at the incumbent's multipliers, which are the best for its choices."""
        for _ in range(2):
            before = self.plan
            if before is None or self._is_gap_closed():
                return
            relaxed = self.relaxation.evaluate(before.shadow_prices)
            if relaxed and not self._is_gap_closed():
                self._try(relaxed.mix)
            if self.plan is before:
                return

    # Step 2

    def _try_higher_multipliers(self, best: DualRound) -> None:
        """At a kink of the dual the choices overshoot the limits. A little more holds them back."""
        relaxation = self.relaxation
        floor = 1e-2 * relaxation.size / relaxation.magnitudes
        for share in _RAISES:
            if not self._is_small and relaxation.feasible_rounds:
                break
            relaxed = relaxation.evaluate(best.multipliers + share * (best.multipliers + floor))
            if relaxed and (relaxed.excess <= 0).all():
                break
        if feasible := relaxation.feasible_rounds:
            mix = (self._cheapest_feasible_round() or feasible[0]).mix
            if self._is_small or mix.has_runaway:
                self._try(mix)

    def _cheapest_feasible_round(self) -> DualRound | None:
        """Of those without a runaway."""
        return next((r for r in self.relaxation.feasible_rounds if not r.mix.has_runaway), None)

    # Step 3

    def _try_knapsack(self, best: DualRound, choices: list[list[Trial]]) -> None:
        feasible = self._cheapest_feasible_round()
        knapsack = self._filled_knapsack(best, feasible, choices)
        gap = (CLEARLY if self._is_small else PROVED / 10) * abs(best.value)
        overruns = _OVERRUNS if self._is_small else _OVERRUNS[:1]
        for overrun in overruns:
            if mix := knapsack.best_mix(best.multipliers, gap, overrun):
                self._try(mix)
        if self._is_small and self.relaxation.suppliers:
            # A base cycle that is second best as it stands may be the best once it can stretch.
            for _ in range(_OTHER_CYCLES):
                if not (mix := knapsack.best_mix(best.multipliers, gap, _OVERRUN_OF_OTHER_CYCLES)):
                    break
                self._try(mix)
                knapsack.drop_cycles(mix)
        if feasible and self._is_improvement(feasible.net_cost):
            self._try(feasible.mix)

    def _filled_knapsack(
        self, best: DualRound, feasible: DualRound | None, choices: list[list[Trial]]
    ) -> Knapsack:
        """With the policies of the rounds and of the incumbent, and with the runners-up."""
        relaxation = self.relaxation
        knapsack = Knapsack(relaxation)
        rounds = sorted(relaxation.rounds, key=lambda each: -each.value)
        if not self._is_small:
            rounds = rounds[:_BEST_ROUNDS]
        for each in (*rounds, feasible, self.plan):
            if each:
                knapsack.add_mix(each.mix)
        for place, trials in enumerate(choices):
            if place not in relaxation.supplier_numbers:
                knapsack.add(ItemPolicy(place, trial) for trial in trials)
        relaxation.set_multipliers(best.multipliers)
        if relaxation.suppliers:
            gap = max(self.plan.net_cost - best.value, 0) if self.plan else relaxation.size
            knapsack.add(other_deliveries(best, gap, widely=self._is_small))
        return knapsack

    # Step 4

    def _try_runners_up(self, best: DualRound, choices: list[list[Trial]]) -> None:
        """Find the choices that lose less than the gap, and try their mixes."""
        least_unknown_loss = 0.0
        if self._is_small and not self._is_gap_closed():
            self.relaxation.set_multipliers(best.multipliers)
            gap = self._gap_to(best)
            least_unknown_loss = enumerate_within(best.searches, best.mix.trials, gap)
            choices = ranked_choices(best.searches, best.mix.trials, 0, choices)
            self._try_knapsack(best, choices)
        if self._try_by_rising_loss(best, choices):
            self.is_exhausted = True
            self.is_proved = least_unknown_loss >= self._gap_to(best)

    def _try_by_rising_loss(self, best: DualRound, choices: list[list[Trial]]) -> bool:
        """Whether the budget sufficed for every mix that loses less than the gap."""
        determined = fully_determined(self.relaxation.items, choices)
        solves_left = max(8, min(300, 2000 // len(choices)))
        for looked_at, (loss, trials) in enumerate(by_rising_loss(choices)):
            if loss >= self._gap_to(best):
                break
            if solves_left < 0 or looked_at * len(choices) > _MOST_LOOKS:
                return False
            mix = best.mix._replace(trials=trials)
            if not determined.issuperset(trials):
                solves_left -= 1
                self._try(mix)
            elif (plan := self._as_it_stands(mix)) and self._is_improvement(plan.net_cost):
                self._try(mix)
        return True


def _is_mostly_discrete(mix: Mix) -> bool:
    """Whether most of its items have a count, as of packs or days."""
    return 2 * sum(bool(choice_of(trial).counts) for trial in mix.trials) > len(mix.trials)
