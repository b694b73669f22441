"""The four kinds of table that invopt reads: products, a forecast, a stock list and sales records.

Each schema lists its roles with their usual headings, as regular expressions for a heading's key
("Best before" is best_before). To make invopt know another heading, add it here; or for a
parameter, to `inputs.parameters.parameter_in`. `invopt.tables.headings` does the matching.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

from invopt.errors import InputError, did_you_mean, shown
from invopt.files.cells import to_choice, to_list
from invopt.inputs.earlier_plans import drop_results, schedule_columns
from invopt.inputs.items import Context, common_formulation
from invopt.inputs.parameters import Synonyms, parameter_in
from invopt.modelling.declaration import Kind, Parameter
from invopt.modelling.parameters import OWN_IF_NAMED, YIELDING
from invopt.modelling.units import Unit
from invopt.problems.dates import WORKING_DAYS
from invopt.problems.kinds import CYCLE_KIND, DATED_KIND, ItemKind
from invopt.tables.columns import (
    Column,
    find_column,
    flag_for,
    key_of,
    stem_of,
    unit_of,
)
from invopt.tables.headings import KEYS, Matches, Role, Schema
from invopt.tables.moments import is_date, is_moment, week_or_month
from invopt.tables.options import Reading

_GOOD = (
    "(product|item|article|sku|material|goods|artikel|produkt|produit|producto|art[ií]culo"
    "|prodotto)"
)
_CODE = "(id|code|no|nr|num|number|nummer|ref|reference|sku)"
_BARE_CODE = "code|c[oó]digo|codice|id|r[ée]f|r[ée]f[ée]rence"
_AMOUNT = "quantity|qty|units|menge|anzahl|quantit[ée]|cantidad|aantal"
UNITS = f"({_AMOUNT}|unit|pieces|pcs)"
UNITS_SOLD = f"({UNITS}|items|number)_?sold|(sold|sales?)_?{UNITS}|unit_sales|sold|absatz|verkauft"
DATE_OF_SALE = (
    "(sales?|sold|transaction|trans|business|invoice|receipt)_?(date|day|at|on)(_?time)?"
    "|datum|fecha|date_?time|time_?stamp|ds|week_(start|beginning|commencing|of)(ing)?"
)
MONTH = "month|monat|mois"
ON_HAND = (
    "((current|opening|qty|quantity|units)_)?(stock|inventory|(stock_)?on_hand|in_stock)"
    "(_(level|qty|quantity))?|onhand|soh|(lager)?bestand"
)
CLOSING_STOCK = "(closing|overnight|ending|end)_(stock|inventory)|stock_(kept|overnight)"

NAME = Role(
    "name",
    (
        f"{_GOOD}_?(name|naam|title)|(nom|nombre|nome|name)(_(du|del|de|of))?_{_GOOD}",
        f"{_GOOD}_?(description|desc|bezeichnung)",
        f"(?!sku){_GOOD}s?|bezeichnung|d[ée]signation|libell[ée]|nom|nombre|nome|naam|nazwa|название"
        "|наименование|товар|名称|商品名称|单品名称|品名|商品名",
        "description|descripci[oó]n|descrizione|omschrijving|title",
    ),
    is_label=True,
)
PRODUCT_CODES = (
    f"({_GOOD}|part|stock|art)_?{_CODE}|(code|c[oó]digo|codice|r[ée]f)_{_GOOD}",
    "ean(_?13)?|gtin|upc|plu|barcode|артикул|单品编码|商品编码",
)
SKU = Role("sku", (*PRODUCT_CODES, _BARE_CODE), is_label=True)


# Products: a row for each item, and a column for each parameter.

LABELS = (*KEYS, "formulation")
"""The roles in a table of products that are no parameters."""
STORE_KEYS = ("forecast", "stock", "sales", "events", "date_order", "where", "time_zone")
"""Under these, a file of dated items gives its other tables, and says how to read them."""


@dataclass(frozen=True, kw_only=True)
class ProductSchema(Schema):
    """Its roles are the labels, and the parameters that the installed formulations declare.

    A heading is *exact* if it is a parameter's name, and the name is not one that users may keep
    for their own data (`YIELDING`). Any other match is a guess, which its values must bear out.
    """

    context: Context
    keeps_every_column: bool = True
    takes_first_of_equals: bool = True
    may_be_empty: bool = False

    kind: ClassVar[ItemKind] = CYCLE_KIND
    figure_kinds: ClassVar[tuple[str, ...]] = ("number",)
    """The kinds of parameter that a row of totals may add up."""
    data_kind: ClassVar[Kind] = "number"
    """That of the user's own columns which constraints name."""
    synonyms: ClassVar[Synonyms] = ()
    file_keys: ClassVar[tuple[str, ...]] = ()
    """The keys that only a file of such items may have."""

    @property
    def parameters(self) -> Mapping[str, Parameter]:
        return self.kind.parameters

    @property
    def names(self) -> list[str]:
        return [*self.parameters, *LABELS]

    @cached_property
    def left_to_user(self) -> set[str]:
        """The names that are the user's own data here, or that --set leaves out."""
        left_out = (name for name, value in self.context.overrides.items() if value is None)
        return {*self.context.own_names, *left_out}

    def is_exact(self, column: Column) -> bool:
        key = column.key
        return key in ("name", "formulation") or (key in self.parameters and key not in YIELDING)

    def ranks_of_title(self, title: str) -> dict[str, int]:
        """A parameter's bare name has rank 0, and its name with a unit rank 1."""
        if name := parameter_in(title, self.kind, self.synonyms):
            return {name: 0 if key_of(title) in self.parameters else 1}
        return super().ranks_of_title(title)

    def ranks(self, column: Column) -> dict[str, int]:
        ranks = {}
        for named, rank in self.ranks_of_title(column.title).items():
            role = self._role_by_content(named, column)
            if role and (role in LABELS or self.is_exact(column) or role not in self.left_to_user):
                ranks[role] = rank
        return ranks

    def _role_by_content(self, named: str, column: Column) -> str | None:
        """The role of a column whose heading names this one, once its cells have been seen."""
        return named

    def unit_of(self, column: Column, role: str) -> Unit:
        """The unit that a column's heading gives to its values in this role."""
        parameter, stem = self.parameters.get(role), stem_of(column.title)
        if parameter is None or self.is_exact(column):
            return unit_of(column, parameter, "%" if stem.endswith("%") else "")
        if key_of(stem) in self.parameters:  # The words of a parameter's name are no unit.
            is_percent = key_of(stem) == "demand_sd" and "%" in stem
            return unit_of(column, parameter, "%" if is_percent else "")
        return unit_of(column, parameter)

    def prepare(
        self, columns: list[Column], reading: Reading, notes: list[str]
    ) -> tuple[Schema, list[Column]]:
        """Follow the table's column of formulations, and drop the results of an earlier plan."""
        context = self.context
        named = next((column.cells for column in columns if column.key == "formulation"), [])
        if common := common_formulation(map(to_choice, named)):
            context = replace(context, settings=context.settings.under(common))
        further = product_schema(context).further_results(columns)
        columns = drop_results(columns, context, reading.columns, further, notes)
        # These would change the plan, so a constraint's own number must not become one.
        own = set(OWN_IF_NAMED).intersection(context.wanted) - {*context.defaults, *reading.columns}
        return product_schema(replace(context, own_names={*context.own_names, *own})), columns

    def further_results(self, columns: Sequence[Column]) -> Collection[str]:
        """The headings of results that only the outputs of such items have."""
        return ()

    def mapping(self, columns: Sequence[Column], given: Mapping[str, str]) -> Mapping[str, str]:
        """With [suppliers], a column must say whose each item is."""
        if not self.context.has_suppliers:
            if "supplier" in given and "supplier" not in self.context.wanted:
                raise InputError(
                    "--column supplier: no supplier is described. Name this table as the items of "
                    "a file with [suppliers.NAME] and its order_cost."
                )
            return given
        if "supplier" not in given:
            try:
                find_column(columns, "supplier")
            except InputError:
                raise InputError(
                    "[suppliers] is given, but no column says whose each item is. Call one "
                    "supplier, or name it with --column supplier=HEADER."
                ) from None
        return {"supplier": "supplier", **given}

    def check_role(self, role: str) -> None:
        is_supplier = role == "supplier" and self.context.has_suppliers
        if not (role in self.names or role in self.context.wanted or is_supplier):
            advice = did_you_mean(role, self.names, "Run invopt describe.")
            raise InputError(f"{shown(role)} is no parameter, and no constraint names it. {advice}")

    def advice_on_unused(self, column: Column, given: Collection[str]) -> str | None:
        """What to do with an unused column that means something only to such items."""
        return None

    def has_effect(self, name: str, given: Collection[str]) -> bool:
        """Whether a parameter can change the plan, beside the `given` ones."""
        return True

    def demands(self, figures: Mapping[str, list[Any]], count: int) -> Sequence[Any]:
        """Each row's demand, by which a heading is told from a product. Empty if none can be."""
        return figures.get("demand_rate", ())


