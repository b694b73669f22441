"""What a block knows about itself, and the check that this is still true of it.

The records refer to the block's own components, so `clone` copies them with it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import pyomo.environ as pyo

from invopt.engines.from_pyomo import Translator
from invopt.errors import InputError
from invopt.modelling.algebra import Expr
from invopt.modelling.cases import Case
from invopt.modelling.model import Unknown
from invopt.numerics import NOISE
from invopt.problems.instance import Instance

_SCALING = (
    "With core.scale_model, give rename=False, and scale nothing that a block holds or takes."
)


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
    """|left side| + |right side| of each, from which its big M is taken."""
    links: list[Any]
    """The holder's `links`, as they were built: each ties a quantity to its expression."""
    typical: dict[str, float] = field(default_factory=dict)
    """The typical size of each of the holder's `variables`."""


@dataclass
class SolveRecord:
    """What a solve by invopt knew of a block."""

    policy: list[float | None]
    """The values that identify its solution; or after a failure, those that it left alone."""
    fault: str = ""
    """Why these values are no solution."""
    given: list[tuple[Any, float]] = field(default_factory=list)
    """The host's parameters and fixed variables, each with its value then."""
    linked: dict[str, float] = field(default_factory=dict)
    """The value then of each linked parameter."""
    shadow_prices: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    is_finished: bool = True
    """False if a limit stopped the search."""


@dataclass
class BlockContents:
    """Of a cycle's block. A parameter is *linked* if an expression of the host stands for it."""

    instance: Instance
    """With a typical value for each parameter that the host decides."""
    cases: list[Case]
    level: int = 0
    """Of the quadrature."""
    counts: Sequence[int] = range(1)
    """The numbers of cycles on offer; only 0 without a horizon."""
    are_counts_open: bool = False
    """Whether the solver may move on to other numbers of cycles."""
    zeros: frozenset[str] = frozenset()
    """The linked parameters that were 0 when it took its scales."""
    may_idle: bool = True
    """Whether an optional item may be left unstocked, which naming a case rules out."""
    scales: dict[str, float] = field(default_factory=dict)
    """The instance's numbers, and the scales and search limits that follow from them."""
    magnitudes: dict[str, float] = field(default_factory=dict)
    """The usual size of each quantity."""
    default_bounds: list[tuple[Any, float | None, float | None]] = field(default_factory=list)
    """Variables, with the bounds that they have only for the sake of other solvers."""
    choices: list[Choice] = field(default_factory=list)
    best_alone: int = 0
    """The place of the choice that is best for the item alone."""
    starting_values: list[float] = field(default_factory=list)
    """Of that choice's variables. While they have these, no solver has been at the block."""
    solves: list[SolveRecord] = field(default_factory=list)
    """The last solve: its solution, and the values that this replaces."""

    @property
    def quantities(self) -> list[str]:
        return list(self.choices[0].quantities)


def contents_of(block: Any) -> BlockContents | None:
    """What a cycle's block knows about itself; None for any other block."""
    return getattr(block, "_invopt", None)


def linear_contents(block: Any) -> Any:
    """What a linear or a dated block knows about itself; None for any other block."""
    return getattr(block, "_invopt_curve", None) or getattr(block, "_invopt_dated", None)


def linear_blocks_of(model: Any) -> list[Any]:
    return list(filter(linear_contents, model.block_data_objects(descend_into=True)))


def values_in(block: Any) -> list[float | None]:
    return [variable.value for variable in block.component_data_objects(pyo.Var)]


def refuse_edits(block: Any, about: BlockContents) -> None:
    """Refuse a block that was changed after it was built, as it would be solved wrongly."""
    if any(block.component(name) is None for name in about.quantities):
        raise InputError(f"{block.name}: its variables were renamed or deleted. {_SCALING}")
    for name, number in block.numbers.items():
        if number.value != about.scales[name]:
            raise InputError(
                f'{block.name}.numbers["{name}"] was changed, which the block cannot follow. '
                f"Give it a mutable Param instead, as in invopt.block(item, {name}=model.value)."
            )
    for choice in about.choices:
        links = choice.holder.links.values()
        if [id(link.expr) for link in links] != list(map(id, choice.links)):
            _compare_links(block, choice)


def _compare_links(block: Any, choice: Choice) -> None:
    """Refuse links that differ in value, at one point. A transformation may change their form."""

    def anywhere(leaf: Any) -> float:
        is_free = leaf.is_variable_type() and not leaf.fixed
        return float((leaf.value or 1) * 1.01 if is_free else pyo.value(leaf))

    value_of = Translator(anywhere)
    for ((name, _), link), built in zip(choice.holder.links.items(), choice.links, strict=False):
        now, before = (
            [float(value_of(side)) for side in relation.args] for relation in (link.expr, built)
        )
        gap, size = abs(now[0] - now[1]) - abs(before[0] - before[1]), sum(map(abs, before))
        if math.isfinite(size) and not abs(gap) <= NOISE * size:
            raise InputError(
                f"{block.name}.{name}: the constraint that defines it was changed. {_SCALING}"
            )
    if len(choice.holder.links) != len(choice.links):
        raise InputError(f"{choice.holder.links.name} was changed. Build the block again.")
