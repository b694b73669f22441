"""The variables of a trial that must be whole: packs, days and the user's own counts."""

from __future__ import annotations

import math

from invopt.numerics import TIGHT
from invopt.solving.trials import Item, Pins, Task, Trial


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


def pinned_packs(trial: Trial) -> Pins:
    return (*trial.pins, *((name, round(x), round(x)) for name, x in counts_of(trial)))


def range_of(item: Item, trial: Trial, name: str) -> tuple[float, float]:
    """What the trial's pins leave of a count."""
    known = (*(each[:3] for each in item.structure.formulation.own.decisions), *trial.pins)
    return next(((low, high) for pin, low, high in reversed(known) if pin == name), (1, math.inf))


def split(item: Item, trial: Trial, name: str, count: float) -> list[Task]:
    """The searches below a count and above it, and if it is whole, at it."""
    low, high = range_of(item, trial, name)
    ranges = [(low, math.ceil(count) - 1), (math.floor(count) + 1, high)]
    ranges += [(count, count)] * (count == round(count))
    return [
        Task(item, trial.case, trial.compiled.level, (*trial.pins, (name, least, most)), trial)
        for least, most in ranges
        if least <= most
    ]
