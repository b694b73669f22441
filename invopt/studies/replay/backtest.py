"""One product's backtest: the same demand and the same simulator for each way of ordering.

1. The recorded sales become the demand, and the recorded prices the prices.
2. The simulator follows the rule, the habit, and the real deliveries if the records have them.
3. The comparison leaves out a warm-up of a week and the lead time, and periods without a figure.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from invopt.daily.demand.estimates import dated_parameters
from invopt.daily.demand.records import History
from invopt.daily.simulation import Days, follow
from invopt.modelling.periods import Periods
from invopt.numerics import Array
from invopt.problems.dated import decay_of, periods_of
from invopt.problems.instance import model_of
from invopt.studies.replay.items import Backtest
from invopt.studies.replay.policies import Habit, LearningRule, last_sold

PREFIXES = {"rule": "", "habit": "habit_", "actual": "actual_"}
"""Each way of ordering, and what its columns' names begin with."""
_FLOWS = ("order_quantity", "sold", "lost", "spoiled", "stock")
_RULE_ONLY = ("order_value", "arriving", "peak_stock", "expired")
_OTHER_SCALE = 3
"""Recorded prices that are so many times off the item's are likely in cents, or for a line."""
_MOST_UNEXPLAINED = 0.02
"""Real stock does not spoil just as the model's, so this share of the sales may lack a delivery."""


def walk(backtest: Backtest) -> tuple[pd.DataFrame, list[str]]:
    """Run the backtest. Returns a row for each period, and notes."""
    history, notes = backtest.history, list(backtest.notes)
    periods = _as_recorded(backtest, notes)
    decay, rule = decay_of(*model_of(backtest.terms)), LearningRule(backtest)
    followed = {"rule": follow(periods, decay, {}, rule)}
    # Until it has a last week, the habit takes the rule's orders. So both start from one shelf.
    warm_up = backtest.week + periods.lead_time
    shared = {t: q for t, q in followed["rule"].flows["order_quantity"].items() if t <= warm_up}
    followed["habit"] = follow(periods, decay, shared, Habit(backtest))

    is_compared = (np.arange(len(history.sold)) >= warm_up) & ~_is_unknown(history)
    if periods.shelf_life == 1:  # Nobody bakes for a closed day. Stock that keeps does age in it.
        is_compared &= history.is_open
    if history.order_quantity is not None and (history.order_quantity >= 0).any():
        delivered = np.nan_to_num(history.order_quantity).tolist()
        actual = follow(periods, decay, dict(enumerate(delivered, 1)))
        if _explains_sales(actual, is_compared, notes):
            followed["actual"] = actual

    columns = _schedule(backtest, periods, followed["rule"])
    columns |= {"record": _labels(history), "estimate_from": rule.sources, "compared": is_compared}
    for way, days in followed.items():
        columns |= {PREFIXES[way] + name: each for name, each in _figures(periods, days).items()}
    notes += [*history.doubts, *rule.notes, *_doubts(backtest, periods)]
    return pd.DataFrame(columns), notes


def _is_unknown(history: History) -> Array:
    """For each period, whether the shop was open and yet the records have no figure."""
    return np.asarray(history.is_open & np.isnan(history.sold))


def _labels(history: History) -> Array:
    """The column `record`: what the records say of each period."""
    kinds = {"closed": ~history.is_open, "unknown": _is_unknown(history)}
    if history.sold_out is not None:
        kinds["sold out"] = history.sold_out
    return np.select(list(kinds.values()), list(kinds), "open")


def _explains_sales(actual: Days, is_compared: Array, notes: list[str]) -> bool:
    """Whether the recorded deliveries can supply the recorded sales. Any shortfall is noted.

    What sold was on the shelf, so deliveries that miss it are not the whole story.
    """
    sold, lost = (_values(actual.flows[name])[is_compared].sum() for name in ("sold", "lost"))
    if not lost:
        return True
    cause = (
        f"the recorded deliveries cannot supply {lost:,.6g} of the {sold + lost:,.6g} units sold"
    )
    if lost <= _MOST_UNEXPLAINED * (sold + lost):
        notes.append(f"Your own orders look a little worse than they were: {cause}.")
        return True
    notes.append(
        f"Your own orders are left out: {cause}. Give every delivery under order_quantity, with "
        "the opening stock in the first period's, and check the item's shelf_life and decay."
    )
    return False


