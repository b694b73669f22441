"""A host as a generalized disjunctive program (GDP; Raman and Grossmann, 1994).

    minimise    f(x)
    subject to  l ≤ g(x) ≤ u                                 the constraints that always hold
                exactly one disjunct d of each disjunction   with l_d ≤ g_d(x) ≤ u_d

A disjunct may hold further disjunctions. Every either-or choice of the Pyomo model is read as a
disjunction: its own, the cases of a block, an SOS constraint and a variable's list of values.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import pyomo.environ as pyo
import pyomo.gdp
from pyomo.core import expr as nodes
from pyomo.core.expr.numvalue import native_types

from invopt.embedding.bounds import stated_bounds
from invopt.embedding.contents import BlockContents, Choice, contents_of, refuse_edits
from invopt.engines.from_pyomo import Translator
from invopt.errors import InputError

_MOST_LISTED_VALUES = 1000


@dataclass(eq=False)
class Disjunct:
    """One alternative of a disjunction. The constraints that it holds name it in their `within`."""

    indicator: Any
    """Its binary variable. None where the host states the choice in another way."""
    is_allowed: bool = True
    """False if the user has deactivated it, or fixed the indicators against it."""


Within = tuple[Disjunct, ...]
"""The nested disjuncts, outermost first, that must all be chosen for something to count."""


@dataclass(eq=False)
class Disjunction:
    """Exactly one of its disjuncts is chosen."""

    disjuncts: list[Disjunct]
    within: Within
    first: Disjunct | None = None
    """The disjunct from which the search starts."""

    @cached_property
    def allowed(self) -> list[Disjunct]:
        return [disjunct for disjunct in self.disjuncts if disjunct.is_allowed]


@dataclass(eq=False)
class HostItem:
    """An item: a block from `invopt.block`, with its place in the host."""

    block: Any
    about: BlockContents
    within: Within
    disjunction: Disjunction | None
    """The choice of its case, with a disjunct for each of `about.choices`."""
    used: list[str] = field(default_factory=list)
    """The quantities that the host names or bounds."""

    @property
    def is_transformed(self) -> bool:
        """Whether a transformation has turned its cases into plain constraints of the host."""
        return self.disjunction is None and len(self.about.choices) > 1

    @cached_property
    def inputs(self) -> list[str]:
        """The parameters that the host's variables decide."""
        return [name for name, each in self.block.linked.items() if not each.is_fixed()]

    def cases_within(self) -> list[tuple[Choice, Within]]:
        """Each case of an item that is not transformed, with the disjuncts that switch it on."""
        if self.disjunction is None:
            return [(self.about.choices[0], self.within)]
        pairs = zip(self.about.choices, self.disjunction.disjuncts, strict=True)
        return [(choice, (*self.within, disjunct)) for choice, disjunct in pairs]


class GdpConstraint(NamedTuple):
    lower: float
    body: Any
    upper: float
    within: Within
    source: Any
    """The Pyomo constraint, or the other component that it comes from."""
    owner: HostItem | None = None
    """The item whose own constraint it is."""


@dataclass
class Gdp:
    """A whole host, or a part of one. Its goal, which is minimised, is `sign` × the objective."""

    sign: int = 1
    """1 to minimise, and −1 to maximise."""
    objective: Any = None
    terms: list[Any] = field(default_factory=list)
    """The terms of the objective that belong to it."""
    constraints: list[GdpConstraint] = field(default_factory=list)
    disjunctions: list[Disjunction] = field(default_factory=list)
    """Each comes before those inside it."""
    items: list[HostItem] = field(default_factory=list)
    constants: list[Any] = field(default_factory=list)
    """The mutable parameters and fixed variables that it depends on."""

    @cached_property
    def intact_items(self) -> list[HostItem]:
        """Those that are not transformed. Their quantities are replaced by their expressions."""
        return [item for item in self.items if not item.is_transformed]

    @cached_property
    def is_linear(self) -> bool:
        """Whether it is linear, apart from what is inside its blocks."""
        bodies = [constraint.body for constraint in self.constraints if constraint.owner is None]
        inputs = [item.block.linked[name] for item in self.items for name in item.inputs]
        return all(map(is_linear, (*bodies, *self.terms, *inputs)))

    def bounds_of(self, variable: Any) -> tuple[float, float]:
        """A variable's bounds, without the defaults that a block has for other solvers."""
        return stated_bounds(variable, self._default_bounds.get(id(variable)))

    @cached_property
    def _default_bounds(self) -> dict[int, tuple[float | None, float | None]]:
        return {
            id(variable): (low, high)
            for item in self.intact_items
            for variable, low, high in item.about.default_bounds
        }


