"""Seeded sales records with known parameters, and how often the intervals hold them."""

import numpy as np
import pandas as pd

import invopt

PATTERN = np.array([0.8, 0.8, 0.9, 1.0, 1.2, 1.5, 0.8])
PRICE, ELASTICITY, DECAY = 2.0, 2.5, 0.05


def records(products, days, rate, dispersion, *, sells_out=False, prices=False, seed=0):
    """A row for each product and day. The variance of demand is its mean times the dispersion.

    A dispersion below 1 gives weights with a normal distribution. With `sells_out`, the shelf runs
    empty on a quarter to a half of the days.
    """
    draw, shape = np.random.default_rng(seed), (days, products)
    dates = pd.date_range("2026-01-07", periods=days)
    price = PRICE * draw.choice([1, 1, 0.9, 0.75, 1.1] if prices else [1], shape)
    mean = rate * PATTERN[dates.day_of_week, None] * (price / PRICE) ** -ELASTICITY
    if dispersion < 1:
        demand = draw.normal(mean, np.sqrt(dispersion * mean)).clip(0)
    elif dispersion == 1:
        demand = draw.poisson(mean)
    else:
        demand = draw.negative_binomial(mean / (dispersion - 1), 1 / dispersion)
    shelf = np.ceil(mean + draw.uniform(0, 1.4, shape) * np.sqrt(dispersion * mean))
    stock = draw.poisson(3 * rate, shape)
    columns = {
        "date": dates.repeat(products),
        "name": np.tile([f"P{number}" for number in range(products)], days),
        "quantity": np.minimum(demand, shelf) if sells_out else demand,
        "stock": stock,
        "spoiled": draw.binomial(stock, -np.expm1(-DECAY)),
    }
    columns |= {"price": price} if prices else {}
    columns |= {"sold_out": demand >= shelf} if sells_out else {}
    return pd.DataFrame({name: np.ravel(cells) for name, cells in columns.items()})


def hits(products, days, rate, dispersion, **options):
    """For each kind of interval, whether each one that is given holds the truth."""
    table = invopt.fit(records(products, days, rate, dispersion, **options))
    truths = {"demand_pattern": PATTERN, "decay_rate": DECAY}
    if options.get("prices"):
        truths["price_elasticity"] = ELASTICITY
        rate = rate * (table["reference_price"].to_numpy() / PRICE) ** -ELASTICITY
    truths |= {"demand_rate": rate, "demand_sd": np.sqrt(dispersion * rate)}
    found = {}
    for name, truth in truths.items():
        is_given = table[f"{name}_low"].notna().to_numpy()
        if name in ("demand_rate", "demand_sd"):  # They hold at the reference price.
            is_given = is_given & ~np.isnan(truth)
            truth = np.broadcast_to(truth, len(table))[is_given]
        low, high = (np.array(table[f"{name}_{e}"][is_given].tolist()) for e in ("low", "high"))
        found[name] = np.ravel((low <= truth) & (truth <= high)) if is_given.any() else low
    return found
