"""Heuristics for the suppliers' delivery days, where HiGHS would take too long to choose them.

Candidates come from the economic order interval, and from sum-up rounding of the linear
relaxation's fractional deliveries. A linear program prices each. Local search then moves one
delivery of the best candidate by a period, or drops it, for as long as that pays.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np

from invopt.daily.plans.items import Delivery, ItemGroup
from invopt.daily.plans.milp import GroupProgram
from invopt.engines.highs import Answer, solve_milp
from invopt.numerics import FEASIBLE, Array

_LONGEST_INTERVALS = (math.inf, 3, 2, 1)
"""Each gives a candidate, in which the economic interval is cut to so many periods."""
_FRACTION_FACTORS = (1, 1.4)
"""Each gives a candidate, in which the fractions are scaled so before they are rounded."""
_EFFORT = 500_000
"""The variables in all the linear programs of the local search together."""


def days_in(program: GroupProgram, x: Array) -> set[Delivery]:
    """The deliveries of a solution in which they are whole."""
    return {day for day, column in program.delivers.items() if x[column] > 0.5}


def candidate_days(program: GroupProgram, fractions: Array | None) -> list[set[Delivery]]:
    """Distinct sets of deliveries. `fractions` is the linear relaxation's solution, if known."""
    found = [set(_at_economic_interval(program.group, each)) for each in _LONGEST_INTERVALS]
    if fractions is not None:
        found += [_rounded(program, factor * fractions) for factor in _FRACTION_FACTORS]
    return [days for place, days in enumerate(found) if days not in found[:place]]


def _at_economic_interval(group: ItemGroup, longest: float) -> Iterator[Delivery]:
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


def _rounded(program: GroupProgram, fractions: Array) -> set[Delivery]:
    """A supplier comes as soon as its fractions add up to more than its deliveries so far."""
    days, owed = set(), defaultdict[str, float](float)
    for (supplier, period), column in program.delivers.items():
        owed[supplier] += min(fractions[column], 1)
        if owed[supplier] > 100 * FEASIBLE:
            days.add((supplier, period))
            owed[supplier] -= 1
    return days


def best_days(
    program: GroupProgram,
    candidates: list[set[Delivery]],
    is_late: Callable[[], bool],
    *,
    improve: bool,
) -> Answer:
    """The relaxation's solution at the best candidate; with `improve`, after the local search."""
    priced = ((_at_days(program, days), days) for days in candidates)
    best, days = min(priced, key=lambda each: each[0].value)
    if best.x is None:  # No candidate is feasible, so every delivery is allowed.
        days = set(program.delivers)
        best = _at_days(program, days)
    if improve and best.x is not None:
        return _local_search(program, days, best, is_late)
    return best


def _local_search(
    program: GroupProgram, days: set[Delivery], best: Answer, is_late: Callable[[], bool]
) -> Answer:
    """First improvement, from the last delivery back. One that was moved is tried again."""
    tries, untried = _EFFORT // len(program.milp.cost), sorted(days)
    while untried and tries > 0 and not is_late():
        supplier, period = day = untried.pop()
        for instead in ({(supplier, period + 1)}, {(supplier, period - 1)}, set()):
            if instead <= program.delivers.keys() - days and not is_late():
                tries -= 1
                neighbour = days - {day} | instead
                if (answer := _at_days(program, neighbour)).value < best.value:
                    best, days = answer, neighbour
                    untried += instead
                    break
    return best


def _at_days(program: GroupProgram, days: set[Delivery]) -> Answer:
    """The relaxation's optimum, with just these deliveries."""
    x = np.zeros(len(program.milp.cost))
    x[[program.delivers[day] for day in days]] = 1
    return solve_milp(program.relaxed().with_integers_fixed(x), {})
