"""The exact rule for an item with few states, by relative value iteration.

A state's value is what starting from it costs more than starting empty. Going back one period,

    value(state) = the period's expected cost + min over orders (its cost + expected next value).

Once a round raises every value by the same amount, that is the least long-run cost of a round.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from invopt.modelling.distributions import Whole
from invopt.modelling.periods import Owned
from invopt.modelling.uncertain import UncertainItem
from invopt.numerics import NOISE, TINY, Array
from invopt.solving.rules.states import States, Stock, largest_useful, stock_of

_MOST_OUTCOMES, _MOST_CHOICES = 1_500_000, 2_500_000
"""Of shelves times demands, and of states times orders."""
_MOST_STEPS = 4e9
"""Multiplications in all. Counting them keeps the choice of method the same on any machine."""
_STEP_OVERHEAD = 50_000
_MOST_AGES, _LONGEST_LEAD_TIME = 16, 16
_SETTLED = 1e-8
_UNDAMPED, _DAMPING = 12, 0.7
"""After so many rounds, each goes only this share of its way, so that no rhythm persists."""


def exact_table(item: UncertainItem, met: Sequence[Stock] = ()) -> OrderTable | None:
    """None if the item's states are too many, or are not whole."""
    is_whole = isinstance(item.demand[0], Whole) and item.pack % 1 == 0 and not item.decays
    if not is_whole or item.ages > _MOST_AGES or item.lead_time > _LONGEST_LEAD_TIME:
        return None
    if max([largest := largest_useful(item), *(sum(a + b) for a, b in met)]) > _MOST_OUTCOMES**0.5:
        return None
    states = States(item, int(largest), met)
    outcomes = states.shelf_count * (states.most_demand + 1)
    choices = states.shelf_count * states.coming_count * len(states.sizes)
    if outcomes * item.phases**0.5 > _MOST_OUTCOMES or choices > _MOST_CHOICES:
        return None
    work = choices * (min(states.most_demand, 25) * bool(item.lead_time) + 6) + outcomes
    rounds = int(_MOST_STEPS / (work + _STEP_OVERHEAD) / item.phases)
    if rounds < max(5, 40 / item.phases):
        return None
    table = OrderTable(states, met, rounds)
    return table if table.is_settled else None


class OrderTable:
    method = "value iteration"

    def __init__(self, states: States, met: Sequence[Stock], rounds: int) -> None:
        self._states, self._item, self._met, self._rounds = states, states.item, met, rounds
        self._periods = [states.period(phase) for phase in range(self._item.phases)]
        self._larger: OrderTable | None = None
        self._empty = np.zeros((states.shelf_count, states.coming_count))
        item = self._item
        money = item.usual("order_cost") / item.interval + TINY
        self._money = money + item.means.mean() * (item.shortage.mean() + item.usual("unit_cost"))
        self._best: list[Array] = [self._empty] * item.phases
        """For each phase and state, the place of its order among the sizes."""
        self._flows: dict[str, Array] = {}
        self.is_settled = self._settle_values() and self._settle_chances()

    def _repeat(
        self, start: Array, once: Callable[[Array], Array], is_done: Callable[[Array], Any]
    ) -> bool:
        for count in range(self._rounds):
            change = once(start) - start
            if is_done(change):
                return True
            start = start + change * (1 if count < _UNDAMPED else _DAMPING)
        return False

    def _settle_values(self) -> bool:
        def round_before(values: Array) -> Array:
            for phase in reversed(range(self._item.phases)):
                values = self._period_before(phase, values)
            return np.asarray(values - values[0, 0])

        tolerance = _SETTLED * self._money * self._item.phases
        return self._repeat(self._empty, round_before, lambda change: np.ptp(change) <= tolerance)

    def _period_before(self, phase: int, values: Array) -> Array:
        item, states, (moves, flows) = self._item, self._states, self._periods[phase]
        costs = item.shortage[phase] * flows["lost"] + item.disposal[phase] * flows["spoiled"]
        costs += item.series["holding_cost"][phase] * flows["held"]
        shape = states.is_forbidden.shape
        if item.lead_time:
            totals = (moves @ values[states.joined].reshape(states.left_count, -1)).reshape(shape)
        else:
            totals = (costs + moves @ values[states.joined[:, 0], 0])[states.topped_up].reshape(
                shape
            )
        arrival, sizes = (phase + item.lead_time) % item.phases, states.sizes
        prices = item.value_of(sizes, item.series["unit_cost"][arrival])
        prices = prices + (sizes > 0) * item.series["order_cost"][arrival]
        # Of two orders that are as good, the smaller is taken.
        totals += prices + NOISE * 1e-3 * self._money * np.arange(len(sizes))
        np.putmask(totals, states.is_forbidden, np.inf)
        best = totals.argmin(2) if item.delivers[arrival] else np.zeros(shape[:2], int)
        self._best[phase] = best
        least = np.take_along_axis(totals, best[..., None], 2)[..., 0]
        return np.asarray(least + costs[:, None] * bool(item.lead_time))

    def _settle_chances(self) -> bool:
        """Follows each state's chance from an empty shelf, until a round leaves it as it is."""

        def round_after(chances: Array) -> Array:
            for phase in range(self._item.phases):
                chances = self._period_after(phase, chances)
            return chances

        start = self._empty.copy()
        start[0, 0] = 1
        return self._repeat(start, round_after, lambda change: np.abs(change).sum() < _SETTLED / 10)

    def _period_after(self, phase: int, chances: Array) -> Array:
        item, states, (moves, flows) = self._item, self._states, self._periods[phase]
        shelf, coming = np.nonzero(chances)
        chance, best = chances[shelf, coming], self._best[phase][shelf, coming]
        arrival, units = (phase + item.lead_time) % item.phases, states.sizes[best]
        bought = {"ordered": units > 0, "order_quantity": units}
        bought["order_value"] = item.value_of(units, item.series["unit_cost"][arrival])
        if item.lead_time:
            coming, width = coming * len(states.sizes) + best, states.joined.shape[1]
        else:
            shelf, width = states.topped_up[shelf, best], 1
        for when, amounts in ((arrival, bought), (phase, {k: v[shelf] for k, v in flows.items()})):
            for name, amount in amounts.items():
                self._flows.setdefault(name, np.zeros(item.phases))[when] = np.sum(chance * amount)
        before = np.zeros((states.shelf_count, width * states.coming_count))
        np.add.at(before, (shelf, coming), chance)
        after, lefts = self._empty.copy(), (moves.T @ before).reshape(states.left_count, width, -1)
        np.add.at(after, states.joined[:, :width], lefts)
        return after

    def flows(self) -> dict[str, Array]:
        """Those expected in each phase."""
        return self._flows

    def orders(self, phase: int, stock: Array) -> Array:
        """For the simulator."""
        ages, stock = self._item.ages, stock.astype(int)
        index = self._states.index_of(stock[:ages][::-1], stock[ages:-1])
        return np.asarray(self._states.sizes[self._best[phase][index]])

    def order(self, phase: int, lots: Sequence[Owned]) -> float | None:
        """A stock that the table lacks gets a larger table. None if there can be none."""
        if (stock := stock_of(self._item, lots)) is None:
            return None
        if self._states.holds(stock):
            return float(self._states.sizes[self._best[phase][self._states.index_of(*stock)]])
        if not (self._larger and self._larger._states.holds(stock)):
            met = [*(self._larger or self)._met, stock]
            larger = exact_table(self._item, met)
            larger = larger or (exact_table(self._item, [stock]) if len(met) > 1 else None)
            if larger is None:
                return None
            self._larger = larger
        return self._larger.order(phase, lots)
