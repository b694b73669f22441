"""From a file or a frame of sales records to each product's history."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from invopt.daily.demand.records import Calendar, History, Sales
from invopt.errors import InputError, first_few
from invopt.files.grids import MOST_CELLS, within_memory
from invopt.inputs.sales import entries
from invopt.inputs.sales.closures import open_periods
from invopt.inputs.sales.doubts import doubts_of, duplicates, is_habitual
from invopt.inputs.sales.headings import find_roles, numeric
from invopt.inputs.sales.periods import in_turn, place_rows
from invopt.inputs.sales.rows import Coded, Rows, rows_of_file, rows_of_frame
from invopt.numerics import NOISE, Array
from invopt.problems.dates import Order
from invopt.tables.headers import Column
from invopt.tables.moments import checked_order
from invopt.tables.reading import Reading, listed

_MOST_EXPORTS = 5
"""With more rows for one product and period, the records are a till's, whose rows may be alike."""


def read_sales(source: Any, reading: Reading, date_order: str | None = None) -> Sales:
    """`source` is a DataFrame or a path."""
    order, notes = checked_order(date_order), list[str]()
    if isinstance(source, pd.DataFrame):
        return _sales_of(rows_of_frame(source, reading, notes), reading, order, notes)
    if not isinstance(source, str | Path):
        raise InputError(
            f"a {type(source).__name__} is no sales record. Give a DataFrame or a path."
        )
    try:
        return within_memory(
            lambda: _sales_of(rows_of_file(Path(source), reading, notes), reading, order, notes)
        )
    except InputError as error:
        raise error.within(source) from None


def _sales_of(rows: Rows, reading: Reading, order: Order | None, notes: list[str]) -> Sales:
    count, roles = len(rows.numbers), find_roles(list(rows.cells), reading.columns)
    unused = [column for column in rows.cells if column not in roles.values()]
    coded = {role: rows.coded(column, is_date=role == "date") for role, column in roles.items()}
    figures = entries.figures_of(coded, reading.decimal)
    keys, products, respelled = entries.products_of(coded, count)
    if respelled:
        notes.append(f"these are taken for one product: {first_few(respelled)}.")

    is_other = entries.other_rows(rows, coded, keys, products, figures.get("quantity"))
    if is_other.all():
        raise InputError("it has no sales. Give a row for each sale, or each product and day.")
    if is_other.any():
        notes.append(
            f"totals, headings and rows of no product are left out: {rows.named(is_other)}."
        )
        rows = Rows(rows.cells, rows.numbers[~is_other])
        coded = {role: Coded(column, codes[~is_other]) for role, (column, codes) in coded.items()}
        figures = {role: values[~is_other] for role, values in figures.items()}
        products, kept = pd.factorize(products[~is_other])
        keys = [keys[place] for place in kept]
    entries.check_figures(rows, coded, figures)

    if "date" in coded:
        calendar, periods = place_rows(rows, coded["date"], products, order)
    else:
        periods = in_turn(products)
        calendar = Calendar(int(periods.max()) + 1)
    if len(keys) * calendar.count > MOST_CELLS:
        raise InputError(
            f"{len(keys):,} products over {calendar.count:,} periods are too many. Check that "
            f"{listed([roles.get('name') or roles['sku']])} names the products, or split the file."
        )
    cells = _Cells(products, periods, (len(keys), calendar.count))
    is_added = cells.rows.max() > 1
    _check_meaning(roles, unused, calendar, notes, is_added=is_added)
    series = _series(cells, figures, rows, notes)
    on_closures: list[str] = []
    if "date" in coded:
        sold_out = series.get("sold_out")
        is_open = open_periods(series["sold"], cells.rows, sold_out, calendar, on_closures)
        series["sold"][:, ~is_open] = np.nan
    else:
        is_open = np.ones(calendar.count, bool)
        series["sold"][cells.rows == 0] = np.nan
    notes += on_closures
    doubled = None
    if is_added and "quantity" in figures and cells.rows.max() <= _MOST_EXPORTS:
        doubled = duplicates(series["sold"], cells.rows, cells.alike(figures["quantity"]))
    doubts = [[note[0].upper() + note[1:] for note in on_closures] for _ in keys]
    for place, doubt in doubts_of(series, doubled, calendar):
        doubts[place].append(doubt)
    histories = [
        History(
            name=key.name,
            sku=key.sku,
            is_open=is_open,
            first_weekday=calendar.first_weekday,
            doubts=tuple(doubts[place]),
            **{role: table[place] for role, table in series.items()},
        )
        for place, key in enumerate(keys)
    ]
    account = _account(roles, unused, len(keys), calendar, is_open, is_added=is_added)
    has_rows = np.asarray(cells.rows.any(axis=0)) if "date" in coded else None
    return Sales(histories, calendar, count, list(account), notes, has_rows)


