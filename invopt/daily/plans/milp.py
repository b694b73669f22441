"""A group's Pyomo model as a MILP for HiGHS, with the largest order that it needs.

The program needs a largest order, and a tight one keeps it fast. Linear programs find the least
that loses nothing.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn

from invopt.daily.plans.constraints import Relation
from invopt.daily.plans.items import Group, Orders, constraint_of
from invopt.engines.highs import Milp, solve_milp
from invopt.modelling.periods import FLOWS
from invopt.numerics import FEASIBLE, Array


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


_RUNGS = (0, 0.1, 0.3, 1, 3, 10, 100, 1e3, 1e4)
"""Times all the demand and the stock."""
_MARGIN = 3
"""Whole orders come less often than fractions of them, and so are larger."""


class Reach(NamedTuple):
    reserve: float
    is_endless: bool = False
    """Whether ever larger orders keep paying."""


def reach_of(program: GroupProgram) -> Reach:
    group = program.group
    if not _may_want_more(program):
        return Reach(0)
    items = [item.periods for item in group.items]
    unit = max(
        sum(i.demand.values()) + sum(lot.quantity for lot in i.given_lots) + 1 for i in items
    )
    wide = GroupProgram(replace(group, reserve=_RUNGS[-1] * unit))
    milp = replace(wide.milp.copy(), is_whole=[False] * len(wide.milp.cost))
    for column in [*wide.flows[:, FLOWS.index("ordered")].ravel(), *wide.delivers.values()]:
        milp.cost[column] = 0  # What a fraction of an order costs would depend on the rung.

    def value(rung: float) -> float:
        for item, columns in zip(items, wide.flows[:, FLOWS.index("order_quantity")], strict=True):
            for period, most in item.largest_order.items():
                column = columns[period - 1]
                milp.upper[column] = min(wide.milp.upper[column], most + rung * unit)
        return solve_milp(milp, {}).value

    if (best := value(_RUNGS[-1])) == math.inf:
        return Reach(_RUNGS[-1] * unit)
    for rung in _RUNGS[:-1]:
        if (last := value(rung)) <= best + FEASIBLE * (abs(best) + 1):
            return Reach(_MARGIN * max(rung, _RUNGS[1]) * unit)
    return Reach(_RUNGS[-1] * unit, is_endless=last < math.inf)


def _may_want_more(program: GroupProgram) -> bool:
    """Whether waste pays, or buying or keeping more helps to meet some rule."""
    if any(item.periods.waste_may_pay for item in program.group.items):
        return True
    helped = [FLOWS.index(name) for name in FLOWS if name not in ("sold", "lost")]
    is_stock = np.zeros(len(program.milp.cost), bool)
    is_stock[program.flows[:, helped]] = True
    days = list(program.delivers.values())  # A supplier's minimum has its reserve already.
    return any(
        (is_stock[rule.columns] & ((rule.weights < 0) | rule.is_equality)).any()
        for rule in program.rules
        if not np.isin(rule.columns, days).any()
    )


def with_reach(group: Group) -> tuple[GroupProgram, Reach]:
    reach = reach_of(program := GroupProgram(group))
    return GroupProgram(replace(group, reserve=reach.reserve)) if reach.reserve else program, reach
