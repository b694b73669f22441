"""Ordinary uncertain items and stores, against a separate simulator and a plain (s, S) rule.

Usage: uncertain_sweep.py [items|stores|rolling] [COUNT] [FIRST_SEED]
"""

from common import report

# isort: split
import sys
from datetime import date, timedelta
from pathlib import Path
from unittest.mock import patch

import numpy as np
from loky import get_reusable_executor

import invopt
from invopt.daily.plans.store import group_at, independent_groups
from invopt.daily.rules import search
from invopt.daily.rules.order_up_to import OrderUpTo
from invopt.daily.rules.results import solve_groups

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "generators"))
from plain_shop import AsShelves, Shop, mean_demand, s_S, with_calendars
from uncertain_shops import uncertain_item, uncertain_store

NOISE = 4.5
"""Standard errors. Among 10,000 figures, one is off by four about every other time."""
AFTER_CLOSURES = 42


def portfolio(items, suppliers):
    made = [
        invopt.Instance(
            "dated",
            {k: v for k, v in item.items() if k != "supplier"},
            supplier=item.get("supplier"),
        )
        for item in items
    ]
    return invopt.Portfolio(made, suppliers=suppliers or None)


def followed(rule):
    """The rule as a policy for the separate simulator."""
    policy = rule.exact or OrderUpTo(rule.batch, rule.settings)

    def orders(time, shop):
        shelves = AsShelves(shop, range(len(shop.items)))
        for wait in rule.batch.waits:
            if placed := policy.orders(time, wait, shelves):
                yield wait, placed.units[:, 0]

    return orders


def lengths(items, results):
    """The warm-up, and all periods: enough for many orders, and for the waste to settle."""
    rates = [result.values["orders_per_time"] for result in results]
    interval = min(max(1 / rate for rate in [*filter(None, rates), 1 / 7]), 400)
    lives = [
        item.get("shelf_life", 0)
        for item in items
        if "sold_first" in item or item["demand_rate"] < 2
    ]
    warm_up = 7 * int(3 + max(interval, *lives, 0) / 4)
    return warm_up, warm_up + 7 * int(10 + max(12 * interval, 3 * max(lives, default=0)) / 7)


