"""The search for a plan: price the shared limits, polish jointly, then try the runners-up."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from invopt.cycles.nlp.trials import Trial, prepare
from invopt.cycles.portfolios.base_cycle import Effort
from invopt.cycles.portfolios.joint_nlp import Plan, plan_of, polish
from invopt.cycles.portfolios.knapsack import (
    Knapsack,
    Policy,
    by_rising_loss,
    key_of,
    options_of,
    other_deliveries,
    rigid_among,
    widen,
)
from invopt.cycles.portfolios.lagrangian import Lagrangian, Mix, Round
from invopt.cycles.portfolios.supplied_items import supplier_of
from invopt.modelling.structure import Structure
from invopt.numerics import CLEARLY, NOISE, PROVED
from invopt.problems.instance import Instance, model_of
from invopt.problems.shared_limits import SharedLimit

FEW_ITEMS = 30
"""Up to this many items are always simulated, and searched until the gap is closed."""
_CLOSED = 1e-8
_ROUGH = 1e-3
_THOROUGH, _BRISK = Effort(3 * CLEARLY, 40, 40), Effort(PROVED / 2, 10, 1)
_LEEWAYS = (0, 0.01, 0.03, 0.1, 0.3)
"""The shares by which a mix may pass the limits before its policies are solved together."""
_NEAR_COUNTS, _OTHER_CYCLES = 6, 5
_MOST_LOOKS = 60_000
"""At the items of mixes that need no solve."""


class LinkedSearch:
    """`fees` has the cost of a delivery, for each supplier that links its items."""

    def __init__(
        self,
        instances: Sequence[Instance],
        limits: Sequence[SharedLimit],
        fees: Mapping[str, float],
    ) -> None:
        self.is_small = len(instances) <= FEW_ITEMS
        self.plan: Plan | None = None
        self.runaway: Plan | None = None
        """The best mix within the limits in which some item has no optimum."""
        self.is_exhausted = False
        """Whether every mix of the known choices was tried that could improve the plan."""
        self.is_proved = False
        """Whether no other choice could, either."""
        self._polished: set[int] = set()

        @cache
        def priced(structure: Structure) -> Structure:
            return replace(structure, usages=tuple(limit.usage for limit in limits))

        items = prepare(instances, [priced(model_of(item)[0]) for item in instances])
        suppliers = [
            supplier_of(
                name, fee, {p: i for p, i in enumerate(items) if i.instance.supplier == name}
            )
            for name, fee in fees.items()
        ]
        self._effort = _THOROUGH if self.is_small else _BRISK
        first_effort = self._effort._replace(gap=_ROUGH / 3) if limits else self._effort
        self.lagrangian = Lagrangian(items, limits, suppliers, first_effort)

    def run(self) -> None:
        lagrangian = self.lagrangian
        if lagrangian.best is None:
            return
        if not lagrangian.limits:
            self._consider(lagrangian.best.mix)
            return
        # Among many items, a bound that is close beside the whole objective is close enough.
        enough = PROVED / 10 * abs(lagrangian.best.value) / lagrangian.size
        finest = CLEARLY if self.is_small else min(max(enough, CLEARLY), _ROUGH)
        for tolerance in (_ROUGH, max(finest, PROVED / 10 * bool(lagrangian.suppliers))):
            lagrangian.ascend(tolerance)
            if lagrangian.is_hopeless:
                return
            lagrangian.effort = self._effort
            self._from_charges(lagrangian.best)
            if self._is_closed():
                return
        self._from_higher_charges()
        lagrangian.set_charges(lagrangian.best.charges)
        priced = lagrangian.best
        options = options_of(priced.searches, priced.mix.trials, _NEAR_COUNTS * self.is_small)
        self._from_known_policies(priced, options)
        if lagrangian.suppliers:
            self._reprice()
        elif self.is_small or self.plan is None:
            self._from_runners_up(priced, options)

    def resume_with(self, mix: Mix) -> None:
        """Search again, now that some items are known to have these better policies."""
        self._polished.clear()
        self.lagrangian.learn(mix)
        self.run()

    @property
    def gap(self) -> float:
        return self.plan.net_cost - self.lagrangian.bound if self.plan else math.inf

    def _is_closed(self) -> bool:
        share = _CLOSED if self.is_small else PROVED / 10
        share = max(share, 2 * self._effort.gap * bool(self.lagrangian.suppliers))
        return bool(
            self.plan and self.gap <= share * max(abs(self.plan.net_cost), self.lagrangian.size)
        )

    def _consider(self, mix: Mix) -> None:
        """Take the mix as it stands if it keeps the limits, and then at its joint optimum."""
        lagrangian = self.lagrangian
        plans = [plan_of(lagrangian, mix, lagrangian.amounts, np.zeros(len(lagrangian.limits)))]
        key = hash((*map(key_of, mix.trials), *mix.multiples, *self._held_cycles(mix)))
        if key not in self._polished and (mix.is_settled or self.is_small):
            self._polished.add(key)
            polished = polish(lagrangian, mix, lagrangian.amounts)
            if polished and not polished.mix.is_settled and lagrangian.limits:
                plans.clear()  # It is only a point on the way to that runaway.
            plans.append(polished)
        elif key in self._polished:
            return
        for plan in filter(None, plans):
            is_polished = plan.mix is not mix
            noise = NOISE * (abs(plan.net_cost) + lagrangian.size) * (10 if is_polished else -1)
            if not plan.mix.is_settled:
                self.runaway = min(self.runaway or plan, plan, key=lambda each: each.net_cost)
            elif self.plan is None or plan.net_cost < self.plan.net_cost + noise:
                self.plan = plan
                if lagrangian.limits:
                    lagrangian.learn(plan.mix)

    def _held_cycles(self, mix: Mix) -> list[float]:
        cycles = zip(self.lagrangian.suppliers, mix.cycles, strict=True)
        return [cycle for each, cycle in cycles if any(member.step for member in each.members)]

    def _from_charges(self, priced: Round) -> None:
        # Many items that are stuck with whole packs take a joint solve long to find it hopeless.
        if self.is_small or (priced.excess <= 0).all() or not self._is_mostly_stuck(priced.mix):
            self._consider(priced.mix)
            self._reprice()

    def _is_mostly_stuck(self, mix: Mix) -> bool:
        return 2 * sum(bool(key_of(trial)[2]) for trial in mix.trials) > len(mix.trials)

    def _reprice(self) -> None:
        """A plan's own multipliers are the best charges for its choices."""
        for _ in range(2):
            if self.plan and not self._is_closed():
                before, repriced = self.plan, self.lagrangian.try_charges(self.plan.shadow_prices)
                if repriced and not self._is_closed():
                    self._consider(repriced.mix)
                if self.plan is before:
                    return

    def _from_higher_charges(self) -> None:
        """At a kink the items' choices overshoot the limits; a little more holds them back."""
        lagrangian = self.lagrangian
        assert lagrangian.best is not None
        charges, floor = lagrangian.best.charges, 1e-2 * lagrangian.size / lagrangian.magnitudes
        for raise_by in (1e-3, 1e-2, 0.05, 0.3, 2, 30):
            if not self.is_small and lagrangian.feasible_rounds:
                break
            priced = lagrangian.try_charges(charges + raise_by * (charges + floor))
            if priced and (priced.excess <= 0).all():
                break
        feasible = lagrangian.feasible_rounds
        for priced in [each for each in feasible if each.mix.is_settled][:1] or feasible[:1]:
            if self.is_small or not priced.mix.is_settled:
                self._consider(priced.mix)

    def _from_known_policies(self, priced: Round, options: list[list[Trial]]) -> None:
        lagrangian = self.lagrangian
        knapsack = Knapsack(lagrangian)
        feasible = [each for each in lagrangian.feasible_rounds if each.mix.is_settled][:1]
        nearest = sorted(lagrangian.rounds, key=lambda each: -each.value)
        for each in (*nearest[: None if self.is_small else 4], *feasible):
            knapsack.add_mix(each.mix)
        if self.plan:
            knapsack.add_mix(self.plan.mix)
        knapsack.add(
            Policy(place, trial)
            for place, trials in enumerate(options)
            for trial in trials * (place not in lagrangian.supplied)
        )
        lagrangian.set_charges(priced.charges)
        if lagrangian.suppliers:
            slack = max(self.plan.net_cost - priced.value, 0) if self.plan else lagrangian.size
            knapsack.add(other_deliveries(priced, slack, widely=self.is_small))
        gap = (CLEARLY if self.is_small else PROVED / 10) * abs(priced.value)
        for leeway in _LEEWAYS if self.is_small else _LEEWAYS[:1]:
            if mix := knapsack.best_mix(priced.charges, gap, leeway):
                self._consider(mix)
        # A cycle that is second best as it stands may be the best once it can stretch.
        for _ in range(_OTHER_CYCLES if self.is_small and lagrangian.suppliers else 0):
            if not (mix := knapsack.best_mix(priced.charges, gap, _LEEWAYS[2])):
                break
            self._consider(mix)
            knapsack.drop_cycles(mix)
        if feasible and (self.plan is None or feasible[0].net_cost < self.plan.net_cost):
            self._consider(feasible[0].mix)

    def _from_runners_up(self, priced: Round, options: list[list[Trial]]) -> None:
        """Only choices that lose less than the gap at the best charges can improve the plan."""
        unknown = 0.0
        if self.is_small and not self._is_closed():
            self.lagrangian.set_charges(priced.charges)
            unknown = widen(priced.searches, priced.mix.trials, self._slack(priced))
            options = options_of(priced.searches, priced.mix.trials, 0, options)
            self._from_known_policies(priced, options)
        rigid = rigid_among(self.lagrangian.items, options)
        tries = max(8, min(300, 2000 // len(options)))
        for looked_at, (loss, trials) in enumerate(by_rising_loss(options)):
            if loss >= self._slack(priced):
                break
            if tries < 0 or looked_at * len(options) > _MOST_LOOKS:
                return
            mix = priced.mix._replace(trials=trials)
            if not rigid.issuperset(trials):
                tries -= 1
                self._consider(mix)
            elif self._is_better_as_it_stands(mix):
                self._consider(mix)
        self.is_exhausted, self.is_proved = True, unknown >= self._slack(priced)

    def _slack(self, priced: Round) -> float:
        return self.plan.net_cost - priced.bound if self.plan else math.inf

    def _is_better_as_it_stands(self, mix: Mix) -> bool:
        lagrangian = self.lagrangian
        plan = plan_of(lagrangian, mix, lagrangian.amounts, np.zeros(len(lagrangian.limits)))
        return plan is not None and (self.plan is None or plan.net_cost < self.plan.net_cost)
