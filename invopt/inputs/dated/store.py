"""Gives each product of a dated file its calendar, its demand and its lots."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import Any

from invopt.errors import InputError, first_few, shown
from invopt.inputs.dated.forecasts import Forecast, counts_days, read_forecast
from invopt.inputs.dated.periods import PlanPeriods
from invopt.inputs.dated.product_rows import SCHEMAS, ProductRows, own_roles, read_product_rows
from invopt.inputs.dated.stock import StockList, read_stock
from invopt.modelling.formulation import find_formulation
from invopt.modelling.units import Unit, time_unit_named
from invopt.problems.dated import is_uncertain, pattern_of
from invopt.problems.dates import checked_lots, date_in
from invopt.problems.terms import goods_faults
from invopt.problems.validation import validated
from invopt.tables.headings import KEYS
from invopt.tables.keys import Key, Products
from invopt.tables.moments import checked_order
from invopt.tables.options import Reading

_GIVEN_BY = {"forecast": ("demand", "demand_rate"), "stock": ("stock",)}
_REMARKS = {
    "own demand": "Not in it, and planned on their own demand",
    "replaced demand": "It takes the place of the demand_rate of",
    "replaced sd": "It takes the place of the demand_sd of",
    "no sd": "Without a standard deviation, and so planned for a known demand",
}
"""What a forecast's account says before the names of such products."""
_MOST_NAMES = 30


class StoreTables:
    """The `forecast` and the `stock` that a file names. `reading` is what is left for its items."""

    def __init__(self, document: Mapping[str, Any], folder: Path, reading: Reading) -> None:
        self._order = checked_order(document.get("date_order"))
        self.by_kind: dict[str, ProductRows] = {}
        mapping, has_table = dict(reading.columns), isinstance(document.get("items"), str)
        for kind in (kind for kind in SCHEMAS if kind in document):
            # On its own, demand_sd is a column of the products, if they are a table.
            roles = (r for r in own_roles(kind) if r != "demand_sd" or not has_table)
            own = {role: mapping.pop(role) for role in roles if role in mapping}
            prefixed = [name for name in mapping if name.startswith(f"{kind}.")]
            own |= {name.partition(".")[2]: mapping.pop(name) for name in prefixed}
            given = document[kind]
            with _within(kind, folder / given if isinstance(given, str) else None):
                self.by_kind[kind] = read_product_rows(kind, given, folder, reading, own)
        if not has_table:
            mapping = {name: wish for name, wish in mapping.items() if name not in KEYS}
        self.reading = replace(reading, columns=mapping)

    @property
    def notes(self) -> list[str]:
        return [
            f"{each.path.name if each.path else kind}: {note}"
            for kind, each in self.by_kind.items()
            for note in dict.fromkeys(each.notes)
        ]

    @property
    def gives(self) -> list[str]:
        """The parameters that the items need no column for."""
        return [name for kind in self.by_kind for name in _GIVEN_BY[kind]]

    def defaults(self) -> dict[str, Any]:
        """A forecast by date or by day makes the periods days, unless something says otherwise."""
        table = self.by_kind.get("forecast")
        return {"time_unit": "day"} if table and counts_days(table) else {}

    def leave_sd_to(self, data: Collection[str], settings: Collection[str]) -> None:
        """Let the forecast's standard deviation give way to the user's own number, and to --set."""
        table = self.by_kind.get("forecast")
        is_taken = "demand_sd" in (*data, *settings)
        if table and is_taken and (column := table.roles.pop("demand_sd", None)):
            cause = "is your own number here" if "demand_sd" in data else "is given with --set"
            table.account.append(f'demand_sd {cause}, so "{column.title}" is not taken for it.')

    def parameters(
        self,
        keys: Sequence[Key],
        stated: Sequence[Mapping[str, Any]],
        units: Sequence[tuple[str, Unit]] = (),
    ) -> list[dict[str, Any]]:
        """For each product, what is laid over its `stated` parameters. None leaves one out."""
        products = Products(keys if any(map(any, keys)) else self._only_key(keys))
        changes = [{"start": self._start(each)} if "start" in each else {} for each in stated]
        counted = []
        if table := self.by_kind.get("forecast"):
            with _within("forecast", table.path):
                forecast = read_forecast(table, products, changes[0].get("start"), self._order)
                _Demands(table, forecast).give(products, stated, changes)
            counted.append(("demand_rate", forecast.unit))
        if table := self.by_kind.get("stock"):
            with _within("stock", table.path):
                stock = read_stock(table, products, changes[0].get("start"), self._order)
                _give_lots(table, stock, products, stated, changes)
            counted.append(("the stock table", stock.unit))
        if faults := list(goods_faults([*units, *(e for e in counted if e[1].goods)])):
            raise InputError(*faults)
        return changes

    def _only_key(self, keys: Sequence[Key]) -> Sequence[Key]:
        """The key of a single item without a name, which is the one that its tables are about."""
        named = {key for each in self.by_kind.values() for key in each.row_keys() if any(key)}
        if len(keys) == 1 and len(named) <= 1:
            return list(named) or keys
        raise InputError(
            "forecast and stock find a product by its name or its code. Give each item a name, "
            "or name the column with --column name=HEADER."
        )

    def _start(self, stated: Mapping[str, Any]) -> date:
        try:
            return date_in(stated["start"], self._order)
        except ValueError as error:
            raise InputError(
                f"start: {shown(stated['start'])} {error}. Give one like 2027-01-04."
            ) from None


