"""The case in which an item is not stocked: it orders nothing, and all its demand is lost."""

from __future__ import annotations

from invopt.modelling.algebra import Expr, is_zero, positive_part, product
from invopt.modelling.item_laws import Laws
from invopt.modelling.model import Model
from invopt.modelling.quadrature import Instant, Quadrature
from invopt.modelling.timeline import clamped
from invopt.modelling.weights import Discount


def leave_unstocked(model: Model) -> None:
    """Close the model without a variable. A price that is free is as high as it may be."""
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
    return grid.integral(demand), grid.integral(
        list(map(discount, grid.instants))
    ) if is_annuity else horizon
