"""A whole model: the formulation's mathematics, then the user's rules, then the objective."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import pyomo.environ as pyo

from invopt.errors import InputError
from invopt.modelling.algebra import Expr, is_zero, largest, positive_part, product, total
from invopt.modelling.cases import Case
from invopt.modelling.expressions import evaluate, parse
from invopt.modelling.item_laws import Laws
from invopt.modelling.model import Model, Row
from invopt.modelling.quadrature import Instant, Quadrature
from invopt.modelling.structure import Rule, Structure, Usage
from invopt.modelling.timeline import clamped
from invopt.modelling.weights import Discount
from invopt.numerics import TINY_IN_MODEL


def assemble(
    block: Any, structure: Structure, case: Case, level: int, number: Callable[[str], Expr]
) -> Model:
    """Build one case into an empty Pyomo block."""
    model = Model(block, structure, case, level, number)
    if not case.is_stocked:
        _leave_unstocked(model)
        return model
    structure.formulation.build(model)
    model.quantities = {name: model.quantities[name] for name in structure.quantities}
    _hold_fixed_decisions(model)
    if structure.has("cycle_multiple"):
        _cycles_in_steps(model)
    if structure.has("order_multiple"):
        _order_in_packs(model)
    for rule in structure.rules:
        if rule.name != structure.loosened:
            _impose(model, rule)
    return model


def goal(model: Model) -> tuple[Expr, Expr]:
    """What a solver minimises, and the size of the part of it that the decisions can change."""
    structure, money = model.structure, model.number("scale.money")
    if structure.loosened and model.case.is_stocked:
        return _breach(model, structure.loosened)
    if structure.usages:
        penalties = [
            model.number(f"multiplier[{index}]") * _use(model, usage, index)
            for index, usage in enumerate(structure.usages)
        ]
        return total(penalties) - model.quantities["profit_rate"], money
    objective = model.quantities["objective"]
    size = money * model.number("guess.horizon") if structure.has("horizon") else money
    cost = -objective if structure.is_priced else objective
    if structure.aims:
        misses = (
            model.number(f"pull.{name}")
            * (model.quantities[name] - model.number(f"aim.{name}")) ** 2
            for name in structure.aims
        )
        cost = model.number("pull") * cost + size * total(misses)
    return cost, size


class _View:
    """What a rule can name: the quantities of one cycle, the parameters and the data."""

    def __init__(self, model: Model, cycle: Mapping[str, Expr]) -> None:
        self._model, self._cycle = model, cycle
        self.differs_by_cycle = False

    def value_of(self, name: str) -> Expr:
        if name in self._cycle:
            self.differs_by_cycle = True
            return self._cycle[name]
        if name in self._model.quantities:
            return self._model.quantities[name]
        if name in self._model.structure.numbers:
            return self._model.number(name)
        return getattr(self._model.parameters, name)

    __getattr__ = value_of


def _views(model: Model) -> Iterator[_View]:
    """One view per cycle, or just one if the caller names nothing that differs by cycle."""
    for cycle in model.schedule or [{}]:
        view = _View(model, cycle)
        yield view
        if not view.differs_by_cycle:
            return


def _impose(model: Model, rule: Rule) -> None:
    for view in _views(model):
        if isinstance(rule.statement, str):
            for part in parse(rule.statement).comparisons:
                left, right = (evaluate(side, view.value_of) for side in (part.left, part.right))
                model.add(Row(left, right, part.is_equality, "rule", rule.name))
            continue
        try:
            stated = rule.statement(view)
            for comparison in stated if isinstance(stated, list) else [stated]:
                model.require(comparison, rule.name, "rule")
        except Exception as error:
            raise InputError(
                f'constraint "{rule.name}": its function raised {type(error).__name__}: {error}. '
                "Return a Pyomo comparison of the block's quantities, like block.peak_stock <= 9."
            ) from error


def _hold_fixed_decisions(model: Model) -> None:
    """Constrain the fixed decisions that have no variable of their own to replace."""
    for key in model.structure.numbers:
        name, _, index = key.rstrip("]").partition("[")
        if name not in model.structure.decisions or key in model.fixed or name == "cycles":
            continue
        views = [_View(model, model.schedule[int(index) - 1])] if index else _views(model)
        for view in views:
            model.add(Row(view.value_of(name), model.number(key), True, "fixed", name))


def _cycles_in_steps(model: Model) -> None:
    """Make each cycle a whole number of steps. Over a horizon, the last takes what is left."""
    step = model.number("cycle_multiple")
    lengths = {"steps": model.quantities["cycle_length"]}
    if model.schedule:
        whole = enumerate(model.schedule[:-1], 1)
        lengths = {f"steps[{number}]": cycle["cycle_length"] for number, cycle in whole}
    for name, length in lengths.items():
        typical = 1 + model.number("scale.time") / step
        steps = model.variable(name, length / step, typical, bounds=(1, None), domain=pyo.Integers)
        model.add(Row(length, steps * step, True, "fixed", "cycle_multiple"))


def _order_in_packs(model: Model) -> None:
    """Give each order an integer variable: its number of packs."""
    size = model.number("order_multiple")
    typical = 1 + model.number("scale.quantity") / size
    orders = [view.value_of("order_quantity") for view in _views(model)]
    # The total over a horizon varies little, so branching on it first prunes most of the tree.
    for cycle, quantity in enumerate([total(orders), *orders] if len(orders) > 1 else orders):
        packs = model.variable(
            f"packs[{cycle}]", quantity / size, typical, bounds=(1, None), domain=pyo.Integers
        )
        model.add(Row(quantity, packs * size, True, "fixed", "order_multiple"))


def _use(model: Model, usage: Usage, index: int) -> Expr:
    """An item's share of a shared limit. Over a horizon, that is the largest of its cycles."""
    terms = []
    for place, (weight, tree) in enumerate(usage if model.case.is_stocked else ()):
        by_cycle = [evaluate(tree, view.value_of) for view in _views(model)]
        is_capped = len(by_cycle) > 1 and weight > 0
        most = model.ceiling(f"{index},{place}", by_cycle) if is_capped else largest(by_cycle)
        terms.append(weight * most)
    model.rows.append(Row(total(terms), 0, False, "usage", str(index)))
    return total(terms)


