"""How a parameter is declared."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

Kind = Literal[
    "number", "count", "flag", "choice", "breaks", "numbers", "times", "label", "date", "weekdays",
    "lots",
]  # fmt: skip


@dataclass(frozen=True)
class Range:
    low: float = 0
    high: float = math.inf
    low_is_open: bool = False

    def __str__(self) -> str:
        if self.high < math.inf:
            return f"{self.low:g} to {self.high:g}"
        if self.low == -math.inf:
            return "any"
        return f"{'>' if self.low_is_open else '≥'} {self.low:g}"


ANY = Range(-math.inf)
POSITIVE = Range(low_is_open=True)
AT_LEAST_ONE = Range(1)


@dataclass(frozen=True)
class Parameter:
    """A named input. A decision is a parameter too: giving it a value fixes it."""

    name: str
    unit: str
    meaning: str
    range: Range = Range()
    default: Any = 0
    """None where leaving the parameter out leaves out a part of the model."""
    kind: Kind = "number"
    choices: tuple[str, ...] = ()
    symbol: str = ""
    role: Literal["required", "optional", "decision"] = "optional"
    needs: tuple[tuple[str, ...], ...] = ()
    """It has a meaning only if one parameter of each group is given."""
    sets_price: bool = False
    """Whether it makes demand depend on the price, which is then a decision."""
    is_several: bool = False
    """Of a date: whether it is any number of dates."""
    takes_working_days: bool = False
    """Of a time: whether it may be text like "2 working days"."""

    @cached_property
    def time_power(self) -> int:
        """1 for a time, -1 for a rate, -2 for the slope of a rate."""
        found = re.search("(/?)time([²³]?)", self.unit)
        return {"": 1, "²": 2, "³": 3}[found[2]] * (-1 if found[1] else 1) if found else 0


def groups(needs: str) -> tuple[tuple[str, ...], ...]:
    """`needs` reads like "a or b and c"."""
    return tuple(tuple(group.split(" or ")) for group in needs.split(" and ") if group)
