"""A dated plan's warnings: all of them, and with those that many items share said once."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence

from invopt.errors import first_few
from invopt.problems.result import Result
from invopt.reports.dated.plan import OrderBook, lines_of
from invopt.reports.text import DATE

_FIGURE = re.compile(rf"{DATE.pattern}|\d+([.,]\d+)*")
_MOST_NAMES = 2


class Warnings:
    """`noticed` is what was noticed in reading the files. The result repeats some of it."""

    def __init__(self, plan: OrderBook, noticed: Sequence[str]) -> None:
        self._of_items: list[tuple[str, str]] = []
        if not isinstance(plan.result, Result):
            self._of_items = [(p.name, text) for p in plan.products for text in p.result.warnings]
        # A store's result repeats its items' warnings, each after some of their names.
        texts = {text for _, text in self._of_items}
        own = [each for each in plan.result.warnings if texts.isdisjoint(_after_colons(each))]
        self._general = list(dict.fromkeys([*own, *noticed]))
        self._advice = []
        if any(line.packs is None and round(line.units, 6) % 1 for line in lines_of(plan.orders)):
            self._advice.append(
                "Some orders are for parts of a unit. If you can buy only whole units or packs, "
                "give order_multiple."
            )

    def every(self) -> list[str]:
        named = (f"{name}: {text}" for name, text in self._of_items)
        return [*self._general, *named, *self._advice]

    def condensed(self) -> list[str]:
        """The items' warnings that differ at most in their figures and dates become one."""
        alike = defaultdict(list)
        for name, text in self._of_items:
            alike[_FIGURE.sub("", text)].append((name, text))
        return [*self._general, *map(_as_one, alike.values()), *self._advice]


def _after_colons(text: str) -> list[str]:
    return [text[colon.end() :] for colon in re.finditer(": ", text)]


def _as_one(alike: Sequence[tuple[str, str]]) -> str:
    (name, text), *others = alike
    if all(other == text for _, other in others):
        return f"{first_few([name for name, _ in alike], _MOST_NAMES)}: {text}"
    names = list(dict.fromkeys(name for name, _ in others))
    return f"{name}: {text} Likewise for {first_few(names, _MOST_NAMES)}."
