"""The search that solves one number of cycles after another, where no dynamic programme applies."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import count, pairwise, product

from invopt.cycles.horizon.bound import HorizonBound
from invopt.cycles.horizon.one_cycle import first_cycle, typical_cycle
from invopt.cycles.horizon.order_limits import allowed_counts
from invopt.cycles.nlp.guesses import USUAL_STARTS
from invopt.cycles.nlp.runaways import Runaway
from invopt.cycles.nlp.sampling import shape_of
from invopt.cycles.nlp.trials import BranchBounds, Item, Trial, with_cycles
from invopt.cycles.search import Search, Steps, with_spread
from invopt.engines.status import Termination
from invopt.modelling.billing import reach_variable
from invopt.modelling.cases import Case
from invopt.numerics import NOISE, ROUNDING
from invopt.problems.validation import MOST_CYCLES

_SMALL = 12
"""Counts up to this are cheap, so they are solved even beyond an infeasible one."""
_SURELY_TRIED = 48
"""While no count is feasible, the largest is doubled until it reaches this."""
_FURTHER = (1, 1.1, 1.4, 2, 4)
"""The multiples that are tried of a count which only a typical cycle speaks for."""
_FREE_ORDERS = 128
"""If orders cost nothing and this many are still too few, their number runs away."""
_MOST_PATTERNS = 81
_STARTS = USUAL_STARTS[:2]


@dataclass
class HorizonSearch(Search):
    """Finds a good count, then solves or bounds away every other one."""

    bound: HorizonBound = field(kw_only=True)
    cases: list[Case] = field(default_factory=list)
    standings: dict[int, tuple[float, float]] = field(default_factory=dict)
    """For each count solved: its violation, and its best value before packs are made whole."""
    spent: int = 0
    """The cycles solved so far only to rule their counts out."""
    _may_start: bool = False
    """Whether a first order has been looked for, and could not be ruled out."""

    def run(self) -> Steps[Search]:
        structure = self.item.structure
        self.cases = self.possible_cases()[:1]
        self._is_bounded = not structure.usages and not structure.loosened
        self._fewest, self._most = allowed_counts(structure, self.item.numbers)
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

    def _settle_at(self, cycles: int) -> Steps[None]:
        yield from self.settle()
        is_cheap = cycles <= 3 * _SMALL and not self.branchings
        if self.winner is None and not self.runaway and is_cheap:
            cases = [with_cycles(case, cycles) for case in self.cases]
            yield from self.look_harder(cases, self._choices(cycles))

    def _solve_open_counts(self, first: int) -> Steps[None]:
        while not self.runaway and not self.gave_up and (cycles := self._next_count(first)):
            self.spent += cycles * len(self._choices(cycles))
            yield from self._solve(cycles)
            yield from self.settle()

    def _search_cycle(self, stand_in: Item) -> Steps[Search]:
        return (yield from Search(stand_in, self.least_level, finish=False).run())

    def _ends_at_first_order(self) -> Steps[bool]:
        """If the limits allow no first order that another follows, search the one count left."""
        structure = self.item.structure
        if self.winner or self._may_start or not structure.rules or self._most == 1:
            return False
        search = yield from self._search_cycle(first_cycle(self.item))
        self._may_start = not search.finds_no_policy
        if not self._may_start and self._fewest == 1:
            yield from self._solve(1)
            yield from self._settle_at(1)
        return not self._may_start

    def _follow_typical_cycle(self) -> Steps[None]:
        """No count tried is feasible, but constraints may ask for one between or beyond them."""
        if all(m in self.standings for m in range(self._fewest, self._ceiling + 1)):
            return
        largest = max(self.standings)
        if wanted := (yield from self._typical_count(self._fewest)):
            near = {math.floor(wanted + NOISE), math.ceil(wanted - NOISE)}
            yield from self._try_counts(sorted(near))
        if not self.finds_no_policy or largest >= self._most or self._overspends_from(largest + 1):
            return
        if not (wanted := (yield from self._typical_count(largest + 1))):
            return
        if wanted > MOST_CYCLES:
            self.gave_up = _TOO_MANY
            return
        counts = sorted({min(math.ceil(f * wanted - NOISE), self._ceiling) for f in _FURTHER})
        for tried in range(1, len(counts) + 1):
            yield from self._try_counts(counts[:tried])
            if not self.finds_no_policy or self._misses_grow(counts[:tried]):
                return
        self.gave_up = _NOT_FOUND.format(max(self.standings))

    def _overspends_from(self, cycles: int) -> bool:
        """Whether the bound puts every plan with so many orders, or more, over a limit on cost."""
        structure, numbers = self.item.structure, self.item.numbers
        spans = {"cost": 1.0, "cost_rate": numbers["horizon"]}
        if not structure.is_priced:
            spans["objective"] = 1.0
        most = min(structure.known_range(name, numbers)[1] * span for name, span in spans.items())
        return bool(0 < most < self.bound.beyond(cycles))

    @property
    def _ceiling(self) -> int:
        return int(min(self._most, MOST_CYCLES))

    def _typical_count(self, fewest: int) -> Steps[float | None]:
        """How often the best cycle that keeps all the limits fits in, if that is often enough."""
        search = yield from self._search_cycle(typical_cycle(self.item, fewest, self._most))
        return search.winner.quantities()["cycles"] if search.winner else None

    def _try_counts(self, counts: Sequence[int]) -> Steps[None]:
        """The search goes on from the first of them that is feasible."""
        for cycles in counts:
            if cycles in self.standings or not self._fewest <= cycles <= self._ceiling:
                continue
            yield from self._solve(cycles)
            yield from self.settle()
            if not self.finds_no_policy:
                best = yield from self._stride_from(cycles, self._ceiling)
                yield from self.settle()
                yield from self._solve_open_counts(best)
                return

    def _misses_grow(self, counts: Sequence[int]) -> bool:
        """Whether each of these counts is further from feasible than the one before."""
        misses = [self.standings[cycles][0] for cycles in counts]
        return len(misses) > 2 and all(0 < near < far for near, far in pairwise(misses))

    def _needs_too_many(self) -> bool:
        if self._fewest > MOST_CYCLES:
            return True
        structure, bound = self.item.structure, self.bound
        is_unhindered = not structure.rules and not structure.has("order_multiple")
        if is_unhindered and not bound.is_off and self._most == math.inf and bound.cheapest_order:
            return bound.at(2 * MOST_CYCLES) < bound.at(MOST_CYCLES)
        return False

    def _descend(self) -> Steps[int]:
        """Stride towards better counts, or while all are infeasible towards feasible ones."""
        structure, numbers = self.item.structure, self.item.numbers
        is_free = not numbers["scale.order_cost"]
        ceiling = self._ceiling
        if (is_free or structure.loosened) and self._most == math.inf:
            ceiling = max(_FREE_ORDERS if structure.rules else _SMALL, 2 * self._fewest)
        here = round(numbers["horizon"] / numbers["scale.time"])
        here = min(max(here, self._fewest), ceiling)
        if not is_free and self.bound.at(here) > self.bound.beyond(here):
            here = self._most_promising(here, ceiling)
        if (needed := self._needed_count()) <= ceiling:
            here = max(here, math.ceil(needed - NOISE))
        here = yield from self._stride_from(here, ceiling)
        # How far an infeasible count misses is only a rough guide, so the strides may stop short.
        while self._is_all_infeasible and max(self.standings) < min(_SURELY_TRIED, ceiling):
            there = min(max(2 * max(self.standings), _SMALL), _SURELY_TRIED, ceiling)
            yield from self._solve(there, in_one_tier=True)
            if not self.standings[there][0]:
                del self.standings[there]  # It has yet to be solved with its tiers mixed.
                here = yield from self._stride_from(there, ceiling)
        if here == ceiling < self._most and not self.standings[here][0] and not structure.loosened:
            self.runaway, self.gave_up = (Runaway.MANY_CYCLES, "") if is_free else (0, _TOO_MANY)
        return here

    @property
    def _is_all_infeasible(self) -> bool:
        return all(violation for violation, _ in self.standings.values())

    def _fewest_by_age(self) -> float:
        """Without shortages, no cycle outlasts the limit on the age of its stock."""
        structure, numbers = self.item.structure, self.item.numbers
        oldest = structure.known_range("stockout_time", numbers)[1]
        return float(numbers["horizon"] / oldest) if oldest and not structure.has_shortages else 0

    def _needed_count(self) -> float:
        """Roughly the fewest orders that meet the demand within the limits on each."""
        structure, numbers = self.item.structure, self.item.numbers
        most = min(structure.known_range(n, numbers)[1] for n in ("order_quantity", "peak_stock"))
        if structure.has_shortages or most <= numbers.get("order_multiple", 0) * (1 - NOISE):
            return self._fewest_by_age()
        demand = numbers["horizon"] * numbers["scale.quantity"] / numbers["scale.time"]
        return max(self._fewest_by_age(), float(demand / most))

    def _stride_from(self, here: int, ceiling: int) -> Steps[int]:
        if here not in self.standings:
            yield from self._solve(here)
        stride, direction, has_turned = 1, 1, False
        while stride:
            for step in (direction * stride, -direction * stride):
                there = min(max(here + step, self._fewest), ceiling)
                violation, value = self.standings[here]
                if there not in self.standings and (violation or self._floor(there) < value):
                    yield from self._solve(there)
                if there in self.standings and _beats(self.standings[there], self.standings[here]):
                    here, direction = there, 1 if step > 0 else -1
                    stride *= 1 if has_turned else 2
                    break
            else:
                stride, has_turned = stride // 2, True
        return here

    def _most_promising(self, here: int, ceiling: int) -> int:
        """The count with the lowest bound, if that lies near the first guess."""
        best = here
        for step in (1, -1):
            while self._fewest <= best + step <= ceiling and (
                self.bound.at(best + step) < self.bound.at(best)
            ):
                best += step
        return (
            best
            if here / 2 <= best or not shape_of(self.item.structure).demand.has_trend()
            else here
        )

    def _solve(self, cycles: int, *, in_one_tier: bool = False) -> Steps[None]:
        known = len(self.trials)
        cases = [with_cycles(case, cycles) for case in self.cases]
        choices = self._choices(cycles, in_one_tier=in_one_tier)
        starts = _STARTS if len(choices) * cycles < 60 else _STARTS[:1]
        yield from self.survey(cases, choices, with_spread(starts, self.item.structure))
        self.standings[cycles] = min(map(_standing, self.trials[known:]))

    def _choices(self, cycles: int, *, in_one_tier: bool = False) -> list[BranchBounds]:
        """Each price point, with each way to put the orders into cost tiers."""
        tiers = range(self.item.structure.break_count + 1)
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
        tier_pins = [
            tuple(
                (reach_variable(cycle, step), float(step <= tier), float(step <= tier))
                for cycle, tier in enumerate(pattern, 1)
                for step in tiers[1:]
            )
            for pattern in sorted(patterns)
        ]
        return [price + branch_bounds for price in self.choices() for branch_bounds in tier_pins]

    def _next_count(self, first: int) -> int | None:
        """A count that could still hold a better plan."""
        low, high = self._feasible_stretch()
        if self.winner is None:
            is_in_doubt = self.branchings or self.in_state(Termination.FAILED)
            near = range(max(low, first - 3), int(min(high, first + 3)) + 1) if is_in_doubt else ()
            small = (
                range(low, int(min(high, _SMALL)) + 1)
                if not self.in_state(Termination.UNBOUNDED)
                else ()
            )
            return next((m for m in (*near, *small) if m not in self.standings), None)

        if not self._is_bounded:  # The bound knows only the item's own objective.
            if len(self.standings) <= self._most - self._fewest:
                self.warnings.append(_SHARED_WARNING)
            return None
        best, bar = self.winner.case.cycles, self.winner.value - NOISE * self.winner.size
        reach, still_open, is_proven = min(3 * best + _SMALL, MOST_CYCLES), [], True
        for cycles in count(low):
            if cycles > high or self.bound.beyond(cycles) >= bar:
                break
            if cycles > reach:
                is_proven = self.bound.cheapest_order > 0 and self._is_bounded_from(cycles, bar)
                break
            if cycles not in self.standings and self._floor(cycles) < bar:
                still_open.append(cycles)
        if still_open and (not is_proven or self.spent > 1000 + 25 * best):
            is_proven = False
            still_open = [cycles for cycles in still_open if abs(cycles - best) <= 3]
        if not still_open and not is_proven:
            self.warnings.append(
                "No bound rules out every other number of cycles, though those on both sides of "
                f"{best} are worse. Give min_cycles and max_cycles to search a range in full."
            )
        elif not still_open and (beyond := self._untried_beyond(low, high, bar)):
            self.warnings.append(_BLOCKED_WARNING.format(" and ".join(beyond)))
        if self._nests:
            return max(still_open, default=None)
        return min(still_open, key=lambda cycles: abs(cycles - best), default=None)

    def _untried_beyond(self, low: int, high: float, bar: float) -> list[str]:
        """The sides of the feasible stretch where only a guess rules out a better plan."""
        fewer = range(max(self._fewest, math.ceil(self._fewest_by_age() - NOISE)), low)
        sides = []
        if any(cycles not in self.standings and self._floor(cycles) < bar for cycles in fewer):
            sides.append(f"fewer than {low}")
        if high < self._most and not self._is_bounded_from(int(high) + 1, bar):
            sides.append(f"more than {high}")
        return sides

    def _is_bounded_from(self, first: int, bar: float) -> bool:
        for cycles in range(first, 20 * first):
            if self.bound.beyond(cycles) >= bar:
                return True
            if self.bound.at(cycles) < bar:
                break
        return False

    @property
    def _nests(self) -> bool:
        """Whether a plan with fewer orders is one with more, by adding empty cycles at the end."""
        structure = self.item.structure
        is_restricted = (
            structure.rules or structure.usages or structure.break_count or self.bound.is_off
        )
        has_fixed = structure.has("order_multiple", "cycle_length", "stockout_time")
        return "cycle_length" in structure.decisions and not is_restricted and not has_fixed

    def _floor(self, cycles: int) -> float:
        """No plan with this many orders has a lower value."""
        floors = [self.bound.at(cycles) if self._is_bounded else -math.inf]
        if self._nests:
            floors += [
                value - (more - cycles) * self.bound.cheapest_order
                for more, (violation, value) in self.standings.items()
                if more > cycles and not violation
            ]
        return max(floors)

    def _feasible_stretch(self) -> tuple[int, float]:
        """Constraints rule out too few cycles or too many, so the feasible counts have no gap."""
        feasible = [cycles for cycles, (violation, _) in self.standings.items() if not violation]
        blocked = [
            m for m, (_, value) in self.standings.items() if value == math.inf and m > _SMALL
        ]
        if not feasible:
            return self._fewest, self._most
        return (
            max([self._fewest, *(cycles for cycles in blocked if cycles < min(feasible))]),
            min([self._most, *(cycles for cycles in blocked if cycles > max(feasible))]),
        )


def _standing(trial: Trial) -> tuple[float, float]:
    if trial.state is Termination.INFEASIBLE:
        return max(trial.violation, NOISE), math.inf
    return trial.violation if trial.state is Termination.FAILED else 0, trial.value


def _beats(standing: tuple[float, float], other: tuple[float, float]) -> bool:
    if standing[0] or other[0]:
        return standing[0] < 0.999 * other[0]
    return standing[1] < other[1] - ROUNDING * abs(other[1])


_TOO_MANY = (
    f"The best plan needs more than {MOST_CYCLES} cycles. "
    "Shorten the horizon, or leave it out and plan one repeating cycle."
)
_NOT_FOUND = (
    "No plan was found among the numbers of cycles tried, up to {}, but one may exist: a short "
    "cycle that repeats meets the constraints. Give min_cycles and max_cycles to search a range."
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
