"""Items that are simulated together.

A *group* is what a shared limit, or else a supplier's fee or minimum, ties together; or one item
alone. A *batch* is independent groups side by side in the same arrays, which is faster. What a
group gets does not depend on the others in its batch.

A batch's arrays have three axes: the items, *copies* of them that differ in their rule's settings
or in their demands, and the *runs* of each copy.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from invopt.daily.plans.items import ItemGroup
from invopt.daily.rules.covers import CoverPlan, Supplier, plans_of
from invopt.daily.rules.items import given_of, limits_of_item, supplier_of, uncertain_item
from invopt.daily.rules.limits import Limit, shared_limits
from invopt.daily.rules.uncertain import Timeline, UncertainItem
from invopt.numerics import TINY, Array

LONGEST_INTERVAL = 400
"""Runs cover several intervals between orders, unless these are longer than this."""
BATCH_SIZE = 64
"""So many items keep a simulation's arrays within the processor's cache."""
_SHORTEST_INTERVAL, _PLAIN_INTERVAL = 7, 11
MANY_ITEMS = 7
"""From so many on, a supplier's deliveries hardly depend on any one item."""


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
        return cls(dated, items, suppliers)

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
        return [
            plan
            for supplier, places in self.suppliers
            for plan in plans_of([self.items[place] for place in places], supplier)
        ]

    @cached_property
    def pace(self) -> Pace:
        interval = memory = 0.0
        for item, plan in zip(self.items, self.plans, strict=True):
            is_used, rate = plan.pays[:, 0] > 0, item.means.mean() + TINY
            lasts = max(
                plan.cover[is_used, 0].max(initial=1), item.gaps[self.timeline.prefix :].max()
            )
            lot = max(
                item.largest_threshold, (plan.lot + plan.safety_stock + 3 * plan.sd)[:, 0].max()
            )
            # A lot at a price break may be tried, even if the plan does not take it.
            lasts = max(
                lasts,
                min(item.largest_threshold / rate, item.shelf_life) if item.means.any() else 0,
            )
            life, sd = item.shelf_life, math.sqrt(item.variances.mean())
            may_expire = item.expires and (
                item.sells_freshest or lot > rate * life - 4 * sd * math.sqrt(life)
            )
            interval = max(interval, lasts, life / 4 if may_expire else 0)
            memory = max(memory, (life if may_expire else lasts) + item.waits.max())
        return Pace(
            *(
                _rounded_up(min(each, most))
                for each, most in ((interval, LONGEST_INTERVAL), (memory, 4 * LONGEST_INTERVAL))
            )
        )

    @cached_property
    def is_plain(self) -> bool:
        """Whether its plans can be trusted: orders are frequent, and the shelf is a simple one."""
        if self.limits or self.pace.interval > _PLAIN_INTERVAL:
            return False
        # Among many items, what a slow one loses by a rough plan hardly counts.
        is_slow = any(item.least_order > 2 * item.means.mean() for item in self.items)
        is_linked = any(each.links for each, _ in self.suppliers)
        if len(self.items) < MANY_ITEMS and (is_linked or is_slow):
            return False
        return not any(
            item.sells_freshest or item.decays or item.breaks or item.series["order_cost"].any()
            for item in self.items
        )

    @cached_property
    def kind(self) -> tuple[Any, ...]:
        """Groups of one kind can be a batch."""
        items = self.items
        return (
            self.timeline,
            items[0].forecast_periods,
            self.pace,
            self.is_plain,
            min(len(items), MANY_ITEMS),
            max(item.season_end for item in items),
            any(item.season_end < math.inf for item in items),
            frozenset(wait for item in items for wait in item.usual_waits),
            any(item.sells_freshest for item in items),
            any(item.decays for item in items),
            any(supplier.links for supplier, _ in self.suppliers),
            any(not limit.is_cap for limit, _ in self.limits),
            id(self) if self.dated.limits or len(items) > BATCH_SIZE else None,
        )


