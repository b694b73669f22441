"""Reads a stock list: a row for each lot that is on hand or on its way."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any

from invopt.errors import InputError
from invopt.files.cells import to_code
from invopt.inputs.dated.product_rows import DASHES, ProductRows
from invopt.inputs.schemas import HAS_ARRIVED, IS_DUE
from invopt.modelling.period_dates import end_of_month
from invopt.modelling.units import Unit
from invopt.problems.dates import DateOrder, month_end_in
from invopt.problems.validation import MOST_PERIODS
from invopt.tables.columns import Column, flag_for, key_of, stem_of
from invopt.tables.keys import Key, Products
from invopt.tables.moments import MomentReader, is_date, is_moment
from invopt.tables.splits import splitting_columns

_MOMENTS = ("expires", "arrives")
_NO_DATE = (None, *DASHES)
_ON_ORDER = re.compile(r"on.?order|in.?transit|incoming|on.?(its|the).?way", re.IGNORECASE)
_SLIGHT_UNITS = 10
"""A product's stock may be so far below 0, however small the other lots are."""
_LONGEST_LIFE_WITH_DAY, _LONGEST_LIFE_IN_YEARS = 90, 12
"""Goods that keep up to so many days are marked with a day, and not only with a month."""
_DOUBTS = {
    "month": "an expiry like Apr-28 is taken as a month and its year, and lasts to that month's "
    "end: {}. If it is a day, add its year.",
    "day": "an expiry like 04/28 is taken as a day near the start: {}. If it is a month, write it "
    "like 2028-04.",
    "overdue": "deliveries that were due before the start are taken as not having come, and are "
    "left out: {}. Empty the date of one that has come, and give the others a new one.",
    "on hand": "lots that arrive before the start count as on the shelf: {}. Give one that is "
    'overdue a new date. If all have come, call the column "received".',
}


@dataclass
class StockList:
    lots: dict[int, list[dict[str, Any]]]
    """By the product's place."""
    unit: Unit
    unknown: list[str]
    """The names in it that are no product's."""


def read_stock(
    table: ProductRows,
    products: Products,
    start: date | None,
    order: DateOrder | None,
    shelf_life: Callable[[int], float | None],
) -> StockList:
    """Each product's lots.

    `start`, `order` and a product's `shelf_life` in days settle what a date leaves open.
    """
    table.find_key_column(products)
    if "quantity" not in table.roles:
        raise table.missing("quantity")
    if len(products.keys) > 1 and not table.has_key:
        raise table.missing("name")
    quantities, dates = table.roles["quantity"], _LotDates(table, start, order, shelf_life)
    unit = table.unit(quantities)
    (amounts,) = table.amounts([quantities], unit.goods)
    stock, empty, repeated, seen = StockList(defaultdict(list), unit, []), [], [], set()
    negative = []
    for row, key, product in table.product_rows(products, [amounts]):
        if product is None:
            stock.unknown.append(str(key))
            continue
        quantity = table.number(row, quantities, amounts[row])
        lot = {"quantity": quantity} | dates.of_lot(row, key, product)
        cells = tuple(str(column.cells[row]) for column in table.rows.columns)
        if cells in seen:
            repeated.append(row)
        seen.add(cells)
        if quantity is None:
            empty.append(row)
        elif not dates.leaves_out(row, lot):
            if quantity < 0:
                negative.append((row, product, lot))
            else:
                stock.lots[product].append(lot)
    _net(table, stock, negative, start)
    table.raise_faults()
    if empty:
        table.notes.append(f"lots without a quantity are left out: {table.rows.named(empty)}.")
    if repeated:
        table.notes.append(
            f"rows that repeat an earlier one count as further lots: {table.rows.named(repeated)}."
        )
    table.notes.extend([*dates.notes(), *(each.note for each in splitting_columns(table.rows))])
    _give_account(table)
    return stock


def is_on_hand(lot: Mapping[str, Any], start: date | None) -> bool:
    arrives = lot.get("arrives", 0)
    if isinstance(arrives, int):
        return arrives < 1
    return start is not None and bool(arrives < start)


def _net(
    table: ProductRows,
    stock: StockList,
    negative: Sequence[tuple[int, int, dict[str, Any]]],
    start: date | None,
) -> None:
    """Take each negative row, with its product and its lot, from the lots that it may belong to.

    Those of its own expiry come first, and then the oldest. What is on hand is never netted with
    what is on its way. A shortfall beyond the table's largest lot is no slip of the count.
    """
    largest = max((lot["quantity"] for lots in stock.lots.values() for lot in lots), default=0)
    for row, product, slip in negative:
        lots = [e for e in stock.lots[product] if is_on_hand(e, start) == is_on_hand(slip, start)]
        lots.sort(key=lambda lot: str(lot.get("expires", "never")).zfill(10))
        alike = [lot for lot in lots if lot.get("expires") == slip.get("expires")]
        owed = -slip["quantity"]
        for lot in [*alike, *lots]:
            taken = min(lot["quantity"], owed)
            lot["quantity"], owed = lot["quantity"] - taken, owed - taken
        stock.lots[product].append(slip | {"quantity": 0.0})
        if owed > max(largest, _SLIGHT_UNITS):
            table.refuse_negative(row, table.roles["quantity"])
    if negative:
        table.notes.append(
            "negative quantities are taken from the product's other lots, down to 0: "
            f"{table.rows.named([row for row, *_ in negative])}. Count those again."
        )


