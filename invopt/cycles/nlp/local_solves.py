"""Runs many searches in lockstep, and solves the tasks of each compiled case as one batch.

A search is a generator written for one item: it yields a list of requests, and is sent the list
of their answers. `in_lockstep` gathers the requests of all searches, and `explore` answers tasks:

1. Group the tasks that share a compiled case, and lay out their lanes.
2. Take every lane to a local optimum, by the batched Newton method or by Ipopt.
3. Merge the lanes of a task that ended in the same place.
4. Measure each end point: its violation, its error against a finer quadrature, and whether it
   rests on a search limit or on the border of its case. That makes it a `Trial`.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Generator, Sequence
from typing import Any, TypeVar

import numpy as np
from pyomo.common.gc_manager import PauseGC

from invopt.cycles.nlp.compilation import CompiledCase, compiled
from invopt.cycles.nlp.runaways import Runaway, runaways
from invopt.cycles.nlp.sampling import Columns
from invopt.cycles.nlp.starts import Layout, lay_out, relative_excess
from invopt.cycles.nlp.trials import Report, Task, Trial
from invopt.engines.ipopt_runs import finish, solve_alone
from invopt.engines.newton import MOST_VARIABLES, batched_newton
from invopt.engines.optimality import conditions, shadow_prices
from invopt.engines.program import Lanes
from invopt.engines.status import Termination, is_feasible, is_on_border, judged, violation_of
from invopt.modelling.quadrature import level_to_compare
from invopt.modelling.structure import Structure
from invopt.modelling.vocabulary import SHARES
from invopt.numerics import MINOR, NOISE, SHORTEST_STOCK, TINY, Array

Request = TypeVar("Request")
Answer = TypeVar("Answer")
Outcome = TypeVar("Outcome")

_WEIGHTS = {"objective": 0, "profit_rate": 0, "peak_stock": 0.04}
"""Of quantities in a trial's deviation; the others have 1. Differences that can cancel are judged
by their parts. A peak between two nodes converges slowly, so it is held only to half the check's
own tolerance."""
_STATES = list(Termination)
_CLEAR_OF_LIMIT = 100 * SHORTEST_STOCK
"""In time scales, the shortest cycle that does not rest on the model's own lower bound."""
_SAME_PLACE = 1e-4
"""Two points that differ by less than this, in scaled variables, are one."""


def in_lockstep(
    searches: Sequence[Generator[list[Request], list[Answer], Outcome]],
    serve: Callable[[list[Request]], list[Answer]],
) -> list[Outcome]:
    """Run generators to their ends, with one call of `serve` a round. Returns their outcomes."""
    outcomes: list[Any] = [None] * len(searches)
    replies: list[tuple[int, Any]] = [(place, None) for place in range(len(searches))]
    while replies:
        requests: list[Request] = []
        waiting = []
        for place, reply in replies:
            try:
                asked = searches[place].send(reply)
            except StopIteration as stop:
                outcomes[place] = stop.value
            else:
                waiting.append((place, len(requests), len(requests) + len(asked)))
                requests += asked
        answers = serve(requests) if requests else []
        replies = [(place, answers[first:last]) for place, first, last in waiting]
    return outcomes


def explore(tasks: Sequence[Task]) -> list[list[Trial]]:
    """For each task, the different places where its local solves ended."""
    groups = defaultdict(list)
    for place, task in enumerate(tasks):
        starts = None if isinstance(task.origin, Trial) else id(task.origin)
        key = id(task.item.structure), id(task.case), task.level, task.method, starts
        groups[key].append(place)
    found: list[list[Trial]] = [[] for _ in tasks]
    for places in groups.values():
        members = [tasks[place] for place in places]
        with PauseGC():  # A long plan's model has millions of nodes, and none of them is garbage.
            for owner, trial in _explore_alike(members):
                found[places[owner]].append(trial)
    return found


