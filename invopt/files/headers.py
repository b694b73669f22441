"""What the columns of a table stand for."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cache
from typing import Any

from invopt.errors import InputError
from invopt.files.cells import CURRENCY
from invopt.modelling.formulation import find_formulation, formulation_names
from invopt.modelling.parameters import Parameter
from invopt.modelling.validation import accepted

LABELS = ("name", "formulation")


@cache
def all_parameters() -> dict[str, Parameter]:
    """What any installed formulation accepts."""
    every = (accepted(find_formulation(name)) for name in formulation_names())
    return {name: parameter for names in every for name, parameter in names.items()}


@dataclass(frozen=True)
class Column:
    place: int
    title: str
    """As the user typed it."""
    key: str
    """As parameters and constraints spell it."""
    is_percent: bool

    @property
    def parameter(self) -> Parameter | None:
        return all_parameters().get(self.key)

    @property
    def kind(self) -> str:
        return self.parameter.kind if self.parameter else "number"

    @property
    def heading(self) -> str:
        """Its name in the output."""
        return self.key if self.is_known else self.title or f"column {self.place + 1}"

    @property
    def is_known(self) -> bool:
        return self.key in LABELS or self.key in all_parameters()


def _column(place: int, cell: Any) -> Column:
    title = "" if cell is None else str(cell).strip()
    text, is_percent = unicodedata.normalize("NFKC", title), False
    unit = re.search(r"[(\[]([^()\[\]]*)[)\]]$|(%)$", text)
    if unit and (CURRENCY.fullmatch(inside := (unit[1] or unit[2] or "").strip()) or inside == "%"):
        text, is_percent = text[: unit.start()], inside == "%"
    words = re.sub("(?<=[a-z])(?=[A-Z])", " ", text).lower()
    return Column(place, title, re.sub(r"[\W_]+", "_", words).strip("_"), is_percent)


def known_names(row: Sequence[Any]) -> int:
    cells = (cell for cell in row[:2000] if isinstance(cell, str) and 0 < len(cell) < 100)
    return len({column.key for cell in cells if (column := _column(0, cell)).is_known})


def columns_of(header: Sequence[Any]) -> list[Column]:
    columns = [_column(place, cell) for place, cell in enumerate(header)]
    first: dict[str, Column] = {}
    for column in filter(lambda column: column.title, columns):
        other = first.setdefault(column.key if column.is_known else column.title, column)
        if other is not column:
            raise InputError(
                f'columns {other.place + 1} and {column.place + 1} are both "{column.key}". Rename '
                "one, or choose with --repeated-columns first or --repeated-columns last."
            )
    return columns


def with_repeats_renamed(header: Sequence[Any], keep: str) -> list[Any]:
    """The header with every repeat but the first, or but the last, marked as unused."""
    renamed, seen = list(header), set()
    for place in range(len(header))[:: 1 if keep == "first" else -1]:
        column = _column(place, header[place])
        if column.title and column.key in seen:
            renamed[place] = f"unused column {place + 1}: {column.title}"
        seen.add(column.key)
    return renamed


def near_miss(column: Column) -> str | None:
    """A note, if one of the user's own columns is nearly a parameter's name."""
    if column.is_known or column.key.startswith("unused_column"):
        return None
    names = [*all_parameters(), "formulation"]
    nearest = get_close_matches(column.key, names, n=1, cutoff=0.8)
    nearest = nearest or [
        name for name in names if "_" in name and column.key.startswith(f"{name}_")
    ]
    if not nearest:
        return None
    return (
        f'the column "{column.title}" is no parameter, and only passes through. '
        f'Did you mean "{max(nearest, key=len)}"?'
    )
