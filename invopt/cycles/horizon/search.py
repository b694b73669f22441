"""The search over a horizon with free order times: a dynamic programme proposes, Ipopt finishes.

The programme needs the price and the user's own decisions settled. Where they are free, the two
take turns: a plan for these values, then the best values for that plan.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import product
from operator import attrgetter
from typing import TypeAlias

import numpy as np

from invopt.cycles.horizon.count_search import HorizonSearch
from invopt.cycles.horizon.next_orders import NextOrders, Orders, penalty_on
from invopt.cycles.horizon.order_limits import has_additive_goal, limited_shares, rules_left_out
from invopt.cycles.horizon.order_programme import Plan, Programme
from invopt.cycles.horizon.repacking import repacked
from invopt.cycles.nlp.guesses import USUAL_STARTS
from invopt.cycles.nlp.runaways import Runaway
from invopt.cycles.nlp.sampling import laws_of
from invopt.cycles.nlp.starts import relative_excess
from invopt.cycles.nlp.trials import BranchBounds, Task, Trial, with_cycles
from invopt.cycles.search import Steps, with_spread
from invopt.engines.status import Termination
from invopt.modelling.billing import reach_variable
from invopt.modelling.expressions import as_function, parse_formula
from invopt.modelling.item_laws import with_decisions
from invopt.modelling.own import SPREADS
from invopt.modelling.quadrature import Instant
from invopt.numerics import CLEARLY, FEASIBLE, RESOLVED, TIGHT, TINY, Array
from invopt.problems.validation import MOST_CYCLES

Setting: TypeAlias = dict[str, float]
"""Values for the price and for the user's own decisions."""

_ONE_START = USUAL_STARTS[:1]
_MARKUPS = (0.7, 0.85, 1, 1.15, 1.35, 1.7)
_MOST_TURNS, _MOST_REFINED, _MOST_FINISHED = 4, 8, 8
_PENALTY_POWERS, _PENALTY_HALVINGS = 12, 5
_PENALTY_FACTORS = (1.15, 0.85, 1.5, 3)
_SMALL = 12
"""Models with up to so many cycles are cheap."""
_LONG = 200
_GRID_ERROR, _BEAM_ERROR, _REFINED_ERROR = 5e-2, 1e-3, 2e-5
"""By how much of the cost of ordering and holding each pass may overrate a plan."""
_USUAL_GAIN = 2e-4
"""The share of that cost which refining a plan is expected to save."""

_GAP_WARNING = (
    "A limit on the whole horizon ties the orders together, so not every way to size them was "
    "tried. Another may be better by up to {:.3g}."
)

_by_value = attrgetter("value")


