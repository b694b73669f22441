"""The policies that come close to an item's best, from which a plan within the limits is made."""

from __future__ import annotations

import heapq
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import compress
from typing import Any

import numpy as np

from invopt.engines.status import State
from invopt.numerics import NOISE, PROVED
from invopt.portfolios.base_cycle import BaseCycleSearch, Effort, search_base_cycles
from invopt.portfolios.knapsack import Policy
from invopt.portfolios.lagrangian import Round
from invopt.solving.batching import in_lockstep
from invopt.solving.cycle_search import Search, Steps
from invopt.solving.local_solves import explore
from invopt.solving.solve import search_all
from invopt.solving.starts import lay_out
from invopt.solving.trials import Item, Task, Trial
from invopt.solving.whole_counts import (
    counts_of,
    fractional_packs,
    packs_of,
    pinned_packs,
    range_of,
    split,
)

_MOST_BASES, _LEAST_BASES = 120, 10
"""How many other base cycles are tried: the first, shared among the items, or else the second."""
_NEAR_MULTIPLES, _SURVEY_ROUNDS = 6, 4
_MOST_SPLITS, _SPLITS_AT_ONCE = 400, 40


def key_of(trial: Trial) -> tuple[Any, ...]:
    """What tells one discrete choice from another."""
    counts = dict(counts_of(trial))
    others = tuple(pin for pin in trial.pins if pin[0] not in counts)
    return trial.case.name, others, tuple(map(round, counts.values()))


def options_of(
    searches: Sequence[Search],
    chosen: Sequence[Trial],
    reach: int,
    known: Sequence[list[Trial]] = (),
) -> list[list[Trial]]:
    """The best trial of each of an item's discrete choices, the chosen one first.

    Those with up to `reach` packs or days more or fewer are solved for the purpose.
    """
    usable = (State.OPTIMUM, State.PASSED, State.BRANCHED)
    trials = [[t for t in search.trials if t.state in usable] for search in searches]
    for own, more in zip(trials, known, strict=False):
        own += more
    tasks = [
        (place, task)
        for place, search in enumerate(searches)
        for task in _nearby(search, trials[place], reach)
    ]
    for (place, _), found in zip(tasks, explore([task for _, task in tasks]), strict=True):
        trials[place] += [trial for trial in found if trial.state is State.OPTIMUM]
    options = []
    for first, others in zip(chosen, trials, strict=True):
        best = {key_of(first): first}
        for trial in sorted(others, key=lambda trial: trial.value):
            if not fractional_packs(trial) and trial.value >= first.value - NOISE * first.size:
                best.setdefault(key_of(trial), trial)
        options.append(list(best.values()))
    return options


def _nearby(search: Search, trials: list[Trial], reach: int) -> Iterator[Task]:
    by_value = sorted(trials, key=lambda trial: (not fractional_packs(trial), -trial.value))
    for trial in {key_of(each)[:2]: each for each in by_value}.values() if reach else ():
        if len(packs_of(trial)) > 1:
            continue
        counts = {name: round(count) for name, count in counts_of(trial)}
        for varied in sorted(counts.keys() & {"steps", "packs[0]"}):
            near = counts[varied]
            for count in range(max(near - reach, 1), near + reach + 1):
                pins = [(name, n, n) for name, n in (counts | {varied: count}).items()]
                yield Task(
                    search.item, trial.case, trial.compiled.level, (*trial.pins, *pins), trial
                )


def widen(searches: Sequence[Search], chosen: Sequence[Trial], slack: float) -> float:
    """Carry on each item's branch and bound, to find all its choices that lose less than `slack`.

    Returns the least that a choice which is still unknown can lose.
    """
    steps = [_choices_within(*pair, slack) for pair in zip(searches, chosen, strict=True)]
    return min(in_lockstep(steps, explore))


