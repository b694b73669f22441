"""Reads what each row of sales records says: its product and its figures, or that it is neither.

A row that is a record of some product is an *entry*. All rows are handled at once, as arrays.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from invopt.errors import InputError, first_few, shown
from invopt.files.cells import to_code, to_flag
from invopt.inputs.sales.schema import EVENTS
from invopt.modelling.units import Measure, Unit
from invopt.numerics import Array
from invopt.problems.validation import LARGEST_NUMBER
from invopt.tables.columns import listed
from invopt.tables.headings import KEYS
from invopt.tables.keys import Key, distinct_products, without_zeros
from invopt.tables.long_tables import Coded, encode
from invopt.tables.moments import is_moment
from invopt.tables.numbers import NumberReader
from invopt.tables.rows import Rows
from invopt.tables.totals import is_bare_total, is_called_total, total_names

_FIGURES = ("quantity", "price", "stock", "spoiled", "order_quantity")
_EMPTY = ("-", "–", "—", "na", "n/a", "#n/a", "nan", "null")
_YES = ("x", "✓", "ja", "oui", "sí", "si", "wahr", "vrai", "t", "sold out")
_NO = ("nein", "non", "falsch", "faux", "f", *_EMPTY)
_NO_EVENT = re.compile(
    r"(?i)\W*0*[.,]?0*\W*|(no|not|non|kein|keine)[ _-].*|none|nil|normal|regular|work(ing)? ?day"
)
_FEWEST_MOVES = 3
_MANY_RETURNS, _IN_BALANCE = 0.25, 0.7
"""Negative quantities as a share of the positive ones, both in rows and in units."""
_MOST_NAMELESS = 0.05
"""With a larger share of rows without a name, they may mean the product above."""


@dataclass(frozen=True)
class Entries:
    """Each array has one value for each entry."""

    row_numbers: Array
    coded: dict[str, Coded]
    """The columns, by role."""
    figures: dict[str, Array]
    """The numbers of some of them, and any `utc_minutes`. NaN is an empty cell."""
    keys: list[Key]
    products: Array
    """Places among the `keys`."""

    def named(self, which: Array) -> str:
        """The rows of a mask, for a message."""
        return f"row {first_few(pd.unique(self.row_numbers[which]).tolist(), 5)}"

    def refusal(self, which: Array, role: str, cause: str) -> InputError:
        """The error for the cells of a mask in one column."""
        return InputError(cause).within(f"{self.named(which)}, {listed([self.coded[role].column])}")

    def only(self, which: Array) -> Entries:
        """Those of a mask, and the products that they have."""
        products, kept = pd.factorize(self.products[which])
        return replace(
            self,
            row_numbers=self.row_numbers[which],
            coded={
                role: Coded(each.column, each.codes[which]) for role, each in self.coded.items()
            },
            figures={role: values[which] for role, values in self.figures.items()},
            keys=[self.keys[place] for place in kept],
            products=products,
        )


def read_entries(
    rows: Rows, coded: dict[str, Coded], utc_minutes: Array | None, decimal: str | None
) -> Entries:
    """The rows that are records, with their figures checked. Adds to the rows' notes.

    The `coded` columns may have the rows several times over, once for each product.
    """
    count = len(next(iter(coded.values())).codes)
    numbers = rows.row_numbers if count == len(rows) else np.resize(rows.row_numbers, count)
    figures = _figures(coded, decimal)
    if utc_minutes is not None:
        figures["utc_minutes"] = np.resize(utc_minutes, count)
    keys, products, respelled = _products(coded, count)
    if respelled:
        rows.notes.append(f"these are taken for one product: {first_few(respelled)}.")
    bare = Counter(without_zeros(key.sku) for key in keys if key.sku)
    if alike := [key for key in keys if bare[without_zeros(key.sku)] > 1]:
        rows.notes.append(
            "these codes differ only in leading zeros, but stay apart for their names: "
            f"{first_few(alike)}. If they are one product, give them one name."
        )
    entries = Entries(numbers, coded, figures, keys, products)
    is_other = _other_rows(rows, entries)
    if is_other.all():
        raise InputError("it has no sales. Give a row for each sale, or each product and day.")
    if is_other.any():
        rows.notes.append(
            f"totals, headings and rows of no product are left out: {entries.named(is_other)}."
        )
        entries = entries.only(~is_other)
    _check_figures(entries)
    if "quantity" in figures:
        entries.figures["quantity"] = _units_sold(entries, rows.notes)
    return entries


def _units_sold(entries: Entries, notes: list[str]) -> Array:
    """The quantities, with sales positive. In a stock ledger, they are the negative ones.

    Returns are a small part of sales. A ledger's sales come often, and take out what came in.
    """
    units = entries.figures["quantity"]
    if not (is_out := units < 0).any():
        return units
    is_in = units > 0
    outs, ins = np.count_nonzero(is_out), np.count_nonzero(is_in)
    taken, put = -units[is_out].sum(), units[is_in].sum()
    if ins and outs < _FEWEST_MOVES:
        return units
    if outs > 2 * ins or min(outs / ins, taken / put) > _IN_BALANCE:
        deliveries = f" Positive ones are left out: {entries.named(is_in)}." if ins else ""
        notes.append(
            f"it reads as a stock ledger, so its negative quantities are the sales.{deliveries} "
            "If some are waste or transfers, keep only the sales with --where HEADER=VALUE."
        )
        return np.where(units >= 0, 0, -units)
    if min(outs / ins, taken / put) > _MANY_RETURNS:
        notes.append(
            f"negative quantities cancel {100 * taken / put:.0f} % of the units, which is much for "
            "returns. If it is a stock ledger, keep only its sales with --where HEADER=VALUE."
        )
    return units


def _figures(coded: Mapping[str, Coded], decimal: str | None) -> dict[str, Array]:
    """By role, a number for each row: NaN for an empty cell, and infinity for an unreadable one."""
    columns = {role: coded[role].column for role in _FIGURES if role in coded}
    reader, values = NumberReader(columns.values(), decimal), {}
    for role, column in columns.items():
        read = reader.read(column, "number", Unit())
        values[role] = [_figure(*pair, role) for pair in zip(read, column.cells, strict=True)]
    if "sold_out" in coded:
        values["sold_out"] = list(map(_flag, coded["sold_out"].column.cells))
    for role in coded.keys() & EVENTS:
        values[role] = list(map(_is_event, coded[role].column.cells))
    return {role: np.array(each, float)[coded[role].codes] for role, each in values.items()}


def _figure(value: Any, cell: Any, role: str) -> float:
    if isinstance(cell, str) and ("%" in cell or (role != "price" and set(cell) & set("€$£"))):
        return np.inf
    if isinstance(value, Measure) and not (value.unit.periods or value.unit.is_scaled):
        value = value.value
    if value is None or (isinstance(value, str) and value.lower() in _EMPTY):
        return np.nan
    return float(value) if type(value) in (int, float) and abs(value) < LARGEST_NUMBER else np.inf


def _flag(cell: Any) -> float:
    """1 for yes, 0 for no, and infinity for anything else."""
    flag, text = to_flag(cell), str(cell).lower()
    if flag is True or text in _YES:
        return 1
    return 0 if flag is False or cell is None or text in _NO else np.inf


def _is_event(cell: Any) -> bool:
    """Whether a cell says yes, names an event, or gives a size other than 0, such as a discount."""
    return _flag(cell) != 0 and not _NO_EVENT.fullmatch(str(cell))


def _check_figures(entries: Entries) -> None:
    faults: list[str] = []
    for role, values in entries.figures.items():
        unreadable = "Give yes or no" if role == "sold_out" else "Give a number, or leave it empty"
        checks = [(np.isinf(values), f"cannot be read as {role}. {unreadable}.")]
        if role in ("stock", "spoiled", "order_quantity"):
            checks.append((values < 0, "is negative. Give units, 0 or more."))
        for is_wrong, cause in checks:
            if is_wrong.any():
                cell = shown(entries.coded[role].cell(int(is_wrong.argmax())))
                faults += entries.refusal(is_wrong, role, f"{cell} {cause}").faults
    if faults:
        raise InputError(*faults)


def _products(coded: Mapping[str, Coded], count: int) -> tuple[list[Key], Array, list[str]]:
    """The products, each row's place among them, and the names with several spellings.

    The place of a row without a name or a code is -1. Records with none at all are one product.
    """
    if not any(any(map(to_code, coded[role].column.cells)) for role in coded.keys() & KEYS):
        return [Key("")], np.zeros(count, int), []
    only = coded.get("name") or coded["sku"]
    codes = only.codes
    written = [Key(to_code(c), "" if "name" in coded else to_code(c)) for c in only.column.cells]
    if "name" in coded and (skus := coded.get("sku")):
        # Number the distinct pairs of a name and a code. The remainder puts -1 at the last cell.
        width = len(skus.column.cells)
        codes, pairs = pd.factorize(codes % len(written) * width + skus.codes % width)
        texts = list(map(to_code, skus.column.cells))
        written = [
            Key(written[p // width].name or texts[p % width], texts[p % width]) for p in pairs
        ]
    counts = np.bincount(codes + 1, minlength=len(written) + 1)[1:]
    keys, places, respelled = distinct_products(written, counts.tolist())
    return keys, np.array(places)[codes], respelled


def _other_rows(rows: Rows, entries: Entries) -> Array:
    """Which rows are no records: totals, headings, footers, and repeats of the header."""
    coded, is_nameless = entries.coded, entries.products < 0
    is_other = np.zeros(len(is_nameless), bool)
    first = coded.get("date") or coded["quantity"]
    if first.column.title in first.column.cells:
        is_other |= first.where(lambda cell: cell == first.column.title)
    if "date" in coded:
        is_other = _with_undated(is_other, entries)
    elif rows.columns[0] not in rows.roles.values():
        is_other |= encode(rows, rows.columns[0]).where(is_bare_total)
    if any(is_called_total(key.name) for key in entries.keys):
        is_other |= _is_named_total(entries, ~is_other & ~is_nameless)
    is_nameless &= ~is_other
    if is_nameless.sum() > max(_MOST_NAMELESS * len(rows), 1):
        role = "name" if "name" in coded else "sku"
        raise entries.refusal(is_nameless, role, "it names no product. Give each row its name.")
    return np.asarray(is_other | is_nameless)


def _with_undated(is_other: Array, entries: Entries) -> Array:
    """The mask, with the totals and headings that show by having no date."""
    dates, units, keys = entries.coded["date"], entries.figures.get("quantity"), entries.keys
    is_other = is_other | dates.where(is_called_total)
    # A heading or a footer has neither a product nor units.
    is_bare = entries.products < 0
    if units is not None:
        has_names = any(key.name for key in keys)
        is_bare = is_bare & ~np.isfinite(units) if has_names else ~np.isfinite(units)
    if is_bare.any():
        is_other |= is_bare & ~dates.where(is_moment)
    if (is_undated := dates.where(lambda cell: cell is None)).any():
        # The last value is for the rows of no product.
        is_called = np.array([*(is_called_total(key.name) for key in keys), True])
        is_other |= is_undated & is_called[entries.products]
        if units is not None:
            is_other |= is_undated & np.isnan(units)
            is_other |= is_undated & (units == np.nansum(units[~is_undated & ~is_other]))
    return np.asarray(is_other)


def _is_named_total(entries: Entries, is_counted: Array) -> Array:
    """Which rows have a total in place of a product. A product with a code is none."""
    keys, units = entries.keys, entries.figures.get("quantity")
    weights = None if units is None else np.nan_to_num(units[is_counted], posinf=0)
    sums = np.bincount(entries.products[is_counted], weights, len(keys))
    totals = total_names([key.name for key in keys], sums)
    return np.isin(entries.products, [place for place in totals if not keys[place].sku])
