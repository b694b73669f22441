"""Matches a table's headings to the roles of its schema. Every heading is matched here.

A *role* is what a column is for: a product's name, a date, a parameter. A *schema* lists the roles
of one kind of table, with their usual headings; `invopt.inputs` has them all.
`match_headings` is a greedy assignment:

1. The user's mapping (`--column ROLE=HEADER`) takes its columns.
2. Each other column gets a *rank* for each role that its heading could mean. Rank 0 is the role's
   own name, and a higher rank is a vaguer heading: "Product name" comes before "Description".
3. In the schema's order, each role takes the free column of the lowest rank. A tie is the user's
   to settle, except in a table of products, where the leftmost wins.

Before there are columns, `HeaderRecogniser` uses the same ranks to find the row of headings.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from invopt.errors import InputError, did_you_mean, shown
from invopt.modelling.units import Unit, parse_unit
from invopt.tables.columns import Column, find_column, key_of, listed, split_brackets
from invopt.tables.options import Reading

KEYS = ("name", "sku")
"""The roles that say which product a row is about. Every schema has them."""
_PREFERRED, _LAST_RESORT = -1, 99
"""The ranks before and after those of the usual headings."""


@dataclass(frozen=True, eq=False)
class Role:
    name: str
    usual: tuple[str, ...] = ()
    """Regular expressions for the keys of its usual headings, the most telling first."""
    last_resort: str = ""
    """One for headings that serve if there is no usual one. They do not mark a row as a header."""
    is_label: bool = False
    """Whether it holds text. Such a heading has no unit, so its brackets are part of its key."""


@lru_cache(maxsize=16384)
def rank_of(role: Role, title: str) -> int | None:
    """How usual a heading is for a role. None if it does not mean that role."""
    key = key_of(title if role.is_label else split_brackets(title)[0])
    for rank, pattern in enumerate((role.name, *role.usual)):
        if re.fullmatch(pattern, key):
            return rank
    return _LAST_RESORT if role.last_resort and re.fullmatch(role.last_resort, key) else None


@dataclass
class Matches:
    columns: dict[str, Column] = field(default_factory=dict)
    """By role."""
    mapped: dict[str, Unit] = field(default_factory=dict)
    """The roles that the user mapped, each with the unit that was added to its heading."""


@dataclass(frozen=True, kw_only=True)
class Schema:
    """All that the reader knows about one kind of table.

    Most of it is data. A subclass overrides a method where a list of headings cannot say it.
    """

    roles: tuple[Role, ...]
    flag_prefix: str = ""
    """What stands before a role in `--column`, such as "stock."."""
    is_long: bool = False
    """Whether it may have millions of rows, and is therefore kept as whole columns."""
    may_be_empty: bool = True
    has_dates_as_headings: bool = False
    blank_means_all: bool = False
    """Whether `--where` keeps the rows with an empty cell, and may find no others."""
    keeps_every_column: bool = False
    """Whether unused columns go on to the output, so that no two may share a heading."""
    takes_first_of_equals: bool = False
    """Whether the leftmost column settles a tie."""

    @property
    def names(self) -> list[str]:
        """Those of its roles, in the order in which they choose their columns."""
        return [role.name for role in self.roles]

    def flag(self, role: str, heading: object = "HEADER") -> str:
        return f"--column {self.flag_prefix}{role}={heading}"

    def ranks_of_title(self, title: str) -> dict[str, int]:
        """The roles that a heading could mean, each with its rank."""
        ranks = ((role.name, rank_of(role, title)) for role in self.roles)
        return {name: rank for name, rank in ranks if rank is not None}

    def ranks(self, column: Column) -> dict[str, int]:
        """The same for a whole column, whose unit or cells may rule a role out."""
        return self.ranks_of_title(column.title)

    def is_exact(self, column: Column) -> bool:
        """Whether a column has its role by its key alone, whatever it holds."""
        return False

    def header_score(self, row: Sequence[Any], meanings: Collection[str]) -> int:
        """How much a row looks like the header, if its cells have these meanings."""
        return len(meanings)

    def prepare(
        self, columns: list[Column], reading: Reading, notes: list[str]
    ) -> tuple[Schema, list[Column]]:
        """The schema and the columns to go on with, once the table itself has been seen."""
        return self, columns

    def mapping(self, columns: Sequence[Column], given: Mapping[str, str]) -> Mapping[str, str]:
        """The user's mapping, with anything that it implies."""
        return given

    def check_role(self, role: str) -> None:
        """Raises InputError if the user may not map this role."""
        if role not in self.names:
            raise InputError(f"this table has no such part. {self.nearest_role(role)}")

    def nearest_role(self, role: str) -> str:
        return did_you_mean(role, self.names, f"Choose from {', '.join(self.names)}.")

    def check_mapped(self, role: str, column: Column, wish: str, added_unit: str) -> None:
        """Raises InputError if the column that the user asked for cannot have this role."""
        if parse_unit(added_unit).unknown:
            raise InputError(f'there is no column {shown(wish)}, and "{added_unit}" is no unit.')

    def allows_last_resort(self, role: str, free: Sequence[Column], matches: Matches) -> bool:
        """Whether a role may take a heading of last resort, beside the `matches` so far."""
        return True

    def shortlist(
        self, role: str, best: list[Column], free: Sequence[Column], matches: Matches
    ) -> list[Column]:
        """The columns from which a role chooses. `best` are the free ones of the lowest rank."""
        return best


