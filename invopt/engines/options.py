"""A user's solver options, in the types that Ipopt and Bonmin insist on."""

from __future__ import annotations

import math
import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from numbers import Integral, Real
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from invopt.errors import InputError

Value = int | float | str

# Ipopt tells an option's type only by printing a complaint, so its integer options are listed.
_INTEGER_ENDINGS = (
    "_iter",
    "_iters",
    "_steps",
    "_trigger",
    "print_level",
    "_pivot_order",
    "_block_size",
    "_nemin",
)
_OTHER_INTEGERS = {
    "derivative_test_first_index",
    "limited_memory_max_history",
    "limited_memory_max_skipping",
    "ma57_node_amalgamation",
    "ma57_small_pivot_flag",
    "ma77_buffer_lpage",
    "ma77_buffer_npage",
    "ma77_file_size",
    "ma77_maxstore",
    "max_filter_resets",
    "max_soc",
    "mumps_mem_percent",
    "mumps_permuting_scaling",
    "mumps_scaling",
    "num_linear_variables",
    "pardiso_iter_coarse_size",
    "pardiso_iter_max_levels",
    "pardiso_iter_max_row_fill",
    "pardiso_max_droptol_corrections",
    "pardiso_msglvl",
    "soc_method",
    "watchdog_trial_iter_max",
}
_LARGEST_INTEGER = 2**31 - 1


def solver_value(name: str, value: Any) -> Value:
    """The value as a plain int, float or str. Whole numbers that fit a C int become ints."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, os.PathLike):
        return str(os.fspath(value))
    if isinstance(value, str):
        return str(value)
    if not isinstance(value, Real) or math.isnan(value):
        raise InputError(f"option {name} = {value!r}: give a number, a word, True or False.")
    number = float(value)
    is_whole = isinstance(value, Integral) or number.is_integer()
    return int(number) if is_whole and abs(number) <= _LARGEST_INTEGER else number


def ipopt_value(name: str, value: Any) -> Value:
    """The value in the type of Ipopt's option of this name."""
    plain = solver_value(name, value)
    if isinstance(plain, str):
        return plain
    if not (name.endswith(_INTEGER_ENDINGS) or name in _OTHER_INTEGERS):
        return float(plain)
    if plain > _LARGEST_INTEGER:
        return _LARGEST_INTEGER
    if isinstance(plain, float):
        raise InputError(f"Ipopt's option {name} = {value!r} is a count. Give a whole number.")
    return plain


@contextmanager
def ipopt_settings(options: Mapping[str, Any]) -> Iterator[dict[str, Value]]:
    """The options for one run. Ipopt has `file_append` only from 3.14.13, so it is done here."""
    settings = {name: ipopt_value(name, value) for name, value in options.items()}
    if (appends := settings.pop("file_append", "no")) not in ("yes", "no"):
        raise InputError(f'Ipopt\'s option file_append = {appends!r}: give "yes" or "no".')
    if not (target := settings.get("output_file")):
        yield settings
        return
    try:
        log = Path(str(target)).open("ab")  # noqa: SIM115
    except OSError as error:
        raise InputError(f"{target}: Ipopt's log cannot be written: {error.strerror}.") from None
    if appends == "no":
        log.close()
        yield settings
        return
    with log, TemporaryDirectory() as folder:
        own = Path(folder, "ipopt.log")
        own.touch()
        try:
            yield settings | {"output_file": str(own)}
        finally:
            with own.open("rb") as written:
                shutil.copyfileobj(written, log)
