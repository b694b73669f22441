"""One item: a formulation, its parameters, and the user's constraints."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from numbers import Integral, Real
from types import MappingProxyType
from typing import Any

from invopt.errors import InputError, did_you_mean, shown
from invopt.modelling.expressions import constant_value, parse
from invopt.modelling.formulation import Formulation, find_formulation
from invopt.modelling.laws.base import Law
from invopt.modelling.parameters import OF_CHANCE, YIELDING
from invopt.modelling.structure import SHELF_LIFE, Constraint, Rule, Structure, limit_rule
from invopt.modelling.tracing import traced
from invopt.modelling.vocabulary import QUANTITIES
from invopt.problems.dated import SERIES, dated_faults, uncertain_faults
from invopt.problems.formulas import formula_values, naming_faults, own_of, value_faults
from invopt.problems.terms import in_plain_terms
from invopt.problems.validation import accepted, combination_faults, parse_breaks, validated

Constraints = Mapping[str, Constraint] | Sequence[Constraint]
_NO_TABLES: dict[str, Any] = {"decisions": {}, "laws": {}, "costs": {}}


class Instance:
    """One item to plan for. It is checked when made, and does not change afterwards.

    >>> eoq = Instance(parameters={"demand_rate": 1300, "order_cost": 8, "holding_cost": 0.225})
    >>> eoq.changed(max_order_quantity=250).parameters["max_order_quantity"]
    250.0

    Args:
        formulation: A name that `invopt describe` lists.
        parameters: The formulation's parameters, any decisions to fix, and `min_`/`max_` limits.
            A number may be text with its unit, like "840/week", or a formula.
        constraints: By name, each as text or as a function of the item's Pyomo block.
        data: The user's own constants, for the constraints and formulas.
        name: A label for results.
        decisions: The user's own, each with its `min` and `max` and perhaps `integer`, or `values`.
        laws: Formulas for any of "demand", "decay", "holding" and "patience".
        costs: Formulas for further lines of the breakdown.
        supplier: In a portfolio, the name of the supplier whose deliveries it joins.

    Raises:
        InputError: With every fault that was found.
    """

    notes: Sequence[str] = ()
    """What was noticed in reading its forecast or stock. The result's warnings repeat them."""

    def __init__(
        self,
        formulation: str = "general",
        parameters: Mapping[str, Any] | None = None,
        constraints: Constraints | None = None,
        data: Mapping[str, Any] | None = None,
        name: str = "",
        *,
        decisions: Mapping[str, Mapping[str, Any]] | None = None,
        laws: Mapping[str, str] | None = None,
        costs: Mapping[str, str] | None = None,
        supplier: str | None = None,
    ) -> None:
        found = find_formulation(formulation)
        self.formulation, self.name = formulation, name
        self.supplier = "" if supplier is None else supplier_name(supplier)
        given, self._data = _table(parameters, "parameters"), _table(data, "data")
        self._constraints, self._tables = named_constraints(constraints), _NO_TABLES
        if decisions or laws or costs:
            tables = zip(_NO_TABLES, (decisions, laws, costs), strict=True)
            self._tables = {key: _table(value, key) for key, value in tables}
        if self._tables is not _NO_TABLES or str in set(map(type, given.values())):
            found = found.with_own(own_of(found, given, self._data, self._tables))
        faults = self._read_parameters(found, given)
        faults += self._build(found, given, is_whole=not faults)
        if found.own and not faults:
            faults += naming_faults(model_of(self)[0]) or value_faults(*model_of(self))
        if faults:
            raise InputError(*faults)
        self._parameters.update(found.own.parameters)

    def _read_parameters(self, formulation: Formulation, given: dict[str, Any]) -> list[str]:
        """Convert units, work out formulas, and keep the parameters that are valid."""
        formulas = formulation.own.formulas
        stated = given | dict.fromkeys(formulas, 1.0) if formulas else given
        plain, refused = in_plain_terms(accepted(formulation), stated)
        if formulas:
            plain = {name: value for name, value in plain.items() if name not in formulas}
            values, wrong = formula_values(formulation, plain, self._data)
            plain, refused = plain | values, refused | wrong
        self._parameters: dict[str, Any]
        self._parameters, faults = validated(formulation, plain)
        # A copy converts its units afresh, since its time unit may be another.
        self._as_typed = self._parameters if plain is given else given
        if refused:
            return [
                *filter(None, refused.values()),
                *(f for f in faults if f.split()[0] not in refused),
            ]
        return faults

    def _build(self, found: Formulation, given: Mapping[str, Any], *, is_whole: bool) -> list[str]:
        """Find the structure and the numbers. Returns the faults between their parts."""
        # In `general`, a demand that a zero slope ties to the price does not depend on it.
        effective, own = self._parameters.copy(), found.own
        for key in found.features["a response to price"]:
            if (
                effective.get(key) == 0
                and key in found.defaults
                and key not in own.names | own.decided
            ):
                del effective[key]
        is_losing = effective.get("lost_sale_cost") or effective.get("backlog_fraction") == 0
        if (
            is_losing
            and "backorder_cost" not in effective
            and found.takes_laws
            and not found.is_dated
        ):
            effective |= _without_waiting(effective)
        features, laws = _implied(found, tuple(effective))
        faults = list(combination_faults(found, laws, effective | features))
        if found.is_dated:
            faults += dated_faults(found, effective)
        if not is_whole:
            refused = given.keys() - self._parameters.keys()
            refused |= {"periods is missing"} if refused & set(OF_CHANCE) else set()
            faults = [fault for fault in faults if not any(key in fault for key in refused)]
        plain = _without_lists(effective) if found.is_dated else effective
        self._numbers, options = _flattened(plain)
        rules = _rules(found, effective, self._constraints, faults)
        is_sound = is_whole and not faults
        if self._data:
            faults += self._read_data(found, rules)
        signs = effective | dict.fromkeys(own.decided, math.nan) if own.decisions else effective
        ending = frozenset(law.kind for law in laws if law.may_end(signs))
        unsure = _unsure(found, self._numbers) if own.laws else frozenset()
        self._structure = _structure(
            found, (*effective, *features), tuple(self._numbers), options, ending, rules, unsure
        )
        if found.is_dated and is_sound:
            faults += uncertain_faults(effective, model_of(self)[0].rules)
        return faults + list(self._rule_faults(rules, given)) if rules else faults

    @property
    def parameters(self) -> Mapping[str, Any]:
        return MappingProxyType(self._parameters)

    @property
    def constraints(self) -> Mapping[str, Constraint]:
        return MappingProxyType(self._constraints)

    @property
    def data(self) -> Mapping[str, Any]:
        return MappingProxyType(self._data)

    @property
    def decisions(self) -> Mapping[str, Mapping[str, Any]]:
        return MappingProxyType(self._tables["decisions"])

    @property
    def laws(self) -> Mapping[str, str]:
        return MappingProxyType(self._tables["laws"])

    @property
    def costs(self) -> Mapping[str, str]:
        return MappingProxyType(self._tables["costs"])

    def changed(self, **parameters: Any) -> Instance:
        """A copy with other parameters. None leaves one out."""
        merged = {k: v for k, v in (self._as_typed | parameters).items() if v is not None}
        return rebuilt(self, parameters=merged)

    def _arguments(self) -> tuple[Any, ...]:
        return self.formulation, self._parameters, self._constraints, self._data, self.name

    def _keywords(self) -> dict[str, Any]:
        return self._tables | {"supplier": self.supplier}

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(Instance, **self._keywords()), self._arguments()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Instance) and (self._keywords(), self._arguments()) == (
            other._keywords(),
            other._arguments(),
        )

    def __repr__(self) -> str:
        own = (f"{key}={table!r}" for key, table in self._keywords().items() if table)
        return f"Instance({', '.join([*map(repr, self._arguments()), *own])})"

    def _read_data(self, formulation: Formulation, rules: Sequence[Rule]) -> Iterator[str]:
        """Add the numbers among the data to the model's own."""
        texts = [rule.statement for rule in rules if isinstance(rule.statement, str)]
        used = {name for text in texts for name in parse(text).names} | formulation.own.names
        for name, value in self._data.items():
            is_taken = name in (
                self._parameters if name in formulation.yielding else accepted(formulation)
            )
            if is_taken or name in QUANTITIES:
                yield f'data "{name}" has the name of a parameter or quantity. Rename it.'
            elif is_number(value) and isinstance(name, str) and name.isidentifier():
                self._numbers[name] = float(value)
            elif name in used:
                yield f'data "{name}": {shown(value)} is not a finite number. Give one.'

    def _rule_faults(self, rules: Sequence[Rule], given: Mapping[str, Any]) -> Iterator[str]:
        quantities, defaults = self._structure.quantities, self._structure.formulation.defaults
        for rule in rules:
            if callable(rule.statement):
                continue
            statement = parse(rule.statement)
            place = rule.name if rule.name in given else f'constraint "{rule.name}"'
            for name in statement.names:
                is_usable = name in quantities or name in self._numbers or name in self._data
                is_usable = is_usable or name in series_names(self)
                is_bad_already = name in given and name not in self._parameters
                if not (is_usable or is_bad_already or is_number(defaults.get(name))):
                    yield f"{place}: {unknown_in_constraint(name, self)}"
            if not any(name in quantities for name in statement.names):
                if all(name in self._numbers or name in defaults for name in statement.names):
                    yield f"{place}: it limits nothing that is decided. Name a quantity in it."
            elif statement.can_be_undefined:
                try:
                    for side in (statement.tree.left, *statement.tree.comparators):
                        constant_value(side, defaults | self._numbers)
                except InputError as error:
                    yield f"{place}: {error}"


