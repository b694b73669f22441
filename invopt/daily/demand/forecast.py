"""Forecasts each product's demand from its sales, by exponential smoothing.

`forecast_after` gives the periods after the records, and `rolling_forecasts` what it would have
given at the start of each of their periods. `demand_parameters` makes a dated item of either.
No product's forecast depends on which others are forecast with it. `smoothing` has the method.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from invopt.daily.demand.events import Event, EventCalendar
from invopt.daily.demand.records import Sales
from invopt.daily.demand.smoothing import Prior, Smoother
from invopt.numerics import Array

__all__ = ["Forecast", "Prior", "demand_parameters", "forecast_after", "rolling_forecasts"]

_FINE_ENOUGH = 5
"""From this mean on, a weight loses little by being rounded to whole units."""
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
    *_, smoother = _origins(sales, gap + periods, events, priors)
    mean, sd = smoother.predict(gap + periods)
    return Forecast(mean[gap:], sd[gap:], smoother.has_figure, smoother.is_whole)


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
        for smoother in _origins(sales, periods, events, priors)
    ]
    mean, sd, has_figure, is_whole = map(np.array, zip(*made, strict=True))
    return Forecast(mean, sd, has_figure, is_whole)


def _origins(
    sales: Sales, periods: int, events: Sequence[Event], priors: Mapping[int, Prior] | None
) -> Iterator[Smoother]:
    """One smoother, before each period of the records and after the last."""
    products, count = sales.products, sales.calendar.count
    # One period more tells whether the last is the eve of a holiday.
    ahead = EventCalendar(sales, events, count + periods + 1)
    smoother = Smoother(len(products), sales.calendar.first_weekday, ahead, priors or {})
    sold = np.stack([each.sold for each in products], axis=1)
    sold_out = np.zeros(sold.shape, bool)
    if products[0].sold_out is not None:
        sold_out = np.array([each.sold_out for each in products]).T
    yield smoother
    for period in range(count):
        smoother.observe(sold[period], sold_out[period], is_open=products[0].is_open[period])
        yield smoother


def demand_parameters(mean: Array, sd: Array, *, is_whole: bool) -> dict[str, Any]:
    """A dated item's `demand`, `demand_sd` and `demand_distribution`, from one product's forecast.

    Whole units are negative binomial, or gamma if they are steadier than Poisson. Weights are
    normal, unless so scattered that its cut at 0 would add demand, and large enough for the gamma
    law, which is rounded to whole units.
    """
    selling = mean > 0
    if not selling.any():
        kind = "negative_binomial" if is_whole else "normal"
    elif is_whole:
        is_steady = (sd**2).sum() < 0.8 * mean.sum() and mean[selling].mean() >= _FINE_ENOUGH
        kind = "gamma" if is_steady else "negative_binomial"
    else:
        is_wide = sd.sum() > _WIDEST_NORMAL * mean.sum()
        kind = "gamma" if is_wide and mean[selling].mean() >= _FINE_ENOUGH else "normal"
    if kind == "negative_binomial":
        sd = np.maximum(sd, np.sqrt(mean) * (1 + 1e-9))
    return {"demand": mean.tolist(), "demand_sd": sd.tolist(), "demand_distribution": kind}
