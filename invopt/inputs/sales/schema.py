"""The columns of sales records: a row for each sale, or for each product and period."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Any

from invopt.errors import InputError, shown
from invopt.files.cells import holds_number
from invopt.inputs.schemas import (
    CLOSING_STOCK,
    DATE_OF_SALE,
    MONTH,
    NAME,
    ON_HAND,
    PRODUCT_CODES,
    SKU,
    UNITS,
    UNITS_SOLD,
)
from invopt.tables.columns import (
    Column,
    key_of,
    split_brackets,
    unit_of,
)
from invopt.tables.headings import Matches, Role, Schema
from invopt.tables.moments import is_date

EVENTS = ("holiday", "promotion")


class SalesSchema(Schema):
    _AMOUNTS = ("quantity", "stock", "spoiled", "order_quantity")
    _LINE_ITEM_RANK, _BRAND_RANK = -1, 9

    def ranks_of_title(self, title: str) -> dict[str, int]:
        """A brand names the product where nothing else does. A line item comes before "Name"."""
        key = key_of(split_brackets(title)[0])
        if key == "brand":
            return {"name": self._BRAND_RANK}
        if re.fullmatch("line_?item_(name|title)", key):
            return {"name": self._LINE_ITEM_RANK}
        return super().ranks_of_title(title)

    def ranks(self, column: Column) -> dict[str, int]:
        ranks = self.ranks_of_title(column.title)
        return {role: rank for role, rank in ranks.items() if self._fits(role, column)}

    def _fits(self, role: str, column: Column) -> bool:
        """False if the heading says money, thousands or percent where units are wanted."""
        unit = unit_of(column)
        return role not in self._AMOUNTS or not (unit.currency or unit.is_scaled or unit.is_percent)

    def header_score(self, row: Sequence[Any], meanings: Collection[str]) -> int:
        """A row with a date is a record, even if its product is called like a heading."""
        return 0 if meanings and any(map(is_date, row[:50])) else len(meanings)

    def check_role(self, role: str) -> None:
        if role not in self.names:
            raise InputError(f"sales records have no such part. {self.nearest_role(role)}")

    def check_mapped(self, role: str, column: Column, wish: str, added_unit: str) -> None:
        if added_unit and (role, added_unit.upper()) != ("date", "UTC"):
            raise InputError(f"there is no column {shown(wish)}. Give the heading without a unit.")
        if not self._fits(role, column):
            raise InputError(f'"{column.title}" is not in single units. Give a column that is.')

    def allows_last_resort(self, role: str, free: Sequence[Column], matches: Matches) -> bool:
        """Only one column may be called after the goods, it holds text, and no code says more."""
        ranks = {column: self.ranks(column) for column in free}
        called = [column for column in free if role in ranks[column]]
        has_codes = "sku" in matches.columns or any("sku" in each for each in ranks.values())
        return len(called) == 1 and not has_codes and not mostly(is_figure, called[0])

    def shortlist(
        self, role: str, best: list[Column], free: Sequence[Column], matches: Matches
    ) -> list[Column]:
        if role == "sku" and "name" in matches.mapped:  # The user has said what a product is.
            return []
        if role == "date":  # Beside a column of real dates, "day" and "month" are parts of them.
            dated = [column for column in best if mostly(_is_day, column)]
            return dated or [column for column in free if mostly(_is_day, column)] or best
        if role == "quantity" and len(best) > 1:  # Beside "Qty", "Unit" says kg or each.
            return [column for column in best if mostly(is_figure, column)] or best
        if role in EVENTS:  # No estimate needs them, so a tie is not worth a stop.
            return best[:1]
        return best


def _is_day(cell: Any) -> bool:
    """Whether a cell is a date. A time of day, such as 09:10:11, could pass for one."""
    return is_date(cell) and not re.fullmatch(r"\d\d?:\d\d[^\s/]*( ?\w+)?", str(cell))


def is_figure(cell: Any) -> bool:
    """Whether a cell is a number. 3/1/2027 10:15 could pass for one with a unit."""
    return holds_number(cell) and not is_date(cell)


def mostly(holds: Callable[[Any], bool], column: Column) -> bool:
    """Whether something holds for most of a column's first filled cells."""
    filled = [cell for cell in column.cells[:20] if cell is not None]
    return 2 * sum(map(holds, filled)) > len(filled)


_WASTE = "(spoiled|spoilt|spoilage|waste|wasted|wastage|discarded|verderb)"
_GOODS = (
    "(coffee|tea|drink|beverage|beer|wine|food|dish|meal|menu_item|pizza|bread|cake|pastry|fruit"
    "|vegetable|flower|drug|medicine|medication)"
)
SALES = SalesSchema(
    roles=(
        replace(NAME, last_resort=f"{_GOODS}(_(name|title))?|(product|item)_details?"),
        # In a till's log, a bare "id" or "code" is the receipt's.
        replace(SKU, usual=(*PRODUCT_CODES, "(line_?item|(product_)?variant)_sku")),
        Role(
            "date",
            (
                f"{DATE_OF_SALE}|week_end(ing)?",
                "order_?date|created_at|day|tag|jour",
                "period|periode|week|woche|semaine",
                MONTH,
                "weekday|day_of_week",
            ),
        ),
        Role(
            "quantity",
            (
                UNITS_SOLD,
                UNITS,
                f"(net|line_?item|line|(ordered_)?item|product|transaction)_{UNITS}"
                f"|net_({UNITS_SOLD})",
                "((daily|weekly|monthly)_)?(sales|demand|usage)|count|volume|ventes|ventas",
            ),
        ),
        Role(
            "price",
            (
                "(unit|selling|sell|sales?|retail|shelf|item)_?price|price_(per_unit|each)"
                "|(einzel|verkaufs|stück)?preis|prix(_unitaire)?|precio|prijs",
                "line_?item_price",
            ),
        ),
        Role("stock", (CLOSING_STOCK, ON_HAND)),
        Role("spoiled", (f"({UNITS}_)?{_WASTE}(_{UNITS})?",)),
        Role("sold_out", ("(is_)?(sold_?out|stock_?out|out_of_stock)|oos|ausverkauft",)),
        Role(
            "order_quantity",
            (f"({UNITS}_)?(delivered|received|baked|produced)(_{UNITS})?|deliveries",),
        ),
        Role(
            "holiday",
            (
                "(is_?)?((public|bank|state|national|legal)_?)?holidays?(_(flag|name))?",
                "feiertag|(jour_)?f[ée]ri[ée]|festivo|feriado|feestdag",
            ),
        ),
        Role(
            "promotion",
            (
                "(is_?)?((on|in|has)_?)?promo(tions?|ted|tional)?(_(flag|name|active))?",
                "(is_)?on_(offer|deal)|special_offer|aktion|angebot|promoci[oó]n|promozione",
            ),
        ),
    ),
    is_long=True,
)
