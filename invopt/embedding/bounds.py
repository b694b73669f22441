"""Bounds on a block's variables, and the big Ms that go with them, for other solvers.

They are wide, and invopt's own solver ignores them: it has its search limits.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import pyomo.environ as pyo

from invopt.embedding.contents import Choice, Embedded
from invopt.modelling.structure import Structure
from invopt.modelling.vocabulary import EVENTS, SHARES, SIGNED, UNITS
from invopt.numerics import FEASIBLE
from invopt.problems.instance import model_of

REACH = 1e3
"""How many times its usual size a quantity may be."""

Soft = tuple[float | None, float | None]


def unit_of(name: str, structure: Structure, numbers: Mapping[str, Any]) -> Any:
    """The rough size of a quantity, from the item's scales."""
    time, kind = numbers["scale.time"], UNITS.get(name, "")
    if own := next((d for d in structure.formulation.own.decisions if d.name == name), None):
        return (own.high - own.low) / 30 or 1
    if name in (*EVENTS, "cycle_step") or kind == "1/time":
        return 1 / time if kind else time
    if kind == "units" or name == structure.written_off:
        return numbers["scale.quantity"]
    if kind.startswith("money"):
        return numbers["scale.money"] * (numbers.get("horizon", 1) if kind == "money" else 1)
    return {"price": numbers["scale.price"], "cycles": numbers.get("horizon", 0) / time}.get(
        name, 1
    )


def stated_bounds(variable: Any, soft: Soft | None) -> tuple[float, float]:
    """Those that the user or the mathematics gave."""
    if variable.fixed:
        return variable.value, variable.value
    (low, high), (soft_low, soft_high) = variable.bounds, soft or (None, None)
    return (
        -math.inf if low is None or low == soft_low else low,
        math.inf if high is None or high == soft_high else high,
    )


def set_bounds(block: Any, about: Embedded, value_of: Callable[[Any], Any]) -> None:
    """`value_of` evaluates an expression at the block's starting point."""
    earlier = {id(variable): (low, high) for variable, low, high in about.soft_bounds}
    about.soft_bounds = []

    def bound(variable: Any, low: float, high: float) -> None:
        stated = (
            stated_bounds(variable, earlier.get(id(variable))) if not variable.fixed else (0, 0)
        )
        soft = earlier.get(id(variable), (None, None)) if variable.fixed else (None, None)
        if stated[0] == -math.inf:
            variable.setlb(low)
            soft = low, soft[1]
        if stated[1] == math.inf:
            variable.setub(high)
            soft = soft[0], high
        about.soft_bounds.append((variable, *soft))

    reach, structure = REACH * _spread(block, about), model_of(about.instance)[0]
    ranges = dict.fromkeys(SHARES, (0.0, 1.0))
    ranges |= {own.name: (own.low, own.high) for own in structure.formulation.own.decisions}
    money = max(size for name, size in about.magnitudes.items() if "money" in UNITS.get(name, ""))
    for name, size in about.magnitudes.items():
        # What is written off may lie a hair below zero.
        usual = (-FEASIBLE * size * (name == structure.written_off), reach * size)
        ranges.setdefault(name, (-reach * money, reach * money) if name in SIGNED else usual)
        bound(block.component(name), *ranges[name])
    for choice in about.choices:
        for name, variable in choice.holder.variables.items():
            size = reach * max(choice.typical[name], abs(variable.value))
            bound(variable, -size, math.ceil(size))
        if len(about.choices) > 1:
            _suggest_big_ms(choice, ranges, reach, value_of)


def resting_on_bounds(about: Embedded) -> list[str]:
    """The variables that a default bound may have held back."""
    ranged = {*SHARES, *model_of(about.instance)[0].formulation.own.decided}
    return [
        variable.name
        for variable, _, high in about.soft_bounds
        if high and high == variable.ub and variable.local_name not in ranged
        if abs(variable.value or 0) > high / 2
    ]


def _spread(block: Any, about: Embedded) -> float:
    """How far above their typical values the host may set the block's parameters."""
    highest = {name: getattr(each.expr, "ub", None) for name, each in block.linked.items()}
    ratios = (
        high / about.scales[name] for name, high in highest.items() if high and about.scales[name]
    )
    return float(min(max([1, *ratios]), REACH))


def _suggest_big_ms(
    choice: Choice,
    ranges: Mapping[str, tuple[float, float]],
    reach: float,
    value_of: Callable[[Any], Any],
) -> None:
    """A case that is not chosen can rest at its start, so only that point needs room.

    Interval arithmetic over all its points would give Ms of 1e20.
    """
    holder = choice.holder
    if holder.component("BigM") is None:
        holder.BigM = pyo.Suffix(direction=pyo.Suffix.LOCAL)
    for (name, _), link in holder.links.items():
        holder.BigM[link] = 2.0 * (ranges[name][1] - ranges[name][0])
    for row, size in zip(holder.constraints.values(), choice.row_sizes, strict=True):
        holder.BigM[row] = reach * (usual if 0 < (usual := float(value_of(size))) < math.inf else 1)
