"""A rule's result: its long-run figures, today's order, and its schedule at the mean demand."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from invopt.daily.plans.items import Orders
from invopt.daily.plans.results import dated_result, solution_of_plan
from invopt.daily.rules.monte_carlo import LONGEST_INTERVAL
from invopt.daily.rules.rule import ReorderPolicy
from invopt.daily.rules.verdicts import verdict_on_rule
from invopt.numerics import NOISE, TINY
from invopt.problems.idle_parameters import idle_parameters
from invopt.problems.result import Result
from invopt.problems.solution import Solution, sign_of

_COST_LINES = ("ordering", "purchasing", "holding", "spoilage", "lost_sales")
_OF_SCHEDULE = ("order_quantity", "peak_stock", "periods", "orders")
"""The values that are those of the schedule. All others are long-run figures."""


def verdict_on(rule: ReorderPolicy) -> Result:
    """A result with the rule's status, and no figures."""
    verdict = verdict_on_rule(rule)
    return dated_result(rule.instance, Solution(verdict.status, verdict.message))


def result_of_rule(rule: ReorderPolicy, orders: Orders | None = None) -> Result:
    """The rule's result, whatever its status. `orders` replace the rule's own in the schedule."""
    if not (verdict := verdict_on(rule)).has_plan:
        return verdict
    planned = rule.at_mean_demand()
    if orders is None:
        orders = rule.expected_orders({})
    solution = solution_of_plan(planned, planned.follow(orders), verdict.status)
    solution.message, solution.case = verdict.message, rule.method
    solution.values = {name: solution.values[name] for name in _OF_SCHEDULE}
    solution.values["order_today"] = orders.get(1 + rule.item.lead_time, 0.0)
    todays_lots = [lot.owned_in(1) for lot in planned.periods.given_lots]
    if rule.exact and rule.exact_order(1, todays_lots) is None:
        solution.status = "feasible"
        solution.message = (
            "The exact rule does not cover today's lots, so today's order is found with a "
            "rule that is tuned by simulation."
        )
    _add_long_run(solution, rule, "profit_rate" if planned.periods.is_priced else "cost_rate")
    solution.warnings += idle_parameters(rule.instance).values()
    solution.warnings += _distribution_warnings(rule.instance.parameters)
    solution.warnings += _rule_warnings(rule, solution)
    return dated_result(rule.instance, solution)


def _add_long_run(solution: Solution, rule: ReorderPolicy, objective: str) -> None:
    """Put the rule's long-run figures in place of the schedule's totals: exact ones, if known."""
    figures, errors, periods = rule.measured
    if rule.exact:
        exact = rule.figures_of(rule.exact)
        figures, errors = figures | exact, errors | dict.fromkeys(exact, 0.0)
    figures, errors = (each | {"objective": each[objective]} for each in (figures, errors))
    quantities = [name for name in figures if name not in _COST_LINES]
    solution.values |= {name: figures[name] for name in quantities if name != "waste_units"}
    solution.intervals = {n: [figures[n] - errors[n], figures[n] + errors[n]] for n in quantities}
    solution.costs = {line: figures[line] for line in _COST_LINES if figures[line]}
    solution.spoiled_units = figures["waste_units"]
    solution.spoiled_share = figures["spoiled_fraction"]
    solution.slacks |= rule.targets.slacks(figures)
    solution.check = {"method": "simulation of random demands", "periods": periods}
    if solution.status == "optimal":
        solution.least_net_cost = sign_of(rule.instance) * figures["objective"]


def _distribution_warnings(given: Mapping[str, Any]) -> Iterator[str]:
    """Where the distribution cannot have the mean and the deviation that were given."""
    kind, sd = given.get("demand_distribution", "normal"), np.mean(given.get("demand_sd", 0))
    mean = np.mean(given.get("demand", given.get("demand_rate", 0)))
    if kind == "poisson" and "demand_sd" in given and abs(sd / math.sqrt(mean + TINY) - 1) > 0.5:
        yield (
            f"A Poisson demand has its own standard deviation, about {math.sqrt(mean):.3g}, so "
            'demand_sd is not used. For a wider one, take "negative_binomial".'
        )
    if kind == "negative_binomial" and sd**2 < mean:
        yield (
            "A negative binomial demand cannot be as narrow as this demand_sd, so it is taken to "
            'be Poisson. For a narrower one, take "gamma".'
        )
    if kind == "normal" and 0 < 0.7 * mean < sd:
        yield (
            "A normal demand this wide is often cut off at zero, which raises its mean. "
            'Take demand_distribution = "gamma" or "negative_binomial".'
        )


def _rule_warnings(rule: ReorderPolicy, solution: Solution) -> Iterator[str]:
    item, values = rule.item, solution.values
    if item.means.any() and not values["orders_per_time"]:
        yield "No order pays, or fits the limits: the rule orders nothing, and the demand is lost."
    elif item.interval > LONGEST_INTERVAL and not rule.exact:
        yield (
            f"Orders are over {LONGEST_INTERVAL} periods apart, so the figures are rough. "
            "Take a longer time_unit."
        )
    long_run = {name: values[name] for name in solution.intervals if name in values}
    if (rule.targets.excess(long_run) > 0).any():
        yield "A limit is met only within the interval of the measured figures."
    if values["peak_stock"] > item.most_stock * (1 + NOISE):
        yield "The lots that you have already are above the limit on peak_stock."
