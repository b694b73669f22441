"""A portfolio as one nonlinear program (NLP), with each item's discrete choice held.

    minimise  Σ_i c_i(x_i) + Σ_s K_s / T_s    subject to  Σ_i a_i(x_i) ≤ b

and to each item's own constraints. Ipopt solves it, and its multipliers are the shadow prices.

A supplier's base cycle T_s is shared by its items, yet the program should stay block-angular. So
each item gets a copy of it, as the factor f_i by which its cycle is stretched, and pays an equal
part of the deliveries. A chain of shared rows, f_i − f_next = 0, holds the copies equal.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import casadi
import numpy as np

from invopt.cycles.branching import integers_fixed
from invopt.cycles.idle_plants import shut_down
from invopt.cycles.nlp.compilation import CompiledCase, compiled
from invopt.cycles.nlp.local_solves import explore, in_lockstep
from invopt.cycles.nlp.starts import Layout, lay_out
from invopt.cycles.nlp.trials import Task, Trial
from invopt.cycles.portfolios.lagrangian import Mix, Relaxation
from invopt.engines import ipopt
from invopt.engines.program import Lanes, Program
from invopt.engines.status import Termination, is_feasible
from invopt.modelling.quadrature import LEVELS
from invopt.numerics import BINDING, CLEARLY, FEASIBLE, NOISE, RESOLVED, Array

_MOST_STRETCH = 100
_MOST_ITERATIONS = 120


@dataclass
class PortfolioPlan:
    """A mix that keeps the shared limits, though some of its items may run away."""

    mix: Mix
    net_cost: float
    slack: Array
    shadow_prices: Array


def plan_of(
    relaxation: Relaxation, mix: Mix, amounts: Array, multipliers: Array
) -> PortfolioPlan | None:
    """The mix as a plan for limits of these amounts. None if, as it stands, it breaks one."""
    slack = amounts - relaxation.amounts - relaxation.excess_of(mix)
    noise = BINDING * relaxation.magnitudes
    if not (slack >= -noise).all() or (slack > noise)[relaxation.is_equality].any():
        return None
    net_cost = relaxation.delivery_cost(mix)
    net_cost -= sum(trial.quantities()["profit_rate"] for trial in mix.trials)
    binds = slack <= 10 * noise
    return PortfolioPlan(mix, net_cost, np.where(binds, 0, slack), np.where(binds, multipliers, 0))


def solve_jointly(relaxation: Relaxation, mix: Mix, amounts: Array) -> PortfolioPlan | None:
    """The best plan with this mix's discrete choices. None if they cannot keep the limits.

    It is solved again, with a finer quadrature, until that resolves every item.
    """
    for place in relaxation.supplier_numbers:
        if mix.trials[place].case.is_stocked and not mix.multiples[place]:
            return None  # It runs away, and joins no delivery.
    levels = [trial.compiled.level for trial in mix.trials]
    for _ in LEVELS:
        relaxation.set_multipliers(np.zeros(len(amounts)))
        program = _JointProgram(relaxation, mix, levels, amounts)
        if not program.solve():
            return None
        multipliers, mix = program.multipliers(), program.mix()
        relaxation.set_multipliers(multipliers)
        trials = _measured(relaxation, mix, levels, program.rule_prices())
        mix = mix._replace(trials=trials)
        ended = (Termination.OPTIMAL, Termination.UNBOUNDED)
        if not all(trial.state in ended and is_feasible(trial.violation) for trial in trials):
            return None
        if mix.has_runaway or all(trial.deviation <= RESOLVED for trial in trials):
            return plan_of(relaxation, mix, amounts, multipliers)
        levels = list(map(_next_level, trials))
    return None


def marginal_prices(relaxation: Relaxation, plan: PortfolioPlan) -> Array:
    """What relaxing each limit gains: the right derivative, where the multiplier is not unique.

    A limit that whole packs or the items' own constraints just fill has any multiplier at all,
    so each is read again with that limit slightly looser.
    """
    prices = plan.shadow_prices.copy()
    for k in np.flatnonzero((prices > 0) & ~relaxation.is_equality):
        amounts = relaxation.amounts.astype(float)
        amounts[k] += FEASIBLE * relaxation.magnitudes[k]
        looser = solve_jointly(relaxation, plan.mix, amounts)
        if looser and looser.shadow_prices[k] < 0.99 * prices[k]:
            prices[k] = looser.shadow_prices[k]
    return prices


def _tasks(relaxation: Relaxation, mix: Mix, levels: list[int]) -> list[Task]:
    """For each item, to evaluate its policy where it stands, with its counts fixed."""
    return [
        Task(item, trial.case, level, integers_fixed(trial), trial, "measure")
        for item, trial, level in zip(relaxation.items_of(mix), mix.trials, levels, strict=True)
    ]


def _measured(
    relaxation: Relaxation, mix: Mix, levels: list[int], rule_prices: dict[int, dict[str, float]]
) -> list[Trial]:
    """The mix's policies, with their figures worked out at the points that they have moved to."""
    trials = [found[0] for found in explore(_tasks(relaxation, mix, levels))]
    for place, prices in rule_prices.items():
        trials[place].shadow_prices = prices
    return in_lockstep(list(map(shut_down, relaxation.items_of(mix), trials)), explore)