def read_gdp(model: Any, *, warm_start: bool = False) -> Gdp:
    """With `warm_start`, each disjunction starts from the disjunct that is chosen now."""
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) != 1:
        raise InputError(f"the model has {len(objectives)} active objectives. Give it one.")
    (objective,) = objectives
    sign = 1 if objective.sense == pyo.minimize else -1
    gdp = Gdp(sign, objective, list(terms_of(objective.expr)))
    _Reader(gdp, warm_start).read(model, ())
    return gdp


def add_domain(gdp: Gdp, variable: Any) -> None:
    """Add the constraints that keep a variable to a domain with steps, or to a list of values."""
    if variable.is_continuous() or variable.is_integer():
        return
    low, high, step = variable.domain.get_interval()
    if step and (low is not None or high is not None):
        steps = auxiliary_variable(pyo.NonNegativeIntegers)
        if low is not None and high is not None:
            steps.setub(round((high - low) / step))
        value = high - abs(step) * steps if low is None else low + abs(step) * steps
        gdp.constraints.append(GdpConstraint(0, variable - value, 0, (), variable))
    elif variable.domain.isfinite() and len(variable.domain) <= _MOST_LISTED_VALUES:
        disjuncts = [Disjunct(None) for _ in variable.domain]
        gdp.disjunctions.append(Disjunction(disjuncts, ()))
        for disjunct, value in zip(disjuncts, variable.domain, strict=True):
            gdp.constraints.append(GdpConstraint(value, variable, value, (disjunct,), variable))
    else:
        raise InputError(
            f"{variable.name}: its domain has gaps of unequal size. "
            f"Give it a range with one step, or a list of at most {_MOST_LISTED_VALUES} values."
        )


class _Reader:
    """Walks a Pyomo model, and adds what it meets to a `Gdp`. Components are known by `id`."""

    def __init__(self, gdp: Gdp, warm_start: bool) -> None:
        self._gdp, self._warm_start = gdp, warm_start
        self._known_disjuncts: set[int] = set()
        self._owners: dict[int, HostItem] = {}
        self._skipped: set[int] = set()

    def read(self, holder: Any, within: Within) -> None:
        """Read the model itself, or one of its disjuncts."""

        def active(kind: Any) -> list[Any]:
            return list(holder.component_data_objects(kind, active=True, descend_into=pyo.Block))

        if logical := active(pyo.LogicalConstraint):
            raise InputError(
                f"{logical[0].name} cannot be translated. State it with binary variables, "
                'as the transformation "core.logical_to_linear" does.'
            )
        for block in holder.block_data_objects(active=True, descend_into=pyo.Block):
            if about := contents_of(block):
                self._add_item(block, about, within)
        for disjunction in active(pyomo.gdp.Disjunction):
            if id(disjunction) not in self._skipped:
                self._add_disjunction(disjunction, within)
        for loose in active(pyomo.gdp.Disjunct):
            if id(loose) not in self._known_disjuncts and loose.indicator_var.value is not False:
                raise InputError(f"{loose.name} is in no active disjunction. Deactivate it.")
        for constraint in active(pyo.Constraint):
            self._add_constraint(constraint, within)
        for sos in active(pyo.SOSConstraint):
            self._add_sos(sos, within)

    def _add_item(self, block: Any, about: BlockContents, within: Within) -> None:
        refuse_edits(block, about)
        item = HostItem(block, about, within, None)
        self._gdp.items.append(item)
        holders = [choice.holder for choice in about.choices]
        is_as_built = len(holders) == 1 or block.case.active
        if not is_as_built and not _is_under_big_m(block, holders):
            return
        # Putting each quantity's expression in its place leaves a far smaller problem.
        for holder in holders:
            self._skipped.update(map(id, holder.links.values()))
            self._owners |= {id(constraint): item for constraint in holder.constraints.values()}
        if len(holders) > 1:
            self._skipped.add(id(block.case))
            cases = self._add_disjunction(block.case, within, undo_big_m=not is_as_built)
            cases.first = cases.first or cases.disjuncts[about.best_alone]
            item.disjunction = cases

    def _add_disjunction(
        self, source: Any, within: Within, *, undo_big_m: bool = False
    ) -> Disjunction:
        """`undo_big_m` takes a block's constraints as they were before gdp.bigm relaxed them."""
        if not source.xor:
            raise InputError(f"{source.name} allows several disjuncts. Give it xor=True.")
        holders = list(source.disjuncts)
        required = [h for h in holders if h.indicator_var.fixed and h.indicator_var.value]
        disjunction = Disjunction([], within)
        self._gdp.disjunctions.append(disjunction)
        for holder in holders:
            is_free = (holder.active or undo_big_m) and not holder.indicator_var.fixed
            is_allowed = required == [holder] if required else is_free
            disjunct = Disjunct(holder.binary_indicator_var, is_allowed)
            disjunction.disjuncts.append(disjunct)
            self._known_disjuncts.add(id(holder))
            if self._warm_start and holder.indicator_var.value:
                disjunction.first = disjunct
            if undo_big_m and is_allowed:
                relaxed = holder.transformation_block.component_data_objects(pyo.Constraint)
                self._skipped.update(map(id, relaxed))
                for constraint in holder.constraints.values():
                    self._add_constraint(constraint, (*within, disjunct))
            elif holder.active:
                self.read(holder, (*within, disjunct))
        return disjunction

    def _add_constraint(self, source: Any, within: Within) -> None:
        if id(source) in self._skipped:
            return
        low, body, high = source.to_bounded_expression()
        lower = -math.inf if low is None else pyo.value(low)
        upper = math.inf if high is None else pyo.value(high)
        owner = self._owners.get(id(source))
        self._gdp.constraints.append(GdpConstraint(lower, body, upper, within, source, owner))

    def _add_sos(self, sos: Any, within: Within) -> None:
        """Only `level` neighbours may differ from 0. Each disjunct is one place for them."""
        variables = [variable for variable, _ in sorted(sos.get_items(), key=lambda pair: pair[1])]
        disjunction = Disjunction([], within)
        for first in range(max(len(variables) - sos.level, 0) + 1):
            disjunction.disjuncts.append(disjunct := Disjunct(None))
            zeros = variables[:first] + variables[first + sos.level :]
            if zeros and all(each.lb is not None and each.lb >= 0 for each in zeros):
                zeros = [sum(zeros)]  # One row then holds them all at 0.
            for body in zeros:
                self._gdp.constraints.append(GdpConstraint(0, body, 0, (*within, disjunct), sos))
        self._gdp.disjunctions.append(disjunction)


