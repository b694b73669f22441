"""Constraints on a dated plan. One that names a figure of a period holds in every period."""

from __future__ import annotations

import ast
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

from pyomo.core import Var

from invopt.errors import InputError
from invopt.modelling.algebra import Expr, sides_of
from invopt.modelling.expressions import evaluate, parse
from invopt.modelling.periods import FLOWS, Periods
from invopt.modelling.structure import Rule, Usage
from invopt.modelling.vocabulary import SHARES


class Relation(NamedTuple):
    """left <= right, or left == right."""

    period: int | None
    left: Expr
    right: Expr
    is_equality: bool


class Figures:
    """What a rule can name. `flows` hold Pyomo variables or numbers, by name and period."""

    def __init__(
        self,
        item: Periods,
        flows: Mapping[str, Any],
        money: tuple[Expr, Expr],
        given: Mapping[str, Any],
    ) -> None:
        self.item, self.flows, self.given = item, flows, given
        self.cost, self.revenue = money

    def total(self, flow: str) -> Expr:
        return sum(self.flows[flow][period] for period in self.item.periods)

    @cached_property
    def received(self) -> Expr:
        return self.total("order_quantity") + sum(lot.quantity for lot in self.item.given_lots)

    @cached_property
    def totals(self) -> dict[str, Expr]:
        """Of the whole plan."""
        count, profit = len(self.item.periods), self.revenue - self.cost
        lost = _share(self.total("lost"), sum(self.item.demand.values()))
        return {
            "objective": profit if self.item.is_priced else self.cost,
            "cost": self.cost,
            "revenue": self.revenue,
            "cost_rate": self.cost / count,
            "revenue_rate": self.revenue / count,
            "profit_rate": profit / count,
            "average_stock": self.total("stock") / count,
            "orders_per_time": self.total("ordered") / count,
            "fill_rate": 1 - lost,
            "lost_fraction": lost,
            "spoiled_fraction": _share(self.total("spoiled"), self.received),
        }


def _share(part: Expr, whole: Expr) -> Expr:
    return 0 if isinstance(whole, int | float) and not whole else part / whole


class _View:
    def __init__(self, figures: Figures, period: int) -> None:
        self._figures, self._period, self.is_by_period = figures, period, False

    def value_of(self, name: str) -> Expr:
        figures, period = self._figures, self._period
        listed = figures.given.get(name)
        if name in FLOWS or name == "demand" or isinstance(listed, list):
            self.is_by_period = True
            if name == "demand":
                return figures.item.demand[period]
            return figures.flows[name][period] if name in FLOWS else listed[period - 1]  # type: ignore[index]
        if listed is None and name not in figures.totals:
            raise AttributeError(name)
        return figures.totals[name] if listed is None else listed

    def __getattr__(self, name: str) -> Expr:
        """For a function. Comparing plain numbers would not say how much room is left."""
        value = self.value_of(name)
        if name not in (*FLOWS, *self._figures.totals) or not isinstance(value, int | float):
            return value
        (variable := Var(initialize=value)).construct()
        return variable


def _over_periods(
    every: Sequence[Figures], state: Callable[[list[_View]], list[tuple[Expr, Expr, bool]]]
) -> Iterator[Relation]:
    for period in every[0].item.periods:
        views = [_View(figures, period) for figures in every]
        stated = state(views)
        is_by_period = any(view.is_by_period for view in views)
        yield from (Relation(period if is_by_period else None, *each) for each in stated)
        if not is_by_period:
            return


def relations(rule: Rule, figures: Figures) -> Iterator[Relation]:
    def of_text(views: list[_View]) -> list[tuple[Expr, Expr, bool]]:
        assert isinstance(rule.statement, str)
        return [
            (*_sides(part.left, part.right, views[0], figures), part.is_equality)
            for part in parse(rule.statement).comparisons
        ]

    def of_function(views: list[_View]) -> list[tuple[Expr, Expr, bool]]:
        try:
            stated = rule.statement(views[0])  # type: ignore[operator]
            return [
                r for c in (stated if isinstance(stated, list) else [stated]) for r in sides_of(c)
            ]
        except Exception as error:
            raise InputError(
                f'constraint "{rule.name}": its function raised {type(error).__name__}: {error}. '
                "Return a Pyomo comparison of the block's quantities, like block.peak_stock <= 9."
            ) from error

    return _over_periods([figures], of_text if isinstance(rule.statement, str) else of_function)


def _sides(left: ast.expr, right: ast.expr, view: _View, figures: Figures) -> tuple[Expr, Expr]:
    """A limit on a share is multiplied out, which makes it linear."""
    sides = left, right
    names = [getattr(side, "id", "") for side in sides]
    if (share := next((name for name in names if name in SHARES), None)) is None:
        return evaluate(left, view.value_of), evaluate(right, view.value_of)
    part = figures.total({"fill_rate": "sold", "lost_fraction": "lost"}.get(share, "spoiled"))
    whole = figures.received if share == "spoiled_fraction" else sum(figures.item.demand.values())
    first, second = (
        part if name == share else evaluate(side, view.value_of) * whole
        for side, name in zip(sides, names, strict=True)
    )
    return first, second


def shared_relations(
    usage: Usage, limit: float, is_equality: bool, every: Sequence[Figures]
) -> Iterator[Relation]:
    def state(views: list[_View]) -> list[tuple[Expr, Expr, bool]]:
        used = sum(w * evaluate(tree, view.value_of) for view in views for w, tree in usage)
        return [(used, limit, is_equality)]

    return _over_periods(every, state)
