"""Solves the rows of a table, chunk by chunk."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

from pyomo.common.gc_manager import PauseGC

from invopt.bulk.cluster import on_cluster, thread_count
from invopt.bulk.workers import in_processes
from invopt.errors import InputError
from invopt.files.writing import to_json
from invopt.inputs.records import Settings, instance_of, invalid_result
from invopt.inputs.results import result_frame
from invopt.inputs.tables import Table
from invopt.methods import Budget, method_for, solve_all
from invopt.problems.instance import Instance
from invopt.problems.result import Result, document_of

if TYPE_CHECKING:
    import pandas as pd

_LARGEST_CHUNK = 5000
_WITH_HORIZON, _SIMULATED, _DATED = 500, 50, 4
"""Smaller chunks for slower rows, so that progress shows and Ctrl-C is heard."""


@dataclass(frozen=True)
class Chunk:
    """Results are flattened where they are made, which keeps a long table within memory."""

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

    Dated rows, or the rows' proofs, have equal shares of the `time_limit`.
    """
    has_horizon = "horizon" in settings.values or "horizon" in table.parameters
    largest = _WITH_HORIZON if has_horizon or prove else _LARGEST_CHUNK
    largest = _SIMULATED if verify else largest
    parts = _cut(rows, _DATED if table.is_dated else min(max(-(-len(rows) // 2), 100), largest))
    seconds = None
    if time_limit is not None and (table.is_dated or prove) and rows:
        at_once = workers if client is None else thread_count(client) or 1
        seconds = time_limit / min(len(rows), -(-len(parts) // at_once) * len(parts[0]))
    jobs = ((part, table.part(part)) for part in parts)
    effort = _Effort(verify, prove, seconds)
    work = partial(_solve_chunk, settings=settings, effort=effort, detailed=detailed)
    if client is not None:
        return on_cluster(client, work, jobs)
    if workers > 1 and len(parts) > 1:
        return in_processes(workers, work, jobs)
    return map(work, jobs)


def _cut(rows: Sequence[int], size: int) -> list[Sequence[int]]:
    """A long run ends in smaller chunks, so that its workers finish together."""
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
        pairs = zip(rows, results if detailed else (), strict=False)
        documents = {row: to_json(document_of(result), None) for row, result in pairs}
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
    for place in [p for p, each in instances.items() if not method_for(each).is_batched]:
        (results[place],) = _solve_or_split([instances.pop(place)], effort)
    results.update(zip(instances, _solve_or_split(list(instances.values()), effort), strict=True))
    return [results[place] for place in range(len(table))]


def _solve_or_split(instances: list[Instance], effort: _Effort) -> list[Result]:
    verify, prove, seconds = effort
    try:
        in_all = seconds and seconds * len(instances)
        return solve_all(instances, Budget(simulate=verify, prove=prove, time_limit=in_all))
    except Exception as error:  # One row's surprise must not cost the others their results.
        if len(instances) > 1:
            halves = instances[: len(instances) // 2], instances[len(instances) // 2 :]
            return [result for half in halves for result in _solve_or_split(half, effort)]
        name, formulation = instances[0].name, instances[0].formulation
        if isinstance(error, InputError):
            return [Result(name, formulation, "invalid", str(error))]
        return [Result(name, formulation, "failed", f"{type(error).__name__}: {error}")]
