"""Follows a policy through the stock equations, and keeps its accounts.

A name that ends in `_pv` is a present value: each unit is discounted from the time when it flows.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any

from scipy.integrate import quad

from invopt.cycles.simulation.equations import CycleEquations, Stretch
from invopt.modelling.expressions import as_function, parse_formula
from invopt.modelling.item_laws import Laws, with_decisions
from invopt.modelling.laws import BUILT_IN
from invopt.modelling.quadrature import Instant
from invopt.modelling.structure import Structure
from invopt.numerics import TIGHT
from invopt.problems.instance import Instance, model_of
from invopt.problems.validation import parse_breaks

_STOCK, _LATE = ("production", "own", "rented"), ("shortage", "catch-up")


@dataclass
class Simulation:
    """A policy's figures as the simulator finds them, under the same names as in a result."""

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
    instance: Instance,
    cycles: Sequence[Mapping[str, float]],
    price: float = 0,
    decided: Mapping[str, float] | None = None,
) -> Simulation:
    """Follow a policy: the decided times of each cycle, the price, and the user's own decisions."""
    structure, numbers = model_of(instance)
    known = with_decisions(structure, numbers, decided or {})
    given = defaultdict(int, {**structure.settings, **instance.parameters})
    given.update({name: known[name] for name in structure.formulation.own.formulas})
    simulation, elapsed, carried = Simulation(), 0.0, 0.0
    windows = _lead_times(given, cycles) if structure.has("lead_time") else []
    marks = [placed for _, placed, _ in windows]
    for times in cycles:
        laws = Laws(structure, known.__getitem__, price, times["cycle_length"])
        order = laws.order(0, Instant(times["stockout_time"], elapsed + times["stockout_time"]))
        cycle = CycleEquations(laws, order, times, elapsed, marks)
        if given["unit_cost_breaks"] or not set(structure.laws) <= set(BUILT_IN):
            # Prices may depend on the size of the order, which a first pass finds.
            _add_cycle(trial := Simulation(), cycle, carried)
            quantity = trial.schedule[0]["order_quantity"]
            cycle.order = laws.order(quantity, order.stockout, _unit_cost(given, quantity))
        carried = _add_cycle(simulation, cycle, carried)
        elapsed += times["cycle_length"]
    if windows:
        _add_reorder_points(simulation, windows, repeats=not given["horizon"])
    _summarise(simulation, given, elapsed, structure, {"pi": math.pi, **known, **(decided or {})})
    return simulation


def simulate_unstocked(instance: Instance, policy: Mapping[str, float]) -> Simulation:
    """Nothing is ordered, and the demand at the policy's price is lost."""
    structure, numbers = model_of(instance)
    known = with_decisions(structure, numbers, policy)
    laws = Laws(structure, known.__getitem__, policy.get("price", 0), 1)
    rate, horizon = laws.value_of("discount_rate") or 0, laws.value_of("horizon")

    def asked(time: float) -> float:
        return float(max(laws.demand(Instant(time, time)), 0) * math.exp(-rate * time))

    kinks = [min(laws.value_of("ramp_end") or 0, horizon or 0)]
    lost = quad(asked, 0, horizon, points=kinks, limit=500)[0] if horizon else asked(0)
    is_capped = (
        structure.has("price", "price_points")
        or structure.known_range("price", known)[1] < math.inf
    )
    is_priced_away = structure.has("a response to price") and not is_capped
    cost = 0 if is_priced_away else lost * laws.cost("per", "lost", laws.order(0, Instant(0, 0)))
    values = {
        "order_quantity": 0,
        "revenue_rate": 0,
        "cost_rate": policy["cost_rate"] if horizon else cost,
    }
    values["objective"] = -cost if structure.is_priced else cost
    return Simulation(values, Counter({"lost_sales": cost}))


def _lead_times(
    given: Mapping[str, Any], cycles: Sequence[Mapping[str, float]]
) -> list[tuple[float, float, float]]:
    """For each order: the whole cycles in its lead time, when it is placed, and when it is due."""
    lengths = [times["cycle_length"] for times in cycles]
    if given["horizon"]:
        return [(0, due - given["lead_time"], due) for due in accumulate(lengths[:-1], initial=0)]
    due = cycles[0].get("production_restart", lengths[0])
    back, placed = divmod(due - given["lead_time"], lengths[0])
    return [(-back, placed, due)]


