"""Beam search for one item's orders: a forward dynamic programme that keeps only its best states.

It is a variant of Wagner and Whitin's (1958) recursion. With packs and shelf lives an order may
arrive on a shelf that is not empty, so a *state* is the stock in each age class. In each period:

1. Branch. Each state tries no order, the orders that just cover the next 1, 2, … periods, the least
   order of each price tier, and the order that just meets each limit; all in whole packs.
2. Step. Each child sells, writes off and decays for one period, and adds that period's cost.
3. Prune. Children are ranked by their cost so far plus a look-ahead without further orders. Those
   that would leave about the same demand unmet share a bucket, and only its best one goes on.

The cheapest state of the last period is then traced back to its orders. Arrays have a column for
each state, and a row for each age class or flow.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from invopt.daily.plans.items import Orders
from invopt.modelling.periods import FLOWS, Periods
from invopt.numerics import FEASIBLE, NOISE, ROUNDING, Array

_ORDERED, _QUANTITY, _VALUE, _PEAK, _SOLD, _LOST, _HELD, _SPOILED, _STOCK = range(len(FLOWS))
_FEW_PACKS = 12
"""Up to this many, every count of packs is tried."""
_SHARES_OF_A_LIMIT = np.linspace(0.1, 1, 10)[:, None]
"""Those that are tried of a limit that other items have a part in."""
_TOTAL_BUCKETS, _FRESHEST_BUCKETS = 8, 4
"""How finely pruning tells states apart by their whole stock, and by their freshest class."""


class SoftLimit(NamedTuple):
    """weights · flows <= most, in one period, or each unit beyond costs `penalty`.

    Without a penalty, it is kept by a joint search, and only suggests sizes of orders.
    """

    weights: Array
    most: float
    penalty: float


class _AgeClass(NamedTuple):
    turn: tuple[float, float]
    """Customers take the class with the least first."""
    expires: float
    born: int


class Beam(NamedTuple):
    """The states of one period."""

    classes: list[_AgeClass]
    """In the order in which customers take them."""
    stock: Array

    @classmethod
    def empty(cls) -> Beam:
        """The one state in which every search starts."""
        return cls([], np.zeros((0, 1)))

    def of_states(self, states: Array) -> Beam:
        return Beam(self.classes, self.stock[:, states])

    def copy(self) -> Beam:
        return Beam(self.classes, self.stock.copy())

    def without_empty_classes(self) -> Beam:
        rows = np.flatnonzero(self.stock.any(1))
        return Beam([self.classes[row] for row in rows], self.stock[rows])


class Children(NamedTuple):
    """The states that one period's orders lead to."""

    parents: Array
    units: Array
    """Of the order. The beam search's first children order nothing, one for each parent."""
    flows: Array
    costs: Array
    """Of this period alone, with its penalties."""
    beam: Beam


class Outlook(NamedTuple):
    """Each state's look-ahead, without further orders."""

    unmet: Array
    costs: Array
    buckets: Array


