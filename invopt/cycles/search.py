"""The search for one item's best true local optimum, over all its discrete choices."""

from __future__ import annotations

import math
from collections.abc import Generator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, partial, reduce
from itertools import product
from operator import attrgetter, or_
from typing import TypeAlias, TypeVar

from invopt.cycles.idle_plants import shut_down
from invopt.cycles.nlp.guesses import (
    BRIEF_STARTS,
    LIMIT_STARTS,
    LOT_STARTS,
    SCAN_STARTS,
    SPREAD_STARTS,
    THOROUGH_STARTS,
    TREND_STARTS,
    USUAL_STARTS,
    WRITE_OFF_STARTS,
    Start,
)
from invopt.cycles.nlp.runaways import Runaway, salvage_may_pay
from invopt.cycles.nlp.sampling import is_rough, is_wavy, shape_of
from invopt.cycles.nlp.scales import REACH
from invopt.cycles.nlp.trials import (
    BranchBounds,
    Item,
    LocalSolver,
    Task,
    Trial,
    counts_of,
    fractional_packs,
    pinned_packs,
    range_of,
    split,
    with_longest,
)
from invopt.engines.status import Termination, is_feasible
from invopt.modelling.cases import NOT_STOCKED, Case
from invopt.modelling.quadrature import LEVELS
from invopt.modelling.structure import Structure
from invopt.modelling.vocabulary import EVENTS
from invopt.numerics import CLEARLY, MINOR, NOISE, RESOLVED

T = TypeVar("T")
Steps: TypeAlias = Generator[list[Task], list[list[Trial]], T]

MOST_BRANCHINGS = 150
"""After so many, the search for whole packs takes the first plan that it can complete."""

_MOST_LISTED, _MOST_LISTED_OVER_HORIZON = 64, 4
"""Up to so many mixes of whole decisions are each tried. More are left to branch and bound."""
_SCAN_LEVEL = 5
_NEARER_REACHES = (300, 20)
_ASTRAY = 1e-3
"""A quadrature that is off by more than this misleads a search."""

_by_value = attrgetter("value")


