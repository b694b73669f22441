"""A mixed-integer linear program (MILP), built column by column and row by row."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Self

import numpy as np

from invopt.engines.propagation import LinearRows
from invopt.numerics import Array


@dataclass
class Milp:
    """Minimise cost · x, with each variable and each row between its bounds.

    The matrix is in compressed sparse row form: `starts`, `columns` and `entries`.
    """

    lower: list[float] = field(default_factory=list)
    upper: list[float] = field(default_factory=list)
    cost: list[float] = field(default_factory=list)
    is_whole: list[bool] = field(default_factory=list)
    row_lower: list[float] = field(default_factory=list)
    row_upper: list[float] = field(default_factory=list)
    starts: list[int] = field(default_factory=lambda: [0])
    columns: list[int] = field(default_factory=list)
    entries: list[float] = field(default_factory=list)

    def column(self, lower: float = 0, upper: float = math.inf, *, whole: bool = False) -> int:
        """Add a variable with no cost, an integer if `whole`. Returns its index."""
        self.lower.append(lower)
        self.upper.append(upper)
        self.cost.append(0)
        self.is_whole.append(whole)
        return len(self.lower) - 1

    def row(
        self, terms: Mapping[int, float], lower: float = -math.inf, upper: float = math.inf
    ) -> int:
        """Add lower ≤ Σ coefficient · column ≤ upper. Returns its index."""
        self.columns += terms.keys()
        self.entries += terms.values()
        self.starts.append(len(self.columns))
        self.row_lower.append(lower)
        self.row_upper.append(upper)
        return len(self.row_lower) - 1

    def add_sos2(self, count: int) -> list[int]:
        """Add so many weights, of which only two neighbours may be above 0. Returns their columns.

        A binary at each inner weight says on which side of it they lie. The caller makes their
        sum 1, or 0.
        """
        weights = [self.column(0, 1) for _ in range(count)]
        for cut in range(1, count - 1):
            is_above = self.column(0, 1, whole=True)
            self.row(dict.fromkeys(weights[cut + 1 :], 1.0) | {is_above: -1}, upper=0)
            self.row(dict.fromkeys(weights[cut:], 1.0) | {is_above: -1}, lower=0)
        return weights

    def add_product(self, product: int, whole: int, other: int, ends: tuple[float, float]) -> None:
        """Make one column the product of a bounded integer and another, which lies within `ends`.

        The integer is written in binary digits, and a digit's product has four exact linear rows
        (McCormick, 1976).
        """
        least, (low, high) = math.ceil(self.lower[whole]), ends
        digits, parts = {whole: -1.0}, {product: -1.0, other: float(least)}
        for place in range(int(self.upper[whole] - least).bit_length()):
            digit, part = self.column(0, 1, whole=True), self.column(min(low, 0), max(high, 0))
            digits[digit] = parts[part] = 2.0**place
            self.row({part: 1, digit: -low}, lower=0)
            self.row({part: 1, digit: -high}, upper=0)
            self.row({part: 1, other: -1, digit: -high}, lower=-high)
            self.row({part: 1, other: -1, digit: -low}, upper=-low)
        self.row(digits, -least, -least)
        self.row(parts, 0, 0)

    def copy(self) -> Self:
        return replace(self, **{f.name: list(getattr(self, f.name)) for f in fields(self)})

    def tightened_bounds(self) -> tuple[Array, Array]:
        """Lower and upper bounds that every feasible point keeps, by bound propagation."""
        count, entries = len(self.row_lower), np.array(self.entries, float)
        rows = np.repeat(np.arange(count), np.diff(self.starts))
        rows, columns = np.append(rows, rows + count), np.tile(self.columns, 2).astype(int)
        entries = np.append(entries, -entries)
        limits = np.append(self.row_upper, np.negative(self.row_lower))
        kept = (entries != 0) & np.isfinite(limits[rows])
        linear = LinearRows(rows[kept], columns[kept], entries[kept], limits)
        return linear.tightened(np.array(self.lower, float), np.array(self.upper, float))

    def with_integers_fixed(self, x: Array) -> Self:
        """The linear program that is left when the integer variables are held at these values."""
        held = replace(self.copy(), is_whole=[False] * len(x))
        for column in np.flatnonzero(self.is_whole).tolist():
            held.lower[column] = held.upper[column] = round(x[column])
        return held
