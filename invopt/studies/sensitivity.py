"""How the optimum moves with the parameters, and what it costs not to move with them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import TYPE_CHECKING, Any

from invopt.errors import InputError, SolveError, did_you_mean
from invopt.methods import Budget, solve_all
from invopt.modelling.item_laws import with_decisions
from invopt.numerics import CLEARLY, NOISE, TINY
from invopt.problems.dated import SERIES, is_uncertain
from invopt.problems.instance import Instance, is_dated, is_number, model_of, rebuilt
from invopt.problems.result import Result
from invopt.problems.validation import accepted

if TYPE_CHECKING:
    import pandas as pd

STEPS = (-50, -25, 25, 50)
_FOLLOWERS = ("rented_empty_time", "production_end", "production_restart")
"""Decisions that the balance of stock ties to the others."""
_WHOLE_OR_FIXED = ("lead_time", "shelf_life", "order_multiple", "min_order_quantity")
"""Of a dated item. They are changed only if they are asked for."""


def sensitivity(
    instance: Instance,
    parameters: Sequence[str] | None = None,
    steps: Sequence[float] = STEPS,
    together: bool = False,
) -> pd.DataFrame:
    """Change parameters by percentages, and solve again.

    Args:
        instance: The base case, with its constraints.
        parameters: Parameters, limits, fixed decisions or data. If left out, every parameter
            of the formulation that is given and not zero, and the data that formulas use.
            A dated item's lists are scaled as a whole, and their `value` is their mean.
        steps: The changes, in percent.
        together: Change all the parameters at once, instead of one at a time.

    Returns:
        A row for each change. `regret` is what the objective loses by keeping the base policy,
        and is empty where demand is uncertain. `attrs["base"]` is the base result, as a dictionary.

    Raises:
        SolveError: If the base case has no optimum.
    """
    import pandas as pd

    if not isinstance(instance, Instance):
        raise InputError(
            "sensitivity takes one item, not a table or a portfolio. Give one Instance."
        )
    names = _varied(instance, parameters)
    if not len(steps) or not all(map(is_number, steps)):
        raise InputError(f"steps: {list(steps)} are not percentages. Give some like -50,-25,25,50.")
    (base,) = solve_all([instance], Budget(simulate=True))
    if not base.has_plan:
        raise SolveError(base)

    groups = [names] if together else [[name] for name in names]
    changes = [(group, step) for group in groups for step in steps]
    changed = [_changed(instance, group, step) for group, step in changes]
    results = _solve_valid(changed)
    kept: Sequence[Result | None] = [None] * len(changed)
    # A rule reacts to the stock, so its base orders are no policy to keep and price.
    if not is_uncertain(instance.parameters):
        kept = _solve_valid([_with_policy(each, base) for each in changed])
    given = {**instance.data, **instance.parameters}
    if is_dated(instance):
        given |= model_of(instance)[1] | {k: fmean(v) for k, v in _series(instance).items()}
    else:
        given |= with_decisions(*model_of(instance), base.values)
    rows = [
        {
            "parameter": "all" if together else group[0],
            "step": step,
            "value": math.nan if together else given[group[0]] * (1 + step / 100),
            **_outcome(base, result, held),
        }
        for (group, step), result, held in zip(changes, results, kept, strict=True)
    ]
    frame = pd.DataFrame(rows)
    frame.attrs["base"] = base.to_dict()
    return frame


def _varied(instance: Instance, names: Sequence[str] | None) -> list[str]:
    structure, _ = model_of(instance)
    formulas = {name: model_of(instance)[1][name] for name in structure.formulation.own.formulas}
    given = {**instance.parameters, **instance.data, **formulas}
    numeric = [name for name, value in given.items() if is_number(value) and name != "cycles"]
    numeric += _series(instance)
    if "random_seed" in instance.parameters:
        numeric.remove("random_seed")
    if names is None:
        own = {p.name for p in structure.formulation.parameters if p.role != "decision"}
        own |= structure.formulation.own.names.intersection(instance.data)
        own -= set(_WHOLE_OR_FIXED if is_dated(instance) else ())
        return [name for name in numeric if name in own and given[name]]
    names = list(dict.fromkeys([names] if isinstance(names, str) else names))
    faults = [
        f'parameters: this item has no number "{name}" to change. '
        + did_you_mean(name, numeric, f"Choose from {', '.join(numeric)}.")
        for name in names
        if name not in numeric
    ]
    if faults or not names:
        raise InputError(*faults or ["parameters: the list is empty. Name some, or leave it out."])
    return names


def _series(instance: Instance) -> dict[str, list[float]]:
    """A dated item's lists by period."""
    names = ("demand", "demand_sd", *SERIES) if is_dated(instance) else ()
    return {k: v for k in names if isinstance(v := instance.parameters.get(k), list)}


