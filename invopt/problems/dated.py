"""Checks a dated item's parameters together, and lays them out period by period."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Container, Iterator, Mapping, Sequence
from datetime import date
from functools import cache
from typing import Any

import numpy as np

from invopt.errors import Fault
from invopt.modelling.expressions import parse
from invopt.modelling.formulation import Formulation
from invopt.modelling.item_laws import Laws
from invopt.modelling.laws import DecayLaw
from invopt.modelling.period_dates import DAYS_EACH
from invopt.modelling.periods import Lot, Periods
from invopt.modelling.structure import Rule, Structure
from invopt.modelling.vocabulary import BY_PERIOD, OF_DATED_PLAN
from invopt.numerics import NOISE, Array
from invopt.problems.calendars import calendar_faults, calendar_of, with_plain_lead_time
from invopt.problems.dates import WEEKDAYS
from invopt.problems.lots import lot_faults, lots_of, remaining_life
from invopt.problems.validation import LARGEST_NUMBER, parse_breaks

SERIES = (
    "order_cost", "unit_cost", "holding_cost", "holding_rate", "spoilage_cost", "salvage_value",
    "lost_sale_cost", "price",
)  # fmt: skip
LIMITS_BY_PERIOD = tuple(f"{end}_{name}" for name in BY_PERIOD for end in ("min", "max"))
_PERIODS_OF_A_RULE, _NO_END = 14, 10**7
LONG_RUN = tuple(name for name in OF_DATED_PLAN if name.endswith(("_rate", "_fraction", "_time")))
LONG_RUN += ("average_stock",)
"""The quantities that have a long-run average, which a constraint may limit."""
_LONGEST_LEAD_TIME = 400


def is_uncertain(given: Container[str]) -> bool:
    return "demand_sd" in given or "demand_distribution" in given


def period_count(given: Mapping[str, Any]) -> int:
    """A rule needs no end, so its plan shows two weeks unless it is told otherwise."""
    count = int(given.get("periods") or len(given.get("demand", ())))
    return _PERIODS_OF_A_RULE if not count and is_uncertain(given) else count


def length_fault(values: Sequence[Any], given: Mapping[str, Any]) -> str:
    """Empty if a list has an entry for each period. `periods` may cut a longer one."""
    count, length = period_count(given), len(values)
    if count and (length < count or (length > count and "periods" not in given)):
        return f"{length} entries for {count} periods. Give one for each period."
    return ""


def pattern_of(given: Mapping[str, Any]) -> list[float]:
    """The factors on demand_rate, from period 1 on."""
    pattern = given.get("demand_pattern", [1.0])
    if not isinstance(given.get("pattern_start"), list) or "start" not in given:
        return list(pattern)
    first = date.fromisoformat(given["start"]).weekday() - WEEKDAYS.index(given["pattern_start"][0])
    return [*pattern[first:], *pattern[:first]]


def price_factors(stated: Mapping[str, Any], numbers: Mapping[str, float]) -> Array:
    """The price's factors on demand_rate: one for all periods, or one for each."""
    given = {name: numbers.get(name, value) for name, value in stated.items()}  # Not the data.
    if not (given.get("price_elasticity") and "price" in given and "demand_rate" in given):
        return np.ones(1)
    prices = np.atleast_1d(given["price"])[: period_count(given) or None]
    with np.errstate(all="ignore"):
        return np.asarray((prices / given.get("reference_price", 1)) ** -given["price_elasticity"])


