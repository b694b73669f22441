"""Proposes all of a host's discrete choices at once, from a linear model of its blocks.

Each block is a weighted mean of sampled policies, all from one case and from neighbouring values
of each parameter that the host decides. HiGHS solves that with the host's own constraints. Exact
solutions add samples where they lie, so the model becomes exact where it matters.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.repn import generate_standard_repn

from invopt.cycles.nlp.scales import REACH
from invopt.embedding.solver.expressions import is_linear
from invopt.embedding.solver.layout import Point, Selection
from invopt.embedding.solver.menus import Menu, Sample, fill, ranges_of
from invopt.embedding.solver.outline import Outline
from invopt.embedding.solver.settings import Settings
from invopt.embedding.solver.stand_ins import Row
from invopt.embedding.solver.statement import Member
from invopt.engines.highs import Answer, solve_milp
from invopt.engines.milp import Milp
from invopt.engines.status import Termination
from invopt.numerics import FEASIBLE, MINOR, Array

_POINTS_IN_ALL, _MOST_ALONG = 100, 10
_SPAN = 40
"""An input is first sampled from its highest value down to this fraction of it."""
_TRUST = 3
"""A tangent is followed for up to this many times a variable's size."""
_NODES, _GAP = 2000, 1e-5


class Proposal(NamedTuple):
    selection: Selection
    point: Point
    value: float
    """Of the goal, as the linear model has it; −∞ if that had to stretch its blocks."""
    x: Array