def _breach(model: Model, name: str) -> tuple[Expr, Expr]:
    """A variable for the amount by which a rule is broken."""
    first = len(model.rows)
    for rule in model.structure.rules:  # A function may have given several of one name.
        if rule.name == name:
            _impose(model, rule)
    rows, model.rows = model.rows[first:], model.rows[:first]
    rows += [row._replace(left=row.right, right=row.left) for row in rows if row.is_equality]
    size = abs(rows[0].left) + abs(rows[0].right) + TINY_IN_MODEL
    start = largest([abs(row.left - row.right) for row in rows])
    breach = model.variable("breach", start, size)
    for row in rows:
        model.rows.append(row._replace(right=row.right + breach, is_equality=False))
    return breach, size


def _leave_unstocked(model: Model) -> None:
    """The case in which nothing is ordered and all demand is lost. It has no variable.

    A price that is free is as high as it may be.
    """
    structure, price = model.structure, model.fixed_value("price")
    if price is None:
        price = model.number("scale.idle_price") if structure.is_priced else 0
    laws = Laws(structure, model.number, price, model.number("scale.time"))
    each = laws.cost("per", "lost", laws.order(0, Instant(0, 0)))
    if structure.is_priced and not structure.has("price"):
        each = product(each, model.number("scale.idle_demand"))
    lost, duration = _demand(model, laws)
    cost = 0 if is_zero(each) else each * lost
    money = {"cost": cost, "cost_rate": cost / duration, "profit_rate": -cost / duration}
    money |= {
        "objective": -cost if structure.is_priced else cost,
        "price": price,
        "lost_fraction": 1,
    }
    known = money | model.quantities
    model.quantities = {name: known.get(name, 0) for name in structure.quantities}
    model.costs = {"lost_sales": cost}


def _demand(model: Model, laws: Laws) -> tuple[Expr, Expr]:
    """The present value of the demand, and of the time over which it comes."""
    if not model.has("horizon"):
        return positive_part(laws.demand(Instant(0, 0, frozenset()))), 1
    horizon, ramp_end, rate = map(laws.value_of, ("horizon", "ramp_end", "discount_rate"))
    discount = Discount(0 if rate is None else rate)
    grid = Quadrature(
        clamped(0, horizon, horizon, None, [], ramp_end, model.level).until("cycle_length")
    )
    demand = [discount(at) * positive_part(laws.demand(at)) for at in grid.instants]
    is_annuity = laws.value_of("discounting") != "per_cycle"
    duration = grid.integral(list(map(discount, grid.instants))) if is_annuity else horizon
    return grid.integral(demand), duration
