"""Splits a host into parts that share no variable, each of which is solved on its own.

The parts are the connected components of a graph that joins each constraint, term of the
objective, disjunction and item to its variables. Union-find finds them.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import pyomo.environ as pyo
from scipy.cluster.hierarchy import DisjointSet

from invopt.embedding.solver.gdp import Gdp, HostItem, Within, add_domain, leaves
from invopt.errors import InputError


def decompose(whole: Gdp) -> tuple[list[Gdp], float]:
    """The parts, the smallest first; and the constant in the objective.

    The walk over the variables also states their domains in `whole`, and sets each item's `used`.
    """
    graph = _IncidenceGraph(whole)
    varying, constant = [], 0.0
    for term in whole.terms:
        if graph.join_to_variables(term, term):
            varying.append(term)
        else:
            constant += pyo.value(term)
    graph.add_items()
    graph.add_constraints()
    graph.add_disjunctions()
    for item in whole.items:
        item.used = [name for name in item.about.quantities if graph.is_used(item, name)]

    parts: dict[int, Gdp] = defaultdict(lambda: Gdp(whole.sign, whole.objective))

    def part_of(node: Any) -> Gdp:
        part = parts[graph.components[id(node)]]
        part.constants += graph.constants.pop(id(node), ())
        return part

    for constraint in whole.constraints:
        part_of(constraint).constraints.append(constraint)
    for disjunction in whole.disjunctions:
        part_of(disjunction).disjunctions.append(disjunction)
    for item in whole.items:
        part_of(item).items.append(item)
    for term in varying:
        part_of(term).terms.append(term)
    merged = _with_linear_parts_merged(parts.values())
    return sorted(merged, key=lambda part: len(part.constraints)), constant


def _with_linear_parts_merged(parts: Iterable[Gdp]) -> list[Gdp]:
    """HiGHS takes all that is linear at once, which beats thousands of small solves."""
    kept, linear = [], None
    for part in parts:
        if part.items or part.disjunctions or not part.is_linear:
            kept.append(part)
        elif linear is None:
            kept.append(linear := part)
        else:
            linear.constraints += part.constraints
            linear.terms += part.terms
    return kept


class _IncidenceGraph:
    """Only its connected components are kept. A node is any object, known by its `id`."""

    def __init__(self, whole: Gdp) -> None:
        self.components = DisjointSet()
        self.constants: dict[int, list[Any]] = defaultdict(list)
        """The mutable parameters and fixed variables that each node depends on."""
        self._whole = whole
        self._named: set[int] = set()
        """The variables that the host's own expressions use."""

    def add_items(self) -> None:
        for item in self._whole.items:
            for expression in item.block.linked.values():
                self.join_to_variables(item, expression)
            self._join(item, map(item.block.component, item.about.quantities))
            for choice in item.about.choices:
                self._join(item, choice.holder.variables.values())
            self._join(item, item.within)
            if item.disjunction:
                self._join(item, [item.disjunction])

    def add_constraints(self) -> None:
        for constraint in self._whole.constraints:  # The list grows as domains are met.
            if constraint.owner is not None:
                self._join(constraint, [constraint.owner])
                continue
            self.join_to_variables(constraint, constraint.body, constraint.within)
            if constraint.source.ctype is pyo.Constraint:
                self._scan(constraint, constraint.source.lower, constraint.source.upper)

    def add_disjunctions(self) -> None:
        for disjunction in self._whole.disjunctions:
            disjuncts = disjunction.disjuncts
            indicators = [each.indicator for each in disjuncts if each.indicator is not None]
            self._join(disjunction, [*disjuncts, *disjunction.within, *indicators])

    def is_used(self, item: HostItem, quantity: str) -> bool:
        """Whether the host names or bounds this quantity."""
        variable = item.block.component(quantity)
        is_named = id(variable) in self._named
        return is_named or any(map(math.isfinite, self._whole.bounds_of(variable)))

    def join_to_variables(self, node: Any, expression: Any, within: Within = ()) -> bool:
        """Join a node to the variables of its expression. Returns whether there are any."""
        variables = self._scan(node, expression)
        for variable in variables:
            if id(variable) not in self._named:
                self._named.add(id(variable))
                add_domain(self._whole, variable)
                self._scan(node, variable.lower, variable.upper)
        self._join(node, [*variables, *within])
        return bool(variables)

    def _join(self, node: Any, others: Iterable[Any]) -> None:
        self.components.add(id(node))
        for other in others:
            self.components.add(id(other))
            self.components.merge(id(node), id(other))

    def _scan(self, node: Any, *expressions: Any) -> list[Any]:
        """Record the constants of these expressions as the node's, and return their variables."""
        variables = []
        for leaf in (leaf for expression in expressions for leaf in leaves(expression)):
            if not leaf.is_fixed():
                variables.append(leaf)
            elif pyo.value(leaf, exception=False) is None:
                raise InputError(f"{leaf.name} has no value. Give it one.")
            else:
                self.constants[id(node)].append(leaf)
        return variables
