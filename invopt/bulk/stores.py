"""Solves the independent parts of a dated store in other processes or on a cluster."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from invopt.bulk.workers import in_processes, on_cluster
from invopt.problems.portfolio import Portfolio
from invopt.problems.result import PortfolioResult
from invopt.solving.dated.store import Done, Job, solve_store


def solve_in_parts(
    store: Portfolio,
    time_limit: float | None = None,
    *,
    workers: int = 1,
    client: Any = None,
    advance: Callable[[int], None] = lambda _: None,
) -> PortfolioResult:
    """`advance` is told how many more items are finished."""
    at_once = workers if client is None else max(sum(client.nthreads().values()), 1)

    def run(work: Callable[[Job], Done], jobs: Iterator[Job], count: int) -> Iterator[Done]:
        # A job's share of the time limit is set when it is taken, so none may wait in a queue.
        finished: Iterable[Done] = map(work, jobs)
        if client is not None:
            finished = on_cluster(client, work, jobs, in_hand=1)
        elif workers > 1 and count > 1:
            finished = in_processes(workers, work, jobs, in_hand=1)
        for done in finished:
            advance(len(done.places))
            yield done

    return solve_store(store, time_limit, run, at_once)
