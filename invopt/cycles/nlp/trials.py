"""The vocabulary of the cycle search.

- An `Item` is an instance together with its scales.
- A `Task` asks for one case of an item to be solved locally, under extra bounds on its variables.
- A `Trial` is where one such local solve ended: the point, its value, and how far to trust it.
- `Steps` is a piece of a search: a generator that yields tasks and is sent their trials.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Literal, NamedTuple, TypeAlias, TypeVar

import numpy as np

from invopt.cycles.nlp.compilation import CompiledCase
from invopt.cycles.nlp.guesses import Start
from invopt.cycles.nlp.scales import scales
from invopt.engines.status import Termination
from invopt.errors import InputError
from invopt.modelling.cases import Case
from invopt.modelling.structure import Structure
from invopt.numerics import Array
from invopt.problems.instance import Instance, model_of

BranchBounds: TypeAlias = tuple[tuple[str, float, float], ...]
"""Extra bounds on variables, each as (name, low, high). They make a discrete choice, or a node of
a branch and bound. A later entry for the same variable replaces an earlier one."""


@dataclass
class Item:
    """An instance with its scales, which are the magnitudes and search limits of `scales`."""

    instance: Instance
    structure: Structure
    names: tuple[str, ...]
    row: Array
    """The values of `names`: its numbers, its scales, and a portfolio's Lagrange multipliers."""

    @cached_property
    def numbers(self) -> dict[str, float]:
        return dict(zip(self.names, self.row.tolist(), strict=True))


def prepare(instances: Sequence[Instance], structures: Sequence[Structure] = ()) -> list[Item]:
    """Items for these instances, with other structures than their own if any are given."""
    groups = defaultdict(list)
    for place, instance in enumerate(instances):
        groups[structures[place] if structures else model_of(instance)[0]].append(place)
    items: dict[int, Item] = {}
    for structure, places in groups.items():
        if structure.formulation.is_dated:
            raise InputError("this needs an item with cycles, and a dated plan has none.")
        if structure.has_functions:
            structure = _afresh(structure)
        alike = [instances[place] for place in places]
        numbers = [model_of(instance)[1] for instance in alike]
        items |= zip(places, items_with(structure, alike, numbers), strict=True)
    return [items[place] for place in range(len(instances))]


def items_with(
    structure: Structure, instances: Sequence[Instance], numbers: Sequence[Mapping[str, float]]
) -> list[Item]:
    """Items of one structure, each with these numbers and the scales that follow from them.

    The goal is their own objective: any multipliers, and the weights of any targets, are 0.
    """
    columns = {name: np.array([n[name] for n in numbers], float) for name in structure.numbers}
    columns |= scales(structure, columns)
    zeros = np.zeros(len(instances))
    if structure.aims:
        columns["pull"] = np.ones(len(instances))
        columns |= {f"{kind}.{name}": zeros for kind in ("aim", "pull") for name in structure.aims}
    columns |= {f"multiplier[{k}]": zeros for k in range(len(structure.usages))}
    names, rows = tuple(columns), np.column_stack(list(columns.values()))
    return [Item(each, structure, names, row) for each, row in zip(instances, rows, strict=True)]


def with_longest(item: Item, longest: float) -> Item:
    """A copy of the item whose search limits on time are at most `longest`."""
    is_limit = np.isin(item.names, ("scale.longest", "scale.longest_stock", "scale.usual_stock"))
    return replace(item, row=np.where(is_limit, np.minimum(item.row, longest), item.row))


def _afresh(structure: Structure) -> Structure:
    """A structure that no earlier compilation matches: a function may see other values by now."""
    return replace(structure, options=(*structure.options, ("_occasion", object())))


class Report(NamedTuple):
    """What the model says about some points, with a row for each. A constraint is left <= right."""

    goal: Array
    quantities: Array
    costs: Array
    schedule: Array
    reorder_point: Array
    left: Array
    right: Array


@dataclass(slots=True, eq=False)
class Trial:
    """Where one local solve ended."""

    compiled: CompiledCase
    branch_bounds: BranchBounds
    state: Termination
    value: float
    """Of the goal, which is minimised."""
    size: float
    """The usual size of the part of the goal that decisions can change. Tolerances scale by it."""
    error: float
    """By how much a finer quadrature changes the value."""
    deviation: float
    """The largest relative change that a finer quadrature makes to anything reported."""
    violation: float
    """The largest relative breach of a constraint."""
    runaway: int
    """The `Runaway` flags of the search limits that it rests on."""
    on_border: bool
    """Whether it lies on the border of its case, and the other side has yet to be searched."""
    finished: bool
    """Whether Ipopt has polished it, or there is nothing for Ipopt to do."""
    points: tuple[Array, Array, Report]
    """The variables, multipliers and report of a whole group of trials."""
    place: int
    """Its row in `points`."""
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

    @property
    def report(self) -> Report:
        """Of its whole group. Its own row is `place`."""
        return self.points[2]

    def quantities(self) -> dict[str, float]:
        """The policy and its figures, by name."""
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
"""How a task is solved.

- "newton": the batched Newton method, which is quick.
- "cross": the same, from another case's trial, if that policy lies in this case too.
- "ipopt": Ipopt, which polishes a point and gives shadow prices.
- "measure": the start is only evaluated.
"""


class Task(NamedTuple):
    """A request to solve one case of an item locally."""

    item: Item
    case: Case
    level: int
    """Of the quadrature, as an index into `LEVELS`."""
    branch_bounds: BranchBounds
    origin: tuple[Start, ...] | Trial
    """The starting points, or a trial to start warm from."""
    method: LocalSolver = "newton"
    start_at: tuple[tuple[str, float], ...] = ()
    """Values, by name, that variables start from in place of their usual ones."""
    is_resolved: bool = False
    """Whether a plan just like it has shown that a finer quadrature changes nothing."""


T = TypeVar("T")
Steps: TypeAlias = Generator[list[Task], list[list[Trial]], T]
"""Yields a list of tasks, is sent the trials of each, and in the end returns a T."""


@lru_cache(maxsize=4096)
def with_cycles(case: Case, cycles: int) -> Case:
    """The case with this number of cycles. The cache makes equal cases one object."""
    return replace(case, cycles=cycles)
