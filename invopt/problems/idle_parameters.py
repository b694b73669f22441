"""Warns of parameters that are accepted, but cannot affect the answer.

Stored files and the tables of `fit` hold such parameters, so they are not refused, as are those
whose `needs` are not met.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import fields
from functools import partial
from typing import Any

import numpy as np

from invopt.modelling.expressions import parse
from invopt.modelling.laws import BUILT_IN
from invopt.modelling.structure import Structure
from invopt.problems.dated import is_uncertain, period_count
from invopt.problems.instance import Instance, model_of
from invopt.problems.result import Result
from invopt.problems.shared_limits import SharedLimit, names_shared

Lack = tuple[str, str] | None
"""The cause and the mend, if the parameter has no effect."""
Given = Mapping[str, Any]


def _lacks_priced_demand(structure: Structure, given: Given) -> Lack:
    if structure.is_priced:  # The price is a decision.
        return None
    if "demand" in given:
        return "beside a demand list or a forecast", "Give demand_rate in its place"
    return None if "price" in given else ("without a price", "Give price")


def _lacks_other_price(structure: Structure, given: Given, usual: float | None) -> Lack:
    """`usual` is the price at which the parameter drops out if no reference_price is given."""
    reference, prices = given.get("reference_price", usual), given.get("price")
    if prices is None:
        prices = given.get("price_points")
    if reference is None or prices is None:
        return None
    if structure.formulation.own.decided & {"price", "reference_price"}:
        return None
    if (np.atleast_1d(prices)[: period_count(given) or None] != reference).any():
        return None
    mend = "Let the price be chosen" if structure.is_priced else "Give another price"
    where = "reference_price" if "reference_price" in given else f"{reference:g}"
    return f"while price is fixed at {where}", mend


def _lacks_response(structure: Structure, given: Given) -> Lack:
    declared = structure.formulation.declared
    responses = [name for name in ("price_slope", "price_elasticity") if name in declared]
    if any(given.get(name) or name in structure.formulation.own.decided for name in responses):
        return None
    return f"without {' or '.join(responses) or 'a response to price'}", "Give that too"


def _lacks_waste(structure: Structure, given: Given) -> Lack:
    if structure.has("a decay", "shelf_life"):
        return None
    if any("expires" in lot for lot in given.get("stock", ())):
        return None
    if structure.written_off in structure.quantities:
        return None
    return "where nothing spoils", "Give decay_rate or shelf_life"


def _lacks_expiry(structure: Structure, given: Given) -> Lack:
    if structure.has("shelf_life") or any("expires" in lot for lot in given.get("stock", ())):
        return None
    return "where nothing expires", "Give shelf_life"


def _lacks_lost_sales(structure: Structure, _: Given) -> Lack:
    if not structure.has_shortages or structure.is_optional:
        return None
    if "patience" in (*dict(structure.formulation.own.laws), *(law.kind for law in structure.laws)):
        return None
    return "where every customer waits", "Give backlog_fraction or impatience"


def _lacks_chance(_: Structure, given: Given) -> Lack:
    return None if is_uncertain(given) else ("on a known demand", "Give demand_sd")


def _lacks_start(_: Structure, given: Given) -> Lack:
    if "start" in given:
        return None
    return "without start, so period 1 has the pattern's first factor", "Give start"


_LACKS: dict[str, tuple[Callable[[Structure, Given], Lack], ...]] = {
    "price_elasticity": (_lacks_priced_demand, partial(_lacks_other_price, usual=1)),
    "price_slope": (partial(_lacks_other_price, usual=None),),
    "reference_price": (_lacks_response, _lacks_priced_demand),
    "spoilage_cost": (_lacks_waste,),
    "salvage_value": (_lacks_waste,),
    "sold_first": (_lacks_waste,),
    "min_remaining_life": (_lacks_expiry,),
    "lost_sale_cost": (_lacks_lost_sales,),
    "random_seed": (_lacks_chance,),
    "pattern_start": (_lacks_start,),
}


def idle_parameters(instance: Instance) -> dict[str, str]:
    """The warning for each parameter that has no effect. One at its default needs none."""
    (structure, numbers), stated = model_of(instance), instance.parameters
    suspects = [name for name in _LACKS if name in stated]
    if not suspects or structure.has_functions:  # A function that is no text may read anything.
        return {}
    given = {name: numbers.get(name, value) for name, value in stated.items()}
    warnings = {}
    for name in suspects:
        lack = next(filter(None, (lacks(structure, given) for lacks in _LACKS[name])), None)
        is_default = given[name] == structure.formulation.declared[name].default
        if lack and not is_default and name not in _read_elsewhere(structure):
            warnings[name] = f"{name} has no effect {lack[0]}. {lack[1]}, or leave {name} out."
    return warnings


def _read_elsewhere(structure: Structure) -> Iterator[str]:
    """By the user's formulas and constraints, or by another package's laws."""
    yield from structure.formulation.own.names
    for rule in structure.rules:
        yield from parse(str(rule.statement)).names
    for law in structure.laws:
        if law not in BUILT_IN:
            yield from (each.metadata["name"] for each in fields(law))  # type: ignore[arg-type]


def withdraw_for_shared(results: Iterable[Result], limits: Iterable[SharedLimit]) -> None:
    """Take back the warnings about parameters that a portfolio's shared limits read."""
    shared = names_shared(limits)
    if shared.isdisjoint(_LACKS):
        return
    for result in results:
        idle = idle_parameters(result.instance) if result.instance else {}
        untrue = [warning for name, warning in idle.items() if name in shared]
        result.warnings = [each for each in result.warnings if each not in untrue]
