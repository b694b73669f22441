"""A supplier's items, whose cycle is set from outside, and the sampling of their cost curves."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from invopt.cycles.branching import packs_of
from invopt.cycles.nlp.compilation import CompiledCase
from invopt.cycles.nlp.guesses import USUAL_STARTS, with_spread
from invopt.cycles.nlp.sampling import is_rough
from invopt.cycles.nlp.starts import lay_out
from invopt.cycles.nlp.trials import Item, Report, Task, Trial, items_with
from invopt.cycles.policy_samples import best_policies, with_numbers
from invopt.cycles.portfolios.cost_curves import PACKS, CostCurve, CostSample
from invopt.modelling.structure import Structure
from invopt.numerics import TINY, Array
from invopt.problems.instance import model_of

_STARTS = USUAL_STARTS[:2]
_IMPLIED_VARIABLES = {"leftover", PACKS, "steps"}
"""A fixed cycle and a count of packs determine these."""


@dataclass(eq=False)
class SuppliedItem:
    """One of a supplier's items."""

    place: int
    """In the portfolio."""
    alone: Item
    """With its cycle free. Its row ends with the current multipliers."""
    timed: Item
    """With its cycle as one of its numbers."""

    def at(self, cycle: float) -> Item:
        """The item with this cycle, at the current multipliers."""
        item = with_numbers(self.timed, {"cycle_length": cycle})
        if limit_count := len(item.structure.usages):
            item.row[-limit_count:] = self.alone.row[-limit_count:]
        return item

    @property
    def fixed_cycle(self) -> float:
        """The cycle that the user gave it, or 0."""
        return self.alone.numbers.get("cycle_length", 0.0)

    @property
    def step(self) -> float:
        """What its cycle must be a whole multiple of, such as a day, or 0."""
        if self.fixed_cycle:
            return self.fixed_cycle
        if self.alone.structure.has("cycle_multiple"):
            return self.alone.numbers["cycle_multiple"]
        return 0.0


class Supplier(NamedTuple):
    name: str
    order_cost: float
    """Of one delivery: the major setup cost."""
    members: list[SuppliedItem]
    usual_cycle: float
    """A rough guess at its base cycle."""


def supplier_of(name: str, order_cost: float, items: dict[int, Item]) -> Supplier:
    """The supplier of these items, which are keyed by their place in the portfolio."""
    usual_cycle = _usual_base_cycle(order_cost, list(items.values()))
    groups = defaultdict(list)
    for place, item in items.items():
        groups[item.structure].append(place)
    timed: dict[int, Item] = {}
    for structure, places in groups.items():
        alike = [items[place] for place in places]
        timed |= zip(places, _timed(structure, alike, usual_cycle), strict=True)
    members = [SuppliedItem(place, items[place], timed[place]) for place in sorted(items)]
    return Supplier(name, order_cost, members, usual_cycle)


def _usual_base_cycle(order_cost: float, items: Sequence[Item]) -> float:
    """The economic order interval √(2·K / Σ h·D), with K for a delivery of the cheapest order."""
    hints = [item.numbers for item in items]
    holding = sum(h["scale.holding"] * h["scale.quantity"] / h["scale.time"] for h in hints)
    if holding > 0:
        least_setup = order_cost + min(h["scale.order_cost"] for h in hints)
        return math.sqrt(2 * least_setup / holding)
    return min(h["scale.time"] for h in hints)


def _timed(free: Structure, items: Sequence[Item], usual_cycle: float) -> list[Item]:
    """The items with their cycle as a number, scaled for a cycle that they are likely to get."""
    numbers = [
        {"cycle_length": max(item.numbers["scale.time"], usual_cycle), **model_of(item.instance)[1]}
        for item in items
    ]
    return items_with(_with_fixed_cycle(free), [item.instance for item in items], numbers)


@lru_cache(maxsize=256)
def _with_fixed_cycle(structure: Structure) -> Structure:
    numbers = tuple(sorted({*structure.numbers, "cycle_length"}))
    return replace(structure, given=structure.given | {"cycle_length"}, numbers=numbers)


class CostRequest(NamedTuple):
    """Asks for one more sample of a cost curve."""

    member: SuppliedItem
    curve: CostCurve
    cycle: float


def sample_costs(requests: Sequence[CostRequest]) -> None:
    """Solve each item at its cycle, and add the cost of that cycle to its curve."""
    structures = {request.member.timed.structure for request in requests}
    settings = {each: (int(is_rough(each)), with_spread(_STARTS, each)) for each in structures}
    tasks = []
    for member, curve, cycle in requests:
        level, starts = settings[member.timed.structure]
        tasks.append(Task(member.at(cycle), curve.case, level, curve.bounds_with_packs, starts))
    trials = best_policies(tasks)
    pack_costs = _pack_costs(tasks, trials)
    for (_, curve, cycle), trial, pack_cost in zip(requests, trials, pack_costs, strict=True):
        if trial is None or not trial.error < math.inf:
            curve.add(cycle, CostSample(math.inf))
        else:
            packs = next((count for _, count in packs_of(trial)), 0.0)
            least_rate = trial.value - trial.error
            curve.add(cycle, CostSample(least_rate * cycle, packs, pack_cost * cycle))


def _pack_costs(tasks: Sequence[Task], trials: Sequence[Trial | None]) -> list[float]:
    """What a pack that is only left over adds to each net cost rate, by a finite difference.

    It is 0 for an item with another free decision, which could put the pack to use.
    """
    groups: dict[CompiledCase, dict[int, Trial]] = defaultdict(dict)
    for place, trial in enumerate(trials):
        if trial is not None:
            groups[trial.compiled][place] = trial
    costs: Array = np.zeros(len(tasks))
    for case, found in groups.items():
        names = case.variable_names
        if PACKS not in names or not _IMPLIED_VARIABLES.issuperset(names):
            continue
        lanes = lay_out(case, [tasks[p]._replace(origin=t) for p, t in found.items()]).lanes
        sizes = lanes.inputs[:, case.input_names.index("order_multiple")]
        before = Report(*case.report(lanes.x, lanes.inputs))
        lanes.x[:, names.index("leftover")] += sizes
        after = Report(*case.report(lanes.x, lanes.inputs))
        with np.errstate(all="ignore"):
            column = case.structure.quantities.index("order_quantity")
            more_packs = (after.quantities - before.quantities)[:, column] / sizes
            rise = (after.goal - before.goal)[:, 0] / (more_packs + TINY)
        costs[list(found)] = np.maximum(np.nan_to_num(rise, posinf=0), 0)
    return list(costs.tolist())
