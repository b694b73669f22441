"""A group's status: whether a best rule exists, and whether this one keeps its limits."""

from __future__ import annotations

import math

from invopt.daily.plans.verdicts import SIMULATOR_DISAGREES, DailyVerdict
from invopt.daily.rules.bounds import Conflict, conflict_in
from invopt.daily.rules.groups import Group
from invopt.daily.rules.search import Found
from invopt.daily.rules.uncertain import UncertainItem
from invopt.errors import first_few
from invopt.numerics import NOISE
from invopt.problems.dated import LONG_RUN

TUNED = DailyVerdict("feasible", "The rule is tuned by simulation, so a better one may exist.")
_LIMITS_ON_STOCK = frozenset(
    [
        "average_stock",
        "spoiled_fraction",
        "stock",
        "spoiled",
        "peak_stock",
        "order_quantity",
        "order_value",
    ]
)


def verdict_before_search(group: Group) -> DailyVerdict | None:
    """None unless no best rule exists."""
    for place, item in enumerate(group.items):
        named = {
            name
            for limit, members in group.limits
            if place in members
            and not (limit.linear and any((w < 0).any() for w in limit.linear.weights.values()))
            for name in limit.names
        }
        if item.variances.any() and named.isdisjoint(_LIMITS_ON_STOCK) and _unsold_cost(item) <= 0:
            return DailyVerdict(
                "unbounded",
                f"{_whose(group, place)}There is no best rule: stock that is not sold costs "
                "nothing, so more is always better. Give a holding_cost, or a shelf_life and a "
                "unit_cost above the salvage_value.",
            )
    return None


def _unsold_cost(item: UncertainItem) -> float:
    """Of a unit that is never sold."""
    cost, life = item.usual("holding_cost"), min(item.shelf_life, item.season_end + 1)
    if life < math.inf or item.decays:
        nights = min(life - 1, 1 / (1 - item.survival.min() + NOISE))
        return float(cost * nights + item.least_unit_cost + item.disposal.min())
    return cost


def verdict_on(found: Found) -> DailyVerdict:
    if found.is_contradicted:
        return DailyVerdict("failed", SIMULATOR_DISAGREES)
    if found.measured.broken and not found.is_lasting:
        return _why_broken(found)
    if found.is_proved:
        return DailyVerdict("optimal")
    if found.rule.exact:
        return DailyVerdict(
            "feasible",
            "The exact rule does not cover today's lots, so today's order is found by simulation.",
        )
    return TUNED


def _why_broken(found: Found) -> DailyVerdict:
    """An item's own limits are tried first, as that is quick and names the item."""
    group, broken = found.rule.group, found.measured.broken
    spans = [range(place, place + 1) for place, _ in broken if place is not None]
    if group.dated.limits:
        spans.append(range(len(group.items)))
    for places in dict.fromkeys(spans):
        if conflict := conflict_in(group, places):
            whose = _whose(group, places[0]) if len(places) == 1 else ""
            return DailyVerdict("infeasible", whose + _in_words(conflict), conflict.names)

    place, _ = broken[0]
    limits = [limit for limit, members in group.limits if place is None or place in members]
    named = _quoted(list(dict.fromkeys(limit.name for limit in limits)))
    message = f"No rule was found that keeps {named}, though none is ruled out."
    if place is not None:
        figures, names = found.measured.items[place], set().union(*(e.names for e in limits))
        if reached := [f"{name} {figures[name]:.4g}" for name in sorted(names & set(LONG_RUN))]:
            message += f" The nearest has {', '.join(reached)}."
        message = _whose(group, place) + message
    if any(e.is_cap and "peak_stock" in e.names for e in limits) and any(
        i.lead_time for i in group.items
    ):
        message += " A cap on peak_stock counts on no sales during the lead time."
    return DailyVerdict("failed", f"{message} Relax a limit.")


def _in_words(conflict: Conflict) -> str:
    names = conflict.names
    message = f"No rule keeps {_quoted(names)}{' together' if len(names) > 1 else ''}"
    terms = "these delivery days and this shelf life"
    if conflict.most_fill_rate is not None:
        others = "the other limits, " if len(names) > 1 else ""
        most = f"{100 * conflict.most_fill_rate:.4g} %"
        message += f": with {others}{terms}, at most {most} of the demand can be served"
    else:
        message += f", with this demand, {terms}"
    return f"{message}. Relax {'one of them' if len(names) > 1 else 'it'}."


def _quoted(names: list[str]) -> str:
    return first_few([f'"{name}"' for name in names])


def _whose(group: Group, place: int) -> str:
    if len(group.items) == 1:
        return ""
    return f"{group.dated.instances[place].name or 'An item'}: "
