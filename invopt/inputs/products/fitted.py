"""Warns where a row from `invopt fit` is used far from the records that it was fitted to."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import date
from typing import Any

import numpy as np

from invopt.modelling.period_dates import DAYS_EACH
from invopt.modelling.units import Unit
from invopt.problems.dated import period_count
from invopt.problems.instance import Instance, is_number, model_of
from invopt.tables.columns import Column
from invopt.tables.numbers import NumberReader

_PRICES = ("fitted_price_low", "fitted_price_high")
_FARTHEST = 1.25
"""A price is far outside if demand at it differs by this factor from that at the nearest fitted."""
_FRESH_DAYS = 28


def fitted_columns(columns: Sequence[Column], reader: NumberReader) -> dict[str, list[Any]]:
    """The last date and the range of prices, in a table that has them from `fit`."""
    by_key = {column.key: column for column in columns}
    found = {key: reader.read(by_key[key], "number", Unit()) for key in _PRICES if key in by_key}
    if {"last_date", "observations"} <= by_key.keys():
        found["last_date"] = reader.read(by_key["last_date"], "date", Unit())
    return found


def fit_warnings(cells: Mapping[str, Any], item: Instance, price: float | None = None) -> list[str]:
    """`cells` are a row's of the `fitted_columns`. `price` is the one that was chosen, if any."""
    given = {**item.parameters, **model_of(item)[1]}
    if "demand_rate" not in given:  # A forecast has taken its place.
        return []
    return [*_stale(cells.get("last_date"), given), *_far_price(cells, given, price)]


def _stale(last_date: Any, given: Mapping[str, Any]) -> Iterator[str]:
    with suppress(KeyError, TypeError, ValueError):
        days = (date.fromisoformat(given["start"]) - date.fromisoformat(last_date)).days
        if days > _FRESH_DAYS + DAYS_EACH[given.get("time_unit", "day")]:
            yield (
                f"Its demand was fitted to records that end on {last_date}, {days} days before the "
                "start. Fit newer ones, or give them as a store's sales."
            )


def _far_price(
    cells: Mapping[str, Any], given: Mapping[str, Any], chosen: float | None
) -> Iterator[str]:
    low, high = (cells.get(key, np.nan) for key in _PRICES)
    stated, elasticity = chosen or given.get("price"), given.get("price_elasticity")
    if not (stated and is_number(low) and is_number(high) and is_number(elasticity)):
        return
    prices = np.atleast_1d(stated)[: period_count(given) or None]
    if prices.dtype.kind != "f" or not 0 < low <= high:  # A formula of the decisions.
        return
    distances = np.abs(np.log(prices / prices.clip(low, high)))
    if distances.max() * given["price_elasticity"] > np.log(_FARTHEST):
        price, reference = prices[distances.argmax()], given.get("reference_price", 1)
        demand = given["demand_rate"] * (price / reference) ** -given["price_elasticity"]
        yield (
            f"price, {price:.4g}, is far outside the prices that were fitted, {low:.4g} to "
            f"{high:.4g}. At it, demand is taken to be {demand:,.1f} a "
            f"{given.get('time_unit', 'period')}, against {given['demand_rate']:,.1f} at "
            f"{reference:.4g}. Check that, or keep the price near those."
        )
