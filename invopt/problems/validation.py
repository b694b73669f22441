"""Checks parameters against their declarations, and words each fault with its mend."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from difflib import get_close_matches
from functools import lru_cache
from types import GenericAlias
from typing import Annotated, Any, Literal, NotRequired

import numpy as np
from pydantic import (
    AfterValidator,
    BeforeValidator,
    ConfigDict,
    Field,
    StrictBool,
    TypeAdapter,
    ValidationError,
    WrapValidator,
    with_config,
)
from typing_extensions import TypedDict

from invopt.errors import Fault, InputError, did_you_mean, shown
from invopt.modelling.declaration import ANY, Kind, Parameter, Range
from invopt.modelling.expressions import parse_formula
from invopt.modelling.formulation import Formulation
from invopt.modelling.laws.base import Law
from invopt.modelling.parameters import CATALOGUE, DATED
from invopt.modelling.vocabulary import (
    BY_PERIOD,
    QUANTITIES,
    SIGNED,
    UNITS,
)
from invopt.problems.dates import (
    checked_dates,
    checked_lots,
    checked_start,
    checked_weekdays,
    working_days_in,
)

LARGEST_NUMBER = 1e30
LONGEST_LABEL = 20
MOST_CYCLES = 2000
"""A limit on size: the model grows with every cycle."""
MOST_PERIODS = MOST_CYCLES
"""A list has one entry for each cycle or for each period, so the two limits are one."""


@lru_cache(maxsize=1024)
def accepted(formulation: Formulation) -> dict[str, Parameter]:
    """Everything that may stand under [parameters]: the declared names and the limits."""
    names = dict(formulation.declared)
    for name in formulation.limitable:
        for prefix, word in (("min", "least"), ("max", "most")):
            meaning = f"the {word} that {name} may be"
            known = names.get(name) or CATALOGUE.get(name)
            unit = known.unit if known else UNITS.get(name, "")
            values = ANY if name in SIGNED or (known and known.range.low < 0) else Range()
            kind: Kind = "times" if formulation.is_dated and name in BY_PERIOD else "number"
            limit = Parameter(f"{prefix}_{name}", unit, meaning, values, kind=kind)
            names.setdefault(limit.name, limit)
    return names


def parse_breaks(text: str) -> list[tuple[float, float]]:
    """The quantities and unit costs of "400: 0.72; 800: 0.68"."""
    try:
        pairs = [part.split(":") for part in text.split(";") if part.strip()]
        breaks = [(float(quantity), float(cost)) for quantity, cost in pairs]
    except ValueError:
        raise ValueError("cannot be read") from None
    quantities = [quantity for quantity, _ in breaks]
    if not breaks or not all(0 <= q < math.inf and 0 <= cost < math.inf for q, cost in breaks):
        raise ValueError("needs quantities and costs that are not negative")
    if quantities != sorted(set(quantities)):
        raise ValueError("does not list its quantities in rising order")
    return breaks


def _checked_breaks(text: str) -> str:
    parse_breaks(text)
    return text


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _or_working_days(value: Any, as_number: Callable[[Any], float]) -> float | str:
    if (days := working_days_in(value)) is None:
        return as_number(value)
    return f"{days:g} working {'day' if days == 1 else 'days'}"


def _type_of(parameter: Parameter) -> Any:
    low = max(parameter.range.low, -LARGEST_NUMBER)
    limits: dict[str, Any] = {"gt" if parameter.range.low_is_open else "ge": low}
    high = min(parameter.range.high, LARGEST_NUMBER)
    number = Annotated[float, Field(strict=True, allow_inf_nan=False, le=high, **limits)]
    numbers = Annotated[list[number], Field(min_length=1, max_length=MOST_CYCLES)]
    if parameter.takes_working_days:
        return Annotated[number, WrapValidator(_or_working_days)]
    types = {
        "number": number,
        "count": Annotated[int, Field(strict=True, ge=1, le=MOST_CYCLES), BeforeValidator(_whole)],
        "flag": StrictBool,
        "label": Annotated[str, Field(strict=True, max_length=LONGEST_LABEL)],
        "breaks": Annotated[str, AfterValidator(_checked_breaks)],
        "numbers": Annotated[numbers, BeforeValidator(_listed)],
        "times": number | numbers,
        "date": Annotated[
            Any, AfterValidator(checked_dates if parameter.is_several else checked_start)
        ],
        "weekdays": Annotated[Any, AfterValidator(checked_weekdays)],
        "lots": Annotated[Any, AfterValidator(checked_lots)],
    }
    return Literal[parameter.choices] if parameter.choices else types[parameter.kind]


@lru_cache(maxsize=1024)
def _validator(formulation: Formulation, is_partial: bool = False) -> TypeAdapter[dict[str, Any]]:
    fields = {
        name: _type_of(parameter)
        if parameter.role == "required" and not is_partial
        else NotRequired[_type_of(parameter)]
        for name, parameter in accepted(formulation).items()
    }
    schema = TypedDict("schema", fields)  # type: ignore[misc]
    return TypeAdapter(with_config(ConfigDict(extra="forbid"))(schema))  # type: ignore[arg-type]


def first_misfit(parameter: Parameter, values: list[Any]) -> int | None:
    """The place of the first value that the parameter cannot have."""
    try:
        listed: Any = GenericAlias(list, (_type_of(parameter),))
        TypeAdapter(listed).validate_python(values)
    except ValidationError as failure:
        return int(failure.errors(include_url=False)[0]["loc"][0])
    return None


def validated(
    formulation: Formulation, given: Mapping[str, Any], refused: Collection[str] = ()
) -> tuple[dict[str, Any], list[str]]:
    """The parameters that are valid, and a fault for each that is not.

    One that is misspelt, or was `refused` before, is not also called missing.
    """
    plain = given
    if not set(map(type, given.values())) <= {float, int, str}:
        plain = {
            k: v.tolist() if isinstance(v, np.generic | np.ndarray) else v for k, v in given.items()
        }
    try:
        return _validator(formulation).validate_python(plain), []
    except ValidationError as failure:
        errors = failure.errors(include_url=False)
    faults: dict[Any, str] = {}
    for error in errors:
        name = error["loc"][0]
        # A value that may be a number or a list fails twice: keep the complaint that fits it.
        if name not in faults or (isinstance(plain[str(name)], list) and len(error["loc"]) > 2):
            faults[name] = _fault(formulation, name, error)
    meant = {found for name in faults if (found := intended_name(formulation, name)) != name}
    valid = {name: value for name, value in plain.items() if name not in faults}
    excused = {*meant, *refused} - plain.keys()
    return (
        _validator(formulation, is_partial=True).validate_python(valid),
        [fault for name, fault in faults.items() if name not in excused],
    )


def _fault(formulation: Formulation, name: Any, error: Any) -> str:
    kind, value = error["type"], error["input"]
    if kind in ("extra_forbidden", "invalid_key"):
        return unknown_name(formulation, name)
    parameter = accepted(formulation)[name]
    mend = f"Give {parameter.meaning}"
    if kind == "missing":
        return Fault(f"{name} is missing.", f"{mend}.", about=name, code="missing")
    if kind == "value_error":
        cause = str(error["ctx"]["error"])
    elif kind == "literal_error":
        cause, mend = "is not a choice", f"Give {' or '.join(map(shown, parameter.choices))}"
    elif kind in ("greater_than", "greater_than_equal"):
        low = parameter.range.low
        cause = "is negative" if value < 0 <= low else f"is too small: it must be {parameter.range}"
    elif kind == "less_than_equal":
        cause = f"is above {error['ctx']['le']:g}"
    elif parameter.kind == "label":
        cause = f"is not a text of up to {LONGEST_LABEL} letters"
    elif kind in ("too_short", "too_long"):
        cause = f"must have 1 to {MOST_CYCLES} entries"
    elif parameter.kind == "flag":
        cause, mend = f"does not say {parameter.meaning}", "Give true or false"
    elif parameter.kind == "number" and isinstance(value, list | tuple):
        cause, mend = "is a list, but it cannot differ by period", f"{mend}, as one number"
    elif name == "lead_time" and working_days_in(value) is not None:
        cause, mend = "needs a calendar", 'Give a plain time, or formulation = "dated"'
    else:
        wanted = {"count": "a whole number", "breaks": "text"}
        cause = f"is not {wanted.get(parameter.kind, 'a finite number')}"
        if isinstance(value, str) and parameter.kind != "breaks":
            cause = f"is text, not {wanted.get(parameter.kind, 'a number')}"
            if type(value) is str and re.search(r"[*^(]", value):
                try:
                    parse_formula(value)
                except InputError as unreadable:
                    return f"{name}: {unreadable}"
    if len(error["loc"]) > 1 and isinstance(entry := error["loc"][-1], int):
        name = f"{name}, entry {entry + 1}"
    return f"{name}: {'an empty value' if value is None else shown(value)} {cause}. {mend}."


def _spelled(symbol: str) -> str:
    """θ as theta, and c₁ or c_1 as c1."""
    plain = re.sub(r"[_−\s]", "", unicodedata.normalize("NFKC", symbol))
    return re.sub("[α-ω]", lambda greek: unicodedata.name(greek[0]).split()[-1].lower(), plain)


def _name_of_symbol(formulation: Formulation, symbol: str) -> str | None:
    names = {_spelled(p.symbol): p.name for p in formulation.parameters if p.symbol}
    spelled = _spelled(symbol)
    return names.get(spelled) or names.get(spelled.lower()) or names.get(spelled.capitalize())


def intended_name(formulation: Formulation, name: object) -> str:
    """The parameter that an unknown name most likely stands for, or an empty string."""
    nearest = get_close_matches(str(name).strip().lower(), list(accepted(formulation)), n=1)
    return _name_of_symbol(formulation, str(name)) or "".join(nearest)


def unknown_name(formulation: Formulation, name: object) -> str:
    if meant := _name_of_symbol(formulation, str(name)):
        advice = f'That is the paper\'s symbol for "{meant}": write that instead.'
    elif name in QUANTITIES and f"max_{name}" in accepted(formulation):
        advice = f"It follows from the decisions. Give min_{name} and max_{name} to set it."
    elif name in DATED and name not in CATALOGUE and name not in ("demand", "stock"):
        advice = 'It belongs to a plan for each period: give formulation = "dated".'
    elif name in CATALOGUE and formulation.name != "general":
        advice = 'Leave it out, or see whether "general" suits: invopt describe general.'
    else:
        listing = f"Run invopt describe {formulation.name} for the list; put your own under [data]."
        advice = did_you_mean(name, accepted(formulation), listing)
    return f"unknown parameter {shown(name)} for {formulation.name}. {advice}"


@lru_cache(maxsize=4096)
def _unmet(formulation: Formulation, given: tuple[str, ...]) -> list[tuple[Parameter, list[str]]]:
    """The given parameters that need one of some others, where none of those is given."""
    return [
        (parameter, [name for each in group for name in formulation.features.get(each, [each])])
        for parameter in formulation.parameters
        if parameter.name in given and parameter.name not in formulation.own.names
        for group in parameter.needs
        if not any(other in given for other in group)
    ]


def combination_faults(
    formulation: Formulation, laws: Sequence[type[Law]], given: Mapping[str, Any]
) -> Iterator[str]:
    """Faults between parameters that are each valid."""
    for parameter, others in _unmet(formulation, tuple(given)):
        if given[parameter.name] != parameter.default:
            yield (
                f"{parameter.name} has no effect without {' or '.join(others)}. "
                f"Give that too, or leave {parameter.name} out."
            )
    yield from formulation.refusals(given)
    for law in laws:
        yield from law.faults(given)
    if "price" in given and given["price"] not in given.get("price_points", [given["price"]]):
        yield f"price: {given['price']:g} is not among price_points. Leave one of the two out."
    yield from _list_faults(given)


def _list_faults(given: Mapping[str, Any]) -> Iterator[str]:
    count = given.get("cycles")
    for name in ("cycle_length", "stockout_time"):
        if isinstance(times := given.get(name), list):
            count = count or len(times)
            if "horizon" not in given:
                yield f"{name}: a list needs a horizon. Give one number."
            elif len(times) != count:
                yield f"{name}: {len(times)} entries for {count} cycles. Give one for each cycle."
