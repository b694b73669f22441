"""Solves a portfolio as one problem, with each item's discrete choice held."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from invopt.engines import ipopt
from invopt.engines.status import State
from invopt.modelling.quadrature import LEVELS
from invopt.numerics import BINDING, FEASIBLE, RESOLVED, Array
from invopt.portfolios.lagrangian import Lagrangian
from invopt.solving.compilation import compiled
from invopt.solving.cycle_search import pinned_packs
from invopt.solving.local_solves import explore
from invopt.solving.starts import lay_out
from invopt.solving.trials import Task, Trial


@dataclass
class Plan:
    """Policies that keep the shared limits."""

    trials: list[Trial]
    net_cost: float
    slack: Array
    shadow_prices: Array


def polish(lagrangian: Lagrangian, choices: Sequence[Trial], amounts: Array) -> Plan | None:
    """None if these choices cannot keep the limits at `amounts`, or make an item run away."""
    trials, levels = list(choices), [trial.compiled.level for trial in choices]
    for _ in LEVELS:
        tasks = [
            Task(item, trial.case, level, pinned_packs(trial), trial, "measure")
            for item, trial, level in zip(lagrangian.items, trials, levels, strict=True)
        ]
        if (charges := _solve_together(lagrangian, tasks, amounts)) is None:
            return None
        lagrangian.set_charges(charges)
        trials = [found[0] for found in explore(tasks)]
        if any(trial.state is not State.OPTIMUM for trial in trials):
            return None
        if all(trial.deviation <= RESOLVED for trial in trials):
            slack = amounts - np.sum([trial.usage() for trial in trials], axis=0)
            noise = BINDING * lagrangian.magnitudes
            if (slack < -noise).any() or (slack > noise)[lagrangian.is_equality].any():
                return None
            net_cost = -sum(trial.quantities()["profit_rate"] for trial in trials)
            binds = slack <= 10 * noise
            return Plan(trials, net_cost, np.where(binds, 0, slack), np.where(binds, charges, 0))
        levels = [min(t.compiled.level + (t.deviation > RESOLVED), len(LEVELS) - 1) for t in trials]
    return None


def marginal_prices(lagrangian: Lagrangian, plan: Plan) -> Array:
    """What relaxing each limit gains.

    A limit that whole packs or the items' own constraints just fill has any multiplier at all,
    so each is read again with that limit a hair looser.
    """
    prices = plan.shadow_prices.copy()
    for k in np.flatnonzero((prices > 0) & ~lagrangian.is_equality):
        hair = FEASIBLE * lagrangian.magnitudes * (np.arange(len(prices)) == k)
        looser = polish(lagrangian, plan.trials, lagrangian.amounts + hair)
        if looser and looser.shadow_prices[k] < 0.99 * prices[k]:
            prices[k] = looser.shadow_prices[k]
    return prices


def _solve_together(lagrangian: Lagrangian, tasks: list[Task], amounts: Array) -> Array | None:
    """Move each task's origin to the joint optimum, and return the limits' multipliers."""
    count = len(lagrangian.limits)
    lagrangian.set_charges(np.zeros(count))
    groups = defaultdict(list)
    for place, task in enumerate(tasks):
        groups[compiled(task.item.structure, task.case, task.level)].append(place)
    lanes = [lay_out(case, [tasks[p] for p in places]).lanes for case, places in groups.items()]
    shared = ipopt.SharedRows(
        amounts,
        lagrangian.is_equality,
        lagrangian.magnitudes / len(tasks),
        np.zeros(count),
        [np.flatnonzero(case.row_kinds == "usage") for case in groups],
    )
    if any(group.x.size for group in lanes):
        verdict = ipopt.run_ipopt(lanes, warm=False, shared=shared, options={"max_iter": 120})
        if verdict.code not in ipopt.SOLVED:
            return None
    for group, places in zip(lanes, groups.values(), strict=True):
        for lane, place in enumerate(places):
            origin = tasks[place].origin
            assert isinstance(origin, Trial)
            points = (group.x, group.multipliers, origin.points[2])
            tasks[place] = tasks[place]._replace(origin=replace(origin, points=points, place=lane))
    return np.where(lagrangian.is_equality, shared.multipliers, np.maximum(shared.multipliers, 0))
