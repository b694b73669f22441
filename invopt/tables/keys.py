"""Tells when two names or codes mean the same product, and finds the product that a row means."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from invopt.errors import InputError
from invopt.files.cells import to_code


def comparable_key(cell: Any) -> str:
    """A name or a code without its case, its spacing, or a ".00" that a spreadsheet added."""
    return re.sub(r"^(\d+)[.,]0{1,2}$", r"\1", " ".join(to_code(cell).split())).casefold()


@lru_cache(maxsize=16384)
def normal_key(text: str) -> str:
    """The comparable key in Unicode's compatibility form, in which a full-width Ａ is an A."""
    return comparable_key(unicodedata.normalize("NFKC", text))


def without_zeros(key: str) -> str:
    """A code without its leading zeros, which a spreadsheet drops."""
    if not key.isdecimal():
        return key
    return key.lstrip("0") or "0"


def respelled_keys(cells: Sequence[Any], other_cells: Sequence[Any]) -> list[str]:
    """A column's keys as another spells them: 71 is its 0071, unless either has two such codes."""
    keys = list(map(comparable_key, cells))
    rivals, spellings = Counter(map(without_zeros, set(keys))), defaultdict(list)
    for each in set(map(comparable_key, other_cells)):
        spellings[without_zeros(each)].append(each)
    only = {k: found[0] for k, found in spellings.items() if len(found) == rivals[k] == 1}
    return [only.get(without_zeros(key), key) for key in keys]


class Key(NamedTuple):
    """What a row calls its product. Either part may be empty."""

    name: str
    sku: str = ""

    def __str__(self) -> str:
        is_double = self.name and self.sku and self.name != self.sku
        return f"{self.name} ({self.sku})" if is_double else self.name or self.sku


class Products:
    """An index of known products, in which other tables look theirs up."""

    def __init__(self, keys: Sequence[Key]) -> None:
        self.keys = keys
        self._names = _places_by_text(normal_key(key.name) for key in keys)
        self._codes = _places_by_text(normal_key(key.sku) for key in keys)
        self._bare_codes = _places_by_text(without_zeros(normal_key(key.sku)) for key in keys)
        self._found: dict[Key, int | None] = {}

    def knows(self, text: str) -> bool:
        """Whether a text is some product's name or code."""
        return bool(self._with_name(text) or self._with_code(text))

    def _with_name(self, text: str) -> list[int]:
        return self._names.get(normal_key(text), [])

    def _with_code(self, text: str) -> list[int]:
        code = normal_key(text)
        return self._codes.get(code) or self._bare_codes.get(without_zeros(code), [])

    def find(self, key: Key) -> int | None:
        """The place of its product, or None. Raises InputError if it could be either of two."""
        if key not in self._found:
            self._found[key] = self._find(key)
        return self._found[key]

    def _find(self, key: Key) -> int | None:
        coded, named = self._with_code(key.sku), self._with_name(key.name)
        if coded and named and set(coded).isdisjoint(named):
            raise InputError(
                f'the code {key.sku} is that of "{self.keys[coded[0]].name}", not of '
                f'"{key.name}". Mend one of the two.'
            )
        # With another code, it is another product of the same name.
        uncoded = [place for place in named if not (key.sku and self.keys[place].sku)]
        # One table may have under its codes what the other has under its names.
        crossed = self._with_name(key.sku) if key.sku else self._with_code(key.name)
        found = [place for place in coded if place in named] or coded or uncoded or crossed
        if len(found) > 1:
            raise InputError(
                f'{len(found)} products are "{key}". Give each a name or a code of its own, in '
                "both tables."
            )
        return found[0] if found else None


def _places_by_text(texts: Iterable[str]) -> dict[str, list[int]]:
    places = defaultdict(list)
    for place, text in enumerate(texts):
        if text:
            places[text].append(place)
    return places


def distinct_products(
    written: Sequence[Key], counts: Sequence[int]
) -> tuple[list[Key], list[int], list[str]]:
    """The products that some keys mean, where there is no list of them to look in.

    Also returns each key's place among them, or -1 for an empty one, and a note on each other
    spelling. A code, where there is one, tells products apart. A product gets the name that has
    the most rows by the keys' `counts`.
    """
    sku_of = {normal_key(key.name): key.sku for key in written if key.sku}
    keys = [Key(name, sku or sku_of.get(normal_key(name), "")) for name, sku in written]
    fullest = _fullest_codes(keys)
    places, place_of = [], dict[str, int]()
    names, skus = defaultdict[int, Counter[str]](Counter), dict[int, str]()
    for (name, sku), count in zip(keys, counts, strict=True):
        if not name:
            places.append(-1)
            continue
        code = normal_key(sku or name)
        place = place_of.setdefault(fullest.get(code, code), len(place_of))
        places.append(place)
        names[place][name] += count if name != sku else 0  # A code only stands in for a name.
        if place not in skus or fullest.get(code) == code:
            skus[place] = sku
    products = [Key(" ".join(names[p].most_common(1)[0][0].split()), skus[p]) for p in skus]
    respelled = [
        f'"{name}" is "{product.name}"'
        for place, product in enumerate(products)
        for name in names[place]
        if len(names[place]) > 1 and name != product.name
    ]
    respelled += (f'"{short}" is "{full}"' for short, full in fullest.items() if short != full)
    return products, places, list(dict.fromkeys(respelled))


def _fullest_codes(keys: Sequence[Key]) -> dict[str, str]:
    """For each code that differs from another only in leading zeros, the one with the most.

    Under different names, 0071 and 71 stay two products.
    """
    spellings = defaultdict[str, dict[str, set[str]]](dict)
    for name, sku in keys:
        if (code := normal_key(sku or name)).isdecimal():
            own = {normal_key(name)} - {code}
            spellings[without_zeros(code)].setdefault(code, set()).update(own)
    fullest: dict[str, str] = {}
    for names_by_code in spellings.values():
        named = list(filter(None, names_by_code.values()))
        if len(names_by_code) > 1 and (not named or set.intersection(*named)):
            fullest |= dict.fromkeys(names_by_code, max(names_by_code, key=len))
    return fullest
