"""Seven proofs beside SCIP, and a table of groceries with and without proofs."""

from common import best_of, report, timed, warm_up

# isort: split
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pyscipopt

import invopt
from invopt.cycles.nlp.trials import prepare
from invopt.cycles.proofs.claims import Claim
from invopt.cycles.proofs.proving import prove
from invopt.cycles.solve import search_all
from invopt.files.examples import example_path
from invopt.modelling.assembly import assemble, goal

EXAMPLES = (
    "yoghurt", "cold_room", "fill_rate", "trade_credit", "delayed_decay", "two_warehouse",
    "production_shortages",
)  # fmt: skip
LIMIT = 10


def ours(item):
    """The seconds for the proof alone, with all that it compiles, and the claim."""
    _, (search,) = timed(search_all, prepare([item]))
    start = time.perf_counter()
    prove([claim := Claim(search)])
    return time.perf_counter() - start, claim


def write_case(claim, case, path):
    """The same Pyomo model, at the same quadrature and over the same range."""
    item, block = claim.search.item, pyo.ConcreteModel()
    block.numbers = pyo.Param(pyo.Any, mutable=True, within=pyo.Any)

    def number(name):
        block.numbers[name] = item.numbers.get(name, 1.0)
        return block.numbers[name]

    model = assemble(block, item.structure, case, claim.level, number)
    block.goal = pyo.Objective(expr=goal(model)[0])
    # Without a shortest cycle, SCIP would have to bound a division by zero.
    block.range = pyo.Constraint(expr=(claim.cycle / 1000, model.cycle.length, claim.longest))
    for name, variable in block.variables.items():
        if name.startswith("until_"):
            variable.setub(claim.longest)
    block.write(str(path))


def by_scip(claim):
    """Its seconds, without writing the files, and whether it closed. It is given our optimum."""
    spent = 0
    with tempfile.TemporaryDirectory() as folder:
        for case in claim.search.possible_cases():
            write_case(claim, case, path := Path(folder, "case.nl"))
            scip, start = pyscipopt.Model(), time.perf_counter()
            scip.hideOutput()
            scip.readProblem(str(path))
            scip.setParams({"limits/time": max(LIMIT - spent, 0), "limits/gap": 1e-6})
            scip.setObjlimit(claim.bar + 2 * claim.gap)
            scip.optimize()
            spent += time.perf_counter() - start
            if scip.getStatus() == "timelimit":
                return spent, False
    return spent, True


warm_up()
for name in EXAMPLES:
    item = invopt.load(example_path(name))
    seconds, claim = min((ours(item) for _ in range(3)), key=lambda each: each[0])
    report(f"{name}: {claim.as_dict()['status']}, over {claim.longest / claim.cycle:.3g}×", seconds)
    slow, is_closed = by_scip(claim)
    report(f"  times as fast as SCIP ({'closed' if is_closed else 'open'})", slow / seconds, 5)

groceries = pd.concat([pd.read_csv(example_path("groceries.csv"))] * 5, ignore_index=True)
groceries["demand_rate"] *= 1.5 ** np.random.default_rng(0).uniform(-1, 1, len(groceries))
plain, _ = best_of(3, invopt.solve_table, groceries)
seconds, table = timed(invopt.solve_table, groceries, prove=True)
report("1,000 groceries that are proved", int((table["proof_status"] == "proved").sum()), 1000)
report(f"  {seconds:.1f} s, against solving them", seconds / plain, 50, at_most=True)
