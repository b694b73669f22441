"""The exact policy of a linear block, at the value that its host has chosen."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pyomo.environ as pyo

from invopt.embedding.linear.curve_points import FIGURES, VariedItem, allowed_errors, point_of
from invopt.embedding.linear.curves import PiecewiseLinear
from invopt.embedding.linear.host_quantity import HostRange, host_range_of
from invopt.errors import InputError, SolveError
from invopt.numerics import FEASIBLE, NOISE
from invopt.problems.result import Result

_WHOLE = 2e-5
"""MILP solvers take a binary this close to 0 or 1 for whole: Gurobi's default is 1e-5."""


@dataclass(frozen=True)
class BlockCurve:
    """What a linear block knows about itself."""

    item: VariedItem
    host_range: HostRange
    curve: PiecewiseLinear
    tolerance: float

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """It holds no part of the model, so clones share it."""
        return self

    def result(self, block: Any) -> Result:
        """Solve the item at the host's value, and warn where the block may have misled it."""
        value = self._chosen_value(block)
        (result,) = self.item.results([value], checked=True)
        if result.status != "optimal":
            raise SolveError(result)
        result.warnings += [
            *self._tolerance_warnings(block, result),
            *self._range_warnings(block, value),
        ]
        return result

    def _chosen_value(self, block: Any) -> float:
        """The host's value without its solver's noise. Raises if the block is not solved."""
        name = self.item.name
        _refuse_if_switched_off(block)
        value = pyo.value(block.quantity, exception=False)
        if value is None or any(
            each.value is None for each in block.component_data_objects(pyo.Var)
        ):
            raise InputError(f"{block.name} has no solution yet. Solve its model first.")
        position = block.position.value
        slack = _WHOLE * abs(value) + FEASIBLE * self.host_range.size
        if abs(value - position) > slack:
            raise InputError(
                f"{block.name} was solved for a {name} of {position:.6g}, but the host's quantity "
                f"is now {value:.6g}. Solve the model again."
            )
        entered = [each.value for each in block.entered.values()]
        piece = self.curve.pieces[sum(map(round, entered))]
        # Solvers end a hair outside a piece, which may be beyond a jump or infeasible.
        inside = float(min(max(value, piece.start), piece.end))
        is_whole = all(abs(each - round(each)) <= _WHOLE for each in entered)
        if not is_whole or abs(inside - value) > _WHOLE * self.host_range.size:
            raise InputError(
                f"{block.name}: its variables pick no point of its curve. "
                "Solve the model with its binary variables kept whole."
            )
        nearest = self.host_range.nearest(inside)
        is_noise = abs(nearest - inside) <= slack and piece.start <= nearest <= piece.end
        return nearest if is_noise else inside

    def _tolerance_warnings(self, block: Any, result: Result) -> Iterator[str]:
        """For the first of the block's figures that is too far from the exact one."""
        point = point_of(result)
        allowed = allowed_errors(np.array(point.figures), np.array(point.turnover), self.tolerance)
        for name, exact, error in zip(FIGURES, point.figures, allowed, strict=True):
            if (variable := block.component(name)) is not None:
                noise = FEASIBLE * max(map(abs, variable.bounds))
                if abs(variable.value - exact) > max(error, noise, NOISE):
                    yield (
                        f"The block's {name} is {variable.value:.6g} and the exact one "
                        f"{exact:.6g}, which misses the tolerance of {self.tolerance:g}. "
                        "Build the block again, with narrower bounds or a smaller tolerance."
                    )
                    return

    def _range_warnings(self, block: Any, value: float) -> Iterator[str]:
        """Where the curve, and not the host, may have stopped the quantity."""
        name, made_for = self.item.name, self.host_range
        for gap in self.curve.gaps:
            if gap.reason == "near zero" and 0 < abs(value) <= (gap.high - gap.low) * (1 + _WHOLE):
                yield (
                    f"The curve leaves out any {name} between 0 and {value:.6g}. "
                    "If those matter, give the host's quantity a smaller upper bound."
                )
        try:
            now = host_range_of(name, block.quantity)
            margin = NOISE * made_for.size
            has_grown = now.low < made_for.low - margin or now.high > made_for.high + margin
        except InputError:
            has_grown = True
        if has_grown:
            yield (
                f"The curve holds {name} from {made_for.low:g} to {made_for.high:g}, but the "
                "host's bounds have been widened since. Build the block again."
            )


def _refuse_if_switched_off(block: Any) -> None:
    """Raise if the block lies in a disjunct that was not chosen."""
    outer = block
    while outer is not None:
        # A transformed disjunct has the type of a block, so only its indicator tells it from one.
        if hasattr(outer, "binary_indicator_var"):
            chosen = outer.binary_indicator_var.value
            if chosen is not None and round(chosen) == 0:
                raise InputError(
                    f"{block.name} has no solution, because {outer.name} was not chosen. "
                    "Ask only for the blocks of chosen disjuncts."
                )
        outer = outer.parent_block()
