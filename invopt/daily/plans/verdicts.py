"""What a finished search has shown: its status and message, and why a plan may be impossible.

An infeasible group is explained by solving its MILP without an objective, again and again:

1. Bisection finds the first period that no plan gets through.
2. A deletion filter (Chinneck and Dravnieks, 1991) drops each constraint in turn, and leaves it out
   if there is still no plan. Those that remain conflict.
3. Bisection over the items that may lose no sale finds the first whose demand is part of that.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Collection, Sequence
from typing import NamedTuple

from invopt.daily.plans.milp import GroupProgram
from invopt.daily.plans.search import LotSizingSearch
from invopt.engines.highs import solve_milp
from invopt.engines.status import Termination
from invopt.errors import first_few
from invopt.modelling.periods import FLOWS, Periods
from invopt.numerics import CHECKED, PROVED
from invopt.problems.result import Status

SIMULATOR_DISAGREES = "The simulator and the model disagree. Please report this fault."
_NODES = 2000
"""For each test of feasibility. What is not settled within them counts as possible."""


class DailyVerdict(NamedTuple):
    """The status of a plan or of a reorder rule."""

    status: Status
    message: str = ""
    conflict: Sequence[str] = ()
    """The names of the constraints that cannot hold together."""

    @property
    def has_plan(self) -> bool:
        return self.status in ("optimal", "feasible")


def verdict_on_search(search: LotSizingSearch) -> DailyVerdict:
    if search.bound == math.inf:
        return _Infeasibility(search.program).verdict()
    if search.plan is None:
        return DailyVerdict("failed", _why_no_plan_was_found(search))
    if search.gap < -10 * CHECKED:  # The simulated plan is better than the program's bound.
        return DailyVerdict("failed", SIMULATOR_DISAGREES)
    if search.reserve.is_endless:
        return DailyVerdict(
            "unbounded",
            "There is no optimum: more is bought only to be written off. "
            "Give a salvage_value below the unit cost, or max_order_quantity.",
        )
    return verdict_on_gap(search.gap)


def verdict_on_gap(gap: float) -> DailyVerdict:
    """For a feasible plan that is this share above its bound."""
    if gap <= PROVED:
        return DailyVerdict("optimal")
    if gap < math.inf:
        percent = float(f"{100 * gap:.2g}")
        known = (
            f"No plan is better by more than {percent:g} %. That is how far the proof reaches, "
            "and the plan is usually far closer to the best"
        )
    else:
        known = "It has no bound yet"
    return DailyVerdict("feasible", f"{known}. A time limit lets the search go on for that long.")


def _why_no_plan_was_found(search: LotSizingSearch) -> str:
    if search.is_late():
        return "No plan was found within the time limit. Give a longer time limit."
    if search.last_ending is Termination.FAILED:
        return (
            "The solver, HiGHS, failed on the plan's linear program. Look for a cost, a demand or "
            "a limit that is far larger or smaller than the rest, or else report this fault."
        )
    return "No plan was found within the usual effort. Give a longer time limit."


class _Infeasibility:
    """The explanation of a program that has no solution."""

    def __init__(self, program: GroupProgram) -> None:
        self._program, self._items = program, program.group.items
        self._period = self._first_impossible_period()
        names = list(dict.fromkeys(each.name for each in program.constraints))
        self._blameless: list[str] = []
        for name in names:
            if self._is_infeasible(self._period, without=[*self._blameless, name]):
                self._blameless.append(name)
        self._conflict = [name for name in names if name not in self._blameless]

    def _is_infeasible(
        self, last: int, without: Collection[str] = (), excused: Collection[int] = ()
    ) -> bool:
        """Whether no plan gets through period `last`. The `excused` items may lose any sale."""
        program, milp = self._program, self._program.milp.copy()
        milp.cost = [0] * len(milp.cost)
        for place, columns in enumerate(program.flows[:, FLOWS.index("lost")].tolist()):
            for column in columns if place in excused else columns[last:]:
                milp.upper[column] = math.inf
        for name, period, row, *_ in program.constraints:
            if name in without or (period or len(program.group.periods)) > last:
                milp.row_lower[row], milp.row_upper[row] = -math.inf, math.inf
        return solve_milp(milp, {"mip_max_nodes": _NODES}).ending is Termination.INFEASIBLE

    def _first_impossible_period(self) -> int:
        periods = self._program.group.periods
        return periods[min(bisect_left(periods, True, key=self._is_infeasible), len(periods) - 1)]

    def verdict(self) -> DailyVerdict:
        must_serve = [place for place, item in enumerate(self._items) if not item.periods.may_lose]
        # The least number of these whose demand it takes to leave no plan.
        count = bisect_left(
            range(len(must_serve) + 1),
            True,
            key=lambda n: self._is_infeasible(self._period, self._blameless, must_serve[n:]),
        )
        if self._conflict and not 0 < count <= len(must_serve):
            message = self._constraints_message()
        else:
            place = must_serve[min(count, len(must_serve)) - 1] if must_serve else 0
            message = self._demand_message(place)
        return DailyVerdict("infeasible", message, self._conflict)

    def _constraints_message(self) -> str:
        """The constraints conflict whatever is sold."""
        rows = [each for each in self._program.constraints if each.name in self._conflict]
        is_total = all(each.period is None for each in rows)
        where = "over the whole plan" if is_total else f"in {self._when()}"
        return f"No orders meet {self._quoted_conflict()} {where}. {self._mend()}."

    def _demand_message(self, place: int) -> str:
        """This item's demand cannot be served."""
        item, when, whose = self._items[place], self._when(), ""
        if len(self._items) > 1:
            whose = f" for {item.instance.name or f'item {place + 1}'}"
        if self._conflict:
            verb = "leave" if len(self._conflict) > 1 else "leaves"
            why, mend = f"{self._quoted_conflict()} {verb} too little stock", self._mend()
        elif "order_quantity" in item.instance.parameters:
            why = "the given order_quantity is too little, or is no order that can be placed"
            return f"The plan fails in {when}{whose}: {why}. Check its packs and days."
        else:
            why, mend = _why_unserved(item.periods, self._period)
        return (
            f"The demand of {when} cannot be served{whose}: {why}. {mend}, "
            "or allow lost sales with lost_sale_cost."
        )

    def _when(self) -> str:
        day = self._items[0].periods.date_of(self._period)
        return f"period {self._period} ({day:%a} {day})" if day else f"period {self._period}"

    def _quoted_conflict(self) -> str:
        return first_few([f'"{name}"' for name in self._conflict])

    def _mend(self) -> str:
        return "Relax one of them" if len(self._conflict) > 1 else "Relax it"


