"""Charges for a portfolio's shared limits, at which its items can be solved one by one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import linprog

from invopt.engines.status import State
from invopt.numerics import Array
from invopt.problems.shared_limits import SharedLimit
from invopt.solving.cycle_search import Search
from invopt.solving.solve import search_all
from invopt.solving.trials import Item, Trial

_MOST_ROUNDS = 150
_HOPELESS = 1e6
"""A bound this many times the items' ordering and holding costs above its start has no end."""


@dataclass
class Round:
    """What the items choose at one set of charges."""

    charges: Array
    bound: float
    """No plan within the limits has a lower net cost."""
    excess: Array
    """The usage less the limits, which is the bound's gradient."""
    searches: list[Search]
    plan: list[Trial]


@dataclass
class Lagrangian:
    items: Sequence[Item]
    limits: Sequence[SharedLimit]
    cuts: list[tuple[Array, float, Array]] = field(default_factory=list)
    best: Round | None = None
    best_feasible: Round | None = None

    def __post_init__(self) -> None:
        self.amounts = np.array([limit.limit for limit in self.limits])
        self.is_equality = np.array([limit.is_equality for limit in self.limits])
        if first := self.try_charges(np.zeros(len(self.limits))):
            self.size = sum(trial.size for trial in first.plan)
            settled = [trial for trial in first.plan if trial.state is State.OPTIMUM]
            used = sum((np.abs(trial.usage()) for trial in settled), np.zeros(len(self.limits)))
            self.magnitudes = np.maximum(used, np.abs(self.amounts))
            self.magnitudes[self.magnitudes == 0] = 1

    def set_charges(self, charges: Array) -> None:
        for item in self.items:
            item.row[-len(charges) :] = charges

    def try_charges(self, charges: Array) -> Round | None:
        self.set_charges(charges)
        searches = search_all(self.items, finish=False, thorough=not self.cuts)
        plan = [choice for search in searches if (choice := _choice(search))]
        if len(plan) < len(searches):
            return None
        excess = np.sum([trial.usage() for trial in plan], axis=0) - self.amounts
        bound = sum(trial.value for trial in plan) - float(charges @ self.amounts)
        this = Round(charges, bound, excess, searches, plan)
        self.cuts.append((charges, bound, excess))
        if self.best is None or bound > self.best.bound:
            self.best = this
        is_usable = (excess <= 0).all() and all(search.winner for search in searches)
        if is_usable and (self.best_feasible is None or _cost(this) < _cost(self.best_feasible)):
            self.best_feasible = this
        return this

    @property
    def is_hopeless(self) -> bool:
        """Whether no charges are high enough, so that the limits cannot be met."""
        assert self.best is not None
        return bool(self.best.bound - self.cuts[0][1] > _HOPELESS * self.size)

    def ascend(self, tolerance: float) -> None:
        """Raise the bound by cutting planes, which cope with the kinks of discrete choices."""
        unit, radius = self.size / self.magnitudes, 1.0
        while len(self.cuts) < _MOST_ROUNDS and not self.is_hopeless:
            assert self.best is not None
            before, centre = self.best, self.best.charges / unit
            reach = radius * (1 + np.abs(centre))
            low = np.where(self.is_equality, centre - reach, np.maximum(centre - reach, 0))
            slopes = np.array([excess / self.magnitudes for _, _, excess in self.cuts])
            heights = [
                (bound - before.bound + (before.charges - charges) @ excess) / self.size
                for charges, bound, excess in self.cuts
            ]
            master = linprog(
                [*np.zeros(len(centre)), -1],
                A_ub=np.column_stack([-slopes, np.ones(len(slopes))]),
                # A plane that an inexact search left below the best bound would cut it off.
                b_ub=np.maximum(heights, 0),
                bounds=[*zip(low - centre, reach, strict=True), (None, None)],
            )
            if not master.success or master.x[-1] <= tolerance * min(radius, 1):
                return
            step = master.x[:-1]
            this = self.try_charges(np.maximum(centre + step, low) * unit)
            if this is None or this.bound < before.bound - master.x[-1] * self.size:
                radius /= 3
            elif this is self.best and (np.abs(step) > 0.99 * reach).any():
                radius = min(2 * radius, 4)
            if radius < 1e-6:
                return


def _choice(search: Search) -> Trial | None:
    """An item that runs away at these charges may not at the final ones, so it takes part."""
    return search.winner or min(search.in_state(State.RUNAWAY), key=lambda t: t.value, default=None)


def _cost(priced: Round) -> float:
    return priced.bound - float(priced.charges @ priced.excess)
