"""Finds the unused columns that split one product's rows into parts that should not be added up.

Such a column names shops, sizes, or the direction of a stock move. It shows in one of three ways:

- by its heading, such as "Store" or "Size";
- by its values, such as "Sale" beside "Waste", or "Small" beside "Large";
- by its pattern: a product has several rows in a period, and always one for each of a few texts.

Receipts, times, cashiers, prices and ways to pay differ between a product's rows too, and adding
up over them is what the user wants.
"""

from __future__ import annotations

import re
import shlex
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from invopt.errors import first_few, shown
from invopt.files.cells import holds_number, to_code
from invopt.numerics import Array
from invopt.tables.columns import Column, listed
from invopt.tables.filtering import coded_cells, comparable_value, sampled_cells
from invopt.tables.headings import KEYS
from invopt.tables.moments import is_date
from invopt.tables.rows import Rows

# Each of these three is found as whole words in a heading's key.
_HARMLESS = (
    "receipt|ticket|bon|invoice|time|hour|shift|cashier|clerk|staff|employee|user|operator|server"
    "|served|seller|waiter|by|manager|till|register|terminal|device|pay|payment|tender|cash|card"
    "|price(?!_point)|cost|amount|total|tax|vat|discount|customer|client|billing|shipping|dining"
    "|lot|batch|bin|shelf|supplier|vendor|notes?|comments?|(basket|order|party|farm)_size"
)
_PLACE_OR_SIZE = (
    "stores?|shops?|branch|outlet|location|site|warehouse|depot|restaurant|filiale|standort|laden"
    "|magasin|boutique|tienda|sucursal|negozio|winkel|门店"
    "|size|variant|variation|price_point|uom|größe|grösse|taille|talla|tamaño|taglia"
)
_KIND = "type|kind|status|direction|move|movement|reason|action|event"

# Each of these is matched by a whole value, without its case and spacing.
_SALE = re.compile(r"(pos|retail|cash)?(sales?|sold)(line)?|issued?|verkauf|vente|venta|payment")
_OTHER_MOVE = re.compile(
    r"(stock|goods)?(receipts?|received?|deliver(y|ed|ies)|purchased?|adjust(ment)?|count|take)"
    r"|restock|transfer.*|wast(e|ed|age)|spoil(ed|age)|write-?off|shrink(age)?|return(ed)?"
    r"|refund(ed)?|saleline|einkauf|lieferung|achat|compra"
)
_IN = re.compile(r"(stock|goods)?in(bound|coming)?|\+|zugang|eingang|entrée|entrada")
_OUT = re.compile(r"(stock|goods)?out(bound|going)?|-|abgang|ausgang|sortie|salida")
_VOID = re.compile(r"(wc-)?(void(ed)?|cancell?ed|failed)|storno|damaged|quarantined?|blocked")
_SIZE = re.compile(r"x*[sl]|m|small|medium|regular|large|half|whole|[\d.,]+(k?g|[mc]?l|oz|lb)")
_WAY_TO_PAY = re.compile(r"cash|(credit|debit)?(card)?|visa|bar|karte|espèces|efectivo")

_MOST_PARTS = 200
_FEWEST_GROUPS = 3
"""A pattern in fewer products and periods may be chance."""


class Split(NamedTuple):
    column: Column
    values: list[str]
    """Those that the table has, the likeliest to keep first."""

    @property
    def note(self) -> str:
        """The warning, with the flag that settles it."""
        wish = shlex.quote(f"{self.column.title or self.column.number}={self.values[0]}")
        return (
            f"one product's rows differ in {listed([self.column])} "
            f"({first_few(list(map(shown, self.values)), 5)}), and are added up all the same. To "
            f"keep only some, give --where {wish}."
        )


