"""The two policies of a backtest. Each decides from the records before the present period alone.

`LearningRule` is invopt's reorder rule, estimated again each week on a rolling window.
`Habit` is the baseline: it orders a seasonal naive forecast, which is what sold a week earlier.

The simulator calls a policy with the period, counted from 1, and the lots on hand or on order.
"""

from __future__ import annotations

import math
from typing import Any, Literal

import numpy as np

from invopt.daily.demand.estimates import dated_parameters
from invopt.daily.demand.records import History
from invopt.daily.plans.items import ItemGroup
from invopt.daily.rules.groups import Group
from invopt.daily.rules.results import solve_groups
from invopt.daily.rules.rule import GroupRule
from invopt.daily.rules.uncertain import Timeline, UncertainItem
from invopt.errors import SolveError
from invopt.modelling.periods import Owned
from invopt.numerics import NOISE, TINY, Array
from invopt.studies.replay.items import NO_DEMAND, Backtest

_WEEKS_BACK = 4
"""A day that had no figure last week takes that of an earlier one, as after a holiday."""
_LONGEST_COVER = 56
"""The most periods that one order of the habit covers."""
_ENOUGH_DAYS, _ENOUGH_PERIODS = 18, 8
"""So many figures displace the item's own demand. The first is three weeks of six days."""
_WEEKS_KEPT = 52
_SAME_MEAN, _SAME_SCATTER = 0.2, 0.1
"""Smaller moves of the estimates, in standard deviations, make no new rule.

A rule that is so far off loses about 2 % of what the uncertainty costs.
"""
_SCATTER_OF_WEIGHTS = 0.25
"""The coefficient of variation of goods sold by weight, where nothing says more."""


def last_sold(sold: Array, period: int, week: int) -> float:
    """The seasonal naive forecast: the latest figure of this period's weekday.

    `period` counts from 0, and lies after the end of `sold`.
    """
    alike = sold[period % week :: week][-_WEEKS_BACK:]
    return float(next((units for units in alike[::-1] if units >= 0), 0.0))


class Habit:
    """Orders the forecast for the periods from this delivery to the next, less any surplus."""

    def __init__(self, backtest: Backtest) -> None:
        self._backtest, self._item = backtest, Group.of(ItemGroup([backtest.terms])).items[0]
        self._covered = 0
        """The first period that its orders do not cover yet."""
        self._surplus: float | None = None
        """What was bought beyond the need, for a pack or a minimum. The next order is less."""

    def __call__(self, period: int, arrivals: list[int], lots: list[Owned]) -> dict[int, float]:
        orders, lots = {}, list(lots)
        for arrival in arrivals:
            wait = arrival - period
            orders[arrival] = self._order(period, wait, lots)
            lots.append(Owned(orders[arrival], wait, wait + self._item.shelf_life - 1))
        return orders

    def _order(self, period: int, wait: int, lots: list[Owned]) -> float:
        item, week = self._item, self._backtest.week
        arrival = period - 1 + wait
        if arrival < self._covered:
            return 0.0
        sold = self._backtest.known_before(period - 1).sold

        def need(first: int, end: int) -> float:
            return sum(last_sold(sold, each, week) for each in range(first, end))

        self._covered = self._next_delivery(arrival, need(0, week) / week)
        wanted = need(arrival, int(min(self._covered, arrival + item.shelf_life)))
        kept = sum(lot.units for lot in lots if lot.expires >= wait)
        if self._surplus is None:
            # Its first order. Where lots are large, the one taken over from the rule counts too.
            is_lumpy = item.usual("order_cost") or item.least_order > wanted
            self._surplus = max(kept - need(period - 1, arrival), 0) if is_lumpy else 0.0
        wanted -= min(self._surplus, kept)
        units = self._allowed(wanted, item.room(kept, item.timeline.phase(arrival)))
        self._surplus = max(units - wanted, 0)
        return units

    def _next_delivery(self, arrival: int, rate: float) -> int:
        """The period of the delivery after this one.

        Where an order has a fee, it skips those within the economic order interval,
        √(2K / (h · rate)), as far as the shelf life and the caps allow.
        """
        item = self._item
        interval = math.sqrt(2 * item.usual("order_cost") / (item.keeping * rate + TINY))
        latest = arrival + round(min(interval, item.shelf_life, _LONGEST_COVER))
        if rate:
            latest = int(min(latest, arrival + item.room(0, item.timeline.phase(arrival)) / rate))
        following = arrival + int(item.gaps[item.timeline.phase(arrival)])
        while (
            rate and (later := following + int(item.gaps[item.timeline.phase(following)])) <= latest
        ):
            following = later
        return following

    def _allowed(self, wanted: float, room: float) -> float:
        """The order in whole packs, within its minimum and its caps.

        It is rounded up if the rest keeps until the next order, and otherwise to the nearest pack.
        """
        item = self._item
        keeps = item.shelf_life > 1
        if wanted <= NOISE or (not keeps and wanted < item.least_order / 2):
            return 0.0
        units = item.in_packs(wanted, np.ceil if keeps else np.rint)
        units = min(max(units, item.least_order), room)
        return float(units) if units >= item.least_order * (1 - NOISE) else 0.0


