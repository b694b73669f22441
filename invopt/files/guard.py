"""Keeps a command from writing over a file that it reads, or from writing one file twice.

Every user's file is read by `read_bytes` and written by `atomically`, and both report here. A
command names its outputs first, so a clash shows while it reads, before any work. Outside
`guarded` nothing is recorded or refused.
"""

from __future__ import annotations

import os
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

from invopt.errors import InputError

_Identity = tuple[int, int] | str
"""A file's device and number, which all its names share; or the real path of one to come."""


@dataclass
class _Files:
    inputs: dict[_Identity, Path] = field(default_factory=dict)
    outputs: dict[_Identity, Path] = field(default_factory=dict)


_FILES: ContextVar[_Files | None] = ContextVar("files", default=None)


@contextmanager
def guarded() -> Iterator[None]:
    """Record the files that are read and written within the block, which is one command."""
    token = _FILES.set(_Files())
    try:
        yield
    finally:
        _FILES.reset(token)


def inputs() -> list[Path]:
    """What the command has read so far."""
    if (files := _FILES.get()) is None:
        raise RuntimeError("Only a guarded command knows its inputs.")
    return list(files.inputs.values())


def note_input(path: Path, opened: IO[Any] | None) -> None:
    """Record an input, and refuse it if it is also an output.

    The open file gives its identity, also where it is standard input.
    """
    if (files := _FILES.get()) is None:
        return
    identity = _identity_of_stream(opened)
    files.inputs.setdefault(identity or str(path), path)
    if identity is None:
        return
    if output := files.outputs.get(identity):
        raise InputError(
            f"it is an input, so it is never written over as {output}. "
            "Give the output another name."
        )
    if identity == _identity_of_stream(sys.stdout):
        raise InputError(
            "it is an input, and standard output goes to it too. Send that to another file."
        )


def note_output(path: Path) -> None:
    """Record, once, a file that the command will write. Refuse an input or another output."""
    if (files := _FILES.get()) is None:
        return
    refuse_if_input(path)
    identity = _identity(path)
    if other := files.outputs.get(identity):
        raise InputError(
            f"{path}: it is the same file as the output {other}. Give each its own name."
        )
    files.outputs[identity] = path


def refuse_if_input(path: Path) -> None:
    if (files := _FILES.get()) and _identity(path) in files.inputs:
        raise InputError(
            f"{path}: it is an input, so it is never written over. Give the output another name."
        )


def _identity(path: Path) -> _Identity:
    try:
        status = path.stat()
    except OSError:
        return os.path.normcase(os.path.realpath(path))
    return status.st_dev, status.st_ino


def _identity_of_stream(stream: IO[Any] | None) -> _Identity | None:
    """The identity of the file behind a stream. None for a terminal, a pipe, or memory."""
    with suppress(OSError, ValueError):
        if stream and stat.S_ISREG((status := os.fstat(stream.fileno())).st_mode):
            return status.st_dev, status.st_ino
    return None
