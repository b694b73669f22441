"""Builds a block's cases, and fits their scales and starting points to its numbers.

Both come from solving the item alone, with each linked parameter at its typical value.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import MaxExpression
from pyomo.gdp import Disjunct, Disjunction

from invopt.cycles.nlp.guesses import USUAL_STARTS, guesses
from invopt.cycles.nlp.trials import Item, Trial, prepare, with_cycles
from invopt.cycles.search import Search
from invopt.cycles.solve import SOLVER_LOCK, search_all
from invopt.embedding.bounds import set_default_bounds, unit_of
from invopt.embedding.contents import BlockContents, Choice
from invopt.engines.from_pyomo import Translator
from invopt.engines.status import Termination
from invopt.modelling.algebra import Expr
from invopt.modelling.assembly import assemble
from invopt.modelling.cases import NOT_STOCKED, Case
from invopt.modelling.quadrature import LEVELS
from invopt.modelling.structure import Structure
from invopt.numerics import MINOR
from invopt.problems.instance import Instance

_COUNTS_EITHER_SIDE = 3


def build_choices(block: Any, counts: Sequence[int] | None, least_level: int = 0) -> None:
    """Give the block its cases, in place of any that it has, each started at its own optimum."""
    about: BlockContents = block._invopt
    alone = _solved_alone(about.instance)
    if counts is None and about.are_counts_open:
        counts = _counts_around(best.case.cycles if (best := _best_of(alone)) else 1)
    about.counts = counts or range(1)
    # The host will move the policy, so the quadrature is one level finer than is needed here.
    needed = alone.winner.compiled.level if alone.winner else 0
    about.level = min(max(needed + 1, least_level), len(LEVELS) - 1)

    for name in ("choice", "case", "only_case"):
        block.del_component(name)
    cases = [with_cycles(case, count) for count in about.counts for case in about.cases]
    if alone.item.structure.is_optional and about.may_idle:
        cases.append(NOT_STOCKED)
    if len(cases) == 1:
        block.only_case = pyo.Block(concrete=True)
        holders = [block.only_case]
    else:
        block.choice = Disjunct(range(len(cases)))
        holders = [block.choice[place] for place in range(len(cases))]
        block.case = Disjunction(expr=holders)
    about.choices = [_build(block, *pair, alone.item) for pair in zip(holders, cases, strict=True)]
    _start_from(block, alone)


def rescale(block: Any, instance: Instance) -> None:
    """Take these typical values for the parameters that the host decides."""
    block._invopt.instance = instance
    _start_from(block, _solved_alone(instance))


def linked_structure(block: Any, item: Item) -> Structure:
    """The item's structure, with nothing assumed of the linked parameters, not even a sign."""
    own = item.structure.formulation.own
    linked = own.following(block.linked)
    unsure = {**item.numbers, **dict.fromkeys(linked | own.decided, math.nan)}
    ending = frozenset(law.kind for law in item.structure.laws if law.may_end(unsure))
    return replace(
        item.structure, ending=ending, unsure=item.structure.unsure | linked, linked=linked
    )


def _counts_around(count: int) -> range:
    return range(max(count - _COUNTS_EITHER_SIDE, 1), count + _COUNTS_EITHER_SIDE + 1)


def _solved_alone(instance: Instance) -> Search:
    with SOLVER_LOCK:
        return search_all(prepare([instance]), finish=False)[0]


def _best_of(alone: Search) -> Trial | None:
    """Its optimum; or without one, the trial that is nearest to feasible."""
    return alone.winner or min(alone.trials, key=lambda t: (t.violation, t.value), default=None)


def _hints(item: Item, case: Case) -> dict[str, float]:
    """The scales and first guesses that a case's formulas refer to."""
    columns = {name: np.array([value]) for name, value in item.numbers.items()}
    hints = guesses(item.structure, case, columns, USUAL_STARTS[0])
    scales = {name: value for name, value in item.numbers.items() if name.startswith("scale.")}
    return scales | {name: float(column[0]) for name, column in hints.items()}


def _build(block: Any, holder: Any, case: Case, item: Item) -> Choice:
    """State one case in its holder, and link the block's quantities to their expressions."""
    hints = _hints(item, case)
    holder.hints = pyo.Param(pyo.Any, mutable=True, within=pyo.Any)

    def number(name: str) -> Expr:
        if name in block.linked:
            return block.linked[name]
        table, values = (holder.hints, hints) if name in hints else (block.numbers, item.numbers)
        if name not in table:
            table[name] = values[name]
        return table[name]

    model = assemble(holder, linked_structure(block, item), case, block._invopt.level, number)
    holder.links = pyo.Constraint(pyo.Any)
    for name, expression in model.quantities.items():
        if isinstance(expression, MaxExpression):  # Its epigraph is smooth, but may be slack.
            for place, term in enumerate(expression.args):
                holder.links[name, place] = block.component(name) >= term
        else:
            holder.links[name, 0] = block.component(name) == expression
    rows: list[tuple[str, str]] = [(row.kind, row.name) for row in model.rows]
    sizes = [abs(row.left) + abs(row.right) for row in model.rows]
    links = [link.expr for link in holder.links.values()]
    return Choice(case, holder, model.quantities, model.unknowns, rows, sizes, links)


def _start_from(block: Any, alone: Search) -> None:
    """Take the block's scales, starting values and default bounds from the item solved alone."""
    about: BlockContents = block._invopt
    about.scales, best = alone.item.numbers, _best_of(alone)
    for choice in about.choices:
        _start_choice(block, choice, alone)
    cases = [choice.case for choice in about.choices]
    about.best_alone = cases.index(best.case) if best and best.case in cases else 0

    first, value_of = about.choices[about.best_alone], _evaluator(block)
    for name, expression in first.quantities.items():
        value = float(np.nan_to_num(float(value_of(expression)), posinf=0, neginf=0))
        if not block.component(name).fixed:
            block.component(name).set_value(value, True)
        unit = float(unit_of(name, alone.item.structure, about.scales))
        about.magnitudes[name] = abs(value) if alone.winner and abs(value) > MINOR * unit else unit
    about.starting_values = [variable.value for variable in first.holder.variables.values()]
    set_default_bounds(block, about, value_of)


def _start_choice(block: Any, choice: Choice, alone: Search) -> None:
    """Start a case at its best trial, or without one at its first guess."""
    hints = _hints(alone.item, choice.case)
    choice.holder.hints.store_values({name: hints[name] for name in choice.holder.hints})
    settled = (Termination.OPTIMAL, Termination.ON_BORDER)
    trials = (t for t in alone.trials if t.case == choice.case and t.state in settled)
    start = min(trials, key=lambda trial: trial.value, default=None)
    for place, unknown in enumerate(choice.unknowns):
        value_of, variable = _evaluator(block), unknown.variable
        value = float(start.x[place] if start else value_of(unknown.start))
        value = max(value if math.isfinite(value) else 0, variable.lb or 0)
        if not variable.fixed:
            variable.set_value(round(value) if variable.is_integer() else value, True)
        choice.typical[variable.index()] = float(value_of(unknown.typical))


def _evaluator(block: Any) -> Translator:
    """Evaluates expressions with each of the host's inputs at its typical value."""
    translator = Translator(lambda leaf: leaf.value)
    for name, expression in block.linked.items():
        translator.define(expression, block._invopt.scales[name])
    return translator
