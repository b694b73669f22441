"""An item as a Pyomo block with no objective."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import MaxExpression
from pyomo.gdp import Disjunct, Disjunction

from invopt.engines.from_pyomo import Translator
from invopt.engines.status import State
from invopt.errors import InputError, did_you_mean
from invopt.modelling.algebra import Expr
from invopt.modelling.assembly import assemble
from invopt.modelling.cases import NOT_STOCKED, Case
from invopt.modelling.quadrature import LEVELS
from invopt.numerics import NOISE, ROUNDING
from invopt.problems.instance import Instance, is_number, model_of, rebuilt
from invopt.problems.validation import accepted, unknown_name
from invopt.solving.cycle_search import Search
from invopt.solving.guesses import USUAL_STARTS, guesses
from invopt.solving.solve import SOLVER_LOCK, search_all
from invopt.solving.trials import prepare, with_cycles

_COUNTS_EITHER_SIDE = 3


@dataclass
class Choice:
    """One case of a block."""

    case: Case
    holder: Any
    """Its disjunct; or a plain block, if it is the only case."""
    quantities: dict[str, Expr]
    typical: dict[str, float]
    bordering: list[str]
    """The variables at whose lower bound another case begins."""
    rows: list[tuple[str, str]]
    """The kind and name of each of the holder's `constraints`."""


@dataclass
class Embedded:
    """What a block knows about itself. It refers to the block's parts, so `clone` copies it."""

    instance: Instance
    """With a typical value for each parameter that the host decides."""
    cases: list[Case]
    level: int = 0
    counts: range = range(1)
    are_counts_open: bool = False
    """Whether the solver may move on to other numbers of cycles."""
    stride: int = 0
    may_idle: bool = True
    """Whether an optional item may be left unstocked, which naming a case rules out."""
    scales: dict[str, float] = field(default_factory=dict)
    choices: list[Choice] = field(default_factory=list)
    favourite: int = 0
    """The choice that is best for the item alone."""
    starting_values: list[float] = field(default_factory=list)
    shadow_prices: dict[str, float] | None = None
    """Set by a successful solve."""
    warnings: list[str] = field(default_factory=list)


def embedded(block: Any) -> Embedded | None:
    return getattr(block, "_invopt", None)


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
    """
    if not isinstance(instance, Instance):
        raise InputError(f"cannot embed a {type(instance).__name__}. Give one Instance.")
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
    about = Embedded(instance, cases or list(structure.cases))

    result = pyo.Block(concrete=True)
    result._invopt = about
    result.numbers = pyo.Param(pyo.Any, mutable=True, within=pyo.Any)
    result.linked = pyo.Expression(list(linked), initialize=linked)
    for name in structure.quantities:
        if hasattr(result, name) or name in ("choice", "only_case", "price_point"):
            raise InputError(f'decision "{name}": a Pyomo block has that name itself. Rename it.')
        result.add_component(name, pyo.Var())
    if structure.has("order_multiple"):
        size = linked.get("order_multiple", numbers["order_multiple"])
        result.packs = pyo.Expression(expr=result.order_quantity / size)
    if structure.has("price_points") and not structure.has("price"):
        prices = sorted(set(instance.parameters["price_points"]))
        result.price_point = Disjunction(expr=[[result.price == price] for price in prices])
    for own in structure.formulation.own.decisions:
        if own.values and own.name not in numbers:
            listed = [[result.component(own.name) == value] for value in own.values]
            result.add_component(f"{own.name}_value", Disjunction(expr=listed))
    counts = _counts(cycles if cycles is not None else numbers.get("cycles"))
    if case is not None:
        about.may_idle = False
        about.cases = [_named_case(str(case), structure.cases, counts[0] if counts else 0)]
    about.are_counts_open = structure.has("horizon") and counts is None
    build_choices(result, counts)
    return result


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
    for name, value in values.items():  # Solvers leave a zero a hair to either side.
        if abs(value) < NOISE * abs(model_of(instance)[1][name]):
            values[name] = 0.0
    return _with_values(instance, values)


def _counts(cycles: Any) -> range | None:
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


def counts_around(count: int) -> range:
    return range(max(count - _COUNTS_EITHER_SIDE, 1), count + _COUNTS_EITHER_SIDE + 1)


def build_choices(block: Any, counts: range | None, least_level: int = 0) -> None:
    """Give the block its cases, in place of any that it has, each started at its own optimum."""
    about: Embedded = block._invopt
    with SOLVER_LOCK:
        (alone,) = search_all(prepare([about.instance]), finish=False)
    best = alone.winner or min(alone.trials, key=lambda t: (t.violation, t.value), default=None)
    if counts is None and about.are_counts_open:
        counts = counts_around(best.case.cycles if best else 1)
    about.counts, about.scales = counts or range(1), alone.item.numbers
    # The host will move the policy, so the quadrature gets a level in hand.
    needed = alone.winner.compiled.level if alone.winner else 0
    about.level = min(max(needed + 1, least_level), len(LEVELS) - 1)

    for name in ("choice", "case", "only_case"):
        block.del_component(name)
    cases = [with_cycles(case, count) for count in about.counts for case in about.cases]
    cases += [NOT_STOCKED] * (alone.item.structure.is_optional and about.may_idle)
    if len(cases) == 1:
        block.only_case = pyo.Block(concrete=True)
        holders = [block.only_case]
    else:
        block.choice = Disjunct(range(len(cases)))
        holders = [block.choice[place] for place in range(len(cases))]
        block.case = Disjunction(expr=holders)
    about.choices = [_build(block, *pair, alone) for pair in zip(holders, cases, strict=True)]
    about.favourite = cases.index(best.case) if best and best.case in cases else 0

    favourite, value_of = about.choices[about.favourite], _evaluator(block)
    for name, expression in favourite.quantities.items():
        value = float(value_of(expression))
        if not block.component(name).fixed:
            block.component(name).set_value(value if math.isfinite(value) else 0, True)
    about.starting_values = [variable.value for variable in favourite.holder.variables.values()]


def _evaluator(block: Any) -> Translator:
    """Evaluates expressions with each of the host's inputs at its typical value."""
    numbers = model_of(block._invopt.instance)[1]
    translator = Translator(lambda leaf: leaf.value)
    for name, expression in block.linked.items():
        translator.define(expression, numbers[name])
    return translator


