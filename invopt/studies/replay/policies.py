"""The ways of ordering that are replayed: a plain habit, and the rule as it would have been."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from invopt.daily.demand.estimates import dated_parameters
from invopt.daily.demand.records import History
from invopt.daily.rules.items import uncertain_item
from invopt.daily.rules.results import verdict_on
from invopt.daily.rules.rule import Rule
from invopt.daily.rules.uncertain import UncertainItem
from invopt.errors import SolveError
from invopt.modelling.periods import Owned
from invopt.numerics import NOISE, TINY, Array
from invopt.studies.replay.items import NO_DEMAND, Setting

_WEEKS_BACK = 4
"""A day that had no figure last week takes that of an earlier one, as after a holiday."""
_LONGEST_COVER = 56


def last_sold(sold: Array, period: int, week: int) -> float:
    """The latest figure of this period's weekday. `period` counts from 0, and lies after `sold`."""
    alike = sold[period % week :: week][-_WEEKS_BACK:]
    return float(next((units for units in alike[::-1] if units >= 0), 0.0))


class Habit:
    def __init__(self, setting: Setting) -> None:
        self._setting, self._item = setting, uncertain_item(setting.terms)
        self._covered = 0
        """The first period that its orders do not cover yet."""
        self._surplus: float | None = None
        """What was bought beyond the need, for a pack or a minimum. The next order is less."""

    def __call__(self, period: int, lots: list[Owned]) -> float:
        item, week = self._item, self._setting.week
        arrival = period - 1 + item.lead_time
        if arrival < self._covered or not item.delivers[arrival % item.phases]:
            return 0.0
        sold = self._setting.known_before(period - 1).sold

        def need(first: int, end: int) -> float:
            return sum(last_sold(sold, each, week) for each in range(first, end))

        self._covered = self._next_delivery(arrival, need(0, week) / week)
        wanted = need(arrival, int(min(self._covered, arrival + item.shelf_life)))
        kept = sum(lot.units for lot in lots if lot.expires >= item.lead_time)
        if self._surplus is None:  # It does not order on top of a large lot that it takes over.
            is_lumpy = item.usual("order_cost") or item.least_order > wanted
            self._surplus = max(kept - need(period - 1, arrival), 0) if is_lumpy else 0.0
        wanted -= min(self._surplus, kept)
        units = self._allowed(wanted, kept)
        self._surplus = max(units - wanted, 0)
        return units

    def _next_delivery(self, arrival: int, rate: float) -> int:
        """Where an order has a fee, it skips the deliveries within the economic order interval."""
        item = self._item
        interval = math.sqrt(2 * item.usual("order_cost") / (item.keeping * rate + TINY))
        latest = arrival + round(min(interval, item.shelf_life, _LONGEST_COVER))
        if rate:
            latest = int(min(latest, arrival + item.most_order / rate))
            latest = int(min(latest, arrival + item.most_stock / rate))
        following = arrival + int(item.gaps[arrival % item.phases])
        while rate and (later := following + int(item.gaps[following % item.phases])) <= latest:
            following = later
        return following

    def _allowed(self, wanted: float, kept: float) -> float:
        """Rounded up if the rest keeps until the next order, and otherwise to the nearest."""
        item = self._item
        keeps = item.shelf_life > 1
        if wanted <= NOISE or (not keeps and wanted < item.least_order / 2):
            return 0.0
        units = item.in_packs(wanted, np.ceil if keeps else np.rint)
        units = min(max(units, item.least_order), item.room(kept))
        return float(units) if units >= item.least_order * (1 - NOISE) else 0.0


_ENOUGH_DAYS, _ENOUGH_PERIODS = 18, 8
"""So many figures displace the item's own. The first is three weeks of six days."""
_WEEKS_KEPT = 52
_SAME_MEAN, _SAME_SCATTER = 0.2, 0.1
"""In standard deviations. A rule that is so far off loses about 2 % of what chance costs."""
_SCATTER_OF_WEIGHTS = 0.25
"""As a share of the mean, where nothing says more."""


class LearningRule:
    def __init__(self, setting: Setting) -> None:
        self._setting = setting
        self._rule: Rule | None = None
        self._is_idle, self._source = True, "none"
        self.sources: list[str] = []
        """For each period, where its figure of demand came from."""
        self.notes: list[str] = []

    def __call__(self, period: int, lots: list[Owned]) -> float:
        # A rule that has no figure yet does not wait for the week's end.
        if (period - 1) % self._setting.week == 0 or self._source == "none":
            self._learn(self._setting.known_before(period - 1))
        self.sources.append(self._source)
        return 0.0 if self._is_idle or not self._rule else self._rule.order(period, lots)

    def _learn(self, past: History) -> None:
        week, own = self._setting.week, self._setting.own_demand
        past = _recent(past, _WEEKS_KEPT * week)
        sold = past.sold[past.sold >= 0]
        if own and len(sold) < (_ENOUGH_DAYS if week > 1 else _ENOUGH_PERIODS):
            demand, self._source = own, "item"
        elif estimates := dated_parameters(past):
            demand, self._source = {k: v for k, v in estimates.items() if k in NO_DEMAND}, "records"
        elif self._rule and past.sold_out is not None and past.sold_out.any():
            if self._source == "item" or sold.mean() <= self._rule.item.means.mean():
                return  # A lower bound is no reason to give up a figure.
            demand = {"demand_rate": float(sold.mean())}
        else:
            demand = {"demand_rate": float(sold.mean()) if len(sold) else 0.0}
            self._source = "records" if demand["demand_rate"] or self._rule else "none"
        self._is_idle = not demand["demand_rate"]
        is_whole, given = not (sold % 1).any(), self._setting.terms.parameters
        if demand is not own and is_whole and "order_multiple" not in given:
            demand["order_multiple"] = 1  # A fitted normal demand would order parts of a loaf.
        if not self._is_idle:
            self._adopt(_with_scatter(demand, is_whole=is_whole))

    def _adopt(self, demand: dict[str, Any]) -> None:
        rule = Rule(self._setting.terms.changed(**NO_DEMAND | demand))
        if self._rule and _is_near(self._rule.item, rule.item):
            return
        # Only limits on averages can make one demand have a rule, and another none.
        if (not self._rule or rule.targets.names) and not (verdict := verdict_on(rule)).has_plan:
            if not self._rule and verdict.status != "failed":
                raise SolveError(verdict)
            self.notes = ["At times no rule kept the limits on averages, and the nearest was used."]
            if verdict.status != "failed":
                return
        self._rule = rule


def _recent(past: History, count: int) -> History:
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
    if demand.keys() & {"demand_sd", "demand_distribution"}:
        return demand
    if is_whole:
        return demand | {"demand_distribution": "poisson"}
    return demand | {"demand_sd": _SCATTER_OF_WEIGHTS * demand["demand_rate"]}


def _is_near(old: UncertainItem, new: UncertainItem) -> bool:
    size = math.lcm(old.phases, new.phases)

    def moved(before: Any, after: Any) -> float:
        return float(np.sqrt(np.mean((np.resize(before, size) - np.resize(after, size)) ** 2)))

    sd = math.sqrt(new.variances.mean())
    return (
        old.pack == new.pack
        and moved(old.means, new.means) <= _SAME_MEAN * sd
        and moved(np.sqrt(old.variances), np.sqrt(new.variances)) <= _SAME_SCATTER * sd
    )
