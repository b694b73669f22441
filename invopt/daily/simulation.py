"""The day-by-day simulator, whose figures are the ones that a dated plan reports.

It is the check on the MILP and on the searches, so it has its own statement of the shelf, the price
list and the decay. In each period:

1. The given lots arrive, today's order is decided if it is open, and this period's order arrives.
2. Customers take the lots in turn. What is not served is lost.
3. Lots past their last period of sale are written off.
4. The rest pays for the night, and decays.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache
from itertools import count, pairwise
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
    unit_cost: float
    is_given: bool = False


@dataclass
class Days:
    """What happened in each period, and the money of all periods together."""

    flows: dict[str, dict[int, float]] = field(default_factory=lambda: defaultdict(dict))
    """The model's flows by period; and what is `arriving` from earlier orders, and `expired`."""
    ages: dict[int, dict[int, float]] = field(default_factory=dict)
    """For each period, the units of each age on the shelf once the deliveries are in."""
    costs: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    revenue: float = 0
    wasted_orders: float = 0
    """What was paid for the ordered units that spoil."""
    wasted_stock: float = 0
    """The units of the given lots that spoil, at the list's unit cost."""


Decide: TypeAlias = Callable[[int, list[int], list[Owned]], Mapping[int, float]]
"""The orders to place in a period for these arrivals, given all on the shelf or on its way."""


def follow(
    item: Periods, decay: DecayLaw, orders: Mapping[int, float], decide: Decide | None = None
) -> Days:
    """Simulate `orders`, which are by the period of arrival. `decide` sizes those left open."""
    days, shelf, survives = Days(), list[_Lot](), _overnight(decay)
    orders = dict(orders)
    # A rule looks beyond the plan, so it needs the dates of lots that outlast it.
    life = math.inf if item.shelf_life > len(item.periods) and not decide else item.shelf_life
    for period in item.periods:
        due = [lot for lot in item.given_lots if lot.periods[0] == period]
        list_cost = item.series["unit_cost"][period]
        shelf += [_Lot(lot.quantity, lot.expires, lot.born, list_cost, True) for lot in due]
        if decide:
            arrivals = [each for each in item.calendar.arrivals_of(period) if each not in orders]
            orders |= decide(period, arrivals, _owned(item, period, shelf, orders))
        ordered = float(orders.get(period, 0.0))
        value = _value(item, period, ordered)
        if ordered > 0:
            shelf.append(_Lot(ordered, period + life - 1, period, value / ordered))
        shelf.sort(key=lambda lot: (lot.expires, lot.born), reverse=item.sells_freshest)
        days.ages[period] = ages = defaultdict[int, float](float)
        for lot in shelf:
            ages[period - lot.born] += lot.units

        demand = item.demand[period]
        lost = _serve(shelf, demand)
        expired = sum(_spoil(days, lot, 0) for lot in shelf if lot.expires <= period)
        shelf = [lot for lot in shelf if lot.expires > period and lot.units > NOISE * demand]
        held = sum(lot.units for lot in shelf)
        for lot in shelf:
            _spoil(days, lot, survives(period - lot.born))
        stock = sum(lot.units for lot in shelf)

        flows = {
            "ordered": float(ordered > 0),
            "order_quantity": ordered,
            "arriving": sum(lot.quantity for lot in due),
            "order_value": value,
            "peak_stock": sum(ages.values()),
            "sold": demand - lost,
            "lost": lost,
            "held": held,
            "stock": stock,
            "expired": expired,
            "spoiled": expired + held - stock,
        }
        _book(days, item, period, flows)
    return days


def _owned(
    item: Periods, period: int, shelf: list[_Lot], orders: Mapping[int, float]
) -> list[Owned]:
    """All lots on the shelf or on their way, as a rule sees them in this period."""
    owned = [Owned(lot.units, 0, lot.expires - period) for lot in shelf]
    owned += [lot.owned_in(period) for lot in item.given_lots if lot.periods[0] > period]
    for arrival in count(period):
        if (last_chance := item.calendar.order_by(arrival)) is not None and last_chance >= period:
            break
        if units := orders.get(arrival):
            owned.append(Owned(units, arrival - period, arrival - period + item.shelf_life - 1))
    return owned


def _serve(shelf: list[_Lot], demand: float) -> float:
    """Take the demand from the lots in turn. Returns what is lost, unless that is only noise."""
    wanted = demand
    for lot in shelf:
        taken = min(lot.units, wanted)
        lot.units, wanted = lot.units - taken, wanted - taken
    return wanted if wanted > 100 * NOISE * demand else 0.0


def _spoil(days: Days, lot: _Lot, share_kept: float) -> float:
    """Take the rest from the lot, and enter what it cost. Returns those units."""
    units = lot.units * (1 - share_kept)
    lot.units *= share_kept
    if lot.is_given:
        days.wasted_stock += units * lot.unit_cost
    else:
        days.wasted_orders += units * lot.unit_cost
    return units


def _book(days: Days, item: Periods, period: int, flows: Mapping[str, float]) -> None:
    """Enter a period's flows, and the money that they make."""
    for name, value in flows.items():
        days.flows[name][period] = float(value)
    price = {name: values[period] for name, values in item.series.items()}
    days.revenue += price["price"] * flows["sold"]
    days.costs["ordering"] += price["order_cost"] * flows["ordered"]
    days.costs["purchasing"] += flows["order_value"]
    days.costs["holding"] += price["holding_cost"] * flows["held"]
    days.costs["spoilage"] += (price["spoilage_cost"] - price["salvage_value"]) * flows["spoiled"]
    days.costs["lost_sales"] += price["lost_sale_cost"] * flows["lost"]


def _value(item: Periods, period: int, units: float) -> float:
    """What the goods of an order cost."""
    prices = [(0.0, item.series["unit_cost"][period]), *item.breaks]
    if not item.is_incremental:
        return units * [cost for start, cost in prices if units >= start * (1 - NOISE)][-1]
    spans = pairwise([*prices, (math.inf, 0)])
    return sum(cost * max(min(units, end) - start, 0) for (start, cost), (end, _) in spans)


def _overnight(decay: DecayLaw) -> Callable[[int], float]:
    """The share that survives the night after each age, by integrating the law's hazard."""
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
