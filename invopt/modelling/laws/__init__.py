"""The laws of demand, decay, patience and cost. docs/architecture.md shows how to add one."""

from functools import cache
from importlib.metadata import entry_points

from invopt.modelling.laws import costs, decay, demand, patience
from invopt.modelling.laws.base import Law, borrowed, parameter
from invopt.modelling.laws.costs import CostLaw
from invopt.modelling.laws.decay import Decay, DecayLaw
from invopt.modelling.laws.demand import Demand, DemandLaw
from invopt.modelling.laws.patience import Patience, PatienceLaw
from invopt.modelling.weights import Discount, after, linear

__all__ = [
    "CostLaw", "Decay", "DecayLaw", "Demand", "DemandLaw", "Discount", "Patience", "PatienceLaw",
    "after", "borrowed", "linear", "parameter",
]  # fmt: skip

BUILT_IN: tuple[type[Law], ...] = tuple(
    each
    for module in (demand, decay, patience, costs)
    for each in vars(module).values()
    if isinstance(each, type) and issubclass(each, Law) and each.declared()
)


@cache
def installed() -> tuple[type[Law], ...]:
    """With those that other packages name under the entry point "invopt.laws"."""
    return (*BUILT_IN, *(point.load() for point in entry_points(group="invopt.laws")))