def _next_level(trial: Trial) -> int:
    if trial.deviation > RESOLVED:
        return min(trial.compiled.level + 1, len(LEVELS) - 1)
    return trial.compiled.level


class _Group(NamedTuple):
    """The items that share a compiled case, a lane for each."""

    case: CompiledCase
    places: list[int]
    lanes: Lanes
    is_stretched: bool


class _JointProgram:
    """The NLP for one mix, as Ipopt takes it. Solving it moves the lanes to the optimum."""

    def __init__(self, relaxation: Relaxation, mix: Mix, levels: list[int], amounts: Array) -> None:
        self._relaxation, self._start = relaxation, mix
        self._chains: dict[int, list[int]] = {}
        """By supplier whose base cycle need not keep to whole steps, the items that it delivers."""
        for number, supplier in enumerate(relaxation.suppliers):
            delivered = [member for member in supplier.members if mix.multiples[member.place]]
            if delivered and not any(member.step for member in delivered):
                self._chains[number] = [member.place for member in delivered]
        self._groups = self._grouped(_tasks(relaxation, mix, levels))
        self._shared = self._shared_rows(amounts)

    def _grouped(self, tasks: list[Task]) -> list[_Group]:
        deliveries = np.zeros(len(tasks))
        for number, places in self._chains.items():
            rate = self._relaxation.suppliers[number].order_cost / self._start.cycles[number]
            deliveries[places] = rate / len(places)
        alike = defaultdict(list)
        for place, task in enumerate(tasks):
            case = compiled(task.item.structure, task.case, task.level)
            alike[case, bool(deliveries[place])].append(place)
        groups = []
        for (case, is_stretched), places in alike.items():
            layout = lay_out(case, [tasks[place] for place in places])
            lanes = _stretched(case, layout, deliveries[places]) if is_stretched else layout.lanes
            groups.append(_Group(case, places, lanes, is_stretched))
        return groups

    def _shared_rows(self, amounts: Array) -> ipopt.SharedRows:
        """The limits, and then the links of the chains."""
        relaxation, limit_count = self._relaxation, len(amounts)
        links = [pair for places in self._chains.values() for pair in pairwise(places)]
        link_rows = np.full((len(relaxation.items), 2), -1)  # Where f_i and −f_i go, if anywhere.
        for row, (this, following) in enumerate(links, limit_count):
            link_rows[this, 0] = link_rows[following, 1] = row
        terms, sums = [], []
        for case, places, _, is_stretched in self._groups:
            own_rows = np.flatnonzero(case.row_kinds == "usage")
            shared_rows = np.tile(np.arange(limit_count), (len(places), 1))
            if is_stretched:
                own_rows = np.append(own_rows, len(case.row_kinds) + np.arange(2))
                shared_rows = np.hstack([shared_rows, link_rows[places]])
            terms.append(own_rows)
            sums.append(shared_rows)
        return ipopt.SharedRows(
            np.append(amounts, np.zeros(len(links))),
            np.append(relaxation.is_equality, np.ones(len(links), dtype=bool)),
            np.append(relaxation.magnitudes / len(relaxation.items), np.ones(len(links))),
            np.zeros(limit_count + len(links)),
            terms,
            sums,
        )

    def solve(self) -> bool:
        """Whether it converged. Ipopt takes no problem, nor shared rows, without a variable."""
        lanes, shared = [group.lanes for group in self._groups], self._shared
        if not any((each.lower < each.upper).any() for each in lanes):
            return True
        is_linked = any(
            np.isin(terms, each.program.jacobian_pattern[0])[(sums >= 0).any(0)].any()
            for each, terms, sums in zip(lanes, shared.terms, shared.places, strict=True)
        )
        options = {"max_iter": _MOST_ITERATIONS}
        verdict = ipopt.run_ipopt(
            lanes, warm=False, shared=shared if is_linked else None, options=options
        )
        return verdict.code in ipopt.SOLVED

    def multipliers(self) -> Array:
        """Of the shared limits."""
        found = self._shared.multipliers[: len(self._relaxation.limits)]
        return np.where(self._relaxation.is_equality, found, np.maximum(found, 0))

    def mix(self) -> Mix:
        """With the trials' points and the base cycles moved. The trials' figures are still old."""
        trials, factors = list(self._start.trials), np.ones(len(self._start.trials))
        for case, places, lanes, is_stretched in self._groups:
            x = lanes.x[:, : len(case.variable_names)]
            multipliers = lanes.multipliers[:, : len(case.row_kinds)]
            for lane, place in enumerate(places):
                points = (x, multipliers, trials[place].points[2])
                trials[place] = replace(trials[place], points=points, place=lane)
            if is_stretched:
                factors[places] = lanes.x[:, -1]
        cycles = list(self._start.cycles)
        for number, places in self._chains.items():
            # Ipopt stays just inside a limit, which the cycle may have met exactly.
            if abs((factor := float(factors[places[0]])) - 1) >= NOISE:
                cycles[number] *= factor
        return Mix(trials, self._start.multiples, cycles)

    def rule_prices(self) -> dict[int, dict[str, float]]:
        """By item, the shadow prices of its own limits, which may hold back a whole supplier."""
        prices: dict[int, dict[str, float]] = {}
        for case, places, lanes, is_stretched in self._groups:
            if is_stretched:
                prices |= zip(places, _rule_prices(case, lanes), strict=True)
        return prices


