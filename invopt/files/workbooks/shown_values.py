"""Interprets Excel's number formats, as far as they change what a cell's value means.

format      value         is read as
0.0%        0.02          a `Percent`
0 "/week"   840           the text "840 /week"
000-000     1234          the code "001-234"
mmm-yy      2024-03-01    a `ShownDate` that shows "Mar-24"

A format is split into tokens and sections, and each section gives a function that reads values.
"""

from __future__ import annotations

import operator
import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from functools import lru_cache, partial
from typing import Any

from invopt.files.cells import Percent
from invopt.files.grids import ShownDate
from invopt.modelling.units import parse_unit

EXACT_BELOW = 1e15
"""A spreadsheet keeps 15 digits."""
_LONGEST_CODE = 1e30
"""A whole number of more digits is no product code."""

_TOKEN = re.compile(
    r"""(?: "(?P<quoted>[^"]*)"? | \\(?P<escaped>.) | \[\$(?P<currency>[^]-]*)[^]]*]
    | \[(?P<comparison>[<>]=?|=|<>)(?P<threshold>-?[0-9]+\.?[0-9]*)]
    | \[[^]]*] | [_*].  # Colours and padding.
    | (?P<symbol>general|e[-+]|y+|m+|d+|[hs0\#?.,%/@;])
    | (?P<bare>.) )""",
    re.VERBOSE | re.IGNORECASE | re.DOTALL,
)
_COMPARISONS = {
    "<": operator.lt, "<=": operator.le, "=": operator.eq,
    ">": operator.gt, ">=": operator.ge, "<>": operator.ne,
}  # fmt: skip
# Each section of a format has an outline, with ' for a literal: 000-000 has 000'000.
_CODE_OUTLINE = re.compile(r"[0#']*0'?0|'?[0#]+('+[0#]+)+")


def without_point(number: float) -> int | float:
    """A whole number as an int, so that a code gains neither ".0" nor an exponent."""
    is_whole = number.is_integer() and abs(number) < _LONGEST_CODE
    return int(Decimal(repr(number))) if is_whole else number


@lru_cache(maxsize=1024)
def reader_of(number_format: str) -> Callable[[Any], Any] | None:
    """Gives a value the meaning that it has in this format. None if the format adds none."""
    sections = _sections(number_format)
    readers = [(section.applies, section.reader()) for section in sections]
    is_date = any(symbol[:1] in ("y", "m", "d") for symbol in sections[0].symbols)
    if not is_date and not any(reader for _, reader in readers):
        return None

    def read(value: Any) -> Any:
        if type(value) is date:
            return ShownDate.of(value, sections[0].date_text(value))
        if type(value) in (int, float):
            for applies, reader in readers:
                if applies is None or applies(value):
                    return reader(value) if reader else value
        return value

    return lru_cache(maxsize=1024, typed=True)(read) if is_date else read


@dataclass
class _Section:
    """One of the parts between semicolons: for positive numbers, negative ones, zero, and text."""

    symbols: list[str]
    """In lower case, and empty where a literal stands."""
    texts: list[str]
    """Each token as it is written."""
    applies: Callable[[float], bool] | None = None

    def reader(self) -> Callable[[Any], Any] | None:
        """The function that gives a number this section's meaning, if it has any."""
        if "%" in self.symbols:
            return Percent
        if any("%" in text for text in self.texts):
            return partial(self._with_unit, self._suffix if "%" in self._suffix else "%")
        if (unit := parse_unit(self._suffix)).periods and unit.is_understood:
            return partial(self._with_unit, f" {unit.text}")
        outline = "".join(symbol or "'" for symbol in self.symbols)
        # Spaces alone, as in # ##0, only group thousands.
        is_code = "00" in outline or "-" in self.texts
        return self._code if is_code and _CODE_OUTLINE.fullmatch(outline) else None

    @property
    def _suffix(self) -> str:
        """The literal text after the last digit, which may be a unit."""
        digits = [
            p for p, symbol in enumerate(self.symbols) if symbol in ("0", "#", "?", "general")
        ]
        return "".join(self.texts[digits[-1] + 1 :]).rstrip(") ") if digits else ""

    def _with_unit(self, unit: str, number: float) -> str:
        # A fourth decimal keeps 1.234 from being taken for a thousand.
        return re.sub(r"(\.[0-9]{3})$", r"\g<1>0", repr(number)) + unit

    def _code(self, number: float) -> str | float:
        """A whole number with the section's leading zeros and separators."""
        if type(number) is not int or number < 0:
            return number
        digits, texts = list(str(number)), list(self.texts)
        places = [place for place, symbol in enumerate(self.symbols) if symbol]
        for place in reversed(places):
            texts[place] = digits.pop() if digits else texts[place].strip("#")
        texts[places[0]] = "".join(digits) + texts[places[0]]
        return "".join(texts)

    def date_text(self, day: date) -> str:
        """The date as the sheet shows it."""
        if "h" in self.symbols or "s" in self.symbols:
            return day.isoformat()
        fields = {
            "d": day.day, "dd": f"{day:%d}", "ddd": f"{day:%a}", "dddd": f"{day:%A}",
            "m": day.month, "mm": f"{day:%m}", "mmm": f"{day:%b}", "mmmm": f"{day:%B}",
            "mmmmm": f"{day:%b}"[0], "y": f"{day:%y}", "yy": f"{day:%y}",
            "yyy": day.year, "yyyy": day.year,
        }  # fmt: skip
        return "".join(map(str, map(fields.get, self.symbols, self.texts)))


def _sections(number_format: str) -> list[_Section]:
    """Parse a format into its sections for numbers, each with the condition for its use."""
    sections = [_Section([], [])]
    for token in _TOKEN.finditer(number_format):
        section, symbol = sections[-1], (token["symbol"] or "").lower()
        if symbol == ";":
            sections.append(_Section([], []))
        elif token["comparison"]:
            section.applies = _condition(token["comparison"], float(token["threshold"]))
        elif token.lastgroup and token[token.lastgroup]:
            section.symbols.append(symbol)
            section.texts.append(token[token.lastgroup])
    sections = [section for section in sections if "@" not in section.symbols][:3] or sections[:1]
    if not any(section.applies for section in sections) and len(sections) > 1:
        sections[0].applies = _condition(">=", 0)
    return sections


def _condition(comparison: str, threshold: float) -> Callable[[float], bool]:
    return lambda number: bool(_COMPARISONS[comparison](number, threshold))
