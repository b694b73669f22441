"""A dated plan for others than its buyer: a sheet for each supplier, and a table for programs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from invopt.files.workbooks.sheet_columns import SheetTable
from invopt.inputs.earlier_plans import ESTIMATED
from invopt.inputs.results import expected_figures
from invopt.reports.dated import tables
from invopt.reports.dated.plan import SOME_TIME_AFTER, OrderBook, Product, SupplierOrder, lines_of
from invopt.reports.document import Document, Heading, SheetDocument, Text
from invopt.reports.text import capitalised

if TYPE_CHECKING:
    import pandas as pd

_FIGURES = (
    "order_quantity", "order_value", "demand", "arriving", "peak_stock", "sold", "lost", "spoiled",
    "expired", "stock",
)  # fmt: skip
_COLUMNS = ("name", "sku", "supplier", "period", "date", "order_by", "packs", *_FIGURES)
_TYPES = dict.fromkeys(_FIGURES, "float64") | {"period": "int64", "packs": "Int64"}
_EXPECTED = {
    f"{name}{end}": f"{name}{end}" if name == "safety_stock" else f"expected_{name}{end}"
    for name in ESTIMATED
    if name != "objective"
    for end in ("", "_low", "_high")
}
"""The column of each of a rule's figures."""


def supplier_sheets(plan: OrderBook) -> list[SheetDocument]:
    # A result file may not say who supplies an item, and no sheet may mix suppliers.
    if plan.suppliers and not plan.has_suppliers:
        return []
    unnamed = capitalised(tables.NO_SUPPLIER) if plan.has_suppliers else "Order"
    return [
        SheetDocument(name or unnamed, _order_form(plan, name, orders))
        for name, orders in plan.by_supplier.items()
        if orders
    ]


def _order_form(plan: OrderBook, supplier: str, orders: Sequence[SupplierOrder]) -> Document:
    """Only its own lines. Today's order stands apart, lest the later ones be taken as firm."""
    due = [order for order in orders if order.placed == 1]
    later = orders[len(due) :]
    # Both tables get the columns that either needs, so that they line up.
    lines = lines_of(orders)
    columns = [
        *tables.dates(lines),
        *tables.names([line.product for line in lines]),
        *tables.amounts(plan, lines),
    ]
    whole, has_values = tables.in_cells(plan, columns), columns[-1].kind == "money"

    def part(own: Sequence[SupplierOrder], first_row: int) -> SheetTable:
        rows = slice(first_row, first_row + len(lines_of(own)))
        totals = _totals(own) if has_values else []
        return SheetTable([each.part(rows) for each in whole.columns], totals, first_row == 0)

    form: Document = [Heading(f"Order to {supplier}" if supplier else "Order")]
    if due:
        form += [Text([f"Ordered {plan.on(1)}. Please deliver:"]), part(due, 0)]
    else:
        form.append(Text([f"Nothing is ordered {plan.on(1)}."]))
    if later:
        form += [
            Heading("Planned, not yet ordered"),
            Text(["For your planning only. These may change."]),
            part(later, len(lines_of(due))),
        ]
    return form


def _totals(orders: Sequence[SupplierOrder]) -> list[tuple[str, float]]:
    value = sum(order.value for order in orders)
    if fees := sum(order.fee for order in orders):
        return [("Goods", value), ("Delivery", fees), ("Total", value + fees)]
    return [("Total", value)]


def schedule_frame(plan: OrderBook, *, with_rules: bool) -> pd.DataFrame:
    """A row for each item and period. The columns are always the same, but for the rules'."""
    rows = [row for product in plan.products for row in _schedule_rows(plan, product)]
    columns = list(_COLUMNS)
    if with_rules:
        columns += ["basis", "order_today", *_EXPECTED.values()]
    return _frame(rows, columns, _TYPES if plan.has_dates else _TYPES | {"order_by": "Int64"})


def empty_schedule_frame() -> pd.DataFrame:
    return _frame([], list(_COLUMNS), _TYPES)


def _frame(
    rows: list[dict[str, Any]], columns: list[str], types: Mapping[str, str]
) -> pd.DataFrame:
    import pandas as pd

    return pd.DataFrame(rows, columns=columns).astype(types)


def _schedule_rows(plan: OrderBook, product: Product) -> list[dict[str, Any]]:
    item, moments = product.result, {str(moment): moment for moment in plan.moments.values()}
    names: dict[str, Any] = {
        "name": product.name,
        "sku": item.sku or None,
        "supplier": product.supplier or None,
        "basis": "mean demand" if product.is_uncertain else "known demand",
    }
    rows = [
        names | row | {name: moments.get(str(row[name])) for name in ("date", "order_by")}
        for row in item.schedule
    ]
    for late in product.late_rows:
        if late["period"] != SOME_TIME_AFTER:
            day = plan.moment(late["period"]) if plan.has_dates else None
            rows.append(names | late | {"date": day, "order_by": plan.moments[1]})
    # The item's own figures stand in its first row only, so that a column's sum counts them once.
    figures = expected_figures(item)
    rows[0]["order_today"] = item.values["order_today"]
    rows[0] |= {column: figures[name] for name, column in _EXPECTED.items() if name in figures}
    return rows
