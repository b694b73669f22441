"""Why a group has no plan: the first period that cannot be served, and what stands in the way."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Collection

from invopt.daily.plans.milp import GroupProgram
from invopt.engines.highs import solve_milp
from invopt.engines.status import Termination
from invopt.errors import first_few
from invopt.modelling.periods import FLOWS, Periods

_NODES = 2000


class Conflict:
    def __init__(self, program: GroupProgram) -> None:
        self.program, self.group = program, program.group
        self.names = list(dict.fromkeys(rule.name for rule in program.rules))

    def _is_ruled_out(
        self, last: int, without: Collection[str] = (), excused: Collection[int] = ()
    ) -> bool:
        """Whether no plan gets through period `last`. The `excused` items may lose any sale."""
        milp = self.program.milp.copy()
        milp.cost = [0] * len(milp.cost)
        for place, columns in enumerate(self.program.flows[:, FLOWS.index("lost")].tolist()):
            for column in columns[0 if place in excused else last :]:
                milp.upper[column] = math.inf
        for name, period, row, *_ in self.program.rules:
            if name in without or (period or len(self.group.periods)) > last:
                milp.row_lower[row], milp.row_upper[row] = -math.inf, math.inf
        return solve_milp(milp, {"mip_max_nodes": _NODES}).ending is Termination.INFEASIBLE

    def explain(self) -> tuple[str, dict[str, float | None]]:
        """The message, and the constraints that conflict."""
        periods, items = self.group.periods, self.group.items
        last = periods[min(bisect_left(periods, True, key=self._is_ruled_out), len(periods) - 1)]
        spared: list[str] = []
        for name in self.names:  # What can be left out without curing it has no part in it.
            spared += [name] * self._is_ruled_out(last, [*spared, name])
        causes = [name for name in self.names if name not in spared]
        needy = [place for place, item in enumerate(items) if not item.periods.may_lose]
        keeps = bisect_left(
            range(len(needy) + 1), True, key=lambda n: self._is_ruled_out(last, spared, needy[n:])
        )
        day = items[0].periods.date_of(last)
        when = f"period {last}" + (f" ({day:%a} {day})" if day else "")
        rules = first_few([f'"{name}"' for name in causes])
        conflict: dict[str, float | None] = dict.fromkeys(causes)
        if causes and (not keeps or keeps > len(needy)):
            is_total = all(r.period is None for r in self.program.rules if r.name in causes)
            where = "over the whole plan" if is_total else f"in {when}"
            return f"No orders meet {rules} {where}. Relax {_one_of(causes)}.", conflict
        place = needy[min(keeps, len(needy)) - 1] if needy else 0
        instance = items[place].instance
        whose = f" for {instance.name or f'item {place + 1}'}" * (len(items) > 1)
        if causes:
            why = f"{rules} {'leave' if len(causes) > 1 else 'leaves'} too little stock"
            mend = f"Relax {_one_of(causes)}"
        elif "order_quantity" in instance.parameters:
            why = "the given order_quantity is too little, or is no order that can be placed"
            return f"The plan fails in {when}{whose}: {why}. Check its packs and days.", {}
        else:
            why, mend = _why_unserved(items[place].periods, last)
        message = f"The demand of {when} cannot be served{whose}: {why}. {mend}"
        return f"{message}, or allow lost sales with lost_sale_cost.", conflict


def _one_of(causes: list[str]) -> str:
    return "one of them" if len(causes) > 1 else "it"


def _why_unserved(item: Periods, period: int) -> tuple[str, str]:
    earlier = [each for each in item.deliveries if each <= period]
    if not earlier:
        cause = "lead_time" if period <= item.lead_time else "delivery_days"
        first = f"before period {item.deliveries[0]}" if item.deliveries else "within the plan"
        return (
            f"the stock runs out, and {cause} lets no order arrive {first}",
            "Add the stock that is on hand or on its way",
        )
    if period - earlier[-1] >= item.shelf_life:
        return (
            f"the last delivery before it, in period {earlier[-1]}, is past its shelf_life",
            "Add to delivery_days",
        )
    return f"nothing is left of the delivery in period {earlier[-1]} after decay", "Check the decay"
