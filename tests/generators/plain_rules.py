"""Reorder rules followed in plain Python, and the benchmark of De Moor, Gijsbrechts and Boute."""

from itertools import product

import numpy as np
from scipy import sparse, stats

LEAST_COSTS = {
    2: [15.9206, 14.9544, 16.1035, 15.0179, 15.9206, 14.9956, 16.1035, 15.0748],
    3: [15.2899, 14.6169, 15.3798, 14.6241, 15.5196, 14.7327, 15.6522, 14.7443],
    4: [14.9764, 14.5879, 15.0344, 14.5883, 15.1944, 14.7008, 15.2821, 14.7015],
}
COMMON = {
    "demand_rate": 4, "demand_sd": 2, "demand_distribution": "gamma", "max_order_quantity": 10,
    "unit_cost": 3, "lost_sale_cost": 5, "holding_cost": 1,
}  # fmt: skip
BENCHMARK = [
    (
        COMMON
        | {"shelf_life": life, "lead_time": wait, "spoilage_cost": waste, "sold_first": first},
        cost,
    )
    for life, costs in LEAST_COSTS.items()
    for (wait, waste, first), cost in zip(
        product((1, 2), (7, 10), ("freshest", "oldest")), costs, strict=True
    )
]


def chances(p, phase):
    """Of each demand from 0 on."""
    pattern = p.get("demand_pattern", [1])
    mean, units = p["demand_rate"] * pattern[phase % len(pattern)], np.arange(45)
    if p["demand_distribution"] == "poisson":
        return stats.poisson.pmf(units, mean)
    scale = p["demand_sd"] ** 2 / mean
    return np.diff(stats.gamma.cdf(units + 0.5, mean / scale, scale=scale), prepend=0)


def period(p, shelf, coming, order, demand):
    """The next shelf and pipeline, and the period's cost less revenue."""
    shelf, coming, lost = list(shelf), [*coming, order], demand
    if not p.get("lead_time"):
        shelf[0] += coming.pop()
    ages = range(len(shelf))
    for age in ages if p.get("sold_first") == "freshest" else reversed(ages):
        taken = min(shelf[age], lost)
        shelf[age] -= taken
        lost -= taken
    arrives, expired = coming.pop(0) if coming else 0, shelf.pop() if "shelf_life" in p else 0
    cost = p["unit_cost"] * order + p.get("order_cost", 0) * (order > 0)
    cost += p.get("holding_cost", 0) * sum(shelf) + p.get("spoilage_cost", 0) * expired
    cost += p.get("lost_sale_cost", 0) * lost - p.get("price", 0) * (demand - lost)
    shelf = [arrives, *shelf] if "shelf_life" in p else [arrives + shelf[0]]
    return tuple(shelf), tuple(coming), cost


def exact_cost(p, order):
    """The long-run net cost of `order(shelf, coming, period)`, from its Markov chain."""
    phases = len(p.get("demand_pattern", [1]))
    by_phase = [chances(p, phase) for phase in range(phases)]
    states = [((0,) * p.get("shelf_life", 1), (0,) * max(p.get("lead_time", 0) - 1, 0), 0)]
    places, moves, costs = {states[0]: 0}, [], []
    for shelf, coming, phase in states:
        units, cost = round(order(shelf, coming, phase + 1)), 0
        for demand, chance in enumerate(by_phase[phase]):
            *after, paid = period(p, shelf, coming, units, demand)
            if (state := (*after, (phase + 1) % phases)) not in places:
                places[state] = len(states)
                states.append(state)
            moves.append((chance, places[state], len(costs)))
            cost += chance * paid
        costs.append(cost)
    weights, *ends = zip(*moves, strict=True)
    matrix = sparse.csr_array((weights, ends), (len(states),) * 2)
    shares = np.eye(1, len(states))[0]
    for _ in range(3000):
        shares = (shares + matrix @ shares) / 2
    return shares @ costs / shares.sum()
