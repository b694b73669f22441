"""The two policies of a backtest. Each decides from the records before the present period alone.

`LearningRule` is invopt's reorder rule, on the forecast that each morning would have had.
`Habit` is the baseline: it orders a seasonal naive forecast, which is what sold a week earlier.

The simulator calls a policy with the period, counted from 1, and the lots on hand or on order.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from invopt.daily.demand.forecast import LONGEST_PLAN, USUAL_PLAN, days_to_plan, demand_parameters
from invopt.daily.plans.items import ItemGroup
from invopt.daily.plans.results import without_plan
from invopt.daily.plans.verdicts import DailyVerdict
from invopt.daily.rules.batches import Batch
from invopt.daily.rules.exact import ExactRule
from invopt.daily.rules.groups import Group
from invopt.daily.rules.items import with_forecast
from invopt.daily.rules.levels import Settings
from invopt.daily.rules.rule import GroupRule, tidy
from invopt.daily.rules.search import search
from invopt.daily.rules.tuning import first_settings, tuned
from invopt.daily.rules.verdicts import verdict_before_search, verdict_on
from invopt.errors import SolveError
from invopt.modelling.periods import Owned
from invopt.numerics import NOISE, TINY, Array
from invopt.studies.replay.items import Backtest

_WEEKS_BACK = 4
"""A day that had no figure last week takes that of an earlier one, as after a holiday."""
_LONGEST_COVER = 56
"""The most periods that one order of the habit covers."""
_FEW_FIGURES = 7
"""Until the records have so many, the item's own figures count for more."""
_SAME_LEVEL = 1.3
"""A rule that needs tuning is tuned again once the demand has moved by this factor."""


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
    """Orders as `solve` does from that morning's forecast and lots.

    The rule's levels are planned afresh each day. But simulating takes a hundred times as long, so
    settings that need tuning are kept while the demand stays alike, and no rollout is made.
    """

    def __init__(self, backtest: Backtest) -> None:
        self._lengths = _plan_lengths(backtest)
        self._backtest, self._forecasts = backtest, backtest.forecasts(max(self._lengths))
        self._steady: dict[str, Group] = {}
        """The item with its placeholder of a demand, for each distribution."""
        self._settings: Settings | None = None
        self._tuned_for = 0.0
        self.notes: list[str] = []

    @property
    def sources(self) -> Array:
        """For each period, what its forecast rested on most."""
        backtest, has_figure = self._backtest, self._forecasts.has_figure[:-1, 0]
        figures = np.cumsum(np.append(0, backtest.history.sold[:-1] >= 0))
        is_own = (figures < _FEW_FIGURES) & (backtest.own_demand is not None)
        return np.select([is_own, has_figure], ["item", "records"], "none")

    def __call__(self, period: int, arrivals: list[int], lots: list[Owned]) -> dict[int, float]:
        mean, sd, _, is_whole, _ = self._forecasts
        time = period - 1
        if not arrivals or not mean[time].any():
            return {}
        own = time, slice(self._lengths[time]), 0
        group = self._group(time, mean[own], sd[own], is_whole=bool(is_whole[time, 0]))
        if refusal := verdict_before_search(group):
            raise _error(group, refusal)
        exact = ExactRule.of(group) if group.items[0].shelf_life == 1 else None
        rule = (
            GroupRule(group, exact) if exact else GroupRule(group, None, self._settings_for(group))
        )
        orders = rule.orders(0, [lots])
        return {period + wait: tidy(units[0]) for wait, units in orders.items()}

    def _group(self, time: int, mean: Array, sd: Array, *, is_whole: bool) -> Group:
        forecast = demand_parameters(mean, sd, is_whole=is_whole)
        if (kind := forecast["demand_distribution"]) not in self._steady:
            terms = self._backtest.terms.changed(demand_distribution=kind)
            self._steady[kind] = Group.of(ItemGroup([terms]))
        moved = partial(with_forecast, time=time, forecast=forecast, week=self._backtest.week)
        return self._steady[kind].changed(moved)

    def _settings_for(self, group: Group) -> Settings:
        level = float(group.items[0].means.mean())
        if group.is_plain:
            return first_settings(Batch([group]))
        if self._settings is None or not 1 / _SAME_LEVEL < level / self._tuned_for < _SAME_LEVEL:
            self._settings, self._tuned_for = self._tuned(group), level
        return self._settings

    def _tuned(self, group: Group) -> Settings:
        """Only limits can make one demand have a rule, and another none."""
        if not group.limits:
            return tuned(Batch([group]))
        (found,) = search([group])
        if not (verdict := verdict_on(found)).has_plan:
            if self._settings is None and verdict.status != "failed":
                raise _error(group, verdict)
            self.notes = ["At times no rule kept the limits on averages, and the nearest was used."]
        return found.rule.settings


def _plan_lengths(backtest: Backtest) -> list[int]:
    """The periods of each morning's forecast, as in a store with `sales`."""
    mornings = range(backtest.calendar.count + 1)
    if backtest.week == 1:
        return [USUAL_PLAN for _ in mornings]
    life = backtest.terms.parameters.get("shelf_life", math.inf)
    is_unusual = backtest.unusual_periods(LONGEST_PLAN)
    return [days_to_plan(is_unusual[time:], life) for time in mornings]


def _error(group: Group, verdict: DailyVerdict) -> SolveError:
    return SolveError(without_plan(group.dated, verdict, []).results[0])
