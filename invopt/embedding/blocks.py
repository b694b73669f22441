"""An item as a Pyomo block with no objective, and the parameters that its host may decide."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import pyomo.environ as pyo
from pyomo.gdp import Disjunction

from invopt.cycles.nlp.trials import with_cycles
from invopt.embedding.choices import build_choices, rescale
from invopt.embedding.contents import BlockContents
from invopt.embedding.dated import dated_block
from invopt.errors import InputError, did_you_mean
from invopt.methods import CYCLE, DATED_PLAN, REORDER_RULE, Method, method_for
from invopt.modelling.cases import Case
from invopt.modelling.structure import Structure
from invopt.numerics import NOISE, ROUNDING
from invopt.problems.instance import Instance, is_number, model_of, rebuilt
from invopt.problems.validation import accepted, unknown_name


def block(
    instance: Instance,
    *,
    case: str | None = None,
    cycles: int | Iterable[int] | None = None,
    **parameters: Any,
) -> Any:
    """A Pyomo block whose quantities are variables with the vocabulary's names.

    Args:
        instance: The item, with its own constraints.
        case: Build only this case, named as in a result. The block then has no disjunction.
        cycles: Over a horizon, the number of cycles, or a range of them to choose from.
        **parameters: Numbers, or variables and expressions of the host, in place of the instance's.
            A dated item takes those only as its `demand`, with one for each period.
    """
    if not isinstance(instance, Instance):
        raise InputError(f"cannot embed a {type(instance).__name__}. Give one Instance.")
    return _BUILDERS[method_for(instance)](instance, case, cycles, parameters)


def _plan_block(instance: Instance, case: Any, cycles: Any, parameters: Mapping[str, Any]) -> Any:
    if case is not None or cycles is not None:
        raise InputError("a dated plan has no cases or cycles. Leave case and cycles out.")
    return dated_block(instance, parameters)


def _cycle_block(instance: Instance, case: Any, cycles: Any, parameters: Mapping[str, Any]) -> Any:
    linked = {name: value for name, value in parameters.items() if hasattr(value, "is_fixed")}
    plain = {name: value for name, value in parameters.items() if name not in linked}
    instance = _with_values(
        instance, plain | {n: _typical(instance, n, e) for n, e in linked.items()}
    )
    structure, numbers = model_of(instance)
    if unfit := [name for name in linked if name not in numbers or name == "cycles"]:
        raise InputError(
            f"{unfit[0]} shapes the model, so the host cannot decide it. Give a value."
        )

    if case is not None and cycles is None and (named := re.match(r"(\d+) cycles?\b", str(case))):
        cycles = int(named[1])
    if cycles is not None and not structure.has("horizon"):
        raise InputError("cycles: this item has no horizon. Leave cycles out.")
    known = {**numbers, **dict.fromkeys(structure.formulation.own.following(linked), math.nan)}
    cases = [c for c in structure.cases if c.is_possible(lambda n: structure.known_range(n, known))]
    about = BlockContents(instance, cases or list(structure.cases))

    result = pyo.Block(concrete=True)
    result._invopt = about
    result.numbers = pyo.Param(pyo.Any, mutable=True, within=pyo.Any)
    result.linked = pyo.Expression(list(linked), initialize=linked)
    _add_quantities(result, structure)
    if structure.has("order_multiple"):
        size = linked.get("order_multiple", numbers["order_multiple"])
        result.packs = pyo.Expression(expr=result.order_quantity / size)
    _add_listed_values(result, instance)
    counts = _counts(cycles if cycles is not None else numbers.get("cycles"))
    if case is not None:
        about.may_idle = False
        about.cases = [_named_case(str(case), structure.cases, counts[0] if counts else 0)]
    about.are_counts_open = structure.has("horizon") and counts is None
    build_choices(result, counts)
    return result


_BUILDERS: dict[Method, Callable[[Instance, Any, Any, Mapping[str, Any]], Any]] = {
    CYCLE: _cycle_block,
    DATED_PLAN: _plan_block,
    REORDER_RULE: _plan_block,  # It is refused there, unless a keyword makes its demand known.
}
"""By the method that solves the item alone."""


def _add_quantities(block: Any, structure: Structure) -> None:
    for name in structure.quantities:
        if hasattr(block, name) or name in ("choice", "only_case", "price_point"):
            raise InputError(f'decision "{name}": a Pyomo block has that name itself. Rename it.')
        block.add_component(name, pyo.Var())


def _add_listed_values(block: Any, instance: Instance) -> None:
    """Add a disjunction for the price points, and for each own decision with a list of values."""
    structure, numbers = model_of(instance)
    if structure.has("price_points") and not structure.has("price"):
        prices = sorted(set(instance.parameters["price_points"]))
        block.price_point = Disjunction(expr=[[block.price == price] for price in prices])
    for own in structure.formulation.own.decisions:
        if own.values and own.name not in numbers:
            listed = [[block.component(own.name) == value] for value in own.values]
            block.add_component(f"{own.name}_value", Disjunction(expr=listed))


def _typical(instance: Instance, name: str, expression: Any) -> float:
    """A value from which to take the scales of a parameter that the host decides."""
    if expression.is_indexed():
        raise InputError(f"{name}: {expression.name} is indexed. Give one of its members.")
    own = model_of(instance)[1].get(name, instance.parameters.get(name))
    bounds = [bound for bound in getattr(expression, "bounds", ()) if bound is not None]
    current = pyo.value(expression, exception=False)
    middle = sum(bounds) / len(bounds) if bounds else None
    candidates = (current, own) if expression.is_fixed() else (own, current, middle)
    if not any(map(is_number, candidates)):
        raise InputError(
            f"{name}: its usual size is not known. Give the instance a typical {name}, "
            "or the host's variable a starting value."
        )
    return float(next((value for value in candidates if is_number(value) and value), ROUNDING))


def _with_values(instance: Instance, values: Mapping[str, Any]) -> Instance:
    """The instance with these parameters and data in place of its own."""
    formulation = model_of(instance)[0].formulation
    data = {name: value for name, value in values.items() if name in instance.data}
    for name in values.keys() - data.keys() - accepted(formulation).keys():
        raise InputError(unknown_name(formulation, name))
    if data:
        instance = rebuilt(instance, data={**instance.data, **data})
    return instance.changed(**{name: value for name, value in values.items() if name not in data})


def current_instance(block: Any) -> Instance:
    """The block's instance, with the values that the host has decided."""
    values = {name: pyo.value(expression) for name, expression in block.linked.items()}
    instance = block._invopt.instance
    for name, value in values.items():  # Solvers leave a zero slightly to either side.
        if abs(value) < NOISE * abs(model_of(instance)[1][name]):
            values[name] = 0.0
    return _with_values(instance, values)


