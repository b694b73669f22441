"""The variables behind timelines.

They are durations, bounded below by zero, so that no iterate of a solver has negative time.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from invopt.modelling.algebra import Expr, is_zero, positive_part, product
from invopt.modelling.expressions import names_in
from invopt.modelling.item_laws import Laws, ends_by_sampling, sampled_margins
from invopt.modelling.laws import DemandLaw
from invopt.modelling.laws.base import Law
from invopt.modelling.laws.formulas import TIMES, margins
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
            has_stock = case.order.index(name) <= case.order.index(last_with_stock)
            least = SHORTEST_STOCK * number("scale.time") if name == last_with_stock else 0
            gap = model.variable(
                f"until_{name}",
                guess,
                number("scale.time"),
                bounds=(least, number("scale.longest_stock" if has_stock else "scale.longest")),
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
    return replace(ordered(steps, model.level), leftover=_leftover(model, "leftover"))


def _leftover(model: Model, name: str) -> Expr:
    if not model.structure.has_leftovers:
        return 0
    usual, most = model.number("scale.quantity"), model.number("scale.most_left")
    return model.variable(name, 0, usual, bounds=(0, most))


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
    timeline = clamped(start, length, stock_time, shortage_time, ages, ramp_end, model.level)
    return replace(timeline, leftover=_leftover(model, f"leftover[{cycle}]"))


def keep_demand_positive(model: Model, demand: DemandLaw, timeline: Timeline | None = None) -> None:
    """Limit the price, and the length of a repeating cycle, to where demand is not negative."""
    horizon = model.parameters.horizon if timeline is None else None
    end = timeline.at("cycle_length") if timeline else Instant(horizon, horizon)
    for limit in demand.limits(end, "demand" in model.structure.ending):
        model.require(limit, "demand is not negative")


def laws_within(model: Model, price: Expr, times: Sequence[Timeline]) -> list[Laws]:
    """Each cycle's laws, with the constraints that end it while they still hold."""
    lengths = [time.at("cycle_length").time for time in times]
    if "cycle_length" in model.structure.formulation.own.names:
        every = [Laws(model.structure, model.number, price, each) for each in lengths]
    else:
        every = [Laws(model.structure, model.number, price, lengths[0])] * len(times)
    keep_demand_positive(model, every[0].demand, None if model.has("horizon") else times[0])
    for laws, time, length in zip(every, times, lengths, strict=True):
        stock = time.at("stockout_time").time
        for law in laws.all:
            age = {"demand": length, "patience": length - stock}.get(law.kind, stock)
            for limit in _limits_of(model, law, age, time.cycle_start, is_first=time is times[0]):
                model.require(limit, f"the law of {law.kind} holds to the end")
    return every


def _limits_of(model: Model, law: Law, age: Expr, start: Expr, *, is_first: bool) -> Iterator[Any]:
    """Comparisons that keep a law defined, and not negative, up to this age."""
    if (oldest := law.oldest_age()) is not None:
        yield age <= oldest
    if (formula := getattr(law, "formula", None)) is None:
        if ends_by_sampling(law):
            yield age <= model.number(f"scale.{law.kind}_ends")
        return
    structure = model.structure
    if sampled := sampled_margins(structure, formula.text):
        yield age <= model.number(f"scale.{law.kind}_ends")
    for margin in margins(formula.text, structure.unsure):
        names = set(names_in(margin))
        is_checked = not names & {*structure.varying, "age", "wait"}  # When the item was made.
        if is_checked or margin in sampled:
            continue
        function, usual = formula.function_of(margin), model.number(f"scale.size_of_{law.kind}")
        shares: tuple[float, ...] = (1,)
        if names & TIMES:
            # A decay holds only from its start on, so then only the stock's end is sure to count.
            if is_zero(getattr(law, "start", 0)):
                shares = (0, 0.25, 0.5, 0.75, 1)
        elif not is_first and "cycle_length" not in names:  # The first cycle has stated it.
            continue
        for share in shares:
            moment = product(share, age)
            yield usual - function(moment, start + moment) <= usual