def batches_of(groups: Sequence[Group]) -> Iterator[list[int]]:
    """The places of each batch's groups."""
    by_kind = defaultdict(list)
    for place, group in enumerate(groups):
        by_kind[group.kind].append(place)
    for places in by_kind.values():
        # Long runs take more memory.
        most = BATCH_SIZE * min(4 * _SHORTEST_INTERVAL / groups[places[0]].pace.interval, 1)
        yield from in_portions(places, [len(groups[place].items) for place in places], most)


def in_portions(things: Sequence[Any], sizes: Sequence[int], most: float) -> Iterator[list[Any]]:
    """Neighbours whose sizes add up to at most so much, or else one alone."""
    portion: list[Any] = []
    total = 0
    for thing, size in zip(things, sizes, strict=True):
        if portion and total + size > most:
            yield portion
            portion, total = [], 0
        portion.append(thing)
        total += size
    if portion:
        yield portion


class Pace(NamedTuple):
    """What the length of a simulation depends on."""

    interval: int
    """The usual periods between two orders, or two bouts of waste."""
    memory: int
    """The periods in which an order, or the stock today, can still bring waste."""


def _rounded_up(periods: float) -> int:
    """To one of a few sizes, so that many groups fit in one batch."""
    steps = max(math.ceil(math.log(max(periods, 1) / _SHORTEST_INTERVAL, 1.6) - 1e-9), 0)
    return round(_SHORTEST_INTERVAL * 1.6**steps)


class Teams:
    """Runs of neighbouring items, such as those of each supplier."""

    def __init__(self, sizes: Iterable[int]) -> None:
        self.sizes = np.array(list(sizes))
        self.slices = [slice(*ends) for ends in pairwise([0, *np.cumsum(self.sizes).tolist()])]
        self.of_item = np.repeat(np.arange(len(self.sizes)), self.sizes)

    def total(self, values: Array) -> Array:
        """For each item, the sum of its team's rows."""
        return self.sums(values)[self.of_item]

    def sums(self, values: Array) -> Array:
        if len(self.slices) == len(self.of_item):
            return values
        return np.stack([values[members].sum(0) for members in self.slices])


class Batch:
    def __init__(self, groups: Sequence[Group]) -> None:
        self.groups = groups
        self.items = [item for group in groups for item in group.items]
        self.suppliers = [supplier for group in groups for supplier, _ in group.suppliers]
        self.by_group = Teams(len(group.items) for group in groups)
        self.by_supplier = Teams(len(places) for group in groups for _, places in group.suppliers)
        self.timeline, self.is_steady = groups[0].timeline, groups[0].is_steady
        self.is_linked = any(supplier.links for supplier in self.suppliers) or bool(
            groups[0].dated.limits
        )
        self.waits = sorted({wait for item in self.items for wait in item.usual_waits})
        self.limits = [
            (limit, slice(members.start + places.start, members.start + places.stop))
            for group, members in zip(groups, self.by_group.slices, strict=True)
            for limit, places in group.limits
        ]
        self._columns: dict[str, Array] = {}

    def __len__(self) -> int:
        return len(self.items)

    def each(self, name: str) -> Array:
        """A field, a property or a series of each item. Any phases are the first axis."""
        if name not in self._columns:
            values = [
                item.series[name] if name in item.series else getattr(item, name)
                for item in self.items
            ]
            self._columns[name] = np.ascontiguousarray(np.array(values, float).T)
        return self._columns[name]

    @cached_property
    def plans(self) -> Array:
        """By field of `CoverPlan`, phase, item and variant."""
        return np.stack([np.array(plan) for group in self.groups for plan in group.plans], 2)

    @cached_property
    def is_slower(self) -> Array:
        """For each item, whether another of its supplier's can be ordered later for one arrival."""
        waits = np.where(self.each("delivers"), self.each("waits"), np.nan)
        least = np.array([np.fmin.reduce(waits[:, each], 1) for each in self.by_supplier.slices]).T
        return np.asarray((waits > least[:, self.by_supplier.of_item]).any(0))

    @cached_property
    def fees(self) -> Array:
        """By phase and supplier."""
        return np.array([supplier.fees for supplier in self.suppliers]).T
