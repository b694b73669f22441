"""A dated item as the search sees it, and its orders as the simulator finds them."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import pyomo.environ as pyo

from invopt.errors import InputError
from invopt.modelling.formulation import DatedFormulation
from invopt.modelling.period_rules import Figures, Relation, names_read, relations
from invopt.modelling.periods import FLOWS, Periods
from invopt.numerics import FEASIBLE
from invopt.problems.dated import decay_of, periods_of
from invopt.problems.instance import Instance, model_of
from invopt.simulation.day_by_day import Days, follow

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
