"""Each item's runners-up: its discrete choices that come next to the best at given multipliers.

A choice's *loss* is its reduced cost: its value c + λ·a less that of the item's best policy. Any
plan within the limits has

    net cost ≥ L(λ) + Σ_i loss_i,

so only choices that lose less than the duality gap can improve on the incumbent. This is the
argument of reduced-cost fixing. If all such mixes are tried, the best of them is optimal.
"""

from __future__ import annotations

import heapq
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from invopt.cycles.branching import (
    counts_of,
    first_fractional,
    integers_fixed,
    packs_of,
    range_of,
    split,
)
from invopt.cycles.nlp.local_solves import explore, in_lockstep
from invopt.cycles.nlp.starts import lay_out
from invopt.cycles.nlp.trials import BranchBounds, Item, Steps, Task, Trial
from invopt.cycles.portfolios.cost_curves import PACKS
from invopt.cycles.portfolios.joint_replenishment import BaseCycleSearch, Effort, search_base_cycles
from invopt.cycles.portfolios.knapsack import ItemPolicy
from invopt.cycles.portfolios.lagrangian import DualRound
from invopt.cycles.portfolios.supplied_items import SuppliedItem
from invopt.cycles.search import Search
from invopt.cycles.solve import search_all
from invopt.engines.status import Termination
from invopt.numerics import NOISE, PROVED

_MOST_BRANCHINGS, _BRANCHINGS_AT_ONCE = 400, 40
"""For each item."""
_MOST_BASES, _LEAST_BASES = 120, 10
"""How many other base cycles are tried: the first, shared among the items, or else the second."""
_NEAR_MULTIPLES = 6
_ROUNDS_FOR_BASES = 4


class DiscreteChoice(NamedTuple):
    """What tells one of an item's discrete choices from another."""

    case: str
    other_bounds: BranchBounds
    """Those that are not on a count, such as for a listed price."""
    counts: tuple[int, ...]
    """Of packs, of days, and of the user's own whole decisions."""


def choice_of(trial: Trial) -> DiscreteChoice:
    counts = dict(counts_of(trial))
    others = tuple(bound for bound in trial.branch_bounds if bound[0] not in counts)
    return DiscreteChoice(trial.case.name, others, tuple(map(round, counts.values())))


def ranked_choices(
    searches: Sequence[Search],
    chosen: Sequence[Trial],
    reach: int,
    known: Sequence[list[Trial]] = (),
) -> list[list[Trial]]:
    """For each item, its chosen trial and then the best of each other choice, by rising loss.

    They come from its search and from those `known`. Choices with up to `reach` packs or days more
    or fewer are solved for the purpose.
    """
    usable = (Termination.OPTIMAL, Termination.ON_BORDER, Termination.BRANCHED)
    trials = [[t for t in search.trials if t.state in usable] for search in searches]
    for own, more in zip(trials, known, strict=False):
        own += more
    if reach:
        tasks = [
            (place, task)
            for place, search in enumerate(searches)
            for task in _neighbouring_counts(search.item, trials[place], reach)
        ]
        for (place, _), found in zip(tasks, explore([task for _, task in tasks]), strict=True):
            trials[place] += [trial for trial in found if trial.state is Termination.OPTIMAL]
    ranked = []
    for first, others in zip(chosen, trials, strict=True):
        best = {choice_of(first): first}
        for trial in sorted(others, key=lambda trial: trial.value):
            if not first_fractional(trial) and trial.value >= first.value - NOISE * first.size:
                best.setdefault(choice_of(trial), trial)
        ranked.append(list(best.values()))
    return ranked


def _neighbouring_counts(item: Item, trials: list[Trial], reach: int) -> Iterator[Task]:
    """The counts of packs or days around each case's best trial, a whole one if it has any."""
    centres = {}
    for trial in sorted(trials, key=lambda trial: (not first_fractional(trial), -trial.value)):
        choice = choice_of(trial)
        centres[choice.case, choice.other_bounds] = trial  # The last, and best, stays.
    for trial in centres.values():
        if len(packs_of(trial)) > 1:
            continue
        counts = {name: round(count) for name, count in counts_of(trial)}
        for varied in sorted(counts.keys() & {"steps", PACKS}):
            for count in range(max(counts[varied] - reach, 1), counts[varied] + reach + 1):
                fixed = [(name, n, n) for name, n in (counts | {varied: count}).items()]
                bounds = (*trial.branch_bounds, *fixed)
                yield Task(item, trial.case, trial.compiled.level, bounds, trial)


def enumerate_within(searches: Sequence[Search], chosen: Sequence[Trial], gap: float) -> float:
    """Carry on each item's branch and bound, to find all its choices that lose less than `gap`.

    They are added to its search. Returns the least that a choice which is still unknown can lose.
    """
    steps = [_choices_within(*pair, gap) for pair in zip(searches, chosen, strict=True)]
    return min(in_lockstep(steps, explore))


def _choices_within(search: Search, best: Trial, gap: float) -> Steps[float]:
    """Best-first branching, until each leaf is a single choice or loses at least `gap`."""
    item = search.item
    if item.structure.has("horizon"):  # Its search leaves most counts of orders untried.
        return 0.0
    leaves = [t for t in search.trials if t.state in (Termination.OPTIMAL, Termination.ON_BORDER)]
    branched, budget = set(), _MOST_BRANCHINGS
    while leaves := [leaf for leaf in leaves if _count_to_branch_on(item, leaf)]:
        leaves.sort(key=lambda leaf: leaf.value)
        near = [t for t in leaves[: min(budget, _BRANCHINGS_AT_ONCE)] if t.value < best.value + gap]
        if not near:
            break
        leaves, budget = leaves[len(near) :], budget - len(near)
        tasks = []
        for leaf in near:
            node = choice_of(leaf), tuple(range_of(item, leaf, n) for n, _ in counts_of(leaf))
            if node not in branched and (count := _count_to_branch_on(item, leaf)):
                branched.add(node)
                tasks += split(item, leaf, *count)
        if tasks:
            for children in (yield tasks):
                search.trials += children
                leaves += (child for child in children if child.state is Termination.OPTIMAL)
    return min((t.value - best.value for t in (*leaves, *_unresolved(search))), default=math.inf)