def _scaled(value: Any, step: float) -> Any:
    if isinstance(value, list):
        return [_scaled(each, step) for each in value]
    factor = float(1 + step / 100)
    return f"{factor!r} * ({value})" if isinstance(value, str) else value * factor


def _changed(instance: Instance, names: Sequence[str], step: float) -> Instance | InputError:
    def scaled(values: Mapping[str, Any]) -> dict[str, Any]:
        return {k: _scaled(v, step) if k in names else v for k, v in values.items()}

    try:
        parameters, data = scaled(instance.parameters), scaled(instance.data)
        if "price_elasticity" in names and step < -100:  # Its minus sign would be ignored.
            raise InputError("price_elasticity: this step takes it below 0. Give a smaller one.")
        return rebuilt(instance, parameters=parameters, data=data)
    except InputError as error:
        return error


def base_policy(result: Result) -> dict[str, Any]:
    """A result's independent decisions, as parameters that fix them."""
    assert result.instance is not None
    structure, _ = model_of(result.instance)
    names = [name for name in structure.decisions if name not in _FOLLOWERS]
    if not structure.has("backorder_cost") and "stockout_time" in names:
        names.remove("stockout_time")
    return {
        name: [max(cycle[name], TINY) for cycle in result.schedule]
        if result.schedule and accepted(structure.formulation)[name].kind == "times"
        else result.values[name]
        for name in names
    }


def _with_policy(changed: Instance | InputError, base: Result) -> Instance | InputError:
    if isinstance(changed, InputError):
        return changed
    if is_dated(changed):
        try:
            return changed.changed(order_quantity=[row["order_quantity"] for row in base.schedule])
        except InputError as error:
            return error
    if not base.values["orders_per_time"]:  # Only a limit that nothing meets keeps an item out.
        return rebuilt(changed, constraints={"left out": "order_quantity <= -1"})
    changed = changed.changed(optional=None)
    policy = {k: v for k, v in base_policy(base).items() if k not in changed.parameters}
    if changed.parameters.keys() & set(_FOLLOWERS):  # Then the stock-out time is the follower.
        policy.pop(
            "stockout_time" if "backorder_cost" in changed.parameters else "cycle_length", None
        )
    try:
        if "packs" in base.values and not base.schedule:
            # The same times no longer give whole packs, and the packs are what a buyer keeps.
            policy.pop("stockout_time" if "stockout_time" in policy else "cycle_length", None)
            order = f"order_quantity == {base.values['order_quantity']!r}"
            held = changed.changed(**policy, order_multiple=None)
            constraints = {**held.constraints, "the base order": order}
            return rebuilt(held, constraints=constraints)
        return changed.changed(**policy)
    except InputError as error:
        return error


def _solve_valid(instances: Sequence[Instance | InputError]) -> list[Result]:
    valid = [each for each in instances if isinstance(each, Instance)]
    solved = iter(solve_all(valid))
    return [
        next(solved)
        if isinstance(each, Instance)
        else Result("", "", "invalid", " ".join(each.faults))
        for each in instances
    ]


def _outcome(base: Result, result: Result, held: Result | None) -> dict[str, Any]:
    assert base.instance is not None and base.objective is not None
    objective, regret, message = math.nan, math.nan, result.message
    if result.objective is not None:
        objective = result.objective
        if held is None:
            message = ""  # The status and the case say how the rule was found.
        elif held.objective is None:
            message = "The base policy is not possible here, so it has no regret."
        else:
            regret = (objective - held.objective) * (1 if base.sense == "maximize" else -1)
            gross = abs(objective) + sum(map(abs, result.costs.values()))
            if abs(regret) < NOISE * gross:
                regret = 0
            elif regret < 0 and is_dated(base.instance):  # Its search may stop short of the bound.
                result, objective, regret = held, held.objective, 0
            elif regret < -CLEARLY * gross:
                message = "The base policy beats the optimum that was found here, which is a fault."
    shown = dict.fromkeys([*model_of(base.instance)[0].decisions, "order_quantity"])
    if held is None:
        shown = dict.fromkeys(["order_today", "safety_stock", "fill_rate"])
    elif is_dated(base.instance):
        shown = dict.fromkeys(["order_today", "orders"])
        if result.has_plan and held.has_plan:
            message = ""  # The status says whether it is within reach of its bound.
    return {
        "status": result.status,
        "case": result.case or "",
        **{name: result.values.get(name, math.nan) for name in shown},
        "objective": objective,
        "change_percent": 100 * (objective - base.objective) / (abs(base.objective) or math.nan),
        "regret": regret,
        "message": message,
    }
