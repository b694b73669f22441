"""Beam search over an item's stock by age, for each item of a group in turn.

Stocks that would meet the same coming demand are alike, so of each such kind only the cheapest goes
on to the next period. Arrays have a column for each stock, and a row for each lot or flow.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from invopt.daily.plans.items import Orders, Plan
from invopt.daily.plans.milp import GroupProgram, RuleRow
from invopt.modelling.periods import FLOWS, Periods
from invopt.numerics import FEASIBLE, NOISE, PROVED, ROUNDING, Array

_ORDERED, _QUANTITY, _VALUE, _PEAK, _SOLD, _LOST, _HELD, _SPOILED, _STOCK = range(len(FLOWS))
_FEW_PACKS = 12
"""Up to this many, every count of packs is tried."""


class Limit(NamedTuple):
    """weights · flows <= most, in one period, or each unit beyond costs `penalty`."""

    weights: Array
    most: float
    penalty: float


class _Kind(NamedTuple):
    """Lots that are sold, and that decay, alike."""

    turn: tuple[float, float]
    expires: float
    born: int


class Sweep:
    """`prices` has the cost of each flow in each period."""

    def __init__(
        self,
        item: Periods,
        prices: Array,
        deliveries: Sequence[int],
        limits: Mapping[int, Sequence[Limit]],
        kinds: int,
    ) -> None:
        self.item, self.deliveries, self.limits, self.most_kinds = (
            item,
            set(deliveries),
            limits,
            kinds,
        )
        count, self.prices = len(item.periods), prices.copy()
        self.life = item.shelf_life if item.shelf_life <= count else math.inf
        self.mean = mean = sum(item.demand.values()) / count or 1
        longest = max([item.least_order, *(start for start, _ in item.breaks)]) / mean
        self.reach = int(min(self.life, item.window + min(longest, 2 * item.window)))
        self.worth = np.array([item.series["unit_cost"][t] for t in item.periods]) * prices[_VALUE]
        self.worth += prices[_QUANTITY] + prices[_ORDERED] / (mean * self.reach) + prices[_SOLD]
        """Roughly what it will cost to meet a unit of demand that the stock does not."""
        # Of two plans that cost the same, the one with fewer orders is the better.
        self.prices[_ORDERED] += NOISE * mean * np.abs(self.worth)
        if item.may_lose:
            self.worth = np.minimum(self.worth, prices[_LOST])
        else:
            self.prices[_LOST] = (
                1e6 * (np.abs(prices).max() + self.worth.max() or 1) * (1 + 1 / mean)
            )

    def orders(self) -> Orders:
        kinds, stock, costs, steps = list[_Kind](), np.zeros((0, 1)), np.zeros(1), []
        for period in self.item.periods:
            kinds, stock = self._with_arrivals(period, kinds, stock)
            parents, units = self._choices(period, kinds, stock)
            kinds, stock = self._with(
                kinds, stock[:, parents], period + self.life - 1, period, units
            )
            flows = self._day(period, kinds, stock, units)
            costs = costs[parents] + self.prices[:, period - 1] @ flows
            for weights, most, penalty in self.limits.get(period, ()):
                costs += penalty * np.maximum(weights @ flows - most - NOISE * abs(most), 0)
            kinds, stock = _without_empty(kinds, stock)
            kept = self._best_of_each_kind(period, kinds, stock, costs)
            stock, costs = stock[:, kept], costs[kept]
            steps.append((period, parents[kept], units[kept]))
        orders, place = {}, int(costs.argmin())
        for period, parents, units in reversed(steps):
            orders[period], place = float(units[place]), parents[place]
        return {period: units for period, units in sorted(orders.items()) if units}

    def _with(
        self, kinds: list[_Kind], stock: Array, expires: float, born: int, units: Array | float
    ) -> tuple[list[_Kind], Array]:
        turn = self.item.turn(expires, born)
        place = sum(kind.turn < turn for kind in kinds)
        if place == len(kinds) or kinds[place].turn != turn:
            kinds = [*kinds[:place], _Kind(turn, expires, born), *kinds[place:]]
            stock = np.concatenate([stock[:place], np.zeros((1, stock.shape[1])), stock[place:]])
        stock[place] += units
        return kinds, stock

    def _with_arrivals(
        self, period: int, kinds: list[_Kind], stock: Array
    ) -> tuple[list[_Kind], Array]:
        for lot in self.item.given_lots:
            if lot.periods[0] == period:
                kinds, stock = self._with(kinds, stock, lot.expires, lot.born, lot.quantity)
        return kinds, stock

    def _day(self, period: int, kinds: list[_Kind], stock: Array, units: Array | None) -> Array:
        """Sell from the stock and let it age, in place. Returns the flows."""
        item, flows = self.item, np.zeros((len(FLOWS), stock.shape[1]))
        wanted = flows[_LOST]
        wanted += item.demand[period]
        for kind, lot in zip(kinds, stock, strict=True):
            flows[_PEAK] += lot
            taken = np.minimum(lot, wanted)
            lot -= taken
            wanted -= taken
            if period < kind.expires:
                flows[_HELD] += lot
            lot *= item.survival(period - kind.born) if period < kind.expires else 0
        stock[stock < ROUNDING * item.demand[period]] = 0
        wanted[wanted < NOISE * item.demand[period]] = 0
        flows[_SOLD], flows[_STOCK] = item.demand[period] - wanted, stock.sum(0)
        flows[_SPOILED] = flows[_PEAK] - flows[_SOLD] - flows[_STOCK]
        if units is not None:
            flows[_ORDERED], flows[_QUANTITY] = units > 0, units
            for tier in item.tiers(period):
                is_reached = (units >= tier.least * (1 - NOISE)) & (units > 0)
                flows[_VALUE, is_reached] = tier.base + tier.unit_cost * units[is_reached]
        return flows

    def _run_down(self, first: int, kinds: list[_Kind], stock: Array) -> tuple[Array, Array]:
        """With no more orders: the demand that goes unmet in each period, and what it all costs."""
        item, stock = self.item, stock.copy()
        ahead = item.periods[first - 1 : first - 1 + self.reach]
        unmet, costs = np.zeros((len(ahead), stock.shape[1])), np.zeros(stock.shape[1])
        for place, period in enumerate(ahead):
            if place:
                kinds, stock = self._with_arrivals(period, kinds, stock)
            if stock.any():
                flows = self._day(period, kinds, stock, None)
                unmet[place], flows[_LOST] = flows[_LOST], 0
                costs += self.prices[:, period - 1] @ flows
                kinds, stock = _without_empty(kinds, stock)
            else:
                unmet[place] = item.demand[period]
            costs += self.worth[period - 1] * unmet[place]
        if ahead and ahead[-1] < item.periods[-1]:
            costs -= stock.sum(0) * (self.worth - self.prices[_SOLD])[ahead[-1]]
        return unmet, costs

    def _choices(self, period: int, kinds: list[_Kind], stock: Array) -> tuple[Array, Array]:
        """For each choice, the stock that it starts from and the units that it orders."""
        item, count = self.item, stock.shape[1]
        if period not in self.deliveries or not item.tiers(period):
            return np.arange(count), np.zeros(count)
        unmet = self._run_down(period, kinds, stock)[0]
        shares = np.cumprod([1, *map(item.survival, range(len(unmet) - 1))])[:, None]
        shares = np.maximum(shares, NOISE)
        sizes = [np.cumsum(unmet / shares, 0)]
        if item.sells_freshest:  # The new lot is sold first, so the old stock may not help it.
            demand = np.array([[item.demand[period + k]] for k in range(len(unmet))])
            sizes.append(np.cumsum(demand / shares, 0))
        sizes += [np.array([[tier.least]]) for tier in item.tiers(period)]
        sizes += [self._filling(limit, period, stock) for limit in self.limits.get(period, ())]
        wanted = np.concatenate([np.broadcast_to(each, (len(each), count)) for each in sizes])
        wanted = np.minimum(wanted, item.largest_order[period])
        if item.pack:
            wanted /= item.pack
            wanted = np.concatenate([np.floor(wanted + NOISE), np.ceil(wanted - NOISE)])
            if (most := int(wanted.max()) + 1) <= _FEW_PACKS:
                wanted = np.repeat(np.arange(1.0, most + 1)[:, None], count, 1)
            wanted *= item.pack
        wanted[wanted < max(item.least_order * (1 - NOISE), FEASIBLE * self.mean)] = 0
        wanted = np.sort(np.concatenate([np.zeros((1, count)), wanted]), 0)
        is_new = np.diff(wanted, axis=0, prepend=-1) > 0
        return np.nonzero(is_new)[1], wanted[is_new]

    def _filling(self, limit: Limit, period: int, stock: Array) -> Array:
        """The order at which a limit is just met, if all of today's demand is."""
        weights, demand, kept = limit.weights, self.item.demand[period], self.item.survival(0)
        overnight = weights[_HELD] + kept * weights[_STOCK] + (1 - kept) * weights[_SPOILED]
        on_shelf = weights[_PEAK] + overnight
        each = (
            on_shelf + weights[_QUANTITY] + weights[_VALUE] * self.item.tiers(period)[0].unit_cost
        )
        room = limit.most - weights[_ORDERED] - (weights[_SOLD] - overnight) * demand
        filling = np.maximum((room - on_shelf * stock.sum(0)) / each if each else 0, 0)
        return np.atleast_2d(filling)

    def _best_of_each_kind(
        self, period: int, kinds: list[_Kind], stock: Array, costs: Array
    ) -> Array:
        if len(costs) <= self.most_kinds // 4 or period == self.item.periods[-1]:
            return np.arange(len(costs))
        unmet, ahead = self._run_down(
            period + 1, *self._with_arrivals(period + 1, kinds, stock.copy())
        )
        # The total counts too: limits feel it, and a later lot can bury what is there.
        marks = [unmet.sum(0), stock.sum(0) * (bool(self.limits) or self.item.sells_freshest)]
        marks += [stock[0]] if self.item.sells_freshest and len(stock) else []
        key = np.sum(unmet > 0, 0)
        for mark, steps in zip(marks, (self.most_kinds, 8, 4), strict=False):
            scaled = (mark - mark.min()) / (np.ptp(mark) or 1)
            key = key * (steps + 1) + np.round(steps * scaled).astype(int)
        order = np.argsort(costs + ahead, kind="stable")
        firsts = np.sort(np.unique(key[order], return_index=True)[1])
        return np.asarray(order[firsts[: 4 * self.most_kinds]])


