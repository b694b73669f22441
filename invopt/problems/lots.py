"""Lays a dated item's `stock` over its periods, and says what the plan leaves out or assumes.

A lot that expires inside a week or a month of the plan can meet only the demand of the days up to
its date. So it is cut in two: as much as those days can sell lasts through that period, and the
*surplus* expires one period earlier. Where the oldest is sold first, that sells the same units.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from datetime import date, timedelta
from typing import Any

from invopt.modelling.period_dates import PeriodDates
from invopt.modelling.periods import Lot, Periods

Given = Mapping[str, Any]


def dates_of(given: Given) -> PeriodDates:
    """For an item that has a start."""
    return PeriodDates(date.fromisoformat(given["start"]), given.get("time_unit", "day"))


def period_of(moment: Any, given: Given) -> Any:
    if not isinstance(moment, str):
        return moment
    return dates_of(given).period_of(date.fromisoformat(moment))


def remaining_life(given: Given) -> int:
    return round(float(given.get("min_remaining_life", 0)))


def lot_faults(given: Given) -> Iterator[str]:
    for place, lot in enumerate(given.get("stock", ()), 1):
        if "start" not in given and any(isinstance(each, str) for each in lot.values()):
            yield f"stock, lot {place}: its date needs start. Give that, or a period's number."
        elif "arrives" in lot and period_of(lot.get("expires", math.inf), given) < period_of(
            lot["arrives"], given
        ):
            yield f"stock, lot {place}: it expires before it arrives. Check its two dates."


def lots_of(
    given: Given, shelf_life: float, count: int, demand: Mapping[int, float]
) -> Iterator[Lot]:
    """Those that can be sold in the first `count` periods. `shelf_life` counts periods of sale."""
    sold_last = _sold_in_last_period(given, demand)
    for place, lot in enumerate(given.get("stock", ()), 1):
        arrives = period_of(lot.get("arrives", 1), given)
        expires = _last_sale(lot, shelf_life, given)
        born = arrives if shelf_life == math.inf else min(arrives, expires - shelf_life + 1)
        if "expires" not in lot and shelf_life > count and arrives >= 1:
            expires = math.inf
        parts = [(f"stock {place}", expires, sold_last.get(place, lot["quantity"]))]
        if place in sold_last:
            surplus = lot["quantity"] - sold_last[place]
            parts.append((f"stock {place} surplus", expires - 1, surplus))
        for name, last, quantity in parts:
            if periods := range(max(arrives, 1), int(min(last, count)) + 1):
                yield Lot(name, periods, last, int(born), quantity)


def _last_sale(lot: Given, shelf_life: float, given: Given) -> Any:
    if "expires" in lot:
        return period_of(lot["expires"], given) - remaining_life(given)
    return period_of(lot.get("arrives", 1), given) + shelf_life - 1


def _sold_in_last_period(given: Given, demand: Mapping[int, float]) -> dict[int, float]:
    """By a lot's place, the most that it can sell in its last period, if it has a surplus."""
    dated = [
        (date.fromisoformat(lot["expires"]), place, lot)
        for place, lot in enumerate(given.get("stock", ()), 1)
        if isinstance(lot.get("expires"), str)
    ]
    most, taken = {}, defaultdict[int, float](float)
    for day, place, lot in sorted(dated):
        period = _last_sale(lot, math.inf, given)
        if period in demand and (share := dates_of(given).share_before(day + timedelta(1))):
            units = share * demand[period]
            if given.get("demand_distribution", "normal") != "normal":
                units = round(units)
            if lot["quantity"] > units - taken[period]:
                most[place] = max(units - taken[period], 0)
            taken[period] += most.get(place, lot["quantity"])
    return most


def lot_notes(stated: Given, item: Periods) -> Iterator[str]:
    counted = {lot.name: lot for lot in item.given_lots}
    for place, lot in enumerate(stated.get("stock", ()), 1):
        if planned := counted.get(f"stock {place}"):
            remarks = list(_doubts(lot, planned, stated, item))
        else:
            remarks = [f"{_why_left_out(lot, stated, item)} and is left out."]
        yield from (f"Lot {place}, of {lot['quantity']:g} units, {each}" for each in remarks)


def _why_left_out(lot: Given, stated: Given, item: Periods) -> str:
    if period_of(lot.get("arrives", 1), stated) > len(item.periods):
        return "arrives after the last period"
    if _last_sale(lot, item.shelf_life, stated) + item.remaining_life < 1:
        return "expired before the first period"
    return f"is too short-dated to sell with a min_remaining_life of {item.remaining_life},"


def _doubts(lot: Given, planned: Lot, stated: Given, item: Periods) -> Iterator[str]:
    first, unit = planned.periods[0], item.time_unit
    if first + item.shelf_life <= planned.expires < math.inf:
        yield (
            f"expires in period {planned.expires + item.remaining_life:g}, which is later than "
            "shelf_life allows. Check its date."
        )
    if planned.quantity < lot["quantity"]:
        rest = f"is written off a {unit} earlier" if planned.expires > first else "is left out"
        yield (
            f"expires inside a {unit}, on {lot['expires']}, so at most {planned.quantity:.4g} "
            f"sell in {unit} {planned.expires:g}. Any more of it {rest}."
        )
    if isinstance(arrives := lot.get("arrives"), str) and arrives > str(item.date_of(first)):
        yield (
            f"arrives inside a {unit}, on {arrives}, but counts from {item.date_of(first)} on. "
            "Check that the stock lasts until it comes."
        )
