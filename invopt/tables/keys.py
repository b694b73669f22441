"""Tells when two names or codes mean the same product."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

from invopt.files.cells import to_code


def comparable_key(cell: Any) -> str:
    """A name or a code without its case, its spacing, or a ".00" that a spreadsheet added."""
    return re.sub(r"^(\d+)[.,]0{1,2}$", r"\1", " ".join(to_code(cell).split())).casefold()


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
