"""A second statement of the stock equations, integrated step by step with SciPy.

    with stock:     dI/dt = made − demand − hazard(age) · I
    in a shortage:  dB/dt = demand − lost − made

Each phase is integrated from the end at which its level is known, by the Dormand–Prince method of
order 8, and is cut wherever a law has a kink. The flows and the costs are further states of the
same system. Only rates come from the laws: no integral or closed form is shared with the Pyomo
model.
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

StockOnShow = Callable[[float, float], float]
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
    """For each smooth part: its start, its width, its power, and its state as a function of u."""

    def level_at(self, time: float) -> float:
        low, width, power, path = max((p for p in self.paths if p[0] <= time), key=lambda p: p[0])
        return float(path(((time - low) / width) ** (1 / power))[0])


@dataclass
class CycleEquations:
    """The stock equations of one cycle of a policy."""

    laws: Laws
    order: Order
    times: Mapping[str, float]
    cycle_start: float
    marks: Sequence[float] = ()
    """Calendar times at which the books are closed."""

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

    def follow(
        self, kind: str, start: float, end: float, level: float, shown: StockOnShow
    ) -> Stretch:
        """Integrate one phase from the time at which its level is known, backwards if need be."""
        stretch = Stretch(kind, self.cycle_start, [start], [level])
        low, high = sorted((start, end))
        kinks = [*self.breakpoints().values(), *(mark - self.cycle_start for mark in self.marks)]
        if kind == "shortage":  # One long step could miss all who wait.
            patience, waits = self.laws.patience, (high - low) / 4.0 ** np.arange(1, 20)
            kinks += [high - wait for wait in waits if patience(wait) < ROUNDING][-1:]
        cuts = sorted({low, high, *(t for t in kinks if low < t < high)}, reverse=start > end)
        for first, last in pairwise(cuts):
            _SmoothPart(self, kind, first, last, high, shown).add_to(stretch)
        if start > end:
            stretch.times.reverse()
            stretch.levels.reverse()
        stretch.peak = max(stretch.peak, *stretch.levels)
        return stretch

    def given(self, name: str, otherwise: Any = 0) -> Any:
        """A parameter's value, if the item has it."""
        value = self.laws.value_of(name)
        return otherwise if value is None else value

    def discount(self, time: float) -> float:
        return math.exp(-self.given("discount_rate") * (self.cycle_start + time))

    def smoothing_power(self, laws: Laws, width: float) -> float:
        """The power in t = u^power that keeps rates smooth if a law starts like a root of age."""
        if not (laws.decay.is_rough() or laws.demand.is_rough()):
            return 1
        power, ages = 2.0, width * np.array([1e-24, 1e-21])
        for rates in (laws.decay.hazard(ages), laws.demand(Instant(ages, self.cycle_start + ages))):
            first, second = rates + np.zeros(2)
            if first > second > 0:
                power = max(power, 2 / max(1 + math.log10(second / first) / 3, 0.05))
        return power

    def breakpoints(self) -> dict[str, float]:
        """The times in this cycle at which a law changes; infinite for one that is not given."""
        times = {name: self.given(name, math.inf) for name in BREAKPOINTS}
        return times | {"ramp_end": times["ramp_end"] - self.cycle_start}


