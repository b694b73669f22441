"""The NLP subproblem: a host with one combination of its discrete choices fixed.

1. Presolve: fix the variables that the choices settle, and drop the rows that cannot move.
2. If integers are left open, Bonmin's branch and bound chooses them, unless their continuous
   relaxation is already no better than the cutoff.
3. Ipopt solves what is left. Its point is measured again, and judged by that.
4. Where an epigraph ends above its maximum, solve again with the maximum itself.
5. Where an item runs away, see whether it does as well within reach of its start.
"""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from invopt.cycles.nlp.runaways import runaways
from invopt.embedding.solver.nlp_setup import Combination, NlpSetup, Point, Selection
from invopt.embedding.solver.settings import HostSettings, OutOfTimeError
from invopt.engines import ipopt
from invopt.engines.bonmin import choose_integers
from invopt.engines.ipopt_runs import solve_alone
from invopt.engines.program import Lanes
from invopt.engines.status import Termination, is_feasible, judged, violation_of
from invopt.numerics import CLEARLY, NOISE, TIGHT, Array
from invopt.problems.instance import model_of

_MOST_EPIGRAPH_ROUNDS = 3
_MOST_RESCALINGS = 6
_OVERSIZED = 100
"""The goal is scaled anew if its scale was so many times too large."""
_GRACE = 5
"""Seconds in which a plan that was found just in time may be finished."""
_NODES_WITHOUT_BOUNDS = 10_000
"""The node limit where an integer variable has no bound, so that branching may never end."""
_IPOPT_TRIES: tuple[dict[str, float | str], ...] = (
    {},
    {"bound_relax_factor": 1e-10, "mu_strategy": "adaptive"},
)
"""The second is for constraints that leave no interior, which need Ipopt's usual slack."""
_BONMIN_TERMINATIONS = {
    "INFEASIBLE": Termination.INFEASIBLE,
    "CONTINUOUS_UNBOUNDED": Termination.UNBOUNDED,
    "LIMIT_EXCEEDED": Termination.ITERATION_LIMIT,
}
_WORDS_IN_LOG = {
    Termination.OPTIMAL: "optimum",
    Termination.UNBOUNDED: "runaway",
    Termination.ITERATION_LIMIT: "out_of_iterations",
    Termination.FAILED: "stalled",
}


@dataclass
class Subproblem:
    """One that has been solved, with or without success."""

    selection: Selection
    termination: Termination
    """BRANCHED if only its relaxation was solved, and that did not beat the cutoff."""
    lanes: Lanes
    value: float = np.inf
    """Of the goal."""
    violation: float = 0
    runaways: dict[int, int] = field(default_factory=dict)
    """For the place of each item that runs away, the flags that say how."""
    message: str = ""

    @property
    def is_optimal(self) -> bool:
        return self.termination is Termination.OPTIMAL

    @property
    def is_unbounded(self) -> bool:
        return self.termination is Termination.UNBOUNDED

    @property
    def has_value(self) -> bool:
        return self.is_optimal or self.is_unbounded

    @property
    def rank(self) -> tuple[float, ...]:
        """The lower the better: local optima by value, then runaways, then the nearest misses."""
        merit = self.value if self.has_value else self.violation
        return self.termination, len(self.runaways), merit

    def beats(self, other: Subproblem) -> bool:
        """Whether it ranks better, by more than noise."""
        *kind, value = other.rank
        return self.rank < (*kind, value - NOISE * abs(value))


