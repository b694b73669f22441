"""From an instance to an `UncertainItem`, which needs an assumption on what follows its lists.

After a forecast, its last week repeats, or its last period where there are no weeks. But a forecast
that ends in days without demand is a season that has ended, unless the shop is shut on those
weekdays. A list of costs or limits keeps its last value, unless it repeats each week.
"""

from __future__ import annotations

import itertools
import math
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from invopt.daily.plans.items import DatedItem, ItemGroup
from invopt.daily.rules.covers import Supplier
from invopt.daily.rules.distributions import distribution
from invopt.daily.rules.limits import Given, Limit, caps_and_floor, list_name, own_limits
from invopt.daily.rules.uncertain import NO_DELIVERY, Timeline, UncertainItem
from invopt.modelling.deliveries import DeliveryCalendar
from invopt.modelling.expressions import parse
from invopt.modelling.periods import FLOWS, SAME_SURVIVAL, Periods
from invopt.numerics import NOISE, Array
from invopt.problems.dated import every_lot, is_uncertain, pattern_of, price_factors
from invopt.problems.instance import Instance, model_of
from invopt.problems.lots import period_of
from invopt.problems.shared_limits import names_shared

_WEEK = 7
_LONGEST_WEEKEND = 2
"""A forecast of less than two weeks may end in so many days without demand, and yet go on."""
_NOTHING_LEFT = 1e-6
"""Ages at which less than this share of a lot is left are not told apart."""
_AGES_AT_ONCE, _OLD = 60, 5000
"""No simulation is longer than the second, so no lot gets older."""


class _Continued(NamedTuple):
    """A list without end."""

    values: Array
    timeline: Timeline

    def on(self, timeline: Timeline) -> Array:
        return np.asarray(self.values[self.timeline.phases_of(np.arange(timeline.phases))])


def uncertain_item(dated: DatedItem, group: ItemGroup) -> UncertainItem:
    """The item on its shortest timeline. Its group's fees and limits are among its lists."""
    plan, stated = dated.periods, dated.instance.parameters
    structure, numbers = model_of(dated.instance)
    count, week = len(plan.periods), week_length(dated)

    means, sds, has_ended = _demand(stated, numbers, count, week)
    series = {name: _held(list(values.values()), week) for name, values in plan.series.items()}
    series["fixed_order"] = _held([*stated.get("order_quantity", [])[:count], math.nan], 1)
    texts = [parse(rule.statement) for rule in structure.rules if isinstance(rule.statement, str)]
    read = names_shared(group.limits).union(*(text.names for text in texts))
    lists = {
        name: _held(values[:count], week)
        for name, values in dated.given.items()
        if isinstance(values, list) and name in read.difference(FLOWS, ["demand"])
    }
    for place, limit in enumerate(group.limits):
        lists[list_name(place)] = _held([limit.limit_in(t) for t in plan.periods], week)
    if (supplier := dated.instance.supplier) in group.suppliers:
        series["supplier_fee"] = _held([group.fee(supplier, t) for t in plan.periods], week)
    of_lists = Timeline.common(e.timeline for e in [means, sds, *series.values(), *lists.values()])
    timeline = _with_calendar(of_lists, plan.calendar)

    kind = stated.get("demand_distribution", "normal")
    laws = zip(means.on(timeline).tolist(), sds.on(timeline).tolist(), strict=True)
    pack = plan.pack or (0.0 if kind == "normal" else 1.0)
    least = stated.get("min_order_quantity", 0.0)
    waits = _waits(plan.calendar, timeline)
    if has_ended:
        waits[count:] = NO_DELIVERY
    item = UncertainItem(
        lead_time=plan.lead_time,
        shelf_life=plan.shelf_life,
        sells_freshest=plan.sells_freshest,
        pack=pack,
        least_order=pack * max(math.ceil(least / pack - NOISE), 1) if pack else least,
        breaks=plan.breaks,
        is_incremental=plan.is_incremental,
        timeline=timeline,
        demand=[distribution(kind, mean, sd) for mean, sd in laws],
        series={name: each.on(timeline) for name, each in series.items()},
        lists={name: each.on(timeline) for name, each in lists.items()},
        waits=waits,
        survival=_survival_by_age(plan),
        lots=[lot.owned_in(1) for lot in every_lot(stated, plan) if lot.quantity],
        delivered=sum(
            lot["quantity"]
            for lot in stated.get("stock", ())
            if period_of(lot.get("arrives"), stated) == 1
        ),
        forecast_periods=count if of_lists.prefix else 0,
        season_end=count if has_ended else math.inf,
        first_arrival=_first_arrival(plan.calendar),
        origin=plan.start.toordinal() // plan.days_each if plan.start else 0,
        least_fill=0 if plan.may_lose else 1,
        most_orders=math.inf,
        seed=_seed(stated, plan),
    )
    bounds = caps_and_floor(limits_of_item(dated, item), item.means)
    if not plan.may_lose:
        bounds["floor"] = np.maximum(bounds["floor"], 0)
    return replace(item, series={**item.series, **bounds})


