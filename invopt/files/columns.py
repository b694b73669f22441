"""Reads whole columns of numbers, in the convention that the table itself shows."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping
from decimal import Decimal
from functools import partial
from typing import Any

from invopt.errors import InputError
from invopt.files import cells
from invopt.files.headers import Column


def read_columns(
    columns: Mapping[Column, list[Any]], decimal: str | None, separator: str
) -> dict[Column, list[Any]]:
    """A cell that cannot be read stays as it is, for validation to report with its row."""
    evidence = {column: cells.decimal_evidence(typed) for column, typed in columns.items()}
    overall = sum((shown for shown, _ in evidence.values()), Counter[str]())
    values = {}
    for column, typed in columns.items():
        mark = decimal or _decimal_mark(column, *evidence[column], overall, separator)
        is_plain = mark == "." and not column.is_percent and column.kind in ("number", "times")
        read = _reader(column, mark, insist=decimal is not None)
        quick = cells.plain_numbers(typed) if is_plain else None
        values[column] = quick or [None if cell is None else read(cell) for cell in typed]
    return values


def _decimal_mark(
    column: Column,
    own: Counter[str],
    unclear: Mapping[str, str],
    overall: Counter[str],
    separator: str,
) -> str:
    for shown in (own, overall):
        for mark, other in (".,", ",."):
            if shown[mark] > 9 * shown[other]:
                return mark
    is_continental = separator == ";" or overall[","]
    if cell := unclear.get(",") or (unclear.get(".") if is_continental else None):
        raise InputError(
            f'column "{column.title}": "{cell}" could be a decimal or have a thousands separator, '
            'and the other numbers do not say which. Give --decimal "," or --decimal ".".'
        )
    return "."


def _reader(column: Column, mark: str, *, insist: bool) -> Callable[[Any], Any]:
    kind = column.kind
    others: dict[str, Callable[[Any], Any]] = {
        "choice": cells.to_choice,
        "flag": cells.to_flag,
        "breaks": partial(cells.to_breaks, decimal=mark),
        "numbers": partial(cells.to_list, decimal=mark),
    }

    def number(cell: Any) -> Any:
        if type(cell) is float and not column.is_percent:
            return cell
        value = (
            float(cell) if isinstance(cell, Decimal) else cells.to_number(cell, mark, insist=insist)
        )
        if kind == "times" and hasattr(value, "__len__"):
            listed = cells.to_list(value, mark)
            return listed if isinstance(listed, list) else value
        is_bare = column.is_percent and type(value) in (int, float) and "%" not in str(cell)
        return value / 100 if is_bare else value

    return others.get(kind, number)
