"""Instance and portfolio files."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import repeat
from pathlib import Path
from typing import Any

from invopt.errors import InputError, did_you_mean, first_few, shown, some_of
from invopt.files.documents import DOCUMENT_SUFFIXES, read_document
from invopt.files.grids import TABLE_SUFFIXES
from invopt.files.sources import suffix_of
from invopt.files.text import read_bytes
from invopt.inputs.dated.listings import Listing
from invopt.inputs.dated.products import Key
from invopt.inputs.dated.store import STORE_KEYS, StoreTables
from invopt.inputs.records import (
    OWN_KEYS,
    Record,
    Settings,
    instance_of,
    invalid_result,
    names_in_formulas,
    names_used,
    own_tables,
    parameter_names,
)
from invopt.inputs.tables import Table
from invopt.inputs.tabulation import Context, read_table
from invopt.modelling.parameters import OF_CHANCE, YIELDING
from invopt.problems.instance import Instance, is_number, named_constraints
from invopt.problems.portfolio import Portfolio, checked_suppliers
from invopt.problems.result import FORMAT, Result
from invopt.tables.headers import all_parameters, names_dated
from invopt.tables.reading import Reading, column_mapping, split_sheet

_ITEM_KEYS = ("formulation", "name", "parameters", "data", "constraints", "format", *OWN_KEYS)


def is_table(path: Path) -> bool:
    try:
        return suffix_of(path) in TABLE_SUFFIXES
    except InputError as error:
        raise error.within(path) from None


@dataclass
class Loaded:
    """What a file holds, and what was learnt in reading it."""

    problem: Instance | Portfolio
    notes: list[str]
    table: Table | None = None
    table_path: Path | None = None
    listings: list[Listing] = field(default_factory=list)
    """A dated plan's forecast and stock."""

    @property
    def account(self) -> list[str]:
        """What was read from all its tables."""
        others = (f"{Path(e.source).name}: {line}" for e in self.listings for line in e.account)
        return [*(self.table.account if self.table else ()), *others]

    def by_row(self, results: Sequence[Result]) -> list[Result]:
        """The items' results, with a table's own cells, and its totals back in their rows."""
        if (table := self.table) is None:
            return list(results)
        solved = iter(results)
        rows = [
            invalid_result(record, Settings(), record.fault)
            if row in table.totals
            else next(solved)
            for row, record in enumerate(table.records(range(len(table))))
        ]
        for row, result in enumerate(rows):
            table.annotate(result, row)
        return rows


def read_problem(path: Path, settings: Settings, reading: Reading) -> Loaded:
    """A table on its own is a portfolio too."""
    try:
        if is_table(path):
            return _portfolio(path.name, Record(""), path, settings, reading, {})
        if suffix_of(path) not in DOCUMENT_SUFFIXES:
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
    document = read_document(path, reading.encoding, notes, suffix_of(path))
    if "status" in document:
        raise InputError("it holds a result, not an instance. Open it with invopt.load_result.")
    record, faults = _record(
        document, "", extra_keys=("items", "columns", "suppliers", *STORE_KEYS)
    )
    if faults and not document.keys() & {"parameters", "items"}:
        raise InputError(*faults)
    record.formulation = settings.formulation or record.formulation or _common_formulation(document)
    if names_dated(record.formulation):
        settings = settings.under(record.formulation)
    try:
        reading = replace(
            reading, columns=column_mapping(document.get("columns")) | dict(reading.columns)
        )
        if (tables := _store_tables(document, path, settings, reading)) is not None:
            reading, record.parameters = tables.reading, tables.defaults() | record.parameters
        if (reading.columns or reading.joins) and not isinstance(document.get("items"), str):
            raise InputError(
                "[columns], --column and --join are for a table. Give its path as items, or "
                "leave them out."
            )
        if "items" in document:
            suppliers = checked_suppliers(document.get("suppliers"))
            loaded = _portfolio(
                document["items"], record, path, settings, reading, suppliers, tables
            )
        elif "suppliers" in document:
            raise InputError(
                "[suppliers] is for a file with items. For a single item, add the cost of a "
                "delivery to its order_cost."
            )
        else:
            # Only --set may bring in data: what stands under [parameters] must be a parameter.
            used = names_used({**record.constraints, **settings.constraints})
            used |= names_in_formulas({**record.parameters, **settings.values}, record.own)
            if tables:
                tables.leave_sd_to(record.data, settings.values)
                (changes,) = tables.parameters([Key(record.name)], [_stated(record, settings)])
                settings = _laid_over(settings, changes)
            loaded = Loaded(instance_of(record, settings, used.intersection(settings.values)), [])
            if tables:
                loaded.problem.notes = tables.notes
        loaded.listings = list(tables.listings.values()) if tables else []
    except InputError as error:
        faults += error.faults
    if faults:
        raise InputError(*faults)
    loaded.notes[:0] = notes
    return loaded


