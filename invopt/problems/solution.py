"""What a method has found, and the one place where that becomes a result.

A method minimises net cost, which is cost less revenue. The result has the user's sense and sign,
the price of the waste, and the labels.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from invopt.numerics import PROVED
from invopt.problems.instance import Instance, labels_of, model_of
from invopt.problems.portfolio import Portfolio
from invopt.problems.result import PortfolioResult, Result, Status

_LINES_OF_BUYING = ("purchasing", "production")


@dataclass(slots=True)
class Solution:
    """One item's policy, or why it has none. A field that `Result` also has means the same."""

    status: Status
    message: str = ""
    warnings: list[str] = field(default_factory=list)
    case: str | None = None
    values: dict[str, float] = field(default_factory=dict)
    costs: dict[str, float] = field(default_factory=dict)
    slacks: dict[str, float] = field(default_factory=dict)
    shadow_prices: Mapping[str, float] | None = None
    """None if the method has none."""
    schedule: list[dict[str, Any]] = field(default_factory=list)
    check: dict[str, Any] = field(default_factory=dict)
    conflict: dict[str, float | None] = field(default_factory=dict)
    intervals: dict[str, list[float]] = field(default_factory=dict)
    delivery: dict[str, Any] = field(default_factory=dict)
    spoiled_units: float = 0
    spoiled_share: float = 0
    """The share of the cost of buying or making that went on spoiled units."""
    paid_waste: float = 0
    """The cost of spoiled units that were paid for before the plan, and so are in no line."""
    least_net_cost: float | None = None
    """A bound on every policy, if the method gives one. An optimal solution is proved by it."""


@dataclass(slots=True)
class JointSolution:
    """The policies of a portfolio's items, or why there are none."""

    status: Status = "optimal"
    message: str = ""
    warnings: list[str] = field(default_factory=list)
    items: list[Result] = field(default_factory=list)
    constraints: dict[str, dict[str, Any]] = field(default_factory=dict)
    suppliers: dict[str, dict[str, Any]] = field(default_factory=dict)
    net_cost: float | None = None
    least_net_cost: float = -math.inf
    """The search's own bound."""
    proved_net_cost: float | None = None
    """If a proof was asked for, the bound that rests on proved items."""


def to_result(instance: Instance, solution: Solution) -> Result:
    time_unit, currency = labels_of(instance)
    sign = sign_of(instance)
    result = Result(
        instance.name,
        instance.formulation,
        solution.status,
        solution.message,
        solution.warnings,
        sense=_sense(sign),
        objective=solution.values.get("objective"),
        case=solution.case,
        values=solution.values,
        costs=solution.costs,
        constraints=constraints_of(solution.slacks, solution.shadow_prices),
        schedule=solution.schedule,
        check=solution.check,
        conflict=solution.conflict,
        instance=instance,
        time_unit=time_unit,
        currency=currency,
        waste=_waste(solution),
        delivery=solution.delivery,
        intervals=solution.intervals,
    )
    if solution.least_net_cost is not None:
        status = "proved" if solution.status == "optimal" else "open"
        result.proof = {"status": status, "bound": sign * solution.least_net_cost}
    return result


def to_portfolio_result(portfolio: Portfolio, solution: JointSolution) -> PortfolioResult:
    sign = joint_sign_of(portfolio)
    result = PortfolioResult(
        portfolio.name,
        solution.status,
        solution.message,
        [*portfolio.notes, *solution.warnings],
        sense=_sense(sign),
        constraints=solution.constraints,
        items=solution.items,
        time_unit=portfolio.time_unit,
        currency=portfolio.currency,
        suppliers=solution.suppliers,
    )
    if solution.net_cost is None:
        return result
    result.objective = sign * solution.net_cost
    if solution.least_net_cost > -math.inf:
        result.bound = sign * solution.least_net_cost
    if solution.proved_net_cost is not None:
        result.proof = {"status": "open", "bound": None}
        gap = solution.net_cost - solution.proved_net_cost
        if 0 <= gap < math.inf:
            result.bound = result.proof["bound"] = sign * solution.proved_net_cost
            result.proof["status"] = "proved" if gap <= PROVED * abs(result.objective) else "open"
    return result


def sign_of(instance: Instance) -> int:
    """Its objective over its net cost: −1 for a profit, and 1 for a cost."""
    return -1 if model_of(instance)[0].is_priced or "price" in instance.parameters else 1


def joint_sign_of(portfolio: Portfolio) -> int:
    """One item with a price makes the whole a profit."""
    return min(map(sign_of, portfolio.items), default=1)


def _sense(sign: int) -> str:
    return "maximize" if sign < 0 else "minimize"


def constraints_of(
    slacks: Mapping[str, float], shadow_prices: Mapping[str, float] | None = None
) -> dict[str, dict[str, Any]]:
    return {
        name: {
            "slack": slack,
            "shadow_price": None if shadow_prices is None else shadow_prices.get(name, 0.0),
        }
        for name, slack in slacks.items()
    }


def _waste(solution: Solution) -> dict[str, Any]:
    """The spoiled units cost what was paid to buy or make them, plus their disposal."""
    if not solution.spoiled_units:
        return {}
    costs, share = solution.costs, solution.spoiled_share
    within = {line: share * costs[line] for line in _LINES_OF_BUYING if share and line in costs}
    if "spoilage" in costs:
        within["spoilage"] = costs["spoilage"]
    paid = float(solution.paid_waste)
    waste = {"units": solution.spoiled_units, "cost": sum(within.values(), paid), "within": within}
    return waste | {"paid_already": paid} if paid else waste
