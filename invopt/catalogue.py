"""Solves a table in chunks: here, in local processes, or on a Dask cluster."""

from __future__ import annotations

import gc
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from invopt.errors import InputError
from invopt.files.headers import all_parameters
from invopt.files.records import Record, Settings, instance_of, names_used
from invopt.files.tables import Table
from invopt.instance import Instance
from invopt.modelling.expressions import parse
from invopt.modelling.formulation import find_formulation
from invopt.modelling.validation import unknown_name, validated
from invopt.result import Result
from invopt.solving.batch import solve_all

_LARGEST_CHUNK = 2500
_SLOW_CHUNK = 50
"""For rows that take tens of milliseconds each: those with a horizon, and simulated ones."""


@dataclass(frozen=True)
class Chunk:
    rows: Sequence[int]
    records: list[Record]
    results: list[Result]


def check_settings(settings: Settings) -> None:
    """What is wrong for every row is a fault of the call, not of the rows."""
    general = find_formulation("general")
    formulation = find_formulation(settings.formulation or "general")
    faults, wanted = [], names_used(settings.constraints)
    for name, value in settings.values.items():
        if name not in all_parameters() and name not in wanted:
            faults.append(f"--set: {unknown_name(formulation, name)}")
        elif name in general.declared and value is not None:
            faults += (
                f"--set {f}" for f in validated(general, {name: value})[1] if f.startswith(name)
            )
    for name, statement in settings.constraints.items():
        try:
            if isinstance(statement, str) and parse(statement).is_shared:
                raise InputError("sum(...) links the rows. Solve them as an invopt.Portfolio.")
        except InputError as error:
            faults.append(f'constraint "{name[:60]}": {error}')
    if faults:
        raise InputError(*faults)


def solve_records(records: Sequence[Record], settings: Settings, verify: bool) -> list[Result]:
    """A result for each record, whatever is wrong with it or with its neighbours."""
    wanted = names_used(settings.constraints)
    results: dict[int, Result] = {}
    instances: dict[int, Instance] = {}
    with _without_garbage_collection():
        for place, record in enumerate(records):
            try:
                instances[place] = instance_of(record, settings, wanted)
            except InputError as error:
                formulation = str(record.formulation or settings.formulation or "general")
                message = f"{record.place}, {' '.join(error.faults)}"
                results[place] = Result(record.name, formulation, "invalid", message)
        results.update(
            zip(instances, _solve_or_split(list(instances.values()), verify), strict=True)
        )
    for result in results.values():
        result.instance = None  # It would double what a worker sends back.
    return [results[place] for place in range(len(records))]


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """A chunk makes many small objects and no cycles; scanning them took a fifth of the time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _solve_or_split(instances: list[Instance], verify: bool) -> list[Result]:
    try:
        return solve_all(instances, simulate=verify)
    except Exception as error:  # One row's surprise must not cost the others their results.
        if len(instances) > 1:
            half = len(instances) // 2
            return _solve_or_split(instances[:half], verify) + _solve_or_split(
                instances[half:], verify
            )
        status: Any = "invalid" if isinstance(error, InputError) else "failed"
        message = str(error) if status == "invalid" else f"{type(error).__name__}: {error}"
        return [Result(instances[0].name, instances[0].formulation, status, message)]


def solve_rows(
    table: Table,
    rows: Sequence[int],
    settings: Settings,
    *,
    verify: bool = False,
    workers: int = 1,
    client: Any = None,
) -> Iterator[Chunk]:
    """The chunks, as they finish. They are cut the same way wherever they run."""
    has_horizon = "horizon" in settings.values or any(c.key == "horizon" for c in table.columns)
    size = min(max(-(-len(rows) // 4), 25), _SLOW_CHUNK * 5 if has_horizon else _LARGEST_CHUNK)
    size = min(size, _SLOW_CHUNK) if verify else size
    chunks = (
        Chunk(part, list(table.records(part)), [])
        for part in (rows[first : first + size] for first in range(0, len(rows), size))
    )
    work = partial(solve_records, settings=settings, verify=verify)
    if client is not None:
        slots = max(sum(client.nthreads().values()), 1)
        executor = client.get_executor(pure=False, retries=2)
        finished = _in_parallel(executor, work, chunks, 4 * slots, slots_are_local=False)
    elif workers > 1 and len(rows) > size:
        # Unlike the standard library's, these processes do not run the caller's script again.
        from loky import ProcessPoolExecutor

        one_thread = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
        executor = ProcessPoolExecutor(workers, env=one_thread, initializer=_ignore_interrupts)
        finished = _in_parallel(executor, work, chunks, 2 * workers, slots_are_local=True)
    else:
        finished = (Chunk(chunk.rows, chunk.records, work(chunk.records)) for chunk in chunks)
    for chunk in finished:
        for result in chunk.results if table.warnings else ():
            result.warnings += [note[0].upper() + note[1:] for note in table.warnings]
        yield chunk


def _ignore_interrupts() -> None:
    """Ctrl-C reaches the workers too, but it is the parent's to handle."""
    import signal

    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _in_parallel(
    executor: Executor,
    work: Callable[[list[Record]], list[Result]],
    chunks: Iterator[Chunk],
    at_once: int,
    *,
    slots_are_local: bool,
) -> Iterator[Chunk]:
    pending: dict[Future[list[Result]], Chunk] = {}
    try:
        while True:
            while len(pending) < at_once and (chunk := next(chunks, None)):
                try:
                    pending[executor.submit(work, chunk.records)] = chunk
                except RuntimeError:  # The pool is broken.
                    yield Chunk(chunk.rows, chunk.records, work(chunk.records))
            if not pending:
                return
            for future in wait(pending, return_when=FIRST_COMPLETED).done:
                chunk = pending.pop(future)
                # Dask runs a lost chunk again by itself. What still has no answer is solved here.
                is_lost = future.cancelled() or future.exception() is not None
                results = work(chunk.records) if is_lost else future.result()
                yield Chunk(chunk.rows, chunk.records, results)
    finally:
        if slots_are_local:
            executor.shutdown(kill_workers=True)  # type: ignore[call-arg]
        else:
            executor.shutdown(wait=False)
