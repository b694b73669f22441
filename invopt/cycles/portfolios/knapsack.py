"""A multiple-choice knapsack over each item's near-best policies, so that the limits hold.

Charges alone cannot do that, since at the best ones the items' choices jump across the limits.
"""

from __future__ import annotations

import heapq
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import coo_array

from invopt.cycles.nlp.local_solves import explore, in_lockstep
from invopt.cycles.nlp.starts import lay_out
from invopt.cycles.nlp.trials import (
    Item,
    Task,
    Trial,
    counts_of,
    fractional_packs,
    packs_of,
    pinned_packs,
    range_of,
    split,
)
from invopt.cycles.portfolios.base_cycle import BaseCycleSearch, Effort, search_base_cycles
from invopt.cycles.portfolios.lagrangian import Lagrangian, Mix, Round
from invopt.cycles.search import Search, Steps
from invopt.cycles.solve import search_all
from invopt.engines.status import Termination
from invopt.numerics import MINOR, NOISE, PROVED, Array

_MOST_NODES = 200
_DIGITS = 9
"""Policies whose usage agrees to so many digits count as one."""


class Policy(NamedTuple):
    place: int
    trial: Trial
    multiple: int = 0
    cycle: float = 0
    """Of its supplier."""


class Knapsack:
    def __init__(self, lagrangian: Lagrangian) -> None:
        self._lagrangian = lagrangian
        self._known: dict[tuple[float, ...], tuple[Policy, float, Array]] = {}

    def add(self, policies: Iterable[Policy]) -> None:
        magnitudes, supplied = self._lagrangian.magnitudes, self._lagrangian.supplied
        for policy in policies:
            place, trial, multiple, cycle = policy
            is_apart = place in supplied and trial.case.is_stocked and not multiple
            if trial.state is Termination.UNBOUNDED or is_apart:
                continue
            usage = trial.usage() / magnitudes
            column = trial.compiled.structure.quantities.index("profit_rate")
            cost = -float(trial.points[2].quantities[trial.place, column])
            key = (place, cycle, multiple, *usage.round(_DIGITS).tolist())
            if key not in self._known or cost < self._known[key][1]:
                self._known[key] = policy, cost, usage

    def add_mix(self, mix: Mix) -> None:
        cycles = {p: mix.cycles[number] for p, (number, _) in self._lagrangian.supplied.items()}
        self.add(
            Policy(place, trial, multiple, cycles.get(place, 0))
            for place, (trial, multiple) in enumerate(zip(mix.trials, mix.multiples, strict=True))
        )

    def drop_cycles(self, mix: Mix) -> None:
        """Forget the policies at these base cycles, for the suppliers that have others."""
        supplied = self._lagrangian.supplied
        bases = {
            k: (supplied[p.place][0], p.cycle) for k, (p, _, _) in self._known.items() if p.cycle
        }
        dropped = set(enumerate(mix.cycles))
        with_others = {number for number, _ in set(bases.values()) - dropped}
        for key, base in bases.items():
            if base in dropped and base[0] in with_others:
                del self._known[key]

    def best_mix(self, charges: Array, gap: float, leeway: float = 0) -> Mix | None:
        """To within `gap` of net cost. A limit may be passed by `leeway`, at its charge."""
        lagrangian, known = self._lagrangian, list(self._known.values())
        if len({policy.place for policy, _, _ in known}) < len(lagrangian.items):
            return None
        policies = [policy for policy, _, _ in known]
        links, bases = self._one_policy_each(policies)
        fees = [lagrangian.suppliers[n].order_cost / cycle if cycle else 0 for n, cycle in bases]
        costs, usage = np.array([c for _, c, _ in known]), np.array([u for _, _, u in known])
        places = np.array([policy.place for policy in policies])
        least = np.full(len(lagrangian.items), np.inf)
        np.minimum.at(least, places, costs)
        # An equality is met by the joint solve, so here it may be missed either way, at a cost.
        count, is_equality = len(charges), lagrangian.is_equality
        prices = np.abs(charges) * lagrangian.magnitudes
        above = prices + is_equality * (prices + MINOR * lagrangian.size)
        goal = np.concatenate([costs - least[places], fees, above, above]) / lagrangian.size
        rows = np.hstack([usage.T, np.zeros((count, len(bases))), -np.eye(count), np.eye(count)])
        amounts = lagrangian.amounts / lagrangian.magnitudes
        whole = len(policies) + len(bases)
        upper = [
            np.ones(whole),
            np.where(is_equality, np.inf, leeway),
            np.where(is_equality, np.inf, 0),
        ]
        matrix, totals = links
        matrix.resize((matrix.shape[0], len(goal)))
        found = milp(
            goal,
            integrality=np.arange(len(goal)) < whole,
            bounds=Bounds(0, np.concatenate(upper)),
            constraints=[
                LinearConstraint(matrix, totals, totals),
                LinearConstraint(rows, np.where(is_equality, amounts, -np.inf), amounts),
            ],
            options={"node_limit": _MOST_NODES, "mip_rel_gap": min(gap / lagrangian.size, MINOR)},
        )
        if found.x is None:
            return None
        chosen = sorted(
            (policies[column] for column in np.flatnonzero(found.x[: len(policies)] > 0.5)),
            key=lambda policy: policy.place,
        )
        cycles = [
            max(chosen[m.place].cycle * bool(chosen[m.place].multiple) for m in supplier.members)
            for supplier in lagrangian.suppliers
        ]
        return Mix([each.trial for each in chosen], [each.multiple for each in chosen], cycles)

    def _one_policy_each(
        self, policies: list[Policy]
    ) -> tuple[tuple[coo_array, Array], list[tuple[int, float]]]:
        """The rows and their totals, and the base cycles, whose columns follow the policies'."""
        lagrangian = self._lagrangian
        supplied = lagrangian.supplied
        bases = sorted({(supplied[p.place][0], p.cycle) for p in policies if p.place in supplied})
        terms: dict[tuple[float, ...], list[tuple[int, int]]] = defaultdict(list)
        for column, policy in enumerate(policies):
            key = (policy.place, policy.cycle) if policy.place in supplied else (policy.place,)
            terms[key].append((column, 1))
        for column, (number, cycle) in enumerate(bases, len(policies)):
            terms[(-1 - number,)].append((column, 1))
            for member in lagrangian.suppliers[number].members:
                terms[member.place, cycle].append((column, -1))
        entries = [(row, *term) for row, each in enumerate(terms.values()) for term in each]
        rows, columns, signs = np.array(entries).T
        totals = np.array([len(key) == 1 for key in terms], dtype=float)
        return (coo_array((signs.astype(float), (rows, columns))), totals), bases


