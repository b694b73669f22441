"""Finds the product that a row of another table means, by its code or its name."""

from __future__ import annotations

import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from invopt.errors import InputError
from invopt.tables.joining import comparable_key, without_zeros


class Key(NamedTuple):
    name: str
    sku: str = ""

    def __str__(self) -> str:
        is_double = self.name and self.sku and self.name != self.sku
        return f"{self.name} ({self.sku})" if is_double else self.name or self.sku


def _plain(text: str) -> str:
    return comparable_key(unicodedata.normalize("NFKC", text))


def _without_zeros(text: str) -> str:
    return without_zeros(_plain(text))


class Products:
    def __init__(self, keys: Sequence[Key]) -> None:
        self.keys = keys
        self._names, self._codes, self._numbers = (defaultdict[str, list[int]](list) for _ in "123")
        self._found: dict[Key, int | None] = {}
        for place, (name, sku) in enumerate(keys):
            self._names[_plain(name)].append(place)
            self._codes[_plain(sku)].append(place)
            self._numbers[_without_zeros(sku)].append(place)
        for index in (self._names, self._codes, self._numbers):
            index.pop("", None)

    def knows(self, text: str) -> bool:
        return bool(self._names.get(_plain(text)) or self._with_code(text))

    def _with_code(self, text: str) -> list[int]:
        return self._codes.get(_plain(text)) or self._numbers.get(_without_zeros(text), [])

    def find(self, key: Key) -> int | None:
        """Its place. Raises InputError if it could be either of two."""
        if key not in self._found:
            self._found[key] = self._find(key)
        return self._found[key]

    def _find(self, key: Key) -> int | None:
        coded, named = self._with_code(key.sku), self._names.get(_plain(key.name), [])
        if coded and named and set(coded).isdisjoint(named):
            raise InputError(
                f'the code {key.sku} is that of "{self.keys[coded[0]].name}", not of '
                f'"{key.name}". Mend one of the two.'
            )
        # With another code, it is another product of the same name.
        uncoded = [place for place in named if not (key.sku and self.keys[place].sku)]
        crossed = self._names.get(_plain(key.sku), []) if key.sku else self._with_code(key.name)
        found = [place for place in coded if place in named] or coded or uncoded or crossed
        if len(found) > 1:
            raise InputError(
                f'{len(found)} products are "{key}". Give each a name or a code of its own, in '
                "both tables."
            )
        return found[0] if found else None
