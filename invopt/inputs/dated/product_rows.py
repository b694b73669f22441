"""What a forecast and a stock list share: rows that each give amounts of some product."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence, Sized
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from invopt.errors import InputError, first_few, shown, some_of
from invopt.files.cells import Percent, holds_number, to_code
from invopt.files.grids import Grid
from invopt.inputs.schemas import FORECAST, STOCK
from invopt.modelling.parameters import DATED
from invopt.modelling.units import Measure, Unit
from invopt.tables.columns import Column, listed, merged, unit_of
from invopt.tables.headings import KEYS
from invopt.tables.keys import Key, Products
from invopt.tables.moments import UnsettledDatesError
from invopt.tables.numbers import NumberReader
from invopt.tables.options import Reading
from invopt.tables.reader import read, without_sheet_flag
from invopt.tables.rows import Rows
from invopt.tables.totals import RunningSums, is_called_total

SCHEMAS = {"forecast": FORECAST, "stock": STOCK}
"""By the key under which a store's file names each table. That key is the table's *kind*."""
DASHES = ("-", "–", "—")
"""They stand for an empty cell."""
MOST_NAMES = 30
_MOST_FAULTS = 10


def own_roles(kind: str) -> list[str]:
    """The roles of a kind of table, apart from the product's name and code."""
    return [role for role in SCHEMAS[kind].names if role not in KEYS]


def further_reading(reading: Reading, mapping: Mapping[str, str]) -> Reading:
    """For a further table, from that of the products. The heading that names them does so too."""
    headings = {key: reading.columns[key] for key in KEYS if key in reading.columns}
    preferred = {key: wish for key, wish in headings.items() if not wish.isdecimal()}
    return replace(reading, sheet=None, columns=mapping, joins=(), preferred=preferred)


def read_product_rows(
    kind: str, given: Any, folder: Path, reading: Reading, mapping: Mapping[str, str]
) -> ProductRows:
    """Read the table that is `given` as a path or as a list of rows, under its own `mapping`."""
    reading = further_reading(reading, mapping)
    if not isinstance(given, str):
        rows = read(_grid_of_rows(kind, given), SCHEMAS[kind], reading)
        return ProductRows(kind, None, rows, reading.decimal)
    path = folder / given
    try:
        return ProductRows(kind, path, read(path, SCHEMAS[kind], reading), reading.decimal)
    except InputError as error:
        raise without_sheet_flag(error, path) from None


@contextmanager
def faults_within(kind: str, path: Path | str | None) -> Iterator[None]:
    """Lead the faults of the block by the table's key and its path."""
    try:
        yield
    except InputError as error:
        raise error.within(f"{kind}: {path}" if path else kind) from None


def unknown_notes(unknown: Sequence[str]) -> list[str]:
    """The warning on a table's names that are no item's, if it has any."""
    names = first_few(list(dict.fromkeys(unknown)), MOST_NAMES)
    return [f"these are not among the items, so their rows are left out: {names}."] if names else []


def _grid_of_rows(kind: str, rows: Any) -> Grid:
    if not isinstance(rows, list) or not all(isinstance(row, dict) for row in rows):
        raise InputError(
            f"give the path of a table, or a list of rows with name, {', '.join(own_roles(kind))}. "
            "One item's own figures go under [parameters]."
        )
    names = list({name: None for row in rows for name in row}) or ["name", *own_roles(kind)]
    return Grid([names, *([row.get(name) for name in names] for row in rows)], first_number=0)


class SalesFiles(NamedTuple):
    """The `sales` and the `events` that a file names, and how they are to be read."""

    sales: Path
    events: Path | None
    reading: Reading
    """That of the sales, with the file's `where` and `time_zone`."""
    event_columns: Mapping[str, str]
    date_order: str | None


@dataclass
class TableAccount:
    """What the user hears of one of a store's tables."""

    source: Path | str
    rows: Sized
    account: list[str]
    notes: list[str]
    """They reach the result's warnings."""