_MOST_BASES, _LEAST_BASES = 120, 10
"""How many other base cycles are tried: the first, shared among the items, or else the second."""
_NEAR_MULTIPLES, _SURVEY_ROUNDS = 6, 4
_MOST_SPLITS, _SPLITS_AT_ONCE = 400, 40


def key_of(trial: Trial) -> tuple[Any, ...]:
    """What tells one discrete choice from another."""
    counts = dict(counts_of(trial))
    others = tuple(pin for pin in trial.branch_bounds if pin[0] not in counts)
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
    usable = (Termination.OPTIMAL, Termination.ON_BORDER, Termination.BRANCHED)
    trials = [[t for t in search.trials if t.state in usable] for search in searches]
    for own, more in zip(trials, known, strict=False):
        own += more
    tasks = [
        (place, task)
        for place, search in enumerate(searches)
        for task in _nearby(search, trials[place], reach)
    ]
    for (place, _), found in zip(tasks, explore([task for _, task in tasks]), strict=True):
        trials[place] += [trial for trial in found if trial.state is Termination.OPTIMAL]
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
                branch_bounds = [(name, n, n) for name, n in (counts | {varied: count}).items()]
                yield Task(
                    search.item,
                    trial.case,
                    trial.compiled.level,
                    (*trial.branch_bounds, *branch_bounds),
                    trial,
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
    leaves = [t for t in search.trials if t.state in (Termination.OPTIMAL, Termination.ON_BORDER)]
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
        leaves += (trial for trial in found if trial.state is Termination.OPTIMAL)
    ended = {(t.case, t.branch_bounds) for t in search.trials if t.state is not Termination.FAILED}
    leaves += search.in_state(Termination.UNBOUNDED)
    leaves += (
        t for t in search.in_state(Termination.FAILED) if (t.case, t.branch_bounds) not in ended
    )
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
