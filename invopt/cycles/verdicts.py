"""Says in a planner's words why an item has no best policy, or is not worth stocking."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Literal

import numpy as np

from invopt.cycles.nlp.runaways import Runaway, explanation
from invopt.cycles.nlp.sampling import at, laws_of
from invopt.cycles.nlp.trials import Item, Trial
from invopt.cycles.search import Search
from invopt.engines.status import Termination, is_feasible
from invopt.numerics import MINOR, TIGHT
from invopt.problems.instance import model_of
from invopt.problems.result import Result
from invopt.problems.solution import Solution

_OPTIONAL = "Give optional = true to let it be left out"

_Regime = Literal["losing every sale", "selling nothing", "running without a stop"]


def no_optimum(search: Search) -> Solution:
    """The status and the message of a search that found no best policy."""
    item = search.item
    if search.gave_up:
        return Solution("failed", search.gave_up)
    if search.runaway:
        return Solution("unbounded", explanation(search.runaway, item.structure, item.numbers))
    away = min(search.in_state(Termination.UNBOUNDED), key=lambda trial: trial.value, default=None)
    if away and away.runaway:
        verdict = _endless_verdict(item, away)
        return Solution(
            "unbounded", verdict or explanation(away.runaway, item.structure, item.numbers)
        )
    if search.in_state(Termination.OPTIMAL):
        message = "No plan in whole packs was found in time. Try a smaller order_multiple."
        return Solution("failed", message)
    stalled = search.in_state(Termination.FAILED)
    infeasible = search.in_state(Termination.INFEASIBLE)
    if any(is_feasible(trial.violation) for trial in stalled) or (stalled and not infeasible):
        message = (
            "The solver did not converge. Check that all rates and times are in one time unit, "
            "and that every constraint is defined for all policies."
        )
        return Solution("failed", message)
    return Solution("infeasible", _broken_physics(infeasible))


def _broken_physics(infeasible: list[Trial]) -> str:
    """Names the model's own rows that the least infeasible trial breaks, if there are any."""
    if not infeasible:
        return ""
    trial = min(infeasible, key=lambda trial: trial.violation)
    compiled, report = trial.compiled, trial.report
    sides = report.left[trial.place], report.right[trial.place]
    rows = zip(compiled.row_kinds, compiled.row_names, compiled.is_equality, *sides, strict=True)
    broken = []
    for kind, name, is_equality, left, right in rows:
        excess = abs(left - right) if is_equality else left - right
        if kind == "physics" and excess > TIGHT * (abs(left) + abs(right)):
            broken.append(name)
    if not broken:
        return ""
    return f"The model itself requires that {' and that '.join(dict.fromkeys(broken))}."


# A cycle that grows without end


def approached(item: Item, trial: Trial) -> float | None:
    """The objective that a runaway comes ever closer to, where it is known to have one."""
    regime = _endless_regime(item, trial)
    if regime is None or item.structure.usages or trial.approaches is None:
        return None
    limit = min(trial.approaches, trial.value)  # It ran away because longer is better.
    if regime == "selling nothing" or abs(limit) < 1e-3 * trial.size:
        return 0.0
    return -limit if item.structure.is_priced else limit


def _endless_regime(item: Item, trial: Trial) -> _Regime | None:
    """What a policy turns into as its cycle grows without end, if a planner has a name for it."""
    if trial.approaches is None or not math.isfinite(trial.approaches):
        return None
    if trial.runaway & Runaway.LEFTOVERS or trial.deviation > MINOR:
        return None
    values, numbers = trial.quantities(), item.numbers
    if values["lost_fraction"] > 0.9:
        return "losing every sale"
    usual_revenue = numbers["scale.price"] * numbers["scale.quantity"] / numbers["scale.time"]
    if item.structure.is_priced and values["revenue_rate"] < MINOR * usual_revenue:
        return "selling nothing" if trial.value >= -MINOR * trial.size else None
    length = values["cycle_length"]
    running = values.get("production_end", 0) + length - values.get("production_restart", length)
    return "running without a stop" if running > 0.6 * length else None


