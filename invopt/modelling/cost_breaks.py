"""Quantity discounts: what an order costs, tier by tier."""

from __future__ import annotations

import pyomo.environ as pyo

from invopt.modelling.algebra import Expr, product, ratio, total
from invopt.modelling.model import Model
from invopt.numerics import JUST_BELOW


def reach_variable(cycle: int, step: int) -> str:
    """The name of the binary variable that says whether a cycle's order reaches a break."""
    return f"reaches_break[{cycle},{step}]"


def average_unit_cost(model: Model, quantity: Expr, cycle: int) -> Expr:
    """The cost per unit of an order, with the constraints that keep it in its tier."""
    unit_cost = model.parameters.unit_cost
    steps = range(1, model.structure.break_count + 1)
    starts = [model.number(f"break_quantity[{step}]") for step in steps]
    costs = [unit_cost, *(model.number(f"break_cost[{step}]") for step in steps)]
    if model.case.cycles:
        reached = [
            _choose(model, quantity, start, reach_variable(cycle, step))
            for step, start in zip(steps, starts, strict=True)
        ]
    else:
        tier = model.case.tier
        reached = [int(step <= tier) for step in steps]
        if tier > 0:
            model.require(quantity >= starts[tier - 1], "the order reaches its tier", "case")
        if tier < len(starts):
            ceiling = JUST_BELOW * starts[tier]
            model.require(quantity <= ceiling, "the order stays below the next break", "case")
    changes = [product(reached[i], costs[i + 1] - costs[i]) for i in range(len(starts))]
    marginal = total([unit_cost, *changes])
    if model.parameters.unit_cost_break_kind == "all_units":
        return marginal
    before_breaks = total(product(*pair) for pair in zip(changes, starts, strict=True))
    return marginal - ratio(before_breaks, quantity)


def _choose(model: Model, quantity: Expr, start: Expr, name: str) -> Expr:
    reached = model.variable(name, 0, 1, bounds=(0, 1), domain=pyo.Binary)
    room = 1e3 * model.case.cycles * model.number("scale.quantity")
    model.require(reached * start <= quantity, "the order reaches its tier")
    model.require(quantity <= JUST_BELOW * start + reached * room, "the order stays in its tier")
    return reached
