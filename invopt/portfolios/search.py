"""Solves portfolios: price the shared limits, polish jointly, then try the runners-up."""

from __future__ import annotations

import heapq
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from invopt.engines.status import State
from invopt.errors import some_of
from invopt.modelling.structure import Structure
from invopt.numerics import CLEARLY, NOISE
from invopt.portfolios.joint_nlp import Plan, marginal_prices, polish
from invopt.portfolios.lagrangian import Lagrangian, Round
from invopt.problems.instance import model_of
from invopt.problems.portfolio import Portfolio, limits_of
from invopt.problems.result import PortfolioResult, Result
from invopt.problems.shared_limits import SharedLimit
from invopt.simulation.check import confirm, needs_simulator
from invopt.solving.cycle_search import Search, fractional_packs, packs_of
from invopt.solving.local_solves import explore
from invopt.solving.results import blank_result, candidates, result_of_search, result_of_trial
from invopt.solving.solve import SOLVER_LOCK, price_current_policies, solve_all
from invopt.solving.trials import Task, Trial, prepare

FEW_ITEMS = 30
"""Up to this many items are always simulated, and searched until the gap is closed."""
_CLOSED, _SMALL_GAP = 1e-8, 1e-4


def solve_portfolio(portfolio: Portfolio, *, verify: bool) -> PortfolioResult:
    """The result, whatever its status."""
    is_priced = any(model_of(item)[0].is_priced for item in portfolio.items)
    result = PortfolioResult(
        portfolio.name, "optimal", sense="maximize" if is_priced else "minimize"
    )
    result.warnings += portfolio.notes
    result.time_unit, result.currency = portfolio.time_unit, portfolio.currency
    simulate = verify or len(portfolio.items) <= FEW_ITEMS
    if limits_of(portfolio):
        with SOLVER_LOCK:
            net_bound = _Linked(portfolio, result).solve()
            for item in result.items:
                if item.status == "optimal" and (simulate or needs_simulator(item)):
                    confirm(item)
            price_current_policies(result.items)
    else:
        result.items, net_bound = solve_all(portfolio.items, simulate=simulate), None

    lacking = [
        (place, item) for place, item in enumerate(result.items, 1) if item.status != "optimal"
    ]
    if result.status == "optimal" and lacking:
        result.status = lacking[0][1].status
        result.message = " ".join(some_of([_about(*pair) for pair in lacking], 3))
    if result.status == "optimal":
        sign = 1 if is_priced else -1
        profit = sum(item.values["profit_rate"] for item in result.items)
        result.objective = sign * profit
        _add_bound(result, sign, profit, profit if net_bound is None else -net_bound)
    return result


def _add_bound(result: PortfolioResult, sign: int, profit: float, most: float) -> None:
    """`most` is the profit that no plan should beat. Within rounding, the two are the same."""
    gross = sum(abs(i.values["cost_rate"]) + i.values["revenue_rate"] for i in result.items)
    if most >= profit - CLEARLY * gross:
        result.bound = sign * (profit if most < profit else most)
    else:
        result.warnings.append(
            f"This plan beats its own bound of {sign * most:.10g}, which is therefore withheld. "
            "The search missed some item's best policy, so a better plan may exist. Please report "
            "this as a fault of invopt."
        )


def _about(place: int, item: Result) -> str:
    return f"Item {place}{f' ({item.name})' if item.name else ''}: {item.message}"


def _priced_out(away: Sequence[tuple[int, Search]], priced: Round) -> str:
    if not priced.charges.any():
        reasons = [_about(place, result_of_search(search)) for place, search in away]
        return " ".join(some_of(reasons, 3))
    names = [search.item.instance.name or f"item {place}" for place, search in away]
    listed = ", ".join(names[:10]) + f" and {len(names) - 10} more" * (len(names) > 10)
    return (
        "Charged for their share of the limits, these items have no optimum, and may not be worth "
        f"stocking: {listed}. Leave them out, or give them max_cycle_length "
        "and max_price."
    )


def _usage(limits: Sequence[SharedLimit], trial: Trial) -> dict[str, float]:
    """By name, and with the sign that the user wrote: "sum(x) >= 5" is kept as "-sum(x) <= -5"."""
    amounts = zip(limits, trial.usage().tolist(), strict=True)
    return {
        limit.name: math.copysign(1, limit.usage[0][0]) * used
        for limit, used in amounts
        if limit.usage
    }


