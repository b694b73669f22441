"""Capacitated depot location with linear blocks and HiGHS. `--small` skips the larger host."""

from common import report, timed, warm_up

# isort: split
import sys

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.solver.common.factory import SolverFactory

import invopt

TOLERANCE = GAP = 1e-3
STOCK = {"order_cost": 50, "holding_cost": 0.02, "spoilage_cost": 2, "decay_rate": 0.03}
ITEM = invopt.Instance(parameters=STOCK | {"demand_rate": 60, "max_cycle_length": 10})


def network(depot_count, shop_count):
    """Seeded sites in a unit square. Together the depots could serve 2.5 times the demand."""
    draw = np.random.default_rng(0)
    depot_sites, shop_sites = draw.random((depot_count, 2)), draw.random((shop_count, 2))
    demand, rent = draw.integers(10, 60, shop_count), draw.integers(10, 25, depot_count)
    distance = np.hypot(*(depot_sites.T[:, :, None] - shop_sites.T[:, None, :])).round(2)
    capacity = round(2.5 * demand.sum() / depot_count)

    model = pyo.ConcreteModel()
    depots = model.depots = pyo.RangeSet(0, depot_count - 1)
    shops = model.shops = pyo.RangeSet(0, shop_count - 1)
    model.open = pyo.Var(depots, within=pyo.Binary)
    model.serves = pyo.Var(depots, shops, within=pyo.Binary)
    model.flow = pyo.Expression(
        depots, rule=lambda m, d: sum(int(demand[s]) * m.serves[d, s] for s in shops)
    )
    model.served_once = pyo.Constraint(shops, rule=lambda m, s: sum(m.serves[:, s]) == 1)
    model.only_if_open = pyo.Constraint(
        depots, shops, rule=lambda m, d, s: m.serves[d, s] <= m.open[d]
    )
    model.capacity = pyo.Constraint(depots, rule=lambda m, d: m.flow[d] <= capacity * m.open[d])
    model.rent_and_freight = pyo.Expression(
        expr=sum(int(rent[d]) * model.open[d] for d in depots)
        + sum(float(distance[d, s] * demand[s]) * serves for (d, s), serves in model.serves.items())
    )
    return model


def add_stock(model):
    model.stock = pyo.Block(
        model.depots,
        rule=lambda _, d: invopt.linear_block(ITEM, TOLERANCE, demand_rate=model.flow[d]),
    )
    model.cost = pyo.Objective(expr=model.rent_and_freight + sum(model.stock[:].cost_rate))


def measure(depot_count, shop_count, *, has_targets):
    model = network(depot_count, shop_count)
    curves, _ = timed(add_stock, model)
    options = {"rel_gap": GAP, "time_limit": 60, "raise_exception_on_nonoptimal_result": False}
    highs, results = timed(SolverFactory("highs").solve, model, threads=1, **options)
    stock = sum(invopt.result_of(block).values["cost_rate"] for block in model.stock.values())
    gap = 1 - results.objective_bound / results.incumbent_objective
    error = abs(sum(block.cost_rate.value for block in model.stock.values()) / stock - 1)

    report(f"{depot_count} depots and {shop_count} shops: seconds in HiGHS", highs)
    report("  gap, %", 100 * gap, 100 * GAP if has_targets else None, at_most=True)
    report("  making the curves, as a share of that time", curves / highs, 1, at_most=True)
    report("  pieces in a curve", len(model.stock[0].entered) + 1)
    report("  error in the cost of stock, %", 100 * error, 100 * TOLERANCE, at_most=True)
    print(f"  true cost {model.rent_and_freight() + stock:.4f}, and in the MILP {model.cost():.4f}")


warm_up()
measure(10, 50, has_targets=True)
if "--small" not in sys.argv:
    measure(20, 200, has_targets=False)
