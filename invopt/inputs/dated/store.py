"""Reads the further tables of a dated file, for each product's calendar, demand and lots."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any

from invopt.errors import InputError, first_few, shown
from invopt.inputs.dated.demands import ForecastDemands, give_from_sales, name_of, valid_value
from invopt.inputs.dated.forecasts import counts_days, read_forecast
from invopt.inputs.dated.product_rows import (
    MOST_NAMES,
    SCHEMAS,
    ProductRows,
    SalesFiles,
    TableAccount,
    faults_within,
    further_reading,
    own_roles,
    read_product_rows,
    unknown_notes,
)
from invopt.inputs.dated.stock import StockList, is_on_hand, read_stock
from invopt.modelling.formulation import find_formulation
from invopt.modelling.units import DAYS, Unit, time_unit_named
from invopt.problems.dates import checked_lots, date_in
from invopt.problems.terms import goods_faults, in_plain_terms
from invopt.problems.validation import accepted
from invopt.tables.headings import KEYS
from invopt.tables.keys import Key, Products
from invopt.tables.moments import checked_order
from invopt.tables.options import Reading

if TYPE_CHECKING:
    from invopt.inputs.dated.records import SalesRecords

_GIVEN_BY = {"forecast": ("demand", "demand_rate"), "stock": ("stock",)}


class StoreTables:
    """The `forecast`, `stock`, `sales` and `events` that a file names.

    `reading` is what is left for its items. Unless it `reads_sales`, the sales, their events and
    the forecast beside them stay unread.
    """

    def __init__(
        self, document: Mapping[str, Any], folder: Path, reading: Reading, *, reads_sales: bool
    ) -> None:
        self._order = checked_order(document.get("date_order"))
        self._by_kind: dict[str, ProductRows] = {}
        self._keeps_own_sd = False
        mapping, has_table = dict(reading.columns), isinstance(document.get("items"), str)
        for kind in (kind for kind in SCHEMAS if kind in document):
            # On its own, demand_sd is a column of the products, if they are a table.
            roles = [r for r in own_roles(kind) if r != "demand_sd" or not has_table]
            own, given = _take_columns(mapping, kind, roles), document[kind]
            with faults_within(kind, folder / given if isinstance(given, str) else None):
                self._by_kind[kind] = read_product_rows(kind, given, folder, reading, own)
        self.sales_files = _sales_files(document, folder, reading, mapping)
        self._records: SalesRecords | None = None
        if self.sales_files and reads_sales:
            from invopt.inputs.dated import records  # It needs pandas, which is slow to import.

            self._records = records.SalesRecords(self.sales_files)
            unit = self._records.time_unit
            if unit != "day" and "time_unit" not in (document.get("parameters") or {}):
                self._records.account.notes.append(
                    f"it is by the {unit}, so a bare shelf_life or lead_time counts {unit}s. Give "
                    f'time_unit = "{unit}" under [parameters] to confirm that, or else "day".'
                )
        elif self.sales_files:
            self._by_kind.pop("forecast", None)
        if not has_table:
            mapping = {name: wish for name, wish in mapping.items() if name not in KEYS}
        self.reading = replace(reading, columns=mapping)

    @property
    def accounts(self) -> list[TableAccount]:
        of_sales = self._records.accounts if self._records else []
        return [*of_sales, *(table.told for table in self._by_kind.values())]

    @property
    def notes(self) -> list[str]:
        return [
            f"{Path(each.source).name}: {note}"
            for each in self.accounts
            for note in dict.fromkeys(each.notes)
        ]

    @property
    def gives(self) -> list[str]:
        """The parameters that the items need no column for."""
        kinds = [*self._by_kind, "forecast"] if self._records else self._by_kind
        return [name for kind in kinds for name in _GIVEN_BY[kind]]

    def defaults(self) -> dict[str, Any]:
        """The calendar that the sales or a forecast imply, unless something says otherwise."""
        if self._records:
            return {"time_unit": self._records.time_unit, "start": str(self._records.next_day)}
        if self.sales_files:  # Weekdays and the dates of lots need some start.
            return {"start": "today"}
        table = self._by_kind.get("forecast")
        return {"time_unit": "day"} if table and counts_days(table) else {}

    def leave_sd_to(self, data: Collection[str], settings: Collection[str]) -> None:
        """Let the forecast's standard deviation give way to the user's own number, and to --set."""
        table = self._by_kind.get("forecast")
        self._keeps_own_sd = "demand_sd" in (*data, *settings)
        if table and self._keeps_own_sd and (column := table.roles.pop("demand_sd", None)):
            cause = "is your own number here" if "demand_sd" in data else "is given with --set"
            table.account.append(f'demand_sd {cause}, so "{column.title}" is not taken for it.')

    def parameters(
        self,
        keys: Sequence[Key],
        stated: Sequence[Mapping[str, Any]],
        named: Collection[str],
        units: Sequence[tuple[str, Unit]] = (),
    ) -> list[dict[str, Any]]:
        """For each product, what is laid over its `stated` parameters. None leaves one out.

        The file's constraints use the `named` quantities.
        """
        products = Products(keys if any(map(any, keys)) else self._only_key(keys))
        changes = [{"start": self._start(each)} if "start" in each else {} for each in stated]
        counted, overrides = [], None
        if table := self._by_kind.get("forecast"):
            with faults_within("forecast", table.path):
                forecast = read_forecast(table, products, changes[0].get("start"), self._order)
                if self._keeps_own_sd:
                    forecast.variances = {}
                if self._records:
                    overrides = table, forecast
                else:
                    ForecastDemands(table, forecast, named).give(products, stated, changes)
            counted.append(("demand_rate", forecast.unit))
        if self._records:
            life_of_all = max(_shelf_life(each) or math.inf for each in stated)
            give_from_sales(self._records, overrides, products, stated, changes, life_of_all)
            for each in changes if self._keeps_own_sd else ():
                each.pop("demand_sd", None)
                each.pop("demand_distribution", None)
        if table := self._by_kind.get("stock"):
            with faults_within("stock", table.path):
                start, life = changes[0].get("start"), lambda place: _shelf_life(stated[place])
                stock = read_stock(table, products, start, self._order, life)
                _give_lots(table, stock, products, stated, changes)
            counted.append(("the stock table", stock.unit))
        if faults := list(goods_faults([*units, *(e for e in counted if e[1].goods)])):
            raise InputError(*faults)
        return changes

    def _only_key(self, keys: Sequence[Key]) -> Sequence[Key]:
        """The key of a single item without a name, which is the one that its tables are about."""
        written = [key for table in self._by_kind.values() for key in table.row_keys()]
        if self._records and (len(self._records.keys) > 1 or not any(map(any, written))):
            written = self._records.keys
        if len(keys) == 1 and len(named := set(filter(any, written))) <= 1:
            return list(named) or keys
        tables = "sales, forecast" if self._records else "forecast"
        raise InputError(
            f"{tables} and stock find a product by its name or its code. Give each item a name, "
            "or name the column with --column name=HEADER."
        )

    def _start(self, stated: Mapping[str, Any]) -> date:
        try:
            return date_in(stated["start"], self._order)
        except ValueError as error:
            raise InputError(
                f"start: {shown(stated['start'])} {error}. Give one like 2027-01-04."
            ) from None


def _take_columns(mapping: dict[str, str], kind: str, bare: Sequence[str]) -> dict[str, str]:
    """Take a table's own entries out of the user's mapping. The `bare` roles need no prefix."""
    own = {role: mapping.pop(role) for role in bare if role in mapping}
    prefixed = [name for name in mapping if name.startswith(f"{kind}.")]
    return own | {name.partition(".")[2]: mapping.pop(name) for name in prefixed}


def _sales_files(
    document: Mapping[str, Any], folder: Path, reading: Reading, mapping: dict[str, str]
) -> SalesFiles | None:
    """It takes their entries out of the `mapping`."""
    for key in ("sales", "events"):
        if not isinstance(document.get(key, ""), str):
            raise InputError(f"{key}: {shown(document[key])} is no path. Give that of a table.")
    if "sales" not in document:
        if "events" in document:
            raise InputError("events shape the forecast from sales. Give sales, or leave them out.")
        return None
    columns = _take_columns(mapping, "sales", ("date", "quantity"))
    return SalesFiles(
        folder / document["sales"],
        folder / document["events"] if "events" in document else None,
        further_reading(reading, columns),
        _take_columns(mapping, "events", ()) if "events" in document else {},
        document.get("date_order"),
    )


def _shelf_life(stated: Mapping[str, Any]) -> float | None:
    """In days, if it is stated as a number."""
    unit = time_unit_named(stated.get("time_unit")) or "day"
    given = {"time_unit": unit, "shelf_life": stated.get("shelf_life", "")}
    life = valid_value(in_plain_terms(accepted(find_formulation("dated")), given)[0], "shelf_life")
    return life * DAYS[unit] if isinstance(life, float) else None


def _give_lots(
    table: ProductRows,
    stock: StockList,
    products: Products,
    stated: Sequence[Mapping[str, Any]],
    changes: list[dict[str, Any]],
) -> None:
    """Add each product's lots to its `changes`.

    Its own stock gives way to the table's lots on hand, and stays beside lots on their way.
    """
    without, differing = [], []
    for place, own in enumerate(stated):
        name, lots = name_of(products, place), stock.lots.get(place, [])
        try:
            kept = checked_lots(own.get("stock", []))
        except ValueError:  # The item itself reports it.
            continue
        start = changes[place].get("start")
        if on_hand := [lot["quantity"] for lot in lots if is_on_hand(lot, start)]:
            units = sum(lot["quantity"] for lot in kept)
            if kept and not math.isclose(units, sum(on_hand)):
                differing.append(f"{name} ({sum(on_hand):g}, not {units:g})")
            kept = []
        if lots:
            changes[place]["stock"] = [lot for lot in (*kept, *lots) if lot["quantity"]] or None
        elif not kept:
            without.append(name)
    if without:
        table.account.append(f"Not in it, and so without stock: {first_few(without, MOST_NAMES)}.")
    if differing:
        table.notes.append(
            f"its lots take the place of the items' own stock: {first_few(differing)}."
        )
    table.notes.extend(unknown_notes(stock.unknown))
