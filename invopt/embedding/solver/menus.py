"""Sampled policies of a block, across the parameters and the quantities that its host decides."""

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
from invopt.cycles.nlp.scales import REACH, scales
from invopt.cycles.nlp.trials import Item, Task, Trial, prepare
from invopt.embedding.bounds import unit_of
from invopt.embedding.choices import linked_structure
from invopt.embedding.solver.statement import Member
from invopt.engines.status import Termination, is_feasible
from invopt.modelling.cases import Case
from invopt.modelling.vocabulary import SHARES
from invopt.numerics import FEASIBLE, TIGHT

_FACTORS = (*(1.25**power for power in range(-7, 8)), 1 / 300, 1 / 50, 1 / 16, 1 / 8, 8, 15, 40)
"""Times a quantity's usual size."""
_NEARBY = (0.88, 0.95, 0.985, 1.015, 1.05, 1.13)
_PULL = 100
"""How much more it counts to miss an aim by its whole size than to order and hold."""
_FARTHEST = 1e4
"""Larger multiples of a usual size would spoil a linear program."""
_MOST_POINTS = 300
_ONE_START = USUAL_STARTS[:1]
_MADE_WHOLE = {"packs[0]": "order_quantity", "steps": "cycle_length"}

Inputs = tuple[float, ...]
"""Values for the member's `inputs`."""


class Sample(NamedTuple):
    place: int
    """Of its case among the block's choices."""
    inputs: Inputs
    quantities: dict[str, float]
    variables: dict[str, float]


class Request(NamedTuple):
    """For a policy in each case, as near as it gets to these quantities."""

    inputs: Inputs
    aims: Mapping[str, float]
    factor: float | None = None
    """If given, the one aim is this multiple of the quantity's usual size at these inputs."""


class Menu:
    """`grid` has the values of each input. Every mix of them is sampled."""

    def __init__(self, member: Member) -> None:
        self.member, self.grid, about = member, list[list[float]](), member.about
        (item,) = prepare([about.instance])
        structure = linked_structure(member.block, item)
        variables = about.choices[0].holder.variables.items()
        self.wholes = [n for n, v in variables if v.is_integer() and not structure.has("horizon")]
        own_goal = {
            "objective",
            "profit_rate",
            *(("cost_rate", "cost") * (not structure.is_priced)),
        }
        # The largest of several cycles has no gradient. Their count gives it range enough.
        unfit = {"cycles", "orders_per_time", *structure.per_cycle}
        unfit = unfit if structure.has("horizon") else set()
        names = dict.fromkeys([*member.used, *(_MADE_WHOLE.get(n, n) for n in self.wholes)])
        self.aimed = [name for name in names if name not in own_goal | unfit]
        self.structure = replace(structure, aims=tuple(n for n in names if n not in unfit))
        self.samples: list[Sample] = []
        self._sampled: set[Inputs] = set()

    def unsampled(self) -> Iterator[Request]:
        for inputs in product(*self.grid):
            if inputs not in self._sampled:
                self._sampled.add(inputs)
                yield Request(inputs, {})
                for name in self.aimed:
                    power = 0.3 if name == "price" else 1  # Profit is far more sensitive to it.
                    yield from (Request(inputs, {name: 0}, factor**power) for factor in _FACTORS)
                    yield from (Request(inputs, {name: aim}) for aim in self._across(name))

    def _across(self, name: str) -> list[float]:
        ranges = {own.name: (own.low, own.high) for own in self.structure.formulation.own.decisions}
        ranges |= dict.fromkeys(SHARES, (0, 1))
        return np.linspace(*ranges[name], 11).tolist() if name in ranges else []

    def around(self, found: Sample) -> Iterator[Request]:
        """Keep a policy that the host has settled on, and ask for those near it."""
        for values, value in zip(self.grid, found.inputs, strict=True):
            is_new = min(abs(value - each) for each in values) > FEASIBLE * max(map(abs, values))
            if is_new and math.prod(map(len, self.grid)) < _MOST_POINTS:
                values[:] = sorted([*values, value])
        inputs = tuple(
            min(values, key=lambda each: abs(each - value))
            for values, value in zip(self.grid, found.inputs, strict=True)
        )
        if np.allclose(inputs, found.inputs, rtol=10 * FEASIBLE):
            self.samples.append(found._replace(inputs=inputs))
        yield from self.unsampled()
        aims = {name: found.quantities[name] for name in self.aimed if found.quantities[name]}
        for name, factor in product(aims, _NEARBY):
            yield Request(inputs, {name: aims[name] * factor})
            if len(aims) > 1:
                yield Request(inputs, aims | {name: aims[name] * factor})

    def distinct(self) -> list[Sample]:
        """Aims beyond the border of a case all end on it."""
        names = self.member.used

        def key(sample: Sample) -> tuple[object, ...]:
            values = [*map(sample.quantities.get, names), *map(sample.variables.get, self.wholes)]
            return sample.place, sample.inputs, *(f"{value or 0:.8g}" for value in values)

        self.samples = list({key(sample): sample for sample in self.samples}.values())
        return self.samples

    def numbers_at(self, inputs: Inputs) -> dict[str, float]:
        linked = {n: each() for n, each in self.member.block.linked.items() if each.is_fixed()}
        linked |= zip(self.member.inputs, inputs, strict=True)
        known = self.member.about.scales | linked
        return {name: known[name] for name in self.structure.numbers}

    def usual(self, name: str, numbers: Mapping[str, float]) -> float:
        about = self.member.about
        here, typical = (unit_of(name, self.structure, each) for each in (numbers, about.scales))
        return float(about.magnitudes[name] * here / typical)