def rebuilt(instance: Instance, **parts: Any) -> Instance:
    """A copy with other `parameters`, `constraints` or `data`."""
    names = ("formulation", "parameters", "constraints", "data", "name")
    return Instance(
        **dict(zip(names, instance._arguments(), strict=True)) | instance._keywords() | parts
    )


def _without_waiting(given: Mapping[str, Any]) -> dict[str, float]:
    """Lost sales need no backorder_cost where nobody waits."""
    return {} if given.get("backlog_fraction") else {"backorder_cost": 0.0, "backlog_fraction": 0.0}


def _unsure(formulation: Formulation, numbers: Mapping[str, float]) -> frozenset[str]:
    """The names in the formulas that may be negative."""
    own, declared = formulation.own, accepted(formulation)
    return frozenset(
        name
        for name in own.names
        if (declared[name].range.low if name in own.decided else numbers.get(name, 0)) < 0
    )


def model_of(instance: Instance) -> tuple[Structure, dict[str, float]]:
    """An instance as the solver sees it."""
    structure = instance._structure
    if structure.has_functions:
        structure = _with_rules(structure, _traced_rules(instance))
    return structure, instance._numbers


def _traced_rules(instance: Instance) -> tuple[Rule, ...]:
    """Its rules, with text in place of each function that text can stand for.

    This is not kept, because a function may read values that change between solves.
    """
    structure = instance._structure
    defaults = {k: v for k, v in structure.formulation.defaults.items() if is_number(v)}
    numbers = defaults | instance._numbers
    names = {*structure.quantities, *numbers, *series_names(instance)}
    # A default gives way to a list, or to a formula of the user's decisions.
    varying = {*series_names(instance), *structure.formulation.own.decided}
    known = {name: value for name, value in numbers.items() if name not in varying}
    rules = []
    for rule in structure.rules:
        texts = traced(rule.statement, names, known) if callable(rule.statement) else []
        rules += [Rule(rule.name, text) for text in texts] or [rule]
    if SHELF_LIFE in rules and sum(map(_keeps_shelf_life, rules)) > 1:
        rules.remove(SHELF_LIFE)
    return tuple(rules)