@dataclass
class ProductRows:
    """A forecast or a stock list while it is read. Its faults are gathered, and raised together."""

    kind: str
    path: Path | None
    """None for rows that stand in the instance file."""
    rows: Rows
    decimal: str | None
    account: list[str] = field(default_factory=list)
    faults: dict[str, str] = field(default_factory=dict)
    """For each cause, the first place where it was met."""

    @property
    def told(self) -> TableAccount:
        return TableAccount(self.path or self.kind, self.rows, self.account, self.notes)

    @property
    def roles(self) -> dict[str, Column]:
        return self.rows.roles

    @property
    def notes(self) -> list[str]:
        return self.rows.notes

    @property
    def has_key(self) -> bool:
        """Whether a column says which product each row is about."""
        return any(key in self.roles for key in KEYS)

    def missing(self, role: str, otherwise: str = "") -> InputError:
        """The error for a role that has no column."""
        return InputError(
            f"no column gives the {role}. Call one {role}, or name it with "
            f"{self.rows.schema.flag(role)}{otherwise}. It has {listed(self.rows.columns)}."
        )

    def refuse(self, row: int, column: Column | None, cause: object) -> None:
        """Note a fault of a row or a cell. One that would recur in every row is raised at once."""
        place = f"row {self.rows.row_numbers[row]}"
        if column:
            place += f", {listed([column])}"
        if isinstance(cause, UnsettledDatesError):
            raise cause.within(place)
        self.faults.setdefault(str(cause), place)

    def raise_faults(self) -> None:
        if self.faults:
            faults = [f"{place}: {cause}" for cause, place in self.faults.items()]
            raise InputError(*some_of(faults, _MOST_FAULTS))

    def find_key_column(self, products: Products) -> None:
        """Without a usual heading, take the column that mostly holds products' names or codes."""
        if self.has_key:
            return
        for column in self.rows.unused():
            texts = {to_code(cell) for cell in column.cells} - {""}
            if 2 * sum(map(products.knows, texts)) > len(texts):
                self.roles["name"] = column
                return

    def row_keys(self) -> list[Key]:
        empty = [None] * len(self.rows)
        names, codes = (self.roles[key].cells if key in self.roles else empty for key in KEYS)
        return [Key(to_code(name), to_code(code)) for name, code in zip(names, codes, strict=True)]

    def unit(self, column: Column) -> Unit:
        """The unit of a column of amounts. Only a forecast's may be a rate."""
        mapped = self.rows.matches.mapped
        added = mapped.get("demand") or mapped.get("quantity") or Unit()
        unit = merged(unit_of(column, DATED["demand_rate"]), added)
        time_powers = (0, -1) if self.kind == "forecast" else (0,)
        if unit.is_scaled or unit.currency or unit.is_percent or unit.time_power not in time_powers:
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
                return value.value if _only_counts(value.unit, goods) else str(value)
            return None if isinstance(value, str) and value in DASHES else value

        reader = NumberReader([*columns, *beside], self.decimal)
        return [list(map(amount, reader.read(c, "number", Unit()), c.cells)) for c in columns]

    def number(self, row: int, column: Column, amount: Any) -> float | None:
        """An amount of either sign. None for an empty cell, and for one that is refused."""
        if amount is None or (type(amount) in (int, float) and math.isfinite(amount)):
            return float(amount) if amount else amount
        cell = f"{100 * amount:g}%" if type(amount) is Percent else column.cells[row]
        self.refuse(row, column, f"{shown(cell)} is no number. Give units, 0 or more.")
        return None

    def refuse_negative(self, row: int, column: Column) -> None:
        self.refuse(row, column, f"{shown(column.cells[row])} is negative. Give units, 0 or more.")

    def product_rows(
        self, products: Products, amounts: Sequence[Sequence[Any]]
    ) -> Iterator[tuple[int, Key, int | None]]:
        """Each row that is no total or heading, its key, and its product if that is known."""
        has_key, totals, left_out = self.has_key, _Totals(self), []
        for row, key in enumerate(self.row_keys()):
            if row in self.rows.faults:
                self.refuse(row, None, self.rows.faults[row])
                continue
            try:
                product = products.find(key) if has_key else 0
            except InputError as error:
                self.refuse(row, None, error)
                continue
            own, is_nameless = [each[row] for each in amounts], has_key and not any(key)
            if totals.leaves_out(row, product, own, is_nameless=is_nameless):
                left_out.append(row)
            elif is_nameless:
                self.refuse(row, None, "it names no product. Give each row its name or its code.")
            else:
                yield row, key, product
        if left_out:
            self.notes.append(f"totals and headings are left out: {self.rows.named(left_out)}.")

    def give_account(self, unused: Sequence[Column]) -> None:
        """Put what each column was taken for around the account so far."""
        self.account[:0] = self.rows.account_of_roles()
        if unused:
            self.account.append(f"Not used: {listed(unused)}.")


class _Totals:
    """Picks out a table's totals and headings, as its rows go by."""

    def __init__(self, table: ProductRows) -> None:
        self._dates = [table.roles[role] for role in ("date", "expires") if role in table.roles]
        self._leading, self._unused = table.rows.columns[:3], table.rows.unused()
        self._sums = RunningSums()

    def leaves_out(
        self, row: int, product: int | None, amounts: Sequence[Any], *, is_nameless: bool
    ) -> bool:
        """Whether a row is one of them. If it is a product's instead, it joins the sums."""
        figure = sum(each for each in amounts if type(each) in (int, float))
        if all(column.cells[row] is None for column in self._dates):
            is_heading = product is None and not any(map(holds_number, amounts))
            if is_heading or (is_nameless and self._sums.is_total(figure)):
                return True
        # A known product may be called Total, so its name is no label.
        labelled = self._leading if product is None else self._dates
        if self._sums.is_subtotal(product, figure):
            labelled = [*labelled, *self._unused]
        if any(is_called_total(column.cells[row]) for column in labelled):
            return True
        if not is_nameless:
            self._sums.add(product, figure)
        return False


def _only_counts(unit: Unit, goods: str) -> bool:
    """Whether a cell's own unit only repeats what the stock is counted in."""
    is_other = unit.periods or unit.is_scaled or unit.is_percent or unit.currency
    return not is_other and unit.goods in ("", goods or "piece")
