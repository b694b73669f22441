"""From a finished search to a result.

`result_of_search` is the way in. The parts that it calls follow in this order: the figures of the
best policy, the warnings about it, and the list of candidates. If there is no best policy, or the
item is not stocked, `verdicts` says why.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from decimal import Decimal
from typing import Any

import numpy as np

from invopt.cycles.branching import MOST_BRANCHINGS, packs_of
from invopt.cycles.nlp.runaways import movement
from invopt.cycles.nlp.sampling import at
from invopt.cycles.nlp.trials import Item, Trial
from invopt.cycles.refinement import is_surely_below
from invopt.cycles.search import Search
from invopt.cycles.verdicts import approached, no_optimum, why_not_stocked, worse_than_not_stocking
from invopt.engines.status import Termination, is_feasible
from invopt.modelling.expressions import names_in
from invopt.modelling.item_laws import Laws, with_decisions
from invopt.modelling.laws.formulas import TIMES, margins
from invopt.modelling.quadrature import LEVELS
from invopt.modelling.structure import Structure
from invopt.modelling.vocabulary import SHARES
from invopt.numerics import BINDING, CLEARLY, FEASIBLE, MINOR, NOISE, ROUNDING, TIGHT
from invopt.problems.idle_parameters import idle_parameters
from invopt.problems.instance import model_of
from invopt.problems.result import Result
from invopt.problems.solution import Solution, to_result

_END_OF_LAW = {
    "demand": "The cycle ends where demand falls to zero.",
    "stock": "The stock runs out where its law of decay or holding stops having a value.",
}
_CANDIDATE_STATUS = {
    Termination.OPTIMAL: "optimal",
    Termination.UNBOUNDED: "unbounded",
    Termination.ON_BORDER: "improves in another case",
    Termination.BRANCHED: "not in whole packs",
    Termination.INFEASIBLE: "infeasible",
    Termination.FAILED: "failed",
}


def result_of_search(search: Search) -> Result:
    """The winner's policy, or the reason that there is none; and all that was tried."""
    if search.winner is None or search.runaway or search.gave_up:
        result = to_result(search.item.instance, no_optimum(search))
    else:
        result = result_of_trial(search.item, search.winner)
        result.warnings += [*search.warnings, *_doubts(search, search.winner)]
        if not search.winner.case.is_stocked:
            result.message = why_not_stocked(search)
    result.candidates = candidates(search)
    return result


def result_of_trial(item: Item, trial: Trial) -> Result:
    """The policy at which a local search ended, as an optimal result."""
    result = to_result(item.instance, _solution(item, trial))
    if trial.case.is_stocked:
        result.warnings += _remarks(item, result)
    return result


# The figures of a policy


def _solution(item: Item, trial: Trial) -> Solution:
    structure, compiled, report = item.structure, trial.compiled, trial.report
    solution = Solution("optimal", case=compiled.case.name, values=_values(structure, trial))
    solution.costs = dict(zip(compiled.cost_names, report.costs[trial.place].tolist(), strict=True))
    solution.check = {
        "method": "optimality conditions and a finer quadrature",
        "deviation": trial.deviation,
        "nodes": math.prod(LEVELS[compiled.level]),
    }
    if compiled.case.cycles:
        solution.values["cycles"] = compiled.case.cycles
        solution.schedule = _schedule(structure, trial)
    if report.reorder_point.size:
        solution.values["reorder_point"] = float(report.reorder_point[trial.place, 0])
    if structure.has("order_multiple"):
        _round_to_packs(solution, model_of(item.instance)[1]["order_multiple"])
    if structure.has_leftovers:
        _round_leftovers(solution, structure.written_off)
    if structure.has("cycle_multiple"):
        _round_to_steps(solution, model_of(item.instance)[1]["cycle_multiple"])
    _add_waste(solution, structure)
    solution.warnings += idle_parameters(item.instance).values()
    if compiled.case.is_stocked and structure.rules:
        solution.slacks, solution.shadow_prices = _slacks(trial), trial.shadow_prices
    return solution


def _values(structure: Structure, trial: Trial) -> dict[str, float]:
    """The quantities, with shares and integer decisions cleared of rounding errors."""
    values = trial.quantities()
    if not values["order_quantity"]:  # Any spoilage is then rounding, divided by nothing.
        values["spoiled_fraction"] = 0.0
    for share in SHARES:
        if -TIGHT < values[share] < 0 or 1 < values[share] < 1 + TIGHT:
            values[share] = float(round(values[share]))
    for own in structure.formulation.own.decisions:
        if own.is_whole and abs(values[own.name] - round(values[own.name])) < FEASIBLE:
            values[own.name] = float(round(values[own.name]))
    return values


