"""Keeps the rows that `--where HEADER=VALUE` asks for.

A row stays if it has one of the values under each heading. A table without such a column is left
as it is, as one filter serves all the tables of a store.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from dataclasses import replace
from datetime import date
from decimal import Decimal
from typing import Any

import numpy as np

from invopt.errors import InputError, did_you_mean, first_few, shown
from invopt.files.cells import to_code
from invopt.numerics import Array
from invopt.tables.columns import Column, columns_called, listed
from invopt.tables.keys import normal_key
from invopt.tables.options import Reading
from invopt.tables.rows import Rows

_NUMBER = re.compile(r"[-+]?[0-9]+([.,][0-9]+)?")
_SAMPLE = 500


def filter_rows(rows: Rows, reading: Reading, *, blank_means_all: bool = False) -> None:
    """Drop the rows that the user's filter leaves out, and say so in the account."""
    is_kept, conditions = np.ones(len(rows), bool), []
    for heading, values in reading.where.items():
        if heading in rows.filtered_by or not (column := _column_called(rows.columns, heading)):
            continue
        rows.filtered_by[heading] = column.number
        reading.where_found.add(heading)
        if len(rows):
            test = _has_value_or_none if blank_means_all else _has_value
            is_kept &= test(rows, column, values)
            conditions.append(f"{listed([column])} is {' or '.join(map(shown, values))}")
    if not conditions:
        return
    condition = " and ".join(conditions)
    if not is_kept.any() and not blank_means_all:
        raise InputError(f"--where: there is no row in which {condition}. Leave one of them out.")
    is_kept[list(rows.faults)] = True  # Such a row's cells may stand under the wrong headings.
    rows.account.append(f"Kept {is_kept.sum():,} of {len(rows):,} rows, in which {condition}.")
    _keep(rows, np.flatnonzero(is_kept))


def check_filter_found(reading: Reading, columns: Sequence[Column] = ()) -> None:
    """Refuse a heading of the filter that none of the tables read so far has.

    `columns` are those of the only table, if there is only one.
    """
    for heading in reading.where:
        if heading not in reading.where_found:
            advice = f"It has {listed(columns)}." if columns else "Check its spelling."
            advice = did_you_mean(heading, [column.title for column in columns], advice)
            lack = "there is no column" if columns else "no table has a column"
            raise InputError(f"--where: {lack} {shown(heading)}. {advice}")


def comparable_value(cell: Any) -> Hashable:
    """A cell without its case and spacing. 7, 07 and 7.0 are one number."""
    if isinstance(cell, date):
        return date.fromordinal(cell.toordinal()).isoformat()
    text = normal_key(to_code(cell)).replace(" ", "")
    return Decimal(text.replace(",", ".")) if _NUMBER.fullmatch(text) else text


def coded_cells(rows: Rows, column: Column) -> tuple[list[Any], Array]:
    """A column's distinct cells, and each row's place among them. A short table needs no pandas."""
    if rows.series:
        from invopt.tables.long_tables import encode

        whole = encode(rows, column)
        return whole.column.cells, whole.codes
    texts = list(map(to_code, column.cells))
    cells = dict(zip(texts, column.cells, strict=True))
    places = {text: place for place, text in enumerate(cells)}
    return list(cells.values()), np.array([places[text] for text in texts], int)


def sampled_cells(rows: Rows, column: Column) -> list[Any]:
    """Enough of a column's cells to judge it by, in their order. An empty one is None."""
    places = np.arange(min(len(rows), _SAMPLE))
    if len(rows) > _SAMPLE:  # At random, as a stride could keep step with the shops.
        places = np.sort(np.random.default_rng(0).choice(len(rows), _SAMPLE, replace=False))
    if not rows.series:
        return [column.cells[place] for place in places]
    return list(rows.series[column].iloc[places].to_numpy(object, na_value=None))


def _column_called(columns: Sequence[Column], heading: str) -> Column | None:
    # A number would mean another column in each table, so it serves only for want of headings.
    if heading.isdecimal():
        columns = [column for column in columns if column.title in ("", heading)]
    found = columns_called(columns, heading)
    if len(found) > 1:
        numbers = " and ".join(str(column.number) for column in found)
        raise InputError(f'--where: the columns {numbers} are both "{heading}". Rename one.')
    return found[0] if found else None


def _has_value(rows: Rows, column: Column, values: Sequence[str]) -> Array:
    """For each row, whether its cell is one of the values. Each value must be in some row."""
    cells, codes = coded_cells(rows, column)
    present = list(map(comparable_value, cells))
    is_found = np.zeros(len(rows), bool)
    for value in values:
        wanted = comparable_value(value)
        has_value = np.array([each == wanted for each in present])[codes]
        if not has_value.any():
            others = [shown(text) for text in dict.fromkeys(map(to_code, cells)) if text]
            raise InputError(
                f"--where: no row has {shown(value)} under {listed([column])}. It has "
                f"{first_few(others, 20) or 'only empty cells'}."
            )
        is_found |= has_value
    return is_found


def _has_value_or_none(rows: Rows, column: Column, values: Sequence[str]) -> Array:
    wanted = {"", *map(comparable_value, values)}
    return np.array([comparable_value(cell) in wanted for cell in column.cells])


def _keep(rows: Rows, places: Array) -> None:
    rows.row_numbers = rows.row_numbers[places]
    if rows.series:
        from invopt.tables.long_tables import take_rows

        take_rows(rows, places)
        return
    moved = {old: new for new, old in enumerate(places.tolist())}
    rows.columns = [replace(c, cells=[c.cells[place] for place in moved]) for c in rows.columns]
    rows.faults = {moved[place]: fault for place, fault in rows.faults.items()}
    rows.remarks = {moved[place]: text for place, text in rows.remarks.items() if place in moved}
    rows.hidden = frozenset(moved[place] for place in rows.hidden if place in moved)
