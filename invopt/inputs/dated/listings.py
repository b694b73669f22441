"""A forecast or a stock list as rows about products, before its figures mean anything."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from pathlib import Path
from typing import Any

from invopt.errors import InputError, did_you_mean, first_few, shown, some_of
from invopt.files.cells import Percent, holds_number, to_code
from invopt.files.grids import TABLE_SUFFIXES, TITLE_ROWS, Grid
from invopt.files.sources import read_grid, suffix_of
from invopt.inputs.dated.headings import KEYS, ROLES, DatedHeadings, rank_of
from invopt.inputs.dated.products import Key, Products
from invopt.modelling.parameters import DATED
from invopt.modelling.units import Measure, Unit, parse_unit
from invopt.tables.columns import NumberReader
from invopt.tables.headers import Column, merged, unit_of
from invopt.tables.layout import Sheet, sheet_of
from invopt.tables.moments import UnsettledDatesError
from invopt.tables.reading import Reading, find_column, listed, split_sheet
from invopt.tables.totals import is_called_total

_DASHES = ("-", "–", "—")
_MOST_FAULTS = 10


@dataclass
class Listing:
    kind: str
    """"forecast" or "stock"."""
    path: Path | None
    """None for rows that stand in the instance file."""
    sheet: Sheet
    reading: Reading
    notes: list[str]
    """They reach the result's warnings."""
    columns: dict[str, Column] = field(default_factory=dict)
    """By role."""
    account: list[str] = field(default_factory=list)
    faults: dict[str, str] = field(default_factory=dict)
    """For each cause, the first place where it was met."""
    added_unit: Unit = field(default_factory=Unit)

    @property
    def source(self) -> str:
        return str(self.path or self.kind)

    @property
    def rows(self) -> range:
        return range(len(self.sheet.row_numbers))

    def others(self) -> list[Column]:
        return [column for column in self.sheet.columns if column not in self.columns.values()]

    def flag(self, role: str, heading: str = "HEADER") -> str:
        return f"--column {self.kind}.{role}={heading}"

    def missing(self, role: str, otherwise: str = "") -> InputError:
        return InputError(
            f"no column gives the {role}. Call one {role}, or name it with {self.flag(role)}"
            f"{otherwise}. It has {listed(self.sheet.columns)}."
        )

    def refuse(self, row: int, column: Column | None, cause: object) -> None:
        place = f"row {self.sheet.row_numbers[row]}" + (f", {listed([column])}" if column else "")
        if isinstance(cause, UnsettledDatesError):
            raise cause.within(place)
        self.faults.setdefault(str(cause), place)

    def check(self) -> None:
        if self.faults:
            faults = [f"{place}: {cause}" for cause, place in self.faults.items()]
            raise InputError(*some_of(faults, _MOST_FAULTS))

    def numbered(self, rows: Sequence[int]) -> str:
        return f"row {first_few([self.sheet.row_numbers[row] for row in rows])}"

    def row_keys(self) -> list[Key]:
        empty = [None] * len(self.rows)
        names, codes = (self.columns[k].cells if k in self.columns else empty for k in KEYS)
        return [Key(to_code(name), to_code(code)) for name, code in zip(names, codes, strict=True)]

    def unit(self, column: Column) -> Unit:
        """Of a column of amounts."""
        unit = merged(unit_of(column, DATED["demand_rate"]), self.added_unit)
        is_timed = unit.time_power != 0 and (self.kind == "stock" or unit.time_power != -1)
        if unit.is_scaled or unit.currency or unit.is_percent or is_timed:
            raise InputError(
                f'column {listed([column])}: the unit "{unit.text}" does not fit. Give the '
                f"{self.kind} in single units of stock."
            )
        return unit

    def amounts(
        self, columns: Sequence[Column], goods: str, beside: Sequence[Column] = ()
    ) -> list[list[Any]]:
        """Each column's numbers. A cell that holds none stays as it is, and a dash is empty.

        The columns `beside` them help to settle the decimal mark.
        """

        def amount(value: Any, cell: Any) -> Any:
            if type(cell) is Percent or (isinstance(cell, str) and "%" in cell):
                return cell
            if isinstance(value, Measure):
                return value.value if _counts(value.unit, goods) else str(value)
            return None if isinstance(value, str) and value in _DASHES else value

        reader = NumberReader([*columns, *beside], self.reading.decimal)
        return [list(map(amount, reader.read(c, "number", Unit()), c.cells)) for c in columns]

    def checked(self, row: int, column: Column, amount: Any) -> float | None:
        if amount is None or (type(amount) in (int, float) and 0 <= amount < math.inf):
            return amount and float(amount)
        cause = "is negative" if type(amount) in (int, float) and amount < 0 else "is no number"
        cell = f"{100 * amount:g}%" if type(amount) is Percent else column.cells[row]
        self.refuse(row, column, f"{shown(cell)} {cause}. Give units, 0 or more.")
        return None

    def product_rows(
        self, products: Products, amounts: Sequence[Sequence[Any]]
    ) -> Iterator[tuple[int, Key, int | None]]:
        """Each row that is no total or heading, its key, and its product if that is known."""
        keys, left_out = self.row_keys(), []
        is_keyed = not self.columns.keys().isdisjoint(KEYS)
        dated = [self.columns[role] for role in ("date", "expires") if role in self.columns]
        others, above, of_product = self.others(), 0.0, defaultdict[int | None, float](float)
        for row, key in enumerate(keys):
            own = [each[row] for each in amounts]
            figure = sum(each for each in own if type(each) in (int, float))
            if row in self.sheet.faults:
                self.refuse(row, None, self.sheet.faults[row])
                continue
            try:
                place = products.find(key) if is_keyed else 0
            except InputError as error:
                self.refuse(row, None, error)
                continue
            labels = [c.cells[row] for c in (self.sheet.columns[:3] if place is None else dated)]
            is_undated = all(column.cells[row] is None for column in dated)
            is_nameless = not any(key) and is_keyed
            is_bare = place is None and is_undated and not any(map(holds_number, own))
            is_sum = is_nameless and is_undated and math.isclose(figure, above, rel_tol=1e-3)
            # A subtotal may repeat its product's name. So may a brand that is called Total.
            if figure and math.isclose(figure, of_product[place], rel_tol=1e-3):
                labels += [column.cells[row] for column in others]
            if is_bare or is_sum or any(map(is_called_total, labels)):
                left_out.append(row)
            elif is_nameless:
                self.refuse(row, None, "it names no product. Give each row its name or its code.")
            else:
                above += figure
                of_product[place] += figure
                yield row, key, place
        if left_out:
            self.notes.append(f"totals and headings are left out: {self.numbered(left_out)}.")

    def tell_columns(self, unused: Sequence[Column]) -> None:
        by_place = sorted(self.columns.items(), key=lambda pair: pair[1].number)
        told = [f"{listed([c])} is {role}." for role, c in by_place if c.title != role]
        if plain := [role for role, column in by_place if column.title == role]:
            told.append(f"Under their own names: {', '.join(plain)}.")
        self.account[:0] = told
        if unused:
            self.account.append(f"Not used: {listed(unused)}.")


