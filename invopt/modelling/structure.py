"""What decides the shape of a Pyomo model. Items of one structure differ only in numbers."""

from __future__ import annotations

import ast
import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from invopt.modelling.cases import Case
from invopt.modelling.expressions import parse
from invopt.modelling.formulation import Formulation
from invopt.modelling.laws import BUILT_IN
from invopt.modelling.laws.base import Law
from invopt.modelling.vocabulary import (
    BREAKPOINTS,
    EVENTS,
    HORIZON_TOTALS,
    PER_CYCLE,
)

Constraint: TypeAlias = str | Callable[[Any], Any]
"""Text, or a function of the block that returns Pyomo comparisons."""

_NO_CAUSE_FOR_LEFTOVERS = (
    "max_stockout_time", "min_cycle_length", "max_cycle_length", "min_fill_rate",
    "max_order_quantity", "max_peak_stock", "max_spoiled_fraction", "min_price", "max_price",
)  # fmt: skip
_TIED = ("production_end", "production_rate", "production_ratio", "own_capacity")
"""With these, the balance of stock can force more in than a cycle sells."""


class Rule(NamedTuple):
    """One of the user's constraints. A `min_` or `max_` limit is one too."""

    name: str
    statement: Constraint

    @property
    def is_limit(self) -> bool:
        """Whether it is what a `min_` or `max_` parameter says, and not only named like one."""
        return self == limit_rule(self.name)


def limit_rule(name: str) -> Rule:
    return Rule(name, f"{name[4:]} {'>=' if name.startswith('min_') else '<='} {name}")


SHELF_LIFE = Rule("shelf_life", "stockout_time <= shelf_life")

Usage: TypeAlias = tuple[tuple[float, ast.expr], ...]
"""An item's share of a limit on a whole portfolio: a weighted sum of expressions."""


