"""Runs Bonmin on the request in a file, and writes the answer over it.

This is a script of its own, which imports only CasADi and so starts quickly.
"""

import json
import sys
from pathlib import Path

import casadi

if __name__ == "__main__":
    exchange = Path(sys.argv[1])
    request = json.loads(exchange.read_text())
    problem = casadi.Function.deserialize(request["problem"])
    solver = casadi.nlpsol("host", "bonmin", problem, request["settings"])
    x = solver(**request["arguments"])["x"].nonzeros()
    exchange.write_text(json.dumps({"x": x, "status": solver.stats()["return_status"]}))
