"""A host model as one program, in which 0/1 inputs switch the disjuncts on and off."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi
import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import MaxExpression
from pyomo.gdp import Disjunct, Disjunction

from invopt.embedding.blocks import Embedded, embedded
from invopt.engines.evaluation import Kernel
from invopt.engines.from_pyomo import Translator
from invopt.engines.program import Program
from invopt.errors import InputError


class HostRow(NamedTuple):
    constraint: Any
    """None for a bound on a quantity."""
    sign: int
    """1 if the row is body − bound, and −1 if it is bound − body."""
    is_equality: bool
    switches: tuple[int, ...]
    """The row holds when all these inputs are 1."""


@dataclass
class Fork:
    """A disjunction."""

    options: list[int]
    """The switches of the disjuncts that may be chosen."""
    within: tuple[int, ...]
    first: int = 0
    """The option to start from."""


@dataclass
class Member:
    """An invopt block of the host."""

    block: Any
    about: Embedded
    within: tuple[int, ...]
    fork: int | None


class Ceiling(NamedTuple):
    """A quantity's largest value over a horizon: a variable above all cycles, or made exact."""

    variable: Any
    exact: Any
    as_ceiling: int
    as_exact: int


class Host:
    def __init__(self, model: Any) -> None:
        self.switch_symbols: list[Any] = []
        self.disjuncts: dict[int, Any] = {}
        self.forks: list[Fork] = []
        self.members: list[Member] = []
        self.ceilings: list[Ceiling] = []
        self.variables: list[Any] = []
        self.rows: list[HostRow] = []
        self._symbols: dict[int, Any] = {}
        self._switch_of: dict[int, int] = {}
        self._owners: dict[int, tuple[Member, str]] = {}
        self._constraints: list[tuple[Any, tuple[int, ...]]] = []
        self._skipped: set[int] = set()
        self._bodies: list[Any] = []
        self._translator = Translator(self._leaf)

        self._collect(model, ())
        objectives = list(model.component_data_objects(pyo.Objective, active=True))
        if len(objectives) != 1:
            raise InputError(f"the model has {len(objectives)} active objectives. Give it one.")
        self.objective = objectives[0]
        self.sign = 1 if self.objective.sense == pyo.minimize else -1
        goal = self.sign * self._translate(self.objective.expr, self.objective)
        for member in self.members:
            self._add_quantity_bounds(member)
        for constraint, switches in self._constraints:
            if id(constraint.parent_component()) not in self._skipped:
                self._add_constraint(constraint, switches)
        watched = [self._watched(member) for member in self.members]
        for member in self.members:  # Even a variable that nothing uses needs a value.
            for choice in member.about.choices:
                self._translator.vector(choice.holder.variables.values())

        self.column_of = {id(variable): place for place, variable in enumerate(self.variables)}
        x = _stacked([self._symbols[id(variable)] for variable in self.variables])
        inputs = _stacked(self.switch_symbols)
        is_equality = np.array([row.is_equality for row in self.rows], dtype=bool)
        self.program = Program(x, inputs, goal, casadi.densify(_stacked(self._bodies)), is_equality)
        exact = _stacked([ceiling.exact for ceiling in self.ceilings])
        self.watch = Kernel([x, inputs], [casadi.densify(_stacked(watched)), casadi.densify(exact)])
        """x, inputs -> each member's cycle, stock time and price; each ceiling's exact value."""

    def _new_switch(self) -> int:
        self.switch_symbols.append(casadi.SX.sym("switch"))
        return len(self.switch_symbols) - 1

    def _collect(self, holder: Any, within: tuple[int, ...]) -> None:
        def parts(kind: Any) -> list[Any]:
            return list(holder.component_data_objects(kind, active=True, descend_into=pyo.Block))

        for unsupported in (*parts(pyo.LogicalConstraint), *parts(pyo.SOSConstraint)):
            raise InputError(
                f"{unsupported.name} cannot be translated. State it with binary variables, "
                'as the transformation "core.logical_to_linear" does.'
            )
        self._constraints += [(constraint, within) for constraint in parts(pyo.Constraint)]
        forks = {id(each): self._add_fork(each, within) for each in parts(Disjunction)}
        for loose in parts(Disjunct):
            if (
                id(loose.binary_indicator_var) not in self._switch_of
                and loose.indicator_var.value is not False
            ):
                raise InputError(f"{loose.name} is in no active disjunction. Deactivate it.")
        for block in holder.block_data_objects(active=True, descend_into=pyo.Block):
            if about := embedded(block):
                self._add_member(
                    Member(block, about, within, forks.get(id(block.component("case"))))
                )

    def _add_fork(self, disjunction: Any, within: tuple[int, ...]) -> int:
        if not disjunction.xor:
            raise InputError(f"{disjunction.name} allows several disjuncts. Give it xor=True.")
        switches = []
        for disjunct in disjunction.disjuncts:
            switches.append(self._new_switch())
            self.disjuncts[switches[-1]] = disjunct
            self._switch_of[id(disjunct.binary_indicator_var)] = switches[-1]
            if disjunct.active:
                self._collect(disjunct, (*within, switches[-1]))
        fixed = {
            s: self.disjuncts[s].indicator_var.value
            for s in switches
            if self.disjuncts[s].indicator_var.fixed
        }
        required = [switch for switch, value in fixed.items() if value]
        free = [
            switch for switch in switches if switch not in fixed and self.disjuncts[switch].active
        ]
        self.forks.append(Fork([] if len(required) > 1 else required or free, within))
        return len(self.forks) - 1

    def _add_member(self, member: Member) -> None:
        self.members.append(member)
        choices = member.about.choices
        if member.fork is not None:
            fork = self.forks[member.fork]
            favourite = self._switch_of[
                id(choices[member.about.favourite].holder.binary_indicator_var)
            ]
            fork.first = fork.options.index(favourite) if favourite in fork.options else 0
        elif len(choices) > 1:  # A GDP transformation has taken over its disjunction.
            return
        # Putting each quantity's expression in its place leaves a far smaller problem.
        self._skipped.update(id(choice.holder.links) for choice in choices)
        for name in choices[0].quantities:
            self._owners[id(member.block.component(name))] = (member, name)

    def switch_of(self, choice: Any) -> tuple[int, ...]:
        indicator = getattr(choice.holder, "binary_indicator_var", None)
        return (self._switch_of[id(indicator)],) if id(indicator) in self._switch_of else ()

    def _translate(self, expression: Any, component: Any) -> Any:
        try:
            return self._translator(expression)
        except InputError as error:
            raise error.within(component.name) from None
        except RecursionError:
            raise InputError(f"{component.name}: it is nested too deeply. Split it up.") from None

    def _leaf(self, leaf: Any) -> Any:
        if id(leaf) in self._switch_of:
            return self.switch_symbols[self._switch_of[id(leaf)]]
        if not leaf.is_variable_type() or leaf.fixed:
            if (value := pyo.value(leaf, exception=False)) is None:
                raise InputError(f"{leaf.name} has no value. Give it one.")
            return float(value)
        if id(leaf) in self._owners:
            return self._quantity(*self._owners[id(leaf)])
        return self._variable(leaf)

    def _variable(self, variable: Any) -> Any:
        if id(variable) not in self._symbols:
            self._symbols[id(variable)] = casadi.SX.sym("x")
            self.variables.append(variable)
        return self._symbols[id(variable)]

    def _definition(self, member: Member, name: str) -> Any:
        """The quantity in whichever case is switched on."""
        value = casadi.SX(0)
        for choice in member.about.choices:
            term = self._translator(choice.quantities[name])
            for switch in self.switch_of(choice):
                term = casadi.if_else(self.switch_symbols[switch], term, 0)
            value += term
        return value

    def _quantity(self, member: Member, name: str) -> Any:
        exact, choices = self._definition(member, name), member.about.choices
        if not any(
            c.case.cycles and isinstance(c.quantities[name], MaxExpression) for c in choices
        ):
            return exact
        # Cycles tie for the largest at the optimum, where a maximum has no gradient.
        variable = member.block.component(name)
        ceiling = Ceiling(variable, exact, self._new_switch(), self._new_switch())
        self.ceilings.append(ceiling)
        symbol = self._variable(variable)
        for choice in choices:
            largest = choice.quantities[name]
            switches = (*member.within, *self.switch_of(choice), ceiling.as_ceiling)
            for term in largest.args if isinstance(largest, MaxExpression) else [largest]:
                self._add_row(self._translator(term) - symbol, HostRow(None, 1, False, switches))
        return casadi.if_else(self.switch_symbols[ceiling.as_exact], exact, symbol)

    def _watched(self, member: Member) -> Any:
        quantities = member.about.choices[0].quantities
        is_inlined = id(member.block.cycle_length) in self._owners
        values = [
            casadi.SX(0)
            if name not in quantities
            else self._definition(member, name)
            if is_inlined
            else self._translator(member.block.component(name))
            for name in ("cycle_length", "stockout_time", "price")
        ]
        return _stacked(values)

    def _add_quantity_bounds(self, member: Member) -> None:
        for name in member.about.choices[0].quantities:
            variable = member.block.component(name)
            if id(variable) not in self._owners:
                continue
            if not variable.is_continuous():
                raise InputError(
                    f"{variable.name} must stay continuous. Use order_multiple instead."
                )
            if variable.fixed:
                body = self._definition(member, name) - variable.value
                self._add_row(body, HostRow(None, 1, True, member.within))
                continue
            for sign, bound in ((-1, variable.lb), (1, variable.ub)):
                if bound is not None:
                    body = sign * (self._translator(variable) - bound)
                    self._add_row(body, HostRow(None, sign, False, member.within))

    def _add_constraint(self, constraint: Any, switches: tuple[int, ...]) -> None:
        lower, body, upper = constraint.to_bounded_expression()
        body = self._translate(body, constraint)
        sides = [(1, upper)] if constraint.equality else [(-1, lower), (1, upper)]
        for sign, bound in sides:
            if bound is not None and not math.isinf(value := pyo.value(bound)):
                row = HostRow(constraint, sign, constraint.equality, switches)
                self._add_row(sign * (body - value), row)

    def _add_row(self, body: Any, row: HostRow) -> None:
        self._bodies.append(body)
        self.rows.append(row)

    def inlined_quantities(self) -> Iterator[tuple[Any, Member, str]]:
        for member, name in self._owners.values():
            yield member.block.component(name), member, name


def _stacked(entries: Sequence[Any]) -> Any:
    return casadi.vertcat(casadi.SX(0, 1), *entries)