def _build(block: Any, holder: Any, case: Case, alone: Search) -> Choice:
    about: Embedded = block._invopt
    item = alone.item
    columns = {name: np.array([value]) for name, value in item.numbers.items()}
    hints = guesses(item.structure, case, columns, USUAL_STARTS[0])

    def number(name: str) -> Expr:
        if name in hints:
            return float(hints[name][0])
        if name in block.linked:
            return block.linked[name]
        if name.startswith("scale."):
            return item.numbers[name]
        if name not in block.numbers:
            block.numbers[name] = item.numbers[name]
        return block.numbers[name]

    # What the host decides may take any sign.
    own = item.structure.formulation.own
    linked = own.following(block.linked)
    unsure = {**item.numbers, **dict.fromkeys(linked | own.decided, math.nan)}
    ending = frozenset(law.kind for law in item.structure.laws if law.may_end(unsure))
    structure = replace(
        item.structure, ending=ending, unsure=item.structure.unsure | linked, linked=linked
    )
    model = assemble(holder, structure, case, about.level, number)
    holder.links = pyo.Constraint(pyo.Any)
    for name, expression in model.quantities.items():
        if isinstance(expression, MaxExpression):  # Smooth, at the price of being only a ceiling.
            for place, term in enumerate(expression.args):
                holder.links[name, place] = block.component(name) >= term
        else:
            holder.links[name, 0] = block.component(name) == expression

    settled = [
        t for t in alone.trials if t.case == case and t.state in (State.OPTIMUM, State.PASSED)
    ]
    start = min(settled, key=lambda trial: trial.value, default=None)
    typical = {}
    for place, unknown in enumerate(model.unknowns):
        value_of, variable = _evaluator(block), unknown.variable
        value = float(start.x[place] if start else value_of(unknown.start))
        value = max(value if math.isfinite(value) else 0, variable.lb or 0)
        variable.set_value(round(value) if variable.is_integer() else value, skip_validation=True)
        typical[variable.index()] = float(value_of(unknown.typical))
    bordering = [unknown.variable.index() for unknown in model.unknowns if unknown.borders_case]
    rows: list[tuple[str, str]] = [(row.kind, row.name) for row in model.rows]
    return Choice(case, holder, model.quantities, typical, bordering, rows)