class LearningRule:
    """Follows the reorder rule for the demand that the records have shown so far."""

    def __init__(self, backtest: Backtest) -> None:
        self._backtest = backtest
        self._rule: GroupRule | None = None
        self._is_idle = True
        """Whether the estimate of demand is zero, so that nothing is ordered."""
        self._source: Literal["none", "item", "records"] = "none"
        self.sources: list[str] = []
        """For each period, where its figure of demand came from."""
        self.notes: list[str] = []

    def __call__(self, period: int, arrivals: list[int], lots: list[Owned]) -> dict[int, float]:
        # A rule that has no figure yet does not wait for the week's end.
        if (period - 1) % self._backtest.week == 0 or self._source == "none":
            self._learn(self._backtest.known_before(period - 1))
        self.sources.append(self._source)
        if self._is_idle or not self._rule:
            return {}
        orders = self._rule.orders(period - 1, [lots])
        return {period + wait: float(units[0]) for wait, units in orders.items()}

    def _learn(self, past: History) -> None:
        """Estimate the demand from the recent records, and make a rule for it."""
        past = _recent(past, _WEEKS_KEPT * self._backtest.week)
        sold = past.sold[past.sold >= 0]
        if (demand := self._estimate(past, sold)) is None:
            return
        is_whole = not (sold % 1).any()
        has_pack = "order_multiple" in self._backtest.terms.parameters
        if self._source != "item" and is_whole and not has_pack:
            demand["order_multiple"] = 1  # A fitted normal demand would order parts of a loaf.
        self._is_idle = not demand["demand_rate"]
        if not self._is_idle:
            self._adopt(_with_scatter(demand, is_whole=is_whole))

    def _estimate(self, past: History, sold: Array) -> dict[str, Any] | None:
        """The demand from the best source there is, which it notes. None keeps the last estimate.

        The sources in turn: the item's own figures while the records are short, `fit`'s estimates,
        and the plain mean of the sales.
        """
        own = self._backtest.own_demand
        enough = _ENOUGH_DAYS if self._backtest.week > 1 else _ENOUGH_PERIODS
        if own and len(sold) < enough:
            self._source = "item"
            return own
        if estimates := dated_parameters(past):
            self._source = "records"
            return {name: value for name, value in estimates.items() if name in NO_DEMAND}
        if self._rule and past.sold_out is not None and past.sold_out.any():
            # The mean of censored sales is a lower bound, which is no reason to give up a figure.
            if self._source == "item" or sold.mean() <= self._rule.group.items[0].means.mean():
                return None
            return {"demand_rate": float(sold.mean())}
        rate = float(sold.mean()) if len(sold) else 0.0
        self._source = "records" if rate or self._rule else "none"
        return {"demand_rate": rate}

    def _adopt(self, demand: dict[str, Any]) -> None:
        """Switch to the rule for this demand, unless it is about the same, or is infeasible."""
        rule = GroupRule.alone(self._backtest.terms.changed(**NO_DEMAND | demand))
        if self._rule and _is_about_the_same(self._rule.group.items[0], rule.group.items[0]):
            return
        # Only limits on averages can make one demand have a rule, and another none.
        if not self._rule or rule.group.limits:
            ((solved, _),) = solve_groups([rule.group.dated])
            if not (verdict := solved.results[0]).has_plan:
                if not self._rule and verdict.status != "failed":
                    raise SolveError(verdict)
                self.notes = [
                    "At times no rule kept the limits on averages, and the nearest was used."
                ]
                if verdict.status != "failed":
                    return
        self._rule = rule


def _recent(past: History, count: int) -> History:
    """The last so many periods, with only what the estimate of demand takes."""
    if not (cut := max(len(past.sold) - count, 0)):
        return past
    return History(
        past.name,
        past.sold[cut:],
        past.is_open[cut:],
        None if past.first_weekday is None else (past.first_weekday + cut) % 7,
        sold_out=None if past.sold_out is None else past.sold_out[cut:],
    )


def _with_scatter(demand: dict[str, Any], *, is_whole: bool) -> dict[str, Any]:
    """The demand, with a usual scatter if it has none."""
    if demand.keys() & {"demand_sd", "demand_distribution"}:
        return demand
    if is_whole:
        return demand | {"demand_distribution": "poisson"}
    return demand | {"demand_sd": _SCATTER_OF_WEIGHTS * demand["demand_rate"]}


def _is_about_the_same(old: UncertainItem, new: UncertainItem) -> bool:
    """Whether the two demands are too close to be worth a new rule."""
    timeline = Timeline.common([old.timeline, new.timeline])
    old, new = old.on(timeline), new.on(timeline)

    def rms_change(before: Any, after: Any) -> float:
        return float(np.sqrt(np.mean((before - after) ** 2)))

    sd = math.sqrt(new.variances.mean())
    return (
        old.pack == new.pack
        and rms_change(old.means, new.means) <= _SAME_MEAN * sd
        and rms_change(np.sqrt(old.variances), np.sqrt(new.variances)) <= _SAME_SCATTER * sd
    )
