"""Runs jobs in local processes or on a Dask cluster, and loses none."""

from __future__ import annotations

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ProcessPoolExecutor, wait
from importlib import import_module
from multiprocessing import get_context
from typing import Any, TypeVar

Job = TypeVar("Job")
Done = TypeVar("Done")


def in_processes(count: int, work: Callable[[Job], Done], jobs: Iterator[Job]) -> Iterator[Done]:
    """This process is one of the `count`."""
    executor = _pool(count - 1)
    try:
        yield from _share(executor, work, jobs, 2 * (count - 1), joins_in=True)
    finally:
        executor.shutdown()


def _pool(size: int) -> Executor:
    # A fork saves each worker seconds of imports, but is safe only without other threads.
    if sys.platform == "linux" and threading.active_count() == 1:
        _import_libraries()
        return ProcessPoolExecutor(size, get_context("fork"), initializer=_get_ready)
    # Unlike the standard library's fresh processes, loky's do not run the caller's script again.
    import loky

    executor: Executor = loky.ProcessPoolExecutor(size, initializer=_get_ready)
    return executor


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
    _import_libraries()


def _import_libraries() -> None:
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