def _counts(unit: Unit, goods: str) -> bool:
    """Whether a cell's own unit only repeats what the stock is counted in."""
    is_other = unit.periods or unit.is_scaled or unit.is_percent or unit.currency
    return not is_other and unit.goods in ("", goods or "piece")


def read_listing(
    kind: str, given: Any, folder: Path, reading: Reading, mapping: Mapping[str, str]
) -> Listing:
    """`given` is a path or a list of rows. `reading` has the products' own mapping."""
    inherited = {key: reading.columns[key] for key in KEYS if key in reading.columns}
    inherited = {key: wish for key, wish in inherited.items() if not wish.isdecimal()}
    reading, notes = replace(reading, columns=inherited | dict(mapping), joins=()), list[str]()
    path, known = folder / given if isinstance(given, str) else None, DatedHeadings(kind, reading)
    grid = _grid_of_rows(kind, given) if path is None else _grid(path, reading, known, notes)
    sheet = sheet_of(grid, reading, notes, is_frame=path is None, known=known, may_be_empty=True)
    listing = Listing(kind, path, sheet, reading, notes)
    _map_columns(listing, mapping)
    _recognise_columns(listing, inherited)
    return listing


def _grid_of_rows(kind: str, rows: Any) -> Grid:
    if not isinstance(rows, list) or not all(isinstance(row, dict) for row in rows):
        raise InputError(
            f"give the path of a table, or a list of rows with name, {', '.join(ROLES[kind])}. "
            "One item's own figures go under [parameters]."
        )
    names = list({name: None for row in rows for name in row}) or ["name", *ROLES[kind]]
    return Grid([names, *([row.get(name) for name in names] for row in rows)], first_number=0)


