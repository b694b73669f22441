"""Solves a portfolio: the items that a limit or a supplier links together, and the rest alone."""

from __future__ import annotations

import math
from typing import NamedTuple

from invopt.cycles.portfolios.heuristic import FEW_ITEMS, LagrangianHeuristic
from invopt.cycles.portfolios.results import add_totals, report_linked
from invopt.cycles.solve import SOLVER_LOCK, solve_cycles
from invopt.problems.idle_parameters import withdraw_for_shared
from invopt.problems.portfolio import Portfolio, limits_of
from invopt.problems.result import PortfolioResult, Result
from invopt.problems.solution import JointSolution, to_portfolio_result


class _Linked(NamedTuple):
    """What the search for the linked items found."""

    solution: JointSolution
    """With only their results as its items."""
    gap: float = 0.0
    has_untried_mixes: bool = False
    proved_net_cost: float = 0.0


def solve_portfolio(
    portfolio: Portfolio, *, verify: bool, prove: bool = False, time_limit: float | None = None
) -> PortfolioResult:
    """The result, whatever its status. The `time_limit` is for the proofs, shared out by item."""
    items, limits, fees = portfolio.items, limits_of(portfolio), _delivery_fees(portfolio)
    simulate = verify or len(items) <= FEW_ITEMS
    linked_places = [place for place, item in enumerate(items) if limits or item.supplier in fees]
    other_places = sorted(set(range(len(items))) - set(linked_places))

    def seconds_for(places: list[int]) -> float | None:
        return time_limit and time_limit * len(places) / len(items)

    others = solve_cycles(
        [items[place] for place in other_places],
        simulate=simulate,
        prove=prove,
        time_limit=seconds_for(other_places),
    )
    linked = _Linked(JointSolution())
    if linked_places:
        seconds = seconds_for(linked_places)
        linked = _solve_linked(portfolio, linked_places, seconds, simulate=simulate, prove=prove)

    joint = linked.solution
    results = dict(zip([*other_places, *linked_places], [*others, *joint.items], strict=True))
    joint.items = [results[place] for place in range(len(items))]
    withdraw_for_shared(joint.items, limits)
    add_totals(portfolio, joint, linked.gap, has_untried_mixes=linked.has_untried_mixes)
    if prove and joint.status == "optimal":
        joint.proved_net_cost = linked.proved_net_cost + sum(map(_proved_cost, others))
    return to_portfolio_result(portfolio, joint)


def _delivery_fees(portfolio: Portfolio) -> dict[str, float]:
    """By supplier. One that delivers for nothing does not link its items."""
    named = {item.supplier for item in portfolio.items}
    fees = {name: terms["order_cost"] for name, terms in portfolio.suppliers.items()}
    return {name: fee for name, fee in fees.items() if fee and name in named}


def _solve_linked(
    portfolio: Portfolio,
    places: list[int],
    time_limit: float | None,
    *,
    simulate: bool,
    prove: bool,
) -> _Linked:
    items, proof = [portfolio.items[place] for place in places], None
    with SOLVER_LOCK:
        search = LagrangianHeuristic(items, limits_of(portfolio), _delivery_fees(portfolio))
        search.run()
        if prove:
            from invopt.cycles.portfolios.proofs import prove_linked

            proof = prove_linked(search, time_limit)
        solution = report_linked(portfolio, places, search, simulate=simulate)
    if proof:
        for result, own in zip(solution.items, proof.items, strict=True):
            if result.has_plan:
                result.proof = own.proof
                result.warnings += own.warnings
    return _Linked(solution, search.gap, not search.is_proved, proof.bound if proof else -math.inf)


def _proved_cost(item: Result) -> float:
    """The proved lower bound on the net cost of an item that was solved alone."""
    if item.proof["status"] != "proved":
        return -math.inf
    bound = float(item.proof["bound"])
    return -bound if item.sense == "maximize" else bound
