"""What the columns of sales records are usually called, and which column has which role."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any

from invopt.errors import InputError, did_you_mean, shown
from invopt.files.cells import holds_number
from invopt.tables.headers import ON_HAND, Column, key_of, split_brackets, unit_of
from invopt.tables.layout import Headings
from invopt.tables.meanings import label_rank
from invopt.tables.moments import is_date
from invopt.tables.reading import find_column, listed

_UNITS = "(quantity|qty|units?|pieces|pcs|menge|anzahl|quantit[ée]|cantidad|aantal)"
_WASTE = "(spoiled|spoilt|spoilage|waste|wasted|wastage|discarded|verderb)"
_USUAL = {
    "date": (
        "(sales?|sold|transaction|trans|business|invoice|receipt)_?(date|day|at|on)(_?time)?"
        "|datum|fecha|date_?time|time_?stamp|ds|week_(start|end|beginning|commencing|of)(ing)?",
        "order_?date|created_at|day|tag|jour",
        "period|periode|week|woche|semaine",
        "month|monat|mois",
        "weekday|day_of_week",
    ),
    "quantity": (
        f"({_UNITS}|items|number)_?sold|(sold|sales?)_?{_UNITS}|unit_sales|sold|absatz|verkauft",
        _UNITS,
        "((daily|weekly|monthly)_)?(sales|demand|usage)|count|volume|ventes|ventas",
    ),
    "price": (
        "(unit|selling|sell|sales?|retail|shelf|item)_?price|price_(per_unit|each)"
        "|(einzel|verkaufs|stück)?preis|prix(_unitaire)?|precio|prijs",
    ),
    "stock": ("(closing|overnight|ending|end)_(stock|inventory)|stock_(kept|overnight)", ON_HAND),
    "spoiled": (f"({_UNITS}_)?{_WASTE}(_{_UNITS})?",),
    "sold_out": ("(is_)?(sold_?out|stock_?out|out_of_stock)|oos|ausverkauft",),
    "order_quantity": (f"({_UNITS}_)?(delivered|received|baked|produced)(_{_UNITS})?|deliveries",),
}
"""The usual headings beside the role's own name, the most telling first."""
ROLES = ("name", "sku", *_USUAL)
_AMOUNTS = ("quantity", "stock", "spoiled", "order_quantity")
_BARE_CODE = 3
"""The rank of a heading like "id", which in a till log is the receipt's."""
_LAST_RANK = 9


@lru_cache(maxsize=4096)
def _rank(role: str, title: str) -> int | None:
    key = key_of(split_brackets(title)[0])
    if role == "name" and key == "brand":
        return _LAST_RANK
    if role in ("name", "sku"):
        rank = label_rank(role, title)
        return None if role == "sku" and rank == _BARE_CODE else rank
    usual = (role, *_USUAL[role])
    return next((rank for rank, each in enumerate(usual) if re.fullmatch(each, key)), None)


class SalesHeadings(Headings):
    def _usual(self, title: str) -> str | None:
        if title[:1].isdecimal():
            return None
        return next((role for role in ROLES if _rank(role, title) is not None), None)

    def __call__(self, row: Sequence[Any]) -> int:
        """A row with a date is a record, even if its product is called like a heading."""
        count = super().__call__(row)
        return 0 if count and any(map(is_date, row[:50])) else count


def find_roles(columns: Sequence[Column], mapping: Mapping[str, str]) -> dict[str, Column]:
    """The user's mapping first, then the headings. The columns need only their first cells."""
    roles = {role: _mapped(columns, role, wish) for role, wish in mapping.items()}
    for role in ROLES:
        if role in roles or (role == "sku" and "name" in mapping):
            continue
        free = [c for c in columns if c not in roles.values() and not _misfit(role, c)]
        ranks = {c: rank for c in free if (rank := _rank(role, c.title)) is not None}
        found = [column for column in ranks if ranks[column] == min(ranks.values())]
        if role == "date":  # Beside a column of real dates, "day" and "month" are parts of them.
            dated = [column for column in free if _mostly(is_date, column)]
            found = [column for column in found if column in dated] or dated or found
        if len(found) > 1:
            raise InputError(
                f"the columns {listed(found)} could each be the {role}. Choose one with "
                f"--column {role}={found[0].number}."
            )
        if found:
            roles[role] = found[0]
    _check_header(columns, roles)
    return roles


def numeric(columns: Sequence[Column]) -> list[Column]:
    return [column for column in columns if _mostly(holds_number, column)]


def _mostly(holds: Callable[[Any], bool], column: Column) -> bool:
    filled = [cell for cell in column.cells[:20] if cell is not None]
    return 2 * sum(map(holds, filled)) > len(filled)


def _misfit(role: str, column: Column) -> bool:
    """Whether the heading says money, thousands or percent where units are wanted."""
    unit = unit_of(column, None)
    return role in _AMOUNTS and bool(unit.currency or unit.is_scaled or unit.is_percent)


def _mapped(columns: Sequence[Column], role: str, wish: str) -> Column:
    try:
        if role not in ROLES:
            advice = did_you_mean(role, ROLES, f"Choose from {', '.join(ROLES)}.")
            raise InputError(f"sales records have no such part. {advice}")
        column, added = find_column(columns, wish)
        if added:
            raise InputError(f"there is no column {shown(wish)}. Give the heading without a unit.")
        if _misfit(role, column):
            raise InputError(f'"{column.title}" is not in single units. Give a column that is.')
    except InputError as error:
        raise error.within(f"--column {role}") from None
    return column


def _check_header(columns: Sequence[Column], roles: Mapping[str, Column]) -> None:
    if dated := next((column for column in columns if is_date(column.title)), None):
        raise InputError(
            f'its first row has the date "{dated.title}", so it is no header of sales records. '
            "Give a row for each product and date. Without a header, give the columns by their "
            f"numbers, as in --column date={dated.number} --column name=NUMBER."
        )
    if not roles.keys() & {"date", "quantity"}:
        raise InputError(
            "no column gives the date or the quantity. Name them with --column date=HEADER and "
            f"--column quantity=HEADER, or by their numbers from 1. It has {listed(columns)}."
        )
