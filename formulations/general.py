"""Any mix of the installed laws. A part that is left out adds no variable and no case.

Stock follows dI/dt = supply − demand − decay·I. It arrives at once or is produced, may overflow
into a rented store, and may run out before the cycle ends. invopt/modelling/laws/ has the laws.
"""

from collections.abc import Iterator, Mapping
from itertools import permutations
from typing import Any

from invopt.modelling import timing
from invopt.modelling.algebra import product, total
from invopt.modelling.billing import bills
from invopt.modelling.cases import Case, in_tiers, orderings
from invopt.modelling.cycle import Cycle, in_sequence
from invopt.modelling.formulation import Formulation
from invopt.modelling.item_laws import Laws
from invopt.modelling.model import Model
from invopt.modelling.parameters import decision, of_laws, optional
from invopt.modelling.phases import Phase, Supply, buildup, catch_up, drawdown, idle, shortage
from invopt.modelling.structure import Structure
from invopt.modelling.timeline import Timeline
from invopt.modelling.vocabulary import BREAKPOINTS, EVENTS
from invopt.modelling.weights import Discount

PRODUCED = "production_rate or production_ratio"

PARAMETERS = (
    *of_laws(required=["demand_rate", "order_cost"]),
    optional("decay_start", needs="a decay"),
    *map(optional, ["production_rate", "production_ratio", "own_capacity"]),
    optional("stock_valued_at", needs="holding_rate or interest_charged"),
    optional("credit_period", needs="interest_charged or interest_earned"),
    optional("unit_cost_breaks", needs="unit_cost"),
    optional("unit_cost_break_kind", needs="unit_cost_breaks"),
    optional("discount_rate"),
    optional("discounting", needs="discount_rate"),
    optional("horizon"),
    decision("cycles", needs="horizon"),
    decision("price", needs="a price"),
    decision("rented_empty_time", needs="own_capacity"),
    decision("production_end", needs=PRODUCED),
    decision("stockout_time"),
    decision("production_restart", needs=f"backorder_cost and {PRODUCED}"),
    decision("cycle_length"),
)


def refusals(given: Mapping[str, Any]) -> Iterator[str]:
    clashes = [("production_rate", "production_ratio"), ("own_capacity", "horizon")]
    for supply in PRODUCED.split(" or "):
        clashes += [(supply, other) for other in ("credit_period", "own_capacity", "horizon")]
    for first, second in clashes:
        if first in given and second in given:
            yield f"{first} cannot be combined with {second}. Leave one of them out."
    at_price = given.get("stock_valued_at") == "price"
    if at_price and "a price" not in given:
        yield 'stock_valued_at: "price" needs a price. Give price, or value the stock at "cost".'
    for name in ("holding_rate", "interest_charged"):
        if given.get(name) and not at_price and "unit_cost" not in given:
            yield f"{name}: it applies to the value of stock, which is not known. Give unit_cost."


def cases(structure: Structure) -> list[Case]:
    """Each order of the events and the breakpoints, with and without renting, in each cost tier."""
    breakpoints = [name for name in BREAKPOINTS if structure.has(name)]
    if structure.has("horizon"):
        return [Case(order) for order in permutations(b for b in breakpoints if b != "ramp_end")]
    events, stock_end = [name for name in EVENTS if name in structure.decisions], "stockout_time"
    if not structure.has("backorder_cost"):
        events.remove(stock_end)
        stock_end = "cycle_length"
    until = {name: "cycle_length" if name == "ramp_end" else stock_end for name in breakpoints}
    found = orderings(events, until)
    if structure.has("own_capacity"):
        found = orderings(events, until, "renting") + orderings(events[1:], until, "nothing rented")
    return in_tiers(found, structure.break_count)


def build(model: Model) -> None:
    p, price = model.parameters, model.price()
    times = timing.at_free_times(model) if model.has("horizon") else [timing.repeating(model)]
    laws = timing.laws_within(model, price, times)
    cycles = [_cycle(model, *pair) for pair in zip(times, laws, strict=True)]
    if model.has("horizon"):
        in_sequence(cycles)

    discount = Discount(p.discount_rate)
    costs = bills(model, laws, cycles, discount)
    revenue = product(price, total(cycle.sold(discount) for cycle in cycles))
    is_annuity = model.has("discount_rate") and p.discounting == "annuity"
    over = total(cycle.duration(discount) for cycle in cycles) if is_annuity else None
    if model.has("horizon"):
        model.spans_horizon(cycles, costs, revenue, over=over)
    else:
        model.repeats(cycles[0], costs, revenue, over=over)


def _cycle(model: Model, time: Timeline, laws: Laws) -> Cycle:
    """The phases that the timeline's events call for."""
    p, demand, decay = model.parameters, laws.demand, laws.decay
    supply = (
        Supply(p.production_rate) if model.has("production_rate") else Supply(0, p.production_ratio)
    )
    first: list[Phase] = []
    rented, drawn_from = None, "start"
    if (name := "production_end") in time:
        first, drawn_from = [buildup(time.until(name), demand, decay, supply)], name
    elif (name := "rented_empty_time") in time:
        waiting = idle(span := time.until(name), p.own_capacity, decay)
        rented = drawdown(span, demand, laws.rented.decay, on_show=waiting)
        first, drawn_from = [rented, waiting], name
    own = drawdown(time.between(drawn_from, "stockout_time"), demand, decay)

    late: list[Phase] = []
    resumes = "production_restart" if "production_restart" in time else "cycle_length"
    if "stockout_time" in time:
        late.append(shortage(time.between("stockout_time", resumes), demand, laws.patience))
    if resumes == "production_restart":
        late.append(catch_up(time.between(resumes, "cycle_length"), demand, supply))

    cycle = Cycle(time, *first, own, *late, rented=rented)
    if first:
        model.continuous(
            cycle, first[-1].closing, own.opening, "the stock lasts until stockout_time"
        )
    if len(late) > 1:
        model.continuous(cycle, late[0].closing, late[1].opening, "production clears the backlog")
    if model.has("own_capacity") and rented is None:
        model.require(own.opening <= p.own_capacity, "the stock fits the own store", "case")
    for moment in ("start", "cycle_length")[: len(late) or 1] * model.has("production_rate"):
        keeps_up = demand(time.at(moment)) <= p.production_rate
        model.require(keeps_up, "production keeps up with demand")
    return cycle


FORMULATION = Formulation(
    "general",
    "Any mix of demand, decay, backlog, supply, stores, credit, cost breaks and horizon.",
    "The laws of the five papers, and the classic lot-size models",
    PARAMETERS,
    cases,
    build,
    refusals=refusals,
    takes_laws=True,
)
