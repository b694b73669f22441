"""A left join: adds a second table's columns to the first, by a key that both have."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from invopt.errors import InputError, first_few, shown
from invopt.files.cells import to_code, to_number
from invopt.tables.columns import Column, find_column, listed
from invopt.tables.headings import likeliest_column
from invopt.tables.keys import comparable_key, respelled_keys
from invopt.tables.rows import Rows


def join(rows: Rows, other: Rows, source: str, on: str | None, keep: str | None) -> None:
    """Add the columns of `other`, which came from `source`, to `rows`. Every one of those stays.

    `on` is the heading of the key, and `keep` says which of two clashing columns holds.
    """
    key, other_key = _key_columns(rows, other, on)
    places: dict[str, list[int]] = defaultdict(list)
    for place, cell in enumerate(other_key.cells):
        places[comparable_key(cell)].append(place)
    places.pop("", None)
    keys = respelled_keys(key.cells, other_key.cells)
    names = [to_code(c) or f"row {n}" for c, n in zip(key.cells, rows.row_numbers, strict=True)]
    if not places.keys() & set(keys):
        raise InputError(
            f'its keys under "{other_key.heading}" ({first_few(list(places), 3)}) match none under '
            f'"{key.heading}" ({first_few(names, 3)}). Check that no leading zeros were '
            "lost, or give the heading of the key with --on."
        )

    partners = [places.get(each, []) for each in keys]
    for row, (found, name) in enumerate(zip(partners, names, strict=True)):
        if not found:
            rows.remarks[row] = f"{source} has no row for {name}, so its columns are empty here."
        elif fault := _fault_of_partners(other, found, source, name):
            rows.faults[row] = fault
    rows.notes.append(f'{source} is joined on "{key.heading}".')
    rows.notes += _notes_on_keys(keys, names, places, other_key, source)

    last = max(column.number for column in rows.columns)
    for column in other.columns:
        if column is not other_key:
            cells = [column.cells[found[0]] if found else None for found in partners]
            _add(rows, replace(column, cells=cells, number=last + column.number), names, keep)


def _key_columns(rows: Rows, other: Rows, on: str | None) -> tuple[Column, Column]:
    """Those that the user names; else the codes; else the names; else the only shared heading."""
    first, second = rows.columns, other.columns
    if on:
        is_heading = any(column.title == on for column in first)
        own, _, theirs = (on, "", "") if is_heading else on.partition("=")
        try:
            own_column, _ = find_column(first, own.strip())
            their_column, _ = find_column(second, (theirs or own).strip())
        except InputError as error:
            raise InputError(f'--on: {error} For two headings, give --on "FIRST=SECOND".') from None
        return own_column, their_column
    for role in ("sku", "name"):
        key = likeliest_column(role, first, rows.schema)
        other_key = likeliest_column(role, second, rows.schema)
        if key and other_key and _share_a_key(key, other_key):
            return key, other_key
    shared = [(a, b) for a in first for b in second if a.key and a.key == b.key]
    if len(shared) == 1:
        return shared[0]
    have = f"Both have {listed([a for a, _ in shared])}" if shared else f"It has {listed(second)}"
    raise InputError(f"it is not clear which column is the key. {have}. Give it with --on HEADER.")


def _share_a_key(own: Column, other: Column) -> bool:
    theirs = set(map(comparable_key, other.cells)) - {""}
    return not theirs.isdisjoint(respelled_keys(own.cells, other.cells))


def _fault_of_partners(other: Rows, found: Sequence[int], source: str, name: str) -> str:
    """What is wrong with the rows of the second table that have one key, if anything."""
    if len(found) > 1:
        distinct = {tuple(str(_value(c.cells[place])) for c in other.columns) for place in found}
        if len(distinct) > 1:
            numbers = first_few([other.row_numbers[place] for place in found])
            return f"{source} has {name} in the rows {numbers}, which differ. Keep one."
    if found[0] in other.faults:
        return f"{source}, {other.named(found[:1])}: {other.faults[found[0]]}"
    return ""


def _notes_on_keys(
    keys: Sequence[str],
    names: Sequence[str],
    places: Mapping[str, list[int]],
    other_key: Column,
    source: str,
) -> list[str]:
    """A note on each kind of key that is not once in both tables."""
    theirs = {key: to_code(other_key.cells[found[0]]) for key, found in places.items()}
    wanted = set(keys)
    missing = [name for key, name in zip(keys, names, strict=True) if key not in places]
    kinds = {
        f"missing from {source}": list(dict.fromkeys(missing)),
        f"repeated in {source}": [theirs[key] for key in places if len(places[key]) > 1],
        f"only in {source}, and so not planned": [theirs[k] for k in places if k not in wanted],
        "repeated here, each time with the same joined row": [
            name for name, count in Counter(names).items() if count > 1
        ],
    }
    return [f"keys {kind}: {first_few(found, 20)}." for kind, found in kinds.items() if found]


def _value(cell: Any) -> Any:
    """A cell as it is compared with another table's."""
    value = to_number(cell, ".")
    return " ".join(value.split()).casefold() if isinstance(value, str) else value


def _add(rows: Rows, column: Column, names: Sequence[str], keep: str | None) -> None:
    """Add a column. If the table has it already, the two must agree, and fill each other's gaps."""
    same = (p for p, c in enumerate(rows.columns) if c.key and c.key == column.key)
    if (place := next(same, None)) is None:
        rows.columns.append(column)
        return
    own = rows.columns[place]
    if ("%" in own.title, own.unit_text) != ("%" in column.title, column.unit_text):
        raise InputError(f'both tables have "{own.title}", in different units. Rename one.')
    pairs = list(zip(own.cells, column.cells, strict=True))
    if column.key == "notes" and not keep:  # Remarks do not contradict each other.
        both = (dict.fromkeys(filter(None, map(to_code, pair))) for pair in pairs)
        rows.columns[place] = replace(own, cells=[" ".join(each) or None for each in both])
        return
    for row, (name, (first, second)) in enumerate(zip(names, pairs, strict=True)):
        is_compared = not keep and None not in (first, second) and row not in rows.faults
        if is_compared and first != second and _value(first) != _value(second):
            raise InputError(
                f'both tables have "{own.title}", and for {name} they differ: {shown(first)} and '
                f"{shown(second)}. Choose with --repeated-columns first or last."
            )
    ordered = (pair[::-1] if keep == "last" else pair for pair in pairs)
    rows.columns[place] = replace(own, cells=[b if a is None else a for a, b in ordered])
