"""The units of a search: items, the tasks set for them, and the trials that come back."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from invopt.cycles.nlp.compilation import CompiledCase
from invopt.cycles.nlp.guesses import Start
from invopt.cycles.nlp.scales import scales
from invopt.engines.status import Termination
from invopt.errors import InputError
from invopt.modelling.cases import Case
from invopt.modelling.structure import Structure
from invopt.numerics import TIGHT, Array
from invopt.problems.instance import Instance, model_of

BranchBounds: TypeAlias = tuple[tuple[str, float, float], ...]
"""Extra bounds on variables, by name, which make a discrete choice."""


@dataclass
class Item:
    """An instance with its scales."""

    instance: Instance
    structure: Structure
    names: tuple[str, ...]
    row: Array
    """The values of `names`: its numbers, its scales, and in a portfolio the charges."""

    @cached_property
    def numbers(self) -> dict[str, float]:
        return dict(zip(self.names, self.row.tolist(), strict=True))


def prepare(instances: Sequence[Instance], structures: Sequence[Structure] = ()) -> list[Item]:
    """Items for these instances, with other structures than their own if any are given."""
    groups = defaultdict(list)
    for place, instance in enumerate(instances):
        groups[structures[place] if structures else model_of(instance)[0]].append(place)
    items = {}
    for structure, places in groups.items():
        if structure.formulation.is_dated:
            raise InputError("this needs an item with cycles, and a dated plan has none.")
        numbers = [model_of(instances[place])[1] for place in places]
        columns = {name: np.array([n[name] for n in numbers], float) for name in structure.numbers}
        columns |= scales(structure, columns)
        columns |= {f"charge[{k}]": np.zeros(len(places)) for k in range(len(structure.usages))}
        names, rows = tuple(columns), np.column_stack(list(columns.values()))
        if structure.has_functions:
            structure = _afresh(structure)
        for place, row in zip(places, rows, strict=True):
            items[place] = Item(instances[place], structure, names, row)
    return [items[place] for place in range(len(instances))]


def with_longest(item: Item, longest: float) -> Item:
    """The item with its search limits on time drawn in."""
    is_limit = np.isin(item.names, ("scale.longest", "scale.longest_stock", "scale.usual_stock"))
    return replace(item, row=np.where(is_limit, np.minimum(item.row, longest), item.row))


def _afresh(structure: Structure) -> Structure:
    """A structure that no earlier compilation matches: a function may see other values by now."""
    return replace(structure, options=(*structure.options, ("_occasion", object())))


class Report(NamedTuple):
    """What the model says about some points, with a row for each."""

    goal: Array
    quantities: Array
    costs: Array
    schedule: Array
    reorder_point: Array
    left: Array
    right: Array


@dataclass(slots=True, eq=False)
class Trial:
    """Where one local search ended."""

    compiled: CompiledCase
    branch_bounds: BranchBounds
    state: Termination
    value: float
    """Of the goal, which is minimised."""
    size: float
    error: float
    """By how much a finer quadrature changes the value."""
    deviation: float
    """The largest relative change that a finer quadrature makes to anything reported."""
    violation: float
    runaway: int
    on_border: bool
    finished: bool
    """Whether Ipopt has had its turn."""
    points: tuple[Array, Array, Report]
    """The variables, multipliers and report of a whole group of trials."""
    place: int
    shadow_prices: dict[str, float] = field(default_factory=dict)
    approaches: float | None = None
    """Where its cycle runs away: the value at an endless one, if that is of the form a + b/T."""

    @property
    def case(self) -> Case:
        return self.compiled.case

    @property
    def x(self) -> Array:
        return np.asarray(self.points[0][self.place])

    @property
    def multipliers(self) -> Array:
        return np.asarray(self.points[1][self.place])

    def quantities(self) -> dict[str, float]:
        values = self.points[2].quantities[self.place].tolist()
        return dict(zip(self.compiled.structure.quantities, values, strict=True))

    @property
    def objective(self) -> float:
        column = self.compiled.structure.quantities.index("objective")
        return float(self.points[2].quantities[self.place, column])

    def usage(self) -> Array:
        """Its share of each of a portfolio's limits."""
        return np.asarray(self.points[2].left[self.place, self.compiled.row_kinds == "usage"])


LocalSolver = Literal["newton", "cross", "ipopt", "measure"]
"""To cross is to start from another case's trial, if that policy lies in this case too."""


class Task(NamedTuple):
    item: Item
    case: Case
    level: int
    branch_bounds: BranchBounds
    origin: tuple[Start, ...] | Trial
    method: LocalSolver = "newton"
    start_at: tuple[tuple[str, float], ...] = ()
    """Values, by name, that variables start from in place of their usual ones."""
    is_resolved: bool = False
    """Whether a plan just like it has shown that a finer quadrature changes nothing."""


@lru_cache(maxsize=4096)
def with_cycles(case: Case, cycles: int) -> Case:
    return replace(case, cycles=cycles)


def packs_of(trial: Trial) -> list[tuple[str, float]]:
    if not trial.compiled.structure.has("order_multiple"):
        return []
    variables = zip(trial.compiled.variable_names, trial.x.tolist(), strict=True)
    return [(name, value) for name, value in variables if name.startswith("packs[")]


def counts_of(trial: Trial) -> list[tuple[str, float]]:
    own = trial.compiled.structure.formulation.own.decisions
    if not own and not trial.compiled.structure.has("cycle_multiple"):
        return packs_of(trial)
    values = dict(zip(trial.compiled.variable_names, trial.x.tolist(), strict=True))
    names = [d.name for d in own if d.is_whole and d.name in values]
    names += [name for name in values if name.partition("[")[0] == "steps"]
    return [(name, values[name]) for name in names] + packs_of(trial)


def fractional_packs(trial: Trial) -> tuple[str, float] | None:
    counts = counts_of(trial)
    return next(((n, x) for n, x in counts if abs(x - round(x)) > TIGHT * max(x, 1)), None)


def pinned_packs(trial: Trial) -> BranchBounds:
    return (*trial.branch_bounds, *((name, round(x), round(x)) for name, x in counts_of(trial)))


def range_of(item: Item, trial: Trial, name: str) -> tuple[float, float]:
    """What the trial's pins leave of a count."""
    known = (*(each[:3] for each in item.structure.formulation.own.decisions), *trial.branch_bounds)
    return next(((low, high) for pin, low, high in reversed(known) if pin == name), (1, math.inf))


def split(item: Item, trial: Trial, name: str, count: float) -> list[Task]:
    """The searches below a count and above it, and if it is whole, at it."""
    low, high = range_of(item, trial, name)
    ranges = [(low, math.ceil(count) - 1), (math.floor(count) + 1, high)]
    ranges += [(count, count)] * (count == round(count))
    return [
        Task(
            item,
            trial.case,
            trial.compiled.level,
            (*trial.branch_bounds, (name, least, most)),
            trial,
        )
        for least, most in ranges
        if least <= most
    ]
