"""The number of orders: the range that an item's limits leave, and the search along that range."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping

from invopt.cycles.nlp.trials import Steps
from invopt.modelling.structure import Structure
from invopt.numerics import FEASIBLE, NOISE


def stride_search(
    start: int,
    fewest: int,
    most: int,
    improves: Callable[[int, int], Steps[bool]],
    *,
    doubling: bool,
) -> Steps[int]:
    """A count that neither of its neighbours improves on, by compass search in one dimension.

    It moves by the stride, in the last direction or else the other, if `improves(here, there)`.
    If neither does, the stride is halved. The stride starts at 1. With `doubling`, it doubles with
    each move until it is first halved, which reaches a count d away in O(log d) solves.
    """
    here, stride, direction = start, 1, 1
    while stride:
        for way in (direction, -direction):
            there = min(max(here + way * stride, fewest), most)
            if there != here and (yield from improves(here, there)):
                here, direction = there, way
                if doubling:
                    stride *= 2
                break
        else:
            stride, doubling = stride // 2, False
    return here


def allowed_counts(structure: Structure, numbers: Mapping[str, float]) -> tuple[int, float]:
    """The fewest and the most cycles that the plain limits leave. The most may be infinite."""
    horizon = numbers["horizon"]
    (low, high), (seldom, often), (short, long) = (
        structure.known_range(name, numbers)
        for name in ("cycles", "orders_per_time", "cycle_length")
    )
    low = max(1, low, seldom * horizon, horizon / long if long else 1)
    high = min(high, often * horizon, horizon / short if short else math.inf)
    slack = FEASIBLE * low if "cycle_length" in numbers else NOISE  # Users round what they fix.
    return math.ceil(low - slack), math.floor(high + slack) if high < math.inf else high


def fewest_by_age(structure: Structure, numbers: Mapping[str, float]) -> float:
    """A lower bound on the count: without shortages, no cycle outlasts its stock's shelf life."""
    oldest = structure.known_range("stockout_time", numbers)[1]
    return float(numbers["horizon"] / oldest) if oldest and not structure.has_shortages else 0


def needed_count(structure: Structure, numbers: Mapping[str, float]) -> float:
    """An estimate of the fewest orders that meet the demand within the limits on each order."""
    by_age, largest = fewest_by_age(structure, numbers), largest_order(structure, numbers)
    if structure.has_shortages or largest <= numbers.get("order_multiple", 0) * (1 - NOISE):
        return by_age
    demand = numbers["horizon"] * numbers["scale.quantity"] / numbers["scale.time"]
    return max(by_age, float(demand / largest))


def largest_order(structure: Structure, numbers: Mapping[str, float]) -> float:
    """The most that the plain limits let one order put into stock."""
    limits = (structure.known_range(name, numbers)[1] for name in ("order_quantity", "peak_stock"))
    return float(min(limits))
