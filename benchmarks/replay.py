"""The replay's orders: their cost on steady demand, and how near they are to those of `solve`."""

from common import report

# isort: split
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import invopt

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "generators"))
from mornings import order_of_solve

RELEASE = "e39a472"
"""Its replay takes demand as steady, so nothing is lost here by following it."""
WEEK = np.array([0.8, 0.8, 0.9, 1.0, 1.3, 1.6, 0.6])


def steady_sales(rate, weeks, seed):
    """Even seeds give Poisson sales, and odd ones scatter more."""
    draw, means = np.random.default_rng(seed), rate * np.tile(WEEK, weeks)
    sold = draw.poisson(means * draw.gamma(16, 1 / 16, len(means)) if seed % 2 else means)
    return pd.DataFrame({"date": pd.date_range("2027-01-04", periods=len(sold)), "quantity": sold})


def steady_costs():
    """The lost margin and the waste of the second year, for goods of one day and of three."""
    costs = []
    for life in (1, 3):
        item, cost = {"shelf_life": life, "lead_time": 1, "unit_cost": 0.5, "price": 1}, 0
        for seed, rate in enumerate(np.repeat([3, 8, 25, 80], 2)):
            days = invopt.replay(item, steady_sales(rate, 104, seed))[-364:]
            cost += 0.5 * (days["lost"] + days["spoiled"]).sum()
        costs.append(cost)
    return costs


def distances(life, folder):
    """By how much the two orders differ on 21 mornings, in days of sales."""
    terms = {"shelf_life": life, "lead_time": 1, "unit_cost": 2, "price": 5, "holding_cost": 0.05}
    sales = steady_sales(25, 12, 1)
    days = invopt.replay(terms, sales)
    differences = [
        days["order_quantity"][today + 1] - order_of_solve(terms, sales, days, today, folder)
        for today in range(60, 81)
    ]
    return np.array(differences) / 25


def main():
    from released import unpack

    with tempfile.TemporaryDirectory() as name:
        unpack(RELEASE, folder := Path(name))
        command, environment = [sys.executable, __file__, "--costs"], {"PYTHONPATH": name}
        before = json.loads(subprocess.check_output(command, env=os.environ | environment))
        for life, old, new in zip((1, 3), before, steady_costs(), strict=True):
            more = 100 * (new / old - 1)
            report(f"steady demand, life {life}: percent above {RELEASE}", more, 3, at_most=True)
        for life in (1, 2, 3, 9):
            found = 100 * distances(life, folder)
            report(f"life {life}: percent of a day's sales off solve's order", abs(found).mean())
            report("  at worst", abs(found).max())
            report("  above it, on average", found.mean())


if __name__ == "__main__":
    print(json.dumps(steady_costs())) if sys.argv[1:] == ["--costs"] else main()
