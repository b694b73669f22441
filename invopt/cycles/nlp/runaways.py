"""Recognises runaways, and explains them to the user.

An unbounded problem has no point for a local solver to stop at, so each decision has an artificial
bound far out: its *search limit*, which `scales` sets. A *runaway* is a point that rests on one.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from enum import IntFlag
from typing import Any

from invopt.cycles.nlp.sampling import at, laws_of
from invopt.modelling.structure import Structure


class Runaway(IntFlag):
    """Which search limits a point rests on."""

    LONG_CYCLE = 1
    SHORT_CYCLE = 2
    HIGH_PRICE = 4
    LOW_PRICE = 8
    MANY_CYCLES = 16
    LEFTOVERS = 32


_WHAT_AND_MEND = {
    Runaway.HIGH_PRICE: ("price grows without end", "max_price or a fixed price"),
    Runaway.LOW_PRICE: ("price falls to zero", "min_price or a positive unit_cost"),
    Runaway.LONG_CYCLE: ("cycle_length grows without end", "max_cycle_length"),
    Runaway.SHORT_CYCLE: (
        "cycle_length shrinks to zero",
        "a positive order_cost or min_cycle_length",
    ),
    Runaway.LEFTOVERS: (
        "more is bought only to be written off",
        "a salvage_value below the unit cost, or max_order_quantity",
    ),
    Runaway.MANY_CYCLES: ("cycles grows without end", "a positive order_cost or max_cycles"),
}


def runaways(structure: Structure, quantities: Mapping[str, Any], scales: Mapping[str, Any]) -> Any:
    """The Runaway flags of a policy, as an integer, or of a column of them.

    Objectives are flat out there and solvers stop short, so half way to a limit counts as on it.
    """
    flags: Any = 0
    if not structure.has("horizon"):
        length = quantities["cycle_length"]
        is_long = length >= scales["scale.longest"] / 2
        is_long |= quantities.get("stockout_time", 0) >= 0.8 * scales["scale.longest_stock"]
        flags = flags + is_long * Runaway.LONG_CYCLE.value
        flags = flags + (length < scales["scale.shortest"]) * Runaway.SHORT_CYCLE.value
    if structure.is_priced and not structure.has("price", "price_points"):
        price = quantities["price"]
        flags = flags + (price >= scales["scale.highest_price"] / 2) * Runaway.HIGH_PRICE.value
        flags = flags + (price < 2 * scales["scale.lowest_price"]) * Runaway.LOW_PRICE.value
    if structure.has_leftovers and structure.written_off in quantities:
        is_piled = quantities[structure.written_off] >= scales["scale.most_left"] / 2
        flags = flags + is_piled * Runaway.LEFTOVERS.value
    return flags


def salvage_may_pay(structure: Structure, numbers: Mapping[str, float]) -> bool:
    """Whether a unit that is written off can bring more than it cost."""
    gain = numbers.get("salvage_value", math.inf) - numbers.get("spoilage_cost", 0)
    return structure.has("salvage_value") and gain > _least_unit_cost(numbers)


def _least_unit_cost(numbers: Mapping[str, float]) -> float:
    breaks = (cost for name, cost in numbers.items() if name.startswith("break_cost["))
    return min([numbers.get("unit_cost", 0), *breaks])


def movement(flags: int) -> str:
    """What runs away, in words."""
    return " and ".join(what for flag, (what, _) in _WHAT_AND_MEND.items() if flags & flag)


def explanation(flags: int, structure: Structure, numbers: Mapping[str, float]) -> str:
    """What runs away, the likely reason, and the parameter that would stop it."""
    if flags & Runaway.LEFTOVERS and "salvage_value" in numbers:
        return _salvage_explanation(structure, numbers)
    mends = " and ".join(mend for flag, (_, mend) in _WHAT_AND_MEND.items() if flags & flag)
    reason = ""
    if flags & Runaway.HIGH_PRICE:
        reason = _reason_from_laws("price", structure, numbers)
    if flags & Runaway.LONG_CYCLE and not reason:
        reason, mend = _reason_for_long_cycle(structure, numbers)
        mends = mend or mends
    sentences = [
        f"There is no optimum: the objective keeps improving as {movement(flags)}",
        reason,
        f"Give {mends} to stop it.",
    ]
    return ". ".join(filter(None, sentences))


def _reason_from_laws(decision: str, structure: Structure, numbers: Mapping[str, float]) -> str:
    """The first reason that a law gives for this decision to run away; empty if none does."""
    laws = laws_of(structure, numbers, numbers["scale.price"])
    reasons = (law.why_unbounded(decision, structure.is_priced) for law in laws.all)
    return next(filter(None, reasons), "")


def _reason_for_long_cycle(structure: Structure, numbers: Mapping[str, float]) -> tuple[str, str]:
    """The likeliest reason, and its own mend if it has one."""
    unit_cost = laws_of(structure, numbers, numbers["scale.price"]).order(1, at(0)).unit_cost
    if structure.is_priced and numbers.get("price", numbers["scale.choke_price"]) <= unit_cost:
        return "No price that customers pay covers unit_cost, so selling nothing is best", ""
    if not numbers["scale.holding"]:
        spoils = numbers["scale.spoiled_time"] < math.inf
        waste = "what spoils costs nothing" if spoils else "nothing spoils"
        mend = "holding_cost, or decay_rate with unit_cost, or shelf_life"
        return f"Nothing costs anything to keep, and {waste}", mend
    if reason := _reason_from_laws("cycle_length", structure, numbers):
        return reason, ""
    if numbers.get("discount_rate"):
        return "With this discount_rate, the costs of a long cycle count for almost nothing", ""
    return "Never ordering beats every cycle: check the holding and shortage costs", ""


def _salvage_explanation(structure: Structure, numbers: Mapping[str, float]) -> str:
    less = ", less spoilage_cost," if numbers.get("spoilage_cost") else ""
    which = "the lowest unit cost" if structure.break_count else "the unit cost"
    cost = f"{which} ({_least_unit_cost(numbers):g})"
    mend = "a lower salvage_value" if structure.has("unit_cost") else "unit_cost"
    often = "max_cycles" if structure.has("horizon") else "min_cycle_length"
    return (
        f"There is no optimum: salvage_value ({numbers['salvage_value']:g}){less} is above {cost}, "
        "so the objective keeps improving as more is bought only to be written off. "
        f"Give {mend}, or both max_order_quantity and {often}, to stop it."
    )
