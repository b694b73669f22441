"""A depot supplies three shops over two weeks. The figures are made up; a period is a day.

What the shops order is the depot's demand, so they time their orders to suit its deliveries.
"""

import pyomo.environ as pyo

import invopt

WEEK = [0.8, 0.8, 0.9, 1.0, 1.3, 1.6, 0.6]
CALENDAR = {"start": "2027-01-04", "periods": 14, "demand_pattern": WEEK}
SHOP = CALENDAR | {"order_cost": 8, "holding_cost": 0.03, "decay_rate": 0.04, "shelf_life": 4}
SHOPS = {
    name: invopt.Instance("dated", SHOP | {"demand_rate": rate, "max_order_quantity": 5 * rate})
    for name, rate in {"town": 40, "coast": 25, "hills": 15}.items()
}
STOCK = {"order_cost": 60, "unit_cost": 1.1, "holding_cost": 0.005, "decay_rate": 0.01}
DEPOT = invopt.Instance(
    "dated", CALENDAR | STOCK | {"demand_rate": 80, "delivery_days": ["Mon", "Thu"]}
)

model = pyo.ConcreteModel()
model.shop = pyo.Block(list(SHOPS), rule=lambda _, name: invopt.block(SHOPS[name]))
shipped = [sum(shop.order_quantity[day] for shop in model.shop.values()) for day in range(1, 15)]
model.depot = invopt.block(DEPOT, demand=shipped)
model.cost = pyo.Objective(expr=model.depot.cost + sum(model.shop[:].cost))
pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(model))

print(f"cost over two weeks {model.cost():.2f}")
for name, block in {"depot": model.depot, **model.shop}.items():
    days = [row for row in invopt.result_of(block).schedule if row["order_quantity"]]
    print(name, ", ".join(f"{row['date'][5:]}: {row['order_quantity']:.0f}" for row in days))
