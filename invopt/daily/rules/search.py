"""Finds each group's rule and today's orders, and measures them.

1. An item that stands alone gets its exact rule, if there is one that keeps its limits.
2. The other groups are put in batches. Their rules are tuned, and today's orders come by rollout.
3. Each policy is measured on fresh demands, and followed at the mean demand for its schedule.
4. Where that shows a need, a second policy is tried, and the better is kept: never ordering, or
   deliveries at fixed intervals.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from invopt.daily.plans.items import Orders
from invopt.daily.rules.batches import Batch, batches_of
from invopt.daily.rules.exact import ExactRule
from invopt.daily.rules.groups import Group
from invopt.daily.rules.levels import Settings
from invopt.daily.rules.measurement import Measured, measured, note_limit
from invopt.daily.rules.monte_carlo import Period, Policy, Window
from invopt.daily.rules.order_up_to import OrderUpTo
from invopt.daily.rules.rollout import todays_orders
from invopt.daily.rules.rule import GroupRule, tidy
from invopt.daily.rules.tuning import tuned
from invopt.daily.rules.uncertain import NO_DELIVERY, Timeline, UncertainItem
from invopt.numerics import NOISE

_AGREED_INTERVALS, _AGREED_SHARE = 3, 0.005
"""An exact profit and its simulation may differ by so many intervals, and a share of turnover."""
_WORTH_FIXED_DATES = 0.1
"""They may leave today's shelf empty for days, so they must earn this share more."""


class Found(NamedTuple):
    rule: GroupRule
    measured: Measured
    schedules: list[Orders]
    """Each item's orders at the mean demand. Today's may arrive after the last period."""
    is_proved: bool = False
    """Whether today's order is that of an exact rule."""
    is_contradicted: bool = False
    """Whether the simulation finds another profit than the exact rule claims."""
    is_lasting: bool = False
    """Whether the limits that it breaks over the forecast are known to hold in the long run."""
    spacings: Sequence[int] = ()
    """If deliveries are on fixed dates, the periods between each item's; or else 0."""


def search(groups: Sequence[Group]) -> list[Found]:
    found = dict(_first_found(groups))
    return [_second_thoughts(found[place]) for place in range(len(groups))]


def _first_found(groups: Sequence[Group]) -> Iterator[tuple[int, Found]]:
    left = []
    for place, group in enumerate(groups):
        exact = ExactRule.of(group)
        if exact and not (found := _by_exact_rule(group, exact)).measured.broken:
            yield place, found
        elif _counts_orders(group) and (lasting := by_lasting_rule(group)):
            yield place, lasting
        else:
            left.append(place)
    for indices in batches_of([groups[place] for place in left]):
        places = [left[index] for index in indices]
        batch = Batch([groups[place] for place in places])
        yield from zip(places, by_settings(batch, tuned(batch)), strict=True)


def _counts_orders(group: Group) -> bool:
    """A short forecast has room for too few orders to tell a rate by, and none fits any limit."""
    return any("orders_per_time" in limit.names for limit, _ in group.limits)


def by_lasting_rule(group: Group) -> Found | None:
    """Over the forecast, the rule that keeps the limits after it. None if there is no such rule."""
    goes_on = any(item.means[group.timeline.prefix :].any() for item in group.items)
    if group.is_steady or not goes_on:
        return None
    (lasting,) = search([group.changed(lambda item: replace(item, forecast_periods=0))])
    if lasting.measured.broken:
        return None
    periods = group.items[0].forecast_periods
    ahead = lasting.rule.group.changed(lambda item: replace(item, forecast_periods=periods))
    (found,) = by_settings(Batch([ahead]), lasting.rule.settings)
    return found._replace(spacings=lasting.spacings, is_lasting=True)


def by_settings(batch: Batch, settings: Settings) -> list[Found]:
    today = todays_orders(batch, settings)
    precision = np.float32 if batch.is_plain else float
    # In the long run, today's order makes no difference.
    figures = measured(
        batch, OrderUpTo(batch, settings, precision, {} if batch.is_steady else today)
    )
    schedules, found = _at_mean_demand(batch, OrderUpTo(batch, settings, today=today)), []
    for group, members, own in zip(batch.groups, batch.by_group.slices, figures, strict=True):
        rule = GroupRule(group, None, Settings(*(each[members] for each in settings)))
        rule.today = {wait: units[members, 0] for wait, units in today.items()}
        found.append(Found(rule, own, schedules[members]))
    return found


def _by_exact_rule(group: Group, exact: ExactRule) -> Found:
    rule, batch, item = GroupRule(group, exact), exact.batch, group.items[0]
    (figures,), is_contradicted = measured(batch, exact), False
    if group.is_steady:
        is_contradicted = _take_exact_figures(figures, exact)
    if covering := exact.covering(item.lots):
        return Found(rule, figures, _at_mean_demand(batch, covering), True, is_contradicted)
    first_guess = {wait: units[:, None] for wait, units in rule.orders(0, [item.lots]).items()}
    today = todays_orders(batch, rule.settings, first_guess)
    rule.today = {wait: units[:, 0] for wait, units in today.items()}
    schedules = _at_mean_demand(batch, OrderUpTo(batch, rule.settings, today=today))
    return Found(rule, figures, schedules, False, is_contradicted)


