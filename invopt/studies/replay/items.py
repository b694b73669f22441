"""Reads the items to replay, and sets up each one's backtest on the calendar of the records.

The set-up guards against look-ahead bias. Today's stock and dates are dropped, a demand that was
fitted to the same records is not used, and a policy sees only `Backtest.known_before` its period.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from invopt.daily.demand.events import Event, EventCalendar
from invopt.daily.demand.forecast import Forecast, Prior, rolling_forecasts
from invopt.daily.demand.records import Calendar, History, Sales
from invopt.errors import Fault, InputError, first_few
from invopt.inputs.dated.product_rows import SalesFiles
from invopt.inputs.instances import is_table, read_problem
from invopt.inputs.items import Context, Record, Settings, check_settings, instance_of
from invopt.inputs.products.reader import load_items
from invopt.inputs.products.table import Table
from invopt.inputs.sales.periods import open_periods
from invopt.numerics import Array
from invopt.problems.dated import LIMITS_BY_PERIOD, SERIES, pattern_of, price_factors
from invopt.problems.dates import WEEKDAYS
from invopt.problems.idle_parameters import idle_parameters
from invopt.problems.instance import Instance, is_dated, lists_of, model_of
from invopt.problems.portfolio import Portfolio, limits_of
from invopt.tables.keys import Key
from invopt.tables.options import Reading

Made = TypeVar("Made")

NO_DEMAND: dict[str, Any] = dict.fromkeys(
    ("demand", "demand_rate", "demand_pattern", "pattern_start", "demand_sd", "demand_distribution")
)
"""The changes that take an item's demand away."""
_PLACEHOLDER_DEMAND = NO_DEMAND | {"demand_rate": 1, "periods": 1}
"""It lets an item without a demand be checked, and is never planned for."""
_TODAYS_STATE = dict.fromkeys(("periods", "stock", "order_quantity"))
"""The changes that take away what describes today, and so has no place in the past."""
_A_MONDAY = date(2024, 1, 1)


@dataclass(frozen=True)
class ReplayItem:
    key: Key
    instance: Instance | None
    has_demand: bool = True
    fitted_until: date | None = None
    """If `fit` estimated its demand, the last day that it saw."""
    fault: str = ""
    """Why there is no instance."""


@dataclass
class ReplayItems:
    entries: list[ReplayItem]
    notes: list[str] = field(default_factory=list)
    """What a replay leaves out."""
    table: Table | None = None
    remarks: list[str] = field(default_factory=list)
    """On reading the file."""
    source: Path | None = None
    """The table that a store's file names."""
    sales_files: SalesFiles | None = None


def items_of(given: Any, settings: Settings, reading: Reading) -> ReplayItems:
    """The items of whatever `invopt.replay` takes."""
    if isinstance(given, str | Path):
        return _read_items(Path(given), settings, reading)
    if isinstance(given, Mapping):
        return ReplayItems([_of_record(Record("item", parameters=dict(given)), Settings("dated"))])
    if isinstance(given, Instance):
        return ReplayItems([ReplayItem(Key(given.name), given)])
    if isinstance(given, Portfolio):
        return ReplayItems(
            [ReplayItem(Key(each.name), each) for each in given.items], _left_out(given)
        )
    raise InputError(
        f"cannot replay a {type(given).__name__}. Give what invopt.load returns, a file's path, "
        "or a dict of a dated item's parameters."
    )


def _read_items(path: Path, settings: Settings, reading: Reading) -> ReplayItems:
    """The items of a table, an item's file or a store's file."""
    settings = settings.under(settings.formulation or "dated")
    if is_table(path):
        return _read_rows(path, settings, reading)
    loaded, has_demand = _made_with_placeholders(
        partial(read_problem, path, reading=reading, reads_sales=False), settings
    )
    items = items_of(loaded.problem, settings, reading)
    items.entries = [replace(each, has_demand=has_demand) for each in items.entries]
    if table := loaded.table:
        pairs = zip(items.entries, table.product_rows(), strict=True)
        items.entries = [_with_row(each, table, row) for each, row in pairs]
        if not has_demand:  # The placeholders are not the user's.
            table.account = [line for line in table.account if "For every row" not in line]
    if not has_demand and len(items.entries) > 1 and not loaded.sales_files:
        items.notes.append("Not every item has a demand, so all start from the records alone.")
    items.table, items.remarks, items.source = table, loaded.notes, loaded.table_path
    return replace(items, sales_files=loaded.sales_files)


