"""A host as one nonlinear program (NLP), in which 0/1 inputs switch its disjuncts on and off.

CasADi derives it once, and it serves every combination of discrete choices. It has no big M: the
rows of a disjunct that is off are left out of the solve. An item's quantity is no variable here,
but its expression in whichever case is on.

Ipopt needs smooth functions, so two things are reformulated:

- A maximum becomes its epigraph: a variable that lies above all its terms.
- An `abs` or an `Expr_if` becomes a disjunction of its smooth pieces. The first disjunct is the
  term as it was written, in which an `abs` is the epigraph of max(a, −a).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import casadi
import numpy as np
import pyomo.environ as pyo
from pyomo.core import expr as nodes
from pyomo.core.expr.numeric_expr import MaxExpression

from invopt.embedding.solver.gdp import (
    Disjunct,
    Disjunction,
    Gdp,
    GdpConstraint,
    HostItem,
    Within,
    auxiliary_variable,
    is_linear,
    leaves,
    translated,
)
from invopt.engines.from_pyomo import Translator
from invopt.engines.program import Kernel, Program
from invopt.errors import InputError
from invopt.numerics import TIGHT, Array

_MOST_INLINED = 10
"""A parameter that sums more variables gets one of its own, or the Hessian would be dense."""
_WATCHED = ("cycle_length", "stockout_time", "price")
"""The quantities that show whether an item runs away."""


class NlpRow(NamedTuple):
    """What is known of a row of the program, which is = 0 or ≤ 0."""

    within: Within
    is_equality: bool = False
    source: Any = None
    """The Pyomo component that it states."""
    sign: int = 1
    """1 if the row is body − bound, and −1 if it is bound − body."""
    is_linear: bool = False


class Epigraph(NamedTuple):
    """A maximum, which has no gradient where terms tie. One of its two switches is on."""

    variable: Any
    relaxed: Disjunct
    """The variable stands for the maximum, and is at least each term."""
    exact: Disjunct
    """The maximum itself is used. That is needed where the host would push the variable up."""
    signs: Disjunction | None = None
    """For an abs, the choice of its argument's sign."""


