"""Dated plans: one item against the plain MILP, a store in packs, and larger sizes."""

from common import best_of, report, timed, warm_up

# isort: split
import numpy as np

import invopt
from invopt.daily.plans.items import ItemGroup
from invopt.daily.plans.milp import GroupProgram
from invopt.engines.highs import solve_milp

WEEK = np.array([0.8, 0.8, 0.9, 1.0, 1.3, 1.6, 0.6])


def grocery(seed, periods=28, *, packs=True, supplier=None):
    draw = np.random.default_rng(seed)
    rate, cost = np.exp(draw.uniform(np.log(4), np.log(60))), draw.uniform(0.6, 5)
    given = {
        "unit_cost": cost,
        "price": cost * draw.uniform(1.3, 1.9),
        "order_cost": draw.uniform(0.5, 2) if supplier else draw.uniform(8, 20),
        "holding_cost": 0.004 * cost,
        "decay_rate": draw.uniform(0.002, 0.03),
        "spoilage_cost": 0.1 * cost,
        "shelf_life": int(draw.integers(4, 11)),
    }
    pack = int(draw.choice([6, 12]))
    lumpy = {"order_multiple": pack, "min_order_quantity": pack * int(draw.integers(1, 3))}
    demand = rate * np.resize(WEEK, periods) * draw.uniform(0.85, 1.15, periods)
    given |= {"demand": demand.round(1).tolist()} | (lumpy if packs else {})
    return invopt.Instance("dated", given, supplier=supplier)


def store(items, suppliers=1, **keywords):
    terms = {f"supplier {n}": {"order_cost": 2 * items} for n in range(suppliers)}
    members = [grocery(seed, supplier=name, **keywords) for name in terms for seed in range(items)]
    return invopt.Portfolio(members, suppliers=terms)


def plain_milp(item):
    """Only HiGHS's own time counts. It stops at its usual gap, or after a minute."""
    milp = GroupProgram(ItemGroup([item])).milp
    seconds, answer = timed(solve_milp, milp, {"time_limit": 60})
    return seconds, -answer.value


def one_item():
    items = [grocery(seed) for seed in range(8)]
    ours, plain = [best_of(3, invopt.solve, i) for i in items], list(map(plain_milp, items))
    speedups = [theirs[0] / own[0] for own, theirs in zip(ours, plain, strict=True)]
    misses = [1 - own[1].objective / theirs[1] for own, theirs in zip(ours, plain, strict=True)]
    report("8 items in packs over 28 days: seconds each", np.mean([each[0] for each in ours]))
    report(
        "  times as fast as the plain MILP, in all",
        sum(p[0] for p in plain) / sum(o[0] for o in ours),
        10,
    )
    report("  the same, for the median item", np.median(speedups), 10)
    report("  the same, for the item that gains least", min(speedups))
    report("  the most profit missed, in percent", 100 * max(misses), 0.05, at_most=True)
    for what, extra in (("with", {}), ("without", {"shelf_life": None})):
        short, long = (
            best_of(2, invopt.solve, grocery(0, n).changed(**extra))[0] for n in (28, 280)
        )
        report(f"280 days {what} a shelf life: times as slow as 28", long / short, 20, at_most=True)


def stores():
    loose, _ = timed(invopt.solve, store(100, packs=False))
    seconds, result = timed(invopt.solve, store(100))
    report("100 items over 28 days, in packs with minimums: seconds", seconds)
    report("  times as slow as without packs", seconds / loose, 3, at_most=True)
    report(
        "  gap to the bound, in percent",
        100 * (result.bound / result.objective - 1),
        2,
        at_most=True,
    )
    one, ten = (best_of(2, invopt.solve, store(10, count))[0] for count in (1, 10))
    report("10 suppliers of 10 items: times as slow as one", ten / one, 12, at_most=True)


if __name__ == "__main__":
    warm_up()
    invopt.solve(grocery(0, 7))
    one_item()
    stores()
