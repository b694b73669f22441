"""One local worker process, with two pipes that it shares with no other.

The standard pools share one pipe and its lock, so a worker killed in mid-message hangs them all.
Here either side's death is an end of file for the other.
"""

from __future__ import annotations

import os
import pickle
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module
from multiprocessing import get_context
from queue import SimpleQueue
from typing import Any

NO_ANSWER = b""
"""Stands for the pickled result of a job that failed or was lost."""

_PIPE_BYTES = 2**20
"""Linux's usual maximum. A busy reader waits 5 ms for the interpreter's lock at each read."""
_PR_SET_PDEATHSIG = 1


class Worker:
    """The parent's side. Answers come in the order of the jobs."""

    def __init__(self, forks: bool, siblings: Sequence[Worker]) -> None:
        context, self._dumps = _forking() if forks else _starting_afresh()
        its_jobs, self._jobs = context.Pipe(duplex=False)
        self._answers, its_answers = context.Pipe(duplex=False)
        self._ends = (self._jobs, self._answers)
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


def can_fork() -> bool:
    """A fork saves each worker seconds of imports, but is safe only without other threads."""
    return sys.platform == "linux" and threading.active_count() == 1


def _forking() -> tuple[Any, Callable[[Any], Any]]:
    import_module("invopt.engines.ipopt").ipopt_build()
    import_module("pandas")
    return get_context("fork"), pickle.dumps


def _starting_afresh() -> tuple[Any, Callable[[Any], Any]]:
    """Unlike the standard library's fresh processes, loky's do not run the main script again."""
    from loky.backend import get_context, reduction

    if os.name == "posix":
        # Left to start with the first worker, these would let Ctrl-C through to it.
        for package in ("multiprocessing", "loky.backend"):
            import_module(f"{package}.resource_tracker").ensure_running()
    return get_context("loky"), reduction.dumps


@contextmanager
def _holding_back_ctrl_c() -> Iterator[None]:
    """A new process inherits the mask, so it prints no traceback before it can ignore Ctrl-C."""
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
    """Reading, working and writing have a thread each, so the work never waits for the parent."""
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
    """Unlike an end of file, the kernel's signal also ends a worker that is deep in C code."""
    if sys.platform == "linux":
        with suppress(ImportError, OSError, AttributeError):
            import ctypes

            ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))


def _repeat_or_exit(step: Callable[[], None]) -> None:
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
        return NO_ANSWER
    finally:
        if sys.stdout:  # A worker is ended by a kill, which would lose what a job printed.
            sys.stdout.flush()
