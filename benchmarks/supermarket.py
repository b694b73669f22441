"""A supermarket's orders under uncertain demand. Usage: supermarket.py [STORE_FILE]

The store has 200 items from ten suppliers with fees and minimums: those of the file, or else seeded
ones. Release e39a472 cannot solve such a store, so it gets the same items as a table.
"""

from common import report

# isort: split
import json
import os
import random
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import invopt

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "generators"))
from plain_shop import Shop, waits

RELEASE, FOLLOWED = "e39a472", 40
"""The rules of so many items are followed by a separate simulator, for their cost."""


def seeded_store():
    draw, items = random.Random(0), []
    for number in range(200):
        rate = 2 * 25 ** draw.random()
        parameters = {
            "start": "2027-01-04", "periods": 14, "demand_rate": rate, "demand_sd": 1.5 * rate**0.5,
            "demand_distribution": "negative_binomial",
            "demand_pattern": [0.8, 0.8, 0.9, 1.0, 1.3, 1.6, 0.6],
            "shelf_life": draw.randint(2, 9), "order_multiple": draw.choice([1, 1, 4, 6, 12]),
            "unit_cost": 1, "price": draw.uniform(1.4, 2.8), "holding_cost": 0.005,
            "stock": round(rate * draw.uniform(0.5, 2)),
        }  # fmt: skip
        items.append(invopt.Instance("dated", parameters, supplier=f"s{number % 10}"))
    terms = {"order_cost": 20, "min_order_value": 50}
    suppliers = {f"s{k}": terms | {"lead_time": 1 + k % 2} for k in range(10)}
    for name in list(suppliers)[6:]:
        suppliers[name]["delivery_days"] = ["Tue", "Wed", "Fri"]
    return invopt.Portfolio(items, suppliers=suppliers)


def store_of(path, copies=1):
    """With each item so many times, at demands that differ a little."""
    store = invopt.load(path) if path else seeded_store()
    items = [
        item.changed(demand_rate=item.parameters["demand_rate"] * (1 - 0.01 * copy))
        for copy in range(copies)
        for item in store.items
    ]
    return invopt.Portfolio(items, suppliers=store.suppliers)


def as_a_table(path):
    """The processor seconds of an item."""
    frame = pd.DataFrame([dict(item.parameters) for item in store_of(path).items])
    start = time.process_time()
    assert invopt.solve_table(frame, "dated")["status"].isin(["optimal", "feasible"]).all()
    return (time.process_time() - start) / len(frame)


def as_a_store(path, copies, workers):
    """The seconds of an item, and the megabytes that solving adds."""
    store, before = store_of(path, int(copies)), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    start = time.perf_counter()
    invopt.solve(store, workers=int(workers))
    added = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    return (time.perf_counter() - start) / len(store.items), added / 1024


def cost_of_chance(path):
    """The lost margin, the waste and the holding of some items, each by its own rule."""
    total = 0
    for seed, item in enumerate(store_of(path).items[:FOLLOWED]):
        terms, rule = dict(item.parameters), invopt.reorder_rule(item)

        def policy(time, shop, terms=terms, rule=rule):
            lots, life = shop.shelves[0].lots, int(terms["shelf_life"])
            for wait in map(int, waits(terms, time)):
                shelf = lots[max(time - life + 1, 0) : time + 1][::-1].T.tolist()
                states = zip(shelf, lots[time + 1 : time + wait].T.tolist(), strict=True)
                yield wait, [np.array([rule.order(*state, time % 7 + 1) for state in states])]

        terms["lead_time"], terms["shelf_life"] = int(terms["lead_time"]), int(terms["shelf_life"])
        sums = Shop([terms], {}, 14 + 7 * 40, 10).run(policy, 0, 14, seed, is_flat=True)
        margin = terms["price"] - terms["unit_cost"]
        total += (margin * (sums["sold"] + sums["lost"]) - sums["profit"]).mean()
    return total


def measured(function, *arguments, packages=None):
    """In a process of its own, by this checkout or by the release in `packages`."""
    environment = os.environ | ({"PYTHONPATH": str(packages)} if packages else {})
    command = [sys.executable, __file__, "--call", function.__name__, *map(str, arguments)]
    return json.loads(subprocess.check_output(command, env=environment))


def main(path=""):
    from released import unpack

    with tempfile.TemporaryDirectory() as name:
        unpack(RELEASE, folder := Path(name))
        before, cost = (
            measured(each, path, packages=folder) for each in (as_a_table, cost_of_chance)
        )
    report(f"{RELEASE}, as a table: milliseconds an item", 1000 * before)
    (few, few_bytes), (many, many_bytes) = (measured(as_a_store, path, n, 1) for n in (1, 15))
    report(
        f"200 items ({200 * few:.1f} s): time an item, against that",
        few / before,
        0.1,
        at_most=True,
    )
    report(f"3,000 items ({3000 * many:.0f} s): the same", many / before, 0.1, at_most=True)
    report(
        f"  memory ({many_bytes:.0f} MB), against 200 items",
        many_bytes / few_bytes,
        15,
        at_most=True,
    )
    report("  two workers, times as fast as one", many / measured(as_a_store, path, 15, 2)[0])
    more = 100 * (measured(cost_of_chance, path) / cost - 1)
    report(f"lost margin, waste and holding: percent above {RELEASE}", more, 1, at_most=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--call"]:
        print(json.dumps(globals()[sys.argv[2]](*sys.argv[3:])))
    else:
        main(*sys.argv[1:])
