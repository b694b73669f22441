"""A reorder rule's status: whether a best rule exists, and whether this one passes its checks."""

from __future__ import annotations

import math

import numpy as np

from invopt.daily.plans.verdicts import SIMULATOR_DISAGREES, DailyVerdict
from invopt.daily.rules.monte_carlo import LONGEST_INTERVAL, measured
from invopt.daily.rules.rule import ReorderPolicy
from invopt.numerics import NOISE

_AGREED_INTERVALS, _AGREED_SHARE = 3, 0.005
"""An exact profit and its simulation may differ by so many intervals, and a share of turnover."""


def verdict_on_rule(rule: ReorderPolicy) -> DailyVerdict:
    """The first two tests need no rule, so none is looked for where they fail."""
    if _is_unbounded(rule):
        return DailyVerdict(
            "unbounded",
            "There is no best rule: stock that is not sold costs nothing, so more is always "
            "better. Give a holding_cost, or a shelf_life and a unit_cost above the salvage_value.",
        )
    wanted = rule.targets.least_fill
    if wanted and (most := _most_fill_rate(rule)) < wanted:
        return DailyVerdict(
            "infeasible",
            f"No rule serves {100 * wanted:.4g} % of the demand: with these delivery days, this "
            f"shelf life and these limits, at most {100 * most:.4g} % can be served. Ask for less.",
        )
    if rule.exact:
        if _is_contradicted(rule, rule.figures_of(rule.exact)):
            return DailyVerdict("failed", SIMULATOR_DISAGREES)
        return DailyVerdict("optimal")
    if rule.targets.names and _breaks_a_limit(rule):
        return DailyVerdict("failed", _nearest_to_limits(rule))
    return DailyVerdict("feasible", "The rule is tuned by simulation, so a better one may exist.")


def _is_unbounded(rule: ReorderPolicy) -> bool:
    """Whether a unit that is never sold costs nothing, and no limit stops the orders."""
    item = rule.item
    if min(item.most_order, item.most_stock) < math.inf or not item.means.any():
        return False
    if {"average_stock", "spoiled_fraction"} & rule.targets.limited:
        return False
    cost = item.usual("holding_cost")
    if item.expires or item.decays:
        nights = min(item.shelf_life - 1, 1 / (1 - item.survival.min() + NOISE))
        cost = cost * nights + (item.least_unit_cost + item.disposal.min())
    return cost <= 0


def _most_fill_rate(rule: ReorderPolicy) -> float:
    """A bound on the fill rate: that of a full shelf, or else of the largest order at all times."""
    item = rule.item
    if not item.means.any():
        return math.inf
    shelf = min(item.most_stock, 1 / NOISE**3) if item.least_order <= item.most_order else 0.0
    served = item.means - [each.beyond(shelf) for each in item.demand]
    most = float((served * item.is_servable).sum() / item.means.sum())
    if most < rule.targets.least_fill or item.most_order == math.inf:
        return most
    figures, errors, _ = measured(
        item, lambda _, stock: np.full(stock.shape[1], item.most_order), np.random.default_rng(0)
    )
    return figures["fill_rate"] + 2 * errors["fill_rate"]


def _is_contradicted(rule: ReorderPolicy, exact: dict[str, float]) -> bool:
    """Whether the simulation finds another profit than the exact rule claims."""
    figures, errors, _ = rule.measured
    turnover = abs(exact["cost_rate"]) + exact["revenue_rate"]
    tolerance = _AGREED_INTERVALS * errors["profit_rate"] + _AGREED_SHARE * turnover + NOISE
    # Runs that hold only a few orders cannot tell.
    can_tell = exact["orders_per_time"] * min(2 * rule.item.interval + 10, LONGEST_INTERVAL) > 1
    return can_tell and abs(exact["profit_rate"] - figures["profit_rate"]) > tolerance


def _breaks_a_limit(rule: ReorderPolicy) -> bool:
    """Whether a limit on an average is broken at both ends of the measured intervals."""
    figures, errors, _ = rule.measured
    low = {name: figures[name] - errors[name] for name in figures}
    high = {name: figures[name] + errors[name] for name in figures}
    return bool((np.minimum(rule.targets.excess(low), rule.targets.excess(high)) > 0).any())


def _nearest_to_limits(rule: ReorderPolicy) -> str:
    figures = rule.measured.figures
    reached = ", ".join(f"{name} {figures[name]:.4g}" for name in sorted(rule.targets.limited))
    return (
        f"No rule was found that keeps {' and '.join(dict.fromkeys(rule.targets.names))}. "
        f"The nearest has {reached}. Relax a limit."
    )
