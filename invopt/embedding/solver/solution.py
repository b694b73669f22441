"""What solving a host gives, in Pyomo's terms."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap

from invopt.embedding.solver.layout import Layout
from invopt.engines.from_pyomo import Translator
from invopt.engines.program import Lanes


@dataclass
class Outcome:
    condition: Any
    """Pyomo's termination condition."""
    message: str = ""
    goal: float = math.inf
    """The objective, signed to be minimised. It is infinite if there is no plan."""
    bound: float = -math.inf
    """On the goal. Only a linear model has one."""
    values: Any = field(default_factory=ComponentMap)
    duals: Any = field(default_factory=ComponentMap)
    warnings: list[str] = field(default_factory=list)
    has_open_gap: bool = False
    """Whether a linear part's plan is not shown to be its best."""

    @property
    def has_plan(self) -> bool:
        return self.goal < math.inf

    def add_dual(self, source: Any, dual: float) -> None:
        """By Pyomo's convention, the change in the objective per unit of the bound."""
        if source is not None and source.ctype is pyo.Constraint:
            self.duals[source] = self.duals.get(source, 0) + dual


def evaluator(layout: Layout, lanes: Lanes) -> Callable[[Any], float]:
    """Gives the value of any expression of the host at the lane's point."""
    host, on = layout.host, lanes.inputs[0]
    known = dict(zip(map(id, host.variables), lanes.x[0].tolist(), strict=True))
    known |= {id(option.indicator): on[place] for option, place in host.switch_of.items()}
    definitions = {}
    for member in host.members:
        choice = layout.choice_of(member, on)
        for name in member.about.quantities * (not member.is_transformed):
            definitions[id(member.block.component(name))] = choice.quantities[name] if choice else 0

    def value_of(leaf: Any) -> Any:
        if id(leaf) in definitions:
            return evaluate(definitions[id(leaf)])
        return known[id(leaf)] if id(leaf) in known else pyo.value(leaf)

    evaluate = Translator(value_of)
    return lambda expression: float(evaluate(expression))


def read(outcome: Outcome, layout: Layout, lanes: Lanes) -> None:
    """Give the outcome the value of every variable, and the duals."""
    host, on, value_of = layout.host, lanes.inputs[0], evaluator(layout, lanes)
    outcome.values.update(zip(host.variables, lanes.x[0].tolist(), strict=True))
    for option, place in host.switch_of.items():
        if option.indicator is not None:
            outcome.values[option.indicator] = int(on[place])
    for member in host.members:
        for name in member.about.quantities * (not member.is_transformed):
            outcome.values[member.block.component(name)] = value_of(member.block.component(name))
    rows = zip(host.rows, layout.holding(on), lanes.multipliers[0].tolist(), strict=True)
    for row, holds, multiplier in rows:
        if holds:
            outcome.add_dual(row.source, -host.part.sign * row.sign * multiplier)


def load(values: Any) -> None:
    for variable, value in values.items():
        if not variable.fixed:
            variable.set_value(value, skip_validation=True)


@contextmanager
def loaded(values: Any) -> Iterator[None]:
    before = ComponentMap((variable, variable.value) for variable in values)
    try:
        load(values)
        yield
    finally:
        load(before)
