"""Prices the way that an item is ordered today, to show what the best policy saves."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from invopt.modelling.expressions import parse
from invopt.modelling.vocabulary import EVENTS
from invopt.problems.instance import Instance, model_of, rebuilt
from invopt.problems.result import Result

_CURRENT = {"current_cycle_length": "cycle_length", "current_order_quantity": "order_quantity"}


def add_savings(
    results: Sequence[Result], solve: Callable[[Sequence[Instance]], list[Result]]
) -> None:
    """Fill in `current` for the results whose item says how it is ordered today."""
    waiting = [
        (result, result.instance)
        for result in results
        if result.instance and result.values and model_of(result.instance)[0].has(*_CURRENT)
    ]
    for keeps_limits in (True, False):  # A policy that breaks a limit is priced without them.
        if not waiting:
            return
        today = solve([_as_today(item, best, keeps_limits) for best, item in waiting])
        for (result, item), priced in zip(waiting, today, strict=True):
            if priced.objective is not None:
                _compare(result, item, priced, keeps_limits)
        waiting = [pair for pair in waiting if not pair[0].current]
    for result, item in waiting:
        name = _stated(item)
        cause = "no policy is possible"
        if "shelf_life" in item.parameters:
            cause = f"stock outlasts its shelf_life, or {cause}"
        value = model_of(item)[1][name]
        result.warnings.append(f"No saving is shown: with {name} = {value:g}, {cause}.")


def _stated(item: Instance) -> str:
    """The parameter that describes today's policy. If both are given, the cycle counts."""
    return next(name for name in _CURRENT if name in item.parameters)


def _as_today(item: Instance, best: Result, keeps_limits: bool) -> Instance:
    """The item with today's cycle or order. Its other decisions are still the best ones."""
    name, parameters = _stated(item), dict(item.parameters)
    constraints = dict(item.constraints) if keeps_limits else {}
    for key in (*EVENTS, "cycles", "cycle_multiple", "optional"):
        parameters.pop(key, None)
    if not keeps_limits:
        # Freed of its limits, the price would flatter today's policy.
        dropped = ("min_", "max_", "price_points", "order_multiple")
        parameters = {key: each for key, each in parameters.items() if not key.startswith(dropped)}
        if "price" in best.values:
            parameters["price"] = best.values["price"]
        parameters |= {name: best.values[name] for name in item.decisions}
    elif not _reads_pack_size(item):
        parameters.pop("order_multiple", None)
    if "horizon" in parameters and name == "current_cycle_length":  # Whole cycles must fill it.
        horizon, length = (model_of(item)[1][key] for key in ("horizon", name))
        parameters[name] = horizon / max(round(horizon / length), 1)
    constraints["today's policy"] = f"{_CURRENT[name]} == {name}"
    return rebuilt(item, parameters=parameters, constraints=constraints)


def _reads_pack_size(item: Instance) -> bool:
    """Whether a constraint may use `order_multiple`. One that is a function may use anything."""
    structure = model_of(item)[0]
    return structure.has_functions or any(
        "order_multiple" in parse(str(rule.statement)).names for rule in structure.rules
    )


def _compare(result: Result, item: Instance, today: Result, keeps_limits: bool) -> None:
    """Record today's figures and the saving, with a warning if they need a caveat."""
    gain = result.values["objective"] - today.values["objective"]
    result.current = {name: today.values[name] for name in (*_CURRENT.values(), "objective")}
    result.current["saving"] = gain if result.sense == "maximize" else -gain
    if not keeps_limits:
        result.warnings.append("Today's policy breaks a limit, and was priced without the limits.")
    if "current_order_quantity" not in item.parameters:
        return
    told = model_of(item)[1]["current_order_quantity"]
    if told and abs(told / today.values["order_quantity"] - 1) > 0.05:
        result.warnings.append(
            f"The saving is against current_cycle_length, which needs orders of "
            f"{today.values['order_quantity']:.4g}, not the {told:g} of current_order_quantity."
        )
