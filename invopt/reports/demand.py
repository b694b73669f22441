"""What a terminal shows of `fit`'s estimates and of a forecast."""

from __future__ import annotations

from datetime import date
from typing import TYPE_CHECKING, Any

import numpy as np

from invopt.daily.demand.forecast import demand_parameters
from invopt.daily.demand.records import History, Sales
from invopt.daily.rules.distributions import distribution
from invopt.numerics import Array
from invopt.problems.dates import WEEKDAYS
from invopt.reports.document import Document, FlagHint, TextTable
from invopt.reports.text import counted, number, rounded
from invopt.tables.keys import Key

if TYPE_CHECKING:
    import pandas as pd

_ESTIMATES = ("demand_rate", "demand_sd", "price_elasticity", "reference_price", "decay_rate")
_DAYS_SHOWN, _PERIODS_SHOWN = 7, 4


def estimates_summary(rows: list[dict[str, Any]]) -> Document:
    names = [name for name in _ESTIMATES if name in rows[0]]
    cells = [[row["name"], *(_with_interval(row, name) for name in names)] for row in rows]
    title = "Estimates, with 95 % intervals"
    return [
        TextTable(title, ["name", *names], cells, range(1, len(names) + 1)),
        TextTable("Notes", [], [[row["name"], row["notes"]] for row in rows if row["notes"]]),
        FlagHint("For the whole table, with the weekday patterns, write a file with -o."),
    ]


def _with_interval(row: dict[str, Any], name: str) -> str:
    value, low, high = (number(row.get(name + end), 3) for end in ("", "_low", "_high"))
    return f"{value} ({low} to {high})" if value and low else value


def forecast_summary(table: pd.DataFrame, sales: Sales) -> Document:
    """A row for each product: its next period with a range, and its coming week beside its last."""
    unit = sales.calendar.time_unit or "period"
    means, sds = (
        table[name].to_numpy().reshape(len(sales.products), -1) for name in ("demand", "demand_sd")
    )
    count = min(means.shape[1], _DAYS_SHOWN if unit == "day" else _PERIODS_SHOWN)
    labels = [_label(each, unit) for each in table["date"][:count]]
    first = int(np.argmax(means[:, :count].any(axis=0)))  # The shop may be closed tomorrow.
    outlook, by_period = [], []
    for product, mean, sd in zip(sales.products, means[:, :count], sds[:, :count], strict=True):
        name = str(Key(product.name, product.sku))
        totals = map(_units, (mean.sum(), np.nansum(product.sold[-count:])))
        outlook.append([name, _units(mean[first]), _range(product, mean, sd, first), *totals])
        by_period.append([name, *map(_units, mean)])
    past = counted(min(count, sales.calendar.count), unit)
    header = [
        labels[first],
        "80 % range",
        f"next {counted(count, unit)}",
        f"sold in last {past}",
    ]
    return [
        TextTable("Expected demand", ["name", *header], outlook, range(1, 5)),
        TextTable(f"By {unit}", ["name", *labels], by_period, range(1, count + 1)),
        FlagHint("For every period, with its standard deviation, write a file with -o."),
    ]


def _label(moment: str | int, unit: str) -> str:
    if not isinstance(moment, str):
        return f"{unit} {moment}"
    day = date.fromisoformat(moment)
    if unit == "day":
        return f"{WEEKDAYS[day.weekday()]} {day.day}"
    return f"{day:%b %Y}" if unit == "month" else moment


def _units(amount: float) -> str:
    return rounded(float(amount), 2)


def _range(product: History, mean: Array, sd: Array, period: int) -> str:
    """The central 80 % of one period's demand."""
    law = demand_parameters(mean, sd, is_whole=not (product.sold % 1 > 0).any())
    demand = distribution(law["demand_distribution"], mean[period], law["demand_sd"][period])
    return " to ".join(map(_units, demand.quantile([0.1, 0.9])))
