"""Moves an item from today to the records' calendar, and says what was known at each time."""

from __future__ import annotations

from dataclasses import dataclass, replace
from datetime import date, timedelta
from typing import Any

import numpy as np

from invopt.errors import InputError
from invopt.files.sales.closures import open_periods
from invopt.files.sales.periods import Calendar
from invopt.files.sales.records import History
from invopt.numerics import Array
from invopt.problems.dated import SERIES, pattern_of, price_factors
from invopt.problems.idle_parameters import idle_parameters
from invopt.problems.instance import Instance, is_dated, model_of
from invopt.studies.replay.items import NO_DEMAND, Entry

_A_MONDAY = date(2024, 1, 1)
_OF_TODAY = dict.fromkeys(("periods", "stock", "order_quantity"))


@dataclass(frozen=True)
class Setting:
    """Periods count from 0 here, as in the records."""

    terms: Instance
    """The costs and limits, from the records' first day on. Its demand is only a stand-in."""
    own_demand: dict[str, Any] | None
    history: History
    calendar: Calendar
    week: int
    """7 for days, and otherwise 1."""
    written: Array | None
    """If the records have only this product, whether each period has a row."""
    notes: list[str]

    def known_before(self, period: int) -> History:
        """The reader tells a lone product's zeros from closures by all its records; this cannot."""
        past = self.history.before(period)
        if self.written is None or not period:
            return past
        sold = np.where(past.is_open, past.sold, 0)
        sold_out = None if past.sold_out is None else past.sold_out[None]
        calendar = replace(self.calendar, count=period)
        is_open = open_periods(sold[None], self.written[None, :period], sold_out, calendar, [])
        return replace(past, sold=np.where(is_open, sold, np.nan), is_open=is_open)


def setting_of(
    entry: Entry, history: History, calendar: Calendar, written: Array | None
) -> Setting:
    if (instance := entry.instance) is None:
        raise InputError(entry.fault)
    if not is_dated(instance):
        raise InputError('a replay goes period by period. Give the item formulation = "dated".')
    given, notes = {**instance.parameters, **model_of(instance)[1]}, list[str]()
    unit = given.get("time_unit", "day" if "start" in given else calendar.time_unit or "day")
    if calendar.time_unit not in (None, unit):
        raise InputError(
            f"time_unit: the item is planned by the {unit}, but the records are by the "
            f"{calendar.time_unit}. Give both in the same unit."
        )
    start = _first_day(given, calendar) if unit == "day" else None
    if start and history.first_weekday is None and len(given.get("demand_pattern", ())) == 7:
        history = replace(history, first_weekday=start.weekday())
    means = {n: float(np.mean(given[n])) for n in SERIES if isinstance(given.get(n), list)}
    notes += [f"The list {name} is for the coming periods, so its mean is used." for name in means]
    # What the rule learns from the records is the demand at their prices already.
    stand_in = NO_DEMAND | {"demand_rate": 1, "demand_sd": 1, "price_elasticity": None}
    terms = instance.changed(**_OF_TODAY, **means, **stand_in, start=start)

    week, own = 7 if unit == "day" else 1, None
    first = calendar.dates[0] if calendar.dates else date.min
    if entry.fitted_until and entry.fitted_until >= first:
        notes.append(
            "The table's demand was fitted to the same days, so it has seen the future and is "
            "not used. The rule starts with no figure."
            + " Its decay_rate is used, for all orders alike."
            * ("decay_rate" in given)
        )
    elif entry.has_demand:
        factor = float(price_factors(instance.parameters, model_of(instance)[1]).mean())
        own = _own_demand(given, start or (first if calendar.dates else None), week, factor)
    idle = idle_parameters(instance)
    if own is None and instance.parameters.get("price_elasticity"):
        idle["price_elasticity"] = (
            "price_elasticity has no effect on a demand that is learnt from the records alone. "
            "Give a demand_rate from earlier days, or leave price_elasticity out."
        )
    # A replay has a start and an uncertain demand, whatever the item has.
    notes += [note for name, note in idle.items() if name not in ("pattern_start", "random_seed")]
    return Setting(terms, own, history, calendar, week, written, notes)


def _first_day(given: dict[str, Any], calendar: Calendar) -> date:
    """Without dates, any day with the right weekday serves."""
    if calendar.dates:
        return calendar.dates[0]
    if calendar.first_weekday is not None:
        return _A_MONDAY + timedelta(calendar.first_weekday)
    return date.fromisoformat(given["start"]) if "start" in given else _A_MONDAY


def _own_demand(
    given: dict[str, Any], first: date | None, week: int, price_factor: float
) -> dict[str, Any]:
    """As a rate at the item's price, and a pattern. A forecast gives the means of its weekdays."""
    own: dict[str, Any] = {n: given[n] for n in ("demand_sd", "demand_distribution") if n in given}
    if isinstance(own.get("demand_sd"), list):
        own["demand_sd"] = float(np.sqrt(np.mean(np.square(own["demand_sd"]))))
    elif "demand_sd" in own:
        own["demand_sd"] *= price_factor**0.5
    if "demand" in given:
        size = week if len(given["demand"]) >= week else 1
        means = np.array([np.mean(given["demand"][day::size]) for day in range(size)])
        rate = float(means.mean())
        pattern = (means / (rate or 1)).tolist()
    else:
        rate, pattern = given["demand_rate"] * price_factor, pattern_of(given)
    if "start" in given and first:
        shift = (first - date.fromisoformat(given["start"])).days * week // 7
        pattern = np.roll(pattern, -shift).tolist()
    elif "pattern_start" in given:
        own["pattern_start"] = given["pattern_start"]
    return own | {"demand_rate": rate} | ({"demand_pattern": pattern} if len(pattern) > 1 else {})
