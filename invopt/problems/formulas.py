"""Reads the user's own decisions, laws and costs, and tries them before any solve."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping
from functools import lru_cache
from graphlib import CycleError, TopologicalSorter
from numbers import Real
from typing import Any

import numpy as np

from invopt.errors import Fault, InputError, did_you_mean, shown
from invopt.modelling.expressions import evaluate, names_in, parse, parse_formula
from invopt.modelling.formulation import Formulation
from invopt.modelling.item_laws import Laws, with_decisions
from invopt.modelling.laws import installed
from invopt.modelling.laws.formulas import TIMES, margins
from invopt.modelling.own import LAW_VARIABLES, SPREADS, Decision, Own
from invopt.modelling.structure import Structure
from invopt.modelling.vocabulary import PER_CYCLE, QUANTITIES
from invopt.problems.terms import measure_in
from invopt.problems.validation import accepted

MOST_CHOICES = 4096
_RESERVED = (
    *TIMES, *QUANTITIES, "pi", "cost", "revenue", "status", "case", "message", "warnings", "name",
    "sku", "formulation", "packs", "reorder_point", "saving", "step", "value", "regret",
    "parameter", "written_off", "steps", "leftover",
)  # fmt: skip
_TOTALS = ("cost_rate", "profit_rate", "objective", "cost")
_NEVER_DECIDED = (
    "horizon",
    "order_multiple",
    "cycle_multiple",
    "lead_time",
    "current_cycle_length",
    "current_order_quantity",
)
_PRICES, _LENGTHS = 10.0 ** np.arange(-3, 7), np.array([1e-3, 1, 1e3])
"""The prices and cycle lengths at which laws and costs are tried."""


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
        number = "whole number" if is_whole else "number"
        raise InputError(f"no {number} lies from its min to its max. Widen them.")
    return Decision(name, float(low), float(high), is_whole)  # type: ignore[arg-type]


def formula_values(
    formulation: Formulation, plain: Mapping[str, Any], data: Mapping[str, Any]
) -> tuple[dict[str, float], dict[str, str]]:
    """The formulas' values at the middle of the decisions' ranges; and their faults."""
    own, values, faults = formulation.own, {}, {}
    known = {k: v for k, v in {**data, **plain}.items() if type(v) is float or is_real(v)}
    points = _points(own)
    known = {"pi": math.pi} | points | known
    for name, text in own.parameters:
        place, allowed = f"{name}: {shown(text)}", accepted(formulation)[name]
        unknown = [each for each in names_in(own.formulas[name]) if each not in known]
        if unknown:
            if unknown[0] not in faults:
                faults[name] = f"{place} is text, not a number, and as a formula " + _unknown(
                    unknown[0], known, data
                )
            faults.setdefault(name, "")
            continue
        with np.errstate(all="ignore"):
            found = np.atleast_1d(
                evaluate(own.formulas[name], lambda n: np.float64(known[n]), np.float64)
            )
        limits = allowed.range
        is_bad = ~((found >= limits.low) & (found <= limits.high) & np.isfinite(found))
        if name in own.decided and (name in _NEVER_DECIDED or allowed.role == "decision"):
            faults[name] = f"{place} depends on a decision, which {name} cannot. Use a constraint."
        elif is_bad.any():
            worst = int(is_bad.argmax())
            cause = (
                f"gives {found[worst]:g}, which is not {limits}"
                if np.isfinite(found[worst])
                else "is undefined"
            )
            if len(found) > 1:
                where = (f"{k} = {v[worst]:g}" for k, v in points.items() if k not in plain)
                cause += f" at {', '.join(where)}"
            faults[name] = f"{place} {cause}. Mend the formula, or narrow the range."
        else:
            known[name], values[name] = found if len(found) > 1 else found[0], float(found[0])
    return values, faults


@lru_cache(maxsize=4096)
def _points(own: Own) -> dict[str, Any]:
    """Across the decisions' ranges: the starting points, and then each end of each range."""
    points = [own.spread(number) for number in range(SPREADS)]
    for end in ("low", "high"):
        ends = {each.name: getattr(each, end) for each in own.decisions}
        points += [ends, *(points[0] | {name: value} for name, value in ends.items())]
    return {each.name: np.array([point[each.name] for point in points]) for each in own.decisions}


