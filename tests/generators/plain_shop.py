"""A shop that is simulated from its plain parameters, with no code of invopt's.

It keeps each delivery as a row, draws its demands from NumPy, and pays for goods when they come.
A policy is asked each morning, and gives the units of each item by the days until they arrive.
"""

import math
from datetime import date, timedelta
from functools import partial

import numpy as np

DAYS = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]


def mean_demand(item, time):
    if "demand" in item:
        return item["demand"][time] if time < len(item["demand"]) else 0
    pattern = item.get("demand_pattern", [1])
    return item["demand_rate"] * pattern[time % len(pattern)]


def demand(item, time, random, runs):
    mean, kind = mean_demand(item, time), item.get("demand_distribution", "normal")
    variance = item.get("demand_sd", 0) ** 2 * mean / item.get("demand_rate", mean or 1)
    if kind == "poisson" or not mean:
        return random.poisson(mean, runs)
    if kind == "normal":
        return np.maximum(random.normal(mean, variance**0.5, runs), 0)
    if kind == "gamma":
        return np.rint(random.gamma(mean**2 / variance, variance / mean, runs))
    return random.negative_binomial(mean**2 / (variance - mean), mean / variance, runs)


def value(item, units):
    cost = item["unit_cost"]
    if "unit_cost_breaks" in item:
        start, lower = map(float, item["unit_cost_breaks"].split(":"))
        cost = np.where(units >= start - 1e-6, lower, cost)
    return units * cost


def is_open(item, time, weekdays):
    day = date.fromisoformat(item.get("start", "2027-03-01")) + timedelta(time)
    return DAYS[day.weekday()] in item.get(weekdays, DAYS) and str(day) not in item.get(
        "closed_dates", ()
    )


def waits(item, time):
    """Those of the deliveries for which this is the last day to order."""
    if not is_open(item, time, "order_days"):
        return []
    lead_time = item.get("lead_time", 0)
    until_next = next(k for k in range(1, 99) if is_open(item, time + k, "order_days"))
    return [
        w
        for w in range(lead_time, lead_time + until_next)
        if is_open(item, time + w, "delivery_days")
    ]


class Shelf:
    """One item's lots in each run, by their day of arrival."""

    def __init__(self, item, periods, runs):
        self.item, self.life = item, item.get("shelf_life", math.inf)
        self.lots, self.oldest = np.zeros((periods + 40, runs)), 0

    def serve(self, time, wanted):
        """Returns what is sold, what spoils, and what is held overnight."""
        lots = self.lots[self.oldest : time + 1]
        queue = lots[::-1] if self.item.get("sold_first") == "freshest" else lots
        before = lots.sum(0)
        queue[:] = np.clip(np.cumsum(queue, 0) - wanted, 0, queue)
        left = lots.sum(0)
        if time - self.life + 1 >= 0:
            self.lots[time - self.life + 1] = 0
        held = lots.sum(0)
        if rate := self.item.get("decay_rate"):
            lots *= math.exp(-rate)
        if self.life == math.inf and self.oldest < time:  # Nothing tells its lots apart.
            lots[-1], lots[:-1] = lots.sum(0), 0
        while self.oldest < time and not self.lots[self.oldest].any():
            self.oldest += 1
        return before - left, left - lots.sum(0), held


