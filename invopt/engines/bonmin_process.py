"""Runs Bonmin on the request.json in a folder, and writes answer.json beside it.

This is a script of its own, which imports only CasADi and so starts quickly. CasADi releases the
interpreter's lock while it solves, so threads can watch the clock and the parent.
"""

import json
import os
import shutil
import signal
import sys
import threading
import time
from pathlib import Path
from typing import Any

_REFUSALS = ("No such BONMIN option", "Invalid options", "type mismatch")


def _end_with_parent(folder: Path) -> None:
    """Clean up and exit once the parent is gone. It never writes, so only then does a read end."""
    os.read(0, 1)
    os.chdir(folder.parent)
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(1)


def _stop_at(moment: float, has_stopped: threading.Event) -> None:
    """Stop Bonmin at its next node, by SIGINT. Its own time limit counts only processor time."""
    while (left := moment - time.time()) > 0:
        time.sleep(min(left, 1))
    has_stopped.set()
    signal.raise_signal(signal.SIGINT)


def _search(request: dict[str, Any], extra: dict[str, Any]) -> dict[str, Any]:
    import casadi

    options = extra | request["settings"]["bonmin"]
    left = min(max(request["stop_at"] - time.time(), 1e-3), 1e9)
    if not isinstance(own_limit := options.get("time_limit", left), str):
        options["time_limit"] = min(own_limit, left)
    problem = casadi.Function.deserialize(request["problem"])
    solver = casadi.nlpsol("host", "bonmin", problem, request["settings"] | {"bonmin": options})
    solution = solver(**request["arguments"])
    status = solver.stats()["return_status"]
    return {"x": solution["x"].nonzeros(), "f": float(solution["f"]), "status": status}


def _answer(request: dict[str, Any]) -> dict[str, Any]:
    """The status, and the best point `x` with its objective `f` if Bonmin returned any."""
    has_stopped = threading.Event()
    threading.Thread(target=_stop_at, args=(request["stop_at"], has_stopped), daemon=True).start()
    answer = {"status": "it failed on a node; tee=True shows its log"}
    # Bonmin gives up when Ipopt fails on a node, as it can once branching has fixed variables.
    for extra in ({}, {"fixed_variable_treatment": "relax_bounds"}):
        try:
            answer = _search(request, extra)
        except RuntimeError as error:
            print(error, file=sys.stderr)
            if any(refusal in str(error) for refusal in _REFUSALS):
                return {"status": "it refused an option; tee=True shows which"}
            if not has_stopped.is_set():
                continue
        break
    # A search that is cut short can take its unfinished nodes for infeasible, and claim a proof.
    return answer | {"status": "LIMIT_EXCEEDED"} if has_stopped.is_set() else answer


if __name__ == "__main__":
    folder = Path(sys.argv[1]).resolve()
    os.chdir(folder)  # Whatever its options say, Bonmin reads bonmin.opt in the working folder.
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Until Bonmin sets its own handler.
    threading.Thread(target=_end_with_parent, args=(folder,), daemon=True).start()
    unfinished = Path("answer.part")
    unfinished.write_text(json.dumps(_answer(json.loads(Path("request.json").read_text()))))
    unfinished.rename("answer.json")
