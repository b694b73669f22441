"""An item's limits over a horizon, in the form in which the dynamic programme applies them.

| A rule on                          | The programme                                  |
|------------------------------------|------------------------------------------------|
| the quantities of one cycle        | forbids each step that breaks it               |
| the number of orders               | ends no plan at a count that breaks it         |
| a share, limited on its bad side   | charges a penalty on each unit past the limit  |
| anything else, or any function     | leaves it out                                  |
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from invopt.cycles.horizon.counts import allowed_counts
from invopt.modelling.expressions import Statement, evaluate, names_in, parse, parse_formula
from invopt.modelling.item_laws import Laws, sampled_margins
from invopt.modelling.structure import Structure
from invopt.modelling.vocabulary import SHARES
from invopt.numerics import NOISE, TIGHT, Array

_COUNTS = frozenset(["cycles", "orders_per_time"])
_KNOWN_LATE = frozenset(["cycle_length", "average_stock", "peak_backlog"])
"""After a shortage, only the next order's time settles these."""


def has_additive_goal(structure: Structure) -> bool:
    """Whether the goal is a sum over the orders."""
    costs = (names_in(parse_formula(text)) for _, text in structure.formulation.own.costs)
    is_own = not structure.usages and not structure.loosened
    return is_own and not any(_decided_in(structure, names) for names in costs)


def limited_shares(structure: Structure, numbers: Mapping[str, float]) -> list[str]:
    """The shares with a plain limit on their bad side only, for which a penalty can stand."""

    def is_limited(share: str) -> bool:
        low, high = structure.known_range(share, numbers)
        has_floor, has_ceiling = low > 0, high < 1
        if share == "fill_rate":
            return has_floor and not has_ceiling
        return has_ceiling and not has_floor

    return list(filter(is_limited, SHARES))


def rules_left_out(structure: Structure, numbers: Mapping[str, float]) -> set[str]:
    """The names of the rules that are not on one cycle, on the count, or on a limited share."""
    kinds = [structure.per_cycle, _COUNTS, *([s] for s in limited_shares(structure, numbers))]

    def is_applied(text: str) -> bool:
        names = _decided_in(structure, parse(text).names)
        return any(names.issubset(kind) for kind in kinds)

    return {name for name, rule in structure.rules if callable(rule) or not is_applied(rule)}


