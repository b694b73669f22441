"""Frees the fixed cycles of a supplier's items again, so that one solve can move them together.

Each item gets one more variable, the factor by which its cycle is stretched. A chain of shared
rows holds the factors of one supplier equal.
"""

from __future__ import annotations

from functools import lru_cache

import casadi
import numpy as np

from invopt.engines.program import Lanes, Program
from invopt.numerics import Array
from invopt.solving.compilation import CompiledCase
from invopt.solving.starts import Layout

MOST_STRETCH = 100


@lru_cache(maxsize=256)
def _stretched_program(case: CompiledCase) -> tuple[Program, Array]:
    """With a last input for the item's part of the deliveries' cost. Also, the rows that vary."""
    program = case.program
    factor, deliveries = casadi.SX.sym("factor"), casadi.SX.sym("deliveries")
    cycle = program.inputs[case.input_names.index("cycle_length")]
    goal, rows = casadi.substitute([program.goal, program.rows], [cycle], [factor * cycle])
    stretched = Program(
        casadi.vertcat(program.x, factor),
        casadi.vertcat(program.inputs, deliveries),
        goal + deliveries / factor,
        casadi.densify(casadi.vertcat(rows, factor, -factor)),
        np.append(program.is_equality, [False, False]),
    )
    varies = np.isin(np.arange(program.row_count), stretched.jacobian_pattern[0])
    return stretched, np.append(varies & (case.row_kinds != "usage"), [False, False])


def stretched(case: CompiledCase, layout: Layout, deliveries: Array) -> Lanes:
    """The lanes with their factor as a last variable, and the chain's terms as two last rows."""
    (program, is_live), lanes = _stretched_program(case), layout.lanes

    def with_column(table: Array, column: Array | float) -> Array:
        return np.column_stack([table, np.broadcast_to(column, len(lanes))])

    return Lanes(
        program,
        with_column(lanes.inputs, deliveries),
        with_column(lanes.x, 1),
        with_column(layout.own_lower, 1 / MOST_STRETCH),
        with_column(layout.own_upper, MOST_STRETCH),
        with_column(lanes.typical, 1),
        lanes.size,
        np.zeros((len(lanes), program.row_count)),
        np.broadcast_to(is_live, (len(lanes), program.row_count)),
    )
