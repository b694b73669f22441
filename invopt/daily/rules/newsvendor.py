"""The newsvendor: the exact rule for stock that lasts one period, so that each order stands alone.

With F the distribution of demand, the best stock S at one unit cost is the critical fractile

    F(S) = (shortage − unit cost) / (shortage + disposal)

(Arrow, Harris and Marschak, 1951). The expected cost is convex within a tier of the price list. So
the best order is nothing, or the nearest packs to some tier's fractile or to one of its ends.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, partial

import numpy as np

from invopt.daily.rules.shelf import Shelves
from invopt.daily.rules.uncertain import UncertainItem
from invopt.modelling.periods import Owned
from invopt.numerics import JUST_BELOW, ROUNDING, TINY, Array


class Newsvendor:
    method = "newsvendor"

    def __init__(self, item: UncertainItem) -> None:
        self._item = item
        self._usual = cache(partial(self._best_order, stock=0.0))
        """The order for an empty shelf, by the phase of its arrival."""

    def _best_order(self, arrival: int, stock: float) -> float:
        item = self._item
        if not item.delivers[arrival]:
            return 0
        units = self._candidates(arrival, stock)
        lost = item.demand[arrival].beyond(stock + units)
        costs = item.cost_of_order(units, arrival) + item.shortage[arrival] * lost
        costs += item.disposal[arrival] * (units + lost)  # What is left over, but for a constant.
        return float(units[np.argmin(costs)])

    def _candidates(self, arrival: int, stock: float) -> Array:
        """The orders that can be the best, the smallest first."""
        item, most = self._item, self._item.room(stock, arrival)
        shortage, disposal = item.shortage[arrival], item.disposal[arrival]
        list_cost, budget = item.series["unit_cost"][arrival], item.series["most_value"][arrival]
        sizes = [0.0, item.least_order]
        for start, unit_cost in [(0.0, list_cost), *item.breaks]:
            fractile = (shortage - unit_cost) / max(shortage + disposal, TINY)
            level = item.demand[arrival].quantile(np.clip(fractile, ROUNDING, 1 - ROUNDING))
            sizes += [start * JUST_BELOW, start, float(level) - stock]
            if budget < np.inf and unit_cost:
                sizes.append(start + (budget - item.value_of(start, list_cost)) / unit_cost)
        if most < np.inf:
            sizes.append(most)
        units = np.unique([item.in_packs(np.array(sizes), way) for way in (np.floor, np.ceil)])
        return np.append(0.0, units[(units >= item.least_order) & (units <= most)])

    def covering(self, lots: Sequence[Owned]) -> Newsvendor | None:
        """None if a lot outlasts its period, and so ties two together."""
        return None if any(lot.expires > lot.arrives for lot in lots) else self

    def orders_of_runs(self, time: int, wait: int, shelves: Shelves) -> float:
        """Every run has the same stock then, which is the given lots."""
        arrival = self._item.timeline.phase(time + wait)
        stock = float(np.max(shelves.arriving(wait) if wait else shelves.on_hand))
        return self._best_order(arrival, stock) if stock else self._usual(arrival)

    def expected_flows(self) -> dict[str, Array]:
        """Those of each phase."""
        item = self._item
        units = np.array(list(map(self._usual, range(item.timeline.phases))))
        lost = np.array([each.beyond(u) for each, u in zip(item.demand, units, strict=True)])
        sold, nothing = np.where(units > 0, item.means - lost, 0), np.zeros(len(units))
        return item.flows_of_orders(units, np.arange(len(units))) | {
            "sold": sold,
            "lost": lost,
            "spoiled": units - sold,
            "held": nothing,
            "stock": nothing,
        }
