"""Finds the columns in a grid of cells: below any title, under one or two rows of headings.

The header is the first row with two known headings, alone or stacked on the next row. A row above
or below it may complete its headings, or give their units. The rest are the table's rows.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from invopt.errors import InputError, first_few
from invopt.files.cells import Percent, holds_number, to_code
from invopt.files.grids import TITLE_ROWS, Grid, check_size
from invopt.modelling.units import parse_unit
from invopt.tables.columns import Column, split_brackets, unit_of
from invopt.tables.headings import HeaderRecogniser, Schema
from invopt.tables.moments import is_date
from invopt.tables.options import Reading
from invopt.tables.rows import Rows


class _Header(NamedTuple):
    titles: list[str]
    units: list[str]
    end: int
    """The place in the grid of the first row below it."""


def rows_of_grid(grid: Grid, known: HeaderRecogniser, reading: Reading, notes: list[str]) -> Rows:
    """The rows of a file, whose header has to be found. Empty rows are left out."""
    top = [_as_titles(row) for row in grid.rows[: TITLE_ROWS + 3]]
    header = _header(top, reading, known, notes)
    rows = _rows_below(header, grid, known.schema, notes, keeps_empty_rows=False)
    if not len(rows) and not known.schema.may_be_empty:
        raise InputError("it has a header but no items. Give one item on each row.")
    return rows


def rows_of_named_grid(grid: Grid, schema: Schema) -> Rows:
    """The rows of a frame or a list, whose headings are its first row. Every row is kept."""
    header = _Header(_as_titles(grid.rows[0]), [], 1)
    return _rows_below(header, grid, schema, [], keeps_empty_rows=True)


def _as_titles(row: Sequence[Any]) -> list[str]:
    return [to_code(cell).strip() for cell in row]


def _rows_below(
    header: _Header, grid: Grid, schema: Schema, notes: list[str], *, keeps_empty_rows: bool
) -> Rows:
    body = grid.rows[header.end :]
    width = max(len(header.titles), max(map(len, body), default=0))
    check_size(len(body), width)
    tidy = ([(cell.strip() or None) if type(cell) is str else cell for cell in row] for row in body)
    kept = {
        place: row
        for place, row in enumerate(tidy, header.end)
        if keeps_empty_rows or any(cell is not None for cell in row)
    }
    numbers = [grid.first_number + place for place in kept]
    numbered = dict(zip(numbers, kept.values(), strict=True))
    faults = _ragged_rows(numbered, len(header.titles), grid, notes)
    padded = [row + [None] * (width - len(row)) for row in kept.values()]
    if width > 2:
        _unmerge_headings(padded)
    columns = _columns(header, padded, grid.separator)
    hidden = frozenset(row for row, place in enumerate(kept) if place in grid.hidden_rows)
    if hidden:
        which = first_few([numbers[row] for row in sorted(hidden)])
        notes.append(f"hidden rows are read like the others: row {which}. Delete any not to order.")
    if unseen := [c.heading for c in columns if c.number - 1 in grid.hidden_columns]:
        notes.append(f"hidden columns are read like the others: {first_few(unseen)}.")
    return Rows(schema, columns, np.array(numbers, int), notes, faults, hidden=hidden)


def _unmerge_headings(rows: Sequence[list[Any]]) -> None:
    """Keep only the first cell of a group's heading that is merged across the sheet."""
    for row in rows:
        is_repeated = type(row[1]) is str and row[0] == row[1] and not holds_number(row[0])
        if is_repeated and all(cell is None or cell == row[0] for cell in row):
            row[1:] = [None] * (len(row) - 1)


def _columns(header: _Header, rows: Sequence[list[Any]], separator: str) -> list[Column]:
    """Those that have a title or a cell."""
    cells = [list(each) for each in zip(*rows, strict=True)] or [[] for _ in header.titles]
    columns = []
    for place, title in enumerate(header.titles):
        if title or any(cell is not None for cell in cells[place]):
            unit = header.units[place] if place < len(header.units) else ""
            column = Column(title, cells[place], place + 1, unit, separator)
            _check_one_unit(column)
            columns.append(_percent_counted_once(column))
    return columns


