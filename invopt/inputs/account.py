"""Says what was read from a table: which column became what, and which were not used."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from invopt.errors import first_few
from invopt.inputs.uses import Use
from invopt.modelling.formulation import Formulation, find_formulation, formulation_names
from invopt.modelling.units import time_unit_named
from invopt.problems.dated import is_uncertain
from invopt.tables.headers import Column, all_parameters
from invopt.tables.meanings import flag_for, likely_parameter
from invopt.tables.reading import listed

_CODES = {"€": "EUR", "£": "GBP", "$": "USD", "₹": "INR", "¥": "JPY"}


def account_of(
    uses: Mapping[str, Use],
    data: Mapping[str, Use],
    unused: Sequence[Column],
    constants: Mapping[str, Any],
) -> Iterator[str]:
    """`data` are the columns that constraints name, and `constants` hold for every row."""
    plain, labels = [], dict(constants)
    for name in {"time_unit", "currency"} & uses.keys():
        if len(values := set(map(str, uses[name].values))) == 1:
            labels[name] = values.pop()
    for use in sorted(uses.values(), key=lambda use: use.column.number):
        unit = _unit(use, labels)
        if use.column.title == use.name:
            plain.append(f"{use.name} ({unit})" if unit else use.name)
        else:
            yield f"{listed([use.column])} is {use.name}{f', in {unit}' if unit else ''}."
    if plain:
        yield f"Under their own names: {', '.join(plain)}."
    if constants:
        stated = (
            f"{k} = {v:g}" if isinstance(v, float) else f"{k} = {v}" for k, v in constants.items()
        )
        yield f"For every row: {', '.join(stated)}."
    if data:
        yield f"For the constraints and formulas: {listed([use.column for use in data.values()])}."
    if unused:
        yield f"Not used: {listed(unused)}."


def _unit(use: Use, constants: Mapping[str, Any]) -> str:
    """What the values are taken to be in, whether the file says so or not."""
    if use.parameter is None or use.parameter.kind not in ("number", "times", "numbers"):
        return ""
    time, usual = str(constants.get("time_unit", "time unit")), use.parameter.unit
    usual = f"{time}s" if usual == "time" else usual.replace("time", time)
    usual = usual.replace("money", str(constants.get("currency", "money")))
    texts = set()
    for unit in use.units() or {use.unit}:
        times = [
            f"{'per ' * (power < 0)}{f'{multiple:g} ' * (multiple != 1)}{name}"
            + "s" * (power > 0 or multiple != 1)
            for name, multiple, power in unit.periods
            for _ in range(int(abs(power)))
        ]
        top = usual.split("/" + time)[0].removeprefix("1") if use.parameter.time_power <= 0 else ""
        top = "%" if unit.is_percent else top.replace("money", unit.currency or "money")
        if times:
            texts.add(" ".join([top or "shares" * (use.parameter.time_power < 0), *times]).strip())
        else:
            texts.add(top + f"/{time}" * -use.parameter.time_power if top else usual)
    return first_few(sorted(texts), 4)


def currency_warnings(uses: Mapping[str, Use]) -> Iterator[str]:
    named = sorted({use.unit.currency for use in uses.values()} - {""})
    if len({_CODES.get(each, each.upper()[:3].replace("DOL", "USD")) for each in named}) > 1:
        yield f"the columns are in {' and '.join(named)}, and no currency is converted."


def doubts(
    uses: Mapping[str, Use],
    constants: Mapping[str, Any],
    wanted: Collection[str],
    unused: Sequence[Column],
) -> Iterator[str]:
    """Notes on what is read as the manual says, but is often meant otherwise."""
    given = {*uses, *constants}
    if {"price", "price_elasticity"} <= given and "reference_price" not in given:
        yield (
            "without reference_price, demand_rate is the demand at a price of 1. If it is the "
            "demand at today's price, give that as reference_price."
        )
    is_fitted = any(column.key == "price_elasticity_low" for column in unused)
    is_idle = "price_elasticity" not in given and any(u.column.is_dated for u in uses.values())
    for name, each in uses.items():
        if (
            each.is_guess
            and name in ("shelf_life", "reference_price")
            and (name in wanted if name == "shelf_life" else not (is_fitted or is_idle))
        ):
            yield (
                f'the column "{each.column.title}" is taken as {all_parameters()[name].meaning}. '
                f"If it means something else of your own, give --set {name}= to leave it out."
            )
        if (
            each.parameter
            and each.parameter.time_power
            and each.unit.unknown
            and not each.unit.periods
        ):
            yield f'"{each.unit.text}" is no known unit of time, so {name} is not converted.'
    use, time_unit = uses.get("holding_rate"), constants.get("time_unit")
    if use and time_unit != "year" and not any(unit.periods for unit in use.units()):
        is_percent = use.unit.is_percent or any("%" in str(c) for c in use.column.cells[:20])
        is_high = any(type(value) is float and value >= 0.05 for value in use.values[:20])
        if is_high and (is_percent or time_unit):
            yearly = replace(
                use.column, title=f"{use.column.title or use.column.number} (per year)"
            )
            yield (
                f"holding_rate is taken per {time_unit or 'time unit'}. If it is per year, give "
                f"{flag_for('holding_rate', yearly)}."
            )


def relabelled(uses: Mapping[str, Use], overrides: Mapping[str, Any]) -> Iterator[str]:
    """A note, if --set gives the table another time unit than it has itself."""
    if "time_unit" in uses and (stated := time_unit_named(overrides.get("time_unit"))):
        for other in sorted(map(str, set(uses["time_unit"].values) - {None, stated}))[:1]:
            yield (
                f"its column time_unit says {other}, but --set makes its numbers without a unit "
                f"count by the {stated}. They are not converted."
            )


def _required(formulation: Formulation, given: Collection[str]) -> list[str]:
    if formulation.is_dated:
        return (
            [] if "demand" in given else ["demand_rate", *["periods"] * (not is_uncertain(given))]
        )
    return [each.name for each in formulation.parameters if each.role == "required"]


def lacking(
    formulations: set[str],
    uses: Mapping[str, Use],
    constants: Collection[str],
    unused: Sequence[Column],
    refusals: Mapping[Column, str],
) -> str:
    """A message, if every row lacks a parameter that it must have."""
    if not formulations or formulations - set(formulation_names()):
        return ""
    required = (
        _required(find_formulation(name), {*uses, *constants}) for name in sorted(formulations)
    )
    names = min(
        ([n for n in each if n not in uses and n not in constants] for each in required), key=len
    )
    if not names:
        return ""
    likely = {likely_parameter(column): column for column in reversed(unused)}
    mends = [
        flag_for(n, likely[n]) if n in likely else f"--column {n}=HEADER or --set {n}=VALUE"
        for n in names
    ]
    is_foreign = not any(use.parameter for use in uses.values())
    sentences = [
        "no row names any parameter, so " * is_foreign
        + f"{' and '.join(names)} {'is' if len(names) == 1 else 'are'} missing.",
        f"Give {', and '.join(mends)}.",
        *(
            f"Note that {refusals[likely[n]]}"
            for n in names
            if n in likely and likely[n] in refusals
        ),
        f"The unused columns are {listed(unused)}." if unused else "",
    ]
    return " ".join(filter(None, sentences))
