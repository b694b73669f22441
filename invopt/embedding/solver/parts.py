"""Splits a host into parts that share no variable, each of which is solved on its own."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import pyomo.environ as pyo
from scipy.cluster.hierarchy import DisjointSet

from invopt.embedding.solver.expressions import leaves
from invopt.embedding.solver.reading import state_domain
from invopt.embedding.solver.statement import Statement, Within
from invopt.errors import InputError


def parts_of(whole: Statement) -> tuple[list[Statement], float]:
    """The parts, the smallest first; and the constant in the objective."""
    links = _Links(whole)
    terms = [(term, links.join(term, term, ())) for term in whole.terms]
    for member in whole.members:
        block = member.block
        for expression in block.linked.values():
            links.join(member, expression, ())
        inside = [block.component(name) for name in member.about.choices[0].quantities]
        inside += [v for choice in member.about.choices for v in choice.holder.variables.values()]
        links.tie(member, [*inside, *member.within, *([member.fork] if member.fork else ())])
    for condition in whole.conditions:  # The list grows as domains are met.
        if condition.owner is None:
            links.join(condition, condition.body, condition.within)
            if condition.source.ctype is pyo.Constraint:
                links.note(condition, condition.source.lower, condition.source.upper)
        else:
            links.tie(condition, [condition.owner])
    for fork in whole.forks:
        indicators = [each.indicator for each in fork.options if each.indicator is not None]
        links.tie(fork, [*fork.options, *fork.within, *indicators])
    for member in whole.members:
        variables = {name: member.block.component(name) for name in member.about.quantities}
        member.used = [
            name
            for name, variable in variables.items()
            if id(variable) in links.named or any(map(_is_finite, whole.bounds_of(variable)))
        ]

    parts: dict[int, Statement] = defaultdict(lambda: Statement(whole.sign, whole.objective))
    varying = [term for term, varies in terms if varies]
    for kind in ("conditions", "forks", "members", "terms"):
        for each in varying if kind == "terms" else getattr(whole, kind):
            part = parts[links.sets[id(each)]]
            getattr(part, kind).append(each)
            part.constants += links.constants.pop(id(each), ())
    constant = sum(pyo.value(term) for term, varies in terms if not varies)
    return sorted(_gathered(parts.values()), key=lambda part: len(part.conditions)), constant


def _is_finite(bound: float) -> bool:
    return abs(bound) < float("inf")


def _gathered(parts: Iterable[Statement]) -> list[Statement]:
    """HiGHS takes all that is linear at once, which beats thousands of small solves."""
    kept, linear = [], None
    for part in parts:
        if part.members or part.forks or not part.is_linear:
            kept.append(part)
        elif linear is None:
            kept.append(linear := part)
        else:
            linear.conditions += part.conditions
            linear.terms += part.terms
    return kept


class _Links:
    def __init__(self, whole: Statement) -> None:
        self.whole, self.sets = whole, DisjointSet()
        self.named: set[int] = set()
        """The variables that the host's own expressions use."""
        self.constants: dict[int, list[Any]] = defaultdict(list)

    def tie(self, this: Any, others: Iterable[Any]) -> None:
        self.sets.add(id(this))
        for other in others:
            self.sets.add(id(other))
            self.sets.merge(id(this), id(other))

    def join(self, this: Any, expression: Any, within: Within) -> bool:
        """Tie something to the variables of its expression. Returns whether there are any."""
        variables = self.note(this, expression)
        for variable in variables:
            if id(variable) not in self.named:
                self.named.add(id(variable))
                state_domain(variable, self.whole)
                self.note(this, variable.lower, variable.upper)
        self.tie(this, [*variables, *within])
        return bool(variables)

    def note(self, this: Any, *expressions: Any) -> list[Any]:
        """Keep the constants of these expressions, and return their variables."""
        variables = []
        for leaf in (leaf for expression in expressions for leaf in leaves(expression)):
            if not leaf.is_fixed():
                variables.append(leaf)
            elif pyo.value(leaf, exception=False) is None:
                raise InputError(f"{leaf.name} has no value. Give it one.")
            else:
                self.constants[id(this)].append(leaf)
        return variables
