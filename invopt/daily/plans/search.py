"""The best plan for a group, with a bound: a relaxed program, sweeps, and then the whole program.

Every candidate counts only as the simulator finds it.
"""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, field, replace
from typing import Any

from invopt.daily.plans.beam_search import Sweeping
from invopt.daily.plans.delivery_days import best_days, likely_days
from invopt.daily.plans.items import Group, Plan
from invopt.daily.plans.milp import with_reach
from invopt.engines.highs import Answer, Milp, solve_milp
from invopt.engines.status import Termination
from invopt.modelling.periods import Periods
from invopt.numerics import CHECKED, CLEARLY, PROVED

_SMALL_PERIODS, _SMALL_ORDERS = 20, 100
"""Plans with at most so many periods, and so many possible orders in all, are solved to the end."""
_MOST_FOR_SIMPLEX, _MOST_WITH_LIMITS = 12_000, 6000
"""Variables."""
_DAYS_GAP = 1e-3
"""Whole packs will cost far more than this."""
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
        seconds = math.inf if self.time_limit is None else self.time_limit
        self.deadline = time.monotonic() + seconds
        self.program, self.reach = with_reach(self.group)
        self.group = self.program.group
        items = [item.periods for item in self.group.items]
        orders = sum(len(item.deliveries) for item in items)
        self.is_small = len(self.group.periods) <= _SMALL_PERIODS and orders <= _SMALL_ORDERS
        self.is_lumpy = any(item.least_order or item.breaks for item in items)
        """Whether packs, minimums or breaks make the whole program slow."""
        is_shared = bool(self.group.limits) and len(self.program.milp.cost) > _MOST_WITH_LIMITS
        self.is_heavy = is_shared and not self.is_small
        """Whether shared limits make even the choice of days slow."""
        self.bound = sum(map(_plain_bound, items))
        self.tolerance = CLEARLY if self.is_small or len(items) == 1 else PROVED / 2

    def run(self) -> None:
        fixed = ["order_quantity" in each.parameters for each in self.group.instances]
        is_easy = not self.is_lumpy and not self.is_heavy
        # Without lumps, HiGHS solves a whole store sooner than it picks the days alone.
        sweeps_last = len(fixed) > 1 and is_easy and self.time_limit is None
        if not sweeps_last and not any(fixed):
            self._sweep()
        if not self._is_done() and (self._is_worth_more() or is_easy):
            self._solve_whole()
        if self.plan and all(fixed):
            self.bound = self.plan.net_cost
        if not self._is_done() and sweeps_last and not any(fixed):
            self._sweep()
        if not self._is_done() and self._is_worth_more() and self.program.serve_in_turn():
            self._solve_whole()

    def _is_worth_more(self) -> bool:
        return self.is_small or self.time_limit is not None or self.plan is None

    @property
    def gap(self) -> float:
        if self.plan is None:
            return math.inf
        costs = sum(abs(each.figures.cost) for each in self.plan.followed)
        return gap_between(self.plan.net_cost, self.bound, costs)

    def is_late(self) -> bool:
        return time.monotonic() >= self.deadline

    def _is_done(self) -> bool:
        is_closed = self.gap <= 2 * self.tolerance
        return is_closed or self.bound == math.inf or self.is_late()

    def _highs(self, milp: Milp, share: float = 1, **options: Any) -> Answer:
        """`share` is of the time that is left."""
        start = (
            self.program.start_from(self.plan.orders)
            if self.plan and milp is self.program.milp
            else None
        )
        if len(milp.cost) > _MOST_FOR_SIMPLEX and not any(milp.is_whole):
            options["solver"] = "ipm"
        if self.time_limit is None:
            options["mip_max_nodes"] = _SMALL_NODES if self.is_small else _NODES
        else:
            options["time_limit"] = max(share * (self.deadline - time.monotonic()), 0)
        answer = solve_milp(milp, {"mip_abs_gap": 0, **options}, start)
        if answer.ending is Termination.ITERATION_LIMIT and answer.x is None and self.plan is None:
            options |= {"mip_max_nodes": _SMALL_NODES, "mip_max_improving_sols": 1}
            answer = solve_milp(milp, options)
        if answer.ending is not Termination.INFEASIBLE:
            self.bound = max(self.bound, answer.bound)
        elif self.plan is None:
            self.bound = math.inf
        return answer

    def _sweep(self) -> None:
        """The relaxed program picks the suppliers' days, and prices the limits."""
        answer = self._relaxed_at_whole_days()
        if answer is None or answer.x is None:
            return
        if not self.is_lumpy:
            self._consider(self.group.follow(self.program.orders_at(answer.x)))
        if self.plan is None or not self._is_done():
            for plan in Sweeping(self.program, answer.x, answer.duals).plans(self.is_late):
                self._consider(plan)

    def _relaxed_at_whole_days(self) -> Answer | None:
        program, relaxed = self.program, self.program.relaxed()
        if self.is_heavy:
            relaxed = replace(relaxed, is_whole=[False] * len(relaxed.cost))
        answer = self._highs(relaxed, 0.5, mip_rel_gap=_DAYS_GAP)
        if self.bound == math.inf:
            return None
        if answer.ending is Termination.OPTIMAL and not program.delivers:
            return answer
        options = []
        if answer.x is not None and any(relaxed.is_whole):
            options.append(
                {day for day, column in program.delivers.items() if answer.x[column] > 0.5}
            )
        if answer.ending is not Termination.OPTIMAL or self.is_heavy:
            options += likely_days(program, answer.x if self.is_heavy else None)
        return best_days(program, options, self.is_late, improve=self.is_heavy)

    def _solve_whole(self) -> None:
        share = 1 if self.program.is_in_turn else 0.6
        answer = self._highs(self.program.milp, share, mip_rel_gap=self.tolerance)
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


def gap_between(net_cost: float, bound: float, costs: float) -> float:
    """As a share of the objective, or of a hundredth of the costs if that is more."""
    return (net_cost - bound) / (max(abs(net_cost), costs / 100) or 1)


def _plain_bound(item: Periods) -> float:
    """For when time allows no better: each sale at the least unit cost, and all stock in use."""
    if item.waste_may_pay:
        return -math.inf
    series, cheapest = item.series, min(item.unit_costs)
    losing = series["lost_sale_cost"] if item.may_lose else dict.fromkeys(item.periods, math.inf)
    sales = (item.demand[t] * min(cheapest - series["price"][t], losing[t]) for t in item.periods)
    return float(sum(sales) - cheapest * sum(lot.quantity for lot in item.given_lots))
