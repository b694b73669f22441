"""Solves the independent parts of a dated store in other processes or on a cluster."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

from invopt.bulk.cluster import on_cluster, thread_count
from invopt.bulk.workers import in_processes
from invopt.methods import Budget


def shared_out(budget: Budget, workers: int, client: Any, advance: Callable[[int], None]) -> Budget:
    """The budget, with its jobs run by these. `advance` is told how many more items are done."""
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

    return replace(budget, run=run, at_once=at_once)
