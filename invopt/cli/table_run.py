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

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from invopt.bulk.rows import Chunk, solve_rows, without_garbage_collection
from invopt.cli import terminal
from invopt.errors import InputError
from invopt.files.journal import Journal
from invopt.files.reading import Reading
from invopt.files.records import Settings, check_settings
from invopt.files.results import joined, result_frame, result_from_dict
from invopt.files.tables import Table
from invopt.files.tabulation import Context, read_table
from invopt.files.writing import csv_text, write_frame, write_text
from invopt.problems.result import FORMAT, Result
from invopt.reports import text


@dataclass
class TableRun:
    path: Path
    settings: Settings
    reading: Reading
    workers: int = 1
    scheduler: str | None = None
    verify: bool = False
    notes: list[str] = field(default_factory=list)

    def read(self) -> Table:
        check_settings(self.settings)
        context = Context(self.settings, self.settings.wanted)
        try:
            with without_garbage_collection():
                table = read_table(self.path, self.reading, context, self.notes)
        except InputError as error:
            raise error.within(self.path) from None
        tell_what_was_read(self.path, table, self.notes)
        return table

    def _chunks(self, table: Table, rows: Sequence[int], *, detailed: bool) -> Iterator[Chunk]:
        """The rows' results, with a progress bar on a terminal."""
        bar = Progress(
            *Progress.get_default_columns(),
            MofNCompleteColumn(),
            console=Console(stderr=True),
            transient=True,
            auto_refresh=False,  # Its thread would keep workers from being forked.
            disable=not sys.stderr.isatty(),
        )
        with _connected(self.scheduler) as client, bar, _deferring_interrupt() as interrupts:
            task = bar.add_task("Solving", total=len(table), completed=len(table) - len(rows))
            bar.refresh()
            for chunk in solve_rows(
                table,
                rows,
                self.settings,
                verify=self.verify,
                detailed=detailed,
                workers=self.workers,
                client=client,
            ):
                yield chunk
                bar.update(task, advance=len(chunk.frame), refresh=True)
                if interrupts:
                    raise KeyboardInterrupt

    def results(self, table: Table) -> list[Result]:
        chunks = self._chunks(table, range(len(table)), detailed=True)
        return _parsed({row: each for chunk in chunks for row, each in chunk.documents.items()})

    def solve(self, output: Path | None, *, as_json: bool, resume: bool) -> bool:
        """Write the results, and say whether all are optimal."""
        table = self.read()
        writes_json = output is not None and output.suffix.lower() == ".json"
        is_shown = not output and not as_json and len(table) <= terminal.MOST_ROWS
        flags = (self.settings, self.reading, self.verify)
        journal = Journal(output, self.reading.files(self.path), flags) if output else None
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
        return bool((frame["status"] == "optimal").all())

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


def tell_what_was_read(path: Path, table: Table | None, notes: Sequence[str]) -> None:
    if table is not None:
        rows = f"{len(table):,} row{'s' * (len(table) != 1)}"
        terminal.tell("\n  ".join([f"{path}: read {rows}.", *table.account]))
    for note in notes:
        terminal.tell(f"{path}: {note}")


def _parsed(documents: Mapping[int, str]) -> list[Result]:
    return [result_from_dict(json.loads(documents[row])) for row in sorted(documents)]


def _tell_of_faults(frame: Any, table: Table, most: int = 20) -> None:
    lacking = frame.index[frame["status"] != "optimal"].tolist()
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


@contextmanager
def _connected(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask. Install it with: pip install distributed"
        ) from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"--scheduler: cannot reach {address} ({error}). Give a running scheduler's address, "
            "like tcp://127.0.0.1:8786."
        ) from None
    with client:
        if not client.nthreads():
            terminal.tell(f"Waiting for a worker to join {address}.")
        yield client
