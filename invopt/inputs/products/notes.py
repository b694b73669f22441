"""What the user is told about a table of products.

The *account* says which column became what. A *hint* warns of an unused column that looks as if it
matters, and a *doubt* of one that is read as the manual says, but is often meant otherwise. Nothing
here gives a column a role.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from difflib import SequenceMatcher
from typing import Any

from invopt.errors import Fault, first_few, some_of
from invopt.files.cells import holds_number
from invopt.inputs.parameters import all_parameters
from invopt.inputs.products.table import Table
from invopt.inputs.products.values import UsedColumn
from invopt.inputs.schemas import ProductSchema
from invopt.modelling.declaration import Parameter
from invopt.modelling.formulation import Formulation, find_formulation, formulation_names
from invopt.modelling.units import Unit, time_unit_named
from invopt.modelling.vocabulary import QUANTITIES
from invopt.problems.kinds import DATED_KIND, kind_of
from invopt.tables.columns import Column, flag_for, key_of, listed, split_brackets

_WASTE = (
    r"waste\w*|wastage|loss(es)?|shrink\w*|spoil\w*|decay\w*|deteriorat\w*|schwund|verderb"
    r"|mermas?|pertes?"
)
_MEANINGS = {
    "spoilage_cost": rf"({_WASTE}|disposal) (cost|fee)",
    "decay_rate": _WASTE,
    "min_order_quantity": r"moq|min\w* (order|purchase|qty|quantity)|order min\w*"
    r"|mindestbestell\w*",
    "max_order_quantity": r"max\w* order",
    "order_multiple": r"(pack\w*|case|box|carton|crate|tray|lot) (size|qty|quantity)|multiple|vpe"
    r"|per (pack|case|box|carton|crate|tray)|case pack|^pack$|gebinde\w*|colisage",
    "shelf_life": r"shelf ?life|use by|best before|sell by|expir\w*|keeps|life|mhd|haltbar\w*|dlc",
    "lead_time": r"lead ?(time|days)|delivery time|lieferzeit",
    "price_elasticity": r"elasticity",
    "order_cost": r"(order\w*|delivery|set ?up|shipping) (costs?|fee|charge)"
    r"|cost per (order|delivery)",
    "holding_cost": r"(holding|carrying|storage) (costs?|rate)|lagerkosten",
    "price": r"(sell\w*|sales?|retail|shelf|list) price|price.* sold|rrp|msrp|verkaufspreis|vk",
    "unit_cost": r"(cost|purchas\w*|buy\w*|wholesale|supplier|unit) (price|cost)|(price|cost) per"
    r"|^cost$|einkaufspreis|ek",
    "demand_rate": r"demand|sales|sold|usage|consumption|absatz|ventes|ventas",
    "current_order_quantity": r"(current|reorder|usual) (order )?(quantity|qty|size)",
}
"""What buyers call the parameters. The first that a heading holds is its likeliest meaning."""
_ESTIMATES = re.compile(
    "(demand_(rate|pattern|sd)|price_elasticity|decay_rate|fitted_price)_(low|high)"
    "|demand_(pattern|sd|distribution)|pattern_start|price_elasticity|reference_price"
)
"""The columns that `invopt fit` writes for other formulations, or as an interval's ends."""
_BLANKS = {
    "shelf_life": ("keep for ever", ("decay_rate", "decay_slope", "weibull_scale")),
    "supplier": ("have no supplier's lead time, days or delivery cost", ()),
    "lead_time": ("arrive on the day of the order", ("supplier",)),
}
"""What an empty cell does, and the columns beside which it is likely to be meant."""
_CURRENCY_CODES = {"€": "EUR", "£": "GBP", "$": "USD", "₹": "INR", "¥": "JPY"}


def account_of(
    uses: Mapping[str, UsedColumn],
    data: Mapping[str, UsedColumn],
    unused: Sequence[Column],
    constants: Mapping[str, Any],
) -> Iterator[str]:
    """The account. `data` are the columns that constraints name; `constants` hold for every row."""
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


def _unit(use: UsedColumn, constants: Mapping[str, Any]) -> str:
    """What the values are taken to be in, whether the file says so or not."""
    if use.parameter is None or use.parameter.kind not in ("number", "times", "numbers"):
        return ""
    time, usual = str(constants.get("time_unit", "time unit")), use.parameter.unit
    usual = f"{time}s" if usual == "time" else usual.replace("time", time)
    usual = usual.replace("money", str(constants.get("currency", "money")))
    time_power, units = use.parameter.time_power, use.units() or {use.unit}
    return first_few(sorted({_in_words(unit, usual, time, time_power) for unit in units}), 4)


