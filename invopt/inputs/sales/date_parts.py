"""Puts together dates whose day, week, month and year stand in columns of their own.

Days and months without a year get a stand-in year, which only serves to count the days between
them. If a column names the weekdays, it is a year in which they fit.
"""

from __future__ import annotations

import re
from calendar import isleap
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import date
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from invopt.files.cells import to_code
from invopt.inputs.sales.schema import mostly
from invopt.inputs.schemas import MONTH
from invopt.problems.dates import WEEKDAYS, checked_weekdays, date_in
from invopt.tables.columns import Column, listed
from invopt.tables.long_tables import Coded, encode
from invopt.tables.moments import is_date, week_or_month
from invopt.tables.rows import Rows
from invopt.tables.totals import is_called_total

_HEADINGS = {
    "day": "day(_of(_the)?_month)?|date|dd|dom|tag|jour|d[ií]a|giorno|dag",
    "week": "(iso_?|calendar_)?week(_of_year)?|wk|kw|woche|semaine|semana",
    "month": f"{MONTH}|month_of_year|mm|mes|mese|maand",
    "year": "year|yr|yy|yyyy|jahr|ann[ée]e|a[ñn]o|anno|jaar",
    "weekday": "week_?day|day_?of(_the)?_?week|dow|day_name|wochentag",
}
_NUMBERS = {"day": range(1, 32), "week": range(1, 54), "month": range(1, 13)}
_LEAP_YEAR = 2000
_STAND_INS = range(2001, 2029)
"""Leap years and common years begin on each weekday among these."""
_LONGEST_CLOSURE = 31


class JoinedDates(NamedTuple):
    coded: Coded
    parts: list[Column]
    has_year: bool = True
    has_weekdays: bool = True

    @property
    def account(self) -> str:
        return f"{listed(self.parts)} are the parts of the date."


def weekday_in(cell: Any) -> int | None:
    """The weekday that a cell names, from 0 for Monday."""
    with suppress(ValueError):
        if isinstance(cell, str) and len(days := checked_weekdays(cell)) == 1:
            return WEEKDAYS.index(days[0])
    return None


def joined_dates(rows: Rows) -> JoinedDates | None:
    """The dates of a table that has them in parts. None for any other."""
    given = rows.roles.get("date")
    if given and mostly(is_date, given):
        return None
    if not (parts := _parts(rows, given)):
        return None
    codes = np.zeros(len(rows), int)
    for part in parts.values():
        codes = pd.factorize(codes * len(part.column.cells) + part.codes % len(part.column.cells))[
            0
        ]
    firsts = np.unique(codes, return_index=True)[1]
    distinct = [{name: to_code(part.cell(row)) for name, part in parts.items()} for row in firsts]
    has_year = "year" in parts or mostly(_has_year, parts["month"].column)
    has_weekdays = has_year or _place_in_stand_in_year(distinct)
    numbers = {part.column.number for part in parts.values()}
    columns = [column for column in rows.columns if column.number in numbers]
    column = replace(columns[0], cells=[*map(_date_text, distinct), None])
    return JoinedDates(Coded(column, codes), columns, has_year, has_weekdays)


def _parts(rows: Rows, given: Column | None) -> dict[str, Coded]:
    """The columns that make up a date, by what they hold. Empty if they make up none."""
    found: dict[str, Coded] = {}
    for column in [given, *rows.unused()] if given else rows.unused():
        for name, pattern in _HEADINGS.items():
            heading = f"((sales?|order|trans(action)?)_)?({pattern})(_(no|nr|num|number|name))?"
            if name not in found and re.fullmatch(heading, column.key):
                part = encode(rows, column)
                if _holds(name, part.column):
                    found[name] = part
    own = next((n for n, part in found.items() if given and part.column.number == given.number), "")
    if found.keys() >= {"day", "month"} and (own == "day" or "date" not in rows.matches.mapped):
        names = ["day", "month", "year" if "year" in found else "weekday"]
        return {name: found[name] for name in names if name in found}
    if own not in ("week", "month") or "year" not in found:
        return {}
    # The numbers of one year's weeks or months are good periods as they are.
    years = {_number(cell) for cell in found["year"].column.cells} - {None}
    is_named = not mostly(lambda cell: _number(cell) is not None, found[own].column)
    return {own: found[own], "year": found["year"]} if len(years) > 1 or is_named else {}


def _holds(name: str, column: Column) -> bool:
    """Whether the cells fit such a part. Days that count on beyond 31 are periods."""
    numbers = [number for cell in column.cells if (number := _number(cell)) is not None]
    if name == "weekday":
        return any(weekday_in(cell) is not None for cell in column.cells)
    if name == "year":
        return bool(numbers) and all(10 <= year < 100 or 1900 < year < 2200 for year in numbers)
    return (bool(numbers) or name == "month") and all(each in _NUMBERS[name] for each in numbers)


def _number(cell: Any) -> int | None:
    found = re.fullmatch(r"(?i)(?:w|wk|week|kw)? ?([0-9]{1,6})(?:\.0*)?", to_code(cell))
    return int(found[1]) if found else None


def _has_year(month: Any) -> bool:
    return isinstance(month, date) or bool(week_or_month(month)[0])


def _date_text(parts: Mapping[str, str]) -> str | None:
    """The date as text. What is none stays as it was typed, to be left out or refused later."""
    typed = " ".join(filter(None, parts.values())) or None
    if is_called_total(typed):
        return typed
    year, day = _number(parts.get("year")), _number(parts.get("day", "1"))
    if year and year < 100:
        year += 2000
    if "week" in parts:
        week = _number(parts["week"])
        return f"{year}-W{week:02}" if year and week else typed
    with suppress(ValueError):
        month = _number(parts["month"]) or parts["month"]
        first = date_in(week_or_month(month)[1] if _has_year(month) else f"{year}-{month}-1")
        return first.replace(day=day or 0).isoformat()
    return typed


def _place_in_stand_in_year(distinct: Sequence[dict[str, str]]) -> bool:
    """Give each day and month a year. Returns whether the weekdays are then the real ones."""
    days = []
    for parts in distinct:
        with suppress(ValueError):
            text = _date_text(parts | {"year": str(_LEAP_YEAR)})
            days.append((parts, date.fromisoformat(text or ""), weekday_in(parts.get("weekday"))))
    if not days:
        return False
    # The records begin after their longest gap, or else with their first row.
    ordered = sorted({day for _, day, _ in days})
    gaps = {later: (later - earlier).days for earlier, later in pairwise(ordered)}
    gaps[ordered[0]] = 366 - (ordered[-1] - ordered[0]).days
    start = max(gaps, key=gaps.__getitem__)
    if gaps[start] <= _LONGEST_CLOSURE:
        start = days[0][1]
    leap_day = date(_LEAP_YEAR, 2, 29)
    fitting = Counter[int]()
    for year in _STAND_INS:
        if isleap(year + (leap_day < start)) == (leap_day in ordered):
            fitting[year] = sum(
                day.replace(year=year + (day < start)).weekday() == weekday
                for _, day, weekday in days
            )
    ((year, votes),) = fitting.most_common(1)
    for parts, day, _ in days:
        parts["year"] = str(year + (day < start))
    return 2 * votes > sum(weekday is not None for *_, weekday in days)
