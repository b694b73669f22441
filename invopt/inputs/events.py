"""Reads a table of events: a row for each holiday, promotion, closure or event of the user's own.

Its columns are `date` and `event`, and perhaps `last_date`, and a product's `name` or `sku`. A row
without a product is for all. The usual words for a holiday, a promotion and a closure mean those;
any other text is a kind of its own, whatever its case.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import Any

import pandas as pd

from invopt.daily.demand.events import CLOSED, HOLIDAY, PROMOTION, Event
from invopt.daily.demand.records import Sales
from invopt.errors import Fault, InputError, first_few, shown, some_of
from invopt.files.cells import to_code
from invopt.inputs.schemas import NAME, SKU
from invopt.tables.columns import listed
from invopt.tables.headings import KEYS, Role, Schema
from invopt.tables.keys import Key, Products, normal_key
from invopt.tables.moments import MomentReader, checked_order
from invopt.tables.options import Reading
from invopt.tables.reader import read, without_sheet_flag
from invopt.tables.rows import Rows

EVENTS = Schema(
    roles=(
        Role(
            "event", ("event_(name|type|kind)|kind|type|occasion|ereignis|anlass",), is_label=True
        ),
        # A description is the event's, and a bare id the row's.
        replace(NAME, usual=NAME.usual[:-1]),
        replace(SKU, usual=SKU.usual[:-1]),
        Role("date", ("(first|start|from)(_(date|day))?|starts|date_from|day|ds|datum|von|fecha",)),
        Role("last_date", ("(last|end|to)(_(date|day))?|ends|date_to|until|through|bis",)),
    ),
    flag_prefix="events.",
    blank_means_all=True,
)
_KINDS = {
    HOLIDAY: "((public|bank|national) )?holiday|feiertag|(jour )?férié|festivo",
    PROMOTION: "promo(tion)?|(special )?offer|aktion|angebot|promoción",
    CLOSED: "(shop |store )?(closed|closure|shut)|geschlossen|fermé|cerrado",
}


def split_reading(reading: Reading) -> tuple[Reading, dict[str, str]]:
    """The reading without its mapping for the events, such as "events.date", and that mapping."""
    prefix, given = EVENTS.flag_prefix, reading.columns.items()
    own = {role.removeprefix(prefix): wish for role, wish in given if role.startswith(prefix)}
    others = {role: wish for role, wish in given if not role.startswith(prefix)}
    return replace(reading, columns=others), own


def read_events(
    source: Any,
    sales: Sales,
    reading: Reading,
    date_order: str | None = None,
    columns: Mapping[str, str] | None = None,
) -> tuple[list[Event], list[str]]:
    """The events in a DataFrame or at a path, and warnings about them. None has no events.

    `reading` is that of the sales: its sheet, joins and columns do not hold here. `columns` is the
    user's mapping for this table, without the prefix "events.". Faults and warnings name the file.
    """
    if source is None:
        return [], []
    if not isinstance(source, pd.DataFrame | str | Path):
        raise InputError(
            f"events: a {type(source).__name__} is no table. Give a DataFrame or a path."
        )
    table = source if isinstance(source, pd.DataFrame) else Path(source)
    place = Path("events") if isinstance(table, pd.DataFrame) else table
    preferred = {k: v for k, v in reading.columns.items() if k in KEYS and not v.isdecimal()}
    reading = replace(reading, sheet=None, columns=columns or {}, joins=(), preferred=preferred)
    try:
        if not sales.calendar.dates:
            raise InputError("the sales records have no dates. Give them dates, or no events.")
        rows = read(table, EVENTS, reading)
        events = _events_of(rows, sales, date_order)
    except InputError as error:
        raise without_sheet_flag(error, place).within(place) from None
    return events, [f"{place}: {note}" for note in rows.notes]


def _events_of(rows: Rows, sales: Sales, date_order: str | None) -> list[Event]:
    for role in ("date", "event"):
        if role not in rows.roles:
            raise InputError(
                f"no column gives the {role}. Call one {role}, or name it with "
                f"{EVENTS.flag(role)}. It has {listed(rows.columns)}."
            )
    empty = [None] * len(rows)
    cells = {r: rows.roles[r].cells if r in rows.roles else empty for r in EVENTS.names}
    moments = MomentReader(cells["date"] + cells["last_date"], None, checked_order(date_order))
    products = Products([Key(each.name, each.sku) for each in sales.products])
    events, faults, strangers = [], list[str](), dict[str, None]()
    for row in range(len(rows)):
        key = Key(*(to_code(cells[role][row]) for role in KEYS))
        try:
            if row in rows.faults:
                raise InputError(rows.faults[row])
            kind = _kind(cells["event"][row])
            first, last = _span(cells["date"][row], cells["last_date"][row], moments)
            found = products.find(key) if any(key) else None
        except InputError as error:
            faults += error.within(rows.named([row])).faults
            continue
        if any(key) and found is None:
            strangers[f'"{key}"'] = None
        else:
            events.append(Event(kind, first, last, None if found is None else products.keys[found]))
    if faults:
        raise InputError(*some_of(faults, 10))
    if strangers:
        rows.notes.append(
            f"the sales records do not have {first_few(list(strangers))}, so those events are left "
            "out. Leave the name empty for an event of all products."
        )
    if rows.unused() and not rows.roles.keys() & KEYS:
        rows.notes.append(
            f"each event is taken for all products. If {listed(rows.unused())} names one, give "
            f"{EVENTS.flag('name')}. If it names a shop, pick yours with --where."
        )
    return events


def _kind(cell: Any) -> str:
    if not (text := normal_key(to_code(cell))):
        raise InputError("it has no event. Write holiday, promotion, closed or a name of your own.")
    return next((kind for kind, words in _KINDS.items() if re.fullmatch(words, text)), text)


def _span(first_cell: Any, last_cell: Any, moments: MomentReader) -> tuple[date, date]:
    first = _day(first_cell, moments)
    last = first if last_cell is None else _day(last_cell, moments)
    if last < first:
        raise InputError(f"it ends on {last}, before it begins on {first}. Mend one of the dates.")
    return first, last


def _day(cell: Any, moments: MomentReader) -> date:
    mend = "Give a date like 2027-01-04."
    if cell is None:
        raise InputError(Fault("it has no date.", mend))
    try:
        day = moments(cell)
    except InputError as error:
        raise InputError(Fault(error.faults[0].cause, mend)) from None
    if not isinstance(day, date):
        raise InputError(Fault(f"{shown(cell)} is no date.", mend))
    return day
