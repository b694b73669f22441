"""Random instances over wide ranges. `draw` is a seeded random.Random."""

import math

from invopt import Instance


def wide(draw, low, high):
    return math.exp(draw.uniform(math.log(low), math.log(high)))


def sometimes(draw, value, chance=0.8):
    return value if draw.random() < chance else 0


def variable_cycle(draw):
    demand, cost = wide(draw, 5, 5000), wide(draw, 0.5, 50)
    horizon, holding = wide(draw, 1, 30), cost * wide(draw, 0.02, 0.5)
    cycle = horizon / wide(draw, 0.7, 8)
    parameters = {
        "horizon": horizon,
        "demand_rate": demand,
        "price_slope": demand / cost / wide(draw, 4, 20),
        "decay_rate": sometimes(draw, wide(draw, 0.01, 0.8) / cycle),
        "unit_cost": cost,
        "holding_cost": holding,
        "order_cost": demand * holding * cycle**2 / 4,
        "charge_all_units": draw.random() < 0.5,
    }
    if draw.random() < 0.7:
        parameters["backorder_cost"] = holding * wide(draw, 0.3, 50)
    return parameters


def delayed_decay(draw):
    demand, cost = wide(draw, 20, 20000), wide(draw, 0.5, 500)
    return {
        "demand_rate": demand,
        "price_slope": demand / cost / wide(draw, 2, 10),
        "demand_growth": sometimes(draw, draw.uniform(-2, 0.02)),
        "decay_rate": sometimes(draw, wide(draw, 0.01, 5)),
        "decay_start": sometimes(draw, wide(draw, 0.005, 0.5)),
        "backlog_fraction": 1 - sometimes(draw, wide(draw, 0.001, 0.5), 0.3),
        "impatience": sometimes(draw, wide(draw, 0.01, 20)),
        "holding_cost": cost * wide(draw, 0.1, 1),
        "unit_cost": cost,
        "backorder_cost": cost * wide(draw, 0.1, 5),
        "lost_sale_cost": sometimes(draw, cost * wide(draw, 0.1, 3)),
        "order_cost": demand * cost * wide(draw, 1e-4, 3e-2),
    }


def two_warehouse(draw):
    demand, holding = wide(draw, 10, 5000), wide(draw, 0.2, 20)
    return {
        "demand_rate": demand,
        "demand_slope": sometimes(draw, demand * wide(draw, 0.005, 1)),
        "ramp_end": wide(draw, 0.1, 4),
        "own_capacity": demand * wide(draw, 0.05, 2),
        "decay_slope": sometimes(draw, wide(draw, 0.005, 1)),
        "rented_decay_slope": sometimes(draw, wide(draw, 0.005, 1)),
        "holding_cost": holding,
        "holding_cost_slope": sometimes(draw, holding * wide(draw, 0.01, 0.5)),
        "rented_holding_cost": holding * wide(draw, 0.8, 3),
        "rented_holding_cost_slope": sometimes(draw, holding * wide(draw, 0.01, 0.5)),
        "spoilage_cost": holding * wide(draw, 0.5, 10),
        "backorder_cost": holding * wide(draw, 1, 10),
        "lost_sale_cost": holding * wide(draw, 3, 30),
        "impatience": sometimes(draw, wide(draw, 0.05, 3)),
        "discount_rate": sometimes(draw, wide(draw, 0.01, 0.2)),
        "order_cost": demand * holding * wide(draw, 0.02, 2),
    }


def production(draw):
    demand, holding = wide(draw, 5, 2000), wide(draw, 0.5, 20)
    parameters = {
        "demand_rate": demand,
        "demand_slope": sometimes(draw, demand * wide(draw, 0.02, 2)),
        "demand_curvature": sometimes(draw, demand * wide(draw, 0.02, 1)),
        "production_ratio": wide(draw, 1.2, 10),
        "weibull_scale": sometimes(draw, wide(draw, 0.005, 0.5)),
        "weibull_shape": wide(draw, 1, 6),
        "production_cost": wide(draw, 1, 50),
        "production_cost_exponent": draw.choice([1, 1, 0.5, 0, 1.5]),
        "holding_cost": holding,
        "spoilage_cost": holding * wide(draw, 0.3, 10),
        "order_cost": demand * holding * wide(draw, 0.005, 1),
    }
    if draw.random() < 0.5:
        parameters["backorder_cost"] = holding * wide(draw, 0.3, 10)
    return parameters


