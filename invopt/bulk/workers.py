"""A pool of local processes that loses no job, even if a worker is killed.

The calling process works too. Each other worker has two pipes of its own, one for jobs and one for
answers, and a feeder thread in the caller that keeps it supplied. A job that a worker does not
answer, for whatever reason, is done again by the caller, which so raises its errors itself.

The pools of the standard library and of loky share one pipe of answers among their workers, so a
worker that is killed in mid-message hangs them. Here either side's death is an end of file for the
other.
"""

from __future__ import annotations

import os
import pickle
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module
from itertools import islice
from multiprocessing import current_process, get_context
from queue import Empty, SimpleQueue
from typing import Any, Generic, TypeVar

Job = TypeVar("Job")
Done = TypeVar("Done")

POLL_SECONDS = 0.1
"""On Windows, a wait without a time limit does not hear Ctrl-C."""
_JOBS_IN_HAND = 2
"""A worker has its next job before it ends the present one."""
_UNREAD_ANSWERS = 4
"""For each worker. It bounds the memory where results come faster than they are used."""
_SHUTDOWN_SECONDS = 2.0
_NO_ANSWER = b""
"""Stands for the pickled result of a job that failed or was lost."""
_PIPE_BYTES = 2**20
"""Linux's usual maximum. A busy reader waits 5 ms for the interpreter's lock at each read."""
_PR_SET_PDEATHSIG = 1


def in_processes(
    count: int, work: Callable[[Job], Done], jobs: Iterator[Job], in_hand: int = _JOBS_IN_HAND
) -> Iterator[Done]:
    """The result of each job, in any order, from `count` processes of which this is one.

    `in_hand` is the number of jobs that a worker holds at a time, the running one included.
    """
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
    """The workers, each fed by a thread of its own, also while this process is busy with a job."""

    def __init__(self, work: Callable[[Job], Done], jobs: Iterator[Job], in_hand: int) -> None:
        self._work, self._jobs, self._most_in_hand = work, jobs, in_hand
        self._jobs_lock = threading.Lock()
        self._jobs_error: Exception | None = None
        self._workers: list[_Worker] = []
        self._feeders: list[threading.Thread] = []
        self._active_feeders = 0
        # A feeder takes a slot for each answer, and `results` gives it back.
        self._free_slots = threading.Semaphore(0)
        # None says that a feeder has ended.
        self._answers = SimpleQueue[tuple[Job, bytes] | None]()

    def start(self, size: int) -> None:
        """Start up to `size` workers, and no more than there are jobs."""
        if current_process().daemon:  # Such a process may have no children.
            return
        first_jobs, forks = list(islice(self._jobs, size)), _can_fork()
        with suppress(OSError):  # Out of processes or memory: fewer workers do it.
            for _ in first_jobs:
                self._workers.append(_Worker(forks, self._workers))
        for job in first_jobs[len(self._workers) :]:
            self._answers.put((job, _NO_ANSWER))
        # Threads start only now, after the last fork.
        for worker, job in zip(self._workers, first_jobs, strict=False):
            feeder = threading.Thread(target=self._feed, args=(worker, job), daemon=True)
            self._free_slots.release(_UNREAD_ANSWERS)
            feeder.start()
            self._feeders.append(feeder)
            self._active_feeders += 1

    def next_job(self) -> Job | None:
        """Take a job, from any thread. None if there are no more."""
        with self._jobs_lock:
            try:
                return next(self._jobs, None)
            except Exception as error:  # Whichever thread meets it, `results` raises it.
                self._jobs_error = error
                return None

    def results(self, *, until_all_done: bool) -> Iterator[Done]:
        """The results that have come in, or with `until_all_done` all that are still to come."""
        while not self._answers.empty() or (until_all_done and self._active_feeders):
            try:
                entry = self._answers.get(timeout=POLL_SECONDS)
            except Empty:
                continue
            if entry is None:
                self._active_feeders -= 1
            else:
                self._free_slots.release()
                yield self._result(*entry)
        if self._jobs_error:
            raise self._jobs_error

    def stop(self) -> None:
        for worker in self._workers:
            worker.kill()
        # Wake the feeders that wait for a slot.
        self._free_slots.release(len(self._workers) * self._most_in_hand + 1)
        for feeder in self._feeders:
            feeder.join(_SHUTDOWN_SECONDS)

    def _result(self, job: Job, answer: bytes) -> Done:
        with suppress(Exception):  # There is no answer, or none that can be unpickled.
            done: Done = pickle.loads(answer)
            return done
        return self._work(job)

    def _feed(self, worker: _Worker, first_job: Job) -> None:
        """A feeder's loop: top up the worker's jobs, and pass on each answer."""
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
                self._free_slots.acquire()
                self._answers.put((in_hand.popleft(), answer))
        except Exception:  # The worker is dead, or the work cannot be pickled.
            for lost in in_hand:
                self._answers.put((lost, _NO_ANSWER))
        finally:
            self._answers.put(None)
            worker.close()


