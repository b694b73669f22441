"""Checks the parameters and constraints of an item whose demand is uncertain."""

from __future__ import annotations

import ast
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from invopt.modelling.expressions import parse
from invopt.modelling.structure import Rule
from invopt.modelling.vocabulary import BY_PERIOD, OF_DATED_PLAN
from invopt.problems.dated import is_uncertain

LONG_RUN = tuple(name for name in OF_DATED_PLAN if name.endswith(("_rate", "_fraction", "_time")))
LONG_RUN += ("average_stock",)
"""The quantities that have a long-run average, which a constraint may limit."""
_CAPPED = ("order_quantity", "peak_stock")
_LONGEST_LEAD_TIME = 400


def uncertain_faults(given: Mapping[str, Any], rules: Sequence[Rule]) -> Iterator[str]:
    if given.get("random_seed", 0) % 1:
        yield f"random_seed: {given['random_seed']:g} is not a whole number. Give one."
    if not is_uncertain(given):
        return
    kind = given.get("demand_distribution", "normal")
    if kind != "poisson" and "demand_sd" not in given:
        yield f'demand_sd is missing. A {kind} demand needs it; only "poisson" does not.'
    if "order_quantity" in given:
        yield "order_quantity: a given plan is priced for a known demand. Leave demand_sd out."
    if given.get("lead_time", 0) > _LONGEST_LEAD_TIME:
        yield f"lead_time: it is over {_LONGEST_LEAD_TIME} periods. Take a longer time_unit."
    if given.get("min_fill_rate", 0) >= 1 or given.get("max_lost_fraction", 1) <= 0:
        name = "min_fill_rate" if given.get("min_fill_rate", 0) >= 1 else "max_lost_fraction"
        cause = "no stock serves all of an uncertain demand"
        cause = "a share cannot be above 1" if given[name] > 1 else cause
        yield f"{name}: {cause}. Give a fill rate like 0.98."
    for rule in rules:
        if not (is_long_run(rule) or _is_cap(rule)):
            place = rule.name if rule.name in given else f'constraint "{rule.name}"'
            yield (
                f"{place}: it cannot be kept to when demand is uncertain. Give max_order_quantity, "
                f"max_peak_stock, or a plain <= or >= on these averages: {', '.join(LONG_RUN)}."
            )
    has_target = any(
        name in ("fill_rate", "lost_fraction")
        for rule in filter(is_long_run, rules)
        for name in parse(str(rule.statement)).names
    )
    if not (has_target or given.get("price") or given.get("lost_sale_cost")):
        yield (
            "an uncertain demand cannot all be served, and nothing says what a lost sale costs. "
            "Give price, lost_sale_cost or min_fill_rate."
        )


def is_long_run(rule: Rule) -> bool:
    if callable(rule.statement):
        return False
    statement = parse(rule.statement)
    named = set(statement.names) & {*BY_PERIOD, *OF_DATED_PLAN, "demand"}
    return named <= set(LONG_RUN) and not any(p.is_equality for p in statement.comparisons)


def _is_cap(rule: Rule) -> bool:
    """Whether it is like "peak_stock <= 400", with one number or name on the right."""
    return isinstance(rule.statement, str) and all(
        getattr(part.left, "id", "") in _CAPPED
        and isinstance(part.right, ast.Constant | ast.Name)
        and getattr(part.right, "id", "") not in (*BY_PERIOD, *OF_DATED_PLAN, "demand")
        and not part.is_equality
        for part in parse(rule.statement).comparisons
    )
