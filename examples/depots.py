"""Which depots to open, and which shops each serves. The figures are made up; time is in days.

Each depot holds perishable stock for its shops, so pooling them saves orders and waste.
The same network is solved by two routes: with exact nonlinear blocks and the invopt solver, and
with piecewise-linear blocks and HiGHS, which scales to far more shops.
"""

import pyomo.environ as pyo

import invopt

DEMAND = {"a": 40, "b": 25, "c": 60, "d": 35, "e": 20}
RENT = {"north": 14, "middle": 22, "south": 12}
FREIGHT = {  # For each unit, to the shops a to e.
    "north": [0.10, 0.15, 0.55, 0.90, 1.20],
    "middle": [0.50, 0.40, 0.30, 0.45, 0.60],
    "south": [1.20, 0.95, 0.40, 0.10, 0.15],
}
STOCK = {"order_cost": 50, "holding_cost": 0.02, "spoilage_cost": 2, "decay_rate": 0.03}
DEPOT = invopt.Instance(parameters=STOCK | {"demand_rate": 60, "max_cycle_length": 10})


def exact_stock(flow, is_open):
    """A closed depot would still place orders, so its order cost is switched off."""
    return invopt.block(DEPOT, demand_rate=flow, order_cost=STOCK["order_cost"] * is_open)


def linear_stock(flow, is_open):
    """A linear block costs nothing without demand, so it needs no switch."""
    return invopt.linear_block(DEPOT, demand_rate=flow)


def network(demand=DEMAND, rent=RENT, freight=FREIGHT, stock=exact_stock):
    model = pyo.ConcreteModel()
    model.open = pyo.Var(list(rent), within=pyo.Binary)
    model.serves = pyo.Var(list(rent), list(demand), within=pyo.Binary)
    model.served_once = pyo.Constraint(list(demand), rule=lambda m, s: sum(m.serves[:, s]) == 1)
    model.only_if_open = pyo.Constraint(
        list(rent), list(demand), rule=lambda m, d, s: m.serves[d, s] <= m.open[d]
    )
    model.depot = pyo.Block(
        list(rent),
        rule=lambda _, d: stock(sum(demand[s] * model.serves[d, s] for s in demand), model.open[d]),
    )
    model.cost = pyo.Objective(
        expr=sum(
            rent[d] * model.open[d]
            + model.depot[d].cost_rate
            + sum(freight[d][i] * demand[s] * model.serves[d, s] for i, s in enumerate(demand))
            for d in rent
        )
    )
    return model


if __name__ == "__main__":
    for stock, solver in ((exact_stock, "invopt"), (linear_stock, "highs")):
        model = network(stock=stock)
        pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(model))
        print(f"{stock.__name__} with {solver}: cost per day {model.cost():.2f}")
        for depot in RENT:
            if shops := [shop for shop in DEMAND if model.serves[depot, shop].value > 0.5]:
                days = invopt.result_of(model.depot[depot]).values["cycle_length"]
                print(f"  {depot} serves {', '.join(shops)}, and orders every {days:.1f} days")
