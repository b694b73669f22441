"""Dated items, the groups in which they are planned together, and their simulated plans.

An item's *place* is its index in its group or store. *Net cost* is cost less revenue.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from invopt.daily.plans.constraints import (
    Figures,
    Relation,
    least_slacks,
    names_read,
    relations,
    shared_relations,
)
from invopt.daily.plans.waivers import Waivers
from invopt.daily.simulation import Days, follow
from invopt.modelling.formulation import DatedFormulation
from invopt.modelling.periods import FLOWS, Periods
from invopt.problems.dated import decay_of, periods_of
from invopt.problems.instance import Instance, lists_of, model_of
from invopt.problems.shared_limits import SharedLimit, names_shared

Orders = dict[int, float]
"""The units that arrive, by period."""
Delivery = tuple[str, int]
"""A supplier and a period."""

_COUNTS_OF_ORDERS = frozenset(["orders_per_time", "ordered"])
_LEAST_COUNTED_ORDER = 1e-3
"""Times the largest demand: the least order where orders are counted, so that none is empty."""


class Followed(NamedTuple):
    """An item's orders, as the simulator finds them."""

    days: Days
    figures: Figures

    @property
    def net_cost(self) -> float:
        return float(self.figures.cost - self.figures.revenue)


@dataclass(frozen=True, eq=False)
class DatedItem:
    """An instance with its numbers by period. It can be built in Pyomo, or simulated."""

    instance: Instance
    periods: Periods

    @classmethod
    def of(cls, instance: Instance, reserve: float = 0, shared: Collection[str] = ()) -> DatedItem:
        """`shared` are the names that the limits of its store read."""
        structure, numbers = model_of(instance)
        periods = periods_of(structure, numbers, instance.parameters)
        given = cls(instance, periods).given
        read = set(shared).union(*(names_read(rule, periods, given) for rule in structure.rules))
        if read & _COUNTS_OF_ORDERS:
            least = _LEAST_COUNTED_ORDER * (max(periods.demand.values()) or 1)
            periods = replace(periods, least_order=max(periods.least_order, least))
        largest_given = max(instance.parameters.get("order_quantity", [0]))
        if not any(periods.demand.values()):  # Only its floor shows how large an order may be.
            floors = (given.get(name, 0) for name in ("min_stock", "min_peak_stock"))
            reserve += float(sum(map(np.max, floors)))
        return cls(instance, replace(periods, reserve=max(reserve, largest_given)))

    @property
    def _formulation(self) -> DatedFormulation:
        formulation = model_of(self.instance)[0].formulation
        assert isinstance(formulation, DatedFormulation)
        return formulation

    @property
    def given(self) -> dict[str, Any]:
        """The parameters and data that a constraint can name."""
        structure, numbers = model_of(self.instance)
        return structure.formulation.defaults | lists_of(self.instance) | numbers

    def build(self, block: Any) -> Figures:
        """State the item's MILP on a block, without `serve_in_turn` and the user's constraints."""
        self._formulation.build_periods(block, self.periods)
        if (fixed := self.instance.parameters.get("order_quantity")) is not None:
            for period in self.periods.periods:
                block.order_quantity[period].bounds = (fixed[period - 1],) * 2
        flows = {name: block.component(name) for name in FLOWS}
        return Figures(self.periods, flows, (block.cost, block.revenue), self.given)

    def serve_in_turn(self, block: Any) -> None:
        """Add the rows by which customers take the lots in FIFO or LIFO order."""
        self._formulation.serve_in_turn(block, self.periods)

    def constraints(self, figures: Figures) -> Iterator[tuple[str, Relation]]:
        """The item's own limits and constraints on these figures, each with its name."""
        return self.waivers.applied([figures])

    @cached_property
    def waivers(self) -> Waivers:
        """Where no order can make its own constraints hold."""
        rules = model_of(self.instance)[0].rules

        def state(every: Sequence[Figures]) -> Iterator[tuple[str, Relation]]:
            return ((rule.name, each) for rule in rules for each in relations(rule, every[0]))

        return Waivers(state, [self.without_orders()] if rules else [])

    def without_orders(self) -> Figures:
        """The figures if nothing is ordered. Where a host decides the demand, at its most."""
        periods = replace(self.periods, demand=self.periods.most_demand)
        return replace(self, periods=periods).follow({}).figures

    def follow(self, orders: Mapping[int, float]) -> Followed:
        """Simulate these orders."""
        days = follow(self.periods, decay_of(*model_of(self.instance)), orders)
        money = sum(days.costs.values()), days.revenue
        return Followed(days, Figures(self.periods, days.flows, money, self.given))

    def is_served(self, followed: Followed) -> bool:
        """Whether no sale is lost that may not be."""
        return self.periods.may_lose or not any(followed.days.flows["lost"].values())