class BeamSearch:
    """The search for one item.

    Args:
        prices: The cost of a unit of each flow in each period.
        deliveries: The periods in which an order may arrive.
        limits: Those of each period.
        width: The number of buckets of unmet demand. At most four times as many states go on.
    """

    def __init__(
        self,
        item: Periods,
        prices: Array,
        deliveries: Sequence[int],
        limits: Mapping[int, Sequence[SoftLimit]],
        width: int,
    ) -> None:
        self._item, self._deliveries = item, set(deliveries)
        self._limits, self._width = limits, width
        self._mean_demand = mean = sum(item.demand.values()) / len(item.periods) or 1
        cover = item.window + min(item.largest_threshold / mean, 2 * item.window)
        life = item.expiry_of_order(1)
        self._horizon = int(min(life, cover))
        """The periods of a look-ahead, and the most that one order covers."""

        unit_costs = np.array([item.series["unit_cost"][t] for t in item.periods])
        fee_per_unit = prices[_ORDERED] / (mean * self._horizon)
        self._unmet_cost = unit_costs * prices[_VALUE]
        """Roughly what it will cost, in each period, to meet a unit that the stock does not."""
        self._unmet_cost += prices[_QUANTITY] + fee_per_unit + prices[_SOLD]

        self._prices = prices.copy()
        # Of two plans that cost the same, the one with fewer orders is the better.
        self._prices[_ORDERED] += NOISE * mean * np.abs(self._unmet_cost)
        if item.may_lose:
            self._unmet_cost = np.minimum(self._unmet_cost, prices[_LOST])
        else:  # A prohibitive price stands for the constraint that all demand is served.
            dearest = np.abs(prices).max() + self._unmet_cost.max() or 1
            self._prices[_LOST] = 1e6 * dearest * (1 + 1 / mean)

    def orders(self) -> Orders:
        """The best orders that the search finds."""
        return self.cheapest()[1]

    def cheapest(self) -> tuple[float, Orders]:
        """What those orders cost at the given prices and penalties, and the orders."""
        beam, costs, trail = Beam.empty(), np.zeros(1), []
        for period in self._item.periods:
            children = self.children(period, beam)
            costs = costs[children.parents] + children.costs
            survivors = self._prune(period, children.beam, costs)
            beam, costs = children.beam.of_states(survivors), costs[survivors]
            trail.append((children.parents[survivors], children.units[survivors]))
        return float(costs.min()), traced_back(trail, int(costs.argmin()))

    def children(self, period: int, beam: Beam) -> Children:
        """Steps 1 and 2, from the states of the night before."""
        beam = self._with_given_lots(period, beam.copy())
        parents, units = self._branch(period, beam)
        expires = self._item.expiry_of_order(period)
        beam = self._with_lot(beam.of_states(parents), expires, period, units)

        flows = self._step(period, beam)
        flows[_ORDERED], flows[_QUANTITY] = units > 0, units
        for tier in self._item.tiers(period):
            is_reached = (units >= tier.least * (1 - NOISE)) & (units > 0)
            flows[_VALUE, is_reached] = tier.base + tier.unit_cost * units[is_reached]
        costs = self._prices[:, period - 1] @ flows
        for weights, most, penalty in self._limits.get(period, ()):
            costs += penalty * np.maximum(weights @ flows - most - NOISE * abs(most), 0)
        return Children(parents, units, flows, costs, beam.without_empty_classes())

    # 1. Branch.

    def _branch(self, period: int, beam: Beam) -> tuple[Array, Array]:
        """For each child, the state that it comes from and the units that it orders."""
        item, count = self._item, beam.stock.shape[1]
        if period not in self._deliveries or not item.tiers(period):
            return np.arange(count), np.zeros(count)
        sizes = np.minimum(self._promising_sizes(period, beam), item.largest_order[period])
        if item.pack:
            sizes = np.concatenate([item.in_packs(sizes, way) for way in (np.floor, np.ceil)])
            if (most_packs := round(sizes.max() / item.pack) + 1) <= _FEW_PACKS:
                sizes = item.pack * np.repeat(np.arange(1.0, most_packs + 1)[:, None], count, 1)
        sizes[sizes < max(item.least_order * (1 - NOISE), FEASIBLE * self._mean_demand)] = 0
        sizes = np.sort(np.concatenate([np.zeros((1, count)), sizes]), 0)
        is_distinct = np.diff(sizes, axis=0, prepend=-1) > 0
        return np.nonzero(is_distinct)[1], sizes[is_distinct]

    def _promising_sizes(self, period: int, beam: Beam) -> Array:
        """A row for each order that is worth trying, before it is rounded to packs."""
        item, count = self._item, beam.stock.shape[1]
        unmet, _ = self._look_ahead(period, beam)
        surviving = np.cumprod([1, *map(item.survival, range(len(unmet) - 1))])[:, None]
        surviving = np.maximum(surviving, NOISE)
        sizes = [np.cumsum(unmet / surviving, 0)]
        if item.sells_freshest:  # The new lot is sold first, so the old stock may not help it.
            demand = np.array([[item.demand[period + k]] for k in range(len(unmet))])
            sizes.append(np.cumsum(demand / surviving, 0))
        sizes += [np.array([[tier.least]]) for tier in item.tiers(period)]
        for limit in self._limits.get(period, ()):
            shares = _SHARES_OF_A_LIMIT if limit.penalty == 0 else 1
            sizes.append(shares * self._size_at(limit, period, beam))
        return np.concatenate([np.broadcast_to(each, (len(each), count)) for each in sizes])

    def _size_at(self, limit: SoftLimit, period: int, beam: Beam) -> Array:
        """The order at which a limit is just met, if all of today's demand is served."""
        item, weights = self._item, limit.weights
        kept, unit_cost = item.survival(0), item.tiers(period)[0].unit_cost
        # How much of the limit one unit takes: left overnight, on the shelf, and newly bought.
        overnight = weights[_HELD] + kept * weights[_STOCK] + (1 - kept) * weights[_SPOILED]
        on_shelf = weights[_PEAK] + overnight
        bought = on_shelf + weights[_QUANTITY] + weights[_VALUE] * unit_cost
        if not bought:
            return np.zeros((1, 1))
        room = limit.most - weights[_ORDERED] - (weights[_SOLD] - overnight) * item.demand[period]
        return np.atleast_2d(np.maximum((room - on_shelf * beam.stock.sum(0)) / bought, 0))

    # 2. Step.

    def _with_lot(self, beam: Beam, expires: float, born: int, units: Array | float) -> Beam:
        """Add the units to their age class. The stock is changed in place, if it has that class."""
        (classes, stock), turn = beam, self._item.turn(expires, born)
        row = sum(each.turn < turn for each in classes)
        if row == len(classes) or classes[row].turn != turn:
            classes = [*classes[:row], _AgeClass(turn, expires, born), *classes[row:]]
            stock = np.concatenate([stock[:row], np.zeros((1, stock.shape[1])), stock[row:]])
        stock[row] += units
        return Beam(classes, stock)

    def _with_given_lots(self, period: int, beam: Beam) -> Beam:
        for lot in self._item.given_lots:
            if lot.periods[0] == period:
                beam = self._with_lot(beam, lot.expires, lot.born, lot.quantity)
        return beam

    def _step(self, period: int, beam: Beam) -> Array:
        """Sell, write off and decay the stock, in place. Returns the flows, but for the order's."""
        item, stock, demand = self._item, beam.stock, self._item.demand[period]
        flows = np.zeros((len(FLOWS), stock.shape[1]))
        lost = flows[_LOST]
        lost += demand
        for age_class, units in zip(beam.classes, stock, strict=True):
            flows[_PEAK] += units
            taken = np.minimum(units, lost)
            units -= taken
            lost -= taken
            if period < age_class.expires:
                flows[_HELD] += units
                units *= item.survival(period - age_class.born)
            else:
                units.fill(0)
        stock[stock < ROUNDING * demand] = 0
        lost[lost <= 100 * NOISE * demand] = 0  # As the simulator has it.
        flows[_SOLD], flows[_STOCK] = demand - lost, stock.sum(0)
        flows[_SPOILED] = flows[_PEAK] - flows[_SOLD] - flows[_STOCK]
        return flows

    def _look_ahead(self, first: int, beam: Beam) -> tuple[Array, Array]:
        """With no more orders: the demand that goes unmet in each period, and what it all costs."""
        item, beam, count = self._item, beam.copy(), beam.stock.shape[1]
        ahead = item.periods[first - 1 : first - 1 + self._horizon]
        unmet, costs = np.zeros((len(ahead), count)), np.zeros(count)
        for row, period in enumerate(ahead):
            if period > first:
                beam = self._with_given_lots(period, beam)
            if beam.stock.any():
                flows = self._step(period, beam)
                unmet[row], flows[_LOST] = flows[_LOST], 0
                costs += self._prices[:, period - 1] @ flows
                beam = beam.without_empty_classes()
            else:
                unmet[row] = item.demand[period]
            costs += self._unmet_cost[period - 1] * unmet[row]
        if ahead and ahead[-1] < item.periods[-1]:  # What is left saves a later purchase.
            costs -= beam.stock.sum(0) * (self._unmet_cost - self._prices[_SOLD])[ahead[-1]]
        return unmet, costs

    # 3. Prune.

    def _prune(self, period: int, beam: Beam, costs: Array) -> Array:
        """The states that go on: the best of each bucket."""
        if len(costs) <= self._width // 4 or period == self._item.periods[-1]:
            return np.arange(len(costs))
        return self.best_of_buckets(costs, self.outlook(period, beam))

    def outlook(self, period: int, beam: Beam) -> Outlook:
        """What lies ahead of the states of this period's night."""
        tomorrow = self._with_given_lots(period + 1, beam.copy())
        unmet, costs = self._look_ahead(period + 1, tomorrow)
        return Outlook(unmet.sum(0), costs, self._buckets(beam.stock, unmet))

    def best_of_buckets(self, costs: Array, outlook: Outlook) -> Array:
        """The best state of each bucket, the best of all first."""
        return best_of_each(outlook.buckets, costs + outlook.costs)[: 4 * self._width]

    def _buckets(self, stock: Array, unmet: Array) -> Array:
        """For each state, a number that it shares with those whose future is much the same."""
        features = [(unmet.sum(0), self._width)]
        # Limits feel the whole stock, and under LIFO a later lot can bury what is there.
        if self._limits or self._item.sells_freshest:
            features.append((stock.sum(0), _TOTAL_BUCKETS))
        if self._item.sells_freshest and len(stock):
            features.append((stock[0], _FRESHEST_BUCKETS))
        buckets = np.sum(unmet > 0, 0)
        for feature, steps in features:
            scaled = (feature - feature.min()) / (np.ptp(feature) or 1)
            buckets = buckets * (steps + 1) + np.round(steps * scaled).astype(int)
        return np.asarray(buckets)


def best_of_each(keys: Array, ranks: Array) -> Array:
    """For each key, the place of its least rank; in rising order of those."""
    ranking = np.argsort(ranks, kind="stable")
    _, firsts = np.unique(keys[ranking], return_index=True)
    return np.asarray(ranking[np.sort(firsts)])


def traced_back(trail: Sequence[tuple[Array, Array]], state: int) -> Orders:
    """The orders that led to this last state. `trail` has each period's parents and orders."""
    orders = {}
    for period, (parents, units) in reversed(list(enumerate(trail, 1))):
        orders[period], state = float(units[state]), parents[state]
    return {period: units for period, units in sorted(orders.items()) if units}
