"""An item's limits and constraints as the rules of its model, and their faults."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from numbers import Real
from typing import Any

from invopt.errors import InputError, did_you_mean, shown
from invopt.modelling.expressions import constant_value, parse
from invopt.modelling.formulation import Formulation
from invopt.modelling.parameters import YIELDING
from invopt.modelling.structure import SHELF_LIFE, Rule, Structure, limit_rule
from invopt.modelling.tracing import traced
from invopt.modelling.vocabulary import BY_PERIOD, QUANTITIES
from invopt.problems.validation import accepted


def rules_of(
    formulation: Formulation, parameters: Mapping[str, Any], constraints: Mapping[str, Any]
) -> tuple[list[Rule], list[str]]:
    """The `min_` and `max_` limits and then the constraints; and the faults of those left out."""
    rules, faults = list(_limits(formulation, tuple(parameters))), []
    for name, statement in constraints.items():
        try:
            if name in parameters and name not in YIELDING:
                raise InputError("a parameter has the same name. Rename the constraint.")
            if not isinstance(statement, str) and not callable(statement):
                raise InputError(f'{shown(statement)} is not text. Write it like "price <= 9".')
            if isinstance(statement, str) and parse(statement).is_shared:
                raise InputError("sum(...) adds up several items. Use it in a file with items.")
            rules.append(Rule(name, statement))
        except InputError as error:
            faults.append(f"constraint {shown(name)}: {error}")
    return rules, faults


@lru_cache(maxsize=4096)
def _limits(formulation: Formulation, given: tuple[str, ...]) -> tuple[Rule, ...]:
    return tuple(
        limit_rule(name)
        for name in given
        if name.startswith(("min_", "max_")) and name not in formulation.declared
    )


def keeps_shelf_life(rule: Rule) -> bool:
    return isinstance(rule.statement, str) and any(
        getattr(part.left, "id", "") in ("stockout_time", "cycle_length")
        and getattr(part.right, "id", "") == "shelf_life"
        for part in parse(rule.statement).comparisons
    )


def with_functions_as_text(
    structure: Structure, numbers: Mapping[str, float], series: Sequence[str]
) -> Structure:
    """With text in place of each function that text can stand for.

    This is not kept, because a function may read values that change between solves.
    """
    numbers = _numeric_defaults(structure) | dict(numbers)
    names = {*structure.quantities, *numbers, *series}
    # A default gives way to a list, or to a formula of the user's decisions.
    varying = {*series, *structure.formulation.own.decided}
    known = {name: value for name, value in numbers.items() if name not in varying}
    rules = []
    for rule in structure.rules:
        texts = traced(rule.statement, names, known) if callable(rule.statement) else []
        rules += [Rule(rule.name, text) for text in texts] or [rule]
    if SHELF_LIFE in rules and sum(map(keeps_shelf_life, rules)) > 1:
        rules.remove(SHELF_LIFE)
    return _with_rules(structure, tuple(rules))


@lru_cache(maxsize=1024)
def _with_rules(structure: Structure, rules: tuple[Rule, ...]) -> Structure:
    return replace(structure, rules=rules)


@lru_cache(maxsize=1024)
def _numeric_defaults(structure: Structure) -> dict[str, Any]:
    defaults = structure.formulation.defaults.items()
    return {name: v for name, v in defaults if isinstance(v, Real) and not isinstance(v, bool)}


def rule_faults(
    structure: Structure,
    numbers: Mapping[str, float],
    given: Collection[str],
    data: Collection[str],
    also_known: Collection[str],
) -> Iterator[str]:
    """Unknown names, rules that limit nothing, and parts that have no value."""
    quantities, defaults = structure.quantities, structure.formulation.defaults
    known = (quantities, numbers, data, also_known, _numeric_defaults(structure))
    for rule in structure.rules:
        if callable(rule.statement):
            continue
        statement = parse(rule.statement)
        place = rule.name if rule.name in given else f'constraint "{rule.name}"'
        for name in statement.names:
            if not any(name in names for names in known):
                yield f"{place}: {unknown_in_constraint(name, structure, [*numbers, *data])}"
        if not any(name in quantities for name in statement.names):
            if all(name in numbers or name in defaults for name in statement.names):
                yield f"{place}: it limits nothing that is decided. Name a quantity in it."
        elif statement.can_be_undefined:
            try:
                for side in (statement.tree.left, *statement.tree.comparators):
                    constant_value(side, {**defaults, **numbers})
            except InputError as error:
                yield f"{place}: {error}"


def list_faults(rules: Sequence[Rule], lists: Collection[str]) -> Iterator[str]:
    for name, statement in rules:
        if isinstance(statement, str) and (fault := list_fault_in(parse(statement).names, lists)):
            yield f'constraint "{name}": {fault}'


def list_fault_in(names: Collection[str], lists: Collection[str]) -> str:
    """Empty unless a constraint with these names has a list, but no quantity of a period."""
    listed = next((name for name in names if name in lists), None)
    if listed is None or not BY_PERIOD.keys().isdisjoint(names):
        return ""
    return (
        f'"{listed}" is a list by period, but it limits no quantity of a period, such as stock. '
        "For the whole plan, give one number."
    )


def unknown_in_constraint(name: str, structure: Structure, numbers: Collection[str]) -> str:
    if name in accepted(structure.formulation) or name in QUANTITIES:
        return f'this item has no number called "{name}". Give it one, or leave the limit out.'
    known = [*structure.quantities, *numbers]
    return f'"{name}" is unknown. {did_you_mean(name, known, "Give it a value under [data].")}'
