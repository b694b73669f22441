"""Proof that limits cannot hold together: a linear program that every policy's means satisfy.

Its variables are each item's expected flows in each period. Beside the balance of stock, its rows
come from Jensen's inequality. With D(n) for the demand of n periods, and x for the stock on hand
and on its way for the next L of them,

    lost in L + 1 periods ≥ E(D(L + 1) − x)⁺        spoiled in L + life ≥ E(x − D(L + life))⁺

for L = 0 and for the lead time. Both right sides are convex in x, and so lie above their tangents.
The program is a relaxation: if it has a solution, the limits may still be out of reach.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from invopt.daily.rules.groups import Group
from invopt.daily.rules.limits import Limit
from invopt.daily.rules.uncertain import UncertainItem
from invopt.engines.highs import solve_milp
from invopt.engines.linear_form import LinearForm
from invopt.engines.status import Termination
from invopt.modelling.periods import FLOWS
from invopt.modelling.vocabulary import OF_DATED_PLAN
from invopt.numerics import FEASIBLE, Array

_SAMPLES = 4000
_CAUTION = 0.85
"""A tangent that rests on a sample of demands counts only by this share."""
_CHANCES = np.array([0.002, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.97, 0.99, 0.998])
"""The quantiles at which tangents are taken."""
_LONGEST_LIFE = 400
"""A longer one is left out, which only relaxes the program."""


class Conflict(NamedTuple):
    names: list[str]
    """Of the limits that cannot hold together."""
    most_fill_rate: float | None
    """If they are one item's and ask for a fill rate, a bound on what the others allow."""


def conflict_in(group: Group, places: range) -> Conflict | None:
    """Among the limits that are on these items alone. None if the program finds no conflict."""
    program = _Program(group, places)
    if program.is_feasible(without=()):
        return None
    blameless: list[str] = []
    for name in program.rows:  # A deletion filter.
        if not program.is_feasible(without=[*blameless, name]):
            blameless.append(name)
    names = [name for name in program.rows if name not in blameless]
    if not names:
        return None
    on_service = {
        limit.name for limit in program.limits if limit.names & {"fill_rate", "lost_fraction"}
    }
    if len(places) > 1 or on_service.isdisjoint(names):
        return Conflict(names, None)
    return Conflict(names, program.most_fill_rate(without=on_service))


class _Program(LinearForm):
    def __init__(self, group: Group, places: range) -> None:
        super().__init__()
        self._items = [_ItemFlows(group.items[place]) for place in places]
        for item in self._items:
            for excess in item.rows():
                self.add_row(None, excess, 0)
        self.limits: list[Limit] = []
        self.rows: dict[str, list[int]] = {}
        """Those of each limit."""
        for limit, members in group.limits:
            if members.start in places and members.stop - 1 in places:
                self.limits.append(limit)
                own = self._items[members.start - places.start : members.stop - places.start]
                rows = [self.add_row(None, excess, 0) for excess in _excesses(limit, own)]
                self.rows.setdefault(limit.name, []).extend(rows)

    def _solved(self, without: Collection[str]) -> Any:
        milp = self.milp.copy()
        for name in without:
            for row in self.rows[name]:
                milp.row_upper[row] = math.inf
        return solve_milp(milp, {})

    def is_feasible(self, without: Collection[str]) -> bool:
        return self._solved(without).ending is not Termination.INFEASIBLE

    def most_fill_rate(self, without: Collection[str]) -> float | None:
        self.minimise(-self._items[0].averages()["fill_rate"])
        answer = self._solved(without)
        return None if answer.x is None else float(-answer.value)


def _excesses(limit: Limit, members: list[_ItemFlows]) -> Iterator[Any]:
    """Expressions that the limit keeps at 0 or less. Any that is not linear is left out."""
    averages = [each.averages() for each in members]
    times = [t for t in members[0].times if all(t in each.times for each in members)]

    if not limit.names.isdisjoint(OF_DATED_PLAN.keys() - averages[0].keys() - {"spoiled_fraction"}):
        return

    def excess(time: int, spoiled_fraction: float = math.nan) -> Any:
        def value_of(member: int, name: str) -> Any:
            own, given = members[member], limit.given[member]
            if name in FLOWS:
                return own.flows[name, time]
            if name == "spoiled_fraction":
                return spoiled_fraction
            if name not in given:
                return averages[member][name]
            return float(given[name][own.phase(time)] if np.ndim(given[name]) else given[name])

        used, most = limit.parts(value_of)
        return sum(used) - most

    if "spoiled_fraction" in limit.names:  # A ratio, which is multiplied out if it stands alone.
        at_0, halfway, at_1 = (excess(times[0], share) for share in (0, 0.5, 1))
        is_alone = len(members) == 1 and isinstance(at_0, float) and not limit.is_by_period
        if is_alone and math.isclose(2 * halfway, at_0 + at_1):
            yield at_0 * members[0].mean("sold") + at_1 * members[0].mean("spoiled")
        return
    for time in times if limit.is_by_period else times[:1]:
        if pyo.polynomial_degree(stated := excess(time)) in (0, 1):
            yield stated


