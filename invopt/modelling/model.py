"""The Pyomo block of one case, as a formulation builds it."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import pyomo.environ as pyo

from invopt.modelling.algebra import Expr, is_zero, largest, ratio, sides_of, total
from invopt.modelling.cases import Case
from invopt.modelling.cycle import Cycle, shares
from invopt.modelling.expressions import as_function, parse_formula
from invopt.modelling.parameters import YIELDING
from invopt.modelling.structure import Structure
from invopt.modelling.vocabulary import EVENTS, PER_CYCLE
from invopt.numerics import NOISE

RowKind = Literal["physics", "case", "fixed", "rule", "usage"]

_LEAST_TURNOVER = 1e-3


class Row(NamedTuple):
    """left <= right, or left == right."""

    left: Expr
    right: Expr
    is_equality: bool
    kind: RowKind
    name: str
    """A rule's name, or for other rows what they ask, in words."""


class Unknown(NamedTuple):
    """A variable, with what a solver needs to know about it."""

    variable: Any
    start: Expr
    typical: Expr
    borders_case: bool
    """Whether another case begins at its lower bound."""


class Parameters:
    """The instance's parameters as attributes: Pyomo objects if given, else plain defaults."""

    def __init__(self, structure: Structure, number: Callable[[str], Expr]) -> None:
        self._structure, self._number = structure, number

    def __getattr__(self, name: str) -> Expr:
        is_data = name in YIELDING and not self._structure.has(name)
        if name in self._structure.numbers and not is_data:
            return self._number(name)
        if name in self._structure.formulation.declared:
            return self._structure.settings.get(name)
        raise AttributeError(name)


