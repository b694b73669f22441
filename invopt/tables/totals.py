"""Tells a sheet's totals and subtotals from its products, by their labels and their sums."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from invopt.numerics import Array
from invopt.tables.layout import Sheet

_MEAN = re.compile(
    "average|mean|durchschnitt|mittelwert|moyenne|promedio|gemiddelde", re.IGNORECASE
)
_TOTAL = re.compile(
    r"\b((sub|sous|grand|del|zwischen|gesamt|teil|end)?(tota[ae]?l(s|e|es|i|t)?|totaux|sum(me|ma|a)?"
    r"|ergebnis)|gesamt|insgesamt|somme|soma|razem|celkem|spolu|toplam|yhteensä|összesen|i alt"
    rf"|{_MEAN.pattern}"
    r"|ukupno|σύνολο|итого?|всего|разом|overall|all (items|products))\b"
    r"|[合总總小][计計]|汇总|합계|소계|총계|المجموع|∑",
    re.IGNORECASE,
)
_ROUNDING = 1e-3
"""A sum of rounded figures may differ from the rounded sum by this share."""
_STALE = 2e-2


def total_rows(
    labels: Sequence[Sequence[Any]],
    numbers: Mapping[str, Sequence[Any]],
    codes: Sequence[str],
    sheet: Sheet,
) -> tuple[dict[int, str], dict[int, str]]:
    """The totals, each with its label; and the products that only have the label of one.

    `labels` are the columns that may call a row something, its name first, and `numbers` those
    of the parameters.
    """
    if not labels:
        return {}, {}
    called = {row: cell for column in reversed(labels) for row, cell in _labelled(column)}
    unreadable, hidden = sheet.faults, sheet.hidden
    called = {row: called[row] for row in sorted(called) if row not in unreadable}
    count = len(labels[0])
    columns = [numbers.get("demand_rate"), *(v for k, v in numbers.items() if k != "demand_rate")]
    table = np.array([_floats(column or [None] * count) for column in columns]).T
    is_item, is_seen = np.ones((2, count), bool)
    is_item[[*called, *unreadable]] = is_seen[list(hidden)] = False
    totals, products = {}, {}
    for row, label in called.items():
        has_code = codes and codes[row] != label and re.search("[0-9]", codes[row])
        subsets = [is_item, is_item & is_seen] if hidden else [is_item]
        if not has_code and any(_is_summary(table, each, row, label) for each in subsets):
            totals[row] = label
        else:
            products[row], is_item[row] = label, True
    totals |= dict.fromkeys(_unlabelled_sums(table, is_item, labels), "")
    return totals, products


def is_called_total(cell: Any) -> bool:
    return isinstance(cell, str) and bool(_TOTAL.search(cell))


def is_bare_total(cell: Any) -> bool:
    """Whether a cell says nothing but that it is one."""
    return isinstance(cell, str) and bool(
        _TOTAL.fullmatch(re.sub("(?i)^grand ", "", cell).strip(" :"))
    )


def _labelled(column: Sequence[Any]) -> Iterator[tuple[int, str]]:
    found = {cell for cell in set(filter(_is_text, column)) if _TOTAL.search(cell)}
    return ((row, c) for row, c in enumerate(column if found else ()) if _is_text(c) and c in found)


def _is_text(cell: Any) -> bool:
    return isinstance(cell, str) and not cell.isdecimal()


def _floats(column: Sequence[Any]) -> list[float]:
    values = (cell if type(cell) is float else getattr(cell, "value", cell) for cell in column)
    return [v if type(v) is float or (type(v) is int and abs(v) < 1e30) else np.nan for v in values]


def _is_summary(table: Array, is_item: Array, row: int, label: str) -> bool:
    """With the bare word as its label, a row need only come near the sum or mean of all above."""
    above, own = table[:row, 0][is_item[:row] & (table[:row, 0] > 0)], table[row, 0]
    if len(above) > 1 and _TOTAL.fullmatch(label.strip(" :")):
        expected = above.mean() if _MEAN.search(label) else above.sum()
        if abs(own - expected) < _STALE * expected:
            return True
    return _is_sum(table, is_item, row)


def _is_sum(table: Array, is_item: Array, row: int) -> bool:
    """Whether the row has no figures, or adds up a run of the items, or all of them."""
    own = table[row]
    if np.isnan(own).all():
        return True
    items, above = np.nan_to_num(table[is_item]), int(is_item[:row].sum())
    # Costs repeat from row to row, so a demand, where there is one, tells a sum from a coincidence.
    telling = [0] if own[0] > 0 else np.flatnonzero(own > 0)
    for column in telling:
        sums = np.concatenate([[0], np.cumsum(items[:, column])])
        runs = [(first, above) for first in _near(sums, sums[above] - own[column], own[column])]
        runs += [(above, last) for last in _near(sums, sums[above] + own[column], own[column])]
        runs += [(0, len(items))] * len(_near(sums[-1:], own[column], own[column]))
        for first, last in runs:
            is_own_group = last == above and (row < 2 or not is_item[row - 2])
            is_copy = first < last and _matches(items[first], own).all()
            if last - first > 1 or (is_own_group and is_copy):
                is_long = last - first > 20 and (first, last) != (0, len(items))
                # Among many runs, one will come near by chance.
                if not is_long or _matches(items[first:last, column].sum(), own[column], 1e-6):
                    return True
    # Away from its rows, as under a list of other totals, it takes two columns to agree.
    sums = np.vstack([np.zeros(len(own)), np.cumsum(items, axis=0)])
    for column in telling[:1]:
        lasts = np.searchsorted(sums[:, column], sums[:, column] + own[column] * (1 - 1e-9))
        firsts = np.flatnonzero((lasts < len(sums)) & (lasts > np.arange(len(sums)) + 1))
        agree = _matches(sums[lasts[firsts]] - sums[firsts], own, 1e-6)
        return bool(agree.all(1).any() and ((own > 0).sum() > 1 or not is_item[row - 1]))
    return False


def _near(sums: Array, value: float, size: float) -> list[int]:
    return list(np.flatnonzero(np.abs(sums - value) <= _ROUNDING * size).tolist())


def _matches(sums: Array, own: Array, tolerance: float = _ROUNDING) -> Array:
    """An empty cell matches anything."""
    return np.asarray(~(np.abs(sums - own) > tolerance * np.abs(own)))


def _unlabelled_sums(
    table: Array, is_item: Array, labels: Sequence[Sequence[Any]]
) -> Iterator[int]:
    """Rows that add up all the items since the last total, or all above, with no such word.

    With a name, it takes every figure of the row, and three at least, to be sure.
    """
    values = np.where(is_item[:, None], np.nan_to_num(table), 0)
    column = 0 if values[:, 0].any() else int((values != 0).sum(0).argmax())
    overall = group = 0.0
    start = 0
    for row, value in enumerate(values[:, column].tolist()):
        if value and (abs(value - group) < 1e-6 * value or abs(value - overall) < 1e-6 * value):
            first = start if abs(value - group) < 1e-6 * value else 0
            agree = _matches(values[first:row].sum(0), table[row], 1e-6)
            is_nameless = all(each[row] is None for each in labels[:2])
            is_sure = agree.all() and (table[row] > 0).sum() > 2 and is_item[first:row].sum() > 2
            if is_item[first:row].sum() > 1 and (is_sure or (is_nameless and labels[0][row - 1])):
                values[row], is_item[row] = 0, False
                yield row
        if is_item[row]:
            overall, group = overall + value, group + value
        else:
            group, start = 0.0, row + 1
