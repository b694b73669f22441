"""Seeded items as businesses have them, many of which do not pay. Time is in days."""

import math
from contextlib import suppress

from random_items import wide

from invopt import InputError, Instance
from invopt.methods import Budget, solve_all


def parameters(draw, seasons=0.01):
    demand, cost = wide(draw, 0.2, 500), wide(draw, 0.3, 40)
    p = {"demand_rate": demand, "unit_cost": cost, "order_cost": wide(draw, 2, 200)}
    p["holding_rate"] = wide(draw, 3e-4, 5e-3)

    def maybe(chance, **more):
        if is_chosen := draw.random() < chance:
            p.update(more)
        return is_chosen

    maybe(0.8, decay_rate=wide(draw, 0.002, 0.25))
    markup = wide(draw, 0.85, 2.5)
    if not maybe(0.35, price=cost * markup) and not maybe(
        0.25, price_slope=demand / (cost * markup)
    ):
        maybe(0.15, price_elasticity=wide(draw, 1.2, 4), reference_price=cost * markup)
    if maybe(0.25, lost_sale_cost=cost * wide(draw, 0.2, 3)):
        maybe(0.7, backorder_cost=cost * wide(draw, 0.01, 0.5), impatience=wide(draw, 0.02, 2))
    maybe(0.35, shelf_life=round(wide(draw, 2, 60)))
    maybe(0.3, order_multiple=draw.choice([6, 12, 24, 100]))
    maybe(0.15, min_order_quantity=draw.choice([10, 50, 200]))
    maybe(0.15, cycle_multiple=draw.choice([1, 1, 7]))
    maybe(0.08, salvage_value=cost * draw.uniform(0, 0.6))
    maybe(0.08, unit_cost_breaks=f"{math.ceil(demand * wide(draw, 3, 30))}: {0.93 * cost:.4f}")
    maybe(0.05, max_order_quantity=math.ceil(demand * wide(draw, 0.3, 20)))
    maybe(0.1, optional=True)
    if not maybe(seasons, horizon=draw.choice([14, 28, 42])):
        maybe(
            0.12, production_rate=demand * wide(draw, 1.05, 6) * (0.4 if "price_slope" in p else 1)
        )
    return p


def items(draw, count, **chances):
    found = []
    while len(found) < count:
        with suppress(InputError):
            found.append(Instance(parameters=parameters(draw, **chances)))
    return found


def policies(item, draw, count):
    """The item with its decisions fixed at random, in ways that keep its own rules."""
    p = item.parameters
    for _ in range(count):
        step, fixed = p.get("cycle_multiple"), {"optional": None}
        if "price_slope" in p:
            fixed["price"] = p["demand_rate"] / p["price_slope"] * draw.uniform(0.5, 1)
        elif "price_elasticity" in p:
            fixed["price"] = p["unit_cost"] * wide(draw, 1, 30)
        length = wide(draw, 0.2, 80)
        if "horizon" in p:
            fixed["cycles"] = draw.randint(1, 6)
        elif step or "order_multiple" not in p:  # A fixed cycle in packs would allow leftovers.
            fixed["cycle_length"] = step * math.ceil(length / step) if step else length
        else:
            fixed |= {"min_cycle_length": length / 2, "max_cycle_length": 2 * length}
        with suppress(InputError):
            yield item.changed(**fixed)


def wrong_verdicts(instances, draw, samples=12, simulated=0.1):
    """Each item that failed, or whose verdict of no optimum a sampled policy contradicts.

    The share `simulated` of the items are checked by the simulator too.
    """
    stride = round(1 / simulated)
    others = [item for place, item in enumerate(instances) if place % stride]
    results = solve_all(instances[::stride], Budget(simulate=True)) + solve_all(others)
    wrong = [(result, "failed") for result in results if result.status == "failed"]
    doubted = [result for result in results if result.status in ("infeasible", "unbounded")]
    sampled = [
        (result, each) for result in doubted for each in policies(result.instance, draw, samples)
    ]
    tried = solve_all([each for _, each in sampled], Budget(diagnose=False))
    for (result, _), policy in zip(sampled, tried, strict=True):
        if policy.status == "optimal" and not any(result is each for each, _ in wrong):
            sign = 1 if result.sense == "maximize" else -1
            limits = [sign * c["approaches"] for c in result.candidates if "approaches" in c]
            is_better = (
                limits and sign * policy.objective > max(limits) + 1e-4 * policy.values["cost_rate"]
            )
            if result.status == "infeasible" or is_better:
                wrong.append(
                    (
                        result,
                        f"{result.status}, but {dict(policy.instance.parameters)} gives {policy.objective}",
                    )
                )
    return results, wrong
