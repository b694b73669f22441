"""The search over a horizon with free order times: a dynamic programme proposes, Ipopt finishes.

For each *choice* of the listed prices and the user's listed decisions:

1. Rank a few settings of the free price and decisions by the programme's estimate (`settings.py`).
2. Run the programme at the best setting. Ipopt solves its best plan with the tiers, packs and
   whole steps fixed, and then the runners-up that lie within the programme's error.
3. Search around the incumbent. If nothing but the count is discrete, stride from count to count.
   Otherwise alternate, as in block coordinate descent: Ipopt finds the best setting for a plan,
   and the programme the best plans for that setting and for those near it.
4. Try a pack more or fewer in the whole plan (`repacking.py`).

The programme relaxes the constraints that tie the orders together. If the winner is held back by
one of them, or the programme does not apply or finds no plan, `count_search.py` takes over.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from operator import attrgetter
from typing import NamedTuple

from invopt.cycles.horizon.count_search import FEW_CYCLES, HorizonSearch
from invopt.cycles.horizon.counts import stride_search
from invopt.cycles.horizon.dynamic_programme import OrderPlan, Programme
from invopt.cycles.horizon.next_orders import NextOrders
from invopt.cycles.horizon.order_limits import has_additive_goal, rules_left_out
from invopt.cycles.horizon.plan_tasks import (
    WarmStart,
    discrete_choices,
    start_at_orders,
    start_like,
)
from invopt.cycles.horizon.repacking import repacked
from invopt.cycles.horizon.settings import (
    Penalties,
    Setting,
    first_settings,
    has_free_price,
    numbers_at,
    own_costs,
    prices_around,
    programme_at,
    setting_of,
    with_best_penalties,
)
from invopt.cycles.nlp.guesses import USUAL_STARTS, with_spread
from invopt.cycles.nlp.runaways import Runaway
from invopt.cycles.nlp.starts import relative_excess
from invopt.cycles.nlp.trials import BranchBounds, Steps, Task, Trial, with_cycles
from invopt.engines.status import Termination
from invopt.numerics import CLEARLY, FEASIBLE, RESOLVED, TIGHT
from invopt.problems.validation import MOST_CYCLES

_GRID_ERROR, _BEAM_ERROR, _REFINED_ERROR = 5e-2, 1e-3, 2e-5
"""By how much each of the programme's three passes may overrate a plan, as a share of `_money`."""
_USUAL_GAIN = 2e-4
"""The share of `_money` that refining a plan is expected to save."""
_MOST_ROUNDS = 4
"""Of alternating in step 3, and of repacking in step 4."""
_MOST_REFINED, _MOST_RUNNERS_UP = 8, 8
_PENALTY_FACTORS = (1.15, 0.85, 1.5, 3)
"""Where choices are discrete, these multiples of the best penalties are tried too."""
_LONG = 200
"""A plan with more orders than this all but ties with those of many other counts."""
_ONE_START = USUAL_STARTS[:1]

_GAP_WARNING = (
    "A limit on the whole horizon ties the orders together, so not every way to size them was "
    "tried. Another may be better by up to {:.3g}."
)

_by_value = attrgetter("value")


class _Subproblem(NamedTuple):
    """The dynamic programme at one setting."""

    programme: Programme
    setting: Setting
    choice: BranchBounds
    """The listed price and decisions. The setting has their values too."""
    own_costs: float
    """What to add to the programme's values, to compare them with those of trials."""

    @property
    def has_free_setting(self) -> bool:
        """Whether Ipopt may move any of the setting."""
        return len(self.setting) > len(self.choice)


