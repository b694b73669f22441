"""The one place that chooses where jobs run: here, in local processes or on a Dask cluster."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from invopt.bulk.cluster import on_cluster, thread_count
from invopt.bulk.workers import Done, Job, in_processes
from invopt.methods import Budget


@dataclass(frozen=True)
class Executor:
    workers: int = 1
    """The number of local processes, this one included."""
    client: Any = None
    """A Dask client, which takes the place of the local processes."""

    def at_once(self) -> int:
        """How many jobs run at the same time."""
        if self.client is None:
            return self.workers
        return thread_count(self.client) or 1

    def map(
        self, work: Callable[[Job], Done], jobs: Iterator[Job], count: int, *, prefetch: bool = True
    ) -> Iterator[Done]:
        """The results of so many jobs, in any order.

        With `prefetch`, a worker takes its next jobs before it has finished the present one.
        """
        queueing = {} if prefetch else {"in_hand": 1}
        if self.client is not None:
            return on_cluster(self.client, work, jobs, **queueing)
        if self.workers > 1 and count > 1:
            return in_processes(self.workers, work, jobs, **queueing)
        return map(work, jobs)


def shared_out(budget: Budget, workers: int, client: Any, advance: Callable[[int], None]) -> Budget:
    """The budget, set to run the independent parts of a store on these workers or this cluster.

    `advance` is told how many more items are done.
    """
    executor = Executor(workers, client)

    def run(work: Callable[[Any], Any], jobs: Iterator[Any], count: int) -> Iterator[Any]:
        # A job's share of the time limit is set when it is taken, so none may wait in a queue.
        for done in executor.map(work, jobs, count, prefetch=False):
            advance(len(done.places))
            yield done

    return replace(budget, run=run, at_once=executor.at_once())
