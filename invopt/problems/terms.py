"""Parameters in a buyer's own terms, turned into the plain numbers that the model takes."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from numbers import Real
from typing import Any

from invopt.errors import Fault, InputError, shown
from invopt.modelling.declaration import Parameter
from invopt.modelling.units import (
    CONTAINERS,
    CURRENCY,
    TIME_UNITS,
    Measure,
    Unit,
    parse_unit,
    time_unit_named,
)
from invopt.problems.validation import parse_breaks

_NUMBER_AND_UNIT = re.compile(
    rf"\s*({CURRENCY})?\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*((?:[^\d.,\s].*)?)"
)
_NUMERIC = ("number", "times", "numbers")


def measure_in(text: str) -> Measure | None:
    """The number and unit of "840/week", "25 %/year" or "9 days"."""
    found = _NUMBER_AND_UNIT.fullmatch(text)
    if not found or not (found[1] or found[3]) or re.search(r"[-+*]|/\s*[\d.]+\s*$", found[3]):
        return None
    unit = parse_unit(f"{found[1] or ''} {found[3]}")
    return Measure(float(found[2]) / (100 if unit.is_percent else 1), unit)


def unit_fault(parameter: Parameter, unit: Unit) -> str:
    """Why the parameter cannot be in this unit; empty if it can."""
    is_money = parameter.unit.startswith("money")
    if unit.is_scaled:
        return f'the unit "{unit.text}" is scaled. Give the number for one unit, in whole currency.'
    if unit.is_percent and parameter.name == "demand_sd":
        return "it cannot be a percentage. Give it in units: 20 % of a demand of 40 is 8."
    if unit.periods and unit.time_power != parameter.time_power:
        wanted = f"is in {parameter.unit}" if parameter.unit else "has no unit"
        return f'the unit "{unit.text}" does not fit: it {wanted}. Give {parameter.meaning}.'
    is_share_of_value = unit.is_percent and unit.periods and is_money
    if is_share_of_value or (unit.currency and not is_money and unit.periods):
        other = "holding_rate" if is_money else "holding_cost"
        mend = f"Give it as {other}" if "holding" in parameter.name else f"Give {parameter.meaning}"
        return f'the unit "{unit.text}" does not fit: it is in {parameter.unit}. {mend}.'
    return ""


def time_unit_of(stated: Iterable[tuple[str, Unit]], bare: Iterable[str]) -> str | None:
    """The time unit that the values' own units settle. `bare` name the times and rates without.

    Interest is quoted by the year whatever else is in, so one unit among bare numbers settles
    nothing, unless it is the demand's own or the day.
    """
    first: dict[str, str] = {}
    of_demand = False
    for name, unit in stated:
        of_demand |= name == "demand_rate" and bool(unit.periods)
        for period in unit.periods:
            first.setdefault(period.name, f'{name} is in "{unit.text}"')
    if not first:
        return None
    only, without = next(iter(first)), next(iter(bare), None)
    if len(first) == 1 and only in TIME_UNITS and (of_demand or only == "day" or not without):
        return only
    facts = [*first.values(), *([f"{without} has no unit"] if without else [])]
    raise InputError(
        f"time_unit is missing, and the units are mixed: {', and '.join(facts)}. Say what the plan "
        "and the numbers without a unit are in, as with --set time_unit=day."
    )


def goods_faults(stated: Sequence[tuple[str, Unit]]) -> Iterator[Fault]:
    """Kilograms and cases are not converted, so all the values must count in the same."""
    labels = {name: unit.goods for name, unit in stated if unit.goods}
    if any(
        name == "order_multiple" and "/" in unit.text.replace("per", "/") for name, unit in stated
    ):
        labels.pop("order_multiple", None)  # "12 per case" counts units.
    usual = labels.get("demand_rate") or next(
        (g for g in labels.values() if g not in CONTAINERS), ""
    )
    for name, goods in labels.items():
        if goods != usual:
            yield Fault(
                f'{name} counts the stock in "{goods}", and the other numbers in '
                f'"{usual or "units"}".',
                "Only units of time are converted: give them all in one.",
                about=name,
            )


def in_plain_terms(
    accepted: Mapping[str, Parameter], given: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, str]]:
    """The parameters as the model takes them, and by name the faults of those that are left out."""
    faults: dict[str, str] = {}
    plain = given
    if not set(map(type, given.values())) <= {float, int}:
        plain = _converted(accepted, given, faults)
        if "unit_cost_breaks" in accepted and isinstance(plain.get("unit_cost_breaks"), str):
            _split_price_list(plain, faults)
    elasticity = plain.get("price_elasticity")
    if elasticity is not None and isinstance(elasticity, Real) and elasticity < 0:
        plain = plain | {"price_elasticity": -elasticity}
    return plain, faults


def _converted(
    accepted: Mapping[str, Parameter], given: Mapping[str, Any], faults: dict[str, str]
) -> dict[str, Any]:
    plain, stated = dict(given), list[tuple[str, Unit]]()
    for name, value in given.items():
        if type(value) is float or name not in accepted or accepted[name].kind not in _NUMERIC:
            continue
        entries = [_measured(each) for each in (value if isinstance(value, list) else [value])]
        plain[name] = entries if isinstance(value, list) else entries[0]
        for unit in {each.unit for each in entries if isinstance(each, Measure)}:
            stated.append((name, unit))
            if fault := unit_fault(accepted[name], unit):
                faults[name] = f"{name}: {fault}"
    if "time_unit" in given:
        plain["time_unit"] = time_unit_named(given["time_unit"]) or given["time_unit"]
    if not stated:
        return plain

    stated = [(name, unit) for name, unit in stated if name not in faults]
    if "time_unit" not in given:
        timed = {name for name, unit in stated if unit.periods}.union(faults)
        bare = (n for n in given if n in accepted and accepted[n].time_power and n not in timed)
        try:
            if found := time_unit_of(stated, bare):
                plain["time_unit"] = found
        except InputError as error:
            faults["time_unit"] = str(error)
    faults |= {fault: fault for fault in goods_faults(stated)}
    # Without a usable time unit the instance is refused anyway, so any will do.
    time_unit = plain["time_unit"] if plain.get("time_unit") in TIME_UNITS else "day"
    for name in dict(stated):
        value, shape = plain[name], plain.get("weibull_shape") if name == "weibull_scale" else 1
        power = min(shape, 100) if isinstance(shape, int | float) and shape > 0 else 1
        entries = [
            each.value * each.unit.factor(time_unit) ** power if isinstance(each, Measure) else each
            for each in (value if isinstance(value, list) else [value])
        ]
        plain[name] = entries if isinstance(value, list) else entries[0]
    return {name: value for name, value in plain.items() if name not in faults}


def _measured(value: Any) -> Any:
    """Text with words that are no unit stays text, for validation to report."""
    measure = measure_in(value) if isinstance(value, str) else None
    return measure if measure and not measure.unit.unknown else value


def _split_price_list(plain: dict[str, Any], faults: dict[str, str]) -> None:
    """A list that starts at 0, or stands without a unit_cost, has that in its first entry."""
    try:
        (start, cost), *rest = parse_breaks(plain["unit_cost_breaks"])
    except ValueError:
        return
    if start and "unit_cost" in plain:
        return
    least = plain.setdefault("min_order_quantity", start) if start else 0
    if plain.setdefault("unit_cost", cost) != cost:
        faults["unit_cost_breaks"] = (
            f"unit_cost_breaks: it starts at a cost of {cost:g}, but unit_cost is "
            f"{shown(plain['unit_cost'])}. Leave unit_cost out."
        )
    elif isinstance(least, Real) and least < start:
        faults["unit_cost_breaks"] = (
            f"unit_cost_breaks: it has no cost for orders from min_order_quantity, {least}, to "
            f"{start:g}. Start it there, or give unit_cost."
        )
    del plain["unit_cost_breaks"]
    if rest and "unit_cost_breaks" not in faults:
        plain["unit_cost_breaks"] = "; ".join(f"{q:.15g}: {each:.15g}" for q, each in rest)
    else:
        plain.pop("unit_cost_break_kind", None)
