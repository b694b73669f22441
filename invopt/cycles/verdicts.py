"""Says in a planner's words why an item has no best cycle, or is not worth stocking."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from invopt.cycles.nlp.runaways import Runaway
from invopt.cycles.nlp.sampling import at, laws_of
from invopt.cycles.nlp.trials import Item, Trial
from invopt.numerics import MINOR
from invopt.problems.instance import model_of
from invopt.problems.result import Result

_OPTIONAL = "Give optional = true to let it be left out"


def _kind(item: Item, trial: Trial) -> str:
    """What a policy turns into as its cycle grows without end."""
    if (
        trial.approaches is None
        or not math.isfinite(trial.approaches)
        or trial.runaway & Runaway.LEFTOVERS
    ):
        return ""
    values, numbers = trial.quantities(), item.numbers
    if trial.deviation > MINOR:
        return ""
    usual_revenue = numbers["scale.price"] * numbers["scale.quantity"] / numbers["scale.time"]
    if values["lost_fraction"] > 0.9:
        return "losing"
    if item.structure.is_priced and values["revenue_rate"] < MINOR * usual_revenue:
        return "idle" if trial.value >= -MINOR * trial.size else ""
    length = values["cycle_length"]
    running = values.get("production_end", 0) + length - values.get("production_restart", length)
    return "running" if running > 0.6 * length else ""


def approached(item: Item, trial: Trial) -> float | None:
    """The objective that a runaway comes ever closer to, where it is known to have one."""
    if not (kind := _kind(item, trial)) or item.structure.usages or trial.approaches is None:
        return None
    limit = min(trial.approaches, trial.value)  # It ran away because longer is better.
    is_nothing = kind == "idle" or abs(limit) < 1e-3 * trial.size
    return 0.0 if is_nothing else limit * (-1 if item.structure.is_priced else 1)


def endless_verdict(item: Item, trial: Trial) -> str:
    """Empty if the policy turns into nothing that a planner would know."""
    if (limit := approached(item, trial)) is None:
        return ""
    goal = "profit" if item.structure.is_priced else "cost"
    tail = f"The {goal} approaches {limit:,.4g} per time unit as cycle_length grows without end."
    kind = _kind(item, trial)
    if kind == "running":
        return (
            f"There is no best cycle: the plant is best run without a stop. {tail} "
            "Give max_cycle_length if it must stop now and then."
        )
    laws = laws_of(item.structure, item.numbers, trial.quantities().get("price", 0))
    order = laws.order(1, at(0))
    lost, bought = (laws.cost("per", flow, order) for flow in ("lost", "bought"))
    if kind == "losing" and not item.structure.is_priced and lost <= bought:
        cause = f"losing a sale (lost_sale_cost, {lost:g}) is no dearer "
        cause += f"than buying the unit (unit_cost, {bought:g})"
        mend = "Count the lost revenue in lost_sale_cost, or give a price"
    elif kind == "losing" and (limit or "price" in item.numbers or not item.structure.is_priced):
        cause = "losing every sale, at its lost_sale_cost, does better than paying unit_cost "
        cause += "and the costs of ordering and holding"
        mend = _OPTIONAL
    else:
        cause, mend = (
            "no price that customers pay covers unit_cost and the costs of ordering and holding",
            _OPTIONAL,
        )
    return f"It is best not to stock this item: {cause}. {tail} {mend}, or give max_cycle_length."


def worse_than_not_stocking(item: Item, result: Result) -> Iterator[str]:
    structure, numbers = model_of(item.instance)
    if item.structure.usages or structure.is_optional:
        return
    without = 0.0
    if "lost_sale_cost" in numbers:
        scales = item.numbers
        is_free = structure.is_priced and "price" not in numbers
        laws = laws_of(structure, scales, numbers.get("price", scales["scale.idle_price"]))
        times = np.linspace(0.005, 0.995, 100) * numbers.get("horizon", 0)
        with np.errstate(all="ignore"):
            demand = np.maximum(laws.demand(at(times)), 0).mean() * (
                scales["scale.idle_demand"] if is_free else 1
            )
        without = float(demand * laws.cost("per", "lost", laws.order(0, at(0))))
    if result.values["profit_rate"] < -without * (1 + 1e-3):
        what = "Skipping the season" if result.schedule else "Not stocking the item"
        cost = f"cost only {without:,.4g} per time unit" if without else "cost nothing"
        is_cheaper = not structure.is_priced and numbers["lost_sale_cost"] <= numbers.get(
            "unit_cost", 0
        )
        cause = ", as lost_sale_cost is no more than unit_cost" * is_cheaper
        yield f"{what} would {cost}{cause}. That is better than this plan. {_OPTIONAL}."
