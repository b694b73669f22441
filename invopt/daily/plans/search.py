"""The search for a group's best plan, and for a bound on every plan.

1. Relax. HiGHS solves the lot-sizing MILP with only the suppliers' deliveries whole. That picks
   their days, prices the shared limits, and gives a bound.
2. Size the orders on those days by beam search, item by item.
3. For one item in packs, run the exact dynamic programme. That is usually a proof.
4. Where fees or limits couple the orders, improve them by fix-and-optimise.
5. Give HiGHS the whole MILP, with the best plan so far as its start.
6. The MILP may sell lots in an order that customers would not. Add the rows that forbid that, and
   solve it again.

The search ends as soon as the gap is closed. For several items without packs, minimums or breaks,
step 5 usually comes first, as it is quicker. Steps 5 and 6 run only where they are likely to be
quick, or needed, or a time limit asks for them. Without a time limit, all effort is counted in
nodes, states and rounds. Every candidate counts only at the cost that the simulator finds for it.
"""

from __future__ import annotations

import math
import time
from dataclasses import replace
from typing import Any

from invopt.daily.plans.delivery_days import best_days, candidate_days, days_in
from invopt.daily.plans.exact_search import exact_optima
from invopt.daily.plans.fix_and_optimise import MOST_TOGETHER, FixAndOptimise
from invopt.daily.plans.items import GroupPlan, ItemGroup
from invopt.daily.plans.milp import program_with_reserve
from invopt.engines.highs import Answer, solve_milp
from invopt.engines.milp import Milp
from invopt.engines.status import Termination
from invopt.modelling.periods import Periods
from invopt.numerics import CLEARLY, PROVED

_SMALL_PERIODS, _SMALL_ORDERS = 20, 100
"""HiGHS may well prove a plan with at most so many periods, and so many possible orders in all."""
_WIDE_GAP, _MOST_FOR_WIDE_GAP = 0.02, 1500
"""A longer plan of one item goes to HiGHS too, with a wider gap and at most so many variables."""
_FINE = 0.25
"""Packs of up to this share of a period's demand hardly bear on the choice of days."""
_MOST_FOR_SIMPLEX = 12_000
"""A linear program with more variables goes to the interior-point method."""
_MOST_WITH_LIMITS = 6000
"""With shared limits and more variables than this, even the choice of days is too slow."""
_DAYS_GAP = 1e-3
"""The gap at which the choice of days stops. Whole packs will cost far more than this."""
_MOST_ROUNDS, _LEAST_GAIN = 3, 5e-3
"""Another round of improvements follows if the last gained this share, and as much is left."""
_NODES, _NODES_FOR_FIRST_PLAN = 300, 30_000
"""For each run of HiGHS, unless a time limit takes their place."""
_DAYS_EFFORT, _PROOF_EFFORT = 50_000, 500_000
"""Nodes times variables, for a run of HiGHS that is wanted mainly for its bound."""
_FOR_A_BOUND = {
    "mip_heuristic_effort": 0,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_allow_restart": False,
    "mip_pscost_minreliable": 0,
}
"""Such a run does without heuristics, restarts and strong branching, which no node limit counts."""


