"""The table of estimates, with a row for each product and a reason for each empty cell."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from invopt.daily.demand.decay import decays_of
from invopt.daily.demand.intervals import IntervalEstimate
from invopt.daily.demand.prices import PriceResponse, responses_of
from invopt.daily.demand.rates import FEWEST_SALES, DemandEstimate, demands_of
from invopt.daily.demand.records import Calendar, History, Sales
from invopt.daily.demand.samples import Selection, weekday_names
from invopt.daily.demand.shifts import notes_on_shifts
from invopt.numerics import Array

_NO_CHANCE = 1e-4
"""A run of periods without a sale that is less likely than this looks like time off the shelf."""
_NO_SCATTER = "No demand_sd, distribution or intervals: one figure a weekday shows no scatter."
_NO_ELASTICITY = "No price_elasticity or reference_price: {}."
_FIGURES_AT_ONCE = 2**16
"""Products are fitted in batches of about so many products × periods."""
_TEXTS = ("name", "sku", "pattern_start", "demand_distribution", "time_unit", "last_date", "notes")


def dated_parameters(history: History) -> dict[str, Any] | None:
    """A dated item's demand and decay from these periods, or None if they are too few.

    Prices are not looked at. `history.before(period)` gives what was known at the time.
    """
    (demand,) = demands_of(Selection([history]), {})
    if isinstance(demand, str) or demand.deviation is None:
        return None
    parameters = demand.parameters()
    if _has_spoilage(history):
        (decay,) = decays_of([history])
        if not isinstance(decay, str):
            parameters["decay_rate"] = decay.value
    return parameters


def table_of(sales: Sales) -> pd.DataFrame:
    """What `invopt.fit` returns."""
    size = max(_FIGURES_AT_ONCE // sales.calendar.count, 1)
    parts = (sales.products[first : first + size] for first in range(0, len(sales.products), size))
    rows = [row for part in parts for row in _rows(part, sales)]
    frame = pd.DataFrame({name: _column(name, rows) for name in _headings(sales)})
    frame.attrs["account"] = [*sales.account, *sales.notes]
    return frame


def _has_spoilage(history: History) -> bool:
    return history.stock is not None and history.spoiled is not None


def _headings(sales: Sales) -> list[str]:
    """Only the columns that such records can fill: an empty one would hide a joined table's own."""
    first = sales.products[0]
    headings = ["name", "sku"] if any(each.sku for each in sales.products) else ["name"]
    headings += ["demand_rate", "demand_pattern", "pattern_start"]
    headings += ["demand_sd", "demand_distribution"]
    with_intervals = ["demand_rate", "demand_pattern", "demand_sd"]
    if first.price is not None:
        headings += ["price_elasticity", "reference_price"]
        with_intervals.append("price_elasticity")
    if _has_spoilage(first):
        headings.append("decay_rate")
        with_intervals.append("decay_rate")
    if sales.calendar.time_unit:
        headings.append("time_unit")
    headings += [f"{name}_{end}" for name in with_intervals for end in ("low", "high")]
    if first.price is not None:
        headings += ["fitted_price_low", "fitted_price_high"]
    headings.append("observations")
    if sales.calendar.dates:
        headings.append("last_date")
    return [*headings, "notes"]


def _column(name: str, rows: list[dict[str, Any]]) -> pd.Series:
    cells = [row.get(name) for row in rows]
    if name in _TEXTS or name == "observations":
        return pd.Series(cells)
    return pd.Series(cells, dtype=object if name.startswith("demand_pattern") else float)


def _rows(histories: list[History], sales: Sales) -> Iterator[dict[str, Any]]:
    """The rows of one batch. The elasticity comes first, since the rate depends on it."""
    selection = Selection(histories)
    rows: list[dict[str, Any]] = [{"notes": []} for _ in histories]
    responses = _add_responses(rows, selection, histories)
    demands = demands_of(selection, responses)
    shifts = notes_on_shifts(selection, responses, sales.calendar)
    decays = decays_of(histories) if _has_spoilage(histories[0]) else []
    for place, (history, row) in enumerate(zip(histories, rows, strict=True)):
        known = (history.sold >= 0).nonzero()[0]
        demand = _of_weekday_means(history) if sales.is_week_of_means else demands[place]
        if isinstance(demand, str):
            row["notes"] = [f"No estimate of demand: {demand}."]
            row["price_elasticity"] = row["reference_price"] = None
        else:
            row |= demand.parameters() | _cells("demand_rate", demand.rate)
            row |= _cells("demand_pattern", demand.pattern) | _cells("demand_sd", demand.deviation)
            if sales.is_week_of_means:
                row["notes"].append(_NO_SCATTER)
            else:
                row["notes"] += _notes_on_gaps(demand, selection, place)
            row["notes"] += _notes_on_zeros(history.sold[known], known, sales.calendar)
            if place in shifts:
                row["notes"].append(shifts[place])
            row["notes"] += history.doubts
        if history.stock is not None and history.spoiled is not None:
            _add_decay(row, decays[place], history.stock, history.spoiled)
        yield row | {
            "name": history.name,
            "sku": history.sku,
            "time_unit": sales.calendar.time_unit,
            "observations": len(known),
            "last_date": sales.calendar.label(known[-1]) if len(known) else None,
            "notes": " ".join(row["notes"]),
        }


