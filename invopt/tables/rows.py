"""What the reader gives: a table's rows, column by column, and the role of each column."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from invopt.errors import first_few
from invopt.numerics import Array
from invopt.tables.columns import Column, listed
from invopt.tables.headings import Matches, Schema


@dataclass
class Rows:
    """A row's *place* is its index here, from 0. Its *number* is the one that the user sees."""

    schema: Schema
    columns: list[Column]
    row_numbers: Array
    notes: list[str]
    """What the user should hear about the reading."""
    faults: dict[int, str] = field(default_factory=dict)
    """For the rows that would be misread, by their places."""
    remarks: dict[int, str] = field(default_factory=dict)
    """For the rows that are read with a warning."""
    hidden: frozenset[int] = frozenset()
    """The places of the rows that a workbook hides."""
    series: dict[Column, Any] = field(default_factory=dict)
    """A long table's cells as pandas Series. Its `columns` then hold only their first cells."""
    matches: Matches = field(default_factory=Matches)
    filtered_by: dict[str, int] = field(default_factory=dict)
    """The headings of the user's filter that this table has, each with its column's number."""
    account: list[str] = field(default_factory=list)
    """Sentences that say which rows were kept, and how they were read."""

    def __len__(self) -> int:
        return len(self.row_numbers)

    @property
    def roles(self) -> dict[str, Column]:
        """The columns that have a role, by that role."""
        return self.matches.columns

    def unused(self) -> list[Column]:
        """The columns that have no role."""
        return [column for column in self.columns if column not in self.roles.values()]

    def named(self, places: Sequence[int]) -> str:
        """Some rows for a message, as in "row 3, 7"."""
        return f"row {first_few([self.row_numbers[place] for place in places])}"

    def account_of_roles(self) -> list[str]:
        """Sentences that say which rows were kept, and which column was taken for what."""
        by_place = sorted(self.roles.items(), key=lambda pair: pair[1].number)
        told = [f"{listed([c])} is {role}." for role, c in by_place if c.title != role]
        if plain := [role for role, column in by_place if column.title == role]:
            told.append(f"Under their own names: {', '.join(plain)}.")
        return self.account + told
