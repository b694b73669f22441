"""Magnitudes, search limits and starting points, all taken from the instance's own numbers.

Hours and cents must solve like years and millions. Everything here works on columns of items.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from invopt.modelling.cases import Case
from invopt.modelling.parameters import CATALOGUE
from invopt.modelling.structure import Structure
from invopt.modelling.vocabulary import BREAKPOINTS, EVENTS
from invopt.numerics import SHORTEST_STOCK, Array

Columns: TypeAlias = Mapping[str, Array]

REACH = 1e5
"""How many times its own scale a duration or a price may grow."""
SPENT_EXPONENT = 40
"""Past half of this, e^(−rt) is too small for a longer cycle to make a difference."""
COLLAPSED = 1e-6
"""A cycle shorter than this share of the time scale has shrunk to nothing."""


class Start(NamedTuple):
    """Where a local search begins."""

    stretch: float
    """The cycle, in time scales."""
    stocked_share: float | None = None
    """The share of the cycle with stock; None for the lot-size formula's."""
    markup: float = 0
    """The price, from its scale (0) towards the most that anyone would pay (1)."""


USUAL_STARTS = (Start(0.8), Start(6, 0.95), Start(np.inf))
TREND_STARTS = (*USUAL_STARTS, Start(30))
"""Demand that changes through the cycle can give a much longer cycle an optimum of its own."""
THOROUGH_STARTS = (
    *(
        Start(stretch, share, markup)
        for stretch in (0.02, 0.2, 1, 4, 20, 300)
        for share, markup in ((None, 0), (0.98, 0.5), (0.1, -0.7))
    ),
    Start(np.inf),
)


class _Numbers:
    """The columns as attributes, with neutral values for what was left out."""

    def __init__(self, structure: Structure, columns: Columns) -> None:
        self.structure, self.columns = structure, columns

    def __getattr__(self, name: str) -> Any:
        if name in self.structure.given:
            return self.columns[name]
        return np.float64(CATALOGUE[name].default or 0)

    def range_of(self, name: str) -> tuple[Any, Any]:
        return self.structure.known_range(name, self.columns)

    def demand(self, price: Array, time: Any) -> Array:
        """Roughly the average demand over a cycle of this length."""
        time = self.horizon if self.structure.has("horizon") else time
        time = np.minimum(time, self.ramp_end) if self.structure.has("ramp_end") else time
        trend = abs(self.demand_slope) * time / 2 + abs(self.demand_curvature) * time**2 / 3
        base = np.maximum(self.demand_rate - self.price_slope * price, 1e-3 * self.demand_rate)
        return np.asarray((base + trend) * price**-self.price_elasticity)

    def exposure(self, age: Array) -> Array:
        polynomial = self.decay_rate * age + self.decay_slope * age**2 / 2
        return np.asarray(polynomial + self.weibull_scale * age**self.weibull_shape)


def _solve_rising(function: Any, target: Any, count: int) -> Array:
    """Where a rising function of time reaches the target; NaN if it never does."""
    low, step = np.full(count, -14.0), 28.0
    for _ in range(16):
        step /= 2
        low = np.where(function(10 ** (low + step)) < target, low + step, low)
    return np.where(abs(low) < 13.9, 10**low, np.nan)


def _first_known(*candidates: Any) -> Array:
    """Element by element, the first candidate that is finite and positive."""
    chosen = candidates[-1]
    for candidate in reversed(candidates[:-1]):
        chosen = np.where(np.isfinite(candidate) & (candidate > 0), candidate, chosen)
    return np.asarray(chosen)


def _least_known(*candidates: Any) -> Array:
    least: Any = np.inf
    for candidate in candidates:
        least = np.minimum(least, _first_known(candidate, np.inf))
    return np.asarray(least)


def _price(n: _Numbers) -> Array:
    """The best price if stock cost nothing to order or to hold."""
    choke = n.demand_rate / n.price_slope
    cost = _first_known(n.unit_cost, n.production_cost, n.spoilage_cost, 0)
    linear = np.minimum((choke + cost) / 2, 0.9 * choke)
    isoelastic = cost * n.price_elasticity / (n.price_elasticity - 1)
    price = _first_known(_least_known(linear, isoelastic), 2 * cost, n.holding_cost, 1)
    low, high = n.range_of("price")
    return _first_known(np.minimum(np.maximum(price, low), high), price)


