"""Solves a host for one combination of its discrete choices."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from invopt.cycles.nlp.runaways import runaways
from invopt.embedding.solver.host import Host
from invopt.embedding.solver.layout import Layout, Point, Selection
from invopt.embedding.solver.settings import OutOfTimeError, Settings
from invopt.engines import ipopt
from invopt.engines.bonmin import choose_integers
from invopt.engines.ipopt_runs import solve_alone
from invopt.engines.program import Lanes
from invopt.engines.status import Termination, is_feasible, judged, violation_of
from invopt.numerics import CLEARLY, NOISE, TIGHT, Array
from invopt.problems.instance import model_of

_MOST_RESIZES, _WILD = 6, 100
_GRACE = 5
"""Seconds in which a plan that Bonmin found just in time may be finished."""
_ENDLESS_NODES = 10_000
"""The node limit where an integer variable has no bound, so that branching may never end."""
_BONMIN_STATES = {
    "INFEASIBLE": Termination.INFEASIBLE,
    "CONTINUOUS_UNBOUNDED": Termination.UNBOUNDED,
    "LIMIT_EXCEEDED": Termination.ITERATION_LIMIT,
}


class Pick(NamedTuple):
    selection: Selection
    wholes: tuple[tuple[int, int], ...] = ()
    """Columns of integer variables, with their values. Bonmin chooses the others."""


@dataclass
class Attempt:
    selection: Selection
    outcome: Termination
    lanes: Lanes
    value: float = np.inf
    violation: float = 0
    runaways: dict[int, int] = field(default_factory=dict)
    """The flags of each member that runs away."""
    message: str = ""

    @property
    def rank(self) -> tuple[float, ...]:
        has_value = self.outcome <= Termination.UNBOUNDED
        return self.outcome, len(self.runaways), self.value if has_value else self.violation

    def beats(self, other: Attempt) -> bool:
        *kind, value = other.rank
        return self.rank < (*kind, value - NOISE * abs(value))


class Combinations:
    def __init__(self, host: Host, settings: Settings) -> None:
        self.host, self.settings, self.layout = host, settings, Layout(host)
        self.has_branched = False
        self.is_cut_short = False
        """Whether Bonmin has run out of the nodes that the search allowed it."""

    def solve(
        self, pick: Pick, start: Point, bar: float = math.inf, nodes: float = math.inf
    ) -> Attempt:
        """Bonmin is not asked if even fractions cannot get below `bar`, and has so many `nodes`."""
        lanes = self.layout.lanes(pick.selection, dict(pick.wholes), start)
        for _ in range(3):
            attempt = self._solve_mixed(pick.selection, lanes[[0]], bar, nodes)
            if not self._make_ceilings_exact(lanes, attempt):
                break
        if attempt.runaways:
            attempt = self._held_back(attempt)
        value = f" {self.host.part.sign * attempt.value:.10g}" if attempt.value < np.inf else ""
        self.settings.say(f"choices {pick.selection}: {attempt.outcome.name.lower()}{value}")
        return attempt

    def solve_late(self, pick: Pick, start: Point) -> Attempt:
        """For a proposal that came just in time."""
        deadline = self.settings.deadline
        self.settings.deadline = max(deadline, time.monotonic() + _GRACE)
        try:
            return self.solve(pick, start)
        finally:
            self.settings.deadline = deadline

    def _prepare(self, lanes: Lanes) -> float:
        """Set the lane's live rows and size. Returns the violation of the rows that cannot move."""
        program, holds = lanes.program, self.layout.holding(lanes.inputs[0])
        is_possible = self.layout.propagate(lanes, holds)
        free, (rows, columns) = (lanes.lower < lanes.upper)[0], program.jacobian_pattern
        movable = np.bincount(rows[free[columns]], minlength=program.row_count) > 0
        lanes.live = (holds & movable)[None]
        goal, values = program.values(lanes.x, lanes.inputs)
        gradient, jacobian, hessian = program.curvature(
            lanes.x, lanes.inputs, np.ones((1, 1)), np.zeros_like(values)
        )
        first, second = program.hessian_pattern
        stakes = np.abs(gradient[0]) * lanes.scales[0]
        diagonal = first[first == second]
        stakes[diagonal] += np.abs(hessian[0, first == second]) * lanes.scales[0, diagonal] ** 2
        stakes = stakes[free & np.isfinite(stakes) & (stakes > 0)]
        floor = CLEARLY * abs(np.nan_to_num(goal[0, 0], posinf=0, neginf=0))
        lanes.size[:] = max(np.quantile(stakes, 0.25) if len(stakes) else 0, floor) or 1
        excess = np.where(program.is_equality, np.abs(values[0]), values[0])
        excess /= np.maximum(program.row_scales(0 * values, jacobian, np.abs(lanes.x))[0], 1)
        return float(violation_of(excess[holds & ~movable])) if is_possible else 1

    def _solve_mixed(self, selection: Selection, lanes: Lanes, bar: float, nodes: float) -> Attempt:
        is_whole = self.layout.is_whole
        is_possible = is_feasible(self._prepare(lanes))
        if not is_possible or not (is_open := is_whole & (lanes.lower < lanes.upper)[0]).any():
            return self._solve_smooth(selection, lanes)
        if bar < math.inf:
            relaxed = self._solve_smooth(selection, lanes[[0]])
            if relaxed.outcome is Termination.INFEASIBLE:
                return relaxed
            if bar == -math.inf or (
                relaxed.outcome is Termination.OPTIMAL and relaxed.value >= bar
            ):
                relaxed.outcome = Termination.BRANCHED
                return relaxed
        x, status = self._branch(lanes, nodes)
        if x is None:
            outcome = _BONMIN_STATES.get(status, Termination.FAILED)
            return Attempt(selection, outcome, lanes, violation=1, message=f"Bonmin: {status}.")
        lanes.x[0] = np.where(is_whole, np.round(x), np.clip(x, lanes.lower, lanes.upper))
        lanes.lower[0, is_open] = lanes.upper[0, is_open] = lanes.x[0, is_open]
        return self._solve_smooth(selection, lanes, _GRACE)

    def _branch(self, lanes: Lanes, nodes: float) -> tuple[Array | None, str]:
        settings, self.has_branched = self.settings, True
        limit, seconds = settings.node_limit, settings.seconds_left()
        if (
            limit == math.inf
            and np.isinf(lanes.upper - lanes.lower)[0, self.layout.host_wholes].any()
        ):
            limit = _ENDLESS_NODES
        most = min(limit, nodes)
        options = ({"node_limit": most} if most < math.inf else {}) | settings.bonmin
        x, status = choose_integers(lanes, self.layout.is_whole, options, seconds, tee=settings.tee)
        if status == "LIMIT_EXCEEDED":
            is_late = "time_limit" in options or settings.seconds_left(NOISE) < seconds / 2
            if is_late or limit <= nodes:
                settings.stop(by_time=is_late)
            else:
                self.is_cut_short = True
        return x, status

    def _solve_smooth(self, selection: Selection, lanes: Lanes, grace: float = 0) -> Attempt:
        """Any point looks optimal beside the goal's size at a wild start, so that is retaken."""
        for _ in range(_MOST_RESIZES):
            attempt, size = self._solve_once(selection, lanes, grace), lanes.size[0]
            if attempt.outcome is not Termination.OPTIMAL or size < _WILD * abs(attempt.value):
                break
            self._prepare(again := lanes[[0]])
            if size < _WILD * again.size[0]:
                break
        return attempt

    def _solve_once(self, selection: Selection, lanes: Lanes, grace: float) -> Attempt:
        if not is_feasible(violation := self._prepare(lanes)) or (lanes.lower > lanes.upper).any():
            return Attempt(selection, Termination.INFEASIBLE, lanes, violation=violation)
        ending, verdict = Termination.OPTIMAL, ipopt.Verdict(0, "")
        start = lanes.x.copy()
        # Constraints that leave no interior need Ipopt's usual slack.
        for extra in ({}, {"bound_relax_factor": 1e-10, "mu_strategy": "adaptive"}):
            if not (lanes.lower < lanes.upper).any():
                break
            lanes.x[:] = start
            seconds = self.settings.seconds_left(grace)
            options = {"max_wall_time": seconds, **extra, **self.settings.ipopt}
            ending, verdict = solve_alone(lanes, 0, options)
            if verdict.code in ipopt.OUT_OF_TIME:
                raise OutOfTimeError
            if (
                ending is Termination.OPTIMAL
                or verdict.code in ipopt.DIVERGED
                or self._runaways(lanes)
            ):
                break

        reached, excess = measured_at(lanes)
        worst, flags = violation_of(excess[lanes.live[0]]), self._runaways(lanes)
        diverges = verdict.code in ipopt.DIVERGED or (np.abs(lanes.x) > 1e13 * lanes.typical).any()
        if ending is Termination.FAILED and verdict.code in ipopt.OUT_OF_ITERATIONS:
            ending = Termination.ITERATION_LIMIT
        state = Termination(
            int(judged(ending, reached, worst, np.asarray(bool(flags) or diverges)))
        )
        value = float(np.nan_to_num(reached, nan=np.inf, posinf=np.inf, neginf=np.inf))
        away = flags if state is Termination.UNBOUNDED else {}
        is_rejected = state is Termination.FAILED and verdict.code in ipopt.SOLVED
        words = "It stopped at a point that is no optimum." if is_rejected else verdict.message
        return Attempt(selection, state, lanes, value, float(worst), away, f"Ipopt: {words}")

    def _runaways(self, lanes: Lanes) -> dict[int, int]:
        watched = self.host.watch(lanes.x, lanes.inputs)[0].reshape(-1, 3).tolist()
        found, on = {}, lanes.inputs[0]
        for place, (member, (length, stock, price)) in enumerate(
            zip(self.host.members, watched, strict=True)
        ):
            choice = self.layout.choice_of(member, on)
            if not self.layout.is_on(member.within, on) or (choice and not choice.case.is_stocked):
                continue
            quantities = {"cycle_length": length, "stockout_time": stock, "price": price}
            structure = model_of(member.about.instance)[0]
            if flags := runaways(structure, quantities, _nearer_limits(member.about.scales)):
                found[place] = int(flags)
        return found

    def _held_back(self, attempt: Attempt) -> Attempt:
        """A block that the objective ignores, like a closed depot, only drifts."""
        lanes, layout = attempt.lanes[[0]], self.layout
        for place in attempt.runaways:
            if choice := layout.choice_of(self.host.members[place], lanes.inputs[0]):
                own = [c for c in layout.columns(choice).values() if not layout.is_whole[c]]
                lanes.x[0, own] = layout.start[own]
                reach = 3 * (layout.start[own] + layout.typical[own])
                lanes.upper[0, own] = np.minimum(lanes.upper[0, own], reach)
                lanes.lower[0, own] = np.maximum(lanes.lower[0, own], layout.start[own] / 30)
        held = self._solve_smooth(attempt.selection, lanes, _GRACE)
        is_as_good = held.value <= attempt.value + NOISE * (
            abs(attempt.value) + attempt.lanes.size[0]
        )
        return held if held.outcome is Termination.OPTIMAL and is_as_good else attempt

    def _make_ceilings_exact(self, lanes: Lanes, attempt: Attempt) -> bool:
        """Where the attempt holds a ceiling above all its terms, switch to the true maximum."""
        host, solved = self.host, attempt.lanes
        if not host.ceilings or attempt.outcome in (Termination.INFEASIBLE, Termination.BRANCHED):
            return False
        exact = dict(zip(host.defined, host.watch(solved.x, solved.inputs)[1][0], strict=True))
        if attempt.outcome is Termination.OPTIMAL and self._lower_ceilings(attempt, exact):
            return False
        is_changed = False
        for ceiling in host.ceilings:
            column = host.column_of[id(ceiling.variable)]
            is_loose = solved.x[0, column] - exact[column] > TIGHT * solved.scales[0, column]
            if is_loose and lanes.lower[0, column] < lanes.upper[0, column]:
                self.layout.make_exact(lanes, ceiling)
                is_changed = True
        if is_changed and attempt.outcome is Termination.OPTIMAL:
            lanes.x[:] = np.clip(solved.x, lanes.lower, lanes.upper)
        return is_changed

    def _lower_ceilings(self, attempt: Attempt, exact: Mapping[int, float]) -> bool:
        """Put them on their maxima, if that costs nothing and breaks nothing."""
        lowered = attempt.lanes[[0]]
        for column in (self.host.column_of[id(each.variable)] for each in self.host.ceilings):
            lowered.x[0, column] = exact[column]
        goal, excess = measured_at(lowered)
        is_harmless = violation_of(excess[self.layout.holding(lowered.inputs[0])]) <= TIGHT
        is_harmless &= (lowered.x >= lowered.lower).all()
        if is_harmless and goal <= attempt.value + NOISE * (abs(goal) + lowered.size[0]):
            attempt.lanes, attempt.value = lowered, float(goal)
            return True
        return False


def _nearer_limits(scales: Mapping[str, float]) -> dict[str, float]:
    """Out there the goal is so flat that an interior-point method stops well short."""
    is_far = scales["scale.longest"] > 1e4 * scales["scale.time"]
    return {
        **scales,
        "scale.longest": scales["scale.longest"] / (10 if is_far else 1),
        "scale.highest_price": scales["scale.highest_price"] / 10,
        "scale.shortest": scales["scale.shortest"] * 10,
    }


def measured_at(lanes: Lanes) -> tuple[Array, Array]:
    """The one lane's goal, and by how much it breaks each row, on that row's scale."""
    program = lanes.program
    goal, rows = program.values(lanes.x, lanes.inputs)
    scales = program.row_scales(rows, program.slopes(lanes.x, lanes.inputs)[1], lanes.scales)
    return goal[0, 0], (np.where(program.is_equality, np.abs(rows), rows) / scales)[0]
