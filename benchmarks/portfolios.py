"""Portfolios with two shared limits, against the same items unlinked."""

from common import best_of, catalogue, report, timed, warm_up

# isort: split
import numpy as np

import invopt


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


warm_up()
unlinked, linked, gap = measure(1000)
report("1,000 linked items: seconds", linked)
report("  times as slow as unlinked", linked / unlinked, 25, at_most=True)
report("  gap between objective and bound", gap, 1e-3, at_most=True)
_, larger, gap = measure(10_000)
report("10,000 linked items: times as slow as 1,000", larger / linked, 15, at_most=True)
report("  gap between objective and bound", gap, 1e-3, at_most=True)
