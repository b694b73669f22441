"""Rounds the policy of a plant that is best left idle to exactly no production and no sales.

Its best price is the choke price, at which demand ends, and solvers stop a hair short of that.
What is then sold and what is made are both noise, which need not balance.
"""

from __future__ import annotations

from collections.abc import Sequence

from invopt.cycles.nlp.sampling import at, laws_of
from invopt.cycles.nlp.trials import Item, Steps, Task, Trial
from invopt.engines.status import Termination
from invopt.numerics import CLEARLY, MINOR, TIGHT


def shut_down(item: Item, trial: Trial) -> Steps[Trial]:
    """The same policy with nothing made or sold, if it is that close to idle; else the trial."""
    if not (runs := _idle_runs(item, trial)):
        return trial
    price = _choke_price(item, trial.quantities()["price"])
    held = (*trial.branch_bounds, ("price", price, price), *((name, 0.0, 0.0) for name in runs))
    ((idle,),) = yield [Task(item, trial.case, trial.compiled.level, held, trial, "measure")]
    if idle.state is not Termination.OPTIMAL:
        return trial
    if abs(idle.value - trial.value) > CLEARLY * trial.size:
        return trial
    idle.branch_bounds, idle.shadow_prices = trial.branch_bounds, trial.shadow_prices
    idle.on_border = False
    return idle


def _idle_runs(item: Item, trial: Trial) -> Sequence[str]:
    """The variables for the lengths of its production runs, if they make next to nothing."""
    names, order = trial.compiled.variable_names, trial.case.order
    if "until_production_end" not in names or "price" not in names:
        return ()
    if trial.state is not Termination.OPTIMAL or item.structure.has("price_points"):
        return ()
    if trial.quantities()["order_quantity"] > TIGHT * item.numbers["scale.quantity"]:
        return ()
    if "production_restart" in order and "until_cycle_length" in names:
        return ("until_production_end", "until_cycle_length")  # A second run clears the backlog.
    return ("until_production_end",)


def _choke_price(item: Item, near: float) -> float:
    """By bisection, the highest price close to this one at which demand is not negative."""
    low, high = near * (1 - MINOR), near * (1 + MINOR)
    while low < (middle := (low + high) / 2) < high:
        is_valid = laws_of(item.structure, item.numbers, middle).demand(at(0)) >= 0
        low, high = (middle, high) if is_valid else (low, middle)
    return low