@dataclass
class Search:
    """Everything tried for one item."""

    item: Item
    least_level: int = 0
    finish: bool = True
    """Whether Ipopt finishes the winner. A portfolio finishes all its items together instead."""
    thorough: bool = True
    """Whether to look harder before saying that there is no optimum."""
    trials: list[Trial] = field(default_factory=list)
    winner: Trial | None = None
    ruled_out: list[Case] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    runaway: int = 0
    """Flags of a runaway that no single trial shows."""
    gave_up: str = ""
    branchings: int = 0

    def possible_cases(self) -> list[Case]:
        """The cases that the data leave open."""
        item = self.item
        if not item.structure.knows_times:
            return list(item.structure.cases)
        known_range = partial(item.structure.known_range, numbers=item.numbers)
        possible: list[Case] = []
        for case in item.structure.cases:
            (possible if case.is_possible(known_range) else self.ruled_out).append(case)
        return possible

    def choices(self) -> list[BranchBounds]:
        """Every mix of the listed prices and the user's own listed or whole decisions."""
        given, structure = self.item.instance.parameters, self.item.structure
        if "price_points" not in given and not structure.formulation.own.decisions:
            return [()]
        lists = {"price": () if "price" in given else given.get("price_points", ())}
        room = _MOST_LISTED_OVER_HORIZON if structure.has("horizon") else _MOST_LISTED
        for name, low, high, is_whole, values in structure.formulation.own.decisions:
            if name not in given:
                is_short = is_whole and high - low < room
                lists[name] = range(int(low), int(high) + 1) if is_short else values
                room //= len(lists[name]) or 1
        branch_bounds = (
            [(name, v, v) for v in sorted(set(each))] for name, each in lists.items() if each
        )
        return list(product(*branch_bounds))

    def decide(self) -> Steps[Search]:
        """Search, and set an optional item's best policy against leaving it out."""
        yield from self.run()
        if not self.item.structure.is_optional or self.gave_up:
            return self
        for level in range(0, len(LEVELS), 2):
            ((idle,),) = yield [
                Task(self.item, NOT_STOCKED, level, (), USUAL_STARTS[:1], "measure")
            ]
            if idle.deviation <= RESOLVED:
                break
        self._weigh_against(idle)
        return self

    def find_any(self) -> Steps[Search]:
        """Search only until some policy is known to be feasible."""
        steps, found = self.decide(), None
        with suppress(StopIteration):
            while not any(map(_is_policy, self.in_state(Termination.OPTIMAL))):
                found = yield (next(steps) if found is None else steps.send(found))
        return self

    def _weigh_against(self, idle: Trial) -> None:
        bar = idle.value - CLEARLY * (idle.size + abs(idle.value))
        # What runs away towards selling nothing only approaches that, but some things beat it.
        is_beaten = self.runaway or any(
            t.value + t.error < bar for t in self.in_state(Termination.UNBOUNDED)
        )
        self.trials.append(idle)
        if idle.value < self.winner.value if self.winner else not is_beaten:
            self.winner = idle
        elif self.winner is None:
            idle.state = Termination.ON_BORDER

    def run(self) -> Steps[Search]:
        """Search a repeating cycle."""
        cases, choices = self.possible_cases(), self.choices()
        has_trend = shape_of(self.item.structure).demand.has_trend()
        starts = TREND_STARTS if has_trend else USUAL_STARTS
        yield from self.survey(cases, choices, with_spread(starts, self.item.structure))
        if lots := [task for pair in product(cases, choices) for task in self._from_lots(*pair)]:
            for found in (yield lots):
                self._add_new(found)
        if is_wavy(self.item.structure):
            yield from self._scan(cases, choices)
        structure = self.item.structure
        if structure.has("salvage_value") and salvage_may_pay(structure, self.item.numbers):
            yield from self._buy_to_write_off(cases, choices)
        yield from self.settle()
        if self.winner is None:
            yield from self.look_harder(cases, choices)
        if self.finish and (winner := self.winner):
            self.winner = self.trials[self.trials.index(winner)] = yield from shut_down(
                self.item, winner
            )
        return self

    def resume_from(self, known: Trial, branch_bounds: BranchBounds | None = None) -> Steps[None]:
        """Go on with a finished search from another policy, under its own pins or these."""
        branch_bounds = known.branch_bounds if branch_bounds is None else branch_bounds
        (found,) = yield [Task(self.item, known.case, known.compiled.level, branch_bounds, known)]
        idle = next((trial for trial in self.trials if not trial.case.is_stocked), None)
        self.trials = [trial for trial in self.trials if trial is not idle]
        self._add_new(found)
        yield from self.settle()
        if idle:
            idle.state = Termination.OPTIMAL
            self._weigh_against(idle)

    def _add_new(self, found: Sequence[Trial]) -> None:
        """A point that is known already would be questioned, and branched on, a second time."""
        for trial in found:
            if not any(_is_same(trial, other) for other in self.trials):
                self.trials.append(trial)

    def _from_lots(self, case: Case, branch_bounds: BranchBounds) -> list[Task]:
        """An oversized lot can fill a backlog, be kept, or be written off: each is an optimum."""
        item, level = self.item, self._first_level()
        if not item.structure.has_shortages or item.structure.has("horizon"):
            return []
        if (lot := item.numbers["scale.lot"]) <= item.numbers["scale.quantity"]:
            return []
        tasks = [Task(item, case, level, branch_bounds, LOT_STARTS)]
        if item.structure.has_leftovers:
            tasks += [
                Task(
                    item,
                    case,
                    level,
                    branch_bounds,
                    WRITE_OFF_STARTS,
                    start_at=(("leftover", lot),),
                )
            ]
        return tasks

    def _first_level(self) -> int:
        # Nodes crowded towards the start of a rough law leave too few for the lowest level.
        return max(self.least_level, int(is_rough(self.item.structure)))

    def _scan(self, cases: Sequence[Case], choices: Sequence[BranchBounds]) -> Steps[None]:
        """Price many cycle lengths, and search from the deepest valleys among them."""
        tasks = [
            Task(self.item, c, _SCAN_LEVEL, p, SCAN_STARTS, "measure")
            for c in cases
            for p in choices
        ]
        deepest: list[Trial] = []
        for line in (yield tasks):
            values = [math.inf, *(trial.value for trial in line), math.inf]
            valleys = [
                t
                for t, before, after in zip(line, values, values[2:], strict=False)
                if t.value <= min(before, after)
            ]
            valleys.sort(key=_by_value)
            deepest += dict.fromkeys(
                [*valleys[:6], *[t for t in valleys if is_feasible(t.violation)][:6]]
            )
        for found in (
            yield [Task(self.item, t.case, _SCAN_LEVEL, t.branch_bounds, t) for t in deepest]
        ):
            self.trials += found

    def _buy_to_write_off(
        self, cases: Sequence[Case], choices: Sequence[BranchBounds]
    ) -> Steps[None]:
        """Salvage pays best on the largest order with the shortest stay, far from other starts."""
        numbers, level = self.item.numbers, self.least_level
        piled = (("leftover", numbers["scale.most_left"]),)
        tasks = [
            Task(self.item, case, level, branch_bounds, BRIEF_STARTS, start_at=start)
            for case, branch_bounds, start in product(cases, choices, ((), piled))
        ]
        for found in (yield tasks):
            self.trials += found
        # The objective falls too steeply there for a search to keep its constraints on the way.
        brief, tasks = numbers["scale.shortest"] / 10, []
        for case, branch_bounds in product(cases, choices) if brief else ():
            held = [(f"until_{name}", brief, brief) for name in case.order[-1:]]
            held += [(f"until_{name}", 0.0, brief) for name in case.order[:-1]]
            if all(name in EVENTS and name not in numbers for name in case.order):
                tasks.append(Task(self.item, case, level, (*branch_bounds, *held), BRIEF_STARTS))
        for found in (yield tasks):
            self.trials += (trial for trial in found if trial.runaway & Runaway.LEFTOVERS)

    def survey(
        self,
        cases: Sequence[Case],
        choices: Sequence[BranchBounds],
        starts: tuple[Start, ...],
        level: int = 0,
    ) -> Steps[None]:
        level = max(level, self._first_level())
        tasks = [
            Task(self.item, case, level, branch_bounds, starts)
            for case in cases
            for branch_bounds in choices
        ]
        for found in (yield tasks):
            self.trials += found

    def look_harder(self, cases: Sequence[Case], choices: Sequence[BranchBounds]) -> Steps[None]:
        """Before saying that there is no optimum, rule out bad starts and coarse quadrature."""
        if not self.thorough:
            return
        yield from self.survey(cases, choices, THOROUGH_STARTS, level=1)
        yield from self.settle()
        for level in (3, 5):  # Under steep decay, a coarse quadrature leads every search astray.
            if self.winner or not all(t.deviation > _ASTRAY for t in self.trials):
                break
            self.trials.clear()
            yield from self.survey(cases, choices, USUAL_STARTS[:2], level)
            yield from self.settle()
        yield from self._refine_nearest()
        # A search that stalled beyond the best runaway may have been on its way to a better one.
        bar = min(map(_by_value, self.in_state(Termination.UNBOUNDED)), default=math.inf)
        ahead = (
            t.value < bar - t.size and t.violation < _ASTRAY
            for t in self.in_state(Termination.FAILED)
        )
        if (
            self.winner is None
            and self.in_state(Termination.FAILED)
            and (bar == math.inf or any(ahead))
        ):
            yield from self._probe_limits(cases, choices)
        structure = self.item.structure
        if structure.has_shortages and not structure.has("horizon"):
            yield from self._draw_in_limits(cases, choices)
        if self.winner is None and structure.is_priced and "production_end" in structure.decisions:
            yield from self._look_for_steady_run(cases, choices)

    def _look_for_steady_run(
        self, cases: Sequence[Case], choices: Sequence[BranchBounds]
    ) -> Steps[None]:
        """A plant may pay by making just what sells, though every search ended in selling nothing.

        They are lured by very long runs, where the quadrature fails, so the limits are drawn in.
        """
        item = self.item
        if any(t.value < 0 for t in self.in_state(Termination.UNBOUNDED) if t.deviation < _ASTRAY):
            return
        if any(trial.deviation > _ASTRAY for trial in self.trials):
            self.item = with_longest(item, _NEARER_REACHES[-1] * item.numbers["scale.time"])
            tasks = [Task(self.item, c, 3, p, USUAL_STARTS) for c in cases for p in choices]
            for found in (yield tasks):
                self.trials += (t for t in found if t.value < 0 and t.deviation < _ASTRAY)
            yield from self.settle()
            self.item = item

    def _draw_in_limits(
        self, cases: Sequence[Case], choices: Sequence[BranchBounds]
    ) -> Steps[None]:
        """In a vast shortage no node sees who waits, so every search can end astray out there."""
        item = self.item
        for reach in _NEARER_REACHES:
            is_lured = any(trial.runaway & Runaway.LONG_CYCLE for trial in self.trials)
            if self.winner or self.in_state(Termination.UNBOUNDED) or not is_lured:
                break
            self.item = with_longest(item, reach * item.numbers["scale.time"])
            yield from self.survey(cases, choices, USUAL_STARTS, level=3)
            yield from self.settle()
            yield from self._refine_nearest()
        self.item = item

    def _refine_nearest(self) -> Steps[None]:
        """A runaway or a failure that a coarse quadrature shows may be neither."""
        while self.winner is None and self.trials:
            if away := self.in_state(Termination.UNBOUNDED):
                best = min(away, key=_by_value)
                if best.deviation < _ASTRAY / 100:
                    return
                if best.compiled.level > len(LEVELS) - 4:
                    best.state = best.state if best.deviation < _ASTRAY else Termination.FAILED
                    if best.state is Termination.UNBOUNDED:
                        return
                    best.value, best.finished = math.inf, True
                    continue
                yield from self._redo([best], finer=True)
            else:
                nearest = min(self.trials, key=lambda t: (t.violation, -t.compiled.level))
                if nearest.deviation > RESOLVED and nearest.compiled.level < len(LEVELS) - 3:
                    yield from self._redo([nearest], finer=True)
                elif not nearest.finished:
                    yield from self._redo([nearest], "ipopt")
                else:
                    return
            yield from self.settle()

    def _probe_limits(self, cases: Sequence[Case], choices: Sequence[BranchBounds]) -> Steps[None]:
        """Searches can stall on the long flat way to a limit, so hold each duration there.

        It is a runaway if the rest then converges, and a still longer cycle would do better.
        """
        tasks, numbers = list[Task](), self.item.numbers
        for case in (case for case in cases if not case.cycles):
            last_with_stock = "stockout_time" if "stockout_time" in case.order else "cycle_length"
            for place, name in enumerate(case.order):
                if name in EVENTS and name not in numbers:
                    has_stock = place <= case.order.index(last_with_stock)
                    limit = 0.85 * numbers["scale.longest_stock" if has_stock else "scale.longest"]
                    pin = (f"until_{name}", limit, limit)
                    tasks += (Task(self.item, case, 4, (*p, pin), LIMIT_STARTS) for p in choices)
        for found in (yield tasks):
            self.trials += (
                trial
                for trial in found
                if trial.state is Termination.UNBOUNDED and trial.deviation < _ASTRAY
                if trial.approaches is not None and trial.approaches <= trial.value
            )

    def in_state(self, state: Termination) -> list[Trial]:
        return [trial for trial in self.trials if trial.state is state]

    @property
    def finds_no_policy(self) -> bool:
        """Whether all that was tried is infeasible, with nothing left in doubt."""
        if self.runaway or self.gave_up:
            return False
        if any(
            t.state in (Termination.OPTIMAL, Termination.UNBOUNDED, Termination.ON_BORDER)
            for t in self.trials
        ):
            return False
        stalled = self.in_state(Termination.FAILED)
        if any(is_feasible(trial.violation) for trial in stalled):
            return False
        return not stalled or bool(self.in_state(Termination.INFEASIBLE))

    def settle(self) -> Steps[None]:
        """Question the best trial until it stands, or none is left. That is the winner."""
        while True:
            optima = self.in_state(Termination.OPTIMAL)
            best = self.winner = self._next_to_question(optima)
            bar, is_mixed = best.value if best else math.inf, len(optima) < len(self.trials)
            if rough := [
                t for t in optima if t.deviation > RESOLVED and t.value - 10 * t.error <= bar
            ]:
                yield from self._redo(rough, finer=True)
            elif is_mixed and (stalled := self._worth_another_try(bar)):
                yield from self._redo(stalled, "ipopt")
            elif is_mixed and (unsure := self._misjudged(bar)):
                yield from self._redo(unsure, finer=True)
            elif is_mixed and (resold := self._resold_in_fractions()):
                yield from self._branch(*resold)
            elif best is None:
                return
            elif is_mixed and self._gives_way(best):
                best.state = Termination.ON_BORDER
            elif best.on_border:
                yield from self._cross(best)
            elif fractional := fractional_packs(best):
                yield from self._branch(best, *fractional)
            elif self.finish and not best.finished:
                yield from self._finish_whole(best)
            else:
                return

    def _misjudged(self, bar: float) -> list[Trial]:
        """Those that would beat the best, and whose ending may be only an error of quadrature."""
        found = []
        for trial in (t for t in self.trials if t.deviation > RESOLVED and t.value < bar):
            if trial.state is Termination.INFEASIBLE:
                is_unsure = trial.violation < min(3 * trial.deviation, _ASTRAY)
            else:
                is_unsure = trial.state is Termination.UNBOUNDED and not surely_below(trial, bar)
            found += [trial] * (is_unsure and trial.compiled.level < len(LEVELS) - 3)
        return found

    def _resold_in_fractions(self) -> tuple[Trial, str, float] | None:
        """A write-off that pays for its order may no longer do so in whole packs."""
        both = Runaway.LEFTOVERS | Runaway.SHORT_CYCLE
        for trial in (
            self.in_state(Termination.UNBOUNDED) if self.item.structure.has_leftovers else ()
        ):
            if trial.runaway & both == both and (fractional := fractional_packs(trial)):
                return trial, *fractional
        return None

    def _gives_way(self, best: Trial) -> bool:
        """Whether it is no optimum beside a runaway that does better.

        A gain on write-offs has no end. Selling nothing and a very long cycle are only plateaus.
        """
        if not (away := [t for t in self.in_state(Termination.UNBOUNDED) if t.value < best.value]):
            return False
        flags = reduce(or_, (trial.runaway for trial in away if trial.deviation < MINOR), 0)
        values, numbers = best.quantities(), self.item.numbers
        is_idle = values["order_quantity"] < NOISE * numbers["scale.quantity"]
        is_far = values["cycle_length"] > MINOR * REACH * numbers["scale.time"]
        return bool(
            flags & Runaway.LEFTOVERS
            or (is_idle and self.item.structure.is_priced)
            or (is_far and flags & Runaway.LONG_CYCLE)
        )

    def _finish_whole(self, best: Trial) -> Steps[None]:
        """A count may be a hair more than a whole number, and yet too much to be held to it."""
        yield from self._redo([best], "ipopt", branch_bounds=pinned_packs(best))
        if self.trials[-1].state is Termination.INFEASIBLE:
            for name, count in counts_of(best):
                low, high = range_of(self.item, best, name)
                if low < high and count != round(count):
                    yield from self._branch(best, name, count)
                    return

    def _next_to_question(self, optima: list[Trial]) -> Trial | None:
        if self.branchings > MOST_BRANCHINGS and optima:
            whole = [trial for trial in optima if not fractional_packs(trial)]
            if whole or self.branchings > 4 * MOST_BRANCHINGS:
                return min(whole, key=_by_value, default=None)
            return max(optima, key=lambda trial: (len(trial.branch_bounds), -trial.value))
        return min(optima, key=_by_value, default=None)

    def _worth_another_try(self, bar: float) -> list[Trial]:
        """The best stalled trial of each choice where it leads, or where nothing else ended."""
        stalled = [t for t in self.trials if t.state is Termination.FAILED and t.value < math.inf]
        if not stalled:
            return []
        tried = {(t.case, t.branch_bounds) for t in stalled if t.finished}
        ended = {
            (t.case, t.branch_bounds) for t in self.trials if t.state is not Termination.FAILED
        }
        chosen: dict[tuple[Case, BranchBounds], Trial] = {}
        for trial in sorted(
            stalled, key=lambda trial: (not is_feasible(trial.violation), trial.value)
        ):
            key, leads = (
                (trial.case, trial.branch_bounds),
                is_feasible(trial.violation) and trial.value < bar,
            )
            if key not in tried and (leads or key not in ended):
                chosen.setdefault(key, trial)
        return list(chosen.values())

    def _redo(
        self,
        trials: list[Trial],
        method: LocalSolver = "newton",
        *,
        finer: bool = False,
        branch_bounds: BranchBounds = (),
    ) -> Steps[None]:
        tasks = []
        for trial in trials:
            if (level := trial.compiled.level + finer) == len(LEVELS):
                trial.state, trial.finished = Termination.FAILED, True
                continue
            self.trials.remove(trial)
            tasks.append(
                Task(
                    self.item,
                    trial.case,
                    level,
                    branch_bounds or trial.branch_bounds,
                    trial,
                    method,
                )
            )
        was_crossed = method == "ipopt" and trials == [self.winner]
        for found in (yield tasks):
            for trial in found:
                trial.on_border &= not was_crossed
            self.trials += found

    def _cross(self, best: Trial) -> Steps[None]:
        """A point on the border of its case is a local optimum only if it is one next door too."""
        best.on_border = False
        if best.case.cycles:  # Over a horizon, one model covers every order of the breakpoints.
            return
        level = best.compiled.level
        others = [c for c in self.item.structure.cases if c not in (best.case, *self.ruled_out)]
        for found in (
            yield [Task(self.item, c, level, best.branch_bounds, best, "cross") for c in others]
        ):
            for trial in found:
                is_better = trial.value < best.value - NOISE * (best.size + 1e-3 * abs(best.value))
                if (
                    is_better
                    and trial.state is not Termination.INFEASIBLE
                    and is_feasible(trial.violation)
                ):
                    # A fractional point is only a bound: it says nothing of the whole ones near it.
                    are_whole = not fractional_packs(best) and not fractional_packs(trial)
                    if are_whole or trial.state is Termination.UNBOUNDED:
                        best.state = Termination.ON_BORDER
                    self._add_new([trial])

    def _branch(self, best: Trial, name: str, packs: float) -> Steps[None]:
        """Branch and bound: solve again below a count that is not whole, and above it."""
        best.state = Termination.BRANCHED
        self.branchings += 1
        tasks = split(self.item, best, name, packs)
        lots = [fresh for task in tasks for fresh in self._from_lots(task.case, task.branch_bounds)]
        for found in (yield tasks + lots):
            if lots:
                self._add_new(found)
            else:
                self.trials += found


def surely_below(trial: Trial, bar: float) -> bool:
    """Where the quadrature is far off, its error is known only roughly too."""
    return bar == math.inf or trial.deviation < MINOR or trial.value + 10 * trial.error < bar


def _is_policy(optimum: Trial) -> bool:
    return optimum.deviation <= RESOLVED and not fractional_packs(optimum)


def _is_same(trial: Trial, other: Trial) -> bool:
    is_alike = (trial.case, trial.branch_bounds) == (other.case, other.branch_bounds)
    is_alike &= other.state in (trial.state, Termination.BRANCHED, Termination.ON_BORDER)
    return is_alike and abs(trial.value - other.value) <= NOISE * trial.size


def with_spread(starts: tuple[Start, ...], structure: Structure) -> tuple[Start, ...]:
    """Free decisions of the user's own get starting points across their ranges."""
    own = structure.formulation.own.decisions
    is_free = own and any(not d.values and d.name not in structure.numbers for d in own)
    return _spread(starts) if is_free else starts


@cache
def _spread(starts: tuple[Start, ...]) -> tuple[Start, ...]:
    return (*starts, *SPREAD_STARTS)