def _common_formulation(document: Mapping[str, Any]) -> Any:
    """That of the listed items, if they are all dated."""
    items = document["items"] if isinstance(document.get("items"), list) else []
    named = [item.get("formulation") if isinstance(item, dict) else None for item in items]
    return named[0] if named and all(map(names_dated, named)) else None


def _store_tables(
    document: Mapping[str, Any], path: Path, settings: Settings, reading: Reading
) -> StoreTables | None:
    stated = document.get("parameters") or {}
    for key in STORE_KEYS if settings.is_dated else ():
        if isinstance(stated.get(key), str) and (
            key != "stock" or is_table(split_sheet(Path(stated[key]))[0])
        ):
            raise InputError(f"{key} is no parameter here. Put it at the top, above [parameters].")
    if not (keys := [key for key in STORE_KEYS if key in document]):
        return None
    if not settings.is_dated:
        raise InputError(
            f'{keys[0]} is for plans by period. Give formulation = "dated", or leave it out.'
        )
    return StoreTables(document, path.parent, reading)


def _stated(record: Record, settings: Settings) -> dict[str, Any]:
    merged = {**record.parameters, **settings.values}
    return {name: value for name, value in merged.items() if value is not None}


def _laid_over(settings: Settings, changes: Mapping[str, Any]) -> Settings:
    return replace(settings, values={**settings.values, **changes}) if changes else settings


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
            if key in all_parameters(names_dated(document.get("formulation")))
            else "Put it beside the name of each of the items."
            if key == "supplier" and not isinstance(document[key], dict)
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
    record.own, record.supplier = own_tables(document), document.get("supplier")
    return record, faults