class GroupPlan(NamedTuple):
    """The orders of each item of a group, as the simulator finds them."""

    orders: list[Orders]
    followed: list[Followed]
    net_cost: float
    """With the suppliers' fees."""
    is_feasible: bool


@dataclass
class ItemGroup:
    """Items that are planned together. It is sent to other processes, so its fields are inputs."""

    instances: Sequence[Instance]
    suppliers: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    limits: Sequence[SharedLimit] = ()
    reserve: float = 0
    """How much more than it could sell an item may order."""

    @cached_property
    def items(self) -> list[DatedItem]:
        shared = names_shared(self.limits)
        return [
            DatedItem.of(each, self.reserve + self._units_for_minimum(each), shared)
            for each in self.instances
        ]

    def _units_for_minimum(self, instance: Instance) -> float:
        """The most units that it takes to reach its supplier's minimum order value."""
        if not (value := self.suppliers.get(instance.supplier, {}).get("min_order_value")):
            return 0
        costs = DatedItem.of(instance).periods.unit_costs
        return float(value / min(filter(None, costs), default=math.inf))

    @property
    def periods(self) -> range:
        return self.items[0].periods.periods

    def members(self, supplier: str) -> list[int]:
        """The places of this supplier's items."""
        return [place for place, each in enumerate(self.instances) if each.supplier == supplier]

    def fee(self, supplier: str, period: int) -> float:
        """What the supplier charges for a delivery, whatever is on it."""
        cost = self.suppliers[supplier].get("order_cost", 0)
        return float(cost[period - 1] if isinstance(cost, list) else cost)

    def shared_limits(self, figures: Sequence[Figures]) -> Iterator[tuple[str, Relation]]:
        """The limits on all items' figures together, each with its name."""
        return self.waivers.applied(figures)

    @cached_property
    def waivers(self) -> Waivers:
        """Where no order can make the shared limits hold."""
        limits = self.limits

        def state(every: Sequence[Figures]) -> Iterator[tuple[str, Relation]]:
            return ((each.name, r) for each in limits for r in shared_relations(each, every))

        return Waivers(state, [item.without_orders() for item in self.items] if limits else [])

    def minimums(
        self, figures: Sequence[Figures], delivers: Mapping[Delivery, Any]
    ) -> Iterator[tuple[str, Relation]]:
        """Each delivery's min_order_value. `delivers` has 1, or a binary variable, for each."""
        for (supplier, period), is_delivery in delivers.items():
            if least := self.suppliers[supplier].get("min_order_value"):
                value = sum(figures[p].flows["order_value"][period] for p in self.members(supplier))
                name = f"min_order_value of {supplier}"
                yield name, Relation(period, least * is_delivery, value, False)

    def deliveries(self, orders: Sequence[Orders]) -> dict[Delivery, int]:
        """A 1 for each delivery that these orders need, by supplier and then by period."""
        days = {
            (instance.supplier, period)
            for instance, own in zip(self.instances, orders, strict=True)
            if instance.supplier in self.suppliers
            for period in own
        }
        return dict.fromkeys(sorted(days), 1)

    def follow(self, orders: list[Orders]) -> GroupPlan:
        """Simulate each item's orders, and check every constraint on the figures."""
        followed = [item.follow(own) for item, own in zip(self.items, orders, strict=True)]
        figures, delivers = [each.figures for each in followed], self.deliveries(orders)
        constraints = [*self.shared_limits(figures), *self.minimums(figures, delivers)]
        for item, own_figures in zip(self.items, figures, strict=True):
            constraints += item.constraints(own_figures)
        is_served = all(map(DatedItem.is_served, self.items, followed))
        is_within = min(least_slacks(constraints).values(), default=0) >= 0
        net_cost = sum(each.net_cost for each in followed) + sum(self.fee(*d) for d in delivers)
        return GroupPlan(orders, followed, net_cost, is_served and is_within)
