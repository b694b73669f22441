"""Runs jobs in local processes or on a Dask cluster, and loses none."""

from __future__ import annotations

import signal
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from importlib import import_module
from typing import Any, TypeVar

Job = TypeVar("Job")
Done = TypeVar("Done")


def start_processes(count: int) -> Executor:
    """All but one of `count` processes: this one works too."""
    # Unlike the standard library's, loky's processes do not run the caller's script again.
    from loky import get_reusable_executor

    one_thread = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    executor: Executor = get_reusable_executor(count - 1, env=one_thread, initializer=_get_ready)
    executor.submit(int)
    return executor


def in_processes(count: int, work: Callable[[Job], Done], jobs: Iterator[Job]) -> Iterator[Done]:
    executor = start_processes(count)
    try:
        yield from _share(executor, work, jobs, 2 * (count - 1), joins_in=True)
    finally:
        executor.shutdown(kill_workers=True)  # type: ignore[call-arg]


def on_cluster(client: Any, work: Callable[[Job], Done], jobs: Iterator[Job]) -> Iterator[Done]:
    executor = client.get_executor(pure=False)
    try:
        at_once = 4 * max(sum(client.nthreads().values()), 1)
        yield from _share(executor, work, jobs, at_once, joins_in=False)
    finally:
        executor.shutdown(wait=False)


def _get_ready() -> None:
    # Ctrl-C reaches the workers too, but it is the parent's to handle.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    for module in ("cyipopt", "pandas"):
        import_module(module)


def _share(
    executor: Executor,
    work: Callable[[Job], Done],
    jobs: Iterator[Job],
    at_once: int,
    *,
    joins_in: bool,
) -> Iterator[Done]:
    pending: dict[Future[Done], Job] = {}
    while True:
        # With few jobs, the others must not take them all before this process has one.
        own = next(jobs, None) if joins_in else None
        while len(pending) < at_once and (job := next(jobs, None)) is not None:
            try:
                pending[executor.submit(work, job)] = job
            except RuntimeError:  # The pool is broken.
                yield work(job)
        if own is not None:
            yield work(own)
        elif not pending:
            return
        for future in wait(pending, None if own is None else 0, FIRST_COMPLETED).done:
            job = pending.pop(future)
            # Dask runs a lost job again by itself. What still has no answer is done here.
            is_lost = future.cancelled() or future.exception() is not None
            yield work(job) if is_lost else future.result()
