"""The dates of a plan's periods, which are days, weeks or calendar months."""

from __future__ import annotations

from calendar import monthrange
from datetime import date, timedelta
from typing import NamedTuple

DAYS_EACH = {"day": 1, "week": 7, "month": 30}
"""The time units that take dates, and their usual lengths."""


class PeriodDates(NamedTuple):
    """Period 1 begins on `start`. A month begins on that day of the month, or else on its last.

    >>> months = PeriodDates(date(2027, 1, 31), "month")
    >>> str(months.first_day(2)), months.period_of(date(2027, 3, 30))
    ('2027-02-28', 2)
    """

    start: date
    time_unit: str

    def first_day(self, period: int) -> date:
        if self.time_unit != "month":
            return self.start + timedelta(DAYS_EACH[self.time_unit] * (period - 1))
        year, month = divmod(_month_number(self.start) + period - 1, 12)
        return date(year, month + 1, min(self.start.day, monthrange(year, month + 1)[1]))

    def period_of(self, day: date) -> int:
        if self.time_unit != "month":
            return 1 + (day - self.start).days // DAYS_EACH[self.time_unit]
        period = 1 + _month_number(day) - _month_number(self.start)
        return period if self.first_day(period) <= day else period - 1

    def share_before(self, day: date) -> float:
        """The share of its period that has passed when this day begins."""
        period = self.period_of(day)
        first = self.first_day(period)
        return (day - first) / (self.first_day(period + 1) - first)


def _month_number(day: date) -> int:
    return 12 * day.year + day.month - 1


def end_of_month(day: date) -> date:
    return day.replace(day=monthrange(day.year, day.month)[1])
