"""Why an item is infeasible: a smallest conflict, and how far each of its members must move.

A *requirement* is anything that the user may drop: a constraint, a `min_` or `max_` limit, a fixed
decision, or a rule of packs, whole days or listed prices.

1. The deletion filter (Chinneck and Dravnieks, 1991) drops one requirement after another, and
   leaves it out if the rest is still infeasible. What remains is an irreducible infeasible subset.
2. Another conflict may have fewer members, so smaller subsets are tried too.
3. For each member, an elastic program finds its least breach while the other members hold.

`diagnose` is a generator, like a search. It yields `Question`s and is sent their finished searches,
so that the infeasible items of a table are diagnosed together.
"""

from __future__ import annotations

import ast
import math
from collections.abc import Generator, Mapping, Sequence
from dataclasses import replace
from itertools import combinations, islice
from typing import NamedTuple, TypeAlias, TypeVar

from invopt.cycles.horizon.one_cycle import is_on_one_cycle
from invopt.cycles.search import Search
from invopt.engines.status import Termination
from invopt.modelling.expressions import constant_value, parse
from invopt.modelling.structure import SHELF_LIFE, Rule, Structure
from invopt.modelling.vocabulary import SIGNED
from invopt.numerics import FEASIBLE, TIGHT
from invopt.problems.instance import Instance, model_of, rebuilt
from invopt.problems.result import Result
from invopt.problems.validation import accepted

_MOST_SUBSETS = 40
"""Of each size."""
_DISCRETE = ("order_multiple", "cycle_multiple", "price_points")
"""Requirements that can be dropped, but not relaxed by an amount."""
_FOR_EVER = 1e29


class Question(NamedTuple):
    """A variant of the item to search. If its structure loosens a rule, the goal is that breach."""

    instance: Instance
    structure: Structure
    is_of_first_cycle: bool = False


T = TypeVar("T")
Inquiry: TypeAlias = Generator[list[Question], list[Search], T]


def diagnose(result: Result) -> Inquiry[None]:
    """Fill in the `conflict` and the message of an infeasible result."""
    assert result.instance is not None
    instance, labels = _with_distinct_labels(result.instance)
    requirements = _requirements(instance)
    conflict = yield from _smallest_conflict(instance, requirements)
    breaches = yield from _least_breaches(instance, requirements, conflict)
    result.conflict = {labels.get(name, name): amount for name, amount in breaches.items()}
    result.message = _message(instance, breaches, labels, result.message)
    if conflict and (yield from _is_possible_with_leftovers(instance)):
        timed = [name for name in conflict if name in ("max_stockout_time", "max_cycle_length")]
        how = f"in place of {timed[0]}" if timed else "or salvage_value"
        result.message += (
            " It would be possible with stock left over and written off: to allow that, give "
            f"shelf_life {how}."
        )


def _with_distinct_labels(instance: Instance) -> tuple[Instance, dict[str, str]]:
    """Relabel each constraint that is named like a parameter, so that a name means one thing.

    Also returns what to show for each new label: the user's own, unless that parameter is given.
    """
    parameters = accepted(model_of(instance)[0].formulation)
    new = {label: f'constraint "{label}"' for label in instance.constraints if label in parameters}
    if not new:
        return instance, {}
    constraints = {new.get(label, label): each for label, each in instance.constraints.items()}
    shown = {new[label]: label for label in new if label not in instance.parameters}
    return rebuilt(instance, constraints=constraints), shown


def _requirements(instance: Instance) -> list[str]:
    structure, _ = model_of(instance)
    droppable = {*_DISCRETE, *structure.decisions}
    if not structure.has("a response to price"):  # Then the price is only a datum.
        droppable -= {"price", "price_points"}
    return [*dict(structure.rules), *(name for name in instance.parameters if name in droppable)]


def _smallest_conflict(instance: Instance, requirements: list[str]) -> Inquiry[list[str]]:
    """The deletion filter, and then the subsets that are smaller than what it leaves."""
    conflict = requirements
    for name in requirements:
        rest = [other for other in conflict if other != name]
        (search,) = yield [_question(instance, requirements, rest)]
        if not _is_feasible(search):
            conflict = rest
    if len(conflict) == len(requirements):  # Every proper subset is feasible.
        return conflict
    subsets = [
        list(subset)
        for size in range(1, len(conflict))
        for subset in islice(combinations(requirements, size), _MOST_SUBSETS)
    ]
    searches = yield [_question(instance, requirements, subset) for subset in subsets]
    for subset, search in zip(subsets, searches, strict=True):
        if not _is_feasible(search):
            return subset
    return conflict


def _least_breaches(
    instance: Instance, requirements: list[str], conflict: list[str]
) -> Inquiry[dict[str, float | None]]:
    """By how much each member must move for the others to hold; None if no amount is known."""
    questions = {
        name: _question(instance, requirements, conflict, loosened=name)
        for name in conflict
        if name not in _DISCRETE and not isinstance(instance.parameters.get(name), list)
    }
    breaches: dict[str, float | None] = dict.fromkeys(conflict)
    for name, question in questions.items():
        breaches[name] = yield from _breach_by_first_cycle(question)
    unsettled = [name for name in questions if breaches[name] is None]
    searches = yield [questions[name] for name in unsettled]
    for name, search in zip(unsettled, searches, strict=True):
        breaches[name] = _least_breach([search])
    return breaches


