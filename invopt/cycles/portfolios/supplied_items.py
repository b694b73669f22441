"""A supplier's items, whose cycle is set from outside, and the sampling of their cost curves."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from invopt.cycles.nlp.compilation import CompiledCase
from invopt.cycles.nlp.guesses import USUAL_STARTS
from invopt.cycles.nlp.local_solves import explore
from invopt.cycles.nlp.sampling import is_rough
from invopt.cycles.nlp.scales import scales
from invopt.cycles.nlp.starts import lay_out
from invopt.cycles.nlp.trials import Item, Report, Task, Trial, packs_of
from invopt.cycles.portfolios.cost_curves import PACKS, Curve, Sample
from invopt.cycles.search import with_spread
from invopt.engines.status import Termination, is_feasible
from invopt.modelling.quadrature import LEVELS
from invopt.modelling.structure import Structure
from invopt.numerics import RESOLVED, TINY, Array
from invopt.problems.instance import model_of

_STARTS = USUAL_STARTS[:2]
_FINEST_LEVEL = len(LEVELS) - 3
_FOLLOWERS = {"leftover", PACKS, "steps"}
"""Variables that a fixed cycle and a count of packs settle between them."""


@dataclass(eq=False)
class Supplied:
    """One of a supplier's items."""

    place: int
    """In the portfolio."""
    alone: Item
    """With its cycle free. It holds the current charges."""
    timed: Item
    """With a fixed cycle, which comes first in its row."""

    def at(self, cycle: float) -> Item:
        timed, row = self.timed, self.timed.row.copy()
        row[0] = cycle
        if charges := len(timed.structure.usages):
            row[-charges:] = self.alone.row[-charges:]
        return Item(timed.instance, timed.structure, timed.names, row)

    @property
    def fixed_cycle(self) -> float:
        """The cycle that the user gave it, or 0."""
        return self.alone.numbers.get("cycle_length", 0.0)

    @property
    def step(self) -> float:
        """What its cycle must be a whole multiple of, or 0."""
        has_steps = self.alone.structure.has("cycle_multiple")
        return self.fixed_cycle or (self.alone.numbers["cycle_multiple"] if has_steps else 0.0)


class Supplier(NamedTuple):
    name: str
    order_cost: float
    members: list[Supplied]
    usual_cycle: float
    """A rough guess at its base cycle."""


def supplier_of(name: str, order_cost: float, items: dict[int, Item]) -> Supplier:
    """`items` are by their place in the portfolio."""
    hints = [item.numbers for item in items.values()]
    holding = sum(h["scale.holding"] * h["scale.quantity"] / h["scale.time"] for h in hints)
    times = [h["scale.time"] for h in hints]
    fastest = order_cost + min(h["scale.order_cost"] for h in hints)
    usual = math.sqrt(2 * fastest / holding) if holding > 0 else min(times)
    groups = defaultdict(list)
    for place, item in items.items():
        groups[item.structure].append(place)
    members: list[Supplied] = []
    for structure, places in groups.items():
        timed = _timed(structure, [items[place] for place in places], usual)
        members += map(Supplied, places, map(items.__getitem__, places), timed)
    return Supplier(name, order_cost, sorted(members, key=lambda member: member.place), usual)


@lru_cache(maxsize=256)
def _with_fixed_cycle(structure: Structure) -> Structure:
    numbers = tuple(sorted({*structure.numbers, "cycle_length"}))
    return replace(structure, given=structure.given | {"cycle_length"}, numbers=numbers)


def _timed(free: Structure, items: Sequence[Item], usual_cycle: float) -> list[Item]:
    structure, numbers = _with_fixed_cycle(free), [model_of(item.instance)[1] for item in items]
    columns = {"cycle_length": np.maximum([i.numbers["scale.time"] for i in items], usual_cycle)}
    columns |= {name: np.array([n[name] for n in numbers], float) for name in free.numbers}
    columns |= scales(structure, columns)
    columns |= {f"charge[{k}]": np.zeros(len(items)) for k in range(len(structure.usages))}
    names, rows = tuple(columns), np.column_stack(list(columns.values()))
    return [Item(i.instance, structure, names, row) for i, row in zip(items, rows, strict=True)]


class Request(NamedTuple):
    member: Supplied
    curve: Curve
    cycle: float


def sample(requests: Sequence[Request]) -> None:
    """Solve each item at its cycle, and add that to its curve."""
    how = {
        structure: (int(is_rough(structure)), with_spread(_STARTS, structure))
        for structure in {request.member.timed.structure for request in requests}
    }
    tasks = [
        Task(member.at(cycle), curve.case, level, curve.all_pins, starts)
        for member, curve, cycle in requests
        for level, starts in [how[member.timed.structure]]
    ]
    trials = list(map(_best, explore(tasks)))
    rough: Sequence[int] = range(len(tasks))
    while finer := {p: trial for p in rough if (trial := trials[p]) and _is_rough(trial)}:
        again = [tasks[p]._replace(level=t.compiled.level + 1, origin=t) for p, t in finer.items()]
        rough = list(finer)
        for place, found in zip(rough, explore(again), strict=True):
            trials[place] = _best(found)
    pack_costs = _pack_costs(tasks, trials)
    for (_, curve, cycle), trial, pack_cost in zip(requests, trials, pack_costs, strict=True):
        if trial is None or not trial.error < math.inf:
            curve.add(cycle, Sample(math.inf))
        else:
            packs = next((count for _, count in packs_of(trial)), 0.0)
            curve.add(cycle, Sample((trial.value - trial.error) * cycle, packs, pack_cost * cycle))


def _best(trials: list[Trial]) -> Trial | None:
    best = None
    for trial in trials:
        is_policy = trial.state is not Termination.INFEASIBLE and is_feasible(trial.violation)
        if is_policy and trial.value < (best.value if best else math.inf):
            best = trial
    return best


def _is_rough(trial: Trial) -> bool:
    is_off = trial.error > RESOLVED * (abs(trial.value) + trial.size)
    return is_off and trial.compiled.level < _FINEST_LEVEL


def _pack_costs(tasks: Sequence[Task], trials: Sequence[Trial | None]) -> list[float]:
    """What a pack that is only left over adds to the net cost, where nothing else is free."""
    groups: dict[CompiledCase, dict[int, Trial]] = defaultdict(dict)
    for place, trial in enumerate(trials):
        if trial is not None:
            groups[trial.compiled][place] = trial
    costs: Array = np.zeros(len(tasks))
    for case, found in groups.items():
        names = case.variable_names
        if PACKS not in names or not _FOLLOWERS.issuperset(names):
            continue
        lanes = lay_out(case, [tasks[p]._replace(origin=t) for p, t in found.items()]).lanes
        sizes = lanes.inputs[:, case.input_names.index("order_multiple")]
        before = Report(*case.report(lanes.x, lanes.inputs))
        lanes.x[:, names.index("leftover")] += sizes
        after = Report(*case.report(lanes.x, lanes.inputs))
        with np.errstate(all="ignore"):
            column = case.structure.quantities.index("order_quantity")
            more = (after.quantities - before.quantities)[:, column] / sizes
            rise = (after.goal - before.goal)[:, 0] / (more + TINY)
        costs[list(found)] = np.maximum(np.nan_to_num(rise, posinf=0), 0)
    return list(costs.tolist())