@lru_cache(maxsize=1024)
def _with_rules(structure: Structure, rules: tuple[Rule, ...]) -> Structure:
    return replace(structure, rules=rules)


def labels_of(instance: Instance) -> tuple[str, str]:
    """Its time unit and its currency; each is empty if it is not known."""
    return instance._parameters.get("time_unit", ""), instance._parameters.get("currency", "")


def supplier_name(given: Any) -> str:
    """A supplier may go by a number, as in a sheet."""
    if not isinstance(given, str | Integral) or isinstance(given, bool):
        raise InputError(f"supplier: {shown(given)} is not a name. Put it in quotes.")
    return str(given).strip()


def is_number(value: Any) -> bool:
    is_real = isinstance(value, Real) and not isinstance(value, bool)
    return is_real and bool(abs(value) < 1e300)


def unknown_in_constraint(name: str, instance: Instance) -> str:
    structure, numbers = model_of(instance)
    if name in accepted(structure.formulation) or name in QUANTITIES:
        return f'this item has no number called "{name}". Give it one, or leave the limit out.'
    known = [*structure.quantities, *numbers, *instance.data]
    return f'"{name}" is unknown. {did_you_mean(name, known, "Give it a value under [data].")}'


def _table(value: Any, what: str) -> dict[str, Any]:
    if value is None or type(value) is dict:
        return dict(value or {})
    if not hasattr(value, "items"):
        raise InputError(f"{what}: {shown(value)} is not a table. Give names with values.")
    return dict(value.items())


