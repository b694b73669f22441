"""Independent groups side by side in the same arrays, which is faster than one after another.

What a group gets does not depend on the others in its batch. A batch's arrays have three axes: the
items, *copies* of them that differ in their rule's settings or in their demands, and the *runs* of
each copy.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from invopt.daily.rules.groups import MANY_ITEMS, Group, Pace
from invopt.numerics import Array

BATCH_SIZE = 64
"""So many items keep a simulation's arrays within the processor's cache."""
_LONG_INTERVAL = 28
"""Groups with longer ones have long runs, which take more memory. So they get smaller batches."""


def batches_of(groups: Sequence[Group]) -> Iterator[list[int]]:
    """The places of each batch's groups."""
    by_kind = defaultdict(list)
    for place, group in enumerate(groups):
        by_kind[_kind_of(group)].append(place)
    for places in by_kind.values():
        most = BATCH_SIZE * min(_LONG_INTERVAL / groups[places[0]].pace.interval, 1)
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


def _kind_of(group: Group) -> tuple[Any, ...]:
    """All that shapes a group's simulation and its search."""
    items = group.items
    return (
        group.timeline,
        items[0].origin % group.timeline.round,
        items[0].forecast_periods,
        group.pace,
        group.is_plain,
        min(len(items), MANY_ITEMS),
        frozenset(item.season_end for item in items),
        frozenset(wait for item in items for wait in item.usual_waits),
        group.is_linked,
        any(not limit.is_cap for limit, _ in group.limits),
        id(group) if group.dated.limits else None,
    )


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
    """Groups of one kind."""

    def __init__(self, groups: Sequence[Group]) -> None:
        self.groups = groups
        self.items = [item for group in groups for item in group.items]
        self.suppliers = [supplier for group in groups for supplier, _ in group.suppliers]
        self.by_group = Teams(len(group.items) for group in groups)
        self.by_supplier = Teams(len(places) for group in groups for _, places in group.suppliers)
        self.timeline, self.is_steady = groups[0].timeline, groups[0].is_steady
        self.is_linked = groups[0].is_linked
        self.forecast_periods = self.items[0].forecast_periods
        self.waits = sorted({wait for item in self.items for wait in item.usual_waits})
        self.limits = [
            (limit, slice(members.start + places.start, members.start + places.stop))
            for group, members in zip(groups, self.by_group.slices, strict=True)
            for limit, places in group.limits
        ]
        self._columns: dict[str, Array] = {}

    def __len__(self) -> int:
        return len(self.items)

    @property
    def is_plain(self) -> bool:
        return self.groups[0].is_plain

    @property
    def pace(self) -> Pace:
        return self.groups[0].pace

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
