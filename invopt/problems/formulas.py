"""Reads the user's own decisions, laws and costs, and tells formulas from other text."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from functools import lru_cache
from graphlib import CycleError, TopologicalSorter
from numbers import Real
from typing import Any

from invopt.errors import InputError, shown
from invopt.modelling.expressions import names_in, parse_formula
from invopt.modelling.formulation import Formulation
from invopt.modelling.laws.formulas import TIMES
from invopt.modelling.own import LAW_VARIABLES, Decision, Own
from invopt.modelling.vocabulary import QUANTITIES
from invopt.problems.terms import measure_in
from invopt.problems.validation import accepted

MOST_CHOICES = 4096
_RESERVED = (
    *TIMES, *QUANTITIES, "pi", "cost", "revenue", "status", "case", "message", "warnings", "name",
    "sku", "formulation", "packs", "reorder_point", "saving", "step", "value", "regret",
    "parameter", "written_off", "steps", "leftover",
)  # fmt: skip


class Verbatim(str):
    """A table's text, such as "2024-05-01", that is no arithmetic."""


def own_of(
    formulation: Formulation,
    parameters: Mapping[str, Any],
    data: Collection[str],
    tables: Mapping[str, Mapping[str, Any]],
) -> Own:
    """`tables` are the decisions, the laws and the costs. Raises InputError with every fault."""
    faults: list[str] = []
    decisions = []
    for name, stated in tables["decisions"].items():
        try:
            if not str(name).isidentifier() or name in (*accepted(formulation), *data, *_RESERVED):
                raise InputError("this name is taken, or is no plain word. Give it another.")
            decisions.append(_decision(name, stated))
        except InputError as error:
            faults.append(f"decision {shown(name)}: {error}")
    if math.prod(len(each.values) or 1 for each in decisions) > MOST_CHOICES:
        faults.append(f"decisions: their values give over {MOST_CHOICES} mixes. List fewer.")
    texts = {}
    for table in ("laws", "costs"):
        texts[table] = tuple(
            (str(k), repr(v) if is_real(v) else v) for k, v in tables[table].items()
        )
        for name, text in texts[table]:
            try:
                if table == "laws" and name not in LAW_VARIABLES:
                    raise InputError(f"there is no such law. Give {', '.join(LAW_VARIABLES)}.")
                if not isinstance(text, str):
                    raise InputError(f"{shown(text)} is not a formula. Write it in quotes.")
                parse_formula(text)
            except InputError as error:
                faults.append(f"{table[:-1]} {shown(name)}: {error}")
    if tables["laws"] and not formulation.takes_laws:
        faults.append(f'laws: {formulation.name} has its paper\'s laws. Give "general" instead.')
    if faults:
        raise InputError(*faults)
    own_names = {*data, *tables["decisions"]}
    formulas = tuple(
        (name, value)
        for name, value in parameters.items()
        if type(value) is str and name in accepted(formulation)
        and accepted(formulation)[name].kind in ("number", "times") and is_formula(value, own_names)
    )  # fmt: skip
    return _own(tuple(decisions), formulas, texts["laws"], texts["costs"])


def is_formula(text: str, own_names: Collection[str] = ()) -> bool:
    """A number in quotes is none, and "840/week" is one only if `week` is the user's own name."""
    names = _names_in_text(text)
    if names is None:
        return False
    measure = measure_in(text)
    return (
        not measure
        or not measure.unit.is_understood
        or bool(names and set(names) <= set(own_names))
    )


@lru_cache(maxsize=4096)
def _names_in_text(text: str) -> tuple[str, ...] | None:
    try:
        float(text)
    except ValueError:
        try:
            return names_in(parse_formula(text))
        except InputError:
            return None
    return None


@lru_cache(maxsize=4096)
def _own(decisions: Any, formulas: tuple[tuple[str, str], ...], laws: Any, costs: Any) -> Own:
    uses = {
        name: set(_names_in_text(text) or ()) & dict(formulas).keys() for name, text in formulas
    }
    try:
        order = list(TopologicalSorter(uses).static_order())
    except CycleError as error:
        circle = " needs ".join(reversed(error.args[1]))
        raise InputError(
            f"{error.args[1][0]}: its formula is circular, as {circle}. Give one a number."
        ) from None
    return Own(decisions, tuple((name, dict(formulas)[name]) for name in order), laws, costs)


def is_real(value: Any) -> bool:
    size: Any = abs(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    return bool(size < 1e30)


def _decision(name: str, stated: Any) -> Decision:
    form = "Give { min = 0, max = 50 }, with integer = true if it is whole, or { values = [0, 1] }."
    if not isinstance(stated, Mapping):
        raise InputError(f"{shown(stated)} is no range. {form}")
    if set(stated) == {"values"}:
        values = stated["values"]
        if not isinstance(values, list | tuple) or not values or not all(map(is_real, values)):
            raise InputError(f"its values are not a list of numbers. {form}")
        listed = tuple(sorted(set(map(float, values))))
        return Decision(name, listed[0], listed[-1], values=listed)
    low, high, is_whole = stated.get("min"), stated.get("max"), stated.get("integer", False)
    if set(stated) - {"min", "max", "integer"} or not isinstance(is_whole, bool):
        raise InputError(f"{', '.join(map(str, stated))} do not make a range. {form}")
    if not is_real(low) or not is_real(high):
        raise InputError(f"its min and max are not both finite numbers. {form}")
    low, high = (math.ceil(low), math.floor(high)) if is_whole else (low, high)  # type: ignore[arg-type]
    if low > high:  # type: ignore[operator]
        raise InputError(
            f"no {'whole ' * is_whole}number lies from its min to its max. Widen them."
        )
    return Decision(name, float(low), float(high), is_whole)  # type: ignore[arg-type]
