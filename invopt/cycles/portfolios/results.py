"""Puts a portfolio's plan, or the reason why it has none, into its results."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from invopt.cycles.nlp.trials import Item, Trial
from invopt.cycles.portfolios.heuristic import LagrangianHeuristic
from invopt.cycles.portfolios.joint_nlp import PortfolioPlan, marginal_prices
from invopt.cycles.portfolios.joint_replenishment import BaseCycleSearch
from invopt.cycles.portfolios.lagrangian import DualRound, Mix
from invopt.cycles.results import candidates, result_of_search, result_of_trial
from invopt.cycles.search import Search
from invopt.cycles.simulation.check import confirm, needs_simulator
from invopt.cycles.solve import price_current_policies, solve_cycles
from invopt.cycles.verdicts import why_not_stocked
from invopt.engines.status import Termination
from invopt.errors import first_few, some_of
from invopt.numerics import CLEARLY, PROVED
from invopt.problems.portfolio import Portfolio
from invopt.problems.result import Result, Status
from invopt.problems.shared_limits import SharedLimit
from invopt.problems.solution import JointSolution, Solution, joint_sign_of, to_result

_INVOLVED = 1e-3
"""A limit is part of a conflict if its scaled multiplier is above this share of the largest."""


def report_linked(
    portfolio: Portfolio, places: list[int], search: LagrangianHeuristic, *, simulate: bool
) -> JointSolution:
    """The solution for the linked items, which stand at these places in the portfolio."""
    report, best = _LinkedReport(portfolio, places, search), search.relaxation.best
    if best is None:
        return report.without_policies()
    if search.plan is None:
        return report.without_plan(best)
    return report.with_plan(search.plan, best, simulate=simulate)


def add_totals(
    portfolio: Portfolio, joint: JointSolution, gap: float, *, has_untried_mixes: bool
) -> None:
    """Give a solution with all its items a net cost and a bound, or else an item's failure."""
    if joint.status != "optimal":
        return
    if failed := [(p, item) for p, item in enumerate(joint.items) if item.status != "optimal"]:
        joint.status, joint.suppliers = failed[0][1].status, {}
        joint.message = _some_reasons([_about(place, item) for place, item in failed])
        return
    profit = sum(item.values["profit_rate"] for item in joint.items)
    profit -= sum(supplier["cost_rate"] for supplier in joint.suppliers.values())
    joint.net_cost = -profit
    _add_bound(joint, profit, profit + gap, joint_sign_of(portfolio))
    if has_untried_mixes and gap > PROVED * abs(profit):
        joint.warnings.append(
            "There are too many mixes of the items' discrete choices to try them all. "
            f"Another may be better by up to {gap:.4g}."
        )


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


