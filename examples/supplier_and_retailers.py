"""A supplier and two retailers decide together. The figures are made up; time is in days.

They agree on one wholesale price, and on each retailer's price and cycle, so that the supplier
earns the most while each retailer earns enough to stay.
"""

import pyomo.environ as pyo

import invopt

MAKING_COST, RETAILER_NEEDS = 2.0, 180
SHOP = {"unit_cost": 3, "order_cost": 60, "holding_cost": 0.02, "decay_rate": 0.04}
RETAILERS = {
    "town": invopt.Instance(parameters=SHOP | {"demand_rate": 300, "price_slope": 30}),
    "coast": invopt.Instance(parameters=SHOP | {"demand_rate": 160, "price_slope": 12}),
}

model = pyo.ConcreteModel()
model.wholesale = pyo.Var(bounds=(MAKING_COST, 6))
model.shop = pyo.Block(
    list(RETAILERS), rule=lambda _, name: invopt.block(RETAILERS[name], unit_cost=model.wholesale)
)
shipped = sum(shop.order_quantity * shop.orders_per_time for shop in model.shop.values())
model.profit = pyo.Objective(expr=(model.wholesale - MAKING_COST) * shipped, sense=pyo.maximize)
model.retailer_stays = pyo.Constraint(
    list(RETAILERS), rule=lambda m, name: m.shop[name].profit_rate >= RETAILER_NEEDS
)
pyo.assert_optimal_termination(pyo.SolverFactory("invopt").solve(model))

print(f"wholesale price {model.wholesale.value:.2f}, supplier's profit {model.profit():.2f}")
for name, shop in model.shop.items():
    values = invopt.result_of(shop).values
    print(f"{name}: sell at {values['price']:.2f}, order {values['order_quantity']:.0f}")
