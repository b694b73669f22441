"""What a column's heading says: a name, and perhaps a unit."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, lru_cache, reduce
from typing import Any

from invopt.modelling.declaration import Parameter
from invopt.modelling.formulation import find_formulation, formulation_names
from invopt.modelling.parameters import YIELDING
from invopt.modelling.units import CURRENCY, Unit, parse_unit
from invopt.problems.validation import accepted

LABELS = ("name", "sku", "formulation")
_BRACKET = re.compile(r"\s*[(\[]((?:[^()\[\]]|\([^()]*\))*)[)\]]$")
_RATES = {"demand": "demand_rate", "decay": "decay_rate", "deterioration_rate": "decay_rate"}
"""Headings that mean a parameter once a unit of time shows them to be rates."""


ON_HAND = (
    "((current|opening|qty|quantity|units)_)?(stock|inventory|(stock_)?on_hand|in_stock)"
    "(_(level|qty|quantity))?|onhand|soh|(lager)?bestand"
)
"""The usual headings for the units in stock."""


@cache
def all_parameters(is_dated: bool = False) -> dict[str, Parameter]:
    """What any installed formulation with cycles accepts.

    Only in a dated table do names like `stock` and `start` join them. Elsewhere they are the
    user's own.
    """
    found = map(find_formulation, formulation_names())
    every = (accepted(formulation) for formulation in found if formulation.is_dated == is_dated)
    own = {name: parameter for names in every for name, parameter in names.items()}
    if not is_dated:
        return own
    return {name: each for name, each in all_parameters().items() if name not in YIELDING} | own


def names_dated(formulation: Any) -> bool:
    return formulation in formulation_names() and find_formulation(formulation).is_dated


@dataclass(frozen=True, eq=False)
class Column:
    title: str
    """As the user typed it."""
    cells: list[Any]
    """An empty cell is None."""
    number: int = 0
    """Its place in its file, from 1."""
    unit_text: str = ""
    """What stands with it in a row of units."""
    separator: str = ""
    is_dated: bool = False
    """Whether its table is one of dated items."""

    @property
    def parameters(self) -> dict[str, Parameter]:
        """Those that its table may have."""
        return all_parameters(self.is_dated)

    @property
    def key(self) -> str:
        """As constraints spell it."""
        return key_of(self.title)

    @property
    def heading(self) -> str:
        return self.title or f"column {self.number}"

    @property
    def is_known(self) -> bool:
        """Whether its heading is a parameter's whatever it holds. Others may be the user's own."""
        key = self.key
        return key in ("name", "formulation") or (key in self.parameters and key not in YIELDING)


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+|[%/]", re.sub("(?<=[a-z])(?=[A-Z])", " ", text))


def _joined(words: list[str]) -> str:
    return "_".join(word.lower() for word in words if word not in "%/")


@lru_cache(maxsize=4096)
def key_of(title: str) -> str:
    """ "Holding Cost (€)" is holding_cost."""
    text = unicodedata.normalize("NFKC", title)
    return _joined(_words(re.sub(rf"[(\[]\s*{CURRENCY}\s*[)\]]$", "", text)))


def split_brackets(title: str) -> tuple[str, list[str]]:
    """The heading without the brackets at its end, and what they hold."""
    brackets: list[str] = []
    while len(title) < 300 and (found := _BRACKET.search(title)):
        title, brackets = title[: found.start()], [found[1], *brackets]
    return title, brackets


def merged(first: Unit, second: Unit) -> Unit:
    """One unit from two statements of it. A percentage counts once, and the second's time holds."""
    if not first.text or not second.text:
        return second if second.text else first
    is_percent = first.is_percent or second.is_percent
    timed = second if second.periods or not first.periods else first
    return Unit(
        "% " * (is_percent and not timed.is_percent) + timed.text,
        is_percent,
        timed.periods,
        second.currency or first.currency,
        second.goods or first.goods,
        first.is_scaled or second.is_scaled,
        first.unknown + second.unknown,
    )


def _readings(title: str) -> Iterator[tuple[str, Unit]]:
    """Each way to read a heading as a name and a unit: "Weekly demand", "shelf_life_days"."""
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


@lru_cache(maxsize=4096)
def parameter_in(title: str, is_dated: bool = False) -> str | None:
    """The parameter that a heading names, where the rest of it is a unit and nothing else."""
    if key_of(title) in all_parameters(is_dated):
        return key_of(title)
    for key, unit in _readings(title):
        name = _RATES.get(key, key) if unit.time_power < 0 else key
        name = "stock" if is_dated and re.fullmatch(ON_HAND, name) else name
        if name in all_parameters(is_dated) and not unit.unknown:
            return name
    return None


def unit_of(column: Column, parameter: Parameter | None) -> Unit:
    """The unit that a column's heading and its row of units give to a parameter's values."""
    stem, brackets = split_brackets(unicodedata.normalize("NFKC", column.title))
    texts = [*brackets, column.unit_text]
    if parameter is None or column.is_known:
        texts.insert(0, "%" if stem.endswith("%") else "")
    elif key_of(stem) not in column.parameters:
        texts.insert(0, _unit_words(stem, parameter))
    elif key_of(stem) == "demand_sd" and "%" in stem:
        texts.insert(0, "%")
    unit = reduce(merged, map(parse_unit, texts))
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
            kept += (
                [words[place - 1]] if place and re.fullmatch(r"\d{1,3}", words[place - 1]) else []
            )
            kept.append(word)
        elif unit.is_percent or (unit.is_scaled and word.isalpha()):
            kept.append(word)
    return " ".join(kept + words[cut:])