def match_headings(columns: Sequence[Column], schema: Schema, reading: Reading) -> Matches:
    """Give each role its column, if there is one: first as the user says, then by rank."""
    matches = _mapped(columns, schema, schema.mapping(columns, reading.columns))
    free = {c: schema.ranks(c) for c in columns if c not in matches.columns.values()}
    for column, ranks in free.items():
        ranks |= {r: _PREFERRED for r, title in reading.preferred.items() if title == column.title}
    for role in schema.names:
        if role in matches.columns:
            continue
        rank, best = _lowest_ranked(role, free)
        if rank == _LAST_RESORT and not schema.allows_last_resort(role, list(free), matches):
            continue
        if best := schema.shortlist(role, best, list(free), matches):
            matches.columns[role] = _one_of(best, role, schema, reading.repeated_columns)
            del free[matches.columns[role]]
    return matches


def likeliest_column(role: str, columns: Sequence[Column], schema: Schema) -> Column | None:
    """The first column of the lowest rank for one role, whatever the other roles take."""
    _, best = _lowest_ranked(role, {c: schema.ranks_of_title(c.title) for c in columns})
    return best[0] if best else None


def _mapped(columns: Sequence[Column], schema: Schema, mapping: Mapping[str, str]) -> Matches:
    matches, faults = Matches(), list[str]()
    for role, wish in mapping.items():
        try:
            schema.check_role(role)
            column, added_unit = find_column(columns, wish)
            schema.check_mapped(role, column, wish, added_unit)
        except InputError as error:
            faults += error.within(f"--column {schema.flag_prefix}{role}").faults
        else:
            matches.columns[role], matches.mapped[role] = column, parse_unit(added_unit)
    if faults:
        raise InputError(*faults)
    return matches


def _lowest_ranked(
    role: str, ranks: Mapping[Column, Mapping[str, int]]
) -> tuple[int | None, list[Column]]:
    own = {column: each[role] for column, each in ranks.items() if role in each}
    lowest = min(own.values(), default=None)
    return lowest, [column for column, rank in own.items() if rank == lowest]


def _one_of(tied: Sequence[Column], role: str, schema: Schema, keep: str | None) -> Column:
    if len(tied) == 1 or schema.takes_first_of_equals or keep == "first":
        return tied[0]
    if keep == "last":
        return tied[-1]
    raise InputError(
        f"the columns {listed(tied)} could each be the {role}. Choose one with "
        f"{schema.flag(role, tied[0].number)}."
    )


class HeaderRecogniser:
    """Scores a row of cells as a header, by the roles that it names and the user's own headings.

    The scores choose a CSV file's separator, a workbook's sheet and a grid's row of headings.
    """

    def __init__(self, schema: Schema, reading: Reading) -> None:
        self.schema = schema
        self.labels = {role.name for role in schema.roles if role.is_label}
        wishes = [*reading.columns.values(), *reading.preferred.values(), *reading.where]
        wishes += (key for _, key in reading.joins if key)
        keys = {key_of(text) for wish in wishes for text in (wish, split_brackets(wish)[0])}
        self._wished_for = {key for key in keys if key and not key.isdecimal()}
        self._meanings: dict[str, str | None] = {}

    def __call__(self, row: Sequence[Any]) -> int:
        meanings = {meaning for cell in row[:2000] if (meaning := self.meaning(cell))}
        return self.schema.header_score(row, meanings)

    def meaning(self, cell: Any) -> str | None:
        """The role that a cell names, or its key if the user asked for that heading."""
        if not isinstance(cell, str) or not 0 < len(cell) < 100:
            return None
        if cell not in self._meanings:
            self._meanings[cell] = self._meaning(cell.strip())
        return self._meanings[cell]

    def _meaning(self, title: str) -> str | None:
        if key_of(title) in self._wished_for:
            return key_of(title)
        ranks = self.schema.ranks_of_title(title)
        return next((role for role, rank in ranks.items() if rank != _LAST_RESORT), None)
