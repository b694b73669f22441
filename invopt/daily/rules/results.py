"""Solves groups under uncertain demand, and gives their results.

A result has today's order, the expected figures of one period, and a schedule at the mean demand.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from invopt.daily.plans.items import DatedItem, ItemGroup
from invopt.daily.plans.results import (
    GroupResult,
    dated_result,
    deliveries_of,
    late_row,
    solution_of_plan,
    without_plan,
)
from invopt.daily.plans.store import solve_item
from invopt.daily.plans.verdicts import DailyVerdict
from invopt.daily.rules.cautions import cost_of_caution, item_warnings, limit_warnings
from invopt.daily.rules.figures import COST_LINES
from invopt.daily.rules.groups import Group
from invopt.daily.rules.rule import GroupRule
from invopt.daily.rules.search import Found, by_lasting_rule, search
from invopt.daily.rules.verdicts import TUNED, verdict_before_search, verdict_on
from invopt.problems.dated import every_lot, is_uncertain
from invopt.problems.idle_parameters import idle_parameters
from invopt.problems.solution import Solution, sign_of

_OF_SCHEDULE = ("order_quantity", "peak_stock", "periods", "orders", "order_today")
"""The values that are those of the schedule. All others are expected figures."""


class Answer(NamedTuple):
    result: GroupResult
    rule: GroupRule | None = None


def solve_groups(every: Sequence[ItemGroup]) -> list[Answer]:
    """The answer of each, whatever its status. The results have no places in a store yet."""
    groups = list(map(Group.of, every))
    refusals = list(map(verdict_before_search, groups))
    found = iter(search([g for g, refusal in zip(groups, refusals, strict=True) if not refusal]))
    return [
        Answer(without_plan(group.dated, refusal, [])) if refusal else _answer(next(found))
        for group, refusal in zip(groups, refusals, strict=True)
    ]


def _answer(found: Found) -> Answer:
    group, verdict = found.rule.group, verdict_on(found)
    is_out_of_reach = verdict.status == "failed" and found.measured.broken
    if is_out_of_reach and (lasting := by_lasting_rule(group)):
        # The rule that comes nearest to the limits may do so at any price.
        if lasting.measured.profit_rate > found.measured.profit_rate:
            found = lasting
        verdict = TUNED
    if not verdict.has_plan:
        return Answer(without_plan(group.dated, verdict, []))
    solutions = [_solution(found, place, verdict) for place in range(len(group.items))]
    if refusal := _unmet_known_demand(group, solutions):
        return Answer(without_plan(group.dated, refusal, []))
    warnings = [*group.dated.waivers.warnings, *limit_warnings(found, None)]
    (solutions[0].warnings if len(solutions) == 1 else warnings).extend(cost_of_caution(found))
    results = [dated_result(*each) for each in zip(group.dated.instances, solutions, strict=True)]

    # The deliveries are those of the schedule. Their frequency and their rate of cost are expected.
    suppliers = deliveries_of(group.dated, results)
    for (supplier, places), figures in zip(group.suppliers, found.measured.suppliers, strict=True):
        if supplier.links:
            rows = suppliers[supplier.name]["deliveries"]
            for row in rows:
                if _is_booked(found, places, row["period"] - 1):
                    row["cost"] = 0.0
            suppliers[supplier.name] |= figures | {"cost": sum(row["cost"] for row in rows)}
    slacks = {name: slack for (own, name), slack in found.measured.slacks.items() if own is None}
    result = GroupResult([], results, slacks=slacks, suppliers=suppliers, warnings=warnings)
    return Answer(result, found.rule)


def _is_booked(found: Found, places: range, time: int) -> bool:
    """Whether the supplier comes then anyway, with goods that had to be ordered before today."""
    items, is_slower = found.rule.group.items, found.rule.batch.is_slower
    return any(
        any(lot.arrives == time for lot in items[place].lots) if time else items[place].delivered
        for place in places
        if is_slower[place] and items[place].first_arrival > time
    )


def _solution(found: Found, place: int, verdict: DailyVerdict) -> Solution:
    group, orders = found.rule.group, found.schedules[place]
    dated, item = group.dated.items[place], group.items[place]
    instance, periods = dated.instance, dated.periods
    lots = every_lot(instance.parameters, periods)
    planned = DatedItem(instance, replace(periods, given_lots=lots))
    solution = solution_of_plan(planned, planned.follow(orders), verdict.status)
    solution.message, solution.case = verdict.message, found.rule.method
    if late := [
        late_row(periods, t, units) for t, units in orders.items() if t > len(periods.periods)
    ]:
        solution.values["order_today"] += sum(row["order_quantity"] for row in late)
        solution.delivery = {"after_plan": late}
    solution.check = {"method": "simulation of random demands", "periods": found.measured.periods}
    if not group.is_steady:
        solution.check["over"] = [item.judged_times.start + 1, item.judged_times.stop]
    if is_uncertain(instance.parameters) or min(solution.slacks.values(), default=0) >= 0:
        solution.slacks |= {n: s for (own, n), s in found.measured.slacks.items() if own == place}
    _take_expected_figures(solution, found, place)
    if solution.status == "optimal" and group.is_steady:
        solution.least_net_cost = sign_of(instance) * solution.values["objective"]
    solution.warnings += idle_parameters(instance).values()
    solution.warnings += [*item_warnings(found, place), *limit_warnings(found, place)]
    return solution


def _take_expected_figures(solution: Solution, found: Found, place: int) -> None:
    """Put them in place of the schedule's. An item with a known demand keeps to totals."""
    dated = found.rule.group.dated.items[place]
    objective = "profit_rate" if dated.periods.is_priced else "cost_rate"
    figures, errors = (
        each[place] | {"objective": each[place][objective]}
        for each in (found.measured.items, found.measured.errors)
    )
    quantities = [name for name in figures if name not in COST_LINES]
    solution.values = {name: solution.values[name] for name in _OF_SCHEDULE}
    solution.values |= {name: figures[name] for name in quantities if name != "waste_units"}
    periods = 1
    if is_uncertain(dated.instance.parameters):
        solution.intervals = {
            n: [figures[n] - errors[n], figures[n] + errors[n]] for n in quantities
        }
    else:
        periods = len(dated.periods.periods)
        del solution.values["safety_stock"]
        rates = {"objective": "objective", "cost": "cost_rate", "revenue": "revenue_rate"}
        solution.values |= {total: periods * figures[rate] for total, rate in rates.items()}
    solution.costs = {line: periods * figures[line] for line in COST_LINES if figures[line]}
    solution.spoiled_units = periods * figures["waste_units"]
    solution.spoiled_share = figures["spoiled_fraction"]


def _unmet_known_demand(group: Group, solutions: Sequence[Solution]) -> DailyVerdict | None:
    """An item with a known demand must keep all its constraints in its schedule too."""
    for item, solution in zip(group.dated.items, solutions, strict=True):
        is_lost = not item.periods.may_lose and any(row["lost"] for row in solution.schedule)
        is_broken = min(solution.slacks.values(), default=0) < 0
        if is_uncertain(item.instance.parameters) or not (is_lost or is_broken):
            continue
        name = item.instance.name or "An item"
        if not (alone := solve_item(item.instance)).has_plan:
            return DailyVerdict(alone.status, f"{name}: {alone.message}", list(alone.conflict))
        return DailyVerdict(
            "failed",
            f"{name}: its demand is known, but it shares a supplier or a limit with uncertain "
            "items, and no rule was found that serves it and keeps its constraints. Plan it on "
            "its own.",
        )
    return None
