"""A user's constraints under uncertain demand, and how far simulated figures keep them.

A constraint is kept in one of three ways:

- A *cap* is an upper limit on orders or on `peak_stock`. A rule keeps it whatever the demand.
- Any other constraint on the quantities of a period holds for their expected values, in each
  period that an order can reach. If it is a *floor* on stock, the rule also orders up to it.
- A constraint on rates and shares holds for their averages.
"""

from __future__ import annotations

import ast
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from invopt.errors import InputError
from invopt.modelling.expressions import evaluate, names_in, parse
from invopt.modelling.periods import FLOWS
from invopt.modelling.structure import Rule, Usage
from invopt.modelling.vocabulary import OF_DATED_PLAN
from invopt.numerics import FEASIBLE, TINY, Array
from invopt.problems.shared_limits import SharedLimit

CAPPED = {"order_quantity": "most_order", "order_value": "most_value", "peak_stock": "most_stock"}
_KNOWN_WHEN_ORDERING = frozenset([*CAPPED, "ordered"])

Given = Mapping[str, Any]
"""An item's numbers, and its lists as arrays by phase, with `demand` among them."""


class Linear(NamedTuple):
    """Σ weights · flows <= most. A weight has a row for each member and a column for each phase."""

    weights: dict[str, Array]
    most: Array


@dataclass(frozen=True, eq=False)
class Limit:
    """The sum of `left` over some items, its members, is at most `right`."""

    name: str
    left: Usage
    right: ast.expr
    """It is read of the first member."""
    given: Sequence[Given]
    """Of each member."""
    is_shared: bool = False

    @cached_property
    def names(self) -> frozenset[str]:
        trees = [*(tree for _, tree in self.left), self.right]
        return frozenset(name for tree in trees for name in names_in(tree))

    @cached_property
    def is_by_period(self) -> bool:
        is_list = (np.ndim(given.get(name, 0)) for name in self.names for given in self.given)
        return not self.names.isdisjoint(FLOWS) or any(is_list)

    @cached_property
    def is_cap(self) -> bool:
        """An item's own cap is on one quantity alone."""
        if not self.linear or not self.linear.weights.keys() <= _KNOWN_WHEN_ORDERING:
            return False
        weights = self.linear.weights
        is_plain = len(weights) == 1 and weights.keys() <= CAPPED.keys()
        return all((each >= 0).all() for each in weights.values()) and (self.is_shared or is_plain)

    @cached_property
    def linear(self) -> Linear | None:
        """Its form, found by trying each flow in turn. None unless it names flows and no rates."""
        flows = [name for name in FLOWS if name in self.names]
        if not flows or not self.names.isdisjoint(OF_DATED_PLAN):
            return None
        shape = (len(self.given), len(self.given[0]["demand"]))

        def excess(values: Mapping[str, float]) -> Array:
            """Each member's part of left − right."""
            used, most = self.parts(
                lambda k, name: values.get(name, 0.0) if name in FLOWS else self.given[k][name]
            )
            parts = np.array([np.broadcast_to(each, shape[1]) for each in used], float)
            parts[0] -= most
            return parts

        at_zero = excess({})
        weights = {name: excess({name: 1.0}) - at_zero for name in flows}
        probe = {name: math.pi + place for place, name in enumerate(flows)}
        with np.errstate(all="ignore"):
            expected = at_zero + sum(weights[name] * probe[name] for name in flows)
        if not (np.isfinite(expected).all() and np.allclose(excess(probe), expected, FEASIBLE)):
            raise InputError(
                f'constraint "{self.name}": a dated plan takes only linear constraints. Multiply '
                "it out, so that no quantity multiplies or divides another."
            )
        return Linear(weights, -at_zero.sum(0))

    @property
    def form(self) -> Linear:
        """That of a cap."""
        assert self.linear is not None
        return self.linear

    def reached_at(self, name: str, shares: Sequence[float]) -> float | None:
        """The x at which it binds, if each member's average of this name is x times its share.

        None unless it is on that average alone, and a larger one comes nearer to breaking it.
        """
        if self.is_by_period or self.names & OF_DATED_PLAN.keys() != {name}:
            return None

        def excess(x: float) -> float:
            used, most = self.parts(
                lambda k, each: x * shares[k] if each == name else self.given[k][each]
            )
            return float(sum(used) - most)

        low, high = excess(0), excess(1)
        return -low / (high - low) if high > low else None

    def parts(self, value_of: Callable[[int, str], Any]) -> tuple[list[Any], Any]:
        """Each member's part of the left side, and the right side. `value_of` reads a member."""

        def read(member: int, tree: ast.expr) -> Any:
            return evaluate(tree, lambda name: value_of(member, name), np.float64)

        with np.errstate(all="ignore"):
            members = range(len(self.given))
            used = [sum(weight * read(k, tree) for weight, tree in self.left) for k in members]
            return used, read(0, self.right)


def share_broken(left: Array, right: Array) -> Array:
    """By what share left <= right is broken. It is negative if it holds."""
    with np.errstate(all="ignore"):
        shares = (left - right) / (np.abs(left) + np.abs(right) + TINY)
    return np.where(np.isnan(shares), 1, shares)


def own_limits(rules: Sequence[Rule], given: Given) -> Iterator[Limit]:
    """Those of an item's constraints that are text. An equality gives two."""
    for name, statement in rules:
        for part in parse(statement).comparisons if isinstance(statement, str) else ():
            yield Limit(name, ((1.0, part.left),), part.right, [given])
            if part.is_equality:
                yield Limit(name, ((1.0, part.right),), part.left, [given])


def list_name(place: int) -> str:
    """Under this name, which no user's can be, each item has the limit of a shared constraint."""
    return f"limit {place}"


def shared_limits(limits: Sequence[SharedLimit], given: Sequence[Given]) -> Iterator[Limit]:
    for place, limit in enumerate(limits):
        most = ast.Name(list_name(place))
        yield Limit(limit.name, limit.usage, most, given, is_shared=True)
        if limit.is_equality:
            turned = tuple((-weight, tree) for weight, tree in limit.usage)
            yield Limit(limit.name, turned, ast.UnaryOp(ast.USub(), most), given, is_shared=True)


def caps_and_floor(limits: Sequence[Limit], means: Array) -> dict[str, Array]:
    """By phase, an item's `most_order`, `most_value` and `most_stock`, and its `floor`.

    The floor is on what is left after the mean demand. Without one it is −∞.
    """
    found = {name: np.full(len(means), np.inf) for name in CAPPED.values()}
    found["floor"] = np.full(len(means), -np.inf)
    for limit in limits:
        if limit.linear is None or len(limit.linear.weights) > 1:
            continue
        ((flow, (weight,)),) = limit.linear.weights.items()
        level = limit.linear.most / np.where(weight, weight, 1)
        if limit.is_cap:
            found[CAPPED[flow]] = np.minimum(found[CAPPED[flow]], np.where(weight, level, np.inf))
        elif flow in ("stock", "held", "peak_stock"):
            left = level - means if flow == "peak_stock" else level
            found["floor"] = np.maximum(
                found["floor"], np.where((weight < 0) & (level > 0), left, -np.inf)
            )
    return found
