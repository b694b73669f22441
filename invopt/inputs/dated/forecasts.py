"""Reads a forecast in any of its three shapes.

- *Long*: a row for each product and date.
- *A column for each date*, and a row for each product.
- *A column for each product*, and a row for each date.

Each becomes a list of figures, which are added up by product and date. Standard deviations become
variances, which add up and split as the demand does. `forecasters` gives them from intervals.
"""

from __future__ import annotations

import re
import shlex
from collections import defaultdict
from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from typing import Any, NamedTuple

from invopt.errors import InputError, first_few
from invopt.files.cells import to_code
from invopt.inputs.dated.forecasters import Spreads, rows_of_history, settle_series
from invopt.inputs.dated.product_rows import ProductRows
from invopt.modelling.units import Unit
from invopt.problems.dates import DateOrder
from invopt.tables.columns import Column, listed, split_brackets
from invopt.tables.keys import Key, Products
from invopt.tables.moments import (
    ORDERS,
    Moment,
    MomentReader,
    is_date,
    is_moment,
    is_period_number,
    week_or_month,
)
from invopt.tables.totals import is_called_total

_COUNTED_IN = {"week": r"w(eek|k|oche)?|semaine", "day": r"d(ay)?|tag|jour"}
_SLIGHT_SHARE, _SLIGHT_UNITS = 0.25, 2
"""A figure is slightly negative within this share of the largest, or within so many units."""
_LONGEST_FUTURE = 31
"""A file from Prophet with more dates may well begin with its history."""


@dataclass
class Forecast:
    moments: list[Moment]
    """Rising, and either all dates or all numbers."""
    demands: dict[int, dict[Moment, float]]
    """By the product's place. An empty cell has no entry."""
    variances: dict[int, dict[Moment, float]]
    """Like `demands`, for the products that have a standard deviation."""
    unit: Unit
    counted_in: str
    """"day" or "week", if its numbers are said to count those."""
    span: str
    """"week" or "month", if each date stands for one, as 2027-W01 does."""
    unknown: list[str]
    """The names in it that are no product's."""
    negative: list[_Figure]
    """They are 0 in `demands`."""


class _Figure(NamedTuple):
    """The demand of one product at one moment, as one cell gives it."""

    row: int
    column: Column
    key: Key
    product: int | None
    moment: Moment
    amount: float | None


def read_forecast(
    table: ProductRows, products: Products, start: date | None, order: DateOrder | None
) -> Forecast:
    """Each product's demands. `start` and `order` settle the dates that leave something open."""
    roles = table.roles
    table.find_key_column(products)
    if "demand_sd" in roles and products.knows(roles["demand_sd"].title):
        del roles["demand_sd"]  # A product may be called Sigma.
    cells = _moment_cells(table)
    read = _moment_reader(cells, start, order)
    spreads = settle_series(table, products) if "date" in roles else {}
    each_is, columns = _demand_columns(table, products)
    # A date or a product's name is no unit.
    unit = table.unit(roles.get("demand", Column("", [], unit_text=columns[0].unit_text)))
    amounts = table.amounts(columns, unit.goods)
    figures_of = _figures_by_date if each_is == "date" else _figures_by_row
    figures = list(figures_of(table, products, columns, amounts, read))
    if start is None:
        figures = _without_history(table, figures)
    negative = [f for f in figures if f.product is not None and f.amount and f.amount < 0]
    figures = [f._replace(amount=0.0) if f.amount and f.amount < 0 else f for f in figures]
    unused = [column for column in table.rows.unused() if column not in columns]
    demands = _added_up(table, figures, unused)
    if "demand_sd" in roles:
        spreads = dict.fromkeys(columns, _stated_sds(table, figures, columns, unit))
    variances = _variances(table, figures, spreads)
    table.raise_faults()
    moments = _rising({figure.moment for figure in figures if figure.amount is not None})
    if each_is:
        table.account.append(f"A column of demand for each {each_is}: {_first_to_last(columns)}.")
    table.give_account(unused)
    unknown = list(dict.fromkeys(str(f.key) for f in figures if f.product is None))
    counted_in, span = _counted_in(table), _span(cells)
    return Forecast(moments, demands, variances, unit, counted_in, span, unknown, negative)


