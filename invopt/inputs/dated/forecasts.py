"""Reads a forecast: a row for each product and date, or a column for each date or product."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date
from typing import Any

from invopt.errors import InputError, first_few
from invopt.inputs.dated.deviations import Entry, read_variances
from invopt.inputs.dated.headings import KEYS
from invopt.inputs.dated.listings import Listing, find_key_column
from invopt.inputs.dated.products import Key, Products
from invopt.modelling.units import Unit
from invopt.problems.dates import Order
from invopt.tables.headers import Column, split_brackets
from invopt.tables.moments import ORDERS, Moment, MomentReader, is_moment, is_period_number
from invopt.tables.reading import listed
from invopt.tables.totals import is_called_total


@dataclass
class Forecast:
    moments: list[Moment]
    """Rising, and either all dates or all numbers."""
    demands: dict[int, dict[Moment, float]]
    """By the product's place. An empty cell has no entry."""
    unit: Unit
    counted_in: str
    """"day" or "week", if its numbers are said to count those."""
    unknown: list[str] = field(default_factory=list)
    variances: dict[int, dict[Moment, float]] = field(default_factory=dict)
    """Like `demands`, for the products that have a standard deviation."""


def counts_days(listing: Listing) -> bool:
    """Whether it has dates, or numbers that are said to be days or weeks."""
    cells = filter(is_moment, _moment_cells(listing))
    return bool(_counted_in(listing)) or not is_period_number(next(cells, 1))


def _moment_cells(listing: Listing) -> Sequence[Any]:
    """Its dates or period numbers, as they are written."""
    if _is_wide(listing):
        return [column.title for column in _date_columns(listing)]
    return listing.columns["date"].cells if "date" in listing.columns else []


def _date_columns(listing: Listing) -> list[Column]:
    return [column for column in listing.others() if is_moment(column.title)]


def _is_wide(listing: Listing) -> bool:
    return "date" not in listing.columns and bool(_date_columns(listing))


def read_forecast(
    listing: Listing, products: Products, start: date | None, order: Order | None
) -> Forecast:
    find_key_column(listing, products)
    if "demand_sd" in listing.columns and products.knows(listing.columns["demand_sd"].title):
        del listing.columns["demand_sd"]  # A product may be called Sigma.
    cells = _moment_cells(listing)
    read = MomentReader(cells, start, order or _order_by_start(cells, start))
    if is_wide := _is_wide(listing):
        figures = _date_columns(listing)
        listing.columns.pop("demand", None)
    elif "date" not in listing.columns:
        raise listing.missing("date", ", or give a column for each date")
    elif "demand" in listing.columns:
        figures = [listing.columns["demand"]]
    elif not listing.columns.keys() & KEYS and any(
        products.knows(c.title) for c in listing.others()
    ):
        figures = [column for column in listing.others() if not is_called_total(column.title)]
    else:
        raise listing.missing("demand")
    is_by_product = not is_wide and "demand" not in listing.columns
    if len(products.keys) > 1 and not is_by_product and not listing.columns.keys() & KEYS:
        raise listing.missing("name")
    if is_by_product and len(figures) > 1 and (sds := listing.columns.pop("demand_sd", None)):
        listing.notes.append(
            f"{listed([sds])} is not used, since it cannot be every product's standard deviation. "
            "Give a row for each product and date, or demand_sd among the items."
        )
    # A date or a product's name is no unit.
    plain = Column("", [], unit_text=figures[0].unit_text)
    unit = listing.unit(listing.columns.get("demand", plain))
    amounts = listing.amounts(figures, unit.goods)
    if is_wide:
        entries = list(_by_date(listing, products, figures, amounts, read))
    else:
        entries = list(_by_row(listing, products, figures, amounts, read))
    unused = [column for column in listing.others() if column not in figures]
    demands = _added_up(listing, entries, [c for c in listing.sheet.columns if c not in figures])
    variances = read_variances(listing, entries, figures, unit)
    listing.check()
    moments = _rising({entry.moment for entry in entries if entry.amount is not None})
    if is_wide or is_by_product:
        what = "date" if is_wide else "product"
        listing.account.append(f"A column of demand for each {what}: {_span(figures)}.")
    listing.tell_columns(unused)
    unknown = {str(entry.key): None for entry in entries if entry.product is None}
    return Forecast(moments, demands, unit, _counted_in(listing), list(unknown), variances)


def _span(columns: Sequence[Column]) -> str:
    return (
        listed(columns) if len(columns) < 4 else f"{listed(columns[:1])} to {listed(columns[-1:])}"
    )


