"""Suppliers' delivery days by rules of thumb, where HiGHS would take too long to choose them."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np

from invopt.daily.plans.items import Group
from invopt.daily.plans.milp import GroupProgram
from invopt.engines.highs import Answer, solve_milp
from invopt.numerics import FEASIBLE, Array

Day = tuple[str, int]
"""A supplier and a period."""

_FACTORS, _INTERVALS = (1, 1.4), (math.inf, 3, 2, 1)
_EFFORT = 500_000
"""The variables in all the linear programs that try to move deliveries."""


def at_days(program: GroupProgram, days: set[Day]) -> Answer:
    """The relaxed program's optimum, with deliveries on just these days."""
    x = np.zeros(len(program.milp.cost))
    x[[program.delivers[day] for day in days]] = 1
    return solve_milp(program.relaxed().at_wholes_of(x), {})


def best_days(
    program: GroupProgram, options: list[set[Day]], is_late: Callable[[], bool], *, improve: bool
) -> Answer:
    """At the best of these options. With `improve`, single deliveries are then moved or dropped."""
    best, days = min(((at_days(program, d), d) for d in options), key=lambda each: each[0].value)
    if best.x is None:
        best = at_days(program, days := set(program.delivers))
    tries, untried = improve * _EFFORT // len(program.milp.cost), sorted(days)
    while untried and tries > 0 and best.x is not None and not is_late():
        supplier, period = day = untried.pop()
        for moved in ({(supplier, period + 1)}, {(supplier, period - 1)}, set()):
            if moved <= program.delivers.keys() - days and not is_late():
                tries -= 1
                if (answer := at_days(program, days - {day} | moved)).value < best.value:
                    best, days = answer, days - {day} | moved
                    untried += moved
                    break
    return best


def likely_days(program: GroupProgram, fractions: Array | None) -> list[set[Day]]:
    """From a solution with fractions of deliveries, if there is one."""
    found: list[set[Day]] = []
    for longest in _INTERVALS:
        days = set(_usual_days(program.group, longest))
        found += [days] * (days not in found)
    for factor in _FACTORS if fractions is not None else ():
        assert fractions is not None
        days, owed = set(), defaultdict[str, float](float)
        for day, column in program.delivers.items():
            # A supplier comes as soon as the fractions ask for more than has come so far.
            owed[day[0]] += min(factor * fractions[column], 1)
            if owed[day[0]] > 100 * FEASIBLE:
                days.add(day)
                owed[day[0]] -= 1
        found += [days] * (days not in found)
    return found


def _usual_days(group: Group, longest: float) -> Iterator[Day]:
    """Each supplier comes at the economic interval of its items together, within their lives."""
    for supplier in group.suppliers:
        items = [group.items[place].periods for place in group.members(supplier)]
        keeping = sum(item.keeping_rate for item in items)
        fee = np.mean([group.fee(supplier, period) for period in group.periods])
        interval = math.sqrt(2 * fee / keeping) if keeping else len(group.periods)
        interval = max(min(interval, longest, *(item.shelf_life for item in items)), 1)
        for days in {tuple(item.deliveries) for item in items}:
            last = -math.inf
            for day, following in pairwise([*days, group.periods.stop]):
                if following - last > interval:
                    last = day
                    yield supplier, day
