"""A dated plan's tables. Cells keep their values, for a worksheet, and can be put in words."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

from invopt.reports.dated.plan import SOME_TIME_AFTER, Line, Order, Plan, Product
from invopt.reports.text import TextTable, number
from invopt.reports.wording import capitalised, percent, rounded

Kind = Literal["text", "period", "count", "ordered", "units", "money", "share"]
NO_SUPPLIER = "no supplier"


class Column(NamedTuple):
    heading: str
    kind: Kind
    cells: Sequence[Any]
    """An empty one is None."""


def exact_units(units: float) -> str:
    """An order is never rounded to whole units, since that could leave the shelf short."""
    return rounded(units, 3, 3 if round(units, 3) == round(units, 9) else 2)


def cents(value: float) -> str:
    return rounded(value, 2, 2, padded=True)


def in_words(plan: Plan, title: str, columns: Sequence[Column]) -> TextTable:
    words: dict[Kind, Any] = {
        "text": str,
        "period": plan.when,
        "count": number,
        "ordered": exact_units,
        "units": lambda units: plan.terms.figure("order_quantity", units),
        "money": cents,
        "share": percent,
    }
    cells = [["" if c is None else words[each.kind](c) for c in each.cells] for each in columns]
    numeric = [place for place, each in enumerate(columns) if each.kind not in ("text", "period")]
    return TextTable(
        title, [each.heading for each in columns], list(zip(*cells, strict=True)), numeric
    )


def _if_any(heading: str, kind: Kind, cells: Sequence[Any]) -> list[Column]:
    return [Column(heading, kind, cells)] * any(cells)


def _money(plan: Plan, label: str, cells: Sequence[float | None]) -> list[Column]:
    currency = plan.terms.currency
    return _if_any(label + f" ({currency})" * bool(currency), "money", cells)


def _periods(plan: Plan, periods: Sequence[int]) -> Column:
    return Column("Date" if plan.has_dates else capitalised(plan.period_noun), "period", periods)


def names(products: Sequence[Product]) -> list[Column]:
    skus = [each.result.sku or None for each in products]
    differ = any(each.result.sku not in ("", each.name) for each in products)
    return [
        Column("Item", "text", [each.name for each in products]),
        *[Column("SKU", "text", skus)] * differ,
    ]


def suppliers(plan: Plan, of: Sequence[Product | Order]) -> list[Column]:
    cells = [each.supplier or NO_SUPPLIER for each in of]
    return [Column("Supplier", "text", cells)] * plan.has_suppliers


def dates(of: Sequence[Line | Order]) -> list[Column]:
    return [
        Column("Order by", "period", [each.placed for each in of]),
        Column("Arrives", "period", [each.arrives for each in of]),
    ]


def amounts(plan: Plan, lines: Sequence[Line]) -> list[Column]:
    sizes = [line.packs and round(line.units / line.packs, 9) for line in lines]
    return [
        *_if_any("Packs", "count", [line.packs for line in lines]),
        *_if_any("Pack size", "ordered", sizes),
        Column("Units", "ordered", [line.units for line in lines]),
        *_money(plan, "Value", [e.value if e.arrives != SOME_TIME_AFTER else None for e in lines]),
    ]


def order_lines(plan: Plan, lines: Sequence[Line]) -> list[Column]:
    products = [line.product for line in lines]
    return [*dates(lines), *suppliers(plan, products), *names(products), *amounts(plan, lines)]


def whole_orders(plan: Plan, orders: Sequence[Order]) -> list[Column]:
    return [
        *dates(orders),
        *suppliers(plan, orders),
        Column("Items", "count", [len(order.lines) for order in orders]),
        *_money(plan, "Value", [order.value for order in orders]),
        *_money(plan, "Delivery", [order.fee or None for order in orders]),
    ]


def losses_by_period(plan: Plan, flow: str, *, named: bool = True) -> list[Column]:
    """A row for each period and item in which units are `expired` or `lost`."""
    rows = [(t, each, units) for each in plan.products for t, units in each.by_period(flow).items()]
    rows.sort(key=lambda row: row[0])
    products = [product for _, product, _ in rows]
    demand = [product.result.schedule[period - 1]["demand"] for period, product, _ in rows]
    return [
        _periods(plan, [period for period, _, _ in rows]),
        *[*names(products), *suppliers(plan, products)] * named,
        Column(f"Units {flow}", "units", [units for _, _, units in rows]),
        *[Column("Demand (units)", "units", demand)] * (flow == "lost"),
    ]


def losses_by_item(plan: Plan, flow: str) -> list[Column]:
    """The item with most units `expired` or `lost` comes first."""
    products = [each for each in plan.products if each.by_period(flow)]
    products.sort(key=lambda each: -each.total(flow))
    periods = [each.by_period(flow) for each in products]
    shares = [each.total("lost") / each.total("demand") for each in products]
    return [
        *names(products),
        Column("First", "period", [min(each) for each in periods]),
        Column(f"{capitalised(plan.period_noun)}s", "count", [len(each) for each in periods]),
        Column(f"Units {flow}", "units", [each.total(flow) for each in products]),
        *[Column("Of demand", "share", shares)] * (flow == "lost"),
    ]


_FLOWS = {
    "demand": "Demand",
    "arriving": "Stock given",
    "order_quantity": "Delivered",
    "sold": "Sold",
    "lost": "Lost",
    "expired": "Expired",
    "decayed": "Decayed",
}


def item_totals(plan: Plan) -> list[Column]:
    products = plan.products
    columns = [*names(products), *suppliers(plan, products)]
    for flow, heading in _FLOWS.items():
        columns += _if_any(heading, "units", [each.total(flow) for each in products])
    left = [each.by_period("stock").get(len(plan.moments), 0.0) for each in products]
    columns.append(Column("Left", "units", left))
    if plan.is_uncertain:  # A rule's money is a long-run average, and no total of these units.
        return columns
    return [
        *columns,
        *_money(plan, "Waste", [each.result.waste.get("cost", 0.0) for each in products]),
        *_money(plan, "Cost", [each.result.values["cost"] for each in products]),
        *_money(plan, "Revenue", [each.result.values["revenue"] for each in products]),
    ]


def period_by_period(plan: Plan, product: Product) -> list[Column]:
    columns = [_periods(plan, list(plan.moments))]
    for flow, heading in (_FLOWS | {"stock": "Left"}).items():
        columns += _if_any(heading, "units", list(map(product.by_period(flow).get, plan.moments)))
    return columns
