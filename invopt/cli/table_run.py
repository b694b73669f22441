"""Solving a table's rows, each alone: progress, workers, and going on after Ctrl-C."""

from __future__ import annotations

import json
import signal
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from pyomo.common.gc_manager import PauseGC

from invopt.bulk.rows import Chunk, solve_rows
from invopt.cli.flags import Flags
from invopt.cli.output import is_json
from invopt.cli.running import (
    connected,
    progress,
    tell,
    tell_if_time_limit_is_idle,
    tell_what_was_read,
)
from invopt.errors import InputError
from invopt.files.journal import Journal
from invopt.files.writing import csv_text, write_frame, write_text
from invopt.inputs.items import Context, Settings, check_settings, instance_of
from invopt.inputs.products.reader import load_items
from invopt.inputs.products.table import Table
from invopt.inputs.results import SOLVED, joined, result_frame, result_from_dict
from invopt.methods import time_limit_bounds_for_rows
from invopt.problems.result import FORMAT, Result
from invopt.reports import terminal
from invopt.reports.common import Origin
from invopt.reports.descriptions import describe
from invopt.reports.document import MOST_ROWS
from invopt.reports.items import status_count
from invopt.tables.filtering import check_filter_found
from invopt.tables.options import Reading
from invopt.tables.reader import split_sheet

if TYPE_CHECKING:
    import pandas as pd

_MOST_FAULTS = 20


@dataclass
class TableRun:
    flags: Flags
    settings: Settings
    reading: Reading
    notes: list[str] = field(default_factory=list)

    def solve(self) -> bool:
        """Write or print the results, and say whether all have a plan."""
        table, output, as_json = self._read(), self.flags.output, self.flags.as_json
        is_shown = not output and not as_json and len(table) <= MOST_ROWS
        journal = Journal(output, self._key()) if output else None
        frame, as_text = self._collect(table, journal, as_json or is_json(output) or is_shown)
        if output and is_json(output):
            write_text(output, _json_pieces(as_text))
        elif output:
            write_frame(output, frame)
        if journal:
            journal.discard()

        if as_json:
            sys.stdout.writelines(_json_pieces(as_text))
        elif is_shown:
            terminal.show(describe(_parsed(as_text)).summary())
        elif not output:
            sys.stdout.write(csv_text(frame))
        _tell_of_faults(frame, table, self.settings)
        tell(status_count(frame["status"]))
        return bool(frame["status"].isin(SOLVED).all())

    def results(self) -> tuple[list[Result], Origin]:
        """Each row's result, and what a page says of the table."""
        table, constants = self._read(), dict(self.settings.values)
        rows = range(len(table))
        chunks = self._chunks(table, rows, detailed=True)
        results = _parsed({row: each for chunk in chunks for row, each in chunk.documents.items()})
        return results, Origin(
            self.flags.file.name,
            account=[*table.account, *self.notes],
            constraints=self.settings.constraints,
            inputs=[record.parameters | constants for record in table.records(rows)],
        )

    def _read(self) -> Table:
        check_settings(self.settings)
        path, context = self.flags.file, Context(self.settings, self.settings.wanted)
        try:
            with PauseGC():
                table = load_items(path, self.reading, context, self.notes)
            check_filter_found(self.reading)
        except InputError as error:
            raise error.within(path) from None
        tell_what_was_read(path, table, self.notes)
        if (time_limit := self.flags.time_limit) is not None:
            # The rows become problems only in the workers, so the columns must tell their method.
            given, prove = table.parameters | context.constants(()), bool(self.flags.prove)
            bounds = time_limit_bounds_for_rows(table, given, prove=prove)
            tell_if_time_limit_is_idle(time_limit, bounds, prove=prove)
        return table

    def _key(self) -> tuple[object, ...]:
        """What a journal's rows must have been solved under, for a run to go on from them."""
        sheet = split_sheet(self.flags.file)[1]
        reading = replace(self.reading, where_found=set())  # A set's order differs between runs.
        return self.settings, reading, sheet, self.flags.verify, bool(self.flags.prove)

    def _collect(
        self, table: Table, journal: Journal | None, detailed: bool
    ) -> tuple[pd.DataFrame, dict[int, str]]:
        """The output table, and if `detailed` each row's JSON."""
        resume = self.flags.resume
        as_text = journal.kept() if journal and resume else {}
        if resume:
            tell(f"Going on after {len(as_text):,} rows that were finished before.")
        frames = [result_frame(_parsed(as_text), sorted(as_text))]
        waiting = [row for row in range(len(table)) if row not in as_text]
        if journal:
            journal.begin(as_text)
        try:
            for chunk in self._chunks(table, waiting, detailed=detailed or bool(journal)):
                frames.append(chunk.frame)
                if journal:
                    journal.add(chunk.documents)
                if detailed:
                    as_text |= chunk.documents
        except KeyboardInterrupt:
            if journal:
                tell(f"The finished rows are in {journal.path}. Add --resume to go on.")
            else:
                tell("With -o, the finished rows would have been kept for --resume.")
            raise
        except InputError:
            if journal and len(frames) == 1 and not as_text:
                journal.discard()
            raise
        return joined(table, frames), as_text

    def _chunks(self, table: Table, rows: Sequence[int], *, detailed: bool) -> Iterator[Chunk]:
        """The rows' results, with a progress bar on a terminal."""
        with (
            connected(self.flags.scheduler) as client,
            progress(len(table), len(table) - len(rows)) as advance,
            _deferring_interrupt() as interrupts,
        ):
            for chunk in solve_rows(
                table,
                rows,
                self.settings,
                verify=self.flags.verify,
                detailed=detailed,
                workers=self.flags.workers,
                client=client,
                time_limit=self.flags.time_limit,
                prove=bool(self.flags.prove),
            ):
                yield chunk
                advance(len(chunk.frame))
                if interrupts:
                    raise KeyboardInterrupt


def _parsed(as_text: Mapping[int, str]) -> list[Result]:
    return [result_from_dict(json.loads(as_text[row])) for row in sorted(as_text)]


def _tell_of_faults(frame: pd.DataFrame, table: Table, settings: Settings) -> None:
    lacking = frame.index[~frame["status"].isin(SOLVED)].tolist()
    for row, record in zip(lacking, table.records(lacking[:_MOST_FAULTS]), strict=False):
        message = str(frame.at[row, "message"])
        try:
            instance_of(record, settings, settings.wanted)
        except InputError:
            tell(message)  # A row that was refused as it was read has its place in its message.
        else:
            tell(f"{record.place}: {message}")
    if len(lacking) > _MOST_FAULTS:
        tell(f"And {len(lacking) - _MOST_FAULTS:,} more; see the column message.")


def _json_pieces(lines: dict[int, str]) -> Iterator[str]:
    yield f'{{"format": {FORMAT}, "items": [\n'
    for row in range(len(lines)):
        yield lines[row] + (",\n" if row + 1 < len(lines) else "\n")
    yield "]}\n"


@contextmanager
def _deferring_interrupt() -> Iterator[list[int]]:
    """A first Ctrl-C waits for the chunk in hand, because CasADi can swallow the exception."""
    interrupts: list[int] = []

    def note(number: int, _: object) -> None:
        if interrupts:
            raise KeyboardInterrupt
        interrupts.append(number)
        tell("Stopping after the rows in hand. Press Ctrl-C again to stop at once.")

    before = signal.signal(signal.SIGINT, note)
    try:
        yield interrupts
    finally:
        signal.signal(signal.SIGINT, before)
