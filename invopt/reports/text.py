"""Numbers and names as text."""

from __future__ import annotations

import math
import re
from typing import Any

from invopt.problems.dates import WEEKDAYS

DATE = re.compile(rf"\b(?:(?:{'|'.join(WEEKDAYS)}) )?\d{{4}}-\d\d-\d\d\b")
"""As every output writes one, with or without its weekday."""


def number(value: Any, digits: int = 6) -> str:
    """So many significant digits, with thousands set off. What is no number stays as it is."""
    if value is None or value != value:
        return ""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    if 1e3 <= abs(value) < 1e15:
        decimals = max(digits - 1 - int(math.log10(abs(value))), 0)
        text = f"{value:,.{decimals}f}"
        return text.rstrip("0").rstrip(".") if decimals else text
    return f"{value:.{digits}g}" if value else "0"


def rounded(value: float, digits: int, decimals: int = 0, *, padded: bool = False) -> str:
    """At least `digits` significant digits and `decimals` decimals, so only 0 reads as 0.

    Zeros at the end are dropped; if `padded`, only those beyond `decimals`.
    """
    if value and not 1e-6 <= abs(value) < 1e15:
        return f"{value:.2g}"
    places = max(digits - 1 - math.floor(math.log10(abs(value) or 1)), decimals)
    whole, _, fraction = f"{value or 0:,.{places}f}".partition(".")
    fraction = fraction.rstrip("0")
    if padded:
        fraction = fraction.ljust(decimals, "0")
    return f"{whole}.{fraction}" if fraction else whole


def cents(value: float) -> str:
    return rounded(value, 2, 2, padded=True)


def percent(share: float) -> str:
    """Such as "4.2 %". Only the whole reads as 100 %."""
    is_nearly_whole = 0.9995 <= share < 1 - 1e-8
    decimals = -math.floor(math.log10(100 * (1 - share))) if is_nearly_whole else 1
    return f"{rounded(100 * share, 2, decimals)} %"


def counted(figure: int | str, noun: str) -> str:
    """Such as "1 item" or "2,400 items"."""
    if not isinstance(figure, str):
        figure = f"{figure:,}"
    return f"1 {noun}" if figure == "1" else f"{figure} {noun}s"


def with_unit(label: str, unit: str) -> str:
    """Such as "Value (EUR)"."""
    return f"{label} ({unit})" if unit else label


def capitalised(text: str) -> str:
    """Unlike str.capitalize, this leaves "EUR" alone."""
    return text[:1].upper() + text[1:]


def spaced(name: str) -> str:
    """An identifier as words. Other text stays as it is."""
    return name.replace("_", " ") if name.isidentifier() else name
