"""Solves a host for one choice in each of its disjunctions."""

from __future__ import annotations

import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from invopt.embedding.blocks import Choice
from invopt.embedding.host import Host, Member
from invopt.engines import ipopt
from invopt.engines.bonmin import choose_integers
from invopt.engines.ipopt_runs import solve_alone
from invopt.engines.program import Lanes
from invopt.engines.status import State, is_feasible, is_on_border, judged, violation_of
from invopt.numerics import CLEARLY, NOISE, ROUNDING, TIGHT, Array
from invopt.problems.instance import model_of
from invopt.solving.runaways import runaways

Selection = tuple[int, ...]
"""The option taken at each fork."""


class OutOfTimeError(Exception):
    pass


@dataclass
class Attempt:
    selection: Selection
    outcome: State
    lanes: Lanes
    value: float = np.inf
    violation: float = 0
    runaways: dict[int, int] = field(default_factory=dict)
    """The flags of each member that runs away."""
    message: str = ""

    @property
    def rank(self) -> tuple[float, ...]:
        has_value = self.outcome <= State.RUNAWAY
        return self.outcome, len(self.runaways), self.value if has_value else self.violation


class Combinations:
    def __init__(self, host: Host, options: Mapping[str, Any], deadline: float, tee: bool) -> None:
        self.host, self.deadline, self.tee = host, deadline, tee
        self._bonmin = {k.removeprefix("bonmin."): v for k, v in options.items() if "." in k}
        self._ipopt = {"max_iter": 500, "print_level": 5 * tee}
        self._ipopt |= {name: value for name, value in options.items() if "." not in name}
        variables = host.variables
        self.is_integer = np.array([not variable.is_continuous() for variable in variables], bool)
        self._lower = np.array(
            [-np.inf if each.lb is None else each.lb for each in variables], float
        )
        self._upper = np.array(
            [np.inf if each.ub is None else each.ub for each in variables], float
        )
        self._start, self._typical = self._starting_point()

    def columns(self, choice: Choice) -> dict[str, int]:
        places = self.host.column_of
        return {n: places[id(v)] for n, v in choice.holder.variables.items() if id(v) in places}

    def _starting_point(self) -> tuple[Array, Array]:
        host, lower, upper = self.host, self._lower, self._upper
        start = np.array([np.nan if v.value is None else v.value for v in host.variables], float)
        typical = np.where(
            np.isfinite(upper - lower) & (upper > lower), np.minimum(upper - lower, 1e3), 1
        )
        for member in host.members:
            for name, linked in member.block.linked.items():
                if (place := host.column_of.get(id(linked.expr))) is not None:
                    usual = model_of(member.about.instance)[1][name]
                    typical[place] = abs(usual) if abs(usual) > ROUNDING else typical[place]
                    start[place] = usual if np.isnan(start[place]) else start[place]
        with np.errstate(invalid="ignore"):
            inside = np.where(
                np.isfinite(upper - lower), lower + typical / 2, np.clip(1, lower, upper)
            )
        start = np.clip(np.where(np.isnan(start), inside, start), lower, upper)
        typical = np.where(start != 0, np.maximum(np.abs(start), 1e-3 * typical), typical)
        for member in host.members:
            for choice in member.about.choices:
                for name, place in self.columns(choice).items():
                    typical[place] = choice.typical[name]
        return start, typical

    def switches(self, selection: Selection) -> Array:
        on = np.zeros(len(self.host.switch_symbols))
        # An outer disjunction is listed after those inside it.
        for fork, option in reversed(list(zip(self.host.forks, selection, strict=True))):
            on[fork.options[option]] = on[list(fork.within)].all()
        on[[ceiling.as_ceiling for ceiling in self.host.ceilings]] = 1
        return on

    def choice_of(self, member: Member, on: Array) -> Choice | None:
        """None if the block lies in a disjunct that is off, or a transformation chooses for it."""
        if not on[list(member.within)].all() or (
            member.fork is None and len(member.about.choices) > 1
        ):
            return None
        return next(c for c in member.about.choices if on[list(self.host.switch_of(c))].all())

    def solve(self, selection: Selection, near: Attempt | None = None) -> Attempt:
        """`near` is a solved neighbour to start from."""
        on, program = self.switches(selection), self.host.program
        x, lower, upper = self._start.copy(), self._lower.copy(), self._upper.copy()
        if near is not None and near.outcome is State.OPTIMUM:
            was_free = near.lanes.lower[0] < near.lanes.upper[0]
            x[was_free] = near.lanes.x[0, was_free]
        for member in self.host.members:
            taken = self.choice_of(member, on)
            is_transformed = member.fork is None and len(member.about.choices) > 1
            for choice in member.about.choices if not is_transformed else ():
                if choice is not taken:
                    resting = list(self.columns(choice).values())
                    x[resting] = lower[resting] = upper[resting] = self._start[resting]
        rows = np.zeros((1, program.row_count))
        arrays = (on, x, lower, upper, self._typical)
        lanes = Lanes(program, *(a[None].copy() for a in arrays), np.ones(1), rows, rows > 0)  # type: ignore[call-arg]

        attempt = self._solve_mixed(selection, lanes)
        if attempt.outcome is State.OPTIMUM and self._make_ceilings_exact(lanes):
            attempt = self._solve_smooth(selection, lanes)
        if attempt.runaways:
            attempt = self._held_back(attempt)
        if self.tee:
            value = f" {self.host.sign * attempt.value:.10g}" if attempt.value < np.inf else ""
            print(f"invopt: choices {selection}: {attempt.outcome.name.lower()}{value}", flush=True)
        return attempt

    def _prepare(self, lanes: Lanes) -> float:
        """Set the lane's live rows and size. Returns the violation of the rows that cannot move."""
        program, on = lanes.program, lanes.inputs[0]
        holds = np.array([all(on[s] for s in row.switches) for row in self.host.rows], dtype=bool)
        free, (rows, columns) = (lanes.lower < lanes.upper)[0], program.jacobian_pattern
        movable = np.bincount(rows[free[columns]], minlength=program.row_count) > 0
        lanes.live = (holds & movable)[None]
        goal, values = program.values(lanes.x, lanes.inputs)
        gradient, _, hessian = program.curvature(lanes.x, lanes.inputs, np.ones((1, 1)), 0 * values)
        first, second = program.hessian_pattern
        stakes = np.abs(gradient[0]) * lanes.scales[0]
        diagonal = first[first == second]
        stakes[diagonal] += np.abs(hessian[0, first == second]) * lanes.scales[0, diagonal] ** 2
        stakes = stakes[free & np.isfinite(stakes) & (stakes > 0)]
        floor = CLEARLY * abs(np.nan_to_num(goal[0, 0], posinf=0, neginf=0))
        lanes.size[:] = max(np.quantile(stakes, 0.25) if len(stakes) else 0, floor) or 1
        excess = np.where(program.is_equality, np.abs(values[0]), values[0])
        return float(violation_of(excess[holds & ~movable]))

    def _time_left(self) -> float:
        if (left := self.deadline - time.monotonic()) <= 0:
            raise OutOfTimeError
        return min(left, 1e6)

    def _solve_mixed(self, selection: Selection, lanes: Lanes) -> Attempt:
        open_integers = self.is_integer & (lanes.lower < lanes.upper)[0]
        if open_integers.any() and is_feasible(self._prepare(lanes)):
            seconds = self._time_left()
            x, status = choose_integers(lanes, self.is_integer, self._bonmin, seconds, tee=self.tee)
            self._time_left()
            if x is None:
                outcomes = {
                    "INFEASIBLE": State.INFEASIBLE,
                    "CONTINUOUS_UNBOUNDED": State.RUNAWAY,
                }
                outcome = outcomes.get(status, State.STALLED)
                return Attempt(selection, outcome, lanes, violation=1, message=f"Bonmin: {status}.")
            lanes.x[0] = np.where(
                self.is_integer, np.round(x), np.clip(x, lanes.lower, lanes.upper)
            )
            lanes.lower[0, open_integers] = lanes.upper[0, open_integers] = lanes.x[
                0, open_integers
            ]
        return self._solve_smooth(selection, lanes)

    def _solve_smooth(self, selection: Selection, lanes: Lanes) -> Attempt:
        if not is_feasible(violation := self._prepare(lanes)) or (lanes.lower > lanes.upper).any():
            return Attempt(selection, State.INFEASIBLE, lanes, violation=violation)
        ending, verdict = State.OPTIMUM, ipopt.Verdict(0, "")
        start = lanes.x.copy()
        # Constraints that leave no interior, like x <= M·0, need Ipopt's usual slack.
        for extra in ({}, {"bound_relax_factor": 1e-10, "mu_strategy": "adaptive"}):
            if not (lanes.lower < lanes.upper).any():
                break
            lanes.x[:] = start
            options = {"max_wall_time": self._time_left(), **extra, **self._ipopt}
            ending, verdict = solve_alone(lanes, 0, options)
            if verdict.code in ipopt.OUT_OF_TIME:
                raise OutOfTimeError
            if ending is State.OPTIMUM or verdict.code in ipopt.DIVERGED or self._runaways(lanes):
                break

        reached, excess = _measured(lanes)
        worst, flags = violation_of(excess[lanes.live[0]]), self._runaways(lanes)
        diverges = verdict.code in ipopt.DIVERGED or (np.abs(lanes.x) > 1e13 * lanes.typical).any()
        if ending is State.STALLED and verdict.code in ipopt.OUT_OF_ITERATIONS:
            ending = State.OUT_OF_ITERATIONS
        state = State(int(judged(ending, reached, worst, np.asarray(bool(flags) or diverges))))
        value = float(np.nan_to_num(reached, nan=np.inf, posinf=np.inf, neginf=np.inf))
        away = flags if state is State.RUNAWAY else {}
        return Attempt(
            selection, state, lanes, value, float(worst), away, f"Ipopt: {verdict.message}"
        )

    def _runaways(self, lanes: Lanes) -> dict[int, int]:
        watched = self.host.watch(lanes.x, lanes.inputs)[0].reshape(-1, 3).tolist()
        found = {}
        for place, (member, (length, stock, price)) in enumerate(
            zip(self.host.members, watched, strict=True)
        ):
            structure = model_of(member.about.instance)[0]
            # Out here the goal is so flat that an interior-point method stops well short.
            far = member.about.scales["scale.longest"] > 1e4 * member.about.scales["scale.time"]
            quantities = {"cycle_length": length, "stockout_time": stock, "price": price}
            scales = dict(member.about.scales)
            scales["scale.longest"] /= 10 if far else 1
            scales["scale.highest_price"] /= 10
            scales["scale.shortest"] *= 10
            choice = self.choice_of(member, lanes.inputs[0])
            if choice and not choice.case.is_stocked:
                continue
            if lanes.inputs[0, list(member.within)].all() and (
                flags := runaways(structure, quantities, scales)
            ):
                found[place] = int(flags)
        return found

    def _held_back(self, attempt: Attempt) -> Attempt:
        """A block that the objective ignores, like a closed depot, only drifts."""
        lanes = attempt.lanes[[0]]
        for place in attempt.runaways:
            if choice := self.choice_of(self.host.members[place], lanes.inputs[0]):
                own = [
                    column
                    for column in self.columns(choice).values()
                    if not self.is_integer[column]
                ]
                lanes.x[0, own] = self._start[own]
                reach = 3 * (self._start[own] + self._typical[own])
                lanes.upper[0, own] = np.minimum(lanes.upper[0, own], reach)
                lanes.lower[0, own] = np.maximum(lanes.lower[0, own], self._start[own] / 30)
        held = self._solve_smooth(attempt.selection, lanes)
        is_as_good = held.value <= attempt.value + NOISE * (
            abs(attempt.value) + attempt.lanes.size[0]
        )
        return held if held.outcome is State.OPTIMUM and is_as_good else attempt

    def _make_ceilings_exact(self, lanes: Lanes) -> bool:
        """Where the host holds a ceiling above every cycle, switch to the true maximum."""
        exact = self.host.watch(lanes.x, lanes.inputs)[1][0]
        columns = [self.host.column_of[id(ceiling.variable)] for ceiling in self.host.ceilings]
        loose = np.flatnonzero(lanes.x[0, columns] - exact > TIGHT * lanes.scales[0, columns])
        for place in loose:
            ceiling, column = self.host.ceilings[place], columns[place]
            lanes.inputs[0, [ceiling.as_ceiling, ceiling.as_exact]] = 0, 1
            lanes.lower[0, column] = lanes.upper[0, column] = lanes.x[0, column]
        return bool(len(loose))

    def borders(self, attempt: Attempt) -> list[int]:
        """The forks of the members that rest on the border of their case."""
        lanes, found = attempt.lanes, []
        excess = {
            id(row.constraint): e
            for row, e in zip(self.host.rows, _measured(lanes)[1], strict=True)
        }
        room = ((lanes.x - lanes.lower) / lanes.typical)[0]
        for member in self.host.members:
            if member.fork is not None and (choice := self.choice_of(member, lanes.inputs[0])):
                stated = zip(choice.rows, choice.holder.constraints.values(), strict=True)
                splits = np.array([excess[id(row)] for (kind, _), row in stated if kind == "case"])
                edges = [c for name, c in self.columns(choice).items() if name in choice.bordering]
                found += [member.fork] * bool(is_on_border(splits, room[edges]))
        return found


def _measured(lanes: Lanes) -> tuple[Array, Array]:
    """The one lane's goal, and by how much it breaks each row, on that row's scale."""
    program = lanes.program
    goal, rows = program.values(lanes.x, lanes.inputs)
    scales = program.row_scales(rows, program.slopes(lanes.x, lanes.inputs)[1], lanes.scales)
    return goal[0, 0], (np.where(program.is_equality, np.abs(rows), rows) / scales)[0]
