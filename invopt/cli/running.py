"""What a command says on standard error while it works, and its connection to a cluster."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from invopt.bulk.cluster import thread_count
from invopt.errors import InputError
from invopt.reports.terminal import printable, wrapped
from invopt.reports.text import counted

if TYPE_CHECKING:
    from invopt.inputs.products.table import Table


def tell(message: str) -> None:
    text = printable(message)
    if sys.stderr.isatty():
        text = wrapped(text, Console(stderr=True).width)
    print(text, file=sys.stderr, flush=True)


def tell_account(source: Path | str, rows: int, account: Sequence[str]) -> None:
    """Say how a table was read."""
    tell("\n  ".join([f"{source}: read {counted(rows, 'row')}.", *account]))


def tell_what_was_read(path: Path, table: Table | None, notes: Sequence[str]) -> None:
    if table is not None:
        tell_account(path, len(table), table.account)
    for note in notes:
        tell(f"{path}: {note}")


def tell_if_time_limit_is_idle(time_limit: float | None, bounds: str, *, prove: bool) -> None:
    """`bounds` is the method's `time_limit_bounds`."""
    if time_limit is None:
        return
    if bounds == "proof" and not prove:
        tell("--time-limit bears only on dated plans and proofs; this is solved to the end.")
    elif bounds == "nothing":
        tell("--time-limit does not apply to an uncertain demand; its rule is found in full.")


@contextmanager
def progress(total: int, completed: int = 0) -> Iterator[Callable[[int], None]]:
    """A bar on a terminal's standard error, and the function that advances it."""
    with Progress(
        *Progress.get_default_columns(),
        MofNCompleteColumn(),
        console=Console(stderr=True),
        transient=True,
        auto_refresh=False,  # Its thread would keep workers from being forked.
        disable=not sys.stderr.isatty(),
    ) as bar:
        task = bar.add_task("Solving", total=total, completed=completed)
        bar.refresh()
        yield lambda count: bar.update(task, advance=count, refresh=True)


@contextmanager
def connected(address: str | None) -> Iterator[Any]:
    """A Dask client of the scheduler at this address; None without one."""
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
    try:
        if thread_count(client) == 0:
            tell(f"Waiting for a worker to join {address}.")
        yield client
    finally:
        with suppress(Exception):  # A scheduler that is gone must not cost the results.
            client.close()