class Model:
    """Collects variables, constraints and quantities in a Pyomo block, which has no objective.

    `number` gives the Pyomo object for a parameter, or for a hint such as "scale.time".
    """

    def __init__(
        self,
        block: Any,
        structure: Structure,
        case: Case,
        level: int,
        number: Callable[[str], Expr],
    ) -> None:
        self.block, self.structure, self.case, self.level = block, structure, case, level
        self._input, self.has = number, structure.has
        self._own: dict[str, Expr] = {}
        """The user's own decisions, and the parameters that are formulas."""
        self.parameters = Parameters(structure, self.number)
        self.unknowns: list[Unknown] = []
        self.rows: list[Row] = []
        self.quantities: dict[str, Expr] = {}
        self.costs: dict[str, Expr] = {}
        self.schedule: list[dict[str, Expr]] = []
        self.cycle: Cycle | None = None
        """The cycle that repeats."""
        self.duration: Expr = None
        """The time over which that cycle's money is spread."""
        self.fixed: set[str] = set()
        """The fixed decisions that were put in place of variables."""
        block.variables = pyo.Var(pyo.Any, dense=False)
        block.constraints = pyo.Constraint(pyo.Any)
        self._uses = Counter[str]()
        for name, low, high, is_whole, _ in structure.formulation.own.decisions:
            decision = self.fixed_value(name)
            if decision is None and not case.is_stocked:
                decision = min(max(low, 0), high)
            elif decision is None:
                start, domain = number(f"guess.{name}"), pyo.Integers if is_whole else pyo.Reals
                # The best value often lies far down a generous range.
                typical = (high - low) / 30 or 1
                decision = self.variable(name, start, typical, bounds=(low, high), domain=domain)
            self.quantities[name] = self._own[name] = decision

    def number(self, name: str) -> Expr:
        if name not in self._own and name in (formulas := self.structure.formulation.own.formulas):
            self._own[name] = as_function(formulas[name], self.number, ())({})
        if name == "pi" and name not in self.structure.numbers:
            return math.pi
        return self._own[name] if name in self._own else self._input(name)

    def variable(
        self,
        name: str,
        start: Expr,
        typical: Expr,
        *,
        bounds: tuple[Expr, Expr] = (0, None),
        domain: Any = pyo.Reals,
        borders_case: bool = False,
    ) -> Expr:
        variable = self.block.variables[name]
        variable.domain = domain
        variable.bounds = bounds
        self.unknowns.append(Unknown(variable, start, typical, borders_case))
        return variable

    def fixed_value(self, name: str) -> Expr | None:
        """The value that the user gave to a decision, to stand in place of its variable."""
        if name not in self.structure.numbers:
            return None
        self.fixed.add(name)
        return self.number(name)

    def price(self) -> Expr:
        """The selling price: a variable unless it is fixed, and 0 where the item has none."""
        if not self.structure.is_priced:
            return 0
        price = self.fixed_value("price")
        if price is None:
            limits = self.number("scale.lowest_price"), self.number("scale.highest_price")
            start, typical = self.number("guess.price"), self.number("scale.price")
            price = self.variable("price", start, typical, bounds=limits)
        self.quantities["price"] = price
        return price

    def require(self, comparison: Any, name: str, kind: RowKind = "physics") -> None:
        """Add a Pyomo comparison as a constraint. `name` says what it asks, for messages."""
        for sides in sides_of(comparison):
            self.add(Row(*sides, kind, name))

    def add(self, row: Row) -> None:
        self.rows.append(row)
        excess = row.left - row.right
        if isinstance(excess, int | float):  # Pyomo takes no constraint between plain numbers.
            if self.block.component("zero") is None:
                self.block.zero = pyo.Param(initialize=0, mutable=True)
            excess = excess + self.block.zero
        self._uses[row.name] += 1
        count = self._uses[row.name]
        name = row.name if count == 1 else f"{row.name} ({count})"
        while name in self.block.constraints:
            name += "'"
        self.block.constraints[name] = (0 if row.is_equality else None, excess, 0)

    def continuous(self, cycle: Cycle, before: Expr, after: Expr, name: str) -> None:
        """Tie the level at the end of one phase to the level at the start of the next."""
        # The mismatch is relative to the units moved, or a cycle of length 0 would satisfy it.
        turnover = cycle.order_quantity + total(phase.demanded() for phase in cycle.phases)
        # A price can end all demand, and the row must still have a slope there.
        if self.structure.has("a response to price"):
            usual_rate = self.number("scale.quantity") / self.number("scale.time")
            turnover += _LEAST_TURNOVER * usual_rate * cycle.length
        self.add(Row(1 + 4 * ratio(before - after, turnover), 1, True, "physics", name))

    def repeats(
        self, cycle: Cycle, costs: Mapping[str, Expr], revenue: Expr = 0, *, over: Expr = None
    ) -> None:
        """Close the model with one cycle's money, spread `over` a time, or its length."""
        self.cycle = cycle
        self.duration = duration = cycle.length if over is None else over
        for name in set(EVENTS).intersection(self.structure.decisions).difference(PER_CYCLE):
            self.quantities[name] = cycle.timeline.at(name).time if name in cycle.timeline else 0
        self.quantities |= {**self._of(cycle), "orders_per_time": 1 / cycle.length}
        self.costs = {name: 0 if is_zero(cost) else cost / duration for name, cost in costs.items()}
        self._close([cycle], total(costs.values()), revenue, duration)
        profit = self.quantities["profit_rate"]
        self.quantities["objective"] = profit if self.structure.is_priced else -profit

    def spans_horizon(
        self,
        cycles: Sequence[Cycle],
        costs: Mapping[str, Expr],
        revenue: Expr,
        *,
        over: Expr = None,
    ) -> None:
        """Close the model with the money of the whole horizon."""
        horizon, cost = self.parameters.horizon, total(costs.values())
        self.schedule = [self._of(cycle) for cycle in cycles]
        for name in self.structure.per_cycle:
            self.quantities[name] = largest(entry[name] for entry in self.schedule)
        self.quantities |= {
            "cycles": len(cycles),
            "orders_per_time": len(cycles) / horizon,
            "revenue": revenue,
        }
        self.costs = dict(costs)
        cost = self._close(cycles, cost, revenue, horizon if over is None else over)
        self.quantities["cost"] = cost
        self.quantities["objective"] = revenue - cost if self.structure.is_priced else cost

    def _of(self, cycle: Cycle) -> dict[str, Expr]:
        return cycle.quantities() | {self.structure.written_off: cycle.timeline.leftover}

    def _close(self, cycles: Sequence[Cycle], cost: Expr, revenue: Expr, duration: Expr) -> Expr:
        """Add the shares, the user's own costs and the rates of money. Returns the whole cost."""
        self.quantities |= shares(cycles)
        self.quantities["revenue_rate"] = 0 if is_zero(revenue) else revenue / duration
        own = []
        for line, text in self.structure.formulation.own.costs:
            own.append(as_function(parse_formula(text), self._charged, ())({}))
            self.costs[line] = total([self.costs.get(line, 0), own[-1]])
        if self.schedule:  # The user's costs are totals over a horizon, and otherwise rates.
            cost, rate = total([cost, *own]), 0
        else:
            rate = total(own)
        self.quantities["cost_rate"] = cost / duration + rate
        self.quantities["profit_rate"] = (revenue - cost) / duration - rate
        return cost

    def _charged(self, name: str) -> Expr:
        """What a name in one of the user's own costs stands for."""
        if name in self.structure.per_cycle and len(self.schedule) > 1:
            if (key := f"most {name}") not in self._own:
                self._own[key] = self.ceiling(name, [cycle[name] for cycle in self.schedule])
            return self._own[key]
        return self.quantities[name] if name in self.quantities else self.number(name)

    def ceiling(self, name: str, terms: Sequence[Expr]) -> Expr:
        """The epigraph form of max(terms). Cycles tie at an optimum, where max has no gradient."""
        most = largest(terms)
        ceiling = self.variable(f"most[{name}]", most, abs(most) + NOISE, bounds=(None, None))
        for term in terms:
            self.require(term <= ceiling, "no cycle has more than the largest")
        return ceiling
