"""The master MILP, which proposes all of a host's discrete choices at once.

It is the host's linearisation, with each item as a convex combination of sampled policies, as in
the master of a Dantzig-Wolfe decomposition (Dantzig and Wolfe, 1960). An item's samples are its
`Menu`. With a weight λ_s ≥ 0 for each sample s:

    Σ λ_s over the samples of a case = the binary of that case
    Σ λ_s · quantity_s               = the quantity, for each that the host uses
    Σ λ_s · count_s                  is an integer, for each count of packs or days
    Σ λ_s · parameter_s              = the parameter, for each that the host decides

A parameter is sampled on a grid, and only two neighbouring values may have weight (SOS2).

New columns do not come from pricing, but from the solutions of NLP subproblems and the policies
near them. So the master becomes exact where it matters, but its value is no bound.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.repn import generate_standard_repn

from invopt.cycles.nlp.scales import REACH
from invopt.embedding.solver.gdp import Gdp, HostItem, is_linear
from invopt.embedding.solver.linearisation import HostMilp, MilpRow
from invopt.embedding.solver.menus import Menu, MenuPolicy, fill, ranges_of
from invopt.embedding.solver.nlp_setup import Point, Selection
from invopt.embedding.solver.settings import HostSettings
from invopt.engines.highs import Answer, solve_milp
from invopt.engines.milp import Milp
from invopt.engines.status import Termination
from invopt.numerics import FEASIBLE, MINOR, Array

_GRID_POINTS, _MOST_ALONG_ONE_AXIS = 100, 10
"""The size of the grid on which an item's parameters are first sampled."""
_GRID_SPAN = 40
"""A parameter is first sampled from its highest value down to this fraction of it."""
_TRUST_REGION = 3
"""A tangent is followed for up to this many times a variable's size."""
_NODES, _GAP = 2000, 1e-5


class Proposal(NamedTuple):
    selection: Selection
    point: Point
    value: float
    """The goal, as the master has it; −∞ if the master was solved with elastic rows."""
    x: Array


