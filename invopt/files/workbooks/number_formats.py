"""How a worksheet shows numbers. A format never changes the value that a cell holds."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

CELL_DIGITS = 15
"""The significant digits that a spreadsheet keeps."""
SOLVER_NOISE = 1e-6
"""A result below this is a zero that the solver did not quite reach, and may show as zero."""

_GENERAL_WIDTH = 11
"""A spreadsheet's General format rounds a longer number, or gives it an exponent."""
_TYPICAL_DIGITS = 3


@dataclass(frozen=True)
class NumberFormat:
    code: str
    width: int
    """The characters of the longest number shown."""


def for_measures(values: Sequence[float], *, is_share: bool, noise: float = 0) -> NumberFormat:
    """Three digits of the typical value show, and at least the first digit of the smallest."""
    sizes = np.abs(np.array(values, dtype=float))
    if sizes.max(initial=0) >= 10**CELL_DIGITS:
        return NumberFormat("General", _GENERAL_WIDTH + 1)
    sizes *= 100 if is_share else 1
    decimals = _decimals(sizes[sizes > noise * (100 if is_share else 1)], 1 if is_share else 2)
    fraction = "." + "0" * decimals if decimals else ""
    code = f"0{fraction}%" if is_share else f"#,##0{fraction}"
    return NumberFormat(code, len(f"-{sizes.max(initial=0):,.{decimals}f}") + is_share)


def as_typed(value: float) -> NumberFormat:
    """Every digit and no separator, for a number that may be a code."""
    text = f"{value:.{CELL_DIGITS}g}"
    if text.lstrip("-").isdecimal():
        return NumberFormat("0", len(text))
    if len(text) <= _GENERAL_WIDTH or "e" in text:
        return NumberFormat("General", len(text))
    return NumberFormat("0." + "0" * -int(Decimal(text).as_tuple().exponent), len(text))


def _decimals(sizes: np.ndarray, fewest: int) -> int:
    def suffice(decimals: int) -> bool:
        return np.allclose(sizes.round(decimals), sizes, rtol=1e-12, atol=0)

    if suffice(0):
        return 0
    for_typical = _TYPICAL_DIGITS - 1 - math.floor(math.log10(np.median(sizes)))
    for_smallest = -math.floor(math.log10(sizes.min()))
    most = min(max(fewest, for_typical, for_smallest), CELL_DIGITS)
    return next(filter(suffice, range(fewest, most)), most)
