"""Dated items that are planned together, and a plan for them as the simulator finds it."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from invopt.modelling.period_rules import Figures, Relation, shared_relations
from invopt.problems.instance import Instance
from invopt.problems.shared_limits import SharedLimit, names_shared
from invopt.solving.dated.items import DatedItem, Followed, Orders, least_slacks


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