class _SmoothPart:
    """The equations between two kinks, in a variable u from 0 to 1: t = start + width · u^power.

    The state is the level, then each of `_FLOWS`, then their present values, and then the costs.
    """

    def __init__(
        self,
        cycle: CycleEquations,
        kind: str,
        first: float,
        last: float,
        phase_end: float,
        shown: StockOnShow,
    ) -> None:
        self.cycle, self.kind, self.phase_end, self.shown = cycle, kind, phase_end, shown
        laws = self.laws = cycle.laws.rented if kind == "rented" else cycle.laws
        self.start, self.width = min(first, last), abs(last - first)
        self.sign = math.copysign(1, last - first)
        """−1 if it is integrated backwards."""
        breakpoints = cycle.breakpoints().items()
        self.passed = frozenset(name for name, time in breakpoints if self.start >= time)
        self.is_stock = kind not in ("shortage", "catch-up")
        self.is_making = kind in ("production", "catch-up")
        self.spoils = self.is_stock and self.start >= laws.decay.start
        self.supply_rate = cycle.given("production_rate")
        self.supply_ratio = cycle.given("production_ratio")
        self.interest = cycle.given("discount_rate")
        priced = ["held", "sold"] if self.is_stock else []
        if self.is_making:
            priced.append("made")
        self.lines = [(flow, line, price) for flow in priced for line, price in laws.lines(flow)]
        self.power = cycle.smoothing_power(laws, self.width) if self.is_stock else 1
        self.backflows: list[float] = []
        """The values of u at which the integrator met a negative flow."""

    def add_to(self, stretch: Stretch) -> None:
        """Integrate from the stretch's last level, and append the path, flows and costs to it."""
        start, width, power = self.start, self.width, self.power
        ends = (0, 1) if self.sign > 0 else (1, 0)
        path = self._integrate(ends, stretch.levels[-1])
        # The integrator also tries levels that the stock never has, some of them negative, so a
        # flow counts as running backwards only at the level of the finished path.
        for u in self.backflows:
            _, *flowing = self._flows_at(u, float(path.sol(u)[0]))
            stretch.negative = max(stretch.negative, width * _backflow(*flowing))
        samples = np.linspace(*ends, 41)[1:]
        levels = path.sol(samples)[0]
        stretch.times += (start + width * samples**power).tolist()
        stretch.levels += levels.tolist()
        totals = iter(path.y[1:, -1].tolist())
        flows = {name + suffix: next(totals) for suffix in ("", "_pv") for name in _FLOWS}
        stretch.flows.update(flows)
        for (_, line, _), cost in zip(self.lines, totals, strict=True):
            stretch.costs[line] += cost
        stretch.paths.append((start, width, power, path.sol))
        gone = flows["demand"] - flows["lost"] + flows["spoiled"]
        stretch.gone.append((self.cycle.cycle_start + start + width / 2, gone))
        if self.kind == "production":  # Its stock may peak between two samples.
            top = samples[levels.argmax()]
            near = (max(top - 0.025, 0), min(top + 0.025, 1))
            crest = minimize_scalar(lambda u: -path.sol(u)[0], bounds=near, options={"xatol": 1e-9})
            stretch.peak = max(stretch.peak, -float(crest.fun))

    def _integrate(self, ends: tuple[int, int], level: float) -> Any:
        """SciPy's solution. Each state's absolute tolerance follows from its size half way."""
        middle = self.start + self.width / 2
        demand = self.laws.demand(Instant(middle, self.cycle.cycle_start + middle, self.passed))
        size = level + self.width * abs(demand)
        sizes = np.abs(self._rates(0.5, [size])) + size * min(self.width, 1) ** 2
        smallest = 1e-13 * sizes + 1e-100
        if not np.isfinite(smallest + self._rates(ends[0], [size])).all():
            raise ArithmeticError("a rate is not finite")  # solve_ivp would never return.
        state = [level, *[0] * (len(smallest) - 1)]
        path = solve_ivp(
            self._rates,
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
        return path

    def _flows_at(self, u: float, level: float) -> tuple[Instant, float, float, float]:
        """The moment, and the units demanded, lost and spoiled per time unit."""
        laws, start, since = self.laws, self.start, self.width * u**self.power
        at = Instant(start + since, self.cycle.cycle_start + start + since, self.passed)
        demand = lost = spoiled = 0.0
        if self.kind != "idle":
            demand = laws.demand(at) + laws.demand.per_stock() * self.shown(at.time, level)
        if self.spoils:
            spoiled = laws.decay.hazard(start - laws.decay.start + since) * level
        if self.kind == "shortage":
            lost = demand * (1 - laws.patience(max(self.phase_end - at.time, 0)))
        return at, demand, lost, spoiled

    def _rates(self, u: float, state: Sequence[float]) -> list[float]:
        """The derivative of the state by u."""
        power, sign = self.power, self.sign
        u, level = max(float(u), 1e-30 ** (1 / power)), float(state[0])
        at, demand, lost, spoiled = self._flows_at(u, level)
        if _backflow(demand, lost, spoiled) > 0:
            self.backflows.append(u)
        made = self.supply_rate + self.supply_ratio * demand if self.is_making else 0
        change = made - demand - spoiled if self.is_stock else demand - lost - made
        flows, amounts = (level, demand, lost, spoiled, made), {"held": level, "sold": demand}
        costs = []
        for flow, _, price in self.lines:
            if flow != "made":
                costs.append(amounts[flow] * price(at, self.cycle.order))
            else:  # The cost of making a unit may have no value where none is made.
                costs.append(made * price(demand) if made else 0)
        pace = self.width * power * u ** (power - 1)
        worth = sign * pace * math.exp(-self.interest * at.calendar)
        return [
            change * pace,
            *(sign * pace * flow for flow in flows),
            *(worth * flow for flow in (*flows, *costs)),
        ]


def _backflow(demand: float, lost: float, spoiled: float) -> float:
    """Positive if any flow is negative, that of the customers who wait included."""
    return -min(demand, lost, demand - lost, spoiled)


def _nothing(time: float, level: float) -> float:
    return 0