def _explore_alike(tasks: Sequence[Task]) -> list[tuple[int, Trial]]:
    """Solve tasks of one compiled case. Each trial comes with the index of its task."""
    first = tasks[0]
    case = compiled(first.item.structure, first.case, first.level)
    layout = lay_out(case, tasks)
    endings = np.full(len(layout.lanes), Termination.INFEASIBLE.value)
    hopeful = np.flatnonzero(~layout.hopeless)
    endings[hopeful] = Termination.OPTIMAL
    moving = np.flatnonzero(~layout.hopeless & (layout.lanes.lower < layout.lanes.upper).any(1))
    if len(moving) and first.method != "measure":
        lanes = layout.lanes[moving]
        endings[moving] = _move(case, lanes, layout.owners[moving], first)
        layout.lanes.adopt(moving, lanes)

    kept = hopeful if first.method == "cross" else _distinct(layout, endings)
    trials = _trials(case, layout, kept, endings[kept], tasks)
    if case.structure.rules and case.case.is_stocked and first.method in ("ipopt", "measure"):
        optimal = np.flatnonzero(endings[kept] == Termination.OPTIMAL)
        for place, prices in zip(optimal, _rule_prices(case, layout, kept[optimal]), strict=True):
            trials[place].shadow_prices = prices
    endless = [place for place, t in enumerate(trials) if t.runaway & Runaway.LONG_CYCLE.value]
    if endless and case.durations.any():
        # For a value a + b/T, adding T times its derivative leaves the limit a.
        gains = _stretch_gains(case, layout.lanes[kept[endless]])
        for which, gain in zip(endless, gains, strict=True):
            trials[which].approaches = trials[which].value + gain
    return list(zip(layout.owners[kept].tolist(), trials, strict=True))


def _move(case: CompiledCase, lanes: Lanes, owners: Array, task: Task) -> Array:
    """Take each lane to a local optimum, and say how it ended."""
    if task.method == "ipopt":
        return finish(lanes, onto_bounds=bool(case.case.cycles) and case.structure.has_leftovers)
    if case.program.variable_count > MOST_VARIABLES:
        return np.array([solve_alone(lanes, lane)[0] for lane in range(len(lanes))])
    return batched_newton(lanes, owners, stay_close=isinstance(task.origin, Trial))


def _stretch_gains(case: CompiledCase, lanes: Lanes) -> list[float]:
    """T times the derivative of the best value by T, from the gradient of the Lagrangian.

    Where a search stalled its multipliers mean nothing, and the longest phase alone is stretched.
    """
    with np.errstate(all="ignore"):
        gradient, jacobian = case.program.slopes(lanes.x, lanes.inputs)
        lengths = lanes.x * case.durations
        alone = (gradient * lengths)[np.arange(len(lanes)), lengths.argmax(1)]
        gradient += np.einsum(
            "lr,lrv->lv", lanes.multipliers, case.program.dense_jacobian(jacobian)
        )
        stretched = case.durations | (np.array(case.variable_names) == "steps")
        together = (gradient * lanes.x)[:, stretched].sum(1)
    return list(np.where(conditions(lanes).stationary, together, alone).tolist())


def _rule_prices(case: CompiledCase, layout: Layout, which: Array) -> list[dict[str, float]]:
    """For each of these lanes, the shadow price of each of the user's rules."""
    is_rule, names = case.row_kinds == "rule", np.array(case.row_names)
    rules = {rule.name: is_rule & (names == rule.name) for rule in case.structure.rules}
    lower, upper = layout.own_lower[which], layout.own_upper[which]
    return shadow_prices(layout.lanes[which], lower, upper, case.row_kinds != "usage", rules)


def _distinct(layout: Layout, endings: Array) -> Array:
    """The lanes to report: starts that end in the same place count once."""
    order = np.lexsort((endings, layout.owners))
    owners, endings = layout.owners[order], endings[order]
    x, scales = layout.lanes.x[order], layout.lanes.scales[order]
    repeated = np.zeros(len(order), dtype=bool)
    for back in range(1, np.bincount(owners).max()):
        alike = (owners[back:] == owners[:-back]) & (endings[back:] == endings[:-back])
        is_near = np.abs(x[back:] - x[:-back]) < _SAME_PLACE * scales[back:]
        repeated[back:] |= alike & is_near.all(1)
    return np.asarray(order[~repeated])


