"""Mixed-integer nonlinear programs, by Bonmin (Bonami et al., 2008) as CasADi ships it.

Its algorithm B-BB is branch and bound with Ipopt at each node. A node's value is only a local
optimum, so on a program that is not convex this is a heuristic.
"""

from __future__ import annotations

import json
import subprocess
import sys
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import casadi
import numpy as np

from invopt.engines.interrupts import safe_point
from invopt.engines.options import solver_value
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
_LIMIT = "LIMIT_EXCEEDED"
_NO_POINT = 1e49
"""Without a feasible point, Cbc reports an objective of 1e50 or more."""
_SHARE_TO_STOP, _MOST_TO_STOP = 0.15, 2.0
"""The share of the time, and the most seconds, that Bonmin gets to stop and write its answer."""


def choose_integers(
    lanes: Lanes, is_integer: Array, options: Mapping[str, Any], seconds: float, *, tee: bool
) -> tuple[Array | None, str]:
    """The best point that Bonmin finds for the one lane, or None; and its status.

    It returns within `seconds` of wall time. At that or any other limit, the status is
    "LIMIT_EXCEEDED", and the point is the best feasible one so far.
    """
    deadline = time.monotonic() + seconds
    options = {name: solver_value(name, value) for name, value in options.items()}
    scales = np.where(is_integer, 1, lanes.scales[0])
    is_equality = lanes.program.is_equality[lanes.live[0]]
    request = {
        "problem": _scaled_problem(lanes, scales).serialize(),
        "settings": {
            "discrete": is_integer.tolist(),
            "calc_lam_p": False,
            "bonmin": {**_OPTIONS, **options},
        },
        "arguments": {
            "x0": (lanes.x[0] / scales).tolist(),
            "lbx": (lanes.lower[0] / scales).tolist(),
            "ubx": (lanes.upper[0] / scales).tolist(),
            "lbg": np.where(is_equality, 0, -np.inf).tolist(),
            "ubg": 0,
        },
    }
    answer = _in_own_process(request, deadline, tee)
    has_point = answer["status"] in ("SUCCESS", _LIMIT) and answer.get("f", np.inf) < _NO_POINT
    return np.array(answer["x"]) * scales if has_point else None, answer["status"]


def _scaled_problem(lanes: Lanes, scales: Array) -> Any:
    """The lane's goal and live rows, scaled, as a CasADi function of the variables x / scales."""
    program, live = lanes.program, np.flatnonzero(lanes.live[0])
    _, rows = program.values(lanes.x, lanes.inputs)
    gradient, jacobian = program.slopes(lanes.x, lanes.inputs)
    row_scales = program.row_scales(rows, jacobian, scales[None])[0, live]
    goal_scale = max(float(np.nan_to_num(np.abs(gradient[0] * scales)).max()), lanes.size[0])

    y = casadi.SX.sym("y", program.variable_count)
    unscaled = casadi.Function("host", [program.x, program.inputs], [program.goal, program.rows])
    goal, constraints = unscaled(y * scales, lanes.inputs[0])
    scaled = [goal / goal_scale, casadi.densify(constraints[live.tolist(), 0] / row_scales)]
    return casadi.Function("host", [y, casadi.SX(0, 1)], scaled, ["x", "p"], ["f", "g"])


def _in_own_process(request: Mapping[str, Any], deadline: float, tee: bool) -> dict[str, Any]:
    """Run `bonmin_process.py` on the request, and return its answer.

    Bonmin prints even at log level 0, and when it fails it can take its process with it.
    """
    script = Path(__file__).with_name("bonmin_process.py")
    output = None if tee else subprocess.DEVNULL
    left = deadline - time.monotonic()
    stop_at = time.time() + left - min(_SHARE_TO_STOP * left, _MOST_TO_STOP)
    with TemporaryDirectory() as folder:
        Path(folder, "request.json").write_text(json.dumps({**request, "stop_at": stop_at}))
        with subprocess.Popen(
            [sys.executable, "-P", str(script), folder],
            stdin=subprocess.PIPE,  # It closes when this process ends, however that happens.
            stdout=output,
            stderr=output,
            # Bonmin would take the terminal's Ctrl-C for a limit.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        ) as process:
            try:
                while process.poll() is None and (left := deadline - time.monotonic()) > 0:
                    safe_point()
                    with suppress(subprocess.TimeoutExpired):
                        process.wait(min(left, 0.05))  # On Windows, Ctrl-C does not end a wait.
            finally:
                process.kill()
        if (answer := Path(folder, "answer.json")).exists():
            return dict(json.loads(answer.read_text()))
    return {"status": _LIMIT if left <= 0 else "it ended without an answer; tee=True shows its log"}