@dataclass
class ProgrammeSearch(HorizonSearch):
    """Where the programme does not apply, or none of its plans stands, every count is searched."""

    _finished: set[tuple[int, BranchBounds]] = field(default_factory=set)
    """Each count and choice that Ipopt has had, or that the programme has shown to be worse."""
    _centres: list[Trial] = field(default_factory=list)
    """Those whose surroundings have been searched."""
    _repacked: list[Trial] = field(default_factory=list)
    _penalties: Setting = field(default_factory=dict)
    """The Lagrange multipliers of the limits on shares."""

    def search_counts(self) -> Steps[None]:
        if self._programme_applies():
            usual = self._numbers(self._settings(self.choices()[0])[0])
            orders = NextOrders(self.item.structure, usual)
            if orders.gains_without_end():
                self.runaway = Runaway.LEFTOVERS
                return
            # The programme would look for a first order on ever finer grids.
            if not orders.offers_first_order() and (yield from self._ends_at_first_order()):
                return
            least = yield from self._search_plans()
            yield from self.settle()
            if any(
                trial.runaway & Runaway.LEFTOVERS for trial in self.in_state(Termination.UNBOUNDED)
            ):
                return
            if self.winner and least < math.inf and self._stands(self.winner, least):
                gap = self.winner.value - least
                if self._penalties and self._is_discrete and gap > _REFINED_ERROR * self._money:
                    self.warnings.append(_GAP_WARNING.format(gap))
                return
        yield from super().search_counts()

    def _programme_applies(self) -> bool:
        structure, numbers = self.item.structure, self.item.numbers
        if "cycle_length" not in structure.decisions or not structure.formulation.takes_laws:
            return False
        if "cycle_length" in structure.formulation.own.names:
            return False
        if (structure.usages or structure.loosened) and not self._is_discrete:
            return False
        if structure.has("cycle_length"):
            lengths = self.item.instance.parameters["cycle_length"]
            whole = (
                sum(lengths)
                if isinstance(lengths, list)
                else self._fewest * numbers["cycle_length"]
            )
            return math.isclose(whole, numbers["horizon"], rel_tol=2 * FEASIBLE)
        is_count_held = (
            numbers["scale.order_cost"]
            or self._most < math.inf
            or structure.has("order_multiple", "cycle_multiple")
        )
        return bool(is_count_held) and "stockout_time[1]" not in numbers

    @property
    def _is_discrete(self) -> bool:
        return self.item.structure.has("order_multiple", "cycle_multiple", "unit_cost_breaks")

    @property
    def _money(self) -> float:
        return self.item.numbers["scale.money"] * self.item.numbers["horizon"]

    def _stands(self, winner: Trial, least: float) -> bool:
        """Whether all that the programme left out makes no difference."""
        structure, report = self.item.structure, winner.points[2]
        if not has_additive_goal(structure):
            return False
        if not (left_out := rules_left_out(structure, self.item.numbers)):
            return True
        rows = [name in left_out for name in winner.compiled.row_names]
        excess = relative_excess(winner.compiled, report)[winner.place, rows]
        return (
            bool((excess < -TIGHT).all()) and winner.value <= least + _REFINED_ERROR * self._money
        )

    def _search_plans(self) -> Steps[float]:
        """Returns the least value of any plan that was proposed."""
        rivals = []
        for branch_bounds in self.choices():
            programmes = [
                (self._programme(setting), setting) for setting in self._settings(branch_bounds)
            ]
            programmes.sort(key=lambda each: each[0].estimate + self._own_costs(each[1]))
            rivals += [(*each, branch_bounds) for each in programmes[: 1 + self._is_discrete]]
        least = math.inf
        for programme, setting, branch_bounds in sorted(
            rivals, key=lambda rival: rival[0].estimate
        ):
            is_open = len(setting) > len(branch_bounds) or self._may_win(
                programme, setting, programme.estimate
            )
            if is_open and programme.cycles <= MOST_CYCLES:
                least = min(least, (yield from self._take_turns(programme, setting, branch_bounds)))
        if (
            self._has_free_price
            and self._fewest == 1
            and not self.item.structure.has("cycle_length")
        ):
            # Selling next to nothing is an optimum of its own, far from any usual price.
            yield from self._solve(1)
        return least

    def _may_win(self, programme: Programme, setting: Setting, value: float) -> bool:
        """A finer grid, or a setting that leaves no pack over, can improve on the value."""
        doubt = _GRID_ERROR * self._money + programme.pack_cost
        return value + self._own_costs(setting) - doubt < self._best_value()

    def _best(self, branch_bounds: BranchBounds = (), cycles: int = 0) -> Trial | None:
        optima = (
            t
            for t in self.in_state(Termination.OPTIMAL)
            if t.branch_bounds[: len(branch_bounds)] == branch_bounds
        )
        return min((t for t in optima if cycles in (0, t.case.cycles)), key=_by_value, default=None)

    def _best_value(self, branch_bounds: BranchBounds = ()) -> float:
        return best.value if (best := self._best(branch_bounds)) else math.inf

    @property
    def _has_free_price(self) -> bool:
        structure = self.item.structure
        return structure.is_priced and not structure.has("price", "price_points")

    def _settings(self, branch_bounds: BranchBounds) -> list[Setting]:
        """Points across the ranges of all that is still free."""
        structure, numbers = self.item.structure, self.item.numbers
        points = [structure.formulation.own.spread(number) for number in range(SPREADS)]
        prices: list[Setting] = [{}]
        if self._has_free_price:
            prices = [self._priced(numbers["scale.price"] * markup) for markup in _MARKUPS]
        pinned = {name: value for name, value, _ in branch_bounds}
        # Each is varied with the other at its middle.
        mixes = [*product(points[:1], prices), *product(points, [prices[len(prices) // 3]])]
        found = ({k: v for k, v in (a | b | pinned).items() if k not in numbers} for a, b in mixes)
        return list({tuple(each.values()): each for each in found}.values())

    def _priced(self, price: float) -> Setting:
        numbers = self.item.numbers
        low, high = self.item.structure.known_range("price", numbers)
        return {
            "price": float(min(max(min(price, 0.99 * numbers["scale.choke_price"]), low), high))
        }

    def _numbers(self, setting: Setting) -> Mapping[str, float]:
        numbers = self.item.numbers | setting
        return with_decisions(self.item.structure, numbers, numbers)

    def _programme(self, setting: Setting) -> Programme:
        return Programme(self.item.structure, {**self._numbers(setting), **self._penalties})

    def _penalised(self, programme: Programme, setting: Setting) -> Programme:
        """With the penalties that raise its estimate most, which are those that meet the limits."""
        numbers = self.item.numbers
        unit = numbers["scale.money"] * numbers["scale.time"] / numbers["scale.quantity"]
        names = [penalty_on(share) for share in limited_shares(self.item.structure, numbers)]
        for name in names * min(len(names), 2):
            others = {key: value for key, value in self._penalties.items() if key != name}

            @cache
            def at(power: float, name: str = name, others: Setting = others) -> Programme:
                self._penalties = others | {name: unit * 2**power}
                return self._programme(setting)

            # The estimate is concave in a penalty, so climbing finds its top.
            power = 0.0
            for step in (2 * 0.5**k for k in range(_PENALTY_HALVINGS)):
                for way in (step, -step):
                    while (
                        abs(power + way) <= _PENALTY_POWERS
                        and at(power + way).low_estimate > at(power).low_estimate
                    ):
                        power += way
                if power == -_PENALTY_POWERS:
                    break
            programme, self._penalties = at(power), others | {name: unit * 2**power}
            if power == -_PENALTY_POWERS:  # The limit does not bind.
                self._penalties = others
                programme = self._programme(setting)
        return programme

    def _own_costs(self, setting: Setting) -> float:
        """Those that the programme leaves out, as far as they follow from the setting."""
        known, costs = self._numbers(setting), self.item.structure.formulation.own.costs
        trees = (parse_formula(text) for _, text in costs)
        amounts = (as_function(tree, lambda name: known.get(name, 1.0), ())({}) for tree in trees)
        return float(sum(amounts))

    def _setting_of(self, trial: Trial, like: Setting) -> Setting:
        quantities = trial.quantities()
        return {name: quantities[name] for name in like}

    def _take_turns(
        self, programme: Programme, setting: Setting, branch_bounds: BranchBounds
    ) -> Steps[float]:
        least = yield from self._finish_best(
            self._penalised(programme, setting), setting, branch_bounds
        )
        exact = self._penalties
        # Whole choices may step over a limit, so the plans on both sides of it get their turn.
        for factor in _PENALTY_FACTORS * (bool(exact) and self._is_discrete):
            self._penalties = {name: factor * value for name, value in exact.items()}
            yield from self._finish_best(self._programme(setting), setting, branch_bounds)
        self._penalties = exact
        if not self._is_discrete:
            yield from self._walk_counts(branch_bounds, setting)
        elif len(setting) > len(branch_bounds):
            for _ in range(_MOST_TURNS):
                if (best := self._best(branch_bounds)) is None or best in self._centres:
                    break
                self._centres.append(best)
                least = min(least, (yield from self._look_around(best, setting, branch_bounds)))
        if self._can_save_packs(setting, branch_bounds):
            yield from self._repack(programme, branch_bounds)
        return least

    def _can_save_packs(self, setting: Setting, branch_bounds: BranchBounds) -> bool:
        """Whether an order's packs leave its times or its demand any freedom."""
        structure = self.item.structure
        return structure.has("order_multiple") and (
            structure.has_shortages or len(setting) > len(branch_bounds)
        )

    def _repack(self, programme: Programme, branch_bounds: BranchBounds) -> Steps[None]:
        """The best plan, and that of each neighbouring count if a pack less would make it win."""
        for _ in range(_MOST_TURNS):
            if (best := self._best(branch_bounds)) is None:
                return
            for cycles in (best.case.cycles, *self._neighbours(best)):
                leader = self._best(branch_bounds, cycles)
                if cycles == 1 or leader is None or leader in self._repacked:
                    continue
                if leader.value - programme.pack_cost <= self._best_value():
                    self._repacked.append(leader)
                    self.trials += yield from repacked(self.item, leader, self._best_value())
            if self._best_value(branch_bounds) > best.value - CLEARLY * self._money:
                return

    def _look_around(self, best: Trial, like: Setting, branch_bounds: BranchBounds) -> Steps[float]:
        """Whole choices give each plan its own best setting, so those nearby are tried too."""
        setting = self._setting_of(best, like)
        programme = self._programme(setting)
        least = yield from self._finish_best(programme, setting, branch_bounds)
        if best.value - _GRID_ERROR * self._money - programme.pack_cost > self._best_value():
            return least
        others = list(self._prices_around(best, setting))
        # With its packs and days left fractional, each neighbouring count shows what would suit it.
        counts = self._neighbours(best) if not self.item.structure.break_count else []
        for found in (yield [self._stretched(best, m, like, branch_bounds) for m in counts]):
            optima = (t for t in found if t.state is Termination.OPTIMAL and t.value < best.value)
            others += [self._setting_of(trial, like) for trial in optima]
        for other in others:
            programme = self._programme(other)
            if self._may_win(programme, other, programme.low_estimate):
                plans = (p for p in programme.plans() if self._may_win(programme, other, p.value))
                yield from self._finish(
                    self._new(list(plans), branch_bounds, 2), other, branch_bounds
                )
        return least

    def _neighbours(self, trial: Trial) -> list[int]:
        counts = (trial.case.cycles + step for step in (1, -1))
        return [m for m in counts if self._fewest <= m <= min(self._most, MOST_CYCLES)]

    def _prices_around(self, best: Trial, setting: Setting) -> Iterator[Setting]:
        """Those that change demand by between half a pack in all and a pack in each order."""
        if not self._has_free_price:
            return
        structure, numbers, price = self.item.structure, self._numbers(setting), setting["price"]
        times = np.linspace(0.05, 0.95, 10) * numbers["horizon"]
        at = Instant(np.full_like(times, numbers["scale.time"] / 2), times)
        here, cheaper = (
            float(np.mean(laws_of(structure, numbers, price * factor).demand(at)))
            for factor in (1, 0.99)
        )
        if not 0 < here < cheaper:
            return
        shares = [0.05, 0.15] * bool(structure.break_count)
        if structure.has("order_multiple"):
            share = numbers["order_multiple"] / (here * numbers["horizon"])
            doublings = range(-1, math.ceil(math.log2(best.case.cycles)) + 1)
            shares += sorted({min(share * 2.0**k, 0.5) for k in doublings})
        for share, sign in product(shares or [0.05], (1, -1)):
            change = sign * min(0.01 * share * here / (cheaper - here), 0.5)
            yield setting | self._priced(price * (1 + change))

    def _finish_best(
        self, programme: Programme, setting: Setting, branch_bounds: BranchBounds
    ) -> Steps[float]:
        """The programme's best plan, and then those that its errors leave in the running."""
        plans, extra = programme.plans(), self._own_costs(setting)
        if not plans:
            return math.inf
        first, *others = plans = self._refined(programme, plans)
        yield from self._finish(self._new([first], branch_bounds, 1), setting, branch_bounds)
        held = branch_bounds + self._pins_of(first.orders)
        same = (t for t in self.in_state(Termination.OPTIMAL) if t.case.cycles == first.cycles)
        reached = min(
            (t.value for t in same if t.branch_bounds == held), default=first.value + extra
        )
        error = 3 * abs(first.value + extra - reached) + _REFINED_ERROR * self._money
        rivals = [
            plan for plan in others if plan.value + extra - error < self._best_value(branch_bounds)
        ]
        is_settled = len(setting) == len(branch_bounds) and not self._penalties
        if (self._is_discrete and not is_settled) or self._can_save_packs(setting, branch_bounds):
            # Ipopt may gain more on another count than on this one.
            near = (p for m, p in _leaders(plans).items() if abs(m - first.cycles) == 1)
            rivals += [plan for plan in near if self._may_win(programme, setting, plan.value)]
        walked = set[int]()
        if not self._is_discrete and first.cycles > _LONG:
            # Many counts of a long plan all but tie. The walk reaches these only if it pays.
            walked = {plan.cycles for plan in rivals if abs(plan.cycles - first.cycles) > 1}
            rivals = [plan for plan in rivals if plan.cycles not in walked]
        if self._is_discrete or is_settled or not self._best(branch_bounds):
            yield from self._finish(
                self._new(rivals, branch_bounds, _MOST_FINISHED), setting, branch_bounds
            )
        if is_settled and not self._is_discrete and error < _BEAM_ERROR * self._money:
            self._finished |= {
                (plan.cycles, branch_bounds) for plan in others if plan.cycles not in walked
            }
        return first.value + extra

    def _refined(self, programme: Programme, plans: list[Plan]) -> list[Plan]:
        """With the best of each count improved, if it is next to the best of all or may beat it."""
        leaders, gain, room = _leaders(plans), _USUAL_GAIN * self._money, _MOST_REFINED
        while room:
            best = plans[0]
            bar = best.value + 2 * gain + _BEAM_ERROR * self._money / best.cycles
            near = [p for p in leaders.values() if p.value < bar or abs(p.cycles - best.cycles) < 2]
            near = [p for p in near if p.value < best.value + _GRID_ERROR * self._money]
            if not (near := sorted(near, key=_by_value)[:room]):
                break
            room -= len(near)
            for leader, better in zip(near, programme.refined(near), strict=True):
                del leaders[leader.cycles]
                gain = max(gain, leader.value - better[0].value)
                plans = sorted(plans + better, key=_by_value)
        return plans

    def _new(self, plans: Sequence[Plan], branch_bounds: BranchBounds, most: int) -> list[Plan]:
        """Without those that make the same choices as another, or the same in another order."""
        seen, kept = set(self._finished), list[Plan]()
        for plan in plans:
            if len(kept) == most:
                break
            key = plan.cycles, branch_bounds + self._pins_of(plan.orders)
            is_twin = kept and abs(plan.value - kept[-1].value) < CLEARLY * self._money
            if key not in seen and not (is_twin and plan.cycles == kept[-1].cycles):
                kept.append(plan)
            seen.add(key)
        return kept

    def _pins_of(self, orders: Orders) -> BranchBounds:
        structure, numbers = self.item.structure, self.item.numbers
        held = {
            reach_variable(cycle, step): float(step <= tier)
            for cycle, tier in enumerate(orders.tier, 1)
            for step in range(1, structure.break_count + 1)
        }
        if structure.has("order_multiple"):
            packs = np.round(orders.quantity / numbers["order_multiple"])
            held |= _named("packs", packs, first=int(len(packs) > 1))
        if structure.has("cycle_multiple"):
            held |= _named("steps", np.round(np.diff(orders.time) / numbers["cycle_multiple"]))
        return tuple((name, value, value) for name, value in held.items())

    def _finish(
        self, plans: Sequence[Plan], setting: Setting, branch_bounds: BranchBounds
    ) -> Steps[None]:
        tasks = []
        for plan in plans:
            held = branch_bounds + self._pins_of(plan.orders)
            self._finished.add((plan.cycles, held))
            orders, horizon = plan.orders, self.item.numbers["horizon"]
            times = np.append(orders.time, horizon)
            shares = orders.age / (np.diff(times) + TINY)
            left = _named("leftover", orders.written_off)
            tasks.append(self._task(times, shares, setting | left, held))
        for found in (yield tasks) if tasks else ():
            self.trials += found

    def _task(
        self, times: Array, stocked_shares: Array, others: Setting, branch_bounds: BranchBounds
    ) -> Task:
        start = _named("start", times) | _named("cycle_length", np.diff(times))
        start |= _named("stocked_share", stocked_shares) | others
        case = with_cycles(self.cases[0], len(times) - 1)
        level = self._first_level()
        task = Task(
            self.item, case, level, branch_bounds, _ONE_START, start_at=tuple(start.items())
        )
        return task._replace(is_resolved=self._is_resolved(case.cycles, level))

    def _is_resolved(self, cycles: int, level: int) -> bool:
        """Spares a long plan's rivals a finer model. The winner gets one when it is finished."""
        best = self._best()
        if not self.finish or best is None or best.compiled.level != level:
            return False
        is_alike = _SMALL * max(abs(cycles - best.case.cycles), 1) < cycles
        return is_alike and best.deviation < RESOLVED / 1000

    def _walk_counts(self, branch_bounds: BranchBounds, setting: Setting) -> Steps[None]:
        """With nothing else to choose, step from count to count until both neighbours are worse."""
        while best := self._best(branch_bounds):
            untried = (
                m for m in self._neighbours(best) if (m, branch_bounds) not in self._finished
            )
            if (there := next(untried, None)) is None:
                break
            self._finished.add((there, branch_bounds))
            (found,) = yield [self._stretched(best, there, setting, branch_bounds)]
            self.trials += found
        if best and best.case.cycles <= _SMALL:
            yield from self.survey(
                [best.case], [branch_bounds], with_spread(_ONE_START, self.item.structure)
            )

    def _stretched(
        self, trial: Trial, cycles: int, setting: Setting, branch_bounds: BranchBounds
    ) -> Task:
        """The task of a plan like this one with another count."""
        per_cycle = self.item.structure.per_cycle
        schedule = trial.points[2].schedule[trial.place].reshape(-1, len(per_cycle))
        lengths, ages = (schedule[:, per_cycle.index(n)] for n in ("cycle_length", "stockout_time"))
        old, new = np.linspace(0, 1, len(lengths) + 1), np.linspace(0, 1, cycles + 1)
        times = np.interp(new, old, np.append(0, np.cumsum(lengths)))
        shares = np.interp(new[:-1], old[:-1], ages / (lengths + TINY))
        return self._task(times, shares, self._setting_of(trial, setting), branch_bounds)


def _leaders(plans: Sequence[Plan]) -> dict[int, Plan]:
    """The first plan of each count."""
    return {plan.cycles: plan for plan in reversed(plans)}


def _named(name: str, values: Array, first: int = 1) -> Setting:
    return {f"{name}[{place}]": value for place, value in enumerate(values.tolist(), first)}
