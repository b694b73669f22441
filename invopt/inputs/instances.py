"""Reads a file that holds one instance, a portfolio of listed items, or names a table of items.

A value comes from the first of these that has it: the forecast, the sales or the stock list,
--set, the item itself, the file's [parameters].
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from invopt.errors import Fault, InputError, did_you_mean, first_few, shown, some_of
from invopt.files.documents import DOCUMENT_SUFFIXES, read_document
from invopt.files.grids import TABLE_SUFFIXES
from invopt.files.sources import suffix_of
from invopt.files.text import read_bytes
from invopt.inputs.dated.product_rows import SalesFiles, TableAccount
from invopt.inputs.dated.store import StoreTables
from invopt.inputs.items import (
    OWN_KEYS,
    Context,
    Record,
    Settings,
    common_formulation,
    instance_of,
    invalid_result,
    names_in_formulas,
    names_used,
    own_tables,
    own_value,
    parameter_names,
)
from invopt.inputs.products.notes import by_items
from invopt.inputs.products.reader import load_items
from invopt.inputs.products.table import Table
from invopt.inputs.schemas import PRODUCT_SCHEMAS, STORE_KEYS
from invopt.modelling.parameters import OWN_IF_NAMED, YIELDING
from invopt.problems.dates import with_today
from invopt.problems.instance import Instance, is_number, named_constraints
from invopt.problems.kinds import kind_named
from invopt.problems.portfolio import Portfolio, checked_suppliers
from invopt.problems.result import FORMAT, Result
from invopt.tables import reader
from invopt.tables.columns import loosely
from invopt.tables.filtering import check_filter_found
from invopt.tables.keys import Key
from invopt.tables.options import Reading, column_mapping, row_filter

_ITEM_KEYS = ("formulation", "name", "parameters", "data", "constraints", "format", *OWN_KEYS)


def is_table(path: Path) -> bool:
    """Whether a path is that of a table, or of a sheet as in "book.xlsx#Items"."""
    try:
        return reader.is_table(path)
    except InputError as error:
        raise error.within(path) from None


@dataclass
class Loaded:
    """What a file holds, and what was learnt in reading it."""

    problem: Instance | Portfolio
    notes: list[str]
    table: Table | None = None
    table_path: Path | None = None
    forecast_and_stock: list[TableAccount] = field(default_factory=list)
    """The further tables that a dated plan has, with its sales and events."""
    sales_files: SalesFiles | None = None
    """If the file has `sales`."""

    @property
    def account(self) -> list[str]:
        """What was read from all its tables."""
        others = (
            f"{Path(e.source).name}: {line}" for e in self.forecast_and_stock for line in e.account
        )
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


def read_problem(
    path: Path, settings: Settings, reading: Reading, *, reads_sales: bool = True
) -> Loaded:
    """The instance or the portfolio in a file. A table on its own is a portfolio too.

    With `reads_sales` false, a file's `sales` give no demand, and its start is today if it has
    none. The caller then reads the sales, and checks that some table had each heading of
    `reading.where`.
    """
    try:
        if is_table(path):
            loaded = _PortfolioFile(path, Record(""), settings).load(path.name, reading)
            check_filter_found(reading)
            return loaded
        if suffix_of(path) not in DOCUMENT_SUFFIXES:
            if not path.is_file():
                read_bytes(path)  # It says what is wrong with the path.
            endings = ", ".join(DOCUMENT_SUFFIXES + TABLE_SUFFIXES)
            raise InputError(f"its ending names no known format. Use one of {endings}.")
        return _read_document(path, settings, reading, reads_sales)
    except InputError as error:
        raise error.within(path) from None


def _read_document(path: Path, settings: Settings, reading: Reading, reads_sales: bool) -> Loaded:
    notes: list[str] = []
    document = read_document(path, reading.encoding, notes, suffix_of(path))
    if "status" in document:
        raise InputError("it holds a result, not an instance. Open it with invopt.load_result.")
    top, faults = _record(document, "", extra_keys=("items", "columns", "suppliers", *STORE_KEYS))
    if faults and not document.keys() & {"parameters", "items"}:
        raise InputError(*faults)
    top.formulation = settings.formulation or top.formulation or _formulation_of_items(document)
    if top.formulation:
        settings = settings.under(top.formulation)
    try:
        reading = _with_own_options(document, reading)
        tables = _store_tables(document, path, settings, reading, reads_sales)
        loaded = _load(document, top, path, settings, tables.reading if tables else reading, tables)
        if reads_sales:
            check_filter_found(reading)
    except InputError as error:
        raise InputError(*faults, *error.faults) from None
    if faults:
        raise InputError(*faults)
    loaded.notes[:0] = notes
    return loaded


def _with_own_options(document: Mapping[str, Any], reading: Reading) -> Reading:
    """The file's `columns`, `where` and `time_zone`, which give way to the flags."""
    flagged = set(map(loosely, reading.where))
    where = {
        k: v for k, v in row_filter(document.get("where")).items() if loosely(k) not in flagged
    }
    if not isinstance(zone := document.get("time_zone"), str | None):
        raise InputError(f'time_zone: {shown(zone)} is no name. Give one like "Europe/Paris".')
    return replace(
        reading,
        columns=column_mapping(document.get("columns")) | dict(reading.columns),
        where=where | dict(reading.where),
        time_zone=reading.time_zone or zone,
    )