def _take_exact_figures(simulated: Measured, exact: ExactRule) -> bool:
    """Put them in place of the simulated ones. Returns whether the two disagree."""
    figures = {name: float(values[0, 0]) for name, values in exact.figures.of_items.items()}
    turnover, error = (
        abs(figures["cost_rate"]) + figures["revenue_rate"],
        simulated.errors[0]["profit_rate"],
    )
    difference = abs(figures["profit_rate"] - simulated.items[0]["profit_rate"])
    # Runs that hold only a few orders cannot tell.
    can_tell = figures["orders_per_time"] * 3 * exact.batch.pace.interval > 1
    disagrees = (
        can_tell and difference > _AGREED_INTERVALS * error + _AGREED_SHARE * turnover + NOISE
    )

    simulated.items[0] |= figures
    simulated.errors[0] |= dict.fromkeys(figures, 0.0)
    simulated.broken, simulated.doubtful = [], []
    averages = [(limit, members) for limit, members in exact.batch.limits if not limit.is_cap]
    for limit, _ in averages:
        simulated.slacks.pop((0, limit.name), None)
    for limit, members in averages:
        note_limit(simulated, (0, limit.name), exact.figures.sides(limit, members), None)
    return disagrees


def _at_mean_demand(batch: Batch, policy: Policy) -> list[Orders]:
    plans = [item.periods for group in batch.groups for item in group.dated.items]
    demands = [list(plan.demand.values()) for plan in plans]
    # Today's orders are followed until they arrive, even if that is after the last period.
    table = np.zeros((max(map(len, demands)) + max(batch.waits, default=0), len(batch), 1, 1))
    for place, own in enumerate(demands):
        table[: len(own), place, 0, 0] = own
    schedules: list[Orders] = [{} for _ in plans]

    def note(period: Period) -> None:
        arrival = period.time + 1
        for units in (each.units[:, 0, 0] for each in period.arrivals):
            for place in np.flatnonzero(units):
                if arrival in plans[place].periods or plans[place].calendar.order_by(arrival) == 1:
                    schedules[place][arrival] = tidy(units[place])

    Window(batch, np.zeros(table.shape[:2]), is_from_today=True).flows(policy, table, 1, note)
    return schedules


# 4. Second thoughts.


def _second_thoughts(found: Found) -> Found:
    rule, group = found.rule, found.rule.group
    if rule.exact or found.is_lasting:
        return found
    spacings, is_stocked = list(map(_spacing, group.items)), rule.settings.is_stocked
    if any(spacings):
        timeline = Timeline(
            group.timeline.prefix, math.lcm(group.timeline.round, *filter(None, spacings))
        )
        thinned = Batch([group.changed(lambda item: _thinned(item.on(timeline)))])
        (fixed,) = by_settings(thinned, tuned(thinned))
        found = _better(found, fixed._replace(spacings=spacings), by_share=_WORTH_FIXED_DATES)
    if group.is_steady and is_stocked.any() and found.measured.profit_rate < _idle_profit(group):
        (idle,) = by_settings(rule.batch, rule.settings._replace(is_stocked=0 * is_stocked))
        found = _better(found, idle)
    return found


def _better(first: Found, second: Found, by_share: float = 0) -> Found:
    """The first, unless it alone breaks a limit, or the second earns more by this share."""
    ours, theirs = first.measured, second.measured
    if bool(ours.broken) != bool(theirs.broken):
        return second if ours.broken else first
    return (
        second
        if theirs.profit_rate > ours.profit_rate + by_share * abs(ours.profit_rate)
        else first
    )


def _idle_profit(group: Group) -> float:
    penalties = sum(item.means * item.series["lost_sale_cost"] for item in group.items)
    return -float(np.mean(np.asarray(penalties)[group.timeline.prefix :]))


def _spacing(item: UncertainItem) -> int:
    """The periods between orders that `most_orders` asks for, if the shelf may be empty by then.

    A rule that looks only at the stock cannot wait on an empty shelf. Otherwise this is 0.
    """
    if not 0 < item.most_orders < 1 or item.shelf_life * item.most_orders > 1.5:
        return 0
    return math.ceil(1 / item.most_orders - NOISE)


def _thinned(item: UncertainItem) -> UncertainItem:
    """With only the first delivery of each so many periods. Dates keep those the same tomorrow."""
    if not (spacing := _spacing(item)):
        return item
    origin = item.origin or -item.first_arrival
    times, waits = np.arange(item.timeline.phases), item.waits.copy()
    for back in range(1, spacing):
        is_same_block = (times + origin) % spacing >= back
        waits[is_same_block & item.delivers[item.timeline.phases_of(times - back)]] = NO_DELIVERY
    return replace(item, waits=waits)
