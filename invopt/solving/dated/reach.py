"""How large an order the rules can call for, beyond what could be sold.

The program needs a largest order, and a tight one keeps it fast. Linear programs find the least
that loses nothing.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from invopt.engines.highs import solve_milp
from invopt.modelling.periods import FLOWS
from invopt.numerics import FEASIBLE
from invopt.solving.dated.groups import Group
from invopt.solving.dated.program import GroupProgram

_RUNGS = (0, 0.1, 0.3, 1, 3, 10, 100, 1e3, 1e4)
"""Times all the demand and the stock."""
_MARGIN = 3
"""Whole orders come less often than fractions of them, and so are larger."""


class Reach(NamedTuple):
    reserve: float
    is_endless: bool = False
    """Whether ever larger orders keep paying."""


def reach_of(program: GroupProgram) -> Reach:
    group = program.group
    if not _may_want_more(program):
        return Reach(0)
    items = [item.periods for item in group.items]
    unit = max(
        sum(i.demand.values()) + sum(lot.quantity for lot in i.given_lots) + 1 for i in items
    )
    wide = GroupProgram(replace(group, reserve=_RUNGS[-1] * unit))
    milp = replace(wide.milp.copy(), is_whole=[False] * len(wide.milp.cost))
    for column in [*wide.flows[:, FLOWS.index("ordered")].ravel(), *wide.delivers.values()]:
        milp.cost[column] = 0  # What a fraction of an order costs would depend on the rung.

    def value(rung: float) -> float:
        for item, columns in zip(items, wide.flows[:, FLOWS.index("order_quantity")], strict=True):
            for period, most in item.largest_order.items():
                column = columns[period - 1]
                milp.upper[column] = min(wide.milp.upper[column], most + rung * unit)
        return solve_milp(milp, {}).value

    if (best := value(_RUNGS[-1])) == math.inf:
        return Reach(_RUNGS[-1] * unit)
    for rung in _RUNGS[:-1]:
        if (last := value(rung)) <= best + FEASIBLE * (abs(best) + 1):
            return Reach(_MARGIN * max(rung, _RUNGS[1]) * unit)
    return Reach(_RUNGS[-1] * unit, is_endless=last < math.inf)


def _may_want_more(program: GroupProgram) -> bool:
    """Whether waste pays, or buying or keeping more helps to meet some rule."""
    if any(item.periods.waste_may_pay for item in program.group.items):
        return True
    helped = [FLOWS.index(name) for name in FLOWS if name not in ("sold", "lost")]
    is_stock = np.zeros(len(program.milp.cost), bool)
    is_stock[program.flows[:, helped]] = True
    days = list(program.delivers.values())  # A supplier's minimum has its reserve already.
    return any(
        (is_stock[rule.columns] & ((rule.weights < 0) | rule.is_equality)).any()
        for rule in program.rules
        if not np.isin(rule.columns, days).any()
    )


def with_reach(group: Group) -> tuple[GroupProgram, Reach]:
    reach = reach_of(program := GroupProgram(group))
    return GroupProgram(replace(group, reserve=reach.reserve)) if reach.reserve else program, reach
