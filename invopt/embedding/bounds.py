"""Default bounds on a block's variables, and the big Ms that go with them, for other solvers.

They are wide, and invopt's own solver ignores them: it has its search limits. A bound that the
user or the mathematics gave is called *stated*, and is always kept.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import pyomo.environ as pyo

from invopt.embedding.contents import BlockContents, Choice
from invopt.modelling.structure import Structure
from invopt.modelling.vocabulary import EVENTS, SHARES, SIGNED, UNITS
from invopt.numerics import FEASIBLE
from invopt.problems.instance import model_of

REACH = 1e3
"""How many times its usual size a quantity may be."""

_Defaults = tuple[float | None, float | None]
"""A variable's default bounds. None on a side that has none."""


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
    if name == "price":
        return numbers["scale.price"]
    return numbers.get("horizon", 0) / time if name == "cycles" else 1


def stated_bounds(variable: Any, defaults: _Defaults | None) -> tuple[float, float]:
    """The variable's bounds, with an infinite one in place of each that is only its default."""
    if variable.fixed:
        return variable.value, variable.value
    (low, high), (default_low, default_high) = variable.bounds, defaults or (None, None)
    return (
        -math.inf if low is None or low == default_low else low,
        math.inf if high is None or high == default_high else high,
    )


def set_default_bounds(block: Any, about: BlockContents, value_of: Callable[[Any], Any]) -> None:
    """Bound every variable on each side that has no stated bound, and suggest big Ms.

    `value_of` evaluates an expression at the block's starting point.
    """
    earlier = {id(variable): (low, high) for variable, low, high in about.default_bounds}
    about.default_bounds = []

    def bound(variable: Any, low: float, high: float) -> None:
        defaults = earlier.get(id(variable), (None, None))
        if not variable.fixed:
            defaults = _bound_open_sides(variable, defaults, low, high)
        about.default_bounds.append((variable, *defaults))

    reach = REACH * _spread(block, about)
    ranges = _ranges_of_quantities(about, reach)
    for name in about.magnitudes:
        bound(block.component(name), *ranges[name])
    for choice in about.choices:
        for name, variable in choice.holder.variables.items():
            size = reach * max(choice.typical[name], abs(variable.value))
            bound(variable, -size, math.ceil(size))
        if len(about.choices) > 1:
            _suggest_big_ms(choice, ranges, reach, value_of)


def _bound_open_sides(variable: Any, earlier: _Defaults, low: float, high: float) -> _Defaults:
    """Set these bounds where the variable has no stated ones. Returns those that were set."""
    stated_low, stated_high = stated_bounds(variable, earlier)
    is_open_below, is_open_above = stated_low == -math.inf, stated_high == math.inf
    if is_open_below:
        variable.setlb(low)
    if is_open_above:
        variable.setub(high)
    return low if is_open_below else None, high if is_open_above else None


def _ranges_of_quantities(about: BlockContents, reach: float) -> dict[str, tuple[float, float]]:
    """Each quantity's own range if it has one, or else up to `reach` times its usual size."""
    structure = model_of(about.instance)[0]
    ranges = dict.fromkeys(SHARES, (0.0, 1.0))
    ranges |= {own.name: (own.low, own.high) for own in structure.formulation.own.decisions}
    money = max(size for name, size in about.magnitudes.items() if "money" in UNITS.get(name, ""))
    for name, size in about.magnitudes.items():
        if name in SIGNED:
            ranges.setdefault(name, (-reach * money, reach * money))
        else:  # What is written off may lie slightly below zero.
            least = -FEASIBLE * size if name == structure.written_off else 0.0
            ranges.setdefault(name, (least, reach * size))
    return ranges


def resting_on_bounds(about: BlockContents) -> list[str]:
    """The variables that a default bound may have held back."""
    ranged = {*SHARES, *model_of(about.instance)[0].formulation.own.decided}
    return [
        variable.name
        for variable, _, high in about.default_bounds
        if high and high == variable.ub and variable.local_name not in ranged
        if abs(variable.value or 0) > high / 2
    ]


def _spread(block: Any, about: BlockContents) -> float:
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
    """Give the case's disjunct a `BigM` suffix.

    A case that is not chosen can rest at its start, so only that point needs room. Interval
    arithmetic over all its points would give Ms of 1e20.
    """
    holder = choice.holder
    if holder.component("BigM") is None:
        holder.BigM = pyo.Suffix(direction=pyo.Suffix.LOCAL)
    for (name, _), link in holder.links.items():
        holder.BigM[link] = 2.0 * (ranges[name][1] - ranges[name][0])
    for row, size in zip(holder.constraints.values(), choice.row_sizes, strict=True):
        usual = float(value_of(size))
        holder.BigM[row] = reach * (usual if 0 < usual < math.inf else 1)
