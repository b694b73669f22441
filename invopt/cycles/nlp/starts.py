"""Sets up the lanes of a batch of tasks: their inputs, starting points and bounds.

A *lane* is one local solve: one task from one start. The lanes of a case are rows of the same
arrays.

A presolve then turns singleton constraints into bounds. One that has one free variable left, and
is linear in it, bounds that variable; this may fix it, and make further ones singletons. What whole
days and packs settle thus comes out exact, and an order that just uses up its packs needs no
interior for a solver to move in.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from invopt.cycles.nlp.compilation import CompiledCase
from invopt.cycles.nlp.guesses import USUAL_STARTS, guesses
from invopt.cycles.nlp.sampling import Columns
from invopt.cycles.nlp.trials import Report, Task, Trial
from invopt.engines.program import Lanes
from invopt.engines.status import is_feasible, violation_of
from invopt.modelling.vocabulary import EVENTS
from invopt.numerics import ROUNDING, TIGHT, TINY, Array

_SAME_POLICY = 1e-5
"""Two policies whose times differ by less than this share of the cycle are one."""
_ON_ITS_LIMIT = TIGHT / 2
"""The most by which a presolved constraint may be missed, relative to |left| + |right|."""


@dataclass
class Layout:
    """The lanes of a batch of tasks, and what is known of them before they are solved."""

    lanes: Lanes
    owners: Array
    """The task of each lane."""
    columns: Columns
    """The numbers and scales of each lane."""
    own_lower: Array
    own_upper: Array
    """The bounds before any row was turned into one."""
    hopeless: Array
    """The lanes whose bounds cross, or whose fixed decisions break a row."""


def lay_out(compiled: CompiledCase, tasks: Sequence[Task]) -> Layout:
    """The lanes of these tasks, which have one method and the same starts or a trial each."""
    table = np.array([task.item.row for task in tasks])
    columns = dict(zip(tasks[0].item.names, table.T, strict=True))
    origins = [task.origin for task in tasks if isinstance(task.origin, Trial)]
    starts = USUAL_STARTS[:1] if isinstance(tasks[0].origin, Trial) else tasks[0].origin
    hints = [guesses(compiled.structure, compiled.case, columns, start) for start in starts]
    is_crossing = tasks[0].method == "cross"
    if is_crossing:
        hints[0] |= _guesses_from_other_case(compiled, origins)

    inputs = np.zeros((len(starts), len(tasks), len(compiled.input_names)))
    for place, name in enumerate(compiled.input_names):
        inputs[:, :, place] = columns[name] if name in columns else [hint[name] for hint in hints]
    # Starts coincide where the decisions that tell them apart are fixed or bounded.
    is_new = np.ones(inputs.shape[:2], dtype=bool)
    for later in range(1, len(starts)):
        is_new[later] = (inputs[later] != inputs[:later]).any(2).all(0)
    owners = np.nonzero(is_new)[1]

    with np.errstate(all="ignore"):
        layout = _start(compiled, inputs[is_new], owners, tasks)
    layout.columns = {name: column[owners] for name, column in columns.items()}
    if is_crossing:
        layout.hopeless |= ~_is_same_policy(compiled, layout.lanes, hints[0])
    elif origins:
        _start_warm(compiled, layout, origins)
    return layout


def _guesses_from_other_case(compiled: CompiledCase, origins: Sequence[Trial]) -> dict[str, Array]:
    """Another case has other variables, so a policy comes across by its times and decisions."""
    policies = [origin.quantities() for origin in origins]
    decisions = {"price", *EVENTS, *compiled.structure.formulation.own.decided}
    return {
        f"guess.{name}": np.array([policy[name] for policy in policies])
        for name in decisions.intersection(policies[0])
    }


def _start_warm(compiled: CompiledCase, layout: Layout, origins: Sequence[Trial]) -> None:
    """Put each lane at the point and the multipliers of its trial."""
    lanes = layout.lanes
    lanes.x[:] = np.clip([origin.x for origin in origins], lanes.lower, lanes.upper)
    lanes.multipliers[:] = np.where(lanes.live, [origin.multipliers for origin in origins], 0)
    if "leftover" in compiled.variable_names and (parts := compiled.program.cycle_parts).any():
        # In a very short cycle, a leftover that is usually nothing is the whole order.
        share = np.minimum(lanes.x @ parts / layout.columns["scale.time"], 1)
        lanes.typical[:, compiled.variable_names.index("leftover")] *= share


def _is_same_policy(compiled: CompiledCase, lanes: Lanes, wanted: Columns) -> Array:
    """For each lane, whether its case holds the policy that it took over from another case."""
    report = Report(*compiled.report(lanes.x, lanes.inputs))
    is_split = compiled.row_kinds == "case"
    same = (relative_excess(compiled, report)[:, is_split] <= _SAME_POLICY).all(1)
    for place, name in enumerate(compiled.structure.quantities):
        if name in EVENTS:
            apart = np.abs(report.quantities[:, place] - wanted[f"guess.{name}"])
            same &= apart <= _SAME_POLICY * wanted["guess.cycle_length"]
    return np.asarray(same)


def _start(compiled: CompiledCase, inputs: Array, owners: Array, tasks: Sequence[Task]) -> Layout:
    """The lanes for these inputs, presolved, under their tasks' branch bounds."""
    program = compiled.program
    x, _, own_lower, own_upper, _ = compiled.setup(
        np.ones((len(owners), program.variable_count)), inputs
    )
    given = np.full_like(x, np.nan)
    if any(task.branch_bounds or task.start_at for task in tasks):
        places = {name: place for place, name in enumerate(compiled.variable_names)}
        for lane, owner in enumerate(owners.tolist()):
            for name, low, high in tasks[owner].branch_bounds:
                own_lower[lane, places[name]], own_upper[lane, places[name]] = low, high
            for name, value in tasks[owner].start_at:
                if name in places:
                    x[lane, places[name]] = given[lane, places[name]] = value
    # Some variables, such as a count of packs, start from the value of the others.
    x, typical, _, _, size = compiled.setup(np.clip(np.nan_to_num(x), own_lower, own_upper), inputs)
    x = np.clip(np.nan_to_num(np.where(np.isnan(given), x, given)), own_lower, own_upper)

    hopeless = (own_lower > own_upper + ROUNDING * (np.abs(own_upper) + typical)).any(1)
    lower, upper, live, doubtful = narrowed(
        compiled, x, inputs, own_lower, np.maximum(own_lower, own_upper), typical
    )
    x = _within_range(compiled, np.clip(x, lower, upper), lower, inputs)
    is_constant = compiled.is_constant & (compiled.row_kinds != "usage")
    if len(judged := np.flatnonzero(doubtful | is_constant.any())):
        excess = relative_excess(compiled, Report(*compiled.report(x[judged], inputs[judged])))
        hopeless[judged] |= ~is_feasible(violation_of(excess[:, is_constant]))
        settled = np.where(live[judged] | is_constant, 0, excess)
        hopeless[judged] |= doubtful[judged] & (violation_of(settled) > _ON_ITS_LIMIT)

    multipliers = np.zeros((len(x), program.row_count))
    lanes = Lanes(program, inputs, x, lower, upper, typical, size[:, 0], multipliers, live)
    return Layout(lanes, owners, {}, own_lower, own_upper, hopeless)