def tell_of_negative(table: ProductRows, forecast: Forecast, used: Container[Moment]) -> None:
    """A forecaster's line may dip below 0. Far below, at a moment that is used, it is a fault."""
    largest = max((max(own.values()) for own in forecast.demands.values()), default=0)
    figures = [figure for figure in forecast.negative if figure.moment in used]
    for figure in figures:
        if -(figure.amount or 0) > max(_SLIGHT_SHARE * largest, _SLIGHT_UNITS):
            table.refuse_negative(figure.row, figure.column)
    table.raise_faults()
    if rows := list(dict.fromkeys(figure.row for figure in figures)):
        table.notes.append(f"negative figures are taken as 0: {table.rows.named(rows)}.")


def _without_history(table: ProductRows, figures: list[_Figure]) -> list[_Figure]:
    """A forecaster may repeat the past, where a plan without a start would otherwise begin."""
    rows = rows_of_history(table)
    if past := _rising({figure.moment for figure in figures if figure.row in rows}):
        moments = _rising({figure.moment for figure in figures})
        if future := set(moments[moments.index(past[-1]) + 1 :]):
            table.account.append(f'It has "y" up to {past[-1]}, so that is left out as history.')
            return [figure for figure in figures if figure.moment in future]
    is_prophets = {"yhat", "trend"} <= {column.title for column in table.rows.columns}
    if is_prophets and len({figure.moment for figure in figures}) > _LONGEST_FUTURE:
        table.notes.append(
            "Prophet repeats the history before its forecast, and the plan begins with the first "
            'row. Give start, which may be "today".'
        )
    return figures


def counts_days(table: ProductRows) -> bool:
    """Whether it has dates, or numbers that are said to be days or weeks."""
    cells = _moment_cells(table)
    first = next(filter(is_moment, cells), 1)
    return bool(_counted_in(table) or _span(cells)) or not is_period_number(first)


def _demand_columns(table: ProductRows, products: Products) -> tuple[str, list[Column]]:
    """The shape and the columns of demand: each is a "date", a "product", or "" in a long table."""
    roles, unused = table.roles, table.rows.unused()
    if columns := _date_columns(table):
        each_is = "date"
        roles.pop("demand", None)
    elif "date" not in roles:
        raise table.missing("date", ", or give a column for each date")
    elif "demand" in roles:
        each_is, columns = "", [roles["demand"]]
    elif not table.has_key and any(products.knows(column.title) for column in unused):
        each_is, columns = "product", [c for c in unused if not is_called_total(c.title)]
    else:
        raise table.missing("demand")
    if each_is != "product" and len(products.keys) > 1 and not table.has_key:
        raise table.missing("name")
    if each_is == "product" and len(columns) > 1 and (sds := roles.pop("demand_sd", None)):
        table.notes.append(
            f"{listed([sds])} is not used, since it cannot be every product's standard deviation. "
            "Give a row for each product and date, or demand_sd among the items."
        )
    return each_is, columns


def _date_columns(table: ProductRows) -> list[Column]:
    """The columns that have a moment as their heading, unless one column holds the dates."""
    if "date" in table.roles:
        return []
    unused = table.rows.unused()
    span = _span([column.title for column in unused])
    if span and "demand" not in table.roles:
        return [column for column in unused if week_or_month(column.title)[0] == span]
    return [column for column in unused if is_moment(column.title)]


def _moment_cells(table: ProductRows) -> Sequence[Any]:
    """Its dates or period numbers, as they are written."""
    for index in table.rows.unused()[:1]:  # A frame's index of dates may have no name.
        if "date" not in table.roles and not index.title and any(map(is_date, index.cells[:3])):
            table.roles["date"] = index
    if "date" in table.roles:
        return table.roles["date"].cells
    return [column.title for column in _date_columns(table)]


def _span(cells: Sequence[Any]) -> str:
    """ "week" or "month", if the cells name those. Beside days, "Jan 2027" would be a subtotal."""
    if any(map(is_moment, cells)):
        return ""
    return next((span for span, _ in map(week_or_month, cells) if span), "")