def _read_rows(path: Path, settings: Settings, reading: Reading) -> ReplayItems:
    """A table's items, read row by row so that a bad one does not stop the others."""
    check_settings(settings)
    remarks: list[str] = []
    context = Context(settings, settings.wanted, given_elsewhere=("demand_rate", "periods"))
    try:
        table = load_items(path, reading, context, remarks)
    except InputError as error:
        raise error.within(path) from None
    rows = table.product_rows()
    pairs = zip(table.records(rows), rows, strict=True)
    entries = [_with_row(_of_record(record, settings), table, row) for record, row in pairs]
    if not entries:
        raise InputError(f"{path}: it has no items. Give a row for each product.")
    return ReplayItems(entries, [], table, remarks)


def _of_record(record: Record, settings: Settings) -> ReplayItem:
    try:
        made = _made_with_placeholders(
            partial(instance_of, record, wanted=settings.wanted), settings
        )
    except InputError as error:
        fault = record.located(Fault(" ".join(error.faults)))
        return ReplayItem(Key(record.name), None, fault=fault)
    return ReplayItem(Key(record.name), *made)


def _made_with_placeholders(
    make: Callable[[Settings], Made], settings: Settings
) -> tuple[Made, bool]:
    """What `make` gives, and whether it has a demand of its own.

    An instance needs a demand and `periods`, and a replay neither, so what is missing is filled in.
    """
    for filling in ({}, {"periods": 1}):
        try:
            return make(replace(settings, values={**settings.values, **filling})), True
        except InputError as error:
            missing = {fault.about for fault in error.faults if fault.code == "missing"}
            if missing.isdisjoint(("demand", "demand_rate", "periods")):
                raise
    return make(replace(settings, values={**settings.values, **_PLACEHOLDER_DEMAND})), False


def _with_row(entry: ReplayItem, table: Table, row: int) -> ReplayItem:
    """The item with its code, and with the last day of its fit if the row comes from `fit`."""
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
    """A note on the terms that link a store's items, since each is replayed alone."""
    terms = [
        f"the {term} of {name}"
        for name, supplier in store.suppliers.items()
        for term in ("order_cost", "min_order_value")
        if supplier.get(term)
    ]
    terms += dict.fromkeys(f"the shared limit {limit.name}" for limit in limits_of(store))
    if not terms:
        return []
    return [f"Each product is replayed alone, without {first_few(terms)}."]


@dataclass(frozen=True)
class Backtest:
    """All that one product's replay takes. Periods count from 0 here, as in the records."""

    terms: Instance
    """The costs and limits, from the records' first day on. Its demand is a placeholder."""
    own_demand: dict[str, Any] | None
    """The item's own figures of demand, which serve until the records take over."""
    history: History
    calendar: Calendar
    week: int
    """The length of a season in periods: 7 for days, and otherwise 1."""
    has_rows: Array | None
    """If the records have only this product, whether each period has a row."""
    notes: list[str]
    events: Sequence[Event] = ()

    def forecasts(self, periods: int) -> Forecast:
        """Those of the start of each period, and of the end, each from what was known before it."""
        made, end = [], self.calendar.count
        while end >= 0:
            # One pass serves all the origins at which the records before them were read alike.
            past, first = self.known_before(end), end
            while first and np.array_equal(
                self.known_before(first - 1).is_open, past.is_open[: first - 1]
            ):
                first -= 1
            made.append([each[first : end + 1] for each in self._rolling(past, periods)[:4]])
            end = first - 1
        mean, sd, has_figure, is_whole = map(np.concatenate, zip(*made[::-1], strict=True))
        return Forecast(mean, sd, has_figure, is_whole)

    def unusual_periods(self, ahead: int) -> Array:
        """Whether each has an event, for the records and so many periods after them."""
        sales = Sales([self.history], self.calendar, rows=0)
        return EventCalendar(sales, self.events, ahead).is_unusual

    def _rolling(self, past: History, periods: int) -> Forecast:
        """With the records as they were read then. The later ones only give the events' dates."""
        count = len(past.sold)
        sold, is_open = (
            np.append(getattr(past, n), getattr(self.history, n)[count:])
            for n in ("sold", "is_open")
        )
        calendar = replace(self.calendar, first_weekday=self.history.first_weekday)
        sales = Sales([replace(self.history, sold=sold, is_open=is_open)], calendar, rows=0)
        priors = {0: _prior(self.own_demand, calendar.first_weekday)} if self.own_demand else {}
        return rolling_forecasts(sales, periods, self.events, priors=priors)

    def known_before(self, period: int) -> History:
        """The records as they would have been read at the start of this period.

        The reader tells a lone product's zeros from closures by looking at all its records, the
        later ones too. So that is decided again here, from the earlier ones alone.
        """
        past = self.history.before(period)
        if self.has_rows is None or not period:
            return past
        sold = np.where(past.is_open, past.sold, 0)
        sold_out = None if past.sold_out is None else past.sold_out[None]
        calendar = replace(self.calendar, count=period)
        is_open = open_periods(sold[None], self.has_rows[None, :period], sold_out, calendar, [])
        return replace(past, sold=np.where(is_open, sold, np.nan), is_open=is_open)


