"""What a buyer reads beside the policy: whole packs, and the waste in units and money."""

from __future__ import annotations

import math
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

from invopt.modelling.structure import Structure
from invopt.numerics import NOISE, ROUNDING, TIGHT
from invopt.problems.result import Result

_BOUGHT = ("purchasing", "production")


def count_packs(result: Result, size: float) -> None:
    """Solvers leave an order a hair off its packs: 107.9999999999726 is 9 packs of 12."""
    for order in (result.values, *result.schedule):
        found = order["order_quantity"]
        order["packs"] = round(found / size)
        exact = float(round(found / size) * Decimal(repr(size)))
        for name in ("order_quantity", "peak_stock"):
            if abs(order[name] - exact) <= TIGHT * exact:
                order[name] = exact


def tidy_cycles(result: Result, structure: Structure, numbers: Mapping[str, float]) -> None:
    """Whole days read as whole, and a leftover that is only a solver's noise as none."""
    step = Decimal(repr(numbers["cycle_multiple"])) if structure.has("cycle_multiple") else None
    for order in (result.values, *result.schedule):
        left, usual = order.get(structure.written_off, math.inf), result.values["order_quantity"]
        if -TIGHT * usual <= left <= NOISE * usual:  # Any more would show in spoiled_fraction.
            order[structure.written_off] = 0.0
        for name in ("cycle_length", "stockout_time", "start") if step else ():
            if name in order and step:
                exact = float(round(order[name] / float(step)) * step)
                order[name] = exact if abs(order[name] - exact) <= NOISE * exact else order[name]


def waste_of(result: Result, structure: Structure) -> dict[str, Any]:
    """A spoiled unit costs what the average unit cost to buy or make, plus its disposal."""
    values, costs, share = result.values, result.costs, result.values["spoiled_fraction"]
    if share < ROUNDING:
        return {}
    if result.schedule:
        ordered = sum(cycle["order_quantity"] for cycle in result.schedule)
    else:
        ordered = values["order_quantity"] * values["orders_per_time"]
    # Where sold units are charged apart, the spoiled ones are all in the line "spoilage".
    bought = () if "charge_all_units" in structure.formulation.declared else _BOUGHT
    within = {line: share * costs[line] for line in bought if line in costs}
    if "spoilage" in costs:
        within["spoilage"] = costs["spoilage"]
    return {"units": share * ordered, "cost": sum(within.values(), 0.0), "within": within}
