"""What the flags' texts mean: the settings of the items, and how their files are read."""

from __future__ import annotations

import re
import tomllib
from contextlib import suppress
from itertools import cycle
from typing import Any

from invopt.cli.flags import Flags
from invopt.errors import InputError, shown
from invopt.files import cells
from invopt.inputs.items import Settings
from invopt.inputs.parameters import all_parameters
from invopt.modelling.expressions import arithmetic
from invopt.problems.kinds import DATED_KIND
from invopt.problems.terms import measure_in
from invopt.tables.options import Reading, row_filter


def reading_of(flags: Flags) -> Reading:
    mapping: dict[str, str] = {}
    for each in flags.columns or ():
        name, heading = _pair("--column", each, "NAME=HEADER", 'unit_cost="Price per Unit"')
        if not heading or mapping.setdefault(name, heading) != heading:
            raise InputError(f"--column {name}: give it one column, by its heading or its number.")
    joins, keys = flags.joins or [], flags.keys or []
    if len(keys) not in (0, len(joins)) and not (joins and len(keys) == 1):
        raise InputError("--on names the key of a --join. Give one for all, or one for each.")
    pairs = tuple(zip(joins, cycle(keys or [""]), strict=False))
    return Reading(
        flags.encoding,
        flags.sheet,
        flags.decimal,
        flags.repeated_columns,
        mapping,
        pairs,
        where=row_filter(flags.where),
        time_zone=flags.time_zone,
    )


def settings_of(flags: Flags) -> Settings:
    values, if_dated, named = {}, {}, dict[str, str]()
    for each in flags.sets or ():
        name, text = _pair("--set", each, "NAME=VALUE", "price=600")
        values[name] = _value(name, text) if text else None
        if text and name in DATED_KIND.parameters and (dated := _dated_value(name, text)):
            if_dated[name] = dated
    for each in flags.constraints or ():
        labelled = re.fullmatch(r"\s*(\w+)\s*:(.*)", each, re.DOTALL)
        name, text = (labelled[1], labelled[2].strip()) if labelled else (each, each)
        if named.setdefault(name, text) != text:
            raise InputError(f'--constraint: two are called "{name}". Rename one.')
    return Settings(flags.formulation, values, named, if_dated=if_dated).under(flags.formulation)


def _pair(flag: str, text: str, form: str, example: str) -> tuple[str, str]:
    name, equals, value = (part.strip() for part in text.partition("="))
    if not equals or not name:
        raise InputError(f"{flag} {shown(text)} is not {form}. Write it like {example}.")
    return name, value


def _value(name: str, text: str) -> Any:
    """What `--set NAME=TEXT` gives a cycle."""
    kind = all_parameters()[name].kind if name in all_parameters() else "number"
    if kind == "flag":
        return cells.to_flag(text)
    if kind in ("choice", "breaks", "label"):
        return text
    if kind == "numbers" or (kind == "times" and text.startswith("[")):
        return cells.to_list(f"[{text.strip('[]')}]", ".")
    value = text if "," in text else cells.to_number(text, ".", insist=True)
    try:
        return _calculated(value) if isinstance(value, str) else value
    except InputError as error:
        raise error.within(f"--set {name}") from None


def _dated_value(name: str, text: str) -> Any:
    """What it gives a dated item, or None if that is the same."""
    kind = DATED_KIND.parameters[name].kind
    if kind in ("date", "weekdays"):
        return re.sub(r"""[]["']""", "", text)
    if name == "demand_sd" and "%" in text and not re.search("[*(]", text):
        # The first percentage stays text, so that the item's own check refuses it.
        percentage = next(entry for entry in re.split("[;,]", text) if "%" in entry)
        return re.sub(r"[][]", "", percentage)
    if kind == "lots" and text[0] in "[{":
        with suppress(tomllib.TOMLDecodeError):
            return tomllib.loads(f"lots = {text}")["lots"]
    if kind == "numbers" or (kind == "times" and (text[0] == "[" or ";" in text)):
        return cells.to_list(f"[{text.strip('[]')}]", ".")
    return None


def _calculated(text: str) -> Any:
    """The number of "25%/365", or "1.1*840/week" as "924/week". Other text stays as it is."""
    measure = measure_in(text)
    if "," in text or (measure and not measure.unit.unknown):
        return text
    plain = re.sub(r"([0-9.]+) ?%", r"(\1/100)", text)
    for end in reversed([found.end() for found in re.finditer(r"[0-9.]+|\)", plain)]):
        unit = plain[end:].strip()
        is_unit = not unit or ((found := measure_in(f"1 {unit}")) and not found.unit.unknown)
        if is_unit and (number := arithmetic(plain[:end])) is not None:
            return f"{number:.15g} {unit}".replace(" /", "/") if unit else number
    return text