def with_forecast(
    item: UncertainItem, time: int, forecast: Mapping[str, Any], week: int
) -> UncertainItem:
    """A steady item as it is so many periods later, with these parameters of demand for its own.

    That is `uncertain_item` of such an instance, without the time that it takes to check one;
    but its calendar keeps the deliveries that were ordered on earlier days.
    """
    means, sds = (_repeated(forecast[name], week) for name in ("demand", "demand_sd"))
    lists = Timeline.common([means.timeline, sds.timeline, item.timeline])
    timeline = Timeline(
        max(means.timeline.prefix, sds.timeline.prefix) + max(item.usual_waits), lists.round
    )
    phases, kind = (
        item.timeline.phases_of(time + np.arange(timeline.phases)),
        forecast["demand_distribution"],
    )
    laws = zip(means.on(timeline).tolist(), sds.on(timeline).tolist(), strict=True)
    return replace(
        item,
        timeline=timeline,
        demand=[distribution(kind, mean, sd) for mean, sd in laws],
        series={name: values[phases] for name, values in item.series.items()},
        lists={name: values[phases] for name, values in item.lists.items()},
        waits=item.waits[phases],
        origin=item.origin + time,
    )


def supplier_of(instance: Instance, item: UncertainItem, group: ItemGroup) -> Supplier:
    fees = item.series.get("supplier_fee", np.zeros(item.timeline.phases))
    terms = group.suppliers.get(instance.supplier, {})
    return Supplier(instance.supplier, fees, terms.get("min_order_value", 0))


def given_of(dated: DatedItem, item: UncertainItem) -> Given:
    """What its constraints may name. A list that is the same in every phase is one number."""
    lists = {name: each if np.ptp(each) else each[0] for name, each in item.lists.items()}
    of_totals = {
        "is priced": dated.periods.is_priced,
        "number of periods": len(dated.periods.periods),
    }
    return dated.given | lists | of_totals | {"demand": item.means}


def limits_of_item(dated: DatedItem, item: UncertainItem) -> list[Limit]:
    return list(own_limits(model_of(dated.instance)[0].rules, given_of(dated, item)))


def week_length(dated: DatedItem) -> int:
    """In periods. It is 1 unless they are days, and the lists have a week of them."""
    is_daily = dated.instance.parameters.get("time_unit", "day") == "day"
    return _WEEK if is_daily and len(dated.periods.periods) >= _WEEK else 1


def _repeated(values: Any, last: int) -> _Continued:
    """The list with its `last` so many entries repeated, on the shortest timeline."""
    values = np.asarray(values, float)
    tail = values[-last:]
    size = next(n for n in range(1, last + 1) if not last % n and _same(tail, np.roll(tail, n)))
    is_same = np.isclose(values[:-size], values[size:], NOISE, 0, equal_nan=True)
    prefix = int(np.flatnonzero(~is_same).max(initial=-1)) + 1
    return _Continued(values[: prefix + size], Timeline(prefix, size))


def _same(first: Array, second: Array) -> bool:
    return np.array_equal(first, second, equal_nan=True)


def _held(values: Sequence[float], week: int) -> _Continued:
    """A list of costs or limits."""
    if values.count(values[0]) == len(values):
        return _Continued(np.array(values[:1], float), Timeline(0, 1))
    weekly = _repeated(values, week)
    return _repeated(values, 1) if weekly.timeline.prefix else weekly