class Shop:
    """`items` have their supplier's calendar among their own terms."""

    def __init__(self, items, suppliers, periods, runs, candidates=1):
        self.items, self.suppliers, self.time = items, suppliers, 0
        self.shelves = [Shelf(item, periods, runs * candidates) for item in items]
        self._size = periods, runs, candidates

    def run(self, policy, first=0, warm_up=0, seed=0, is_placed=True, is_flat=False):
        """Each figure's mean over the periods after the warm-up, by item and run.

        `first` is the time of its first period. Candidates get the same demands. Unless it
        `is_flat`, the mean fades in and out, so that a run may end anywhere between two orders.
        """
        (periods, runs, candidates), random = self._size, np.random.default_rng(seed)
        names = ["profit", "sold", "lost", "spoiled", "ordered", "stock", "fees", "bought"]
        sums = {name: np.zeros((len(self.items), runs * candidates)) for name in names}
        weights = np.sin(np.pi * (np.arange(periods - warm_up) + 0.5) / (periods - warm_up)) ** 2
        weights = np.ones(len(weights)) if is_flat else weights
        weights /= weights.sum()
        paid = bought = 1e-99
        for self.time in range(periods):
            for wait, orders in policy(first + self.time, self):
                for shelf, units in zip(self.shelves, orders, strict=True):
                    if is_placed and np.any(units):
                        self._check_order(shelf.item, first + self.time, wait, units)
                    shelf.lots[self.time + wait] += units
            figures = self._day(first, random, is_placed)
            paid, bought = paid + np.sum(figures["paid"], 1), bought + np.sum(figures["bought"], 1)
            for name in sums if self.time >= warm_up else ():
                sums[name] += np.array(figures[name]) * weights[self.time - warm_up]
        # What is bought and not yet used is no cost.
        unused = sums["bought"] - sums["sold"] - sums["spoiled"]
        sums["profit"] += (paid / bought)[:, None] * unused
        return sums

    def _day(self, first, random, is_placed):
        _, runs, candidates = self._size
        rows, has_come, values = [], {}, {}
        for shelf in self.shelves:
            item, units = shelf.item, shelf.lots[self.time].copy()
            wanted = np.tile(demand(item, first + self.time, random, runs), candidates)
            sold, spoiled, held = shelf.serve(self.time, wanted)
            paid, is_order, name = value(item, units), units > 0, item.get("supplier")
            profit = item["price"] * sold - paid - item.get("order_cost", 0) * is_order
            profit -= item.get("holding_cost", 0) * held + item.get("spoilage_cost", 0) * spoiled
            profit -= item.get("lost_sale_cost", 0) * (wanted - sold)
            is_first = is_order & ~has_come.get(name, np.False_)
            has_come[name], values[name] = (
                is_order | has_come.get(name, False),
                paid + values.get(name, 0),
            )
            fees = self.suppliers.get(name, {}).get("order_cost", 0) * is_first
            stock = shelf.lots[shelf.oldest : self.time + 1].sum(0)
            rows.append((profit, sold, wanted - sold, spoiled, is_order, stock, fees, paid, units))
        for name, terms in self.suppliers.items() if is_placed else ():
            assert (values[name][has_come[name]] >= terms.get("min_order_value", 0) - 1e-6).all()
        names = ["profit", "sold", "lost", "spoiled", "ordered", "stock", "fees", "paid", "bought"]
        return dict(zip(names, zip(*rows, strict=True), strict=True))

    @staticmethod
    def _check_order(item, time, wait, units):
        placed = np.asarray(units)[np.asarray(units) > 0]
        assert wait in waits(item, time)
        assert (placed >= item.get("min_order_quantity", 0) - 1e-9).all()
        assert "order_multiple" not in item or np.allclose(placed % item["order_multiple"], 0)


def with_calendars(items, suppliers):
    names = ("lead_time", "order_days", "delivery_days", "closed_dates")
    return [
        {k: v for k, v in suppliers.get(item.get("supplier"), {}).items() if k in names} | item
        for item in items
    ]


def s_S(reorder_points, levels):
    """Each item is raised to its level once its position is below its reorder point.

    A supplier whose order is below its minimum waits.
    """

    def policy(time, shop):
        by_item = [waits(item, time) for item in shop.items]
        for wait in sorted(set().union(*by_item)):
            orders, values = [], {}
            for shelf, own, low, high in zip(
                shop.shelves, by_item, reorder_points, levels, strict=True
            ):
                item, position = shelf.item, shelf.lots[shelf.oldest : shop.time + wait + 1].sum(0)
                units = np.maximum(high - position, item.get("min_order_quantity", 0))
                if pack := item.get(
                    "order_multiple", item.get("demand_distribution", "normal") != "normal"
                ):
                    least = math.ceil(max(item.get("min_order_quantity", 0) / pack, 1))
                    units = pack * np.maximum(np.rint(units / pack), least)
                orders.append(units * ((position < low) & (wait in own)))
                values[item.get("supplier")] = values.get(item.get("supplier"), 0) + value(
                    item, orders[-1]
                )
            least = {
                name: terms.get("min_order_value", 0) for name, terms in shop.suppliers.items()
            }
            names = [item.get("supplier") for item in shop.items]
            yield (
                wait,
                [u * (values[n] >= least.get(n, 0)) for u, n in zip(orders, names, strict=True)],
            )

    return policy


class AsShelves:
    """Some of a shop's shelves, with the names by which invopt's rules read theirs."""

    def __init__(self, shop, places):
        self._shelves, self.time = [shop.shelves[place] for place in places], shop.time
        is_lifo = [
            s.item.get("sold_first") == "freshest" and s.life < math.inf for s in self._shelves
        ]
        self.is_lifo, self.has_lifo = np.array(is_lifo, float)[:, None, None], any(is_lifo)
        self.decays = any("decay_rate" in shelf.item for shelf in self._shelves)

    def _between(self, end_of):
        return np.array([s.lots[s.oldest : max(end_of(s), 0)].sum(0) for s in self._shelves])[
            :, None
        ]

    @property
    def on_hand(self):
        return self._between(lambda _: self.time + 1)

    def arriving(self, wait):
        return np.array([shelf.lots[self.time + wait] for shelf in self._shelves])[:, None]

    def arrived(self, wait):
        return [0, *np.cumsum([self.arriving(k) for k in range(1, wait + 1)], 0)][: wait + 1]

    def expiring(self, waits, arrived=(0,)):
        def end(shelf, wait):
            return self.time + 1 + int(np.clip(wait - shelf.life + 1, -1e6, len(arrived) - 1))

        found = [self._between(partial(end, wait=wait)) for wait in waits]
        return np.reshape(found, (len(waits), *self.on_hand.shape))

    def late(self, *_):
        return 0
