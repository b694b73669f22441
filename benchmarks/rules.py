"""Reorder rules: their cost on a published benchmark, and their speed. Usage: rules.py [ITEMS]"""

from common import report, timed

# isort: split
import random
import sys
from pathlib import Path
from unittest.mock import patch

import numpy as np

import invopt
from invopt.daily.rules.monte_carlo import Runs

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "generators"))
from plain_rules import BENCHMARK, exact_cost, period


def percent_above(parameters, least):
    rule = invopt.reorder_rule(invopt.Instance("dated", parameters))
    return 100 * (exact_cost(parameters, rule.order) / least - 1)


def groceries(count):
    draw = random.Random(0)
    for _ in range(count):
        rate = 10 * 10 ** draw.random()
        yield {
            "demand_rate": rate, "demand_sd": 1.5 * rate**0.5,
            "demand_distribution": "negative_binomial",
            "demand_pattern": [0.8, 0.8, 0.9, 1.0, 1.3, 1.6, 0.6],
            "unit_cost": 1, "holding_cost": 0.003, "price": draw.uniform(1.3, 2),
            "shelf_life": draw.randint(4, 9), "lead_time": draw.randint(1, 2),
            "order_multiple": draw.choice([1, 6, 12]),
        }  # fmt: skip


def store(count):
    return invopt.Portfolio(invopt.Instance("dated", each) for each in groceries(count))


def in_plain_python(p, periods):
    """Only an order up to a level, at demands that are drawn beforehand."""
    level = round(p["demand_rate"] * (p["lead_time"] + 1.5))
    shelf, coming, total = (0,) * p["shelf_life"], (0,) * (p["lead_time"] - 1), 0
    for demand in np.random.default_rng(0).poisson(p["demand_rate"], periods).tolist():
        order = max(level - sum(shelf) - sum(coming), 0)
        shelf, coming, cost = period(p, shelf, coming, order, demand)
        total += cost
    return total / periods


gaps = [percent_above(*setting) for setting in BENCHMARK]
report("24 settings: percent above the least cost, on average", np.mean(gaps), 0.3, at_most=True)
report("  at worst", max(gaps), 1, at_most=True)
with patch("invopt.daily.rules.rule.exact_table", return_value=None):
    gaps = [percent_above(*setting) for setting in BENCHMARK]
report("  the tuned rule, on average", np.mean(gaps), 0.3, at_most=True)
report("  the tuned rule, at worst", max(gaps), 1, at_most=True)

ours = plain = 0
for parameters in groceries(3):
    with patch.object(Runs, "flows", autospec=True, side_effect=Runs.flows) as flows:
        invopt.solve(item := invopt.Instance("dated", parameters))
    periods = sum(call.args[2].size for call in flows.call_args_list)
    ours += timed(invopt.solve, item)[0]
    plain += timed(in_plain_python, parameters, periods)[0]
report("times as fast as simulating as many periods in plain Python", plain / ours, 20)

count = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
few, many = (timed(invopt.solve, store(n), workers=2)[0] for n in (count // 10, count))
report(f"{count:,} items on two workers: seconds", many)
report("  against a tenth of them", many / few, 12, at_most=True)
alone, _ = timed(invopt.solve, store(count // 10))
report("  seconds an item on one worker", alone / (count // 10))
report("  two workers, times as fast as one", alone / few)