def _endless_verdict(item: Item, trial: Trial) -> str:
    """The regime that a runaway tends to, its cause and its mend; empty if it has no name."""
    if (limit := approached(item, trial)) is None:
        return ""
    is_priced, regime = item.structure.is_priced, _endless_regime(item, trial)
    goal = "profit" if is_priced else "cost"
    tail = f"The {goal} approaches {limit:,.4g} per time unit as cycle_length grows without end."
    if regime == "running without a stop":
        return (
            f"There is no best cycle: the plant is best run without a stop. {tail} "
            "Give max_cycle_length if it must stop now and then."
        )
    laws = laws_of(item.structure, item.numbers, trial.quantities().get("price", 0))
    order = laws.order(1, at(0))
    lost, bought = (laws.cost("per", flow, order) for flow in ("lost", "bought"))
    is_losing, mend = regime == "losing every sale", _OPTIONAL
    if is_losing and not is_priced and lost <= bought:
        cause = f"losing a sale (lost_sale_cost, {lost:g}) is no dearer "
        cause += f"than buying the unit (unit_cost, {bought:g})"
        mend = "Count the lost revenue in lost_sale_cost, or give a price"
    elif is_losing and (limit or "price" in item.numbers or not is_priced):
        cause = "losing every sale, at its lost_sale_cost, does better than paying unit_cost "
        cause += "and the costs of ordering and holding"
    else:
        cause = "no price that customers pay covers unit_cost and the costs of ordering and holding"
    return f"It is best not to stock this item: {cause}. {tail} {mend}, or give max_cycle_length."


# Not stocking the item


def why_not_stocked(search: Search) -> str:
    """The message for an optional item that is best left out."""
    assert search.winner is not None
    structure = search.item.structure
    stocked = [t.value for t in search.in_state(Termination.OPTIMAL) if t.case.is_stocked]
    if not stocked and not search.in_state(Termination.UNBOUNDED):
        return "It is not stocked, because no policy meets its constraints."
    if not structure.is_priced and not search.winner.objective:
        return (
            "It is not stocked, because with no price and no lost_sale_cost its sales earn nothing "
            "and losing them costs nothing. Give one of the two, or leave optional out."
        )
    charged = ", with its share of the limits charged" if structure.usages else ""
    if not stocked:
        return f"It is not worth stocking: the less it sells{charged}, the better it does."
    policy = f"its best policy{charged}," if charged else "its best policy"
    loss = min(stocked) - search.winner.value
    return f"It is not worth stocking: {policy} does worse by {loss:.4g}."


def worse_than_not_stocking(item: Item, result: Result) -> Iterator[str]:
    """A warning, if an item that must be stocked would do better without."""
    structure, numbers = model_of(item.instance)
    if item.structure.usages or structure.is_optional:
        return
    without = _cost_of_losing_all(item) if "lost_sale_cost" in numbers else 0.0
    if result.values["profit_rate"] < -without * (1 + 1e-3):
        what = "Skipping the season" if result.schedule else "Not stocking the item"
        cost = f"cost only {without:,.4g} per time unit" if without else "cost nothing"
        if not structure.is_priced and numbers["lost_sale_cost"] <= numbers.get("unit_cost", 0):
            cost += ", as lost_sale_cost is no more than unit_cost"
        yield f"{what} would {cost}. That is better than this plan. {_OPTIONAL}."


def _cost_of_losing_all(item: Item) -> float:
    """Per time unit. A free price is set as high as it may be."""
    structure, numbers = model_of(item.instance)
    scales = item.numbers
    laws = laws_of(structure, scales, numbers.get("price", scales["scale.idle_price"]))
    times = np.linspace(0.005, 0.995, 100) * numbers.get("horizon", 0)
    with np.errstate(all="ignore"):
        demand = np.maximum(laws.demand(at(times)), 0).mean()
        if structure.is_priced and "price" not in numbers:
            demand *= scales["scale.idle_demand"]
    return float(demand * laws.cost("per", "lost", laws.order(0, at(0))))
