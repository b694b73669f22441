"""For an infeasible instance: the fewest constraints that conflict, and how far each must move."""

from __future__ import annotations

import ast
import math
from collections.abc import Generator, Mapping, Sequence
from dataclasses import replace
from itertools import combinations, islice
from typing import NamedTuple, TypeAlias

from invopt.cycles.horizon.one_cycle import is_on_one_cycle
from invopt.cycles.search import Search
from invopt.engines.status import Termination
from invopt.modelling.expressions import constant_value, parse
from invopt.modelling.structure import Rule, Structure
from invopt.modelling.vocabulary import SIGNED
from invopt.numerics import FEASIBLE, TIGHT
from invopt.problems.instance import Instance, model_of, rebuilt
from invopt.problems.result import Result

_MOST_SUBSETS = 40
_FOR_EVER = 1e29


class Question(NamedTuple):
    instance: Instance
    structure: Structure
    is_of_first_cycle: bool = False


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
    questions = {name: _question(instance, demands, conflict, loosened=name) for name in movable}
    result.conflict = dict.fromkeys(conflict)
    for name, question in questions.items():
        result.conflict[name] = yield from _breach_by_first_order(question)
    unsettled = [name for name in movable if result.conflict[name] is None]
    searches = yield [questions[name] for name in unsettled]
    for name, search in zip(unsettled, searches, strict=True):
        result.conflict[name] = _least_breach([search])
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


def _least_breach(searches: Sequence[Search]) -> float | None:
    trials = (trial for search in searches for trial in search.trials)
    reached = [t.value for t in trials if t.state in (Termination.OPTIMAL, Termination.UNBOUNDED)]
    return min(reached, default=0) or None


def _breach_by_first_order(
    question: Question,
) -> Generator[list[Question], list[Search], float | None]:
    """No plan breaks a rule by less than its first order must. None unless a plan needs no more."""
    instance, structure, _ = question
    if not structure.has("horizon") or not is_on_one_cycle(structure, structure.loosened):
        return None
    once = replace(structure, rules=(*structure.rules, Rule("one order", "cycles <= 1")))
    searches = yield [Question(instance, structure, True), Question(instance, once)]
    if (least := _least_breach(searches)) is None:
        return None
    numbers = model_of(instance)[1]
    # The margin keeps a solver's own error from shutting out the order that it has just found.
    (search,) = yield [Question(instance, _relaxed(structure, numbers, least * (1 + TIGHT)))]
    return least if search.in_state(Termination.OPTIMAL) else None


def _relaxed(structure: Structure, numbers: Mapping[str, float], amount: float) -> Structure:
    """With its loosened rule moved by this much. A plain limit stays one, to guide the search."""
    rules = [rule for rule in structure.rules if rule.name != structure.loosened]
    decided = {*structure.quantities, *structure.formulation.own.decided}
    known = {name: value for name, value in numbers.items() if name not in decided}
    for part in parse(str(dict(structure.rules)[structure.loosened])).comparisons:
        sides = [(part.left, part.right)]
        if part.is_equality:
            sides.append((part.right, part.left))
        for low, high in sides:
            if (most := constant_value(high, known)) is not None:
                text = f"{ast.unparse(low)} <= {most + amount}"
            elif (least := constant_value(low, known)) is not None:
                text = f"{least - amount} <= {ast.unparse(high)}"
            else:
                text = f"{ast.unparse(low)} <= {ast.unparse(high)} + {amount}"
            rules.append(Rule(structure.loosened, text))
    return replace(structure, rules=tuple(rules), loosened="")


def _is_feasible(search: Search) -> bool:
    found = (Termination.OPTIMAL, Termination.UNBOUNDED, Termination.ON_BORDER)
    return any(trial.state in found for trial in search.trials) or bool(search.gave_up)


def _question(
    instance: Instance, demands: Sequence[str], kept: Sequence[str], loosened: str = ""
) -> Question:
    dropped = set(demands).difference(kept)
    parameters = {name: value for name, value in instance.parameters.items() if name not in dropped}
    constraints = {name: each for name, each in instance.constraints.items() if name not in dropped}
    structure, _ = model_of(instance)
    if structure.has("horizon") and not _limits_cost(structure, kept):
        # Tiers multiply the work of a plan's search, and here change nothing that is asked.
        parameters.pop("unit_cost_breaks", None)
        parameters.pop("unit_cost_break_kind", None)
    if loosened in structure.decisions:
        constraints[f"{loosened} "] = f"{loosened} == ({parameters.pop(loosened)})"
        loosened = f"{loosened} "
    data = dict(instance.data)
    if "shelf_life" in instance.parameters and "shelf_life" not in kept:
        data["shelf_life"] = model_of(instance)[1]["shelf_life"]  # Constraints may still name it.
        parameters.pop("shelf_life", None)
    reduced = rebuilt(instance, parameters=parameters, constraints=constraints, data=data)
    return Question(reduced, replace(model_of(reduced)[0], loosened=loosened))


def _limits_cost(structure: Structure, kept: Sequence[str]) -> bool:
    """Whether any of these rules may depend on what the orders cost."""
    statements = (statement for name, statement in structure.rules if name in kept)
    return any(callable(each) or not {*SIGNED}.isdisjoint(parse(each).names) for each in statements)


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