class _LotDates:
    """Reads when the lots expire and arrive, and keeps the rows whose dates leave a doubt."""

    def __init__(
        self,
        table: ProductRows,
        start: date | None,
        order: DateOrder | None,
        shelf_life: Callable[[int], float | None],
    ) -> None:
        self._table, self._start, self._shelf_life = table, start, shelf_life
        self._columns = {role: table.roles[role] for role in _MOMENTS if role in table.roles}
        cells = [cell for each in self._columns.values() for cell in each.cells]
        days = (cell for cell in cells if not month_end_in(cell))
        self._read = MomentReader(days, start, order)
        expiries = self._columns["expires"].cells if "expires" in self._columns else []
        ends = filter(None, (month_end_in(cell, has_short_year=True) for cell in expiries))
        self._may_be_months = all(map(self._is_likely_year, ends))
        self._doubtful: dict[str, list[int]] = defaultdict(list)

    def of_lot(self, row: int, key: Key, product: int) -> dict[str, Any]:
        """When a row's lot expires and arrives, as far as the row says."""
        moments: dict[str, Any] = {}
        for role, column in self._columns.items():
            try:
                if (cell := column.cells[row]) not in _NO_DATE:
                    month = self._month_end(row, cell, product) if role == "expires" else None
                    moments[role] = month or self._read(cell)
            except InputError as error:
                self._table.refuse(row, column, error)
        _check_moments(self._table, row, key, moments)
        return moments

    def _is_likely_year(self, day: date) -> bool:
        return self._start is None or -1 <= day.year - self._start.year <= _LONGEST_LIFE_IN_YEARS

    def _month_end(self, row: int, cell: Any, product: int) -> date | None:
        """The last day of an expiry that is only a month. Apr-28 may be that, or 28 April."""
        text = to_code(cell)
        end, short = month_end_in(text), month_end_in(text, has_short_year=True)
        if isinstance(cell, date):  # A workbook keeps a month as its first day.
            return (
                end_of_month(cell) if end_of_month(cell) in (end, short) and cell.day == 1 else None
            )
        if not short or not self._is_likely_year(short):
            return end
        if not is_moment(cell):
            return short
        life = self._shelf_life(product)
        if life is None and self._may_be_months:
            is_month = bool(re.fullmatch(r"[^\W\d]+-\d\d", text))  # As a spreadsheet shows one.
        elif life is not None and life > _LONGEST_LIFE_WITH_DAY:
            is_month = self._may_be_months
        else:
            return None
        self._doubtful["month" if is_month else "day"].append(row)
        return short if is_month else None

    def leaves_out(self, row: int, lot: Mapping[str, Any]) -> bool:
        """Whether a lot was due before the start, and its heading says that it is still to come."""
        if not (isinstance(lot.get("arrives"), date) and is_on_hand(lot, self._start)):
            return False
        key = key_of(stem_of(self._columns["arrives"].title))
        if re.search(HAS_ARRIVED, key) or not lot["quantity"]:
            return False
        is_overdue = bool(re.search(f"(^|_)({IS_DUE}|expected|promised)(_|$)", key))
        self._doubtful["overdue" if is_overdue else "on hand"].append(row)
        return is_overdue

    def notes(self) -> Iterator[str]:
        for doubt, rows in self._doubtful.items():
            yield _DOUBTS[doubt].format(self._table.rows.named(rows))


def _check_moments(table: ProductRows, row: int, key: Key, moments: Mapping[str, Any]) -> None:
    expires, arrives = moments.get("expires"), moments.get("arrives")
    if any(isinstance(each, int) and each > MOST_PERIODS for each in (expires, arrives)):
        table.refuse(row, None, f"{key} has a year for a date. Add its day and month.")
    elif expires and arrives and type(expires) is not type(arrives):
        mend = "Give two dates, and check the row for a stray separator."
        table.refuse(row, None, f"{key} has one date and one period's number. {mend}")
    elif expires and arrives and expires < arrives:
        table.refuse(row, None, f"{key} expires before it arrives. Check its two dates.")


def _give_account(table: ProductRows) -> None:
    """Say what was read, and warn of unused columns that seem to hold orders or dates."""
    unused = table.rows.unused()
    if "expires" not in table.roles:
        table.account.append("No column says when a lot expires, so each arrives fresh.")
    table.give_account(unused)
    for column in unused:
        if _ON_ORDER.search(column.heading):
            table.notes.append(
                f'the column "{column.heading}" is not used, so those goods would be ordered '
                "again. Give each order a row of its own, with the date on which it arrives."
            )
    lacking = [role for role in _MOMENTS if role not in table.roles]
    for column in unused:
        if lacking and _looks_like_dates(column):
            flags = " or ".join(flag_for(f"stock.{role}", column) for role in lacking)
            table.notes.append(
                f'the column "{column.heading}" is not used. If it dates the lots, give {flags}. '
                "If it dates the counts, they are added up: keep one with --where."
            )


def _looks_like_dates(column: Column) -> bool:
    return column.key.startswith(("exp", "arr")) or any(map(is_date, column.cells[:50]))
