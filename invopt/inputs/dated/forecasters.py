"""Recognises the columns that forecasting packages write, and takes the spread from them.

    statsforecast   unique_id, ds, AutoETS, AutoETS-lo-80, AutoETS-hi-80, and so for each model
    Prophet         ds, yhat, yhat_lower, yhat_upper, and its trend and seasons
    Darts           time, and for each component Bread; or Bread_q0.100, …; or Bread_s0, …

A *series* is the columns of one model or one component. The ends of its intervals are quantiles.
Two quantiles give the standard deviation of the normal law that has them.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from statistics import NormalDist, fmean, pstdev

from invopt.errors import InputError, first_few
from invopt.files.cells import holds_number
from invopt.inputs.dated.product_rows import ProductRows
from invopt.tables.columns import Column, flag_for, listed
from invopt.tables.keys import Products

_STEM = r"(?i)(?:(?P<stem>.+?)[-_ ])??"
_INTERVAL = re.compile(rf"{_STEM}(?P<end>lo|hi|lower|upper)[-_ ]?(?P<level>\d\d?(\.\d+)?)%?")
_QUANTILE = re.compile(rf"{_STEM}(?:(?:ql?[-_]?)?(?P<share>0\.\d+)|[pq][-_]?(?P<percent>\d\d?))")
_SAMPLE = re.compile(r"(?P<stem>.+)_s\d+")
_OF_PROPHET = {"yhat_lower": 0.1, "yhat_upper": 0.9}
"""Its file does not say how wide the interval is. This is its default."""
_FEWEST_SAMPLES = 10
_INDEX = re.compile(r"(unnamed_\d+|index|level_0)?")
_ACTUALS = "y"

Spreads = dict[Column, list[float | None]]
"""For a column of demand, each row's standard deviation."""


@dataclass
class _Series:
    quantiles: dict[float, Column] = field(default_factory=dict)
    """By their probabilities."""
    samples: list[Column] = field(default_factory=list)

    @property
    def columns(self) -> list[Column]:
        return [*self.quantiles.values(), *self.samples]

    @property
    def middle(self) -> Column:
        """The one that stands for it in a message."""
        return self.quantiles.get(0.5) or self.columns[0]


def settle_series(table: ProductRows, products: Products) -> Spreads:
    """Leave a table with dates in its rows one column for each series that gives its demand."""
    first = table.rows.columns[0]
    is_whole = all(str(cell).isdecimal() for cell in first.cells)
    if first in table.rows.unused() and _INDEX.fullmatch(first.key) and is_whole:
        table.rows.columns.remove(first)  # A frame's index, which tells no rows apart.
    series = _series_of(table, products)
    names = [*series, *(column.title for column in table.rows.unused())]
    if "demand" in table.roles or table.has_key or not any(map(products.knows, names)):
        return _of_one_model(table, series)
    by_title, spreads = {column.title: column for column in table.rows.columns}, Spreads()
    for name, own in series.items():
        point, spreads[point] = _condensed(table, name, own, by_title.get(name))
    return spreads


def _series_of(table: ProductRows, products: Products) -> dict[str, _Series]:
    """By their names. Bare quantiles, such as p10 and p90, have the name ""."""
    series = defaultdict[str, _Series](_Series)
    for column in table.rows.columns:
        is_free = column in table.rows.unused() or column is table.roles.get("demand")
        if not is_free or products.knows(title := column.title):
            continue
        if title in _OF_PROPHET:
            series["yhat"].quantiles[_OF_PROPHET[title]] = column
        elif found := _INTERVAL.fullmatch(title):
            sign = -1 if found["end"].lower().startswith("lo") else 1
            share = round(0.5 + sign * float(found["level"]) / 200, 6)
            series[found["stem"] or ""].quantiles[share] = column
        elif found := _QUANTILE.fullmatch(title):
            if share := float(found["share"] or 0) or int(found["percent"] or 0) / 100:
                series[found["stem"] or ""].quantiles[share] = column
        elif found := _SAMPLE.fullmatch(title):
            series[found["stem"]].samples.append(column)
    # Headings like Q1 and Q2, or "Milk 0.5", do not lie on both sides of the median.
    return {
        name: own
        for name, own in series.items()
        if len(own.samples) >= _FEWEST_SAMPLES
        or min(own.quantiles, default=1) < 0.5 < max(own.quantiles, default=0)
        or (len(own.quantiles) > 1 and 0.5 in own.quantiles)
        or any(re.search(r"_q0\.\d+$", column.title) for column in own.columns)
    }