class Surrogate:
    def __init__(self, outline: Outline, menus: Sequence[Menu], settings: Settings) -> None:
        self.outline, self.settings, self.iterations = outline, settings, 0
        self.menus = menus
        for menu in menus:
            menu.grid = [self._grid(menu.member, name) for name in menu.member.inputs]
        self._binaries = [
            column
            for column, variable in outline.variables.items()
            if variable.is_integer() and outline.part.bounds_of(variable) == (0, 1)
        ]
        self._cuts: list[Row] = []
        self.has_ray = False
        """Whether the linear model has been unbounded."""
        fill([(menu, request) for menu in self.menus for request in menu.unsampled()])

    def _grid(self, member: Member, name: str) -> list[float]:
        expression, typical = member.block.linked[name].expr, abs(member.about.scales[name])
        count = min(max(round(_POINTS_IN_ALL ** (1 / len(member.inputs))), 2), _MOST_ALONG)
        if is_linear(expression):
            low, high = self.outline.range_of(self.outline.inputs[member, name], self._options())
        else:
            least, most = compute_bounds_on_expr(expression)
            low, high = -math.inf if least is None else least, math.inf if most is None else most
        low = low if math.isfinite(low) else min(0, high - typical)
        high = high if math.isfinite(high) else max(typical, low) * math.sqrt(_SPAN)
        form = generate_standard_repn(expression, quadratic=False)
        is_listed = form.is_linear() and all(each.is_binary() for each in form.linear_vars)
        if is_listed and len(form.linear_vars) <= count:  # Most often, one of them is chosen.
            values = [form.constant + each for each in (0, *form.linear_coefs)]
            return sorted({low, high, *(value for value in values if low < value < high)})
        if low < 0 or high <= low:
            return sorted(set(np.linspace(low, high, count).tolist()))
        return sorted({low, *np.geomspace(max(low, high / _SPAN), high, count).tolist()})

    def _options(self, **own: Any) -> dict[str, Any]:
        return self.settings.highs(**own) | {"log_to_console": False}

    def learn(self, found: Sequence[tuple[Menu, Sample]]) -> None:
        fill([(menu, request) for menu, sample in found for request in menu.around(sample)])

    def exclude(self, proposal: Proposal) -> None:
        self._cuts.append(self.outline.unlike(proposal.x, self._binaries))

    def propose(self, point: Point, *, stretch: bool) -> Proposal | None:
        """Nonlinear terms are tangents at `point`. With `stretch`, the nearest miss will do."""
        for is_elastic in (False, True)[: 1 + stretch]:
            milp, weights = self._milp(point, is_elastic)
            answer = self._solve(milp)
            if answer.x is not None:
                found = self.outline.point_of(answer.x)
                for menu, first in weights.items():
                    found |= _mean_policy(menu, answer.x[first : first + len(menu.samples)])
                value = -math.inf if is_elastic else answer.value
                return Proposal(self.outline.selection_of(answer.x), found, value, answer.x)
        return None

    def _solve(self, milp: Milp) -> Answer:
        answer = solve_milp(milp, self._options(mip_rel_gap=_GAP, mip_max_nodes=_NODES))
        if answer.ending is Termination.ITERATION_LIMIT and answer.x is None:
            answer = solve_milp(milp, self._options(mip_max_improving_sols=1))
        self.iterations += answer.iterations
        self.has_ray |= answer.ending is Termination.UNBOUNDED
        if answer.ending is Termination.TIME_LIMIT or (
            answer.ending is Termination.ITERATION_LIMIT and self.settings.node_limit <= _NODES
        ):
            self.settings.stop(by_time=answer.ending is Termination.TIME_LIMIT)
        return answer

    def _milp(self, point: Point, is_elastic: bool) -> tuple[Milp, dict[Menu, int]]:
        """Also the first column of each menu's weights."""
        outline, milp = self.outline, self.outline.milp.copy()
        weights, soft = {}, list[Row]()
        for menu in self.menus:
            weights[menu] = len(milp.cost)
            soft += self._add_menu(milp, menu, is_elastic)
        tangents, goal = outline.tangents(point)
        soft += [*tangents, *outline.stand_ins.rows(milp, partial(outline.value_at, point))]
        for column, slope in goal.items():
            milp.cost[column] += slope
        if is_elastic:
            milp.cost = [0.0] * len(milp.cost)
            soft = [_with_slack(milp, row) for row in soft]
        for column in outline.curved_columns * (not is_elastic):
            if not milp.is_whole[column] or milp.upper[column] - milp.lower[column] == math.inf:
                reach = _TRUST * (abs(here := outline.value_at(point, column)) + 1)
                milp.lower[column] = max(milp.lower[column], here - reach)
                milp.upper[column] = min(milp.upper[column], here + reach)
        outline.impose(milp, [*soft, *self._cuts, *outline.optional], guess=True)
        return milp, weights

    def _add_menu(self, milp: Milp, menu: Menu, is_elastic: bool) -> Iterator[Row]:
        """Add a weight for each sample, and give the rows that tie their mean to the host."""
        outline, member = self.outline, menu.member
        samples = {milp.column(0, 1): sample for sample in menu.distinct()}
        options = member.fork.options if member.fork else [None]
        for place, option in enumerate(options):
            switch = outline.switch(member.within if option is None else (option,))
            weights = {column: 1.0 for column, each in samples.items() if each.place == place}
            yield Row(weights | {switch: -1}, 0, 0)
        for name in member.used:
            column = outline.column(member.block.component(name))
            values = {weight: each.quantities[name] for weight, each in samples.items()}
            reach = (1 + is_elastic) * max(map(abs, values.values()), default=0)
            milp.lower[column], milp.upper[column] = -reach, reach
            yield Row(values | {column: -1}, 0, 0, source=member.about.magnitudes[name])
        for name in menu.wholes:
            values = {weight: each.variables.get(name, 0) for weight, each in samples.items()}
            yield Row(values | {milp.column(-math.inf, whole=True): -1}, 0, 0)
        for place, (name, grid) in enumerate(zip(member.inputs, menu.grid, strict=True)):
            at = dict(zip(grid, milp.between(len(grid)), strict=True))
            for value, share in at.items():
                weights = {c: 1.0 for c, each in samples.items() if each.inputs[place] == value}
                milp.row(weights | {share: -1}, 0, 0)
            mean = {share: value for value, share in at.items()} | {
                outline.inputs[member, name]: -1
            }
            yield Row(mean, 0, 0, member.within, source=max(map(abs, grid)) or 1)

    def survivors(self) -> Iterator[Selection]:
        """Each choice of options that the ranges of the blocks' quantities do not rule out."""
        outline, milp = self.outline, self.outline.milp.copy()
        milp.cost, ranges = [0.0] * len(milp.cost), ranges_of(self.menus)
        for menu in self.menus:
            member = menu.member
            options = (
                [(option,) for option in member.fork.options] if member.fork else [member.within]
            )
            for name in set(member.used).intersection(menu.structure.aims) - set(member.inputs):
                far = REACH * member.about.magnitudes[name]
                ends = {outline.switch(w): ranges[menu, p, name] for p, w in enumerate(options)}
                column = outline.column(member.block.component(name))
                for switch, (low, high) in ends.items():
                    if low > high:
                        milp.row({switch: 1}, upper=0)
                for side, sign in enumerate((-1, 1)):
                    if any(math.isfinite(each[side]) for each in ends.values()):
                        terms = {
                            s: -sign * float(np.clip(e[side], -far, far)) for s, e in ends.items()
                        }
                        milp.row(terms | {column: sign}, upper=0)
        outline.impose(milp, outline.optional)
        while (answer := solve_milp(milp, self._options())).x is not None:
            yield outline.selection_of(answer.x)
            milp.row(*outline.unlike(answer.x)[:3])
        if answer.ending is not Termination.INFEASIBLE:
            self.settings.stop(by_time=answer.ending is Termination.TIME_LIMIT)


def _with_slack(milp: Milp, row: Row) -> Row:
    """Its `source`, where that is a number, is the size against which the slack is counted."""
    size = row.source if isinstance(row.source, float) else max(map(abs, row.terms.values()))
    slacks = {milp.column(0, 1 / MINOR): sign * (size or 1) for sign in (1, -1)}
    for slack in slacks:
        milp.cost[slack] = 1
    return row._replace(terms={**row.terms, **slacks})


def _mean_policy(menu: Menu, weights: Array) -> Point:
    point: Point = defaultdict(float)
    for place in np.flatnonzero(weights > FEASIBLE**2).tolist():
        sample = menu.samples[place]
        variables = menu.member.about.choices[sample.place].holder.variables
        for name, value in sample.variables.items():
            point[id(variables[name])] += weights[place] * value
    return point
