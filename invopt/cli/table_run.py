"""Solving a table from the command line: progress, workers, and going on after Ctrl-C."""

from __future__ import annotations

import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from invopt.analysis import presentation
from invopt.catalogue import Chunk, check_settings, solve_rows
from invopt.cli import terminal
from invopt.errors import InputError
from invopt.files.journal import Journal
from invopt.files.records import Settings, names_used
from invopt.files.results import joined, result_frame
from invopt.files.tables import Reading, Table, read_table
from invopt.files.writing import to_json, write_frame, write_text
from invopt.result import FORMAT, Result


@dataclass
class TableRun:
    path: Path
    settings: Settings
    reading: Reading
    workers: int = 1
    scheduler: str | None = None
    verify: bool = False

    def read(self) -> Table:
        check_settings(self.settings)
        notes: list[str] = []
        try:
            table = read_table(
                self.path, self.reading, names_used(self.settings.constraints), notes
            )
        except InputError as error:
            raise error.within(self.path) from None
        for note in notes:
            terminal.tell(f"{self.path}: {note}")
        return table

    def chunks(self, table: Table, journal: Journal | None = None) -> Iterator[Chunk]:
        """Every row's result, with a progress bar on a terminal."""
        waiting, kept = list(range(len(table))), 0
        if journal is not None and journal.has_rows:
            waiting = []
            for first in range(0, len(table), 2500):
                rows = range(first, min(first + 2500, len(table)))
                found = dict(zip(rows, map(journal.find, table.records(rows)), strict=True))
                waiting += [row for row, result in found.items() if result is None]
                results = {row: result for row, result in found.items() if result is not None}
                kept += len(results)
                yield Chunk(list(results), [], list(results.values()))
            terminal.tell(f"Going on after {kept:,} rows that were finished before.")
        columns = (*Progress.get_default_columns(), MofNCompleteColumn())
        bar = Progress(
            *columns, console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()
        )
        with _connected(self.scheduler) as client, bar, _deferring_interrupt() as interrupts:
            task = bar.add_task("Solving", total=len(table), completed=kept)
            arguments = {"verify": self.verify, "workers": self.workers, "client": client}
            for chunk in solve_rows(table, waiting, self.settings, **arguments):  # type: ignore[arg-type]
                if journal is not None:
                    journal.add(chunk.records, chunk.results)
                bar.advance(task, len(chunk.rows))
                if interrupts:
                    raise KeyboardInterrupt
                yield chunk

    def results(self) -> tuple[Table, list[Result]]:
        table = self.read()
        found = {
            r: each
            for chunk in self.chunks(table)
            for r, each in zip(chunk.rows, chunk.results, strict=True)
        }
        return table, [found[row] for row in range(len(table))]

    def solve(self, output: Path | None, *, as_json: bool, resume: bool) -> bool:
        """Write the results, and say whether all are optimal."""
        import pandas as pd

        table = self.read()
        journal = Journal(output, (self.settings, self.verify), resume=resume) if output else None
        writes_json = output is not None and output.suffix.lower() == ".json"
        # Results are flattened as they come, which keeps a long table within memory.
        frames, lines, shown = [], dict[int, str](), dict[int, Result]()
        try:
            for chunk in self.chunks(table, journal):
                frames.append(result_frame(chunk.results, chunk.rows))
                for row, result in zip(chunk.rows, chunk.results, strict=True):
                    if as_json or writes_json:
                        result.data = table.own_cells(row)
                        lines[row] = to_json(result.to_dict(), None)
                    if len(table) <= terminal.MOST_ROWS:
                        shown[row] = result
            frame = joined(table, pd.concat(frames).sort_index())
            if output and writes_json:
                write_text(output, _json_pieces(lines))
            elif output:
                write_frame(output, frame)
        except KeyboardInterrupt:
            if journal is not None:
                terminal.tell(f"The finished rows are in {journal.path}. Add --resume to go on.")
            else:
                terminal.tell("With -o, the finished rows would have been kept for --resume.")
            raise
        if journal is not None:
            journal.discard()

        if as_json:
            sys.stdout.writelines(_json_pieces(lines))
        elif not output and shown:
            terminal.show(presentation.items([shown[row] for row in sorted(shown)]))
        elif not output:
            frame.to_csv(sys.stdout, index=False, lineterminator="\n")
        _tell_of_faults(frame, table)
        terminal.tell(presentation.status_count(frame["status"]))
        return bool((frame["status"] == "optimal").all())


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