def _unknown(name: str, known: Collection[str], data: Mapping[str, Any]) -> str:
    if name in data:
        return f'it uses "{name}", and {shown(data[name])} is not a finite number. Give one.'
    if name in (*TIMES, "price", "cycle_length"):
        return f'it cannot use "{name}" here. See "Formulas" in the manual for what each may use.'
    advice = did_you_mean(name, known, "Give it under [data] or [decisions], or fill its cell.")
    return f'it uses "{name}", which is unknown. {advice}'


@lru_cache(maxsize=4096)
def naming_faults(structure: Structure) -> tuple[str, ...]:
    """Names that mean nothing, and parts that have no effect."""
    own, faults = structure.formulation.own, []
    numbers = {*structure.numbers, *(each.name for each in own.decisions), "pi"}
    in_laws = numbers | {"cycle_length"} | ({"price"} if structure.is_priced else set())
    for kind, text in own.laws:
        for name in names_in(parse_formula(text)):
            if name in TIMES and name in structure.numbers:
                faults.append(f'law "{kind}": "{name}" is its own variable. Rename it in [data].')
            elif name not in in_laws and name not in LAW_VARIABLES[kind]:
                faults.append(
                    f'law "{kind}": {_unknown(name, [*in_laws, *LAW_VARIABLES[kind]], {})}'
                )
        replaced = (law for law in installed() if law.kind == kind and not law.is_rented)
        faults += (
            f'{each.name} has no effect, as the law "{kind}" replaces it. Leave it out, or use it.'
            for law in replaced
            for each in law.declared()
            if structure.has(each.name) and each.name not in own.names
        )
    if "patience" in dict(own.laws) and not structure.has_shortages:
        faults.append('law "patience": it has no effect without backorder_cost. Give that too.')
    for line, text in own.costs:
        for name in names_in(parse_formula(text)):
            if name in _TOTALS:
                faults.append(f'cost "{line}": it is circular, as {name} holds it. Use its parts.')
            elif name not in numbers and name not in structure.quantities:
                faults.append(
                    f'cost "{line}": {_unknown(name, [*numbers, *structure.quantities], {})}'
                )
    stated = [rule.statement for rule in structure.rules if not rule.is_limit]
    used = own.names.union(*(parse(each).names for each in stated if isinstance(each, str)))
    faults += (
        f'decision "{each.name}": no formula uses it, so it has no effect. Use it, or leave it out.'
        for each in own.decisions
        if each.name not in used and not structure.has_functions
    )
    return tuple(faults)


def value_faults(structure: Structure, numbers: Mapping[str, float]) -> Iterator[str]:
    """Laws and costs that have no usable value from the start, whatever is decided."""
    own = structure.formulation.own
    for name, _, _, is_whole, values in own.decisions:
        value = numbers.get(name)
        if value is not None and ((is_whole and value % 1) or (values and value not in values)):
            yield f"{name}: {value:g} is not among the values that it may have. Give one that is."
    if (
        not own.costs
        and ("horizon" not in numbers or not own.laws)
        and _seem_sound(structure, numbers)
    ):
        return
    with np.errstate(all="ignore"):
        # Each trial point is tried at prices from 0.001 to a million, unless the price is given.
        known = with_decisions(structure, numbers, {k: v[:, None] for k, v in _points(own).items()})
        laws = Laws(
            structure,
            known.__getitem__,
            numbers.get("price", _PRICES),
            numbers.get("cycle_length", _LENGTHS[..., None, None]),
        )
        for law in laws.all:
            if hasattr(law, "formula") and (cause := _law_fault(law, structure, known)):
                code = "no demand" if cause == _NO_DEMAND else ""
                fault = Fault(f"{shown(law.formula.text)} {cause}.", "Mend the formula.", code=code)
                yield fault.within(f'law "{law.kind}"')
        for line, text in own.costs:
            if cause := _cost_fault(text, structure, known):
                yield f'cost "{line}": {shown(text)} {cause}.'


