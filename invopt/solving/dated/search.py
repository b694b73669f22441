"""The best plan for a group, with a bound: a relaxed program, sweeps, and then the whole program.

Every candidate counts only as the simulator finds it.
"""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, field
from typing import Any

from invopt.engines.highs import Answer, Milp, solve_milp
from invopt.numerics import CHECKED, CLEARLY, PROVED
from invopt.solving.dated.groups import Group, Plan
from invopt.solving.dated.program import GroupProgram
from invopt.solving.dated.sweeping import Sweeping

_SMALL_PERIODS, _SMALL_ORDERS = 20, 100
"""Plans with at most so many periods, and so many possible orders in all, are solved to the end."""
_NODES, _SMALL_NODES = 300, 30_000
"""For each run of HiGHS, unless a time limit takes their place."""


@dataclass
class PlanSearch:
    group: Group
    time_limit: float | None = None
    plan: Plan | None = None
    bound: float = -math.inf
    """On the net cost. It is infinite if no plan exists."""
    deadline: float = field(init=False)

    def __post_init__(self) -> None:
        self.deadline = time.monotonic() + (
            math.inf if self.time_limit is None else self.time_limit
        )
        self.program = GroupProgram(self.group)
        orders = sum(len(item.periods.deliveries) for item in self.group.items)
        self.is_small = len(self.group.periods) <= _SMALL_PERIODS and orders <= _SMALL_ORDERS

    def run(self) -> None:
        items = [item.periods for item in self.group.items]
        is_fixed = any("order_quantity" in each.parameters for each in self.group.instances)
        is_lumpy = any(item.least_order or item.breaks for item in items)
        is_short_of_time = self.time_limit is not None
        if (is_lumpy or is_short_of_time) and not is_fixed:
            self._sweep()
        is_worth_it = self.is_small or self.time_limit is not None or self.plan is None
        if not self._is_done() and (is_worth_it or not is_lumpy):
            self._solve_whole()
        if not self._is_done() and not is_lumpy and not is_short_of_time and not is_fixed:
            self._sweep()
        is_worth_it = self.is_small or self.time_limit is not None or self.plan is None
        if not self._is_done() and is_worth_it and self.program.serve_in_turn():
            self._solve_whole()

    @property
    def gap(self) -> float:
        """As a share of the objective, or of a hundredth of the costs if that is more."""
        if self.plan is None:
            return math.inf
        costs = sum(abs(each.figures.cost) for each in self.plan.followed)
        size = max(abs(self.plan.net_cost), costs / 100)
        return (self.plan.net_cost - self.bound) / (size or 1)

    def is_late(self) -> bool:
        return time.monotonic() >= self.deadline

    def _is_done(self) -> bool:
        is_closed = self.gap <= (3 * CLEARLY if self.is_small else PROVED)
        return is_closed or self.bound == math.inf or self.is_late()

    def _highs(self, milp: Milp, share: float = 1, **options: Any) -> Answer:
        """`share` is of the time that is left."""
        start = (
            self.program.start_from(self.plan.orders)
            if self.plan and milp is self.program.milp
            else None
        )
        if self.time_limit is None:
            options["mip_max_nodes"] = _SMALL_NODES if self.is_small else _NODES
        else:
            options["time_limit"] = max(share * (self.deadline - time.monotonic()), 0)
        answer = solve_milp(milp, {"mip_abs_gap": 0, **options}, start)
        if answer.ending == "nodes" and answer.x is None and self.plan is None:
            options |= {"mip_max_nodes": _SMALL_NODES, "mip_max_improving_sols": 1}
            answer = solve_milp(milp, options)
        if answer.ending != "infeasible":
            self.bound = max(self.bound, answer.bound)
        elif self.plan is None:
            self.bound = math.inf
        return answer

    def _sweep(self) -> None:
        """The relaxed program picks the suppliers' days, and prices the limits."""
        relaxed = self.program.relaxed()
        answer = self._highs(relaxed, 0.5, mip_rel_gap=PROVED * 5)
        if answer.x is not None and any(relaxed.is_whole):
            answer = solve_milp(relaxed.at_wholes_of(answer.x), {})
        if self.bound < math.inf:
            for plan in Sweeping(self.program, answer.x, answer.duals).plans(self.is_late):
                self._consider(plan)

    def _solve_whole(self) -> None:
        is_hard = len(self.group.items) > 1 and not self.is_small
        share = 1 if self.program.is_in_turn or is_hard else 0.6
        answer = self._highs(
            self.program.milp, share, mip_rel_gap=PROVED / 2 if is_hard else CLEARLY
        )
        if answer.x is not None:
            # With its integers rounded, no order slips through a binary that is nearly 0.
            exact = solve_milp(self.program.milp.at_wholes_of(answer.x), {})
            x = answer.x if exact.x is None else exact.x
            self._consider(self.group.follow(self.program.orders_at(x)))

    def _consider(self, plan: Plan) -> None:
        if plan.is_feasible and (self.plan is None or plan.net_cost < self.plan.net_cost):
            self.plan = plan

    @property
    def beats_its_bound(self) -> bool:
        """The simulator and the program then disagree."""
        return self.gap < -10 * CHECKED
