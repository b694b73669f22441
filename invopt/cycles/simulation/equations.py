"""A second statement of the stock equations, integrated step by step with SciPy.

It takes only rates from the laws, and shares no integral or closed form with the Pyomo model.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar

from invopt.modelling.item_laws import Laws
from invopt.modelling.laws.costs import Order
from invopt.modelling.quadrature import Instant
from invopt.modelling.vocabulary import BREAKPOINTS
from invopt.numerics import ROUNDING

Rate = Callable[[float, float], float]
"""The stock on show, from the time in the cycle and the phase's own level."""

_FLOWS = ("held", "demand", "lost", "spoiled", "made")
"""What is integrated over a phase: each as it is and as a present value, and then the costs."""


@dataclass
class Stretch:
    """One simulated phase of one store."""

    kind: str
    """One of "production", "own", "idle", "rented", "shortage" and "catch-up"."""
    cycle_start: float
    times: list[float] = field(default_factory=list)
    """Since the cycle's start, in rising order."""
    levels: list[float] = field(default_factory=list)
    flows: Counter[str] = field(default_factory=Counter)
    costs: Counter[str] = field(default_factory=Counter)
    """The present values of the costs that change with time."""
    peak: float = 0
    negative: float = 0
    """Roughly the units by which a law ran backwards."""
    gone: list[tuple[float, float]] = field(default_factory=list)
    """For each smooth part: its middle, and the units sold, promised or spoiled in it."""
    paths: list[tuple[float, float, float, Any]] = field(default_factory=list)

    def level_at(self, time: float) -> float:
        low, width, power, path = max((p for p in self.paths if p[0] <= time), key=lambda p: p[0])
        return float(path(((time - low) / width) ** (1 / power))[0])