def dated_faults(formulation: Formulation, given: Mapping[str, Any]) -> Iterator[str]:
    """Among parameters that are each valid alone."""
    own, count = formulation.own, period_count(given)
    if own.decisions or own.costs or {kind for kind, _ in own.laws} - {"decay"}:
        yield "of your own laws, decisions and costs, a dated plan takes only the law of decay."
    if ("demand" in given) == ("demand_rate" in given):
        mend = "Give a list by period, or else demand_rate and periods."
        if "demand" in given:
            yield Fault("demand and demand_rate are both given.", mend)
        else:
            yield Fault("demand is missing.", mend, about="demand", code="missing")
    elif not count:
        mend = "Give the number of periods to plan for."
        yield Fault("periods is missing.", mend, about="periods", code="missing")
    for name in ("demand", "demand_sd", "order_quantity", *SERIES, *LIMITS_BY_PERIOD):
        if isinstance(given.get(name), list) and (fault := length_fault(given[name], given)):
            yield f"{name}: {fault}"
    # The law of demand refuses a price of 0 itself.
    if price_factors(given, {}).max() > LARGEST_NUMBER and np.min(given["price"]) > 0:
        yield (
            f"price: at {np.min(given['price']):g}, price_elasticity makes the demand endless. "
            "Give a higher price, or leave price_elasticity out."
        )
    if "min_remaining_life" in own.formulas:
        yield "min_remaining_life: it cannot be a formula. Give a number of periods."
    yield from _duration_faults(with_plain_lead_time(given))
    yield from calendar_faults(given)
    unit = given.get("time_unit", "day")
    if "pattern_start" in given and (
        len(given["pattern_start"]) > 1 or len(given.get("demand_pattern", WEEKDAYS)) != 7
    ):
        yield "pattern_start: it is one weekday, for a demand_pattern of 7 factors. Leave it out."
    elif "pattern_start" in given and unit != "day":
        yield "pattern_start: weekdays need periods of one day. Leave it and the pattern out."
    if "start" in given and unit not in DAYS_EACH:
        yield f"start: dates need periods of a day, week or month, not of one {unit}. Leave it out."
    elif "start" in given and date.fromisoformat(given["start"]).year > 9500:
        yield f"start: {given['start']} is too late for the calendar. Check its year."
    else:
        yield from lot_faults(given)


def _duration_faults(given: Mapping[str, Any]) -> Iterator[str]:
    for name, least in (("lead_time", 0), ("shelf_life", 1), ("min_remaining_life", 0)):
        value = given.get(name, least)
        if abs(value - round(value)) > NOISE * value or round(value) < least:
            yield (
                f"{name}: {value:g} is not a whole number of periods. "
                "Round it, or take a shorter time_unit."
            )
    life, remaining = given.get("shelf_life", math.inf), remaining_life(given)
    if remaining and life - remaining < 1 / 2:
        yield (
            f"min_remaining_life: {remaining} leaves no day of sale in a shelf_life of {life:g}. "
            f"Give at most {max(round(life) - 1, 0)}, or a longer shelf_life."
        )


def decay_of(structure: Structure, numbers: Mapping[str, float]) -> DecayLaw:
    return Laws(structure, numbers.__getitem__, 0).decay


def _survival(decay: DecayLaw) -> Callable[[int], float]:
    """By age, the share of stock that lasts one more period."""

    def exposure(age: float) -> float:
        if (age := age - decay.start) <= 0:
            return 0
        if decay.has_closed_form():
            return float(decay.exposure(age))  # type: ignore[arg-type]
        # Gauss–Legendre, with age·u² in place of age: a hazard may start at infinity.
        nodes, weights = np.polynomial.legendre.leggauss(64)
        shares = (nodes + 1) / 2
        return float(age * np.sum(weights * shares * decay.hazard(age * shares**2)))

    @cache
    def survival(age: int) -> float:
        with np.errstate(all="ignore"):
            added = exposure(age + 1) - exposure(age)
        # An exposure that falls or has no value is beyond the age at which its law holds.
        return math.exp(-added) if added >= -NOISE else 0.0

    return survival


def periods_of(
    structure: Structure, numbers: Mapping[str, float], stated: Mapping[str, Any]
) -> Periods:
    given = {**stated, **numbers}
    periods = range(1, period_count(stated) + 1)

    def spread(value: Any) -> dict[int, float]:
        return {t: value[t - 1] if isinstance(value, list) else value for t in periods}

    series = {name: spread(given.get(name, 0.0)) for name in SERIES}
    rates = series.pop("holding_rate")
    series["holding_cost"] = {
        t: cost + rates[t] * series["unit_cost"][t] for t, cost in series["holding_cost"].items()
    }
    demand = _demand(stated, numbers)
    start = date.fromisoformat(given["start"]) if "start" in given else None
    lead_time = round(given.get("lead_time", 0))
    shelf_life = round(given["shelf_life"]) if "shelf_life" in given else math.inf
    shelf_life -= remaining_life(stated)
    calendar = calendar_of(stated, lead_time)
    breaks = parse_breaks(given["unit_cost_breaks"]) if "unit_cost_breaks" in given else []
    return Periods(
        demand=demand,
        most_demand=demand,
        series=series,
        is_priced="price" in given,
        may_lose="price" in given or is_uncertain(stated) or any(series["lost_sale_cost"].values()),
        calendar=calendar,
        deliveries=list(filter(calendar.can_arrive, periods)),
        given_lots=list(lots_of(stated, shelf_life, len(periods), demand)),
        shelf_life=shelf_life,
        remaining_life=remaining_life(stated),
        lead_time=lead_time,
        sells_freshest=given.get("sold_first") == "freshest",
        pack=given.get("order_multiple", 0),
        least_order=max(given.get("min_order_quantity", 0), given.get("order_multiple", 0)),
        breaks=breaks,
        is_incremental=given.get("unit_cost_break_kind") == "incremental",
        survival=_survival(decay_of(structure, numbers)),
        start=start,
        time_unit=given.get("time_unit", "day"),
    )


