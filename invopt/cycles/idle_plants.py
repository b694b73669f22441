"""A plant that is best left idle, with its price exactly where demand ends.

Solvers stop a hair short of that price. What is then sold and what is made are both noise, which
need not balance.
"""

from __future__ import annotations

from collections.abc import Generator, Sequence

from invopt.cycles.nlp.sampling import at, laws_of
from invopt.cycles.nlp.trials import Item, Task, Trial
from invopt.engines.status import Termination
from invopt.numerics import CLEARLY, MINOR, TIGHT


def shut_down(item: Item, trial: Trial) -> Generator[list[Task], list[list[Trial]], Trial]:
    """The same policy with nothing made or sold, if that is all but what it does."""
    if not (runs := _idle_runs(item, trial)):
        return trial
    price = _last_price(item, trial.quantities()["price"])
    branch_bounds = (
        *trial.branch_bounds,
        ("price", price, price),
        *((name, 0.0, 0.0) for name in runs),
    )
    ((idle,),) = yield [
        Task(item, trial.case, trial.compiled.level, branch_bounds, trial, "measure")
    ]
    if (
        idle.state is not Termination.OPTIMAL
        or abs(idle.value - trial.value) > CLEARLY * trial.size
    ):
        return trial
    idle.branch_bounds, idle.on_border, idle.shadow_prices = (
        trial.branch_bounds,
        False,
        trial.shadow_prices,
    )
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
    catches_up = "production_restart" in order and "until_cycle_length" in names
    return ["until_production_end", *["until_cycle_length"] * catches_up]


def _last_price(item: Item, near: float) -> float:
    """By bisection, the highest price close to this one at which demand is not negative."""
    low, high = near * (1 - MINOR), near * (1 + MINOR)
    while low < (middle := (low + high) / 2) < high:
        is_valid = laws_of(item.structure, item.numbers, middle).demand(at(0)) >= 0
        low, high = (middle, high) if is_valid else (low, middle)
    return low