def _demand(
    stated: Mapping[str, Any], numbers: Mapping[str, float], count: int, week: int
) -> tuple[_Continued, _Continued, bool]:
    """Its mean, its standard deviation, and whether its season ends with the forecast."""
    pattern = pattern_of(stated)
    by_price = _held(np.resize(price_factors(stated, numbers), count).tolist(), week)
    by_pattern = _repeated(pattern, len(pattern))
    timeline = Timeline.common([by_pattern.timeline, by_price.timeline])
    factors = by_pattern.on(timeline) * by_price.on(timeline)
    has_ended = "demand" in stated and _has_ended(np.array(stated["demand"][:count]), week)
    if has_ended:
        means = _Continued(np.append(stated["demand"][:count], [0, 0]), Timeline(count + 1, 1))
    elif "demand" in stated:
        means = _repeated(stated["demand"][:count], week)
    else:
        means = _Continued(stated["demand_rate"] * factors, timeline)
    sd = stated.get("demand_sd", 0.0) if is_uncertain(stated) else 0.0
    if isinstance(sd, list):
        return means, _repeated(sd[:count], week), has_ended
    return means, _Continued(sd * np.sqrt(factors), timeline), has_ended


def _has_ended(forecast: Array, week: int) -> bool:
    if forecast[-1] or not forecast.any():
        return False
    idle = int(np.argmax(forecast[::-1] > 0))
    if idle >= week:
        return True
    a_week_before = forecast[:-week][-idle:]
    return bool(a_week_before.any()) or (len(a_week_before) < idle and idle > _LONGEST_WEEKEND)


def _with_calendar(timeline: Timeline, calendar: DeliveryCalendar) -> Timeline:
    """A timeline in whose round no order is placed, or arrives, before the lists repeat."""
    has_weekdays = min(len(calendar.order_days), len(calendar.delivery_days)) < _WEEK
    size = math.lcm(timeline.round, _WEEK if has_weekdays else 1)
    settled = prefix = max(timeline.prefix, *calendar.closed, 0)
    while settled and any(
        (calendar.order_by(period) or math.inf) <= settled or calendar.order_by(period) == 0
        for period in range(prefix + 1, prefix + 1 + _WEEK)
    ):
        prefix += 1
    return Timeline(prefix, size)


def _waits(calendar: DeliveryCalendar, timeline: Timeline) -> Array:
    """A round's are read far ahead, where no closed date of the past has a part in them."""
    ahead = timeline.round * _WEEK * (calendar.lead_time + 1)
    waits = []
    for phase in range(timeline.phases):
        period = phase + 1 + (ahead if phase >= timeline.prefix else 0)
        waits.append(
            period - (calendar.order_by(period) or 0)
            if calendar.can_arrive(period)
            else NO_DELIVERY
        )
    return np.array(waits)


def _first_arrival(calendar: DeliveryCalendar) -> int:
    return next(time for time in itertools.count() if calendar.can_arrive(time + 1))


def _survival_by_age(plan: Periods) -> Array:
    """The share that lasts the night, as far as the ages differ and any stock is left."""
    shares: list[float] = []
    while len(shares) < plan.shelf_life and math.prod(shares) > _NOTHING_LEFT:
        ages = range(len(shares), int(min(len(shares) + _AGES_AT_ONCE, plan.shelf_life)))
        shares += map(plan.survival, ages)
        if abs(plan.survival(_OLD) - shares[-1]) < SAME_SURVIVAL or len(shares) > _OLD:
            break
    differing = np.flatnonzero(np.abs(np.array(shares) - shares[-1]) > SAME_SURVIVAL)
    return np.array(shares[: differing[-1] + 2 if len(differing) else 1])


def _seed(stated: Mapping[str, Any], plan: Periods) -> int:
    """Items get random numbers of their own, whatever their stock and their number of periods."""
    rate = stated.get("demand_rate") or max(stated.get("demand", [0]))
    traits = stated.get("random_seed", 0), rate, plan.shelf_life, plan.pack, plan.series["price"][1]
    return zlib.crc32(np.array(traits, float).tobytes())