class SubproblemSolver:
    def __init__(self, setup: NlpSetup, settings: HostSettings) -> None:
        self.setup, self.nlp, self.part, self.settings = setup, setup.nlp, setup.part, settings
        self.has_branched = False
        """Whether Bonmin has been called."""
        self.is_cut_short = False
        """Whether Bonmin has run out of the nodes that the search allowed it."""

    def solve(
        self,
        combination: Combination,
        start: Point,
        cutoff: float = math.inf,
        nodes: float = math.inf,
    ) -> Subproblem:
        """Bonmin has so many `nodes`. With a `cutoff` of −∞, only the relaxation is solved."""
        selection, lanes = combination.selection, self.setup.lanes(combination, start)
        for _ in range(_MOST_EPIGRAPH_ROUNDS):
            solved = self._solve_minlp(selection, lanes[[0]], cutoff, nodes)
            if not self._make_slack_epigraphs_exact(lanes, solved):
                break
        if solved.runaways:
            solved = self._with_runaways_bounded(solved)
        word = _WORDS_IN_LOG.get(solved.termination, solved.termination.name.lower())
        value = f" {self.part.sign * solved.value:.10g}" if solved.value < np.inf else ""
        self.settings.log(f"choices {selection}: {word}{value}")
        return solved

    def solve_late(self, combination: Combination, start: Point) -> Subproblem:
        """Solve a proposal that came just in time, a little beyond the deadline if need be."""
        deadline = self.settings.deadline
        self.settings.deadline = max(deadline, time.monotonic() + _GRACE)
        try:
            return self.solve(combination, start)
        finally:
            self.settings.deadline = deadline

    def _presolve(self, lanes: Lanes) -> float:
        """Set the lane's live rows and size. Returns the violation of the rows that cannot move."""
        program, in_force = lanes.program, self.setup.rows_in_force(lanes.inputs[0])
        is_possible = self.setup.presolve(lanes, in_force)
        is_free, (rows, columns) = (lanes.lower < lanes.upper)[0], program.jacobian_pattern
        can_move = np.bincount(rows[is_free[columns]], minlength=program.row_count) > 0
        lanes.live = (in_force & can_move)[None]
        goal, values = program.values(lanes.x, lanes.inputs)
        gradient, jacobian, hessian = program.curvature(
            lanes.x, lanes.inputs, np.ones((1, 1)), np.zeros_like(values)
        )
        lanes.size[:] = _size_of_goal(lanes, goal[0, 0], gradient[0], hessian[0])
        excess = np.where(program.is_equality, np.abs(values[0]), values[0])
        excess /= np.maximum(program.row_scales(0 * values, jacobian, np.abs(lanes.x))[0], 1)
        return float(violation_of(excess[in_force & ~can_move])) if is_possible else 1

    def _solve_minlp(
        self, selection: Selection, lanes: Lanes, cutoff: float, nodes: float
    ) -> Subproblem:
        is_integer = self.setup.is_integer
        is_possible = is_feasible(self._presolve(lanes))
        is_open = is_integer & (lanes.lower < lanes.upper)[0]
        if not is_possible or not is_open.any():
            return self._solve_nlp(selection, lanes)
        if cutoff < math.inf:
            relaxed = self._solve_nlp(selection, lanes[[0]])
            if relaxed.termination is Termination.INFEASIBLE:
                return relaxed
            if cutoff == -math.inf or (relaxed.is_optimal and relaxed.value >= cutoff):
                relaxed.termination = Termination.BRANCHED
                return relaxed
        x, status = self._run_bonmin(lanes, nodes)
        if x is None:
            ending = _BONMIN_TERMINATIONS.get(status, Termination.FAILED)
            return Subproblem(selection, ending, lanes, violation=1, message=f"Bonmin: {status}.")
        lanes.x[0] = np.where(is_integer, np.round(x), np.clip(x, lanes.lower, lanes.upper))
        lanes.lower[0, is_open] = lanes.upper[0, is_open] = lanes.x[0, is_open]
        return self._solve_nlp(selection, lanes, _GRACE)

    def _run_bonmin(self, lanes: Lanes, nodes: float) -> tuple[Array | None, str]:
        """Its best point and its status. Only the user's limit, not `nodes`, ends the search."""
        setup, settings = self.setup, self.settings
        self.has_branched = True
        limit, seconds = settings.node_limit, settings.seconds_left()
        if limit == math.inf and np.isinf(lanes.upper - lanes.lower)[0, setup.host_integers].any():
            limit = _NODES_WITHOUT_BOUNDS
        most = min(limit, nodes)
        options = ({"node_limit": most} if most < math.inf else {}) | settings.bonmin
        x, status = choose_integers(lanes, setup.is_integer, options, seconds, tee=settings.tee)
        if status == "LIMIT_EXCEEDED":
            is_late = "time_limit" in options or settings.seconds_left(NOISE) < seconds / 2
            if is_late or limit <= nodes:
                settings.record_limit(by_time=is_late)
            else:
                self.is_cut_short = True
        return x, status

    def _solve_nlp(self, selection: Selection, lanes: Lanes, grace: float = 0) -> Subproblem:
        """Solve with the open integers relaxed, and again while the goal's scale proves too large.

        The scale is taken at the start. If that is far off, any point looks optimal beside it.
        """
        for _ in range(_MOST_RESCALINGS):
            solved = self._solve_nlp_once(selection, lanes, grace)
            size = lanes.size[0]
            if not solved.is_optimal or size < _OVERSIZED * abs(solved.value):
                break
            self._presolve(at_solution := lanes[[0]])
            if size < _OVERSIZED * at_solution.size[0]:
                break
        return solved

    def _solve_nlp_once(self, selection: Selection, lanes: Lanes, grace: float) -> Subproblem:
        violation = self._presolve(lanes)
        if not is_feasible(violation) or (lanes.lower > lanes.upper).any():
            return Subproblem(selection, Termination.INFEASIBLE, lanes, violation=violation)
        ending, verdict = self._run_ipopt(lanes, grace)

        goal, excess = _goal_and_excess(lanes)
        worst, flags = violation_of(excess[lanes.live[0]]), self._runaways(lanes)
        diverges = verdict.code in ipopt.DIVERGED or (np.abs(lanes.x) > 1e13 * lanes.typical).any()
        if ending is Termination.FAILED and verdict.code in ipopt.OUT_OF_ITERATIONS:
            ending = Termination.ITERATION_LIMIT
        is_at_limit = np.asarray(bool(flags) or diverges)
        ending = Termination(int(judged(ending, goal, worst, is_at_limit)))
        value = float(np.nan_to_num(goal, nan=np.inf, posinf=np.inf, neginf=np.inf))
        away = flags if ending is Termination.UNBOUNDED else {}
        is_rejected = ending is Termination.FAILED and verdict.code in ipopt.SOLVED
        words = "It stopped at a point that is no optimum." if is_rejected else verdict.message
        return Subproblem(selection, ending, lanes, value, float(worst), away, f"Ipopt: {words}")

    def _run_ipopt(self, lanes: Lanes, grace: float) -> tuple[Termination, ipopt.Verdict]:
        """Move the lane to Ipopt's point. It gets at least `grace` seconds."""
        if not (lanes.lower < lanes.upper).any():
            return Termination.OPTIMAL, ipopt.Verdict(0, "")
        start = lanes.x.copy()
        for extra in _IPOPT_TRIES:
            lanes.x[:] = start
            seconds = self.settings.seconds_left(grace)
            options = {"max_wall_time": seconds, **extra, **self.settings.ipopt}
            ending, verdict = solve_alone(lanes, 0, options)
            if verdict.code in ipopt.OUT_OF_TIME:
                raise OutOfTimeError
            is_final = ending is Termination.OPTIMAL or verdict.code in ipopt.DIVERGED
            if is_final or self._runaways(lanes):
                break
        return ending, verdict

    def _runaways(self, lanes: Lanes) -> dict[int, int]:
        """The flags of each stocked item whose cycle or price has reached a search limit."""
        found, on = {}, lanes.inputs[0]
        watched = self.nlp.watched_quantities(lanes.x, lanes.inputs)
        for place, (item, quantities) in enumerate(zip(self.part.items, watched, strict=True)):
            choice = self.setup.choice_of(item, on)
            if not self.setup.is_on(item.within, on) or (choice and not choice.case.is_stocked):
                continue
            structure = model_of(item.about.instance)[0]
            if flags := runaways(structure, quantities, _nearer_limits(item.about.scales)):
                found[place] = int(flags)
        return found

    def _with_runaways_bounded(self, solved: Subproblem) -> Subproblem:
        """A solution with the runaway items near their starts, if that is as good; or else this.

        An item that the objective ignores, like a closed depot, only drifts.
        """
        lanes, setup = solved.lanes[[0]], self.setup
        for place in solved.runaways:
            if choice := setup.choice_of(self.part.items[place], lanes.inputs[0]):
                own = [c for c in setup.columns(choice).values() if not setup.is_integer[c]]
                lanes.x[0, own] = setup.start[own]
                reach = 3 * (setup.start[own] + setup.typical[own])
                lanes.upper[0, own] = np.minimum(lanes.upper[0, own], reach)
                lanes.lower[0, own] = np.maximum(lanes.lower[0, own], setup.start[own] / 30)
        bounded = self._solve_nlp(solved.selection, lanes, _GRACE)
        noise = NOISE * (abs(solved.value) + solved.lanes.size[0])
        return bounded if bounded.is_optimal and bounded.value <= solved.value + noise else solved

    def _make_slack_epigraphs_exact(self, lanes: Lanes, solved: Subproblem) -> bool:
        """Switch `lanes` to each maximum whose epigraph ended above it. Returns whether any did."""
        nlp, found = self.nlp, solved.lanes
        has_no_point = solved.termination in (Termination.INFEASIBLE, Termination.BRANCHED)
        if not nlp.epigraphs or has_no_point:
            return False
        values = nlp.auxiliary_values(found.x, found.inputs)
        exact = dict(zip(nlp.auxiliary_columns, values, strict=True))
        if solved.is_optimal and self._lower_epigraphs(solved, exact):
            return False
        is_changed = False
        for epigraph in nlp.epigraphs:
            column = nlp.column_of[id(epigraph.variable)]
            is_slack = found.x[0, column] - exact[column] > TIGHT * found.scales[0, column]
            if is_slack and lanes.lower[0, column] < lanes.upper[0, column]:
                self.setup.make_exact(lanes, epigraph)
                is_changed = True
        if is_changed and solved.is_optimal:
            lanes.x[:] = np.clip(found.x, lanes.lower, lanes.upper)
        return is_changed

    def _lower_epigraphs(self, solved: Subproblem, exact: Mapping[int, float]) -> bool:
        """Put them on their maxima, if that costs nothing and breaks nothing. Returns if it did."""
        lowered = solved.lanes[[0]]
        for epigraph in self.nlp.epigraphs:
            column = self.nlp.column_of[id(epigraph.variable)]
            lowered.x[0, column] = exact[column]
        goal, excess = _goal_and_excess(lowered)
        is_harmless = violation_of(excess[self.setup.rows_in_force(lowered.inputs[0])]) <= TIGHT
        is_harmless &= (lowered.x >= lowered.lower).all()
        if is_harmless and goal <= solved.value + NOISE * (abs(goal) + lowered.size[0]):
            solved.lanes, solved.value = lowered, float(goal)
            return True
        return False


