"""Pyomo hosts: coupled blocks against the same blocks one by one, and a large transport model."""

from common import catalogue, python, report, timed, warm_up

# isort: split
import re
import sys
from pathlib import Path

import numpy as np
import pyomo.environ as pyo

import invopt


def solved(model):
    pyo.assert_optimal_termination(pyo.SolverFactory("invopt").solve(model))
    return model


def shops(items, space=None, *, common_cycle=False):
    model = pyo.ConcreteModel()
    model.item = pyo.Block(range(len(items)), rule=lambda _, i: invopt.block(items[i]))
    blocks = list(model.item.values())
    model.profit = pyo.Objective(expr=sum(b.profit_rate for b in blocks), sense=pyo.maximize)
    if space is not None:
        model.space = pyo.Constraint(expr=sum(b.peak_stock for b in blocks) <= space)
    if common_cycle:
        model.cycle = pyo.Var(bounds=(0.1, 20))
        model.same = pyo.Constraint(
            range(len(items)), rule=lambda m, i: m.item[i].cycle_length == m.cycle
        )
    return solved(model)


def shared_space():
    rows = catalogue("delayed_decay", 20).drop(columns="formulation").to_dict("records")
    items = [invopt.Instance("delayed_decay", row) for row in rows]
    apart, models = timed(lambda: [shops([item]) for item in items])
    space = 0.7 * sum(model.item[0].peak_stock.value for model in models)
    together, model = timed(shops, items, space)
    priced = invopt.solve(invopt.Portfolio(items, {"space": f"sum(peak_stock) <= {space}"}))
    report("20 blocks that share space: seconds", together)
    report("  times as slow as one by one", together / apart, 10, at_most=True)
    report("  difference from the portfolio solver", abs(model.profit() / priced.objective - 1))


def common_cycle():
    draw = np.random.default_rng(0)
    ranges = {
        "demand_rate": (50, 200), "order_cost": (30, 90), "holding_cost": (0.01, 0.03),
        "spoilage_cost": (1, 3), "decay_rate": (0.05, 0.15), "decay_start": (1, 5),
    }  # fmt: skip
    rows = [{name: draw.uniform(*ends) for name, ends in ranges.items()} for _ in range(100)]
    items = [invopt.Instance(parameters=row) for row in rows]
    apart, _ = timed(lambda: [shops([item]) for item in items])
    together, model = timed(shops, items, common_cycle=True)
    at_cycle = [item.changed(cycle_length=model.cycle()) for item in items]
    cost = invopt.solve(invopt.Portfolio(at_cycle)).objective
    report("100 shops on a common cycle: seconds", together)
    report("  times as slow as one by one", together / apart, 10, at_most=True)
    report("  difference from the items priced at that cycle", abs(model.profit() / cost + 1))


def transport(count):
    """Ten depots, whose stock depends on the flows that they send to so many shops."""
    draw, depots, model = np.random.default_rng(0), range(10), pyo.ConcreteModel()
    demand, freight = draw.uniform(10, 60, count).tolist(), draw.random((10, count)).tolist()
    stock = {"order_cost": 50, "holding_cost": 0.02, "spoilage_cost": 2, "decay_rate": 0.03}
    depot = invopt.Instance(parameters=stock | {"demand_rate": sum(demand) / 10})
    model.flow = pyo.Var(depots, range(count), bounds=(0, None))
    model.served = pyo.Constraint(
        range(count), rule=lambda m, j: sum(m.flow[i, j] for i in depots) == demand[j]
    )
    sent = [sum(model.flow[i, j] for j in range(count)) for i in depots]
    model.capacity = pyo.Constraint(depots, rule=lambda _, i: sent[i] <= 0.105 * sum(demand))
    model.depot = pyo.Block(depots, rule=lambda _, i: invopt.block(depot, demand_rate=sent[i]))
    model.cost = pyo.Objective(
        expr=sum(model.depot[:].cost_rate)
        + sum(freight[i][j] * model.flow[i, j] for i, j in model.flow)
    )
    solved(model)


def peak_memory():
    """On Linux. getrusage would count the process that started this one."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])


warm_up()
if len(sys.argv) > 1:  # Memory is measured in a process of its own, above what imports take.
    shops([invopt.Instance(parameters={"demand_rate": 9, "order_cost": 9, "holding_cost": 9})])
    before = peak_memory()
    print(timed(transport, int(sys.argv[1]))[0], peak_memory() - before)
else:
    shared_space()
    common_cycle()
    small, large = (np.array(python(__file__, n).stdout.split(), float) for n in ("300", "3000"))
    report("a transport host of 3,000 flows: seconds", small[0])
    for what, ratio in zip(("time", "memory"), large / small, strict=True):
        report(f"  30,000 flows: times the {what}", ratio, 15, at_most=True)
