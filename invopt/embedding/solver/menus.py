"""A block's menu: sampled policies, from which the host's master problem mixes a stand-in for it.

This is an inner linearisation, with policies as columns. They must span what the host decides:

- The block's *inputs* are the parameters that the host's variables set. They lie on a grid.
- A quantity q that the host uses, such as `peak_stock`, is steered to a *target* by a quadratic
  penalty. The search minimises  net cost + Σ weight·(q − target)²,  so that even a target out of
  reach gives a policy.

The first targets spread widely about each quantity's usual size. Later ones lie close to the
policies that the host has chosen, so the menu becomes fine where it matters.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from invopt.cycles.nlp.guesses import USUAL_STARTS
from invopt.cycles.nlp.local_solves import explore
from invopt.cycles.nlp.scales import REACH
from invopt.cycles.nlp.trials import Item, Task, Trial, items_with, prepare
from invopt.cycles.policy_samples import sample_policies, with_numbers
from invopt.embedding.bounds import unit_of
from invopt.embedding.choices import linked_structure
from invopt.embedding.solver.gdp import HostItem
from invopt.engines.status import Termination
from invopt.modelling.cases import Case
from invopt.modelling.vocabulary import SHARES
from invopt.numerics import FEASIBLE, TIGHT

_FACTORS = (*(1.25**power for power in range(-7, 8)), 1 / 300, 1 / 50, 1 / 16, 1 / 8, 8, 15, 40)
"""The first targets, times a quantity's usual size."""
_NEARBY = (0.88, 0.95, 0.985, 1.015, 1.05, 1.13)
"""The later ones, times its value in the host's policy."""
_PENALTY = 100
"""How much more it counts to miss a target by its whole size than to order and hold."""
_FARTHEST = 1e4
"""Larger multiples of a usual size would spoil a linear program."""
_MOST_GRID_POINTS = 300
_ONE_START = USUAL_STARTS[:1]
_STEERED_BY = {"packs[0]": "order_quantity", "steps": "cycle_length"}
"""For a count, the quantity whose targets vary it."""

Inputs = tuple[float, ...]
"""Values for the item's `inputs`."""


class MenuPolicy(NamedTuple):
    """One policy on a menu."""

    place: int
    """Of its case among the block's choices."""
    inputs: Inputs
    quantities: dict[str, float]
    variables: dict[str, float]


class MenuRequest(NamedTuple):
    """Asks for a policy in each case, as near as it gets to these targets."""

    inputs: Inputs
    targets: Mapping[str, float]
    factor: float | None = None
    """If given, the one target is this multiple of the quantity's usual size at these inputs."""


