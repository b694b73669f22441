"""The newsvendor: the exact rule for stock that lasts one period, so that each order stands alone.

With F the distribution of demand, the best stock S at one unit cost is the critical fractile

    F(S) = (shortage − unit cost) / (shortage + disposal)

(Arrow, Harris and Marschak, 1951). The expected cost is convex within a tier of the price list. So
the best order is nothing, or the nearest packs to some tier's fractile or to one of its ends.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from invopt.daily.rules.uncertain import UncertainItem
from invopt.modelling.periods import Owned
from invopt.numerics import JUST_BELOW, ROUNDING, TINY, Array


class Newsvendor:
    method = "newsvendor"

    def __init__(self, item: UncertainItem) -> None:
        self._item = item
        self._usual = np.array([self._best_order(phase, 0.0) for phase in range(item.phases)])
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
        item, most = self._item, self._item.room(stock)
        shortage, disposal = item.shortage[arrival], item.disposal[arrival]
        sizes = [0.0, item.least_order]
        for start, unit_cost in [(0.0, item.series["unit_cost"][arrival]), *item.breaks]:
            fractile = (shortage - unit_cost) / max(shortage + disposal, TINY)
            level = item.demand[arrival].quantile(np.clip(fractile, ROUNDING, 1 - ROUNDING))
            sizes += [start * JUST_BELOW, start, float(level) - stock]
        if most < np.inf:
            sizes.append(most)
        units = np.unique([item.in_packs(np.array(sizes), way) for way in (np.floor, np.ceil)])
        return np.append(0.0, units[(units >= item.least_order) & (units <= most)])

    def order(self, phase: int, lots: Sequence[Owned]) -> float | None:
        """The order for these lots. None if one outlasts its period, and so ties two together."""
        lead_time, arrival = self._item.lead_time, self._item.arrival(phase)
        there = [lot for lot in lots if lot.arrives <= lead_time <= lot.expires and lot.units]
        if any(lot.expires > lot.arrives for lot in there):
            return None
        stock = sum(lot.units for lot in there)
        return self._best_order(arrival, stock) if stock else self._usual[arrival]

    def orders_of_runs(self, phase: int, stock: Array) -> Array:
        """Each Monte Carlo run's order."""
        return np.full(stock.shape[1], self._usual[self._item.arrival(phase)])

    def expected_flows(self) -> dict[str, Array]:
        """Those of each phase."""
        item, units = self._item, self._usual
        lost = np.array([each.beyond(u) for each, u in zip(item.demand, units, strict=True)])
        sold, nothing = np.where(units > 0, item.means - lost, 0), np.zeros(item.phases)
        return item.flows_of_orders(units, np.arange(item.phases)) | {
            "sold": sold,
            "lost": lost,
            "spoiled": units - sold,
            "held": nothing,
            "stock": nothing,
        }