def _schedule(structure: Structure, trial: Trial) -> list[dict[str, Any]]:
    """A row for each cycle of a horizon."""
    names = structure.per_cycle
    rows = trial.report.schedule[trial.place].reshape(-1, len(names)).tolist()
    schedule, start = [], 0.0
    for number, row in enumerate(rows, 1):
        figures = dict(zip(names, row, strict=True))
        schedule.append({"cycle": number, "start": start, **figures})
        start += figures["cycle_length"]
    return schedule


def _round_to_packs(solution: Solution, size: float) -> None:
    """Count each order's packs, and report 107.9999999999726 as the 9 packs of 12 that it is."""
    for order in (solution.values, *solution.schedule):
        order["packs"] = round(order["order_quantity"] / size)
        exact = float(order["packs"] * Decimal(repr(size)))
        for name in ("order_quantity", "peak_stock"):
            if abs(order[name] - exact) <= TIGHT * exact:
                order[name] = exact


def _round_leftovers(solution: Solution, name: str) -> None:
    """Report a leftover that is only a solver's noise as none."""
    usual = solution.values["order_quantity"]
    for order in (solution.values, *solution.schedule):
        # Any more than NOISE would show in spoiled_fraction.
        if -TIGHT * usual <= order.get(name, math.inf) <= NOISE * usual:
            order[name] = 0.0


def _round_to_steps(solution: Solution, step: float) -> None:
    """Report times that are multiples of `cycle_multiple` as exactly that."""
    for order in (solution.values, *solution.schedule):
        for name in order.keys() & {"cycle_length", "stockout_time", "start"}:
            exact = float(round(order[name] / step) * Decimal(repr(step)))
            if abs(order[name] - exact) <= NOISE * exact:
                order[name] = exact


def _add_waste(solution: Solution, structure: Structure) -> None:
    """The units that spoil: per time unit, or over the whole of a horizon."""
    values, share = solution.values, solution.values["spoiled_fraction"]
    if share < ROUNDING:
        return
    if solution.schedule:
        ordered = sum(cycle["order_quantity"] for cycle in solution.schedule)
    else:
        ordered = values["order_quantity"] * values["orders_per_time"]
    solution.spoiled_units = share * ordered
    # Where sold units are charged apart, the spoiled ones are all in the line "spoilage".
    if "charge_all_units" not in structure.formulation.declared:
        solution.spoiled_share = share


def _slacks(trial: Trial) -> dict[str, float]:
    """For each of the user's rules, the least slack of its rows."""
    compiled, report = trial.compiled, trial.report
    slacks: dict[str, float] = {}
    sides = report.left[trial.place].tolist(), report.right[trial.place].tolist()
    for kind, name, left, right in zip(compiled.row_kinds, compiled.row_names, *sides, strict=True):
        if kind == "rule":
            slack = right - left if right - left > BINDING * (abs(left) + abs(right)) else 0.0
            slacks[name] = min(slack, slacks.get(name, math.inf))
    return slacks


# Warnings


def _remarks(item: Item, result: Result) -> Iterator[str]:
    """What is surprising about a policy that is optimal all the same."""
    structure, given, values = item.structure, model_of(item.instance)[1], result.values
    if structure.is_priced and values["profit_rate"] < 0:
        sells = values["revenue_rate"] > NOISE * values["cost_rate"]
        yield "Even the best policy makes a loss." if sells else "The best policy sells nothing."
    if values["profit_rate"] < 0 and (structure.is_priced or "lost_sale_cost" in given):
        yield from worse_than_not_stocking(item, result)
    if (structure.ending or structure.formulation.own.laws) and not result.schedule:
        for kind, age in (("demand", "cycle_length"), ("stock", "stockout_time")):
            if values[age] > (1 - FEASIBLE) * _end_of_law(item, kind, values):
                yield _END_OF_LAW[kind]
    for name in result.constraints:
        if name.startswith("max_") and name[4:] in SHARES and given.get(name, 0) > 1:
            yield f"{name} is above 1 and so limits nothing. Write 5 % as 0.05."