def items_for(wanted: Sequence[tuple[Menu, Inputs]]) -> list[Item]:
    """Each with its scales, and with no pull on any aim. Alike ones share one structure."""
    groups, items = defaultdict(list), {}
    for key in dict.fromkeys(wanted):
        groups[key[0].structure].append(key)
    for structure, keys in groups.items():
        numbers = [menu.numbers_at(inputs) for menu, inputs in keys]
        columns = {name: np.array([n[name] for n in numbers], float) for name in structure.numbers}
        columns |= scales(structure, columns) | {"pull": np.ones(len(keys))}
        for kind, name in product(("aim", "pull"), structure.aims):
            columns[f"{kind}.{name}"] = np.zeros(len(keys))
        names, rows = tuple(columns), np.column_stack(list(columns.values()))
        for key, row in zip(keys, rows, strict=True):
            items[key] = Item(key[0].member.about.instance, structure, names, row)
    return [items[key] for key in wanted]


def _changed(item: Item, numbers: Mapping[str, float]) -> Item:
    return replace(item, row=np.array(list(({**item.numbers, **numbers}).values())))


def _in_each_case(wanted: Sequence[tuple[Menu, Item]]) -> Iterator[tuple[int, int, list[Trial]]]:
    """For each item and each case of its block: their places, and the trials."""
    places, tasks, cases = [], [], dict[Case, Case]()
    for number, (menu, item) in enumerate(wanted):
        about = menu.member.about
        for place, choice in enumerate(about.choices):
            case = cases.setdefault(choice.case, choice.case)  # Tasks are grouped by identity.
            places.append((number, place))
            tasks.append(Task(item, case, about.level - 1, (), _ONE_START))
    return ((*place, trials) for place, trials in zip(places, explore(tasks), strict=True))


