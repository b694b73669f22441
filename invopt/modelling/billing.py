"""A cycle's costs in the model: each law's prices times its flows, and quantity discounts."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import pyomo.environ as pyo

from invopt.modelling.algebra import Expr, is_zero, product, ratio, total
from invopt.modelling.cycle import Cycle
from invopt.modelling.item_laws import Laws
from invopt.modelling.model import Model
from invopt.modelling.weights import Discount
from invopt.numerics import JUST_BELOW


def bills(
    model: Model, laws: Sequence[Laws], cycles: Sequence[Cycle], discount: Discount
) -> dict[str, Expr]:
    """The present value of each line of the breakdown, over all the cycles."""
    lines = defaultdict(list)
    for number, pair in enumerate(zip(laws, cycles, strict=True), 1):
        for line, cost in _bill(model, *pair, number, discount):
            lines[line].append(cost)
    return {line: total(costs) for line, costs in lines.items()}


def _bill(
    model: Model, laws: Laws, cycle: Cycle, number: int, discount: Discount
) -> Iterator[tuple[str, Expr]]:
    time = cycle.timeline
    unit_cost = average_unit_cost(model, cycle.order_quantity, number)
    order = laws.order(cycle.order_quantity, time.at("stockout_time"), unit_cost)
    at_delivery = discount(time.at("start"))
    if model.has("horizon"):
        bought = at_delivery * cycle.order_quantity
    else:  # The backlog is bought when it is delivered, at the cycle's end.
        owed = product(discount(time.at("cycle_length")), cycle.owed)
        bought = cycle.stocked + cycle.made(discount) + owed
    amounts: dict[str, Callable[[Discount], Expr]] = {
        "order": lambda _: at_delivery,
        "bought": lambda _: bought,
        "spoiled": cycle.spoiled,
        "lost": cycle.lost,
        "sold late": cycle.sold_late,
        "waiting": cycle.waited,
    }
    yield from ((law.line, 0) for law in laws.costs)
    for line, per in laws.lines("per"):
        prices = ((per(flow, order), amount) for flow, amount in amounts.items())
        yield line, total(product(amount(discount), p) for p, amount in prices if not is_zero(p))
    for line, made in laws.lines("made"):
        yield line, cycle.made(discount, each=made)
    for line, sold in laws.lines("sold"):
        yield line, cycle.sold_from_stock(discount.of(partial(sold, order=order)))
    if model.has("own_capacity"):
        yield "rented_holding", 0
    for phase in cycle.stock:
        for line, held in (laws.rented if phase is cycle.rented else laws).lines("held"):
            yield line, phase.held(discount.of(partial(held, order=order)))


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
            _reaches(model, quantity, start, reach_variable(cycle, step))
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


def _reaches(model: Model, quantity: Expr, start: Expr, name: str) -> Expr:
    """A binary variable that is 1 just if the order reaches this break, by a big-M pair."""
    reached = model.variable(name, 0, 1, bounds=(0, 1), domain=pyo.Binary)
    big_m = 1e3 * model.case.cycles * model.number("scale.quantity")
    model.require(reached * start <= quantity, "the order reaches its tier")
    model.require(quantity <= JUST_BELOW * start + reached * big_m, "the order stays in its tier")
    return reached
