"""A dated plan's tables.

A table is a list of columns that keep their values. `in_words` turns it into text for a terminal or
a page, and `in_cells` into numbers and dates for a worksheet.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

from invopt.files.workbooks.sheet_columns import (
    NumberFormat,
    SheetColumn,
    SheetTable,
    for_measures,
)
from invopt.reports.dated.plan import (
    SOME_TIME_AFTER,
    Cover,
    OrderBook,
    OrderLine,
    Product,
    SupplierOrder,
)
from invopt.reports.document import Beside, Document, SheetDocument, TextTable
from invopt.reports.text import capitalised, cents, number, percent, rounded, with_unit

CellKind = Literal["text", "period", "count", "ordered", "units", "money", "price", "share"]
"""Units that are `ordered` are shown exactly, and other `units` are rounded."""

NO_SUPPLIER = "no supplier"
_AFTER = "after the plan"
_WEEKDAY_AND_DATE = NumberFormat("ddd yyyy-mm-dd", 14)
_FLOWS = {
    "demand": "Demand",
    "arriving": "Stock given",
    "order_quantity": "Delivered",
    "sold": "Sold",
    "lost": "Lost",
    "expired": "Expired",
    "decayed": "Decayed",
}


class PlanColumn(NamedTuple):
    heading: str
    kind: CellKind
    cells: Sequence[Any]
    """An empty one is None."""


def in_words(plan: OrderBook, title: str, columns: Sequence[PlanColumn]) -> TextTable:
    words: dict[CellKind, Callable[[Any], str]] = {
        "text": str,
        "period": lambda period: _AFTER if period == SOME_TIME_AFTER else plan.when(period),
        "count": number,
        "ordered": exact_units,
        "units": lambda units: plan.terms.figure("order_quantity", units),
        "money": cents,
        "price": _unit_price,
        "share": percent,
    }
    cells = [["" if c is None else words[each.kind](c) for c in each.cells] for each in columns]
    numeric = [place for place, each in enumerate(columns) if each.kind not in ("text", "period")]
    return TextTable(
        title, [each.heading for each in columns], list(zip(*cells, strict=True)), numeric
    )


def exact_units(units: float) -> str:
    """An order is never rounded to whole units, since that could leave the shelf short."""
    return rounded(units, 3, 3 if round(units, 3) == round(units, 9) else 2)


def _unit_price(price: float) -> str:
    """With more than cents where it has more, so that units times price give the value."""
    whole, _, decimals = rounded(price, 4, 4).partition(".")
    return f"{whole}.{decimals:0<2}"


def with_rest(
    plan: OrderBook, columns: Sequence[PlanColumn], most: int | None, noun: str
) -> TextTable:
    """In words, with one row that adds up the amounts of all rows beyond the most."""
    count = len(columns[0].cells)
    if most is None or count <= most + 1:
        return in_words(plan, "", columns)
    shortened = []
    for heading, kind, cells in columns:
        is_amount = kind in ("units", "money")
        rest = sum(filter(None, cells[most:])) if is_amount else None
        shortened.append(PlanColumn(heading, kind, [*cells[:most], rest]))
    table = in_words(plan, "", shortened)
    *rows, (_, *sums) = table.rows
    return table._replace(rows=[*rows, (f"{count - most:,} other {noun}s", *sums)])


def in_cells(plan: OrderBook, columns: Sequence[PlanColumn]) -> SheetTable:
    return SheetTable([_sheet_column(plan, column) for column in columns])


def _sheet_column(plan: OrderBook, column: PlanColumn) -> SheetColumn:
    heading, kind, cells = column
    if kind == "text":
        return SheetColumn.of_text(heading, cells)
    if kind != "period":
        numbers = [cell for cell in cells if cell is not None]
        return SheetColumn.of_values(heading, cells, _number_format(kind, numbers))
    if not plan.has_dates and heading != capitalised(plan.period_noun):
        heading = with_unit(heading, plan.period_noun)
    moments = [_AFTER if period == SOME_TIME_AFTER else plan.moment(period) for period in cells]
    shown = _WEEKDAY_AND_DATE if plan.has_dates else NumberFormat("0", len(str(plan.last_period)))
    return SheetColumn.of_values(heading, moments, shown)


def _number_format(kind: CellKind, numbers: Sequence[float]) -> NumberFormat:
    if kind == "money":  # As wide as their total, which may stand below them.
        return NumberFormat("#,##0.00", len(f"-{sum(map(abs, numbers)):,.2f}"))
    if kind == "price":
        texts = [_unit_price(each) for each in numbers]
        decimals = max(len(text.partition(".")[2]) for text in texts)
        return NumberFormat("#,##0." + "0" * decimals, max(map(len, texts)) + decimals)
    shown = for_measures(numbers, is_share=kind == "share")
    if kind == "ordered" and "." in shown.code:  # With every decimal that the other outputs give.
        decimals = max(len(exact_units(each).partition(".")[2]) for each in numbers)
        return NumberFormat("#,##0." + "0" * max(decimals, 1), shown.width + decimals)
    return shown


def list_sheet(
    plan: OrderBook, name: str, section: Document, columns: Sequence[PlanColumn]
) -> SheetDocument:
    """A section's words, and in place of its tables one long list that can be filtered."""
    words = [block for block in section if not isinstance(block, Beside)]
    return SheetDocument(name, [*words, in_cells(plan, columns)], "list")


def unless_empty(heading: str, kind: CellKind, cells: Sequence[Any]) -> list[PlanColumn]:
    return [PlanColumn(heading, kind, cells)] if any(cells) else []