def _load(
    document: Mapping[str, Any],
    top: Record,
    path: Path,
    settings: Settings,
    reading: Reading,
    tables: StoreTables | None,
) -> Loaded:
    """The problem of a document, with the tables that it names. `top` is its top level."""
    if tables:
        top.parameters = tables.defaults() | top.parameters
    if (reading.columns or reading.joins) and not isinstance(document.get("items"), str):
        raise InputError(
            "[columns], --column and --join are for a table. Give its path as items, or "
            "leave them out."
        )
    if "items" in document:
        suppliers = checked_suppliers(document.get("suppliers"))
        file = _PortfolioFile(path, top, settings, suppliers, tables)
        loaded = file.load(document["items"], reading)
    elif "suppliers" in document:
        raise InputError(
            "[suppliers] is for a file with items. For a single item, add the cost of a "
            "delivery to its order_cost."
        )
    else:
        loaded = Loaded(_single_item(top, settings, tables), [])
    if tables:
        loaded.forecast_and_stock, loaded.sales_files = tables.accounts, tables.sales_files
    return loaded


def _single_item(record: Record, settings: Settings, tables: StoreTables | None) -> Instance:
    used = names_used({**record.constraints, **settings.constraints})
    used |= names_in_formulas({**record.parameters, **settings.values}, record.own)
    if tables:
        tables.leave_sd_to(record.data, settings.values)
        stated = _stated(record.parameters, settings)
        (changes,) = tables.parameters([Key(record.name)], [stated], used)
        settings = _laid_over(settings, changes)
    # Only --set may bring in data: what stands under [parameters] must be a parameter.
    instance = instance_of(record, settings, used.intersection(settings.values))
    if tables:
        instance.notes = tables.notes
    return instance


def _formulation_of_items(document: Mapping[str, Any]) -> Any:
    items = document["items"] if isinstance(document.get("items"), list) else []
    named = [item.get("formulation") if isinstance(item, dict) else None for item in items]
    return common_formulation(named)


def _store_tables(
    document: Mapping[str, Any], path: Path, settings: Settings, reading: Reading, reads_sales: bool
) -> StoreTables | None:
    """The further tables that a document names. None if it has none of their keys."""
    allowed = PRODUCT_SCHEMAS[settings.kind].file_keys
    keys = [key for key in STORE_KEYS if key in document]
    for key in keys:
        if key not in allowed:
            raise InputError(
                f'{key} is for plans by period. Give formulation = "dated", or leave it out.'
            )
    stated = document.get("parameters") or {}
    for key in allowed:
        # As a parameter, stock may be a text like "12 kg".
        if isinstance(stated.get(key), str) and (key != "stock" or is_table(Path(stated[key]))):
            raise InputError(f"{key} is no parameter here. Put it at the top, above [parameters].")
    return StoreTables(document, path.parent, reading, reads_sales=reads_sales) if keys else None


