"""Solving a table from the command line: progress, workers, and going on after Ctrl-C."""

from __future__ import annotations

import json
import signal
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pyomo.common.gc_manager import PauseGC

from invopt.bulk.rows import Chunk, solve_rows
from invopt.cli import terminal
from invopt.cli.running import connected, progress
from invopt.errors import InputError
from invopt.files.journal import Journal
from invopt.files.writing import csv_text, write_frame, write_text
from invopt.inputs.records import Settings, check_settings
from invopt.inputs.results import SOLVED, joined, result_frame, result_from_dict
from invopt.inputs.tables import Table
from invopt.inputs.tabulation import Context, read_table
from invopt.problems.dated import is_uncertain
from invopt.problems.result import FORMAT, Result
from invopt.reports import text
from invopt.tables.reading import Reading

ONLY_FOR_DATED = "--time-limit bears only on dated plans and proofs; this is solved to the end."
NOT_FOR_RULES = "--time-limit does not apply to an uncertain demand; its rule is found in full."


@dataclass
class TableRun:
    path: Path
    settings: Settings
    reading: Reading
    workers: int = 1
    scheduler: str | None = None
    verify: bool = False
    time_limit: float | None = None
    prove: bool = False
    notes: list[str] = field(default_factory=list)

    def read(self) -> Table:
        check_settings(self.settings)
        context = Context(self.settings, self.settings.wanted)
        try:
            with PauseGC():
                table = read_table(self.path, self.reading, context, self.notes)
        except InputError as error:
            raise error.within(self.path) from None
        tell_what_was_read(self.path, table, self.notes)
        if self.time_limit is not None and not (table.is_dated or self.prove):
            terminal.tell(ONLY_FOR_DATED)
        elif self.time_limit is not None and is_uncertain(table.parameters | context.constants(())):
            terminal.tell(NOT_FOR_RULES)
        return table

    def _chunks(self, table: Table, rows: Sequence[int], *, detailed: bool) -> Iterator[Chunk]:
        """The rows' results, with a progress bar on a terminal."""
        with (
            connected(self.scheduler) as client,
            progress(len(table), len(table) - len(rows)) as advance,
            _deferring_interrupt() as interrupts,
        ):
            for chunk in solve_rows(
                table,
                rows,
                self.settings,
                verify=self.verify,
                detailed=detailed,
                workers=self.workers,
                client=client,
                time_limit=self.time_limit,
                prove=self.prove,
            ):
                yield chunk
                advance(len(chunk.frame))
                if interrupts:
                    raise KeyboardInterrupt

    def results(self, table: Table) -> list[Result]:
        chunks = self._chunks(table, range(len(table)), detailed=True)
        return _parsed({row: each for chunk in chunks for row, each in chunk.documents.items()})

    def solve(self, output: Path | None, *, as_json: bool, resume: bool) -> bool:
        """Write the results, and say whether all have a plan."""
        table = self.read()
        writes_json = output is not None and output.suffix.lower() == ".json"
        is_shown = not output and not as_json and len(table) <= terminal.MOST_ROWS
        # A run without proofs keeps the key that an earlier release's journal has.
        flags = (self.settings, self.reading, self.verify, *[self.prove] * self.prove)
        journal = Journal(output, flags) if output else None
        frame, documents = self._collect(table, journal, resume, as_json or writes_json or is_shown)
        if output and writes_json:
            write_text(output, _json_pieces(documents))
        elif output:
            write_frame(output, frame)
        if journal:
            journal.discard()

        if as_json:
            sys.stdout.writelines(_json_pieces(documents))
        elif is_shown:
            terminal.show_items(_parsed(documents))
        elif not output:
            sys.stdout.write(csv_text(frame))
        _tell_of_faults(frame, table)
        terminal.tell(text.status_count(frame["status"]))
        return bool(frame["status"].isin(SOLVED).all())

    def _collect(
        self, table: Table, journal: Journal | None, resume: bool, detailed: bool
    ) -> tuple[Any, dict[int, str]]:
        """The output table, and if `detailed` each row's JSON."""
        documents = journal.kept() if journal and resume else {}
        if resume:
            terminal.tell(f"Going on after {len(documents):,} rows that were finished before.")
        frames = [result_frame(_parsed(documents), sorted(documents))]
        waiting = [row for row in range(len(table)) if row not in documents]
        if journal:
            journal.begin(documents)
        try:
            for chunk in self._chunks(table, waiting, detailed=detailed or bool(journal)):
                frames.append(chunk.frame)
                if journal:
                    journal.add(chunk.documents)
                if detailed:
                    documents |= chunk.documents
        except KeyboardInterrupt:
            if journal:
                terminal.tell(f"The finished rows are in {journal.path}. Add --resume to go on.")
            else:
                terminal.tell("With -o, the finished rows would have been kept for --resume.")
            raise
        except InputError:
            if journal and len(frames) == 1 and not documents:
                journal.discard()
            raise
        return joined(table, frames), documents


def tell_account(source: Path | str, rows: int, account: Sequence[str]) -> None:
    terminal.tell("\n  ".join([f"{source}: read {rows:,} row{'s' * (rows != 1)}.", *account]))


def tell_what_was_read(path: Path, table: Table | None, notes: Sequence[str]) -> None:
    if table is not None:
        tell_account(path, len(table), table.account)
    for note in notes:
        terminal.tell(f"{path}: {note}")


def _parsed(documents: Mapping[int, str]) -> list[Result]:
    return [result_from_dict(json.loads(documents[row])) for row in sorted(documents)]


def _tell_of_faults(frame: Any, table: Table, most: int = 20) -> None:
    lacking = frame.index[~frame["status"].isin(SOLVED)].tolist()
    for row, record in zip(lacking, table.records(lacking[:most]), strict=False):
        message = frame.at[row, "message"]
        terminal.tell(message if message.startswith(record.place) else f"{record.place}: {message}")
    if len(lacking) > most:
        terminal.tell(f"And {len(lacking) - most:,} more; see the column message.")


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
        terminal.tell("Stopping after the rows in hand. Press Ctrl-C again to stop at once.")

    before = signal.signal(signal.SIGINT, note)
    try:
        yield interrupts
    finally:
        signal.signal(signal.SIGINT, before)
