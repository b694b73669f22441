"""An item's best cost or profit as a mixed-integer linear block.

It is the incremental (delta) formulation of a piecewise-linear function (Markowitz and Manne,
1957), with jumps. Piece k runs from the point A_k to B_k, each a position with its figures. The
binary z_k, `entered`, says that the piece is reached, and δ_k, `filled`, what share of it is used:

    (position, figures) = A_0 + Σ_k δ_k·(B_k − A_k) + Σ_{k ≥ 1} z_k·(A_k − B_{k−1})

    1 ≥ δ_0 ≥ z_1 ≥ δ_1 ≥ z_2 ≥ … ≥ 0

A piece that is a single point has no δ. The LP relaxation is the convex hull of the curve, and a
branch on any z splits the range in two.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pyomo.environ as pyo

from invopt.embedding.dated import refuse_uncertain
from invopt.embedding.linear.curve_points import FIGURES, VariedItem
from invopt.embedding.linear.curves import LinePiece, curve_of
from invopt.embedding.linear.host_quantity import host_range_of
from invopt.embedding.linear.results import BlockCurve
from invopt.errors import InputError, shown
from invopt.numerics import CHECKED
from invopt.problems.instance import Instance, is_number, model_of
from invopt.problems.validation import accepted, unknown_name

_LEAST_ROW_SIZE = 100.0


def linear_block(instance: Instance, tolerance: float = 1e-3, **parameters: Any) -> Any:
    """A block for any MILP solver, with the item's optimum as a function of one host quantity.

    Its variables are `cost_rate`, `profit_rate`, `objective`, and over a horizon `cost`. Its `gaps`
    list the values that it rules out, such as those at which the item is infeasible.

    Args:
        instance: The item, with its own constraints.
        tolerance: The most by which each variable may differ from the true optimum, as a share
            of that. A figure below 1 % of the item's cost or revenue is measured against that 1 %.
        **parameters: In place of the instance's parameters, limits or data. One is a bounded
            variable or linear expression of the host; any others are plain values.

    Raises:
        InputError: Also if the item has no optimum somewhere within the bounds.
    """
    if not isinstance(instance, Instance):
        raise InputError(f"cannot embed a {type(instance).__name__}. Give one Instance.")
    refuse_uncertain(instance, parameters)
    if not is_number(tolerance) or not CHECKED <= tolerance < 1:
        raise InputError(
            f"tolerance: {shown(tolerance)} is not a share from {CHECKED:g} to below 1. "
            "Write 0.1 % as 0.001."
        )
    parameters = {name: _plain_if_constant(name, value) for name, value in parameters.items()}
    name = _varied_name(instance, parameters)
    quantity = parameters.pop(name)
    item, host_range = VariedItem.of(instance, name, parameters), host_range_of(name, quantity)
    curve = curve_of(item, host_range, float(tolerance))

    block = pyo.Block(concrete=True)
    block._invopt_curve = BlockCurve(item, host_range, curve, float(tolerance))
    block.gaps = curve.gaps
    block.quantity = pyo.Expression(expr=quantity)
    _add_increments(block, curve.pieces)
    _add_figures(block, curve.pieces, [f for f in FIGURES if f != "cost" or item.has_horizon])
    if hasattr(quantity, "is_fixed"):
        block.link = pyo.Constraint(
            expr=_row_scale(block.position) * (block.position - block.quantity) == 0
        )
    return block


def _plain_if_constant(name: str, value: Any) -> Any:
    """A keyword's value as a plain one, unless it depends on the host's variables."""
    if not hasattr(value, "is_indexed"):
        return value
    if value.is_indexed():
        raise InputError(f"{name}: {value.name} is indexed. Give one of its members.")
    if not (hasattr(value, "is_numeric_type") and value.is_numeric_type()):
        raise InputError(
            f"{name}: {value} is not a number. Give a variable or a linear expression."
        )
    if value.is_constant():
        return pyo.value(value)
    if not value.is_potentially_variable():
        raise InputError(
            f"{name}: {value} can change, but the curve is made only once. "
            "Give its pyo.value(), or a variable with bounds."
        )
    return value


def _varied_name(instance: Instance, parameters: Mapping[str, Any]) -> str:
    """The one keyword that the curve follows."""
    formulation = model_of(instance)[0].formulation
    declared = accepted(formulation)
    for name in parameters:
        if name not in declared and name not in instance.data:
            raise InputError(unknown_name(formulation, name))
    names = [name for name, value in parameters.items() if hasattr(value, "is_fixed")]
    if len(names) > 1:
        raise InputError(
            f"{' and '.join(names)}: a linear block follows only one of the host's quantities. "
            "Give numbers for the others, or use invopt.block."
        )
    # A sum over no shops is the plain number 0, and its block must still be built.
    numbers = [name for name, value in parameters.items() if is_number(value)]
    names = names or sorted(numbers, key=lambda name: name != "demand_rate")
    if not names:
        raise InputError(
            "linear_block: no keyword is a quantity of the host. Give one, as in demand_rate=flow."
        )
    name = names[0]
    kind = "number" if name in instance.data else declared[name].kind
    is_count = kind == "count" and host_range_of(name, parameters[name]).listed is not None
    if kind not in ("number", "times") and not is_count:
        mend = "an integer variable" if kind == "count" else "a value"
        raise InputError(
            f"{name} shapes the model, so the host cannot vary it freely. Give {mend}."
        )
    return name


def _add_increments(block: Any, pieces: tuple[LinePiece, ...]) -> None:
    """z and δ, with the rows that let a piece be entered only once the one before it is filled."""
    lines = [place for place, piece in enumerate(pieces) if piece.start < piece.end]
    block.entered = pyo.Var(range(1, len(pieces)), within=pyo.Binary)
    block.filled = pyo.Var(lines, bounds=(0, 1))
    block.fills_once_entered = pyo.Constraint(pyo.Any)
    block.enters_once_filled = pyo.Constraint(pyo.Any)
    for place, entered in block.entered.items():
        if place in block.filled:
            block.fills_once_entered[place] = block.filled[place] <= entered
        if place - 1 in block.filled:
            block.enters_once_filled[place] = entered <= block.filled[place - 1]
        elif place > 1:
            block.enters_once_filled[place] = entered <= block.entered[place - 1]


def _add_figures(block: Any, pieces: tuple[LinePiece, ...], figures: list[str]) -> None:
    """A variable for the position and for each figure, equal to the sum of its increments."""
    block.on_curve = pyo.Constraint(pyo.Any)
    ends = {"position": [(piece.start, piece.end) for piece in pieces]}
    for column, name in enumerate(figures):
        ends[name] = [(float(p.at_start[column]), float(p.at_end[column])) for p in pieces]
    for name, pairs in ends.items():
        variable = pyo.Var(bounds=(min(map(min, pairs)), max(map(max, pairs))))
        block.add_component(name, variable)
        steps = [(pairs[k][1] - pairs[k][0], filled) for k, filled in block.filled.items()]
        steps += [(pairs[k][0] - pairs[k - 1][1], entered) for k, entered in block.entered.items()]
        height = pairs[0][0] + sum(rise * step for rise, step in steps if rise)
        block.on_curve[name] = _row_scale(variable) * (variable - height) == 0


def _row_scale(variable: Any) -> float:
    """The factor for this variable's equation: solvers' tolerances are absolute."""
    size = max(map(abs, variable.bounds))
    return max(1.0, _LEAST_ROW_SIZE / size) if size else 1.0
