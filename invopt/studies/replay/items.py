"""The items to replay, from Python or from a file. Their demand may be left to the records."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from datetime import date
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from invopt.errors import InputError, first_few
from invopt.files.dated.products import Key
from invopt.files.instances import is_table, read_problem
from invopt.files.reading import Reading
from invopt.files.records import Record, Settings, check_settings, instance_of
from invopt.files.tables import Table
from invopt.files.tabulation import Context, read_table
from invopt.problems.instance import Instance
from invopt.problems.portfolio import Portfolio, limits_of

Made = TypeVar("Made")

NO_DEMAND: dict[str, Any] = dict.fromkeys(
    ("demand", "demand_rate", "demand_pattern", "pattern_start", "demand_sd", "demand_distribution")
)
_STAND_IN = NO_DEMAND | {"demand_rate": 1, "periods": 1}
"""It lets an item without a demand be checked, and is never planned for."""


@dataclass(frozen=True)
class Entry:
    key: Key
    instance: Instance | None
    has_demand: bool = True
    fitted_until: date | None = None
    """If `fit` estimated its demand, the last day that it saw."""
    fault: str = ""
    """Why there is no instance."""


@dataclass
class Items:
    entries: list[Entry]
    notes: list[str] = field(default_factory=list)
    """What a replay leaves out."""
    table: Table | None = None
    remarks: list[str] = field(default_factory=list)
    """On reading the file."""
    source: Path | None = None
    """The table that a store's file names."""


def items_of(given: Any) -> Items:
    if isinstance(given, str | Path):
        return read_items(Path(given), Settings(), Reading())
    if isinstance(given, Mapping):
        return Items([_of_record(Record("item", parameters=dict(given)), Settings("dated"))])
    if isinstance(given, Instance):
        return Items([Entry(Key(given.name), given)])
    if isinstance(given, Portfolio):
        return Items([Entry(Key(each.name), each) for each in given.items], _left_out(given))
    raise InputError(
        f"cannot replay a {type(given).__name__}. Give what invopt.load returns, a file's path, "
        "or a dict of a dated item's parameters."
    )


def read_items(path: Path, settings: Settings, reading: Reading) -> Items:
    settings = settings.under(settings.formulation or "dated")
    if is_table(path):
        return _read_rows(path, settings, reading)
    loaded, has_demand = _completed(partial(read_problem, path, reading=reading), settings)
    items = items_of(loaded.problem)
    items.entries = [replace(each, has_demand=has_demand) for each in items.entries]
    if table := loaded.table:
        pairs = zip(items.entries, _product_rows(table), strict=True)
        items.entries = [_with_row(each, table, row) for each, row in pairs]
    if not has_demand and len(items.entries) > 1:
        items.notes.append("Not every item has a demand, so all start from the records alone.")
    return replace(items, table=table, remarks=loaded.notes, source=loaded.table_path)


def _read_rows(path: Path, settings: Settings, reading: Reading) -> Items:
    """Row by row, so that a bad one does not stop the others."""
    check_settings(settings)
    remarks: list[str] = []
    context = Context(settings, settings.wanted, given_elsewhere=("demand_rate", "periods"))
    try:
        table = read_table(path, reading, context, remarks)
    except InputError as error:
        raise error.within(path) from None
    rows = _product_rows(table)
    pairs = zip(table.records(rows), rows, strict=True)
    entries = [_with_row(_of_record(record, settings), table, row) for record, row in pairs]
    if not entries:
        raise InputError(f"{path}: it has no items. Give a row for each product.")
    return Items(entries, [], table, remarks)


def _product_rows(table: Table) -> list[int]:
    return [row for row in range(len(table)) if row not in table.totals]


def _of_record(record: Record, settings: Settings) -> Entry:
    try:
        made = _completed(partial(instance_of, record, wanted=settings.wanted), settings)
    except InputError as error:
        return Entry(Key(record.name), None, fault=f"{record.place}, {' '.join(error.faults)}")
    return Entry(Key(record.name), *made)


def _completed(make: Callable[[Settings], Made], settings: Settings) -> tuple[Made, bool]:
    """And whether it has a demand of its own. A plan needs that and `periods`; a replay neither."""
    for filling in ({}, {"periods": 1}):
        try:
            return make(replace(settings, values={**settings.values, **filling})), True
        except InputError as error:
            if not re.search(r"(demand|demand_rate|periods) (is|are) missing", str(error)):
                raise
    return make(replace(settings, values={**settings.values, **_STAND_IN})), False


def _with_row(entry: Entry, table: Table, row: int) -> Entry:
    """With its code, and with what shows that the row is one of `fit`'s."""
    cells = {column.heading: column.cells[row] for column in table.columns}
    code = table.labels["sku"][row] if "sku" in table.labels else ""
    entry = replace(entry, key=Key(entry.key.name or "", code or ""))
    if not {"observations", "demand_rate_low"} <= cells.keys():
        return entry
    try:
        return replace(entry, fitted_until=date.fromisoformat(str(cells.get("last_date"))[:10]))
    except ValueError:
        return replace(entry, fitted_until=date.max)


def _left_out(store: Portfolio) -> list[str]:
    terms = [
        f"the {term} of {name}"
        for name, supplier in store.suppliers.items()
        for term in ("order_cost", "min_order_value")
        if supplier.get(term)
    ]
    terms += dict.fromkeys(f"the shared limit {limit.name}" for limit in limits_of(store))
    return [f"Each product is replayed alone, without {first_few(terms)}."] * bool(terms)
