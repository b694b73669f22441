"""Writes a file atomically, and says why a file cannot be written.

The content goes to a scratch file in the same folder, which is flushed and then renamed over the
target. So a failure leaves the old file as it was.
"""

from __future__ import annotations

import errno
import os
import secrets
import shutil
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from invopt.errors import InputError
from invopt.files.guard import refuse_if_input

_NOT_ALLOWED = (
    "permission is denied",
    "Close it if it is open, or give a path in a folder that you may write to.",
)
_CAUSES_AND_MENDS = {
    errno.ENOSPC: ("the disk is full", "Free some space, or give a path on another disk."),
    errno.EDQUOT: (
        "your disk quota is used up",
        "Free some space, or give a path on another disk.",
    ),
    errno.EFBIG: (
        "it would pass the limit on a file's size",
        "Raise the limit (ulimit -f), or give a path on another disk.",
    ),
    errno.EROFS: ("the disk is read-only", "Give a path on another disk."),
    errno.ENOENT: ("its folder does not exist", "Give a file in a folder that exists."),
    errno.EACCES: _NOT_ALLOWED,
    errno.EPERM: _NOT_ALLOWED,
}


def write_fault(path: Path, error: OSError) -> InputError:
    """The message for a failed write, with its cause and mend."""
    other = (error.strerror or str(error), "Give another path.")
    cause, mend = _CAUSES_AND_MENDS.get(error.errno or 0, other)
    return InputError(f"{path}: it cannot be written ({cause}). {mend}")


def writable_target(path: Path) -> Path:
    """The file that `path` leads to through any symbolic links, if it may be written."""
    target = Path(os.path.realpath(path))
    try:
        mode = path.stat().st_mode
    except (FileNotFoundError, NotADirectoryError):
        if target.parent.is_dir():
            return target
        folder = target.parent if path.parent.is_dir() else path.parent
        raise InputError(
            f"{path}: there is no folder {folder}. Give a file in a folder that exists."
        ) from None
    except OSError as error:
        raise write_fault(path, error) from None
    if not stat.S_ISREG(mode):
        kind = "a folder" if stat.S_ISDIR(mode) else "a device or a pipe"
        raise InputError(f"{path}: it is {kind}. Give a file in a folder that exists.")
    # The mode counts too, because os.access lets the superuser write anything.
    if not (mode & 0o222 and os.access(target, os.W_OK)):
        raise InputError(f"{path}: it is read-only. Make it writable, or give another path.")
    return target


@contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """A scratch path that takes the place of `path` if all goes well."""
    refuse_if_input(path)
    target = writable_target(path)
    scratch = target.with_name(f".invopt-{secrets.token_hex(6)}{path.suffix}")
    try:
        # What replaces a private file is private while it is written too.
        scratch.touch(0o600 if target.exists() else 0o666, exist_ok=False)
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())  # A network disk may say only now that it is full.
        if target.exists():
            _copy_access(target, scratch)
        scratch.replace(target)
    except Exception as error:
        if isinstance(error, InputError) or not (cause := _disk_error(error)):
            raise
        raise write_fault(path, cause) from None
    finally:
        with suppress(OSError):
            scratch.unlink()


def _disk_error(error: BaseException | None) -> OSError | None:
    """The OSError that led to this error, if any.

    XlsxWriter wraps the disk's error in its own, and Matplotlib fails again on top of it.
    """
    while error is not None and not isinstance(error, OSError):
        error = error.__context__
    return error


def _copy_access(old: Path, new: Path) -> None:
    """Copy the owner, group, permissions and access lists, as far as user and disk allow."""
    if sys.platform != "win32":
        status = old.stat()
        for owner, group in ((-1, status.st_gid), (status.st_uid, -1)):
            with suppress(OSError):
                os.chown(new, owner, group)
    with suppress(OSError):
        shutil.copystat(old, new)
    with suppress(OSError):
        os.utime(new)  # copystat also brought the old file's date.
