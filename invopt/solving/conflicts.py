"""For an infeasible instance: the fewest constraints that conflict, and how far each must move."""

from __future__ import annotations

import math
from collections.abc import Generator, Sequence
from dataclasses import replace
from itertools import combinations, islice
from typing import NamedTuple, TypeAlias

from invopt.engines.status import State
from invopt.modelling.structure import Structure
from invopt.numerics import FEASIBLE
from invopt.problems.instance import Instance, model_of, rebuilt
from invopt.problems.result import Result
from invopt.solving.cycle_search import Search

_MOST_SUBSETS = 40
_FOR_EVER = 1e29


class Question(NamedTuple):
    instance: Instance
    structure: Structure


Inquiry: TypeAlias = Generator[list[Question], list[Search], None]


def diagnose(result: Result) -> Inquiry:
    """Fill in the result's `conflict`, and its message."""
    instance = result.instance
    assert instance is not None
    structure, _ = model_of(instance)
    discrete = {"order_multiple", "cycle_multiple", "price_points", *structure.decisions}
    if not structure.has("a response to price"):  # Then the price is only a datum.
        discrete -= {"price", "price_points"}
    demands = [*dict(structure.rules), *(name for name in instance.parameters if name in discrete)]

    conflict = list(demands)
    for name in demands:
        rest = [other for other in conflict if other != name]
        (search,) = yield [_question(instance, demands, rest)]
        if not _is_feasible(search):
            conflict = rest
    if len(conflict) < len(demands):  # Then another conflict could have fewer members.
        sizes = range(1, len(conflict))
        subsets = [s for size in sizes for s in islice(combinations(demands, size), _MOST_SUBSETS)]
        searches = yield [_question(instance, demands, subset) for subset in subsets]
        smaller = (
            list(s) for s, found in zip(subsets, searches, strict=True) if not _is_feasible(found)
        )
        conflict = next(smaller, conflict)

    movable = [name for name in conflict if not isinstance(instance.parameters.get(name), list)]
    movable = [
        name for name in movable if name not in ("order_multiple", "cycle_multiple", "price_points")
    ]
    searches = yield [_question(instance, demands, conflict, loosened=name) for name in movable]
    result.conflict = dict.fromkeys(conflict)
    for name, search in zip(movable, searches, strict=True):
        reached = [t.value for t in search.trials if t.state in (State.OPTIMUM, State.RUNAWAY)]
        result.conflict[name] = min(reached, default=0) or None
    result.message = _message(instance, result.conflict, result.message)
    if conflict and not structure.allows_leftovers and "shelf_life" not in instance.data:
        # With no end to the shelf life, this allows leftovers and nothing else.
        allowing = rebuilt(instance, parameters={**instance.parameters, "shelf_life": _FOR_EVER})
        (search,) = yield [Question(allowing, model_of(allowing)[0])]
        if _is_feasible(search):
            timed = [name for name in conflict if name in ("max_stockout_time", "max_cycle_length")]
            how = f"in place of {timed[0]}" if timed else "or salvage_value"
            result.message += (
                " It would be possible with stock left over and written off: to allow that, give "
                f"shelf_life {how}."
            )


def _is_feasible(search: Search) -> bool:
    found = (State.OPTIMUM, State.RUNAWAY, State.PASSED)
    return any(trial.state in found for trial in search.trials) or bool(search.gave_up)


def _question(
    instance: Instance, demands: Sequence[str], kept: Sequence[str], loosened: str = ""
) -> Question:
    dropped = set(demands).difference(kept)
    parameters = {name: value for name, value in instance.parameters.items() if name not in dropped}
    constraints = {name: each for name, each in instance.constraints.items() if name not in dropped}
    structure, _ = model_of(instance)
    if loosened in structure.decisions:
        constraints[f"{loosened} "] = f"{loosened} == ({parameters.pop(loosened)})"
        loosened = f"{loosened} "
    data = dict(instance.data)
    if "shelf_life" in instance.parameters and "shelf_life" not in kept:
        data["shelf_life"] = model_of(instance)[1]["shelf_life"]  # Constraints may still name it.
        parameters.pop("shelf_life", None)
    reduced = rebuilt(instance, parameters=parameters, constraints=constraints, data=data)
    return Question(reduced, replace(model_of(reduced)[0], loosened=loosened))


def _message(instance: Instance, conflict: dict[str, float | None], physics: str) -> str:
    if not conflict:
        return f"No policy is possible with these parameters. {physics}".strip()
    stated = []
    for name in conflict:
        rule = instance.constraints.get(name)
        if name in instance.parameters:
            value = instance.parameters[name]
            stated.append(
                f"{name} = {value:.10g}" if isinstance(value, float) else f"{name} = {value}"
            )
        else:
            stated.append(f"{name} ({rule})" if isinstance(rule, str) and rule != name else name)
    message = f"No policy meets {stated[0]}."
    if len(stated) > 1:
        message = f"No policy meets {', '.join(stated[:-1])} and {stated[-1]} together."
    moves = [f"{name} by {amount:.6g}" for name, amount in conflict.items() if amount is not None]
    mend = f"Relax {', or '.join(moves)}." if moves else "Leave one out."
    is_policy = any(name in model_of(instance)[0].decisions for name in conflict)
    parts = [message, physics if is_policy else "", mend]
    if "cycle_length" in conflict and (misfit := _misfit_with_horizon(instance)):
        parts[1:] = misfit[0], *[mend] * bool(moves), misfit[1]
    return " ".join(filter(None, parts))


def _misfit_with_horizon(instance: Instance) -> tuple[str, str] | None:
    """Why the given cycles cannot fill the horizon, and what to give instead."""
    horizon, length = model_of(instance)[1].get("horizon"), instance.parameters.get("cycle_length")
    if horizon is None or not length or isinstance(length, str):
        return None
    if isinstance(length, list):
        if math.isclose(sum(length), horizon, rel_tol=2 * FEASIBLE):
            return None
        cause = f"The cycles add up to {sum(length):.10g}, and the horizon is {horizon:g}."
        return cause, "Change one of them."
    if math.isclose(round(horizon / length) * length, horizon, rel_tol=2 * FEASIBLE):
        return None
    return (
        f"A cycle of {length:g} does not divide the horizon of {horizon:g}.",
        f"For orders only at multiples of {length:g}, give cycle_multiple = {length:g} instead.",
    )