def _of_one_model(table: ProductRows, series: Mapping[str, _Series]) -> Spreads:
    """Give the role of demand to the only model, or to the one that the user chose."""
    point = table.roles.get("demand")
    owner = {column: name for name, own in series.items() for column in own.columns}
    if "demand" not in table.rows.matches.mapped:
        models = _models(table, series)
        if len(models) > 1:
            flag = flag_for("forecast.demand", next(iter(models.values())))
            raise InputError(
                f"it has several models: {first_few(list(models))}. Choose one, as with {flag}."
            )
        point = next(iter(models.values()), None)
    if point is None:
        return {}
    table.roles["demand"] = point
    name = owner.get(point, point.title if point.title in series else "")
    if name not in series:
        return {}
    is_chosen = "demand" in table.rows.matches.mapped
    given = point if is_chosen or point not in owner else None
    table.roles["demand"], sds = _condensed(table, name, series[name], given)
    return {table.roles["demand"]: sds}


def _models(table: ProductRows, series: Mapping[str, _Series]) -> dict[str, Column]:
    """The forecasts to choose from, each with the column that names it."""
    taken = {column for own in series.values() for column in own.columns}
    free = [column for column in table.rows.unused() if column not in taken]
    keys = {column.key for column in table.rows.columns}
    if "demand" in table.roles:
        points = [table.roles["demand"]]
    elif (
        "unique_id" in keys
        or table.roles["date"].key in ("ds", "time")
        or not table.roles["date"].key
    ):
        points = [c for c in free if c.key != _ACTUALS and any(map(holds_number, c.cells))]
    else:
        points = [column for column in free if column.title in ("mean", "Point Forecast")]
    models = {column.heading: column for column in points}
    for name, own in series.items():
        if name or not points:
            point = next((column for column in free if column.title == name), own.middle)
            models.setdefault(name or point.title, point)
    return models


def _condensed(
    table: ProductRows, name: str, series: _Series, point: Column | None
) -> tuple[Column, list[float | None]]:
    """A series' column of demand and its standard deviations, in place of its other columns."""
    used = series.samples or _telling_quantiles(series.quantiles)
    if point and len(used) == 1 and point not in used and 0.5 not in series.quantiles:
        series.quantiles[0.5], used = point, [point, *used]
    amounts = table.amounts(used, "")
    shares = {column: share for share, column in series.quantiles.items()}
    laws: list[tuple[float | None, float | None]] = []
    for row in range(len(table.rows)):
        values = [table.number(row, c, own[row]) for c, own in zip(used, amounts, strict=True)]
        if len(known := [value for value in values if value is not None]) < len(used):
            laws.append((None, None))
        elif series.samples:
            laws.append((fmean(known), pstdev(known)))
        else:
            laws.append(_normal_law(dict(zip(map(shares.__getitem__, used), known, strict=True))))
        if (laws[-1][1] or 0) < 0:
            table.refuse(row, None, f"{listed(used)} fall, but quantiles rise. Check the headings.")
    if point is None:
        if len(used) == 1 and used[0] is not series.quantiles.get(0.5):
            raise InputError(f"{listed(used)} is only one quantile. Add the median, or the mean.")
        point = Column(name or used[0].title, [centre for centre, _ in laws], used[0].number)
        table.rows.columns.append(point)
    table.rows.columns = [c for c in table.rows.columns if c is point or c not in series.columns]
    if len(used) > 1:
        table.account.append(_account(used, point))
    return point, [sd for _, sd in laws]


def _telling_quantiles(quantiles: Mapping[float, Column]) -> list[Column]:
    """Those nearest to 10 % and to 90 %, and the median."""
    shares = {min(quantiles, key=lambda share: abs(share - aim)) for aim in (0.1, 0.9)}
    return [quantiles[share] for share in sorted(shares | quantiles.keys() & {0.5})]


def _normal_law(quantiles: Mapping[float, float]) -> tuple[float, float | None]:
    """The median, and the standard deviation if there are two quantiles."""
    (low, at_low), *_, (high, at_high) = sorted(quantiles.items()) * 2
    if low == high:
        return at_low, None
    z = NormalDist().inv_cdf
    sd = (at_high - at_low) / (z(high) - z(low))
    return quantiles.get(0.5, at_low - z(low) * sd), sd


def _account(used: Sequence[Column], point: Column) -> str:
    named = listed(used) if len(used) < 4 else f"{listed(used[:1])} to {listed(used[-1:])}"
    told = f'The spread of "{point.title}" comes from {named}.'
    if used[0].title in _OF_PROPHET:
        told += " That is taken as an 80 % interval; call one of 95 % yhat-lo-95 and yhat-hi-95."
    return told


def rows_of_history(table: ProductRows) -> set[int]:
    """Those that have actual sales beside their fitted values, if other rows have none."""
    actuals = next((c.cells for c in table.rows.unused() if c.title == _ACTUALS), [])
    rows = {row for row, cell in enumerate(actuals) if cell is not None}
    return rows if len(rows) < len(actuals) else set()
