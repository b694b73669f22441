"""Portfolios with shared limits or suppliers, against the same items unlinked."""

from common import best_of, catalogue, report, timed, warm_up

# isort: split
import numpy as np

import invopt
from invopt.files.examples import example_path


def measure(count):
    """The limits allow 60 % of the space and 75 % of the money that the items would use alone."""
    frame = catalogue("delayed_decay", count)
    unlinked, alone = best_of(3, invopt.solve_table, frame)
    volumes = np.random.default_rng(1).uniform(0.5, 2, count)
    space, money = volumes @ alone["peak_stock"], frame["unit_cost"] @ alone["order_quantity"]
    constraints = {
        "space": f"sum(unit_volume * peak_stock) <= {0.6 * space}",
        "money": f"sum(unit_cost * order_quantity) <= {0.75 * money}",
    }

    def solve():
        rows = frame.drop(columns="formulation").to_dict("records")
        items = [
            invopt.Instance("delayed_decay", row, data={"unit_volume": volume})
            for row, volume in zip(rows, volumes, strict=True)
        ]
        return invopt.solve(invopt.Portfolio(items, constraints))

    linked, result = timed(solve)
    assert all(limit["shadow_price"] > 0 for limit in result.constraints.values())
    return unlinked, linked, result.bound / result.objective - 1


def against_unlinked(what, items, most, constraints=None, suppliers=None):
    alone = [invopt.Instance(i.formulation, i.parameters, data=i.data) for i in items]
    unlinked, _ = best_of(3, invopt.solve, invopt.Portfolio(alone))
    linked, result = timed(invopt.solve, invopt.Portfolio(items, constraints, suppliers=suppliers))
    report(f"{what}: seconds", linked)
    report("  times as slow as unlinked", linked / unlinked, most, at_most=True)
    gap = abs(result.bound / result.objective - 1)
    report("  gap between objective and bound", gap, 1e-4 if suppliers else 1e-3, at_most=True)


def supplied(rows):
    """1,000 items from 20 suppliers, with each row's demand times a seeded factor."""
    draw = np.random.default_rng(2)
    items = [
        invopt.Instance(
            "general",
            {**row, "demand_rate": row["demand_rate"] * 1.5 ** draw.uniform(-1, 1)},
            supplier=f"supplier {draw.integers(20)}",
        )
        for row in rows * (1000 // len(rows))
    ]
    return items, {f"supplier {n}": {"order_cost": draw.uniform(20, 200)} for n in range(20)}


warm_up()
store = invopt.load(example_path("grocery_store"))
halved = store.constraints | {"cold_room": "sum(unit_volume * peak_stock) <= 12000"}
against_unlinked("200 groceries at half their space", store.items, 25, halved)
groceries = [dict(item.parameters) for item in store.items]
loose = [{k: v for k, v in row.items() if k != "order_multiple"} for row in groceries]
for what, rows in (("groceries", groceries), ("groceries without packs", loose)):
    items, suppliers = supplied(rows)
    against_unlinked(f"1,000 {what} from 20 suppliers", items, 50, suppliers=suppliers)
unlinked, linked, gap = measure(1000)
report("1,000 linked items: seconds", linked)
report("  times as slow as unlinked", linked / unlinked, 25, at_most=True)
report("  gap between objective and bound", gap, 1e-3, at_most=True)
_, larger, gap = measure(10_000)
report("10,000 linked items: times as slow as 1,000", larger / linked, 15, at_most=True)
report("  gap between objective and bound", gap, 1e-3, at_most=True)
