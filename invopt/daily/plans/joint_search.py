"""Beam search for several items at once, within the constraints that couple them.

A *state* holds one state of each member's own beam search, the period of each supplier's latest
delivery, and what has been used of each constraint. In each period the members order one after
another, once their supplier has come or not. After each member, only the best states go on.

A state's rank is its cost so far, each member's estimated cost to go, and a Lagrangian price and a
penalty for the constraints. The estimate is the member's look-ahead, corrected by a backward pass
over a beam search of that member alone (fitted value iteration). It cannot tell well what a
delivery or some room is worth, so states that differ in those are *strata*, which share the beam.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from invopt.daily.plans.beam_search import Beam, BeamSearch, best_of_each, traced_back
from invopt.daily.plans.items import Orders
from invopt.numerics import Array

_STRATA_OF_USE, _BUCKETS_OF_USE = 8, 400
"""Into so many steps the use of a constraint is cut, for the strata and for merging states."""
_PACE_PENALTY = 0.1
"""Times its scale: for a unit by which a limit on the whole plan seems set to be broken."""
_MIXER = 1_000_003
"""Makes one key of several. Keys that clash only merge two states."""


class Member(NamedTuple):
    """An item whose orders are free."""

    search: BeamSearch
    surcharges: Array
    """By flow and period: the part of that search's prices that is only a guide, and no cost."""
    weights: Array
    """Its use of the `JointLimits`, by limit, flow and period."""
    supplier: int
    """Its row in `Deliveries`."""


class Deliveries(NamedTuple):
    """By supplier and period."""

    fees: Array
    """Infinite where there can be no delivery."""
    is_certain: Array
    """Whether it comes whatever the members order."""


class JointLimits(NamedTuple):
    """Those that no member can keep alone: held + use <= 0. Arrays are by limit and period."""

    is_total: Array
    """By limit: whether it is on the whole plan."""
    held: Array
    on_delivery: Array
    """What a delivery uses, by limit, supplier and period."""
    to_come: Array
    """What the members' present orders use of a total after each period."""
    multipliers: Array
    scales: Array
    """Roughly the money that goes with a unit of each."""
    penalties: Array
    """For a unit beyond each."""


class _Options(NamedTuple):
    """One member's children in one period."""

    table: Array
    """A column of children for each state. The first orders nothing, and pads the column."""
    units: Array
    costs: Array
    used: Array
    to_go: Array
    buckets: Array
    beam: Beam
    best: Array
    """The rank of each state's best child: in a row without a delivery, and in one with it."""
    least_used: Array
    """By limit and state."""


class _States(NamedTuple):
    """Each array has a column for each state."""

    origins: Array
    """The state of the night before."""
    places: Array
    """Each member's state; or its child, once it has ordered in this period."""
    delivered: Array
    used: Array
    costs: Array

    def at(self, states: Array) -> _States:
        return _States(*(each[..., states] for each in self))


class JointSearch:
    """The search for these members' orders, which keeps `width` states."""

    def __init__(
        self, members: Sequence[Member], deliveries: Deliveries, limits: JointLimits, width: int
    ) -> None:
        self._members, self._deliveries = members, deliveries
        self._limits, self._width = limits, width
        self._suppliers = [each.supplier for each in members]
        self._periods = range(1, deliveries.fees.shape[1] + 1)
        self._corrections = [_corrections(each.search, self._periods) for each in members]

    def orders(self) -> list[Orders]:
        """Each member's best orders. They break a constraint if no state kept them all."""
        count, suppliers, limits = len(self._members), len(self._deliveries.fees), self._limits
        beams, trails = [Beam.empty()] * count, [list[tuple[Array, Array]]() for _ in range(count)]
        places, delivered = np.zeros((count, 1), int), np.zeros((suppliers, 1), int)
        states = _States(np.zeros(1, int), places, delivered, limits.held[:, :1], np.zeros(1))
        for period in self._periods:
            used = np.where(limits.is_total[:, None], states.used, limits.held[:, period - 1, None])
            states = states._replace(origins=np.arange(len(states.costs)), used=used)
            options = [self._options(member, beam, period) for member, beam in enumerate(beams)]
            for member, supplier in enumerate(self._suppliers):
                if supplier not in self._suppliers[:member]:
                    states = self._with_delivery(states, supplier, period)
                states = self._with_order(states, member, options, period)
            for member, (own, children) in enumerate(zip(options, states.places, strict=True)):
                trails[member].append((states.origins, own.units[children]))
                beams[member], states.places[member] = _distinct(own.beam, children)
        return [traced_back(trail, int(states.costs.argmin())) for trail in trails]

    def _options(self, member: int, beam: Beam, period: int) -> _Options:
        search, surcharges, weights, _ = self._members[member]
        parents, units, flows, costs, after = search.children(period, beam)
        outlook = search.outlook(period, after)
        to_go = outlook.costs + np.interp(outlook.unmet, *self._corrections[member][period - 1])
        costs = costs - surcharges[:, period - 1] @ flows
        used = weights[:, :, period - 1] @ flows

        turns = _turns(parents)
        table = np.tile(np.arange(beam.stock.shape[1]), (turns.max() + 1, 1))
        table[turns, parents] = np.arange(len(parents))
        ranks = (costs + to_go + self._limits.multipliers[:, period - 1] @ used)[table]
        best, least_used = np.stack([ranks[0], ranks.min(0)]), used[:, table].min(1)
        return _Options(table, units, costs, used, to_go, outlook.buckets, after, best, least_used)

    def _with_delivery(self, states: _States, supplier: int, period: int) -> _States:
        """Where the delivery is open, each state goes on both without it and with it."""
        fee, is_certain = (each[supplier, period - 1] for each in self._deliveries)
        if fee == np.inf:
            return states
        count = len(states.costs)
        comes = slice(0 if is_certain else count, None)
        states = states.at(np.tile(np.arange(count), 1 if is_certain else 2))
        states.delivered[supplier, comes] = period
        states.costs[comes] += fee
        states.used[:, comes] += self._limits.on_delivery[:, supplier, period - 1, None]
        return states

    def _with_order(
        self, states: _States, member: int, options: Sequence[_Options], period: int
    ) -> _States:
        """Each state branches on this member's orders, and the best go on."""
        limits, own, is_last = self._limits, options[member], member == len(options) - 1
        may_order = states.delivered[self._suppliers] == period
        may_order[~np.isin(self._suppliers, self._suppliers[: member + 1])] = True  # Still open.
        table = own.table[:, states.places[member]]
        is_option = (table != table[0]) & may_order[member]
        is_option[0] = True
        parents, children = np.nonzero(is_option)[1], table[is_option]
        costs = states.costs[parents] + own.costs[children]
        used = states.used[:, parents] + own.used[:, children]
        to_go, least_used, keys = (
            each[..., parents] for each in _of_the_others(states, member, options, may_order)
        )

        ends = ~limits.is_total | (period == self._periods[-1])
        excess = np.maximum(used + least_used + limits.to_come[:, period - 1, None], 0)
        fines = limits.penalties[ends, period - 1] @ excess[ends]
        is_open = ~ends | (not is_last)
        ranks = costs + fines + to_go + own.to_go[children]
        ranks += _PACE_PENALTY * limits.scales[~ends, period - 1] @ excess[~ends]
        ranks += limits.multipliers[is_open, period - 1] @ used[is_open]
        if is_last:
            costs += fines

        keys = _mixed([keys, own.buckets[children], *_steps(used[is_open], _BUCKETS_OF_USE)])
        kept = best_of_each(keys, ranks)
        # Several members' totals would make more strata than there are states.
        divides = is_open & (~limits.is_total | (len(options) == 1))
        steps = _steps(used[divides][:, kept], _STRATA_OF_USE)
        kept = kept[_shared_out(_mixed([*states.delivered[:, parents[kept]], *steps]), self._width)]
        states = states.at(parents[kept])._replace(used=used[:, kept], costs=costs[kept])
        states.places[member] = children[kept]
        return states


