"""A group's Pyomo model, and the same as a matrix for HiGHS."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn

from invopt.engines.highs import Milp
from invopt.modelling.period_rules import Relation
from invopt.modelling.periods import FLOWS
from invopt.numerics import Array
from invopt.solving.dated.groups import Group
from invopt.solving.dated.items import Orders, constraint_of


class RuleRow(NamedTuple):
    name: str
    period: int | None
    row: int
    owner: int | None
    """The item whose own rule it is."""
    columns: Array
    weights: Array
    is_equality: bool


class GroupProgram:
    def __init__(self, group: Group) -> None:
        self.group, self.milp = group, Milp()
        self._columns: dict[int, int] = {}
        self.one = self.milp.column(1, 1)
        model = self._model = pyo.ConcreteModel()
        model.item = pyo.Block(range(len(group.items)))
        self.blocks = list(model.item.values())
        figures = [item.build(block) for item, block in zip(group.items, self.blocks, strict=True)]
        self.flows = np.array(
            [[list(map(self.column, b.component(n).values())) for n in FLOWS] for b in self.blocks]
        )
        """The column of each item, flow and period."""
        for block in self.blocks:
            self._add(block.rows.values())

        days = {(i.instance.supplier, t) for i in group.items for t in i.periods.deliveries}
        model.delivers = pyo.Var(
            sorted(d for d in days if d[0] in group.suppliers), within=pyo.Binary
        )
        self.delivers = {day: self.column(each) for day, each in model.delivers.items()}
        model.on_board = pyo.ConstraintList()
        for (supplier, period), is_delivery in model.delivers.items():
            for place in group.members(supplier):
                model.on_board.add(self.blocks[place].ordered[period] <= is_delivery)
        self._add(model.on_board.values())

        self.rules: list[RuleRow] = []
        for place, item in enumerate(group.items):
            self._add_rules(item.rules(figures[place]), place)
        self._add_rules(group.shared_rules(figures), None)
        self._add_rules(group.minimums(figures, model.delivers), None)
        fees = sum(group.fee(*day) * each for day, each in model.delivers.items())
        goal = sum(block.cost - block.revenue for block in self.blocks) + fees
        for column, cost in self._terms(goal).items():
            self.milp.cost[column] = cost
        self.is_in_turn = False

    def column(self, variable: Any) -> int:
        if (column := self._columns.get(id(variable))) is None:
            low, high = variable.bounds
            column = self.milp.column(low, high, whole=variable.is_integer())
            self._columns[id(variable)] = column
        return column

    def _terms(self, expression: Any) -> dict[int, float]:
        form = generate_standard_repn(expression, quadratic=False)
        terms = dict(zip(map(self.column, form.linear_vars), form.linear_coefs, strict=True))
        return terms | {self.one: form.constant} if form.constant else terms

    def _row(self, lower: float | None, body: Any, upper: float | None) -> int:
        ends = -math.inf if lower is None else lower, math.inf if upper is None else upper
        return self.milp.row(self._terms(body), *ends)

    def _add(self, constraints: Iterable[Any]) -> None:
        for constraint in constraints:
            self._row(*constraint.to_bounded_expression())

    def _add_rules(self, rules: Iterable[tuple[str, Relation]], owner: int | None) -> None:
        for name, relation in rules:
            row = self._row(*constraint_of(name, relation))
            first = self.milp.starts[row]
            terms = np.array(self.milp.columns[first:], int), np.array(self.milp.entries[first:])
            self.rules.append(
                RuleRow(name, relation.period, row, owner, *terms, relation.is_equality)
            )

    def serve_in_turn(self) -> bool:
        """Make the program exact. Returns whether that changed it."""
        before, self.is_in_turn = len(self.milp.row_lower), True
        for item, block in zip(self.group.items, self.blocks, strict=True):
            known = len(block.rows)
            item.serve_in_turn(block)
            self._add(list(block.rows.values())[known:])
        return len(self.milp.row_lower) > before

    def relaxed(self) -> Milp:
        """With only the suppliers' delivery days whole."""
        days = set(self.delivers.values())
        return replace(
            self.milp, is_whole=[column in days for column in range(len(self.milp.cost))]
        )

    def orders_at(self, x: Array) -> list[Orders]:
        every = []
        for item, columns in zip(self.group.items, self.flows, strict=True):
            pack, periods = item.periods.pack, item.periods.periods
            units = x[columns[FLOWS.index("order_quantity")]]
            units = pack * np.round(units / pack) if pack else units
            is_ordered = (x[columns[FLOWS.index("ordered")]] > 0.5) & (units > 1e-9 * units.max())
            every.append({t: float(f"{units[t - 1]:.13g}") for t in periods if is_ordered[t - 1]})
        return every

    def start_from(self, every: list[Orders]) -> dict[int, float]:
        """HiGHS works out the other variables."""
        start, days = {}, self.group.deliveries(every)
        for item, block, orders in zip(self.group.items, self.blocks, every, strict=True):
            for period in item.periods.deliveries:
                units, tiers = orders.get(period, 0), item.periods.tiers(period)
                reached = [k for k, tier in enumerate(tiers) if units and units >= tier.least]
                for k in range(len(tiers)):
                    start[self.column(block.in_tier[period, k])] = float([k] == reached[-1:])
                if item.periods.pack:
                    start[self.column(block.packs[period])] = round(units / item.periods.pack)
        return start | {column: float(day in days) for day, column in self.delivers.items()}
