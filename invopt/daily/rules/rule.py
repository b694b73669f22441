"""An item's reorder rule, and the order that it gives for any lots.

The rule is exact where that can be had: the newsvendor's for a shelf life of one period, or else a
table from value iteration. Otherwise it is an order-up-to formula, tuned by simulation. Lots that
the table does not cover get its order for the nearest ones, shifted as the tuned rule would shift.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from datetime import date
from functools import cached_property
from typing import Any

import numpy as np

from invopt.daily.plans.items import DatedItem, Orders
from invopt.daily.rules.items import Targets, uncertain_item
from invopt.daily.rules.monte_carlo import Measured, measured
from invopt.daily.rules.newsvendor import Newsvendor
from invopt.daily.rules.order_up_to import OrderUpTo
from invopt.daily.rules.tuning import as_simulated, tuned
from invopt.daily.rules.uncertain import UncertainItem
from invopt.daily.rules.value_iteration import OrderTable, exact_table
from invopt.daily.simulation import follow
from invopt.errors import InputError, shown
from invopt.modelling.periods import Owned
from invopt.numerics import FEASIBLE
from invopt.problems.dated import decay_of, every_lot, period_count, period_of
from invopt.problems.dates import checked_date
from invopt.problems.instance import Instance, is_number, model_of

_TUNING, _MEASURING = range(2)
"""Two streams of random numbers, so that no rule is measured on the demands that tuned it."""


class ReorderPolicy:
    """One item's reorder rule. Each part is worked out when it is first needed.

    With `days`, orders arrive only in these periods of the item's plan.
    """

    def __init__(self, instance: Instance, days: Collection[int] | None = None) -> None:
        self.instance, self.targets, self._days = instance, Targets(instance), days
        every = range(1, period_count(instance.parameters) + 1)
        self._closed = set() if days is None else set(every).difference(days)

    @cached_property
    def item(self) -> UncertainItem:
        return uncertain_item(self.instance, self._days)

    # Finding the rule.

    @cached_property
    def exact(self) -> Newsvendor | OrderTable | None:
        """The best of all rules, if it is known and keeps the limits on averages by itself."""
        if not self.item.shortage.any():  # Only a target asks for any stock.
            return None
        best = Newsvendor(self.item) if self.item.shelf_life == 1 else exact_table(self.item)
        if best and (self.targets.excess(self.figures_of(best)) <= FEASIBLE).all():
            return best
        return None

    @cached_property
    def tuned(self) -> OrderUpTo:
        return tuned(self.item, self.targets, self._random(_TUNING))

    @property
    def method(self) -> str:
        return self.exact.method if self.exact else OrderUpTo.method

    def _random(self, stream: int) -> np.random.Generator:
        return np.random.default_rng([int(self.instance.parameters.get("random_seed", 0)), stream])

    # Sizing an order.

    def order(self, period: int, lots: Sequence[Owned]) -> float:
        """The units to order in this period, given the lots on the shelf and on their way."""
        if (units := self.exact_order(period, lots)) is not None:
            return float(units)
        item, phase = self.item, (period - 1) % self.item.phases
        units = self.tuned.order(phase, lots)
        if not isinstance(self.exact, OrderTable):
            return units
        # The table's order for a stock like this one, moved as far as the tuned rule would move.
        similar = _nearest_in_table(item, lots)
        if (tabled := self.exact.order(phase, similar)) is None:
            return units
        units = item.minimum_or_nothing(tabled + units - self.tuned.order(phase, similar))
        room = item.room(sum(lot.units for lot in lots if lot.expires >= item.lead_time))
        return float(min(units, room)) if room >= item.least_order else 0.0

    def exact_order(self, period: int, lots: Sequence[Owned]) -> float | None:
        """None if there is no exact rule for these lots. It is 0 if no order could arrive."""
        item, phase = self.item, (period - 1) % self.item.phases
        if period + item.lead_time in self._closed or not item.delivers[item.arrival(phase)]:
            return 0.0
        return self.exact.order(phase, lots) if self.exact else None

    def at_mean_demand(self) -> DatedItem:
        """The item over its own periods, also with the lots that arrive after them."""
        item = DatedItem.of(self.instance)
        lots = every_lot(self.instance.parameters, item.periods.shelf_life)
        return replace(item, periods=replace(item.periods, given_lots=lots))

    def expected_orders(self, given: Orders) -> Orders:
        """The `given` orders, and the rule's own in all other periods if demand is at its mean.

        Today's order is among them, even if it arrives after the plan.
        """
        orders, periods = dict(given), self.at_mean_demand().periods

        def decide(period: int, lots: list[Owned]) -> float:
            arrival = period + periods.lead_time
            if arrival in periods.periods or period == 1:
                orders[arrival] = self.order(period, lots)
            return orders.get(arrival, 0.0)

        follow(periods, decay_of(*model_of(self.instance)), given, decide)
        return orders

    # Its long-run figures.

    def figures_of(self, exact: Newsvendor | OrderTable) -> dict[str, float]:
        """An exact rule's figures, from its expected flows."""
        item = self.item
        flows = {name: by_phase[:, None] for name, by_phase in exact.expected_flows().items()}
        weights = np.full(item.phases, 1 / item.phases)
        averages = item.averages(flows, np.arange(item.phases), weights)
        return {name: float(value[0]) for name, value in item.long_run(averages).items()}

    @cached_property
    def measured(self) -> Measured:
        """The figures by Monte Carlo simulation, of an exact rule too."""
        random = self._random(_MEASURING)
        if self.exact:
            return measured(self.item, self.exact.orders_of_runs, random)
        item = as_simulated(self.item)
        return measured(item, OrderUpTo(item, self.tuned.settings).orders_of_runs, random)


