"""Items that must be simulated together, and how long their simulation must be.

A *group* is what a shared limit, or else a supplier's fee or minimum, ties together; or one item
alone.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from invopt.daily.plans.items import ItemGroup
from invopt.daily.rules.covers import CoverPlan, Supplier, plans_of, with_build_up
from invopt.daily.rules.items import given_of, limits_of_item, supplier_of, uncertain_item
from invopt.daily.rules.limits import Limit, shared_limits
from invopt.daily.rules.uncertain import Timeline, UncertainItem
from invopt.numerics import NOISE

LONGEST_INTERVAL = 400
"""Runs cover several intervals between orders, unless these are longer than this."""
_SHORTEST_INTERVAL, _PLAIN_INTERVAL = 7, 11
MANY_ITEMS = 7
"""From so many on, a supplier's deliveries hardly depend on any one item."""


class Pace(NamedTuple):
    """What the length of a simulation depends on."""

    interval: int
    """The usual periods between two orders, or a quarter of a life that may end in waste."""
    memory: int
    """The periods in which an order, or the stock today, can still bring waste."""


@dataclass(frozen=True, eq=False)
class Group:
    """Its items share one timeline, and those of one supplier stand together."""

    dated: ItemGroup
    items: Sequence[UncertainItem]
    suppliers: Sequence[tuple[Supplier, range]]
    """Each with the places of its items."""

    @classmethod
    def of(cls, dated: ItemGroup) -> Group:
        items = [uncertain_item(each, dated) for each in dated.items]
        timeline = Timeline.common(item.timeline for item in items)
        forecast = max(item.forecast_periods for item in items)
        alike = Counter[int]()
        for place, item in enumerate(items):
            alike[item.seed] += 1
            items[place] = replace(
                item.on(timeline),
                forecast_periods=forecast,
                seed=item.seed * 10**6 + alike[item.seed],
            )
        suppliers: list[tuple[Supplier, range]] = []
        for place, (each, item) in enumerate(zip(dated.instances, items, strict=True)):
            supplier, first = supplier_of(each, item, dated), place
            if supplier.links and suppliers and suppliers[-1][0].name == supplier.name:
                first = suppliers.pop()[1].start
            suppliers.append((supplier, range(first, place + 1)))
        group = cls(dated, items, suppliers)
        return replace(group, items=_with_targets(group)) if group.limits else group

    def changed(self, change: Callable[[UncertainItem], UncertainItem]) -> Group:
        """The group with each item changed. They must still share one timeline."""
        items = list(map(change, self.items))
        suppliers = [
            (supplier_of(self.dated.instances[places[0]], items[places[0]], self.dated), places)
            for _, places in self.suppliers
        ]
        return Group(self.dated, items, suppliers)

    @property
    def timeline(self) -> Timeline:
        return self.items[0].timeline

    @property
    def is_steady(self) -> bool:
        return not self.items[0].forecast_periods

    @property
    def is_linked(self) -> bool:
        return bool(self.dated.limits) or any(supplier.links for supplier, _ in self.suppliers)

    @cached_property
    def limits(self) -> list[tuple[Limit, range]]:
        """Each with the places of its members."""
        pairs = list(zip(self.dated.items, self.items, strict=True))
        own = [
            (limit, range(k, k + 1))
            for k, pair in enumerate(pairs)
            for limit in limits_of_item(*pair)
        ]
        given = [given_of(*pair) for pair in pairs] if self.dated.limits else []
        return own + [
            (limit, range(len(pairs))) for limit in shared_limits(self.dated.limits, given)
        ]

    @cached_property
    def plans(self) -> list[CoverPlan]:
        plans = [
            plan
            for supplier, places in self.suppliers
            for plan in plans_of([self.items[place] for place in places], supplier)
        ]
        for limit, places in self.limits:
            if limit.is_cap and "peak_stock" not in limit.names:
                members = slice(places.start, places.stop)
                plans[members] = with_build_up(self.items[members], plans[members], limit.form)
        return plans

    @cached_property
    def pace(self) -> Pace:
        interval, memory = np.max(list(map(_pace_of, self.items, self.plans)), 0)
        return Pace(
            _rounded_up(min(interval, LONGEST_INTERVAL)),
            _rounded_up(min(memory, 4 * LONGEST_INTERVAL)),
        )

    @cached_property
    def is_plain(self) -> bool:
        """Whether its plans can be trusted: orders are frequent, and the shelf is a simple one."""
        if self.limits or self.pace.interval > _PLAIN_INTERVAL:
            return False
        # Among many items, what a slow one loses by a rough plan hardly counts.
        is_slow = any(item.least_order > 2 * item.means.mean() for item in self.items)
        if len(self.items) < MANY_ITEMS and (self.is_linked or is_slow):
            return False
        return not any(
            item.sells_freshest or item.decays or item.breaks or item.series["order_cost"].any()
            for item in self.items
        )


def _with_targets(group: Group) -> list[UncertainItem]:
    """The items with the fill rates and the numbers of orders that their plans are to aim at."""
    items = list(group.items)
    for limit, places in group.limits:
        # Shared orders are best spent as the economic order interval would spend them.
        keenness = [math.sqrt(items[p].keeping * items[p].means.mean()) + NOISE for p in places]
        shares, alike = [each / sum(keenness) for each in keenness], [1.0] * len(places)
        orders, lost = (
            limit.reached_at("orders_per_time", shares),
            limit.reached_at("lost_fraction", alike),
        )
        if (below := limit.reached_at("fill_rate", [-1.0] * len(places))) is not None:
            lost = 1 + below
        for place, share in zip(places, shares, strict=True):
            item = items[place]
            most = item.most_orders if orders is None else min(item.most_orders, orders * share)
            least = item.least_fill if lost is None else max(item.least_fill, min(1 - lost, 1))
            items[place] = replace(item, most_orders=most, least_fill=least)
    return items


def _pace_of(item: UncertainItem, plan: CoverPlan) -> tuple[float, float]:
    counted = slice(0 if item.forecast_periods else item.timeline.prefix, None)
    pays, cover, stock = (
        each[counted, 0]
        for each in (plan.pays, plan.cover, plan.lot + plan.safety_stock + 3 * plan.sd)
    )
    life, rate, sd = item.shelf_life, item.means.mean(), math.sqrt(item.variances.mean())
    lasts = max(cover[pays > 0].max(initial=1), item.gaps[item.timeline.prefix :].max())
    if rate:  # A lot at a price break may be tried, even if the plan does not take it.
        lasts = max(lasts, min(item.largest_threshold / rate, life))
    wait, largest = item.waits[counted].max(), max(item.largest_threshold, stock.max())
    if item.expires and (item.sells_freshest or largest > rate * life - 4 * sd * math.sqrt(life)):
        return max(lasts, life / 4), life + wait
    return lasts, lasts + wait


def _rounded_up(periods: float) -> int:
    """To one of a few sizes, so that many groups fit in one batch."""
    steps = max(math.ceil(math.log(max(periods, 1) / _SHORTEST_INTERVAL, 1.6) - 1e-9), 0)
    return round(_SHORTEST_INTERVAL * 1.6**steps)
