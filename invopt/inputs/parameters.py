"""The parameters that a table's items may have, and the headings that name them."""

from __future__ import annotations

import re
from functools import cache, lru_cache
from typing import Any

from invopt.modelling.declaration import Parameter
from invopt.modelling.formulation import find_formulation, formulation_names
from invopt.modelling.parameters import YIELDING
from invopt.problems.validation import accepted
from invopt.tables.columns import key_of, keys_with_units

ON_HAND = (
    "((current|opening|qty|quantity|units)_)?(stock|inventory|(stock_)?on_hand|in_stock)"
    "(_(level|qty|quantity))?|onhand|soh|(lager)?bestand"
)
"""The usual headings for the units in stock."""
_RATES = {"demand": "demand_rate", "decay": "decay_rate", "deterioration_rate": "decay_rate"}
"""Headings that mean a parameter once a unit of time shows them to be rates."""


@cache
def all_parameters(is_dated: bool = False) -> dict[str, Parameter]:
    """What any installed formulation with cycles accepts.

    Only in a dated table do names like `stock` and `start` join them. Elsewhere they are the
    user's own.
    """
    found = map(find_formulation, formulation_names())
    every = (accepted(formulation) for formulation in found if formulation.is_dated == is_dated)
    own = {name: parameter for names in every for name, parameter in names.items()}
    if not is_dated:
        return own
    return {name: each for name, each in all_parameters().items() if name not in YIELDING} | own


@cache
def all_decisions() -> tuple[str, ...]:
    """The parameters that a solver chooses unless they are given."""
    return tuple(name for name, each in all_parameters().items() if each.role == "decision")


def names_dated(formulation: Any) -> bool:
    """Whether this is the name of a formulation that plans period by period."""
    return formulation in formulation_names() and find_formulation(formulation).is_dated


@lru_cache(maxsize=4096)
def parameter_in(title: str, is_dated: bool = False) -> str | None:
    """The parameter that a heading names, where the rest of it is a unit and nothing else."""
    parameters = all_parameters(is_dated)
    if key_of(title) in parameters:
        return key_of(title)
    for key, unit in keys_with_units(title):
        name = _RATES.get(key, key) if unit.time_power < 0 else key
        if is_dated and re.fullmatch(ON_HAND, name):
            name = "stock"
        if name in parameters and not unit.unknown:
            return name
    return None
