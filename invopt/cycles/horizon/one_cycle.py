"""One cycle that stands in for a horizon's plan, to learn cheaply which plans can exist.

- `first_cycle` is a relaxation: if it is infeasible, so is every plan with two or more orders.
- `typical_cycle` is a heuristic: its length suggests a number of orders that may be feasible.

Each is an item with a repeating cycle of `general`, of which every formulation is a special case.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from invopt.cycles.nlp.trials import Item
from invopt.modelling.expressions import parse
from invopt.modelling.formulation import find_formulation
from invopt.modelling.model import Model
from invopt.modelling.structure import Rule, Structure

_TOTALS = ("cycles", "revenue", "cost")
_LENGTHS = ("stand_in.shortest", "stand_in.longest")


def first_cycle(item: Item, loosened: str = "") -> Item:
    """The first of several cycles, under the limits that hold for each cycle.

    This is a relaxation: if it has no policy, no plan has more than one order. No backlog awaits
    the first order, so all of it goes into stock. A plan's only order is not covered, since the
    last cycle keeps neither to `cycle_multiple` nor to a given `stockout_time`.

    Its goal is the least breach of the `loosened` rule, which must be a text on one cycle.
    """
    structure = _stand_in(item.structure, is_first=True)
    if loosened:
        rule = Rule(loosened, dict(item.structure.rules)[loosened])
        structure = replace(structure, rules=(*structure.rules, rule), loosened=loosened)
    return _item(item, structure, 0, item.numbers["horizon"])


def is_on_one_cycle(plan: Structure, name: str) -> bool:
    """Whether this rule is a text that the first cycle must keep."""
    statement = dict(plan.rules).get(name)
    return isinstance(statement, str) and _of_whole_plan(plan).isdisjoint(parse(statement).names)


def typical_cycle(item: Item, fewest: int, most: float) -> Item:
    """A cycle that repeats between so many times in the horizon, under all the limits.

    This is only a guide: a plan's cycles may differ, and demand may change from one to the next.
    """
    horizon = item.numbers["horizon"]
    return _item(item, _stand_in(item.structure, is_first=False), horizon / most, horizon / fewest)


def _of_whole_plan(plan: Structure) -> frozenset[str]:
    """The quantities that the first cycle does not determine."""
    return frozenset(plan.quantities) - {*plan.per_cycle, "price", *plan.formulation.own.decided}


def _item(item: Item, structure: Structure, shortest: float, longest: float) -> Item:
    """The item under a stand-in's structure, with these limits on the length of its cycle."""
    row = np.append(item.row, [shortest, longest])
    return Item(item.instance, structure, (*item.names, *_LENGTHS), row)


@dataclass(frozen=True, eq=False)
class _StandIn(Structure):
    """It may leave stock over where the plan may, and its rules may name the plan's totals."""

    plan_has_leftovers: bool = False

    @property
    def has_leftovers(self) -> bool:
        return self.plan_has_leftovers

    @property
    def quantities(self) -> tuple[str, ...]:
        return (*super().quantities, *_TOTALS)


@lru_cache(maxsize=256)
def _stand_in(plan: Structure, *, is_first: bool) -> Structure:
    """The plan's structure without its horizon, or the rules that one cycle cannot judge."""
    formulation = plan.formulation
    if not formulation.takes_laws:
        formulation = replace(find_formulation("general"), conventions=formulation.conventions)
    formulation = replace(
        formulation,
        build=partial(_build, formulation.build, is_first=is_first),
        own=replace(formulation.own, costs=()),
    )
    given = plan.given - {"horizon", "cycles", "optional"}
    lists = {*plan.decisions}  # Times that are given cycle by cycle are left free.
    if is_first:  # None of its rules names a cost, so its tier makes no difference.
        given -= {"unit_cost_breaks"}
        lists |= {"break_quantity", "break_cost"}
    numbers = (n for n in plan.numbers if "[" not in n or n.partition("[")[0] not in lists)
    cycle = _StandIn(
        formulation,
        given,
        (*numbers, *_LENGTHS),
        plan.options,
        plan.ending,
        rules=(),
        unsure=plan.unsure,
        plan_has_leftovers=plan.has_leftovers,
    )
    # A cycle's objective is a rate, and a plan's is a total.
    lacking = {*plan.quantities} - {*cycle.quantities} | {"objective"}
    unknown = _of_whole_plan(plan) if is_first else lacking
    rules = [_without(unknown, rule) for rule in plan.rules if rule.name != plan.loosened]
    rules.append(Rule("stand_in.length", _within_lengths))
    return replace(cycle, rules=tuple(filter(None, rules)))


def _build(build: Callable[[Model], None], model: Model, *, is_first: bool) -> None:
    """Build the cycle, and give it the totals that it would have if it filled the horizon."""
    build(model)
    quantities, horizon = model.quantities, model.number("horizon")
    if is_first:  # It fills no backlog.
        quantities["order_quantity"] = quantities["peak_stock"]
    for total, rate in zip(_TOTALS, ("orders_per_time", "revenue_rate", "cost_rate"), strict=True):
        quantities[total] = horizon * quantities[rate]


def _within_lengths(block: Any) -> list[Any]:
    shortest, longest = map(block.value_of, _LENGTHS)
    return [shortest <= block.cycle_length, block.cycle_length <= longest]


def _without(unknown: Collection[str], rule: Rule) -> Rule | None:
    """The rule, unless it names one of these quantities. A function tells only when it is run."""
    statement = rule.statement
    if isinstance(statement, str):
        return None if any(name in unknown for name in parse(statement).names) else rule

    def stated(block: Any) -> Any:
        try:
            return statement(_Guarded(block, unknown))
        except _UnknownQuantityError:
            return []

    return Rule(rule.name, stated)


class _UnknownQuantityError(Exception):
    pass


class _Guarded:
    """A block that refuses the quantities which its cycle cannot stand in for."""

    def __init__(self, block: Any, unknown: Collection[str]) -> None:
        self._block, self._unknown = block, unknown

    def value_of(self, name: str) -> Any:
        if name in self._unknown:
            raise _UnknownQuantityError(name)
        return self._block.value_of(name)

    __getattr__ = value_of
