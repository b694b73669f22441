"""Reads the dates and period numbers of a table, in the order that the table itself shows."""

from __future__ import annotations

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import date, timedelta
from typing import Any

from invopt.errors import InputError, shown
from invopt.files.cells import to_code
from invopt.problems.dates import AmbiguousDateError, Order, date_in

Moment = date | int
ORDERS: tuple[Order, Order] = ("day first", "month first")

_NUMBERED = re.compile(
    r"(?i)(?:(?:period|day|week|wk|[pdtw])[ _.]?)?(?P<number>[0-9]{1,8})(?:[.,]0+)?"
)
_SERIAL = re.compile(r"([3-7][0-9]{4})(?:[.,][0-9]+)?")
_SERIAL_ZERO = date(1899, 12, 30)
_LAST_PERIOD = 9999
_ANY_LEAP_YEAR = date(2028, 4, 1)
_DAYS_BEFORE_START = 90
"""A date without a year lies in the year that begins so long before the plan."""


class UnsettledDatesError(InputError):
    """One mend settles all the dates like this one."""


def checked_order(given: Any) -> Order | None:
    for order in ORDERS:
        if re.sub("[-_]", " ", str(given).lower()) == order:
            return order
    if given is not None:
        raise InputError(
            f'date_order: {shown(given)} is no choice. Give "day first" or "month first".'
        )
    return None


def is_moment(cell: Any) -> bool:
    """Whether a cell is a date or a period's number in any reading."""
    for order in ORDERS:
        with suppress(ValueError):
            _moment(cell, order, _ANY_LEAP_YEAR)
            return True
    return False


def is_period_number(cell: Any) -> bool:
    numbered = _NUMBERED.fullmatch(to_code(cell))
    return numbered is not None and int(numbered["number"]) <= _LAST_PERIOD


def is_date(cell: Any) -> bool:
    is_text = isinstance(cell, str) and not re.fullmatch(r"[0-9]+[.,]?[0-9]*", cell)
    return isinstance(cell, date) or (is_text and not _NUMBERED.fullmatch(cell) and is_moment(cell))


class MomentReader:
    """`cells` are the evidence for what 03/04 means in any of them, unless `order` says it."""

    def __init__(self, cells: Iterable[Any], start: date | None, order: Order | None) -> None:
        self._start, self._order = start, order
        self._read: dict[Any, Moment] = {}
        # Dates with dots say nothing about those with slashes.
        self._evidence: dict[bool, dict[Order, str]] = {True: {}, False: {}}
        distinct = dict.fromkeys(cell for cell in cells if isinstance(cell, str | date))
        for cell in distinct:
            if isinstance(cell, str) and len(fitting := self._fitting(cell)) == 1:
                self._evidence[_is_dotted(cell)].setdefault(fitting[0], cell)
        real = [cell for cell in distinct if isinstance(cell, date)]
        texts = [cell for shown_by in self._evidence.values() for cell in shown_by.values()]
        swappable = [day for day in real if day.day != day.month]
        if texts and len({day.month for day in swappable}) > 2 and all(d.day <= 12 for d in real):
            raise InputError(
                f"{shown(texts[0])} is text, and {swappable[0]:%Y-%m-%d} a date cell, so the "
                "spreadsheet has likely swapped days and months. Enter the dates again."
            )

    def _fitting(self, cell: str) -> list[Order]:
        fitting = []
        for order in ORDERS:
            with suppress(ValueError):
                _moment(cell, order, self._start or _ANY_LEAP_YEAR)
                fitting.append(order)
        return fitting

    def __call__(self, cell: Any) -> Moment:
        """Raises InputError with the cause and the mend."""
        if not isinstance(cell, str):
            return self._moment(cell)
        if cell not in self._read:
            self._read[cell] = self._moment(cell)
        return self._read[cell]

    def _moment(self, cell: Any) -> Moment:
        evidence = self._evidence[_is_dotted(cell)]
        if len(evidence) > 1 and cell in evidence.values():
            first, second = (shown(evidence[order]) for order in ORDERS)
            raise InputError(f"{first} has the day first, and {second} the month. Write all alike.")
        try:
            return _moment(cell, self._order or next(iter(evidence), None), self._start)
        except AmbiguousDateError as error:
            raise UnsettledDatesError(
                f"{shown(cell)} {error}, and no other date says which. Write the dates like "
                '2027-01-04, or put date_order = "day first" or "month first" at the top of the '
                "file that names this table."
            ) from None
        except ValueError as error:
            if self._start is None and is_date(cell) and not self._order:
                raise UnsettledDatesError(
                    f"{shown(cell)} has no year. Add it, or give start."
                ) from None
            with_order = f" with the {self._order}" if self._order and is_moment(cell) else ""
            raise InputError(
                f"{shown(cell)} {error}{with_order}. Give one like 2027-01-04, or a period from 1."
            ) from None


def _is_dotted(cell: Any) -> bool:
    return isinstance(cell, str) and bool(re.match(r"\D*\d+\.", cell))


def _moment(cell: Any, order: Order | None, start: date | None) -> Moment:
    if isinstance(cell, date):
        return date.fromordinal(cell.toordinal())
    text = to_code(cell)
    if serial := _SERIAL.fullmatch(text):
        return _SERIAL_ZERO + timedelta(int(serial[1]))
    if numbered := _NUMBERED.fullmatch(text):
        number = int(numbered["number"])
        return number if number <= _LAST_PERIOD else date_in(numbered["number"])
    try:
        return date_in(text, order)
    except AmbiguousDateError:
        raise
    except ValueError:
        if start is None or not isinstance(cell, str) or re.search(r"\d{3}|\d,\d|^-", text):
            raise
        first = start - timedelta(_DAYS_BEFORE_START)
        for year in (first.year, first.year + 1):
            try:
                if (day := date_in(f"{text} {year}", order)) >= first:
                    return day
            except AmbiguousDateError:
                raise
            except ValueError:  # 29 February may be in the other year.
                continue
        raise