def _header(
    rows: Sequence[list[str]], reading: Reading, known: HeaderRecogniser, notes: list[str]
) -> _Header:
    """The header among a grid's top rows. A table without one gets empty titles."""
    rows = [*rows, [], []]
    top = _first_row(rows, known)
    if known(rows[top]) < 2 and _holds_values(rows[top], reading, known):
        _note_skipped(rows[:top], f"the items start in row {top + 1}", notes)
        return _Header([""] * max(map(len, rows[top:])), [], top)

    titles, units, start, below = rows[top], list[str](), top, top + 1
    above = rows[top - 1] if top else []
    if _is_row_of_units(above, titles, known):
        units, start = above, top - 1
    elif _continues(titles, rows[below], titles, known):
        titles, below = _stacked(titles, rows[below], known), below + 1
    elif len(set(above) - {""}) > 1 and _continues(above, titles, titles, known):
        titles, start = _stacked(above, titles, known), top - 1
    if not units and _is_row_of_units(rows[below], titles, known):
        units, below = rows[below], below + 1
    _note_skipped(rows[:start], f"the header is in row {start + 1}", notes)
    return _Header(titles, [unit.strip("()[]") if _is_unit(unit) else "" for unit in units], below)


def _first_row(rows: Sequence[list[str]], known: HeaderRecogniser) -> int:
    """The place of the first row with two known headings, alone or with the next row.

    Failing that, it is the first row that is more than half full, by preference with one.
    """
    counts = [known(row) for row in rows]
    places = range(min(len(rows) - 1, TITLE_ROWS))
    for place in places:
        with_next = known(_stacked(rows[place], rows[place + 1], known))
        if counts[place] > 1 or with_next > max(counts[place + 1], 1):
            return place
    filled = [len(set(row) - {""}) for row in rows]
    full = [place for place in places if filled[place] > max(filled) / 2]
    return next((place for place in full if counts[place]), full[0] if full else 0)


def _note_skipped(rows: Sequence[list[str]], fact: str, notes: list[str]) -> None:
    if any(map(any, rows)):
        notes.append(f"{fact}; what stands above it was skipped.")


def _holds_values(row: Sequence[str], reading: Reading, known: HeaderRecogniser) -> bool:
    """Whether a column that the user gave by its number starts with a value, not a heading."""
    wishes = [
        split_brackets(wish)[0]
        for name, wish in reading.columns.items()
        if name not in known.labels
    ]
    places = [int(wish) - 1 for wish in wishes if wish.isdecimal() and len(wish) < 6]
    cells = [row[place] for place in places if 0 <= place < len(row)]
    return any(holds_number(cell) or is_date(cell) for cell in cells)


def _stacked(upper: Sequence[str], lower: Sequence[str], known: HeaderRecogniser) -> list[str]:
    """One title for each pair of cells. A group's heading reaches over the empty cells after it."""
    if any(map(holds_number, [*upper, *lower])):
        return list(upper)
    width, titles, group = max(len(upper), len(lower)), [], ""
    repeats = Counter(lower)
    for first, second in zip([*upper, *[""] * width], [*lower, *[""] * width], strict=False):
        group = first or group
        both = f"{group} {second}".strip()
        meant = filter(known.meaning, (both, f"{second} {group.removesuffix('s')}", second))
        if first == second or not second:
            titles.append(first)
        elif found := next(meant, None):
            titles.append(found)
        elif first and _is_unit(second):
            titles.append(f"{first} ({second.strip('()[]')})")
        else:
            titles.append(second if repeats[second] == 1 else both)
    return titles[:width]


def _continues(
    upper: list[str], lower: list[str], alone: list[str], known: HeaderRecogniser
) -> bool:
    """Whether two rows are one header, and say more than the one that was found alone."""
    if not any(lower) or any(map(holds_number, [*upper, *lower])):
        return False
    if _is_row_of_units(lower, upper, known):
        return False
    both = _stacked(upper, lower, known)
    is_merged = any(a == b and known.meaning(a) for a, b in zip(upper, lower, strict=False))
    gains = {*map(known.meaning, both)} - {*map(known.meaning, alone), None}
    fills = lower is alone and any(a and not b for a, b in zip(upper, lower, strict=False))
    return is_merged or (known(both) >= known(alone) and bool(gains or fills))


