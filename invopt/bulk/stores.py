"""Solves the independent parts of a dated store in other processes or on a cluster."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

from invopt.bulk.cluster import on_cluster, thread_count
from invopt.bulk.workers import in_processes
from invopt.problems.dated import is_uncertain
from invopt.problems.portfolio import Portfolio
from invopt.problems.result import PortfolioResult
from invopt.solving.dated.store import solve_store


def solve_in_parts(
    store: Portfolio,
    time_limit: float | None = None,
    *,
    workers: int = 1,
    client: Any = None,
    advance: Callable[[int], None] = lambda _: None,
) -> PortfolioResult:
    """`advance` is told how many more items are finished."""
    at_once = workers if client is None else thread_count(client) or 1

    def run(
        work: Callable[[Any], Any], jobs: Iterator[Any], count: int, *, is_last: bool = True
    ) -> Iterator[Any]:
        # A job's share of the time limit is set when it is taken, so none may wait in a queue.
        finished: Iterable[Any] = map(work, jobs)
        if client is not None:
            finished = on_cluster(client, work, jobs, in_hand=1)
        elif workers > 1 and count > 1:
            finished = in_processes(workers, work, jobs, in_hand=1)
        for done in finished:
            advance(len(done.places) * is_last)
            yield done

    if not any(is_uncertain(item.parameters) for item in store.items):
        return solve_store(store, time_limit, run, at_once)
    from invopt.solving.rules.stores import solve_with_rules

    quietly = partial(run, is_last=False)
    return solve_with_rules(
        store, lambda mean: solve_store(mean, time_limit, quietly, at_once), run
    )
