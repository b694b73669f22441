"""What a dated plan earns and costs, and how far from the best it can be."""

from __future__ import annotations

import math

from invopt.problems.result import Result
from invopt.reports.dated.plan import Plan
from invopt.reports.totals import CostLines, added_cost_lines
from invopt.reports.wording import counted, percent


def delivery_cost(plan: Plan) -> float:
    name = "cost_rate" if plan.is_uncertain else "cost"
    return sum(supplier[name] for supplier in plan.suppliers.values())


def cost_lines(plan: Plan) -> CostLines:
    """With the suppliers' charges. Over the horizon, or for a period if demand is uncertain."""
    lines = added_cost_lines((each.result for each in plan.products), as_rates=plan.is_uncertain)
    if fees := delivery_cost(plan):
        lines.others["deliveries"] = fees
    return lines


def accounts(plan: Plan) -> list[tuple[str, float]]:
    lines = cost_lines(plan).labelled(plan.terms)
    if any("purchasing" in each.result.waste.get("within", ()) for each in plan.products):
        # Otherwise a buyer would expect it to be the value of the orders.
        lines = [(name + ", without waste" * (name == "Purchasing"), cost) for name, cost in lines]
    cost = sum(cost for _, cost in lines)
    name = "revenue_rate" if plan.is_uncertain else "revenue"
    revenue = sum(each.result.values[name] for each in plan.products)
    earnings = [("Revenue", revenue), ("Profit", revenue - cost)]
    return [*lines, ("Total cost", cost), *earnings * (plan.terms.goal == "profit")]


def objective_in_words(plan: Plan) -> str:
    terms, count = plan.terms, len(plan.products)
    whose = f" of {count:,} items" * (count > 1)
    span = counted(f"{len(plan.moments):,}", plan.period_noun)
    total = f"{terms.figure('objective', plan.result.objective)} {terms.currency}".rstrip()
    return f"The {terms.goal}{whose} is {total} over {span}."


def bound_in_words(plan: Plan) -> str:
    result, terms = plan.result, plan.terms
    bound = result.proof.get("bound") if isinstance(result, Result) else result.bound
    if bound is None or result.objective is None or not math.isfinite(bound):
        return "There is no bound on how much better another plan could be."
    limit = f"{terms.figure('objective', bound)} {terms.currency}".rstrip()
    beyond = "earns more" if terms.goal == "profit" else "costs less"
    if result.status == "optimal":
        return f"No plan {beyond} than {limit}, so this one is optimal, to within 0.01 %."
    gap = abs(bound - result.objective)
    most = f"{terms.figure('objective', gap)} {terms.currency}".rstrip()
    most += f" ({percent(gap / abs(result.objective))})" if result.objective else ""
    return (
        f"No plan {beyond} than {limit}, so this one is within {most} of the best; "
        "a longer time limit may narrow that."
    )
