"""Bonmin, as CasADi ships it, for a host's integer variables."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

import casadi
import numpy as np
from pyomo.common.tee import capture_output

from invopt.modelling.scales import Array
from invopt.solving.program import Lanes

_OPTIONS = {
    "algorithm": "B-BB",  # Its other algorithms take the model to be convex.
    "variable_selection": "osi-simple",  # With some other rules, Cbc has crashed the process.
    "cutoff_decr": 1e-8,
    "nlp_failure_behavior": "fathom",
    "bound_relax_factor": 0.0,
    "mumps_permuting_scaling": 0,  # That code crashes on a matrix that is not finite.
    "sb": "yes",
    "option_file_name": "",
}


def choose_integers(
    lanes: Lanes, is_integer: Array, options: Mapping[str, Any], *, tee: bool
) -> tuple[Array | None, str]:
    """The best point that Bonmin finds for the one lane, or None; and its status."""
    program, inputs = lanes.program, lanes.inputs[0]
    scales = np.where(is_integer, 1, lanes.scales[0])
    _, rows = program.values(lanes.x, lanes.inputs)
    gradient, jacobian = program.slopes(lanes.x, lanes.inputs)
    live = np.flatnonzero(lanes.live[0])
    row_scales = program.row_scales(rows, jacobian, scales[None])[0, live]
    stake = max(float(np.nan_to_num(np.abs(gradient[0] * scales)).max()), lanes.size[0])

    y = casadi.SX.sym("y", program.variable_count)
    whole = casadi.Function("host", [program.x, program.inputs], [program.goal, program.rows])
    goal, constraints = whole(y * scales, inputs)
    problem = {
        "x": y,
        "f": goal / stake,
        "g": casadi.densify(constraints[live.tolist(), 0] / row_scales),
    }
    settings = {
        "discrete": is_integer.tolist(),
        "print_time": False,
        "show_eval_warnings": False,
        "calc_lam_p": False,
        "bonmin": {**_OPTIONS, **options},
    }
    # Bonmin prints even at log level 0.
    with nullcontext() if tee else capture_output(capture_fd=True):
        solver = casadi.nlpsol("host", "bonmin", problem, settings)
        try:
            found = solver(
                x0=lanes.x[0] / scales,
                lbx=lanes.lower[0] / scales,
                ubx=lanes.upper[0] / scales,
                lbg=np.where(program.is_equality[live], 0, -np.inf),
                ubg=0,
            )
        except RuntimeError:
            return None, "MINLP_ERROR"
    status = solver.stats()["return_status"]
    return (np.array(found["x"]).ravel() * scales if status == "SUCCESS" else None), status