def _in_words(unit: Unit, usual: str, time: str, time_power: int) -> str:
    """A stated unit such as "% per day". The parameter's `usual` one fills its gaps."""
    numerator = usual.split("/" + time)[0].removeprefix("1") if time_power <= 0 else ""
    numerator = "%" if unit.is_percent else numerator.replace("money", unit.currency or "money")
    periods = []
    for name, multiple, power in unit.periods:
        noun = f"{name}s" if power > 0 or multiple != 1 else name
        length = noun if multiple == 1 else f"{multiple:g} {noun}"
        periods += [f"per {length}" if power < 0 else length] * int(abs(power))
    if not periods:
        return numerator + f"/{time}" * -time_power if numerator else usual
    if not numerator and time_power < 0:
        numerator = "shares"
    return " ".join([numerator, *periods]).strip()


def hint(column: Column, schema: ProductSchema, given: Collection[str]) -> str | None:
    """A warning, if an unused column looks as if it matters and nothing `given` says the same."""
    key = column.key
    if key in given or key.startswith("unused_column") or _ESTIMATES.fullmatch(key):
        return None
    if advice := schema.advice_on_unused(column, given):
        return f'the column "{column.title}" is not used. {advice}'
    if key in QUANTITIES and key not in all_parameters():
        mend = f"To limit it, use min_{key} or max_{key}"
        if key == "order_quantity" and "current_order_quantity" in schema.parameters:
            mend += f", or {flag_for('current_order_quantity', column)} to compare with it"
        return f'the column "{column.title}" sets nothing, because {key} is a result. {mend}.'
    meant = _likely_parameter(column, schema.parameters)
    if meant is None or meant in given or meant not in (*schema.parameters, "formulation"):
        return None
    meaning = f", {schema.parameters[meant].meaning}" if meant in schema.parameters else ""
    return (
        f'the column "{column.title}" is not used. Did you mean "{meant}"{meaning}? '
        f"Then give {flag_for(meant, column)}."
    )


def _likely_parameter(column: Column, parameters: Mapping[str, Parameter]) -> str | None:
    """What an unused column may be meant for: by a slip in its heading, or by a buyer's word."""
    if _ESTIMATES.fullmatch(column.key):
        return None
    filled = [cell for cell in column.cells[:200] if cell is not None]
    has_numbers = 2 * sum(map(holds_number, filled)) >= len(filled)
    slip = _slip_of(key_of(split_brackets(column.title)[0]), parameters)
    if slip and (has_numbers or slip == "formulation" or parameters[slip].kind != "number"):
        return slip
    is_other_figure = re.search("(^|_)(date|total|value|revenue)(_|$)", column.key)
    if not filled or not has_numbers or is_other_figure:
        return None
    words = column.key.replace("_", " ")
    found = (name for name, usual in _MEANINGS.items() if re.search(rf"\b(?:{usual})\b", words))
    longer = (name for name in parameters if column.key.startswith(f"{name}_"))
    meant = next(found, None) or max(longer, key=len, default=None)
    return "holding_rate" if meant == "holding_cost" and "%" in column.title else meant


def _slip_of(key: str, names: Collection[str]) -> str | None:
    """The name from which a key differs by a letter or two."""
    typed = key.replace("_", "")
    if key.endswith("_date"):
        return None
    best, nearest = 0.87, None
    for name in (*names, "formulation"):
        right = name.replace("_", "")
        if abs(len(right) - len(typed)) <= 1 and right[:1] == typed[:1]:
            best, nearest = max(
                (best, nearest or ""), (SequenceMatcher(None, typed, right).ratio(), name)
            )
    return nearest or None


def currency_warnings(uses: Mapping[str, UsedColumn]) -> Iterator[str]:
    """A warning, if the columns are in several currencies."""
    named = sorted({use.unit.currency for use in uses.values()} - {""})
    codes = {_CURRENCY_CODES.get(each, each.upper()[:3].replace("DOL", "USD")) for each in named}
    if len(codes) > 1:
        yield f"the columns are in {' and '.join(named)}, and no currency is converted."


def doubts(
    uses: Mapping[str, UsedColumn],
    constants: Mapping[str, Any],
    unused: Sequence[Column],
    schema: ProductSchema,
) -> Iterator[str]:
    """Notes on what is read as the manual says, but is often meant otherwise."""
    given = {*uses, *constants}
    if {"price", "price_elasticity"} <= given and "reference_price" not in given:
        yield (
            "without reference_price, demand_rate is the demand at a price of 1. If it is the "
            "demand at today's price, give that as reference_price."
        )
    is_fitted = any(column.key == "price_elasticity_low" for column in unused)
    may_be_own = {
        "shelf_life": "shelf_life" in schema.context.wanted,
        "reference_price": not is_fitted and schema.has_effect("reference_price", given),
    }
    for name, use in uses.items():
        if use.is_guess and may_be_own.get(name):
            yield (
                f'the column "{use.column.title}" is taken as {all_parameters()[name].meaning}. '
                f"If it means something else of your own, give --set {name}= to leave it out."
            )
        is_timed = use.parameter and use.parameter.time_power
        if is_timed and use.unit.unknown and not use.unit.periods:
            yield f'"{use.unit.text}" is no known unit of time, so {name} is not converted.'
    if "holding_rate" in uses:
        yield from _yearly_holding_rate(uses["holding_rate"], constants.get("time_unit"))


