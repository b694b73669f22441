"""The user's own decisions and formulas, as a part of a formulation."""

from __future__ import annotations

import ast
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, product
from typing import NamedTuple

from invopt.modelling.expressions import names_in, parse_formula

LAW_VARIABLES = {
    "demand": ("age", "time"),
    "decay": ("age",),
    "holding": ("age", "time"),
    "patience": ("wait",),
}
_SPREAD = (0.5, 0.02, 0.2, 0.8, 1, 0.35, 0.65, 0.07, 0.005, 0.001, 0.0001)
"""Shares of a range. Users give generous ones, so many lie near the lower end."""
SPREADS = len(_SPREAD)
_MOST_CORNERS = 32


class Decision(NamedTuple):
    name: str
    low: float
    high: float
    is_whole: bool = False
    values: tuple[float, ...] = ()
    """If there are any, it is one of them."""


@dataclass(frozen=True)
class Own:
    """What the user adds: decisions, and formulas as pairs of a name and its text.

    A parameter's formula comes after those of the parameters that it uses.
    """

    decisions: tuple[Decision, ...] = ()
    parameters: tuple[tuple[str, str], ...] = ()
    laws: tuple[tuple[str, str], ...] = ()
    costs: tuple[tuple[str, str], ...] = ()

    def __bool__(self) -> bool:
        return bool(self.decisions or self.parameters or self.laws or self.costs)

    @cached_property
    def formulas(self) -> dict[str, ast.expr]:
        """Of the parameters."""
        return {name: parse_formula(text) for name, text in self.parameters}

    @cached_property
    def names(self) -> frozenset[str]:
        """All that its formulas use."""
        texts = (text for _, text in (*self.parameters, *self.laws, *self.costs))
        return frozenset(name for text in texts for name in names_in(parse_formula(text)))

    @cached_property
    def decided(self) -> frozenset[str]:
        """The decisions, and the parameters that follow from them."""
        return self.following(decision.name for decision in self.decisions)

    def following(self, sources: Iterable[str]) -> frozenset[str]:
        """These names, and the parameters whose formulas depend on them."""
        names = set(sources)
        for name, tree in self.formulas.items():
            if names.intersection(names_in(tree)):
                names.add(name)
        return frozenset(names)

    @cached_property
    def middle(self) -> dict[str, float]:
        return self.spread(0)

    @cached_property
    def extremes(self) -> list[dict[str, float]]:
        """Corners of the decisions' ranges and points across them, if they bear on any law."""
        texts = (text for _, text in (*self.parameters, *self.laws))
        used = {name for text in texts for name in names_in(parse_formula(text))}
        if not (ranges := {d.name: (d.low, d.high) for d in self.decisions if d.name in used}):
            return []
        corners = islice(product(*ranges.values()), _MOST_CORNERS)
        points = [self.middle | dict(zip(ranges, corner, strict=True)) for corner in corners]
        return points + [self.spread(number) for number in range(1, SPREADS)]

    def spread(self, number: int) -> dict[str, float]:
        """One of several points across the decisions' ranges. The first is their middle."""
        point = {}
        for place, (name, low, high, is_whole, values) in enumerate(self.decisions):
            share = _SPREAD[number * (place % (SPREADS - 1) + 1) % SPREADS]
            value = (
                values[round(share * (len(values) - 1))] if values else low + share * (high - low)
            )
            point[name] = float(round(value)) if is_whole else value
        return point
