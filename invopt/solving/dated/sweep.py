"""One item's orders by a forward dynamic programme over its stock by age.

Stocks that would meet the same coming demand are alike, so of each such kind only the cheapest goes
on to the next period. Arrays have a column for each stock, and a row for each lot or flow.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from invopt.modelling.periods import FLOWS, Periods
from invopt.numerics import FEASIBLE, NOISE, ROUNDING, Array
from invopt.solving.dated.items import Orders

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
