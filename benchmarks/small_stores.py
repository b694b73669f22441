"""Small stores with a known demand: the whole command, plans against a long MILP run, and proofs.

    python benchmarks/small_stores.py [STORE_FILE]

With a file, only the command is timed, on that store.
"""

from common import best_of, python, report, timed, warm_up

# isort: split
import json
import random
import sys
import tempfile
from pathlib import Path

import numpy as np

import invopt
from invopt.daily.plans.items import ItemGroup
from invopt.daily.plans.milp import program_with_reserve
from invopt.engines.highs import solve_milp
from invopt.problems.portfolio import limits_of

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "generators"))
from coupled_stores import grocery, small_store

SEEDS = range(100, 120)
"""The search's constants were chosen on seeds 0 to 19."""
MILP_SECONDS = 15


def corner_shop():
    """Six items over ten days, from a dairy that comes three times a week and a daily farm."""
    draw = random.Random(0)
    dairy = {"order_cost": 9, "min_order_value": 80, "delivery_days": ["Mon", "Wed", "Fri"]}
    suppliers = {"dairy": dairy | {"lead_time": 1}, "farm": {"order_cost": 4, "lead_time": 1}}
    items = [
        {"supplier": name, "parameters": grocery(draw, 10) | {"start": "2027-05-03"}}
        for name in [*suppliers] * 3
    ]
    return {"formulation": "dated", "suppliers": suppliers, "items": items}


def command(store_file=None):
    item = {"formulation": "dated", "parameters": grocery(random.Random(0), 14) | {"order_cost": 6}}
    with tempfile.TemporaryDirectory() as folder:
        files = Path(folder, "item.json"), Path(folder, "store.json")
        for file, content in zip(files, (item, corner_shop()), strict=True):
            file.write_text(json.dumps(content))
        store_file = store_file or files[1]
        one, six = (
            best_of(3, python, "-m", "invopt", "solve", file)[0] for file in (files[0], store_file)
        )
        store = invopt.load(store_file)
    report("the command for one item: seconds", one)
    report("  for a small store: times as slow", six / one, 4, at_most=True)
    miss = miss_of(store, invopt.solve(store))
    report("  what its plan misses, in percent", miss, 0.5, at_most=True)


def miss_of(store, result):
    """In percent, against the better of two MILP runs: from nothing, and from the plan itself."""
    program, _ = program_with_reserve(ItemGroup(store.items, store.suppliers, limits_of(store)))
    program.serve_in_turn()
    orders = [
        {row["period"]: row["order_quantity"] for row in item.schedule if row["order_quantity"]}
        for item in result.items
    ]
    own = best = program.group.follow(orders).net_cost
    for start in (None, program.start_from(orders)):
        best = min(best, solve_milp(program.milp, {"time_limit": MILP_SECONDS}, start).value)
    return 100 * (own - best) / abs(best)


def coupled():
    stores = list(map(small_store, SEEDS))
    seconds, results = zip(*(timed(invopt.solve, store) for store in stores), strict=True)
    misses = list(map(miss_of, stores, results))
    gaps = [100 * (each.bound - each.objective) / abs(each.objective) for each in results]
    report(f"{len(stores)} stores with coupling limits: median seconds", np.median(seconds))
    report("  the most seconds", max(seconds))
    report("  mean miss, in percent", np.mean(misses), 1, at_most=True)
    report("  worst miss, in percent", max(misses), 2, at_most=True)
    report("  median gap to the bound, in percent", np.median(gaps))


def single_items():
    draw = random.Random(0)
    rows = [grocery(draw, 28) | {"order_cost": draw.choice([2, 6, 15])} for _ in range(100)]
    results = [invopt.solve(invopt.Instance("dated", row)) for row in rows]
    gaps = [100 * (each.proof["bound"] / each.objective - 1) for each in results]
    report("100 single items over 28 days: proved", sum(r.status == "optimal" for r in results))
    report("  the widest gap to the bound, in percent", max(gaps))


if __name__ == "__main__":
    warm_up()
    command(*sys.argv[1:])
    if not sys.argv[1:]:
        single_items()
        coupled()
