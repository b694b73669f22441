"""Reads the dates and period numbers of a table. A *moment* is either of the two.

03/04/2027 could have its day or its month first. A date of the same table that can be read in only
one order, such as 13/04/2027, settles that for the others.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import date, timedelta
from typing import Any

from invopt.errors import Fault, InputError, shown
from invopt.files.cells import to_code
from invopt.problems.dates import AmbiguousDateError, DateOrder, date_in

Moment = date | int
ORDERS: tuple[DateOrder, DateOrder] = ("day first", "month first")

_NUMBERED = re.compile(
    r"(?i)(?:(?:period|day|week|wk|[pdtw])[ _.]?)?(?P<number>[0-9]{1,8})(?:[.,]0+)?"
)
_SERIAL = re.compile(r"([3-7][0-9]{4})(?:[.,][0-9]+)?")
"""A spreadsheet's count of days since `_SERIAL_ZERO`, from 1982 to 2119."""
_SERIAL_ZERO = date(1899, 12, 30)
_ISO_WEEK = re.compile(r"\d{4}-?W\d\d")
_LAST_PERIOD = 9999
_ANY_LEAP_YEAR = date(2028, 4, 1)
_DAYS_BEFORE_START = 90
"""A date without a year lies in the year that begins so long before the plan."""


class UnsettledDatesError(InputError):
    """One mend settles all the dates like this one."""


def checked_order(given: Any) -> DateOrder | None:
    """The user's `date_order`, in any spelling."""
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
    """Whether a cell is a date, and could not just as well be a number."""
    is_text = isinstance(cell, str) and not re.fullmatch(r"[0-9]+[.,]?[0-9]*", cell)
    return isinstance(cell, date) or (is_text and not _NUMBERED.fullmatch(cell) and is_moment(cell))


def week_or_month(cell: Any) -> tuple[str, Any]:
    """ "week" for a cell like 2027-W01, or "month" for 2027-01 or Jan 2027, with its first day.

    That day is a cell for `MomentReader`. Any other cell comes back as it is, with "".
    """
    if not isinstance(cell, str):
        return "", cell
    if _ISO_WEEK.fullmatch(cell):
        with suppress(ValueError):
            return "week", date.fromisoformat(cell)
    if re.fullmatch(r"\d{4}[-/]\d\d?", cell):
        return "month", f"{cell}-01"
    if month := re.fullmatch(r"(\d\d?)[-/](\d{4})", cell):
        return "month", f"{month[2]}-{month[1]}-01"
    if re.fullmatch(r"[^\W\d]{3,}\W+\d{4}", cell):
        return "month", f"1 {cell}"
    return "", cell


class MomentReader:
    """Reads cells as moments. `start` is the plan's, and places the dates that have no year.

    `cells` are the evidence for what 03/04 means in any of them, unless `order` says it.
    """

    def __init__(self, cells: Iterable[Any], start: date | None, order: DateOrder | None) -> None:
        self._start, self._order = start, order
        self._read: dict[Any, Moment] = {}
        # A date that proves each order, for those with dots and, apart from them, for the others.
        self._evidence: dict[bool, dict[DateOrder, str]] = {True: {}, False: {}}
        distinct = dict.fromkeys(cell for cell in cells if isinstance(cell, str | date))
        for cell in distinct:
            if isinstance(cell, str) and len(fitting := self._fitting(cell)) == 1:
                self._evidence[_is_dotted(cell)].setdefault(fitting[0], cell)
        self._check_not_swapped([cell for cell in distinct if isinstance(cell, date)])

    def _check_not_swapped(self, real: list[date]) -> None:
        """In the wrong locale, a spreadsheet swaps the dates that it can, and leaves the rest."""
        texts = [cell for shown_by in self._evidence.values() for cell in shown_by.values()]
        swappable = [day for day in real if day.day != day.month]
        if texts and len({day.month for day in swappable}) > 2 and all(d.day <= 12 for d in real):
            raise InputError(
                f"{shown(texts[0])} is text, and {swappable[0]:%Y-%m-%d} a date cell, so the "
                "spreadsheet has likely swapped days and months. Enter the dates again."
            )

    def _fitting(self, cell: str) -> list[DateOrder]:
        """The orders in which a cell is a date."""
        fitting = []
        for order in ORDERS:
            with suppress(ValueError):
                _moment(cell, order, self._start or _ANY_LEAP_YEAR)
                fitting.append(order)
        return fitting

    def __call__(self, cell: Any) -> Moment:
        """The cell's moment. Raises InputError with the cause and the mend."""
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
            cause = f"{shown(cell)} {error}, and no other date says which."
            mend = (
                'Write the dates like 2027-01-04, or put date_order = "day first" or "month first" '
                "at the top of the file that names this table."
            )
            raise UnsettledDatesError(Fault(cause, mend, code="date order")) from None
        except ValueError as error:
            if _ISO_WEEK.fullmatch(str(cell)):
                is_week = week_or_month(cell)[0]
                cause = "is a week, among days" if is_week else "is no week of that year"
                mend = "Write all as weeks, like 2027-W01, or all as dates."
                raise InputError(Fault(f"{shown(cell)} {cause}.", mend)) from None
            if self._start is None and is_date(cell) and not self._order:
                cause, mend = f"{shown(cell)} has no year.", "Add it, or give start."
                raise UnsettledDatesError(Fault(cause, mend, code="no year")) from None
            with_order = f" with the {self._order}" if self._order and is_moment(cell) else ""
            raise InputError(
                f"{shown(cell)} {error}{with_order}. Give one like 2027-01-04, or a period from 1."
            ) from None


def _is_dotted(cell: Any) -> bool:
    return isinstance(cell, str) and bool(re.match(r"\D*\d+\.", cell))


def _moment(cell: Any, order: DateOrder | None, start: date | None) -> Moment:
    """Raises ValueError with the cause."""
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
        if (day := _in_year_of_plan(text, order, start)) is None:
            raise
        return day


def _in_year_of_plan(text: str, order: DateOrder | None, start: date) -> date | None:
    """The date of a day and a month without a year."""
    first = start - timedelta(_DAYS_BEFORE_START)
    for year in (first.year, first.year + 1):
        try:
            if (day := date_in(f"{text} {year}", order)) >= first:
                return day
        except AmbiguousDateError:
            raise
        except ValueError:  # 29 February may be in the other year.
            continue
    return None