class _ItemFlows:
    """One item's expected flows: over its round, or else its forecast from any stock at all."""

    def __init__(self, item: UncertainItem) -> None:
        self._item, self._is_round = item, not item.forecast_periods
        self.times, self.phase = item.judged_times, item.timeline.phase
        self._phases = list(map(self.phase, self.times))
        self.flows = pyo.Var(FLOWS, self.times, bounds=(0, None))
        self.flows.construct()

    def mean(self, flow: str, price: Array | None = None) -> Any:
        prices = [1] * len(self.times) if price is None else price[self._phases].tolist()
        total = sum(each * self.flows[flow, t] for each, t in zip(prices, self.times, strict=True))
        return total / len(self.times)

    def averages(self) -> dict[str, Any]:
        item, series = self._item, self._item.series
        lost = self.mean("lost") / (float(item.means[self._phases].mean()) or 1)
        found = {"fill_rate": 1 - lost, "lost_fraction": lost, "average_stock": self.mean("stock")}
        found["orders_per_time"] = self.mean("ordered")
        found["revenue_rate"] = self.mean("sold", series["price"])
        if self._is_round:  # Otherwise the goods that are used need not be those that are bought.
            cost = self.mean("order_value") + self.mean("ordered", series["order_cost"])
            cost += self.mean("held", series["holding_cost"]) + self.mean("spoiled", item.disposal)
            found["cost_rate"] = cost + self.mean("lost", series["lost_sale_cost"])
            found["profit_rate"] = found["revenue_rate"] - found["cost_rate"]
        return found

    def _sum(self, flow: str, first: int, end: int) -> Any:
        """Over these times. None if they reach beyond the forecast."""
        times = self.times
        if not (self._is_round or times.start <= first <= end <= times.stop):
            return None
        return sum(
            self.flows[flow, times[(t - times.start) % len(times)]] for t in range(first, end)
        )

    def rows(self) -> Iterator[Any]:
        """Expressions that no policy takes above 0."""
        item = self._item
        lots = () if self._is_round else item.lots
        for t in self.times:
            yield from self._rows_of_balance(t, has_lots=any(lot.arrives == t for lot in lots))
            yield from self._rows_of_sales(t)
            is_known = all(lot.arrives <= t for lot in lots)
            if item.lead_time and is_known:
                yield from self._tangents(t, "lost", item.lead_time, item.lead_time + 1)
            if item.shelf_life <= _LONGEST_LIFE and all(lot.expires < t for lot in lots):
                yield from self._rows_of_expiry(t, int(item.shelf_life))

    def _rows_of_balance(self, t: int, *, has_lots: bool) -> Iterator[Any]:
        item, flow = self._item, {name: self.flows[name, t] for name in FLOWS}
        units, phase = flow["order_quantity"], self.phase(t)
        equal = [flow["sold"] + flow["lost"] - item.demand[phase].mean]
        equal.append(flow["sold"] + flow["spoiled"] + flow["stock"] - flow["peak_stock"])
        if (before := self._sum("stock", t - 1, t)) is not None and not has_lots:
            equal.append(before + units - flow["peak_stock"])
        yield from (*equal, *(-each for each in equal))
        yield flow["stock"] - flow["held"]
        yield flow["ordered"] - 1 if item.delivers[phase] else flow["ordered"] + units
        yield item.least_order * flow["ordered"] - units
        costs = [float(item.series["unit_cost"][phase]), *(cost for _, cost in item.breaks)]
        yield min(costs) * units - flow["order_value"]
        yield flow["order_value"] - max(costs) * units

    def _rows_of_sales(self, t: int) -> Iterator[Any]:
        """The first inequality for L = 0, whose tangents are known exactly."""
        demand = self._item.demand[self.phase(t)]
        for level in np.unique(demand.quantile(_CHANCES)).tolist():
            step, lost = FEASIBLE * (level + 1), float(demand.beyond(level))
            slope = (float(demand.beyond(level + step)) - lost) / step
            tangent = lost + slope * (self.flows["peak_stock", t] - level)
            yield tangent - self.flows["lost", t] - FEASIBLE * demand.mean

    def _rows_of_expiry(self, t: int, life: int) -> Iterator[Any]:
        """Stock and sales need a recent order, and what does not sell spoils."""
        item, flows = self._item, self.flows
        if (fresh := self._sum("order_quantity", t - life + 2, t + 1)) is not None:
            yield flows["stock", t] - fresh
        if (orders := self._sum("ordered", t - life + 1, t + 1)) is not None:
            yield flows["sold", t] - float(item.means[self.phase(t)]) * orders
        for wait in {0, item.lead_time}:
            yield from self._tangents(t, "spoiled", wait, wait + life)

    def _tangents(self, t: int, flow: str, wait: int, span: int) -> Iterator[Any]:
        """The module's two inequalities, from a sample of demands."""
        if (total := self._sum(flow, t, t + span)) is None:
            return
        random, strata = np.random.default_rng(0), (np.arange(_SAMPLES) + 0.5) / _SAMPLES
        laws = (self._item.demand[self.phase(t + k)] for k in range(span))
        demands = sum(random.permutation(law.quantile(strata)) for law in laws)
        position = self.flows["peak_stock", t] + self._sum("order_quantity", t + 1, t + wait + 1)
        sign = 1 if flow == "spoiled" else -1
        for level in np.unique(np.quantile(demands, _CHANCES[1:-1])).tolist():
            gaps = np.maximum(sign * (level - demands), 0)
            tangent = float(gaps.mean()) + sign * float((gaps > 0).mean()) * (position - level)
            yield _CAUTION * tangent - total
