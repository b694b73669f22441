"""An item as a file gives it, and the settings that a command lays over every item."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from invopt.errors import InputError, shown
from invopt.modelling.declaration import Parameter
from invopt.modelling.expressions import names_in, parse, parse_formula
from invopt.modelling.formulation import find_formulation
from invopt.modelling.laws.formulas import TIMES
from invopt.modelling.parameters import OF_CHANCE
from invopt.modelling.structure import Constraint
from invopt.problems.formulas import is_formula
from invopt.problems.instance import Instance
from invopt.problems.result import Result
from invopt.problems.terms import in_plain_terms
from invopt.problems.validation import accepted, unknown_name, validated
from invopt.tables.headers import all_parameters, names_dated

OWN_KEYS = ("decisions", "laws", "costs")


@dataclass(slots=True)
class Record:
    place: str
    name: str = ""
    formulation: Any = None
    parameters: dict[str, Any] = field(default_factory=dict)
    data: dict[str, Any] = field(default_factory=dict)
    constraints: dict[str, Constraint] = field(default_factory=dict)
    own: dict[str, dict[str, Any]] = field(default_factory=dict)
    """Its decisions, laws and costs."""
    supplier: Any = None
    fault: str = ""
    """What was wrong with it before any value was looked at."""


@dataclass(frozen=True)
class Settings:
    """What --formulation, --set and --constraint say."""

    formulation: str | None = None
    values: Mapping[str, Any] = field(default_factory=dict)
    """None leaves a parameter out."""
    constraints: Mapping[str, Constraint] = field(default_factory=dict)
    own: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    """Decisions, laws and costs for the items that have none of the same name."""
    if_dated: Mapping[str, Any] = field(default_factory=dict)
    """The values that mean something else to a dated item, where 2027-11-14 is no subtraction."""

    @property
    def is_dated(self) -> bool:
        return names_dated(self.formulation)

    @property
    def parameters(self) -> Mapping[str, Parameter]:
        """Those that its items may have."""
        return all_parameters(self.is_dated)

    def under(self, formulation: Any) -> Settings:
        """The settings for items of this formulation."""
        values = {**self.values, **self.if_dated} if names_dated(formulation) else self.values
        return replace(self, formulation=formulation, values=values)

    @property
    def decisions(self) -> list[str]:
        """The user's own, and their limits."""
        return [
            f"{prefix}{name}"
            for name in self.own.get("decisions", ())
            for prefix in ("", "min_", "max_")
        ]

    @property
    def wanted(self) -> set[str]:
        """The names that its constraints and formulas use."""
        return names_used(self.constraints) | names_in_formulas(self.values, self.own)


def check_settings(settings: Settings) -> None:
    """What is wrong for every row of a table is a fault of the call, not of the rows."""
    formulation = find_formulation(settings.formulation or "general")
    faults, wanted = [], settings.wanted
    for name, value in settings.values.items():
        if name not in settings.parameters and name not in wanted:
            faults.append(f"--set: {unknown_name(formulation, name)}")
        elif name in accepted(formulation) and value is not None:
            is_numeric = accepted(formulation)[name].kind not in ("date", "weekdays")
            if isinstance(value, str) and is_numeric and is_formula(value):
                continue
            plain, refused = in_plain_terms(
                accepted(formulation), {"time_unit": "day", name: value}
            )
            found = [*refused.values(), *validated(formulation, plain)[1]]
            faults += (
                f"--set {fault}" for fault in found if fault.startswith((f"{name}:", f"{name},"))
            )
    for name, statement in settings.constraints.items():
        try:
            if isinstance(statement, str) and parse(statement).is_shared:
                raise InputError("sum(...) links the rows. Solve them as an invopt.Portfolio.")
        except InputError as error:
            faults.append(f"constraint {shown(name)}: {error}")
    if faults:
        raise InputError(*faults)


def names_used(constraints: Mapping[str, Any]) -> set[str]:
    """The names in those constraints that can be read. The others are reported later."""
    names: set[str] = set()
    for statement in constraints.values():
        try:
            names.update(parse(statement).names if isinstance(statement, str) else ())
        except InputError:
            continue
    return names


def names_in_formulas(
    parameters: Mapping[str, Any], own: Mapping[str, Mapping[str, Any]]
) -> set[str]:
    """Those that a table's column or --set could give. Faults are reported later."""
    kinds = {name: getattr(all_parameters().get(name), "kind", "") for name in parameters}
    stated = [v for k, v in parameters.items() if kinds[k] in ("number", "times")]
    texts = (*stated, *own.get("laws", {}).values(), *own.get("costs", {}).values())
    names = {
        n
        for text in texts
        if isinstance(text, str) and is_formula(text)
        for n in names_in(parse_formula(text))
    }
    return (names - TIMES) | set(Settings(own=own).decisions)


def own_tables(given: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    tables = {key: given[key] for key in OWN_KEYS if given.get(key)}
    for key, value in tables.items():
        if not isinstance(value, Mapping):
            raise InputError(f"{key}: {shown(value)} is not a table. Give names with values.")
    return {key: dict(value) for key, value in tables.items()}


def is_shared(statement: Constraint) -> bool:
    try:
        return isinstance(statement, str) and parse(statement).is_shared
    except InputError:
        return False


def parameter_names(formulation: Any, data: Collection[str]) -> Collection[str]:
    """The names that mean a parameter for an item with these data."""
    found = find_formulation(formulation)
    taken = found.yielding.intersection(data)
    return accepted(found).keys() - taken if taken else accepted(found)


def instance_of(record: Record, settings: Settings, wanted: set[str]) -> Instance:
    """`wanted` are the names that constraints use: those that are no parameters are data."""
    if record.fault:
        raise InputError(record.fault)
    formulation = record.formulation if record.formulation is not None else settings.formulation
    formulation = "general" if formulation is None else formulation
    parameters, data = record.parameters, record.data
    tables: Mapping[str, Any] = record.own
    if settings.own:
        tables = {key: {**settings.own.get(key, {}), **tables.get(key, {})} for key in OWN_KEYS}
    if settings.if_dated and not settings.is_dated and names_dated(formulation):
        settings = settings.under(formulation)
    if settings.values or wanted:
        own_chance = wanted.intersection(OF_CHANCE, settings.values) - parameters.keys()
        known = parameter_names(formulation, {*data, *own_chance} if own_chance else data)
        if tables.get("decisions"):
            known = {*known, *Settings(own=tables).decisions}
        merged = {**parameters, **settings.values}
        own = {
            k
            for k in merged
            if k not in known and (k in wanted or (k in data and k in settings.values))
        }
        dropped = {key for key, value in settings.values.items() if value is None and key in known}
        parameters = {key: value for key, value in merged.items() if key not in own | dropped}
        data = data | {key: merged[key] for key in own if merged[key] is not None}
    constraints = {**record.constraints, **settings.constraints}
    return Instance(
        formulation, parameters, constraints, data, record.name, supplier=record.supplier, **tables
    )


def invalid_result(record: Record, settings: Settings, fault: str) -> Result:
    formulation = str(record.formulation or settings.formulation or "general")
    return Result(record.name, formulation, "invalid", f"{record.place}, {fault}")