def best_s_S(items, suppliers, results, warm_up, periods):
    """By the cross-entropy method, from levels like those of invopt's own orders."""
    random, count = np.random.default_rng(0), 48
    rates = np.array([item["demand_rate"] for item in items])
    lead = rates * [item.get("lead_time", 0) + 2 for item in items]
    lots = (
        np.array([r.values["fill_rate"] / (r.values["orders_per_time"] or 1) for r in results])
        * rates
    )
    mean = np.array([lead + 1, np.maximum(lots, rates)])
    spread = 0.5 * mean + 1
    for seed in range(7):
        points = mean[..., None] + spread[..., None] * random.standard_normal(
            (2, len(items), count)
        )
        low, more = points.repeat(6, 2)
        shop = Shop(items, suppliers, (warm_up + periods) // 2, 6, count)
        sums = shop.run(
            s_S(low, low + np.maximum(more, 0)), AFTER_CLOSURES, warm_up, seed + 1, is_placed=False
        )
        best = np.argsort(-(sums["profit"] - sums["fees"]).sum(0).reshape(count, -1).mean(1))[:6]
        spread, mean = 0.5 * spread + 0.5 * points[..., best].std(2), points[..., best].mean(2)
    return s_S(mean[0], mean[0] + np.maximum(mean[1], 0))


def faults_of_group(items, suppliers, answer):
    results, runs = answer.result.results, 240
    warm_up, periods = lengths(items, results)
    sums = Shop(items, suppliers, periods, runs).run(followed(answer.rule), AFTER_CLOSURES, warm_up)
    wanted = sums["sold"] + sums["lost"]
    checks = []
    for k, result in enumerate(results):
        lost = result.values["lost_fraction"]
        simulated = {
            "profit_rate": sums["profit"][k],
            "waste_units": sums["spoiled"][k],
            "lost_fraction": lost + (sums["lost"][k] - lost * wanted[k]) / wanted[k].mean(),
            "average_stock": sums["stock"][k],
            "orders_per_time": sums["ordered"][k],
        }
        for name, values in simulated.items():
            low, high = result.intervals[name]
            checks.append((f"{name} of item {k}", values, (low + high) / 2, (high - low) / 4))
    fees = sum(each["cost_rate"] for each in answer.result.suppliers.values())
    checks.append(("fees", sums["fees"].sum(0), fees, 0.003 * fees))
    faults = []
    for name, values, reported, error in checks:
        error = np.hypot(error, values.std() / runs**0.5)
        if abs(values.mean() - reported) > NOISE * error + 0.002 * abs(reported) + 1e-4:
            faults.append(
                f"{name}: reported {reported:.5g}, simulated {values.mean():.5g} ± {error:.2g}"
            )

    plain = best_s_S(items, suppliers, results, warm_up, periods)
    other = Shop(items, suppliers, periods, runs).run(plain, AFTER_CLOSURES, warm_up)
    ours, theirs = ((each["profit"] - each["fees"]).sum(0) for each in (sums, other))
    margin = sum(item["demand_rate"] * (item["price"] - item["unit_cost"]) for item in items)
    idle = -sum(
        item.get("lost_sale_cost", 0) * each for item, each in zip(items, wanted, strict=True)
    )
    for name, profits in (("(s, S)", theirs), ("never ordering", idle)):
        loss = profits - ours
        if loss.mean() > NOISE * loss.std() / runs**0.5 + 0.002 * margin:
            faults.append(
                f"earns {ours.mean():.5g}, and {name} {profits.mean():.5g}, of {margin:.5g}"
            )
    return faults, (ours.mean() - theirs.mean()) / margin


def checked(kind, seed):
    items, suppliers = ([uncertain_item(seed)], {}) if kind == "items" else uncertain_store(seed)
    store, faults, gains = portfolio(items, suppliers), [], []
    for places in independent_groups(store):
        group = group_at(store, places)
        (answer,) = solve_groups([group])
        if answer.rule is None:
            return seed, [answer.result.results[0].message], 0
        own = with_calendars([items[place] for place in places], suppliers)
        found, gain = faults_of_group(
            own, {name: suppliers[name] for name in group.suppliers}, answer
        )
        faults, gains = faults + found, [*gains, gain]
    return seed, faults, np.mean(gains)


def remembered(step):
    """The tuning and the long-run figures depend on neither the shelf nor the day."""
    known = {}

    def once(batch, *policy):
        key = (*(item.means[-7:].mean().round(9) for item in batch.items), batch.timeline.round)
        if key not in known:
            known[key] = step(batch, *policy)
        return known[key]

    return once


def rolled(seed):
    with (
        patch.object(search, "tuned", remembered(search.tuned)),
        patch.object(search, "measured", remembered(search.measured)),
    ):
        return solved_each_morning(seed)


def solved_each_morning(seed, days=56):
    """What a store earns a day that is solved each morning, and what was reported on the first.

    It starts from a usual shelf: that of its own rule after a warm-up.
    """
    items, suppliers = uncertain_store(seed)
    store, own = portfolio(items, suppliers), with_calendars(items, suppliers)
    reported = invopt.solve(store)
    groups = independent_groups(store)
    rules = [
        followed(each.rule) for each in solve_groups([group_at(store, places) for places in groups])
    ]
    warm_up, _ = lengths(items, reported.items)
    first = AFTER_CLOSURES

    def by_rules(time, shop):
        for places, rule in zip(groups, rules, strict=True):
            part = Shop([own[p] for p in places], suppliers, 0, 0)
            part.time, part.shelves = shop.time, [shop.shelves[p] for p in places]
            for wait, units in rule(time, part):
                yield (
                    wait,
                    [units[places.index(p)] if p in places else 0 for p in range(len(items))],
                )

    def each_morning(time, shop):
        if shop.time < warm_up:
            yield from by_rules(time, shop)
            return
        today = date.fromisoformat(items[0]["start"]) + timedelta(time)
        moved = []
        for item, shelf in zip(items, shop.shelves, strict=True):
            lots = [
                {"quantity": units}
                | ({"arrives": day - shop.time + 1} if day >= shop.time else {})
                | ({"expires": day - shop.time + shelf.life} if "shelf_life" in item else {})
                for day, units in enumerate(shelf.lots[:, 0].tolist())
                if units > 1e-9
            ]
            pattern = [mean_demand(item, time + k) / item["demand_rate"] for k in range(7)]
            moved.append(
                item | {"start": str(today), "stock": lots or 0, "demand_pattern": pattern}
            )
        for place, result in enumerate(invopt.solve(portfolio(moved, suppliers)).items):
            for row in [*result.schedule, *result.delivery.get("after_plan", ())]:
                if row["order_by"] == str(today):
                    yield (
                        row["period"] - 1,
                        [row["order_quantity"] * (p == place) for p in range(len(items))],
                    )

    margin = sum(item["demand_rate"] * (item["price"] - item["unit_cost"]) for item in items)
    profits = []
    for policy, runs in ((each_morning, 1), (by_rules, 1), (by_rules, 200)):
        sums = Shop(own, suppliers, warm_up + days, runs).run(
            policy, first, warm_up, seed, is_flat=True
        )
        profits.append((sums["profit"] - sums["fees"]).sum(0) / margin)
    return reported.objective / margin, profits[0][0], profits[1][0], profits[2].std()


def main(kind="items", count=2000, first=0):
    seeds, pool = range(int(first), int(first) + int(count)), get_reusable_executor(2)
    if kind == "rolling":
        reported, earned, by_rule, spreads = np.array(list(pool.map(rolled, seeds))).T
        report(
            f"{count} stores solved each morning: earned over reported",
            earned.sum() / reported.sum(),
        )
        report("  its standard error", np.sqrt((spreads**2).sum()) / reported.sum())
        report(
            "  earned over what their first rules earn on the same demands",
            earned.sum() / by_rule.sum(),
        )
        return
    wrong, gains = 0, []
    for seed, faults, gain in pool.map(checked, [kind] * len(seeds), seeds):
        wrong, gains = wrong + bool(faults), [*gains, gain]
        for fault in faults:
            print(f"seed {seed}: {fault}", flush=True)
    report(f"{count} {kind}: contradicted, or worse than (s, S)", wrong, 0, at_most=True)
    report("  percent of the margin more than (s, S), on average", 100 * np.mean(gains))
    report("  at worst", 100 * min(gains))


if __name__ == "__main__":
    main(*sys.argv[1:])
