"""Production in step with quadratic demand, and Weibull decay.

Demand is D = a + bt + ct². Production runs at r·D until t₁, and costs α₁·D^(−γ) a unit. Stock
decays at the rate αβt^(β−1) and is gone at t₂, where Model I ends. In Model II a backlog builds
until t₃, and production clears it by t₄.
"""

from invopt.modelling import timing
from invopt.modelling.cases import Case
from invopt.modelling.cycle import Cycle
from invopt.modelling.declaration import AT_LEAST_ONE
from invopt.modelling.formulation import Formulation
from invopt.modelling.laws import Decay, Demand
from invopt.modelling.model import Model
from invopt.modelling.parameters import decision, optional, required
from invopt.modelling.phases import Supply, buildup, catch_up, drawdown, shortage
from invopt.modelling.structure import Structure

PARAMETERS = (
    required("demand_rate", "a"),
    required("demand_slope", "b"),
    required("demand_curvature", "c"),
    required("production_ratio", "r"),
    required("weibull_scale", "α"),
    required("weibull_shape", "β", range=AT_LEAST_ONE),
    required("production_cost", "α₁"),
    optional("production_cost_exponent", "γ"),
    required("holding_cost", "c₁"),
    optional("backorder_cost", "c₂"),
    required("spoilage_cost", "c₃"),
    optional("order_cost"),
    decision("production_end", "t₁"),
    decision("stockout_time", "t₂"),
    decision("production_restart", "t₃", needs="backorder_cost"),
    decision("cycle_length", "t₄"),
)


def cases(structure: Structure) -> list[Case]:
    if structure.has("backorder_cost"):
        events = ("production_end", "stockout_time", "production_restart", "cycle_length")
        return [Case(events, label="Model II")]
    return [Case(("production_end", "cycle_length"), label="Model I")]


def build(model: Model) -> None:
    p, time = model.parameters, timing.repeating(model)
    demand = Demand(p.demand_rate, p.demand_slope, p.demand_curvature)
    timing.keep_demand_positive(model, demand, time)
    decay = Decay(weibull_scale=p.weibull_scale, weibull_shape=p.weibull_shape)
    supply = Supply(ratio=p.production_ratio)

    rise = buildup(time.until("production_end"), demand, decay, supply)
    fall = drawdown(time.between("production_end", "stockout_time"), demand, decay)
    if model.has("backorder_cost"):
        owing = shortage(time.between("stockout_time", "production_restart"), demand)
        clearing = catch_up(time.between("production_restart", "cycle_length"), demand, supply)
        cycle = Cycle(time, rise, fall, owing, clearing)
        model.continuous(cycle, owing.closing, clearing.opening, "production clears the backlog")
    else:
        cycle = Cycle(time, rise, fall)
    # The paper drops this balance and the backlog's, which is why its optima are saddle points.
    model.continuous(cycle, rise.closing, fall.opening, "what is made lasts until stockout_time")

    costs = {
        "ordering": p.order_cost,
        "production": p.production_cost * cycle.made(each=lambda d: d**-p.production_cost_exponent),
        "holding": p.holding_cost * cycle.held(),
        "spoilage": p.spoilage_cost * cycle.spoiled(),
    }
    if model.has("backorder_cost"):
        costs["backorders"] = p.backorder_cost * cycle.waited()
    model.repeats(cycle, costs)


FORMULATION = Formulation(
    "production",
    "Production runs for quadratic demand and Weibull decay, with or without shortages.",
    "Begum, Sahu and Sahoo (2010), An EOQ model for deteriorating items with Weibull distribution "
    "deterioration, unit production cost with quadratic demand and shortages, Applied "
    "Mathematical Sciences 4(6), 271–288",
    PARAMETERS,
    cases,
    build,
)
