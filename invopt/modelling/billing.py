"""A cycle's costs in the model: each law's prices, times the integrals of the flows."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial

from invopt.modelling.algebra import Expr, is_zero, product, total
from invopt.modelling.cost_breaks import average_unit_cost
from invopt.modelling.cycle import Cycle
from invopt.modelling.item_laws import Laws
from invopt.modelling.model import Model
from invopt.modelling.weights import Discount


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
