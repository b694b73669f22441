"""From a finished search to a result."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from decimal import Decimal
from typing import Any

import numpy as np

from invopt.cycles.nlp.runaways import explanation, movement
from invopt.cycles.nlp.sampling import at
from invopt.cycles.nlp.trials import Item, Trial, packs_of
from invopt.cycles.search import MOST_BRANCHINGS, Search, surely_below
from invopt.cycles.verdicts import approached, endless_verdict, worse_than_not_stocking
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

_ENDS = {
    "demand": "The cycle ends where demand falls to zero.",
    "stock": "The stock runs out where its law of decay or holding stops having a value.",
}
_ENDINGS = {
    Termination.OPTIMAL: "optimal",
    Termination.UNBOUNDED: "unbounded",
    Termination.ON_BORDER: "improves in another case",
    Termination.BRANCHED: "not in whole packs",
    Termination.INFEASIBLE: "infeasible",
    Termination.FAILED: "failed",
}


def result_of_search(search: Search) -> Result:
    if search.winner is None or search.runaway or search.gave_up:
        result = to_result(search.item.instance, _no_optimum(search))
    else:
        result = result_of_trial(search.item, search.winner)
        result.warnings += [*search.warnings, *_doubts(search, search.winner)]
        if not search.winner.case.is_stocked:
            result.message = why_not_stocked(search)
    result.candidates = candidates(search)
    return result


def result_of_trial(item: Item, trial: Trial) -> Result:
    solution, compiled = Solution("optimal", case=trial.compiled.case.name), trial.compiled
    report, place = trial.points[2], trial.place
    values = solution.values = trial.quantities()
    if not values["order_quantity"]:  # Any spoilage is then rounding, divided by nothing.
        values["spoiled_fraction"] = 0.0
    for share in SHARES:
        if not 0 <= values[share] <= 1 and abs(values[share] - 0.5) < 0.5 + TIGHT:  # By rounding.
            values[share] = float(round(values[share]))
    for own in item.structure.formulation.own.decisions:
        if own.is_whole and abs(values[own.name] - round(values[own.name])) < FEASIBLE:
            values[own.name] = float(round(values[own.name]))
    solution.costs = dict(zip(compiled.cost_names, report.costs[place].tolist(), strict=True))
    solution.check = {
        "method": "optimality conditions and a finer quadrature",
        "deviation": trial.deviation,
        "nodes": math.prod(LEVELS[compiled.level]),
    }
    if compiled.case.cycles:
        names = item.structure.per_cycle
        values["cycles"], start = compiled.case.cycles, 0.0
        for number, row in enumerate(report.schedule[place].reshape(-1, len(names)).tolist(), 1):
            solution.schedule.append(
                {"cycle": number, "start": start, **dict(zip(names, row, strict=True))}
            )
            start += row[0]
    if report.reorder_point.size:
        values["reorder_point"] = float(report.reorder_point[place, 0])
    if item.structure.has("order_multiple"):
        _count_packs(solution, model_of(item.instance)[1]["order_multiple"])
    if item.structure.has_leftovers or item.structure.has("cycle_multiple"):
        _tidy_cycles(solution, item.structure, model_of(item.instance)[1])
    _add_waste(solution, item.structure)
    solution.warnings += idle_parameters(item.instance).values()
    if compiled.case.is_stocked and item.structure.rules:
        solution.slacks, solution.shadow_prices = _slacks(trial), trial.shadow_prices
    result = to_result(item.instance, solution)
    if compiled.case.is_stocked:
        result.warnings += _remarks(item, result)
    return result


def _count_packs(solution: Solution, size: float) -> None:
    """Solvers leave an order a hair off its packs: 107.9999999999726 is 9 packs of 12."""
    for order in (solution.values, *solution.schedule):
        found = order["order_quantity"]
        order["packs"] = round(found / size)
        exact = float(round(found / size) * Decimal(repr(size)))
        for name in ("order_quantity", "peak_stock"):
            if abs(order[name] - exact) <= TIGHT * exact:
                order[name] = exact


def _tidy_cycles(solution: Solution, structure: Structure, numbers: Mapping[str, float]) -> None:
    """Whole days read as whole, and a leftover that is only a solver's noise as none."""
    step = Decimal(repr(numbers["cycle_multiple"])) if structure.has("cycle_multiple") else None
    for order in (solution.values, *solution.schedule):
        left, usual = order.get(structure.written_off, math.inf), solution.values["order_quantity"]
        if -TIGHT * usual <= left <= NOISE * usual:  # Any more would show in spoiled_fraction.
            order[structure.written_off] = 0.0
        for name in ("cycle_length", "stockout_time", "start") if step else ():
            if name in order and step:
                exact = float(round(order[name] / float(step)) * step)
                order[name] = exact if abs(order[name] - exact) <= NOISE * exact else order[name]