class OrderLimits:
    """When orders may come, how long they may last, and what each cycle must keep to."""

    def __init__(self, structure: Structure, numbers: Mapping[str, float], laws: Laws) -> None:
        self._structure, self._numbers, self.horizon = structure, numbers, numbers["horizon"]
        self.fewest, self.most = allowed_counts(structure, numbers)
        self.step = numbers["cycle_multiple"] if structure.has("cycle_multiple") else 0.0
        self.pack = numbers["order_multiple"] if structure.has("order_multiple") else 0.0
        """The step and the pack are 0 where there is none."""
        self.lengths = self.range_of("cycle_length")
        self.ages = self._age_range(laws)
        lengths = _fixed(numbers, "cycle_length", self.fewest)
        self.times = None if lengths is None else np.append(0, np.cumsum(lengths))
        """The order times and the end, if they were given."""
        self._stock_times = _fixed(numbers, "stockout_time", self.fewest)
        self._prompt_rules: list[Statement] = []
        self._late_rules: list[Statement] = []
        self._count_rules: list[Statement] = []
        for statement in _statements(structure):
            if not (names := _decided_in(structure, statement.names)):
                continue
            if names <= set(structure.per_cycle):
                rules = self._late_rules if names & _KNOWN_LATE else self._prompt_rules
                rules.append(statement)
            elif names <= _COUNTS:
                self._count_rules.append(statement)
        self.named = {name for each in _statements(structure) for name in each.names}
        """All that the rules name."""

    def range_of(self, name: str) -> tuple[float, float]:
        return self._structure.known_range(name, self._numbers)

    def _age_range(self, laws: Laws) -> tuple[float, float]:
        """The least and the most time with stock, by the limits and by where the laws hold."""
        structure, (low, high) = self._structure, self.range_of("stockout_time")
        if "stockout_time" in self._numbers:  # That does not bind the last cycle.
            low, high = 0, math.inf
        ends = [high, self.lengths[1], self.horizon]
        for law in (law for law in laws.all if law.kind != "patience"):
            formula = getattr(law, "formula", None)
            if formula and sampled_margins(structure, formula.text):
                ends.append(self._numbers[f"scale.{law.kind}_ends"])
            if (oldest := law.oldest_age()) is not None:
                ends.append(oldest)
        return low if structure.has_shortages else max(low, self.lengths[0]), min(ends)

    def order_times(
        self, wished: Array, last: Array, stockout: Array, *, knows_last: bool = True
    ) -> Array:
        """The allowed times nearest to those wished, after orders at `last` with these stock-outs.

        Without `knows_last`, the time of the last order is only typical, and limits no cycle.
        """
        if self.times is not None:
            return np.asarray(self.times[np.minimum(self._cycle_at(last) + 1, self.fewest)])
        if knows_last:
            wished = np.clip(wished, last + self.lengths[0], last + self.lengths[1])
        wished = np.clip(wished, stockout, self.horizon)
        if not self.step:
            return wished
        earliest = np.maximum(
            np.ceil(stockout / self.step - NOISE), np.floor(last / self.step + NOISE) + 1
        )
        return np.asarray(self.step * np.maximum(np.round(wished / self.step), earliest))

    def _cycle_at(self, times: Array) -> Array:
        """The index of the given cycle in which each time lies."""
        assert self.times is not None
        return np.searchsorted(self.times[1:-1], times + NOISE * self.horizon)

    def stock_times(self, wished: Array, times: Array) -> Array:
        """The allowed times with stock nearest to those wished, for orders at `times`."""
        has_shortages, given = self._structure.has_shortages, self._stock_times
        if self.times is not None:
            cycle = self._cycle_at(times)
            length = np.diff(self.times)[cycle]
            if has_shortages and given is not None:
                return np.asarray(given[cycle])
            return np.minimum(wished, length) if has_shortages else length
        if given is not None:
            return np.full_like(times, given[0])
        wished = np.clip(wished, *self.ages)
        if has_shortages or not self.step:
            return wished
        most = max(math.floor(self.ages[1] / self.step + NOISE), 1)
        return np.asarray(self.step * np.clip(np.round(wished / self.step), 1, most))

    def may_end(self, times: Array) -> Any:
        """Whether an order at each of these times may be the last."""
        return self.times is None or self._cycle_at(times) == self.fewest - 1

    def allows_count(self, count: int) -> bool:
        counts = {"cycles": count, "orders_per_time": count / self.horizon}
        return self.fewest <= count <= self.most and bool(self._hold(self._count_rules, counts.get))

    def hold(self, quantity: Callable[[str], Any], *, late: bool) -> Any:
        """Which cycles keep the rules that can be judged at once, or those known only `late`."""
        return self._hold(self._late_rules if late else self._prompt_rules, quantity)

    def _hold(self, rules: Iterable[Statement], quantity: Callable[[str], Any]) -> Any:
        def value_of(name: str) -> Any:
            if (value := quantity(name)) is not None:
                return value
            return np.float64(self._numbers.get(name, self._structure.settings.get(name)))

        holds: Any = True
        for part in (part for rule in rules for part in rule.comparisons):
            left, right = (evaluate(side, value_of, np.float64) for side in (part.left, part.right))
            excess = abs(left - right) if part.is_equality else left - right
            holds = holds & (excess <= TIGHT * (abs(left) + abs(right)))
        return holds


def _decided_in(structure: Structure, names: Iterable[str]) -> set[str]:
    """The quantities among these names that the programme decides."""
    given = {"price", *structure.formulation.own.decided}
    return set(names).intersection(structure.quantities) - given


def _statements(structure: Structure) -> list[Statement]:
    """The rules that are text, apart from one that is being loosened."""
    rules = (rule for rule in structure.rules if rule.name != structure.loosened)
    return [parse(rule.statement) for rule in rules if isinstance(rule.statement, str)]


def _fixed(numbers: Mapping[str, float], name: str, count: int) -> Array | None:
    """A decision's value in each cycle, if it was given."""
    if name not in numbers and f"{name}[1]" not in numbers:
        return None
    return np.array([numbers.get(f"{name}[{k + 1}]", numbers.get(name)) for k in range(count)])