def named_constraints(constraints: Constraints | None) -> dict[str, Constraint]:
    """Constraints by name. In a plain list, each text is its own name."""
    if constraints is None:
        return {}
    if isinstance(constraints, str):
        constraints = [constraints]
    if isinstance(constraints, list | tuple):
        return {
            each if isinstance(each, str) else f"constraint {place}": each
            for place, each in enumerate(constraints, 1)
        }
    return {str(name): each for name, each in _table(constraints, "constraints").items()}


def _without_lists(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """A dated plan's lists and dates are no part of its structure."""
    return {k: v for k, v in parameters.items() if not isinstance(v, list) and k != "start"}


def is_dated(instance: Instance) -> bool:
    return instance._structure.formulation.is_dated


def series_names(instance: Instance) -> list[str]:
    """The data that a dated plan's constraints may name, and that differ by period."""
    listed = (name for name in SERIES if isinstance(instance.parameters.get(name), list))
    return ["demand", *listed] if is_dated(instance) else []


def _flattened(parameters: Mapping[str, Any]) -> tuple[dict[str, float], tuple[Any, ...]]:
    """The numbers, with lists spelled out entry by entry, and the options."""
    if set(map(type, parameters.values())) == {float}:
        return dict(parameters), ()
    numbers, options = {}, []
    for name, value in parameters.items():
        if type(value) in (float, int):
            numbers[name] = value
        elif name == "unit_cost_breaks":
            for step, (quantity, cost) in enumerate(parse_breaks(value), 1):
                numbers |= {f"break_quantity[{step}]": quantity, f"break_cost[{step}]": cost}
        elif name in ("time_unit", "currency"):  # Items that differ only in these share a model.
            continue
        elif not isinstance(value, list):
            options.append((name, value))
        elif name == "price_points":
            numbers["highest_price_point"] = max(value)
        else:
            numbers |= {f"{name}[{cycle}]": time for cycle, time in enumerate(value, 1)}
            numbers["cycles"] = len(value)
    return numbers, tuple(options)


def _rules(
    formulation: Formulation,
    parameters: Mapping[str, Any],
    constraints: Mapping[str, Any],
    faults: list[str],
) -> tuple[Rule, ...]:
    rules = list(_limits(formulation, tuple(parameters)))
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
    # Stated twice, a limit would have no shadow price.
    has_life = "shelf_life" in parameters and not formulation.is_dated
    if has_life and not any(map(_keeps_shelf_life, rules)):
        rules.insert(0, SHELF_LIFE)
    return tuple(rules)


@lru_cache(maxsize=4096)
def _limits(formulation: Formulation, given: tuple[str, ...]) -> tuple[Rule, ...]:
    return tuple(
        limit_rule(name)
        for name in given
        if name.startswith(("min_", "max_")) and name not in formulation.declared
    )


def _keeps_shelf_life(rule: Rule) -> bool:
    return isinstance(rule.statement, str) and any(
        getattr(part.left, "id", "") in ("stockout_time", "cycle_length")
        and getattr(part.right, "id", "") == "shelf_life"
        for part in parse(rule.statement).comparisons
    )


@lru_cache(maxsize=4096)
def _implied(
    formulation: Formulation, given: tuple[str, ...]
) -> tuple[dict[str, bool], tuple[type[Law], ...]]:
    """The features that these names imply, and those of their laws that look at the numbers."""
    laws = tuple(law for law in formulation.laws_among(given) if law.has_checks())
    return dict.fromkeys(formulation.features_of(given), True), laws


@lru_cache(maxsize=4096)
def _structure(
    formulation: Formulation,
    given: tuple[str, ...],
    numbers: tuple[str, ...],
    options: tuple[Any, ...],
    ending: frozenset[str],
    rules: tuple[Rule, ...],
    unsure: frozenset[str],
) -> Structure:
    return Structure(
        formulation, frozenset(given), tuple(sorted(numbers)), options, ending, rules, unsure
    )
