"""A dated plan for others than its buyer: the suppliers, tomorrow's plan, and programs."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from datetime import date, timedelta
from itertools import groupby
from typing import TYPE_CHECKING, Any

from invopt.errors import InputError
from invopt.files.workbooks.sheet_columns import SheetTable, sheet_columns
from invopt.inputs.earlier_plans import ESTIMATED
from invopt.inputs.results import expected_figures
from invopt.problems.instance import model_of
from invopt.problems.result import PortfolioResult
from invopt.problems.validation import MOST_PERIODS
from invopt.reports.dated import tables
from invopt.reports.dated.plan import (
    SOME_TIME_AFTER,
    OrderBook,
    OrderLine,
    Product,
    SupplierOrder,
    lines_of,
)
from invopt.reports.dated.tables import PlanColumn
from invopt.reports.document import Document, Heading, SheetDocument, Text
from invopt.reports.text import capitalised, with_unit

if TYPE_CHECKING:
    import pandas as pd

_FIGURES = (
    "order_quantity", "order_value", "demand", "arriving", "peak_stock", "sold", "lost", "spoiled",
    "expired", "stock",
)  # fmt: skip
_COLUMNS = ("name", "sku", "supplier", "period", "date", "order_by", "packs", *_FIGURES)
_TYPES = dict.fromkeys(_FIGURES, "float64") | {"period": "int64", "packs": "Int64"}
_OF_STOCK = ("name", "sku", "quantity", "expires", "arrives")
_EXPECTED = {
    f"{name}{end}": f"{name}{end}" if name == "safety_stock" else f"expected_{name}{end}"
    for name in ESTIMATED
    if name != "objective"
    for end in ("", "_low", "_high")
}
"""The column of each of a rule's figures."""


def supplier_sheets(plan: OrderBook) -> list[SheetDocument]:
    """One for each supplier that gets an order today."""
    # A result file may not say who supplies an item, and no sheet may mix suppliers.
    if plan.suppliers and not plan.has_suppliers:
        return []
    unnamed = capitalised(tables.NO_SUPPLIER) if plan.has_suppliers else "Order"
    return [
        SheetDocument(name or unnamed, _order_form(plan, name, list(orders)))
        for name, orders in groupby(plan.todays_orders, key=lambda order: order.supplier)
    ]


def _order_form(plan: OrderBook, supplier: str, orders: Sequence[SupplierOrder]) -> Document:
    """It is sent as it is, so it has no later order, and nothing of the shop's sales or stock."""
    shop = plan.result.name if isinstance(plan.result, PortfolioResult) else ""
    text = [f"To: {supplier}"] if supplier else []
    text.append(f"Ordered {plan.on(1)}.")
    text.append(f"Please deliver {' and '.join(plan.on(each.arrives) for each in orders)}.")
    lines = lines_of(orders)
    columns = [*tables.names([line.product for line in lines]), *tables.quantities(lines)]
    if len(orders) > 1:
        columns.insert(0, PlanColumn("Delivery", "period", [line.arrives for line in lines]))
    totals = []
    if values := tables.money(plan, "Value", [line.value for line in lines]):
        prices = [line.unit_price for line in lines]
        columns += [PlanColumn(with_unit("Unit price", plan.terms.currency), "price", prices)]
        totals = _totals(orders)
    table = tables.in_cells(plan, [*columns, *values])._replace(totals=totals)
    return [Heading(f"Order from {shop}" if shop else "Order"), Text(text), table]


def _totals(orders: Sequence[SupplierOrder]) -> list[tuple[str, float]]:
    value = sum(order.value for order in orders)
    if fees := sum(order.fee for order in orders):
        return [("Goods", value), ("Delivery", fees), ("Total", value + fees)]
    return [("Total", value)]


def stock_sheets(plan: OrderBook) -> list[SheetDocument]:
    """Plain data, so that the sheet can be named as a store's `stock`."""
    if not _knows_its_lots(plan):
        return []
    table = SheetTable(list(sheet_columns(stock_frame(plan))))
    return [SheetDocument("On order", [table], "data")]


def _knows_its_lots(plan: OrderBook) -> bool:
    """A result file has no shelf lives, and may lack the arrival of a late order."""
    return plan.has_ages and all(each.arrives != SOME_TIME_AFTER for each in plan.todays_orders)


def stock_frame(plan: OrderBook) -> pd.DataFrame:
    """Today's orders as rows of the stock table of a plan that starts one period later."""
    if not _knows_its_lots(plan):
        raise InputError("the result does not say when today's orders arrive and expire.")
    columns = list(_OF_STOCK)
    items = [each.result for each in plan.products]
    if all(item.sku in ("", item.name) for item in items):
        columns.remove("sku")
    if not any(item.name for item in items):
        columns.remove("name")
    types = {} if plan.has_dates else {"expires": "Int64", "arrives": "Int64"}
    return _frame([_lot(plan, line) for line in lines_of(plan.todays_orders)], columns, types)


def empty_stock_frame() -> pd.DataFrame:
    return _frame([], list(_OF_STOCK), {})


def _lot(plan: OrderBook, line: OrderLine) -> dict[str, Any]:
    item = line.product.result
    assert item.instance is not None
    life = model_of(item.instance)[1].get("shelf_life", math.inf)
    lot: dict[str, Any] = {"name": item.name, "sku": item.sku or None, "quantity": line.units}
    lot["arrives"] = plan.moment(line.arrives) if plan.has_dates else line.arrives - 1
    # No stock table takes a later end, and a lot without one arrives fresh, which is the same.
    if line.arrives + life <= MOST_PERIODS:
        gone = plan.moment(line.arrives + round(life))
        assert gone is not None
        lot["expires"] = gone - timedelta(1) if isinstance(gone, date) else gone - 2
    return lot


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
