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
from invopt.inputs.dated.calendars import Calendar
from invopt.inputs.dated.forecasts import Forecast, counts_days, read_forecast
from invopt.inputs.dated.headings import KEYS, ROLES
from invopt.inputs.dated.listings import Listing, read_listing
from invopt.inputs.dated.lots import Stock, read_stock
from invopt.inputs.dated.products import Key, Products
from invopt.modelling.formulation import find_formulation
from invopt.modelling.units import Unit, time_unit_named
from invopt.problems.dated import is_uncertain, pattern_of
from invopt.problems.dates import checked_lots, date_in
from invopt.problems.terms import goods_faults
from invopt.problems.validation import validated
from invopt.tables.moments import checked_order
from invopt.tables.reading import Reading

STORE_KEYS = (*ROLES, "date_order")
_MOST_NAMES = 30


class StoreTables:
    """The `forecast` and the `stock` that a file names. `reading` is what is left for its items."""

    def __init__(self, document: Mapping[str, Any], folder: Path, reading: Reading) -> None:
        self._order = checked_order(document.get("date_order"))
        self.listings: dict[str, Listing] = {}
        mapping, has_table = dict(reading.columns), isinstance(document.get("items"), str)
        for kind in (kind for kind in ROLES if kind in document):
            # On its own, demand_sd is a column of the products, if they are a table.
            roles = (r for r in ROLES[kind] if r != "demand_sd" or not has_table)
            own = {role: mapping.pop(role) for role in roles if role in mapping}
            prefixed = [name for name in mapping if name.startswith(f"{kind}.")]
            own |= {name.partition(".")[2]: mapping.pop(name) for name in prefixed}
            given = document[kind]
            with _within(kind, folder / given if isinstance(given, str) else None):
                self.listings[kind] = read_listing(kind, given, folder, reading, own)
        if not has_table:
            mapping = {name: wish for name, wish in mapping.items() if name not in KEYS}
        self.reading = replace(reading, columns=mapping)

    @property
    def notes(self) -> list[str]:
        return [
            f"{each.path.name if each.path else kind}: {note}"
            for kind, each in self.listings.items()
            for note in dict.fromkeys(each.notes)
        ]

    @property
    def gives(self) -> list[str]:
        """The parameters that the items need no column for."""
        of_forecast = ["demand", "demand_rate"] * ("forecast" in self.listings)
        return of_forecast + ["stock"] * ("stock" in self.listings)

    def defaults(self) -> dict[str, Any]:
        """A forecast by date or by day makes the periods days, unless something says otherwise."""
        listing = self.listings.get("forecast")
        return {"time_unit": "day"} if listing and counts_days(listing) else {}

    def leave_sd_to(self, data: Collection[str], settings: Collection[str]) -> None:
        """The forecast's standard deviation gives way to the user's own number, and to --set."""
        listing = self.listings.get("forecast")
        is_taken = "demand_sd" in (*data, *settings)
        if listing and is_taken and (column := listing.columns.pop("demand_sd", None)):
            cause = "is your own number here" if "demand_sd" in data else "is given with --set"
            listing.account.append(f'demand_sd {cause}, so "{column.title}" is not taken for it.')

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
        if listing := self.listings.get("forecast"):
            with _within("forecast", listing.path):
                forecast = read_forecast(listing, products, changes[0].get("start"), self._order)
                _give_demands(listing, forecast, products, stated, changes)
            counted.append(("demand_rate", forecast.unit))
        if listing := self.listings.get("stock"):
            with _within("stock", listing.path):
                stock = read_stock(listing, products, changes[0].get("start"), self._order)
                _give_lots(listing, stock, products, stated, changes)
            counted.append(("the stock table", stock.unit))
        if faults := list(goods_faults([*units, *(e for e in counted if e[1].goods)])):
            raise InputError(*faults)
        return changes

    def _only_key(self, keys: Sequence[Key]) -> Sequence[Key]:
        """A single item without a name is the one that its tables are about."""
        named = {key for each in self.listings.values() for key in each.row_keys() if any(key)}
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
    """None if it is not valid, which the item itself reports."""
    given = {name: stated[name]} if name in stated else {}
    valid, faults = validated(find_formulation("dated"), given)
    return None if faults else valid.get(name)