def _grid(path: Path, reading: Reading, known: DatedHeadings, notes: list[str]) -> Grid:
    file, sheet = split_sheet(path)
    if suffix_of(file) not in TABLE_SUFFIXES:
        raise InputError(f"it is not a table. Use one of {', '.join(TABLE_SUFFIXES)}.")
    try:
        grid = read_grid(file, known, reading.encoding, sheet, notes)
    except InputError as error:  # The flag is the products' own.
        mend = f'its sheet, as in "{file.name}#Sheet"'
        faults = (f.replace("Give --sheet", f"Name {mend}") for f in error.faults)
        raise InputError(*(f.replace("the items", "it") for f in faults)) from None
    # A heading is what its cell shows, and a date may show no year.
    for place, row in enumerate(grid.rows[: TITLE_ROWS + 3]):
        if any(isinstance(cell, date) for cell in row[1:]):
            days = (date.fromordinal(c.toordinal()) if hasattr(c, "shown") else c for c in row[1:])
            grid.rows[place] = [row[0], *days]
    return grid


def _map_columns(listing: Listing, mapping: Mapping[str, str]) -> None:
    roles = (*KEYS, *ROLES[listing.kind])
    for role, wish in mapping.items():
        try:
            if role not in roles:
                advice = did_you_mean(role, roles, f"Choose from {', '.join(roles)}.")
                raise InputError(f"this table has no such part. {advice}")
            listing.columns[role], added = find_column(listing.sheet.columns, wish)
            if (unit := parse_unit(added)).unknown:
                raise InputError(f'there is no column {shown(wish)}, and "{added}" is no unit.')
            if role == "demand_sd" and added:
                raise InputError(f'it has the unit of the demand. Leave "{added}" out.')
            if role in ("demand", "quantity"):
                listing.added_unit = unit
        except InputError as error:
            raise error.within(f"--column {listing.kind}.{role}") from None


def _recognise_columns(listing: Listing, inherited: Mapping[str, str]) -> None:
    """The heading that names the products in their own table does so here too."""
    for role in (*KEYS, *ROLES[listing.kind]):
        ranks = {c: rank_of(listing.kind, role, c.title) for c in listing.others()}
        ranks |= {c: -1 for c in ranks if role in inherited and c.title == inherited[role]}
        best = min((rank for rank in ranks.values() if rank is not None), default=None)
        if role in listing.columns or best is None:
            continue
        found, keep = [c for c in ranks if ranks[c] == best], listing.reading.repeated_columns
        if len(found) > 1 and not keep:
            raise InputError(
                f"the columns {listed(found)} could each be the {role}. Choose one with "
                f"{listing.flag(role, str(found[0].number))}."
            )
        listing.columns[role] = found[-1 if keep == "last" else 0]


def find_key_column(listing: Listing, products: Products) -> None:
    """Without a usual heading, it is the column that holds the products' names or codes."""
    if not listing.columns.keys().isdisjoint(KEYS):
        return
    for column in listing.others():
        texts = {to_code(cell) for cell in column.cells} - {""}
        if 2 * sum(map(products.knows, texts)) > len(texts):
            listing.columns["name"] = column
            return
