"""The optima that a portfolio's items have had so far, as a check on each later search.

A policy stays feasible when the charges change, and its value there is its net cost plus the
charges for what it uses. A search that ends above that has missed something.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from invopt.engines.status import State
from invopt.numerics import CLEARLY, Array
from invopt.portfolios.base_cycle import choice_of
from invopt.solving.batching import in_lockstep
from invopt.solving.cycle_search import Search, Steps
from invopt.solving.local_solves import explore
from invopt.solving.trials import Trial


class KnownPolicies:
    """A row for each set of policies that was added, and a column for each item."""

    def __init__(self) -> None:
        self._trials: list[Sequence[Trial | None]] = []
        self._net_costs: list[Array] = []
        self._usages: list[Array] = []

    def add(self, trials: Sequence[Trial | None], limit_count: int) -> None:
        net_costs, usages = np.full(len(trials), math.inf), np.zeros((len(trials), limit_count))
        for place, trial in enumerate(trials):
            if trial and trial.state is State.OPTIMUM and trial.case.is_stocked:
                # Solvers and the quadrature may each flatter a policy a little.
                net_cost = -trial.quantities()["profit_rate"]
                doubt = trial.error + CLEARLY * (trial.size + abs(net_cost) + abs(trial.value))
                net_costs[place], usages[place] = net_cost + doubt, trial.usage()
        self._trials.append(trials)
        self._net_costs.append(net_costs)
        self._usages.append(usages)

    def _values(self, charges: Array) -> Array:
        return np.asarray(np.array(self._net_costs) + np.array(self._usages) @ charges)

    def beat(self, values: Array, charges: Array) -> bool:
        """Whether some item has a known policy that is below its value at these charges."""
        return bool((self._values(charges).min(0) < values).any())

    def mend(self, searches: Sequence[Search], charges: Array) -> None:
        """Resume each search that may have missed an optimum, from its best known policy."""
        if not self._trials:
            return
        values, resumed = self._values(charges), []
        for place, (search, row) in enumerate(zip(searches, values.argmin(0), strict=True)):
            known, value = self._trials[row][place], float(values[row, place])
            if known and value < math.inf:
                has_optimum = any(t.case.is_stocked for t in search.in_state(State.OPTIMUM))
                if not has_optimum or value < value_of(search):
                    resumed.append(_resume(search, known, value))
        in_lockstep(resumed, explore)


def value_of(search: Search) -> float:
    return choice.value if (choice := choice_of(search)) else math.inf


def _resume(search: Search, known: Trial, bar: float) -> Steps[None]:
    bar = min(bar, value_of(search))
    yield from search.resume_from(known)
    # A local optimum above the bar would overstate the bound, so a runaway below it is taken.
    if value_of(search) > bar and any(t.value <= bar for t in search.in_state(State.RUNAWAY)):
        search.winner = None
