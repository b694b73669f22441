"""From an instance to the repeating round that a rule is made for, and its long-run limits."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from datetime import date
from typing import Any

import numpy as np

from invopt.daily.rules.distributions import distribution
from invopt.daily.rules.uncertain import UncertainItem
from invopt.errors import InputError
from invopt.modelling.expressions import Comparison, evaluate, names_in, parse
from invopt.modelling.periods import SAME_SURVIVAL, Periods
from invopt.numerics import NOISE, TINY, Array
from invopt.problems.dated import LONG_RUN, is_long_run, pattern_of, periods_of, price_factors
from invopt.problems.dates import WEEKDAYS
from invopt.problems.instance import Instance, model_of, series_names

_MOST_AGES = 120
"""Without a shelf life, older stock decays like stock of this age."""
_LONGEST_LIFE = 1500
"""A longer shelf life counts as endless."""
_NOTHING_LEFT = 1e-4
"""Ages at which less than this share of a lot is left are not told apart."""


def uncertain_item(instance: Instance, days: Collection[int] | None = None) -> UncertainItem:
    """The item's plan, continued to whole weeks and cut to the shortest round that repeats.

    With `days`, orders arrive only in these periods of its plan, and as often after it.
    """
    (structure, numbers), given = model_of(instance), instance.parameters
    plan = periods_of(structure, numbers, given)
    count, week = len(plan.periods), _week_length(given, plan)
    covered = count if days is None else count + plan.lead_time + 1
    size = week * math.ceil(covered / week)
    # Beyond the plan, a list repeats its last week.
    phases, repeats = np.arange(size), min(week, count)
    source = np.where(phases < count, phases, count - repeats + (phases - count) % repeats)

    def by_phase(values: Any) -> Array:
        return np.asarray(np.resize(values, count)[source])

    factors = np.resize(pattern_of(given), size) * by_phase(price_factors(given, numbers))
    means = by_phase(given["demand"]) if "demand" in given else given["demand_rate"] * factors
    sd = given.get("demand_sd", 0.0)
    sds = by_phase(sd) if isinstance(sd, list) else sd * np.sqrt(factors)
    series = {name: by_phase(list(values.values())) for name, values in plan.series.items()}
    delivers = _delivery_weekdays(given, size)
    if days is not None:
        delivers = _chosen_days(delivers, days, plan)
    size = _shortest_round(np.array([means, sds, delivers, *series.values()]))

    kind = given.get("demand_distribution", "normal")
    pack = plan.pack or (0.0 if kind == "normal" else 1.0)
    least = max(given.get("min_order_quantity", 0.0), pack)
    most = float(structure.known_range("order_quantity", numbers)[1])
    if pack:
        least = pack * math.ceil(least / pack - NOISE)
        most = pack * math.floor(most / pack + NOISE) if most < math.inf else most
    return UncertainItem(
        lead_time=plan.lead_time,
        shelf_life=plan.shelf_life if plan.shelf_life <= _LONGEST_LIFE else math.inf,
        sells_freshest=plan.sells_freshest,
        pack=pack,
        least_order=least,
        breaks=plan.breaks,
        is_incremental=plan.is_incremental,
        demand=[distribution(kind, float(means[p]), float(sds[p])) for p in range(size)],
        series={name: values[:size] for name, values in series.items()},
        delivers=delivers[:size],
        survival=_survival_by_age(plan),
        most_order=most,
        most_stock=float(structure.known_range("peak_stock", numbers)[1]),
    )


def _week_length(given: Mapping[str, Any], plan: Periods) -> int:
    """The periods after which the pattern and the weekdays repeat. Lists of days have weeks too."""
    week = math.lcm(len(pattern_of(given)), 7 if "delivery_days" in given else 1)
    is_daily = plan.days_each == 1 and given.get("time_unit", "day") == "day"
    return 7 if week == 1 and is_daily and len(plan.periods) >= 7 else week


def _delivery_weekdays(given: Mapping[str, Any], size: int) -> Array:
    """For each phase, whether `delivery_days` lets an order arrive."""
    first = date.fromisoformat(given["start"]).weekday() if "start" in given else 0
    allowed = given.get("delivery_days", WEEKDAYS)
    return np.array([WEEKDAYS[(first + phase) % 7] in allowed for phase in range(size)])


def _chosen_days(allowed: Array, days: Collection[int], plan: Periods) -> Array:
    """For each phase, whether an order can arrive: on the plan's `days`, and as often after them.

    After the plan, a delivery comes before the wait outgrows its longest, or the shelf life. That
    goes on into the next round, whose first periods have no opening stock to live on.
    """
    size, count = len(allowed), len(plan.periods)
    chosen = allowed & np.isin(np.arange(size) + 1, list(days))
    inside = np.flatnonzero(chosen)
    longest = min(max(np.diff([*inside, count]), default=count), plan.shelf_life)
    last, next_round = (inside[-1], inside[0] + size) if len(inside) else (-size, size + count)
    outside = [phase for phase in range(count, next_round) if allowed[phase % size]]
    for phase, following in zip(outside, [*outside[1:], next_round], strict=False):
        if following - last > longest:
            chosen[phase % size], last = True, phase
    return chosen if chosen.any() else allowed


def _shortest_round(rows: Array) -> int:
    """The least number of columns after which all the rows repeat."""
    size = rows.shape[1]
    divisors = (n for n in range(1, size + 1) if size % n == 0)
    return next(n for n in divisors if (rows == np.roll(rows, n, 1)).all())


def _survival_by_age(plan: Periods) -> Array:
    """The share that lasts the night, as far as the ages differ and any stock is left."""
    shares = np.array([plan.survival(age) for age in range(int(min(plan.shelf_life, _MOST_AGES)))])
    shares = shares[: 1 + np.count_nonzero(np.cumprod(shares) > _NOTHING_LEFT)]
    differing = np.flatnonzero(np.abs(shares - shares[-1]) > SAME_SURVIVAL)
    return shares[: differing[-1] + 2 if len(differing) else 1]


class Targets:
    """An item's constraints on long-run averages, such as a fill rate. Each is left <= right."""

    def __init__(self, instance: Instance) -> None:
        structure, numbers = model_of(instance)
        self._given = structure.formulation.defaults | numbers
        self.least_fill = max(
            structure.known_range("fill_rate", numbers)[0],
            1 - structure.known_range("lost_fraction", numbers)[1],
        )
        self._comparisons: list[Comparison] = []
        self.names: list[str] = []
        """For each comparison, that of its constraint."""
        for constraint in structure.rules:
            statement = parse(str(constraint.statement))
            if lists := set(statement.names) & set(series_names(instance)):
                raise InputError(
                    f'constraint "{constraint.name}": {min(lists)} differs by period, which a rule '
                    "for uncertain demand cannot follow. Put a number in its place."
                )
            if is_long_run(constraint):
                self._comparisons += statement.comparisons
                self.names += [constraint.name] * len(statement.comparisons)
        sides = (side for each in self._comparisons for side in (each.left, each.right))
        self.limited = {name for side in sides for name in names_in(side) if name in LONG_RUN}
        """The averages that the constraints name."""

    def sides(self, figures: Mapping[str, Any]) -> Array:
        """For each comparison, its left and right side in each run."""
        shape = np.shape(figures["cost_rate"])

        def value_of(name: str) -> Any:
            return figures[name] if name in figures else self._given[name]

        with np.errstate(all="ignore"):
            sides = [
                np.broadcast_to(evaluate(side, value_of, np.float64), shape)
                for each in self._comparisons
                for side in (each.left, each.right)
            ]
        return np.array(sides, float).reshape(-1, 2, *shape)

    def excess(self, figures: Mapping[str, Any]) -> Array:
        """For each comparison and run, by what share it is broken; negative if it holds."""
        sides = self.sides(figures)
        left, right = sides[:, 0], sides[:, 1]
        with np.errstate(all="ignore"):
            shares = (left - right) / (np.abs(left) + np.abs(right) + TINY)
        return np.where(np.isnan(shares), 1, shares)

    def slacks(self, figures: Mapping[str, float]) -> dict[str, float]:
        """The least slack of each constraint."""
        slacks: dict[str, float] = {}
        for name, (left, right) in zip(self.names, self.sides(figures), strict=True):
            slacks[name] = min(slacks.get(name, math.inf), float(right - left))
        return slacks
