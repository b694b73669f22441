"""The user's options for reading a table: what a file leaves open, and which column is what."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from invopt.errors import InputError, shown


@dataclass(frozen=True)
class Reading:
    encoding: str | None = None
    sheet: str | None = None
    decimal: str | None = None
    repeated_columns: str | None = None
    """Which of two like columns holds: "first" or "last"."""
    columns: Mapping[str, str] = field(default_factory=dict)
    """The user's mapping: for a role, its column's heading or number."""
    joins: Sequence[tuple[Path, str]] = ()
    """Further tables, each with the heading of its key, if the user gave it."""
    preferred: Mapping[str, str] = field(default_factory=dict)
    """For a role, a heading that comes before the usual ones, but that the table need not have."""
    where: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """By heading, the values of the rows to keep, in every table that has such a column."""
    time_zone: str | None = None
    """The shop's, for timestamps in UTC."""

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f'--decimal: "{self.decimal}" is no decimal mark. Give "." or ",".')
        if self.repeated_columns not in (None, "first", "last"):
            raise InputError(
                f'--repeated-columns: "{self.repeated_columns}" is no choice. Give first or last.'
            )


def column_mapping(given: Any) -> dict[str, str]:
    """`[columns]` or `columns=`, checked."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(f"columns: {shown(given)} is not a table. Give names with headings.")
    for table in ("forecast", "stock"):  # TOML reads forecast.date as a table within a table.
        if isinstance(inner := given.get(table), Mapping):
            given = {name: heading for name, heading in given.items() if name != table}
            given |= {f"{table}.{name}": heading for name, heading in inner.items()}
    for name, heading in given.items():
        if isinstance(heading, list | dict | bool) or heading is None or not str(heading).strip():
            raise InputError(f"columns, {name}: give a column's heading, or its number from 1.")
    return {str(name): str(heading).strip() for name, heading in given.items()}
