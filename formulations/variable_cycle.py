"""A finite horizon of m cycles, each shorter than the one before by w.

Demand is λ = a + bs at the price s, with b negative. Stock decays at the rate θ. Shortages are
fully backlogged, and the last cycle has none.
"""

from invopt.modelling import timing
from invopt.modelling.algebra import total
from invopt.modelling.cases import Case
from invopt.modelling.cycle import Cycle, in_sequence
from invopt.modelling.formulation import Formulation
from invopt.modelling.laws import Decay, Demand
from invopt.modelling.model import Model
from invopt.modelling.parameters import decision, optional, required
from invopt.modelling.phases import Phase, drawdown, shortage

PARAMETERS = (
    required("horizon", "H"),
    required("demand_rate", "a"),
    required("price_slope", "−b"),
    required("decay_rate", "θ"),
    required("unit_cost", "C"),
    required("holding_cost", "C₁"),
    optional("backorder_cost", "C₂"),
    required("order_cost", "C₃"),
    optional("charge_all_units"),
    decision("cycles", "m"),
    decision("cycle_step", "w"),
    decision("price", "s"),
    decision("stockout_time", "tᵢ"),
)


def build(model: Model) -> None:
    p, m = model.parameters, model.case.cycles
    price, step = model.price(), timing.step_between_cycles(model)
    demand = Demand(
        p.demand_rate, price=price, price_slope=p.price_slope, reference_price=p.reference_price
    )
    timing.keep_demand_positive(model, demand)

    lengths = [p.horizon / m + step * ((m + 1) / 2 - i) for i in range(1, m + 1)]
    model.require(step * (m - 1) / 2 <= p.horizon / m, "the last cycle's length is not negative")
    cycles = []
    for time in timing.of_lengths(model, lengths):
        phases: list[Phase] = [drawdown(time.until("stockout_time"), demand, Decay(p.decay_rate))]
        if "stockout_time" in time:
            phases.append(shortage(time.between("stockout_time", "cycle_length"), demand))
        cycles.append(Cycle(time, *phases))
    in_sequence(cycles)

    sold = demand.polynomial(0) * p.horizon
    held = total(cycle.held() for cycle in cycles)
    costs = {
        "ordering": m * p.order_cost,
        "holding": p.holding_cost * held,
        "spoilage": p.unit_cost
        * (p.decay_rate * held + total(c.timeline.leftover for c in cycles)),
    }
    if model.has("backorder_cost"):
        costs["backorders"] = p.backorder_cost * total(cycle.waited() for cycle in cycles)
    if p.charge_all_units:  # The paper pays only for the units that spoil.
        costs["purchasing"] = p.unit_cost * sold
    model.spans_horizon(cycles, costs, revenue=price * sold)


FORMULATION = Formulation(
    "variable_cycle",
    "Price and number of orders over a finite horizon, with cycles that shorten evenly.",
    "Prasad Patnaik, Durga Prasad Patnaik and Srinivasa Rao (2015), A numerical study on "
    "deterministic inventory model for deteriorating items with selling price dependent demand "
    "and variable cycle length, Jordan Journal of Mechanical and Industrial Engineering",
    PARAMETERS,
    lambda _: [Case()],
    build,
    conventions={"spoilage_cost": 0},
)
