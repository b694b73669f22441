"""The catalogue of parameters for all formulations: the laws' own, and those declared here."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Any

from invopt.modelling.declaration import AT_LEAST_ONE, POSITIVE, Parameter, Range, groups
from invopt.modelling.laws import BUILT_IN, installed
from invopt.modelling.units import TIME_UNITS


def _part(name: str, unit: str, meaning: str, **details: Any) -> Parameter:
    return Parameter(name, unit, meaning, default=None, **details)


def _choice(name: str, meaning: str, *choices: str) -> Parameter:
    return Parameter(name, "", meaning, default=choices[0], kind="choice", choices=choices)


DISTRIBUTIONS = ("normal", "poisson", "negative_binomial", "gamma")

# fmt: off
CATALOGUE = {parameter.name: parameter for parameter in (
    *(parameter for law in BUILT_IN for parameter in law.declared()),
    Parameter("decay_start", "time", "the age at which stock starts to spoil"),
    _part("production_rate", "units/time", "the units made per time unit during a run", range=POSITIVE),
    _part("production_ratio", "", "the rate of production as a multiple of demand", range=Range(1, low_is_open=True)),
    _part("own_capacity", "units", "the number of units that the own store holds"),
    _part("unit_cost_breaks", "units: money/unit", 'the unit cost from each order quantity on, as in "400: 0.72; 800: 0.68"', kind="breaks"),
    _choice("unit_cost_break_kind", "which units of an order get a break's cost", "all_units", "incremental"),
    Parameter("charge_all_units", "", "whether sold units are paid for too, and not only spoiled ones", default=False, kind="flag"),
    _choice("stock_valued_at", "the value of a unit in stock", "cost", "price"),
    Parameter("credit_period", "time", "the time from delivery until the supplier is paid"),
    Parameter("discount_rate", "1/time", "the continuous rate at which money is discounted"),
    _choice("discounting", "how a present value becomes a rate", "annuity", "per_cycle"),
    _part("horizon", "time", "the length of the planning horizon", range=POSITIVE),
    _part("price", "money/unit", "the selling price"),
    _part("cycle_length", "time", "the time from one order to the next", range=POSITIVE, kind="times"),
    _part("stockout_time", "time", "the time from a cycle's start until its stock is gone", kind="times"),
    _part("rented_empty_time", "time", "the time at which the rented store is empty"),
    _part("production_end", "time", "the time at which production stops"),
    _part("production_restart", "time", "the time at which production starts again, to clear the backlog"),
    _part("cycles", "", "the number of orders over the horizon", range=AT_LEAST_ONE, kind="count"),
    _part("cycle_step", "time", "the amount by which each cycle is shorter than the one before"),
    _part("order_multiple", "units", "the pack size: every order is a whole number of packs", range=POSITIVE),
    _part("price_points", "money/unit", "the allowed prices, as a list", kind="numbers"),
    _part("cycle_multiple", "time", "the step of the calendar: every cycle is a whole number of these", range=POSITIVE),
    Parameter("optional", "", "whether the item may be left unstocked", default=False, kind="flag"),
    _part("shelf_life", "time", "the age after which nothing is sold", range=POSITIVE),
    _part("lead_time", "time", "the time from placing an order until it arrives"),
    _part("current_cycle_length", "time", "the time between orders today, to compare with", range=POSITIVE),
    _part("current_order_quantity", "units", "the size of an order today, to compare with", range=POSITIVE),
    _part("time_unit", "", "the time unit of the results, and of numbers without their own", kind="choice", choices=TIME_UNITS),
    _part("currency", "", "the name of the currency, for labels", kind="label"),
)}

DATED = {parameter.name: parameter for parameter in (
    _part("demand", "units", "the demand in each period, as a list", kind="numbers"),
    _part("demand_rate", "units/time", "the demand in a period, in place of demand"),
    _part("demand_pattern", "", "factors on demand_rate that repeat from period 1 on, as a list", kind="numbers"),
    _part("pattern_start", "", 'the weekday of the first factor of demand_pattern, as in "Mon"', kind="weekdays"),
    _part("demand_sd", "units", "the standard deviation of a period's demand, which makes it uncertain", kind="times"),
    _part("demand_distribution", "", "the law of an uncertain demand; normal if only demand_sd is given", kind="choice", choices=DISTRIBUTIONS),
    _part("random_seed", "", "a whole number that picks the random numbers for an uncertain demand"),
    _part("periods", "", "the number of periods to plan for", range=AT_LEAST_ONE, kind="count"),
    _part("start", "", "the date of period 1, as in 2027-01-04, or today", kind="date"),
    _part("delivery_days", "", 'the weekdays on which an order can arrive, as in ["Mon", "Thu"]', kind="weekdays"),
    _part("order_days", "", 'the weekdays on which an order can be placed, as in "Mon-Fri"', kind="weekdays"),
    _part("closed_dates", "", 'the dates with no order and no delivery, as in "2027-01-01; 2027-03-26 to 2027-03-29"', kind="date", is_several=True),
    _part("min_remaining_life", "time", "the number of periods from a lot's last day of sale until it expires"),
    _part("stock", "units", "the lots on hand or on their way, each with its quantity and perhaps when it expires and arrives", kind="lots"),
    _choice("sold_first", "which lot customers take", "oldest", "freshest"),
    _part("min_order_quantity", "units", "the least that an order may be, unless it is nothing"),
    _part("order_quantity", "units", "a plan to price: the units that arrive in each period, as a list", kind="numbers"),
)}
"""Those of dated plans alone. Elsewhere, these names stay free for the user's own data."""
# fmt: on