@contextmanager
def _within(kind: str, path: Path | None) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise error.within(f"{kind}: {path}" if path else kind) from None


def _valid(stated: Mapping[str, Any], name: str) -> Any:
    """A stated parameter, checked. None if it is not valid, which the item itself reports."""
    given = {name: stated[name]} if name in stated else {}
    valid, faults = validated(find_formulation("dated"), given)
    return None if faults else valid.get(name)


def _pattern(stated: Mapping[str, Any], start: date | None) -> list[float]:
    """A product's pattern of demand, from period 1 on."""
    given = {name: _valid(stated, name) for name in ("demand_pattern", "pattern_start")}
    given["start"] = start.isoformat() if start else None
    return pattern_of({name: value for name, value in given.items() if value})


class _Demands:
    """Gives each product its demand from the forecast, and lists those to remark on."""

    def __init__(self, table: ProductRows, forecast: Forecast) -> None:
        self._table, self._forecast = table, forecast
        self._plans: dict[tuple[Any, ...], PlanPeriods] = {}
        self._without_demand: list[str] = []
        self._with_gaps: list[str] = []
        self._remarks: dict[str, list[str]] = {remark: [] for remark in _REMARKS}

    def give(
        self,
        products: Products,
        stated: Sequence[Mapping[str, Any]],
        changes: Sequence[dict[str, Any]],
    ) -> None:
        """Add to each product's `changes`, and to the table's account and notes."""
        for place, (key, own) in enumerate(zip(products.keys, stated, strict=True)):
            plan = self._plan(own, changes[place].get("start"))
            changes[place].update(start=plan.start, periods=own.get("periods", plan.periods))
            changes[place].update(self._demand(place, str(key) or f"item {place + 1}", own, plan))
        if self._without_demand:
            raise InputError(_without_forecast(self._without_demand, self._forecast.unknown))
        self._give_account()

    def _plan(self, own: Mapping[str, Any], start: date | None) -> PlanPeriods:
        """A product's periods. Most products share theirs."""
        time_unit = time_unit_named(own.get("time_unit", ""))
        if time_unit is None and "time_unit" in own:
            time_unit = "day"  # The item itself reports it.
        terms = (start, _valid(own, "periods"), time_unit)
        if terms not in self._plans:
            self._plans[terms] = PlanPeriods(self._forecast, *terms)
        return self._plans[terms]

    def _demand(
        self, place: int, name: str, own: Mapping[str, Any], plan: PlanPeriods
    ) -> dict[str, Any]:
        """The parameters with which the forecast replaces a product's own demand."""
        figures = self._forecast.demands.get(place, {})
        has_own = "demand_rate" in own or "demand" in own
        if lacking := plan.lacking(figures):
            if len(lacking) == len(plan.lacking({})):
                (self._remarks["own demand"] if has_own else self._without_demand).append(name)
                return {}
            self._with_gaps.append(f"{name} ({first_few(lacking, 3)})")
        if has_own:
            self._remarks["replaced demand"].append(name)
        pattern = _pattern(own, plan.start)
        changes: dict[str, Any] = {"demand": plan.demand(figures, pattern)}
        changes |= {"demand_rate": None, "demand_pattern": None}
        if _valid(own, "pattern_start"):
            changes["pattern_start"] = None
        if place in self._forecast.variances:
            sds = list(map(math.sqrt, plan.demand(self._forecast.variances[place], pattern)))
            is_known = not any(sds) and "demand_distribution" not in own
            changes["demand_sd"] = None if is_known else sds
            if "demand_sd" in own:
                self._remarks["replaced sd"].append(name)
        elif "demand_sd" in self._table.roles and not is_uncertain(own):
            self._remarks["no sd"].append(name)
        return changes

    def _give_account(self) -> None:
        account, notes = self._table.account, self._table.notes
        for plan in self._plans.values():
            notes += plan.notes
            since = f" from {plan.start}" if plan.start else ""
            account.append(f"The plan has {plan.periods} periods{since}.")
        for remark, names in self._remarks.items():
            if names:
                account.append(f"{_REMARKS[remark]}: {first_few(names, _MOST_NAMES)}.")
        if self._with_gaps:
            notes.append(f"figures are missing, and taken as 0, for {first_few(self._with_gaps)}.")
        _note_unknown(self._table, self._forecast.unknown)