def _seem_sound(structure: Structure, numbers: Mapping[str, float]) -> bool:
    """A quick look at one point, which spares most rows of a long table the full trial."""
    own = structure.formulation.own
    point = {"pi": math.pi, "price": 1.0, "cycle_length": 1.0, **own.middle, **numbers}
    try:
        for kind, text in own.laws:
            first = 1e-9 + (numbers.get("decay_start", 0) if kind == "decay" else 0)
            times = (0.0, 100.0) if kind == "patience" else (first,)
            most = {"patience": 1, "decay": 1e5}.get(kind, 1e9)
            for time in times:
                point["age"] = point["time"] = point["wait"] = time
                value = evaluate(parse_formula(text), point.__getitem__)
                if not 0 <= value <= most or (kind == "demand" and not value):
                    return False
    except (ArithmeticError, ValueError, TypeError):
        return False
    return True


_NO_DEMAND = "leaves no demand to plan for"


def _law_fault(law: Any, structure: Structure, known: Mapping[str, Any]) -> str:
    start = getattr(law, "start", 0) + 1e-9
    first = np.asarray(law.formula(start, start))
    if not (np.isfinite(first) & (first >= 0)).any():
        when = "a wait of 0" if law.kind == "patience" else f"the age {np.min(start) - 1e-9:g}"
        return f"is {'negative' if (first < 0).any() else 'undefined'} from {when} on"
    later = np.asarray(law.formula(start + 1e-6, start + 1e-6))
    if law.kind != "patience" and (first > 900 * later).all() and (later > 0).all():
        return "grows so fast towards its start that its integral is infinite"
    if law.kind == "patience":
        waits = np.array([0, 1e-2, 1, 100]).reshape(-1, 1, 1, 1)
        if ((law.formula(waits) + 0 * waits).reshape(4, -1) > 1 + 1e-9).all(1).any():
            return "is above 1, though it is the share of customers who wait"
    elif not first.any() and law.kind == "demand" and law.formula.is_steady:
        return _NO_DEMAND
    if "horizon" not in known:
        return ""
    for margin in margins(law.formula.text, structure.unsure):
        if "time" in names_in(margin) and "age" not in names_in(margin):
            times = np.linspace(0, known["horizon"], 2001).reshape(-1, 1, 1, 1)
            values = (law.formula.function_of(margin)(times, times) + 0 * times).reshape(
                len(times), -1
            )
            is_bad = ~(values >= -1e-9 * np.nanmax(np.abs(values))).any(1)
            if is_bad.any():
                first_bad = times.ravel()[is_bad.argmax()]
                return f"is negative or undefined at time {first_bad:.4g}, inside the horizon"
    return ""


def _cost_fault(text: str, structure: Structure, known: Mapping[str, Any]) -> str:
    def cost(**quantities: float) -> Any:
        values = {
            "pi": math.pi,
            **dict.fromkeys(structure.quantities, _LENGTHS * 0.7),
            **known,
            **quantities,
        }
        return np.asarray(
            evaluate(parse_formula(text), lambda n: np.float64(values[n]), np.float64)
        )

    if not np.isfinite(cost()).any():
        return "is undefined. Give it a finite value"
    if "horizon" not in known:
        return ""
    for name in set(PER_CYCLE).intersection(names_in(parse_formula(text))):
        if (cost(**{name: 2}) < cost(**{name: 1})).any():
            return f"falls with {name}, which over a horizon is the largest. Use cycles instead"
    return ""
