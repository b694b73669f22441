"""One step of the dynamic programme: the orders that can follow a partial plan, and their costs.

A step runs from one stock-out to the next. It holds a shortage, the order that ends it, and that
order's stock, so that the order's size, tier and packs are all decided within the step.

         shortage              stock
    |----------------|-----------------------|
    last.stockout    time                    stockout = time + age

Steps are priced many at once, in arrays with a row for each partial plan and order time, and a
column for each age and size tried.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from invopt.cycles.horizon.counts import largest_order
from invopt.cycles.horizon.order_flows import PanelAges, Shortage, StockFlows, shortage_before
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
    """The age at which its stock runs out or is written off."""
    quantity: Array
    stock: Array
    """What is left of it after filling the backlog."""
    written_off: Array
    stock_area: Array
    """The integral of its stock over time, if a rule needs that."""
    tier: Array
    cost: Array
    """The present net cost: of its step, or of the plan up to it."""

    @classmethod
    def ending_at(cls, stockout: Array, time: Array) -> Orders:
        """Orders of which only the times are known."""
        nothing = np.zeros_like(stockout)
        return cls(time, stockout - time, *[nothing] * 6)

    @classmethod
    def before_first(cls) -> Orders:
        """The empty plan, which its quantity of NaN marks."""
        return cls.ending_at(np.zeros(1), np.zeros(1))._replace(quantity=np.full(1, np.nan))

    @property
    def stockout(self) -> Array:
        return np.asarray(self.time + self.age)

    def take(self, which: Any) -> Orders:
        return Orders(*(field[which] for field in self.broadcast()))

    def broadcast(self) -> Orders:
        """With every field in the shape of the costs."""
        shape = self.cost.shape
        return Orders(*(f if f.shape == shape else np.full(shape, f) for f in self))


class _Lots(NamedTuple):
    """The pairs of an age and a size that are tried for each order, before they are priced."""

    age: Array
    on_panels: PanelAges
    quantity: Array
    spare: Array
    """What is bought beyond the backlog and the stock that lasts to that age."""
    is_last: Array
    """Whether it lasts to the horizon's end."""
    is_possible: Array


def penalty_on(share: str) -> str:
    """The name of the number that is charged for each unit by which a share is past its limit."""
    return f"penalty.{share}"


def spaced(typical: float, most: float, per_cycle: float, shift: float = 0) -> Array:
    """Times from 0 to `most`: `per_cycle` of them in a typical cycle, and ever sparser beyond."""
    count = math.ceil(per_cycle * math.asinh(most / typical))
    inner = typical * np.sinh((np.arange(count) + 1 - shift) / per_cycle)
    return np.concatenate([[0], inner[inner < most], [most]])