def _without_empty(kinds: list[_Kind], stock: Array) -> tuple[list[_Kind], Array]:
    rows = np.flatnonzero(stock.any(1))
    return [kinds[row] for row in rows], stock[rows]


_KINDS = 120
_PRESSURES = (0.03, 0.3, 3, 1e3, 1e3, 1e3)
"""In each pass: the penalty for passing a shared limit, against what a unit of it costs to buy."""
_STRICT, _LAST_PASSES = 1e5, 3


class Sweeping:
    """`x` solves the relaxed program, and `duals` price its rows."""

    def __init__(self, program: GroupProgram, x: Array, duals: Array) -> None:
        self.program, self.group, self.x = program, program.group, x.copy()
        self.charges = {
            r.row: -duals[r.row] for r in program.rules if r.period is None or r.owner is None
        }
        flows = program.flows
        self.place = np.full((len(x), 3), -1)
        """For each column that is a flow: its item, flow and period."""
        self.place[flows.ravel()] = np.indices(flows.shape).reshape(3, -1).T
        self.of_item = defaultdict(list)
        for rule in program.rules:
            for item in set(self.place[rule.columns, 0].tolist()):
                self.of_item[item].append(rule)
        self.orders: list[Orders] = [{} for _ in self.group.items]
        self.turnover = float(np.abs(np.array(program.milp.cost) * x).sum()) or 1.0

    def plans(self, is_late: Callable[[], bool]) -> Iterator[Plan]:
        """Until one keeps every rule, and then while using the room that is left gains."""
        due, rules = list(range(len(self.orders))), self.program.rules
        for number, pressure in enumerate(_PRESSURES):
            for place in due:
                if number and not any(map(self._excess, self.of_item[place])):
                    continue
                self._take(place, self._sweep(place, pressure, _KINDS // (8 if is_late() else 1)))
            yield (plan := self._plan())
            if plan.is_feasible:
                break
            for rule in rules:  # A limit on the whole plan acts only through its charge.
                if rule.period is None and (excess := self._excess(rule)):
                    floor = 0.02 * self._unit_price(rule) * np.sign(excess)
                    self.charges[rule.row] = self.charges[rule.row] * 1.3 + floor * 4**number
            due.reverse()
        self.charges = {rule.row: self.charges[rule.row] for rule in rules if rule.period is None}
        is_linked = any(rule.owner is None and rule.period for rule in rules)
        for _ in range(_LAST_PASSES * (plan.is_feasible and is_linked)):
            for place in due:
                if not is_late():
                    self._take_if_better(place, self._sweep(place, _STRICT, _KINDS))
            before, plan = plan, self._plan()
            yield plan
            if plan.net_cost > before.net_cost - PROVED * abs(before.net_cost):
                break

    def _take(self, place: int, orders: Orders) -> float:
        """Returns the item's net cost."""
        self.orders[place], followed = orders, self.group.items[place].follow(orders)
        self.x[self.program.flows[place]] = [list(followed.days.flows[n].values()) for n in FLOWS]
        return followed.net_cost

    def _take_if_better(self, place: int, orders: Orders) -> None:
        cost = self._take(place, before := self.orders[place])
        if self._take(place, orders) > cost or any(map(self._excess, self.of_item[place])):
            self._take(place, before)

    def _plan(self) -> Plan:
        days = self.group.deliveries(self.orders)
        for day, column in self.program.delivers.items():
            self.x[column] = day in days
        return self.group.follow(list(self.orders))

    def _excess(self, rule: RuleRow) -> float:
        columns, weights = rule.columns, rule.weights
        terms = weights * self.x[columns]
        excess = float(terms.sum())
        is_broken = excess > 0 or rule.is_equality
        return excess if is_broken and abs(excess) > FEASIBLE / 2 * np.abs(terms).sum() else 0

    def _unit_price(self, rule: RuleRow) -> float:
        """The group's turnover, for each unit that this rule sees of it."""
        columns, weights = rule.columns, rule.weights
        size = np.abs(weights * self.x[columns]).sum() or np.abs(weights).sum() or 1
        share = 1 if rule.period is None else len(self.group.periods)
        return float(self.turnover / share / size)

    def _sweep(self, place: int, pressure: float, kinds: int) -> Orders:
        program, item = self.program, self.group.items[place]
        prices, limits = np.array(program.milp.cost, float)[program.flows[place]], defaultdict(list)
        for rule in self.of_item[place]:
            columns, weights = rule.columns, rule.weights
            is_own = self.place[columns, 0] == place
            _, flows, periods = self.place[columns[is_own]].T
            prices[flows, periods] += self.charges.get(rule.row, 0) * weights[is_own]
            if rule.period is not None and (periods == rule.period - 1).all():
                own = np.bincount(flows, weights[is_own], len(FLOWS))
                room = -float(weights[~is_own] @ self.x[columns[~is_own]])
                penalty = self._unit_price(rule) * (pressure if rule.owner is None else _STRICT)
                for sign in (1, -1)[: 1 + rule.is_equality]:
                    limits[rule.period].append(Limit(sign * own, sign * room, penalty))
        supplier = item.instance.supplier
        days = [
            period
            for period in item.periods.deliveries
            if self.x[program.delivers.get((supplier, period), program.one)] > 0.5
        ]
        return Sweep(item.periods, prices, days, limits, kinds).orders()
