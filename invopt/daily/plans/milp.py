"""A group's lot-sizing MILP as a matrix for HiGHS, and the big M that its orders need.

`formulations/dated.py` states each item. The group adds a binary for each delivery of a supplier,
which pays the fee and lets its items order (a joint setup), and the user's constraints.

An order needs an upper bound, and a tight one keeps the program fast. All that it could sell is
enough, unless waste pays or a constraint asks for more. `reserve_for` then raises the bounds step
by step, until the linear relaxation gains no more by it.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from invopt.daily.plans.constraints import Relation, as_pyomo
from invopt.daily.plans.items import Delivery, ItemGroup, Orders
from invopt.engines.highs import solve_milp
from invopt.engines.linear_form import LinearForm
from invopt.engines.milp import Milp
from invopt.modelling.periods import FLOWS
from invopt.numerics import FEASIBLE, Array

_ORDERED, _QUANTITY = FLOWS.index("ordered"), FLOWS.index("order_quantity")
_RESERVES = (0, 0.1, 0.3, 1, 3, 10, 100, 1e3, 1e4)
"""Those that are tried, as multiples of all the demand and the stock."""
_RESERVE_MARGIN = 3
"""Whole orders come less often than fractions of them, and so are larger."""


class ConstraintRow(NamedTuple):
    """A user's constraint or a supplier's minimum, as weights · x[columns] <= 0, or == 0."""

    name: str
    period: int | None
    """None if it is on the whole plan."""
    row: int
    owner: int | None
    """The item whose own constraint it is, or None if it is shared."""
    columns: Array
    weights: Array
    is_equality: bool


class GroupProgram(LinearForm):
    """It minimises net cost. Until `serve_in_turn`, lots may be sold in any order: a relaxation."""

    def __init__(self, group: ItemGroup) -> None:
        super().__init__()
        self.group, self.is_in_turn = group, False
        model = self._model = pyo.ConcreteModel()
        model.item = pyo.Block(range(len(group.items)))
        self._blocks = list(model.item.values())
        figures = [item.build(block) for item, block in zip(group.items, self._blocks, strict=True)]
        self.flows = np.array([self._columns_of_flows(block) for block in self._blocks])
        """The column of each item, flow and period."""
        for block in self._blocks:
            self.add_constraints(block.rows.values())
        self.delivers = self._add_joint_setups()
        """The column of each possible delivery's binary."""
        self.days = np.array(
            [
                [self.delivers.get((supplier, period), -1) for period in group.periods]
                for supplier in [*group.suppliers, ""]
            ]
        )
        """The same by supplier and period, or −1. The last row is for items without a supplier."""

        self.constraints: list[ConstraintRow] = []
        for place, item in enumerate(group.items):
            self._add_relations(item.constraints(figures[place]), place)
        self._add_relations(group.shared_limits(figures), None)
        self._add_relations(group.minimums(figures, model.delivers), None)
        fees = sum(group.fee(*day) * each for day, each in model.delivers.items())
        self.minimise(sum(block.cost - block.revenue for block in self._blocks) + fees)

    def _columns_of_flows(self, block: Any) -> list[list[int]]:
        return [list(map(self.column, block.component(name).values())) for name in FLOWS]

    def _add_joint_setups(self) -> dict[Delivery, int]:
        """An item can order only in a period in which its supplier delivers."""
        group, model = self.group, self._model
        days = {
            (item.instance.supplier, period)
            for item in group.items
            if item.instance.supplier in group.suppliers
            for period in item.periods.deliveries
        }
        model.delivers = pyo.Var(sorted(days), within=pyo.Binary)
        columns = {day: self.column(each) for day, each in model.delivers.items()}
        model.joint_setup = pyo.ConstraintList()
        for (supplier, period), is_delivery in model.delivers.items():
            for place in group.members(supplier):
                model.joint_setup.add(self._blocks[place].ordered[period] <= is_delivery)
        self.add_constraints(model.joint_setup.values())
        return columns

    def _add_relations(self, named: Iterable[tuple[str, Relation]], owner: int | None) -> None:
        for name, relation in named:
            row = self.add_row(*as_pyomo(name, relation))
            first = self.milp.starts[row]
            terms = np.array(self.milp.columns[first:], int), np.array(self.milp.entries[first:])
            self.constraints.append(
                ConstraintRow(name, relation.period, row, owner, *terms, relation.is_equality)
            )

    def serve_in_turn(self) -> bool:
        """Add the FIFO or LIFO rows, which make the program exact. Returns whether it has any."""
        before, self.is_in_turn = len(self.milp.row_lower), True
        for item, block in zip(self.group.items, self._blocks, strict=True):
            known = len(block.rows)
            item.serve_in_turn(block)
            self.add_constraints(list(block.rows.values())[known:])
        return len(self.milp.row_lower) > before

    def relaxed(self) -> Milp:
        """The relaxation in which only the suppliers' deliveries are whole."""
        days = set(self.delivers.values())
        is_whole = [column in days for column in range(len(self.milp.cost))]
        return replace(self.milp, is_whole=is_whole)

    def orders_at(self, x: Array) -> list[Orders]:
        """Each item's orders at a solution, in whole packs and without the solver's noise."""
        every = []
        for item, columns in zip(self.group.items, self.flows, strict=True):
            units, periods = item.periods.in_packs(x[columns[_QUANTITY]]), item.periods.periods
            is_ordered = (x[columns[_ORDERED]] > 0.5) & (units > 1e-9 * units.max())
            every.append({t: float(f"{units[t - 1]:.13g}") for t in periods if is_ordered[t - 1]})
        return every

    def start_from(self, every: list[Orders]) -> dict[int, float]:
        """A warm start: the integer variables of these orders. HiGHS works out the others."""
        start, days = {}, self.group.deliveries(every)
        for item, block, orders in zip(self.group.items, self._blocks, every, strict=True):
            for period in item.periods.deliveries:
                units, tiers = orders.get(period, 0), item.periods.tiers(period)
                reached = (k for k, tier in enumerate(tiers) if units and units >= tier.least)
                taken = max(reached, default=None)
                for k in range(len(tiers)):
                    start[self.column(block.in_tier[period, k])] = float(k == taken)
                if item.periods.pack:
                    start[self.column(block.packs[period])] = round(units / item.periods.pack)
        return start | {column: float(day in days) for day, column in self.delivers.items()}


