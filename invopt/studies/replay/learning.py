"""The reorder rule as it would have been at each time, from the records before it."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from invopt.errors import SolveError
from invopt.files.sales.records import History
from invopt.modelling.periods import Owned
from invopt.modelling.uncertain import UncertainItem
from invopt.solving.rules.results import verdict_on
from invopt.solving.rules.rule import Rule
from invopt.studies.fitting.estimates import dated_parameters
from invopt.studies.replay.items import NO_DEMAND
from invopt.studies.replay.setting import Setting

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
