"""A dated plan as one table for other programs, with a row for each item and period."""

from __future__ import annotations

from typing import Any

import pandas as pd

from invopt.inputs.plans import ESTIMATED
from invopt.inputs.results import expected_figures
from invopt.problems.result import PortfolioResult, Result
from invopt.reports.dated.plan import SOME_TIME_AFTER, Plan

_FIGURES = (
    "order_quantity", "order_value", "demand", "arriving", "peak_stock", "sold", "lost", "spoiled",
    "expired", "stock",
)  # fmt: skip
_COLUMNS = ("name", "sku", "supplier", "period", "date", "order_by", "packs", *_FIGURES)
_EXPECTED = {
    f"{name}{end}": "expected_" * (name != "safety_stock") + f"{name}{end}"
    for name in ESTIMATED
    if name != "objective"
    for end in ("", "_low", "_high")
}


def schedule_frame(result: Result | PortfolioResult) -> pd.DataFrame:
    """The columns are always the same, but for a rule's. Without a plan there are no rows."""
    columns = list(_COLUMNS)
    rows: list[dict[str, Any]] = []
    types = dict.fromkeys(_FIGURES, "float64") | {"period": "int64", "packs": "Int64"}
    if result.has_plan:
        plan = Plan(result)
        moments = {str(moment): moment for moment in plan.moments.values()}
        for product in plan.products:
            names = {"name": product.name, "sku": product.result.sku or None}
            names["supplier"] = product.supplier or None
            names["basis"] = "mean demand" if product.is_uncertain else "known demand"
            first = len(rows)
            for row in product.result.schedule:
                days = {name: moments.get(str(row[name])) for name in ("date", "order_by")}
                rows.append(names | row | days)
            if (late := product.late_row) and late["period"] != SOME_TIME_AFTER:
                day = plan.moment(late["period"]) if plan.has_dates else None
                rows.append(names | late | {"date": day, "order_by": plan.moments[1]})
            rows[first] |= _of_item(product.result)
        if plan.is_uncertain:
            columns += ["basis", "order_today", *_EXPECTED.values()]
        types |= {} if plan.has_dates else {"order_by": "Int64"}
    return pd.DataFrame(rows, columns=columns).astype(types)


def _of_item(item: Result) -> dict[str, float]:
    """They stand in its first row only, so that a column's sum counts them once."""
    figures = expected_figures(item)
    return {"order_today": item.values["order_today"]} | {
        column: figures[name] for name, column in _EXPECTED.items() if name in figures
    }
