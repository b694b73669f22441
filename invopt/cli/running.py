"""What long runs share: the progress bar, and the connection to a cluster."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from invopt.bulk.cluster import thread_count
from invopt.cli import terminal
from invopt.errors import InputError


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
            terminal.tell(f"Waiting for a worker to join {address}.")
        yield client
    finally:
        with suppress(Exception):  # A scheduler that is gone must not cost the results.
            client.close()
