"""Enumeration of the cases and the listed choices, with a multi-start in each.

A *case* is one order of a cycle's events and its laws' breakpoints, in one cost tier. The model is
smooth within it. A *choice* fixes each decision that has a short list of values, such as
`price_points`. Every pair of a case and a choice is a nonlinear program of its own. It is not
convex, so it is solved from several starting points.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from itertools import product

from invopt.cycles.branching import first_fractional
from invopt.cycles.nlp.guesses import Start
from invopt.cycles.nlp.trials import BranchBounds, Item, Steps, Task, Trial
from invopt.cycles.search_state import SearchState
from invopt.engines.status import Termination, is_feasible
from invopt.modelling.cases import Case
from invopt.numerics import NOISE

_MOST_LISTED, _MOST_LISTED_OVER_HORIZON = 64, 4
"""Up to so many mixes of integer decisions are each tried. More are left to branch and bound."""


def split_cases(item: Item) -> tuple[list[Case], list[Case]]:
    """The cases that the given times and limits leave open, and those that they rule out."""
    structure = item.structure
    if not structure.knows_times:
        return list(structure.cases), []
    known_range = partial(structure.known_range, numbers=item.numbers)
    possible, ruled_out = [], []
    for case in structure.cases:
        if case.is_possible(known_range):
            possible.append(case)
        else:
            ruled_out.append(case)
    return possible, ruled_out


def listed_choices(item: Item) -> list[BranchBounds]:
    """Every mix of the listed prices and the user's own listed or integer decisions."""
    given, structure = item.instance.parameters, item.structure
    if "price_points" not in given and not structure.formulation.own.decisions:
        return [()]
    lists = {"price": () if "price" in given else given.get("price_points", ())}
    room = _MOST_LISTED_OVER_HORIZON if structure.has("horizon") else _MOST_LISTED
    for name, low, high, is_whole, values in structure.formulation.own.decisions:
        if name not in given:
            is_short = is_whole and high - low < room
            lists[name] = range(int(low), int(high) + 1) if is_short else values
            room //= len(lists[name]) or 1
    fixings = (
        [(name, value, value) for value in sorted(set(values))]
        for name, values in lists.items()
        if values
    )
    return list(product(*fixings))


def multi_start(
    item: Item,
    cases: Sequence[Case],
    choices: Sequence[BranchBounds],
    starts: tuple[Start, ...],
    level: int,
) -> Steps[list[Trial]]:
    """Solve every pair of a case and a choice from each of the starts."""
    answers = yield [Task(item, case, level, each, starts) for case in cases for each in choices]
    return [trial for found in answers for trial in found]


def cross_border(search: SearchState, best: Trial) -> Steps[None]:
    """Solve the neighbouring cases from a point on the border of its own.

    It is a local optimum only if none of them improves on it.
    """
    best.on_border = False
    if best.case.cycles:  # Over a horizon, one model covers every order of the breakpoints.
        return
    item, level = search.item, best.compiled.level
    others = [case for case in item.structure.cases if case not in (best.case, *search.ruled_out)]
    answers = yield [Task(item, case, level, best.branch_bounds, best, "cross") for case in others]
    bar = best.value - NOISE * (best.size + 1e-3 * abs(best.value))
    for trial in (trial for found in answers for trial in found):
        is_policy = trial.state is not Termination.INFEASIBLE and is_feasible(trial.violation)
        if is_policy and trial.value < bar:
            # A fractional point is only a bound: it says nothing of the integer ones near it.
            are_integral = not first_fractional(best) and not first_fractional(trial)
            if are_integral or trial.state is Termination.UNBOUNDED:
                best.state = Termination.ON_BORDER
            search.add_new([trial])
