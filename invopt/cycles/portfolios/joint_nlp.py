"""Solves a portfolio as one problem, with each item's discrete choice held.

Each item gets one more variable, the factor by which its cycle is stretched. A chain of shared
rows holds the factors of one supplier equal.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import casadi
import numpy as np

from invopt.cycles.idle_plants import shut_down
from invopt.cycles.nlp.compilation import CompiledCase, compiled
from invopt.cycles.nlp.local_solves import explore, in_lockstep
from invopt.cycles.nlp.starts import Layout, lay_out
from invopt.cycles.nlp.trials import Task, pinned_packs
from invopt.cycles.portfolios.lagrangian import Lagrangian, Mix
from invopt.engines import ipopt
from invopt.engines.program import Lanes, Program
from invopt.engines.status import Termination, is_feasible
from invopt.modelling.quadrature import LEVELS
from invopt.numerics import BINDING, CLEARLY, FEASIBLE, NOISE, RESOLVED, Array

MOST_STRETCH = 100


@lru_cache(maxsize=256)
def _stretched_program(case: CompiledCase) -> tuple[Program, Array]:
    """With a last input for the item's part of the deliveries' cost. Also, the rows that vary."""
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


def stretched(case: CompiledCase, layout: Layout, deliveries: Array) -> Lanes:
    """The lanes with their factor as a last variable, and the chain's terms as two last rows."""
    (program, is_live), lanes = _stretched_program(case), layout.lanes

    def with_column(table: Array, column: Array | float) -> Array:
        return np.column_stack([table, np.broadcast_to(column, len(lanes))])

    return Lanes(
        program,
        with_column(lanes.inputs, deliveries),
        with_column(lanes.x, 1),
        with_column(layout.own_lower, 1 / MOST_STRETCH),
        with_column(layout.own_upper, MOST_STRETCH),
        with_column(lanes.typical, 1),
        lanes.size,
        np.zeros((len(lanes), program.row_count)),
        np.broadcast_to(is_live, (len(lanes), program.row_count)),
    )


_MOST_ITERATIONS = 120


@dataclass
class Plan:
    """Policies that keep the shared limits, unless some run away."""

    mix: Mix
    net_cost: float
    slack: Array
    shadow_prices: Array


class _Solved(NamedTuple):
    mix: Mix
    charges: Array
    rule_prices: dict[int, dict[str, float]]
    """By item, where its own limits hold back a whole supplier's cycle."""


def plan_of(lagrangian: Lagrangian, mix: Mix, amounts: Array, charges: Array) -> Plan | None:
    """None if the mix, as it stands, breaks a limit."""
    slack = amounts - lagrangian.amounts - lagrangian.excess_of(mix)
    noise = BINDING * lagrangian.magnitudes
    if not (slack >= -noise).all() or (slack > noise)[lagrangian.is_equality].any():
        return None
    net_cost = lagrangian.delivery_cost(mix)
    net_cost -= sum(trial.quantities()["profit_rate"] for trial in mix.trials)
    binds = slack <= 10 * noise
    return Plan(mix, net_cost, np.where(binds, 0, slack), np.where(binds, charges, 0))


def polish(lagrangian: Lagrangian, mix: Mix, amounts: Array) -> Plan | None:
    """None if these choices cannot keep the limits at `amounts`."""
    if any(not mix.multiples[p] and mix.trials[p].case.is_stocked for p in lagrangian.supplied):
        return None
    levels = [trial.compiled.level for trial in mix.trials]
    for _ in LEVELS:
        lagrangian.set_charges(np.zeros(len(amounts)))
        if (solved := _solve_together(lagrangian, mix, levels, amounts)) is None:
            return None
        lagrangian.set_charges(solved.charges)
        trials = [found[0] for found in explore(_tasks(lagrangian, solved.mix, levels))]
        for place, prices in solved.rule_prices.items():
            trials[place].shadow_prices = prices
        trials = in_lockstep(list(map(shut_down, lagrangian.items_of(solved.mix), trials)), explore)
        mix = solved.mix._replace(trials=trials)
        ended = (Termination.OPTIMAL, Termination.UNBOUNDED)
        if not all(trial.state in ended and is_feasible(trial.violation) for trial in trials):
            return None
        if not mix.is_settled or all(trial.deviation <= RESOLVED for trial in trials):
            return plan_of(lagrangian, mix, amounts, solved.charges)
        levels = [min(t.compiled.level + (t.deviation > RESOLVED), len(LEVELS) - 1) for t in trials]
    return None


