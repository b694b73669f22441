"""From an item as a file gives it (`Record`) to an `Instance`, under a command's `Settings`."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Any

from invopt.errors import Fault, InputError, shown
from invopt.files.cells import to_list
from invopt.inputs.parameters import all_decisions, all_parameters
from invopt.modelling.declaration import Parameter
from invopt.modelling.expressions import names_in, parse, parse_formula
from invopt.modelling.formulation import Formulation, find_formulation
from invopt.modelling.laws.formulas import TIMES
from invopt.modelling.parameters import OWN_IF_NAMED
from invopt.modelling.structure import Constraint
from invopt.problems.dates import with_today
from invopt.problems.formulas import is_formula
from invopt.problems.instance import Instance, is_number, numbers_in
from invopt.problems.kinds import DATED_KIND, ItemKind, kind_named
from invopt.problems.result import Result
from invopt.problems.terms import in_plain_terms
from invopt.problems.validation import accepted, unknown_name, validated

OWN_KEYS = ("decisions", "laws", "costs")


@dataclass(slots=True)
class Record:
    """One item's values, not yet checked."""

    position: str
    """Where it stands in its file, as in "row 3 (Brie)"."""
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
    file: str = ""
    """The table that it is a row of."""

    @property
    def place(self) -> str:
        return f"{self.file}, {self.position}" if self.file else self.position

    def located(self, fault: Fault) -> Fault:
        """One of its faults, led by its place."""
        fault = fault.within(self.position, ", ")
        return fault.within(self.file, ", ") if self.file else fault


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
    today: date = field(default_factory=date.today, repr=False, compare=False)
    """What start = "today" means to all its items, on any worker and past midnight."""

    @property
    def kind(self) -> ItemKind:
        return kind_named(self.formulation)

    @property
    def parameters(self) -> Mapping[str, Parameter]:
        """Those that its items may have."""
        return self.kind.parameters

    def under(self, formulation: Any) -> Settings:
        """The settings for items of this formulation."""
        values = self.values
        if kind_named(formulation) is DATED_KIND:
            values = with_today({**values, **self.if_dated}, self.today)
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


@dataclass(frozen=True)
class Context:
    """What is known about a table's items from outside it."""

    settings: Settings
    wanted: Collection[str]
    """The names that constraints and formulas use."""
    defaults: Mapping[str, Any] = field(default_factory=dict)
    """Those under [parameters], which a column overrides."""
    own_names: Collection[str] = ()
    """Those under [data]."""
    has_suppliers: bool = False
    """Without [suppliers], a column called supplier is the user's own."""
    given_elsewhere: Collection[str] = ()
    """The parameters that other tables give."""

    @property
    def overrides(self) -> dict[str, Any]:
        """The parameters and decisions of --set, which override a column."""
        settable = {*self.settings.parameters, *self.settings.decisions} - {*self.own_names}
        return {name: value for name, value in self.settings.values.items() if name in settable}

    @property
    def decisions(self) -> tuple[str, ...]:
        """Those of the formulations, and the user's own."""
        return (*all_decisions(), *self.settings.own.get("decisions", ()))

    def constants(self, beside: Collection[str]) -> dict[str, Any]:
        """The parameters that hold for every row, beside those of the table's columns."""
        merged = {k: v for k, v in self.defaults.items() if k not in beside} | self.overrides
        return {name: value for name, value in merged.items() if value is not None}


def common_formulation(named: Iterable[Any]) -> Any:
    """The formulation to read a whole file under, from those that its items name.

    A file is read as one of cycles unless all its items are dated, so otherwise this is None.
    """
    first = None
    for formulation in named:
        if kind_named(formulation) is not DATED_KIND:
            return None
        first = first or formulation
    return first


