"""Parses cells as people and spreadsheets write them: 1.234,50 €, (12), 2 %/day, 579; 599.

The decimal mark may be a point or a comma. Most numbers show which: 1,5 and 1,234.5 do. Only those
like 1,234 are ambiguous, and take the mark that the caller found in the rest of the table.

A `to_...` function returns the cell unchanged if it cannot read it, so that validation reports it.
"""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from decimal import Decimal
from functools import lru_cache
from typing import Any

from invopt.modelling.units import CURRENCY, Measure, parse_unit

_NUMBER = re.compile(
    rf"(?P<sign>[-+]?) ?{CURRENCY}? ?(?P<late_sign>-?)(?P<digits>[0-9.,][0-9.,' ]*?)"
    rf"(?P<exponent>[eE][-+]?[0-9]+)? ?(?:(?P<percent>%)|{CURRENCY})?"
)
_WITH_UNIT = re.compile(
    rf"([-+−]? ?{CURRENCY}? ?[0-9.,][0-9.,'’\s]*(?:[eE][-+]?[0-9]+)?)\s*([^-+*0-9.,\s][^-+*]*)"
)
_PLAIN = re.compile(r"-?[0-9]+(\.[0-9]+)?([eE][-+]?[0-9]+)?")
_WITHOUT_PLAIN = str.maketrans("", "", "0123456789.eE+-")
_DIGITS_ALIKE = str.maketrans("23456789", "11111111")
_AMBIGUOUS = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")
_GROUPED = re.compile(r"[1-9][0-9]{0,2}(?:_[0-9]{2,3})*_[0-9]{3}|[0-9]*")
"""The whole part, with _ for each separator. Groups of two are India's: 12,34,567."""
_FLAGS = dict.fromkeys(["true", "yes", "y", "1", "1.0"], True)
_FLAGS |= dict.fromkeys(["false", "no", "n", "0", "0.0"], False)


class Percent(float):
    """A workbook's number that is shown as a percentage: 0.02 where the sheet shows 2 %."""


@lru_cache(maxsize=4096)
def _parts(text: str) -> re.Match[str] | None:
    """The sign, digits, exponent and percent sign of a number, if the text is one."""
    text = unicodedata.normalize("NFKC", text).strip().replace("−", "-").replace("’", "'")
    if text.startswith("(") and text.endswith(")"):  # An accountant's minus sign.
        text = f"-{text[1:-1]}"
    return _NUMBER.fullmatch(text)


def _evident_mark(number: re.Match[str]) -> str | None:
    """The decimal mark that a number itself shows. None if it has none, or is ambiguous."""
    digits = number["digits"]
    if number["exponent"]:
        digits += "0"  # A fourth decimal keeps 1.234e5 from being taken for thousands.
    marks = [letter for letter in digits if letter in ".,"]
    if not marks or _AMBIGUOUS.fullmatch(digits):
        return None
    if marks.count(marks[-1]) > 1:  # It groups thousands, so the other is the decimal mark.
        return "," if marks[-1] == "." else "."
    return marks[-1]


def plain_numbers(cells: Sequence[Any]) -> list[float | None] | None:
    """The fast path: a column's numbers if all are plain, like -1.5e3, and otherwise None."""
    texts = [cell for cell in cells if cell is not None]
    if set(map(type, texts)) == {float}:
        return list(cells)
    try:
        if not "".join(texts).translate(_WITHOUT_PLAIN):
            return [None if cell is None else float(cell) for cell in cells]
    except (TypeError, ValueError):
        pass
    return None


def decimal_evidence(cells: Iterable[Any]) -> tuple[Counter[str], dict[str, str]]:
    """How many cells show each decimal mark, and for each mark a cell in which it is ambiguous."""
    shown, ambiguous = Counter[str](), {}
    marked = [c for c in cells if type(c) is str and ("." in c or "," in c) and "\0" not in c]
    # Of the digits only a leading zero matters, so a long column has few shapes to look at.
    shapes = "\0".join(marked).translate(_DIGITS_ALIKE).replace("10", "11").split("\0")
    counts = Counter(shapes)
    for shape, cell in dict(zip(shapes, marked, strict=False)).items():
        if parts := _parts(cell) or _parts(_without_unit(cell)[0]):
            if mark := _evident_mark(parts):
                shown[mark] += counts[shape]
            elif _AMBIGUOUS.fullmatch(parts["digits"]):
                ambiguous[parts["digits"][-4]] = cell
    return shown, ambiguous


