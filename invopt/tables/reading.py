"""The flags that settle what a file leaves open, and say which column is what."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from invopt.errors import InputError, first_few, shown
from invopt.tables.headers import Column, split_brackets


@dataclass(frozen=True)
class Reading:
    encoding: str | None = None
    sheet: str | None = None
    decimal: str | None = None
    repeated_columns: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    """For a parameter, its column's heading or number."""
    joins: Sequence[tuple[Path, str]] = ()
    """Further tables, each with the heading of its key, if the user gave it."""
    is_dated: bool = False
    """Whether the items are dated, so that headings like `stock` mean parameters."""

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f'--decimal: "{self.decimal}" is no decimal mark. Give "." or ",".')
        if self.repeated_columns not in (None, "first", "last"):
            raise InputError(
                f'--repeated-columns: "{self.repeated_columns}" is no choice. Give first or last.'
            )


def split_sheet(path: Path) -> tuple[Path, str | None]:
    """The file and the sheet of "book.xlsx#Losses"."""
    file, mark, sheet = str(path).rpartition("#")
    return (Path(file), sheet) if mark and not path.exists() else (path, None)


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


def find_column(columns: Sequence[Column], wish: str) -> tuple[Column, str]:
    """The column that a heading or a number means, and any unit added to that in brackets."""
    added = re.fullmatch(r"(.+?)\s*[(\[]([^()\[\]]+)[)\]]", wish)
    for heading, unit in [(wish, ""), *([added.groups()] if added else [])]:
        found = [column for column in columns if column.title == heading]
        if not found and heading.isdecimal():
            found = [column for column in columns if str(column.number) == heading][:1]
        found = found or [c for c in columns if _loosely(c.title) == _loosely(heading) != ""]
        found = found or [
            c for c in columns if _loosely(split_brackets(c.title)[0]) == _loosely(heading) != ""
        ]
        if len(found) > 1:
            numbers = " and ".join(str(column.number) for column in found)
            raise InputError(f'the columns {numbers} are both "{heading}". Give the number of one.')
        if found:
            return found[0], unit
    titles = [column.title for column in columns if column.title]
    nearest = get_close_matches(wish, titles, n=1)
    advice = f'Did you mean "{nearest[0]}"?' if nearest else f"It has {listed(columns)}."
    raise InputError(f"there is no column {shown(wish)}. {advice}")


def _loosely(heading: str) -> str:
    return re.sub(r"[\s_()-]", "", unicodedata.normalize("NFKC", heading).casefold())


def listed(columns: Sequence[Column]) -> str:
    return first_few([f'"{c.title}"' if c.title else c.heading for c in columns], 30)
