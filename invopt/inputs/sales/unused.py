"""Looks at the columns of sales records that have no role, for what would be a silent misread.

They may be a product each, or hold the quantity or the name under an unknown heading.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from invopt.errors import InputError
from invopt.files.cells import to_code, to_number
from invopt.inputs.sales.schema import SALES, is_figure, mostly
from invopt.inputs.schemas import UNITS
from invopt.tables.columns import Column, flag_for, key_of, listed, stem_of, unit_of
from invopt.tables.filtering import sampled_cells
from invopt.tables.headings import KEYS
from invopt.tables.long_tables import Coded, encode
from invopt.tables.rows import Rows
from invopt.tables.totals import is_bare_total

_OTHER_FIGURE = re.compile(
    r"(.*_)?(id|no|nr|nbr|num|number|code|ref|index|row|line|unnamed_\d+"
    "|year|quarter|month|week|weekday|dow|day|hour|minute|time|season|weekend|holiday|event"
    "|price|cost|money|revenue|turnover|(net|gross|total)_sales|(sub)?total|tax|vat|discounts?"
    "|tips?|fees?|paid|cash|card|profit|margin|value|balance|umsatz|betrag|montant|importe"
    "|receipt|ticket|bon|order|invoice|transactions?|customers?|visitors|guests|age|rating"
    "|store|shop|branch|till|register|table|cashier|staff|open|closed"
    "|temp|temperature|rain|rainfall|precipitation|humidity|wind|sunshine|weather)"
)
"""The keys of numbers that are no units sold."""
_QUANTITY = re.compile(f"(.*_)?({UNITS}|qte|qté|sold|items|weight|kg|portions|servings)(_.*)?")
_OTHER_QUANTITY = re.compile(
    "(^|_)(return|refund|stock|hand|wast|spoil|per_|min_|max_|price|cost|receiv|deliver|reorder)"
)
_VAGUE_NAMES = ("name", "description", "title", "brand")
_SPARSE = 0.3
"""An order has few of the products, so at least this share of its cells is 0 or empty."""
_ROWS_A_DATE = 1.2
"""With more, a row is an order and no whole period."""
_LARGEST_SALE, _FEW_SIZES = 10_000, 4


def product_columns(rows: Rows, dates: Coded | None) -> list[Column]:
    """The products of a table that has a column for each. Empty for any other table."""
    if dates is None or rows.roles.keys() & {*KEYS, "quantity"}:
        return []
    numeric = _numeric(rows, rows.unused())
    columns = [column for column in numeric if column.title and not _is_other_figure(column)]
    if len(columns) < 2:
        return []
    if _repeats(dates):  # It may be a till's log of one product, with further figures.
        cells = [cell for column in columns for cell in sampled_cells(rows, column)]
        if sum(map(_is_nothing, cells)) < _SPARSE * len(cells):
            return []
    others = [column for column in numeric if column not in columns]
    but = f", but not {listed(others)}" if others else ""
    rows.notes.append(
        f"each of these columns is taken for a product's units: {listed(columns)}{but}. If only "
        "one is the quantity, give --column quantity=HEADER."
    )
    return columns


def stacked(rows: Rows, coded: dict[str, Coded], products: Sequence[Column]) -> dict[str, Coded]:
    """The columns by role, as if the table had its rows once for each product."""
    cells, codes = list[Any](), []
    for column in products:
        part = encode(rows, column)
        codes.append(part.codes % len(part.column.cells) + len(cells))
        cells += part.column.cells
    # A pivot table leaves a cell empty where nothing sold, and so does a list of orders.
    if _repeats(coded["date"]) or not any(_is_nothing(c) for c in cells if c is not None):
        cells = [0 if cell is None else cell for cell in cells]
    span = f'{products[0].title}" to "{products[-1].title}'
    names = Column("name", [*(column.title for column in products), None])
    return {
        "name": Coded(names, np.repeat(np.arange(len(products)), len(rows))),
        "quantity": Coded(replace(products[0], title=span, cells=[*cells, None]), np.hstack(codes)),
    } | {
        role: Coded(each.column, np.tile(each.codes, len(products))) for role, each in coded.items()
    }


def check_quantity(rows: Rows, *, has_dates: bool, is_added: bool) -> None:
    """Stop or warn where the quantity seems to stand in a column that is not used for it."""
    chosen = rows.roles.get("quantity")
    numeric = _numeric(
        rows, filter(_is_called_quantity, rows.unused()) if chosen else rows.unused()
    )
    if chosen is None and not is_added and (numeric or not has_dates):
        candidates = f" It has {listed(numeric)}." if numeric else ""
        raise InputError(
            "no column gives the quantity, and no product has two rows in a period, so a row is "
            f"hardly one sale. Name the column with --column quantity=HEADER.{candidates}"
        )
    if "quantity" in rows.matches.mapped:
        return
    rivals = list(filter(_is_called_quantity, numeric))
    if chosen is None:
        taken = "each row counts as one unit"
        rivals += (c for c in numeric if c not in rivals and _holds_quantities(rows, c))
        if (ordered := rows.roles.get("order_quantity")) and "order" in ordered.key:
            rivals.insert(0, ordered)
    else:
        taken = f"{listed([chosen])} is taken for the quantity"
        if _is_called_quantity(chosen):
            rivals = [c for c in rivals if _is_called_sold(c) and not _is_called_sold(chosen)]
    if rivals:
        rows.notes.append(
            f"{taken}, though the units sold may stand under {listed(rivals)}. If they do, give "
            f"{flag_for('quantity', rivals[0])}."
        )


def check_name(rows: Rows, *, is_added: bool) -> None:
    """Warn where the products seem to be named in a column that is not used for that."""
    unused, chosen = rows.unused(), rows.roles.get("name")
    if not rows.roles.keys() & KEYS:
        if unused and (is_added or _numeric(rows, unused) != unused):
            rows.notes.append(
                "no column names the products, so all rows are taken for one. If one does, give "
                "--column name=HEADER."
            )
    elif chosen and chosen.key in _VAGUE_NAMES and "name" not in rows.matches.mapped:
        rivals = [c for c in unused if "name" in SALES.ranks(c) and c.key not in _VAGUE_NAMES]
        if rivals:
            rows.notes.append(
                f"{listed([chosen])} is taken for the product's name, though that may stand under "
                f"{listed(rivals)}. If it does, give {flag_for('name', rivals[0])}."
            )


def _numeric(rows: Rows, columns: Iterable[Column]) -> list[Column]:
    """Those of numbers. That of a product launched late begins with empty cells."""
    filled = {c: [cell for cell in sampled_cells(rows, c) if cell is not None] for c in columns}
    return [c for c, cells in filled.items() if mostly(is_figure, replace(c, cells=cells))]


def _repeats(dates: Coded) -> bool:
    return len(dates.codes) > _ROWS_A_DATE * len(pd.unique(dates.codes))


def _is_nothing(cell: Any) -> bool:
    return bool(re.fullmatch(r"0*[.,]?0*", to_code(cell)))


def _is_other_figure(column: Column) -> bool:
    stem = stem_of(column.title)
    is_called_so = _OTHER_FIGURE.fullmatch(key_of(stem)) or is_bare_total(stem)
    return bool(is_called_so or unit_of(column).currency)


def _is_called_quantity(column: Column) -> bool:
    return bool(_QUANTITY.fullmatch(column.key)) and not _OTHER_QUANTITY.search(column.key)


def _is_called_sold(column: Column) -> bool:
    return bool(re.search("sold|sale|(^|_)net(_|$)", column.key))


def _holds_quantities(rows: Rows, column: Column) -> bool:
    """Whether its numbers could be units sold. Those of receipts are large, or only ever rise."""
    if _is_other_figure(column) or _OTHER_QUANTITY.search(column.key):
        return False
    cells = (to_number(cell, ".") for cell in sampled_cells(rows, column))
    values = np.array([cell for cell in cells if isinstance(cell, int | float)], float)
    if not len(values):  # They have decimal commas, or a unit.
        return True
    steps = np.diff(values)
    is_running = len(set(values)) > _FEW_SIZES and ((steps >= 0).all() or (steps <= 0).all())
    return bool(np.abs(values).max() > 1 and np.median(values) < _LARGEST_SALE and not is_running)
