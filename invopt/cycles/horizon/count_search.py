"""The search over a horizon by implicit enumeration of m, the number of orders.

It serves where the dynamic programme does not. Each m is solved by multistart, for every price
point and every way to put the orders into cost tiers.

1. Stride from a guess of m to a count that is better than both its neighbours (`stride_search`).
   While no count is feasible, the smaller violation is the better.
2. Solve every other count whose lower bound (`bound.py`) is below the incumbent, nearest first.
   Where the bound leaves too many open, solve those near the best, and warn.
3. If no count tried is feasible, solve one repeating cycle under the same limits, and try the
   counts that its length suggests.

Before all this, a relaxation shows whether the limits allow a first order at all (`one_cycle.py`).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import count, pairwise, product
from typing import NamedTuple

from invopt.cycles.horizon.bound import HorizonBound
from invopt.cycles.horizon.counts import allowed_counts, fewest_by_age, needed_count, stride_search
from invopt.cycles.horizon.one_cycle import first_cycle, typical_cycle
from invopt.cycles.horizon.plan_tasks import tier_bounds
from invopt.cycles.nlp.guesses import USUAL_STARTS, with_spread
from invopt.cycles.nlp.runaways import Runaway
from invopt.cycles.nlp.sampling import shape_of
from invopt.cycles.nlp.trials import BranchBounds, Item, Steps, Trial, with_cycles
from invopt.cycles.search import Search
from invopt.engines.status import Termination
from invopt.modelling.cases import Case
from invopt.numerics import NOISE, ROUNDING
from invopt.problems.validation import MOST_CYCLES

FEW_CYCLES = 12
"""Models with up to so many cycles are cheap, so they are solved even beyond an infeasible one."""
_NEAR = 3
"""Where not every open count can be solved, so many on each side of the best are."""
_SURELY_TRIED = 48
"""While no count is feasible, the largest is doubled until it reaches this."""
_FURTHER = (1, 1.1, 1.4, 2, 4)
"""The multiples that are tried of a count which only a typical cycle suggests."""
_FREE_ORDERS = 128
"""If orders cost nothing and this many are still too few, their number is taken to be unbounded."""
_MOST_PATTERNS = 81
"""Up to so many ways to put the orders into cost tiers are each tried."""
_CYCLES_FOR_TWO_STARTS = 60
"""A count gets a second start if the models of all its choices have fewer cycles than this."""

_TOO_MANY = (
    f"The best plan needs more than {MOST_CYCLES} cycles. "
    "Shorten the horizon, or leave it out and plan one repeating cycle."
)
_NOT_FOUND = (
    "No plan was found among the numbers of cycles tried, up to {}, but one may exist: a short "
    "cycle that repeats meets the constraints. Give min_cycles and max_cycles to search a range."
)
_NO_BOUND_WARNING = (
    "No bound rules out every other number of cycles, though those on both sides of "
    "{} are worse. Give min_cycles and max_cycles to search a range in full."
)
_SHARED_WARNING = (
    "It shares a limit, so only the numbers of cycles near the best one were tried, and no bound "
    "rules out the others."
)
_BLOCKED_WARNING = (
    "Plans with {} cycles were taken to be infeasible, as those at that number are, and were not "
    "all tried. Give min_cycles and max_cycles to search another range."
)
_TIER_WARNING = (
    "There are too many ways to put the orders into cost tiers to try them all. For the larger "
    "numbers of cycles, only plans that change once between neighbouring tiers were tried."
)


class _Score(NamedTuple):
    """How well a count did. Feasibility comes first, and then the value."""

    violation: float
    value: float
    """Before packs are made whole."""

    @classmethod
    def of(cls, trial: Trial) -> _Score:
        if trial.state is Termination.INFEASIBLE:
            return cls(max(trial.violation, NOISE), math.inf)
        return cls(trial.violation if trial.state is Termination.FAILED else 0, trial.value)

    @property
    def is_feasible(self) -> bool:
        return not self.violation

    def beats(self, other: _Score) -> bool:
        if self.is_feasible and other.is_feasible:
            return self.value < other.value - ROUNDING * abs(other.value)
        return self.violation < 0.999 * other.violation


@dataclass
class HorizonSearch(Search):
    """Finds a good count, and then solves every other one or rules it out by the bound."""

    bound: HorizonBound = field(kw_only=True)
    _cases: list[Case] = field(default_factory=list)
    """Just one, if any: over a horizon, one model covers every order of the breakpoints."""
    _scores: dict[int, _Score] = field(default_factory=dict)
    """For each count solved."""
    _enumerated_cycles: int = 0
    """The effort spent on step 2 so far, as the cycles in all its models."""
    _has_first_order: bool = False
    """Whether a first order has been looked for, and could not be ruled out."""

    def run(self) -> Steps[Search]:
        self._cases = self.possible_cases()[:1]
        self._fewest, self._most = allowed_counts(self.item.structure, self.item.numbers)
        if self._fewest > self._most:
            return self
        if self._needs_too_many():
            self.gave_up = _TOO_MANY
            return self
        yield from self.search_counts()
        return self

    def search_counts(self) -> Steps[None]:
        if (yield from self._ends_at_first_order()):
            return
        first = yield from self._descend()
        yield from self._settle_at(first)
        yield from self._solve_open_counts(first)
        if self.finds_no_policy and self.item.structure.rules:
            yield from self._follow_typical_cycle()

    @property
    def _ceiling(self) -> int:
        """The largest count that is ever solved."""
        return int(min(self._most, MOST_CYCLES))

    def _needs_too_many(self) -> bool:
        """Whether the limits, or a bound that is still falling there, ask for over MOST_CYCLES."""
        if self._fewest > MOST_CYCLES:
            return True
        structure, bound = self.item.structure, self.bound
        is_limited = structure.rules or structure.has("order_multiple") or self._most < math.inf
        if not is_limited and not bound.is_off and bound.cheapest_order:
            return bound.at(2 * MOST_CYCLES) < bound.at(MOST_CYCLES)
        return False

    def _ends_at_first_order(self) -> Steps[bool]:
        """Whether the limits allow no first order that another follows. Then m = 1 is solved."""
        if self.winner or self._has_first_order or not self.item.structure.rules or self._most == 1:
            return False
        search = yield from self._search_cycle(first_cycle(self.item))
        if not search.finds_no_policy:
            self._has_first_order = True
            return False
        if self._fewest == 1:
            yield from self._solve(1)
            yield from self._settle_at(1)
        return True

    def _search_cycle(self, stand_in: Item) -> Steps[Search]:
        return (yield from Search(stand_in, self.least_level, finish=False).run())

    # One count.

    def _solve(self, cycles: int, *, in_one_tier: bool = False) -> Steps[None]:
        """Run the local searches for this count, and record its score."""
        known = len(self.trials)
        cases = [with_cycles(case, cycles) for case in self._cases]
        choices = self._choices_at(cycles, in_one_tier=in_one_tier)
        is_cheap = len(choices) * cycles < _CYCLES_FOR_TWO_STARTS
        starts = USUAL_STARTS[:2] if is_cheap else USUAL_STARTS[:1]
        yield from self.survey(cases, choices, with_spread(starts, self.item.structure))
        self._scores[cycles] = min(map(_Score.of, self.trials[known:]))

    def _choices_at(self, cycles: int, *, in_one_tier: bool = False) -> list[BranchBounds]:
        """Each price point, with each way to put the orders into cost tiers."""
        structure = self.item.structure
        tiers = range(structure.break_count + 1)
        if in_one_tier:
            patterns = {(tier,) * cycles for tier in tiers}
        elif len(tiers) ** cycles <= _MOST_PATTERNS:
            patterns = set(product(tiers, repeat=cycles))
        else:
            patterns = {
                (first,) * switch + (second,) * (cycles - switch)
                for first, second in product(tiers, repeat=2)
                for switch in range(cycles)
                if abs(first - second) == 1
            }
            if _TIER_WARNING not in self.warnings:
                self.warnings.append(_TIER_WARNING)
        in_tiers = [tier_bounds(structure, pattern) for pattern in sorted(patterns)]
        return [choice + bounds for choice in self.choices() for bounds in in_tiers]

    def _settle_at(self, cycles: int) -> Steps[None]:
        """Settle the best node. If there is none, try this count from many more starts."""
        yield from self.settle()
        is_cheap = cycles <= 3 * FEW_CYCLES and not self.branchings
        if self.winner is None and not self.runaway and is_cheap:
            cases = [with_cycles(case, cycles) for case in self._cases]
            yield from self.look_harder(cases, self._choices_at(cycles))

    # Lower bounds.

    def _lower_bound(self, cycles: int) -> float:
        """No plan with this many orders has a lower value."""
        bounds = [self.bound.at(cycles) if self._has_own_goal else -math.inf]
        if self._allows_empty_cycles:
            # Padded with empty cycles, a plan with fewer orders is a plan with more.
            bounds += [
                score.value - (more - cycles) * self.bound.cheapest_order
                for more, score in self._scores.items()
                if more > cycles and score.is_feasible
            ]
        return max(bounds)

    @cached_property
    def _has_own_goal(self) -> bool:
        """Whether the goal is the item's own net cost, the only one that the bound holds for."""
        structure = self.item.structure
        return not structure.usages and not structure.loosened

    @cached_property
    def _allows_empty_cycles(self) -> bool:
        """Whether any plan may end with cycles of no length, at the cost of their orders alone."""
        structure = self.item.structure
        is_restricted = (
            structure.rules or structure.usages or structure.break_count or self.bound.is_off
        )
        has_fixed = structure.has("order_multiple", "cycle_length", "stockout_time")
        return "cycle_length" in structure.decisions and not is_restricted and not has_fixed

    def _is_ruled_out_from(self, first: int, cutoff: float) -> bool:
        """Whether the bound shows that no count from `first` upwards gets below the cutoff."""
        for cycles in range(first, 20 * first):
            if self.bound.beyond(cycles) >= cutoff:
                return True
            if self.bound.at(cycles) < cutoff:
                break
        return False

    # Step 1: the stride.

    def _descend(self) -> Steps[int]:
        """Stride towards better counts, or while all are infeasible towards feasible ones."""
        structure = self.item.structure
        orders_are_free = not self.item.numbers["scale.order_cost"]
        ceiling = self._ceiling
        if (orders_are_free or structure.loosened) and self._most == math.inf:
            ceiling = max(_FREE_ORDERS if structure.rules else FEW_CYCLES, 2 * self._fewest)
        here = yield from self._stride_from(self._first_guess(ceiling), ceiling)

        # An infeasible count's violation is only a rough guide, so the stride may stop short.
        furthest = min(_SURELY_TRIED, ceiling)
        while not self._feasible_counts() and max(self._scores) < furthest:
            there = min(max(2 * max(self._scores), FEW_CYCLES), furthest)
            yield from self._solve(there, in_one_tier=True)
            if self._scores[there].is_feasible:
                del self._scores[there]  # It has yet to be solved with its tiers mixed.
                here = yield from self._stride_from(there, ceiling)

        wants_more = here == ceiling < self._most and self._scores[here].is_feasible
        if wants_more and not structure.loosened:
            if orders_are_free:
                self.runaway = Runaway.MANY_CYCLES
            else:
                self.gave_up = _TOO_MANY
        return here

    def _first_guess(self, ceiling: int) -> int:
        """Horizon / time scale, moved to the bound's minimum and raised to what the limits need."""
        structure, numbers = self.item.structure, self.item.numbers
        guess = min(max(round(numbers["horizon"] / numbers["scale.time"]), self._fewest), ceiling)
        if numbers["scale.order_cost"] and self.bound.at(guess) > self.bound.beyond(guess):
            lowest = self._count_of_lowest_bound(guess, ceiling)
            # The bound holds stock for the lowest demand only, so a trend can lead it far too low.
            if lowest >= guess / 2 or not shape_of(structure).demand.has_trend():
                guess = lowest
        if (needed := needed_count(structure, numbers)) <= ceiling:
            guess = max(guess, math.ceil(needed - NOISE))
        return guess

    def _count_of_lowest_bound(self, here: int, ceiling: int) -> int:
        bound_at = self.bound.at
        for step in (1, -1):
            while self._fewest <= here + step <= ceiling and bound_at(here + step) < bound_at(here):
                here += step
        return here

    def _stride_from(self, start: int, ceiling: int) -> Steps[int]:
        def improves(here: int, there: int) -> Steps[bool]:
            score = self._scores[here]
            if there not in self._scores:
                if score.is_feasible and self._lower_bound(there) >= score.value:
                    return False
                yield from self._solve(there)
            return self._scores[there].beats(score)

        if start not in self._scores:
            yield from self._solve(start)
        return (yield from stride_search(start, self._fewest, ceiling, improves, doubling=True))

    def _feasible_counts(self) -> list[int]:
        return [cycles for cycles, score in self._scores.items() if score.is_feasible]

    # Step 2: the counts that the bound leaves open.

    def _solve_open_counts(self, first: int) -> Steps[None]:
        """`first` is the count at which the stride ended."""
        while not self.runaway and not self.gave_up:
            if self.winner is None:
                cycles = self._next_without_incumbent(first)
            else:
                cycles = self._next_open_count(self.winner)
            if cycles is None:
                return
            self._enumerated_cycles += cycles * len(self._choices_at(cycles))
            yield from self._solve(cycles)
            yield from self.settle()

    def _next_without_incumbent(self, first: int) -> int | None:
        """An untried count near the first, if its ending is in doubt, or else a cheap one."""
        low, high = self._feasible_range()
        counts: list[int] = []
        if self.branchings or self.in_state(Termination.FAILED):
            counts += range(max(low, first - _NEAR), int(min(high, first + _NEAR)) + 1)
        if not self.in_state(Termination.UNBOUNDED):
            counts += range(low, int(min(high, FEW_CYCLES)) + 1)
        return next((cycles for cycles in counts if cycles not in self._scores), None)

    def _next_open_count(self, incumbent: Trial) -> int | None:
        """A count that could hold a better plan. With none left, it warns of what is unproved."""
        if not self._has_own_goal:
            if len(self._scores) <= self._most - self._fewest:
                self.warnings.append(_SHARED_WARNING)
            return None
        best, cutoff = incumbent.case.cycles, incumbent.value - NOISE * incumbent.size
        still_open, is_complete = self._open_counts(best, cutoff)
        if still_open and self._enumerated_cycles > 1000 + 25 * best:
            is_complete = False
        if not is_complete:
            still_open = [cycles for cycles in still_open if abs(cycles - best) <= _NEAR]

        if still_open and self._allows_empty_cycles:
            return max(still_open)  # Its value bounds all the smaller counts.
        if still_open:
            return min(still_open, key=lambda cycles: abs(cycles - best))
        if not is_complete:
            self.warnings.append(_NO_BOUND_WARNING.format(best))
        elif sides := self._sides_assumed_infeasible(cutoff):
            self.warnings.append(_BLOCKED_WARNING.format(" and ".join(sides)))
        return None

    def _open_counts(self, best: int, cutoff: float) -> tuple[list[int], bool]:
        """The untried counts that may get below the cutoff, and whether the list is complete."""
        low, high = self._feasible_range()
        furthest, still_open = min(3 * best + FEW_CYCLES, MOST_CYCLES), list[int]()
        for cycles in count(low):
            if cycles > high or self.bound.beyond(cycles) >= cutoff:
                break
            if cycles > furthest:
                bound_rises = self.bound.cheapest_order > 0
                return still_open, bound_rises and self._is_ruled_out_from(cycles, cutoff)
            if self._is_open(cycles, cutoff):
                still_open.append(cycles)
        return still_open, True

    def _is_open(self, cycles: int, cutoff: float) -> bool:
        return cycles not in self._scores and self._lower_bound(cycles) < cutoff

    def _feasible_range(self) -> tuple[int, float]:
        """The counts between the nearest infeasible ones on each side of those that are feasible.

        Constraints rule out too few cycles or too many, so the range is assumed to have no gap.
        """
        if not (feasible := self._feasible_counts()):
            return self._fewest, self._most
        infeasible = [
            cycles
            for cycles, score in self._scores.items()
            if score.value == math.inf and cycles > FEW_CYCLES
        ]
        return (
            max([self._fewest, *(cycles for cycles in infeasible if cycles < min(feasible))]),
            min([self._most, *(cycles for cycles in infeasible if cycles > max(feasible))]),
        )

    def _sides_assumed_infeasible(self, cutoff: float) -> list[str]:
        """In words, the sides of the feasible range where no bound rules out a better plan."""
        low, high = self._feasible_range()
        by_age = math.ceil(fewest_by_age(self.item.structure, self.item.numbers) - NOISE)
        sides = []
        if any(self._is_open(cycles, cutoff) for cycles in range(max(self._fewest, by_age), low)):
            sides.append(f"fewer than {low}")
        if high < self._most and not self._is_ruled_out_from(int(high) + 1, cutoff):
            sides.append(f"more than {high}")
        return sides

    # Step 3: no count tried is feasible.

    def _follow_typical_cycle(self) -> Steps[None]:
        """Try the counts that a repeating cycle suggests: between those tried, and then beyond."""
        if all(cycles in self._scores for cycles in range(self._fewest, self._ceiling + 1)):
            return
        largest = max(self._scores)
        if typical := (yield from self._typical_count(self._fewest)):
            near = {math.floor(typical + NOISE), math.ceil(typical - NOISE)}
            yield from self._try_counts(sorted(near))
        if self.finds_no_policy and largest < self._most and not self._overspends_from(largest + 1):
            yield from self._try_beyond(largest)

    def _try_beyond(self, largest: int) -> Steps[None]:
        """If a shorter cycle is feasible but no plan is found, it gives up: a plan may exist."""
        if not (typical := (yield from self._typical_count(largest + 1))):
            return
        if typical > MOST_CYCLES:
            self.gave_up = _TOO_MANY
            return
        counts = sorted({min(math.ceil(f * typical - NOISE), self._ceiling) for f in _FURTHER})
        for tried in range(1, len(counts) + 1):
            yield from self._try_counts(counts[:tried])
            if not self.finds_no_policy or self._violations_grow(counts[:tried]):
                return
        self.gave_up = _NOT_FOUND.format(max(self._scores))

    def _typical_count(self, fewest: int) -> Steps[float | None]:
        """How often the best feasible repeating cycle fits in, which is at least `fewest` times."""
        search = yield from self._search_cycle(typical_cycle(self.item, fewest, self._most))
        return search.winner.quantities()["cycles"] if search.winner else None

    def _try_counts(self, counts: Sequence[int]) -> Steps[None]:
        """Solve them in turn, and take steps 1 and 2 from the first that is feasible."""
        for cycles in counts:
            if cycles in self._scores or not self._fewest <= cycles <= self._ceiling:
                continue
            yield from self._solve(cycles)
            yield from self.settle()
            if not self.finds_no_policy:
                best = yield from self._stride_from(cycles, self._ceiling)
                yield from self.settle()
                yield from self._solve_open_counts(best)
                return

    def _overspends_from(self, cycles: int) -> bool:
        """Whether the bound puts every plan with so many orders, or more, over a limit on cost."""
        structure, numbers = self.item.structure, self.item.numbers
        to_total = {"cost": 1.0, "cost_rate": numbers["horizon"]}
        if not structure.is_priced:
            to_total["objective"] = 1.0
        budget = min(
            structure.known_range(n, numbers)[1] * factor for n, factor in to_total.items()
        )
        return bool(0 < budget < self.bound.beyond(cycles))

    def _violations_grow(self, counts: Sequence[int]) -> bool:
        """Whether there are three or more, each further from feasible than the one before."""
        violations = [self._scores[cycles].violation for cycles in counts]
        return len(violations) > 2 and all(0 < near < far for near, far in pairwise(violations))