class NextOrders:
    """For one item, with its price and its own decisions fixed in `numbers`."""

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
        self._buys_to_write_off = (
            salvage_may_pay(structure, numbers)
            and has_additive_goal(structure)
            and not rules_left_out(structure, numbers)
            and not limited_shares(structure, numbers)
        )
        self._kinks = [numbers[name] for name in BREAKPOINTS if name in numbers]

    def after(
        self, last: Orders, times: Array, ages: Array, typical: float, *, knows_last: bool = True
    ) -> Orders:
        """A row for each order in `last` and its next order's time, and columns near the `ages`.

        Those that break a limit cost infinity. `typical` is the length of a typical cycle. The
        backward pass knows only the stock-out of `last`, and says so with `knows_last`.
        """
        waits, shortage = np.maximum(times - last.stockout, 0), Shortage()
        if self.structure.has_shortages:
            shortage = shortage_before(self._laws, self._discount, times, waits, last.time)

        time = times[:, None]
        ages = self.limits.stock_times(ages, time)
        oldest = min(max(1.5 * ages.max(), typical), self.limits.ages[1] * (1 + TIGHT))
        edges = self._panel_edges(typical, oldest)
        flows = StockFlows(self._laws, self._rate, self.limits.horizon, times, edges)
        lots = self._lots(flows, time, ages, oldest, shortage.backlog)
        orders = self._unpriced_orders(flows, time, lots, shortage.backlog)

        cost = self._cost(orders, flows, lots, shortage)
        if any(self._penalties):
            cost = cost + self._penalty(orders, flows, lots, shortage)
        is_allowed = lots.is_possible & np.isfinite(cost)
        is_allowed &= time >= last.stockout[:, None] - NOISE * typical
        is_allowed &= self._keep_rules(
            orders, lots.is_last, last if knows_last else None, waits, shortage.backlog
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
        typical = self.numbers["scale.time"]
        with np.errstate(all="ignore"):
            return self.after(Orders.before_first(), np.zeros(1), ages, typical, knows_last=False)

    # Which orders are tried.

    def _panel_edges(self, typical: float, oldest: float) -> Array:
        """The ages that divide the quadrature into panels. Each kink of a law is one."""
        panels, kinks = _PANELS_PER_CYCLE, self._kinks
        if self.limits.times is not None:
            # Given times may just use up their packs, which only fine panels can tell.
            panels, offsets = _FINE_PANELS_PER_CYCLE, [0.0]
            if is_rough(self.structure):
                offsets += list(typical * 0.5 ** np.arange(2, 24, 0.5))
            ramp_ends = self.numbers.get("ramp_end", 0) - self.limits.times
            kinks = [*ramp_ends, *np.add.outer([0, *kinks], offsets).ravel()]
        return np.union1d(spaced(typical, oldest, panels), [k for k in kinks if 0 < k < oldest])

    def _lots(
        self, flows: StockFlows, time: Array, ages: Array, oldest: float, backlog: Any
    ) -> _Lots:
        """Each age that is worth trying, with each size that covers it."""
        age = self._ages(flows, ages + np.zeros_like(time), time, backlog)
        is_last = time + age >= self.limits.horizon * (1 - NOISE)
        is_possible = (age >= 0) & (age <= oldest) & (~is_last | self.limits.may_end(time))
        age = np.clip(np.nan_to_num(age), 0, oldest)
        on_panels = flows.locate(age)
        needed = flows.need(on_panels) + backlog
        quantity = self._sizes(needed)
        if (sizes_per_age := quantity.shape[1] // age.shape[1]) > 1:
            per_age = (age, needed, is_last, is_possible, *on_panels)
            age, needed, is_last, is_possible, *located = (
                np.tile(each, sizes_per_age) for each in per_age
            )
            on_panels = PanelAges(*located)
        spare = quantity - needed
        if not self.structure.has_leftovers:
            is_possible &= spare <= TIGHT * quantity
        return _Lots(age, on_panels, quantity, spare, is_last, is_possible)

    def _ages(self, flows: StockFlows, ages: Array, time: Array, backlog: Any) -> Array:
        """These ages, those at which a critical stock runs out, and that at the horizon's end."""
        limits, has_shortages = self.limits, self.structure.has_shortages
        tried = [ages]
        may_end_anywhere = has_shortages or (limits.times is None and not limits.step)
        stocks = self._critical_stocks(flows, ages, np.zeros_like(time), backlog)
        if stocks and may_end_anywhere:
            tried.append(limits.stock_times(flows.age_lasted(np.hstack(stocks)), time))
        elif stocks and limits.step:
            steps = flows.age_lasted(np.hstack(stocks)) / limits.step
            tried += [limits.stock_times(f(steps) * limits.step, time) for f in (np.floor, np.ceil)]
        if limits.step and has_shortages:  # Stock may last until the next order.
            tried.append(limits.stock_times(np.round(ages / limits.step) * limits.step, time))
        to_the_end = limits.horizon - time
        return np.asarray(np.minimum(np.hstack([*tried, to_the_end]), to_the_end))

    def _critical_stocks(
        self, flows: StockFlows, ages: Array, zeros: Array, backlog: Any
    ) -> list[Array]:
        """Columns of the stock at which an order just reaches a break, a limit or a whole pack."""
        limits = self.limits
        sizes = [*self._breaks, *limits.range_of("order_quantity")]
        sizes += list(self._breaks[np.diff(self._unit_costs) > 0] * _SHORT_OF_BREAK)
        stocks = [size - backlog + zeros for size in sizes if 0 < size < math.inf]
        stocks += [size + zeros for size in limits.range_of("peak_stock") if 0 < size < math.inf]
        if not limits.pack:
            return stocks
        # The pack counts nearest to what these ages need, or all in their range if that is fewer.
        needed = (flows.need(flows.locate(ages)) + backlog) / limits.pack
        packs, fewest = [np.round(needed)], np.floor(needed.min(1, keepdims=True))
        if (spread := np.max(needed - fewest)) < ages.shape[1]:
            packs = [fewest + np.arange(math.ceil(spread) + 1)]
        packs += [f((s + backlog) / limits.pack) for s in stocks for f in (np.floor, np.ceil)]
        return [np.maximum(np.hstack(packs), 1) * limits.pack - backlog]

    def _sizes(self, needed: Array) -> Array:
        """What covers each need; and side by side with that, the same raised to each break."""
        limits, options = self.limits, [needed]
        if self.structure.has_leftovers:
            least = max(limits.range_of(name)[0] for name in ("order_quantity", "peak_stock"))
            options = [np.maximum(needed, max(size, least)) for size in (0, *self._breaks)]
        if self._buys_to_write_off:  # Salvage pays best on the largest order.
            most = largest_order(self.structure, self.numbers)
            most = min(most, 0.9 * self.numbers["scale.most_left"])
            if limits.pack:
                most -= most * (1 + NOISE) % limits.pack
            options.append(np.maximum(needed, most))
        quantity = np.hstack(options)
        if limits.pack:
            quantity = limits.pack * np.maximum(np.ceil(quantity / limits.pack * (1 - TIGHT)), 1)
        return np.asarray(quantity)

    def _unpriced_orders(self, flows: StockFlows, time: Array, lots: _Lots, backlog: Any) -> Orders:
        written_off = stock_area = cost = np.zeros_like(time)
        if self.structure.has_leftovers:
            written_off = lots.spare * flows.surviving(lots.age)
        if "average_stock" in self.limits.named:
            stock_area = flows.total(lots.on_panels, lots.spare, held=1)
        tier = np.searchsorted(self._breaks * (1 - TIGHT), lots.quantity)
        stock = lots.quantity - backlog
        return Orders(time, lots.age, lots.quantity, stock, written_off, stock_area, tier, cost)

    # What they cost.

    def _cost(self, orders: Orders, flows: StockFlows, lots: _Lots, shortage: Shortage) -> Array:
        """The net cost of each step, discounted to the start of the horizon."""
        laws, unit_cost = self._laws, self._unit_cost(orders)
        order = laws.order(orders.quantity, Instant(orders.age, orders.stockout), unit_cost)

        def per(flow: str) -> Any:
            return laws.cost("per", flow, order)

        sold = flows.total(lots.on_panels, lots.spare, sold=flows.discount)
        held = flows.total(lots.on_panels, lots.spare, held=flows.discount)
        spoiled = orders.stock - sold - self._rate * held  # The stock's balance, discounted.

        # Costs that run with the stock are integrated for a usual order. What else they take from
        # this one is sampled once, in the middle of its stock.
        running = self._usual_running_cost(flows, lots, unit_cost)
        middle = Instant(orders.age / 2, orders.time + orders.age / 2)
        for flow, amount in (("held", held), ("sold", sold)):
            usual = laws.cost(flow, middle, self._usual_order(unit_cost))
            running = running + (laws.cost(flow, middle, order) - usual) * amount

        cost = per("order") + per("bought") * orders.quantity + per("spoiled") * spoiled + running
        cost = cost - self._price * sold + (per("sold late") - self._price) * shortage.backlog
        waiting = per("waiting") * shortage.backlog_area + per("lost") * shortage.lost
        return np.asarray(self._discount(orders.time) * cost + waiting)

    def _discount(self, time: Array) -> Any:
        return np.exp(-self._rate * time)

    def _unit_cost(self, orders: Orders) -> Any:
        """The mean cost of each order's units."""
        if not len(self._breaks):
            return float(self._unit_costs[0])
        marginal = self._unit_costs[orders.tier]
        if not self._is_incremental:
            return marginal
        saved_before = np.append(0, np.cumsum(np.diff(self._unit_costs) * self._breaks))
        return marginal - saved_before[orders.tier] / (orders.quantity + TINY)

    def _usual_running_cost(self, flows: StockFlows, lots: _Lots, unit_cost: Any) -> Array:
        """Of holding and selling, interpolated between the lowest and the highest unit cost."""
        low, high = float(self._unit_costs.min()), float(self._unit_costs.max())
        running = flows.running_cost(lots.on_panels, lots.spare, self._usual_order(low))
        if high > low:
            dearest = flows.running_cost(lots.on_panels, lots.spare, self._usual_order(high))
            running = running + (dearest - running) * (unit_cost - low) / (high - low)
        return running

    def _usual_order(self, unit_cost: Any) -> Order:
        time = np.float64(self.numbers["scale.time"])
        return self._laws.order(self.numbers["scale.quantity"], Instant(time, time), unit_cost)

    def _penalty(self, orders: Orders, flows: StockFlows, lots: _Lots, shortage: Shortage) -> Any:
        """The Lagrangian term: for each of the SHARES, its penalty on the units past its limit."""
        sold, range_of = flows.total(lots.on_panels, lots.spare, sold=1), self.limits.range_of
        demand, lost = sold + shortage.demand, shortage.demand - shortage.backlog
        excesses = (
            range_of("fill_rate")[0] * demand - sold,
            lost - min(range_of("lost_fraction")[1], 1) * demand,
            orders.stock - sold - min(range_of("spoiled_fraction")[1], 1) * orders.quantity,
        )
        return sum(p * excess for p, excess in zip(self._penalties, excesses, strict=True))

    # Which of them keep the rules on each cycle.

    def _keep_rules(
        self, orders: Orders, is_last: Array, last: Orders | None, waits: Array, backlog: Any
    ) -> Any:
        """A cycle runs from one order to the next, so with shortages it straddles two steps.

        Its rules that need the shortage are judged a step late, by the order that ends it.
        """
        hold = self.limits.hold
        without_shortage = partial(self._cycle_quantity, orders, orders.age, 0)
        at_once, late = hold(without_shortage, late=False), hold(without_shortage, late=True)
        if not self.structure.has_shortages:
            return at_once & late
        if last is None:  # The shortage to come is taken to be like the one before.
            guessed = partial(self._cycle_quantity, orders, orders.age + waits[:, None], backlog)
            return at_once & np.where(is_last, late, hold(guessed, late=True))
        before = Orders(*(field[:, None] for field in last))
        completed = partial(self._cycle_quantity, before, orders.time - before.time, backlog)
        is_first = np.isnan(before.quantity)
        return at_once & (late | ~is_last) & (hold(completed, late=True) | is_first)

    def _cycle_quantity(self, orders: Orders, length: Array, backlog: Any, name: str) -> Any:
        """The value of a name in a rule, or None if it is the same in every cycle."""
        if name == "average_stock":
            return orders.stock_area / (length + TINY)
        return {
            "cycle_length": length,
            "stockout_time": orders.age,
            "order_quantity": orders.quantity,
            "peak_stock": orders.stock,
            "peak_backlog": backlog,
            self.structure.written_off: orders.written_off,
        }.get(name)
