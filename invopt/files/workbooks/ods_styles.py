"""The styles of an ods file, with their number formats in Excel's notation."""

from __future__ import annotations

import re
from xml.etree.ElementTree import Element

OFFICE, TABLE, TEXT, _STYLE, _NUMBER = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}"
    for name in ("office", "table", "text", "style", "datastyle")
)
_MOST_DIGITS = 100


class Styles:
    def __init__(self) -> None:
        self._formats: dict[str | None, str] = {}
        self._hiding: set[str | None] = set()
        self._data_styles: dict[str | None, Element] = {}

    def add(self, styles: Element) -> None:
        """Takes in a list of styles. Those that they inherit from must have come before."""
        self._data_styles |= {s.get(f"{_STYLE}name"): s for s in styles if _NUMBER in s.tag}
        for style in styles.iterfind(f"{_STYLE}style[@{_STYLE}name]"):
            name, data_style = style.get(f"{_STYLE}name"), style.get(f"{_STYLE}data-style-name")
            if data_style in self._data_styles:
                self._formats[name] = self._with_conditions(self._data_styles[data_style])
            elif style.get(f"{_STYLE}family") == "table-cell":
                self._formats[name] = self.number_format(style.get(f"{_STYLE}parent-style-name"))
            if any(map(_hides, style)):
                self._hiding.add(name)

    def number_format(self, name: str | None) -> str:
        return self._formats.get(name, "")

    def hides(self, name: str | None) -> bool:
        """Whether a sheet, row or column in this style is out of sight."""
        return name in self._hiding

    def _with_conditions(self, style: Element) -> str:
        sections = []
        for case in style.iterfind(f"{_STYLE}map"):
            condition = case.get(f"{_STYLE}condition", "").removeprefix("value()")
            if (other := self._data_styles.get(case.get(f"{_STYLE}apply-style-name"))) is not None:
                sections.append(f"[{condition.replace('!=', '<>')}]{_section(other)}")
        return ";".join([*sections, _section(style)])


def _hides(properties: Element) -> bool:
    size = properties.get(f"{_STYLE}row-height") or properties.get(f"{_STYLE}column-width") or ""
    return properties.get(f"{TABLE}display") == "false" or bool(re.fullmatch("[0.]+[a-z]*", size))


def _section(style: Element) -> str:
    """Dates are left out, because their cells hold the text that they show."""
    if style.tag == f"{_NUMBER}percentage-style":
        return "0%"
    if style.tag != f"{_NUMBER}number-style":
        return "General"
    symbols = []
    for part in style:
        if part.tag == f"{_NUMBER}text":
            symbols.append(_literal(part))
        elif part.tag == f"{_NUMBER}number":
            symbols.append(_digits(part))
        elif part.tag in (f"{_NUMBER}scientific-number", f"{_NUMBER}fraction"):
            symbols.append("0.0")
    return "".join(symbols)


def _digits(number: Element) -> str:
    def count(element: Element, name: str) -> int:
        return min(int(element.get(_NUMBER + name, 0)), _MOST_DIGITS)

    if count(number, "decimal-places") or number.get(f"{_NUMBER}grouping") == "true":
        return "0.0"
    embedded = {count(text, "position"): _literal(text) for text in number}
    zeros = count(number, "min-integer-digits")
    from_right = range(max(zeros, max(embedded, default=0) + 1))
    return "".join(("0" if p < zeros else "#") + embedded.get(p, "") for p in reversed(from_right))


def _literal(text: Element) -> str:
    return "".join(f"\\{letter}" for letter in text.text or "")