def _count_to_branch_on(item: Item, trial: Trial) -> tuple[str, float] | None:
    """A count that is fractional, or else one that the trial's bounds do not yet fix."""
    if fractional := first_fractional(trial):
        return fractional
    for name, count in counts_of(trial):
        low, high = range_of(item, trial, name)
        if low < high:
            return name, round(count)
    return None


def _unresolved(search: Search) -> list[Trial]:
    """The trials that may hide a choice: runaways, and failures where no other trial ended."""
    ended = {(t.case, t.branch_bounds) for t in search.trials if t.state is not Termination.FAILED}
    failures = search.in_state(Termination.FAILED)
    unended = [trial for trial in failures if (trial.case, trial.branch_bounds) not in ended]
    return [*search.in_state(Termination.UNBOUNDED), *unended]


def fully_determined(items: Sequence[Item], choices: Sequence[Sequence[Trial]]) -> set[Trial]:
    """The policies that their whole days and packs settle, so that no joint solve can move them."""
    groups = defaultdict(list)
    for item, trials in zip(items, choices, strict=True):
        for t in trials:
            task = Task(item, t.case, t.compiled.level, integers_fixed(t), t, "measure")
            groups[t.compiled].append((t, task))
    determined: set[Trial] = set()
    for case, pairs in groups.items():
        lanes = lay_out(case, [task for _, task in pairs]).lanes
        has_no_freedom = np.all(lanes.lower == lanes.upper, axis=1)
        determined.update(compress((trial for trial, _ in pairs), has_no_freedom))
    return determined


def by_rising_loss(choices: Sequence[Sequence[Trial]]) -> Iterator[tuple[float, list[Trial]]]:
    """Every mix of the items' ranked choices with its total loss, the least first.

    A mix is a sorted list of demotions, each of which moves one item to its next choice.
    """
    flexible = [place for place, each in enumerate(choices) if len(each) > 1]
    heap: list[tuple[float, tuple[int, ...]]] = [(0.0, ())]
    while heap:
        loss, demotions = heapq.heappop(heap)
        ranks = [0] * len(choices)
        for place in demotions:
            ranks[place] += 1
        yield loss, [each[rank] for each, rank in zip(choices, ranks, strict=True)]
        for place in flexible:
            each, rank = choices[place], ranks[place]
            if rank + 1 < len(each) and place >= max(demotions, default=0):
                extra = each[rank + 1].value - each[rank].value
                heapq.heappush(heap, (loss + extra, (*demotions, place)))


class _Delivery(NamedTuple):
    member: SuppliedItem
    multiple: int
    base: float


def other_deliveries(relaxed: DualRound, gap: float, *, widely: bool) -> Iterator[ItemPolicy]:
    """The supplied items' policies at other multiples, and if `widely`, at other base cycles.

    Only those are solved that may lose less than `gap` at the round's multipliers.
    """
    suppliers = _with_near_base_cycles(relaxed.base_cycles, gap) if widely else relaxed.base_cycles
    base_count = max(_MOST_BASES // len(relaxed.searches), _LEAST_BASES)
    multiple_count = _NEAR_MULTIPLES if widely else _NEAR_MULTIPLES // 2
    wanted = []
    for supplier, cycle in zip(suppliers, relaxed.mix.cycles, strict=True):
        others = supplier.runners_up(base_count) if widely else ()
        bases = {cycle, *others} - {0}
        for item in supplier.joining:
            if item.idle:
                for base in (0, *bases):
                    yield ItemPolicy(item.member.place, item.idle, 0, base)
            for base in bases:
                near = item.best_multiples(base, multiple_count)
                wanted += [
                    _Delivery(item.member, multiple.k, base)
                    for multiple in near
                    if multiple.rate <= min(near[0].rate, item.idle_rate) + gap
                ]
    yield from _policies_at(wanted, reach=1 if widely else 0)


def _with_near_base_cycles(done: Sequence[BaseCycleSearch], gap: float) -> list[BaseCycleSearch]:
    """The suppliers searched anew, pruning only base cycles that lose more than `gap`."""
    effort = Effort(PROVED, _ROUNDS_FOR_BASES, branchings=0, slack=gap)
    searches = [
        BaseCycleSearch(each.supplier, [member.alone for member in each.members], effort)
        for each in done
    ]
    search_base_cycles(searches)
    return searches


def _policies_at(deliveries: Sequence[_Delivery], reach: int) -> Iterator[ItemPolicy]:
    """Each item's best policy at its delivery, and its runners-up there."""
    items = [member.at(multiple * base) for member, multiple, base in deliveries]
    searches = search_all(items, finish=False, thorough=False)
    solved = [each for each, search in zip(deliveries, searches, strict=True) if search.winner]
    winners = [search.winner for search in searches if search.winner]
    ranked = ranked_choices([search for search in searches if search.winner], winners, reach)
    for (member, multiple, base), trials in zip(solved, ranked, strict=True):
        for trial in trials:
            if trial.case.is_stocked:
                yield ItemPolicy(member.place, trial, multiple, base)