class Reserve(NamedTuple):
    """How much more than it could sell an order must be allowed to be."""

    units: float
    is_endless: bool = False
    """Whether ever larger orders keep paying."""


def program_with_reserve(group: ItemGroup) -> tuple[GroupProgram, Reserve]:
    """The group's program, with bounds on its orders that lose nothing."""
    program = GroupProgram(group)
    reserve = reserve_for(program)
    if reserve.units:
        program = GroupProgram(replace(group, reserve=reserve.units))
    return program, reserve


def reserve_for(program: GroupProgram) -> Reserve:
    """The least reserve at which the linear relaxation is as good as at the largest."""
    if not _may_order_more_than_sells(program):
        return Reserve(0)
    items = [item.periods for item in program.group.items]
    scale = max(
        sum(item.demand.values()) + sum(lot.quantity for lot in item.given_lots) + 1
        for item in items
    )
    largest = _RESERVES[-1] * scale
    wide = GroupProgram(replace(program.group, reserve=largest))
    linear = replace(wide.milp.copy(), is_whole=[False] * len(wide.milp.cost))
    for column in [*wide.flows[:, _ORDERED].ravel(), *wide.delivers.values()]:
        linear.cost[column] = 0  # What a fraction of an order costs would depend on the reserve.

    def net_cost_with(reserve: float) -> float:
        for item, columns in zip(items, wide.flows[:, _QUANTITY], strict=True):
            for period, most in item.largest_order.items():
                column = columns[period - 1]
                linear.upper[column] = min(wide.milp.upper[column], most + reserve)
        return solve_milp(linear, {}).value

    if (best := net_cost_with(largest)) == math.inf:
        return Reserve(largest)
    for multiple in _RESERVES[:-1]:
        if (net_cost := net_cost_with(multiple * scale)) <= best + FEASIBLE * (abs(best) + 1):
            return Reserve(_RESERVE_MARGIN * max(multiple, _RESERVES[1]) * scale)
    return Reserve(largest, is_endless=net_cost < math.inf)


def _may_order_more_than_sells(program: GroupProgram) -> bool:
    """Whether waste pays, or buying or keeping more helps to meet some constraint."""
    if any(item.periods.waste_may_pay for item in program.group.items):
        return True
    growing = [FLOWS.index(name) for name in FLOWS if name not in ("sold", "lost")]
    grows_with_orders = np.zeros(len(program.milp.cost), bool)
    grows_with_orders[program.flows[:, growing]] = True
    days = list(program.delivers.values())  # A supplier's minimum has its reserve already.
    return any(
        (grows_with_orders[each.columns] & ((each.weights < 0) | each.is_equality)).any()
        for each in program.constraints
        if not np.isin(each.columns, days).any()
    )
