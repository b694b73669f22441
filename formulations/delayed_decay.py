"""Pricing an item that keeps for a while, with partial backlogging.

Demand is (α − βp)·e^(γt). Stock decays at the rate θ from t₁ on and is gone at t₂. Of the demand
at time t in the shortage, the share a·e^(−b(T−t)) waits for the delivery at T.
"""

from invopt.modelling import timing
from invopt.modelling.cases import Case, orderings
from invopt.modelling.cycle import Cycle
from invopt.modelling.formulation import Formulation
from invopt.modelling.laws import Decay, Demand, Patience
from invopt.modelling.model import Model
from invopt.modelling.parameters import decision, optional, required
from invopt.modelling.phases import drawdown, shortage
from invopt.modelling.structure import Structure

PARAMETERS = (
    required("demand_rate", "α"),
    required("price_slope", "β"),
    required("demand_growth", "γ"),
    required("decay_rate", "θ"),
    required("decay_start", "t₁"),
    optional("backlog_fraction", "a"),
    required("impatience", "b"),
    required("holding_cost", "c₁"),
    required("unit_cost", "c₂"),
    required("backorder_cost", "c₃"),
    required("lost_sale_cost", "c₄"),
    required("order_cost", "c₅"),
    decision("price", "p"),
    decision("stockout_time", "t₂"),
    decision("cycle_length", "T"),
)


def cases(_: Structure) -> list[Case]:
    """t₁ ≤ t₂ is the paper's case. It misses t₂ ≤ t₁: selling out before decay starts."""
    return orderings(["stockout_time", "cycle_length"], until={"decay_start": "stockout_time"})


def build(model: Model) -> None:
    p, price, time = model.parameters, model.price(), timing.repeating(model)
    demand = Demand(
        p.demand_rate,
        growth=p.demand_growth,
        price=price,
        price_slope=p.price_slope,
        reference_price=p.reference_price,
    )
    timing.keep_demand_positive(model, demand, time)

    cycle = Cycle(
        time,
        drawdown(time.until("stockout_time"), demand, Decay(p.decay_rate, start=p.decay_start)),
        shortage(
            time.between("stockout_time", "cycle_length"),
            demand,
            Patience(p.backlog_fraction, p.impatience),
        ),
    )
    costs = {
        "ordering": p.order_cost,
        "purchasing": p.unit_cost * cycle.order_quantity,
        "holding": p.holding_cost * cycle.held(),
        "backorders": p.backorder_cost * cycle.waited(),
        "lost_sales": p.lost_sale_cost * cycle.lost(),
    }
    model.repeats(cycle, costs, revenue=price * cycle.sold())


FORMULATION = Formulation(
    "delayed_decay",
    "Price and cycle for an item that starts to spoil after a delay, with partial backlogging.",
    "Shallu and Tomer, Pricing and inventory policy for deteriorating items with price and time "
    "dependent demand, shortages and partial backlogging",
    PARAMETERS,
    cases,
    build,
)
