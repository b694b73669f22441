"""A second statement of the stock equations, integrated with SciPy, to check the Pyomo model.

It shares no expression with `invopt.modelling`, on purpose. It reads parameters by their names in
the vocabulary, so it serves every formulation.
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

from invopt.numerics import TINY

Rate = Callable[[float, float], float]
"""A function of the time in the cycle and of the level of stock or backlog."""

_FLOWS = (
    "held", "demand", "lost", "spoiled", "made",
    "held_pv", "aged_pv", "unpaid_pv", "demand_pv", "earning_pv", "lost_pv", "spoiled_pv",
    "made_pv", "making_pv",
)  # fmt: skip
"""What is integrated over a phase. The suffix marks present values."""


@dataclass
class Stretch:
    """One simulated phase of one store."""

    kind: str
    """One of "production", "own", "rented", "shortage" and "catch-up"."""
    cycle_start: float
    times: list[float] = field(default_factory=list)
    """Since the cycle's start, in rising order."""
    levels: list[float] = field(default_factory=list)
    flows: Counter[str] = field(default_factory=Counter)
    peak: float = 0
    gone: list[tuple[float, float]] = field(default_factory=list)
    """For each smooth part: its middle, and the units sold, promised or spoiled in it."""


@dataclass
class CycleEquations:
    """One cycle of a policy."""

    p: Mapping[str, Any]
    """Every parameter of the vocabulary, given or not."""
    given: Mapping[str, Any]
    price: float
    times: Mapping[str, float]
    cycle_start: float
    marks: Sequence[float] = ()
    """Calendar times at which the books are closed."""

    def demand(self, time: float) -> float:
        p, calendar = self.p, self.cycle_start + time
        tau = min(calendar, p["ramp_end"])
        level = p["demand_rate"] + p["demand_slope"] * tau + p["demand_curvature"] * tau**2
        level -= p["price_slope"] * (self.price - p["reference_price"])
        if p["price_elasticity"]:
            level /= (self.price / (p["reference_price"] or 1)) ** p["price_elasticity"]
        return float(level * math.exp(p["demand_growth"] * calendar))

    def decay(self, age: float, rented: bool) -> float:
        p = self.p
        if rented and ("rented_decay_rate" in self.given or "rented_decay_slope" in self.given):
            return float(p["rented_decay_rate"] + p["rented_decay_slope"] * age)
        hazard = p["decay_rate"] + p["decay_slope"] * age
        if p["weibull_scale"]:
            shape = p["weibull_shape"]
            hazard += p["weibull_scale"] * shape * max(age, TINY) ** (shape - 1)
        return float(hazard)

    def supply(self, demand: float) -> float:
        return float(self.p["production_rate"] + self.p["production_ratio"] * demand)

    def discount(self, time: float) -> float:
        return math.exp(-self.p["discount_rate"] * (self.cycle_start + time))

    def earning_time(self, time: float) -> float:
        period: float = self.p["credit_period"]
        if self.p["interest_earned_basis"] == "paper":
            return time + max(period - self.times["stockout_time"], 0)
        return max(period - time, 0)

    def waiting_share(self, wait: float) -> float:
        p = self.p
        if p["backlog_law"] == "reciprocal":
            return float(p["backlog_fraction"] / (1 + p["impatience"] * wait))
        return float(p["backlog_fraction"] * math.exp(-p["impatience"] * wait))

    def exposure(self, time: float) -> float:
        p, age = self.p, max(time - self.p["decay_start"], 0)
        weibull = p["weibull_scale"] * age ** p["weibull_shape"]
        return float(p["decay_rate"] * age + p["decay_slope"] * age**2 / 2 + weibull)

    def follow(self, kind: str, start: float, end: float, level: float, demand: Rate) -> Stretch:
        """Integrate one phase from the time at which its level is known, backwards if need be."""
        p, stretch = self.p, Stretch(kind, self.cycle_start, [start], [level])
        low, high = sorted((start, end))
        kinks = [p["decay_start"], p["credit_period"], p["ramp_end"] - self.cycle_start]
        kinks += [mark - self.cycle_start for mark in self.marks]
        if kind == "shortage" and p["impatience"]:  # Or one long step could miss all who wait.
            kinks += [high - 30 / p["impatience"]]
        cuts = sorted({low, high, *(t for t in kinks if low < t < high)}, reverse=start > end)
        for first, last in pairwise(cuts):
            self._follow_smoothly(stretch, first, last, high, demand)
        if start > end:
            stretch.times.reverse()
            stretch.levels.reverse()
        stretch.peak = max(stretch.peak, *stretch.levels)
        return stretch

    def _follow_smoothly(
        self, stretch: Stretch, first: float, last: float, phase_end: float, demand_at: Rate
    ) -> None:
        p, kind = self.p, stretch.kind
        low, width, sign = min(first, last), abs(last - first), math.copysign(1, last - first)
        is_stock = kind not in ("shortage", "catch-up")
        is_making = kind in ("production", "catch-up")
        spoils, unpaid = is_stock and low >= p["decay_start"], low >= p["credit_period"]
        # t = low + width·u^power keeps the rate finite where a Weibull hazard is not.
        power = max(1, 2 / p["weibull_shape"]) if spoils and p["weibull_scale"] else 1

        def rates(u: float, state: Sequence[float]) -> list[float]:
            u = max(u, 1e-30 ** (1 / power))
            since = width * u**power
            time, level = low + since, float(state[0])
            demand, worth = demand_at(time, level), self.discount(time)
            made = self.supply(demand) if is_making else 0
            age = low - p["decay_start"] + since
            spoiled = self.decay(age, kind == "rented") * level if spoils else 0
            lost = demand * (1 - self.waiting_share(phase_end - time)) if kind == "shortage" else 0
            change = made - demand - spoiled if is_stock else demand - lost - made
            unit_price = demand ** -p["production_cost_exponent"] if made and demand > 0 else 0
            present = (
                level, time * level, level * unpaid, demand, demand * self.earning_time(time), lost,
                spoiled, made, made * unit_price,
            )  # fmt: skip
            flows = (level, demand, lost, spoiled, made, *(worth * flow for flow in present))
            pace = width * power * u ** (power - 1)
            return [change * pace, *(sign * pace * flow for flow in flows)]

        ends = (0, 1) if sign > 0 else (1, 0)
        size = stretch.levels[-1] + width * abs(demand_at(low + width / 2, 0))
        smallest = 1e-13 * (np.abs(rates(0.5, [size])) + size * min(width, 1) ** 2) + 1e-100
        if not np.isfinite(
            smallest + rates(ends[0], [size])
        ).all():  # solve_ivp would never return.
            raise ArithmeticError("a rate is not finite")
        state = [stretch.levels[-1], *[0] * len(_FLOWS)]
        path = solve_ivp(rates, ends, state, "DOP853", rtol=1e-10, atol=smallest, dense_output=True)
        if not path.success:
            raise ArithmeticError(path.message)
        samples = np.linspace(*ends, 41)[1:]
        levels = path.sol(samples)[0]
        stretch.times += (low + width * samples**power).tolist()
        stretch.levels += levels.tolist()
        flows = dict(zip(_FLOWS, path.y[1:, -1].tolist(), strict=True))
        stretch.flows.update(flows)
        gone = flows["demand"] - flows["lost"] + flows["spoiled"]
        stretch.gone.append((self.cycle_start + low + width / 2, gone))
        if kind == "production":
            top = samples[levels.argmax()]
            near = (max(top - 0.025, 0), min(top + 0.025, 1))
            crest = minimize_scalar(lambda u: -path.sol(u)[0], bounds=near, options={"xatol": 1e-9})
            stretch.peak = max(stretch.peak, -float(crest.fun))

    def phases(self) -> tuple[list[Stretch], float]:
        """One cycle's phases, and the largest number of units that they fail to account for."""
        p, times = self.p, self.times
        stockout, length = times["stockout_time"], times["cycle_length"]
        drawn_from = times.get("production_end", times.get("rented_empty_time", 0))

        def plain(time: float, _: float) -> float:
            return self.demand(time)

        def stimulated(time: float, level: float) -> float:
            return self.demand(time) + float(p["demand_per_stock"]) * level

        own = self.follow("own", stockout, drawn_from, 0, stimulated)
        phases, gaps = [own], [0.0]
        if "production_end" in times:
            phases.insert(0, self.follow("production", 0, drawn_from, 0, stimulated))
        elif drawn_from > 0:

            def from_rented(time: float, _: float) -> float:
                return stimulated(time, p["own_capacity"] * math.exp(-self.exposure(time)))

            rented = self.follow("rented", drawn_from, 0, 0, from_rented)
            phases[:0] = [
                rented,
                self.follow("own", 0, drawn_from, p["own_capacity"], lambda *_: 0),
            ]
        elif "own_capacity" in self.given:
            gaps.append(max(own.levels[0] - p["own_capacity"], 0))
        if len(phases) > 1:
            gaps.append(phases[-2].levels[-1] - own.levels[0])
        if stockout < length:
            restart = times.get("production_restart", length)
            phases.append(self.follow("shortage", stockout, restart, 0, plain))
            if "production_restart" in times:
                phases.append(self.follow("catch-up", length, restart, 0, plain))
                gaps.append(phases[-2].levels[-1] - phases[-1].levels[0])
        gaps += [min(*phase.levels, 0) for phase in phases]
        return phases, max(map(abs, gaps))
