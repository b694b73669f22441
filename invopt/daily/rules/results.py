"""A rule's result: its verdict, its long-run figures, and its orders if demand is as expected."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from invopt.daily.plans.items import DatedItem, Orders
from invopt.daily.plans.results import dated_result, solution_of_plan
from invopt.daily.rules.monte_carlo import LONGEST_INTERVAL, measured
from invopt.daily.rules.rule import Rule, method_of
from invopt.daily.simulation import follow
from invopt.modelling.periods import Owned
from invopt.numerics import NOISE, TINY
from invopt.problems.dated import decay_of, every_lot
from invopt.problems.idle_parameters import idle_parameters
from invopt.problems.instance import model_of
from invopt.problems.result import Result, Status
from invopt.problems.solution import Solution, sign_of

_LINES = ("ordering", "purchasing", "holding", "spoilage", "lost_sales")
_AGREES = 3, 0.005
"""An exact cost and its simulation may differ by so many intervals, and this share of turnover."""


def verdict_on(rule: Rule) -> Result:
    """A result with its status, and no figures yet."""
    status, message = _endless(rule) or _unreachable(rule) or _doubted(rule) or _found(rule)
    return dated_result(rule.instance, Solution(status, message))


def _endless(rule: Rule) -> tuple[Status, str] | None:
    item = rule.item
    if min(item.most_order, item.most_stock) < math.inf or not item.means.any():
        return None
    nights, loss = item.series["holding_cost"].mean(), item.least_unit_cost + item.disposal.min()
    if item.expires or item.decays:
        nights *= min(item.shelf_life - 1, 1 / (1 - item.survival.min() + NOISE))
    if nights + loss * (item.expires or item.decays) > 0:
        return None
    if {"average_stock", "spoiled_fraction"} & rule.targets.limited:
        return None
    return "unbounded", (
        "There is no best rule: stock that is not sold costs nothing, so more is always better. "
        "Give a holding_cost, or a shelf_life and a unit_cost above the salvage_value."
    )


def _unreachable(rule: Rule) -> tuple[Status, str] | None:
    """Whether the fill rate is beyond even the largest orders that are allowed."""
    item, wanted = rule.item, rule.targets.least_fill
    if not wanted or not item.means.any():
        return None
    shelf = min(item.most_stock, 1 / NOISE**3) * (item.least_order <= item.most_order)
    served = item.means - [each.beyond(shelf) for each in item.demand]
    most = float((served * item.is_servable).sum() / item.means.sum())
    if most >= wanted and item.most_order < math.inf:
        largest = measured(
            item,
            lambda _, stock: np.full(stock.shape[1], item.most_order),
            np.random.default_rng(0),
        )
        most = largest.figures["fill_rate"] + 2 * largest.errors["fill_rate"]
    if most >= wanted:
        return None
    return "infeasible", (
        f"No rule serves {100 * wanted:.4g} % of the demand: with these delivery days, this shelf "
        f"life and these limits, at most {100 * most:.4g} % can be served. Ask for less."
    )


def _doubted(rule: Rule) -> tuple[Status, str] | None:
    """The simulator checks an exact rule's cost, and a tuned rule's limits."""
    if not rule.exact and not rule.targets.names:
        return None
    figures, errors, _ = rule.measured
    if rule.exact:
        exact, (widths, share) = rule.figures_of(rule.exact), _AGREES
        turnover = abs(exact["cost_rate"]) + exact["revenue_rate"]
        is_far = abs(exact["profit_rate"] - figures["profit_rate"]) > (
            widths * errors["profit_rate"] + share * turnover + NOISE
        )
        # Runs that hold only a few orders cannot tell.
        is_telling = (
            exact["orders_per_time"] * min(2 * rule.item.interval + 10, LONGEST_INTERVAL) > 1
        )
        message = "The simulator and the model disagree. Please report this fault."
        return ("failed", message) if is_far and is_telling else None
    ends = ({name: figures[name] + way * errors[name] for name in figures} for way in (-1, 1))
    excess = np.minimum(*map(rule.targets.excess, ends))
    if not (excess > 0).any():
        return None
    reached = ", ".join(f"{name} {figures[name]:.4g}" for name in sorted(rule.targets.limited))
    return "failed", (
        f"No rule was found that keeps {' and '.join(dict.fromkeys(rule.targets.names))}. "
        f"The nearest has {reached}. Relax a limit."
    )


def _found(rule: Rule) -> tuple[Status, str]:
    if rule.exact:
        return "optimal", ""
    return "feasible", "The rule is tuned by simulation, so a better one may exist."


def as_planned(rule: Rule) -> DatedItem:
    """The item over its own periods, with the mean demand."""
    item = DatedItem.of(rule.instance)
    lots = every_lot(rule.instance.parameters, item.periods.shelf_life)
    return replace(item, periods=replace(item.periods, given_lots=lots))


def expected_orders(rule: Rule, given: Orders) -> Orders:
    """With the rule's own for all other periods, and today's even if it comes after the plan."""
    orders, periods = dict(given), as_planned(rule).periods

    def decide(period: int, lots: list[Owned]) -> float:
        arrival = period + periods.lead_time
        if arrival in periods.periods or period == 1:
            orders[arrival] = rule.order(period, lots)
        return orders.get(arrival, 0.0)

    follow(periods, decay_of(*model_of(rule.instance)), given, decide)
    return orders


def result_of_rule(rule: Rule, orders: Orders | None = None) -> Result:
    """`orders` take the place of the rule's own in the schedule."""
    if not (verdict := verdict_on(rule)).has_plan:
        return verdict
    item, planned = rule.item, as_planned(rule)
    orders = expected_orders(rule, {}) if orders is None else orders
    solution = solution_of_plan(planned, planned.follow(orders), verdict.status)
    solution.message, solution.case = verdict.message, method_of(rule)
    lots = [lot.owned_in(1) for lot in planned.periods.given_lots]
    if rule.exact and rule.exact_order(1, lots) is None:
        solution.status = "feasible"
        solution.message = (
            "The exact rule does not cover today's lots, so today's order is found with a "
            "rule that is tuned by simulation."
        )

    figures, errors, periods = rule.measured
    if rule.exact:
        exact = rule.figures_of(rule.exact)
        figures, errors = figures | exact, errors | dict.fromkeys(exact, 0.0)
    goal = "profit_rate" if planned.periods.is_priced else "cost_rate"
    figures, errors = (each | {"objective": each[goal]} for each in (figures, errors))
    shown = [name for name in figures if name not in _LINES]
    kept = ("order_quantity", "peak_stock", "periods", "orders")
    solution.values = {name: solution.values[name] for name in kept}
    solution.values |= {"order_today": orders.get(1 + item.lead_time, 0.0)}
    solution.values |= {name: figures[name] for name in shown if name != "waste_units"}
    solution.intervals = {n: [figures[n] - errors[n], figures[n] + errors[n]] for n in shown}
    solution.costs = {line: figures[line] for line in _LINES if figures[line]}
    solution.spoiled_units = figures["waste_units"]
    solution.spoiled_share = figures["spoiled_fraction"]
    solution.check = {"method": "simulation of random demands", "periods": periods}
    if solution.status == "optimal":
        solution.least_net_cost = sign_of(rule.instance) * figures["objective"]
    slacks: dict[str, float] = {}
    for name, (left, right) in zip(rule.targets.names, rule.targets.sides(figures), strict=True):
        slacks[name] = min(slacks.get(name, math.inf), float(right - left))
    solution.slacks |= slacks
    solution.warnings += [*idle_parameters(rule.instance).values(), *_warnings(rule, figures)]
    if solution.values["peak_stock"] > item.most_stock * (1 + NOISE):
        solution.warnings.append(
            "The lots that you have already are above the limit on peak_stock."
        )
    return dated_result(rule.instance, solution)


