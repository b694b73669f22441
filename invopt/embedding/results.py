"""The checked result of a block, once its host has been solved."""

from __future__ import annotations

from typing import Any

from invopt.embedding.blocks import Choice, Embedded, current_instance, embedded
from invopt.engines.status import is_feasible
from invopt.errors import InputError, SolveError
from invopt.problems.result import Result
from invopt.simulation.check import confirm
from invopt.solving.guesses import USUAL_STARTS
from invopt.solving.local_solves import explore
from invopt.solving.results import blank_result, result_of_trial
from invopt.solving.runaways import explanation
from invopt.solving.solve import SOLVER_LOCK
from invopt.solving.trials import Task, prepare


def result_of(block: Any) -> Result:
    """The block's policy, confirmed by the simulator.

    Shadow prices are in the units of the host's objective.

    Raises:
        InputError: If the block has not been solved.
        SolveError: If its policy runs away, breaks a constraint or fails the check.
    """
    if curve := getattr(block, "_invopt_curve", None):
        return curve.result(block)  # type: ignore[no-any-return]
    about = embedded(block)
    if about is None:
        raise InputError("this is no invopt block. Give one that invopt.block returned.")
    result = measured(block, about)
    if result.status != "optimal":
        raise SolveError(result)
    return result


def chosen(about: Embedded) -> Choice | None:
    if len(about.choices) == 1:
        return about.choices[0]
    return next((choice for choice in about.choices if choice.holder.indicator_var.value), None)


def measured(block: Any, about: Embedded) -> Result:
    choice = chosen(about)
    values = {name: each.value for name, each in choice.holder.variables.items()} if choice else {}
    is_untouched = bool(values) and list(values.values()) == about.starting_values
    if choice is None or (is_untouched and about.shadow_prices is None):
        raise InputError(f"{block.name} has no solution yet. Solve its model first.")
    try:
        (item,) = prepare([current_instance(block)])
    except InputError as error:
        raise error.within(block.name) from None
    pins = tuple((name, value, value) for name, value in values.items())
    with SOLVER_LOCK:
        ((trial,),) = explore(
            [Task(item, choice.case, about.level, pins, USUAL_STARTS[:1], "measure")]
        )
    trial.shadow_prices = about.shadow_prices or _from_duals(block, choice)
    if about.shadow_prices is None:  # Another solver's word is all that there is.
        if trial.runaway:
            return blank_result(
                item, "unbounded", explanation(trial.runaway, item.structure, item.numbers)
            )
        if not is_feasible(trial.violation / 10):  # Its tolerances are wider than ours.
            return blank_result(
                item, "failed", f"The values in {block.name} break its constraints."
            )
    result = result_of_trial(item, trial)
    result.warnings += about.warnings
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


def _from_duals(block: Any, choice: Choice) -> dict[str, float]:
    duals = getattr(block.model(), "dual", {})
    prices: dict[str, float] = {}
    for (kind, name), constraint in zip(
        choice.rows, choice.holder.constraints.values(), strict=True
    ):
        if kind == "rule" and constraint in duals:
            prices[name] = prices.get(name, 0) + abs(duals[constraint])
    return prices