FOR_EVERY_ITEM = (
    "order_multiple", "shelf_life", "lead_time", "current_cycle_length", "current_order_quantity",
    "cycle_multiple", "optional", "time_unit", "currency",
)  # fmt: skip
FOR_PRICED_ITEMS = ("price_points", "reference_price")

OF_CHANCE = ("demand_sd", "demand_distribution", "random_seed")

OWN_IF_NAMED = (*OF_CHANCE, "order_days", "closed_dates", "min_remaining_life")
"""In a column or after --set, these are the user's own numbers if a constraint names them."""

YIELDING = frozenset(
    [*FOR_EVERY_ITEM, *OWN_IF_NAMED, "reference_price", "salvage_value", "pattern_start"]
) - {"order_multiple"}
"""Names that stored files may use for the user's own data, which then keeps them."""


def required(name: str, symbol: str = "", **changes: Any) -> Parameter:
    """A catalogue parameter that every instance must give, with the paper's symbol for it."""
    return replace(CATALOGUE[name], symbol=symbol, role="required", needs=(), **changes)


def optional(name: str, symbol: str = "", *, needs: str = "", **changes: Any) -> Parameter:
    """A catalogue parameter that may be left out. `needs` reads like "a or b and c"."""
    return replace(CATALOGUE[name], symbol=symbol, needs=groups(needs), **changes)


def dated(name: str, *, needs: str = "", **changes: Any) -> Parameter:
    """A parameter of a dated plan."""
    return replace(DATED.get(name) or CATALOGUE[name], needs=groups(needs), **changes)


def by_period(name: str, *, needs: str = "") -> Parameter:
    """One that is a number, or a list with an entry for each period."""
    return dated(name, needs=needs, kind="times")


def of_decay() -> Iterator[Parameter]:
    laws = (law for law in installed() if law.kind == "decay" and not law.is_rented)
    return (parameter for law in laws for parameter in law.declared())


def of_laws(required: Collection[str]) -> Iterator[Parameter]:
    """The parameters of every installed law."""
    every = (parameter for law in installed() for parameter in law.declared())
    for each in sorted(every, key=lambda parameter: parameter.name not in required):
        yield replace(each, role="required") if each.name in required else each


def decision(name: str, symbol: str = "", *, needs: str = "") -> Parameter:
    """A value that the solver chooses, unless the instance fixes it."""
    return optional(name, symbol, needs=needs, role="decision")
