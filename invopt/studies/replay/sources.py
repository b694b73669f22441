"""Reads what a replay is given: the items, the sales and the events.

A store's file may name its own sales and events, and say how they are read. What the caller gives
comes first.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

from invopt.daily.demand.events import Event
from invopt.daily.demand.records import Sales
from invopt.errors import InputError
from invopt.inputs.events import read_events, split_reading
from invopt.inputs.items import Settings
from invopt.inputs.sales.reader import read_sales
from invopt.inputs.sales.schema import SALES
from invopt.studies.replay.items import ReplayItems, items_of
from invopt.tables.filtering import check_filter_found
from invopt.tables.options import Reading


class Sources(NamedTuple):
    items: ReplayItems
    sales: Sales
    events: list[Event]
    sales_source: Any
    """The path or the DataFrame that was read."""


def read_sources(
    item: Any, sales: Any, events: Any, settings: Settings, reading: Reading, date_order: str | None
) -> Sources:
    reading, event_columns = split_reading(reading)
    for_items, for_sales = _divided(reading, settings)
    items = items_of(item, settings, for_items)
    if own := items.sales_files:
        sales = own.sales if sales is None else sales
        if events is None:
            events, event_columns = own.events, {**own.event_columns, **event_columns}
        date_order = date_order or own.date_order
        for_sales = replace(
            for_sales,
            columns={**own.reading.columns, **for_sales.columns},
            preferred=own.reading.preferred,
            where=own.reading.where,
            time_zone=own.reading.time_zone,
        )
    if sales is None:
        raise InputError("a replay needs sales records. Give --sales, or a store with sales.")
    records = read_sales(sales, for_sales, date_order, is_only_table=False)
    known, notes = read_events(events, records, for_sales, date_order, event_columns)
    check_filter_found(for_sales)
    items.notes += notes
    return Sources(items, records, known, sales)


def _divided(reading: Reading, settings: Settings) -> tuple[Reading, Reading]:
    """How to read the items, and how the sales.

    The flags are for the sales, except the joins and the columns that sales records never have.
    The choice of rows and the time zone are for both.
    """
    parameters = settings.under("dated").parameters
    of_items, of_sales = {}, {}
    for name, heading in reading.columns.items():
        if name in parameters and name not in SALES.names:
            of_items[name] = heading
        else:
            of_sales[name.removeprefix("sales.")] = heading
    for_items = replace(reading, encoding=None, sheet=None, decimal=None, columns=of_items)
    return for_items, replace(reading, columns=of_sales, joins=())