@dataclass
class CycleEquations:
    """One cycle of a policy."""

    laws: Laws
    order: Order
    times: Mapping[str, float]
    cycle_start: float
    marks: Sequence[float] = ()
    """Calendar times at which the books are closed."""

    def given(self, name: str, otherwise: Any = 0) -> Any:
        value = self.laws.value_of(name)
        return otherwise if value is None else value

    def discount(self, time: float) -> float:
        return math.exp(-self.given("discount_rate") * (self.cycle_start + time))

    def _power(self, laws: Laws, width: float) -> float:
        """t = u^power keeps the rates smooth where a law starts like a root of the age."""
        if not (laws.decay.is_rough() or laws.demand.is_rough()):
            return 1
        power, ages = 2.0, width * np.array([1e-24, 1e-21])
        for rates in (laws.decay.hazard(ages), laws.demand(Instant(ages, self.cycle_start + ages))):
            first, second = rates + np.zeros(2)
            if first > second > 0:
                power = max(power, 2 / max(1 + math.log10(second / first) / 3, 0.05))
        return power

    def _breakpoints(self) -> dict[str, float]:
        times = {name: self.given(name, math.inf) for name in BREAKPOINTS}
        return times | {"ramp_end": times["ramp_end"] - self.cycle_start}

    def follow(self, kind: str, start: float, end: float, level: float, shown: Rate) -> Stretch:
        """Integrate one phase from the time at which its level is known, backwards if need be."""
        stretch, (low, high) = (
            Stretch(kind, self.cycle_start, [start], [level]),
            sorted((start, end)),
        )
        kinks = [*self._breakpoints().values(), *(mark - self.cycle_start for mark in self.marks)]
        if kind == "shortage":  # One long step could miss all who wait.
            patience, waits = self.laws.patience, (high - low) / 4.0 ** np.arange(1, 20)
            kinks += [high - wait for wait in waits if patience(wait) < ROUNDING][-1:]
        cuts = sorted({low, high, *(t for t in kinks if low < t < high)}, reverse=start > end)
        for first, last in pairwise(cuts):
            self._follow_smoothly(stretch, first, last, high, shown)
        if start > end:
            stretch.times.reverse()
            stretch.levels.reverse()
        stretch.peak = max(stretch.peak, *stretch.levels)
        return stretch

    def _follow_smoothly(
        self, stretch: Stretch, first: float, last: float, phase_end: float, shown: Rate
    ) -> None:
        kind, order = stretch.kind, self.order
        laws = self.laws.rented if kind == "rented" else self.laws
        low, width, sign = min(first, last), abs(last - first), math.copysign(1, last - first)
        passed = frozenset(name for name, time in self._breakpoints().items() if low >= time)
        is_stock, is_making = (
            kind not in ("shortage", "catch-up"),
            kind in ("production", "catch-up"),
        )
        supply_rate, supply_ratio = self.given("production_rate"), self.given("production_ratio")
        interest, spoils = self.given("discount_rate"), is_stock and low >= laws.decay.start
        flows_priced = (["held", "sold"] if is_stock else []) + ["made"] * is_making
        priced = [(flow, *each) for flow in flows_priced for each in laws.lines(flow)]
        power = self._power(laws, width) if is_stock else 1

        def flows_at(u: float, level: float) -> tuple[Instant, float, float, float]:
            """The moment, and the units demanded, lost and spoiled per time unit."""
            since = width * u**power
            at = Instant(low + since, self.cycle_start + low + since, passed)
            demand = (
                0
                if kind == "idle"
                else laws.demand(at) + laws.demand.per_stock() * shown(at.time, level)
            )
            spoiled = laws.decay.hazard(low - laws.decay.start + since) * level if spoils else 0
            lost = (
                demand * (1 - laws.patience(max(phase_end - at.time, 0)))
                if kind == "shortage"
                else 0
            )
            return at, demand, lost, spoiled

        suspects: list[float] = []

        def rates(u: float, state: Sequence[float]) -> list[float]:
            u, level = max(float(u), 1e-30 ** (1 / power)), float(state[0])
            at, demand, lost, spoiled = flows_at(u, level)
            if _backflow(demand, lost, spoiled) > 0:
                suspects.append(u)
            made = supply_rate + supply_ratio * demand if is_making else 0
            change = made - demand - spoiled if is_stock else demand - lost - made
            flows, amounts = (level, demand, lost, spoiled, made), {"held": level, "sold": demand}
            costs = (
                made and made * price(demand)
                if flow == "made"
                else amounts[flow] * price(at, order)
                for flow, _, price in priced
            )
            pace = width * power * u ** (power - 1)
            worth = sign * pace * math.exp(-interest * at.calendar)
            return [
                change * pace,
                *(sign * pace * f for f in flows),
                *(worth * f for f in (*flows, *costs)),
            ]

        ends, middle = (0, 1) if sign > 0 else (1, 0), low + width / 2
        size = stretch.levels[-1] + width * abs(
            laws.demand(Instant(middle, self.cycle_start + middle, passed))
        )
        smallest = 1e-13 * (np.abs(rates(0.5, [size])) + size * min(width, 1) ** 2) + 1e-100
        if not np.isfinite(
            smallest + rates(ends[0], [size])
        ).all():  # solve_ivp would never return.
            raise ArithmeticError("a rate is not finite")
        state = [stretch.levels[-1], *[0] * (len(smallest) - 1)]
        path = solve_ivp(
            rates,
            ends,
            state,
            "DOP853",
            rtol=1e-10,
            atol=smallest,
            first_step=0.25,
            dense_output=True,
        )
        if not path.success:
            raise ArithmeticError(path.message)
        # The integrator also tries levels that the stock never has, some of them negative, so a
        # flow counts as running backwards only at the level of the finished path.
        for u in suspects:
            _, *flowing = flows_at(u, float(path.sol(u)[0]))
            stretch.negative = max(stretch.negative, width * _backflow(*flowing))
        samples = np.linspace(*ends, 41)[1:]
        levels = path.sol(samples)[0]
        stretch.times += (low + width * samples**power).tolist()
        stretch.levels += levels.tolist()
        totals = iter(path.y[1:, -1].tolist())
        flows = {name + suffix: next(totals) for suffix in ("", "_pv") for name in _FLOWS}
        stretch.flows.update(flows)
        for (_, line, _), cost in zip(priced, totals, strict=True):
            stretch.costs[line] += cost
        stretch.paths.append((low, width, power, path.sol))
        gone = flows["demand"] - flows["lost"] + flows["spoiled"]
        stretch.gone.append((self.cycle_start + low + width / 2, gone))
        if kind == "production":
            top = samples[levels.argmax()]
            near = (max(top - 0.025, 0), min(top + 0.025, 1))
            crest = minimize_scalar(lambda u: -path.sol(u)[0], bounds=near, options={"xatol": 1e-9})
            stretch.peak = max(stretch.peak, -float(crest.fun))

    def phases(self) -> tuple[list[Stretch], float]:
        """One cycle's phases, and the largest number of units that they fail to account for."""
        times, capacity = self.times, self.given("own_capacity", math.inf)
        stockout, length = times["stockout_time"], times["cycle_length"]
        left = times.get("written_off", 0)
        drawn_from = times.get("production_end", times.get("rented_empty_time", 0))
        own = self.follow("own", stockout, drawn_from, left, lambda _, level: level)
        own.flows.update({"spoiled": left, "spoiled_pv": left * self.discount(stockout)})
        own.gone.append((self.cycle_start + stockout * (1 - ROUNDING), left))
        phases, gaps = [own], [0.0]
        if "production_end" in times:
            phases.insert(0, self.follow("production", 0, drawn_from, 0, lambda _, level: level))
        elif drawn_from > 0:
            idle = self.follow("idle", 0, drawn_from, capacity, _nothing)
            draws = self.laws.demand.per_stock()
            shown = (lambda time, _: idle.level_at(time)) if draws else _nothing
            phases[:0] = [self.follow("rented", drawn_from, 0, 0, shown), idle]
            idle.kind = "own"
        else:
            gaps.append(max(own.levels[0] - capacity, 0))
        if len(phases) > 1:
            gaps.append(phases[-2].levels[-1] - own.levels[0])
        if stockout < length:
            restart = times.get("production_restart", length)
            phases.append(self.follow("shortage", stockout, restart, 0, _nothing))
            if "production_restart" in times:
                phases.append(self.follow("catch-up", length, restart, 0, _nothing))
                gaps.append(phases[-2].levels[-1] - phases[-1].levels[0])
        gaps += [min(*phase.levels, -phase.negative) for phase in phases]
        return phases, max(map(abs, gaps))


def _backflow(demand: float, lost: float, spoiled: float) -> float:
    """Positive if any flow is negative, that of the customers who wait included."""
    return -min(demand, lost, demand - lost, spoiled)


def _nothing(time: float, level: float) -> float:
    return 0
