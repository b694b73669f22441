"""What solving a host, or a part of one, gives: in Pyomo's terms, and not yet loaded."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap

INFEASIBLE_MESSAGE = "No point meets all the constraints."
UNBOUNDED_MESSAGE = "The objective improves without end. Give the host's variables bounds."


@dataclass
class Outcome:
    condition: Any
    """The termination condition, of Pyomo's legacy interface."""
    message: str = ""
    goal: float = math.inf
    """The objective, signed to be minimised. It is infinite if there is no plan."""
    bound: float = -math.inf
    """A lower bound on the goal. Only a linear model has one."""
    values: Any = field(default_factory=ComponentMap)
    duals: Any = field(default_factory=ComponentMap)
    warnings: list[str] = field(default_factory=list)
    has_open_gap: bool = False
    """Whether a linear part's plan is not shown to be its best."""

    @property
    def has_plan(self) -> bool:
        return self.goal < math.inf

    def add_dual(self, source: Any, dual: float) -> None:
        """By Pyomo's convention, a dual is the change in the objective per unit of the bound."""
        if source is not None and source.ctype is pyo.Constraint:
            self.duals[source] = self.duals.get(source, 0) + dual


def load(values: Any) -> None:
    """Give each variable that is not fixed its value."""
    for variable, value in values.items():
        if not variable.fixed:
            variable.set_value(value, skip_validation=True)


@contextmanager
def loaded(values: Any) -> Iterator[None]:
    """The variables have these values for a while, and then get their own back."""
    before = ComponentMap((variable, variable.value) for variable in values)
    try:
        load(values)
        yield
    finally:
        load(before)
