"""solve_table on one core, against hand-written loops. Usage: tables.py [ITEMS]"""

import sys
from functools import partial

from common import best_of, catalogue, report, timed, warm_up

# isort: split
import numpy as np
from baselines import casadi_loop, nested_profit, reduced_profit, scipy_loop

import invopt

count = int(sys.argv[1]) if len(sys.argv) > 1 else 10_000
warm_up()
items = catalogue("delayed_decay", count)
ours, solved = best_of(3, invopt.solve_table, items)
assert (solved["status"] == "optimal").all()
report("delayed_decay: ms per item", 1e3 * ours / count)
for name, loop, target in (
    ("CasADi and Ipopt", casadi_loop, 4),
    ("SciPy quad and SLSQP", partial(scipy_loop, profit=nested_profit), 40),
    ("SciPy, with the integrals reduced by hand", partial(scipy_loop, profit=reduced_profit), None),
):
    theirs, objectives = timed(loop, items)
    report(f"{name}: ms per item", 1e3 * theirs / count)
    report("  times as slow as invopt", theirs / ours, target)
    apart = np.abs(solved["objective"] / objectives - 1).max()
    report("  largest relative difference in the objective", apart, 1e-6, at_most=True)

as_general, solved = best_of(3, invopt.solve_table, items.assign(formulation="general"))
report("the same items as general: times as slow", as_general / ours, 1.5, at_most=True)

for name in ("trade_credit", "production", "two_warehouse", "variable_cycle"):
    seconds, solved = timed(invopt.solve_table, catalogue(name, count))
    counts = ", ".join(f"{n} {status}" for status, n in solved["status"].value_counts().items())
    report(f"{name} ({counts}): ms per item", 1e3 * seconds / count)

formulas = {
    "demand": "(demand_rate - price_slope * price) * exp(demand_growth * time)",
    "decay": "decay_rate",
    "holding": "holding_cost",
    "patience": "backlog_fraction * exp(-impatience * wait)",
}
general = items.assign(formulation="general", backlog_fraction=items.get("backlog_fraction", 1))
built_in, expected = best_of(3, invopt.solve_table, general)
typed, solved = best_of(3, invopt.solve_table, general, laws=formulas)
report(
    "the same items with each law as a formula: times as slow", typed / built_in, 2, at_most=True
)
apart = np.abs(solved["objective"] / expected["objective"] - 1).max()
report("  largest relative difference in the objective", apart, 1e-6, at_most=True)
