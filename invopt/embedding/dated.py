"""A dated item as a linear Pyomo block, indexed by period, in a user's own model: the *host*."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import pyomo.environ as pyo
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr

from invopt.daily.plans.constraints import as_pyomo
from invopt.daily.plans.items import DatedItem, ItemGroup
from invopt.daily.plans.milp import GroupProgram, reserve_for
from invopt.daily.plans.results import dated_result, solution_of_plan
from invopt.errors import InputError, SolveError
from invopt.numerics import FEASIBLE
from invopt.problems.dated import is_uncertain, period_count
from invopt.problems.idle_parameters import idle_parameters
from invopt.problems.instance import Instance, is_dated, rebuilt
from invopt.problems.result import Result
from invopt.problems.solution import Solution

_HOST_RESERVE = 2
"""Times the whole demand: how much more than it can sell the host may make an item order."""
_AGREES = 100 * FEASIBLE
"""How far the simulator may be from the host's solver, which keeps integers only to about 1e-6."""


def refuse_uncertain(instance: Instance, parameters: Mapping[str, Any]) -> None:
    given = {**instance.parameters, **parameters}
    stated = {k: v for k, v in given.items() if v is not None and k not in instance.data}
    if is_dated(instance) and is_uncertain(stated):
        raise InputError(
            "a block plans for a known demand. Leave out demand_sd and demand_distribution."
        )


def dated_block(instance: Instance, parameters: Mapping[str, Any]) -> Any:
    """The item's block. Of the `parameters`, only the demand may hold the host's variables."""
    refuse_uncertain(instance, parameters)
    for name, value in parameters.items():
        if name != "demand" and _is_of_host(value):
            raise InputError(
                f"{name}: the host can decide only a dated item's demand. Give numbers."
            )
    demand = _by_period(parameters["demand"]) if "demand" in parameters else []
    instance = _at_most_demand(instance, parameters, demand)

    own_demand = DatedItem.of(instance).periods.demand
    reserve = reserve_for(GroupProgram(ItemGroup([instance]))).units
    item = DatedItem.of(instance, reserve + _HOST_RESERVE * sum(own_demand.values()))
    block = pyo.Block(concrete=True)
    block.periods = pyo.RangeSet(period_count(instance.parameters))
    stated = dict(enumerate(demand, 1)) if demand else own_demand
    block.demand = pyo.Expression(block.periods, initialize=stated)
    if any(map(_is_of_host, demand)):
        item = replace(item, periods=replace(item.periods, demand=dict(block.demand.items())))
    figures = item.build(block)
    item.serve_in_turn(block)
    block.rules = pyo.Constraint(pyo.Any)
    block.nothing = pyo.Var(bounds=(0, 0), initialize=0)  # Pyomo takes no row without a variable.
    for place, (name, relation) in enumerate(item.constraints(figures)):
        lower, body, upper = as_pyomo(name, relation)
        block.rules[name, place] = (lower, body + block.nothing, upper)
    for name in ("objective", "cost_rate", "profit_rate", "revenue_rate"):
        block.add_component(name, pyo.Expression(expr=figures.totals[name]))
    block.profit = pyo.Expression(expr=block.revenue - block.cost)
    block._invopt_dated = DatedBlock(instance)
    return block


def _at_most_demand(
    instance: Instance, parameters: Mapping[str, Any], demand: list[Any]
) -> Instance:
    """The instance with the numbers among these parameters, and the most that demand can be."""
    numbers = {name: value for name, value in parameters.items() if not _is_of_host(value)}
    data = {name: numbers.pop(name) for name in list(numbers) if name in instance.data}
    if "demand" in parameters:
        numbers = {"demand_rate": None, "demand_pattern": None, "periods": None} | numbers
    if demand:
        numbers["demand"] = [_upper_bound(each, period) for period, each in enumerate(demand, 1)]
    if data:
        instance = rebuilt(instance, data={**instance.data, **data})
    return instance.changed(**numbers)


