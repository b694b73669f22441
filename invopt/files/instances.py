"""Instance and portfolio files."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from invopt.errors import InputError, did_you_mean, shown, some_of
from invopt.files.documents import DOCUMENT_SUFFIXES, read_document
from invopt.files.grids import TABLE_SUFFIXES
from invopt.files.headers import all_parameters
from invopt.files.records import Record, Settings, instance_of, names_used
from invopt.files.tables import Reading, Table, read_table
from invopt.files.text import read_bytes
from invopt.instance import Instance, is_number, named_constraints
from invopt.modelling.formulation import find_formulation
from invopt.modelling.validation import accepted
from invopt.portfolio import Portfolio
from invopt.result import FORMAT

_ITEM_KEYS = ("formulation", "name", "parameters", "data", "constraints", "format")


def is_table(path: Path) -> bool:
    return path.suffix.lower() in TABLE_SUFFIXES


@dataclass
class Loaded:
    """What a file holds, and what was learnt in reading it."""

    problem: Instance | Portfolio
    notes: list[str]
    table: Table | None = None
    table_path: Path | None = None


def read_problem(path: Path, settings: Settings, reading: Reading) -> Loaded:
    """A table on its own is a portfolio too."""
    try:
        if is_table(path):
            return _portfolio(path.name, Record(""), path, settings, reading)
        if path.suffix.lower() not in DOCUMENT_SUFFIXES:
            if not path.is_file():
                read_bytes(path)  # It says what is wrong with the path.
            endings = ", ".join(DOCUMENT_SUFFIXES + TABLE_SUFFIXES)
            raise InputError(f"its ending names no known format. Use one of {endings}.")
        return _read_document(path, settings, reading)
    except InputError as error:
        led = (f if f.startswith(f"{path}, ") else f"{path}: {f}" for f in error.faults)
        raise InputError(*led) from None


def _read_document(path: Path, settings: Settings, reading: Reading) -> Loaded:
    notes: list[str] = []
    document = read_document(path, reading.encoding, notes)
    if "status" in document:
        raise InputError("it holds a result, not an instance. Open it with invopt.load_result.")
    record, faults = _record(document, "", extra_keys=("items",))
    if faults and not document.keys() & {"parameters", "items"}:
        raise InputError(*faults)
    record.formulation = settings.formulation or record.formulation
    try:
        if "items" in document:
            loaded = _portfolio(document["items"], record, path, settings, reading)
        else:
            # Only --set may bring in data: what stands under [parameters] must be a parameter.
            used = names_used({**record.constraints, **settings.constraints})
            loaded = Loaded(instance_of(record, settings, used.intersection(settings.values)), [])
    except InputError as error:
        faults += error.faults
    if faults:
        raise InputError(*faults)
    loaded.notes[:0] = notes
    return loaded


def check_format(document: Mapping[str, Any]) -> None:
    version = document.get("format", FORMAT)
    if not is_number(version) or version < 1 or version % 1:
        raise InputError(f"format: {shown(version)} is no format version. Give {FORMAT}.")
    if version > FORMAT:
        raise InputError(
            f"format: {version} is newer than this invopt, which reads {FORMAT}. Upgrade it."
        )


def _record(
    document: Mapping[str, Any], place: str, extra_keys: tuple[str, ...] = ()
) -> tuple[Record, list[str]]:
    check_format(document)
    keys = _ITEM_KEYS + extra_keys
    faults = [
        f"unknown key {shown(key)}. "
        + (
            "Put it under [parameters]."
            if key in all_parameters()
            else did_you_mean(key, keys, f"The keys are {', '.join(keys)}.")
        )
        for key in document
        if key not in keys
    ]
    tables = {key: document.get(key) or {} for key in ("parameters", "data")}
    for key, value in tables.items():
        if not isinstance(value, dict):
            raise InputError(f"{key}: {shown(value)} is not a table. Give names with values.")
    name = "" if document.get("name") is None else document["name"]
    if isinstance(name, list | dict | bool):
        faults.append(f"name: {shown(name)} is not text. Put it in quotes.")
    constraints = named_constraints(document.get("constraints"))
    record = Record(place, str(name), document.get("formulation"), constraints=constraints)
    record.parameters, record.data = tables["parameters"], tables["data"]
    return record, faults


def _portfolio(items: Any, top: Record, path: Path, settings: Settings, reading: Reading) -> Loaded:
    constraints = {**top.constraints, **settings.constraints}
    wanted, faults = names_used(constraints), list[str]()
    table, source, notes = None, None, list[str]()
    if isinstance(items, str):
        source = path.parent / items
        try:
            if not is_table(source):
                raise InputError(f"it is not a table. Use one of {', '.join(TABLE_SUFFIXES)}.")
            table = read_table(source, reading, wanted, notes)
        except InputError as error:
            raise (error if source == path else error.within(f"items: {source}")) from None
    records = table.records(range(len(table))) if table else _listed(items, faults)

    shared_data = top.data | {k: v for k, v in settings.values.items() if k not in all_parameters()}
    for_items = Settings(top.formulation or settings.formulation, settings.values)
    instances, unused = [], set(top.parameters)
    for record in records:
        try:
            formulation = record.formulation or for_items.formulation or "general"
            known = accepted(find_formulation(formulation))
            defaults = {key: value for key, value in top.parameters.items() if key in known}
            unused -= defaults.keys()
            data = {key: value for key, value in shared_data.items() if key not in known}
            record = replace(
                record, parameters=defaults | record.parameters, data=data | record.data
            )
            instances.append(
                instance_of(record, for_items, wanted | names_used(record.constraints))
            )
        except InputError as error:
            faults += (f"{record.place}, {fault}" for fault in error.faults)
    for key in sorted(unused, key=str):
        advice = did_you_mean(key, all_parameters().keys() - {key}, "Leave it out.")
        faults.append(f"no item has a parameter {shown(key)}. {advice}")
    if faults:
        raise InputError(*some_of(faults))
    outside_sums = {k: v for k, v in top.parameters.items() if k in wanted and is_number(v)}
    outside_sums = {
        key: value
        for key, value in outside_sums.items()
        if all(key in each.parameters for each in instances)
    }
    portfolio = Portfolio(instances, constraints, outside_sums | shared_data, top.name)
    portfolio.notes = notes
    return Loaded(portfolio, list(notes), table, source)


def _listed(items: Any, faults: list[str]) -> Iterator[Record]:
    if not isinstance(items, list) or not items:
        raise InputError("items: give a list of one or more instances, or the path of a table.")
    for number, item in enumerate(items, 1):
        place = f"item {number}"
        try:
            if not isinstance(item, dict):
                raise InputError(f"{shown(item)} is not an instance. Give its parameters.")
            record, own_faults = _record(
                item, f"{place} ({item['name']})" if "name" in item else place
            )
        except InputError as error:
            faults += error.within(place).faults
        else:
            faults += (f"{record.place}: {fault}" for fault in own_faults)
            yield record
