"""Follows a policy through the stock equations, and keeps its accounts."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any

from invopt.modelling.parameters import CATALOGUE
from invopt.numerics import TIGHT
from invopt.problems.instance import Instance, model_of
from invopt.problems.validation import parse_breaks
from invopt.simulation.equations import CycleEquations, Stretch

_STOCK, _LATE = ("production", "own", "rented"), ("shortage", "catch-up")


@dataclass
class Simulation:
    values: dict[str, float] = field(default_factory=dict)
    costs: Counter[str] = field(default_factory=Counter)
    schedule: list[dict[str, float]] = field(default_factory=list)
    stretches: list[Stretch] = field(default_factory=list)
    units: Counter[str] = field(default_factory=Counter)
    """The units ordered, sold, spoiled, lost, and asked for too late."""
    revenue: float = 0
    imbalance: float = 0
    """The largest jump in stock or backlog, or overflow of a store, as a share of the order."""


def simulate(
    instance: Instance, cycles: Sequence[Mapping[str, float]], price: float = 0
) -> Simulation:
    """Follow a policy, given as the decided times of each cycle."""
    structure, _ = model_of(instance)
    p: dict[str, Any] = {
        **{name: parameter.default or 0 for name, parameter in CATALOGUE.items()},
        "ramp_end": math.inf,
        "charge_all_units": None,
        **structure.formulation.defaults,
        **structure.formulation.conventions,
        **instance.parameters,
    }
    simulation, elapsed, carried = Simulation(), 0.0, 0.0
    windows = _lead_times(p, cycles) if structure.has("lead_time") else []
    marks = [placed for _, placed, _ in windows]
    for times in cycles:
        cycle = CycleEquations(p, instance.parameters, price, times, elapsed, marks)
        carried = _add_cycle(simulation, cycle, carried)
        elapsed += times["cycle_length"]
    if windows:
        _add_reorder_points(simulation, windows, repeats=not p["horizon"])
    _summarise(simulation, p, elapsed, structure.is_priced)
    return simulation


def _lead_times(
    p: Mapping[str, Any], cycles: Sequence[Mapping[str, float]]
) -> list[tuple[float, float, float]]:
    """For each order: the whole cycles in its lead time, when it is placed, and when it is due."""
    lengths = [times["cycle_length"] for times in cycles]
    if p["horizon"]:
        return [(0, due - p["lead_time"], due) for due in accumulate(lengths[:-1], initial=0)]
    due = cycles[0].get("production_restart", lengths[0])
    back, placed = divmod(due - p["lead_time"], lengths[0])
    return [(-back, placed, due)]


def _add_reorder_points(
    simulation: Simulation, windows: Sequence[tuple[float, float, float]], *, repeats: bool
) -> None:
    parts = [part for stretch in simulation.stretches for part in stretch.gone]
    orders = simulation.schedule
    backlogs = [order["peak_backlog"] for order in orders]
    for order, (whole, placed, due), owed in zip(
        orders, windows, backlogs if repeats else [0, *backlogs], strict=False
    ):
        gone = sum(units * ((time < due) - (time < placed)) for time, units in parts)
        order["reorder_point"] = whole * order["order_quantity"] + gone - owed


def _summed(phases: Sequence[Stretch], *kinds: str) -> Counter[str]:
    flows = Counter[str]()
    for phase in phases:
        if phase.kind in kinds:
            flows.update(phase.flows)
    return flows


def _add_cycle(simulation: Simulation, cycle: CycleEquations, carried: float) -> float:
    """`carried` is the backlog that the cycle before left. Returns this one's."""
    phases, unaccounted = cycle.phases()
    length, stock, late = (
        cycle.times["cycle_length"],
        _summed(phases, *_STOCK),
        _summed(phases, *_LATE),
    )
    owed = phases[-1].levels[-1] if phases[-1].kind == "shortage" else 0
    stocked = sum(phase.levels[0] for phase in phases[: 1 + (phases[0].kind == "rented")])
    late_pv = owed * cycle.discount(length) + late["made_pv"]
    if cycle.p["horizon"]:
        quantity = stocked + carried
        bought_pv = quantity * cycle.discount(0)
    else:
        quantity = stocked + stock["made"] + late["made"] + owed
        bought_pv = stocked + stock["made_pv"] + late_pv

    simulation.costs.update(_bill(cycle, phases, quantity, bought_pv, late_pv))
    simulation.revenue += cycle.price * (stock["demand_pv"] + late_pv)
    sold = stock["demand"] + late["demand"] - late["lost"]
    units: dict[str, Any] = {"ordered": quantity, "sold": sold, "spoiled": stock["spoiled"]}
    simulation.units.update(units, lost=late["lost"], late=late["demand"])
    simulation.schedule.append(
        {
            "cycle_length": length,
            "stockout_time": cycle.times["stockout_time"],
            "order_quantity": quantity,
            "peak_stock": max(stocked, *(each.peak for each in phases if each.kind in _STOCK)),
            "average_stock": stock["held"] / length if length else 0,
            "peak_backlog": max([0, *(each.peak for each in phases if each.kind == "shortage")]),
        }
    )
    simulation.imbalance = max(simulation.imbalance, unaccounted / (quantity or 1))
    simulation.stretches += phases
    return owed


