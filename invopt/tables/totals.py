"""Tells a sheet's totals and subtotals from its products.

A total has a word for it in its label, and adds up other rows. Neither sign is enough: a yoghurt
may be called Total, and a demand may be the sum of two others by chance. Which rows a total adds
up depends on the shape of the table:

- one row for each product: a run of neighbouring rows, found by prefix sums (`total_rows`);
- several rows for each product, read in turn: the rows so far (`RunningSums`);
- records in any order: all other products, or those whose name it repeats (`total_names`).
"""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from invopt.numerics import Array
from invopt.tables.rows import Rows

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
"""A total that was not recalculated after a small edit may differ by this share."""
_EXACT = 1e-6
_LONG_RUN = 20
"""Among the many runs of more rows than this, one will come near any figure by chance."""


def is_called_total(cell: Any) -> bool:
    """Whether a cell has a word for a total or a mean in it."""
    return isinstance(cell, str) and bool(_TOTAL.search(cell))


def is_bare_total(cell: Any) -> bool:
    """Whether a cell says nothing but that it is a total."""
    return isinstance(cell, str) and bool(
        _TOTAL.fullmatch(re.sub("(?i)^grand ", "", cell).strip(" :"))
    )


class RunningSums:
    """The sums of the rows read so far, in all and for each product."""

    def __init__(self) -> None:
        self._overall = 0.0
        self._by_product = defaultdict[Hashable, float](float)

    def add(self, product: Hashable, figure: float) -> None:
        self._overall += figure
        self._by_product[product] += figure

    def is_total(self, figure: float) -> bool:
        return math.isclose(figure, self._overall, rel_tol=_ROUNDING)

    def is_subtotal(self, product: Hashable, figure: float) -> bool:
        return figure != 0 and math.isclose(figure, self._by_product[product], rel_tol=_ROUNDING)


def total_names(names: Sequence[str], sums: Array) -> list[int]:
    """The places of the names that stand for totals. `sums` has each name's units in all.

    A yoghurt may be called Total 0 %, so a name that is more than the bare word must also add up.
    """
    called = [place for place, name in enumerate(names) if is_called_total(name)]
    plain = {name.casefold(): sums[p] for p, name in enumerate(names) if p not in called}

    def adds_up(place: int) -> bool:
        parts = [units for name, units in plain.items() if name in names[place].casefold()]
        return bool(np.isclose([sum(plain.values()), *parts], sums[place], rtol=_EXACT).any())

    return [place for place in called if is_bare_total(names[place]) or adds_up(place)]


def total_rows(
    rows: Rows,
    labels: Sequence[Sequence[Any]],
    figures: Sequence[Sequence[Any]],
    codes: Sequence[str],
) -> tuple[dict[int, str], dict[int, str]]:
    """The totals, each with its label; and the products that only have the label of one.

    `labels` are the columns that may call a row something, its name first. `figures` are those of
    numbers. The first of them, which may be empty, is the one that it makes sense to add up.
    """
    if not labels:
        return {}, {}
    called = {row: cell for column in reversed(labels) for row, cell in _labelled(column)}
    called = {row: called[row] for row in sorted(called) if row not in rows.faults}
    table = np.array([_floats(column or [None] * len(rows)) for column in figures]).T
    is_item, is_seen = np.ones((2, len(rows)), bool)
    is_item[[*called, *rows.faults]] = False
    is_seen[list(rows.hidden)] = False
    totals, products = {}, {}
    for row, label in called.items():
        has_code = codes and codes[row] != label and re.search("[0-9]", codes[row])
        # A filtered sheet's subtotal leaves the hidden rows out.
        subsets = [is_item, is_item & is_seen] if rows.hidden else [is_item]
        if not has_code and any(_is_summary(table, each, row, label) for each in subsets):
            totals[row] = label
        else:
            products[row], is_item[row] = label, True
    totals |= dict.fromkeys(_unlabelled_sums(table, is_item, labels), "")
    return totals, products