def _add_reorder_points(
    simulation: Simulation, windows: Sequence[tuple[float, float, float]], *, repeats: bool
) -> None:
    """An order's reorder point is what goes during its lead time, less the backlog it fills."""
    parts = [part for stretch in simulation.stretches for part in stretch.gone]
    orders = simulation.schedule
    backlogs = [order["peak_backlog"] for order in orders]
    if not repeats:  # Each order fills the backlog of the cycle before its own.
        backlogs.insert(0, 0)
    for order, (whole, placed, due), owed in zip(orders, windows, backlogs, strict=False):
        # A repeating cycle's order may be placed later in the cycle than it is due.
        gone = sum(units for time, units in parts if placed <= time < due)
        gone -= sum(units for time, units in parts if due <= time < placed)
        order["reorder_point"] = whole * order["order_quantity"] + gone - owed


def _summed(phases: Sequence[Stretch], *kinds: str) -> Counter[str]:
    """The flows of all the phases of these kinds."""
    flows = Counter[str]()
    for phase in phases:
        if phase.kind in kinds:
            flows.update(phase.flows)
    return flows


def _add_cycle(simulation: Simulation, cycle: CycleEquations, carried: float) -> float:
    """Simulate one cycle, and book its units, costs and revenue. Returns the backlog at its end.

    `carried` is the backlog that the cycle before left.
    """
    phases, unaccounted = cycle.phases()
    length = cycle.times["cycle_length"]
    stock, late = _summed(phases, *_STOCK), _summed(phases, *_LATE)
    owed = phases[-1].levels[-1] if phases[-1].kind == "shortage" else 0
    stores = 2 if phases[0].kind == "rented" else 1
    stocked = sum(phase.levels[0] for phase in phases[:stores])
    late_pv = owed * cycle.discount(length) + late["made_pv"]
    if cycle.given("horizon"):
        quantity = stocked + carried
        bought_pv = quantity * cycle.discount(0)
    else:
        quantity = stocked + stock["made"] + late["made"] + owed
        bought_pv = stocked + stock["made_pv"] + late_pv

    amounts = {"order": cycle.discount(0), "bought": bought_pv, "spoiled": stock["spoiled_pv"]}
    amounts |= {"lost": late["lost_pv"], "sold late": late_pv, "waiting": late["held_pv"]}
    for line, per in cycle.laws.lines("per"):
        simulation.costs[line] += sum(per(flow, cycle.order) * n for flow, n in amounts.items())
    for phase in phases:
        simulation.costs.update(phase.costs)
    simulation.revenue += cycle.order.price * (stock["demand_pv"] + late_pv)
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


def _unit_cost(given: Mapping[str, Any], quantity: float) -> float:
    """The average paid per unit of an order."""
    cost: float = given["unit_cost"]
    if not given["unit_cost_breaks"] or quantity <= 0:
        return cost
    paid = covered = 0.0
    for start, next_cost in parse_breaks(given["unit_cost_breaks"]):
        if quantity >= start * (1 - TIGHT):
            paid, covered, cost = paid + cost * (start - covered), start, next_cost
    if given["unit_cost_break_kind"] != "incremental":
        return cost
    return (paid + cost * (quantity - covered)) / quantity


def _summarise(
    simulation: Simulation,
    given: Mapping[str, Any],
    elapsed: float,
    structure: Structure,
    policy: Mapping[str, float],
) -> None:
    """Turn the totals of all cycles into a result's rates, shares and objective."""
    schedule, units, revenue = simulation.schedule, simulation.units, simulation.revenue
    duration, rate = elapsed, given["discount_rate"]
    if rate and given["discounting"] != "per_cycle":
        duration = -math.expm1(-rate * elapsed) / rate
    demanded, basis = units["sold"] + units["lost"], 1 if given["horizon"] else duration
    values = {name: max(cycle[name] for cycle in schedule) for name in schedule[0]} | {
        "fill_rate": 1 - units["late"] / (demanded or 1),
        "lost_fraction": units["lost"] / (demanded or 1),
        "spoiled_fraction": units["spoiled"] / (units["ordered"] or 1),
        "orders_per_time": len(schedule) / elapsed,
        "revenue_rate": revenue / duration,
    }
    costs = simulation.costs = Counter({line: c / basis for line, c in simulation.costs.items()})
    for line, text in structure.formulation.own.costs:
        named = {**policy, **values, **({"revenue": revenue} if given["horizon"] else {})}
        costs[line] += as_function(parse_formula(text), named.__getitem__, ())({})
    cost = costs.total() * basis
    values |= {"cost_rate": cost / duration, "profit_rate": (revenue - cost) / duration}
    values["objective"] = (revenue - cost if structure.is_priced else cost) / basis
    if given["horizon"]:
        values |= {"revenue": revenue, "cost": cost}
        simulation.imbalance = max(simulation.imbalance, abs(elapsed / given["horizon"] - 1))
    simulation.values = values