def money(plan: OrderBook, label: str, cells: Sequence[float | None]) -> list[PlanColumn]:
    return unless_empty(with_unit(label, plan.terms.currency), "money", cells)


def _periods(plan: OrderBook, periods: Sequence[int]) -> PlanColumn:
    heading = "Date" if plan.has_dates else capitalised(plan.period_noun)
    return PlanColumn(heading, "period", periods)


def names(products: Sequence[Product]) -> list[PlanColumn]:
    columns = [PlanColumn("Item", "text", [each.name for each in products])]
    if any(each.result.sku not in ("", each.name) for each in products):
        columns.append(PlanColumn("SKU", "text", [each.result.sku or None for each in products]))
    return columns


def _suppliers(plan: OrderBook, rows: Sequence[Product | SupplierOrder]) -> list[PlanColumn]:
    if not plan.has_suppliers:
        return []
    return [PlanColumn("Supplier", "text", [each.supplier or NO_SUPPLIER for each in rows])]


def dates(rows: Sequence[OrderLine | SupplierOrder]) -> list[PlanColumn]:
    return [
        PlanColumn("Order by", "period", [each.placed for each in rows]),
        PlanColumn("Arrives", "period", [each.arrives for each in rows]),
    ]


def quantities(lines: Sequence[OrderLine]) -> list[PlanColumn]:
    sizes = [line.packs and round(line.units / line.packs, 9) for line in lines]
    return [
        *unless_empty("Packs", "count", [line.packs for line in lines]),
        *unless_empty("Pack size", "ordered", sizes),
        PlanColumn("Units", "ordered", [line.units for line in lines]),
    ]


def amounts(plan: OrderBook, lines: Sequence[OrderLine]) -> list[PlanColumn]:
    values = [line.value if line.arrives != SOME_TIME_AFTER else None for line in lines]
    return [*quantities(lines), *money(plan, "Value", values)]


def cover(covers: Sequence[Cover], *, with_losses: bool = True) -> list[PlanColumn]:
    columns = [
        PlanColumn("On hand", "ordered", [each.on_hand for each in covers]),
        PlanColumn("On order", "ordered", [each.on_order for each in covers]),
        PlanColumn("Expected sales", "units", [each.sales for each in covers]),
    ]
    if with_losses:
        columns += unless_empty("Waste", "units", [each.waste or None for each in covers])
        columns += unless_empty("Missed sales", "units", [each.missed or None for each in covers])
    until = [each.next_delivery for each in covers]
    return [*columns, PlanColumn("Until next delivery", "period", until)]


def order_lines(plan: OrderBook, lines: Sequence[OrderLine]) -> list[PlanColumn]:
    products = [line.product for line in lines]
    return [*dates(lines), *_suppliers(plan, products), *names(products), *amounts(plan, lines)]


def whole_orders(plan: OrderBook) -> list[PlanColumn]:
    orders = plan.orders
    return [
        *dates(orders),
        *_suppliers(plan, orders),
        PlanColumn("Items", "count", [len(order.lines) for order in orders]),
        *money(plan, "Value", [order.value for order in orders]),
        *money(plan, "Delivery", [order.fee or None for order in orders]),
    ]


def losses_by_period(plan: OrderBook, flow: str, *, named: bool = True) -> list[PlanColumn]:
    """A row for each period and item in which units are `expired` or `lost`."""
    rows = [(t, each, units) for each in plan.products for t, units in each.by_period(flow).items()]
    rows.sort(key=lambda row: row[0])
    columns = [_periods(plan, [period for period, _, _ in rows])]
    if named:
        products = [product for _, product, _ in rows]
        columns += [*names(products), *_suppliers(plan, products)]
    columns.append(PlanColumn(f"Units {flow}", "units", [units for _, _, units in rows]))
    if flow == "lost":
        demand = [product.result.schedule[period - 1]["demand"] for period, product, _ in rows]
        columns.append(PlanColumn("Demand (units)", "units", demand))
    return columns


def losses_by_item(plan: OrderBook, flow: str) -> list[PlanColumn]:
    """A row for each item with units `expired` or `lost`. The one with most comes first."""
    products = [each for each in plan.products if each.by_period(flow)]
    products.sort(key=lambda each: -each.total(flow))
    periods = [each.by_period(flow) for each in products]
    columns = [
        *names(products),
        PlanColumn("First", "period", [min(each) for each in periods]),
        PlanColumn(f"{capitalised(plan.period_noun)}s", "count", [len(each) for each in periods]),
        PlanColumn(f"Units {flow}", "units", [each.total(flow) for each in products]),
    ]
    if flow == "lost":
        shares = [each.total("lost") / each.total("demand") for each in products]
        columns.append(PlanColumn("Of demand", "share", shares))
    return columns


def units_by_item(plan: OrderBook) -> list[PlanColumn]:
    """Each item's flows over the whole plan, and its stock at the end."""
    products = plan.products
    columns = [*names(products), *_suppliers(plan, products)]
    for flow, heading in _FLOWS.items():
        columns += unless_empty(heading, "units", [each.total(flow) for each in products])
    left = [each.by_period("stock").get(plan.last_period, 0.0) for each in products]
    return [*columns, PlanColumn("Left", "units", left)]


def units_by_period(plan: OrderBook, product: Product) -> list[PlanColumn]:
    columns = [_periods(plan, list(plan.moments))]
    for flow, heading in (_FLOWS | {"stock": "Left"}).items():
        units = product.by_period(flow)
        columns += unless_empty(heading, "units", [units.get(period) for period in plan.moments])
    return columns
