"""Reads a stock list: a row for each lot that is on hand or on its way."""

from __future__ import annotations

import re
import shlex
from collections import defaultdict
from dataclasses import dataclass
from datetime import date
from typing import Any

from invopt.errors import InputError
from invopt.inputs.dated.headings import KEYS
from invopt.inputs.dated.listings import Listing, find_key_column
from invopt.inputs.dated.products import Products
from invopt.modelling.units import Unit
from invopt.problems.dates import Order
from invopt.problems.validation import MOST_CYCLES
from invopt.tables.moments import MomentReader, is_date

_MOMENTS = ("expires", "arrives")
_NO_DATE = (None, "-", "–", "—")


@dataclass
class Stock:
    lots: dict[int, list[dict[str, Any]]]
    """By the product's place."""
    unit: Unit
    unknown: list[str]


def read_stock(
    listing: Listing, products: Products, start: date | None, order: Order | None
) -> Stock:
    find_key_column(listing, products)
    if "quantity" not in listing.columns:
        raise listing.missing("quantity")
    if len(products.keys) > 1 and not listing.columns.keys() & KEYS:
        raise listing.missing("name")
    quantities = listing.columns["quantity"]
    dated = {role: listing.columns[role] for role in _MOMENTS if role in listing.columns}
    read = MomentReader((cell for each in dated.values() for cell in each.cells), start, order)
    unit = listing.unit(quantities)
    (amounts,) = listing.amounts([quantities], unit.goods)
    stock, empty, repeated, seen = Stock(defaultdict(list), unit, []), [], [], set()
    for row, key, product in listing.product_rows(products, [amounts]):
        if product is None:
            stock.unknown.append(str(key))
            continue
        lot: dict[str, Any] = {"quantity": listing.checked(row, quantities, amounts[row])}
        for role, column in dated.items():
            try:
                if column.cells[row] not in _NO_DATE:
                    lot[role] = read(column.cells[row])
            except InputError as error:
                listing.refuse(row, column, error)
        expires, arrives = lot.get("expires"), lot.get("arrives")
        if any(isinstance(each, int) and each > MOST_CYCLES for each in (expires, arrives)):
            listing.refuse(row, None, f"{key} has a year for a date. Add its day and month.")
        elif expires and arrives and type(expires) is not type(arrives):
            mend = "Give two dates, and check the row for a stray separator."
            listing.refuse(row, None, f"{key} has one date and one period's number. {mend}")
        elif expires and arrives and expires < arrives:
            listing.refuse(row, None, f"{key} expires before it arrives. Check its two dates.")
        cells = tuple(str(column.cells[row]) for column in listing.sheet.columns)
        repeated += [row] * (cells in seen)
        seen.add(cells)
        if lot["quantity"] is None:
            empty.append(row)
        else:
            stock.lots[product].append(lot)
    listing.check()
    if empty:
        listing.notes.append(f"lots without a quantity are left out: {listing.numbered(empty)}.")
    if repeated:
        listing.notes.append(
            f"rows that repeat an earlier one count as further lots: {listing.numbered(repeated)}."
        )
    _tell(listing)
    return stock


def _tell(listing: Listing) -> None:
    if "expires" not in listing.columns:
        listing.account.append("No column says when a lot expires, so each arrives fresh.")
    listing.tell_columns(listing.others())
    lacking = [role for role in _MOMENTS if role not in listing.columns]
    for column in listing.others():
        if re.search(r"on.?order|in.?transit|incoming|on.?(its|the).?way", column.heading, re.I):
            listing.notes.append(
                f'the column "{column.heading}" is not used, so those goods would be ordered '
                "again. Give each order a row of its own, with the date on which it arrives."
            )
    for column in listing.others() if lacking else ():
        if column.key.startswith(("exp", "arr")) or any(map(is_date, column.cells[:50])):
            flags = (
                listing.flag(role, shlex.quote(column.title or str(column.number)))
                for role in lacking
            )
            listing.notes.append(
                f'the column "{column.heading}" is not used. If it dates the lots, give '
                f"{' or '.join(flags)}."
            )