def _nearest_in_table(item: UncertainItem, lots: Sequence[Owned]) -> list[Owned]:
    """The lots in whole units, with no more life than a fresh one, and without the late ones."""
    nearest = []
    for units, arrives, expires in lots:
        if arrives < max(item.lead_time, 1):
            if_fresh = arrives + item.shelf_life - 1
            is_ageing = item.expires and not arrives
            last_sale = min(expires, if_fresh) if is_ageing else if_fresh
            nearest.append(Owned(round(units), arrives, last_sale))
    return nearest


class ReorderRule:
    """Says what to order, whatever the stock. `invopt.reorder_rule` makes one."""

    def __init__(self, rule: ReorderPolicy) -> None:
        self._rule = rule

    @property
    def method(self) -> str:
        """How it was found: "newsvendor", "value iteration" or "tuned by simulation"."""
        return self._rule.method

    def __repr__(self) -> str:
        return f"<ReorderRule {self._rule.instance.name!r}: {self.method}>"

    def order(
        self,
        shelf: Iterable[float] = (),
        on_order: Iterable[float] = (),
        period: int | date | str = 1,
    ) -> float:
        """The units to order, once the period's delivery is in and before anything is sold.

        Args:
            shelf: The units of each age, the freshest first. The first arrived in this period.
            on_order: The units that arrive in each later period, the next one first.
            period: Its number or its date. It matters where the periods differ, as weekdays do.
        """
        life, shelf = self._rule.item.shelf_life, _amounts("shelf", shelf)
        if life < len(shelf) and any(shelf[int(life) :]):
            raise InputError(
                f"shelf: it has {len(shelf)} ages, but shelf_life is {life:g}. "
                "Leave out what has expired."
            )
        lots = [Owned(units, 0, life - 1 - age) for age, units in enumerate(shelf) if units]
        coming = enumerate(_amounts("on_order", on_order), 1)
        lots += [Owned(units, wait, wait + life - 1) for wait, units in coming if units]
        return self._rule.order(self._number_of(period), lots)

    def _number_of(self, period: Any) -> int:
        given = self._rule.instance.parameters
        if is_number(period) and period >= 1 and not period % 1:
            return int(period)
        try:
            number = period_of(checked_date(period), given) if "start" in given else 0
        except ValueError:
            number = 0
        if number < 1:
            dates = f"or a date from {given['start']} on" if "start" in given else "or give start"
            raise InputError(f"period: {shown(period)} is not in the plan. Count from 1, {dates}.")
        return int(number)


def _amounts(name: str, given: Any) -> list[float]:
    """A user's list of units, or one number, checked."""
    if isinstance(given, str | dict) or not (is_number(given) or isinstance(given, Iterable)):
        raise InputError(f"{name}: {shown(given)} is not a list of units. Give one like [7, 3].")
    amounts = list(given) if isinstance(given, Iterable) else [given]
    for place, units in enumerate(amounts, 1):
        if not (is_number(units) and 0 <= units < math.inf):
            raise InputError(f"{name}, entry {place}: {shown(units)} is no number of 0 or more.")
    return [float(units) for units in amounts]
