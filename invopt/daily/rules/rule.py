"""A group's reorder rule, and the orders that it gives for any lots.

The rule is exact where that can be had: the newsvendor's for a shelf life of one period, or else a
table from value iteration. Otherwise it is an order-up-to formula, tuned by simulation. Lots that
the table does not cover get its order for the nearest ones, shifted as the tuned rule would shift.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from datetime import date
from functools import cached_property
from typing import Any

from invopt.daily.rules.batches import Batch
from invopt.daily.rules.exact import ExactRule
from invopt.daily.rules.groups import Group
from invopt.daily.rules.levels import Settings
from invopt.daily.rules.monte_carlo import Policy
from invopt.daily.rules.order_up_to import OrderUpTo
from invopt.daily.rules.shelf import Shelves
from invopt.daily.rules.tuning import tuned
from invopt.daily.rules.uncertain import UncertainItem
from invopt.errors import InputError, shown
from invopt.modelling.periods import Owned
from invopt.numerics import Array
from invopt.problems.dates import checked_date
from invopt.problems.instance import is_number
from invopt.problems.lots import period_of

ByWait = dict[int, Array]
"""The units of each item, by the periods until they arrive."""


class GroupRule:
    """Each part that is not given is worked out when it is first needed."""

    def __init__(
        self, group: Group, exact: ExactRule | None, settings: Settings | None = None
    ) -> None:
        self.group, self.exact, self._settings = group, exact, settings
        self.today: ByWait | None = None
        """The orders for today's lots, once they are known to differ from the rule's own."""

    @property
    def method(self) -> str:
        return self.exact.solver.method if self.exact else "tuned by simulation"

    @cached_property
    def batch(self) -> Batch:
        return self.exact.batch if self.exact else Batch([self.group])

    @cached_property
    def settings(self) -> Settings:
        return tuned(self.batch) if self._settings is None else self._settings

    @cached_property
    def _formula(self) -> OrderUpTo:
        return OrderUpTo(self.batch, self.settings)

    def orders(self, time: int, lots: Sequence[Sequence[Owned]]) -> ByWait:
        """Those to place at this time, given each item's lots on the shelf and on their way."""
        pairs = zip(lots, self.group.items, strict=True)
        if (
            self.today is not None
            and not time
            and all(_are_same(own, item.lots) for own, item in pairs)
        ):
            return self.today
        if self.exact is None:
            return self._orders_by(self._formula, time, lots)
        if covering := self.exact.covering(lots[0]):
            return self._orders_by(covering, time, lots)
        item, found = self.group.items[0], self._orders_by(self._formula, time, lots)
        similar = _nearest_in_table(item, lots[0])
        if item.shelf_life == 1 or not found or (covering := self.exact.covering(similar)) is None:
            return found
        tabled, shifted = (
            self._orders_by(each, time, [similar]) for each in (covering, self._formula)
        )
        wished = {wait: (tabled[wait] + found[wait] - shifted[wait])[:, None] for wait in found}
        return self._orders_by(OrderUpTo(self.batch, self.settings, today=wished), time, lots)

    def _orders_by(self, policy: Policy, time: int, lots: Sequence[Sequence[Owned]]) -> ByWait:
        shelves, found = Shelves(self.batch, lots, time, 1, (1, 1), float), {}
        shelves.open()
        for wait in self.batch.waits:
            if orders := policy.orders(time, wait, shelves):
                shelves.order(wait, orders.units)
                found[wait] = orders.units[:, 0, 0]
        return found


def tidy(units: float) -> float:
    """Without the error of multiplying a pack such as 0.1."""
    return float(f"{units:.13g}")


def _are_same(first: Sequence[Owned], second: Sequence[Owned]) -> bool:
    def by_dates(lots: Sequence[Owned]) -> dict[Any, float]:
        return {lot[1:]: sum(each.units for each in lots if each[1:] == lot[1:]) for lot in lots}

    return by_dates(first) == by_dates(second)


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

    def __init__(self, rule: GroupRule) -> None:
        self._rule, self._dated = rule, rule.group.dated.items[0]

    @property
    def method(self) -> str:
        """How it was found: "newsvendor", "value iteration" or "tuned by simulation"."""
        return self._rule.method

    def __repr__(self) -> str:
        return f"<ReorderRule {self._dated.instance.name!r}: {self.method}>"

    def order(
        self,
        shelf: Iterable[float] = (),
        on_order: Iterable[float] = (),
        period: int | date | str = 1,
    ) -> float:
        """The units to order, once the period's delivery is in and before anything is sold.

        Where the period is the last chance to order for several arrivals, this is their sum.

        Args:
            shelf: The units of each age, the freshest first. The first arrived in this period.
            on_order: The units that arrive in each later period, the next one first.
            period: Its number or its date. It matters where the periods differ, as weekdays do.
        """
        return sum(self.orders(shelf, on_order, period).values(), 0.0)

    def orders(
        self,
        shelf: Iterable[float] = (),
        on_order: Iterable[float] = (),
        period: int | date | str = 1,
    ) -> dict[int, float]:
        """The same as `order`, by the number of periods until the units arrive."""
        life, shelf = self._dated.periods.shelf_life, _amounts("shelf", shelf)
        whole_life = life + self._dated.periods.remaining_life
        if whole_life < len(shelf) and any(shelf[int(whole_life) :]):
            raise InputError(
                f"shelf: it has {len(shelf)} ages, but shelf_life is {whole_life:g}. "
                "Leave out what has expired."
            )
        lots = [
            Owned(units, 0, life - 1 - age)
            for age, units in enumerate(shelf)
            if units and age < life
        ]
        coming = enumerate(_amounts("on_order", on_order), 1)
        lots += [Owned(units, wait, wait + life - 1) for wait, units in coming if units]
        found = self._rule.orders(self._number_of(period) - 1, [lots])
        return {wait: tidy(units[0]) for wait, units in found.items() if units[0]}

    def _number_of(self, period: Any) -> int:
        given = self._dated.instance.parameters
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