def to_number(cell: Any, decimal: str, *, insist: bool = False) -> Any:
    """The number in a cell, or the cell itself if it holds none.

    `decimal` settles an ambiguous number; with `insist`, it holds for every number.
    """
    if not isinstance(cell, str):
        return cell
    if decimal == "." and _PLAIN.fullmatch(cell):
        return float(cell)
    if not (parts := _parts(cell)) or (parts["sign"] and parts["late_sign"]):
        return cell
    digits, exponent = parts["digits"], parts["exponent"] or ""
    mark = decimal if insist else (_evident_mark(parts) or decimal)
    whole, _, fraction = digits.partition(mark)
    whole = re.sub("[.,' ]", "_", whole)
    if (
        not _GROUPED.fullmatch(whole)
        or not re.fullmatch("[0-9]*", fraction)
        or not whole + fraction
    ):
        return cell
    if parts["percent"]:  # Moving the point rounds once, where a division would round twice.
        whole = whole.replace("_", "").zfill(2)
        whole, fraction = whole[:-2], whole[-2:] + fraction
    return float(f"{parts['sign'] or parts['late_sign']}0{whole}.{fraction}0{exponent}")


def _without_unit(text: str) -> tuple[str, str]:
    """The number and the unit of a text like "840/week". The unit is empty if there is none."""
    found = _WITH_UNIT.fullmatch(text) if len(text) < 100 else None
    return (found[1], found[2]) if found else (text, "")


def to_measure(cell: Any, decimal: str, *, insist: bool = False) -> Any:
    """Like `to_number`, but "840/week" and "2 %/day" are read too."""
    value = to_number(cell, decimal, insist=insist)
    if isinstance(value, str):
        number, text = _without_unit(value)
        amount, unit = to_number(number.strip(), decimal, insist=insist), parse_unit(text)
        if (
            text
            and isinstance(amount, float)
            and not unit.unknown
            and not re.search(r"/ ?[0-9.]+$", text)
        ):
            return Measure(amount / (100 if unit.is_percent else 1), unit)
    return value


def holds_number(cell: Any) -> bool:
    if isinstance(cell, str):
        return any(not isinstance(to_measure(cell, mark), str) for mark in ".,")
    return isinstance(cell, int | float | Decimal) and not isinstance(cell, bool)


def to_code(cell: Any) -> str:
    """A name or a code as its sheet shows it."""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return "" if cell is None else str(getattr(cell, "shown", cell))


def to_choice(cell: Any) -> Any:
    """The choice in a cell: Trade Credit is trade_credit."""
    return "_".join(cell.lower().replace("-", " ").split()) if isinstance(cell, str) else cell


def to_flag(cell: Any) -> Any:
    return _FLAGS.get(str(cell).strip().lower(), cell)


def to_list(cell: Any, decimal: str) -> Any:
    """The numbers of "579; 599" or "[579, 599]", or a single number as it is."""
    if not isinstance(cell, str):
        return list(cell) if hasattr(cell, "__len__") else cell
    is_bracketed = cell.startswith("[") and cell.endswith("]")
    if re.search("[;|]", cell):
        separator = "[;|]"
    elif is_bracketed:
        separator = ","
    else:
        separator = ", "  # A comma without a space may be a decimal mark.
    entries = [entry.strip() for entry in re.split(separator, cell.strip("[]")) if entry.strip()]
    numbers = [to_number(entry, "." if separator == "," else decimal) for entry in entries]
    return numbers if is_bracketed or len(numbers) != 1 else numbers[0]


def to_breaks(cell: Any, decimal: str) -> Any:
    """Cost breaks, with each number in the plain form."""
    if not isinstance(cell, str):
        return cell
    pairs = [part.split(":") for part in cell.split(";") if part.strip()]
    return "; ".join(
        ": ".join(str(to_number(entry.strip(), decimal)).removesuffix(".0") for entry in pair)
        for pair in pairs
    )
