"""Reads a stock list: a row for each lot that is on hand or on its way."""

from __future__ import annotations

import re
from collections import defaultdict
from dataclasses import dataclass
from datetime import date
from typing import Any

from invopt.errors import InputError
from invopt.inputs.dated.product_rows import DASHES, ProductRows
from invopt.modelling.units import Unit
from invopt.problems.dates import DateOrder
from invopt.problems.validation import MOST_PERIODS
from invopt.tables.columns import Column, flag_for
from invopt.tables.keys import Key, Products
from invopt.tables.moments import MomentReader, is_date

_MOMENTS = ("expires", "arrives")
_NO_DATE = (None, *DASHES)
_ON_ORDER = re.compile(r"on.?order|in.?transit|incoming|on.?(its|the).?way", re.IGNORECASE)


@dataclass
class StockList:
    lots: dict[int, list[dict[str, Any]]]
    """By the product's place."""
    unit: Unit
    unknown: list[str]
    """The names in it that are no product's."""


def read_stock(
    table: ProductRows, products: Products, start: date | None, order: DateOrder | None
) -> StockList:
    """Each product's lots. `start` and `order` settle the dates that leave something open."""
    table.find_key_column(products)
    if "quantity" not in table.roles:
        raise table.missing("quantity")
    if len(products.keys) > 1 and not table.has_key:
        raise table.missing("name")
    quantities = table.roles["quantity"]
    dated = {role: table.roles[role] for role in _MOMENTS if role in table.roles}
    read = MomentReader((cell for each in dated.values() for cell in each.cells), start, order)
    unit = table.unit(quantities)
    (amounts,) = table.amounts([quantities], unit.goods)
    stock, empty, repeated, seen = StockList(defaultdict(list), unit, []), [], [], set()
    for row, key, product in table.product_rows(products, [amounts]):
        if product is None:
            stock.unknown.append(str(key))
            continue
        lot = {"quantity": table.checked(row, quantities, amounts[row])}
        lot |= _moments_of_lot(table, row, key, dated, read)
        cells = tuple(str(column.cells[row]) for column in table.rows.columns)
        if cells in seen:
            repeated.append(row)
        seen.add(cells)
        if lot["quantity"] is None:
            empty.append(row)
        else:
            stock.lots[product].append(lot)
    table.raise_faults()
    if empty:
        table.notes.append(f"lots without a quantity are left out: {table.rows.named(empty)}.")
    if repeated:
        table.notes.append(
            f"rows that repeat an earlier one count as further lots: {table.rows.named(repeated)}."
        )
    _give_account(table)
    return stock


def _moments_of_lot(
    table: ProductRows, row: int, key: Key, dated: dict[str, Column], read: MomentReader
) -> dict[str, Any]:
    """When a row's lot expires and arrives, as far as the row says."""
    moments: dict[str, Any] = {}
    for role, column in dated.items():
        try:
            if column.cells[row] not in _NO_DATE:
                moments[role] = read(column.cells[row])
        except InputError as error:
            table.refuse(row, column, error)
    expires, arrives = moments.get("expires"), moments.get("arrives")
    if any(isinstance(each, int) and each > MOST_PERIODS for each in (expires, arrives)):
        table.refuse(row, None, f"{key} has a year for a date. Add its day and month.")
    elif expires and arrives and type(expires) is not type(arrives):
        mend = "Give two dates, and check the row for a stray separator."
        table.refuse(row, None, f"{key} has one date and one period's number. {mend}")
    elif expires and arrives and expires < arrives:
        table.refuse(row, None, f"{key} expires before it arrives. Check its two dates.")
    return moments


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
                f'the column "{column.heading}" is not used. If it dates the lots, give {flags}.'
            )


def _looks_like_dates(column: Column) -> bool:
    return column.key.startswith(("exp", "arr")) or any(map(is_date, column.cells[:50]))