class Menu:
    """One block's samples, and where it wants more."""

    def __init__(self, host_item: HostItem) -> None:
        self.host_item = host_item
        self.grid: list[list[float]] = []
        """The values of each input. Every combination of them is sampled."""
        self.samples: list[MenuPolicy] = []
        self._sampled: set[Inputs] = set()

        (item,) = prepare([host_item.about.instance])
        structure = linked_structure(host_item.block, item)
        self.wholes: list[str] = []
        """The block's integer variables."""
        unsteerable: set[str] = set()
        if structure.has("horizon"):
            # The largest of several cycles has no gradient. Their count gives it range enough.
            unsteerable = {"cycles", "orders_per_time", *structure.per_cycle}
        else:
            variables = host_item.about.choices[0].holder.variables
            self.wholes = [name for name, variable in variables.items() if variable.is_integer()]
        own_goal = {"objective", "profit_rate"}
        if not structure.is_priced:
            own_goal |= {"cost_rate", "cost"}
        names = dict.fromkeys([*host_item.used, *(_STEERED_BY.get(n, n) for n in self.wholes)])
        self.structure = replace(structure, aims=tuple(n for n in names if n not in unsteerable))
        self.aimed = [name for name in self.structure.aims if name not in own_goal]
        """The quantities that get targets."""

    def unsampled(self) -> Iterator[MenuRequest]:
        """For each new point of the grid: the block's own optimum, and the first targets."""
        for inputs in product(*self.grid):
            if inputs in self._sampled:
                continue
            self._sampled.add(inputs)
            yield MenuRequest(inputs, {})
            for name in self.aimed:
                power = 0.3 if name == "price" else 1  # Profit is far more sensitive to it.
                yield from (MenuRequest(inputs, {name: 0}, factor**power) for factor in _FACTORS)
                yield from (MenuRequest(inputs, {name: target}) for target in self._across(name))

    def _across(self, name: str) -> list[float]:
        """Even steps over the quantity's range, if it is a share or the user's own decision."""
        ranges = {own.name: (own.low, own.high) for own in self.structure.formulation.own.decisions}
        ranges |= dict.fromkeys(SHARES, (0, 1))
        return np.linspace(*ranges[name], 11).tolist() if name in ranges else []

    def around(self, found: MenuPolicy) -> Iterator[MenuRequest]:
        """Keep a policy that the host has settled on, and ask for those near it."""
        inputs = self._put_on_grid(found.inputs)
        if np.allclose(inputs, found.inputs, rtol=10 * FEASIBLE):
            self.samples.append(found._replace(inputs=inputs))
        yield from self.unsampled()
        targets = {name: found.quantities[name] for name in self.aimed if found.quantities[name]}
        for name, factor in product(targets, _NEARBY):
            moved = {name: targets[name] * factor}
            yield MenuRequest(inputs, moved)
            if len(targets) > 1:
                yield MenuRequest(inputs, targets | moved)

    def _put_on_grid(self, inputs: Inputs) -> Inputs:
        """Add these values to the grid while it has room, and give its nearest point."""
        nearest = []
        for values, value in zip(self.grid, inputs, strict=True):
            is_new = min(abs(value - each) for each in values) > FEASIBLE * max(map(abs, values))
            if is_new and math.prod(map(len, self.grid)) < _MOST_GRID_POINTS:
                values[:] = sorted([*values, value])
            nearest.append(min(values, key=lambda each: abs(each - value)))
        return tuple(nearest)

    def distinct(self) -> list[MenuPolicy]:
        """The samples, with repeats dropped: targets beyond the border of a case all end on it."""
        names = self.host_item.used

        def key(sample: MenuPolicy) -> tuple[object, ...]:
            values = [*map(sample.quantities.get, names), *map(sample.variables.get, self.wholes)]
            return sample.place, sample.inputs, *(f"{value or 0:.8g}" for value in values)

        self.samples = list({key(sample): sample for sample in self.samples}.values())
        return self.samples

    def numbers_at(self, inputs: Inputs) -> dict[str, float]:
        """The item's numbers, with those that the host has fixed and with these inputs."""
        linked = {n: each() for n, each in self.host_item.block.linked.items() if each.is_fixed()}
        linked |= zip(self.host_item.inputs, inputs, strict=True)
        return self.host_item.about.scales | linked

    def usual(self, name: str, item: Item) -> float:
        """A quantity's usual size, at the inputs of this item."""
        about = self.host_item.about
        here = unit_of(name, self.structure, item.numbers)
        return float(about.magnitudes[name] * here / unit_of(name, self.structure, about.scales))

    def steered(self, item: Item, request: MenuRequest) -> Item:
        """The item with a penalty for missing each of the request's targets."""
        numbers = {}
        for name, target in request.targets.items():
            usual = self.usual(name, item)
            if request.factor is not None:
                target = request.factor * usual
            size = abs(target) or usual
            numbers[f"aim.{name}"] = target
            # The net cost grows about as max(size / usual, usual / size), and so does the weight.
            numbers[f"pull.{name}"] = _PENALTY * max(size / usual, usual / size) / size**2
        return with_numbers(item, numbers)

    def pushed(self, item: Item, name: str, sign: int) -> Item:
        """The item whose only goal is to raise `sign` times a quantity.

        So far a target makes the penalty all but linear.
        """
        usual, far = self.usual(name, item), 10 * REACH
        target, weight = sign * far * usual, 1 / (2 * far * usual**2)
        return with_numbers(item, {f"aim.{name}": target, f"pull.{name}": weight, "pull": 0})

    def add(self, item: Item, inputs: Inputs, place: int, policy: Trial) -> None:
        """Add a policy of the case at `place`, unless one of its quantities is far too large."""
        quantities = policy.quantities()
        if all(abs(quantities[n]) <= _FARTHEST * self.usual(n, item) for n in self.host_item.used):
            variables = dict(zip(policy.compiled.variable_names, policy.x.tolist(), strict=True))
            self.samples.append(MenuPolicy(place, inputs, quantities, variables))


