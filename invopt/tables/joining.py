"""Adds a second table's columns to the first, by a key that both have."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from invopt.errors import InputError, first_few, shown
from invopt.files.cells import to_code, to_number
from invopt.tables.headers import Column
from invopt.tables.layout import Sheet
from invopt.tables.meanings import label_column
from invopt.tables.reading import find_column, listed


def join(
    sheet: Sheet, other: Sheet, source: str, on: str | None, keep: str | None, notes: list[str]
) -> None:
    """Every row of `sheet` stays. `keep` says which of two clashing columns holds."""
    key, other_key = _key_columns(sheet.columns, other.columns, on)
    places = defaultdict(list)
    for place, cell in enumerate(other_key.cells):
        places[comparable_key(cell)].append(place)
    places.pop("", None)
    keys = _matched_keys(key, other_key)
    shown_keys = [
        to_code(cell) or f"row {n}" for cell, n in zip(key.cells, sheet.row_numbers, strict=True)
    ]
    if not places.keys() & set(keys):
        raise InputError(
            f'its keys under "{other_key.heading}" ({first_few(list(places), 3)}) match none under '
            f'"{key.heading}" ({first_few(shown_keys, 3)}). Check that no leading zeros were '
            "lost, or give the heading of the key with --on."
        )

    missing = []
    for row, (each, name) in enumerate(zip(keys, shown_keys, strict=True)):
        found = places.get(each, [])
        rows = first_few([other.row_numbers[place] for place in found]) if len(found) > 1 else ""
        if not found:
            missing.append(name)
            sheet.remarks[row] = f"{source} has no row for {name}, so its columns are empty here."
        elif len({tuple(str(_value(c.cells[p])) for c in other.columns) for p in found}) > 1:
            sheet.faults[row] = f"{source} has {name} in the rows {rows}, which differ. Keep one."
        elif found[0] in other.faults:
            sheet.faults[row] = (
                f"{source}, row {other.row_numbers[found[0]]}: {other.faults[found[0]]}"
            )
    repeated = [to_code(other_key.cells[found[0]]) for found in places.values() if len(found) > 1]
    wanted = set(keys)
    spare = [to_code(other_key.cells[found[0]]) for k, found in places.items() if k not in wanted]
    twice = [name for name, n in Counter(shown_keys).items() if n > 1]
    notes.append(f'{source} is joined on "{key.heading}".')
    for names, what in (
        (list(dict.fromkeys(missing)), f"missing from {source}"),
        (repeated, f"repeated in {source}"),
        (spare, f"only in {source}, and so not planned"),
        (twice, "repeated here, each time with the same joined row"),
    ):
        if names:
            notes.append(f"keys {what}: {first_few(names, 20)}.")

    matches = [places[each][0] if each in places else None for each in keys]
    last = max(column.number for column in sheet.columns)
    for column in other.columns:
        if column is not other_key:
            cells = [None if place is None else column.cells[place] for place in matches]
            _add(sheet, replace(column, cells=cells, number=last + column.number), shown_keys, keep)


def _key_columns(
    first: Sequence[Column], second: Sequence[Column], on: str | None
) -> tuple[Column, Column]:
    if on:
        is_heading = any(column.title == on for column in first)
        own, _, theirs = (on, "", "") if is_heading else on.partition("=")
        try:
            return find_column(first, own.strip())[0], find_column(second, (theirs or own).strip())[
                0
            ]
        except InputError as error:
            raise InputError(f'--on: {error} For two headings, give --on "FIRST=SECOND".') from None
    for label in ("sku", "name"):
        key, other_key = label_column(label, first), label_column(label, second)
        if (
            key
            and other_key
            and {*_matched_keys(key, other_key)} & {*map(comparable_key, other_key.cells)} - {""}
        ):
            return key, other_key
    shared = [(a, b) for a in first for b in second if a.key and a.key == b.key]
    if len(shared) == 1:
        return shared[0]
    have = f"Both have {listed([a for a, _ in shared])}" if shared else f"It has {listed(second)}"
    raise InputError(f"it is not clear which column is the key. {have}. Give it with --on HEADER.")


def comparable_key(cell: Any) -> str:
    """A code that went through a spreadsheet may have gained ".00"."""
    return re.sub(r"^(\d+)[.,]0{1,2}$", r"\1", " ".join(to_code(cell).split())).casefold()


def without_zeros(key: str) -> str:
    """A spreadsheet drops a code's leading zeros."""
    return key.lstrip("0") or "0" if key.isdecimal() else key


def _matched_keys(own: Column, other: Column) -> list[str]:
    """As the other table spells them: 71 is its 0071, unless either has two such codes."""
    keys = list(map(comparable_key, own.cells))
    rivals, spellings = Counter(map(without_zeros, set(keys))), defaultdict(list)
    for each in set(map(comparable_key, other.cells)):
        spellings[without_zeros(each)].append(each)
    only = {k: found[0] for k, found in spellings.items() if len(found) == rivals[k] == 1}
    return [only.get(without_zeros(key), key) for key in keys]


def _value(cell: Any) -> Any:
    value = to_number(cell, ".")
    return " ".join(value.split()).casefold() if isinstance(value, str) else value


def _add(sheet: Sheet, column: Column, keys: Sequence[str], keep: str | None) -> None:
    """A column that the sheet has already must agree with it, and fills its gaps."""
    same = (p for p, c in enumerate(sheet.columns) if c.key and c.key == column.key)
    if (place := next(same, None)) is None:
        sheet.columns.append(column)
        return
    own = sheet.columns[place]
    if ("%" in own.title, own.unit_text) != ("%" in column.title, column.unit_text):
        raise InputError(f'both tables have "{own.title}", in different units. Rename one.')
    pairs = list(zip(own.cells, column.cells, strict=True))
    if column.key == "notes" and not keep:  # Remarks do not contradict each other.
        both = (dict.fromkeys(filter(None, map(to_code, pair))) for pair in pairs)
        sheet.columns[place] = replace(own, cells=[" ".join(each) or None for each in both])
        return
    for row, (key, (first, second)) in enumerate(zip(keys, pairs, strict=True)):
        is_compared = not keep and None not in (first, second) and row not in sheet.faults
        if is_compared and first != second and _value(first) != _value(second):
            raise InputError(
                f'both tables have "{own.title}", and for {key} they differ: {shown(first)} and '
                f"{shown(second)}. Choose with --repeated-columns first or last."
            )
    ordered = (pair[::-1] if keep == "last" else pair for pair in pairs)
    sheet.columns[place] = replace(own, cells=[b if a is None else a for a, b in ordered])
