"""Warnings on what a rule has assumed, and on what that costs."""

from __future__ import annotations

import ast
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from invopt.daily.rules.covers import CoverPlan
from invopt.daily.rules.groups import LONGEST_INTERVAL, Group
from invopt.daily.rules.items import week_length
from invopt.daily.rules.limits import Limit
from invopt.daily.rules.search import Found, search
from invopt.daily.rules.uncertain import UncertainItem
from invopt.numerics import NOISE, TINY, Array

_NEARLY_ALL = 0.8
"""Stock for this share of a forecast may well outlast it."""


def item_warnings(found: Found, place: int) -> Iterator[str]:
    group, figures = found.rule.group, found.measured.items[place]
    item, given = group.items[place], group.dated.instances[place].parameters
    yield from _distribution_warnings(given)
    is_idle = not figures["orders_per_time"] and not found.schedules[place]
    if is_idle and item.means.any() and figures["fill_rate"] < 0.5:
        yield "No order pays, or fits the limits: the rule orders nothing, and the demand is lost."
    elif (
        0 < figures["orders_per_time"] < 1 / LONGEST_INTERVAL
        and group.is_steady
        and not found.rule.exact
    ):
        yield (
            f"Orders are over {LONGEST_INTERVAL} periods apart, so the figures are rough. "
            "Take a longer time_unit."
        )
    if found.spacings and found.spacings[place]:
        yield (
            f"To keep the limit on its orders, it comes only once in each {found.spacings[place]} "
            "periods, on fixed dates, whatever the stock. Give delivery_days to choose them."
        )
    if "demand" in given and item.variances.any() and _looks_beyond_forecast(found, place):
        yield (
            f"Today's order depends on the demand after the forecast. {_assumption(group, place)} "
            "Give a longer forecast if that is wrong."
        )


def limit_warnings(found: Found, place: int | None) -> Iterator[str]:
    """On the limits of one item, or else on the shared ones."""
    measured = found.measured
    for (own, name), slack in measured.slacks.items():
        if own != place or slack >= 0:
            continue
        if (own, name) in measured.broken:
            yield (
                f'"{name}" is missed by {-slack:.3g} over the forecast, from today\'s lots. It can '
                "be kept in the long run, at the demand with which the forecast ends."
            )
        elif (own, name) in measured.doubtful:
            yield f'"{name}" is met only within the interval of the measured figures.'
        else:
            yield (
                f'"{name}" may be exceeded, by up to {-slack:.3g}, if sales are slow before it '
                "falls or before the lots on their way come."
            )


def _looks_beyond_forecast(found: Found, place: int) -> bool:
    """Whether it must last beyond the forecast, or may be left over then."""
    group = found.rule.group
    item, plan = group.items[place], group.dated.items[place].periods
    count, owned = len(plan.periods), sum(lot.units for lot in item.lots)
    for arrival in plan.calendar.arrivals_of(1):
        units = found.schedules[place].get(arrival, 0)
        owned += units
        if arrival + item.shelf_life - 1 <= count:
            continue
        next_chance = arrival + item.gaps[item.timeline.phase(arrival - 1)]
        if next_chance > count + 1 or (units and owned > _NEARLY_ALL * sum(plan.demand.values())):
            return True
    return False


def _assumption(group: Group, place: int) -> str:
    if group.items[place].season_end < math.inf:
        return "It ends in none, so the season is taken to be over, and any rest to be written off."
    unit = "week" if week_length(group.dated.items[place]) > 1 else "period"
    return f"Its last {unit} is taken to repeat."


def _distribution_warnings(given: Mapping[str, Any]) -> Iterator[str]:
    """Where the distribution cannot have the mean and the deviation that were given."""
    kind = given.get("demand_distribution", "normal")
    sd = math.sqrt(np.mean(np.square(given.get("demand_sd", 0))))
    mean = np.mean(given.get("demand", given.get("demand_rate", 0)))
    if kind == "poisson" and "demand_sd" in given and abs(sd / math.sqrt(mean + TINY) - 1) > 0.5:
        yield (
            f"A Poisson demand has its own standard deviation, about {math.sqrt(mean):.3g}, so "
            'demand_sd is not used. For a wider one, take "negative_binomial".'
        )
    if kind == "negative_binomial" and sd**2 < mean * (1 - NOISE):
        yield (
            "A negative binomial demand cannot be as narrow as this demand_sd, so it is taken to "
            'be Poisson. For a narrower one, take "gamma".'
        )
    if kind == "normal" and 0 < 0.7 * mean < sd:
        yield (
            "A normal demand this wide is often cut off at zero, which raises its mean. "
            'Take demand_distribution = "gamma" or "negative_binomial".'
        )


def cost_of_caution(found: Found) -> Iterator[str]:
    """What it costs that caps on stock count on no sales during the lead time.

    The group is solved again, with each such cap raised by the mean of those sales.
    """
    group = found.rule.group
    caps = [(limit, places) for limit, places in group.limits if _may_bind(limit, places, group)]
    if not caps:
        return
    shared = {
        ast.unparse(limit.right): _lead_demand(limit, places, group)
        for limit, places in caps
        if limit.is_shared
    }

    def relaxed(item: UncertainItem) -> UncertainItem:
        most_stock = item.series["most_stock"] + _sales_in_lead_time(item)
        lists = {name: values + shared.get(name, 0) for name, values in item.lists.items()}
        return replace(item, series={**item.series, "most_stock": most_stock}, lists=lists)

    (freer,) = search([group.changed(relaxed)])
    gain = freer.measured.profit_rate - found.measured.profit_rate
    if gain > sum(
        errors["profit_rate"] for each in (found, freer) for errors in each.measured.errors
    ) + 1e-3 * abs(found.measured.profit_rate):
        names = ", ".join(dict.fromkeys(f'"{limit.name}"' for limit, _ in caps))
        yield (
            f"The cap {names} holds even if nothing sells while an order is on its way. That costs "
            f"about {gain:.3g} a period. If it may be exceeded after slow sales, raise it by what "
            f"usually sells in the lead time: {_lead_demand(*caps[0], group).mean():.3g}."
        )


def _sales_in_lead_time(item: UncertainItem) -> Array:
    """By phase of arrival, at the mean demand, as far as stock that is sold then could last."""
    periods = np.minimum(np.where(item.delivers, item.waits, item.lead_time), item.shelf_life - 1)
    return np.asarray(periods * item.means.mean())


def _lead_demand(limit: Limit, places: range, group: Group) -> Array:
    """In the units of the limit."""
    sales = [_sales_in_lead_time(group.items[place]) for place in places]
    return np.asarray((limit.form.weights["peak_stock"] * sales).sum(0))


def _may_bind(limit: Limit, places: range, group: Group) -> bool:
    """Whether it is a cap on stock that the lead time may bring within reach."""
    if not (
        limit.is_cap and "peak_stock" in limit.names and _lead_demand(limit, places, group).any()
    ):
        return False
    plans: list[CoverPlan] = [group.plans[place] for place in places]
    stock = [(plan.lot + plan.safety_stock + 3 * plan.sd)[:, 0] for plan in plans]
    used = (limit.form.weights["peak_stock"] * stock).sum(0) + _lead_demand(limit, places, group)
    return bool((used > limit.form.most).any())