class MasterMilp:
    def __init__(self, part: Gdp, menus: Sequence[Menu], settings: HostSettings) -> None:
        self.host, self.menus, self.settings = HostMilp(part), menus, settings
        self.simplex_iterations = 0
        self.was_unbounded = False
        self._cuts: list[MilpRow] = []
        for menu in menus:
            menu.grid = [self._grid(menu.host_item, name) for name in menu.host_item.inputs]
        self._binaries = [
            column
            for column, variable in self.host.variables.items()
            if variable.is_integer() and part.bounds_of(variable) == (0, 1)
        ]
        fill([(menu, request) for menu in menus for request in menu.unsampled()])

    def propose(self, point: Point, *, may_be_elastic: bool) -> Proposal | None:
        """Solve the master, with nonlinear terms as tangents at `point`. None without a solution.

        The samples and tangents may miss every feasible plan. If it `may_be_elastic`, the master
        then minimises by how much their rows are violated.
        """
        proposal = self._proposal(point, is_elastic=False)
        if proposal is None and may_be_elastic:
            return self._proposal(point, is_elastic=True)
        return proposal

    def add_columns(self, policies: Sequence[tuple[Menu, MenuPolicy]]) -> None:
        """Add the policies of a subproblem's solution, and samples near them."""
        fill([(menu, request) for menu, sample in policies for request in menu.around(sample)])

    def cut_off(self, proposal: Proposal) -> None:
        """Never propose these disjuncts with these binaries again."""
        self._cuts.append(self.host.no_good_cut(proposal.x, self._binaries))

    def possible_selections(self) -> Iterator[Selection]:
        """Each choice of disjuncts that the linear rows and the quantities' ranges allow.

        This uses no samples' means and no tangents, so what it leaves out is infeasible.
        """
        host, milp = self.host, self.host.milp.copy()
        milp.cost = [0.0] * len(milp.cost)
        ranges = ranges_of(self.menus)
        for menu in self.menus:
            item = menu.host_item
            switches = [host.switch(within) for _, within in item.cases_within()]
            for name in set(item.used).intersection(menu.structure.aims) - set(item.inputs):
                by_case = {each: ranges[menu, place, name] for place, each in enumerate(switches)}
                column = host.column(item.block.component(name))
                _add_ranges(milp, column, by_case, REACH * item.about.magnitudes[name])
        host.add_rows(milp, host.disjunctive_rows)
        while (answer := solve_milp(milp, self._options())).x is not None:
            yield host.selection_of(answer.x)
            host.no_good_cut(answer.x).add_to(milp)
        if answer.ending is not Termination.INFEASIBLE:
            self.settings.record_limit(by_time=answer.ending is Termination.TIME_LIMIT)

    def _proposal(self, point: Point, *, is_elastic: bool) -> Proposal | None:
        milp, first_weights = self._build(point, is_elastic)
        answer = self._solve(milp)
        if answer.x is None:
            return None
        found = self.host.point_of(answer.x)
        for menu, first in first_weights.items():
            found |= _mean_policy(menu, answer.x[first : first + len(menu.samples)])
        value = -math.inf if is_elastic else answer.value
        return Proposal(self.host.selection_of(answer.x), found, value, answer.x)

    def _build(self, point: Point, is_elastic: bool) -> tuple[Milp, dict[Menu, int]]:
        """The master, and the first column of each menu's weights."""
        host, milp = self.host, self.host.milp.copy()
        first_weights, approximate = {}, []
        for menu in self.menus:
            first_weights[menu] = len(milp.cost)
            approximate += self._add_samples(milp, menu, is_elastic)
        tangents, goal = host.tangents(point)
        approximate += tangents
        approximate += host.reformulations.add_to(milp, partial(host.value_at, point))
        if is_elastic:
            milp.cost = [0.0] * len(milp.cost)
            approximate = [_with_slack(milp, row) for row in approximate]
        else:
            for column, slope in goal.items():
                milp.cost[column] += slope
            self._add_trust_region(milp, point)
        host.add_rows(milp, [*approximate, *self._cuts, *host.disjunctive_rows], guess_big_m=True)
        return milp, first_weights

    def _add_samples(self, milp: Milp, menu: Menu, is_elastic: bool) -> list[MilpRow]:
        """Add a weight for each sample. Returns the rows that tie their mean to the host."""
        host, item, rows = self.host, menu.host_item, []
        samples = {milp.column(0, 1): sample for sample in menu.distinct()}
        for place, (_, within) in enumerate(item.cases_within()):
            weights = {column: 1.0 for column, each in samples.items() if each.place == place}
            rows.append(MilpRow(weights | {host.switch(within): -1}, 0, 0))
        for name in item.used:
            column = host.column(item.block.component(name))
            values = {weight: each.quantities[name] for weight, each in samples.items()}
            largest = max(map(abs, values.values()), default=0)
            reach = 2 * largest if is_elastic else largest
            milp.lower[column], milp.upper[column] = -reach, reach
            rows.append(MilpRow(values | {column: -1}, 0, 0, size=item.about.magnitudes[name]))
        for name in menu.wholes:
            values = {weight: each.variables.get(name, 0) for weight, each in samples.items()}
            rows.append(MilpRow(values | {milp.column(-math.inf, whole=True): -1}, 0, 0))
        for place, (name, grid) in enumerate(zip(item.inputs, menu.grid, strict=True)):
            shares = dict(zip(milp.add_sos2(len(grid)), grid, strict=True))
            for share, value in shares.items():
                weights = {c: 1.0 for c, each in samples.items() if each.inputs[place] == value}
                milp.row(weights | {share: -1}, 0, 0)
            mean = shares | {host.inputs[item, name]: -1}
            rows.append(MilpRow(mean, 0, 0, item.within, size=max(map(abs, grid))))
        return rows

    def _add_trust_region(self, milp: Milp, point: Point) -> None:
        """Keep the variables of the tangents near the point. A bounded integer stays free."""
        for column in self.host.tangent_columns:
            if not milp.is_whole[column] or milp.upper[column] - milp.lower[column] == math.inf:
                here = self.host.value_at(point, column)
                reach = _TRUST_REGION * (abs(here) + 1)
                milp.lower[column] = max(milp.lower[column], here - reach)
                milp.upper[column] = min(milp.upper[column], here + reach)

    def _solve(self, milp: Milp) -> Answer:
        answer = solve_milp(milp, self._options(mip_rel_gap=_GAP, mip_max_nodes=_NODES))
        if answer.ending is Termination.ITERATION_LIMIT and answer.x is None:
            answer = solve_milp(milp, self._options(mip_max_improving_sols=1))
        self.simplex_iterations += answer.iterations
        self.was_unbounded |= answer.ending is Termination.UNBOUNDED
        if answer.ending is Termination.TIME_LIMIT:
            self.settings.record_limit(by_time=True)
        elif answer.ending is Termination.ITERATION_LIMIT and self.settings.node_limit <= _NODES:
            self.settings.record_limit(by_time=False)
        return answer

    def _options(self, **defaults: Any) -> dict[str, Any]:
        return self.settings.highs(**defaults) | {"log_to_console": False}

    def _grid(self, item: HostItem, name: str) -> list[float]:
        """The values at which a parameter that the host decides is first sampled."""
        count = min(max(round(_GRID_POINTS ** (1 / len(item.inputs))), 2), _MOST_ALONG_ONE_AXIS)
        low, high = self._range_of_input(item, name)
        form = generate_standard_repn(item.block.linked[name].expr, quadratic=False)
        is_of_binaries = form.is_linear() and all(each.is_binary() for each in form.linear_vars)
        if is_of_binaries and len(form.linear_vars) <= count:  # Most often, one of them is chosen.
            values = [form.constant + each for each in (0, *form.linear_coefs)]
            return sorted({low, high, *(value for value in values if low < value < high)})
        if low < 0 or high <= low:
            return sorted(set(np.linspace(low, high, count).tolist()))
        return sorted({low, *np.geomspace(max(low, high / _GRID_SPAN), high, count).tolist()})

    def _range_of_input(self, item: HostItem, name: str) -> tuple[float, float]:
        """As far as the host limits it. An open end is guessed from its typical value."""
        expression, typical = item.block.linked[name].expr, abs(item.about.scales[name])
        if is_linear(expression):
            low, high = self.host.range_of(self.host.inputs[item, name], self._options())
        else:
            least, most = compute_bounds_on_expr(expression)
            low, high = -math.inf if least is None else least, math.inf if most is None else most
        if not math.isfinite(low):
            low = min(0, high - typical)
        if not math.isfinite(high):
            high = max(typical, low) * math.sqrt(_GRID_SPAN)
        return low, high


