"""What buyers usually call things: the columns that name an item, and those that may matter."""

from __future__ import annotations

import re
import shlex
from collections.abc import Collection, Sequence
from difflib import SequenceMatcher

from invopt.files.cells import holds_number
from invopt.modelling.vocabulary import QUANTITIES
from invopt.tables.headers import Column, all_parameters, key_of, split_brackets
from invopt.tables.moments import is_date

_GOOD = (
    "(product|item|article|sku|material|goods|artikel|produkt|produit|producto|art[ií]culo"
    "|prodotto)"
)
_CODE = "(id|code|no|nr|num|number|nummer|ref|reference|sku)"
_LABELS = {
    "name": (
        "name",
        f"{_GOOD}_?(name|naam|title)|(nom|nombre|nome|name)(_(du|del|de|of))?_{_GOOD}",
        f"{_GOOD}_?(description|desc|bezeichnung)",
        f"(?!sku){_GOOD}s?|bezeichnung|d[ée]signation|libell[ée]|nom|nombre|nome|naam|nazwa|название"
        "|наименование|товар|名称|商品名称|单品名称|品名|商品名",
        "description|descripci[oó]n|descrizione|omschrijving|title",
    ),
    "sku": (
        "sku",
        f"({_GOOD}|part|stock|art)_?{_CODE}|(code|c[oó]digo|codice|r[ée]f)_{_GOOD}",
        "ean(_?13)?|gtin|upc|plu|barcode|артикул|单品编码|商品编码",
        "code|c[oó]digo|codice|id|r[ée]f|r[ée]f[ée]rence",
    ),
}
"""The usual headings of each, the most telling first."""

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
"""The first that a heading holds is what it most likely means."""
_ESTIMATES = re.compile(
    "(demand_(rate|pattern|sd)|price_elasticity|decay_rate)_(low|high)"
    "|demand_(pattern|sd|distribution)|pattern_start|price_elasticity|reference_price"
)


def label_rank(label: str, title: str) -> int | None:
    """How usual a heading is for the "name" or the "sku": 0 is the word itself."""
    key = key_of(title)
    return next((r for r, usual in enumerate(_LABELS[label]) if re.fullmatch(usual, key)), None)


def label_column(label: str, columns: Sequence[Column]) -> Column | None:
    """The column that most likely holds the "name" or the "sku"."""
    ranks = {c: rank for c in columns if (rank := label_rank(label, c.title)) is not None}
    return min(ranks, key=ranks.__getitem__, default=None)


def is_estimate(column: Column) -> bool:
    """Whether `invopt fit` writes it for other formulations, or as the end of an interval."""
    return bool(_ESTIMATES.fullmatch(column.key))


def likely_parameter(column: Column) -> str | None:
    """What an unused column may be meant for."""
    if is_estimate(column):
        return None
    filled = [cell for cell in column.cells[:200] if cell is not None]
    has_numbers = 2 * sum(map(holds_number, filled)) >= len(filled)
    slip = _slip_of(key_of(split_brackets(column.title)[0]), column.parameters)
    if slip and (has_numbers or slip == "formulation" or column.parameters[slip].kind != "number"):
        return slip
    if (
        not filled
        or not has_numbers
        or re.search("(^|_)(date|total|value|revenue)(_|$)", column.key)
    ):
        return None
    words = column.key.replace("_", " ")
    found = (name for name, usual in _MEANINGS.items() if re.search(rf"\b(?:{usual})\b", words))
    longer = (name for name in column.parameters if column.key.startswith(f"{name}_"))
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


def flag_for(name: str, column: Column) -> str:
    return f"--column {name}={shlex.quote(column.title or str(column.number))}"


def hint(column: Column, given: Collection[str]) -> str | None:
    """A warning, if an unused column looks as if it matters and nothing else gives the same."""
    if column.key in given or column.key.startswith("unused_column") or is_estimate(column):
        return None
    if column.is_dated and (dated := _dated_hint(column, given)):
        return dated
    if column.key in QUANTITIES and column.key not in all_parameters():
        today = f", or {flag_for('current_order_quantity', column)} to compare with it"
        today *= column.key == "order_quantity" and not column.is_dated
        return (
            f'the column "{column.title}" sets nothing, because {column.key} is a result. To limit '
            f"it, use min_{column.key} or max_{column.key}{today}."
        )
    meant = likely_parameter(column)
    if meant is None or meant in given or meant not in (*column.parameters, "formulation"):
        return None
    meaning = f", {column.parameters[meant].meaning}" if meant in column.parameters else ""
    return (
        f'the column "{column.title}" is not used. Did you mean "{meant}"{meaning}? '
        f"Then give {flag_for(meant, column)}."
    )


def _dated_hint(column: Column, given: Collection[str]) -> str | None:
    unused = f'the column "{column.title}" is not used.'
    if re.search(r"expir|use_by|best_before|mhd", column.key) and any(map(is_date, column.cells)):
        return f"{unused} To date the lots, name a table with this column as the file's stock."
    if "delivery_days" not in given and re.search(r"deliver\w*_(day|on)|liefertag", column.key):
        return f"{unused} If it has weekdays, give {flag_for('delivery_days', column)}."
    return None