def _rule_prices(case: CompiledCase, lanes: Lanes) -> list[dict[str, float]]:
    """For each lane, the multipliers of its binding rows, added up by the name of their rule."""
    rules = np.flatnonzero(case.row_kinds == "rule").tolist()
    prices: list[dict[str, float]] = [{} for _ in range(len(lanes))]
    if rules:
        rows = lanes.program.values(lanes.x, lanes.inputs)[1]
        slopes = lanes.program.slopes(lanes.x, lanes.inputs)[1]
        binds = np.abs(rows) <= CLEARLY * lanes.program.row_scales(rows, slopes, lanes.scales)
        for own, gains in zip(prices, np.abs(lanes.multipliers * binds).tolist(), strict=True):
            for row in rules:
                own[case.row_names[row]] = own.get(case.row_names[row], 0) + gains[row]
    return prices


def _stretched(case: CompiledCase, layout: Layout, deliveries: Array) -> Lanes:
    """The lanes with their factor f as a last variable, and f and −f as two last rows."""
    (program, is_live), lanes = _stretched_program(case), layout.lanes

    def with_column(table: Array, column: Array | float) -> Array:
        return np.column_stack([table, np.broadcast_to(column, len(lanes))])

    return Lanes(
        program,
        with_column(lanes.inputs, deliveries),
        with_column(lanes.x, 1),
        with_column(layout.own_lower, 1 / _MOST_STRETCH),
        with_column(layout.own_upper, _MOST_STRETCH),
        with_column(lanes.typical, 1),
        lanes.size,
        np.zeros((len(lanes), program.row_count)),
        np.broadcast_to(is_live, (len(lanes), program.row_count)),
    )


@lru_cache(maxsize=256)
def _stretched_program(case: CompiledCase) -> tuple[Program, Array]:
    """The case's program with f times its cycle, and which of its rows are the item's own to keep.

    A last input is the item's part of the deliveries' cost rate at f = 1.
    """
    program = case.program
    factor, deliveries = casadi.SX.sym("factor"), casadi.SX.sym("deliveries")
    cycle = program.inputs[case.input_names.index("cycle_length")]
    goal, rows = casadi.substitute([program.goal, program.rows], [cycle], [factor * cycle])
    stretched = Program(
        casadi.vertcat(program.x, factor),
        casadi.vertcat(program.inputs, deliveries),
        goal + deliveries / factor,
        casadi.densify(casadi.vertcat(rows, factor, -factor)),
        np.append(program.is_equality, [False, False]),
    )
    varies = np.isin(np.arange(program.row_count), stretched.jacobian_pattern[0])
    return stretched, np.append(varies & (case.row_kinds != "usage"), [False, False])
