"""Points that rest on a search limit, and what to tell the user about them."""

from __future__ import annotations

from collections.abc import Mapping
from enum import IntFlag
from typing import Any

from invopt.modelling.structure import Structure


class Runaway(IntFlag):
    LONG_CYCLE = 1
    SHORT_CYCLE = 2
    HIGH_PRICE = 4
    LOW_PRICE = 8
    MANY_CYCLES = 16


def runaways(structure: Structure, quantities: Mapping[str, Any], scales: Mapping[str, Any]) -> Any:
    """The Runaway flags of a policy, as an integer, or of a column of them.

    Objectives are flat out there and solvers stop short, so half way to a limit counts as on it.
    """
    flags: Any = 0
    if not structure.has("horizon"):
        length = quantities["cycle_length"]
        flags = flags + (length >= scales["scale.longest"] / 2) * Runaway.LONG_CYCLE.value
        flags = flags + (length < scales["scale.shortest"]) * Runaway.SHORT_CYCLE.value
    if structure.is_priced and not structure.has("price", "price_points"):
        price = quantities["price"]
        flags = flags + (price >= scales["scale.highest_price"] / 2) * Runaway.HIGH_PRICE.value
        flags = flags + (price < 2 * scales["scale.lowest_price"]) * Runaway.LOW_PRICE.value
    return flags


_DECAY = ("decay_rate", "decay_slope", "weibull_scale", "rented_decay_rate", "rented_decay_slope")
_COSTS_OF_STOCK = (
    "holding_cost", "holding_cost_slope", "holding_rate", "rented_holding_cost", "spoilage_cost",
    "interest_charged", "discount_rate", "production_cost", "backorder_cost",
)  # fmt: skip
_WHAT_AND_MEND = {
    Runaway.HIGH_PRICE: ("price grows without end", "max_price or a fixed price"),
    Runaway.LOW_PRICE: ("price falls to zero", "min_price or a positive unit_cost"),
    Runaway.LONG_CYCLE: ("cycle_length grows without end", "max_cycle_length"),
    Runaway.SHORT_CYCLE: (
        "cycle_length shrinks to zero",
        "a positive order_cost or min_cycle_length",
    ),
    Runaway.MANY_CYCLES: ("cycles grows without end", "a positive order_cost or max_cycles"),
}


def movement(flags: int) -> str:
    return " and ".join(what for flag, (what, _) in _WHAT_AND_MEND.items() if flags & flag)


def explanation(flags: int, structure: Structure, numbers: Mapping[str, float]) -> str:
    """What runs away, the likely reason, and the parameter that would stop it."""
    get = numbers.get
    mends = " and ".join(mend for flag, (_, mend) in _WHAT_AND_MEND.items() if flags & flag)
    reason = ""
    if flags & Runaway.HIGH_PRICE and get("price_elasticity", 0) <= 1 and not get("price_slope"):
        reason = (
            "With price_elasticity at or below 1 and no price_slope, a higher price always pays"
        )
    elif flags & Runaway.LONG_CYCLE:
        highest = get("price", numbers["scale.choke_price"])
        if not any(map(get, _COSTS_OF_STOCK)) and not (get("unit_cost") and any(map(get, _DECAY))):
            spoils = "what spoils costs nothing" if any(map(get, _DECAY)) else "nothing spoils"
            reason = f"Nothing costs anything to keep, and {spoils}"
            mends = "holding_cost, or decay_rate with unit_cost, or shelf_life"
        elif structure.is_priced and highest <= get("unit_cost", 0):
            reason = "No price that customers pay covers unit_cost, so selling nothing is best"
        elif structure.has("backorder_cost") and not get("backorder_cost"):
            reason = "With a backorder_cost of 0, waiting is free"
        elif get("demand_per_stock") and structure.is_priced:
            reason = "With this demand_per_stock, stock on show earns more than it costs"
        elif get("discount_rate"):
            reason = "With this discount_rate, the costs of a long cycle count for almost nothing"
        elif get("demand_growth") and (get("demand_growth", 0) > 0) == structure.is_priced:
            reason = "demand_growth starts afresh in every cycle, and favours long ones"
        else:
            reason = "Never ordering beats every cycle: check the holding and shortage costs"
    sentences = [f"There is no optimum: the objective keeps improving as {movement(flags)}", reason]
    return ". ".join([*filter(None, sentences), f"Give {mends} to stop it."])
