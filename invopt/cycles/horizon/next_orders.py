"""One step of the dynamic programme: the orders that can follow a partial plan, and their costs.

A step runs from one stock-out to the next. It holds a shortage, the order that ends it, and that
order's stock, so that the order's size, tier and packs are all settled within the step.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from invopt.cycles.horizon.order_flows import Place, Shortage, StockFlows, shortage_before
from invopt.cycles.horizon.order_limits import (
    OrderLimits,
    has_additive_goal,
    limited_shares,
    rules_left_out,
)
from invopt.cycles.nlp.runaways import salvage_may_pay
from invopt.cycles.nlp.sampling import is_rough
from invopt.modelling.item_laws import Laws
from invopt.modelling.laws.costs import Order
from invopt.modelling.quadrature import Instant
from invopt.modelling.structure import Structure
from invopt.modelling.vocabulary import BREAKPOINTS, SHARES
from invopt.numerics import NOISE, TIGHT, TINY, Array

_PANELS_PER_CYCLE, _FINE_PANELS_PER_CYCLE = 4, 32
_SHORT_OF_BREAK = 1 - 1e-5
"""Where a break raises the cost, the best order stops just short of it."""


class Orders(NamedTuple):
    """Arrays with an entry for each order: those of one plan, or rivals for one place in it."""

    time: Array
    age: Array
    """When its stock runs out or is written off."""
    quantity: Array
    stock: Array
    written_off: Array
    stock_area: Array
    tier: Array
    cost: Array
    """The present net cost: of its step, or of the plan up to it."""

    @property
    def empty(self) -> Array:
        return np.asarray(self.time + self.age)

    def take(self, which: Any) -> Orders:
        return Orders(*(field[which] for field in self.filled()))

    def filled(self) -> Orders:
        """With every field in the shape of the costs."""
        shape = self.cost.shape
        return Orders(*(f if f.shape == shape else np.full(shape, f) for f in self))

    @classmethod
    def ending_at(cls, empty: Array, time: Array) -> Orders:
        nothing = np.zeros_like(empty)
        return cls(time, empty - time, *[nothing] * 6)


def penalty_on(share: str) -> str:
    """The name of the number that is charged for each unit by which a share is past its limit."""
    return f"penalty.{share}"


def spaced(typical: float, most: float, per_cycle: float, shift: float = 0) -> Array:
    """Times from 0 to `most`: `per_cycle` of them in a typical cycle, and ever sparser beyond."""
    count = math.ceil(per_cycle * math.asinh(most / typical))
    inner = typical * np.sinh((np.arange(count) + 1 - shift) / per_cycle)
    return np.concatenate([[0], inner[inner < most], [most]])


class NextOrders:
    """For one item, with its price and its own decisions settled."""

    def __init__(self, structure: Structure, numbers: Mapping[str, float]) -> None:
        self.structure, self.numbers = structure, numbers
        self._penalties = [numbers.get(penalty_on(share), 0.0) for share in SHARES]
        self._price, self._rate = numbers.get("price", 0.0), numbers.get("discount_rate", 0.0)
        self._laws = Laws(structure, numbers.__getitem__, self._price)
        self.limits = OrderLimits(structure, numbers, self._laws)
        steps = range(1, structure.break_count + 1)
        self._breaks = np.array([numbers[f"break_quantity[{step}]"] for step in steps])
        self._unit_costs = np.array(
            [numbers.get("unit_cost", 0.0), *(numbers[f"break_cost[{step}]"] for step in steps)]
        )
        self.pack_cost = self.limits.pack * float(self._unit_costs.max())
        self._is_incremental = structure.settings.get("unit_cost_break_kind") == "incremental"
        is_unhindered = salvage_may_pay(structure, numbers) and has_additive_goal(structure)
        self._buys_to_write_off = is_unhindered and not (
            rules_left_out(structure, numbers) or limited_shares(structure, numbers)
        )
        self._kinks = [numbers[name] for name in BREAKPOINTS if name in numbers]

    def _discount(self, time: Array) -> Any:
        return np.exp(-self._rate * time)

    def after(
        self, last: Orders, times: Array, ages: Array, typical: float, *, is_guess: bool = False
    ) -> Orders:
        """A row for each order in `last` and its next order's time, and columns near the `ages`.

        Those that break a limit cost infinity. With `is_guess`, only the end of `last` is known.
        """
        limits, has_shortages = self.limits, self.structure.has_shortages
        waits = np.maximum(times - last.empty, 0)
        short = Shortage()
        if has_shortages:
            short = shortage_before(self._laws, self._discount, times, waits, last.time)
        time, wait = times[:, None], waits[:, None]
        ages = limits.stock_times(ages, time)
        oldest = min(max(1.5 * ages.max(), typical), limits.ages[1] * (1 + TIGHT))
        edges = self._edges(typical, oldest)
        flows = StockFlows(self._laws, self._rate, limits.horizon, times, edges)

        age = self._ages(flows, ages + np.zeros_like(time), time, short.owed)
        is_last = time + age >= limits.horizon * (1 - NOISE)
        is_allowed = (age >= 0) & (age <= oldest) & (~is_last | limits.may_end(time))
        age = np.clip(np.nan_to_num(age), 0, oldest)
        place = flows.place(age)
        needed = flows.need(place) + short.owed
        quantity = self._quantities(needed)
        if (copies := quantity.shape[1] // age.shape[1]) > 1:
            age, needed, is_last, is_allowed, *columns = (
                np.tile(each, copies) for each in (age, needed, is_last, is_allowed, *place)
            )
            place = Place(*columns)
        spare = quantity - needed
        if not self.structure.has_leftovers:
            is_allowed &= spare <= TIGHT * quantity
        tier = np.searchsorted(self._breaks * (1 - TIGHT), quantity)
        area = flows.total(place, spare, held=1) if "average_stock" in limits.named else wait * 0
        left = spare * flows.surviving(age) if self.structure.has_leftovers else wait * 0
        orders = Orders(time, age, quantity, quantity - short.owed, left, area, tier, wait)
        cost = self._cost(orders, flows, place, spare, short)
        if any(self._penalties):
            excesses = self._excesses(orders, flows.total(place, spare, sold=1), short)
            cost = cost + sum(p * each for p, each in zip(self._penalties, excesses, strict=True))

        is_allowed &= limits.hold(partial(self._quantity, orders, age, 0), late=False)
        is_in_order = limits.hold(partial(self._quantity, orders, age, 0), late=True)
        if has_shortages and is_guess:  # The shortage to come is taken to be like the last.
            guessed = partial(self._quantity, orders, age + wait, short.owed)
            is_in_order = np.where(is_last, is_in_order, limits.hold(guessed, late=True))
        elif has_shortages:
            before = Orders(*(field[:, None] for field in last))
            closed = partial(self._quantity, before, time - before.time, short.owed)
            is_first = np.isnan(before.quantity)
            is_in_order = (is_in_order | ~is_last) & (limits.hold(closed, late=True) | is_first)
        is_allowed &= (
            is_in_order & np.isfinite(cost) & (time >= last.empty[:, None] - NOISE * typical)
        )
        return orders._replace(cost=np.where(is_allowed, cost, np.inf))

    def gains_without_end(self) -> bool:
        """Whether an order that is written off at once pays, and any number of them may come."""
        if not self._buys_to_write_off or self.limits.most < math.inf or self.limits.step:
            return False
        found = self._first_orders(np.zeros(1))
        return bool(((found.age == 0) & (found.cost < 0)).any())

    def offers_first_order(self) -> bool:
        """Whether any of a sample of first orders keeps the limits, and has stock that lasts."""
        ages = spaced(self.numbers["scale.time"], self.limits.ages[1], _PANELS_PER_CYCLE)
        found = self._first_orders(ages)
        return bool(((found.age > 0) & np.isfinite(found.cost)).any())

    def _first_orders(self, ages: Array) -> Orders:
        start, typical = np.zeros(1), self.numbers["scale.time"]
        nothing = Orders.ending_at(start, start)._replace(quantity=start + np.nan)
        with np.errstate(all="ignore"):
            return self.after(nothing, start, ages, typical, is_guess=True)

    def _edges(self, typical: float, oldest: float) -> Array:
        """Of the panels. Given times may just use up their packs, which only fine ones can tell."""
        panels, kinks = _PANELS_PER_CYCLE, self._kinks
        if self.limits.times is not None:
            panels = _FINE_PANELS_PER_CYCLE
            ramp_ends = self.numbers.get("ramp_end", 0) - self.limits.times
            crowded = typical * 0.5 ** np.arange(2, 24, 0.5) * is_rough(self.structure)
            kinks = [*ramp_ends, *np.add.outer([0, *kinks], [0, *crowded]).ravel()]
        return np.union1d(spaced(typical, oldest, panels), [k for k in kinks if 0 < k < oldest])

    def _excesses(self, orders: Orders, sold: Array, short: Shortage) -> tuple[Array, ...]:
        """For each of the SHARES, the units by which it is past its limit. These add up."""
        demanded, range_of = sold + short.asked, self.limits.range_of
        return (
            range_of("fill_rate")[0] * demanded - sold,
            short.asked - short.owed - min(range_of("lost_fraction")[1], 1) * demanded,
            orders.stock - sold - min(range_of("spoiled_fraction")[1], 1) * orders.quantity,
        )

    def _quantity(self, orders: Orders, length: Array, owed: Any, name: str) -> Any:
        """What a name in a rule stands for, if it differs by cycle."""
        if name == "average_stock":
            return orders.stock_area / (length + TINY)
        return {
            "cycle_length": length,
            "stockout_time": orders.age,
            "order_quantity": orders.quantity,
            "peak_stock": orders.stock,
            "peak_backlog": owed,
            self.structure.written_off: orders.written_off,
        }.get(name)

    def _ages(self, flows: StockFlows, ages: Array, time: Array, owed: Any) -> Array:
        """With those at which an order just fills its packs, a tier or a limit, and the end."""
        limits, rows = self.limits, np.zeros_like(time)
        sizes = [*self._breaks, *limits.range_of("order_quantity")]
        sizes += list(self._breaks[np.diff(self._unit_costs) > 0] * _SHORT_OF_BREAK)
        stocks = [size - owed + rows for size in sizes if 0 < size < math.inf]
        stocks += [size + rows for size in limits.range_of("peak_stock") if 0 < size < math.inf]
        offered = [ages]
        if limits.pack:
            usual = (flows.need(flows.place(ages)) + owed) / limits.pack
            near, fewest = [np.round(usual)], np.floor(usual.min(1, keepdims=True))
            if (spread := np.max(usual - fewest)) < ages.shape[1]:
                near = [fewest + np.arange(math.ceil(spread) + 1)]
            near += [f((s + owed) / limits.pack) for s in stocks for f in (np.floor, np.ceil)]
            stocks = [np.maximum(np.hstack(near), 1) * limits.pack - owed]
        is_free = self.structure.has_shortages or (limits.times is None and not limits.step)
        if stocks and is_free:
            offered.append(limits.stock_times(flows.age_lasted(np.hstack(stocks)), time))
        elif stocks and limits.step:
            lasts = flows.age_lasted(np.hstack(stocks)) / limits.step
            offered += [
                limits.stock_times(f(lasts) * limits.step, time) for f in (np.floor, np.ceil)
            ]
        if limits.step and self.structure.has_shortages:  # Stock may last until the next order.
            offered.append(limits.stock_times(np.round(ages / limits.step) * limits.step, time))
        to_the_end = limits.horizon - time
        return np.asarray(np.minimum(np.hstack([*offered, to_the_end]), to_the_end))

    def _quantities(self, needed: Array) -> Array:
        """What covers each need; and side by side with that, the same raised to each break."""
        limits, options = self.limits, [needed]
        if self.structure.has_leftovers:
            least = max(limits.range_of(name)[0] for name in ("order_quantity", "peak_stock"))
            options = [np.maximum(needed, max(size, least)) for size in (0, *self._breaks)]
        if self._buys_to_write_off:
            most = min(limits.range_of(name)[1] for name in ("order_quantity", "peak_stock"))
            most = min(most, 0.9 * self.numbers["scale.most_left"])
            most -= most * (1 + NOISE) % limits.pack if limits.pack else 0
            options.append(np.maximum(needed, most))
        quantity = np.hstack(options)
        if limits.pack:
            quantity = limits.pack * np.maximum(np.ceil(quantity / limits.pack * (1 - TIGHT)), 1)
        return np.asarray(quantity)

    def _unit_cost(self, orders: Orders) -> Any:
        if not len(self._breaks):
            return float(self._unit_costs[0])
        marginal = self._unit_costs[orders.tier]
        if not self._is_incremental:
            return marginal
        saved_before = np.append(0, np.cumsum(np.diff(self._unit_costs) * self._breaks))
        return marginal - saved_before[orders.tier] / (orders.quantity + TINY)

    def _cost(
        self, orders: Orders, flows: StockFlows, place: Place, spare: Array, short: Shortage
    ) -> Array:
        laws, unit_cost = self._laws, self._unit_cost(orders)
        order = laws.order(orders.quantity, Instant(orders.age, orders.empty), unit_cost)

        def per(flow: str) -> Any:
            return laws.cost("per", flow, order)

        sold = flows.total(place, spare, sold=flows.discount)
        held = flows.total(place, spare, held=flows.discount)
        spoiled = orders.stock - sold - self._rate * held

        # The laws are integrated for a usual order, at the two extreme unit costs.
        low, high = float(self._unit_costs.min()), float(self._unit_costs.max())
        running = flows.running_cost(place, spare, self._usual_order(low))
        if high > low:
            dearest = flows.running_cost(place, spare, self._usual_order(high))
            running = running + (dearest - running) * (unit_cost - low) / (high - low)
        # What else they take from the order is sampled once, in the middle of its stock.
        middle = Instant(orders.age / 2, orders.time + orders.age / 2)
        for flow, amount in (("held", held), ("sold", sold)):
            usual = laws.cost(flow, middle, self._usual_order(unit_cost))
            running = running + (laws.cost(flow, middle, order) - usual) * amount

        cost = per("order") + per("bought") * orders.quantity + per("spoiled") * spoiled + running
        cost = cost - self._price * sold + (per("sold late") - self._price) * short.owed
        waiting = per("waiting") * short.waited + per("lost") * short.lost
        return np.asarray(self._discount(orders.time) * cost + waiting)

    def _usual_order(self, unit_cost: Any) -> Order:
        time = np.float64(self.numbers["scale.time"])
        return self._laws.order(self.numbers["scale.quantity"], Instant(time, time), unit_cost)
