"""An item's reorder rule: the exact one where that can be had, and otherwise a tuned one."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Sequence
from datetime import date
from functools import cached_property
from typing import Any

import numpy as np

from invopt.daily.rules.items import Targets, uncertain_item
from invopt.daily.rules.monte_carlo import Measured, measured
from invopt.daily.rules.newsvendor import Newsvendor
from invopt.daily.rules.tuning import Levels, as_simulated, tuned
from invopt.daily.rules.uncertain import UncertainItem
from invopt.daily.rules.value_iteration import OrderTable, exact_table
from invopt.errors import InputError, shown
from invopt.modelling.periods import Owned
from invopt.numerics import FEASIBLE
from invopt.problems.dated import period_count, period_of
from invopt.problems.dates import checked_date
from invopt.problems.instance import Instance, is_number

_TUNING, _MEASURING = range(2)


class Rule:
    """With `days`, orders arrive only in these periods of the item's plan."""

    def __init__(self, instance: Instance, days: Collection[int] | None = None) -> None:
        self.instance, self.targets = instance, Targets(instance)
        self.item = uncertain_item(instance, days)
        every = range(1, period_count(instance.parameters) + 1)
        self._closed = set() if days is None else set(every).difference(days)

    def _random(self, purpose: int) -> np.random.Generator:
        return np.random.default_rng([int(self.instance.parameters.get("random_seed", 0)), purpose])

    @cached_property
    def exact(self) -> Newsvendor | OrderTable | None:
        """The best of all rules, if it is known and keeps the limits on averages by itself."""
        if not self.item.shortage.any():
            return None
        found = Newsvendor(self.item) if self.item.shelf_life == 1 else exact_table(self.item)
        is_kept = found and (self.targets.excess(self.figures_of(found)) <= FEASIBLE).all()
        return found if is_kept else None

    def figures_of(self, exact: Newsvendor | OrderTable) -> dict[str, float]:
        item, flows = self.item, {name: each[:, None] for name, each in exact.flows().items()}
        averages = item.averages(
            flows, np.arange(item.phases), np.full(item.phases, 1 / item.phases)
        )
        return {name: float(value[0]) for name, value in item.long_run(averages).items()}

    @cached_property
    def levels(self) -> Levels:
        return tuned(self.item, self.targets, self._random(_TUNING))

    @cached_property
    def measured(self) -> Measured:
        if self.exact:
            return measured(self.item, self.exact.orders, self._random(_MEASURING))
        item = as_simulated(self.item)
        return measured(item, self.levels.for_item(item).orders, self._random(_MEASURING))

    def exact_order(self, period: int, lots: Sequence[Owned]) -> float | None:
        arrival = period + self.item.lead_time
        if arrival in self._closed or not self.item.delivers[(arrival - 1) % self.item.phases]:
            return 0.0
        return self.exact.order((period - 1) % self.item.phases, lots) if self.exact else None

    def order(self, period: int, lots: Sequence[Owned]) -> float:
        if (units := self.exact_order(period, lots)) is not None:
            return float(units)
        phase, usual = (period - 1) % self.item.phases, _nearest_usual(self.item, lots)
        units = self.levels.order(phase, lots)
        if (
            not isinstance(self.exact, OrderTable)
            or (near := self.exact.order(phase, usual)) is None
        ):
            return units
        # The table's order for a stock like this one, moved as far as the tuned rule would move.
        item, moved = self.item, near + units - self.levels.order(phase, usual)
        kept = sum(lot.units for lot in lots if lot.expires >= item.lead_time)
        most = item.room(kept)
        is_due = moved >= item.least_order / 2 and most >= item.least_order
        return float(min(max(moved, item.least_order), most)) if is_due else 0.0


def _nearest_usual(item: UncertainItem, lots: Sequence[Owned]) -> list[Owned]:
    """In whole units, with no more life than a fresh lot, and without those that come late."""
    return [
        Owned(round(units), arrives, min(expires, life) if item.expires and not arrives else life)
        for units, arrives, expires in lots
        if arrives < max(item.lead_time, 1)
        for life in [arrives + item.shelf_life - 1]
    ]


class ReorderRule:
    """Says what to order, whatever the stock. `invopt.reorder_rule` makes one."""

    def __init__(self, rule: Rule) -> None:
        self._rule = rule

    @property
    def method(self) -> str:
        """How it was found: "newsvendor", "value iteration" or "tuned by simulation"."""
        return method_of(self._rule)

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


def method_of(rule: Rule) -> str:
    return rule.exact.method if rule.exact else "tuned by simulation"


def _amounts(name: str, given: Any) -> list[float]:
    if isinstance(given, str | dict) or not (is_number(given) or isinstance(given, Iterable)):
        raise InputError(f"{name}: {shown(given)} is not a list of units. Give one like [7, 3].")
    amounts = list(given) if isinstance(given, Iterable) else [given]
    for place, units in enumerate(amounts, 1):
        if not (is_number(units) and 0 <= units < math.inf):
            raise InputError(f"{name}, entry {place}: {shown(units)} is no number of 0 or more.")
    return [float(units) for units in amounts]
