"""The user's options for reading a table: what a file leaves open, and which column is what."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import timedelta, timezone, tzinfo
from difflib import get_close_matches
from functools import cache
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo, available_timezones

from invopt.errors import InputError, shown
from invopt.files.cells import to_code
from invopt.tables.columns import loosely

OFFSET = r"[-+−][0-9]{1,2}(?::?[0-5][0-9])?"
"""From UTC, in hours and perhaps minutes."""
_LARGEST_OFFSET = 14 * 60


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
    where_found: set[str] = field(default_factory=set, compare=False)
    """Those of its headings that some table had. The reader adds to it, and copies share it."""
    time_zone: str | None = None
    """The shop's, for timestamps in UTC."""

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f'--decimal: "{self.decimal}" is no decimal mark. Give "." or ",".')
        if self.repeated_columns not in (None, "first", "last"):
            raise InputError(
                f'--repeated-columns: "{self.repeated_columns}" is no choice. Give first or last.'
            )
        if self.time_zone is not None:
            zone_called(self.time_zone)


def zone_called(given: object) -> tzinfo:
    """The time zone of an IANA name in any case, or of an offset from UTC.

    >>> [str(zone_called(name)) for name in ("europe/oslo", "UTC-6", "+05:30")]
    ['Europe/Oslo', 'UTC-06:00', 'UTC+05:30']
    """
    name = str(given).strip()
    if found := re.fullmatch(rf"(?i)(?:utc|gmt)?({OFFSET})", name.replace(" ", "")):
        if abs(minutes := minutes_of_offset(found[1])) <= _LARGEST_OFFSET:
            return timezone(timedelta(minutes=minutes))
    elif known := _zone_names().get(name.lower().replace(" ", "_")):
        return ZoneInfo(known)
    nearest = get_close_matches(name.lower(), _zone_names(), n=1)
    example = _zone_names()[nearest[0]] if nearest else "America/Chicago"
    raise InputError(
        f"--time-zone: {shown(given)} is no time zone. Give a name like {example}, or an offset "
        "like UTC-6."
    )


@cache
def _zone_names() -> dict[str, str]:
    return {name.lower(): name for name in available_timezones()}


def minutes_of_offset(offset: str) -> int:
    """Those of a text that matches `OFFSET`, such as -6 or +05:30."""
    digits = offset[1:].replace(":", "")
    hours, minutes = divmod(int(digits), 100) if len(digits) > 2 else (int(digits), 0)
    return (60 * hours + minutes) * (1 if offset[0] == "+" else -1)


def row_filter(given: Any) -> dict[str, list[str]]:
    """`where=` or `--where`, checked.

    >>> row_filter(["Store=North", "store = South", "Size=2"])
    {'Store': ['North', 'South'], 'Size': ['2']}
    >>> row_filter({"Store": ["North", "South"], "Size": 2})
    {'Store': ['North', 'South'], 'Size': ['2']}
    """
    if given is None:
        return {}
    if isinstance(given, Mapping):
        pairs = list(given.items())
    else:
        texts = given if isinstance(given, list | tuple) else [given]
        for text in texts:
            if not isinstance(text, str) or "=" not in text:
                raise InputError(f"--where: {shown(text)} is not HEADER=VALUE, as in Store=North.")
        pairs = [text.split("=", 1) for text in texts]
    where, spellings = dict[str, list[str]](), dict[str, str]()
    for key, value in pairs:
        heading = str(key).strip()
        is_several = isinstance(value, Iterable) and not isinstance(value, str | Mapping)
        values = list(value) if is_several else [value]
        if not heading:
            raise InputError("--where: a heading is missing. Give one, as in Store=North.")
        if not values or any(isinstance(each, Mapping | list | tuple | set) for each in values):
            raise InputError(f"--where, {heading}: give a value, or a list of values.")
        heading = spellings.setdefault(loosely(heading), heading)
        where.setdefault(heading, []).extend(to_code(each).strip() for each in values)
    return where


def column_mapping(given: Any) -> dict[str, str]:
    """`[columns]` or `columns=`, checked."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(f"columns: {shown(given)} is not a table. Give names with headings.")
    # TOML reads forecast.date as a table within a table.
    for table in ("forecast", "stock", "sales", "events"):
        if isinstance(inner := given.get(table), Mapping):
            given = {name: heading for name, heading in given.items() if name != table}
            given |= {f"{table}.{name}": heading for name, heading in inner.items()}
    for name, heading in given.items():
        if isinstance(heading, list | dict | bool) or heading is None or not str(heading).strip():
            raise InputError(f"columns, {name}: give a column's heading, or its number from 1.")
    return {str(name): str(heading).strip() for name, heading in given.items()}
