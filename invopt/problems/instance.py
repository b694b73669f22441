"""One item: a formulation, its parameters, and the user's constraints."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache, partial
from numbers import Integral, Real
from types import MappingProxyType
from typing import Any

from invopt.errors import InputError, shown
from invopt.modelling.expressions import parse
from invopt.modelling.formulation import Formulation, find_formulation
from invopt.modelling.laws.base import Law
from invopt.modelling.parameters import OF_CHANCE
from invopt.modelling.structure import Constraint, Rule, Structure
from invopt.modelling.vocabulary import QUANTITIES
from invopt.problems.constraints import list_faults, rule_faults, rules_of, with_functions_as_text
from invopt.problems.formulas import formula_values, naming_faults, own_of, value_faults
from invopt.problems.kinds import kind_of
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
        data: The user's own constants, for the constraints and formulas. For a dated item's
            constraints, one may be a list by period.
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
        self._parameters, faults = validated(formulation, plain, refused)
        # A copy converts its units afresh, since its time unit may be another.
        self._as_typed = self._parameters if plain is given else given
        if "start" in self._parameters and plain is not given:  # "today" stays the day it was.
            self._as_typed = given | {"start": self._parameters["start"]}
        return [*filter(None, refused.values()), *faults]

    def _build(self, found: Formulation, given: Mapping[str, Any], *, is_whole: bool) -> list[str]:
        """Find the structure and the numbers. Returns the faults between their parts.

        `is_whole` says that every parameter that was given is valid.
        """
        kind, own = kind_of(found), found.own
        effective = _without_zero_response(found, self._parameters)
        effective |= kind.implied_parameters(found, effective)
        features, laws = _implied(found, tuple(effective))
        faults = [*combination_faults(found, laws, effective | features)]
        if not kind.needs_demand:
            faults = [fault for fault in faults if getattr(fault, "code", "") != "no demand"]
        faults += kind.parameter_faults(found, effective)
        refused = set() if is_whole else given.keys() - self._parameters.keys()
        if refused:
            faults = _without_echoes(faults, refused)

        self._numbers, options = _flattened(kind.in_structure(effective))
        rules, unusable = rules_of(found, effective, self._constraints)
        rules[:0] = kind.implied_rules(effective, rules)
        faults += unusable
        is_sound = is_whole and not faults
        self._lists: dict[str, list[float]] = {}
        if self._data:
            faults += self._read_data(found, rules)
        signs = effective | dict.fromkeys(own.decided, math.nan) if own.decisions else effective
        ending = frozenset(law.kind for law in laws if law.may_end(signs))
        unsure = _unsure(found, self._numbers) if own.laws else frozenset()
        names = (*effective, *features)
        self._structure = _structure(
            found, names, tuple(self._numbers), options, ending, tuple(rules), unsure
        )

        if is_sound:
            faults += kind.rule_faults(effective, model_of(self)[0].rules)
        if self._lists:
            faults += list_faults(model_of(self)[0].rules, self._lists)
        if rules:
            also_known = [*series_names(self), *refused]
            faults += rule_faults(self._structure, self._numbers, given, self._data, also_known)
        return faults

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
        """Add the numbers among the data to the model's own, and keep the lists by period."""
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
            elif (values := numbers_in(value)) is not None and name not in formulation.own.names:
                if not (fault := kind_of(formulation).list_fault(values, self._parameters)):
                    self._lists[name] = values
                elif name in used:
                    yield f'data "{name}": {fault}'
            elif name in used and isinstance(value, list) and values is None:
                yield f'data "{name}": its entries are not all finite numbers. Mend them.'
            elif name in used:
                yield f'data "{name}": {shown(value)} is not a finite number. Give one.'


def rebuilt(instance: Instance, **parts: Any) -> Instance:
    """A copy with other `parameters`, `constraints`, `data` or `supplier`."""
    names = ("formulation", "parameters", "constraints", "data", "name")
    return Instance(
        **dict(zip(names, instance._arguments(), strict=True)) | instance._keywords() | parts
    )


def _without_zero_response(formulation: Formulation, given: Mapping[str, Any]) -> dict[str, Any]:
    """A price_slope or elasticity of 0 ties no demand to the price, so it makes it no decision."""
    kept, own = dict(given), formulation.own
    for name in formulation.features["a response to price"]:
        is_zero = kept.get(name) == 0 and name in formulation.defaults
        if is_zero and name not in own.names | own.decided:
            del kept[name]
    return kept


def _without_echoes(faults: list[str], refused: set[str]) -> list[str]:
    """Without those that only follow from a parameter that was refused, and so left out.

    Laws and formulations word their faults themselves, so the text is all there is to go by.
    """
    words = refused | {"periods is missing"} if refused & set(OF_CHANCE) else refused
    return [fault for fault in faults if not any(word in fault for word in words)]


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
        structure = with_functions_as_text(structure, instance._numbers, series_names(instance))
    return structure, instance._numbers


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


def numbers_in(value: Any) -> list[float] | None:
    """The entries of a list, an array or a Series of numbers. None for anything else."""
    entries = value.tolist() if hasattr(value, "tolist") else value
    is_list = isinstance(entries, list | tuple) and all(map(is_number, entries))
    return list(map(float, entries)) if is_list and entries else None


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


def is_dated(instance: Instance) -> bool:
    return instance._structure.formulation.is_dated


def series_names(instance: Instance) -> list[str]:
    """The data that a dated plan's constraints may name, and that differ by period."""
    kind = kind_of(instance._structure.formulation)
    return [*kind.series_names(instance._parameters), *instance._lists]


def lists_of(instance: Instance) -> dict[str, list[Any]]:
    """Its parameters that are lists, and the lists by period among its data."""
    lists = {k: v for k, v in instance._parameters.items() if isinstance(v, list)}
    return lists | instance._lists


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
