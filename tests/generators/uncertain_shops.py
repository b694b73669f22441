"""Seeded ordinary items with uncertain demand, and small stores of them, as plain parameters."""

import random
from datetime import date, timedelta

MONDAY = date(2027, 3, 1)
WEEK = [0.8, 0.8, 0.9, 1.0, 1.3, 1.6, 0.6]


def _calendar(draw):
    terms = {"lead_time": draw.choice([0, 1, 1, 2, 2, 3, 5])}
    if draw.random() < 0.25:
        terms["delivery_days"] = draw.choice([["Mon", "Thu"], ["Tue", "Thu", "Sat"], ["Wed"]])
    if draw.random() < 0.2:
        terms["order_days"] = ["Mon", "Tue", "Wed", "Thu", "Fri"]
    if draw.random() < 0.25:
        first = MONDAY + timedelta(draw.randint(2, 20))
        terms["closed_dates"] = [str(first + timedelta(k)) for k in range(draw.randint(1, 5))]
    return terms


def _goods(draw):
    rate, cost = round(10 ** draw.uniform(-0.7, 1.9), 2), round(10 ** draw.uniform(-0.3, 1.2), 2)
    item = {"start": str(MONDAY), "demand_rate": rate, "unit_cost": cost}
    item["price"] = round(cost * draw.uniform(1.2, 3), 2)
    item["holding_cost"] = round(cost * draw.choice([0.0005, 0.002, 0.01]), 5)
    kind = draw.choice(["poisson", "negative_binomial", "negative_binomial", "gamma", "normal"])
    item["demand_distribution"] = kind if rate > 4 or kind == "negative_binomial" else "poisson"
    if item["demand_distribution"] == "normal":
        item["demand_sd"] = round(rate * draw.uniform(0.1, 0.3), 2)
    elif item["demand_distribution"] != "poisson":
        item["demand_sd"] = round(rate**0.5 * draw.uniform(1.1, 2), 2)
    if life := draw.choice([1, 2, 3, 4, 5, 7, 10, 14, 21, 30, 60, 120, 121, 200, 365, 0]):
        item["shelf_life"] = life
    optional = [
        (0.5, "demand_pattern", WEEK),
        (0.5, "order_multiple", draw.choice([4, 6, 12, 24, 48, 100])),
        (0.1, "min_order_quantity", round(rate * draw.uniform(1, 10)) + 1),
        (0.2, "unit_cost_breaks", f"{round(rate * draw.uniform(2, 60)) + 5}: {cost * draw.uniform(0.75, 0.97):.3f}"),
        (0.12, "sold_first", "freshest"),
        (0.1, "decay_rate", draw.choice([0.01, 0.05])),
        (0.15, "spoilage_cost", round(0.2 * cost, 2)),
        (0.1, "lost_sale_cost", cost),
        (0.6, "stock", round(rate * draw.uniform(0, 4))),
    ]  # fmt: skip
    return item | {name: value for chance, name, value in optional if draw.random() < chance}


def uncertain_item(seed):
    draw = random.Random(seed)
    item = _goods(draw) | _calendar(draw)
    if draw.random() < 0.5:
        item["order_cost"] = round(
            item["unit_cost"] * item["demand_rate"] * 10 ** draw.uniform(-1.3, 0.5), 2
        )
    return item


def uncertain_store(seed):
    """Its items, each with its `supplier`; and the suppliers' terms."""
    draw, items, suppliers = random.Random(f"store {seed}"), [], {}
    for name in "ab"[: draw.randint(1, 2)]:
        own = [_goods(draw) | {"supplier": name} for _ in range(draw.randint(1, 4))]
        turnover = sum(item["unit_cost"] * item["demand_rate"] for item in own)
        terms = _calendar(draw) | {"order_cost": round(turnover * 10 ** draw.uniform(-1.5, 0.2), 2)}
        if draw.random() < 0.5:
            terms["min_order_value"] = round(turnover * draw.uniform(0.5, 8))
        if len(own) > 1 and draw.random() < 0.15:
            own[0]["lead_time"] = terms["lead_time"] + 2
        items, suppliers[name] = items + own, terms
    return items, suppliers