def _add_waste(solution: Solution, structure: Structure) -> None:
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
    compiled, report = trial.compiled, trial.points[2]
    slacks: dict[str, float] = {}
    sides = report.left[trial.place].tolist(), report.right[trial.place].tolist()
    for kind, name, left, right in zip(compiled.row_kinds, compiled.row_names, *sides, strict=True):
        if kind == "rule":
            slack = right - left if right - left > BINDING * (abs(left) + abs(right)) else 0.0
            slacks[name] = min(slack, slacks.get(name, math.inf))
    return slacks


def _remarks(item: Item, result: Result) -> Iterator[str]:
    """What is surprising about a policy that is optimal all the same."""
    given, values = model_of(item.instance)[1], result.values
    if item.structure.is_priced and values["profit_rate"] < 0:
        sells = values["revenue_rate"] > NOISE * values["cost_rate"]
        yield "Even the best policy makes a loss." if sells else "The best policy sells nothing."
    if values["profit_rate"] < 0 and (item.structure.is_priced or "lost_sale_cost" in given):
        yield from worse_than_not_stocking(item, result)
    if item.structure.ending or item.structure.formulation.own.laws:
        for kind, age in (("demand", "cycle_length"), ("stock", "stockout_time")):
            if not result.schedule and values[age] > (1 - FEASIBLE) * _end_of(item, kind, values):
                yield _ENDS[kind]
    for name in result.constraints:
        if name.startswith("max_") and name[4:] in SHARES and given.get(name, 0) > 1:
            yield f"{name} is above 1 and so limits nothing. Write 5 % as 0.05."


def _end_of(item: Item, kind: str, values: Mapping[str, float]) -> float:
    """Sampled again only where the end depends on what was decided."""
    structure, length = item.structure, values["cycle_length"]
    text = dict(structure.formulation.own.laws).get(kind, "1")
    named = {name for each in margins(text, structure.unsure) for name in names_in(each)}
    if kind in structure.ending or (named & TIMES and named & structure.varying):
        known = with_decisions(structure, model_of(item.instance)[1], values)
        demand = Laws(structure, known.__getitem__, values.get("price", 0), length).demand
        with np.errstate(all="ignore"):
            half_way, left = demand(at(np.array([0.5, 1]) * length)) + np.zeros(2)
        return length if left < 2 * FEASIBLE * half_way else math.inf
    return float(item.row[item.names.index(f"scale.{kind}_ends")])


def _doubts(search: Search, winner: Trial) -> Iterator[str]:
    if not search.branchings and all(trial.state is Termination.OPTIMAL for trial in search.trials):
        return
    bar = winner.value - CLEARLY * (winner.size + abs(winner.value))
    better = [t for t in search.trials if t.value + t.error < bar and is_feasible(t.violation)]
    if away := [t for t in better if t.state is Termination.UNBOUNDED and surely_below(t, bar)]:
        best = min(away, key=lambda trial: trial.value)
        yield (
            "This is the best local optimum. The objective is better still at the search limit, "
            f"where {movement(best.runaway)}; that is no usable policy."
        )
    if stalled := [
        trial for trial in search.in_state(Termination.FAILED) if trial.value < math.inf
    ]:
        ended = {trial.case for trial in search.trials if trial.state is not Termination.FAILED}
        for name in {t.case.name: None for t in stalled if t in better or t.case not in ended}:
            yield f'The case "{name}" did not converge, and may hide a better policy.'
    if search.branchings > MOST_BRANCHINGS:
        least = min(trial.value for trial in search.in_state(Termination.OPTIMAL))
        if least < bar:
            yield (
                "There are too many ways to split the orders into whole packs to try them all. "
                f"Another may be better by up to {winner.value - least:.3g}."
            )


