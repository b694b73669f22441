"""Reads whole columns of numbers, with the decimal mark that the table itself shows.

"1,234" could be a decimal or a thousand. Numbers like "1,5" that can be only one of the two vote on
it: first those of its own column, then those of all the columns. It takes over 9 votes to 1.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable
from decimal import Decimal
from functools import cached_property, partial
from typing import Any

from invopt.errors import InputError
from invopt.files import cells
from invopt.modelling.declaration import Kind
from invopt.modelling.units import Measure, Unit
from invopt.tables.columns import Column, merged
from invopt.tables.moments import MomentReader


class NumberReader:
    """`columns` hold numbers, and are the evidence for what "1,234" means in any of them."""

    def __init__(self, columns: Iterable[Column], decimal: str | None) -> None:
        self._decimal = decimal
        self._evidence = {column: cells.decimal_evidence(column.cells) for column in columns}

    @cached_property
    def _overall(self) -> Counter[str]:
        return sum((shown for shown, _ in self._evidence.values()), Counter[str]())

    def mark(self, column: Column) -> str:
        """The column's decimal mark."""
        if self._decimal:
            return self._decimal
        own, unclear = self._evidence.get(column) or cells.decimal_evidence(column.cells)
        for shown in (own, self._overall):
            for mark, other in (".,", ",."):
                if shown[mark] > 9 * shown[other]:
                    return mark
        is_continental = column.separator == ";" or self._overall[","]
        if cell := unclear.get(",") or (unclear.get(".") if is_continental else None):
            raise InputError(
                f'column "{column.heading}": "{cell}" could be a decimal or have a thousands '
                'separator, and the other numbers do not say which. Give --decimal "," or '
                '--decimal ".".'
            )
        return "."

    def read(self, column: Column, kind: Kind, unit: Unit) -> list[Any]:
        """The values, with percentages divided out. One with a unit of its own is a Measure.

        A cell that cannot be read stays as it is, for validation to report with its row.
        """
        if kind in ("label", "weekdays"):
            return column.cells
        if kind == "date":
            return _dates(column)
        mark = self.mark(column)
        is_plain = mark == "." and kind in ("number", "times")
        if is_plain and (quick := cells.plain_numbers(column.cells)):
            return [v and v / 100 for v in quick] if unit.is_percent else quick
        read = _reader(kind, unit, mark, insist=self._decimal is not None)
        return [None if cell is None else read(cell) for cell in column.cells]


def _dates(column: Column) -> list[Any]:
    """The dates as ISO text. Any other cell stays as it is."""
    read = MomentReader(column.cells, None, None)

    def day(cell: Any) -> Any:
        try:
            return cell if cell is None or isinstance(found := read(cell), int) else str(found)
        except InputError:
            return cell

    return list(map(day, column.cells))


def _reader(kind: Kind, unit: Unit, mark: str, *, insist: bool) -> Callable[[Any], Any]:
    """The function that reads one filled cell of a parameter of this kind."""
    others: dict[str, Callable[[Any], Any]] = {
        "choice": cells.to_choice,
        "flag": cells.to_flag,
        "breaks": partial(cells.to_breaks, decimal=mark),
        "numbers": partial(cells.to_list, decimal=mark),
    }

    def number(cell: Any) -> Any:
        if type(cell) is float and not unit.is_percent:
            return cell
        if isinstance(cell, Decimal | cells.Percent):
            value: Any = float(cell)
        else:
            value = cells.to_measure(cell, mark, insist=insist)
        if kind == "times" and hasattr(value, "__len__"):
            listed = cells.to_list(value, mark)
            return listed if isinstance(listed, list) else value
        is_bare = unit.is_percent and "%" not in str(cell) and type(cell) is not cells.Percent
        if isinstance(value, Measure):
            is_bare &= not value.unit.is_percent
            return Measure(value.value / (100 if is_bare else 1), merged(unit, value.unit))
        return value / 100 if is_bare and type(value) in (int, float) else value

    def lots(cell: Any) -> Any:
        """A number is one lot, and "12 kg" one in the column's own goods."""
        value = number(cell)
        is_counted = isinstance(value, Measure) and value.unit.goods in ("", unit.goods or "piece")
        return value.value if is_counted and not value.unit.periods else value

    return lots if kind == "lots" else others.get(kind, number)
