"""Reads a forecast in any of its three shapes.

- *Long*: a row for each product and date.
- *A column for each date*, and a row for each product.
- *A column for each product*, and a row for each date.

Each becomes a list of figures, which are added up by product and date. Standard deviations become
variances, which add up and split as the demand does.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from typing import Any, NamedTuple

from invopt.errors import InputError, first_few
from invopt.inputs.dated.product_rows import ProductRows
from invopt.modelling.units import Unit
from invopt.problems.dates import DateOrder
from invopt.tables.columns import Column, listed, split_brackets
from invopt.tables.keys import Key, Products
from invopt.tables.moments import (
    ORDERS,
    Moment,
    MomentReader,
    is_moment,
    is_period_number,
    week_or_month,
)
from invopt.tables.totals import is_called_total

_COUNTED_IN = {"week": r"w(eek|k|oche)?|semaine", "day": r"d(ay)?|tag|jour"}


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


class _Figure(NamedTuple):
    """The demand of one product at one moment, as one cell gives it."""

    row: int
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
    each_is, columns = _demand_columns(table, products)
    # A date or a product's name is no unit.
    unit = table.unit(roles.get("demand", Column("", [], unit_text=columns[0].unit_text)))
    amounts = table.amounts(columns, unit.goods)
    figures_of = _figures_by_date if each_is == "date" else _figures_by_row
    figures = list(figures_of(table, products, columns, amounts, read))
    unused = [column for column in table.rows.unused() if column not in columns]
    demands = _added_up(table, figures, unused)
    variances = _variances(table, figures, columns, unit)
    table.raise_faults()
    moments = _rising({figure.moment for figure in figures if figure.amount is not None})
    if each_is:
        table.account.append(f"A column of demand for each {each_is}: {_first_to_last(columns)}.")
    table.give_account(unused)
    unknown = dict.fromkeys(str(figure.key) for figure in figures if figure.product is None)
    return Forecast(
        moments, demands, variances, unit, _counted_in(table), _span(cells), list(unknown)
    )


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
            yield _Figure(row, key, product, moment, table.checked(row, column, own[row]))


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
            yield _Figure(row, key, product, moment, table.checked(row, column, own[row]))


def _added_up(
    table: ProductRows, figures: Sequence[_Figure], unused: Sequence[Column]
) -> dict[int, dict[Moment, float]]:
    """The demands by product and moment.

    Several rows of one add up only if an `unused` column, such as a shop, tells them apart.
    """
    demands: dict[int, dict[Moment, float]] = defaultdict(dict)
    rows: dict[tuple[int, Moment], list[int]] = defaultdict(list)
    added = []
    for row, key, product, moment, amount in figures:
        if product is None or amount is None:
            continue
        for earlier in rows[product, moment]:
            if all(column.cells[row] == column.cells[earlier] for column in unused):
                when = f" for {moment}" if "date" in table.roles else ""
                cause = f"{key or 'it'} has a demand{when} in {table.rows.named([earlier])} too"
                table.refuse(row, None, f"{cause}. Keep one, or add them up.")
        if rows[product, moment]:
            added.append(row)
        rows[product, moment].append(row)
        demands[product][moment] = demands[product].get(moment, 0.0) + amount
    if added:
        table.notes.append(
            f"rows of the same product and date differ in {listed(unused)}, and are added up: "
            f"{table.rows.named(list(dict.fromkeys(added)))}."
        )
    return dict(demands)


def _variances(
    table: ProductRows, figures: Sequence[_Figure], columns: Sequence[Column], unit: Unit
) -> dict[int, dict[Moment, float]]:
    """The variances of the products that have any.

    A row's standard deviation holds for each of its figures. Where it is empty, the variance is in
    proportion to the demand, as in the product's other rows.
    """
    if (column := table.roles.get("demand_sd")) is None:
        return {}
    own = table.unit(column)
    if own.periods not in ((), unit.periods) or own.goods not in ("", unit.goods or "piece"):
        raise InputError(
            f'column {listed([column])}: the unit "{own.text}" is not that of the demand. '
            "Give both in the same unit."
        )
    cells = table.amounts([column], unit.goods, beside=columns)[0]
    by_product = defaultdict(list)
    for figure in figures:
        if figure.product is not None and figure.amount:
            sd = table.checked(figure.row, column, cells[figure.row])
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
        table.notes.append(
            f"{listed([column])} is empty in {table.rows.named(sorted(filled))}. There, the "
            "variance for each unit of demand is taken from the product's other rows."
        )
    return variances


def _rising(moments: set[Moment]) -> list[Moment]:
    """The moments in order. Raises InputError unless there are some, and all of one kind."""
    if not moments:
        raise InputError("it has no demand. Give each product's demand for each date.")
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