def _without_forecast(names: Sequence[str], unknown: Sequence[str]) -> str:
    spare = f" Only in the forecast: {first_few(unknown, _MOST_NAMES)}." if unknown else ""
    return (
        f"it has no demand for {first_few(names, _MOST_NAMES)}. Add theirs, give them a "
        f"demand_rate, which may be 0, or take them out of the items.{spare}"
    )


def _note_unknown(table: ProductRows, unknown: Sequence[str]) -> None:
    if unknown:
        table.notes.append(
            f"these are not among the items, so their rows are left out: "
            f"{first_few(list(dict.fromkeys(unknown)), _MOST_NAMES)}."
        )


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
    for place, (key, own) in enumerate(zip(products.keys, stated, strict=True)):
        name, lots = str(key) or f"item {place + 1}", stock.lots.get(place, [])
        try:
            kept = checked_lots(own.get("stock", []))
        except ValueError:  # The item itself reports it.
            continue
        start = changes[place].get("start")
        if on_hand := [lot["quantity"] for lot in lots if _is_on_hand(lot, start)]:
            units = sum(lot["quantity"] for lot in kept)
            if kept and not math.isclose(units, sum(on_hand)):
                differing.append(f"{name} ({sum(on_hand):g}, not {units:g})")
            kept = []
        if lots:
            changes[place]["stock"] = [lot for lot in (*kept, *lots) if lot["quantity"]] or None
        elif not kept:
            without.append(name)
    if without:
        table.account.append(f"Not in it, and so without stock: {first_few(without, _MOST_NAMES)}.")
    if differing:
        table.notes.append(
            f"its lots take the place of the items' own stock: {first_few(differing)}."
        )
    _note_unknown(table, stock.unknown)


def _is_on_hand(lot: Mapping[str, Any], start: date | None) -> bool:
    arrives = lot.get("arrives", 0)
    if isinstance(arrives, int):
        return arrives < 1
    return start is not None and bool(arrives < start)