def _by_period(demand: Any) -> list[Any]:
    """The entries of a list, a mapping or an indexed component."""
    if hasattr(demand, "is_indexed") and not demand.is_indexed():
        raise InputError("demand: one expression is no forecast. Give a list, one for each period.")
    try:
        return list(
            demand.values() if hasattr(demand, "keys") and callable(demand.values) else demand
        )
    except TypeError:
        raise InputError("demand: it is no list. Give one with an entry for each period.") from None


def _is_of_host(value: Any) -> bool:
    """Whether it is a Pyomo component or expression, or holds one."""
    if isinstance(value, list | tuple | dict):
        return any(map(_is_of_host, value.values() if isinstance(value, dict) else value))
    return hasattr(value, "is_indexed")


def _upper_bound(demand: Any, period: int) -> Any:
    """The most that one period's demand can be, by the bounds of the host's variables."""
    if not _is_of_host(demand):
        return demand
    if pyo.polynomial_degree(demand) not in (0, 1):
        raise InputError(f"demand, period {period}: it is not linear. Give a sum of variables.")
    if (most := compute_bounds_on_expr(demand)[1]) is None:
        raise InputError(f"demand, period {period}: it has no upper bound. Bound its variables.")
    return max(float(most), 0)


@dataclass
class DatedBlock:
    """What a block keeps, so that its solution can be read as a result."""

    instance: Instance
    """Its demand is the most that the host can ask."""

    def result(self, block: Any) -> Result:
        """The block's orders, followed by the simulator at the host's demand."""
        solved = [block.objective, *block.demand.values(), *block.order_quantity.values()]
        if any(pyo.value(each, exception=False) is None for each in solved):
            raise InputError(f"{block.name} has no solution yet. Solve its model first.")
        demand = self._solved_demand(block)
        size = max(*demand, 1e-3)
        demand = [value if value > FEASIBLE * size else 0.0 for value in demand]
        others = {"demand_rate": None, "demand_pattern": None, "periods": len(demand)}
        item = DatedItem.of(self.instance.changed(demand=demand, **others))
        orders = {
            period: float(item.periods.in_packs(variable.value))
            for period, variable in block.order_quantity.items()
            if variable.value > FEASIBLE * size
        }
        followed = item.follow(orders)
        lost = followed.days.flows["lost"].values()
        is_short = not item.periods.may_lose and max(lost) > _AGREES * size
        turnover = abs(followed.figures.cost) + followed.figures.revenue
        stated = block.cost() - block.revenue() - _cost_of_empty_orders(block, item, orders)
        if is_short or abs(followed.net_cost - stated) > _AGREES * turnover + FEASIBLE:
            message = (
                f"The values in {block.name} are not those of its orders, followed day by day. "
                "Solve its model again, with its integers kept whole."
            )
            raise SolveError(dated_result(item.instance, Solution("failed", message)))
        # Whether the host's plan is the best is for the host's solver to say.
        result = dated_result(item.instance, solution_of_plan(item, followed, "optimal"))
        result.warnings += idle_parameters(self.instance).values()
        return result

    def _solved_demand(self, block: Any) -> list[float]:
        """The host's demand, which must lie within the bounds that the block was built for."""
        most = DatedItem.of(self.instance).periods.demand
        demand = [each() for each in block.demand.values()]
        for period, value in enumerate(demand, 1):
            if value > most[period] * (1 + FEASIBLE) + FEASIBLE:
                raise InputError(
                    f"{block.name}: its demand in period {period} is above the {most[period]:g} "
                    "that it was built for. Build the block again."
                )
        return demand


def _cost_of_empty_orders(block: Any, item: DatedItem, orders: Mapping[int, float]) -> float:
    """What a solver that stopped early has paid for orders of nothing."""
    costs = item.periods.series["order_cost"]
    return float(sum(costs[t] * each() for t, each in block.ordered.items() if t not in orders))
