"""The way in for a known demand: solves one dated item, or a store of them.

A store falls apart into groups, each of which is one job. A shared limit joins all its items, and a
supplier's fee or minimum joins that supplier's. Any other item is a group of its own.
"""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from invopt.daily.plans.items import ItemGroup
from invopt.daily.plans.results import GroupResult, result_of_group, result_of_store
from invopt.daily.plans.search import LotSizingSearch
from invopt.problems.instance import Instance
from invopt.problems.portfolio import Portfolio, limits_of
from invopt.problems.result import PortfolioResult, Result

Runner = Callable[[Callable[[Any], Any], Iterator[Any], int], Iterable[Any]]
"""Does the work for so many jobs, in any order. Each answer has the `places` of its items."""


class _Job(NamedTuple):
    places: list[int]
    """Of the group's items in the store."""
    group: ItemGroup
    time_limit: float | None


def solve_item(instance: Instance, time_limit: float | None = None) -> Result:
    """The item's plan, whatever its status."""
    return _solve_group(_Job([0], ItemGroup([instance]), time_limit)).results[0]


def solve_store(
    store: Portfolio, time_limit: float | None, run: Runner, at_once: int
) -> PortfolioResult:
    """The store's plan, whatever its status. `run` may do so many jobs `at_once`."""
    return result_of_store(
        store, plan_groups(store, independent_groups(store), time_limit, run, at_once)
    )


def plan_groups(
    store: Portfolio, groups: list[list[int]], time_limit: float | None, run: Runner, at_once: int
) -> list[GroupResult]:
    solved = run(_solve_group, _jobs(store, groups, time_limit, at_once), len(groups))
    return sorted(solved, key=lambda each: each.places)


def _solve_group(job: _Job) -> GroupResult:
    # The search gets a copy, so that the job does not hold on to what the group caches.
    search = LotSizingSearch(replace(job.group), job.time_limit)
    search.run()
    return result_of_group(search, job.places)


def independent_groups(store: Portfolio) -> list[list[int]]:
    """The places of each group's items, the smallest group first."""
    if limits_of(store) and store.items:
        return [list(range(len(store.items)))]
    terms, groups = store.suppliers.items(), defaultdict(list)
    linking = {
        name for name, each in terms if each.get("order_cost") or each.get("min_order_value")
    }
    for place, item in enumerate(store.items):
        groups[item.supplier if item.supplier in linking else place].append(place)
    return sorted(groups.values(), key=len)


def group_at(store: Portfolio, places: list[int]) -> ItemGroup:
    items = [store.items[place] for place in places]
    suppliers = {each.supplier: store.suppliers[each.supplier] for each in items if each.supplier}
    return ItemGroup(items, suppliers, limits_of(store))


def _jobs(
    store: Portfolio, groups: list[list[int]], time_limit: float | None, at_once: int
) -> Iterator[_Job]:
    """When a job is taken, it gets its items' share of the time that is then left."""
    deadline = None if time_limit is None else time.monotonic() + time_limit

    def jobs() -> Iterator[_Job]:
        waiting = sum(map(len, groups))
        for places in groups:
            share = min(at_once * len(places) / waiting, 1)
            seconds = None if deadline is None else max(deadline - time.monotonic(), 0) * share
            waiting -= len(places)
            yield _Job(places, group_at(store, places), seconds)

    return jobs()  # The clock starts now, and not when the first job is taken.