class _Cells:
    """Adds up the rows of each product and period."""

    def __init__(self, products: Array, periods: Array, shape: tuple[int, int]) -> None:
        self._places, self._shape = products * shape[1], shape
        self._places += periods
        self.rows = self.sum(None)

    def sum(self, values: Array | None) -> Array:
        size = self._shape[0] * self._shape[1]
        return np.bincount(self._places, values, size).reshape(self._shape)

    def known_sum(self, values: Array) -> Array:
        """NaN where no row has a value."""
        if not (is_blank := np.isnan(values)).any():
            sums, known = self.sum(values), self.rows
        else:
            sums, known = self.sum(np.where(is_blank, 0, values)), self.sum(~is_blank)
        sums[known == 0] = np.nan
        return sums

    def alike(self, values: Array) -> Array:
        """Where there are several rows, and all have the same value."""
        one = np.zeros(self.rows.size)
        one[self._places] = values
        return np.asarray((self.rows > 1) & (self.sum(values != one[self._places]) == 0))


def _series(
    cells: _Cells, figures: Mapping[str, Array], rows: Rows, notes: list[str]
) -> dict[str, Array]:
    units = figures["quantity"] if "quantity" in figures else np.ones(len(rows.numbers))
    sold = cells.sum(units)
    if (is_blank := np.isnan(units)).any():
        sold = np.where(cells.rows > 0, cells.known_sum(units), 0)
        notes.append(
            f"an empty quantity is unknown, and left out: {rows.named(is_blank)}. Write 0 where "
            "nothing sold."
        )
    if (is_return := units < 0).any():
        notes.append(
            "a negative quantity is a return, and is taken off its period's sales, down to 0: "
            f"{rows.named(is_return)}."
        )
        sold[sold < NOISE * np.nanmax(np.abs(units))] = 0
    series = {"sold": sold}
    for role in sorted(figures.keys() & {"stock", "spoiled", "order_quantity"}):
        series[role] = _of_period(cells, role, figures[role], notes)
    if "sold_out" in figures:
        series["sold_out"] = cells.sum(figures["sold_out"]) > 0
    if (price := figures.get("price")) is not None:
        # A row without a sale gives the price only where no sale does. A gift has no price.
        weights = np.where(units > 0, units, 1e-12) * (price > 0)
        with np.errstate(invalid="ignore"):
            series["price"] = cells.sum(weights * np.fmax(price, 0)) / cells.sum(weights)
    return series


def _of_period(cells: _Cells, role: str, values: Array, notes: list[str]) -> Array:
    """A period's figure, which a join with the till's rows repeats on each of them."""
    sums = cells.known_sum(values)
    if cells.rows.max() == 1:
        return sums
    possible = (cells.rows > 1) & (sums > 0)
    repeated = cells.alike(values) & possible
    is_repeated = is_habitual(repeated, possible)
    if is_repeated and role == "order_quantity":
        notes.append(
            "order_quantity is the same on each row of a product and period, so it is taken for "
            "one delivery. If they are several, give their sum on one row."
        )
        return np.where(repeated, sums / np.maximum(cells.rows, 1), sums)
    if is_repeated or (role == "order_quantity" and repeated.any()):
        notes.append(
            f"{role} is the same on each row of a product in {np.count_nonzero(repeated):,} of "
            "the periods, and is added up. If it is the period's figure, give it on one row only."
        )
    return sums


def _check_meaning(
    roles: Mapping[str, Column],
    unused: list[Column],
    calendar: Calendar,
    notes: list[str],
    *,
    is_added: bool,
) -> None:
    """Against a quantity or a name under a heading that is not known."""
    numbers = numeric(unused)
    if "quantity" not in roles and not is_added and (numbers or not calendar.dates):
        raise InputError(
            "no column gives the quantity, and no product has two rows in a period, so a row is "
            "hardly one sale. Name the column with --column quantity=HEADER."
            + f" It has {listed(numbers)}."
            * bool(numbers)
        )
    if unused and not roles.keys() & {"name", "sku"} and (is_added or numbers != unused):
        notes.append(
            "no column names the products, so all rows are taken for one. If one does, give "
            "--column name=HEADER."
        )
    if len(given := roles.keys() & {"stock", "spoiled"}) == 1:
        lacking = "stock" if "spoiled" in given else "spoiled"
        notes.append(f"decay_rate also needs a column {lacking}. Name it with --column {lacking}=.")


def _account(
    roles: Mapping[str, Column],
    unused: list[Column],
    products: int,
    calendar: Calendar,
    is_open: Array,
    *,
    is_added: bool,
) -> Iterator[str]:
    by_place = sorted(roles.items(), key=lambda pair: pair[1].number)
    yield from (f"{listed([c])} is {role}." for role, c in by_place if c.title != role)
    if plain := [role for role, column in by_place if column.title == role]:
        yield f"Under their own names: {', '.join(plain)}."
    if unused:
        yield f"Not used: {listed(unused)}."
    unit = calendar.time_unit or "period"
    if "quantity" not in roles:
        yield "With no quantity, each row is one unit."
    elif is_added:
        yield f"The rows of one product and {unit} are added up."
    if "date" not in roles:
        yield "With no date, each row is one period."
    span = f", from {calendar.label(0)} to {calendar.label(calendar.count - 1)}"
    yield (
        f"{products:,} product{'s' * (products != 1)} over {calendar.count:,} "
        f"{unit}{'s' * (calendar.count != 1)}{span * bool(calendar.dates)}."
    )
    if closed := [calendar.label(period) for period in np.flatnonzero(~is_open).tolist()]:
        yield f"Closed, as nothing at all sold, and left out: {first_few(closed, 5)}."