def _portfolio(
    items: Any,
    top: Record,
    path: Path,
    settings: Settings,
    reading: Reading,
    suppliers: Mapping[str, Any],
    tables: StoreTables | None = None,
) -> Loaded:
    constraints = {**top.constraints, **settings.constraints}
    settings, faults = replace(settings, own=top.own), list[str]()
    wanted = names_used(constraints) | names_in_formulas(
        {**top.parameters, **settings.values}, top.own
    )
    table, source, notes = None, None, list[str]()
    if isinstance(items, str):
        source = path if items == path.name else path.parent / items
        try:
            file, sheet = split_sheet(source)
            reading = replace(reading, sheet=reading.sheet or sheet)
            if not is_table(file):
                raise InputError(f"it is not a table. Use one of {', '.join(TABLE_SUFFIXES)}.")
            for_rows = replace(settings, formulation=top.formulation or settings.formulation)
            context = Context(
                for_rows,
                wanted,
                top.parameters,
                top.data,
                bool(suppliers),
                tables.gives if tables else (),
            )
            table = read_table(file, reading, context, notes)
        except InputError as error:
            raise (error if source == path else error.within(f"items: {source}")) from None
    records = _listed(items, faults)
    if table:
        records = table.records(row for row in range(len(table)) if row not in table.totals)
        if table.totals:
            numbers = [table.row_numbers[row] for row in sorted(table.totals)]
            notes.append(f"totals and headings are left out: row {first_few(numbers)}.")

    shared_data = top.data | {
        key: value
        for key, value in settings.values.items()
        if key not in (*settings.parameters, *settings.decisions)
        or (key in YIELDING and key in top.data)
        or (key in OF_CHANCE and key in wanted and key not in top.parameters)
    }
    for_items = Settings(
        top.formulation or settings.formulation,
        settings.values,
        own=top.own,
        if_dated=settings.if_dated,
    )
    instances, unused = [], set(top.parameters)
    changes: Iterable[Mapping[str, Any]] = repeat({})
    if tables:
        listed = list(records)
        if faults:
            raise InputError(*some_of(faults))
        records, changes = iter(listed), _from_tables(tables, listed, table, top, for_items)
    for record, own_changes in zip(records, changes, strict=False):
        try:
            formulation = record.formulation or for_items.formulation or "general"
            known = parameter_names(formulation, top.data)
            known = {*known, *settings.decisions} if top.own else known
            defaults = {key: value for key, value in top.parameters.items() if key in known}
            unused -= defaults.keys()
            data = {key: value for key, value in shared_data.items() if key not in known}
            record = replace(
                record, parameters=defaults | record.parameters, data=data | record.data
            )
            instances.append(
                instance_of(
                    record,
                    _laid_over(for_items, own_changes),
                    wanted | names_used(record.constraints),
                )
            )
        except InputError as error:
            faults += (f"{record.place}, {fault}" for fault in error.faults)
    for key in sorted(unused, key=str):
        advice = did_you_mean(key, settings.parameters.keys() - {key}, "Leave it out.")
        faults.append(f"no item has a parameter {shown(key)}. {advice}")
    if faults:
        raise InputError(*some_of(faults))
    outside_sums = {k: v for k, v in top.parameters.items() if k in wanted and is_number(v)}
    outside_sums = {
        key: value
        for key, value in outside_sums.items()
        if all(key in each.parameters for each in instances)
    }
    portfolio = Portfolio(
        instances, constraints, outside_sums | shared_data, top.name, suppliers=suppliers
    )
    portfolio.notes[:0] = [*notes, *(tables.notes if tables else ())]
    return Loaded(portfolio, list(notes), table, source)


def _from_tables(
    tables: StoreTables,
    records: Sequence[Record],
    table: Table | None,
    top: Record,
    settings: Settings,
) -> list[dict[str, Any]]:
    """What the forecast and the stock give to each of the items."""
    if faults := [f"{record.place}, {record.fault}" for record in records if record.fault]:
        raise InputError(*some_of(faults))
    tables.leave_sd_to({*top.data, *(name for r in records for name in r.data)}, settings.values)
    codes = table.labels.get("sku", ()) if table else ()
    codes = [code for row, code in enumerate(codes) if table and row not in table.totals]
    keys = [
        Key(r.name, code) for r, code in zip(records, codes or [""] * len(records), strict=True)
    ]
    stated = [
        _stated(replace(r, parameters=top.parameters | r.parameters), settings) for r in records
    ]
    return tables.parameters(keys, stated, table.units if table else ()) if records else []


def _listed(items: Any, faults: list[str]) -> Iterator[Record]:
    if not isinstance(items, list) or not items:
        raise InputError("items: give a list of one or more instances, or the path of a table.")
    for number, item in enumerate(items, 1):
        place = f"item {number}"
        try:
            if not isinstance(item, dict):
                raise InputError(f"{shown(item)} is not an instance. Give its parameters.")
            record, own_faults = _record(
                item, f"{place} ({item['name']})" if "name" in item else place, ("supplier",)
            )
        except InputError as error:
            faults += error.within(place).faults
        else:
            faults += (f"{record.place}: {fault}" for fault in own_faults)
            yield record