def _unit_cost(p: Mapping[str, Any], quantity: float) -> float:
    """The average paid per unit of an order."""
    cost: float = p["unit_cost"]
    if not p["unit_cost_breaks"] or quantity <= 0:
        return cost
    paid = covered = 0.0
    for start, next_cost in parse_breaks(p["unit_cost_breaks"]):
        if quantity >= start * (1 - TIGHT):
            paid, covered, cost = paid + cost * (start - covered), start, next_cost
    if p["unit_cost_break_kind"] == "all_units":
        return cost
    return (paid + cost * (quantity - covered)) / quantity


def _bill(
    cycle: CycleEquations,
    phases: Sequence[Stretch],
    quantity: float,
    bought_pv: float,
    late_pv: float,
) -> dict[str, float]:
    p, unit_cost = cycle.p, _unit_cost(cycle.p, quantity)
    stock, late = _summed(phases, *_STOCK), _summed(phases, *_LATE)
    value = cycle.price if p["stock_valued_at"] == "price" else unit_cost

    def holding(prefix: str, *kinds: str) -> Any:
        flows, rate = (
            _summed(phases, *kinds),
            p[f"{prefix}holding_cost"] + p["holding_rate"] * value,
        )
        return rate * flows["held_pv"] + p[f"{prefix}holding_cost_slope"] * flows["aged_pv"]

    has_own_rent = any(name.startswith("rented_holding") for name in cycle.given)
    earning = stock["earning_pv"] + p["credit_period"] * late_pv
    spoiled_apart = 0 if p["charge_all_units"] is None else unit_cost * stock["spoiled_pv"]
    return {
        "ordering": p["order_cost"] * cycle.discount(0),
        "purchasing": (unit_cost * bought_pv - spoiled_apart)
        * (p["charge_all_units"] is not False),
        "production": p["production_cost"] * (stock["making_pv"] + late["making_pv"]),
        "holding": holding("", "production", "own"),
        "rented_holding": holding("rented_" if has_own_rent else "", "rented"),
        "spoilage": p["spoilage_cost"] * stock["spoiled_pv"] + spoiled_apart,
        "backorders": p["backorder_cost"] * late["held_pv"],
        "lost_sales": p["lost_sale_cost"] * late["lost_pv"],
        "interest_charged": p["interest_charged"] * value * stock["unpaid_pv"],
        "interest_earned": -p["interest_earned"] * cycle.price * earning,
    }


def _summarise(
    simulation: Simulation, p: Mapping[str, Any], elapsed: float, is_priced: bool
) -> None:
    schedule, units, revenue = simulation.schedule, simulation.units, simulation.revenue
    duration, rate = elapsed, p["discount_rate"]
    if rate and p["discounting"] == "annuity":
        duration = -math.expm1(-rate * elapsed) / rate
    cost, demanded = simulation.costs.total(), units["sold"] + units["lost"]
    objective = revenue - cost if is_priced else cost
    simulation.values = {name: max(cycle[name] for cycle in schedule) for name in schedule[0]} | {
        "fill_rate": 1 - units["late"] / (demanded or 1),
        "lost_fraction": units["lost"] / (demanded or 1),
        "spoiled_fraction": units["spoiled"] / (units["ordered"] or 1),
        "orders_per_time": len(schedule) / elapsed,
        "revenue_rate": revenue / duration,
        "cost_rate": cost / duration,
        "profit_rate": (revenue - cost) / duration,
        "objective": objective / duration,
    }
    if p["horizon"]:
        simulation.values |= {"revenue": revenue, "cost": cost, "objective": objective}
        simulation.imbalance = max(simulation.imbalance, abs(elapsed / p["horizon"] - 1))
    else:
        simulation.costs = Counter({line: c / duration for line, c in simulation.costs.items()})
