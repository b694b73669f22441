"""Checks a result against the simulator, figure by figure."""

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


def confirm(result: Result) -> bool:
    """Record the check in the result. If the simulator disagrees, the result has failed."""
    try:
        simulation = simulate_result(result)
        if needs_simulator(result):
            _adopt_reorder_points(result, simulation)
        deviation, name = max(_deviations(result, simulation))
    except ArithmeticError:
        deviation, name = 1.0, "the whole cycle, which it could not follow"
    result.check |= {"method": "simulation", "deviation": deviation}
    if deviation > CHECKED:
        _withhold(result, deviation, name)
    return deviation <= CHECKED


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
    """Whether it has a lead time over a horizon, whose reorder points only the simulator gives."""
    return bool(result.schedule and result.instance and "lead_time" in result.instance.parameters)


def _adopt_reorder_points(result: Result, simulation: Simulation) -> None:
    own, followed = (result.values, *result.schedule), (simulation.values, *simulation.schedule)
    for order, simulated in zip(own, followed, strict=True):
        order["reorder_point"] = simulated["reorder_point"]


def _withhold(result: Result, deviation: float, name: str) -> None:
    """Turn the result into a failure that has no figures."""
    result.status, result.objective = "failed", None
    result.values, result.costs, result.constraints, result.schedule = {}, {}, {}, []
    result.waste = {}
    advice = "Check that all rates and times are in one time unit"
    if result.instance and result.instance.laws:
        advice += ", and that no law turns negative"
    result.message = (
        f"The simulator differs from the model by {deviation:.1e} in {name}, so the policy is "
        f"withheld. {advice}."
    )


def _deviations(result: Result, simulation: Simulation) -> Iterator[tuple[float, str]]:
    """The relative difference of each figure from the simulator's, with the figure's name."""
    simulated, units = simulation.values, simulation.values["order_quantity"]
    turnover = abs(simulated["cost_rate"]) + simulated["revenue_rate"]
    gross = sum(map(abs, result.costs.values()))
    # A value that nearly cancels, or nearly vanishes, is measured against what it comes from.
    floors = dict.fromkeys(SHARES, MINOR) | {
        "objective": MINOR * gross,
        "cost": MINOR * gross,
        "reorder_point": units,
        "cost_rate": MINOR * turnover,
        "profit_rate": MINOR * turnover,
    }
    # Where the price has ended all demand, only rounding is left of the units, and money counts.
    counts_units = not _moves_no_units(result, simulation, turnover)
    names = list(simulated) if counts_units else ["objective", "cost_rate"]
    for name in names:
        floor = floors.get(name, MINOR * units if name.endswith(("stock", "backlog")) else 0)
        if math.isnan(result.values[name] - simulated[name]):
            yield 1, name
        else:
            yield _relative(result.values[name], simulated[name], floor), name

    # A formulation that names lines of its own is checked by their sum alone.
    if not result.costs.keys() - simulation.costs.keys() - _USUAL_LINES:
        for line in {*result.costs, *simulation.costs}:
            deviation = _relative(result.costs.get(line, 0), simulation.costs[line], MINOR * gross)
            yield deviation, f"the cost line {line}"

    if counts_units:
        for planned, followed in zip(result.schedule, simulation.schedule, strict=False):
            difference = abs(planned["order_quantity"] - followed["order_quantity"])
            yield difference / (units + TINY), "schedule"
        yield simulation.imbalance, "the balance of stock"


def _relative(reported: float, simulated: float, floor: float) -> float:
    return abs(reported - simulated) / (max(abs(simulated), floor) + TINY)


def _moves_no_units(result: Result, simulation: Simulation, turnover: float) -> bool:
    """Whether, by both accounts, what is sold and what is ordered are worth next to nothing."""
    if "price" not in result.values:
        return False
    accounts = (simulation.values, result.values)
    revenue = max(each["revenue_rate"] for each in accounts)
    ordered = max(each["order_quantity"] for each in accounts) * result.values["orders_per_time"]
    return revenue < NOISE * turnover and ordered * result.values["price"] < NOISE * turnover
