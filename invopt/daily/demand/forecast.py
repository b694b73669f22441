"""Forecasts each product's demand from its sales, by exponential smoothing.

`forecast_after` gives the periods after the records, and `rolling_forecasts` what it would have
given at the start of each of their periods. `demand_parameters` makes a dated item of either.
No product's forecast depends on which others are forecast with it. `smoothing` has the method.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from invopt.daily.demand.events import EVE, Event, EventCalendar, period_starts
from invopt.daily.demand.records import Sales
from invopt.daily.demand.smoothing import Prior as Prior
from invopt.daily.demand.smoothing import Smoother
from invopt.errors import InputError, first_few, shown, some_of
from invopt.numerics import NOISE, Array

USUAL_PLAN, LONGEST_PLAN = 14, 91
"""The periods of a plan from sales, unless the user gives them."""
_REACH = 56
"""The days ahead within which an event may bear on today's order."""
_MOST_PERIODS = 1000
_STEADY = 0.7
"""Poisson sales seldom show a variance below this share of their mean."""
_SMALLEST_GAMMA_MEAN, _SMALLEST_GAMMA_SD = 3, 1
"""From here on, rounding to whole units does little harm to a steady law, and to a wide one."""
_WIDEST_NORMAL = 0.5
"""The coefficient of variation up to which cutting a normal law off at 0 adds under 0.5 %."""


class Forecast(NamedTuple):
    """The arrays of `rolling_forecasts` have one more axis in front, for the origin."""

    mean: Array
    """By period ahead and product. Exactly 0 only on a closed day, or if it is not on sale."""
    sd: Array
    """Likewise. It includes the error of the forecast itself."""
    has_figure: Array
    """By product, whether it has a prior or has ever sold. If not, its mean and sd are 0."""
    is_whole: Array
    """By product, whether all its sales so far were whole units."""
    notes: tuple[str, ...] = ()
    """Warnings for the user, such as of a coming event that has never happened."""


def forecast_after(
    sales: Sales,
    periods: int,
    events: Sequence[Event] = (),
    *,
    gap: int = 0,
    priors: Mapping[int, Prior] | None = None,
) -> Forecast:
    """The forecast for so many periods, which begin `gap` periods after the last record's end.

    `priors` are by a product's place in `sales.products`.
    """
    calendar = EventCalendar(sales, events, gap + periods)
    *_, smoother = _origins(sales, calendar, priors)
    mean, sd = (each[gap:] for each in smoother.predict(gap + periods))
    notes = _notes(sales, smoother, calendar, sales.calendar.count + gap, mean)
    return Forecast(mean, sd, smoother.has_figure, smoother.is_whole, tuple(notes))


def rolling_forecasts(
    sales: Sales,
    periods: int,
    events: Sequence[Event] = (),
    *,
    priors: Mapping[int, Prior] | None = None,
) -> Forecast:
    """The forecasts made at the start of each period of the records, and after the last.

    `mean[origin, ahead, product]` is for the period `origin + ahead`, from the sales of the periods
    before `origin`. Only the dates of events are known ahead, with those that the records mark.
    The last origin is `forecast_after`.
    """
    made = [
        (*smoother.predict(periods), smoother.has_figure, smoother.is_whole)
        for smoother in _origins(sales, EventCalendar(sales, events, periods), priors)
    ]
    mean, sd, has_figure, is_whole = map(np.array, zip(*made, strict=True))
    return Forecast(mean, sd, has_figure, is_whole)


def _origins(
    sales: Sales, calendar: EventCalendar, priors: Mapping[int, Prior] | None
) -> Iterator[Smoother]:
    """One smoother, before each period of the records and after the last."""
    products = sales.products
    smoother = Smoother(len(products), sales.calendar.first_weekday, calendar, priors or {})
    sold = np.array([each.sold for each in products]).T.copy()
    sold_out = np.zeros(sold.shape, bool)
    if products[0].sold_out is not None:
        sold_out = np.array([each.sold_out for each in products]).T.copy()
    yield smoother
    for period in range(sales.calendar.count):
        smoother.observe(sold[period], sold_out[period], is_open=products[0].is_open[period])
        yield smoother