def fill(requests: Sequence[tuple[Menu, MenuRequest]]) -> None:
    """Solve the requests together, and add what they find to their menus."""
    items = _items_at([(menu, request.inputs) for menu, request in requests])
    pairs = zip(requests, items, strict=True)
    tasks = _in_each_case([(menu, menu.steered(item, request)) for (menu, request), item in pairs])
    for (number, place), policies in zip(tasks, sample_policies([*tasks.values()]), strict=True):
        menu, request = requests[number]
        for policy in policies:
            menu.add(items[number], request.inputs, place, policy)


def ranges_of(menus: Sequence[Menu]) -> dict[tuple[Menu, int, str], list[float]]:
    """The least and the most that a quantity can be in a case, where a search finds an end.

    This is optimisation-based bound tightening, for blocks whose parameters are all known.
    A case that has no policy gets an empty range.
    """
    asked = [
        (menu, name, sign)
        for menu in menus
        if not menu.host_item.inputs
        for name, sign in product(menu.structure.aims, (-1, 1))
    ]
    pairs = zip(asked, _items_at([(menu, ()) for menu, _, _ in asked]), strict=True)
    tasks = _in_each_case([(m, m.pushed(item, name, sign)) for (m, name, sign), item in pairs])
    ranges: dict[tuple[Menu, int, str], list[float]] = defaultdict(lambda: [-math.inf, math.inf])
    for (number, place), trials in zip(tasks, explore([*tasks.values()]), strict=True):
        menu, name, sign = asked[number]
        side = 0 if sign < 0 else 1
        known = [sample.quantities[name] for sample in menu.samples if sample.place == place]
        if not known and all(trial.state is Termination.INFEASIBLE for trial in trials):
            ranges[menu, place, name][side] = -sign * math.inf
        elif all(trial.state is Termination.OPTIMAL for trial in trials):
            end = max(sign * value for value in (*known, *(t.quantities()[name] for t in trials)))
            margin = 1e3 * TIGHT * (abs(end) + menu.host_item.about.magnitudes[name])
            ranges[menu, place, name][side] = sign * (end + margin)
    return ranges


def cases_beyond(found: Sequence[tuple[Menu, MenuPolicy]]) -> list[list[int]]:
    """For each policy on the border of its case, the places of the cases that meet it there."""
    items = _items_at([(menu, sample.inputs) for menu, sample in found])
    tasks = []
    for (menu, sample), item in zip(found, items, strict=True):
        about = menu.host_item.about
        fixed = tuple((name, value, value) for name, value in sample.variables.items())
        case = about.choices[sample.place].case
        tasks.append(Task(item, case, about.level - 1, fixed, _ONE_START, "measure"))
    crossings = {}
    for number, (task, (trial,)) in enumerate(zip(tasks, explore(tasks), strict=True)):
        menu, _ = found[number]
        for place, other in enumerate(menu.host_item.about.choices):
            is_rival = other.case != task.case and other.case.cycles == task.case.cycles
            if trial.on_border and is_rival and other.case.is_stocked:
                crossing = Task(task.item, other.case, task.level, (), trial, "cross")
                crossings[number, place] = crossing
    beyond: list[list[int]] = [[] for _ in found]
    for (number, place), trials in zip(crossings, explore([*crossings.values()]), strict=True):
        if trials:
            beyond[number].append(place)
    return beyond


def _items_at(wanted: Sequence[tuple[Menu, Inputs]]) -> list[Item]:
    """Each menu's item at these inputs. Alike ones share one structure, and so one batch."""
    groups = defaultdict(list)
    for menu, inputs in dict.fromkeys(wanted):
        groups[menu.structure].append((menu, inputs))
    items: dict[tuple[Menu, Inputs], Item] = {}
    for structure, keys in groups.items():
        instances = [menu.host_item.about.instance for menu, _ in keys]
        numbers = [menu.numbers_at(inputs) for menu, inputs in keys]
        items |= zip(keys, items_with(structure, instances, numbers), strict=True)
    return [items[key] for key in wanted]


def _in_each_case(wanted: Sequence[tuple[Menu, Item]]) -> dict[tuple[int, int], Task]:
    """A task for each item and each case of its block, keyed by the places of the two."""
    tasks = {}
    cases: dict[Case, Case] = {}
    for number, (menu, item) in enumerate(wanted):
        about = menu.host_item.about
        for place, choice in enumerate(about.choices):
            case = cases.setdefault(choice.case, choice.case)  # Tasks are grouped by identity.
            tasks[number, place] = Task(item, case, about.level - 1, (), _ONE_START)
    return tasks