def _add_responses(
    rows: list[dict[str, Any]], selection: Selection, histories: list[History]
) -> dict[int, PriceResponse]:
    """Fill in the elasticities. Returns, by row, the responses that `solve` can use."""
    usable: dict[int, PriceResponse] = {}
    if histories[0].price is None:
        return usable
    responses = responses_of(selection, np.array([each.price for each in histories]))
    for place, (row, response) in enumerate(zip(rows, responses, strict=True)):
        if isinstance(response, str):
            row["notes"].append(_NO_ELASTICITY.format(response))
            continue
        value, low, high = response.elasticity
        row |= {"price_elasticity_low": low, "price_elasticity_high": high}
        if reason := _why_unusable(response.elasticity):
            row["notes"].append(_NO_ELASTICITY.format(reason))
            continue
        if low <= 1:
            row["notes"].append("price_elasticity may be 1 or less, so give solve a max_price.")
        row |= {"price_elasticity": value, "reference_price": response.reference_price}
        paid = np.asarray(histories[place].price)
        row |= {"fitted_price_low": np.nanmin(paid), "fitted_price_high": np.nanmax(paid)}
        usable[place] = response
    return usable


def _why_unusable(elasticity: IntervalEstimate) -> str:
    """Why `solve` should not get this elasticity, or an empty text."""
    value, low, high = elasticity
    if high < 0:
        return f"more sold at higher prices (the estimate is {value:.3g})"
    if low <= 0:
        return "the records do not show that the price matters"
    if value <= 1:
        return (
            f"the estimate is {value:.3g}, and at 1 or less a higher price always pays. "
            "Enter it yourself if the price is fixed or has a max_price"
        )
    return ""


def _cells(name: str, estimate: IntervalEstimate | None) -> dict[str, Any]:
    if estimate is None:
        return {}
    return {name: estimate.value, f"{name}_low": estimate.low, f"{name}_high": estimate.high}


def _of_weekday_means(history: History) -> DemandEstimate | str:
    """The demand of records that have only one figure for each weekday."""
    means = np.roll(np.where(history.is_open, history.sold, 0), history.first_weekday or 0)
    if not (rate := float(means.mean())) > 0:
        return "it never sold" if rate == 0 else "a weekday has no figure"
    return DemandEstimate(
        IntervalEstimate(rate), IntervalEstimate((means / rate).tolist()), None, None
    )


def _notes_on_gaps(demand: DemandEstimate, selection: Selection, place: int) -> Iterator[str]:
    """Why the pattern or the standard deviation is missing."""
    if (why := selection.no_pattern[place]) and demand.pattern:
        yield f"demand_pattern only marks {weekday_names(~selection.is_open)} as closed: {why}."
    elif why:
        yield f"No demand_pattern: {why}."
    if demand.deviation is None:
        lacks = ", so poisson is assumed" if demand.distribution else " or demand_distribution"
        yield f"No demand_sd{lacks}: it sold in fewer than {FEWEST_SALES} periods."


def _add_decay(
    row: dict[str, Any], decay: IntervalEstimate | str, stock: Array, spoiled: Array
) -> None:
    if isinstance(decay, str):
        row["notes"].append(f"No decay_rate: {decay}.")
    else:
        row |= _cells("decay_rate", decay)
    if blank := np.count_nonzero((stock > 0) & np.isnan(spoiled)):
        row["notes"].append(
            f"Nights with stock but an empty spoiled are left out ({blank}); write 0."
        )


def _notes_on_zeros(sold: Array, periods: Array, calendar: Calendar) -> Iterator[str]:
    """Warn of a run of zeros, at either end, so long that it may be time off the shelf."""
    if (sold[0] and sold[-1]) or len(selling := sold.nonzero()[0]) < FEWEST_SALES:
        return
    # The probability of a sale in a period, between the first sale and the last.
    share = len(selling) / (selling[-1] - selling[0] + 2)
    for run, place, words in (
        (selling[0], selling[0], "first sold {}, and the {} periods before"),
        (len(sold) - 1 - selling[-1], selling[-1], "last sold {}, and the {} periods since"),
    ):
        if run >= 7 and (1 - share) ** run < _NO_CHANCE:
            when = calendar.label(periods[place])
            told = words.format(f"on {when}" if calendar.dates else f"in period {when}", run)
            yield f"It {told} count as zeros. If it was not on sale then, demand_rate is too low."