def _order_by_start(cells: Sequence[Any], start: date | None) -> Order | None:
    """The order in which the forecast begins on the start, if there is just one."""
    texts, fitting = {cell for cell in cells if isinstance(cell, str)}, []
    texts = set(filter(is_moment, texts))
    for order in ORDERS if start else ():
        with suppress(InputError, TypeError, ValueError):
            fitting += [order] * (min(map(MomentReader((), start, order), texts)) == start)
    return fitting[0] if len(fitting) == 1 else None


def _by_date(
    listing: Listing,
    products: Products,
    figures: Sequence[Column],
    amounts: Sequence[Sequence[Any]],
    read: MomentReader,
) -> Iterator[Entry]:
    moments: dict[Moment, Column] = {}
    for column in figures:
        try:
            if (other := moments.setdefault(read(column.title), column)) is not column:
                raise InputError(f'"{column.title}" is in column {other.number} too. Keep one.')
        except InputError as error:
            raise error.within(f"column {column.number}") from None
    for column in listing.others():
        is_among = figures[0].number - 1 <= column.number <= figures[-1].number + 1
        stem = split_brackets(column.title)[0]
        is_like_date = re.search(r"\d\W+\d|^\d", stem) and not is_called_total(column.title)
        if is_among and is_like_date and column not in figures:
            raise InputError(
                f'column {column.number}: "{column.title}" is no date. Mend it, or give it a '
                "heading in words."
            )
    for row, key, product in listing.product_rows(products, amounts):
        for (moment, column), own in zip(moments.items(), amounts, strict=True):
            yield Entry(row, key, product, moment, listing.checked(row, column, own[row]))


def _by_row(
    listing: Listing,
    products: Products,
    figures: Sequence[Column],
    amounts: Sequence[Sequence[Any]],
    read: MomentReader,
) -> Iterator[Entry]:
    dates = listing.columns["date"]
    for row, key, product in listing.product_rows(products, amounts):
        try:
            if dates.cells[row] is None:
                if all(own[row] is None for own in amounts):
                    continue
                raise InputError("it is empty. Give the date of this demand.")
            moment = read(dates.cells[row])
        except InputError as error:
            listing.refuse(row, dates, error)
            continue
        for column, own in zip(figures, amounts, strict=True):
            if "demand" not in listing.columns:
                key = Key(column.heading)
                product = products.find(key)
            yield Entry(row, key, product, moment, listing.checked(row, column, own[row]))


def _added_up(
    listing: Listing, entries: Sequence[Entry], labels: Sequence[Column]
) -> dict[int, dict[Moment, float]]:
    """Rows of one product and date add up only if some column, such as a shop, tells them apart."""
    demands: dict[int, dict[Moment, float]] = defaultdict(dict)
    rows: dict[tuple[int, Moment], list[int]] = defaultdict(list)
    telling = [column for column in labels if column not in listing.columns.values()]
    added = []
    for row, key, product, moment, amount in entries:
        if product is None or amount is None:
            continue
        for earlier in rows[product, moment]:
            if all(column.cells[row] == column.cells[earlier] for column in telling):
                when = f" for {moment}" * ("date" in listing.columns)
                cause = f"{key or 'it'} has a demand{when} in {listing.numbered([earlier])} too"
                listing.refuse(row, None, f"{cause}. Keep one, or add them up.")
        added += [row] * bool(rows[product, moment])
        rows[product, moment].append(row)
        demands[product][moment] = demands[product].get(moment, 0.0) + amount
    if added:
        listing.notes.append(
            f"rows of the same product and date differ in {listed(telling)}, and are added up: "
            f"{listing.numbered(list(dict.fromkeys(added)))}."
        )
    return dict(demands)


def _rising(moments: set[Moment]) -> list[Moment]:
    if not moments:
        raise InputError("it has no demand. Give each product's demand for each date.")
    if len(set(map(type, moments))) > 1:
        numbers = sorted(each for each in moments if isinstance(each, int))
        raise InputError(
            f"it has both dates and period numbers ({first_few(numbers, 3)}). Give only one kind."
        )
    return sorted(moments)


def _counted_in(listing: Listing) -> str:
    titles = [listing.columns["date"].title] if "date" in listing.columns else []
    texts = [*_moment_cells(listing)[:1], *titles]
    words = {"week": r"w(eek|k|oche)?|semaine", "day": r"d(ay)?|tag|jour"}
    found = (
        unit
        for text in texts
        for unit, usual in words.items()
        if re.fullmatch(rf"(?i)({usual})[ _.]?\d*", str(text))
    )
    return next(found, "")