def without_reference(structure: Structure, numbers: Mapping[str, Any]) -> Mapping[str, Any]:
    """The numbers of the same demand, stated with no reference_price."""
    if not structure.has("reference_price"):
        return numbers
    reference, get = numbers["reference_price"], numbers.get
    moved = {**numbers, "demand_rate": get("demand_rate") + get("price_slope", 0) * reference}
    for name in {"demand_rate", "demand_slope", "demand_curvature", "price_slope"} & moved.keys():
        moved[name] = moved[name] * reference ** get("price_elasticity", 0)
    return moved


def scales(structure: Structure, columns: Columns) -> dict[str, Array]:
    """The "scale.*" hints of a group of items."""
    count = len(next(iter(columns.values())))
    with np.errstate(all="ignore"):
        found = _scales(_Numbers(structure, without_reference(structure, columns)), count)
    return {f"scale.{name}": np.broadcast_to(value, count) for name, value in found.items()}


def _scales(n: _Numbers, count: int) -> dict[str, Any]:
    structure = n.structure
    price = _price(n) if structure.is_priced else np.zeros(count)
    value = np.maximum(n.unit_cost, price / 2)
    rates = n.holding_rate + n.interest_charged + n.interest_earned + n.discount_rate
    steady = np.maximum(n.holding_cost, n.rented_holding_cost) + value * rates
    # Demand that changes within the cycle makes its length matter, like a holding cost.
    steady = steady + abs(price - n.unit_cost) * abs(n.demand_growth)

    def holding(time: Array) -> Array:
        spoiling = (n.unit_cost + n.spoilage_cost) * n.exposure(time) / time
        return np.asarray(steady + n.holding_cost_slope * time / 3 + spoiling)

    # The lot-size balance: ordering costs as much as holding.
    balanced = _solve_rising(
        lambda time: time**2 * n.demand(price, time) * holding(time) / 2, n.order_cost, count
    )
    spoiled = n.decay_start + _solve_rising(n.exposure, 2, count)
    quick = _least_known(1 / n.discount_rate, 1 / abs(n.demand_growth), n.horizon)
    least_order = np.maximum(n.range_of("order_quantity")[0], n.order_multiple)
    lots = _first_known(least_order, n.own_capacity, np.nan)
    natural = _least_known(
        spoiled,
        quick,
        n.demand_rate / abs(n.demand_slope),
        lots / n.demand(price, 0),
        *(getattr(n, name) for name in BREAKPOINTS),
    )
    ranges = [n.range_of(name) for name in EVENTS]
    earliest = np.max(np.broadcast_arrays(*(low for low, _ in ranges)), axis=0)
    latest = ranges[-1][1]
    time = _first_known(balanced, natural, earliest, latest, 1)
    time = _least_known(time, spoiled, quick, latest)
    time = np.maximum(time, earliest)

    given = np.max(np.broadcast_arrays(*(_first_known(high, low) for low, high in ranges)), axis=0)
    given = np.maximum(given, _first_known(least_order / n.demand(price, time), 0))
    exponents = (n.discount_rate, abs(n.demand_growth), n.demand_per_stock)
    spent = SPENT_EXPONENT * _least_known(*(1 / rate for rate in exponents))
    longest = np.maximum(np.minimum(REACH * time, spent), 4 * np.maximum(given, time))
    demand = _first_known(n.demand(price, time), 1)
    gross = demand * (value + n.production_cost * demand**-n.production_cost_exponent)
    money = np.maximum(n.order_cost / time, demand * holding(time) * time / 2)
    low, high = n.range_of("price")
    waiting = n.backorder_cost + n.impatience * (n.lost_sale_cost + np.maximum(price - value, 0))
    supply = _first_known(n.production_rate / demand, n.production_ratio, np.inf)
    return {
        "time": time,
        "longest": longest,
        "shortest": np.where(earliest > 2 * SHORTEST_STOCK * time, 0, COLLAPSED * time),
        "quantity": demand * time,
        "money": _first_known(np.maximum(money, 1e-6 * gross), 1),
        "price": _first_known(price, 1),
        "lowest_price": np.where(
            n.price_elasticity > 0, _least_known(price / REACH, low / 4, high / 4), 0
        ),
        "highest_price": np.maximum(REACH * price, 4 * _first_known(high, 0)),
        "choke_price": _first_known(n.demand_rate / n.price_slope, 20 * price),
        "stocked_share": np.clip(_first_known(waiting / (waiting + holding(time)), 0.5), 0.1, 0.9),
        "spoiled_time": _first_known(spoiled, np.inf),
        "demand_ends": _demand_ends(n, price) if structure.falling else np.inf,
        "running_share": np.minimum(1 / supply, 0.95),
        "own_store_time": n.own_capacity / demand,
    }