def _trials(
    case: CompiledCase, layout: Layout, kept: Array, endings: Array, tasks: Sequence[Task]
) -> list[Trial]:
    """Measure the points at which the `kept` lanes ended, and judge their states."""
    lanes, structure = layout.lanes[kept], case.structure
    if not len(lanes):
        return []
    columns = {name: column[kept] for name, column in layout.columns.items()}
    report = Report(*case.report(lanes.x, lanes.inputs))
    other = level_to_compare(case.level)
    finer = report
    if not all(task.is_resolved for task in tasks):
        finer = Report(*compiled(structure, case.case, other).report(lanes.x, lanes.inputs))
    with np.errstate(all="ignore"):
        quantities = dict(zip(structure.quantities, report.quantities.T, strict=True))
        on_limits = runaways(structure, quantities, columns) if case.case.is_stocked else 0
        flags = np.broadcast_to(on_limits, len(lanes))
        excess = relative_excess(case, report)
        violation = violation_of(excess)
        value = np.nan_to_num(report.goal[:, 0], nan=np.inf, posinf=np.inf)
        error = np.nan_to_num(np.abs(finer.goal[:, 0] - value), nan=np.inf, posinf=np.inf)
        # Where a runaway orders nothing, its stock and its shares are only rounding.
        is_void = quantities["order_quantity"] < NOISE * columns["scale.quantity"]
        is_void &= flags & Runaway.LONG_CYCLE.value > 0
        deviation = np.where(is_void, 0, _deviation(case, report, finer))
        deviation = np.maximum(deviation, error / (np.abs(value) + lanes.size))
        deviation = np.nan_to_num(deviation, nan=1)
        room = (lanes.x - layout.own_lower[kept]) / lanes.typical
        on_border = is_on_border(excess[:, case.row_kinds == "case"], room[:, case.borders_case])

    flags, is_crushed = _judge_short_cycles(structure, quantities, columns, flags, value, violation)
    states = judged(
        np.where(is_crushed, Termination.INFEASIBLE, endings), value, violation, flags > 0
    )
    finished = tasks[0].method in ("ipopt", "measure")
    points = (lanes.x, lanes.multipliers, report)
    numbers = (value, lanes.size, error, deviation, violation, flags, on_border)
    rows = zip(*(c.tolist() for c in (layout.owners[kept], states, *numbers)), strict=True)
    return [
        Trial(case, tasks[owner].branch_bounds, _STATES[state], *rest, finished, points, place)  # type: ignore[call-arg]
        for place, (owner, state, *rest) in enumerate(rows)
    ]


def _judge_short_cycles(
    structure: Structure,
    quantities: Columns,
    columns: Columns,
    flags: Array,
    value: Array,
    violation: Array,
) -> tuple[Array, Array]:
    """The corrected runaway flags, and the points that constraints crush to no cycle at all.

    With a cost per order, a cycle shrinks to nothing only if its write-off pays for the order,
    which is a runaway, or if constraints force it to. It is then a real policy if it keeps them,
    clear of the model's own lower bound, and otherwise infeasible.
    """
    is_short = flags & Runaway.SHORT_CYCLE.value > 0
    if structure.has_leftovers:
        is_resold = quantities[structure.written_off] > quantities["order_quantity"] / 2
        is_resold &= is_short & (value < 0) & is_feasible(violation)
        flags, is_short = flags | is_resold * Runaway.LEFTOVERS.value, is_short & ~is_resold
    is_short &= columns["scale.order_cost"] > 0
    is_clear = quantities["cycle_length"] > _CLEAR_OF_LIMIT * columns["scale.time"]
    is_real = is_feasible(violation) & is_clear & (not structure.loosened)
    return flags - is_short * Runaway.SHORT_CYCLE.value, is_short & ~is_real


def _deviation(case: CompiledCase, report: Report, finer: Report) -> Array:
    """For each point, the largest relative change of a reported figure between two quadratures."""
    names = case.structure.quantities
    gross = np.abs(report.costs).sum(1, keepdims=True)
    floors = np.zeros_like(report.quantities)
    floors[:, [names.index(share) for share in SHARES]] = MINOR
    if case.structure.has_leftovers:
        ordered = finer.quantities[:, names.index("order_quantity")]
        floors[:, names.index(case.structure.written_off)] = ordered
    weights = np.array([_WEIGHTS.get(name, 1) for name in names])
    sizes = np.abs(finer.quantities) + floors + TINY
    changes = [
        weights * np.abs(finer.quantities - report.quantities) / sizes,
        np.abs(finer.reorder_point - report.reorder_point)
        / sizes[:, [names.index("order_quantity")]],
        np.abs(finer.costs - report.costs) / (gross + TINY),
        np.abs(finer.left - report.left)[:, case.is_equality & (case.row_kinds == "physics")],
    ]
    return np.asarray(np.hstack(changes).max(1))
