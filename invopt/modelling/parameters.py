"""Every parameter's meaning, unit, range and default, declared once for all formulations."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

from invopt.modelling.units import TIME_UNITS

Kind = Literal["number", "count", "flag", "choice", "breaks", "numbers", "times", "label"]


@dataclass(frozen=True)
class Range:
    low: float = 0
    high: float = math.inf
    low_is_open: bool = False

    def __str__(self) -> str:
        if self.high < math.inf:
            return f"{self.low:g} to {self.high:g}"
        if self.low == -math.inf:
            return "any"
        return f"{'>' if self.low_is_open else '≥'} {self.low:g}"


ANY = Range(-math.inf)
POSITIVE = Range(low_is_open=True)
AT_LEAST_ONE = Range(1)


@dataclass(frozen=True)
class Parameter:
    """A named input. A decision is a parameter too: giving it a value fixes it."""

    name: str
    unit: str
    meaning: str
    range: Range = Range()
    default: Any = 0
    """None where leaving the parameter out leaves out a part of the model."""
    kind: Kind = "number"
    choices: tuple[str, ...] = ()
    symbol: str = ""
    role: Literal["required", "optional", "decision"] = "optional"
    needs: tuple[tuple[str, ...], ...] = ()
    """It has a meaning only if one parameter of each group is given."""

    @cached_property
    def time_power(self) -> int:
        """1 for a time, -1 for a rate, -2 for the slope of a rate."""
        found = re.search("(/?)time([²³]?)", self.unit)
        return {"": 1, "²": 2, "³": 3}[found[2]] * (-1 if found[1] else 1) if found else 0


def _part(name: str, unit: str, meaning: str, **details: Any) -> Parameter:
    return Parameter(name, unit, meaning, default=None, **details)


def _choice(name: str, meaning: str, *choices: str) -> Parameter:
    return Parameter(name, "", meaning, default=choices[0], kind="choice", choices=choices)


_RATE, _SLOPE = "1/time", "1/time²"
_PER_UNIT, _PER_UNIT_TIME = "money/unit", "money/unit/time"

# fmt: off
CATALOGUE = {parameter.name: parameter for parameter in (
    Parameter("demand_rate", "units/time", "the demand per time unit, before any effect of price or time"),
    Parameter("demand_slope", "units/time²", "the rise of demand per time unit", ANY),
    Parameter("demand_curvature", "units/time³", "the coefficient of t² in demand", ANY),
    Parameter("demand_growth", _RATE, "the exponential growth rate of demand", ANY),
    _part("ramp_end", "time", "the time at which demand's slope and curvature stop"),
    Parameter("price_slope", "units/time per unit of price", "the demand lost per unit of price"),
    Parameter("price_elasticity", "", "the percentage of demand lost per percent of price; a minus sign is ignored"),
    _part("reference_price", _PER_UNIT, "the price at which demand is demand_rate", range=POSITIVE),
    Parameter("demand_per_stock", _RATE, "the extra demand drawn by each unit in the own store"),
    Parameter("decay_rate", _RATE, "the share of stock that spoils per time unit"),
    Parameter("decay_slope", _SLOPE, "the rise of the decay rate per time unit of age"),
    Parameter("decay_start", "time", "the age at which stock starts to spoil"),
    Parameter("weibull_scale", "1/time^shape", "the scale of Weibull decay"),
    Parameter("weibull_shape", "", "the shape of Weibull decay", POSITIVE, default=1),
    _part("backorder_cost", _PER_UNIT_TIME, "the cost of one unit waiting for one time unit"),
    Parameter("backlog_fraction", "", "the share of customers who would accept a very short wait", Range(0, 1), default=1),
    Parameter("impatience", _RATE, "the rate at which customers give up as the wait grows"),
    _choice("backlog_law", "how the share who wait falls with the wait", "exponential", "reciprocal"),
    Parameter("lost_sale_cost", _PER_UNIT, "the penalty for a lost sale, beyond its lost margin"),
    _part("production_rate", "units/time", "the units made per time unit during a run", range=POSITIVE),
    _part("production_ratio", "", "the rate of production as a multiple of demand", range=Range(1, low_is_open=True)),
    Parameter("production_cost", _PER_UNIT, "the cost of making a unit when demand is 1"),
    Parameter("production_cost_exponent", "", "the power of demand that divides the production cost", ANY, default=1),
    _part("own_capacity", "units", "the number of units that the own store holds"),
    Parameter("rented_decay_rate", _RATE, "the share of rented stock that spoils per time unit"),
    Parameter("rented_decay_slope", _SLOPE, "the rise of the rented store's decay rate per time unit"),
    Parameter("rented_holding_cost", _PER_UNIT_TIME, "the cost of one unit in the rented store for one time unit"),
    Parameter("rented_holding_cost_slope", "money/unit/time²", "the rise of the rented holding cost per time unit"),
    Parameter("order_cost", "money", "the fixed cost of one order or production run"),
    Parameter("unit_cost", _PER_UNIT, "the purchase cost of one unit"),
    _part("unit_cost_breaks", "units: money/unit", 'the unit cost from each order quantity on, as in "400: 0.72; 800: 0.68"', kind="breaks"),
    _choice("unit_cost_break_kind", "which units of an order get a break's cost", "all_units", "incremental"),
    Parameter("charge_all_units", "", "whether sold units are paid for too, and not only spoiled ones", default=False, kind="flag"),
    Parameter("holding_cost", _PER_UNIT_TIME, "the cost of holding one unit for one time unit"),
    Parameter("holding_cost_slope", "money/unit/time²", "the rise of the holding cost per time unit of age"),
    Parameter("holding_rate", _RATE, "the holding cost per time unit, as a share of the stock's value"),
    _choice("stock_valued_at", "the value of a unit in stock", "cost", "price"),
    Parameter("spoilage_cost", _PER_UNIT, "the cost of a spoiled unit, beyond its purchase"),
    Parameter("credit_period", "time", "the time from delivery until the supplier is paid"),
    Parameter("interest_charged", _RATE, "the interest rate on stock held after the credit period"),
    Parameter("interest_earned", _RATE, "the interest rate that sales revenue earns"),
    _choice("interest_earned_basis", "how long revenue earns interest", "until_payment", "paper"),
    Parameter("discount_rate", _RATE, "the continuous rate at which money is discounted"),
    _choice("discounting", "how a present value becomes a rate", "annuity", "per_cycle"),
    _part("horizon", "time", "the length of the planning horizon", range=POSITIVE),
    _part("price", _PER_UNIT, "the selling price"),
    _part("cycle_length", "time", "the time from one order to the next", range=POSITIVE, kind="times"),
    _part("stockout_time", "time", "the time from a cycle's start until its stock is gone", kind="times"),
    _part("rented_empty_time", "time", "the time at which the rented store is empty"),
    _part("production_end", "time", "the time at which production stops"),
    _part("production_restart", "time", "the time at which production starts again, to clear the backlog"),
    _part("cycles", "", "the number of orders over the horizon", range=AT_LEAST_ONE, kind="count"),
    _part("cycle_step", "time", "the amount by which each cycle is shorter than the one before"),
    _part("order_multiple", "units", "the pack size: every order is a whole number of packs", range=POSITIVE),
    _part("price_points", _PER_UNIT, "the allowed prices, as a list", kind="numbers"),
    _part("shelf_life", "time", "the age after which nothing is sold", range=POSITIVE),
    _part("lead_time", "time", "the time from placing an order until it arrives"),
    _part("current_cycle_length", "time", "the time between orders today, to compare with", range=POSITIVE),
    _part("current_order_quantity", "units", "the size of an order today, to compare with", range=POSITIVE),
    _part("time_unit", "", "the time unit of the results, and of numbers without their own", kind="choice", choices=TIME_UNITS),
    _part("currency", "", "the name of the currency, for labels", kind="label"),
)}
# fmt: on

FOR_EVERY_ITEM = (
    "order_multiple", "shelf_life", "lead_time", "current_cycle_length", "current_order_quantity",
    "time_unit", "currency",
)  # fmt: skip
FOR_PRICED_ITEMS = ("price_points", "reference_price")

YIELDING = frozenset(FOR_EVERY_ITEM + FOR_PRICED_ITEMS) - {"order_multiple", "price_points"}
"""Names that stored files may use for the user's own data, which then keeps them."""


def required(name: str, symbol: str = "", **changes: Any) -> Parameter:
    """A catalogue parameter that every instance must give, with the paper's symbol for it."""
    return replace(CATALOGUE[name], symbol=symbol, role="required", **changes)


def optional(name: str, symbol: str = "", *, needs: str = "", **changes: Any) -> Parameter:
    """A catalogue parameter that may be left out. `needs` reads like "a or b and c"."""
    groups = tuple(tuple(group.split(" or ")) for group in needs.split(" and ") if group)
    return replace(CATALOGUE[name], symbol=symbol, needs=groups, **changes)


def decision(name: str, symbol: str = "", *, needs: str = "") -> Parameter:
    """A value that the solver chooses, unless the instance fixes it."""
    return optional(name, symbol, needs=needs, role="decision")