def rescale_if_moved(block: Any, values: Mapping[str, float], factor: float) -> bool:
    """Take new scales if a parameter is more than `factor` off its typical value. True if so."""
    about, typical = block._invopt, block._invopt.scales
    zeros = frozenset(name for name, value in values.items() if not value)
    # A zero would leave a part out of the model, so a tiny number stands for it.
    values = {**values, **{name: ROUNDING * typical[name] for name in zeros - about.zeros}}
    about.zeros = about.zeros - values.keys() | zeros
    ratios = {name: abs(value / typical[name]) for name, value in values.items() if value}
    if any(not 1 / factor <= ratio <= factor for ratio in ratios.values()):
        with suppress(InputError):  # Values that make no item, such as a negative demand.
            rescale(block, _with_values(block._invopt.instance, {n: values[n] for n in ratios}))
            return True
    return False


def _counts(cycles: Any) -> range | None:
    """The numbers of cycles that the keyword `cycles` asks for."""
    if cycles is None:
        return None
    listed = sorted(cycles) if isinstance(cycles, Iterable) else [cycles]
    if not listed or not all(is_number(m) and m >= 1 and m == int(m) for m in listed):
        raise InputError(f"cycles: {cycles!r} is no count. Give a whole number from 1, or a range.")
    counts = range(int(listed[0]), int(listed[-1]) + 1)
    if list(counts) != listed:
        raise InputError(f"cycles: {cycles!r} has gaps. Give a range in steps of 1.")
    return counts


def _named_case(name: str, cases: Sequence[Case], cycles: int) -> Case:
    names = {each.name: case for case in cases for each in (case, with_cycles(case, cycles))}
    if name not in names:
        advice = did_you_mean(name, names, f"Choose from: {' | '.join(names)}.")
        raise InputError(f'case: this item has no case "{name}". {advice}')
    return names[name]
