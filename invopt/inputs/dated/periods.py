"""Lays a forecast's figures over the periods of a plan.

Both are measured in *ticks*: days, or periods where the forecast only has their numbers. A figure
covers a range of ticks, and so does a period. Each figure is spread over its ticks, evenly or by
the product's pattern, and each period adds up its own.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from datetime import date
from itertools import pairwise

from invopt.errors import InputError, first_few
from invopt.inputs.dated.forecasts import Forecast
from invopt.modelling.period_dates import DAYS_EACH, PeriodDates, end_of_month
from invopt.problems.validation import MOST_PERIODS
from invopt.tables.moments import Moment

_LONGEST_GAP = 31


class PlanPeriods:
    """A plan's `start` and its number of `periods`: as given, or else the forecast's."""

    def __init__(
        self, forecast: Forecast, start: date | None, periods: int | None, time_unit: str | None
    ) -> None:
        if not forecast.moments:
            raise InputError("it has no demand. Give each product's demand for each date.")
        self._forecast, self.notes, self._time_unit = forecast, list[str](), str(time_unit)
        self._has_dates = isinstance(forecast.moments[0], date)
        self._counts_days = self._has_dates or bool(forecast.counted_in)
        units = list(DAYS_EACH) if self._has_dates else ["day", "week"]
        if self._counts_days and time_unit not in units:
            raise InputError(
                f"its days and weeks need periods of a {' or a '.join(units)}, not of one "
                f"{time_unit}. "
                "Give that time_unit, or number the periods."
            )
        if forecast.unit.periods and time_unit is None:
            raise InputError(f'its demand is in "{forecast.unit.text}". Give a time_unit.')
        self._length = DAYS_EACH[str(time_unit)] if self._counts_days else 1
        self._tick = "day" if self._counts_days else str(time_unit)
        self._covered = self._ticks_covered()
        first = self._covered[forecast.moments[0]].start
        end = self._covered[forecast.moments[-1]].stop
        self._first = start.toordinal() if start and self._has_dates else first
        self.start = date.fromordinal(self._first) if self._has_dates else start
        self.periods = periods or self._place_of(end)
        self._plan = range(self._first, self._tick_of(self.periods))
        self._check(first, end, is_cut=periods is not None)
        self.used = {m: t for m, t in self._covered.items() if _overlap(t, self._plan)}
        """The ticks of the moments that the plan takes."""
        self._places = {m: list(map(self._place_of, ticks)) for m, ticks in self.used.items()}
        self._note(first, end)

    def _place_of(self, tick: int) -> int:
        """The place of a tick's period in the plan, from 0."""
        if self.start and self._has_dates:
            return PeriodDates(self.start, self._time_unit).period_of(date.fromordinal(tick)) - 1
        return (tick - self._first) // self._length

    def _tick_of(self, place: int) -> int:
        """The first tick of the period at this place."""
        if self.start and self._time_unit == "month" and self._has_dates:
            return PeriodDates(self.start, "month").first_day(place + 1).toordinal()
        return self._first + place * self._length

    def _ticks_covered(self) -> dict[Moment, range]:
        """The ticks of each moment's figure, which holds from its date until the next is due."""
        moments = self._forecast.moments
        days = [each for each in moments if isinstance(each, date)]
        if not days:
            step = DAYS_EACH.get(self._forecast.counted_in, 1)
            return {m: range((m - 1) * step, m * step) for m in moments if isinstance(m, int)}
        gaps = [(later - day).days for day, later in pairwise(days)]
        if self._forecast.span == "week":
            return {day: _from(day, 7) for day in days}
        # A month goes by its first day; or by its last, as pandas writes it.
        are_ends = all(day.day == 1 for day in days) or all(d == end_of_month(d) for d in days)
        if self._forecast.span == "month" or (are_ends and (gaps or self._time_unit == "month")):
            return {day: _from(day.replace(day=1), end_of_month(day).day) for day in days}
        step = math.gcd(*gaps) or DAYS_EACH.get(self._forecast.counted_in, self._length)
        return {day: _from(day, step if step in (7, 14, 28) else 1) for day in days}

    def _named(self, tick: int) -> str:
        if self._has_dates:
            return date.fromordinal(tick).isoformat()
        return f"{'day' if self._counts_days else 'period'} {tick + 1}"

    def _check(self, first: int, end: int, *, is_cut: bool) -> None:
        """Refuse a plan that the forecast, from tick `first` up to `end`, does not cover."""
        span = f"it runs from {self._named(first)} to {self._named(end - 1)}"
        if not self._has_dates and first != 0:
            raise InputError(
                f"its numbers begin at {self._forecast.moments[0]}. Number the periods from 1, or "
                "give dates."
            )
        if not first <= self._first < end:
            raise InputError(
                f"{span}, and start is {self.start}. Give a start within it, or extend it."
            )
        if self._plan.stop > end or not self.periods:
            most = self._place_of(end)
            mend = f"Give periods = {most}, or extend it" if most else "Extend it"
            last = self._named(max(self._plan.stop, self._tick_of(1)) - 1)
            raise InputError(f"{span}, but the plan to {last}. {mend}.")
        for ticks, later in pairwise(self._covered.values()):
            gap = range(ticks.stop, later.start)
            if len(gap) > _LONGEST_GAP and _overlap(gap, self._plan):
                raise InputError(
                    f"it has nothing between {self._named(ticks.start)} and "
                    f"{self._named(later.start)}. Check these two, or fill the gap with 0."
                )
        if self.periods > MOST_PERIODS and not is_cut:
            raise InputError(
                f"{span}, which is over {MOST_PERIODS} periods. Give fewer as periods."
            )

    def _note(self, first: int, end: int) -> None:
        """Note where figures are spread, added up, cut off or missing."""
        longest = max(map(len, self._covered.values()))
        is_monthly = self._length == DAYS_EACH["month"] and longest >= 28
        if longest > self._length and not is_monthly:
            weekly = ' To plan by the week, give time_unit = "week".' if longest == 7 else ""
            self.notes.append(
                f"each figure is taken for up to {longest} days from its date on, and spread "
                f"evenly over them, or by demand_pattern.{weekly}"
            )
        elif longest < self._length and not is_monthly:
            self.notes.append(f"its days are added up to {self._time_unit}s.")
        if (first, end) != (self._plan.start, self._plan.stop):
            self.notes.append(
                f"it runs from {self._named(first)} to {self._named(end - 1)}, of which the plan "
                f"takes {self._named(self._first)} to {self._named(self._plan[-1])}."
            )
        covered = {tick for ticks in self.used.values() for tick in ticks}
        if gaps := [self._named(tick) for tick in self._plan if tick not in covered]:
            self.notes.append(f"no product has a figure, so demand is 0, for {first_few(gaps)}.")

    def lacking(self, figures: Mapping[Moment, float]) -> list[Moment]:
        """The moments of the plan that a product's figures lack, and other products' have."""
        return [moment for moment in self.used if moment not in figures]

    def demand(self, figures: Mapping[Moment, float], pattern: Sequence[float]) -> list[float]:
        """A product's demand in each period. The pattern shapes a figure that covers several."""
        demand, unit = [0.0] * self.periods, self._forecast.unit
        for moment, places in self._places.items():
            amount = figures.get(moment, 0.0)
            is_own_month = len(places) >= 28 and unit.periods[:1] == (("month", 1, -1),)
            if unit.periods and not is_own_month:
                amount *= unit.factor(self._tick) * len(places)
            weights = [pattern[place % len(pattern)] for place in places]
            weights = weights if sum(weights) else [1.0] * len(places)
            for place, weight in zip(places, weights, strict=True):
                if 0 <= place < self.periods:
                    demand[place] += amount * (weight / sum(weights))
        return demand


def _from(day: date, count: int) -> range:
    return range(day.toordinal(), day.toordinal() + count)


def _overlap(first: range, second: range) -> bool:
    return max(first.start, second.start) < min(first.stop, second.stop)
