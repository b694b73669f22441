"""The search for one item's best policy: a multi-start local search inside a branch and bound.

The problem is a nonconvex mixed-integer nonlinear program, whose integrals are quadrature sums.

1. **Enumerate** the cases and the listed choices. Solve the continuous relaxation of each from
   several starting points, with a coarse quadrature (`enumeration`, `extra_starts`). Each end
   point is a *trial*.
2. **Settle** the *best node*: the best local optimum among the trials, which may be fractional.
   Take the first of these steps that applies, and repeat until none does:

   a. Refine the quadrature of any trial whose error could change the answer, and give Ipopt any
      stalled trial that could win (`refinement`).
   b. Drop a best node that only lies on the way to a better runaway (`search_limits`).
   c. If it is on the border of its case, solve the neighbouring cases from it (`enumeration`).
   d. If a pack count or another integer is fractional, branch on it (`branching`).
   e. Polish it with Ipopt, with its integers fixed.

3. If no optimum is left, **look harder** before calling the item infeasible or unbounded: with more
   starts, a finer quadrature and other search limits (`search_limits`).
4. If the item is optional, compare the winner with not stocking it.

The answer is the best local optimum found; `proofs` can show that it is global. Over a horizon,
the searches in `horizon` replace step 1, and use the others as they are.

Each step is a generator that yields tasks and is sent their trials (`Steps`). So the search reads
as if for one item, while thousands run in lockstep and are solved in batches (`nlp.local_solves`).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from invopt.cycles.branching import (
    branch,
    first_fractional,
    fractional_write_off,
    polish_integral,
    select_node,
)
from invopt.cycles.enumeration import cross_border, listed_choices, multi_start, split_cases
from invopt.cycles.extra_starts import try_extra_starts
from invopt.cycles.idle_plants import shut_down
from invopt.cycles.nlp.guesses import (
    THOROUGH_STARTS,
    TREND_STARTS,
    USUAL_STARTS,
    Start,
    with_spread,
)
from invopt.cycles.nlp.sampling import shape_of
from invopt.cycles.nlp.trials import BranchBounds, Steps, Task, Trial
from invopt.cycles.refinement import (
    FINEST_FOR_VERDICTS,
    MISLEADING,
    is_resolved,
    polish,
    refine,
    stalled_contenders,
    unresolved_optima,
    unresolved_verdicts,
)
from invopt.cycles.search_limits import (
    SHORTER_REACHES,
    is_lost_in_long_shortage,
    may_have_stalled_short_of_limit,
    may_hide_steady_run,
    probe_limits,
    shorter_limits,
    surely_pays,
    yields_to_runaway,
)
from invopt.cycles.search_state import SearchState
from invopt.engines.status import Termination
from invopt.modelling.cases import NOT_STOCKED, Case
from invopt.modelling.quadrature import LEVELS
from invopt.numerics import CLEARLY


@dataclass
class Search(SearchState):
    """The search for one item. `decide` is the way in, and leaves the answer in `winner`."""

    def decide(self) -> Steps[Search]:
        """Search, and compare an optional item's best policy with not stocking it."""
        yield from self.run()
        if self.item.structure.is_optional and not self.gave_up:
            self._compare_with_unstocked((yield from self._price_unstocked()))
        return self

    def run(self) -> Steps[Search]:
        """Search a repeating cycle: steps 1 to 3."""
        structure, cases, choices = self.item.structure, self.possible_cases(), self.choices()
        starts = TREND_STARTS if shape_of(structure).demand.has_trend() else USUAL_STARTS
        yield from self.survey(cases, choices, with_spread(starts, structure))
        yield from try_extra_starts(self, cases, choices)
        yield from self.settle()
        if self.winner is None:
            yield from self.look_harder(cases, choices)
        if self.finish and self.winner:
            place = self.trials.index(self.winner)
            self.winner = self.trials[place] = yield from shut_down(self.item, self.winner)
        return self

    def find_any(self) -> Steps[Search]:
        """Search only until some policy is known to be feasible."""
        steps, found = self.decide(), None
        with suppress(StopIteration):
            while not any(map(_is_policy, self.in_state(Termination.OPTIMAL))):
                found = yield (next(steps) if found is None else steps.send(found))
        return self

    def resume_from(self, known: Trial, branch_bounds: BranchBounds | None = None) -> Steps[None]:
        """Go on with a finished search from another policy, under its branch bounds or these."""
        if branch_bounds is None:
            branch_bounds = known.branch_bounds
        (found,) = yield [Task(self.item, known.case, known.compiled.level, branch_bounds, known)]
        unstocked = next((trial for trial in self.trials if not trial.case.is_stocked), None)
        self.trials = [trial for trial in self.trials if trial is not unstocked]
        self.add_new(found)
        yield from self.settle()
        if unstocked:
            unstocked.state = Termination.OPTIMAL
            self._compare_with_unstocked(unstocked)

    # Step 1: enumerate

    def possible_cases(self) -> list[Case]:
        """The cases that the data leave open. The others are noted in `ruled_out`."""
        possible, ruled_out = split_cases(self.item)
        self.ruled_out = ruled_out
        return possible

    def choices(self) -> list[BranchBounds]:
        """Every mix of the item's listed decisions, as the bounds that fix them."""
        return listed_choices(self.item)

    def survey(
        self,
        cases: Sequence[Case],
        choices: Sequence[BranchBounds],
        starts: tuple[Start, ...],
        level: int = 0,
    ) -> Steps[None]:
        """Add the trials of a multi-start, at this level of quadrature or the least allowed."""
        level = max(level, self.first_level())
        self.trials += yield from multi_start(self.item, cases, choices, starts, level)

    # Step 2: settle

    def settle(self) -> Steps[None]:
        """Refine, branch on and polish the best node until it is integral and converged.

        It is then the `winner`, which is None if no local optimum is left.
        """
        while True:
            optima = self.in_state(Termination.OPTIMAL)
            best = self.winner = select_node(optima, self.branchings)
            if recheck := self._next_recheck(optima, best.value if best else math.inf):
                yield from recheck
            elif best is None:
                return
            elif yields_to_runaway(self, best):
                best.state = Termination.ON_BORDER
            elif improvement := self._next_improvement(best):
                yield from improvement
            else:
                return

    def _next_recheck(self, optima: list[Trial], bar: float) -> Steps[None] | None:
        """Step 2a, if any trial that may reach the best node's value is still in doubt."""
        if coarse := unresolved_optima(optima, bar):
            return refine(self, coarse)
        if len(optima) == len(self.trials):
            return None
        if stalled := stalled_contenders(self.trials, bar):
            return polish(self, stalled)
        if unsure := unresolved_verdicts(self.trials, bar):
            return refine(self, unsure)
        if write_off := fractional_write_off(self):
            return branch(self, *write_off)
        return None

    def _next_improvement(self, best: Trial) -> Steps[None] | None:
        """The first of steps 2c to 2e that the best node still needs."""
        if best.on_border:
            return cross_border(self, best)
        if fractional := first_fractional(best):
            return branch(self, best, *fractional)
        if self.finish and not best.finished:
            return polish_integral(self, best)
        return None

    # Step 3: look harder

    def look_harder(self, cases: Sequence[Case], choices: Sequence[BranchBounds]) -> Steps[None]:
        """Before saying that there is no optimum, rule out each way for a search to miss one."""
        if not self.thorough:
            return
        yield from self.survey(cases, choices, THOROUGH_STARTS, level=1)
        yield from self.settle()

        for level in (3, 5):  # Under steep decay, a coarse quadrature misleads every solve.
            if self.winner or not all(trial.deviation > MISLEADING for trial in self.trials):
                break
            self.trials.clear()
            yield from self.survey(cases, choices, USUAL_STARTS[:2], level)
            yield from self.settle()
        yield from self._confirm_verdict()

        if may_have_stalled_short_of_limit(self):
            yield from probe_limits(self, cases, choices)

        for reach in SHORTER_REACHES:
            if is_lost_in_long_shortage(self):
                with shorter_limits(self, reach):
                    yield from self.survey(cases, choices, USUAL_STARTS, level=3)
                    yield from self.settle()
                    yield from self._confirm_verdict()

        if may_hide_steady_run(self):
            with shorter_limits(self, SHORTER_REACHES[-1]):
                found = yield from multi_start(self.item, cases, choices, USUAL_STARTS, level=3)
                self.trials += filter(surely_pays, found)
                yield from self.settle()

    def _confirm_verdict(self) -> Steps[None]:
        """Refine the trial that a verdict would rest on, until it holds or an optimum turns up.

        That is the best runaway or, if there is none, the trial that is nearest to feasible.
        """
        while self.winner is None and self.trials:
            if away := self.in_state(Termination.UNBOUNDED):
                best = min(away, key=lambda trial: trial.value)
                is_finest = best.compiled.level >= FINEST_FOR_VERDICTS
                if best.deviation < (MISLEADING if is_finest else MISLEADING / 100):
                    return
                if is_finest:  # No quadrature can price it, so it shows nothing.
                    best.state, best.value, best.finished = Termination.FAILED, math.inf, True
                    continue
                yield from refine(self, [best])
            else:
                nearest = min(self.trials, key=lambda t: (t.violation, -t.compiled.level))
                if not is_resolved(nearest) and nearest.compiled.level < FINEST_FOR_VERDICTS:
                    yield from refine(self, [nearest])
                elif not nearest.finished:
                    yield from polish(self, [nearest])
                else:
                    return
            yield from self.settle()

    # Step 4: compare with not stocking

    def _price_unstocked(self) -> Steps[Trial]:
        """The trial of not stocking the item, at a level of quadrature that resolves it."""
        for level in range(0, len(LEVELS), 2):
            task = Task(self.item, NOT_STOCKED, level, (), USUAL_STARTS[:1], "measure")
            ((unstocked,),) = yield [task]
            if is_resolved(unstocked):
                break
        return unstocked

    def _compare_with_unstocked(self, unstocked: Trial) -> None:
        """Not stocking wins if it beats the winner or, without one, if no runaway beats it."""
        self.trials.append(unstocked)
        if self.winner:
            if unstocked.value < self.winner.value:
                self.winner = unstocked
            return
        # A runaway towards selling nothing only approaches this value, and does not beat it.
        bar = unstocked.value - CLEARLY * (unstocked.size + abs(unstocked.value))
        away = self.in_state(Termination.UNBOUNDED)
        if self.runaway or any(trial.value + trial.error < bar for trial in away):
            unstocked.state = Termination.ON_BORDER
        else:
            self.winner = unstocked


def _is_policy(optimum: Trial) -> bool:
    return is_resolved(optimum) and not first_fractional(optimum)
