"""Seeded hosts whose blocks must change case together."""

import random

import pyomo.environ as pyo

import invopt

COUPLINGS = ("common cycle", "van", "space", "chain", "tiers", "prices")


def _shop(draw, coupling, decay_start):
    demand = draw.uniform(40, 200)
    given = {
        "demand_rate": demand,
        "order_cost": draw.uniform(20, 90),
        "holding_cost": draw.uniform(0.01, 0.04),
        "unit_cost": draw.uniform(1, 3),
        "decay_rate": draw.uniform(0.03, 0.2),
        "decay_start": decay_start or draw.uniform(1, 5),
    }
    if coupling == "tiers":
        del given["decay_start"]
        given["decay_rate"] /= 4
        given["unit_cost_breaks"] = f"{demand * draw.uniform(3, 9)}: {given['unit_cost'] * 0.96}"
    if coupling == "prices":
        given["price_slope"] = demand / (4 * given["unit_cost"])
    return invopt.Instance(parameters=given)


def random_host(seed, count=None):
    draw, coupling = random.Random(seed), COUPLINGS[seed % len(COUPLINGS)]
    shared_start = draw.choice([None, draw.uniform(1.5, 4)])
    items = [_shop(draw, coupling, shared_start) for _ in range(count or draw.randint(7, 10))]
    demand = sum(item.parameters["demand_rate"] for item in items)
    model = pyo.ConcreteModel()
    model.shop = pyo.Block(range(len(items)), rule=lambda _, i: invopt.block(items[i]))
    model.cycle, model.rules = pyo.Var(bounds=(0.1, 30)), pyo.ConstraintList()
    shops = list(model.shop.values())
    for place, shop in enumerate(shops):
        if coupling == "chain":
            model.rules.add(shop.cycle_length == (1 + place % 2) * model.cycle)
        elif coupling != "space":
            model.rules.add(shop.cycle_length == model.cycle)
    if coupling in ("van", "space", "prices"):
        share = draw.uniform(0.7, 3.5) * (0.4 if coupling == "prices" else 1)
        model.rules.add(sum(shop.order_quantity for shop in shops) <= share * demand)
    model.goal = pyo.Objective(expr=-sum(shop.profit_rate for shop in shops))
    return model


def searched_and_enumerated(seed, count=None, limit=64):
    model, values = random_host(seed, count), []
    for copy, most in ((model.clone(), limit), (model, 10**6)):
        results = pyo.SolverFactory("invopt").solve(copy, options={"enumeration_limit": most})
        pyo.assert_optimal_termination(results)
        values.append(copy.goal())
    return values
