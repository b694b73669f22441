"""The items to replay, moved to the records' calendar with what was known at each time."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from invopt.daily.demand.records import Calendar, History
from invopt.errors import InputError, first_few
from invopt.inputs.dated.products import Key
from invopt.inputs.instances import is_table, read_problem
from invopt.inputs.records import Record, Settings, check_settings, instance_of
from invopt.inputs.sales.closures import open_periods
from invopt.inputs.tables import Table
from invopt.inputs.tabulation import Context, read_table
from invopt.numerics import Array
from invopt.problems.dated import SERIES, pattern_of, price_factors
from invopt.problems.idle_parameters import idle_parameters
from invopt.problems.instance import Instance, is_dated, model_of
from invopt.problems.portfolio import Portfolio, limits_of
from invopt.tables.reading import Reading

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


_A_MONDAY = date(2024, 1, 1)
_OF_TODAY = dict.fromkeys(("periods", "stock", "order_quantity"))


@dataclass(frozen=True)
class Setting:
    """Periods count from 0 here, as in the records."""

    terms: Instance
    """The costs and limits, from the records' first day on. Its demand is only a stand-in."""
    own_demand: dict[str, Any] | None
    history: History
    calendar: Calendar
    week: int
    """7 for days, and otherwise 1."""
    written: Array | None
    """If the records have only this product, whether each period has a row."""
    notes: list[str]

    def known_before(self, period: int) -> History:
        """The reader tells a lone product's zeros from closures by all its records; this cannot."""
        past = self.history.before(period)
        if self.written is None or not period:
            return past
        sold = np.where(past.is_open, past.sold, 0)
        sold_out = None if past.sold_out is None else past.sold_out[None]
        calendar = replace(self.calendar, count=period)
        is_open = open_periods(sold[None], self.written[None, :period], sold_out, calendar, [])
        return replace(past, sold=np.where(is_open, sold, np.nan), is_open=is_open)


def setting_of(
    entry: Entry, history: History, calendar: Calendar, written: Array | None
) -> Setting:
    if (instance := entry.instance) is None:
        raise InputError(entry.fault)
    if not is_dated(instance):
        raise InputError('a replay goes period by period. Give the item formulation = "dated".')
    given, notes = {**instance.parameters, **model_of(instance)[1]}, list[str]()
    unit = given.get("time_unit", "day" if "start" in given else calendar.time_unit or "day")
    if calendar.time_unit not in (None, unit):
        raise InputError(
            f"time_unit: the item is planned by the {unit}, but the records are by the "
            f"{calendar.time_unit}. Give both in the same unit."
        )
    start = _first_day(given, calendar) if unit == "day" else None
    if start and history.first_weekday is None and len(given.get("demand_pattern", ())) == 7:
        history = replace(history, first_weekday=start.weekday())
    means = {n: float(np.mean(given[n])) for n in SERIES if isinstance(given.get(n), list)}
    notes += [f"The list {name} is for the coming periods, so its mean is used." for name in means]
    # What the rule learns from the records is the demand at their prices already.
    stand_in = NO_DEMAND | {"demand_rate": 1, "demand_sd": 1, "price_elasticity": None}
    terms = instance.changed(**_OF_TODAY, **means, **stand_in, start=start)

    week, own = 7 if unit == "day" else 1, None
    first = calendar.dates[0] if calendar.dates else date.min
    if entry.fitted_until and entry.fitted_until >= first:
        notes.append(
            "The table's demand was fitted to the same days, so it has seen the future and is "
            "not used. The rule starts with no figure."
            + " Its decay_rate is used, for all orders alike."
            * ("decay_rate" in given)
        )
    elif entry.has_demand:
        factor = float(price_factors(instance.parameters, model_of(instance)[1]).mean())
        own = _own_demand(given, start or (first if calendar.dates else None), week, factor)
    idle = idle_parameters(instance)
    if own is None and instance.parameters.get("price_elasticity"):
        idle["price_elasticity"] = (
            "price_elasticity has no effect on a demand that is learnt from the records alone. "
            "Give a demand_rate from earlier days, or leave price_elasticity out."
        )
    # A replay has a start and an uncertain demand, whatever the item has.
    notes += [note for name, note in idle.items() if name not in ("pattern_start", "random_seed")]
    return Setting(terms, own, history, calendar, week, written, notes)


def _first_day(given: dict[str, Any], calendar: Calendar) -> date:
    """Without dates, any day with the right weekday serves."""
    if calendar.dates:
        return calendar.dates[0]
    if calendar.first_weekday is not None:
        return _A_MONDAY + timedelta(calendar.first_weekday)
    return date.fromisoformat(given["start"]) if "start" in given else _A_MONDAY


def _own_demand(
    given: dict[str, Any], first: date | None, week: int, price_factor: float
) -> dict[str, Any]:
    """As a rate at the item's price, and a pattern. A forecast gives the means of its weekdays."""
    own: dict[str, Any] = {n: given[n] for n in ("demand_sd", "demand_distribution") if n in given}
    if isinstance(own.get("demand_sd"), list):
        own["demand_sd"] = float(np.sqrt(np.mean(np.square(own["demand_sd"]))))
    elif "demand_sd" in own:
        own["demand_sd"] *= price_factor**0.5
    if "demand" in given:
        size = week if len(given["demand"]) >= week else 1
        means = np.array([np.mean(given["demand"][day::size]) for day in range(size)])
        rate = float(means.mean())
        pattern = (means / (rate or 1)).tolist()
    else:
        rate, pattern = given["demand_rate"] * price_factor, pattern_of(given)
    if "start" in given and first:
        shift = (first - date.fromisoformat(given["start"])).days * week // 7
        pattern = np.roll(pattern, -shift).tolist()
    elif "pattern_start" in given:
        own["pattern_start"] = given["pattern_start"]
    return own | {"demand_rate": rate} | ({"demand_pattern": pattern} if len(pattern) > 1 else {})
