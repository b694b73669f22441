"""Dated items that are planned together, and their orders as the simulator finds them."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import pyomo.environ as pyo

from invopt.daily.plans.constraints import (
    Figures,
    Relation,
    names_read,
    relations,
    shared_relations,
)
from invopt.daily.simulation import Days, follow
from invopt.errors import InputError
from invopt.modelling.formulation import DatedFormulation
from invopt.modelling.periods import FLOWS, Periods
from invopt.numerics import FEASIBLE
from invopt.problems.dated import decay_of, periods_of
from invopt.problems.instance import Instance, model_of
from invopt.problems.shared_limits import SharedLimit, names_shared

Orders = dict[int, float]
"""The units that arrive, by period."""

_COUNTS = frozenset(["orders_per_time", "ordered"])
_TOKEN = 1e-3
"""Times the largest demand: the least order where orders are counted, so that none is empty."""


class Followed(NamedTuple):
    days: Days
    figures: Figures

    @property
    def net_cost(self) -> float:
        return float(self.figures.cost - self.figures.revenue)


@dataclass(frozen=True, eq=False)
class DatedItem:
    instance: Instance
    periods: Periods

    @classmethod
    def of(cls, instance: Instance, reserve: float = 0, shared: Collection[str] = ()) -> DatedItem:
        """`shared` are the names that the limits of its store read."""
        structure, numbers = model_of(instance)
        periods = periods_of(structure, numbers, instance.parameters)
        given = cls(instance, periods).given
        read = set(shared).union(*(names_read(rule, periods, given) for rule in structure.rules))
        if read & _COUNTS:
            token = _TOKEN * (max(periods.demand.values()) or 1)
            periods = replace(periods, least_order=max(periods.least_order, token))
        fixed = max(instance.parameters.get("order_quantity", [0]))
        return cls(instance, replace(periods, reserve=max(reserve, fixed)))

    @property
    def _formulation(self) -> DatedFormulation:
        formulation = model_of(self.instance)[0].formulation
        assert isinstance(formulation, DatedFormulation)
        return formulation

    @property
    def given(self) -> dict[str, Any]:
        structure, numbers = model_of(self.instance)
        lists = {k: v for k, v in self.instance.parameters.items() if isinstance(v, list)}
        return structure.formulation.defaults | lists | numbers

    def build(self, block: Any) -> Figures:
        """Without the turns in which customers take the lots, and without the item's rules."""
        self._formulation.build_periods(block, self.periods)
        if (fixed := self.instance.parameters.get("order_quantity")) is not None:
            for period in self.periods.periods:
                block.order_quantity[period].bounds = (fixed[period - 1],) * 2
        flows = {name: block.component(name) for name in FLOWS}
        return Figures(self.periods, flows, (block.cost, block.revenue), self.given)

    def serve_in_turn(self, block: Any) -> None:
        self._formulation.serve_in_turn(block, self.periods)

    def rules(self, figures: Figures) -> Iterator[tuple[str, Relation]]:
        for rule in model_of(self.instance)[0].rules:
            yield from ((rule.name, relation) for relation in relations(rule, figures))

    def follow(self, orders: Mapping[int, float]) -> Followed:
        days = follow(self.periods, decay_of(*model_of(self.instance)), orders)
        money = sum(days.costs.values()), days.revenue
        return Followed(days, Figures(self.periods, days.flows, money, self.given))

    def is_served(self, followed: Followed) -> bool:
        lost = followed.days.flows["lost"]
        return self.periods.may_lose or not any(lost.values())


def constraint_of(name: str, relation: Relation) -> tuple[float | None, Any, float]:
    """For a Pyomo constraint."""
    excess = relation.left - relation.right
    if pyo.polynomial_degree(excess) not in (0, 1):
        raise InputError(
            f'constraint "{name}": a dated plan takes only linear constraints. Multiply it out, '
            "so that no quantity multiplies or divides another."
        )
    return 0 if relation.is_equality else None, excess, 0


def slack_of(relation: Relation) -> float:
    """In numbers. A constraint that holds within the tolerance has none."""
    left, right = pyo.value(relation.left), pyo.value(relation.right)
    slack = -abs(right - left) if relation.is_equality else right - left
    return 0.0 if abs(slack) <= FEASIBLE * max(abs(left), abs(right), 1e-3) else slack


def least_slacks(named: Iterable[tuple[str, Relation]]) -> dict[str, float]:
    least: dict[str, float] = {}
    for name, relation in named:
        least[name] = min(least.get(name, slack := slack_of(relation)), slack)
    return least


class Plan(NamedTuple):
    orders: list[Orders]
    followed: list[Followed]
    net_cost: float
    is_feasible: bool


@dataclass
class Group:
    """It is sent to other processes, so it holds only what was given."""

    instances: Sequence[Instance]
    suppliers: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    limits: Sequence[SharedLimit] = ()
    reserve: float = 0
    """How much more than it could sell an item may order."""

    @cached_property
    def items(self) -> list[DatedItem]:
        shared = names_shared(self.limits)
        return [
            DatedItem.of(each, self.reserve + self._to_fill(each), shared)
            for each in self.instances
        ]

    def _to_fill(self, instance: Instance) -> float:
        """The most units that it takes to reach its supplier's minimum order value."""
        if not (value := self.suppliers.get(instance.supplier, {}).get("min_order_value")):
            return 0
        costs = DatedItem.of(instance).periods.unit_costs
        return float(value / min(filter(None, costs), default=math.inf))

    @property
    def periods(self) -> range:
        return self.items[0].periods.periods

    def members(self, supplier: str) -> list[int]:
        return [place for place, each in enumerate(self.instances) if each.supplier == supplier]

    def fee(self, supplier: str, period: int) -> float:
        cost = self.suppliers[supplier].get("order_cost", 0)
        return float(cost[period - 1] if isinstance(cost, list) else cost)

    def shared_rules(self, figures: Sequence[Figures]) -> Iterator[tuple[str, Relation]]:
        for name, usage, limit, is_equality in self.limits:
            yield from ((name, r) for r in shared_relations(usage, limit, is_equality, figures))

    def minimums(
        self, figures: Sequence[Figures], delivers: Mapping[tuple[str, int], Any]
    ) -> Iterator[tuple[str, Relation]]:
        for (supplier, period), is_delivery in delivers.items():
            if least := self.suppliers[supplier].get("min_order_value"):
                value = sum(figures[p].flows["order_value"][period] for p in self.members(supplier))
                name = f"min_order_value of {supplier}"
                yield name, Relation(period, least * is_delivery, value, False)

    def deliveries(self, orders: Sequence[Orders]) -> dict[tuple[str, int], int]:
        days = {(i.supplier, t) for i, own in zip(self.instances, orders, strict=True) for t in own}
        return dict.fromkeys(sorted(each for each in days if each[0] in self.suppliers), 1)

    def follow(self, orders: list[Orders]) -> Plan:
        followed = [item.follow(own) for item, own in zip(self.items, orders, strict=True)]
        figures, delivers = [each.figures for each in followed], self.deliveries(orders)
        rules = [*self.shared_rules(figures), *self.minimums(figures, delivers)]
        rules += [rule for i, f in zip(self.items, figures, strict=True) for rule in i.rules(f)]
        is_feasible = all(map(DatedItem.is_served, self.items, followed))
        is_feasible &= min(least_slacks(rules).values(), default=0) >= 0
        net_cost = sum(each.net_cost for each in followed) + sum(self.fee(*d) for d in delivers)
        return Plan(orders, followed, net_cost, is_feasible)