def fill(requests: Sequence[tuple[Menu, Request]]) -> None:
    """Solve the requests together, and add what they find to their menus."""
    items = items_for([(menu, request.inputs) for menu, request in requests])
    wanted = []
    for (menu, request), item in zip(requests, items, strict=True):
        numbers = {}
        for name, aim in request.aims.items():
            usual = menu.usual(name, item.numbers)
            aim = aim if request.factor is None else request.factor * usual
            size = abs(aim) or usual
            numbers[f"aim.{name}"] = aim
            numbers[f"pull.{name}"] = _PULL * max(size / usual, usual / size) / size**2
        wanted.append((menu, _changed(item, numbers)))
    for number, place, trials in _in_each_case(wanted):
        (menu, request), item = requests[number], items[number]
        for trial in trials:
            quantities = trial.quantities()
            sizes = (
                (abs(quantities[name]), _FARTHEST * menu.usual(name, item.numbers))
                for name in menu.member.used
            )
            is_possible = trial.state is not Termination.INFEASIBLE and is_feasible(trial.violation)
            if is_possible and all(size <= most for size, most in sizes):
                variables = dict(zip(trial.compiled.variable_names, trial.x.tolist(), strict=True))
                menu.samples.append(Sample(place, request.inputs, quantities, variables))


def ranges_of(menus: Sequence[Menu]) -> dict[tuple[Menu, int, str], list[float]]:
    """The least and the most that a quantity can be in a case, where a search finds an end.

    Only for blocks whose parameters are all known. A case that has no policy gets an empty range.
    """
    asked = [(m, name, sign) for m in menus for name in m.structure.aims for sign in (-1, 1)]
    asked = [each for each in asked if not each[0].member.inputs]
    wanted = []
    for (menu, name, sign), item in zip(
        asked, items_for([(m, ()) for m, *_ in asked]), strict=True
    ):
        # A far aim makes the goal all but linear.
        usual, far = menu.usual(name, item.numbers), 10 * REACH
        numbers = {f"aim.{name}": sign * far * usual, f"pull.{name}": 1 / (2 * far * usual**2)}
        wanted.append((menu, _changed(item, numbers | {"pull": 0})))
    ranges: dict[tuple[Menu, int, str], list[float]] = defaultdict(lambda: [-math.inf, math.inf])
    for number, place, trials in _in_each_case(wanted):
        menu, name, sign = asked[number]
        known = [s.quantities[name] for s in menu.samples if s.place == place]
        if not known and all(trial.state is Termination.INFEASIBLE for trial in trials):
            ranges[menu, place, name][sign > 0] = -sign * math.inf
        elif all(trial.state is Termination.OPTIMAL for trial in trials):
            end = max(sign * value for value in (*known, *(t.quantities()[name] for t in trials)))
            margin = 1e3 * TIGHT * (abs(end) + menu.member.about.magnitudes[name])
            ranges[menu, place, name][sign > 0] = sign * (end + margin)
    return ranges


def cases_beyond(found: Sequence[tuple[Menu, Sample]]) -> list[list[int]]:
    """For each policy on the border of its case, the places of the cases that meet it there."""
    items = items_for([(menu, sample.inputs) for menu, sample in found])
    tasks = []
    for (menu, sample), item in zip(found, items, strict=True):
        about, branch_bounds = (
            menu.member.about,
            tuple((n, v, v) for n, v in sample.variables.items()),
        )
        case = about.choices[sample.place].case
        tasks.append(Task(item, case, about.level - 1, branch_bounds, _ONE_START, "measure"))
    places, crossings = [], []
    for number, (task, (trial,)) in enumerate(zip(tasks, explore(tasks), strict=True)):
        for place, other in enumerate(found[number][0].member.about.choices):
            is_rival = other.case != task.case and other.case.cycles == task.case.cycles
            if trial.on_border and is_rival and other.case.is_stocked:
                places.append((number, place))
                crossings.append(Task(task.item, other.case, task.level, (), trial, "cross"))
    beyond: list[list[int]] = [[] for _ in found]
    for (number, place), trials in zip(places, explore(crossings), strict=True):
        beyond[number] += [place] * bool(trials)
    return beyond
