"""From a finished search to a result."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from invopt.engines.status import State, is_feasible
from invopt.modelling.expressions import names_in
from invopt.modelling.item_laws import Laws, with_decisions
from invopt.modelling.laws.formulas import TIMES, margins
from invopt.modelling.quadrature import LEVELS
from invopt.modelling.vocabulary import SHARES
from invopt.numerics import BINDING, CLEARLY, FEASIBLE, MINOR, NOISE, TIGHT
from invopt.problems.idle_parameters import idle_parameters
from invopt.problems.instance import Instance, is_dated, labels_of, model_of
from invopt.problems.result import Result
from invopt.solving.buyer_figures import count_packs, tidy_cycles, waste_of
from invopt.solving.cycle_search import MOST_BRANCHINGS, Search, surely_below
from invopt.solving.runaways import explanation, movement
from invopt.solving.sampling import at
from invopt.solving.trials import Item, Trial
from invopt.solving.verdicts import approached, endless_verdict, worse_than_not_stocking
from invopt.solving.whole_counts import packs_of

_ENDS = {
    "demand": "The cycle ends where demand falls to zero.",
    "stock": "The stock runs out where its law of decay or holding stops having a value.",
}
_ENDINGS = {
    State.OPTIMUM: "optimal",
    State.RUNAWAY: "unbounded",
    State.PASSED: "improves in another case",
    State.BRANCHED: "not in whole packs",
    State.INFEASIBLE: "infeasible",
    State.STALLED: "failed",
}


def result_of_search(search: Search) -> Result:
    if search.winner is None or search.runaway or search.gave_up:
        result = _no_optimum(search)
    else:
        result = result_of_trial(search.item, search.winner)
        result.warnings += [*search.warnings, *_doubts(search, search.winner)]
        if not search.winner.case.is_stocked:
            result.message = why_not_stocked(search)
    result.candidates = candidates(search)
    return result


def blank_result(instance: Instance, status: Any, message: str = "") -> Result:
    is_priced = model_of(instance)[0].is_priced or "price" in instance.parameters
    sense = "maximize" if is_priced else "minimize"
    result = Result(instance.name, instance.formulation, status, message, sense=sense)
    if instance.supplier and is_dated(instance):
        result.delivery = {"supplier": instance.supplier}
    result.instance, (result.time_unit, result.currency) = instance, labels_of(instance)
    return result


def result_of_trial(item: Item, trial: Trial) -> Result:
    result, compiled = blank_result(item.instance, "optimal"), trial.compiled
    report, place = trial.points[2], trial.place
    values = result.values = trial.quantities()
    if not values["order_quantity"]:  # Any spoilage is then rounding, divided by nothing.
        values["spoiled_fraction"] = 0.0
    for share in SHARES:
        if not 0 <= values[share] <= 1 and abs(values[share] - 0.5) < 0.5 + TIGHT:  # By rounding.
            values[share] = float(round(values[share]))
    for own in item.structure.formulation.own.decisions:
        if own.is_whole and abs(values[own.name] - round(values[own.name])) < FEASIBLE:
            values[own.name] = float(round(values[own.name]))
    result.objective, result.case = values["objective"], compiled.case.name
    result.costs = dict(zip(compiled.cost_names, report.costs[place].tolist(), strict=True))
    result.check = {
        "method": "optimality conditions and a finer quadrature",
        "deviation": trial.deviation,
        "nodes": math.prod(LEVELS[compiled.level]),
    }
    if compiled.case.cycles:
        names = item.structure.per_cycle
        values["cycles"], start = compiled.case.cycles, 0.0
        for number, row in enumerate(report.schedule[place].reshape(-1, len(names)).tolist(), 1):
            result.schedule.append(
                {"cycle": number, "start": start, **dict(zip(names, row, strict=True))}
            )
            start += row[0]
    if report.reorder_point.size:
        values["reorder_point"] = float(report.reorder_point[place, 0])
    if item.structure.has("order_multiple"):
        count_packs(result, model_of(item.instance)[1]["order_multiple"])
    if item.structure.has_leftovers or item.structure.has("cycle_multiple"):
        tidy_cycles(result, item.structure, model_of(item.instance)[1])
    result.waste = waste_of(result, item.structure)
    result.warnings += idle_parameters(item.instance).values()
    if not compiled.case.is_stocked:
        return result
    if item.structure.rules:
        result.constraints = _constraints(trial)
    result.warnings += _remarks(item, result)
    return result


def _constraints(trial: Trial) -> dict[str, dict[str, Any]]:
    compiled, report = trial.compiled, trial.points[2]
    slacks: dict[str, float] = {}
    sides = report.left[trial.place].tolist(), report.right[trial.place].tolist()
    for kind, name, left, right in zip(compiled.row_kinds, compiled.row_names, *sides, strict=True):
        if kind == "rule":
            slack = right - left if right - left > BINDING * (abs(left) + abs(right)) else 0.0
            slacks[name] = min(slack, slacks.get(name, math.inf))
    return {
        name: {"slack": slack, "shadow_price": trial.shadow_prices.get(name, 0.0)}
        for name, slack in slacks.items()
    }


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
    if not search.branchings and all(trial.state is State.OPTIMUM for trial in search.trials):
        return
    bar = winner.value - CLEARLY * (winner.size + abs(winner.value))
    better = [t for t in search.trials if t.value + t.error < bar and is_feasible(t.violation)]
    if away := [t for t in better if t.state is State.RUNAWAY and surely_below(t, bar)]:
        best = min(away, key=lambda trial: trial.value)
        yield (
            "This is the best local optimum. The objective is better still at the search limit, "
            f"where {movement(best.runaway)}; that is no usable policy."
        )
    if stalled := [trial for trial in search.in_state(State.STALLED) if trial.value < math.inf]:
        ended = {trial.case for trial in search.trials if trial.state is not State.STALLED}
        for name in {t.case.name: None for t in stalled if t in better or t.case not in ended}:
            yield f'The case "{name}" did not converge, and may hide a better policy.'
    if search.branchings > MOST_BRANCHINGS:
        least = min(trial.value for trial in search.in_state(State.OPTIMUM))
        if least < bar:
            yield (
                "There are too many ways to split the orders into whole packs to try them all. "
                f"Another may be better by up to {winner.value - least:.3g}."
            )


def why_not_stocked(search: Search) -> str:
    assert search.winner is not None
    stocked = [t.value for t in search.in_state(State.OPTIMUM) if t.case.is_stocked]
    charged = ", with its share of the limits charged," * bool(search.item.structure.usages)
    structure = search.item.structure
    has_policy = stocked or search.in_state(State.RUNAWAY)
    if has_policy and not structure.is_priced and not search.winner.objective:
        return (
            "It is not stocked, because with no price and no lost_sale_cost its sales earn nothing "
            "and losing them costs nothing. Give one of the two, or leave optional out."
        )
    if stocked:
        loss = min(stocked) - search.winner.value
        return f"It is not worth stocking: its best policy{charged} does worse by {loss:.4g}."
    if search.in_state(State.RUNAWAY):
        return (
            f"It is not worth stocking: the less it sells{charged.rstrip(',')}, the better it does."
        )
    return "It is not stocked, because no policy meets its constraints."


def _no_optimum(search: Search) -> Result:
    item = search.item
    if search.gave_up:
        return blank_result(item.instance, "failed", search.gave_up)
    away = min(search.in_state(State.RUNAWAY), key=lambda trial: trial.value, default=None)
    if flags := search.runaway or (away and away.runaway):
        verdict = endless_verdict(item, away) if away and not search.runaway else ""
        return blank_result(
            item.instance, "unbounded", verdict or explanation(flags, item.structure, item.numbers)
        )
    if search.in_state(State.OPTIMUM):
        message = "No plan in whole packs was found in time. Try a smaller order_multiple."
        return blank_result(item.instance, "failed", message)
    stalled, infeasible = search.in_state(State.STALLED), search.in_state(State.INFEASIBLE)
    if any(is_feasible(trial.violation) for trial in stalled) or (stalled and not infeasible):
        message = (
            "The solver did not converge. Check that all rates and times are in one time unit, "
            "and that every constraint is defined for all policies."
        )
        return blank_result(item.instance, "failed", message)
    return blank_result(item.instance, "infeasible", _nearest_miss(infeasible))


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
        if trial.pins and structure.has("price_points"):
            entry["price"] = trial.quantities()["price"]
        for pin, low, high in trial.pins:
            entry |= {pin: low} if low == high and pin in structure.formulation.own.decided else {}
        if trial.pins and state is State.OPTIMUM and len(packs := packs_of(trial)) == 1:
            entry["packs"] = round(packs[0][1])
        if listed.setdefault(tuple(entry.values()), entry) is entry:
            is_worse = state is State.OPTIMUM and trial is not winner
            has_value = state not in (State.INFEASIBLE, State.STALLED) and trial.deviation < MINOR
            entry["status"] = "worse" if is_worse else _ENDINGS[state]
            entry["objective"] = trial.objective if has_value else None
            if state is State.RUNAWAY and (limit := approached(search.item, trial)) is not None:
                entry["approaches"] = limit
    ruled_out = (
        {"case": c.name, "status": "ruled out", "objective": None} for c in search.ruled_out
    )
    return [*sorted(listed.values(), key=lambda entry: entry.get("cycles", 0)), *ruled_out]