class LotSizingSearch:
    """After `run`, it holds the best `plan` that was found, if any, and the `bound`."""

    def __init__(self, group: ItemGroup, time_limit: float | None = None) -> None:
        self._has_time_limit = time_limit is not None
        self._deadline = math.inf if time_limit is None else time.monotonic() + time_limit
        self.program, self.reserve = program_with_reserve(group)
        self.group = self.program.group
        items = [item.periods for item in self.group.items]

        orders = sum(len(item.deliveries) for item in items)
        self._is_small = len(self.group.periods) <= _SMALL_PERIODS and orders <= _SMALL_ORDERS
        self._is_lumpy = any(item.least_order or item.breaks for item in items)
        """Whether packs, minimums or breaks make the whole program slow."""
        demand = sum(sum(item.demand.values()) for item in items) / len(self.group.periods)
        self._is_coarse = sum(item.largest_threshold for item in items) > _FINE * demand
        """Whether they are so large that the relaxation's best days are seldom the best."""
        is_large = len(self.program.milp.cost) > _MOST_WITH_LIMITS and not self._is_small
        self._rounds_days = is_large and bool(self.group.limits)
        """Whether the days are rounded from a linear program, and not chosen by HiGHS."""
        self._tolerance = CLEARLY if self._is_small or len(items) == 1 else PROVED / 2

        self.plan: GroupPlan | None = None
        self.bound = sum(map(_trivial_bound, items))
        """On the net cost. It is infinite if no plan exists."""
        self.last_ending: Termination | None = None
        """How the latest run of HiGHS ended."""
        self._is_out_of_nodes = False
        """Whether the whole MILP has been left unsolved."""
        self._descent: FixAndOptimise | None = None

    def run(self) -> None:
        is_given = ["order_quantity" in each.parameters for each in self.group.instances]
        is_easy = not self._is_lumpy and not self._rounds_days
        # Without lumps, HiGHS solves a whole store sooner than it picks the days alone.
        is_milp_first = len(self.group.items) > 1 and is_easy and not self._has_time_limit
        may_use_beam = not any(is_given)

        if may_use_beam and not is_milp_first:
            self._relax_and_size()
        has_improved_plan = self.plan is not None or is_milp_first
        if not self._is_done() and (is_easy or self._may_take_long()):
            self._solve_whole_milp()
        if self.plan and all(is_given):
            self.bound = self.plan.net_cost
        if not self._is_done() and may_use_beam and is_milp_first:
            self._relax_and_size()
        if not self._is_done() and self._may_need_turns() and self.program.serve_in_turn():
            self._solve_whole_milp()
        if self.plan and not has_improved_plan:  # HiGHS's first plan may be a poor one.
            self._improve()

    @property
    def gap(self) -> float:
        if self.plan is None:
            return math.inf
        costs = sum(abs(each.figures.cost) for each in self.plan.followed)
        return gap_between(self.plan.net_cost, self.bound, costs)

    def is_late(self) -> bool:
        return time.monotonic() >= self._deadline

    def _is_done(self) -> bool:
        is_closed = self.gap <= 2 * self._tolerance
        return is_closed or self.bound == math.inf or self.is_late()

    def _may_take_long(self) -> bool:
        """Whether the whole MILP is worth a try, however hard it is."""
        is_modest = len(self.group.items) == 1 and len(self.program.milp.cost) <= _MOST_FOR_WIDE_GAP
        is_far_from_proof = is_modest and self.gap > _WIDE_GAP
        return self._is_small or is_far_from_proof or self._has_time_limit or self.plan is None

    def _may_need_turns(self) -> bool:
        """Whether step 6 is worth it. With the same effort it is harder than step 5."""
        is_in_vain = self._is_out_of_nodes and self.plan is not None
        return self._may_take_long() and not is_in_vain

    def _relax_and_size(self) -> None:
        """Steps 1 to 4."""
        answer = self._relaxation_at_whole_days()
        if answer is None or answer.x is None:
            return
        if not self._is_lumpy:  # The relaxation's own orders can be placed.
            self._consider(self.group.follow(self.program.orders_at(answer.x)))
        if self.plan and self._is_done():
            return
        self._descent = FixAndOptimise(self.program, answer.x, answer.duals, self.is_late)
        for plan in self._descent.first_plans():
            self._consider(plan)
        optima = exact_optima(self.program)
        while not self._is_done() and (optimum := next(optima, None)):
            self.bound = max(self.bound, optimum[0])
            self._consider(self.group.follow([optimum[1]]))
        self._improve()

    def _improve(self) -> None:
        """Step 4. Its rounds go on while they pay, and while there is a gap for them to close."""
        has_fees = any(self.group.fee(*day) for day in self.program.delivers)
        if self._descent is None or not (has_fees or self.program.constraints):
            return
        for number in range(_MOST_ROUNDS):
            before = self.gap
            plans = self._descent.improvements(self.plan, number)
            while not self._is_done() and (plan := next(plans, None)):
                self._consider(plan)
            if self.plan and min(self.gap, before - self.gap) < _LEAST_GAIN:
                return

    def _relaxation_at_whole_days(self) -> Answer | None:
        """A linear program's solution and duals, at the best days. None if no plan exists."""
        program, relaxed = self.program, self.program.relaxed()
        if self._rounds_days:
            relaxed = replace(relaxed, is_whole=[False] * len(relaxed.cost))
        # Step 4 chooses the days afresh, unless the group is large. It knows the packs.
        is_for_bound = self._is_coarse and len(self.group.items) <= MOST_TOGETHER
        answer = self._run_highs(relaxed, 0.5, _DAYS_GAP, _DAYS_EFFORT if is_for_bound else None)
        if self.bound == math.inf:
            return None
        if answer.ending is Termination.OPTIMAL and not program.delivers:
            return answer
        candidates = []
        if answer.x is not None and any(relaxed.is_whole):
            candidates.append(days_in(program, answer.x))
        if self._rounds_days:
            candidates += candidate_days(program, answer.x)
        elif answer.ending is not Termination.OPTIMAL:
            candidates += candidate_days(program, None)
        return best_days(program, candidates, self.is_late, improve=self._rounds_days)

    def _solve_whole_milp(self) -> None:
        """Step 5, which leaves some of the time for step 6; or step 6."""
        program = self.program
        start = program.start_from(self.plan.orders) if self.plan else None
        time_share = 1 if program.is_in_turn else 0.6
        effort = _PROOF_EFFORT if self.plan and self._is_lumpy else None
        answer = self._run_highs(program.milp, time_share, self._tolerance, effort, start)
        self._is_out_of_nodes = answer.ending is Termination.ITERATION_LIMIT
        if answer.x is not None:
            # With its integers rounded, no order slips through a binary that is nearly 0.
            exact = solve_milp(program.milp.with_integers_fixed(answer.x), {})
            x = answer.x if exact.x is None else exact.x
            self._consider(self.group.follow(program.orders_at(x)))

    def _run_highs(
        self,
        milp: Milp,
        time_share: float,
        gap: float,
        effort: int | None,
        start: dict[int, float] | None = None,
    ) -> Answer:
        """Solve within a share of the time that is left, or else of nodes, and raise the bound.

        An `effort` is given where the plan comes from elsewhere.
        """
        options: dict[str, Any] = {"mip_rel_gap": gap}
        if len(milp.cost) > _MOST_FOR_SIMPLEX and not any(milp.is_whole):
            options["solver"] = "ipm"
        if self._has_time_limit:
            options["time_limit"] = max(time_share * (self._deadline - time.monotonic()), 0)
        elif effort:
            options |= _FOR_A_BOUND | {"mip_max_nodes": math.ceil(effort / len(milp.cost))}
        else:
            options["mip_max_nodes"] = max(_NODES, _PROOF_EFFORT // len(milp.cost))
        answer = solve_milp(milp, {"mip_abs_gap": 0, **options}, start)
        if answer.ending is Termination.ITERATION_LIMIT and answer.x is None and self.plan is None:
            until_first = {"mip_max_nodes": _NODES_FOR_FIRST_PLAN, "mip_max_improving_sols": 1}
            answer = solve_milp(milp, {"mip_rel_gap": gap, **until_first})
        if answer.ending is not Termination.INFEASIBLE:
            self.bound = max(self.bound, answer.bound)
        elif self.plan is None:
            self.bound = math.inf
        self.last_ending = answer.ending
        return answer

    def _consider(self, plan: GroupPlan) -> None:
        """Keep it if it is feasible, and the best so far."""
        if plan.is_feasible and (self.plan is None or plan.net_cost < self.plan.net_cost):
            self.plan = plan


def gap_between(net_cost: float, bound: float, costs: float) -> float:
    """The gap as a share of the objective, or of a hundredth of the costs if that is more."""
    return (net_cost - bound) / (max(abs(net_cost), costs / 100) or 1)


def _trivial_bound(item: Periods) -> float:
    """For when time allows no better: each sale at the least unit cost, and all stock in use."""
    if item.waste_may_pay:
        return -math.inf
    series, cheapest = item.series, min(item.unit_costs)
    losing = series["lost_sale_cost"] if item.may_lose else dict.fromkeys(item.periods, math.inf)
    sales = (item.demand[t] * min(cheapest - series["price"][t], losing[t]) for t in item.periods)
    return float(sum(sales) - cheapest * sum(lot.quantity for lot in item.given_lots))