def check_settings(settings: Settings) -> None:
    """Raise InputError for what is wrong for every row of a table, and so with the call itself."""
    formulation = find_formulation(settings.formulation or "general")
    faults, wanted = [], settings.wanted
    for name, value in settings.values.items():
        if name not in settings.parameters and name not in wanted:
            faults.append(f"--set: {unknown_name(formulation, name)}")
        elif name in OWN_IF_NAMED and name in wanted and is_number(own_value(value)):
            continue
        elif name in accepted(formulation) and value is not None:
            faults += (f"--set {fault}" for fault in _faults_of_value(formulation, name, value))
    for name, statement in settings.constraints.items():
        try:
            if isinstance(statement, str) and parse(statement).is_shared:
                raise InputError("sum(...) links the rows. Solve them as an invopt.Portfolio.")
        except InputError as error:
            faults.append(f"constraint {shown(name)}: {error}")
    if faults:
        raise InputError(*faults)


def _faults_of_value(formulation: Formulation, name: str, value: Any) -> list[str]:
    """What is wrong with one parameter on its own. A formula has to wait for its row."""
    is_numeric = accepted(formulation)[name].kind not in ("date", "weekdays")
    if isinstance(value, str) and is_numeric and is_formula(value):
        return []
    plain, refused = in_plain_terms(accepted(formulation), {"time_unit": "day", name: value})
    if name in refused:
        return [refused[name]]
    _, faults = validated(formulation, plain)
    _, without_it = validated(formulation, {k: v for k, v in plain.items() if k != name})
    return [fault for fault in faults if fault not in without_it]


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
    """The names in formulas that a column or --set could give. Faults are reported later."""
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
    """The user's own decisions, laws and costs, checked to be tables."""
    tables = {key: given[key] for key in OWN_KEYS if given.get(key)}
    for key, value in tables.items():
        if not isinstance(value, Mapping):
            raise InputError(f"{key}: {shown(value)} is not a table. Give names with values.")
    return {key: dict(value) for key, value in tables.items()}


def is_shared(statement: Constraint) -> bool:
    """Whether a constraint links several items, with sum(...)."""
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
    """The record's item under the settings. `wanted` are the names that constraints use."""
    if record.fault:
        raise InputError(record.fault)
    formulation = record.formulation if record.formulation is not None else settings.formulation
    formulation = "general" if formulation is None else formulation
    parameters, data = record.parameters, record.data
    tables: Mapping[str, Any] = record.own
    if settings.own:
        tables = {key: {**settings.own.get(key, {}), **tables.get(key, {})} for key in OWN_KEYS}
    if settings.if_dated and kind_named(formulation) is not settings.kind:
        settings = settings.under(formulation)
    if settings.values or wanted:
        parameters, data = _parameters_and_data(record, formulation, tables, settings, wanted)
    constraints = {**record.constraints, **settings.constraints}
    stated = with_today(parameters, settings.today)
    return Instance(
        formulation, stated, constraints, data, record.name, supplier=record.supplier, **tables
    )


def _parameters_and_data(
    record: Record,
    formulation: Any,
    tables: Mapping[str, Any],
    settings: Settings,
    wanted: set[str],
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Lay --set over a record. A name that is wanted, but is no parameter, joins its data."""
    parameters, data = record.parameters, record.data
    # A constraint's own demand_sd, for one, must not make the demand uncertain.
    named = wanted.intersection(OWN_IF_NAMED, settings.values) - parameters.keys()
    known = parameter_names(formulation, {*data, *named} if named else data)
    if tables.get("decisions"):
        known = {*known, *Settings(own=tables).decisions}
    merged = {**parameters, **settings.values}
    own = {
        key
        for key in merged
        if key not in known and (key in wanted or (key in data and key in settings.values))
    }
    dropped = {key for key, value in settings.values.items() if value is None and key in known}
    return (
        {key: value for key, value in merged.items() if key not in own | dropped},
        data | {key: own_value(merged[key]) for key in own if merged[key] is not None},
    )


def own_value(value: Any) -> Any:
    """A value of --set as the user's own data, where "4; 5; 6" is a list by period."""
    if not isinstance(value, str) or ("," in value and not value.startswith("[")):
        return value  # A bare comma may mark decimals, thousands or entries.
    read = to_list(value, ".")
    return read if is_number(read) or numbers_in(read) else value


def invalid_result(record: Record, settings: Settings, fault: str) -> Result:
    formulation = str(record.formulation or settings.formulation or "general")
    return Result(record.name, formulation, "invalid", f"{record.place}, {fault}")