@dataclass
class ProgrammeSearch(HorizonSearch):
    """The search of every item with a horizon. It inherits the search by counts as its fallback."""

    _closed: set[tuple[int, BranchBounds]] = field(default_factory=set)
    """Each count with its bounds that has been solved, or that the programme shows to be worse."""
    _centres: list[Trial] = field(default_factory=list)
    """The incumbents whose neighbourhoods have been searched."""
    _repacked: list[Trial] = field(default_factory=list)
    _penalties: Penalties = field(default_factory=dict)
    """The best ones for the setting that was last searched."""

    def search_counts(self) -> Steps[None]:
        if self._programme_applies() and (yield from self._search_by_programme()):
            return
        yield from super().search_counts()

    def _programme_applies(self) -> bool:
        structure, numbers = self.item.structure, self.item.numbers
        if "cycle_length" not in structure.decisions or not structure.formulation.takes_laws:
            return False
        if "cycle_length" in structure.formulation.own.names:
            return False
        if not self._has_own_goal and not self._is_discrete:
            return False
        if structure.has("cycle_length"):  # The given lengths must fill the horizon.
            given = self.item.instance.parameters["cycle_length"]
            total = (
                sum(given) if isinstance(given, list) else self._fewest * numbers["cycle_length"]
            )
            return math.isclose(total, numbers["horizon"], rel_tol=2 * FEASIBLE)
        has_finite_count = (
            numbers["scale.order_cost"]
            or self._most < math.inf
            or structure.has("order_multiple", "cycle_multiple")
        )
        return bool(has_finite_count) and "stockout_time[1]" not in numbers

    def _search_by_programme(self) -> Steps[bool]:
        """Returns whether that has decided the item, so that the counts need no search."""
        usual = first_settings(self.item, self.choices()[0])[0]
        orders = NextOrders(self.item.structure, numbers_at(self.item, usual))
        if orders.gains_without_end():
            self.runaway = Runaway.LEFTOVERS
            return True
        # Without this check, the programme would look for a first order on ever finer grids.
        if not orders.offers_first_order() and (yield from self._ends_at_first_order()):
            return True

        relaxed_value = yield from self._search_settings()
        yield from self.settle()
        if any(t.runaway & Runaway.LEFTOVERS for t in self.in_state(Termination.UNBOUNDED)):
            return True
        if self.winner is None or not self._relaxation_holds(self.winner, relaxed_value):
            return False
        duality_gap = self.winner.value - relaxed_value
        if self._penalties and self._is_discrete and duality_gap > _REFINED_ERROR * self._money:
            self.warnings.append(_GAP_WARNING.format(duality_gap))
        return True

    def _relaxation_holds(self, winner: Trial, relaxed_value: float) -> bool:
        """Whether the programme found a plan, and all that it leaves out makes no difference."""
        structure = self.item.structure
        if not relaxed_value < math.inf or not has_additive_goal(structure):
            return False
        if not (left_out := rules_left_out(structure, self.item.numbers)):
            return True
        rows = [name in left_out for name in winner.compiled.row_names]
        excess = relative_excess(winner.compiled, winner.points[2])[winner.place, rows]
        have_slack = bool((excess < -TIGHT).all())
        return have_slack and winner.value <= relaxed_value + _REFINED_ERROR * self._money

    @property
    def _is_discrete(self) -> bool:
        """Whether a plan has discrete choices besides its count."""
        return self.item.structure.has("order_multiple", "cycle_multiple", "unit_cost_breaks")

    @property
    def _money(self) -> float:
        """The usual cost of ordering and holding over the horizon."""
        return self.item.numbers["scale.money"] * self.item.numbers["horizon"]

    def _best(self, choice: BranchBounds = (), cycles: int | None = None) -> Trial | None:
        """The incumbent: of all trials, or of those with this choice and count."""
        optima = (
            trial
            for trial in self.in_state(Termination.OPTIMAL)
            if trial.branch_bounds[: len(choice)] == choice and cycles in (None, trial.case.cycles)
        )
        return min(optima, key=_by_value, default=None)

    def _best_value(self, choice: BranchBounds = ()) -> float:
        return best.value if (best := self._best(choice)) else math.inf

    def _may_win(self, problem: _Subproblem, value: float) -> bool:
        """Whether the incumbent may lose to a plan that the programme gives this value.

        A finer grid can improve on the value, and so can a setting that leaves no pack over.
        """
        error = _GRID_ERROR * self._money + problem.programme.pack_cost
        return value + problem.own_costs - error < self._best_value()

    # Step 1: the settings.

    def _search_settings(self) -> Steps[float]:
        """Returns the least value that the programme gave a plan, or infinity if it found none."""
        problems, kept = list[_Subproblem](), 2 if self._is_discrete else 1
        for choice in self.choices():
            ranked = [self._subproblem(each, choice) for each in first_settings(self.item, choice)]
            ranked.sort(key=lambda problem: problem.programme.estimate + problem.own_costs)
            problems += ranked[:kept]

        least = math.inf
        for problem in sorted(problems, key=lambda problem: problem.programme.estimate):
            may_win = problem.has_free_setting or self._may_win(problem, problem.programme.estimate)
            if may_win and problem.programme.cycles <= MOST_CYCLES:
                least = min(least, (yield from self._search_from(problem)))

        has_free_times = not self.item.structure.has("cycle_length")
        if has_free_price(self.item) and has_free_times and self._fewest == 1:
            # Selling next to nothing is a local optimum of its own, far from any usual price.
            yield from self._solve(1)
        return least

    def _subproblem(self, setting: Setting, choice: BranchBounds) -> _Subproblem:
        programme = programme_at(self.item, setting, self._penalties)
        return _Subproblem(programme, setting, choice, own_costs(self.item, setting))

    def _search_from(self, problem: _Subproblem) -> Steps[float]:
        """Steps 2 to 4. Returns the least value that the programme gave a plan."""
        item, setting = self.item, problem.setting
        programme, self._penalties = with_best_penalties(
            item, setting, problem.programme, self._penalties
        )
        least = yield from self._solve_best_plans(problem._replace(programme=programme))
        if self._penalties and self._is_discrete:
            # Discrete choices may step over a limit, so plans on both sides of it are solved.
            for factor in _PENALTY_FACTORS:
                scaled = {name: factor * value for name, value in self._penalties.items()}
                programme = programme_at(item, setting, scaled)
                yield from self._solve_best_plans(problem._replace(programme=programme))

        if not self._is_discrete:
            yield from self._stride_over_counts(problem)
        elif problem.has_free_setting:
            least = min(least, (yield from self._alternate(problem)))
        if self._can_save_packs(problem):
            yield from self._repack(problem)
        return least

    # Step 2: from the programme's plans to Ipopt.

    def _solve_best_plans(self, problem: _Subproblem) -> Steps[float]:
        """Solve the programme's best plan and its runners-up. Returns its value for the best."""
        if not (plans := problem.programme.plans()):
            return math.inf
        first, *others = plans = self._refined(problem.programme, plans)
        yield from self._solve_plans(problem, [first], most=1)

        error = self._error_shown_by(problem, first)
        runners_up, deferred = self._runners_up(problem, plans, error)
        is_comparable = not problem.has_free_setting and not self._penalties
        # Otherwise the programme's ranking is only rough, and the stride finds the best count.
        if is_comparable or self._is_discrete or not self._best(problem.choice):
            yield from self._solve_plans(problem, runners_up, most=_MOST_RUNNERS_UP)
        if is_comparable and not self._is_discrete and error < _BEAM_ERROR * self._money:
            self._closed |= {(p.cycles, problem.choice) for p in others if p.cycles not in deferred}
        return first.value + problem.own_costs

    def _refined(self, programme: Programme, plans: list[OrderPlan]) -> list[OrderPlan]:
        """Add refinements of the best plan of each count that is next to the best, or may win."""
        unrefined, gain, room = _best_by_count(plans), _USUAL_GAIN * self._money, _MOST_REFINED
        while room:
            best = plans[0]
            cutoff = best.value + 2 * gain + _BEAM_ERROR * self._money / best.cycles
            near = [
                plan
                for plan in unrefined.values()
                if plan.value < cutoff or abs(plan.cycles - best.cycles) <= 1
                if plan.value < best.value + _GRID_ERROR * self._money
            ]
            if not (near := sorted(near, key=_by_value)[:room]):
                break
            room -= len(near)
            for plan, better in zip(near, programme.refined(near), strict=True):
                del unrefined[plan.cycles]
                gain = max(gain, plan.value - better[0].value)
                plans = sorted(plans + better, key=_by_value)
        return plans

    def _error_shown_by(self, problem: _Subproblem, plan: OrderPlan) -> float:
        """How far off the programme's values may be, going by a plan that Ipopt has solved too."""
        bounds, predicted = self._bounds_of(problem, plan), plan.value + problem.own_costs
        solved = (
            trial.value
            for trial in self.in_state(Termination.OPTIMAL)
            if trial.case.cycles == plan.cycles and trial.branch_bounds == bounds
        )
        return 3 * abs(predicted - min(solved, default=predicted)) + _REFINED_ERROR * self._money

    def _runners_up(
        self, problem: _Subproblem, plans: list[OrderPlan], error: float
    ) -> tuple[list[OrderPlan], set[int]]:
        """The plans after the first that may still win, and the counts left to the stride."""
        (first, *others), incumbent = plans, self._best_value(problem.choice)
        rivals = [plan for plan in others if plan.value + problem.own_costs - error < incumbent]
        if not self._is_discrete:
            deferred = set[int]()
            if first.cycles > _LONG:  # The stride reaches the further counts only if that pays.
                deferred = {plan.cycles for plan in rivals if abs(plan.cycles - first.cycles) > 1}
            return [plan for plan in rivals if plan.cycles not in deferred], deferred
        if problem.has_free_setting or self._penalties or self._can_save_packs(problem):
            # Ipopt may gain more on a neighbouring count than it did on the first plan's.
            rivals += [
                plan
                for cycles, plan in _best_by_count(plans).items()
                if abs(cycles - first.cycles) == 1 and self._may_win(problem, plan.value)
            ]
        return rivals, set()

    def _solve_plans(
        self, problem: _Subproblem, plans: Iterable[OrderPlan], *, most: int
    ) -> Steps[None]:
        """Solve the first few that are new, each with its discrete choices fixed."""
        tasks = []
        for plan in islice(self._new(problem, plans), most):
            bounds = self._bounds_of(problem, plan)
            self._closed.add((plan.cycles, bounds))
            start = start_at_orders(plan.orders, self.item.numbers["horizon"])
            tasks.append(self._task(start, problem.setting, bounds))
        if tasks:
            for found in (yield tasks):
                self.trials += found

    def _new(self, problem: _Subproblem, plans: Iterable[OrderPlan]) -> Iterator[OrderPlan]:
        """Without those that make the same choices as another, or the same in another order."""
        seen, last = set(self._closed), None
        for plan in plans:
            key = plan.cycles, self._bounds_of(problem, plan)
            is_permutation = (
                last is not None
                and plan.cycles == last.cycles
                and abs(plan.value - last.value) < CLEARLY * self._money
            )
            if key not in seen and not is_permutation:
                yield plan
                last = plan
            seen.add(key)

    def _bounds_of(self, problem: _Subproblem, plan: OrderPlan) -> BranchBounds:
        return problem.choice + discrete_choices(self.item, plan.orders)

    def _task(self, start: WarmStart, setting: Setting, bounds: BranchBounds) -> Task:
        case, level = with_cycles(self._cases[0], start.cycles), self.first_level()
        return Task(
            self.item,
            case,
            level,
            bounds,
            _ONE_START,
            start_at=tuple((start.values | setting).items()),
            is_resolved=self._is_resolved(start.cycles, level),
        )

    def _is_resolved(self, cycles: int, level: int) -> bool:
        """Whether a long incumbent of nearly this count shows the quadrature to be fine enough.

        That spares its rivals a second, finer model. The winner gets one when it is finished.
        """
        best = self._best()
        if not self.finish or best is None or best.compiled.level != level:
            return False
        is_alike = FEW_CYCLES * max(abs(cycles - best.case.cycles), 1) < cycles
        return is_alike and best.deviation < RESOLVED / 1000

    # Step 3: around the incumbent.

    def _stride_over_counts(self, problem: _Subproblem) -> Steps[None]:
        """Move to a count whose neighbours are both worse, each started from the incumbent."""
        choice = problem.choice

        def improves(_: int, there: int) -> Steps[bool]:
            incumbent = self._best(choice)
            if incumbent is None or (there, choice) in self._closed:
                return False
            self._closed.add((there, choice))
            (found,) = yield [self._task_like(problem, incumbent, there)]
            self.trials += found
            return self._best(choice) is not incumbent

        if best := self._best(choice):
            # The programme's count is close to the best, so a longer stride would only overshoot.
            start = best.case.cycles
            yield from stride_search(start, self._fewest, self._ceiling, improves, doubling=False)
        if (best := self._best(choice)) and best.case.cycles <= FEW_CYCLES:
            # A small model can also afford starts that owe nothing to the programme.
            starts = with_spread(_ONE_START, self.item.structure)
            yield from self.survey([best.case], [choice], starts)

    def _task_like(self, problem: _Subproblem, trial: Trial, cycles: int) -> Task:
        """The task of a plan like the trial's with another count. Packs and steps are relaxed."""
        setting = setting_of(trial, problem.setting)
        return self._task(start_like(trial, cycles), setting, problem.choice)

    def _alternate(self, problem: _Subproblem) -> Steps[float]:
        """Plan again at each new incumbent's setting. Returns the programme's least value."""
        least = math.inf
        for _ in range(_MOST_ROUNDS):
            if (best := self._best(problem.choice)) is None or best in self._centres:
                break
            self._centres.append(best)
            centre = self._subproblem(setting_of(best, problem.setting), problem.choice)
            least = min(least, (yield from self._solve_best_plans(centre)))
            error = _GRID_ERROR * self._money + centre.programme.pack_cost
            if best.value - error <= self._best_value():
                yield from self._look_around(centre, best)
        return least

    def _look_around(self, centre: _Subproblem, best: Trial) -> Steps[None]:
        """Run the programme at settings near that of `best`, and solve its best two plans at each.

        Discrete choices give each plan its own best setting, so alternating alone gets stuck.
        """
        settings = list(prices_around(self.item, centre.setting, best.case.cycles))
        # The continuous relaxation of each neighbouring count shows which setting would suit it.
        counts = [] if self.item.structure.break_count else self._neighbours(best)
        for found in (yield [self._task_like(centre, best, cycles) for cycles in counts]):
            settings += [
                setting_of(trial, centre.setting)
                for trial in found
                if trial.state is Termination.OPTIMAL and trial.value < best.value
            ]
        for setting in settings:
            problem = self._subproblem(setting, centre.choice)
            if self._may_win(problem, problem.programme.low_estimate):
                plans = [p for p in problem.programme.plans() if self._may_win(problem, p.value)]
                yield from self._solve_plans(problem, plans, most=2)

    def _neighbours(self, trial: Trial) -> list[int]:
        counts = (trial.case.cycles + 1, trial.case.cycles - 1)
        return [cycles for cycles in counts if self._fewest <= cycles <= self._ceiling]

    # Step 4: packs.

    def _can_save_packs(self, problem: _Subproblem) -> bool:
        """Whether there are packs, and shortages or a free setting could make do with one fewer."""
        structure = self.item.structure
        is_flexible = structure.has_shortages or problem.has_free_setting
        return structure.has("order_multiple") and is_flexible

    def _repack(self, problem: _Subproblem) -> Steps[None]:
        """Repack the best plan, and that of each neighbouring count if a pack less would win."""
        for _ in range(_MOST_ROUNDS):
            if (best := self._best(problem.choice)) is None:
                return
            for cycles in (best.case.cycles, *self._neighbours(best)):
                leader = self._best(problem.choice, cycles)
                if cycles == 1 or leader is None or leader in self._repacked:
                    continue
                if leader.value - problem.programme.pack_cost <= self._best_value():
                    self._repacked.append(leader)
                    self.trials += yield from repacked(self.item, leader, self._best_value())
            if self._best_value(problem.choice) > best.value - CLEARLY * self._money:
                return


def _best_by_count(plans: Sequence[OrderPlan]) -> dict[int, OrderPlan]:
    """Of plans that are sorted by value, the first of each count."""
    return {plan.cycles: plan for plan in reversed(plans)}