def _notes(
    sales: Sales, smoother: Smoother, calendar: EventCalendar, first: int, mean: Array
) -> Iterator[str]:
    """What the forecast from the period `first` on could not learn."""
    named = partial(_named, sales)
    if not smoother.has_figure.all():
        yield f"The forecast is 0 for what has never sold: {named(~smoother.has_figure)}."
    if (has_stopped := smoother.has_figure & ~smoother.is_on_sale).any():
        yield (
            f"The forecast is 0 for what has stopped selling: {named(has_stopped)}. If it was only "
            "out of stock, mark those periods in a column sold_out."
        )
    if (is_fading := smoother.is_fading).any():
        yield (
            f"The forecast has fallen for what has lately sold nothing: {named(is_fading)}. If it "
            "was only out of stock, mark those periods in a column sold_out."
        )
    for kind, marks in calendar.marks.items():
        is_coming = (marks[first : first + len(mean)] & (mean > 0)).any(axis=0)
        if kind != EVE and (is_new := is_coming & ~smoother.has_seen(kind)).any():
            yield (
                f'The event "{kind}" has never fallen on a period with sales of {named(is_new)}, '
                "so it changes nothing. Add its past dates to the events, or call it closed if "
                "nothing will be sold."
            )


def _named(sales: Sales, which: Any) -> str:
    """Some products for a message, by their places or by a flag for each."""
    names = [sales.products[place].name for place in np.arange(len(sales.products))[which]]
    return first_few([f'"{name}"' if name else "the product" for name in names], 5)


def _doubts(sales: Sales) -> list[str]:
    """What in the products' records may mislead, unless the reader's own notes say it."""
    told, doubted = {note.casefold() for note in sales.notes}, dict[str, list[int]]()
    for place, product in enumerate(sales.products):
        for doubt in product.doubts:
            if doubt.casefold() not in told:
                doubted.setdefault(doubt.replace("demand_rate", "the forecast"), []).append(place)
    return some_of([f"Of {_named(sales, which)}: {doubt}" for doubt, which in doubted.items()], 10)


def forecast_table(sales: Sales, periods: Any, events: Sequence[Event]) -> pd.DataFrame:
    """What `invopt.forecast` returns: a row for each product and period."""
    if isinstance(periods, bool) or not isinstance(periods, Integral):
        raise InputError(f"periods: {shown(periods)} is no whole number. Give one, such as 14.")
    if not 1 <= (count := int(periods)) <= _MOST_PERIODS:
        raise InputError(f"periods: {count} is out of range. Give 1 to {_MOST_PERIODS:,}.")
    made, past = forecast_after(sales, count, events), sales.calendar.count
    dates = [day.isoformat() for day in period_starts(sales.calendar, past + count)[past:]]
    products = pd.DataFrame(
        [(each.name, each.sku) for each in sales.products], columns=["name", "sku"]
    )
    products = products.loc[:, (products != "").any()]  # A store refuses a row with an empty name.
    frame = products.merge(pd.DataFrame({"date": dates or range(1, count + 1)}), how="cross")
    frame["demand"], frame["demand_sd"] = made.mean.T.ravel(), made.sd.T.ravel()
    frame.attrs["account"] = [*sales.account, *sales.notes]
    frame.attrs["warnings"] = [*made.notes, *_doubts(sales)]
    return frame


def days_to_plan(is_unusual: Array, shelf_life: float) -> int:
    """From the coming days' events, and the longest life in days.

    A rule takes the last week of its forecast to repeat. So for goods that keep, the plan goes on
    to an ordinary week after the events within their reach.
    """
    days, reach = USUAL_PLAN, min(shelf_life + 7, _REACH)
    for day in np.flatnonzero(is_unusual[: LONGEST_PLAN - 7]) if reach > USUAL_PLAN else ():
        if day < max(reach, days):
            days = max(days, int(day) + 8)
    return days


def demand_parameters(mean: Array, sd: Array, *, is_whole: bool) -> dict[str, Any]:
    """A dated item's `demand`, `demand_sd` and `demand_distribution`, from one product's forecast.

    Whole units are negative binomial, or gamma if they are steadier than Poisson. Weights are
    normal, or gamma if they scatter so widely that the normal law's cut at 0 would add demand.
    The gamma law is rounded to whole units, so a small demand never gets it.
    """
    periods = max(np.count_nonzero(mean), 1)
    if is_whole:
        is_large = mean.sum() / periods >= _SMALLEST_GAMMA_MEAN
        is_steady = (sd**2).sum() < _STEADY * mean.sum()
        kind = "gamma" if is_steady and is_large else "negative_binomial"
    else:
        is_large = sd.sum() / periods >= _SMALLEST_GAMMA_SD
        is_wide = sd.sum() > _WIDEST_NORMAL * mean.sum()
        kind = "gamma" if is_wide and is_large else "normal"
    if kind == "negative_binomial":
        sd = np.maximum(sd, np.sqrt(mean * (1 + NOISE)))
    return {"demand": mean.tolist(), "demand_sd": sd.tolist(), "demand_distribution": kind}