def splitting_columns(
    rows: Rows, products: Array | None = None, periods: Array | None = None
) -> list[Split]:
    """The unused columns that split some product's rows, but for those of the user's filter.

    `products` and `periods` number each row's from 0, and a row of product -1 does not count. By
    default, the codes or the names tell the products apart, and all rows are of one period.
    """
    values_of = {column: _values(rows, column) for column in rows.unused()}
    named = [column for column, values in values_of.items() if _is_named(column, values)]
    others = [c for c, values in values_of.items() if c not in named and _are_names(values)]
    if not named and not others:
        return []
    if products is None:
        key = next((rows.roles[role] for role in reversed(KEYS) if role in rows.roles), None)
        products = _parts(rows, key)[1] if key else np.zeros(len(rows), int)
    groups = products if periods is None else products * (periods.max() + 1) + periods
    is_counted = products >= 0
    groups = groups[is_counted]
    sizes = np.bincount(groups)
    # A sample misses few of the shops, so a group of far more rows has one of them twice.
    others = [column for column in others if sizes.max(initial=0) <= 2 * len(values_of[column])]
    splits = []
    for column in named + others:
        texts, parts = _parts(rows, column)
        parts = parts[is_counted]
        values = [texts[part] for part in np.flatnonzero(np.bincount(parts[parts >= 0]))]
        if column in named:
            is_split = _is_named(column, values) and _differ_within(products[is_counted], parts)
        else:
            is_split = _is_one_row_each(groups, sizes[sizes > 0], parts, len(values))
        if is_split:
            splits.append(Split(column, sorted(values, key=lambda value: not _is_sale(value))))
    return splits


def _has_word(column: Column, words: str) -> bool:
    return bool(re.search(f"(^|_)({words})(_|$|id$|name$)", column.key))


def _values(rows: Rows, column: Column) -> set[str]:
    """Those to judge a column by: none if it is harmless, all if its heading is telling."""
    if column.number in rows.filtered_by.values() or _has_word(column, _HARMLESS):
        return set()
    is_telling = _has_word(column, f"{_PLACE_OR_SIZE}|{_KIND}")
    cells = coded_cells(rows, column)[0] if is_telling else sampled_cells(rows, column)
    return set(map(to_code, cells)) - {""}


def _is_named(column: Column, values: Collection[str]) -> bool:
    """Whether its heading or its values tell that it splits."""
    return len(values) > 1 and (_has_word(column, _PLACE_OR_SIZE) or _are_moves_or_sizes(values))


def _parts(rows: Rows, column: Column) -> tuple[list[str], Array]:
    """A column's values, each spelled once, and each row's place among them. Empty is -1."""
    cells, codes = coded_cells(rows, column)
    texts, place_of = list[str](), dict[Any, int]({"": -1})
    values = list(map(comparable_value, cells))
    for cell, value in zip(cells, values, strict=True):
        if place_of.setdefault(value, len(texts)) == len(texts):
            texts.append(to_code(cell))
    return texts, np.array([place_of[value] for value in values], int)[codes]


def _differ_within(products: Array, parts: Array) -> bool:
    products, parts = products[parts >= 0], parts[parts >= 0]
    one = np.zeros(products.max(initial=0) + 1, int)
    one[products] = parts
    return bool((parts != one[products]).any())


def _matching(pattern: re.Pattern[str], values: Collection[str]) -> set[str]:
    return {value for value in values if pattern.fullmatch(re.sub(r"[\s_]", "", value.casefold()))}


def _is_sale(value: str) -> bool:
    return bool(_matching(_SALE, [value]) or _matching(_OUT, [value]))


def _are_moves_or_sizes(values: Collection[str]) -> bool:
    outward = _matching(_SALE, values) | _matching(_OUT, values)
    others = _matching(_OTHER_MOVE, values) | _matching(_IN, values)
    are_sizes = len(_matching(_SIZE, values)) == len(values)
    return bool((outward and others) or _matching(_VOID, values) or are_sizes)


def _are_names(values: Collection[str]) -> bool:
    """Whether they could name shops: they are no figures, dates, times or ways to pay."""
    if not 1 < len(values) <= _MOST_PARTS or _matching(_WAY_TO_PAY, values):
        return False
    return not any(
        holds_number(value) or is_date(value) or re.search(r"\d:\d\d", value) for value in values
    )


def _is_one_row_each(groups: Array, sizes: Array, parts: Array, count: int) -> bool:
    """Whether no group has a part twice, and their `sizes` are a good share of the `count`."""
    if np.count_nonzero(sizes > 1) < max(_FEWEST_GROUPS, len(sizes) / 2):
        return False
    if (parts < 0).any() or 3 * sizes.mean() < count:
        return False
    return bool(np.diff(np.sort(groups * (parts.max() + 1) + parts)).all())