def _is_unit(text: str) -> bool:
    unit = parse_unit(text[:100])
    says = unit.periods or unit.is_percent or unit.currency or unit.goods or unit.is_scaled
    is_count = re.fullmatch(r"[(\[]?(units?|pcs|pieces|each)[)\]]?", text, re.IGNORECASE)
    return bool(
        (says or is_count)
        and not re.match(r"(?!1 ?/)[-+]?[\d.,]", text)
        and len(unit.unknown) < 2
        and not holds_number(text.removeprefix("1"))
    )


def _is_row_of_units(row: Sequence[str], titles: Sequence[str], known: HeaderRecogniser) -> bool:
    """Whether a row gives the units of these titles.

    A cell that is merged with its heading repeats it, and a dash stands for no unit.
    """
    pairs = [
        (cell, title)
        for cell, title in zip(row, titles, strict=False)
        if cell not in ("", "-", "–", title)
    ]
    if any(holds_number(cell) and not _is_unit(cell) for cell, _ in pairs):
        return False
    meant = [cell for cell, title in pairs if known.meaning(title) not in (None, *known.labels)]
    cells = meant or [cell for cell, title in pairs if not known.meaning(title)]
    units = [cell for cell in cells if _is_unit(cell)]
    if not any(parse_unit(cell).is_understood for cell in units):
        return False
    if meant:
        return 2 * len(units) >= len(cells)
    return len(units) == len(pairs) or len(units) > 1


def _ragged_rows(
    rows: Mapping[int, list[Any]], headings: int, grid: Grid, notes: list[str]
) -> dict[int, str]:
    """The faults of the rows with too many cells, by place. Those with too few get a note."""
    widths = Counter(map(len, rows.values()))
    usual = max([headings, *(width for width, _ in widths.most_common(1))])
    if short := [number for number, row in rows.items() if len(row) < headings]:
        notes.append(
            f"{len(short)} rows, first row {short[0]}, have fewer cells than the header. "
            "Their last columns were taken as empty."
        )
    return {
        place: f"it has {len(row)} cells under {headings} headings. "
        f'Put a value that holds "{grid.separator}" in quotes.'
        for place, row in enumerate(rows.values())
        if len(row) > headings and (len(row) > usual or any(c is not None for c in row[headings:]))
    }


def _check_one_unit(column: Column) -> None:
    said = unit_of(replace(column, unit_text="")).periods
    if said and (below := parse_unit(column.unit_text).periods) and said != below:
        raise InputError(
            f'the column "{column.title}" has another unit, "{column.unit_text}", in the row of '
            "units. Keep one of the two."
        )


def _percent_counted_once(column: Column) -> Column:
    """Under a heading in percent, a cell that shows 2 % is the number 2, like its neighbours."""
    if "%" not in column.title + column.unit_text or Percent not in set(map(type, column.cells)):
        return column
    cells = [float(f"{100 * c:.15g}") if type(c) is Percent else c for c in column.cells]
    return replace(column, cells=cells)


def settle_repeats(rows: Rows, reading: Reading) -> None:
    """Of two columns with one name, the flags choose one, and the other is marked as unused."""
    numbered = {split_brackets(wish)[0] for wish in reading.columns.values()}
    columns, kept = rows.columns, dict[str, Column]()
    titles = Counter(column.title for column in columns)
    for place, column in enumerate(columns):  # "Sales" may stand over "per week" and "per year".
        if titles[column.title] > 1 and column.unit_text and not rows.schema.is_exact(column):
            columns[place] = replace(
                column, title=f"{column.title} ({column.unit_text})", unit_text=""
            )
    places = range(len(columns))
    for place in reversed(places) if reading.repeated_columns == "last" else places:
        column = columns[place]
        name = column.key if rows.schema.is_exact(column) else column.title
        other = kept.setdefault(name, column) if column.title else column
        if other is column:
            continue
        if not reading.repeated_columns and not numbered & {str(column.number), str(other.number)}:
            raise InputError(
                f'columns {other.number} and {column.number} are both "{column.key}". Rename '
                "one, or choose with --repeated-columns first or --repeated-columns last."
            )
        columns[place] = replace(column, title=f"unused column {column.number}: {column.title}")
