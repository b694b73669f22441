"""The beam search's dynamic programme with nothing left out, which proves an item's plan in packs.

Every count of packs is tried, and a state is dropped only if another dominates it: whatever orders
follow, the other costs no more with the same orders. Three facts show that.

1. Stock that would stay unsold with no further order stays unsold with any. Its cost is settled
   now, and a state is known by the rest, its *useful* stock.
2. If every later lot is sold after all that is on the shelf (FIFO), no later order touches that.
   All its cost is settled, and a state is known by one number: the demand that it covers.
3. One more unit never leaves less in any age class, and it ends as one sale or one unit of waste.
   So it costs at most its keeping and its waste, and it saves at most the dearest lost sale.

Those hold under limits on an order, but not under limits on the stock or the sales. So a first run
leaves such limits out, and a second keeps them and merges only equal states. Limits on the whole
plan are always left out. Either way the least cost is a bound on every plan, and it is the optimum
if its orders keep all constraints.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from invopt.daily.plans.beam_search import Beam, BeamSearch, Children
from invopt.daily.plans.items import Orders
from invopt.daily.plans.limits import ConstraintTable
from invopt.daily.plans.milp import GroupProgram
from invopt.modelling.periods import FLOWS, Periods
from invopt.numerics import FEASIBLE, NOISE, TINY, Array

_ORDERED, _QUANTITY, _VALUE, _SOLD, _LOST, _HELD, _SPOILED = map(
    FLOWS.index, ("ordered", "order_quantity", "order_value", "sold", "lost", "held", "spoiled")
)
_EFFORT, _STEP_OVERHEAD = 5_000_000, 2000
"""The most children times steps of look-ahead in a period. A step alone counts as so many."""
_RIVALS = 16
"""Where states have several age classes, all are compared with so many strong ones."""


class _NoProofError(Exception):
    """The search would take more than its effort, or no state keeps the limits."""


def exact_optima(program: GroupProgram) -> Iterator[tuple[float, Orders]]:
    """For one item in packs: ever tighter bounds on the net cost, each with its orders."""
    group, item = program.group, program.group.items[0].periods
    if len(group.items) > 1 or not item.pack:
        return
    prices = np.array(program.milp.cost, float)[program.flows[0]]
    for supplier, period in program.delivers:
        prices[_ORDERED, period - 1] += group.fee(supplier, period)
    largest = program.milp.tightened_bounds()[1][program.flows[0, _QUANTITY]]
    most_packs = np.floor(np.maximum(largest, 0) / item.pack * (1 + 2 * FEASIBLE))

    limits = ConstraintTable(program).limits_on([0], np.ones(len(program.milp.cost)))
    weights, held = limits.weights[~limits.is_total, 0], limits.held[~limits.is_total]
    weights[:, _ORDERED] += limits.on_delivery[~limits.is_total].sum(1)
    is_on_order = ~_are_on_the_shelf(weights)
    with suppress(_NoProofError):
        search = _ExactSearch(item, prices, most_packs, weights[is_on_order], held[is_on_order])
        yield search.cheapest()
    if not is_on_order.all():
        with suppress(_NoProofError):
            yield _ExactSearch(item, prices, most_packs, weights, held).cheapest()


def _are_on_the_shelf(weights: Array) -> Array:
    """For each limit, whether it reads more than the order."""
    return np.asarray(np.delete(weights, [_ORDERED, _QUANTITY, _VALUE], 1).any((1, 2)))


class _ExactSearch(BeamSearch):
    """It keeps weights · flows + held <= 0. Both are by limit first, and by period last."""

    def __init__(
        self, item: Periods, prices: Array, most_packs: Array, weights: Array, held: Array
    ) -> None:
        super().__init__(item, prices, item.deliveries, {}, width=0)
        self._most_packs, self._weights, self._held = most_packs, weights, held
        self._may_dominate = not _are_on_the_shelf(weights).any()

    def children(self, period: int, beam: Beam) -> Children:
        """Those that keep the limits."""
        parents, units, flows, costs, beam = super().children(period, beam)
        weights, held = self._weights[..., period - 1], self._held[:, period - 1, None]
        tolerance = FEASIBLE * np.maximum(np.abs(weights) @ flows + np.abs(held), 1)
        kept = np.flatnonzero((weights @ flows + held <= tolerance).all(0))
        if not len(kept):
            raise _NoProofError
        return Children(
            parents[kept], units[kept], flows[:, kept], costs[kept], beam.of_states(kept)
        )

    def _branch(self, period: int, beam: Beam) -> tuple[Array, Array]:
        item, count = self._item, beam.stock.shape[1]
        packs = self._most_packs[period - 1] if item.tiers(period) else 0
        steps = (len(beam.classes) + 1) * min(item.shelf_life, item.periods.stop - period)
        if (count * (packs + 1) + _STEP_OVERHEAD) * max(steps, len(FLOWS)) > _EFFORT:
            raise _NoProofError
        sizes = item.pack * np.arange(packs + 1.0)
        sizes = sizes[(sizes == 0) | (sizes >= item.least_order * (1 - NOISE))]
        return np.tile(np.arange(count), len(sizes)), np.repeat(sizes, count)

    def _prune(self, period: int, beam: Beam, costs: Array) -> Array:
        """The states that no other is found to dominate."""
        if period == self._item.periods[-1] or not beam.classes:
            return np.array([costs.argmin()])
        units, settled = self._reduced(period, beam) if self._may_dominate else (beam.stock, 0)
        costs = costs + settled
        # Equal states become neighbours, with the cheapest first.
        units = np.round(units / self._mean_demand, 10) * self._mean_demand
        states = np.lexsort([costs, *units, units.sum(0)])
        states = states[np.diff(units[:, states], prepend=-1).any(0)]
        if self._may_dominate:
            states = states[~self._is_dominated(period, units[:, states], costs[states])]
        return np.asarray(states)

    def _reduced(self, period: int, beam: Beam) -> tuple[Array, Array]:
        """The units by which each state is known, and the cost that is settled: facts 1 and 2."""
        item, count = self._item, beam.stock.shape[1]
        is_sold_first = self._is_sold_first(period, beam)
        served = defaultdict[int, Array](lambda: np.zeros(count))
        useful, settled = np.zeros_like(beam.stock), np.zeros(count)
        for row, (_, expires, born) in enumerate(beam.classes):
            left, surviving, cost_if_unsold = beam.stock[row].copy(), 1.0, 0.0
            for t in range(period + 1, int(min(expires, item.periods[-1])) + 1):
                sold = np.minimum(left, item.demand[t] - served[t])
                served[t] += sold
                left -= sold
                useful[row] += sold / max(surviving, TINY)
                held, spoiled = self._prices[[_HELD, _SPOILED], t - 1]
                kept = item.survival(t - born) if t < expires else 0
                night = held + spoiled * (1 - kept) if t < expires else spoiled
                if is_sold_first:
                    settled += night * left
                cost_if_unsold += night * surviving
                left *= kept
                surviving *= kept
            if not is_sold_first:
                settled += cost_if_unsold * (beam.stock[row] - useful[row])
        return sum(served.values(), np.zeros((1, count))) if is_sold_first else useful, settled

    def _is_sold_first(self, period: int, beam: Beam) -> bool:
        """Whether customers take all that is on the shelf before any lot that is yet to come."""
        item, last = self._item, beam.classes[-1].turn
        coming = [(item.expiry_of_order(t), t) for t in item.deliveries if t > period]
        coming += [(lot.expires, lot.born) for lot in item.given_lots if lot.periods[0] > period]
        return all(last <= item.turn(*lot) for lot in coming)

    def _is_dominated(self, period: int, units: Array, costs: Array) -> Array:
        """Fact 3, for states in rising order of their total units. Each meets a few rivals."""
        prices = self._prices[:, period:]
        extra = prices[_HELD].sum() + max(prices[_SPOILED].max(), 0)
        missing = max((prices[_LOST] - prices[_SOLD]).max(), -prices[_SPOILED].min(), 0)
        total, count = units.sum(0), len(costs)
        # By the totals alone, these are each state's strongest rivals with less and with more.
        with_less = _running_argmin(costs - missing * total)
        with_more = count - 1 - _running_argmin((costs + extra * total)[::-1])[::-1]
        rivals = [with_less, with_more]
        if len(units) > 1:
            best = np.unique(np.concatenate(rivals))
            rivals += list(best[np.linspace(0, len(best) - 1, _RIVALS).astype(int), None])
        is_dominated = np.zeros(count, bool)
        for rival in rivals:
            more = units[:, rival] - units
            at_worst = np.maximum(extra * more, -missing * more).sum(0)
            is_dominated |= costs[rival] + at_worst < costs
        return is_dominated


def _running_argmin(values: Array) -> Array:
    """For each place, that of the least value up to it."""
    is_record = values == np.minimum.accumulate(values)
    return np.maximum.accumulate(np.where(is_record, np.arange(len(values)), 0))