def _prior(own: Mapping[str, Any], first_weekday: int | None) -> Prior:
    """Its pattern begins on the first day of the records, unless it names a weekday."""
    pattern = own.get("demand_pattern", ())
    if len(pattern) != 7 or first_weekday is None:
        return Prior(own["demand_rate"] * float(np.mean(pattern or 1)), own.get("demand_sd"))
    first = WEEKDAYS.index(own["pattern_start"][0]) if "pattern_start" in own else first_weekday
    return Prior(own["demand_rate"], own.get("demand_sd"), np.roll(pattern, first).tolist())


def backtest_of(
    entry: ReplayItem, history: History, calendar: Calendar, has_rows: Array | None
) -> Backtest:
    """Move an item to the calendar of its records."""
    if (instance := entry.instance) is None:
        raise InputError(entry.fault)
    if not is_dated(instance):
        raise InputError('a replay goes period by period. Give the item formulation = "dated".')
    numbers = model_of(instance)[1]
    given = {**instance.parameters, **numbers}
    is_daily = _time_unit(given, calendar) == "day"
    start = _first_day(given, calendar) if is_daily else None
    if start and history.first_weekday is None and len(given.get("demand_pattern", ())) == 7:
        history = replace(history, first_weekday=start.weekday())
    names = (*SERIES, *LIMITS_BY_PERIOD, *instance.data)
    means = {n: float(np.mean(each)) for n, each in lists_of(instance).items() if n in names}
    notes = [f"The list {name} is for the coming periods, so its mean is used." for name in means]
    # What the rule learns from the records is the demand at their prices already.
    placeholder = NO_DEMAND | {"demand_rate": 1, "demand_sd": 1, "price_elasticity": None}
    terms = instance.changed(**_TODAYS_STATE, **means, **placeholder, start=start)

    week, own = 7 if is_daily else 1, None
    first_record = calendar.dates[0] if calendar.dates else None
    if entry.fitted_until and entry.fitted_until >= (first_record or date.min):
        note = (
            "The table's demand was fitted to the same days, so it has seen the future and is "
            "not used. The rule starts with no figure."
        )
        if "decay_rate" in given:
            note += " Its decay_rate is used, for all orders alike."
        notes.append(note)
    elif entry.has_demand:
        factor = float(price_factors(instance.parameters, numbers).mean())
        own = _own_demand(given, start or first_record, week, factor)
    notes += _notes_on_idle_parameters(instance, uses_own_demand=own is not None)
    return Backtest(terms, own, history, calendar, week, has_rows, notes)


def _time_unit(given: dict[str, Any], calendar: Calendar) -> str:
    """The length of a period, on which the item and the records must agree."""
    usual = "day" if "start" in given else calendar.time_unit or "day"
    unit: str = given.get("time_unit", usual)
    if calendar.time_unit not in (None, unit):
        raise InputError(
            f"time_unit: the item is planned by the {unit}, but the records are by the "
            f"{calendar.time_unit}. Give both in the same unit."
        )
    return unit


def _notes_on_idle_parameters(instance: Instance, *, uses_own_demand: bool) -> list[str]:
    idle = idle_parameters(instance)
    if not uses_own_demand and instance.parameters.get("price_elasticity"):
        idle["price_elasticity"] = (
            "price_elasticity has no effect on a demand that is learnt from the records alone. "
            "Give a demand_rate from earlier days, or leave price_elasticity out."
        )
    # A replay has a start and an uncertain demand, whatever the item has.
    return [note for name, note in idle.items() if name not in ("pattern_start", "random_seed")]


def _first_day(given: dict[str, Any], calendar: Calendar) -> date:
    """The date of the first record. Without dates, any day with the right weekday serves."""
    if calendar.dates:
        return calendar.dates[0]
    if calendar.first_weekday is not None:
        return _A_MONDAY + timedelta(calendar.first_weekday)
    return date.fromisoformat(given["start"]) if "start" in given else _A_MONDAY


def _own_demand(
    given: dict[str, Any], first: date | None, week: int, price_factor: float
) -> dict[str, Any]:
    """The item's demand as a rate at its price, and a pattern that begins on the `first` day.

    A forecast gives the means of its weekdays.
    """
    own: dict[str, Any] = {n: given[n] for n in ("demand_sd", "demand_distribution") if n in given}
    if isinstance(own.get("demand_sd"), list):
        own["demand_sd"] = float(np.sqrt(np.mean(np.square(own["demand_sd"]))))
    elif "demand_sd" in own:
        own["demand_sd"] *= price_factor**0.5  # The variance grows with the mean.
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
    own["demand_rate"] = rate
    if len(pattern) > 1:
        own["demand_pattern"] = pattern
    return own