def _of_the_others(
    states: _States, member: int, options: Sequence[_Options], may_order: Array
) -> tuple[Array, Array, Array]:
    """For each state, the other members' cost to go, the least that they will use, and a key."""
    to_go, least_used = np.zeros(len(states.costs)), np.zeros_like(states.used)
    keys = [np.zeros(len(to_go), int)]
    for other, (each, places) in enumerate(zip(options, states.places, strict=True)):
        if other < member:
            to_go += each.to_go[places]
            keys.append(each.buckets[places])
        elif other > member:
            to_go += each.best[may_order[other].astype(int), places]
            least_used += each.least_used[:, places]
            keys += [places, may_order[other]]
    return to_go, least_used, _mixed(keys)


def _corrections(search: BeamSearch, periods: range) -> list[tuple[Array, Array]]:
    """For each period, points of the cost to go less the look-ahead's, by the unmet demand."""
    beam, costs, layers = Beam.empty(), np.zeros(1), []
    for period in periods:
        children = search.children(period, beam)
        costs = costs[children.parents] + children.costs
        outlook = search.outlook(period, children.beam)
        kept = search.best_of_buckets(costs, outlook)
        beam, costs = children.beam.of_states(kept), costs[kept]
        layers.append((children.parents, children.costs, outlook, kept))
    points: list[tuple[Array, Array]] = [(np.zeros(1), np.zeros(1))]
    for (parents, costs, outlook, _), (_, _, before, kept) in pairwise(reversed(layers)):
        to_go = np.full(len(kept), np.inf)
        np.minimum.at(to_go, parents, costs + outlook.costs + np.interp(outlook.unmet, *points[-1]))
        unmet, firsts = np.unique(before.unmet[kept].astype(np.float32), return_index=True)
        points.append((unmet, (to_go - before.costs[kept])[firsts]))
    return points[::-1]


def _distinct(beam: Beam, states: Array) -> tuple[Beam, Array]:
    """The different ones of these states, and the place of each state among those."""
    keys = _mixed([np.zeros_like(states), *beam.stock[:, states].view(np.int64)])
    _, firsts, places = np.unique(keys, return_index=True, return_inverse=True)
    return beam.of_states(states[firsts]), places


def _mixed(parts: Sequence[Array]) -> Array:
    keys = parts[0]
    for part in parts[1:]:
        keys = keys * _MIXER + part
    return keys


def _steps(rows: Array, count: int) -> Array:
    """In which of so many steps of its row's range each value lies."""
    spans = np.ptp(rows, axis=1, keepdims=True)
    above = rows - rows.min(1, keepdims=True)
    return np.asarray(count * above / np.where(spans > 0, spans, 1), int)


def _turns(keys: Array) -> Array:
    """For each key, how many equal ones come before it."""
    order = np.argsort(keys, kind="stable")
    turns = np.empty(len(keys), int)
    turns[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return turns


def _shared_out(strata: Array, width: int) -> Array:
    """Which of these ranked states go on: the best of all, and as many of the best of strata."""
    places = np.arange(len(strata))
    if_strata_take_turns = np.empty_like(places)
    if_strata_take_turns[np.argsort(_turns(strata), kind="stable")] = places
    return np.argsort(np.minimum(places, if_strata_take_turns), kind="stable")[:width]