def _yearly_holding_rate(use: UsedColumn, time_unit: Any) -> Iterator[str]:
    """A note, if a holding rate without a unit is as high as a year's usually is."""
    if time_unit == "year" or any(unit.periods for unit in use.units()):
        return
    is_percent = use.unit.is_percent or any("%" in str(c) for c in use.column.cells[:20])
    is_high = any(type(value) is float and value >= 0.05 for value in use.values[:20])
    if is_high and (is_percent or time_unit):
        yearly = replace(use.column, title=f"{use.column.title or use.column.number} (per year)")
        yield (
            f"holding_rate is taken per {time_unit or 'time unit'}. If it is per year, give "
            f"{flag_for('holding_rate', yearly)}."
        )


def blanks(table: Table, constants: Collection[str]) -> Iterator[str]:
    """Notes on empty cells among filled ones, where they change the plan and are easily missed."""
    columns, rows = {**table.parameters, **table.labels}, table.product_rows()
    for name, (effect, excuses) in _BLANKS.items():
        is_moot = name != "shelf_life" and table.kind is not DATED_KIND
        if name not in columns or name in constants or is_moot:
            continue
        empty = [row for row in rows if columns[name][row] in (None, "")]
        beside = [columns[each] for each in excuses if each in columns]
        unexplained = [row for row in empty if not any(cells[row] for cells in beside)]
        if unexplained and len(empty) < len(rows):
            names = table.labels.get("name") or [""] * len(table)
            named = [names[row] or f"row {table.row_numbers[row]}" for row in unexplained]
            yield f"these alone have no {name}, so they {effect}: {first_few(named)}. Fill it in."


def by_items(warnings: Iterable[tuple[str, str]]) -> list[str]:
    """From pairs of a name and a warning: each warning once, after the names that have it."""
    names = defaultdict(list)
    for name, warning in warnings:
        names[warning].append(name or "An item")
    return some_of([f"{first_few(own, 5)}: {text}" for text, own in names.items()], 10)


def relabelled(uses: Mapping[str, UsedColumn], overrides: Mapping[str, Any]) -> Iterator[str]:
    """A note, if --set gives the table another time unit than it has itself."""
    stated = time_unit_named(overrides.get("time_unit")) if "time_unit" in uses else None
    if stated and (others := set(uses["time_unit"].values) - {None, stated}):
        yield (
            f"its column time_unit says {min(map(str, others))}, but --set makes its numbers "
            f"without a unit count by the {stated}. They are not converted."
        )


def lacking(
    formulations: set[str],
    uses: Mapping[str, UsedColumn],
    constants: Collection[str],
    unused: Sequence[Column],
    refusals: Mapping[Column, str],
    schema: ProductSchema,
) -> str:
    """A fault, if every row lacks a parameter that it must have. Otherwise an empty text."""
    if not formulations or formulations - set(formulation_names()):
        return ""
    given = {*uses, *constants}
    names = min((_missing(find_formulation(f), given) for f in sorted(formulations)), key=len)
    if not names:
        return ""
    cause = f"{' and '.join(names)} {'is' if len(names) == 1 else 'are'} missing."
    if not any(use.parameter for use in uses.values()):
        cause = f"no row names any parameter, so {cause}"
    likely = {_likely_parameter(column, schema.parameters): column for column in reversed(unused)}
    mends = [
        flag_for(n, likely[n]) if n in likely else f"--column {n}=HEADER or --set {n}=VALUE"
        for n in names
    ]
    sentences = [f"Give {', and '.join(mends)}."]
    sentences += (f"Note that {refusals[likely[n]]}" for n in names if likely.get(n) in refusals)
    if unused:
        sentences.append(f"The unused columns are {listed(unused)}.")
    return Fault(cause, " ".join(sentences), about=names[-1], code="missing")


def _missing(formulation: Formulation, given: Collection[str]) -> list[str]:
    """The parameters that a formulation needs beside the given ones."""
    required = kind_of(formulation).required_parameters(formulation, given)
    return [name for name in required if name not in given]
