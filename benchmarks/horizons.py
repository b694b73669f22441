"""A year of about 50 orders against a plain NumPy programme, and ten years against one."""

from common import best_of, report, timed, warm_up

# isort: split
import time

import numpy as np

import invopt
from invopt.cycles.horizon.dynamic_programme import Programme
from invopt.cycles.nlp.trials import prepare

YEAR = {
    "demand_rate": 20, "demand_slope": 0.05, "order_cost": 50, "unit_cost": 4,
    "holding_cost": 0.02, "decay_rate": 0.01, "horizon": 365,
}  # fmt: skip
BREAKS = ((240, 3.95), (400, 3.9))
VARIANTS = {
    "plain": {},
    "with a shelf life": {"shelf_life": 7},
    "in packs": {"order_multiple": 12},
    "with two breaks": {"unit_cost_breaks": "; ".join(f"{q}: {c}" for q, c in BREAKS)},
}


def on_a_grid(p, step=0.25):
    """The least cost with orders on a 6-hour grid, by Wagner and Whitin's recursion."""
    count, decay = round(p["horizon"] / step), p["decay_rate"]
    ages = step * np.arange(1, count + 1)
    ages = ages[ages <= p.get("shelf_life", np.inf)]
    growth = np.exp(decay * ages)
    per_rate = (growth - 1) / decay
    per_slope = (ages * growth - per_rate) / decay
    breaks = BREAKS if "unit_cost_breaks" in p else ()
    best = np.zeros(count + 1)
    for start in reversed(range(count)):
        n, rate = min(count - start, len(ages)), p["demand_rate"] + p["demand_slope"] * start * step
        quantity = need = rate * per_rate[:n] + p["demand_slope"] * per_slope[:n]
        sold = ages[:n] * (rate + p["demand_slope"] * ages[:n] / 2)
        left, unit_cost = 0, p["unit_cost"]
        if "order_multiple" in p:
            quantity = p["order_multiple"] * np.ceil(need / p["order_multiple"])
            left = (quantity - need) / growth[:n]
        for least, cost in breaks:
            unit_cost = np.where(quantity >= least, cost, unit_cost)
        holding = p["holding_cost"] * (quantity - sold - left) / decay
        to_go = best[start + 1 : start + 1 + n]
        best[start] = p["order_cost"] + np.min(unit_cost * quantity + holding + to_go)
    return best[0]


def programme_alone(parameters):
    (item,) = prepare([invopt.Instance(parameters=parameters)])
    start = time.perf_counter()
    Programme(item.structure, item.numbers).plans()
    return time.perf_counter() - start


warm_up()
for name, extra in VARIANTS.items():
    year = YEAR | extra
    baseline, on_grid = best_of(3, on_a_grid, year)
    seconds, result = timed(invopt.solve, invopt.Instance(parameters=year))
    report(f"a year {name}, {result.values['cycles']} orders: seconds", seconds)
    report("  times as slow as NumPy on a 6-hour grid", seconds / baseline, 3, at_most=True)
    report("  the same for our programme alone", programme_alone(year) / baseline)
    report("  cost saved over the grid's plan", on_grid - result.objective, 0)
    decade = year | {"horizon": 3650, "demand_slope": YEAR["demand_slope"] / 10}
    longer, _ = timed(invopt.solve, invopt.Instance(parameters=decade))
    report("  ten years, times as slow as one", longer / seconds, 15, at_most=True)
