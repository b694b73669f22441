"""Holidays, promotions, closures and the user's own events, laid on the periods of a forecast."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np

from invopt.daily.demand.records import Calendar, Sales
from invopt.numerics import Array

HOLIDAY, PROMOTION, CLOSED = "holiday", "promotion", "closed"
EVE = "Eve of a holiday"
"""The user's kinds are in lower case, so none is called this."""
_MEAN_MONTH = 365.25 / 12


class Event(NamedTuple):
    kind: str
    """HOLIDAY, PROMOTION, CLOSED, or a name of the user's own."""
    first: date
    last: date
    product: tuple[str, str] | None = None
    """The name and sku of its `History`. None for all products."""


def period_starts(calendar: Calendar, count: int) -> list[date]:
    """The first days of so many periods, from the records' first on. Empty without dates."""
    if not calendar.dates:
        return []
    first = calendar.dates[0]
    if calendar.time_unit == "month":
        months = (12 * first.year + first.month - 1 + period for period in range(count))
        return [date(month // 12, month % 12 + 1, 1) for month in months]
    days = 7 if calendar.time_unit == "week" else 1
    return [first + timedelta(days * period) for period in range(count)]


class EventCalendar:
    """All that is known ahead about the periods of the records, and so many after them.

    The arrays are by period and product. One that is alike for all products has a single column.
    """

    def __init__(self, sales: Sales, events: Sequence[Event], periods: int) -> None:
        # One period more tells whether the last is the eve of a holiday.
        count = sales.calendar.count + periods + 1
        self._places = {(each.name, each.sku): place for place, each in enumerate(sales.products)}
        self._products = len(sales.products)
        starts = period_starts(sales.calendar, count + 1)
        self.marks: dict[str, Array] = {}
        """By kind of event, the periods that it touches."""
        for kind in (HOLIDAY, PROMOTION):
            if getattr(sales.products[0], kind) is not None:
                recorded = np.array([getattr(each, kind) for each in sales.products], bool).T
                self.marks[kind] = np.pad(recorded, ((0, count - len(recorded)), (0, 0)))
        self.length = np.ones((count, 1))
        """Each period's days of sale, as a share of a usual period's. 0 where it is closed."""
        if starts:
            self._add(events, starts, sales.calendar)
        if sales.calendar.first_weekday is not None and HOLIDAY in self.marks:
            holiday = self.marks[HOLIDAY]
            is_workday = (np.arange(count) + sales.calendar.first_weekday) % 7 < 5
            self.marks[EVE] = np.pad(holiday[1:], ((0, 1), (0, 0))) & ~holiday & is_workday[:, None]

    @property
    def is_unusual(self) -> Array:
        """By period, whether any product has an event or is closed."""
        marks = [self.length == 0, *self.marks.values()]
        return np.asarray(np.any([each.any(axis=1) for each in marks], axis=0))

    def _add(self, events: Sequence[Event], starts: list[date], calendar: Calendar) -> None:
        firsts = [(start - starts[0]).days for start in starts]
        usual = _MEAN_MONTH if calendar.time_unit == "month" else firsts[1]
        self.length = np.diff(firsts)[:, None] / usual
        for kind in sorted({event.kind for event in events}):
            days = self._days([event for event in events if event.kind == kind], starts)
            if kind == CLOSED:
                self.length = np.add.reduceat(~days, firsts[:-1], dtype=int) / usual
            else:
                touched = np.logical_or.reduceat(days, firsts[:-1])
                self.marks[kind] = touched | self.marks.get(kind, False)

    def _days(self, events: list[Event], starts: list[date]) -> Array:
        """By day and product, whether one of the events falls on it."""
        width = self._products if any(event.product for event in events) else 1
        days = np.zeros(((starts[-1] - starts[0]).days, width), bool)
        for _, first, last, product in events:
            span = slice(max((first - starts[0]).days, 0), max((last - starts[0]).days + 1, 0))
            if product is None:
                days[span] = True
            elif product in self._places:
                days[span, self._places[product]] = True
        return days
