"""Forecasts a store's demand from its `sales`, and lays its own `forecast` over that.

The records, the overrides and the plan may each count in days, weeks or months. So all figures are
spread evenly over days, as means and variances, and each period of the plan adds up its own.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from functools import cached_property
from typing import Any

import numpy as np

from invopt.daily.demand.events import CLOSED, Event, EventCalendar
from invopt.daily.demand.forecast import (
    LONGEST_PLAN,
    USUAL_PLAN,
    days_to_plan,
    demand_parameters,
    forecast_after,
)
from invopt.daily.demand.records import Sales
from invopt.errors import InputError
from invopt.inputs.dated.forecasts import Forecast
from invopt.inputs.dated.product_rows import SalesFiles, TableAccount, unknown_notes
from invopt.inputs.events import read_events
from invopt.inputs.products.notes import by_items
from invopt.inputs.sales.reader import read_sales
from invopt.modelling.period_dates import DAYS_EACH, PeriodDates
from invopt.numerics import Array
from invopt.problems.dated import periods_of
from invopt.problems.instance import Instance, model_of
from invopt.tables.keys import Key, Products
from invopt.tables.moments import Moment
from invopt.tables.reader import without_sheet_flag

_OF_DEMAND = ("demand", "demand_rate", "demand_pattern", "pattern_start")
_FRESH_DAYS = 7
"""Records that end longer before the start get a warning."""
_LONGEST_GAP = 30 * 365
_MONDAY, _PART_OF_A_DAY = 0, 0.3


@dataclass
class DailyDemand:
    """The products' demand on each day of a plan. The arrays are by day and product."""

    dates: PeriodDates
    edges: Array
    """The day on which each period begins, from 0, and the day after the last."""
    mean: Array
    variance: Array
    is_whole: dict[int, bool]
    """For each product that has sold, whether it sells in whole units."""

    @cached_property
    def is_closed(self) -> Array:
        """By day, from the forecast of the sales alone."""
        return np.asarray(~self.mean.any(axis=1) & self.mean.any())

    def by_period(self, product: int) -> tuple[Array, Array]:
        """Its means and standard deviations."""
        mean, variance = (
            np.add.reduceat(each[:, product], self.edges[:-1])
            for each in (self.mean, self.variance)
        )
        return mean, np.sqrt(variance)

    def parameters(self, product: int) -> dict[str, Any]:
        mean, sd = self.by_period(product)
        if product in self.is_whole:
            return demand_parameters(mean, sd, is_whole=self.is_whole[product])
        return {"demand": mean.tolist(), "demand_sd": sd.tolist() if sd.any() else None}

    def take_own(self, product: int, stated: Mapping[str, Any]) -> None:
        """Fill in a product's demand from its own parameters. A closed day has none."""
        is_open = ~self.is_closed
        lengths, (start, time_unit) = np.diff(self.edges), self.dates
        own = {name: stated[name] for name in _OF_DEMAND if name in stated}
        item = Instance(
            "dated", own | {"start": start, "time_unit": time_unit, "periods": len(lengths)}
        )
        means = list(periods_of(*model_of(item), item.parameters).demand.values())
        sds = np.resize(stated.get("demand_sd", 0), len(lengths))
        self.mean[:, product] = np.repeat(means / lengths, lengths) * is_open
        if sds.dtype.kind in "if":  # Otherwise the item itself reports it.
            self.variance[:, product] = np.repeat(sds**2 / lengths, lengths) * is_open

    def override(self, product: int, forecast: Forecast, usual_span: str) -> list[Moment]:
        """Take the forecast's figures for a product. Returns the moments that lie in the plan.

        A figure without a spread gets the product's variance for each unit of demand.
        """
        mean, variance = self.mean[:, product], self.variance[:, product]
        per_unit = variance.sum() / (mean.sum() or 1)
        variances, unit, used = forecast.variances.get(product, {}), forecast.unit, []
        for moment, amount in forecast.demands.get(product, {}).items():
            days = self._days_of(moment, forecast.span or forecast.counted_in, usual_span)
            if not (inside := [day for day in days if 0 <= day < len(mean)]):
                continue
            share = unit.factor("day") if unit.periods else 1 / len(days)
            shape = mean[inside] / mean[inside].mean() if mean[inside].any() else 1
            mean[inside] = share * shape * amount
            variance[inside] = share * shape * variances.get(moment, per_unit * amount)
            used.append(moment)
        return used

    def _days_of(self, moment: Moment, span: str, usual_span: str) -> range:
        """A number counts the plan's periods, and a date stands for one of the records'."""
        start, period = self.dates.start, 1
        if isinstance(moment, date):
            dates = PeriodDates(moment, span or usual_span)
        else:
            dates, period = PeriodDates(start, span or self.dates.time_unit), moment
        return range(*((dates.first_day(period + each) - start).days for each in (0, 1)))