def trade_credit(draw):
    cost, elasticity, sales = wide(draw, 0.5, 200), wide(draw, 1.2, 4), wide(draw, 50, 50000)
    return {
        "demand_rate": sales * (cost * elasticity / (elasticity - 1)) ** elasticity,
        "price_elasticity": elasticity,
        "decay_rate": sometimes(draw, wide(draw, 0.01, 2)),
        "decay_slope": sometimes(draw, wide(draw, 0.01, 2)),
        "unit_cost": cost,
        "holding_rate": wide(draw, 0.1, 0.5),
        "credit_period": sometimes(draw, wide(draw, 0.02, 0.6), 0.9),
        "interest_charged": wide(draw, 0.1, 0.25),
        "interest_earned": sometimes(draw, wide(draw, 0.02, 0.1)),
        "order_cost": sales * cost * wide(draw, 3e-4, 5e-2),
    }


def general(draw):
    """Each law is present with some chance. Times are around 1."""
    demand, cost = wide(draw, 20, 5000), wide(draw, 1, 50)
    p = {"demand_rate": demand, "unit_cost": cost, "holding_cost": cost * wide(draw, 0.08, 0.4)}
    p["order_cost"] = demand * cost * wide(draw, 0.005, 0.08)

    def maybe(chance, **parameters):
        if chosen := draw.random() < chance:
            p.update(parameters)
        return chosen

    is_priced = (
        maybe(0.25, price_slope=demand / cost / wide(draw, 3, 8))
        or maybe(0.15, price_elasticity=2.5, demand_rate=demand * (1.7 * cost) ** 2.5)
        or maybe(0.3, price=cost * wide(draw, 1.3, 3))
    )
    if maybe(0.3, demand_slope=p["demand_rate"] * draw.uniform(-0.05, 0.1)):
        maybe(0.3, demand_curvature=p["demand_rate"] * draw.uniform(0, 0.03))
        maybe(0.5, ramp_end=wide(draw, 0.1, 1.5))
    maybe(0.2, demand_growth=draw.uniform(-0.2, 0) if is_priced else draw.uniform(0, 0.3))
    maybe(0.2, demand_per_stock=wide(draw, 0.002, 0.03))
    spoils = maybe(0.5, decay_rate=wide(draw, 0.02, 1)) | maybe(
        0.2, decay_slope=wide(draw, 0.02, 1)
    )
    spoils |= maybe(0.2, weibull_scale=wide(draw, 0.02, 0.3), weibull_shape=wide(draw, 0.4, 4))
    maybe(0.4 if spoils else 0, decay_start=wide(draw, 0.05, 1))
    maybe(0.4 if spoils else 0, spoilage_cost=cost * wide(draw, 0.05, 1))
    maybe(0.2, holding_cost_slope=cost * wide(draw, 0.01, 0.2))
    if maybe(0.3, holding_rate=wide(draw, 0.05, 0.3)):
        maybe(0.3 if is_priced else 0, stock_valued_at="price")
    if maybe(
        0.5, backorder_cost=cost * wide(draw, 0.2, 3), lost_sale_cost=cost * wide(draw, 1.5, 4)
    ):
        maybe(0.2, backlog_fraction=draw.uniform(0.8, 1))
        if maybe(0.6, impatience=wide(draw, 0.05, 3)):
            maybe(0.5, backlog_law="reciprocal")
    if maybe(0.25, discount_rate=wide(draw, 0.01, 0.2)):
        maybe(0.2 if is_priced else 0, discounting="per_cycle")
    first = demand * wide(draw, 0.2, 1)
    breaks = f"{first:.1f}: {cost * 0.98:.3f}; {2 * first:.1f}: {cost * 0.95:.3f}"
    if maybe(0.2, unit_cost_breaks=breaks):
        maybe(0.5, unit_cost_break_kind="incremental")

    if maybe(0.12, production_rate=demand * wide(draw, 3, 8)) or maybe(
        0.1, production_ratio=wide(draw, 1.5, 6)
    ):
        maybe(0.3, production_cost=cost * 0.1, production_cost_exponent=draw.choice([0, 0.3]))
        return p
    credit = maybe(0.3, credit_period=wide(draw, 0.05, 1), interest_charged=wide(draw, 0.08, 0.2))
    if credit and maybe(0.8 if is_priced else 0, interest_earned=wide(draw, 0.02, 0.08)):
        maybe(0.3, interest_earned_basis="paper")
    if maybe(0.2, own_capacity=demand * wide(draw, 0.1, 0.8)):
        maybe(0.8, rented_holding_cost=p["holding_cost"] * wide(draw, 1, 2))
        maybe(0.5, rented_decay_rate=wide(draw, 0.01, 0.5))
    else:
        maybe(0.2, horizon=wide(draw, 0.8, 2.5))
    return p


MAKERS = (variable_cycle, delayed_decay, two_warehouse, production, trade_credit, general)
FORMULATIONS = [maker.__name__ for maker in MAKERS]


def random_item(formulation, draw):
    return Instance(formulation, MAKERS[FORMULATIONS.index(formulation)](draw))
