"""A dated plan as one table for other programs, with a row for each item and period."""

from __future__ import annotations

import pandas as pd

from invopt.problems.result import PortfolioResult, Result
from invopt.reports.dated.plan import Plan

_FIGURES = (
    "order_quantity", "order_value", "demand", "arriving", "peak_stock", "sold", "lost", "spoiled",
    "expired", "stock",
)  # fmt: skip
_COLUMNS = ("name", "sku", "supplier", "period", "date", "order_by", "packs", *_FIGURES)


def schedule_frame(result: Result | PortfolioResult) -> pd.DataFrame:
    """The columns are always the same. Without a plan there are no rows."""
    rows, types = [], dict.fromkeys(_FIGURES, "float64") | {"period": "int64", "packs": "Int64"}
    if result.has_plan:
        plan = Plan(result)
        moments = {str(moment): moment for moment in plan.moments.values()}
        for product in plan.products:
            names = {"name": product.name, "sku": product.result.sku or None}
            names["supplier"] = product.supplier or None
            for row in product.result.schedule:
                days = {name: moments.get(str(row[name])) for name in ("date", "order_by")}
                rows.append(names | row | days)
        types |= {} if plan.has_dates else {"order_by": "Int64"}
    return pd.DataFrame(rows, columns=list(_COLUMNS)).astype(types)
