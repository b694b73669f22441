"""Seeded small stores with a known demand, whose items or periods are coupled by limits."""

import random

import invopt

WEEK = (0.8, 0.8, 0.9, 1.0, 1.3, 1.6, 0.6)
LIMITS = ("minimum", "room", "budget", "waste", "fill rate")


def grocery(draw, periods):
    """The parameters of an item in packs, with two days' stock on hand."""
    rate, cost = draw.uniform(5, 30), round(draw.uniform(0.8, 2.5), 2)
    demand = [round(rate * WEEK[day % 7] * draw.uniform(0.7, 1.3)) for day in range(periods)]
    parameters = {
        "demand": demand,
        "unit_cost": cost,
        "price": round(cost * draw.uniform(1.4, 2), 2),
        "holding_cost": 0.01,
        "shelf_life": draw.choice([3, 3, 4, 5, 7, 9]),
        "order_multiple": draw.choice([6, 12, 12, 24]),
        "stock": [{"quantity": round(1.5 * rate), "expires": 2}],
    }
    if draw.random() < 0.2:
        parameters["sold_first"] = "freshest"
    if draw.random() < 0.2:
        parameters["decay_rate"] = 0.02
    return parameters


def small_store(seed):
    """2 to 8 items over 14 to 28 days. The seeds take the limits in turn, and some add a second."""
    draw = random.Random(seed)
    periods = draw.choice([14, 21, 28])
    rows = [grocery(draw, periods) for _ in range(draw.randint(2, 8))]
    limits = {LIMITS[seed % len(LIMITS)], draw.choice([*LIMITS, None, None, None])}
    units = sum(sum(row["demand"]) for row in rows) / periods
    value = sum(sum(row["demand"]) * row["unit_cost"] for row in rows) / periods
    terms, constraints = {"order_cost": round(value * draw.uniform(0.1, 0.4)), "lead_time": 1}, {}
    if "minimum" in limits:
        terms["min_order_value"] = round(value * draw.uniform(2.5, 4.5))
    if "room" in limits:
        constraints["room"] = f"sum(peak_stock) <= {round(units * draw.uniform(2, 3))}"
    if "budget" in limits:
        budget = max(value * draw.uniform(1.3, 2.2), 1.2 * terms.get("min_order_value", 0))
        constraints["budget"] = f"sum(order_value) <= {round(budget)}"
    for row in rows:
        if "waste" in limits:
            row["max_spoiled_fraction"] = draw.choice([0.02, 0.04])
    if "fill rate" in limits:
        for row in rows[::2]:
            row["min_fill_rate"] = 0.9 if len(limits - {None}) > 1 else 0.99
    items = [
        invopt.Instance("dated", row, name=f"item {number}", supplier="farm")
        for number, row in enumerate(rows, 1)
    ]
    return invopt.Portfolio(items, constraints, suppliers={"farm": terms})
