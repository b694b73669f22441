"""The objective of a cycle on a grid around its optimum, for plots.

One or two decisions are varied. At each point of the grid all the decisions are fixed, and the item
is priced without its constraints, so that a plot can show the region that these cut off.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from invopt.cycles.nlp.trials import prepare
from invopt.cycles.results import result_of_search
from invopt.cycles.solve import SOLVER_LOCK, search_all
from invopt.errors import InputError
from invopt.modelling.expressions import evaluate, parse
from invopt.modelling.item_laws import with_decisions
from invopt.modelling.own import Decision
from invopt.modelling.structure import Rule
from invopt.numerics import Array
from invopt.problems.instance import Instance, model_of, rebuilt
from invopt.problems.result import Result
from invopt.studies.sensitivity import DEPENDENT_TIMES, base_policy

_PREFERRED = ("cycle_length", "stockout_time", "price", "cycle_step")
_DISCRETE_CHOICES = ("order_multiple", "price_points", "cycle_multiple", "optional")
"""Parameters that would rule out nearly every point of a grid."""


@dataclass
class Landscape:
    """Each array has a row for each y and a column for each x. NaN is where no policy exists."""

    mesh: list[Array]
    """The value of each varied decision."""
    objective: Array
    borders: dict[str, Array]
    """Zero where the case changes."""
    breaches: dict[str, Array]
    """Positive where a constraint is broken."""


def instance_of(result: Result) -> Instance:
    """The item of a result that has a policy to draw."""
    if not result.has_plan:
        raise InputError("there is no policy to draw. Give an optimal result of invopt.solve.")
    if result.instance is None:
        raise InputError("a result file holds no model or policy to draw. Solve the item again.")
    if not result.values["orders_per_time"]:
        raise InputError("there is no policy to draw, as the item is best left unstocked.")
    return result.instance


def free_decisions(result: Result) -> list[str]:
    """The single numbers that the solver chose freely, the most telling first."""
    given = instance_of(result).parameters
    policy = base_policy(result)
    own = [
        d.name
        for d in _own_decisions(result).values()
        if not (d.is_whole or d.values or d.low == d.high)
    ]
    names = [_PREFERRED[0], *own, *_PREFERRED[1:]]
    return [name for name in names if isinstance(policy.get(name), float) and name not in given]


def _own_decisions(result: Result) -> dict[str, Decision]:
    return {each.name: each for each in model_of(instance_of(result))[0].formulation.own.decisions}


def quick_results(instances: Sequence[Instance | None]) -> list[Result | None]:
    """The optimal results, without the finishing and the diagnosis that a plot has no use for."""
    with SOLVER_LOCK:
        searches = search_all(
            prepare([each for each in instances if each]), finish=False, thorough=False
        )
    results = (result_of_search(search) if search.winner else None for search in searches)
    return [next(results) if each else None for each in instances]


def landscape(result: Result, names: Sequence[str], points: int) -> Landscape:
    """Vary one or two decisions. The others keep their values, or their share of the cycle."""
    structure, numbers = model_of(instance_of(result))
    mesh = _mesh(result, names, points)
    results = quick_results(_fixed_at_each_point(result, names, mesh))

    def surface(measure: Callable[[Result], float]) -> Array:
        heights = [measure(each) if each else np.nan for each in results]
        return np.array(heights).reshape(mesh[0].shape)

    def values_of(name: str) -> Array:
        return surface(lambda each: each.values[name])

    borders = {}
    if not result.schedule:
        at_optimum = with_decisions(structure, numbers, result.values)
        for label, name, level in _borders(result, at_optimum):
            borders[label] = values_of(name) - level
    known = structure.formulation.defaults | numbers
    breaches = {
        name: surface(partial(_worst_breach, name, structure.rules, known))
        for name in dict(structure.rules)
    }
    return Landscape(mesh, values_of("objective"), borders, breaches)


def _mesh(result: Result, names: Sequence[str], points: int) -> list[Array]:
    mesh = list(np.meshgrid(*(_axis(result, name, points) for name in names)))
    if set(names) == {"stockout_time", "cycle_length"}:
        # Stock cannot outlast its cycle, so that corner of the grid is folded onto its edge.
        stock, length = (mesh[names.index(name)] for name in ("stockout_time", "cycle_length"))
        np.minimum(stock, length, out=stock)
    return mesh


def _fixed_at_each_point(
    result: Result, names: Sequence[str], mesh: Sequence[Array]
) -> list[Instance | None]:
    """The item with all its decisions fixed and no constraints. None where that is not valid."""
    instance, policy = instance_of(result), base_policy(result)
    structure, _ = model_of(instance)
    left_out = {*dict(structure.rules), *_DISCRETE_CHOICES}
    given = {key: value for key, value in instance.parameters.items() if key not in left_out}
    if result.schedule and "cycle_step" in policy:
        policy.pop("stockout_time", None)
    if given.keys() & set(DEPENDENT_TIMES):
        given = {key: value for key, value in given.items() if key not in structure.decisions}
    keeps_share = "stockout_time" in policy and "stockout_time" not in names and not result.schedule

    def at(point: Sequence[float]) -> Instance | None:
        fixed = policy | dict(zip(names, map(float, point), strict=True))
        if keeps_share:
            fixed["stockout_time"] *= fixed["cycle_length"] / policy["cycle_length"]
        try:
            return rebuilt(instance, parameters=given | fixed, constraints={})
        except InputError:
            return None

    return [at(point) for point in zip(*(values.ravel() for values in mesh), strict=True)]


def _axis(result: Result, name: str, points: int) -> Array:
    """The values that a decision takes on the grid, around its optimum."""
    best = result.values[name]
    if own := _own_decisions(result).get(name):
        reach = max(abs(best), (own.high - own.low) / 10)
        return np.linspace(max(best - reach, own.low), min(best + reach, own.high), points)
    if name == "price":
        return np.linspace(0.85 * best, 1.15 * best, points)
    if name == "cycle_step":
        count = len(result.schedule)
        mean = sum(cycle["cycle_length"] for cycle in result.schedule) / count
        return np.linspace(0, 1.9 * mean / max(count - 1, 1), points)
    best = max(best, 0.2 * result.values["cycle_length"])
    return np.linspace(0.4 * min(best, result.values[name]), 1.8 * best, points)


def _borders(result: Result, numbers: Mapping[str, float]) -> Iterator[tuple[str, str, float]]:
    """Each border between cases: its label, and the quantity and level at which it lies."""
    if "decay_start" in numbers:
        yield "stock ends as decay starts", "stockout_time", numbers["decay_start"]
    if "credit_period" in numbers:
        yield "stock ends as payment is due", "stockout_time", numbers["credit_period"]
    if "own_capacity" in numbers:
        yield "own store is just full", "peak_stock", numbers["own_capacity"]
    ending = {
        "rented_empty_time": "rented stock",
        "stockout_time": "stock",
        "cycle_length": "cycle",
    }
    for name, what in ending.items():
        if "ramp_end" in numbers and name in result.values:
            yield f"{what} ends as demand levels off", name, numbers["ramp_end"]
    for name, value in numbers.items():
        if name.startswith("break_quantity"):
            yield f"cost break at {value:,g} units", "order_quantity", value


def _worst_breach(
    name: str, rules: Sequence[Rule], known: Mapping[str, Any], result: Result
) -> float:
    """The largest breach among the rules of one name. A function may have given several."""
    return float(np.max([_breach(rule, result, known) for rule in rules if rule.name == name]))


def _breach(rule: Rule, result: Result, known: Mapping[str, Any]) -> float:
    """By how much the policy breaks a rule, in its worst cycle. A function only gives ±1."""
    breaches = []
    for cycle in result.schedule or [{}]:
        values = {**known, **result.values, **cycle}
        try:
            if callable(rule.statement):
                breaches.append(-1.0 if np.all(rule.statement(SimpleNamespace(**values))) else 1.0)
                continue
            for part in parse(rule.statement).comparisons:
                left, right = (
                    evaluate(side, values.__getitem__) for side in (part.left, part.right)
                )
                breaches.append(float(left - right))
        except (ArithmeticError, ValueError, TypeError):
            return np.nan
    return max(breaches)
