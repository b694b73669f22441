"""A host as one nonlinear program, in which 0/1 inputs switch its options on and off."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi
import numpy as np
import pyomo.environ as pyo
from pyomo.core import expr as nodes
from pyomo.core.expr.numeric_expr import MaxExpression

from invopt.embedding.solver.expressions import is_linear, leaves, spare_variable, translated
from invopt.embedding.solver.statement import Condition, Fork, Member, Option, Statement, Within
from invopt.engines.from_pyomo import Translator
from invopt.engines.program import Kernel, Program
from invopt.errors import InputError
from invopt.numerics import TIGHT

_MOST_INLINED = 10
"""A parameter that sums more variables gets one of its own, or the Hessian would be dense."""


class HostRow(NamedTuple):
    source: Any
    sign: int
    """1 if the row is body − bound, and −1 if it is bound − body."""
    is_equality: bool
    within: Within
    is_linear: bool = False


class Ceiling(NamedTuple):
    """A maximum, which has no gradient where terms tie: a variable above them all, or exact."""

    variable: Any
    as_ceiling: Option
    as_exact: Option
    sides: Fork | None = None
    """For an abs, the choice of its argument's sign."""


class Host:
    def __init__(self, part: Statement) -> None:
        self.part, self.members = part, part.members
        self.forks = list(part.forks)
        """The part's, and then one for each abs and Expr_if. Their first option is as written."""
        self.switch_of: dict[Option, int] = {}
        self.ceilings: list[Ceiling] = []
        self.variables: list[Any] = []
        self.rows: list[HostRow] = []
        self._switches: list[Any] = []
        self._symbols: dict[int, Any] = {}
        self._bodies: list[Any] = []
        self._defined: list[tuple[Any, Any]] = []
        self._outer = Translator(self._leaf, self._kink)
        self._inner = Translator(self._leaf, self._input)
        options = [option for fork in part.forks for option in fork.options]
        self._indicators = {id(each.indicator): self._switch(each) for each in options}
        self._linked = {id(each): each for m in self.members for each in m.block.linked.values()}
        inlined = [member for member in self.members if not member.is_transformed]
        self._owners = {
            id(m.block.component(name)): (m, name) for m in inlined for name in m.about.quantities
        }

        terms = [translated(self._outer, term, part.objective) for term in part.terms]
        goal = part.sign * casadi.sum1(_stacked(terms))
        for member in inlined:
            self._add_quantity_bounds(member)
        for condition in part.conditions:
            self._add_condition(condition)
        watched = [self._watched(member) for member in self.members]
        self.ports = [m.block.component(name) for m in inlined for name in m.used]
        ports = self._outer.vector(self.ports)
        for member in self.members:  # Even a variable that nothing uses needs a value.
            self._inner.vector(member.block.linked.values())
            for choice in member.about.choices:
                self._inner.vector(choice.holder.variables.values())

        self.column_of = {id(variable): place for place, variable in enumerate(self.variables)}
        x = _stacked([self._symbols[id(variable)] for variable in self.variables])
        inputs = _stacked(self._switches)
        is_equality = np.array([row.is_equality for row in self.rows], dtype=bool)
        self.program = Program(x, inputs, goal, casadi.densify(_stacked(self._bodies)), is_equality)
        self.defined = [self.column_of[id(variable)] for variable, _ in self._defined]
        results = [_stacked(watched), _stacked([value for _, value in self._defined]), ports]
        self.watch = Kernel([x, inputs], list(map(casadi.densify, results)))
        """x, inputs -> each member's cycle, stock time and price; what is `defined`; `ports`."""

    def _switch(self, option: Option) -> Any:
        if option not in self.switch_of:
            self.switch_of[option] = len(self._switches)
            self._switches.append(casadi.SX.sym("switch"))
        return self._switches[self.switch_of[option]]

    def _leaf(self, leaf: Any) -> Any:
        if id(leaf) in self._indicators:
            return self._indicators[id(leaf)]
        if not leaf.is_variable_type() or leaf.fixed:
            return float(pyo.value(leaf))
        if id(leaf) in self._owners:
            return self._quantity(*self._owners[id(leaf)])
        return self._variable(leaf)

    def _variable(self, variable: Any) -> Any:
        if id(variable) not in self._symbols:
            self._symbols[id(variable)] = casadi.SX.sym("x")
            self.variables.append(variable)
        return self._symbols[id(variable)]

    def _input(self, node: Any) -> Any:
        """What stands for one of a block's parameters that the host decides."""
        if id(node) not in self._linked:
            return None
        value = translated(self._outer, node.expr, node)
        if sum(not leaf.is_fixed() for leaf in leaves(node)) <= _MOST_INLINED:
            return value
        self._defined.append((variable := spare_variable(), value))
        self._add_row(self._variable(variable) - value, HostRow(None, 1, True, ()))
        return self._variable(variable)

    def _definition(self, member: Member, name: str) -> Any:
        """The quantity in whichever case is switched on."""
        terms = [self._inner(choice.quantities[name]) for choice in member.about.choices]
        if member.fork is None:
            return terms[0]
        switches = map(self._switch, member.fork.options)
        return sum(casadi.if_else(s, term, 0) for s, term in zip(switches, terms, strict=True))

    def _quantity(self, member: Member, name: str) -> Any:
        exact, choices = self._definition(member, name), member.about.choices
        if not any(
            c.case.cycles and isinstance(c.quantities[name], MaxExpression) for c in choices
        ):
            return exact
        terms = []
        for place, choice in enumerate(choices):
            largest = choice.quantities[name]
            within = member.within + ((member.fork.options[place],) if member.fork else ())
            each = largest.args if isinstance(largest, MaxExpression) else [largest]
            terms += [(self._inner(term), within) for term in each]
        return self._ceiling(member.block.component(name), exact, terms)

    def _ceiling(
        self,
        variable: Any,
        exact: Any,
        terms: Sequence[tuple[Any, Within]],
        sides: Fork | None = None,
    ) -> Any:
        ceiling = Ceiling(variable, Option(None), Option(None), sides)
        self.ceilings.append(ceiling)
        self._defined.append((variable, exact))
        symbol = self._variable(variable)
        for term, within in terms:
            self._add_row(term - symbol, HostRow(None, 1, False, (*within, ceiling.as_ceiling)))
        return casadi.if_else(self._switch(ceiling.as_exact), exact, symbol)

    def _kink(self, node: Any) -> Any:
        """Each smooth piece of an abs or an Expr_if is an option, with rows that hold it there."""
        if node.is_named_expression_type() or pyo.is_fixed(node.arg(0)):
            return None
        if isinstance(node, nodes.AbsExpression):
            inside = self._outer(node.arg(0))
            fork = self._fork_of([[-inside], [inside]])
            terms = [(side, (fork.options[0],)) for side in (inside, -inside)]
            written = self._ceiling(spare_variable(), casadi.fabs(inside), terms, fork)
            return self._piecewise(fork, [written, inside, -inside])
        test, then, otherwise = node.args
        if not isinstance(test, nodes.InequalityExpression | nodes.RangedExpression):
            return None
        sides = list(map(self._outer, test.args))
        holds, fails = [], []
        for low, high in zip(sides, sides[1:], strict=False):  # noqa: RUF007
            # The value jumps at the border, so each piece keeps clear of it.
            margin = TIGHT * casadi.sqrt(low**2 + high**2 + TIGHT)
            holds.append(low - high + margin)
            fails.append([high - low + margin])
        values = self._outer(then), self._outer(otherwise)
        written = casadi.if_else(self._outer(test), *values)
        pieces = [written, values[0], *[values[1]] * len(fails)]
        return self._piecewise(self._fork_of([holds, *fails]), pieces)

    def _fork_of(self, pieces: Sequence[Sequence[Any]]) -> Fork:
        self.forks.append(fork := Fork([Option(None) for _ in range(len(pieces) + 1)], ()))
        for option, rows in zip(fork.options[1:], pieces, strict=True):
            for row in rows:
                self._add_row(row, HostRow(None, 1, False, (option,)))
        return fork

    def _piecewise(self, fork: Fork, values: Sequence[Any]) -> Any:
        pairs = zip(fork.options, values, strict=True)
        return sum(casadi.if_else(self._switch(option), value, 0) for option, value in pairs)

    def _watched(self, member: Member) -> Any:
        values = [
            casadi.SX(0)
            if name not in member.about.quantities
            else self._outer(member.block.component(name))
            if member.is_transformed
            else self._definition(member, name)
            for name in ("cycle_length", "stockout_time", "price")
        ]
        return _stacked(values)

    def _add_quantity_bounds(self, member: Member) -> None:
        for name in member.about.quantities:
            variable = member.block.component(name)
            if not variable.is_continuous():
                raise InputError(
                    f"{variable.name} must stay continuous. Give the item order_multiple or "
                    "cycle_multiple, or set it equal to a variable of your own."
                )
            if variable.fixed:
                body = self._definition(member, name) - variable.value
                self._add_row(body, HostRow(None, 1, True, member.within))
            elif name in member.used:
                low, high = self.part.bounds_of(variable)
                self._add_condition(Condition(low, variable, high, member.within, variable))

    def _add_condition(self, condition: Condition) -> None:
        lower, body, upper, within, source, owner = condition
        is_plain = owner is None and is_linear(body)
        is_plain = is_plain and not any(id(leaf) in self._owners for leaf in leaves(body))
        value = translated(self._inner if owner else self._outer, body, source)
        for sign, bound in [(1, upper)] if lower == upper else [(-1, lower), (1, upper)]:
            if math.isfinite(bound):
                row = HostRow(source, sign, lower == upper, within, is_plain)
                self._add_row(sign * (value - bound), row)

    def _add_row(self, body: Any, row: HostRow) -> None:
        for option in row.within:
            self._switch(option)
        self._bodies.append(body)
        self.rows.append(row)


def _stacked(entries: Sequence[Any]) -> Any:
    return casadi.vertcat(casadi.SX(0, 1), *entries)
