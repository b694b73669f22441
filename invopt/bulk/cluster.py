"""Runs jobs on a Dask cluster, and here if the cluster is lost.

Dask's blocking calls wait for ever on a client that closes meanwhile, so none is made without a
time limit. What they raise differs with the moment and the release, so any exception counts.
"""

from __future__ import annotations

import asyncio
import logging
import time
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, InvalidStateError, wait
from contextlib import suppress
from typing import Any

from invopt.bulk.workers import POLL_SECONDS, Done, Job

_QUIET_SECONDS = 10.0
"""After so long without an answer, the scheduler is asked whether it is still there."""
_REPLY_SECONDS = 30.0


def thread_count(client: Any) -> int | None:
    """The threads of all the workers. None if the client is closed, or its scheduler silent."""
    with suppress(Exception):
        if client.status == "running":
            return int(sum(client.nthreads(callback_timeout=_REPLY_SECONDS).values()))
    return None


def on_cluster(
    client: Any, work: Callable[[Job], Done], jobs: Iterator[Job], in_hand: int = 4
) -> Iterator[Done]:
    """The result of each job, in any order. Each of the cluster's threads holds `in_hand` jobs."""
    pending: dict[Future[Done], Job] = {}
    threads = thread_count(client)
    try:
        while threads is not None:
            at_once = in_hand * max(threads, 1)
            while len(pending) < at_once and (job := next(jobs, None)) is not None:
                pending[_submitted(client, work, job)] = job
            if not pending:
                return
            if not (finished := _finished(client, list(pending))):
                threads = thread_count(client)
            for future in finished:
                job = pending.pop(future)
                # Dask runs a lost job again by itself. What still has no answer is done here.
                yield future.result() if _is_answered(future) else work(job)
            if client.status != "running":
                break
    finally:
        for future in pending:
            future.cancel()
    logging.getLogger("invopt").warning("The Dask cluster is gone, so the rest is solved here.")
    for future, job in pending.items():
        yield future.result() if _is_answered(future) else work(job)
    yield from map(work, jobs)


def _submitted(client: Any, work: Callable[[Job], Done], job: Job) -> Future[Done]:
    """Send a job. The local future fails if it cannot be sent, or its answer cannot be fetched."""
    answer: Future[Done] = Future()
    try:
        remote = client.submit(work, job, pure=False)
        answer.add_done_callback(lambda _: remote.release())
        client.loop.add_callback(_fetch, remote, answer)
    except Exception as error:
        answer.set_exception(error)
    return answer


async def _fetch(remote: Any, answer: Future[Any]) -> None:
    with suppress(InvalidStateError):  # Nobody waits for it any longer.
        try:
            answer.set_result(await remote)
        except (Exception, asyncio.CancelledError) as error:
            answer.set_exception(error)


def _finished(client: Any, futures: list[Future[Done]]) -> set[Future[Done]]:
    """Wait for some of the futures. Empty if the client closes, or none finishes for a while."""
    until = time.monotonic() + _QUIET_SECONDS
    while client.status == "running" and time.monotonic() < until:
        if done := wait(futures, POLL_SECONDS, FIRST_COMPLETED).done:
            return done
    return set()


def _is_answered(future: Future[Any]) -> bool:
    return not future.cancelled() and future.exception() is None
