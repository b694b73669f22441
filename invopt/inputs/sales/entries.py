"""Reads what each row of sales records says: its product and its figures, or that it is neither."""

from __future__ import annotations

import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from invopt.errors import InputError, shown
from invopt.files.cells import to_code, to_flag
from invopt.inputs.dated.headings import KEYS
from invopt.inputs.dated.products import Key
from invopt.inputs.sales.rows import Coded, Rows
from invopt.modelling.units import Measure, Unit
from invopt.numerics import Array
from invopt.problems.validation import LARGEST_NUMBER
from invopt.tables.columns import NumberReader
from invopt.tables.joining import comparable_key
from invopt.tables.moments import is_moment
from invopt.tables.totals import is_bare_total, is_called_total

FIGURES = ("quantity", "price", "stock", "spoiled", "order_quantity")
_EMPTY = ("-", "–", "—", "na", "n/a", "#n/a", "nan", "null")
_YES = ("x", "✓", "ja", "oui", "sí", "si", "wahr", "vrai", "t", "sold out")
_NO = ("nein", "non", "falsch", "faux", "f", *_EMPTY)
_MOST_NAMELESS = 0.05
"""With a larger share of rows without a name, they may mean the product above."""


def figures_of(coded: Mapping[str, Coded], decimal: str | None) -> dict[str, Array]:
    """By role, a number for each row: NaN for an empty cell, and infinity for an unreadable one."""
    columns = {role: coded[role].column for role in FIGURES if role in coded}
    reader, values = NumberReader(columns.values(), decimal), {}
    for role, column in columns.items():
        read = reader.read(column, "number", Unit())
        values[role] = [_figure(*pair, role) for pair in zip(read, column.cells, strict=True)]
    if "sold_out" in coded:
        values["sold_out"] = list(map(_flag, coded["sold_out"].column.cells))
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
    flag, text = to_flag(cell), str(cell).lower()
    if flag is True or text in _YES:
        return 1
    return 0 if flag is False or cell is None or text in _NO else np.inf


def check_figures(rows: Rows, coded: Mapping[str, Coded], figures: Mapping[str, Array]) -> None:
    faults: list[str] = []
    for role, values in figures.items():
        unreadable = "Give yes or no" if role == "sold_out" else "Give a number, or leave it empty"
        checks = [(np.isinf(values), f"cannot be read as {role}. {unreadable}.")]
        if role in ("stock", "spoiled", "order_quantity"):
            checks.append((values < 0, "is negative. Give units, 0 or more."))
        for is_wrong, cause in checks:
            if is_wrong.any():
                cell = shown(coded[role].cell(int(is_wrong.argmax())))
                faults += rows.refuse(is_wrong, coded[role].column, f"{cell} {cause}").faults
    if faults:
        raise InputError(*faults)


def products_of(coded: Mapping[str, Coded], count: int) -> tuple[list[Key], Array, list[str]]:
    """The products, each row's place among them, and the names with several spellings.

    A code, where there is one, tells products apart. The place of a row without either is -1.
    """
    if not any(any(map(to_code, coded[role].column.cells)) for role in coded.keys() & KEYS):
        return [Key("")], np.zeros(count, int), []
    only = coded.get("name") or coded["sku"]
    codes = only.codes
    written = [Key(to_code(c), "" if "name" in coded else to_code(c)) for c in only.column.cells]
    if "name" in coded and (skus := coded.get("sku")):
        width = len(skus.column.cells)
        codes, pairs = pd.factorize(codes % len(written) * width + skus.codes % width)
        texts = list(map(to_code, skus.column.cells))
        written = [
            Key(written[p // width].name or texts[p % width], texts[p % width]) for p in pairs
        ]
    sku_of = {_plain(key.name): key.sku for key in written if key.sku}
    keys: list[Key] = []
    places, found, respelled = [], dict[str, int](), dict[str, None]()
    for name, sku in written:
        key = Key(" ".join(name.split()), sku or (sku_of.get(_plain(name), "") if sku_of else ""))
        places.append(found.setdefault(_plain(key.sku or name), len(keys)) if name else -1)
        if places[-1] == len(keys):
            keys.append(key)
        elif name and keys[places[-1]].name != name:
            respelled[f'"{name}" is "{keys[places[-1]].name}"'] = None
    return keys, np.array(places)[codes], list(respelled)


def _plain(text: str) -> str:
    return comparable_key(unicodedata.normalize("NFKC", text))


def other_rows(
    rows: Rows, coded: Mapping[str, Coded], keys: list[Key], products: Array, units: Array | None
) -> Array:
    """Which rows are no records: totals, headings, footers, and repeats of the header."""
    has_names = any(key.name for key in keys)
    is_nameless = products < 0
    is_bare = (
        is_nameless if units is None else ~np.isfinite(units) & (is_nameless | (not has_names))
    )
    is_other = np.zeros(len(products), bool)
    first = coded.get("date") or coded["quantity"]
    if first.column.title in first.column.cells:
        is_other |= first.where(lambda cell: cell == first.column.title)
    if dates := coded.get("date"):
        is_other |= dates.where(is_called_total)
        if is_bare.any():
            is_other |= is_bare & ~dates.where(is_moment)
        if (is_undated := dates.where(lambda cell: cell is None)).any():
            is_called = np.array([*(is_called_total(key.name) for key in keys), True])[products]
            is_other |= is_undated & (is_called | (units is not None and np.isnan(units)))
            if units is not None:
                is_other |= is_undated & (units == np.nansum(units[~is_undated & ~is_other]))
    elif (label := next(iter(rows.cells))).number not in {c.column.number for c in coded.values()}:
        is_other |= rows.coded(label).where(is_bare_total)
    if any(is_called_total(key.name) for key in keys):
        is_counted = ~is_other & ~is_nameless
        weights = None if units is None else np.nan_to_num(units[is_counted], posinf=0)
        sums = np.bincount(products[is_counted], weights, len(keys))
        is_other |= np.isin(products, _totals(keys, sums))
    if (is_nameless := is_nameless & ~is_other).sum() > max(_MOST_NAMELESS * len(products), 1):
        column = (coded.get("name") or coded["sku"]).column
        raise rows.refuse(is_nameless, column, "it names no product. Give each row its name.")
    return np.asarray(is_other | is_nameless)


def _totals(keys: list[Key], sums: Array) -> list[int]:
    """A yoghurt may be called Total 0 %, so more than the bare word must also add up."""
    called = [place for place, key in enumerate(keys) if is_called_total(key.name)]
    plain = {key.name.casefold(): sums[p] for p, key in enumerate(keys) if p not in called}

    def adds_up(place: int) -> bool:
        parts = [units for name, units in plain.items() if name in keys[place].name.casefold()]
        return bool(np.isclose([sum(plain.values()), *parts], sums[place], rtol=1e-6).any())

    return [p for p in called if not keys[p].sku and (is_bare_total(keys[p].name) or adds_up(p))]