class SwitchedNlp:
    def __init__(self, part: Gdp) -> None:
        self.part = part
        self.disjunctions = list(part.disjunctions)
        """The part's, and then one for each abs and Expr_if."""
        self.switch_of: dict[Disjunct, int] = {}
        """The place of each disjunct's switch among the program's inputs."""
        self.epigraphs: list[Epigraph] = []
        self.variables: list[Any] = []
        """The Pyomo variable of each column."""
        self.rows: list[NlpRow] = []
        self._switches: list[Any] = []
        self._symbols: dict[int, Any] = {}
        self._bodies: list[Any] = []
        self._auxiliaries: list[tuple[Any, Any]] = []
        self._from_host = Translator(self._leaf, self._nonsmooth)
        self._from_block = Translator(self._leaf, self._linked_parameter)
        self._indicators = {
            id(disjunct.indicator): self._switch(disjunct)
            for disjunction in part.disjunctions
            for disjunct in disjunction.disjuncts
        }
        self._linked = {id(each) for item in part.items for each in item.block.linked.values()}
        self._quantities = {
            id(item.block.component(name)): (item, name)
            for item in part.intact_items
            for name in item.about.quantities
        }

        terms = [translated(self._from_host, term, part.objective) for term in part.terms]
        goal = part.sign * casadi.sum1(_stacked(terms))
        for item in part.intact_items:
            self._add_quantity_bounds(item)
        for constraint in part.constraints:
            self._add_constraint(constraint)
        watched = [self._watched(item, name) for item in part.items for name in _WATCHED]
        self._used = [item.block.component(n) for item in part.intact_items for n in item.used]
        used = self._from_host.vector(self._used)
        for item in part.items:  # Even a variable that nothing uses needs a value.
            self._from_block.vector(item.block.linked.values())
            for choice in item.about.choices:
                self._from_block.vector(choice.holder.variables.values())

        self.column_of = {id(variable): column for column, variable in enumerate(self.variables)}
        self.auxiliary_columns = [self.column_of[id(variable)] for variable, _ in self._auxiliaries]
        """Those of the variables that stand for an expression."""
        x = _stacked([self._symbols[id(variable)] for variable in self.variables])
        inputs = _stacked(self._switches)
        is_equality = np.array([row.is_equality for row in self.rows], dtype=bool)
        self.program = Program(x, inputs, goal, casadi.densify(_stacked(self._bodies)), is_equality)
        figures = [_stacked(watched), _stacked([value for _, value in self._auxiliaries]), used]
        self._figures = Kernel([x, inputs], list(map(casadi.densify, figures)))

    def watched_quantities(self, x: Array, switches: Array) -> list[dict[str, float]]:
        """Each item's cycle length, stock time and price. `x` and `switches` are one lane's."""
        rows = self._figures(x, switches)[0].reshape(-1, len(_WATCHED)).tolist()
        return [dict(zip(_WATCHED, row, strict=True)) for row in rows]

    def auxiliary_values(self, x: Array, switches: Array) -> Array:
        """The value of the expression that each auxiliary column stands for."""
        return np.asarray(self._figures(x, switches)[1][0])

    def used_quantities(self, x: Array, switches: Array) -> dict[int, float]:
        """The quantities that the host uses, by the `id` of their Pyomo variables."""
        values = self._figures(x, switches)[2][0].tolist()
        return dict(zip(map(id, self._used), values, strict=True))

    def _add_quantity_bounds(self, item: HostItem) -> None:
        """A quantity is an expression here, so its bounds become rows."""
        for name in item.about.quantities:
            variable = item.block.component(name)
            if not variable.is_continuous():
                raise InputError(
                    f"{variable.name} must stay continuous. Give the item order_multiple or "
                    "cycle_multiple, or set it equal to a variable of your own."
                )
            if variable.fixed:
                body = self._definition(item, name) - variable.value
                self._add_row(body, NlpRow(item.within, is_equality=True))
            elif name in item.used:
                low, high = self.part.bounds_of(variable)
                self._add_constraint(GdpConstraint(low, variable, high, item.within, variable))

    def _add_constraint(self, constraint: GdpConstraint) -> None:
        lower, body, upper, within, source, owner = constraint
        stays_linear = (
            owner is None
            and is_linear(body)
            and not any(id(leaf) in self._quantities for leaf in leaves(body))
        )
        value = translated(self._from_block if owner else self._from_host, body, source)
        is_equality = lower == upper
        sides = [(1, upper)] if is_equality else [(-1, lower), (1, upper)]
        for sign, bound in sides:
            if math.isfinite(bound):
                row = NlpRow(within, is_equality, source, sign, stays_linear)
                self._add_row(sign * (value - bound), row)

    def _add_row(self, body: Any, row: NlpRow) -> None:
        for disjunct in row.within:
            self._switch(disjunct)
        self._bodies.append(body)
        self.rows.append(row)

    def _switch(self, disjunct: Disjunct) -> Any:
        """The symbol of a disjunct's switch, made when it is first asked for."""
        if disjunct not in self.switch_of:
            self.switch_of[disjunct] = len(self._switches)
            self._switches.append(casadi.SX.sym("switch"))
        return self._switches[self.switch_of[disjunct]]

    def _symbol(self, variable: Any) -> Any:
        """The symbol of a variable's column, made when it is first asked for."""
        if id(variable) not in self._symbols:
            self._symbols[id(variable)] = casadi.SX.sym("x")
            self.variables.append(variable)
        return self._symbols[id(variable)]

    def _leaf(self, leaf: Any) -> Any:
        """What a Pyomo variable or parameter becomes: a switch, number, expression or column."""
        if id(leaf) in self._indicators:
            return self._indicators[id(leaf)]
        if not leaf.is_variable_type() or leaf.fixed:
            return float(pyo.value(leaf))
        if id(leaf) in self._quantities:
            return self._quantity(*self._quantities[id(leaf)])
        return self._symbol(leaf)

    def _linked_parameter(self, node: Any) -> Any:
        """What stands for a block's parameter that the host decides. None for any other node."""
        if id(node) not in self._linked:
            return None
        value = translated(self._from_host, node.expr, node)
        if sum(not leaf.is_fixed() for leaf in leaves(node)) <= _MOST_INLINED:
            return value
        self._auxiliaries.append((variable := auxiliary_variable(), value))
        self._add_row(self._symbol(variable) - value, NlpRow((), is_equality=True))
        return self._symbol(variable)

    def _definition(self, item: HostItem, name: str) -> Any:
        """The quantity's expression in whichever case is switched on."""
        by_case = [self._from_block(choice.quantities[name]) for choice in item.about.choices]
        return by_case[0] if item.disjunction is None else self._switched(item.disjunction, by_case)

    def _quantity(self, item: HostItem, name: str) -> Any:
        """Its definition; or an epigraph, if it is the largest over the cycles of a horizon."""
        exact = self._definition(item, name)
        if not any(
            choice.case.cycles and isinstance(choice.quantities[name], MaxExpression)
            for choice in item.about.choices
        ):
            return exact
        terms = []
        for choice, within in item.cases_within():
            largest = choice.quantities[name]
            by_cycle = largest.args if isinstance(largest, MaxExpression) else [largest]
            terms += [(self._from_block(term), within) for term in by_cycle]
        return self._epigraph(item.block.component(name), exact, terms)

    def _watched(self, item: HostItem, name: str) -> Any:
        if name not in item.about.quantities:
            return casadi.SX(0)
        if item.is_transformed:
            return self._from_host(item.block.component(name))
        return self._definition(item, name)

    def _epigraph(
        self,
        variable: Any,
        exact: Any,
        terms: Sequence[tuple[Any, Within]],
        signs: Disjunction | None = None,
    ) -> Any:
        """Add term ≤ variable for each term of the maximum `exact`. Returns what stands for it."""
        epigraph = Epigraph(variable, Disjunct(None), Disjunct(None), signs)
        self.epigraphs.append(epigraph)
        self._auxiliaries.append((variable, exact))
        symbol = self._symbol(variable)
        for term, within in terms:
            self._add_row(term - symbol, NlpRow((*within, epigraph.relaxed)))
        return casadi.if_else(self._switch(epigraph.exact), exact, symbol)

    def _nonsmooth(self, node: Any) -> Any:
        """What stands for an abs or an Expr_if. None where it is translated as it is."""
        if node.is_named_expression_type() or pyo.is_fixed(node.arg(0)):
            return None
        if isinstance(node, nodes.AbsExpression):
            return self._absolute(self._from_host(node.arg(0)))
        test, then, otherwise = node.args
        if isinstance(test, nodes.InequalityExpression | nodes.RangedExpression):
            return self._conditional(test, then, otherwise)
        return None

    def _absolute(self, inside: Any) -> Any:
        signs = self._disjunction_of_pieces([[-inside], [inside]])
        terms = [(side, (signs.disjuncts[0],)) for side in (inside, -inside)]
        as_written = self._epigraph(auxiliary_variable(), casadi.fabs(inside), terms, signs)
        return self._switched(signs, [as_written, inside, -inside])

    def _conditional(self, test: Any, then: Any, otherwise: Any) -> Any:
        """It has one piece in which the test holds, and one for each inequality that can fail."""
        holds, fails = [], []
        for low, high in pairwise([self._from_host(side) for side in test.args]):
            # The value jumps at the border, so each piece keeps clear of it.
            margin = TIGHT * casadi.sqrt(low**2 + high**2 + TIGHT)
            holds.append(low - high + margin)
            fails.append([high - low + margin])
        if_true, if_false = self._from_host(then), self._from_host(otherwise)
        as_written = casadi.if_else(self._from_host(test), if_true, if_false)
        values = [as_written, if_true, *(if_false for _ in fails)]
        return self._switched(self._disjunction_of_pieces([holds, *fails]), values)

    def _disjunction_of_pieces(self, pieces: Sequence[Sequence[Any]]) -> Disjunction:
        """A disjunct with no rows, and then one for each piece, whose rows are ≤ 0."""
        disjunction = Disjunction([Disjunct(None) for _ in range(len(pieces) + 1)], ())
        self.disjunctions.append(disjunction)
        for disjunct, bodies in zip(disjunction.disjuncts[1:], pieces, strict=True):
            for body in bodies:
                self._add_row(body, NlpRow((disjunct,)))
        return disjunction

    def _switched(self, disjunction: Disjunction, values: Sequence[Any]) -> Any:
        """The value that belongs to the disjunct that is on."""
        pairs = zip(disjunction.disjuncts, values, strict=True)
        return sum(casadi.if_else(self._switch(disjunct), value, 0) for disjunct, value in pairs)


def _stacked(entries: Sequence[Any]) -> Any:
    return casadi.vertcat(casadi.SX(0, 1), *entries)
