"""A Pyomo host with 20 two-case blocks and a shared limit, against the blocks one by one."""

from common import catalogue, report, timed, warm_up

# isort: split
import pyomo.environ as pyo

import invopt


def solve(items, space=None):
    model = pyo.ConcreteModel()
    model.item = pyo.Block(range(len(items)), rule=lambda _, i: invopt.block(items[i]))
    blocks = list(model.item.values())
    model.profit = pyo.Objective(expr=sum(b.profit_rate for b in blocks), sense=pyo.maximize)
    if space is not None:
        model.space = pyo.Constraint(expr=sum(b.peak_stock for b in blocks) <= space)
    pyo.assert_optimal_termination(pyo.SolverFactory("invopt").solve(model))
    return model


warm_up()
rows = catalogue("delayed_decay", 20).drop(columns="formulation").to_dict("records")
items = [invopt.Instance("delayed_decay", row) for row in rows]
apart, models = timed(lambda: [solve([item]) for item in items])
space = 0.7 * sum(model.item[0].peak_stock.value for model in models)
together, model = timed(solve, items, space)
priced = invopt.solve(invopt.Portfolio(items, {"space": f"sum(peak_stock) <= {space}"}))

report("20 blocks in one host: seconds", together)
report("  times as slow as one by one", together / apart, 10, at_most=True)
report(
    "  relative difference from the portfolio solver", abs(model.profit() / priced.objective - 1)
)
