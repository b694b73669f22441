"""What a Pyomo host asks: its conditions, its either-or choices, its blocks and its objective."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from invopt.embedding.bounds import stated_bounds
from invopt.embedding.contents import Embedded
from invopt.embedding.solver.expressions import is_linear


@dataclass(eq=False)
class Option:
    """A disjunct."""

    indicator: Any
    """Its binary variable. None where the host states the choice in another way."""
    is_allowed: bool = True


Within = tuple[Option, ...]
"""The options that must all be taken for something to count."""


@dataclass(eq=False)
class Fork:
    """Exactly one of its options is taken."""

    options: list[Option]
    within: Within
    first: Option | None = None
    """The option to start from."""

    @cached_property
    def allowed(self) -> list[Option]:
        return [option for option in self.options if option.is_allowed]


@dataclass(eq=False)
class Member:
    """An invopt block of the host."""

    block: Any
    about: Embedded
    within: Within
    fork: Fork | None
    """Its options are those of `about.choices`."""
    used: list[str] = field(default_factory=list)
    """The quantities that the host names or bounds."""

    @property
    def is_transformed(self) -> bool:
        """Whether a transformation has turned its cases into plain constraints."""
        return self.fork is None and len(self.about.choices) > 1

    @cached_property
    def inputs(self) -> list[str]:
        """The parameters that the host's variables decide."""
        return [name for name, each in self.block.linked.items() if not each.is_fixed()]


class Condition(NamedTuple):
    lower: float
    body: Any
    upper: float
    within: Within
    source: Any
    """The constraint, or the other component that it comes from."""
    owner: Member | None = None
    """The block whose own constraint it is."""


@dataclass
class Statement:
    sign: int = 1
    """1 to minimise, and −1 to maximise."""
    objective: Any = None
    terms: list[Any] = field(default_factory=list)
    """Of the objective."""
    conditions: list[Condition] = field(default_factory=list)
    forks: list[Fork] = field(default_factory=list)
    """Each comes before those inside it."""
    members: list[Member] = field(default_factory=list)
    constants: list[Any] = field(default_factory=list)
    """The mutable parameters and fixed variables that it depends on."""

    def bounds_of(self, variable: Any) -> tuple[float, float]:
        """Without those that a block has only for the sake of other solvers."""
        return stated_bounds(variable, self._soft_bounds.get(id(variable)))

    @cached_property
    def _soft_bounds(self) -> dict[int, tuple[float | None, float | None]]:
        whole = (member for member in self.members if not member.is_transformed)
        return {id(v): (low, high) for m in whole for v, low, high in m.about.soft_bounds}

    @cached_property
    def is_linear(self) -> bool:
        """Apart from what is inside its blocks."""
        bodies = [condition.body for condition in self.conditions if condition.owner is None]
        inputs = [m.block.linked[name] for m in self.members for name in m.inputs]
        return all(map(is_linear, (*bodies, *self.terms, *inputs)))