@dataclass(frozen=True)
class Structure:
    """An item without its numbers."""

    formulation: Formulation
    given: frozenset[str]
    """The parameters that were given."""
    numbers: tuple[str, ...]
    """The names of all its numbers: parameters, limits, entries of lists, and data in use."""
    options: tuple[tuple[str, Any], ...]
    ending: frozenset[str]
    """The kinds of law that may turn negative, and so end a cycle."""
    rules: tuple[Rule, ...]
    unsure: frozenset[str] = frozenset()
    """The names in its formulas that may be negative."""
    linked: frozenset[str] = frozenset()
    """In a block, those that the host decides."""
    usages: tuple[Usage, ...] = ()
    """Where there are any, the goal is the Lagrangian: profit_rate less multiplier × usage."""
    loosened: str = ""
    """Where a rule is named, the goal is the least amount by which to break it."""
    aims: tuple[str, ...] = ()
    """The goal draws each of these quantities towards a target."""

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash(
            (self.formulation, self.numbers, self.options, self.rules, self.usages, self.aims)
        )

    def has(self, *names: str) -> bool:
        """Whether any of these parameters was given."""
        return not self.given.isdisjoint(names)

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The parameters that are no numbers of the model: options, defaults and conventions."""
        formulation = self.formulation
        return {**formulation.defaults, **formulation.conventions, **dict(self.options)}

    @cached_property
    def laws(self) -> tuple[type[Law], ...]:
        return self.formulation.laws_among(self.given)

    @cached_property
    def cases(self) -> tuple[Case, ...]:
        """Over a horizon, each still lacks its number of cycles."""
        return tuple(self.formulation.cases(self))

    @cached_property
    def decisions(self) -> tuple[str, ...]:
        return tuple(
            parameter.name
            for parameter in self.formulation.parameters
            if parameter.role == "decision" and all(self.has(*any_of) for any_of in parameter.needs)
        )

    @cached_property
    def quantities(self) -> tuple[str, ...]:
        """The decisions, then every other quantity that a result of this structure has."""
        names = [*self.decisions, *self.formulation.quantities]
        if self.has("horizon"):
            names += HORIZON_TOTALS
        if self.has_leftovers and "cycle_length" in names:
            names.append(self.written_off)
        return tuple(dict.fromkeys(names))

    @cached_property
    def per_cycle(self) -> tuple[str, ...]:
        return (*PER_CYCLE, self.written_off) if self.has_leftovers else PER_CYCLE

    @cached_property
    def written_off(self) -> str:
        """The name of the units left over at a cycle's end. The user's data may take the first."""
        return "written_off" if "written_off" not in self.numbers else "units_written_off"

    @cached_property
    def allows_leftovers(self) -> bool:
        is_tied = self.has("order_multiple") and self.has("cycle_length", "horizon")
        return is_tied or self.has("shelf_life", "cycle_multiple", "salvage_value")

    @cached_property
    def has_leftovers(self) -> bool:
        """Whether stock may be left over, and anything could make that worth while."""
        is_plain = all(
            rule == SHELF_LIFE or (rule.is_limit and rule.name in _NO_CAUSE_FOR_LEFTOVERS)
            for rule in self.rules
        )
        causes = ("order_multiple", "unit_cost_breaks", "salvage_value", "demand_per_stock", *_TIED)
        is_known = not self.formulation.own.costs and set(self.laws) <= set(BUILT_IN)
        return self.allows_leftovers and (self.has(*causes) or not is_plain or not is_known)

    @cached_property
    def is_optional(self) -> bool:
        return bool(self.settings.get("optional"))

    @cached_property
    def is_priced(self) -> bool:
        return "price" in self.decisions

    @cached_property
    def has_shortages(self) -> bool:
        return self.has("backorder_cost")

    @cached_property
    def varying(self) -> frozenset[str]:
        """The names in its formulas whose values are not known before it is solved."""
        free = {"price", "cycle_length"}.difference(self.numbers)
        return self.formulation.own.decided | free | self.linked

    @cached_property
    def break_count(self) -> int:
        return sum(name.startswith("break_cost[") for name in self.numbers)

    @cached_property
    def _plain_limits(self) -> dict[str, list[tuple[int, str | float]]]:
        """For each quantity, its comparisons with one number: the side (0 is below), and that."""
        limits: dict[str, list[Any]] = defaultdict(list)
        for rule in self.rules:
            if callable(rule.statement) or rule.name == self.loosened:
                continue
            for part in parse(rule.statement).comparisons:
                for side, this, other in ((0, part.right, part.left), (1, part.left, part.right)):
                    limit = getattr(other, "id", getattr(other, "value", None))
                    is_known = limit in self.numbers or isinstance(limit, int | float)
                    if isinstance(this, ast.Name) and is_known:
                        sides = (0, 1) if part.is_equality else (side,)
                        limits[this.id] += [(each, limit) for each in sides]
        return dict(limits)

    def known_range(self, name: str, numbers: Mapping[str, Any]) -> tuple[Any, Any]:
        """The lowest and highest value that fixing or plain limits leave. Arrays work too."""
        decided = self.formulation.own.decided
        if name in numbers and name not in decided:
            return numbers[name], numbers[name]
        low: Any = 0.0
        high: Any = math.inf
        for side, limit in self._plain_limits.get(name, ()):
            if limit in decided:
                continue
            value = numbers[limit] if isinstance(limit, str) else limit
            if side:
                high = np.minimum(high, value)
            else:
                low = np.maximum(low, value)
        return low, high

    @cached_property
    def knows_times(self) -> bool:
        """Whether the data say enough about the order of its times to rule out any case."""
        has_event = any(name in self.numbers or name in self._plain_limits for name in EVENTS)
        return has_event or len(self.given.intersection(BREAKPOINTS)) > 1

    @cached_property
    def has_functions(self) -> bool:
        return any(callable(rule.statement) for rule in self.rules)