class DatedProductSchema(ProductSchema):
    """Items that are planned period by period. They have stock, and lists by period."""

    kind = DATED_KIND
    figure_kinds = ("number", "times", "lots")
    data_kind = "times"
    synonyms = (
        ("stock", ON_HAND),
        ("order_days", "order(ing)?_(week)?days?|bestelltage?|jours?_de_commande"),
        ("closed_dates", "(closed|closure|closing)_(dates|days|on)|closures|schließtage"),
        ("min_remaining_life", "min(imum)?_remaining_(shelf_)?life|mrsl|(mindest)?restlaufzeit"),
    )
    file_keys = STORE_KEYS

    def ranks_of_title(self, title: str) -> dict[str, int]:
        if re.fullmatch(rf"lead_?time_(in_)?({WORKING_DAYS})", key_of(title)):
            return {"lead_time": 1}
        return super().ranks_of_title(title)

    def _role_by_content(self, named: str, column: Column) -> str | None:
        """Single numbers are no lists by period, and the value of the stock is not its units."""
        if named in ("demand", "order_quantity"):
            filled = (cell for cell in column.cells if cell is not None)
            if not any(isinstance(to_list(cell, "."), list) for cell in filled):
                return "demand_rate" if named == "demand" else None
        return None if named == "stock" and unit_of(column).currency else named

    def further_results(self, columns: Sequence[Column]) -> Collection[str]:
        return schedule_columns(columns)

    def advice_on_unused(self, column: Column, given: Collection[str]) -> str | None:
        key = column.key
        if re.search(r"expir|use_by|best_before|mhd", key) and any(map(is_date, column.cells)):
            return "To date the lots, name a table with this column as the file's stock."
        if "delivery_days" not in given and re.search(r"deliver\w*_(day|on)|liefertag", key):
            return f"If it has weekdays, give {flag_for('delivery_days', column)}."
        return None

    def has_effect(self, name: str, given: Collection[str]) -> bool:
        return name != "reference_price" or "price_elasticity" in given

    def demands(self, figures: Mapping[str, list[Any]], count: int) -> Sequence[Any]:
        """A forecast may hold the demands. Then any row could be a heading."""
        return figures.get("demand_rate", [None] * count if len(figures) > 1 else ())


