"""Reads a Pyomo model into a statement, with every kind of either-or choice as a fork."""

from __future__ import annotations

import math
from typing import Any

import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction

from invopt.embedding.contents import Embedded, embedded
from invopt.embedding.edits import refuse_edits
from invopt.embedding.solver.expressions import spare_variable, terms_of
from invopt.embedding.solver.statement import Condition, Fork, Member, Option, Statement, Within
from invopt.errors import InputError

_MOST_VALUES = 1000


def statement_of(model: Any, *, warm: bool = False) -> Statement:
    """`warm` starts each disjunction from the disjunct that is chosen now."""
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) != 1:
        raise InputError(f"the model has {len(objectives)} active objectives. Give it one.")
    (objective,) = objectives
    sign = 1 if objective.sense == pyo.minimize else -1
    reader = _Reader(Statement(sign, objective, list(terms_of(objective.expr))), warm)
    reader.collect(model, ())
    return reader.statement


def state_domain(variable: Any, statement: Statement) -> None:
    """Add the conditions that keep a variable to a domain with steps, or to a list of values."""
    if variable.is_continuous() or variable.is_integer():
        return
    low, high, step = variable.domain.get_interval()
    if step and (low is not None or high is not None):
        steps = spare_variable(pyo.NonNegativeIntegers)
        if low is not None and high is not None:
            steps.setub(round((high - low) / step))
        value = high - abs(step) * steps if low is None else low + abs(step) * steps
        statement.conditions.append(Condition(0, variable - value, 0, (), variable))
    elif variable.domain.isfinite() and len(variable.domain) <= _MOST_VALUES:
        statement.forks.append(Fork([Option(None) for _ in variable.domain], ()))
        for option, value in zip(statement.forks[-1].options, variable.domain, strict=True):
            statement.conditions.append(Condition(value, variable, value, (option,), variable))
    else:
        raise InputError(
            f"{variable.name}: its domain has gaps of unequal size. "
            f"Give it a range with one step, or a list of at most {_MOST_VALUES} values."
        )


class _Reader:
    def __init__(self, statement: Statement, warm: bool) -> None:
        self.statement, self._warm = statement, warm
        self._options: dict[int, Option] = {}
        self._owners: dict[int, Member] = {}
        self._skipped: set[int] = set()

    def collect(self, holder: Any, within: Within) -> None:
        def parts(kind: Any) -> list[Any]:
            return list(holder.component_data_objects(kind, active=True, descend_into=pyo.Block))

        for logical in parts(pyo.LogicalConstraint):
            raise InputError(
                f"{logical.name} cannot be translated. State it with binary variables, "
                'as the transformation "core.logical_to_linear" does.'
            )
        for block in holder.block_data_objects(active=True, descend_into=pyo.Block):
            if about := embedded(block):
                self._add_member(block, about, within)
        for disjunction in parts(Disjunction):
            if id(disjunction) not in self._skipped:
                self._add_fork(disjunction, within)
        for loose in parts(Disjunct):
            if id(loose) not in self._options and loose.indicator_var.value is not False:
                raise InputError(f"{loose.name} is in no active disjunction. Deactivate it.")
        for constraint in parts(pyo.Constraint):
            self._add_constraint(constraint, within)
        for ordered_set in parts(pyo.SOSConstraint):
            self._add_ordered_set(ordered_set, within)

    def _add_member(self, block: Any, about: Embedded, within: Within) -> None:
        refuse_edits(block, about)
        member, holders = Member(block, about, within, None), [c.holder for c in about.choices]
        self.statement.members.append(member)
        is_plain = len(holders) == 1 or block.case.active
        if not is_plain and not _is_under_big_m(block, holders):
            return
        # Putting each quantity's expression in its place leaves a far smaller problem.
        self._skipped.update(id(row) for holder in holders for row in holder.links.values())
        self._owners |= {id(row): member for h in holders for row in h.constraints.values()}
        if len(holders) > 1:
            self._skipped.add(id(block.case))
            member.fork = self._add_fork(block.case, within, is_relaxed=not is_plain)
            member.fork.first = member.fork.first or member.fork.options[about.favourite]

    def _add_fork(self, disjunction: Any, within: Within, *, is_relaxed: bool = False) -> Fork:
        if not disjunction.xor:
            raise InputError(f"{disjunction.name} allows several disjuncts. Give it xor=True.")
        disjuncts = list(disjunction.disjuncts)
        required = [d for d in disjuncts if d.indicator_var.fixed and d.indicator_var.value]
        fork = Fork([], within)
        self.statement.forks.append(fork)
        for disjunct in disjuncts:
            is_free = (disjunct.active or is_relaxed) and not disjunct.indicator_var.fixed
            is_allowed = required == [disjunct] if required else is_free
            option = self._options[id(disjunct)] = Option(disjunct.binary_indicator_var, is_allowed)
            fork.options.append(option)
            if self._warm and disjunct.indicator_var.value:
                fork.first = option
            if is_relaxed and is_allowed:
                relaxed = disjunct.transformation_block.component_data_objects(pyo.Constraint)
                self._skipped.update(map(id, relaxed))
                for constraint in disjunct.constraints.values():
                    self._add_constraint(constraint, (*within, option))
            elif disjunct.active:
                self.collect(disjunct, (*within, option))
        return fork

    def _add_constraint(self, constraint: Any, within: Within) -> None:
        if id(constraint) not in self._skipped:
            low, body, high = constraint.to_bounded_expression()
            owner = self._owners.get(id(constraint))
            lower = -math.inf if low is None else pyo.value(low)
            upper = math.inf if high is None else pyo.value(high)
            self.statement.conditions.append(
                Condition(lower, body, upper, within, constraint, owner)
            )

    def _add_ordered_set(self, ordered_set: Any, within: Within) -> None:
        """Only `level` neighbours may differ from 0: each option is one place for them."""
        variables = [v for v, _ in sorted(ordered_set.get_items(), key=lambda item: item[1])]
        fork = Fork([], within)
        for first in range(max(len(variables) - ordered_set.level, 0) + 1):
            fork.options.append(Option(None))
            others = variables[:first] + variables[first + ordered_set.level :]
            is_positive = all(each.lb is not None and each.lb >= 0 for each in others)
            for body in [sum(others)] if others and is_positive else others:
                inside = (*within, fork.options[-1])
                self.statement.conditions.append(Condition(0, body, 0, inside, ordered_set))
        self.statement.forks.append(fork)


def _is_under_big_m(block: Any, holders: list[Any]) -> bool:
    """Whether gdp.bigm has relaxed just its own cases, which solve far better as they were."""
    relaxed = [holder.transformation_block for holder in holders]
    around = block
    while around is not None and around.ctype is not Disjunct:
        around = around.parent_block()
    return (
        around is None
        and all(each is not None and "_gdp_bigm_" in each.name for each in relaxed)
        and all(len(list(h.component_objects(pyo.Constraint))) == 2 for h in holders)
    )