def _demand(stated: Mapping[str, Any], numbers: Mapping[str, float]) -> dict[int, float]:
    """The mean by period. Whole units are rounded so that their running total stays right."""
    given, count = {**stated, **numbers}, period_count(stated)
    factors = np.resize(pattern_of(stated), count)
    factors = factors * np.resize(price_factors(stated, numbers), count)
    demand = (given.get("demand") or (given["demand_rate"] * factors).tolist())[:count]
    if stated.get("demand_distribution", "normal") != "normal":
        demand = np.diff(np.floor(np.cumsum([0, *demand]) + 0.5)).tolist()
    return dict(enumerate(demand, 1))


def every_lot(stated: Mapping[str, Any], item: Periods) -> list[Lot]:
    """Also those that arrive after the plan, each with its own end. A rule looks that far."""
    return list(lots_of(stated, item.shelf_life, _NO_END, item.demand))


def margin_notes(item: Periods) -> Iterator[str]:
    """A cost above the price is often that of a case, and would show only as lost sales."""
    cost, price = min(item.unit_costs), max(item.series["price"].values())
    if item.is_priced and cost > price:
        yield (
            f"unit_cost, {cost:g}, is above the price, {price:g}, so every sale loses money. "
            "Check that both are for one unit, and not for a case."
        )


def prices_lost_sales(given: Mapping[str, Any], named: Collection[str]) -> bool:
    """Whether anything says how much of an uncertain demand to serve. Constraints use `named`."""
    has_target = "min_stock" in given or any(
        name in named or f"min_{name}" in given or f"max_{name}" in given
        for name in ("fill_rate", "lost_fraction", "lost", "sold")
    )
    return bool(has_target or given.get("price") or given.get("lost_sale_cost"))


def uncertain_faults(given: Mapping[str, Any], rules: Sequence[Rule]) -> Iterator[str]:
    if given.get("random_seed", 0) % 1:
        yield f"random_seed: {given['random_seed']:g} is not a whole number. Give one."
    if not is_uncertain(given):
        return
    kind = given.get("demand_distribution", "normal")
    if kind != "poisson" and "demand_sd" not in given:
        yield f'demand_sd is missing. A {kind} demand needs it; only "poisson" does not.'
    if "order_quantity" in given:
        yield "order_quantity: a given plan is priced for a known demand. Leave demand_sd out."
    if given.get("lead_time", 0) > _LONGEST_LEAD_TIME:
        yield f"lead_time: it is over {_LONGEST_LEAD_TIME} periods. Take a longer time_unit."
    if given.get("min_fill_rate", 0) >= 1 or given.get("max_lost_fraction", 1) <= 0:
        name = "min_fill_rate" if given.get("min_fill_rate", 0) >= 1 else "max_lost_fraction"
        cause = "no stock serves all of an uncertain demand"
        cause = "a share cannot be above 1" if given[name] > 1 else cause
        yield f"{name}: {cause}. Give a fill rate like 0.98."
    named: set[str] = set()
    for rule in rules:
        if _can_be_kept(rule):
            named |= set(parse(str(rule.statement)).names)
        else:
            place = rule.name if rule.name in given else f'constraint "{rule.name}"'
            yield (
                f"{place}: it cannot be kept to when demand is uncertain. Give a <= or >= on the "
                f"quantities of a period, or else on these averages: {', '.join(LONG_RUN)}."
            )
    if not prices_lost_sales(given, named):
        yield (
            "an uncertain demand cannot all be served, and nothing says what a lost sale costs. "
            "Give price, lost_sale_cost or min_fill_rate."
        )


def _can_be_kept(rule: Rule) -> bool:
    """Totals grow with the number of periods, which a rule does not have."""
    if callable(rule.statement):
        return False
    statement = parse(rule.statement)
    has_equality = any(part.is_equality for part in statement.comparisons)
    return not has_equality and set(statement.names) & OF_DATED_PLAN.keys() <= set(LONG_RUN)