def _why_unserved(item: Periods, period: int) -> tuple[str, str]:
    """The cause and the mend, where no constraint is to blame."""
    earlier = [each for each in item.deliveries if each <= period]
    calendar = item.calendar
    if not earlier:
        causes = calendar.obstacles(range(1, period + 1))
        if period <= item.lead_time:
            causes = ["lead_time"]
        cause = f"{' and '.join(causes)} {'let' if len(causes) > 1 else 'lets'}"
        first = f"before period {item.deliveries[0]}" if item.deliveries else "within the plan"
        return (
            f"the stock runs out, and {cause} no order arrive {first}",
            "Add the stock that is on hand or on its way",
        )
    if period - earlier[-1] >= item.shelf_life:
        why = f"the last delivery before it, in period {earlier[-1]}, is past its shelf_life"
        causes = calendar.obstacles(range(period - int(item.shelf_life) + 1, period + 1))
        mends = [f"{'take from' if c == 'closed_dates' else 'add to'} {c}" for c in causes]
        if item.remaining_life and period - earlier[-1] < item.shelf_life + item.remaining_life:
            why, mends = f"{why} less min_remaining_life", [*mends, "lower min_remaining_life"]
        return why, ", ".join(mends).capitalize()
    return f"nothing is left of the delivery in period {earlier[-1]} after decay", "Check the decay"
