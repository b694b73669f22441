"""An own store and a rented one, ramp demand, partial backlogging and discounting.

Demand is a + b·min(t, μ). The own store is filled first and drawn last: it starts at W and only
decays, at the rate βt, until the rented store, which decays at αt, is empty at x₁. Stock is gone
at t₁. Of the demand at time t in the shortage, the share e^(−δ(T−t)) waits.
"""

from invopt.modelling import timing
from invopt.modelling.cases import Case, orderings
from invopt.modelling.cycle import Cycle
from invopt.modelling.formulation import Formulation
from invopt.modelling.laws import Decay, Demand, Discount, Patience, linear
from invopt.modelling.model import Model
from invopt.modelling.parameters import decision, required
from invopt.modelling.phases import drawdown, idle, shortage
from invopt.modelling.structure import Structure

PARAMETERS = (
    required("demand_rate", "a"),
    required("demand_slope", "b"),
    required("ramp_end", "μ"),
    required("own_capacity", "W"),
    required("decay_slope", "β"),
    required("rented_decay_slope", "α"),
    required("holding_cost", "c₂"),
    required("holding_cost_slope", "η₂"),
    required("rented_holding_cost", "c₁"),
    required("rented_holding_cost_slope", "η₁"),
    required("spoilage_cost", "c₃"),
    required("backorder_cost", "c₄"),
    required("lost_sale_cost", "c₅"),
    required("impatience", "δ"),
    required("discount_rate", "r"),
    required("order_cost", "A"),
    decision("rented_empty_time", "x₁"),
    decision("stockout_time", "t₁"),
    decision("cycle_length", "T"),
)


def cases(_: Structure) -> list[Case]:
    """The paper has μ in three places. It misses T ≤ μ, and renting nothing."""
    ramp = {"ramp_end": "cycle_length"}
    return [
        *orderings(["rented_empty_time", "stockout_time", "cycle_length"], ramp, "renting"),
        *orderings(["stockout_time", "cycle_length"], ramp, "nothing rented"),
    ]


def build(model: Model) -> None:
    p, time = model.parameters, timing.repeating(model)
    demand = Demand(p.demand_rate, p.demand_slope, ramp_end=p.ramp_end)
    timing.keep_demand_positive(model, demand, time)
    own_decay, rented_decay = Decay(slope=p.decay_slope), Decay(slope=p.rented_decay_slope)
    patience = Patience(impatience=p.impatience)

    backlog = shortage(time.between("stockout_time", "cycle_length"), demand, patience)
    if "rented_empty_time" in time:
        rented = [drawdown(time.until("rented_empty_time"), demand, rented_decay)]
        own = [
            idle(time.until("rented_empty_time"), p.own_capacity, own_decay),
            drawdown(time.between("rented_empty_time", "stockout_time"), demand, own_decay),
        ]
        cycle = Cycle(time, *rented, *own, backlog)
        # The paper drops this balance, which ties t₁ to x₁.
        model.continuous(cycle, own[0].closing, own[1].opening, "the own store's stock adds up")
    else:
        rented, own = [], [drawdown(time.until("stockout_time"), demand, own_decay)]
        cycle = Cycle(time, *own, backlog)
        model.require(own[0].opening <= p.own_capacity, "the stock fits the own store", "case")

    discount = Discount(p.discount_rate)
    own_rate = discount.of(linear(p.holding_cost, p.holding_cost_slope))
    rented_rate = discount.of(linear(p.rented_holding_cost, p.rented_holding_cost_slope))
    costs = {
        "ordering": p.order_cost,
        "holding": sum(phase.held(own_rate) for phase in own),
        "rented_holding": sum(phase.held(rented_rate) for phase in rented),
        "spoilage": p.spoilage_cost * cycle.spoiled(discount),
        "backorders": p.backorder_cost * cycle.waited(discount),
        "lost_sales": p.lost_sale_cost * cycle.lost(discount),
    }
    model.repeats(cycle, costs)


FORMULATION = Formulation(
    "two_warehouse",
    "Cycle for an own and a rented store, with ramp demand, partial backlogging and discounting.",
    "Kumar, Garg, Gupta and Sharma (2022), Two level storage inventory model with ramp type demand "
    "under inflationary environment with partial backordering, Evergreen 9(2), 367–377",
    PARAMETERS,
    cases,
    build,
    conventions={"discounting": "per_cycle"},
)