class SalesRecords:
    """A store's sales and events. `accounts` say what was read, that of the sales first."""

    def __init__(self, files: SalesFiles) -> None:
        try:
            sales = read_sales(files.sales, files.reading, files.date_order, is_only_table=False)
        except InputError as error:
            faults = without_sheet_flag(error, files.sales).faults
            raise InputError(*map(_for_store, faults)).within("sales") from None
        calendar = sales.calendar
        if not calendar.dates or calendar.time_unit not in DAYS_EACH:
            raise InputError(
                f"sales: {files.sales}: it has no dates by the day, week or month. Name their "
                "column with --column sales.date=HEADER."
            )
        self._sales, self.time_unit = sales, str(calendar.time_unit)
        self._dates = PeriodDates(calendar.dates[0], self.time_unit)
        self.keys = [Key(each.name, each.sku) for each in sales.products]
        notes = [_for_store(note) for note in sales.notes]
        self.account = TableAccount(files.sales, range(sales.rows), list(sales.account), notes)
        self.accounts = [self.account]
        try:
            self._events, notes = read_events(
                files.events, sales, files.reading, files.date_order, files.event_columns
            )
        except InputError as error:
            raise error.within("events") from None
        if files.events:
            notes = [note.removeprefix(f"{files.events}: ") for note in notes]
            self.accounts.append(TableAccount(files.events, self._events, [], notes))

    @property
    def next_day(self) -> date:
        """The day after the last record."""
        return self._dates.first_day(self._sales.calendar.count + 1)

    def _owners(self, products: Products) -> list[int | None]:
        """For each product of the records, its place among the items."""
        if not any(map(any, self.keys)):
            if len(products.keys) > 1:
                raise InputError("no column names the products. Give --column sales.name=HEADER.")
            return [0]
        owners = list(map(products.find, self.keys))
        told = {note.casefold() for note in self._sales.notes}
        self.account.notes += by_items(
            (history.name, doubt.replace("demand_rate", "the forecast"))
            for history, owner in zip(self._sales.products, owners, strict=True)
            for doubt in history.doubts
            if owner is not None and doubt.casefold() not in told
        )
        unknown = [str(key) for key, owner in zip(self.keys, owners, strict=True) if owner is None]
        self.account.notes += unknown_notes(unknown)
        return owners

    def usual_periods(self, dates: PeriodDates, overridden: Iterable[Moment], life: float) -> int:
        """Those of a plan that names none. `life` is the longest shelf life, in days."""
        gap = (dates.start - self.next_day).days
        if {dates.time_unit, self.time_unit} != {"day"} or not 0 <= gap <= _LONGEST_GAP:
            return USUAL_PLAN
        calendar = EventCalendar(self._sales, self._events, gap + LONGEST_PLAN)
        is_unusual = calendar.is_unusual[self._sales.calendar.count + gap :]
        days = [(m - dates.start).days if isinstance(m, date) else m - 1 for m in overridden]
        return days_to_plan(is_unusual | np.isin(np.arange(len(is_unusual)), days), life)

    def demand(self, products: Products, dates: PeriodDates, periods: int) -> DailyDemand:
        """The products' forecast for a plan's periods."""
        if dates.time_unit not in DAYS_EACH:
            raise InputError(f"its forecast needs a time_unit of {', '.join(DAYS_EACH)}. Give one.")
        owners, sales = self._owners(products), self._before(dates.start)
        edges = _edges(dates, 1, periods, dates.start)
        mean, variance = np.zeros((2, edges[-1], len(products.keys)))
        demand = DailyDemand(dates, edges, mean, variance, {})
        selling = [
            (history, owner)
            for history, owner in zip(sales.products, owners, strict=True)
            if owner is not None and (history.sold > 0).any()
        ]
        if not selling:
            return demand
        first = self._dates.period_of(dates.start)
        last = self._dates.period_of(dates.first_day(periods + 1) - timedelta(1))
        sales = replace(sales, products=[history for history, _ in selling])
        gap = first - 1 - sales.calendar.count
        made = forecast_after(sales, last - first + 1, self._events, gap=gap)
        self.account.notes += made.notes
        if dates.start == self.next_day:
            self.account.notes += self._doubts_on_start(made.mean)
        own_edges = _edges(self._dates, first, last, dates.start)
        places = np.searchsorted(own_edges, np.arange(edges[-1]), side="right") - 1
        closures = [event for event in self._events if event.kind == CLOSED]
        for product, (history, owner) in enumerate(selling):
            own = [e for e in closures if e.product in (None, (history.name, history.sku))]
            shares = _shares_of_days(own_edges, own, dates.start)[: edges[-1]]
            mean[:, owner] += made.mean[places, product] * shares
            variance[:, owner] += made.sd[places, product] ** 2 * shares
            is_whole = bool(made.is_whole[product])
            demand.is_whole[owner] = demand.is_whole.get(owner, True) and is_whole
        coming = [e.first for e in closures if not e.product and dates.start <= e.last]
        if coming and min(coming) < dates.first_day(periods + 1):
            self.account.notes.append(
                f"the shop is closed from {min(coming)}, which stops only its sales. If no goods "
                "can come either, the days belong in closed_dates too."
            )
        if dates.time_unit != self.time_unit:
            how = "added up" if DAYS_EACH[dates.time_unit] > DAYS_EACH[self.time_unit] else "spread"
            self.account.notes.append(
                f"it is forecast by the {self.time_unit}, and that is {how} to {dates.time_unit}s."
            )
        return demand

    def _doubts_on_start(self, means: Array) -> Iterator[str]:
        """The day after the last record may not be the buyer's today."""
        start = f"the plan starts on {self.next_day}, after the last record"
        if self.time_unit == "day" and means.any() and not means[0].any():
            yield f'{start}, and the shop is closed then. On a later day, give start = "today".'
        last, *usual = np.nansum([each.sold[::-7][:5] for each in self._sales.products], axis=0)
        if self.time_unit == "day" and usual and 0 < last < _PART_OF_A_DAY * min(usual):
            yield (
                f"{start}, but that day has far fewer sales than usual. If it is not over yet, "
                f"give start = {self.next_day - timedelta(1)}, which leaves it out."
            )
        if self.time_unit == "week" and self.next_day.weekday() != _MONDAY:
            yield (
                f"{start}, as each date is taken to be its week's first. If they are the last, "
                "put them six days earlier."
            )

    def _before(self, start: date) -> Sales:
        """The periods of the records that end before the start."""
        sales, notes, gap = self._sales, self.account.notes, (start - self.next_day).days
        count, calendar = self._dates.period_of(start) - 1, self._sales.calendar
        span = f"it runs from {self._dates.start} to {self.next_day - timedelta(1)}"
        if count < 1 or gap > _LONGEST_GAP:
            raise InputError(f"{span}, and start is {start}. Leave start out, or check it.")
        if gap > max(_FRESH_DAYS, DAYS_EACH[self.time_unit]):
            notes.append(
                f"{span}, and the {gap} days from there to the start have no records. The forecast "
                "knows nothing of them. Export the sales again."
            )
        if count >= calendar.count:
            return sales
        notes.append(
            f"the records from {calendar.label(count)} on are not used, as the plan starts on "
            f"{start}. To plan from their end, leave start out."
        )
        return replace(
            sales,
            products=[each.before(count) for each in sales.products],
            calendar=replace(calendar, count=count, dates=(calendar.dates or [])[:count]),
        )


def _edges(dates: PeriodDates, first: int, last: int, origin: date) -> Array:
    """The days from the origin on which these periods begin, and the one after them."""
    return np.array([(dates.first_day(each) - origin).days for each in range(first, last + 2)])


def _shares_of_days(edges: Array, closures: Sequence[Event], origin: date) -> Array:
    """Of each day from the origin on, in its period's demand. The periods have these `edges`."""
    days = np.arange(edges[0], edges[-1])
    is_open = np.ones(len(days))
    for event in closures:
        is_open[((event.first - origin).days <= days) & (days <= (event.last - origin).days)] = 0
    open_days = np.add.reduceat(is_open, edges[:-1] - edges[0])
    return np.asarray(is_open / np.repeat(np.maximum(open_days, 1), np.diff(edges)))[days >= 0]


def _for_store(text: str) -> str:
    """A message on sales records, with the mends that a store's file takes."""
    text = re.sub("""--column ["']?""", r"\g<0>sales.", text)
    return text.replace(
        "--date-order day-first or month-first", 'date_order = "day first" or "month first"'
    )