def marginal_prices(lagrangian: Lagrangian, plan: Plan) -> Array:
    """What relaxing each limit gains.

    A limit that whole packs or the items' own constraints just fill has any multiplier at all,
    so each is read again with that limit a hair looser.
    """
    prices = plan.shadow_prices.copy()
    for k in np.flatnonzero((prices > 0) & ~lagrangian.is_equality):
        hair = FEASIBLE * lagrangian.magnitudes * (np.arange(len(prices)) == k)
        looser = polish(lagrangian, plan.mix, lagrangian.amounts + hair)
        if looser and looser.shadow_prices[k] < 0.99 * prices[k]:
            prices[k] = looser.shadow_prices[k]
    return prices


def _tasks(lagrangian: Lagrangian, mix: Mix, levels: list[int]) -> list[Task]:
    return [
        Task(item, trial.case, level, pinned_packs(trial), trial, "measure")
        for item, trial, level in zip(lagrangian.items_of(mix), mix.trials, levels, strict=True)
    ]


def _movable(lagrangian: Lagrangian, mix: Mix) -> dict[int, list[int]]:
    """The stocked items of each supplier whose cycle is not held to whole days."""
    stocked = ([m for m in each.members if mix.multiples[m.place]] for each in lagrangian.suppliers)
    return {
        number: [member.place for member in members]
        for number, members in enumerate(stocked)
        if members and not any(member.step for member in members)
    }


def _solve_together(
    lagrangian: Lagrangian, mix: Mix, levels: list[int], amounts: Array
) -> _Solved | None:
    """Move the trials' points and the suppliers' cycles to the joint optimum."""
    tasks, count = _tasks(lagrangian, mix, levels), len(amounts)
    movable = _movable(lagrangian, mix)
    links = [pair for places in movable.values() for pair in pairwise(places)]
    chain, deliveries = np.full((len(tasks), 2), -1), np.zeros(len(tasks))
    for row, (this, following) in enumerate(links, count):
        chain[this, 0] = chain[following, 1] = row
    for number, places in movable.items():
        rate = lagrangian.suppliers[number].order_cost / mix.cycles[number]
        deliveries[places] = rate / len(places)

    groups = defaultdict(list)
    for place, task in enumerate(tasks):
        case = compiled(task.item.structure, task.case, task.level)
        groups[case, bool(deliveries[place])].append(place)
    lanes, terms, sums = [], [], []
    for (case, moves), places in groups.items():
        layout = lay_out(case, [tasks[place] for place in places])
        lanes.append(stretched(case, layout, deliveries[places]) if moves else layout.lanes)
        usage, ends = np.flatnonzero(case.row_kinds == "usage"), 2 * moves
        terms.append(np.append(usage, len(case.row_kinds) + np.arange(ends)))
        sums.append(np.hstack([np.tile(np.arange(count), (len(places), 1)), chain[places, :ends]]))
    shared = ipopt.SharedRows(
        np.append(amounts, np.zeros(len(links))),
        np.append(lagrangian.is_equality, np.ones(len(links), dtype=bool)),
        np.append(lagrangian.magnitudes / len(tasks), np.ones(len(links))),
        np.zeros(count + len(links)),
        terms,
        sums,
    )
    if not _run_ipopt(lanes, shared):
        return None

    trials, factors = list(mix.trials), np.ones(len(tasks))
    rule_prices: dict[int, dict[str, float]] = {}
    for group, ((case, moves), places) in zip(lanes, groups.items(), strict=True):
        x, multipliers = group.x[:, : len(case.variable_names)], group.multipliers
        multipliers = multipliers[:, : len(case.row_kinds)]
        for lane, place in enumerate(places):
            points = (x, multipliers, trials[place].points[2])
            trials[place] = replace(trials[place], points=points, place=lane)
        if moves:
            factors[places] = group.x[:, -1]
            rule_prices |= zip(places, _rule_prices(case, group), strict=True)
    cycles = list(mix.cycles)
    for number, places in movable.items():
        # Ipopt keeps a hair inside a limit, which the cycle may have met exactly.
        cycles[number] *= 1 if abs(factors[places[0]] - 1) < NOISE else float(factors[places[0]])
    charges = shared.multipliers[:count]
    charges = np.where(lagrangian.is_equality, charges, np.maximum(charges, 0))
    return _Solved(Mix(trials, mix.multiples, cycles), charges, rule_prices)


def _run_ipopt(lanes: list[Lanes], shared: ipopt.SharedRows) -> bool:
    """Whether it solved them. It takes neither a problem nor shared rows without a variable."""
    if not any((group.lower < group.upper).any() for group in lanes):
        return True
    is_linked = any(
        np.isin(terms, group.program.jacobian_pattern[0])[(places >= 0).any(0)].any()
        for group, terms, places in zip(lanes, shared.terms, shared.places, strict=True)
    )
    options = {"max_iter": _MOST_ITERATIONS}
    verdict = ipopt.run_ipopt(
        lanes, warm=False, shared=shared if is_linked else None, options=options
    )
    return verdict.code in ipopt.SOLVED


def _rule_prices(case: CompiledCase, lanes: Lanes) -> list[dict[str, float]]:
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
