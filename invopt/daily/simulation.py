"""Follows a dated plan's orders through its periods, with no use of the model."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from invopt.modelling.laws import DecayLaw
from invopt.modelling.periods import Owned, Periods
from invopt.numerics import NOISE


@dataclass
class _Lot:
    units: float
    expires: float
    born: int


@dataclass
class Days:
    flows: dict[str, dict[int, float]] = field(default_factory=lambda: defaultdict(dict))
    """The model's flows by period; and what is `arriving` from earlier orders, and `expired`."""
    ages: dict[int, dict[int, float]] = field(default_factory=dict)
    """For each period, the units of each age on the shelf once the deliveries are in."""
    costs: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    revenue: float = 0


Decide: TypeAlias = Callable[[int, list[Owned]], float]
"""The order to place in a period, given all that is on the shelf or on its way."""


def follow(
    item: Periods, decay: DecayLaw, orders: Mapping[int, float], decide: Decide | None = None
) -> Days:
    """`orders` are by the period of arrival. `decide` sizes those that they leave open."""
    days, shelf, survives = Days(), list[_Lot](), _overnight(decay)
    orders, is_endless = dict(orders), item.shelf_life > len(item.periods) and not decide
    life = math.inf if is_endless else item.shelf_life
    for period in item.periods:
        due = [
            _Lot(x.quantity, x.expires, x.born) for x in item.given_lots if x.periods[0] == period
        ]
        arriving = sum(lot.units for lot in due)
        shelf += due
        if decide and (arrival := period + item.lead_time) not in orders:
            owned = [Owned(lot.units, 0, lot.expires - period) for lot in shelf]
            owned += [x.owned_in(period) for x in item.given_lots if x.periods[0] > period]
            coming = (t for t in range(period, arrival) if orders.get(t))
            owned += [Owned(orders[t], t - period, t - period + life - 1) for t in coming]
            orders[arrival] = decide(period, owned)
        ordered = float(orders.get(period, 0.0))
        shelf += [_Lot(ordered, period + life - 1, period)] * (ordered > 0)
        shelf.sort(key=lambda lot: (lot.expires, lot.born), reverse=item.sells_freshest)
        days.ages[period] = ages = defaultdict[int, float](float)
        for lot in shelf:
            ages[period - lot.born] += lot.units

        wanted = item.demand[period]
        for lot in shelf:
            taken = min(lot.units, wanted)
            lot.units, wanted = lot.units - taken, wanted - taken
        lost = wanted if wanted > 100 * NOISE * item.demand[period] else 0.0
        expired = sum(lot.units for lot in shelf if lot.expires <= period)
        shelf = [
            lot for lot in shelf if lot.expires > period and lot.units > NOISE * item.demand[period]
        ]
        held = sum(lot.units for lot in shelf)
        for lot in shelf:
            lot.units *= survives(period - lot.born)
        stock = sum(lot.units for lot in shelf)

        row = {"ordered": float(ordered > 0), "order_quantity": ordered, "arriving": arriving}
        row |= {"order_value": _value(item, period, ordered), "peak_stock": sum(ages.values())}
        row |= {"sold": item.demand[period] - lost, "lost": lost, "held": held, "stock": stock}
        row |= {"expired": expired, "spoiled": expired + held - stock}
        for name, value in row.items():
            days.flows[name][period] = float(value)
        price = {name: values[period] for name, values in item.series.items()}
        days.revenue += price["price"] * row["sold"]
        days.costs["ordering"] += price["order_cost"] * row["ordered"]
        days.costs["purchasing"] += row["order_value"]
        days.costs["holding"] += price["holding_cost"] * held
        days.costs["spoilage"] += (price["spoilage_cost"] - price["salvage_value"]) * row["spoiled"]
        days.costs["lost_sales"] += price["lost_sale_cost"] * lost
    return days


def _value(item: Periods, period: int, units: float) -> float:
    prices = [(0.0, item.series["unit_cost"][period]), *item.breaks]
    if not item.is_incremental:
        return units * [cost for start, cost in prices if units >= start * (1 - NOISE)][-1]
    spans = pairwise([*prices, (math.inf, 0)])
    return sum(cost * max(min(units, end) - start, 0) for (start, cost), (end, _) in spans)


def _overnight(decay: DecayLaw) -> Callable[[int], float]:
    """The share that survives a night, from the law's hazard alone."""
    # The tanh-sinh rule copes with a hazard that is infinite where decay starts.
    steps = np.arange(-4.5, 4.51, 1 / 8)
    nodes = 1 / (1 + np.exp(-np.pi * np.sinh(steps)))
    weights = np.pi / 32 * np.cosh(steps) / np.cosh(np.pi / 2 * np.sinh(steps)) ** 2

    @cache
    def survives(age: int) -> float:
        first, last = (max(age + each - decay.start, 0) for each in (0, 1))
        if not last:
            return 1.0
        with np.errstate(all="ignore"):
            exposure = (last - first) * np.sum(
                weights * decay.hazard(first + (last - first) * nodes)
            )
        return math.exp(-exposure) if exposure >= 0 else 0.0

    return survives
