"""The exact rule of an item that stands alone, where there is one, as a policy to simulate."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from invopt.daily.rules.batches import Batch
from invopt.daily.rules.figures import Figures
from invopt.daily.rules.groups import Group
from invopt.daily.rules.monte_carlo import Window
from invopt.daily.rules.newsvendor import Newsvendor
from invopt.daily.rules.order_sizes import Orders
from invopt.daily.rules.shelf import Shelves
from invopt.daily.rules.value_iteration import OrderTable, exact_table
from invopt.modelling.periods import Owned
from invopt.numerics import FEASIBLE


@dataclass(eq=False)
class ExactRule:
    batch: Batch
    solver: Newsvendor | OrderTable
    dtype: Any = float

    @classmethod
    def of(cls, group: Group) -> ExactRule | None:
        """None if there is none, or if it is known to break a limit on an average."""
        item, (supplier, _) = group.items[0], group.suppliers[0]
        has_floor = (item.series["floor"] > -np.inf).any()
        if len(group.items) > 1 or supplier.links or group.dated.limits:
            return None
        if has_floor or not item.shortage.any():  # Then only a limit may ask for any stock.
            return None
        solver = Newsvendor(item) if item.shelf_life == 1 else exact_table(item)
        if solver is None:
            return None
        rule = cls(Batch([group]), solver)
        if not group.is_steady:
            return rule.covering(item.lots)
        excesses = rule.figures.excesses if group.limits else []
        return rule if all(excess[0] <= FEASIBLE for *_, excess in excesses) else None

    def covering(self, lots: Sequence[Owned]) -> ExactRule | None:
        """The rule from these lots on, with a larger table if need be. None if there is none."""
        solver = self.solver.covering(lots)
        return None if solver is None else ExactRule(self.batch, solver)

    @cached_property
    def figures(self) -> Figures:
        """In the long run, from its expected flows."""
        size, expected = self.batch.timeline.round, self.solver.expected_flows()
        window = Window(self.batch, np.full((size, 1), 1 / size), is_from_today=False)
        flows = {name: by_phase[window.phases, None, None] for name, by_phase in expected.items()}
        flows["peak_stock"] = flows["sold"] + flows["spoiled"] + flows["stock"]
        return Figures(window, flows | {"deliveries": np.zeros((size, 1, 1))})

    def orders(self, time: int, wait: int, shelves: Shelves) -> Orders | None:
        item = self.batch.items[0]
        arrival = item.timeline.phase(time + wait)
        if item.waits[arrival] != wait:
            return None
        units = self.solver.orders_of_runs(time, wait, shelves) + np.zeros_like(shelves.on_hand)
        return Orders(units, item.value_of(units, item.series["unit_cost"][arrival]))
