"""The variables behind timelines.

They are durations, bounded below by zero, so that no iterate of a solver has negative time.
"""

from __future__ import annotations

from collections.abc import Sequence

from invopt.modelling.algebra import Expr, positive_part
from invopt.modelling.item_laws import Laws
from invopt.modelling.laws import DemandLaw
from invopt.modelling.model import Model
from invopt.modelling.quadrature import Instant
from invopt.modelling.timeline import Timeline, clamped, ordered
from invopt.modelling.vocabulary import BREAKPOINTS
from invopt.numerics import SHORTEST_STOCK


def repeating(model: Model) -> Timeline:
    """The timeline of the model's case, with the constraints that hold its order in place."""
    number, case = model.number, model.case
    last_with_stock = "stockout_time" if "stockout_time" in case.order else "cycle_length"
    times: dict[str, Expr] = {"start": 0}
    steps = []
    for previous, name in case.steps():
        known = number(name) if name in BREAKPOINTS else model.fixed_value(name)
        if known is None:
            guess = number(f"guess.{name}")
            if previous != "start":
                guess = positive_part(guess - number(f"guess.{previous}"))
            least = SHORTEST_STOCK * number("scale.time") if name == last_with_stock else 0
            gap = model.variable(
                f"until_{name}",
                guess,
                number("scale.time"),
                bounds=(least, number("scale.longest")),
                borders_case=previous in BREAKPOINTS or name == "rented_empty_time",
            )
            times[name] = times[previous] + gap
        else:
            times[name], gap = known, known - times[previous]
            if previous != "start":
                is_split = name in BREAKPOINTS or previous in BREAKPOINTS
                asks = f"{previous} <= {name}"
                model.require(times[previous] <= known, asks, "case" if is_split else "physics")
        steps.append((name, times[name], gap))
    for event, breakpoint in case.beyond:
        model.require(times[event] <= number(breakpoint), f"{event} <= {breakpoint}", "case")
    return ordered(steps, model.level)


def step_between_cycles(model: Model) -> Expr:
    """The decision `cycle_step`."""
    step = model.fixed_value("cycle_step")
    if step is None:
        count = model.case.cycles
        typical = model.number("guess.horizon") / count**2
        step = model.variable("cycle_step", 0.1 * typical, typical) if count > 1 else 0
    model.quantities["cycle_step"] = step
    return step


def of_lengths(model: Model, lengths: Sequence[Expr]) -> list[Timeline]:
    """The timelines of cycles whose lengths the formulation lays down."""
    timelines = []
    start: Expr = 0
    for cycle, length in enumerate(lengths, 1):
        timelines.append(_timeline(model, cycle, start, length))
        start = start + length
    return timelines


def at_free_times(model: Model) -> list[Timeline]:
    """The timelines of cycles that fill the horizon, with every order time free."""
    count = model.case.cycles
    typical = model.number("guess.horizon") / count
    timelines = []
    start: Expr = 0
    for cycle in range(1, count + 1):
        length = _fixed(model, "cycle_length", cycle)
        if length is None:
            # Unequal starting lengths keep a solver off the saddle that equal cycles can be.
            tilt = 1 + 0.1 * ((count + 1) / 2 - cycle) / count
            length = model.variable(f"cycle_length[{cycle}]", tilt * typical, typical)
        timelines.append(_timeline(model, cycle, start, length))
        end = start + length
        if cycle == count:
            model.require(end == model.parameters.horizon, "the cycles fill the horizon")
        elif model.has("cycle_length"):
            start = end
        else:
            # A variable per order time keeps the derivatives sparse.
            start = model.variable(f"start[{cycle + 1}]", cycle * typical, typical)
            model.require(start == end, "each cycle starts when the one before ends")
    return timelines


def _fixed(model: Model, name: str, cycle: int) -> Expr | None:
    own = model.fixed_value(f"{name}[{cycle}]")
    return model.fixed_value(name) if own is None else own


def _split(model: Model, cycle: int, length: Expr) -> tuple[Expr, Expr | None]:
    """A cycle's time with stock, and its time without. The last cycle has no shortage."""
    if not model.has("backorder_cost"):
        return length, None
    if cycle == model.case.cycles:
        model.fixed.add("stockout_time")
        return length, None
    stock_time = _fixed(model, "stockout_time", cycle)
    if stock_time is not None:
        model.require(stock_time <= length, "stockout_time <= cycle_length")
        return stock_time, length - stock_time
    guess = model.number("guess.stocked_share")
    share = model.variable(f"stocked_share[{cycle}]", guess, 1, bounds=(0, 1))
    return share * length, (1 - share) * length


def _timeline(model: Model, cycle: int, start: Expr, length: Expr) -> Timeline:
    stock_time, shortage_time = _split(model, cycle, length)
    ages = [(name, model.number(name)) for name in model.case.order]
    if len(ages) == 2 and cycle == 1:
        model.require(ages[0][1] <= ages[1][1], " <= ".join(model.case.order), "case")
    ramp_end = model.number("ramp_end") if model.has("ramp_end") else None
    return clamped(start, length, stock_time, shortage_time, ages, ramp_end, model.level)


def keep_demand_positive(model: Model, demand: DemandLaw, timeline: Timeline | None = None) -> None:
    """Limit the price, and the length of a repeating cycle, to where demand is not negative."""
    horizon = model.parameters.horizon if timeline is None else None
    end = timeline.at("cycle_length") if timeline else Instant(horizon, horizon)
    for limit in demand.limits(end, "demand" in model.structure.ending):
        model.require(limit, "demand is not negative")


def laws_within(model: Model, price: Expr, times: Sequence[Timeline]) -> list[Laws]:
    """Each cycle's laws, with the constraints that end it while they still hold."""
    laws = Laws(model.structure, model.number, price)
    keep_demand_positive(model, laws.demand, None if model.has("horizon") else times[0])
    for time in times:
        stock, length = (time.at(name).time for name in ("stockout_time", "cycle_length"))
        for law in laws.all:
            if (oldest := law.oldest_age()) is not None:
                age = {"demand": length, "patience": length - stock}.get(law.kind, stock)
                model.require(age <= oldest, f"the law of {law.kind} still holds")
    return [laws] * len(times)