def _is_under_big_m(block: Any, holders: list[Any]) -> bool:
    """Whether gdp.bigm has relaxed just its own cases, which solve far better as they were."""
    relaxed = [holder.transformation_block for holder in holders]
    around = block
    while around is not None and around.ctype is not pyomo.gdp.Disjunct:
        around = around.parent_block()
    return (
        around is None
        and all(each is not None and "_gdp_bigm_" in each.name for each in relaxed)
        and all(len(list(h.component_objects(pyo.Constraint))) == 2 for h in holders)
    )


def is_linear(expression: Any) -> bool:
    return pyo.polynomial_degree(expression) in (0, 1)


def leaves(expression: Any) -> Iterator[Any]:
    """The variables and mutable parameters of an expression."""
    waiting, seen = [expression], set()
    while waiting:
        node = waiting.pop()
        if type(node) not in native_types and id(node) not in seen:
            seen.add(id(node))
            if node.is_expression_type():
                waiting += node.args
            elif node.is_variable_type() or node.is_parameter_type():
                yield node


def terms_of(expression: Any, factor: Any = 1) -> Iterator[Any]:
    """Terms that add up to factor × expression. Constant factors are multiplied out."""
    if type(expression) in native_types or not expression.is_expression_type():
        yield factor * expression
    elif expression.is_named_expression_type():
        yield from terms_of(expression.expr, factor)
    elif isinstance(expression, nodes.SumExpression):
        for term in expression.args:
            yield from terms_of(term, factor)
    elif isinstance(expression, nodes.NegationExpression):
        yield from terms_of(expression.arg(0), -factor)
    elif isinstance(expression, nodes.DivisionExpression) and pyo.is_fixed(expression.arg(1)):
        yield from terms_of(expression.arg(0), factor / expression.arg(1))
    elif isinstance(expression, nodes.ProductExpression) and any(
        map(pyo.is_fixed, expression.args)
    ):
        varying, constant = sorted(expression.args, key=pyo.is_fixed)
        yield from terms_of(varying, factor * constant)
    else:
        yield factor * expression


def translated(translator: Translator, expression: Any, component: Any) -> Any:
    """The expression in CasADi. An error names the Pyomo component that it belongs to."""
    try:
        return translator(expression)
    except InputError as error:
        raise error.within(component.name) from None
    except RecursionError:
        raise InputError(f"{component.name}: it is nested too deeply. Split it up.") from None


def auxiliary_variable(domain: Any = pyo.Reals) -> Any:
    """A Pyomo variable that belongs to no model, so that the user's is left as it is."""
    variable = pyo.Var(within=domain)
    variable.construct()
    return variable
