"""Seeded small portfolios of ordinary items, and a check of each verdict against sampled plans."""

import itertools
import random

from helpers import outcome

import invopt

_CYCLES = (0.25, 0.5, 1, 2, 3, 5, 8, 14, 30)
_PACKS = (1, 2, 3, 5, 8)


def _item(draw):
    cost = round(draw.uniform(1, 6), 2)
    given = {
        "demand_rate": round(10 ** draw.uniform(0.3, 2), 1),
        "order_cost": draw.choice([5, 20, 50]),
        "unit_cost": cost,
        "holding_cost": round(draw.uniform(0.005, 0.04), 3),
        "decay_rate": round(draw.uniform(0.002, 0.04), 3),
        "price": round(cost * draw.uniform(1.05, 1.9), 2),
    }
    kind = draw.choice(["plain", "packs", "minimum", "shelf", "impatient", "impatient", "priced"])
    if kind == "priced":
        given["price_slope"] = round(given["demand_rate"] / (2 * given.pop("price")), 3)
        given["demand_rate"] *= 1.5
    extras = {
        "packs": {"order_multiple": draw.choice([6, 12, 24])},
        "minimum": {"min_order_quantity": draw.choice([20, 60])},
        "shelf": {"shelf_life": draw.choice([4, 9])},
        "impatient": {"backorder_cost": 0.2, "impatience": draw.choice([0.1, 0.5])},
    }
    return given | extras.get(kind, {}) | {"optional": draw.random() < 0.25}


def random_portfolio(seed):
    """Two to four items with too little space; every fifth has a supplier. Also, that space."""
    draw = random.Random(seed)
    rows = [_item(draw) for _ in range(draw.randint(2, 4))]
    space = round(draw.uniform(0.5, 5) * sum(row["demand_rate"] for row in rows), 1)
    supplier = "farm" if seed % 5 == 4 else None
    return invopt.Portfolio(
        [invopt.Instance("general", row, supplier=supplier) for row in rows],
        {"space": f"sum(peak_stock) <= {space}"},
        suppliers={supplier: {"order_cost": 30}} if supplier else None,
    ), space


def _sampled(item, cycle=None):
    """The stock and the profit of some of an item's policies."""
    given = item.parameters
    fixed = [{"cycle_length": length} for length in ((cycle, 2 * cycle) if cycle else _CYCLES)]
    if "order_multiple" in given and not cycle:
        fixed = [{"max_order_quantity": count * given["order_multiple"]} for count in _PACKS]
    elif "min_order_quantity" in given and not cycle:
        fixed.append({"max_order_quantity": given["min_order_quantity"]})
    for parameters in fixed:
        if (result := outcome(item.changed(**parameters))).status == "optimal":
            yield result.values["peak_stock"], result.values["profit_rate"]


def best_sampled_profit(portfolio, space):
    """None if no sampled plan fits."""
    profits = [
        sum(profit for _, profit in plan) - (30 / cycle if cycle else 0)
        for cycle in (_CYCLES if portfolio.suppliers else [None])
        for plan in itertools.product(*(_sampled(item, cycle) for item in portfolio.items))
        if sum(stock for stock, _ in plan) <= space
    ]
    return max(profits, default=None)


def fault_of(seed):
    """The status, and what is wrong with it, if anything."""
    portfolio, space = random_portfolio(seed)
    result = outcome(portfolio)
    if result.status == "optimal":
        used = sum(item.values["peak_stock"] for item in result.items)
        is_sound = used <= space * (1 + 1e-7) and result.bound is not None
        return result.status, "" if is_sound else "it breaks its limit or its bound"
    if result.status == "failed":
        return result.status, result.message
    sampled = best_sampled_profit(portfolio, space)
    if sampled is None:
        return result.status, ""
    if result.status == "infeasible":
        return result.status, "a sampled plan fits"
    # An item runs away towards not being stocked, so a true runaway beats every sampled plan.
    freed = [item.changed(optional=True) for item in portfolio.items]
    limit = outcome(invopt.Portfolio(freed, portfolio.constraints, suppliers=portfolio.suppliers))
    gives_up = limit.status == "optimal" and not all(i.values["peak_stock"] for i in limit.items)
    is_sound = gives_up and limit.objective >= sampled - 1e-6
    return result.status, "" if is_sound else "a sampled plan does as well as any runaway"
