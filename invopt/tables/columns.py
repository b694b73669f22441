"""A column of a table, and what its heading says: a key, and perhaps a unit.

A heading's *key* is its words in lower case, joined by underscores: that of "Unit Cost" is
unit_cost. Constraints name columns by their keys, and the usual headings are patterns of keys.
"""

from __future__ import annotations

import re
import shlex
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import lru_cache, reduce
from typing import Any

from invopt.errors import InputError, first_few, shown
from invopt.modelling.declaration import Parameter
from invopt.modelling.units import CURRENCY, Unit, parse_unit

_BRACKET = re.compile(r"\s*[(\[]((?:[^()\[\]]|\([^()]*\))*)[)\]]$")


@dataclass(frozen=True, eq=False)
class Column:
    title: str
    """Its heading as the user typed it."""
    cells: list[Any]
    """An empty cell is None."""
    number: int = 0
    """Its place in its file, from 1."""
    unit_text: str = ""
    """What stands with it in a row of units."""
    separator: str = ""
    """That of its CSV file, which hints at the decimal mark."""

    @property
    def key(self) -> str:
        return key_of(self.title)

    @property
    def heading(self) -> str:
        """Its title, or its number if it has none."""
        return self.title or f"column {self.number}"


def listed(columns: Sequence[Column]) -> str:
    """The columns' headings, for a message."""
    return first_few([f'"{c.title}"' if c.title else c.heading for c in columns], 30)


def flag_for(role: str, column: Column) -> str:
    """The flag that gives a column a role, quoted for a shell."""
    return f"--column {role}={shlex.quote(column.title or str(column.number))}"


def find_column(columns: Sequence[Column], wish: str) -> tuple[Column, str]:
    """The column that the user means by a heading or a number, and any unit added in brackets."""
    readings = [(wish, "")]
    if added := re.fullmatch(r"(.+?)\s*[(\[]([^()\[\]]+)[)\]]", wish):
        readings.append((added[1], added[2]))
    for heading, unit in readings:
        found = columns_called(columns, heading)
        if len(found) > 1:
            numbers = " and ".join(str(column.number) for column in found)
            raise InputError(f'the columns {numbers} are both "{heading}". Give the number of one.')
        if found:
            return found[0], unit
    titles = [column.title for column in columns if column.title]
    nearest = get_close_matches(wish, titles, n=1)
    advice = f'Did you mean "{nearest[0]}"?' if nearest else f"It has {listed(columns)}."
    raise InputError(f"there is no column {shown(wish)}. {advice}")


def columns_called(columns: Sequence[Column], heading: str) -> list[Column]:
    """Those with this title; else this number; else this title in any spelling, or with a unit."""
    found = [column for column in columns if column.title == heading]
    if not found and heading.isdecimal():
        found = [column for column in columns if str(column.number) == heading][:1]
    if not found and (loose := loosely(heading)):
        found = [c for c in columns if loosely(c.title) == loose]
        found = found or [c for c in columns if loosely(split_brackets(c.title)[0]) == loose]
    return found


def loosely(heading: str) -> str:
    """A heading without its case, its spacing and its brackets."""
    return re.sub(r"[\s_()-]", "", unicodedata.normalize("NFKC", heading).casefold())


@lru_cache(maxsize=4096)
def key_of(title: str) -> str:
    """A heading's key. A currency at its end is no part: "Holding Cost (€)" is holding_cost."""
    text = unicodedata.normalize("NFKC", title)
    return _joined(_words(re.sub(rf"[(\[]\s*{CURRENCY}\s*[)\]]$", "", text)))


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+|[%/]", re.sub("(?<=[a-z])(?=[A-Z])", " ", text))


def _joined(words: list[str]) -> str:
    return "_".join(word.lower() for word in words if word not in "%/")


def split_brackets(title: str) -> tuple[str, list[str]]:
    """The heading without the brackets at its end, and what they hold."""
    brackets: list[str] = []
    while len(title) < 300 and (found := _BRACKET.search(title)):
        title, brackets = title[: found.start()], [found[1], *brackets]
    return title, brackets


def stem_of(title: str) -> str:
    """The heading in its normal Unicode form, without the brackets at its end."""
    return split_brackets(unicodedata.normalize("NFKC", title))[0]


def keys_with_units(title: str) -> Iterator[tuple[str, Unit]]:
    """Each way to read a heading as a key and a unit: "Weekly demand", "shelf_life_days"."""
    stem, brackets = split_brackets(unicodedata.normalize("NFKC", title))
    inside = reduce(merged, map(parse_unit, brackets), Unit())
    signs = " ".join(re.findall(rf"(?<![A-Za-z])(?=\W){CURRENCY}", stem))
    words = _words(stem)
    for cut in range(len(words), 0, -1):
        rest = parse_unit(" ".join([signs, *words[cut:]]).strip())
        if cut == len(words) or rest.periods or rest.is_percent or rest.currency:
            yield _joined(words[:cut]), merged(rest, inside)
    if words and (first := parse_unit(words[0])).time_power < 0:
        yield _joined(words[1:]), merged(first, inside)


def unit_of(column: Column, parameter: Parameter | None = None, words: str | None = None) -> Unit:
    """The unit that a column's heading and its row of units give to its values.

    Outside the heading's brackets, only a final % counts, unless the values are a `parameter`'s:
    then so do words like "per week". A caller that knows which `words` count may give them.
    """
    stem, brackets = split_brackets(unicodedata.normalize("NFKC", column.title))
    if words is None and parameter:
        words = _unit_words(stem, parameter)
    elif words is None:
        words = "%" if stem.endswith("%") else ""
    unit = reduce(merged, map(parse_unit, [words, *brackets, column.unit_text]))
    if parameter and parameter.time_power < 0 and unit.time_power == -parameter.time_power:
        # "Sales (4 weeks)" are sales per 4 weeks.
        unit = replace(unit, periods=tuple(p._replace(power=-p.power) for p in unit.periods))
    return unit


def _unit_words(stem: str, parameter: Parameter) -> str:
    """The words of a heading like "Sales per week" or "Use-by days" that belong to a unit."""
    stem = re.sub(r"(?i)\bp\.\s?a\b", "annually", stem)
    words = _words(re.sub(r"(?i)\b(tages|wochen|monats|jahres)(?=\w)", r"\1 ", stem))
    cut = next((p for p, word in enumerate(words) if word.lower() in ("/", "per")), len(words))
    kept = []
    for place, word in enumerate(words[:cut]):
        # Short words such as "d" or "tag" mean a time only within brackets.
        unit = parse_unit(word if len(word) > 3 or word.lower() in ("day", "%") else "")
        if unit.periods and parameter.time_power:
            if place and re.fullmatch(r"\d{1,3}", words[place - 1]):
                kept.append(words[place - 1])
            kept.append(word)
        elif unit.is_percent or (unit.is_scaled and word.isalpha()):
            kept.append(word)
    return " ".join(kept + words[cut:])


def merged(first: Unit, second: Unit) -> Unit:
    """One unit from two statements of it. A percentage counts once, and the second's time holds."""
    if not first.text or not second.text:
        return second if second.text else first
    is_percent = first.is_percent or second.is_percent
    timed = second if second.periods or not first.periods else first
    return Unit(
        f"% {timed.text}" if is_percent and not timed.is_percent else timed.text,
        is_percent,
        timed.periods,
        second.currency or first.currency,
        second.goods or first.goods,
        first.is_scaled or second.is_scaled,
        first.unknown + second.unknown,
    )