def _labelled(column: Sequence[Any]) -> list[tuple[int, str]]:
    """The cells that have a word for a total, each with its place."""
    found = {cell for cell in set(filter(_is_text, column)) if _TOTAL.search(cell)}
    if not found:
        return []
    return [(row, cell) for row, cell in enumerate(column) if _is_text(cell) and cell in found]


def _is_text(cell: Any) -> bool:
    return isinstance(cell, str) and not cell.isdecimal()


def _floats(column: Sequence[Any]) -> list[float]:
    values = (cell if type(cell) is float else getattr(cell, "value", cell) for cell in column)
    return [v if type(v) is float or (type(v) is int and abs(v) < 1e30) else np.nan for v in values]


def _is_summary(table: Array, is_item: Array, row: int, label: str) -> bool:
    """Whether a labelled row sums up others.

    With the bare word as its label, it need only come near the sum or the mean of all above it.
    """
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
    # Costs repeat from row to row, so the first column, if filled, tells a sum from a coincidence.
    telling = [0] if own[0] > 0 else np.flatnonzero(own > 0).tolist()
    if not telling:
        return False
    follows_lone_item = row < 2 or not is_item[row - 2]
    for column in telling:
        for first, last in _runs_adding_to(own[column], items[:, column], above):
            if last - first > _LONG_RUN and (first, last) != (0, len(items)):
                is_run = bool(_matches(items[first:last, column].sum(), own[column], _EXACT))
            elif last - first == 1:  # The subtotal of a group of one is a copy of its row.
                is_copy = bool(_matches(items[first], own).all())
                is_run = last == above and follows_lone_item and is_copy
            else:
                is_run = last - first > 1
            if is_run:
                return True
    # Away from its rows, as under a list of other totals, it takes two columns to agree.
    is_convincing = (own > 0).sum() > 1 or not is_item[row - 1]
    return is_convincing and _adds_up_any_run(own, items, telling[0])


def _runs_adding_to(figure: float, values: Array, above: int) -> list[tuple[int, int]]:
    """The slices of the values with about this sum: those that end or begin at `above`, or all."""
    sums = np.concatenate([[0], np.cumsum(values)])
    runs = [(first, above) for first in _near(sums, sums[above] - figure, figure)]
    runs += [(above, last) for last in _near(sums, sums[above] + figure, figure)]
    if _near(sums[-1:], figure, figure):
        runs.append((0, len(values)))
    return runs


def _adds_up_any_run(own: Array, items: Array, column: int) -> bool:
    """Whether two or more neighbouring items, anywhere, add up to all of a row's figures."""
    sums = np.vstack([np.zeros(len(own)), np.cumsum(items, axis=0)])
    lasts = np.searchsorted(sums[:, column], sums[:, column] + own[column] * (1 - 1e-9))
    firsts = np.flatnonzero((lasts < len(sums)) & (lasts > np.arange(len(sums)) + 1))
    return bool(_matches(sums[lasts[firsts]] - sums[firsts], own, _EXACT).all(1).any())


def _near(sums: Array, value: float, size: float) -> list[int]:
    return list(np.flatnonzero(np.abs(sums - value) <= _ROUNDING * size).tolist())


def _matches(sums: Array, own: Array, tolerance: float = _ROUNDING) -> Array:
    """For each figure, whether the sum comes near it. An empty cell matches anything."""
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
        is_group_sum = abs(value - group) < _EXACT * value
        if is_group_sum or abs(value - overall) < _EXACT * value:
            first = start if is_group_sum else 0
            count = is_item[first:row].sum()
            agree = _matches(values[first:row].sum(0), table[row], _EXACT)
            is_sure = agree.all() and (table[row] > 0).sum() > 2 and count > 2
            is_nameless = all(each[row] is None for each in labels[:2])
            if count > 1 and (is_sure or (is_nameless and labels[0][row - 1])):
                values[row], is_item[row] = 0, False
                yield row
        if is_item[row]:
            overall, group = overall + value, group + value
        else:
            group, start = 0.0, row + 1
