"""A dated item as a linear Pyomo block, indexed by period."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import pyomo.environ as pyo
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr

from invopt.daily.plans.items import DatedItem, Group, constraint_of
from invopt.daily.plans.milp import GroupProgram, reach_of
from invopt.daily.plans.results import dated_result, solution_of_plan
from invopt.errors import InputError, SolveError
from invopt.numerics import FEASIBLE
from invopt.problems.dated import is_uncertain, period_count
from invopt.problems.idle_parameters import idle_parameters
from invopt.problems.instance import Instance, is_dated, rebuilt
from invopt.problems.result import Result
from invopt.problems.solution import Solution

_RESERVE = 2
"""Times the whole demand: how much more than it can sell the host may make an item order."""
_AGREES = 100 * FEASIBLE
"""MILP solvers keep integers only to about 1e-6."""


def refuse_uncertain(instance: Instance, parameters: Mapping[str, Any]) -> None:
    given = {**instance.parameters, **parameters}
    stated = {k: v for k, v in given.items() if v is not None and k not in instance.data}
    if is_dated(instance) and is_uncertain(stated):
        raise InputError(
            "a block plans for a known demand. Leave out demand_sd and demand_distribution."
        )


def dated_block(instance: Instance, parameters: Mapping[str, Any]) -> Any:
    refuse_uncertain(instance, parameters)
    plain = {name: value for name, value in parameters.items() if not _is_of_host(value)}
    for name in parameters.keys() - plain.keys() - {"demand"}:
        raise InputError(f"{name}: the host can decide only a dated item's demand. Give numbers.")
    data = {name: plain.pop(name) for name in list(plain) if name in instance.data}
    if "demand" in parameters:
        plain = {"demand_rate": None, "demand_pattern": None, "periods": None} | plain
    demand = _by_period(parameters["demand"]) if "demand" in parameters else []
    if demand:
        plain["demand"] = [_most(each, period) for period, each in enumerate(demand, 1)]
    instance = rebuilt(instance, data={**instance.data, **data}) if data else instance
    instance = instance.changed(**plain)

    periods = DatedItem.of(instance).periods
    asked = reach_of(GroupProgram(Group([instance]))).reserve
    item = DatedItem.of(instance, asked + _RESERVE * sum(periods.demand.values()))
    block = pyo.Block(concrete=True)
    block.periods = pyo.RangeSet(period_count(instance.parameters))
    stated = dict(enumerate(demand, 1)) if demand else periods.demand
    block.demand = pyo.Expression(block.periods, initialize=stated)
    if any(map(_is_of_host, demand)):
        item = replace(item, periods=replace(item.periods, demand=dict(block.demand.items())))
    figures = item.build(block)
    item.serve_in_turn(block)
    block.rules = pyo.Constraint(pyo.Any)
    block.nothing = pyo.Var(bounds=(0, 0), initialize=0)  # Pyomo takes no row without a variable.
    for place, (name, relation) in enumerate(item.rules(figures)):
        lower, body, upper = constraint_of(name, relation)
        block.rules[name, place] = (lower, body + block.nothing, upper)
    for name in ("objective", "cost_rate", "profit_rate", "revenue_rate"):
        block.add_component(name, pyo.Expression(expr=figures.totals[name]))
    block.profit = pyo.Expression(expr=block.revenue - block.cost)
    block._invopt_dated = DatedBlock(instance)
    return block


def _by_period(demand: Any) -> list[Any]:
    if hasattr(demand, "is_indexed") and not demand.is_indexed():
        raise InputError("demand: one expression is no forecast. Give a list, one for each period.")
    try:
        return list(
            demand.values() if hasattr(demand, "keys") and callable(demand.values) else demand
        )
    except TypeError:
        raise InputError("demand: it is no list. Give one with an entry for each period.") from None


def _is_of_host(value: Any) -> bool:
    if isinstance(value, list | tuple | dict):
        return any(map(_is_of_host, value.values() if isinstance(value, dict) else value))
    return hasattr(value, "is_indexed")


def _most(demand: Any, period: int) -> Any:
    if not _is_of_host(demand):
        return demand
    if pyo.polynomial_degree(demand) not in (0, 1):
        raise InputError(f"demand, period {period}: it is not linear. Give a sum of variables.")
    if (most := compute_bounds_on_expr(demand)[1]) is None:
        raise InputError(f"demand, period {period}: it has no upper bound. Bound its variables.")
    return max(float(most), 0)


@dataclass
class DatedBlock:
    instance: Instance
    """Its demand is the most that the host can ask."""

    def result(self, block: Any) -> Result:
        """The block's orders, followed by the simulator at the host's demand."""
        solved = [block.objective, *block.demand.values(), *block.order_quantity.values()]
        if any(pyo.value(each, exception=False) is None for each in solved):
            raise InputError(f"{block.name} has no solution yet. Solve its model first.")
        most = DatedItem.of(self.instance).periods.demand
        demand = [each() for each in block.demand.values()]
        for period, value in enumerate(demand, 1):
            if value > most[period] * (1 + FEASIBLE) + FEASIBLE:
                raise InputError(
                    f"{block.name}: its demand in period {period} is above the {most[period]:g} "
                    "that it was built for. Build the block again."
                )
        size = max(*demand, 1e-3)
        demand = [value if value > FEASIBLE * size else 0.0 for value in demand]
        gone = {"demand_rate": None, "demand_pattern": None, "periods": len(demand)}
        item = DatedItem.of(self.instance.changed(demand=demand, **gone))
        pack, orders = item.periods.pack, {}
        for period, variable in block.order_quantity.items():
            if variable.value > FEASIBLE * size:
                orders[period] = pack * round(variable.value / pack) if pack else variable.value
        followed = item.follow(orders)
        lost = followed.days.flows["lost"].values()
        is_short = not item.periods.may_lose and max(lost) > _AGREES * size
        gross = abs(followed.figures.cost) + followed.figures.revenue
        stated = block.cost() - block.revenue() - _empty_orders(block, item, orders)
        if is_short or abs(followed.net_cost - stated) > _AGREES * gross + FEASIBLE:
            message = (
                f"The values in {block.name} are not those of its orders, followed day by day. "
                "Solve its model again, with its integers kept whole."
            )
            raise SolveError(dated_result(item.instance, Solution("failed", message)))
        # Whether the host's plan is the best is for the host's solver to say.
        result = dated_result(item.instance, solution_of_plan(item, followed, "optimal"))
        result.warnings += idle_parameters(self.instance).values()
        return result


def _empty_orders(block: Any, item: DatedItem, orders: Mapping[int, float]) -> float:
    """What a solver that stopped early has paid for orders of nothing."""
    costs = item.periods.series["order_cost"]
    return float(sum(costs[t] * each() for t, each in block.ordered.items() if t not in orders))