PRODUCT_SCHEMAS = {schema.kind: schema for schema in (ProductSchema, DatedProductSchema)}
_PRODUCT_ROLES = (NAME, SKU, Role("formulation", is_label=True))


def product_schema(context: Context) -> ProductSchema:
    """The schema for the kind of item that the settings name."""
    return PRODUCT_SCHEMAS[context.settings.kind](roles=_PRODUCT_ROLES, context=context)


# A forecast: a row for each product and date, or a column for each date or each product.


class ForecastSchema(Schema):
    def header_score(self, row: Sequence[Any], meanings: Collection[str]) -> int:
        """A run of dates beside the products counts as one more, as does an index of no name."""
        if list(row[:1]) == [""] and len(row) == 2 and "demand" in meanings:
            return 2
        is_only_key = len(meanings) == 1 and any(key in meanings for key in KEYS)
        return 2 if is_only_key and sum(map(is_moment, row[:20])) > 1 else len(meanings)

    def check_mapped(self, role: str, column: Column, wish: str, added_unit: str) -> None:
        super().check_mapped(role, column, wish, added_unit)
        if role == "demand_sd" and added_unit:
            raise InputError(f'it has the unit of the demand. Leave "{added_unit}" out.')

    def allows_last_resort(self, role: str, free: Sequence[Column], matches: Matches) -> bool:
        """Not beside a column for each date, nor among columns that may each be a product's."""
        if role == "date":
            titles = (column.title for column in free if column.title != "0")  # A frame's default.
            return not any(is_moment(week_or_month(title)[1]) for title in titles)
        has_key = any(key in matches.columns for key in KEYS)
        return "date" in matches.columns and (has_key or len(free) == 1)