def _key(trial: Trial) -> tuple[Any, ...]:
    """What tells one discrete choice from another."""
    others = tuple(pin for pin in trial.pins if not pin[0].startswith("packs["))
    return trial.case.name, others, tuple(round(packs) for _, packs in packs_of(trial))


class _Linked:
    def __init__(self, portfolio: Portfolio, result: PortfolioResult) -> None:
        self.portfolio, self.result, self.limits = portfolio, result, limits_of(portfolio)
        self.plan: Plan | None = None
        self.polished: set[int] = set()
        self.is_exhausted = False

        @cache
        def priced(structure: Structure) -> Structure:
            return replace(structure, usages=tuple(limit.usage for limit in self.limits))

        structures = [priced(model_of(item)[0]) for item in portfolio.items]
        self.lagrangian = Lagrangian(prepare(portfolio.items, structures), self.limits)

    def solve(self) -> float | None:
        """Fill in the result, and return the bound on the net cost."""
        lagrangian = self.lagrangian
        if lagrangian.best is None:
            self.result.items = solve_all(self.portfolio.items, simulate=False)
            if all(item.status == "optimal" for item in self.result.items):
                self._fail(
                    "failed", "A shared constraint has no value for some item. Check its data."
                )
            return None
        for tolerance in (1e-3, CLEARLY):  # Rough charges are often enough.
            lagrangian.ascend(tolerance)
            if lagrangian.is_hopeless:
                self._fail("infeasible", self._conflict(lagrangian.best))
                return None
            self._consider(lagrangian.best.plan)
            for _ in range(2):  # A plan's own multipliers are the best charges for its choices.
                if self.plan and not self._is_closed():
                    repriced = lagrangian.try_charges(self.plan.shadow_prices)
                    if repriced and not self._is_closed():
                        self._consider(repriced.plan)
            if self._is_closed():
                break
        else:
            self._from_higher_charges()
            self._from_runners_up(lagrangian.best)
        self._report(lagrangian.best)
        return lagrangian.best.bound

    @property
    def _gap(self) -> float:
        assert self.lagrangian.best is not None
        return self.plan.net_cost - self.lagrangian.best.bound if self.plan else np.inf

    def _is_closed(self) -> bool:
        share = _CLOSED if len(self.lagrangian.items) <= FEW_ITEMS else _SMALL_GAP / 10
        return bool(
            self.plan and self._gap <= share * max(abs(self.plan.net_cost), self.lagrangian.size)
        )

    def _consider(self, choices: Sequence[Trial]) -> None:
        if any(trial.state is State.RUNAWAY for trial in choices) and len(choices) > FEW_ITEMS:
            return
        if (key := hash(tuple(map(_key, choices)))) not in self.polished:
            self.polished.add(key)
            plan = polish(self.lagrangian, choices, self.lagrangian.amounts)
            if plan and (self.plan is None or plan.net_cost < self.plan.net_cost):
                self.plan = plan

    def _from_higher_charges(self) -> None:
        """At a kink the items' choices overshoot the limits; a little more holds them back."""
        lagrangian = self.lagrangian
        assert lagrangian.best is not None
        charges, floor = lagrangian.best.charges, 1e-2 * lagrangian.size / lagrangian.magnitudes
        for raise_by in (1e-3, 1e-2, 0.05, 0.3, 2):
            priced = lagrangian.try_charges(charges + raise_by * (charges + floor))
            if priced and (priced.excess <= 0).all():
                break
        if lagrangian.best_feasible:
            self._consider(lagrangian.best_feasible.plan)

    def _from_runners_up(self, priced: Round) -> None:
        """Only choices that lose less than the gap at the best charges can improve the plan."""
        count = len(priced.plan)
        if not all(search.winner for search in priced.searches):
            return
        if count > FEW_ITEMS and self.plan and self._gap <= _SMALL_GAP * abs(self.plan.net_cost):
            return
        self.lagrangian.set_charges(priced.charges)
        options = [
            _options(search, chosen, more_packs=count <= FEW_ITEMS)
            for search, chosen in zip(priced.searches, priced.plan, strict=True)
        ]
        tries = max(8, min(300, 2000 // count))
        for loss, choices in _by_rising_loss(options):
            if self.plan and priced.bound + loss >= self.plan.net_cost:
                break
            if (tries := tries - 1) < 0:
                return
            self._consider(choices)
        self.is_exhausted = True

    def _report(self, priced: Round) -> None:
        if self.plan is None:
            if away := [(p, s) for p, s in enumerate(priced.searches, 1) if s.winner is None]:
                self._fail("unbounded", _priced_out(away, priced))
            elif self.is_exhausted:
                self._fail(
                    "infeasible", "No mix of the items' discrete choices meets the shared limits."
                )
            else:
                self._fail(
                    "failed", "No plan within the shared limits was found. Relax them a little."
                )
            return
        for search, trial in zip(priced.searches, self.plan.trials, strict=True):
            search.trials.append(trial)
            search.winner = trial
            item = result_of_trial(search.item, trial)
            item.candidates = candidates(search)
            item.usage = _usage(self.limits, trial)
            self.result.items.append(item)
        prices = marginal_prices(self.lagrangian, self.plan)
        for limit, slack, price in zip(self.limits, self.plan.slack, prices, strict=True):
            entry = self.result.constraints.setdefault(
                limit.name, {"slack": np.inf, "shadow_price": 0}
            )
            entry["slack"] = min(entry["slack"], float(slack))
            entry["shadow_price"] += abs(float(price))
        if not self.is_exhausted and self._gap > _SMALL_GAP * abs(self.plan.net_cost):
            self.result.warnings.append(
                "There are too many mixes of the items' discrete choices to try them all. "
                f"Another may be better by up to {self._gap:.4g}."
            )

    def _conflict(self, priced: Round) -> str:
        weights = np.abs(priced.charges) * self.lagrangian.magnitudes
        involved = np.flatnonzero(weights > 1e-3 * weights.max())
        names = list(dict.fromkeys(self.limits[k].name for k in involved))
        stated = " and ".join(f"{name} ({self.portfolio.constraints[name]})" for name in names)
        excess = float(priced.charges @ priced.excess)
        moves = [
            f"{self.limits[k].name} by {excess / abs(priced.charges[k]):.6g}" for k in involved
        ]
        return (
            f"No plan meets {stated} and the items' own constraints. Relax {', or '.join(moves)}."
        )

    def _fail(self, status: Any, message: str) -> None:
        self.result.status, self.result.message = status, message
        note = "The portfolio has no optimum."
        self.result.items = [blank_result(item, status, note) for item in self.lagrangian.items]


def _options(search: Search, chosen: Trial, *, more_packs: bool) -> list[Trial]:
    """The best trial of each of an item's discrete choices, the chosen one first."""
    trials = [t for t in search.trials if t.state in (State.OPTIMUM, State.PASSED, State.BRANCHED)]
    if more_packs and len(packs := packs_of(chosen)) == 1:
        name, near = packs[0][0], round(packs[0][1])
        tasks = [
            Task(search.item, t.case, t.compiled.level, (*t.pins, (name, count, count)), t)
            for t in {_key(trial)[:2]: trial for trial in trials}.values()
            for count in range(max(near - 6, 1), near + 7)
        ]
        trials += [t for found in explore(tasks) for t in found if t.state is State.OPTIMUM]
    best = {_key(chosen): chosen}
    for trial in sorted(trials, key=lambda trial: trial.value):
        if not fractional_packs(trial) and trial.value >= chosen.value - NOISE * chosen.size:
            best.setdefault(_key(trial), trial)
    return list(best.values())


def _by_rising_loss(options: Sequence[Sequence[Trial]]) -> Iterator[tuple[float, list[Trial]]]:
    """Every mix of the items' options, from the one that loses least against the first of each."""
    flexible = [place for place, each in enumerate(options) if len(each) > 1]
    heap: list[tuple[float, tuple[int, ...]]] = [(0.0, ())]
    while heap:
        loss, demotions = heapq.heappop(heap)
        ranks = [0] * len(options)
        for place in demotions:
            ranks[place] += 1
        yield loss, [each[rank] for each, rank in zip(options, ranks, strict=True)]
        for place in flexible:
            each, rank = options[place], ranks[place]
            if rank + 1 < len(each) and place >= max(demotions, default=0):
                extra = each[rank + 1].value - each[rank].value
                heapq.heappush(heap, (loss + extra, (*demotions, place)))
