"""Confirms a result with the simulator."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from invopt.cycles.simulation.accounts import Simulation, simulate, simulate_unstocked
from invopt.modelling.laws import BUILT_IN
from invopt.modelling.vocabulary import EVENTS, SHARES
from invopt.numerics import CHECKED, MINOR, NOISE, TINY
from invopt.problems.instance import model_of
from invopt.problems.result import Result

_USUAL_LINES = {"rented_holding", *(getattr(law, "line", "") for law in BUILT_IN)}


def simulate_result(result: Result) -> Simulation:
    """Follow a result's decisions, and nothing else of it."""
    assert result.instance is not None
    structure = model_of(result.instance)[0]
    if not result.values["orders_per_time"]:
        return simulate_unstocked(result.instance, result.values)
    cycles = [
        {name: cycle[name] for name in EVENTS if name in cycle}
        | {"written_off": cycle[structure.written_off] if structure.has_leftovers else 0}
        for cycle in result.schedule or [result.values]
    ]
    decided = {name: result.values[name] for name in structure.decisions}
    with np.errstate(all="ignore"):
        return simulate(result.instance, cycles, result.values.get("price", 0), decided)


def needs_simulator(result: Result) -> bool:
    """A lead time can span many cycles of a horizon, so the simulator gives its reorder points."""
    return bool(result.schedule and result.instance and "lead_time" in result.instance.parameters)


def confirm(result: Result) -> bool:
    """Record the check in the result. If the simulator disagrees, the result has failed."""
    try:
        simulation = simulate_result(result)
        if needs_simulator(result):
            own, followed = (
                (result.values, *result.schedule),
                (simulation.values, *simulation.schedule),
            )
            for order, simulated in zip(own, followed, strict=True):
                order["reorder_point"] = simulated["reorder_point"]
        deviation, name = max(_deviations(result, simulation))
    except ArithmeticError:
        deviation, name = 1.0, "the whole cycle, which it could not follow"
    result.check |= {"method": "simulation", "deviation": deviation}
    if deviation > CHECKED:
        result.status, result.objective = "failed", None
        result.values, result.costs, result.constraints, result.schedule = {}, {}, {}, []
        result.waste = {}
        result.message = (
            f"The simulator differs from the model by {deviation:.1e} in {name}, so the policy is "
            "withheld. Check that all rates and times are in one time unit"
            + (
                ", and that no law turns negative."
                if result.instance and result.instance.laws
                else "."
            )
        )
    return deviation <= CHECKED


def _deviations(result: Result, simulation: Simulation) -> Iterator[tuple[float, str]]:
    simulated = simulation.values
    rate, units = (
        abs(simulated["cost_rate"]) + simulated["revenue_rate"],
        simulated["order_quantity"],
    )
    gross = sum(map(abs, result.costs.values()))
    # A value that nearly cancels, or nearly vanishes, is measured against what it comes from.
    floors = dict.fromkeys(SHARES, MINOR) | {
        "objective": MINOR * gross,
        "cost": MINOR * gross,
        "reorder_point": units,
        "cost_rate": MINOR * rate,
        "profit_rate": MINOR * rate,
    }
    # Where the price has ended all demand, only rounding is left of the units, and money counts.
    if (
        "price" in result.values
        and max(simulated["revenue_rate"], result.values["revenue_rate"]) < NOISE * rate
    ):
        ordered = max(units, result.values["order_quantity"]) * result.values["orders_per_time"]
        is_empty = ordered * result.values["price"] < NOISE * rate
        if is_empty:
            simulated, units = (
                {name: simulated[name] for name in ("objective", "cost_rate")},
                math.inf,
            )
    for name, value in simulated.items():
        floor = floors.get(name, MINOR * units if name.endswith(("stock", "backlog")) else 0)
        difference = abs(result.values[name] - value)
        yield (
            (difference / (max(abs(value), floor) + TINY) if difference == difference else 1),
            name,
        )
    # A formulation that names lines of its own is checked by their sum alone.
    has_own_lines = result.costs.keys() - simulation.costs.keys() - _USUAL_LINES
    for line in () if has_own_lines else {*result.costs, *simulation.costs}:
        cost = simulation.costs[line]
        difference = abs(result.costs.get(line, 0) - cost)
        yield difference / (max(abs(cost), MINOR * gross) + TINY), f"the cost line {line}"
    for planned, followed in zip(result.schedule, simulation.schedule, strict=False):
        yield (
            abs(planned["order_quantity"] - followed["order_quantity"]) / (units + TINY),
            "schedule",
        )
    yield simulation.imbalance * (units < math.inf), "the balance of stock"
