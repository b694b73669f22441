"""The checked result of a block, once its host has been solved."""

from __future__ import annotations

import math
from typing import Any

import pyomo.environ as pyo

from invopt.cycles.nlp.guesses import USUAL_STARTS
from invopt.cycles.nlp.local_solves import explore
from invopt.cycles.nlp.runaways import explanation
from invopt.cycles.nlp.trials import Task, prepare
from invopt.cycles.results import result_of_trial
from invopt.cycles.simulation.check import confirm
from invopt.cycles.solve import SOLVER_LOCK
from invopt.embedding.blocks import current_instance
from invopt.embedding.bounds import resting_on_bounds
from invopt.embedding.contents import (
    BlockContents,
    Choice,
    SolveRecord,
    contents_of,
    linear_contents,
    refuse_edits,
    values_in,
)
from invopt.engines.status import is_feasible
from invopt.errors import InputError, SolveError
from invopt.numerics import FEASIBLE, NOISE
from invopt.problems.result import Result
from invopt.problems.solution import Solution, to_result


def result_of(block: Any) -> Result:
    """The block's policy, confirmed by the simulator.

    Shadow prices are in the units of the host's objective.

    Raises:
        InputError: If the block has not been solved, or its model has changed since.
        SolveError: If its policy runs away, breaks a constraint or fails the check.
    """
    if linear := linear_contents(block):
        result: Result = linear.result(block)
        if getattr(block, "_invopt_unfinished", None) == values_in(block):
            result.status = "feasible"
            result.warnings.append("The search ended early, so a better plan may exist.")
        return result
    about = contents_of(block)
    if about is None:
        raise InputError("this is no invopt block. Give one that invopt.block returned.")
    refuse_edits(block, about)
    solved = _last_solve(block, about)
    result = checked_result(block, chosen(block), solved)
    if result.status != "optimal":
        raise SolveError(result)
    if solved is None:
        _confirm_other_solver(block, result)
    elif not solved.is_finished:
        result.status = "feasible"
        result.warnings.append("A limit stopped the search, so a better plan may exist.")
    return result


def _chosen_if_any(block: Any) -> Choice | None:
    choices: list[Choice] = block._invopt.choices
    if len(choices) == 1:
        return choices[0]
    return next((each for each in choices if each.holder.indicator_var.value), None)


def chosen(block: Any) -> Choice:
    """The case that the block's loaded solution is in."""
    if (choice := _chosen_if_any(block)) is None:
        raise InputError(f"{block.name} has no solution yet. Solve its model first.")
    return choice


def policy_of(block: Any) -> list[float | None]:
    """The values that identify the block's solution: any other solve would change them."""
    choice = _chosen_if_any(block)
    variables = [block.objective, *(choice.holder.variables.values() if choice else ())]
    return [variable.value for variable in variables]


def _last_solve(block: Any, about: BlockContents) -> SolveRecord | None:
    """The record of the block's values, if they still hold. None if another solver gave them."""
    policy = policy_of(block)
    solved = next((each for each in about.solves if each.policy == policy), None)
    if solved is None:
        if len(policy) > 1 and policy[1:] == about.starting_values:
            raise InputError(f"{block.name} has no solution yet. Solve its model first.")
        return None
    changed = [each.name for each, value in solved.given if each.value != value]
    for name, value in solved.linked.items():
        now = pyo.value(block.linked[name], exception=False)
        if now is None or abs(now - value) > NOISE * (abs(value) + abs(about.scales[name])):
            changed.append(f"its {name}")
    if solved.fault or changed:
        fault = solved.fault or f"{changed[0]} has changed since the last solve"
        raise InputError(f"{block.name} has no solution now: {fault}. Solve its model again.")
    return solved


def _confirm_other_solver(block: Any, result: Result) -> None:
    """Its quantities must be those of its policy, at the parameters that it has now."""
    values, stated = result.values, block.objective.value
    gross = abs(values["cost_rate"]) + values["revenue_rate"] + abs(values["objective"])
    if not math.isclose(stated, values["objective"], abs_tol=100 * FEASIBLE * gross):
        raise InputError(
            f"{block.name} has no solution now: its objective is {stated:.6g}, but its policy "
            f"gives {values['objective']:.6g}. Solve its model again."
        )
    for name in resting_on_bounds(block._invopt):
        result.warnings.append(f"{name} rests on its default bound. Widen that, and solve again.")


def checked_result(block: Any, choice: Choice, solved: SolveRecord | None) -> Result:
    """Price the block's loaded policy with the item's own model, and have the simulator check it.

    `solved` is None for the values of another solver, which are also tested for feasibility.
    """
    about: BlockContents = block._invopt
    values = {name: each.value for name, each in choice.holder.variables.items()}
    try:
        (item,) = prepare([current_instance(block)])
    except InputError as error:
        raise error.within(block.name) from None
    branch_bounds = tuple((name, value, value) for name, value in values.items())
    with SOLVER_LOCK:
        ((trial,),) = explore(
            [Task(item, choice.case, about.level, branch_bounds, USUAL_STARTS[:1], "measure")]
        )
    if solved:
        trial.shadow_prices = solved.shadow_prices
    else:
        trial.shadow_prices = shadow_prices_from(getattr(block.model(), "dual", {}), choice)
        if trial.runaway:
            message = explanation(trial.runaway, item.structure, item.numbers)
            return to_result(item.instance, Solution("unbounded", message))
        if not is_feasible(trial.violation / 10):  # Its tolerances are wider than ours.
            message = f"The values in {block.name} break its constraints."
            return to_result(item.instance, Solution("failed", message))
    result = result_of_trial(item, trial)
    if solved:
        result.warnings += solved.warnings
    result.candidates = [
        {
            "case": each.case.name,
            "status": "optimal" if each is choice else "not chosen",
            "objective": result.objective if each is choice else None,
        }
        for each in about.choices
    ]
    confirm(result)
    return result


def shadow_prices_from(duals: Any, choice: Choice) -> dict[str, float]:
    """For each of the item's own constraints, the sizes of its rows' duals added up."""
    prices: dict[str, float] = {}
    for (kind, name), constraint in zip(
        choice.rows, choice.holder.constraints.values(), strict=True
    ):
        if kind == "rule" and constraint in duals:
            prices[name] = prices.get(name, 0) + abs(duals[constraint])
    return prices
