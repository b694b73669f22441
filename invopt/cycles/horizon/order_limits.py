"""An item's limits over a horizon, in the form in which the dynamic programme applies them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from invopt.modelling.expressions import Statement, evaluate, names_in, parse, parse_formula
from invopt.modelling.item_laws import Laws, sampled_margins
from invopt.modelling.structure import Structure
from invopt.modelling.vocabulary import SHARES
from invopt.numerics import FEASIBLE, NOISE, TIGHT, Array

_COUNTS = frozenset(["cycles", "orders_per_time"])
_KNOWN_LATE = frozenset(["cycle_length", "average_stock", "peak_backlog"])
"""After a shortage, only the next order's time settles these."""


def allowed_counts(structure: Structure, numbers: Mapping[str, float]) -> tuple[int, float]:
    """The fewest and the most cycles that the plain limits leave."""
    horizon = numbers["horizon"]
    (low, high), (seldom, often), (short, long) = (
        structure.known_range(name, numbers)
        for name in ("cycles", "orders_per_time", "cycle_length")
    )
    low = max(1, low, seldom * horizon, horizon / long if long else 1)
    high = min(high, often * horizon, horizon / short if short else math.inf)
    slack = FEASIBLE * low if "cycle_length" in numbers else NOISE  # Users round what they fix.
    return math.ceil(low - slack), math.floor(high + slack) if high < math.inf else high


def _decided_in(structure: Structure, names: Iterable[str]) -> set[str]:
    """The quantities among these names that the programme decides."""
    given = {"price", *structure.formulation.own.decided}
    return set(names).intersection(structure.quantities) - given


def _statements(structure: Structure) -> list[Statement]:
    rules = (rule for rule in structure.rules if rule.name != structure.loosened)
    return [parse(rule.statement) for rule in rules if isinstance(rule.statement, str)]


def has_additive_goal(structure: Structure) -> bool:
    """Whether the goal is a sum over the orders."""
    costs = (names_in(parse_formula(text)) for _, text in structure.formulation.own.costs)
    is_own = not structure.usages and not structure.loosened
    return is_own and not any(_decided_in(structure, names) for names in costs)


def limited_shares(structure: Structure, numbers: Mapping[str, float]) -> list[str]:
    """Those with a plain limit on their bad side, which a penalty on each unit can stand for."""
    ranges = {share: structure.known_range(share, numbers) for share in SHARES}
    return [
        share
        for share, (low, high) in ranges.items()
        if (low > 0, high < 1) == (share == "fill_rate", share != "fill_rate")
    ]


def rules_left_out(structure: Structure, numbers: Mapping[str, float]) -> set[str]:
    """The names of those that are not on one cycle, on the count, or on a limited share."""
    kinds = [structure.per_cycle, _COUNTS, *([s] for s in limited_shares(structure, numbers))]
    return {
        name
        for name, statement in structure.rules
        if callable(statement)
        or not any(map(_decided_in(structure, parse(statement).names).issubset, kinds))
    }


def _fixed(numbers: Mapping[str, float], name: str, count: int) -> Array | None:
    """A decision that was given, for each cycle."""
    if name not in numbers and f"{name}[1]" not in numbers:
        return None
    return np.array([numbers.get(f"{name}[{k + 1}]", numbers.get(name)) for k in range(count)])


class OrderLimits:
    """When orders may come, how long they may last, and what each cycle must keep to."""

    def __init__(self, structure: Structure, numbers: Mapping[str, float], laws: Laws) -> None:
        self._structure, self._numbers, self.horizon = structure, numbers, numbers["horizon"]
        self.fewest, self.most = allowed_counts(structure, numbers)
        self.step = numbers["cycle_multiple"] if structure.has("cycle_multiple") else 0.0
        self.pack = numbers["order_multiple"] if structure.has("order_multiple") else 0.0
        self.lengths = self.range_of("cycle_length")
        self.ages = self._ages(laws)
        lengths = _fixed(numbers, "cycle_length", self.fewest)
        self.times = None if lengths is None else np.append(0, np.cumsum(lengths))
        """The order times and the end, if they were given."""
        self._stock_times = _fixed(numbers, "stockout_time", self.fewest)
        self._rules: dict[bool, list[Statement]] = {False: [], True: []}
        self._count_rules = []
        for statement in _statements(structure):
            names = _decided_in(structure, statement.names)
            if names and names <= set(structure.per_cycle):
                self._rules[not names.isdisjoint(_KNOWN_LATE)].append(statement)
            elif names and names <= _COUNTS:
                self._count_rules.append(statement)
        self.named = {name for each in _statements(structure) for name in each.names}

    def range_of(self, name: str) -> tuple[float, float]:
        return self._structure.known_range(name, self._numbers)

    def _ages(self, laws: Laws) -> tuple[float, float]:
        """The least and the most time with stock."""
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

    def order_times(self, wished: Array, last: Array, empty: Array, *, is_guess: bool) -> Array:
        """The allowed times nearest to those wished, after orders at `last` that are `empty` then.

        With `is_guess`, the time of the last order is only typical.
        """
        if self.times is not None:
            return np.asarray(self.times[np.minimum(self._cycle_at(last) + 1, self.fewest)])
        if not is_guess:
            wished = np.clip(wished, last + self.lengths[0], last + self.lengths[1])
        wished = np.clip(wished, empty, self.horizon)
        if not self.step:
            return wished
        earliest = np.maximum(
            np.ceil(empty / self.step - NOISE), np.floor(last / self.step + NOISE) + 1
        )
        return np.asarray(self.step * np.maximum(np.round(wished / self.step), earliest))

    def _cycle_at(self, times: Array) -> Array:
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
        """Which cycles keep the rules that can be judged at once, or those that come `late`."""
        return self._hold(self._rules[late], quantity)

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