def _demand_ends(n: _Numbers, price: Array) -> Array:
    """When a falling demand first reaches zero, if it does."""
    a, b, c = n.demand_rate - n.price_slope * price, n.demand_slope, n.demand_curvature
    root = _first_known(2 * a / (np.sqrt(b * b - 4 * a * c) - b), -b / c, np.inf)
    root = np.where((c > 0) & (b * b < 4 * a * c), np.inf, root)
    return np.where(root < n.ramp_end, root, np.inf) if n.structure.has("ramp_end") else root


def guesses(structure: Structure, case: Case, columns: Columns, start: Start) -> dict[str, Array]:
    """The "guess.*" hints: a plausible policy in this case. `columns` include the scales."""

    def scale(name: str) -> Array:
        return columns[f"scale.{name}"]

    share = scale("stocked_share")
    if start.stocked_share is not None:
        share = np.full_like(share, start.stocked_share)
    price = scale("price")
    price = price + start.markup * (scale("choke_price") - price if start.markup > 0 else price)
    guess = {"price": price, "stocked_share": share}
    if not case.cycles:
        guess |= _guess_times(structure, case, columns, start.stretch, share)
    known = {name: columns[name] for name in (*BREAKPOINTS, *EVENTS, "horizon") if name in columns}
    return {f"guess.{name}": value for name, value in (guess | known).items()}


def _guess_times(
    structure: Structure, case: Case, columns: Columns, stretch: float, share: Array
) -> dict[str, Array]:
    time, running = columns["scale.time"], columns["scale.running_share"]
    own_store_time = columns["scale.own_store_time"]
    latest, ceiling = {}, np.minimum(columns["scale.longest"], columns["scale.demand_ends"])
    for name in reversed(case.order):
        limits = [name, *(late for event, late in case.beyond if event == name)]
        for limit in limits:
            ceiling = np.minimum(ceiling, structure.known_range(limit, columns)[1])
        latest[name] = ceiling

    length = columns.get("cycle_length", np.minimum(stretch * time, latest["cycle_length"]))
    if "stockout_time" in case.order:
        stock = np.minimum(share * np.minimum(length, 20 * time), latest["stockout_time"])
        if structure.has("own_capacity") and "rented_empty_time" not in case.order:
            stock = np.minimum(stock, own_store_time)
    else:
        stock = length
    gap = length - stock
    # From deep inside an exponential, Newton's method needs a step for each power of e.
    stock = np.minimum(stock, np.maximum(2 * columns["scale.spoiled_time"], time))
    if "stockout_time" in columns:
        stock = columns["stockout_time"]
    elif "production_end" in columns:
        made_until = columns["production_end"]
        stock = np.minimum(
            made_until / running, 1.2 * np.maximum(made_until, columns["scale.spoiled_time"])
        )
    elif "rented_empty_time" in case.order:
        rented = columns.get("rented_empty_time", np.maximum(stock - own_store_time, 0))
        stock = rented + np.minimum(own_store_time, columns["scale.spoiled_time"])
    length = columns.get("cycle_length", stock + gap)
    return {
        "rented_empty_time": np.maximum(stock - own_store_time, 0),
        "production_end": running * stock,
        "stockout_time": stock,
        "production_restart": length - running * (length - stock),
        "cycle_length": length,
    }