class Narrowed(NamedTuple):
    """What the presolve leaves."""

    lower: Array
    upper: Array
    live: Array
    """For each lane, the rows that a solver must still hold."""
    doubtful: Array
    """The lanes whose bounds may not keep the other rows."""


def narrowed(
    compiled: CompiledCase, x: Array, inputs: Array, lower: Array, upper: Array, typical: Array
) -> Narrowed:
    """The presolve: turn singleton rows into bounds until none is left.

    Bounds that cross close on one point, which lies within those given.
    """
    program, own_lower = compiled.program, lower
    rows, columns = program.jacobian_pattern
    live = np.tile(~compiled.is_constant & (compiled.row_kinds != "usage"), (len(x), 1))
    doubtful = np.zeros(len(x), dtype=bool)
    while live.any():
        free = lower < upper
        lane, nonzero = np.nonzero(free[:, columns] & live[:, rows])
        counts = np.bincount(lane * live.shape[1] + rows[nonzero], minlength=live.size)
        counts = counts.reshape(live.shape)
        doubtful |= (live & (counts == 0)).any(1)
        live &= counts > 0
        is_bound = (counts[lane, rows[nonzero]] == 1) & compiled.is_straight[nonzero]
        if not is_bound.any():
            break
        lane, nonzero = lane[is_bound], nonzero[is_bound]
        row, column = rows[nonzero], columns[nonzero]
        offset = program.values(np.where(free, 0, lower), inputs)[1][lane, row]
        slope = program.slopes(np.clip(x, lower, upper), inputs)[1][lane, nonzero]
        limit, is_equality = -offset / slope, program.is_equality[row]
        is_known = np.isfinite(limit)
        caps, floors = (is_known & (is_equality | side) for side in (slope > 0, slope < 0))
        lower, upper = lower.copy(), upper.copy()
        np.minimum.at(upper, (lane[caps], column[caps]), limit[caps])
        np.maximum.at(lower, (lane[floors], column[floors]), limit[floors])
        live[lane, row], doubtful[lane[~is_known]] = False, True
        doubtful |= (lower > upper + ROUNDING * (np.abs(upper) + typical)).any(1)
        lower = np.minimum(lower, np.maximum(upper, own_lower))
        upper = np.where(upper < lower + ROUNDING * typical, lower, upper)
        own_lower = np.where(lower < upper, own_lower, lower)
    return Narrowed(lower, upper, live, doubtful)


def _within_range(compiled: CompiledCase, x: Array, lower: Array, inputs: Array) -> Array:
    """Shorten the durations of any start at which an exponential overflows."""
    durations = np.flatnonzero(compiled.durations)
    if not len(durations):
        return x
    lost = np.arange(len(x))
    for _ in range(8):
        goal, rows = compiled.program.values(x[lost], inputs[lost])
        if not len(lost := lost[~(np.abs(goal[:, 0]) + np.abs(rows).sum(1) < 1e100)]):
            break
        where = np.ix_(lost, durations)
        x[where] = lower[where] + 0.4 * (x[where] - lower[where])
    return x


def relative_excess(compiled: CompiledCase, report: Report) -> Array:
    """By how much each row is broken, as a share of its two sides. Negative where it is slack."""
    with np.errstate(all="ignore"):
        excess = (report.left - report.right) / (np.abs(report.left) + np.abs(report.right) + TINY)
    excess = np.where(compiled.is_equality, np.abs(excess), excess)
    return np.where(compiled.row_kinds == "usage", -1, excess)
