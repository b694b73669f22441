"""Solves portfolios, and puts the plan, or the reason why there is none, into a result."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from invopt.cycles.nlp.trials import Item, Trial
from invopt.cycles.portfolios.base_cycle import BaseCycleSearch
from invopt.cycles.portfolios.joint_nlp import Plan, marginal_prices
from invopt.cycles.portfolios.lagrangian import Round
from invopt.cycles.portfolios.linked import FEW_ITEMS, LinkedSearch
from invopt.cycles.results import (
    candidates,
    result_of_search,
    result_of_trial,
    why_not_stocked,
)
from invopt.cycles.search import Search
from invopt.cycles.simulation.check import confirm, needs_simulator
from invopt.cycles.solve import SOLVER_LOCK, price_current_policies, solve_cycles
from invopt.engines.status import Termination
from invopt.errors import first_few, some_of
from invopt.numerics import CLEARLY, PROVED
from invopt.problems.idle_parameters import withdraw_for_shared
from invopt.problems.portfolio import Portfolio, limits_of
from invopt.problems.result import PortfolioResult, Result, Status
from invopt.problems.shared_limits import SharedLimit
from invopt.problems.solution import (
    JointSolution,
    Solution,
    sign_of,
    to_portfolio_result,
    to_result,
)

_NO_DELIVERIES = {"cycle_length": 0.0, "orders_per_time": 0.0, "cost_rate": 0.0}


def solve_portfolio(
    portfolio: Portfolio, *, verify: bool, prove: bool = False, time_limit: float | None = None
) -> PortfolioResult:
    """The result, whatever its status."""
    joint = JointSolution()
    simulate = verify or len(portfolio.items) <= FEW_ITEMS
    named = {item.supplier for item in portfolio.items}
    fees = {name: terms["order_cost"] for name, terms in portfolio.suppliers.items()}
    fees = {name: fee for name, fee in fees.items() if fee and name in named}
    limits, items = limits_of(portfolio), dict(enumerate(portfolio.items))
    linked = [place for place, item in items.items() if limits or item.supplier in fees]
    apart = sorted(items.keys() - set(linked))
    seconds = [time_limit and time_limit * len(each) / len(items) for each in (apart, linked)]
    alone = solve_cycles(
        [items[p] for p in apart], simulate=simulate, prove=prove, time_limit=seconds[0]
    )
    results, gap, proved_cost = dict(zip(apart, alone, strict=True)), 0.0, 0.0
    if linked:
        with SOLVER_LOCK:
            search = LinkedSearch([items[place] for place in linked], limits, fees)
            search.run()
            proved_cost, proofs = _proofs(search, seconds[1]) if prove else (0.0, [])
            report = _Report(portfolio, joint, search, linked)
            results |= zip(linked, report.items(simulate=simulate), strict=True)
        for place, (proof, warnings) in zip(linked, proofs, strict=False):
            if results[place].has_plan:
                results[place].proof = proof
                results[place].warnings += warnings
        gap = search.gap
    joint.items = [results[place] for place in items]
    withdraw_for_shared(joint.items, limits)

    lacking = [
        (place, item) for place, item in enumerate(joint.items, 1) if item.status != "optimal"
    ]
    if joint.status == "optimal" and lacking:
        joint.status, joint.suppliers = lacking[0][1].status, {}
        joint.message = " ".join(some_of([_about(*pair) for pair in lacking], 3))
    if joint.status == "optimal":
        profit = sum(item.values["profit_rate"] for item in joint.items)
        profit -= sum(supplier["cost_rate"] for supplier in joint.suppliers.values())
        joint.net_cost = -profit
        _add_bound(joint, profit, profit + gap, min(map(sign_of, portfolio.items)))
        if linked and gap > PROVED * abs(profit) and not search.is_proved:
            joint.warnings.append(
                "There are too many mixes of the items' discrete choices to try them all. "
                f"Another may be better by up to {gap:.4g}."
            )
        if prove:
            joint.proved_net_cost = proved_cost + sum(map(_proved_cost, alone))
    return to_portfolio_result(portfolio, joint)


def _proofs(search: LinkedSearch, time_limit: float | None) -> tuple[float, list[Any]]:
    from invopt.cycles.portfolios.proofs import prove_linked

    return prove_linked(search, time_limit)


def _proved_cost(item: Result) -> float:
    if item.proof["status"] != "proved":
        return -math.inf
    return float(item.proof["bound"]) * (-1 if item.sense == "maximize" else 1)


def _add_bound(joint: JointSolution, profit: float, most: float, sign: int) -> None:
    """`most` is the profit that no plan should beat. Within rounding, the two are the same."""
    gross = sum(abs(i.values["cost_rate"]) + i.values["revenue_rate"] for i in joint.items)
    if most >= profit - CLEARLY * gross:
        joint.least_net_cost = -max(profit, most)
    else:
        joint.warnings.append(
            f"This plan beats its own bound of {-sign * most:.10g}, which is therefore withheld. "
            "The search missed some item's best policy, so a better plan may exist. Please report "
            "this as a fault of invopt."
        )


def _about(place: int, item: Result) -> str:
    return f"Item {place}{f' ({item.name})' if item.name else ''}: {item.message}"


def _usage(limits: Sequence[SharedLimit], trial: Trial) -> dict[str, float]:
    """By name, and with the sign that the user wrote: "sum(x) >= 5" is kept as "-sum(x) <= -5"."""
    amounts = zip(limits, trial.usage().tolist(), strict=True)
    return {
        limit.name: math.copysign(1, limit.usage[0][0]) * used
        for limit, used in amounts
        if limit.usage
    }


class _Report:
    """`places` are where the linked items stand in the portfolio."""

    def __init__(
        self, portfolio: Portfolio, joint: JointSolution, search: LinkedSearch, places: list[int]
    ) -> None:
        self.portfolio, self.joint, self.search, self.places = portfolio, joint, search, places
        self.lagrangian, self.limits = search.lagrangian, limits_of(portfolio)

    def items(self, *, simulate: bool) -> list[Result]:
        """The linked items' results. What concerns them all goes into the portfolio's."""
        plan, priced = self.search.plan, self.lagrangian.best
        if priced is None:
            return self._without_policies()
        if plan is None:
            return self._fail(*self._without_plan(priced))
        self.lagrangian.set_charges(priced.charges)
        solved = self.lagrangian.items_of(plan.mix)
        results = [self._item(place, item, plan, priced) for place, item in enumerate(solved)]
        for result in results:
            if simulate or needs_simulator(result):
                confirm(result)
        price_current_policies(results)
        self._add_limits(plan)
        self._add_suppliers(plan)
        if (away := self.search.runaway) and away.net_cost < plan.net_cost:
            self.joint.warnings.append(
                "This is the best local optimum. It is better still to all but give up "
                f"{self._names(away.mix.trials)}. Set optional = true to allow that."
            )
        return results

    def _item(self, place: int, item: Item, plan: Plan, priced: Round) -> Result:
        trial, search = plan.mix.trials[place], priced.searches[place]
        result = result_of_trial(item, trial)
        if not trial.case.is_stocked:
            result.message = self._why_left_out(place, search, plan)
        else:
            result.warnings += search.warnings
        if place in self.lagrangian.supplied:
            result.delivery = {
                "supplier": item.instance.supplier,
                "every": plan.mix.multiples[place],
            }
            if plan.mix.multiples[place] and "order_multiple" in item.numbers:
                # Only with its cycle fixed may an item in packs have stock left over.
                result.instance = item.instance.changed(cycle_length=item.numbers["cycle_length"])
            search = Search(item)  # Its trials at other cycles are no candidates for this one.
        result.candidates = candidates(
            replace(search, trials=[*search.trials, trial], winner=trial)
        )
        result.usage = _usage(self.limits, trial)
        return result

    def _why_left_out(self, place: int, search: Search, plan: Plan) -> str:
        if search.winner and not search.winner.case.is_stocked:
            is_timed = search.item.structure is not self.lagrangian.items[place].structure
            return why_not_stocked(search) + " That is at its supplier's cycle." * is_timed
        if place not in self.lagrangian.supplied:
            return "It is not stocked, because other items earn more with its share of the limits."
        if plan.mix.cycles[self.lagrangian.supplied[place][0]]:
            return "It is not stocked: it does not pay at any multiple of its supplier's cycle."
        return "It is not stocked, because its supplier's items do not pay for the deliveries."

    def _add_limits(self, plan: Plan) -> None:
        prices = marginal_prices(self.lagrangian, plan)
        for limit, slack, price in zip(self.limits, plan.slack, prices, strict=True):
            entry = self.joint.constraints.setdefault(
                limit.name, {"slack": np.inf, "shadow_price": 0}
            )
            entry["slack"] = min(entry["slack"], float(slack))
            entry["shadow_price"] += abs(float(price))

    def _add_suppliers(self, plan: Plan) -> None:
        for supplier, cycle in zip(self.lagrangian.suppliers, plan.mix.cycles, strict=True):
            entry = self.joint.suppliers[supplier.name] = dict(_NO_DELIVERIES)
            if cycle:
                entry["cycle_length"], entry["orders_per_time"] = float(cycle), 1 / float(cycle)
                entry["cost_rate"] = supplier.order_cost / float(cycle)

    def _without_policies(self) -> list[Result]:
        """Some item or supplier has no policy, whatever the shared limits."""
        items = self.lagrangian.items
        if stuck := self.lagrangian.without_plan:
            return self._fail("infeasible", " ".join(some_of(list(map(self._misfit, stuck)), 3)))
        results = solve_cycles([item.instance for item in items], simulate=False)
        if any(item.status != "optimal" for item in results):
            return results
        message = "A shared constraint has no value for some item. Check its data."
        return self._fail("failed", message)

    def _misfit(self, search: BaseCycleSearch) -> str:
        hopeless = [m.member for m in search.joining if not (m.usable or m.idle)]
        results = solve_cycles([member.alone.instance for member in hopeless], simulate=False)
        if reasons := [
            _about(self.places[member.place] + 1, result)
            for member, result in zip(hopeless, results, strict=True)
            if result.status != "optimal"
        ]:
            return " ".join(some_of(reasons, 3))
        return (
            f'No cycle of the supplier "{search.supplier.name}" from {search.low:.3g} up has a '
            "multiple that suits each of its items. Relax their cycle_length, cycle_multiple or "
            "limits, or give some no supplier."
        )

    def _without_plan(self, priced: Round) -> tuple[Status, str]:
        if self.lagrangian.is_hopeless:
            return "infeasible", self._conflict(priced)
        away = self.search.runaway.mix if self.search.runaway else priced.mix
        if not priced.mix.is_settled and not priced.charges.any():
            reasons = [
                _about(self.places[place] + 1, result_of_search(search))
                for place, search in enumerate(priced.searches)
                if search.winner is None
            ]
            return "unbounded", " ".join(some_of(reasons, 3))
        if not away.is_settled:
            return "unbounded", (
                "Charged for their share of the limits, these items have no optimum, and may not "
                f"be worth stocking: {self._names(away.trials)}. Set optional = true to let them "
                "be left out, or give them max_cycle_length and max_price."
            )
        if self.search.is_exhausted and not self.lagrangian.feasible_rounds:
            return "infeasible", "No mix of the items' discrete choices meets the shared limits."
        return "failed", "No plan within the shared limits was found. Relax them a little."

    def _names(self, trials: Sequence[Trial]) -> str:
        """Of the items that run away."""
        away = [
            p for p, t in zip(self.places, trials, strict=True) if t.state is Termination.UNBOUNDED
        ]
        return first_few([self.portfolio.items[p].name or f"item {p + 1}" for p in away])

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

    def _fail(self, status: Status, message: str) -> list[Result]:
        self.joint.status, self.joint.message = status, message
        note = "The portfolio has no optimum."
        return [to_result(item.instance, Solution(status, note)) for item in self.lagrangian.items]