def _moment_reader(
    cells: Sequence[Any], start: date | None, order: DateOrder | None
) -> Callable[[Any], Moment]:
    read = MomentReader(cells, start, order or _order_by_start(cells, start))
    if not (span := _span(cells)):
        return read

    def read_first_day(cell: Any) -> Moment:
        own_span, first_day = week_or_month(cell)
        return read(first_day if own_span == span else cell)

    return read_first_day


def _first_to_last(columns: Sequence[Column]) -> str:
    return (
        listed(columns) if len(columns) < 4 else f"{listed(columns[:1])} to {listed(columns[-1:])}"
    )


def _order_by_start(cells: Sequence[Any], start: date | None) -> DateOrder | None:
    """The order in which the forecast begins on the start, if there is just one."""
    if start is None:
        return None
    texts, fitting = set(filter(is_moment, {cell for cell in cells if isinstance(cell, str)})), []
    for order in ORDERS:
        with suppress(InputError, TypeError, ValueError):
            if min(map(MomentReader((), start, order), texts)) == start:
                fitting.append(order)
    return fitting[0] if len(fitting) == 1 else None


def _figures_by_date(
    table: ProductRows,
    products: Products,
    columns: Sequence[Column],
    amounts: Sequence[Sequence[Any]],
    read: Callable[[Any], Moment],
) -> Iterator[_Figure]:
    """The figures of a table with a column for each date."""
    moments: dict[Moment, Column] = {}
    for column in columns:
        try:
            if (other := moments.setdefault(read(column.title), column)) is not column:
                raise InputError(f'"{column.title}" is in column {other.number} too. Keep one.')
        except InputError as error:
            raise error.within(f"column {column.number}") from None
    _check_mistyped_dates(table, columns)
    for row, key, product in table.product_rows(products, amounts):
        for (moment, column), own in zip(moments.items(), amounts, strict=True):
            yield _Figure(row, column, key, product, moment, table.number(row, column, own[row]))


def _check_mistyped_dates(table: ProductRows, columns: Sequence[Column]) -> None:
    """Refuse a heading among the dates that only looks like one: its demand would be lost."""
    for column in table.rows.unused():
        is_among = columns[0].number - 1 <= column.number <= columns[-1].number + 1
        stem = split_brackets(column.title)[0]
        is_like_date = re.search(r"\d\W+\d|^\d", stem) and not is_called_total(column.title)
        if is_among and is_like_date and column not in columns:
            raise InputError(
                f'column {column.number}: "{column.title}" is no date. Mend it, or give it a '
                "heading in words."
            )


def _figures_by_row(
    table: ProductRows,
    products: Products,
    columns: Sequence[Column],
    amounts: Sequence[Sequence[Any]],
    read: Callable[[Any], Moment],
) -> Iterator[_Figure]:
    """The figures of a table with a date in each row: long, or with a column for each product."""
    dates = table.roles["date"]
    for row, key, product in table.product_rows(products, amounts):
        try:
            if dates.cells[row] is None:
                if all(own[row] is None for own in amounts):
                    continue
                raise InputError("it is empty. Give the date of this demand.")
            moment = read(dates.cells[row])
        except InputError as error:
            table.refuse(row, dates, error)
            continue
        for column, own in zip(columns, amounts, strict=True):
            if "demand" not in table.roles:
                key = Key(column.heading)
                product = products.find(key)
            yield _Figure(row, column, key, product, moment, table.number(row, column, own[row]))


def _added_up(
    table: ProductRows, figures: Sequence[_Figure], unused: Sequence[Column]
) -> dict[int, dict[Moment, float]]:
    """The demands by product and moment.

    Several rows of one add up only if an `unused` column, such as a shop, tells them apart.
    """
    demands: dict[int, dict[Moment, float]] = defaultdict(dict)
    rows: dict[tuple[int, Moment], list[int]] = defaultdict(list)
    added: dict[int, int] = {}
    for row, _, key, product, moment, amount in figures:
        if product is None or amount is None:
            continue
        for earlier in rows[product, moment]:
            if all(column.cells[row] == column.cells[earlier] for column in unused):
                when = f" for {moment}" if "date" in table.roles else ""
                cause = f"{key or 'it'} has a demand{when} in {table.rows.named([earlier])} too"
                table.refuse(row, None, f"{cause}. Keep one, or add them up.")
        if rows[product, moment]:
            added[row] = rows[product, moment][0]
        rows[product, moment].append(row)
        demands[product][moment] = demands[product].get(moment, 0.0) + amount
    if added:
        _note_added(table, added, unused)
    return dict(demands)


