"""The exact rule for stock that lasts one period, so that each order stands alone."""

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
        self._usual = np.array([self._best(phase, 0.0) for phase in range(item.phases)])
        """By the phase of its arrival."""

    def _best(self, phase: int, stock: float) -> float:
        """The cost is convex within a tier, so its best order is the nearest to its fractile."""
        item, demand = self._item, self._item.demand[phase]
        if not item.delivers[phase]:
            return 0
        short, disposal = item.shortage[phase], item.disposal[phase]
        list_cost, sizes = item.series["unit_cost"][phase], [0.0, item.least_order]
        for start, cost in [(0.0, list_cost), *item.breaks]:
            fractile = (short - cost) / max(short + disposal, TINY)
            level = demand.quantile(np.clip(fractile, ROUNDING, 1 - ROUNDING))
            sizes += [start * JUST_BELOW, start, float(level) - stock]
        most = item.room(stock)
        sizes += [most] * bool(most < np.inf)
        units = np.unique([item.in_packs(np.array(sizes), way) for way in (np.floor, np.ceil)])
        units = np.append(0.0, units[(units >= item.least_order) & (units <= most)])
        lost = demand.beyond(stock + units)
        costs = item.value_of(units, list_cost) + item.series["order_cost"][phase] * (units > 0)
        return float(units[np.argmin(costs + short * lost + disposal * (units + lost))])

    def orders(self, phase: int, stock: Array) -> Array:
        """For the simulator."""
        return np.full(stock.shape[1], self._usual[self._arrival(phase)])

    def order(self, phase: int, lots: Sequence[Owned]) -> float | None:
        """None if a lot that lasts longer than the others ties the periods together."""
        lead_time = self._item.lead_time
        there = [lot for lot in lots if lot.arrives <= lead_time <= lot.expires and lot.units]
        if any(lot.expires > lot.arrives for lot in there):
            return None
        stock = sum(lot.units for lot in there)
        return (
            self._best(self._arrival(phase), stock) if stock else self._usual[self._arrival(phase)]
        )

    def _arrival(self, phase: int) -> int:
        return (phase + self._item.lead_time) % self._item.phases

    def flows(self) -> dict[str, Array]:
        """Those expected in each phase."""
        item, units = self._item, self._usual
        lost = np.array([each.beyond(u) for each, u in zip(item.demand, units, strict=True)])
        sold = np.where(units > 0, item.means - lost, 0)
        flows = {"ordered": 1.0 * (units > 0), "order_quantity": units, "sold": sold, "lost": lost}
        flows |= {"order_value": item.value_of(units, item.series["unit_cost"])}
        return flows | {"spoiled": units - sold, "held": 0 * units, "stock": 0 * units}
