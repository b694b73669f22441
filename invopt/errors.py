"""The errors that invopt raises."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from typing import Any


class Fault(str):
    """One thing that is wrong with the input: its place, its cause and its mend.

    It is also its own message, so it goes wherever text does. Code that acts on a fault asks for
    a field, and never searches the message.

    >>> fault = Fault("-1 is negative.", "Give 0 or more.").within("price").within("a.csv", ", ")
    >>> print(fault)
    a.csv, price: -1 is negative. Give 0 or more.
    >>> fault.places, fault.mend
    (('a.csv', 'price'), 'Give 0 or more.')
    """

    places: tuple[str, ...]
    """From the outermost, such as the file, to the innermost."""
    cause: str
    """A fault that was raised as plain text has all of that text here."""
    mend: str
    about: str
    """The name of what it concerns, such as a parameter, where a caller needs to know."""
    code: str
    """A short name, such as "missing", for a kind of fault that a caller handles."""

    def __new__(cls, cause: str, mend: str = "", *, about: str = "", code: str = "") -> Fault:
        fault = super().__new__(cls, f"{cause} {mend}" if mend else cause)
        fault.places, fault.cause, fault.mend = (), cause, mend
        fault.about, fault.code = about, code
        return fault

    def within(self, place: object, separator: str = ": ") -> Fault:
        """The same fault, led by a place around it, unless that place leads it already."""
        if self.places[:1] == (str(place),):
            return self
        fault = Fault(f"{place}{separator}{self}")
        vars(fault).update(vars(self), places=(str(place), *self.places))
        return fault


class InputError(ValueError):
    """The input is unusable. Each of `faults` names a place, a cause and a mend."""

    def __init__(self, *faults: str) -> None:
        super().__init__(*faults)
        self.faults = tuple(each if isinstance(each, Fault) else Fault(each) for each in faults)

    def __str__(self) -> str:
        return "\n".join(self.faults)

    def within(self, place: object) -> InputError:
        """The same faults, each led by the file or row where it was found."""
        return InputError(*(fault.within(place) for fault in self.faults))


class SolveError(RuntimeError):
    """There is no checked optimum. `result` holds the status, the reason and the candidates."""

    def __init__(self, result: Any) -> None:
        super().__init__(f"{result.status}: {result.message}")
        self.result = result

    def __reduce__(self) -> tuple[Any, ...]:
        return SolveError, (self.result,)


def did_you_mean(word: object, known: Iterable[str], otherwise: str = "") -> str:
    """A suggestion of the nearest known name, or else the other advice."""
    nearest = get_close_matches(str(word).strip().lower(), list(known), n=1)
    return f'Did you mean "{nearest[0]}"?' if nearest else otherwise


def some_of(faults: Sequence[str], most: int = 30) -> list[str]:
    """The first of many faults, and a count of the rest."""
    rest = [f"And {len(faults) - most} more."] if len(faults) > most else []
    return [*faults[:most], *rest]


def shown(value: object) -> str:
    """A user's value, short enough for a message."""
    if isinstance(value, list | tuple | dict):
        return "a table" if isinstance(value, dict) else "a list"
    if isinstance(value, int) and value.bit_length() > 200:
        return "this huge number"
    text = f'"{value}"' if isinstance(value, str) else str(value)
    return text if len(text) <= 80 else text[:76] + "..." + text[-1]


def first_few(names: Sequence[object], most: int = 10) -> str:
    """The first of many names, and a count of the rest."""
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(str, names[:most])) + rest