def _pattern(stated: Mapping[str, Any], start: date | None) -> list[float]:
    """From period 1 on."""
    given = {name: _valid(stated, name) for name in ("demand_pattern", "pattern_start")}
    given["start"] = start and start.isoformat()
    return pattern_of({name: value for name, value in given.items() if value})


def _give_demands(
    listing: Listing,
    forecast: Forecast,
    products: Products,
    stated: Sequence[Mapping[str, Any]],
    changes: list[dict[str, Any]],
) -> None:
    calendars: dict[Any, Calendar] = {}
    without, steady, replaced, gaps, no_sd, own_sd = (list[str]() for _ in range(6))
    for place, (key, own) in enumerate(zip(products.keys, stated, strict=True)):
        name = str(key) or f"item {place + 1}"
        time_unit = time_unit_named(own.get("time_unit", ""))
        if time_unit is None and "time_unit" in own:
            time_unit = "day"  # The item itself reports it.
        terms = (changes[place].get("start"), _valid(own, "periods"), time_unit)
        if terms not in calendars:
            calendars[terms] = Calendar(forecast, *terms)
        calendar, has_own = calendars[terms], bool(own.keys() & {"demand_rate", "demand"})
        changes[place] |= {"start": calendar.start, "periods": own.get("periods", calendar.periods)}
        figures = forecast.demands.get(place, {})
        if lacking := calendar.lacking(figures):
            if len(lacking) == len(calendar.lacking({})):
                (steady if has_own else without).append(name)
                continue
            gaps.append(f"{name} ({first_few(lacking, 3)})")
        replaced += [name] * has_own
        pattern = _pattern(own, calendar.start)
        demand = calendar.demand(figures, pattern)
        changes[place] |= {"demand": demand, "demand_rate": None, "demand_pattern": None}
        changes[place] |= {"pattern_start": None} if _valid(own, "pattern_start") else {}
        if place in forecast.variances:
            sds = list(map(math.sqrt, calendar.demand(forecast.variances[place], pattern)))
            is_known = not any(sds) and "demand_distribution" not in own
            changes[place]["demand_sd"] = None if is_known else sds
            own_sd += [name] * ("demand_sd" in own)
        elif "demand_sd" in listing.columns and not is_uncertain(own):
            no_sd.append(name)
    if without:
        raise InputError(_without_forecast(without, forecast.unknown))
    for calendar in calendars.values():
        listing.notes += calendar.notes
        since = f" from {calendar.start}" if calendar.start else ""
        listing.account.append(f"The plan has {calendar.periods} periods{since}.")
    for names, line in (
        (steady, "Not in it, and planned on their own demand"),
        (replaced, "It takes the place of the demand_rate of"),
        (own_sd, "It takes the place of the demand_sd of"),
        (no_sd, "Without a standard deviation, and so planned for a known demand"),
    ):
        if names:
            listing.account.append(f"{line}: {first_few(names, _MOST_NAMES)}.")
    if gaps:
        listing.notes.append(f"figures are missing, and taken as 0, for {first_few(gaps)}.")
    _note_unknown(listing, forecast.unknown)


def _without_forecast(names: Sequence[str], unknown: Sequence[str]) -> str:
    spare = f" Only in the forecast: {first_few(unknown, _MOST_NAMES)}." if unknown else ""
    return (
        f"it has no demand for {first_few(names, _MOST_NAMES)}. Add theirs, give them a "
        f"demand_rate, or take them out of the items.{spare}"
    )


def _note_unknown(listing: Listing, unknown: Sequence[str]) -> None:
    if unknown:
        listing.notes.append(
            f"these are not among the items, so their rows are left out: "
            f"{first_few(list(dict.fromkeys(unknown)), _MOST_NAMES)}."
        )


def _give_lots(
    listing: Listing,
    stock: Stock,
    products: Products,
    stated: Sequence[Mapping[str, Any]],
    changes: list[dict[str, Any]],
) -> None:
    """A product's own stock gives way to the table's lots on hand, and stays beside its orders."""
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
        listing.account.append(
            f"Not in it, and so without stock: {first_few(without, _MOST_NAMES)}."
        )
    if differing:
        listing.notes.append(
            f"its lots take the place of the items' own stock: {first_few(differing)}."
        )
    _note_unknown(listing, stock.unknown)


def _is_on_hand(lot: Mapping[str, Any], start: date | None) -> bool:
    arrives = lot.get("arrives", 0)
    return bool(arrives < 1 if isinstance(arrives, int) else start and arrives < start)