def _as_recorded(backtest: Backtest, notes: list[str]) -> Periods:
    """The item's periods, with the records' sales as demand, and their prices if plausible."""
    history, terms = backtest.history, backtest.terms
    # Records may be longer than any plan that an instance accepts.
    periods = periods_of(*model_of(terms), {**terms.parameters, "periods": len(history.sold)})
    demand = np.nan_to_num(history.sold)
    for period in np.flatnonzero(_is_unknown(history)).tolist():
        demand[period] = last_sold(backtest.known_before(period).sold, period, backtest.week)
    by_period, series = dict(enumerate(demand.tolist(), 1)), dict(periods.series)
    if periods.is_priced and history.price is not None and (is_paid := history.price > 0).any():
        own, usual = series["price"][1], np.median(history.price[is_paid])
        if own / _OTHER_SCALE <= usual <= own * _OTHER_SCALE:
            series["price"] = dict(enumerate(np.where(is_paid, history.price, own).tolist(), 1))
            notes.append("Sales earn the records' prices. The rule plans with the item's price.")
        else:
            notes.append("The records' prices are far from the item's price, and are not used.")
    return replace(periods, demand=by_period, most_demand=by_period, series=series)


def _values(by_period: Any) -> Array:
    return np.array(list(by_period.values()))


def _schedule(backtest: Backtest, periods: Periods, days: Days) -> dict[str, Any]:
    """The rule's columns, as in the schedule of a dated plan."""
    dates, orders = backtest.calendar.dates, days.flows["order_quantity"]
    moments: list[Any] = dates or list(periods.periods)
    placed = [
        moments[(periods.calendar.order_by(t) or 1) - 1] if orders[t] else None for t in orders
    ]
    columns: dict[str, Any] = {"period": periods.periods, "date": dates}
    columns["order_by"] = placed if dates else pd.array(placed, "Int64")
    if periods.pack:
        columns["packs"] = np.rint(_values(orders) / periods.pack).astype(int)
    columns["demand"] = _values(periods.demand)
    return columns | {name: _values(days.flows[name]) for name in (*_FLOWS, *_RULE_ONLY)}


def _figures(periods: Periods, days: Days) -> dict[str, Array]:
    """One policy's units and money in each period.

    Goods are charged when they are sold or spoil, so what is left at the end costs nothing.
    """
    flow = {name: _values(values) for name, values in days.flows.items()}
    price = {name: _values(values) for name, values in periods.series.items()}
    bought = flow["order_quantity"].sum()
    mean_price_paid = flow["order_value"].sum() / bought if bought else 0.0
    cost = mean_price_paid * (flow["sold"] + flow["spoiled"])
    cost += price["order_cost"] * flow["ordered"]
    cost += price["holding_cost"] * flow["held"] + price["lost_sale_cost"] * flow["lost"]
    cost += (price["spoilage_cost"] - price["salvage_value"]) * flow["spoiled"]
    money = {"revenue": price["price"] * flow["sold"], "cost": cost}
    return {name: flow[name] for name in _FLOWS} | money


def _doubts(backtest: Backtest, periods: Periods) -> Iterator[str]:
    """Notes on what may bias this product's comparison."""
    history, own = backtest.history, backtest.own_demand
    if own and own.get("demand_sd") and (fitted := dated_parameters(history)):
        names = ("demand_rate", "demand_sd")
        if all(math.isclose(own[name], fitted[name], rel_tol=2e-3) for name in names):
            yield (
                "The item's demand looks fitted to these records. If so it has seen the future, "
                "which flatters the rule until the records take over."
            )
    if history.spoiled is not None and periods.survival(0) == 1 and periods.shelf_life == math.inf:
        yield "The records have spoilage, but the item has none. Give a shelf_life or a decay_rate."
    if backtest.week > 1 and history.first_weekday is None:
        yield (
            "Without dates, the periods are taken for days, and the rule learns no weekday "
            "pattern. Give dates, or the item's time_unit."
        )
    if not periods.is_priced and not periods.series["lost_sale_cost"][1]:
        yield "A lost sale costs nothing here, so read the cost together with the share served."