_DEMAND = "demand|forecast|fcst|bedarf|prognose|nachfrage|pr[ée]vision|demande|demanda"
_SD = (
    "sd|std|st_?dev|std_?dev(iation)?|sigma|σ|standard_(deviation|dev)|standardabweichung"
    "|[ée]cart_type"
)
FORECAST = ForecastSchema(
    roles=(
        replace(NAME, usual=(*NAME.usual, "unique_id")),
        SKU,
        Role(
            "date",
            (
                "datum|fecha|ds|(forecast|sales|demand)_date|week_(start(ing)?|commencing|of)",
                "period|periode",
                "day|week|month|tag|woche|jour|semaine",
            ),
            # Not "Week ending": a figure holds from its date on.
            last_resort=f"{DATE_OF_SALE}|{MONTH}|time",
        ),
        Role(
            "demand",
            (
                f"((daily|weekly|monthly|expected|sales)_)?({_DEMAND})"
                f"(_({_DEMAND}|{_AMOUNT}|sales))?(_(per_)?(day|week|month))?"
                "|yhat|(expected|predicted)_(sales|units)",
                f"{_AMOUNT}|sales|absatz|ventes|ventas",
            ),
            last_resort=f"{UNITS_SOLD}|{UNITS}|(daily|weekly|monthly)_(sales|usage)",
        ),
        Role("demand_sd", (f"(({_DEMAND}|yhat|sales)_)?({_SD})(_(of_)?({_DEMAND}))?",)),
    ),
    flag_prefix="forecast.",
    has_dates_as_headings=True,
)


# A stock list: a row for each lot.

_ON = "(_(date|on|at))?"
HAS_ARRIVED = f"(arrived|received){_ON}"
IS_DUE = f"(arriving|due){_ON}|eta"
STOCK = Schema(
    roles=(
        NAME,
        SKU,
        Role("quantity", (_AMOUNT, ON_HAND), last_resort=f"{CLOSING_STOCK}|pieces|pcs"),
        Role(
            "expires",
            (
                f"(expires|expiry|expiration|exp|use_by|best_before|sell_by){_ON}"
                "|bbd|bbe|mhd|dlc|tht|ablaufdatum|caducidad",
            ),
        ),
        Role(
            "arrives",
            (f"(arrives|arrival|delivery){_ON}|lieferdatum|{HAS_ARRIVED}|{IS_DUE}",),
        ),
    ),
    flag_prefix="stock.",
)
