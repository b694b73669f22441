"""The parameters that a table's items may have, and the headings that name them."""

from __future__ import annotations

import re
from collections.abc import Mapping
from functools import cache, lru_cache

from invopt.modelling.declaration import Parameter
from invopt.problems.kinds import CYCLE_KIND, ItemKind
from invopt.tables.columns import key_of, keys_with_units

Synonyms = tuple[tuple[str, str], ...]
"""Pairs of a parameter and a regular expression for its other headings."""

_RATES = {"demand": "demand_rate", "decay": "decay_rate", "deterioration_rate": "decay_rate"}
"""Headings that mean a parameter once a unit of time shows them to be rates."""


def all_parameters() -> Mapping[str, Parameter]:
    """What any installed formulation with cycles accepts."""
    return CYCLE_KIND.parameters


@cache
def all_decisions() -> tuple[str, ...]:
    """The parameters that a solver chooses unless they are given."""
    return tuple(name for name, each in all_parameters().items() if each.role == "decision")


@lru_cache(maxsize=4096)
def parameter_in(title: str, kind: ItemKind = CYCLE_KIND, synonyms: Synonyms = ()) -> str | None:
    """The parameter that a heading names, where the rest of it is a unit and nothing else."""
    if key_of(title) in kind.parameters:
        return key_of(title)
    for key, unit in keys_with_units(title):
        name = _RATES.get(key, key) if unit.time_power < 0 else key
        name = next((meant for meant, usual in synonyms if re.fullmatch(usual, name)), name)
        if name in kind.parameters and not unit.unknown:
            return name
    return None