def _stated(parameters: Mapping[str, Any], settings: Settings) -> dict[str, Any]:
    """The parameters with --set laid over them."""
    merged = with_today({**parameters, **settings.values}, settings.today)
    return {name: value for name, value in merged.items() if value is not None}


def _laid_over(settings: Settings, changes: Mapping[str, Any]) -> Settings:
    return replace(settings, values={**settings.values, **changes}) if changes else settings


def check_format(document: Mapping[str, Any]) -> None:
    """Raise InputError unless this invopt reads the document's version of the format."""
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
    """An item or a file's top level as a record, and the faults that do not stop the reading."""
    check_format(document)
    keys = _ITEM_KEYS + extra_keys
    faults = [
        f"unknown key {shown(key)}. {_advice_on_key(key, document, keys)}"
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


def _advice_on_key(key: str, document: Mapping[str, Any], keys: Sequence[str]) -> str:
    if key in kind_named(document.get("formulation")).parameters:
        return "Put it under [parameters]."
    if key == "supplier" and not isinstance(document[key], dict):
        return "Put it beside the name of each of the items."
    return did_you_mean(key, keys, f"The keys are {', '.join(keys)}.")


class _PortfolioFile:
    """Builds a portfolio from its items and `top`, which is what its file says for all of them."""

    def __init__(
        self,
        path: Path,
        top: Record,
        settings: Settings,
        suppliers: Mapping[str, Any] | None = None,
        tables: StoreTables | None = None,
    ) -> None:
        self._path, self._top, self._suppliers, self._tables = path, top, suppliers or {}, tables
        self._constraints = {**top.constraints, **settings.constraints}
        self._settings = replace(settings, own=top.own)
        self._wanted = names_used(self._constraints)
        self._wanted |= names_in_formulas({**top.parameters, **settings.values}, top.own)
        # The constraints are the portfolio's, which hands them on.
        formulation = top.formulation or settings.formulation
        self._for_items = replace(self._settings, formulation=formulation, constraints={})
        self._shared_data = top.data | {
            key: own_value(value) for key, value in settings.values.items() if self._is_data(key)
        }

    def _is_data(self, key: str) -> bool:
        """Whether a name after --set is the user's own number, and no parameter."""
        top, settings = self._top, self._settings
        return (
            key not in (*settings.parameters, *settings.decisions)
            or (key in YIELDING and key in top.data)
            or (key in OWN_IF_NAMED and key in self._wanted and key not in top.parameters)
        )

    def load(self, items: Any, reading: Reading) -> Loaded:
        """`items` is a list of them, or the path of their table."""
        table, source, notes, faults = None, None, list[str](), list[str]()
        if isinstance(items, str):
            source = self._path if items == self._path.name else self._path.parent / items
            table = self._table(source, reading, notes)
            records = table.records(table.product_rows())
        else:
            records = _listed(items, faults)
        instances = self._instances(records, table, faults)
        portfolio = Portfolio(
            instances,
            self._constraints,
            self._common_numbers(instances) | self._shared_data,
            self._top.name,
            suppliers=self._suppliers,
        )
        further = self._tables.notes if self._tables else ()
        portfolio.notes[:0] = [*notes, *further, *(_fit_notes(table, instances) if table else ())]
        return Loaded(portfolio, notes, table, source)

    def _table(self, source: Path, reading: Reading, notes: list[str]) -> Table:
        context = Context(
            self._for_items,
            self._wanted,
            defaults=self._top.parameters,
            own_names=self._top.data,
            has_suppliers=bool(self._suppliers),
            given_elsewhere=self._tables.gives if self._tables else (),
        )
        try:
            table = load_items(source, reading, context, notes, is_linked=True)
        except InputError as error:
            raise (error if source == self._path else error.within(f"items: {source}")) from None
        if table.totals:
            numbers = [table.row_numbers[row] for row in sorted(table.totals)]
            notes.append(f"totals and headings are left out: row {first_few(numbers)}.")
        return table

    def _instances(
        self, records: Iterable[Record], table: Table | None, faults: list[str]
    ) -> list[Instance]:
        """An instance for each record. Raises InputError with `faults` and those of all items."""
        changes: list[dict[str, Any]] = []
        if self._tables:
            records = list(records)
            faults = faults or [each.located(Fault(each.fault)) for each in records if each.fault]
            if faults:
                raise InputError(*some_of(faults))
            changes = self._changes_from(self._tables, records, table)
        instances, unused = [], set(self._top.parameters)
        for place, record in enumerate(records):
            try:
                known = self._parameter_names(record)
                unused = {key for key in unused if key not in known}
                instances.append(self._instance(record, known, changes[place] if changes else {}))
            except InputError as error:
                faults += map(record.located, error.faults)
        for key in sorted(unused, key=str):
            advice = did_you_mean(key, self._settings.parameters.keys() - {key}, "Leave it out.")
            faults.append(f"no item has a parameter {shown(key)}. {advice}")
        if faults:
            raise InputError(*some_of(faults))
        return instances

    def _parameter_names(self, record: Record) -> Collection[str]:
        formulation = record.formulation or self._for_items.formulation or "general"
        known = parameter_names(formulation, self._top.data)
        return {*known, *self._settings.decisions} if self._top.own else known

    def _instance(
        self, record: Record, known: Collection[str], changes: Mapping[str, Any]
    ) -> Instance:
        """An item with the file's defaults for the `known` parameters, and the shared data."""
        defaults = {key: value for key, value in self._top.parameters.items() if key in known}
        data = {key: value for key, value in self._shared_data.items() if key not in known}
        record = replace(record, parameters=defaults | record.parameters, data=data | record.data)
        wanted = self._wanted | names_used(record.constraints)
        return instance_of(record, _laid_over(self._for_items, changes), wanted)

    def _changes_from(
        self, tables: StoreTables, records: Sequence[Record], table: Table | None
    ) -> list[dict[str, Any]]:
        """What the forecast and the stock give to each of the items."""
        own_names = {*self._top.data, *(name for record in records for name in record.data)}
        tables.leave_sd_to(own_names, self._settings.values)
        if not records:
            return []
        codes = [""] * len(records)
        if table and "sku" in table.labels:
            codes = [table.labels["sku"][row] for row in table.product_rows()]
        keys = [Key(record.name, code) for record, code in zip(records, codes, strict=True)]
        stated = [_stated(self._top.parameters | r.parameters, self._settings) for r in records]
        named = self._wanted.union(*(names_used(record.constraints) for record in records))
        return tables.parameters(keys, stated, named, table.units if table else ())

    def _common_numbers(self, instances: Sequence[Instance]) -> dict[str, Any]:
        """The file's parameters that every item has, which a constraint may name outside a sum."""
        return {
            key: value
            for key, value in self._top.parameters.items()
            if key in self._wanted
            and is_number(value)
            and all(key in each.parameters for each in instances)
        }


def _fit_notes(table: Table, items: Sequence[Instance]) -> list[str]:
    """The warnings on the rows that come from `fit`."""
    pairs = zip(table.product_rows(), items, strict=True)
    return by_items(
        (item.name, each) for row, item in pairs for each in table.fit_warnings(row, item)
    )


def _listed(items: Any, faults: list[str]) -> Iterator[Record]:
    """The records of the items that a file lists. Their faults are added to `faults`."""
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
