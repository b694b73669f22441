"""Bonmin, as CasADi ships it, for a host's integer variables."""

from __future__ import annotations

import json
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import casadi
import numpy as np

from invopt.engines.program import Lanes
from invopt.numerics import Array

_OPTIONS = {
    "algorithm": "B-BB",  # Its other algorithms take the model to be convex.
    "variable_selection": "osi-simple",  # With some other rules, Cbc crashes.
    "max_iter": 200,
    "cutoff_decr": 1e-8,
    "nlp_failure_behavior": "fathom",
    "bound_relax_factor": 0.0,
    "mumps_permuting_scaling": 0,  # That code crashes on a matrix that is not finite.
    "sb": "yes",
    "option_file_name": "",
}


def choose_integers(
    lanes: Lanes, is_integer: Array, options: Mapping[str, Any], seconds: float, *, tee: bool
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
    scaled = [goal / stake, casadi.densify(constraints[live.tolist(), 0] / row_scales)]
    problem = casadi.Function("host", [y, casadi.SX(0, 1)], scaled, ["x", "p"], ["f", "g"])
    request = {
        "problem": problem.serialize(),
        "settings": {
            "discrete": is_integer.tolist(),
            "calc_lam_p": False,
            "bonmin": {**_OPTIONS, **options},
        },
        "arguments": {
            "x0": (lanes.x[0] / scales).tolist(),
            "lbx": (lanes.lower[0] / scales).tolist(),
            "ubx": (lanes.upper[0] / scales).tolist(),
            "lbg": np.where(program.is_equality[live], 0, -np.inf).tolist(),
            "ubg": 0,
        },
    }
    answer = _in_own_process(request, seconds, tee)
    is_solved = answer["status"] == "SUCCESS"
    return np.array(answer["x"]) * scales if is_solved else None, answer["status"]


def _in_own_process(request: Mapping[str, Any], seconds: float, tee: bool) -> dict[str, Any]:
    """Bonmin prints even at log level 0, and when it fails it can take its process with it."""
    script = Path(__file__).with_name("bonmin_process.py")
    output = None if tee else subprocess.DEVNULL
    with TemporaryDirectory() as folder:
        exchange = Path(folder, "bonmin.json")
        exchange.write_text(json.dumps(request))
        try:
            command = [sys.executable, "-P", str(script), str(exchange)]
            subprocess.run(command, stdout=output, stderr=output, timeout=seconds, check=True)
        except subprocess.SubprocessError:
            return {"status": "it ended without an answer; tee=True shows its log"}
        return dict(json.loads(exchange.read_text()))