def _least_breach(searches: Sequence[Search]) -> float | None:
    trials = (trial for search in searches for trial in search.trials)
    reached = [t.value for t in trials if t.state in (Termination.OPTIMAL, Termination.UNBOUNDED)]
    return min(reached, default=0) or None


def _breach_by_first_cycle(question: Question) -> Inquiry[float | None]:
    """A shortcut over a horizon: the least breach by the first order is a bound for every plan.

    It is the answer if some plan needs no more. Otherwise this returns None.
    """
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


def _is_possible_with_leftovers(instance: Instance) -> Inquiry[bool]:
    """Whether an item that may not leave stock over would be feasible if it could."""
    if model_of(instance)[0].allows_leftovers or "shelf_life" in instance.data:
        return False
    # With no end to the shelf life, this allows leftovers and nothing else.
    allowing = rebuilt(instance, parameters={**instance.parameters, "shelf_life": _FOR_EVER})
    (search,) = yield [Question(allowing, model_of(allowing)[0])]
    return _is_feasible(search)


def _is_feasible(search: Search) -> bool:
    """A search that gave up counts as feasible, since it has shown no conflict."""
    found = (Termination.OPTIMAL, Termination.UNBOUNDED, Termination.ON_BORDER)
    return any(trial.state in found for trial in search.trials) or bool(search.gave_up)


def _question(
    instance: Instance, requirements: Sequence[str], kept: Sequence[str], loosened: str = ""
) -> Question:
    """The item with only the `kept` requirements, of which the `loosened` one may be broken."""
    dropped = set(requirements).difference(kept)
    parameters = {name: value for name, value in instance.parameters.items() if name not in dropped}
    constraints = {name: each for name, each in instance.constraints.items() if name not in dropped}
    structure, numbers = model_of(instance)
    if structure.has("horizon") and not _limits_cost(structure, kept):
        # Tiers multiply the work of a plan's search, and here change nothing that is asked.
        parameters.pop("unit_cost_breaks", None)
        parameters.pop("unit_cost_break_kind", None)
    if loosened in structure.decisions:  # Only a rule can be loosened, so it is stated as one.
        label = f"{loosened} "  # The space keeps it apart from the labels that the user gave.
        constraints[label] = f"{loosened} == ({parameters.pop(loosened)})"
        loosened = label
    data = dict(instance.data)
    if "shelf_life" in instance.parameters and "shelf_life" not in kept:
        parameters["shelf_life"] = instance.parameters["shelf_life"]
        if _imposes_shelf_life(instance, parameters, constraints):
            del parameters["shelf_life"]
            data["shelf_life"] = numbers["shelf_life"]  # Constraints may still name it.
    reduced = rebuilt(instance, parameters=parameters, constraints=constraints, data=data)
    return Question(reduced, replace(model_of(reduced)[0], loosened=loosened))


def _imposes_shelf_life(
    instance: Instance, parameters: Mapping[str, object], constraints: Mapping[str, object]
) -> bool:
    """Whether `shelf_life` brings its own rule. It does not if a constraint says the same."""
    variant = rebuilt(instance, parameters=parameters, constraints=constraints)
    return SHELF_LIFE in model_of(variant)[0].rules


def _limits_cost(structure: Structure, kept: Sequence[str]) -> bool:
    """Whether any of these rules may depend on what the orders cost."""
    statements = (statement for name, statement in structure.rules if name in kept)
    return any(callable(each) or not {*SIGNED}.isdisjoint(parse(each).names) for each in statements)


def _message(
    instance: Instance,
    breaches: Mapping[str, float | None],
    labels: Mapping[str, str],
    physics: str,
) -> str:
    """The conflict and its mend. `physics` says what the model itself requires, if anything."""
    if not breaches:
        return f"No policy is possible with these parameters. {physics}".strip()
    *others, last = (_as_stated(instance, name, labels.get(name, name)) for name in breaches)
    conflict = f"{', '.join(others)} and {last} together" if others else last
    moves = [
        f"{labels.get(name, name)} by {amount:.6g}"
        for name, amount in breaches.items()
        if amount is not None
    ]
    relax = f"Relax {', or '.join(moves)}." if moves else ""
    if "cycle_length" in breaches and (misfit := _misfit_with_horizon(instance)):
        cause, mend = misfit
        advice = [cause, relax, mend]
    else:
        fixes_a_decision = any(name in model_of(instance)[0].decisions for name in breaches)
        advice = [physics if fixes_a_decision else "", relax or "Leave one out."]
    return " ".join([f"No policy meets {conflict}.", *filter(None, advice)])


def _as_stated(instance: Instance, name: str, label: str) -> str:
    """A requirement as the user wrote it."""
    if name in instance.parameters:
        value = instance.parameters[name]
        return f"{name} = {value:.10g}" if isinstance(value, float) else f"{name} = {value}"
    rule = instance.constraints.get(name)
    return f"{label} ({rule})" if isinstance(rule, str) and rule != label else label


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
