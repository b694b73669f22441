"""Pricing under a supplier's credit period.

Demand is D = a·p^(−γ), stock decays at the rate α + βt, and there are no shortages. Revenue earns
interest, and stock still held after the credit period t₁ is charged it. Stock is valued at the
selling price, as in the paper.
"""

from invopt.modelling import timing
from invopt.modelling.cases import Case, orderings
from invopt.modelling.cycle import Cycle
from invopt.modelling.formulation import Formulation
from invopt.modelling.laws import Decay, Demand, after
from invopt.modelling.model import Model
from invopt.modelling.parameters import decision, required
from invopt.modelling.phases import drawdown
from invopt.modelling.structure import Structure

PARAMETERS = (
    required("demand_rate", "a"),
    required("price_elasticity", "γ"),
    required("decay_rate", "α"),
    required("decay_slope", "β"),
    required("unit_cost", "C"),
    required("holding_rate", "h_p"),
    required("credit_period", "t₁"),
    required("interest_charged", "I_p"),
    required("interest_earned", "I_e"),
    required("order_cost", "A"),
    decision("price", "p"),
    decision("cycle_length", "T"),
)


def cases(_: Structure) -> list[Case]:
    """Profit has a kink at T = t₁, and each side can hold a local optimum."""
    return orderings(["cycle_length"], until={"credit_period": "cycle_length"})


def build(model: Model) -> None:
    p, price, time = model.parameters, model.price(), timing.repeating(model)
    demand = Demand(
        p.demand_rate, price=price, elasticity=p.price_elasticity, reference_price=p.reference_price
    )
    decay = Decay(p.decay_rate, p.decay_slope)
    cycle = Cycle(time, drawdown(time.until("cycle_length"), demand, decay))

    if "credit_period" in time:
        earning_time = cycle.length / 2
    else:
        earning_time = p.credit_period - cycle.length / 2
    revenue = price * cycle.sold()
    costs = {
        "ordering": p.order_cost,
        "purchasing": p.unit_cost * cycle.order_quantity,
        "holding": price * p.holding_rate * cycle.held(),
        "interest_charged": price * p.interest_charged * cycle.held(after("credit_period")),
        "interest_earned": -p.interest_earned * revenue * earning_time,
    }
    model.repeats(cycle, costs, revenue)


FORMULATION = Formulation(
    "trade_credit",
    "Price and cycle when the supplier allows a delay in payment.",
    "Manoj Kumar, EOQ model for linearly time dependent deteriorating items with variable demand "
    "under trade credits",
    PARAMETERS,
    cases,
    build,
    conventions={"stock_valued_at": "price", "interest_earned_basis": "paper"},
)