def _size_of_goal(lanes: Lanes, goal: float, gradient: Array, hessian: Array) -> float:
    """The lower quartile of what the goal changes by, as each free variable moves by its scale."""
    first, second = lanes.program.hessian_pattern
    diagonal = first[first == second]
    changes = np.abs(gradient) * lanes.scales[0]
    changes[diagonal] += np.abs(hessian[first == second]) * lanes.scales[0, diagonal] ** 2
    changes = changes[(lanes.lower < lanes.upper)[0] & np.isfinite(changes) & (changes > 0)]
    floor = CLEARLY * abs(np.nan_to_num(goal, posinf=0, neginf=0))
    return float(max(np.quantile(changes, 0.25) if len(changes) else 0, floor) or 1)


def _nearer_limits(scales: Mapping[str, float]) -> dict[str, float]:
    """The search limits, drawn in. Near them the goal is so flat that Ipopt stops well short."""
    is_far = scales["scale.longest"] > 1e4 * scales["scale.time"]
    return {
        **scales,
        "scale.longest": scales["scale.longest"] / (10 if is_far else 1),
        "scale.highest_price": scales["scale.highest_price"] / 10,
        "scale.shortest": scales["scale.shortest"] * 10,
    }


def _goal_and_excess(lanes: Lanes) -> tuple[Array, Array]:
    """The one lane's goal, and by how much it breaks each row, on that row's scale."""
    program = lanes.program
    goal, rows = program.values(lanes.x, lanes.inputs)
    scales = program.row_scales(rows, program.slopes(lanes.x, lanes.inputs)[1], lanes.scales)
    return goal[0, 0], (np.where(program.is_equality, np.abs(rows), rows) / scales)[0]
