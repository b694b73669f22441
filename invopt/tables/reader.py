"""The one pipeline through which products, forecasts, stock lists and sales records are read.

1. Bytes become a grid of cells (`invopt.files`).
2. The grid's header is found, and the rows below it become columns (`layout`). A long table takes
   a quicker way to the same cells (`long_tables`).
3. The rows that the user asks for are kept (`filtering`), and further tables are joined by their
   keys (`joining`).
4. The headings are matched to the schema's roles (`headings`).

The cells are still as they were typed. What they mean is the caller's to say, with `numbers`,
`moments`, `keys` and `totals`.
"""

from __future__ import annotations

from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING

from invopt.errors import Fault, InputError
from invopt.files.grids import TABLE_SUFFIXES, TITLE_ROWS, Grid, grid_of_frame
from invopt.files.sources import read_grid, suffix_of
from invopt.tables.filtering import filter_rows
from invopt.tables.headings import HeaderRecogniser, Schema, match_headings
from invopt.tables.joining import join
from invopt.tables.layout import rows_of_grid, rows_of_named_grid, settle_repeats
from invopt.tables.options import Reading
from invopt.tables.rows import Rows

if TYPE_CHECKING:
    import pandas as pd


def read(source: Path | Grid | pd.DataFrame, schema: Schema, reading: Reading) -> Rows:
    """A table's rows, with its columns matched to the roles of the schema.

    A path may name a sheet, as in "book.xlsx#Items". A grid has its headings in its first row.
    """
    rows = read_unmatched(source, schema, reading)
    filter_rows(rows, reading, blank_means_all=schema.blank_means_all)
    rows.schema, rows.columns = schema.prepare(rows.columns, reading, rows.notes)
    if schema.keeps_every_column:
        settle_repeats(rows, reading)
    for path, key in reading.joins:
        try:
            _join_file(rows, path, key, reading)
        except InputError as error:
            raise without_sheet_flag(error, path).within(f"--join {path}") from None
    filter_rows(rows, reading)  # By the columns that only a joined table has.
    rows.matches = match_headings(rows.columns, rows.schema, reading)
    return rows


def read_unmatched(source: Path | Grid | pd.DataFrame, schema: Schema, reading: Reading) -> Rows:
    """The first two steps: columns that have no roles yet."""
    if isinstance(source, Grid):
        return rows_of_named_grid(source, schema)
    if isinstance(source, Path):
        if not is_table(source):
            raise InputError(f"it is not a table. Use one of {', '.join(TABLE_SUFFIXES)}.")
        file, sheet = split_sheet(source)
        rows = _rows_of_file(file, schema, replace(reading, sheet=reading.sheet or sheet))
        if sheet and reading.sheet not in (None, sheet):
            rows.notes.append(f'--sheet "{reading.sheet}" is read, in place of "{sheet}".')
        return rows
    if schema.is_long:
        from invopt.tables.long_tables import long_rows_of_frame

        return long_rows_of_frame(source, schema)
    return rows_of_named_grid(grid_of_frame(source), schema)


def is_table(path: Path) -> bool:
    """Whether a path has the ending of a table, or names a sheet of one."""
    return suffix_of(split_sheet(path)[0]) in TABLE_SUFFIXES


def split_sheet(path: Path) -> tuple[Path, str | None]:
    """The file and the sheet of "book.xlsx#Losses". Either name may hold a # of its own."""
    text = str(path)
    if "#" not in text or path.exists():
        return path, None
    splits = [(Path(text[:at]), text[at + 1 :]) for at, sign in enumerate(text) if sign == "#"]
    for file, sheet in reversed(splits):
        if file.is_file():
            return file, sheet
    # Nothing is there, so it only remains to say which file is missing.
    return (path, None) if path.suffix.lower() in TABLE_SUFFIXES else splits[-1]


def without_sheet_flag(error: InputError, path: Path) -> InputError:
    """With the mend that fits a further table, as --sheet is for the first one."""
    mend = f'Name its sheet, as in "{split_sheet(path)[0].name}#Sheet".'
    faults = list(error.faults)
    for place, fault in enumerate(faults):
        if fault.code == "several sheets":
            faults[place] = Fault(f"the sheets {fault.about} could each hold it.", mend)
    return InputError(*faults)


def _rows_of_file(file: Path, schema: Schema, reading: Reading) -> Rows:
    if schema.is_long and reading.sheet is None:
        from invopt.tables.long_tables import long_rows_of_file

        if (quick := long_rows_of_file(file, schema, reading)) is not None:
            return quick
    notes: list[str] = []
    recogniser = HeaderRecogniser(schema, reading)
    grid = read_grid(file, recogniser, reading.encoding, reading.sheet, notes)
    if schema.has_dates_as_headings:
        _restore_dates(grid)
    rows = rows_of_grid(grid, recogniser, reading, notes)
    if schema.is_long and rows.faults:  # Whole columns cannot carry the fault of a single row.
        place, fault = next(iter(rows.faults.items()))
        raise InputError(fault).within(rows.named([place]))
    return rows


def _restore_dates(grid: Grid) -> None:
    """Make the top rows' date cells plain dates: as headings they might show no year."""
    for place, row in enumerate(grid.rows[: TITLE_ROWS + 3]):
        if any(isinstance(cell, date) for cell in row[1:]):
            days = (date.fromordinal(c.toordinal()) if hasattr(c, "shown") else c for c in row[1:])
            grid.rows[place] = [row[0], *days]


def _join_file(rows: Rows, path: Path, key: str, reading: Reading) -> None:
    file, sheet = split_sheet(path)
    other = _rows_of_file(file, rows.schema, replace(reading, sheet=sheet))
    filter_rows(other, reading)
    settle_repeats(other, reading)
    rows.notes += (f"{path}: {note}" for note in other.notes)
    join(rows, other, str(path), key, reading.repeated_columns)