def why_not_stocked(search: Search) -> str:
    assert search.winner is not None
    stocked = [t.value for t in search.in_state(Termination.OPTIMAL) if t.case.is_stocked]
    charged = ", with its share of the limits charged," * bool(search.item.structure.usages)
    structure = search.item.structure
    has_policy = stocked or search.in_state(Termination.UNBOUNDED)
    if has_policy and not structure.is_priced and not search.winner.objective:
        return (
            "It is not stocked, because with no price and no lost_sale_cost its sales earn nothing "
            "and losing them costs nothing. Give one of the two, or leave optional out."
        )
    if stocked:
        loss = min(stocked) - search.winner.value
        return f"It is not worth stocking: its best policy{charged} does worse by {loss:.4g}."
    if search.in_state(Termination.UNBOUNDED):
        return (
            f"It is not worth stocking: the less it sells{charged.rstrip(',')}, the better it does."
        )
    return "It is not stocked, because no policy meets its constraints."


def _no_optimum(search: Search) -> Solution:
    item = search.item
    if search.gave_up:
        return Solution("failed", search.gave_up)
    away = min(search.in_state(Termination.UNBOUNDED), key=lambda trial: trial.value, default=None)
    if flags := search.runaway or (away and away.runaway):
        verdict = endless_verdict(item, away) if away and not search.runaway else ""
        return Solution("unbounded", verdict or explanation(flags, item.structure, item.numbers))
    if search.in_state(Termination.OPTIMAL):
        message = "No plan in whole packs was found in time. Try a smaller order_multiple."
        return Solution("failed", message)
    stalled, infeasible = (
        search.in_state(Termination.FAILED),
        search.in_state(Termination.INFEASIBLE),
    )
    if any(is_feasible(trial.violation) for trial in stalled) or (stalled and not infeasible):
        message = (
            "The solver did not converge. Check that all rates and times are in one time unit, "
            "and that every constraint is defined for all policies."
        )
        return Solution("failed", message)
    return Solution("infeasible", _nearest_miss(infeasible))


def _nearest_miss(infeasible: list[Trial]) -> str:
    if not infeasible:
        return ""
    trial = min(infeasible, key=lambda trial: trial.violation)
    compiled, report = trial.compiled, trial.points[2]
    sides = report.left[trial.place], report.right[trial.place]
    rows = zip(compiled.row_kinds, compiled.row_names, compiled.is_equality, *sides, strict=True)
    broken = [
        name
        for kind, name, is_equality, left, right in rows
        if kind == "physics"
        and (abs(left - right) if is_equality else left - right) > TIGHT * (abs(left) + abs(right))
    ]
    return (
        f"The model itself requires that {' and that '.join(dict.fromkeys(broken))}."
        if broken
        else ""
    )


def candidates(search: Search) -> list[dict[str, Any]]:
    """Each discrete choice, and how its best trial ended."""
    winner, structure = search.winner, search.item.structure
    trials = sorted(search.trials, key=lambda t: (t is not winner, t.state, t.value))
    listed: dict[tuple[Any, ...], dict[str, Any]] = {}
    for trial in trials:
        case, state = trial.case, trial.state
        entry: dict[str, Any] = {"case": case.name}
        if case.cycles:
            entry["cycles"] = case.cycles
        if trial.branch_bounds and structure.has("price_points"):
            entry["price"] = trial.quantities()["price"]
        for pin, low, high in trial.branch_bounds:
            entry |= {pin: low} if low == high and pin in structure.formulation.own.decided else {}
        if (
            trial.branch_bounds
            and state is Termination.OPTIMAL
            and len(packs := packs_of(trial)) == 1
        ):
            entry["packs"] = round(packs[0][1])
        if listed.setdefault(tuple(entry.values()), entry) is entry:
            is_worse = state is Termination.OPTIMAL and trial is not winner
            has_value = (
                state not in (Termination.INFEASIBLE, Termination.FAILED)
                and trial.deviation < MINOR
            )
            entry["status"] = "worse" if is_worse else _ENDINGS[state]
            entry["objective"] = trial.objective if has_value else None
            if (
                state is Termination.UNBOUNDED
                and (limit := approached(search.item, trial)) is not None
            ):
                entry["approaches"] = limit
    ruled_out = (
        {"case": c.name, "status": "ruled out", "objective": None} for c in search.ruled_out
    )
    return [*sorted(listed.values(), key=lambda entry: entry.get("cycles", 0)), *ruled_out]