class _LinkedReport:
    """The three ways in which a search can end: with a plan, without one, or without policies."""

    def __init__(
        self, portfolio: Portfolio, places: list[int], search: LagrangianHeuristic
    ) -> None:
        self._portfolio, self._places, self._search = portfolio, places, search
        self._relaxation = search.relaxation

    def with_plan(self, plan: PortfolioPlan, best: DualRound, *, simulate: bool) -> JointSolution:
        self._relaxation.set_multipliers(best.multipliers)
        results = [
            self._item_result(place, item, plan.mix, best.searches[place])
            for place, item in enumerate(self._relaxation.items_of(plan.mix))
        ]
        for result in results:
            if simulate or needs_simulator(result):
                confirm(result)
        price_current_policies(results)
        joint = JointSolution(
            items=results, constraints=self._limits(plan), suppliers=self._suppliers(plan.mix)
        )
        if (runaway := self._search.runaway) and runaway.net_cost < plan.net_cost:
            joint.warnings.append(
                "This is the best local optimum. It is better still to all but give up "
                f"{self._runaways_in(runaway.mix)}. Set optional = true to allow that."
            )
        return joint

    def _item_result(self, place: int, item: Item, mix: Mix, search: Search) -> Result:
        """`search` is the item's own, at the best multipliers."""
        trial, multiple = mix.trials[place], mix.multiples[place]
        result = result_of_trial(item, trial)
        if trial.case.is_stocked:
            result.warnings += search.warnings
        else:
            result.message = self._why_left_out(place, search, mix)
        if place in self._relaxation.supplier_numbers:
            result.delivery = {"supplier": item.instance.supplier, "every": multiple}
            if multiple and "order_multiple" in item.numbers:
                # Only with its cycle fixed may an item in packs have stock left over.
                result.instance = item.instance.changed(cycle_length=item.numbers["cycle_length"])
            search = Search(item)  # Its trials at other cycles are no candidates for this one.
        result.candidates = candidates(
            replace(search, trials=[*search.trials, trial], winner=trial)
        )
        result.usage = _usage(self._relaxation.limits, trial)
        return result

    def _why_left_out(self, place: int, search: Search, mix: Mix) -> str:
        relaxation = self._relaxation
        if search.winner and not search.winner.case.is_stocked:
            reason = why_not_stocked(search)
            if search.item.structure is not relaxation.items[place].structure:
                reason += " That is at its supplier's cycle."
            return reason
        if place not in relaxation.supplier_numbers:
            return "It is not stocked, because other items earn more with its share of the limits."
        if mix.cycles[relaxation.supplier_numbers[place]]:
            return "It is not stocked: it does not pay at any multiple of its supplier's cycle."
        return "It is not stocked, because its supplier's items do not pay for the deliveries."

    def _limits(self, plan: PortfolioPlan) -> dict[str, dict[str, float]]:
        """By name. A constraint with two sides is two limits under one name."""
        entries: dict[str, dict[str, float]] = {}
        prices = marginal_prices(self._relaxation, plan)
        for limit, slack, price in zip(self._relaxation.limits, plan.slack, prices, strict=True):
            entry = entries.setdefault(limit.name, {"slack": math.inf, "shadow_price": 0})
            entry["slack"] = min(entry["slack"], float(slack))
            entry["shadow_price"] += abs(float(price))
        return entries

    def _suppliers(self, mix: Mix) -> dict[str, dict[str, float]]:
        return {
            supplier.name: {
                "cycle_length": cycle,
                "orders_per_time": 1 / cycle if cycle else 0.0,
                "cost_rate": supplier.order_cost / cycle if cycle else 0.0,
            }
            for supplier, cycle in zip(
                self._relaxation.suppliers, map(float, mix.cycles), strict=True
            )
        }

    def without_plan(self, best: DualRound) -> JointSolution:
        """Every item has policies, but no mix of them was found that keeps the limits."""
        search = self._search
        if self._relaxation.is_dual_unbounded:
            return self._failure("infeasible", self._conflict(best))
        if best.mix.has_runaway and not best.multipliers.any():
            reasons = [
                _about(place, result_of_search(own))
                for place, own in zip(self._places, best.searches, strict=True)
                if own.winner is None
            ]
            return self._failure("unbounded", _some_reasons(reasons))
        mix = search.runaway.mix if search.runaway else best.mix
        if mix.has_runaway:
            return self._failure(
                "unbounded",
                "Charged for their share of the limits, these items have no optimum, and may not "
                f"be worth stocking: {self._runaways_in(mix)}. Set optional = true to let them "
                "be left out, or give them max_cycle_length and max_price.",
            )
        if search.is_exhausted and not self._relaxation.feasible_rounds:
            message = "No mix of the items' discrete choices meets the shared limits."
            return self._failure("infeasible", message)
        message = "No plan within the shared limits was found. Relax them a little."
        return self._failure("failed", message)

    def _conflict(self, best: DualRound) -> str:
        """The limits that cannot be met. Endless multipliers are a certificate: λ·excess > 0."""
        limits, multipliers = self._relaxation.limits, best.multipliers
        weights = np.abs(multipliers) * self._relaxation.magnitudes
        involved = np.flatnonzero(weights > _INVOLVED * weights.max()).tolist()
        names = list(dict.fromkeys(limits[k].name for k in involved))
        stated = " and ".join(f"{name} ({self._portfolio.constraints[name]})" for name in names)
        excess = float(multipliers @ best.excess)
        moves = [f"{limits[k].name} by {excess / abs(multipliers[k]):.6g}" for k in involved]
        return (
            f"No plan meets {stated} and the items' own constraints. Relax {', or '.join(moves)}."
        )

    def without_policies(self) -> JointSolution:
        """Some item or supplier has no policy, whatever the shared limits."""
        if suppliers := self._relaxation.without_plan:
            reasons = list(map(self._why_no_base_cycle, suppliers))
            return self._failure("infeasible", _some_reasons(reasons))
        results = solve_cycles([item.instance for item in self._relaxation.items], simulate=False)
        if any(item.status != "optimal" for item in results):
            return JointSolution(items=results)
        message = "A shared constraint has no value for some item. Check its data."
        return self._failure("failed", message)

    def _why_no_base_cycle(self, search: BaseCycleSearch) -> str:
        lacking = [m.member for m in search.joining if not (m.feasible_curves or m.idle)]
        results = solve_cycles([member.alone.instance for member in lacking], simulate=False)
        if reasons := [
            _about(self._places[member.place], result)
            for member, result in zip(lacking, results, strict=True)
            if result.status != "optimal"
        ]:
            return _some_reasons(reasons)
        return (
            f'No cycle of the supplier "{search.supplier.name}" from {search.low:.3g} up has a '
            "multiple that suits each of its items. Relax their cycle_length, cycle_multiple or "
            "limits, or give some no supplier."
        )

    def _runaways_in(self, mix: Mix) -> str:
        """The names of the first few items that run away."""
        names = [
            self._portfolio.items[place].name or f"item {place + 1}"
            for place, trial in zip(self._places, mix.trials, strict=True)
            if trial.state is Termination.UNBOUNDED
        ]
        return first_few(names)

    def _failure(self, status: Status, message: str) -> JointSolution:
        results = [
            to_result(item.instance, Solution(status, "The portfolio has no optimum."))
            for item in self._relaxation.items
        ]
        return JointSolution(status, message, items=results)


def _about(place: int, item: Result) -> str:
    """An item's message, after its number and its name."""
    name = f" ({item.name})" if item.name else ""
    return f"Item {place + 1}{name}: {item.message}"


def _some_reasons(reasons: list[str]) -> str:
    return " ".join(some_of(reasons, 3))


def _usage(limits: Sequence[SharedLimit], trial: Trial) -> dict[str, float]:
    """By name, and with the sign that the user wrote: "sum(x) >= 5" is kept as "-sum(x) <= -5"."""
    amounts = zip(limits, trial.usage().tolist(), strict=True)
    return {
        limit.name: math.copysign(1, limit.usage[0][0]) * used
        for limit, used in amounts
        if limit.usage
    }
