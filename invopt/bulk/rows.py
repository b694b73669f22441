"""Solves the rows of a table, chunk by chunk.

The rows are cut into chunks, each of which is one job for an executor. Within a chunk, the rows of
a batched method are solved together. If that raises, the batch is bisected until the row at fault
stands alone, so that every row gets a result.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

from pyomo.common.gc_manager import PauseGC

from invopt.bulk.executor import Executor
from invopt.errors import InputError
from invopt.files.writing import to_json
from invopt.inputs.items import Settings, instance_of, invalid_result
from invopt.inputs.products.table import Table
from invopt.inputs.results import result_frame
from invopt.methods import Budget, method_for, method_for_rows, solve_all
from invopt.problems.instance import Instance
from invopt.problems.result import Result, as_json_data

if TYPE_CHECKING:
    import pandas as pd

_LARGEST_CHUNK = 5000
# Slower rows come in smaller chunks, so that progress shows and Ctrl-C is heard.
_CHUNK_WITH_HORIZON_OR_PROOF = 500
_CHUNK_SIMULATED = 50
_CHUNK_UNBATCHED = 4
_SMALLEST_HALF = 100
"""A short table is cut in two, for two workers, but not into chunks of fewer rows than this."""


@dataclass(frozen=True)
class Chunk:
    """Some rows' results, flattened where they are made to keep a long table within memory."""

    frame: pd.DataFrame
    """Indexed by the rows' places in the table."""
    documents: dict[int, str]
    """Each row's whole result as JSON, if that was asked for."""


class _Effort(NamedTuple):
    verify: bool
    prove: bool
    seconds: float | None
    """For each row."""


def solve_rows(
    table: Table,
    rows: Sequence[int],
    settings: Settings,
    *,
    verify: bool = False,
    detailed: bool = False,
    workers: int = 1,
    client: Any = None,
    time_limit: float | None = None,
    prove: bool = False,
) -> Iterator[Chunk]:
    """The chunks, as they finish. They are cut the same way wherever they run.

    The rows' searches, or their proofs, have equal shares of the `time_limit`.
    """
    method, executor = method_for_rows(table), Executor(workers, client)
    if not method.is_batched:
        largest = _CHUNK_UNBATCHED
    elif verify:
        largest = _CHUNK_SIMULATED
    elif prove or "horizon" in settings.values or "horizon" in table.parameters:
        largest = _CHUNK_WITH_HORIZON_OR_PROOF
    else:
        largest = _LARGEST_CHUNK
    half = max(math.ceil(len(rows) / 2), _SMALLEST_HALF)
    parts = _cut(rows, min(half, largest))

    seconds = None
    if time_limit is not None and rows and (prove or method.time_limit_bounds == "search"):
        rounds = math.ceil(len(parts) / executor.at_once())
        rows_of_one_worker = min(len(rows), rounds * len(parts[0]))
        seconds = time_limit / rows_of_one_worker
    effort = _Effort(verify, prove, seconds)
    work = partial(_solve_chunk, settings=settings, effort=effort, detailed=detailed)
    return executor.map(work, ((part, table.part(part)) for part in parts), len(parts))


def _cut(rows: Sequence[int], size: int) -> list[Sequence[int]]:
    """Chunks of this size. A long run ends in smaller ones, so that its workers end together."""
    tail = len(rows) - 2 * size if len(rows) > 8 * size else len(rows)
    starts = [*range(0, tail, size), *range(tail, len(rows), size // 4 + 1), len(rows)]
    return [rows[first:last] for first, last in pairwise(starts)]


def _solve_chunk(
    job: tuple[Sequence[int], Table], settings: Settings, effort: _Effort, detailed: bool
) -> Chunk:
    rows, table = job
    with PauseGC():  # Tables make many small objects and few cycles, so a scan is wasted time.
        results = _solve_table(table, settings, effort)
        for place, result in enumerate(results):
            result.warnings += [note[0].upper() + note[1:] for note in table.warnings]
            table.annotate(result, place, with_data=detailed)
        documents = {}
        if detailed:
            pairs = zip(rows, results, strict=True)
            documents = {row: to_json(as_json_data(result), None) for row, result in pairs}
        return Chunk(result_frame(results, rows), documents)


def _solve_table(table: Table, settings: Settings, effort: _Effort) -> list[Result]:
    """A result for each row, whatever is wrong with it or with its neighbours."""
    wanted = settings.wanted
    results: dict[int, Result] = {}
    instances: dict[int, Instance] = {}
    for place, record in enumerate(table.records(range(len(table)))):
        try:
            instances[place] = instance_of(record, settings, wanted)
        except InputError as error:
            results[place] = invalid_result(record, settings, " ".join(error.faults))
    unbatched = [place for place, each in instances.items() if not method_for(each).is_batched]
    for place in unbatched:
        (results[place],) = _solve_or_split([instances.pop(place)], effort)
    results.update(zip(instances, _solve_or_split(list(instances.values()), effort), strict=True))
    return [results[place] for place in range(len(table))]


def _solve_or_split(instances: list[Instance], effort: _Effort) -> list[Result]:
    """Solve the instances together, or if that raises, each half of them apart."""
    verify, prove, seconds = effort
    try:
        in_all = None if seconds is None else seconds * len(instances)
        return solve_all(instances, Budget(simulate=verify, prove=prove, time_limit=in_all))
    except Exception as error:  # One row's surprise must not cost the others their results.
        if len(instances) > 1:
            halves = instances[: len(instances) // 2], instances[len(instances) // 2 :]
            return [result for half in halves for result in _solve_or_split(half, effort)]
        name, formulation = instances[0].name, instances[0].formulation
        if isinstance(error, InputError):
            return [Result(name, formulation, "invalid", str(error))]
        return [Result(name, formulation, "failed", f"{type(error).__name__}: {error}")]