class _Worker:
    """One worker process, as the parent sees it. Answers come in the order of the jobs."""

    def __init__(self, forks: bool, siblings: Sequence[_Worker]) -> None:
        context, self._dumps = _forking() if forks else _starting_afresh()
        its_jobs, self._jobs = context.Pipe(duplex=False)
        self._answers, its_answers = context.Pipe(duplex=False)
        self._ends = (self._jobs, self._answers)
        # A fork copies the parent's ends of all pipes. Left open, they would hide its death.
        inherited = [end for each in (*siblings, self) for end in each._ends] if forks else []
        self._process = context.Process(
            target=_serve, args=(its_jobs, its_answers, inherited, forks), daemon=True
        )
        with its_jobs, its_answers, _holding_back_ctrl_c():
            for end in self._ends:
                _widen(end)
            self._process.start()

    def send(self, work: Callable[[Any], Any], job: Any) -> None:
        self._jobs.send_bytes(self._dumps((work, job)))

    def receive(self) -> bytes:
        answer: bytes = self._answers.recv_bytes()
        return answer

    def kill(self) -> None:
        if self._process.is_alive():
            with suppress(OSError):  # It has just ended.
                os.kill(self._process.pid, getattr(signal, "SIGKILL", signal.SIGTERM))
        self._process.join()

    def close(self) -> None:
        for end in self._ends:
            end.close()


def _can_fork() -> bool:
    """A fork saves each worker seconds of imports, but is safe only without other threads."""
    return sys.platform == "linux" and threading.active_count() == 1


def _forking() -> tuple[Any, Callable[[Any], Any]]:
    """The context and the pickler for forks. What is loaded here, no worker has to load."""
    import_module("invopt.engines.ipopt").ipopt_build()
    import_module("pandas")
    return get_context("fork"), pickle.dumps


def _starting_afresh() -> tuple[Any, Callable[[Any], Any]]:
    """The context and the pickler for fresh interpreters.

    Unlike the standard library's, loky's do not run the main script again, and can pickle lambdas.
    """
    from loky.backend import get_context, reduction

    if os.name == "posix":
        # Left to start with the first worker, these would let Ctrl-C through to it.
        for package in ("multiprocessing", "loky.backend"):
            import_module(f"{package}.resource_tracker").ensure_running()
    return get_context("loky"), reduction.dumps


@contextmanager
def _holding_back_ctrl_c() -> Iterator[None]:
    """Block Ctrl-C. A new process inherits that, and so prints no traceback as it starts."""
    if sys.platform == "win32":
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _widen(pipe: Any) -> None:
    if sys.platform == "linux":
        import fcntl

        with suppress(OSError):
            fcntl.fcntl(pipe.fileno(), fcntl.F_SETPIPE_SZ, _PIPE_BYTES)


def _serve(jobs: Any, answers: Any, inherited: Sequence[Any], is_forked: bool) -> None:
    """A worker's main function.

    Reading, working and writing have a thread each, so the work never waits for the parent.
    """
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle.
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    _die_with_parent()
    for end in inherited:
        end.close()
    dumps = pickle.dumps if is_forked else import_module("loky.backend.reduction").dumps
    waiting, finished = SimpleQueue[bytes](), SimpleQueue[bytes]()
    for step in (
        lambda: waiting.put(jobs.recv_bytes()),
        lambda: finished.put(_answer(waiting.get(), dumps)),
    ):
        threading.Thread(target=_repeat_or_exit, args=(step,), daemon=True).start()
    _repeat_or_exit(lambda: answers.send_bytes(finished.get()))


def _die_with_parent() -> None:
    """Ask Linux for a kill when the parent dies, which also ends a worker deep in C code."""
    if sys.platform == "linux":
        with suppress(ImportError, OSError, AttributeError):
            import ctypes

            ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))


def _repeat_or_exit(step: Callable[[], None]) -> None:
    """Repeat the step until it fails, as at an end of file, and then end the process."""
    try:
        while True:
            step()
    finally:
        os._exit(1)


def _answer(message: bytes, dumps: Callable[[Any], bytes]) -> bytes:
    try:
        work, job = pickle.loads(message)
        return dumps(work(job))
    except Exception:  # The parent does the job again, and so raises the error itself.
        return _NO_ANSWER
    finally:
        if sys.stdout:  # A worker is ended by a kill, which would lose what a job printed.
            sys.stdout.flush()
