"""Runs jobs in local processes, and loses none."""

from __future__ import annotations

import pickle
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice
from multiprocessing import current_process
from queue import Empty, SimpleQueue
from typing import Generic, TypeVar

from invopt.bulk.worker_process import NO_ANSWER, Worker, can_fork

Job = TypeVar("Job")
Done = TypeVar("Done")

_JOBS_IN_HAND = 2
"""A worker has its next job before it ends the present one."""
_UNREAD_ANSWERS = 4
"""For each worker. It bounds the memory where results come faster than they are used."""
POLL_SECONDS = 0.1
"""On Windows, a wait without a time limit does not hear Ctrl-C."""
_SHUTDOWN_SECONDS = 2.0


def in_processes(
    count: int, work: Callable[[Job], Done], jobs: Iterator[Job], in_hand: int = _JOBS_IN_HAND
) -> Iterator[Done]:
    """This process is one of the `count`, and does again whatever another fails to answer."""
    # With few jobs, the others must not take them all before this process has one.
    own = next(jobs, None)
    pool = _Pool(work, jobs, in_hand)
    try:
        pool.start(count - 1)
        while own is not None:
            yield work(own)
            yield from pool.results(until_all_done=False)
            own = pool.next_job()
        yield from pool.results(until_all_done=True)
    finally:
        pool.stop()


class _Pool(Generic[Job, Done]):
    """Each worker is fed by a thread of its own, also while this process is busy with a job."""

    def __init__(self, work: Callable[[Job], Done], jobs: Iterator[Job], in_hand: int) -> None:
        self._work, self._jobs, self._most_in_hand = work, jobs, in_hand
        self._jobs_lock = threading.Lock()
        self._jobs_error: Exception | None = None
        self._workers: list[Worker] = []
        self._feeders: list[threading.Thread] = []
        self._active_feeders = 0
        self._room = threading.Semaphore(0)
        # None says that a feeder has ended.
        self._answers = SimpleQueue[tuple[Job, bytes] | None]()

    def start(self, size: int) -> None:
        if current_process().daemon:  # Such a process may have no children.
            return
        first_jobs, forks = list(islice(self._jobs, size)), can_fork()
        with suppress(OSError):  # Out of processes or memory: fewer workers do it.
            for _ in first_jobs:
                self._workers.append(Worker(forks, self._workers))
        for job in first_jobs[len(self._workers) :]:
            self._answers.put((job, NO_ANSWER))
        # Threads start only now, after the last fork.
        for worker, job in zip(self._workers, first_jobs, strict=False):
            feeder = threading.Thread(target=self._feed, args=(worker, job), daemon=True)
            self._room.release(_UNREAD_ANSWERS)
            feeder.start()
            self._feeders.append(feeder)
            self._active_feeders += 1

    def next_job(self) -> Job | None:
        with self._jobs_lock:
            try:
                return next(self._jobs, None)
            except Exception as error:  # Whichever thread meets it, `results` raises it.
                self._jobs_error = error
                return None

    def results(self, *, until_all_done: bool) -> Iterator[Done]:
        while not self._answers.empty() or (until_all_done and self._active_feeders):
            try:
                entry = self._answers.get(timeout=POLL_SECONDS)
            except Empty:
                continue
            if entry is None:
                self._active_feeders -= 1
            else:
                self._room.release()
                yield self._result(*entry)
        if self._jobs_error:
            raise self._jobs_error

    def stop(self) -> None:
        for worker in self._workers:
            worker.kill()
        self._room.release(len(self._workers) * self._most_in_hand + 1)
        for feeder in self._feeders:
            feeder.join(_SHUTDOWN_SECONDS)

    def _result(self, job: Job, answer: bytes) -> Done:
        with suppress(Exception):  # There is no answer, or none that can be unpickled.
            done: Done = pickle.loads(answer)
            return done
        return self._work(job)

    def _feed(self, worker: Worker, first_job: Job) -> None:
        in_hand = deque([first_job])
        try:
            worker.send(self._work, first_job)
            while True:
                while len(in_hand) < self._most_in_hand and (job := self.next_job()) is not None:
                    in_hand.append(job)
                    worker.send(self._work, job)
                if not in_hand:
                    return
                answer = worker.receive()
                self._room.acquire()
                self._answers.put((in_hand.popleft(), answer))
        except Exception:  # The worker is dead, or the work cannot be pickled.
            for lost in in_hand:
                self._answers.put((lost, NO_ANSWER))
        finally:
            self._answers.put(None)
            worker.close()
