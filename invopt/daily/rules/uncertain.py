"""A dated item with uncertain demand, over periods without end.

Times count from today, which is 0. The forecast and the closed dates fill a *prefix* of periods.
After it comes a *round* that repeats, such as a week. A *phase* is a period of the prefix, or a
place in the round, so arrays by phase describe every time.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from invopt.daily.rules.distributions import Discrete, Normal
from invopt.modelling.periods import ItemTerms, Owned
from invopt.numerics import NOISE, TINY, Array

NO_DELIVERY = -1


@dataclass(frozen=True)
class Timeline:
    prefix: int
    round: int

    @classmethod
    def common(cls, timelines: Iterable[Timeline]) -> Timeline:
        """The shortest on which all of these fit."""
        every = list(timelines)
        return cls(max(each.prefix for each in every), math.lcm(*(each.round for each in every)))

    @property
    def phases(self) -> int:
        return self.prefix + self.round

    def phase(self, time: int) -> int:
        return time if 0 <= time < self.prefix else self.prefix + (time - self.prefix) % self.round

    def phases_of(self, times: Array) -> Array:
        in_round = self.prefix + (times - self.prefix) % self.round
        return np.where((times >= 0) & (times < self.prefix), times, in_round)

    def falls(self, values: Array, phase: int) -> list[tuple[int, float]]:
        """From this phase on, each new low of the values, with the periods until it comes."""
        lows = np.minimum.accumulate(values[self.phases_of(phase + np.arange(self.phases))])
        return [(int(k), float(lows[k])) for k in 1 + np.flatnonzero(lows[1:] < lows[:-1])]

    def until_next(self, is_open: Array, least: Any = 1) -> Array:
        """From each phase, the periods until the first open one that is at least so far ahead.

        `least` may have a row for each phase. With none ahead, the result is `least`.
        """
        least = np.asarray(least)
        starts = np.arange(self.phases).reshape(-1, *[1] * (least.ndim - 1))
        end = self.phases + int(least.max()) + self.round
        times = np.flatnonzero(is_open[self.phases_of(np.arange(end))])
        following = np.append(times, -1)[np.searchsorted(times, starts + least)]
        return np.asarray(np.maximum(following - starts, least))


@dataclass(frozen=True, eq=False, kw_only=True)
class UncertainItem(ItemTerms):
    """Where demand is in whole units, `pack` is never 0."""

    timeline: Timeline
    demand: Sequence[Normal | Discrete]
    series: Mapping[str, Array]
    """By phase: the costs, the price, any `fixed_order`, and what `caps_and_floor` gives."""
    lists: Mapping[str, Array]
    """By phase: the lists that its constraints may name."""
    waits: Array
    """By phase of arrival: the periods since the last chance to order, or `NO_DELIVERY`."""
    survival: Array
    """The share that lasts the night, by age. The last entry holds for all later ages."""
    lots: Sequence[Owned]
    """Today's, on hand and on their way."""
    delivered: float
    """The units of those that are said to arrive today."""
    forecast_periods: int
    """The periods of its lists, if they do not simply repeat. It is 0 if the item is steady."""
    season_end: float
    """The time after its forecast, if no demand follows. What is left is written off in it."""
    first_arrival: int
    """The first time that an order can reach."""
    origin: int
    """Today, as a count of periods that tomorrow's plan goes on with."""
    least_fill: float
    """The share of demand that its limits, or an even part of the shared ones, ask it to serve."""
    most_orders: float
    """Likewise, for each period on average."""
    seed: int

    def on(self, timeline: Timeline) -> UncertainItem:
        """The same item on a longer timeline, which it shares with others."""
        if timeline == self.timeline:
            return self
        phases = self.timeline.phases_of(np.arange(timeline.phases))
        return replace(
            self,
            timeline=timeline,
            demand=[self.demand[phase] for phase in phases],
            series={name: values[phases] for name, values in self.series.items()},
            lists={name: values[phases] for name, values in self.lists.items()},
            waits=self.waits[phases],
        )

    # Demand and deliveries.

    @cached_property
    def means(self) -> Array:
        return np.array([each.mean for each in self.demand])

    @cached_property
    def variances(self) -> Array:
        return np.array([each.sd**2 for each in self.demand])

    @cached_property
    def delivers(self) -> Array:
        """Whether an order can arrive."""
        return np.asarray(self.waits != NO_DELIVERY)

    @cached_property
    def has_room(self) -> Array:
        """Whether an order can arrive, and its caps allow the least one."""
        least = self.least_order or NOISE
        most = np.minimum(self.series["most_order"], self.series["most_stock"]) * (1 + NOISE)
        return np.asarray(self.delivers & (most >= least) & (self.series["most_value"] > 0))

    @cached_property
    def gaps(self) -> Array:
        """From each phase, the periods until the next one in which an order can arrive."""
        return self.timeline.until_next(self.delivers)

    @cached_property
    def is_servable(self) -> Array:
        """Whether a delivery can last until this phase."""
        is_open = self.delivers[
            self.timeline.phases_of(np.arange(-self.timeline.round, self.timeline.phases))
        ]
        times = np.arange(len(is_open))
        latest_delivery = np.maximum.accumulate(np.where(is_open, times, -np.inf))
        return np.asarray(times - latest_delivery < self.shelf_life)[self.timeline.round :]

    @cached_property
    def usual_waits(self) -> list[int]:
        """All that `waits` can be, the shortest first."""
        return sorted(set(self.waits[self.delivers].tolist()))

    @cached_property
    def judged_times(self) -> range:
        """Those that its figures are of: the round, or the forecast from the first arrival on."""
        if not self.forecast_periods:
            return range(self.timeline.prefix, self.timeline.phases)
        return range(self.first_arrival, max(self.forecast_periods, self.first_arrival + 1))

    @cached_property
    def is_required(self) -> bool:
        """Whether a limit asks for stock, even if it does not pay."""
        has_floor = (self.series["floor"] > -np.inf).any()
        return bool(self.least_fill or has_floor or np.isfinite(self.series["fixed_order"]).any())

    # The shelf.

    @property
    def expires(self) -> bool:
        return self.shelf_life < math.inf

    @property
    def decays(self) -> bool:
        return bool((self.survival < 1).any())

    def survival_at(self, ages: Array) -> Array:
        return np.asarray(self.survival[np.minimum(ages, len(self.survival) - 1)])

    @cached_property
    def mean_survival(self) -> float:
        """Over the ages at which most stock is."""
        return max(float(self.survival_at(np.arange(min(len(self.survival) + 1, 8))).mean()), 0.01)

    # Orders.

    @cached_property
    def grain(self) -> float:
        """The pack. Or else a unit if a known demand is whole, or a thousandth of the demand."""
        if self.pack or not (self.variances.any() or (self.means % 1).any()):
            return self.pack or 1
        return float(10.0 ** (math.floor(math.log10(self.means.max())) - 3))

    @cached_property
    def stock_ceiling(self) -> Array:
        """By phase of arrival, the most stock that keeps `most_stock`, now and later."""
        most = self.series["most_stock"]
        ceiling = most.copy()
        for arrival in range(len(most)):
            for ahead, later in self.timeline.falls(most, arrival):
                ceiling[arrival] = min(ceiling[arrival], later + self.surely_gone(arrival, ahead))
        return ceiling

    def surely_gone(self, arrival: int, periods: int) -> float:
        """Of the stock at an arrival, within so many periods: if demand is three deviations low."""
        if periods >= self.shelf_life:
            return math.inf
        phases = self.timeline.phases_of(arrival + np.arange(periods))
        return max(float(self.means[phases].sum() - 3 * self.variances[phases].sum() ** 0.5), 0)

    def room(self, kept: Any, arrival: int) -> Any:
        """The largest order for this phase that fits beside the stock that is kept."""
        most = np.minimum(self.series["most_order"], self.series["most_stock"] - kept)[arrival]
        return self.in_packs(most, np.floor)

    def cost_of_order(self, units: Array, arrival: int) -> Array:
        """The goods and the fixed cost of orders of these sizes, which arrive in this phase.

        It is infinite where the goods cost more than they may.
        """
        goods = self.value_of(units, self.series["unit_cost"][arrival])
        goods = np.where(goods <= self.series["most_value"][arrival] * (1 + NOISE), goods, np.inf)
        return np.asarray(goods + self.series["order_cost"][arrival] * (units > 0))

    def flows_of_orders(self, units: Array, arrivals: Array | int) -> dict[str, Array]:
        """The three flows of buying these units, which arrive in these phases."""
        return {
            "ordered": (units > 0).astype(float),
            "order_quantity": units,
            "order_value": self.value_of(units, self.series["unit_cost"][arrivals]),
        }

    # Costs.

    def usual(self, name: str) -> float:
        """A cost or the price, averaged over the phases."""
        return float(self.series[name].mean())

    @cached_property
    def least_unit_cost(self) -> float:
        return float(min([self.series["unit_cost"].min(), *(cost for _, cost in self.breaks)]))

    @cached_property
    def disposal(self) -> Array:
        """The cost of a spoiled unit, beyond its purchase."""
        return np.asarray(self.series["spoilage_cost"] - self.series["salvage_value"])

    @cached_property
    def shortage(self) -> Array:
        """What a lost sale forgoes and costs."""
        return np.asarray(self.series["price"] + self.series["lost_sale_cost"])

    @cached_property
    def keeping(self) -> float:
        """Roughly what it costs to keep a unit for a night, by holding and decay."""
        decay = 1 - self.mean_survival
        spoiled = self.usual("unit_cost") + float(self.disposal.mean())
        return self.usual("holding_cost") + decay * spoiled

    @cached_property
    def interval(self) -> float:
        """Roughly the longest usual time between two orders, without a supplier's terms."""
        rate = self.means.mean() + TINY
        economic = math.sqrt(
            2 * np.median(self.series["order_cost"]) / (self.keeping * rate + TINY)
        )
        lasts = max(
            min(economic, self.series["most_order"].max() / rate), self.largest_threshold / rate
        )
        return float(max(self.gaps[self.timeline.prefix :].max(), min(lasts, self.shelf_life)))