def _warnings(rule: Rule, figures: dict[str, float]) -> list[str]:
    item, given, warnings = rule.item, rule.instance.parameters, []
    kind, sd = given.get("demand_distribution", "normal"), np.mean(given.get("demand_sd", 0))
    stated = np.mean(given.get("demand", given.get("demand_rate", 0)))
    if kind == "poisson" and "demand_sd" in given and abs(sd / math.sqrt(stated + TINY) - 1) > 0.5:
        warnings.append(
            f"A Poisson demand has its own standard deviation, about {math.sqrt(stated):.3g}, so "
            'demand_sd is not used. For a wider one, take "negative_binomial".'
        )
    if kind == "negative_binomial" and sd**2 < stated:
        warnings.append(
            "A negative binomial demand cannot be as narrow as this demand_sd, so it is taken to "
            'be Poisson. For a narrower one, take "gamma".'
        )
    if kind == "normal" and 0 < 0.7 * stated < sd:
        warnings.append(
            "A normal demand this wide is often cut off at zero, which raises its mean. "
            'Take demand_distribution = "gamma" or "negative_binomial".'
        )
    if item.means.any() and not figures["orders_per_time"]:
        warnings.append(
            "No order pays, or fits the limits: the rule orders nothing, and the demand is lost."
        )
    elif item.interval > LONGEST_INTERVAL and not rule.exact:
        warnings.append(
            f"Orders are over {LONGEST_INTERVAL} periods apart, so the figures are rough. "
            "Take a longer time_unit."
        )
    if (rule.targets.excess(figures) > 0).any():
        warnings.append("A limit is met only within the interval of the measured figures.")
    return warnings