def _choices_within(search: Search, first: Trial, slack: float) -> Steps[float]:
    item = search.item
    if item.structure.has("horizon"):  # Its search leaves most counts of orders untried.
        return 0.0
    leaves = [t for t in search.trials if t.state in (State.OPTIMUM, State.PASSED)]
    seen, budget = set(), _MOST_SPLITS
    while leaves := [t for t in leaves if _open_count(item, t)]:
        leaves.sort(key=lambda trial: trial.value)
        near = [t for t in leaves[: min(budget, _SPLITS_AT_ONCE)] if t.value < first.value + slack]
        if not near:
            break
        leaves, budget, tasks = leaves[len(near) :], budget - len(near), []
        for trial in near:
            ranges = tuple(range_of(item, trial, name) for name, _ in counts_of(trial))
            if (key := (*key_of(trial), ranges)) not in seen and (
                count := _open_count(item, trial)
            ):
                seen.add(key)
                tasks += split(item, trial, *count)
        found = [trial for trials in ((yield tasks) if tasks else ()) for trial in trials]
        search.trials += found
        leaves += (trial for trial in found if trial.state is State.OPTIMUM)
    ended = {(t.case, t.pins) for t in search.trials if t.state is not State.STALLED}
    leaves += search.in_state(State.RUNAWAY)
    leaves += (t for t in search.in_state(State.STALLED) if (t.case, t.pins) not in ended)
    return min((trial.value - first.value for trial in leaves), default=math.inf)


def _open_count(item: Item, trial: Trial) -> tuple[str, float] | None:
    """A count on which to split the choices that the trial stands for, if there are several."""
    counts = ((name, round(x), range_of(item, trial, name)) for name, x in counts_of(trial))
    return fractional_packs(trial) or next(((n, x) for n, x, (a, b) in counts if a < b), None)


def rigid_among(items: Sequence[Item], options: Sequence[Sequence[Trial]]) -> set[Trial]:
    """The policies that their whole days and packs settle, so that no joint solve can move them."""
    groups, rigid = defaultdict(list), set[Trial]()
    for item, trials in zip(items, options, strict=True):
        for t in trials:
            task = Task(item, t.case, t.compiled.level, pinned_packs(t), t, "measure")
            groups[t.compiled].append((t, task))
    for case, pairs in groups.items():
        lanes = lay_out(case, [task for _, task in pairs]).lanes
        rigid.update(compress((t for t, _ in pairs), np.all(lanes.lower == lanes.upper, axis=1)))
    return rigid


def by_rising_loss(options: Sequence[Sequence[Trial]]) -> Iterator[tuple[float, list[Trial]]]:
    """Every mix of the items' options, from the one that loses least against the first of each."""
    flexible = [place for place, each in enumerate(options) if len(each) > 1]
    heap: list[tuple[float, tuple[int, ...]]] = [(0.0, ())]
    while heap:
        loss, demotions = heapq.heappop(heap)
        ranks = [0] * len(options)
        for place in demotions:
            ranks[place] += 1
        yield loss, [each[rank] for each, rank in zip(options, ranks, strict=True)]
        for place in flexible:
            each, rank = options[place], ranks[place]
            if rank + 1 < len(each) and place >= max(demotions, default=0):
                extra = each[rank + 1].value - each[rank].value
                heapq.heappush(heap, (loss + extra, (*demotions, place)))


def other_deliveries(priced: Round, slack: float, *, widely: bool) -> Iterator[Policy]:
    """The supplied items' policies at other multiples, and if `widely`, at other base cycles.

    Only those that lose less than `slack` at these charges can improve the plan.
    """
    wanted, suppliers = [], priced.base_cycles
    if widely:
        effort = Effort(PROVED, _SURVEY_ROUNDS, 0, slack)
        suppliers = [
            BaseCycleSearch(each.supplier, [member.alone for member in each.members], effort)
            for each in suppliers
        ]
        search_base_cycles(suppliers)
    count = max(_MOST_BASES // len(priced.searches), _LEAST_BASES)
    for search, cycle in zip(suppliers, priced.mix.cycles, strict=True):
        bases = {cycle, *(search.runners_up(count) if widely else ())} - {0}
        for each in search.joining:
            place = each.member.place
            yield from (Policy(place, each.idle, 0, base) for base in (0, *bases) if each.idle)
            for base in bases:
                near = each.options(base, _NEAR_MULTIPLES if widely else _NEAR_MULTIPLES // 2)
                wanted += [
                    (each.member, option.multiple, base)
                    for option in near
                    if option.rate <= min(near[0].rate, each.idle_rate) + slack
                ]
    items = [member.at(multiple * base) for member, multiple, base in wanted]
    searches = search_all(items, finish=False, thorough=False)
    solved = [(w, s, s.winner) for w, s in zip(wanted, searches, strict=True) if s.winner]
    options = options_of([s for _, s, _ in solved], [t for _, _, t in solved], int(widely))
    for ((member, multiple, base), _, _), trials in zip(solved, options, strict=True):
        yield from (Policy(member.place, t, multiple, base) for t in trials if t.case.is_stocked)
