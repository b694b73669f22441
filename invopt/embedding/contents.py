"""What a block knows about itself. It refers to the block's parts, so `clone` copies it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import pyomo.environ as pyo

from invopt.modelling.algebra import Expr
from invopt.modelling.cases import Case
from invopt.modelling.model import Unknown
from invopt.problems.instance import Instance


@dataclass
class Choice:
    """One case of a block."""

    case: Case
    holder: Any
    """Its disjunct; or a plain block, if it is the only case."""
    quantities: dict[str, Expr]
    unknowns: list[Unknown]
    rows: list[tuple[str, str]]
    """The kind and name of each of the holder's `constraints`."""
    row_sizes: list[Expr]
    links: list[Any]
    """The expressions of the holder's `links`, as they were built."""
    typical: dict[str, float] = field(default_factory=dict)


@dataclass
class Solved:
    """What a solve by invopt knew of a block."""

    policy: list[float | None]
    """The values that identify its solution; or after a failure, those that it left alone."""
    fault: str = ""
    """Why these values are no solution."""
    given: list[tuple[Any, float]] = field(default_factory=list)
    """The host's parameters and fixed variables, each with its value then."""
    linked: dict[str, float] = field(default_factory=dict)
    shadow_prices: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    is_finished: bool = True
    """False if a limit stopped the search."""


@dataclass
class Embedded:
    instance: Instance
    """With a typical value for each parameter that the host decides."""
    cases: list[Case]
    level: int = 0
    counts: Sequence[int] = range(1)
    are_counts_open: bool = False
    """Whether the solver may move on to other numbers of cycles."""
    zeros: frozenset[str] = frozenset()
    """The linked parameters that were 0 when it took its scales."""
    may_idle: bool = True
    """Whether an optional item may be left unstocked, which naming a case rules out."""
    scales: dict[str, float] = field(default_factory=dict)
    magnitudes: dict[str, float] = field(default_factory=dict)
    """The usual size of each quantity."""
    soft_bounds: list[tuple[Any, float | None, float | None]] = field(default_factory=list)
    """Variables, with the bounds that they have only for the sake of other solvers."""
    choices: list[Choice] = field(default_factory=list)
    favourite: int = 0
    """The choice that is best for the item alone."""
    starting_values: list[float] = field(default_factory=list)
    solves: list[Solved] = field(default_factory=list)
    """The last solve: its solution, and the values that this replaces."""

    @property
    def quantities(self) -> list[str]:
        return list(self.choices[0].quantities)


def embedded(block: Any) -> Embedded | None:
    return getattr(block, "_invopt", None)


def linear_contents(block: Any) -> Any:
    """What a linear or a dated block knows about itself; None for any other block."""
    return getattr(block, "_invopt_curve", None) or getattr(block, "_invopt_dated", None)


def linear_blocks_of(model: Any) -> list[Any]:
    return list(filter(linear_contents, model.block_data_objects(descend_into=True)))


def values_in(block: Any) -> list[float | None]:
    return [variable.value for variable in block.component_data_objects(pyo.Var)]
