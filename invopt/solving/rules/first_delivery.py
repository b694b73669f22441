"""The plan for the mean runs the shelf down to nothing, so its first delivery may be too late."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from invopt.modelling.distributions import Normal
from invopt.problems.dated import is_uncertain
from invopt.solving.dated.groups import Group
from invopt.solving.rules.results import as_planned
from invopt.solving.rules.rule import Rule


def with_timely_start(group: Group, supplier: str, days: Sequence[int], is_used: bool) -> list[int]:
    """With a delivery for today's order, if waiting risks more than coming sooner costs.

    The first of the `days` gives way to it, unless an item with a known demand `is_used` to that.
    """
    members = (group.instances[place] for place in group.members(supplier))
    rules = [Rule(each) for each in members if is_uncertain(each.parameters)]
    rules = [r for r in rules if r.item.delivers[r.item.lead_time % r.item.phases]]
    soonest = 1 + max((rule.item.lead_time for rule in rules), default=math.inf)
    first, second, *_ = (*days, *[group.periods.stop] * 2)
    if not soonest < first:
        return list(days)
    soonest = int(soonest)
    interval = max(second - first, first - soonest)
    wait = min(int(rule.item.gaps[rule.item.lead_time % rule.item.phases]) for rule in rules)
    risk = sum(_risk(rule, range(soonest, min(soonest + wait, first)), interval) for rule in rules)
    if risk <= group.fee(supplier, soonest) * wait / interval:
        return list(days)
    lasts = all(second - soonest <= rule.item.shelf_life for rule in rules)
    # A cheap delivery is added, and a dear one is moved.
    is_moved = lasts and not is_used and risk < group.fee(supplier, soonest)
    return [soonest, *days[is_moved:]]


def _risk(rule: Rule, periods: range, interval: int) -> float:
    """The cost of the sales that the present stock is expected to miss in these periods."""
    item, flows = rule.item, as_planned(rule).follow({}).days.flows
    phases = np.arange(periods.stop - 1) % item.phases
    means, deviations = item.means[phases], np.sqrt(np.cumsum(item.variances[phases]))
    lost = sum(
        min(
            float(Normal(means[t - 1], deviations[t - 1]).beyond(flows["peak_stock"][t])),
            means[t - 1],
        )
        for t in periods
    )
    if (least := rule.targets.least_fill) and lost > (1 - least) * item.means.mean() * interval:
        return math.inf
    return float(lost * max(item.shortage.mean() - item.usual("unit_cost"), 0))