def _note_added(table: ProductRows, added: dict[int, int], unused: Sequence[Column]) -> None:
    """`added` has, for each row that was added to another, that other row."""
    telling = [c for c in unused if any(c.cells[a] != c.cells[b] for a, b in added.items())]
    if asked := [c for c in telling if c.number not in table.rows.filtered_by.values()]:
        column = min(asked, key=lambda column: len(set(map(to_code, column.cells))))
        wish = f"{column.title or column.number}={to_code(column.cells[min(added.values())])}"
        table.notes.append(
            f"rows of the same product and date differ in {listed(telling)}, and are added up: "
            f"{table.rows.named(list(added))}. To keep only some, give --where {shlex.quote(wish)}."
        )


def _stated_sds(
    table: ProductRows, figures: Sequence[_Figure], columns: Sequence[Column], unit: Unit
) -> list[float | None]:
    """Each row's demand_sd, which holds for each of its figures."""
    column = table.roles["demand_sd"]
    own = table.unit(column)
    if own.periods not in ((), unit.periods) or own.goods not in ("", unit.goods or "piece"):
        raise InputError(
            f'column {listed([column])}: the unit "{own.text}" is not that of the demand. '
            "Give both in the same unit."
        )
    cells = table.amounts([column], unit.goods, beside=columns)[0]
    sds: list[float | None] = [None] * len(cells)
    for row in dict.fromkeys(f.row for f in figures if f.product is not None and f.amount):
        sds[row] = table.number(row, column, cells[row])
        if (sds[row] or 0) < 0:
            table.refuse_negative(row, column)
    return sds


def _variances(
    table: ProductRows, figures: Sequence[_Figure], spreads: Spreads
) -> dict[int, dict[Moment, float]]:
    """The variances of the products that have any.

    Where a row has none, it is in proportion to the demand, as in the product's other rows.
    """
    by_product = defaultdict(list)
    for figure in figures:
        if figure.product is not None and figure.amount and figure.column in spreads:
            sd = spreads[figure.column][figure.row]
            by_product[figure.product].append((figure, figure.amount, sd))
    variances: dict[int, dict[Moment, float]] = {}
    filled = set()
    for product, rows in by_product.items():
        if not (given := [(amount, sd * sd) for _, amount, sd in rows if sd is not None]):
            continue
        per_unit = sum(variance for _, variance in given) / sum(amount for amount, _ in given)
        variances[product] = defaultdict(float)
        for figure, amount, sd in rows:
            variances[product][figure.moment] += per_unit * amount if sd is None else sd * sd
            if sd is None:
                filled.add(figure.row)
    if filled:
        named = listed([table.roles["demand_sd"]]) if "demand_sd" in table.roles else "the spread"
        table.notes.append(
            f"{named} is empty in {table.rows.named(sorted(filled))}. There, the "
            "variance for each unit of demand is taken from the product's other rows."
        )
    return variances


def _rising(moments: set[Moment]) -> list[Moment]:
    """The moments in order. Raises InputError unless they are all of one kind."""
    if len(set(map(type, moments))) > 1:
        numbers = sorted(each for each in moments if isinstance(each, int))
        raise InputError(
            f"it has both dates and period numbers ({first_few(numbers, 3)}). Give only one kind."
        )
    return sorted(moments)


def _counted_in(table: ProductRows) -> str:
    """ "day" or "week", if its first moment or its heading says so, as "Week 1" does."""
    titles = [table.roles["date"].title] if "date" in table.roles else []
    texts = [*_moment_cells(table)[:1], *titles]
    found = (
        unit
        for text in texts
        for unit, usual in _COUNTED_IN.items()
        if re.fullmatch(
            rf"(?i)({usual})[ _.]?(\d*|start|starting|beginning|commencing|of)", str(text)
        )
    )
    return next(found, "")
