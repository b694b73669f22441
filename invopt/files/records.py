"""An item as a file gives it, and the settings that a command lays over every item."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from invopt.errors import InputError, shown
from invopt.files.headers import all_parameters
from invopt.modelling.expressions import parse
from invopt.modelling.formulation import find_formulation
from invopt.modelling.parameters import YIELDING
from invopt.modelling.structure import Constraint
from invopt.problems.instance import Instance
from invopt.problems.result import Result
from invopt.problems.terms import in_plain_terms
from invopt.problems.validation import accepted, unknown_name, validated


@dataclass(slots=True)
class Record:
    place: str
    name: str = ""
    formulation: Any = None
    parameters: dict[str, Any] = field(default_factory=dict)
    data: dict[str, Any] = field(default_factory=dict)
    constraints: dict[str, Constraint] = field(default_factory=dict)
    fault: str = ""
    """What was wrong with it before any value was looked at."""


@dataclass(frozen=True)
class Settings:
    """What --formulation, --set and --constraint say."""

    formulation: str | None = None
    values: Mapping[str, Any] = field(default_factory=dict)
    """None leaves a parameter out."""
    constraints: Mapping[str, Constraint] = field(default_factory=dict)


def check_settings(settings: Settings) -> None:
    """What is wrong for every row of a table is a fault of the call, not of the rows."""
    formulation = find_formulation(settings.formulation or "general")
    faults, wanted = [], names_used(settings.constraints)
    for name, value in settings.values.items():
        if name not in all_parameters() and name not in wanted:
            faults.append(f"--set: {unknown_name(formulation, name)}")
        elif name in accepted(formulation) and value is not None:
            plain, refused = in_plain_terms(
                accepted(formulation), {"time_unit": "day", name: value}
            )
            found = [*refused.values(), *validated(formulation, plain)[1]]
            faults += (f"--set {fault}" for fault in found if fault.startswith(f"{name}:"))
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


def is_shared(statement: Constraint) -> bool:
    try:
        return isinstance(statement, str) and parse(statement).is_shared
    except InputError:
        return False


def parameter_names(formulation: Any, data: Collection[str]) -> Collection[str]:
    """The names that mean a parameter for an item with these data."""
    known = accepted(find_formulation(formulation))
    return known if YIELDING.isdisjoint(data) else known.keys() - YIELDING.intersection(data)


def instance_of(record: Record, settings: Settings, wanted: set[str]) -> Instance:
    """`wanted` are the names that constraints use: those that are no parameters are data."""
    if record.fault:
        raise InputError(record.fault)
    formulation = record.formulation if record.formulation is not None else settings.formulation
    formulation = "general" if formulation is None else formulation
    parameters, data = record.parameters, record.data
    if settings.values or wanted:
        known = parameter_names(formulation, data)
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
    return Instance(formulation, parameters, constraints, data, record.name)


def invalid_result(record: Record, settings: Settings, fault: str) -> Result:
    formulation = str(record.formulation or settings.formulation or "general")
    return Result(record.name, formulation, "invalid", f"{record.place}, {fault}")
