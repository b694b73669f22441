"""Any mix of the papers' laws. A part that is left out adds no variable and no case."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import permutations
from typing import Any

from invopt.modelling import timing
from invopt.modelling.algebra import Expr, positive_part, product, total
from invopt.modelling.cases import Case, orderings
from invopt.modelling.cost_breaks import average_unit_cost
from invopt.modelling.cycle import Cycle, in_sequence
from invopt.modelling.formulation import Formulation
from invopt.modelling.laws import Decay, Demand, Discount, Patience, after, linear, time_left
from invopt.modelling.model import Model
from invopt.modelling.parameters import decision, optional, required
from invopt.modelling.phases import (
    Phase,
    Stock,
    Supply,
    buildup,
    catch_up,
    drawdown,
    idle,
    remaining,
    shortage,
)
from invopt.modelling.quadrature import Quadrature
from invopt.modelling.structure import Structure
from invopt.modelling.timeline import Timeline
from invopt.modelling.vocabulary import BREAKPOINTS, EVENTS

PRICED = "price or price_points or price_slope or price_elasticity"
SPOILS = "decay_rate or decay_slope or weibull_scale or rented_decay_rate or rented_decay_slope"
PRODUCED = "production_rate or production_ratio"

PARAMETERS = (
    required("demand_rate"),
    required("order_cost"),
    *map(optional, ["demand_slope", "demand_curvature", "demand_growth", "demand_per_stock"]),
    optional("ramp_end", needs="demand_slope or demand_curvature"),
    *map(optional, ["price_slope", "price_elasticity", "decay_rate", "decay_slope"]),
    optional("weibull_scale"),
    optional("weibull_shape", needs="weibull_scale"),
    optional("decay_start", needs=SPOILS),
    *map(optional, ["unit_cost", "holding_cost", "holding_cost_slope", "holding_rate"]),
    optional("stock_valued_at", needs="holding_rate or interest_charged"),
    *map(optional, ["spoilage_cost", "backorder_cost"]),
    optional("backlog_fraction", needs="backorder_cost"),
    optional("impatience", needs="backorder_cost"),
    optional("backlog_law", needs="impatience"),
    optional("lost_sale_cost", needs="backorder_cost"),
    *map(optional, ["production_rate", "production_ratio"]),
    optional("production_cost", needs=PRODUCED),
    optional("production_cost_exponent", needs="production_cost"),
    optional("own_capacity"),
    optional("rented_decay_rate", needs="own_capacity"),
    optional("rented_decay_slope", needs="own_capacity"),
    optional("rented_holding_cost", needs="own_capacity"),
    optional("rented_holding_cost_slope", needs="own_capacity"),
    optional("credit_period", needs="interest_charged or interest_earned"),
    optional("interest_charged"),
    optional("interest_earned", needs=f"credit_period and {PRICED}"),
    optional("interest_earned_basis", needs="interest_earned"),
    optional("unit_cost_breaks", needs="unit_cost"),
    optional("unit_cost_break_kind", needs="unit_cost_breaks"),
    optional("discount_rate"),
    optional("discounting", needs="discount_rate"),
    optional("horizon"),
    decision("cycles", needs="horizon"),
    decision("price", needs=PRICED),
    decision("rented_empty_time", needs="own_capacity"),
    decision("production_end", needs=PRODUCED),
    decision("stockout_time"),
    decision("production_restart", needs=f"backorder_cost and {PRODUCED}"),
    decision("cycle_length"),
)

COSTS = {
    "purchasing": ["unit_cost"],
    "production": ["production_cost"],
    "holding": ["holding_cost", "holding_cost_slope", "holding_rate"],
    "rented_holding": ["own_capacity"],
    "spoilage": ["spoilage_cost"],
    "backorders": ["backorder_cost"],
    "lost_sales": ["lost_sale_cost"],
    "interest_charged": ["interest_charged"],
    "interest_earned": ["interest_earned"],
    "ordering": ["order_cost"],
}
"""The breakdown lists a cost if one of its parameters is given."""


def refusals(given: Mapping[str, Any]) -> Iterator[str]:
    clashes = [("production_rate", "production_ratio"), ("own_capacity", "horizon")]
    for supply in PRODUCED.split(" or "):
        clashes += [(supply, other) for other in ("credit_period", "own_capacity", "horizon")]
    for first, second in clashes:
        if first in given and second in given:
            yield f"{first} cannot be combined with {second}. Leave one of them out."
    at_price = given.get("stock_valued_at") == "price"
    if at_price and not any(name in given for name in PRICED.split(" or ")):
        yield 'stock_valued_at: "price" needs a price. Give price, or value the stock at "cost".'
    for name in ("holding_rate", "interest_charged"):
        if given.get(name) and not at_price and "unit_cost" not in given:
            yield f"{name}: it applies to the value of stock, which is not known. Give unit_cost."


def cases(structure: Structure) -> list[Case]:
    breakpoints = [name for name in BREAKPOINTS if structure.has(name)]
    if structure.has("horizon"):
        return [Case(order) for order in permutations(b for b in breakpoints if b != "ramp_end")]
    events, stock_end = [name for name in EVENTS if name in structure.decisions], "stockout_time"
    if not structure.has("backorder_cost"):
        events.remove(stock_end)
        stock_end = "cycle_length"
    until = {name: "cycle_length" if name == "ramp_end" else stock_end for name in breakpoints}
    if structure.has("own_capacity"):
        found = orderings(events, until, "renting") + orderings(events[1:], until, "nothing rented")
    else:
        found = orderings(events, until)
    if not structure.break_count:
        return found
    return [
        replace(
            case, tier=tier, label="; ".join(filter(None, [f"cost tier {tier + 1}", case.label]))
        )
        for tier in range(structure.break_count + 1)
        for case in found
    ]


def build(model: Model) -> None:
    p, price = model.parameters, model.price()
    demand = Demand(
        p.demand_rate,
        p.demand_slope,
        p.demand_curvature,
        p.ramp_end,
        p.demand_growth,
        price,
        p.price_slope,
        p.price_elasticity,
        p.reference_price,
    )
    times = timing.at_free_times(model) if model.has("horizon") else [timing.repeating(model)]
    timing.keep_demand_positive(model, demand, None if model.has("horizon") else times[0])
    cycles, rented = zip(*(_cycle(model, time, demand) for time in times), strict=True)
    if model.has("horizon"):
        in_sequence(cycles)

    discount = Discount(p.discount_rate)
    bills = [
        _costs(model, cycle, store, number, discount)
        for number, (cycle, store) in enumerate(zip(cycles, rented, strict=True), 1)
    ]
    listed = [name for name in bills[0] if model.has(*COSTS[name])]
    costs = {name: total(bill[name] for bill in bills) for name in listed}
    revenue = product(price, total(cycle.sold(discount) for cycle in cycles))

    annuity = None
    if model.has("discount_rate") and p.discounting == "annuity":
        # ∫e^(−rt) is (1 − e^(−rT))/r without its hole at r = 0.
        grids = [Quadrature(time.until("cycle_length")) for time in times]
        annuity = total(grid.integral([discount(at) for at in grid.instants]) for grid in grids)
    if model.has("horizon"):
        model.spans_horizon(cycles, costs, revenue, over=annuity)
    else:
        model.repeats(cycles[0], costs, revenue, over=annuity)


def _cycle(model: Model, time: Timeline, demand: Demand) -> tuple[Cycle, Stock | None]:
    """The phases that the timeline's events call for, and among them the rented store's."""
    p = model.parameters
    decay = Decay(p.decay_rate, p.decay_slope, p.weibull_scale, p.weibull_shape, p.decay_start)
    supply = _supply(model)
    phases: list[Phase] = []
    rented, drawn_from = None, "start"
    if "production_end" in time:
        drawn_from = "production_end"
        span = time.until(drawn_from)
        phases.append(buildup(span, demand, decay, supply, demand_per_stock=p.demand_per_stock))
    elif "rented_empty_time" in time:
        drawn_from = "rented_empty_time"
        on_show, rented_decay = remaining(p.own_capacity, decay), decay
        if model.has("rented_decay_rate", "rented_decay_slope"):
            rented_decay = Decay(p.rented_decay_rate, p.rented_decay_slope, start=p.decay_start)
        rented = drawdown(
            time.until(drawn_from),
            lambda at: demand(at) + product(p.demand_per_stock, on_show(at)),
            rented_decay,
        )
        phases += [rented, idle(time.until(drawn_from), p.own_capacity, decay)]
    span = time.between(drawn_from, "stockout_time")
    own = drawdown(span, demand, decay, demand_per_stock=p.demand_per_stock)
    phases.append(own)
    balances: list[tuple[Phase, Phase, str]] = []
    if len(phases) > 1:
        balances.append((phases[-2], own, "the stock lasts until stockout_time"))

    if "stockout_time" in time:
        resumes = "production_restart" if "production_restart" in time else "cycle_length"
        patience = Patience(p.backlog_fraction, p.impatience, p.backlog_law)
        phases.append(shortage(time.between("stockout_time", resumes), demand, patience))
        if resumes != "cycle_length":
            phases.append(catch_up(time.between(resumes, "cycle_length"), demand, supply))
            balances.append((phases[-2], phases[-1], "production clears the backlog"))

    cycle = Cycle(time, *phases)
    for before, following, asks in balances:
        model.continuous(cycle, before.closing, following.opening, asks)
    if model.has("own_capacity") and rented is None:
        model.require(own.opening <= p.own_capacity, "the stock fits the own store", "case")
    if model.has("production_rate"):
        for moment in ["start", "cycle_length"] if "production_restart" in time else ["start"]:
            keeps_up = demand(time.at(moment)) <= p.production_rate
            model.require(keeps_up, "production keeps up with demand")
    return cycle, rented


def _supply(model: Model) -> Supply:
    if model.has("production_rate"):
        return Supply(rate=model.parameters.production_rate)
    return Supply(ratio=model.parameters.production_ratio)


def _costs(
    model: Model, cycle: Cycle, rented: Stock | None, number: int, discount: Discount
) -> dict[str, Expr]:
    """The present value of one cycle's costs."""
    p, time, price = model.parameters, cycle.timeline, model.quantities.get("price", 0)
    unit_cost = average_unit_cost(model, cycle.order_quantity, number)
    value = price if p.stock_valued_at == "price" else unit_cost
    at_delivery = discount(time.at("start"))
    if model.has("horizon"):
        bought = at_delivery * cycle.order_quantity
    else:  # The backlog is bought when it is delivered, at the cycle's end.
        owed = product(discount(time.at("cycle_length")), cycle.owed)
        bought = cycle.stocked + cycle.made(discount) + owed

    on_value = product(p.holding_rate, value)
    own_rate = rented_rate = discount.of(linear(p.holding_cost + on_value, p.holding_cost_slope))
    if model.has("rented_holding_cost", "rented_holding_cost_slope"):
        rented_rate = discount.of(
            linear(p.rented_holding_cost + on_value, p.rented_holding_cost_slope)
        )
    unpaid = discount.of(after("credit_period")) if model.has("credit_period") else discount
    made = cycle.made(discount, demand_exponent=-p.production_cost_exponent)
    return {
        "ordering": p.order_cost * at_delivery,
        "purchasing": unit_cost * bought,
        "production": p.production_cost * made,
        "holding": total(phase.held(own_rate) for phase in cycle.stock if phase is not rented),
        "rented_holding": rented.held(rented_rate) if rented else 0,
        "spoilage": p.spoilage_cost * cycle.spoiled(discount),
        "backorders": product(cycle.waited(discount), p.backorder_cost),
        "lost_sales": p.lost_sale_cost * cycle.lost(discount),
        "interest_charged": p.interest_charged * value * cycle.held(unpaid),
        "interest_earned": -p.interest_earned * price * _earning(model, cycle, discount),
    }


def _earning(model: Model, cycle: Cycle, discount: Discount) -> Expr:
    """The units sold, each weighted by the time for which its revenue earns interest."""
    if not model.has("interest_earned"):
        return 0
    period, time = model.parameters.credit_period, cycle.timeline
    if model.parameters.interest_earned_basis == "paper":
        spare = period - time.at("stockout_time").time
        if model.has("horizon"):
            spare = positive_part(spare)
        elif "credit_period" in time:
            spare = 0
        earns = linear(spare, 1)
    else:
        earns = time_left("credit_period", period)

    return cycle.sold_from_stock(discount.of(earns)) + product(period, cycle.sold_late(discount))


FORMULATION = Formulation(
    "general",
    "Any mix of demand, decay, backlog, supply, stores, credit, cost breaks and horizon.",
    "The laws of the five papers, and the classic lot-size models",
    PARAMETERS,
    cases,
    build,
    refusals=refusals,
)