def _add_ranges(milp: Milp, column: int, ranges: Mapping[int, Sequence[float]], far: float) -> None:
    """Add Σ low·y ≤ column ≤ Σ high·y, for the cases' binaries y. An open end counts as `far`."""
    for switch, (low, high) in ranges.items():
        if low > high:  # The case has no policy at all.
            milp.row({switch: 1}, upper=0)
    lows = {switch: low for switch, (low, _) in ranges.items()}
    highs = {switch: high for switch, (_, high) in ranges.items()}
    for sign, ends in ((-1, lows), (1, highs)):
        if any(map(math.isfinite, ends.values())):
            terms = {switch: -sign * float(np.clip(end, -far, far)) for switch, end in ends.items()}
            milp.row(terms | {column: sign}, upper=0)


def _with_slack(milp: Milp, row: MilpRow) -> MilpRow:
    """The row made elastic: it may be violated either way, at a cost of 1 for its whole size."""
    size = max(map(abs, row.terms.values())) if row.size is None else row.size
    slacks = {milp.column(0, 1 / MINOR): sign * (size or 1) for sign in (1, -1)}
    for slack in slacks:
        milp.cost[slack] = 1
    return row._replace(terms={**row.terms, **slacks})


def _mean_policy(menu: Menu, weights: Array) -> Point:
    """The weighted mean of the samples' own variables, as a start for the subproblem."""
    point: Point = defaultdict(float)
    for place in np.flatnonzero(weights > FEASIBLE**2).tolist():
        sample = menu.samples[place]
        variables = menu.host_item.about.choices[sample.place].holder.variables
        for name, value in sample.variables.items():
            point[id(variables[name])] += weights[place] * value
    return point