def _end_of_law(item: Item, kind: str, values: Mapping[str, float]) -> float:
    """The age at which the laws of "demand" or of "stock" stop holding, under this policy.

    The scales have it already, unless it depends on what was decided.
    """
    structure, length = item.structure, values["cycle_length"]
    text = dict(structure.formulation.own.laws).get(kind, "1")
    named = {name for each in margins(text, structure.unsure) for name in names_in(each)}
    if kind in structure.ending or (named & TIMES and named & structure.varying):
        known = with_decisions(structure, model_of(item.instance)[1], values)
        demand = Laws(structure, known.__getitem__, values.get("price", 0), length).demand
        with np.errstate(all="ignore"):
            half_way, at_end = demand(at(np.array([0.5, 1]) * length)) + np.zeros(2)
        return length if at_end < 2 * FEASIBLE * half_way else math.inf
    return float(item.row[item.names.index(f"scale.{kind}_ends")])


def _doubts(search: Search, winner: Trial) -> Iterator[str]:
    """Where a better policy may lie: on a search limit, in a failed case, or in an open branch."""
    if not search.branchings and all(trial.state is Termination.OPTIMAL for trial in search.trials):
        return
    bar = winner.value - CLEARLY * (winner.size + abs(winner.value))
    better = [t for t in search.trials if t.value + t.error < bar and is_feasible(t.violation)]

    if away := [t for t in better if t.state is Termination.UNBOUNDED and is_surely_below(t, bar)]:
        best = min(away, key=lambda trial: trial.value)
        yield (
            "This is the best local optimum. The objective is better still at the search limit, "
            f"where {movement(best.runaway)}; that is no usable policy."
        )

    stalled = [trial for trial in search.in_state(Termination.FAILED) if trial.value < math.inf]
    ended = {trial.case for trial in search.trials if trial.state is not Termination.FAILED}
    for name in dict.fromkeys(t.case.name for t in stalled if t in better or t.case not in ended):
        yield f'The case "{name}" did not converge, and may hide a better policy.'

    if search.branchings > MOST_BRANCHINGS:
        least = min(trial.value for trial in search.in_state(Termination.OPTIMAL))
        if least < bar:
            yield (
                "There are too many ways to split the orders into whole packs to try them all. "
                f"Another may be better by up to {winner.value - least:.3g}."
            )


# Candidates


def candidates(search: Search) -> list[dict[str, Any]]:
    """Each discrete choice, and how its best trial ended."""
    winner = search.winner
    listed: dict[tuple[Any, ...], dict[str, Any]] = {}
    for trial in sorted(search.trials, key=lambda t: (t is not winner, t.state, t.value)):
        choice = _choice_of(search.item.structure, trial)
        if (key := tuple(choice.values())) not in listed:
            listed[key] = choice | _outcome_of(search, trial)
    ruled_out = (
        {"case": case.name, "status": "ruled out", "objective": None} for case in search.ruled_out
    )
    return [*sorted(listed.values(), key=lambda entry: entry.get("cycles", 0)), *ruled_out]


def _choice_of(structure: Structure, trial: Trial) -> dict[str, Any]:
    """What tells a trial's discrete choice from the others."""
    choice: dict[str, Any] = {"case": trial.case.name}
    if trial.case.cycles:
        choice["cycles"] = trial.case.cycles
    if not trial.branch_bounds:
        return choice
    if structure.has("price_points"):
        choice["price"] = trial.quantities()["price"]
    for name, low, high in trial.branch_bounds:
        if low == high and name in structure.formulation.own.decided:
            choice[name] = low
    if trial.state is Termination.OPTIMAL and len(packs := packs_of(trial)) == 1:
        choice["packs"] = round(packs[0][1])
    return choice


def _outcome_of(search: Search, trial: Trial) -> dict[str, Any]:
    """A trial's status and objective; for a runaway, also the objective that it approaches."""
    state = trial.state
    is_worse = state is Termination.OPTIMAL and trial is not search.winner
    has_value = state not in (Termination.INFEASIBLE, Termination.FAILED)
    outcome = {
        "status": "worse" if is_worse else _CANDIDATE_STATUS[state],
        "objective": trial.objective if has_value and trial.deviation < MINOR else None,
    }
    if state is Termination.UNBOUNDED and (limit := approached(search.item, trial)) is not None:
        outcome["approaches"] = limit
    return outcome
